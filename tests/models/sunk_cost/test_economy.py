"""The economy's simulations and experiments."""

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from firmext.models.sunk_cost import solver
from tests.models.sunk_cost.reference import ECONOMY

FRAME = ECONOMY.simulate(plants=100, years=8).frame


def test_simulated_plants_are_in_the_long_run():
    economy = ECONOMY.replace(exchange_rate_effect=0)
    frame = economy.simulate(plants=20_000, years=3, seed=1).frame
    assert list(frame) == ["plant", "year", "exports", "exchange_rate"]
    status = frame["exports"].to_numpy().reshape(-1, 3) > 0
    found = status.mean(), status[~status[:, 0], 1].mean(), 1 - status[status[:, 0], 1].mean()
    assert found == pytest.approx(economy.solve().long_run.tolist()[:3], abs=0.008)
    revenue = ECONOMY.simulate(plants=100, years=8, revenue=True).frame["exports"]
    pd.testing.assert_series_equal(revenue, 5 * FRAME["exports"])


def test_no_sunk_cost_leaves_no_band():
    solution = ECONOMY.replace(sunk_cost=0, entry_shock_sd=300).solve()
    assert solution.hysteresis_band().tolist() == pytest.approx([200, 200])
    assert solution.long_run["in_band"] == pytest.approx(0, abs=1e-9)


def test_a_long_run_that_is_not_reached_draws_a_warning(monkeypatch):
    solution = ECONOMY.solve()
    monkeypatch.setattr(solver, "_MOST_STEPS", 2)
    with pytest.warns(fx.FirmextWarning, match="long-run share of exporters did not converge"):
        solution.tables()


def test_experiments_add_up():
    assert (ECONOMY.counterfactual().frame == 0).all(axis=None)
    frame = ECONOMY.counterfactual(depreciation=0.2, heterogeneity=0.5).frame
    parts = frame[["exports_continuing", "exports_entrants", "exports_quitters"]].sum(axis=1)
    np.testing.assert_allclose(parts, frame["exports"], atol=1e-6)
    last = frame.iloc[-1]
    assert last["exchange_rate"] == pytest.approx(-20)
    assert last["participation"] > last["participation_if_not_credible"]
    assert last["participation"] > last["participation_at_full_heterogeneity"] > 0
    doubted = ECONOMY.counterfactual(depreciation=0.2, heterogeneity=0.5, credible=False).frame
    np.testing.assert_allclose(doubted["participation"], frame["participation_if_not_credible"])


def test_a_passing_depreciation_outlasts_itself():
    path = ECONOMY.counterfactual(depreciation=0.2, permanent=False, years=25).frame.abs()
    assert (
        0
        < (path / path.max()).loc[25, "exchange_rate"]
        < (path / path.max()).loc[25, "participation"]
        < 0.1
    )


def test_a_depreciation_that_lowers_profit_asks_how_the_rate_is_quoted():
    with pytest.warns(fx.FirmextWarning, match="pesos per dollar"):
        ECONOMY.replace(exchange_rate_effect=1).counterfactual(depreciation=0.2, years=1)
    unknown = fx.ExportEntryEconomy(exchange_rate_effect=None)
    with pytest.warns(fx.FirmextWarning, match="pesos per dollar"):
        unknown.counterfactual({"exchange_rate_effect": 1}, depreciation=0.2, years=1)
    assert not ECONOMY.counterfactual(depreciation=0.2, years=1).warnings


@pytest.mark.parametrize("economy", [ECONOMY, fx.ExportEntryEconomy(noise_sd=1e-9, sizes=(0.0,))])
def test_the_components_add_up_to_log_profit(economy):
    frame = economy.simulate(plants=200, years=1, exchange_rate=[-4.75], components=True).frame
    rows = frame[frame["exports"] > 0]
    gaps = np.log(rows["exports"]) - rows.filter(regex="^x").sum(axis=1)
    assert gaps.to_numpy() == pytest.approx(economy.profit_level)
    assert len(rows) > 10
