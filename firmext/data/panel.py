"""``Panel``: a frame of plant-years with its calendar."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmext import checks
from firmext.data import columns
from firmext.data.columns import describe_row, listed
from firmext.data.timeline import read_timeline
from firmext.errors import DataError, SpecificationError
from firmext.records import Ints


class Panel:
    """Plants observed over years.

    A panel never changes, and never changes the frame that it was given: ``join``, ``total`` and
    ``where`` each return a new one. Entry and exit are read once, from all rows. A plant enters in
    its first year and exits after its last, except at the panel's ends, where they are unknown.

    Parameters
    ----------
    frame : DataFrame
        One row per plant and year, in any order.
    entity : str or list of str
        The column, or columns, that identify a plant.
    time : str
        The column of years, or of other whole-numbered periods.
    time_step : int
        The distance between consecutive periods: 2 for a survey held every second year.
    exit : str, optional
        A column that is 1 in the last year of a plant that truly closed, and 0 in other rows. Use
        it where plants also leave the data for other reasons.
    gaps : {"missing", "exit"}
        What a year without a row, inside a plant's life, means. With "exit", each unbroken spell
        is a plant of its own.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        entity: str | Sequence[str],
        time: str,
        time_step: int = 1,
        exit: str | None = None,
        gaps: str = "missing",
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise SpecificationError(
                f"Panel takes a pandas DataFrame, not {type(frame).__name__}. "
                "To read a file, use firmext.read_panel."
            )
        self._adopt(frame.copy(), entity, time, time_step, exit, gaps)

    def _adopt(
        self,
        frame: pd.DataFrame,
        entity: str | Sequence[str],
        time: str,
        time_step: int,
        exit: str | None,
        gaps: str,
    ) -> None:
        """Set the panel up on a frame that nothing else holds."""
        if len(frame) == 0:
            raise DataError("The data have no rows.")
        self._entity = listed("entity", entity)
        if not isinstance(time, str | int) or time in self._entity:
            raise SpecificationError("time must name one column, which entity does not name.")
        self._time = time
        self._index = frame.index
        self._frame = frame
        for key in (*self._entity, time):
            if key not in frame.columns and key in frame.index.names:
                self._frame[key] = frame.index.get_level_values(key)
        self._timeline = read_timeline(
            self._frame,
            self._entity,
            time,
            checks.whole("time_step", time_step),
            exit,
            checks.one_of("gaps", gaps, ("missing", "exit")),
        )
        # _frame holds the chosen rows, labelled as messages name them; _rows gives their positions
        # in the timeline and in _index, which has the labels that the user sees.
        self._rows: Ints = np.arange(len(frame))
        # The keys on which each joined column came, by its name.
        self._joined: dict[Hashable, tuple[str, ...]] = {}
        # Tables that were joined by year, whole, each with its other keys.
        self._yearly: tuple[tuple[pd.DataFrame, list[str]], ...] = ()

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the rows, in the order given, with any columns added since."""
        return self._frame.set_axis(self._labels).copy()

    @property
    def entity(self) -> str | list[str]:
        """The column, or columns, that identify a plant."""
        return self._entity[0] if len(self._entity) == 1 else list(self._entity)

    @property
    def time(self) -> str:
        """The column of years."""
        return self._time

    @property
    def entry(self) -> pd.Series:
        """1 in a plant's first year, else 0; NaN in the panel's first year."""
        return pd.Series(self._timeline.entry[self._rows], self._labels, name="entry")

    @property
    def exit(self) -> pd.Series:
        """1 in a plant's last year, else 0; NaN in the panel's last year."""
        return pd.Series(self._timeline.exit[self._rows], self._labels, name="exit")

    def lag(self, column: str) -> pd.Series:
        """The same plant's value one period earlier: NaN if it has no such row or value."""
        values = np.full(len(self._index) + 1, np.nan)  # a missing lag, -1, reads the spare slot
        values[self._rows] = self._column(column).values
        lagged = values[self._timeline.previous[self._rows]]
        return pd.Series(lagged, self._labels, name=f"L1.{column}")

    def join(self, frame: pd.DataFrame, *, on: str | Sequence[str]) -> Panel:
        """Add the columns of a yearly or industry table, which has one row per value of ``on``.

        Every row of the panel must find its match. The table may cover more years than the panel,
        and a model can be asked to fit its laws of motion on those too.
        """
        keys = tuple(cast(str, columns.find(self._frame, key) or key) for key in listed("on", on))
        if not isinstance(frame, pd.DataFrame):
            raise SpecificationError(f"join takes a pandas DataFrame, not {type(frame).__name__}.")
        levels = [key for key in keys if key not in frame.columns and key in frame.index.names]
        table = frame.reset_index(levels) if levels else frame.copy()
        ours, theirs = _key_index(self._frame, keys), _key_index(table, keys)
        if theirs.has_duplicates:
            row = describe_row(table, keys, int(np.argmax(theirs.duplicated())))
            raise DataError(
                f"The table to join must have one row per {' and '.join(keys)}, but its {row} "
                "repeats an earlier one. Keep the rows of one country or industry, or join on "
                "more columns."
            )
        keyless = ours.to_frame(index=False).isna().any(axis="columns")
        match = np.where(keyless, -1, theirs.get_indexer(ours))
        if (match < 0).any():
            absent = ours[match < 0].unique()
            some = ", ".join(" ".join(map(str, key)) for key in absent[:8])
            raise DataError(
                f"The table to join has no row for {' and '.join(keys)} {some}"
                f"{' and more' if len(absent) > 8 else ''} ({(match < 0).sum():,} rows of the "
                "panel). Add them to the table, or leave those rows out with where(). Text does "
                "not match numbers: check that the key has one type on both sides."
            )
        added = table.drop(columns=theirs.names).iloc[match]
        joined = self._with({name: columns.require(added, name).array for name in added.columns})
        joined._joined = self._joined | dict.fromkeys(added.columns, keys)
        if self._time in keys:
            joined._yearly = (*self._yearly, (table, [key for key in keys if key != self._time]))
        return joined

    def total(self, name: str, *, of: str, by: str | Sequence[str]) -> Panel:
        """Add a column ``name``: the sum of ``of`` over the rows that share a value of ``by``.

        Missing values add nothing, and a group with no value at all has a missing total.
        """
        groups = [columns.require(self._frame, key).to_numpy() for key in listed("by", by)]
        values = pd.Series(self._column(of).values)
        sums = values.groupby(groups, sort=False).transform("sum", min_count=1)
        return self._with({name: sums.to_numpy()})

    def where(self, mask: ArrayLike) -> Panel:
        """Keep the rows where mask is true. Entry and exit stay as read from the whole panel.

        A Series is matched to the rows by its index, and anything else by position.
        """
        if isinstance(mask, pd.Series) and not mask.index.equals(self._labels):
            if mask.index.equals(self._index):
                mask = mask.iloc[self._rows]
            elif mask.index.is_unique and self._labels.isin(mask.index).all():
                mask = mask.reindex(self._labels)
            else:
                raise DataError("The mask's index is not the panel's. Build it from panel.frame.")
        flags = pd.array(mask) if np.ndim(mask) == 1 else None
        if flags is None or flags.dtype.kind != "b" or len(flags) != len(self):
            raise SpecificationError(
                f"where takes True or False for each of the panel's {len(self):,} rows, such as "
                "panel.frame['industry'] == 311."
            )
        keep = flags.to_numpy(dtype=bool, na_value=False)
        if not keep.any():
            raise DataError("The condition given to where holds for no row of the panel.")
        chosen = copy.copy(self)
        chosen._frame, chosen._rows = self._frame[keep], self._rows[keep]
        return chosen

    def describe(self) -> pd.DataFrame:
        """Plants, entrants, exits and each column's share of missing values, by year.

        A year's exits are the plants last seen in it. Rates are percent of that year's plants.
        """
        year, step = self._timeline.year[self._rows], self._timeline.step
        calendar = pd.RangeIndex(year.min(), year.max() + 1, step, name=self._time)
        flows = pd.DataFrame({"entrants": self.entry.to_numpy(), "exits": self.exit.to_numpy()})
        table = flows.groupby(year).sum(min_count=1).reindex(calendar)
        table.insert(0, "plants", flows.groupby(year).size().reindex(calendar, fill_value=0))
        table["entry_rate"] = 100 * table["entrants"] / table["plants"]
        table["exit_rate"] = 100 * table["exits"] / table["plants"]
        missing = self._frame.drop(columns=[*self._entity, self._time]).isna()
        return table.join(missing.groupby(year).mean().add_prefix("missing_"))

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        year = self._timeline.year[self._rows]
        plants = np.unique(self._timeline.plant[self._rows]).size
        return f"<Panel: {len(self):,} rows, {plants:,} plants, {year.min()} to {year.max()}>"

    @property
    def _labels(self) -> pd.Index:
        return self._index if len(self) == len(self._index) else self._index[self._rows]

    @classmethod
    def _of_file(cls, frame: pd.DataFrame, **options: Any) -> Panel:
        """A panel on a frame just read. Rows count from 0, while messages keep the file's rows."""
        panel = cls.__new__(cls)
        panel._adopt(frame, **options)
        panel._index = pd.RangeIndex(len(frame))
        return panel

    def _column(self, argument: str) -> columns.Column:
        return columns.evaluate(self._frame, argument, self._locate)

    def _locate(self, name: str, position: int) -> str:
        """Say where the user can find a cell: a joined one is not in the panel's own rows."""
        if keys := self._joined.get(columns.find(self._frame, name)):
            return f"{columns.describe_keys(self._frame, keys, position)} of the joined table"
        return describe_row(self._frame, [*self._entity, self._time], position)

    def _history(self, argument: str) -> pd.Series | None:
        """A joined column by year, over all the years of its table; None if it was not joined."""
        for table, others in self._yearly:
            if all(columns.find(table, name) for name in columns.operands(self._frame, argument)):
                if others:
                    table = table[_key_index(table, others).isin(_key_index(self._frame, others))]
                years = columns.numbers(table, self._time, partial(describe_row, table, []))
                return pd.Series(columns.evaluate(table, argument).values, years).sort_index()
        return None

    def _with(self, added: dict[str, Any]) -> Panel:
        wider = copy.copy(self)
        wider._frame = self._frame.copy(deep=False)
        for name, values in added.items():
            if name in self._frame.columns:
                raise DataError(f"The panel already has a column {name!r}. Rename the new one.")
            wider._frame[name] = values
        return wider


def _key_index(frame: pd.DataFrame, keys: Sequence[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([columns.require(frame, key) for key in keys])
