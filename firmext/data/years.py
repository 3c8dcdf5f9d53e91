"""The time column of a file: years as they are, and dates in any spelling as their years."""

import re
from typing import NoReturn

import numpy as np
import pandas as pd

from firmext.data.cells import Cells
from firmext.errors import DataError

_YEAR = r"(1[5-9]\d\d|2[0-2]\d\d)"
_PART = r"(?:\d\d?|[^\W\d_]{3,10}\.?)"  # a day or a month: which is which does not change the year
_GAP = r"(?:[-/.]|[.,]? | de )?"
_CLOCK = r"(?:[T :]\d\d?:\d\d.*)?"
_DATE = re.compile(
    rf"{_YEAR}[-/.]{_PART}[-/.]\d\d?{_CLOCK}"  # 1990-12-31
    rf"|{_PART}(?:[-/. ]|\. | de |(?<=\d)(?=\D)){_PART}{_GAP}(?<!\d){_YEAR}{_CLOCK}"  # 31dec1990
    rf"|(?:\d\d?[-/]|(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*[- ]?|FY ?){_YEAR}"
    rf"|{_YEAR}(?:[-/–]\d\d| ?-?[QM]\d\d?|年(?:\d\d?月(?:\d\d?日)?)?)",  # 1990/91, 1990q4
    re.IGNORECASE,
)
_SPAN = re.compile(rf"{_YEAR}[-/–]{_YEAR}")
_SHORT_DATE = re.compile(rf"{_PART}[-/. ]{_PART}[-/. ]\d\d{_CLOCK}|\d\d?[a-z]{{3}}\d\d", re.I)

_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")
#: 1970 to 2099 in a spreadsheet's count of days. In Stata's and SAS's, these days are after 2029.
_SPREADSHEET_DAYS = (25_569, 73_050)
_MONTH = 28


def from_text(cells: Cells) -> tuple[Cells, bool]:
    """Put its year in the place of each date, and say whether there was any."""
    years = [_year(cell) or cell for cell in cells.written]
    for code, cell in enumerate(years):
        if _SHORT_DATE.fullmatch(cell):
            raise DataError(
                f"Column {cells.name!r} has the date {cell} at row {cells.row(code)}, which does "
                "not show its year in full. Save the dates with four-digit years."
            )
    if years == cells.written:
        return cells, False
    return Cells(cells.name, cells.index, cells.codes, years, ()), True


def from_values(column: pd.Series, step: int) -> tuple[pd.Series, bool]:
    """The same for dates that are stored as such, or as numbers. Whole years become integers."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return whole(column.dt.year.astype(float)), True
    column = whole(column)
    if column.dtype.kind != "i" or step >= _MONTH or column.min() < 3000:
        return column, False
    distinct = np.sort(column.unique())
    if distinct[0] >= 1500_01_01 and distinct[-1] <= 2299_12_31:
        dates = pd.to_datetime(distinct.astype(str), format="%Y%m%d", errors="coerce")
        return (column // 10_000, True) if dates.notna().all() else (column, False)
    counts_days = distinct.size > 1 and np.diff(distinct).min() >= _MONTH
    if not counts_days:
        return column, False
    if distinct[0] < _SPREADSHEET_DAYS[0] or distinct[-1] > _SPREADSHEET_DAYS[1]:
        _refuse_counts(column.name, distinct)
    years = (_SPREADSHEET_EPOCH + column.to_numpy()).astype("datetime64[Y]").astype(np.int64)
    return pd.Series(years + 1970, column.index, name=column.name), True


def whole(column: pd.Series) -> pd.Series:
    """Floats as integers, if all are whole and too small to have been rounded."""
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy()
    exact = np.abs(values) < (2**24 if values.itemsize <= 4 else 2**53)
    return column.astype(np.int64) if exact.all() and (values == values.round()).all() else column


def _year(cell: str) -> str | None:
    if span := _SPAN.fullmatch(cell):
        return span[1] if int(span[2]) == int(span[1]) + 1 else None
    date = _DATE.fullmatch(cell)
    return next(filter(None, date.groups())) if date else None


def _refuse_counts(name: object, distinct: np.ndarray) -> NoReturn:
    raise DataError(
        f"Column {name!r} has {distinct[0]}, then {distinct[1]}, so no two of its periods are "
        "consecutive. If these stand for dates, save them as dates or as years. If they count "
        "periods, give the distance between two as time_step=."
    )
