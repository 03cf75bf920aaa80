"""Reading when things happened to whom: intermediate events, and the times of measurements."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.errors import DataError, DataWarning, LexisError, count, listing, rows, warn
from lexis.followup.calendar_scales import date_column
from lexis.followup.columns import (
    as_frame,
    column,
    describe,
    numbers,
    ordered_levels,
    refuse_rows,
    require_columns,
)
from lexis.followup.dates import calendar_years, read_days
from lexis.followup.timeline import Timeline
from lexis.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Events:
    """Intermediate events. `kind` is a position in `labels`."""

    person: Ints
    time: Floats
    kind: Ints
    labels: list[Hashable]
    # For each label: whether its time is one for all, which not everybody is expected to reach.
    is_threshold: Bools
    # Whether the user chose the order of the labels, so that it may settle ties.
    is_ordered: bool

    def __getitem__(self, kept: Ints | Bools) -> "Events":
        return replace(self, person=self.person[kept], time=self.time[kept], kind=self.kind[kept])

    def show(self, which: Bools, timeline: Timeline) -> str:
        """'3 events (2 of 'A', 1 of 'B'; ids 4, 7)'."""
        numbers = np.bincount(self.kind[which], minlength=len(self.labels))
        kinds = [f"{n:,} of {label!r}" for n, label in zip(numbers, self.labels, strict=True) if n]
        ids = listing(timeline.ids[pd.unique(self.person[which])])
        return f"{count(which.sum(), 'event')} ({', '.join(kinds)}; ids {ids})"


def read_events(events: Any, timeline: Timeline, scale: str) -> Events:
    """The events of a dict of columns or of a long table, with times on the timeline's scale."""
    if isinstance(events, Mapping) and events:
        found = _from_columns(events, timeline, scale)
    elif isinstance(events, Mapping | str | list | tuple):
        raise LexisError(
            "cut takes states with their times, as in cut({'Relapse': 'rtime'}), or a table "
            "with the columns lex_id, time and state."
        )
    else:
        found = _from_table(as_frame(events, "events"), timeline, scale)
    found = replace(found, time=on_timeline(found.person, found.time, scale, timeline))
    unplaced = np.isnan(found.time)
    if (lost := unplaced & ~found.is_threshold[found.kind]).any():
        warn(
            f"Left out {found.show(lost, timeline)} of persons who never have the timescale "
            f"{scale!r}. To keep them, give the times on {timeline.scale!r}.",
            DataWarning,
        )
    return found[~unplaced]


def read_times(
    table: pd.DataFrame, source: Any, argument: str, scale: str, *, missing: bool
) -> Floats:
    """Times on a scale: numbers, or on `per` dates too."""
    values = (date_column if scale == "per" else column)(table, source, argument)
    name = describe(source, argument)
    if scale == "per" and values.dtype.kind not in "iuf" and values.notna().any():
        times = calendar_years(read_days({name: values}, None, table)[name])
        return numbers(table, times, name, missing=missing)
    if values.dtype.kind == "M" and values.notna().any():
        raise DataError(
            f"{name} holds dates, but the timescale is {scale!r}. Dates need timescale='per', on "
            "follow-up made by Lexis.from_dates."
        )
    if values.dtype.kind == "b":
        raise DataError(f"{name} is true or false. Give the time, and leave it missing for never.")
    return numbers(table, values if values.notna().any() else np.nan, name, missing=missing)


def match_persons(table: pd.DataFrame, timeline: Timeline, noun: str) -> Ints:
    """The person of each row of a long table, or -1, with a warning, where there is none."""
    ids = table["lex_id"]
    refuse_rows(ids.isna().to_numpy(), table.index, "lex_id is missing", "Give each row its id.")
    person = timeline.ids.get_indexer(pd.Index(np.asarray(ids)))
    strangers = person < 0
    if strangers.any():
        found = f"{rows(table.index[strangers])}, with ids {listing(ids[strangers].unique())}"
        hint = "lex_id is the id= that Lexis was given, or else the row's position from 0."
        if strangers.all():
            raise DataError(
                f"No lex_id of the table is in the follow-up: {found}. The follow-up has "
                f"{listing(timeline.ids) or 'none'}. {hint}"
            )
        warn(
            f"Left out {count(strangers.sum(), noun)} of persons who are not in the follow-up: "
            f"{found}. {hint}",
            DataWarning,
        )
    return person


def on_timeline(person: Ints, time: Floats, scale: str, timeline: Timeline) -> Floats:
    """Times on a time-since-event scale as times on the timeline's; NaN for those without it."""
    if scale == timeline.scale:
        return time
    lead = (timeline.records[timeline.scale] - timeline.records[scale]).to_numpy()
    lowest, restarts = _one_per_person(lead, timeline)
    if restarts[person].any():
        raise DataError(
            f"The timescale {scale!r} starts again for ids "
            f"{listing(timeline.ids[pd.unique(person[restarts[person]])])}, so a time on it is "
            f"ambiguous. Give the times on {timeline.scale!r}."
        )
    return time + lowest[person]


def _one_per_person(values: Floats, timeline: Timeline) -> tuple[Floats, Bools]:
    """Each person's lowest value that is not missing, and whether they have others."""
    ordered = values[timeline.order]
    lowest = np.fmin.reduceat(ordered, timeline.first)
    return lowest, np.fmax.reduceat(ordered, timeline.first) - lowest > timeline.tolerance


def _from_columns(sources: Mapping[Hashable, Any], timeline: Timeline, scale: str) -> Events:
    records = timeline.records
    times, is_threshold = [], []
    for label, source in sources.items():
        argument = f"The time of {label!r}"
        values = read_times(records, source, argument, scale, missing=True)
        time, differs = _one_per_person(values, timeline)
        if differs.any():
            raise DataError(
                f"{describe(source, argument)} differs between the records of ids "
                f"{listing(timeline.ids[differs])}. Give one time a person; for recurrent events, "
                "give a table with the columns lex_id, time and state."
            )
        times.append(time)
        is_column = isinstance(source, str) and source in records.columns
        is_threshold.append(not is_column and not pd.api.types.is_list_like(source))
    grid = np.column_stack(times)
    person, kind = np.nonzero(~np.isnan(grid))
    return Events(person, grid[person, kind], kind, list(sources), np.array(is_threshold), True)


def _from_table(table: pd.DataFrame, timeline: Timeline, scale: str) -> Events:
    require_columns(table, ["lex_id", "time", "state"], "events")
    states = table["state"]
    way_out = "Name the state that each event leads to."
    refuse_rows(states.isna().to_numpy(), table.index, "state is missing", way_out)
    time = read_times(table, "time", "The time of the events", scale, missing=False)
    person = match_persons(table, timeline, "event")
    labels = ordered_levels(states)
    codes, found = pd.factorize(states)
    kind = np.array([labels.index(label) for label in found], dtype=np.intp)[codes]
    is_ordered = isinstance(states.dtype, pd.CategoricalDtype) and bool(states.dtype.ordered)
    return Events(person, time, kind, labels, np.zeros(len(labels), bool), is_ordered)[person >= 0]
