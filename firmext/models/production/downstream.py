"""What a model that takes a production result as its productivity needs from it.

Rows are matched by plant and year. With ``anticipated``, productivity is without the ex-post shock,
if the method tells the two apart.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from firmext.data import Sample
from firmext.estimation.two_step import EarlierStep
from firmext.models.production.link import Link, links
from firmext.models.production.result import ProductionResult
from firmext.records import Floats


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
        values = fit.productivity(fit.parameters, weights, anticipated)
        influence = np.hstack([influence, imputation.influence(values, weights)])
    response = np.zeros((len(sample), len(columns)))
    response[link.rows] = np.transpose(columns)[link.at]
    onto = np.zeros((sample.n_plants, len(columns)))
    return EarlierStep(response, onto, link.carry(influence, np.eye(len(columns)), onto))


def resampler(
    result: ProductionResult, sample: Sample, anticipated: bool = False
) -> Callable[[Floats], Floats]:
    """Return a function from a count for each of the sample's plants to each row's productivity.

    It fits every step anew, and raises ``EstimationError`` if that fails. A plant of the panel
    that the sample lacks counts once in every draw.
    """
    (link,) = links([result._fitted(sample)], sample)
    return partial(_on_draw, link, len(sample), anticipated)


def _on_draw(link: Link, size: int, anticipated: bool, counts: Floats) -> Floats:
    fit, values = link.fit, np.full(size, np.nan)
    weights = fit.weights.by_row * np.append(counts, 1.0)[link.plants][fit.variables.plant]
    values[link.rows] = fit.productivity(fit.solve_again(weights), weights, anticipated)[link.at]
    return values
