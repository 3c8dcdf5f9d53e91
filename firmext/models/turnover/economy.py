"""``TurnoverEconomy``: the model's parameters, laws of motion, grid and initial state."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import field
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.dynamic.bellman import unsolved
from firmext.errors import SpecificationError, announce
from firmext.estimation.economy import Economy
from firmext.estimation.result import Result
from firmext.kernels.runtime import serial_blas
from firmext.models.turnover import names
from firmext.models.turnover.counterfactual import TurnoverCounterfactual, run_experiment
from firmext.models.turnover.grid import Bounds, Grid, grid_shape
from firmext.models.turnover.simulate import simulate_panel
from firmext.models.turnover.solution import TurnoverSolution, solve_economy

# Canada's dollar from 1973: down 30% by 1985, up 23% by 1991, down 19% by 1997.
_SWINGS = np.interp(range(1, 25), [0, 12, 18, 24], np.log([1, 0.7, 1.23, 0.81]).cumsum())


class TurnoverEconomy(Economy):
    """An industry whose plants enter and exit as productivity, demand and the exchange rate move.

    Every field is a keyword, and docs/turnover.md describes each. The defaults are Tomlin's (2010)
    estimates for Canadian makers of farm implements, with our own values where he gives none.
    ``Turnover.fit`` sets every one from the data.
    """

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

    #: Doubts from the fit, which a counterfactual repeats, by the field that they concern.
    cautions: dict[str, str] = field(default_factory=dict, repr=False)
    #: The market law fitted without the exchange rate, if that is too like a trend to be trusted.
    other_market_law: dict[str, float] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.discount_factor(self.discount)
        checks.one_of("entry_rule", self.entry_rule, names.ENTRY_RULES)
        checks.one_of("discretisation", self.discretisation, names.DISCRETISATIONS)
        checks.one_of("interpolation", self.interpolation, names.INTERPOLATIONS)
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
        values = vars(self)
        for name in _NUMBERS:
            value = values[name]
            if name in _MAY_BE_UNKNOWN and isinstance(value, float) and math.isnan(value):
                continue
            if checks.finite(name, value) < 0 and name.endswith(("_sd", "_entrants")):
                raise SpecificationError(f"{name} must not be negative; got {value!r}.")

    @property
    def params(self) -> pd.Series:
        """The seven structural parameters."""
        return pd.Series({name: getattr(self, name) for name in names.PARAMETERS}, dtype=float)

    @property
    def laws(self) -> dict[str, float]:
        """The laws of motion by name, as ``Turnover.fit(laws=...)`` takes them."""
        return {name: getattr(self, name) for name in names.LAWS}

    def replace(self, **changes: Any) -> TurnoverEconomy:
        """Return a copy with some fields changed."""
        # The fit's doubts about a value no longer apply once the user has chosen it.
        doubts: dict[str, Any] = {
            "cautions": {name: text for name, text in self.cautions.items() if name not in changes}
        }
        if not changes.keys().isdisjoint(names.MARKET_LAW):
            doubts["other_market_law"] = None
        return super().replace(**(doubts | changes))

    def solve(self, *, tol: float = 1e-10) -> TurnoverSolution:
        """Solve a plant's choice between staying and exit, under the laws of motion."""
        with serial_blas:
            solution = solve_economy(self, checks.positive("tol", tol))
        failure = [] if solution.converged else [unsolved(solution)]
        announce([*self._grid().warnings(self.laws), *failure])
        return solution

    def simulate(
        self, *, years: int = 25, scale: float = 1.0, mode: str = "var", seed: int = 0
    ) -> Panel:
        """Simulate a panel of plant, year, productivity, demand and exchange_rate, all in logs.

        Parameters
        ----------
        years : int
        scale : float
            Multiplies the initial plants, the potential entrants and aggregate demand.
        mode : {"var", "market"}
            With "var", demand per plant follows the law that plants believe, so ``Turnover``
            recovers the parameters. With "market", aggregate demand follows its own law and is
            shared among the plants, whose beliefs are then only approximate.
        seed : int
        """
        with serial_blas:
            return simulate_panel(
                self,
                years=checks.whole("years", years),
                scale=checks.positive("scale", scale),
                mode=checks.one_of("mode", mode, ("var", "market")),
                seed=checks.whole("seed", seed, least=0),
            )

    def counterfactual(
        self,
        changes: Mapping[str, Any] | None = None,
        *,
        depreciation: float = 0.0,
        permanent: bool = True,
        years: int = 25,
        paths: int = 200,
        beliefs: str = "consistent",
        seed: int = 0,
    ) -> TurnoverCounterfactual:
        """Compare the industry after a shock, or with other parameters, against its benchmark.

        Parameters
        ----------
        changes : dict, optional
            Fields that differ in the scenario from year 0 on, such as ``{"entry_cost": 2.5}``.
        depreciation : float
            The share of its value that the currency loses in year 1. Negative is an appreciation.
        permanent : bool
            If False, the shock is undone in four equal steps, each a surprise to the plants.
        years : int
            The years to show. Beliefs are fitted over these, or over 25 if that is more.
        paths : int
            Random paths of the exchange rate and aggregate demand, which all scenarios share.
        beliefs : {"consistent", "fixed"}
            With "consistent", the law of demand per plant is solved anew in each scenario, so that
            it agrees with the industry that it produces. "fixed" keeps this economy's law.
        seed : int

        Raises
        ------
        EstimationError
            If the industry has no stable path, or no consistent beliefs are found.
        """
        if checks.finite("depreciation", depreciation) >= 1:
            raise SpecificationError(
                f"depreciation is a share below 1, such as 0.2 for 20%; got {depreciation}."
            )
        if changes is not None and not hasattr(changes, "keys"):
            raise SpecificationError(
                f"changes must map names to values; got {changes!r}. For an exchange-rate shock, "
                "write depreciation=0.2."
            )
        with serial_blas:
            outcome = run_experiment(
                self,
                {} if changes is None else dict(changes),
                depreciation=depreciation,
                permanent=checks.flag("permanent", permanent),
                years=checks.whole("years", years),
                paths=checks.whole("paths", paths, least=10),
                consistent=checks.one_of("beliefs", beliefs, ("consistent", "fixed")) != "fixed",
                seed=checks.whole("seed", seed, least=0),
            )
        announce(outcome.warnings)
        return outcome

    def _refit(self, panel: Panel, simulated: Mapping[str, Any], **options: Any) -> Result:
        from firmext.models.turnover.model import Turnover

        known = {
            "discount": self.discount,
            "entry_rule": self.entry_rule,
            "potential_entrants": round(self.potential_entrants * simulated.get("scale", 1)),
        }
        model: Any = Turnover(
            panel, productivity="productivity", demand="demand", exchange_rate="exchange_rate"
        )
        return model.fit(**known | options)

    def _grid(self) -> Grid:
        return Grid(grid_shape(self.grid), self.bounds, self.discretisation, self.interpolation)


_NUMBERS = [name for name, kind in TurnoverEconomy.__annotations__.items() if kind == "float"]
# A fit leaves NaN in what the data could not determine. Whatever needs such a value refuses.
_MAY_BE_UNKNOWN = {*names.ENTRY, *names.MARKET_LAW}
