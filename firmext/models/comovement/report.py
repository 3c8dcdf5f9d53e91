"""From an analysis and its draws to a ``ComovementResult``: its tables, notes and warnings."""

import hashlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from firmext.errors import Diagnostic
from firmext.estimation.convergence import unconverged
from firmext.estimation.model import Inference
from firmext.models.comovement.analysis import Analysis
from firmext.models.comovement.covariance import MULTIPLES, CovarianceFunction
from firmext.models.comovement.growth import Growth
from firmext.models.comovement.jackknife import Jackknife, share_beyond, skewness, uncertainty
from firmext.models.comovement.layout import some, with_country_means
from firmext.models.comovement.pairs import KINDS, SAME_COUNTRY, SAME_INDUSTRY, is_significant
from firmext.models.comovement.result import ComovementResult
from firmext.records import Floats, Ints

Tables = dict[str, pd.DataFrame]
Draws = dict[str, Floats]

#: The columns that a fit which did not converge leaves out.
_UNCERTAINTY = "std_error|^lower$|^upper$|^bootstrap_|(^|_)p$"
_FEW_YEARS = 20
#: The tolerance of a draw's likelihood ratio, below which it ties with zero.
_TIE = 1e-4


def report(growth: Growth, analysis: Analysis, inference: Inference) -> ComovementResult:
    series, pairs, distances = growth.layout.series, analysis.pairs, analysis.distances
    function, jackknife, count = analysis.function, analysis.jackknife, len(analysis.names)
    draws = _by_kind(analysis, inference.draws.estimates) if inference.draws else {}
    by_measure = {name: pairs.correlations(each) for name, each in growth.measures.items()}
    details = _correlation_tables(growth, analysis, by_measure)
    details |= _variance_tables(growth, analysis, draws)
    digest, matrix = growth.data_hash(), None
    if distances:
        digest = hashlib.sha256(digest.encode() + distances.by_table.tobytes()).hexdigest()
        matrix = pd.DataFrame(pairs.matrix(distances.fixed, 0.0), series, series)
        details["distances"] = _distances(analysis, distances.fixed)
    if analysis.regressions:
        details |= _regression_tables(analysis, draws)
    if function:
        details |= _function_tables(growth, analysis, function, draws)
        details |= _function_tests(analysis, function, draws)
    if not np.isfinite(jackknife.values[:, :count]).all():
        analysis.notes.append(
            "Some standard errors are missing, since a series is constant but for one year."
        )
    if len(growth.years) < _FEW_YEARS:
        analysis.warnings.append(
            f"With only {len(growth.years)} years the intervals can be too narrow, those of the "
            "mean correlations above all."
        )
    if stuck := unconverged(analysis.convergence):
        advice = "Raise max_iter, drop a part, or remove any series that repeats another."
        failure = analysis.convergence[stuck[0]].failure(f"The search for the {stuck[0]}", advice)
        analysis.warnings.insert(0, failure)
        details = {k: x.drop(columns=x.filter(regex=_UNCERTAINTY)) for k, x in details.items()}
    return inference.result(
        ComovementResult,
        title="Productivity comovement",
        names=analysis.names,
        covariance=jackknife.covariance.matrix[:count, :count],
        cov_type=jackknife.covariance.description,
        draws=None,
        freedom=jackknife.df,
        skewness=skewness(jackknife.values[:, :count]),
        nobs=growth.series.size,
        dropped=growth.dropped,
        warnings=(*analysis.warnings, *growth.warnings),
        notes=analysis.notes,
        data_hash=digest,
        loglik=analysis.variances.full.loglik,
        measure=growth.name,
        years=growth.years,
        table_years=distances.table_years if distances else None,
        max_frequency=function.frequency if function else None,
        correlations=pd.DataFrame(pairs.matrix(analysis.correlations, 1.0), series, series),
        distances=matrix,
        pair_kinds=pairs.kind,
        pair_correlations=by_measure,
        details=details,
        productivity_result=growth.stage,
    )


def _by_kind(analysis: Analysis, draws: Floats) -> Draws:
    if failed := np.isnan(draws).any(axis=1).sum():
        text = (
            f"{failed:,} of {len(draws):,} draws left a series constant or a fit without a "
            "solution. They count as unbounded in intervals, and as extreme in tests."
        )
        said = analysis.warnings if failed > len(draws) / 100 else analysis.notes
        said.append(Diagnostic("failed_draws", text))
    ends = np.cumsum([size for size, _ in analysis.samplers.values()])
    return dict(zip(analysis.samplers, np.split(draws, ends[:-1], axis=1), strict=True))


def _correlation_tables(growth: Growth, analysis: Analysis, values: dict[str, Floats]) -> Tables:
    """``values`` has each measure's correlations."""
    layout, pairs, function = growth.layout, analysis.pairs, analysis.function
    significant = {name: is_significant(each, len(growth.years)) for name, each in values.items()}
    kinds = {KINDS[kind]: pairs.kind == kind for kind in pairs.kinds}
    if len(layout.countries) > 1:
        kinds |= {f"within {name}": pairs.within(c) for c, name in enumerate(layout.countries)}
    rows = {
        kind: (own.size, own.mean(), np.median(own), significant[growth.name][chosen].sum())
        for kind, chosen in kinds.items()
        if (own := analysis.correlations[chosen]).size
    }
    found = {"correlations": _frame(rows, "kind", ["pairs", "mean", "median", "significant"])}

    alike = np.flatnonzero(pairs.kind == SAME_INDUSTRY)
    if alike.size:
        alike = alike[np.argsort(pairs.industry[pairs.row[alike]], kind="stable")]
        ends = zip(layout.series[pairs.row[alike]], layout.series[pairs.column[alike]], strict=True)
        keys = [(industry, f"{one}, {other}") for (one, industry), (other, _) in ends]
        columns: dict[str, np.ndarray] = {}
        for name, each in values.items():
            stars = np.where(significant[name][alike], "*", "")
            columns |= {name: each[alike], f"{name}_significant": stars}
        index = pd.MultiIndex.from_tuples(keys, names=["industry", "countries"])
        found["same_industry"] = pd.DataFrame(columns, index)

    if len(values) > 1:
        by_measure = {}
        for name, each in values.items():
            row = by_measure[name] = dict(zip(analysis.names, pairs.means(each), strict=False))
            if alike.size:
                row["same_industry_significant"] = significant[name][alike].sum()
            if function:
                fits, points = function.fits_of(growth.measures[name]), _grid(function)[::10]
                effects, weights = np.split(fits, [len(function.borders)])
                row |= zip(analysis.names[len(pairs.kinds) :], effects, strict=True)
                row |= zip(
                    map("C({:g})".format, points), function.at(points) @ weights, strict=True
                )
        found["measures"] = _frame(by_measure, "measure")
    return found


def _variance_tables(growth: Growth, analysis: Analysis, draws: Draws) -> Tables:
    fit = analysis.variances
    values, errors = fit.full.variances, fit.std_errors()
    if errors is None:
        analysis.warnings.append(
            "The parts of the variance cannot be told apart, so their shares are arbitrary and "
            "have no standard errors. Drop a part, or hold a variance with fixed=."
        )
    if (zeros := np.array(fit.names)[(values == 0) & ~fit.held]).size:
        analysis.notes.append(
            f"These variances are estimated at zero, so have no standard error: {some(zeros)}. "
            "That is usual in short samples, and does not show that they are zero."
        )
    columns: dict[str, Any] = {
        "estimate": values,
        "std_error": np.nan if errors is None else errors,
        "status": np.where(fit.held, "fixed", np.where(values == 0, "at zero", "")),
    }
    found = {
        "variance_shares": with_country_means(pd.DataFrame(fit.shares(), growth.layout.series)),
        "variances": pd.DataFrame(columns, pd.Index(fit.names, name="variance")),
    }
    if fit.without:  # a variance of zero is on the boundary, so the chi-square is only a guide
        statistics = fit.likelihood_ratios()
        df = np.array([dropped.sum() for dropped in fit.dropped.values()])
        halved = (df == 1) & (statistics > 0)
        columns = {
            "loglik_without": [each.loglik for each in fit.without.values()],
            "statistic": statistics,
            "df": df,
            "approximate_p": scipy.special.chdtrc(df, statistics) / np.where(halved, 2, 1),
        }
        if "parts" in draws:
            columns["p"] = share_beyond(draws["parts"], statistics - _TIE)
        found["part_tests"] = pd.DataFrame(columns, pd.Index(list(fit.without), name="part"))
    return found


def _distances(analysis: Analysis, distance: Floats) -> pd.DataFrame:
    rows = {}
    for kind in analysis.pairs.kinds:
        chosen = distance[analysis.pairs.kind == kind]
        rows[KINDS[kind]] = (len(chosen), *np.quantile(chosen, [0, 0.05, 0.5, 0.95, 1]))
    return _frame(rows, "kind", ["pairs", "least", "5%", "median", "95%", "most"])


def _regression_tables(analysis: Analysis, draws: Draws) -> Tables:
    """The coefficients, and each regression's fit with its tests of both distance terms."""
    jackknife, first, fits = analysis.jackknife, len(analysis.names), {}
    keys, nominal_errors = list[tuple[str, str]](), list[float]()
    for name, regression in analysis.regressions.items():
        fit, outcome = regression.nominal, analysis.correlations[regression.chosen]
        terms, df = first + len(keys) + np.array([1, 2]), jackknife.df
        statistic = _wald(fit.coefficients, fit.covariance, np.array([1, 2])) / 2
        hotelling = _wald(analysis.values, jackknife.covariance.matrix, terms) * (df - 1) / (2 * df)
        fits[name] = {
            "pairs": outcome.size,
            "r_squared": 1 - fit.residuals.var() / (outcome.var() or np.nan),
            "F": statistic,
            "nominal_p": scipy.special.fdtrc(2, fit.degrees_of_freedom, statistic),
            "p": scipy.special.fdtrc(2, df - 1, hotelling),
        }
        keys += [(name, term) for term in regression.terms]
        nominal_errors += list(np.sqrt(np.diag(fit.covariance)))
    estimates = analysis.values[first:]
    drawn = draws["years"][:, first:] if draws else None
    columns = {"estimate": estimates, "nominal_std_error": np.array(nominal_errors)}
    columns |= uncertainty(estimates, jackknife.values[:, first:], drawn)
    index = pd.MultiIndex.from_tuples(keys, names=["regression", "term"])
    return {
        "regressions": pd.DataFrame(columns, index),
        "regression_fit": _frame(fits, "regression"),
    }


def _wald(values: Floats, covariance: Floats, tested: Ints) -> float:
    block = covariance[np.ix_(tested, tested)]
    if not np.isfinite(block).all():
        return np.nan
    return float(values[tested] @ np.linalg.pinv(block) @ values[tested])


def _function_tables(
    growth: Growth, analysis: Analysis, function: CovarianceFunction, draws: Draws
) -> Tables:
    points, count = _grid(function), len(function.borders)
    curves = function.at(points).T
    without = Jackknife(partial(function.on_years, function.plain), len(growth.years)).values
    drawn = draws["model"][:, count:] @ curves if "model" in draws else None
    columns = {"no_border": function.weights @ curves}
    columns |= uncertainty(columns["no_border"], without @ curves, drawn)
    splines, about_borders = {"no_border": np.cumsum(function.weights)}, {}
    if count:
        effects, weights = np.split(function.bordered.solve(function.sums), [count])
        for kind, effect in zip(analysis.pairs.kinds, [0, *effects], strict=True):
            columns[KINDS[kind]] = weights @ curves + effect
        splines["with_borders"] = np.cumsum(weights)
        about_borders = _border_tables(growth, analysis, function, draws)
    return {
        "covariance_function": pd.DataFrame(columns, pd.Index(points, name="distance")),
        **about_borders,
        "splines": pd.DataFrame(splines, pd.RangeIndex(1, len(curves) + 1, name="spline")),
    }


def _border_tables(
    growth: Growth, analysis: Analysis, function: CovarianceFunction, draws: Draws
) -> Tables:
    pairs, chosen = analysis.pairs, slice(len(analysis.pairs.kinds), len(analysis.names))
    names, count = analysis.names[chosen], len(function.borders)
    contrasts = np.eye(count) if count == 1 else np.array([[1, 0, 1], [0, 1, -1]])
    estimates = analysis.values[chosen] @ contrasts
    drawn = draws["years"][:, chosen] @ contrasts if draws else None
    columns = uncertainty(estimates, analysis.jackknife.values[:, chosen] @ contrasts, drawn)
    index = pd.Index([*names, "difference"][: len(estimates)], name="effect")
    borders = pd.DataFrame({"estimate": estimates, **columns}, index)
    if "model" in draws:
        pvalues = share_beyond(-draws["model"][:, :count], -estimates[:count])
        borders.insert(4, "p", pd.Series(pvalues, names))  # before the bootstrap's bounds

    without = {
        industry: function.effects_with(function.curves, pairs.without(code))
        for code, industry in enumerate(growth.layout.industries)
    }
    distances = function.distances
    by_frequency = {
        each * function.frequency: function.effects_with(function.at(each * distances.by_table))
        for each in MULTIPLES
    }
    sensitivity = _frame(by_frequency, "max_frequency", names)
    nearest = distances.fixed[pairs.kind == SAME_COUNTRY].min()
    closer = distances.fixed[pairs.kind == SAME_INDUSTRY] < nearest
    if closer.size and closer.mean() >= 0.5:
        name = f"{KINDS[SAME_INDUSTRY]}_border"
        analysis.notes.append(
            f"{name} rests on extrapolation: {closer.sum()} of its {closer.size} pairs are closer "
            "than any two industries of one country. With half to twice max_frequency it runs "
            f"from {sensitivity[name].min():.3g} to {sensitivity[name].max():.3g}."
        )
    return {
        "borders": borders,
        "leave_one_out": _frame(without, "without", names),
        "frequency_sensitivity": sensitivity,
    }


def _function_tests(analysis: Analysis, function: CovarianceFunction, draws: Draws) -> Tables:
    found, (n_years, n_series) = {"function_fit": _function_fit(function)}, function.series.shape
    if not function.can_draw:
        analysis.warnings.append(
            "The covariance without borders is not positive definite, so there is no bootstrap "
            "test of the borders. Remove any series that repeats another, or leave 'covariances' "
            "out of variants=."
        )
    if test := analysis.likelihood_ratio:
        df = len(analysis.pairs) - len(function.weights)
        row = {"statistic": test.statistic, "df": df}
        row["nominal_p"] = scipy.special.chdtrc(df, test.statistic)
        if draws:
            row["critical_5%"] = np.nanquantile(draws["likelihood"][:, 0], 0.95)
            row["p"], row["robust_p"] = share_beyond(draws["likelihood"], test.statistic)
        found["likelihood_ratio"] = _frame({"no_border": row}, "model")
    elif n_years <= n_series:
        analysis.notes.append(
            f"The likelihood-ratio test of the covariance function needs more years than the "
            f"{n_series} series, but there are {n_years}."
        )
    else:
        analysis.notes.append(
            "There is no likelihood-ratio test of the covariance function, since it or the "
            "sample's covariance is singular."
        )
    if "whole_year_shocks" in analysis.options.variants and "model" in draws and function.borders:
        analysis.warnings.append(
            "With the variant 'whole_year_shocks' the draws keep the data's border effects, so "
            "the borders' p-values stay near one half whatever the truth. Leave it out for a test."
        )
    return found


def _function_fit(function: CovarianceFunction) -> pd.DataFrame:
    """R², and F tests that take the products to be independent: of all slopes, and of borders.
    They are from fits without constraints.
    """
    series, sums, size = function.series, function.sums, function.bordered.size
    count = len(series) * len(function.pairs)
    squares = np.sum(np.sum(series**2, axis=1) ** 2 - np.sum(series**4, axis=1)) / 2
    by_mean, by_all = sums.sum() ** 2 / count, function.bordered.explained(sums)
    gains = {"all_slopes": (by_all - by_mean, size - 1)}
    if function.borders:
        gains["borders"] = (by_all - function.plain.explained(sums), len(function.borders))
    rows = {}
    for name, (gain, df) in gains.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = gain / df / ((squares - by_all) / (count - size))
            share = gain / (squares - by_mean)
        rows[name] = share, statistic, df, scipy.special.fdtrc(df, count - size, statistic)
    return _frame(rows, "test_of", ["r_squared", "F", "df", "nominal_p"])


def _grid(function: CovarianceFunction) -> Floats:
    """Round distances, from zero to the longest."""
    longest = function.distances.by_table.max()
    unit = 10.0 ** np.floor(np.log10(longest / 20))
    step = unit * max(each for each in (1, 2.5, 5) if each * unit <= longest / 20 * 1.001)
    return np.round(np.arange(int(longest / step) + 1) * step, 12)


def _frame(rows: Mapping[Any, Any], index: str, columns: list[str] | None = None) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=index), columns)
