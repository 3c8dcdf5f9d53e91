"""Spreadsheets: the sheet with the table, or a sheet a year, with cells as they are stored."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from firmext.data.columns import FILE_ROW, warn
from firmext.data.io import files, layout, shapes
from firmext.data.io.cells import as_cell, whole
from firmext.data.io.files import Request, Table
from firmext.errors import DataError

#: A formula with no saved value. One whose value is empty text has a type.
_UNCOMPUTED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def read_workbook(data: bytes, request: Request) -> list[Table]:
    calamine = files.library("python_calamine", "workbooks")
    with files.reading_as("a workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        parts = archive.namelist() if archive else []
        if archive and "content.xml" not in parts and not any("xl/" in part for part in parts):
            raise DataError("The file is a document, but no workbook. Save the table as CSV.")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            each.name: book.get_sheet_by_name(
                each.name, load_merged_cells="content.xml" not in parts
            )
            for each in book.sheets_metadata
            if each.typ == calamine.SheetTypeEnum.WorkSheet
        }
        shown = calamine.SheetVisibleEnum.Visible
        hidden = [each.name for each in book.sheets_metadata if each.visible != shown]
        pages = [part for part in parts if re.fullmatch(r"xl/worksheets/[^/]+\.xml", part)]
        uncomputed = archive and any(_UNCOMPUTED.search(archive.read(page)) for page in pages)

        def cells(name: str, rows: int | None) -> np.ndarray:
            if not sheets[name].end:
                return np.empty((0, 0), dtype=object)
            files.check_shape(rows or sheets[name].end[0] + 1, sheets[name].end[1] + 1)
            listed = sheets[name].to_python(
                skip_empty_area=False, nrows=rows, preserve_errors=bool(pages), empty_as_none=True
            )
            return np.array(listed, dtype=object)

        merits = {}
        for name in sheets:
            top = [_spelt(row) for row in cells(name, min(layout.TITLE_ROWS, files.MOST_ROWS))]
            merits[name] = max((layout.merit(row, request.keys) for row in top), default=(0, 0, 0))
        grids = {name: cells(name, None) for name in shapes.choose(merits, request, hidden)}
    request = request.without_time() if len(grids) > 1 else request
    tables = [
        Table(
            _frame(
                grid, () if "content.xml" in parts else sheets[name].merged_cell_ranges, request
            ),
            name,
        )
        for name, grid in grids.items()
    ]
    if uncomputed and any(table.frame.isna().any(axis=None) for table in tables):
        warn(
            "The workbook has formulas whose values were not saved, and such cells are read as "
            "missing. Open the file in a spreadsheet, and save it again."
        )
    return tables


def _frame(grid: np.ndarray, merged: Sequence[Any] | None, request: Request) -> pd.DataFrame:
    """The table on a sheet. A heading, or a key, holds for each row that it is merged over."""
    if not grid.size:
        raise DataError("The file is empty. Export the data again.")
    spans = [(top, end + 1, left) for (top, left), (end, _) in merged or () if top < len(grid)]
    spans = [span for span in spans if span[2] < grid.shape[1]]
    head = grid[: layout.TITLE_ROWS].copy()
    for top, end, left in spans:
        head[top:end, left] = grid[top, left]
    rows = list(map(_spelt, head))
    place = max(range(len(rows)), key=lambda n: layout.merit(rows[n], request.keys))
    hint = "Put each column of the data in a column of its own."
    names = layout.names_in(rows[place], request, hint)
    for top, end, left in spans:
        if top > place and names[left] in (*request.keys, *request.time):
            filled = top + np.flatnonzero(pd.notna(grid[top:end]).any(axis=1))
            grid[filled, left] = grid[top, left]

    below = list(map(_spelt, grid[place + 1 : place + layout.TITLE_ROWS]))
    start, end = place + 1 + layout.rows_of_units(below, names, request), len(grid)
    while end > start and layout.is_below_the_table(_spelt(grid[end - 1]), names, request):
        end -= 1
    if end == start:
        raise DataError("The file has no data below its header. Export the data again.")
    index = pd.RangeIndex(start + 1, end + 1, name=FILE_ROW)
    frame = pd.concat(
        [_column(grid[start:end, n], name in request.ids) for n, name in enumerate(names)], axis=1
    )
    frame = frame.set_axis(index).set_axis(names, axis="columns").dropna(how="all")
    return frame.apply(whole)


def _column(cells: np.ndarray, is_id: bool) -> pd.Series:
    if not is_id and set(map(type, cells)) <= {int, float, type(None)}:
        return pd.Series(cells, dtype=np.float64)
    plain = [cell if isinstance(cell, float) else _text(cell) or None for cell in cells]
    return pd.Series(plain, dtype=object)


def _spelt(row: np.ndarray) -> list[str]:
    return list(map(_text, row))


def _text(cell: Any) -> str:
    """A cell as text. That of an error, such as #DIV/0!, is its value."""
    return as_cell(getattr(cell, "value", cell))
