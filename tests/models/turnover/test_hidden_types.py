import numpy as np
import pandas as pd
import pytest

import firmext as fx

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")]

TRUTH = fx.TurnoverEconomy(
    market_sd=0.1,
    type_shifts={"fixed_cost": (-0.15, 0.25)},
    type_shares=(0.15, 0.85),
    initial_type_shares=(0.8, 0.2),
)
OPTIONS = {"types": 2, "potential_entrants": 300}


@pytest.fixture(scope="module")
def panel():
    return TRUTH.simulate(years=30, scale=4, seed=2)


@pytest.fixture(scope="module")
def result(fit, panel):
    return fit(panel, **OPTIONS)


def test_two_types_are_recovered(result, panel):
    truth = TRUTH.params
    assert ((result.params - truth) / result.std_errors)[truth.index].abs().max() < 3
    np.testing.assert_allclose(result.economy.params, result.params[truth.index])
    np.testing.assert_allclose(result.economy.type_shares, TRUTH.type_shares, atol=0.04)
    assert result.tables()["types"]["bic"].idxmin() == 2
    frail = panel.frame.groupby("plant")["type"].first() == 2
    probability = result.type_probabilities[2]
    likely = probability > 0.5  # the probabilities should be borne out on either side
    np.testing.assert_allclose(
        *(each.groupby(likely).mean() for each in (frail, probability)), atol=0.06
    )
    assert frail[likely].mean() - frail[~likely].mean() > 0.5
    last = panel.frame.query("year == year.max()")["type"]
    assert result.economy.initial_type_shares[1] == pytest.approx((last == 2).mean(), abs=0.04)


def test_one_type_misses_the_young_plants_exit(fit, result, panel):
    assert not result.warnings
    assert "first year" in " ".join(fit(panel).warnings)


def test_the_laws_errors_equal_those_from_estimating_again(fit, result, panel):
    laws = result.economy.laws
    known = {name: value for name, value in laws.items() if name != "productivity_persistence"}
    carried, held = (
        fit(panel, **OPTIONS, laws=known, cov_type=k) for k in ("all_laws", "known_laws")
    )
    law = carried.tables()["laws_of_motion"].loc["productivity_persistence"]
    down, up = (
        fit(panel, **OPTIONS, laws=laws | {law.name: law["estimate"] + step}).params
        for step in (-law["std_error"], law["std_error"])
    )
    added = np.sqrt(np.diag(carried.cov - held.cov).clip(0))
    np.testing.assert_allclose(added, (up - down).abs() / 2, rtol=0.05, atol=2e-4)


def test_a_share_at_its_bound_has_no_standard_error(fit):
    result = fit(fx.TurnoverEconomy(market_sd=0.1).simulate(seed=2), types=2, starts=1)
    assert "ran to a bound in type_share[type=2] " in " ".join(result.warnings)
    assert result.std_errors[result.std_errors.isna()].index.tolist() == ["type_share[type=2]"]
    assert result.conf_int().loc["type_share[type=2]"].isna().all()
    assert result.tables()["standard_errors"].loc["type_share[type=2]"].isna().all()


def test_types_that_do_not_differ_are_one_type():
    plain = fx.TurnoverEconomy()
    split = plain.replace(type_shifts={"demand_effect": (0, 0)}, type_shares=(0.3, 0.7))
    frames = (each.counterfactual(depreciation=0.2, paths=20).frame for each in (plain, split))
    np.testing.assert_allclose(*frames, atol=1e-4)


def test_counterfactuals_change_one_type_or_all_and_have_bands(result):
    economy, costs = result.economy, result.params.filter(like="fixed_cost")
    moved = economy.replace(fixed_cost=economy.fixed_cost + 1).params[costs.index]
    np.testing.assert_allclose(moved, costs + 1)
    outcome = result.counterfactual({"fixed_cost[type=2]": costs.iloc[1] - 0.2}, draws=0)
    assert outcome.frame["exit_rate"].iloc[0] < 0
    assert (outcome.frame["plants"].iloc[1:5] > 0).all()
    banded = result.counterfactual(depreciation=0.2, years=5, draws=10)
    assert (banded.upper["plants"] > banded.lower["plants"]).iloc[1:].all()
    with pytest.raises(fx.SpecificationError, match="Name one"):
        economy.solve()
    assert (economy.solve(type=1).stay_value > economy.solve(type=2).stay_value).all()


def test_holding_a_share_a_bootstrap_and_saving(fit, result, panel, tmp_path):
    held = result.params[["type_share[type=2]", "entry_cost"]].to_dict()
    again = fit(panel, **OPTIONS, fixed=held, bootstrap=3)
    np.testing.assert_allclose(again.params, result.params, atol=1e-3)
    assert again.std_errors.isna().sum() == 2
    fx.save(result, tmp_path / "typed.fxr")
    loaded = fx.load(tmp_path / "typed.fxr")
    assert loaded.type_probabilities is None
    pd.testing.assert_series_equal(loaded.economy.params, result.economy.params)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"type_shares": (0.5, 0.6)}, "adding up to one"),
        ({"type_shifts": {"fixed_cost": (1, 2, 3)}}, "each of the 2 types"),
        ({"type_shifts": {"entry_cost": (1, 2)}}, "not known"),
        ({"fixed_cost[type=3]": 1}, "has no"),
    ],
)
def test_bad_types_are_refused(fields, message):
    with pytest.raises(fx.SpecificationError, match=message):
        TRUTH.replace(**fields)
