"""A plant's problem on the grid, its stationary distribution, and their exact derivatives.

With z log productivity, p last year's status and d this year's:

    u(z,p,d) = revenue(z,d) - cost(p,d) + discount E[V(z',d) | z]
    W(z,p)   = trade_shock_scale log sum_d exp(u / trade_shock_scale)
    V(z,p)   = exit_shock_scale log(1 + exp(W / exit_shock_scale))

The discount factor already allows for forced exit and for growth.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmext.errors import EstimationError
from firmext.estimation.convergence import Convergence
from firmext.models.trade._kernels import Band, Factors
from firmext.models.trade.grid import Forecast, Grid, arrival_density
from firmext.models.trade.observed import ALL_STATUSES, EXPORTS, IMPORTS, Pair
from firmext.models.trade.parameters import (
    AT,
    NARROW,
    WIDTH,
    Theta,
    costs,
    revenue,
    revenue_derivatives,
)
from firmext.records import Floats

_TOLERANCE = 2e-14  # relative to the size of the terms, since values span many orders of magnitude
_MOST_STEPS = 100
_ROW_SUMS = np.ones((4, 4))
_TINY = 1e-280
_TRADE_SCALE, _EXIT_SCALE = AT["trade_shock_scale"], AT["exit_shock_scale"]
_DEATH, _ENTRANT_SD = AT["death_rate"], AT["entrant_sd"]


class Choices(NamedTuple):
    """What plants do, by productivity and last year's status, unless they are forced to exit."""

    value: Floats
    odds: Floats  #: the log odds of staying
    stay: Floats
    leave: Floats
    prob: Floats  #: of this year's status, for a plant that stays
    log_prob: Floats


class Problem:
    """The Bellman equation, solved by Newton's method, which converges from any start.

    It is a ``solution.Industry``.
    """

    def __init__(
        self,
        theta: Theta,
        grid: Grid,
        discount: float,
        *,
        statuses: tuple[int, ...] = ALL_STATUSES,
        start: Floats | None = None,
    ) -> None:
        self.theta, self.grid, self.discount = theta, grid, discount
        self.nodes, self.import_gain = grid.nodes, theta.import_effect
        self.statuses, self._allowed = statuses, sum(1 << status for status in statuses)
        self._newton: Factors | None = None
        self.forecast = Forecast(theta, grid, grid.nodes)
        self._reach = self.forecast.reach
        self.revenue = revenue(theta, grid.nodes)
        self.cost, self.cost_jacobian = costs(theta)
        self.candidates = grid.entrants(theta.entrant_sd)

        floor = max(theta.exit_shock_scale, theta.trade_shock_scale, abs(theta.fixed_cost))
        self.value = self.revenue / (1 - discount) if start is None else start
        for steps in range(_MOST_STEPS + 1):  # noqa: B007
            self.choices = self._step(self.forecast, self.revenue)
            gap = self.choices.value - self.value
            with np.errstate(invalid="ignore"):
                residual = float((np.abs(gap) / (floor + self.choices.value @ _ROW_SUMS)).max())
            if not residual > _TOLERANCE:
                break
            self._newton = self.factors(discount, inexact=True)
            self.value = self.value + self._newton.solve(gap)
        if not np.isfinite(residual):
            raise EstimationError(
                "Plants' values are not finite at these parameters. Check the demands and the "
                "two shock scales."
            )
        self.convergence = Convergence(
            converged=residual <= _TOLERANCE, steps=steps, residual=residual
        )
        self.entry_value = float(self.candidates @ self.value[:, 0])

    def choices_at(self, productivity: Floats) -> tuple[Floats, Floats, Floats]:
        forecast = Forecast(self.theta, self.grid, productivity)
        choices = self._step(forecast, revenue(self.theta, productivity))
        return choices.value, (1 - self.theta.death_rate) * choices.stay, choices.prob

    def factors(self, weight: float, *, inexact: bool = False) -> Factors:
        """The factors of I - weight x (the probability of moving from each state to each other).

        Inexact ones leave out the shock's far tails, which halves their cost. Newton's next step
        makes up for that.
        """
        reach = self._reach - inexact * ((self.forecast.width - 1) // 4)
        moves = (weight * self.choices.stay)[:, :, None] * self.choices.prob
        return Factors(self.forecast.band, moves, reach)

    @cached_property
    def moves(self) -> Floats:
        """The probability that a plant lives, stays and takes each status."""
        return ((1 - self.theta.death_rate) * self.choices.stay)[:, :, None] * self.choices.prob

    def exit_probability(self, productivity: Floats) -> Floats:
        """That a plant is gone next year, by productivity and this year's status."""
        death, forecast = self.theta.death_rate, Forecast(self.theta, self.grid, productivity)
        return death + (1 - death) * forecast.band.times(self.choices.leave)

    def shifted(self, shift: float) -> Problem:
        theta = self.theta
        demands = {name: getattr(theta, name) + shift for name in ("home_demand", "foreign_demand")}
        start = self.value + math.expm1(shift) * self._lifetime_revenue
        return Problem(
            theta._replace(**demands), self.grid, self.discount, statuses=self.statuses, start=start
        )

    @cached_property
    def entry_derivative(self) -> float:
        return float(self.candidates @ self._lifetime_revenue[:, 0])

    @cached_property
    def entering(self) -> Floats:
        return self.candidates[:, None] * self.moves[:, 0]

    @cached_property
    def stationary_factors(self) -> Factors:
        return self.factors(1 - self.theta.death_rate)

    @cached_property
    def arriving(self) -> Floats:
        """The stationary plants before they choose, candidates included, by last year's status."""
        candidates = np.outer(self.candidates, [1, 0, 0, 0])
        return self.stationary_factors.solve(candidates, transposed=True)

    @cached_property
    def producing(self) -> Floats:
        plants = np.einsum("ip,ipd->id", self.arriving, self.moves)
        if not (1e-100 < plants.sum() < 1e9 and self.arriving.min() >= 0):
            raise EstimationError(
                "There is no stationary distribution at these parameters: plants never exit, or "
                "never enter. Check death_rate and fixed_cost."
            )
        return plants

    @cached_property
    def exits(self) -> Floats:
        return self.exit_probability(self.nodes)

    @cached_property
    def flows(self) -> Floats:
        return self.forecast.band.times(self.producing, transposed=True)[..., None] * self.moves

    def advance(self, plants: Floats) -> Floats:
        arriving = self.forecast.band.times(plants, transposed=True)
        arriving[:, 0] += self.candidates
        return np.einsum("ip,ipd->id", arriving, self.moves)

    def headline(self) -> dict[str, float]:
        """Starters are those with good shocks, so they pay less than the average sunk cost."""
        theta, paid = self.theta, {}
        for kind, flags in {"export": EXPORTS, "import": IMPORTS}.items():
            starters = self.flows * np.outer(1 - flags, flags)
            shock = theta.trade_shock_scale * np.average(self.choices.log_prob, weights=starters)
            paid[f"{kind}_sunk_cost_paid"] = getattr(theta, f"{kind}_sunk_cost") + shock
        return paid

    @cached_property
    def _lifetime_revenue(self) -> Floats:
        """Expected and discounted, so the value function's derivative in log demand."""
        sales = self.choices.stay * np.einsum("ipd,id->ip", self.choices.prob, self.revenue)
        return (self._newton or self.factors(self.discount, inexact=True)).solve(sales)

    def _step(self, forecast: Forecast, revenues: Floats) -> Choices:
        scales = self.theta.trade_shock_scale, self.theta.exit_shock_scale
        return Choices(
            *forecast.band.step(
                self.value, revenues, self.cost, self.discount, *scales, self._allowed
            )
        )


class Sensitivity:
    """Derivatives of a solved problem in its parameters, by implicit differentiation.

    Differentiating the Bellman equation gives a linear system with Newton's matrix, and the
    stationary distribution one with its own. So all twenty derivatives cost two solves. Each method
    returns a level and its derivatives, which have the parameters on a last axis.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, theta, choices = problem, problem.theta, problem.choices
        self._band_derivatives = problem.forecast.derivatives()
        self._entropy = -np.einsum("ipd,ipd->ip", choices.prob, choices.log_prob)

        # First with next year's values held still; then the solve lets them move.
        self._gain = problem.revenue[:, :, None] * revenue_derivatives(theta)
        for name, band in self._band_derivatives.items():
            self._gain[:, :, AT[name]] += problem.discount * band.times(problem.value)
        staying = choices.prob @ self._gain
        staying -= (choices.prob.swapaxes(0, 1) @ problem.cost_jacobian).swapaxes(0, 1)
        staying[:, :, _TRADE_SCALE] += self._entropy
        direct = choices.stay[:, :, None] * staying
        size = np.abs(choices.odds)
        exit_entropy = np.log1p(np.exp(-size)) + size * np.minimum(choices.stay, choices.leave)
        direct[:, :, _EXIT_SCALE] += exit_entropy
        self.value = problem.factors(problem.discount).solve(direct)

        later = problem.discount * problem.forecast.band.times(self.value)
        self._gain += later
        self._staying = staying + choices.prob @ later
        self._odds = self._staying / theta.exit_shock_scale
        self._odds[:, :, _EXIT_SCALE] -= choices.odds / theta.exit_shock_scale
        self._stay = (choices.stay * choices.leave)[:, :, None] * self._odds
        square = (problem.grid.nodes / theta.entrant_sd) ** 2
        square -= problem.candidates @ square
        self._candidates = problem.candidates * square / theta.entrant_sd  # in entrant_sd

    def predict(self, theta: Theta, grid: Grid) -> Floats:
        """The value function of a similar problem, from which to start solving it."""
        problem = self._problem
        if grid is not problem.grid:
            return problem.choices_at(grid.nodes)[0]
        change = self.value @ np.subtract(theta, problem.theta)[:NARROW]
        growth = change / np.maximum(problem.value, _TINY)  # in logs, so that it stays positive
        return problem.value * np.exp(np.fmin(np.fmax(growth, -1), 1))

    def entry_value(self) -> Floats:
        """The derivatives of the entry cost that free entry implies."""
        jacobian = _widen(self._problem.candidates @ self.value[:, 0])
        jacobian[_ENTRANT_SD] += self._candidates @ self._problem.value[:, 0]
        return jacobian

    def log_entry(self) -> tuple[float, Floats]:
        """The log of the share of candidates that go on to produce."""
        problem = self._problem
        stay, alive = problem.choices.stay[:, 0], 1 - problem.theta.death_rate
        share = float(problem.candidates @ stay)
        jacobian = _widen(problem.candidates @ self._stay[:, 0] / share)
        jacobian[_ENTRANT_SD] += self._candidates @ stay / share
        jacobian[_DEATH] -= 1 / alive
        return math.log(alive * share), jacobian

    def next_year(self, points: Floats) -> tuple[Pair, Pair]:
        """By productivity and status: the discounted future, and the log odds of being gone."""
        problem, death = self._problem, self._problem.theta.death_rate
        forecast = Forecast(problem.theta, problem.grid, points)
        band, band_derivatives = forecast.band, forecast.derivatives()
        future, jacobian = _product(band, band_derivatives, problem.value, self.value)

        leave, odds_jacobian = _product(band, band_derivatives, problem.choices.leave, -self._stay)
        odds_jacobian = _widen(odds_jacobian)
        gone = death + (1 - death) * leave
        survives = (1 - death) * band.times(problem.choices.stay)
        odds_jacobian[:, :, _DEATH] += survives / (1 - death) ** 2
        odds_jacobian *= ((1 - death) / (gone * survives))[:, :, None]
        discounted = problem.discount * future, problem.discount * jacobian
        return discounted, (np.log(gone / survives), odds_jacobian)

    def arrivals(self, points: Floats, *, entrants: bool) -> Pair:
        """The log density of plants before they choose, for each plant that then produces."""
        problem, sd = self._problem, self._problem.theta.entrant_sd
        total, producing = problem.producing.sum(), self._producing()
        band, band_derivatives = arrival_density(problem.theta, problem.grid, points)
        density, jacobian = _product(band, band_derivatives, problem.producing, producing)
        if entrants:
            square = (points / sd) ** 2
            candidates = np.exp(-square / 2) / (sd * math.sqrt(2 * math.pi))
            density[:, 0] += candidates
            jacobian[:, 0, _ENTRANT_SD] += candidates * (square - 1) / sd
        density += _TINY
        jacobian /= density[:, :, None]
        jacobian -= producing.reshape(-1, WIDTH).sum(axis=0) / total
        return np.log(density / total), jacobian

    def _producing(self) -> Floats:
        """The derivatives of the stationary population."""
        problem, theta, choices = self._problem, self._problem.theta, self._problem.choices
        flows, scale = problem.arriving[:, :, None] * problem.moves, theta.trade_shock_scale

        # Each flow moves with the log of its probability. First with those who arrive held still.
        by_origin = choices.leave[:, :, None] * self._odds - self._staying / scale
        direct = flows.swapaxes(1, 2) @ by_origin
        direct += (problem.producing / scale)[:, :, None] * self._gain
        by_cost = flows.transpose(2, 0, 1) @ (problem.cost_jacobian / scale).swapaxes(0, 1)
        direct -= by_cost.swapaxes(0, 1)
        direct[:, :, _TRADE_SCALE] -= np.einsum("ipd,ipd->id", flows, choices.log_prob) / scale
        direct = _widen(direct)
        direct[:, :, _DEATH] -= problem.producing / (1 - theta.death_rate)

        arriving = problem.forecast.band.times(direct, transposed=True)
        for name, band in self._band_derivatives.items():
            arriving[:, :, AT[name]] += band.times(problem.producing, transposed=True)
        arriving[:, 0, _ENTRANT_SD] += self._candidates
        arriving = problem.stationary_factors.solve(arriving, transposed=True)
        return direct + problem.moves.swapaxes(1, 2) @ arriving


def _product(
    band: Band, band_derivatives: dict[str, Band], level: Floats, jacobian: Floats
) -> Pair:
    """A band times an array, by the product rule."""
    total = band.times(jacobian)
    for name, derivative in band_derivatives.items():
        total[:, :, AT[name]] += derivative.times(level)
    return band.times(level), total


def _widen(jacobian: Floats) -> Floats:
    """Add zeros for the parameters that a plant's problem does not depend on."""
    wide = np.zeros((*jacobian.shape[:-1], WIDTH))
    wide[..., :NARROW] = jacobian
    return wide
