"""The two grids on which a plant's problem is solved: a tensor grid, and Rust's random one.

Both take an expectation as an average over the nodes, weighted by the transition density, so both
give it at any state with no interpolation. States are in stationary standard deviations: the two
components, and the currency's weakness. The weights then depend on the persistences alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from firmext import checks
from firmext.dynamic import RandomGrid
from firmext.errors import SpecificationError
from firmext.kernels.memory import require_room
from firmext.models.sunk_cost import _kernels
from firmext.models.sunk_cost.solver import transition
from firmext.records import Floats

RANDOM_POINTS = 4096
#: By name: the nodes' density, their kind, and their spread in stationary standard deviations.
SEQUENCES = {
    "gaussian_halton": ("gaussian", "halton", 1.3),
    "halton": ("uniform", "halton", 3.0),
    "pseudo_random": ("uniform", "random", 3.0),
}
_FEWEST = (9, 48, 9)
_WIDEST_STEP = (1.25, 0.9, 1.7)  # between a tensor grid's nodes, in s.d. of the state's shock
_COPIES = 250  # of a function on the grid that a solution with derivatives holds at once


class TensorGrid:
    """Equally spaced nodes on each axis. A function runs over weakness slowest, then x1, x2."""

    def __init__(self, axes: Sequence[Floats], persistences: Sequence[float]) -> None:
        self._axes, self._persistences = axes, persistences
        self._shape = len(axes[2]), len(axes[0]), len(axes[1])
        weak, one, two = np.meshgrid(axes[2], axes[0], axes[1], indexing="ij", copy=False)
        self.states = np.array([one, two, weak]).reshape(3, -1)
        chains = _kernels.Kronecker(*(self._weights(k, axes[k]) for k in (2, 0, 1)))
        self.sweep = chains.sweep

    def on_lattice(self, values: Floats, one: Floats, two: Floats, weak: Floats) -> Floats:
        """The expectation of each row of values, shaped (weak, one, two, rows)."""
        rows, (first, n1, n2) = len(values), self._shape
        by_year = self._weights(2, weak) @ values.reshape(rows, first, -1)
        by_year = np.ascontiguousarray(by_year.transpose(1, 2, 0)).reshape(-1, n1, n2, rows)
        along = (self._weights(1, two) @ by_year).reshape(len(weak), n1, -1)
        return (self._weights(0, one) @ along).reshape(len(weak), len(one), len(two), rows)

    def at(self, values: Floats, states: Floats) -> Floats:
        """The expectation of the values at each column of states."""
        answer = np.empty(states.shape[1])
        for first in range(0, states.shape[1], 2048):
            one, two, weak = (self._weights(k, states[k, first : first + 2048]) for k in range(3))
            plane = (weak[:, :, None] * one[:, None]).reshape(len(one), -1)
            along = plane @ values.reshape(-1, two.shape[1])
            answer[first : first + 2048] = (along * two).sum(axis=1)
        return answer

    def _weights(self, axis: int, today: Floats) -> Floats:
        rho = self._persistences[axis]
        return transition(self._axes[axis], rho * today, math.sqrt(1 - rho * rho))


class ScatteredGrid:
    """A ``RandomGrid``, with the methods of a ``TensorGrid``."""

    def __init__(self, grid: RandomGrid) -> None:
        self._grid, self.states = grid, np.ascontiguousarray(grid.nodes.T)

    def sweep(
        self, values: Floats, slope: Floats | None = None, shift: Any = None, steps: int = 1
    ) -> Floats:
        for _ in range(steps):
            values = self._grid.expect(values)
            values = values if slope is None else slope * values + shift
        return np.ascontiguousarray(values)

    def on_lattice(self, values: Floats, one: Floats, two: Floats, weak: Floats) -> Floats:
        states = np.stack(np.broadcast_arrays(one[:, None], two, weak[:, None, None]), axis=-1)
        return np.ascontiguousarray(np.moveaxis(self._grid.expect(values, at=states), 0, -1))

    def at(self, values: Floats, states: Floats) -> Floats:
        return self._grid.expect(values, at=states.T)


Grid = TensorGrid | ScatteredGrid


@dataclass(frozen=True)
class GridPlan:
    """Which grid to build. A tensor grid without ``points`` is sized for the persistences."""

    kind: str = "tensor"
    points: Any = None
    sequence: str = "gaussian_halton"
    seed: int = 0
    weakness: tuple[float, float] = (0.0, 0.0)  #: the range of that state which it must cover

    @classmethod
    def checked(cls, kind: str, points: object, sequence: str, seed: int) -> GridPlan:
        checks.one_of("sequence", sequence, SEQUENCES)
        if checks.one_of("grid", kind, ("tensor", "random")) == "random":
            points = RANDOM_POINTS if points is None else checks.whole("points", points, least=8)
        elif points is not None:
            if not isinstance(points, list | tuple) or len(points) != 3:
                raise SpecificationError(
                    "A tensor grid's points are three numbers, for the two components and the "
                    f"exchange rate, such as (9, 49, 9); got {points!r}. One number is for "
                    "grid='random'."
                )
            points = tuple(checks.whole("points", each, least=3) for each in points)
        return cls(kind, points, sequence, checks.whole("seed", seed, least=0))

    def covering(self, weakness: Floats) -> GridPlan:
        return replace(self, weakness=(float(weakness.min()), float(weakness.max())))

    def sized(self, persistences: Sequence[float]) -> GridPlan:
        """This plan with its points settled."""
        if self.points is not None:
            return self
        points = []
        for k, (low, high) in enumerate(self._ends()):
            step = _WIDEST_STEP[k] * math.sqrt(1 - persistences[k] ** 2)
            points.append(max(_FEWEST[k], math.ceil((high - low) / step) + 1))
        return replace(self, points=(points[0], -(-points[1] // 8) * 8, points[2]))

    def build(self, persistences: Sequence[float]) -> Grid:
        points = self.sized(persistences).points
        require_room(f"A grid of {points} points", _COPIES * math.prod(np.ravel(points).tolist()))
        if self.kind == "tensor":
            axes = [np.linspace(*ends, n) for ends, n in zip(self._ends(), points, strict=True)]
            return TensorGrid(axes, persistences)
        density, kind, spread = SEQUENCES[self.sequence]
        rho, (low, high) = np.array(persistences), self.weakness
        low, high = min(low + 2, 0), max(high - 2, 0)  # the nodes move out only for rare rates
        grid = RandomGrid.draw(
            partial(np.multiply, rho),
            np.sqrt(1 - rho * rho),
            spread=spread * np.array([1, 1, 1 + (high - low) / 6]),
            centre=[0, 0, (low + high) / 2],
            size=points,
            density=density,
            points=kind,
            seed=self.seed,
        )
        return ScatteredGrid(grid)

    def _ends(self) -> list[tuple[float, float]]:
        """A tensor grid's ends. With points to spare it reaches further into the tails."""
        spare = min(np.divide(self.points, _FEWEST)) if self.points else 1
        reach, (low, high) = min(max(4 * spare**0.5, 3), 7), self.weakness
        return [(-reach, reach)] * 2 + [(min(-reach, low - 2), max(reach, high + 2))]
