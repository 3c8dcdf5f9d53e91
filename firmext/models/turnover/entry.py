"""Stage two: the entry parameters, from the entry rate and the entrants' productivity.

Each year a pool of candidates draws productivity, and some enter. They are first seen a year later,
after one step of the law of productivity. Three moments, computed by year and then averaged, match
three parameters: the entry rate, and the mean and s.d. of the entrants' first productivity.

With hidden types, the candidates' shares are those that give the entrants' shares of stage one.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy

from firmext.errors import EstimationError
from firmext.estimation.matching import Match
from firmext.estimation.optimize import compass, gauss_newton
from firmext.kernels.logit import logistic
from firmext.kernels.memory import require_room
from firmext.kernels.quadrature import normal_rule
from firmext.models.turnover.grid import Grid
from firmext.models.turnover.observed import Observed, Years
from firmext.models.turnover.options import TurnoverOptions
from firmext.models.turnover.primitives import ENTRY
from firmext.records import Floats, Ints

#: In the order of the entry parameters, one of which each identifies.
MOMENTS = ("entrant_productivity_mean", "entrant_productivity_sd", "entry_rate")
# In the search the entry rate is a share. In percent it would swamp the other two moments.
_WEIGHTS = np.array([1, 1, 0.01])

_WINDOW = 6
# The simulated objective has many local minima. Its search starts from the root of the exact one,
# and from these neighbours of the first guess.
_OTHER_STARTS = np.array([[-0.5, 0.2, 0], [0.5, -0.2, 0], [0, 0.2, 0.5], [0, -0.2, -0.5]])


def _count_candidates(years: Years) -> float:
    """The paper's pool: the most that plants and their entrants ever exceed a recent low."""
    known = ~np.isnan(years.entrants)
    plants, entrants = years.plants[known], years.entrants[known]
    if plants.size == 0:
        return 0.0
    window = _WINDOW if plants.size >= _WINDOW else (plants.size + 1) // 2
    lows = np.lib.stride_tricks.sliding_window_view(plants, window).min(axis=1)
    return float(((plants + entrants)[window - 1 :] - lows).max())


def yearly_moments(observed: Observed) -> Floats:
    """The data's side, in each year whose entry decisions are used."""
    years, sample = observed.years, observed.sample
    new = (sample.entry == 1) & (observed.period > 0) & ~np.isnan(observed.productivity)
    seen = _mean_and_sd(
        observed.period[new] - 1, observed.productivity[new], observed.weights[new], years.year.size
    )
    return np.column_stack([*seen, 100 * years.entrants / years.plants])[years.entering]


class EntryModel:
    """The yearly moments of entry, as (years, 3), given what stage one found.

    ``outlook`` is that of an ``ExitFit``, and ``law`` has the values of the law of productivity.
    For ``exact``, both may have a leading axis of cases, as the parameters then have.
    """

    def __init__(
        self,
        observed: Observed,
        grid: Grid,
        options: TurnoverOptions,
        outlook: Floats,
        law: Floats,
        year_weights: Floats | None = None,
    ) -> None:
        years, used = observed.years, observed.years.entering
        self._observed, self._axis, self._options = observed, grid.productivity, options
        self._law, self._logit = law, options.entry_rule == "logit"
        self._year_weights = np.ones(used.sum()) if year_weights is None else year_weights
        self.candidates = options.potential_entrants or _count_candidates(years)
        self._plants, self._entrants_by_type = years.plants[used], outlook[..., 0]
        aggregates = grid.aggregate_weights(years.demand[used], years.exchange_rate[used])
        #: (years, types, knots): the value of operating, by productivity.
        self._curves = np.moveaxis(grid.curves(outlook[..., 2:], aggregates), 0, -3)
        self._nodes, masses = normal_rule(21) if self._logit else _even_rule()
        self._powers = masses[:, None] * self._nodes[:, None] ** np.arange(3)

    @cached_property
    def data(self) -> Floats:
        return yearly_moments(self._observed)

    @cached_property
    def counted(self) -> Floats:
        """How each year counts in each moment's average: not at all if it has too few entrants."""
        return ~np.isnan(self.data) * self._year_weights[:, None]

    def average(self, yearly: Floats) -> Floats:
        """Average over the years that count. A simulated year with no entrant is skipped too."""
        missing = np.isnan(yearly)
        counted = np.where(missing, 0, self.counted)
        total = counted.sum(axis=-2)
        sums = (counted * np.where(missing, 0, yearly)).sum(axis=-2)
        return sums / np.where(total > 0, total, np.nan)

    def exact(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The model's moments, by quadrature over productivity, and the candidates' shares."""
        mean, sd, cost = parameters.T[..., None]
        constant, persistence, shock_sd = self._law.T[..., None]
        weights = self._axis.weights(mean + sd * self._nodes).swapaxes(-1, -2)
        *cases, years, types, knots = self._curves.shape
        surplus = self._curves.reshape(*cases, years * types, knots) @ weights - cost[..., None]
        if self._logit:
            entering = logistic(surplus)
        else:  # each node stands for a cell, and the one that holds the threshold enters in part
            rise = np.maximum(np.abs(np.gradient(surplus, axis=-1)), 1e-12)
            entering = np.clip(0.5 + surplus / rise, 0, 1)
        # By year and type, the entry probability times three powers of the candidate's draw.
        by_type = (entering @ self._powers).reshape(*cases, years, types, 3)
        shares = self._entrants_by_type / np.maximum(by_type[..., 0].sum(axis=-2), 1e-300)
        shares /= shares.sum(axis=-1, keepdims=True)
        probability, first, second = np.einsum("...ykm,...k->m...y", by_type, shares)
        probability = np.maximum(probability, 1e-300)
        first, second = first / probability, second / probability
        moments = (
            constant + persistence * (mean + sd * first),
            np.hypot(persistence * sd * np.sqrt(np.abs(second - first**2)), shock_sd),
            probability * (100 * self.candidates / self._plants),
        )
        return np.stack(moments, axis=-1), shares

    def match(self) -> Match:
        """Search for the free parameters: on exact moments, then on any simulated ones.

        A parameter that is held fixed drops the moment that would have identified it. Raises
        ``EstimationError``, with the cause, if the data are out of the model's reach.
        """
        options, target = self._options, self.average(self.data)
        if not target[2] > 0:
            raise EstimationError("The sample has no entrants.")
        share_entering = target[2] / (100 * self.candidates / self._plants).mean()
        self._check_reachable(target, share_entering)
        guess = self._first_guess(target, share_entering)
        first = np.array(list(map((options.start | options.fixed).get, ENTRY, guess)))
        free = np.array([name not in options.fixed for name in ENTRY])

        def gaps(model: Callable[[Floats], Floats], point: Floats) -> Floats:
            parameters = first.copy()
            parameters[free] = point
            if parameters[1] < 0:
                return np.full(point.size, np.nan)
            return (_WEIGHTS * (target - self.average(model(parameters))))[free]

        exact = partial(gaps, lambda parameters: self.exact(parameters)[0])
        root = gauss_newton(exact, first[free], tol=1e-9, max_iter=100)
        if not options.simulations or not root.convergence.converged:
            return Match([root], root)  # if there is no root, simulated moments only hide that
        neighbours = first + _OTHER_STARTS * np.array([first[1], first[1], 1])
        simulated = partial(gaps, self._simulator(options.simulations, options.seed))
        starts = root.point, *neighbours[:, free]
        ends = [compass(simulated, start, tol=1e-6, max_iter=5000) for start in starts]
        best = min(ends, key=lambda end: (not end.convergence.converged, end.objective))
        return Match(ends, best)

    def _simulator(self, simulations: int, seed: int) -> Callable[[Floats], Floats]:
        """The paper's version of ``exact``: count the entrants among candidates drawn once."""
        generator = np.random.default_rng(seed)
        shape = years, candidates = len(self._curves), simulations * round(self.candidates)
        require_room(f"{simulations:,} simulations of entry", 8 * years * candidates)
        drawn, stepped = generator.standard_normal((2, *shape))
        shocks = generator.logistic(size=shape) * self._logit
        constant, persistence, shock_sd = self._law
        values = [self._axis.interpolator(curve) for curve in self._curves[:, 0]]

        def moments(parameters: Floats) -> Floats:
            mean, sd, cost = parameters
            productivity = mean + sd * drawn
            value = np.array([f(each) for f, each in zip(values, productivity, strict=True)])
            enters = np.flatnonzero(value + shocks > cost)
            expected = constant + persistence * productivity.take(enters)
            seen, year = expected + shock_sd * stepped.take(enters), enters // candidates
            rate = 100 * np.bincount(year, minlength=years) / simulations / self._plants
            return np.column_stack([*_mean_and_sd(year, seen, np.ones(seen.size), years), rate])

        return moments

    def _first_guess(self, target: Floats, share_entering: float) -> tuple[float, float, float]:
        """Candidates who look like the entrants, and about the cost that gives the entry rate."""
        (mean, sd, _), (constant, persistence, _) = np.nan_to_num(target), self._law
        mean = (mean - constant) / persistence if abs(persistence) > 0.05 else mean
        share = np.clip(share_entering, 1e-6, 1 - 1e-6)
        marginal = mean if self._logit else mean - sd * scipy.special.ndtri(share)
        value = self._curves.mean(axis=(0, 1)) @ self._axis.weights(np.array(marginal))
        return mean, sd, value - self._logit * scipy.special.logit(share)

    def _check_reachable(self, target: Floats, share_entering: float) -> None:
        (mean, sd, _), shock_sd, fixed = target, self._law[-1], self._options.fixed
        if np.isnan(mean) or (np.isnan(sd) and "entrant_sd" not in fixed):
            raise EstimationError(
                "No year has two entrants whose productivity is known. If entrants lack an input, "
                "estimate productivity with impute=True."
            )
        if share_entering >= 1:
            raise EstimationError(
                f"More plants enter than {self.candidates:g} potential entrants allow. "
                "Raise potential_entrants."
            )
        if sd <= shock_sd and "entrant_sd" not in fixed:
            raise EstimationError(
                f"The entrants' productivity varies less than one year's shock alone (s.d. "
                f"{shock_sd:.3g}), which the model cannot produce. Imputed productivity can cause "
                "this. Hold entrant_sd with fixed=."
            )


def _mean_and_sd(group: Ints, values: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """Each group's mean, and its s.d. made unbiased for a normal sample. NaN if too few."""
    shares = weights / np.bincount(group, weights, size)[group]
    rows = np.bincount(group, minlength=size)
    mean = np.where(rows > 0, np.bincount(group, shares * values, size), np.nan)
    count = 1 / np.where(rows > 1, np.bincount(group, shares**2, size), np.nan)  # effective
    squares = count * np.bincount(group, shares * (values - mean[group]) ** 2, size)
    # The root of a sum of squares has the mean sd sqrt(2) Γ(k/2) / Γ((k-1)/2).
    return mean, np.sqrt(squares / 2) / scipy.special.poch((count - 1) / 2, 0.5)


def _even_rule() -> tuple[Floats, Floats]:
    """Evenly spaced normal nodes, since Gauss-Hermite ones cannot follow a threshold."""
    nodes = np.linspace(-6, 6, 481)
    density = np.exp(-(nodes**2) / 2)
    return nodes, density / density.sum()
