"""Fitting the laws of motion, and laying a grid over where they lead."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmext.disclosure import outward
from firmext.errors import EstimationError
from firmext.estimation.covariance import Covariance
from firmext.estimation.processes import AR1Law
from firmext.models.turnover.grid import DEMAND_LAW, Grid
from firmext.models.turnover.observed import Observed
from firmext.models.turnover.options import TurnoverOptions
from firmext.models.turnover.primitives import MARKET_LAW, PRODUCTIVITY_LAW
from firmext.records import Floats


@dataclass(frozen=True)
class Laws:
    productivity: AR1Law
    demand: AR1Law
    exchange_rate: AR1Law  #: a random walk, so only its s.d.
    market: AR1Law  #: NaN if it could not be fitted
    market_fault: str | None = None  #: why that law supports no counterfactual

    @property
    def each(self) -> tuple[AR1Law, ...]:
        """In the order of LAWS."""
        return self.productivity, self.demand, self.exchange_rate, self.market

    @cached_property
    def by_name(self) -> dict[str, float]:
        return {name: value for law in self.each for name, value in law.by_name().items()}


def fit_laws(observed: Observed, options: TurnoverOptions) -> Laws:
    per_plant, rate, aggregate, _ = observed.history
    known, walk = options.laws, ("constant", "persistence", "exchange_rate_sd")
    try:
        productivity = productivity_law(observed, known, observed.weights)
        demand = aggregate_law(DEMAND_LAW, per_plant, rate, known, options.correct_bias)
        given = {"constant": 0.0, "persistence": 1.0, **known}
        whole = AR1Law.fit(rate, names=walk, what="the exchange rate's law", known=given)
    except EstimationError as error:
        raise EstimationError(
            f"{error} It uses pairs of consecutive years. Supply what the data cannot give with "
            "laws=, which takes the names in fx.TurnoverEconomy().laws."
        ) from None
    errors = Covariance(whole.covariance.matrix[2:, 2:], "", whole.covariance.degrees_of_freedom)
    random_walk, fault = AR1Law(walk[2:], whole.values[2:], errors, whole.nobs), None
    try:
        market = aggregate_law(MARKET_LAW, aggregate, rate, known, options.correct_bias)
        if abs(persistence := market.persistence) >= 1:
            fault = f"market_persistence is {persistence:.3g}, so aggregate demand is explosive."
    except EstimationError as error:
        values = np.array([known.get(name, np.nan) for name in MARKET_LAW])
        market, fault = AR1Law(MARKET_LAW, values, Covariance(np.zeros((4, 4)), ""), 0), str(error)
    return Laws(productivity, demand, random_walk, market, fault)


def productivity_law(observed: Observed, known: Mapping[str, float], weights: Floats) -> AR1Law:
    """Exit comes before the new draw, so fitting survivors alone causes no bias."""
    later = np.flatnonzero(observed.sample.has_lag)
    return AR1Law.from_pairs(
        observed.productivity[later],
        observed.productivity[later - 1],
        names=PRODUCTIVITY_LAW,
        what="the law of productivity",
        known=known,
        weights=weights[later],
    )


def aggregate_law(
    names: Sequence[str], series: Floats, rate: Floats, known: Mapping[str, float], unbiased: bool
) -> AR1Law:
    """A yearly series on its own lag and the exchange rate's. A flat rate is left out."""
    rates = rate[:-1][~np.isnan(series[1:] + series[:-1] + rate[:-1])]
    if rates.size and np.ptp(rates) < 1e-9:
        known = {names[2]: 0.0, **known}
    what = "the law of " + ("demand per plant" if names == DEMAND_LAW else "aggregate demand")
    return AR1Law.fit(
        series, names=names, what=what, shifters=[rate], known=known, correct_bias=unbiased
    )


def choose_grid(observed: Observed, laws: Mapping[str, float], options: TurnoverOptions) -> Grid:
    """The data's range, which is the paper's grid, widened to where the laws lead."""
    for name in ("productivity_persistence", "demand_persistence"):
        if options.discount * abs(laws[name]) >= 1:
            raise EstimationError(
                f"{name} is too large: that state would grow faster than plants discount it. It "
                f"is {laws[name]:.3g}; supply a value below 1 with laws={{'{name}': ...}}."
            )
    series = (observed.productivity, observed.years.demand, observed.years.exchange_rate)
    productivity, demand, rate = (np.array([np.nanmin(each), np.nanmax(each)]) for each in series)
    productivity, sides = np.array(outward(*productivity)), np.array([[-1], [1]])

    def settles(now: Floats, drift: Floats, persistence: float, reach: float) -> Floats:
        # A law near a unit root settles nowhere that matters, so it is followed only so far.
        capped = min(max(persistence, -0.95), 0.95)
        centre = now.mean() + (drift + (persistence - 1) * now.mean()) / (1 - capped)
        return np.append(now, centre + sides * reach / np.sqrt(1 - capped**2))

    if options.grid != "paper":
        constant, persistence, sd = (laws[name] for name in PRODUCTIVITY_LAW)
        productivity = settles(productivity, np.array(constant), persistence, 4 * sd)
        constant, persistence, response, sd = (laws[name] for name in DEMAND_LAW)
        demand = settles(demand, constant + response * rate, persistence, 3 * sd)
        horizon = 1 / (1 - options.discount * (1 - observed.exit[observed.decides].mean()))
        rate = rate + 3 * sides.ravel() * laws["exchange_rate_sd"] * np.sqrt(horizon)
    spans = [(float(each.min()), float(each.max())) for each in (productivity, demand, rate)]
    # A state that never moves still needs an axis.
    bounds = tuple((a, b) if b - a > 1e-6 else (a - 0.1, b + 0.1) for a, b in spans)
    return Grid(options.shape, bounds, options.discretisation, options.interpolation)
