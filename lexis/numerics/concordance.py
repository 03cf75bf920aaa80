"""Counting the pairs of an event and a row at risk, by which of the two has the higher score."""

import numpy as np

from lexis.numerics.arrays import Bools, Floats, Ints
from lexis.numerics.times import band_ending, distinct_times


class RankedEvents:
    """Events in the order of their levels. Scores within `tolerance` of each other are tied."""

    def __init__(self, score: Floats, weight: Floats, tolerance: float) -> None:
        self._weight, self._tolerance = weight, tolerance
        self._scores = distinct_times(score, tolerance)
        self._rank = self._place(score)[0]

    def pairs(
        self, first: Ints, stop: Ints, score: Floats, weight: Floats
    ) -> tuple[Floats, Floats]:
        """Compare each row with the events from its `first` up to its `stop`.

        Returns the weight of each row's pairs, and that of each event's. Both have three rows: the
        pairs in which the event's score is higher, lower, and the same.

        The events are partitioned by one bit of their rank after another, keeping their order (a
        wavelet matrix). Those that agree with a row's rank so far then always form one range, and
        those that fall away at a bit are summed from running totals: O((rows + events) log events).
        """
        size = len(self._rank)
        rank, tied = self._place(score)
        by_row, by_event = np.zeros((3, len(score))), np.zeros((3, size))
        by_row[0], by_event[0] = (
            _within(self._weight, first, stop),
            _over(weight, first, stop, size),
        )
        order, edges = np.arange(size), np.arange(size + 1)
        for bit in reversed(range(len(self._scores).bit_length())):
            low = (self._rank.take(order) >> bit) & 1 == 0
            # Rows with this bit set use the second half of each table; only they pass any events.
            half = ((rank >> bit) & 1) * (size + 1)
            first, stop = first + half, stop + half
            passed = np.append(np.zeros(size + 1), self._weight.take(order) * low)
            by_row[1] += _within(passed, first, stop)
            by_event[1, order] += _over(weight, first, stop, 2 * size + 1)[size + 1 :] * low
            lows = np.append(0, np.cumsum(low))
            moved = np.append(lows, lows[-1] + edges - lows)
            first, stop = moved.take(first), moved.take(stop)
            order = np.append(order[low], order[~low])
        by_row[2] = _within(self._weight.take(order), first, stop) * tied
        by_event[2, order] = _over(weight * tied, first, stop, size)
        for counts in (by_row, by_event):
            counts[0] -= counts[1] + counts[2]
        return by_row * weight, by_event * self._weight

    def _place(self, score: Floats) -> tuple[Ints, Bools]:
        """How many of the events' distinct scores are below each, and whether the next ties it."""
        rank = band_ending(self._scores, score, self._tolerance)
        return rank, np.append(self._scores, np.inf).take(rank) <= score + self._tolerance


def _within(values: Floats, first: Ints, stop: Ints) -> Floats:
    """For each range, the sum of the values in it."""
    running = np.append(0.0, np.cumsum(values))
    return running.take(stop) - running.take(first)


def _over(weight: Floats, first: Ints, stop: Ints, size: int) -> Floats:
    """For each position, the weight of the ranges that hold it."""
    steps = np.bincount(first, weight, size + 1) - np.bincount(stop, weight, size + 1)
    return np.cumsum(steps[:-1], dtype=float)
