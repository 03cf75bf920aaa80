"""Refusing a query or a function whose result for a person depends on the other persons.

A mean or a rank within each partition would be wrong, and look right.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from lexis.distributed.column_types import concatenated
from lexis.distributed.partitions import Partitions
from lexis.errors import LexisError, collected_warnings
from lexis.followup.core import Lexis

Change = Callable[[Lexis], Lexis]

_PERSONS_IN_CHECK = 1000


def person_by_person(
    held: Partitions[Lexis], change: Change, subjects: Mapping[str, str]
) -> Partitions[Lexis]:
    """The partitions after a change. `subjects` has the columns to check, and what to call each."""
    if not subjects:
        return held.then(change)
    # Where each file holds one year, `year - year.min()` looks harmless within every one of them.
    held.gather(_first_and_last, partial(_check_across, change=change, subjects=subjects))
    return held.then(partial(_checked_change, change=change, subjects=subjects))


def _checked_change(lx: Lexis, change: Change, subjects: Mapping[str, str]) -> Lexis:
    result = change(lx)
    ids = pd.unique(lx._frame["lex_id"].iloc[: 20 * _PERSONS_IN_CHECK])[:_PERSONS_IN_CHECK]
    # The last person alone shows a dependence on the number of the row.
    for some in (ids[1::2], ids[:1], lx._frame["lex_id"].iloc[-1:]) if len(ids) > 1 else ():
        _compare(_tried(change, _persons(lx, some)), _persons(result, some), subjects)
    return result


def _first_and_last(lx: Lexis) -> Lexis:
    ids = lx._frame["lex_id"]
    few = _persons(lx, [*ids.iloc[:1], *ids.iloc[-1:]])
    return few._replace(dropped=lx._dropped.iloc[[]])


def _check_across(samples: list[Lexis], change: Change, subjects: Mapping[str, str]) -> None:
    together = samples[0]._replace(frame=concatenated([lx._frame for lx in samples]))
    if (result := _tried(change, together)) is not None:
        for lx in filter(len, samples):
            _compare(_tried(change, lx), _persons(result, lx._frame["lex_id"]), subjects)


def _persons(lx: Lexis, ids: object) -> Lexis:
    return lx._replace(frame=lx._frame[lx._frame["lex_id"].isin(ids).to_numpy()])


def _tried(change: Change, lx: Lexis) -> Lexis | None:
    try:
        with collected_warnings():
            return change(lx)
    except Exception:
        # Some functions need a level that these few lack, which shows nothing either way.
        return None


def _compare(alone: Lexis | None, among_others: Lexis, subjects: Mapping[str, str]) -> None:
    if alone is None:
        return
    found, expected = alone._frame, among_others._frame
    for name, subject in subjects.items():
        if not (expected.index.equals(found.index) and _same(expected[name], found[name])):
            raise LexisError(
                f"{subject} depends on other persons' rows, or on chance, so it would differ with "
                "the partitions. Compute what it needs first, as in lx.data['bmi'].mean().compute()"
                ", and use that value."
            )


def _same(one: pd.Series, other: pd.Series) -> bool:
    if one.dtype.kind in "iuf" and other.dtype.kind in "iuf":
        a, b = (each.to_numpy(dtype=float, na_value=np.nan) for each in (one, other))
        return bool(np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True))
    present = one.notna().to_numpy()
    if not np.array_equal(present, other.notna()):
        return False
    return np.array_equal(*(each.to_numpy(dtype=object)[present] for each in (one, other)))
