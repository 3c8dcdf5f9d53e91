"""A time column as consecutive integers, by one rule for files, frames and joined tables.

Years count as themselves. Half-years, quarters and months count from the start of 1960, as in
Stata.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmext.data import dates
from firmext.data.columns import describe_row, require, spelt
from firmext.data.dates import DAY, HALF, MONTH, QUARTER, YEAR
from firmext.errors import DataError, RowError, SpecificationError
from firmext.records import Bools, Floats, Ints

#: The months in a period, by ``frequency=``.
FREQUENCIES = {"year": YEAR, "half": HALF, "quarter": QUARTER, "month": MONTH}

_EPOCH = 1960
_DAYS_A_MONTH = 365.25 / 12
_NEARLY_A_YEAR = 9  # months
_WEEK = 7


@dataclass(frozen=True)
class Calendar:
    """What the integers in ``Sample.year`` stand for."""

    months: int | None  #: in a period; None if the periods are only numbered
    waves: tuple[int, ...] = ()  #: the period of wave 1, wave 2 and so on, if they are uneven

    @property
    def unit(self) -> str:
        """The word for one period."""
        words = {YEAR: "year", HALF: "half-year", QUARTER: "quarter", MONTH: "month"}
        return "wave" if self.waves else words.get(self.months or 0, "period")

    def label(self, period: int) -> int | str:
        """A period as a table or a message shows it: 2010, "2010Q3" or "2010-12"."""
        count = int(self.counts(period))
        if self.months in (None, YEAR):
            return count
        year, part = divmod(count, YEAR // self.months)
        ending = {HALF: f"H{part + 1}", QUARTER: f"Q{part + 1}", MONTH: f"-{part + 1:02}"}
        return f"{_EPOCH + year}{ending[self.months]}"

    def labels(self, periods: Iterable[int]) -> list[int | str]:
        if self.months in (None, YEAR):
            return self.counts(list(periods)).tolist()
        return [self.label(period) for period in periods]

    def among(self, periods: ArrayLike, wanted: Iterable[object]) -> Bools:
        """Which periods the user means by a list such as ``[2009, "2010Q3"]``.

        A year stands for all its quarters or months.
        """
        chosen = np.zeros(np.shape(periods), dtype=bool)
        for value in wanted:
            try:
                counts, theirs = read_periods(pd.DataFrame({"": [value]}), [""], as_written=True)
            except DataError:
                raise SpecificationError(
                    f"{value!r} is no period. Write one as 2010, '2010Q3' or '2010m12'."
                ) from None
            chosen |= self.shared(periods, theirs) == theirs.shared(counts, self)[0]
        return chosen

    def shared(self, periods: ArrayLike, other: "Calendar") -> Ints:
        """Periods counted in the longer of two calendars' units, in which they can be matched."""
        counts = self.counts(periods)
        if not self.months or not other.months or other.months <= self.months:
            return counts
        return _counted(counts * self.months, other.months)

    def covering(self, periods: Ints, other: "Calendar") -> Ints:
        """All the periods of this calendar that overlap those of another, in order."""
        if self.waves:
            return np.arange(1, len(self.waves) + 1, dtype=np.intp)
        if not self.months or not other.months or other.months <= self.months:
            return np.unique(other.shared(periods, self))
        within = other.months // self.months
        starts = (np.unique(periods) - (_EPOCH if other.months == YEAR else 0)) * within
        return np.add.outer(starts, np.arange(within)).ravel()

    def counts(self, periods: ArrayLike) -> Ints:
        periods = np.asarray(periods, dtype=np.intp)
        return np.array(self.waves, dtype=np.intp)[periods - 1] if self.waves else periods

    def column(self, periods: Ints) -> Any:
        """Periods as a frame holds them: integers for years, and ``Period`` where it exists."""
        if self.months in (None, YEAR):
            return self.counts(periods)
        codes, distinct = pd.factorize(periods)
        labels = pd.Series(self.labels(distinct))
        if self.months != HALF:
            labels = labels.astype("period[Q]" if self.months == QUARTER else "period[M]")
        return labels.array.take(codes)


def on_axis(labels: Iterable[object]) -> Floats:
    """Where a figure puts the periods that a table's labels name: "2010Q3" is at 2010.5."""
    table = pd.DataFrame({"": list(labels)})
    counts, calendar = read_periods(table, [""], as_written=True)
    if calendar.months in (None, YEAR):
        return counts.astype(np.float64)
    return _EPOCH + counts * calendar.months / YEAR


def read_periods(
    frame: pd.DataFrame,
    time: Sequence[str],
    *,
    entity: Sequence[str] = (),
    plant: Ints | None = None,
    step: int = 1,
    frequency: str | None = None,
    form: str | None = None,
    as_written: bool = False,
) -> tuple[Ints, Calendar]:
    """Each row's period, from one column, or from a year and a part of the year.

    Unless ``frequency`` names it, the length of a period is the usual distance between two rows
    of a ``plant``. With ``as_written``, only full dates are judged so.
    """
    codes, cells = _distinct_cells(frame, time, entity)
    months, subject = FREQUENCIES.get(frequency or ""), " with ".join(map(repr, time))
    numbers = None if form else dates.as_numbers(cells)
    try:
        written: list[str] | None = dates.from_format(cells, form) if form else cells
        if numbers is not None:
            written = dates.from_numbers(numbers, step)
        if numbers is not None and written is None:
            return numbers.astype(np.intp)[codes], _of_numbers(numbers, months, subject)
        found, ambiguity = dates.from_text(written or cells, list(map(str, time)), months)
    except dates.Unreadable as fault:
        cell, row = cells[fault.position], int(np.argmax(codes == fault.position))
        shown = cell if numbers is not None else f"the text {cell!r}"
        raise RowError(
            f"Column {subject} has {shown} at {describe_row(frame, entity, row)}. {fault}"
        ) from None

    year, month, day, length = np.array(found, dtype=np.int64).T
    first = np.datetime64(str(_EPOCH), "M") + (YEAR * (year - _EPOCH) + month - 1)
    days = first.astype("datetime64[D]") + (day - 1)
    earlier, later = _successive(codes, days, plant)
    if ambiguity and (year[earlier] == year[later]).any():
        raise DataError(f"Column {subject} can be read in two ways. {ambiguity}")
    longest, apart = int(length.max()), (days[later] - days[earlier]).astype(np.int64)
    if months is None and longest != DAY and (as_written or not earlier.size):
        months = longest
    elif months is None:
        months = _usual_length(apart, step, longest)
    elif months < longest:
        raise DataError(f"Column {subject} does not show each row's {frequency}. Mend frequency=.")

    # A fiscal year of 52 or 53 weeks, or a quarter of 13, can end a few days into the next.
    readings = [days]
    weekly = ((apart > 0) & (apart < 4 * _WEEK)).any() and months == MONTH
    if 2 * np.count_nonzero(day[codes] == 1) <= codes.size and not weekly:
        readings.append(days - _WEEK * (length == DAY))
    counted = (_counted(_months_since_epoch(each), months) for each in readings)

    def merit(counts: Ints) -> tuple[int, int]:
        distance = counts[later] - counts[earlier]
        return -int(np.sum(distance == 0)), int(np.sum(distance == step))

    return max(counted, key=merit)[codes], Calendar(months)


def _distinct_cells(
    frame: pd.DataFrame, time: Sequence[str], entity: Sequence[str]
) -> tuple[Ints, list[str]]:
    """The rows as codes into the distinct periods, which are spelt as text."""
    parts = []
    for name in time:
        codes, distinct = pd.factorize(require(frame, name))
        cells = list(map(spelt, distinct.tolist()))
        empty = np.array([cell in ("", ".") for cell in cells] + [True])[codes]
        if empty.any():
            raise RowError(
                f"Column {name!r} must hold a year or another period in every row, but has no "
                f"value at {describe_row(frame, entity, int(empty.argmax()))} (such rows in all: "
                f"{empty.sum():,}). Mend or remove those rows."
            )
        if len(time) > 1 and (numbers := dates.as_numbers(cells)) is not None:
            cells = list(map(spelt, numbers))
        elif len(time) > 1:  # the fiscal year 2010/11 is 2010
            cells = [re.sub(r"(?<=\d{4})[-/–]\d+$", "", cell) for cell in cells]
        parts.append((codes, cells))
    if len(parts) == 1:
        return parts[0]
    (first, years), (second, within) = parts
    codes, pairs = pd.factorize(first * len(within) + second)
    return codes, [f"{years[pair // len(within)]} / {within[pair % len(within)]}" for pair in pairs]


def _of_numbers(numbers: np.ndarray, months: int | None, subject: str) -> Calendar:
    """Whole numbers are years, or Stata's counts if a frequency is named, or only numbers."""
    if numbers.min() < dates.FIRST_YEAR or numbers.max() > dates.LAST_YEAR:
        return Calendar(None if months == YEAR else months)
    if months not in (None, YEAR):
        raise DataError(
            f"Column {subject} holds years. Name the column of quarters or months beside it, as "
            "in time=['year', 'quarter'], or remove frequency=."
        )
    return Calendar(YEAR)


def _successive(codes: Ints, days: np.ndarray, plant: Ints | None) -> tuple[Ints, Ints]:
    """The codes of each two dates that follow one another in a plant."""
    order = np.argsort(days, kind="stable")
    rank = np.argsort(order)[codes].astype(np.int64)
    places = np.unique(rank if plant is None else plant.astype(np.int64) * order.size + rank)
    owner, rank = np.divmod(places, order.size)
    earlier, later = order[rank[:-1]], order[rank[1:]]
    same = owner[1:] == owner[:-1]
    return earlier[same], later[same]


def _usual_length(days_apart: np.ndarray, step: int, written: int) -> int:
    """The months in a period: a year, unless most dates are closer than that."""
    apart = np.rint(days_apart[days_apart > 0] / _DAYS_A_MONTH).astype(np.int64)
    close = apart[apart < _NEARLY_A_YEAR]
    if 2 * close.size > apart.size or (close.size and written in (QUARTER, HALF)):
        usual = np.bincount(close).argmax() / step
        return max(written, int(usual) if usual in (HALF, QUARTER) else MONTH)
    counts_in_written = apart.size and np.bincount(apart).argmax() == written * step == YEAR
    return written if counts_in_written else YEAR


def _months_since_epoch(days: np.ndarray) -> Ints:
    return (days.astype("datetime64[M]") - np.datetime64(str(_EPOCH), "M")).astype(np.intp)


def _counted(months_since_epoch: Ints, months: int) -> Ints:
    return months_since_epoch // months + (_EPOCH if months == YEAR else 0)
