import copy
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import lognorm

from firmext.kernels import runtime
from firmext.models.trade._kernels import CostRows, Year
from firmext.models.trade.costs.likelihood import with_noise
from tests.models.trade.costs.reference import Reference, option
from tests.models.trade.costs.samples import SINGLE, USUAL, likelihood_of, simulated

FINE = SINGLE.replace(nodes=141)


@cache
def plain():
    frame, reference = simulated(45, SINGLE).frame, Reference(FINE)
    plants = [reference.plant(rows, 1990, 1996) for _, rows in frame.groupby("plant")]
    return reference, np.transpose(plants)


def test_the_references_option_is_the_integral_that_it_stands_for():
    cost = lognorm(1.3, scale=2)
    assert_allclose(option(3, 2, 1.3), [cost.expect(lambda x: 3 - x, ub=3), cost.cdf(3)], 1e-7)


@pytest.mark.slow
def test_the_solution_against_the_reference(isa):
    reference, solution = plain()[0], FINE.solve()
    assert solution.entry_cost == pytest.approx(reference.entry_value, rel=1e-10)
    assert solution.exit_at_entry == pytest.approx(1 - reference.entry_share, rel=1e-9)
    assert_allclose(solution.distribution, reference.plants / reference.plants.sum(), atol=1e-11)
    points = np.array([-2.03, 0.4, 3.3])
    value, moves = reference.choose(points, reference.chain(points))
    assert_allclose(solution.value(points)[0], value, rtol=1e-10)
    found = solution.survival(points)[..., None] * solution.status_probabilities(points)
    assert_allclose(found[0], moves, rtol=1e-8)


@pytest.mark.slow
def test_the_likelihood_against_the_reference(isa):
    """The gaps are the error of interpolating between nodes."""
    likelihood, values = likelihood_of(simulated(45, SINGLE), FINE)
    assert_allclose(likelihood.contributions(values)[0], plain()[1][0], atol=2e-4)
    assert_allclose(likelihood.initial_conditions(values)[0], plain()[1][1], atol=1e-3)


@pytest.mark.slow
def test_with_noise_plants_expect_the_lasting_shock_and_their_rows_follow_a_wider_one():
    frame, reference = simulated(45, SINGLE).frame, copy.copy(plain()[0])
    reference.widening = 1 / 0.6**0.5
    expected = [reference.plant(rows, 1990, 1996)[0] for _, rows in frame.groupby("plant")]
    likelihood, values = likelihood_of(frame, FINE)
    assert_allclose(with_noise(likelihood, 0.4).contributions(values)[0], expected, atol=2e-4)


def assert_exact_scores(function, values, chosen):
    scores = function(values)[1]
    for at in chosen:
        move = np.eye(values.size)[at] * 1e-6 * abs(values[at])
        difference = (function(values + move)[0] - function(values - move)[0]) / (2 * move[at])
        assert_allclose(scores[:, at], difference, atol=1e-4 * np.abs(scores[:, at]).max() + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("passing_share", [0, 0.4])
def test_every_score_is_exact_even_off_the_grid_and_after_gaps(isa, passing_share):
    frame = simulated(300, SINGLE).frame.sample(frac=0.9, random_state=0)
    likelihood, values = likelihood_of(frame, SINGLE.replace(span=(-1.5, 2), nodes=21))
    likelihood = with_noise(likelihood, passing_share)
    for function in (likelihood.contributions, likelihood.initial_conditions):
        assert_exact_scores(function, values, range(values.size))


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.4, 3.0]))
def test_the_mixtures_scores_are_exact_even_where_exporting_is_no_gain(seed, factor):
    likelihood, values = likelihood_of(simulated(200), USUAL.replace(import_exporter_factor=factor))
    generator = np.random.default_rng(seed)
    values *= generator.uniform(0.8, 1.2, values.size)
    assert_exact_scores(likelihood.contributions, values, generator.choice(values.size, 2))


@pytest.mark.slow
@pytest.mark.parametrize("economy", [USUAL, SINGLE])
def test_scores_have_mean_zero_in_a_simulated_panel(economy):
    likelihood, values = likelihood_of(simulated(60_000, economy), economy)
    scores = likelihood.contributions(values)[1]
    assert (np.abs(scores.sum(axis=0)) < 3.5 * np.linalg.norm(scores, axis=0)).all()


def test_threads_change_no_bit(monkeypatch):
    found = []
    for count in (1, 3):
        monkeypatch.setattr(runtime, "threads", lambda count=count: count)
        likelihood, values = likelihood_of(simulated(7000, SINGLE), SINGLE)
        found.append(likelihood.contributions(values)[1])
    assert np.array_equal(*found)


def test_the_wrappers_guard_their_memory():
    rows, year = (
        (np.array([1]), np.zeros((7, 1))),
        Year(np.zeros(25), np.zeros((5, 4)), np.ones(3), True, True),
    )
    for call in (
        lambda: Year(np.zeros(24), np.zeros((5, 4)), np.ones(3), True, True),
        lambda: year.choose(np.ones((4, 4))),
        lambda: year.differentiate(
            np.ones((3, 4)), np.ones((3, 4, 8)), np.ones((5, 4, 24)), np.ones((3, 5))
        ),
        lambda: CostRows(1, rows, rows, rows, rows),
    ):
        with pytest.raises(ValueError, match="The kernel needs"):
            call()
