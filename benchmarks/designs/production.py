"""Production functions."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.designs import DRAWS, Design
from firmext.models.production.demo import simulate
from tests.models.production.designs import acf_design, acf_model, model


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


def production(description, data, **options):
    def fit(frame):
        return acf_model(frame).fit(**options)

    return Design(description, {"labour": 0.6, "capital": 0.4}, data, fit)


SIX_YEARS = "1,000 plants, 6 years"
DESIGNS = {
    "ols": production(
        f"{SIX_YEARS}, exogenous inputs", partial(producers, response=0), method="ols"
    ),
    "fe": production(f"{SIX_YEARS}, exogenous inputs", partial(producers, response=0), method="fe"),
    "op": Design(
        "Plants that exit, 15 years, the survival correction, bootstrap",
        {"log(workers)": 0.56, "log(capital)": 0.32, "log(industry_sales)": 0.2},
        lambda seed: simulate(1000, 15, seed=seed),
        lambda frame: model(frame, demand="log(industry_sales)").fit(
            method="op", selection=True, bootstrap=DRAWS
        ),
        replications=200,
    ),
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
}
