"""Maximum likelihood in two steps: the laws of motion, and then the choices given the states."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.dynamic.choice_model import ChoiceFit, LinearModel
from firmext.dynamic.states import AR1, Markov
from firmext.errors import DataError, EstimationError, RowError, SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.covariance import normal_draw
from firmext.estimation.distance import checked_bounds
from firmext.estimation.likelihood import COV_TYPES, Likelihood, Maximum, maximise
from firmext.estimation.misfit import Comparison
from firmext.estimation.mixture import MOST_TYPES, Mixture, TypeOptions, maximise_types, typed
from firmext.estimation.options import checked, optional
from firmext.estimation.weights import Weights
from firmext.models import production
from firmext.models.discrete_choice import laws, linear
from firmext.models.discrete_choice.economy import SHARE, DynamicEconomy
from firmext.models.discrete_choice.laws import Law
from firmext.models.discrete_choice.likelihood import (
    ChoiceLikelihood,
    PseudoLikelihood,
    check_identified,
)
from firmext.models.discrete_choice.observed import Cells, History, Observed
from firmext.records import Floats

METHODS = {
    "npl": "nested pseudo-likelihood",
    "nfxp": "nested fixed point",
    "moments": "simulated moments",
}


class ChoiceOptions(TypeOptions):
    method: str | None = optional(checks.one_of, METHODS)
    laws: Any = None
    bounds: dict[str, tuple[float, float]] = checked(checked_bounds)
    types: int | None = optional(checks.whole, most=MOST_TYPES)  # type: ignore[assignment]
    rounds: int | None = optional(checks.whole)
    moments: Any = None
    simulations: int = checked(checks.whole, default=5)
    check_moves: bool = checked(checks.flag, default=True)
    cov_type: str = checked(checks.one_of, COV_TYPES)

    def _check(self) -> None:
        if self.rounds and self.method not in (None, "npl"):
            raise SpecificationError(
                "rounds= counts the rounds of method='npl'. Remove one of them."
            )
        if self.method and (self.method == "moments") != (self.moments is not None):
            raise SpecificationError(
                "method='moments' goes with moments=, a function from a panel to its moments."
            )


@dataclass(frozen=True)
class Choices:
    """A panel, arranged for the likelihood of an economy's choices."""

    economy: DynamicEconomy  #: with the whole sample's laws, on a grid that suits the data
    observed: Observed
    held: dict[str, set[str]]  #: for each law that is fitted, those of its values that are given

    @classmethod
    def of(
        cls,
        economy: DynamicEconomy,
        history: History,
        given: Any,
        fixed: Mapping[str, float],
        weights: Floats,
    ) -> Choices:
        if economy.shocks == "none":
            raise SpecificationError(
                "Without shocks the choices have no likelihood. Fit by simulated moments: give "
                "moments=, a function from a panel to its moments."
            )
        states, held = laws.given_laws(economy.states, given, fixed)
        if economy.transitions:
            held = {}
        # An AR(1)'s values are among the parameters, so they come before a chain's cells.
        held = dict(sorted(held.items(), key=lambda each: isinstance(states[each[0]], Markov)))
        for name in held:
            states[name] = _ready(name, states[name], history, economy._structure.grid.points)
        declared = economy.replace(states=states) if states != economy.states else economy
        grid = declared._structure.grid
        for name, state in states.items():
            law = laws.fit_law(name, grid, history, held[name], weights) if name in held else None
            shifts = [each(history.now) for each in grid.shifters.get(name, ())]
            state = laws.first_fit(state, law, shifts, history.now[name])
            states[name] = laws.with_initial(name, state, grid, history)
        fitted = economy.replace(states=states, refusal=None, warnings=())
        return cls(fitted, Observed(history, fitted._structure.grid), held)

    @property
    def sample(self) -> Any:
        return self.observed.history.sample

    def compared_moves(self) -> list[Comparison]:
        """The given laws beside the panel's moves. It refuses those that cannot be."""
        grid = self.economy._structure.grid
        if self.observed.moves is None:
            given = [name for name in grid.states if name not in self.held]
            self.observed.moves = laws.check_moves(grid, self.observed.history, given)
        return self.observed.moves

    def fit_laws(self, weights: Floats) -> list[Law]:
        grid, history = self.economy._structure.grid, self.observed.history
        return [
            laws.fit_law(name, grid, history, held, weights) for name, held in self.held.items()
        ]

    def under(self, fitted: Sequence[Law]) -> Choices:
        """The same rows and grid, under other laws."""
        values = {
            x: v for law in fitted for x, v in zip(law.names, law.values.tolist(), strict=True)
        }
        try:
            states = laws.with_laws(self.economy.states, values)
        except SpecificationError as error:
            raise EstimationError(str(error)) from None
        return replace(self, economy=self.economy.replace(states=states)) if values else self

    def on(self, changed: Mapping[str, Floats]) -> Choices:
        """The same grid, with other values of some states in the panel's rows."""
        history = self.observed.history.replaced(changed)
        return replace(self, observed=Observed(history, self.economy._structure.grid))


def _ready(name: str, state: Any, history: History, points: Mapping[str, Floats]) -> Any:
    """A state whose law is to be fitted: a chain has some matrix, and a shared path is known."""
    common = laws.shared_by_all(history, name)
    if state.common and not common and history.sample.n_plants > 1:
        raise DataError(
            f"{name} is declared common to all plants, but they differ within a period."
        )
    changes: dict[str, Any] = {"common": common or state.common}
    if isinstance(state, Markov) and state.matrix is None:
        sizes = [points[x].size for x in (*state.given, name)]
        changes["matrix"] = np.broadcast_to(np.eye(sizes[-1]), (*sizes, sizes[-1]))
    return dataclasses.replace(state, **changes)


@dataclass(frozen=True)
class Plan:
    """Which parameters are searched for, from where, and in which types."""

    options: ChoiceOptions  #: with the number of types, and without the values of laws
    start: dict[str, float]  #: of one type
    free: list[str]
    varying: list[str]

    @classmethod
    def of(cls, economy: DynamicEconomy, options: ChoiceOptions) -> Plan:
        declared, of_laws = economy._types(), economy._laws()
        names, types = list(declared[0][1]), options.types or len(declared)
        varying = options.varying or [x for x in names if x not in economy.parameters]
        fixed, start = (
            {x: v for x, v in d.items() if x not in of_laws} for d in (options.fixed, options.start)
        )
        if types == 1:
            if options.varying:
                raise SpecificationError("varying= needs types= of two or more.")
            for argument, given in (("fixed", fixed), ("start", start)):
                checks.named_numbers(argument, given, [*names, *of_laws])
        for name in options.bounds:
            checks.one_of("bounds", name, names)
        first = {x: sum(share * values[x] for share, values in declared) for x in names}
        first |= {x: v for x, v in (start | fixed).items() if x in first}
        if types == len(declared) > 1:
            start = {x: v for x, v in economy.parameters.items() if x not in names} | start
            start = {x: v for x, v in start.items() if x.partition("[type")[0] in (*varying, SHARE)}
        own = replace(options, types=types, fixed=fixed, start=start, varying=None)
        return cls(own, first, [x for x in names if x not in fixed], list(varying))


@dataclass(frozen=True)
class ChoiceEstimate:
    data: Choices  #: under this estimate's laws
    plan: Plan
    laws: list[Law]
    names: tuple[str, ...]
    point: Floats  #: the parameters, as the likelihood takes them
    loglik: float
    ended: Convergence
    weights: Weights
    #: One of these two says how the search went.
    quick: tuple[LinearModel, Cells, ChoiceFit] | None = None
    maximum: Maximum | None = None
    comparison: pd.DataFrame | None = None  #: of numbers of types

    @property
    def method(self) -> str:
        structure = self.data.economy._structure
        return self.plan.options.method or (
            "npl" if structure.is_linear(self.plan.free) else "nfxp"
        )

    @property
    def convergence(self) -> dict[str, Convergence]:
        return {METHODS[self.method]: self.ended}

    @cached_property
    def values(self) -> Floats:
        found = self.reported(self.maximum.likelihood, self.point) if self.maximum else self.point
        return np.concatenate([found, *(law.values for law in self.laws)])

    @property
    def shares(self) -> list[int]:
        """The places of the types' shares, unless one is held."""
        names = [typed(SHARE, k + 1) for k in range(1, self.plan.options.types or 1)]
        return [] if self.plan.options.fixed.keys() & names else list(map(self.names.index, names))

    def reported(self, likelihood: Any, point: Floats) -> Floats:
        """With each type's share of the rows, in place of that at the mean first state."""
        if not self.shares:
            return point
        point = point.copy()
        point[self.shares] = self.plant_shares @ likelihood.type_probabilities(point)[:, 1:]
        return point

    @cached_property
    def plant_shares(self) -> Floats:
        return np.bincount(self.weights.plant, self.weights.by_row) / self.weights.by_row.sum()

    def likelihood_on(self, data: Choices) -> ChoiceLikelihood:
        """The likelihood of one type, for other laws or rows, starting from the solutions here."""
        near = _exact(self.maximum.likelihood).solved if self.maximum else ()
        return _likelihood(data, self.plan, self.weights, near)


def estimate(
    data: Choices, options: ChoiceOptions, weights: Weights, fitted: list[Law], near: Any = None
) -> ChoiceEstimate:
    """``data`` is under the laws ``fitted``. In a draw, ``near`` is the whole sample's estimate."""
    plan, structure = Plan.of(data.economy, options), data.economy._structure
    search, start = plan.options, dict(plan.start)
    model = (
        None
        if options.bounds
        else linear.linear_model(structure, data.observed.cells, start, plan.free)
    )
    if options.rounds and (model is None or search.types != 1):
        raise SpecificationError(
            "rounds= needs logit shocks, no last period, no types, and a linear payoff. Remove it."
        )
    if model is not None and (search.types == 1 or near is None):
        cells = data.observed.cells.weighted(weights.by_row)
        given = {x: v for x, v in search.start.items() if x in plan.free}
        if near is not None and not options.rounds:
            given = {x: near[x] for x in plan.free}
        fit = linear.estimate(model, cells, weights.by_row, plan.free, search, given)
        start |= zip(plan.free, fit.logit.estimates.tolist(), strict=True)
        if search.types == 1:
            point, ended = np.array(list(start.values())), fit.convergence
            found = structure.names, point, fit.logit.loglik, ended, weights
            return ChoiceEstimate(data, plan, fitted, *found, quick=(model, cells, fit))
    if near is not None:
        start = {x: near.get(x, near.get(typed(x, 1))) for x in start}
    exact = _likelihood(data, plan, weights)
    exact.start_at(start, options.bounds)
    _check_open(exact, start)
    if is_linear := structure.is_linear(plan.free):
        _check_identified(exact, np.array(list(start.values())))
    by_npl = options.method == "npl" or (is_linear and not options.method)
    by_plant = weights.of_plants if search.types == 1 else weights.by_plant
    best, comparison = _maximum(exact, plan, by_plant, by_npl, near)
    if not is_linear and search.types == 1:
        _check_identified(exact, best.values)
    found = best.names, best.values, best.loglik, best.convergence, weights
    return ChoiceEstimate(data, plan, fitted, *found, maximum=best, comparison=comparison)


def mixed(likelihood: Likelihood, plan: Plan, observed: Observed) -> Any:
    if plan.options.types == 1:
        return likelihood
    traits = _first_states(observed)
    return Mixture(
        likelihood, types=plan.options.types or 1, varying=plan.varying, covariates=traits
    )


def _exact(likelihood: Any) -> Any:
    return likelihood.likelihood if isinstance(likelihood, Mixture) else likelihood


def _likelihood(data: Choices, plan: Plan, weights: Weights, near: Any = ()) -> ChoiceLikelihood:
    factors = weights.varying[0] if weights.varying else None
    return ChoiceLikelihood(data.economy._structure, data.observed, plan.free, factors, near)


def _first_states(observed: Observed) -> dict[str, Floats]:
    """A type's share depends on where the plant is first seen (Wooldridge 2005).

    Where plants can end, those that were there at first are survivors. So entrants have their own.
    """
    history = observed.history
    first = {f"first {x}": history.now[x][history.sample.first_rows] for x in observed.own_states}
    entrant = np.isfinite(history.sample.lifetimes()[0]) * 1.0
    if not (observed.can_end and 0 < entrant.mean() < 1):
        return first
    centred = {
        x: entrant * (v - v[entrant > 0].mean()) for x, v in first.items() if np.ptp(v[entrant > 0])
    }
    return first | {"entrant": entrant} | {f"{x} of an entrant": v for x, v in centred.items()}


def _maximum(
    exact: ChoiceLikelihood, plan: Plan, weights: Floats, by_npl: bool, near: Any
) -> tuple[Maximum, pd.DataFrame | None]:
    """Search from every start, by NPL if that is wanted and works. End on the true likelihood."""
    options = replace(plan.options, tol=max(plan.options.tol, 1e-9))
    limits: dict[str, Any] = {"fixed": options.fixed, "weights": weights, "tol": options.tol}

    def search(likelihood: Likelihood) -> tuple[Maximum, pd.DataFrame | None]:
        if near is not None:
            whole = mixed(likelihood, plan, exact.observed)
            return maximise(whole, start=near, max_iter=options.max_iter, **limits), None
        traits = _first_states(exact.observed)
        found = maximise_types(
            likelihood, options, varying=plan.varying, covariates=traits, weights=weights
        )
        return found.maximum, found.comparison if options.types != 1 else None

    best, comparison = None, None
    with suppress(EstimationError):
        if by_npl:
            anchor = np.array([each.start for each in exact.parameters])
            best, comparison = search(PseudoLikelihood(exact, anchor))
    if best is None or not best.convergence.converged:
        best, comparison = search(exact)
    whole, point = mixed(exact, plan, exact.observed), best.values
    if isinstance(whole, Mixture) and options.fixed.keys() <= set(exact.parameters.names):
        point = whole.in_rising_order(point)
    start, steps = dict(zip(best.names, point.tolist(), strict=True)), best.convergence.steps
    last = maximise(whole, start=start, max_iter=max(options.max_iter - steps, 0), **limits)
    last.optima[1:], last.convergence = (
        best.optima[1:],
        replace(last.convergence, steps=steps + last.convergence.steps),
    )
    return last, comparison


def _check_open(exact: ChoiceLikelihood, start: Mapping[str, float]) -> None:
    chosen, grid = exact.observed.chosen, exact.structure.grid
    worth = exact.expansion(np.array(list(start.values()))).values
    if (closed := np.isneginf(worth[chosen, np.arange(chosen.size)])).any():
        where = exact.observed.history.locate(next(iter(grid.choices)), closed)
        raise RowError(
            f"A plant makes a choice that the model closes to it, at {where} (such rows: "
            f"{closed.sum():,}). Open it with available=, or leave those rows out with where()."
        )


def _check_identified(exact: ChoiceLikelihood, point: Floats) -> None:
    contrasts, derivatives = exact.contrasts(point), exact.expansion(point).derivatives
    sizes = 0.01 * np.abs(derivatives).max(axis=(1, 2))
    check_identified(contrasts / contrasts.shape[-1] ** 0.5, sizes, exact.free)


@dataclass(frozen=True)
class Resampler:
    """One draw of the bootstrap, which fits any production function and every law again."""

    data: Choices
    options: ChoiceOptions
    near: dict[str, float]
    stages: dict[str, Any]

    @classmethod
    def of(cls, whole: ChoiceEstimate, options: ChoiceOptions) -> Resampler:
        history = whole.data.observed.history
        stages = {
            x: production.resampler(y, history.whole, True) for x, y in history.stages.items()
        }
        return cls(
            whole.data, options, dict(zip(whole.names, whole.point.tolist(), strict=True)), stages
        )

    def __call__(self, weights: Weights, generator: np.random.Generator) -> Floats:
        data, history = self.data, self.data.observed.history
        if self.stages:
            counts = np.ones(history.whole.n_plants)
            sampling = Weights.of(history.sample, self.options.weights).of_plants
            counts[history.whole.plant[history.kept]] = (weights.of_plants / sampling)[
                weights.plant
            ]
            data = data.on({name: stage(counts) for name, stage in self.stages.items()})
        fitted = [_redrawn(law, data, generator) for law in data.fit_laws(weights.by_row)]
        found = estimate(data.under(fitted), self.options, weights, fitted, self.near)
        if not found.ended.converged:
            raise EstimationError("The search did not converge.")
        return found.values


def _redrawn(law: Law, data: Choices, generator: np.random.Generator) -> Law:
    """Plants say nothing of a law that is common to them, so it is drawn from its own error."""
    if law.covariance is None:
        return law
    steps = normal_draw(law.covariance.matrix, generator)
    is_ar1 = isinstance(data.economy.states[law.name], AR1)
    positive = np.array([key == "sd" or not is_ar1 for key in law.keys])
    moved = law.values * np.exp(positive * steps / np.where(positive, law.values, 1))
    return replace(law, values=np.where(positive, moved, law.values + steps))
