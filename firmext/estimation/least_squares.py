"""Ordinary least squares with a constant, for laws of motion and other small regressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import scipy
from numpy.typing import ArrayLike

from firmext.errors import EstimationError
from firmext.records import Floats

#: A column with less than this share of its variance left, given the others, is collinear.
_COLLINEAR = 1e-11
_LIKE_A_TREND = 0.9


@dataclass(frozen=True)
class Regression:
    """Coefficients, the constant first, with their classical covariance."""

    coefficients: Floats
    covariance: Floats
    residuals: Floats
    residual_sd: float  #: with the divisor n - k
    degrees_of_freedom: float  #: n - k


def regress(
    outcome: Floats,
    regressors: Sequence[Floats],
    *,
    what: str,
    weights: Floats | None = None,
    constant: bool = True,
) -> Regression:
    """Regress on the regressors, by default with a constant. ``weights`` count each row's copies.

    Raises ``EstimationError``, naming ``what``, if rows are too few or the regressors collinear.
    """
    weights = np.ones(outcome.size) if weights is None else weights
    count, size = weights.sum(), len(regressors) + constant
    if count <= size:
        raise EstimationError(
            f"Fitting {what} needs more than {size} observations, but there are {count:.0f}."
        )
    columns = np.array([*regressors, outcome], dtype=np.float64)
    if not np.isfinite(columns).all():
        raise EstimationError(f"Cannot fit {what}: a value is missing or infinite.")
    means = columns @ weights / count * constant
    columns -= means[:, None]
    moments = (columns * weights) @ columns.T
    if is_collinear(moments[:-1, :-1] / count, means[:-1]):
        raise EstimationError(f"Cannot fit {what}: a regressor is constant, or moves with another.")
    inverse = np.linalg.inv(moments[:-1, :-1])
    slopes = inverse @ moments[:-1, -1]
    residuals = columns[-1] - slopes @ columns[:-1]
    variance = weights @ residuals**2 / (count - size)
    if not constant:
        return Regression(slopes, variance * inverse, residuals, variance**0.5, count - size)

    uncentre = np.vstack([-means[:-1], np.eye(size - 1)])
    covariance = uncentre @ inverse @ uncentre.T
    covariance[0, 0] += 1 / count
    coefficients = np.concatenate([[means[-1] - means[:-1] @ slopes], slopes])
    return Regression(coefficients, variance * covariance, residuals, variance**0.5, count - size)


def is_collinear(covariance: Floats, means: Floats | float = 0.0) -> bool:
    """Whether columns with these moments are collinear with each other or with a constant."""
    sd = np.sqrt(np.diag(covariance))
    if (sd <= 1e-10 * np.abs(means)).any():
        return True
    correlation = covariance / np.outer(sd, sd)
    return bool((np.linalg.eigvalsh(correlation) < _COLLINEAR).any())


def are_collinear(columns: ArrayLike) -> bool:
    """The same for the columns themselves, given as rows."""
    rows = np.atleast_2d(columns)
    return rows.shape[1] < 2 or is_collinear(np.atleast_2d(np.cov(rows)), rows.mean(axis=1))


def dependent_columns(products: Floats, tol: float = _COLLINEAR) -> dict[int, list[int]]:
    """From cross-products: each column that earlier ones span, with those that it takes to do so.

    A column is spanned if they leave no more than ``tol`` of its sum of squares.
    """
    kept, found, squares = list[int](), dict[int, list[int]](), np.diag(products)
    root, failed = scipy.linalg.lapack.dpotrf(products)
    if not failed and (np.diag(root) ** 2 > tol * squares).all():  # what each column leaves
        return found
    for column, square in enumerate(squares):
        loadings = np.linalg.solve(products[np.ix_(kept, kept)], products[kept, column])
        if square - loadings @ products[kept, column] > tol * square:
            kept.append(column)
        else:
            found[column] = list(compress(kept, loadings**2 * squares[kept] > 1e-8 * square))
    return found


def trend_correlation(values: Floats, time: np.ndarray) -> float | None:
    """A series' correlation with time, if so high that its effect can't be told from a trend's."""
    if np.ptp(values) == 0 or np.ptp(time) == 0:
        return None
    correlation = float(np.corrcoef(values, time)[0, 1])
    return correlation if abs(correlation) > _LIKE_A_TREND else None
