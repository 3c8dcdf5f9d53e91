"""How maximum-likelihood estimates move when the laws of motion that they took as known do.

The score is s_a = Σ_j r_j · Z_aj, where Z holds the basis of the choice values, and r_j the
observed less the fitted choices, carried back to the grid. Estimates keep it at zero, so they move
by −(∂s/∂θ)⁻¹ ∂s/∂law. That is what estimating again at nearby laws would give, at the cost of one
linear solve a law.

Z itself solves a linear system, which moves with the policy and the transitions. One transposed
solve, for the visits λ that follow r, spares a solve for each of its derivatives:

    ds_a = Σ_j (r_j + λ P_j) · dZ_aj + Σ_j (λ P_j (Z_aj − W_a) − m_aj) · dv_j.

Here W holds the basis of the value, dZ is the change in Z with W held still, dv is the whole change
in choice values, and m carries the change in fitted choices back to the grid.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from firmext.dynamic.choice_model import ChoiceFit, LinearModel, Observations, averaged, total
from firmext.estimation.convergence import Convergence
from firmext.records import Floats

_ACCURACY = 1e-6


@dataclass(frozen=True)
class Sensitivity:
    """Changes from the fitted model to each nearby one, along the first axis."""

    estimates: Floats  #: (models, parameters)
    choice_values: Floats  #: (models, choices, states), with the change in the estimates included
    convergence: Convergence


@dataclass(frozen=True)
class ScoreDerivatives:
    """The two sums' weights in the formula above, over flat (choices, states), and ∂s/∂θ."""

    through_basis: Floats
    through_values: Floats  #: a row a parameter
    hessian: Floats
    convergence: Convergence


def score_derivatives(
    model: LinearModel, observed: Observations, fit: ChoiceFit
) -> ScoreDerivatives:
    ccp, basis, fitted = fit.ccp, fit.choice_basis[:-1], fit.logit.probabilities[1:]
    expected = observed.counts.sum(axis=0) * fitted
    residuals = _against_choice_zero(observed.on_grid(observed.counts[1:] - expected))
    visits, visited = model.problem.visits(ccp, residuals, accuracy=_ACCURACY)
    centred = fit.design[:-1] - averaged(fitted, fit.design[:-1])[:, None]
    refitted = _against_choice_zero(observed.on_grid(expected * centred))
    through_values = visits * ccp * (basis - fit.value_basis[:-1, None]) - refitted
    through_values = through_values.reshape(len(basis), ccp.size)
    hessian = through_values @ basis.reshape(through_values.shape).T
    if model.correction is not None:
        hessian -= np.tensordot(expected * centred, model.correction[:-1], ((1, 2), (1, 2)))
    return ScoreDerivatives((residuals + visits * ccp).ravel(), through_values, hessian, visited)


def sensitivity(
    model: LinearModel, observed: Observations, fit: ChoiceFit, nearby: Iterable[Floats]
) -> Sensitivity:
    """Return the first-order effects of replacing the model by each of some nearby ones.

    ``nearby`` has each one's basis of the choice values, with the fit's ``value_basis`` held still.
    """
    problem, ccp, estimates = model.problem, fit.ccp, fit.logit.estimates
    derivatives, size = score_derivatives(model, observed, fit), estimates.size
    direct_values, direct_scores = [], []
    for basis in nearby:
        moved = basis - fit.choice_basis
        direct_values.append(total(moved, estimates))
        direct_scores.append(moved[:-1].reshape(size, ccp.size) @ derivatives.through_basis)
    values = np.reshape(direct_values, (-1, *ccp.shape))
    knock_on, valued = problem.present_values(ccp, averaged(ccp, values), accuracy=_ACCURACY)
    values += problem.future(knock_on)

    flat_values = values.reshape(-1, ccp.size)
    scores = (
        np.reshape(direct_scores, (len(values), size)) + flat_values @ derivatives.through_values.T
    )
    changes = -scores @ np.linalg.inv(derivatives.hessian)
    flat_values += changes @ fit.choice_basis[:-1].reshape(size, ccp.size)
    return Sensitivity(
        changes, values, valued if derivatives.convergence.converged else derivatives.convergence
    )


def _against_choice_zero(masses: Floats) -> Floats:
    """Put choice 0 back in front of the others, with minus their sum."""
    return np.concatenate([-masses.sum(axis=-2, keepdims=True), masses], axis=-2)
