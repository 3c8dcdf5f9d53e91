"""For each estimator, simulated data that meet its assumptions, and the true values."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import firmext as fx
from firmext.models.dynamic_panel.demo import simulate as slow_adjusters
from firmext.models.turnover.demo import plant_file
from tests.models.production.designs import acf_design, acf_model

DRAWS = 199


@dataclass(frozen=True)
class Design:
    """A description, and the arguments of ``monte_carlo``."""

    description: str
    truth: object
    simulate: object = None
    fit: object = None
    replications: int = 400


def panel_of(frame):
    return fx.Panel(frame, entity="plant", time="year")


def producers(seed, *, persistence=0.7, response=1.0, plants=1000):
    """Six years of plants whose inputs respond, this much, to their productivity."""
    generator, rows = np.random.default_rng(seed), []
    productivity, capital = generator.normal(0, 0.3, (2, plants))
    for year in range(6):
        news = generator.normal(0, 0.2, (4, plants))
        capital = 0.7 * capital + 0.5 * response * productivity + news[0] + 0.2
        productivity = persistence * productivity + news[1]
        labour = response * productivity + 0.3 * capital + news[2]
        output = 0.6 * labour + 0.4 * capital + productivity + news[3] / 2
        columns = {"output": output, "labour": labour, "capital": capital}
        columns |= {"plant": range(plants), "year": year, "materials": productivity + 0.5 * capital}
        rows.append(pd.DataFrame(columns))
    return pd.concat(rows, ignore_index=True)


def production(description, simulate, **options):
    def fit(frame):
        return acf_model(frame).fit(**options)

    return Design(description, {"labour": 0.6, "capital": 0.4}, simulate, fit)


def dynamic_panel(plants, **options):
    def fit(frame):
        roles = {"exogenous": "log(orders)", "predetermined": "log(capital)"}
        model = fx.DynamicPanel(
            panel_of(frame), output="log(workers)", endogenous="log(wage)", **roles
        )
        return model.fit(**options)

    truth = {"L1.log(workers)": 0.6, "log(wage)": -0.4, "log(capital)": 0.25, "log(orders)": 0.2}
    return Design(
        f"{plants:,} plants, 8 years", truth, lambda seed: slow_adjusters(plants, 8, seed=seed), fit
    )


def hidden_productivity(seed):
    states = fx.TurnoverEconomy().simulate(seed=seed).frame
    frame = plant_file(states, seed + 1).join(states[["demand", "exchange_rate"]])
    return panel_of(frame).total("all_sales", of="sales", by="year")


def whole_chain(panel):
    productivity = fx.ProductionFunction(
        panel,
        output="log(value_added)",
        free=["log(workers)"],
        state=["log(capital)"],
        proxy="log(materials)",
        demand="log(all_sales)",
    ).fit(method="lp2")
    model = fx.Turnover(
        panel, productivity=productivity, demand="demand", exchange_rate="exchange_rate"
    )
    return model.fit(potential_entrants=75, bootstrap=DRAWS)


SIX_YEARS = "1,000 plants, 6 years"
DESIGNS = {
    "ols": production(
        f"{SIX_YEARS}, exogenous inputs", partial(producers, response=0), method="ols"
    ),
    "fe": production(f"{SIX_YEARS}, exogenous inputs", partial(producers, response=0), method="fe"),
    "op": production(f"{SIX_YEARS}, bootstrap", producers, method="op", bootstrap=DRAWS),
    "lp": production(f"{SIX_YEARS}, bootstrap", producers, method="lp", bootstrap=DRAWS),
    "acf": production(
        "1,000 plants, 10 years, bootstrap",
        partial(acf_design, 1000),
        method="acf",
        degree=2,
        bootstrap=DRAWS,
    ),
    "wooldridge": production(
        f"{SIX_YEARS}, a random walk", partial(producers, persistence=1), method="wooldridge"
    ),
    "difference_gmm": dynamic_panel(2000, method="difference"),
    "system_gmm": dynamic_panel(2000, method="system"),
    "system_gmm_collapsed": dynamic_panel(2000, method="system", collapse=True),
    "turnover": Design("About 5,000 rows, 25 years", fx.TurnoverEconomy(), replications=1000),
    "turnover_chain": Design(
        "The same, with productivity by LP2 and a bootstrap of the whole chain",
        fx.TurnoverEconomy(),
        hidden_productivity,
        whole_chain,
        replications=200,
    ),
}
