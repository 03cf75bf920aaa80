"""Cutting arrays of follow-up at breaks. Explicit splits, fits and tables all come through here."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lexis.numerics.arrays import Bools, Floats, Ints
from lexis.numerics.times import band_ending, band_starting


@dataclass(frozen=True)
class Pieces:
    """Stretches of follow-up: the record that each is from, its start on each scale, its length."""

    record: Ints
    start: dict[str, Floats]
    duration: Floats

    def __len__(self) -> int:
        return len(self.record)

    def __getitem__(self, rows: slice | Ints | Bools) -> "Pieces":
        start = {scale: values[rows] for scale, values in self.start.items()}
        return Pieces(self.record[rows], start, self.duration[rows])

    def ends_record(self) -> Bools:
        """Which pieces are the last of their record, and so carry its event."""
        last = np.ones(len(self), dtype=bool)
        last[:-1] = self.record[1:] != self.record[:-1]
        return last

    def bands(self, scale: str, breaks: Floats, tolerance: float) -> tuple[Ints, Ints]:
        """The first and last band that each touches. Band k ends at breaks[k]."""
        first = band_starting(breaks, self.start[scale], tolerance)
        last = band_ending(breaks, self.start[scale] + self.duration, tolerance)
        return first, np.maximum(first, last, out=last)

    def split(self, breaks: Mapping[str, Floats], tolerance: float) -> "Pieces":
        """Cut at every break. Where a scale is missing, a stretch passes through whole."""
        pieces = self
        for scale, cuts in breaks.items():
            if len(pieces) and len(cuts):
                pieces = pieces._split_one(scale, cuts, tolerance)
        return pieces

    def last(self, breaks: Mapping[str, Floats], tolerance: float) -> "Pieces":
        """The last piece that `split` would make of each, without making the others."""
        pieces = self
        for scale, cuts in breaks.items():
            if len(cuts):
                first, last = pieces.bands(scale, cuts, tolerance)
                entry = pieces.start[scale]
                begin = np.where(last > first, cuts[last - 1], _snap(entry, cuts, first, tolerance))
                elapsed = np.where(last > first, begin - entry, 0.0)
                start = {s: begin if s == scale else v + elapsed for s, v in pieces.start.items()}
                pieces = Pieces(pieces.record, start, pieces.duration - elapsed)
        return pieces

    def counts(self, breaks: Mapping[str, Floats], tolerance: float) -> Ints:
        """How many pieces `split` would make of each; a few less where scales' breaks meet."""
        counts = np.ones(len(self), dtype=np.intp)
        for scale, cuts in breaks.items():
            first, last = self.bands(scale, cuts, tolerance)
            counts += last - first
        return counts

    def batches(self, breaks: Mapping[str, Floats], tolerance: float, size: int) -> list[slice]:
        """Runs of rows that each split into about `size` pieces."""
        return slices_of_about(self.counts(breaks, tolerance), size)

    def _split_one(self, scale: str, cuts: Floats, tolerance: float) -> "Pieces":
        entry = self.start[scale]
        first, last = self.bands(scale, cuts, tolerance)
        counts = last - first + 1
        tails = np.cumsum(counts) - 1
        heads = tails - (counts - 1)
        source = np.repeat(np.arange(len(self)), counts)

        previous_break = (first - 1 - heads).take(source)
        previous_break += np.arange(len(source))
        begin = cuts.take(previous_break, mode="clip")
        begin[heads] = entry
        duration = np.empty(len(source))
        np.subtract(begin[1:], begin[:-1], out=duration[:-1])
        duration[tails] = self.duration - np.where(counts > 1, begin[tails] - entry, 0.0)

        start = dict.fromkeys(self.start, begin)
        if len(start) > 1:
            elapsed = begin - entry.take(source)
            elapsed[heads] = 0.0
            for other, values in self.start.items():
                if other != scale:
                    start[other] = values.take(source)
                    start[other] += elapsed
        begin[heads] = _snap(entry, cuts, first, tolerance)
        return Pieces(self.record.take(source), start, duration)


def _snap(entry: Floats, cuts: Floats, band: Ints, tolerance: float) -> Floats:
    """Put a start that is on a break, up to rounding, exactly on it."""
    edge = cuts[band - 1]
    return np.where(np.abs(entry - edge) <= tolerance, edge, entry)


def slices_of_about(counts: Ints, size: int) -> list[slice]:
    """Runs of rows whose counts each add up to about `size`."""
    total = np.cumsum(counts)
    if not len(total):
        return []
    ends = np.unique([0, *np.searchsorted(total, np.arange(size, total[-1], size)), len(total)])
    return [slice(a, b) for a, b in pairwise(ends.tolist())]
