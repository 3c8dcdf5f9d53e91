"""Maximum likelihood over independent units, usually plants.

The search takes damped Newton steps within bounds. Its curvature is first the outer product of the
scores (Berndt, Hall, Hall and Hausman 1974), which is right near the truth of a true model. When
that stops paying, as on data that the model does not fit, BFGS updates take over.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmext.errors import EstimationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.covariance import among_all
from firmext.estimation.parameters import Coordinates, Parameter
from firmext.records import Bools, Floats

__all__ = ["COV_TYPES", "Maximum", "Parameter", "maximise"]

#: From all parameters, in their own units, to each unit's log-likelihood and its scores, (units,
#: parameters). Without scores they are differenced. Out of bounds: NaN, or an EstimationError.
Contributions = Callable[[Floats], Floats | tuple[Floats, Floats]]

COV_TYPES = {
    "outer_product": "outer product of the scores",
    "sandwich": "sandwich",
    "hessian": "inverse Hessian",
}
_LONGEST_STEP = 1.5  # in any coordinate
_PATIENCE = 15  # a search is on a ridge if this many steps gain less than _STALLED
_STALLED = 1e-4
_SINGULAR = 1e-11  # an eigenvalue of the information, scaled to a unit diagonal


@dataclass(frozen=True)
class _Place:
    """The likelihood at a point of the search, with scores in the search's coordinates."""

    point: Floats
    logliks: Floats
    scores: Floats
    loglik: float
    gradient: Floats
    outer: Floats


class _Surface:
    def __init__(self, function: Contributions, axes: Coordinates, weights: Floats | None) -> None:
        self.function, self.axes, self.weights = function, axes, weights

    def at(self, point: Floats, *, least: float = -np.inf) -> _Place | None:
        """None if the likelihood is not finite there, or is below ``least``."""
        try:
            answer = self.function(self.axes.values(point))
            logliks = answer[0] if isinstance(answer, tuple) else answer
            loglik = float(logliks.sum() if self.weights is None else self.weights @ logliks)
            if not (np.isfinite(loglik) and loglik >= least):
                return None
            if isinstance(answer, tuple):
                scores = answer[1][:, self.axes.free] * self.axes.slopes(point)
            else:
                scores = self._differences(point, logliks)
        except EstimationError:
            return None
        if not np.isfinite(scores).all():
            return None
        weighted = scores if self.weights is None else scores * self.weights[:, None]
        return _Place(point, logliks, scores, loglik, weighted.sum(axis=0), weighted.T @ scores)

    def _differences(self, point: Floats, logliks: Floats) -> Floats:
        scores = np.empty((logliks.size, point.size))
        for k, move in enumerate(np.diag(1e-5 * np.maximum(np.abs(point), 1))):
            ends = np.clip([point + move, point - move], self.axes.lower, self.axes.upper)
            up, down = (np.asarray(self.function(self.axes.values(end))) for end in ends)
            with np.errstate(invalid="ignore"):
                scores[:, k] = (up - down) / (ends[0, k] - ends[1, k])
        return scores

    def inside(self, place: _Place) -> Bools:
        """The coordinates that are not pressed against a bound."""
        below = (place.point <= self.axes.lower) & (place.gradient <= 0)
        return ~(below | (place.point >= self.axes.upper) & (place.gradient >= 0))

    def curvature(self, place: _Place, chosen: Bools) -> Floats:
        """Minus the Hessian in the chosen coordinates, by forward differences of the gradient."""
        rows = np.full((int(chosen.sum()),) * 2, np.nan)
        for row, k in enumerate(np.flatnonzero(chosen)):
            size = np.clip(1e-3 / np.sqrt(place.outer[k, k] + 1e-300), 1e-7, 1e-4)
            moved = place.point.copy()
            moved[k] += -size if moved[k] + size > self.axes.upper[k] else size
            if other := self.at(moved):
                rows[row] = (place.gradient - other.gradient)[chosen] / (moved - place.point)[k]
        return (rows + rows.T) / 2


class Maximum:
    """Where a search ended. Arrays cover all parameters, in their own units."""

    def __init__(self, surface: _Surface, place: _Place, convergence: Convergence) -> None:
        self._surface, self._place, self._inside = surface, place, surface.inside(place)
        self._curvature: Floats | None = None
        axes = surface.axes
        self.names, self.values = axes.names, axes.values(place.point)
        self.loglik, self.logliks, self.convergence = place.loglik, place.logliks, convergence
        moving = np.array([each.name for each in axes.moving], dtype=object)
        #: Parameters that ran to a bound. They have no standard error, and the others' errors
        #: take them as known.
        self.at_bound: list[str] = list(moving[~self._inside])
        #: The other parameters that are not fixed.
        self.free_of_bounds: list[str] = list(moving[self._inside])
        spread = np.sqrt(np.diag(_inverse(place.outer[np.ix_(self._inside, self._inside)])))
        linear = np.array([each.scale == "linear" for each in axes.moving], dtype=bool)
        size = np.where(linear, np.maximum(np.abs(place.point), 1), 1)[self._inside]
        #: Parameters with no error, or one above both their unit and their own size, or above
        #: one on a scale that is not linear.
        self.barely_identified: list[str] = list(moving[self._inside][~(spread < size)])

    def by_name(self) -> dict[str, float]:
        return dict(zip(self.names, self.values.tolist(), strict=True))

    def covariance(self, kind: str = "outer_product") -> Floats:
        """One of ``COV_TYPES``. NaN for a parameter that is fixed, at a bound or unidentified.

        The sandwich and the Hessian cost one more likelihood a parameter, once.
        """
        inside, axes = self._inside, self._surface.axes
        outer = self._place.outer[np.ix_(inside, inside)]
        if kind == "outer_product":
            inner = _inverse(outer)
        else:
            if self._curvature is None:
                self._curvature = self._surface.curvature(self._place, inside)
            inner = _inverse(self._curvature, outer if kind == "sandwich" else None)
        slopes = axes.slopes(self._place.point)[inside]
        return among_all(inner * np.outer(slopes, slopes), axes.free[inside], len(self.names))

    def warnings(self, mend: str = "Hold one of them with fixed=.") -> list[str]:
        """What went wrong, if anything. ``mend`` is the model's advice on ridges and bounds."""
        values, texts = self.by_name(), []
        if not self.convergence.converged:
            texts.append(
                f"{self.convergence.failure('The search for the maximum likelihood')} The "
                "parameters are not estimates. If the step limit was reached, raise max_iter; "
                "else the likelihood has a flat ridge."
            )
        if self.at_bound:
            stopped = ", ".join(f"{name} ({values[name]:.4g})" for name in self.at_bound)
            texts.append(
                f"The search ran to a bound in {stopped}. A parameter at a bound has no standard "
                "error, and the other errors take it as known."
            )
        if self.barely_identified:
            texts.append(f"The data barely identify {', '.join(self.barely_identified)}.")
        return [*texts[:-1], f"{texts[-1]} {mend}"] if texts else []


def maximise(
    contributions: Contributions,
    parameters: Sequence[Parameter],
    *,
    fixed: Mapping[str, float] | None = None,
    weights: Floats | None = None,
    tol: float = 1e-8,
    max_iter: int = 200,
) -> Maximum:
    """Maximise the sum of the units' log-likelihoods, each counted ``weights`` times.

    The search has converged when the score statistic is below ``tol``: the top is then within
    about sqrt(tol) standard errors. With every parameter fixed, this just evaluates the likelihood.
    """
    axes = Coordinates(parameters, fixed or {})
    surface = _Surface(contributions, axes, weights)
    place = surface.at(axes.start)
    if place is None:
        contributions(axes.values(axes.start))  # the model's own message is the better one
        raise EstimationError(
            "The likelihood is zero, or cannot be computed, at the starting values. Give others "
            "with start=, and check any that are fixed."
        )
    curvature, learning, damping, history = place.outer, False, 1e-3, [place.loglik]
    while (residual := _score_statistic(place, surface.inside(place))) > tol:
        stalled = len(history) > _PATIENCE and place.loglik - history[-_PATIENCE - 1] < _STALLED
        if stalled or len(history) > max_iter:
            break
        new, damping = _step(surface, place, curvature, damping)
        if new is None and curvature is place.outer:
            break
        if new is None:  # the learnt curvature has gone stale
            curvature, damping = place.outer, 1e-3
            continue
        gain = new.loglik - place.loglik
        slow = _score_statistic(new, surface.inside(new)) > 0.25 * residual
        learning = learning or (slow and (gain < 10 or len(history) > 20))
        curvature = _bfgs(curvature, place, new) if learning else new.outer
        place = new
        history.append(place.loglik)
    record = Convergence(converged=residual <= tol, steps=len(history) - 1, residual=residual)
    return Maximum(surface, place, record)


def _step(
    surface: _Surface, place: _Place, curvature: Floats, damping: float
) -> tuple[_Place | None, float]:
    """Damp a Newton step until it gains (Levenberg 1944). Return it, and the next damping."""
    axes, rounding = surface.axes, 1e-13 * (1 + abs(place.loglik))
    for _ in range(40):
        move = _bounded_move(place, curvature, damping, surface.inside(place), axes)
        bend = float(move @ curvature @ move)
        expected = float(place.gradient @ move) - bend / 2
        if np.abs(move).max() <= _LONGEST_STEP and expected > 0:
            point = np.clip(place.point + move, axes.lower, axes.upper)
            if new := surface.at(point, least=place.loglik + 1e-4 * expected - rounding):
                good = new.loglik - place.loglik > 0.25 * expected - rounding
                return new, max(damping / 8, 1e-9) if good else damping
            if expected < rounding:
                break
            # Enough damping to halve the step, whatever the likelihood's scale.
            damping = max(damping, bend / float(move @ move) / 4)
        damping *= 4
    return None, damping


def _bounded_move(
    place: _Place, curvature: Floats, damping: float, inside: Bools, axes: Coordinates
) -> Floats:
    """The damped Newton move, with each coordinate that would cross a bound stopped on it."""
    matrix, move = curvature + damping * np.eye(inside.size), np.zeros(inside.size)
    room = axes.lower - place.point, axes.upper - place.point
    while inside.any():
        pull = place.gradient[inside] - matrix[np.ix_(inside, ~inside)] @ move[~inside]
        move[inside] = np.linalg.lstsq(matrix[np.ix_(inside, inside)], pull, rcond=1e-15)[0]
        crossing = (move < room[0]) | (move > room[1])
        if not (crossing & inside).any():
            break
        move = np.where(crossing, np.clip(move, *room) * (1 + 1e-12), move)
        inside = inside & ~crossing
    return move


def _bfgs(curvature: Floats, old: _Place, new: _Place) -> Floats:
    """The BFGS update, damped as by Powell (1978) so that it stays positive definite."""
    move, change = new.point - old.point, old.gradient - new.gradient
    implied = curvature @ move
    expected, found = move @ implied, move @ change
    if not expected > 0:
        return new.outer
    if found < 0.2 * expected:
        share = 0.8 * expected / (expected - found)
        change = share * change + (1 - share) * implied
    learnt = np.outer(change, change) / (move @ change)
    return curvature - np.outer(implied, implied) / expected + learnt


def _score_statistic(place: _Place, inside: Bools) -> float:
    """g' (S'S)^-1 g, but at most g'g / 1e-6, so that a flat direction counts as settled."""
    outer, gradient = place.outer[np.ix_(inside, inside)], place.gradient[inside]
    outer = outer + np.diag(1e-6 + 1e-13 * np.diag(outer))
    return float(gradient @ np.linalg.solve(outer, gradient))


def _inverse(information: Floats, middle: Floats | None = None) -> Floats:
    """The inverse, or the sandwich around ``middle``, with NaN where a direction is not curved."""
    if not np.isfinite(information).all():
        return np.full_like(information, np.nan)
    size = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-200))
    roots, vectors = np.linalg.eigh(information / np.outer(size, size))
    curved = roots > _SINGULAR
    lost = (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-6
    kept = np.where(lost[:, None] & (size[:, None] < 1e-99), 0, vectors[:, curved] / size[:, None])
    inverse = kept / roots[curved] @ kept.T
    if middle is not None:
        inverse = inverse @ middle @ inverse
    return np.where(lost | lost[:, None], np.nan, inverse)
