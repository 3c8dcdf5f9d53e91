"""The Bellman equation of a model with logit shocks.

Choice j pays u_j(x) and a standard Gumbel shock, and moves the state by the transition F_j:

    v_j = u_j + discount F_j V,      V = log Σ_j exp(v_j),      P_j = exp(v_j − V).

A choice that ends the problem has no F_j. V leaves out Euler's constant, the shock's mean.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from firmext import checks
from firmext.dynamic.problem import MAX_STEPS, Problem
from firmext.dynamic.transition import Motion, is_motion
from firmext.errors import SpecificationError, announce
from firmext.estimation.convergence import Convergence
from firmext.kernels import _kernels
from firmext.records import Floats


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

    Examples
    --------
    >>> grid = np.linspace(-3, 3, 15)
    >>> stay = fx.dynamic.Transition([fx.dynamic.tauchen(grid, 0.8 * grid, sd=0.5)])
    >>> exit_probability = fx.dynamic.solve([0, grid - 1], [None, stay], discount=0.95).ccp[0]

    References
    ----------
    Rust (1987); van der Vorst (1992); Saad and Schultz (1986).
    """
    payoffs = list(payoffs)
    shape = grid_shape(transitions, len(payoffs))
    if shape is None:
        shape = max((checks.floats("payoffs", each).shape for each in payoffs), key=math.prod)
    problem = Problem(transitions, checks.discount_factor(discount), math.prod(shape))
    flat = [on_grid(f"payoffs[{j}]", each, shape) for j, each in enumerate(payoffs)]
    if start is not None:
        start = on_grid("start", checks.finite_floats("start", start), shape)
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
    return ended.failure(
        "The Bellman equation",
        "With negative quadrature weights and a discount near one it may have no solution: "
        "discretise by Tauchen's method then.",
    )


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


def on_grid(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = checks.floats(name, values)
    if array.shape == shape:
        return array.ravel()
    if array.ndim == 1 and array.size > 1 and shape.count(array.size) > 1:
        raise SpecificationError(
            f"{name} has shape {array.shape}, which could belong to more than one state of the "
            f"grid, {shape}. Give it an axis for each state, as in x[:, None] or x[None, :]."
        )
    full = np.empty(shape)
    try:
        full[...] = array
    except ValueError:
        raise SpecificationError(
            f"{name} has shape {array.shape}, which does not fit the grid, {shape}."
        ) from None
    return full.ravel()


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
