"""Pairs of series: their kinds, their correlations, and regressions of those on distance."""

import numpy as np
import scipy

from firmext.estimation.least_squares import regress
from firmext.models.comovement.jackknife import SIGNIFICANCE
from firmext.records import Bools, Floats, Ints

#: The kinds of pair. The last two cross a border.
KINDS = ("same_country", "same_industry", "other_industry")
SAME_COUNTRY, SAME_INDUSTRY, OTHER_INDUSTRY = range(3)


class Pairs:
    """Every pair of series, once."""

    def __init__(self, country: Ints, industry: Ints) -> None:
        self.country, self.industry, self.n_series = country, industry, len(country)
        #: Each pair's two series, as its cell above the diagonal of a matrix over them.
        self.row, self.column = row, column = np.triu_indices(self.n_series, 1)
        abroad = np.where(industry[row] == industry[column], SAME_INDUSTRY, OTHER_INDUSTRY)
        self.kind: Ints = np.where(country[row] == country[column], SAME_COUNTRY, abroad)
        self.kinds: list[int] = np.unique(self.kind).tolist()  #: those that occur
        self._above, self._below = row * self.n_series + column, column * self.n_series + row
        self._averages = np.array([(self.kind == k) / np.sum(self.kind == k) for k in self.kinds])

    def __len__(self) -> int:
        return len(self.kind)

    def within(self, country: int) -> Bools:
        return (self.kind == SAME_COUNTRY) & (self.country[self.row] == country)

    def without(self, industry: int) -> Bools:
        return (self.industry[self.row] != industry) & (self.industry[self.column] != industry)

    def of(self, matrix: Floats) -> Floats:
        """Each pair's cell of a matrix over the series."""
        return matrix.take(self._above)

    def matrix(self, values: Floats, diagonal: Floats | float) -> Floats:
        cells = np.empty(self.n_series**2)
        cells[self._above] = cells[self._below] = values
        cells[:: self.n_series + 1] = diagonal
        return cells.reshape(self.n_series, -1)

    def means(self, values: Floats) -> Floats:
        """By kind."""
        return self._averages @ values

    def correlations(self, growth: Floats) -> Floats:
        scaled = centred(growth, standardise=True)
        return self.of(scaled.T @ scaled) / len(scaled)


def centred(growth: Floats, *, standardise: bool) -> Floats:
    """Series with mean zero and, if asked, mean square one. A constant one then becomes NaN."""
    gaps = growth - growth.sum(axis=0) / len(growth)
    if not standardise:
        return gaps
    squares = np.einsum("ti,ti->i", gaps, gaps) / len(gaps)
    return gaps / np.sqrt(np.where(squares > 1e-24 * growth[0] ** 2, squares, np.nan))


def is_significant(correlations: Floats, n_years: int) -> Bools:
    """By the two-sided t test of a zero correlation."""
    pvalues = scipy.special.betainc(n_years / 2 - 1, 0.5, np.clip(1 - correlations**2, 0, 1))
    return pvalues < SIGNIFICANCE


class PairRegression:
    """Least squares of the chosen pairs' correlations on a constant and the regressors.

    Raises ``EstimationError`` if the pairs are too few, or too alike.
    """

    def __init__(self, correlations: Floats, regressors: dict[str, Floats], chosen: Bools) -> None:
        self.terms, self.chosen = ["constant", *regressors], np.flatnonzero(chosen)
        columns = [each[chosen] for each in regressors.values()]
        #: Its errors take the pairs to be independent.
        self.nominal = regress(correlations[chosen], columns, what="the correlations")
        self._solver = np.linalg.pinv(np.column_stack([np.ones(self.chosen.size), *columns]))

    def coefficients(self, correlations: Floats) -> Floats:
        return self._solver @ correlations[self.chosen]
