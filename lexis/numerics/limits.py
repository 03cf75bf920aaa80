"""Confidence limits and p-values from an estimate and its standard error."""

from numbers import Real
from statistics import NormalDist

import numpy as np

from lexis.errors import LexisError
from lexis.numerics.arrays import Floats


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise LexisError(f"level is {level!r}; give a fraction between 0 and 1, such as 0.95.")


def normal_quantile(level: float) -> float:
    """The multiple of a standard error that gives two-sided limits: 1.96 for 0.95."""
    check_level(level)
    return NormalDist().inv_cdf(0.5 + level / 2)


def plain_limits(estimate: Floats, se: Floats, level: float) -> tuple[Floats, Floats]:
    margin = normal_quantile(level) * se
    return estimate - margin, estimate + margin


def log_limits(estimate: Floats, se: Floats, level: float) -> tuple[Floats, Floats]:
    """Limits taken on the log of a positive quantity. One known exactly is its own limits."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        factor = np.exp(normal_quantile(level) * np.where(se == 0, 0.0, se / estimate))
        return estimate / factor, estimate * factor


def log_log_limits(estimate: Floats, se: Floats, level: float) -> tuple[Floats, Floats]:
    """Limits of a probability, taken on log(-log p) so that they stay within 0 and 1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = log_limits(-np.log(estimate), np.where(se == 0, 0.0, se / estimate), level)
    return np.exp(-high), np.exp(-low)


def normal_p(z: Floats) -> Floats:
    """Two-sided p-values of standard normal statistics."""
    from scipy.special import ndtr

    return 2 * ndtr(-np.abs(z))


def chi_square_p(statistic: float, df: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, max(statistic, 0.0))) if df > 0 else np.nan
