"""Named states. Each owns its grid, its law of motion, and where new plants start."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Self

import numpy as np
import scipy

from firmext import checks
from firmext.data.columns import listed
from firmext.dynamic.transition import checked_rows
from firmext.errors import SpecificationError, concerning
from firmext.records import ArrayInput, Floats, Record

MOST_POINTS = 5_000  #: of one state, or of one choice
_REACH = 4.0  # of a grid beyond the long-run means, in stationary standard deviations
_STEP = 1.0, 1.5  # between points, in the innovation's s.d.: by default, and the most in a fit


class AR1(Record):
    """A continuous state: x' = constant + persistence x + Σ effect shifter + sd e, e normal.

    Data and simulations may lie anywhere. Only the value function is kept on a grid.

    Parameters
    ----------
    persistence, sd, constant : float
    shifters : dict
        The effect on tomorrow's mean of each of today's choices, states, or formulas in them.
    points : int, optional
        By default, enough to lie one ``sd`` apart.
    bounds : (float, float), optional
        By default, four stationary standard deviations beyond the lowest and highest long-run mean.
    common : bool
        Whether all plants share one path, as of an exchange rate.
    initial : float or (float, float), optional
        A new plant's value, or its mean and s.d. By default, the long run without shifters.

    Examples
    --------
    >>> omega = fx.dynamic.AR1(persistence=0.8, sd=0.2, shifters={"rd": 0.05})
    """

    persistence: float
    sd: float
    constant: float = 0.0
    shifters: Mapping[str, float] = field(default_factory=dict)
    points: int | None = None
    bounds: Sequence[float] | None = None
    common: bool = False
    initial: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        fields.update(
            persistence=checks.finite("persistence", self.persistence),
            sd=checks.positive("sd", self.sd),
            constant=checks.finite("constant", self.constant),
            shifters=checks.named_numbers("shifters", self.shifters),
            common=checks.flag("common", self.common),
        )
        if self.points is not None:
            checks.whole("points", self.points, least=3, most=MOST_POINTS)
        if self.bounds is not None:
            fields["bounds"] = ends = checks.finite_floats("bounds", self.bounds).ravel().tolist()
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise SpecificationError(f"bounds must be (lower, upper); got {ends}.")
        elif abs(self.persistence) >= 1:
            raise SpecificationError(
                f"With a persistence of {self.persistence:g} the state has no long run to lay a "
                "grid over. Give bounds=(lower, upper)."
            )
        if self.initial is not None:
            start = [*checks.finite_floats("initial", self.initial).ravel().tolist(), 0.0]
            if len(start) not in (2, 3) or start[1] < 0:
                raise SpecificationError("initial must be a value, or (mean, s.d.).")
            fields["initial"] = start[:2]
        super().__post_init__()

    @property
    def law(self) -> dict[str, float]:
        """The constant, the persistence, each shifter's effect and the s.d., by name."""
        first = {"constant": self.constant, "persistence": self.persistence}
        return {**first, **self.shifters, "sd": self.sd}

    def _with_law(self, changes: Mapping[str, float]) -> Self:
        law = self.law | dict(changes)
        own: dict = {name: law.pop(name) for name in ("constant", "persistence", "sd")}
        return dataclasses.replace(self, shifters=law, **own)

    def _range(self, shifts: Floats) -> tuple[float, float]:
        """Where the state stays, given every value that its shifters can add up to."""
        persistence = self.persistence
        reach = _REACH * self.sd / math.sqrt(1 - persistence**2)
        reach += np.ptp(shifts) / 2 / (1 - abs(persistence))
        middle = (self.constant + (shifts.min() + shifts.max()) / 2) / (1 - persistence)
        return middle - reach, middle + reach

    def _count(self, low: float, high: float) -> int:
        return self.points or min(max(math.ceil((high - low) / self.sd / _STEP[0]) + 1, 15), 401)

    def _over(self, low: float, high: float) -> Self:
        """On these bounds, with more points if its own would be too far apart."""
        needed = min(math.ceil((high - low) / self.sd / _STEP[1]) + 1, 401)
        points = max(self._count(low, high), needed)
        return dataclasses.replace(self, bounds=(low, high), points=points)

    def _start(self, points: Floats) -> tuple[float, float]:
        """A new plant's mean and s.d."""
        if self.initial is not None:
            mean, sd = np.ravel(self.initial)
            return mean, sd
        if abs(self.persistence) >= 1:
            return points.mean(), self.sd
        return self.constant / (1 - self.persistence), self.sd / (1 - self.persistence**2) ** 0.5


class Markov(Record):
    """A state that moves between a few values.

    Parameters
    ----------
    values : list of float
    matrix : array, optional
        ``matrix[today, tomorrow]``, with a leading axis for each name in ``given``. A model that is
        to be fitted may leave it out, if three plants or more show the moves from each value.
    given : str or list of str
        The choices and other discrete states on whose values today the move depends.
    interpolate : bool
        Whether data may lie between the values, which must then increase.
    common : bool
        Whether all plants share one path.
    initial : float or list of float, optional
        A new plant's value, or each value's probability. By default they are equally likely.

    Examples
    --------
    >>> demand = fx.dynamic.Markov([1, 2], matrix=[[0.9, 0.1], [0.2, 0.8]])
    """

    values: ArrayInput = field(kw_only=False)
    matrix: ArrayInput | None = field(default=None, kw_only=False, repr=False)
    given: str | Sequence[str] = ()
    interpolate: bool = False
    common: bool = False
    initial: ArrayInput | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["values"] = distinct("values", self.values)
        fields["given"] = listed("given", self.given) if self.given else ()
        if self.matrix is not None:
            matrix = checks.finite_floats("matrix", self.matrix)
            matrix = matrix.copy() if matrix.flags.writeable else matrix
            size, axes = fields["values"].size, len(fields["given"]) + 2
            if matrix.ndim != axes or matrix.shape[-2:] != (size, size):
                raise SpecificationError(
                    f"matrix has shape {matrix.shape}, but needs an axis for each name in given, "
                    f"and then {size} rows for today's value and {size} columns for tomorrow's."
                )
            fields["matrix"] = checked_rows("matrix", matrix)
        super().__post_init__()

    def _with_law(self, cells: Mapping[str, float]) -> Self:
        """With new rows of the matrix, given as their cells above zero, named by flat index."""
        matrix, places = np.array(self.matrix), np.array(list(map(int, cells)))
        size = matrix.shape[-1]
        matrix.reshape(-1, size)[places // size] = 0
        matrix.flat[places] = list(cells.values())
        return dataclasses.replace(self, matrix=matrix / matrix.sum(axis=-1, keepdims=True))


class Lagged(Record):
    """Last period's value of a choice, such as having exported, or capital.

    Parameters
    ----------
    choice : str
    initial : float or list of float, optional
        A new plant's value, or each value's probability. By default, the choice's first value.

    Examples
    --------
    >>> exported = fx.dynamic.Lagged("export")
    """

    choice: str = field(kw_only=False)
    initial: ArrayInput | None = None


class Constant(Record):
    """A trait that a plant keeps, and that the data show, such as its region.

    Parameters
    ----------
    values : list of float
    interpolate : bool
        Whether data may lie between the values, which must then increase.
    initial : float or list of float, optional
        Each value's share of plants. By default they are equal.

    Examples
    --------
    >>> coastal = fx.dynamic.Constant([0, 1], initial=[0.7, 0.3])
    """

    values: ArrayInput = field(kw_only=False)
    interpolate: bool = False
    initial: ArrayInput | None = None

    def __post_init__(self) -> None:
        vars(self)["values"] = distinct("values", self.values)
        super().__post_init__()


State = AR1 | Markov | Lagged | Constant


def with_laws(states: Mapping[str, State], values: Mapping[str, float]) -> dict[str, State]:
    """The states with any ``values`` that are named after them, as ``omega.sd`` is."""
    changed = dict(states)
    for name, state in states.items():
        own = {x.removeprefix(f"{name}."): v for x, v in values.items() if x.startswith(f"{name}.")}
        if own and isinstance(state, AR1 | Markov):
            with concerning(name):
                changed[name] = state._with_law(own)
    return changed


def distinct(name: str, values: ArrayInput) -> Floats:
    """Check the values of a choice or of a discrete state."""
    array = checks.finite_floats(name, values).copy()
    if array.ndim != 1 or not 0 < array.size <= MOST_POINTS or np.unique(array).size < array.size:
        raise SpecificationError(f"{name} must list 1 to {MOST_POINTS:,} different numbers.")
    return array


def normal_masses(points: Floats, means: Floats | float, sd: Floats | float) -> Floats:
    """N(mean, sd²) on even points, along a new last axis. The ends take the tails.

    A draw is split between its two neighbours, which keeps its mean and adds a sixth of the squared
    step to its variance. Taking that out first keeps the variance too, unlike Tauchen's method.
    """
    step = points[1] - points[0]
    sd = np.sqrt(np.maximum(sd**2 - step**2 / 6, 1e-6 * step**2))
    above = np.asarray(means)[..., None] - points
    z = np.minimum(np.abs(above) / sd, 12)
    tail = np.where(z < 12, np.exp(-z * z / 2) / math.tau**0.5 - z * scipy.special.ndtr(-z), 0)
    beyond = np.clip(above[..., :-1] / step, 0, 1)  # the share of each step that the mean has gone
    ends = np.ones((*beyond.shape[:-1], 1))
    masses = -np.diff(beyond, prepend=ends, append=0 * ends)
    masses += np.diff(np.diff(tail), prepend=0 * ends, append=0 * ends) * sd / step
    return np.maximum(masses, 0)
