"""Draws of a whole economy from its sampling error, for a counterfactual's bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from firmext.errors import EstimationError
from firmext.estimation.covariance import t_factor
from firmext.models.turnover.counterfactual import Contrast, compared
from firmext.models.turnover.equilibrium import Outcome
from firmext.models.turnover.estimate import REST, economy_fields
from firmext.models.turnover.grid import DEMAND_LAW
from firmext.records import Floats

_NUDGE = 1e-3  # of a standard error
_STRIDE, _MOST_STRIDES = 0.6, 24  # the longest predicted move in beliefs, and a limit on tries
_RUNAWAY = 3  # a factor on the number of plants
_LEVEL = "initial_productivity_mean"


class Sampler:
    """A ``TurnoverResult``'s values, and their errors: by independent source, or by bootstrap."""

    def __init__(self, result: Any) -> None:
        economy, self._parameters, self.names = result.economy, result.names, result.names + REST
        shares = economy.type_shares, economy.initial_type_shares or economy.type_shares
        self.centre = np.concatenate([result.estimates, economy._values(REST), *shares])
        self._at_centre = economy_fields(result.names, self.centre)
        self._bootstrap = result.draws is not None and result.law_draws is not None
        if self._bootstrap:
            errors = np.hstack([result.draws, result.law_draws])
            errors -= self.centre[: errors.shape[1]]
        elif (errors := result.joint_errors) is None:
            raise EstimationError("The result has no record of its errors. Fit the model again.")
        # A file of version 0.1 has no errors for the last values, and no degrees of freedom.
        lacking = self.centre.size - errors.shape[1]
        self.errors = np.pad(np.nan_to_num(errors), [(0, 0), (0, lacking)])
        self._degrees = np.inf if result.source_degrees is None else result.source_degrees
        count = max(len(errors), 1) if self._bootstrap else 1  # draws average, and sources add up
        self.sd = np.sqrt((self.errors**2).sum(axis=0) / count)
        self._failed, self._unbounded = result.failed_draws, np.isinf(result.covariance).any()
        divided = [] if result.ratio_moments is None else result.ratio_moments[1]
        self._ratios = np.flatnonzero(divided)  #: the parameters that demand_persistence divides
        self._other_law = economy.other_market_law  #: which the data cannot tell from the fitted

    def drawn(self, generator: np.random.Generator) -> Floats:
        values = self._resampled(generator) if self._bootstrap else self._from_sources(generator)
        if self._other_law and generator.random() < 0.5:
            for name, value in self._other_law.items():
                values[self.names.index(name)] = value
        return values

    def fields(self, values: Floats) -> dict[str, Any]:
        """The economy's fields at these values, in the estimates' own units of productivity.

        An error in the production function shifts the level of productivity, and the parameters
        with it. That changes no outcome, so it is undone: exactly, or as linearly as it was drawn.
        """
        drawn = economy_fields(self._parameters, values)
        effects = drawn if self._bootstrap else self._at_centre
        if shift := drawn[_LEVEL] - self._at_centre[_LEVEL]:
            drawn["fixed_cost"] -= shift * effects["productivity_effect"]
            drawn["productivity_constant"] -= shift * (1 - effects["productivity_persistence"])
            drawn["entrant_mean"] -= shift
            drawn[_LEVEL] -= shift
            if by_type := effects["type_shifts"].get("productivity_effect"):
                costs = drawn["type_shifts"].get("fixed_cost", 0) - shift * np.array(by_type)
                drawn["type_shifts"]["fixed_cost"] = tuple(costs.tolist())
        return drawn | {name: abs(value) for name, value in drawn.items() if name.endswith("_sd")}

    def _resampled(self, generator: np.random.Generator) -> Floats:
        if (chosen := generator.integers(len(self.errors) + self._failed)) >= len(self.errors):
            raise EstimationError("The bootstrap draw had no estimates.")
        return self.centre + self.errors[chosen]

    def _from_sources(self, generator: np.random.Generator) -> Floats:
        if self._unbounded:
            raise EstimationError("An estimate is unbounded.")
        steps = generator.standard_normal(len(self.errors)) * t_factor(self._degrees, generator)
        values = self.centre + steps @ self.errors
        # The model takes these laws to be stationary. A draw past a unit root moves back to it, and
        # takes along all that errs together with the persistence.
        for name in ("demand_persistence", "market_persistence", "productivity_persistence"):
            place = self.names.index(name)
            excess = values[place] - min(max(values[place], -1), max(1, self.centre[place]))
            if excess and self.sd[place]:
                values -= excess * (self.errors[:, place] @ self.errors) / self.sd[place] ** 2
        if self._ratios.size:
            place, linear = self.names.index("demand_persistence"), values - self.centre
            values[self._ratios] += linear[self._ratios] * (self.centre[place] / values[place] - 1)
        return values


class DrawnContrast:
    """An experiment as a function of a draw.

    Beliefs are followed from the estimates to the draw, as a rule in one stride from a linear
    prediction. A draw is not refused for the sign of its demand_effect: it fails if that
    equilibrium comes to an end on the way, or the industry runs away.
    """

    def __init__(self, contrast: Contrast, sampler: Sampler, columns: int) -> None:
        self._contrast, self._sampler, self._columns = contrast, sampler, columns
        self._solved = list(contrast.outcomes.values())
        self._consistent = contrast.experiment.beliefs == "consistent"
        #: Of the benchmark's and the scenario's beliefs, in each value.
        self._derivatives = np.zeros((2, len(DEMAND_LAW), sampler.centre.size))
        for place in np.flatnonzero(sampler.sd * self._consistent):
            values, step = sampler.centre.copy(), _NUDGE * sampler.sd[place]
            values[place] += step
            pairs = zip(contrast.scenarios(sampler.fields(values)), self._solved, strict=True)
            moves = [np.linalg.solve(at.jacobian, -each.surprise(at.point)) for each, at in pairs]
            self._derivatives[..., place] = np.nan_to_num(moves) / step

    def __call__(self, generator: np.random.Generator) -> Floats:
        values = self._sampler.drawn(generator)
        with np.errstate(all="ignore"):  # far out, an industry may vanish
            if self._consistent:
                outcomes = self._followed(values - self._sampler.centre)
            else:
                fields = self._sampler.fields(values)
                outcomes = [each.with_own_beliefs() for each in self._contrast.scenarios(fields)]
                _check_runaway(fields, outcomes[0])
            columns = list(compared(*outcomes).values())
        # The columns under another law of the market get no bands.
        columns += [np.nan * columns[0]] * (self._columns - len(columns))
        return np.column_stack(columns)[: self._contrast.experiment.years + 1]

    def _followed(self, error: Floats) -> list[Outcome]:
        known, direction = self._solved, self._derivatives @ error
        done, stride, stale = 0.0, _STRIDE / max(np.abs(direction).max(), _STRIDE), False
        shortest = stride / 30
        for _ in range(_MOST_STRIDES):
            reach = min(1.0, done + stride)
            values = self._sampler.fields(self._sampler.centre + reach * error)
            found = self._stride(values, known, (reach - done) * direction, stale, reach == 1)
            if found and reach == 1:
                return found
            if found:
                moves = [new.point - old.point for new, old in zip(found, known, strict=True)]
                known, direction, done = found, np.array(moves) / (reach - done), reach
            stride, stale = (2 * stride if found else (reach - done) / 3), not found
            if stride < shortest:
                break
        raise EstimationError("No law of demand per plant was found that the industry bears out.")

    def _stride(
        self, values: dict[str, Any], known: list[Outcome], moves: Floats, stale: bool, exact: bool
    ) -> list[Outcome] | None:
        """Solve both scenarios from those ``known``, with new Jacobians if theirs are ``stale``."""
        (before, after), (one, other) = self._contrast.scenarios(values), known
        first = before.near(one.point + moves[0], None if stale else one.jacobian, exact=exact)
        if first is None:
            return None
        _check_runaway(values, first)
        # Where the benchmark's prediction erred, the scenario's will err much alike.
        start = other.point + moves[1] + (first.point - one.point - moves[0])
        jacobian = None if stale else other.jacobian + first.jacobian - one.jacobian
        second = after.near(start, jacobian, exact=exact)
        return None if second is None else [first, second]


def _check_runaway(values: Mapping[str, Any], benchmark: Outcome) -> None:
    """If rivals raise each other's profit, any move in their number feeds on itself."""
    first, last = benchmark.levels["plants"][[0, -1]]
    if values["demand_effect"] < 0 and not first / _RUNAWAY < last < first * _RUNAWAY:
        raise EstimationError(
            "demand_effect is below zero, and the industry collapses or explodes."
        )
