"""The arrays that likelihoods are summed over. Designs have one row for each coefficient."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from lexis.numerics.arrays import Floats, Ints
from lexis.numerics.risk_sets import Cover


@dataclass(frozen=True)
class Events:
    """Where events happened. `weight` counts them; `risk` is the weight times exp(offset)."""

    design: Floats
    weight: Floats
    risk: Floats
    level: Ints | None
    record: Ints


@dataclass(frozen=True)
class Rows:
    """Exposure. A row expects `exposure * exp(design' params)` events at a baseline rate of 1.

    `cover` says which levels of a profiled baseline it is at risk in. `record` is the source of
    each row, unless rows were pooled.
    """

    design: Floats
    exposure: Floats
    cover: Cover | None
    record: Ints | None

    def risk(self, params: Floats) -> Floats:
        risk = params @ self.design
        np.exp(risk, out=risk)
        risk *= self.exposure
        return risk


@dataclass(frozen=True)
class Separable:
    """Exposure whose rate is a band's part times a person's part, each with its own columns."""

    persons: Rows
    person_columns: Ints
    band_design: Floats
    band_columns: Ints


class Blocks(Protocol):
    """One part of the data."""

    events: Events

    def __iter__(self) -> Iterator[Rows | Separable]: ...


# Runs a task on the blocks of every part, and adds up the tuples of arrays that it returns.
Total = Callable[[Callable[[Blocks], tuple[Any, ...]]], tuple[Any, ...]]


def add_up(results: Sequence[Any]) -> Any:
    """The sum, in order; of tuples, term by term."""
    if isinstance(results[0], tuple):
        return tuple(map(add_up, zip(*results, strict=True)))
    return sum(results[1:], results[0])


def stretches(design: Floats) -> Iterator[slice]:
    """Runs of rows that stay in the cache, and that BLAS multiplies without copying them."""
    size = min(max(1_000_000 // max(len(design), 1) ** 2, 2048), 8192)
    return (slice(start, start + size) for start in range(0, design.shape[1], size))


def weighted_gram(design: Floats, weight: Floats) -> Floats:
    """The sum of weight * x x'."""
    gram = np.zeros((len(design), len(design)))
    for rows in stretches(design):
        gram += (design[:, rows] * weight[rows]) @ design[:, rows].T
    return gram


def no_columns(size: int) -> Floats:
    return np.empty((0, size))
