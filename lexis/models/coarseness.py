"""How much a fit's rates are biased by reading time at the start or middle of coarse pieces."""

from dataclasses import replace
from functools import partial

import numpy as np

from lexis.errors import LexisError
from lexis.models.estimates import Estimates
from lexis.models.facts import added
from lexis.models.model import Model
from lexis.models.poisson_layouts import PieceLayout
from lexis.models.records import Records
from lexis.numerics.arrays import Floats

TOLERATED = 0.02
_MOST_EVENTS = 20_000


def reading_bias(model: Model, estimates: Estimates) -> float:
    """The typical relative error of the fitted rates, over the events.

    Read at the start, a whole curve lags by the change in the rate between there and the event.
    Read in the middle, only the events do, since they end their pieces; that tilts the curve by
    the Newton step that moving them to their true times would cause.
    """
    layout = model.layout
    assert isinstance(layout, PieceLayout)
    if layout.reading.at == "exact" or not model.design.shape.smooth | set(
        model.design.shape.jumps
    ):
        return 0.0
    step = max(int(model.cohort.facts.events) // _MOST_EVENTS, 1)
    breaks = model.cohort.breaks if model.cohort.is_table else None
    task = partial(_shifts, layout=layout, estimates=estimates, step=step, table_breaks=breaks)
    try:
        total = added(model.cohort.held.map(task))
    except LexisError:
        # Some events are at times that the fit never read, and has no level for.
        return np.inf
    weight, lag, score = total[0], total[1], total[2:]
    if layout.reading.at == "start":
        return float(np.expm1(lag / weight))
    events = model.cohort.facts.weighted_events
    return float(
        np.expm1(np.linalg.norm(score / weight @ estimates.maximum.root) * np.sqrt(events))
    )


def _shifts(
    records: Records,
    layout: PieceLayout,
    estimates: Estimates,
    step: int,
    table_breaks: dict[str, Floats] | None,
) -> Floats:
    cases = records.with_events()[::step]
    if table_breaks is None:
        true = replace(layout, reading=replace(layout.reading, at="exact")).sample(cases)
    else:
        middles = {s: _middles(cases.start[s], edges) for s, edges in table_breaks.items()}
        true = layout.sample(replace(cases, start=middles))
    shift = estimates.conditioner.transform.T @ (true - layout.sample(cases))
    weight = cases.weighted(cases.events)
    lag = np.nan_to_num(
        estimates.at_the_limit(estimates.params @ shift, shift.T)[0], posinf=0, neginf=0
    )
    return np.concatenate([[weight.sum(), weight @ np.abs(lag)], shift @ weight])


def _middles(left: Floats, edges: Floats) -> Floats:
    right = edges.take(np.searchsorted(edges, left, "right"), mode="clip")
    return (left + np.maximum(left, right)) / 2
