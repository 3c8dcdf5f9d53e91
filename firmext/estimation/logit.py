"""Maximum likelihood for a logit whose choice values are linear in the parameters."""

from dataclasses import dataclass

import numpy as np
import scipy

from firmext.errors import EstimationError
from firmext.estimation.convergence import Convergence
from firmext.kernels import _kernels
from firmext.records import Floats

_MAX_STEPS = 60


@dataclass(frozen=True)
class LogitFit:
    estimates: Floats
    loglik: float
    gradient: Floats
    information: Floats  #: minus the Hessian
    probabilities: Floats  #: (choices, rows)
    convergence: Convergence


def fit_logit(
    design: Floats, counts: Floats, *, start: Floats | None = None, tol: float = 1e-11
) -> LogitFit:
    """Maximise the likelihood by Newton's method, halving any step that lowers it.

    Choice 0 is worth zero. ``design`` is (parameters + 1, choices - 1, rows): what one unit of each
    parameter adds to each other choice, and last a known offset. ``counts`` is (choices, rows).
    The last step is the first that promises to gain less than ``tol`` in log-likelihood.
    """
    estimates = _flat_start(design, counts) if start is None else start
    loglik, gradient, information, fitted = _kernels.choice_likelihood(design, counts, estimates)
    if start is not None and not loglik > -counts.sum() * np.log(len(counts)):
        return fit_logit(design, counts, tol=tol)  # that start is worse than choosing at random
    for step in range(_MAX_STEPS):  # noqa: B007
        move = _solve(information, gradient)
        gain = float(gradient @ move)
        converged = is_last_step(estimates, move, gain, tol)
        if converged:
            estimates = estimates + move
        if converged or not np.isfinite(gain):
            break
        for _ in range(40):
            trial = _kernels.choice_likelihood(design, counts, estimates + move)
            if trial[0] >= loglik - 1e-12 * abs(loglik):
                break
            move = move / 2
        estimates = estimates + move
        loglik, gradient, information, fitted = trial
    ended = Convergence(converged=converged, steps=step, residual=gain)
    return LogitFit(estimates, loglik, gradient, information, fitted, ended)


def is_last_step(estimates: Floats, move: Floats, gain: float, tol: float) -> bool:
    """Where choices can be predicted perfectly the gain vanishes too, but the moves do not."""
    return gain < tol and bool((move**2 < max(tol, 1e-8) * (1 + estimates**2)).all())


def _flat_start(design: Floats, counts: Floats) -> Floats:
    """The parameters that come closest to giving every row the sample's choice frequencies."""
    totals = counts.sum(axis=1)
    target = np.log(totals[1:] / totals[0])[:, None] - design[-1]
    columns = design[:-1].reshape(len(design) - 1, target.size)
    weighted = (design[:-1] * counts.sum(axis=0)).reshape(columns.shape)
    return _solve(weighted @ columns.T, weighted @ target.ravel())


def _solve(matrix: Floats, vector: Floats) -> Floats:
    if vector.size == 0:
        return vector
    _, solution, failed = scipy.linalg.lapack.dposv(matrix, vector)
    if failed:
        raise EstimationError(
            "The likelihood of the choices is flat in some direction: the states are collinear, or "
            "they predict every choice perfectly. Hold a parameter with fixed=, or use more data."
        )
    return solution
