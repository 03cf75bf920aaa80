"""Making a model's cohort from a table of counts, and finding the table's bands of time."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lexis.errors import LexisError
from lexis.followup.columns import as_list, require_columns
from lexis.followup.parts import InMemory
from lexis.models.inputs.cohort import Cohort
from lexis.models.inputs.facts import Origins
from lexis.models.inputs.gathering import checked_facts
from lexis.models.inputs.records import Omission, Request, at_band_middles, select_counts
from lexis.numerics.arrays import Floats
from lexis.numerics.times import time_tolerance


def table_cohort(
    table: pd.DataFrame,
    request: Request,
    events: Any,
    person_time: Any,
    timescales: Any,
    at_middles: bool,
) -> Cohort:
    declared = table.attrs.get("lexis", {}).get("breaks")
    known = {s: edges for s, edges in (declared or {}).items() if s in table.columns}
    scales = list(known) if timescales is None else as_list(timescales)
    require_columns(table, scales, "timescales")
    for scale in scales:
        if table[scale].dtype.kind not in "iuf":
            raise LexisError(f"The timescale {scale!r} must hold the left edges of its bands.")
    held = InMemory(select_counts(table, request, events, person_time, scales))
    breaks = {
        s: _band_edges(held.only.start[s], known.get(s, []), timescales is None) for s in scales
    }
    if at_middles and not scales:
        raise LexisError("time_at='mid' needs to know the bands of time; name them in timescales=.")
    if at_middles:
        held = InMemory(at_band_middles(held.only, breaks))
    facts = checked_facts(held, scales)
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
        knows_time=timescales is not None or not _may_hide_time(table, declared, request.columns),
        named=request.named,
        zero_length=Omission(),
        scale_states={},
        observed=None,
        labels=table.index,
        at_middles=at_middles,
    )


def _band_edges(left: Floats, declared: Sequence[float], trusted: bool) -> Floats:
    """A table's breaks. Unless they came with it, the last band is as wide as the one before.

    Breaks also stay with a table whose bands the user has merged, which then skips some of them.
    A few skips may be empty bands, and are forgiven if the breaks are `trusted`.
    """
    edges = np.unique(left[np.isfinite(left)])
    if len(declared) and np.isin(edges, declared).all():
        skips = np.diff(np.searchsorted(declared, edges)) > 1
        if not skips.any() or (trusted and skips.mean() < 0.5):
            return np.array(declared, dtype=float)
    if len(edges) < 2:
        return edges if len(edges) else np.zeros(1)
    return np.append(edges, 2 * edges[-1] - edges[-2])


def _may_hide_time(table: pd.DataFrame, scales: Iterable[str] | None, used: Sequence[str]) -> bool:
    """Whether a column that is no known timescale may be one: renamed, or derived from one."""
    if scales is None or not set(scales) <= set(table.columns):
        return True
    return any(
        table[name].groupby(table[scale]).nunique().max() == 1
        and table[name][table[scale].notna()].nunique() > 1
        for name in set(used).intersection(table.columns).difference(scales)
        for scale in scales
    )
