"""The result as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import firmext as fx
from tests.models.exporters.plants import fit, said, simulate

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


def test_the_bootstrap_depends_on_the_seed_alone(small, result):
    assert result.cov_type == "bootstrap of plants (30 draws)"
    assert (result.std_errors > 0).all()
    assert_array_equal(fit(small, STATUS, bootstrap=4, n_jobs=2).draws, result.draws[:4])
    assert not np.allclose(fit(small, STATUS, bootstrap=2, seed=1).draws, result.draws[:2])


def test_a_checkpoint_gives_the_same_draws(small, result, tmp_path):
    for _ in ("written", "read"):
        kept = fit(small, STATUS, bootstrap=4, checkpoint=tmp_path)
        assert_array_equal(kept.draws, result.draws[:4])


def test_the_errors_match_the_spread_over_samples():
    panels = [simulate(plants=250, years=6, seed=seed, exit=False) for seed in range(30)]
    options = {"selection": False, "fixed": {"returns_to_scale": 1.1}}
    spread = pd.DataFrame([fit(panel, **options).params for panel in panels]).std()
    ratio = fit(panels[0], bootstrap=60, **options).std_errors / spread
    assert ratio[["home_markup", "foreign_markup", "exporter_premium"]].between(0.7, 1.4).all()


def test_the_premium_table_repeats_the_parameters(result):
    table = result.tables()["premium"]
    assert list(table.index) == ["corrected", "measured", "naive_op", "naive_index"]
    columns = ["estimate", "std_error", "lower", "upper"]
    assert_allclose(table[columns], result.tables()["estimates"][columns].iloc[-4:])
    gaps = result.draws[:, -3:] - result.draws[:, [-4]]
    assert_allclose(table["bias_std_error"].iloc[1:], gaps.std(axis=0, ddof=1))
    assert result.params.iloc[:3].sum() == pytest.approx(result.params["returns_to_scale"])


def test_without_a_bootstrap_the_summary_says_why_errors_are_missing(small):
    result = fit(small)
    assert result.std_errors.isna().all()
    assert "bootstrap=200" in result.summary()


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
    best = fit(panel)
    minima = best.tables()["minima"]
    assert minima["criterion"].iloc[0] <= best.tables()["profile"]["criterion"].min()
    rival = minima["returns_to_scale"].iloc[1]
    other = fit(panel, start={"returns_to_scale": rival + 0.02})
    assert other.params["returns_to_scale"] == pytest.approx(rival, abs=1e-3)
    assert_allclose(fit(panel, start=best.params).params, best.params, atol=1e-5)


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
    result = fit(frame, COLOMBIA, bootstrap=30)
    assert result.converged
    assert result.nobs + sum(result.dropped.values()) == len(colombia)
    lower, upper = result.conf_int().loc["markup_ratio"]
    assert lower < 1 < upper  # shares drawn at random tell of no gap between prices
    assert said(result, "survival correction was skipped")
    assert not fit(frame, COLOMBIA | {"proxy": "log(intermediates)"}).premium_is_valid


def test_paths_are_in_years_when_the_survey_skips_some(small, result):
    frame = small.frame.assign(year=2 * small.frame["year"])
    biennial = fit(fx.Panel(frame, entity="plant", time="year", time_step=2), STATUS)
    ours, yearly = (each.tables()["first_export"].loc["corrected"] for each in (biennial, result))
    assert_array_equal(ours.index, 2 * yearly.index)
    assert_allclose(ours["estimate"], yearly["estimate"], atol=1e-6)
