"""The one place that decides which times are equal."""

from typing import Literal

import numpy as np

from lexis.numerics.arrays import Floats, Ints

_IN_CACHE = 65_536


def time_tolerance(longest_duration: float, largest_time: float) -> float:
    """Times that differ by no more than this are one time.

    The first part follows the unit and ignores the origin, so that ties survive a change of
    either. The second covers the rounding of times far from zero, such as calendar years.
    """
    return max(1e-10 * longest_duration, 1e-12 * largest_time)


def distinct_times(times: Floats, tolerance: float) -> Floats:
    """The sorted times without missing ones, each run of near ties given by its smallest."""
    ordered = times if (times[1:] >= times[:-1]).all() else np.sort(times)
    ordered = ordered[: np.searchsorted(ordered, np.nan)]
    return ordered[np.diff(ordered, prepend=-np.inf) > tolerance]


def band_starting(breaks: Floats, times: Floats, tolerance: float) -> Ints:
    """The band that follow-up is in just after each time: the number of breaks up to it."""
    return _search(breaks, times, tolerance, "right")


def band_ending(breaks: Floats, times: Floats, tolerance: float) -> Ints:
    """The band that follow-up is in just before each time: the number of breaks below it."""
    return _search(breaks, times, -tolerance, "left")


def _search(breaks: Floats, times: Floats, shift: float, side: Literal["left", "right"]) -> Ints:
    """`np.searchsorted` of `times + shift`, several times faster for many unsorted times.

    A table over equal buckets says how many breaks are certainly below a time, and a step or two
    forward nearly always finds the rest.
    """
    if times.ndim != 1 or len(breaks) < 4 or len(times) < max(4096, len(breaks) / 2):
        return np.searchsorted(breaks, times + shift, side)
    buckets = max(4 * len(breaks), 1024)
    density = buckets / (breaks[-1] - breaks[0])

    def bucket(values: Floats) -> Ints:
        position = values - breaks[0]
        position *= density
        # fmin also sends a missing time past the last break, where a sort would put it.
        np.fmin(position, buckets + 1, out=position)
        return np.maximum(position, 0, out=position).astype(np.intp)

    below = np.bincount(bucket(breaks) + 1, minlength=buckets + 3)
    np.cumsum(below, out=below)
    padded, passes = np.append(breaks, np.nan), np.less if side == "left" else np.less_equal
    bands = np.empty(len(times), dtype=np.intp)
    for start in range(0, len(times), _IN_CACHE):
        some, found = times[start : start + _IN_CACHE] + shift, bands[start : start + _IN_CACHE]
        below.take(bucket(some), out=found, mode="clip")
        moving = np.flatnonzero(passes(padded.take(found), some))
        for _ in range(3):
            found[moving] += 1
            moving = moving[passes(padded.take(found[moving]), some[moving])]
        found[moving] = np.searchsorted(breaks, some[moving], side)
    return bands
