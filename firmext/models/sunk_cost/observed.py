"""What both models read from a panel: histories of consecutive years, with their export profits."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from firmext.data import Sample
from firmext.errors import DataError, EstimationError, RowError
from firmext.estimation.least_squares import are_collinear
from firmext.models.sunk_cost.structure import STATIONARY, TREND, WAS_IN, WAS_OUT
from firmext.records import Bools, Floats, Ints


@dataclass(frozen=True)
class Observed:
    """The usable rows, by plant and year."""

    sample: Sample
    past: Ints  #: what is known of last year's status
    log_profit: Floats  #: NaN without exports
    elasticity: float | None  #: exports over profit
    period: Ints  #: each row's place in ``years``
    years: Ints
    exchange_rate: Floats  #: by year; NaN where unknown, and zero if none was named
    controls: dict[str, Floats]  #: by row, with the trend last
    notes: list[str]

    @cached_property
    def exports(self) -> Bools:
        return ~np.isnan(self.log_profit)

    @cached_property
    def starts(self) -> Ints:
        """Each history's first row."""
        return np.flatnonzero(~self.sample.has_lag)

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.starts, append=self.past.size)

    @cached_property
    def bounds(self) -> Ints:
        return np.column_stack([self.starts, self.starts + self.lengths])

    @cached_property
    def history(self) -> Ints:
        """Each row's history."""
        return np.repeat(np.arange(self.starts.size), self.lengths)

    @cached_property
    def age(self) -> Ints:
        """Each row's place in its history."""
        return np.arange(self.history.size) - self.starts[self.history]

    @cached_property
    def idle(self) -> Bools:
        """Whether each history is without any exports."""
        return self.by_history(self.exports) == 0

    @cached_property
    def last_period(self) -> int:
        """Where experiments start: the last year that has more than a stray few of the plants."""
        counts = np.bincount(self.period)
        return int(np.flatnonzero(4 * counts >= counts.max())[-1])

    @cached_property
    def at_the_end(self) -> Ints:
        """The last rows of the histories that reach it."""
        ends = self.bounds[:, 1] - 1
        return ends[self.period[ends] >= self.last_period]

    @cached_property
    def typical_profit(self) -> float:
        return float(np.exp(np.median(self.log_profit[self.exports])))

    def design(self, mean_rate: float) -> Floats:
        """By row: a one, the exchange rate's gap from its mean, and the controls."""
        gap = self.exchange_rate[self.period] - mean_rate
        return np.column_stack([np.ones(gap.size), gap, *self.controls.values()])

    def padded(self, values: np.ndarray, filler: float) -> np.ndarray:
        """Values by row as a table: a row a history, from its first year on."""
        table = np.full((self.starts.size, self.lengths.max()), filler, dtype=values.dtype)
        table[self.history, self.age] = values
        return table

    def by_history(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=0)

    def by_plant(self, values: Floats) -> Floats:
        """Add up values by history."""
        if self.sample.n_plants == len(values):
            return values
        plant = self.sample.plant[self.starts]
        return np.add.reduceat(values, np.flatnonzero(np.diff(plant, prepend=-1)), axis=0)

    def by_plant_and_year(self, values: Floats) -> Floats:
        """Lay out values by row, with zero where a plant has none."""
        table = np.zeros((self.sample.n_plants, self.years.size))
        table[self.sample.plant, self.period] = values
        return table


def observe(
    sample: Sample, columns: Mapping[str, Any], options: Any, faults: Mapping[str, Bools]
) -> Observed:
    """Leave out the rows that lack a column, or have one of a model's own ``faults``."""
    exports, controls = columns["exports"], columns["controls"]
    elasticity = options.demand_elasticity or _elasticity(sample, columns)
    _check_exports(sample, exports)
    years = np.arange(sample.year.min(), sample.year.max() + 1, sample.step)
    period = np.searchsorted(years, sample.year)
    rate, needed = np.zeros(years.size), {exports: sample[exports]}
    if name := columns["exchange_rate"]:
        rate = sample.by_year(name)
        needed[name] = rate[period]
    needed |= {name: sample[name] for name in controls}
    missing = {f"{name} is missing or unusable": np.isnan(each) for name, each in needed.items()}
    sample = sample.without(missing | dict(faults), advice="Check the columns' names.")

    amounts, period = sample[exports], np.searchsorted(years, sample.year)
    past = np.where(sample.has_lag, np.where(np.roll(amounts > 0, 1), WAS_IN, WAS_OUT), STATIONARY)
    _check_turnover(exports, amounts, past, sample.step)
    log_profit = np.log(np.where(amounts > 0, amounts, np.nan) / (elasticity or 1))
    regressors = sample.regressors(controls)
    if options.trend:
        regressors[TREND] = (period - period.max()).astype(np.float64)
    notes = []
    if broken := np.count_nonzero(~sample.has_lag) - sample.n_plants:
        notes.append(f"After each of {broken:,} gaps in a plant's rows, a new history begins.")
    return Observed(sample, past, log_profit, elasticity, period, years, rate, regressors, notes)


def check_identified(
    observed: Observed, slopes: Mapping[str, Floats], held: Container[str]
) -> None:
    """Refuse regressors, by coefficient, whose effects exporters' profits cannot tell apart."""
    free = {name: x[observed.exports] for name, x in slopes.items() if name not in held}
    if free and are_collinear([*free.values()]):
        raise EstimationError(
            f"Exporters' rows cannot separate {', '.join(free)} and a constant: one does not "
            "vary, or moves with the others. Leave it out, or hold it with fixed=."
        )


def _elasticity(sample: Sample, columns: Mapping[str, Any]) -> float | None:
    """One over the mean margin, if the columns give one."""
    if columns["revenue"] is None:
        return None
    revenue, cost = sample[columns["revenue"]], sample[columns["variable_cost"]]
    usable = (revenue > 0) & (cost >= 0)
    margin = float(np.mean(1 - cost[usable] / revenue[usable])) if usable.any() else np.nan
    if not 0 < margin < 1:
        raise DataError(
            f"The mean of 1 − variable_cost / revenue is {margin:.3g}, but a demand elasticity "
            "needs it between 0 and 1. Both must be levels, in the same units."
        )
    return 1 / margin


def _check_exports(sample: Sample, exports: str) -> None:
    if (negative := sample[exports] < 0).any():
        raise RowError(
            f"{exports!r} is negative in {np.count_nonzero(negative):,} rows, first at "
            f"{sample.locate(exports, negative)}. Exports are a level, not a "
            "log: 0 means no exports. If this is a code for a missing value, leave it empty."
        )


def _check_turnover(name: str, amounts: Floats, past: Ints, step: int) -> None:
    exports = amounts > 0
    if exports.all():
        raise DataError(
            f"{name!r} is above zero in every row, so no plant enters or leaves. The panel must "
            "hold plants that do not export, with 0, not an empty cell, and in levels, not logs."
        )
    if (past == STATIONARY).all():
        raise DataError(
            f"No plant has rows {step} apart in time, so no entry or exit is seen. If the survey "
            "is held every second year, build the panel with time_step=2."
        )
    events = {
        "enters the export market (no entry)": exports[past == WAS_OUT],
        "leaves the export market (no exit)": ~exports[past == WAS_IN],
        "exports in two years running": exports[past == WAS_IN],
        "stays out for two years running": ~exports[past == WAS_OUT],
    }
    if unseen := [text for text, seen in events.items() if not seen.any()][:2]:
        raise DataError(
            f"By {name!r}, no plant {' and none '.join(unseen)}. Sunk costs are measured by how "
            "plants switch between zero and positive exports, so use more plants or more years."
        )
    if np.ptp(amounts[exports]) == 0:
        raise DataError(
            "Every exporter has the same exports. The model needs their value, not a 0/1 flag."
        )
