"""Splitting, querying and assigning, with the results that they have on the whole follow-up."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from distributed import get_worker

from lexis.distributed.column_types import Seen, settle_types, types_seen, with_types
from lexis.distributed.parts import (
    SpreadParts,
    with_sources_as_column,
    with_sources_as_index,
)
from lexis.errors import LexisError, TooLargeError
from lexis.followup.breaks import merge_breaks
from lexis.followup.core import Lexis
from lexis.followup.splitting import split_records, whole_records
from lexis.numerics.arrays import Floats
from lexis.numerics.memory import format_bytes

_PERSONS_IN_CHECK = 1000


def split(parts: SpreadParts, request: Mapping[str, Any]) -> SpreadParts:
    resolved, lx = parts.resolve_breaks(request), parts.template
    merged = merge_breaks(lx._breaks, resolved, lx._tolerance)
    return parts.then(partial(_split, breaks=merged, scales=list(resolved)))


def query(parts: SpreadParts, expression: str, names: dict[str, Any]) -> SpreadParts:
    held = parts.held.then(partial(_query, expression=expression, names=names))
    return parts.changed(held, parts.template)


def assign(parts: SpreadParts, columns: Mapping[str, Any]) -> SpreadParts:
    held = parts.held.then(partial(_assign, columns=columns))
    types = held.gather(partial(_types_seen, names=list(columns)), _settle_types)
    template = parts.template.assign(**dict.fromkeys(columns, np.nan))
    changed = parts.changed(held, template).then(partial(_with_types, types=types))
    if parts.id in columns:
        changed.id = None
    return changed


def query_with(lx: Lexis, expression: str, names: dict[str, Any]) -> Lexis:
    """`Lexis.query`, called from a scope that has the variables of the user's own."""
    return eval("lex_query(lex_text)", names | {"lex_query": lx.query, "lex_text": expression})


def _split(lx: Lexis, breaks: dict[str, Floats], scales: list[str]) -> Lexis:
    lx, cuts = with_sources_as_column(lx), {scale: breaks[scale] for scale in scales}
    _refuse_if_beyond_worker(lx, cuts)
    frame = split_records(lx._frame, lx._timescales, cuts, lx._tolerance)
    return with_sources_as_index(lx._replace(frame=frame, breaks=breaks))


def _refuse_if_beyond_worker(lx: Lexis, cuts: dict[str, Floats]) -> None:
    try:
        limit = get_worker().memory_manager.memory_limit
    except ValueError:
        return
    pieces = int(whole_records(lx._frame, list(cuts)).counts(cuts, lx._tolerance).sum())
    needed = pieces * lx._frame.memory_usage().sum() / max(len(lx), 1)
    if limit and needed > limit / 2:
        raise TooLargeError(
            f"This split would make {pieces:,} records in one partition and need "
            f"{format_bytes(needed)}, on a worker with {format_bytes(limit)} in all. Pass the same "
            "breaks as split= to lexis.poisson, lexis.cox or lexis.tabulate, which never hold the "
            "split, or use smaller partitions."
        )


def _query(lx: Lexis, expression: str, names: dict[str, Any]) -> Lexis:
    def kept(some: Lexis) -> Lexis:
        return with_sources_as_index(query_with(with_sources_as_column(some), expression, names))

    result = kept(lx)
    _require_own_rows(kept, lx, result, [], f"The query {expression!r}")
    return result


def _assign(lx: Lexis, columns: Mapping[str, Any]) -> Lexis:
    def assigned(some: Lexis) -> Lexis:
        frame = some._replace(frame=some._frame.reset_index(drop=True)).assign(**columns)._frame
        return some._replace(frame=frame.set_axis(some._frame.index))

    if not len(lx):
        # The user's functions need not cope with no rows; the types are set afterwards.
        return lx.assign(**dict.fromkeys(columns, np.nan))
    result = assigned(lx)
    for name, value in columns.items():
        if callable(value):
            _require_own_rows(assigned, lx, result, [name], f"The new column {name!r}")
    return result


def _require_own_rows(
    change: Callable[[Lexis], Lexis], lx: Lexis, result: Lexis, columns: list[str], subject: str
) -> None:
    """Refuse a change that gives some persons another result when the rest are not there.

    A mean or a rank within each partition would be wrong, and look right.
    """
    ids = pd.unique(lx._frame["lex_id"].iloc[: 20 * _PERSONS_IN_CHECK])[:_PERSONS_IN_CHECK]
    for some in (ids[1::2], ids[:1]) if len(ids) > 1 else ():
        expected = result._frame[result._frame["lex_id"].isin(some).to_numpy()]
        try:
            found = change(lx._replace(frame=lx._frame[lx._frame["lex_id"].isin(some)]))._frame
        except Exception:
            # Some functions need a level that these few lack, which shows nothing either way.
            continue
        if not expected.index.equals(found.index) or not all(
            _same(expected[name], found[name]) for name in columns
        ):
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


def _types_seen(lx: Lexis, names: list[str]) -> tuple[int, Seen]:
    return len(lx), types_seen(lx._frame, names)


def _settle_types(found: list[tuple[int, Seen]]) -> dict[Any, Any]:
    return settle_types([seen for rows, seen in found if rows] or [found[0][1]])


def _with_types(lx: Lexis, types: Mapping[Any, Any]) -> Lexis:
    return lx._replace(frame=with_types(lx._frame, types))
