"""One type's problem on the grid, its stationary distribution, and their exact derivatives.

With z log productivity and d this year's status, a plant that has paid its costs gets

    u(z,d) = exp(shift + z) (1 + export_ratio)^exports exp(import_gain imports)
             + discount E[V(z',d) | z]

and csrc/models/trade/costs.h turns u into V and the choices. Money is in typical sales. Arrays are
by node, by origin (last year's status, or entrant), by this year's status and by parameter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.models.trade._kernels import Band, Factors, Year
from firmext.models.trade.costs.parameters import AT, COST_DESIGN, ENTRANT, STAY, WIDTH
from firmext.models.trade.observed import ALL_STATUSES, EXPORTS, IMPORTS, Pair
from firmext.records import Floats

NODES = {"least": 20, "most": 1_000}  #: that a user may ask for
FEWEST_NODES, MOST_NODES = 48, 240  #: by default
#: Between nodes, in the narrowest normal's s.d.: as a grid is laid, and the most that will do.
SPACING, WIDEST_SPACING = 1.45, 1.7
_TOLERANCE = 2e-13  # relative, since values span many orders of magnitude
_MOST_STEPS = 100
_FLOOR = 1e-6  # of revenue: a smaller gain is bent towards zero, so that it has a log
_TINY = 1e-250
_RANKS = np.arange(3.0)
_LAW = slice(AT["drift"], AT["tail_weight"] + 1)
_ENTRY = slice(AT["entrant_sales"], AT["entrant_sd"] + 1)
_DEATH = AT["death_rate"]


@dataclass(frozen=True)
class Setting:
    """What a type's problem depends on, other than the parameters that are estimated."""

    nodes: Floats  #: the midpoints of equal cells
    discount: float
    import_gain: float
    statuses: tuple[int, ...] = ALL_STATUSES
    shift: float = 0.0  #: of log demand
    passing_share: float = 0.0  #: of the variance of growth in the data, which no plant expects

    def as_seen(self, theta: Floats) -> Floats:
        """The parameters of the data's law of sales, whose shock is wider by the passing noise."""
        seen = theta.copy()
        seen[AT["productivity_sd"]] -= math.log1p(-self.passing_share) / 2
        return seen


def checked_span(name: str, span: Any) -> tuple[float, float]:
    ends = checks.finite_floats(name, span)
    if ends.shape != (2,) or not (-30 <= ends[0] <= -1 and 1 <= ends[1] <= 30):
        raise SpecificationError(
            f"{name} must be the lowest and the highest log of sales over typical_sales, each from "
            f"1 to 30 away from zero, such as (-5, 6); got {span!r}."
        )
    return float(ends[0]), float(ends[1])


def cell_midpoints(span: Sequence[float], count: int) -> Floats:
    return span[0] + (np.arange(count) + 0.5) * ((span[1] - span[0]) / count)


def shock_law(theta: Floats, productivity: Floats) -> tuple[Floats, Floats]:
    """The three normals of a year's shock: their weights, and their s.d. at each productivity."""
    _, log_sd, elasticity, log_scale, log_weight = theta[_LAW]
    weights = np.exp(log_weight * _RANKS)
    sd = np.exp(log_sd + log_scale * _RANKS[:, None] + elasticity * productivity)
    return weights / weights.sum(), sd


def narrowest_sd(theta: Floats, span: Sequence[float]) -> float:
    """Of a year's shock, over the sizes that hold most plants and most revenue."""
    return float(shock_law(theta, np.array([max(span[0], -1), max(span[1] - 2, 0)]))[1].min())


def nodes_for(theta: Floats, span: Sequence[float]) -> int:
    count = (span[1] - span[0]) / (SPACING * narrowest_sd(theta, span))
    return int(np.clip(8 * math.ceil(count / 8), FEWEST_NODES, MOST_NODES))


class Forecast:
    """The distribution over the nodes of next year's productivity, from each of some points."""

    def __init__(self, theta: Floats, nodes: Floats, points: Floats) -> None:
        weights, self._sd = shock_law(theta, points)
        self._points, drift = points, theta[AT["drift"]]
        self._shock = (nodes - (points + drift)[:, None]) * (1 / self._sd)[:, :, None]
        self._square = self._shock**2
        # The floor keeps products of weights clear of subnormal numbers, which are slow.
        self._parts = np.exp(np.maximum(-0.5 * self._square, -80))
        heights = weights[:, None] / self._sd
        self._parts *= (heights / (heights * self._parts.sum(axis=2)).sum(axis=0))[:, :, None]
        self.matrix = self._parts.sum(axis=0)
        #: How many nodes away a weight can be above 1e-13.
        self.reach = int(
            min((7.5 * self._sd.max() + abs(drift)) / (nodes[1] - nodes[0]) + 2, nodes.size - 1)
        )

    def derivatives(self) -> Floats:
        """Of the matrix, in the five parameters of the law."""
        parts, size = self._parts, self.matrix.shape
        wider, ranks = (parts * self._square).reshape(3, -1), parts[1] + 2 * parts[2]
        found = np.empty((5, *size))
        found[0] = np.einsum("jik,jik,ji->ik", parts, self._shock, 1 / self._sd)
        found[1] = wider.sum(axis=0).reshape(size)
        found[2] = found[1] * self._points[:, None]
        found[3] = (_RANKS @ wider).reshape(size) - ranks
        found[4] = ranks
        return found - found.sum(axis=2, keepdims=True) * self.matrix


class Problem:
    """The Bellman equation, solved by Newton's method, which converges from any start.

    A matrix is factored anew only when the old one stops paying, and the first is ``near``'s.
    """

    forecast: Forecast
    value: Floats
    _newton: Factors | None

    def __init__(
        self,
        theta: Floats,
        setting: Setting,
        near: Problem | None = None,
        start: Floats | None = None,
    ) -> None:
        self.theta, self.setting, nodes = theta, setting, setting.nodes
        same = near is not None and np.array_equal(near.theta[_LAW], theta[_LAW])
        self.forecast = near.forecast if near and same else Forecast(theta, nodes, nodes)
        self._band = Band(np.zeros(nodes.size, np.intp), self.forecast.matrix, nodes.size)
        self.alive = 1 - theta[_DEATH]
        self.year, self.profit = self._year(nodes)
        value = start if start is not None else near.value if near else self.profit * 10
        factors, last = near._newton if near else None, math.inf
        future = setting.discount * self.forecast.matrix
        for steps in range(_MOST_STEPS + 1):  # noqa: B007
            self._payoff = self.profit + future @ value
            self.year.choose(self._payoff)
            gap = self.year.value[:, :ENTRANT] - value
            residual = float(np.abs(gap / self._payoff).max())
            if not residual > _TOLERANCE:
                break
            if factors is None or residual > 0.15 * last:
                factors = self._factors(setting.discount * self.year.gradient)
            value, last = np.maximum(value + factors.solve(gap), 0), residual
        if not math.isfinite(residual):
            raise EstimationError("Plants' values are not finite at these parameters.")
        self.value, self._newton = value, factors
        self.convergence = Convergence(
            converged=residual <= _TOLERANCE, steps=steps, residual=residual
        )

    def at(self, productivity: Floats) -> Year:
        """The choices at any productivities, on the grid or off it."""
        year, profit = self._year(productivity)
        forecast = Forecast(self.theta, self.setting.nodes, productivity)
        year.choose(profit + self.setting.discount * forecast.matrix @ self.value)
        return year

    def shifted(self, shift: float) -> Problem:
        start = self.value + math.expm1(shift) * self.lifetime_profit[:, :ENTRANT]
        setting = replace(self.setting, shift=self.setting.shift + shift)
        return Problem(self.theta, setting, self, np.maximum(start, 0))

    @cached_property
    def lifetime_profit(self) -> Floats:
        """Before costs, so the value function's derivative in log demand."""
        gradient, discount = self.year.gradient, self.setting.discount
        own = np.einsum("ipd,id->ip", gradient[:, :ENTRANT], self.profit)
        later = discount * self.forecast.matrix @ self._exact_newton().solve(own)
        return np.einsum("ipd,id->ip", gradient, self.profit + later)

    @cached_property
    def candidates(self) -> Pair:
        """Their share at each node, with the tails at the end nodes; and its two derivatives."""
        nodes, (mean, log_sd) = self.setting.nodes, self.theta[_ENTRY]
        sd, spacing = math.exp(log_sd), nodes[1] - nodes[0]
        score = (nodes - mean) / sd
        shares = _density(score) * (spacing / sd)
        jacobian = shares[:, None] * np.transpose([score / sd, score**2 - 1])
        for end, side in ((0, 1), (-1, -1)):
            edge = score[end] - side * spacing / (2 * sd)
            shares[end] += scipy.special.ndtr(side * edge)
            jacobian[end] -= side * _density(edge) * np.array([1 / sd, edge])
        return shares, jacobian

    @cached_property
    def moves(self) -> Floats:
        """The probability that a plant lives, stays and takes each status."""
        return self.alive * self.year.moves

    @cached_property
    def entering(self) -> Floats:
        return self.candidates[0][:, None] * self.moves[:, ENTRANT]

    @cached_property
    def exits(self) -> Floats:
        """The probability of being gone next year, by this year's status."""
        return self._exits(self.forecast)

    @cached_property
    def arriving(self) -> Floats:
        """The plants that one candidate a year keeps up, before they choose, by origin."""
        old = self._stationary.solve(self.forecast.matrix.T @ self.entering, transposed=True)
        if not (old.sum() < 1e9 and old.min() >= 0):
            raise EstimationError(
                "There is no stationary distribution at these parameters: plants never exit. "
                "Check death_rate and fixed_cost."
            )
        return np.column_stack([old, self.candidates[0]])

    @cached_property
    def producing(self) -> Floats:
        return np.einsum("ip,ipd->id", self.arriving, self.moves)

    @cached_property
    def derivatives(self) -> tuple[Floats, dict[str, Any]]:
        """Those of the value function; and the tables that rows read, as costs.h describes them.

        By implicit differentiation, with one solve for the values and one for the plants.
        """
        matrix, by_law, year = self.forecast.matrix, self.forecast.derivatives(), self.year
        discount, alive, arriving = self.setting.discount, self.alive, self.arriving
        payoff = np.zeros((len(matrix), 4, WIDTH))
        payoff[:, :, _LAW] = discount * np.moveaxis(by_law @ self.value, 0, -1)
        payoff[:, :, AT["export_ratio"]] = self.profit * (EXPORTS * self.export_share)
        # First with next year's values held still; then the solve lets them move.
        direct = year.differentiate(self._payoff, payoff, COST_DESIGN, arriving)[0]
        value = self._exact_newton().solve(direct[:, :ENTRANT])
        payoff += _times(discount * matrix, value)
        _, index, flows = year.differentiate(self._payoff, payoff, COST_DESIGN, alive * arriving)

        stay_index = year.index[:, STAY].T
        stay = scipy.special.ndtr(stay_index)
        stay_jacobian = _density(stay_index)[:, :, None] * index[:, STAY::4]
        seen, seen_by_law, nodes = self.forecast, by_law, self.setting.nodes
        if self.setting.passing_share:  # so that a row's exit and its next sales add up to one
            seen = Forecast(self.setting.as_seen(self.theta), nodes, nodes)
            seen_by_law = seen.derivatives()
        exits, survives = self._exits(seen), seen.matrix @ stay[:, :ENTRANT] + _TINY
        survival = _times(seen.matrix, stay_jacobian[:, :ENTRANT])
        survival[:, :, _LAW] += np.moveaxis(seen_by_law @ stay[:, :ENTRANT], 0, -1)
        survival[:, :, _DEATH] -= survives / alive
        survival *= (-1 / (exits * survives))[:, :, None]

        shares, by_entry = self.candidates
        entry = shares @ stay_jacobian[:, ENTRANT]
        entry[_ENTRY] += stay[:, ENTRANT] @ by_entry
        staying = shares @ stay[:, ENTRANT] + _TINY
        entry[_DEATH] -= staying / alive

        flows[:, :, _DEATH] -= self.producing / alive
        flows[:, :, _ENTRY] += self.moves[:, ENTRANT, :, None] * by_entry[:, None]
        moved = _times(matrix.T, flows)
        moved[:, :, _LAW] += np.moveaxis(by_law.swapaxes(1, 2) @ self.producing, 0, -1)
        flows += self.moves[:, :ENTRANT].swapaxes(1, 2) @ self._stationary.solve(
            moved, transposed=True
        )
        plants = self.producing + _TINY
        return value, {
            "log_entry": np.append(math.log(alive * staying), entry / staying),
            "index": (year.index.reshape(-1, len(matrix)), index),
            "exit_odds": (np.log(exits / (alive * survives)).T, survival),
            "density": (np.log(plants).T, flows / plants[:, :, None]),
        }

    @property
    def export_share(self) -> float:
        """Of an exporter's revenue."""
        return float(scipy.special.expit(self.theta[AT["export_ratio"]]))

    def sales(self, productivity: Floats) -> Floats:
        level = np.exp(self.setting.shift + productivity)[:, None]
        return level * (1 + math.exp(self.theta[AT["export_ratio"]]) * EXPORTS)

    def _year(self, productivity: Floats) -> tuple[Year, Floats]:
        setting, means = self.setting, COST_DESIGN @ self.theta[:WIDTH]
        profit = self.sales(productivity) * np.exp(setting.import_gain * IMPORTS)
        allowed = 1 in setting.statuses, 2 in setting.statuses
        return Year(self.theta, means, _FLOOR * profit[:, 0], *allowed), profit

    def _exits(self, forecast: Forecast) -> Floats:
        leave = scipy.special.ndtr(-self.year.index[:ENTRANT, STAY].T)
        return (1 - self.alive) + self.alive * forecast.matrix @ leave

    def _factors(self, moves: Floats) -> Factors:
        return Factors(self._band, moves[:, :ENTRANT], self.forecast.reach)

    def _exact_newton(self) -> Factors:
        self._newton = self._factors(self.setting.discount * self.year.gradient)
        return self._newton

    @cached_property
    def _stationary(self) -> Factors:
        return self._factors(self.moves)


def _density(score: Floats) -> Floats:
    return np.exp(-0.5 * score**2) / math.sqrt(2 * math.pi)


def _times(matrix: Floats, array: Floats) -> Floats:
    return (matrix @ array.reshape(len(array), -1)).reshape(array.shape)
