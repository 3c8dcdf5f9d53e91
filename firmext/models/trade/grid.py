"""Nodes of log productivity, and the weights that take expectations over them.

Weights are the normal density at the nodes, scaled to add up to one. On equally spaced nodes their
error falls faster than any power of the spacing. The range matters more: value grows like
exp(productivity), so the far upper tail counts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from firmext import checks
from firmext.errors import SpecificationError
from firmext.models.trade._kernels import Band, normal_weights
from firmext.models.trade.parameters import Theta
from firmext.records import Floats, Ints

LIMITS = (-30.0, 40.0)  #: the default grid stops here, however near to one the persistence is
_STEP = 0.6  # between nodes, in standard deviations of a year's shock
_HERMITE_NODES = 91
_MOST_BYTES = 2**29
_LEAST_EXPONENT = -200.0  # keeps products of weights clear of subnormal numbers, which are slow


@dataclass(frozen=True)
class Grid:
    nodes: Floats
    log_weights: Floats  #: of the quadrature rule

    @classmethod
    def uniform(cls, low: float, high: float, count: int) -> "Grid":
        return cls(np.linspace(low, high, count), np.zeros(count))

    def entrants(self, sd: float) -> Floats:
        """The share of candidates for entry at each node."""
        whole = np.zeros(1, dtype=np.intp), self.nodes.size
        return normal_weights(self.nodes, self.log_weights, np.zeros(1), sd, *whole)[0, 0]


@dataclass(frozen=True)
class Layout:
    """What a user asked of the grid. ``build`` chooses the rest from the parameters."""

    grid: str = "uniform"
    nodes: int | None = None
    span: Sequence[float] | None = None

    def __post_init__(self) -> None:
        checks.one_of("grid", self.grid, ("uniform", "hermite"))
        if self.nodes is not None:
            checks.whole("nodes", self.nodes, least=5)
        if self.span is None:
            return
        if self.grid == "hermite":
            raise SpecificationError("A Hermite grid's range follows from nodes. Remove span.")
        ends = checks.finite_floats("span", self.span)
        if ends.shape != (2,) or not -200 <= ends[0] < 0 < ends[1] <= 200:
            raise SpecificationError(
                "span must be the lowest and the highest log productivity, on either side of zero "
                f"and within 200 of it, such as (-24, 30); got {self.span!r}."
            )

    def build(self, theta: Theta, observed: tuple[float, float] = (0.0, 0.0)) -> Grid:
        """``observed``: the range of the productivities in the data, which the grid must cover."""
        if self.grid == "hermite":
            count = self.nodes or _HERMITE_NODES
            if count > 350:
                raise SpecificationError(
                    f"Gauss-Hermite weights underflow beyond 350 nodes; got {count:,}. "
                    'Use grid="uniform".'
                )
            roots, weights = scipy.special.roots_hermite(count)
            return Grid(math.sqrt(2) * theta.productivity_sd * roots, np.log(weights) + roots**2)
        low, high = (
            np.clip(needed_range(theta, observed), *LIMITS) if self.span is None else self.span
        )
        step = _STEP * min(theta.productivity_sd, theta.entrant_sd)
        count = self.nodes or math.ceil((high - low) / step) + 1
        reach = _half_width(theta) + (1 - theta.persistence) * max(-low, high)
        size = count * (20_000 + 600 * min(count, reach * count / (high - low)))
        if size > _MOST_BYTES:
            mend = "Ask for fewer nodes" if self.nodes else "Give nodes="
            raise SpecificationError(
                f"A grid of {count:,} nodes would need {size / 2**30:,.1f} GB. {mend}. The default "
                "spacing follows the smaller of productivity_sd and entrant_sd."
            )
        return Grid.uniform(low, high, count)


def needed_range(theta: Theta, observed: tuple[float, float] = (0, 0)) -> tuple[float, float]:
    """The range that holds all but about 1e-10 of plants' value.

    Weighted by value, a normal log productivity is centred not on zero but on its variance.
    """
    lasting = theta.productivity_sd / math.sqrt(1 - theta.persistence**2)
    sd, margin = max(lasting, theta.entrant_sd), min(6 * lasting, 12 * theta.productivity_sd)
    low = min(-5 * lasting, -6.5 * theta.entrant_sd, observed[0] - margin)
    return low, max(sd**2 + 6.5 * sd, observed[1] + margin)


class Forecast:
    """The distribution over the nodes of next year's productivity, from each of some points."""

    def __init__(self, theta: Theta, grid: Grid, points: Floats) -> None:
        self._points, self._size, means = points, grid.nodes.size, theta.persistence * points
        self._first, self.width, self._ends = _window(grid.nodes, means, _half_width(theta))
        weights, self._by_mean, self._by_sd = normal_weights(
            grid.nodes, grid.log_weights, means, theta.productivity_sd, self._first, self.width
        )
        self.band = Band(self._first, weights, self._size)

    @property
    def reach(self) -> int:
        """If the points are the nodes: how many nodes away a plant can move in a year."""
        distance = np.abs(self._ends - np.arange(self._size)).max()
        return min(int(distance), self._size - 1)

    def derivatives(self) -> dict[str, Band]:
        """The derivatives of the band, by the parameters that move it."""
        jacobian = {
            "persistence": self._by_mean * self._points[:, None],
            "productivity_sd": self._by_sd,
        }
        return {
            name: Band(self._first, derivative, self._size) for name, derivative in jacobian.items()
        }


def arrival_density(theta: Theta, grid: Grid, points: Floats) -> tuple[Band, dict[str, Band]]:
    """The density at each point of a plant that was at each node, and its derivatives."""
    sd, size = theta.productivity_sd, grid.nodes.size
    first, width, _ = _window(theta.persistence * grid.nodes, points, _half_width(theta))
    before = grid.nodes[first[:, None] + np.arange(width)]
    shock = (points[:, None] - theta.persistence * before) / sd
    density = np.exp(np.maximum(-0.5 * shock**2, _LEAST_EXPONENT)) / (sd * math.sqrt(2 * math.pi))
    jacobian = {"persistence": shock * before, "productivity_sd": shock**2 - 1}
    return Band(first, density, size), {
        name: Band(first, density * derivative / sd, size) for name, derivative in jacobian.items()
    }


def _half_width(theta: Theta) -> float:
    """Beyond this distance from its mean, a shock's weight is below 1e-13, even times value."""
    return theta.productivity_sd * (7.8 + theta.productivity_sd)


def _window(nodes: Floats, centres: Floats, half: float) -> tuple[Ints, int, Ints]:
    """A run of nodes around each centre: its first, its width, and the ends it must hold."""
    centres = np.minimum(np.maximum(centres, nodes[0]), nodes[-1])
    low, high = nodes.searchsorted(centres - half), nodes.searchsorted(centres + half)
    lone = high - low < 2  # on a coarse grid, take the node on each side
    low, high = np.maximum(low - lone, 0), np.minimum(high - 1 + lone, nodes.size - 1)
    width = int((high - low).max()) + 1
    return np.minimum(low, nodes.size - width), width, np.array([low, high])
