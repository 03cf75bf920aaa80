"""The data of a model: its complete rows, wherever they are held, and what is known of them."""

from collections import ChainMap
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.followup.parts import Held
from lexis.followup.records import history_order
from lexis.followup.transitions import Transition
from lexis.formula.expressions import Expression
from lexis.formula.variables import Columns, take
from lexis.models.inputs.across_parts import joined, unlinked
from lexis.models.inputs.derived import derived_covariates
from lexis.models.inputs.facts import Facts, Origins
from lexis.models.inputs.records import Omission, Records
from lexis.numerics.arrays import Floats, Ints

_SAMPLE_ROWS = 61


@dataclass(frozen=True)
class Cohort:
    """Also the teacher of the formula's terms.

    `cuts` are the breaks that the fit was asked to split at, and `breaks` those and the ones that
    the data had already. `as_given` holds if the user chose the pieces. A table has no
    `transitions`, and `knows_time` only if it was told which columns are timescales. `observed`
    counts the transitions in all the follow-up, also those that the model is not about.
    `unused` are the user's other columns of the follow-up.
    `by_person` has the same records, if keeping clusters together in `held` may part a person's.
    """

    held: Held[Records]
    facts: Facts
    timescales: Sequence[str]
    breaks: dict[str, Floats]
    cuts: dict[str, Floats]
    tolerance: float
    as_given: bool
    transitions: list[Transition]
    stacked: bool
    origins: dict[str, Origins]
    knows_time: bool
    named: dict[str, str | None]
    zero_length: Omission
    scale_states: dict[str, tuple[Hashable, ...]]
    observed: pd.DataFrame | None
    unused: frozenset[Hashable] = frozenset()
    labels: pd.Index | None = None
    at_middles: bool = False
    by_person: Held[Records] | None = None

    @property
    def is_table(self) -> bool:
        return not self.transitions

    @property
    def clustered(self) -> bool:
        return "cluster" in self.named

    @cached_property
    def persons(self) -> int:
        return sum((self.by_person or self.held).map(_count_persons))

    @cached_property
    def fingerprint(self) -> Floats:
        """Totals that splitting leaves alone, and that other data are unlikely to share."""
        return self.held.total(_fingerprint)

    @cached_property
    def sample(self) -> Columns:
        return self.held.gather(_sample, partial(_one_sample, is_local=self.held.local))

    @cached_property
    def derived(self) -> dict[str, str]:
        """The covariates that seem to be made from a timescale, each with that scale."""
        task = partial(derived_covariates, is_table=self.is_table)
        return dict(ChainMap(*(self.by_person or self.held).map(task)))

    def thinned(self, step: int) -> "Cohort":
        """About one record in so many: the same ones, however they are ordered or parted."""
        if step == 1:
            return self
        held = self.held.derive(partial(_thin, step=step, salt=self.facts.records))
        return replace(self, held=held, facts=held.total(Facts.of))

    def at_events(self, expression: Expression) -> tuple[Floats, Floats]:
        task = partial(_at_events, expression=expression, weighted=self.facts.whole_weights)
        if self.is_table:
            task = partial(task, read=Records.at_entry)
        values, counts = zip(*self.held.map(task), strict=True)
        return np.concatenate(values), np.concatenate(counts)

    def on_all_rows(self, expression: Expression) -> Any:
        task = partial(_unsplit_rows, columns=expression.columns, table=self.is_table)
        return (self.by_person or self.held).gather(task, partial(_on_rows, expression))


def _count_persons(records: Records) -> int:
    return pd.Series(records.person, copy=False).nunique()


def _person_hashes(records: Records) -> Any:
    ids = np.asarray(records.person)
    if ids.dtype.kind in "iu":
        return pd.util.hash_array(ids.astype(np.int64))
    return pd.util.hash_array(ids.astype(object, copy=False), categorize=False)


def _fingerprint(records: Records) -> Floats:
    marks = _person_hashes(records) % 1000003 + 1.0
    events, time = records.weighted(records.events), records.duration * records.multiplier()
    return np.array([events.sum(), time.sum(), marks @ events, marks @ time])


def _spread(size: int) -> Ints:
    return np.unique(np.linspace(0, size - 1, min(size, _SAMPLE_ROWS)).astype(int))


def _sample(records: Records) -> tuple[int, Columns]:
    rows = _spread(len(records))
    return len(rows), records[rows].at_entry()


def _one_sample(samples: list[tuple[int, Columns]], is_local: bool) -> Columns:
    sizes, columns = zip(*samples, strict=True)
    sample = take(joined(columns), _spread(sum(sizes)))
    return sample if is_local else unlinked(sample)


def lots(records: Records, salt: int) -> Floats:
    """A number from 0 to 1 for each record, as if random, but the same wherever the record is."""
    marks = _person_hashes(records) + records.duration.view(np.uint64) + np.uint64(salt)
    for entry in list(records.start.values())[:1]:
        marks += entry.view(np.uint64)
    return pd.util.hash_array(marks) / 2.0**64


def _thin(records: Records, step: int, salt: int) -> Records:
    """The `salt` lets a thinned cohort be thinned again."""
    return records[np.flatnonzero(lots(records, salt) <= 1 / step)]


def _at_events(
    records: Records,
    expression: Expression,
    weighted: bool,
    read: Callable[[Records], dict[str, Any]] = Records.at_exit,
) -> tuple[Floats, Floats]:
    cases = records.with_events()
    columns = read(cases)
    counts = cases.weighted(cases.events) if weighted else cases.events
    # Events before a time-since-event scale starts say nothing of where its knots belong.
    begun = np.ones(len(cases), dtype=bool)
    for name in expression.columns:
        begun &= ~pd.isna(columns[name])
    if not begun.any():
        return np.empty(0), np.empty(0)
    values = np.asarray(expression(take(columns, begun)), dtype=float)
    finite = np.isfinite(values)
    distinct, inverse = np.unique(values[finite], return_inverse=True)
    return distinct, np.bincount(inverse, counts[begun][finite]).astype(float)


def _on_rows(expression: Expression, frames: list[pd.DataFrame]) -> Any:
    together = pd.concat([frame for frame in frames if len(frame)], ignore_index=True)
    return expression({name: together[name].array for name in expression.columns})


def _unsplit_rows(records: Records, columns: Sequence[str], table: bool) -> pd.DataFrame:
    """The columns once for each stretch of a person's follow-up over which the covariates hold.

    Timescales are given at both ends of the stretch.
    """
    clocks = [times for times in records.start.values() if not np.isnan(times).any()]
    if not table and len(records):
        records = records[history_order(pd.Series(records.person), clocks[0])[0]]
    entry = pd.DataFrame({name: records.at_entry()[name] for name in columns})
    if table or not len(records):
        return entry
    fixed = entry[[name for name in columns if name in records.covariates]]
    fixed = fixed.assign(lex_id=records.person)
    opens = (fixed != fixed.shift()).fillna(True).any(axis=1).to_numpy(dtype=bool)
    if all(name in records.covariates for name in columns):
        return entry[opens]
    exit = pd.DataFrame({name: records.at_exit()[name] for name in columns})
    return pd.concat([entry[opens], exit[np.append(opens[1:], True)]])
