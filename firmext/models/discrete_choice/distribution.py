"""Where a panel's plants are, for counterfactuals that should not start from the long run."""

from __future__ import annotations

import math
from typing import Self

import numpy as np

from firmext.disclosure import MIN_PLANTS
from firmext.dynamic.grid import Grid
from firmext.dynamic.states import AR1, normal_masses
from firmext.errors import SpecificationError
from firmext.models.discrete_choice.observed import Observed
from firmext.records import Floats, Ints, Record


class SampleDistribution(Record):
    """The share of each cell of the discrete states, and a normal for each AR(1) within it.

    So it suits any grid, and shows no plant. Arrays are (types, *states), with an axis of one for
    each AR(1).
    """

    shares: Floats
    means: dict[str, Floats]
    sds: dict[str, Floats]

    @classmethod
    def of(cls, observed: Observed, weights: Floats) -> Self:
        """``weights`` are (types, rows). Cells with too few plants follow the margins."""
        grid, values, shape = observed.grid, observed.now, _cells(observed.grid)
        discrete = [x for x, state in grid.states.items() if not isinstance(state, AR1)]
        cell, size = observed.flat(discrete), math.prod(shape)
        few = observed.plants_in(discrete) < MIN_PLANTS

        def total(amounts: Floats) -> Floats:
            return np.array([np.bincount(cell, each, size) for each in amounts])

        def mean(amounts: Floats) -> Floats:
            sums = total(weights * amounts)
            return np.where(few, sums.sum(axis=1, keepdims=True) / of_type, sums / (mass + 1e-300))

        mass, guess = total(weights), few.reshape(shape).astype(float)
        of_type, pooled = mass.sum(axis=1, keepdims=True), mass.sum(axis=0).reshape(shape)
        for axis, name in enumerate(grid.states):
            if name in discrete:
                margin = pooled.swapaxes(0, axis).reshape(shape[axis], -1).sum(axis=1)
                margin = smoothed_shares(margin, observed.plants_in([name]))
                guess = (guess.swapaxes(axis, -1) * margin).swapaxes(axis, -1)
        shares = (mass * ~few + np.outer(mass @ few, guess / (guess.sum() or 1))) / of_type
        means, sds = {}, {}
        for name in (x for x in grid.states if x not in discrete):
            first, second = mean(values[name]), mean(values[name] ** 2)
            means[name] = first.reshape(-1, *shape)
            sds[name] = np.sqrt(np.maximum(second - first**2, 0)).reshape(-1, *shape)
        return cls(shares=shares.reshape(-1, *shape), means=means, sds=sds)

    def on(self, grid: Grid, types: int) -> Floats:
        """(types, *states)."""
        continuous = [x for x, state in grid.states.items() if isinstance(state, AR1)]
        fits = self.shares.shape[1:] == _cells(grid) and len(self.shares) in (1, types)
        if not fits or list(self.means) != continuous:
            raise SpecificationError(
                'The states or types are no longer those of the sample. Use start="long_run".'
            )
        mass = self.shares
        for name in continuous:
            own = normal_masses(grid.points[name], self.means[name], self.sds[name][..., None])
            mass = mass * own.swapaxes(-1, 1 + list(grid.states).index(name))[..., 0]
        return np.broadcast_to(mass, (types, *grid.shape))


def smoothed_shares(mass: np.ndarray, plants: Ints) -> Floats:
    """Each value's share of the mass. Those that too few ``plants`` have are made equal."""
    shares = mass / mass.sum()
    if (few := plants < MIN_PLANTS).any():
        shares[few] = shares[few].mean()
    return shares


def _cells(grid: Grid) -> tuple[int, ...]:
    states = zip(grid.states.values(), grid.shape, strict=True)
    return tuple(1 if isinstance(state, AR1) else size for state, size in states)
