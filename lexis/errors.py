"""The errors and warnings of the library, and the wording that they share."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType
from typing import Any

__all__ = [
    "ConvergenceError",
    "DataError",
    "DataWarning",
    "EstimationWarning",
    "FormulaError",
    "LexisError",
    "LexisWarning",
    "NotEstimableError",
    "PredictionWarning",
    "TooLargeError",
]


class LexisError(ValueError):
    """Input that the library cannot use. The message says what, where, and the way out."""


class DataError(LexisError):
    """Rows or columns that are missing, inconsistent or ambiguous."""


class FormulaError(LexisError):
    """A formula that cannot be read or evaluated."""


class ConvergenceError(LexisError):
    """The likelihood could not be maximised, so there is no fit."""


class NotEstimableError(LexisError):
    """A contrast or prediction that the data do not determine."""


class TooLargeError(LexisError):
    """Work that was refused before it could exhaust the memory."""


class LexisWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""


class DataWarning(LexisWarning):
    """Rows or events were left out or changed, or look wrong."""


class EstimationWarning(LexisWarning):
    """Some coefficients are aliased, infinite or on a boundary."""


class PredictionWarning(LexisWarning):
    """A curve is biased by a coarse split, or reaches beyond the follow-up."""


_PACKAGE = os.path.dirname(__file__) + os.sep
_collected: ContextVar[list[Any] | None] = ContextVar("collected", default=None)


def caller_frame() -> tuple[FrameType, int]:
    """The innermost frame outside the library, and its distance from the function that asks."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[LexisWarning]) -> None:
    """Warn at the user's own line, however deep the call."""
    if (found := _collected.get()) is not None:
        found.append((category, message))
    else:
        warnings.warn(str(message), category, stacklevel=caller_frame()[1] + 1)


@contextmanager
def collected_warnings() -> Iterator[list[tuple[type[LexisWarning], str]]]:
    """Hold back our warnings in a list. Unlike `catch_warnings`, this affects no other thread."""
    found: list[tuple[type[LexisWarning], str]] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def count(number: float, noun: str) -> str:
    """'1 event', '1,200 events'."""
    digits = f"{number:,.0f}" if number == int(number) else f"{number:,.2f}"
    return f"{digits} {noun}{'' if number == 1 else 's'}"


def listing(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, as Python would write them."""
    head = [v.item() if hasattr(v, "item") else v for v in islice(values, most + 1)]
    return ", ".join(repr(v) for v in head[:most]) + (", ..." if len(head) > most else "")


def rows(labels: Any) -> str:
    """'3 rows (4, 7, 9)', from the labels of the offending rows."""
    return f"{count(len(labels), 'row')} ({listing(labels)})"


def unknown(kind: str, name: Any, known: Iterable[Any]) -> str:
    """A message for a name that is not among the known ones, with the nearest as a hint."""
    known = list(known)
    folded = {str(option).casefold(): option for option in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {listing([folded[near[0]]])}?" if near else ""
    return f"Unknown {kind} {listing([name])}.{hint} Choose from: {listing(known, 20) or 'none'}."


def check_choice(argument: str, value: Any, options: Iterable[Any]) -> None:
    """Refuse an argument that is not one of its options."""
    options = list(options)
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise LexisError(unknown(f"value of {argument}:", value, options))
