"""The model's parameters by name, and the numbers that define one plant's problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from firmext import checks
from firmext.errors import SpecificationError
from firmext.estimation.parameters import Parameter
from firmext.records import Floats

MEAN = ("profit_level", "exchange_rate_effect")
COMPONENTS = ("persistence_1", "persistence_2", "variance_1", "variance_2")
COSTS = ("sunk_cost", "fixed_cost", "stay_shock_sd", "entry_shock_sd")
PARAMETERS = (*MEAN, *COMPONENTS, *COSTS)
FIRST_YEAR = ("first_year_constant", "first_year_slope_1", "first_year_slope_2")
LAWS = ("exchange_rate_mean", "exchange_rate_persistence", "exchange_rate_sd")
TREND, MILLS = "profit_trend", "mills_ratio"
SCALES = dict.fromkeys([*COMPONENTS[:2], LAWS[1]], "correlation")
SCALES |= dict.fromkeys([*COMPONENTS[2:], *COSTS[2:], LAWS[2]], "log")

# As in sunk_cost.h: what is known of last year's status, and the places of the scores.
WAS_OUT, WAS_IN, STATIONARY, PROBIT = range(4)
MEAN_PROFIT, LEVEL, EFFECT, RHO, SD = 0, 1, 2, 3, 5
SUNK, FIXED, STAY_SD, ENTRY_SD = 7, 8, 9, 10
PROBIT_SCORES, LAW_SCORES, COLUMNS = slice(11, 14), slice(14, 18), 12


class Structure(NamedTuple):
    """All that a plant knows. Grids measure its states in stationary standard deviations."""

    profit_level: float
    exchange_rate_effect: float
    persistence_1: float
    persistence_2: float
    variance_1: float
    variance_2: float
    sunk_cost: float
    fixed_cost: float
    stay_shock_sd: float
    entry_shock_sd: float
    exit_cost: float
    discount: float
    exchange_rate_mean: float
    exchange_rate_persistence: float
    exchange_rate_sd: float

    @classmethod
    def of(cls, values: Mapping[str, float]) -> Structure:
        return cls(*(float(values[name]) for name in cls._fields))

    @property
    def costs(self) -> tuple[float, ...]:
        """In the kernels' order."""
        return (
            *(self.sunk_cost, self.fixed_cost, self.exit_cost),
            *(self.stay_shock_sd, self.entry_shock_sd, self.discount),
        )

    @property
    def components(self) -> tuple[float, float, float, float]:
        return self.persistence_1, self.persistence_2, self.variance_1, self.variance_2

    @property
    def persistences(self) -> tuple[float, float, float]:
        return self.persistence_1, self.persistence_2, self.exchange_rate_persistence

    @property
    def shock_sds(self) -> tuple[float, float, float]:
        return math.sqrt(self.variance_1), math.sqrt(self.variance_2), self.exchange_rate_sd

    @property
    def stationary_sds(self) -> list[float]:
        """The stationary standard deviations of the two components and the exchange rate."""
        pairs = zip(self.shock_sds, self.persistences, strict=True)
        return [sd / math.sqrt(1 - rho * rho) for sd, rho in pairs]

    @property
    def line_step(self) -> float:
        """The step in x1 that resolves both shocks while the components' sum is held."""
        bend = (1 + self.persistence_1**2) / self.variance_1
        bend += (1 + self.persistence_2**2) / self.variance_2
        return min(*self.shock_sds[:2], 1.35 / math.sqrt(bend))

    @property
    def choice_step(self) -> float:
        """A step in log profit over which the probability of exporting changes a good deal.

        At a threshold the payoff rises with log profit by about half the costs that it must cover,
        so a shock that is small beside those costs makes a sharp edge.
        """
        fixed = abs(self.fixed_cost) + abs(self.exit_cost)
        entering = (abs(self.sunk_cost) + fixed) / self.entry_shock_sd
        return min(max(2 / (max(entering, fixed / self.stay_shock_sd) + 1e-9), 0.14), 0.42)

    def weakness(self, exchange_rate: Floats) -> Floats:
        """The grids' third state: how far the currency is below its mean."""
        return (self.exchange_rate_mean - exchange_rate) / self.stationary_sds[2]

    def mean_profit(self, exchange_rate: Floats) -> Floats:
        """Mean log profit."""
        gap = exchange_rate - self.exchange_rate_mean
        return self.profit_level + self.exchange_rate_effect * gap

    def sd_jacobian(self) -> Floats:
        """The derivatives of (rho 1, rho 2, stationary s.d. 1 and 2), by row, in ``components``."""
        derivatives = np.diag([1.0, 1.0, 0.0, 0.0])
        for k, (rho, sd) in enumerate(zip(self.components[:2], self.stationary_sds, strict=False)):
            derivatives[2 + k, k] = sd * rho / (1 - rho * rho)
            derivatives[2 + k, 2 + k] = sd / (2 * self.components[2 + k])
        return derivatives


def stem(name: str) -> str:
    """A parameter's name without any type or level, as in ``sunk_cost[type=2]``."""
    return str(name).partition("[")[0]


def check_ranges(values: Mapping[str, float], scales: Mapping[str, str] = SCALES) -> None:
    for name, value in values.items():
        Parameter(name, 0, scales.get(stem(name), "linear")).check(checks.finite(name, value))


def check_law(name: str, values: Mapping[str, float] | None) -> dict[str, float]:
    check_ranges(law := checks.named_numbers(name, values, LAWS))
    return law


def check_elasticity(name: str, value: object) -> float | None:
    if value is not None and checks.finite(name, value) <= 1:
        raise SpecificationError(
            f"{name} must be above 1, as profit is revenue over it; got {value!r}. Leave it out to "
            "measure costs in the units of exports."
        )
    return None if value is None else checks.finite(name, value)
