"""Sunk costs of exporting: both estimators on the same panels, and the effect of a short law."""

from functools import partial

import firmext as fx
from benchmarks.designs import Design, panel_of

ECONOMY = fx.SunkCostEconomy()


def with_a_long_series(seed):
    """Ten years of plants, joined to thirty of the exchange rate."""
    history = ECONOMY.replace(initial_year=1962).simulate(plants=1, years=30, seed=seed).frame
    rates = history[["year", "exchange_rate"]]
    plants = ECONOMY.simulate(exchange_rate=rates["exchange_rate"].iloc[-10:], seed=seed + 1).frame
    return panel_of(plants.drop(columns="exchange_rate")).join(rates, on="year")


def fit(method, panel):
    model = fx.SunkCostExport(panel, exports="exports", exchange_rate="exchange_rate")
    return model.fit(method=method, law_years="all", diagnostics=False)


DESIGNS = {
    "sunk_cost": Design(
        "2,000 plants, 10 years, and 30 years of the exchange rate",
        ECONOMY,
        with_a_long_series,
        partial(fit, "joint"),
        replications=250,
    ),
    "sunk_cost_two_step": Design(
        "The same, with the paper's estimator, which is not consistent",
        ECONOMY,
        with_a_long_series,
        partial(fit, "two_step"),
        replications=80,
    ),
    "sunk_cost_short_law": Design(
        "Joint, with only those 10 years of the exchange rate",
        ECONOMY,
        fit={"laws": None},
        replications=200,
    ),
}
