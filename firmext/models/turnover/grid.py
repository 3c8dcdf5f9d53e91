"""The grid of states (productivity, demand per plant, exchange rate), and the model on it."""

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from firmext import checks
from firmext.dynamic.bellman import Problem
from firmext.dynamic.choice_model import LinearModel
from firmext.dynamic.discretise import cell_masses, stickiness
from firmext.dynamic.transition import Transition
from firmext.errors import SpecificationError
from firmext.kernels.axis import Axis, EvenAxis
from firmext.kernels.memory import require_room
from firmext.records import Floats

STATES = ("productivity", "demand per plant", "the exchange rate")
EXIT, STAY = 0, 1
DISCRETISATIONS = ("quadrature", "tauchen")
INTERPOLATIONS = ("cubic", "linear")
DEMAND_LAW = ("demand_constant", "demand_persistence", "demand_on_exchange_rate", "demand_sd")
Bounds = tuple[tuple[float, float], ...]

_NODES = 15  # Gauss-Hermite points
_MOST_STATES = checks.LIMITS["grid"]
_DOUBLES_A_STATE = 150  # at the peak of a fit


def grid_shape(grid: int | Sequence[int]) -> tuple[int, ...]:
    """Check the ``grid`` option: the points along every axis, or along each."""
    listed: list[object] = list(grid) if isinstance(grid, list | tuple | np.ndarray) else [grid] * 3
    if len(listed) != 3:
        raise SpecificationError(f"grid must be one number of points, or three; got {grid!r}.")
    shape = tuple(checks.whole("grid", each, least=3) for each in listed)
    if (states := math.prod(shape)) > _MOST_STATES:
        raise SpecificationError(
            f"grid={grid} has {states:,} states, and the limit is {_MOST_STATES:,}. It counts the "
            "points along each of three axes, and 10 is usually enough."
        )
    return shape


class Grid:
    """Evenly spaced points, with a rule for expectations and one for values between the points."""

    def __init__(
        self, shape: tuple[int, ...], bounds: Bounds, discretisation: str, interpolation: str
    ) -> None:
        self.shape, self.size = shape, math.prod(shape)
        require_room(f"A grid of {self.size:,} states", _DOUBLES_A_STATE * self.size)
        self.bounds = bounds
        self._tauchen = discretisation == "tauchen"
        self.linear = linear = interpolation == "linear"
        self._cubic = [EvenAxis(*ends, n) for ends, n in zip(bounds, shape, strict=True)]
        self.productivity, self.demand, self.exchange_rate = (
            EvenAxis(*ends, n, linear=linear) for ends, n in zip(bounds, shape, strict=True)
        )
        self.axes = tuple(axis.knots for axis in self._cubic)

    def flow_basis(self, discount: float) -> Floats:
        """What a year of operating pays: for a unit of each profit parameter, and last the rest.

        That is the mean of the next shock, Euler's constant, which the solver leaves out and which
        exit, being final, forgoes.
        """
        basis = np.empty((5, *self.shape))
        basis[0], basis[1], basis[2] = np.ix_(*self.axes)
        basis[3], basis[4] = -1, discount * np.euler_gamma
        return basis.reshape(5, -1)

    def factors(self, laws: Mapping[str, float]) -> list[Floats]:
        """Each state's part of the transition."""
        productivity, _, rate = self.axes
        mean = laws["productivity_constant"] + laws["productivity_persistence"] * productivity
        return [
            self._factor(0, mean, laws["productivity_sd"]),
            self.demand_factor(*(laws[name] for name in DEMAND_LAW)),
            self._factor(2, rate, laws["exchange_rate_sd"]),
        ]

    def demand_factor(
        self, constant: float, persistence: float, response: float, sd: float
    ) -> Floats:
        _, demand, rate = self.axes
        return self._factor(1, constant + persistence * demand + response * rate[:, None], sd)

    def model(self, laws: Mapping[str, float], discount: float) -> LinearModel:
        """The choice between exit and staying, with payoffs linear in the profit parameters."""
        factors = self.factors(laws)
        problem = Problem([None, Transition(factors, given={1: [2]})], discount, self.size)
        return LinearModel(self.by_choice(factors, self.flow_basis(discount)), problem)

    def by_choice(self, factors: Sequence[Floats], values: Floats) -> Floats:
        """What each choice expects of next year's values, (rows, choices, states). Exit gets none.

        For a single product, this is quicker than compiling a ``Transition``.
        """
        by_productivity, by_demand, by_rate = factors
        expected = by_productivity @ values.reshape(len(values), self.shape[0], -1)
        expected = by_rate @ expected.reshape(-1, self.shape[2]).T
        expected = expected.reshape(self.shape[2], -1, self.shape[1]) @ by_demand.swapaxes(1, 2)
        choices = np.zeros((len(values), 2, self.size))
        choices[:, STAY] = np.moveaxis(expected, 0, -1).reshape(len(values), -1)
        return choices

    def aggregate_weights(self, demand: Floats, exchange_rate: Floats) -> Floats:
        """Weights on the (demand, exchange rate) points that interpolate to each given pair."""
        by_demand, by_rate = self.demand.weights(demand), self.exchange_rate.weights(exchange_rate)
        return (by_demand[:, :, None] * by_rate[:, None, :]).reshape(len(demand), -1)

    def curves(self, values: Floats, weights: Floats) -> Floats:
        """Fix the aggregates, which leaves a curve in productivity for each row of weights.

        ``values`` is (..., states), and the answer (pairs, ..., productivity points).
        """
        curves = weights @ values.reshape(-1, weights.shape[1]).T
        return curves.reshape(len(weights), *values.shape[:-1], self.shape[0])

    def interpolate(
        self, values: Floats, productivity: Floats, demand: Floats, exchange_rate: Floats
    ) -> Floats:
        """Values (..., states) at some points, as (points, ...)."""
        curves = self.curves(values, self.aggregate_weights(demand, exchange_rate))
        return np.einsum("p...i,pi->p...", curves, self.productivity.weights(productivity))

    def splines(self, values: Floats) -> Floats:
        """Values (cases, rate, demand, productivity), as coefficients along the two aggregates."""
        by_demand, by_rate = (_coefficient_map(n, self.linear) for n in self.shape[1:])
        along_rate = by_rate @ values.reshape(*values.shape[:2], -1)
        return by_demand @ along_rate.reshape(len(values), -1, *values.shape[2:])

    def warnings(self, laws: Mapping[str, float]) -> list[str]:
        sizes = (laws[f"{name}_sd"] for name in ("productivity", "demand", "exchange_rate"))
        states = zip(STATES, self.axes, sizes, strict=True)
        return [text for state in states for text in stickiness(*state)] if self._tauchen else []

    def _factor(self, axis: int, means: Floats, sd: float) -> Floats:
        if self._tauchen:
            return cell_masses(self.axes[axis], means, sd)
        return self._cubic[axis].weights(means, sd, _NODES)


@cache
def _coefficient_map(count: int, linear: bool) -> Floats:
    return Axis(np.arange(float(count)), linear=linear).coefficients(np.eye(count))
