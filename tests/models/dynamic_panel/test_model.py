"""What a user sees: names, counts, summaries and options."""

import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from firmext.models.dynamic_panel.demo import demo, simulate
from tests.models.dynamic_panel.plants import ROLES, TRUTH, model, ragged

# These panels are small, to be quick.
pytestmark = pytest.mark.filterwarnings("ignore:.*The instruments are many")

ALONE = {"exogenous": [], "predetermined": [], "endogenous": []}


@pytest.fixture(scope="module")
def frame():
    return ragged(600, 7)


@pytest.mark.parametrize("method", ["difference", "system"])
def test_row_order_text_ids_and_the_index_do_not_matter(frame, method):
    shuffled = frame.sample(frac=1, random_state=0)
    shuffled["plant"] = "P" + shuffled["plant"].astype(str)
    shuffled.index = [f"row {number % 50}" for number in range(len(frame))]
    before = shuffled.copy()
    plain, other = model(frame).fit(method=method), model(shuffled).fit(method=method)
    pd.testing.assert_series_equal(other.params, plain.params, rtol=1e-7)
    pd.testing.assert_series_equal(other.std_errors, plain.std_errors, rtol=1e-7)
    pd.testing.assert_frame_equal(other.tests, plain.tests, rtol=1e-6)
    pd.testing.assert_frame_equal(shuffled, before)


def test_a_survey_held_every_second_year(frame):
    panel = fx.Panel(frame.assign(year=2 * frame["year"]), entity="plant", time="year", time_step=2)
    result = fx.DynamicPanel(panel, **ROLES).fit(method="system")
    np.testing.assert_array_equal(result.estimates, model(frame).fit(method="system").estimates)


def test_units_do_not_matter(frame):
    logs = frame.assign(x=np.log(frame["wage"]) * 1e-7)
    result = model(logs, endogenous=["x"]).fit()
    assert result.params["x"] * 1e-7 == pytest.approx(model(frame).fit().params["log(wage)"])


def test_names(frame):
    result = model(frame, lags={"log(workers)": 2, "log(wage)": 1}).fit(method="system")
    assert list(result.params.index) == [
        *("L1.log(workers)", "L2.log(workers)", "log(orders)", "log(capital)"),
        *("log(wage)", "L1.log(wage)", "constant"),
        *(f"year={year}" for year in range(2004, 2008)),
    ]
    static = model(frame, lags={"log(workers)": 0}).fit(time_effects=False)
    assert list(static.params.index) == list(TRUTH)[1:]


def test_every_row_is_used_or_counted():
    frame = simulate(200, 6)
    frame.loc[3, "orders"] = 0  # the first plant's fourth year, which its fifth needs
    panel = fx.Panel(frame, entity="plant", time="year").where(frame["plant"] <= 190)
    result = fx.DynamicPanel(panel, **ROLES).fit()
    assert result.dropped == {
        "outside the chosen sample": 60,
        "orders is not positive": 1,
        "lacks the earlier years that it needs": 2 * 190 + 1,
    }
    assert (result.nobs, result.n_plants) == (4 * 190 - 2, 190)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 10 + 14 + 10 + 1 + 4),
        ({"instrument_lags": 2}, 4 + 8 + 4 + 1 + 4),
        ({"instrument_lags": {"log(capital)": (3, None)}}, 10 + 6 + 10 + 1 + 4),
        ({"collapse": True, "time_effects": False}, 4 + 5 + 4 + 1),
        ({"collapse": True, "method": "system"}, 5 + 6 + 5 + 1 + 5),
    ],
)
def test_counts_of_instruments(options, count):
    assert model(simulate(200, 6)).fit(centre=False, **options).n_instruments == count


def test_three_periods_give_the_anderson_hsiao_estimate():
    frame = simulate(3000, 3)
    result = model(frame, **ALONE).fit(time_effects=False, centre=False)
    first, second, third = np.log(frame["workers"]).to_numpy().reshape(-1, 3).T
    assert result.estimates == pytest.approx(
        [first @ (third - second) / (first @ (second - first))]
    )
    assert result.tests["statistic"].drop("wald").isna().all()
    summary = " ".join(result.summary().split())
    assert "AR(2) is unavailable: no plant has differenced residuals 2 periods apart" in summary
    assert "Hansen is unavailable: the model is exactly identified" in summary


def test_three_periods_by_system_gmm():
    result = model(simulate(20_000, 3)).fit(method="system")
    for name, truth in TRUTH.items():
        assert abs(result.params[name] - truth) < 3 * result.std_errors[name] < 0.2


def test_exogenous_in_levels_identifies_a_column_that_never_changes():
    frame = simulate(5000, 6).assign(coastal=lambda rows: rows["plant"] % 2)
    frame["workers"] *= np.exp(frame["coastal"] * 0.2 / (1 - 0.6))
    roles = {"exogenous": ["coastal"], "predetermined": ["log(capital)", "log(orders)"]}
    result = model(frame, **roles).fit(method="system", exogenous_in_levels=True)
    assert result.params["coastal"] == pytest.approx(0.2, abs=0.02)


def test_the_result_shows_itself_and_travels(frame):
    result = pickle.loads(pickle.dumps(model(frame).fit()))
    hansen = result.tests.loc["hansen"]
    assert f"chi2({hansen['df']:.0f}) = {hansen['statistic']:.2f}" in result.summary()
    assert "Windmeijer" in result.cov_type
    assert "AR(2)" in result._repr_html_()
    assert list(result.tables()) == ["estimates", "tests", "dropped"]
    assert result.converged


def test_bootstrap_is_centred_and_agrees_with_the_corrected_errors(frame):
    plain, drawn = (model(frame).fit(instrument_lags=3, bootstrap=draws) for draws in (0, 200))
    np.testing.assert_array_equal(drawn.estimates, plain.estimates)
    np.testing.assert_allclose(drawn.std_errors, plain.std_errors, rtol=0.2)
    assert (np.abs(drawn.draws.mean(axis=0) - plain.estimates) < 0.5 * plain.std_errors).all()


def test_bootstrap_depends_on_the_seed_and_not_on_the_workers(frame):
    from joblib import parallel_config

    one, other = (model(frame).fit(bootstrap=4, seed=seed) for seed in (0, 1))
    with parallel_config("threading"):
        np.testing.assert_array_equal(model(frame).fit(bootstrap=4, n_jobs=2).draws, one.draws)
    assert not np.allclose(one.draws, other.draws)


def test_by_reports_a_failing_industry_and_goes_on(frame):
    industries = frame.assign(industry=np.where(frame["plant"] > 4, frame["plant"] % 2, 9))
    with pytest.warns(fx.FirmextWarning, match="industry 9 has no result"):
        groups = model(industries).fit(by="industry", collapse=True)
    assert (list(groups), list(groups.failed)) == ([0, 1], [9])
    alone = model(industries.query("industry == 1")).fit(collapse=True)
    pd.testing.assert_series_equal(groups[1].params, alone.params)
    assert "L1.log(workers)" in groups.summary()


def test_a_saved_result_is_the_same(frame, tmp_path):
    result = model(frame).fit(instrument_lags={"log(wage)": (2, None)})
    fx.save(result, tmp_path / "result.fxr")
    loaded = fx.load(tmp_path / "result.fxr")
    assert (loaded.summary(), loaded.specification) == (result.summary(), result.specification)
    assert loaded.residuals is None
    fx.save(result, tmp_path / "rows.fxr", plant_data=True)
    pd.testing.assert_series_equal(fx.load(tmp_path / "rows.fxr").residuals, result.residuals)


def test_the_demo_recovers_what_its_study_file_says():
    tables, text = demo()
    study = tomllib.loads(text)
    result = model(tables[study["data"]["path"]], **study["columns"]).fit(**study["fit"])
    assert result.params[list(TRUTH)].to_dict() == pytest.approx(TRUTH, abs=0.025)


@pytest.mark.parametrize("method", ["difference", "system"])
def test_holding_a_slope_at_its_estimate_changes_no_other(frame, method):
    free = model(frame).fit(method=method, steps=1)
    held = model(frame).fit(method=method, steps=1, fixed=free.params[["log(wage)"]])
    np.testing.assert_allclose(held.params, free.params, atol=1e-8)
    assert list(held.std_errors.isna()) == list(held.params.index == "log(wage)")
    assert list(held.tests["df"][["hansen", "wald"]] - free.tests["df"][["hansen", "wald"]]) == [
        1,
        -1,
    ]
    assert "'log(wage)' is held at" in held.summary()


@pytest.mark.parametrize("bootstrap", [None, 5])
def test_a_held_term_is_taken_from_the_output(frame, bootstrap):
    both = ALONE | {"exogenous": ["log(orders)", "log(capital)"], "lags": {"log(workers)": 0}}
    doubled = frame.assign(workers=frame["workers"] * frame["orders"])
    plain = model(frame, **both).fit(fixed={"log(orders)": 0.2}, bootstrap=bootstrap)
    shifted = model(doubled, **both).fit(fixed={"log(orders)": 1.2}, bootstrap=bootstrap)
    np.testing.assert_allclose(shifted.params[1:], plain.params[1:], atol=1e-9)
    np.testing.assert_allclose(shifted.std_errors, plain.std_errors)
    assert plain.params["log(orders)"] == 0.2
    assert plain.conf_int().loc["log(orders)"].isna().all()


@pytest.mark.parametrize(
    ("fixed", "message"), [({"L2.log(workers)": 0}, "fixed names"), (TRUTH, "holds every slope")]
)
def test_fixed_must_name_some_of_the_slopes(frame, fixed, message):
    with pytest.raises(fx.SpecificationError, match=message):
        model(frame).fit(fixed=fixed)


@pytest.mark.parametrize("collapse", [True, False])
@pytest.mark.parametrize("time_effects", [True, False])
@pytest.mark.parametrize("method", ["difference", "system"])
def test_no_unit_matters_and_with_year_effects_no_deflator(frame, method, time_effects, collapse):
    prices = 1000 * (np.exp(np.sin(frame["year"])) if time_effects else 1)
    scaled = frame.assign(**{c: frame[c] * prices for c in ("workers", "wage", "orders")})
    options = {"method": method, "time_effects": time_effects, "collapse": collapse}
    plain, other = (model(each).fit(**options) for each in (frame, scaled))
    pd.testing.assert_frame_equal(*(x.tables()["estimates"][:4] for x in (plain, other)), atol=1e-6)
    pd.testing.assert_series_equal(other.residuals, plain.residuals, atol=1e-6)


@pytest.mark.parametrize("method", ["difference", "system"])
def test_residuals_are_on_the_users_rows(frame, method):
    shuffled = frame.sample(frac=1, random_state=0)
    result = model(shuffled).fit(method=method)
    logs = np.log(shuffled[["workers", "orders", "capital", "wage"]])
    lag = fx.Panel(shuffled, entity="plant", time="year").lag("log(workers)")
    effects = ("year=" + shuffled["year"].astype(str)).map(result.params).fillna(0)
    left = logs["workers"] - logs.assign(workers=lag) @ result.estimates[:4] - effects
    constant = left.mean() if method == "difference" else result.params["constant"]
    pd.testing.assert_series_equal(result.residuals, left - constant, check_names=False)
    total = (result.fitted_values + result.residuals).dropna()
    np.testing.assert_allclose(total, logs["workers"][total.index])


def test_codes_get_dummies(frame):
    code = np.random.default_rng(0).integers(1, 4, len(frame))
    coded = frame.assign(code=code, text=np.array(list(" abc"))[code], b=code == 2, c=code == 3)
    expected = model(coded, exogenous=["b", "c"]).fit()
    for argument, name in (("factor(code)", "code[3]"), ("text", "text[c]")):
        result = model(coded, exogenous=[argument]).fit()
        np.testing.assert_allclose(result.estimates, expected.estimates)
        assert result.names[2] == name


def test_a_dummy_of_one_plant_is_withheld(frame):
    lone = frame.assign(x=1.0 * ((frame["plant"] == 3) & (frame["year"] == 2004)))
    result = model(lone, exogenous=["x"]).fit()
    assert list(result.params.index[result.params.isna()]) == ["x"]


def test_quarters_name_their_effects(frame):
    quarters = pd.period_range("2010Q1", periods=7, freq="Q").astype(str)
    result = model(frame.assign(year=quarters[frame["year"] - 2001])).fit()
    np.testing.assert_allclose(result.estimates, model(frame).fit().estimates)
    assert result.names[-1] == "year=2011Q3"


def test_a_weight_counts_as_copies_of_a_plant_in_one_cluster(frame):
    weighted = frame.assign(weight=1 + (frame["plant"] <= 200), firm=frame["plant"])
    copies = weighted.query("weight == 2").assign(plant=lambda rows: -rows["plant"])
    options = {"steps": 1, "method": "system", "cluster": "firm"}
    expected = model(pd.concat([weighted, copies], ignore_index=True)).fit(**options)
    result = model(weighted).fit(weights="weight", **options)
    pd.testing.assert_frame_equal(result.tables()["estimates"], expected.tables()["estimates"])


def test_clusters_of_single_plants_give_the_corrected_errors(frame):
    plain, clustered = model(frame).fit(), model(frame).fit(cluster="plant")
    np.testing.assert_array_equal(clustered.estimates, plain.estimates)
    np.testing.assert_allclose(clustered.std_errors, plain.std_errors, rtol=2e-3)


def with_rate(seed, plants=300):
    frame = simulate(plants, 12, seed=seed, rate_effect=0.3)
    return model(frame, exogenous=["log(rate)", "log(orders)"]), frame


@pytest.mark.parametrize("method", ["difference", "system"])
def test_a_yearly_slope_is_that_of_the_year_effects(method):
    plants, frame = with_rate(0, 3000)
    result, effects = plants.fit(method=method), model(frame).fit(method=method).params
    rates = np.log(frame.groupby("year")["rate"].first().loc[2002:])
    slope, covariance = np.polyfit(rates, [0, *effects.filter(like="year=")], 1, cov=True)
    assert result.params["log(rate)"] == pytest.approx(slope[0])
    assert result.std_errors["log(rate)"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.02)
    assert result.degrees_of_freedom[1] == pytest.approx(9, abs=0.5)
    drawn = plants.fit(method=method, bootstrap=30).std_errors["log(rate)"]
    naive = plants.fit(method=method, time_effects=False, common_shocks=False)
    assert drawn > 5 * naive.std_errors["log(rate)"]


def test_yearly_slopes_that_the_years_cannot_give_are_refused():
    frame = with_rate(0)[1]
    with pytest.raises(fx.EstimationError, match="2 usable years are too few"):
        model(frame.query("year < 2004"), exogenous=["log(rate)"]).fit()
    with pytest.raises(fx.SpecificationError, match="list it as exogenous"):
        model(frame, endogenous=["log(rate)"]).fit()


@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
def test_a_withheld_coefficient_takes_its_covariances_with_it():
    frame = simulate(200, 6).eval("rare = 1.0 * (plant < 3) * (year > 2003)")
    result = model(frame, exogenous=["log(orders)", "rare"]).fit()
    assert result.cov["rare"].isna().all()
    assert result.cov.loc["rare"].isna().all()


@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
def test_a_withheld_coefficient_takes_its_wald_test_with_it():
    frame = simulate(200, 6).eval("rare = 1.0 * (plant < 3) * (year > 2003)")
    tests = model(frame, exogenous=["log(orders)", "rare"]).fit().tests
    assert tests.loc["wald"].isna().all()
    assert tests.loc[["hansen", "wald_time_effects"]].notna().all(axis=None)
