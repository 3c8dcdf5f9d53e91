"""The plants of a sample's last year, smoothed so that no plant's exports can be read back.

Plants are ranked by expected log profit and cut into groups of at least ten. An economy keeps only
each group's mean and covariance, as a normal distribution.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from firmext.disclosure import MIN_PLANTS, count_plants
from firmext.records import Floats, Ints

#: The nodes of an economy's ``initial_distribution``, in stationary standard deviations.
INITIAL_AXES = np.linspace(-5, 5, 21), np.linspace(-6, 6, 97)
_SMALLEST_GROUP, _MOST_GROUPS = 10, 20


def ranked_groups(values: Floats, most: int = _MOST_GROUPS) -> list[Ints]:
    count = min(max(values.size // _SMALLEST_GROUP, 1), most)
    return np.array_split(np.argsort(values, kind="stable"), count) if values.size else []


def normal_groups(
    means: Floats, covariances: Floats, weights: Floats, prior: Floats, least: float
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield each group's members, mean and covariance. The last coordinate is log profit.

    A group's extremes are pulled in to their neighbours, and its variance of log profit is at
    least ``least``. It keeps its total profit, unless one plant dominates that. Plants too few for
    any group get the ``prior`` covariance, and a mean of NaN for the caller to fill.
    """
    for members in ranked_groups(means[:, -1]):
        if members.size < MIN_PLANTS:
            yield members, np.full(means.shape[1], np.nan), prior
            continue
        own, shares = means[members], weights[members] / weights[members].sum()
        profits = shares * np.exp(own[:, -1] + covariances[members, -1, -1] / 2)
        own = np.clip(own, *np.sort(own, axis=0)[[1, -2]])
        gaps = own - (mean := shares @ own)
        covariance = (covariances[members].T @ shares).T + gaps.T * shares @ gaps
        covariance[-1, -1] = max(covariance[-1, -1], least)
        if count_plants(None, np.zeros_like(members), profits)[0] >= MIN_PLANTS:
            mean[-1] = np.log(profits.sum()) - covariance[-1, -1] / 2
        yield members, mean, covariance


def nearest_nodes(points: Floats, axis: Floats) -> Floats:
    """A row for each point, which shares it between the two nearest of an even axis's nodes."""
    distances = np.abs(np.clip(points, axis[0], axis[-1])[:, None] - axis)
    return np.maximum(1 - distances / (axis[1] - axis[0]), 0)
