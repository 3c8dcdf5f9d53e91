"""The propositions of Kasahara and Lapham (2005), at random parameters."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import firmext as fx

static = fx.ImportExportEconomy.static
ALL, MARKET = (0, 1, 2, 3), static()._market
markets = st.fixed_dictionaries(
    {
        "elasticity": st.floats(2, 6),
        "export_fixed_cost": st.floats(0.5, 3),
        "import_fixed_cost": st.floats(0.5, 3),
        "import_cost_spread": st.floats(0, 1),
        "complementarity": st.floats(0.5, 1),
        "export_gain": st.floats(1.1, 2),
        "import_gain": st.floats(1.1, 2),
        "entry_cost": st.floats(1, 20),
        "productivity_sd": st.floats(0.4, 0.8),
    }
)


@settings(max_examples=15)
@given(markets)
def test_one_equilibrium_and_gains_from_trade(parameters):
    solved = static(**parameters)
    market, frame = solved._market, solved.frame
    assert solved.converged
    profits = [market.totals(cutoff, ALL)[2] for cutoff in np.linspace(-1, 2, 12)]
    assert (np.diff(profits) < 0).all()
    welfare = frame["welfare"]
    assert 0 < welfare["export only"] < welfare["open"]
    assert 0 < welfare["import only"] < welfare["open"]
    # A plant that does not trade shrinks, and one that does both grows.
    assert 1 < np.exp(welfare["open"]) ** (market.elasticity - 1) < market.gains[3]


@settings(max_examples=8)
@given(markets)
def test_complementarity_moves_plants_only_into_doing_both(parameters):
    size, cost = np.random.default_rng(0).uniform([1, 0], [30, 6], (2000, 2)).T
    lower = parameters | {"complementarity": 0.8 * parameters["complementarity"]}
    before, after = (replace(MARKET, **each).best(size, cost, ALL) for each in (parameters, lower))
    assert (after[before != after] == 3).all()


@pytest.mark.parametrize("share", [0.8, 1.0])
def test_cutoffs_and_corners_follow_the_papers_formulas(share):
    bx, bm, fixed, cost = 1.4, 1.2, 2.0, 0.7
    solved = static(complementarity=share)
    expected = {
        "neither v export only": fixed / (bx - 1),
        "neither v import only": cost / (bm - 1),
        "neither v both": share * (fixed + cost) / (bx * bm - 1),
        "export only v both": (share * cost + (share - 1) * fixed) / (bx * (bm - 1)),
        "import only v both": (share * fixed + (share - 1) * cost) / (bm * (bx - 1)),
    }
    assert solved.cutoffs(cost).iloc[0][list(expected)].to_dict() == pytest.approx(expected)
    second = share * fixed * (bm - 1) / (bm * (bx - share) + share - 1)
    third = fixed * (bx * (bm - share) + share - 1) / (share * (bx - 1))
    corners = solved.cutoffs([second, third])
    assert corners["neither v import only"].iloc[0] == pytest.approx(corners.iloc[0, -1])
    assert corners["neither v export only"].iloc[1] == pytest.approx(corners.iloc[1, 2])
    if share == 1:  # the two choices then interact only through revenue
        assert third == pytest.approx(bx * bm * second)


@pytest.mark.parametrize(
    ("options", "law"),
    [({"pareto_shape": 9.0, "entry_cost": 0.5}, stats.pareto(9)), ({}, stats.lognorm(0.4))],
)
def test_free_entry_holds_by_brute_force(options, law):
    row = static(export_fixed_cost=0.3, **options).frame.loc["open"]
    places = (np.arange(20_000) + 0.5) / 20_000
    tail = law.sf(row["cutoff"])
    size = (law.isf(tail * places**3) / row["cutoff"])[:, None] ** 3
    cost = np.linspace(0.02, 3.98, 100)
    trade = [0 * cost, 0.3 + 0 * cost, cost, 0.8 * (0.3 + cost)]
    lines = zip([1, 1.4, 1.2, 1.68], trade, strict=True)
    profit = np.max([gain * size - 1 - paid for gain, paid in lines], axis=0).mean(axis=1)
    expected = tail * np.mean(profit * 3 * places**2)
    assert expected == pytest.approx(0.1 * options.get("entry_cost", 5), rel=1e-4)


def test_figures_and_saving(tmp_path):
    fx.save(static(), tmp_path / "static.fxr")
    drawn = fx.load(tmp_path / "static.fxr").figures()
    assert list(drawn) == ["regions", "revenue_and_profit"]
    assert set(np.unique(drawn["regions"].axes[0].collections[0].get_array())) == set(ALL)
