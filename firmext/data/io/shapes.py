"""Data that are not yet a row a plant and period: a table a year, or a column a year."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from firmext.data import dates
from firmext.data.columns import FILE_ROW, UNANSWERED, folded, spelt
from firmext.data.io import files
from firmext.data.io.files import Request, Table
from firmext.errors import DataError, suggest

_YEAR = r"(?:1[5-9]|2[0-2])\d\d"
#: A period in the name of a file or a column: 2010, 2010q3, q3_2010, 201012 or 2010-12.
_PERIOD = re.compile(
    rf"(?<!\d)(?:(?<![a-z])[qh]\d[-_. ]?{_YEAR}|{_YEAR}(?:[-_. ]?[qmh]?\d\d?)?)(?!\d)", re.I
)
_GLUE = "-_. "


def series_among(names: Collection[str]) -> list[str]:
    """The only set of two or more names that differ in nothing but their periods, if any."""
    stems = {name: _PERIOD.sub("\0", name).casefold() for name in names}
    series = [stem for stem, count in Counter(stems.values()).items() if count > 1 and "\0" in stem]
    return [name for name in names if [stems[name]] == series]


def choose(
    merits: Mapping[str, tuple[int, ...]], request: Request, hidden: Collection[str] = ()
) -> list[str]:
    """The sheet that the user named; or the one that has the keys; or a sheet a year.

    ``merits`` has that of each sheet's likeliest header.
    """
    if request.sheet is not None:
        named = [name for name in merits if name.casefold() == request.sheet.casefold()]
        if not named:
            hint = suggest(request.sheet, merits)
            raise DataError(f"The file has no sheet {request.sheet!r}. {hint}")
        return named[:1]
    if not merits:
        raise DataError("The file is empty. Export the data again.")
    fit = [n for n, (keys, reach, _) in merits.items() if keys == len(request.keys) and reach > 1]
    fit = [name for name in fit if name not in hidden] or fit
    if len(fit) > 1 and series_among(fit) != fit:
        raise DataError(
            f"The sheets {', '.join(map(repr, fit[:8]))} could each be the data. Choose one, as in "
            f"sheet={fit[0]!r}."
        )
    return (
        fit
        or series_among([name for name in merits if merits[name][0]])
        or [max(merits, key=merits.__getitem__)]
    )


def stacked(tables: Sequence[Table], time: Sequence[str]) -> Table:
    """One table below another. One that lacks the time column takes the period from its name."""
    spelling: dict[str, str] = {}
    frames = []
    for table in tables:
        frame = table.frame
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise DataError(f"{table.name} has two columns named {twice!r}. Rename one.")
        for name in set(time) - set(frame.columns):
            periods = _PERIOD.findall(table.name)
            if not periods or len(time) > 1:
                hint = suggest(name, frame.columns)
                raise DataError(
                    f"{table.name} has no column {name!r}, nor a year in its name. {hint}"
                )
            frame = frame.assign(**{name: periods[-1]})
        alike = Counter(map(folded, frame.columns))
        names = [n if alike[folded(n)] > 1 else spelling.setdefault(folded(n), n) for n in frame]
        frames.append(frame.set_axis(names, axis="columns"))
    files.check_shape(sum(map(len, frames)), len(spelling))
    frame = pd.concat(frames, keys=[table.name for table in tables], names=["file", FILE_ROW])
    return replace(tables[0], frame=_of_one_type(frame))


def lengthened(table: Table, stubs: Sequence[str], time: str) -> Table:
    """A row for each period in the names of a wide table's columns, if the plant has a value."""
    frame = table.frame
    if time in frame.columns:
        raise DataError(f"The file has a column {time!r}, so it is not wide. Remove wide=.")
    found: dict[str, dict[str, str]] = {}
    rest = list(dict.fromkeys(frame.columns))
    for stub in sorted(stubs, key=len, reverse=True):  # emp2 takes emp2_2001 before emp can
        found[stub] = _by_period(rest, stub) or (_by_period(rest, "") if len(stubs) == 1 else {})
        if not found[stub]:
            raise DataError(
                f"No column is named {stub!r} with a period, as in {stub}2001 or {stub}_2001. "
                + about_wide(rest)
            )
        if frame.columns.isin(found[stub].values()).sum() > len(found[stub]):
            raise DataError(f"Two columns give {stub!r} for one period. Rename or remove one.")
        rest = [name for name in rest if name not in found[stub].values()]
    if clash := set(rest) & set(stubs):
        raise DataError(f"The file has a column {clash.pop()!r} with no period too. Rename it.")
    varying = {stub: found[stub] for stub in stubs} | {
        UNANSWERED + stub: {at: UNANSWERED + name for at, name in found[stub].items()}
        for stub in stubs
    }
    every = [name for each in varying.values() for name in each.values()]
    fixed = frame.drop(columns=every, errors="ignore")
    periods = list(dict.fromkeys(period for each in found.values() for period in each))
    files.check_shape(len(frame) * len(periods), fixed.shape[1] + len(stubs))
    parts = []
    for period in periods:
        names = {each[period]: stub for stub, each in varying.items() if each.get(period) in frame}
        values = frame[list(names)].rename(columns=names)
        parts.append(pd.concat([fixed.assign(**{time: period}), values], axis="columns"))
    long = pd.concat(parts)
    long = long.take(np.arange(len(long)).reshape(len(periods), -1).T.ravel())
    long = long.dropna(how="all", subset=[name for name in varying if name in long])
    return replace(table, frame=_of_one_type(long))


def about_wide(names: Sequence[str]) -> str:
    """Advice, if these are the columns of a wide table."""
    periods = (re.sub(rf"{_PERIOD.pattern}|(?<=\D)\d\d?$", "\0", n, flags=re.I) for n in names)
    counts = Counter(stem for stem in periods if "\0" in stem)
    stubs = [stem.replace("\0", "").strip(_GLUE) or "value" for stem, n in counts.items() if n > 1]
    if not stubs:
        return ""
    return f"It looks wide, with a column for each period. If so, give wide={stubs[:12]}."


def _by_period(names: Sequence[str], stub: str) -> dict[str, str]:
    """The names that are a stub with a period after or before it, by that period."""
    start, found = folded(stub).strip(_GLUE), dict[str, str]()
    for name in names:
        whole = folded(name)
        ends = {whole.removeprefix(start), whole.removesuffix(start)} - (
            {whole} if start else set()
        )
        for end in (end.strip(_GLUE + "()[]") for end in sorted(ends)):
            period = end if start else re.sub(r"^(x|y|yr|v)_?(?=\d{4})", "", end)
            counts = bool(start) and period.isdecimal()
            if counts or _PERIOD.fullmatch(period) or dates.is_date(period):
                if found.setdefault(period, name) != name:
                    raise DataError(
                        f"{found[period]!r} and {name!r} are for one period. Remove one."
                    )
                break
    return found


def _of_one_type(frame: pd.DataFrame) -> pd.DataFrame:
    """Codes can be numbers in one part, and text in another that also has "01". Make all text."""
    for place in np.flatnonzero(frame.dtypes.eq(object)):
        column = frame.iloc[:, place]
        if pd.api.types.infer_dtype(column).startswith("mixed"):
            frame.isetitem(place, column.map(spelt, na_action="ignore"))
    return frame
