"""Column arguments: ``name``, ``log(name)``, ``-log(name)`` and ``log(name/deflator)``,
and ``factor(name)`` where a model takes dummies.

They are matched against the frame's columns, never evaluated.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd

from firmext.errors import DataError, RowError, SpecificationError, announce, suggest
from firmext.records import Bools, Floats

_LOG = re.compile(r"\s*(-?)\s*log\((.+)\)\s*", re.DOTALL)
_FACTOR = re.compile(r"\s*factor\((.+)\)\s*", re.DOTALL)

#: The name of the index of a table that was read from a file. It holds the file's row numbers.
FILE_ROW = "row of the file"
#: Before a column's name, it names a hidden one that has the label of each non-response.
UNANSWERED = "\0why missing: "
#: What ``loosely`` overlooks, for messages.
SLIPS = "letter case, letter width, spaces or a final point"


@dataclass(frozen=True)
class Column:
    """A column argument's values, NaN where unusable, and why each such row is unusable."""

    values: Floats
    faults: dict[str, Bools]
    #: For a factor, the name of each level's dummy. The values are then positions in this list.
    levels: tuple[str, ...] = ()
    #: The faults of values that are there but unusable, each with the name of its column.
    invalid: dict[str, str] = field(default_factory=dict)


def listed(argument: str, names: str | Sequence[str]) -> tuple[str, ...]:
    """Check an argument that names one column or several."""
    each = tuple(names) if isinstance(names, list | tuple) else (names,)
    if not each or not all(isinstance(name, str | int) for name in each):
        raise SpecificationError(f"{argument} must be a column's name, or a list of names.")
    return each


def folded(name: Hashable) -> str:
    """A file's column name without what is free in it: letter case, and spaces or underscores."""
    text = unicodedata.normalize("NFKC", str(name)).strip("\ufeff")
    return "_".join(text.casefold().split())


def spelt(value: object) -> str:
    """A code or a period as text. Whole numbers are alike in every type, and a time is its day."""
    if isinstance(value, str | int):
        return str(value).replace("\0", "").strip()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if pd.isna(value):
        return ""
    if isinstance(value, Decimal):
        return f"{value.normalize():f}"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, pd.Period) and value.freqstr == "M":
        return f"{value.year}m{value.month}"
    if isinstance(value, datetime.datetime):
        return value.date().isoformat()
    return str(value)


def loosely(cells: Sequence[str]) -> list[str]:
    """Codes without what a typist varies."""
    text = unicodedata.normalize("NFKC", "\0".join(cells)).casefold()
    return f"{''.join(text.split())}\0".replace(".\0", "\0").split("\0")[:-1]


def shown(frame: pd.DataFrame) -> list[bool]:
    """Which columns are the user's."""
    return [not str(name).startswith(UNANSWERED) for name in frame.columns]


def find(frame: pd.DataFrame, name: Hashable) -> Hashable | None:
    """Return the frame's own spelling of a name, or None. In a file, see ``folded``."""
    if isinstance(name, Hashable) and name in frame.columns:
        return name
    if FILE_ROW not in frame.index.names:
        return None
    alike = [each for each in frame.columns if folded(each) == folded(name)]
    return alike[0] if len(alike) == 1 else None


def describe_row(frame: pd.DataFrame, keys: Sequence[str], position: int) -> str:
    """Name a row for a message, as in "row 7 (plant 12, year 1990)"."""
    label, names = frame.index[position], frame.index.names
    if FILE_ROW in names:  # of several files, the first level has the name
        label = f"{label[1]} of the file {label[0]}" if names[1:] else f"{label} of the file"
    return f"row {label}" + (f" ({describe_keys(frame, keys, position)})" if keys else "")


def describe_keys(frame: pd.DataFrame, keys: Sequence[str], position: int) -> str:
    return ", ".join(f"{key} {require(frame, key).iloc[position]}" for key in keys)


def warn(message: str) -> None:
    """Warn about the data at the user's own line, however deep the caller is.

    A study's report repeats the message. So it may name a column and a row's number, but no cell.
    """
    announce([message])


def require(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return the named column, or refuse with the nearest name."""
    found = find(frame, name)
    if found is None:
        raise DataError(
            f"The data have no column {name!r}. {suggest(name, frame.columns[shown(frame)])}"
        )
    column = frame[found]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{column.shape[1]} columns are named {name!r}. Rename all but one.")
    return column


def numbers(frame: pd.DataFrame, name: Hashable, locate: Callable[[int], str]) -> Floats:
    """Return a column as doubles. ``locate`` describes a row, by position, for a message."""
    column = require(frame, name)
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise DataError(f"Column {name!r} must hold numbers, but holds {column.dtype} values.")
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    cells = column.astype(object)
    known = pd.to_numeric(cells, errors="coerce").notna().to_numpy()
    unread = np.flatnonzero(~known & cells.notna().to_numpy())
    lost = [row for row in unread if str(cells.iloc[row]).strip()]
    if lost:
        text, place = cells.iloc[lost[0]], locate(int(lost[0]))
        option = f", or read with missing=[{text!r}]," if FILE_ROW in frame.index.names else ""
        raise RowError(
            f"Column {name!r} must hold numbers, but has the text {text!r} at {place} "
            f"(rows with text: {len(lost):,}). Put a number there; or leave the cell empty{option} "
            f"if the value is missing. If these are codes, a control can be 'factor({name})'."
        )
    return np.where(known, cells, np.nan).astype(np.float64)  # to_numeric can lose the last digit


def evaluate(
    frame: pd.DataFrame, argument: str, locate: Callable[[str, int], str] | None = None
) -> Column:
    """Return the values of a column argument. A column with exactly that name comes first.

    ``locate`` describes a cell, by its column and position, for a message.
    """
    if not isinstance(argument, str):
        raise SpecificationError(
            "A column argument is text, such as 'sales' or 'log(sales)', but one is of type "
            f"{type(argument).__name__}. Add the values to the frame, and give the column's name."
        )
    if name := asked_as_factor(frame, argument):
        raise SpecificationError(
            f"{argument!r} gives a dummy for each value, which only a control can have. Here one "
            f"quantity is needed: write {name!r}."
        )
    match = None if find(frame, argument) else _LOG.fullmatch(argument)
    parts, faults, invalid = [], dict[str, Bools](), dict[str, str]()
    for name in operands(frame, argument):
        place = partial(locate, name) if locate else partial(describe_row, frame, [])
        values = numbers(frame, name, place)
        usable = np.isfinite(values) & (values > 0) if match else np.isfinite(values)
        if not usable.all():
            present = {
                f"{name} is infinite": np.isinf(values),
                f"{name} is not positive": np.isfinite(values) & ~usable,
            }
            faults |= missing(frame, name, np.isnan(values)) | present
            invalid |= dict.fromkeys(present, name)
            values = np.where(usable, values, np.nan)
        parts.append(np.log(values) if match else values)
    values = parts[0] - parts[1] if len(parts) == 2 else parts[0]
    return Column(-values if match and match[1] else values, faults, invalid=invalid)


def missing(frame: pd.DataFrame, name: str, absent: Bools) -> dict[str, Bools]:
    """The rows in which a column is absent, by reason: a survey's label for that, if it has one."""
    faults, other = dict[str, Bools](), absent
    if (hidden := find(frame, f"{UNANSWERED}{find(frame, name)}")) is not None:
        codes, labels = pd.factorize(frame[hidden], sort=True)
        for code, label in enumerate(labels):
            faults[f"{name} is missing ({label})"] = absent & (codes == code)
        other = absent & (codes < 0)
    return faults | {f"{name} is missing": other}


def leave_out(faults: Iterable[tuple[str, Bools]], rows: Bools, dropped: dict[str, int]) -> Bools:
    """Those of some rows that have no fault. Each other counts in ``dropped``, under its first."""
    for reason, faulty in faults:
        if count := int(np.count_nonzero(faulty & rows)):
            dropped[reason] = dropped.get(reason, 0) + count
            rows = rows & ~faulty
    return rows


def asked_as_factor(frame: pd.DataFrame, argument: str) -> str | None:
    """The name inside ``factor(name)``."""
    match = None if find(frame, argument) else _FACTOR.fullmatch(argument)
    return match[1].strip() if match else None


def operands(frame: pd.DataFrame, argument: str) -> list[str]:
    """Return the one or two columns that an argument reads. A name may itself hold a slash."""
    match = _LOG.fullmatch(argument)
    if match is None or find(frame, argument):
        return [asked_as_factor(frame, argument) or argument]
    inside = match[2]
    for whole in (inside, inside.strip()):
        if find(frame, whole):
            return [whole]
    splits = [
        [inside[: slash.start()].strip(), inside[slash.end() :].strip()]
        for slash in re.finditer("/", inside)
    ]
    known = [names for names in splits if all(find(frame, name) for name in names)]
    return (known or splits or [[inside.strip()]])[0]
