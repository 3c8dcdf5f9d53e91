"""The user's payoffs, transitions and axes, checked and put on one grid."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmext import checks
from firmext.dynamic.bellman import grid_shape
from firmext.dynamic.choice_model import LinearModel
from firmext.dynamic.motion import Motion, is_motion
from firmext.dynamic.problem import Problem
from firmext.dynamic.transition import Transition
from firmext.errors import SpecificationError, concerning
from firmext.kernels.axis import increasing
from firmext.kernels.memory import require_room
from firmext.records import Floats


@dataclass(frozen=True)
class Primitives:
    names: tuple[str, ...]
    payoffs: Floats  #: (parameters, choices, states)
    transitions: list[Motion | None]
    shape: tuple[int, ...]
    axes: list[Floats | None]  #: each state's points; None if its column holds indices

    def model(self, discount: float, fixed: Mapping[str, float]) -> LinearModel:
        """The model in the parameters that are free."""
        terms = np.zeros((len(self.names) - len(fixed) + 1, *self.payoffs.shape[1:]))
        terms[:-1] = self.payoffs[[name not in fixed for name in self.names]]
        for name, value in fixed.items():
            terms[-1] += value * self.payoffs[self.names.index(name)]
        return LinearModel(terms, Problem(self.transitions, discount, terms.shape[-1]))

    def hash_with(self, rows: str) -> str:
        """Extend the rows' hash by the model's own numbers."""
        digest = hashlib.sha256(rows.encode() + self.payoffs.tobytes())
        for each in self.transitions:
            digest.update(type(each).__name__.encode())
            for _, given, factor in each._stages if isinstance(each, Transition) else ():
                digest.update(bytes(given) + factor.tobytes())
        for points in self.axes:
            digest.update(b"-" if points is None else points.tobytes())
        return digest.hexdigest()


def read_primitives(payoffs: Any, transitions: Any, axes: Any, states: Sequence[str]) -> Primitives:
    if not isinstance(payoffs, Mapping) or {type(name) for name in payoffs} != {str}:
        raise SpecificationError(
            "payoffs must map each parameter's name to what one unit of it adds to each choice: "
            "an array of shape (choices, *grid)."
        )
    listed = list(transitions) if np.iterable(transitions) else []
    if len(listed) < 2:
        raise SpecificationError(
            "transitions must be a list with an entry for each of two or more choices: a "
            "Transition, a matrix, or None for a choice that ends the problem."
        )
    made = {id(each): _motion(j, each) for j, each in enumerate(listed)}
    motions = [made[id(each)] for each in listed]
    by_choice = {name: _by_choice(name, each, len(motions)) for name, each in payoffs.items()}
    shape = grid_shape(motions, len(motions))
    if shape is None:
        arrays = (checks.floats("payoffs", each) for row in by_choice.values() for each in row)
        shape = max((each.shape for each in arrays), key=math.prod)
    if len(shape) != len(states):
        raise SpecificationError(
            f"state needs a column for each axis of the grid, whose shape is {shape}, but names "
            f"{len(states)}: {', '.join(states)}."
        )
    size = math.prod(shape)  # the estimators hold several arrays as large as the payoffs
    require_room(f"A grid of {size:,} states", 6 * (len(payoffs) + 1) * len(motions) * size)
    terms = np.empty((len(payoffs), len(motions), *shape))
    for term, (name, row) in zip(terms, by_choice.items(), strict=True):
        for j, each in enumerate(row):
            array = checks.finite_floats(f"payoffs[{name!r}][{j}]", each)
            try:
                term[j] = array
            except ValueError:
                raise SpecificationError(
                    f"payoffs[{name!r}][{j}] has shape {array.shape}, which does not fit the grid, "
                    f"{shape}."
                ) from None
    flat = terms.reshape(len(terms), len(motions), size)
    return Primitives(tuple(payoffs), flat, motions, shape, _axes(axes, shape, states))


def _by_choice(name: str, payoff: Any, n_choices: int) -> list[Any]:
    row = list(payoff) if np.iterable(payoff) and not isinstance(payoff, str) else [payoff]
    if len(row) != n_choices:
        raise SpecificationError(
            f"payoffs[{name!r}] needs an entry for each of the {n_choices} choices along its first "
            f"axis, but has {len(row)}."
        )
    return row


def _motion(choice: int, given: Any) -> Motion | None:
    """A bare matrix is one factor, and a list of matrices is a factor a state."""
    if given is None or is_motion(given):
        return given
    with concerning(f"transitions[{choice}]"):
        factors = list(given) if np.iterable(given) else []
        if factors and checks.floats("A row", factors[0]).ndim < 2:
            factors = [given]
        return Transition(factors)


def _axes(axes: Any, shape: tuple[int, ...], states: Sequence[str]) -> list[Floats | None]:
    if axes is None:
        return [None] * len(shape)
    listed = list(axes) if np.iterable(axes) else []
    if len(shape) == 1 and len(listed) > 1 and np.isscalar(listed[0]):
        listed = [axes]
    if len(listed) != len(shape):
        raise SpecificationError(
            f"axes needs an entry for each state ({', '.join(states)}): its grid's points, or None "
            "if its column holds indices."
        )
    points = [None if x is None else increasing(f"axes[{i}]", x) for i, x in enumerate(listed)]
    for i, (each, size) in enumerate(zip(points, shape, strict=True)):
        if each is not None and each.size != size:
            raise SpecificationError(
                f"axes[{i}] has {each.size} points, but the grid has {size} for {states[i]}."
            )
    return [each if each is None else each.copy() for each in points]
