"""Chen and Conley's (2001) basis for covariance as a function of distance.

In n dimensions, any mixture over frequencies w of the Bessel kernel h(w d) is a valid covariance.
The mixing distribution is a quadratic spline on [0, highest], rising from a jump at zero:

    C(d) = sum_k a[k] G[k](d),   G[0] = 1,   G[k](d) = integral of h(w d) M[k](w) dw

where each M[k] is a triangular density: the derivative of a sum of B-splines. So G[k](0) = 1, and
the shape constraint is a >= 0.
"""

import math
from functools import cache

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from firmext.errors import EstimationError
from firmext.records import Floats

#: The largest frequency times distance. Beyond it the kernel swings hundreds of times.
_MOST_PHASE = 1500.0


class Basis:
    """G, as functions of the highest frequency times distance, from 0 up to ``reach``.

    They are smooth, so Chebyshev series give them to rounding error, at a cost that hardly
    depends on the number of pairs.
    """

    def __init__(self, n_inputs: int, size: int, reach: float) -> None:
        if not reach <= _MOST_PHASE:
            raise EstimationError(
                "The highest frequency is too high for the longest distance, as when most "
                "industries buy almost the same inputs. Lower max_frequency=."
            )
        self.reach = reach
        count = int(reach / 2 + 4 * reach ** (1 / 3)) + 12  # an even function needs half as many
        points = chebyshev.chebpts1(count)
        to_series = chebyshev.chebvander(points, count - 1).T * (2 / count)
        to_series[0] /= 2
        phases = reach * np.sqrt((points + 1) / 2)
        kernel = to_series @ bessel_kernel(phases, n_inputs)
        frequencies, densities = _triangles(size, int(reach / (size - 2) / 2) + 16)
        values = chebyshev.chebval(np.outer(points + 1, frequencies**2) - 1, kernel)
        self._series = to_series @ values @ densities

    def __call__(self, phases: Floats) -> Floats:
        """(*phases.shape, size)."""
        points = 2 * (phases / self.reach) ** 2 - 1
        values = np.moveaxis(chebyshev.chebval(points, self._series), 0, -1)
        return np.concatenate([np.ones((*phases.shape, 1)), values], axis=-1)


def bessel_kernel(phases: Floats, dimension: int) -> Floats:
    """h(x) = 0F1(; dimension / 2; −x² / 4), as the mean of cos(x u) over one coordinate u of a
    random direction. Unlike the Bessel function's own formula, that cannot overflow.
    """
    nodes, weights = _legendre(int(phases.max() / 2 + 3 * math.sqrt(dimension)) + 24)
    angles = nodes * np.pi / 2
    weights = weights * np.cos(angles) ** (dimension - 2)
    return np.cos(np.multiply.outer(phases, np.sin(angles))) @ weights / weights.sum()


def _triangles(size: int, count: int) -> tuple[Floats, Floats]:
    """Quadrature nodes on [0, 1], and each triangular density's weights at them."""
    nodes, weights = _legendre(count)
    spans = size - 2
    places = np.add.outer(np.arange(spans), nodes).ravel()
    heights = np.clip(1 - np.abs(places[:, None] - np.arange(spans + 1)), 0, None)
    heights *= np.tile(weights, spans)[:, None]
    return places / spans, heights / heights.sum(axis=0)


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    """Gauss and Legendre's rule on [0, 1]."""
    nodes, weights = scipy.special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2
