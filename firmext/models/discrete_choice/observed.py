"""The observed choices, each at a state on the grid or between its points."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy

from firmext.data.sample import Sample
from firmext.errors import DataError
from firmext.kernels.axis import Axis
from firmext.kernels.memory import require_room
from firmext.models.discrete_choice.primitives import Primitives
from firmext.records import Floats, Ints

_ROWS_AT_ONCE = 20_000


class Observed:
    """The estimators' ``Observations``. Their rows are *cells*: on the grid, the sample's rows at
    one state share a cell, and between its points each has its own.
    """

    def __init__(
        self, sample: Sample, choice: str, states: Sequence[str], model: Primitives
    ) -> None:
        self.shape, self.n_choices = model.shape, len(model.transitions)
        self.n_states, self.plant = math.prod(model.shape), sample.plant
        self.choice = _codes(sample, choice, self.n_choices, "choices, as transitions lists them")
        self.warnings: list[str] = []
        nearest = []
        for name, size, points in zip(states, model.shape, model.axes, strict=True):
            if points is None:
                nearest.append(_codes(sample, name, size, "grid's points, unless axes= gives them"))
            else:
                nearest.append(np.searchsorted((points[1:] + points[:-1]) / 2, sample[name]))
                self.warnings += _beyond(name, sample[name], points)
        state = nearest[0] if len(nearest) == 1 else np.ravel_multi_index(nearest, model.shape)
        #: Each row's cell, and the state nearest to each cell.
        self.cell, self.nearest = state, np.arange(self.n_states)
        self._between = None
        if any(points is not None for points in model.axes):
            self.cell, self.nearest = np.arange(len(sample)), state
            self._between = _Splines([sample[name] for name in states], model)
        elif self.n_states > len(sample):
            self.nearest, self.cell = np.unique(state, return_inverse=True)
        self.counts = self._count(None)

    def weighted(self, plant_weights: Floats) -> Self:
        resampled = copy.copy(self)
        resampled.counts = self._count(plant_weights[self.plant])
        return resampled

    def at_rows(self, values: Floats) -> Floats:
        if self._between:
            return self._between.at_rows(values)
        return values if self.nearest.size == self.n_states else values.take(self.nearest, axis=-1)

    def on_grid(self, masses: Floats) -> Floats:
        if self._between:
            return self._between.on_grid(masses)
        if self.nearest.size == self.n_states:
            return masses
        spread = np.zeros((*masses.shape[:-1], self.n_states))
        spread[..., self.nearest] = masses
        return spread

    def by_state(self, masses: Floats) -> Floats:
        """Add up (choices, cells) at each cell's nearest state."""
        if not self._between:
            return self.on_grid(masses)
        return np.array([np.bincount(self.nearest, each, self.n_states) for each in masses])

    def _count(self, weights: Floats | None) -> Floats:
        cells = self.nearest.size
        counts = np.bincount(self.choice * cells + self.cell, weights, self.n_choices * cells)
        return counts.reshape(self.n_choices, cells).astype(np.float64)


class _Splines:
    """Cubic interpolation as two linear maps: from the grid to a spline's coefficients, an axis at
    a time, and from those to the rows, each of which touches only four an axis.
    """

    def __init__(self, columns: Sequence[Floats], model: Primitives) -> None:
        self._shape, rows = model.shape, columns[0].size
        touched = math.prod(1 if points is None else 4 for points in model.axes)
        require_room(f"Interpolating at {rows:,} rows", 4 * rows * touched)
        self._to_coefficients: dict[int, Floats] = {}
        places, weights, sizes = np.zeros((rows, 1), dtype=np.intp), np.ones((rows, 1)), []
        for i, size in enumerate(model.shape):
            column, points = columns[i], model.axes[i]
            if points is None:
                own, share = column.astype(np.intp)[:, None], np.ones((rows, 1))
            else:
                axis = Axis(points)
                self._to_coefficients[i] = axis.coefficients(np.eye(size))
                own, share = _alive(axis, column)
            sizes.append(size if points is None else size + 2)
            places = (places[:, :, None] * sizes[-1] + own[:, None]).reshape(rows, -1)
            weights = (weights[:, :, None] * share[:, None]).reshape(rows, -1)
        self._sizes = tuple(sizes)
        self._to_rows: Any = scipy.sparse.csr_array(
            (weights.ravel(), places.ravel(), touched * np.arange(rows + 1)),
            shape=(rows, math.prod(sizes)),
        )

    def at_rows(self, values: Floats) -> Floats:
        stacked = values.reshape(-1, values.shape[-1]).T
        grid = stacked.reshape(*self._shape, len(stacked.T))
        for i, matrix in self._to_coefficients.items():
            grid = np.moveaxis(np.tensordot(matrix, grid, (1, i)), 0, i)
        rows = self._to_rows @ grid.reshape(math.prod(self._sizes), len(stacked.T))
        return np.ascontiguousarray(rows.T).reshape(*values.shape[:-1], len(rows))

    def on_grid(self, masses: Floats) -> Floats:
        stacked = masses.reshape(-1, masses.shape[-1]).T
        grid = (self._to_rows.T @ stacked).reshape(*self._sizes, len(stacked.T))
        for i, matrix in self._to_coefficients.items():
            grid = np.moveaxis(np.tensordot(matrix, grid, (0, i)), 0, i)
        return np.moveaxis(grid, -1, 0).reshape(*masses.shape[:-1], math.prod(self._shape))


def _alive(axis: Axis, values: Floats) -> tuple[Ints, Floats]:
    """The four basis functions that are alive at each value, and their heights there."""
    first = np.clip(np.searchsorted(axis.knots, values, "right") - 1, 0, axis.knots.size - 2)
    alive, heights = first[:, None] + np.arange(4), np.empty((values.size, 4))
    for start in range(0, values.size, _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        every = axis.basis_weights(values[part], np.array(0.0), 1)
        heights[part] = np.take_along_axis(every, alive[part], axis=1)
    return alive, heights


def _codes(sample: Sample, name: str, count: int, meaning: str) -> Ints:
    values = sample[name]
    codes = values.clip(0, count - 1).astype(np.intp)
    if (wrong := codes != values).any():
        row, panel = int(wrong.argmax()), sample.panel
        where = panel._locate(name, int(np.searchsorted(panel._rows, sample.rows[row])))
        raise DataError(
            f"Column {name!r} has {values[row]:g} at {where} (rows at fault: {wrong.sum():,}). It "
            f"must hold whole numbers from 0 to {count - 1}, which number the {meaning}."
        )
    return codes


def _beyond(name: str, values: Floats, points: Floats) -> list[str]:
    slack = 1e-9 * (points[-1] - points[0])
    outside = np.count_nonzero((values < points[0] - slack) | (values > points[-1] + slack))
    if not outside:
        return []
    return [
        f"In {outside:,} rows {name} lies beyond its axis, {points[0]:.4g} to {points[-1]:.4g}. "
        "Values run straight on there, which may be far off: widen the axis."
    ]
