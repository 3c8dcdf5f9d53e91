"""The likelihood of plants' exports and choices, with demand filtered out, and its maximum."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from firmext import checks
from firmext.errors import Diagnostic, EstimationError
from firmext.estimation.likelihood import Likelihood, Maximum
from firmext.estimation.mixture import Mixture, TypedMaximum, maximise_types
from firmext.models.sunk_cost import _kernels
from firmext.models.sunk_cost.base import Estimate
from firmext.models.sunk_cost.entry import bellman
from firmext.models.sunk_cost.entry.bellman import REACH, ValueFunction
from firmext.models.sunk_cost.entry.problem import EFFECT, EntryProblem, Plant
from firmext.models.sunk_cost.solver import require_solved
from firmext.models.sunk_cost.structure import WAS_IN, stem
from firmext.records import Floats, Ints

_ACCURACY = 0.1  # the most that doubling the nodes may move the log-likelihood
_LEVEL_STEP = 0.5  # between the mean log profits at which the plants' problem is solved
_MOST_LEVELS = 400
_SLACK = 1.2  # nodes are kept until this many more are wanted
#: Often loose, since they describe draws that few plants pay, and no cause for alarm.
_SHAPE = ("fixed_cost", "second_year_factor", "noise_sd")


class EntryLikelihood(Likelihood):
    """By plant. Its nodes are held through a search, but for values that need far more."""

    def __init__(self, problem: EntryProblem, weights: Floats) -> None:
        self.problem, self.parameters, self.known = problem, problem.parameters, problem.known
        self._weights, self._fineness = weights, 1.0
        self._order = np.argsort(-problem.observed.lengths, kind="stable")  # as the filter needs
        #: Of the filter; and of the plants' problem, in the exchange rate and in demand.
        self.points = np.zeros(3, dtype=np.intp)
        self.gap = math.nan  #: how far twice the nodes move the log-likelihood
        self._near: ValueFunction | None = None

    def but(self, **changes: Any) -> EntryLikelihood:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def contributions(self, values: Floats) -> tuple[Floats, Floats]:
        return self.with_rows(values)[:2]

    def refined(self, values: Floats) -> EntryLikelihood | None:
        named = self.named(values)
        if ((wanted := self._wanted(named)) > self.points).any():
            return self.but(points=np.maximum(wanted, self.points), gap=math.nan)
        if not math.isnan(self.gap):
            return None
        try:
            finer = self.but(_fineness=2 * self._fineness)._filter(named, scores=False)[0]
        except EstimationError:
            return None
        moves = self.problem.observed.by_plant(finer - self._filter(named, scores=False)[0])
        self.gap = abs(float(self._weights @ moves))
        if self.gap < _ACCURACY or self._fineness > 2:
            return None
        return self.but(_fineness=1.5 * self._fineness, gap=math.nan)

    def named(self, values: Floats) -> dict[str, float]:
        return self.known | dict(zip(self.parameters.names, values.tolist(), strict=True))

    def with_rows(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Each plant's log-likelihood and scores, and each row's score in its mean log exports."""
        named, problem, observed = self.named(values), self.problem, self.problem.observed
        logliks, own, by_row, _ = self._filter(named, scores=True)
        plant, (in_offset, in_fraction, in_mean) = Plant.of(named), by_row.T
        in_level = in_fraction * self._fineness / _LEVEL_STEP
        parts = {name: x * (in_level + in_mean) for name, x in problem.regressors.items()}
        parts["level"], parts["young"] = in_level, in_offset * problem.young
        parts["entry_year_effect"] = in_mean * problem.entered
        parts[EFFECT] = in_mean * self._gaps()[observed.period * problem.with_rate]
        sums = np.add.reduceat([*parts.values()], observed.starts, axis=1)
        scores = dict(zip(parts, sums, strict=True))
        tables = dict(zip(bellman.COLUMNS, own[:, 4:].T, strict=False))
        in_sd, young = (own[:, 1] + tables["sd"]) * plant.sd, scores["young"] / plant.fixed_cost_sd
        through_sd = in_sd * plant.persistence / (1 - plant.persistence**2)
        scores |= {
            EFFECT: scores[EFFECT] + tables.get(EFFECT, 0),
            "persistence": own[:, 0] + tables["persistence"] + through_sd,
            "shock_sd": in_sd / plant.shock_sd,
            "noise_sd": own[:, 2],
            "sunk_cost": -(scores["level"] + tables["log_fixed"]) / plant.sunk_cost,
            "fixed_cost": tables["log_fixed"] / plant.fixed_cost,
            "fixed_cost_sd": tables["fixed_cost_sd"] - young * plant.young_offset,
            "second_year_factor": (tables["log_factor"] - young) / plant.second_year_factor,
            "first_year_constant": in_offset[observed.starts],
            "first_year_size": (in_offset * problem.size)[observed.starts],
            "first_year_slope": own[:, 3],
        }
        by_history = np.column_stack([scores[name] for name in self.parameters.names])
        return observed.by_plant(logliks), observed.by_plant(by_history), in_mean

    def last_states(self, values: Floats) -> tuple[Floats, Floats]:
        """The nodes of demand, and their probabilities in each row of the sample's last year."""
        mass = self._filter(self.named(values), scores=False, last=True)[3]
        histories = self.problem.observed.history[self.problem.observed.at_the_end]
        return np.linspace(-REACH, REACH, mass.shape[1]), mass[histories]

    def simulated(self, values: Floats, runs: int, generator: np.random.Generator) -> Floats:
        """Log profits by run and row, NaN without exports. Only sizes and years are the data's."""
        plant, observed = Plant.of(self.named(values)), self.problem.observed
        chain, means = self._chain(self.named(values), scores=False)
        x, tables, t = chain["x"], chain["tables"][:, 0], chain["fraction"]
        s = 1 - t
        taps = np.array([s**3, 3 * t**3 - 6 * t**2 + 4, 3 * s**3 - 6 * s**2 + 4, t**3]) / 6
        staying = len(tables) // 2
        knots = chain["knot"] - staying * (observed.past == WAS_IN)
        ladder = np.vstack([chain["transition"], chain["prior"]]).cumsum()
        node = np.full((runs, observed.starts.size), x.size)
        was_in, entered = np.zeros((2, *node.shape), dtype=bool)
        simulated = np.empty((runs, observed.age.size))
        for age in range(observed.lengths.max()):
            own = np.flatnonzero(observed.lengths > age)
            rows, before = observed.starts[own] + age, node[:, own]
            found = np.searchsorted(ladder, before + generator.random(before.shape))
            node[:, own] = now = np.clip(found - before * x.size, 0, x.size - 1)
            index = chain["offset"][rows] + plant.first_year_slope * x[now]
            if age:
                place = knots[rows] + staying * was_in[:, own]
                index = sum(tap[rows] * tables[place + k, now] for k, tap in enumerate(taps))
                index += plant.young_offset * entered[:, own]
            exports = generator.random(now.shape) < scipy.special.ndtr(index)
            entered[:, own], was_in[:, own] = exports & ~was_in[:, own] & (age > 0), exports
            logs = means[rows] + plant.sd * x[now] + plant.entry_year_effect * entered[:, own]
            simulated[:, rows] = np.where(exports, generator.normal(logs, plant.noise_sd), np.nan)
        return simulated

    def _gaps(self) -> Floats:
        """The exchange rate less its mean, by year. If it has no effect, one zero serves all."""
        if not self.problem.with_rate:
            return np.zeros(1)
        return np.nan_to_num(self.problem.observed.exchange_rate - self.known["exchange_rate_mean"])

    def _wanted(self, named: Mapping[str, float]) -> Ints:
        """Nodes close enough for the sharpest integrand: an exporter's, between two other years."""
        plant = Plant.of(named)
        bend = (1 + plant.persistence**2) / plant.shock_sd**2 + 1 / plant.noise_sd**2
        bend += 1 + 1 / plant.fixed_cost_sd**2 + (plant.first_year_slope / plant.sd) ** 2
        rates, points = bellman.usual_points(plant)
        count = bellman.nodes_for(plant, 1.4 / math.sqrt(bend) / self._fineness)
        rates = max(rates, 3) + round(self._fineness - 1) if self.problem.with_rate else 1
        return np.array([count, rates, round(points * math.sqrt(self._fineness))])

    def _chain(self, named: Mapping[str, float], scores: bool) -> tuple[dict[str, Any], Floats]:
        """The filter's arguments, and each row's mean log profit."""
        problem, observed, plant = self.problem, self.problem.observed, Plant.of(named)
        wanted = self._wanted(named)
        count, rates, points = np.where(wanted > _SLACK * self.points, wanted, self.points).tolist()
        means, step = problem.levels(named), _LEVEL_STEP / self._fineness
        knot, fraction = np.divmod((means - math.log(plant.sunk_cost)) / step, 1)
        if not np.ptp(knot) < _MOST_LEVELS:
            raise EstimationError("Plants' mean log profits are too far apart at these values.")
        levels = step * np.arange(knot.min() - 2, knot.max() + 4)
        solved = ValueFunction(plant, levels, (rates, points), near=self._near)
        x, gaps = np.linspace(-REACH, REACH, count), self._gaps()
        tables = solved.tables(x, gaps, (len(bellman.COLUMNS) - 1 + problem.with_rate) * scores)
        require_solved([solved])
        self._near, tables = solved, bellman.to_coefficients(tables, 2)
        year = observed.period * problem.with_rate
        table = (observed.past == WAS_IN) * gaps.size + year
        first = plant.first_year_constant + plant.first_year_size * problem.size
        means = means + plant.exchange_rate_effect * gaps[year]
        transition, moved = bellman.moved_transition(x, x, plant.persistence)
        return {
            "x": x,
            "prior": scipy.special.softmax(-x * x / 2),
            "transition": transition,
            "moved": moved,
            "sds": (plant.sd, plant.noise_sd),
            "first_slope": plant.first_year_slope,
            "tables": np.ascontiguousarray(tables).reshape(-1, *tables.shape[-2:]),
            "knot": table * tables.shape[2] + (knot - knot.min()).astype(np.intp),
            "fraction": fraction,
            "offset": np.where(observed.age, plant.young_offset * problem.young, first),
            "gap": observed.log_profit - means - plant.entry_year_effect * problem.entered,
            "bounds": observed.bounds[self._order],
        }, means

    def _filter(self, named: Mapping[str, float], scores: bool, last: bool = False) -> list[Floats]:
        answer = _kernels.entry_filter(**self._chain(named, scores)[0], last=last)
        for k in (0, 1, 3)[: 2 + last]:
            answer[k][self._order] = answer[k].copy()
        return answer


class EntryEstimate(Estimate):
    """The highest maximum. A draw of the bootstrap searches only from the whole sample's."""

    def __init__(self, problem: EntryProblem, weights: Floats, start: Mapping | None) -> None:
        super().__init__(problem, weights)
        self._varying = problem.options.varying or ["sunk_cost"]
        likelihood = EntryLikelihood(problem, weights)
        if start is None:
            found = self._from_starts(likelihood)
        else:
            found = problem.maximise(self._mixed(likelihood), weights, start=start)
        self.by_name = self.root = found.by_name()
        self.maximum, self.loglik = found, found.loglik
        self.convergence, self.notes = {"search": found.convergence}, found.notes()
        #: Its ``by_type`` has values for ``likelihood``, which is that of any one type.
        self.types = TypedMaximum(found, self.tables.get("types"))
        self.likelihood: Any = getattr(found.likelihood, "likelihood", found.likelihood)
        found.barely_identified = [n for n in found.barely_identified if stem(n) not in _SHAPE]
        self.warnings = found.warnings("Hold one of them with fixed=, or pool industries.")
        if self.converged and self.likelihood.gap >= _ACCURACY:
            text = (
                "The likelihood's integral may be inexact: doubling the nodes moves its log by "
                f"{self.likelihood.gap:.2g}. Check the largest and smallest exports."
            )
            self.warnings.append(Diagnostic("inexact_integral", text))

    def scores(self, values: Mapping[str, float]) -> Floats:
        likelihood = self._mixed(self.likelihood.but(known=values))
        return likelihood.contributions(np.array([values[name] for name in self.by_name]))[1]

    def year_scores(self) -> tuple[Floats, Floats]:
        by_row = [self.likelihood.with_rows(values)[2] for values in self.types.by_type.values]
        posterior = self.types.probabilities[1][self.observed.sample.plant]
        by_year = self.observed.by_plant_and_year(np.sum(posterior.T * by_row, axis=0))
        return self.scores(self.problem.known | self.by_name), by_year

    def _mixed(self, likelihood: EntryLikelihood) -> Any:
        types = self.problem.options.types
        return Mixture(likelihood, types=types, varying=self._varying) if types > 1 else likelihood

    def _from_starts(self, likelihood: EntryLikelihood) -> Maximum:
        problem, options, weights = self.problem, self.problem.options, self.weights
        plain, names = problem.parameters.names, self._mixed(likelihood).parameters.names
        checks.named_numbers("fixed", options.fixed, names)
        checks.named_numbers("start", options.start, [*names, *plain])
        starts = problem.starts
        if given := {name: x for name, x in options.start.items() if name in plain}:
            starts = [starts[0] | given, *starts[:-1]]
        found = problem.maximise(likelihood, weights, start=starts)
        if options.types == 1:
            return found
        best = likelihood.but(parameters=problem.parameters.starting_at(found.values))
        typed = maximise_types(best, options, varying=self._varying, weights=weights)
        self.tables["types"] = typed.comparison
        return typed.maximum
