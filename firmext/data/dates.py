"""Years, quarters, months and dates as people write them, each as the stretch of time it names."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

FIRST_YEAR, LAST_YEAR = 1500, 2299
DAY, MONTH, QUARTER, HALF, YEAR = 0, 1, 3, 6, 12  # in months

_UNITS = {
    QUARTER: "q|qtr|quart(er|al)|t|tr|trim(estre)?|kv?|kwartaal|季度|四半期",
    HALF: "h|hj|half|halbjahr|s|sem(ester|estre)?",
    MONTH: "m|mth|month|monat|mes|mois|月",
}
_UNIT_IN_A_NAME = {
    QUARTER: "quart|qtr|trim|^y*q$",
    HALF: "half|semes|^(sem|y*h)$",
    MONTH: "month|monat|^mes$|mois|mth|^(y+m+|mm)$",
}
#: How the months' names start in English, Spanish, Portuguese, French, German, Italian and Dutch.
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "mar|mrz|mrt|maa", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|aou", "se[pt]", "o[ckut]t", "nov", "de[cz]|dic"),
)
_FILLER = re.compile(
    "fy|cy|yr|year|ano|de|del|of|st|nd|rd|th|er|o|年第?|日|第|(mon|tue|wed|thu|fri|sat|sun)([a-z]*day)?"
)
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_CLOCK = re.compile(r"(?<=\d)(?:[t :]|, )\d\d?:\d\d.*")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,\s'’]\d{3})+")

_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")
#: 1970 to 2099 in a spreadsheet's count of days. In Stata's and SAS's, these days are after 2029.
_SPREADSHEET_DAYS = (25_569, 73_050)
_SHORTEST_MONTH = 28
_IN_FULL = (
    "Save them with four-digit years, or say how they are written, as in time_format='%b-%y' for "
    "Mar-10, '%d/%m/%y' for 31/03/10, or '%y' for 10."
)


class Date(NamedTuple):
    """The start of a stretch of time, and its length in months."""

    year: int
    month: int = 1
    day: int = 1
    length: int = YEAR


class _Unsettled(NamedTuple):
    """A year with one or two bare numbers, whose meaning only the whole column can show."""

    year: int
    numbers: list[str]


class Unreadable(ValueError):
    """The cell at ``position`` is no date, for the reason given."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


def as_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """The cells as numbers, if all are: ``1990``, ``1990.0``, ``1,990`` or ``1990.25``."""
    if all(map(str.isdecimal, cells)):
        return np.array(cells, dtype=object).astype(np.float64)
    plain = [re.sub(r"\D", "", c) if _GROUPED.fullmatch(c) else c.replace(",", ".") for c in cells]
    if all(re.fullmatch(r"\d\d?\.[12]\d{3}", cell) for cell in plain):  # the month 12.2010
        return None
    if any("_" in cell or (cell.endswith(".1") and f"{cell}0" in plain) for cell in plain):
        return None  # 2010_12, or January and October as 2010.1 and 2010.10
    try:
        return np.array(plain, dtype=object).astype(np.float64)
    except ValueError:
        return None


def from_format(cells: Sequence[str], form: str) -> list[str]:
    """Cells that follow the user's format, written so that they can be read in one way only."""
    exact = (
        "%Y-%m-%d" if re.search("%[dj]", form) else "%Ym%m" if re.search("%[mbB]", form) else "%Y"
    )
    exact, read = "%Yq%m" if "%q" in form else exact, []
    for position, cell in enumerate(cells):
        padded = cell.zfill(len(form)) if cell.isdecimal() else cell  # as a number, 05 became 5
        try:
            read.append(
                datetime.datetime.strptime(padded, form.replace("%q", "%m")).strftime(exact)
            )
        except (ValueError, re.error):
            raise Unreadable(position, f"That does not follow time_format={form!r}.") from None
    return read


def from_numbers(values: np.ndarray, step: int) -> list[str] | None:
    """Distinct numbers as text if they stand for dates, as 201012 does; None if they count."""
    if (odd := ~(np.abs(values) < 2**53)).any():
        raise Unreadable(int(odd.argmax()), "It is no period. Mend or remove those rows.")
    if (values % 1).any():
        return _from_fractions(values)
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    if distinct[0] == 0 and distinct[-1] == 99 and gaps.max() > 50:
        raise Unreadable(int(values.argmin()), f"These look like two-digit years. {_IN_FULL}")
    if 89 in gaps and distinct[-1] <= 9912 and np.isin(distinct % 100, range(1, 13)).all():
        raise Unreadable(
            int(values.argmin()),
            "These look like months after two-digit years. If so, give time_format='%y%m'.",
        )
    if step >= _SHORTEST_MONTH or distinct[0] < 3000:
        return None
    digits = [str(int(value)) for value in values]
    if all(is_year(each[:4]) for each in digits) and (dates := _from_digits(digits, gaps)):
        return dates
    if distinct[-1] > 99_999 and all(is_year(each[-4:]) for each in digits):  # 31122010 or 122010
        dates = [f"{each[:-6]}/{each[-6:-4]}/{each[-4:]}" for each in digits]
        if all(map(_parse, dates)):
            return dates
    if not gaps.size or gaps.min() < _SHORTEST_MONTH:
        return None
    if distinct[0] < _SPREADSHEET_DAYS[0] or distinct[-1] > _SPREADSHEET_DAYS[1]:
        raise Unreadable(
            int(values.argmin()),
            f"The next is {distinct[1]:.0f}, and no two of its periods are consecutive. If these "
            "stand for dates, save them as dates or as years. If they count periods, give the "
            "distance between two as time_step=.",
        )
    return list(map(str, _SPREADSHEET_EPOCH + values.astype(np.int64)))


def _from_digits(digits: list[str], gaps: np.ndarray) -> list[str] | None:
    """Numbers that start with a year: 20101231, 201012, 20104, or 201011 for 2010/11."""
    lengths, rest = set(map(len, digits)), [int(each[4:] or 0) for each in digits]
    if lengths == {8}:
        dates = [f"{each[:4]}-{each[4:6]}-{each[6:]}" for each in digits]
        return dates if all(map(_parse, dates)) else None
    are_quarters = gaps.size and gaps.min() <= 10 and set(rest) <= {1, 2, 3, 4}
    if not lengths <= {5, 6} or (lengths == {5} and not are_quarters):
        return None
    dates = [f"{each[:4]}-{each[4:]}" for each in digits]
    if all(map(_parse, dates)):
        return dates
    if min(rest) >= 1 and max(rest) <= 53 and len({each[:4] for each in digits}) > 1:
        raise Unreadable(
            int(np.argmax(rest)),
            "That is a year with a number above 12, so no month. If these are weeks, number them "
            "1, 2, 3 and so on across the years.",
        )
    return None


def _from_fractions(values: np.ndarray) -> list[str]:
    """2010.25 is the second quarter, as in R; and 2010.2 is too, in a column with no 2010.0."""
    years, parts = np.divmod(values, 1)
    if years.min() >= FIRST_YEAR and years.max() <= LAST_YEAR:
        for count, letter in ((4, "q"), (12, "m")):
            whole = np.rint(parts * count).astype(np.int64)
            if np.abs(parts * count - whole).max() < 0.05 and np.unique(whole).size > 2:
                return [f"{y:.0f}{letter}{n + 1}" for y, n in zip(years, whole, strict=True)]
        for scale, width in ((10, 1), (100, 2)):
            whole = np.rint(parts * scale).astype(np.int64)
            if np.abs(parts * scale - whole).max() < 0.02 and set(whole) <= set(range(1, 13)):
                return [f"{y:.0f}-{n:0{width}}" for y, n in zip(years, whole, strict=True)]
    raise Unreadable(
        int(parts.argmax()),
        "It must hold a whole number, such as a year, or a date. Mend or remove those rows.",
    )


def from_text(
    cells: Sequence[str], names: Sequence[str], length: int | None
) -> tuple[list[Date], str]:
    """Read the distinct cells of the named columns, whose periods may have a known length.

    If only the years are certain, they come with a sentence that says why.
    """
    parsed = []
    for position, cell in enumerate(cells):
        if (date := _parse(cell)) is None:
            raise Unreadable(position, _why_not(cell))
        parsed.append(date)
    single = [each for each in parsed if isinstance(each, _Unsettled) and len(each.numbers) == 1]
    double = [each for each in parsed if isinstance(each, _Unsettled) and len(each.numbers) == 2]
    unit, place, ambiguity = _unit_of(single, names, length), _place_of_month(double), ""
    if unit is None:
        ambiguity = (
            "The numbers after its years may be months, quarters or half-years. Say which, with "
            "frequency='month', 'quarter' or 'half'."
        )
    elif place is None:
        ambiguity = (
            "No date shows whether the day or the month comes first. Say which, as in "
            "time_format='%d/%m/%Y' or '%m/%d/%Y'."
        )

    def settled(date: Date | _Unsettled) -> Date:
        if isinstance(date, Date):
            return date
        numbers = list(map(int, date.numbers))
        if unit is None or place is None or unit == YEAR:
            return Date(date.year)
        if len(numbers) == 1:
            return Date(date.year, (numbers[0] - 1) * unit + 1, 1, unit)
        return Date(date.year, numbers[place], numbers[1 - place], DAY)

    return list(map(settled, parsed)), ambiguity


def names_a_part_of_a_year(name: str) -> bool:
    return any(re.search(words, name.lower()) for words in _UNIT_IN_A_NAME.values())


def _unit_of(dates: list[_Unsettled], names: Sequence[str], length: int | None) -> int | None:
    """Whether the 3 of ``2010-3`` is a month or a quarter; or the 11 of ``2010-11`` is a year."""
    written = {date.numbers[0] for date in dates}
    largest = max(map(int, written), default=12)
    if (
        dates
        and all(_ends_span(date.year, date.numbers[0]) for date in dates)
        and length != MONTH
        and len(names) == 1
    ):
        return YEAR if len(dates) > 1 else MONTH
    if largest > 4:
        return MONTH
    named = (
        u for n in names for u, words in _UNIT_IN_A_NAME.items() if re.search(words, n.lower())
    )
    for unit in (length, *named):
        if unit and unit < YEAR and largest * unit <= YEAR:
            return unit
    if "4" in written:
        return QUARTER
    return MONTH if len({date.year for date in dates}) == 1 else None


def _place_of_month(dates: list[_Unsettled]) -> int | None:
    """Which of two numbers is the month: the one that is never over 12, or that alone varies."""
    values = [{int(date.numbers[place]) for date in dates} for place in (0, 1)]
    possible = [place for place in (0, 1) if max(values[place], default=0) <= 12]
    if len(possible) == 2:
        possible = [place for place in (0, 1) if len(values[1 - place]) <= 1]
    return possible[0] if possible else None


def _tokens(cell: str) -> list[str]:
    text = unicodedata.normalize("NFKD", cell.casefold())
    text = _CLOCK.sub("", re.sub("[\u0300-\u036f]", "", text))
    text = re.sub(r"(?<=[qh])([1-4])(?=\d{4}$)", r"\1 ", text)  # Q32010
    found = re.findall(r"[0-9]+|[^\W\d_]+", text)
    return [_ROMAN.get(token, token) for token in found if not _FILLER.fullmatch(token)]


def _parse(cell: str) -> Date | _Unsettled | None:
    tokens = _tokens(cell)
    years = list(dict.fromkeys(int(token) for token in tokens if is_year(token)))
    numbers = [token for token in tokens if token.isdecimal() and not is_year(token)]
    words = [token for token in tokens if not token.isdecimal()]
    if not years or years[1:] not in ([], [years[0] + 1]) or len(words) > 1 or len(numbers) > 2:
        return None
    year, values = years[0], list(map(int, numbers))
    if words and not (words == ["月"] and len(values) == 2):
        return _with_word(year, words[0], values)
    if not values or (len(values) == 1 and _ends_span(year, numbers[0]) and values[0] > 12):
        return Date(year)
    if values == [0]:
        return Date(year) if _ends_span(year, numbers[0]) else None
    if not 1 <= min(values) <= 12 or max(values) > 31:
        return None
    if len(values) == 2 and is_year(tokens[0]):
        return Date(year, values[0], values[1], DAY) if values[0] <= 12 else None
    return _Unsettled(year, numbers)


def _with_word(year: int, word: str, values: list[int]) -> Date | None:
    """``2010Q3``, ``Dec 2010`` or ``31dec2010``. A month in another language gives its year."""
    if len(values) > 1:
        return None
    for unit, words in _UNITS.items():
        if re.fullmatch(words, word):
            fits = values and 1 <= values[0] <= YEAR // unit
            return Date(year, (values[0] - 1) * unit + 1, 1, unit) if fits else None
    if len(word) < 3 or (values and not 1 <= values[0] <= 31):
        return None
    for month, start in enumerate(_MONTHS, 1):
        if re.match(start, word):
            return Date(year, month, values[0], DAY) if values else Date(year, month, 1, MONTH)
    return Date(year) if values and word != "week" else None


def _why_not(cell: str) -> str:
    in_full = (
        f"{cell[: found.start()]} 20{found[0]} {cell[found.end() :]}"
        for found in re.finditer(r"(?<!\d)\d\d(?!\d)", cell)
    )
    if not any(map(is_year, _tokens(cell))) and any(map(_parse, in_full)):
        return f"A two-digit year shows neither its century nor that it is the year. {_IN_FULL}"
    return (
        "That is no year, quarter, month or date, such as 2010, 2010Q3, 2010m12 or 2010-12-31. "
        "Mend or remove those rows. Number any other periods 1, 2, 3 and so on."
    )


def is_date(cell: str) -> bool:
    """Whether text names a day or a month, as 2010-12-31 and dec2010 do."""
    words = [token for token in _tokens(cell) if not token.isdecimal()]
    date = _parse(cell)
    return date is not None and date != Date(date.year) and all(len(word) == 3 for word in words)


def is_year(token: str) -> bool:
    return len(token) == 4 and token.isdecimal() and FIRST_YEAR <= int(token) <= LAST_YEAR


def _ends_span(year: int, digits: str) -> bool:
    """Whether these are the 91 of the fiscal year 1990/91."""
    return len(digits) == 2 and int(digits) == (year + 1) % 100
