"""The model's primitives: its parameters, laws of motion, grid and initial state."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import field
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd

from firmext import checks
from firmext.dynamic.choice_model import total
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.economy import Economy
from firmext.estimation.mixture import typed
from firmext.models.turnover.grid import (
    DEMAND_LAW,
    DISCRETISATIONS,
    INTERPOLATIONS,
    STAY,
    Bounds,
    Grid,
    grid_shape,
)
from firmext.records import Floats

PROFIT = ("productivity_effect", "demand_effect", "exchange_rate_effect", "fixed_cost")
ENTRY = ("entrant_mean", "entrant_sd", "entry_cost")
PARAMETERS = (*PROFIT, *ENTRY)
ENTRY_RULES = ("logit", "threshold")

# Each law's coefficients, and last the standard deviation of its shock.
PRODUCTIVITY_LAW = ("productivity_constant", "productivity_persistence", "productivity_sd")
#: The law of aggregate demand. Plants don't use it, but it drives the counterfactual.
MARKET_LAW = ("market_constant", "market_persistence", "market_on_exchange_rate", "market_sd")
LAWS = (*PRODUCTIVITY_LAW, *DEMAND_LAW, "exchange_rate_sd", *MARKET_LAW)

# Canada's dollar from 1973: down 30% by 1985, up 23% by 1991, down 19% by 1997.
_SWINGS = np.interp(range(1, 25), [0, 12, 18, 24], np.log([1, 0.7, 1.23, 0.81]).cumsum())


class TurnoverPrimitives(Economy):
    """The fields of a ``TurnoverEconomy``, which are all that solving and simulating need."""

    productivity_effect: float = 0.198
    demand_effect: float = 0.470
    exchange_rate_effect: float = -0.898
    fixed_cost: float = 2.279
    entrant_mean: float = 8.812
    entrant_sd: float = 0.779
    entry_cost: float = 3.379
    potential_entrants: float = 75
    entry_rule: str = "logit"
    discount: float = 0.95

    #: What each hidden type adds to a profit parameter, such as ``{"fixed_cost": [-0.2, 0.2]}``.
    type_shifts: dict[str, tuple[float, ...]] = field(default_factory=dict)
    type_shares: tuple[float, ...] = (1.0,)  #: among the candidates for entry
    initial_type_shares: tuple[float, ...] | None = None  #: among the first plants, if they differ

    productivity_constant: float = 2.346
    productivity_persistence: float = 0.759
    productivity_sd: float = 0.586
    demand_constant: float = 0.0
    demand_persistence: float = 0.857
    demand_on_exchange_rate: float = 0.458
    demand_sd: float = 0.05
    exchange_rate_sd: float = 0.045
    market_constant: float = 0.2 * math.log(91)
    market_persistence: float = 0.8
    market_on_exchange_rate: float = 0.0
    market_sd: float = 0.03

    grid: int | tuple[int, ...] = 10
    bounds: Bounds = ((6.0, 13.0), (-2.0, 0.5), (-0.8, 0.3))
    discretisation: str = "quadrature"
    interpolation: str = "cubic"

    initial_year: int = 1973
    initial_plants: float = 135
    initial_productivity_mean: float = 9.0
    initial_productivity_sd: float = 0.87
    initial_market: float = math.log(91)
    initial_exchange_rate: float = math.log(0.9)
    #: ``simulate`` follows these changes from the initial rate, and after them a random walk.
    exchange_rate_path: tuple[float, ...] = field(default=tuple(_SWINGS), repr=False)

    #: Warnings from the fit, which a counterfactual repeats, by the field that they concern.
    cautions: dict[str, str] = field(default_factory=dict, repr=False)
    #: The market law fitted without the exchange rate, if that is too like a trend to be trusted.
    other_market_law: dict[str, float] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.discount_factor(self.discount)
        checks.one_of("entry_rule", self.entry_rule, ENTRY_RULES)
        checks.one_of("discretisation", self.discretisation, DISCRETISATIONS)
        checks.one_of("interpolation", self.interpolation, INTERPOLATIONS)
        checks.positive("initial_plants", self.initial_plants)
        checks.whole("initial_year", self.initial_year, least=-(2**53))
        checks.finite_floats("exchange_rate_path", self.exchange_rate_path)
        grid_shape(self.grid)
        ends = checks.finite_floats("bounds", self.bounds)
        if ends.shape != (3, 2) or (ends[:, 0] >= ends[:, 1]).any():
            raise SpecificationError(
                "bounds must be three (low, high) pairs, for productivity, demand per plant and "
                f"the exchange rate; got {self.bounds!r}."
            )
        for name in _NUMBERS:
            value = getattr(self, name)
            if name in _MAY_BE_UNKNOWN and isinstance(value, float) and math.isnan(value):
                continue
            if checks.finite(name, value) < 0 and name.endswith(("_sd", "_entrants")):
                raise SpecificationError(f"{name} must not be negative; got {value!r}.")
        self._check_types()

    @property
    def params(self) -> pd.Series:
        """The structural parameters, with a value for each type where types differ."""
        values: dict[str, float] = {}
        for name in PARAMETERS:
            common, shifts = getattr(self, name), self.type_shifts.get(name, ())
            by_type = {typed(name, k): common + shift for k, shift in enumerate(shifts, 1)}
            values |= by_type or {name: common}
        return pd.Series(values, dtype=float)

    @property
    def laws(self) -> dict[str, float]:
        """The laws of motion by name, as ``Turnover.fit(laws=...)`` takes them."""
        return {name: getattr(self, name) for name in LAWS}

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed.

        A change of ``fixed_cost`` moves every type alike, and one of ``"fixed_cost[type=2]"`` moves
        that type alone.
        """
        # The fit's warnings about a value no longer apply once the user has chosen it.
        implied: dict[str, Any] = {
            "cautions": {name: text for name, text in self.cautions.items() if name not in changes}
        }
        if not changes.keys().isdisjoint(MARKET_LAW):
            implied["other_market_law"] = None
        shifts = {name: list(each) for name, each in self.type_shifts.items()}
        for name, by_type in shifts.items():
            common = checks.finite(name, changes.get(name, getattr(self, name)))
            for k in range(len(by_type)):
                if (key := typed(name, k + 1)) in changes:
                    by_type[k] = checks.finite(key, changes.pop(key)) - common
        return super().replace(**implied | {"type_shifts": shifts} | changes)

    def _values(self, names: Iterable[str]) -> Floats:
        return np.array([getattr(self, name) for name in names], dtype=np.float64)

    @property
    def _market_elasticity(self) -> float:
        """The long-run elasticity of aggregate demand to the exchange rate."""
        return self.market_on_exchange_rate / (1 - self.market_persistence)

    def _grid(self) -> Grid:
        bounds = tuple((float(low), float(high)) for low, high in self.bounds)
        return _shared_grid(grid_shape(self.grid), bounds, self.discretisation, self.interpolation)

    def _profit_by_type(self) -> Floats:
        """The profit parameters, a row a type."""
        none = np.zeros(len(self.type_shares))
        shifts = np.transpose([self.type_shifts.get(name, none) for name in PROFIT])
        return shifts + self._values(PROFIT)

    def _stay_values(self, beliefs: Floats, tol: float = 1e-12) -> tuple[Floats, Convergence]:
        """The value of staying as (types, states), and how the worst of the solves ended."""
        laws = self.laws | dict(zip(DEMAND_LAW, beliefs, strict=True))
        model = self._grid().model(laws, self.discount)
        payoffs = np.array([total(model.payoffs, each) for each in self._profit_by_type()])
        values, _, ended = zip(*(model.problem.solve(x, tol=tol) for x in payoffs), strict=True)
        stay_value = (payoffs + model.problem.future(np.array(values)))[:, STAY]
        return stay_value, min(ended, key=lambda each: each.converged)

    def _require(self, needed: Iterable[str], purpose: str) -> None:
        if unknown := [name for name in needed if math.isnan(getattr(self, name))]:
            raise EstimationError(
                f"{purpose} needs {', '.join(unknown)}, which the fit could not determine: see its "
                f"warnings. To go on with your own values, use economy.replace({unknown[0]}=...)."
            )

    def _check_types(self) -> None:
        count = checks.floats("type_shares", self.type_shares).size
        for name in ("type_shares", "initial_type_shares"):
            if (given := getattr(self, name)) is not None:
                shares = checks.finite_floats(name, given)
                if shares.shape != (count,) or abs(shares.sum() - 1) > 1e-6 or shares.min() < 0:
                    raise SpecificationError(
                        f"{name} must list each of {count} types' share, adding up to one; "
                        f"got {given!r}."
                    )
        if not isinstance(self.type_shifts, dict):
            raise SpecificationError("type_shifts must map profit parameters to lists of numbers.")
        for name, shifts in self.type_shifts.items():
            checks.one_of("type_shifts", name, PROFIT)
            if checks.finite_floats("type_shifts", shifts).shape != (count,):
                raise SpecificationError(
                    f"type_shifts[{name!r}] needs a number for each of the {count} types that "
                    f"type_shares lists; got {shifts!r}."
                )


_shared_grid = lru_cache(maxsize=2)(Grid)  # every draw of the estimates has the same one
_NUMBERS = [name for name, kind in TurnoverPrimitives.__annotations__.items() if kind == "float"]
# A fit leaves NaN in what the data could not determine. Whatever needs such a value refuses.
_MAY_BE_UNKNOWN = {*ENTRY, *MARKET_LAW}
