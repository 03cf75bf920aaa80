"""The splits that a fit chooses for itself, to stand for continuous time."""

from collections.abc import Iterable, Mapping

import numpy as np

from lexis.formula.time_shape import TimeShape
from lexis.numerics.arrays import Floats
from lexis.numerics.quadrature import graded, subdivide
from lexis.numerics.times import distinct_times


def jump_breaks(shape: TimeShape, tolerance: float) -> dict[str, Floats]:
    return {
        s: distinct_times(np.array(at, dtype=float), tolerance) for s, at in shape.jumps.items()
    }


def smooth_breaks(
    shape: TimeShape,
    scales: Iterable[str],
    spans: Mapping[str, tuple[float, float]],
    tolerance: float,
    *,
    bands: int,
    per_knot: int,
    nearest_zero: float = 1e-8,
) -> dict[str, Floats]:
    """For each scale, at least `bands` over its range and `per_knot` between adjacent knots."""
    breaks = {}
    for scale in scales:
        low, high = spans[scale]
        if not low < high:
            continue
        knots = np.array(shape.knots.get(scale, []), dtype=float)
        edges = np.unique([low, high, *knots[(knots > low) & (knots < high)]])
        grid = subdivide(edges, per_knot, (high - low) / bands)
        if scale in shape.irregular and low < (high - low) / 2 and high > 0:
            # A power or a log of time may be singular at 0, and needs bands that shrink towards it.
            smallest = max(low, nearest_zero * high, 4 * tolerance)
            crowded = graded(smallest, high, 1 + 1.5 / per_knot) / (4 * tolerance)
            grid = np.append(grid, np.round(crowded) * 4 * tolerance)
        breaks[scale] = distinct_times(grid, tolerance)
    return breaks
