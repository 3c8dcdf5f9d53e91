"""The paper's checks of the profit process: GMM on export spells, against maximum likelihood.

Log profit is an ARMA(2,1), so the error of its regression on two lags is a moving average. Valid
instruments are then profits from two years back in levels, and from three in differences. None of
this allows for selection into exporting, beyond a Mills ratio.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from firmext.errors import EstimationError, FirmextError
from firmext.estimation import gmm
from firmext.models.dynamic_panel import diagnostics as panel_tests
from firmext.models.dynamic_panel.diagnostics import Statistic, wald
from firmext.models.dynamic_panel.equations import Equations, Form, Variable
from firmext.models.dynamic_panel.estimate import estimate
from firmext.models.sunk_cost.observed import Observed
from firmext.models.sunk_cost.problem import SunkCostEstimate
from firmext.models.sunk_cost.profits import (
    components_of,
    from_arma,
    moving_average,
    roots,
    to_arma,
)
from firmext.models.sunk_cost.structure import COMPONENTS
from firmext.models.sunk_cost.two_step import FirstStage
from firmext.records import Floats

_DEEPEST = 5  # lag that serves as an instrument
_LAGS, _ERROR = ["lag_1", "lag_2"], ["moving_average", "variance"]


class Levels:
    """Two-step GMM of log profit on its lags, year effects and others, clustered by plant."""

    def __init__(self, observed: Observed, lags: int, others: Floats) -> None:
        profit = observed.log_profit
        profit = profit - np.nanmean(profit)
        back = range(_DEEPEST + 1)
        past = np.array([np.where(observed.age >= k, np.roll(profit, k), np.nan) for k in back])
        self._rows = rows = np.flatnonzero(~np.isnan(past[: lags + 1].sum(axis=0)))
        past, period = past[:, rows].T, observed.period[rows]
        if np.isnan(past[:, lags + 1 :]).all():
            raise EstimationError(f"No plant exports in {lags + 2} years running.")
        self._age, self._size = observed.age[rows], profit.size
        self._firsts = np.flatnonzero(np.diff(observed.sample.plant[rows], prepend=-1))
        years = np.unique(period)
        dummies = period[:, None] == years[1:]
        exogenous = np.column_stack([others[rows], np.ones(rows.size), dummies])
        self.effects = slice(lags + exogenous.shape[1] - years.size + 1, None)
        self._x = np.column_stack([past[:, 1 : lags + 1], exogenous])
        z = np.column_stack([np.nan_to_num(past[:, 2:]), exogenous])
        products, root = z.T @ np.column_stack([past[:, 0], self._x]), gmm.inverse_root(z.T @ z)
        self.restrictions = root.shape[1] - self._x.shape[1]
        for step in range(2):
            self.fit = gmm.solve(products, root)
            self._residuals = past[:, 0] - self._x @ self.fit.coefficients
            self._moments = np.add.reduceat(z * self._residuals[:, None], self._firsts)
            if step == 0:
                root = gmm.inverse_root(self._moments.T @ self._moments)
        self.covariance = self.fit.sandwich(self._moments.T @ self._moments)

    def serial_correlation(self, order: int) -> Statistic:
        """Arellano and Bond's (1991) statistic, on the residuals in levels."""
        earlier = self._earlier(order)
        products = np.add.reduceat(earlier * self._residuals, self._firsts)
        corrected = products - self._moments @ (earlier @ self._x @ self.fit.influence)
        size = np.linalg.norm(corrected)
        return Statistic(products.sum() / size) if size else Statistic()

    def error_process(self) -> tuple[float, float]:
        """The moving average and its shock's variance, from the residuals' autocovariances."""
        earlier = self._earlier(1)
        covariance = earlier @ self._residuals / max(np.count_nonzero(earlier), 1)
        return moving_average(float(np.mean(self._residuals**2)), float(covariance))

    def _earlier(self, order: int) -> Floats:
        """Each row's residual of so many years before, or zero if it has none."""
        by_row = np.zeros(self._size)
        by_row[self._rows] = self._residuals
        return np.where(self._age >= order, by_row[self._rows - order], 0)


def diagnose(fit: SunkCostEstimate) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Tables of the process and its tests, and notes on any that are missing."""
    observed, options = fit.observed, fit.problem.options
    free = replace(options, fixed={}, tol=1e-2) if options.method == "joint" else options
    first = FirstStage(replace(fit.problem, options=free), fit.weights, {})
    others = first.design(first.values)[:, 2:]
    if options.trend:  # the year effects take its place
        others = np.delete(others, len(observed.controls) - 1, axis=1)
    reported, likelihood = components_of(fit.by_name), components_of(first.values)
    tests: dict[str, Statistic] = {}
    rows, notes = {}, []
    for name, components in (("reported", reported), ("ml_on_exporters", likelihood)):
        values = *to_arma(components), *components
        rows[name] = dict(zip([*_LAGS, *_ERROR, *COMPONENTS], values, strict=True))
    parts = {
        "GMM in levels": lambda: _in_levels(observed, others, to_arma(likelihood)[:2], rows),
        "The test of a third lag": lambda: _third_lag(observed, others),
        "GMM in differences": lambda: _in_differences(observed, rows),
    }
    for what, part in parts.items():
        try:
            tests |= part()
        except FirmextError as error:
            notes.append(f"{what} is left out of the diagnostics. {str(error).split('. ')[0]}")
    table = pd.DataFrame(
        [(test.value, test.df, test.pvalue) for test in tests.values()],
        pd.Index(list(tests), name="test"),
        ["statistic", "df", "p"],
    )
    if "unit_root" in tests:
        table.loc["unit_root", "p"] = scipy.special.ndtr(tests["unit_root"].value)
    process = pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")
    return {"profit_process": process} | ({"profit_tests": table} if tests else {}), notes


def _lags_row(coefficients: Floats, covariance: Floats) -> dict[str, float]:
    errors = np.sqrt(np.abs(np.diag(covariance)[:2]))
    names = [*_LAGS, "lag_1_error", "lag_2_error", *COMPONENTS[:2]]
    return dict(zip(names, [*coefficients[:2], *errors, *roots(*coefficients[:2])], strict=True))


def _in_levels(
    observed: Observed, others: Floats, likelihood: Sequence[float], rows: dict[str, dict]
) -> dict[str, Statistic]:
    levels = Levels(observed, 2, others)
    slopes, covariance = levels.fit.coefficients, levels.covariance
    error = levels.error_process()
    rows["gmm_levels"] = _lags_row(slopes, covariance) | dict(zip(_ERROR, error, strict=True))
    with suppress(EstimationError):  # not every ARMA(2,1) is a sum of two autoregressions
        rows["gmm_levels"] |= zip(COMPONENTS, from_arma(slopes[0], slopes[1], *error), strict=True)
    tests = {f"ar{k}_levels": levels.serial_correlation(k) for k in (1, 2)}
    if levels.restrictions > 0:
        tests["hansen_levels"] = Statistic(levels.fit.criterion, levels.restrictions)
    if slopes[effects := levels.effects].size:
        tests["year_effects"] = wald(slopes[effects], covariance[effects, effects])
    sum_error = math.sqrt(max(covariance[:2, :2].sum(), 1e-300))
    tests["unit_root"] = Statistic((slopes[:2].sum() - 1) / sum_error)
    return tests | {"same_roots": wald(slopes[:2] - likelihood, covariance[:2, :2])}


def _third_lag(observed: Observed, others: Floats) -> dict[str, Statistic]:
    levels = Levels(observed, 3, others)
    return {"third_lag": wald(levels.fit.coefficients[2:3], levels.covariance[2:3, 2:3])}


def _in_differences(observed: Observed, rows: dict[str, dict]) -> dict[str, Statistic]:
    """Arellano and Bond's (1991) estimator."""
    seen = observed.exports
    profit = Variable("log profit", observed.log_profit[seen], 2, range(3, _DEEPEST + 2))
    plant = np.unique(observed.sample.plant[seen], return_inverse=True)[1]
    fit = estimate(Equations([profit], plant, observed.period[seen], Form()))
    rows["gmm_differences"] = _lags_row(fit.solution.coefficients, fit.covariance)
    second, third = panel_tests.serial_correlation(fit, [2, 3])
    return {
        "ar2_differences": second,
        "ar3_differences": third,
        "hansen_differences": panel_tests.hansen(fit),
    }
