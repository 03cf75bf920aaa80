"""Whether one fit is a special case of another."""

from functools import partial
from typing import Any

import numpy as np

from lexis.errors import LexisError
from lexis.models.across_parts import joined
from lexis.models.hazard import Hazard
from lexis.models.records import Records

_POINTS = 2000


def is_nested(small: Hazard, large: Hazard) -> bool:
    """Whether the larger design can reproduce the smaller's fitted log-rates, on a sample.

    Where a profiled baseline may stand in for terms, only the variables are compared. Where the
    designs cannot be evaluated at the same points, the fits get the benefit of the doubt.
    """
    timed = set(small.model.cohort.timescales) & set(small.model.formula.columns)
    if large.model.levels and (timed or len(large.baseline_variables) > 1):
        return set(small.model.formula.columns) - timed <= set(large.variables)
    if small.model.levels and not large.model.levels:
        return False
    if len(small.estimates.names) != len(small.model.design.names):
        return set(small.model.formula.columns) <= set(large.variables)
    cohort = large.model.cohort
    step = max(cohort.facts.records // _POINTS, 1)
    task = partial(_points, step=step, table=cohort.is_table)
    return cohort.held.gather_with(
        small.model.cohort.held, task, partial(_reproduces, small, large)
    )


def _reproduces(small: Hazard, large: Hazard, *samples: list[Any]) -> bool:
    ours, theirs = map(_together, samples)
    same_rows = _size(ours) == _size(theirs) and np.array_equal(ours[1], theirs[1])
    columns, size = (theirs[0] | ours[0]) if same_rows else ours[0], _size(ours)
    if not set(small.variables) <= set(columns):
        return True
    try:
        target, span = small.model.design(columns, size).T, large.design_rows(columns, size)
    except LexisError:
        return True
    span = np.column_stack([np.ones(size), span]) if large.model.levels else span
    target = target - target.mean(axis=0) * (large.model.levels > 0 or large.model.design.intercept)
    left = target - span @ np.linalg.lstsq(span, target, rcond=1e-10)[0]
    return bool(
        (np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(target, axis=0) + 1e-9).all()
    )


def _together(parts: list[Any]) -> tuple[dict[str, Any], Any]:
    columns, durations = zip(*parts, strict=True)
    return joined(columns), np.concatenate(durations)


def _points(records: Records, step: int, table: bool) -> tuple[dict[str, Any], Any]:
    some = records[::step]
    elapsed = some.duration * np.linspace(0.05, 0.95, len(some)) * (not table)
    return some.covariates | {s: time + elapsed for s, time in some.start.items()}, some.duration


def _size(points: tuple[dict[str, Any], Any]) -> int:
    return len(points[1])
