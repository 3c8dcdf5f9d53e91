"""The survival correction of Olley and Pakes (1996): a probit of staying, on states and proxy."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy

from firmext.errors import EstimationError
from firmext.estimation.convergence import Convergence
from firmext.models.production import _kernels
from firmext.models.production.monomials import inverse, layout, matrix, scores, standardised
from firmext.records import Floats, Ints

PROBIT = "survival probit"

EXITS_A_TERM = 3  #: unless the survival step is asked for, its degree falls to keep this many
_TOL = 1e-12  # on the log-likelihood, per row, that one more step would gain
_TOL_CHEBYSHEV = 1e-8  # the step that follows cubes the error, where Newton's only squares it
_MAX_STEPS = 100
_HALVINGS = 30
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Survival:
    """Rows whose fate is unknown, as in the panel's last year, have no weight in the probit."""

    def __init__(
        self, exits: Floats, flexible: Iterable[Floats], degree: int, shifts: Sequence[Floats] = ()
    ) -> None:
        variables = [standardised(values) for values in flexible]
        self._layout = layout(len(variables), degree, len(shifts))
        self._columns = [*variables, *shifts]
        self._design = _kernels.Design(self._layout, self._columns)
        self._known = np.isfinite(exits)
        self._sign = np.where(exits == 1, -1.0, 1.0)
        self._last: tuple[Floats, Floats] | None = None

    def fit(self, weights: Floats, start: Floats | None = None) -> tuple[Floats, Convergence]:
        """Maximise the likelihood by Newton's method, or from a ``start`` by Chebyshev's."""
        (rows,) = ((weights > 0) & self._known).nonzero()  # about half, in a bootstrap draw
        weights, sign = weights.take(rows), self._sign.take(rows)
        if sign.min(initial=1) > 0:
            raise EstimationError("No plant exits, so survival cannot be estimated.")
        design = _kernels.Design(self._layout, [values.take(rows) for values in self._columns])

        coefficients = np.zeros(design.n_columns) if start is None else start
        index, logliks, hazard = (
            _likelihood(np.zeros(rows.size)) if start is None else self._at_start(start, rows)
        )
        signed, count, loglik = weights * sign, weights.sum(), weights @ logliks
        tol = _TOL if start is None else _TOL_CHEBYSHEV
        for steps in range(1, _MAX_STEPS + 1):
            gradient, curvature = design.totals(signed * hazard), hazard * (hazard + index)
            information = design.gram(weights * curvature)
            step, _ = _kernels.solve(information, gradient)
            gain = float(step @ gradient / (2 * count))
            if start is not None:  # near the maximum, third derivatives save a step in three
                third = curvature * (2 * hazard + index) - hazard
                bent = design.totals(signed * third * design.combine(step) ** 2)
                better = step + _kernels.solve(information, bent)[0] / 2
                step = better if better @ gradient > 0 else step
            if gain < tol:
                return coefficients + step, Convergence(converged=True, steps=steps, residual=gain)
            for _halving in range(_HALVINGS):
                index, logliks, hazard = _likelihood(sign * design.combine(coefficients + step))
                if (reached := weights @ logliks) >= loglik:
                    break
                step /= 2
            coefficients, loglik = coefficients + step, reached
        return coefficients, Convergence(converged=False, steps=steps, residual=gain)

    def _at_start(self, start: Floats, rows: Ints) -> Floats:
        """The likelihood of some rows. All draws have one start, so it is found once."""
        if self._last is None or self._last[0] is not start:
            self._last = start, np.array(_likelihood(self._sign * self._design.combine(start)))
        return self._last[1].take(rows, axis=1)

    def probability(self, coefficients: Floats) -> Floats:
        """Each row's probability of being there next year."""
        return scipy.special.ndtr(self._design.combine(coefficients))

    def derivatives(self, coefficients: Floats, rows: slice) -> Floats:
        """Of those probabilities in the coefficients, as (coefficients, rows)."""
        terms = matrix(self._design, rows)
        return terms * np.exp(-((coefficients @ terms) ** 2) / 2) / np.sqrt(2 * np.pi)

    def influence(self, coefficients: Floats, weights: Floats, plant: Ints) -> Floats:
        """What each plant adds to the coefficients."""
        index, _, hazard = _likelihood(self._sign * self._design.combine(coefficients))
        weighted = weights * self._known * hazard
        information = self._design.gram(weighted * (hazard + index))
        return scores(self._design, weighted * self._sign, plant) @ inverse(information)


def _likelihood(index: Floats) -> tuple[Floats, ...]:
    """The index of what each plant did, the log of its probability, and that log's derivative."""
    if index.min() < -30:  # the probability would underflow
        logliks = scipy.special.log_ndtr(index)
    else:
        logliks = np.log(scipy.special.ndtr(index))  # in half the time
    return index, logliks, np.exp(-0.5 * index**2 - logliks - _LOG_ROOT_TWO_PI)


def bearable_degree(exits: Floats, n_variables: int, degree: int) -> int:
    """The highest degree, up to this one, with enough exits and survivors a term. 0 for none."""
    events = min(np.count_nonzero(exits == fate) for fate in (0, 1))
    while degree and events < EXITS_A_TERM * math.comb(n_variables + degree, degree):
        degree -= 1
    return degree
