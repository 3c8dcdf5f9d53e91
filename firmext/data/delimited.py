"""Delimited text: from a file's bytes to its columns.

Rows are split here, because pandas pads a short row in silence, and forgets how a number was
written, which tells the code 01 from the quantity 1.
"""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from firmext.data import _kernels, files, layout
from firmext.data._kernels import Kind
from firmext.data.cells import MISSING, Cells
from firmext.data.columns import FILE_ROW
from firmext.data.encodings import as_utf8
from firmext.data.files import Request, read_bytes
from firmext.errors import DataError
from firmext.records import Floats, Ints

_SEPARATORS = b",;\t|"
_QUOTED_OR_ODD_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u202f\u3000]""")
_ROWS_AT_ONCE = 2**14
_WORDS: dict[bytes, tuple[int, float]] = {
    **{mark.encode(): (Kind.MISSING, math.nan) for mark in MISSING},
    b"inf": (Kind.REAL, math.inf),
    b"-inf": (Kind.REAL, -math.inf),
}
_POINTS, _COMMAS = Kind.POINT | Kind.DOUBTFUL_POINT, Kind.COMMA | Kind.DOUBTFUL_COMMA


class Scanned:
    """A column that answers as its ``Cells`` would, without them where its numbers are plain."""

    def __init__(self, source: "_Source", name: str, values: Floats, offsets: Ints, kinds: int):
        self.name, self._source = name, source
        self._values, self._offsets, self._kinds = values, offsets, kinds
        codes = kinds & Kind.CODE and not kinds & Kind.REAL
        self._plain = not (kinds & Kind.OTHER or codes or (kinds & _POINTS and kinds & _COMMAS))

    @cached_property
    def cells(self) -> Cells:
        source = self._source
        codes, distinct = _kernels.read_texts(source.data, self._offsets, source.separator)
        return Cells(self.name, source.index, codes, distinct, source.missing)

    @property
    def text(self) -> Cells | None:
        """The cells, unless all are plain numbers."""
        return None if self._plain else self.cells

    @property
    def decimal(self) -> str | None:
        if not self._plain:
            return self.cells.decimal
        return "." if self._kinds & Kind.POINT else "," if self._kinds & Kind.COMMA else None

    def doubtful(self, marks: str) -> tuple[str, int] | None:
        kinds = Kind.DOUBTFUL_POINT * ("." in marks) | Kind.DOUBTFUL_COMMA * ("," in marks)
        return None if self._plain and not self._kinds & kinds else self.cells.doubtful(marks)

    def looks_grouped(self, mark: str) -> bool:
        doubts = Kind.DOUBTFUL_POINT | Kind.DOUBTFUL_COMMA
        may = not self._plain or bool(self._kinds & doubts and self._kinds & Kind.WHOLE)
        return may and self.cells.looks_grouped(mark)

    def as_ids(self) -> pd.Series:
        return self.as_values(".") if self._kinds == Kind.WHOLE else self.cells.as_ids()

    def as_values(self, decimal: str) -> pd.Series:
        if not self._plain or self._kinds & (_COMMAS if decimal == "." else _POINTS):
            return self.cells.as_values(decimal)
        values = self._values.astype(np.int64) if self._kinds == Kind.WHOLE else self._values
        return pd.Series(values, self._source.index, name=self.name, copy=False)


@dataclass(frozen=True)
class _Source:
    data: bytes
    separator: int
    index: pd.Index
    missing: frozenset[str]


def read_text(path: Path, encoding: str | None) -> str:
    """The text of a small file that was typed or pasted, without what pasting leaves in it."""
    text = unicodedata.normalize("NFC", as_utf8(read_bytes(path), encoding, path.name).decode())
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", re.sub(r"\r\n?", "\n", text))
    return _QUOTED_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)


def read_delimited(data: bytes, request: Request) -> tuple[list[Scanned], str]:
    """Return the columns of UTF-8 text, indexed by the file's row numbers, and its separator."""
    if not data or data.isspace():
        raise DataError("The file is empty. Export the data again.")
    candidates = (row for separator in _SEPARATORS for row in _top_rows(data, separator))
    header, separator, header_row, offset = max(
        candidates, key=lambda row: layout.merit(row[0], request.keys)
    )
    files.check_shape(0, len(header))
    header = layout.tidy(header)
    hint = "Separate the columns with commas, semicolons, tabs or bars."
    layout.check_keys(header, request.keys, hint)
    rows, numbers = _find_rows(data, offset, separator, header_row, len(header))

    def row(position: int) -> list[str]:
        return _kernels.read_row(data, rows[position, 0], separator, files.MOST_COLUMNS)[0]

    kept = layout.data_rows(row, len(rows), header, request)
    rows, index = rows[kept], pd.Index(numbers[kept], name=FILE_ROW)
    width = _width(rows[:, 1], header)
    slid = np.flatnonzero((rows[:, 1] != width) | (rows[:, 2] > len(header)))
    if slid.size:
        raise DataError(
            f"Row {index[slid[0]]}, which starts with {row(slid[0])[0][:40]!r}, has "
            f"{rows[slid[0], 1]} cells, but the header has {len(header)}. Give each row one cell a "
            "column, put quotation marks around a cell that holds the separator, and remove rows "
            "that are not data."
        )
    width, marks = min(width, len(header)), frozenset(mark.encode() for mark in request.missing)
    starts = np.ascontiguousarray(rows[:, 0])
    values, offsets, kinds = _kernels.read_numbers(data, starts, separator, width, _WORDS, marks)
    source = _Source(data, separator, index, request.missing)
    columns = [
        Scanned(source, name, values[place], offsets[place], int(kinds[place]))
        for place, name in enumerate(layout.spell(header[:width], request))
        if header[place] or kinds[place] != Kind.MISSING
    ]
    return columns, chr(separator)


def _top_rows(data: bytes, separator: int) -> Iterator[tuple[list[str], int, int, int]]:
    """Each row that may be the header, with the separator, its number and the next row's offset."""
    offset = 0
    for number in range(1, layout.TITLE_ROWS + 1):
        cells, offset = _kernels.read_row(data, offset, separator, files.MOST_COLUMNS + 1)
        yield cells, separator, number, offset
        if offset == len(data) or len(cells) > files.MOST_COLUMNS:
            return


def _find_rows(
    data: bytes, offset: int, separator: int, number: int, width: int
) -> tuple[Ints, Ints]:
    """The filled rows after row ``number``, as ``find_rows`` describes them, and their numbers."""
    blocks, numbers, filled = [np.empty((0, 3), np.int64)], [np.empty(0, np.int64)], 0
    while offset < len(data):
        block = np.empty((_ROWS_AT_ONCE, 3), np.int64)
        count, offset = _kernels.find_rows(data, offset, separator, block)
        if offset < 0:
            raise DataError(
                f"Row {number + count + 1} has a quotation mark that does not close at the end of "
                "its cell. Close it there, or remove it."
            )
        kept = np.flatnonzero(block[:count, 2])
        blocks.append(block.take(kept, axis=0))
        numbers.append(kept + number + 1)
        number, filled = number + count, filled + kept.size
        files.check_shape(filled, width)
    return np.concatenate(blocks), np.concatenate(numbers)


def _width(widths: Ints, header: list[str]) -> int:
    """The cells that each row must have. Every row, or the header, may end in a separator."""
    if (widths == len(header)).any():
        return len(header)
    usual = int(np.bincount(np.minimum(widths, files.MOST_COLUMNS)).argmax())
    return len(header) if any(header[usual:]) else usual
