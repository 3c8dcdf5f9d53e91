"""ExportEntry on plants from an independent simulator, on awkward panels, and on Chile's."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from firmext.errors import code_of
from tests.models.sunk_cost import entry_reference as reference
from tests.models.sunk_cost.entry_reference import ECONOMY, TRUTH, model_of

pytestmark = pytest.mark.slow
RATES = -4.75 + np.array([0.1, -0.05, 0.0, 0.12, -0.1, 0.03, -0.15, 0.05])
SIZES, EFFECT = (-1.5, 0.0, 1.5), "exchange_rate_effect"
QUICK = {"laws": ECONOMY.laws, "starts": 1}


@pytest.fixture(scope="module")
def plants():
    return reference.simulate(TRUTH, SIZES, 800, RATES, seed=0)


@pytest.fixture(scope="module")
def few(plants):
    return plants[plants["plant"] % 4 == 0]


@pytest.fixture(scope="module")
def result(plants):
    return model_of(plants).fit(laws=ECONOMY.laws, starts=2)


@pytest.fixture(scope="module")
def without_rate(few):
    return model_of(few, exchange_rate=None).fit(starts=1)


def distance(result, values):
    return ((result.params - values) / result.std_errors).abs().max()


def test_the_fit_recovers_the_truth_and_what_entrants_pay(result, plants):
    assert (result.converged, result.warnings) == (True, ())
    assert distance(result, ECONOMY.params) < 3.2
    assert "2 of 2 starts" in result.notes[-1]
    paid = result.costs.loc["sunk_cost_paid"]
    lately = plants.loc[plants["year"] > 4, "sunk_paid"].mean()
    assert paid["lower"] < lately < paid["upper"] < result.params["sunk_cost"]
    check = result.tables()["fit_check"]
    assert ((check["data"] - check["model"]) / check["std_error"]).abs().max() < 3
    assert {"model_fit", "export_fit", "hysteresis_band"} <= result.figures().keys()


def test_the_economy_starts_from_the_last_year(result, plants):
    last = plants.loc[plants["year"] == 7, "exports"]
    start = result.counterfactual(depreciation=0.2, draws=0).levels.loc[0]
    assert start["benchmark_participation"] == pytest.approx(100 * (last > 0).mean())
    assert start["benchmark_exports"] == pytest.approx(last.mean(), rel=0.25)


def test_an_experiment_matches_plants_that_are_simulated():
    """Forty years at the mean rate bring plants to the long run, where the experiment sets out."""
    economy = ECONOMY.replace(sizes=SIZES, exchange_rate_effect=0.0, persistence=0.8)
    truth = TRUTH | {EFFECT: 0.0, "persistence": 0.8}
    frame = reference.simulate(truth, SIZES, 4000, [-4.75] * 40, seed=1).query("year >= 25")
    status = frame.pivot(index="plant", columns="year", values="exports").to_numpy() > 0
    found = [
        status.mean(),
        status[:, 1:][~status[:, :-1]].mean(),
        1 - status[:, 1:][status[:, :-1]].mean(),
    ]
    assert economy.solve().long_run.tolist() == pytest.approx(found, abs=0.006)
    assert economy.solve().costs["sunk_cost_paid"] == pytest.approx(
        frame["sunk_paid"].mean(), rel=0.06
    )
    before = economy.replace(sunk_cost=4000)
    end = before.counterfactual({"sunk_cost": 1000}, years=60).levels.iloc[-1]
    assert end.filter(like="scenario")[:3].tolist() == pytest.approx(
        100 * economy.solve().long_run.to_numpy(), abs=0.02
    )
    assert end["scenario_exports"] == pytest.approx(5 * frame["exports"].mean(), rel=0.08)


def test_every_experiment_runs_and_adds_up():
    assert (ECONOMY.counterfactual().frame == 0).all(axis=None)
    frame = ECONOMY.counterfactual(depreciation=0.2, heterogeneity=0.5).frame
    assert list(frame) == list(
        fx.SunkCostEconomy().counterfactual(depreciation=0.2, heterogeneity=0.5).frame
    )
    parts = frame[["exports_continuing", "exports_entrants", "exports_quitters"]].sum(axis=1)
    np.testing.assert_allclose(parts, frame["exports"], atol=1e-6)
    assert frame.loc[10, "participation"] > frame.loc[10, "participation_if_not_credible"] > 0
    lasting = ECONOMY.counterfactual(depreciation=0.2).frame
    richer = ECONOMY.counterfactual({"profit_level": 3.5 - 1.428 * np.log(0.8)}).frame
    np.testing.assert_allclose(lasting[list(richer)[1:]], richer.iloc[:, 1:], atol=1e-3)


def test_bands_hold_the_path(result):
    outcome = result.counterfactual(factors={"sunk_cost": 0.8}, draws=40, years=3)
    same = result.counterfactual({"sunk_cost": 0.8 * result.params["sunk_cost"]}, draws=0, years=3)
    pd.testing.assert_frame_equal(outcome.frame, same.frame)
    low, middle, high = (
        f.loc[3, "participation"] for f in (outcome.lower, outcome.frame, outcome.upper)
    )
    assert 0 < low < middle < high
    assert outcome.failed == 0


def test_exports_that_rest_on_plants_beyond_the_sample_are_left_out(plants):
    largest = plants.groupby("plant")["exports"].transform("max")
    model = model_of(plants[largest < largest.quantile(0.97)])
    result = model.fit(fixed=ECONOMY.params.drop("sunk_cost").to_dict(), misfit="warn", **QUICK)
    outcome = result.counterfactual(factors={"sunk_cost": 0.5}, draws=5, n_jobs=1)
    blank = outcome.frame.isna()
    assert list(blank.columns[blank.loc[10]]) == list(blank.filter(like="exports"))
    assert not blank.loc[0].any()
    assert np.isfinite(outcome.lower).equals(~blank)
    assert "beyond_the_sample" in map(code_of, outcome.warnings)
    assert "do not settle" in " ".join(outcome.summary().split())
    assert result.counterfactual(depreciation=0.2, draws=0).frame.notna().all(axis=None)


def test_a_trending_rate_leaves_its_effect_to_the_user(few):
    model = model_of(few.assign(exchange_rate=few["exchange_rate"] / 9 + few["year"] / 50))
    result = model.fit(starts=1)
    assert result.converged
    assert EFFECT not in result.params
    assert result.counterfactual({"sunk_cost": 500}, draws=0).frame.loc[10, "participation"] > 0
    with pytest.raises(fx.EstimationError, match="needs your value"):
        result.counterfactual(depreciation=0.2, draws=0)
    given = result.counterfactual({EFFECT: -1.4}, depreciation=0.2, draws=4).frame
    held = model.fit(fixed={EFFECT: -1.4}, starts=1).counterfactual(depreciation=0.2, draws=0).frame
    assert given.loc[10].tolist() == pytest.approx(held.loc[10].tolist(), rel=0.2, abs=0.05)


def test_without_a_rate_there_is_no_depreciation(without_rate):
    with pytest.raises(fx.EstimationError, match="needs its law of motion"):
        without_rate.counterfactual({EFFECT: -1.4}, depreciation=0.2)


def test_units_of_money_and_size_do_not_matter(few, without_rate):
    frame = few.assign(exports=5e6 * few["exports"], size=few["size"] + 17)
    result = model_of(frame, exchange_rate=None).fit(demand_elasticity=5, starts=1)
    assert result.loglik == pytest.approx(without_rate.loglik, abs=1e-3)
    assert result.params["sunk_cost"] == pytest.approx(
        1e6 * without_rate.params["sunk_cost"], rel=2e-3
    )


def test_a_plant_keeps_its_first_known_size(few, without_rate):
    size = few["size"].mask(few["year"] == 0) + (few["year"] > 1) * few["year"]
    result = model_of(few.assign(size=size), exchange_rate=None).fit(starts=1)
    assert (result.loglik, result.dropped) == (pytest.approx(without_rate.loglik), {})
    lost = model_of(few.assign(size=few["size"].mask(few["plant"] == 4))).fit(max_iter=1, **QUICK)
    assert list(lost.dropped.values()) == [8]


def test_a_stray_last_year_is_not_where_experiments_start(few):
    stray = few[few["year"] == 7].head(1).assign(year=8)
    model = model_of(pd.concat([few, stray], ignore_index=True), exchange_rate=None)
    economy = model.fit(starts=1).economy
    assert (economy.initial_year, len(economy.sizes)) == (7, 16)


def test_controls_a_trend_and_a_bootstrap(few):
    north = few["plant"] % 8 == 0
    frame = few.assign(region=np.where(north, "north", "south"))
    result = model_of(frame, exchange_rate=None, controls="region").fit(
        trend=True, starts=1, bootstrap=3
    )
    assert abs(result.params["region[south]"]) < 0.6
    assert result.draws.shape == (3, 15)
    assert result.counterfactual({"sunk_cost": 500}, draws=3).failed == 0


def test_hidden_types():
    economy = ECONOMY.replace(
        fixed_cost=(3.0, 600.0),
        type_shares=(0.6, 0.4),
        exchange_rate_effect=None,
        fixed_cost_sd=1.5,
    )
    frame = economy.simulate(plants=800, seed=3).frame
    result = model_of(frame, exchange_rate=None).fit(types=2, varying="fixed_cost", starts=1)
    assert distance(result, economy.params) < 3.2
    assert result.tables()["types"]["bic"].idxmin() == 2
    assert result.type_probabilities.shape == (800, 2)
    outcome = result.counterfactual({"fixed_cost[type=2]": 100}, draws=3)
    assert outcome.frame.loc[10, "participation"] > 1


def test_gross_misfit_stops_a_counterfactual(few):
    result = model_of(few, exchange_rate=None).fit(
        fixed={"first_year_constant": 1.5, "first_year_slope": 1, "first_year_size": 0}, starts=1
    )
    assert "misfit" in map(code_of, result.warnings)
    with pytest.raises(fx.EstimationError, match=r"far from the data.*Try"):
        result.counterfactual({"sunk_cost": 500})


def test_a_planted_plant_cannot_be_read_back():
    frame = ECONOMY.simulate(plants=400, years=6, exchange_rate=RATES[:6]).frame
    largest = frame["plant"] == frame.groupby("plant")["exports"].min().idxmax()
    economies = [
        model_of(frame.assign(exports=frame["exports"] * np.where(largest, factor, 1)))
        .fit(fixed=ECONOMY.params.to_dict(), misfit="warn", **QUICK)
        .economy
        for factor in (100, 300)
    ]
    np.testing.assert_allclose(*(each.initial_distribution for each in economies), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: model_of(f.assign(size=1e3 * np.exp(f["size"]))).fit(), "must be a log"),
        (lambda f: model_of(f.assign(size=2.0)).fit(), "cannot separate size_effect"),
        (lambda f: model_of(f).fit(fixed={"sunk_costs": 1}), "Did you mean 'sunk_cost'"),
        (lambda f: model_of(f).fit(fixed={"sunk_cost": -1}), "strictly between"),
        (lambda f: model_of(f).fit(types=2, varying="luck"), "varying='luck'"),
        (lambda f: model_of(f, controls="noise_sd"), "a parameter's name"),
        (lambda f: ECONOMY.replace(sunk_cost=(1, 2)), "one for each of type_shares"),
        (lambda f: ECONOMY.replace(class_shares=(1, 2)), "class_shares must be a list"),
        (lambda f: ECONOMY.replace(persistence=1 - 1e-9).solve(), "too many nodes"),
        (lambda f: ECONOMY.counterfactual({"sunk_cost[type=3]": 1}), "not known"),
    ],
)
def test_bad_input(few, call, message):
    with pytest.raises(fx.FirmextError, match=message):
        call(few)


@pytest.fixture
def chile(real_data):
    frame = pd.read_csv(real_data("chile_trade_1990_1996.csv"))
    frame["home"] = np.maximum(frame["sales"] - frame["export_sales"], frame["sales"] / 100)
    return lambda sector: model_of(
        frame[frame["sector"] == sector],
        exports="export_sales",
        exchange_rate=None,
        size="log(home)",
    )


@pytest.mark.parametrize(
    ("sector", "loglik", "sunk_cost"),
    [(311, -4494.0, 220_330), (321, -1520.2, 5_529), (331, -1559.3, 22_453), (356, -1274.4, 4_995)],
)
def test_chilean_industries_match_an_independent_implementation(chile, sector, loglik, sunk_cost):
    result = chile(sector).fit(demand_elasticity=5, fixed={"entry_year_effect": 0}, starts=1)
    assert (result.converged, result.warnings) == (True, ())
    assert result.loglik == pytest.approx(loglik, abs=0.1)
    assert result.params["sunk_cost"] == pytest.approx(sunk_cost, rel=0.02)


def test_a_small_industry_says_so(chile):
    assert "few_switches" in map(code_of, chile(384).fit(starts=1).warnings)


def test_an_unbounded_sunk_cost_is_not_given_as_the_answer(plants):
    result = model_of(plants).fit(**QUICK)
    assert "The mean sunk cost" in result.summary()
    costs = result.costs.assign(lower=0, upper=np.inf)
    result = dataclasses.replace(result, findings={**result.findings, "costs": costs})
    assert "do not bound the sunk cost" in result.summary()
