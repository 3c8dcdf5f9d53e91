"""What a later model takes from a production result."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import firmext as fx
from firmext.data import select
from firmext.estimation.resampling import plant_weights
from firmext.models.production import carried_error, productivity_on, require_usable, resampler
from tests.models.production.designs import model, panel_of, quietly, repeated


@pytest.mark.parametrize("kind", [int, str, "category"])
def test_rows_are_matched_by_plant_and_year(plants, kind):
    plants["plant"] = plants["plant"].astype(kind)
    result = model(plants[plants["year"] > 2001]).fit()
    plants["expected"] = result.productivity
    frames = [plants, plants[plants["year"] > 2001], plants[::-3].reset_index(drop=True)]
    for frame in [*frames, frames[1][::-1].set_axis(frames[1].index)]:
        sample = select(panel_of(frame), [], ["expected"])
        assert_array_equal(productivity_on(result, sample), sample["expected"])


def test_a_result_that_cannot_be_matched_is_refused(plants):
    result = model(plants).fit()
    with pytest.raises(fx.DataError, match="No plant and year"):
        productivity_on(result, select(panel_of(plants.astype({"plant": str})), []))
    with pytest.raises(fx.DataError, match="plant_data=True"):
        productivity_on(
            dataclasses.replace(result, productivity=None), select(panel_of(plants), [])
        )


def test_only_a_usable_result_passes(plants):
    assert require_usable(model(plants, controls="-log(industry_sales)").fit()) is None
    with pytest.raises(fx.EstimationError, match=r"'-log\(workers\)' is negative"):
        require_usable(quietly(model(plants, free="-log(workers)").fit))
    far = {"start": {"log(workers)": 30, "log(capital)": 30}, "max_iter": 1}
    with pytest.raises(fx.EstimationError, match="found no root"):
        require_usable(quietly(model(plants).fit, method="acf", **far))


def test_the_resampler_fits_every_step_anew(plants):
    plants.loc[plants["plant"] % 4 == 0, "capital"] = np.nan
    columns = {"demand": "log(industry_sales)", "impute": True}
    options = {"selection": True, "second_stage": "gmm"}
    result = quietly(model(plants, **columns).fit, **options)
    sample = select(panel_of(plants), [])
    redo = pickle.loads(pickle.dumps(resampler(result, sample)))
    assert_allclose(redo(np.ones(sample.n_plants)), productivity_on(result, sample))

    counts = plant_weights(np.random.default_rng(0), sample.n_plants)
    drawn = repeated(plants, counts)
    expected = quietly(model(drawn, **columns).fit, **options).productivity.groupby(level=0).first()
    assert_allclose(redo(counts)[expected.index], expected, atol=1e-6)


@pytest.mark.parametrize("anticipated", [False, True])
def test_the_carried_error_is_the_derivative_of_a_refit(plants, anticipated):
    plants.loc[plants["plant"] % 4 == 0, "capital"] = np.nan
    result, sample = quietly(model(plants, impute=True).fit), select(panel_of(plants), [])
    error, redo = (each(result, sample, anticipated) for each in (carried_error, resampler))
    nudge = 1e-4 * np.random.default_rng(0).normal(size=sample.n_plants)
    change = (redo(1 + nudge) - redo(1 - nudge)) / 2
    assert_allclose(
        error.response @ (nudge @ error.influence), change, rtol=0.005, atol=0.01 * change.std()
    )
    assert_allclose(redo(np.ones(nudge.size)), productivity_on(result, sample, anticipated))
    assert not error.outside.matrix.any()

    part = select(panel_of(plants[plants["plant"] > 200]), [])
    some = carried_error(result, part, anticipated)
    whole = error.influence.T @ error.influence
    assert_allclose(some.influence.T @ some.influence + some.outside.matrix, whole, atol=1e-12)


def test_a_plant_outside_the_sample_counts_once(plants):
    plants.loc[plants["plant"].rank(method="dense") <= 50, "c1"] = np.nan
    result, panel = model(plants).fit(), panel_of(plants)
    part, whole = select(panel, ["c1"]), select(panel, [])
    counts = plant_weights(np.random.default_rng(0), part.n_plants)
    expected = resampler(result, whole)(np.r_[np.ones(50), counts])[part.rows]
    assert_array_equal(resampler(result, part)(counts), expected)


def test_a_failed_draw_raises(plants):
    sample = select(panel_of(plants), [])
    redo = resampler(quietly(model(plants).fit, selection=True), sample)
    with pytest.raises(fx.EstimationError, match="No plant exits"):
        redo(1.0 * (np.bincount(sample.plant, sample.exit == 1) == 0))


def test_a_result_without_its_fit_needs_all_its_rows(plants):
    fitted, sample = model(plants).fit(), select(panel_of(plants[100:]), [])
    assert_allclose(resampler(fitted, sample)(np.ones(sample.n_plants)), fitted.productivity[100:])
    result = pickle.loads(pickle.dumps(fitted))  # which, like a file, leaves the fit behind
    with pytest.raises(fx.DataError, match="fitted on other rows"):
        resampler(result, select(panel_of(plants[100:]), []))
    with pytest.raises(fx.DataError, match=r"but cannot.*no column 'capital'"):
        resampler(result, select(panel_of(plants.drop(columns="capital")), []))
