"""Draws of a whole economy from its sampling error, for a counterfactual's bands."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from firmext.errors import EstimationError
from firmext.estimation.covariance import t_factor
from firmext.estimation.mixture import typed
from firmext.models.turnover.counterfactual import Contrast, compared
from firmext.models.turnover.equilibrium import Outcome
from firmext.models.turnover.grid import DEMAND_LAW
from firmext.models.turnover.primitives import ENTRY, LAWS, PROFIT
from firmext.records import Floats, Ints

_NUDGE = 1e-3  # of a standard error
_STRIDE, _MOST_STRIDES = 0.6, 24  # the longest predicted move in beliefs, and a limit on tries
_RUNAWAY = 3  # a factor on the number of plants
_LEVEL = "initial_productivity_mean"


def economy_fields(values: Mapping[str, float]) -> dict[str, Any]:
    """From an estimate's values by name. What types differ in is their mean, and their shifts."""
    fields: dict[str, Any] = {
        name: values[name] for name in (*ENTRY, *LAWS, _LEVEL, "initial_productivity_sd")
    }
    types = range(1, 1 + sum(name.startswith("type_shares[") for name in values))
    for name in ("type_shares", "initial_type_shares"):
        shares = np.array([values[typed(name, k)] for k in types])
        shares = np.nan_to_num(shares, nan=1.0).clip(1e-9)
        fields[name] = tuple((shares / shares.sum()).tolist())
    fields["type_shifts"] = {}
    for name in PROFIT:
        if name in values:
            fields[name] = values[name]
        else:
            by_type = np.array([values[typed(name, k)] for k in types])
            fields[name] = float(by_type @ fields["type_shares"])
            fields["type_shifts"][name] = tuple((by_type - fields[name]).tolist())
    return fields


@dataclass(frozen=True)
class Sampler:
    """An estimate's values, and their errors: by independent source, or by bootstrap draw."""

    names: tuple[str, ...]
    centre: Floats
    errors: Floats
    degrees: Floats  #: of each source's Student's t
    ratios: Ints  #: the parameters that demand_persistence divides
    failed: int | None  #: the bootstrap's draws that had no estimates; None without a bootstrap
    unbounded: bool
    other_law: (
        Mapping[str, float] | None
    )  #: of the market, which the data cannot tell from the fitted one

    @cached_property
    def sd(self) -> Floats:
        return np.sqrt(
            (self.errors**2).sum(axis=0) / (1 if self.failed is None else len(self.errors) or 1)
        )

    def drawn(self, generator: np.random.Generator) -> Floats:
        values = self._sampled(generator)
        if self.other_law and generator.random() < 0.5:
            values[[self.names.index(name) for name in self.other_law]] = list(
                self.other_law.values()
            )
        return values

    def _sampled(self, generator: np.random.Generator) -> Floats:
        if self.unbounded:
            raise EstimationError("An estimate is unbounded.")
        if self.failed is not None:
            if (chosen := generator.integers(len(self.errors) + self.failed)) >= len(self.errors):
                raise EstimationError("The bootstrap draw had no estimates.")
            return self.centre + self.errors[chosen]
        steps = generator.standard_normal(len(self.errors)) * t_factor(self.degrees, generator)
        values = self.centre + steps @ self.errors
        # The model takes these laws to be stationary. A draw past a unit root moves back to it, and
        # takes along all that errs together with the persistence.
        for name in ("demand_persistence", "market_persistence", "productivity_persistence"):
            place = self.names.index(name)
            excess = values[place] - min(max(values[place], -1), max(1, self.centre[place]))
            if excess and self.sd[place]:
                values -= excess * (self.errors[:, place] @ self.errors) / self.sd[place] ** 2
        place = self.names.index("demand_persistence")
        if self.ratios.size:
            linear = values[self.ratios] - self.centre[self.ratios]
            values[self.ratios] += linear * (self.centre[place] / values[place] - 1)
        return values

    def fields(self, values: Floats) -> dict[str, Any]:
        """The economy's fields at these values, in the estimates' own units of productivity.

        An error in the production function shifts the level of productivity, and the parameters
        with it. That changes no outcome, so it is undone: exactly, or as linearly as it was drawn.
        """
        drawn = economy_fields(dict(zip(self.names, values.tolist(), strict=True)))
        slopes = self._at_centre if self.failed is None else drawn
        if shift := drawn[_LEVEL] - self._at_centre[_LEVEL]:
            drawn["fixed_cost"] -= shift * slopes["productivity_effect"]
            drawn["productivity_constant"] -= shift * (1 - slopes["productivity_persistence"])
            drawn["entrant_mean"] -= shift
            drawn[_LEVEL] -= shift
            if by_type := slopes["type_shifts"].get("productivity_effect"):
                costs = np.subtract(
                    drawn["type_shifts"].get("fixed_cost", 0), shift * np.array(by_type)
                )
                drawn["type_shifts"]["fixed_cost"] = tuple(costs.tolist())
        return drawn | {name: abs(value) for name, value in drawn.items() if name.endswith("_sd")}

    @cached_property
    def _at_centre(self) -> dict[str, Any]:
        return economy_fields(dict(zip(self.names, self.centre.tolist(), strict=True)))


class DrawnContrast:
    """An experiment as a function of a draw.

    Beliefs are followed from the estimates to the draw, as a rule in one stride from a linear
    prediction. A draw is not refused for the sign of its demand_effect: it fails if that
    equilibrium comes to an end on the way, or the industry runs away.
    """

    def __init__(self, contrast: Contrast, sampler: Sampler, columns: int) -> None:
        self._contrast, self._sampler, self._columns = contrast, sampler, columns
        self._consistent = contrast.experiment.beliefs == "consistent"
        #: Of the benchmark's and the scenario's beliefs, in each value.
        self._derivatives = np.zeros((2, len(DEMAND_LAW), sampler.centre.size))
        for place in np.flatnonzero(sampler.sd * self._consistent):
            values, step = sampler.centre.copy(), _NUDGE * sampler.sd[place]
            values[place] += step
            pairs = zip(
                contrast.scenarios(sampler.fields(values)), contrast.outcomes.values(), strict=True
            )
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
        known, slopes = list(self._contrast.outcomes.values()), self._derivatives @ error
        done, stride, stale = 0.0, _STRIDE / max(np.abs(slopes).max(), _STRIDE), False
        shortest = stride / 30
        for _ in range(_MOST_STRIDES):
            reach = min(1.0, done + stride)
            values = self._sampler.fields(self._sampler.centre + reach * error)
            found = self._stride(values, known, (reach - done) * slopes, stale, exact=reach == 1)
            if found and reach == 1:
                return found
            if found:
                slopes = np.array(
                    [new.point - old.point for new, old in zip(found, known, strict=True)]
                )
                known, slopes, done = found, slopes / (reach - done), reach
            stride, stale = (2 * stride if found else (reach - done) / 3), not found
            if stride < shortest:
                break
        raise EstimationError("No law of demand per plant was found that the industry bears out.")

    def _stride(
        self,
        values: dict[str, Any],
        known: list[Outcome],
        moves: Floats,
        stale: bool,
        *,
        exact: bool,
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
