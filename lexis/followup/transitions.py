"""Which transitions an analysis is about."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from lexis.errors import DataError, LexisError
from lexis.followup.columns import as_list
from lexis.followup.states import find_state

Transition = tuple[Hashable, Hashable]


def choose_transitions(
    counts: pd.DataFrame, from_state: Any, to_state: Any, *, need_events: bool = True
) -> list[Transition]:
    """The pairs of states meant by `from_state` and `to_state`, given `Lexis.transitions()`.

    A side that is left out is filled in from the transitions that occur, if that leaves just one.
    """
    states = counts.columns.tolist()
    origins = [states[find_state(s, states, "from_state")] for s in as_list(from_state)]
    targets = [states[find_state(s, states, "to_state")] for s in as_list(to_state)]
    origins, targets = list(dict.fromkeys(origins)), list(dict.fromkeys(targets))
    occurring = [
        (origin, target)
        for origin, row in zip(counts.index.tolist(), counts.to_numpy(), strict=True)
        for target, number in zip(states, row, strict=True)
        if number and origin != target
    ]
    found = [(a, b) for a, b in occurring if a in (origins or states) and b in (targets or states)]
    if not found and need_events:
        raise DataError(
            "There are no events to analyse. "
            + (
                f"Choose from_state and to_state among: {show_transitions(occurring)}."
                if occurring
                else "No record ends in another state than it began in; check exit_state."
            )
        )
    open_origins = not origins and len({a for a, _ in found}) > 1
    open_targets = not targets and len({b for _, b in found}) > 1
    if open_origins or open_targets:
        needed = ["from_state="] * open_origins + ["to_state="] * open_targets
        raise LexisError(
            f"There are several kinds of transition: {show_transitions(found)}. Choose with "
            f"{' and '.join(needed)}; lists take several together."
        )
    # A state that was asked for keeps its person-time even if nothing happened in it.
    idle = [a for a in origins or ([] if found else counts.index) if a not in dict(found)]
    aims = targets or list(dict.fromkeys(b for _, b in found)) or states
    return found + [(a, b) for a in idle for b in aims if a != b]


def show_transitions(transitions: list[Transition]) -> str:
    return ", ".join(f"{origin} -> {target}" for origin, target in transitions)
