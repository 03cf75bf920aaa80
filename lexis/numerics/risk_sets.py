"""Sums over who is at risk in each band, and over the bands that each row is at risk in.

Each class stands for a rows-by-bands matrix of exposure that is never built. `per_band` and
`per_row` multiply by it from either side, in O(rows + bands).
"""

from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from lexis.numerics.arrays import Bools, Floats, Ints

# Differences of running sums are trusted while they lose no more than six digits.
_MOST_CANCELLATION = 1e6
_MOST_RESTARTS = 256


class Cover(Protocol):
    def per_band(self, risk: Floats, design: Floats) -> Floats:
        """For each band, the sum of `risk` (first row) and of `risk` times each row of `design`."""

    def per_row(self, rate: Floats, design: Floats, risk: Floats) -> Floats:
        """For each row, the sum of `rate` (first row) and of `rate` times each row of `design`.

        `risk` is what the results will be multiplied by, and so says which must be precise.
        """


def _products(weight: Floats, design: Floats) -> list[Floats]:
    return [weight, *(weight * column for column in design)]


class Points:
    """Each row is in one band."""

    def __init__(self, band: Ints, size: int) -> None:
        self.band, self.size = band, size

    def per_band(self, risk: Floats, design: Floats) -> Floats:
        sums = [np.bincount(self.band, values, self.size) for values in _products(risk, design)]
        return np.array(sums, dtype=float)

    def per_row(self, rate: Floats, design: Floats, risk: Floats) -> Floats:
        return np.vstack([rate.take(self.band), design.take(self.band, axis=1) * rate[self.band]])


class Runs:
    """Each row is in the bands from `first` up to, but not including, `stop`.

    No run crosses one of the `fences`, which separate strata and include 0 and the number of bands.
    """

    def __init__(self, first: Ints, stop: Ints, fences: Ints) -> None:
        self.size = int(fences[-1])
        # An empty run is moved past the end, where it disturbs nothing.
        empty = stop <= first
        self.first, self.last = (
            np.where(empty, self.size, first),
            np.where(empty, self.size, stop - 1),
        )
        edges = fences.tolist() if len(fences) <= _MOST_RESTARTS else [0, self.size]
        self._strata = [slice(a, b) for a, b in pairwise(edges)]

    def per_band(self, risk: Floats, design: Floats) -> Floats:
        sums = np.empty((len(design) + 1, self.size))
        leaving = self._count(self.last, risk)
        self._at_risk(leaving, self._count(self.first, risk), sums[0])
        gross = self._running(leaving, backwards=True)
        if ((gross > _MOST_CANCELLATION * sums[0]) & self.covered).any():
            return np.array([self._tree.per_band(values) for values in _products(risk, design)])
        for row, column in zip(sums[1:], design, strict=True):
            values = risk * column
            self._at_risk(self._count(self.last, values), self._count(self.first, values), row)
        return sums if self.covered.all() else sums * self.covered

    def per_row(self, rate: Floats, design: Floats, risk: Floats) -> Floats:
        sums = np.empty((len(design) + 1, len(self.first)))
        for position, values in enumerate(_products(rate, design)):
            through = np.append(self._running(values), 0.0)
            reached = through.take(self.last)
            through[:-1] -= values
            np.subtract(reached, through.take(self.first), out=sums[position])
            if position == 0 and risk @ reached > _MOST_CANCELLATION * (risk @ sums[0]):
                return np.array([self._tree.per_row(each) for each in _products(rate, design)])
        return sums

    def _count(self, band: Ints, values: Floats | None) -> Floats:
        return np.bincount(band, values, self.size + 1)[:-1].astype(float, copy=False)

    def _running(
        self, values: Floats, backwards: bool = False, out: Floats | None = None
    ) -> Floats:
        out = np.empty(self.size) if out is None else out
        way = -1 if backwards else 1
        for stratum in self._strata:
            np.cumsum(values[stratum][::way], out=out[stratum][::way])
        return out

    def _at_risk(self, leaving: Floats, entering: Floats, out: Floats) -> Floats:
        """Summed from the last band back, so that without late entry nothing is subtracted."""
        entering[[stratum.start for stratum in self._strata if stratum.start < self.size]] = 0.0
        net = leaving.copy()
        net[:-1] -= entering[1:]
        return self._running(net, backwards=True, out=out)

    @cached_property
    def covered(self) -> Bools:
        counts = self._count(self.last, None), self._count(self.first, None)
        return self._at_risk(*counts, np.empty(self.size)) > 0

    @cached_property
    def _tree(self) -> "_Tree":
        return _Tree(self.first, self.last, self.size)


class _Tree:
    """The same sums without any subtraction, in O(rows + bands log bands).

    For some power of two, a run is the tail of one block of that many bands and the head of the
    next. Running sums within the blocks of each size then only ever add.
    """

    def __init__(self, first: Ints, last: Ints, size: int) -> None:
        self.size = size
        self.depth = int((last - first).max(initial=0)).bit_length() + 1
        block = 1 << (self.depth - 1)
        self.width = (size // block + 1) * block
        tier = np.clip(np.frexp(first ^ last)[1] - 1, 0, self.depth - 1).astype(np.intp)
        self.tail = tier * self.width + first
        # Position `size` is past the last band, and holds nothing.
        self.head = np.where(first == last, size, tier * self.width + last)
        self.tail[first == size] = size

    def per_band(self, values: Floats) -> Floats:
        total = np.zeros(self.width)
        for position, way in ((self.tail, 1), (self.head, -1)):
            table = np.bincount(position, values, self.depth * self.width).astype(float, copy=False)
            for tier, row in enumerate(table.reshape(self.depth, self.width)):
                total += self._within_blocks(row, tier, way)
        return total[: self.size]

    def per_row(self, values: Floats) -> Floats:
        padded = np.zeros(self.width)
        padded[: self.size] = values
        tails, heads = (
            np.concatenate([self._within_blocks(padded, tier, way) for tier in range(self.depth)])
            for way in (-1, 1)
        )
        return tails.take(self.tail) + heads.take(self.head)

    @staticmethod
    def _within_blocks(row: Floats, tier: int, way: int) -> Floats:
        return np.cumsum(row.reshape(-1, 1 << tier)[:, ::way], axis=1)[:, ::way].ravel()


class Spans:
    """Each row spends a whole band's `width` in a run of bands, and part of the bands at its ends.

    `ends` holds, for each end, the rows' bands and the time that they spend in them.
    """

    def __init__(self, runs: Runs, width: Floats, ends: list[tuple[Ints, Floats]]) -> None:
        self.runs, self.width = runs, width
        self.ends = [(Points(band, runs.size), time) for band, time in ends if time.any()]

    def per_band(self, risk: Floats, design: Floats) -> Floats:
        sums = self.runs.per_band(risk, design) * self.width
        for points, time in self.ends:
            sums += points.per_band(risk * time, design)
        return sums

    def per_row(self, rate: Floats, design: Floats, risk: Floats) -> Floats:
        sums = self.runs.per_row(rate * self.width, design, risk)
        for points, time in self.ends:
            sums += points.per_row(rate, design, risk) * time
        return sums
