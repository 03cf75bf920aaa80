"""The log-likelihood of rates: the sum of d log(rate) - rate * y, with its derivatives."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lexis.numerics.arrays import Floats, Ints
from lexis.numerics.blocks import (
    Blocks,
    Rows,
    Separable,
    Total,
    no_columns,
    stretches,
    weighted_gram,
)
from lexis.numerics.newton import Evaluation


class PoissonLikelihood:
    def __init__(self, total: Total) -> None:
        self._total = total
        self.events, self._event_sum, self._scatter, self._offsets = total(_event_sums)

    def __call__(self, params: Floats) -> Evaluation:
        expected, first, second = self._total(partial(_expected_sums, params=params))
        value = self._event_sum @ params + self._offsets - expected
        return Evaluation(value, self._event_sum - first, second)

    def metric(self, first: Evaluation) -> tuple[Floats, Floats]:
        """The events' own scatter keeps a group with very little exposure from looking aliased."""
        matrix = first.information + self._scatter
        return matrix, np.diag(matrix) + 1e-10 * self.events


def _event_sums(blocks: Blocks) -> tuple[Any, ...]:
    events = blocks.events
    offsets = events.weight @ np.log(events.risk / events.weight)
    scatter = weighted_gram(events.design, events.weight)
    return events.weight.sum(), events.design @ events.weight, scatter, offsets


def _expected_sums(blocks: Blocks, params: Floats) -> tuple[Any, ...]:
    expected, first, second = 0.0, np.zeros(len(params)), np.zeros((len(params), len(params)))
    with np.errstate(all="ignore"):
        for block in blocks:
            if isinstance(block, Separable):
                expected += _add_separable(block, params, first, second)
            else:
                expected += _add_rows(block, params, first, second)
    return expected, first, second


def _add_rows(block: Rows, params: Floats, first: Floats, second: Floats) -> float:
    expected = 0.0
    for rows in stretches(block.design):
        design = block.design[:, rows]
        mean = np.exp(params @ design)
        mean *= block.exposure[rows]
        expected += mean.sum()
        first += design @ mean
        second += (design * mean) @ design.T
    return expected


def _add_separable(block: Separable, params: Floats, first: Floats, second: Floats) -> float:
    persons, bands = block.persons, block.band_design
    own, shared = block.person_columns, block.band_columns
    assert persons.cover is not None
    risk, rate = persons.risk(params[own]), np.exp(params[shared] @ bands)
    by_band = persons.cover.per_band(risk, persons.design) * rate
    first[shared] += bands @ by_band[0]
    first[own] += by_band[1:].sum(axis=1)
    by_person = risk * persons.cover.per_row(rate, no_columns(len(rate)), risk)[0]
    mixed = bands @ by_band[1:].T
    second[np.ix_(own, own)] += weighted_gram(persons.design, by_person)
    second[np.ix_(shared, shared)] += weighted_gram(bands, by_band[0])
    second[np.ix_(shared, own)] += mixed
    second[np.ix_(own, shared)] += mixed.T
    return by_band[0].sum()


def poisson_contributions(blocks: Blocks, params: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Records, each with a share of its observed less expected events (row 0) and of its score."""
    events = blocks.events
    yield events.record, np.vstack([events.weight, events.design * events.weight])
    for block in blocks:
        rows = block if isinstance(block, Rows) else block.persons
        assert rows.record is not None
        if isinstance(block, Rows):
            mean = block.risk(params)
            yield rows.record, -np.vstack([mean, block.design * mean])
            continue
        assert rows.cover is not None
        risk = rows.risk(params[block.person_columns])
        rate = np.exp(params[block.band_columns] @ block.band_design)
        along = rows.cover.per_row(rate, block.band_design, risk) * risk
        shares = np.empty((len(params) + 1, len(risk)))
        shares[0], shares[1 + block.band_columns] = along[0], along[1:]
        shares[1 + block.person_columns] = rows.design * along[0]
        yield rows.record, -shares
