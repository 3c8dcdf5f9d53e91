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
    assert model(simulate(200, 6)).fit(**options).n_instruments == count


def test_three_periods_give_the_anderson_hsiao_estimate():
    frame = simulate(3000, 3)
    result = model(frame, **ALONE).fit(time_effects=False)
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
    assert f"chi2({hansen['df']:.0f}) = {hansen['statistic']:.4f}" in result.summary()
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
    industries = frame.assign(industry=np.where(frame["plant"] > 2, frame["plant"] % 2, 9))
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


@pytest.mark.parametrize("method", ["difference", "system"])
def test_year_effects_absorb_units_in_a_balanced_panel(method):
    frame = simulate(300, 6, seed=0)
    scaled = frame.assign(workers=frame["workers"] * 1000, wage=frame["wage"] / 100)
    plain, other = (model(each).fit(method=method).params[list(TRUTH)] for each in (frame, scaled))
    np.testing.assert_allclose(other, plain, atol=1e-6)
