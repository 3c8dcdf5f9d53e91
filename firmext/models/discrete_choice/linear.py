"""The quickest way: logit shocks, no last period, and a payoff that is linear in the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from firmext.dynamic.choice_model import ChoiceFit, LinearModel, averaged, choice_design, total
from firmext.dynamic.grid import Where
from firmext.dynamic.likelihood import evaluate, nfxp, solve_positive
from firmext.dynamic.moves import ByChoice
from firmext.dynamic.npl import npl, policy_value
from firmext.dynamic.sensitivity import score_derivatives
from firmext.dynamic.value_function import ValueFunction
from firmext.errors import EstimationError
from firmext.estimation.covariance import among_all
from firmext.estimation.logit import fit_logit
from firmext.formula import Formula
from firmext.models.discrete_choice.likelihood import check_identified
from firmext.models.discrete_choice.observed import Observed
from firmext.models.discrete_choice.structure import Structure
from firmext.records import Floats, Ints


class Cells:
    """What NPL reads. On a small grid the rows at one state share a cell; else each has its own."""

    def __init__(self, observed: Observed, weights: Floats) -> None:
        self.observed, self._grid = observed, observed.grid
        state = observed.flat(self._grid.states)
        self._pooled = not self._grid.splines.axes and self._grid.size <= state.size
        self.cell = state if self._pooled else np.arange(state.size)
        #: (alternatives, states), and the same by cell.
        self.by_state = self._tally(state, self._grid.size, weights)
        self.counts = self.by_state if self._pooled else self._tally(self.cell, state.size, weights)

    def at_rows(self, values: Floats) -> Floats:
        if self._pooled:
            return values
        return self.observed.where.read(values.reshape(*values.shape[:-1], 1, *self._grid.shape))

    def on_grid(self, masses: Floats) -> Floats:
        places: Any = self.observed.where.places
        return masses if self._pooled else places.spread(masses, (1, *self._grid.shape))

    def _tally(self, place: Ints, size: int, weights: Floats) -> Any:
        cells = self.observed.chosen * size + place
        return np.bincount(cells, weights, self._grid.n_alternatives * size).reshape(-1, size)


class LinearMaximum:
    """Where the search ended, under the names that ``likelihood.Maximum`` has.

    ``held`` has every parameter, with its value if it is not ``free``.
    """

    def __init__(
        self,
        model: LinearModel,
        cells: Cells,
        fit: ChoiceFit,
        held: Mapping[str, float],
        free: list[str],
    ) -> None:
        self._model, self._cells, self._fit = model, cells, fit
        self.names, self.free_of_bounds = tuple(held), free
        self._places = [self.names.index(name) for name in free]
        self.values = np.array(list(held.values()))
        self.values[self._places] = fit.logit.estimates
        self.loglik, self.convergence = fit.logit.loglik, fit.convergence

    def ccp(self) -> Floats:
        """(alternatives, rows)."""
        return self._fit.logit.probabilities.take(self._cells.cell, axis=1)

    def row_scores(self) -> Floats:
        """(rows, parameters), without weights."""
        design, counts = self._fit.design[:-1], self._cells.counts
        scores = np.zeros((self.values.size, *counts.shape))
        scores[self._places, 1:] = design
        scores[self._places] -= averaged(self._fit.logit.probabilities[1:], design)[:, None]
        made = self._cells.observed.chosen * counts.shape[1] + self._cells.cell
        return scores.reshape(len(scores), -1).take(made, axis=1).T

    def inverse_hessian(self) -> Floats:
        found = score_derivatives(self._model, self._cells, self._fit)
        information = -(found.hessian + found.hessian.T) / 2
        return inverse(information if found.convergence.converged else information * np.nan, self)

    def value_function(self) -> ValueFunction:
        fit, estimates = self._fit, self._fit.logit.estimates
        value = total(fit.value_basis, estimates)
        future = total(fit.choice_basis - self._model.payoffs, estimates)
        shape = -1, 1, *self._cells.observed.grid.shape
        arrays = value.reshape(shape), future.reshape(1, *shape), fit.ccp.reshape(shape)
        return ValueFunction(*arrays, fit.convergence)


def inverse(information: Floats, maximum: Any) -> Floats:
    """Invert the information on a maximum's free parameters. NaN for the others, or if singular."""
    places = [maximum.names.index(name) for name in maximum.free_of_bounds]
    found = solve_positive(information, np.eye(len(places)))
    return among_all(information * np.nan if found is None else found, places, len(maximum.names))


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
    if grid.splines.axes and isinstance(structure.payoff, Formula):
        gaps = basis(cells.observed.where) - cells.at_rows(payoffs)
        correction = gaps[:, 1:] - gaps[:, :1]
    problem = grid.moves.problem(structure.setting("discount", values))
    return LinearModel(payoffs, problem, correction)


@np.errstate(over="ignore", invalid="ignore")  # what overflows does not converge, which is reported
def search(
    model: LinearModel, cells: Cells, free: Sequence[str], starts: Mapping[str, float], options: Any
) -> ChoiceFit:
    """The model, solved at the estimates. Both methods set out from those of Hotz and Miller."""
    counts = cells.by_state
    shares = (counts.sum(axis=1, keepdims=True) + 0.5) / (counts.sum() + 0.5 * len(counts))
    policy = np.log(counts + shares)  # one more row a state, so that no probability is zero
    value_basis, rows = policy_value(model, policy), cells.counts.sum(axis=0)
    design = choice_design(model, cells, value_basis)[1]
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
        fit = nfxp(model, cells, start, value_basis, **limits)
        if fit is None or not fit.convergence.converged:
            again = nfxp(model, cells, hotz_miller() if starts else 0 * start, **limits)
            fit = again if fit is None or (again and again.convergence.converged) else fit
    else:
        given = start if starts else None
        fit = last = npl(model, cells, rounds=options.rounds, start=given, policy=policy, **limits)
        if options.rounds or not last.convergence.converged:  # its policy is not yet the model's
            solved = evaluate(model, cells, last.logit.estimates)
            fit = solved and replace(solved, convergence=last.convergence)
    if fit is None:
        raise EstimationError(
            "The Bellman equation could not be solved at the parameters tried. Check any that are "
            "fixed. If the transitions have negative weights, discretise by Tauchen's method."
        )
    return fit
