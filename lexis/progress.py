"""A progress bar for long work: shown in terminals and notebooks, silent in pipes."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

QUIET_SECONDS = 2.0


class Progress:
    """Counts steps, and opens its bar only once the work has proved slow."""

    def __init__(self, label: str, total: int | None, unit: str) -> None:
        self._options = {"desc": label, "total": total, "unit": f" {unit}"}
        self._began = time.monotonic()
        self._done = 0
        self._bar: Any = None

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() - self._began >= QUIET_SECONDS and _someone_is_watching():
            # The text bar also works in notebooks, and needs no widget package there.
            from tqdm import tqdm

            self._bar = tqdm(initial=self._done, leave=False, **self._options)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _someone_is_watching() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(label: str, total: int | None = None, unit: str = "blocks") -> Iterator[Progress]:
    """Yield a counter whose bar is removed when the work ends or fails."""
    counter = Progress(label, total, unit)
    try:
        yield counter
    finally:
        counter.close()
