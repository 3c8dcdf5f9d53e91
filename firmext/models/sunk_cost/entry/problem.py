"""The model's parameters, where their search starts, and the rows that it is fitted to."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmext import checks
from firmext.estimation.mixture import TypeOptions
from firmext.estimation.parameters import Parameter, Parameters
from firmext.models.sunk_cost.base import ExportOptions, Problem
from firmext.models.sunk_cost.structure import WAS_OUT, check_ranges
from firmext.records import Bools, Floats

EFFECT = "exchange_rate_effect"
SCALES = {
    "profit_level": "linear",
    "exchange_rate_effect": "linear",
    "size_effect": "linear",
    "entry_year_effect": "linear",
    "persistence": "correlation",
    "shock_sd": "log",
    "noise_sd": "log",
    "sunk_cost": "log",
    "fixed_cost": "log",
    "fixed_cost_sd": "log",
    "second_year_factor": "log",
    "first_year_constant": "linear",
    "first_year_size": "linear",
    "first_year_slope": "linear",
}
#: Four starts, which split exports between demand and noise in different ways, and differ in the
#: costs' shape. Here and in the bounds, money is in typical profits.
_STARTS = {
    "persistence": (0.95, 0.98, 0.9, 0.7),
    "shock_sd": (0.8, 0.4, 1.1, 1.3),
    "noise_sd": (0.55, 0.9, 0.3, 0.8),
    "sunk_cost": (1.0, 0.3, 5.0, 10.0),
    "fixed_cost": (0.03, 0.1, 0.003, 0.5),
    "fixed_cost_sd": (2.5, 1.0, 4.0, 1.0),
    "second_year_factor": (3.0, 1.0, 10.0, 0.5),
}
_BOUNDS = {
    "persistence": (-0.9, 0.998),
    "shock_sd": (0.05, 5),
    "noise_sd": (0.1, 5),
    "sunk_cost": (1e-4, 1e4),
    "fixed_cost": (1e-9, 1e3),
    "fixed_cost_sd": (0.2, 8),
    "second_year_factor": (1e-3, 1e4),
    "first_year_slope": (-10, 10),
}
_MONEY = ("sunk_cost", "fixed_cost")


class Plant(NamedTuple):
    """One type of plant's parameters, with the discount factor and the exchange rate's law."""

    profit_level: float
    exchange_rate_effect: float
    size_effect: float
    entry_year_effect: float
    persistence: float
    shock_sd: float
    noise_sd: float
    sunk_cost: float
    fixed_cost: float
    fixed_cost_sd: float
    second_year_factor: float
    first_year_constant: float
    first_year_size: float
    first_year_slope: float
    discount: float
    exchange_rate_mean: float
    exchange_rate_persistence: float
    exchange_rate_sd: float

    @classmethod
    def of(cls, values: Mapping[str, float]) -> Plant:
        """An effect that is left out is zero."""
        return cls(*(float(values.get(name, 0)) for name in cls._fields))

    @property
    def sd(self) -> float:
        """Demand's stationary standard deviation, in which grids measure it."""
        return self.shock_sd / math.sqrt(1 - self.persistence**2)

    @property
    def rate_sd(self) -> float:
        return self.exchange_rate_sd / math.sqrt(1 - self.exchange_rate_persistence**2)

    @property
    def rate_reach(self) -> float:
        """How far a unit of the log rate moves log profit, beside the width of what smooths it."""
        return self.exchange_rate_effect / min(max(self.shock_sd, self.fixed_cost_sd), 1)

    @property
    def young_offset(self) -> float:
        """What the year after entry adds to the probit index of staying."""
        return -math.log(self.second_year_factor) / self.fixed_cost_sd


class EntryOptions(ExportOptions, TypeOptions):
    def _check(self) -> None:
        for name in self.varying or ():
            checks.one_of("varying", name, SCALES)
        for values in (self.fixed, self.start):
            check_ranges(values, SCALES)


@dataclass(frozen=True)
class EntryProblem(Problem):
    size: Floats  #: by row
    regressors: dict[str, Floats]  #: of mean log profit, by the name of their coefficient

    @cached_property
    def entered(self) -> Bools:
        return self.observed.exports & (self.observed.past == WAS_OUT)

    @cached_property
    def young(self) -> Bools:
        """Whether the plant entered last year. A history's first exporters count as old."""
        return np.roll(self.entered, 1) & (self.observed.age > 0)

    def levels(self, values: Mapping[str, float]) -> Floats:
        """Each row's mean log profit, at the mean exchange rate."""
        return sum((values[name] * x for name, x in self.regressors.items()), 0 * self.size)

    @cached_property
    def parameters(self) -> Parameters:
        """They start where exporters are a selected few, of whom larger ones sell more."""
        typical, size = self.observed.typical_profit, np.median(self.size[self.observed.exports])
        starts = {"profit_level": math.log(typical) - 2 - size, "size_effect": 1, **self.starts[0]}
        starts |= {"first_year_constant": -0.7 - size / 2, "first_year_size": 0.5}
        starts["first_year_slope"] = 1
        units = {name: 1 / (x.std() or 1) for name, x in self.regressors.items()}
        units |= {EFFECT: 5.0, "profit_level": 2.0}
        bounds = _BOUNDS | {name: np.multiply(typical, _BOUNDS[name]) for name in _MONEY}
        names = list(SCALES)
        names[3:3] = self.observed.controls
        absent = [] if "size_effect" in self.regressors else ["size_effect", "first_year_size"]
        absent += [] if self.with_rate else [EFFECT]
        return Parameters(
            Parameter(
                name,
                starts.get(name, 0.0),
                SCALES.get(name, "linear"),
                units.get(name, 1.0),
                *bounds.get(name, ()),
            )
            for name in names
            if name not in absent
        )

    @cached_property
    def starts(self) -> list[dict[str, float]]:
        """Beyond the first four, each value lies at random between those of two of them."""
        generator = np.random.default_rng(self.options.seed)
        first = np.transpose([*_STARTS.values()])
        rows = list(first[: self.options.starts])
        while len(rows) < self.options.starts:
            rows.append(np.sqrt(generator.permuted(first, axis=0)[:2].prod(axis=0)))
        money = np.where(np.isin(list(_STARTS), _MONEY), self.observed.typical_profit, 1)
        return [dict(zip(_STARTS, (row * money).tolist(), strict=True)) for row in rows]
