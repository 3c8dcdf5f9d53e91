"""A linear Gaussian state-space model, checked and laid out as ``kalman.h`` needs it."""

import numpy as np
from numpy.typing import ArrayLike

from firmext import checks
from firmext.errors import SpecificationError
from firmext.records import Floats

_ROUNDING = 1e-13  # a variance below this share of those that it came from is taken as zero


class StateSpace:
    """The arguments of ``kalman_smooth``, for data with ``observed`` columns."""

    def __init__(
        self,
        observed: int,
        transition: ArrayLike,
        state_cov: ArrayLike,
        design: ArrayLike,
        obs_cov: ArrayLike,
        initial_mean: ArrayLike,
        initial_cov: ArrayLike,
    ) -> None:
        square = checks.floats("transition", transition)
        n = self.states = max(1, len(square)) if square.ndim else 1
        self.transition = _shaped("transition", square, (n, n))
        self.state_cov = _covariance("state_cov", state_cov, n)
        self.design = _shaped("design", design, (observed, n))
        self.obs_cov = _covariance("obs_cov", obs_cov, observed)
        self.initial_mean = _shaped("initial_mean", initial_mean, (n,))
        self.initial_cov = _covariance("initial_cov", initial_cov, n)
        self.correlated = not _is_diagonal(self.obs_cov)
        self.negligible = self._negligible()

    def roots(self) -> list[Floats]:
        """Square roots of the first state's, the shocks' and the errors' covariances."""
        return [_root(each) for each in (self.initial_cov, self.state_cov, self.obs_cov)]

    def _negligible(self) -> Floats:
        """The variance below which an observation counts as known, at first and in later periods.

        It is zero wherever the period's own shocks and errors are sure to bring some news.
        """
        negligible = np.zeros((2, len(self.design)))
        noisy = _brings_news(self.obs_cov)
        if noisy.all():
            return negligible
        variances = np.zeros(self.states)
        for row, shocks in zip(negligible, (self.initial_cov, self.state_cov), strict=True):
            variances += shocks.diagonal()
            known = ~(noisy | _brings_news(self.design @ shocks @ self.design.T + self.obs_cov))
            if known.any():
                scale = (np.abs(self.design) @ np.sqrt(variances)) ** 2 + self.obs_cov.diagonal()
                row[known] = _ROUNDING * scale[known]
        return negligible


def _shaped(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Check the shape. Leading axes of length one may be left out."""
    array = checks.finite_floats(name, values)
    if (1,) * (len(shape) - array.ndim) + array.shape != shape:
        raise SpecificationError(
            f"{name} must have shape {shape}, but has shape {array.shape}. The rows of transition "
            "set the number of states, and the last axis of y the number observed."
        )
    return array.reshape(shape)


def _is_diagonal(matrix: Floats) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def _correlations(cov: Floats) -> tuple[Floats, Floats]:
    """Split off the standard deviations, so that no test depends on the variables' units."""
    sd = np.sqrt(np.abs(cov.diagonal()))
    unit = np.where(sd > 0, sd, sd.max() or 1.0)
    return sd, cov / unit / unit[:, None]


def _covariance(name: str, values: ArrayLike, size: int) -> Floats:
    cov = _shaped(name, values, (size, size))
    if _is_diagonal(cov) and cov.min() >= 0:
        return cov
    scaled = _correlations(cov)[1]
    if np.abs(scaled - scaled.T).max() > 1e-6:
        raise SpecificationError(f"{name} must be symmetric, as a covariance matrix is.")
    cov = (cov + cov.T) / 2
    if np.linalg.eigvalsh(scaled)[0] < -1e-6:
        raise SpecificationError(
            f"{name} must be positive semidefinite, as a covariance matrix is, but has the "
            f"eigenvalue {np.linalg.eigvalsh(cov)[0]:.6g}."
        )
    return cov


def _brings_news(cov: Floats) -> np.ndarray:
    """Whether each variable keeps some variance, given those before it."""
    if _is_diagonal(cov):
        return cov.diagonal() > 0
    left = _correlations(cov)[1]
    for i in range(len(left) - 1):
        if left[i, i] > _ROUNDING:
            left[i + 1 :, i + 1 :] -= np.outer(left[i + 1 :, i], left[i, i + 1 :] / left[i, i])
    return left.diagonal() > _ROUNDING


def _root(cov: Floats) -> Floats:
    """The s.d. times the symmetric root of the correlations: it is continuous, even if singular."""
    sd, correlations = _correlations(cov)
    if _is_diagonal(cov):
        return np.diag(sd)
    values, vectors = np.linalg.eigh(correlations)
    values[values < _ROUNDING] = 0
    return sd[:, None] * (vectors * np.sqrt(values)) @ vectors.T
