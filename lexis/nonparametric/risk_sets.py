"""Who is at risk, and when, in one group."""

import numpy as np

from lexis.nonparametric.sample import Records
from lexis.numerics.arrays import Bools, Floats, Ints
from lexis.numerics.risk_sets import Runs
from lexis.numerics.times import band_ending, band_starting, distinct_times


class RiskSets:
    """Records placed on the grid of their own entry and exit times.

    A record is at risk at the grid points after `entered`, up to and including `left`. The points
    with an event are the steps: it is at risk at the steps `first` to `last - 1`.
    """

    def __init__(self, records: Records, tolerance: float) -> None:
        self.records, self.tolerance = records, tolerance
        self.grid, self.entered, self.left = place_on_grid(records, tolerance)
        has_event = np.zeros(len(self.grid), dtype=bool)
        has_event[self.left[records.event]] = True
        self.steps = np.flatnonzero(has_event)
        self.times = self.grid[self.steps]
        steps_so_far = np.cumsum(has_event)
        self.first, self.last = steps_so_far[self.entered], steps_so_far[self.left]

    def at_risk(self, chosen: Bools | slice = slice(None)) -> Floats:
        """The weight of the chosen records at each grid point, and a 0 for all later times."""
        return covering_sums(
            self.entered[chosen] + 1,
            self.left[chosen] + 1,
            self.records.weight[chosen],
            len(self.grid) + 1,
        )

    def staying(self, chosen: Bools | slice = slice(None)) -> Floats:
        """At each step, the weight of the chosen records that are at risk and have no event."""
        stop = self.last[chosen] - self.records.event[chosen]
        return covering_sums(self.first[chosen], stop, self.records.weight[chosen], len(self.steps))

    def events(self, chosen: Bools) -> Floats:
        """The weight of the chosen events at each step."""
        weight = self.records.weight[chosen]
        return np.bincount(self.last[chosen] - 1, weight, len(self.steps)).astype(float)

    def steps_until(self, times: Floats) -> Ints:
        return band_starting(self.times, times, self.tolerance)

    def points_at(self, times: Floats) -> Ints:
        """Where `at_risk` holds the risk set of each time. At the origin, that just after it."""
        points = band_ending(self.grid, times, self.tolerance)
        return np.where(np.abs(times - self.grid[0]) <= self.tolerance, 1, points)

    def censoring_times(self) -> Floats:
        """When somebody leaves without the event, and not just for their own next record."""
        offset = self.records.person * len(self.grid)
        continued = np.isin(offset + self.left, offset + self.entered)
        return self.grid[np.unique(self.left[~self.records.event & ~continued])]

    def gaps(self, origin: float, until: float) -> Floats:
        """The (from, to) of each stretch with nobody at risk that begins between two times."""
        size = len(self.grid)
        change = np.bincount(self.entered, minlength=size) - np.bincount(self.left, minlength=size)
        empty = np.flatnonzero(np.cumsum(change)[:-1] == 0)
        gaps = np.column_stack([self.grid[empty], self.grid[empty + 1]])
        if origin < self.grid[0] - self.tolerance:
            gaps = np.vstack([[origin, self.grid[0]], gaps])
        return gaps[gaps[:, 0] < until - self.tolerance]


def place_on_grid(records: Records, tolerance: float) -> tuple[Floats, Ints, Ints]:
    """The distinct entry and exit times, and where among them each record begins and ends."""
    grid = distinct_times(np.concatenate([records.entry, records.exit]), tolerance)
    # Each run of near ties is given by its smallest, so a time's own point is the last up to it.
    entered = band_starting(grid, records.entry, 0.0) - 1
    left = band_starting(grid, records.exit, 0.0) - 1
    # A chain of near ties could swallow a very short record, and its event with it.
    return grid, np.where(records.event, np.minimum(entered, left - 1), entered).clip(0), left


def covering_sums(begin: Ints, stop: Ints, weight: Floats, size: int) -> Floats:
    """At each of `size` positions, the weight of the ranges [begin, stop) that cover it."""
    if not size:
        return np.empty(0)
    return Runs(begin, stop, np.array([0, size])).per_band(weight, np.empty((0, len(weight))))[0]
