"""The profit process: a mean, and two autoregressions whose sum alone is seen, in export years."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from firmext import kernels
from firmext.errors import EstimationError
from firmext.estimation.parameters import Parameter
from firmext.models.sunk_cost.observed import Observed
from firmext.models.sunk_cost.structure import COMPONENTS, FIRST_YEAR
from firmext.records import Floats

_HIGHEST_PERSISTENCE = 0.998
_LEAST_VARIANCE = 1e-3  # of a shock, as a share of the variance of log profits


def to_arma(components: Sequence[float]) -> tuple[float, float, float, float]:
    """The sum of the components as an ARMA(2,1): two lags, the moving average, the variance."""
    rho1, rho2, one, two = components
    variance = (1 + rho2**2) * one + (1 + rho1**2) * two
    return rho1 + rho2, -rho1 * rho2, *moving_average(variance, -(rho2 * one + rho1 * two))


def moving_average(variance: float, covariance: float) -> tuple[float, float]:
    """The coefficient and the shock's variance of an MA(1) with these moments: NaN if none has."""
    ratio = covariance / variance
    moving = 2 * ratio / (1 + math.sqrt(1 - 4 * ratio**2)) if abs(ratio) <= 0.5 else math.nan
    return moving, variance / (1 + moving**2)


def roots(lag_1: float, lag_2: float) -> tuple[float, float]:
    """The two persistences, in order: NaN if they are complex."""
    square = lag_1**2 + 4 * lag_2
    width = math.sqrt(square) if square >= 0 else math.nan
    return (lag_1 - width) / 2, (lag_1 + width) / 2


def from_arma(lag_1: float, lag_2: float, moving: float, variance: float) -> tuple[float, ...]:
    """The inverse of ``to_arma``."""
    rho1, rho2 = roots(lag_1, lag_2)
    if not -1 < rho1 < -moving < rho2 < 1:
        raise EstimationError(
            "This ARMA(2,1) is no sum of two stationary autoregressions: that needs real roots "
            "within (-1, 1), with minus the moving-average coefficient between them."
        )
    system = [[1 + rho2**2, 1 + rho1**2], [-rho2, -rho1]]
    return rho1, rho2, *np.linalg.solve(system, [(1 + moving**2) * variance, moving * variance])


def state_space(components: Sequence[float], lagged: bool = False) -> tuple[Floats, ...]:
    """The matrices of ``kalman_smooth``. With ``lagged``, the state holds last year's pair too."""
    rho, shocks = np.array(components[:2]), np.array(components[2:])
    size, variances = 4 if lagged else 2, shocks / (1 - rho**2)
    transition = np.eye(4, k=-2)
    noise = np.diag([*shocks, 0, 0])
    design = np.array([[1.0, 1, 0, 0]])
    transition[[0, 1], [0, 1]] = rho
    prior = np.diag([*variances] * 2) + np.diag(rho * variances, 2) + np.diag(rho * variances, -2)
    square = np.s_[:size, :size]
    zeros = np.zeros((1, 1)), np.zeros(size)
    return transition[square], noise[square], design[:, :size], *zeros, prior[square]


class Profits:
    """The likelihood of exporters' log profits, as if the years in which they export were random.

    ``design`` has a row for each row of the data, and a column for each coefficient of the mean.
    """

    def __init__(self, observed: Observed) -> None:
        self._observed = observed
        self._active = np.flatnonzero(~observed.idle)
        rows = observed.padded(np.arange(observed.age.size), -1)[self._active]
        self._rows, self._exists = rows, rows >= 0
        self._seen = self._exists & observed.exports[rows]

    def parameters(self, names: Sequence[str], design: Floats) -> list[Parameter]:
        """The coefficients with these names and then the components, with starts from the data."""
        seen = self._observed.exports
        profits, columns = self._observed.log_profit[seen], design[seen]
        units = [1 / (np.std(column) or 1) if np.ptp(column) else 1 for column in columns.T]
        starts = np.linalg.lstsq(columns, profits, rcond=1e-10)[0]
        gaps = np.nan_to_num(self._gaps(design @ starts))
        total, lags = float(np.sum(gaps**2) / seen.sum()), []
        for lag in (1, 2):
            pairs = self._seen[:, lag:] & self._seen[:, :-lag]
            changes = (gaps[:, lag:] - gaps[:, :-lag]) * pairs
            lags.append(np.sum(changes**2) / max(pairs.sum(), 1))
        least, top = _LEAST_VARIANCE * total, _HIGHEST_PERSISTENCE
        shock = max(lags[0] / 4, 10 * least)
        guesses = -0.3 if lags[1] < lags[0] else 0.1, math.sqrt(max(1 - shock / total, 0.25))
        return [
            *(Parameter(n, b, unit=unit) for n, b, unit in zip(names, starts, units, strict=True)),
            *(
                Parameter(name, guess, "correlation", lower=-top, upper=top)
                for name, guess in zip(COMPONENTS[:2], guesses, strict=True)
            ),
            *(Parameter(name, shock, "log", lower=least) for name in COMPONENTS[2:]),
        ]

    def smoothed(self, means: Floats, components: Sequence[float]) -> Floats:
        """Each row's expected components, given its history's profits."""
        gaps = self._gaps(means)[..., None]
        states = np.zeros((means.size, 2))
        smooth = kernels.kalman_smooth(gaps, *state_space(components))
        states[self._rows[self._exists]] = smooth.mean[self._exists]
        return states

    def contributions(self, design: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Each history's log-likelihood, and its scores by Fisher's identity."""
        count, (rho, shock) = design.shape[1], values[-4:].reshape(2, 2)
        gaps = self._gaps(design @ values[:count])[..., None]
        smooth = kernels.kalman_smooth(gaps, *state_space(values[count:].tolist(), lagged=True))
        mean, cov = smooth.mean, smooth.cov
        scores = np.empty((len(gaps), count + 4))
        for k in range(2):
            now, lag = mean[..., k], mean[..., k + 2]
            square, before = now**2 + cov[..., k, k], lag**2 + cov[..., k + 2, k + 2]
            cross = now * lag + cov[..., k, k + 2]
            # The year before the first is one more unseen year, drawn from the stationary law.
            excess = before[:, 0] * (1 - rho[k] ** 2) / shock[k] - 1
            cross, before = cross.sum(axis=1), before.sum(axis=1)
            residual = square.sum(axis=1) - rho[k] * (2 * cross - rho[k] * before)
            in_rho = (cross - rho[k] * before) / shock[k] + excess * rho[k] / (1 - rho[k] ** 2)
            scores[:, count + k] = in_rho
            scores[:, count + 2 + k] = (residual / shock[k] - gaps.shape[1] + excess) / 2 / shock[k]
        pull = (mean[..., 1] - rho[1] * mean[..., 3]) / shock[1]
        pull[:, :-1] -= rho[1] * pull[:, 1:]
        scores[:, :count] = ((pull * self._seen)[:, None] @ design.take(self._rows, axis=0))[:, 0]
        whole = np.zeros((self._observed.starts.size, count + 5))
        whole[self._active, 0], whole[self._active, 1:] = smooth.loglik, scores
        return whole[:, 0], whole[:, 1:]

    def _gaps(self, means: Floats) -> Floats:
        gaps = (self._observed.log_profit - means)[self._rows]
        return np.where(self._exists, gaps, np.nan)


def components_of(values: Mapping[str, float]) -> list[float]:
    return [values[name] for name in COMPONENTS]


def in_order(values: Mapping[str, float], fixed: Mapping[str, float]) -> dict[str, float] | None:
    """The values with the components' labels swapped, if the first is the more persistent."""
    if values["persistence_1"] <= values["persistence_2"] or fixed.keys() & set(COMPONENTS):
        return None
    other = {"1": "2", "2": "1"}
    pairs = [name for name in (*COMPONENTS, *FIRST_YEAR[1:]) if name in values]
    return dict(values) | {name: values[name[:-1] + other[name[-1]]] for name in pairs}
