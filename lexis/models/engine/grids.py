"""The splits that a fit chooses for itself, to stand for continuous time."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from lexis.formula.factors import Factor
from lexis.formula.time_shape import TimeShape
from lexis.models.engine.reading import TimeAt
from lexis.models.inputs.cohort import Cohort
from lexis.models.inputs.vocabulary import varies_in_time
from lexis.numerics.arrays import Floats
from lexis.numerics.quadrature import graded, subdivide
from lexis.numerics.times import distinct_times


def needed_cuts(cohort: Cohort, factors: Mapping[str, Factor], at: TimeAt) -> dict[str, Floats]:
    """The user's split. In continuous time it matters only where C(scale) takes its bands."""
    own = {factor.learned.scale for factor in factors.values() if factor.learned.own_bands}
    return {s: breaks for s, breaks in cohort.cuts.items() if at != "exact" or s in own}


def has_jumps(factors: Mapping[str, Factor], scales: Collection[str]) -> bool:
    """Whether the rate may jump as time passes."""
    return any(
        factor.learned.shape.jumps or (not factor.width and varies_in_time(factor, scales))
        for factor in factors.values()
    )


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
