"""Sums over who is at risk in each band, and over the bands that each row is at risk in.

Each class stands for a rows-by-bands matrix of exposure that is never built. `per_band` and
`per_row` multiply by it from either side, in O(rows + bands).
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from lexis.numerics.arrays import Bools, Floats, Ints

# Differences of running sums are trusted while they lose no more than six digits.
_MOST_CANCELLATION = 1e6
_MOST_RESTARTS = 256
_BANDS_IN_CACHE = 1_000_000


class Cover(Protocol):
    def per_band(self, risk: Floats, design: Floats) -> Floats:
        """For each band, the sum of `risk` (first row) and of `risk` times each row of `design`."""

    def per_row(self, rate: Floats, design: Floats, risk: Floats) -> Floats:
        """For each row, the sum of `rate` (first row) and of `rate` times each row of `design`.

        `risk` is what the results will be multiplied by, and so says which must be precise.
        """


def _products(weight: Floats, design: Floats) -> Iterator[Floats]:
    """The weight, then the weight times each row of the design. Each overwrites the one before."""
    weight = weight.view(float)  # ufunc.at is 30 times slower on a dtype that was unpickled
    yield weight
    product = np.empty_like(weight)
    for column in design:
        yield np.multiply(weight, column, out=product)


class Points:
    """Each row is in one band."""

    def __init__(self, band: Ints, size: int) -> None:
        self.band, self.size = band, size

    def per_band(self, risk: Floats, design: Floats) -> Floats:
        sums = np.zeros((len(design) + 1, self.size))
        for row, values in zip(sums, _products(risk, design), strict=True):
            np.add.at(row, self.band, values)
        return sums

    def per_row(self, rate: Floats, design: Floats, risk: Floats) -> Floats:
        sums = np.empty((len(design) + 1, len(self.band)))
        for row, values in zip(sums, _products(rate, design), strict=True):
            values.take(self.band, out=row, mode="clip")
        return sums


class Runs:
    """Each row is in the bands from `first` up to, but not including, `stop`.

    No run crosses one of the `fences`, which separate strata and include 0 and the number of bands.
    """

    def __init__(self, first: Ints, stop: Ints, fences: Ints) -> None:
        self.size = int(fences[-1])
        edges = np.unique(fences if len(fences) <= _MOST_RESTARTS else [0, self.size])
        self._strata = [slice(a, b) for a, b in pairwise(edges.tolist())]
        # Sums start again in each stratum. The slot past the last band takes what is not needed:
        # empty runs, and entries at the start of a stratum.
        previous = np.arange(-1, self.size)
        previous[edges] = self.size
        empty = np.flatnonzero(stop <= first)
        self._last, self._before = stop - 1, previous.take(first)
        self._last[empty] = self._before[empty] = self.size
        self._late_entry = bool(self._before.min(initial=self.size) < self.size)

    def per_band(self, risk: Floats, design: Floats) -> Floats:
        """Summed from the last band back, so that without late entry nothing is subtracted."""
        sums = np.zeros((len(design) + 1, self.size + 1))
        for position, values in enumerate(_products(risk, design)):
            row = sums[position]
            np.add.at(row, self._last, values)
            if position == 0:
                gross = self._accumulate(row.copy(), way=-1)
            if self._late_entry:
                np.subtract.at(row, self._before, values)
            self._accumulate(row, way=-1)
            if position == 0 and not (sound := gross <= _MOST_CANCELLATION * row)[:-1].all():
                if self.covered[~sound[:-1]].any():
                    return np.array([self._tree.per_band(v) for v in _products(risk, design)])
                sums[0, :-1] *= self.covered
        # Where nobody is at risk, rounding may have left a remainder.
        sums[1:, sums[0] == 0] = 0.0
        return sums[:, :-1]

    def per_row(self, rate: Floats, design: Floats, risk: Floats) -> Floats:
        sums = np.empty((len(design) + 1, len(self._last)))
        for position, values in enumerate(_products(rate, design)):
            through, row = self._accumulate(np.append(values, 0.0), way=1), sums[position]
            through.take(self._last, out=row, mode="clip")
            gross = risk @ row if position == 0 else 0.0
            if self._late_entry:
                row -= through.take(self._before, mode="clip")
            if position == 0 and gross > _MOST_CANCELLATION * (risk @ row):
                return np.array([self._tree.per_row(each) for each in _products(rate, design)])
        return sums

    @cached_property
    def covered(self) -> Bools:
        """The bands that any row is in."""
        slots = self.size + 1
        net = np.bincount(self._last, minlength=slots) - np.bincount(self._before, minlength=slots)
        return self._accumulate(net, way=-1)[:-1] > 0

    def _accumulate(self, values: Any, way: int) -> Any:
        for stratum in self._strata:
            np.cumsum(values[stratum][::way], out=values[stratum][::way])
        return values

    def bounds(self) -> tuple[Ints, Ints]:
        """Each row's first and last band. Both are `size` for a row that is in none."""
        opening = np.full(self.size + 1, self.size)
        for stratum in self._strata:
            opening[stratum] = stratum.start
        first = np.where(self._before == self.size, opening[self._last], self._before + 1)
        return first, self._last

    @cached_property
    def _tree(self) -> "_Tree":
        return _Tree(*self.bounds(), self.size)


def cache_order(first: Ints, stop: Ints, bands: int) -> Ints | None:
    """An order of the runs in which neighbours have nearby ends; None if all the bands are near."""
    if bands < _BANDS_IN_CACHE:
        return None
    shift = max(bands.bit_length() - 4, 0)
    return np.argsort(((stop >> shift << 4) | (first >> shift)).astype(np.uint8), kind="stable")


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
