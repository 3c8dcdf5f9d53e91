"""From a file's columns to a frame of ids, years, numbers and text, alike for every format."""

import datetime
import decimal as decimals
import math
from collections.abc import Hashable, Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from firmext.data import years
from firmext.data.cells import Cells, read_number
from firmext.data.files import Request
from firmext.errors import DataError


class Column(Protocol):
    """A column as its file holds it. ``Cells`` says what each member means."""

    @property
    def name(self) -> Hashable: ...
    @property
    def text(self) -> Cells | None: ...
    @property
    def decimal(self) -> str | None: ...
    def doubtful(self, marks: str) -> tuple[str, int] | None: ...
    def looks_grouped(self, mark: str) -> bool: ...
    def as_ids(self) -> pd.Series: ...
    def as_values(self, decimal: str) -> pd.Series: ...


class Typed:
    """A column that its file holds as numbers, dates or other values that need no reading."""

    text, decimal = None, None

    def __init__(self, values: pd.Series) -> None:
        self.name, self._values = values.name, values

    def doubtful(self, marks: str) -> None:
        return None

    def looks_grouped(self, mark: str) -> bool:
        return False

    def as_ids(self) -> pd.Series:
        return years.whole(self._values)

    def as_values(self, decimal: str) -> pd.Series:
        values = self._values
        return values.astype(np.float64) if values.dtype.kind == "f" else values


class Mixed(Cells):
    """A column of a file that has types, in which some or all cells are text."""

    def __init__(self, values: pd.Series, missing: frozenset[str]) -> None:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        stored = distinct.to_numpy(dtype=object)
        super().__init__(values.name, values.index, codes, list(map(spelt, stored)), missing)
        self._is_float = [isinstance(each, float) and not math.isnan(each) for each in stored]
        self._spellings: dict[str | None, Cells] = {}

    def _in_convention(self, decimal: str | None) -> Cells:
        """The cells with each stored number spelt under a decimal mark; or as 0, 1, 2 and so on."""
        decimal = decimal if any(self._is_float) else None
        if decimal in self._spellings:
            return self._spellings[decimal]
        cells = [
            cell if not stored else cell.replace(".", decimal) if decimal else str(code)
            for code, (cell, stored) in enumerate(zip(self.distinct, self._is_float, strict=True))
        ]
        self._spellings[decimal] = Cells(self.name, self.index, self.codes, cells, ())
        return self._spellings[decimal]

    @property
    def decimal(self) -> str | None:
        return self._in_convention(None).decimal

    def doubtful(self, marks: str) -> tuple[str, int] | None:
        return self._in_convention(None).doubtful(marks)

    def looks_grouped(self, mark: str) -> bool:
        return self._in_convention(None).looks_grouped(mark)

    def as_values(self, decimal: str) -> pd.Series:
        values = self._in_convention(decimal).as_values(decimal)
        if values.dtype.kind == "f" and decimal == "." and not any(self._is_float):
            plain = {cell for cell in self.filled if cell}
            if values.nunique() < len(plain) and all(map(_is_dotted_code, plain)):
                return self._as_text(self.filled)  # the industries 10.1 and 10.10
        return values


def _is_dotted_code(cell: str) -> bool:
    return cell.replace(".", "", 1).isdigit()


def spelt(value: object) -> str:
    """A stored cell as text that means the same."""
    if isinstance(value, str):
        return value.replace("\0", "")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if pd.isna(value):
        return ""
    if isinstance(value, float | decimals.Decimal):
        is_whole = abs(float(value)) < 1e15 and value == int(value)
        return str(int(value)) if is_whole else _in_full(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _in_full(value: float | decimals.Decimal) -> str:
    """A float of more than 15 digits shows an exponent, since it may have been rounded."""
    if isinstance(value, decimals.Decimal):
        return f"{value:f}"
    return np.format_float_scientific(value, trim="-") if abs(value) >= 1e15 else str(value)


def column_of(values: pd.Series, request: Request) -> Column:
    """Wrap a column that a library has read."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).infer_objects()
    if values.dtype.kind in "biu":
        if values.hasnans:
            return Typed(values.astype(np.float64))
        fits = values.dtype.kind != "u" or values.max() < 2**63
        return Typed(values.astype(np.int64)) if fits else Mixed(values, request.missing)
    if values.dtype.kind == "f":
        return Typed(values.astype(f"f{max(values.dtype.itemsize, 4)}"))
    if not pd.api.types.is_string_dtype(values.dtype):
        return Typed(values)
    held = pd.api.types.infer_dtype(values)
    if held == "decimal" and values.name not in request.ids:
        return Typed(values.astype(np.float64))
    try:
        return Mixed(values, request.missing)
    except (TypeError, NotImplementedError):  # lists or records, which no model reads
        return Typed(values)


def interpret(columns: Sequence[Column], request: Request, separator: str | None) -> pd.DataFrame:
    """Give each column its meaning. ``separator`` is that of a text file."""
    columns, dated = list(columns), False
    for place, column in enumerate(columns):
        if column.name == request.time and column.text:
            cells, dated = years.from_text(column.text)
            columns[place] = cells if dated else column
    own = [None if each.name in request.ids else each.decimal for each in columns]
    proven = set(filter(None, own))
    parts = []
    for column, mark in zip(columns, own, strict=True):
        if column.name in request.ids:
            parts.append(column.as_ids())
            continue
        mark = request.decimal or mark or _borrow_decimal(column, proven, separator)
        values = column.as_values(mark)
        if column.name == request.time:
            values, stored_as_dates = years.from_values(values, request.time_step)
            dated |= stored_as_dates
        parts.append(_without_marks(values, request.missing, mark))
    frame = pd.DataFrame(dict(enumerate(parts)), copy=False)
    frame.columns = [part.name for part in parts]
    if dated and request.unique:
        _check_yearly(frame, request)
    return frame


def _without_marks(values: pd.Series, missing: frozenset[str], decimal: str) -> pd.Series:
    """Blank the numbers that mean a missing value, however they are written or stored."""
    marks = [n for n in (read_number(mark, decimal) for mark in missing) if n is not None]
    if not marks or values.dtype.kind not in "if":
        return values
    # A file that stores single precision holds -99.9 as another number than we do.
    with np.errstate(over="ignore"):
        single = [float(np.float32(mark)) for mark in marks if mark % 1 and abs(mark) < 1e38]
    marked = values.isin(marks + single)
    return values.mask(marked) if marked.any() else values


def _borrow_decimal(column: Column, proven: set[str], separator: str | None) -> str:
    """The decimal mark of a column that proves none: that of the other columns, if they agree."""
    borrowed, unsettled = ".", ".,"
    if proven == {"."} or (proven == {","} and separator != ","):
        borrowed, unsettled = next(iter(proven)), ""
    elif separator == "," and "," not in proven:  # between commas, a point is a decimal point
        unsettled = ","
    if column.looks_grouped(borrowed):  # the other columns may be codes, such as industry 15.1
        unsettled += borrowed
    if unsettled and (doubt := column.doubtful(unsettled)):
        cell, row = doubt
        mark, other = ".," if "." in cell else ",."
        raise DataError(
            f"Column {column.name!r} has {cell} at row {row}, and the file does not show which "
            f"mark is its decimal mark. Give decimal={mark!r} if that is "
            f"{cell.replace(mark, '.')}, or decimal={other!r} if it is {cell.replace(mark, '')}."
        )
    return borrowed


def _check_yearly(frame: pd.DataFrame, request: Request) -> None:
    """Say that dates became years, before a panel refuses the repeats without that cause."""
    keys = frame[list(request.keys)].dropna()
    repeats = keys.duplicated()
    if repeats.any():
        row = repeats.idxmax()
        where = ", ".join(f"{key} {value}" for key, value in keys.astype(object).loc[row].items())
        raise DataError(
            f"Column {request.time!r} holds dates, which are read as their years, but row {row} of "
            f"the file repeats an earlier one ({where}). Keep one row a year. For quarters or "
            "months, add a column that numbers them 1, 2, 3 and so on, and name it as time=."
        )
