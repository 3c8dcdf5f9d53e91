"""Standard errors without a bootstrap: what each plant adds to the estimates of every step.

The steps together solve one system of equations, each a sum over rows. A plant's influence is its
own part of those sums, through the inverse of their Jacobian (Newey and McFadden 1994). So the
second stage's errors carry those of the first stage and of the survival probit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from firmext.estimation.covariance import from_years
from firmext.models.production.estimator import Estimator, Point
from firmext.models.production.linear import within
from firmext.models.production.monomials import blocks, centred, inverse
from firmext.records import Floats, Ints

_NUDGE = 1e-7
_NOW, _BEFORE, _SHOCK, _SURVIVAL = range(4)  # the inputs of the law's equations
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
    sums, jacobian, responses = law.linearised()
    sums += earlier @ responses[:, : first.size].T
    if estimator.survival and point.probit is not None:
        sums += (
            estimator.survival.influence(point.probit, weights, plant)
            @ responses[:, first.size :].T
        )
    scale = np.linalg.norm(jacobian, axis=1, keepdims=True).clip(1e-300)
    count, wanted = point.parameters.size - first.size, law.statistics.size
    back = (np.linalg.pinv(jacobian / scale, 1e-13) / scale.T)[np.r_[:count, -wanted:0]]
    own = -sums @ back.T
    return Influence(np.hstack([earlier, own[:, :count]]), law.statistics, own[:, count:])


class _Law:
    """The second stage's equations, for a run of rows at a time.

    The unknowns are the slopes, any controls, the law's coefficients g and, for "nls", those of the
    shock on the same basis; and last the statistics. The equations come in the same order.
    """

    def __init__(self, estimator: Estimator, point: Point, weights: Floats) -> None:
        assert estimator.second is not None
        self._estimator, self._second, self._point = estimator, estimator.second, point
        variables, second = estimator.variables, estimator.second
        self._first, self._weights = point.parameters[: estimator.first.size], weights
        slopes = point.parameters[estimator.slopes]
        levels = point.parameters[estimator.slopes.stop :]
        phi, self._shocks = estimator.first.split(self._first)
        fitted = (slope * term for slope, term in zip(slopes, second.terms, strict=False))
        self._omega = centred(phi - sum(fitted, levels @ estimator.levels))
        self._omega -= np.average(self._omega, weights=weights)
        self._effects = slopes[len(second.terms) :]
        self._survival, self._spread = np.zeros(weights.size), 1.0
        if estimator.survival and point.probit is not None:
            probability = centred(estimator.survival.probability(point.probit))
            self._spread = float(probability.std()) or 1.0
            self._survival = probability / self._spread
        tested = [n for n in variables.roles.free if n not in estimator.searched]
        tested = tested if estimator.options.method in ("op", "lp") else []
        self._paired = paired = weights[1:] * variables.has_lag[1:]
        year = pd.factorize(variables.year[1:])[0]  # a year's common shock must not pass for timing
        sizes = np.bincount(year, paired).clip(1e-300)
        lags = (variables.inputs[n][:-1] for n in tested)
        self._tested = [lag - (np.bincount(year, paired * lag) / sizes)[year] for lag in lags]

        gram, targets = np.zeros((2, second.basis.n_terms, second.basis.n_terms))
        for rows, _, _ in blocks(variables.plant):
            pairs = slice(rows.start, rows.stop - 1)
            now, before, shocks, survival = self._inputs(rows)
            basis = self._basis(before, survival)
            gram += basis * self._paired[pairs] @ basis.T
            targets[:, :2] += basis * self._paired[pairs] @ np.transpose([now, shocks])
        of_now, of_shocks = (inverse(gram) @ targets[:, :2]).T
        unknowns = {"root": [of_now], "joint": [of_now + of_shocks], "nls": [of_now, of_shocks]}
        unknowns["root"] = unknowns["joint" if second.with_shock else "root"]
        self._nuisance = np.array(unknowns[second.goal])
        self.statistics = np.zeros(2 + len(tested))

    def linearised(self) -> tuple[Floats, Floats, Floats]:
        """Each plant's sums; their Jacobian; and that in the first step's and probit's unknowns."""
        estimator, second, probit = self._estimator, self._second, self._point.probit
        plant, n_terms, wanted = estimator.variables.plant, len(second.terms), self.statistics.size
        controls = slice(second.size, second.size + len(estimator.levels))
        size = controls.stop + self._nuisance.size + wanted
        sums, jacobian = np.zeros((plant[-1] + 1, size)), np.zeros((size, size))
        responses = np.zeros((size, self._first.size + (0 if probit is None else probit.size)))
        for rows, plants, starts in blocks(plant):
            pairs = slice(rows.start, rows.stop - 1)
            by_row, by_nuisance, derivatives = self._equations(rows)
            by_omega = derivatives(_NOW)
            jacobian[:, n_terms : second.size] -= (
                by_omega[:, 1:] @ _stacked(second.shifters, pairs).T
            )
            by_omega[:, :-1] += derivatives(_BEFORE)[:, 1:]
            by_omega[controls] = estimator.levels[:, rows] * self._weights[rows]
            by_row[controls] = by_omega[controls] * self._omega[rows]
            sums[plants] = np.add.reduceat(by_row, starts, axis=1).T

            jacobian[:, :n_terms] -= by_omega @ _stacked(second.terms, rows).T
            jacobian[:, controls] -= by_omega @ estimator.levels[:, rows].T
            jacobian[:, controls.stop : -wanted] += by_nuisance
            responses[:, : self._first.size] += estimator.first.responses(
                self._first, rows, by_omega, derivatives(_SHOCK)
            )
            if estimator.survival and probit is not None:
                of_survival = estimator.survival.derivatives(probit, pairs) / self._spread
                responses[:, self._first.size :] += derivatives(_SURVIVAL)[:, 1:] @ of_survival.T

        counts = np.bincount(plant[1:], self._paired)
        self.statistics = sums[:, -wanted:].sum(axis=0) / counts.sum()
        sums[:, -wanted:] -= np.outer(counts, self.statistics)
        jacobian[-wanted:, -wanted:] = -counts.sum() * np.eye(wanted)
        return sums, jacobian, responses

    def _inputs(self, rows: slice) -> Floats:
        """For each row but the first: productivity net of the shifters, its lag, the shock, and
        last year's probability of survival.
        """
        omega = self._omega[rows]
        shifters = _stacked(self._second.shifters, slice(rows.start, rows.stop - 1))
        now = omega[1:] - self._effects @ shifters
        return np.array([now, omega[:-1], self._shocks[rows][1:], self._survival[rows][:-1]])

    def _basis(self, before: Floats, survival: Floats) -> Floats:
        plan = self._second.basis
        return plan.terms([survival, before][-plan.n_variables :])

    def _factors(self, inputs: Floats, basis: Floats, nuisance: Floats) -> Floats:
        """Every equation is some column times one of these, which alone hold the unknowns."""
        goal, slope = self._second.goal, self._second.basis.derivatives[-1]
        innovation = inputs[_NOW] - nuisance[0] @ basis
        both, persistence = innovation + inputs[_SHOCK], slope @ nuisance[0] @ basis
        if goal == "root":
            own = [both if self._second.with_shock else innovation] * 2
        elif goal == "joint":
            own = [both, both, -persistence * both]
        else:  # g follows the slopes, which the shock's coefficients allow for
            rest, bend = inputs[_SHOCK] - nuisance[1] @ basis, slope @ nuisance[1] @ basis
            total = innovation + rest
            own = [total, innovation, rest, -persistence * total - bend * innovation]
        return np.array([*own, persistence, innovation**2, both])

    def _equations(self, rows: slice) -> tuple[Floats, Floats, Callable[[int], Floats]]:
        """Each row's weighted equations; their sums' derivatives in the nuisance; and a function
        for their own derivatives in one of the inputs.
        """
        second, nuisance, pairs = self._second, self._nuisance, slice(rows.start, rows.stop - 1)
        weights, inputs = self._paired[pairs], self._inputs(rows)
        basis = self._basis(inputs[_BEFORE], inputs[_SURVIVAL])
        here, ones = self._factors(inputs, basis, nuisance), basis[:1]
        # Each part is the number of its first equation, its columns, and their factor.
        first = second.size + len(self._estimator.levels)
        last, starts = first + nuisance.size, range(first, first + nuisance.size, len(basis))
        if second.goal == "root":
            parts = [(0, _stacked(second.instruments, pairs), 0)]
        else:
            terms, shifters = _stacked(second.terms, rows), _stacked(second.shifters, pairs)
            parts = [(0, terms[:, 1:], 0), (len(terms), shifters, 0), (0, terms[:, :-1], -4)]
        parts += [(start, basis, factor) for factor, start in enumerate(starts, 1)]
        parts += [(last, ones, -3), (last + 1, ones, -2)]
        parts += [(last + 2, _stacked(self._tested, pairs), -1)]
        size = last + self.statistics.size

        def by_row(factors: Floats) -> Floats:
            found = np.zeros((size, weights.size + 1))
            for start, columns, factor in parts:
                found[start : start + len(columns), 1:] += columns * factors[factor]
            return found

        def change(inputs: Floats, basis: Floats, nuisance: Floats) -> Floats:
            factors = self._factors(inputs, basis, nuisance)
            factors -= here
            factors *= weights / _NUDGE
            return factors

        def derivatives(place: int) -> Floats:
            moved = inputs + _NUDGE * np.eye(len(inputs))[place, :, None]
            if place in (_NOW, _SHOCK):
                return by_row(change(moved, basis, nuisance))
            other = self._basis(moved[_BEFORE], moved[_SURVIVAL])
            found = by_row(change(moved, other, nuisance))
            for factor, start in enumerate(starts, 1):
                found[start : start + len(basis), 1:] += (other - basis) * (
                    here[factor] * weights / _NUDGE
                )
            return found

        by_nuisance = np.zeros((size, nuisance.size))
        for sums, nudge in zip(by_nuisance.T, _NUDGE * np.eye(nuisance.size), strict=True):
            factors = change(inputs, basis, nuisance + nudge.reshape(nuisance.shape))
            for start, columns, factor in parts:
                sums[start : start + len(columns)] += columns @ factors[factor]
        return by_row(here * weights), by_nuisance, derivatives


def _stacked(columns: list[Floats], rows: slice) -> Floats:
    return np.reshape([each[rows] for each in columns], (len(columns), rows.stop - rows.start))


class CommonShocks:
    """The error in coefficients of controls that vary only by year, or by market and year.

    However many the plants, such a coefficient rests on one residual a year (Donald and Lang 2007).
    """

    def __init__(self, estimator: Estimator, point: Point, weights: Floats) -> None:
        variables, self.places = estimator.variables, np.empty(0, dtype=np.intp)
        controls = {n: each for n, each in variables.controls.items() if n not in variables.fixed}
        self.unbounded: list[str] = []
        if not controls:
            return
        self._cell = cell = _cells(variables.year, controls.get(variables.roles.demand or ""))
        first = np.unique(cell, return_index=True)[1]
        yearly = {n: x for n, x in controls.items() if np.allclose(x, x[first][cell], 1e-10, 0)}
        saturated = estimator.options.time_effects and first.size == np.unique(variables.year).size
        if saturated or first.size <= len(yearly) + 1:  # year effects are the shocks themselves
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
        self.places = estimator.arrange[rows].argmax(axis=1)
        response = np.zeros((point.parameters.size, first.size))
        response[self.places] = [np.bincount(cell, weights * each) for each in self._leverage]
        means = np.bincount(cell, weights * self._residuals) / np.bincount(cell, weights)
        self.covariance = from_years(response, means, len(yearly) + 1)

    def take_from(self, influence: Floats, weights: Floats, plant: Ints) -> None:
        """Take out of each plant's influence what it adds to the years' residuals."""
        for place, leverage in zip(self.places, self._leverage, strict=True):
            influence[:, place] -= np.bincount(plant, weights * leverage * self._residuals)

    def redrawn(self, change: Floats, generator: np.random.Generator) -> Floats:
        """What to add to a draw's parameters, given the ``change`` in each row's weight.

        It undoes what redrawing the plants did to the years' residuals, and draws those from t.
        """
        shift = self.covariance.draw(generator)
        shift[self.places] -= self._leverage @ (change * self._residuals)
        return shift


def _cells(year: Ints, demand: Floats | None) -> Ints:
    """Number the years, or each market's years where the demand term differs by market."""
    cell = pd.factorize(year)[0]
    if demand is None:
        return cell
    markets = pd.factorize(pd.factorize(demand.round(9))[0] * (cell.max() + 1) + cell)[0]
    return markets if _ROWS_A_MARKET * markets.max() < year.size else cell
