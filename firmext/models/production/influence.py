"""Standard errors without a bootstrap: what each plant adds to the estimates of every step.

The steps together solve one system of equations, each a sum over rows. A plant's influence is its
own part of those sums, through the inverse of their Jacobian (Newey and McFadden 1994). So the
second stage's errors carry those of the first stage and of the survival probit.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from firmext.data.sample import shared_values
from firmext.estimation.covariance import Covariance, from_years
from firmext.models.production._kernels import Design
from firmext.models.production.averages import deviations, means
from firmext.models.production.estimator import Estimator, Point
from firmext.models.production.linear import within
from firmext.models.production.monomials import blocks, centred, inverse, layout
from firmext.records import Floats, Ints

_NUDGE = 1e-7
_ROWS_A_MARKET = 5  # with fewer, the demand term is taken to vary by plant


@dataclass(frozen=True)
class Influence:
    """Each plant's influence, a row each, on the parameters and on the law's ``statistics``."""

    on_parameters: Floats
    #: Means over the pairs of years: persistence, the innovation's square, and, for each of LP's
    #: free inputs, its lag times innovation plus shock.
    statistics: Floats
    on_statistics: Floats


def influence_of(estimator: Estimator, point: Point, weights: Floats) -> Influence:
    first, plant = point.parameters[: estimator.first.size], estimator.variables.plant
    earlier = estimator.first.influence(first, weights, plant)
    if estimator.second is None:
        return Influence(earlier, np.empty(0), earlier[:, :0])
    law = _Law(estimator, point, weights)
    sums, jacobian, to_first, to_probit = law.linearised()
    sums += earlier @ to_first.T
    if estimator.survival and point.probit is not None:
        sums += estimator.survival.influence(point.probit, weights, plant) @ to_probit.T

    # Each statistic is a mean over the pairs of years, and so solves one more equation.
    pairs, wanted = np.bincount(plant, law.paired), law.n_statistics
    statistics = sums[:, -wanted:].sum(axis=0) / pairs.sum()
    sums[:, -wanted:] -= np.outer(pairs, statistics)
    jacobian = np.hstack([jacobian, -pairs.sum() * np.eye(len(jacobian))[:, -wanted:]])

    scale = np.linalg.norm(jacobian, axis=1, keepdims=True).clip(1e-300)
    solver = -np.linalg.pinv(jacobian / scale, 1e-13) / scale.T
    later = sums @ solver[: point.parameters.size - first.size].T
    return Influence(np.hstack([earlier, later]), statistics, sums @ solver[-wanted:].T)


class _Law:
    """The second stage's equations, for a run of rows at a time.

    The unknowns are the slopes, any controls, the coefficients of the law g and, for "nls", those
    of the shock's regression h on the same basis.
    """

    def __init__(self, estimator: Estimator, point: Point, weights: Floats) -> None:
        assert estimator.second is not None
        variables, second = estimator.variables, estimator.second
        self._estimator, self._second, self._probit = estimator, second, point.probit
        self._first, self._weights = point.parameters[: estimator.first.size], weights
        self.paired = weights * variables.has_lag
        slopes, effects = np.split(point.parameters[estimator.slopes], [len(second.terms)])
        levels = point.parameters[estimator.slopes.stop :] @ estimator.levels
        phi, shocks = estimator.first.split(self._first)
        omega = phi - sum(map(np.multiply, slopes, second.terms), levels)
        self._omega = omega = omega - np.average(omega, weights=weights)
        survival, self._survival_sd = np.zeros(weights.size), 1.0
        if estimator.survival and point.probit is not None:
            survival = centred(estimator.survival.probability(point.probit))
            self._survival_sd = float(survival.std()) or 1.0
        now = omega - sum(map(np.multiply, effects, second.shifters))
        #: Last year's survival and productivity; this year's, net of the shifters; and the shock.
        self._inputs = [np.roll(survival, 1) / self._survival_sd, np.roll(omega, 1), now, shocks]

        plan = layout(second.basis.n_variables, second.basis.degree, 2)
        gram = Design(plan, self._inputs[2 - plan.n_variables :]).gram(self.paired)
        g, h = gram[-2:, :-2] @ inverse(gram[:-2, :-2])
        self._with_shock = second.goal == "joint" or second.with_shock
        self._laws = [g, h] if second.goal == "nls" else [g + h * self._with_shock]

        self._tested = []
        year = pd.factorize(variables.year)[0]  # a year's common shock must not pass for timing
        for name in variables.roles.free if estimator.options.method in ("op", "lp") else ():
            if name not in estimator.searched:
                lag = np.roll(variables.inputs[name], 1)
                self._tested.append(deviations(lag, self.paired, year))
        self.n_statistics = 2 + len(self._tested)

    def linearised(self) -> list[Floats]:
        """Each plant's sums; and their Jacobians in the unknowns, the first step and the probit."""
        plant, sums, jacobians = self._estimator.variables.plant, [], []
        for rows, _, starts in blocks(plant):
            by_row, *own = self._linearised(rows)
            sums.append(np.add.reduceat(by_row, starts, axis=1).T)
            jacobians.append(own)
        return [np.vstack(sums), *(np.sum(each, axis=0) for each in zip(*jacobians, strict=True))]

    def _linearised(self, rows: slice) -> list[Floats]:
        """Rows enter only through their four inputs, so four differences give the derivatives."""
        estimator, second, weights = self._estimator, self._second, self.paired[rows]
        inputs, terms = _stacked(self._inputs, rows), _stacked(second.terms, rows)
        lagged = np.roll(terms, 1, axis=1)
        here = self._equations(rows, inputs, lagged)
        to_survival, to_before, to_now, to_shock = (
            (self._equations(rows, inputs + nudge[:, None], lagged) - here) / _NUDGE
            for nudge in _NUDGE * np.eye(4)
        )
        to_omega = to_now + np.roll(to_before, -1, axis=1)
        levels = estimator.levels[:, rows]  # productivity is orthogonal to these in every row
        to_omega[: len(levels)] = levels * self._weights[rows]
        here[: len(levels)] = to_omega[: len(levels)] * self._omega[rows]

        # The value of g acts as minus this year's productivity, and that of h as minus the shock.
        # Their slopes enter only the persistence, and the lagged terms of least squares.
        basis = self._basis(inputs).T
        of_slope = basis @ second.basis.derivatives[-1] * weights[:, None]
        to_laws = [-each @ basis for each in (to_now, to_shock)[: len(self._laws)]]
        to_laws[0][-self.n_statistics] += of_slope.sum(axis=0)
        innovation = inputs[2] - basis @ self._laws[0]
        if second.goal == "joint":
            to_laws[0][: len(terms)] -= lagged * (innovation + inputs[3]) @ of_slope
        elif second.goal == "nls":
            rest = inputs[3] - basis @ self._laws[1]
            to_laws[0][: len(terms)] -= lagged * (innovation + rest) @ of_slope
            to_laws[1][: len(terms)] -= lagged * innovation @ of_slope
            to_laws[1][-self.n_statistics :] = 0
        to_shifters = -to_now @ _stacked(second.shifters, rows).T
        jacobian = np.hstack([-to_omega @ terms.T, to_shifters, -to_omega @ levels.T, *to_laws])

        to_first = estimator.first.responses(self._first, rows, to_omega, to_shock)
        to_probit = np.empty(0)
        if estimator.survival and self._probit is not None:
            derivatives = estimator.survival.derivatives(self._probit, rows) / self._survival_sd
            to_probit = np.roll(to_survival, -1, axis=1) @ derivatives.T
        return [here, jacobian, to_first, to_probit]

    def _basis(self, inputs: Floats) -> Floats:
        plan = self._second.basis
        return plan.terms(list(inputs[2 - plan.n_variables : 2]))

    def _equations(self, rows: slice, inputs: Floats, lagged: Floats) -> Floats:
        """By row: room for the controls' equations, then the slopes', the laws', the statistics."""
        second, basis, (now, shock) = self._second, self._basis(inputs), inputs[2:]
        slope, g, h = second.basis.derivatives[-1], self._laws[0], self._laws[-1]
        innovation, persistence = now - g @ basis, slope @ g @ basis
        both = innovation + shock
        residuals = [both if self._with_shock else innovation]
        if second.goal == "root":
            moments = _stacked(second.instruments, rows) * residuals[0]
        else:  # least squares: the criterion's derivatives in this year's terms and in last year's
            to_now, to_before = both, -persistence * both
            if second.goal == "nls":  # g follows the slopes, which h allows for
                residuals.append(shock - h @ basis)
                to_now = innovation + residuals[1]
                to_before = -persistence * to_now - slope @ h @ basis * innovation
            moments = _stacked([*second.terms, *second.shifters], rows) * to_now
            moments[: len(lagged)] += lagged * to_before
        controls = np.zeros((len(self._estimator.levels), now.size))
        statistics = [[persistence, innovation**2], _stacked(self._tested, rows) * both]
        found = np.concatenate([controls, moments, *(basis * x for x in residuals), *statistics])
        found *= self.paired[rows]
        return found


def _stacked(columns: list[Floats], rows: slice) -> Floats:
    return np.array([each[rows] for each in columns]).reshape(-1, rows.stop - rows.start)


class CommonShocks:
    """The error in coefficients of controls that vary only by year, or by market and year.

    However many the plants, such a coefficient rests on one residual a year (Donald and Lang 2007).
    """

    def __init__(self, estimator: Estimator, point: Point, weights: Floats) -> None:
        variables = estimator.variables
        controls = {n: each for n, each in variables.controls.items() if n not in variables.fixed}
        self.covariance: Covariance | None = None  #: of the parameters, if any rests on the years
        self.unbounded: list[str] = []
        if not controls:
            return
        cell = _cells(variables.year, controls.get(variables.roles.demand or ""))
        cells = cell.max() + 1
        yearly = {n: x for n, x in controls.items() if not shared_values(x, cell)[1].any()}
        saturated = estimator.options.time_effects and cells == np.unique(variables.year).size
        if saturated or cells <= len(yearly) + 1:  # year effects are the shocks themselves
            dummies = [n for n, x in yearly.items() if n != "trend" and np.isin(x, (0, 1)).all()]
            self.unbounded = [name for name in yearly if name not in dummies]
            return
        if not yearly:
            return
        columns = [x - np.average(x, weights=weights) for x in yearly.values()]
        if estimator.options.method == "fe":
            columns = [within(n, x, variables.plant, weights) for n, x in yearly.items()]
        regressors = np.array(columns)
        self._leverage = np.linalg.solve(regressors * weights @ regressors.T, regressors)
        self._residuals = estimator.shocks(point.parameters)
        if len(estimator.levels):
            self._residuals = estimator.residuals(point.parameters) - self._residuals
        self._residuals = self._residuals - np.average(self._residuals, weights=weights)
        first_control = len(variables.technology.terms)
        rows = [first_control + list(variables.controls).index(name) for name in yearly]
        self._places = estimator.arrange[rows].argmax(axis=1)
        response = np.zeros((point.parameters.size, cells))
        response[self._places] = [np.bincount(cell, weights * each) for each in self._leverage]
        shocks = means(self._residuals, weights, cell).values
        self.covariance = from_years(response, shocks, len(yearly) + 1)

    def take_from(self, influence: Floats, weights: Floats, plant: Ints) -> None:
        """Take out of each plant's influence what it adds to the years' residuals."""
        for place, leverage in zip(self._places, self._leverage, strict=True):
            influence[:, place] -= np.bincount(plant, weights * leverage * self._residuals)

    def redrawn(self, change: Floats, generator: np.random.Generator) -> Floats:
        """What to add to a draw's parameters, given the ``change`` in each row's weight.

        It undoes what redrawing the plants did to the years' residuals, and draws those from t.
        """
        assert self.covariance is not None
        shift = self.covariance.draw(generator)
        shift[self._places] -= self._leverage @ (change * self._residuals)
        return shift


def _cells(year: Ints, demand: Floats | None) -> Ints:
    """Number the years, or each market's years where the demand term differs by market."""
    cell = pd.factorize(year)[0]
    if demand is None:
        return cell
    markets = pd.factorize(pd.factorize(demand.round(9))[0] * (cell.max() + 1) + cell)[0]
    return markets if _ROWS_A_MARKET * markets.max() < year.size else cell
