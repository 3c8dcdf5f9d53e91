import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from firmext import SpecificationError, dynamic
from firmext.dynamic import RandomGrid
from firmext.dynamic.bellman import Problem
from firmext.dynamic.choice_model import LinearModel
from firmext.dynamic.npl import npl

PERSISTENCE, SD = np.array([-0.544, 0.954, 0.8]), np.sqrt([0.280, 0.708, 0.06**2])
STATIONARY_SD = SD / np.sqrt(1 - PERSISTENCE**2)


def mean(states):
    return PERSISTENCE * states


def drawn(size, **options):
    return RandomGrid.draw(mean, SD, size=size, **{"spread": 3 * STATIONARY_SD, **options})


def matrix(grid):
    return grid.expect(np.eye(*grid.shape)).T


def export_gain(states, difference, exit_cost):
    """The worth of having exported last year, in Das, Roberts and Tybout's model."""

    def best(gain, sd):
        return gain * norm.cdf(gain / sd) + sd * norm.pdf(gain / sd)

    gain = np.exp(4.6 + states @ [1, 1, 1.428]) - 200 + 0.9 * difference
    return best(gain + exit_cost, 300) - best(gain - 1500, 400) - exit_cost


def solved_gain(grid, exit_cost):
    gain = np.zeros(grid.shape)
    for _ in range(280):
        gain = export_gain(grid.nodes, grid.expect(gain), exit_cost)
    return gain


@pytest.mark.parametrize("memory", [0, 2**28])
def test_check_values_on_five_nodes(isa, memory):
    nodes = [(0, 0, 0), (0.5, 1, 0.05), (-0.5, 2, -0.05), (0.25, -1, 0.1), (-0.25, 0.5, -0.1)]
    grid = RandomGrid(nodes, mean, SD, memory=memory)
    row = [0.6464251447, 0.1442563497, 0.0173388189, 0.0711468951, 0.1208327916]
    np.testing.assert_allclose(matrix(grid)[0], row, rtol=0, atol=5e-11)
    gain = solved_gain(grid, exit_cost=100)
    on_grid = [217.0447884553, 410.5905532587, 577.6111746959, 72.9630297633, 209.8694123473]
    np.testing.assert_allclose(grid.expect(gain), on_grid, rtol=0, atol=1e-10)
    assert grid.expect(gain, at=[0.1, 1.5, 0.02]) == pytest.approx(521.5768276435, abs=1e-10)


def test_check_values_on_halton_points():
    grid, states = drawn(1024), [(0, 0, 0), (0.3, 2, 0.05), (-0.5, -2, -0.1)]
    got = grid.expect(solved_gain(grid, exit_cost=0), at=states)
    np.testing.assert_allclose(
        got, [403.3502222682, 1189.7146002773, 96.4570794346], rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("memory", [0, 8 * 150**2, 2**28])
@pytest.mark.parametrize("narrowing", [1, 0.1, 0.003])
def test_expect_and_advance_apply_the_weights_and_their_transpose(isa, memory, narrowing):
    generator = np.random.default_rng(0)
    nodes, log_density = generator.normal(size=(150, 3)) * STATIONARY_SD, generator.normal(size=150)
    grid = RandomGrid(nodes, mean, narrowing * SD, log_density=log_density, memory=memory)
    logs = norm.logpdf(nodes, mean(nodes)[:, None], narrowing * SD).sum(axis=-1) - log_density
    weights, values = softmax(logs, axis=1), generator.normal(size=(2, 3, 150))
    atol = 1e-12 / narrowing**2
    np.testing.assert_allclose(grid.expect(values), values @ weights.T, atol=atol)
    np.testing.assert_allclose(grid.expect(values, at=nodes[:7]), values @ weights[:7].T, atol=atol)
    np.testing.assert_allclose(grid.advance(values), values @ weights, atol=atol)


@pytest.mark.parametrize("discount", [0.9, 0.999])
def test_solves_as_a_transition_with_the_same_matrix_does(discount):
    grid = drawn(200, density="gaussian", spread=1.3 * STATIONARY_SD)
    payoffs = [0.0, grid.nodes @ [0.3, 0.2, 1.0]]
    ours = dynamic.solve(payoffs, [None, grid], discount=discount)
    dense = dynamic.solve(payoffs, [None, dynamic.Transition([matrix(grid)])], discount=discount)
    assert ours.converged
    np.testing.assert_allclose(ours.value, dense.value, atol=1e-8)


@pytest.mark.parametrize("points", ["halton", "random"])
@pytest.mark.parametrize(("density", "spread"), [("uniform", 4), ("gaussian", 1.3)])
def test_refining_keeps_the_nodes_and_nears_the_true_expectation(points, density, spread):
    coarse = drawn(500, points=points, density=density, spread=spread * STATIONARY_SD, seed=3)
    fine, errors = coarse.refine(64), []
    np.testing.assert_array_equal(fine.nodes[:500], coarse.nodes)
    states = np.random.default_rng(0).uniform(-1, 1, (200, 3)) * STATIONARY_SD
    truth = np.cos(mean(states).sum(axis=1)) * np.exp(-SD @ SD / 2)
    for grid in (coarse, fine):
        errors.append((grid.expect(np.cos(grid.nodes.sum(axis=1)), at=states) - truth).std())
    assert errors[1] < errors[0] / 4
    assert errors[1] < {"halton": 0.01, "random": 0.04}[points]


def test_npl_recovers_the_payoffs():
    grid, truth = drawn(150), [0.3, -0.5]
    payoffs = np.zeros((3, 2, 150))  # for each parameter and then the known part, for each choice
    payoffs[0, 1], payoffs[1, 1], payoffs[2, 1] = grid.nodes[:, 1], 1, 0.2 * grid.nodes[:, 0]
    dense = [None, dynamic.Transition([matrix(grid)])]
    ccp = dynamic.solve(list(np.tensordot([*truth, 1], payoffs, 1)), dense, discount=0.9).ccp
    seen = SimpleNamespace(counts=100 * ccp, at_rows=np.ascontiguousarray, on_grid=np.asarray)
    fit = npl(LinearModel(payoffs, Problem([None, grid], 0.9, 150)), seen, tol=1e-12, max_iter=100)
    np.testing.assert_allclose(fit.logit.estimates, truth, atol=1e-7)


def test_a_coarse_solution_starts_a_fine_one():
    def payoffs(grid):
        return [0.0, grid.nodes @ [0.3, 0.2, 1.0]]

    coarse = drawn(256)
    fine, rough = coarse.refine(), dynamic.solve(payoffs(coarse), [None, coarse], discount=0.9)
    leave, stay = payoffs(fine)
    start = logsumexp([leave + 0 * stay, stay + 0.9 * coarse.expect(rough.value, at=fine.nodes)], 0)
    cold = dynamic.solve(payoffs(fine), [None, fine], discount=0.9)
    warm = dynamic.solve(payoffs(fine), [None, fine], discount=0.9, start=start)
    np.testing.assert_allclose(warm.value, cold.value, atol=1e-9)
    assert np.abs(start - cold.value).mean() < 0.2 * cold.value.mean()


def test_a_grid_too_large_to_store_is_recomputed_in_little_memory():
    grid = drawn(8000)
    tracemalloc.start()
    arrived = grid.advance(np.ones(8000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert arrived.sum() == pytest.approx(8000)
    assert peak < 5e6


def test_a_used_grid_can_go_to_a_worker():
    grid = drawn(50)
    wanted = grid.advance(grid.expect(grid.nodes.T))
    sent = pickle.loads(pickle.dumps(grid))
    np.testing.assert_array_equal(sent.advance(sent.expect(grid.nodes.T)), wanted)


FIXED = RandomGrid([0.0, 1.0], [0.1, 0.9], 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RandomGrid([0, 1], [0, 1, 2], 1), r"a row for each state, so shape \(2, 1\)"),
        (lambda: RandomGrid([0, 1], [0, np.nan], 1), "mean must be finite"),
        (lambda: RandomGrid.draw([0, 1], 1, spread=1), "mean must be a function"),
        (lambda: drawn(10, spread=0), "spread must be above zero"),
        (lambda: drawn(10, spread=[1, 1]), "one for each of the 3 axes"),
        (lambda: drawn(10, points="sobol"), "'halton', 'random'"),
        (lambda: drawn(10, density="normal"), "density='normal'"),
        (lambda: drawn(10**13), r"would need [\d,.]+ GB"),
        (lambda: RandomGrid(np.arange(1e6), abs, 1, memory=10**13).expect(np.ones(10**6)), "GB"),
        (lambda: FIXED.refine(), "Only a grid from RandomGrid.draw"),
        (lambda: FIXED.expect([1, 2], at=[0.5]), "needs the mean as a function"),
        (lambda: FIXED.advance([1, 2, 3]), "distribution must have the grid's shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(SpecificationError, match=message):
        call()
