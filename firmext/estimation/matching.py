"""The pieces of a moment-matching estimator: where its searches ended, and its errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmext.estimation.optimize import EndPoint
from firmext.records import Floats


@dataclass(frozen=True)
class Match:
    """Where the search from each start ended, and the lowest of those."""

    ends: list[EndPoint]
    best: EndPoint

    def table(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The end points, as columns."""
        points = np.array([end.point for end in self.ends])
        return {
            "start": np.arange(1, len(self.ends) + 1),
            **dict(zip(names, points.T, strict=True)),
            "objective": np.array([end.objective for end in self.ends]),
            "steps": np.array([end.convergence.steps for end in self.ends]),
            "converged": np.array([end.convergence.converged for end in self.ends]),
        }


def covariance_of_means(rows: Floats) -> Floats:
    """The covariance of the columns' means over independent rows. NaN entries are skipped."""
    known = ~np.isnan(rows)
    count = known.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = np.where(known, rows - np.nansum(rows, axis=0) / count, 0)
        scaled = centred / np.sqrt(count * (count - 1.0))
    return scaled.T @ scaled


def response(jacobian: Floats) -> Floats:
    """How estimates move with each weighted gap, given the gaps' Jacobian. NaN if unidentified."""
    scale = np.linalg.norm(jacobian, axis=0)
    if np.isfinite(scale).all() and (scale > 0).all():
        left, singular, right = np.linalg.svd(jacobian / scale, full_matrices=False)
        if (singular > 1e-6).all():
            return -(right.T / singular) @ left.T / scale[:, None]
    return np.full(jacobian.T.shape, np.nan)
