"""Every method as the same few steps, which a bootstrap can run again under other weights.

1. A first step splits output into phi, which holds productivity, and the ex-post shock. It also
   gives the coefficients that it can identify: all of them, in the linear methods.
2. A probit gives each plant's probability of survival.
3. The law of motion of productivity gives the remaining coefficients.
"""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from firmext import checks
from firmext.errors import SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.models.production.linear import PartlyLinear, within
from firmext.models.production.monomials import centred, inverse, layout
from firmext.models.production.second_stage import SEARCH, SecondStage, Solution, usual_starts
from firmext.models.production.share import SHARE, ShareRegression
from firmext.models.production.specification import WITH_LAW, Options
from firmext.models.production.survival import PROBIT, Survival, bearable_degree
from firmext.models.production.variables import Technology, Variables, term_name
from firmext.models.production.wooldridge import Wooldridge
from firmext.records import Floats


class Point(NamedTuple):
    """Where the steps ended."""

    #: The first step's, the second stage's slopes, and GNR's constant and controls.
    parameters: Floats
    probit: Floats | None
    solution: Solution | None
    convergence: dict[str, Convergence]


class Estimator:
    """It keeps arrays only, so it is cheap to send to a worker.

    The parameters of a ``Point`` map linearly to *coefficients*: the technology's, the controls'
    and the shifters'. Those map to *values*: the ``names``, and each input's mean elasticity.
    """

    def __init__(self, variables: Variables, options: Options, weights: Floats) -> None:
        self.variables, self.options = variables, options
        roles, technology, gnr = variables.roles, variables.technology, options.method == "gnr"
        # A plain regression first: it names collinear columns, which a polynomial would hide.
        plain = PartlyLinear(variables.outcome, variables.regressors | variables.proxy, {}, 1)
        plain.solve(weights)
        self.searched = searched = options.searched(roles)
        degree = max(options.degree, 1) if gnr else technology.degree
        terms = [t for t in technology.terms[1:] if set(t) <= set(searched) and len(t) <= degree]
        linear = {n: each for n, each in variables.regressors.items() if n not in searched}
        self.first = _first_step(variables, options, linear, weights)
        self.survival = _survival(variables, options)
        self.second = None
        if options.method in WITH_LAW:
            self.second = SecondStage(variables, options, terms, self.survival is not None)
        self.slopes = slice(self.first.size, self.first.size + len(terms) + len(variables.shifters))
        #: GNR's first step cannot take controls. Productivity is made orthogonal to them instead.
        self.levels = np.empty((0, weights.size))
        if gnr and (controls := variables.controls.values()):
            self.levels = np.array([np.ones(weights.size), *map(centred, controls)])
        self._arrange(list(linear), terms)
        self._spare = len([name for name in linear if name in variables.controls])
        self._attempts = self._starts(weights) if self.second and self.second.size else []

    def solve(self, weights: Floats, whole: Point | None = None) -> Point:
        """Run the steps. A draw of the bootstrap starts from the ``whole`` sample's point."""
        convergence, probit, survival, second = {}, None, None, self.second
        if isinstance(self.first, ShareRegression):
            start = whole.parameters[: self.first.size] if whole else None
            first, convergence[SHARE] = self.first.fit(weights, start)
        else:
            first = self.first.solve(weights, self._spare if whole else 0)
        if self.survival:
            start = whole.probit if whole else None
            probit, convergence[PROBIT] = self.survival.fit(weights, start)
            survival = self.survival.probability(probit)
        if not second or not second.size:
            return Point(first, probit, None, convergence)

        phi, shocks = self.first.split(first)
        terms = second.terms
        if len(self.levels):
            columns, weighted = np.array([phi, *terms]), self.levels * weights
            projection = columns @ weighted.T @ inverse(weighted @ self.levels.T)
            phi, *terms = columns - projection @ self.levels
        law, attempts = second.law(phi, terms, shocks, survival, weights), self._attempts
        if whole and self.options.method in ("acf", "gnr"):  # look first for the same root
            attempts = [whole.parameters[None, self.slopes], *attempts]
        floor = self._floor(first, weights)
        solution = second.solve(law, attempts, floor)
        if second.goal == "root" and not solution.converged and not whole:
            solution = second.closest(law, np.vstack(attempts), floor)
        if not (whole and solution.converged):  # a draw needs a record only of failure
            convergence[SEARCH] = solution.convergence()
        parameters = np.concatenate([first, solution.slopes])
        if len(self.levels):
            levels = projection[0] - solution.slopes[: len(terms)] @ projection[1:]
            parameters = np.append(parameters, levels)
        return Point(parameters, probit, solution, convergence)

    def coefficients(self, parameters: Floats) -> Floats:
        return self._held + _known_product(self.arrange, parameters)

    def report(self, weights: Floats) -> Floats:
        """The matrix that turns coefficients into values."""
        technology, report = self.variables.technology, self._report
        if technology.degree > 1:
            report, count = report.copy(), len(technology.inputs)
            report[-count:, : self._size] = technology.mean_elasticities(weights)
            report[:count] = report[-count:] if self.options.method == "gnr" else report[:count]
        return report

    def values(self, parameters: Floats, weights: Floats) -> Floats:
        return _known_product(self.report(weights), self.coefficients(parameters))

    def effects(self, parameters: Floats) -> dict[str, float]:
        """The coefficients of the controls and the shifters."""
        names = [*self.variables.controls, *self.variables.shifters]
        return dict(zip(names, self.coefficients(parameters)[self._size :], strict=True))

    def elasticities(self, parameters: Floats) -> Floats:
        """As (inputs, rows)."""
        return self.variables.technology.elasticities(self.coefficients(parameters)[: self._size])

    def shocks(self, parameters: Floats) -> Floats:
        """The first step's residuals: with a proxy, each row's ex-post shock."""
        return self.first.split(parameters[: self.first.size])[1]

    def residuals(self, parameters: Floats) -> Floats:
        """Output less every fitted term: productivity with the shock."""
        variables, technology = self.variables, self.variables.technology
        coefficients = self.coefficients(parameters)
        own, effects = coefficients[: self._size], coefficients[self._size :]
        residuals = variables.output - technology.design.combine(own)
        if technology.degree == 1 or self.options.translog:  # a flexible one is wild at zero
            residuals += technology.at_zero @ own
        for effect, column in zip(effects, variables.controls.values(), strict=False):
            residuals -= effect * column
        return residuals

    def _arrange(self, linear: list[str], terms: list[tuple[str, ...]]) -> None:
        """Set the maps from parameters to coefficients, and from those to values."""
        variables, technology = self.variables, self.variables.technology
        self._size = size = len(technology.terms)
        others, inputs = [*variables.controls, *variables.shifters], list(variables.inputs)
        labels = [*map(term_name, technology.terms), *others]  # of the coefficients
        self._held = np.array([variables.fixed.get(label, 0.0) for label in labels])
        self.arrange = np.zeros((len(labels), self.slopes.stop + len(self.levels)))

        def place(names: list[str], stop: int) -> None:
            self.arrange[[*map(labels.index, names)], range(stop - len(names), stop)] = 1

        place([*map(term_name, terms), *variables.shifters], self.slopes.stop)
        if isinstance(self.first, ShareRegression):
            self.arrange[:size, : self.first.size] = self.first.integral
            place(list(variables.controls), self.arrange.shape[1])
            self.names = [*inputs, *others]
        else:
            place(linear, self.first.size)
            self.names = labels[1:]
        self._report = np.eye(len(labels))[[*map(labels.index, [*self.names, *inputs])]]
        if self.options.translog:  # its coefficients are reported for inputs that are not centred
            self._report[: len(inputs), :size] = technology.at_zero @ technology.derivatives

    def _floor(self, first: Floats, weights: Floats) -> Floats | float:
        """Minus what the first step adds to each searched input's mean elasticity."""
        if not isinstance(self.first, ShareRegression):
            return 0.0
        technology = self.variables.technology
        means = technology.mean_elasticities(weights) @ self.first.integral @ first
        return -means[[name in self.searched for name in technology.inputs]]

    def _starts(self, weights: Floats) -> list[Floats]:
        """Set the search's origin by OLS, and list the arrays of starts to try in turn."""
        variables, options, count = self.variables, self.options, len(self.searched)
        assert self.second is not None
        plain = PartlyLinear(variables.outcome, variables.regressors, {}, 1)
        by_ols = dict(zip(variables.regressors, plain.slopes(plain.solve(weights)), strict=True))
        self.second.origin[:count] = [by_ols[name] for name in self.searched]
        if options.start is not None:
            return [self._given_starts()]
        points = [usual_starts(variables.roles, options)]
        if options.translog:  # first from the Cobb-Douglas root, with no curvature
            simple = copy.copy(variables)
            simple.technology = Technology(variables.inputs, 1)
            root = Estimator(simple, replace(options, translog=False), weights)
            points.insert(0, root.solve(weights).parameters[None, root.slopes][:, :count])
        return [np.pad(each, ((0, 0), (0, self.second.size - count))) for each in points]

    def _given_starts(self) -> Floats:
        starts = [checks.named_numbers("start", each, self.names) for each in self.options.start]
        if any(name not in each for each in starts for name in self.searched):
            wanted = ", ".join(map(repr, self.searched))
            raise SpecificationError(f"start needs a value for each of {wanted}.")
        points = np.array([[each.get(name, 0) for name in self.names] for each in starts])
        to_values = self._report[: len(self.names)] @ self.arrange[:, self.slopes]
        return points @ np.linalg.pinv(to_values).T


def _known_product(matrix: Floats, vector: Floats) -> Floats:
    """Where a search broke down, only what rests on it is NaN."""
    if not math.isnan(vector.dot(vector)):
        return matrix.dot(vector)
    return np.where(np.abs(matrix) @ np.isnan(vector), np.nan, matrix @ np.nan_to_num(vector))


def _first_step(
    variables: Variables, options: Options, linear: dict[str, Floats], weights: Floats
) -> PartlyLinear | ShareRegression:
    outcome, roles = variables.outcome, variables.roles
    if options.method == "gnr":
        return ShareRegression(variables, options.degree)
    if options.method == "wooldridge":
        return Wooldridge(variables, options)
    if options.method == "fe":
        outcome = within(roles.output, outcome, variables.plant, weights)
        linear = {n: within(n, each, variables.plant, weights) for n, each in linear.items()}
    flexible = {name: variables.inputs[name] for name in options.flexible(roles)}
    flexible |= variables.proxy | variables.shifters
    hidden = options.method == "acf" and options.hidden_price(roles)
    shifts = _for_hidden_price(variables) if hidden else []
    return PartlyLinear(outcome, linear, flexible, options.degree, shifts=shifts)


def _for_hidden_price(variables: Variables) -> list[Floats]:
    """More terms for phi, where a price that the data do not hold moves the proxy.

    Years stand for the price that plants share. What is left makes phi only a forecast of
    productivity, whose error must be orthogonal to next year's instruments: so those are terms too.
    """
    inputs, has_next = variables.technology.inputs, np.roll(variables.has_lag, -1)
    columns = [*inputs.values(), *(np.roll(inputs[name], -1) for name in variables.roles.state)]
    columns += variables.shifters.values()
    terms = layout(len(columns), variables.technology.degree, 0).terms(columns) * has_next
    yearly = variables.calendar or variables.roles.demand
    years: list[int] = [] if yearly else np.unique(variables.year)[1:].tolist()
    return [*terms, *(1.0 * (variables.year == year) for year in years)]


def _survival(variables: Variables, options: Options) -> Survival | None:
    """None unless the method has the step, and the rows hold enough exits and survivors for it."""
    if options.selection is False or not options.flexible(variables.roles):
        return None
    columns, degree = variables.states_and_proxy, options.degree
    if options.method == "gnr":
        columns, degree = variables.inputs | variables.shifters, max(degree, 2)
    if not options.selection:
        degree = bearable_degree(variables.exit, len(columns), degree)
    both = (variables.exit == 0).any() and (variables.exit == 1).any()
    return Survival(variables.exit, columns.values(), degree) if both and degree else None
