"""The estimators on plants from an independent simulator, on awkward panels, and on real ones."""

import pickle

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from tests.models.sunk_cost import reference
from tests.models.sunk_cost.reference import ECONOMY, TRUTH, model_of

pytestmark = pytest.mark.slow
KNOWN = {"laws": ECONOMY.laws, "diagnostics": False}
COSTS = ["sunk_cost", "fixed_cost", "stay_shock_sd", "entry_shock_sd"]


@pytest.fixture(scope="module")
def plants():
    frame = reference.simulate(TRUTH, plants=2000, years=10, seed=0)
    noise = np.random.default_rng(1).normal(size=(2, len(frame)))
    first = frame.groupby("plant")["x2"].transform("first")
    return frame.assign(
        home=frame["x2"] / 2.8 + 0.2 * noise[0], capital=first / 2.8 + noise[1][frame["plant"]]
    )


@pytest.fixture(scope="module")
def few(plants):
    return plants[plants["plant"] < 300]


@pytest.fixture(scope="module")
def joint(plants):
    return model_of(plants).fit(laws=ECONOMY.laws)


@pytest.fixture(scope="module")
def small(few):
    return model_of(few).fit(**KNOWN)


def distance(result, values):
    """The largest gap, in standard errors."""
    return ((result.params - values) / result.std_errors).abs().max()


def test_the_joint_fit_recovers_the_truth(joint):
    assert joint.converged
    assert joint.warnings == ()
    assert distance(joint, ECONOMY.params) < 3
    assert 50 < joint.std_errors["sunk_cost"] < 150
    assert joint.choice_loglik > joint.constant_rates_loglik


def test_the_two_step_fit_has_its_known_bias(plants):
    result = model_of(plants, selection=["capital"], imputation=["home", "capital"]).fit(
        method="two_step", laws=ECONOMY.laws
    )
    assert result.converged
    assert "not consistent" in result.warnings[0]
    found = result.params[["profit_level", "persistence_2", *COSTS]]
    assert found.tolist() == pytest.approx([7.91, 0.874, 2935, 289, 1381, 516], rel=0.2)
    assert result.std_errors[COSTS].tolist() == pytest.approx([172, 14, 99, 36], rel=0.6)
    assert result.params["mills_ratio"] < 0
    assert result.tables()["imputation"].loc[2, "r_squared"] > 0.4


def test_the_tables_describe_the_data(joint, plants):
    tables = joint.tables()
    fit = tables["model_fit"]
    assert (
        fit["exporters"].tolist() == (plants["exports"] > 0).groupby(plants["year"]).sum().tolist()
    )
    for name in ("exporters", "entries", "exits"):
        assert ((fit[name] - fit[f"{name}_mean"]) / fit[f"{name}_sd"]).iloc[1:].abs().max() < 4
    first = tables["export_fit"].iloc[0]
    assert first["exports_mean"] == pytest.approx(first["exports"])
    levels = tables["profit_process"].loc["gmm_levels", ["lag_1", "lag_2"]]
    assert levels.tolist() == pytest.approx([0.38, 0.50], abs=0.08)
    variances = tables["profit_process"].loc["gmm_levels", ["variance_1", "variance_2"]]
    assert variances.tolist() == pytest.approx([0.280, 0.708], abs=0.1)
    p = tables["profit_tests"]["p"]
    assert p[["ar2_levels", "ar3_differences", "third_lag"]].min() > 0.01 > p["unit_root"]
    assert all(
        axes.get_xlabel() and axes.get_ylabel() for f in joint.figures().values() for axes in f.axes
    )


def test_the_economy_starts_from_the_last_year(joint, plants):
    last = plants.loc[plants["year"] == 2009, "exports"]
    start = joint.counterfactual(depreciation=0.2, draws=0).levels.loc[0]
    assert joint.economy.initial_year == 2009
    assert start["benchmark_participation"] == pytest.approx(100 * (last > 0).mean())
    assert start["benchmark_exports"] == pytest.approx(last.mean(), rel=0.03)


def test_bands_carry_the_estimates_and_the_law(few):
    result = model_of(few).fit(diagnostics=False)
    assert "exchange rate's law" in result.cov_type
    outcome = result.counterfactual({"sunk_cost": 500}, draws=40, years=2)
    low, middle, high = (
        f.loc[2, "exit_rate"] for f in (outcome.lower, outcome.frame, outcome.upper)
    )
    assert 0 < low < middle < high
    assert outcome.figures()["outcome"].axes[0].collections


def test_a_result_that_was_printed_can_go_to_a_worker(small):
    summary = small.summary()
    assert pickle.loads(pickle.dumps(small)).summary() == summary


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_money_unit_does_not_matter(few, small, unit):
    result = model_of(few.assign(exports=unit * few["exports"])).fit(**KNOWN)
    assert (result.params[COSTS] / unit).tolist() == pytest.approx(
        small.params[COSTS].tolist(), rel=2e-3
    )


def test_a_margin_turns_revenue_into_profit(few, small):
    frame = few.assign(exports=4 * few["exports"], sales=100.0, cost=75.0)
    result = model_of(frame, revenue="sales", variable_cost="cost").fit(**KNOWN)
    assert result.economy.demand_elasticity == 4
    assert distance(result, small.params) < 0.01


def test_an_exit_cost_only_relabels_the_others(few, small):
    result = model_of(few).fit(fixed={"exit_cost": 100}, **KNOWN)
    assert (result.params - small.params)[COSTS[:2]].tolist() == pytest.approx([-100, 10], abs=2)
    assert result.loglik == pytest.approx(small.loglik, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"integration": "simulation", "simulations": 512},
        {"grid": "random", "points": 512},
        {"first_year": "probit"},
    ],
)
def test_other_ways_come_close(few, small, options):
    result = model_of(few).fit(**KNOWN, **options)
    assert result.converged
    assert 0 < distance(result, small.params) < 1.2


def test_few_paths_draw_a_warning(few):
    result = model_of(few).fit(integration="simulation", simulations=4, **KNOWN)
    assert any("from its estimate by quadrature" in text for text in result.warnings)


def test_controls_on_a_broken_panel():
    economy = ECONOMY.replace(type_shifts=(0, 1.0), type_shares=(0.6, 0.4))
    frame = economy.simulate(plants=900, seed=5).frame.sample(frac=0.85, random_state=0)
    frame.iloc[:30, frame.columns.get_loc("exports")] = np.nan
    result = model_of(frame, controls="type_shift").fit(**KNOWN)
    assert distance(result, pd.Series({**ECONOMY.params, "type_shift": 1})) < 3
    assert result.dropped == {"exports is missing or unusable": 30}
    assert "a new history begins" in result.notes[0]
    assert result.economy.type_shares == pytest.approx((0.6, 0.4), abs=0.03)


def test_a_continuous_control_and_a_trend(few):
    result = model_of(few[few["year"] < 2004], controls=["capital"]).fit(
        trend=True, laws=ECONOMY.laws, fixed={"exchange_rate_effect": -1.428}
    )
    assert result.pvalues["capital"] < 0.005 < result.pvalues["profit_trend"]
    assert "into 4 classes" in result.notes[0]


def test_fixed_values_and_their_test(few, small):
    held = model_of(few).fit(fixed={"sunk_cost": 0}, **KNOWN)
    assert held.params["sunk_cost"] == 0
    assert np.isnan(held.std_errors["sunk_cost"])
    assert small.likelihood_ratio(held)["pvalue"] < 1e-10
    true = model_of(few).fit(fixed={"sunk_cost": 1500}, **KNOWN)
    assert small.likelihood_ratio(true)["pvalue"] > 0.01


def test_small_shocks_get_finer_nodes():
    economy = ECONOMY.replace(stay_shock_sd=60, entry_shock_sd=80)
    result = model_of(economy.simulate(plants=600, seed=3).frame).fit(**KNOWN)
    assert result.converged
    assert result.std_errors.notna().all()
    assert distance(result, economy.params) < 3


def test_choices_without_a_shock_draw_a_warning():
    frame = ECONOMY.replace(stay_shock_sd=0.01).simulate(plants=300, seed=4).frame
    fixed = ECONOMY.params.drop(["stay_shock_sd", "fixed_cost"]).to_dict()
    result = model_of(frame).fit(fixed=fixed, **KNOWN)
    assert "stay_shock_sd" in result.warnings[0]
    assert result.params["stay_shock_sd"] < 30
    step = model_of(frame).fit(fixed=fixed | {"stay_shock_sd": 0.01, "fixed_cost": 200}, **KNOWN)
    assert "integral may be inexact" in step.warnings[0]


def test_the_profile_the_bootstrap_and_redrawn_grids(few):
    options = {
        "grid": "random",
        "points": 128,
        "regrids": 3,
        "bootstrap": 4,
        "discount": [0.5, 0.9],
    }
    result = model_of(few, imputation="home").fit(method="two_step", **options, **KNOWN)
    tables = result.tables()
    assert result.economy.discount == tables["discount_profile"]["loglik"].idxmax()
    assert tables["grid_spread"].loc["sunk_cost", "std"] > 0
    assert result.draws.shape == (4, 10)
    assert "discount_profile" in result.figures()


def test_groups(few):
    groups = model_of(few.assign(half=few["plant"] // 250)).fit(by="half", max_iter=1, **KNOWN)
    assert [each.n_plants for each in groups.values()] == [250, 50]
    assert not groups.converged


def test_entry_that_ignores_profit_is_a_ridge():
    economy = ECONOMY.replace(sunk_cost=3e8, fixed_cost=-3e6, stay_shock_sd=1e8, entry_shock_sd=1e8)
    result = model_of(economy.simulate(plants=250, seed=1).frame).fit(**KNOWN)
    assert not result.converged
    assert "along a ridge" in result.warnings[0]
    assert np.isnan(result.params["sunk_cost"])
    assert result.std_errors.isna().all()
    assert "by_year" in result.tables()


def test_colombian_plants(real_data):
    """The file has export status but no values, so a tenth of an exporter's output stands in."""
    frame = pd.read_csv(real_data("colombia_food_1981_1991.csv"))
    rates = pd.read_csv(real_data("real_exchange_rates.csv")).query("country == 'COL'")
    frame["exports"] = 0.1 * frame["gross_output"] * frame["exporter"]
    panel = fx.Panel(frame, entity="plant", time="year").join(rates[["year", "rer_gdp"]], on="year")
    model = fx.SunkCostExport(panel, exports="exports", exchange_rate="log(rer_gdp)")
    result = model.fit(fixed={"persistence_2": 0.98})  # left free, it runs slowly to its bound
    assert (result.converged, result.entries, result.exits) == (True, 110, 86)
    assert result.choice_loglik > result.constant_rates_loglik
    assert any("correlation with the year" in text for text in result.warnings)


def test_a_likelihood_ratio_allows_for_fits_that_end_on_different_nodes():
    model = model_of(ECONOMY.simulate(plants=800, years=8).frame)
    free = model.fit()
    held = model.fit(fixed={"sunk_cost": free.params["sunk_cost"]})
    assert free.likelihood_ratio(held)["p"] > 0.8
