"""A progress bar for long work: shown in terminals and notebooks, silent in pipes."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

QUIET_SECONDS = 2.0

Item = TypeVar("Item")


class Progress:
    """Counts steps, and opens its bar only once the work has proved slow."""

    def __init__(self, label: str, total: int | None, unit: str) -> None:
        self._label, self._total, self._unit = label, total, unit
        self._began = time.monotonic()
        self._done = self._passes = 0
        self._bar: Any = None

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() - self._began >= QUIET_SECONDS and _someone_is_watching():
            # The text bar also works in notebooks, and needs no widget package there.
            from tqdm import tqdm

            options = {"total": self._total, "unit": f" {self._unit}", "leave": False}
            self._bar = tqdm(desc=self._title(), initial=self._done, **options)

    def start_pass(self, total: int) -> None:
        """Start again from 0, for work that goes through the data an unknown number of times."""
        self._done, self._total, self._passes = 0, total, self._passes + 1
        if self._bar is not None:
            self._bar.set_description(self._title(), refresh=False)
            self._bar.initial = 0
            self._bar.reset(total)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _title(self) -> str:
        return f"{self._label}, pass {self._passes}" if self._passes else self._label


_active: ContextVar[Progress | None] = ContextVar("progress", default=None)


def _someone_is_watching() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(label: str, total: int | None = None, unit: str = "blocks") -> Iterator[Progress]:
    """Yield a counter whose bar is removed when the work ends or fails."""
    counter = Progress(label, total, unit)
    token = _active.set(counter)
    try:
        yield counter
    finally:
        _active.reset(token)
        counter.close()


def one_pass(items: Sequence[Item]) -> Iterator[Item]:
    """The items, counted as one pass of the enclosing `progress`, if there is one."""
    counter = _active.get()
    if counter is not None:
        counter.start_pass(len(items))
    for item in items:
        yield item
        if counter is not None:
            counter.advance()
