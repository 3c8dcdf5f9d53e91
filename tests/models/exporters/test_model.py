"""The result as a user meets it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import firmext as fx
from firmext.disclosure import disclose
from firmext.estimation.weights import Weights
from firmext.models.exporters.influence import Influence
from tests.models.exporters.plants import COLUMNS, fit, said, simulate

STATUS = {"status": ["foreign_owned"]}


def test_every_row_is_used_or_counted(small):
    frame = small.frame
    steady = frame.index[(frame["year"] == 2004) & (frame.groupby("plant").cumcount() == 3)]
    frame.loc[steady[:2], "exports"] = frame["revenue"].astype(np.float32).astype(float)
    frame.loc[steady[2:5], "investment"] = 0
    frame.loc[steady[5], ["revenue", "exports", "wages"]] = 0
    frame.loc[steady[6], "exports"] = np.nan
    frame.loc[steady[7], ["workers", "wages"]] = 0
    result = fit(frame)
    unknown = frame["plant"].nunique() + frame["plant"].duplicated(keep="last")[steady[6]]
    assert result.dropped == {
        "exports is missing": 1,
        "workers is not positive": 1,
        "revenue is zero": 1,
        "pure exporter: nothing is sold at home": 2,
        "investment is not positive": 3,
        "last year's status is unknown, as in a plant's first year": unknown,
    }
    assert result.productivity.notna().sum() == result.nobs == len(frame) - 8 - unknown
    assert result.n_with_costs == len(frame) - 5


@settings(max_examples=8)
@given(st.integers(0, 2**31), st.floats(1e-3, 1e6), st.floats(1e-3, 1e6))
def test_neither_units_nor_the_order_of_rows_matter(small, result, seed, money, capital):
    frame = small.frame.sample(frac=1, random_state=seed)
    frame[["revenue", "exports", "wages", "materials_cost"]] *= money
    frame[["capital", "investment", "workers"]] *= capital
    changed = fit(frame, STATUS)
    assert_allclose(changed.params, result.params, atol=1e-5)
    assert_allclose(changed.export_share.sort_index(), result.export_share, atol=1e-8)


def test_a_chosen_sample_stays_on_the_users_rows(small):
    frame = small.frame.set_index(small.frame.index.map("row {}".format))
    chosen = frame["plant"] % 3 > 0
    result = fit(fx.Panel(frame, entity="plant", time="year").where(chosen))
    alone = fit(frame[chosen]).productivity
    assert_allclose(result.productivity, alone.reindex(frame.index), atol=1e-6)
    assert result.dropped["outside the chosen sample"] == (~chosen).sum()


@pytest.mark.slow
def test_the_bootstrap_depends_on_the_seed_alone(small, result):
    assert result.cov_type == "bootstrap of plants (30 draws)"
    assert (result.std_errors > 0).all()
    assert_array_equal(fit(small, STATUS, bootstrap=4, n_jobs=2).draws, result.draws[:4])
    assert not np.allclose(fit(small, STATUS, bootstrap=2, seed=1).draws, result.draws[:2])


def test_a_checkpoint_gives_the_same_draws(small, result, tmp_path):
    for _ in ("written", "read"):
        kept = fit(small, STATUS, bootstrap=4, checkpoint=tmp_path)
        assert_array_equal(kept.draws, result.draws[:4])


@pytest.mark.slow
def test_the_errors_match_the_sd_over_samples():
    panels = [simulate(plants=250, years=6, seed=seed, exit=False) for seed in range(30)]
    options = {"selection": False, "fixed": {"returns_to_scale": 1.1}}
    sd = pd.DataFrame([fit(panel, **options).params for panel in panels]).std()
    ratio = fit(panels[0], **options).std_errors / sd
    assert ratio[["home_markup", "foreign_markup", "exporter_premium"]].between(0.7, 1.4).all()


def test_the_premium_table_repeats_the_parameters(result):
    table = result.tables()["premium"]
    assert list(table.index) == ["corrected", "measured", "naive_op", "naive_index"]
    columns = ["estimate", "std_error", "lower", "upper"]
    assert_allclose(table[columns], result.tables()["estimates"][columns].iloc[-4:])
    gaps = result.draws[:, -3:] - result.draws[:, [-4]]
    assert_allclose(table["bias_std_error"].iloc[1:], gaps.std(axis=0, ddof=1))
    assert result.params.iloc[:3].sum() == pytest.approx(result.params["returns_to_scale"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("industry", "columns", "options"),
    [
        ({"home_demand_sd": 0.3, "foreign_owned": 0.3}, STATUS, {}),
        ({"exit": False}, {}, {"cost_shares": "pooled", "instrument": False}),
        ({}, {}, {"second_stage": "capital"}),
        ({"foreign_markup": [1.2, 1.8]}, {"exports": ["exports_1", "exports_2"]}, {}),
        ({"exit": False}, {}, {"fixed": {"returns_to_scale": 1.1}}),
        ({"markup_sd": 0.4}, {x: x for x in ("home_markup", "foreign_markup")}, {}),
    ],
    ids=str,
)
def test_analytic_errors_are_the_estimates_response_to_each_plant(industry, columns, options):
    """Weighing a set of plants a little more moves every statistic by their summed influence."""
    panel = simulate(plants=400, years=7, **industry)
    model = fx.ExporterProductivity(panel, **COLUMNS | columns)
    data = model._prepare(panel, model._checked_options({"cost_shares": "pooled", **options}))
    weights = Weights.of(data.sample)
    influence = Influence(model._estimate(data, None, weights), weights.by_row).on_values()
    step = 0.01 * np.random.default_rng(0).standard_normal(len(influence))
    up, down = (
        model._estimate(data, None, replace(weights, of_plants=1 + x)).values for x in (step, -step)
    )
    known, errors = np.isfinite(up), np.linalg.norm(influence, axis=0)
    gaps = np.abs((up - down) / 2 - step @ influence)
    assert (gaps[known] <= 0.01 * 0.1 * errors[known] + 1e-9).all()


def test_every_estimate_has_an_error_near_the_bootstraps(small, result):
    analytic = fit(small, STATUS, bootstrap=None)
    assert analytic.draws is None
    assert (analytic.std_errors / result.std_errors)[:-2].between(0.7, 1.4).all()
    for name in ("premium", "markups", "first_export", "status_premium", "home_equation"):
        assert (analytic.tables()[name]["std_error"] > 0).all()


@pytest.mark.slow
def test_the_papers_steps_get_a_bootstrap(small):
    assert len(fit(small, second_stage="one_step", bootstrap=None).draws) > 190


def test_a_weight_counts_as_copies_of_a_plant_in_one_cluster(small):
    frame = small.frame.assign(weight=lambda x: 1 + x["plant"] % 2, firm=lambda x: x["plant"])
    copies = frame.query("weight == 2").assign(plant=lambda rows: -rows["plant"])
    expected = fit(pd.concat([frame, copies], ignore_index=True), cluster="firm", selection=True)
    found = fit(frame, weights="weight", cluster="firm", selection=True)
    assert_allclose(found.params, expected.params, atol=1e-5)
    assert_allclose(found.std_errors, expected.std_errors, rtol=0.01)


def test_markups_that_are_data_are_weighted_too():
    frame = simulate(plants=300, years=7, markup_sd=0.4).frame
    high = frame.groupby("plant")["home_markup"].transform("mean") > 1.5
    frame = frame.assign(weight=1 + high, firm=frame["plant"])
    both = pd.concat([frame, frame[high].assign(plant=lambda rows: -1 - rows["plant"])])
    given = {name: name for name in ("home_markup", "foreign_markup")}
    expected = fit(both.reset_index(drop=True), given, cluster="firm", selection=True)
    found = fit(frame, given, weights="weight", cluster="firm", selection=True)
    assert_allclose(found.params, expected.params, atol=1e-5)
    assert_allclose(found.std_errors, expected.std_errors, rtol=0.01)
    assert_allclose(found.productivity, expected.productivity[: len(frame)], atol=1e-4)


def test_a_status_may_be_a_factor(small, result):
    frame = small.frame.assign(owner=small.frame["foreign_owned"].map({0: "home", 1: "overseas"}))
    for status in ("owner", "factor(foreign_owned)"):
        found = fit(frame, {"status": status})
        assert_allclose(found.params, result.params)
    assert found.tables()["status_premium"].index[0] == ("foreign_owned[1]", "corrected")


@pytest.fixture
def with_two_apart(small):
    """Two plants alone have the status rare, and sell in the east."""
    frame = small.frame
    two = frame["plant"].isin(frame.query("exports > 0")["plant"].value_counts().index[:2])
    frame = frame.assign(rare=1 * two, east=two * frame["exports"] / 3)
    return frame.assign(exports=frame["exports"] - frame["east"])


def test_what_rests_on_two_plants_is_withheld(with_two_apart):
    found = fit(
        with_two_apart,
        {"exports": ["exports", "east"], "status": "rare"},
        selection=False,
        fixed={"markup_ratio[east]": 0.8},
    )
    tables = found.tables()
    assert tables["status_premium"].isna().all(axis=None)
    assert list(tables["markups"]["measured_markup"].isna()) == [True, False, True]
    assert np.isnan(found.params["foreign_markup[east]"])
    assert said(found, "Under 30 plants have any 'east'")


def test_a_withheld_markup_cannot_be_had_from_the_covariance(with_two_apart):
    """A foreign markup is a product, so its covariances are linear in its factors."""
    found = fit(with_two_apart, {"exports": ["exports", "east"]})
    withheld = found.params.isna().to_numpy()
    assert list(found.params.index[withheld]) == ["foreign_markup[east]", "markup_ratio[east]"]
    assert_array_equal(found.cov.isna(), withheld | withheld[:, None])


def test_a_withheld_mean_cannot_be_had_by_subtraction(with_two_apart):
    """The measured markup at home is a mean over all rows, those of each market among them."""
    frame = with_two_apart.assign(exports=lambda rows: rows["exports"] * (1 - rows["rare"]))
    table = fit(frame, {"exports": ["exports", "east"]}).tables()["markups"]
    assert list(table["estimate"].isna()) == [False, False, True]
    assert list(table["measured_markup"].isna()) == [True, False, True]
    assert list(table["measured_markup_std_error"].isna()) == [True, False, True]


def test_what_one_plants_weight_dominates_is_withheld(small):
    frame = small.frame
    heavy = frame.query("foreign_owned == 1 and exports == 0")["plant"].mode()[0]
    frame["weight"] = np.where(frame["plant"] == heavy, 1000, 1)
    tables = fit(frame, STATUS, weights="weight", fixed={"home_markup": 1.5}).tables()
    assert tables["status_premium"].isna().all(axis=None)


def test_a_withheld_markup_is_not_shown_to_be_under_one(with_two_apart):
    frame = with_two_apart
    frame[["wages", "materials_cost"]] *= 1 + 0.6 * frame[["rare"]].to_numpy()
    found = fit(frame, {"exports": ["exports", "east"]})
    assert disclose(found, 1).params["foreign_markup[east]"] < 1
    assert found.premium_is_valid
    assert not said(found, "[east]")


def test_warnings_that_rest_on_few_exporters_do_not_leave(small, tmp_path):
    frame = small.frame
    exporters = frame.query("exports > 0")["plant"].value_counts().index
    options = {"fixed": {"home_markup": 1.5, "returns_to_scale": 0.5}}
    result = fit(frame[~frame["plant"].isin(exporters[8:])], **options)
    assert said(result, "is negative")
    fx.save(result, tmp_path / "result.fxr", min_plants=8)
    with pytest.raises(fx.SpecificationError, match="rest on fewer than 9 plants"):
        fx.save(result, tmp_path / "result.fxr", min_plants=9)
    with pytest.raises(fx.DataError, match="Fewer than 3 plants export"):
        fit(frame[~frame["plant"].isin(exporters[2:])], **options)


@pytest.mark.parametrize(
    ("fixed", "held"),
    [
        ({"markup_ratio": 0.7}, ["markup_ratio"]),
        ({"home_markup": 1.4}, ["home_markup"]),
        ({"returns_to_scale": 1.0}, ["returns_to_scale"]),
        (
            {"home_markup": 1.4, "foreign_markup": 1.1},
            ["home_markup", "foreign_markup", "markup_ratio"],
        ),
    ],
)
def test_fixed_parameters_are_kept_and_have_no_error(small, fixed, held):
    result = fit(small, fixed=fixed, bootstrap=5)
    assert result.params[list(fixed)].to_dict() == pytest.approx(fixed)
    assert list(result.std_errors.index[result.std_errors.isna()]) == held


def test_a_start_chooses_among_the_minima():
    panel = simulate()
    best = fit(panel, second_stage="capital")
    minima = best.tables()["minima"]
    assert minima["criterion"].iloc[0] <= best.tables()["profile"]["criterion"].min()
    rival = minima["returns_to_scale"].iloc[1]
    other = fit(panel, second_stage="capital", start={"returns_to_scale": rival + 0.02})
    assert other.params["returns_to_scale"] == pytest.approx(rival, abs=1e-3)
    assert_allclose(
        fit(panel, second_stage="capital", start=best.params).params, best.params, atol=1e-5
    )


def test_figures_have_labelled_axes(result):
    figures = result.figures()
    assert list(figures) == ["premium", "markups", "first_export", "profile"]
    assert all(each.axes[0].get_xlabel() and each.axes[0].get_ylabel() for each in figures.values())


def test_a_path_over_few_plants_is_not_shown():
    result = fit(simulate(plants=25, years=6, exit=False), degree=1, law_degree=1)
    path = result.tables()["first_export"]
    assert path["plants"].min() >= 5
    assert len(path.loc["corrected"]) < 9


@pytest.mark.parametrize(
    "options", [{}, {"second_stage": "one_step"}, {"by": "foreign_owned"}], ids=str
)
def test_saving_leaves_the_plants_out(small, tmp_path, options):
    result = fit(small, **options)
    fx.save(result, tmp_path / "result.fxr")
    loaded = fx.load(tmp_path / "result.fxr")
    assert loaded.productivity is None
    assert loaded.summary() == result.summary()


def test_a_markets_name_stays_text(small, tmp_path):
    name = r"<b>$\oops$"
    result = fit(small.frame.rename(columns={"exports": name}), {"exports": name})
    fx.report(result, tmp_path / "report.html")
    assert name not in (tmp_path / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def colombia(real_data):
    frame = pd.read_csv(real_data("colombia_food_1981_1991.csv"))
    later = frame.groupby("plant")["capital"].shift(-1)
    return frame.assign(investment=later - 0.9 * frame["capital"])


COLOMBIA = {"revenue": "gross_output", "inputs": {"log(intermediates)": "intermediates"}}


def test_colombias_export_dummy_is_refused(colombia):
    with pytest.raises(fx.DataError, match="only ever 0 or 1"):
        fit(colombia, COLOMBIA | {"exports": "exporter"})


def test_real_plants_with_invented_export_shares(colombia):
    share = np.random.default_rng(0).uniform(0.05, 0.6, len(colombia)) * colombia["exporter"]
    frame = colombia.assign(exports=share * colombia["gross_output"])
    result = fit(frame, COLOMBIA, selection=True)
    assert result.converged
    assert result.nobs + sum(result.dropped.values()) == len(colombia)
    lower, upper = result.conf_int().loc["markup_ratio"]
    assert lower < 1 < upper  # shares drawn at random tell of no gap between prices
    assert said(result, "survival correction was skipped")
    assert said(fit(frame, COLOMBIA | {"proxy": "log(intermediates)"}), "also a variable input")


def test_paths_are_in_years_when_the_survey_skips_some(small, result):
    frame = small.frame.assign(year=2 * small.frame["year"])
    biennial = fit(fx.Panel(frame, entity="plant", time="year", time_step=2), STATUS)
    ours, yearly = (each.tables()["first_export"].loc["corrected"] for each in (biennial, result))
    assert_array_equal(ours.index, 2 * yearly.index)
    assert_allclose(ours["estimate"], yearly["estimate"], atol=1e-6)


def test_chilean_sectors_give_a_premium_only_with_valid_markups(real_data):
    frame = pd.read_csv(real_data("chile_trade_1990_1996.csv"))
    later = fx.Panel(frame, entity="plant", time="year").lag("capital", -1)
    other = (1 - frame["margin"]) * frame["sales"] - frame["materials"]
    frame = frame.assign(investment=later - 0.9 * frame["capital"], other=other.where(other > 0))
    inputs = {"log(materials)": "materials", "log(labour)": "other"}
    groups = fit(
        frame, {"revenue": "sales", "exports": "export_sales", "inputs": inputs}, by="sector"
    )
    assert list(groups.params["exporter_premium"].dropna().index) == [331]
    assert [sector for sector, each in groups.items() if not each.converged] == [341]
    assert (groups.std_errors.notna() == groups.params.notna()).drop(341).all(axis=None)
