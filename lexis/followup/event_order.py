"""Putting intermediate events in order: those after exit, repeated, or tied with another."""

from dataclasses import replace
from numbers import Real

import numpy as np

from lexis.errors import DataError, DataWarning, LexisError, listing, warn
from lexis.followup.moments import Events
from lexis.followup.timeline import Places, Timeline, same_moment
from lexis.numerics.arrays import Bools, Ints


def order_events(events: Events, timeline: Timeline, ties: float | None) -> tuple[Events, Places]:
    """The events that bear on the follow-up, sorted, at distinct times, and where they fall."""
    is_length = isinstance(ties, Real) and not isinstance(ties, bool)
    if ties is not None and not (is_length and timeline.tolerance < ties < np.inf):
        raise LexisError(
            f"ties is {ties!r}; give a short time above {timeline.tolerance:.2g}, in the unit of "
            "the timescales, by which to move a tied event back."
        )
    events, moment = _sort(_drop_after_exit(events, timeline), timeline)
    places = timeline.place(events.person, events.time)
    blocked = places.at_end & timeline.is_event[places.record]
    if ties is None:
        kept = ~(blocked & (places.record == timeline.last[events.person]))
        _refuse_simultaneous(events[kept], moment[kept], timeline, can_move=False)
        _warn_of_ties(events, places, blocked, timeline)
        events = events[kept]
    else:
        _refuse_simultaneous(events, moment, timeline, can_move=events.is_ordered)
        later_in_moment = np.cumsum(np.bincount(moment))[moment] - 1 - np.arange(len(moment))
        events = _move_back(events, places, later_in_moment + blocked, float(ties), timeline)
    places = timeline.place(events.person, events.time)
    in_gap = places.before & (places.record != timeline.first[events.person])
    if (in_gap := in_gap & ~events.is_threshold[events.kind]).any():
        warn(
            f"In gaps between a person's records there are {events.show(in_gap, timeline)}. They "
            "set the state in which follow-up resumes, and are not counted as transitions.",
            DataWarning,
        )
    return events, places


def _drop_after_exit(events: Events, timeline: Timeline) -> Events:
    late = timeline.is_after_exit(events.person, events.time)
    lost = late & ~events.is_threshold[events.kind]
    last = timeline.last[events.person]
    parts = []
    if (absorbed := lost & timeline.is_event[last]).any():
        states = _exit_states(last[absorbed], timeline)
        parts.append(f"{events.show(absorbed, timeline)} after follow-up ended in {states}")
    if (censored := lost & ~absorbed).any():
        parts.append(f"{events.show(censored, timeline)} after the end of follow-up by censoring")
    if parts:
        warn(
            f"Left out {', and '.join(parts)}. Check those times, their unit and timescale=.",
            DataWarning,
        )
    return events[~late]


def _sort(events: Events, timeline: Timeline) -> tuple[Events, Ints]:
    """By person, time and kind, without duplicates; and a number for each distinct moment."""
    events = events[np.lexsort((events.time, events.person))]
    tied = same_moment(events.person, events.time, timeline.tolerance)
    moment = np.cumsum(~tied) - 1
    if not tied.any():
        return events, moment
    time = events.time[~tied][moment]
    events = replace(events[np.lexsort((events.kind, moment))], time=time)
    repeated = tied & (np.diff(events.kind, prepend=-1) == 0)
    if repeated.any():
        warn(
            f"Left out {events.show(repeated, timeline)} with the same person, time and state as "
            "another row. Each is counted once.",
            DataWarning,
        )
    return events[~repeated], moment[~repeated]


def _refuse_simultaneous(events: Events, moment: Ints, timeline: Timeline, can_move: bool) -> None:
    shared = np.bincount(moment)[moment] > 1
    if shared.any() and not can_move:
        order = "" if events.is_ordered else "make state an ordered categorical and "
        raise DataError(
            f"There are {events.show(shared, timeline)} at the same time as another of the same "
            f"person, so their order is unknown. Correct the times, or {order}give ties= a short "
            "time: the state that is listed first is then moved back by that much."
        )


def _warn_of_ties(events: Events, places: Places, blocked: Bools, timeline: Timeline) -> None:
    if not blocked.any():
        return
    states = _exit_states(places.record[blocked], timeline)
    for_all = (np.bincount(events.kind, minlength=len(events.labels)) == len(timeline.ids)) & (
        ~events.is_threshold
    )
    hint = " Everybody has such a time: if some are censoring times, make them missing."
    warn(
        f"There are ties between a transition to {states} and {events.show(blocked, timeline)}. "
        "That transition stays, and these events are not counted. To count both, give ties= a "
        "short time by which to move them back." + hint * bool(for_all[events.kind[blocked]].any()),
        DataWarning,
    )


def _move_back(
    events: Events, places: Places, steps: Ints, ties: float, timeline: Timeline
) -> Events:
    time = events.time - steps * ties
    spell_start = timeline.spell_start[timeline.spell[places.record]]
    passes = ~places.before & (time <= spell_start + timeline.tolerance)
    passes |= same_moment(events.person, time, timeline.tolerance)
    if (passes := passes & (steps > 0)).any():
        raise DataError(
            f"ties={ties:g} would move {events.show(passes, timeline)} back to the person's entry "
            "or previous event, or beyond. Give a shorter time."
        )
    return replace(events, time=time)


def _exit_states(records: Ints, timeline: Timeline) -> str:
    return listing(timeline.records["lex_to"].cat.categories[np.unique(timeline.target[records])])
