"""The distribution of plants, held on a lattice. Its moments have no simulation noise.

That matters because exports are lognormal: a simulated total rests on its few largest plants.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy

from firmext.kernels.memory import require_room
from firmext.models.sunk_cost.choices import even
from firmext.models.sunk_cost.grids import transition
from firmext.models.sunk_cost.programme import Programme
from firmext.models.sunk_cost.structure import Structure
from firmext.records import Floats

#: The nodes of an economy's ``initial_distribution``, in stationary standard deviations.
INITIAL_AXES = np.linspace(-5, 5, 21), np.linspace(-6, 6, 97)


@dataclass(frozen=True)
class Lattice:
    """Nodes for the exchange rate's gap from a path, and for the two components, in that order."""

    rate: Floats
    x1: Floats
    x2: Floats

    @classmethod
    def for_economy(cls, s: Structure, first_gap: float = 0.0) -> Lattice:
        """Wide enough for total exports, whose weight lies a variance above each mean."""
        axes = []
        for spread, shock in zip(s.spreads[:2], s.shock_sds, strict=False):
            step = min(0.8 * shock, 0.25)
            axes.append(even((5.5 + spread / 2) * spread, step) + spread**2 / 2)
        rate = even(max(5.5 * s.spreads[2], abs(first_gap) + 3 * s.spreads[2]), s.exchange_rate_sd)
        require_room("The distribution of plants", 30 * rate.size * axes[0].size * axes[1].size)
        return cls(rate, *axes)

    @property
    def axes(self) -> tuple[Floats, Floats, Floats]:
        return self.rate, self.x1, self.x2

    def stationary(self, s: Structure) -> Floats:
        spreads = s.spreads
        rate, one, two = (
            transition(axis, np.zeros(1), spreads[k])[0]
            for axis, k in zip(self.axes, (2, 0, 1), strict=True)
        )
        return rate[:, None, None] * one[:, None] * two

    def steps_from(self, other: Lattice, s: Structure) -> list[Floats]:
        """The transition on each axis, from another lattice's nodes to these."""
        return [
            transition(to, s.persistences[k] * start, s.shock_sds[k])
            for to, start, k in zip(self.axes, other.axes, (2, 0, 1), strict=True)
        ]

    def profit(self, s: Structure, shift: float = 0.0) -> Floats:
        """With the exchange rate at its mean, plus the shift, plus the gap."""
        means = s.mean_profit(s.exchange_rate_mean + shift + self.rate)
        return np.exp(means[:, None, None] + self.x1[:, None] + self.x2)

    def expected(self, solved: Programme, values: Floats, shift: float = 0.0) -> Floats:
        one, two, rate = solved.structure.spreads
        states = self.x1 / one, self.x2 / two, -(shift + self.rate) / rate
        return solved.grid.on_lattice(values[None], *states)[..., 0]


def advance(mass: Floats, steps: list[Floats]) -> Floats:
    """Move plants a year on. The last three axes of mass are a lattice's."""
    along = mass.reshape(-1, mass.shape[-1]) @ steps[2]
    moved = steps[1].T @ along.reshape(*mass.shape[:-1], -1)
    flat = steps[0].T @ moved.reshape(*moved.shape[:-2], -1)
    return flat.reshape(*flat.shape[:-1], *moved.shape[-2:])


def payoffs(s: Structure, profit: Floats, gain: Floats) -> tuple[Floats, Floats]:
    """What exporting adds, before the shocks, for a plant that was out and for one that was in."""
    net = profit - s.fixed_cost + s.discount * gain
    return net - s.sunk_cost, net + s.exit_cost


def chances(s: Structure, profit: Floats, gain: Floats) -> tuple[Floats, Floats]:
    """Of entering, and of staying."""
    entering, staying = payoffs(s, profit, gain)
    return scipy.special.ndtr(entering / s.entry_shock_sd), scipy.special.ndtr(
        staying / s.stay_shock_sd
    )


def long_run_flows(solved: Programme) -> Floats:
    """The shares of all plants that export, that enter, and that only history keeps in or out."""
    s = solved.structure
    lattice = Lattice.for_economy(s)
    mass, profit = lattice.stationary(s), lattice.profit(s)
    gain, before = (lattice.expected(solved, each) for each in (solved.value, solved.share))
    enters, stays = chances(s, profit, gain)
    entering, staying = payoffs(s, profit, gain)
    # The band's edges fall between nodes, where the payoffs are taken to be straight lines.
    inside = sum(
        sign * np.clip(0.5 + each / (np.abs(np.gradient(each, axis=2)) + 1e-300), 0, 1)
        for sign, each in ((1, staying), (-1, entering))
    )
    flows = before * stays + (1 - before) * enters, (1 - before) * enters, np.maximum(inside, 0)
    return np.array([np.sum(mass * flow) for flow in flows])


def binned(points: Floats, s: Structure, types: int) -> Floats:
    """Spread points (type, status, x1, x2, weight) over the neighbouring ``INITIAL_AXES``."""
    shape = types, 2, *map(len, INITIAL_AXES)
    place, weight = (2 * points[0] + points[1]).astype(np.intp), points[4] / points[4].sum()
    for axis, values, spread in zip(INITIAL_AXES, points[2:4], s.spreads, strict=False):
        position = np.clip((values / spread - axis[0]) / (axis[1] - axis[0]), 0, axis.size - 1.001)
        node, part = position.astype(np.intp), position % 1
        place = np.array([place * axis.size + node, place * axis.size + node + 1])
        weight = np.array([weight * (1 - part), weight * part])
    return np.bincount(place.ravel(), weight.ravel(), math.prod(shape)).astype(float).reshape(shape)
