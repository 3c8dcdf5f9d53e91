"""Where the table lies on a page of rows: its header, a row of units, and notes below it.

The columns that the caller must have, its keys, show the header, so it is not guessed.
"""

import re
import unicodedata
from collections.abc import Sequence

from firmext.data.columns import folded
from firmext.data.io import shapes
from firmext.data.io.cells import MISSING, TOTAL, is_number
from firmext.data.io.files import Request
from firmext.errors import DataError, suggest

TITLE_ROWS = 100  #: the header is looked for in this many rows
_UNIT_ROWS = 3
_NUMERALS = "0123456789.,+- "
_NOTE = re.compile(r"[#*]|[^\W\d][\w .]*:( |$)|(\(\w\)|\[\w\]|\w[/)]) \w")  # "Source: ", "(1) In"

Row = Sequence[str]


def merit(row: Row, keys: Sequence[str]) -> tuple[int, int, int]:
    """How much a row is like the header: by its keys, then its reach, then its different words."""
    words = {folded(cell) for cell in row if cell.strip(_NUMERALS) or cell in keys}
    reach = next((place for place in range(len(row), 0, -1) if row[place - 1].strip()), 0)
    return sum(folded(key) in words for key in keys), reach, len(words)


def names_in(header: Row, request: Request, hint: str = "") -> list[str]:
    """The columns' names, with those that the caller named spelt as the caller does.

    A header that lacks a key is refused. The hint is for one that has no two names.
    """
    header = [unicodedata.normalize("NFC", " ".join(n.split())).strip("\ufeff") for n in header]
    names = [name for name in header if name]
    for key in request.keys:
        if folded(key) not in map(folded, names):
            advice = suggest(key, names) if names[1:] or not hint else hint
            if key in request.time:
                advice = shapes.about_wide(names) or advice
            if not key.isascii() and not all(map(str.isascii, names)):
                advice += " If the names look garbled, give the file's encoding=."
            raise DataError(f"The file has no column {key!r}. {advice}")
    named = [*request.keys, *request.ids, *request.time]
    spelling = {folded(key): key for key in named if key not in header}
    return [name if name in named else spelling.get(folded(name), name) for name in header]


def rows_of_units(top: Sequence[Row], names: Row, request: Request) -> int:
    """How many of the rows below the header come before the data."""
    filled = [n for n, row in enumerate(top) if any(row)][: _UNIT_ROWS + 1]
    first = next((n for n in filled if any(map(is_number, top[n]))), 0)
    units = all(_is_units(top[n], top[first], names, request) for n in filled if n < first)
    return first if units else 0


def is_below_the_table(row: Row, names: Row, request: Request) -> bool:
    """Whether a row at the foot of the page is empty, a note or a sum."""
    return _is_note(row, len(names)) or _is_sum(row, names, request)


def _is_note(row: Row, width: int) -> bool:
    """Whether a row at the foot of the file is prose: one cell of words, or a labelled remark."""
    filled = [cell.strip() for cell in row if cell.strip()]
    if len(filled) <= 1:
        return not any(map(is_number, filled))
    could_be_data = len(row) == width and any(map(is_number, filled))
    if could_be_data or _NOTE.match(filled[0]):
        return not could_be_data
    # What is left may be a sentence that its own commas have split.
    return len(row) != width and all(" " in cell and not is_number(cell) for cell in filled)


def _is_sum(row: Row, names: Row, request: Request) -> bool:
    """Whether a row at the foot adds up the others: it says so, and lacks one of the keys."""
    cells = dict(zip(names, row, strict=False))
    first = next(cell for cell in row if cell.strip())
    keyed = all(map(cells.get, request.keys or names)) and first not in map(cells.get, request.time)
    return bool(TOTAL.fullmatch(first)) and not keyed


def _is_units(row: Row, below: Row, names: Row, request: Request) -> bool:
    """Whether a row without numbers describes the columns: it has words above numbers."""
    cells = dict(zip(names, row, strict=False))
    if any(re.search(r"\d{4}", cells.get(name, "")) for name in request.time):
        return False
    words = [
        name
        for name, cell, number in zip(names, row, below, strict=False)
        if is_number(number) and cell.lower() not in MISSING and cell not in request.marks
    ]
    if not request.keys:  # a table's first columns may be codes, of which some are words
        last = [name for name, number in zip(names, below, strict=False) if is_number(number)][-1:]
        return bool(words) and words[-1:] == last
    if not request.time:  # with no year to go by, only empty keys show that it is not data
        return bool(words) and not any(cells.get(key) for key in request.keys)
    return any(name not in request.ids for name in words)
