import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm

from firmext import dynamic
from firmext.dynamic import RandomGrid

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
