"""Standard errors that carry the fitted laws and any production function (Murphy and Topel 1985).

The same plants drive every step, so each row's influence on the estimates is its own, plus that
through the laws and productivity. How the estimates respond to those is found by solving again.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from firmext.dynamic.grid import is_common
from firmext.dynamic.likelihood import solve_positive
from firmext.estimation.covariance import Covariance, among_all, cluster_covariance, only_free
from firmext.estimation.likelihood import COV_TYPES
from firmext.models import production
from firmext.models.discrete_choice import linear
from firmext.models.discrete_choice.estimate import ChoiceEstimate, Choices, mixed
from firmext.models.discrete_choice.likelihood import PseudoLikelihood
from firmext.records import Floats

FEW_PLANTS = 30  #: with fewer, the sandwich is over rows, whose scores the model makes independent
_STEP = 1e-3  # of a difference, in standard errors


def covariance(found: ChoiceEstimate, kind: str) -> Covariance:
    """Of ``found.values``."""
    weights, size, total = found.weights, found.point.size, found.values.size
    scores, bread = _scores(found, kind)
    known = np.append(~np.isnan(np.diag(bread)), np.ones(total - size, dtype=bool))
    bread, to_reported = np.nan_to_num(bread), _reporting(found)
    by_rows = weights.n_clusters < FEW_PLANTS and not (weights.cluster_name or found.shares)
    unit = np.arange(weights.plant.size) if by_rows else weights.clusters[weights.plant]
    summed = scipy.sparse.csr_array((np.ones(unit.size), (unit, np.arange(unit.size))))

    effect = np.zeros((size, total))
    effect[:, :size] = bread @ to_reported.T
    own = summed @ scores @ effect
    if found.shares and found.maximum:
        likelihood: Any = found.maximum.likelihood
        gaps = likelihood.type_probabilities(found.point)[:, 1:] - found.values[found.shares]
        own[:, found.shares] += summed @ _on_rows(found, gaps * found.plant_shares[:, None])
    earlier, others = np.zeros_like(own), []
    for words, influence, outside, response in _earlier_steps(found, summed, effect):
        if influence is not None:
            earlier += influence @ response.T
        others.append(replace(outside, description=words).through(response))

    if kind != "sandwich":
        matrix = np.pad(to_reported @ bread @ to_reported.T, (0, total - size))
        result = Covariance(matrix + earlier.T @ earlier, COV_TYPES[kind])
    elif by_rows:
        result = Covariance(cluster_covariance(own + earlier), "sandwich, over the rows")
    else:
        result = weights.clustered(cluster_covariance(own + earlier), COV_TYPES[kind])
    if kind == "sandwich" and (yearly := _from_periods(found, scores @ effect)):
        others.append(yearly)
    for each in others:
        result = result.plus(each)
    return replace(result, matrix=only_free(result.matrix, known))


def _scores(found: ChoiceEstimate, kind: str) -> tuple[Floats, Floats]:
    """The rows' weighted scores, and the inverse information: NaN where there is no error."""
    names, weights = found.names, found.weights
    if found.maximum and found.plan.options.types != 1:
        by_plant = np.asarray(found.maximum.likelihood.contributions(found.point)[1])
        bread = found.maximum.covariance("outer_product" if kind == "outer_product" else "hessian")
        return _on_rows(found, by_plant * weights.of_plants[:, None]), bread
    free = [names.index(name) for name in found.plan.free]
    scores = np.zeros((weights.plant.size, len(names)))
    if found.maximum:
        exact: Any = found.maximum.likelihood
        scores[:, free] = exact.by_row(exact.expansion(found.point), found.point)[1].T
        free = [names.index(name) for name in found.maximum.free_of_bounds]
    elif found.quick:
        scores[:, free] = linear.row_scores(*found.quick[1:])
    scores *= weights.by_row[:, None]
    if kind == "outer_product":
        information = scores[:, free].T @ scores[:, free]
    elif found.maximum:
        return scores, found.maximum.covariance("hessian")
    elif found.quick:
        information = linear.information(*found.quick)
    inverse = solve_positive(information, np.eye(len(free)))
    return scores, among_all(information * np.nan if inverse is None else inverse, free, len(names))


def _on_rows(found: ChoiceEstimate, by_plant: Floats) -> Floats:
    """Put what belongs to a whole plant in its first row."""
    rows = np.zeros((found.weights.plant.size, by_plant.shape[1]))
    rows[found.data.observed.history.sample.first_rows] = by_plant
    return rows


def _reporting(found: ChoiceEstimate) -> Floats:
    """The derivatives of the parameters as reported, in those that the likelihood takes."""
    jacobian, point = np.eye(found.point.size), found.point
    if found.shares and found.maximum:
        mixture: Any = found.maximum.likelihood
        anchored = PseudoLikelihood(mixture.likelihood, point[mixture.places[0]])
        near = mixed(anchored, found.plan, found.data.observed)
        near = near.refined(point) or near
        centre = found.reported(near, point)
        for k, each in enumerate(mixture.parameters):
            step = 1e-6 * each.derivative(point[k])
            jacobian[:, k] = (found.reported(near, point + step * jacobian[:, k]) - centre) / step
    return jacobian


def _earlier_steps(
    found: ChoiceEstimate, summed: Any, effect: Floats
) -> Iterator[tuple[str, Floats | None, Covariance, Floats]]:
    """For each: words, the units' influence on it, its error from elsewhere, and the response."""
    data, weights, history = found.data, found.weights, found.data.observed.history
    if not (found.laws or history.stages):
        return

    def outcome(other: Choices, laws: list[Any]) -> Floats:
        """The values after a Newton step from here, on other rows or under other laws."""
        likelihood = mixed(found.likelihood_on(other), found.plan, other.observed)
        gradient = weights.of_plants @ likelihood.contributions(found.point)[1]
        reported = found.reported(likelihood, found.point)
        return np.concatenate([reported, *(law.values for law in laws)]) + gradient @ effect

    centre = outcome(data, found.laws)
    for number, law in enumerate(found.laws):
        influence: Any = None if law.influence is None else summed @ law.influence
        influence = influence.toarray() if scipy.sparse.issparse(influence) else influence
        outside = law.covariance or Covariance(np.zeros((law.values.size,) * 2), "")
        variances = np.diag(outside.matrix) if influence is None else (influence**2).sum(axis=0)
        response = np.zeros((centre.size, law.values.size))
        for k in np.flatnonzero(variances > 1e-28 * law.values**2).tolist():
            move = np.eye(1, law.values.size, k)[0] * _STEP * variances[k] ** 0.5
            laws = [*found.laws]
            laws[number] = replace(law, values=law.values + move)
            response[:, k] = (outcome(data.under([laws[number]]), laws) - centre) / move[k]
        yield "with the fitted laws" * (number == 0), influence, outside, response
    for name, result in history.stages.items():
        carried = production.carried_error(result, history.whole)
        assert carried.influence is not None
        assert carried.outside is not None
        ours = np.isin(np.arange(history.whole.n_plants), history.whole.plant[history.kept])
        outside = Covariance(
            carried.outside.matrix + carried.influence[~ours].T @ carried.influence[~ours], ""
        )
        response = np.zeros((centre.size, len(outside.matrix)))
        for k, direction in enumerate(carried.response.T):
            step = 1e-4 * history.now[name].std() / (np.abs(direction).max() + 1e-100)
            other = data.on({name: history.values[name] + step * direction})
            laws = other.fit_laws(weights.by_row)
            response[:, k] = (outcome(other.under(laws), laws) - centre) / step
        influence = summed @ _on_rows(found, carried.influence[ours])
        yield "with the production function", influence, outside, response


def _from_periods(found: ChoiceEstimate, influence: Floats) -> Covariance | None:
    """Where plants share a state, they may share shocks too (Donald and Lang 2007).

    This is the part of the periods' summed influence that independent rows would not explain.
    """
    common = sum(map(is_common, found.data.economy.states.values()))
    period = np.unique(found.data.sample.year, return_inverse=True)[1] if common else None
    if period is None or found.plan.options.types != 1 or (left := period.max() - common) < 1:
        return None
    sums = np.array([np.bincount(period, each) for each in influence.T])
    size = np.sqrt((influence**2).sum(axis=0)) + 1e-150
    excess = sums @ sums.T * (period.max() + 1) / left - influence.T @ influence
    roots, vectors = np.linalg.eigh(excess / np.outer(size, size))
    matrix = vectors * np.maximum(roots, 0) @ vectors.T * np.outer(size, size)
    return Covariance(matrix, "with shocks common to a period", float(left))
