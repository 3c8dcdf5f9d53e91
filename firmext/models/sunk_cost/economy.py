"""``SunkCostEconomy``: the model's parameters, law of motion, grid and initial state."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import SpecificationError
from firmext.kernels.runtime import serial_blas
from firmext.models.sunk_cost.bellman import ValueFunction, solve_bellman
from firmext.models.sunk_cost.counterfactual import (
    ExportEconomy,
    World,
    autoregression,
    carry,
    largest,
)
from firmext.models.sunk_cost.grids import GridPlan
from firmext.models.sunk_cost.population import INITIAL_AXES
from firmext.models.sunk_cost.solution import Lattice, SunkCostSolution, at_states, probabilities
from firmext.models.sunk_cost.structure import PARAMETERS, Structure, check_ranges
from firmext.records import Floats


class SunkCostEconomy(ExportEconomy):
    """Plants that pay a sunk cost to start exporting, and look ahead when they choose.

    The default profit process is that of Das, Roberts and Tybout (1998) for Colombian chemicals;
    its level, the costs and the exchange rate's law are our own. ``SunkCostExport.fit`` sets every
    field from the data, and ``replace`` returns a changed copy.

    Parameters
    ----------
    profit_level, exchange_rate_effect : float
        Mean log profit at the mean exchange rate, and its slope in the log rate.
    persistence_1, persistence_2, variance_1, variance_2 : float
        Of the two components of log profit, and of their shocks.
    sunk_cost, fixed_cost, exit_cost, stay_shock_sd, entry_shock_sd : float
        In the units of profit.
    discount : float
    demand_elasticity : float or None
        Exports over profit.
    exchange_rate_mean, exchange_rate_persistence, exchange_rate_sd : float
        The law of the log exchange rate.
    type_shifts, type_shares : tuple of float
        What each type of plant adds to ``profit_level``, and its share of the plants.
    grid, points, sequence, grid_seed
        As in ``SunkCostExport.fit``.
    initial_year, initial_exchange_rate, initial_distribution
        Where counterfactuals start. None is the mean rate, and the long run. A fit's distribution
        is by type, status and components, and is smoothed over groups of ten plants or more.
    cautions : tuple of str
        Warnings from the fit, which counterfactuals repeat.

    Examples
    --------
    >>> economy = fx.SunkCostEconomy(sunk_cost=1000)
    >>> economy.solve().hysteresis_band()
    >>> economy.counterfactual(depreciation=0.2).frame["participation"]

    References
    ----------
    Das, Roberts and Tybout (1998).
    """

    _CHANGEABLE = tuple(name for name in Structure._fields if name != "exchange_rate_mean")
    _NEGLIGIBLE = 0.1  # plants that follow the paper's own process leave gaps of 0.06

    profit_level: float = 4.6
    exchange_rate_effect: float = -1.428
    persistence_1: float = -0.544
    persistence_2: float = 0.954
    variance_1: float = 0.280
    variance_2: float = 0.708
    sunk_cost: float = 1500.0
    fixed_cost: float = 200.0
    stay_shock_sd: float = 300.0
    entry_shock_sd: float = 400.0
    exit_cost: float = 0.0
    type_shifts: tuple[float, ...] = (0.0,)
    grid: str = "tensor"
    points: int | tuple[int, ...] | None = None
    sequence: str = "gaussian_halton"
    grid_seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges({name: getattr(self, name) for name in Structure._fields})
        self._plan()
        shifts = checks.finite_floats("type_shifts", self.type_shifts)
        shares = checks.finite_floats("type_shares", self.type_shares)
        if shifts.ndim != 1 or shares.shape != shifts.shape or not shares.size or shares.min() <= 0:
            raise SpecificationError(
                "type_shifts and type_shares must be lists of one length, with shares above zero."
            )
        self._check_initial(shifts.size, 2, *map(len, INITIAL_AXES))

    @property
    def params(self) -> pd.Series:
        """The ten structural parameters."""
        return pd.Series({name: getattr(self, name) for name in PARAMETERS}, dtype=float)

    def solve(self, *, tol: float = 1e-11, horizon: int | None = None) -> SunkCostSolution:
        """Solve the plants' problem, to ``tol`` of the costs' size.

        With a ``horizon``, plants look only that many years ahead, as in the paper.
        """
        if horizon is not None:
            horizon = checks.whole("horizon", horizon, least=0, most=checks.LIMITS["years"])
        plan, tol = self._plan(), checks.positive("tol", tol)
        with serial_blas:
            solved = [solve_bellman(s, plan, tol, horizon=horizon) for s in self._types()]
        return SunkCostSolution(solved, self.type_shares)

    def _plan(self) -> GridPlan:
        return GridPlan.checked(self.grid, self.points, self.sequence, self.grid_seed)

    def _types(self) -> list[Structure]:
        base = Structure.of(vars(self))
        return [base._replace(profit_level=base.profit_level + each) for each in self.type_shifts]

    def _solution(self, s: Structure, weakness: Floats, solved: dict[Any, Any]) -> ValueFunction:
        if s not in solved:
            near = next(reversed(solved.values()), None)
            solved[s] = solve_bellman(s, self._plan().covering(weakness), near=near)
        return solved[s]

    def _simulated(
        self, rates: Floats, plants: int, generator: np.random.Generator, solved: dict[Any, Any]
    ) -> tuple[Floats, dict[str, Any], dict[str, Any]]:
        shape, s = (rates.size, plants), self._types()[0]
        x1, x2 = (
            sd * autoregression(generator.standard_normal(shape), rho)
            for sd, rho in zip(s.stationary_sds[:2], s.persistences, strict=False)
        )
        shares = np.cumsum(self.type_shares) / sum(self.type_shares)
        kinds = np.searchsorted(shares, (np.arange(plants) + 0.5) / plants)
        uniforms, exports = generator.random(shape), np.zeros(shape)
        for kind in np.unique(kinds):
            own, s = np.flatnonzero(kinds == kind), self._types()[kind]
            solution = self._solution(s, s.weakness(rates), solved)
            for t, rate in enumerate(rates):
                states = x1[t, own], x2[t, own], np.full(own.size, rate)
                profit, gain = at_states(solution, solution.value, *states)
                enters, stays = probabilities(s, profit, gain)
                before = exports[t - 1, own] > 0
                if t == 0:
                    before = at_states(solution, solution.share, *states)[1]
                exports[t, own] = profit * (uniforms[t, own] < enters + before * (stays - enters))
        traits = {"type_shift": np.take(self.type_shifts, kinds)} if shares.size > 1 else {}
        return exports, {"x1": x1, "x2": x2}, traits

    def _scaled(self, scale: float, keep: str) -> Self:
        one, two, _ = self._types()[0].stationary_sds
        lost = (1 - scale**2) * (one**2 + two**2) / 2 if keep == "mean" else 0.0
        return self.replace(
            profit_level=self.profit_level + lost,
            variance_1=scale**2 * self.variance_1,
            variance_2=scale**2 * self.variance_2,
        )

    def _carried(self, kind: int, old: Any, new: Any, world: World, solved: dict) -> Floats:
        first_gap = np.array([self._first_gap()])
        reach = 2 * world.economy.rate_sd + abs(first_gap[0])

        def solution(s: Structure) -> ValueFunction:
            ends = np.add(world.surprises, [-reach, reach]) / s.stationary_sds[2]
            return self._solution(s, -ends, solved)

        if self.initial_distribution is None:
            start = Lattice.for_paths(old)
            profit, gain, before = start.long_run(solution(old), first_gap)
            enters, stays = probabilities(old, profit, gain)
            share = enters + (stays - enters) * before
            mass = start.stationary(old) * np.vstack([1 - share, share])
        else:
            start, mass = Lattice.initial(old), self.initial_distribution[kind]
            mass = mass / mass.sum()
        believed, lattice = solution(world.as_believed(new)), Lattice.for_paths(new)
        rate_reach = new.exchange_rate_effect / max(*new.shock_sds[:2], 0.3)
        gaps, rate_steps = world.rates(first_gap[0], rate_reach)
        profit = lattice.profit(new, gaps)
        gain = lattice.expected(believed, believed.value, gaps - world.believed_shift)
        first = lattice.steps_from(Lattice(world.scale * start.x1, world.scale * start.x2), new)
        later = lattice.steps_from(lattice, new)
        steps = [(rate, *(later if year else first)) for year, rate in enumerate(rate_steps)]
        choices = probabilities(new, profit, gain).swapaxes(0, 1)
        before = start.profit(old, first_gap)
        if world.capped:  # on the components, so that the experiment still moves the largest
            logs = start.x1[:, None] + start.x2
            ceiling = largest(logs, mass[1] * before)
            before *= np.exp(np.minimum(ceiling - logs, 0))
            profit *= np.exp(np.minimum(ceiling - lattice.x1[:, None] - lattice.x2, 0))
        return carry(mass, before, steps, choices, profit)
