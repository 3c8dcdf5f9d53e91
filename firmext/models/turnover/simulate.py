"""Simulating individual plants as they enter, change and exit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from firmext.data import Panel
from firmext.dynamic.bellman import unsolved
from firmext.errors import EstimationError
from firmext.kernels.memory import require_room
from firmext.models.turnover.equilibrium import HORIZON, Plants, Scenario, Shocks, autoregression
from firmext.models.turnover.grid import DEMAND_LAW
from firmext.models.turnover.primitives import MARKET_LAW, TurnoverPrimitives
from firmext.records import Floats, Ints

FIT_RUNS = 50
FIT_STATISTICS = ["plants", "entry_rate", "exit_rate", "productivity_mean", "productivity_sd"]


@dataclass(frozen=True)
class Year:
    """The active plants of one year."""

    plant: Ints  #: ids, in order of entry
    kind: Ints  #: hidden types, from 0
    productivity: Floats
    entrants: int  #: how many of them, the last in the list, are new this year


class Industry:
    """A solved economy that can be run along given paths of the aggregates."""

    def __init__(self, economy: TurnoverPrimitives, beliefs: Floats, scale: float = 1.0) -> None:
        self._economy, self._candidates = economy, round(scale * economy.potential_entrants)
        self._grid, (self._stay_value, ended) = economy._grid(), economy._stay_values(beliefs)
        if not ended.converged:
            raise EstimationError(unsolved(ended))

    def run(
        self,
        productivity: Floats,
        demand: Floats,
        exchange_rate: Floats,
        generator: np.random.Generator,
        *,
        shared: bool = True,
    ) -> Iterator[Year]:
        """Start from plants with these productivities, and yield each year of the paths.

        If ``shared``, demand is the aggregate, which the plants divide; else it is per plant.
        """
        economy, grid, born = self._economy, self._grid, productivity.size
        first_shares = economy.initial_type_shares or economy.type_shares
        year = Year(np.arange(born), _types(first_shares, born, generator), productivity, 0)
        yield year
        for level, rate in zip(demand[:-1], exchange_rate[:-1], strict=True):
            plants = year.plant.size
            per_plant = level - np.log(max(plants, 1)) if shared else level
            weights = grid.aggregate_weights(np.array([per_plant]), np.array([rate]))
            drawn = generator.normal(economy.entrant_mean, economy.entrant_sd, self._candidates)
            deciding = np.concatenate([year.productivity, drawn])
            kind = np.concatenate([year.kind, _types(economy.type_shares, drawn.size, generator)])
            curves = grid.curves(self._stay_value, weights)[0]
            gain = (grid.productivity.weights(deciding) @ curves.T)[np.arange(kind.size), kind]
            gain[plants:] -= economy.entry_cost
            shocks = generator.logistic(size=gain.size)  # the difference of two Gumbel shocks
            if economy.entry_rule == "threshold":
                shocks[plants:] = 0
            operates = gain + shocks > 0
            entrants = int(operates[plants:].sum())
            mean = economy.productivity_constant + economy.productivity_persistence * deciding
            year = Year(
                np.concatenate([year.plant[operates[:plants]], born + np.arange(entrants)]),
                kind[operates],
                generator.normal(mean[operates], economy.productivity_sd),
                entrants,
            )
            born += entrants
            yield year


def consistent_beliefs(economy: TurnoverPrimitives) -> Floats:
    """The law that simulations bear out, as they follow the exchange rate's known path."""
    shocks, known = Shocks.drawn(HORIZON, 200, 0), [0.0, *economy.exchange_rate_path[:HORIZON]]
    walk = shocks.walk - shocks.walk[np.minimum(np.arange(HORIZON + 1), len(known) - 1)]
    shift = np.pad(known, (0, HORIZON + 1 - len(known)), "edge")
    scenario = Scenario(Plants(economy, HORIZON), replace(shocks, walk=walk), shift)
    return scenario.with_consistent_beliefs().beliefs


def simulate_panel(
    economy: TurnoverPrimitives,
    beliefs: Floats,
    *,
    years: int,
    scale: float,
    shared: bool,
    seed: int,
) -> Panel:
    usual = scale * (economy.initial_plants + 3 * economy.potential_entrants)
    what = f"About {usual:,.0f} plants over {years} years"
    require_room(what, int(min(20 * years * usual, 1e30)))
    generator = np.random.default_rng(seed)
    steps = economy.exchange_rate_sd * generator.standard_normal(years - 1)
    known = np.diff(economy.exchange_rate_path, prepend=0.0)[: years - 1]
    steps[: known.size] = known
    rate = economy.initial_exchange_rate + np.concatenate([[0.0], steps.cumsum()])

    shocks = generator.standard_normal(years - 1)
    if shared:
        law = economy._values(MARKET_LAW)
        demand = autoregression(economy.initial_market, law, rate, shocks) + np.log(scale)
    else:
        first = economy.initial_market - np.log(economy.initial_plants)
        demand = autoregression(first, beliefs, rate, shocks)

    productivity = generator.normal(
        economy.initial_productivity_mean,
        economy.initial_productivity_sd,
        max(1, round(scale * economy.initial_plants)),
    )
    industry = Industry(economy, beliefs, scale)
    history = list(industry.run(productivity, demand, rate, generator, shared=shared))
    plants = np.array([year.plant.size for year in history])
    if not plants.all():
        raise EstimationError(
            f"The simulated industry has no plants left after {np.argmin(plants)} years. "
            "Lower fixed_cost or entry_cost, or raise scale=."
        )
    columns = {
        "plant": np.concatenate([year.plant for year in history]) + 1,
        "year": np.repeat(economy.initial_year + np.arange(years), plants),
        "productivity": np.concatenate([year.productivity for year in history]),
        "demand": np.repeat(demand if shared else demand + np.log(plants), plants),
        "exchange_rate": np.repeat(rate, plants),
    }
    if len(economy.type_shares) > 1:
        columns["type"] = np.concatenate([year.kind for year in history]) + 1
    return Panel(pd.DataFrame(columns), entity="plant", time="year")


def simulate_fit(
    economy: TurnoverPrimitives, by_year: pd.DataFrame, first_productivities: Floats, seed: int
) -> pd.DataFrame:
    """Rerun the sample's years, with its aggregate demand and exchange rates fed in.

    Returns the statistics by run and year, NaN wherever the data lack one.
    """
    market = by_year["demand_per_plant"] + np.log(by_year["plants"])
    market, rate = (
        series.interpolate(limit_direction="both").to_numpy()
        for series in (market, by_year["exchange_rate"])
    )
    plants = round(by_year["plants"].iloc[0])
    first = first_productivities[np.arange(plants) * first_productivities.size // plants]
    industry = Industry(economy, economy._values(DEMAND_LAW))
    generators = np.random.default_rng(seed).spawn(FIT_RUNS)
    runs = [_statistics(list(industry.run(first, market, rate, each))) for each in generators]
    shown = np.where(by_year[FIT_STATISTICS].isna(), np.nan, runs)
    index = pd.MultiIndex.from_product([range(FIT_RUNS), by_year.index], names=["run", "year"])
    return pd.DataFrame(shown.reshape(len(index), -1), index, FIT_STATISTICS)


def _types(shares: tuple[float, ...], count: int, generator: np.random.Generator) -> Ints:
    if len(shares) == 1:
        return np.zeros(count, dtype=np.intp)
    return np.searchsorted(np.cumsum(shares[:-1]), generator.random(count))


def _statistics(history: list[Year]) -> Floats:
    table = np.full((len(history), len(FIT_STATISTICS)), np.nan)
    for row, year, following in zip(table, history, [*history[1:], None], strict=True):
        row[0] = plants = year.plant.size
        if plants and following:
            exits = plants + following.entrants - following.plant.size
            row[1:3] = 100 * following.entrants / plants, 100 * exits / plants
        if plants > 1:
            row[3:] = year.productivity.mean(), year.productivity.std(ddof=1)
    return table
