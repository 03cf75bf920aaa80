"""Where follow-up is cut, and where in each piece its timescales are read."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from lexis.followup.pieces import Pieces
from lexis.models.inputs.records import Records
from lexis.numerics.arrays import Floats
from lexis.numerics.quadrature import gauss_rule

TimeAt = Literal["start", "mid", "exact"]


@dataclass(frozen=True)
class Reading:
    """With "exact", events are read when they happen and each piece at `nodes` Gauss points.

    If the rate has `jumps`, an event is read just before its time, so that one on a break belongs
    to the band that ends there.
    """

    scales: list[str]
    cuts: dict[str, Floats]
    at: TimeAt
    tolerance: float
    nodes: int = 1
    jumps: bool = True

    def whole(self, records: Records) -> Pieces:
        return records.pieces(list(dict.fromkeys([*self.scales, *self.cuts])))

    def batches(self, records: Records, size: int) -> list[slice]:
        return self.whole(records).batches(self.cuts, self.tolerance, size // self.nodes)

    def count(self, records: Records) -> int:
        """About how many points there are."""
        return int(self.whole(records).counts(self.cuts, self.tolerance).sum()) * self.nodes

    def points(self, records: Records) -> Pieces:
        """The times at which the rate is needed, each with the person-time that it stands for."""
        return self.read(self.whole(records).split(self.cuts, self.tolerance))

    def read(self, pieces: Pieces) -> Pieces:
        if self.at == "start":
            return pieces
        places, shares = gauss_rule(self.nodes)
        elapsed = pieces.duration * places[:, None]
        return Pieces(
            np.tile(pieces.record, self.nodes),
            {scale: (pieces.start[scale] + elapsed).ravel() for scale in self.scales},
            (pieces.duration * shares[:, None]).ravel(),
        )

    def final(self, records: Records) -> Pieces:
        """Where each record's event, if it has one, is read; with the length of its last piece."""
        whole = self.whole(records)
        if self.at != "exact":
            return self.read(whole.last(self.cuts, self.tolerance))
        elapsed = just_before(whole.duration, self.tolerance) if self.jumps else whole.duration
        return Pieces(
            whole.record, {s: v + elapsed for s, v in whole.start.items()}, whole.duration
        )

    def every_point(self, records: Records) -> Iterator[Pieces]:
        """All the times that a fit reads, in batches. `record` counts within `records`."""
        yield self.final(records)
        for rows in self.batches(records, 65_536):
            points = self.points(records[rows])
            yield Pieces(points.record + rows.start, points.start, points.duration)


def just_before(elapsed: Floats, tolerance: float) -> Floats:
    return np.maximum(elapsed - 2 * tolerance, elapsed / 2)


def columns_at(records: Records, points: Pieces, names: list[str]) -> dict[str, Any]:
    """The named covariates and timescales at each point."""
    return {
        name: points.start[name]
        if name in points.start
        else records.covariates[name][points.record]
        for name in names
    }
