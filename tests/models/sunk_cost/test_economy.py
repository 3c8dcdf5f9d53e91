"""The economy's simulations and experiments, and the messages of the model."""

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from firmext.errors import DataError, EstimationError, SpecificationError
from firmext.models.sunk_cost.laws import fit_law
from tests.models.sunk_cost.twin import ECONOMY, model_of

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


def test_a_trending_rate_is_held_stationary():
    law = fit_law(0.01 * np.arange(10.0) ** 2, {})
    assert law.values["exchange_rate_persistence"] == 0.97
    assert "needs it to return to a mean" in law.warnings[0]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"exports": FRAME["plant"] % 2 * FRAME.index}, DataError, "no plant enters.*none leaves"),
        ({"exports": (FRAME["year"] > 1982 + FRAME["plant"] % 9) * 2.0}, DataError, "no exit"),
        ({"exports": FRAME["exports"] + 1}, DataError, "above zero in every row"),
        (
            {"exports": FRAME["exports"].mask(FRAME.index == 9, -5)},
            DataError,
            "negative.*plant 2 in 1983",
        ),
        ({"exports": FRAME["exports"] > 0}, DataError, "not a 0/1 flag"),
        ({"exports": np.nan}, DataError, "No row has every one"),
        ({"exchange_rate": FRAME["plant"]}, DataError, "same for all plants.*in 1982"),
        ({"exchange_rate": 1.0}, EstimationError, "cannot separate exchange_rate_effect"),
        ({"exchange_rate": FRAME["year"] % 2}, EstimationError, "Give laws="),
        ({"year": 2 * FRAME["year"]}, fx.FirmextError, "time_step=2"),
    ],
)
def test_bad_data(changes, error, message):
    with pytest.raises(error, match=message):
        model_of(FRAME.assign(**changes)).fit()


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"method": "two_step", "integration": "simulation"}, "needs method='joint'"),
        ({}, {"points": 100}, "three numbers"),
        ({}, {"points": (9000, 9000, 9000)}, "GB of memory"),
        ({}, {"regrids": 3}, "needs grid='random'"),
        ({}, {"simulations": 7}, "opposite pairs"),
        ({}, {"demand_elasticity": 0.5}, "above 1"),
        ({}, {"fixed": {"persistence_2": 1}}, "strictly between"),
        ({}, {"fixed": {"persistence_2": 1 - 1e-9}}, "too many nodes"),
        ({}, {"start": {"variance_1": 0}}, "above zero"),
        ({}, {"law_years": "all"}, "from a yearly table"),
        ({"controls": "plant"}, {"classes": 90, "trend": True}, "types of plant"),
        ({"controls": "sunk_cost"}, {}, "a parameter's name"),
        ({"controls": ["year", "year"]}, {}, "different columns"),
        ({"revenue": "exports"}, {}, "needs both"),
        ({"revenue": "plant", "variable_cost": "year"}, {}, "between 0 and 1"),
        ({"selection": "log(exports)"}, {"method": "two_step"}, "in every row"),
        ({"imputation": "log(exchange_rate)"}, {"method": "two_step"}, "is empty, is constant"),
    ],
)
def test_bad_options(columns, options, message):
    with pytest.raises(fx.FirmextError, match=message):
        model_of(FRAME, **columns).fit(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ECONOMY.replace(type_shares=(1, 2)), "lists of one length"),
        (lambda: ECONOMY.replace(initial_distribution=np.ones(3)), "must have shape"),
        (lambda: ECONOMY.simulate(exchange_rate=[1, 2]), "each of 10 years"),
        (lambda: ECONOMY.counterfactual(depreciation=20), "below 1"),
        (lambda: ECONOMY.counterfactual({"sunk_costs": 1}), "Did you mean 'sunk_cost'"),
        (lambda: ECONOMY.solve().at([1, 2], [1, 2, 3]), "one shape"),
        (lambda: ECONOMY.solve().at(plant_type=1), "number of types"),
        (
            lambda: fx.SunkCostExport(
                ECONOMY.simulate(plants=2), exports="log(exports)", exchange_rate="exchange_rate"
            ),
            "lose the non-exporters",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(SpecificationError, match=message):
        call()
