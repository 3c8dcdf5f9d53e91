"""What the model says of bad data and bad arguments."""

import numpy as np
import pytest

import firmext as fx
from firmext.errors import DataError, EstimationError, SpecificationError
from firmext.models.sunk_cost.exchange_rate import fit_law
from tests.models.sunk_cost.reference import ECONOMY, model_of

FRAME = ECONOMY.simulate(plants=100, years=8).frame


@pytest.mark.parametrize(
    ("series", "held"),
    [(0.01 * np.arange(10.0) ** 2, 0.97), (np.arange(10.0) % 2 * (1 + np.arange(10) / 50), -0.97)],
)
def test_a_rate_that_never_settles_is_held_stationary(series, held):
    law = fit_law(series, {})
    assert law.values["exchange_rate_persistence"] == held
    assert "needs it to return to a mean" in law.warnings[0]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"exports": FRAME["plant"] % 2 * FRAME["year"]},
            DataError,
            "no plant enters.*none leaves",
        ),
        ({"exports": (FRAME["year"] > 1982 + FRAME["plant"] % 9) * 2.0}, DataError, "no exit"),
        ({"exports": FRAME["exports"] + 1}, DataError, "above zero in every row"),
        (
            {"exports": FRAME["exports"].mask(FRAME.index == 9, -5)},
            DataError,
            "negative.*plant 2, year 1983",
        ),
        ({"exports": FRAME["exports"] > 0}, DataError, "not a 0/1 flag"),
        ({"exports": np.nan}, DataError, "No row is left"),
        ({"exchange_rate": FRAME["plant"]}, DataError, "same for all plants.*in 1982"),
        ({"exchange_rate": 1.0}, EstimationError, "cannot separate exchange_rate_effect"),
        (
            {"exchange_rate": 0.5 ** (FRAME["year"] - 1982)},
            EstimationError,
            "no shock. Join a longer",
        ),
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
        ({}, {"start": {"variance_1": 0}}, "variance_1 must lie strictly between 0"),
        ({}, {"law_years": "all"}, "from a yearly table"),
        ({"controls": ["tens", "units"]}, {"trend": True}, "800 types of plant"),
        ({"controls": "sunk_cost"}, {}, "a parameter's name"),
        ({"controls": ["year", "year"]}, {}, "different columns"),
        ({"revenue": "exports"}, {}, "needs both"),
        ({"revenue": "plant", "variable_cost": "year"}, {}, "between 0 and 1"),
        ({"selection": "log(exports)"}, {"method": "two_step"}, "in every row"),
        ({"imputation": "log(exchange_rate)"}, {"method": "two_step"}, "is empty, is constant"),
    ],
)
def test_bad_options(columns, options, message):
    frame = FRAME.assign(tens=FRAME["plant"] // 10 % 10, units=FRAME["plant"] % 10)
    with pytest.raises(fx.FirmextError, match=message):
        model_of(frame, **columns).fit(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ECONOMY.replace(type_shares=(1, 2)), "lists of one length"),
        (lambda: ECONOMY.replace(initial_distribution=np.ones(3)), "must have shape"),
        (lambda: ECONOMY.simulate(exchange_rate=[1, 2]), "each of 10 years"),
        (lambda: ECONOMY.counterfactual(depreciation=20), "below 1"),
        (lambda: ECONOMY.counterfactual({"sunk_costs": 1}), "Did you mean 'sunk_cost'"),
        (lambda: ECONOMY.solve(horizon=1001), "past the limit"),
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
