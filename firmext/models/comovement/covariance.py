"""Covariance as a function of distance, fitted to the products of pairs of series.

    z[i,t] z[j,t] = C(distance[i,j,t]) + border effect of the pair's kind + error

Years that share a use table share their regressors, so each table needs only the sums of products
over its years. One QR factorisation then serves every bootstrap draw.
"""

from __future__ import annotations

import numpy as np
import scipy

from firmext.errors import EstimationError
from firmext.models.comovement.pairs import SAME_COUNTRY, Pairs
from firmext.records import Bools, Floats, Ints

#: A regressor is redundant if the others leave less than this share of its length.
_REDUNDANT = 1e-8


class Projection:
    """Least squares on regressors shaped (tables, pairs, columns), of which the first ``n_free``
    are never constrained. ``counts`` gives each table's years.
    """

    def __init__(self, design: Floats, counts: Ints, n_free: int = 0) -> None:
        self.counts, self.n_free, size = counts, n_free, design.shape[2]
        weighted = (design * np.sqrt(counts)[:, None, None]).reshape(-1, size)
        self.triangle: Floats = np.asarray(np.linalg.qr(weighted, mode="r"))
        lengths = _REDUNDANT * np.linalg.norm(weighted, axis=0)
        if len(weighted) <= size or (np.abs(np.diag(self.triangle)) <= lengths).any():
            raise EstimationError(
                f"The pairs' distances are too few, or too alike, to fit {size} coefficients. Add "
                "industries, or lower splines=."
            )
        self.inverse = np.linalg.inv(self.triangle)
        basis = design @ self.inverse
        self.basis = np.ascontiguousarray(basis.reshape(-1, size).T)
        self.grams = np.einsum("tpi,tpj->ijt", basis, basis)

    def solve(self, sums: Floats, counts: Ints | None = None, *, shaped: bool = False) -> Floats:
        """The coefficients, from each table's sums of products and, if they differ, its years."""
        triangle, target = self.triangle, self.basis @ sums.ravel()
        if not np.isfinite(target).all():
            return np.full(len(target), np.nan)
        if counts is not None and (counts != self.counts).any():
            try:
                root = np.linalg.cholesky(self.grams @ counts)
            except np.linalg.LinAlgError:
                return np.full(len(target), np.nan)
            triangle, target = root.T @ triangle, scipy.linalg.blas.dtrsv(root, target, lower=True)
        elif not shaped:
            return self.inverse @ target
        if not shaped:
            return np.linalg.solve(triangle, target)
        free, size = self.n_free, np.abs(target).max() or 1.0
        rising = (
            size * scipy.optimize.nnls(triangle[free:, free:], target[free:] / size, maxiter=999)[0]
        )
        if not free:
            return rising
        rest = target[:free] - triangle[:free, free:] @ rising
        return np.concatenate([np.linalg.solve(triangle[:free, :free], rest), rising])

    def explained(self, sums: Floats) -> float:
        """The sum of squared fitted values, without constraints."""
        return float(np.sum((self.basis @ sums.ravel()) ** 2))


class CovarianceFunction:
    """The fits with and without borders. ``curves`` is the basis at each table's distances."""

    def __init__(self, pairs: Pairs, curves: Floats, table_of_year: Ints, shaped: bool) -> None:
        self.pairs, self.curves, self.table_of_year = pairs, curves, table_of_year
        self.shaped = shaped  #: whether the fit with borders keeps the shape constraints
        self.counts = np.bincount(table_of_year, minlength=len(curves))
        #: The kinds of pair with a border effect. Each is measured against pairs in one country.
        self.borders = pairs.kinds[1:] if SAME_COUNTRY in pairs.kinds else []
        self.plain = Projection(curves, self.counts)
        self.bordered = self._with_borders(np.ones(len(pairs), dtype=bool))

    def sums(self, series: Floats, table_of_year: Ints | None = None) -> Floats:
        """By table and pair, the products of centred series, added over the table's years."""
        if len(self.curves) == 1:
            return self.pairs.of(series.T @ series)[None]
        tables = self.table_of_year if table_of_year is None else table_of_year
        blocks = (series[tables == table] for table in range(len(self.curves)))
        return np.array([self.pairs.of(block.T @ block) for block in blocks])

    def without_borders(self, sums: Floats, counts: Ints | None = None) -> Floats:
        """The basis' weights, none negative."""
        return self.plain.solve(sums, counts, shaped=True)

    def with_borders(self, sums: Floats, counts: Ints | None = None) -> Floats:
        """The border effects, and then the basis' weights."""
        return self.bordered.solve(sums, counts, shaped=self.shaped)

    def effects(self, sums: Floats, counts: Ints | None = None) -> Floats:
        return self.with_borders(sums, counts)[: len(self.borders)]

    def effects_without(self, industry: int, sums: Floats) -> Floats:
        kept = self.pairs.without(industry)
        try:
            fit = self._with_borders(kept).solve(sums[:, kept], shaped=self.shaped)
        except EstimationError:
            return np.full(len(self.borders), np.nan)
        return fit[: len(self.borders)]

    def implied(self, weights: Floats, variances: Floats, table: int) -> Floats:
        """The series' covariance matrix without borders."""
        return self.pairs.matrix(self.curves[table] @ weights, np.maximum(variances, weights.sum()))

    def fit_statistics(self, series: Floats) -> dict[str, tuple[float, ...]]:
        """R², and F tests that take the products to be independent: of all slopes, and of borders.
        Each has its statistic, degrees of freedom and p-value, from fits without constraints.
        """
        sums, count = self.sums(series), len(series) * len(self.pairs)
        squares = np.sum(np.sum(series**2, axis=1) ** 2 - np.sum(series**4, axis=1)) / 2
        by_mean, by_all = sums.sum() ** 2 / count, self.bordered.explained(sums)
        size = len(self.bordered.inverse)
        gains = {"all_slopes": (by_all - by_mean, size - 1)}
        if self.borders:
            gains["borders"] = (by_all - self.plain.explained(sums), len(self.borders))
        rows: dict[str, tuple[float, ...]] = {}
        for name, (gain, freedom) in gains.items():
            with np.errstate(divide="ignore", invalid="ignore"):
                statistic = gain / freedom / ((squares - by_all) / (count - size))
                share = gain / (squares - by_mean)
            rows[name] = (
                share,
                statistic,
                freedom,
                scipy.special.fdtrc(freedom, count - size, statistic),
            )
        return rows

    def _with_borders(self, kept: Bools) -> Projection:
        curves = self.curves[:, kept]
        dummies = self.pairs.kind[kept, None] == np.array(self.borders)
        dummies = np.broadcast_to(dummies, (len(curves), *dummies.shape))
        return Projection(np.concatenate([dummies, curves], axis=2), self.counts, len(self.borders))


def cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None unless the matrix is positive definite."""
    root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return None if failed or not (root.diagonal() ** 2 > 1e-12 * matrix.diagonal()).all() else root


def likelihood_ratio(function: CovarianceFunction, series: Floats) -> float:
    """Twice the log-likelihood by which the sample's covariance beats the fit without borders.

    The function has one table. NaN if either matrix is singular.
    """
    n_years, n_series = series.shape
    products = series.T @ series
    weights = function.without_borders(function.pairs.of(products))
    sample = products / n_years
    free, fitted = cholesky(sample), cholesky(function.implied(weights, sample.diagonal(), 0))
    if free is None or fitted is None:
        return np.nan
    relative = scipy.linalg.blas.dtrsm(1.0, fitted, free, lower=True)
    return n_years * float(np.sum(relative**2) - 2 * np.log(relative.diagonal()).sum() - n_series)
