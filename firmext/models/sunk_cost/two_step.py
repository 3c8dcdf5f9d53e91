"""The estimator of Das, Roberts and Tybout (1998): profits first, then choices at fitted states.

It is not consistent. The profit process ignores that plants export when profit is high, and a mean
stands in for each state inside a probability. It serves for comparison, and as a second start.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy

from firmext.errors import DataError, Diagnostic, EstimationError
from firmext.estimation.covariance import Covariance, only_free
from firmext.estimation.least_squares import are_collinear, regress
from firmext.estimation.likelihood import Likelihood, LikelihoodOf, Maximum, maximise
from firmext.estimation.parameters import Parameter, Parameters
from firmext.estimation.two_step import response
from firmext.estimation.weights import Weights
from firmext.models.sunk_cost import structure as at
from firmext.models.sunk_cost.choices import Tabulator
from firmext.models.sunk_cost.observed import Observed
from firmext.models.sunk_cost.problem import SunkCostEstimate, SunkCostProblem, cost_parameters
from firmext.models.sunk_cost.profits import Profits, components_of, in_order
from firmext.models.sunk_cost.structure import COMPONENTS, COSTS, Structure
from firmext.records import Floats, Ints

_INCONSISTENT = Diagnostic(
    "inconsistent",
    "The two-step estimator is not consistent: it takes smoothed profits as known and ignores that "
    "exporters are selected on them. In simulations it puts the sunk cost at twice the truth or "
    "far more. Its standard errors measure noise, not that bias. Prefer method='joint'.",
)


class Participation(Likelihood):
    """A pooled probit of exporting on plants' traits, for Heckman's (1979) correction."""

    def __init__(self, observed: Observed, traits: Sequence[str]) -> None:
        self._observed, self._sign = observed, np.where(observed.exports, 1.0, -1.0)
        for name in traits:
            if count := np.isnan(observed.sample[name]).sum():
                raise DataError(
                    f"The Mills ratio needs {name!r} in every row, but {count:,} rows lack it. "
                    "Fill it in, or leave those plants out with panel.where."
                )
        regressors = observed.sample.regressors(traits)
        columns = _standardised(np.column_stack([*regressors.values()]), "selection")
        self._design = np.column_stack([np.ones(len(columns)), columns])
        names = ["the probit's constant", *(f"the probit's slope on {n}" for n in regressors)]
        self.parameters = Parameters(Parameter(name, 0.0) for name in names)

    def coefficients(self, values: Mapping[str, float]) -> Floats:
        return np.array([values[name] for name in self.parameters.names])

    def contributions(self, values: Floats) -> tuple[Floats, Floats]:
        index, observed = self._sign * (self._design @ values), self._observed
        rows = scipy.special.log_ndtr(index), (self._sign * _hazard(index))[:, None] * self._design
        logliks, scores = (observed.by_plant(observed.by_history(each)) for each in rows)
        return logliks, scores

    def mills(self, values: Mapping[str, float]) -> Floats:
        return _hazard(self._design @ self.coefficients(values))


class Imputation:
    """Regresses exporters' components on last year's covariates, to fill in the other years.

    A row without those covariates, such as a history's first, keeps its smoothed components.
    """

    def __init__(self, observed: Observed, covariates: Sequence[str]) -> None:
        self._observed = observed
        columns = np.column_stack([*observed.sample.regressors(covariates).values()])
        lags = np.roll(columns, 1, axis=0)
        lags[observed.starts] = np.nan
        self._lags = np.nan_to_num(_standardised(lags, "imputation"))
        known = ~np.isnan(lags).any(axis=1)
        self._fitted, self._filled = known & observed.exports, known & ~observed.exports

    def fit(self, states: Floats, mills: Floats, weights: Floats) -> tuple[dict, list[float]]:
        """The coefficients by name, and each component's R²."""
        rows, coefficients, shares = self._fitted, dict[str, float](), []
        counts = weights[self._observed.sample.plant[rows]]
        regressors = list(self._design(mills)[rows, 1:].T)
        for k, outcome in enumerate(states[rows].T, start=1):
            fit = regress(outcome, regressors, what="the imputation", weights=counts)
            coefficients |= {f"imputation {k}.{j}": b for j, b in enumerate(fit.coefficients)}
            shares.append(1 - fit.residuals.var() / outcome.var())
        return coefficients, shares

    def impute(self, states: Floats, mills: Floats, values: Mapping[str, float]) -> Floats:
        return np.where(self._filled[:, None], self._predict(mills, values), states)

    def equations(self, states: Floats, mills: Floats, values: Mapping[str, float]) -> Floats:
        """The regressions' normal equations, by plant."""
        residuals = (states - self._predict(mills, values)) * self._fitted[:, None]
        products = (residuals[:, :, None] * self._design(mills)[:, None]).reshape(len(states), -1)
        return self._observed.by_plant(self._observed.by_history(products))

    def _design(self, mills: Floats) -> Floats:
        return np.column_stack([np.ones(len(mills)), self._lags, mills])

    def _predict(self, mills: Floats, values: Mapping[str, float]) -> Floats:
        design = self._design(mills)
        slopes = [[values[f"imputation {k}.{j}"] for k in (1, 2)] for j in range(design.shape[1])]
        return design @ np.array(slopes)


class FirstStage:
    """The profit process among exporters, after any probit for its Mills ratio."""

    def __init__(self, problem: SunkCostProblem, weights: Floats, start: Mapping) -> None:
        self._observed = observed = problem.observed
        self.profits = Profits(observed)
        self.probit = Participation(observed, problem.selection) if problem.selection else None
        self.means = [*at.MEAN, *observed.controls, *[at.MILLS] * bool(self.probit)]
        self.values, self.maxima = problem.known, dict[str, Maximum]()
        if self.probit:
            self.maxima["participation probit"] = found = maximise(self.probit, weights=weights)
            self.values |= found.by_name()
        design = self.design(self.values)
        parameters = Parameters(self.profits.parameters(self.means, design)).starting_at(start)
        likelihood = LikelihoodOf(partial(self.contributions, design), parameters)
        found = problem.maximise(likelihood, weights)
        if swapped := in_order(found.by_name(), problem.options.fixed):
            found = problem.maximise(likelihood, weights, start=swapped)
        self.maxima["profit process"] = found
        self.values |= found.by_name()

    def contributions(self, design: Floats, values: Floats) -> tuple[Floats, Floats]:
        logliks, scores = self.profits.contributions(design, values)
        return self._observed.by_plant(logliks), self._observed.by_plant(scores)

    def design(self, values: Mapping[str, float]) -> Floats:
        design = self._observed.design(values["exchange_rate_mean"])
        return np.column_stack([design, self.probit.mills(values)]) if self.probit else design

    def smoothed(self, values: Mapping[str, float]) -> tuple[Floats, Floats]:
        """The components, with the Mills term in x2 so that they add to profit; and the ratio."""
        design = self.design(values)
        means = design @ np.array([values[name] for name in self.means])
        states = self.profits.smoothed(means, components_of(values))
        mills = design[:, -1:] if self.probit else design[:, :0]
        states[:, 1] += values.get(at.MILLS, 0.0) * mills.sum(axis=1)
        return states, mills


class TwoStep(SunkCostEstimate):
    """The stages, each of which gives its estimating equations by plant."""

    def __init__(self, problem: SunkCostProblem, weights: Floats, start: Mapping) -> None:
        super().__init__(problem, weights)
        observed, histories = self.observed, self.observed.histories
        keys = (2 * histories.cell + histories.past) * 2 + observed.exports
        later = np.flatnonzero(observed.age)
        self._rows = later[np.argsort(keys[later], kind="stable")]
        groups, edges = np.unique(keys[self._rows], return_index=True)
        self._groups = groups // 4, groups // 2 % 2, groups % 2, np.append(edges, later.size)
        self._first = first = FirstStage(problem, weights, start)
        self._imputation = Imputation(observed, problem.imputation) if problem.imputation else None
        self._all = values = dict(first.values)  #: of all stages, and all that is known
        if self._imputation:
            coefficients, shares = self._imputation.fit(*first.smoothed(values), weights)
            values |= coefficients
            components = pd.Index([1, 2], name="component")
            self.tables["imputation"] = pd.DataFrame({"r_squared": shares}, components)
        self._states = self._plugged(values)
        self.tabulator = Tabulator(observed, problem.options.plan)
        self._layout = self.tabulator.layout(Structure.of(dict.fromkeys(COSTS, 1.0) | values))

        def contributions(costs: Floats) -> tuple[Floats, Floats]:
            return self._choices(values | dict(zip(COSTS, costs, strict=True)), self._states)

        costs = Parameters(cost_parameters(observed.typical_profit, start)).starting_at(start)
        found = problem.maximise(LikelihoodOf(contributions, costs), weights)
        values |= found.by_name()
        self.by_name = self.root = {n: values[n] for n in (*first.means, *COMPONENTS, *COSTS)}
        self.loglik, self.warnings, self.convergence = found.loglik, [_INCONSISTENT], {}
        held = {*problem.options.fixed, *found.at_bound}
        for name, stage in first.maxima.items():
            self.warnings += stage.warnings()
            self.convergence[name] = stage.convergence
            held.update(stage.at_bound)
        self.convergence["costs"] = self._judge(found)
        self._stacked = np.array([n for n in self.by_name | values if n not in problem.known])
        self._moving = ~np.isin(self._stacked, list(held))

    def errors(self, kind: str, weights: Weights) -> Covariance:
        """The sandwich of all stages' equations at once (Newey 1984), carrying their errors."""
        found = weights.covariance(self.weights[:, None] * self.scores({}) @ self.bread.T)
        matrix, words = only_free(found.matrix, self.free), found.description
        return replace(found, matrix=matrix, description=f"sandwich over all stages, {words}")

    @cached_property
    def bread(self) -> Floats:
        names, scores = self._stacked[self._moving], self.scores({})
        values = np.array([self._all[name] for name in names])
        sizes = np.sqrt(self.weights @ scores**2) + 1e-300

        def total(moved: Floats) -> Floats:
            return self.weights @ self.scores(dict(zip(names, moved, strict=True)))

        widths = np.minimum(10 / sizes, (np.abs(values) + 0.01) / 10)
        jacobian = response(total, values, widths, self.weights @ scores)
        scale, bread = np.outer(sizes, sizes), np.zeros((self._moving.size, names.size))
        bread[self._moving] = -np.linalg.pinv(jacobian / scale, rcond=1e-11) / scale
        return bread[: len(self.by_name)]

    def scores(self, values: Mapping[str, float]) -> Floats:
        now, first = self._all | dict(values), self._first
        process = np.array([now[name] for name in (*first.means, *COMPONENTS)])
        parts = [
            first.contributions(first.design(now), process)[1],
            self._choices(now, self._plugged(now))[1],
        ]
        if first.probit:
            parts.append(first.probit.contributions(first.probit.coefficients(now))[1])
        if self._imputation:
            parts.append(self._imputation.equations(*first.smoothed(now), now))
        return np.hstack(parts)[:, self._moving]

    def year_scores(self) -> tuple[Floats, Floats]:
        years = self.observed.years.size
        design = np.hstack([np.eye(years)[self.observed.period], self._first.design(self._all)])
        scores = self._first.contributions(design, np.append(np.zeros(years), self.values[:-4]))[1]
        return np.pad(scores[:, years:], [(0, 0), (0, len(COSTS))]), scores[:, :years]

    def first_states(self, generator: np.random.Generator, runs: int) -> Floats:
        return np.repeat(self._states[self.observed.starts].T[..., None], runs, axis=2)

    def last_states(self) -> tuple[Ints, Floats, Floats, float]:
        rows = self.observed.at_the_end
        return rows, self._states[rows], np.zeros((rows.size, 2, 2)), 0.0

    def _plugged(self, values: Mapping[str, float]) -> Floats:
        states, mills = self._first.smoothed(values)
        return self._imputation.impute(states, mills, values) if self._imputation else states

    def _choices(self, values: Mapping[str, float], states: Floats) -> tuple[Floats, Floats]:
        choices = self.tabulator.choices(values, self._layout, scores="costs", first_year=False)
        answer = choices.at_points(*self._groups, states[self._rows, 0], states[self._rows, 1])
        parts = (np.log(answer[0]), *answer[1 + at.SUNK : 2 + at.ENTRY_SD])
        plant = self.observed.sample.plant[self._rows]
        sums: np.ndarray = np.transpose([np.bincount(plant, x, self.weights.size) for x in parts])
        return sums[:, 0], sums[:, 1:]


def _standardised(columns: Floats, what: str) -> Floats:
    """Columns with mean 0 and variance 1 over their complete rows."""
    complete = columns[~np.isnan(columns).any(axis=1)]
    if are_collinear(complete.T):
        raise EstimationError(f"A column of {what}= is empty, is constant, or moves with another.")
    return (columns - complete.mean(axis=0)) / complete.std(axis=0)


def _hazard(index: Floats) -> Floats:
    return np.sqrt(2 / np.pi) / scipy.special.erfcx(-index / np.sqrt(2))
