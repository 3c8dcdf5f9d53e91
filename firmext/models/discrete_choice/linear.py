"""The quickest way: logit shocks, no last period, and a payoff that is linear in the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from firmext.dynamic import likelihood
from firmext.dynamic.choice_model import ChoiceFit, LinearModel, averaged
from firmext.dynamic.grid import Where
from firmext.dynamic.moves import ByChoice
from firmext.dynamic.npl import npl, policy_design
from firmext.dynamic.sensitivity import score_derivatives
from firmext.errors import EstimationError
from firmext.estimation.logit import fit_logit
from firmext.formula import Formula
from firmext.models.discrete_choice.likelihood import check_identified
from firmext.models.discrete_choice.observed import Cells
from firmext.models.discrete_choice.structure import Structure
from firmext.records import Floats


def linear_model(
    structure: Structure, cells: Cells, values: Mapping[str, float], free: Sequence[str]
) -> LinearModel | None:
    """None unless the model is of this kind, with every choice open in every state."""
    grid, at_zero = structure.grid, {**values, **dict.fromkeys(free, 0.0)}
    plain = structure.shocks == "logit" and not (structure.nests or structure.available)
    if not (plain and structure.is_linear(free) and isinstance(grid.moves, ByChoice)):
        return None

    def basis(where: Where) -> Floats:
        known, derivatives = structure.payoffs(at_zero, where, free)
        return np.array(np.broadcast_arrays(*derivatives, known))

    payoffs, correction = basis(grid.everywhere()), None
    payoffs = payoffs.reshape(*payoffs.shape[:2], grid.size)
    if not np.isfinite(payoffs).all():
        return None
    if cells.observed.between and isinstance(structure.payoff, Formula):
        gaps = basis(cells.observed.where) - cells.at_rows(payoffs)
        correction = gaps[:, 1:] - gaps[:, :1]
    return LinearModel(
        payoffs, grid.moves.problem(structure.setting("discount", values)), correction
    )


@np.errstate(over="ignore", invalid="ignore")  # what overflows does not converge, which is reported
def estimate(
    model: LinearModel,
    cells: Cells,
    weights: Floats,
    free: Sequence[str],
    options: Any,
    starts: Mapping[str, float],
) -> ChoiceFit:
    """The model, solved at the estimates. Both methods set out from those of Hotz and Miller."""
    counts = cells.tally(cells.state, cells.observed.n_states, weights)
    shares = (counts.sum(axis=1, keepdims=True) + 0.5) / (counts.sum() + 0.5 * len(counts))
    policy = np.log(counts + shares)  # one more row a state, so that no probability is zero
    design, rows = policy_design(model, cells, policy), cells.counts.sum(axis=0)
    sizes = np.abs(model.payoffs[:-1]).max(axis=(1, 2))
    check_identified(design[:-1] * np.sqrt(rows / rows.sum()), sizes, free)

    def hotz_miller() -> Floats:
        """Roughly. A sliver of every choice in every cell keeps them finite."""
        return fit_logit(design, cells.counts + 1e-3 / design.shape[-1], tol=0.1).estimates

    start = np.array([starts.get(name, np.nan) for name in free])
    if (starts or options.method == "nfxp") and np.isnan(start).any():
        start = np.where(np.isnan(start), hotz_miller(), start)
    limits: dict[str, Any] = {"tol": options.tol, "max_iter": options.max_iter}
    if options.method == "nfxp":
        fit = likelihood.nfxp(model, cells, start, **limits)
        if fit is None or not fit.convergence.converged:
            again = likelihood.nfxp(model, cells, hotz_miller() if starts else 0 * start, **limits)
            fit = again if fit is None or (again and again.convergence.converged) else fit
    else:
        given = start if starts else None
        fit = last = npl(model, cells, rounds=options.rounds, start=given, policy=policy, **limits)
        if options.rounds or not last.convergence.converged:  # its policy is not yet the model's
            solved = likelihood.evaluate(model, cells, last.logit.estimates)
            fit = solved and replace(solved, convergence=last.convergence)
    if fit is None:
        raise EstimationError(
            "The Bellman equation could not be solved at the parameters tried. Check any that are "
            "fixed. If the transitions have negative weights, discretise by Tauchen's method."
        )
    return fit


def row_scores(cells: Cells, fit: ChoiceFit) -> Floats:
    """(rows, free parameters)."""
    design = fit.design[:-1]
    scores = np.zeros((len(design), *cells.counts.shape))
    scores[:, 1:] = design
    scores -= averaged(fit.logit.probabilities[1:], design)[:, None]
    return scores[:, cells.observed.chosen, cells.cell].T


def information(model: LinearModel, cells: Cells, fit: ChoiceFit) -> Floats:
    """Minus the exact Hessian."""
    curved = score_derivatives(model, cells, fit)
    return -(curved.hessian + curved.hessian.T) / (2 if curved.convergence.converged else np.nan)
