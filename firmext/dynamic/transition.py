"""Laws of motion: ``Transition``, with one small factor a state, and those of other kinds."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from firmext import checks
from firmext.errors import SpecificationError
from firmext.kernels import _kernels
from firmext.kernels.memory import require_room
from firmext.records import Floats

#: One state's step: its axis, the axes whose values today it depends on, and its factor.
Stage = tuple[int, tuple[int, ...], Floats]
#: For the preconditioner: the states in a row that share a group, each state's weight within its
#: group, and the probabilities of moving between groups under each transition.
Groups = tuple[int, Floats, Floats]


class Transition:
    """States that move independently of each other, given today's values of them all.

    The full matrix is never formed: a product with it costs N (n_0 + n_1 + ...) for N states.

    Parameters
    ----------
    factors : list of arrays
        ``factors[i][today, tomorrow]`` moves state i. Rows sum to one, but may hold negative
        quadrature weights.
    given : dict, optional
        For a factor that depends on other states, their numbers. Their values today are that
        factor's leading axes: with ``given={1: [2]}``, it is ``factors[1][x2, x1, x1_next]``.
        States that depend on each other in a circle are allowed, and cost n times more.

    Attributes
    ----------
    shape : tuple of int
        The shape of the grid.

    Examples
    --------
    >>> chain = fx.dynamic.Transition([[[0.9, 0.1], [0.2, 0.8]], np.eye(3)])
    >>> tomorrow = chain.expect(np.arange(6).reshape(chain.shape))
    """

    _groups: Groups | None = None  # kept for the solver

    def __init__(
        self, factors: Sequence[ArrayLike], *, given: Mapping[int, Sequence[int]] | None = None
    ) -> None:
        arrays = [checks.floats(f"factors[{i}]", each).copy() for i, each in enumerate(factors)]
        if not 1 <= len(arrays) <= _kernels.MAX_AXES or min(each.ndim for each in arrays) < 2:
            raise SpecificationError(
                f"factors must be a list of 1 to {_kernels.MAX_AXES} matrices, one a state. "
                "For a single state, write Transition([matrix])."
            )
        self.shape = tuple(each.shape[-1] for each in arrays)
        parents = _parents(given or {}, len(arrays))
        stages = zip(range(len(arrays)), parents, arrays, strict=True)
        self._stages = [_checked_stage(each, self.shape) for each in stages]

    def expect(self, values: ArrayLike) -> Floats:
        """Return E[values(x') | x] for each state x. Any leading axes are taken one by one."""
        return self._apply("values", values, forward=True)

    def advance(self, distribution: ArrayLike) -> Floats:
        """Return tomorrow's distribution over the states: the transpose of ``expect``."""
        return self._apply("distribution", distribution, forward=False)

    def __repr__(self) -> str:
        return f"<Transition on a grid of {' x '.join(map(str, self.shape))}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"shape": self.shape, "_stages": self._stages}  # the compiled products are rebuilt

    @cached_property
    def _forward(self) -> _kernels.Product:
        return _kernels.Product(self.shape, [s for term in _terms(self._stages) for s in term])

    @cached_property
    def _backward(self) -> _kernels.Product:
        stages = [
            (axis, given, factor.swapaxes(-1, -2))
            for term in _terms(self._stages)
            for axis, given, factor in reversed(term)
        ]
        return _kernels.Product(self.shape, stages)

    @cached_property
    def _parents(self) -> tuple[tuple[int, ...], ...]:
        return tuple(given for _, given, _ in self._stages)

    @cached_property
    def _single(self) -> dict[tuple[int, ...], _kernels.SingleProduct]:
        """The single-precision copies that have been made, by the order of their axes."""
        return {}

    @cached_property
    def _signed(self) -> bool:
        """Whether any weight is negative."""
        return any(factor.min() < 0 for *_, factor in self._stages)

    def _apply(self, name: str, values: ArrayLike, *, forward: bool) -> Floats:
        size = math.prod(self.shape)
        require_room(f"A grid of {size:,} states", 3 * size)
        array = checks.floats(name, values)
        if array.shape[-len(self.shape) :] != self.shape:
            raise SpecificationError(
                f"{name} must have the grid's shape, {self.shape}, but has shape {array.shape}."
            )
        product = self._forward if forward else self._backward
        return product.apply(array.reshape(-1, size)).reshape(array.shape)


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
    _groups: Groups | None = None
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


def checked_rows(name: str, matrix: Floats) -> Floats:
    """With rows that sum to one exactly. In the long run, the least leak would empty a class."""
    sums = matrix.sum(axis=-1)
    excess = np.abs(sums - 1)
    if not (worst := excess.max()) <= 1e-6:
        row = tuple(map(int, np.argwhere(~(excess <= 1e-6))[0]))
        raise SpecificationError(
            f"Each row must sum to one, but row {list(row)} of {name} sums to "
            f"{matrix[row].sum():.8g}. Tomorrow's value is the last axis: is it transposed?"
        )
    return matrix / sums[..., None] if worst > 1e-15 else matrix


def _parents(given: Mapping[int, Sequence[int]], count: int) -> list[tuple[int, ...]]:
    parents: list[tuple[int, ...]] = [()] * count
    for axis, others in given.items():
        named = [axis, *others] if np.iterable(others) else []
        if not named or len(set(named)) < len(named) or not set(named) <= set(range(count)):
            raise SpecificationError(
                f"given must map a state's number, 0 to {count - 1}, to a list of other states' "
                f"numbers, as in {{1: [2]}}, but maps {axis!r} to {others!r}."
            )
        parents[int(axis)] = tuple(map(int, others))
    return parents


def _checked_stage(stage: Stage, shape: tuple[int, ...]) -> Stage:
    axis, given, factor = stage
    needed = tuple(shape[each] for each in (*given, axis, axis))
    if factor.shape != needed or factor.size == 0:
        raise SpecificationError(
            f"factors[{axis}] has shape {factor.shape}, but needs {needed}, none of them 0: an "
            "axis for each state that given= lists for it, then today's value, then tomorrow's."
        )
    return axis, given, checked_rows(f"factors[{axis}]", factor)


def _terms(stages: list[Stage]) -> Iterator[list[Stage]]:
    """Order the stages so that each comes after the states that it is given.

    A stage replaces tomorrow's index by today's, which later stages can then read. If every stage
    waits for another, hold one state at each of its values in turn, and add up the results.
    """
    if not stages:
        yield []
        return
    waiting = {axis for axis, _, _ in stages}
    for place, (_, given, _) in enumerate(stages):
        if waiting.isdisjoint(given):
            for rest in _terms(stages[:place] + stages[place + 1 :]):
                yield [stages[place], *rest]
            return
    held = min(waiting.intersection(stages[0][1]))
    size = next(factor.shape[-1] for axis, _, factor in stages if axis == held)
    for value in range(size):
        yield from _terms([_hold(stage, held, value) for stage in stages])


def _hold(stage: Stage, held: int, value: int) -> Stage:
    axis, given, factor = stage
    if axis == held:
        return axis, given, factor * (np.arange(factor.shape[-1]) == value)[:, None]
    if held not in given:
        return stage
    others = tuple(each for each in given if each != held)
    return axis, others, np.moveaxis(factor, given.index(held), 0)[value]
