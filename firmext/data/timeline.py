"""The calendar of a panel: the one definition of lags, gaps, entry, exit and age."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from firmext.data.columns import describe_row, numbers, require
from firmext.data.files import warn
from firmext.errors import DataError
from firmext.records import Floats, Ints

_MOST_PERIODS = 100_000


@dataclass(frozen=True)
class Timeline:
    """Where each row of a frame stands in its plant's life. Arrays follow the frame's rows."""

    order: Ints  #: the rows sorted by plant and year
    plant: Ints  #: a code for each plant, or for each spell if a gap is an exit
    year: Ints  #: the value of the time column
    step: int  #: the distance between consecutive years
    previous: Ints  #: the plant's row one step earlier, or -1
    entry: Floats  #: 1 in the plant's first year; NaN in the panel's first year
    exit: Floats  #: 1 in the plant's last year; NaN in the panel's last year
    age: Floats  #: 1 in the year of entry; NaN if the plant was there from the start


def read_timeline(
    frame: pd.DataFrame, entity: Sequence[str], time: str, step: int, exit: str | None, gaps: str
) -> Timeline:
    """Read the calendar from all the rows of a frame, in whatever order they come."""
    plant = _plant_codes(frame, entity)
    year = _years(frame, entity, time, step)
    period = (year - year.min()) // step
    place = plant * (period.max() + 1) + period
    order, sort, position = _sorting(place)
    sorted_year = year[sort]
    same_plant = np.diff(plant[sort]) == 0
    distance = np.diff(sorted_year)
    repeated = np.flatnonzero(same_plant & (distance == 0))
    if repeated.size:
        first, second = np.flatnonzero(place == place[order[repeated[0]]])[:2]
        raise DataError(
            f"A plant may have one row a year, but {describe_row(frame, [*entity, time], second)} "
            f"repeats row {frame.index[first]} (repeated rows in all: {repeated.size:,}). Remove "
            "or add up the repeats. If they are different plants, list more columns in entity=."
        )

    consecutive = same_plant & (distance == step)
    continues = consecutive if gaps == "exit" else same_plant
    is_first, is_last = np.r_[True, ~continues], np.r_[~continues, True]
    spell = np.cumsum(is_first) - 1
    born = sorted_year[is_first][spell]

    if exit is None:
        exits = np.where(sorted_year == year.max(), np.nan, is_last)[position]
    else:
        exits = _closures(frame, [*entity, time], exit, is_last[position])
    return Timeline(
        order=order,
        plant=spell[position],
        year=year,
        step=step,
        previous=np.r_[-1, np.where(consecutive, order[:-1], -1)][position],
        entry=np.where(sorted_year == year.min(), np.nan, is_first)[position],
        exit=exits,
        age=np.where(born == year.min(), np.nan, (sorted_year - born) // step + 1)[position],
    )


def _sorting(place: Ints) -> tuple[Ints, Ints | slice, Ints | slice]:
    """The rows in order, and indices that sort an array and undo that: slices if it is sorted."""
    rows = np.arange(place.size)
    if (place[1:] > place[:-1]).all():
        return rows, slice(None), slice(None)
    order, position = np.argsort(place), np.empty_like(rows)
    position[order] = rows
    return order, order, position


def _plant_codes(frame: pd.DataFrame, entity: Sequence[str]) -> Ints:
    """Number the plants in the order of their ids, so that the order of rows does not matter."""
    plant = np.zeros(len(frame), dtype=np.intp)
    for name in entity:
        ids = require(frame, name)
        codes, distinct = pd.factorize(ids, sort=True)
        empty = codes < 0
        if ids.dtype.kind == "O" and (blank := np.flatnonzero(distinct == "")).size:
            empty |= codes == blank[0]
        if empty.any():
            raise DataError(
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
        plant = pd.factorize(plant * len(distinct) + codes, sort=True)[0] if plant.any() else codes
    return plant


def _years(frame: pd.DataFrame, entity: Sequence[str], time: str, step: int) -> Ints:
    values = numbers(frame, time, lambda row: describe_row(frame, entity, row))
    bad = np.flatnonzero(~(np.abs(values) < 2**53) | (values != np.round(values)))
    if bad.size:
        found = "no value" if np.isnan(values[bad[0]]) else values[bad[0]]
        raise DataError(
            f"Column {time!r} must hold a whole number, such as a year, in every row, but has "
            f"{found} at {describe_row(frame, entity, bad[0])} (such rows in all: "
            f"{bad.size:,}). Mend or remove those rows."
        )
    year = values.astype(np.intp)
    if (year.max() - year.min()) // step > _MOST_PERIODS:
        ends = (describe_row(frame, [*entity, time], int(f(year))) for f in (np.argmin, np.argmax))
        raise DataError(
            f"Column {time!r} spans more than {_MOST_PERIODS:,} periods, from {' to '.join(ends)}. "
            "It should count years, quarters or months: mend a stray value, or set time_step."
        )
    off_step = np.flatnonzero((year - year.min()) % step)
    if off_step.size:
        raise DataError(
            f"With time_step={step}, {time!r} must move in steps of {step} from {year.min()}, but "
            f"{describe_row(frame, [*entity, time], off_step[0])} does not. Change time_step, or "
            "remove that year."
        )
    return year


def _closures(frame: pd.DataFrame, keys: Sequence[str], name: str, is_last: np.ndarray) -> Floats:
    closed = numbers(frame, name, lambda row: describe_row(frame, keys, row))
    bad = np.flatnonzero((closed != 0) & (closed != 1) & ~np.isnan(closed))
    if bad.size:
        raise DataError(
            f"The exit column {name!r} must be 1 in a closing plant's last year, 0 in other years "
            f"and empty if unknown, but has {closed[bad[0]]:g} at "
            f"{describe_row(frame, keys, bad[0])}. Recode it."
        )
    reopened = np.flatnonzero((closed == 1) & ~is_last)
    if reopened.size:
        raise DataError(
            f"The exit column {name!r} marks a closure at "
            f"{describe_row(frame, keys, reopened[0])}, but that plant has later rows. Exit is "
            "final: mark only its last year, or give the later rows a new id."
        )
    return closed
