import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import firmext as fx
from firmext.models.production.averages import quantiles
from tests.models.production.designs import (
    acf_model,
    gross_model,
    gross_producers,
    panel_of,
    producers,
    quietly,
)

MONEY = {"cost": "wages", "revenue": "revenue"}


def markups_of(frame, fit=None, **options):
    return quietly(acf_model(frame).fit, **fit or {}).markups(panel_of(frame), **MONEY | options)


@pytest.fixture
def frame():
    return producers(0, plants=400)


@given(st.lists(st.tuples(st.floats(-9, 9), st.integers(0, 4)), min_size=1))
def test_quantiles_by_cell_are_numpy_s(rows):
    values, cell = np.array([row[0] for row in rows]), np.array([row[1] for row in rows])
    levels = np.array([0.1, 0.5, 0.75])
    for number, found in enumerate(quantiles(values, np.ones(cell.size), cell, levels)):
        own = values[cell == number]
        assert_allclose(
            found, np.quantile(own, levels, method="hazen") if own.size else np.nan, atol=1e-9
        )


def test_markups_their_trend_and_the_premium_come_back():
    frame = producers(0, plants=4000)
    result = markups_of(frame, exporter="exporter")
    assert_allclose(result.by_row, frame["markup"], rtol=0.04)
    for name, truth in {
        "trend": 0.01,
        "exporter_premium": 0.1,
        "median": frame["markup"].median(),
    }.items():
        assert abs(result.params[name] - truth) < 3 * result.std_errors[name] < truth / 3


def test_a_trend_that_the_first_stage_takes_for_shocks_is_not_one_of_markups():
    frame = producers(0, plants=2000)
    frame["materials"] -= 0.02 * frame["year"]  # as if deflated by the wrong index
    with pytest.warns(fx.FirmextWarning, match="takes a trend for shocks"):
        result = markups_of(frame, {"method": "lp"})
    cured = markups_of(frame, {"method": "lp", "time_effects": True})
    by_year = np.log(result.by_row).groupby(frame["year"]).mean()
    for logs in (by_year, np.log(result.frame["median"])):
        assert logs.diff().mean() == pytest.approx(0.01, abs=0.005)
    assert abs(result.params["trend"] - 0.01) < 3 * result.std_errors["trend"] < 0.01
    trends = ["trend", "aggregate_trend"]
    assert_allclose(result.params[trends], cured.params[trends], atol=0.002)
    assert_allclose(result.std_errors["trend"], cured.std_errors["trend"], rtol=1e-3)
    assert not cured.warnings


@pytest.mark.parametrize("method", ["lp", "acf", "wooldridge"])
@pytest.mark.parametrize("errors", [-0.1 * np.arange(6), [0, 0.2, 0.4, 0.4, 0.2, 0]])
def test_no_markup_rests_on_an_elasticity_that_a_wrong_deflator_has_moved(method, errors):
    frame = producers(0, plants=2000)
    frame["materials"] += np.take(errors, frame["year"])
    with pytest.raises(fx.EstimationError, match="compared only within years"):
        markups_of(frame, {"method": method})


def test_a_group_with_a_wrong_deflator_is_left_out_until_it_has_year_effects():
    frame = producers(0, plants=2000).eval("half = plant % 2")
    frame["materials"] -= 0.1 * frame["year"] * frame["half"]
    with pytest.warns(fx.FirmextWarning, match="is left out. Markups would be as far off"):
        assert markups_of(frame, {"method": "lp", "by": "half"}).nobs == len(frame) / 2
    cured = markups_of(frame, {"method": "lp", "by": "half", "time_effects": True})
    assert_allclose(cured.tables()["by_group"]["median"], frame["markup"].median(), rtol=0.03)


def test_the_tables_are_those_of_the_rows(frame):
    frame = frame[
        (frame["plant"] + frame["year"] > 20) & (frame["plant"] + 9 * frame["year"] < 400)
    ]
    result = markups_of(frame, {"selection": False})
    for year, own in frame.assign(markup=result.by_row).groupby("year"):
        weighted = [np.average(own["markup"], weights=own[name]) for name in ("revenue", "wages")]
        assert_allclose(result.frame.loc[year][:4], [len(own), own["markup"].median(), *weighted])
    parts = result.decomposition
    assert_allclose(parts["change"], result.frame["sales_weighted"].diff()[1:])
    assert_allclose(parts.iloc[:, 1:].sum(axis=1), parts["change"])
    both = (
        frame.assign(markup=result.by_row)
        .query("year < 2")
        .pivot(index="plant", columns="year")
        .dropna()
    )
    shares = (both["revenue"] / both["revenue"].sum()).mean(axis=1)
    assert parts["within"][1] == pytest.approx(shares @ (both["markup"][1] - both["markup"][0]))


@pytest.mark.slow
def test_errors_carry_the_production_stage():
    results = [markups_of(producers(seed, plants=300), {"method": "lp"}) for seed in range(60)]
    tables = np.array([each.frame.iloc[2, 1:] for each in results])
    assert_allclose(tables[:, 3:].mean(axis=0), tables[:, :3].std(axis=0), rtol=0.25)
    frame = producers(0, plants=300)
    known = markups_of(frame, {"method": "lp", "fixed": {"labour": 0.6}})
    assert known.std_errors["cost_weighted"] < 0.75 * results[0].std_errors["cost_weighted"]


def test_one_year_has_no_trend(frame):
    result = markups_of(frame[frame["year"] == 0], {"method": "ols"})
    assert result.names == ("median", "sales_weighted", "cost_weighted")
    assert result.decomposition.empty
    assert not result.figures()


def test_groups_are_pooled_each_with_its_own_elasticity(frame):
    frame["half"] = frame["plant"] % 2
    groups, panel = acf_model(frame).fit(by="half"), panel_of(frame[::-1])
    pooled, alone = groups.markups(panel, **MONEY), groups[1].markups(panel, **MONEY)
    assert pooled.nobs == 2 * alone.nobs == len(frame)
    assert_allclose(pooled.by_row[alone.by_row.notna()], alone.by_row.dropna())
    row = pooled.tables()["by_group"].loc[1]
    assert_allclose(row, [alone.params["median"], alone.std_errors["median"]], rtol=2e-3)


def test_costs_of_zero_are_counted_and_those_above_revenue_kept(frame):
    frame.loc[:4, "wages"], frame.loc[5, "revenue"] = [0, 0, -1, np.nan, 1e3], 0
    result = markups_of(frame)
    assert result.dropped == {
        "wages is missing": 1,
        "revenue is not positive": 1,
        "wages is not positive": 3,
    }
    assert list(result.by_row[:7].isna()) == [True] * 4 + [False, True, False]
    assert "Cost is above revenue" in result.summary()


def test_money_of_two_kinds_is_caught(frame):
    with pytest.warns(fx.FirmextWarning, match="only one of 'wages' and 'revenue' is deflated"):
        markups_of(frame.assign(wages=frame["wages"] * 1.25 ** frame["year"]))
    with pytest.raises(fx.DataError, match="one unit of money"):
        markups_of(frame.assign(wages=frame["wages"] / 1000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": "labour"}, "is a log"),
        ({"revenue": "log(revenue)"}, "is a log"),
        ({"input": "labor"}, "Did you mean 'labour'"),
        ({"exporter": "revenue"}, "not all"),
        ({"min_plants": 0}, "min_plants"),
    ],
)
def test_a_bad_request_is_refused(frame, options, message):
    with pytest.raises(fx.FirmextError, match=message):
        markups_of(frame, **options)


def test_gnr_gives_no_markup_of_its_own_proxy_and_a_failed_fit_none_at_all():
    frame = gross_producers(0, plants=200).eval("revenue = exp(output)").eval("wages = revenue / 5")
    result, panel = gross_model(frame).fit(), panel_of(frame)
    with pytest.raises(fx.SpecificationError, match="1 by construction"):
        result.markups(panel, input="materials", **MONEY)
    with pytest.warns(fx.FirmextWarning, match="is a state input"):
        assert result.markups(panel, input="labour", **MONEY).params["median"] == pytest.approx(
            1.1, abs=0.2
        )
    stuck = quietly(gross_model(frame).fit, max_iter=1, start={"labour": 9, "capital": 9})
    with pytest.raises(fx.EstimationError, match="found no root"):
        stuck.markups(panel, input="labour", **MONEY)


def test_a_year_that_one_plant_dominates_is_blank_and_leaves_the_summary(frame):
    frame.loc[frame["year"] == 3, ["revenue", "wages"]] *= np.r_[1e5, np.ones(399)][:, None]
    result = markups_of(frame)
    assert result.frame.loc[3].isna().tolist() == [False, False, True, True, False, True, True]
    assert result.params["sales_weighted"] == pytest.approx(result.frame["sales_weighted"].mean())
    assert (
        result.decomposition.loc[[3, 4], ["change", "within", "reallocation"]].isna().all(axis=None)
    )


def test_a_saved_result_gives_markups_and_they_are_saved_without_plants(frame, tmp_path):
    result, panel = acf_model(frame).fit(), panel_of(frame)
    expected = result.markups(panel, **MONEY)
    fx.save(result, tmp_path / "result.fxr")
    fx.save(fx.load(tmp_path / "result.fxr").markups(panel, **MONEY), tmp_path / "markups.fxr")
    loaded = fx.load(tmp_path / "markups.fxr")
    assert loaded.by_row is None
    assert loaded.summary() == expected.summary()
    pd.testing.assert_frame_equal(loaded.frame, expected.frame)
    loaded.figures()["by_year"].savefig(io.BytesIO(), format="png")


def test_gross_revenue_is_refused_after_a_fit_on_value_added(frame):
    sales = (frame["revenue"] + np.exp(frame["materials"])) * 1.1 ** frame["year"]
    with pytest.raises(fx.DataError, match="revenue='sales' looks like gross revenue"):
        markups_of(frame.assign(sales=sales), revenue="sales")


@pytest.mark.parametrize("price_sd", [0, 0.1])
def test_a_share_of_revenue_is_refused_with_value_added(price_sd):
    frame = gross_producers(0, plants=200, price_sd=price_sd).query("share < -0.05")
    frame = frame.assign(added=frame["output"] + np.log1p(-np.exp(frame["share"])))
    assert gross_model(frame).fit().converged
    with pytest.raises(fx.DataError, match="'added' looks like value added"):
        gross_model(frame, output="added").fit()


@pytest.mark.parametrize("price_sd", [0, 0.3])
def test_value_added_is_refused_as_the_revenue_of_gross_output(price_sd):
    frame = gross_producers(0, plants=300, price_sd=price_sd).eval("share = share - 0.5")
    frame = frame.assign(sales=np.exp(frame["output"]) * 1.2 ** frame["year"]).query("share < 0")
    frame = frame.eval("added = sales * (1 - exp(share))").eval("wages = 0.2 * sales")
    result, money = gross_model(frame).fit(), {"cost": "wages", "input": "labour"}
    assert quietly(result.markups, panel=panel_of(frame), revenue="sales", **money).nobs == len(
        frame
    )
    with pytest.raises(fx.DataError, match="revenue='added' looks like value added"):
        result.markups(panel_of(frame), revenue="added", **money)


def test_a_price_that_follows_a_plants_own_price_of_materials_is_not_value_added():
    """Output and materials are quantities. The markup is 1.3, and demand's elasticity 3."""
    frame = pd.DataFrame({"plant": np.arange(4000) // 8, "year": np.arange(4000) % 8})
    news, paid, rent, demand = np.random.default_rng(0).normal(size=(4, 4000))
    price = np.log(1.3) + 0.8 * 0.3 * paid + 0.2 * 0.1 * rent - 0.03 * news
    sales = np.exp(demand - 2 * price)
    frame = frame.assign(sales=sales, bought=0.8 * sales / 1.3, y=demand - 3 * price)
    frame = frame.assign(m=np.log(frame["bought"]) - 0.3 * paid, k=np.log(sales) - 0.1 * rent)
    result = fx.ProductionFunction(panel_of(frame), output="y", free="m", state="k")
    found = quietly(result.fit, method="ols").markups(
        panel_of(frame), cost="bought", revenue="sales"
    )
    assert found.by_row.median() == pytest.approx(1.3, rel=0.05)


def test_a_share_of_value_added_is_refused_with_gross_output():
    frame = gross_producers(0, plants=300).eval("share = share - 0.5").query("share < 0")
    frame["of_added"] = frame["share"] - np.log1p(-np.exp(frame["share"]))
    assert frame["of_added"].median() < 0
    with pytest.raises(fx.DataError, match="share='of_added' looks like a share of value added"):
        gross_model(frame, share="of_added").fit()


def test_output_in_physical_units_is_not_taken_for_value_added():
    """Prices differ far more than materials' share does, so revenue follows materials closely."""
    frame = gross_producers(0, plants=500)
    generator = np.random.default_rng(0)
    prices = generator.normal(0, 0.8, 500)[frame["plant"]]
    frame["output"] -= prices + 2  # the unit is such that the logs are about alike
    assert quietly(gross_model(frame).fit).nobs == len(frame)
