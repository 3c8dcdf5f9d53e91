"""The kernels against plain references, and every score against differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmext.models.sunk_cost import _kernels
from firmext.models.sunk_cost.problem import parameter_names
from firmext.models.sunk_cost.profits import Profits
from firmext.models.sunk_cost.quadrature import Quadrature
from firmext.models.sunk_cost.simulated import Simulation
from firmext.models.sunk_cost.structure import FIRST_YEAR
from tests.models.sunk_cost import reference
from tests.models.sunk_cost.reference import ECONOMY, TRUTH, problem_of

VALUES = TRUTH | {"exit_cost": 60.0}


@pytest.fixture(scope="module")
def frame():
    """Short and broken histories, of two types."""
    plants = ECONOMY.replace(sunk_cost=500).simulate(plants=40, years=6, seed=4).frame
    return plants.assign(large=plants["plant"] % 2).sample(frac=0.9, random_state=0).sort_index()


@given(shape=st.tuples(*[st.integers(1, 30)] * 3), steps=st.integers(0, 2))
@settings(max_examples=15)
def test_sweeps(isa, shape, steps):
    generator = np.random.default_rng(0)
    factors = [generator.random((n, n)) for n in shape]
    values, shift = generator.random((2, 2, np.prod(shape)))
    slope, expected = generator.random(values.shape[1]), values
    for _ in range(steps):
        moved = np.einsum(
            "ia,jb,kc,nabc->nijk", *factors, expected.reshape(2, *shape), optimize=True
        )
        expected = slope * moved.reshape(2, -1) + shift
    np.testing.assert_allclose(
        _kernels.Kronecker(*factors).sweep(values, slope, shift, steps), expected
    )


@pytest.mark.parametrize("sunk", [1500.0, -300.0])
def test_the_solution_matches_value_iteration(isa, sunk):
    economy = ECONOMY.replace(sunk_cost=sunk, exit_cost=60)
    plant, x = reference.Plant(VALUES | {"sunk_cost": sunk}), np.linspace(-3, 3, 11)
    table = economy.solve().at(x / 3, x, -4.7)
    for before, column in enumerate(["entry", "stay"]):
        np.testing.assert_allclose(
            table[column], plant.probability(x / 3, x, -4.7, before), atol=1e-7
        )


@pytest.mark.parametrize("variance", [0.708, 0.1])  # at the second, profits jump by many s.d.
@pytest.mark.slow
def test_the_filter_matches_a_dense_one(isa, frame, variance):
    values = VALUES | {"variance_2": variance, "persistence_2": 0.954 if variance > 0.1 else 0.9}
    problem = problem_of(frame[frame["plant"] < 16], points=(9, 48, 9))
    observed, plant = problem.observed, reference.Plant(values)
    quadrature = Quadrature(observed, problem.options.plan)
    nodes = quadrature.nodes(values)
    rows = (
        np.nan_to_num(np.exp(observed.histories.log_profit)),
        observed.exchange_rate[observed.period],
    )
    dense = [
        plant.loglik(rows[0][a:b], rows[1][a:b], nodes.x1, nodes.x2)
        for a, b in observed.histories.bounds
    ]
    np.testing.assert_allclose(
        quadrature.logliks(values, nodes), observed.by_plant(np.array(dense)), atol=2e-3
    )


@pytest.mark.parametrize("first_year", ["stationary", "probit"])
def test_sharing_idle_years_changes_nothing(monkeypatch, first_year):
    plants = ECONOMY.simulate(plants=300, years=7, seed=2).frame
    plants["large"] = (plants["plant"] % 2) * (plants["year"] > 1980 + plants["plant"] % 3 * 2)
    plants = plants.sample(frac=0.95, random_state=0).sort_index()
    problem = problem_of(plants, {"controls": ["large"]}, first_year=first_year)
    values, answers, rows = VALUES | {"large": 0.3}, [], []
    values |= dict(zip(FIRST_YEAR * (first_year == "probit"), [-0.5, 0.3, 0.6], strict=False))
    for fewest in (2, 1000):
        monkeypatch.setattr("firmext.models.sunk_cost.quadrature._FEWEST_SHARING", fewest)
        quadrature = Quadrature(problem.observed, problem.options.plan)
        answers.append(np.column_stack(quadrature.contributions(values, quadrature.nodes(values))))
        rows.append(np.diff(quadrature._runs.histories.bounds).sum())
    assert rows[0] < rows[1] - 100
    np.testing.assert_allclose(*answers, rtol=1e-9, atol=1e-11)


def check_scores(contributions, values, names):
    scores = contributions(values)[1]
    assert scores.shape[1] == len(names)
    for name, exact in zip(names, scores.T, strict=True):
        move = 1e-5 * abs(values[name])
        up, down = (contributions(values | {name: values[name] + m})[0] for m in (move, -move))
        slack = 2e-4 * np.abs(exact).max()
        np.testing.assert_allclose(exact, (up - down) / (2 * move), atol=slack, err_msg=name)


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"points": (5, 20, 5)}, {"grid": "random", "points": 60, "first_year": "probit"}],
    ids=["tensor", "random-probit"],
)
@pytest.mark.slow
def test_the_joint_scores_are_exact(isa, frame, simulated, options):
    problem = problem_of(frame, {"controls": ["large"]}, **options)
    values, probit = VALUES | {"large": 0.3}, "first_year" in options
    values |= dict(zip(FIRST_YEAR * probit, [-0.5, 0.3, 0.6], strict=False))
    names = parameter_names(["large"], mills=False, probit=probit)
    quadrature = Quadrature(problem.observed, problem.options.plan)
    nodes = quadrature.nodes(values)
    if simulated:
        check_scores(
            Simulation(problem.observed, nodes.plan, values, 22, 0).contributions, values, names
        )
    else:
        check_scores(lambda each: quadrature.contributions(each, nodes), values, names)


def test_the_profit_scores_are_exact(frame):
    observed = problem_of(frame).observed
    names, profits, design = (
        list(ECONOMY.params.index[:6]),
        Profits(observed),
        observed.design(-4.75),
    )
    check_scores(
        lambda v: profits.contributions(design, np.array([v[n] for n in names])), TRUTH, names
    )


def test_simulation_tends_to_quadrature(isa, frame):
    problem, values = problem_of(frame), TRUTH | {"sunk_cost": 500.0}
    quadrature = Quadrature(problem.observed, problem.options.plan)
    nodes = quadrature.nodes(values)
    paths = Simulation(problem.observed, nodes.plan, values, 8000, 0)
    exact = quadrature.logliks(values, nodes) * paths.plants
    assert np.abs(paths.contributions(values)[0] - exact).mean() < 0.01


def test_threads_change_no_bit(monkeypatch):
    problem, answers = problem_of(ECONOMY.simulate(plants=500, years=5).frame), []
    for threads in "13":
        monkeypatch.setenv("FIRMEXT_THREADS", threads)
        quadrature = Quadrature(problem.observed, problem.options.plan)
        nodes = quadrature.nodes(TRUTH)
        paths = Simulation(problem.observed, nodes.plan, TRUTH, 8, 0)
        answers.append(
            np.hstack([quadrature.contributions(TRUTH, nodes)[1], paths.contributions(TRUTH)[1]])
        )
    np.testing.assert_array_equal(*answers)
