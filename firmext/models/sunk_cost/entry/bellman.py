"""The plants' dynamic problem, and the derivatives of its solution. Money is in mean sunk costs.

Let w(G; F) = E max(G − C, 0) for a lognormal fixed cost C with median F, and P0(G) be the
probability that C and an exponential sunk cost together are below G. An outsider's surplus is
w0(G) = w(G; F) − P0(G). With k for the second year's factor,

    G0 = profit + discount D_new         D_new = E[w(G1'; kF) − w0(G0')]
    G1 = profit + discount D_old         D_old = E[w(G1'; F) − w0(G0')]

Arrays run over the exchange rate, plants' mean log profits ("levels"), and demand, in that order.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import scipy

from firmext.errors import EstimationError
from firmext.estimation.convergence import Convergence
from firmext.models.sunk_cost import _kernels
from firmext.models.sunk_cost.entry.problem import Plant
from firmext.models.sunk_cost.solver import Collocation, fixed_point, rate_nodes, transition
from firmext.records import Floats

REACH = 5.0  #: of the nodes of demand, in stationary standard deviations
MOST_NODES = 640
LOG_GAINS = np.linspace(-30, 18, 1921)  #: where the probability of entry is tabulated
#: The parameters in which the solution has derivatives. The last only if it is asked for.
COLUMNS = ("persistence", "sd", "log_fixed", "fixed_cost_sd", "log_factor", "exchange_rate_effect")

_GAINS = np.exp(LOG_GAINS)
_STEPS = np.diff(_GAINS, prepend=0)
# Over a step, the weights on f at its far end and at its near one. Before the first, f is zero.
_LATER = np.where(_STEPS < 1e-5, _STEPS / 2, 1 + np.expm1(-_STEPS) / _STEPS)
_EARLIER = (-np.expm1(-_STEPS) - _LATER) * (LOG_GAINS[0] < LOG_GAINS)


def after_sunk_cost(values: Floats) -> Floats:
    """E[f(G − s); s < G] for a standard exponential s, with f a row of values on ``LOG_GAINS``.

    That solves y' = f − y, which is integrated exactly where f is linear between the nodes.
    """
    flows = _LATER * values + _EARLIER * np.roll(values, 1, axis=-1)
    bands = np.array([np.ones(_STEPS.size), -np.exp(-np.roll(_STEPS, -1))])
    return scipy.linalg.lapack.dtbtrs(bands, flows.T, uplo="L", diag="U")[0].T


def to_coefficients(values: Floats, axis: int) -> Floats:
    """Cubic B-spline coefficients at all nodes but the two ends, each from its neighbours alone."""
    values = np.moveaxis(values, axis, 0)
    return np.moveaxis((8 * values[1:-1] - values[2:] - values[:-2]) / 6, 0, axis)


@lru_cache(maxsize=8)
def _entry_table(log_fixed: float, sd: float) -> Floats:
    index = np.clip((LOG_GAINS - log_fixed) / sd, -21, 21)
    density = np.exp(-index * index / 2) * (np.abs(index) < 21) / sd
    rows = *scipy.special.ndtr([index, -index]), -density, -density * index
    enters, waits, *derivatives = after_sunk_cost(np.array(rows))
    waits += np.exp(-np.minimum(_GAINS, 300))
    entry = np.copysign(scipy.special.ndtri(np.minimum(enters, waits)), enters - waits)
    table = np.array([entry, *derivatives * np.exp(entry**2 / 2)])
    return np.ascontiguousarray(to_coefficients(table, 1))


def moved_transition(nodes: Floats, today: Floats, rho: float) -> tuple[Floats, Floats]:
    """Demand's transition from each state to the nodes, and its derivative in the persistence."""
    left, shocks = 1 - rho * rho, nodes - rho * today[:, None]
    weights = transition(nodes, rho * today, math.sqrt(left))
    weights[weights < 1e-30] = 0
    pulls = shocks * (today[:, None] - rho * shocks / left) / left
    return weights, weights * (pulls - (weights * pulls).sum(axis=1, keepdims=True))


def nodes_for(plant: Plant, step: float) -> int:
    """How many nodes, in eights, span demand at this step in log profit."""
    if (count := 2 * REACH * plant.sd / step + 1) > MOST_NODES:
        raise EstimationError(
            "The model would need too many nodes at these values, since demand is almost constant "
            "or has a huge variance. Check persistence, shock_sd and noise_sd."
        )
    return 8 * math.ceil(count / 8)


def usual_points(plant: Plant) -> tuple[int, int]:
    """The solution's nodes for the exchange rate, and for demand."""
    rates = rate_nodes(plant.rate_reach * plant.rate_sd)
    return rates, nodes_for(plant, min(0.95 * plant.shock_sd, 0.9))


class ValueFunction:
    """The solution at some ``levels``, in logs of mean sunk costs. It starts from ``near``."""

    def __init__(
        self,
        plant: Plant,
        levels: Floats,
        points: tuple[int, int] | None = None,
        near: ValueFunction | None = None,
    ) -> None:
        self.plant, self.levels = plant, levels
        rates, count = points or usual_points(plant)
        self._rule, self._x = Collocation(rates), np.linspace(-REACH, REACH, count)
        self._gaps = plant.rate_sd * self._rule.nodes
        self._expect = self._expectation(self._x, self._gaps)
        log_fixed = math.log(plant.fixed_cost / plant.sunk_cost)
        costs = log_fixed, math.log(plant.second_year_factor), plant.fixed_cost_sd, plant.discount
        table = _entry_table(log_fixed, plant.fixed_cost_sd)
        self._costs = _kernels.EntryCosts(costs, LOG_GAINS[1:-1], table)
        self._profit = self.profit(self._x, self._gaps)
        # Errors are measured against the most that a year's costs can come to.
        most = math.exp(min(log_fixed + max(costs[1], 0) + costs[2] ** 2 / 2, 100))
        self._scale = 1 + np.minimum(self._profit, most)
        self.convergence: dict[str, Convergence] = {}
        self._known: dict[str, Floats] = {}
        if near is not None and near._profit.shape[::2] == self._profit.shape[::2]:
            nearest = np.abs(levels[:, None] - near.levels).argmin(axis=1)
            self._known = {name: x.take(nearest, axis=-2) for name, x in near._known.items()}
        #: What a new exporter and an old one have over an outsider, before the year's draws.
        self.values = self._iterate("values", self._year_back, self._scale, 1e-11)

    def profit(self, x: Floats, gaps: Floats) -> Floats:
        """At these states of demand, and gaps of the exchange rate from its mean."""
        means = self.plant.exchange_rate_effect * gaps[:, None] + self.levels
        mean, demand = (np.exp(np.clip(each, -80, 40)) for each in (means, self.plant.sd * x))
        return mean[..., None] * demand

    def expected(self, values: Floats, x: Floats, gaps: Floats) -> Floats:
        return self._expectation(x, gaps)(values)

    def probabilities(self, profit: Floats, gains: Floats) -> Floats:
        """Of exporting: for an outsider, for last year's entrant, and for an older exporter."""
        entering, staying = self._costs.indices(profit, gains)
        return scipy.special.ndtr(np.array([entering, staying + self.plant.young_offset, staying]))

    @cached_property
    def shares(self) -> Floats:
        """The long-run probabilities of being a new exporter and an old one, given the state.

        A stationary normal autoregression has the same law backwards in time, so their expectation
        is also that of last year's status.
        """
        choices = self.probabilities(self._profit, self._expect(self.values))
        ones = np.ones(self._profit.shape)
        return self._iterate("share", lambda q: statuses(self._expect(q), choices)[1:], ones, 1e-9)

    def tables(self, x: Floats, gaps: Floats, columns: int) -> Floats:
        """The indices of entering and of staying, and their derivatives in the first ``COLUMNS``.

        Shaped (2, gaps, levels, 1 + columns, x).
        """
        expect = self._expectation(x, gaps)
        rows = self._costs.indices(self.profit(x, gaps), expect(self.values), columns > 0)
        if not columns:
            return rows[..., None, :]
        moves = expect(self._derivatives(columns))
        moves[0] += self._expectation(x, gaps, moved=True)(self.values)
        moves *= rows[2:4]
        moves[1] += rows[4:6] * x
        moves[2:4, 0] += rows[6:8]
        moves[2, 1] -= 1 / self.plant.fixed_cost_sd
        moves[3, 1] -= rows[1] / self.plant.fixed_cost_sd
        moves[5:] += rows[4:6] * gaps[:, None, None]
        return np.stack([rows[:2], *moves], axis=-2)

    def _year_back(self, values: Floats) -> Floats:
        return self._costs.values(self._profit, self._expect(values))

    def _derivatives(self, columns: int) -> Floats:
        rows = self._costs.values(self._profit, self._expect(self.values), True)
        in_old, in_new, in_profit = rows[2:4], rows[4], rows[5:7]
        moved = self._expectation(self._x, self._gaps, moved=True)(self.values)
        by_column = [
            in_old * moved[1] + in_new * moved[0],
            in_profit * self._x,
            rows[7:9],
            rows[9:11],
            [rows[11], 0 * in_new],
            in_profit * self._gaps[:, None, None],
        ]
        direct = np.array(by_column[:columns])

        def step(derivatives: Floats) -> Floats:
            gains = self._expect(derivatives)
            answer = in_old * gains[:, 1:]
            answer += in_new * gains[:, :1]
            return np.add(answer, direct, out=answer)

        sizes = np.abs(direct / self._scale).max(axis=(1, 2, 3, 4), keepdims=True) + 1e-9
        return self._iterate("derivatives", step, sizes * self._scale, 1e-7)

    def _expectation(
        self, x: Floats, gaps: Floats, moved: bool = False
    ) -> Callable[[Floats], Floats]:
        plant = self.plant
        demand = np.ascontiguousarray(moved_transition(self._x, x, plant.persistence)[moved].T)
        rate = self._rule.transition(gaps / plant.rate_sd, plant.exchange_rate_persistence)

        def expect(values: Floats) -> Floats:
            along = (values.reshape(-1, len(demand)) @ demand).reshape(*values.shape[:-2], -1)
            along = rate @ along if rate.size > 1 else along
            return along.reshape(*values.shape[:-3], gaps.size, -1, x.size)

        return expect

    def _iterate(self, name: str, step: Callable, scale: Floats, tol: float) -> Floats:
        """A fixed point for new exporters and for old ones, with errors measured on a ``scale``."""
        start = self._known.get(name, np.zeros((2, *self._profit.shape)))
        scaled, self.convergence[name] = fixed_point(
            lambda y: step(step(step(y * scale))) / scale, np.clip(start / scale, -1e3, 1e3), tol
        )
        self._known[name] = scaled * scale
        return self._known[name]


def statuses(before: Floats, choices: Floats) -> Floats:
    """The probabilities of being out, new and old, from last year's of being new and old."""
    new = (1 - before[0] - before[1]) * choices[0]
    old = before[0] * choices[1] + before[1] * choices[2]
    return np.array([1 - new - old, new, old])
