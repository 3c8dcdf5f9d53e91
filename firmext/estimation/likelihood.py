"""Maximum likelihood over independent units, usually plants.

The search takes damped Newton steps within bounds. It begins as BHHH (Berndt, Hall, Hall and
Hausman 1974), whose outer product of the scores is the curvature near the truth of a true model.
When that stops paying, as on data that the model does not fit, BFGS updates take over.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from firmext.errors import Diagnostic, EstimationError, code_of
from firmext.estimation import progress
from firmext.estimation.convergence import Convergence
from firmext.estimation.covariance import Covariance, among_all, cluster_covariance
from firmext.estimation.parameters import Coordinates, Parameter, Parameters
from firmext.estimation.weights import Weights
from firmext.records import Bools, Floats, Ints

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
_MOST_GRIDS = 12
_SCREENING = 1e-2  # the tolerance for comparing starts: a tenth of a standard error
_SAME_OPTIMUM = 0.05  # in log-likelihood
_NEARBY = 1.0  # likewise
_LARGEST_CHANGE = 1e-3  # in a typical unit's log-likelihood, over the step that differences it


class Likelihood:
    """A likelihood by unit. A model's subclass has ``parameters`` and ``contributions``."""

    parameters: Parameters
    #: Whether ``refined`` suits only values near its own, so that each type needs one to itself.
    local = False

    def contributions(self, values: Floats) -> Floats | tuple[Floats, Floats]:
        """As ``Contributions`` describes."""
        raise NotImplementedError

    def refined(self, values: Floats) -> Likelihood | None:
        """The same on a grid that suits these values better, or None if this one will do."""
        return None

    def initial_conditions(self, values: Floats) -> tuple[Floats, Floats] | None:
        """The log-density, and its scores, of what each unit's contribution takes as given.

        Only a mixture reads it: a first state, or having entered at all, says something of a type.
        """
        return None


class LikelihoodOf(Likelihood):
    """A likelihood from a plain function."""

    def __init__(self, function: Contributions, parameters: Sequence[Parameter]) -> None:
        self._function, self.parameters = function, Parameters(parameters)

    def contributions(self, values: Floats) -> Floats | tuple[Floats, Floats]:
        return self._function(values)


@dataclass(frozen=True)
class _Place:
    """The likelihood at a point of the search, with scores in the search's coordinates."""

    point: Floats
    logliks: Floats
    scores: Floats
    weights: Floats | None
    loglik: float
    gradient: Floats
    exact: bool  #: whether the scores are the model's own, and not differences

    @cached_property
    def outer(self) -> Floats:
        weighted = self.scores.T if self.weights is None else self.scores.T * self.weights
        return weighted @ self.scores


class _Surface:
    def __init__(self, likelihood: Likelihood, axes: Coordinates, weights: Floats | None) -> None:
        self.likelihood, self.function = likelihood, likelihood.contributions
        self.axes, self.weights = axes, None if np.all(weights == 1) else weights

    def at(self, point: Floats, *, least: float = -np.inf) -> _Place | None:
        """None if the likelihood is not finite there, or is below ``least``."""
        try:
            answer = self.function(self.axes.values(point))
            logliks = answer[0] if isinstance(answer, tuple) else answer
            loglik = float(logliks.sum() if self.weights is None else self.weights @ logliks)
            if not (np.isfinite(loglik) and loglik >= least):
                return None
            exact = isinstance(answer, tuple)
            if exact:
                scores = answer[1][:, self.axes.free]  # a copy
                scores *= self.axes.derivatives(point)
            else:
                scores = self._differences(point, logliks)
        except EstimationError:
            return None
        with np.errstate(invalid="ignore"):
            gradient = (np.ones(len(scores)) if self.weights is None else self.weights) @ scores
        if not np.isfinite(gradient).all():
            return None
        return _Place(point, logliks, scores, self.weights, loglik, gradient, exact)

    def _differences(self, point: Floats, logliks: Floats) -> Floats:
        scores = np.empty((logliks.size, point.size))
        largest = _LARGEST_CHANGE * max(np.abs(logliks).mean() / 100, 1)
        for k, move in enumerate(np.diag(1e-5 * np.maximum(np.abs(point), 1))):
            for _ in range(4):  # a regressor in large units needs a shorter step
                ends = np.clip([point + move, point - move], self.axes.lower, self.axes.upper)
                up, down = (np.asarray(self.function(self.axes.values(end))) for end in ends)
                with np.errstate(all="ignore"):
                    scores[:, k] = (up - down) / (ends[0, k] - ends[1, k])
                    if not (change := np.abs(up - down).mean()) > largest:
                        break
                move *= max(largest / change / 10, 1e-4)
        return scores

    def inside(self, place: _Place) -> Bools:
        """The coordinates that are not pressed against a bound."""
        below = (place.point <= self.axes.lower) & (place.gradient <= 0)
        return ~(below | (place.point >= self.axes.upper) & (place.gradient >= 0))

    def curvature(self, place: _Place, chosen: Bools) -> Floats:
        """Minus the Hessian in the chosen coordinates, by forward differences of the gradient.

        Each step is in a direction whose score is uncorrelated with the others'. Steps along the
        axes would nearly cancel where regressors are nearly collinear, and magnify their errors.
        """
        outer = place.outer[np.ix_(chosen, chosen)]
        root = np.linalg.cholesky(outer + np.diag(1e-6 + 1e-10 * np.diag(outer)))
        nudge, reach = 1e-3, 1e-4  # a step in standard errors, and its greatest length
        if not place.exact:  # differenced scores have more rounding, and it grows with the point
            nudge, reach = 2e-2, 2e-3 * np.abs(place.point).max(initial=1)
        steps, changes = nudge * np.linalg.inv(root), np.full(outer.shape, np.nan)
        for row, k in enumerate(np.flatnonzero(chosen)):
            length, move = np.abs(steps[row]).max(), np.zeros(chosen.size)
            move[chosen] = steps[row] * np.clip(length, 1e-7, reach) / length
            if place.point[k] + move[k] > self.axes.upper[k]:
                move = -move
            moved = np.clip(place.point + move, self.axes.lower, self.axes.upper)
            steps[row] = (moved - place.point)[chosen]
            if other := self.at(moved):
                changes[row] = (place.gradient - other.gradient)[chosen]
        hessian = np.linalg.solve(steps, changes)
        return (hessian + hessian.T) / 2


class Maximum:
    """Where a search ended. Arrays cover all parameters, in their own units."""

    def __init__(self, surface: _Surface, place: _Place, convergence: Convergence) -> None:
        self._surface, self._place, self._inside = surface, place, surface.inside(place)
        self._curvature: Floats | None = None
        axes = surface.axes
        self.likelihood = surface.likelihood  #: on the grid that the search ended on
        #: The log-likelihood that each start reached, best first. NaN if it found no optimum.
        self.optima: list[float] = [place.loglik]
        self.names, self.values = axes.names, axes.values(place.point)
        self.loglik, self.logliks, self.convergence = place.loglik, place.logliks, convergence
        moving = np.array([each.name for each in axes.moving], dtype=object)
        #: Parameters that ran to a bound. They have no standard error, and the others' errors
        #: take them as known.
        self.at_bound: list[str] = list(moving[~self._inside])
        #: The other parameters that are not fixed.
        self.free_of_bounds: list[str] = list(moving[self._inside])
        errors = np.sqrt(np.diag(_inverse(place.outer[np.ix_(self._inside, self._inside)])))
        linear = np.array([each.scale == "linear" for each in axes.moving], dtype=bool)
        size = np.where(linear, np.maximum(np.abs(place.point), 1), 1)[self._inside]
        #: Parameters with no error, or one above both their unit and their own size, or above
        #: one on a scale that is not linear.
        self.barely_identified: list[str] = list(moving[self._inside][~(errors < size)])

    def by_name(self) -> dict[str, float]:
        return dict(zip(self.names, self.values.tolist(), strict=True))

    def covariance(self, kind: str = "sandwich", clusters: Ints | None = None) -> Floats:
        """One of ``COV_TYPES``. NaN for a parameter that is fixed, at a bound or unidentified.

        ``clusters`` gives each unit's cluster, for the sandwich. That and the Hessian cost one more
        likelihood a parameter, once.
        """
        if kind == "sandwich":
            weights = self._surface.weights
            influence = self.influence()
            return cluster_covariance(
                influence if weights is None else influence * weights[:, None], clusters
            )
        inside = self._inside
        outer = self._place.outer[np.ix_(inside, inside)]
        return self._in_own_units(_inverse(outer if kind == "outer_product" else self._hessian()))

    def errors(self, kind: str, weights: Weights) -> Covariance:
        """The covariance, described. The units must be plants."""
        matrix, words = self.covariance(kind, weights.clusters), COV_TYPES[kind]
        return weights.clustered(matrix, words) if kind == "sandwich" else Covariance(matrix, words)

    def influence(self) -> Floats:
        """What each unit, at a weight of one, adds to the estimates: (units, parameters)."""
        inside, axes = self._inside, self._surface.axes
        hessian = self._hessian()
        moves = self._place.scores[:, inside] @ _inverse(hessian, blank=False)
        moves[:, np.isnan(np.diag(_inverse(hessian)))] = np.nan
        influence = np.full((len(moves), len(self.names)), np.nan)
        influence[:, axes.free[inside]] = moves * axes.derivatives(self._place.point)[inside]
        return influence

    def warnings(self, mend: str = "Hold one of them with fixed=.") -> list[str]:
        """What went wrong, if anything. ``mend`` is the model's advice on ridges and bounds."""
        values, found = self.by_name(), list[str]()
        if not self.convergence.converged:
            advice = (
                "The parameters are not estimates. If the step limit was reached, raise max_iter; "
                "else the likelihood has a flat ridge."
            )
            found.append(self.convergence.failure("The search for the maximum likelihood", advice))
        if self.at_bound:
            stopped = ", ".join(f"{name} ({values[name]:.4g})" for name in self.at_bound)
            text = (
                f"The search ran to a bound in {stopped}. A parameter at a bound has no standard "
                "error, and the other errors take it as known."
            )
            found.append(Diagnostic("at_bound", text))
        if self.barely_identified:
            text = f"The data barely identify {', '.join(self.barely_identified)}."
            found.append(Diagnostic("barely_identified", text))
        return [*found[:-1], Diagnostic(code_of(found[-1]), f"{found[-1]} {mend}")] if found else []

    def notes(self) -> list[str]:
        """Say how many starts reached this optimum, if there were several."""
        if len(self.optima) == 1:
            return []
        gaps = self.optima[0] - np.array(self.optima)
        text = f"{np.sum(gaps < _SAME_OPTIMUM)} of {gaps.size} starts reached this maximum."
        if (lower := gaps[gaps >= _SAME_OPTIMUM]).size:
            text += f" The next best has a log-likelihood that is {lower.min():,.2f} lower."
        return [text]

    def _hessian(self) -> Floats:
        if self._curvature is None:
            self._curvature = self._surface.curvature(self._place, self._inside)
        return self._curvature

    def _in_own_units(self, covariance: Floats) -> Floats:
        axes = self._surface.axes
        scale = axes.derivatives(self._place.point)[self._inside]
        places = axes.free[self._inside]
        return among_all(covariance * np.outer(scale, scale), places, len(self.names))


@dataclass(frozen=True)
class MaximumEstimate:
    """A maximum as a model's ``Estimate``. A subclass may add what else its report needs."""

    maximum: Maximum

    @property
    def values(self) -> Floats:
        return self.maximum.values

    @property
    def convergence(self) -> dict[str, Convergence]:
        return {"search for the maximum likelihood": self.maximum.convergence}

    def errors(self, kind: str, weights: Weights) -> Covariance:
        return self.maximum.errors(kind, weights)


def maximise(
    likelihood: Likelihood,
    *,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    weights: Floats | None = None,
    tol: float = 1e-8,
    max_iter: int = 200,
    enough: int | None = None,
) -> Maximum:
    """Maximise the sum of the units' log-likelihoods, each counted ``weights`` times.

    The search has converged when the score statistic is below ``tol``, on a grid that needs no
    refining: the optimum is then within about sqrt(tol) standard errors. With a list of starts,
    each gets a search and the highest is finished; but the first ``enough`` of them will do if they
    agree on a sharp optimum, and a search ends once it has all but reached one that is known. With
    every parameter fixed, this just evaluates the likelihood.
    """
    shared: dict[str, Any] = {"fixed": fixed, "weights": weights, "max_iter": max_iter}
    starts = [start] if start is None or isinstance(start, Mapping) else list(start)
    if len(starts) == 1:
        return _on_suited_grid(likelihood, starts[0], tol=tol, **shared)
    found, error = list[Maximum](), None
    for tried, each in enumerate(starts):
        if len(found) == tried == enough and _agree(found):
            starts = starts[:tried]
            break
        try:
            screening = max(tol, _SCREENING)
            found.append(_on_suited_grid(likelihood, each, tol=screening, known=found, **shared))
        except EstimationError as raised:
            error = error or raised
    if error and not found:
        raise error
    # A search that stopped short comes first only if it is clearly higher than every optimum.
    found.sort(key=lambda each: -each.loglik - _SAME_OPTIMUM * each.convergence.converged)
    best = found[0]
    if best.convergence.converged:
        best = _on_suited_grid(best.likelihood, best.by_name(), tol=tol, resumed=best, **shared)
    best.optima += [each.loglik if each.convergence.converged else np.nan for each in found[1:]]
    best.optima += [np.nan] * (len(starts) - len(found))
    return best


def _agree(found: Sequence[Maximum]) -> bool:
    return all(
        _is_sharp(each) and abs(each.loglik - found[0].loglik) < _SAME_OPTIMUM for each in found
    )


def _is_sharp(found: Maximum) -> bool:
    """Other optima are common where the data say little of many parameters, and rare elsewhere."""
    few_weak = len(found.barely_identified) <= len(found.names) / 10
    return found.convergence.converged and not found.at_bound and few_weak


def _leads_to(found: Maximum, place: _Place) -> bool:
    """Whether a point is just below a sharp optimum, and its next step would all but reach it."""
    optimum = found._place
    if not (_is_sharp(found) and 0 <= optimum.loglik - place.loglik < _NEARBY):
        return False
    miss = place.gradient - optimum.outer @ (optimum.point - place.point)
    return bool(miss @ _inverse(optimum.outer) @ miss < _SAME_OPTIMUM)


def _on_suited_grid(
    likelihood: Likelihood,
    start: Mapping[str, float] | None,
    *,
    fixed: Mapping[str, float] | None,
    weights: Floats | None,
    tol: float,
    max_iter: int,
    known: Sequence[Maximum] = (),
    resumed: Maximum | None = None,
) -> Maximum:
    """Search on a grid that is held still, lay it again for the values found, and repeat.

    It ends early at any of the ``known`` optima that it plainly leads to. ``resumed`` is a search
    that ended at ``start``.
    """
    axes = likelihood.parameters.bind(fixed=fixed, start=start)
    place, steps = (resumed._place, resumed.convergence.steps) if resumed else (None, 0)
    for _ in range(_MOST_GRIDS):
        surface = _Surface(likelihood, axes, weights)
        found = _search(surface, place, tol, max(max_iter - steps, 0), known)
        if found in known:
            return found
        steps += found.convergence.steps
        better = likelihood.refined(found.values)
        if better is None:
            break
        likelihood, place = better, None
        axes = better.parameters.starting_at(found.values).bind(fixed=fixed)
    converged = found.convergence.converged and better is None
    residual = found.convergence.residual
    found.convergence = Convergence(converged=converged, steps=steps, residual=residual)
    return found


def _search(
    surface: _Surface, place: _Place | None, tol: float, max_iter: int, known: Sequence[Maximum]
) -> Maximum:
    axes = surface.axes
    place = place or surface.at(axes.start)
    if place is None:
        surface.function(axes.values(axes.start))  # the model's own message is the better one
        raise EstimationError(
            "The likelihood is zero, or cannot be computed, at the starting values. Give others "
            "with start=, and check any that are fixed."
        )
    curvature, learning, damping, history = place.outer, False, 1e-3, [place.loglik]
    while (residual := _score_statistic(place, surface.inside(place))) > tol:
        for each in known:
            if _leads_to(each, place):
                return each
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
        progress.status(f"step {len(history) - 1}, log-likelihood {place.loglik:,.2f}")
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


def _inverse(information: Floats, *, blank: bool = True) -> Floats:
    """The inverse in the curved directions. ``blank`` puts NaN for a parameter in any other."""
    if not np.isfinite(information).all():
        return np.full_like(information, np.nan)
    size = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-200))
    roots, vectors = np.linalg.eigh(information / np.outer(size, size))
    curved = roots > _SINGULAR
    lost = (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-6
    kept = np.where(lost[:, None] & (size[:, None] < 1e-99), 0, vectors[:, curved] / size[:, None])
    inverse = kept / roots[curved] @ kept.T
    return np.where(lost | lost[:, None], np.nan, inverse) if blank else inverse
