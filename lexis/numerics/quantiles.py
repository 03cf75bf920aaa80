"""Quantiles of values that come with counts."""

import numpy as np

from lexis.numerics.arrays import Floats


def counted_quantiles(values: Floats, counts: Floats, probabilities: Floats) -> Floats:
    """What `np.quantile` would give if each value were repeated `counts` times."""
    order = np.argsort(values)
    values, reached = values[order], np.cumsum(counts[order])
    position = probabilities * max(reached[-1] - 1, 0)
    below = np.floor(position)
    low, high = (
        values[np.minimum(np.searchsorted(reached, rank, "right"), len(values) - 1)]
        for rank in (below, below + 1)
    )
    return low + (position - below) * (high - low)
