"""Linear GMM from cross-products, whatever the shape of the data that they were summed over.

The moments are Z'(y − Xb). A weight W is held as a root R with W = RR', so that minimising the
criterion is least squares of R'Z'y on R'Z'X.
"""

from dataclasses import dataclass

import numpy as np

from firmext.errors import EstimationError
from firmext.records import Floats

#: An eigenvalue below this share of the largest is rounding error.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Solution:
    """The coefficients that minimise a GMM criterion."""

    coefficients: Floats
    moments: Floats  #: Z'(y − Xb), at the solution
    criterion: float  #: Hansen's J, if the weight is the inverse of the moments' covariance
    influence: Floats  #: (X'Z W Z'X)⁻¹ X'Z W: how the coefficients move with the moments
    covariance: Floats  #: (X'Z W Z'X)⁻¹, which is right only for that same weight

    def sandwich(self, moment_covariance: Floats) -> Floats:
        """The coefficients' covariance, for any weight."""
        return self.influence @ moment_covariance @ self.influence.T


def inverse_root(matrix: Floats, negligible: float = _NEGLIGIBLE) -> Floats:
    """Return R such that RR' is a generalised inverse of a positive semi-definite matrix.

    R has as many columns as the matrix has rank, judged without regard to the variables' units.
    """
    scale = _reciprocal(np.sqrt(np.diag(matrix).clip(0)))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > negligible * values.max(initial=0)
    return vectors[:, kept] * scale[:, None] / np.sqrt(values[kept])


def solve(products: Floats, root: Floats, fixed: Floats | None = None) -> Solution:
    """Minimise the criterion. ``products`` is Z'[y X], and ``root`` is the weight's root.

    ``fixed`` has a value for each coefficient to hold, and NaN for each to estimate.
    """
    fixed = np.full(products.shape[1] - 1, np.nan) if fixed is None else fixed
    free, held = np.isnan(fixed), np.nan_to_num(fixed)
    design = root.T @ products[:, 1:][:, free]
    scale = _reciprocal(np.linalg.norm(design, axis=0))
    left, singular, right = np.linalg.svd(design * scale, full_matrices=False)
    rank = np.count_nonzero(singular**2 > _NEGLIGIBLE * singular.max(initial=0) ** 2)
    if rank < scale.size:
        raise EstimationError(f"The instruments identify only {rank} of {scale.size} coefficients.")
    half = np.zeros((free.size, scale.size))
    half[free] = right.T * scale[:, None] / singular
    influence = half @ left.T @ root.T
    coefficients = held + influence @ (products[:, 0] - products[:, 1:] @ held)
    moments = products[:, 0] - products[:, 1:] @ coefficients
    return Solution(coefficients, moments, criterion(moments, root), influence, half @ half.T)


def criterion(moments: Floats, root: Floats) -> float:
    """The moments' weighted sum of squares."""
    return float(np.sum((moments @ root) ** 2))


def _reciprocal(sizes: Floats) -> Floats:
    return 1 / np.where(sizes > 0, sizes, np.inf)
