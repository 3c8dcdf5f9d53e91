"""The regression behind OLS, fixed effects, LP2, and the first stage of OP, LP and ACF."""

from collections.abc import Sequence

import numpy as np

from firmext.errors import DataError, EstimationError
from firmext.estimation.least_squares import dependent_columns
from firmext.models.production import _kernels
from firmext.models.production.averages import deviations
from firmext.models.production.monomials import Indices, centred, design, inverse, matrix, scores
from firmext.records import Floats, Ints


class Collinear(EstimationError):
    """A linear term that the others span."""

    column = ""  #: its label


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
        self.size = len(self._labels)
        if outcome.size <= self.size:
            raise DataError(
                f"The regression has {self.size} terms, but only {outcome.size:,} rows are "
                "usable. Widen the sample, or use fewer columns or a lower degree=."
            )

    def solve(self, weights: Floats, spare: int = 0) -> Floats:
        """All coefficients. A term of the polynomial that adds nothing to the others gets zero.

        So may the last ``spare`` linear terms, as a dummy does whose plants a draw has missed.
        """
        gram = self._design.gram(weights, self._bounds)
        solution, spanned = _kernels.solve(gram[:-1, :-1], gram[-1, :-1])
        if lost := [each for each in spanned if self._first <= each < solution.size - spare]:
            raise self._collinear(gram, lost[0])
        return solution

    def slopes(self, solution: Floats) -> Floats:
        return solution[self._first :]

    def split(self, solution: Floats) -> Floats:
        """Two rows: the fitted polynomial, and the residuals."""
        return self._design.combine(self._signs * np.concatenate([solution, [-1.0]]))

    def responses(self, solution: Floats, rows: slice, to_phi: Floats, to_shock: Floats) -> Floats:
        """Sums' derivatives in the coefficients, from theirs in each row of those two."""
        columns = matrix(self._design, rows)[:-1].T
        return to_phi @ columns * self._signs[0, :-1] - to_shock @ columns

    def influence(self, solution: Floats, weights: Floats, plant: Ints) -> Floats:
        """What each plant adds to the coefficients. It makes no allowance for groups."""
        bread = inverse(self._design.gram(weights)[:-1, :-1])
        bread *= np.sqrt((plant.size - 1) / (plant.size - np.count_nonzero(np.diag(bread))))
        return scores(self._design, weights * self.split(solution)[1], plant)[:, :-1] @ bread

    def _collinear(self, gram: Floats, column: int) -> EstimationError:
        spanning = dependent_columns(gram).get(column, [])
        others = dict.fromkeys(self._labels[each] for each in spanning)
        error = Collinear(
            f"{self._labels[column]} is collinear with {' and '.join(others) or 'a constant'}, so "
            "their effects cannot be told apart. Leave one of them out."
        )
        error.column = self._labels[column]
        return error


def within(name: str, values: Floats, plant: Ints, weights: Floats) -> Floats:
    """A column less each plant's mean of it."""
    net = deviations(values, weights, plant)
    if np.abs(net).max() <= 1e-10 * np.abs(values).max():
        raise DataError(
            f"{name!r} is constant within every plant, so fixed effects absorb it. Leave it out, "
            "or use method='ols'."
        )
    return net
