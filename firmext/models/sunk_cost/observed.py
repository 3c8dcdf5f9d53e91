"""What the model reads from a panel: histories of consecutive years, sorted into cells.

A cell is a year and a type of plant. Plants of one type have the same mean log profit at any
exchange rate, and so solve the same problem.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firmext.data import Sample
from firmext.errors import DataError, EstimationError, SpecificationError
from firmext.estimation.least_squares import is_collinear
from firmext.models.sunk_cost.structure import STATIONARY, TREND, WAS_IN, WAS_OUT
from firmext.records import Bools, Floats, Ints

_MOST_TYPES = 200
_FEW_VALUES = 10  # a control with no more than these is taken as it is


@dataclass(frozen=True)
class Histories:
    """As ``fx_histories`` in sunk_cost.h."""

    bounds: Ints
    cell: Ints
    past: Ints
    log_profit: Floats

    def only(self, chosen: Ints | slice) -> Histories:
        return replace(self, bounds=np.ascontiguousarray(self.bounds[chosen]))


@dataclass(frozen=True)
class Observed:
    """The usable rows of a sample, by plant and year."""

    sample: Sample
    kept: Ints  #: their places in the sample
    histories: Histories
    period: Ints  #: by row: its place in ``years``
    years: Ints
    exchange_rate: Floats  #: by year; NaN where unknown
    cell_type: Ints
    cell_period: Ints
    traits: Floats  #: by type: the values of ``trait_names``
    trait_names: tuple[str, ...]
    dropped: dict[str, int]
    notes: tuple[str, ...]

    @cached_property
    def exports(self) -> Bools:
        return ~np.isnan(self.histories.log_profit)

    @cached_property
    def starts(self) -> Ints:
        return self.histories.bounds[:, 0]

    @cached_property
    def lengths(self) -> Ints:
        return self.histories.bounds[:, 1] - self.starts

    @cached_property
    def history(self) -> Ints:
        """Each row's history."""
        return np.repeat(np.arange(self.starts.size), self.lengths)

    @cached_property
    def age(self) -> Ints:
        """Each row's place in its history."""
        return np.arange(self.history.size) - self.starts[self.history]

    @cached_property
    def plant(self) -> Ints:
        """Each history's plant, numbered from 0."""
        return np.unique(self.sample.plant[self.kept[self.starts]], return_inverse=True)[1]

    @property
    def n_plants(self) -> int:
        return int(self.plant[-1]) + 1

    @cached_property
    def cell_rate(self) -> Floats:
        return self.exchange_rate[self.cell_period]

    @cached_property
    def typical_profit(self) -> float:
        return float(np.exp(np.median(self.histories.log_profit[self.exports])))

    @cached_property
    def distinct(self) -> tuple[Ints, Ints]:
        """Histories that differ, and which of them each history equals. Only the idle ones tie."""
        idle = np.flatnonzero(self.by_history(self.exports) == 0)
        cells = self.padded(self.histories.cell, -1)[idle]
        keys = cells.view(np.dtype((np.void, cells.itemsize * cells.shape[1]))).ravel()
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        like = np.arange(self.starts.size)
        like[idle] = idle[first][same]
        return np.unique(like, return_inverse=True)

    def column(self, argument: str) -> Floats:
        return self.sample[argument][self.kept]

    def levels(self, values: Mapping[str, float]) -> Floats:
        """Each type's mean log profit at the mean exchange rate."""
        return values["profit_level"] + self.traits @ np.array(
            [values[n] for n in self.trait_names]
        )

    def design(self, mean_rate: float) -> Floats:
        """By row: a one, the exchange rate's gap from its mean, and the traits."""
        columns = np.ones(self.cell_rate.size), self.cell_rate - mean_rate
        return np.column_stack([*columns, self.traits[self.cell_type]])[self.histories.cell]

    def padded(self, values: np.ndarray, filler: float) -> np.ndarray:
        """Values by row as a table: a row a history, from its first year on."""
        table = np.full((self.starts.size, self.lengths.max()), filler, dtype=values.dtype)
        table[self.history, self.age] = values
        return table

    def by_history(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=0)

    def by_plant(self, values: Floats) -> Floats:
        """Add up values by history."""
        if self.n_plants == len(values):
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.plant, prepend=-1)), axis=0)

    def with_first_year(self, past: int) -> Observed:
        pasts = np.where(self.age == 0, past, self.histories.past)
        return replace(self, histories=replace(self.histories, past=pasts))


def observe(
    sample: Sample,
    exports: str,
    exchange_rate: str,
    controls: Sequence[str],
    *,
    elasticity: float | None,
    trend: bool,
) -> Observed:
    period = (sample.year - sample.year.min()) // sample.step
    years = sample.year.min() + sample.step * np.arange(period.max() + 1)
    rate = _rate_by_year(sample, exchange_rate, period)
    dropped, usable = dict(sample.dropped), np.ones(len(sample), dtype=bool)
    needed = {exports: sample[exports], exchange_rate: rate[period]}
    for name, values in (needed | {name: sample[name] for name in controls}).items():
        if count := int(np.count_nonzero(usable & np.isnan(values))):
            dropped[f"{name} is missing or unusable"] = count
        usable &= ~np.isnan(values)
    kept = np.flatnonzero(usable)
    if not kept.size:
        raise DataError(f"No row has every one of {', '.join(map(repr, [*needed, *controls]))}.")

    amounts, period = sample[exports][kept], period[kept]
    follows = sample.has_lag[kept] & (np.diff(kept, prepend=-2) == 1)
    past = np.where(follows, np.where(np.roll(amounts > 0, 1), WAS_IN, WAS_OUT), STATIONARY)
    _check_turnover(exports, amounts > 0, past, sample.step)
    starts = np.flatnonzero(~follows)
    log_profit = np.log(np.where(amounts > 0, amounts, np.nan) / (elasticity or 1))

    notes, columns = [], {}
    if broken := starts.size - np.unique(sample.plant[kept]).size:
        notes.append(f"After each of {broken:,} gaps in a plant's rows, a new history begins.")
    for name in controls:
        columns[name] = values = sample[name][kept]
        if np.unique(values).size > _FEW_VALUES:
            columns[name] = _class_means(values)
            count = np.unique(columns[name]).size
            notes.append(f"{name} is cut at its quartiles into {count} classes, each at its mean.")
    if trend:
        columns[TREND] = (period - period.max()).astype(np.float64)
    traits, row_type = _types(columns, kept.size)
    cells, cell = np.unique(row_type * years.size + period, return_inverse=True)
    bounds = np.column_stack([starts, np.append(starts[1:], kept.size)])
    histories = Histories(bounds, cell, past.astype(np.intp), log_profit)
    return Observed(
        *(sample, kept, histories, period, years, rate, *np.divmod(cells, years.size)),
        *(traits, tuple(columns), dropped, tuple(notes)),
    )


def check_exports(sample: Sample, exports: str) -> None:
    if (negative := sample[exports] < 0).any():
        row = int(np.argmax(negative))
        plant = ", ".join(map(str, sample.keys()[row][:-1]))
        raise DataError(
            f"{exports!r} is negative in {np.count_nonzero(negative):,} rows, first for plant "
            f"{plant} in {sample.year[row]} ({sample[exports][row]:g}). Exports are a level, not a "
            "log: 0 means no exports. If this is a code for a missing value, leave it empty."
        )


def check_identified(observed: Observed, fixed: Mapping[str, float]) -> None:
    """Refuse what exporters' profits cannot tell apart."""
    profits = observed.histories.log_profit[observed.exports]
    if np.ptp(profits) == 0:
        raise DataError(
            "Every exporter has the same exports. The model needs their value, not a 0/1 flag."
        )
    names = ["exchange_rate_effect", *observed.trait_names]
    free = [k for k, name in enumerate(names) if name not in fixed]
    columns = observed.design(0.0)[observed.exports][:, 1:][:, free]
    if free and is_collinear(np.atleast_2d(np.cov(columns.T)), columns.mean(axis=0)):
        raise EstimationError(
            f"Exporters' rows cannot separate {', '.join(names[k] for k in free)} and a constant: "
            "one does not vary, or moves with the others. Leave it out, or hold it with fixed=."
        )


def _rate_by_year(sample: Sample, argument: str, period: Ints) -> Floats:
    """A row that lacks the exchange rate takes its year's."""
    low, high = np.full((2, period.max() + 1), np.nan)
    np.fmin.at(low, period, sample[argument])
    np.fmax.at(high, period, sample[argument])
    for at in np.flatnonzero(high - low > 1e-9 * (1 + np.abs(high))):
        raise DataError(
            f"The exchange rate {argument!r} must be the same for all plants in a year, but in "
            f"{sample.year[period == at][0]} it differs between them, from {low[at]:.10g} to "
            f"{high[at]:.10g}. Join one yearly series with panel.join, or fit each market with by=."
        )
    return high


def _check_turnover(name: str, exports: Bools, past: Ints, step: int) -> None:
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


def _class_means(values: Floats) -> Floats:
    cuts = np.quantile(values, [0.25, 0.5, 0.75])
    place = np.unique(np.searchsorted(cuts, values), return_inverse=True)[1]
    return (np.bincount(place, values) / np.bincount(place))[place]


def _types(columns: Mapping[str, Floats], rows: int) -> tuple[Floats, Ints]:
    if not columns:
        return np.empty((1, 0)), np.zeros(rows, dtype=np.intp)
    traits, row_type = np.unique(np.column_stack([*columns.values()]), axis=0, return_inverse=True)
    if len(traits) > _MOST_TYPES:
        raise SpecificationError(
            f"{', '.join(columns)} make {len(traits):,} types of plant, each with a dynamic "
            f"programme of its own. The most is {_MOST_TYPES}: use fewer or coarser controls."
        )
    return traits, row_type.ravel()
