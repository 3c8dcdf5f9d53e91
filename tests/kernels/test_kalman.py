import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from firmext import kernels


def random_model(generator, states, observed, noise="full"):
    def cov(size):
        root = generator.normal(size=(size, size + 2))
        return root @ root.T / size

    transition = generator.normal(size=(states, states))
    transition *= 0.95 / np.abs(np.linalg.eigvals(transition)).max()
    errors = cov(observed)
    return {
        "transition": transition,
        "state_cov": cov(states),
        "design": generator.normal(size=(observed, states)),
        "obs_cov": {"full": errors, "diagonal": np.diag(np.diag(errors)), "none": 0 * errors}[
            noise
        ],
        "initial_mean": generator.normal(size=states),
        "initial_cov": cov(states),
    }


def with_gaps(generator, *shape):
    return np.where(generator.random(shape) < 0.3, np.nan, generator.normal(size=shape))


def two_components(persistence=(-0.544, 0.954), variances=(0.280, 0.708)):
    """Two stationary AR(1) states, whose sum is seen without error."""
    persistence, variances = np.array(persistence), np.array(variances)
    return {
        "transition": np.diag(persistence),
        "state_cov": np.diag(variances),
        "design": np.ones((1, 2)),
        "obs_cov": np.zeros((1, 1)),
        "initial_mean": np.zeros(2),
        "initial_cov": np.diag(variances / (1 - persistence**2)),
    }


def conditioned(y, transition, state_cov, design, obs_cov, initial_mean, initial_cov):
    """The twin: condition the whole path's normal distribution on one series, with no recursion."""
    periods, n = len(y), len(transition)
    powers = [np.linalg.matrix_power(transition, t) for t in range(periods)]
    reach = np.block([[powers[t - s] * (s <= t) for s in range(periods)] for t in range(periods)])
    cov = reach @ scipy.linalg.block_diag(initial_cov, *[state_cov] * (periods - 1)) @ reach.T
    mean, seen = reach[:, :n] @ initial_mean, ~np.isnan(y.ravel())
    loads = np.kron(np.eye(periods), design)[seen]
    spread = loads @ cov @ loads.T + np.kron(np.eye(periods), obs_cov)[np.ix_(seen, seen)]
    error, inverse = y.ravel()[seen] - loads @ mean, np.linalg.inv(spread)
    gain = cov @ loads.T @ inverse
    loglik = -(np.linalg.slogdet(2 * np.pi * spread)[1] + error @ inverse @ error) / 2
    return (mean + gain @ error).reshape(periods, n), cov - gain @ loads @ cov, loglik


def by_period(cov, periods):
    n = len(cov) // periods
    return np.einsum("titj->tij", cov.reshape(periods, n, periods, n))


SIZES = [(1, 1), (2, 1), (2, 2), (3, 2), (4, 1), (4, 4), (5, 3), (2, 5), (9, 4)]
CASES = [
    (n, p, noise)
    for n, p in SIZES
    for noise in ("full", "diagonal", "none")
    if p <= n or noise != "none"
]


@pytest.mark.parametrize(("states", "observed", "noise"), CASES)
def test_filter_and_smoother_agree_with_statsmodels(isa, states, observed, noise):
    generator = np.random.default_rng([states, observed])
    model, y = (
        random_model(generator, states, observed, noise),
        with_gaps(generator, 11, 9, observed),
    )
    y[3], y[4, :3], y[5, -3:] = np.nan, np.nan, np.nan
    smoothed, filtered = kernels.kalman_smooth(y, **model), kernels.kalman_filter(y, **model)
    for i, series in enumerate(y):
        theirs = KalmanSmoother(observed, states, tolerance=0)
        theirs.bind(series.copy())
        theirs["selection"] = np.eye(states)
        for name in ("transition", "state_cov", "design", "obs_cov"):
            theirs[name] = model[name]
        theirs.initialize_known(model["initial_mean"], model["initial_cov"])
        result = theirs.smooth()
        for ours, wanted in [
            (smoothed.mean, result.smoothed_state.T),
            (smoothed.cov, result.smoothed_state_cov.T),
            (smoothed.loglik, result.llf),
            (filtered.mean, result.filtered_state.T),
            (filtered.cov, result.filtered_state_cov.T),
            (filtered.loglik, result.llf),
        ]:
            np.testing.assert_allclose(ours[i], wanted, rtol=1e-8, atol=1e-9)


@given(st.integers(1, 6), st.integers(1, 4), st.integers(1, 6), st.integers(1, 19), st.integers(0))
def test_smoother_equals_conditioning_at_once(isa, states, observed, periods, series, seed):
    generator = np.random.default_rng(seed)
    model = random_model(generator, states, observed)
    y = with_gaps(generator, series, periods, observed)
    result = kernels.kalman_smooth(y, **model)
    mean, cov, loglik = conditioned(y[-1], **model)
    np.testing.assert_allclose(result.mean[-1], mean, atol=1e-8)
    np.testing.assert_allclose(result.cov[-1], by_period(cov, periods), atol=1e-8)
    assert result.loglik[-1] == pytest.approx(loglik, abs=1e-8)


def test_check_values_of_the_profit_process(isa):
    result = kernels.kalman_smooth([[[1], [0.5], [np.nan], [-0.8]]], **two_components())
    for got, wanted in [
        (result.loglik, -5.0151108424),
        (result.mean[0, :, 0], [0.1547378087, -0.0545695660, 0.1441172518, -0.2887516378]),
        (result.mean[0, :, 1], [0.8452621913, 0.5545695660, 0.0216366065, -0.5112483622]),
        (result.cov[0, :, 0, 0], [0.2034284077, 0.1948310887, 0.3362720140, 0.3214325235]),
        (result.cov[0, 2, 1, 1], 0.5408325289),
    ]:
        np.testing.assert_allclose(got, wanted, rtol=0, atol=5e-11)


@pytest.mark.parametrize(
    ("states", "observed", "noise"), [(2, 1, "none"), (3, 2, "full"), (5, 2, "diagonal")]
)
def test_simulated_paths_have_the_exact_joint_distribution(isa, states, observed, noise):
    """Paths are affine in the draws, so unit draws give their whole covariance."""
    generator, periods = np.random.default_rng(states), 5
    model, y = (
        random_model(generator, states, observed, noise),
        with_gaps(generator, 3, periods, observed),
    )
    width = states + observed * (noise != "none")
    units = np.eye(periods * width + 1, periods * width, k=-1).reshape(-1, periods, width)
    paths = kernels.kalman_simulate(y, **model, draws=np.broadcast_to(units, (3, *units.shape)))
    for series, drawn in zip(y, paths, strict=True):
        mean, cov, _ = conditioned(series, **model)
        moves = (drawn[1:] - drawn[0]).reshape(periods * width, -1)
        np.testing.assert_allclose(drawn[0], mean, atol=1e-9)
        np.testing.assert_allclose(moves.T @ moves, cov, atol=1e-9)
