"""Finding a file, telling its format, and refusing one that is too large to read."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from lexis.errors import DataError, LexisError, TooLargeError
from lexis.numerics.memory import available_memory, format_bytes

MOST_COLUMNS = 100_000
# Reading holds the file's bytes, its cells and the converted columns at once.
_MEMORY_PER_BYTE = 4
_BYTES_PER_CELL = 8

_GZIP = b"\x1f\x8b"
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1\x15": "Parquet",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
# Old Stata files have no signature, and a damaged file may have lost its own. Text that is
# named .xls is common, so that suffix says nothing.
_SUFFIXES = {
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
    ".sav": "SPSS",
    ".parquet": "Parquet",
    ".xlsx": "Excel",
}


def file_format(path: Path) -> str:
    """By the content where it tells, since exports are often misnamed."""
    with path.open("rb") as file:
        start = file.read(32)
    if not start:
        raise DataError("The file is empty. Export it again.")
    check_size(path.stat().st_size)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    return _SUFFIXES.get(path.suffix.lower(), "text")


def read_bytes(path: Path) -> memoryview:
    """The content, unpacked if it is gzipped."""
    with path.open("rb", buffering=0) as raw:
        if raw.read(2) != _GZIP:
            # Arrow's memory fills several times faster than a new bytes object.
            content, filled = memoryview(pa.allocate_buffer(raw.seek(0, 2))).cast("B"), raw.seek(0)
            while size := raw.readinto(content[filled:]):
                filled += size
            return content[:filled]
    blocks, size = [], 0
    with damage_reported("gzip"), gzip.open(path) as file:
        while block := file.read(2**25):
            blocks.append(block)
            size += len(block)
            check_size(size)
    return memoryview(b"".join(blocks))


def check_size(size: float) -> None:
    needed, free = size * _MEMORY_PER_BYTE, available_memory()
    if needed > free:
        raise TooLargeError(
            f"Reading the table needs at least {format_bytes(needed)} of memory, and "
            f"{format_bytes(free)} is free. Export fewer columns or rows."
        )


def check_shape(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise TooLargeError(
            f"The table has {columns:,} columns, and at most {MOST_COLUMNS:,} can be read. "
            "Export only those that you need, with one record a row."
        )
    check_size(rows * columns * _BYTES_PER_CELL)


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Other libraries' readers raise errors of every type at a damaged file."""
    try:
        yield
    except LexisError:
        raise
    except Exception as error:
        raise DataError(
            f"The file cannot be read as {kind} ({error}). It may be damaged, cut short or "
            "protected by a password; export it again."
        ) from error
