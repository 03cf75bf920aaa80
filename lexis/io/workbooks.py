"""A sheet of an Excel or OpenDocument workbook, as a grid of cells."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lexis.errors import DataError, DataWarning, count, listing, unknown, warn
from lexis.io.layout import ROWS_EXAMINED, Grid, Layout, find_header, make_grid
from lexis.io.sheet_xml import SheetXml, check_archive
from lexis.io.sources import damage_reported


def read_workbook(path: Path, sheet: str | int | None, layout: Layout) -> Grid:
    from python_calamine import CalamineWorkbook

    with damage_reported("an Excel workbook"), path.open("rb") as file:
        check_archive(path)
        chosen = _choose_sheet(CalamineWorkbook.from_filelike(file), sheet)
        rows, xml = chosen.to_python(skip_empty_area=False), SheetXml(path, chosen.name)
        xml.restore_early_dates(rows)
    if pending := xml.uncalculated_formulas():
        warn(
            f"Formulas without a stored result are read as missing, in "
            f"{count(len(pending), 'cell')} ({listing(pending)}). Open the workbook in a "
            "spreadsheet and save it again.",
            DataWarning,
        )
    if failed := xml.failed_formulas():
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
