"""Plants that choose inputs, prices and sales in each market so as to maximise profit.

Only demand and cost appear here, never the equation that the estimator fits. In logs, a product has

    output = efficiency + elasticities' inputs          sales = demand - elasticity * price

in each market, where the demand elasticity is markup / (markup - 1).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.options import Options, checked
from firmext.records import Floats

_BURN_IN = 20
_FIRST_YEAR = 2001
_MOST_ROWS = 50_000_000


def _not_negative(name: str, value: float) -> float:
    if checks.finite(name, value) < 0:
        raise SpecificationError(f"{name} must be 0 or more; got {value!r}.")
    return value


class Industry(Options):
    """The arguments of ``ExporterProductivity.simulate``, checked."""

    plants: int = checked(checks.whole)
    years: int = checked(checks.whole, most=np.inf)
    seed: int = checked(checks.whole, least=0)
    home_markup: float = checked(checks.finite)
    foreign_markup: float | Sequence[float]
    elasticities: Sequence[float]
    foreign_demand_sd: float = checked(_not_negative)
    home_demand_sd: float = checked(_not_negative)
    input_price_sd: float = checked(_not_negative)
    shock_sd: float = checked(_not_negative)
    markup_sd: float = checked(_not_negative)
    most_products: int = checked(checks.whole)
    foreign_owned: float = checked(_not_negative)
    exit: bool = checked(checks.flag)

    def _check(self) -> None:
        abroad = checks.finite_floats("foreign_markup", self.foreign_markup)
        if abroad.ndim > 1 or abroad.size == 0 or self.markups.min() <= 1:
            raise SpecificationError(
                "Each market needs one markup above 1, or no price maximises profit; got "
                f"{self.home_markup!r} at home and {self.foreign_markup!r} abroad."
            )
        elasticities = checks.finite_floats("elasticities", self.elasticities)
        if elasticities.shape != (3,) or elasticities.min() <= 0 or elasticities[:2].sum() > 1:
            raise SpecificationError(
                "elasticities must be three positive numbers, for workers, materials and capital, "
                f"of which the first two add up to 1 at most; got {self.elasticities!r}."
            )
        if self.foreign_owned > 1:
            raise SpecificationError(f"foreign_owned is a share; got {self.foreign_owned!r}.")

    @property
    def markups(self) -> Floats:
        return np.append(self.home_markup, self.foreign_markup).astype(np.float64)


def best_plan(
    capacity: Floats, input_prices: Floats, demand: Floats, markups: Floats, variable: Floats
) -> tuple[Floats, Floats]:
    """The revenue in each market and the cost of each variable input, at the highest profit.

    Arrays have a column a plant. ``capacity`` is log output at one unit of each variable input;
    ``variable`` has their elasticities. ``demand`` is minus infinity in a market that is closed.
    At a given marginal cost, each price is a markup over it, and each input costs its elasticity's
    share of marginal cost times output. Newton's method finds the marginal cost at which those
    inputs make just what is sold. The gap is convex and falling in it, so that cannot miss.
    """
    elasticity, total = markups / (markups - 1), variable.sum()
    at_unit_cost = demand - elasticity * np.log(markups)
    supply = capacity + variable @ (np.log(variable)[:, None] - input_prices)
    marginal_cost = np.zeros(capacity.size)
    for _ in range(100):
        sales = at_unit_cost - elasticity * marginal_cost
        output = np.logaddexp.reduce(sales, axis=0)
        gap = (1 - total) * output - total * marginal_cost - supply
        derivative = (1 - total) * (elasticity * np.exp(sales - output)).sum(axis=0) + total
        if (np.abs(gap) < 1e-13 * derivative * (1 + np.abs(marginal_cost))).all():
            revenues = markups * np.exp(marginal_cost + sales)
            return revenues, variable[:, None] * np.exp(marginal_cost + output)
        marginal_cost += gap / derivative
    raise EstimationError("No best plan was found. Use markups further from 1, or smaller shocks.")


def simulate(industry: Industry) -> pd.DataFrame:
    """An entrant replaces each plant that exits. Money and inputs are in units of a hundredth."""
    plants, years = industry.plants, industry.years
    if plants * years > _MOST_ROWS:
        raise SpecificationError(
            f"{plants * years:,} rows would need about {plants * years * 4e-7:,.0f} GB. Simulate "
            f"at most {_MOST_ROWS:,}."
        )
    generator = np.random.default_rng(industry.seed)
    plant, state, history = np.arange(plants), _entrants(industry, generator, plants), []
    for period in range(1 - _BURN_IN, years + 1):
        productivity, capital, exported, products, owned = state
        appeal = -1.3 + 1.5 * productivity + 0.3 * capital + 2 * exported
        exporting = appeal + generator.normal(size=plants) > 0
        investment = (
            np.exp(-1.7 + 1.5 * productivity + 0.8 * capital + 0.2 * exported + 0.4 * owned)
            * products**0.2
        )
        if period > 0:
            row = {"plant": plant, "year": _FIRST_YEAR + period - 1}
            row |= _trade(industry, generator, period, state, exporting)
            row |= {"capital": 100 * np.exp(capital), "investment": 100 * investment}
            row |= {"products": products.astype(int)} if industry.most_products > 1 else {}
            row |= {"foreign_owned": owned.astype(int)} if industry.foreign_owned else {}
            history.append(pd.DataFrame(row | {"true_productivity": productivity}))

        capital = np.log(0.8 * np.exp(capital) + investment)
        productivity = 0.8 * productivity + generator.normal(0, 0.15, plants)
        threshold = -0.3 - 0.15 * capital - 0.1 * exporting - 0.1 * owned
        exits = (productivity < threshold) & industry.exit
        state = np.array([productivity, capital, exporting, products, owned])
        state[:, exits] = _entrants(industry, generator, int(exits.sum()))
        plant = np.where(exits, plant.max() + exits.cumsum(), plant)
    return pd.concat(history).sort_values(["plant", "year"], ignore_index=True)


def _entrants(industry: Industry, generator: np.random.Generator, count: int) -> Floats:
    """Productivity, log capital, last year's export status, products and foreign ownership."""
    productivity, capital = generator.normal(0, [[0.25], [0.8]], (2, count))
    products = generator.integers(1, industry.most_products + 1, count)
    owned = generator.random(count) < industry.foreign_owned
    return np.array([productivity, capital, np.zeros(count), products, owned])


def _trade(
    industry: Industry,
    generator: np.random.Generator,
    period: int,
    state: Floats,
    exporting: Floats,
) -> dict[str, Floats]:
    """One year's accounts. A plant divides its capital evenly over products that are alike."""
    productivity, capital, _, products, _ = state
    means, elasticities = industry.markups[:, None], np.array(industry.elasticities, dtype=float)
    shape, sd = (len(means), exporting.size), industry.markup_sd
    markups = 1 + (means - 1) * generator.lognormal(-(sd**2) / 2, sd, shape)
    demand = generator.normal(size=shape)
    demand[0] = 0.2 * np.sin(period) + industry.home_demand_sd * demand[0]
    abroad = -0.5 + 0.3 * np.cos(period) + industry.foreign_demand_sd * demand[1:]
    demand[1:] = np.where(exporting, abroad, -np.inf)
    input_prices = generator.normal(0, industry.input_price_sd, (2, exporting.size))
    capacity = industry.home_markup * productivity + elasticities[2] * (capital - np.log(products))
    revenues, costs = best_plan(capacity, input_prices, demand, markups, elasticities[:2])

    revenues *= 100 * products * generator.lognormal(0, industry.shock_sd, exporting.size)
    costs *= 100 * products
    workers, materials = costs / np.exp(input_prices)
    markets = [""] if len(means) == 2 else [f"_{number}" for number in range(1, len(means))]
    row = {"revenue": revenues.sum(axis=0)}
    row |= {f"exports{market}": each for market, each in zip(markets, revenues[1:], strict=True)}
    row |= {"workers": workers, "wages": costs[0]}
    row |= {"materials": materials, "materials_cost": costs[1]}
    if sd:
        names = ["home_markup", *(f"foreign_markup{market}" for market in markets)]
        row |= dict(zip(names, markups, strict=True))
    return row
