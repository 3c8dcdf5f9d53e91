"""``Panel``: a frame of plant-years with its calendar."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmext import checks
from firmext.data import columns, factors, flows, preparing
from firmext.data.columns import Column, describe_row, listed, spelt
from firmext.data.conditions import AgainstRepeats, Conditions, matching
from firmext.data.dates import is_year
from firmext.data.joins import Joined
from firmext.data.timeline import Keys, read_timeline, without_repeats
from firmext.disclosure import MIN_PLANTS
from firmext.errors import DataError, SpecificationError, concerning
from firmext.records import Bools, Floats, Ints


class Panel:
    """Plants observed over years.

    A panel never changes, and never changes the frame that it was given: ``assign``, ``join``,
    ``where`` and the like each return a new one. Entry and exit are read once, from all rows. A
    plant enters in its first year and exits after its last, except at the panel's ends, where they
    are unknown.

    Parameters
    ----------
    frame : DataFrame
        One row per plant and year, in any order.
    entity : str or list of str
        The column, or columns, that identify a plant.
    time : str or list of str
        The column of years, quarters, months or dates, or of numbered periods. Or two columns,
        such as ``["year", "quarter"]``, from which a column ``period`` is made.
    time_step : int or "waves"
        The distance between consecutive periods: 2 for a survey held every second year. With
        "waves", each period in the data follows the last, at whatever distance.
    frequency : {"year", "half", "quarter", "month"}, optional
        The length of a period. By default, the usual distance between a plant's dates.
    time_format : str, optional
        How the dates are written, where they do not show it: ``"%b-%y"`` for Mar-10, or
        ``"%d/%m/%Y"``. The codes are those of ``strptime``, with ``%q`` for a quarter.
    exit : str, optional
        A column that is 1 in the last year of a plant that truly closed, and 0 in other rows. Use
        it where plants also leave the data for other reasons.
    gaps : {"missing", "exit"}
        What a year without a row, inside a plant's life, means. With "exit", each unbroken spell
        is a plant of its own.

    Examples
    --------
    >>> frame = pd.DataFrame({"plant": [1, 1, 2], "year": [2000, 2001, 2001], "sales": [5, 6, 2]})
    >>> panel = fx.Panel(frame, entity="plant", time="year")
    >>> panel.lag("sales"), panel.entry
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        entity: str | Sequence[str],
        time: str | Sequence[str],
        time_step: int | str = 1,
        frequency: str | None = None,
        time_format: str | None = None,
        exit: str | None = None,
        gaps: str = "missing",
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise SpecificationError(
                f"Panel takes a pandas DataFrame, not {type(frame).__name__}. "
                "To read a file, use firmext.read_panel."
            )
        keys = Keys(entity, time, time_step, frequency, time_format, exit, gaps)
        self._adopt(frame.copy(), keys)

    def _adopt(self, frame: pd.DataFrame, keys: Keys) -> None:
        """Set the panel up on a frame that nothing else holds."""
        if len(frame) == 0:
            raise DataError("The data have no rows.")
        for key in keys.names:
            if key not in frame.columns and key in frame.index.names:
                frame[key] = frame.index.get_level_values(key)
        # _order sorts the chosen rows by plant and year.
        self._timeline, self._order = read_timeline(frame, keys)
        self._entity, self._time_columns, self._time = keys.entity, keys.time, keys.time[0]
        if len(keys.time) > 1:
            self._time = "_".join(keys.time) if "period" in frame.columns else "period"
        calendar, year = self._timeline.calendar, self._timeline.year
        given = frame.get(self._time, pd.Series(dtype=object))
        if given.dtype.kind not in "iuf" or not np.array_equal(given, calendar.counts(year)):
            frame[self._time] = calendar.column(year)
        # _frame holds the chosen rows, labelled as messages name them; _rows gives their positions
        # in the timeline and in _index, which has the labels that the user sees.
        self._frame, self._index = frame, frame.index
        self._rows: Ints = np.arange(len(frame), dtype=np.intp)
        self._set_aside = 0  # rows of a file that a condition removed before the timeline was read
        # The keys on which each joined column came, and its table, by the column's name.
        self._joined: dict[Hashable, tuple[str, ...]] = {}
        self._tables: dict[Hashable, Joined] = {}

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the rows, in the order given, with any columns added since."""
        return self._frame.loc[:, columns.shown(self._frame)].set_axis(self._labels).copy()

    @property
    def entity(self) -> str | list[str]:
        """The column, or columns, that identify a plant."""
        return self._entity[0] if len(self._entity) == 1 else list(self._entity)

    @property
    def time(self) -> str:
        """The column of years, or of other periods."""
        return self._time

    @property
    def entry(self) -> pd.Series:
        """1 in a plant's first year, else 0; NaN in the panel's first year."""
        return pd.Series(self._timeline.entry[self._rows], self._labels, name="entry")

    @property
    def exit(self) -> pd.Series:
        """1 in a plant's last year, else 0; NaN in the panel's last year."""
        return pd.Series(self._timeline.exit[self._rows], self._labels, name="exit")

    def lag(self, column: str, periods: int = 1) -> pd.Series:
        """The same plant's value ``periods`` earlier: NaN if it has no such row or value.

        A negative number of periods gives a lead.
        """
        earlier = self._shifted(self._column(column).values, periods)
        name = f"L{periods}.{column}" if periods >= 0 else f"F{-periods}.{column}"
        return pd.Series(earlier, self._labels, name=name)

    def first(self, column: str) -> pd.Series:
        """Each plant's earliest value that is not missing, in all its rows."""
        return self._first(columns.require(self._frame, column)).set_axis(self._labels)

    def digits(self, column: str, count: int, *, width: int | None = None) -> pd.Series:
        """A code cut to its first ``count`` digits: 3112 becomes 31, and "0311" becomes "03".

        A shorter code becomes missing. Codes stored as numbers of unequal length need ``width``,
        up to which they get back their leading zeros.
        """
        cut = preparing.first_digits(columns.require(self._frame, column), count, width)
        return cut.set_axis(self._labels)

    def assign(self, /, **columns: Any) -> Panel:
        """Add or replace columns, each of which may use those before it.

        Parameters
        ----------
        **columns : str, Series, array, number or function
            Text is a formula in the columns' names, with ``+ - * / **``, comparisons, ``and``,
            ``or``, ``not``, ``log``, ``exp``, ``sqrt``, ``abs``, ``min``, ``max``, ``where``, and
            the panel's own ``lag(x, 2)``, ``lead(x)``, ``first(x)`` and ``digits(x, 2)``. What it
            leaves undefined is missing. A Series is matched by its index, and an array by
            position. A function is given ``panel.frame``.

        Examples
        --------
        >>> frame = pd.DataFrame({"plant": 1, "year": [2000, 2001], "sales": [4, 5], "isic": 3112})
        >>> panel = fx.Panel(frame, entity="plant", time="year")
        >>> panel = panel.assign(growth="log(sales / lag(sales))", sector="digits(isic, 3)")
        """
        panel = self
        for name, values in columns.items():
            with concerning(f"The new column {name!r}"):
                panel = panel._replacing({name: panel._values(values)})
        return panel

    def winsorise(
        self,
        columns: str | Sequence[str],
        *,
        share: float = 0.01,
        by: str | Sequence[str] | None = None,
    ) -> Panel:
        """Pull the lowest and the highest ``share`` of each column in to those quantiles.

        With ``by``, each group has its own quantiles, and a row in no group becomes missing.
        Quantiles are interpolated, as in pandas.
        """
        if not 0 <= checks.finite("share", share) < 0.5:
            raise SpecificationError(
                f"share is that of each tail, below 0.5, such as 0.01 for 1%; got {share!r}."
            )
        group, clipped = np.zeros(len(self)) if by is None else self._group_codes(by), {}
        for name in listed("columns", columns):
            values = pd.Series(self._column(name).values)
            ends = (values.groupby(group).transform("quantile", q) for q in (share, 1 - share))
            clipped[name] = np.clip(values.to_numpy(), *(end.to_numpy() for end in ends))
        return self._replacing(clipped)

    def capital_stock(
        self,
        name: str,
        *,
        investment: str,
        depreciation: float | str,
        initial: float | str,
        delay: int = 1,
    ) -> Panel:
        """Add a column ``name``: capital by perpetual inventory.

        It is last year's stock, less depreciation, plus last year's investment. So it is set a
        year ahead, as the production methods assume.

        Parameters
        ----------
        investment : str
            At constant prices, and net of sales of capital. A missing value is not taken for zero.
        depreciation : float or str
            The share lost in a period, such as 0.1, or a column of such shares.
        initial : str or float
            The stock in a plant's first year, such as its deflated book value. The stock starts
            from it again after a gap or a missing value, or if it falls to zero.
        delay : {1, 0}
            With 0, investment adds to the stock of its own year.
        """
        delay = checks.whole("delay", delay, least=0, most=1)
        stock = preparing.perpetual_inventory(
            self._timeline.year[self._rows],
            self._earlier(1),
            self._number_or_column("initial", initial),
            self._shifted(self._surviving(depreciation), delay),
            self._shifted(self._column(investment).values, delay),
        )
        return self._with({name: stock})

    def investment(
        self, name: str, *, capital: str, depreciation: float | str, delay: int = 1
    ) -> Panel:
        """Add a column ``name``: the investment that a capital stock implies.

        It undoes ``capital_stock``, so it is next year's stock less what is left of this year's.
        It can be negative, and is missing in a plant's last year (with ``delay=0``, its first).
        """
        delay = checks.whole("delay", delay, least=0, most=1)
        stock = self._column(capital).values
        left = self._shifted(self._surviving(depreciation), delay) * self._shifted(stock, 1)
        return self._with({name: self._shifted(stock - left, -delay)})

    def job_flows(
        self,
        employment: str,
        *,
        by: str | Sequence[str] | None = None,
        min_plants: int = MIN_PLANTS,
    ) -> flows.JobFlows:
        """Rates of job creation and destruction, with the parts due to entry and exit.

        A plant counts between two years if it has employment in both, or enters, or exits. So a
        gap or a missing value creates and destroys no job.

        Parameters
        ----------
        employment : str
            The column of workers, not in logs.
        by : str or list of str, optional
            Groups, such as industries. A plant that moves counts in the group that it joins.
        min_plants : int
            Rates that rest on fewer plants are blank, and smaller groups are left out.

        References
        ----------
        Davis, Haltiwanger and Schuh (1996).

        Examples
        --------
        >>> frame = pd.DataFrame({"plant": np.arange(200) // 4, "year": np.arange(200) % 4 + 2000})
        >>> frame["workers"] = np.random.default_rng(0).poisson(30, 200)
        >>> flows = fx.Panel(frame, entity="plant", time="year").job_flows("workers")
        """
        names = () if by is None else listed("by", by)
        groups = {name: columns.require(self._frame, name).array for name in names}
        if self._time in (columns.find(self._frame, name) for name in names):
            raise SpecificationError(f"Job flows are by {self._time} already. Remove it from by=.")
        return flows.job_flows(
            self._timeline.take(self._rows),
            self._earlier(1),
            self._column(employment),
            pd.DataFrame(groups, pd.RangeIndex(len(self))),
            employment=employment,
            time=self._time,
            min_plants=checks.whole("min_plants", min_plants),
        )

    def join(self, frame: pd.DataFrame, *, on: str | Sequence[str]) -> Panel:
        """Add the columns of a yearly or industry table, which has one row per value of ``on``.

        Every row of the panel must find its match. The table may cover more years than the panel,
        and a model can be asked to fit its laws of motion on those too. Periods match however
        they are written, and a yearly table serves each quarter or month of its years.
        """
        keys = tuple(cast(str, columns.find(self._frame, key) or key) for key in listed("on", on))
        if not isinstance(frame, pd.DataFrame):
            raise SpecificationError(f"join takes a pandas DataFrame, not {type(frame).__name__}.")
        levels = [key for key in keys if key not in frame.columns and key in frame.index.names]
        table = frame.reset_index(levels) if levels else frame.copy()
        joined = Joined.of(table, keys, self._time_keys(keys))
        if joined.time and self._time not in keys and not joined.calendar.months:
            columns.require(self._frame, joined.time[0])  # it holds no dates, so it is a slip
        match = joined.match(self._frame, self._timeline.year[self._rows], self._timeline.calendar)
        added = joined.table.drop(columns=[columns.find(table, key) for key in keys]).iloc[match]
        wider = self._with({name: columns.require(added, name).array for name in added.columns})
        shown = (*joined.codes, *[self._time] * bool(joined.time))
        wider._joined = self._joined | dict.fromkeys(added.columns, shown)
        wider._tables = self._tables | dict.fromkeys(added.columns, joined)
        return wider

    def total(self, name: str, *, of: str, by: str | Sequence[str]) -> Panel:
        """Add a column ``name``: the sum of ``of`` over the rows that share a value of ``by``.

        Missing values add nothing, and a group with no value at all has a missing total.
        """
        groups = pd.Series(self._column(of).values).groupby(self._group_codes(by), sort=False)
        return self._with({name: groups.transform("sum", min_count=1).to_numpy()})

    def where(self, mask: ArrayLike | Conditions) -> Panel:
        """Keep the rows where mask is true. Entry and exit stay as read from the whole panel.

        A Series is matched to the rows by its index, and an array by position. A dict gives the
        value, or the list of values, that each column must have.
        """
        if isinstance(mask, Mapping):
            return self.where(self._matching(mask))
        if isinstance(mask, pd.Series):
            mask = self._aligned(mask, "The mask", whole=True)
        flags = pd.array(mask) if np.ndim(cast(ArrayLike, mask)) == 1 else None
        if flags is None or flags.dtype.kind != "b" or len(flags) != len(self):
            raise SpecificationError(
                f"where takes True or False for each of the panel's {len(self):,} rows, such as "
                "panel.frame['industry'] == 311."
            )
        keep = flags.to_numpy(dtype=bool, na_value=False)
        if not keep.any():
            raise DataError("The condition given to where holds for no row of the panel.")
        order = (np.cumsum(keep, dtype=np.intp) - 1)[self._order[keep[self._order]]]
        return self._take(np.flatnonzero(keep), order)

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
        keys = [*self._entity, *self._time_columns, self._time]
        missing = self._frame.loc[:, columns.shown(self._frame)].drop(columns=keys).isna()
        table = table.join(missing.groupby(year).mean().add_prefix("missing_"))
        return table.set_axis(pd.Index(self._timeline.calendar.labels(calendar), name=self._time))

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        year = self._timeline.year[self._rows]
        plants = np.unique(self._timeline.plant[self._rows]).size
        first, last = self._timeline.calendar.labels([year.min(), year.max()])
        return f"<Panel: {len(self):,} rows, {plants:,} plants, {first} to {last}>"

    @property
    def _labels(self) -> pd.Index:
        return self._index if len(self) == len(self._index) else self._index[self._rows]

    @classmethod
    def _of_file(cls, frame: pd.DataFrame, keys: Keys, where: Conditions) -> Panel:
        """A panel on a frame just read. Rows count from 0, while messages keep the file's rows."""
        panel, rows = cls.__new__(cls), len(frame)
        # A condition on time waits until its column is in the calendar's terms.
        ready = [name for name in where if columns.find(frame, name) not in (None, keys.time[0])]
        masks = [matching(frame, {name: where[name]}) for name in ready]
        if not np.all(masks, axis=0).any():
            raise DataError(f"No row meets all of {dict(where)}. Loosen one of the conditions.")
        if masks:
            kept = without_repeats(frame, keys, masks)
            frame, masks = frame[kept].copy(), [mask[kept] for mask in masks]
        panel._adopt(frame, keys)
        panel._index, panel._set_aside = pd.RangeIndex(len(frame)), rows - len(frame)
        if not where or isinstance(where, AgainstRepeats):
            return panel
        later = panel._matching({name: where[name] for name in where if name not in ready})
        chosen = np.all([later, *masks], axis=0)
        return panel if chosen.all() else panel.where(chosen)

    def _matching(self, where: Conditions) -> Bools:
        """Quarters and months may be named in any spelling, or by their year."""
        rest, chosen, timeline = dict(where), np.ones(len(self), dtype=bool), self._timeline
        for name in where:
            is_time = columns.find(self._frame, name) == self._time
            if is_time and self._frame[self._time].dtype.kind == "O":
                wanted = np.ravel(np.array(rest.pop(name), dtype=object))
                chosen = timeline.calendar.among(timeline.year[self._rows], wanted)
        return chosen & matching(self._frame, rest)

    def _take(self, rows: Ints, order: Ints) -> Panel:
        chosen = copy.copy(self)
        chosen._frame, chosen._rows, chosen._order = self._frame.take(rows), self._rows[rows], order
        return chosen

    def _split(self, codes: Ints) -> Iterator[tuple[Ints, Panel]]:
        """Each group's positions among this panel's rows, and its panel, in order of their codes.

        A negative code is in no group. A group's panel holds nothing of the other rows but what
        they showed of entry and exit, and its results by row are on its own rows alone.
        """
        grouped = self._order[np.argsort(codes[self._order], kind="stable")]
        for members in np.split(grouped, np.flatnonzero(np.diff(codes[grouped])) + 1):
            if codes[members[0]] >= 0:
                rows = np.sort(members)
                group = self._take(rows, np.searchsorted(rows, members))
                group._timeline = self._timeline.take(group._rows)
                group._index, group._set_aside = self._index[group._rows], 0
                group._rows = np.arange(rows.size, dtype=np.intp)
                yield rows, group

    def _column(self, argument: str) -> Column:
        """A column argument as a quantity. Quarters and months count one a period."""
        if isinstance(argument, str) and columns.find(self._frame, argument) == self._time:
            timeline = self._timeline
            return Column(timeline.calendar.counts(timeline.year[self._rows]).astype(float), {})
        return columns.evaluate(self._frame, argument, self._locate)

    def _control(self, argument: str) -> Column:
        """A column argument as a factor if it asks for that or holds codes, else as a quantity."""
        if not isinstance(argument, str):
            return self._column(argument)
        asked = columns.asked_as_factor(self._frame, argument)
        name = columns.find(self._frame, asked or argument)
        is_plain = name in (None, self._time)
        if not asked and (is_plain or not factors.holds_codes(columns.require(self._frame, name))):
            return self._column(argument)
        if self._entity == (name,):
            raise SpecificationError(
                f"{argument!r} would give each plant a dummy that shows its id. Use a method with "
                "plant effects, or a column that plants share."
            )
        return factors.as_factor(self._frame, asked or argument, self._timeline.plant[self._rows])

    def _earlier(self, periods: int) -> Ints:
        """For each row, the position of the same plant's row that many periods earlier, or -1."""
        periods = checks.whole("periods", periods, least=-(10**6), most=10**6)
        rows, timeline = self._rows[self._order], self._timeline
        period = (timeline.year[rows] - timeline.year[rows].min()) // timeline.step
        stride = int(period.max()) + 1 + abs(periods)
        place = timeline.plant[rows].astype(np.int64) * stride + period
        source = np.searchsorted(place, place - periods).clip(max=place.size - 1)
        earlier = np.empty(len(self), dtype=np.intp)
        earlier[self._order] = np.where(place[source] == place - periods, self._order[source], -1)
        return earlier

    def _shifted(self, values: Floats, periods: int) -> Floats:
        return np.append(values, np.nan)[self._earlier(periods)]

    def _first(self, column: pd.Series) -> pd.Series:
        plant = self._timeline.plant[self._rows]
        known = self._order[column.notna().to_numpy()[self._order]][::-1]
        earliest = np.full(plant.max() + 1, -1, dtype=np.intp)
        earliest[plant[known]] = known
        return _taken(column, earliest[plant])

    def _group_codes(self, by: str | Sequence[str]) -> Floats:
        """Each row's group, numbered from 0; NaN where a key is missing."""
        keys = [columns.require(self._frame, k).reset_index(drop=True) for k in listed("by", by)]
        return keys[0].groupby(keys, observed=True, sort=False).ngroup().to_numpy(np.float64)

    def _number_or_column(self, argument: str, value: float | str) -> Floats:
        if isinstance(value, str):
            return self._column(value).values
        return np.full(len(self), checks.finite(argument, value))

    def _surviving(self, depreciation: float | str) -> Floats:
        rate = self._number_or_column("depreciation", depreciation)
        if ((rate < 0) | (rate > 1)).any():
            raise SpecificationError(
                "depreciation must be a share, from 0 to 1, such as 0.1 for 10% a period; got "
                f"{depreciation!r}."
            )
        return 1 - rate

    def _aligned(self, values: pd.Series, what: str, *, whole: bool) -> pd.Series:
        """A Series in the order of the rows. Unless ``whole``, it may lack some of them."""
        if values.index.equals(self._labels):
            return values
        if values.index.equals(self._index):
            return values.iloc[self._rows]
        found = self._labels.isin(values.index)
        in_part = not whole and found.any() and self._index.is_unique
        if values.index.is_unique and (found.all() or in_part):
            return values.reindex(self._labels)
        raise DataError(f"{what}'s index is not the panel's. Build it from panel.frame.")

    def _values(self, values: Any) -> Any:
        """What ``assign`` was given, as a value for each row."""
        if isinstance(values, str):
            return self._computed(values).array
        if callable(values):
            values = values(self.frame)
        if isinstance(values, pd.Series):
            return self._aligned(values, "The Series", whole=False).array.copy()
        if np.shape(values) not in ((), (len(self),)) or isinstance(values, dict | set):
            raise SpecificationError(
                f"It needs a formula, one value, or a value for each of the {len(self):,} rows."
            )
        return pd.Series(values, range(len(self)), copy=True).array

    def _computed(self, formula: str) -> pd.Series:
        def lag(values: pd.Series, periods: int = 1) -> pd.Series:
            return _taken(values, self._earlier(periods))

        functions: dict[str, Any] = {
            "lag": lag,
            "lead": lambda values, periods=1: lag(values, -periods),
            "first": self._first,
            "digits": preparing.first_digits,
        }
        return preparing.computed(formula, self._frame, lambda n: self._column(n).values, functions)

    def _time_keys(self, keys: Sequence[str]) -> list[str]:
        """Which keys of a table to join give its periods. The panel need have no such column."""
        if self._time in keys:
            return [self._time]
        given = [key for key in self._time_columns if key in keys]
        if any(is_year(spelt(columns.require(self._frame, key).iloc[0])) for key in given):
            return given
        absent = [key for key in keys if columns.find(self._frame, key) is None]
        return absent[:2] if self._timeline.calendar.months else []

    def _locate(self, name: str, position: int) -> str:
        """Say where the user can find a cell: a joined one is not in the panel's own rows."""
        if keys := self._joined.get(columns.find(self._frame, name)):
            return f"{columns.describe_keys(self._frame, keys, position)} of the joined table"
        return describe_row(self._frame, [*self._entity, self._time], position)

    def _history(self, argument: str) -> pd.Series | None:
        """A joined column by period, over all those of its table; None if it was not joined."""
        names = (columns.find(self._frame, n) for n in columns.operands(self._frame, argument))
        first, *others = (self._tables.get(name) for name in names)
        if first is None or not first.time or any(other is not first for other in others):
            return None
        return first.history(argument, self._frame, self._timeline)

    def _with(self, added: dict[str, Any]) -> Panel:
        for name in added:
            if name in self._frame.columns:
                raise DataError(f"The panel already has a column {name!r}. Rename the new one.")
        wider = copy.copy(self)
        wider._frame = self._frame.copy(deep=False)
        for name, values in added.items():
            wider._frame[name] = values
        return wider

    def _replacing(self, given: dict[str, Any]) -> Panel:
        """Set columns, under the frame's own spelling of their names if it has them."""
        new = {columns.find(self._frame, name) or name: each for name, each in given.items()}
        if new.keys() & {*self._entity, *self._time_columns, self._time}:
            raise SpecificationError(
                "The columns of plants and periods cannot change. Build a new Panel instead."
            )
        other = self._with({})
        for name, values in new.items():
            other._frame[name] = values
        other._joined = {name: keys for name, keys in self._joined.items() if name not in new}
        other._tables = {name: table for name, table in self._tables.items() if name not in new}
        return other


def _taken(column: pd.Series, rows: Ints) -> pd.Series:
    """A column's values at these positions, and missing at -1."""
    values = column.astype(np.float64) if column.dtype == bool else column
    return pd.Series(values.array.take(rows, allow_fill=True), name=column.name)
