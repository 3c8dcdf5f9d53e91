"""Values that were worked out independently of this package, to their printed digits."""

import numpy as np
import pandas as pd
import pytest

from firmext import kernels
from firmext.dynamic import RandomGrid
from firmext.errors import EstimationError
from firmext.models.sunk_cost import profits
from firmext.models.sunk_cost.bellman import ValueFunction
from firmext.models.sunk_cost.exchange_rate import fit_law
from firmext.models.sunk_cost.grids import ScatteredGrid
from firmext.models.sunk_cost.quadrature import Quadrature
from firmext.models.sunk_cost.solution import SunkCostSolution
from tests.models.sunk_cost.reference import ECONOMY, TRUTH, problem_of

FINE = ECONOMY.replace(points=(21, 121, 21))
PAPER = {
    "profit_level": 1.6,
    "sunk_cost": 1569,
    "fixed_cost": -26,
    "stay_shock_sd": 655,
    "entry_shock_sd": 521,
}
COMPONENTS = -0.544, 0.954, 0.280, 0.708
STATES = [0, 0.3, -0.5], [0, 2, -2], -4.75 - np.array([0, 0.05, -0.1])


def printed(values, places):
    return pytest.approx(values, abs=0.51 * 10.0**-places, rel=0)


def test_a_grid_of_five_points(isa):
    s = ECONOMY.replace(exit_cost=100)._types()[0]
    nodes = np.array([[0, 0.5, -0.5, 0.25, -0.25], [0, 1, 2, -1, 0.5], [0, 0.05, -0.05, 0.1, -0.1]])
    rho = np.array(s.persistences)
    grid = ScatteredGrid(
        RandomGrid(nodes.T / s.stationary_sds, lambda x: rho * x, np.sqrt(1 - rho**2))
    )
    row = [0.6464251447, 0.1442563497, 0.0173388189, 0.0711468951, 0.1208327916]
    assert grid.sweep(np.eye(5))[:, 0] == printed(row, 10)
    solution = SunkCostSolution([ValueFunction(s, grid, tol=1e-15)], [1])
    table = solution.at(nodes[0], nodes[1], -4.75 - nodes[2], levels=True)
    expected = [
        [217.0447884553, 7.1139911070, 0.7419650493, 0.0002215901],
        [410.5905532587, 9.2636770876, 0.9936954866, 0.0166258410],
        [577.6111746959, 12.1205885209, 0.9973093688, 0.0279034023],
        [72.9630297633, 5.3508568993, 0.5264081927, 0.0000390239],
        [209.8694123473, 7.3997581874, 0.7471070482, 0.0002318104],
    ]
    columns = ["gain", "outside_value", "stay", "entry"]
    assert table[columns].to_numpy() == printed(np.array(expected), 10)
    between = solution.at(0.1, 1.5, -4.77)[["gain", "stay", "entry"]].to_numpy()[0]
    assert between == printed([521.5768276435, 0.9982581365, 0.0352340446], 10)
    early = [ValueFunction(s, grid, horizon=years).gain[0] for years in (1, 3)]
    assert early == printed([61.9232237109, 136.6864210024], 10)


def test_a_thousand_halton_points():
    solution = ECONOMY.replace(grid="random", points=1024, sequence="halton").solve(tol=1e-15)
    expected = [403.3502222682, 1189.7146002773, 96.4570794346]
    assert solution.at(*STATES)["gain"].to_numpy() == printed(expected, 10)


@pytest.mark.parametrize(
    ("changes", "gains", "rates", "band"),
    [
        ({}, [427.69108, 1219.46750, 97.31487], [0.42477, 0.03132, 0.04242], [34.938, 638.421]),
        (PAPER, [756.65269, 898.04731, 719.35680], [0.41823, 0.06515, 0.09063], [0, 367.773]),
    ],
)
def test_the_calibrations(changes, gains, rates, band):
    solution = FINE.replace(**changes).solve()
    assert solution.at(*STATES)["gain"].to_numpy() == printed(gains, 5)
    assert solution.long_run.to_numpy()[:3] == printed(rates, 5)
    assert solution.hysteresis_band().to_numpy() == printed(band, 3)


def test_the_smoother():
    gaps = np.array([1, 0.5, np.nan, -0.8])[None, :, None]
    smooth = kernels.kalman_smooth(gaps, *profits.state_space(COMPONENTS))
    first = [0.1547378087, -0.0545695660, 0.1441172518, -0.2887516378]
    assert smooth.mean[0, :, 0] == printed(first, 10)
    second = [0.8452621913, 0.5545695660, 0.0216366065, -0.5112483622]
    assert smooth.mean[0, :, 1] == printed(second, 10)
    variances = [0.2034284077, 0.1948310887, 0.3362720140, 0.3214325235]
    assert smooth.cov[0, :, 0, 0] == printed(variances, 10)
    assert [smooth.loglik[0], smooth.cov[0, 2, 1, 1]] == printed([-5.0151108424, 0.5408325289], 10)


def test_the_arma_form():
    arma = profits.to_arma(COMPONENTS)
    assert arma == printed((0.41, 0.518976, 0.0818133476, 1.4426985750), 10)
    assert profits.from_arma(*arma) == pytest.approx(COMPONENTS)
    with pytest.raises(EstimationError, match="no sum of two stationary"):
        profits.from_arma(0.41, 0.52, 0.9, 1.0)


def test_the_law_of_the_papers_exchange_rates():
    rates = [79.5, 80.5, 89.8, 102.2, 113.6, 113.7, 112.3, 115.2, 127.2, 121.1]  # up: depreciation
    law = list(fit_law(-np.log(rates), {}, correct_bias=False).values.values())
    assert law == printed([-4.8697740111, 0.8051200533, 0.0593199607], 10)


def test_the_exchange_rate_law_is_least_squares():
    series = ECONOMY.simulate(plants=1, years=40).frame["exchange_rate"].to_numpy()
    slope, constant = np.polyfit(series[:-1], series[1:], 1)
    sd = np.std(series[1:] - slope * series[:-1], ddof=2)
    assert list(fit_law(series, {}, correct_bias=False).values.values()) == pytest.approx(
        [constant / (1 - slope), slope, sd]
    )
    line = 0.05 * np.arange(-39, 1)
    level, tilted = (
        fit_law(each, {}, trend=True, correct_bias=False).values for each in (series, series + line)
    )
    assert tilted == pytest.approx(level)


def test_the_joint_likelihood(isa):
    exports = [300, 150, 0, 700, 0, 0, 0, 0, 0, 900, 1200, 800]
    frame = pd.DataFrame({"plant": np.repeat([1, 2, 3], 4), "year": [1, 2, 3, 4] * 3})
    frame = frame.assign(exports=exports, exchange_rate=-np.log([110, 115, 120, 125] * 3))
    problem = problem_of(frame, points=(17, 96, 17))
    quadrature = Quadrature(problem.observed, problem.options.plan)
    logliks = quadrature.logliks(TRUTH, quadrature.nodes(TRUTH, 3, 7))
    assert logliks == printed([-10.46551, -0.64762, -7.04154], 5)


def test_the_experiments():
    frame = ECONOMY.counterfactual(depreciation=1 - np.exp(-0.2)).frame.loc[[1, 5, 10]] / 100
    # These two rows come from 20,000 simulated plants, so they carry that much noise.
    assert frame["participation"].to_numpy() == pytest.approx([0.014, 0.037, 0.043], abs=1e-3)
    doubted = frame["participation_if_not_credible"].to_numpy()
    assert doubted == pytest.approx([0.011, 0.029, 0.033], abs=1e-3)

    def in_the_end(changes=None, **options):
        levels = ECONOMY.counterfactual(changes, years=150, **options).levels.iloc[-1] / 100
        return levels[
            ["scenario_participation", "scenario_entry_rate", "scenario_exit_rate"]
        ].tolist()

    assert in_the_end({"sunk_cost": 750}) == printed([0.443, 0.070, 0.088], 3)
    assert in_the_end(heterogeneity=0.5)[0] == printed(0.257, 3)
    assert in_the_end(heterogeneity=0.5, keep="mean")[0] == printed(0.973, 3)
