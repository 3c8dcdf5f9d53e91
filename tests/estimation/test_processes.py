import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal, stats

from firmext.estimation.covariance import Covariance, cluster_covariance, from_years
from firmext.estimation.processes import AR1Law, MarkovLaw

NAMES = ["constant", "persistence", "effect", "sd"]


def series(seed, years=25):
    shifter, shocks = np.random.default_rng(seed).normal(size=(2, years + 30))
    moves = 0.3 + 0.1 * np.roll(shifter, 1) + 0.2 * shocks
    return signal.lfilter([1], [1, -0.7], moves)[30:], shifter[30:]


def fit(values, shifter, **options):
    return AR1Law.fit(values, names=NAMES, what="the law", shifters=[shifter], **options)


def test_least_squares_skips_gaps_and_holds_what_is_known():
    values, shifter = series(0)
    values[9] = np.nan
    design = sm.add_constant(np.column_stack([values, shifter])[:-1])
    other = sm.OLS(values[1:], design, missing="drop").fit()
    law = fit(values, shifter, correct_bias=False)
    assert_allclose(law.values, [*other.params, other.scale**0.5])
    assert_allclose(law.covariance.matrix[:3, :3], other.cov_params())
    influence = law.influence(values[1:], values[:-1], [shifter[:-1]])
    assert_allclose((influence.T @ influence)[:3, :3], other.cov_HC0)
    held = fit(values, shifter, known={"persistence": 0.5})
    assert held.persistence == 0.5
    assert held.estimated.tolist() == [True, False, True, True]


def test_the_correction_removes_most_of_the_bias():
    plain, corrected = (
        np.mean([fit(*series(seed), correct_bias=each).values for seed in range(300)], axis=0)
        for each in (False, True)
    )
    assert plain[1] < 0.62
    assert_allclose(corrected, [0.3, 0.7, 0.1, 0.2], atol=0.035)


def test_draws_have_the_spread_of_student_s_t():
    law, generator = fit(*series(1, 12)), np.random.default_rng(0)
    draws = np.array([law.drawn(generator).persistence for _ in range(2000)])
    reach = stats.t.ppf(0.975, 8) * law.covariance.matrix[1, 1] ** 0.5
    assert np.mean(np.abs(draws - law.persistence) < reach) == pytest.approx(0.95, abs=0.015)


def test_errors_from_years_are_those_of_a_regression_on_the_years_means():
    rate, means = np.random.default_rng(0).normal(size=(2, 9))
    other = sm.OLS(means, design := sm.add_constant(rate)).fit()
    errors = Covariance(np.zeros((2, 2)), "").plus(
        from_years(np.linalg.pinv(design), other.resid, 2)
    )
    assert_allclose(errors.matrix, other.cov_params())
    assert_allclose(errors.degrees_of_freedom, 7)


def test_two_steps_add_their_errors_with_satterthwaite_s_degrees():
    first = Covariance(np.eye(1), "b", 10).through(np.array([[2.0], [1.0]]))
    joint = Covariance(np.diag([1.0, 0.0]), "a").plus(first)
    assert_allclose(joint.matrix, [[5, 2], [2, 1]])
    assert_allclose(joint.degrees_of_freedom, [25 / 1.6, 10])
    assert cluster_covariance(np.array([[1.0], [2], [-3]]), np.array([0, 0, 4])).item() == 36


def test_a_chains_influence_is_the_derivative_in_each_count():
    counts = np.array([[8.0, 2, 0], [1, 5, 3], [0, 4, 4]])
    law = MarkovLaw(counts)
    for cell, effect in zip(np.argwhere(counts), law.influence(), strict=True):
        more = counts.copy()
        more[tuple(cell)] += 1e-6
        np.testing.assert_allclose((MarkovLaw(more).matrix - law.matrix) / 1e-6, effect, atol=1e-7)
    step = 1e-6 * law.influence()[0][counts > 0]
    np.testing.assert_allclose(law.moved(step).values - law.values, step, atol=1e-12)


def test_errors_from_two_yearly_series_are_correlated():
    series = np.random.default_rng(0).normal(size=(2, 9)).cumsum(axis=0)
    response = np.eye(2)[:, :, None] * np.full(9, 1 / 9)  # each parameter is one series' mean
    residuals = series - series.mean(axis=1, keepdims=True)
    assert_allclose(from_years(response, residuals, 1).matrix, np.cov(series) / 9)
    residuals[1, :2] = np.nan
    assert_allclose(from_years(response, residuals, 1).degrees_of_freedom, [8, 6])
