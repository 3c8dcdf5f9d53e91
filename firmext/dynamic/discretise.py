"""Factors of a transition for a state whose next value is normal around a known mean."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from firmext import checks
from firmext.errors import announce
from firmext.kernels.axis import Axis, increasing
from firmext.records import Floats

#: With points further apart than this many standard deviations, Tauchen's chain hardly moves.
_WIDEST_STEP = 1.5


def tauchen(grid: ArrayLike, means: ArrayLike, sd: float) -> Floats:
    """Discretise N(mean, sd²) by the method of Tauchen (1986).

    Each point gets the probability between the midpoints to its neighbours, and the two end points
    take the tails. It warns if the points are more than 1.5 ``sd`` apart.

    Parameters
    ----------
    grid : array
        Increasing points.
    means : array
        Tomorrow's mean in each of today's states, such as ``0.9 * grid``. For a factor that
        depends on other states too, put their axes first.
    sd : float

    Returns
    -------
    array
        Of shape ``(*means.shape, len(grid))``.

    Examples
    --------
    >>> grid = np.linspace(-3, 3, 15)
    >>> matrix = fx.dynamic.tauchen(grid, 0.8 * grid, sd=0.5)
    """
    points, sd = increasing("grid", grid), checks.positive("sd", sd)
    announce(stickiness("this state", points, sd))
    return cell_masses(points, checks.finite_floats("means", means), sd)


def gauss_hermite(grid: ArrayLike, means: ArrayLike, sd: float, *, nodes: int = 15) -> Floats:
    """Discretise N(mean, sd²) by Gauss-Hermite quadrature of the spline through the grid's values.

    It takes and returns what ``tauchen`` does, and is far more accurate for smooth values: ten
    points usually do. Rows sum to one and have the right mean, but can hold negative weights, so
    they are not probabilities to draw from.

    Examples
    --------
    >>> grid = np.linspace(-3, 3, 10)
    >>> expected_square = fx.dynamic.gauss_hermite(grid, 0.8 * grid, sd=0.5) @ grid**2
    """
    axis = Axis(increasing("grid", grid))
    centres = checks.finite_floats("means", means)
    return axis.weights(centres, checks.positive("sd", sd), checks.whole("nodes", nodes))


def cell_masses(points: Floats, means: Floats | float, sd: float) -> Floats:
    """The probability of each point's cell under N(mean, sd²), along a new last axis."""
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    distance = (edges - np.asarray(means)[..., None]) / max(sd, 1e-100)
    # Beyond 12 s.d. the mass is below 1e-32. Zeros there keep slow subnormal numbers out.
    return np.diff(scipy.special.ndtr(np.where(distance < -12, -np.inf, distance)))


def stickiness(name: str, points: Floats, sd: float) -> list[str]:
    """A warning, if Tauchen's chain on these points would hardly ever leave its state."""
    step = np.diff(points).max()
    if step <= _WIDEST_STEP * sd or sd == 0:
        return []
    return [
        f"Tauchen's grid for {name} has steps of {step / sd:.1f} standard deviations. Beyond "
        f"{_WIDEST_STEP} the chain sticks, and values are wrong: add points, or use quadrature."
    ]
