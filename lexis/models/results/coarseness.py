"""How much a fit's rates are biased by reading time at the start or middle of coarse pieces."""

from dataclasses import replace
from functools import partial

import numpy as np

from lexis.errors import EstimationWarning, LexisError, warn
from lexis.models.engine.estimates import Estimates
from lexis.models.engine.model import Model
from lexis.models.engine.poisson_layouts import PieceLayout
from lexis.models.inputs.cohort import Cohort
from lexis.models.inputs.records import Records, at_band_middles
from lexis.numerics.arrays import Floats

TOLERATED = 0.02
_MOST_EVENTS = 20_000
_EVENTS_IN_GLANCE = 1000
_LONG_PIECES = 0.33  # as a share of the standard deviation of the scale among the events


def reading_bias(model: Model, estimates: Estimates) -> float:
    """The typical relative error of the fitted rates, over the events.

    Read at the start, a whole curve lags by the change in the rate between there and the event.
    Read in the middle, only the events do, since they end their pieces; that tilts the curve by
    the Newton step that moving them to their true times would cause.
    """
    layout = model.layout
    assert isinstance(layout, PieceLayout)
    shape = model.design.shape
    if layout.reading.at == "exact" or not (shape.smooth or shape.jumps):
        return 0.0
    step = max(int(model.cohort.facts.events) // _MOST_EVENTS, 1)
    breaks = model.cohort.breaks if model.cohort.is_table else None
    task = partial(_shifts, layout=layout, estimates=estimates, step=step, table_breaks=breaks)
    try:
        total = model.cohort.held.total(task)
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
        true = layout.sample(at_band_middles(cases, table_breaks))
    shift = estimates.conditioner.transform.T @ (true - layout.sample(cases))
    weight = cases.weighted(cases.events)
    lag = np.nan_to_num(
        estimates.at_the_limit(estimates.params @ shift, shift.T)[0], posinf=0, neginf=0
    )
    return np.concatenate([[weight.sum(), weight @ np.abs(lag)], shift @ weight])


def warn_of_unsplit_scales(cohort: Cohort, smooth: set[str]) -> list[str]:
    """A split on one scale says nothing of how finely another is followed."""
    unsplit = sorted(smooth - set(cohort.breaks))
    if not unsplit or not cohort.breaks:
        return []
    step = max(int(cohort.facts.events) // _EVENTS_IN_GLANCE, 1)
    task = partial(
        _spreads, scales=unsplit, cuts=cohort.cuts, tolerance=cohort.tolerance, step=step
    )
    notes = []
    for scale, sums in zip(unsplit, cohort.held.total(task), strict=True):
        lag, mean, square = sums[1:] / max(sums[0], 1)
        if lag > _LONG_PIECES * np.sqrt(max(square - mean**2, 0.0)) > 0:
            notes.append(
                f"The data are split, but not on {scale!r}, which is then read only once in each "
                f"piece although it moves by about {lag:.2g} before the event. That distorts its "
                f"effect. Fit with time_at='exact', or split on {scale!r} too."
            )
            warn(notes[-1], EstimationWarning)
    return notes


def _spreads(
    records: Records, scales: list[str], cuts: dict[str, Floats], tolerance: float, step: int
) -> Floats:
    """By scale, over the events: their number, and the sums of last piece, time and its square."""
    cases = records[np.flatnonzero(records.events)[::step]]
    lag = cases.pieces(list(cuts)).last(cuts, tolerance).duration
    sums = []
    for scale in scales:
        time = cases.at_exit()[scale]
        begun = ~np.isnan(time)
        sums.append([begun.sum(), lag[begun].sum(), time[begun].sum(), time[begun] @ time[begun]])
    return np.array(sums)
