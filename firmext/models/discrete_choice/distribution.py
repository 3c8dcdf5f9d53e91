"""Where a panel's plants are, for counterfactuals that should not start from the long run."""

from __future__ import annotations

import math
from functools import reduce
from typing import Self

import numpy as np

from firmext.disclosure import MIN_PLANTS, count_plants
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
        few = count_plants(observed.sample.plant, cell, size=size) < MIN_PLANTS
        rows, weights = weights.sum(axis=0), weights / weights.sum(axis=1, keepdims=True)

        def total(amounts: Floats | float) -> Floats:
            return np.array([np.bincount(cell, each, size) for each in weights * amounts])

        def mean(amounts: Floats) -> Floats:
            return np.where(few, (weights @ amounts)[:, None], total(amounts) / (mass + 1e-300))

        margins = [
            smoothed_shares(observed.nearest[x], observed.plants_at[x], rows) for x in discrete
        ]
        mass, guess = total(1.0), reduce(np.multiply.outer, margins, np.ones(1)).ravel() * few
        shares = mass * ~few + np.outer(mass @ few, guess / (guess.sum() or 1))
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


def smoothed_shares(index: Ints, plants: Ints, weights: Floats) -> Floats:
    """Each value's share of the rows. Those that too few ``plants`` have are made equal."""
    counts = np.bincount(index, weights, plants.size) / weights.sum()
    if (few := plants < MIN_PLANTS).any():
        counts[few] = counts[few].mean()
    return counts


def _cells(grid: Grid) -> tuple[int, ...]:
    states = zip(grid.states.values(), grid.shape, strict=True)
    return tuple(1 if isinstance(state, AR1) else size for state, size in states)
