"""The Bellman equation of a model with logit shocks, and the value of following a fixed policy.

Choice j pays u_j(x) and a standard Gumbel shock, and moves the state by the transition F_j:

    v_j = u_j + discount F_j V,      V = log Σ_j exp(v_j),      P_j = exp(v_j − V).

A choice that ends the problem has no F_j. V leaves out Euler's constant, the shock's mean.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmext import checks
from firmext.dynamic.coarse import slow_groups
from firmext.dynamic.motion import Motion, compiled, is_motion
from firmext.dynamic.rough import rough_copies
from firmext.errors import SpecificationError, announce
from firmext.estimation.convergence import Convergence
from firmext.kernels import _kernels
from firmext.kernels.memory import require_room
from firmext.records import Floats

MAX_STEPS = 1000
_KRYLOV_DOUBLES = 8_000_000  # memory for GMRES's vectors: longer cycles need fewer restarts


class Solution(Convergence):
    """A solved model.

    Attributes
    ----------
    value : array
        The log-sum-exp over choices at each state, without Euler's constant.
    ccp : array
        ``ccp[j]`` is the probability of choice j at each state.
    converged, steps, residual
        Whether the tolerance was met, after how many steps, and the largest change that one
        more application of the Bellman operator would have made.
    """

    value: Floats
    ccp: Floats


def solve(
    payoffs: Sequence[ArrayLike],
    transitions: Sequence[Motion | None],
    *,
    discount: float,
    tol: float = 1e-10,
    max_iter: int = MAX_STEPS,
    start: ArrayLike | None = None,
) -> Solution:
    """Solve a dynamic logit model by Newton's method, with Krylov steps.

    Parameters
    ----------
    payoffs : list of arrays
        Each choice's payoff on the grid, or anything that broadcasts to it. ``-inf`` marks a
        state where the choice is not available.
    transitions : list
        Each choice's ``Transition``, or None if it ends the problem. A ``RandomGrid`` will do, as
        will any object with a ``shape`` and a linear ``expect`` and ``advance``.
    discount : float
        At least 0 and below 1.
    tol : float
        The accuracy of the values. The solver stops once the Bellman equation holds at every state
        to ``tol * (1 - discount)``, or to rounding error if that is larger.
    max_iter : int
        Reaching this many steps warns, and sets ``converged`` to False.
    start : array, optional
        A guess at the value, such as the solution at nearby parameters.
    """
    payoffs = list(payoffs)
    shape = grid_shape(transitions, len(payoffs))
    if shape is None:
        shape = max((checks.floats("payoffs", each).shape for each in payoffs), key=math.prod)
    problem = Problem(transitions, checks.discount_factor(discount), math.prod(shape))
    flat = [_on_grid(f"payoffs[{j}]", each, shape) for j, each in enumerate(payoffs)]
    if start is not None:
        start = _on_grid("start", checks.finite_floats("start", start), shape)
    value, ccp, ended = problem.solve(
        flat,
        tol=checks.positive("tol", tol),
        max_steps=checks.whole("max_iter", max_iter),
        start=start,
    )
    if not ended.converged:
        _check_payoffs(flat, shape)
        announce([unsolved(ended)])
    return Solution(value=value.reshape(shape), ccp=ccp.reshape(-1, *shape), **vars(ended))


def unsolved(ended: Convergence) -> str:
    return (
        f"{ended.failure('The Bellman equation')} With negative quadrature weights and a discount "
        "near one it may have no solution: discretise by Tauchen's method then."
    )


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
        require_room(f"A grid of {n_states:,} states", (3 * len(transitions) + 13) * n_states)
        self.transitions = compiled(transitions)
        self.discount = discount
        self.n_states = n_states
        self._depth = max(8, min(200, n_states, _KRYLOV_DOUBLES // n_states))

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
        value, slope = np.zeros((2, self.n_states))
        while horizon < goal and stride > 1.02:
            trial = min(goal, horizon * stride)
            stage = self if trial == goal else Problem(self.transitions, 1 - 1 / trial, value.size)
            found, _, ended = stage._newton(payoffs, value + (trial - horizon) * slope, 1e-2, 12)
            if ended.converged:
                value, slope, horizon = found, (found - value) / (trial - horizon), trial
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
        products = [each._backward if each else None for each in self.transitions]
        arrivals = np.zeros((1, self.n_states))
        for product, mass in zip(products, chosen, strict=True):
            if product is not None:
                arrivals += self.discount * product.apply(mass[None])
        solver = self._new_solver(products, transposed=True)
        visits, tol = np.zeros_like(arrivals), accuracy * np.abs(arrivals).max(axis=1)
        return visits[0], _convergence(solver.policy(ccp, arrivals, visits, tol, MAX_STEPS))

    @cached_property
    def _solver(self) -> _kernels.Solver:
        products = [each._forward if each else None for each in self.transitions]
        moving = list(dict.fromkeys(filter(None, self.transitions)))
        if not moving:
            return self._new_solver(products)
        # Where errors die out slowly, GMRES with a coarse correction beats rough BiCGStab.
        rough = None if self.discount > 0.99 else rough_copies(moving)
        slow = self.discount > 0.99 or not (rough or None in self.transitions)
        return self._new_solver(products, rough=rough, groups=slow_groups(moving) if slow else None)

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


def grid_shape(transitions: Sequence[Motion | None], n_payoffs: int) -> tuple[int, ...] | None:
    """Check the transitions, and return their grid's shape: None if no choice has a future."""
    listed = isinstance(transitions, list | tuple)
    if not listed or not all(each is None or is_motion(each) for each in transitions):
        raise SpecificationError(
            "transitions must be a list with a Transition, or None, for each choice. "
            "Wrap a plain matrix as Transition([matrix])."
        )
    if not 1 <= n_payoffs == len(transitions) <= _kernels.MAX_CHOICES:
        raise SpecificationError(
            f"Give a payoff and a transition for each of 1 to {_kernels.MAX_CHOICES} choices; got "
            f"{n_payoffs} payoffs and {len(transitions)} transitions."
        )
    shapes = {tuple(each.shape) for each in transitions if each is not None}
    if len(shapes) > 1:
        raise SpecificationError(f"All transitions need one grid, but have {sorted(shapes)}.")
    return shapes.pop() if shapes else None


def _on_grid(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = checks.floats(name, values)
    if array.shape == shape:
        return array.ravel()
    spread = np.empty(shape)
    try:
        spread[...] = array
    except ValueError:
        raise SpecificationError(
            f"{name} has shape {array.shape}, which does not fit the grid, {shape}."
        ) from None
    return spread.ravel()


def _check_payoffs(payoffs: list[Floats], shape: tuple[int, ...]) -> None:
    """Look for the cause of a failure in the payoffs. Checking first would slow every solve."""
    best = np.max(payoffs, axis=0)
    if not np.isfinite(best).all():
        flat = int(np.argmin(np.isfinite(best)))
        state = tuple(map(int, np.unravel_index(flat, shape)))
        raise SpecificationError(
            f"At state {state} the payoffs are {[float(each[flat]) for each in payoffs]}. Each "
            "must be finite, or -inf for a choice that is not available, and one must be finite."
        )
