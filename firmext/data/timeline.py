"""Where each row stands in its plant's life: the one definition of gaps, entry and exit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import dates, factors
from firmext.data.columns import UNANSWERED, describe_row, listed, numbers, require, spelt, warn
from firmext.data.periods import FREQUENCIES, Calendar, read_periods
from firmext.errors import RowError, SpecificationError
from firmext.records import Bools, Floats, Ints

_MOST_PERIODS = 100_000
_MOST_KINDS = 12  #: a column with more values than this is not offered as the cause of repeats


class Keys:
    """The arguments of ``Panel`` that say how its rows are to be placed in time."""

    def __init__(
        self,
        entity: str | Sequence[str],
        time: str | Sequence[str],
        time_step: int | str,
        frequency: str | None,
        time_format: str | None,
        exit: str | None,
        gaps: str,
    ) -> None:
        self.entity, self.time = listed("entity", entity), listed("time", time)
        self.names = [*self.entity, *self.time]
        if len(self.time) > 2 or any(self.names.count(name) > 1 for name in self.time):
            raise SpecificationError(
                "time must name one column, or those of a year and of a quarter or month, which "
                "entity does not name."
            )
        #: Whether each wave follows the last, at whatever distance.
        self.waves = isinstance(time_step, str)
        if isinstance(time_step, str):
            checks.one_of("time_step", time_step, ["waves"])
        self.step = 1 if self.waves else checks.whole("time_step", time_step)
        if frequency is not None:
            checks.one_of("frequency", frequency, FREQUENCIES)
        if time_format is not None:
            checks.text("time_format", time_format)
        self.frequency, self.format, self.exit = frequency, time_format, exit
        self.gaps = checks.one_of("gaps", gaps, ("missing", "exit"))


@dataclass(frozen=True)
class Timeline:
    """Arrays follow the frame's rows, unless they are said to be by plant."""

    calendar: Calendar
    step: int  #: the distance between consecutive periods
    last_year: int  #: of the whole panel
    plant: Ints  #: a code for each plant, or for each spell if a gap is an exit
    year: Ints  #: the period
    after_gap: Bools  #: whether the plant has earlier rows, but none one step earlier
    entry: Floats  #: 1 in the plant's first year; NaN in the panel's first year
    exit: Floats  #: 1 in the plant's last year; NaN in the panel's last year
    born: Floats  #: by plant, the year of entry; -inf if it was there from the start
    ended: Floats  #: by plant, the year of exit; inf if none is seen

    def take(self, rows: Ints) -> "Timeline":
        """The timeline of some rows alone, which still knows what the others showed."""
        plants, plant = np.unique(self.plant[rows], return_inverse=True)
        by_row = ("year", "after_gap", "entry", "exit")
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in by_row},
            plant=plant,
            born=self.born[plants],
            ended=self.ended[plants],
        )


def place_rows(frame: pd.DataFrame, keys: Keys) -> tuple[Ints, Ints, Calendar]:
    """Each row's plant and period."""
    plant = plant_codes(frame, keys.entity)
    year, calendar = read_periods(
        frame,
        keys.time,
        entity=keys.entity,
        plant=plant,
        step=keys.step,
        frequency=keys.frequency,
        form=keys.format,
    )
    if keys.waves:
        waves, wave = np.unique(year, return_inverse=True)
        return plant, wave + 1, Calendar(calendar.months, tuple(waves.tolist()))
    return plant, year, calendar


def without_repeats(frame: pd.DataFrame, keys: Keys, masks: Sequence[Bools]) -> Bools:
    """The rows from which to read the timeline, if only those in every mask are to be used.

    The others still show that a plant was there, unless their mask tells repeated rows apart, as
    that of a country or of a format of accounts does. Repeats among them are no fault.
    """
    chosen = np.all(masks, axis=0)
    kept = chosen | frame[keys.names].notna().all(axis="columns").to_numpy()
    plant, year, _ = place_rows(frame[keys.names][kept], keys)
    place = np.full(len(frame), -1, dtype=np.int64)
    place[kept] = plant.astype(np.int64) * (np.ptp(year) + 1) + (year - year.min())
    for mask in masks:
        if np.isin(place[~mask & kept], place[mask & kept]).any():
            kept &= mask
    return kept & (chosen | ~pd.Series(np.where(kept, place, -1)).duplicated().to_numpy())


def read_timeline(frame: pd.DataFrame, keys: Keys) -> tuple[Timeline, Ints]:
    """Read the timeline from all the rows of a frame. Also return them sorted by plant and year."""
    plant, year, calendar = place_rows(frame, keys)
    step, first_year, last_year = keys.step, year.min(), year.max()
    _check_steps(frame, keys, year, calendar)
    place = plant.astype(np.int64) * (last_year - first_year + 1) + (year - first_year)
    order, sort, position = _sorting(place)
    sorted_year = year[sort]
    same_plant = np.diff(plant[sort]) == 0
    distance = np.diff(sorted_year)
    if (same_plant & (distance == 0)).any():
        raise RowError(_about_repeats(frame, keys, place, calendar))

    consecutive = same_plant & (distance == step)
    continues = consecutive if keys.gaps == "exit" else same_plant
    is_first, is_last = np.r_[True, ~continues], np.r_[~continues, True]
    spell = np.cumsum(is_first, dtype=np.intp) - 1
    born = np.where(sorted_year[is_first] == first_year, -np.inf, sorted_year[is_first])
    if keys.exit is None:
        exits = np.where(sorted_year == last_year, np.nan, is_last)[position]
    else:
        exits = _closures(frame, keys.names, keys.exit, is_last[position])
    timeline = Timeline(
        calendar=calendar,
        step=step,
        last_year=int(last_year),
        plant=spell[position],
        year=year,
        after_gap=np.r_[False, continues & ~consecutive][position],
        entry=np.where(sorted_year == first_year, np.nan, is_first)[position],
        exit=exits,
        born=born,
        ended=np.where(exits[sort][is_last] == 1, sorted_year[is_last], np.inf),
    )
    return timeline, order


def _sorting(place: np.ndarray) -> tuple[Ints, Ints | slice, Ints | slice]:
    """The rows in order, and indices that sort an array and undo that: slices if it is sorted."""
    rows = np.arange(place.size, dtype=np.intp)
    if (place[1:] > place[:-1]).all():
        return rows, slice(None), slice(None)
    order, position = np.argsort(place), np.empty_like(rows)
    position[order] = rows
    return order, order, position


def plant_codes(frame: pd.DataFrame, entity: Sequence[str]) -> Ints:
    """Number the plants in the order of their ids, whatever the rows' order and the ids' type."""
    plant = np.zeros(len(frame), dtype=np.intp)
    for name in entity:
        ids = require(frame, name)
        codes = factors.in_order(ids)[0]
        if (empty := codes < 0).any():
            raise RowError(
                f"Column {name!r} identifies the plant, but is empty at "
                f"{describe_row(frame, [], int(np.argmax(empty)))} (empty in all: "
                f"{empty.sum():,}). Fill in the ids, or remove those rows."
            )
        if ids.dtype.kind == "f":
            digits = 24 if ids.dtype.itemsize == 4 else 53
            if ids.abs().max() >= 2**digits:
                warn(
                    f"The ids in {name!r} are {ids.dtype} values beyond 2^{digits}, where that "
                    "type skips whole numbers, so different plants may have merged. Read the ids "
                    "from their source as text."
                )
        if plant.any():
            codes = pd.factorize(plant * (codes.max() + 1) + codes, sort=True)[0]
        plant = codes
    return plant


def _check_steps(frame: pd.DataFrame, keys: Keys, year: Ints, calendar: Calendar) -> None:
    distinct, step, time = np.sort(pd.unique(year)), keys.step, keys.time[-1]
    if (distinct[-1] - distinct[0]) // step > _MOST_PERIODS:
        ends = (describe_row(frame, keys.names, int(f(year))) for f in (np.argmin, np.argmax))
        raise RowError(
            f"Column {time!r} spans more than {_MOST_PERIODS:,} periods, from {' to '.join(ends)}. "
            "It should count years, quarters or months: mend a stray value, or set time_step."
        )
    apart = np.diff(distinct)
    uneven = "time_step='waves', if each wave is to follow the last at whatever distance"
    if (apart % step).any():
        row = describe_row(frame, keys.names, int(np.argmax((year - distinct[0]) % step > 0)))
        raise RowError(
            f"With time_step={step}, {time!r} must move in steps of {step} from "
            f"{calendar.label(distinct[0])}, but {row} does not. Remove that {calendar.unit}, or "
            f"give {uneven}."
        )
    if apart.size > 1 and apart.min() > step:
        mend = f"time_step={apart[0]}" if np.ptp(apart) == 0 else uneven
        warn(
            f"No two values of {time!r} are consecutive "
            f"({', '.join(map(str, calendar.labels(distinct[:3])))}), so no row has a lag. "
            f"Give {mend}."
        )


def _about_repeats(frame: pd.DataFrame, keys: Keys, place: np.ndarray, calendar: Calendar) -> str:
    """Name the first repeated row, and what tells the repeats apart."""
    places = pd.Series(place)
    again = places.duplicated().to_numpy()
    second = int(again.argmax())
    first = int(np.argmax(place == place[second]))
    earlier = describe_row(frame, [], first).removesuffix(" of the file")
    fault = (
        f"A plant may have one row a {calendar.unit}, but "
        f"{describe_row(frame, keys.names, second)} repeats {earlier} (repeated "
        f"rows in all: {again.sum():,})."
    )
    written = [require(frame, name).iloc[[first, second]].map(spelt) for name in keys.time]
    if calendar.months and any(each.nunique() > 1 for each in written):
        return (
            f"{fault} Their dates differ, but fall in one {calendar.unit}. Keep one row a "
            f"{calendar.unit}, or name shorter periods with frequency='half', 'quarter' or "
            "'month'. Number weeks or days 1, 2, 3 and so on."
        )
    involved = places.duplicated(keep=False).to_numpy()
    if (name := _distinguishing(frame[involved], place[involved], keys)) is None:
        return (
            f"{fault} Remove or add up the repeats. If they are different plants, list more "
            "columns in entity=."
        )
    kinds = require(frame, name).value_counts().index.tolist()
    if len(keys.time) == 1 and dates.names_a_part_of_a_year(str(name)):
        return f"{fault} They differ in {name!r}: give time={[*keys.time, name]}."
    return (
        f"{fault} They differ in {name!r} ({', '.join(map(repr, kinds[:4]))}). Keep one kind, as "
        f"read_panel does with where={ ({name: kinds[0]}) }; or, if they are different plants, "
        f"list {name!r} in entity= too."
    )


def _distinguishing(repeats: pd.DataFrame, place: np.ndarray, keys: Keys) -> str | None:
    """A column of a few codes that leaves no row repeated. A part of the year or text is best."""
    found = []
    for name, column in repeats.items():
        codes = factors.in_order(column)[0]
        if (
            name in keys.names
            or str(name).startswith(UNANSWERED)
            or not 0 <= codes.min() <= codes.max() < _MOST_KINDS
        ):
            continue
        is_time = dates.names_a_part_of_a_year(str(name))
        recurs = 2 * (codes.max() + 1) <= codes.size
        may_be_codes = is_time or recurs or column.dtype.kind == "O"
        if may_be_codes and pd.Index(place * _MOST_KINDS + codes).is_unique:
            found.append(((not is_time, column.dtype.kind != "O", codes.max()), name))
    return min(found, key=lambda each: each[0])[1] if found else None


def _closures(frame: pd.DataFrame, keys: Sequence[str], name: str, is_last: np.ndarray) -> Floats:
    closed = numbers(frame, name, lambda row: describe_row(frame, keys, row))
    bad = np.flatnonzero((closed != 0) & (closed != 1) & ~np.isnan(closed))
    if bad.size:
        raise RowError(
            f"The exit column {name!r} must be 1 in a closing plant's last year, 0 in other years "
            f"and empty if unknown, but has {closed[bad[0]]:g} at "
            f"{describe_row(frame, keys, bad[0])}. Recode it."
        )
    reopened = np.flatnonzero((closed == 1) & ~is_last)
    if reopened.size:
        raise RowError(
            f"The exit column {name!r} marks a closure at "
            f"{describe_row(frame, keys, reopened[0])}, but that plant has later rows. Exit is "
            "final: mark only its last year, or give the later rows a new id."
        )
    return closed
