"""The simulated plants optimise, and the estimating equations then hold without error."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import firmext as fx
from firmext.models.exporters.simulate import best_plan
from tests.models.exporters.plants import fit, simulate


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(0))
def test_the_plan_is_what_a_general_optimiser_finds(markets, seed):
    generator = np.random.default_rng(seed)
    markups, demand = generator.uniform(1.2, 2, markets), generator.normal(0, 0.5, markets)
    variable, prices = generator.uniform(0.15, 0.45, 2), generator.normal(0, 0.2, 2)
    capacity = generator.normal(1, 0.2)

    def accounts(choices):
        """From log inputs, and the log of each export market's sales over those at home."""
        split = scipy.special.log_softmax([0, *choices[2:]])
        sales = capacity + variable @ choices[:2] + split
        price = (demand - sales) * (markups - 1) / markups
        return np.exp(price + sales), np.exp(prices + choices[:2])

    def loss(choices):
        revenues, costs = accounts(choices)
        return costs.sum() - revenues.sum()

    best = scipy.optimize.minimize(loss, np.zeros(markets + 1), jac="3-point", tol=1e-10)
    plan = best_plan(
        np.array([capacity]), prices[:, None], demand[:, None], markups[:, None], variable
    )
    for ours, theirs in zip(plan, accounts(best.x), strict=True):
        assert_allclose(ours[:, 0], theirs, rtol=1e-4)


def test_the_usual_industry():
    panel = simulate()
    frame = panel.frame[panel.frame["exports"] > 0]
    share = frame["exports"] / (frame["exports"] + 0.8 * (frame["revenue"] - frame["exports"]))
    assert len(panel) == 10_000
    assert len(frame) / len(panel) == pytest.approx(0.48, abs=0.03)
    assert share.mean() == pytest.approx(0.37, abs=0.02)
    assert panel.exit.mean() == pytest.approx(0.03, abs=0.007)
    pd.testing.assert_frame_equal(simulate().frame, panel.frame)
    assert not simulate(seed=1).frame.equals(panel.frame)


@pytest.mark.parametrize(
    ("design", "columns"),
    [
        ({}, {}),
        ({"foreign_markup": [1.2, 1.7]}, {"exports": ["exports_1", "exports_2"]}),
        ({"most_products": 4}, {"products": "products"}),
        ({"markup_sd": 0.3}, {"home_markup": "home_markup", "foreign_markup": "foreign_markup"}),
    ],
)
def test_without_a_shock_productivity_is_exact_up_to_year_effects(design, columns):
    panel = simulate(plants=200, years=5, shock_sd=0, **design)
    result = fit(panel, columns, fixed={"returns_to_scale": 1.1})
    frame = panel.frame[result.productivity.notna()]
    scale = result.params["home_markup"] / 1.5  # a sample's mean markup is not the population's
    gap = scale * result.productivity - frame["true_productivity"]
    assert gap.groupby(frame["year"]).std().max() < 1e-8
    assert_allclose(result.params.iloc[:3], [0.3, 0.5, 0.3], atol=1e-8)


def test_measured_productivity_is_the_sum_of_its_parts(small, result):
    capital = np.log(small.frame["capital"])
    slope = result.params["returns_to_scale"] / result.params["home_markup"]
    parts = (slope - 1) * capital + result.productivity + result.export_term
    assert_allclose(result.measured_productivity, parts, atol=1e-10)


def test_the_measured_markup_is_revenue_over_cost():
    panel = simulate(plants=200, years=5, shock_sd=0)
    result, frame = fit(panel), panel.frame
    markup = 0.8 * frame["revenue"] / (frame["wages"] + frame["materials_cost"])
    used = result.productivity.notna()
    assert_allclose(result.measured_markup[used], markup[used], rtol=1e-8)
    table = result.tables()["markups"]
    exporting = used & (frame["exports"] > 0)
    assert_allclose(table["measured_markup"], [markup[used].mean(), markup[exporting].mean()])
    assert_allclose(table["demand_elasticity"], [3, 6], rtol=1e-6)


@pytest.mark.parametrize(
    ("markups", "shares", "term"),
    [
        ([1.2], [0.1], 0.014917),
        ([1.2], [0.25], 0.044601),
        ([1.2], [0.5], 0.125689),
        ([1.2], [0.9], 0.569077),
        ([1.2, 1.35], [0.2, 0.3], 0.158478),
    ],
)
def test_check_values_of_the_export_term(markups, shares, term):
    frame = simulate(plants=100, years=4, foreign_markup=markups, exit=False).frame
    markets = list(frame.filter(like="exports"))
    frame.loc[1, markets] = sales = np.multiply(markups, shares)
    frame.loc[1, "revenue"] = sales.sum() + 1.5 * (1 - sum(shares))
    names = [f"foreign_markup[{each}]" for each in markets] if shares[1:] else ["foreign_markup"]
    fixed = {"home_markup": 1.5, **dict(zip(names, markups, strict=True))}
    result = fit(frame, {"exports": markets}, fixed=fixed)
    assert result.export_share[1] == pytest.approx(sum(shares))
    assert result.export_term[1] == pytest.approx(term, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"home_markup": 1}, "markup above 1"),
        ({"foreign_markup": []}, "markup above 1"),
        ({"foreign_markup": [1.2, 0.9]}, "markup above 1"),
        ({"elasticities": (0.6, 0.6, 0.3)}, "add up to 1 at most"),
        ({"shock_sd": -1}, "shock_sd must be 0 or more"),
        ({"foreign_owned": 15}, "is a share"),
        ({"plants": 0}, "plants must be a whole number"),
        ({"plants": 10**9}, "GB"),
    ],
)
def test_impossible_industries_are_refused(arguments, message):
    with pytest.raises(fx.SpecificationError, match=message):
        simulate(**arguments)
