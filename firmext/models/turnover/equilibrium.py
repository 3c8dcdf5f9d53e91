"""The industry as a mass of plants, and the beliefs about demand that it bears out.

Plants forecast demand per plant, which depends on how many of them there are. So a scenario is
solved for the law that is its own best fit, as in Krusell and Smith (1998). Carrying a mass over
productivity, not individuals, makes that map smooth enough for Newton's method.

Inside a scenario, demand per plant and the exchange rate are measured from their initial values.
The law's constant is then the expected first change, and is not collinear with its coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from firmext.dynamic.bellman import unsolved
from firmext.dynamic.choice_model import total
from firmext.dynamic.discretise import cell_masses
from firmext.errors import EstimationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.optimize import forward_jacobian, gauss_newton
from firmext.kernels.memory import require_room
from firmext.models.turnover import _kernels
from firmext.models.turnover.grid import DEMAND_LAW
from firmext.models.turnover.primitives import MARKET_LAW, PRODUCTIVITY_LAW, TurnoverPrimitives
from firmext.records import Floats

HORIZON = 25  # beliefs are fitted over at least this many years
_TOL, _INEXACT = 1e-7, 2e-4  # of beliefs; of values, while beliefs are still far off
_MAX_STEPS, _MAX_UPDATES, _MAX_ITERATIONS = 40, 25, 150  # Newton's, Broyden's and Anderson's
_LONGEST_MOVE = 0.3
_SPACING = 1.2  # of nodes, in standard deviations: a normal density then sums to 1 within 3e-6
_LEVELS = (
    "demand_per_plant",
    "plants",
    "entry_rate",
    "exit_rate",
    "productivity",
    "entrant_productivity",
    "exiter_productivity",
)


@dataclass(frozen=True)
class Shocks:
    """Standard normal shocks, (years, paths), with as little sampling error as possible."""

    walk: Floats  #: to the exchange rate, summed up to each year from 0
    market: Floats
    weight: Floats  #: by path: zero for those that only fill the kernel's last tile

    @classmethod
    def drawn(cls, years: int, paths: int, seed: int) -> Shocks:
        """Mirrored pairs have a mean of exactly zero. If there are paths enough, the shocks are
        also exactly uncorrelated and of unit variance, which is most of what beliefs depend on.
        """
        require_room(f"{paths:,} paths of {years:,} years", 12 * (years + 100) * paths)
        pairs = (paths + 1) // 2
        half = np.random.default_rng(seed).standard_normal((2 * years, pairs))
        if pairs >= len(half):
            half = np.linalg.solve(np.linalg.cholesky(half @ half.T / pairs), half)
        steps, market = np.hstack([half, -half]).reshape(2, years, -1)
        walk = np.pad(steps.cumsum(axis=0), [(1, 0), (0, 0)])
        # Paths that share a tile then lie near each other, and so read few of the splines' pieces.
        filler = (0, -2 * pairs % _kernels.PATH_MULTIPLE)
        order = np.pad(np.argsort(walk.sum(axis=0)), filler, "edge")
        weight = np.pad(np.full(2 * pairs, 0.5 / pairs), filler)
        return cls(walk.take(order, axis=1), market.take(order, axis=1), weight)


@dataclass(frozen=True)
class Outcome:
    """A scenario's beliefs, and its yearly means over the paths."""

    beliefs: Floats  #: as DEMAND_LAW
    levels: dict[str, Floats]
    convergence: Convergence
    #: Where the search for beliefs ended, and its Jacobian there: a start for nearby scenarios.
    point: Floats
    jacobian: Floats


class Plants:
    """What the scenarios of one economy share: values, and masses over productivity."""

    def __init__(self, economy: TurnoverPrimitives, years: int) -> None:
        self.economy, self.grid = economy, economy._grid()
        grid, shares = self.grid, economy.type_shares
        demand = economy.initial_market - np.log(economy.initial_plants)
        self.origin = demand, rate = float(demand), economy.initial_exchange_rate
        nodes = _nodes(economy, years)
        constant, persistence, sd = economy._values(PRODUCTIVITY_LAW)
        first = _masses(nodes, economy.initial_productivity_mean, economy.initial_productivity_sd)
        candidates = _masses(nodes, economy.entrant_mean, economy.entrant_sd)
        knots = grid.shape[0]
        padded = knots + -knots % _kernels.ROW_MULTIPLE  # the kernels take whole rows
        to_nodes = np.zeros((padded, nodes.size))
        to_nodes[:knots] = grid.productivity.weights(nodes).T
        factors, by_productivity = grid.factors(economy.laws), np.zeros((padded, padded))
        by_productivity[:knots, :knots] = factors[0].T
        flows = np.zeros((len(shares), grid.shape[2], grid.shape[1], padded))
        basis = grid.flow_basis(economy.discount).reshape(-1, *grid.shape)
        flows[..., :knots] = [total(basis, each).T for each in economy._profit_by_type()]
        self.values = _kernels.Values(flows, factors[2], by_productivity, economy.discount)
        self.on_paths = partial(
            _kernels.Masses,
            nodes=nodes,
            to_nodes=to_nodes,
            move=_masses(nodes, constant + persistence * nodes, sd),
            first=np.outer(economy.initial_type_shares or shares, economy.initial_plants * first),
            candidates=np.outer(shares, economy.potential_entrants * candidates),
            demand_axis=(grid.bounds[1][0] - demand, grid.demand.step, grid.shape[1]),
            rate_axis=(grid.bounds[2][0] - rate, grid.exchange_rate.step, grid.shape[2]),
            linear=grid.linear,
            threshold=economy.entry_rule == "threshold",
            entry_cost=economy.entry_cost,
        )

    def solve(self, beliefs: Floats, tol: float) -> bool:
        """Move ``values`` to these beliefs, and say whether there is a solution."""
        residual = tol * (1 - self.economy.discount)
        solved = self.values.solve(self.grid.demand_factor(*beliefs), residual, _MAX_ITERATIONS)
        return solved or self.solve_afresh(beliefs).converged

    def solve_afresh(self, beliefs: Floats) -> Convergence:
        """By Newton's method, which is slower and surer."""
        stay_value, ended = self.economy._stay_values(beliefs)
        value, shape = self.values.value, self.grid.shape
        value[:] = 0
        if ended.converged:
            value[..., : shape[0]] = stay_value.reshape(-1, *shape).transpose(0, 3, 2, 1)
        return ended


class Scenario:
    """An economy on random paths, with ``shift`` added to each year's exchange rate."""

    def __init__(self, plants: Plants, shocks: Shocks, shift: Floats) -> None:
        self._economy = economy = plants.economy
        self._plants, self._origin, self._discount = plants, plants.origin, economy.discount
        rate = economy.exchange_rate_sd * shocks.walk + shift[:, None]
        law = economy._values(MARKET_LAW)
        market = autoregression(economy.initial_market, law, rate + self._origin[1], shocks.market)
        self._masses = plants.on_paths(
            market=market - self._origin[0], rate=rate, weight=shocks.weight
        )
        self._mean_rate = rate @ shocks.weight
        self._rate_moments = self._mean_rate[:-1].mean(), (rate[:-1] ** 2 @ shocks.weight).mean()
        matters = economy.exchange_rate_effect or "exchange_rate_effect" in economy.type_shifts
        moves = economy.exchange_rate_sd > 0 or shift.any()
        self._on_rate = bool(moves and (matters or economy.market_on_exchange_rate))
        self._count = np.count_nonzero(shocks.weight) * len(shocks.market)

    def with_own_beliefs(self) -> Outcome:
        beliefs = self._economy._values(DEMAND_LAW)
        if not (solved := self._plants.solve_afresh(beliefs)).converged:
            raise EstimationError(unsolved(solved))
        self._run()
        return Outcome(beliefs, self._levels(), solved, self._centred(beliefs, 1), -np.eye(4))

    def with_consistent_beliefs(self) -> Outcome:
        """Search by Newton's method, from the economy's own beliefs."""
        first = self._centred(self._economy._values(DEMAND_LAW), 1)
        first[1] = np.clip(first[1], -0.95, 0.95)
        end = gauss_newton(self.surprise, first, tol=_TOL, max_iter=_MAX_STEPS)
        if not end.convergence.converged:
            # From far away Newton can end in a hollow. Let beliefs adapt slowly first, and retry.
            for _ in range(15):
                first += 0.3 * np.nan_to_num(self.surprise(first))
                first[1] = np.clip(first[1], -0.95, 0.95)
            end = gauss_newton(self.surprise, first, tol=_TOL, max_iter=_MAX_STEPS)
        if not end.convergence.converged:
            raise EstimationError(
                "No law of demand per plant was found that the industry bears out. "
                + end.convergence.failure("The search for those beliefs")
                + " Try a smaller change, or beliefs='fixed'."
            )
        surprise, levels = self.surprise(end.point), self._levels()
        jacobian = forward_jacobian(self.surprise, end.point, surprise)
        return Outcome(self._centred(end.point, -1), levels, end.convergence, end.point, jacobian)

    def near(self, point: Floats, jacobian: Floats | None, *, exact: bool) -> Outcome | None:
        """Consistent beliefs from a good guess, by Broyden's (1965) method. None if it goes astray.

        A step takes one run of the industry. Unless ``exact``, it stops early: at a start for more.
        """
        point = np.append(point[:3], abs(point[3]))
        surprise = self.surprise(point, 1e-12 if jacobian is None else _INEXACT)
        explored = list[Floats]()
        if not np.isfinite(surprise).all():
            return None
        if jacobian is None:
            jacobian = forward_jacobian(self.surprise, point, surprise)
        for step in range(1, _MAX_UPDATES):
            *_, move, singular = scipy.linalg.lapack.dgesv(jacobian, -surprise)
            if singular:
                return None
            # Values need only be far more exact than the beliefs that they lead to.
            tol = min(_INEXACT, max(_TOL / 50, 3e-3 * np.abs(surprise).max()))
            move *= min(1, _LONGEST_MOVE / (np.abs(move).max() + 1e-300))
            for _ in range(3):
                following = self.surprise(point + move, tol)
                if following @ following < 4 * surprise @ surprise:
                    break
                move /= 3
            else:
                return None
            residual = float(np.abs(following).max())
            if (residual <= _TOL and tol < _TOL / 2) if exact else residual < 1e-3:
                ended = Convergence(converged=True, steps=step, residual=residual)
                point = point + move
                return Outcome(self._centred(point, -1), self._levels(), ended, point, jacobian)
            # The update leaves the last steps' derivatives as they are (Gay and Schnabel 1978).
            new = move - sum(each * (each @ move) for each in explored)
            if new @ new < 0.01 * move @ move:
                new, explored = move, []
            explored.append(new / (new @ new) ** 0.5)
            unexpected = following - surprise - jacobian @ move
            jacobian = jacobian + np.outer(unexpected, new / (new @ move))
            point, surprise = point + move, following
        return None

    def surprise(self, point: Floats, tol: float = 1e-12) -> Floats:
        """The law fitted to the industry's paths, less the one that its plants believe."""
        law = point.tolist()
        sound = abs(law[1]) * self._discount < 1 and law[3] > -_TOL and sum(map(abs, law)) < 1e3
        if not (sound and self._plants.solve(self._centred(law, -1), tol)):
            return np.full(4, np.nan)
        self._run()
        return self._fitted_law() - point

    def _centred(self, law: Floats | list[float], sign: int) -> Floats:
        """A law measured from the initial state or, with a sign of -1, back again."""
        demand, rate = self._origin
        constant, persistence, response, sd = law
        drift = (persistence - 1) * demand + response * rate
        return np.array([constant + sign * drift, persistence, response, abs(sd)])

    def _run(self) -> None:
        self._sums = self._masses.run(self._plants.grid.splines(self._plants.values.value))

    def _fitted_law(self) -> Floats:
        """Least squares of demand on its lag and the rate's, over all paths, from their moments."""
        sums, years = self._sums, len(self._sums) - 1
        lag, *_, lag_lag, lag_rate, _, _ = (sums[:-1].sum(axis=0) / years).tolist()
        now, *_, now_now, _, now_lag, now_rate = (sums[1:].sum(axis=0) / years).tolist()
        rate, rate_rate = self._rate_moments
        lag_lag, now_lag, now_now = lag_lag - lag * lag, now_lag - now * lag, now_now - now * now
        lag_rate, now_rate = lag_rate - lag * rate, now_rate - now * rate
        per_rate = 1 / (rate_rate - rate * rate) if self._on_rate else 0.0
        left = lag_lag - lag_rate * lag_rate * per_rate
        persistence = (now_lag - now_rate * lag_rate * per_rate) / left if left > 1e-20 else 0.0
        response = (now_rate - persistence * lag_rate) * per_rate
        variance = max(now_now - persistence * now_lag - response * now_rate, 0.0)
        sd = (variance * self._count / (self._count - 2 - self._on_rate)) ** 0.5
        return np.array([now - persistence * lag - response * rate, persistence, response, sd])

    def _levels(self) -> dict[str, Floats]:
        """Of the last run. Exits and entrants are dated by the year of their decision."""
        economy, levels = self._economy, dict(zip(_LEVELS, self._sums.T, strict=False))
        seen = economy.productivity_persistence * levels["entrant_productivity"]
        return levels | {
            "exchange_rate": self._mean_rate + self._origin[1],
            "demand_per_plant": levels["demand_per_plant"] + self._origin[0],
            "entry_rate": 100 * levels["entry_rate"],
            "exit_rate": 100 * levels["exit_rate"],
            "entrant_productivity": economy.productivity_constant + seen,
        }


def autoregression(first: float, law: Floats, exchange_rate: Floats, shocks: Floats) -> Floats:
    """Paths of x' = constant + persistence x + response q + sd e, with years on the first axis."""
    constant, persistence, response, sd = law
    path = np.full(exchange_rate.shape, first, dtype=np.float64)
    path[1:] = constant + response * exchange_rate[:-1] + sd * shocks
    for t in range(1, len(path)):
        path[t] += persistence * path[t - 1]
    return path


def _nodes(economy: TurnoverPrimitives, years: int) -> Floats:
    """Productivities that span wherever the first plants and the entrants go.

    The trapezoid rule integrates a smooth bell almost exactly with one node to a standard
    deviation, so about twenty do. An entry threshold or a spike needs many more.
    """
    constant, persistence, sd = economy._values(PRODUCTIVITY_LAW)
    means = np.array([[economy.entrant_mean], [economy.initial_productivity_mean]])
    sds = np.array([[economy.entrant_sd], [economy.initial_productivity_sd]])
    decay = persistence ** np.arange(years + 1)
    centres = means * decay + constant * (decay.cumsum() - decay)
    reach = 5 * np.sqrt((sds * decay) ** 2 + sd**2 * ((decay**2).cumsum() - decay**2))
    low, high = (centres - reach).min() - 1e-3, (centres + reach).max() + 1e-3
    finest = max(sd, 1e-9), max(sds.min(), 1e-9)
    width = min(finest[0], 1 / np.hypot(persistence / finest[0], 1 / finest[1]))
    patience = max(1 - economy.discount * abs(persistence), 1e-9)
    steepest = np.abs(economy._profit_by_type()[:, 0]).max() * abs(persistence) / patience
    most = np.clip(1.5 * (high - low) / finest[0], 120, 1000)
    needed = (high - low) * max(1 / (_SPACING * width), steepest / 1.5) + 1
    count = int(np.ceil(min(most, needed) if economy.entry_rule == "logit" else most))
    return np.linspace(low, high, count + -count % _kernels.ROW_MULTIPLE)


def _masses(nodes: Floats, means: Floats | float, sd: float) -> Floats:
    """N(mean, sd²) on the nodes: by its density, or by cells if it is too narrow for that."""
    if nodes[1] - nodes[0] > _SPACING * sd:
        return cell_masses(nodes, means, sd)
    squares = ((nodes - np.asarray(means)[..., None]) / sd) ** 2
    squares -= squares.min(axis=-1, keepdims=True)
    density = np.exp(-np.minimum(squares, 200) / 2)  # products that underflow are slow
    return density / density.sum(axis=-1, keepdims=True)
