"""One axis of a spline: finding a point's piece, and the B-spline basis over the knots."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from firmext import checks
from firmext.errors import SpecificationError
from firmext.kernels import _kernels
from firmext.kernels.quadrature import normal_rule
from firmext.records import Floats


def increasing(name: str, values: ArrayLike) -> Floats:
    """Check an axis: two or more finite numbers, strictly increasing."""
    knots = checks.finite_floats(name, values)
    if knots.ndim != 1 or knots.size < 2:
        raise SpecificationError(
            f"{name} must list two or more points; its shape is {knots.shape}."
        )
    if not (rising := knots[1:] > knots[:-1]).all():
        place = int(np.argmin(rising))
        raise SpecificationError(
            f"{name} must increase strictly, but {knots[place + 1]} follows {knots[place]}. "
            "Sort it, and remove repeats."
        )
    if not 1e-100 < float(knots[-1]) - float(knots[0]) < 1e100:
        raise SpecificationError(
            f"{name} runs from {knots[0]} to {knots[-1]}, and the cube of that span is beyond the "
            "range of doubles. Change its units."
        )
    return knots


class Axis:
    """Natural cubic splines on these knots, or with ``linear`` straight lines between them.

    Either kind continues as a straight line beyond the ends. A function is a sum of n + 2 basis
    functions, of which four are alive on any piece.
    """

    def __init__(self, knots: Floats, *, linear: bool = False) -> None:
        self.knots = knots
        self.linear = linear
        self.pieces = _kernels.Pieces(np.ascontiguousarray(knots, dtype=np.float64))
        inside = _hat_functions(knots) if linear else _b_splines(knots)
        self.basis = _with_straight_ends(inside, self.pieces.origins)

    def coefficients(self, values: Floats) -> Floats:
        """The basis coefficients that interpolate values, whose first axis runs along the knots."""
        padded = np.zeros((self.knots.size + 2, values[0].size), order="F")
        padded[1:-1] = values.reshape(self.knots.size, -1)
        if not self.linear:
            padded = scipy.linalg.solve_banded(
                (2, 2), self._conditions(), padded, overwrite_b=True, check_finite=False
            )
        return padded.reshape(-1, *values.shape[1:])

    def cubics(self, coefficients: Floats) -> Floats:
        """One function's cubic on each piece, as (pieces, 4 powers)."""
        first = np.clip(np.arange(-1, self.knots.size), 0, self.knots.size - 2)
        alive = coefficients[first[:, None] + np.arange(4)]
        return np.einsum("pkb,pb->pk", self.basis, alive, out=_kernels.aligned(*alive.shape))

    def basis_weights(self, means: Floats, sd: Floats, nodes: int) -> Floats:
        """Each basis function's expectation under N(mean, sd²), a row a mean."""
        rule = (*normal_rule(nodes), sd.ravel())
        return _kernels.basis_weights(self.pieces, self.basis.ravel(), means.ravel(), rule)

    def weights(self, means: Floats, sd: float = 0.0, nodes: int = 1) -> Floats:
        """Weights that turn values at the knots into E f(mean + sd z), along a new last axis.

        With the defaults they interpolate.
        """
        weights = self.basis_weights(means, np.array(float(sd)), nodes).dot(self._coefficient_map)
        return weights.reshape(*means.shape, self.knots.size)

    @cached_property
    def _coefficient_map(self) -> Floats:
        return np.ascontiguousarray(self.coefficients(np.eye(self.knots.size)))

    def _conditions(self) -> Floats:
        """The banded system: no curvature at the left, a value at each knot, none at the right."""
        count, width = self.knots.size, self.knots[-1] - self.knots[-2]
        bands = np.zeros((5, count + 2))
        left = self.basis[1, 2, :3]
        right = self.basis[-2, 2, 1:] + 3 * width * self.basis[-2, 3, 1:]
        at_knots = np.vstack([self.basis[1:-1, 0, :3], self.basis[-1, 0, 1:]])
        for k in range(3):
            bands[2 - k, k] = left[k] / abs(left[1])
            bands[3 - k, k : count + k] = at_knots[:, k]
            bands[4 - k, count - 1 + k] = right[k] / abs(right[1])
        return bands


class EvenAxis:
    """Evenly spaced knots, which borrow the basis of 0, 1, 2, ... and so cost nothing to set up."""

    def __init__(self, low: float, high: float, count: int, *, linear: bool = False) -> None:
        self.step = (high - low) / (count - 1)
        self._unit = _unit_axis(count, linear)
        self.knots = low + self.step * self._unit.knots

    def weights(self, means: Floats, sd: float = 0.0, nodes: int = 1) -> Floats:
        """As ``Axis.weights``."""
        return self._unit.weights((means - self.knots[0]) / self.step, sd / self.step, nodes)

    def interpolator(self, values: Floats) -> Callable[[Floats], Floats]:
        """The function through values at the knots. For many points it beats ``weights``."""
        unit = self._unit
        cubics = unit.cubics(unit.coefficients(values)).ravel()
        return lambda x: _kernels.piecewise(unit.pieces, cubics, (x - self.knots[0]) / self.step)


@lru_cache(maxsize=32)
def _unit_axis(count: int, linear: bool) -> Axis:
    return Axis(np.arange(count, dtype=np.float64), linear=linear)


def _b_splines(knots: Floats) -> Floats:
    """The four cubic B-splines alive between each pair of knots, as (intervals, powers, 4).

    This is the recursion of de Boor (1972), run on polynomials in the distance from the left knot.
    """
    count, beyond = knots.size - 1, np.arange(1, 3)
    before = knots[0] - (knots[1] - knots[0]) * beyond[::-1]
    after = knots[-1] + (knots[-1] - knots[-2]) * beyond
    padded = np.concatenate([before, knots, after])
    near = np.array([padded[k : k + count] for k in range(6)]) - knots[:-1]  # near[2] is zero
    splines = np.zeros((1, 4, count))  # (functions, powers, intervals)
    splines[0, 0] = 1
    for degree in (1, 2, 3):
        low, high = near[3 - degree : 3, None], near[3 : 3 + degree, None]
        rising = -low * splines
        rising[:, 1:] += splines[:, :-1]
        rising /= high - low  # each function times (x - low) / (high - low)
        raised = np.zeros((degree + 1, 4, count))
        raised[:-1] = splines - rising
        raised[1:] += rising
        splines = raised
    return splines.T


def _hat_functions(knots: Floats) -> Floats:
    """Linear interpolation in the layout of ``_b_splines``: the outer two functions are zero."""
    hats = np.zeros((knots.size - 1, 4, 4))
    hats[:, 0, 1] = 1
    hats[:, 1, 2] = 1 / np.diff(knots)
    hats[:, 1, 1] = -hats[:, 1, 2]
    return hats


def _with_straight_ends(inside: Floats, origins: Floats) -> Floats:
    """Add the two outer pieces, which continue each function along its tangent."""
    basis = _kernels.aligned(len(inside) + 2, 4, 4)
    basis[1:-1] = inside
    basis[0, 0] = inside[0, 0] - (origins[1] - origins[0]) * inside[0, 1]
    basis[0, 1] = inside[0, 1]
    width = origins[-1] - origins[-2]
    basis[-1, 0] = [1, width, width**2, width**3] @ inside[-1]
    basis[-1, 1] = [0, 1, 2 * width, 3 * width**2] @ inside[-1]
    return basis
