"""``ExportEntryEconomy``: the model's parameters, its plants' sizes and their initial state."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation import mixture
from firmext.kernels.memory import require_room
from firmext.kernels.runtime import serial_blas
from firmext.models.sunk_cost.counterfactual import (
    ExportEconomy,
    World,
    autoregression,
    carry,
    largest,
)
from firmext.models.sunk_cost.entry.bellman import ValueFunction, usual_points
from firmext.models.sunk_cost.entry.problem import EFFECT, SCALES, Plant
from firmext.models.sunk_cost.entry.solution import DEMAND, ExportEntrySolution, long_run_mass
from firmext.models.sunk_cost.solver import transition, wide
from firmext.models.sunk_cost.structure import LAWS, check_ranges, stem
from firmext.records import Floats, Ints

#: A parameter's value, or one for each hidden type.
ByType = float | tuple[float, ...]

_SIZES = tuple(np.round(1.4 * scipy.special.ndtri((np.arange(15) + 0.5) / 15), 2).tolist())
_AT_ONCE = 10_000  # plants whose expectations are taken together


class ExportEntryEconomy(ExportEconomy):
    """Plants of many sizes, which draw their costs of exporting each year and look ahead.

    The defaults resemble Chile's textile plants of the 1990s. ``ExportEntry.fit`` sets every field
    from the data, and ``replace`` returns a changed copy. With hidden types, any of the fourteen
    parameters may be a tuple, with a value for each type.

    Parameters
    ----------
    profit_level, size_effect : float
        Mean log profit at a size of zero and the mean exchange rate, and its slope in size.
    exchange_rate_effect : float or None
        Its slope in the log rate. None is unknown: a depreciation then needs it in ``changes``.
    persistence, shock_sd : float
        Of log demand, which plants see.
    noise_sd, entry_year_effect : float
        The noise in log exports, and their shift in the year of entry. Plants act on neither.
    sunk_cost : float
        The mean of an exponential draw, in the units of profit.
    fixed_cost, fixed_cost_sd, second_year_factor : float
        The median of a lognormal draw, the s.d. of its log, and its factor in the year after entry.
    first_year_constant, first_year_size, first_year_slope : float
        The probit for exporting in the first year of a simulated panel.
    type_shares : tuple of float
        Of the hidden types.
    sizes, class_shifts, class_shares : tuple of float
        Classes of plants: their log size, what controls add to their log profit, and their shares.
        None stands for no shifts, and for equal shares.
    discount, demand_elasticity, exchange_rate_mean, exchange_rate_persistence, exchange_rate_sd
        As in ``SunkCostEconomy``.
    has_rate_law : bool
        False if the fit had no exchange rate, so that no experiment on it can be run.
    initial_year, initial_exchange_rate, initial_distribution, cautions
        As in ``SunkCostEconomy``. The distribution is by type, status (out, new or old), class and
        demand.

    Examples
    --------
    >>> economy = fx.ExportEntryEconomy()
    >>> economy.solve().costs
    >>> economy.counterfactual(factors={"sunk_cost": 0.5}).frame["participation"]

    References
    ----------
    Das, Roberts and Tybout (1998); Aw, Roberts and Xu (2011) for exponential sunk costs.
    """

    _CHANGEABLE = (*(name for name in SCALES if "first_year" not in name), "discount", *LAWS[1:])

    profit_level: ByType = 3.5
    exchange_rate_effect: ByType | None = -1.428
    size_effect: ByType = 1.4
    entry_year_effect: ByType = -0.3
    persistence: ByType = 0.94
    shock_sd: ByType = 0.85
    noise_sd: ByType = 0.5
    sunk_cost: ByType = 1000.0
    fixed_cost: ByType = 30.0
    fixed_cost_sd: ByType = 2.5
    second_year_factor: ByType = 4.0
    first_year_constant: ByType = -1.3
    first_year_size: ByType = 0.7
    first_year_slope: ByType = 1.2
    sizes: tuple[float, ...] = _SIZES
    class_shifts: tuple[float, ...] | None = None
    class_shares: tuple[float, ...] | None = None
    has_rate_law: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        types = len(mixture.checked_shares("type_shares", self.type_shares))
        classes = checks.finite_floats("sizes", self.sizes).size
        for name in ("sizes", "class_shifts", "class_shares"):
            given = getattr(self, name)
            if given is not None and checks.finite_floats(name, given).shape != (classes or 1,):
                raise SpecificationError(f"{name} must be a list, with a number for each class.")
        for share in self.class_shares or ():
            checks.positive("class_shares", share)
        for name in SCALES:
            if (given := getattr(self, name)) is None and name == EFFECT:
                continue
            if isinstance(given, tuple) and len(given) != types:
                raise SpecificationError(f"{name} needs one value, or one for each of type_shares.")
            for value in given if isinstance(given, tuple) else [given]:
                check_ranges({name: value}, SCALES)
        self._check_initial(types, 3, classes, DEMAND.size)

    @property
    def params(self) -> pd.Series:
        """The structural parameters, named as ``ExportEntry.fit`` names them."""
        return self._by_type().params

    def solve(self) -> ExportEntrySolution:
        """Solve the plants' problem."""
        solved = dict[Any, Any]()
        with serial_blas:
            solutions = [self._solution(plant, solved) for plant in self._types()]
            initial = [self._initial(kind, solved) for kind in range(len(solutions))]
        return ExportEntrySolution(solutions, self._shares(), initial, self._first_gap())

    def _by_type(self) -> mixture.ByType:
        return mixture.ByType.of(self, [name for name in SCALES if getattr(self, name) is not None])

    def _types(self) -> list[Plant]:
        types, known = self._by_type(), {"discount": self.discount, **self.laws}
        return [Plant.of(known | dict(zip(types.names, row, strict=True))) for row in types.values]

    def _shares(self) -> Floats:
        """By type and class."""
        shares = np.outer(self.type_shares, self.class_shares or np.ones(len(self.sizes)))
        return shares / shares.sum()

    def _levels(self, plant: Plant) -> Floats:
        """Each class's mean log profit."""
        by_size = plant.profit_level + plant.size_effect * np.array(self.sizes)
        return by_size + np.array(self.class_shifts or 0.0)

    def _solution(self, plant: Plant, solved: dict[Any, Any]) -> ValueFunction:
        if plant not in solved:
            levels = self._levels(plant) - math.log(plant.sunk_cost)
            (rates, points), near = usual_points(plant), next(reversed(solved.values()), None)
            # A depreciation takes the rate far from its mean, where it needs more nodes.
            solved[plant] = ValueFunction(plant, levels, (rates + 2 * (rates > 1), points), near)
        return solved[plant]

    def _initial(self, kind: int, solved: dict[Any, Any]) -> Floats:
        """One type's plants by status, class and demand."""
        if self.initial_distribution is not None:
            return self.initial_distribution[kind] / self.initial_distribution[kind].sum()
        mass = long_run_mass(self._solution(self._types()[kind], solved), self._first_gap())
        return mass * self._shares().sum(axis=0)[:, None]

    def _simulated(
        self, rates: Floats, plants: int, generator: np.random.Generator, solved: dict[Any, Any]
    ) -> tuple[Floats, dict[str, Any], dict[str, Any]]:
        shares, gaps = self._shares(), rates - self.exchange_rate_mean
        drawn = generator.choice(shares.size, plants, p=shares.ravel())
        kinds, classes = np.divmod(drawn, len(self.sizes))
        paths = np.zeros((2, rates.size, plants))
        for kind, plant in enumerate(self._types()):
            members, solution = np.flatnonzero(kinds == kind), self._solution(plant, solved)
            for first in range(0, members.size, _AT_ONCE):
                own = members[first : first + _AT_ONCE]
                paths[..., own] = self._histories(solution, classes[own], gaps, generator)
        traits = {"size": np.take(self.sizes, classes)}
        if self.class_shifts is not None:
            traits["class_shift"] = np.take(self.class_shifts, classes)
        return paths[0], {"x": paths[1]}, traits

    def _histories(
        self, solved: ValueFunction, classes: Ints, gaps: Floats, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Export profits and log demand, by year and plant."""
        shape, plant, everyone = (gaps.size, classes.size), solved.plant, np.arange(classes.size)
        x = autoregression(generator.standard_normal(shape), plant.persistence)
        means = solved.levels[classes] + plant.exchange_rate_effect * gaps[:, None]
        profit = np.exp(means + plant.sd * x)
        index = plant.first_year_constant + plant.first_year_size * np.take(self.sizes, classes)
        uniforms, status = generator.random(shape), np.zeros(shape, dtype=np.intp)
        status[0] = 2 * (uniforms[0] < scipy.special.ndtr(index + plant.first_year_slope * x[0]))
        for t in range(1, gaps.size):
            gains = solved.expected(solved.values, x[t], gaps[t : t + 1])[:, 0, classes, everyone]
            choices = solved.probabilities(profit[t], np.ascontiguousarray(gains))
            exports = uniforms[t] < choices[status[t - 1], everyone]
            status[t] = exports * np.minimum(status[t - 1] + 1, 2)
        noise = generator.normal(plant.entry_year_effect * (status == 1), plant.noise_sd)
        return (status > 0) * plant.sunk_cost * profit * np.exp(noise), plant.sd * x

    def _before(self, experiment: Any) -> tuple[Self, dict[str, float]]:
        changes = dict(experiment.changes)
        on_rate = experiment.depreciation or {*changes, *experiment.factors} & {EFFECT, *LAWS}
        if not on_rate or (self.exchange_rate_effect is not None and self.has_rate_law):
            return self, changes
        if not self.has_rate_law:
            raise EstimationError(
                "An experiment on the exchange rate needs its law of motion. Give the model "
                "exchange_rate=, joined from a long series, or fit it with laws=."
            )
        if EFFECT not in changes:
            raise EstimationError(
                f"The sample's years do not identify {EFFECT}, so an experiment on the exchange "
                f"rate needs your value for it, such as changes={{{EFFECT!r}: -1.4}}. Better, fit "
                f"again with fixed={{{EFFECT!r}: -1.4}}, so that the costs allow for it too."
            )
        effect = changes.pop(EFFECT)  # plants' profits in year 0 stay as they were
        level = np.subtract(self.profit_level, effect * self._first_gap()).tolist()
        return self.replace(exchange_rate_effect=effect, profit_level=level), changes

    def _changed(self, changes: Mapping[str, Any]) -> Self:
        plain = {name: x for name, x in changes.items() if name == stem(name)}
        typed = {name: x for name, x in changes.items() if name not in plain}
        economy = self.replace(**plain)
        return economy.replace(**economy._by_type().changed(typed).fields) if typed else economy

    def _scaled(self, scale: float, keep: str) -> Self:
        variance = np.square(self.shock_sd) / (1 - np.square(self.persistence))
        level = self.profit_level + (1 - scale**2) * variance / 2 * (keep == "mean")
        return self.replace(
            profit_level=level.tolist(), shock_sd=np.multiply(scale, self.shock_sd).tolist()
        )

    def _carried(self, kind: int, old: Any, new: Any, world: World, solved: dict) -> Floats:
        believed, start = self._solution(world.as_believed(new), solved), old.sd * DEMAND
        x = wide(new.sd, min(0.8 * new.shock_sd, new.fixed_cost_sd, 0.6))
        gaps, rate_steps = world.rates(self._first_gap(), new.rate_reach)
        shape = (*gaps.shape, len(self.sizes), x.size)
        require_room("The distribution of plants", 12 * math.prod(shape) + 3 * x.size**2)
        states = x / new.sd, gaps.ravel() - world.believed_shift
        profit = believed.profit(*states)
        choices = believed.probabilities(profit, believed.expected(believed.values, *states))
        choices = choices.reshape(3, *shape).swapaxes(0, 1)
        exports = profit.reshape(shape) * new.sunk_cost * math.exp(new.noise_sd**2 / 2)
        first = transition(x, new.persistence * world.scale * start, new.shock_sd)
        later = transition(x, new.persistence * x, new.shock_sd)
        steps = [(rate, None, later if year else first) for year, rate in enumerate(rate_steps)]
        means = self._levels(old) + old.exchange_rate_effect * self._first_gap()
        means += old.noise_sd**2 / 2
        logs = np.add.outer(means, start)
        before = np.exp([logs + old.entry_year_effect, logs])
        mass = self._initial(kind, solved)
        if world.capped:  # on size and demand, so that the experiment still moves the largest
            ceiling = largest(logs, np.sum(mass[1:] * before, axis=0))
            before *= np.exp(np.minimum(ceiling - logs, 0))
            exports *= np.exp(np.minimum(ceiling - np.add.outer(means, x), 0))
        return carry(mass, before, steps, choices, exports, math.exp(new.entry_year_effect))
