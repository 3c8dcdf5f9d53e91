"""What cells mean, alike for every format: ids, numbers in either convention, and missing marks."""

import datetime
import re
import string
import unicodedata
from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from itertools import filterfalse

import numpy as np
import pandas as pd

from firmext.data.columns import SLIPS, loosely, spelt, warn
from firmext.data.io.files import Request, Table
from firmext.errors import DataError

#: How Stata, SAS, R, SQL and spreadsheets write a missing number, in lower case.
MISSING = {
    *("", ".", "..", "...", "._", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "none"),
    *("#null!", "\\n", *(f".{letter}" for letter in string.ascii_lowercase)),
}
#: A whole number that loses nothing as an integer, or as a float beside a missing value.
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")
TOTAL = re.compile(r"(grand )?(total(e?s?| general)|sum|summe|gesamt|合计|合計|итого):?", re.I)
_ROUNDED = re.compile(r"\d(?:[.,]\d+)?E\+\d\d", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,\s'’])\d{3}(?:\1\d{3})*)?|0")
_DIGITS = re.compile(r"-?[0-9]{1,15}")
_TRUTH = {"true": "1", "false": "0"}
_SPACES = " \u00a0\u2009\u202f'’"  # between thousands, under either convention
_THOUSANDS = {".": "," + _SPACES, ",": "." + _SPACES}
_LAKHS = {".": r"|[1-9]\d?(?:,\d\d)+,\d{3}", ",": ""}  # India's 12,34,567

#: By decimal mark: a line that is a number, and the translation that lets float() read it.
_NUMBER = {
    mark: re.compile(
        rf"^[-+−]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity"
        rf"|(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+{_LAKHS[mark]})(?:[{mark}]\d*)?)$",
        re.MULTILINE | re.IGNORECASE | re.ASCII,
    )
    for mark, group in _THOUSANDS.items()
}
_PLAIN = {mark: str.maketrans(f"{mark}−", ".-", group) for mark, group in _THOUSANDS.items()}

DOTTED_CODE = re.compile(r"\d\d(\.\d\d?)?")  #: such as the industries 01.11 and 10.1
_CURRENCY = re.compile(r"\s*(R?\$|[€£¥₹₩₽₺])\s*")
#: An accountant's negative number: (12) or 12-. A lone digit in brackets may be a footnote's mark.
_OWED = re.compile(rf"\((\d[\d.,{_SPACES}]+)\)|(\d[\d.,{_SPACES}]*)[-−]")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def as_cell(value: object) -> str:
    """A value that a file stores, as text."""
    if isinstance(value, float) and abs(value) >= 1e15:  # the exponent shows that it may be rounded
        return np.format_float_scientific(value, trim="-")
    if isinstance(value, datetime.datetime) and value.time() != datetime.time():
        return str(value)
    return spelt(value)


def whole(column: pd.Series) -> pd.Series:
    """Floats as integers, if all are whole and too small to have been rounded."""
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy()
    exact = np.abs(values) < (2**24 if values.itemsize <= 4 else 2**53)
    return column.astype(np.int64) if exact.all() and (values == values.round()).all() else column


class Cells:
    """A column with text in it, as codes into its distinct cells. Each of those is read once."""

    def __init__(self, column: pd.Series, missing: Collection[str]) -> None:
        self.name, self.index = column.name, column.index
        self.codes, distinct = pd.factorize(column)
        empty = [""] * bool(self.codes.min() < 0)
        cells = [*distinct.to_numpy(dtype=object), *empty]
        self.codes = np.where(self.codes < 0, len(distinct), self.codes) if empty else self.codes
        #: Fractions that the file holds as numbers, which no decimal mark changes.
        self._stored: dict[int, float] = {}
        for code in np.flatnonzero([type(cell) is not str for cell in cells]):
            if isinstance(value := cells[code], float) and value % 1 > 0:
                self._stored[int(code)] = value
            cells[code] = as_cell(value)
        text = "".join(cells)
        self.written = list(
            map(str.strip if text.isascii() and "\0" not in text else _tidied, cells)
        )
        #: The same, but empty where the user has said that they are missing.
        self.distinct = ["" if cell in missing else cell for cell in self.written]

    @cached_property
    def filled(self) -> list[str]:
        """The distinct cells as candidates for numbers: empty where they mark a missing one."""
        lower = map(str.lower, _without_accounting(self.distinct))
        filled = ["" if cell in MISSING else _TRUTH.get(cell, cell) for cell in lower]
        for code in self._stored:
            filled[code] = "0e0"
        return filled

    @cached_property
    def counts(self) -> dict[str, int]:
        """How many distinct cells are numbers, by decimal mark."""
        lines = "\n".join(cell for cell in self.filled if "\n" not in cell)
        return {mark: len(pattern.findall(lines)) for mark, pattern in _NUMBER.items()}

    @cached_property
    def is_text(self) -> bool:
        return 2 * max(self.counts.values()) < sum(map(bool, self.filled))

    @property
    def decimal(self) -> str | None:
        """The decimal mark that this column proves, if it proves one."""
        point, comma = self.counts.values()
        return None if self.is_text or point == comma else "." if point > comma else ","

    def borrowed_decimal(self, proven: set[str], separator: str | None) -> str:
        """The decimal mark of a column that proves none: that of the others, if they agree."""
        borrowed, unsettled = ".", ".,"
        if proven == {"."} or (proven == {","} and separator != ","):
            borrowed, unsettled = next(iter(proven)), ""
        elif separator == "," and "," not in proven:  # between commas, a point is a decimal point
            unsettled = ","
        # What keeps the zero of 1.250 would write 987.000. The other columns may be codes.
        marked = [cell for cell in self.filled if borrowed in cell]
        if len(marked) > 2 and any(cell.endswith("0") for cell in marked):
            unsettled += borrowed * any(cell.isdigit() and cell != "0" for cell in self.filled)
        for mark in () if self.is_text else unsettled:
            for cell in (cell for cell in self.filled if mark in cell):
                if all(pattern.fullmatch(cell) for pattern in _NUMBER.values()):
                    raise DataError(
                        f"Column {self.name!r} has {cell} at row "
                        f"{self._row(self.filled.index(cell))}, and the file does not show which "
                        f"mark is its decimal mark. Give decimal={mark!r} if that is "
                        f"{cell.replace(mark, '.')}, or decimal={'.,'.strip(mark)!r} if it is "
                        f"{cell.replace(mark, '')}."
                    )
        return borrowed

    def as_ids(self) -> pd.Series:
        """Integers if that can merge no two ids, else text. Only "" and "." are missing."""
        digits = _undressed(self.written)
        if all(map(INTEGER.fullmatch, digits)):
            plain = {cell.removesuffix(".0") for cell in self.written}
            if len(set(digits)) == len(plain):
                return self._spread(np.array(digits, dtype=np.int64))
        self._warn_of_ids()
        return self._as_text(["" if cell == "." else cell for cell in self.written])

    def as_periods(self) -> pd.Series:
        """Integers if all cells are digits. Anything else is for the calendar to read."""
        if all(map(_DIGITS.fullmatch, self.distinct)):
            return self._spread(np.array(self.distinct, dtype=np.int64))
        return self._as_text(["" if cell.lower() in MISSING else cell for cell in self.distinct])

    def as_values(self, decimal: str) -> pd.Series:
        """Numbers if every cell is one or is missing, else text."""
        if self.is_text:
            return self._as_text(self.distinct)
        cells = list(filter(None, self.filled))
        if self.counts[decimal] < len(cells):
            return self._as_text(self._around_strays(decimal))
        plain = "\n".join(self.filled).translate(_PLAIN[decimal]).split("\n")
        if all(map(INTEGER.fullmatch, plain)):
            return self._spread(np.array(plain, dtype=np.int64))
        values = np.array([float(cell or "nan") for cell in plain])
        values[list(self._stored)] = list(self._stored.values())
        if all(map(str.isdigit, cells)) and not all(map(INTEGER.fullmatch, cells)):
            return self._as_text(self.filled)  # codes: 01 is not 001, and a float drops digits
        if decimal == "." and all(map(DOTTED_CODE.fullmatch, cells)) and _need_text(set(cells)):
            return self._as_text(self.filled)
        return self._spread(values)

    def _row(self, code: int) -> int:
        """The first row that holds one of the distinct cells."""
        return self.index[np.argmax(self.codes == code)]

    def _warn_of_ids(self) -> None:
        """Warn of ids that may stand for several plants, or for none, or for one between them."""

        def row(cell: str) -> int:
            return self._row(self.written.index(cell))

        odd = list(filterfalse(str.isdigit, self.written))
        words = [cell for cell in odd if not cell.endswith(".0")]
        lone = words[:1] if 10 * len(words) < len(self.written) else []
        warnings = {
            "Different plants may have merged: {} with an exponent, which a spreadsheet has "
            "rounded. Export the ids again, as text.": filter(_ROUNDED.fullmatch, odd),
            "Different plants may have merged: {} that looks like a missing value, among numbers. "
            "If it means a missing id, remove those rows.": (
                cell for cell in lone if cell.lower() in MISSING - {"."}
            ),
            "A sum of other rows may count as a plant: {} that means a total. If such rows add up "
            "the others, remove them.": filter(TOTAL.fullmatch, odd),
        }
        for message, cells in warnings.items():
            if cell := next(cells, None):
                warn(message.format(f"column {self.name!r} has an id at row {row(cell)}"))
        first: dict[str, str] = {}
        for cell, loose in zip(odd, loosely(odd), strict=False):
            if loose and first.setdefault(loose, cell) != cell:
                warn(
                    f"The codes in column {self.name!r} at rows {row(first[loose])} and "
                    f"{row(cell)} differ only in {SLIPS}, and count as two. If they are one, spell "
                    "them alike."
                )
                return

    def _around_strays(self, decimal: str) -> list[str]:
        """Write a column's numbers plainly, so that a later message names the cell that is none."""
        number, other = _NUMBER[decimal], _NUMBER[".,".strip(decimal)]
        if any(other.fullmatch(cell) and not number.fullmatch(cell) for cell in self.filled):
            return self.distinct  # it mixes the conventions, so no reading is safe
        plain = [
            filled.translate(_PLAIN[decimal]) if number.fullmatch(filled) else filled and cell
            for cell, filled in zip(self.distinct, self.filled, strict=True)
        ]
        return [self.distinct[n] if n in self._stored else cell for n, cell in enumerate(plain)]

    def _as_text(self, cells: list[str]) -> pd.Series:
        values = np.array(cells, dtype=object)
        values[values == ""] = np.nan
        return self._spread(values)

    def _spread(self, values: np.ndarray) -> pd.Series:
        """A column, from a value for each distinct cell."""
        spread = pd.Series(values).array.take(self.codes)
        return pd.Series(spread, self.index, name=self.name, copy=False)


def interpret(table: Table, request: Request) -> Table:
    """Give each column its meaning. One with neither a name nor a value is left out."""
    columns = [
        _wrapped(column.rename(name or f"unnamed_{place}"), request)
        for place, (name, column) in enumerate(table.frame.items(), 1)
        if name or column.notna().any()
    ]
    keys = {*request.ids, *request.time}
    marks = (each.decimal for each in columns if isinstance(each, Cells) and each.name not in keys)
    proven = set(filter(None, [table.decimal, *marks]))
    parts = []
    for each in columns:
        if each.name in request.ids:
            parts.append(each.as_ids() if isinstance(each, Cells) else whole(each))
        elif not isinstance(each, Cells):
            values = whole(each) if each.name in request.time else each
            values = values.astype(np.float64) if values.dtype.kind == "f" else values
            parts.append(_without_marks(values, request.marks, table.decimal or "."))
        elif each.name in request.time:
            parts.append(each.as_periods())
        else:
            mark = request.decimal or each.decimal or each.borrowed_decimal(proven, table.separator)
            parts.append(_without_marks(each.as_values(mark), request.marks, mark))
    frame = pd.DataFrame(dict(enumerate(parts)), copy=False)
    frame.columns = [part.name for part in parts]
    return replace(table, frame=frame)


def _wrapped(column: pd.Series, request: Request) -> pd.Series | Cells:
    """A column in NumPy's types, or as ``Cells`` if it has text to read."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    kind = column.dtype.kind
    if kind in "biu" and not (kind == "u" and column.max() >= 2**63):
        return column.astype(np.float64 if column.hasnans else np.int64)
    if kind == "f":
        return column.astype(f"f{max(column.dtype.itemsize, 4)}")
    if kind != "u" and not pd.api.types.is_string_dtype(column.dtype):
        return column
    if column.name not in request.ids and pd.api.types.infer_dtype(column) == "decimal":
        return column.astype(np.float64)
    try:
        return Cells(column, request.marks)
    except (TypeError, NotImplementedError):  # lists or records, which no model reads
        return column


def _without_marks(values: pd.Series, missing: Collection[str], decimal: str) -> pd.Series:
    """Blank the numbers that mean a missing value, however they are written or stored."""
    marks = [
        float(cell.translate(_PLAIN[decimal if _NUMBER[decimal].match(cell) else other]))
        for cell, other in ((cell, ".,".strip(decimal)) for cell in filter(is_number, missing))
    ]
    if not marks or values.dtype.kind not in "if":
        return values
    # A file that stores single precision holds -99.9 as another number than we do.
    single = [float(np.float32(mark)) for mark in marks if mark % 1 and abs(mark) < 1e38]
    marked = values.isin(marks + single)
    return values.mask(marked) if marked.any() else values


def _undressed(ids: list[str]) -> list[str]:
    """Ids without the format of a spreadsheet's numbers, if they all share one."""
    if all(map(_GROUPED.fullmatch, ids)):  # 999 and 1,000
        return [re.sub(r"\D", "", cell) for cell in ids]
    zeros = re.search(r"[.,]0+$", ids[0])
    if zeros and all(cell.endswith(zeros[0]) for cell in ids):  # 999.00 and 1,000.00
        bare = [cell.removesuffix(zeros[0]) for cell in ids]
        return _undressed(bare) if all(map(_GROUPED.fullmatch, bare)) else bare
    if all(map(_ROUNDED.fullmatch, ids)):  # 9.99E+02 and 1.001E+03, unless too few digits show
        numbers = [Decimal(cell.replace(",", ".")) for cell in ids]
        if max(len(each.as_tuple().digits) for each in numbers) > max(numbers).adjusted():
            return list(map(spelt, numbers))
    return [cell.removesuffix(".0") for cell in ids]


def _need_text(codes: set[str]) -> bool:
    """Whether numbers would lose the zero of 01.11, or take 10.1 for 10.10."""
    return any(code[0] == "0" or ("." in code and f"{code}0" in codes) for code in codes)


def _tidied(cell: str) -> str:
    """A cell with plain spaces, each accented letter as one character, and ordinary digits."""
    if (cell := cell.replace("\0", "")).isascii():
        return cell.strip()
    cell = cell.strip().strip("\ufeff\u200b").replace("\u00a0", " ").replace("\u202f", " ")
    return unicodedata.normalize(
        "NFKC" if re.fullmatch("[-.,0-9０-９．，－]+", cell) else "NFC", cell
    )


def _without_accounting(cells: list[str]) -> list[str]:
    """Cells without their currency's sign, if they share one, and with each minus in front."""
    text = "\n".join(cells)
    if any(sign in text for sign in "$€£¥₹₩₽₺") and len(set(_CURRENCY.findall(text))) == 1:
        cells = [_CURRENCY.sub("", cell) or cell for cell in cells]
    if "(" in text or re.search("[-−]$", text, re.MULTILINE):
        matches = map(_OWED.fullmatch, cells)
        cells = [f"-{m[1] or m[2]}" if m else cell for cell, m in zip(cells, matches, strict=True)]
    return cells
