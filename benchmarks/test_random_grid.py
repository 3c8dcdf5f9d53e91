"""Expectations on a random grid, beside NumPy and numba."""

import tracemalloc

import numpy as np
from scipy import special

from benchmarks import scoreboard
from benchmarks.peers import random_grid as peer
from firmext import dynamic, kernels

PERSISTENCE, SD = np.array([-0.544, 0.954, 0.8]), np.sqrt([0.280, 0.708, 0.06**2])
STATIONARY_SD = SD / np.sqrt(1 - PERSISTENCE**2)


def test_expectation(race):
    generator = np.random.default_rng(0)
    nodes = 3 * STATIONARY_SD * generator.uniform(-1, 1, (2000, 3))
    means = PERSISTENCE * STATIONARY_SD * generator.normal(size=(50_000, 3))
    problem = nodes, np.sin(nodes.sum(axis=1)), means, SD
    rivals = {
        "firmext": lambda: kernels.random_grid_expectation(*problem),
        "GEMM and exp": lambda: peer.chunked(*problem),
        "numba": lambda: peer.fused(*problem),
    }
    answers = race(
        "Random grid, 3 axes, 2,000 nodes, 50,000 points",
        rivals,
        targets={"GEMM and exp": 6, "numba": 2.3},
        flops=2 * 15 * len(nodes) * len(means),  # 15 vector operations a weight
    )
    for answer in answers.values():
        np.testing.assert_allclose(answer, answers["firmext"], atol=1e-11)


def test_a_large_grid_needs_little_memory():
    dynamic.RandomGrid.draw(np.negative, SD, spread=1, size=2)  # SciPy's imports don't count
    tracemalloc.start()
    grid = dynamic.RandomGrid.draw(
        lambda states: PERSISTENCE * states, SD, spread=3 * STATIONARY_SD, size=50_000
    )
    expected = grid.expect(grid.nodes[:, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    scoreboard.note("Memory", f"A random grid of 50,000 nodes peaks at {peak / 1e6:.0f} MB.")
    inner = np.abs(grid.nodes[:, 1]) < STATIONARY_SD[1]
    assert np.abs(expected - PERSISTENCE[1] * grid.nodes[:, 1])[inner].mean() < 0.02
    assert peak < 1e9


def export_gain(states, expect):
    """The worth of having exported last year, in the model of Das, Roberts and Tybout (1998)."""

    def best(gain, sd):
        density = np.exp(-((gain / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
        return gain * special.ndtr(gain / sd) + sd * density

    profit, gain = np.exp(4.6 + states @ [1, 1, 1.428]) - 200, np.zeros(states.shape[:-1])
    for _ in range(200):
        staying = profit + 0.9 * expect(gain)
        gain, before = best(staying, 300) - best(staying - 1500, 400), gain
        if np.abs(gain - before).max() < 1e-3:
            return gain
    raise AssertionError("no convergence")


def on_a_tensor_grid(states):
    axes = [np.linspace(-4.5, 4.5, n) for n in (13, 71, 11)]

    def weights(today, a):
        gaps = (axes[a] - PERSISTENCE[a] * today[:, None]) * STATIONARY_SD[a] / SD[a]
        return special.softmax(-(gaps**2) / 2, axis=1)

    chain = dynamic.Transition([weights(axes[a], a) for a in range(3)])
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) * STATIONARY_SD
    off_grid = [weights(states[:, a] / STATIONARY_SD[a], a) for a in range(3)]
    return np.einsum("ijk,si,sj,sk->s", export_gain(nodes, chain.expect), *off_grid)


def test_the_error_falls_as_nodes_are_added():
    states = STATIONARY_SD * np.random.default_rng(0).normal(size=(1000, 3))
    truth = on_a_tensor_grid(states)

    def error(size, spread=3, **options):
        grid = dynamic.RandomGrid.draw(
            lambda x: PERSISTENCE * x, SD, spread=spread * STATIONARY_SD, size=size, **options
        )
        errors = grid.expect(export_gain(grid.nodes, grid.expect), at=states) - truth
        return np.sqrt((errors**2).mean()) / truth.mean()

    for size in (64, 256, 1024, 4096):
        random = np.mean([error(size, points="random", seed=seed) for seed in range(4)])
        halton, gaussian = error(size), error(size, 1.3, density="gaussian")
        scoreboard.note(
            "Error of a random grid: pseudo-random (mean of 4 seeds), Halton, Gaussian Halton",
            f"{size:,} nodes: {random:.1%}, {halton:.1%}, {gaussian:.1%}",
        )
        assert gaussian < halton
        assert (halton < 0.01) == (size == 4096)
