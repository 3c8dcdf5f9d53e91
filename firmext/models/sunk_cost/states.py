"""What a joint fit says of plants' components: draws for their first years, and the last year's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firmext.models.sunk_cost.observed import Histories
from firmext.models.sunk_cost.quadrature import Nodes, Quadrature
from firmext.records import Floats, Ints

_AT_ONCE = 2_000_000  # chances of nodes


@dataclass(frozen=True)
class FilteredStates:
    """The filter's distributions over the nodes."""

    quadrature: Quadrature
    values: dict[str, float]
    nodes: Nodes

    def first(self, generator: np.random.Generator, runs: int) -> Floats:
        observed, nodes = self.quadrature.observed, self.nodes
        starts, exports = observed.starts, observed.exports[observed.starts]
        # First years without exports are alike within a cell.
        keys = np.where(exports, -1 - starts, observed.histories.cell[starts])
        _, distinct, like = np.unique(keys, return_index=True, return_inverse=True)
        opening = replace(observed.histories, bounds=starts[distinct, None] + np.arange(2))
        node, uniforms = (
            np.empty((starts.size, runs), np.intp),
            generator.random((starts.size, runs)),
        )
        for first, mass in self._in_parts(opening):
            own = np.flatnonzero((like >= first) & (like < first + len(mass)))
            row, totals = like[own, None] - first, mass.sum(axis=1, keepdims=True)
            found = np.searchsorted((mass / totals).cumsum(), row + uniforms[own])
            node[own] = np.clip(found - row * mass.shape[1], 0, mass.shape[1] - 1)
        on_plane, on_line = np.divmod(node, nodes.x2.size), np.minimum(node, nodes.x1.size - 1)
        one = nodes.x1[np.where(exports[:, None], on_line, on_plane[0])]
        two = np.where(exports[:, None], self._gaps(starts)[:, None] - one, nodes.x2[on_plane[1]])
        return np.array([one, two])

    def last(self) -> Floats:
        observed, (x1, x2) = self.quadrature.observed, (self.nodes.x1, self.nodes.x2)
        distinct, counts = observed.distinct[0], np.bincount(observed.distinct[1])
        ends = observed.histories.bounds[distinct, 1] - 1
        present = np.flatnonzero(observed.period[ends] == observed.period.max())
        planes, points = np.zeros((len(observed.traits), x1.size * x2.size)), []
        for first, mass in self._in_parts(observed.histories.only(distinct[present])):
            own = present[first : first + len(mass)]
            rows, exports = ends[own], observed.exports[ends[own]]
            types = observed.cell_type[observed.histories.cell[rows]]
            planes += (np.arange(len(planes))[:, None] == types) * counts[own] * ~exports @ mass
            two = self._gaps(rows[exports])[:, None] - x1
            points.append(_rows(types[exports, None], 1, x1, two, mass[exports, : x1.size]))
        types = np.arange(len(planes))[:, None]
        points.append(_rows(types, 0, np.repeat(x1, x2.size), np.tile(x2, x1.size), planes))
        return np.hstack(points)

    def _gaps(self, rows: Ints) -> Floats:
        """Log profit less its mean: the sum of the components."""
        observed, values = self.quadrature.observed, self.values
        cell = observed.histories.cell[rows]
        gap = observed.cell_rate[cell] - values["exchange_rate_mean"]
        means = observed.levels(values)[observed.cell_type[cell]]
        return observed.histories.log_profit[rows] - means - values["exchange_rate_effect"] * gap

    def _in_parts(self, histories: Histories) -> Iterator[tuple[int, Floats]]:
        size = max(1, _AT_ONCE // (self.nodes.x1.size * self.nodes.x2.size))
        for first in range(0, len(histories.bounds), size):
            part = histories.only(slice(first, first + size))
            yield first, self.quadrature.last_states(self.values, self.nodes, part)


def _rows(*columns: np.ndarray | float) -> Floats:
    return np.array(np.broadcast_arrays(*columns), dtype=np.float64).reshape(len(columns), -1)
