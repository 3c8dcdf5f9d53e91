"""Covariance as a function of distance, fitted to the products of pairs of series.

    z[i,t] z[j,t] = C(distance[i,j,t]) + border effect of the pair's kind + error

Years that share a use table share their regressors, so each table needs only the sums of products
over its years. One QR factorisation then serves every bootstrap draw.

C is that of Chen and Conley (2001).
In n dimensions, any mixture over frequencies w of the Bessel kernel h(w d) is a valid covariance.
The mixing distribution is a quadratic spline on [0, highest], rising from a jump at zero:

    C(d) = sum_k a[k] G[k](d),   G[0] = 1,   G[k](d) = integral of h(w d) M[k](w) dw

where each M[k] is a triangular density: the derivative of a sum of B-splines. So G[k](0) = 1, and
the shape constraint is a >= 0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from firmext.errors import EstimationError
from firmext.models.comovement.distance import Distances
from firmext.models.comovement.pairs import SAME_COUNTRY, Pairs, centred
from firmext.records import Bools, Floats, Ints

#: The multiples of the highest frequency at which the border effects are fitted again.
MULTIPLES = (0.5, 1.0, 2.0)
#: A regressor is redundant if the others leave less than this share of its length.
_REDUNDANT = 1e-8
#: The largest frequency times distance. Beyond it the kernel swings hundreds of times.
_MOST_PHASE = 1500.0


class Basis:
    """G, as functions of the highest frequency times distance, from 0 up to ``reach``.

    They are smooth, so Chebyshev series give them to rounding error, at a cost that hardly
    depends on the number of pairs.
    """

    def __init__(self, n_inputs: int, size: int, reach: float) -> None:
        if not reach <= _MOST_PHASE:
            raise EstimationError(
                "The highest frequency is too high for the longest distance, as when most "
                "industries buy almost the same inputs. Lower max_frequency=."
            )
        self.reach = reach
        count = int(reach / 2 + 4 * reach ** (1 / 3)) + 12  # an even function needs half as many
        points = chebyshev.chebpts1(count)
        to_series = chebyshev.chebvander(points, count - 1).T * (2 / count)
        to_series[0] /= 2
        phases = reach * np.sqrt((points + 1) / 2)
        kernel = to_series @ bessel_kernel(phases, n_inputs)
        frequencies, densities = _triangles(size, int(reach / (size - 2) / 2) + 16)
        values = chebyshev.chebval(np.outer(points + 1, frequencies**2) - 1, kernel)
        self._series = to_series @ values @ densities

    def __call__(self, phases: Floats) -> Floats:
        """(*phases.shape, size)."""
        points = 2 * (phases / self.reach) ** 2 - 1
        values = np.moveaxis(chebyshev.chebval(points, self._series), 0, -1)
        return np.concatenate([np.ones((*phases.shape, 1)), values], axis=-1)


def bessel_kernel(phases: Floats, dimension: int) -> Floats:
    """h(x) = 0F1(; dimension / 2; −x² / 4), as the mean of cos(x u) over one coordinate u of a
    random direction. Unlike the Bessel function's own formula, that cannot overflow.
    """
    nodes, weights = _legendre(int(phases.max() / 2 + 3 * math.sqrt(dimension)) + 24)
    angles = nodes * np.pi / 2
    weights = weights * np.cos(angles) ** (dimension - 2)
    return np.cos(np.multiply.outer(phases, np.sin(angles))) @ weights / weights.sum()


def _triangles(size: int, count: int) -> tuple[Floats, Floats]:
    """Quadrature nodes on [0, 1], and each triangular density's weights at them."""
    nodes, weights = _legendre(count)
    spans = size - 2
    places = np.add.outer(np.arange(spans), nodes).ravel()
    heights = np.clip(1 - np.abs(places[:, None] - np.arange(spans + 1)), 0, None)
    heights *= np.tile(weights, spans)[:, None]
    return places / spans, heights / heights.sum(axis=0)


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    """Gauss and Legendre's rule on [0, 1]."""
    nodes, weights = scipy.special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


class Projection:
    """Least squares on regressors shaped (tables, pairs, columns), given each table's years.

    No coefficient may be negative, but for the first ``n_free``.
    """

    def __init__(self, design: Floats, counts: Ints, n_free: int = 0) -> None:
        self._counts, self._n_free, self.size = counts, n_free, design.shape[2]
        weighted = (design * np.sqrt(counts)[:, None, None]).reshape(-1, self.size)
        self._triangle: Floats = np.asarray(np.linalg.qr(weighted, mode="r"))
        lengths = _REDUNDANT * np.linalg.norm(weighted, axis=0)
        if len(weighted) <= self.size or (np.abs(np.diag(self._triangle)) <= lengths).any():
            raise EstimationError(
                f"The pairs' distances are too few, or too alike, to fit {self.size} coefficients. "
                "Add industries, or lower splines=."
            )
        basis = design @ np.linalg.inv(self._triangle)
        self._basis = np.ascontiguousarray(basis.reshape(-1, self.size).T)
        self._grams = np.einsum("tpi,tpj->ijt", basis, basis)

    def solve(self, sums: Floats, counts: Ints | None = None) -> Floats:
        """The coefficients, from each table's sums of products and, if they differ, its years."""
        triangle, target, free = self._triangle, self._basis @ sums.ravel(), self._n_free
        if counts is not None and (counts != self._counts).any():
            if (root := _cholesky(self._grams @ counts)) is None:
                return np.full(self.size, np.nan)
            triangle, target = root.T @ triangle, scipy.linalg.blas.dtrsv(root, target, lower=True)
        coefficients = scipy.linalg.blas.dtrsv(triangle, target)
        if (coefficients[free:] < 0).any():
            scale, corner = np.abs(target).max(), triangle[free:, free:]
            weights = scale * scipy.optimize.nnls(corner, target[free:] / scale, maxiter=999)[0]
            if free:  # those follow from the weights
                target[free:] = corner @ weights
                coefficients = scipy.linalg.blas.dtrsv(triangle, target)
            coefficients[free:] = weights
        return coefficients

    def explained(self, sums: Floats) -> float:
        """The sum of squared fitted values, without constraints."""
        return float(np.sum((self._basis @ sums.ravel()) ** 2))


class CovarianceFunction:
    """The fits with and without borders, and draws from the latter.

    Raises ``EstimationError`` if the distances cannot identify them.
    """

    def __init__(
        self,
        pairs: Pairs,
        distances: Distances,
        growth: Floats,
        variants: Sequence[str],
        splines: int,
        frequency: float | None,
    ) -> None:
        self.pairs, self.distances, self._variants = pairs, distances, variants
        if not (apart := distances.fixed[distances.fixed > 0]).size:
            raise EstimationError("All industries buy the same inputs. Check the use table.")
        self.frequency = float(frequency or 4 * np.sqrt(distances.n_inputs) / np.median(apart))
        reach = MULTIPLES[-1] * self.frequency * distances.by_table.max()
        self._basis = Basis(distances.n_inputs, splines, reach)
        self.curves = self.at(distances.by_table)
        self._counts = np.bincount(distances.table_of_year, minlength=len(self.curves))
        #: The kinds of pair with a border effect. Each is measured against pairs in one country.
        self.borders: list[int] = pairs.kinds[1:] if SAME_COUNTRY in pairs.kinds else []
        self.plain = Projection(self.curves, self._counts)  #: gives the basis' weights
        self.bordered = self._with_borders(self.curves)  #: the border effects, and then those

        self.series = series = self.centred(growth)
        self.sums = self.sums_of(series)
        self.weights = self.plain.solve(self.sums)
        tables, variances = np.flatnonzero(self._counts).tolist(), np.mean(series**2, axis=0)
        roots = {k: _implied_root(pairs, self.curves[k], self.weights, variances) for k in tables}
        #: By table, the lower factor of the covariance without borders, if it has one.
        self._roots = {table: root for table, root in roots.items() if root is not None}
        self.can_draw = len(self._roots) == len(tables)
        if self.can_draw:
            inverses = {table: scipy.linalg.inv(root) for table, root in self._roots.items()}
            shocks = self._by_table(inverses, series)
            self._shocks, self._pool = shocks, ((shocks - shocks.mean()) / shocks.std()).ravel()

    def at(self, distance: Floats) -> Floats:
        """The basis at these distances."""
        return self._basis(self.frequency * distance)

    def centred(self, growth: Floats) -> Floats:
        return centred(growth, standardise="covariances" not in self._variants)

    def sums_of(self, series: Floats, years: Ints | slice = slice(None)) -> Floats:
        """By table and pair, the products of centred series, added over the table's years."""
        if len(self.curves) == 1:
            return self.pairs.of(series.T @ series)[None]
        tables = self.distances.table_of_year[years]
        blocks = (series[tables == table] for table in range(len(self.curves)))
        return np.array([self.pairs.of(block.T @ block) for block in blocks])

    def on_years(self, fit: Projection, years: Ints) -> Floats:
        """Either fit's coefficients for these years, centred anew. A year keeps its table."""
        counts = np.bincount(self.distances.table_of_year[years], minlength=len(self.curves))
        return fit.solve(self.sums_of(self.centred(self.series[years]), years), counts)

    def fits_of(self, growth: Floats) -> Floats:
        """For other series: the border effects, and the weights without borders."""
        sums = self.sums_of(self.centred(growth))
        effects = self.bordered.solve(sums)[: len(self.borders)]
        return np.concatenate([effects, self.plain.solve(sums)])

    def drawn_fits(self, generator: np.random.Generator) -> Floats:
        """The same for a world that has no borders."""
        if "whole_year_shocks" in self._variants:
            shocks = self._shocks[generator.integers(len(self._shocks), size=len(self._shocks))]
        else:
            shocks = self._pool[generator.integers(self._pool.size, size=self._shocks.shape)]
        return self.fits_of(self._by_table(self._roots, shocks))

    def effects_with(self, curves: Floats, kept: Bools | slice = slice(None)) -> Floats:
        """The border effects with another basis, or on fewer pairs. NaN if there are none."""
        try:
            return self._with_borders(curves, kept).solve(self.sums[:, kept])[: len(self.borders)]
        except EstimationError:
            return np.full(len(self.borders), np.nan)

    def _with_borders(self, curves: Floats, kept: Bools | slice = slice(None)) -> Projection:
        dummies = self.pairs.kind[kept, None] == np.array(self.borders)
        dummies = np.broadcast_to(dummies, (len(curves), *dummies.shape))
        design = np.concatenate([dummies, curves[:, kept]], axis=2)
        n_free = len(self.borders) if "constrained_borders" in self._variants else design.shape[2]
        return Projection(design, self._counts, n_free)

    def _by_table(self, matrices: Mapping[int, Floats], rows: Floats) -> Floats:
        """Multiply each year's vector by its table's matrix."""
        products = np.empty_like(rows)
        for table, matrix in matrices.items():
            years = self.distances.table_of_year == table
            products[years] = rows[years] @ matrix.T
        return products


class LikelihoodRatio:
    """Twice the log-likelihood by which the sample's covariance beats the function without
    borders, at one table's distances. Raises ``EstimationError`` if either matrix is singular.
    """

    def __init__(self, function: CovarianceFunction) -> None:
        self._function, self._curves = function, function.at(function.distances.fixed)
        self._fit = Projection(self._curves[None], np.array([len(function.series)]))
        self.statistic, root = self._of(function.series)
        if root is None:
            raise EstimationError("The covariance function, or the sample's, is singular.")
        self._root, self._lengths = root, _shock_lengths(function.series, root)

    def drawn(self, generator: np.random.Generator) -> Floats:
        """The statistic under the fit without borders: for Gaussian shocks, and for shocks in the
        same directions that have each year's observed length.
        """
        shocks = generator.standard_normal(self._function.series.shape)
        series = shocks @ self._root.T
        stretch = self._lengths / np.sqrt(np.einsum("ti,ti->t", shocks, shocks))
        samples = (series, series * stretch[:, None])
        return np.array([self._of(self._function.centred(each))[0] for each in samples])

    def _of(self, series: Floats) -> tuple[float, Floats | None]:
        """The statistic and the fitted covariance's factor; or NaN and None."""
        pairs, products = self._function.pairs, series.T @ series
        sample, weights = products / len(series), self._fit.solve(pairs.of(products))
        free = _cholesky(sample)
        fitted = _implied_root(pairs, self._curves, weights, sample.diagonal())
        if free is None or fitted is None:
            return np.nan, None
        relative = scipy.linalg.blas.dtrsm(1.0, fitted, free, lower=True)
        gap = np.sum(relative**2) - 2 * np.log(relative.diagonal()).sum() - len(sample)
        return len(series) * float(gap), fitted


def _implied_root(
    pairs: Pairs, curves: Floats, weights: Floats, variances: Floats
) -> Floats | None:
    """The lower factor of the series' covariance without borders."""
    return _cholesky(pairs.matrix(curves @ weights, np.maximum(variances, weights.sum())))


def _cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None unless the matrix is positive definite."""
    root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return None if failed or not (root.diagonal() ** 2 > 1e-12 * matrix.diagonal()).all() else root


def _shock_lengths(series: Floats, root: Floats) -> Floats:
    """The length of each year's whitened shocks.

    Turbulent years dominate plain means and variances, and would then look milder than they are.
    So the series are centred and scaled again, with each year weighted by its inverse square.
    """
    whiten, sd = scipy.linalg.inv(root).T, np.linalg.norm(root, axis=1)
    weights = np.full(len(series), 1 / len(series))
    for _ in range(5):
        gaps = series - np.average(series, axis=0, weights=np.sqrt(weights))
        squares = np.sum((gaps * sd / np.sqrt(weights @ gaps**2) @ whiten) ** 2, axis=1)
        weights = 1 / np.maximum(squares, 1e-6 * squares.mean())
    return np.sqrt(squares * len(root) / squares.mean())
