"""Maximum likelihood in two steps: the laws of motion, and then the choices given the states."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.dynamic.states import Markov
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.convergence import Convergence, require_converged
from firmext.estimation.distance import checked_bounds
from firmext.estimation.likelihood import COV_TYPES, Likelihood, Maximum, maximise
from firmext.estimation.misfit import Comparison
from firmext.estimation.mixture import MOST_TYPES, Mixture, TypeOptions, maximise_types, typed
from firmext.estimation.model import Resampler
from firmext.estimation.options import checked, optional
from firmext.estimation.weights import Weights
from firmext.models import production
from firmext.models.discrete_choice import laws, linear
from firmext.models.discrete_choice.economy import SHARE, DynamicEconomy
from firmext.models.discrete_choice.laws import Law
from firmext.models.discrete_choice.likelihood import ChoiceLikelihood, PseudoLikelihood
from firmext.models.discrete_choice.linear import LinearMaximum
from firmext.models.discrete_choice.observed import Observed
from firmext.records import Floats, Ints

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
    def read(
        cls,
        economy: DynamicEconomy,
        panel: Panel,
        sources: Mapping[str, Any],
        options: ChoiceOptions,
        advice: str = "",
    ) -> Choices:
        """``sources`` are the columns by name. ``advice`` is for a value that is not declared."""
        if economy.shocks == "none":
            raise SpecificationError(
                "Without shocks the choices have no likelihood. Fit by simulated moments: give "
                "moments=, a function from a panel to its moments."
            )
        states, held = laws.given_laws(economy.states, options.laws, options.fixed)
        economy = economy._with(states=states)
        observed = Observed.read(panel, economy._structure.grid, sources, advice)
        weights = Weights.of(observed.sample, options.weights).by_row
        # An AR(1)'s values are among the parameters, so they come before a chain's cells.
        order = [] if economy.transitions else sorted(held, key=lambda x: type(states[x]) is Markov)
        held = {name: held[name] for name in order}
        states |= laws.marked_common(observed)
        states |= {name: laws.ready_to_fit(name, states[name], observed) for name in held}
        observed = replace(observed, grid=economy._with(states=states)._structure.grid)
        for name in states:
            law = laws.fit_law(name, observed, held[name], weights) if name in held else None
            state = laws.first_fit(name, observed, law)
            states[name] = laws.with_initial(name, state, observed, weights)
        fitted = economy._with(states=states, refusal=None, warnings=())
        return cls(fitted, replace(observed, grid=fitted._structure.grid), held)

    @property
    def sample(self) -> Any:
        return self.observed.sample

    def compared_moves(self) -> list[Comparison]:
        """The given laws beside the panel's moves. It refuses those that cannot be."""
        observed = self.observed
        if observed.moves is None:
            given = [name for name in observed.grid.states if name not in self.held]
            observed.moves = laws.check_moves(observed, given)
        return observed.moves

    def fit_laws(self, weights: Floats) -> list[Law]:
        return [laws.fit_law(x, self.observed, held, weights) for x, held in self.held.items()]

    def under(self, fitted: Sequence[Law]) -> Choices:
        """The same rows and grid, under other laws."""
        values = {name: x for law in fitted for name, x in law.by_name().items()}
        try:
            return replace(self, economy=self.economy._at(values)) if values else self
        except SpecificationError as error:
            raise EstimationError(str(error)) from None

    def on(self, changed: Mapping[str, Floats]) -> Choices:
        """The same grid, with other values of some states in the panel's rows."""
        values = {**self.observed.values, **changed}
        return replace(self, observed=replace(self.observed, values=values))


class Plan:
    """Which parameters are searched for, from where, in which types, and by which method."""

    def __init__(self, economy: DynamicEconomy, options: ChoiceOptions) -> None:
        declared, of_laws, names = economy._types, economy._laws(), economy._structure.names
        self.options, self.types = options, options.types or len(declared)
        self.varying = options.varying or [x for x in names if x not in economy.parameters]
        self.fixed = {name: x for name, x in options.fixed.items() if name not in of_laws}
        self.start = {name: x for name, x in options.start.items() if name not in of_laws}
        self.free = [name for name in names if name not in self.fixed]
        if self.types == 1:
            if options.varying:
                raise SpecificationError("varying= needs types= of two or more.")
            checks.named_numbers("fixed", self.fixed, [*names, *of_laws])
            checks.named_numbers("start", self.start, [*names, *of_laws])
        for name in options.bounds:
            checks.one_of("bounds", name, names)
        means = {x: sum(share * values[x] for share, values in declared) for x in names}
        #: The values from which one type sets out.
        self.first = {x: (self.start | self.fixed).get(x, mean) for x, mean in means.items()}
        if self.types == len(declared) > 1:
            start = {x: v for x, v in economy.parameters.items() if x not in names} | self.start
            by_type = (*self.varying, SHARE)
            self.start = {x: v for x, v in start.items() if x.partition("[type")[0] in by_type}
        self.is_linear = economy._structure.is_linear(self.free)
        self.method = options.method or ("npl" if self.is_linear else "nfxp")

    def likelihood(self, data: Choices, weights: Weights, near: Any = ()) -> ChoiceLikelihood:
        """Of one type. ``near`` are solutions to start from."""
        factors = weights.varying[0] if weights.varying else None
        return ChoiceLikelihood(data.economy._structure, data.observed, self.free, factors, near)

    def mixed(self, likelihood: Likelihood, observed: Observed) -> Any:
        if self.types == 1:
            return likelihood
        traits = observed.first_states()
        return Mixture(likelihood, types=self.types, varying=self.varying, covariates=traits)


@dataclass(frozen=True)
class ChoiceEstimate:
    data: Choices  #: under this estimate's laws
    plan: Plan
    laws: list[Law]
    weights: Weights
    maximum: Maximum | LinearMaximum
    exact: Any = None  #: the ``ChoiceLikelihood`` of one type, if the search needed it
    comparison: pd.DataFrame | None = None  #: of numbers of types

    @property
    def convergence(self) -> dict[str, Convergence]:
        return {METHODS[self.plan.method]: self.maximum.convergence}

    @cached_property
    def values(self) -> Floats:
        found = self.reported(self.mixture, self.maximum.values)
        return np.concatenate([found, *(law.values for law in self.laws)])

    @property
    def mixture(self) -> Any:
        """None with one type."""
        return getattr(self.maximum, "likelihood", None) if self.plan.types > 1 else None

    @cached_property
    def posterior(self) -> Floats:
        """Each plant's probability of each type."""
        if self.mixture is None:
            return np.ones((self.data.sample.n_plants, 1))
        return self.mixture.type_probabilities(self.maximum.values)

    @property
    def shares(self) -> list[int]:
        """The places of the types' shares, unless one is held."""
        names = [typed(SHARE, k + 1) for k in range(1, self.plan.types)]
        return [] if self.plan.fixed.keys() & names else list(map(self.maximum.names.index, names))

    def reported(self, mixture: Any, point: Floats) -> Floats:
        """With each type's share of the rows, in place of that at the mean first state."""
        point, weights = point.copy(), self.weights
        if self.shares:
            of_rows = np.bincount(weights.plant, weights.by_row) / weights.by_row.sum()
            point[self.shares] = of_rows @ mixture.type_probabilities(point)[:, 1:]
        return point

    def ccp(self) -> Floats:
        """Each alternative's probability in each row, over the plant's types."""
        if isinstance(self.maximum, LinearMaximum):
            return self.maximum.ccp()
        point = self.maximum.values
        return np.sum([share * self.exact.ccp(point[at]) for at, share in self._by_type()], axis=0)

    def row_scores(self) -> Floats:
        """(rows, parameters), without weights. Those of the types' shares are in first rows."""
        if isinstance(self.maximum, LinearMaximum):
            return self.maximum.row_scores()
        point = self.maximum.values
        scores = np.zeros((self.weights.plant.size, point.size))
        for at, share in self._by_type():
            scores[:, at] += share[:, None] * self.exact.row_scores(point[at])
        if self.mixture:
            rest, first = self.mixture.places.max() + 1, self.data.sample.first_rows
            scores[first, rest:] = self.mixture.contributions(point)[1][:, rest:]
        return scores

    def _by_type(self) -> list[tuple[Ints, Floats]]:
        """The places of each type's parameters, and its probability in each row."""
        places = self.mixture.places if self.mixture else [np.arange(self.maximum.values.size)]
        return list(zip(places, self.posterior[self.weights.plant].T, strict=True))


def estimate(
    data: Choices, options: ChoiceOptions, weights: Weights, fitted: list[Law], near: Any = None
) -> ChoiceEstimate:
    """``data`` is under the laws ``fitted``. In a draw, ``near`` is the whole sample's estimate."""
    plan, structure = Plan(data.economy, options), data.economy._structure
    cells = linear.Cells(data.observed, weights.by_row)
    model = None if options.bounds else linear.linear_model(structure, cells, plan.first, plan.free)
    if options.rounds and (model is None or plan.types > 1):
        raise SpecificationError(
            "rounds= needs logit shocks, no last period, no types, and a linear payoff. Remove it."
        )
    start = np.array(list(plan.first.values()))
    if model is not None and (plan.types == 1 or near is None):
        given = plan.start if near is None or options.rounds else near
        given = {name: given[name] for name in plan.free if name in given}
        fit = linear.search(model, cells, plan.free, given, options)
        quick = LinearMaximum(model, cells, fit, plan.first, plan.free)
        if plan.types == 1:
            return ChoiceEstimate(data, plan, fitted, weights, quick)
        start = quick.values
    if near is not None:
        start = np.array([near.get(x, near.get(typed(x, 1))) for x in structure.names])
    exact = plan.likelihood(data, weights)
    exact.start_at(start, options.bounds)
    exact.check_open(start)
    if plan.is_linear:
        exact.check_identified(start)
    by_plant = weights.of_plants if plan.types == 1 else weights.by_plant
    best, comparison = _maximum(exact, start, plan, by_plant, near)
    if not plan.is_linear and plan.types == 1:
        exact.check_identified(best.values)
    return ChoiceEstimate(data, plan, fitted, weights, best, exact, comparison)


def _maximum(
    exact: ChoiceLikelihood, anchor: Floats, plan: Plan, weights: Floats, near: Any
) -> tuple[Maximum, pd.DataFrame | None]:
    """Search from every start, by NPL if that is wanted and works. End on the true likelihood."""
    tol, max_iter = max(plan.options.tol, 1e-9), plan.options.max_iter
    options = replace(plan.options, types=plan.types, fixed=plan.fixed, start=plan.start, tol=tol)
    search = partial(maximise, fixed=plan.fixed, weights=weights, tol=tol)

    def from_every_start(likelihood: Likelihood) -> tuple[Maximum, pd.DataFrame | None]:
        if near is not None:
            mixed = plan.mixed(likelihood, exact.observed)
            return search(mixed, start=near, max_iter=max_iter), None
        traits = exact.observed.first_states()
        found = maximise_types(
            likelihood, options, varying=plan.varying, covariates=traits, weights=weights
        )
        return found.maximum, found.comparison if plan.types > 1 else None

    best, comparison = None, None
    if plan.method == "npl":
        with suppress(EstimationError):
            best, comparison = from_every_start(PseudoLikelihood(exact, anchor))
    if best is None or not best.convergence.converged:
        best, comparison = from_every_start(exact)
    whole, point = plan.mixed(exact, exact.observed), best.values
    if plan.types > 1 and plan.fixed.keys() <= set(exact.parameters.names):
        point = whole.in_rising_order(point)
    start, steps = dict(zip(best.names, point.tolist(), strict=True)), best.convergence.steps
    last = search(whole, start=start, max_iter=max(max_iter - steps, 0))
    last.optima[1:] = best.optima[1:]
    last.convergence = replace(last.convergence, steps=steps + last.convergence.steps)
    return last, comparison


def resampler(whole: ChoiceEstimate) -> Resampler:
    """A draw of the bootstrap fits any production function and every law again."""
    observed, best = whole.data.observed, whole.maximum
    stages = {x: production.resampler(y, observed.whole, True) for x, y in observed.stages.items()}
    near = dict(zip(best.names, best.values.tolist(), strict=True))
    return partial(_estimate_again, whole.data, whole.plan.options, whole.weights, near, stages)


def _estimate_again(
    data: Choices,
    options: ChoiceOptions,
    sampling: Weights,
    near: dict[str, float],
    stages: dict[str, Callable[[Floats], Floats]],
    weights: Weights,
    generator: np.random.Generator,
) -> Floats:
    if stages:
        counts = np.ones(data.observed.whole.n_plants)
        counts[data.observed.plants] = weights.of_plants / sampling.of_plants
        data = data.on({name: stage(counts) for name, stage in stages.items()})
    fitted = [law.redrawn(generator) for law in data.fit_laws(weights.by_row)]
    found = estimate(data.under(fitted), options, weights, fitted, near)
    require_converged(found.convergence)
    return found.values
