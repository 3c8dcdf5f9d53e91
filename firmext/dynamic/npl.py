"""Nested pseudo-likelihood (Aguirregabiria and Mira 2002), for any model with linear payoffs.

Under a fixed policy, choice values are linear in the parameters. A round values the current policy,
fits a logit on those values, and takes the logit's probabilities as the next policy. The first
round is the estimator of Hotz and Miller (1993), and the fixed point is maximum likelihood.

Where the data say little, the rounds can crawl or cycle. Newton's method then finishes the job.
"""

from dataclasses import replace

import numpy as np

from firmext.dynamic.choice_model import (
    ChoiceFit,
    LinearModel,
    Observations,
    averaged,
    choice_design,
    total,
)
from firmext.dynamic.likelihood import nfxp
from firmext.dynamic.problem import Problem
from firmext.estimation.convergence import Convergence
from firmext.estimation.logit import fit_logit
from firmext.kernels.logit import logit
from firmext.records import Floats

_EXACT = 1e-13  # the relative accuracy of a policy's values in the last rounds


def npl(
    model: LinearModel,
    observed: Observations,
    *,
    tol: float,
    max_iter: int,
    rounds: int | None = None,
    start: Floats | None = None,
    policy: Floats | None = None,
) -> ChoiceFit:
    """Iterate until no choice probability moves by ``tol``, or for exactly ``rounds`` rounds.

    The first policy is the model's solution at ``start``, or else the logit of the choice values in
    ``policy``, or else the whole sample's choice frequencies.
    """
    problem = model.problem
    choice_values = _first_policy(model, observed, start, policy)
    emax, ccp = logit(choice_values)
    value_basis, change = np.zeros_like(model.payoffs[:, 0]), 1.0
    estimates = np.zeros(len(value_basis) - 1)
    for step in range(1, (rounds or max_iter) + 1):
        flows = _flows(model, choice_values, emax, ccp)
        # A policy that is still moving need not be valued, or fitted, exactly.
        accuracy = _EXACT if rounds else max(_EXACT, 1e-4 * change)
        value_basis, valued = _value_policy(problem, ccp, flows, value_basis, estimates, accuracy)
        choice_basis, design = choice_design(model, observed, value_basis)
        guess = estimates if step > 1 else _first_guess(design, observed.counts)
        fit = fit_logit(design, observed.counts, start=guess, tol=max(1e-11, accuracy))
        move, estimates = fit.estimates - estimates, fit.estimates
        choice_values = total(choice_basis, estimates)
        emax, updated = logit(choice_values)
        before, change, ccp = change, float(np.abs(updated - ccp).max()), updated
        sound = valued.converged and fit.convergence.converged
        settled = change < tol and accuracy <= max(_EXACT, tol)
        if settled:  # probabilities also stop moving while a choice's value runs off to infinity
            settled = np.abs(np.tensordot(move, design[:-1], 1)).max() < max(1e-3, 100 * tol)
        stalled = step > 3 and change > max(tol, before / 2)
        if not sound or (not rounds and (settled or stalled)):
            break
    ended = Convergence(converged=sound and bool(settled or rounds), steps=step, residual=change)
    last = ChoiceFit(fit, design, choice_basis, value_basis, ccp, ended)
    if ended.converged or rounds or step == max_iter:
        return last
    first = npl(model, observed, tol=tol, max_iter=1, rounds=1, policy=policy).logit.estimates
    maximised = nfxp(model, observed, first, tol=1e-12, max_iter=max_iter - step - 1)
    if maximised is None or not maximised.convergence.converged:
        return last
    ended = replace(maximised.convergence, steps=step + 1 + maximised.convergence.steps)
    return replace(maximised, convergence=ended)


def policy_value(model: LinearModel, policy: Floats) -> Floats:
    """The value's basis, if plants will follow the logit of these choice values."""
    emax, ccp = logit(policy)
    return model.problem.present_values(ccp, _flows(model, policy, emax, ccp), accuracy=1e-10)[0]


def _flows(model: LinearModel, choice_values: Floats, emax: Floats, ccp: Floats) -> Floats:
    """A policy's payoff in each state, as a basis."""
    flows = averaged(ccp, model.payoffs)
    flows[-1] += emax - averaged(ccp, choice_values[None])[0]  # the chosen shock's mean
    return flows


def _first_guess(design: Floats, counts: Floats) -> Floats | None:
    """The logit's own start needs every choice to have been seen. Else pretend that each was."""
    if counts.any(axis=1).all():
        return None
    return fit_logit(design, counts + 0.5 / counts.shape[1], tol=1e-2).estimates


def _value_policy(
    problem: Problem, ccp: Floats, flows: Floats, guess: Floats, estimates: Floats, accuracy: float
) -> tuple[Floats, Convergence]:
    """The present values of the flows, a basis, from a guess. It overwrites both.

    Their total at the current estimates sets the next policy, while each parameter's own term only
    steers the step away from them. So solve for the total in the last term's place, and for the
    others more loosely.
    """
    flows[-1], guess[-1] = total(flows, estimates), total(guess, estimates)
    accuracies = np.array([300 * accuracy] * estimates.size + [accuracy])
    values, valued = problem.present_values(ccp, flows, accuracy=accuracies, start=guess)
    values[-1] -= estimates @ values[:-1]
    return values, valued


def _first_policy(
    model: LinearModel, observed: Observations, start: Floats | None, policy: Floats | None
) -> Floats:
    """Choice values whose logit probabilities are the first policy."""
    if start is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            payoffs = total(model.payoffs, start)
        value, ccp, ended = model.problem.solve(payoffs, tol=1e-8)
        if ended.converged and ccp.min() > 1e-100:  # else the start is too wild to be of use
            return payoffs + model.problem.future(value[None])[0]
    if policy is not None:
        return policy
    frequencies = np.log(observed.counts.sum(axis=1))
    return np.repeat(frequencies[:, None], model.problem.n_states, axis=1)
