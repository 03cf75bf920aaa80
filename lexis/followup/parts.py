"""Follow-up as parts that are worked on separately. In memory there is just one.

Analyses that only add up over persons are written against `Parts`, so that the same code serves
one machine and many. Tasks must pickle, cope with an empty part, and return small results.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from lexis.errors import LexisError
from lexis.followup.breaks import resolve_breaks
from lexis.followup.core import Lexis, require_lexis
from lexis.followup.records import is_event
from lexis.numerics.arrays import Floats
from lexis.numerics.blocks import add_up
from lexis.numerics.times import distinct_times

Part = TypeVar("Part", covariant=True)
Result = TypeVar("Result")


class Held(Protocol[Part]):
    """One object for each part, kept wherever that part is. `local` ones are in this process."""

    local: bool = True

    def map(self, task: Callable[[Part], Result]) -> list[Result]:
        """Run a task on each object, and bring the results here."""
        ...

    def derive(self, task: Callable[[Part], Result], keep: bool = True) -> "Held[Result]":
        """Run a task on each object, and `keep` the results there, or make them for each use."""
        ...

    def total(self, task: Callable[[Part], Result]) -> Result:
        """The sum of a task's results, as by `add_up`. They are added before they come here."""
        return add_up(self.map(task))

    def gather(self, task: Callable[[Part], Any], finish: Callable[[list[Any]], Result]) -> Result:
        """`finish` of all the results of a task, which meet beside the parts and not here."""
        return finish(self.map(task))

    def gather_with(
        self, other: "Held[Any]", task: Callable[[Any], Any], finish: Callable[..., Result]
    ) -> Result:
        """Like `gather`, but `finish` also gets the results on other parts, as a second list."""
        if self.local and not other.local:
            return other.gather_with(self, task, lambda theirs, ours: finish(ours, theirs))
        return finish(self.map(task), other.map(task))

    def budget(self, memory: float) -> float:
        """The bytes that all the parts may cache, if each process may cache `memory`."""
        return memory

    def require_local(self, what: str) -> None:
        """Refuse something that needs a row for each record in this process."""
        if not self.local:
            raise LexisError(
                f"{what} needs every record in one process, and the follow-up is distributed. "
                "Bring it, or a query() of it, into memory with .compute(), and fit that."
            )


class InMemory(Held[Part]):
    def __init__(self, only: Part) -> None:
        self.only = only

    def map(self, task: Callable[[Part], Result]) -> list[Result]:
        return [task(self.only)]

    def derive(self, task: Callable[[Part], Result], keep: bool = True) -> Held[Result]:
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

    def zero_length(self) -> tuple[int, int]:
        """The numbers of records and of events that were dropped for having no follow-up."""
        return self.held.total(_count_dropped)

    def transitions(self) -> pd.DataFrame:
        states = pd.Index(self.template.states, name="lex_from")
        tables = [table.reindex(states, fill_value=0) for table in self.map(Lexis.transitions)]
        total = add_up(tables)
        return total[total.to_numpy().any(axis=1)]

    def span(self, scale: str) -> tuple[float, float]:
        lows, highs = zip(*self.map(partial(Lexis._span, scale=scale)), strict=True)
        return min(lows), max(highs)

    def resolve_breaks(self, request: Mapping[str, Any]) -> dict[str, Floats]:
        lx = self.template
        return resolve_breaks(request, lx.timescales, self._boundaries, lx._tolerance, self.span)

    def _boundaries(self, scale: str) -> Floats:
        return np.concatenate(self.map(partial(_distinct_boundaries, scale=scale)))


def _count_dropped(lx: Lexis) -> tuple[int, int]:
    return len(lx._dropped), int(is_event(lx._dropped).sum())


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
