"""Laws of motion: a Markov chain on a few values, and the first-order autoregression

x' = constant + persistence x + effects · shifters + sd e,    e standard normal
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import SpecificationError
from firmext.estimation.covariance import Covariance, among_all, t_factor
from firmext.estimation.least_squares import regress
from firmext.records import ArrayInput, Floats

_SIMULATIONS = 500  # pairs of series, for the bias


@dataclass(frozen=True)
class AR1Law:
    """A fitted law. ``values`` are the constant, the persistence, the effects and the s.d."""

    names: tuple[str, ...]
    values: Floats
    covariance: Covariance  #: zero for a value that was given
    nobs: int

    @classmethod
    def fit(
        cls,
        series: Floats,
        *,
        names: Sequence[str],
        what: str,
        shifters: Sequence[Floats] = (),
        known: Mapping[str, float] | None = None,
        correct_bias: bool = True,
    ) -> AR1Law:
        """Fit one series of consecutive periods, NaN where unknown. Shifters act a period later.

        Least squares understates persistence in a short series. The bias is measured on series
        simulated from the fitted law, and removed as far as leaves it stationary (Kilian 1998).
        """
        earlier = [each[:-1] for each in shifters]
        law = cls.from_pairs(
            series[1:], series[:-1], names=names, what=what, shifters=earlier, known=known
        )
        if correct_bias and law.estimated[1] and abs(law.persistence) < 1:
            return law._without_bias(series, earlier)
        return law

    @classmethod
    def from_pairs(
        cls,
        now: Floats,
        before: Floats,
        *,
        names: Sequence[str],
        what: str,
        shifters: Sequence[Floats] = (),
        known: Mapping[str, float] | None = None,
        weights: Floats | None = None,
    ) -> AR1Law:
        """Least squares over the complete pairs, as of many plants, holding what is ``known``.

        Raises ``EstimationError``, naming ``what``, if the pairs are too few.
        """
        values = np.array([(known or {}).get(name, np.nan) for name in names])
        free = np.isnan(values)
        if not free.any():
            return cls(tuple(names), values, Covariance(np.zeros((free.size,) * 2), ""), 0)
        columns = np.array([np.ones(now.size), before, *shifters])
        complete = ~np.isnan(now + columns.sum(axis=0))
        columns, places = columns.compress(complete, axis=1), np.flatnonzero(free[:-1])
        fit = regress(
            now[complete] - np.nan_to_num(values[:-1]) @ columns,
            [columns[k] for k in places if k > 0],
            what=what,
            weights=None if weights is None else weights[complete],
            constant=bool(free[0]),
        )
        values[places] = fit.coefficients
        matrix = np.nan_to_num(among_all(fit.covariance, places, free.size))
        if free[-1]:
            values[-1] = fit.residual_sd
            matrix[-1, -1] = fit.residual_sd**2 / (2 * fit.degrees_of_freedom)
        covariance = Covariance(matrix, f"with the error in {what}", fit.degrees_of_freedom)
        return cls(tuple(names), values, covariance, int(complete.sum()))

    @property
    def persistence(self) -> float:
        return float(self.values[1])

    @property
    def sd(self) -> float:
        return float(self.values[-1])

    @property
    def estimated(self) -> np.ndarray:
        return np.diag(self.covariance.matrix) > 0

    def by_name(self) -> dict[str, float]:
        return dict(zip(self.names, self.values.tolist(), strict=True))

    def influence(
        self,
        now: Floats,
        before: Floats,
        shifters: Sequence[Floats] = (),
        weights: Floats | None = None,
    ) -> Floats:
        """What each pair, with its weight, adds to the values: for errors clustered by plant."""
        columns = np.array([np.ones(now.size), before, *shifters])
        residuals = now - self.values[:-1] @ columns
        complete, places = ~np.isnan(residuals), np.flatnonzero(self.estimated[:-1])
        weights = complete * (1.0 if weights is None else weights)
        residuals, design = np.where(complete, residuals, 0), np.where(complete, columns[places], 0)
        influence, weighted = np.zeros((self.values.size, now.size)), design * weights
        influence[places] = np.linalg.inv(weighted @ design.T) @ weighted * residuals
        if self.estimated[-1]:
            squares, shares = residuals**2, weights / weights.sum()
            influence[-1] = shares * (squares - shares @ squares) / (2 * self.sd)
        return influence.T

    def drawn(self, generator: np.random.Generator) -> AR1Law:
        """A draw from the sampling error: the s.d. by its chi-square, and then the coefficients."""
        degrees, values = float(np.min(self.covariance.degrees_of_freedom)), self.values.copy()
        scale = t_factor(degrees, generator) if self.estimated[-1] else 1.0
        places = np.flatnonzero(self.estimated[:-1])
        root = np.linalg.cholesky(self.covariance.matrix[np.ix_(places, places)])
        values[places] += scale * root @ generator.standard_normal(places.size)
        values[-1] *= scale
        return replace(self, values=values)

    def _without_bias(self, series: Floats, shifters: Sequence[Floats]) -> AR1Law:
        """Simulate from the first value, and anew after each gap, with the shifters as observed."""
        columns = np.array([np.ones(series.size - 1), series[:-1], *shifters])
        used = ~np.isnan(series[1:] + columns.sum(axis=0))
        drift = np.delete(self.values[:-1], 1) @ np.delete(columns, 1, axis=0)
        draws = np.random.default_rng(0).standard_normal((used.size, _SIMULATIONS))
        shocks = self.sd * np.hstack([draws, -draws])
        paths = np.repeat(series[:, None], 2 * _SIMULATIONS, axis=1)
        for t in np.flatnonzero(used):
            paths[t + 1] = drift[t] + self.persistence * paths[t] + shocks[t]

        # Each simulated fit's error, with the other regressors partialled out of the lag.
        places = np.flatnonzero(self.estimated[:-1])
        others = columns[places[places != 1]][:, used].T
        lags, shocks = paths[:-1][used], shocks[used]
        projection = np.linalg.pinv(others)
        residual_lags = lags - others @ (projection @ lags)
        errors = (residual_lags * shocks).sum(axis=0) / (residual_lags**2).sum(axis=0)
        bias = np.zeros(self.values.size)
        bias[1] = errors.mean()
        bias[places[places != 1]] = -(projection @ lags * errors).mean(axis=1)
        shares = np.linspace(1, 0, 101)
        share = shares[np.argmax(np.abs(self.persistence - shares * bias[1]) < 1)]
        return replace(self, values=self.values - share * bias)


@dataclass(frozen=True)
class MarkovLaw:
    """A chain, from counts of its moves by row. Its ``values`` are the cells that are not zero."""

    counts: Floats

    @property
    def matrix(self) -> Floats:
        return self.counts / self.counts.sum(axis=1, keepdims=True)

    @property
    def values(self) -> Floats:
        return self.matrix[self.counts > 0]

    def influence(self) -> Floats:
        """For each of those cells, what one more move in it adds to the matrix."""
        now, later = np.nonzero(self.counts)
        unit = np.eye(len(self.counts))
        rows = (unit[later] - self.matrix[now]) / self.counts.sum(axis=1)[now, None]
        return unit[now, :, None] * rows[:, None]

    def moved(self, steps: Floats) -> MarkovLaw:
        """Take in logs, so that it stays a chain, the steps that move ``values`` by so much."""
        matrix = self.matrix
        matrix[self.counts > 0] *= np.exp(np.clip(steps / self.values, -30, 30))
        return MarkovLaw(matrix)


def checked_chain(name: str, transitions: ArrayInput) -> Floats:
    """A transition matrix, from probabilities that may be rounded or from counts.

    A table whose rows or columns are labelled by numbers is put in their rising order.
    """
    for axis in (0, 1):
        if isinstance(transitions, pd.DataFrame) and transitions.axes[axis].dtype.kind in "iuf":
            transitions = transitions.sort_index(axis=axis)
    matrix = checks.finite_floats(name, transitions)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] or (matrix < 0).any():
        raise SpecificationError(
            f"{name} must be a square matrix with no negative entry: this year's value by row, "
            f"and next year's by column. It has the shape {matrix.shape}."
        )
    sums = matrix.sum(axis=1)
    wrong = sums == 0 if (matrix % 1 == 0).all() else np.abs(sums - 1) > 0.01
    if wrong.any():
        raise SpecificationError(
            f"Row {wrong.argmax() + 1} of {name} sums to {sums[wrong][0]:g}. Each row must hold "
            "probabilities that add up to one, or whole counts. Is it transposed?"
        )
    return matrix if np.abs(sums - 1).max() < 1e-12 else matrix / sums[:, None]
