"""Standard errors that carry the fitted laws and any production function (Murphy and Topel 1985).

The same plants drive every step, so each row's influence on the estimates is its own, plus that
through the laws and productivity. How the estimates respond to those is found by solving again.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from firmext.dynamic.states import Lagged
from firmext.errors import EstimationError
from firmext.estimation.covariance import Covariance, cluster_covariance, only_free
from firmext.estimation.likelihood import COV_TYPES
from firmext.estimation.model import Resampler
from firmext.estimation.parameters import SCALES
from firmext.estimation.two_step import EarlierStep, response, two_step
from firmext.estimation.weights import Weights
from firmext.models import production
from firmext.models.discrete_choice import linear
from firmext.models.discrete_choice.estimate import ChoiceEstimate, Choices
from firmext.models.discrete_choice.laws import Law, is_certain
from firmext.models.discrete_choice.likelihood import PseudoLikelihood
from firmext.records import Floats

FEW_PLANTS = 30  #: with fewer, the sandwich is over rows, whose scores the model makes independent
_FEW_VALUES = 4  # of a choice, for each to have a common shock of its own
_FEWEST_DEGREES = 0.5  # of freedom among the periods, for a shock to show


def covariance(found: ChoiceEstimate, kind: str) -> Covariance:
    """Of ``found.values``: the parameters, and then the laws' values."""
    scores, effect, from_information = _first_order(found, kind)
    steps = _earlier_steps(found, effect)
    if kind != "sandwich":
        return two_step(Covariance(from_information, COV_TYPES[kind]), steps)
    result = two_step(_influence(found, scores, effect), steps, partial(_sandwich, found))
    if periods := _from_periods(found, scores, effect):
        result = periods.added_to(result)
    return replace(result, matrix=only_free(result.matrix, ~np.isnan(np.diag(from_information))))


def with_common_shocks(of_plants: Resampler, found: ChoiceEstimate) -> Resampler:
    """Resampling plants keeps the periods' shocks as they were, so each draw gets their error."""
    grid, names = found.data.observed.grid, found.maximum.names
    periods = _from_periods(found, *_first_order(found, "sandwich")[:2]) if grid.common else None
    if not periods:
        return of_plants
    scales = found.data.economy._scales(names)
    return partial(_one_draw, of_plants, periods.excess, [scales.get(x, "linear") for x in names])


def _one_draw(
    of_plants: Resampler,
    yearly: Covariance,
    scales: list[str],
    weights: Weights,
    generator: np.random.Generator,
) -> Floats:
    values, steps = of_plants(weights, generator), yearly.draw(generator)
    for k, scale in enumerate(scales):
        values[k] = SCALES[scale].moved(values[k], steps[k])
    return values


def _first_order(found: ChoiceEstimate, kind: str) -> tuple[Floats, Floats, Floats]:
    """The rows' scores, their effect on the values, and the covariance that the information gives.

    That covariance is NaN for a parameter with no error, and zero for the laws' values.
    """
    scores = found.row_scores() * found.weights.by_row[:, None]
    inverse = _inverse_information(found, scores, kind)
    known = np.ones(found.values.size, dtype=bool)
    known[: len(inverse)] = ~np.isnan(np.diag(inverse))
    inverse[np.isnan(inverse)] = 0
    jacobian = _reporting(found, np.sqrt(np.diag(inverse)))
    effect = inverse @ jacobian.T
    return scores, effect, only_free(jacobian @ effect, known)


def _inverse_information(found: ChoiceEstimate, scores: Floats, kind: str) -> Floats:
    """NaN where there is no error. The outer product is of rows, unless types tie them together."""
    best = found.maximum
    if kind == "outer_product" and found.plan.types == 1:
        free = [best.names.index(name) for name in best.free_of_bounds]
        return linear.inverse((scores.T @ scores)[np.ix_(free, free)], best)
    if isinstance(best, linear.LinearMaximum):
        return best.inverse_hessian()
    return best.covariance("outer_product" if kind == "outer_product" else "hessian")


def _over_rows(found: ChoiceEstimate) -> bool:
    weights = found.weights
    return weights.n_clusters < FEW_PLANTS and not weights.cluster_name and found.plan.types == 1


def _by_unit(found: ChoiceEstimate, by_row: Any) -> Any:
    """Add up each plant's rows, which may be sparse, unless the sandwich is over the rows."""
    if _over_rows(found):
        return by_row
    rows = by_row.shape[0]
    ends = np.append(found.data.sample.first_rows, rows)
    return scipy.sparse.csr_array((np.ones(rows), np.arange(rows), ends)) @ by_row


def _influence(found: ChoiceEstimate, scores: Floats, effect: Floats) -> Floats:
    """What each unit's choices add to the values."""
    own, weights = _by_unit(found, scores @ effect), found.weights
    if found.shares:  # which plants were drawn moves the types' shares of the rows too
        sizes = np.bincount(weights.plant, weights.by_row)[:, None] / weights.by_row.sum()
        own[:, found.shares] += sizes * (found.posterior[:, 1:] - found.values[found.shares])
    return own


def _sandwich(found: ChoiceEstimate, influence: Floats) -> Covariance:
    if _over_rows(found):
        return Covariance(cluster_covariance(influence), "sandwich, over the rows")
    weights = found.weights
    return weights.clustered(cluster_covariance(influence, weights.clusters), "sandwich")


def _reporting(found: ChoiceEstimate, errors: Floats) -> Floats:
    """The derivatives of the values as reported, in the parameters that the likelihood takes."""
    point, jacobian = found.maximum.values, np.eye(found.values.size, errors.size)
    if found.shares:  # each type keeps its policy, so that a difference costs no solution
        anchored = PseudoLikelihood(found.exact, point[found.mixture.places[0]])
        near = found.plan.mixed(anchored, found.data.observed)
        reported = partial(found.reported, near.refined(point) or near)
        jacobian[: point.size] = response(reported, point, errors)
    return jacobian


def _earlier_steps(found: ChoiceEstimate, effect: Floats) -> Iterator[EarlierStep]:
    data, weights, observed = found.data, found.weights, found.data.observed
    if not (found.laws or observed.stages):
        return
    plan, point = found.plan, found.maximum.values

    def outcome(other: Choices, laws: list[Law]) -> Floats:
        """The values after a Newton step from here, on other rows or under other laws."""
        one_type = plan.likelihood(other, weights, found.exact.solved if found.exact else ())
        likelihood = plan.mixed(one_type, other.observed)
        gradient = weights.of_plants @ likelihood.contributions(point)[1]
        reported = found.reported(likelihood, point)
        return np.concatenate([reported, *(law.values for law in laws)]) + gradient @ effect

    def under_law(law: Law, values: Floats) -> Floats:
        moved = replace(law, values=values)
        return outcome(data.under([moved]), [moved if x is law else x for x in found.laws])

    def on_productivity(name: str, directions: Floats, move: Floats) -> Floats:
        other = data.on({name: observed.values[name] + directions @ move})
        laws = other.fit_laws(weights.by_row)
        return outcome(other.under(laws), laws)

    centre = outcome(data, found.laws)
    for law in found.laws:
        influence = None if law.covariance else _by_unit(found, law.influence)
        outside = law.covariance or Covariance(np.zeros((law.values.size,) * 2), "")
        errors = outside.errors if influence is None else np.sqrt((influence**2).sum(axis=0))
        words = "with the fitted laws" if law is found.laws[0] else ""
        derivatives = response(partial(under_law, law), law.values, errors, centre)
        yield EarlierStep(derivatives, influence, replace(outside, description=words))
    for name, result in observed.stages.items():
        step: Any = production.carried_error(result, observed.whole)
        sizes = 0.1 * observed.now[name].std() / (np.abs(step.response).max(axis=0) + 1e-100)
        moved = partial(on_productivity, name, step.response)
        by_row = np.zeros((weights.plant.size, sizes.size))
        by_row[data.sample.first_rows] = step.influence[observed.plants]
        others = np.delete(step.influence, observed.plants, axis=0)
        matrix = step.outside.matrix + others.T @ others
        outside = Covariance(matrix, "with the production function")
        derivatives = response(moved, 0 * sizes, sizes, centre)
        yield EarlierStep(derivatives, _by_unit(found, by_row), outside)


class _Periods(NamedTuple):
    excess: Covariance  #: the error from the periods' shocks, which errors by plant lack
    whole: Floats  #: each value's variance through the periods' means, with their sampling error

    def added_to(self, by_plant: Covariance) -> Covariance:
        """The periods cannot tell a small excess from none, so all of ``whole`` has few degrees."""
        total, degrees = by_plant.plus(self.excess), self.excess.degrees
        variance = np.diag(total.matrix)
        noise = by_plant.errors**4 / by_plant.degrees + np.fmin(self.whole, variance) ** 2 / degrees
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.where(noise > 0, variance**2 / noise, np.inf)
        fewest = np.minimum(by_plant.degrees, degrees)
        return replace(total, degrees_of_freedom=np.maximum(found, fewest))


def _from_periods(found: ChoiceEstimate, scores: Floats, effect: Floats) -> _Periods | None:
    """Where plants share a state, they may share shocks to payoffs too (Donald and Lang 2007).

    The shocks' covariance is the part of the periods' summed residuals that independent rows would
    not explain. The estimates respond to a shock as their influence covaries with its residuals.
    """
    grid = found.data.observed.grid
    if not grid.common:
        return None
    period = np.unique(found.data.sample.year, return_inverse=True)[1]
    by_period = scipy.sparse.csr_array((np.ones(period.size), (period, np.arange(period.size))))
    residuals = scipy.linalg.orth(_residuals(found), 1e-6)  # so their cross-products are I
    sums = by_period @ residuals
    squares, vectors = np.linalg.eigh(sums.T @ sums)
    residuals, influence = residuals @ vectors, scores @ effect
    left, by_chance, by_shocks = _left_by_the_fit(residuals, influence, by_period)
    shown = left > _FEWEST_DEGREES
    # If the states only count the periods, parameters that absorb a shock are those periods' own.
    enough = shown.all() and period.max() > len(grid.common)
    if not (enough or all(is_certain(grid.states[name]) for name in grid.common)):
        raise EstimationError(
            f"All plants share {', '.join(grid.common)}, so errors need choices in "
            f"{max(len(grid.common), period.max()) + 2} periods or more, and these are in "
            f"{period.max() + 1}. Add periods; or, if a period's plants share no other shock, fit "
            "with cov_type='hessian' and no bootstrap."
        )
    if not shown.any():
        return None
    shocks = (residuals - (sums @ vectors / np.bincount(period)[:, None])[period])[:, shown]
    if found.mixture:  # a choice also changes what the plant's other rows say of its type
        influence = _influence(found, scores, effect)[found.weights.plant]
    responses = np.array([by_period @ (influence * each[:, None]) for each in shocks.T])
    excess = np.maximum(squares - by_chance, 0)[shown, None] / by_shocks[shown, None]
    sampling = 1 / np.fmax(by_period @ shocks**2, 1e-12).T  # the variance of a period's mean
    matrix = np.tensordot(responses * excess[..., None], responses, ((0, 1), (0, 1)))
    degrees = max((by_chance[shown] ** 2 / by_shocks[shown]).min(), 1.0)
    return _Periods(
        Covariance(matrix, "with shocks common to a period", float(degrees)),
        np.tensordot(excess + sampling, responses**2),
    )


def _left_by_the_fit(residuals: Floats, influence: Floats, by_period: Any) -> Floats:
    """For each shock: the periods that the parameters leave free, and the traces of M and M M.

    The periods' summed residuals have the covariance M + variance M M. M is the diagonal of their
    sizes, less what the scores explain: so a large period that a parameter fits shows no shock.
    """
    lengths = np.linalg.norm(influence, axis=0)
    basis = scipy.linalg.orth(influence[:, lengths > 0] / lengths[lengths > 0], 1e-8)
    found = []
    for each in residuals.T:
        sizes, fitted = by_period @ each**2, by_period @ (basis * each[:, None])
        explained = (fitted**2).sum(axis=1)
        rest = sizes - explained
        square = sizes @ (rest - explained) + np.sum((fitted.T @ fitted) ** 2)
        found.append([np.sum(rest / np.fmax(sizes, 1e-12)), rest.sum(), square])
    return np.transpose(found)


def _residuals(found: ChoiceEstimate) -> Floats:
    """(rows, shocks): what a shock pays for the choice that was made, less its expectation.

    There is a shock to each value of a choice, or to each unit if it has many; and one to changing
    a choice whose last value is a state.
    """
    observed, grid, ccp = found.data.observed, found.data.observed.grid, found.ccp()
    paid: list[Any] = []
    for name, values in grid.choices.items():
        own = grid.alternatives[name][:, None]
        few = values.size <= _FEW_VALUES
        paid += [own == x for x in values[1:]] if few else [own / np.ptp(values)]
    for name, state in grid.states.items():
        if isinstance(state, Lagged):
            paid.append(grid.codes[state.choice][:, None] != observed.nearest[name])
    surprises = (np.arange(len(ccp))[:, None] == observed.chosen) - ccp
    return np.transpose([(each * surprises).sum(axis=0) * found.weights.by_row for each in paid])
