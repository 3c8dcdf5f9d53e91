"""Production functions on real plants, from the data frame on; and a million simulated rows."""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from benchmarks import scoreboard
from benchmarks.peers import gross_output
from benchmarks.peers.production import FromMoments, OverRows, bootstrap
from firmext.models.production.demo import simulate
from tests.models.production import designs

DRAWS = 200

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("method", ["lp", "acf"])
def test_bootstrap(race, real_data, method):
    frame = pd.read_csv(real_data("chile_prodest.csv"))

    def ours():
        panel = fx.Panel(frame, entity="idvar", time="timevar")
        model = fx.ProductionFunction(
            panel, output="Y", free=["fX1", "fX2"], state="sX", proxy="pX"
        )
        result = model.fit(method=method, degree=2, bootstrap=DRAWS, n_jobs=1, **designs.PLAIN)
        return result.estimates, result.draws

    rivals = {
        "firmext": ours,
        "NumPy": partial(bootstrap, frame, method, OverRows, DRAWS),
        "NumPy with our algebra": partial(bootstrap, frame, method, FromMoments, DRAWS),
    }
    workload = f"{method.upper()}, Chilean plants, {DRAWS} bootstrap draws"
    (estimates, draws), *peers = race(workload, rivals, targets={"NumPy": 10}).values()
    for their_estimates, their_draws in peers:
        np.testing.assert_allclose(estimates, their_estimates, atol=1e-5)
        np.testing.assert_allclose(draws, their_draws, atol=1e-4)  # Gauss-Newton stops short


def test_acf_with_markups(race, real_data):
    statspai = pytest.importorskip("statspai")
    frame = pd.read_csv(real_data("ghana_1991_2002.csv"))
    frame["added"] = frame["output"] - frame["materials"] - frame["indirect_costs"]
    levels = ["real_value_added", "workers", "real_capital", "real_materials", "added", "wage_bill"]
    frame = frame[(frame[levels] > 0).all(axis=1)]
    frame = frame.join(np.log(frame[levels]).set_axis(list("ylkmrc"), axis=1))
    roles = {"output": "y", "free": "l", "state": "k", "proxy": "m"}

    def ours():
        panel = fx.Panel(frame, entity="firm", time="year")
        model = fx.ProductionFunction(panel, **roles)
        result = model.fit(method="acf", selection=False, bootstrap=DRAWS, n_jobs=1)
        return result.markups(panel, cost="wage_bill", revenue="added").by_row

    def theirs():
        result = statspai.acf(frame, panel_id="firm", time="year", boot_reps=DRAWS, seed=0, **roles)
        rows = result.sample[["firm", "year"]].merge(frame.reset_index())
        result.sample[["r", "c"]] = rows[["r", "c"]].to_numpy()
        markups = statspai.markup(result, revenue="r", input_cost="c", flexible_input="l")
        return markups.set_axis(rows["index"])

    workload = f"ACF with markups, Ghanaian firms, {DRAWS} bootstrap draws"
    found, peer = race(
        workload, {"firmext": ours, "statspai": theirs}, targets={"statspai": 50}
    ).values()
    np.testing.assert_allclose(found[peer.index], peer, rtol=1e-5)


@pytest.mark.parametrize("draws", [0, DRAWS])
def test_gross_output(race, real_data, draws):
    """With no draws, firmext still gives analytic errors and its tables, and SciPy neither."""
    frame = pd.read_csv(real_data("colombia_nine_industries.csv")).query("industry == 311")
    roles = {"output": "log_output", "state": ["log_labour", "log_capital"]}
    roles |= {"proxy": "log_intermediates", "share": "log_share"}

    def ours():
        model = fx.ProductionFunction(fx.Panel(frame, entity="plant", time="year"), **roles)
        result = model.fit(selection=False, bootstrap=draws, n_jobs=1)
        return result.estimates, result.draws

    rivals = {"firmext": ours, "SciPy": partial(gross_output.bootstrap, frame, draws)}
    workload = f"GNR, Colombian food plants, {f'{draws} bootstrap draws' if draws else 'one fit'}"
    found, peer = race(workload, rivals, targets={"SciPy": 5}).values()
    for one, other in list(zip(found, peer, strict=True))[: 1 + bool(draws)]:
        np.testing.assert_allclose(one, other, atol=1e-5)


def test_a_million_plant_years():
    frame = simulate(100_000, 10).eval("sector = plant % 300")
    panel, gross = designs.panel_of(frame), designs.gross_producers(0, plants=125_000, exits=True)
    result = designs.model(panel, demand="log(industry_sales)").fit()
    jobs = {
        "LP with the survival step and its errors": designs.model(panel).fit,
        "the same by 300 groups": partial(designs.model(panel).fit, by="sector"),
        "GNR with the survival step and its errors": designs.gross_model(gross).fit,
        "markups": partial(result.markups, panel, cost="wages", revenue="value_added"),
        "misallocation": partial(result.misallocation, panel),
    }
    for name, job in jobs.items():
        start = time.process_time()
        assert job().converged
        seconds = time.process_time() - start
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        scoreboard.note("A million plant-years", f"{name}: {seconds:.1f} s, {peak / 1e6:,.0f} MB")
