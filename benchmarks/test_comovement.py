"""Productivity and its comovement, for two countries of 12 industries over 36 years."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.system import IV3SLS
from numpy.testing import assert_allclose

import firmext as fx
from benchmarks.peers import comovement as peer
from firmext.models.comovement.demo import demo

pytestmark = pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")

FILES = demo()[0]
KEYS = ["country", "industry"]
FRAME = FILES["accounts.csv"].merge(FILES["yearly.csv"]).query("year <= 1996")
FRAME = FRAME.sort_values([*KEYS, "year"])
SHOCKS = ["oil_shock", "defence_shock", "money_shock"]
COSTS = {"log(capital)": "rents", "log(hours)": "wages", "log(materials)": "purchases"}


def productivity(frame):
    panel = fx.Panel(frame, entity=KEYS, time="year")
    roles = {"hours": "log(hours)", "utilisation": "log(hours/workers)", "group": "durable"}
    model = fx.IndustryProductivity(
        panel, output="log(output)", inputs=COSTS, instruments=SHOCKS, **roles
    )
    return panel, model.fit()


def analysis(**options):
    panel, growth = productivity(FRAME)
    return fx.Comovement(panel, growth=growth, use_table=FILES["use_table.csv"]).fit(**options)


def test_the_whole_analysis(race):
    """Ours starts from the accounts, and makes every table. The peer starts from the series."""
    growth = productivity(FRAME)[1]
    series = growth.growth.dropna().to_numpy().reshape(24, 36).T
    shares = growth.cost_shares.dropna().to_numpy().reshape(24, 36, 3).transpose(1, 0, 2)
    loadings = np.concatenate([np.tile(np.eye(2).repeat(12, 0), (36, 1, 1)), shares], axis=2)
    spent = FILES["use_table.csv"].pivot(index=KEYS, columns="input", values="value").to_numpy()

    def batched():
        generator = np.random.default_rng(0)
        found = peer.borders_and_ratio(series, spent, 1000, generator)
        return found, *peer.part_tests(series, loadings, [[0, 1], [2, 3, 4]], 1000, generator)

    rivals = {"firmext": lambda: analysis(bootstrap=1000), "NumPy, batched": batched}
    ours, (found, loglik, pvalues) = race(
        "Comovement, whole analysis, 1,000 draws", rivals
    ).values()
    tables = ours.tables()
    borders, ratio = tables["borders"].iloc[:2], tables["likelihood_ratio"].iloc[0]
    assert_allclose(borders["estimate"], found["effects"], rtol=1e-6)
    assert_allclose([ours.loglik, ratio["statistic"]], [loglik, found["ratio"]], rtol=1e-7)
    assert_allclose(borders.filter(like="bootstrap").T, found["bounds"], atol=0.03)
    assert_allclose(borders["p"], found["p"], atol=0.06)
    assert_allclose(ratio["p"], found["ratio_p"][0], atol=0.06)
    assert_allclose(tables["part_tests"]["p"], pvalues, atol=0.06)


def test_three_stage_least_squares(race):
    """Ours also fits without each industry and each year: 50 systems, against the peer's one."""
    north, equations = FRAME[FRAME["country"] == "North"], {}
    for industry, rows in north.set_index("year").groupby("industry"):
        changes = np.log(rows[["output", "capital", "hours", "materials", "workers"]]).diff()[1:]
        costs = rows[list(COSTS.values())]
        shares = costs.div(costs.sum(axis=1), axis=0).rolling(2).mean()[1:].to_numpy()
        scale = (changes[["capital", "hours", "materials"]] * shares).sum(axis=1)
        equations[industry] = {
            "dependent": changes["output"],
            "exog": pd.DataFrame({"constant": 1.0}, changes.index),
            "endog": pd.DataFrame({"scale": scale, "use": changes["hours"] - changes["workers"]}),
            "instruments": rows[SHOCKS][1:],
        }
    durable, unit = north.groupby("industry")["durable"].first().to_numpy(), np.eye(36)
    leaders = np.array([durable.argmin(), durable.argmax()])
    pairs = [(i, j) for i, j in enumerate(leaders[durable]) if i != j]
    alike = [unit[3 * i + k] - unit[3 * j + k] for i, j in pairs for k in (1, 2)]

    def theirs():
        system = IV3SLS(equations)
        system.add_constraints(pd.DataFrame(alike, columns=system.param_names))
        return system.fit(method="gls", cov_type="unadjusted").params.to_numpy().reshape(12, 3)

    rivals = {"firmext": lambda: productivity(north)[1].params, "linearmodels": theirs}
    ours, expected = race("3SLS, 12 industries, 36 years", rivals).values()
    assert_allclose(ours, expected[leaders, 1:].ravel(), rtol=1e-8)
