import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

from firmext.estimation.covariance import Covariance, cluster_covariance
from firmext.estimation.two_step import EarlierStep, derived_in_logs, response, two_step


def by_plant(influence):
    return Covariance(cluster_covariance(influence), "by plant")


def test_a_moment_around_an_estimated_mean_has_the_variance_of_repeated_samples():
    """The third central moment of exponentials, whose asymptotic variance is 216."""
    x = np.random.default_rng(0).exponential(size=2_000_000)
    mean, gaps = x.mean(keepdims=True), (x - x.mean())[:, None]
    own = (gaps**3 - np.mean(gaps**3)) / x.size
    slope = response(lambda m: np.mean((x - m) ** 3, keepdims=True), mean, np.array([1e-3]))
    carried = two_step(own, [EarlierStep(slope, gaps / x.size)], by_plant)
    assert slope[0, 0] == pytest.approx(-3, rel=0.01)
    assert carried.matrix[0, 0] * x.size == pytest.approx(216, rel=0.1)
    assert two_step(own, [], by_plant).matrix[0, 0] * x.size == pytest.approx(261, rel=0.1)


def test_an_error_from_elsewhere_adds_its_variance_its_words_and_its_few_degrees():
    law = EarlierStep(np.array([[2.0], [0.0]]), outside=Covariance(np.eye(1), "with a law", 5))
    total = two_step(Covariance(np.eye(2), "own"), [law])
    assert_allclose(total.matrix, np.diag([5, 1]))
    assert_allclose(total.degrees, [25 / (16 / 5), np.inf])
    assert total.description == "own, with a law"


def test_beside_a_finished_covariance_earlier_steps_still_share_their_plants():
    influence = np.random.default_rng(1).normal(size=(50, 1))
    steps = [EarlierStep(np.eye(1), influence), EarlierStep(-np.eye(1), influence)]
    assert_allclose(two_step(Covariance(np.eye(1), ""), steps).matrix, 1)
    assert_allclose(two_step(Covariance(np.eye(1), ""), steps[:1]).matrix, 1 + (influence**2).sum())


def test_a_value_without_an_error_is_not_moved():
    found = response(np.square, np.array([1.0, 2, 3, 4]), np.array([1e-3, 0, np.nan, np.inf]))
    assert_allclose(found, np.diag([2, 0, 0, 0]), atol=1e-5)


def test_a_products_interval_is_symmetric_in_logs_and_a_constant_has_none():
    estimates = {"a": 2.0, "b": 0.999999, "idle": 1.0}

    def derived(changes):
        assert "idle" not in changes
        values = estimates | changes
        assert values["b"] < 1
        return pd.Series({"product": values["a"] * values["b"], "constant": 3.0})

    covariance = Covariance(np.diag([0.06, 0.04, 1]) ** 2, "", 10)
    table = derived_in_logs(derived, estimates, covariance, {"b": "share"}, "idle".__ne__)
    reach = np.exp(0.05 * scipy.stats.t(10).ppf(0.975))
    assert_allclose(table.loc["product"], [2, 0.1, 2 / reach, 2 * reach], rtol=1e-4)
    assert_allclose(table.loc["constant"], [3, np.nan, np.nan, np.nan])


def test_draws_follow_students_t_and_leave_a_held_value_alone():
    matrix = np.array([[4, 1, np.nan], [1, 1, np.nan], [np.nan] * 3])
    covariance, generator = (
        Covariance(matrix, "", np.array([3, np.inf, 3])),
        np.random.default_rng(2),
    )
    draws = np.array([covariance.draw(generator) for _ in range(3000)])
    assert scipy.stats.kstest(draws[:, 0] / 2, scipy.stats.t(3).cdf).pvalue > 0.01
    assert scipy.stats.kstest(draws[:, 0] / 2, "norm").pvalue < 0.01
    assert scipy.stats.kstest(draws[:, 1], "norm").pvalue > 0.01
    assert not draws[:, 2].any()
