"""What ``SunkCostExport`` does unasked: honest errors, a test of its fit, and no leaks."""

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from firmext.errors import code_of
from firmext.models.sunk_cost import joint
from firmext.models.sunk_cost.exchange_rate import fit_law
from firmext.models.sunk_cost.population import INITIAL_AXES
from firmext.models.sunk_cost.solver import Collocation, rate_nodes
from tests.models.sunk_cost.reference import ECONOMY, model_of

KNOWN = {"laws": ECONOMY.laws, "diagnostics": False}
FRAME = ECONOMY.simulate(plants=500, seed=2).frame
EFFECT = "exchange_rate_effect"


def test_the_law_is_centred_and_its_mean_is_covered():
    rates = [ECONOMY._rates(None, 30, np.random.default_rng(seed)) for seed in range(150)]
    plain = np.array([[*fit_law(x, {}, correct_bias=False).values.values()] for x in rates])
    laws = [fit_law(x, {}) for x in rates]
    values = np.array([[*law.values.values()] for law in laws])
    assert plain[:, 1].mean() < 0.72
    assert values[:, 1].mean() == pytest.approx(0.8, abs=0.04)
    errors = np.sqrt([law.covariance.matrix[0, 0] for law in laws])
    assert np.mean(np.abs(values[:, 0] + 4.75) < 2.05 * errors) > 0.9


def test_a_joined_series_is_used_without_being_asked():
    history = ECONOMY.replace(initial_year=1952).simulate(plants=1, years=40).frame
    rates = history[["year", "exchange_rate"]]
    plants = ECONOMY.simulate(plants=300, exchange_rate=rates["exchange_rate"][-10:]).frame
    panel = fx.Panel(plants.drop(columns="exchange_rate"), entity="plant", time="year")
    model = fx.SunkCostExport(
        panel.join(rates, on="year"), exports="exports", exchange_rate="exchange_rate"
    )
    laws = [
        model.fit(max_iter=1, diagnostics=False, law_years=x).economy.laws for x in (None, "sample")
    ]
    assert laws[0] == pytest.approx(fit_law(rates["exchange_rate"].to_numpy(), {}).values)
    assert laws[1] == pytest.approx(fit_law(rates["exchange_rate"].to_numpy()[-10:], {}).values)


@pytest.mark.slow
def test_shocks_that_a_years_plants_share_widen_the_rates_error():
    shocks = np.random.default_rng(0).normal(0, 0.3, 10)
    model = model_of(FRAME.assign(exports=FRAME["exports"] * np.exp(shocks[FRAME["year"] - 1982])))
    honest, by_plant = model.fit(**KNOWN), model.fit(year_shocks=False, **KNOWN)
    assert honest.std_errors[EFFECT] > 3 * by_plant.std_errors[EFFECT]
    assert honest.degrees_of_freedom[1] == 8
    assert honest.std_errors["sunk_cost"] < 1.2 * by_plant.std_errors["sunk_cost"]
    assert by_plant.cov_type == "sandwich, clustered by plant"


@pytest.mark.slow
def test_weights_stand_for_copies_and_clusters_for_their_likeness():
    few = FRAME[FRAME["plant"] <= 250].assign(firm=lambda x: x["plant"])
    copies = few[few["plant"] % 2 == 1].assign(plant=lambda x: x["plant"] + 1000)
    options = KNOWN | {"year_shocks": False}
    copied = model_of(pd.concat([few, copies], ignore_index=True)).fit(cluster="firm", **options)
    weighted = model_of(few.assign(count=1 + few["plant"] % 2)).fit(weights="count", **options)
    assert ((weighted.params - copied.params) / copied.std_errors).abs().max() < 0.02
    assert weighted.std_errors.tolist() == pytest.approx(copied.std_errors.tolist(), rel=0.02)


@pytest.mark.slow
def test_a_factor_gets_dummies_and_quarters_keep_their_labels():
    quarter = pd.period_range("2001Q1", periods=10, freq="Q").astype(str)[FRAME["year"] - 1982]
    frame = FRAME.assign(region=np.where(FRAME["plant"] % 2, "north", "south"), year=quarter)
    result = model_of(frame, controls="region").fit(laws=ECONOMY.laws)
    assert abs(result.tstats["region[south]"]) < 3
    assert result.tables()["by_year"].index[4] == "2002Q1"
    assert result.figures()["by_year"].axes


@pytest.mark.slow
def test_a_planted_exporter_cannot_be_read_back():
    always = FRAME.groupby("plant")["exports"].min().idxmax()
    results = [
        model_of(
            FRAME.assign(exports=FRAME["exports"] * np.where(FRAME["plant"] == always, size, 1))
        ).fit(laws=ECONOMY.laws, fixed=ECONOMY.params.to_dict(), misfit="warn")
        for size in (300, 3000)
    ]
    one, other = (each.economy.initial_distribution for each in results)
    np.testing.assert_allclose(one, other, atol=1e-5)
    assert one.shape == (1, 2, *map(len, INITIAL_AXES))
    tables = results[0].tables()
    assert tables["by_year"]["exports"].isna().all()
    assert tables["export_fit"].filter(regex="^exports").isna().all(axis=None)
    assert tables["by_year"]["exporters"].notna().all()


@pytest.mark.slow
def test_gross_misfit_stops_a_counterfactual():
    wrong = {"fixed": {"sunk_cost": 0, "fixed_cost": 900, "entry_shock_sd": 400}, **KNOWN}
    result = model_of(FRAME).fit(**wrong)
    assert result.tables()["fit_check"]["gross"].any()
    with pytest.raises(fx.EstimationError, match=r"far from the data.*Try ExportEntry"):
        result.counterfactual(depreciation=0.2, draws=0)
    outcome = model_of(FRAME).fit(misfit="warn", **wrong).counterfactual(depreciation=0.2, draws=0)
    assert "misfit" in map(code_of, outcome.warnings)


def test_a_search_that_uses_up_its_work_says_so(monkeypatch):
    monkeypatch.setattr(joint, "_WORK", 0.015)
    result = model_of(FRAME).fit(**KNOWN)
    assert not result.converged
    assert "allowance of work" in result.warnings[0]


def test_the_rates_nodes_carry_polynomials_exactly():
    rule, today = Collocation(rate_nodes(0.5)), np.array([-3.0, 0.4])
    weights = rule.transition(today, 0.8)
    assert weights @ rule.nodes**2 == pytest.approx(0.64 * today**2 + 0.36)
    assert weights @ rule.nodes**3 == pytest.approx(0.512 * today**3 + 3 * 0.36 * 0.8 * today)


def test_exports_that_rest_on_plants_beyond_the_sample_are_left_out():
    economy = ECONOMY.replace(sunk_cost=15_000, entry_shock_sd=4000)
    frame = economy.simulate(plants=500, seed=2).frame
    largest = frame.groupby("plant")["exports"].transform("max")
    model = model_of(frame[largest < largest.quantile(0.97)])
    result = model.fit(fixed=economy.params.drop("sunk_cost").to_dict(), misfit="warn", **KNOWN)
    outcome = result.counterfactual(factors={"sunk_cost": 0.5}, draws=0)
    blank = outcome.frame.isna()
    assert list(blank.columns[blank.loc[10]]) == list(blank.filter(like="exports"))
    assert "beyond_the_sample" in map(code_of, outcome.warnings)
    assert result.counterfactual(depreciation=0.2, draws=0).frame.notna().all(axis=None)
