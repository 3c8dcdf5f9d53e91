"""Values from an independent calculation on a 5 x 4 x 3 grid, on every instruction set."""

from types import SimpleNamespace

import numpy as np
import pytest

import firmext as fx
from firmext.dynamic.choice_model import averaged
from firmext.dynamic.npl import npl
from firmext.models.turnover.entry import EntryModel
from firmext.models.turnover.observed import Years
from firmext.models.turnover.primitives import PRODUCTIVITY_LAW

pytestmark = [pytest.mark.usefixtures("isa"), pytest.mark.filterwarnings("ignore:Tauchen's grid")]

ECONOMY = fx.TurnoverEconomy(
    demand_sd=0.15,
    exchange_rate_sd=0.08,
    grid=(5, 4, 3),
    bounds=((7.5, 11.5), (-0.8, -0.2), (-0.25, -0.05)),
    discretisation="tauchen",
)
NODES = tuple(np.transpose([(0, 0, 0), (2, 1, 1), (3, 0, 2), (4, 3, 2)]))


def assert_close(got, expected, tolerance=1e-9):
    np.testing.assert_allclose(got, expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("discretisation", "stay_value", "exit_probability"),
    [
        (
            "tauchen",
            [1.7714155605, 2.7594127980, 2.9803310804, 4.0180954666],
            [0.1453663785, 0.0595572468, 0.0483224009, 0.0176693673],
        ),
        (
            "quadrature",
            [1.5511179907, 2.7996406475, 2.9843209422, 4.6324367148],
            [0.1749248542, 0.0573435977, 0.0481392481, 0.0096372383],
        ),
    ],
)
def test_solution(discretisation, stay_value, exit_probability):
    solution = ECONOMY.replace(discretisation=discretisation).solve()
    assert_close(solution.stay_value[NODES], stay_value)
    assert_close(solution.ccp[0][NODES], exit_probability)


def test_value_and_its_terms():
    solution, model = ECONOMY.solve(), ECONOMY._grid().model(ECONOMY.laws, 0.95)
    assert_close(solution.value[2, 1, 1], 3.3980329635)
    ccp = ECONOMY.solve(tol=1e-14).ccp.reshape(2, -1)
    flows = averaged(ccp, model.payoffs)
    flows[-1] -= (ccp * np.log(ccp)).sum(axis=0)
    values, _ = model.problem.present_values(ccp, flows, accuracy=1e-14)
    terms = (model.payoffs + model.problem.future(values))[:, 1].reshape(5, 5, 4, 3)
    expected = [95.8383001978, -5.0731274740, -1.4800402258, -9.8707631360, 7.3341923358]
    assert_close(terms[:, 2, 1, 1], expected)


@pytest.mark.parametrize(
    ("interpolation", "expected"),
    [("linear", [2.6869993666, 3.4657913549]), ("cubic", [2.6845567546, 3.4649112065])],
)
def test_values_off_the_grid(interpolation, expected):
    solution = ECONOMY.replace(interpolation=interpolation).solve()
    probability = solution.exit_probability(
        productivity=[9.1, 12], demand_per_plant=[-0.5, -0.9], exchange_rate=[-0.12, 0]
    )
    assert_close(np.log(1 / probability - 1), expected)


def test_entry_moments():
    one = np.ones(1)
    years = Years(one, one, 200 * one, one, one, np.log(200) - 0.5 * one, -0.12 * one, one > 0)
    options = SimpleNamespace(potential_entrants=75, entry_rule="logit")
    outlook = np.append([1, 1], ECONOMY.solve().stay_value)[None]
    law = ECONOMY._values(PRODUCTIVITY_LAW)
    model = EntryModel(SimpleNamespace(years=years), ECONOMY._grid(), options, outlook, law)
    moments, _ = model.exact(np.array([8.812, 0.779, 3.379]))
    assert_close(moments[0], [9.1721532965, 0.8288550046, 11.6729864958])


def test_npl():
    a, b, c, u = np.outer(np.sqrt([2, 3, 5, 7]), np.arange(1, 2001)) % 1
    states = 7.5 + 4 * a, -0.8 + 0.6 * b, -0.25 + 0.2 * c
    exits = u < ECONOMY.solve().exit_probability(
        productivity=states[0], demand_per_plant=states[1], exchange_rate=states[2]
    )
    grid = ECONOMY._grid()
    observed = SimpleNamespace(
        counts=np.array([exits, ~exits], dtype=float),
        at_rows=lambda values: np.moveaxis(grid.interpolate(values, *states), 0, -1).copy(),
    )
    fit = npl(grid.model(ECONOMY.laws, 0.95), observed, tol=1e-10, max_iter=50).logit
    assert exits.sum() == 117
    assert_close(fit.estimates, [0.19491642, 0.58923888, -2.50604060, 2.42830108], 1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(fit.information)))
    assert_close(errors, [0.03911610, 0.25172683, 0.97701298, 0.40720815], 1e-6)
    assert_close(fit.loglik, -428.29602908, 1e-6)
