import numpy as np
import pytest

from firmext.errors import code_of
from firmext.estimation.misfit import MISFIT, FitCheck, compare_mean, compare_shares


def shares(plants, truth, model, seed=0, years=5):
    """Plants that never change, so that only clustering gives the right error."""
    values = np.repeat(np.random.default_rng(seed).random(plants) < truth, years)
    return compare_mean("share that exports", values, model, np.arange(values.size) // years)


def test_a_gap_is_gross_only_if_it_is_large_and_beyond_sampling_error():
    assert shares(2_000, 0.2, 0.5).gross
    assert not shares(200_000, 0.2, 0.3).gross
    assert not shares(15, 0.3, 0.5).gross
    assert not shares(9, 0.0, 0.99).gross


@pytest.mark.parametrize("plants", [10, 30, 100])
def test_a_true_model_passes(plants):
    assert np.mean([shares(plants, 0.4, 0.4, seed).gross for seed in range(200)]) <= 0.03


def test_the_error_is_clustered_and_rows_are_chosen_and_weighted():
    assert shares(10_000, 0.5, 0.5).std_error == pytest.approx(0.005, rel=0.01)
    found = compare_mean(
        "mean",
        [2, 4, np.nan, 9],
        [1, 3, 5, 7],
        [0, 1, 2, 3],
        where=[True, True, True, False],
        weights=[1, 3, 1, 1],
    )
    assert (found.data, found.model, found.std_error, found.plants) == (3.5, 2.5, 0, 2)


def test_the_refusal_says_what_failed_and_what_to_try():
    empty = compare_mean("nothing", [1.0], 0.5, [0], where=False)
    check = FitCheck([shares(2_000, 0.2, 0.8), empty], "Try types=2.")
    assert list(check.table["gross"]) == [True]
    assert code_of(check.warnings[0]) == MISFIT
    assert "share that exports is 0.80 in the model and 0.21 in the data" in check.refusal()
    assert "Try types=2." in check.refusal()
    assert check.refusal("warn") is None
    assert FitCheck([shares(2_000, 0.2, 0.2)], "").refusal() is None


def test_a_number_that_one_plant_dominates_is_not_quoted():
    exports = np.r_[0.9, np.full(499, 1e-5)]
    found = compare_mean("export share", exports, 0.8, np.arange(500), amounts=np.ones(500))
    check = FitCheck([found], "")
    assert check.plants_behind.loc["export share", "data"] == 1
    assert "export share is too high in the model" in check.refusal()


def test_many_shares_at_once_are_those_taken_one_by_one():
    generator, plant = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    expected, weights = generator.random((2, 200))
    made = 1.0 * (generator.random(200) < expected)
    groups = {"all": plant >= 0, "some": expected > 0.6, "one plant": plant == 3}
    found = compare_shares(groups, made, expected, np.arange(0, 200, 5), weights)
    for gap, (name, rows) in zip(found, groups.items(), strict=True):
        alone = compare_mean(name, made, expected, plant, where=rows, weights=weights)
        assert gap == pytest.approx(alone)
