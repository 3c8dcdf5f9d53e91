"""Tests of a dynamic panel's specification, and warnings about it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from firmext.errors import Diagnostic, EstimationError
from firmext.estimation import gmm
from firmext.models.dynamic_panel.estimate import Estimate
from firmext.records import Floats

_EXACT = "the model is exactly identified, so it has no restriction to test"
_FEW_PLANTS = "there are too few plants to estimate its weight"
_FEWEST_PLANTS = 20
_HARMFUL_BIAS = 0.5  #: in standard errors; beyond it, 95% intervals cover under 92%
_LARGE_FOR_A_LOG = 40
_SKEWED = 1.05  #: the mean over the median


@dataclass(frozen=True)
class Statistic:
    """A chi-squared statistic, or a standard normal one if it has no degrees of freedom."""

    value: float = math.nan
    df: float = math.nan
    unavailable: str = ""  #: why the value is missing

    @property
    def pvalue(self) -> float:
        if math.isnan(self.df):
            return float(2 * scipy.special.ndtr(-abs(self.value)))
        return float(scipy.special.chdtrc(self.df, self.value))


def sargan(fit: Estimate) -> Statistic:
    """Sargan's (1958) test, for difference GMM with shocks of one variance."""
    if not fit.n_restrictions:
        return Statistic(unavailable=_EXACT)
    weights = np.concatenate([[1], -fit.first.coefficients])
    degrees = np.count_nonzero(fit.equations.used) - fit.n_free
    variance = weights @ fit.moments.regressor_products(differenced=True) @ weights / (2 * degrees)
    return Statistic(fit.first.criterion / variance, fit.n_restrictions)


def hansen(fit: Estimate, *, step: int = 2) -> Statistic:
    """Hansen's (1982) J: the criterion with the two-step weight, at the estimates of a step."""
    if not fit.n_restrictions:
        return Statistic(unavailable=_EXACT)
    if fit.efficient_root.shape[1] <= fit.n_free:
        return Statistic(unavailable=_FEW_PLANTS)
    value = gmm.criterion((fit.second if step == 2 else fit.first).moments, fit.efficient_root)
    return Statistic(value, fit.n_restrictions)


def difference_in_hansen(fit: Estimate) -> Statistic:
    """How much J rises with the instruments that system GMM adds, for one moment covariance."""
    if (whole := hansen(fit)).unavailable:
        return whole
    kept = ~fit.equations.added_by_system()
    root = gmm.inverse_root(fit.moment_covariance[np.ix_(kept, kept)])
    try:
        without = gmm.solve(fit.products[kept], root, fit.fixed)
    except EstimationError:
        return Statistic(unavailable="the model is not identified without those instruments")
    added = fit.efficient_root.shape[1] - root.shape[1]
    if added < 1:
        return Statistic(unavailable="the lagged differences add no independent moment")
    return Statistic(max(whole.value - without.criterion, 0.0), added)


def serial_correlation(fit: Estimate, orders: Sequence[int]) -> list[Statistic]:
    """Arellano and Bond's (1991) test for correlation in the differenced residuals, by order."""
    statistics = []
    sums = fit.moments.serial_sums(fit.solution.coefficients, orders)
    for order, total, squares, with_moments, with_regressors in zip(orders, *sums, strict=True):
        variance = squares + with_regressors @ fit.covariance @ with_regressors
        variance -= 2 * with_regressors @ fit.solution.influence @ with_moments
        if squares == 0:
            apart = "in consecutive periods" if order == 1 else f"{order} periods apart"
            statistics.append(Statistic(unavailable=f"no plant has differenced residuals {apart}"))
        elif variance <= 0:
            statistics.append(Statistic(unavailable="its estimated variance is not positive"))
        else:
            statistics.append(Statistic(total / math.sqrt(variance)))
    return statistics


def wald(coefficients: Floats, covariance: Floats) -> Statistic:
    """The test that all these coefficients are zero."""
    root = gmm.inverse_root(np.nan_to_num(covariance))
    if root.shape[1] < coefficients.size:
        return Statistic(unavailable="the covariance of those coefficients is singular")
    return Statistic(gmm.criterion(coefficients, root), coefficients.size)


def specification_tests(fit: Estimate, steps: int) -> dict[str, Statistic]:
    """Those that apply. Sargan's needs shocks of one variance, which weights would undo."""
    system, weighted = fit.equations.form.system, np.ptp(fit.equations.weights) > 0
    tests = {} if system or weighted else {"sargan": sargan(fit)}
    tests["hansen"] = hansen(fit)
    if steps == 1:
        tests["hansen_one_step"] = hansen(fit, step=1)
    if system:
        tests["difference_in_hansen"] = difference_in_hansen(fit)
    tests["ar1"], tests["ar2"] = serial_correlation(fit, (1, 2))
    return tests


def levels_warnings(columns: Mapping[str, Floats]) -> Iterator[Diagnostic]:
    """A model may be linear in levels, so columns that look like levels only get a warning."""
    for name, values in columns.items():
        if name.lstrip(" -").startswith("log(") or np.nanmax(values) <= _LARGE_FOR_A_LOG:
            continue
        if np.nanmin(values) >= 0 and np.nanmean(values) > _SKEWED * np.nanmedian(values):
            yield Diagnostic(
                "levels",
                f"{name!r} looks like levels, not logs: it is large and skewed, so the largest "
                f"plants dominate. For an elasticity, write 'log({name})'.",
            )


def size_warnings(fit: Estimate, n_plants: int) -> Iterator[Diagnostic]:
    """Whether the plants are too few, or the instruments too many for them."""
    count, rank = fit.n_instruments, fit.efficient_root.shape[1]
    limit = "a limit such as instrument_lags=3"
    advice = f"Try {limit}." if fit.equations.form.collapse else f"Try collapse=True, or {limit}."
    if count >= n_plants or (rank < count and fit.n_restrictions):
        found = f"some years have so few plants that the two-step weight has rank {rank} of {count}"
        found = f"{count:,} for {n_plants:,} plants" if count >= n_plants else found
        yield Diagnostic(
            "many_instruments",
            f"There are too many instruments: {found}. This pulls the estimates towards least "
            f"squares and weakens the Hansen test. {advice}",
        )
    elif n_plants < _FEWEST_PLANTS:
        text = f"Only {n_plants} plants have an observation: too few for errors to be reliable."
        yield Diagnostic("few_plants", text)
    elif fit.n_restrictions and (slopes := fit.equations.slopes):
        errors = np.sqrt(np.diag(fit.covariance)[: len(slopes)])
        biases = fit.instrument_bias()[: len(slopes)] / np.where(errors > 0, errors, np.inf)
        if abs(biases[worst := int(np.abs(biases).argmax())]) > _HARMFUL_BIAS:
            yield Diagnostic(
                "many_instruments",
                f"The instruments are many ({count:,}), and bias {slopes[worst]!r} by roughly "
                f"{biases[worst]:+.1f} standard errors, so its interval covers too seldom. "
                + advice,
            )
