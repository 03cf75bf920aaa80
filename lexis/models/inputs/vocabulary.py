"""The factors of a formula as they are in one cohort, and their values at points of follow-up."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lexis.errors import DataError, rows
from lexis.followup.pieces import Pieces
from lexis.formula.design import Design
from lexis.formula.factors import Factor, UnusableValues
from lexis.formula.learning import learn
from lexis.formula.parsing import Formula
from lexis.models.engine.reading import columns_at
from lexis.models.inputs.cohort import Cohort
from lexis.models.inputs.records import Records
from lexis.numerics.arrays import Floats, Ints

EveryPoint = Callable[[Records], Iterator[Pieces]]


def learn_factors(formula: Formula, cohort: Cohort) -> dict[str, Factor]:
    """Factors with their knots, constants and levels, but for levels that change with time."""
    factors = {}
    for name, code in formula.codes.items():
        factor = Factor.from_sample(name, learn(code, cohort), cohort.sample)
        if not factor.width and not varies_in_time(factor, cohort.timescales):
            factor = _with_levels(factor, cohort, _levels_of_records)
        factors[name] = factor
    return factors


def settle_levels(
    factors: Mapping[str, Factor], cohort: Cohort, every_point: EveryPoint, cut_at_bands: bool
) -> dict[str, Factor]:
    """Give each categorical factor of time the levels that occur where time is read.

    `cut_at_bands` promises that no piece straddles a break of band(), so that each band which
    follow-up touches is also read.
    """
    settled = dict(factors)
    for name, factor in factors.items():
        if factor.width or not varies_in_time(factor, cohort.timescales):
            continue
        if factor.learned.band and factor.learned.scale and cut_at_bands and not cohort.is_table:
            settled[name] = _with_levels(factor, cohort, _bands_touched)
        else:
            find = partial(_levels_of_points, every_point=every_point)
            settled[name] = _with_levels(factor, cohort, find)
    return settled


def varies_in_time(factor: Factor, timescales: Iterable[str]) -> bool:
    return not set(factor.columns).isdisjoint(timescales)


def design_at(design: Design, records: Records, points: Pieces | None) -> Floats:
    """The design at some points, or without them at each record of a design that has no time."""
    size = len(records) if points is None else len(points)
    values = {name: factor_at(f, records, points) for name, f in design.factors.items()}
    return design.assemble(values, size)


def factor_at(factor: Factor, records: Records, points: Pieces | None) -> Any:
    """A factor that does not change with time is evaluated once a record, not once a point."""
    timed = points is not None and varies_in_time(factor, points.start)
    try:
        if points is not None and timed:
            return factor(columns_at(records, points, factor.columns))
        values = factor(records.covariates)
    except UnusableValues as error:
        bad = points.record[error.bad] if points is not None and timed else error.bad
        raise DataError(f"{error} See {rows(np.unique(records.row[bad]))}.") from None
    return values if points is None else values.take(points.record, axis=-1)


def cell_codes(codes: Sequence[Ints], sizes: Sequence[int]) -> Ints:
    """One number for each combination of levels, the first factor's changing fastest."""
    cells = codes[-1]
    for each, size in zip(codes[-2::-1], sizes[-2::-1], strict=True):
        cells = cells * size + each
    return cells


def _with_levels(factor: Factor, cohort: Cohort, find: Callable[..., list[Any]]) -> Factor:
    found = cohort.held.map(partial(find, factor=factor))
    return factor.with_levels([each for part in found for each in part])


def _levels_of_records(records: Records, factor: Factor) -> list[Any]:
    return [factor.observe(records.covariates)] if len(records) else []


def _levels_of_points(records: Records, factor: Factor, every_point: EveryPoint) -> list[Any]:
    batches = every_point(records) if len(records) else ()
    return [factor.observe(columns_at(records, points, factor.columns)) for points in batches]


def _bands_touched(records: Records, factor: Factor) -> list[Any]:
    band, scale = factor.learned.band, factor.learned.scale
    assert band is not None
    assert scale is not None
    first, last = records.pieces([scale]).bands(scale, band.breaks, band.tolerance)
    size = len(band.breaks) + 2
    touching = np.bincount(first, minlength=size) - np.bincount(last + 1, minlength=size)
    return [np.flatnonzero(np.cumsum(touching))]
