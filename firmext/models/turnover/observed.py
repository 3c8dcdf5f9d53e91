"""What the model reads from a panel: plants' rows, and the industry's yearly series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmext.data import Sample
from firmext.data.columns import leave_out
from firmext.disclosure import MIN_PLANTS
from firmext.errors import DataError, EstimationError, SpecificationError
from firmext.estimation.least_squares import are_collinear
from firmext.estimation.weights import Weights
from firmext.models.turnover.options import TurnoverOptions
from firmext.records import Bools, Floats, Ints


@dataclass(frozen=True)
class Years:
    """One entry for each year of the calendar. Counts weigh all rows, whatever they lack."""

    year: Ints
    label: np.ndarray  #: as people write it
    plants: Floats  #: NaN in a year with no rows
    entrants: Floats  #: first seen in the next year; NaN if that is not observed
    exits: Floats  #: last seen in this year; NaN if that cannot be known
    market: Floats  #: log aggregate demand
    exchange_rate: Floats
    deciding: Bools  #: whether this year's decisions are used

    @property
    def demand(self) -> Floats:
        """Log demand per plant."""
        return self.market - np.log(self.plants)

    @property
    def entering(self) -> Bools:
        """Whether this year's entry decisions are used."""
        return self.deciding & ~np.isnan(self.entrants)


class History(NamedTuple):
    """The series behind the aggregate laws of motion, which may have more years than the sample."""

    demand: Floats  #: per plant
    exchange_rate: Floats
    market: Floats
    lead: int  #: the years before the sample's first


@dataclass(frozen=True)
class Observed:
    """A sample with each row's productivity, NaN where missing, and its place in ``years``."""

    sample: Sample
    productivity: Floats
    period: Ints
    exit: Floats  #: NaN where it cannot be known
    weights: Floats  #: sampling weights by row, with a mean of one
    years: Years
    history: History

    @cached_property
    def decides(self) -> Bools:
        """The rows whose choice between exit and staying enters the likelihood."""
        return self.years.deciding[self.period] & ~np.isnan(self.exit + self.productivity)

    @cached_property
    def measured(self) -> Ints:
        """Each year's plants whose productivity is known."""
        return np.bincount(self.period, ~np.isnan(self.productivity))

    @cached_property
    def last_period(self) -> int:
        """The last that has every series, and plants enough to hide one: the economy's start."""
        measured = self.measured * ~np.isnan(self.years.demand + self.years.exchange_rate)
        return int(np.flatnonzero(measured >= min(MIN_PLANTS, measured.max()))[-1])

    def productivity_moments(self, period: int) -> Floats:
        """The mean and s.d. of one year's known productivities."""
        rows = (self.period == period) & ~np.isnan(self.productivity)
        values, weights = self.productivity[rows], self.weights[rows] / self.weights[rows].sum()
        mean = weights @ values
        variance = weights @ (values - mean) ** 2 / (1 - weights @ weights or 1)
        return np.array([mean, np.sqrt(variance)])


def observe(
    sample: Sample, productivity: Floats, demand: str, exchange_rate: str, options: TurnoverOptions
) -> Observed:
    weights, excluded = Weights.of(sample, options.weights).by_row, options.exclude_years
    first = sample.year.min()
    period = (sample.year - first) // sample.step
    calendar = first + sample.step * np.arange(period.max() + 1)
    labels = sample.calendar.labels(calendar)
    if strangers := [
        each for each in excluded if not sample.calendar.among(calendar, [each]).any()
    ]:
        raise SpecificationError(
            f"exclude_years lists {strangers}, but the sample runs from {labels[0]} to "
            f"{labels[-1]}."
        )

    def count(flags: Bools) -> np.ndarray:
        return np.bincount(period, flags * weights, calendar.size)

    plants = np.bincount(period, weights).astype(np.float64)
    plants[plants == 0] = np.nan
    # Before a year that the survey skipped, leaving cannot be dated, and nor can entry after it.
    skipped_next = np.append(np.isnan(plants[1:]), False)
    exit = np.where(skipped_next[period], np.nan, sample.exit)
    # A column of closures that marks none in the last year has no way of knowing them.
    if not (exit[period == period.max()] == 1).any():
        exit[period == period.max()] = np.nan
    exits = np.where(count(~np.isnan(exit)) > 0, count(exit == 1), np.nan)
    entrants = np.append(count(sample.entry == 1)[1:], np.nan)
    entrants[skipped_next | np.isnan(plants)] = np.nan

    market, rate = sample.by_year(demand), sample.by_year(exchange_rate)
    for name, series in ((demand, market), (exchange_rate, rate)):
        if np.isnan(series).all():
            raise DataError(
                f"{name!r} has no usable value. If it is already in logs, name it without log()."
            )
    deciding = ~np.isnan(market + rate + exits) & ~sample.calendar.among(calendar, excluded)
    years = Years(calendar, np.asarray(labels), plants, entrants, exits, market, rate, deciding)
    history = _history(sample, years, (exchange_rate, demand) if options.law_years == "all" else ())
    return Observed(sample, productivity, period, exit, weights, years, history)


def dropped_rows(observed: Observed) -> dict[str, int]:
    """The rows left out of the likelihood, each under its first reason."""
    years, period = observed.years, observed.period
    reasons = {
        "exit is unknown, as in the last year": np.isnan(observed.exit),
        "demand is missing": np.isnan(years.market)[period],
        "the exchange rate is missing": np.isnan(years.exchange_rate)[period],
        "in an excluded year": ~years.deciding[period],
        "productivity is missing": np.isnan(observed.productivity),
    }
    dropped = dict(observed.sample.dropped)
    leave_out(reasons.items(), np.ones(period.size, dtype=bool), dropped)
    return dropped


def check_identified(observed: Observed, fixed: Mapping[str, float]) -> None:
    """Refuse data in which the free profit parameters cannot be told apart at all."""
    decides = observed.decides
    exits = observed.exit[decides]
    if exits.size == 0:
        raise EstimationError(
            "No row has both a productivity and a known choice between exit and staying. The "
            "panel needs at least two consecutive years: see panel.describe()."
        )
    if (plants := np.count_nonzero(np.bincount(observed.sample.plant[decides]))) < MIN_PLANTS:
        raise EstimationError(f"Only {plants} plants have usable rows. Widen the sample.")
    if exits.min() == exits.max():
        raise EstimationError(
            f"The {exits.size:,} usable rows have no {'survivors' if exits[0] else 'exits'}, "
            "so the exit choice cannot be estimated. Check that plants keep their ids from year to "
            "year, and that closed plants were not removed: see panel.describe()."
        )
    if np.ptp(observed.productivity[decides]) == 0:
        raise EstimationError("Productivity is the same in every row. Check its column.")

    used = np.bincount(observed.period[decides], minlength=observed.years.year.size) > 0
    series = {
        "demand_effect": observed.years.demand,
        "exchange_rate_effect": observed.years.exchange_rate,
    }
    free = {name: values[used] for name, values in series.items() if name not in fixed}
    if not free or "fixed_cost" in fixed:
        return
    if used.sum() <= len(free):
        cause = f"exits are observed in only {used.sum()} of the years"
    elif flat := [name for name, values in free.items() if np.ptp(values) < 1e-9]:
        cause = (
            f"{'demand per plant' if flat[-1] == 'demand_effect' else 'the exchange rate'} is flat"
        )
        free = {flat[-1]: free[flat[-1]]}
    elif are_collinear(list(free.values())):
        cause = "demand per plant and the exchange rate are collinear over the years"
    else:
        return
    raise EstimationError(
        f"The data do not identify {' and '.join(free)} apart from fixed_cost, because {cause}. "
        f"Use more years, or hold what they cannot tell, as in fixed={{'{list(free)[-1]}': 0}}."
    )


def _history(sample: Sample, years: Years, arguments: Sequence[str]) -> History:
    """Add the other years of any table that the exchange rate, or demand, was joined from."""
    joined = {
        row: table
        for row, table in enumerate(map(sample.history, arguments), 1)
        if table is not None and table.index.is_unique
    }
    known = np.concatenate([years.year, *(each.index for each in joined.values())])
    lead = int(years.year[0] - known.min()) // sample.step
    calendar = np.arange(years.year[0] - lead * sample.step, known.max() + 1, sample.step)
    series = np.full((3, calendar.size), np.nan)
    series[:, lead : lead + years.year.size] = years.demand, years.exchange_rate, years.market
    for row, table in joined.items():
        series[row] = np.where(np.isnan(series[row]), table.reindex(calendar), series[row])
    return History(series[0], series[1], series[2], lead)
