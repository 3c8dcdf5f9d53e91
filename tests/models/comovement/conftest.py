import warnings

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from tests.models.comovement import designs

USA = ["d_oil", "L1.d_oil", "d_defence", "L1.d_defence", "money_shock"]
ABROAD = ["d_oil", "L1.d_oil", "money_shock", "L1.money_shock", "d_commodity"]


@pytest.fixture(autouse=True)
def _quiet():
    """Short samples always draw warnings. Tests read them from the result."""
    with warnings.catch_warnings(action="ignore", category=fx.FirmextWarning):
        yield


@pytest.fixture(scope="session")
def public(real_data):
    """A function from "usa", "japan" or "canada" to a panel and its productivity model."""

    def build(name):
        first, last = {"usa": (1960, 1997), "japan": (1973, 2009), "canada": (2000, 2013)}[name]
        file = real_data(f"klems_usa_{'canada' if name == 'canada' else 'japan'}.csv")
        panel = fx.read_panel(file, entity=["country", "industry"], time="year")
        rows = panel.frame
        chosen = rows["year"].between(first, last) & (rows["industry"] != "23")
        panel = panel.where(chosen & ((rows["country"] == "USA") | (name != "usa")))
        panel = panel.join(pd.read_csv(real_data("macro_instruments_annual.csv")), on="year")
        costs = ["cap", "lab", *(["iie", "iim", "iis"] if name == "usa" else ["ii"])]
        return panel, fx.IndustryProductivity(
            panel,
            output="log(go_qi)",
            inputs={f"log({cost}_qi)": cost for cost in costs},
            hours="log(hours)",
            utilisation="log(iie_qi)" if name == "usa" else "log(hours/emp)",
            instruments={"USA": USA, "JPN": ABROAD, "CAN": ABROAD},
            group="durable",
        )

    return build


@pytest.fixture
def generator():
    return np.random.default_rng(0)


@pytest.fixture
def spent(generator):
    """Two countries of six industries."""
    return designs.purchases(generator, 6)


@pytest.fixture
def growth(generator, spent):
    return designs.normal(generator, designs.correlation(spent, borders=(-0.1, -0.1)), 40)
