"""NPL on a model that is not ours: three choices, two transitions and an exit."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from firmext import EstimationError
from firmext.dynamic import Transition
from firmext.dynamic.choice_model import LinearModel, total
from firmext.dynamic.likelihood import nfxp
from firmext.dynamic.npl import npl
from firmext.dynamic.problem import Problem
from firmext.dynamic.sensitivity import sensitivity
from tests import reference

SHAPE, TRUTH, DISCOUNT = (5, 4), np.array([0.8, -0.5]), 0.9
PAYOFFS = np.random.default_rng(0).normal(size=(3, 3, 20))


def factors(tilt):
    """Each choice's factors, moved by `tilt` towards other ones."""
    sets = [reference.random_factors(SHAPE, {}, seed) for seed in range(3)]
    return [[a + tilt * (b - a) for a, b in zip(each, sets[2], strict=True)] for each in sets[:2]]


def model(tilt=0.0):
    chains = [Transition(each) for each in factors(tilt)]
    return LinearModel(PAYOFFS * (1 + tilt), Problem([chains[0], None, chains[1]], DISCOUNT, 20))


def true_ccp(point):
    first, second = (reference.full_matrix(each, {}) for each in factors(0))
    payoffs = np.tensordot([*point, 1], PAYOFFS, 1)
    return reference.solve(payoffs, [first, None, second], DISCOUNT)[1]


def on_the_grid(counts):
    return SimpleNamespace(counts=counts, at_rows=np.ascontiguousarray, on_grid=np.asarray)


def fit(counts, tilt=0.0, **options):
    return npl(model(tilt), on_the_grid(counts), **({"tol": 1e-12, "max_iter": 100} | options))


NOISY = np.random.default_rng(1).poisson(30 * true_ccp(TRUTH) + 1).astype(float)


@pytest.mark.parametrize("start", [None, np.array([3.0, 2.0]), np.array([1e300, -1e300])])
def test_expected_counts_give_the_truth_from_any_start(start):
    result = fit(100 * true_ccp(TRUTH), start=start)
    assert result.convergence.converged
    np.testing.assert_allclose(result.logit.estimates, TRUTH, atol=1e-9)


def test_the_fixed_point_is_maximum_likelihood():
    result = fit(NOISY)

    def loglik(point):
        return np.sum(NOISY * np.log(true_ccp(point)))

    assert result.logit.loglik == pytest.approx(loglik(result.logit.estimates), abs=1e-7)
    np.testing.assert_allclose(approx_fprime(result.logit.estimates, loglik), 0, atol=1e-3)


def test_newton_on_the_full_likelihood_reaches_the_same_point():
    options = {"start": np.array([4.0, 3.0]), "tol": 1e-12}
    maximised = nfxp(model(), on_the_grid(NOISY), max_iter=30, **options)
    np.testing.assert_allclose(maximised.logit.estimates, fit(NOISY).logit.estimates, atol=1e-7)
    np.testing.assert_allclose(maximised.choice_basis, fit(NOISY).choice_basis, atol=1e-6)
    cut = nfxp(model(), on_the_grid(NOISY), max_iter=2, **options).convergence
    assert (cut.converged, cut.steps) == (False, 2)


def test_rounds_stop_on_purpose_and_max_iter_does_not():
    stopped, cut = fit(NOISY, rounds=2), fit(NOISY, max_iter=2)
    assert (stopped.convergence.converged, stopped.convergence.steps) == (True, 2)
    assert (cut.convergence.converged, cut.convergence.steps) == (False, 2)
    assert 1e-7 < np.abs(stopped.logit.estimates - fit(NOISY).logit.estimates).max() < 0.1


def test_sensitivity_equals_estimating_again():
    base, again = fit(NOISY), fit(NOISY, tilt=1e-5)
    nearby = model(1e-5)
    basis = nearby.payoffs + nearby.problem.future(base.value_basis)
    moved = sensitivity(model(), on_the_grid(NOISY), base, [basis])
    change = again.logit.estimates - base.logit.estimates
    np.testing.assert_allclose(moved.estimates[0], change, rtol=1e-3)
    before, after = (total(each.choice_basis, each.logit.estimates) for each in (base, again))
    np.testing.assert_allclose(moved.choice_values[0], after - before, rtol=1e-3, atol=1e-8)


def test_collinear_payoffs_are_refused():
    flat = LinearModel(PAYOFFS * np.array([1, 0, 1])[:, None, None], model().problem)
    with pytest.raises(EstimationError, match="flat in some direction"):
        npl(flat, on_the_grid(NOISY), tol=1e-10, max_iter=10)
