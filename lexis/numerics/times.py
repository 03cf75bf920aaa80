"""The one place that decides which times are equal."""

from typing import Literal

import numpy as np

from lexis.numerics.arrays import Floats, Ints


def time_tolerance(longest_duration: float, largest_time: float) -> float:
    """Times that differ by no more than this are one time.

    The first part follows the unit and ignores the origin, so that ties survive a change of
    either. The second covers the rounding of times far from zero, such as calendar years.
    """
    return max(1e-10 * longest_duration, 1e-12 * largest_time)


def distinct_times(times: Floats, tolerance: float) -> Floats:
    """The sorted times without missing ones, each run of near ties given by its smallest."""
    ordered = np.sort(times)
    ordered = ordered[: np.searchsorted(ordered, np.nan)]
    return ordered[np.diff(ordered, prepend=-np.inf) > tolerance]


def band_starting(breaks: Floats, times: Floats, tolerance: float) -> Ints:
    """The band that follow-up is in just after each time: the number of breaks up to it."""
    return _search(breaks, times + tolerance, "right")


def band_ending(breaks: Floats, times: Floats, tolerance: float) -> Ints:
    """The band that follow-up is in just before each time: the number of breaks below it."""
    return _search(breaks, times - tolerance, "left")


def _search(breaks: Floats, times: Floats, side: Literal["left", "right"]) -> Ints:
    if len(breaks) < 20_000 or times.size < 20_000:
        return np.searchsorted(breaks, times, side)
    # In a long table, a search in order stays in the cache and repays the sort.
    order = np.argsort(times)
    found = np.empty(len(times), dtype=np.intp)
    found[order] = np.searchsorted(breaks, times[order], side)
    return found
