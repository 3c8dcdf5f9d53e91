"""The plants of a sample's last year, smoothed so that no plant's exports can be read back.

Plants are ranked by expected log profit and cut into groups of at least ten. An economy keeps only
each group's mean and covariance, as a normal distribution.
"""

from __future__ import annotations

import numpy as np

from firmext.disclosure import MIN_PLANTS, count_plants
from firmext.records import Floats, Ints

#: The nodes of an economy's ``initial_distribution``, in stationary standard deviations.
INITIAL_AXES = np.linspace(-5, 5, 21), np.linspace(-6, 6, 97)
_SMALLEST_GROUP, _MOST_GROUPS = 10, 20


def ranked_groups(values: Floats, most: int = _MOST_GROUPS) -> Ints:
    """Each value's group, counting from the lowest. Groups differ in size by at most one."""
    count = min(max(values.size // _SMALLEST_GROUP, 1), most)
    group = np.empty(values.size, dtype=np.intp)
    group[np.argsort(values, kind="stable")] = np.sort(np.arange(values.size) % count)
    return group


def normal_groups(
    means: Floats, covariances: Floats, weights: Floats, prior: Floats, least: float
) -> tuple[Ints, Floats, Floats]:
    """Each plant's group, and each group's mean and covariance. The last coordinate is log profit.

    A group's extremes are pulled in to their neighbours, and its variance of log profit is at
    least ``least``. It keeps its total profit, unless one plant dominates that. Plants too few for
    any group get the ``prior`` covariance, and a mean of NaN for the caller to fill.
    """
    group = ranked_groups(means[:, -1])
    if group.size < MIN_PLANTS:
        return group, np.full((1, len(prior)), np.nan), prior[None]
    sizes, shares = np.bincount(group), weights / np.bincount(group, weights)[group]
    averaging = shares * (group == np.arange(sizes.size)[:, None])
    profits = shares * np.exp(means[:, -1] + covariances[:, -1, -1] / 2)

    ranked, ends = np.column_stack([x[np.lexsort((x, group))] for x in means.T]), sizes.cumsum()
    pulled_in = np.clip(means, ranked[ends - sizes + 1][group], ranked[ends - 2][group])
    mean = averaging @ pulled_in
    gaps = pulled_in - mean[group]
    covariance = np.tensordot(averaging, covariances + gaps[:, None] * gaps[..., None], 1)
    covariance[:, -1, -1] = variance = np.maximum(covariance[:, -1, -1], least)
    undominated = count_plants(None, group, profits) >= MIN_PLANTS
    mean[undominated, -1] = (np.log(np.bincount(group, profits)) - variance / 2)[undominated]
    return group, mean, covariance


def nearest_nodes(points: Floats, axis: Floats) -> Floats:
    """A row for each point, which shares it between the two nearest of an even axis's nodes."""
    distances = np.abs(np.clip(points, axis[0], axis[-1])[:, None] - axis)
    return np.maximum(1 - distances / (axis[1] - axis[0]), 0)
