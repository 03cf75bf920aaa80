"""A sheet of an Excel or OpenDocument workbook, as a grid of cells."""

import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa

from lexis.errors import DataError, DataWarning, TooLargeError, count, listing, unknown, warn
from lexis.io.layout import ROWS_EXAMINED, Grid, Layout, find_header, make_grid
from lexis.io.sources import check_size, damage_reported

MOST_CELLS = 200_000_000


def read_workbook(path: Path, sheet: str | int | None, layout: Layout) -> Grid:
    from python_calamine import CalamineWorkbook

    with damage_reported("an Excel workbook"), path.open("rb") as file:
        _check_archive(path)
        chosen = _choose_sheet(CalamineWorkbook.from_filelike(file), sheet)
        rows, failed = chosen.to_python(skip_empty_area=False), _error_cells(path, chosen.name)
    if failed:
        warn(
            f"Errors such as #DIV/0! are read as missing, in {count(len(failed), 'cell')} "
            f"({listing(failed)}). Correct or empty them in the workbook.",
            DataWarning,
        )
    top = rows[: ROWS_EXAMINED + (layout.header_row or 0)]
    above, names = find_header([[_as_text(cell) for cell in row] for row in top], layout)
    width = len(rows[0]) if rows else 0
    if len(names) != width:
        raise DataError(f"names= has {len(names)} names, but the sheet has {width} columns.")
    cells = list(zip(*rows[above:], strict=True)) or [()] * width
    columns = [pa.chunked_array([list(map(_as_text, c))], pa.large_string()) for c in cells]
    numeric = {
        place: np.array([type(cell) in (int, float) for cell in column], dtype=bool)
        for place, column in enumerate(cells)
    }
    return make_grid(names, columns, pd.RangeIndex(above + 1, len(rows) + 1), layout, numeric)


def _choose_sheet(book: Any, wanted: str | int | None) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    names = book.sheet_names
    if wanted is not None:
        if str(wanted) in names:
            return book.get_sheet_by_name(str(wanted))
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
            return book.get_sheet_by_index(int(wanted) - 1)
        raise DataError(f"sheet=: {unknown('sheet', wanted, names)} Or count them from 1.")
    sheets = [
        book.get_sheet_by_name(about.name)
        for about in book.sheets_metadata
        if about.typ == SheetTypeEnum.WorkSheet and about.visible == SheetVisibleEnum.Visible
    ]
    # A sheet of one row or one column beside a table is a note.
    tables = [sheet for sheet in sheets if min(sheet.height, sheet.width) > 1]
    tables = tables or [sheet for sheet in sheets if sheet.height]
    if not tables:
        raise DataError("Every visible sheet is empty. Give sheet= to read a hidden one.")
    if len(tables) > 1:
        found = listing((sheet.name for sheet in tables), 20)
        raise DataError(f"Several sheets hold tables: {found}. Choose one with sheet=.")
    return tables[0]


def _as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return str(cell)


def _error_cells(path: Path, sheet: str) -> list[str]:
    """The cells of an .xlsx sheet whose formulas failed. The reader shows them as empty."""
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return []
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        entry = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(e.attrib["Target"] for e in links if e.get("Id") == link)
        xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if b' t="e"' not in xml:
        return []
    cells = re.findall(rb'<c r="(\w+)"[^>]* t="e"[^>]*>.*?<v>(.*?)</v>', xml, re.DOTALL)
    return [place.decode() for place, error in cells if error != b"#N/A"]


def _check_archive(path: Path) -> None:
    """A sheet is loaded as a full rectangle, so one cell in a far corner can exhaust the memory."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        parts = archive.namelist()
        if not any(part.startswith("xl/") or part == "content.xml" for part in parts):
            raise DataError(f"This is a zip archive of {listing(parts, 3)}. Unpack it first.")
        check_size(sum(part.file_size for part in archive.infolist()))
        for part in parts:
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", part):
                continue
            xml = archive.read(part)
            declared = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', xml[:4096])
            if declared and _area([declared.groups()]) <= MOST_CELLS:
                continue
            # The declared range also covers cells that have only a format.
            area = _area(re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*><[vfi]', xml))
            if area > MOST_CELLS:
                raise TooLargeError(
                    f"A sheet spans {area:,} cells, and at most {MOST_CELLS:,} can be read. Delete "
                    "stray cells far from the table, or save the sheet as CSV."
                )


def _area(cells: list[Any]) -> int:
    width = 0
    for letter in max((letters for letters, _ in cells), key=lambda s: (len(s), s), default=b""):
        width = 26 * width + letter - ord("A") + 1
    return width * max((int(row) for _, row in cells), default=0)
