import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import firmext as fx
from firmext.estimation.least_squares import are_collinear, dependent_columns, regress


@pytest.mark.parametrize("size", [0, 1, 3])
def test_weighted_rows_agree_with_statsmodels_on_repeated_rows(size):
    generator = np.random.default_rng(size)
    x, y = generator.normal(50, 1, (size, 30)), generator.normal(size=30)
    counts = generator.integers(3, size=30)
    ours = regress(y, list(x), what="a law", weights=counts.astype(float))
    design = np.vstack([np.ones(30), x]).T
    theirs = sm.OLS(y.repeat(counts), design.repeat(counts, axis=0)).fit()
    assert_allclose(ours.coefficients, theirs.params, rtol=1e-8)
    assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-8)
    assert_allclose(ours.residuals.repeat(counts), theirs.resid, atol=1e-9)
    assert_allclose([ours.residual_sd**2, ours.degrees_of_freedom], [theirs.scale, theirs.df_resid])


def test_a_dependent_column_is_named_with_those_that_span_it_whatever_the_units():
    a, b, c = np.random.default_rng(0).normal(size=(3, 40)) * [[1e6], [1], [1e-6]]
    columns = np.array([a, b, 0 * a, c, a / 1e6 - c * 1e6, 3 * b])
    assert dependent_columns(columns @ columns.T) == {2: [], 4: [0, 3], 5: [1]}
    assert not are_collinear([a, b, c])
    assert are_collinear([a, b, b + 1])
    assert are_collinear(np.full(40, 0.1))


def test_integers_are_numbers_too():
    years = np.arange(5)
    assert_allclose(regress(1 + 2 * years, [years], what="a trend").coefficients, [1, 2])


@pytest.mark.parametrize(
    ("regressors", "message"),
    [
        ([[1, 2, 3, 5]] * 3, "Fitting a law needs more than 4 observations, but there are 4"),
        ([[0.1] * 4], "a regressor is constant"),
        ([[1, 2, 3, 5], [3, 5, 7, 11]], "moves with another"),
        ([[1, 2, np.nan, 5]], "missing or infinite"),
    ],
)
def test_what_cannot_be_fitted_is_refused(regressors, message):
    with pytest.raises(fx.EstimationError, match=message):
        regress(np.arange(4.0), np.array(regressors), what="a law")
