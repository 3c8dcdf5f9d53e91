"""What a model that takes a production result as its productivity needs from it.

Rows are matched by plant and year. With ``anticipated``, productivity is without the ex-post shock,
if the method tells the two apart.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firmext.data import Sample
from firmext.estimation.two_step import EarlierStep
from firmext.models.production.estimator import Point
from firmext.models.production.fit import Productivity, solve_again
from firmext.models.production.link import links
from firmext.models.production.result import ProductionResult
from firmext.records import Floats, Ints


def require_usable(result: ProductionResult) -> None:
    """Refuse a result under which productive plants would look unproductive."""
    result._require_usable()


def productivity_on(result: ProductionResult, sample: Sample, anticipated: bool = False) -> Floats:
    """The result's productivity for each row of a sample, or NaN."""
    return result._on(sample, anticipated)


def carried_error(
    result: ProductionResult, sample: Sample, anticipated: bool = True
) -> EarlierStep:
    """The production function as an earlier step, whose ``response`` is each row's productivity.

    That is zero in a row that has none. A later step puts its own response in its place.
    """
    fit = result._fitted(sample)
    (link,), weights = links([fit], sample), fit.weights.by_row
    columns = list(fit.derivatives(lambda moved: fit.productivity(moved, weights, anticipated)))
    influence = fit.influence.on_parameters
    if imputation := fit.imputation:
        columns += list(np.pad(imputation.covariates, ((0, 0), (weights.size, 0))))
        values = fit.productivity.estimated(fit.parameters, anticipated)
        influence = np.hstack([influence, imputation.influence(values, weights)])
    jacobian = np.zeros((len(sample), len(columns)))
    onto = np.zeros((sample.n_plants, len(columns)))
    jacobian[link.rows[link.at >= 0]] = np.transpose(columns)[link.at[link.at >= 0]]
    outside = link.carry(influence, np.eye(len(columns)), sample, onto)
    return EarlierStep(jacobian, onto, outside)


@dataclass(frozen=True)
class _Resampler:
    productivity: Productivity
    whole: Point
    weights: Floats
    plant: Ints  #: for each of the fit's rows, its plant's number in the sample, or -1
    at: Ints  #: for each of the sample's rows, its place among the fit's, or -1
    anticipated: bool

    def __call__(self, counts: Floats) -> Floats:
        weights = self.weights * np.append(counts, 1.0)[self.plant]
        parameters = solve_again(self.productivity.estimator, self.whole, weights)
        return np.append(self.productivity(parameters, weights, self.anticipated), np.nan)[self.at]


def resampler(
    result: ProductionResult, sample: Sample, anticipated: bool = False
) -> Callable[[Floats], Floats]:
    """Return a function from a count for each of the sample's plants to each row's productivity.

    It fits every step anew, and raises ``EstimationError`` if that fails. A plant of the panel
    that the sample lacks counts once in every draw.
    """
    fit = result._fitted(sample)
    (link,), at = links([fit], sample), np.full(len(sample), -1)
    at[link.rows] = link.at
    plant = link.plants(sample)[fit.data.sample.plant]
    return _Resampler(fit.productivity, fit.point, fit.weights.by_row, plant, at, anticipated)
