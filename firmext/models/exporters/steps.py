"""Every step from the variables to productivity, which a bootstrap takes again for each draw."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from firmext.data import Sample
from firmext.errors import EstimationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.weights import Weights
from firmext.models.exporters.equations import Equation, InputIndex, Valuation, naive_equations
from firmext.models.exporters.specification import HOME, RATIO, SCALE, ExporterOptions, Roles
from firmext.models.exporters.stages import Solution, Stages
from firmext.models.exporters.variables import Accounts, Variables
from firmext.models.production import _kernels
from firmext.models.production.monomials import design
from firmext.models.production.second_stage import SEARCH
from firmext.models.production.survival import PROBIT, Survival, bearable_degree
from firmext.records import Floats

COSTS, ITERATION = "markup ratio", "measurement correction"

#: A search for a markup ratio stops, unconverged, beyond this factor on either side of 1.
WIDEST_RATIO = 10
_LONGEST_STEP = 0.5


class Estimator:
    """All that a draw does not change. It keeps arrays only, so is cheap to send to a worker."""

    def __init__(
        self, wide: Sample, usable: Sample, roles: Roles, options: ExporterOptions
    ) -> None:
        self.options, self.accounts = options, Accounts(wide, wide, roles)
        weights = Weights.of(wide, options.weights).by_row
        self.variables = Variables(usable, wide, roles, options.fixed.get(HOME), weights)
        self.survival = _survival(self.variables, options)
        given = self.variables.mean_ratios
        held = options.held_ratios(roles) if given is None else given
        self.free = np.isnan(held)  #: the markup ratios to estimate
        start = [options.start.get(name, 1.0) for name in roles.by_market(RATIO)]
        self.start = np.where(np.isnan(held), start, held)

    def cost_regression(self, ratios: Floats) -> list[Floats]:
        """The free markets' shares, and last the residuals, with their sign turned, of

            log variable cost = year effect + log(home sales + sum of exports / ratio) + error

        Raising a log ratio raises the error by that market's share, so a regression of the last on
        the others is Gauss-Newton's step.
        """
        value, shares = self.accounts.at_home_prices(ratios[:, None])
        return [*shares[self.free], np.log(value / self.accounts.total_cost)]

    def ratios_from_costs(self, weights: Floats, start: Floats) -> tuple[Floats, Convergence]:
        """The ratios at which variable cost is most nearly proportional to output's value."""
        weights, bounds = weights.take(self.accounts.row), self.accounts.years.bounds

        def update(ratios: Floats) -> Floats:
            gram = design([], 1, self.cost_regression(ratios)).gram(weights, bounds)
            solution, spanned = _kernels.solve(gram[:-1, :-1], gram[-1, :-1])
            if spanned:
                raise EstimationError(
                    "The export markets' shares move together, so their markups cannot be told "
                    "apart. That needs plants that split their exports differently. Add such "
                    "markets up into one column, or hold a markup ratio with fixed=."
                )
            step = np.zeros(ratios.size)
            step[self.free] = solution[1:]
            return ratios * np.exp(step / max(np.abs(step).max() / _LONGEST_STEP, 1))

        return _settled(update, start, self.options)


class Steps:
    """The steps for one set of weights. A draw starts from those on the ``whole`` sample."""

    def __init__(self, estimator: Estimator, weights: Floats, whole: Steps | None = None) -> None:
        self.variables = variables = estimator.variables
        self.options = options = estimator.options
        self.weights = weights.take(variables.row)  #: of the rows of the two stages
        self.convergence: dict[str, Convergence] = {}
        self.probit: Floats | None = None
        self.survival: Floats | None = None  #: each row's probability of staying
        if estimator.survival:
            found = estimator.survival.fit(self.weights, whole.probit if whole else None)
            self.probit, self.convergence[PROBIT] = found
            self.survival = estimator.survival.probability(self.probit)
        self.stages = Stages(variables, options, self.weights, self.survival)
        self.index = InputIndex(variables, options, self.weights)

        self.ratios: Floats = estimator.start
        #: Of the iteration: the ratio used, and then each equation's slope on its market's share.
        self.rounds: list[tuple[float, float, float]] = []
        if options.markup_method == "iterate":
            self.ratios, self.convergence[ITERATION] = self._iterate()
        elif estimator.free.any():
            start = whole.ratios if whole else self.ratios
            self.ratios, self.convergence[COSTS] = estimator.ratios_from_costs(weights, start)
        self.valuation = Valuation(variables, self.index, self.ratios)
        self.home = self._solve(self.stages, self.valuation.home())
        if self.home.search:
            self.convergence[SEARCH] = self.home.search

        self.naive: dict[str, Solution] = {}
        self.naive_failures: dict[str, str] = {}
        for name, equation in naive_equations(variables, self.index).items():
            if whole and name in whole.naive_failures:
                continue
            try:
                solution = self.stages.solve(equation, "capital")
                if not (solution.search and solution.search.converged):
                    raise EstimationError(f"The second stage of {name} found no minimum.")
                self.naive[name] = solution
            except EstimationError as error:
                if whole:
                    raise
                self.naive_failures[name] = str(error)

    def _solve(self, stages: Stages, equation: Equation) -> Solution:
        held, start = self.options.fixed.get(SCALE), self.options.start.get(SCALE)
        return stages.solve(equation, self.options.second_stage, held, start)

    def _iterate(self) -> tuple[Floats, Convergence]:
        """Set the ratio to the home equation's slope over the foreign one's, until it settles."""
        variables, options = self.variables, self.options
        exporters = Stages(variables, options, self.weights * variables.exporting, self.survival)

        def slope(stages: Stages, equation: Equation) -> float:
            if not options.printed_stages:
                return stages.first(equation)[0][-1]
            found = self._solve(stages, equation)
            return np.nan if found.search and not found.search.converged else found.slopes[-1]

        def update(ratios: Floats) -> Floats:
            valued = Valuation(variables, self.index, ratios)
            home, abroad = slope(self.stages, valued.home()), slope(exporters, valued.foreign())
            self.rounds.append((ratios.item(), home, abroad))
            return np.array([home / abroad])

        return _settled(update, self.ratios, options)


def _settled(
    update: Callable[[Floats], Floats], ratios: Floats, options: ExporterOptions
) -> tuple[Floats, Convergence]:
    """Update the markup ratios until they stop moving, or one moves out of the widest range."""
    for steps in range(1, options.max_iter + 1):
        moved = update(ratios)
        change = float(np.abs(moved - ratios).max())
        if not all(1 / WIDEST_RATIO < each < WIDEST_RATIO for each in moved[moved != ratios]):
            break
        ratios = moved
        if change < options.tol:
            return ratios, Convergence(converged=True, steps=steps, residual=change)
    return ratios, Convergence(converged=False, steps=steps, residual=change)


def _survival(variables: Variables, options: ExporterOptions) -> Survival | None:
    """The probit, of the degree that the exits can bear, unless the user has chosen."""
    statuses = [*variables.status.values(), *variables.past_status.values()]
    states, degree = variables.states.values(), options.degree
    if not options.selection:
        degree = bearable_degree(variables.exit, len(states), degree)
    if options.selection is False or not degree or not {0, 1} <= set(np.unique(variables.exit)):
        return None
    return Survival(variables.exit, states, degree, statuses)
