"""``Grid``: named choices and states, laid out as arrays.

An *alternative* is one value of every choice. Arrays are (alternatives, periods, *states), with one
period if the horizon is infinite, and an axis of one for whatever they do not depend on.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from firmext import checks
from firmext.dynamic.interpolation import Places, Splines
from firmext.dynamic.moves import Branch, ByChoice, Factored, Moves
from firmext.dynamic.states import AR1, Constant, Lagged, Markov, State, normal_masses
from firmext.dynamic.transition import Motion, Transition
from firmext.errors import Diagnostic, SpecificationError, concerning, suggest
from firmext.formula import Formula
from firmext.kernels import _kernels
from firmext.kernels.axis import increasing
from firmext.kernels.memory import require_room
from firmext.records import Bools, Floats, Ints

PERIOD = "period"  #: counts from 1 under a finite horizon
_FEW_ALTERNATIVES = 16  # with a lagged choice, up to here each gets a compiled transition
_WIDEST_STEP = 2.0  # in the innovation's s.d. Beyond it an AR(1)'s chain has the wrong variance.


class Where(NamedTuple):
    """The whole grid, or some rows: each name's values, with the alternatives on the first axis."""

    variables: dict[str, Floats]
    shape: tuple[int, ...]
    places: Places | None = None

    def read(self, values: Floats) -> Floats:
        return values if self.places is None else self.places.read(values)


class Grid:
    """``motions`` gives each alternative's law of motion, in place of the states' own."""

    def __init__(
        self,
        choices: Mapping[str, Floats],
        states: Mapping[str, State],
        horizon: int | None = None,
        ends: str | None = None,
        motions: Sequence[Motion | None] | None = None,
    ) -> None:
        if not 1 <= len(states) <= _kernels.MAX_AXES:
            raise SpecificationError(f"states must name 1 to {_kernels.MAX_AXES} states.")
        self.choices, self.states, self.horizon = dict(choices), dict(states), horizon
        self._motions, sizes = motions, [each.size for each in choices.values()]
        self.n_alternatives = math.prod(sizes)
        require_room(f"{self.n_alternatives:,} alternatives", 20 * self.n_alternatives)
        #: By choice, the index and the value that it has in each alternative.
        self.codes = dict(zip(choices, np.indices(sizes).reshape(len(sizes), -1), strict=True))
        self.alternatives = {name: choices[name][code] for name, code in self.codes.items()}
        self.ends = np.zeros(self.n_alternatives, dtype=bool)
        if ends is not None:
            self.ends |= Formula(ends, choices, "ends")(self.alternatives) != 0
        #: The states whose path all plants share.
        self.common = [name for name, each in states.items() if getattr(each, "common", False)]
        self.shifters: dict[str, list[Formula]] = {}
        self.parents = {name: self._parents(name, each) for name, each in states.items()}
        self.points: dict[str, Floats] = dict(choices)
        for name in states:
            self._lay(name, ())
        if horizon:
            self.points[PERIOD] = np.arange(1.0, horizon + 1)
        self.shape = tuple(self.points[name].size for name in states)
        self.size = math.prod(self.shape)
        cells = (self.n_alternatives + 2) * (horizon or 1) * self.size
        what = f"A grid of {self.size:,} states and {self.n_alternatives:,} alternatives"
        require_room(what, 5 * cells)
        self.splines = Splines([None, *map(self._knots, states)])
        self.initial = [self._initial(name, each) for name, each in states.items()]

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "moves"}

    def is_continuous(self, name: str) -> bool:
        state = self.states.get(name)
        return isinstance(state, AR1) or getattr(state, "interpolate", False)

    def nearest(self, name: str, values: Floats) -> Ints:
        """The index of the nearest of a choice's or a state's points."""
        order = np.argsort(self.points[name])
        ordered = self.points[name][order]
        return order[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)]

    def match(self, name: str, values: Floats) -> tuple[Ints, Bools]:
        """``nearest``, and whether each value is further off than single precision would put it."""
        index, points = self.nearest(name, values), self.points[name]
        slack = 1e-3 * np.diff(np.sort(points)).min(initial=np.abs(points).max() + 1)
        off = np.abs(values - points[index]) > np.minimum(slack, 1e-6 * np.abs(points).max())
        return index, off

    def beyond(self, name: str, values: Floats) -> Bools:
        """Whether each value of a continuous state lies past an end of its axis."""
        low, high = self.points[name][[0, -1]]
        return np.abs(values - (low + high) / 2) > (0.5 + 1e-9) * (high - low)

    def not_one_of(self, name: str) -> str:
        shown = [f"{each:g}" for each in self.points[name]]
        shown = shown if len(shown) < 8 else [*shown[:3], "...", shown[-1]]
        return f"not one of its values ({', '.join(shown)})"

    def everywhere(self, first: int = 1) -> Where:
        """The whole grid, from period ``first`` on."""
        periods = np.arange(first, (self.horizon or 1) + 1.0)
        points = [self.points[name] for name in self.states]
        axes: Any = np.ix_(np.arange(self.n_alternatives), periods, *points)
        variables = {name: values[axes[0]] for name, values in self.alternatives.items()}
        variables |= dict(zip([PERIOD, *self.states], axes[1:], strict=True))
        return Where(variables, (self.n_alternatives, periods.size, *self.shape))

    def at(self, values: Mapping[str, Floats], first: int = 1) -> Where:
        """Some rows, from each state's values, and their periods under a finite horizon."""
        rows = values[next(iter(self.states))].size
        period = values[PERIOD] if self.horizon else np.full(rows, float(first))
        variables = {name: each[:, None] for name, each in self.alternatives.items()}
        variables[PERIOD] = period[None]
        coordinates: list[Any] = [period.astype(np.intp) - first]
        for name in self.states:
            exact = not self.is_continuous(name)
            coordinates.append(self.nearest(name, values[name]) if exact else values[name])
            variables[name] = (self.points[name][coordinates[-1]] if exact else values[name])[None]
        return Where(variables, (self.n_alternatives, rows), Places(self.splines, coordinates))

    def entrants(self) -> Floats:
        """The distribution of new plants."""
        return reduce(np.multiply.outer, self.initial)

    def shift(self, name: str, values: Mapping[str, Any]) -> Any:
        """What an AR(1)'s shifters add to its mean."""
        effects = self.states[name].shifters.values()  # type: ignore[union-attr]
        return sum(b * each(values) for b, each in zip(effects, self.shifters[name], strict=True))

    def shifts(self, name: str) -> Floats:
        """``shift``, with an axis for each of the state's parents."""
        parents = self.parents[name]
        axes = dict(zip(parents, np.ix_(*(self.points[each] for each in parents)), strict=True))
        shifts = self.shift(name, axes) + np.zeros([each.size for each in axes.values()])
        return checks.finite_floats(f"The sum of the shifters of {name}", shifts)

    def warnings(self) -> list[str]:
        found: list[str] = []
        for name, state in self.states.items():
            step = np.ptp(self.points[name][:2])
            if isinstance(state, AR1) and step > _WIDEST_STEP * state.sd:
                needed = math.ceil(np.ptp(self.points[name]) / state.sd / 1.5) + 1
                text = (
                    f"The points of {name} are {step / state.sd:.1f} standard deviations apart, so "
                    f"it moves too much on the grid. Give it points={needed}, or narrower bounds."
                )
                found.append(Diagnostic("coarse_grid", text))
        return found

    @cached_property
    def moves(self) -> Moves:
        if self._motions is not None:
            return ByChoice(self._motions, self.shape)
        states, branches = self.states.values(), self._branches()
        lagged = {i: self.codes[x.choice] for i, x in enumerate(states) if isinstance(x, Lagged)}
        most = _FEW_ALTERNATIVES if lagged else _kernels.MAX_CHOICES
        if self.horizon or self.n_alternatives > most:
            return Factored(branches, lagged, self.shape, self.n_alternatives)
        motions: list[Motion | None] = [None] * self.n_alternatives
        made: dict[tuple[Any, ...], Transition] = {}  # those that move alike share the work
        for members, stages in branches:
            own = {i: factor for i, _, factor in stages}
            numbers = tuple(each.tobytes() for each in own.values())
            for j in members:
                if (key := (numbers, *(each[j] for each in lagged.values()))) not in made:
                    factors = [own[i] if i in own else np.eye(n) for i, n in enumerate(self.shape)]
                    for i, index in lagged.items():
                        factors[i] = factors[i][[index[j]] * self.shape[i]]
                    made[key] = Transition(factors, given={i: axes for i, axes, _ in stages})
                motions[j] = made[key]
        return ByChoice(motions, self.shape)

    def factor(self, name: str) -> Floats:
        """An AR(1)'s or a chain's probabilities: (*parents, today, tomorrow)."""
        state, points = self.states[name], self.points[name]
        if isinstance(state, AR1):
            shifts = self.shifts(name)
            require_room(f"The law of {name}", 8 * shifts.size * points.size**2)
            means = state.constant + shifts[..., None] + state.persistence * points
            return normal_masses(points, means, state.sd)
        if not isinstance(state, Markov) or state.matrix is None:
            raise SpecificationError(f"{name} has no matrix. Give it one, or fit the model first.")
        return np.asarray(state.matrix)

    def _branches(self) -> list[Branch]:
        """The alternatives that go on, in groups that agree on every choice that moves a state."""
        names, codes = list(self.states), self.codes
        factors = {x: self.factor(x) for x in names if isinstance(self.states[x], AR1 | Markov)}
        key = np.zeros(self.n_alternatives, dtype=np.intp)
        for choice, code in codes.items():
            if any(choice in parents for parents in self.parents.values()):
                key = key * self.choices[choice].size + code
        branches = []
        for each in np.unique(key[~self.ends]):
            members, stages = np.flatnonzero((key == each) & ~self.ends), []
            for name, factor in factors.items():
                parents = self.parents[name]
                index = tuple(codes[x][members[0]] if x in codes else slice(None) for x in parents)
                given = tuple(names.index(x) for x in parents if x not in codes)
                stages.append((names.index(name), given, factor[index]))
            branches.append(Branch(members, stages))
        return branches

    def _parents(self, name: str, state: State) -> tuple[str, ...]:
        """The choices and other states whose values today move a state."""
        others = [each for each in (*self.choices, *self.states) if each != name]
        with concerning(f"The state {name}"):
            if isinstance(state, AR1):
                self.shifters[name] = [Formula(x, others, "A shifter") for x in state.shifters]
                parents = tuple(dict.fromkeys(x for f in self.shifters[name] for x in f.names))
            elif isinstance(state, Markov):
                discrete = [x for x in others if not isinstance(self.states.get(x), AR1)]
                parents = tuple(checks.one_of("given", x, discrete) for x in state.given)
            elif isinstance(state, Lagged):
                if not isinstance(state.choice, str) or state.choice not in self.choices:
                    hint = suggest(state.choice, self.choices)
                    raise SpecificationError(f"{state.choice!r} is not a choice. {hint}")
                return ()
            elif isinstance(state, Constant):
                return ()
            else:
                raise SpecificationError(
                    f"It must be a dynamic.AR1, Markov, Lagged or Constant; got {state!r}."
                )
            if state.common and not set(parents) <= set(self.common):
                raise SpecificationError(
                    "It is common to all plants, so no plant's own can move it."
                )
        return parents

    def _lay(self, name: str, waiting: tuple[str, ...]) -> None:
        """Find a state's points. An AR(1) without bounds needs those of its shifters first."""
        state = self.states.get(name)
        if name in self.points:
            return
        if isinstance(state, AR1):
            if name in waiting:
                raise SpecificationError(f"{name} shifts a state that shifts it. Give it bounds=.")
            for parent in () if state.bounds else self.parents[name]:
                self._lay(parent, (*waiting, name))
            low, high = state.bounds or state._range(self.shifts(name))
            self.points[name] = np.linspace(low, high, state._count(low, high))
        elif isinstance(state, Lagged):
            self.points[name] = self.choices[state.choice]
        elif state is not None:
            self.points[name] = np.asarray(state.values)

    def _knots(self, name: str) -> Floats | None:
        return increasing(name, self.points[name]) if self.is_continuous(name) else None

    def _initial(self, name: str, state: State) -> Floats:
        points = self.points[name]
        if isinstance(state, AR1):
            return normal_masses(points, *state._start(points))
        if isinstance(state, Markov) and state.matrix is not None:
            needed = tuple(self.points[each].size for each in state.given)
            if (found := np.shape(state.matrix)[:-2]) != needed:
                raise SpecificationError(
                    f"The matrix of {name} has leading axes of {found}, but what it is given, "
                    f"{', '.join(state.given)}, needs {needed}."
                )
        if state.initial is None:
            shares = points == points[0] if isinstance(state, Lagged) else np.ones(points.size)
        elif (shares := checks.finite_floats("initial", state.initial)).ndim == 0:
            shares = np.isclose(points, shares, rtol=1e-9, atol=0)
        if shares.shape != points.shape or shares.min() < 0 or not shares.any():
            raise SpecificationError(
                f"initial of {name} must be one of its values, or a probability for each of the "
                f"{points.size}."
            )
        return shares / shares.sum()

    def covering(self, other: Grid) -> dict[str, State]:
        """These states, on grids that also cover where the laws of ``other`` would take them."""
        states = dict(self.states)
        for name, state in self.states.items():
            theirs = other.states[name]
            if isinstance(state, AR1) and isinstance(theirs, AR1):
                low, high = self.points[name][[0, -1]]
                count, sd = self.points[name].size, min(state.sd, theirs.sd)
                if theirs.law != state.law and abs(theirs.persistence) < 1:
                    ends = theirs._range(other.shifts(name))
                    wider = min(low, ends[0]), max(high, ends[1])
                    count = round((count - 1) * np.ptp(wider) / (high - low) * state.sd / sd) + 1
                    low, high, count = *wider, min(count, max(401, self.points[name].size))
                states[name] = dataclasses.replace(state, bounds=(low, high), points=count)
        return states
