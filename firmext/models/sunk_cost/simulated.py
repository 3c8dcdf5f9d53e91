"""The joint likelihood, with the components integrated out over fixed draws of their paths.

It is the normal density of a plant's log profits, times the mean probability of its choices over
paths from the simulation smoother. Each path is linear in the draws, so the smoother is run once
for each pattern of export years, on unit vectors, and the kernel does the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from firmext import kernels
from firmext.kernels.memory import require_room
from firmext.models.sunk_cost.choices import Cells, Histories, Tabulator, collect_scores
from firmext.models.sunk_cost.grids import GridPlan
from firmext.models.sunk_cost.profits import Profits, components_of, state_space
from firmext.models.sunk_cost.structure import MEAN, Structure
from firmext.records import Bools, Floats


class Simulation:
    """The likelihood of a panel's histories, on tables that suit the values ``near``."""

    def __init__(
        self, observed: Cells, plan: GridPlan, near: Mapping[str, float], draws: int, seed: int
    ) -> None:
        self._observed, self._profits = observed, Profits(observed)
        self._tabulator = Tabulator(observed, plan)
        self._layout = self._tabulator.layout(Structure.of(near))
        plant = observed.sample.plant
        #: The plants that ever export. Only theirs are simulated.
        self.plants = np.bincount(plant, observed.exports) > 0
        self._rows = own = self.plants[plant]
        self._chosen = own[observed.starts]
        lengths = observed.lengths[self._chosen]
        bounds = lengths.cumsum()[:, None] - lengths[:, None] * [1, 0]
        _, cell, past, log_profit = observed.histories
        self._histories = Histories(bounds, cell[own], past[own], log_profit[own])
        require_room(f"{draws:,} simulated paths a plant", int(lengths.sum()) * draws)
        self._normals = np.random.default_rng(seed).standard_normal((2 * lengths.sum(), draws // 2))
        statuses = observed.padded(observed.exports, False)[self._chosen]
        self._patterns, self._place, used = [], np.empty(len(statuses), dtype=np.intp), 0
        for years in np.unique(lengths):
            alike = lengths == years
            patterns, which = np.unique(statuses[alike, :years], axis=0, return_inverse=True)
            self._patterns.append(np.where(patterns, 0.0, np.nan)[..., None])
            self._place[alike] = used + 20 * years**2 * which.ravel()
            used += 20 * years**2 * len(patterns)

    def contributions(self, values: Mapping[str, float]) -> tuple[Floats, Floats]:
        """Each plant's log-likelihood and scores: zero for one that never exports."""
        observed, profits, components = self._observed, self._profits, components_of(values)
        design = observed.design(values["exchange_rate_mean"])
        coefficients = np.array([values[name] for name in (*MEAN, *observed.controls)])
        means = design @ coefficients
        centre = profits.smoothed(means, components)
        roots = np.concatenate([_roots(each, components).ravel() for each in self._patterns])
        paths = centre[self._rows], self._normals, roots, self._place
        choices = self._tabulator.choices(values, self._layout, scores="all")
        found = choices.paths(self._histories, *paths)
        masks = self._chosen, self._chosen, self._rows
        logliks, scores, by_row = (_among_zeros(*each) for each in zip(found, masks, strict=True))
        scores = collect_scores(observed, values, scores, by_row[:, 0], by_row[:, 1])
        moves = [profits.smoothed(means + column, components) - centre for column in design.T]
        moves += _derivatives(lambda each: profits.smoothed(means, each), components)
        through_centre = np.column_stack([(move * by_row[:, 2:]).sum(axis=1) for move in moves])
        density, in_density = profits.contributions(design, np.append(coefficients, components))
        scores[:, : len(moves)] += in_density + observed.by_history(through_centre)
        return observed.by_plant(logliks + density), observed.by_plant(scores)


def _among_zeros(values: Floats, where: Bools) -> Floats:
    whole = np.zeros((where.size, *values.shape[1:]))
    whole[where] = values
    return whole


def _roots(patterns: Floats, components: Sequence[float]) -> Floats:
    """For each pattern, the matrix from draws to a path's deviations, and its four derivatives."""
    count, years, _ = patterns.shape
    units = np.tile(np.eye(2 * years).reshape(-1, years, 2), (count, 1, 1, 1))

    def root(values: Sequence[float]) -> Floats:
        paths = kernels.kalman_simulate(patterns, *state_space(values), draws=units)
        return paths.reshape(count, 2 * years, 2 * years).transpose(0, 2, 1)

    return np.stack([root(components), *_derivatives(root, components)], axis=1)


def _derivatives(
    function: Callable[[Sequence[float]], Floats], components: Sequence[float]
) -> list[Floats]:
    """Central differences in each persistence and variance."""
    sizes = 1e-5 * np.array([*(1 - np.abs(components[:2])), *components[2:]])
    return [
        (function(components + move) - function(components - move)) / (2 * size)
        for size, move in zip(sizes, np.diag(sizes), strict=True)
    ]
