"""Renaming states, and merging them by giving several one name."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lexis.errors import DataWarning, LexisError, count, warn
from lexis.followup.states import find_state, refuse_lookalikes

if TYPE_CHECKING:
    from lexis.followup.core import Lexis


def rename_states(lx: "Lexis", names: Mapping[Hashable, Hashable]) -> dict[str, Any]:
    """The parts of `lx` that the new names replace."""
    if not isinstance(names, Mapping):
        raise LexisError("rename_states maps old labels to new, as in {'Dead(Relapse)': 'Dead'}.")
    states = lx.states
    for old, new in names.items():
        find_state(old, states, "rename_states")
        if pd.api.types.is_list_like(new) or pd.isna(new):
            raise LexisError(
                f"{new!r} cannot name a state. To merge states, map each of them to one label."
            )
    renamed = {old: names.get(old, old) for old in states}
    labels = list(dict.fromkeys(renamed.values()))
    refuse_lookalikes(labels)
    _warn_of_lost_events(lx.transitions(), renamed)

    codes = np.array([labels.index(new) for new in renamed.values()], dtype=np.intp)
    columns = {
        name: pd.Categorical.from_codes(codes[lx._frame[name].array.codes], labels)
        for name in ("lex_from", "lex_to")
    }
    scale_states = {}
    for scale, starters in lx._scale_states.items():
        merged = tuple(dict.fromkeys(renamed[state] for state in starters))
        # Once merged with a state that does not start the scale, entry no longer says when it does.
        if all(old in starters for old, new in renamed.items() if new in merged):
            scale_states[scale] = merged
    return {"frame": lx._frame.assign(**columns), "scale_states": scale_states}


def _warn_of_lost_events(counts: pd.DataFrame, renamed: Mapping[Hashable, Hashable]) -> None:
    lost = {
        f"{origin} -> {target}": number
        for origin, row in zip(counts.index.tolist(), counts.to_numpy(), strict=True)
        for target, number in zip(renamed, row, strict=True)
        if number and origin != target and renamed[origin] == renamed[target]
    }
    if lost:
        kinds = ", ".join(f"{number:,} of {name}" for name, number in lost.items())
        warn(
            f"Merging these states removes {count(sum(lost.values()), 'event')} between them "
            f"({kinds}). The records and their person-time are kept.",
            DataWarning,
        )
