import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import nnls

import firmext as fx
from firmext.models.comovement.covariance import Basis, bessel_kernel
from tests.models.comovement import designs, reference

BORDERS = ["same_industry_border", "other_industry_border"]
FIRST, SECOND = np.triu_indices(12, 1)
ABROAD, ALIKE = FIRST // 6 != SECOND // 6, FIRST % 6 == SECOND % 6
DUMMIES = np.column_stack([ALIKE, ABROAD & ~ALIKE])


def test_the_basis_has_its_known_values():
    assert_allclose(bessel_kernel(np.array([5.0]), 15), 0.4148484, rtol=1e-6)
    values = Basis(15, 4, 30)(np.array([0, 40 * 0.3]))
    assert_allclose(values, [[1, 1, 1, 1], [1, 0.8360496, 0.3383626, 0.02376596]], rtol=1e-6)
    phases = np.linspace(0, 300, 7)  # in many dimensions the kernel is nearly Gaussian
    assert_allclose(bessel_kernel(phases, 5000), np.exp(-(phases**2) / 10_000), atol=2e-4)


@given(st.integers(2, 80), st.integers(3, 8), st.floats(0.5, 120))
def test_the_basis_matches_the_reference(n_inputs, size, highest):
    distance = np.linspace(0, 1, 9)
    ours = Basis(n_inputs, size, highest)(highest * distance)
    assert_allclose(ours, reference.basis(distance, n_inputs, highest, size), atol=1e-10)


@pytest.mark.parametrize("standardise", [True, False])
@pytest.mark.parametrize("shaped", [True, False])
def test_fits_with_two_tables_match_a_regression_on_every_product(
    generator, spent, growth, shaped, standardise
):
    later = spent * generator.lognormal(0, 0.3, spent.shape)
    table = pd.concat([designs.use_table(spent, year=2005), designs.use_table(later, year=2025)])
    model = fx.Comovement(designs.panel_of(designs.frame_of(g=growth)), growth="g", use_table=table)
    variants = ["constrained_borders"] * shaped + ["covariances"] * (not standardise)
    result = model.fit(max_frequency=30, variants=variants, bootstrap=9)
    by_table = [reference.basis(designs.distances(x)[FIRST, SECOND], 9, 30) for x in (spent, later)]
    curves = np.array([by_table[year > 2015] for year in range(2000, 2040)])  # 2015 is a tie
    dummies = np.tile(DUMMIES, (40, 1, 1))

    def plain_fit(years, dummies=dummies, shaped=shaped):
        rows = (growth[years], curves[years], dummies[years])
        return reference.stacked_fit(*rows, shaped=shaped, standardise=standardise)

    years = np.arange(40)
    assert_allclose(result.params[BORDERS], plain_fit(years)[:2], atol=1e-8)
    plain = plain_fit(years, dummies[:, :, :0], True)
    assert_allclose(result.details["splines"]["no_border"], plain.cumsum(), atol=1e-8)
    assert_allclose(result.distances, designs.distances(later))  # 2025 is nearer the middle

    drawn = generator.integers(40, size=40)
    options = model._checked_options(result.specification["fit"])
    analysis = model._estimate(model._prepare(model._panel, options), options, None)
    assert_allclose(analysis.on_years(drawn)[3:5], plain_fit(drawn)[:2], atol=1e-8)
    plain = plain_fit(drawn, dummies[:, :, :0], True)
    assert_allclose(analysis.function.on_years(analysis.function.plain, drawn), plain, atol=1e-8)


def test_errors_and_tests_match_plain_computations(spent, growth):
    result = designs.comovement(growth, spent).fit(bootstrap=0)
    tables, distance = result.tables(), designs.distances(spent)[FIRST, SECOND]
    curves = reference.basis(distance, 9, designs.frequency(spent))
    design = np.column_stack([DUMMIES, curves])
    without = [np.corrcoef(np.delete(growth, year, 0).T)[FIRST, SECOND] for year in range(40)]
    effects = np.linalg.lstsq(design, np.transpose(without), rcond=None)[0][:2]
    assert_allclose(result.std_errors[BORDERS], effects.std(axis=1) * np.sqrt(39))
    expected = reference.interval(result.params[BORDERS], effects.T, 0.95)
    assert_allclose(result.conf_int().loc[BORDERS], expected)
    for name, pvalue in result.pvalues.items():  # the interval at that level just reaches zero
        assert result.conf_int(1 - pvalue).loc[name].abs().min() < 1e-6

    band = tables["covariance_function"]
    fitted = [
        reference.basis(band.index, 9, result.max_frequency) @ nnls(curves, r)[0] for r in without
    ]
    assert_allclose(band["std_error"], np.std(fitted, axis=0) * np.sqrt(39))
    assert_allclose(tables["borders"].loc[BORDERS, ["lower", "upper"]], result.conf_int()[3:])

    scaled = stats.zscore(growth)
    stacked = sm.OLS((scaled[:, FIRST] * scaled[:, SECOND]).ravel(), np.tile(design, (40, 1))).fit()
    assert_allclose(
        tables["function_fit"]["F"], [stacked.fvalue, stacked.f_test(np.eye(6)[:2]).fvalue]
    )
    assert_allclose(tables["function_fit"]["r_squared"].iloc[0], stacked.rsquared)

    sample, fitted = np.corrcoef(growth.T), np.eye(12)
    weights = np.diff(tables["splines"]["no_border"], prepend=0)
    fitted[FIRST, SECOND] = fitted[SECOND, FIRST] = curves @ weights
    free, held = (stats.multivariate_normal.logpdf(scaled, cov=x).sum() for x in (sample, fitted))
    assert_allclose(tables["likelihood_ratio"]["statistic"], 2 * (free - held))

    columns = np.column_stack([distance**0, distance, distance**2, ABROAD])
    for variants, kept in (((), ~ALIKE), ("same_industry_pairs", ALIKE | True)):
        ours = designs.comovement(growth, spent).fit(bootstrap=0, variants=variants)
        pooled = sm.OLS(sample[FIRST, SECOND][kept], columns[kept]).fit()
        table = ours.details["regressions"].loc["pooled"]
        assert_allclose(table[["estimate", "nominal_std_error"]].T, [pooled.params, pooled.bse])
    significant = [stats.pearsonr(*growth[:, pair].T)[1] < 0.1 for pair in np.c_[FIRST, SECOND]]
    assert tables["correlations"]["significant"].iloc[:3].sum() == sum(significant)


@pytest.mark.parametrize(("n_countries", "border"), [(2, 0.0), (2, -0.1), (3, -0.05)])
@pytest.mark.slow
def test_the_function_and_the_borders_are_recovered(generator, n_countries, border):
    spent = designs.purchases(generator, 24 // n_countries, n_countries)
    truth = designs.correlation(spent, n_countries, (border, border))
    growth = designs.normal(generator, truth, 2000)
    result = designs.comovement(growth, spent, n_countries).fit(bootstrap=0)
    table = result.tables()["covariance_function"]
    expected = (
        reference.basis(table.index, spent.shape[1], designs.frequency(spent)) @ designs.WEIGHTS
    )
    assert_allclose(table["same_country" if border else "no_border"], expected, atol=4 * 0.013)
    assert (np.abs(result.params[BORDERS] - border) < 4 * np.array([0.014, 0.005])).all()


@pytest.mark.slow
def test_the_bootstraps_have_size_and_power(generator):
    spent = designs.purchases(generator, 8)

    def rejections(border, variants=(), samples=20):
        truth, found = designs.correlation(spent, borders=(border, border)), []
        for seed in range(samples):
            model = designs.comovement(designs.normal(generator, truth, 36), spent)
            tables = model.fit(parts=[], bootstrap=39, seed=seed, variants=variants).details
            ratio = tables["likelihood_ratio"].iloc[0]
            found.append([tables["borders"]["p"].iloc[1], *ratio[["p", "robust_p", "nominal_p"]]])
        return np.mean(np.array(found) <= 0.05, axis=0)

    *drawn, chi_square = rejections(0.0)
    assert max(drawn) <= 0.2 < 0.5 < chi_square
    assert rejections(-0.15, samples=8)[0] > 0.8
    assert rejections(-0.15, "whole_year_shocks", samples=8)[0] == 0


def test_turbulent_years_mislead_only_the_gaussian_draws(generator):
    spent = designs.purchases(generator)
    growth = designs.normal(generator, designs.correlation(spent), 60)
    growth[::10] *= 4
    test = designs.comovement(growth, spent).fit(parts=[], bootstrap=99).details["likelihood_ratio"]
    assert test["p"].item() == 0.01
    assert test["robust_p"].item() > 0.05
