"""``DynamicSolution``: a solved model, to be asked by name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmext import checks
from firmext.dynamic.grid import PERIOD, Where
from firmext.dynamic.value_function import ValueFunction, long_run
from firmext.errors import SpecificationError, announce
from firmext.estimation.convergence import Convergence
from firmext.models.discrete_choice.structure import Structure
from firmext.records import Floats


@dataclass(frozen=True)
class Policy:
    """The model, solved for one type of plant."""

    structure: Structure
    share: float  #: of the plants
    values: dict[str, float]
    solved: ValueFunction

    def ccp_at(self, where: Where) -> Floats:
        """(alternatives, rows). Payoffs are exact there, and only the future is interpolated."""
        assert where.places is not None
        if not self.structure.grid.splines.axes:
            return where.read(self.solved.ccp)
        payoff = self.structure.payoffs(self.values, where)[0]
        rule = self.structure.rule(self.values)
        return rule.choose(payoff + where.places.evaluate(self._coefficients))[1]

    @cached_property
    def stationary(self) -> tuple[Floats, Convergence]:
        grid = self.structure.grid
        if grid.horizon:
            raise SpecificationError(
                "With a finite horizon there is no long run. Follow a cohort with simulate()."
            )
        return long_run(grid.moves, self.solved.ccp[:, 0], grid.entrants(), bool(grid.ends.any()))

    @cached_property
    def expected(self) -> dict[str, Floats]:
        """Each choice, state and outcome, averaged over the choices: (periods, states)."""
        grid, ccp = self.structure.grid, self.solved.ccp
        known = self.structure.variables(self.values, grid.everywhere().variables)
        return {
            name: (ccp * np.where(ccp > 0, known[name], 0)).sum(axis=0).reshape(-1, grid.size)
            for name in (*grid.choices, *grid.states, *self.structure.outcomes)
        }

    @cached_property
    def _coefficients(self) -> Floats:
        splines = self.structure.grid.splines
        return np.ascontiguousarray(splines.coefficients(self.solved.continuation[0]))


class DynamicSolution:
    """What ``DynamicEconomy.solve`` returns.

    Attributes
    ----------
    converged, steps, residual
        Whether the Bellman equation was solved, in how many steps, and how nearly.
    points : dict
        Each state's grid.
    alternatives : DataFrame
        The value of each choice, a row for each way to make them all.
    value : array
        The expected value, before the shocks are seen, with an axis for each state. Before those
        come an axis of types and one of periods, if the model has them.
    ccp : array
        ``ccp[j]`` is the probability of alternative j, laid out as ``value`` is.
    """

    def __init__(self, policies: Sequence[Policy]) -> None:
        self._policies, self._structure = policies, policies[0].structure
        self._grid = self._structure.grid
        records = [each.solved.convergence for each in policies]
        self.converged = all(each.converged for each in records)
        self.steps = max(each.steps for each in records)
        self.residual = max(each.residual for each in records)

    @property
    def points(self) -> dict[str, Floats]:
        return {name: self._grid.points[name].copy() for name in self._grid.states}

    @property
    def alternatives(self) -> pd.DataFrame:
        return pd.DataFrame(self._grid.alternatives).rename_axis("alternative")

    @property
    def value(self) -> Floats:
        setting = self._structure.setting
        scaled = [each.solved.values[:1] * setting("scale", each.values) for each in self._policies]
        return self._laid_out(scaled)[0]

    @property
    def ccp(self) -> Floats:
        return self._laid_out([each.solved.ccp for each in self._policies])

    def probability(self, /, **given: ArrayLike) -> Any:
        """The probability of the choices that are named, summed over the others.

        Give every state too, as in ``probability(export=1, omega=0.3, exported=0)``; and ``period``
        and ``type``, both from 1, if the model has them. States may be arrays, which broadcast.
        A state beyond the ends of its grid is refused.
        """
        chosen = np.ones(self._grid.n_alternatives)
        for name in given.keys() & self._grid.choices.keys():
            value = np.array([checks.finite(name, given.pop(name))])
            chosen *= self._grid.codes[name] == self._index(name, value)
        return self._average(chosen, given)

    def mean(self, choice: str, /, **states: ArrayLike) -> Any:
        """A choice's mean at these states. Without shocks, that is the choice itself."""
        checks.one_of("choice", choice, self._grid.choices)
        return self._average(self._grid.alternatives[choice], states)

    @property
    def stationary(self) -> pd.Series:
        """The long-run share of plants at each point of the grid.

        Plants whose choice ends the problem are replaced by new ones, at the states' ``initial``.
        """
        mass = sum(map(_stationary, self._policies))
        index = pd.MultiIndex.from_product(list(self.points.values()), names=list(self.points))
        return pd.Series(np.ravel(mass), index, name="share")

    @property
    def long_run(self) -> pd.Series:
        """The mean of each choice, state and outcome under ``stationary``."""
        means = pd.Series(0.0, list(self._policies[0].expected), name="long_run")
        for policy in self._policies:
            mass = _stationary(policy).ravel()
            means += [each[0] @ mass for each in policy.expected.values()]
        return means

    def __repr__(self) -> str:
        grid, verdict = self._grid, "solved" if self.converged else "NOT solved"
        return f"<{grid.n_alternatives:,} alternatives in {grid.size:,} states, {verdict}>"

    def _laid_out(self, by_type: list[Floats]) -> Floats:
        stacked = np.stack(by_type, axis=1)
        stacked = stacked if self._grid.horizon else stacked[:, :, 0]
        return stacked if len(by_type) > 1 else stacked[:, 0]

    def _average(self, by_alternative: Floats, given: dict[str, Any]) -> Any:
        grid, types, kind = self._grid, len(self._policies), self._structure.type_name
        needed = [*grid.states, *[PERIOD] * bool(grid.horizon), *[kind] * (types > 1)]
        for name in given:
            checks.one_of("The argument", name, [*needed, *grid.choices])
        if missing := [name for name in needed if name not in given]:
            raise SpecificationError(f"The choice depends on {', '.join(missing)}. Give that too.")
        number = checks.whole(kind, given.pop(kind), most=types) if types > 1 else 1
        arrays = np.broadcast_arrays(*(checks.finite_floats(*each) for each in given.items()))
        values = {name: each.ravel() for name, each in zip(given, arrays, strict=True)}
        for name, each in values.items():
            if not grid.is_continuous(name):
                self._index(name, each)
            elif (off := grid.beyond(name, each)).any():
                low, high = grid.points[name][[0, -1]]
                raise SpecificationError(
                    f"{name} = {each[off][0]:g} lies beyond its grid, {low:.4g} to {high:.4g}. "
                    "The model is not solved there: give the state wider bounds, or more values."
                )
        ccp = self._policies[number - 1].ccp_at(grid.at(values))
        answer = (by_alternative @ ccp).reshape(arrays[0].shape)
        return answer if answer.ndim else float(answer)

    def _index(self, name: str, values: Floats) -> Any:
        index, off = self._grid.match(name, values)
        if off.any():
            raise SpecificationError(
                f"{name} = {values[off][0]:g} is {self._grid.not_one_of(name)}."
            )
        return index


def _stationary(policy: Policy) -> Floats:
    mass, ended = policy.stationary
    if not ended.converged:
        announce([ended.failure("The stationary distribution")])
    return policy.share * mass
