"""Splitting, querying and assigning, with the results that they have on the whole follow-up."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from distributed import get_worker

from lexis.distributed.column_types import Seen, settle_types, types_seen, with_types
from lexis.distributed.own_rows import person_by_person
from lexis.distributed.parts import (
    SpreadParts,
    with_sources_as_column,
    with_sources_as_index,
)
from lexis.errors import TooLargeError
from lexis.followup.breaks import merge_breaks
from lexis.followup.core import Lexis
from lexis.followup.splitting import split_records, whole_records
from lexis.numerics.arrays import Floats
from lexis.numerics.memory import format_bytes


def split(parts: SpreadParts, request: Mapping[str, Any]) -> SpreadParts:
    resolved, lx = parts.resolve_breaks(request), parts.template
    merged = merge_breaks(lx._breaks, resolved, lx._tolerance)
    return parts.then(partial(_split, breaks=merged, scales=list(resolved)))


def query(parts: SpreadParts, expression: str, names: dict[str, Any]) -> SpreadParts:
    change = partial(_query, expression=expression, names=names)
    held = person_by_person(parts.held, change, {"lex_id": f"The query {expression!r}"})
    return parts.changed(held, parts.template)


def assign(parts: SpreadParts, columns: Mapping[str, Any]) -> SpreadParts:
    computed = {name: f"The new column {name!r}" for name in columns if callable(columns[name])}
    held = person_by_person(parts.held, partial(_assign, columns=columns), computed)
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
    return with_sources_as_index(query_with(with_sources_as_column(lx), expression, names))


def _assign(lx: Lexis, columns: Mapping[str, Any]) -> Lexis:
    if not len(lx):
        # The user's functions need not cope with no rows; the types are set afterwards.
        return lx.assign(**dict.fromkeys(columns, np.nan))
    frame = lx._replace(frame=lx._frame.reset_index(drop=True)).assign(**columns)._frame
    return lx._replace(frame=frame.set_axis(lx._frame.index))


def _types_seen(lx: Lexis, names: list[str]) -> tuple[int, Seen]:
    return len(lx), types_seen(lx._frame, names)


def _settle_types(found: list[tuple[int, Seen]]) -> dict[Any, Any]:
    return settle_types([seen for rows, seen in found if rows] or [found[0][1]])


def _with_types(lx: Lexis, types: Mapping[Any, Any]) -> Lexis:
    return lx._replace(frame=with_types(lx._frame, types))
