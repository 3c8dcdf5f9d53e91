"""Standard errors without a bootstrap: what each plant adds to every step's estimates.

Each step solves equations that are sums over rows, so to first order its error is a sum over
plants, plus its response to the errors of the steps before it (Newey and McFadden 1994).
"""

from collections.abc import Callable

import numpy as np
import scipy

from firmext.estimation.optimize import forward_jacobian
from firmext.models.exporters.equations import Equation, Valuation, naive_equations
from firmext.models.exporters.specification import MEASURES, SCALE
from firmext.models.exporters.stages import Solution
from firmext.models.exporters.statistics import Estimate, joined, split
from firmext.models.exporters.variables import Years
from firmext.models.production.monomials import inverse, layout, standardised
from firmext.records import Floats, Ints

#: How a column of rows moves with the sample. Each pair has its derivatives in some estimates,
#: (estimates, rows), and what each plant adds to those, (estimates, plants).
Moves = list[tuple[Floats, Floats]]

_STEP = 1e-6


class Influence:
    """Of the default steps. Its arrays have a row an estimate, and a column a plant."""

    def __init__(self, estimate: Estimate, weights: Floats) -> None:
        estimator, variables = estimate.estimator, estimate.variables
        self._estimate, self._variables, self._weights = estimate, variables, estimate.weights
        self._n_plants = int(estimator.accounts.plant.max()) + 1
        self._by_plant = self._adder(variables.plant)

        self._survival: Moves = []
        if estimator.survival and estimate.probit is not None:
            each_row = np.arange(len(self._weights))
            rows = estimator.survival.influence(estimate.probit, self._weights, each_row)
            derivatives = estimator.survival.derivatives(estimate.probit, slice(None))
            self._survival = [(derivatives, rows.T @ self._by_plant)]

        ratios, accounts = estimate.ratios, estimator.accounts
        self._log_ratios = np.zeros((len(ratios), self._n_plants))
        if estimator.free.any():
            weights = weights.take(accounts.row)
            columns = accounts.years.net(np.array(estimator.cost_regression(ratios)), weights)
            rows = _contrasts(columns[:-1], weights) * columns[-1]
            self._log_ratios[estimator.free] = rows @ self._adder(accounts.plant)
        nudged = ratios * np.exp(_STEP * np.eye(len(ratios)))
        self._nudged = [Valuation(variables, estimate.index, each) for each in nudged]

    def on_values(self) -> Floats:
        """What each plant adds to each of the estimate's values, a row a plant."""
        estimate, found = self._estimate, self._on_parts()

        def derived(point: Floats) -> Floats:
            return np.nan_to_num(joined(estimate.derived(split(point, estimate.parts))))

        point = np.nan_to_num(joined(estimate.parts))
        jacobian = forward_jacobian(derived, point, derived(point))
        return np.nan_to_num(np.vstack([found[name] for name in estimate.parts])).T @ jacobian.T

    def _on_parts(self) -> dict[str, Floats]:
        estimate, variables, weights = self._estimate, self._variables, self._weights
        now, years = estimate.valuation, variables.years
        typical, indexed = self._of_index(now.cost_shares)
        by_ratios = self._by_ratios(lambda v: v.typical_shares)
        outcome = self._by_ratios(lambda v: v.home().outcome) + indexed
        scale = estimate.options.fixed.get(SCALE)
        slopes, fixed_slopes, corrected = self._equation(now.home(), estimate.home, outcome, scale)

        moves = {"corrected": corrected, "measured": self._by_ratios(Valuation.measured) + indexed}
        for name, equation in naive_equations(variables, estimate.index).items():
            if name in estimate.naive:
                outcome = [] if equation.linear else self._of_index(variables.revenue_shares)[1]
                moves[name] = self._equation(equation, estimate.naive[name], outcome)[2]
        statuses = years.net(np.array(list(variables.status.values())), weights)
        contrasts, premia, paths = estimate.contrasts(), [], []
        for name, measure in zip(MEASURES, years.net(estimate.measures, weights), strict=True):
            moved = moves.get(name, [])
            residuals = measure - (contrasts @ measure)[:, None] * statuses
            premia.append(self._of_sums(contrasts, residuals, moved))
            paths.append(self._of_sums(*estimate.starters.linearised(measure, weights), moved))

        selling, prices = variables.selling * weights, self._by_ratios(Valuation.prices)
        return {
            "ratios": estimate.ratios[:, None] * self._log_ratios,
            "typical_shares": typical + self._carried(np.eye(len(typical)), by_ratios),
            "slope": np.zeros(self._n_plants) if variables.known_markup else slopes[-1],
            "fixed_slopes": fixed_slopes,
            "prices": self._of_means(now.prices(), selling, prices),
            "premia": np.stack(premia, axis=1).reshape(-1, self._n_plants),
            "paths": np.vstack(paths),
        }

    def _of_sums(self, weights: Floats, residuals: Floats, moves: Moves) -> Floats:
        """What each plant adds to weighted sums of a column, directly and through its moves."""
        return weights * residuals @ self._by_plant + self._carried(weights, moves)

    def _carried(self, weights: Floats, moves: Moves) -> Floats | float:
        return sum(weights @ derivatives.T @ influence for derivatives, influence in moves)

    def _of_means(self, values: Floats, weights: Floats, moves: Moves) -> Floats:
        """Of several columns with one set of weights, or of one column with several."""
        weights = weights / weights.sum(axis=-1, keepdims=True)
        means = np.sum(weights * values, axis=-1, keepdims=True)
        return self._of_sums(weights, values - means, moves)

    def _adder(self, plant: Ints) -> scipy.sparse.csr_array:
        """The matrix that adds rows up by plant."""
        parts = np.ones(plant.size), plant, np.arange(plant.size + 1)
        return scipy.sparse.csr_array(parts, shape=(plant.size, self._n_plants))

    def _by_ratios(self, read: Callable[[Valuation], Floats]) -> Moves:
        """How something that depends on the markup ratios moves with them."""
        changes = np.array([read(each) for each in self._nudged]) - read(self._estimate.valuation)
        return [(changes / _STEP, self._log_ratios)]

    def _of_index(self, shares: Floats) -> tuple[Floats, Moves]:
        """The typical cost shares' own error, and how it moves minus the index. A year's median
        share is taken to err as the mean does.
        """
        index, pooled = self._estimate.index, self._estimate.options.cost_shares == "pooled"
        own = index.typical(shares)[:, None] * self._of_means(np.log(shares), self._weights, [])
        return own, [(-index.intensity / (1 if pooled else 2), own)]

    def _equation(
        self, equation: Equation, solution: Solution, outcome: Moves, scale: float | None = None
    ) -> tuple[Floats, Floats, Moves]:
        """The influence on the slopes of the terms and of the fixed inputs, and productivity's
        moves, from those of the ``outcome``. Returns to scale are held if ``scale`` is given.
        """
        variables, weights, options = self._variables, self._weights, self._estimate.options
        years, shifts = variables.years, list(variables.past_status.values())
        assert solution.anticipated is not None
        plan = layout(len(variables.states), options.degree, len(shifts))
        flexible = plan.terms([*map(standardised, variables.states.values()), *shifts])[1:]
        terms = np.reshape(list(equation.terms.values()), (-1, len(weights)))
        regressors, net = years.net(np.vstack([flexible, terms]), weights), list(outcome)
        if equation.share is not None:
            net += self._by_ratios(lambda v: -solution.slopes[-1] * v.log_home_share)
            if options.instrument:  # the share's fitted value takes its place
                instruments = np.vstack([regressors[:-1], years.net(variables.exporting, weights)])
                regressors[-1] = _contrasts(instruments, weights) @ regressors[-1] @ instruments
        residuals = years.net(solution.productivity - solution.anticipated, weights)
        first_stage = self._of_sums(_contrasts(regressors, weights), residuals, net)
        coefficients, slopes = np.split(first_stage, [len(flexible)])
        net.append((-terms, slopes))

        inputs = np.array([equation.capital, *variables.other_states.values()])
        fixed = np.zeros((len(inputs), self._n_plants))
        first = int(scale is not None)  # the inputs from here on are searched
        if scale is not None and equation.share is not None:
            fixed[0] = scale * slopes[-1]
        if first < len(inputs):
            held = (-inputs[:first], fixed[:first])
            polynomial = [(flexible, coefficients), held]
            fixed[first:] = self._second_stage(solution, inputs[first:], [*net, held], polynomial)
        return slopes, fixed, [*net, (-inputs, fixed)]

    def _second_stage(
        self, solution: Solution, inputs: Floats, net: Moves, polynomial: Moves
    ) -> Floats:
        """Productivity follows a law g of last year's, w, and of its survival, p.

        The residuals are unrelated to the inputs, or in least squares to their own gradient. Its
        criterion is so flat that second derivatives count, as they do not in Gauss-Newton.
        """
        stages, size = self._estimate.stages, len(inputs)
        now, before, weights = stages.now, stages.before, stages.pair_weights
        years = Years(np.searchsorted(stages.bounds, np.arange(now.size), side="right"))
        assert solution.anticipated is not None
        current = solution.anticipated if solution.by_moments else solution.productivity
        past = solution.anticipated[before]
        plan = layout(1 + len(stages.past_survival), self._estimate.options.law_degree, 0)
        terms = plan.terms([standardised(past), *stages.past_survival])
        basis, target = years.net(terms, weights), years.net(current[now], weights)
        law = np.append(0, _contrasts(basis[1:], weights) @ target)
        residuals = weights * (target - law @ basis)

        by_w = plan.derivatives[0] / past.std()
        gradient = np.vstack([inputs[:, now] - by_w @ law @ terms * inputs[:, before], basis[1:]])
        instruments = gradient = years.net(gradient, weights)
        if solution.by_moments:
            instruments = np.vstack([years.net(inputs[:, now], weights), basis[1:]])
            net = polynomial

        def response(by: Floats) -> Floats:
            """Of the first-order conditions to each row's w or p, whose derivatives are ``by``."""
            curvature = 0 if solution.by_moments else by @ by_w @ law @ terms
            bending = np.vstack([-curvature * inputs[:, before], (by.T @ terms)[1:]])
            return bending * residuals - instruments * (weights * (by @ law @ terms))

        to_w, to_net = response(by_w), instruments * weights
        hessian = to_net @ gradient.T
        hessian[:, :size] = to_net @ inputs[:, now].T + to_w @ inputs[:, before].T
        if not solution.by_moments:
            hessian[:size, size:] = hessian[size:, :size].T
        sizes = np.sqrt(np.abs(np.diag(hessian))).clip(1e-150)
        scale = np.outer(sizes, sizes)
        solver = (np.linalg.pinv(hessian / scale, 1e-13) / scale)[:size]

        def on_rows(values: Floats, rows: Ints) -> Floats:
            placed = np.zeros((size, len(self._weights)))
            placed[:, rows] = solver @ values
            return placed

        total = on_rows(instruments * residuals, now) @ self._by_plant
        total += self._carried(on_rows(to_net, now), net)
        total += self._carried(on_rows(to_w, before), polynomial)
        if (survival := self._estimate.survival) is not None:
            to_p = response(plan.derivatives[1] / (survival[before].std() or 1))
            total += self._carried(on_rows(to_p, before), self._survival)
        return total


def _contrasts(regressors: Floats, weights: Floats) -> Floats:
    """The rows' weights in each coefficient of a regression."""
    weighted = regressors * weights
    return inverse(weighted @ regressors.T) @ weighted
