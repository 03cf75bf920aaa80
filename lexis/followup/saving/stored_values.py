"""Labels and cells as JSON that keeps their types.

Only the types listed here are ever constructed, so that loading runs none of a file's code.
"""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# Subclasses precede their parents. Each has its tag, and its ways to JSON and back.
_TAGGED: list[tuple[str, type, Callable[[Any], Any], Callable[[Any], Any]]] = [
    ("float", float, repr, float),
    ("NA", type(pd.NA), lambda _: None, lambda _: pd.NA),
    ("NaT", type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    ("timestamp", pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    ("datetime", dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    ("date", dt.date, dt.date.isoformat, dt.date.fromisoformat),
    ("time", dt.time, dt.time.isoformat, dt.time.fromisoformat),
    ("timedelta", dt.timedelta, lambda v: pd.Timedelta(v).isoformat(), pd.Timedelta),
    ("period", pd.Period, lambda v: [str(v), v.freqstr], lambda v: pd.Period(*v)),
    ("decimal", Decimal, str, Decimal),
    ("bytes", bytes, bytes.hex, bytes.fromhex),
    ("tuple", tuple, lambda v: encode_all(v), lambda v: tuple(decode_all(v))),
    ("list", list, lambda v: encode_all(v), lambda v: decode_all(v)),
    (
        "interval",
        pd.Interval,
        lambda v: encode_all([v.left, v.right, v.closed]),
        lambda v: pd.Interval(*decode_all(v)),
    ),
]
_DECODERS = {tag: back for tag, _, _, back in _TAGGED}


def encode(value: Any) -> Any:
    """A label or a cell as JSON that keeps its type."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (str, int, bool):
        return value
    if type(value) is float and np.isfinite(value):
        return value
    for tag, kind, forth, _ in _TAGGED:
        if isinstance(value, kind):
            return {tag: forth(value)}
    raise TypeError(f"it holds values of type {type(value).__name__}")


def decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    [(tag, content)] = value.items()
    return _DECODERS[tag](content)


def encode_all(values: Any) -> list[Any]:
    return [encode(value) for value in values]


def decode_all(values: list[Any]) -> list[Any]:
    return [decode(value) for value in values]
