"""One type of plant's dynamic problem, and the derivatives of its solution.

With D the gain from being an exporter next year, and g(z) = z Φ(z) + φ(z):

    A1 = profit − fixed cost + exit cost + discount D        p1 = Φ(A1 / stay sd)
    A0 = profit − fixed cost − sunk cost + discount D        p0 = Φ(A0 / entry sd)
    W = stay sd g(A1 / stay sd) − entry sd g(A0 / entry sd) − exit cost,        D = E[W']

Choices need only this difference of values, which is bounded though profit is lognormal. The
long-run probability of exporting solves q = p0 + (p1 − p0) E[q'], since a stationary normal
autoregression has the same law backwards in time. E[q'] is the probability of having exported last
year.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from firmext.estimation.convergence import Convergence
from firmext.models.sunk_cost import _kernels
from firmext.models.sunk_cost import structure as at
from firmext.models.sunk_cost.grids import Grid, GridPlan
from firmext.models.sunk_cost.solver import fixed_point
from firmext.models.sunk_cost.structure import Structure
from firmext.records import Floats

_COARSEST = 1024  # a random grid with more points starts from one with a quarter of them


def weight_derivatives(
    today: Floats, rho: float, with_node: Floats, with_square: Floats
) -> tuple[Floats, Floats]:
    """How an expectation moves with one state's persistence, and with that state today.

    They follow from the function's covariances, under the weights, with the node and its square.
    """
    left = 1 - rho * rho
    in_rho = ((1 + rho * rho) / left**2 * today) * with_node - rho / left**2 * with_square
    return in_rho, rho / left * with_node


class ValueFunction:
    """The solution on a grid. It starts from ``near``, an earlier one, or from a ``gain``.

    With a ``horizon`` the plant looks only that many years ahead. Rows of derivatives are in the
    order of the kernels' scores, from the level to the entry shock's deviation.
    """

    def __init__(
        self,
        structure: Structure,
        grid: Grid,
        *,
        tol: float = 1e-11,
        near: ValueFunction | None = None,
        gain: Floats | None = None,
        horizon: int | None = None,
    ) -> None:
        self.structure, self.grid, self._tol = structure, grid, tol
        self._derivative_tol = max(1e-6, 1e4 * tol)
        self.convergence: dict[str, Convergence] = {}
        self._known: dict[str, Floats] = {}
        one, two, rate = structure.stationary_sds
        self._loadings = np.array([one, two, -structure.exchange_rate_effect * rate])
        self.profit = np.exp(np.minimum(structure.profit_level + self._loadings @ grid.states, 200))
        if near is not None and near.profit.size == self.profit.size:
            self._known = near._guesses(structure)
        if gain is not None:
            self._known["value"] = _kernels.incumbency(structure.costs, self.profit, gain)[0]
        #: W, the value of incumbency.
        self.value = self._known["value"] = self._solve(horizon)
        self.gain = grid.sweep(self.value)
        details = _kernels.incumbency(structure.costs, self.profit, self.gain, True)
        self.stays, self.enters, self._stay_density, self._entry_density = details[1:]
        self._inertia = self.stays - self.enters

    @cached_property
    def share(self) -> Floats:
        """q, the long-run probability of exporting."""
        return self._linear("share", self._inertia, self.enters[None], self._tol)[0]

    @cached_property
    def outside_value(self) -> Floats:
        """The value of a plant that did not export last year."""
        s = self.structure
        payoff = self.profit - s.fixed_cost - s.sunk_cost + s.discount * self.gain
        flow = payoff * self.enters + s.entry_shock_sd * self._entry_density
        slope = np.full(flow.size, s.discount)
        return self._linear("outside value", slope, flow[None], self._tol / 10)[0]

    @cached_property
    def cost_derivatives(self) -> Floats:
        """The derivatives of W in the four costs alone."""
        slope = self.structure.discount * self._inertia
        return self._linear("cost derivatives", slope, self._cost_effects(), self._derivative_tol)

    @cached_property
    def value_derivatives(self) -> Floats:
        """The derivatives of W."""
        direct = np.vstack([self._inertia * self._payoff_effects, self._cost_effects()])
        slope = self.structure.discount * self._inertia
        return self._linear("value derivatives", slope, direct, self._derivative_tol)

    @cached_property
    def share_derivatives(self) -> Floats:
        """The derivatives of q."""
        s, before = self.structure, self.grid.sweep(self.share)
        staying = before * self._stay_density / s.stay_shock_sd
        entering = (1 - before) * self._entry_density / s.entry_shock_sd
        payoff = self.profit - s.fixed_cost + s.discount * self.gain
        direct = s.discount * self.grid.sweep(self.value_derivatives)
        direct[: at.SUNK - 1] += self._payoff_effects
        direct[at.FIXED - 1] -= 1
        direct *= staying + entering
        direct[at.SUNK - 1] -= entering
        direct[at.STAY_SD - 1] -= staying * (payoff + s.exit_cost) / s.stay_shock_sd
        direct[at.ENTRY_SD - 1] -= entering * (payoff - s.sunk_cost) / s.entry_shock_sd
        direct[at.RHO - 1 : at.RHO + 1] += self._inertia * self._in_persistences(self.share, before)
        return self._linear("share derivatives", self._inertia, direct, self._derivative_tol)

    @cached_property
    def node_powers(self) -> Floats:
        """Rows with each component at the nodes, and then with its square."""
        return np.vstack([self.grid.states[:2], self.grid.states[:2] ** 2])

    @cached_property
    def _expected_powers(self) -> Floats:
        return self.grid.sweep(self.node_powers)

    @cached_property
    def _payoff_effects(self) -> Floats:
        """The derivatives of the payoff of exporting in the law of profit, with W held."""
        s, (one, two, weak) = self.structure, self.grid.states
        in_rho = s.discount * self._in_persistences(self.value, self.gain)
        profit, gap = self.profit, -s.stationary_sds[2] * weak
        return np.array([profit, profit * gap, *in_rho, profit * one, profit * two])

    def _cost_effects(self) -> Floats:
        return np.array([self.enters, -self._inertia, self._stay_density, -self._entry_density])

    def _in_persistences(self, values: Floats, expected: Floats) -> Floats:
        """The derivatives of E[values] in the components' persistences."""
        moves = self.grid.sweep(values * self.node_powers) - expected * self._expected_powers
        rhos, today = self.structure.persistences, self.grid.states
        return np.array([weight_derivatives(today[k], rhos[k], *moves[k::2])[0] for k in range(2)])

    def _solve(self, horizon: int | None) -> Floats:
        s, zero = self.structure, np.zeros(self.profit.size)

        def years_back(value: Floats, years: int = 3) -> Floats:
            for _ in range(years):
                value = _kernels.incumbency(s.costs, self.profit, self.grid.sweep(value))[0]
            return value

        if horizon is not None:
            return years_back(zero, horizon)
        scale = abs(s.sunk_cost) + abs(s.exit_cost) + s.stay_shock_sd + s.entry_shock_sd
        start = self._known.get("value", zero)
        value, self.convergence["value"] = fixed_point(years_back, start, self._tol * scale)
        return value

    def _linear(self, name: str, slope: Floats, shift: Floats, tol: float) -> Floats:
        """Solve y = slope E[y] + shift for each row of shift, all rows on one scale."""
        scale = np.abs(shift).max(axis=1, keepdims=True) + 1e-200
        scaled = shift / scale
        start = np.clip(self._known[name] / scale, -1e3, 1e3) if name in self._known else scaled
        answer, self.convergence[name] = fixed_point(
            lambda y: self.grid.sweep(y, slope, scaled, 4), start, tol
        )
        self._known[name] = answer = answer * scale
        return answer

    def _guesses(self, other: Structure) -> dict[str, Floats]:
        """What was solved here, carried to other parameters by its derivatives if it has them."""
        guesses = dict(self._known)
        now, then = ([*s[:4], *s.stationary_sds[:2], *s[6:10]] for s in (other, self.structure))
        for name in ("value", "share"):
            if (derivatives := guesses.get(f"{name} derivatives")) is not None:
                guesses[name] = guesses[name] + np.subtract(now, then) @ derivatives
        return guesses


def solve_bellman(
    s: Structure, plan: GridPlan, tol: float = 1e-11, **options: Any
) -> ValueFunction:
    grid, gain = plan.build(s.persistences), None
    if plan.kind == "random" and plan.points > _COARSEST:
        coarse = solve_bellman(s, replace(plan, points=plan.points // 4), max(tol, 1e-4))
        gain = np.ascontiguousarray(coarse.grid.at(coarse.value, grid.states))
    return ValueFunction(s, grid, tol=tol, gain=gain, **options)
