"""Making a model's cohort from follow-up or from a table, and saying what was left out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lexis.errors import (
    DataError,
    DataWarning,
    EstimationWarning,
    FormulaError,
    LexisError,
    count,
    listing,
    warn,
)
from lexis.followup.breaks import merge_breaks
from lexis.followup.columns import as_list, require_columns
from lexis.followup.parts import Held, InMemory, Parts
from lexis.followup.transitions import choose_transitions
from lexis.models.inputs.across_parts import select_in_parts
from lexis.models.inputs.cohort import Cohort
from lexis.models.inputs.facts import Facts, Origins, origins_of
from lexis.models.inputs.records import (
    Omission,
    Records,
    Request,
    at_band_middles,
    select_counts,
    select_follow_up,
)
from lexis.numerics.arrays import Floats
from lexis.numerics.blocks import add_up
from lexis.numerics.times import time_tolerance


def follow_up_cohort(
    parts: Parts, request: Request, from_state: Any, to_state: Any, split: Any, scale: str | None
) -> Cohort:
    """`scale` is a timescale that the model uses even if its formula does not."""
    lx = parts.template
    if "lex_dur" in request.columns:
        raise FormulaError(
            "lex_dur is part of the outcome, and its log is already the offset. "
            "Take it out of the formula."
        )
    observed = parts.transitions()
    transitions = choose_transitions(observed, from_state, to_state)
    cuts = {} if split is None or split is False else parts.resolve_breaks(split)
    stacked = "lex_to" in request.columns
    if parts.held.local:
        select = partial(
            select_follow_up, request=request, transitions=transitions, stacked=stacked
        )
        held, by_person = parts.held.derive(select), None
    else:
        held, by_person = select_in_parts(parts, request, transitions, stacked)
    dropped, dropped_events = parts.zero_length()
    used = [s for s in lx.timescales if s in request.columns or s == scale]
    origins = parts.map(partial(origins_of, scales=used))
    return Cohort(
        held=held,
        facts=_checked_facts(held, lx.timescales),
        timescales=lx.timescales,
        breaks=merge_breaks(lx._breaks, cuts, lx._tolerance),
        cuts=cuts,
        tolerance=lx._tolerance,
        as_given=bool(lx._breaks or cuts) or split is False,
        transitions=transitions,
        stacked=stacked,
        origins={s: add_up([each[s] for each in origins]) for s in used},
        knows_time=True,
        named=_named(request),
        zero_length=Omission(dropped, float(dropped_events)),
        scale_states=dict(lx._scale_states),
        observed=observed,
        by_person=by_person,
    )


def table_cohort(
    table: pd.DataFrame,
    request: Request,
    events: Any,
    person_time: Any,
    timescales: Any,
    at_middles: bool,
) -> Cohort:
    declared = table.attrs.get("lexis", {}).get("breaks")
    known = {s: np.array(b, dtype=float) for s, b in (declared or {}).items() if s in table.columns}
    scales = list(known) if timescales is None else as_list(timescales)
    require_columns(table, scales, "timescales")
    for scale in scales:
        if table[scale].dtype.kind not in "iuf":
            raise LexisError(f"The timescale {scale!r} must hold the left edges of its bands.")
    held = InMemory(select_counts(table, request, events, person_time, scales))
    breaks = {s: _band_edges(held.only.start[s], known.get(s)) for s in scales}
    if at_middles and not scales:
        raise LexisError("time_at='mid' needs to know the bands of time; name them in timescales=.")
    if at_middles:
        held = InMemory(at_band_middles(held.only, breaks))
    facts = _checked_facts(held, scales)
    spans = {s: (float(edges[0]), float(edges[-1])) for s, edges in breaks.items()}
    largest = max((abs(end) for span in spans.values() for end in span), default=0.0)
    return Cohort(
        held=held,
        facts=replace(facts, spans=spans),
        timescales=scales,
        breaks=breaks,
        cuts={},
        tolerance=time_tolerance(0.0, largest),
        as_given=True,
        transitions=[],
        stacked=False,
        origins={s: Origins(spans[s][0] == 0, frozenset(), frozenset()) for s in scales},
        knows_time=declared is not None or timescales is not None,
        named=_named(request),
        zero_length=Omission(),
        scale_states={},
        observed=None,
        labels=table.index,
        at_middles=at_middles,
    )


def _band_edges(left: Floats, declared: Floats | None) -> Floats:
    """A table's breaks. Unless they came with it, the last band is as wide as the one before."""
    edges = np.unique(left[np.isfinite(left)])
    if declared is not None and len(declared) and np.isin(edges, declared).all():
        return declared
    if len(edges) < 2:
        return edges if len(edges) else np.zeros(1)
    return np.append(edges, 2 * edges[-1] - edges[-2])


def _named(request: Request) -> dict[str, str | None]:
    """Which of weights, offset and cluster were given, and the column, if one was named."""
    given = {"weights": request.weights, "offset": request.offset, "cluster": request.cluster}
    return {k: v if isinstance(v, str) else None for k, v in given.items() if v is not None}


def _checked_facts(held: Held[Records], timescales: Sequence[str]) -> Facts:
    facts: Facts = held.total(Facts.of)
    missing = facts.omitted["missing"]
    found = (
        f"{count(missing.rows, 'row')} with {count(missing.events, 'event')} (rows "
        f"{listing(missing.first)}), for missing values in {', '.join(missing.causes)}"
    )
    if any(repr(scale) in missing.causes for scale in timescales):
        found += ". To keep the time before a timescale starts, write since(scale)"
    if facts.weighted_events == 0:
        after = f" after leaving out {found}" if missing.rows else "; check the data"
        raise DataError(f"There are no events to analyse{after}.")
    if missing.rows:
        warn(f"Left out {found}.", DataWarning)
    if not facts.whole_weights and not facts.clusters:
        warn(
            "The weights are not whole numbers, but are taken as frequencies. For sampling or "
            "inverse-probability weights that makes the limits wrong: add cluster='lex_id'.",
            EstimationWarning,
        )
    if facts.clusters == 1:
        raise DataError("cluster has a single value; a robust covariance needs many clusters.")
    return facts
