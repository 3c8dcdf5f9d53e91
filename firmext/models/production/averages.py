"""Means and medians of plants' values by cell, with what each row adds to their errors."""

from dataclasses import dataclass

import numpy as np

from firmext.records import Floats, Ints


@dataclass(frozen=True)
class Averages:
    """A number for each cell; and by row, its cell, its influence on that cell's number, and the
    number's derivative in the log of the row's value.
    """

    values: Floats
    cell: Ints
    influence: Floats
    derivative: Floats


def means(values: Floats, weights: Floats, cell: Ints, *, of_logs: bool = False) -> Averages:
    shares, values = _shares(weights, cell), np.log(values) if of_logs else values
    found: np.ndarray = np.bincount(cell, shares * values)
    return Averages(found, cell, shares * (values - found[cell]), shares * (of_logs or values))


def deviations(values: Floats, weights: Floats, cell: Ints) -> Floats:
    """From each cell's mean."""
    return values - np.bincount(cell, _shares(weights, cell) * values)[cell]


def medians(values: Floats, weights: Floats, cell: Ints) -> Averages:
    """The density is that of the rows in Hall and Sheather's (1988) window around the median."""
    shares, window = _shares(weights, cell), 0.97 / np.cbrt(np.bincount(cell).clip(8))
    low, found, high = quantiles(values, weights, cell, 0.5 + np.outer(window, [-1, 0, 1])).T
    near = _shares(weights * ((low[cell] <= values) & (values <= high[cell])), cell)
    influence = shares * np.sign(values - found[cell]) * ((high - low) / (4 * window))[cell]
    return Averages(found, cell, influence, near * found[cell])


def quantiles(values: Floats, weights: Floats, cell: Ints, levels: Floats) -> Floats:
    """As (cells, levels). Each row stands at the middle of its weight. An empty cell has NaN."""
    order = np.argsort(values)
    order = order[np.argsort(cell[order].astype(np.min_scalar_type(cell.max())), kind="stable")]
    shares, sizes = _shares(weights, cell)[order], np.bincount(cell)[:, None]
    middles, last = np.cumsum(shares) - shares / 2, np.cumsum(sizes)[:, None] - 1
    wanted = np.cumsum(sizes > 0)[:, None] - 1 + levels
    wanted = wanted.clip(middles[last - sizes + (sizes > 0)], middles[last])
    return np.where(sizes > 0, np.interp(wanted, middles, values[order]), np.nan)


def _shares(weights: Floats, cell: Ints) -> Floats:
    return weights / np.bincount(cell, weights).clip(1e-300)[cell]
