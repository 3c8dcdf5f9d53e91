"""The model's parameters by name, and the numbers that define one plant's problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from firmext.records import Floats

MEAN = ("profit_level", "exchange_rate_effect")
COMPONENTS = ("persistence_1", "persistence_2", "variance_1", "variance_2")
COSTS = ("sunk_cost", "fixed_cost", "stay_shock_sd", "entry_shock_sd")
PARAMETERS = (*MEAN, *COMPONENTS, *COSTS)
FIRST_YEAR = ("first_year_constant", "first_year_slope_1", "first_year_slope_2")
LAWS = ("exchange_rate_mean", "exchange_rate_persistence", "exchange_rate_sd")
TREND, MILLS = "profit_trend", "mills_ratio"

# As in sunk_cost.h: what is known of last year's status, and the places of the scores.
WAS_OUT, WAS_IN, STATIONARY, PROBIT = range(4)
MEAN_PROFIT, LEVEL, EFFECT, RHO, SPREAD = 0, 1, 2, 3, 5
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
    def spreads(self) -> list[float]:
        """The stationary standard deviations of the two components and the exchange rate."""
        pairs = zip(self.shock_sds, self.persistences, strict=True)
        return [sd / math.sqrt(1 - rho * rho) for sd, rho in pairs]

    def weakness(self, exchange_rate: Floats) -> Floats:
        """The grids' third state: how far the currency is below its mean."""
        return (self.exchange_rate_mean - exchange_rate) / self.spreads[2]

    def mean_profit(self, exchange_rate: Floats) -> Floats:
        """Mean log profit."""
        gap = exchange_rate - self.exchange_rate_mean
        return self.profit_level + self.exchange_rate_effect * gap

    def spread_slopes(self) -> Floats:
        """The derivatives of (rho 1, rho 2, spread 1, spread 2), by row, in ``components``."""
        slopes = np.diag([1.0, 1.0, 0.0, 0.0])
        for k, (rho, spread) in enumerate(zip(self.components[:2], self.spreads, strict=False)):
            slopes[2 + k, k] = spread * rho / (1 - rho * rho)
            slopes[2 + k, 2 + k] = spread / (2 * self.components[2 + k])
        return slopes
