"""Laws of motion of any kind: whatever can take an expectation, and move a distribution."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from firmext import checks
from firmext.dynamic.transition import Stage, Transition
from firmext.errors import SpecificationError
from firmext.kernels import _kernels
from firmext.records import Floats


class Motion(Protocol):
    """What the solver needs of a ``Transition``. Both methods get one array of the grid's shape."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def expect(self, values: ArrayLike, /) -> Floats:
        """Return E[values(x') | x] for each state x."""

    def advance(self, distribution: ArrayLike, /) -> Floats:
        """The transpose of ``expect``."""


class Wrapped:
    """A motion that is not a ``Transition``, in a form that the compiled solver can call."""

    _signed = False
    _groups: tuple[int, Floats, Floats] | None = None
    _stages: Sequence[Stage] = ()

    def __init__(self, motion: Motion) -> None:
        self.shape = tuple(motion.shape)
        self.expect, self.advance = motion.expect, motion.advance
        self._forward, self._backward = (
            _kernels.Callback(partial(_product, motion, method), math.prod(self.shape))
            for method in ("expect", "advance")
        )


Compiled = Transition | Wrapped


def is_motion(candidate: object) -> bool:
    methods = (getattr(candidate, name, None) for name in ("expect", "advance"))
    return isinstance(candidate, Transition) or (
        all(map(callable, methods)) and isinstance(getattr(candidate, "shape", None), tuple | list)
    )


def compiled(motions: Sequence[Motion | None]) -> list[Compiled | None]:
    """Wrap each motion that needs it. Choices that share one go on sharing it, and its products."""
    distinct = {id(each): each for each in motions}
    ready = {
        key: each if each is None or isinstance(each, Compiled) else Wrapped(each)
        for key, each in distinct.items()
    }
    return [ready[id(each)] for each in motions]


def _product(motion: Motion, method: str, flat: Floats) -> Floats:
    name, shape = f"{type(motion).__name__}.{method}", tuple(motion.shape)
    if not np.isfinite(flat).all():  # the solver reports this, so the motion need not refuse it
        return np.full(flat.size, np.nan)
    answer = checks.floats(f"The answer of {name}", getattr(motion, method)(flat.reshape(shape)))
    if answer.shape != shape:
        raise SpecificationError(
            f"{name} must return an array of the grid's shape, {shape}, not {answer.shape}."
        )
    return answer.ravel()
