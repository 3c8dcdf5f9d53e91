"""``Problem``: what the estimators ask of the compiled solver. See bellman.py for the equations."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy

from firmext.dynamic.transition import Compiled, Groups, Motion, Transition, compiled
from firmext.errors import SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.kernels import _kernels
from firmext.kernels.memory import require_room
from firmext.records import Floats

MAX_STEPS = 1000
_PATIENT = 0.98
_KRYLOV_DOUBLES = 8_000_000  # memory for GMRES's vectors: longer cycles need fewer restarts
_MOST_ELIMINATED = 300  # states
_MOST_PADDING = 3.3  # with longer lines than this, relative to their states, a copy gains nothing


class Problem:
    """Transitions and a discount, for one thread's use. Arrays have the states on a flat last axis.

    Below, K = discount Σ_j diag(P_j) F_j is the discounted transition under a policy P.
    """

    def __init__(
        self, transitions: Sequence[Motion | None], discount: float, n_states: int
    ) -> None:
        if n_states == 0:
            raise SpecificationError("The grid has no states.")
        # Each choice's payoff, future and probability, and the solver's own vectors.
        require_room(f"A grid of {n_states:,} states", (3 * len(transitions) + 14) * n_states)
        self.transitions = compiled(transitions)
        self.discount = discount
        self.n_states = n_states
        deepest = 200 if discount > 0.99 else 40
        self._depth = max(8, min(deepest, n_states, _KRYLOV_DOUBLES // n_states))

    def solve(
        self,
        payoffs: Sequence[Floats] | Floats,
        *,
        tol: float,
        max_steps: int = MAX_STEPS,
        start: Floats | None = None,
    ) -> tuple[Floats, Floats, Convergence]:
        """Return the value V and the choice probabilities P."""
        fragile = self.discount > 0.99 and self._signed
        if fragile and start is None:
            return self._newton(payoffs, self._approach(payoffs), tol, max_steps)
        value, ccp, ended = self._newton(payoffs, start, tol, max_steps)
        if fragile and not ended.converged and ended.steps < max_steps:
            return self.solve(payoffs, tol=tol, max_steps=max_steps)
        return value, ccp, ended

    def _newton(
        self, payoffs: Sequence[Floats] | Floats, start: Floats | None, tol: float, max_steps: int
    ) -> tuple[Floats, Floats, Convergence]:
        value, residual = _first_guess(start, self.n_states), tol * (1 - self.discount)
        ccp, report = self._solver.bellman(list(payoffs), value, residual, max_steps)
        return value, ccp, _convergence(report)

    def _approach(self, payoffs: Sequence[Floats] | Floats) -> Floats:
        """A start for negative weights, with which Newton's method can circle if it starts far off.

        Follow the solution as the horizon, 1 / (1 - discount), grows: values are nearly linear in
        it. A stride that fails is tried again, shorter.
        """
        goal, horizon, stride = 1 / (1 - self.discount), 1.0, 10.0
        value, trend = np.zeros((2, self.n_states))
        while horizon < goal and stride > 1.02:
            trial = min(goal, horizon * stride)
            stage = self if trial == goal else Problem(self.transitions, 1 - 1 / trial, value.size)
            found, _, ended = stage._newton(payoffs, value + (trial - horizon) * trend, 1e-2, 12)
            if ended.converged:
                value, trend, horizon = found, (found - value) / (trial - horizon), trial
                stride = min(10.0, stride**1.5)
            else:
                stride = math.sqrt(trial / horizon)
        return value

    def future(self, values: Floats) -> Floats:
        """Return discount F_j values for each row of values, as (rows, choices, states)."""
        future = np.zeros((len(values), len(self.transitions), self.n_states))
        for j, transition in enumerate(self.transitions):
            if transition is not None:
                np.multiply(transition._forward.apply(values), self.discount, out=future[:, j])
        return future

    def present_values(
        self, ccp: Floats, flows: Floats, *, accuracy: Floats | float, start: Floats | None = None
    ) -> tuple[Floats, Convergence]:
        """Solve W = flow + K W for each row of flows, to an accuracy relative to that flow."""
        values = _first_guess(start, *flows.shape)
        tol = accuracy * np.abs(flows).max(axis=1)
        return values, _convergence(self._solver.policy(ccp, flows, values, tol, MAX_STEPS))

    def visits(self, ccp: Floats, chosen: Floats, *, accuracy: float) -> tuple[Floats, Convergence]:
        """The discounted future visits to each state of a mass ``chosen[j]`` that takes choice j.

        This solves the transposed system, m = discount Σ_j F_j' chosen[j] + K' m.
        """
        return self.occupancy(ccp, self.discount * self.advance(chosen), accuracy=accuracy)

    def advance(self, chosen: Floats) -> Floats:
        """Where a mass ``chosen[j]`` that takes choice j is a period later."""
        arrivals = np.zeros(self.n_states)
        for transition, mass in zip(self.transitions, np.ascontiguousarray(chosen), strict=True):
            if transition is not None:
                arrivals += transition._backward.apply(mass[None])[0]
        return arrivals

    def occupancy(
        self, ccp: Floats, arrivals: Floats, *, accuracy: float
    ) -> tuple[Floats, Convergence]:
        """Solve m = arrivals + K' m."""
        products = [each._backward if each else None for each in self.transitions]
        solver, flows = self._new_solver(products, transposed=True), arrivals[None]
        visits = _first_guess(self._eliminated(ccp, arrivals), *flows.shape)
        tol = accuracy * np.abs(flows).max(axis=1)
        return visits[0], _convergence(solver.policy(ccp, flows, visits, tol, MAX_STEPS))

    def _eliminated(self, ccp: Floats, arrivals: Floats) -> Floats | None:
        """The occupancy by LU, for a single short state, on which GMRES takes a step a point."""
        moving = [(p, each) for p, each in zip(ccp, self.transitions, strict=True) if each]
        if self.n_states > _MOST_ELIMINATED or any(len(each._stages) != 1 for _, each in moving):
            return None
        system = np.eye(self.n_states)
        for probability, each in moving:
            system -= (self.discount * probability)[:, None] * each._stages[0][2]
        *_, visits, singular = scipy.linalg.lapack.dgesv(system.T, arrivals, overwrite_a=True)
        return None if singular else visits

    @cached_property
    def _solver(self) -> _kernels.Solver:
        products = [each._forward if each else None for each in self.transitions]
        moving = list(dict.fromkeys(filter(None, self.transitions)))
        if not moving:
            return self._new_solver(products)
        # Where errors die out slowly a preconditioner pays. For a single state it is exact, and
        # so is worth double precision, as is a discount too near one for single precision to see.
        patient = self.discount > _PATIENT
        exact = self.discount > 0.99995 or (patient and len(moving[0].shape) == 1)
        single = None if exact else _single_copies(moving)
        slow = patient or not (single or None in self.transitions)
        return self._new_solver(
            products, single=single, groups=_slow_groups(moving) if slow else None
        )

    def _new_solver(
        self, products: Sequence[_kernels.Operator | None], **how: Any
    ) -> _kernels.Solver:
        # With probabilities a solution exists, however slow. With negative weights it may not.
        patience = 40 if self._signed else MAX_STEPS
        return _kernels.Solver(
            list(products), self.n_states, self.discount, self._depth, patience, **how
        )

    @cached_property
    def _signed(self) -> bool:
        """Whether any weight is negative."""
        return any(each._signed for each in self.transitions if each)


def _first_guess(start: Floats | None, *shape: int) -> Floats:
    guess = _kernels.aligned(*shape)
    if start is not None:
        guess[...] = start
    return guess


def _convergence(report: tuple[bool, int, float, int]) -> Convergence:
    return Convergence(converged=report[0], steps=report[1], residual=report[2])


def _slow_groups(transitions: Sequence[Compiled]) -> Groups:
    """For csrc/bellman/preconditioner.h, group the states by the most persistent one that moves on
    its own under every transition. With none, make one group.
    """
    first = transitions[0]
    if len(transitions) > 1:
        return _groups(transitions)
    if first._groups is None:
        first._groups = _groups(transitions)
    return first._groups


def _groups(transitions: Sequence[Compiled]) -> Groups:
    first = transitions[0]
    shape, size = first.shape, math.prod(first.shape)
    axes = range(len(shape) if all(each._stages for each in transitions) else 0)
    factors = [[each._stages[axis][2] for each in transitions] for axis in axes]
    alone = [axis for axis, listed in enumerate(factors) if all(f.ndim == 2 for f in listed)]
    if not alone:
        return size, np.full(size, 1 / size), np.ones((len(transitions), 1, 1))
    if len(shape) == 1:
        return 1, np.ones(size), np.array(factors[0])
    axis = max(alone, key=lambda each: _persistence(factors[each][0]))

    # Weigh the states of a group by how often they are visited: the corners of a grid hardly are.
    visits = np.ones(shape)
    for _ in range(4):
        visits = first.advance(visits)
    visits = np.abs(visits) + 1e-12
    visits /= visits.sum(axis=tuple(set(range(len(shape))) - {axis}), keepdims=True)
    return math.prod(shape[axis + 1 :]), visits.ravel(), np.array(factors[axis])


def _persistence(factor: Floats) -> float:
    """How much of today's place on the axis is left in tomorrow's."""
    place = np.arange(len(factor)) - (len(factor) - 1) / 2
    return float(place @ factor @ place / max(place @ place, 0.5))


def _single_copies(transitions: Sequence[Compiled]) -> list[_kernels.SingleProduct] | None:
    """Copies in single precision, as csrc/bellman/single_transition.h lays them out.

    All have the same order of axes. None if no order suits them.
    """
    factored = [each for each in transitions if isinstance(each, Transition)]
    if len(factored) < len(transitions):
        return None
    order = _single_order(factored[0].shape, tuple([each._parents for each in factored]))
    if order is None:
        return None
    for each in factored:
        if order not in each._single:
            each._single[order] = _single_copy(each, order)
    return [each._single[order] for each in factored]


@lru_cache(maxsize=64)
def _single_order(
    shape: tuple[int, ...], parents: tuple[tuple[tuple[int, ...], ...], ...]
) -> tuple[int, ...] | None:
    """Put each axis after those that it depends on, and last the one that fills vectors best."""
    given = {axis: {p for each in parents for p in each[axis]} for axis in range(len(shape))}
    padding = [1 + -size % _kernels.SINGLE_CHUNK / size for size in shape]
    order: list[int] = []
    while given:
        childless = given.keys() - set().union(*given.values())
        if not childless:
            return None
        order.insert(0, min(childless, key=lambda a: (padding[a], len(given[a]), -a)))
        del given[order[0]]
    fits = max(shape) <= _kernels.SINGLE_LONGEST and math.prod(shape[a] for a in order[:-1]) < 2**31
    return tuple(order) if fits and padding[order[-1]] <= _MOST_PADDING else None


def _single_copy(transition: Transition, order: tuple[int, ...]) -> _kernels.SingleProduct:
    shape = [transition.shape[axis] for axis in order]
    stages = []
    for place, axis in enumerate(order):
        _, given, factor = transition._stages[axis]
        depth = max((order.index(each) + 1 for each in given), default=0)
        which = np.zeros(shape[:depth], dtype=np.int32)
        indices = np.indices(shape[:depth], dtype=np.int32, sparse=True) if given else ()
        for each in given:
            which = which * transition.shape[each] + indices[order.index(each)]
        matrices = factor.reshape(-1, shape[place], shape[place])
        stages.append((matrices, which.ravel(), math.prod(shape[depth:place])))
    lines = np.arange(math.prod(shape[:-1]), dtype=np.int32).reshape(shape[:-1])
    places = lines.transpose(sorted(range(lines.ndim), key=order.__getitem__)).ravel()
    return _kernels.SingleProduct(stages, places, math.prod(transition.shape[order[-1] + 1 :]))
