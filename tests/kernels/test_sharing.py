"""Threads and interrupts, for the Kalman smoother, the random grid and the splines."""

import signal

import numpy as np
import pytest

from firmext import dynamic, kernels
from firmext.kernels import runtime

GENERATOR = np.random.default_rng(0)
POINTS = GENERATOR.normal(size=(900_000, 3))
SERIES = np.where(POINTS[:200_000, :1] > 1, np.nan, POINTS[:200_000, 1:2]).reshape(-1, 10, 1)
MODEL = np.diag([0.5, 0.9]), np.eye(2), [1, 1], 0.1, [0, 0], np.eye(2)


def moved(memory):
    grid = dynamic.RandomGrid(POINTS[:2000], lambda states: 0.9 * states, 0.2, memory=memory)
    return grid.advance(grid.expect(POINTS[:2000].T))


def spline(*shape):
    axes = [np.sinh(np.linspace(-2, 2, n)) for n in shape]
    return kernels.CubicSpline(axes, POINTS[: np.prod(shape), 0].reshape(shape))


JOBS = {
    "smoother": lambda: kernels.kalman_smooth(SERIES, *MODEL).cov,
    "simulation": lambda: kernels.kalman_simulate(
        SERIES[:900], *MODEL, draws=POINTS[:333_000].reshape(900, 37, 10, 3)
    ),
    "stored grid": lambda: moved(2**30),
    "recomputed grid": lambda: moved(0),
    "spline": lambda: spline(20, 20, 20)(POINTS[:220_000]),
    "Gauss-Hermite": lambda: kernels.hermite_expectation(spline(50), POINTS[:, 0], 0.3),
}


@pytest.mark.parametrize("job", JOBS)
def test_bits_do_not_depend_on_the_threads(job, monkeypatch):
    monkeypatch.setenv("FIRMEXT_THREADS", "1")
    alone, shared, start = JOBS[job](), [], runtime.call_helpers
    monkeypatch.setenv("FIRMEXT_THREADS", "3")
    monkeypatch.setattr(runtime, "call_helpers", lambda work: shared.append(start(work)))
    np.testing.assert_array_equal(JOBS[job](), alone)
    assert shared


def one_long_series():
    one = np.eye(60)
    kernels.kalman_smooth(np.zeros((1, 1000, 1)), one / 2, one, one[0], 1, one[0], one)


def a_few_means_on_many_nodes():
    nodes = POINTS[:200_000].reshape(-1, 1)
    kernels.random_grid_expectation(nodes, nodes, nodes[:300], 1e-4)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
@pytest.mark.parametrize("job", [one_long_series, a_few_means_on_many_nodes])
def test_a_job_of_few_blocks_looks_for_interrupts(job):
    """The alarm counts this process's own work, and the handler sees where it was called from."""
    inside = []

    def ring(number, frame):
        inside.append(frame.f_code.co_name in ("_estimates", "random_grid_expectation"))
        if sum(inside) == 5 and inside[-1]:  # signals that wait for a kernel's end merge into one
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGVTALRM, ring)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.004, 0.004)
    try:
        with pytest.raises(KeyboardInterrupt):
            job()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
