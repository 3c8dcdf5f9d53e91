"""Covariances: clustered, carried through an earlier step, and resting on a few years.

A parameter with no standard error holds NaN, and one that the data do not bound has an infinite
variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from firmext.errors import EstimationError
from firmext.records import Bools, Floats, Ints


@dataclass(frozen=True)
class Covariance:
    """A covariance, the words for how it was computed, and how well it is itself estimated."""

    matrix: Floats
    description: str
    #: Of Student's t, for all parameters or for each. Infinite for an error from many plants.
    degrees_of_freedom: Floats | float = np.inf

    @property
    def degrees(self) -> Floats:
        """The degrees of freedom of each parameter."""
        return np.full(len(self.matrix), self.degrees_of_freedom, dtype=np.float64)

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.matrix))

    def draw(self, generator: np.random.Generator) -> Floats:
        """A draw of the estimates' error, from Student's t."""
        return normal_draw(self.matrix, generator) * t_factor(self.degrees_of_freedom, generator)

    def quantiles(self) -> Floats:
        """For each parameter, the standard errors from its estimate to a 95% interval's end."""
        return scipy.special.stdtrit(np.fmin(self.degrees, 1e18), 0.975)

    def plus(self, other: Covariance) -> Covariance:
        """Add an independent source of error. Degrees of freedom are Satterthwaite's (1946)."""
        matrix = self.matrix + other.matrix
        noise = sum(np.diag(each.matrix) ** 2 / each.degrees_of_freedom for each in (self, other))
        with np.errstate(divide="ignore", invalid="ignore"):
            degrees = np.where(noise > 0, np.diag(matrix) ** 2 / noise, np.inf)
        description = ", ".join(filter(None, [self.description, other.description]))
        return Covariance(matrix, description, degrees)

    def through(self, jacobian: Floats) -> Covariance:
        """The delta method: for functions with these derivatives, a row each. NaN counts as 0."""
        known = np.nan_to_num(self.matrix, nan=0.0, posinf=np.inf)
        parts = jacobian**2 * np.diag(known)
        with np.errstate(divide="ignore", invalid="ignore"):
            noise = (parts / self.degrees_of_freedom).sum(axis=1) / parts.sum(axis=1)
            degrees = np.where(noise > 0, 1 / noise, np.inf)
        return replace(self, matrix=jacobian @ known @ jacobian.T, degrees_of_freedom=degrees)


def from_years(response: Floats, residuals: Floats, coefficients: Ints | int) -> Covariance:
    """The error that comes from shocks which a year's plants share (Donald and Lang 2007).

    ``response`` has the estimates' derivatives in each year's shock, (parameters, years), and
    ``residuals`` the estimated shocks, to which ``coefficients`` yearly terms were fitted. Add the
    result to a covariance by plant from which the years' means have been taken out.

    Several shocks that are correlated within a year have an axis before the years, and NaN in a
    year that one lacks. A parameter has the fewest degrees of freedom of those that move it.
    """
    several = residuals.ndim == 2
    if not several:
        response, residuals = response[:, None], residuals[None]
    years = (~np.isnan(residuals)).sum(axis=1)
    if ((degrees := years - coefficients + 0.0) < 1).any():
        raise EstimationError(
            f"{years.min()} years cannot give errors for {coefficients} coefficients that vary "
            "only by year. Hold one with fixed=, or add years."
        )
    scaled = np.nan_to_num(residuals) / np.sqrt(degrees)[:, None]
    matrix = np.tensordot(scaled @ scaled.T @ response, response, ((1, 2), (1, 2)))
    description = f"with shocks common to a year (t on {residuals.shape[1]} years)"
    fewest = np.where(response.any(axis=2), degrees, np.inf).min(axis=1, initial=np.inf)
    return Covariance(matrix, description, fewest if several else degrees.item())


def cluster_covariance(influence: Floats, clusters: Ints | None = None) -> Floats:
    """The covariance of a sum of rows, which are independent across clusters, or each alone."""
    if clusters is not None:
        present = np.bincount(clusters) > 0
        sums: list[np.ndarray] = [np.bincount(clusters, each)[present] for each in influence.T]
        influence = np.transpose(sums)
    count = len(influence)
    return influence.T @ influence * (count / (count - 1) if count > 1 else np.nan)


def t_factor(degrees: Floats | float, generator: np.random.Generator) -> Floats:
    """What turns normal draws into Student's t. One chi-square quantile serves all the degrees."""
    distinct, each = np.unique(np.fmin(degrees, 1e12), return_inverse=True)  # the quantile is slow
    factors = np.sqrt(distinct / scipy.special.chdtri(distinct, generator.random()))
    return factors[each].reshape(np.shape(degrees))


def normal_draw(covariance: Floats, generator: np.random.Generator) -> Floats:
    """A draw with mean zero and this covariance: zero wherever the variance is NaN or zero."""
    varies, sd, root = correlation_root(covariance)
    draw = np.zeros(len(covariance))
    draw[varies] = sd * (root @ generator.standard_normal(sd.size))
    return draw


def correlation_root(covariance: Floats) -> tuple[Ints, Floats, Floats]:
    """The places with a variance above zero, their s.d., and their correlations' symmetric root."""
    varies = np.flatnonzero(np.diag(covariance) > 0)
    sd = np.sqrt(np.diag(covariance)[varies])
    correlation = np.nan_to_num(covariance[np.ix_(varies, varies)] / np.outer(sd, sd))
    roots, vectors = np.linalg.eigh(correlation)
    return varies, sd, vectors * np.sqrt(np.maximum(roots, 0)) @ vectors.T


def among_all(covariance: Floats, places: Sequence[int] | Ints, size: int) -> Floats:
    """Put the covariance of some parameters at their places among all, with NaN for the rest."""
    whole = np.full((size, size), np.nan)
    whole[np.asarray(places, dtype=np.intp)[:, None], places] = covariance
    return whole


def only_free(covariance: Floats, free: Bools) -> Floats:
    """Put NaN in the rows and columns of the parameters that are held fixed."""
    return np.where(np.outer(free, free), covariance, np.nan)
