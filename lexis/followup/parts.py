"""Follow-up as parts that are worked on separately. In memory there is just one.

Analyses that only add up over persons are written against `Parts`, so that the same code serves
one machine and many. Tasks must pickle, cope with an empty part, and return small results.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from lexis.followup.breaks import resolve_breaks
from lexis.followup.core import Lexis, require_lexis
from lexis.numerics.arrays import Floats
from lexis.numerics.times import distinct_times

Part = TypeVar("Part", covariant=True)
Result = TypeVar("Result")


class Held(Protocol[Part]):
    """One object for each part, kept wherever that part is."""

    def map(self, task: Callable[[Part], Result]) -> list[Result]:
        """Run a task on each object, and bring the results here."""
        ...

    def derive(self, task: Callable[[Part], Result]) -> "Held[Result]":
        """Run a task on each object, and keep the results where they are."""
        ...


class InMemory(Held[Part]):
    def __init__(self, only: Part) -> None:
        self.only = only

    def map(self, task: Callable[[Part], Result]) -> list[Result]:
        return [task(self.only)]

    def derive(self, task: Callable[[Part], Result]) -> Held[Result]:
        return InMemory(task(self.only))


class Parts:
    """Follow-up with all of a person's records in one part.

    `template` has the columns, timescales, states, breaks and tolerance, but may have no rows.
    """

    def __init__(self, held: Held[Lexis], template: Lexis) -> None:
        self.held, self.template = held, template

    def map(self, task: Callable[[Lexis], Result]) -> list[Result]:
        return self.held.map(task)

    def grouped_by(self, column: Any) -> "Parts":
        """The same follow-up with all the records that share a value of `column` in one part."""
        return self

    def transitions(self) -> pd.DataFrame:
        states = pd.Index(self.template.states, name="lex_from")
        tables = [table.reindex(states, fill_value=0) for table in self.map(Lexis.transitions)]
        total = sum(tables[1:], tables[0])
        return total[total.to_numpy().any(axis=1)]

    def span(self, scale: str) -> tuple[float, float]:
        lows, highs = zip(*self.map(partial(Lexis._span, scale=scale)), strict=True)
        return min(lows), max(highs)

    def resolve_breaks(self, request: Mapping[str, Any]) -> dict[str, Floats]:
        lx = self.template
        return resolve_breaks(request, lx.timescales, self._boundaries, lx._tolerance, self.span)

    def _boundaries(self, scale: str) -> Floats:
        return np.concatenate(self.map(partial(_distinct_boundaries, scale=scale)))


def _distinct_boundaries(lx: Lexis, scale: str) -> Floats:
    # Near ties are merged only once all the parts' times are together.
    return distinct_times(lx._boundaries(scale), 0.0)


def is_follow_up(data: Any) -> bool:
    return isinstance(data, Lexis) or hasattr(type(data), "_as_parts")


def as_parts(data: Any, caller: str) -> Parts:
    """A `Lexis` object as one part; distributed follow-up supplies its own."""
    if hasattr(type(data), "_as_parts"):
        return data._as_parts()
    return Parts(InMemory(require_lexis(data, caller)), data)
