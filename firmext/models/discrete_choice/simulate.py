"""A panel of plants that follow a solved model. AR(1) states move off the grid, as data do.

Every period takes the same random numbers whatever the parameters, so that moments move smoothly.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from firmext.dynamic.grid import PERIOD, Grid
from firmext.dynamic.states import AR1, Lagged, Markov
from firmext.errors import EstimationError, SpecificationError
from firmext.kernels.memory import require_room
from firmext.models.discrete_choice.solution import DynamicSolution, Policy
from firmext.records import Floats, Ints

States = dict[str, Floats]


def simulate(
    solution: DynamicSolution,
    plants: int,
    years: int,
    burn_in: int,
    seed: int,
    settled: bool,
    sample: Floats | None = None,
) -> pd.DataFrame:
    """With ``settled``, plants start as in ``sample`` or the long run, and are replaced."""
    structure, grid, policies = solution._structure, solution._grid, solution._policies
    width = len(grid.points) + len(structure.outcomes) + 4
    require_room(f"{plants * years:,} rows", plants * (3 * years * width + 6 * grid.n_alternatives))
    if any(isinstance(x, Markov) and np.min(grid.factor(n)) < 0 for n, x in grid.states.items()):
        raise SpecificationError("A law has negative weights, so nothing can be drawn from it.")
    if taken := {"plant", "year"} & {*grid.points, *structure.outcomes}:
        raise SpecificationError(f"A simulation has its own column {min(taken)!r}. Rename yours.")
    generator = np.random.default_rng(seed)
    kind = _pick(np.array([[each.share for each in policies]]), generator.random(plants))
    if settled:
        masses = map(_stationary, policies) if sample is None else sample
        states = _drawn(grid, masses, kind, generator)
    else:
        states = _new(grid, plants, generator)
    groups = [(np.flatnonzero(kind == k), policies[k]) for k in np.unique(kind)]
    ids, present, tables = np.arange(1, plants + 1), np.ones(plants, dtype=bool), []
    for step in range(burn_in + years):
        if grid.horizon:
            states[PERIOD] = np.full(plants, step + 1.0)
        draws, chosen = generator.random(plants), np.empty(plants, dtype=np.intp)
        for rows, policy in groups:
            where = grid.at({name: each[rows] for name, each in states.items()})
            chosen[rows] = _pick(policy.ccp_at(where).T, draws[rows])
        now = {name: each[chosen] for name, each in grid.alternatives.items()} | states
        if step >= burn_in:
            keys = {"plant": ids, "year": np.full(plants, step + 1 - burn_in)}
            keys[structure.type_name] = kind + 1
            tables.append({name: each[present] for name, each in (keys | now).items()})
        states, ended = _moved(grid, now, generator), grid.ends[chosen]
        if not settled:
            present = present & ~ended
        elif grid.ends.any():
            for name, new in _new(grid, plants, generator).items():
                if name not in grid.common:
                    states[name] = np.where(ended, new, states[name])
            ids = np.where(ended, ids.max() + np.cumsum(ended), ids)
    return _frame(solution, {x: np.concatenate([t[x] for t in tables]) for x in tables[0]})


def _frame(solution: DynamicSolution, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    structure = solution._structure
    kind = columns[structure.type_name] - 1
    grid, values = structure.grid, [policy.values for policy in solution._policies]
    if not kind.size:
        raise EstimationError("Every plant ended before the first year. Lower burn_in.")
    if structure.outcomes:
        own = {name: np.array([each[name] for each in values])[kind] for name in values[0]}
        known = structure.variables(own, columns)
        columns |= {name: known[name] + np.zeros(kind.size) for name in structure.outcomes}
    for name, points in grid.points.items():
        whole = (points % 1 == 0).all() and np.abs(points).max() < 2**53
        if whole and not grid.is_continuous(name):
            columns[name] = columns[name].astype(np.int64)
    if len(values) == 1:
        del columns[structure.type_name]
    order = np.argsort(columns["plant"], kind="stable")
    return pd.DataFrame({name: x[order] for name, x in columns.items()})


def _stationary(policy: Policy) -> Floats:
    mass, ended = policy.stationary
    if not ended.converged:
        raise EstimationError(ended.failure("The stationary distribution"))
    return mass


def _drawn(
    grid: Grid, masses: Iterable[Floats], kind: Ints, generator: np.random.Generator
) -> States:
    """Draw from each type's distribution a state at a time, each given those before it."""
    draws = generator.random((len(grid.shape), kind.size))
    index = np.empty(draws.shape, dtype=np.intp)
    for number, mass in enumerate(masses):
        rows = np.flatnonzero(kind == number)
        for axis in range(mass.ndim):
            margin = mass.sum(axis=tuple(range(axis + 1, mass.ndim)))
            given = np.atleast_2d(margin[tuple(index[:axis, rows])])
            index[axis, rows] = _pick(given, draws[axis, rows])
    states = {name: grid.points[name][at] for name, at in zip(grid.states, index, strict=True)}
    return {name: _shared(grid, name, each) for name, each in states.items()}


def _new(grid: Grid, plants: int, generator: np.random.Generator) -> States:
    states = {}
    for (name, state), shares in zip(grid.states.items(), grid.initial, strict=True):
        if isinstance(state, AR1):
            drawn = generator.normal(*state._start(grid.points[name]), size=plants)
        else:
            drawn = grid.points[name][_pick(shares[None], generator.random(plants))]
        states[name] = _shared(grid, name, drawn)
    return states


def _moved(grid: Grid, now: States, generator: np.random.Generator) -> States:
    states = {}
    for name, state in grid.states.items():
        today = now[name]
        if isinstance(state, AR1):
            shock = state.sd * generator.standard_normal(today.size)
            moved = state.constant + state.persistence * today + grid.shift(name, now) + shock
        elif isinstance(state, Markov):
            rows = tuple(grid.nearest(each, now[each]) for each in (*state.given, name))
            moved = grid.points[name][_pick(grid.factor(name)[rows], generator.random(today.size))]
        else:
            moved = now[state.choice] if isinstance(state, Lagged) else today
        states[name] = _shared(grid, name, moved)
    return states


def _shared(grid: Grid, name: str, values: Floats) -> Floats:
    return np.full(values.size, values[0]) if name in grid.common else values


def _pick(weights: Floats, uniforms: Floats) -> Ints:
    """For each uniform draw, an index with the probabilities in its row of weights."""
    ladder = weights.cumsum(axis=1)
    return (ladder[:, :-1] <= uniforms[:, None] * ladder[:, -1:]).sum(axis=1)
