"""The consistent estimator: one likelihood for profits and choices, the first year's included."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy

from firmext.errors import NOT_CONVERGED, Diagnostic, EstimationError
from firmext.estimation.likelihood import Likelihood, LikelihoodOf, Maximum
from firmext.estimation.parameters import Parameter, Parameters
from firmext.models.sunk_cost.base import Problem
from firmext.models.sunk_cost.population import INITIAL_AXES, nearest_nodes
from firmext.models.sunk_cost.problem import SunkCostEstimate, SunkCostProblem, cost_parameters
from firmext.models.sunk_cost.profits import Profits, in_order
from firmext.models.sunk_cost.quadrature import EXACT, INEXACT, REACH, Nodes, Quadrature
from firmext.models.sunk_cost.simulated import Simulation
from firmext.models.sunk_cost.structure import COSTS, FIRST_YEAR, MEAN, WAS_IN, WAS_OUT, Structure
from firmext.models.sunk_cost.two_step import TwoStep
from firmext.records import Floats, Ints

_SLACK = 1.12  # nodes are kept until they are this much too coarse, or too fine
_ACCURACY = 0.1  # the most that doubling the nodes may move the log-likelihood
_FINEST, _FURTHER = 2.5, 1.5
_WORK = 10  # for each step of max_iter, in likelihoods on the usual nodes
_SHIFT = 0.5  # standard errors between simulation and quadrature, at which we warn
_SELECTION = 0.8  # a guess at the correlation between log profit and what decides exporting
_WIDTHS = 0.5 * 4.0 ** np.arange(6)  # of the shocks at the start, in entrants' median profits


class JointLikelihood(Likelihood):
    """By quadrature. The nodes follow the parameters in a first search, and then are held."""

    def __init__(
        self, problem: Problem, quadrature: Quadrature, parameters: Parameters, weights: Floats
    ) -> None:
        self.parameters, self._quadrature, self._known = parameters, quadrature, problem.known
        self._weights, self._accuracy, self._following = weights, (1.0, REACH), True
        self.nodes = quadrature.nodes(self._named(np.array([each.start for each in parameters])))
        self.gap = math.nan  #: how far twice the nodes move the log-likelihood
        self._latest: tuple[Floats, Nodes | None, tuple[Floats, Floats]] | None = None

    def contributions(self, values: Floats) -> tuple[Floats, Floats]:
        before, nodes, answer = self._latest or (np.inf, None, None)
        if answer and nodes is self.nodes and (values == before).all():
            return answer
        named = self._named(values)
        wanted = self._quadrature.nodes(named, *self._accuracy)
        if self._following:
            if not (self.nodes.serve(wanted, _SLACK) and wanted.serve(self.nodes, _SLACK**3)):
                self.nodes = wanted
        elif not self.nodes.serve(wanted, _SLACK**3):
            raise EstimationError("The nodes are too coarse for these values.")
        # At first or after a long step the optimum is far, and an inexact solution guides as well.
        far = self._following and (np.abs(values - before) > 0.05 * np.abs(values)).any()
        answer = self._quadrature.contributions(named, self.nodes, INEXACT if far else EXACT)
        self._latest = values, None if far else self.nodes, answer
        return answer

    def refined(self, values: Floats) -> JointLikelihood | None:
        named, better = self._named(values), copy.copy(self)
        better._following, better.gap = False, math.nan
        fineness, reach = self._accuracy

        def loglik(*accuracy: float) -> float:
            nodes = replace(self._quadrature.nodes(named, *accuracy), plan=self.nodes.plan)
            return float(self._weights @ self._quadrature.logliks(named, nodes, INEXACT))

        try:
            wanted = self._quadrature.nodes(named, fineness, reach)
            if not self.nodes.serve(wanted, _SLACK):
                better.nodes = wanted
            elif not math.isnan(self.gap):
                return None
            elif not self._following:
                best = loglik(2 * fineness, reach + _FURTHER)
                self.gap = abs(best - float(self._weights @ self.contributions(values)[0]))
                # Without a shock, choices are a step function, which no nodes resolve.
                shocks = [each for each in self.parameters if each.name in COSTS[2:]]
                sharp = any(named[each.name] < 1.001 * each.lower for each in shocks)
                if self.gap < _ACCURACY or sharp or fineness > _FINEST:
                    return None
                # Outlying exports need nodes that reach further, which costs less than closer ones.
                further, closer = (fineness, reach + _FURTHER), (1.3 * fineness, reach)
                outliers = abs(best - loglik(*further)) < self.gap / 2
                better._accuracy = further if outliers else closer
                better.nodes = self._quadrature.nodes(named, *better._accuracy)
            better.contributions(values)
        except EstimationError:  # too many nodes, or too much work
            return None
        return better

    def _named(self, values: Floats) -> dict[str, float]:
        return self._known | dict(zip(self.parameters.names, values.tolist(), strict=True))


class Joint(SunkCostEstimate):
    """From the user's values and the data's moments; if that fails, from a two-step fit."""

    def __init__(self, problem: SunkCostProblem, weights: Floats, start: Mapping) -> None:
        super().__init__(problem, weights)
        observed, options = self.observed, problem.options
        self._quadrature, self._profits = Quadrature(observed, options.plan), Profits(observed)
        self.tabulator = self._quadrature.tabulator
        self._design = observed.design(problem.known["exchange_rate_mean"])
        self._process = self._profits.parameters([*MEAN, *observed.controls], self._design)
        self._quadrature.allowance = _WORK * max(options.max_iter, 200)
        found = self._from_starts(start)
        stopped, self._quadrature.allowance = self._quadrature.exhausted, math.inf
        if swapped := found.convergence.converged and in_order(found.by_name(), options.fixed):
            found = self._maximise(swapped)
        assert isinstance(found.likelihood, JointLikelihood)
        self.maximum, self.root, self._nodes = found, found.by_name(), found.likelihood.nodes
        self.convergence = {"search": self._judge(found)}
        if stopped and not self.converged and not self.on_ridge:
            self.warnings = [_out_of_work(found.by_name())]
        self._note_accuracy(found.likelihood.gap)
        if options.integration == "simulation" and self.converged:
            found = self._simulate(found)
        self.by_name, self.loglik = found.by_name(), found.loglik

    def scores(self, values: Mapping[str, float]) -> Floats:
        return self._quadrature.contributions(values, self._nodes)[1]

    def year_scores(self) -> tuple[Floats, Floats]:
        return self._quadrature.year_scores(self.problem.known | self.root, self._nodes)

    @property
    def choice_loglik(self) -> float:
        process = self.values[: len(self._process)]
        density = self.observed.by_plant(self._profits.contributions(self._design, process)[0])
        return self.loglik - float(self.weights @ density)

    def first_states(self, generator: np.random.Generator, runs: int) -> Floats:
        histories, starts = self.observed.histories, self.observed.starts
        # First years without exports are alike within a cell.
        keys = np.where(self.observed.exports[starts], -1 - starts, histories.cell[starts])
        _, distinct, like = np.unique(keys, return_index=True, return_inverse=True)
        opening = histories._replace(bounds=starts[distinct, None] + np.arange(2))
        uniforms, drawn = generator.random((starts.size, runs)), np.empty((2, starts.size, runs))
        for part, mass, *components in self._quadrature.filtered(self.named, self._nodes, opening):
            own = np.flatnonzero(np.isin(like, part))
            row, totals = np.searchsorted(part, like[own, None]), mass.sum(axis=1, keepdims=True)
            found = np.searchsorted((mass / totals).cumsum(), row + uniforms[own])
            node = np.clip(found - row * mass.shape[1], 0, mass.shape[1] - 1)
            drawn[:, own] = [np.broadcast_to(x, mass.shape)[row, node] for x in components]
        return drawn

    def last_states(self) -> tuple[Ints, Floats, Floats, Floats]:
        observed, x1, x2 = self.observed, self._nodes.x1, self._nodes.x2
        rows = observed.at_the_end
        idle, weights = observed.idle[observed.history[rows]], self.weights[observed.sample.plant]
        shared, like = np.unique(observed.distinct[1][observed.history[rows]], return_inverse=True)
        histories = observed.histories.only(observed.distinct[0][shared])
        types = observed.cell_type[histories.cell[histories.bounds[:, 1] - 1]]
        idle_weights = np.bincount(like, weights[rows] * idle)
        others = np.zeros((len(observed.traits), x1.size, x2.size))
        moments = np.empty((types.size, 6))
        for part, mass, one, two in self._quadrature.filtered(self.named, self._nodes, histories):
            powers = np.broadcast_arrays(one, two, one * one, one * two, one * two, two * two)
            moments[part] = (mass[:, None] @ np.stack(powers, axis=-1))[:, 0]
            for k in np.flatnonzero(idle_weights[part]):
                others[types[part[k]]] += idle_weights[part[k]] * mass[k].reshape(x1.size, -1)
        means, squares = moments[like[~idle], :2], moments[like[~idle], 2:].reshape(-1, 2, 2)
        sds = Structure.of(self.named).stationary_sds
        one, two = (nearest_nodes(x / sds[k], INITIAL_AXES[k]) for k, x in enumerate((x1, x2)))
        return rows[~idle], means, squares - means[:, None] * means[..., None], one.T @ others @ two

    def _parameters(self, start: Mapping[str, float]) -> Parameters:
        probit = FIRST_YEAR if self.problem.options.first_year == "probit" else ()
        costs = cost_parameters(self.observed.typical_profit, start)
        parameters = Parameters([*self._process, *costs, *(Parameter(n, 0.0) for n in probit)])
        return parameters.starting_at(start)

    def _from_starts(self, start: Mapping[str, float]) -> Maximum:
        options = self.problem.options
        given = {**start, **options.fixed}
        if given.keys() >= set(self._parameters({}).names) - set(FIRST_YEAR):
            return self._maximise(given)
        found = self._maximise(self._from_moments(given))
        stuck = not found.convergence.converged and found.convergence.steps < options.max_iter
        if not stuck or self._quadrature.exhausted:
            return found
        plain = replace(options, tol=1.0, max_iter=25)
        problem = replace(self.problem, options=plain, selection=(), imputation=())
        second = self._maximise(TwoStep(problem, self.weights, start).by_name | given)
        better = second.loglik > found.loglik - _ACCURACY * second.convergence.converged
        return second if better else found

    def _maximise(self, start: Mapping[str, float]) -> Maximum:
        problem, options, weights = self.problem, self.problem.options, self.weights
        likelihood = JointLikelihood(problem, self._quadrature, self._parameters(start), weights)
        # Nodes are settled to a tenth of a standard error. Only the last search is finished.
        first = problem.maximise(likelihood, weights, tol=max(options.tol, 1e-2))
        if not first.convergence.converged:
            return first
        left = options.max_iter - (steps := first.convergence.steps)
        self._quadrature.allowance = max(self._quadrature.allowance, _WORK * 50)
        found = problem.maximise(first.likelihood, weights, start=first.by_name(), max_iter=left)
        found.convergence = replace(found.convergence, steps=steps + found.convergence.steps)
        return found

    def _note_accuracy(self, gap: float) -> None:
        nodes = f"{self._nodes.x1.size} by {self._nodes.x2.size} nodes"
        self.notes = [f"The likelihood is integrated over {nodes}."]
        if gap < _ACCURACY:
            self.notes[0] += f" Twice as many each way move its log by {gap:.2g}."
        elif self.converged:
            moved = "could not be tried" if np.isnan(gap) else f"moves its log by {gap:.2g}"
            self.warnings.append(
                f"The likelihood's integral may be inexact, and the estimates with it: doubling "
                f"the nodes {moved}. A shock near zero, or outlying exports, make the integrand "
                "sharp. Hold such a shock with fixed=, or check the largest and smallest exports."
            )

    def _from_moments(self, given: Mapping[str, float]) -> dict[str, float]:
        """Move the parameters' own starts from exporters to all plants, and add the costs.

        Switching rates fix the sunk cost in units of the shocks. Their width in money is then the
        best of a few, whatever the money's unit.
        """
        values = {each.name: each.start for each in self._parameters({})}
        exports, past = self.observed.exports, self.observed.past
        cut = -scipy.special.ndtri(exports.mean())
        hazard = math.exp(-cut * cut / 2) / math.sqrt(2 * math.pi) / exports.mean()
        left = (1 - values["persistence_2"] ** 2) * (1 - _SELECTION**2 * hazard * (hazard - cut))
        values["persistence_2"] = min(math.sqrt(1 - left), 0.99)
        values["profit_level"] -= _SELECTION * hazard * math.sqrt(values["variance_2"] / left)

        rates = exports[past == WAS_OUT].mean(), 1 - exports[past == WAS_IN].mean()
        inertia = -scipy.special.ndtri(rates).sum()
        entrant = math.exp(np.median(self.observed.log_profit[exports & (past == WAS_OUT)]))
        best, highest = values, -math.inf
        for shock in entrant * _WIDTHS:
            costs = {"sunk_cost": inertia * shock, "fixed_cost": entrant / 4 - shock / 10}
            trial = values | costs | dict.fromkeys(COSTS[2:], shock) | dict(given)
            named = self.problem.known | trial
            logliks = self._quadrature.logliks(named, self._quadrature.nodes(named), INEXACT)
            if (loglik := float(self.weights @ logliks)) <= highest:
                break
            best, highest = trial, loglik
        return best

    def _simulate(self, exact: Maximum) -> Maximum:
        known, options = self.problem.known, self.problem.options
        near = known | exact.by_name()
        paths = Simulation(self.observed, self._nodes.plan, near, options.simulations, options.seed)
        inverse = np.nan_to_num(exact.covariance("hessian"))

        def contributions(values: Floats) -> tuple[Floats, Floats]:
            """Plants that never export are all alike, so quadrature gives theirs at no cost."""
            named = known | dict(zip(exact.names, values, strict=True))
            own, rest = paths.contributions(named), exact.likelihood.contributions(values)
            return own[0] + ~paths.plants * rest[0], own[1] + ~paths.plants[:, None] * rest[1]

        # Two Newton steps with the quadrature's Hessian usually leave the search nothing to do.
        values = exact.values
        for _ in range(2):
            step = inverse @ (gradient := self.weights @ contributions(values)[1])
            if not gradient @ step < 1:
                break
            values = values + step
        parameters = self._parameters(dict(zip(exact.names, values, strict=True)))
        found = self.problem.maximise(LikelihoodOf(contributions, parameters), self.weights)
        self.warnings = []
        self.notes = [f"The likelihood is simulated on {options.simulations:,} paths an exporter."]
        self.convergence["simulated search"] = self._judge(found)
        errors = np.sqrt(np.diag(exact.covariance("outer_product")))
        shifts = np.abs(found.values - exact.values) / errors
        if shifts[worst := np.argmax(np.nan_to_num(shifts))] > _SHIFT:
            self.warnings.append(
                f"With {options.simulations:,} paths a plant, {found.names[worst]} is "
                f"{shifts[worst]:.2g} standard errors from its estimate by quadrature. Too few "
                "paths explain an exit after large profits, which biases the costs up. Raise "
                "simulations=, or use quadrature."
            )
        return found


def _out_of_work(values: Mapping[str, float]) -> str:
    text = (
        "The search did not converge within its allowance of work, which max_iter sets. It kept "
        "moving to values that need ever more nodes, and stopped at persistences of "
        f"{values['persistence_1']:.3f} and {values['persistence_2']:.3f}, with shock variances of "
        f"{values['variance_1']:.2g} and {values['variance_2']:.2g}. These are not estimates. Use "
        "ExportEntry, which allows for lasting differences in size and for noise in exports."
    )
    return Diagnostic(NOT_CONVERGED, text)
