"""The rows of a panel that a model can use, as plain arrays. Models read data only through here."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from firmext.data import factors as coding
from firmext.data.columns import leave_out
from firmext.data.panel import Panel
from firmext.data.periods import Calendar
from firmext.errors import DataError, SpecificationError
from firmext.records import Bools, Floats, Ints


@dataclass(frozen=True)
class Sample:
    """Rows sorted by plant and year. Entry, exit and age are as read from the whole panel."""

    panel: Panel
    rows: Ints  #: positions in the frame that the user passed
    values: dict[str, Floats]  #: by column argument; for a factor, positions among its levels
    levels: dict[str, tuple[str, ...]]  #: for each argument that is a factor, its dummies' names
    plant: Ints  #: codes from 0, with none skipped
    year: Ints  #: the period, which ``calendar`` puts into words
    step: int  #: the distance between consecutive years
    has_lag: Bools  #: whether the row above is the same plant, one step earlier
    dropped: dict[str, int]  #: rows left out, by reason

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, argument: str) -> Floats:
        return self.values[argument]

    @property
    def n_plants(self) -> int:
        return int(self.plant[-1]) + 1

    @property
    def positions(self) -> Ints:
        """Of these rows among the panel's."""
        return np.searchsorted(self.panel._rows, self.rows)

    @cached_property
    def first_rows(self) -> Ints:
        """Of each plant."""
        return np.flatnonzero(np.diff(self.plant, prepend=-1))

    @property
    def calendar(self) -> Calendar:
        return self.panel._timeline.calendar

    @property
    def last_year(self) -> int:
        """The last period of the whole panel."""
        return self.panel._timeline.last_year

    @cached_property
    def entry(self) -> Floats:
        """1 in the plant's first year, else 0; NaN in the panel's first year."""
        return self.panel._timeline.entry[self.rows]

    @cached_property
    def exit(self) -> Floats:
        """1 in the plant's last year, else 0; NaN where that is unknown."""
        return self.panel._timeline.exit[self.rows]

    @cached_property
    def age(self) -> Floats:
        """1 in the year of entry; NaN if the plant was there from the start."""
        born = self.lifetimes()[0][self.plant]
        return np.where(np.isinf(born), np.nan, (self.year - born) / self.step + 1)

    @property
    def after_gap(self) -> Bools:
        """Whether the plant comes back in this row, after being absent from the whole panel."""
        return self.panel._timeline.after_gap[self.rows]

    def lifetimes(self) -> Floats:
        """Each plant's years of entry and of exit, as two rows: -inf or inf where none is seen."""
        timeline = self.panel._timeline
        code = timeline.plant[self.rows[self.first_rows]]
        return np.array([timeline.born[code], timeline.ended[code]])

    def regressors(
        self, arguments: Iterable[str], *, used: Bools | None = None
    ) -> dict[str, Floats]:
        """The named columns, with a dummy for each level but the first in the place of a factor.

        The levels are those of this sample, or of its rows ``used``.
        """
        regressors = {}
        for argument in arguments:
            values = self.values[argument]
            if argument not in self.levels:
                regressors[argument] = values
                continue
            seen = values if used is None else values[used]
            regressors |= coding.dummies(argument, values, self.levels[argument], seen)
        return regressors

    def matrix(self, arguments: Iterable[str]) -> Floats:
        """The named columns side by side."""
        chosen = [self.values[argument] for argument in arguments]
        return np.column_stack(chosen) if chosen else np.empty((len(self), 0))

    def without(self, faults: Mapping[str, Bools], *, advice: str) -> Sample:
        """Leave out the rows with a fault, each counted under its first. None becomes an exit.

        ``advice`` ends the error that is raised if no row is left.
        """
        dropped = dict(self.dropped)
        keep = leave_out(faults.items(), np.ones(len(self), dtype=bool), dropped)
        if keep.all():
            return self
        if not keep.any():
            raise DataError(f"No row is left to use ({_listed(dropped)}). {advice}")
        return replace(
            self,
            rows=self.rows[keep],
            year=self.year[keep],
            values={argument: values[keep] for argument, values in self.values.items()},
            plant=_renumbered(self.plant[keep]),
            has_lag=(self.has_lag & np.roll(keep, 1))[keep],
            dropped=dropped,
        )

    def on_frame(self, values: np.ndarray, name: str) -> pd.Series:
        """Put one value a row on the index of the user's frame, NaN where rows were dropped.

        For one group of ``by=``, that is the index of the group's own rows.
        """
        spread = np.full(len(self.panel._index), np.nan)
        spread[self.rows] = values
        return pd.Series(spread, self.panel._index, name=name)

    def locate(self, argument: str, faulty: Bools) -> str:
        """Say where the user can find a column's first faulty row, for an error's message."""
        return self.panel._locate(argument, int(self.positions[faulty.argmax()]))

    def keys(self) -> pd.MultiIndex:
        """Each row's plant id and year, by which rows of different panels can be matched."""
        panel, chosen = self.panel, self.positions
        ids = [panel._frame[name].array[chosen] for name in panel._entity]
        return pd.MultiIndex.from_arrays([*ids, self.year], names=[*panel._entity, panel.time])

    def data_hash(self) -> str:
        """SHA-256 of the numbers that a model reads: plants, years, entry, exit and its columns."""
        digest = hashlib.sha256()
        for column in (self.plant, self.year, self.entry, self.exit, *self.values.values()):
            numbers = np.asarray(column, dtype="<f8") + 0.0  # one zero, and below one NaN
            numbers[np.isnan(numbers)] = np.nan
            digest.update(numbers.data)
        return digest.hexdigest()

    def by_year(self, argument: str) -> Floats:
        """A column that all plants must share, in each period from the first to the last.

        A row may lack it. It is NaN in a period where all do.
        """
        period = (self.year - self.year.min()) // self.step
        series, differs = shared_values(self.values[argument], period)
        if differs.any():
            raise DataError(
                f"{argument!r} must be the same for all plants in a year, but in "
                f"{self.calendar.label(self.year[differs].min())} it differs. Add a yearly series "
                "with panel.join or panel.total; if there are several industries or markets, "
                "choose one with where, or fit each with by=."
            )
        return series

    def history(self, argument: str) -> pd.Series | None:
        """A column by year, over all years of the table that it was joined from; else None."""
        return self.panel._history(argument)


def select(
    panel: Panel,
    required: Iterable[str],
    optional: Iterable[str] = (),
    *,
    factors: Collection[str] = (),
) -> Sample:
    """Take the rows of a panel that have every required column argument.

    A dropped row is counted once, under its first fault. Optional columns are NaN where unusable.
    Those arguments that are also in ``factors`` may hold codes: see ``Sample.regressors``.
    """
    if not isinstance(panel, Panel):
        raise SpecificationError(
            f"A model takes a Panel, not {type(panel).__name__}. "
            "Build one with firmext.Panel(frame, entity=..., time=...)."
        )
    timeline, required = panel._timeline, list(required)
    read = [
        (argument, panel._control(argument) if argument in factors else panel._column(argument))
        for argument in (*required, *optional)
    ]
    outside = len(panel._index) - len(panel) + panel._set_aside
    dropped = {"outside the chosen sample": outside} if outside else {}
    faults = (fault for _, column in read[: len(required)] for fault in column.faults.items())
    keep = leave_out(faults, np.ones(len(panel), dtype=bool), dropped)
    if not keep.any():
        raise DataError(
            f"No row has every column that the model needs ({_listed(dropped)}). If a column is "
            "already in logs, name it without log()."
        )

    chosen = panel._order if keep.all() else panel._order[keep[panel._order]]
    rows = panel._rows.take(chosen)
    plant, year = _renumbered(timeline.plant.take(rows)), timeline.year.take(rows)
    return Sample(
        panel=panel,
        rows=rows,
        values={argument: column.values.take(chosen) for argument, column in read},
        levels={argument: column.levels for argument, column in read if column.levels},
        plant=plant,
        year=year,
        step=timeline.step,
        has_lag=np.r_[False, (np.diff(plant) == 0) & (np.diff(year) == timeline.step)],
        dropped=dropped,
    )


def shared_values(values: Floats, cell: Ints) -> tuple[Floats, Bools]:
    """One known value from each cell, such as a year, and the rows that differ from their cell's.

    Rounding is no difference, and nor is a missing value. A cell with no known value has NaN.
    """
    known = ~np.isnan(values)
    shared = np.full(cell.max() + 1, np.nan)
    shared[cell[known]] = values[known]
    width = np.fmax.reduce(shared) - np.fmin.reduce(shared)
    return shared, np.abs(values - shared[cell]) > 1e-6 * width + 1e-9 * np.abs(values)


def _renumbered(plant: Ints) -> Ints:
    return np.cumsum(np.r_[False, plant[1:] != plant[:-1]], dtype=np.intp)


def _listed(dropped: Mapping[str, int]) -> str:
    return "; ".join(f"{reason}: {count:,} rows" for reason, count in dropped.items())
