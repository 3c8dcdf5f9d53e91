"""The nested fixed point of Rust (1987): Newton's method on the full likelihood, solving the model
at each trial. The gradient is exact.

The curvature is first the information matrix, which comes free, and is close to the Hessian if the
model fits. Where that makes slow progress, the exact Hessian takes over.
"""

from dataclasses import replace

import numpy as np
import scipy

from firmext.dynamic.choice_model import (
    ChoiceFit,
    LinearModel,
    Observations,
    averaged,
    choice_design,
    total,
)
from firmext.dynamic.problem import MAX_STEPS
from firmext.dynamic.sensitivity import score_derivatives
from firmext.estimation.convergence import Convergence
from firmext.estimation.logit import LogitFit, is_last_step
from firmext.kernels import _kernels
from firmext.records import Floats

_ACCURACY = 1e-12


def nfxp(
    model: LinearModel,
    observed: Observations,
    start: Floats,
    guess: Floats | None = None,
    *,
    tol: float,
    max_iter: int,
) -> ChoiceFit | None:
    """Maximise until a step promises less than ``tol``. None if the start has no solution.

    ``guess`` is at the value's basis, such as that of any policy.
    """
    here = evaluate(model, observed, start, guess)
    if here is None:
        return None
    gain, exact, converged = np.inf, False, False
    for step in range(max_iter + 1):
        logit = here.logit
        move = solve_positive(logit.information, logit.gradient)
        if move is None:
            break  # on a plateau, where some choices have become certain
        promised = float(logit.gradient.dot(move))
        exact = exact or (promised > gain / 30 and (gain < 1 or step > 10))
        if exact:  # far from the optimum the Hessian can point downhill; the information never does
            hessian = score_derivatives(model, observed, here).hessian
            newton = solve_positive(-hessian, logit.gradient)
            move = move if newton is None else newton
        gain = float(logit.gradient.dot(move))
        converged = is_last_step(logit.estimates, move, gain, tol)
        if converged or step == max_iter:
            break
        if (higher := _line_search(model, observed, here, move)) is None:
            break
        here = higher
    return replace(here, convergence=Convergence(converged=converged, steps=step, residual=gain))


def _line_search(
    model: LinearModel, observed: Observations, here: ChoiceFit, move: Floats
) -> ChoiceFit | None:
    """Halve a move until it loses nothing but rounding error."""
    point, loglik = here.logit.estimates, here.logit.loglik
    if here.logit.gradient.dot(move) > 100:  # with choices all but certain, it can be absurdly long
        now, change = (np.abs(np.tensordot(x, here.design[:-1], 1)).max() for x in (point, move))
        move = move * min(1, (10 + now) / change)
    for _ in range(30):
        trial = evaluate(model, observed, point + move, here.value_basis)
        if trial and trial.logit.loglik >= loglik - 1e-11 * abs(loglik):
            return trial
        move = move / 2
    return None


def evaluate(
    model: LinearModel, observed: Observations, point: Floats, guess: Floats | None = None
) -> ChoiceFit | None:
    """The model and its likelihood at a point, from a guess at the value's basis, or None."""
    problem, payoffs = model.problem, total(model.payoffs, point)
    start, patience = (None, MAX_STEPS) if guess is None else (total(guess, point), 30)
    value, ccp, solved = problem.solve(payoffs, tol=_ACCURACY, start=start, max_steps=patience)
    if solved.converged:
        # Under the optimal policy, the value of a parameter's own payoffs is V's derivative.
        derivatives, solved = problem.present_values(
            ccp,
            averaged(ccp, model.payoffs[:-1]),
            accuracy=_ACCURACY,
            start=None if guess is None else guess[:-1],
        )
    if not solved.converged:
        return None if guess is None else evaluate(model, observed, point)
    value_basis = np.vstack([derivatives, value - point @ derivatives])
    choice_basis, design = choice_design(model, observed, value_basis)
    logit = LogitFit(point, *_kernels.choice_likelihood(design, observed.counts, point), solved)
    return ChoiceFit(logit, design, choice_basis, value_basis, ccp, solved)


def solve_positive(matrix: Floats, right: Floats) -> Floats | None:
    """Solve a symmetric system. None unless it is safely positive definite, in any units."""
    if matrix.size == 0:
        return right
    root, solution, failed = scipy.linalg.lapack.dposv(matrix, right)
    pivots = zip(root.diagonal().tolist(), matrix.diagonal().tolist(), strict=True)
    return None if failed or not all(p * p > 1e-13 * whole for p, whole in pivots) else solution
