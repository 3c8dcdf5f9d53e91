"""Known parameters, from 1,000 plants over 10 years. Each figure is a mean over eight samples."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.models.exporters.plants import (
    NO_FOREIGN_SHOCKS,
    TRUTH,
    fit,
    premium_error,
    said,
    simulate,
    true_premium,
)

pytestmark = pytest.mark.slow

DESIGNS = {
    "A": {},
    "B": NO_FOREIGN_SHOCKS,
    "home shocks": {"home_demand_sd": 0.3},
    "no exit": {"exit": False},
    "markets": {"foreign_markup": [1.2, 1.8]},
    "markups": {"markup_sd": 0.4},
    "products": {"most_products": 5},
    "owned": {"foreign_owned": 0.3},
}


@cache
def samples(design):
    return [simulate(seed=seed, **DESIGNS[design]) for seed in range(8)]


def outcomes(design, columns=None, **options):
    """A row a sample: the parameters, capital's slope, and each premium less the true one."""
    rows = []
    for panel in samples(design):
        result = fit(panel, columns, **options)
        assert result.converged
        row = result.params
        row.iloc[-4:] -= true_premium(panel, result)
        row["slope"] = row["returns_to_scale"] / row["home_markup"]
        row["correlation"] = result.anticipated_productivity.corr(panel.frame["true_productivity"])
        rows.append(row)
    return pd.DataFrame(rows)


def assert_recovered(found, truth=TRUTH):
    means = found.mean()
    for name, value in truth.items():
        loose = name in ("log(capital)", "returns_to_scale")
        assert means[name] == pytest.approx(value, abs=0.05 if loose else 0.01), name
    assert abs(means["exporter_premium"]) < 0.015
    assert means["correlation"] > 0.98


@pytest.mark.parametrize(("design", "op", "index"), [("A", -0.026, 0.078), ("B", 0.052, 0.062)])
def test_the_default_finds_the_truth_and_the_naive_estimates_do_not(design, op, index):
    found = outcomes(design)
    assert_recovered(found)
    assert found["exporter_premium"].abs().max() < 0.05
    assert found["naive_op_premium"].median() == pytest.approx(op, abs=0.012)
    assert found["naive_index_premium"].median() == pytest.approx(index, abs=0.015)


@pytest.mark.parametrize(
    ("design", "options", "expected", "slack"),
    [
        ("A", {"selection": False}, (1.499, 1.200, 0.674, 0.029), 0.01),
        ("A", {"cost_shares": "median_plant"}, (1.499, 1.199, 0.731, 0.001), 0.015),
        ("A", {"cost_shares": "pooled"}, (1.5, 1.2, 0.733, 0), 0.01),
        (
            "A",
            {"fixed": {"markup_ratio": 1}, "instrument": False},
            (1.253, 1.253, 0.749, -0.013),
            0.01,
        ),
        ("A", {"second_stage": "joint"}, (1.786, 1.429, 0.727, -0.054), 0.03),
        ("B", {"markup_method": "iterate"}, (1.499, 1.200, 0.731, 0.001), 0.025),
        ("B", {"second_stage": "joint"}, (2.910, 2.328, 0.679, -0.130), 0.1),
        ("no exit", {"selection": False}, (1.5, 1.2, 0.733, 0), 0.01),
    ],
    ids=str,
)
def test_what_each_option_gives(design, options, expected, slack):
    means = outcomes(design, **options).mean()
    gaps = means[["home_markup", "foreign_markup", "slope", "exporter_premium"]] - np.array(
        expected
    )
    assert (gaps.abs() < [slack, slack, 0.035, 0.017]).all(), gaps


def test_the_instrument_withstands_shocks_to_home_demand():
    assert_recovered(outcomes("home shocks"), {"home_markup": 1.5, "foreign_markup": 1.2})
    means = outcomes("home shocks", instrument=False).mean()
    assert means["home_markup"] == pytest.approx(1.367, abs=0.01)
    assert means["foreign_markup"] == pytest.approx(1.095, abs=0.01)


def test_the_iteration_is_doubted_only_where_it_is_wrong():
    wrong, right = (fit(samples(design)[0], markup_method="iterate") for design in "AB")
    gap = 0.799 / wrong.params["markup_ratio"] - 1
    assert said(wrong, f"but costs give another, which differs by {gap:+.0%}")
    assert wrong.params["foreign_markup"] == pytest.approx(0.875, abs=0.02)
    assert not said(right, "but costs give")
    rounds = right.tables()["iteration"]
    assert len(rounds) == right.convergence["measurement correction"].steps < 20
    assert rounds["markup_ratio"].iloc[0] == 1
    np.testing.assert_allclose(rounds.iloc[-1], right.params[rounds.columns], atol=1e-6)


def test_several_markets():
    found = outcomes("markets", {"exports": ["exports_1", "exports_2"]})
    markups = {"foreign_markup[exports_1]": 1.2, "foreign_markup[exports_2]": 1.8}
    assert_recovered(found, {"home_markup": 1.5, "returns_to_scale": 1.1, **markups})


def test_splitting_a_market_changes_nothing(small):
    frame = small.frame
    part = frame["exports"] * np.random.default_rng(0).random(len(frame))
    whole = fit(frame, fixed={"markup_ratio": 0.8})
    split = fit(
        frame.assign(east=part, west=frame["exports"] - part),
        {"exports": ["east", "west"]},
        fixed={"markup_ratio[east]": 0.8, "markup_ratio[west]": 0.8},
    )
    np.testing.assert_allclose(split.productivity, whole.productivity, atol=1e-5)
    np.testing.assert_allclose(split.export_term, whole.export_term, atol=1e-9)


GIVEN = {"home_markup": "home_markup", "foreign_markup": "foreign_markup"}


def test_markups_that_vary_by_row():
    assert_recovered(outcomes("markups", GIVEN))
    assert abs(fit(samples("markups")[0], instrument=False).params["home_markup"] - 1.5) > 0.05


def test_markups_by_row_do_not_depend_on_the_currency():
    frame = samples("markups")[0].frame
    money = ["revenue", "exports", "wages", "materials_cost"]
    converted = frame.assign(**{name: 1000 * frame[name] for name in money})
    np.testing.assert_allclose(fit(converted, GIVEN).params, fit(frame, GIVEN).params, atol=1e-5)


def test_markups_that_vary_by_group():
    truth = {"food": (1.5, 1.2), "steel": (1.25, 1.4)}
    frames = [
        simulate(home_markup=home, foreign_markup=foreign).frame.assign(industry=name)
        for name, (home, foreign) in truth.items()
    ]
    frames[1]["plant"] += 10**6
    groups = fit(pd.concat(frames, ignore_index=True), by="industry")
    found = groups.params[["home_markup", "foreign_markup"]]
    np.testing.assert_allclose(found, list(truth.values()), atol=0.02)
    assert groups.productivity.notna().sum() == sum(each.nobs for each in groups.values())


def test_several_products():
    assert_recovered(outcomes("products", {"products": "products"}))
    panel = samples("products")[0]
    result = fit(panel, fixed={"returns_to_scale": 1.1, "home_markup": 1.5})
    # Unobserved, the products stay in productivity.
    gap = (result.productivity - panel.frame["true_productivity"]).dropna()
    slope = np.polyfit(np.log(panel.frame["products"][gap.index]), gap, 1)[0]
    assert slope == pytest.approx(1 - 1.1 / 1.5, abs=0.02)


def test_foreign_ownership():
    assert_recovered(outcomes("owned", {"status": "foreign_owned"}))
    errors, ignored = [], []
    for panel in samples("owned"):
        result = fit(panel, {"status": "foreign_owned"})
        premium = result.tables()["status_premium"].loc[("foreign_owned", "corrected"), "estimate"]
        errors.append(premium - true_premium(panel, result, "foreign_owned"))
        ignored.append(premium_error(panel, fit(panel)))
    assert abs(np.mean(errors)) < 0.015
    assert abs(np.mean(ignored)) > 0.02


def two_kinds_of_capital(panel):
    """The simulator's capital is machines to the power 2/3 times buildings to the power 1/3."""
    frame, generator = panel.frame, np.random.default_rng(0)
    mix = generator.normal(0, 0.5, frame["plant"].max() + 1)[frame["plant"]]
    mix += generator.normal(0, 0.3, len(frame))
    capital = frame["capital"]
    return frame.assign(machines=capital * np.exp(mix / 3), buildings=capital / np.exp(2 * mix / 3))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("fixed", [None, {"returns_to_scale": 1.1}], ids=str)
def test_several_fixed_inputs(order, fixed):
    """Each sample's own estimate with one capital takes out most of the sampling error."""
    state, gaps = ["log(machines)", "log(buildings)"], []
    for panel in samples("A")[:4]:
        one = fit(panel, fixed=fixed).params
        two = fit(two_kinds_of_capital(panel), {"state": state[::order]}, fixed=fixed)
        assert two.converged
        one[state[0]], one[state[1]] = one["log(capital)"] * np.array([2 / 3, 1 / 3])
        gaps.append((two.params - one)[[*state, "home_markup", "exporter_premium"]])
    np.testing.assert_allclose(np.mean(gaps, axis=0), 0, atol=0.015)
