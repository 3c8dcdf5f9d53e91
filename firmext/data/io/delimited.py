"""Delimited text. The rows around the table are looked at one by one; pandas splits the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from firmext.data.columns import FILE_ROW, spelt
from firmext.data.io import files, layout
from firmext.data.io.cells import DOTTED_CODE, INTEGER, MISSING, Cells
from firmext.data.io.files import Request, Table
from firmext.errors import DataError
from firmext.records import Floats

_TOP = 2**23  #: the bytes in which to look for the header
_SAMPLE = 200  #: the rows below it that show which columns are plain numbers
_LINES_A_NOTE, _LONGEST_NOTE = 20, 50_000
_EMPTY = ["", "\u00a0"]
_NO_NUMBER = [*_EMPTY, *MISSING, *map(str.upper, MISSING), "NaN", "None"]
_OPEN_QUOTE = (
    "Row {} has a quotation mark that does not close at the end of its cell. Close it there, or "
    "remove it."
)


def read_delimited(data: bytes, request: Request) -> Table:
    data = files.decode(data, request.encoding).encode(errors="replace")
    if not data or data.isspace():
        raise DataError("The file is empty. Export the data again.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    lines = list(islice(io.BytesIO(data[:_TOP]), layout.TITLE_ROWS + _SAMPLE))
    separator, top, ends, place = _find_header(lines, request.keys)
    files.check_shape(0, len(top[place]))
    hint = "Separate the columns with commas, semicolons, tabs or bars."
    names = layout.names_in(top[place], request, hint)
    first = place + 1 + layout.rows_of_units(top[place + 1 :], names, request)
    start = sum(map(len, lines[: ends[first - 1]]))
    if (end := _find_foot(data, start, separator, names, request)) == start:
        raise DataError("The file has no data below its header. Export the data again.")
    body = data[start : end + 1] + b"\n" * (end == len(data))
    del data
    count = body.count(b"\n")
    files.check_shape(count, len(names))

    sample = top[first : first + count]
    row_names = _has_row_names(sample, names, body[:1] == b'"', separator)
    names = [""] * row_names + names
    fractions, decimal, integers = _plain_columns(
        sample, names, request, _has_zeros(body, separator)
    )
    options = (body, separator, max(map(len, [names, *sample])), decimal, first)
    frame = _split(*options, fractions | integers)
    if spelling_matters := {
        n for n in integers if not _holds_integers(frame[n], names[n] in request.ids)
    }:
        frame = _split(*options, fractions | (integers - spelling_matters))
    if len(frame) < count:
        frame = _with_line_breaks(frame, body, separator, first)
    frame = _in_shape(frame, names).iloc[:, int(row_names) :]
    return Table(frame, separator=separator, decimal=decimal if fractions else None)


def read_matrix(text: str) -> Floats:
    """Numbers with no header. Between semicolons, a comma is a decimal mark."""
    separator = next((mark for mark in ";\t," if mark in text), " ")
    first = next((row for row, _ in _rows(text.encode().splitlines(), separator) if any(row)), None)
    if first is None:
        raise DataError("The file holds no numbers. Export the array again.")
    body = re.sub(r"(?m) +$", "", text.replace(",", ".") if separator == ";" else text)
    names = ["x"] * (len(first) - (separator == " " and not first[-1]))
    cells = _in_shape(_split(f"{body}\n".encode(), separator, len(names), ".", 0, set()), names)
    unread = np.argwhere(cells.apply(pd.to_numeric, errors="coerce").isna().to_numpy())
    for row, place in unread[:1]:
        raise DataError(
            f"Row {cells.index[row]} has {spelt(cells.iat[row, place])[:40]!r}, which is no "
            "number. An array's file is text with numbers only: remove any header or labels, and "
            "fill empty cells."
        )
    return cells.to_numpy(np.float64)


def _rows(lines: Sequence[bytes], separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row's cells, and the lines read up to its end."""
    text = (line.decode(errors="replace") for line in lines)
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    try:
        yield from (([cell.strip() for cell in row], reader.line_num) for row in reader)
    except csv.Error:  # a cell of over 100,000 characters, which is no header and no note
        yield [], len(lines)


def _find_header(
    lines: Sequence[bytes], keys: Sequence[str]
) -> tuple[str, list[list[str]], list[int], int]:
    """The separator, the top rows, the line at which each ends, and which row is the header."""
    found = []
    for separator in ",;\t| ":
        top, ends = map(list, zip(*_rows(lines, separator), strict=True))
        for place, row in enumerate(top[: layout.TITLE_ROWS]):
            named, *rest = layout.merit(row, keys)
            # Spaces also split a title, but not into as many cells as the next row has.
            below = top[place + 1 : place + 2]
            if separator != " " or (below and len(below[0]) - len(row) in (0, 1)):
                found.append(((named, separator != " ", *rest), (separator, top, ends, place)))
    return max(found, key=lambda each: each[0])[1]


def _find_foot(data: bytes, start: int, separator: str, names: list[str], request: Request) -> int:
    """Where the last row of data ends."""
    end = len(data)
    while end > start:
        begin = end + 1
        for _ in range(_LINES_A_NOTE):  # back to the line on which a quoted cell starts
            begin = max(data.rfind(b"\n", start, begin - 1) + 1, start)
            if data.count(b'"', begin, end) % 2 == 0:
                break
        else:
            begin = max(data.rfind(b"\n", start, end) + 1, start)
        rows = (row for row, _ in _rows(data[begin:end].splitlines(keepends=True), separator))
        if end - begin > _LONGEST_NOTE + len(names) or not all(
            layout.is_below_the_table(row, names, request) for row in rows
        ):
            return end
        end = begin - 1
    return start


def _has_row_names(rows: list[list[str]], names: list[str], quoted: bool, separator: str) -> bool:
    """Whether each row starts with a name of its own that has no header, as R writes them."""
    rows = list(filter(any, rows))
    longer = all(len(row) == len(names) + 1 for row in rows) and any(row[-1] for row in rows)
    return longer and (quoted or separator != ",") and len({row[0] for row in rows}) == len(rows)


def _has_zeros(body: bytes, separator: str) -> bool:
    """Whether any cell, or any word, starts with a zero and another digit."""
    for start in range(0, len(body), 2**18):
        text = np.frombuffer(body[max(start - 2, 0) : start + 2**18], np.uint8)
        before, digit = text[:-2], text[2:] - ord("0") < 10
        if (
            (text[1:-1] == ord("0")) & digit & ((before <= ord("+")) | (before == ord(separator)))
        ).any():
            return True
    return bool(re.match(rb"0\d", body))


def _plain_columns(
    rows: list[list[str]], names: list[str], request: Request, zeros: bool
) -> tuple[set[int], str, set[int]]:
    """The columns that pandas may cast: fractions under the usual decimal mark, and integers.

    The others stay text, since only its spelling tells the code 01 from 1, or 1.250 from 1250.
    """
    marks, integers = {}, set()
    full = (row for row in rows if len(row) >= len(names))
    for place, (name, cells) in enumerate(zip(names, zip(*full, strict=False), strict=False)):
        filled = [cell for cell in cells if cell.lower() not in MISSING]
        is_id = name in request.ids
        if all(map(INTEGER.fullmatch, cells if is_id else filled)):
            # Quantities differ in length, and codes that may have leading zeros do not.
            if not zeros or (not is_id and len(set(map(len, filled))) > 2):
                integers.add(place)
        elif not (is_id or name in request.time or all(map(DOTTED_CODE.fullmatch, filled))):
            marks[place] = Cells(pd.Series(filled, dtype=object), request.marks).decimal
    usual = request.decimal or max(".,", key=Counter(marks.values()).__getitem__)
    return {place for place, mark in marks.items() if mark == usual}, usual, integers


def _split(
    body: bytes, separator: str, width: int, decimal: str, above: int, numbers: set[int]
) -> pd.DataFrame:
    """The rows, each with a 1 after its last cell, since pandas pads a short row in silence."""
    columns, end = range(width + 2), f"{separator}1\n".encode()
    if (surplus := separator.encode() * (width + 1)) in body:  # an empty row may have any width
        body = re.sub(b"(?m)^%b+$" % re.escape(surplus), b"", body)
    try:
        with files.reading_as("delimited text", passing=pd.errors.ParserError):
            frame = pd.read_csv(
                io.BytesIO(body.replace(b"\n", end)),
                sep=separator,
                decimal=decimal,
                header=None,
                names=columns,
                dtype={n: object for n in range(width) if n not in numbers},
                na_values={n: _NO_NUMBER if n in numbers else _EMPTY for n in columns},
                keep_default_na=False,
                skipinitialspace=True,
                float_precision="round_trip",
                dtype_backend="numpy_nullable",
            )
    except pd.errors.ParserError as error:
        if long := re.search(r"line (\d+), saw (\d+)", str(error)):
            raise _ragged(f"Row {above + int(long[1])}", int(long[2]) - 1, width) from None
        if opened := re.search(r"starting at row (\d+)", str(error)):
            raise DataError(_OPEN_QUOTE.format(above + int(opened[1]) + 1)) from None
        raise DataError(f"The rows cannot be split ({error}). Export the data again.") from None
    return frame.set_axis(pd.RangeIndex(above + 1, above + 1 + len(frame), name=FILE_ROW))


def _holds_integers(column: pd.Series, is_id: bool) -> bool:
    """Whether the cast of a column has lost nothing. An id may be the text NA."""
    if column.dtype.kind != "i" or (is_id and column.hasnans):
        return False
    return not (column.abs() >= 10**15).any()


def _with_line_breaks(frame: pd.DataFrame, body: bytes, separator: str, above: int) -> pd.DataFrame:
    """Take the marks of ``_split`` out of cells that span lines, unless a stray quote is why."""
    edge = re.escape(separator)
    for quoted in re.finditer(rf'(?<![^{edge}\n]) *"(?:[^"]|"")*+" *([^{edge}\n]?)'.encode(), body):
        if quoted[1] and b"\n" in quoted[0]:
            raise DataError(_OPEN_QUOTE.format(above + body.count(b"\n", 0, quoted.start()) + 1))
    end = f"{separator}1\n"
    return frame.apply(
        lambda column: (
            column
            if column.dtype.kind != "O"
            else column.astype(object).map(lambda x: x.replace(end, "\n") if type(x) is str else x)
        )
    )


def _in_shape(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The filled rows, all of one width. Each, or the header, may end in a separator."""
    filled = frame.notna().to_numpy()
    kept = filled.sum(axis=1) > 1
    widths = filled.shape[1] - 1 - filled[:, ::-1].argmax(axis=1)
    width = len(names)
    if not (widths[kept] == width).any():
        usual = int(np.bincount(widths[kept], minlength=1).argmax())
        width = width if any(names[usual:]) else usual
    faulty = kept & ((widths != width) | filled[:, len(names) : width].any(axis=1))
    if faulty.any():
        row = int(faulty.argmax())
        start = "" if pd.isna(frame.iat[row, 0]) else str(frame.iat[row, 0])[:40]
        raise _ragged(
            f"Row {frame.index[row]}, which starts with {start!r},", widths[row], len(names)
        )
    frame = frame.iloc[:, : min(width, len(names))]
    return (frame if kept.all() else frame[kept]).set_axis(names[: frame.shape[1]], axis="columns")


def _ragged(row: str, cells: int, width: int) -> DataError:
    return DataError(
        f"{row} has {cells} cells, but the table has {width} columns. Give each row one cell a "
        "column, put quotation marks around a cell that holds the separator, and remove rows that "
        "are not data."
    )
