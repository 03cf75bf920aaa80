"""Text as it was meant: without stray spaces, and with one spelling of each accent."""

import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Spaces of every width, the padding of fixed-width exports, and marks left by joining files.
_PADDING = " \t\r\n\0\x1a\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"


def tidy_cell(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip(_PADDING))


def tidy(column: Any) -> Any:
    """`tidy_cell` for a chunked array of strings, which is left alone if that would do nothing."""
    low, high = byte_range(column)
    if high < 128:
        return pc.ascii_trim(column, _PADDING[:6]) if low <= 32 else column
    distinct = column.unique().drop_null().to_pylist()
    tidied = [tidy_cell(cell) for cell in distinct]
    if tidied == distinct:
        return column
    return pa.chunked_array([tidied], column.type).take(
        pc.index_in(column, pa.array(distinct, column.type))
    )


def byte_range(column: Any) -> tuple[int, int]:
    """Bounds on the bytes in a chunked array of strings, at far less cost than any search."""
    buffers = [chunk.buffers()[2] for chunk in column.chunks]
    parts = [np.frombuffer(buffer, np.uint8) for buffer in buffers if buffer and buffer.size]
    low = min((part.min() for part in parts), default=127)
    return int(low), int(max((part.max() for part in parts), default=0))


def without(column: Any, markers: Collection[str]) -> Any:
    """The column with nulls in place of the markers."""
    lengths = pc.min_max(pc.binary_length(column))
    shortest, longest = lengths["min"].as_py() or 0, lengths["max"].as_py() or 0
    possible = [marker for marker in markers if shortest <= len(marker.encode()) <= longest]
    # In a column of digits, this rules out every marker with a letter.
    high = byte_range(column)[1] if possible else 0
    possible = [marker for marker in possible if max(marker.encode(), default=0) <= high]
    if not possible:
        return column
    marked = pc.is_in(column, pa.array(possible, column.type))
    return pc.if_else(marked, None, column) if pc.any(marked).as_py() else column


def first_cells(column: Any, most: int = 200) -> list[str]:
    return (column.drop_null() if column.null_count else column)[:most].to_pylist()


def matching(column: Any, pattern: str) -> np.ndarray:
    found = pc.match_substring_regex(column, f"^(?:{pattern})$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)
