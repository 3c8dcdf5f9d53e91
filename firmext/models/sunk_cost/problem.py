"""What ``SunkCostExport``'s two estimators share: the options, the problem and the estimate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from firmext import checks
from firmext.errors import NOT_CONVERGED, Diagnostic, SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.likelihood import Maximum
from firmext.estimation.options import checked, optional
from firmext.estimation.parameters import Parameter
from firmext.models.sunk_cost import structure
from firmext.models.sunk_cost.base import Estimate, ExportOptions, Problem
from firmext.models.sunk_cost.choices import Cells, Tabulator
from firmext.models.sunk_cost.grids import GridPlan
from firmext.models.sunk_cost.structure import COMPONENTS, COSTS, FIRST_YEAR
from firmext.records import Floats, Ints

_WIDEST_SHOCK = 2000  # in typical profits
_FAR = 20  # typical profits: an entry shock this wide, if ill determined too, is on the ridge


def _discounts(name: str, value: object) -> float | tuple[float, ...]:
    if isinstance(value, str) and value == "profile":
        return tuple(step / 20 for step in range(10, 20))
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1 and len(value):
        return tuple(sorted({checks.discount_factor(each) for each in value}))
    return checks.discount_factor(value)


class SunkCostOptions(ExportOptions):
    method: str = checked(checks.one_of, ("joint", "two_step"))
    integration: str = checked(checks.one_of, ("quadrature", "simulation"))
    first_year: str = checked(checks.one_of, ("stationary", "probit"))
    discount: Any = checked(_discounts)
    grid: str
    points: Any
    sequence: str
    simulations: int = checked(checks.whole, least=2)
    diagnostics: bool = checked(checks.flag)
    regrids: int | None = optional(checks.whole, least=2, most=checks.LIMITS["draws"])

    @cached_property
    def plan(self) -> GridPlan:
        return GridPlan.checked(self.grid, self.points, self.sequence, self.seed)

    def _check(self) -> None:
        usual = {"integration": "quadrature", "first_year": "stationary"}
        for name in ["integration", "first_year", *["cov_type"] * (self.cov_type == "hessian")]:
            if self.method != "joint" and getattr(self, name) != usual.get(name):
                raise SpecificationError(f"{name}={getattr(self, name)!r} needs method='joint'.")
        if self.plan.kind != "random" and self.regrids:
            raise SpecificationError("regrids= redraws a random grid, so it needs grid='random'.")
        if self.simulations % 2:
            raise SpecificationError(f"simulations come in opposite pairs: not {self.simulations}.")
        for values in (self.fixed, self.start):
            structure.check_ranges(values)
        if (name := "demand_elasticity") in self.fixed:
            vars(self)[name] = structure.check_elasticity(name, self.fixed.pop(name))


def parameter_names(controls: Sequence[str], *, mills: bool, probit: bool) -> list[str]:
    """In the order of a result, and of the likelihoods' scores."""
    means = [*structure.MEAN, *controls, *[structure.MILLS] * mills]
    return [*means, *COMPONENTS, *COSTS, *FIRST_YEAR * probit]


@dataclass(frozen=True)
class SunkCostProblem(Problem):
    observed: Cells
    selection: Sequence[str] = ()
    imputation: Sequence[str] = ()

    @property
    def known(self) -> dict[str, float]:
        return super().known | {"exit_cost": self.options.fixed.get("exit_cost", 0.0)}


class SunkCostEstimate(Estimate):
    observed: Cells
    tabulator: Tabulator  #: with the latest solutions of the plants' problem
    on_ridge = False

    @property
    def named(self) -> dict[str, float]:
        """The estimates, with all that is taken as known."""
        return self.problem.known | self.by_name

    @property
    def choice_loglik(self) -> float:
        """The choices' own log-likelihood, given the profits."""
        return self.loglik

    def first_states(self, generator: np.random.Generator, runs: int) -> Floats:
        """Draws of the components in each history's first year, shaped (2, histories, runs)."""
        raise NotImplementedError

    def last_states(self) -> tuple[Ints, Floats, Floats, Floats | float]:
        """Rows of the sample's last year, and the means and covariances of their components.

        Then the other plants, which never exported and so hold no amounts: their weight by type, on
        ``INITIAL_AXES``.
        """
        raise NotImplementedError

    def _judge(self, maximum: Maximum) -> Convergence:
        """Note a search's warnings, and whether the costs ran off together along the ridge."""
        values, record = maximum.by_name(), maximum.convergence
        loose = "entry_shock_sd" in maximum.at_bound + maximum.barely_identified
        loose |= not record.converged
        self.on_ridge = loose and values["entry_shock_sd"] > _FAR * self.observed.typical_profit
        if not self.on_ridge:
            self.warnings += maximum.warnings("Hold one of them with fixed=, or use ExportEntry.")
            return record
        text = (
            "The search did not converge: it ran off along a ridge, on which the sunk cost and the "
            "entry shock grow together without limit. Entry depends too little on profit to put a "
            "money value on either. Only their ratio is measured: sunk_cost / entry_shock_sd = "
            f"{values['sunk_cost'] / values['entry_shock_sd']:.3g}. To get levels, use "
            "ExportEntry, hold entry_shock_sd with fixed=, or add controls for plants' size."
        )
        self.warnings.append(Diagnostic(NOT_CONVERGED, text))
        return replace(record, converged=False)


def cost_parameters(typical: float, start: Mapping[str, float]) -> list[Parameter]:
    """In the order of ``COSTS``, on the scale of a typical profit, whatever its money unit."""
    ends: dict[str, Any] = {"lower": typical * 1e-4, "upper": typical * _WIDEST_SHOCK}
    unit = 10 * max(typical, *(start.get(name, 0) for name in COSTS[2:]))
    return [
        Parameter("sunk_cost", typical, unit=unit),
        Parameter("fixed_cost", typical / 10, unit=unit),
        *(Parameter(name, typical, "log", **ends) for name in COSTS[2:]),
    ]
