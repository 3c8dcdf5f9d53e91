"""A likelihood's parameters, and the coordinates in which a search moves them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmext.errors import SpecificationError
from firmext.records import Floats

_Map = Callable[[float], float]
#: By scale: the open range of values, the map to a coordinate, its inverse, and d value / d
#: coordinate as a function of the value.
_SCALES: dict[str, tuple[tuple[float, float], _Map, _Map, _Map]] = {
    "linear": ((-math.inf, math.inf), float, float, lambda value: 1.0),
    "log": ((0, math.inf), math.log, lambda x: math.exp(min(x, 700)), float),
    "share": (
        (0, 1),
        lambda value: math.log(value / (1 - value)),
        lambda x: 1 / (1 + math.exp(min(-x, 700))),
        lambda value: value * (1 - value),
    ),
    "correlation": ((-1, 1), math.atanh, math.tanh, lambda value: 1 - value * value),
}


@dataclass(frozen=True)
class Parameter:
    """One parameter: where its search starts, how it moves, and where it must stop."""

    name: str
    start: float
    #: "linear"; "log" for a positive one; "share" within (0, 1); "correlation" within (-1, 1).
    scale: str = "linear"
    #: On the linear scale, a large but plausible move, such as a typical profit for a cost.
    unit: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf

    def check(self, value: float) -> float:
        low, high = _SCALES[self.scale][0]
        if not low < value < high:
            raise SpecificationError(
                f"{self.name} must lie strictly between {low:g} and {high:g}; got {value:g}."
            )
        return value

    def coordinate(self, value: float) -> float:
        (low, high), forward, _, _ = _SCALES[self.scale]
        if not low < value < high:
            return -math.inf if value <= low else math.inf
        return forward(value) / self._unit

    def value(self, coordinate: float) -> float:
        return _SCALES[self.scale][2](coordinate * self._unit)

    def slope(self, value: float) -> float:
        return _SCALES[self.scale][3](value) * self._unit

    @property
    def _unit(self) -> float:
        return self.unit if self.scale == "linear" else 1.0


class Coordinates:
    """The free parameters as a point whose coordinates all have a scale of about one."""

    def __init__(self, parameters: Sequence[Parameter], fixed: Mapping[str, float]) -> None:
        self.names = tuple(each.name for each in parameters)
        self.free = np.flatnonzero([name not in fixed for name in self.names])
        self.moving = [each for each in parameters if each.name not in fixed]
        self._values = np.array([fixed.get(each.name, each.start) for each in parameters], float)
        self.lower = np.array([each.coordinate(each.lower) for each in self.moving])
        self.upper = np.array([each.coordinate(each.upper) for each in self.moving])
        start = [each.coordinate(each.check(each.start)) for each in self.moving]
        self.start = np.clip(start, self.lower, self.upper)
        for bound in (self.lower, self.upper):  # an earlier search's answer may miss it by rounding
            self.start = np.where(np.abs(self.start - bound) < 1e-10, bound, self.start)

    def values(self, point: Floats) -> Floats:
        """All parameters, the fixed ones too, in their own units."""
        values = self._values.copy()
        values[self.free] = [each.value(x) for each, x in zip(self.moving, point, strict=True)]
        return values

    def slopes(self, point: Floats) -> Floats:
        """The derivative of each free parameter in its coordinate."""
        pairs = zip(self.moving, point, strict=True)
        return np.array([each.slope(each.value(x)) for each, x in pairs])
