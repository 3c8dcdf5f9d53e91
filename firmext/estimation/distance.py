"""Minimum distance on simulated moments, which may be smooth or may jump.

The search is implicit filtering (Kelley 2011): Gauss-Newton steps on differences that begin wide,
and so see through jumps, and then narrow. Every step is relative to its parameter's own size.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation import optimize, progress
from firmext.estimation.convergence import Convergence
from firmext.estimation.gmm import inverse_root
from firmext.estimation.matching import Match, response
from firmext.estimation.optimize import EndPoint, Residuals
from firmext.records import Bools, Floats

_WIDE, _NARROW = (0.2, 0.05), (0.05, 0.0125, 0.003)  # differences, as shares of a parameter's size
_SPAN = 2.5  # of the differences behind the errors where moments jump, in standard errors
_LONGEST = 0.7  # of those differences, as a share of a parameter's size
_TRIED = 6  # random points that are tried for each start that is added, and each parameter


def checked_bounds(
    name: str, bounds: object, known: Collection[str] | None = None
) -> dict[str, tuple[float, float]]:
    """Each parameter's (lower, upper). An end that is None is open."""
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        raise SpecificationError(f"{name} must map names to (lower, upper); got {bounds!r}.")
    found = {}
    for key, pair in bounds.items():
        if known is not None:
            checks.one_of(name, key, known)
        ends = checks.floats(f"{name}[{key!r}]", pair)
        if ends.shape == (2,):
            ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise SpecificationError(
                f"{name}[{key!r}] must be (lower, upper), with lower below upper; got {pair!r}."
            )
        found[key] = float(ends[0]), float(ends[1])
    return found


@dataclass(frozen=True)
class Box:
    """The bounds of a search, and each parameter's usual size."""

    lower: Floats
    upper: Floats
    usual: Floats

    @classmethod
    def around(
        cls, starts: Sequence[Floats], names: Sequence[str], bounds: Mapping[str, Sequence[float]]
    ) -> Box:
        lower, upper = np.array([bounds.get(name, (-np.inf, np.inf)) for name in names]).T
        size = np.median(np.abs(starts), axis=0)
        return cls(lower, upper, np.fmin(np.where(size > 0, size, 1), upper - lower))

    def size(self, point: Floats) -> Floats:
        return np.fmin(np.maximum(np.abs(point), self.usual / 10), self.upper - self.lower)

    def clip(self, point: Floats) -> Floats:
        return np.clip(point, self.lower, self.upper)

    def inside(self, point: Floats) -> Bools:
        return (self.lower < point) & (point < self.upper)

    def scattered(self, centre: Floats, count: int) -> Floats:
        """Points between the bounds; or if one is open, within a factor of five of ``centre``."""
        shares = np.random.default_rng(0).random((count, centre.size))
        near = np.where(centre == 0, 4 * shares - 2, centre * 5 ** (2 * shares - 1))
        with np.errstate(invalid="ignore"):
            between = self.lower + (self.upper - self.lower) * shares
        return np.where(np.isfinite(between), between, self.clip(near))


@dataclass(frozen=True)
class Distance:
    """The closest fit. ``covariance`` is NaN for a parameter at a bound, or if none is known."""

    match: Match
    gaps: Floats
    noise: Floats  #: the covariance of the gaps
    covariance: Floats
    sizes: Floats  #: each parameter's own, or its start's if that is larger
    at_bound: Bools
    identified: bool
    #: Hansen's (1982) J, as it would be under optimal weights, and its degrees of freedom.
    statistic: float
    degrees_of_freedom: int

    @property
    def p(self) -> float:
        degrees = self.degrees_of_freedom
        return float(scipy.special.chdtrc(degrees, self.statistic)) if degrees else np.nan


def minimise_distance(
    gaps: Residuals,
    noise: Callable[[Floats], Floats],
    starts: Sequence[Floats],
    box: Box,
    *,
    root: Floats,
    optimal: bool,
    added_starts: int,
    compass: bool = False,
    step: float | None = None,
    tol: float = 1e-9,
    max_iter: int = 100,
) -> Distance:
    """Minimise |root gaps|² from each start, and with ``optimal`` again under optimal weights.

    ``noise`` gives the covariance of the gaps at a point, or NaN if that is not known.
    """

    def weighted(point: Floats) -> Floats:
        return (
            root @ gaps(point) if (box.clip(point) == point).all() else np.full(len(root), np.nan)
        )

    starts = [box.clip(each) for each in starts]
    scattered = box.scattered(starts[0], _TRIED * added_starts * box.usual.size)
    starts += sorted(scattered, key=lambda each: _length(weighted(each)))[:added_starts]
    ends = []
    for number, start in enumerate(starts, 1):
        progress.status(f"start {number} of {len(starts)}")
        if compass:
            start = _in_units(optimize.compass, weighted, start, box, 1e-3, 50 * max_iter).point
        ends.append(_filter(weighted, start, box, _WIDE, max_iter))
    if not np.isfinite(lowest := min(end.objective for end in ends)):
        raise EstimationError("The model gives no moments at any start. Give others with start=.")
    tie = 1.02 * lowest + 1e-5 * min(_length(weighted(each)) for each in starts)
    first = next(k for k, end in enumerate(ends) if end.objective <= tie)  # the user's, if it ties
    progress.status("finishing")
    end = _filter(weighted, ends[first].point, box, _NARROW[1:], max_iter)
    steps = ends[first].convergence.steps + end.convergence.steps
    whitening = _whitening(noise(end.point))
    if optimal and len(whitening) == len(root) > end.point.size:
        root = whitening
        end = _filter(weighted, end.point, box, _NARROW, max_iter)
        steps += end.convergence.steps

    free, point = box.inside(end.point), end.point.copy()

    def within(values: Floats) -> Floats:
        moved = point.copy()
        moved[free] = values
        return gaps(moved) if (box.clip(moved) == moved).all() else np.full(len(root), np.nan)

    inner = Box(box.lower[free], box.upper[free], box.usual[free])
    last, jacobian = _finish(within, point[free], inner, root, whitening, tol, max_iter)
    point[free] = last.point
    if step is not None:
        jacobian = _differences(within, last.point, np.diag(step * inner.size(last.point)))
        jacobian /= step * inner.size(last.point)
    ended = replace(
        last.convergence,
        converged=last.convergence.converged and end.convergence.converged,
        steps=steps + last.convergence.steps,
    )
    best = EndPoint(point, last.objective, ended)
    ends[first] = replace(best, objective=ends[first].objective)

    left, covariance = gaps(point), noise(point)
    effect = np.full((point.size, left.size), np.nan)
    effect[free] = response(root @ jacobian) @ root
    whitening, statistic = _whitening(covariance), np.nan
    degrees = max(len(whitening) - int(free.sum()), 0) if np.isfinite(jacobian).all() else 0
    if degrees:
        move = _least_squares(whitening @ jacobian, whitening @ left)
        statistic = _length(whitening @ (left + jacobian @ move))
    identified = not np.isnan(effect[free]).any()
    errors, sizes = effect @ covariance @ effect.T, box.usual.clip(np.abs(point))
    return Distance(
        Match(ends, best), left, covariance, errors, sizes, ~free, identified, statistic, degrees
    )


def _filter(
    gaps: Residuals, point: Floats, box: Box, radii: Sequence[float], max_iter: int
) -> EndPoint:
    """Take damped steps until those at each radius in turn stop paying."""
    value, steps, waiting = gaps(point), 0, list(radii)
    while waiting and steps < max_iter and np.isfinite(value).all():
        size, before = box.size(point), _length(value)
        jacobian = _responses(gaps, point, waiting[0] * size, value) * size
        descent = -value @ jacobian
        jacobian[:, np.where(descent > 0, point >= box.upper, point <= box.lower)] = 0
        reach, move = 2.0, np.zeros(point.size)
        for _ in range(5):
            move = _damped(jacobian, value, reach)
            # Zero is neared by stages: a model is often the same, or absurd, on its other side.
            move /= max(1, (-move * np.sign(point)).max() / 0.75)
            trial = box.clip(point + size * move)
            if _length(found := gaps(trial)) < before:
                point, value = trial, found
                break
            reach = np.abs(move).max() / 3
        steps += 1
        if not _length(value) < 0.98 * before or np.abs(move).max() < waiting[0]:
            del waiting[0]
    ended = Convergence(converged=not waiting, steps=steps, residual=float(np.abs(value).max()))
    return EndPoint(point, _length(value), ended)


def _finish(
    gaps: Residuals,
    point: Floats,
    box: Box,
    root: Floats,
    whitening: Floats,
    tol: float,
    max_iter: int,
) -> tuple[EndPoint, Floats]:
    """Settle the optimum as finely as the moments allow. Return it, and the gaps' Jacobian."""
    value, size = gaps(point), box.size(point)
    fine, wide = (
        _differences(gaps, point, np.diag(h), value) / h for h in (1e-5 * size, _NARROW[-1] * size)
    )
    lengths = [np.linalg.norm(root @ each, axis=0) for each in (fine - wide, fine)]
    if point.size and (lengths[0] < 0.02 * lengths[1]).all():  # the moments are smooth
        end = _in_units(optimize.gauss_newton, lambda x: root @ gaps(x), point, box, tol, max_iter)
        steps = 1e-5 * box.size(end.point)
        value = gaps(end.point)
        jacobian = _differences(gaps, end.point, np.diag(steps), value) / steps
        removable = root @ jacobian @ _least_squares(root @ jacobian, root @ value)
        if len(root) > point.size and _length(removable) < 1e-8 * end.objective:
            end = replace(end, convergence=replace(end.convergence, converged=True))
        return end, jacobian

    jacobian = _responses(gaps, point, _NARROW[0] * size, value)
    known = len(whitening) >= point.size > 0
    for step in range(5):
        if known:
            jacobian = _across_jumps(gaps, point, value, jacobian, whitening, box.usual.clip(size))
        move = _least_squares(root @ jacobian, root @ value)
        # What one more step would do: in standard errors, or else in twentieths of the parameters.
        left = _length(whitening @ jacobian @ move if known else 20 * move / size) ** 0.5
        trial = gaps(box.clip(point + move))
        if (left < 0.3 and step) or not _length(root @ trial) < _length(root @ value):
            break
        point, value = box.clip(point + move), trial
    ended = Convergence(converged=left**2 <= point.size, steps=step, residual=left)
    return EndPoint(point, _length(root @ value), ended), jacobian


def _across_jumps(
    gaps: Residuals, point: Floats, value: Floats, jacobian: Floats, whitening: Floats, size: Floats
) -> Floats:
    """A Jacobian from steps that move the moments by a few standard errors in every direction.

    Shorter steps measure simulation noise, which hides a ridge and makes the errors too small. So
    they go along the axes of the estimates' uncertainty, and lengthen until those axes settle.
    """
    for _ in range(6):
        _, singular, directions = np.linalg.svd(whitening @ jacobian * size, full_matrices=False)
        lengths = _SPAN / np.maximum(singular, _SPAN / _LONGEST)
        moves = lengths[:, None] * directions * size
        changes = _differences(gaps, point, moves, value)
        for k in np.flatnonzero(np.isnan(changes).any(axis=0)):  # out of bounds on both sides
            moves[k] /= 4
            changes[:, k] = _differences(gaps, point, moves[k : k + 1], value)[:, 0]
        if np.isnan(changes).any():
            break
        jacobian = changes @ np.linalg.inv(moves.T)
        found = np.linalg.svd(whitening @ jacobian * size, compute_uv=False)
        if (np.abs(np.log((found + 1e-100) / (singular + 1e-100))) < 0.25).all():
            break
    return jacobian


def _responses(gaps: Residuals, point: Floats, steps: Floats, value: Floats) -> Floats:
    """A Jacobian, over steps that are widened where the moments do not move at all."""
    steps, changes = steps.copy(), np.zeros((value.size, point.size))
    for _ in range(4):
        still = ~changes.any(axis=0)
        changes[:, still] = np.nan_to_num(_differences(gaps, point, np.diag(steps)[still], value))
        steps[~changes.any(axis=0)] *= 4
    return changes / steps


def _differences(
    gaps: Residuals, point: Floats, moves: Floats, value: Floats | None = None
) -> Floats:
    """The gaps' change over each move, a column each: central, or one-sided at a bound."""
    value = gaps(point) if value is None else value
    changes = np.empty((value.size, len(moves)))
    for k, move in enumerate(moves):
        up, down = gaps(point + move) - value, value - gaps(point - move)
        changes[:, k] = np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))
    return changes


def _damped(jacobian: Floats, value: Floats, reach: float) -> Floats:
    """The least damped move (Levenberg 1944) that takes no coordinate further than ``reach``."""
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    pull, damping = -singular * (value @ left), 1e-14 * singular[0] ** 2 + 1e-300
    while np.abs(move := pull / (singular**2 + damping) @ right).max() > reach:
        damping *= 3
    return move


def _in_units(
    search: Callable[..., EndPoint],
    gaps: Residuals,
    start: Floats,
    box: Box,
    tol: float,
    max_iter: int,
) -> EndPoint:
    size = box.size(start)
    end = search(lambda x: gaps(start + x * size), 0 * start, tol=tol, max_iter=max_iter)
    return replace(end, point=start + end.point * size)


def _whitening(covariance: Floats) -> Floats:
    """Rows that turn the gaps into independent standard errors: fewer, if moments are collinear."""
    known = np.isfinite(covariance).all()
    return inverse_root(covariance, 1e-10).T if known else np.zeros((0, len(covariance)))


def _least_squares(jacobian: Floats, value: Floats) -> Floats:
    scale = np.linalg.norm(jacobian, axis=0) + 1e-300
    return np.linalg.lstsq(jacobian / scale, -value, rcond=1e-9)[0] / scale


def _length(value: Floats) -> float:
    """Squared. It is infinite where there are no moments."""
    return float(np.nan_to_num(value @ value, nan=np.inf, posinf=np.inf))
