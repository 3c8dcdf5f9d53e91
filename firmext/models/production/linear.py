"""The linear estimators (OLS, fixed effects and LP2), whose regression is also the first stage."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from firmext.errors import DataError, EstimationError
from firmext.estimation.convergence import Convergence
from firmext.models.production import _kernels
from firmext.models.production.monomials import Indices, centred, design
from firmext.models.production.specification import TWO_STAGE, Options
from firmext.models.production.variables import Variables
from firmext.records import Floats, Ints


@dataclass(frozen=True)
class Fit:
    """An estimator's findings on the whole sample."""

    coefficients: Floats
    covariance: Floats  #: clustered by plant; NaN where only a bootstrap can give it
    shocks: Floats | None = None  #: each row's ex-post shock, if the method tells it apart
    convergence: dict[str, Convergence] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: Sequence[str] = ()


class Estimator(Protocol):
    """A method, fitted as it is built. Its coefficients are those that are not fixed."""

    fit: Fit

    def refit(self, weights: Floats) -> Floats:
        """The coefficients when each row counts ``weights`` times, the same throughout a plant."""


class PartlyLinear:
    """Least squares of an outcome on a polynomial in some variables and on linear terms.

    ``shifts``, such as dummies, count as terms of the polynomial. With the ``bounds`` of groups of
    rows, such as years, each group has an effect, which ``split`` leaves in the residuals.
    """

    def __init__(
        self,
        outcome: Floats,
        linear: dict[str, Floats],
        flexible: dict[str, Floats],
        degree: int,
        *,
        shifts: Sequence[Floats] = (),
        bounds: Indices | None = None,
    ) -> None:
        columns = [*shifts, *(centred(values) for values in (*linear.values(), outcome))]
        self._design, self._bounds = design(list(flexible.values()), degree, columns), bounds
        self._first = self._design.n_terms + len(shifts)  # where the linear terms begin
        self._signs = -np.ones((2, self._design.n_columns))  # of each column, in split()
        self._signs[0] = np.arange(self._design.n_columns) < self._first
        polynomial = f"the polynomial in {', '.join(map(repr, flexible))}"
        self._labels = ["a constant", *[polynomial] * (self._first - 1), *map(repr, linear)]
        if outcome.size <= len(self._labels):
            raise DataError(
                f"The regression has {len(self._labels)} terms, but only {outcome.size:,} rows are "
                "usable. Widen the sample, or use fewer columns or a lower degree=."
            )

    def solve(self, weights: Floats) -> Floats:
        """All coefficients. A term of the polynomial that adds nothing to the others gets zero."""
        gram = self._design.gram(weights, self._bounds)
        solution, spanned = _kernels.solve(gram[:-1, :-1], gram[-1, :-1])
        if spanned and spanned[-1] >= self._first:
            raise self._collinear(gram, next(each for each in spanned if each >= self._first))
        return solution

    def slopes(self, solution: Floats) -> Floats:
        return solution[self._first :]

    def split(self, solution: Floats) -> Floats:
        """Two rows: the fitted polynomial, and the residuals."""
        return self._design.combine(self._signs * np.concatenate([solution, [-1.0]]))

    def covariance(self, residuals: Floats, plant: Ints) -> Floats:
        """Of the slopes, clustered by plant. It makes no allowance for groups."""
        rows, size = residuals.size, len(self._labels)
        gram = self._design.gram(np.ones(rows))[:-1, :-1]
        influence = []
        for unit in np.eye(size)[self._first :]:
            inverse, spanned = _kernels.solve(gram, unit)
            by_row = self._design.combine(np.append(inverse, 0.0)) * residuals
            influence.append(np.bincount(plant, by_row) * (rows - size + len(spanned)) ** -0.5)
        return (rows - 1) * clustered(np.reshape(influence, (-1, plant[-1] + 1)))

    def _collinear(self, gram: Floats, column: int) -> EstimationError:
        loadings, _ = _kernels.solve(gram[:column, :column], gram[column, :column])
        matters = loadings**2 * np.diag(gram)[:column] > 1e-8 * gram[column, column]
        others = dict.fromkeys(self._labels[each] for each in np.flatnonzero(matters))
        return EstimationError(
            f"{self._labels[column]} is collinear with {' and '.join(others) or 'a constant'}, so "
            "their effects cannot be told apart. Leave one of them out."
        )


def clustered(influence: Floats) -> Floats:
    """The covariance of estimates, given each plant's influence on each: a row an estimate."""
    n_plants = influence.shape[1]
    return influence @ influence.T * (n_plants / (n_plants - 1))


class Linear:
    """OLS, fixed effects, or LP2: OLS with a polynomial in the proxy standing for productivity.

    It is also all of a two-stage method whose second stage is fixed.
    """

    def __init__(self, variables: Variables, options: Options) -> None:
        output, columns = variables.outcome, variables.regressors
        if options.method == "fe":
            output = _within(variables.roles.output, output, variables.plant)
            columns = {name: _within(name, each, variables.plant) for name, each in columns.items()}
        names = options.flexible(variables.roles) if options.method in TWO_STAGE else []
        flexible = {name: variables.inputs[name] for name in names} | variables.proxy
        self._regression = regression = PartlyLinear(output, columns, flexible, options.degree)
        solution = regression.solve(np.ones(output.size))
        residuals = regression.split(solution)[1]
        self.fit = Fit(
            regression.slopes(solution),
            regression.covariance(residuals, variables.plant),
            residuals if variables.proxy else None,
        )

    def refit(self, weights: Floats) -> Floats:
        return self._regression.slopes(self._regression.solve(weights))


def _within(name: str, values: Floats, plant: Ints) -> Floats:
    deviations = values - (np.bincount(plant, values) / np.bincount(plant))[plant]
    if np.abs(deviations).max() <= 1e-10 * np.abs(values).max():
        raise DataError(
            f"{name!r} is constant within every plant, so fixed effects absorb it. Leave it out, "
            "or use method='ols'."
        )
    return deviations
