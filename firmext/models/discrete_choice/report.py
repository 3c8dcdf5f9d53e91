"""From an estimate to a result: its economy, its fit to the data, its notes and its warnings."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from firmext.disclosure import with_complement
from firmext.dynamic.grid import Grid
from firmext.dynamic.states import AR1, Markov
from firmext.errors import Diagnostic, code_of
from firmext.estimation.economy import StructuralResult
from firmext.estimation.misfit import Comparison, FitCheck, compare_mean, compare_shares
from firmext.estimation.mixture import by_plant_and_type
from firmext.estimation.model import Inference
from firmext.models.discrete_choice.covariance import FEW_PLANTS
from firmext.models.discrete_choice.distribution import SampleDistribution
from firmext.models.discrete_choice.economy import SHARE, DynamicEconomy
from firmext.models.discrete_choice.estimate import METHODS, ChoiceEstimate
from firmext.models.discrete_choice.linear import Cells, LinearMaximum
from firmext.models.discrete_choice.observed import Observed
from firmext.models.discrete_choice.result import DiscreteChoiceResult
from firmext.models.discrete_choice.solution import DynamicSolution, Policy
from firmext.records import Floats

_MOST_VALUES = 12  # of a choice, to be tabulated one by one; more are put in as many ranges
_SETTLED = 0.1  # standard deviations, from a state's mean in the panel to its long run
_RARE = 0.02  # of all rows: what a rare history's misfit must amount to, to be gross
_HOTZ_MILLER = "the method of Hotz and Miller"
_ADVICE = (
    "Check any laws that are given. Choices that last longer than the model's call for a lagged "
    "choice among the states, or for hidden types: types=2."
)


def report(found: ChoiceEstimate, inference: Inference, title: str) -> DiscreteChoiceResult:
    data, options, best = found.data, found.plan.options, found.maximum
    observed, weights = data.observed, found.weights
    estimates = dict(zip(best.names, found.values.tolist(), strict=False))
    effects = [x for x in estimates if x.startswith(f"{SHARE}[") and "," in x]
    economy = data.economy._with(
        parameters={x: estimates[x] for x in estimates if x not in effects}
    )
    solution, notes = _solution(found, economy), list(_notes(found))
    labels, members = _labels(observed.grid)
    both = np.array([members.take(observed.chosen, axis=1), members @ found.ccp()])
    moves = data.compared_moves() if options.check_moves else []
    converged = best.convergence.converged
    check = FitCheck([*_compared(found, labels, both), *moves] if converged else [], _ADVICE)
    learnt: dict[str, Any] = {"refusal": check.refusal(options.misfit), "warnings": check.warnings}
    if converged and not economy.horizon:
        apart = _far_from_the_long_run(found, solution)
        by_type = found.posterior.T.take(weights.plant, axis=1) * weights.by_row
        learnt |= {"sample": SampleDistribution.of(observed, by_type), "unsettled": bool(apart)}
        notes += apart

    names = [*best.names, *(x for law in found.laws if not law.is_chain for x in law.by_name())]
    scales, with_chains = economy._scales(names), None
    if cells := [x for law in found.laws if law.is_chain for x in law.by_name()]:
        with_chains = inference.result(
            StructuralResult,
            title="The estimates, with the cells of the fitted chains",
            names=[*names, *cells],
            scales=scales | dict.fromkeys(cells, "log"),
        )
    margins, behind = _margins(found, both)
    return inference.result(
        DiscreteChoiceResult,
        title=f"{title}, by {_method(found)}",
        names=names,
        warnings=[*_warnings(found, inference), *check.warnings],
        notes=tuple(notes),
        scales=scales,
        loglik=best.loglik,
        value=solution.value,
        ccp=solution.ccp,
        n_plants=observed.sample.n_plants,
        points=solution.points,
        labels=labels,
        margins=margins,
        totals=both @ weights.by_row,
        economy=economy._with(**learnt),
        compared=check.columns,
        plants_behind=behind | {"compared": check.counts},
        type_comparison=found.comparison,
        type_probabilities=found.mixture and by_plant_and_type(observed.sample, found.posterior),
        with_chains=with_chains,
        production=tuple(observed.stages.values()),
        data_hash=_fingerprint(economy, observed),
    )


def _solution(found: ChoiceEstimate, economy: DynamicEconomy) -> DynamicSolution:
    if not isinstance(found.maximum, LinearMaximum):
        return economy._solved()
    solved = found.maximum.value_function()
    return DynamicSolution([Policy(economy._structure, 1.0, dict(economy.parameters), solved)])


def _fingerprint(economy: DynamicEconomy, observed: Observed) -> str:
    """A hash of the rows, and of all of the model but its parameters' values."""
    payoff = economy.payoff if isinstance(economy.payoff, str) else None
    formulas = payoff, economy.nests, economy.available, economy.ends, economy.outcomes
    described = formulas, economy.shocks, economy.horizon, economy._structure.settings
    digest = hashlib.sha256(observed.digest + repr(described).encode())
    matrices = (getattr(each, "matrix", None) for each in economy.states.values())
    for each in (*matrices, getattr(economy.payoff, "basis", None)):
        digest.update(b"" if each is None else np.ascontiguousarray(each).data)
    return digest.hexdigest()


def _far_from_the_long_run(found: ChoiceEstimate, solution: DynamicSolution) -> list[str]:
    """A note, if some state's mean in the panel is not what the model would settle at."""
    grid, weights = solution._grid, found.weights
    mass: Any = sum(policy.share * policy.stationary[0] for policy in solution._policies)
    for axis, name in enumerate(grid.states):
        if name in grid.common:
            continue
        mean = (mass.swapaxes(axis, -1) @ grid.points[name]).sum()
        values = found.data.observed.now[name]
        least = _SETTLED * values.std() + 1e-9
        gap = compare_mean("", values, mean, weights.plant, weights=weights.by_row, tolerance=least)
        if gap.gross or not np.isfinite(mean):
            return [
                f"The model's long run is not the panel: the mean of {name} would go from "
                f"{gap.data:.3g} to {mean:.3g}. So counterfactuals start from the panel's plants."
            ]
    return []


def _labels(grid: Grid) -> tuple[dict[str, tuple[str, ...]], Floats]:
    """Each choice's values or ranges of them, and which alternatives belong under each."""
    labels, members = {}, []
    for name, values in grid.choices.items():
        ranges = [(x, x) for x in values]
        numbered = np.array_equal(values, np.arange(min(values.size, 256)))
        if values.size > _MOST_VALUES and not numbered:
            ranges = [(x[0], x[-1]) for x in np.array_split(np.sort(values), _MOST_VALUES // 2)]
        labels[name] = tuple(f"{a:g}" if a == b else f"{a:g} to {b:g}" for a, b in ranges)
        own = grid.alternatives[name]
        members += [(low <= own) & (own <= high) for low, high in ranges]
    return labels, np.array(members, dtype=float)


def _margins(found: ChoiceEstimate, both: Floats) -> tuple[dict[str, Any], dict[str, Any]]:
    """By state, the choices made and expected; and the plants behind those and their totals."""
    observed, weighted = found.data.observed, both * found.weights.by_row
    makers = np.maximum.reduceat(both[0], found.data.sample.first_rows, axis=1).sum(axis=1)
    margins, behind = {}, {"totals": with_complement(makers.astype(np.intp))}
    for name, size in zip(observed.grid.states, observed.grid.shape, strict=True):
        index = observed.nearest[name]
        margins[name] = np.array([[np.bincount(index, x, size) for x in each] for each in weighted])
        behind[f"margins/{name}"] = with_complement(observed.plants_in([name]))
    return margins, behind


def _compared(
    found: ChoiceEstimate, labels: dict[str, tuple[str, ...]], both: Floats
) -> Iterator[Comparison]:
    """Each choice's share given the past and the states, which is what the model must match."""
    sample, weights, place = found.data.sample, found.weights.by_row, 0
    for name, values in labels.items():
        made, expected = both[:, place : place + len(values)]
        for k in [1] if len(values) == 2 else sorted(np.argsort(-made.sum(axis=1))[:3]):
            last = np.roll(made[k] == 1, 1)
            same, other = sample.has_lag & last, sample.has_lag & ~last
            rare = {
                "after a break of one period": other & np.roll(same, 1),
                "after it was first made": same & np.roll(other, 1),
            }
            groups = {"after the same choice": same, "after another choice": other, **rare}
            groups |= found.data.observed.thirds
            for gap in compare_shares(groups, made[k], expected[k], sample.first_rows, weights):
                least = _RARE / max(rare[gap.name].mean(), _RARE) if gap.name in rare else 0
                label = f"share of {name} = {values[k]} {gap.name}"
                yield gap._replace(name=label, tolerance=max(gap.tolerance, least))
        place += len(values)


def _method(found: ChoiceEstimate) -> str:
    options, method = found.plan.options, METHODS[found.plan.method]
    if options.rounds == 1 and not options.start:
        return _HOTZ_MILLER
    return f"{method}, stopped at round {options.rounds}" if options.rounds else method


def _notes(found: ChoiceEstimate) -> Iterator[str]:
    states, held = found.data.economy.states, found.data.held
    if given := [x for x in states if isinstance(states[x], AR1 | Markov) and x not in held]:
        yield f"The standard errors take the law of motion of {', '.join(given)} as known."
    for law in found.laws:
        if isinstance(state := states[law.name], Markov):
            size = np.size(state.values)
            seen = len({int(key) // size for key in law.keys})
            text = f"The chain of {law.name} is fitted in {seen:,} rows of its matrix."
            if rest := np.asarray(state.matrix).size // size - seen:
                text += f" Too few plants show the other {rest:,}, which stay as declared."
            yield text
    if fixed := found.plan.options.fixed:
        yield f"Held fixed, and so without a standard error: {', '.join(fixed)}."
    if not isinstance(found.maximum, LinearMaximum):
        yield from found.maximum.notes()


def _warnings(found: ChoiceEstimate, inference: Inference) -> Iterator[str]:
    observed, options, best = found.data.observed, found.plan.options, found.maximum
    grid, plants = observed.grid, found.weights.n_clusters
    for result in observed.stages.values():
        yield from (Diagnostic(code_of(x), f"Production function: {x}") for x in result.warnings)
    for name in filter(grid.is_continuous, grid.states):
        if outside := np.count_nonzero(grid.beyond(name, observed.now[name])):
            low, high = grid.points[name][[0, -1]]
            yield Diagnostic(
                "beyond_grid",
                f"In {outside:,} rows {name} lies beyond its axis, {low:.4g} to {high:.4g}. "
                "Values run straight on there, which may be far off: widen the axis.",
            )
    yield from grid.warnings()
    for name in found.data.held:
        if isinstance(state := grid.states[name], AR1) and abs(state.persistence) >= 1:
            text = f"The fitted law of {name} is not stationary, so its long run rests on the grid."
            yield Diagnostic("unit_root", text)
    variances = dict(zip(best.names, np.diag(inference.covariance.matrix), strict=False))
    if not isinstance(best, LinearMaximum):
        # A first state often all but reveals a type, which harms no other estimate.
        best.barely_identified = [x for x in best.barely_identified if f"{SHARE}[" not in x]
        yield from best.warnings()
    elif not best.convergence.converged:
        yield best.convergence.failure(
            "The search for the maximum likelihood",
            "The parameters are not estimates. If the step limit was reached, raise max_iter; else "
            "the states may predict some choice perfectly: hold a parameter with fixed=.",
        )
    elif any(np.isnan(variances[name]) for name in found.plan.free):
        text = "There are no standard errors: the likelihood is not curved in every direction."
        yield Diagnostic("not_identified", f"{text} Hold a parameter with fixed=.")
    if (options.bootstrap or found.mixture) and plants < FEW_PLANTS and not options.cluster:
        text = f"With only {plants} plants, errors clustered by plant may be too small."
        yield Diagnostic("few_clusters", text)
    if _method(found) == _HOTZ_MILLER:
        rows = Cells(observed, np.ones(observed.chosen.size)).by_state
        if (sparse := np.mean(rows < 5)) > 0.1:
            yield Diagnostic(
                "thin_cells",
                f"Hotz and Miller's estimator needs each choice's frequency at each state, but "
                f"{sparse:.0%} of those rest on fewer than five rows. It is then biased, and its "
                "intervals mislead: remove rounds=.",
            )
