"""How the states move under every choice, in two forms.

``ByChoice`` has a compiled transition for each choice, and suits a few choices with no last period.
``Factored`` contracts an axis at a time, and keeps only the axes that matter once the choice is
made. So next year's capital, chosen from hundreds of points, costs one expectation in all.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import scipy

from firmext.dynamic.problem import Problem
from firmext.dynamic.transition import Motion, Stage
from firmext.records import Floats, Ints

_ROW, _CHOICE = -1, -2  # labels of axes. State i is i today, and i + the number of states tomorrow.


class ByChoice:
    """A law of motion for each choice, or None where it ends the problem."""

    def __init__(self, motions: Sequence[Motion | None], shape: tuple[int, ...]) -> None:
        self.motions, self.shape = list(motions), shape

    def problem(self, discount: float) -> Problem:
        return Problem(self.motions, discount, math.prod(self.shape))

    def expect(self, values: Floats) -> Floats:
        """From (rows, *states) tomorrow to its expectation, (rows, choices, *states)."""
        flat = np.ascontiguousarray(values).reshape(len(values), -1)
        return self.problem(1.0).future(flat).reshape(len(values), -1, *self.shape)

    def advance(self, mass: Floats) -> Floats:
        """From (choices, *states) today to the mass in each state tomorrow."""
        return self.problem(1.0).advance(mass.reshape(len(mass), -1)).reshape(self.shape)

    def under(self, ccp: Floats, discount: float) -> tuple[Problem, Floats]:
        """A problem, and the policy in it, whose present values are those under ``ccp``."""
        return self.problem(discount), np.ascontiguousarray(ccp).reshape(len(ccp), -1)


class Labelled(NamedTuple):
    array: Floats
    labels: tuple[int, ...]

    def arranged(self, *groups: Sequence[int]) -> Floats:
        """With one axis for each group of labels. Labels that it lacks are skipped."""
        places = [[self.labels.index(x) for x in group if x in self.labels] for group in groups]
        sizes = [math.prod(self.array.shape[at] for at in group) for group in places]
        return self.array.transpose([at for group in places for at in group]).reshape(sizes)

    def summed(self, labels: Collection[int]) -> Labelled:
        axes = tuple(at for at, label in enumerate(self.labels) if label in labels)
        kept = tuple(label for label in self.labels if label not in labels)
        return Labelled(self.array.sum(axis=axes), kept) if axes else self

    def times(self, factor: Labelled, over: Collection[int]) -> Labelled:
        """The product with a factor, summed over the labels ``over``, which both have."""
        inner = [x for x in factor.labels if x in over]
        shared = [x for x in factor.labels if x in self.labels and x not in over]
        new = [x for x in factor.labels if x not in self.labels]
        old = [x for x in self.labels if x not in factor.labels]
        left, right = self.arranged(shared, old, inner), factor.arranged(shared, inner, new)
        if left.shape[1] <= 4:  # a matrix product would spend its time on copying the factor
            product = np.ascontiguousarray(left)[:, :, None] @ right[:, None]
        else:
            product = left @ right
        sizes = dict(zip(self.labels + factor.labels, self.array.shape + factor.array.shape))  # noqa: B905
        labels = (*shared, *old, *new)
        return Labelled(product.reshape([sizes[x] for x in labels]), labels)


class Branch(NamedTuple):
    """The choices under which the states that are not lagged choices move alike."""

    choices: Ints
    stages: list[Stage]


class Factored:
    """``lagged`` has, by axis, the index to which each choice leads. An axis with no law stays."""

    def __init__(
        self,
        branches: Sequence[Branch],
        lagged: dict[int, Ints],
        shape: tuple[int, ...],
        n_choices: int,
    ) -> None:
        self.shape, self._n_choices, count = shape, n_choices, len(shape)
        self._branches = [(each.choices, _stages(each, count)) for each in branches]
        moving = {axis for each in branches for axis, _, _ in each.stages} | lagged.keys()
        self._tomorrow = tuple(axis + count * (axis in moving) for axis in range(count))
        self._lagged = [axis + count for axis in lagged]
        self._others = [label for label in self._tomorrow if label not in self._lagged]
        self._lag_shape = [shape[axis] for axis in lagged]
        self._leads = np.zeros(n_choices, dtype=np.intp)
        for axis, index in lagged.items():
            self._leads = self._leads * shape[axis] + index
        read = {x for _, stages in self._branches for each in stages for x in each.labels}
        read.update(self._tomorrow)
        #: The grid's shape, with a one for each state that does not matter once the choice is made.
        self._read = tuple(size if axis in read else 1 for axis, size in enumerate(shape))

    def expect(self, values: Floats) -> Floats:
        """As ``ByChoice.expect``, but with an axis of one for a state that does not matter."""
        count, apart = len(self.shape), [[label] for label in self._others]
        by_lag = Labelled(values, (_ROW, *self._tomorrow)).arranged([_ROW], self._lagged, *apart)
        expected = np.zeros((len(values), self._n_choices, *self._read))
        for choices, stages in self._branches:
            part = Labelled(by_lag[:, self._leads[choices]], (_ROW, _CHOICE, *self._others))
            for stage in stages:
                part = part.times(stage, stage.labels[-1:])
            expected[:, choices] = part.arranged([_ROW], [_CHOICE], *([x] for x in range(count)))
        return expected

    def advance(self, mass: Floats) -> Floats:
        today, apart = range(len(self.shape)), [[label] for label in self._others]
        sizes = [self.shape[label % len(today)] for label in self._others]
        arrivals = np.zeros((math.prod(self._lag_shape), *sizes))
        for choices, stages in self._branches:
            part = Labelled(mass[choices], (_CHOICE, *today))
            for last in range(len(stages), -1, -1):
                needed = {x for each in stages[:last] for x in each.labels} | {*self._tomorrow}
                done = {x for x in today if x not in needed}
                part = part.times(stages[last], done) if stages[last:] else part.summed(done)
            np.add.at(arrivals, self._leads[choices], part.arranged([_CHOICE], *apart))
        labels = (*self._lagged, *self._others)
        whole = Labelled(arrivals.reshape([*self._lag_shape, *sizes]), labels)
        return whole.arranged(*([label] for label in self._tomorrow))

    def under(self, ccp: Floats, discount: float) -> tuple[Problem, Floats]:
        size, after = math.prod(self.shape), (self._n_choices, *self._read)
        made = np.flatnonzero(ccp.ravel() > 0)
        choice, state = np.divmod(made, size)
        places = np.broadcast_to(np.arange(math.prod(self._read)).reshape(self._read), self.shape)
        column = choice * math.prod(self._read) + places.ravel()[state]
        policy = scipy.sparse.csr_array(
            (ccp.ravel()[made], (state, column)), shape=(size, math.prod(after))
        )
        motion = SimpleNamespace(
            shape=self.shape,
            expect=lambda x: (policy @ self.expect(x[None]).ravel()).reshape(self.shape),
            advance=lambda x: self.advance((x.ravel() @ policy).reshape(after)),
        )
        return Problem([motion], discount, size), np.ones((1, size))


Moves = ByChoice | Factored


def _stages(branch: Branch, count: int) -> list[Labelled]:
    """A branch's factors without the axes that they ignore, each after those that it is given."""
    stages, waiting = [], {axis: (given, factor) for axis, given, factor in branch.stages}
    while waiting:
        axis = min(waiting, key=lambda each: len(waiting.keys() & waiting[each][0]))
        given, array = waiting.pop(axis)
        labels = [*given, axis, axis + count]
        for at in reversed(range(len(labels) - 1)):
            slices = np.moveaxis(array, at, 0)
            if all(np.array_equal(each, slices[0]) for each in slices[:0:-1]):
                array = slices[0]
                del labels[at]
        stages.append(Labelled(np.ascontiguousarray(array), tuple(labels)))
    return stages
