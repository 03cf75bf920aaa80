"""Limits for counts of events and their weighted sums, and the unit that rates are given in."""

from numbers import Real

import numpy as np

from lexis.errors import LexisError
from lexis.numerics.arrays import Floats
from lexis.numerics.limits import check_level


def check_per(per: float) -> None:
    if not isinstance(per, Real) or isinstance(per, bool) or not 0 < per < np.inf:
        raise LexisError(f"per is {per!r}; give an amount of person-time, such as 1 or 100_000.")


def gamma_limits(
    total: Floats, variance: Floats, heaviest: Floats | float, level: float
) -> tuple[Floats, Floats]:
    """Fay and Feuer's limits for a weighted sum of Poisson counts, given the greatest weight."""
    from scipy.special import gammaincinv

    check_level(level)

    def quantile(mean: Floats, spread: Floats, probability: float) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            value = gammaincinv(mean**2 / spread, probability) * spread / mean
        return np.where(mean == 0, 0.0, value)

    tail = (1 - level) / 2
    upper = quantile(total + heaviest, variance + heaviest**2, 1 - tail)
    return quantile(total, variance, tail), upper


def poisson_limits(events: Floats, exposure: Floats, level: float) -> tuple[Floats, Floats]:
    """Exact limits of events / exposure."""
    counts, position = np.unique(np.asarray(events, dtype=float), return_inverse=True)
    lower, upper = gamma_limits(counts, counts, 1.0, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        return lower[position] / exposure, upper[position] / exposure
