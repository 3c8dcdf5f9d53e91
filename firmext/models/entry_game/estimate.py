"""The estimators: two-step, NPL and EPL, and the likelihood on which hidden types are mixed.

Each round of the three is a logit whose index is linear in the parameters. NPL (Aguirregabiria and
Mira 2007) holds rivals' behaviour fixed in that index. EPL (Dearing and Blevins 2025) lets it
react, by a Newton step, so that its fixed point is maximum likelihood.
"""

from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation import progress
from firmext.estimation.convergence import Convergence, unconverged
from firmext.estimation.covariance import Covariance
from firmext.estimation.likelihood import Likelihood, MaximumEstimate
from firmext.estimation.logit import fit_logit
from firmext.estimation.mixture import TypedMaximum, TypeOptions, maximise_types
from firmext.estimation.options import checked, optional
from firmext.estimation.parameters import Parameter, Parameters
from firmext.estimation.processes import checked_chain
from firmext.estimation.two_step import EarlierStep, two_step
from firmext.estimation.weights import Weights
from firmext.models.entry_game.equilibrium import follow, played
from firmext.models.entry_game.game import SHOCKS, Game, Play, log_odds, members
from firmext.models.entry_game.observed import Markets
from firmext.records import Floats

_TWO_STEP_DRAWS = 200


class GameOptions(TypeOptions):
    method: str = checked(checks.one_of, ("epl", "npl", "two_step"))
    discount: float = checked(lambda _, value: checks.discount_factor(value))
    transitions: Floats | None = optional(checked_chain)
    sizes: Floats | None = optional(checks.finite_floats)
    shocks: str = checked(checks.one_of, SHOCKS)
    scrap_value: float = checked(checks.finite)

    def _check(self) -> None:
        sizes, chain = self.sizes, self.transitions
        if sizes is not None and sizes.shape != (sizes.size if chain is None else len(chain),):
            raise SpecificationError("sizes must be a list, with one for each row of transitions.")
        if sizes is not None and not (sizes.size and np.all(np.diff(sizes) > 0)):
            raise SpecificationError("sizes must be in rising order, with no value twice.")
        if self.types > 1 and self.method != "epl":
            raise SpecificationError("Hidden types need maximum likelihood. Remove method=.")
        if self.method == "two_step" and not self.bootstrap:  # which carries its first step
            vars(self)["bootstrap"] = _TWO_STEP_DRAWS


@dataclass(frozen=True)
class GameEstimate:
    values: Floats  #: the parameters, and then the values of the law of size if that was fitted
    convergence: Mapping[str, Convergence]
    plays: list[Play]  #: the equilibrium of each type
    loglik: float
    design: Floats | None = None  #: after rounds: the last one's, (free parameters, moves)
    typed: TypedMaximum | None = None  #: after a search on the likelihood


def estimate(
    data: Markets, options: GameOptions, weights: Floats, whole: GameEstimate | None
) -> GameEstimate:
    """In a draw of the bootstrap, ``whole`` is the whole sample's estimate."""
    law = data.law(weights) if options.transitions is None else None
    chain, counts = law.matrix if law else np.asarray(options.transitions), data.counts.T @ weights
    if whole and options.method != "two_step":
        play = replace(whole.plays[0].game, transitions=chain).play(whole.plays[0].values)
    else:
        values = np.array([[options.fixed.get(name, 0.0) for name in data.names]])
        known = options.discount, options.scrap_value, options.shocks
        game = Game(values, data.traits, data.sizes, chain, *known).at(values)
        found = _rounds(data, _smooth_start(data, game, counts), counts, options, "two_step")
        play, start = found.plays[0], options.start | options.fixed
        if options.start and options.method != "two_step":
            values = np.array(list(map(start.get, data.names, found.values)))
            play = played(play.game.at(values), play.values).play
    if options.method == "npl":
        found = _rounds(data, play, counts, options, "npl")
    elif options.method == "epl":
        if whole and whole.typed:
            options = replace(options, start=whole.typed.maximum.by_name(), starts=1)
        found = _maximum_likelihood(data, play, options, weights)
    return replace(found, values=np.append(found.values, law.values if law else []))


def _smooth_start(data: Markets, game: Game, counts: Floats) -> Play:
    """Behaviour by a logit in the state, since a sample leaves many states empty."""
    n, lagged = game.firms, members(game.firms)[:, None]
    own = np.eye(n)[:, :, None, None]
    features = [*own, *(own * lagged), lagged.sum(axis=0) - lagged, game.sizes[:, None]]
    features += list(game.traits.T[..., None, None, None])
    every = np.array([np.broadcast_to(each, game.shape).ravel() for each in features])
    every /= np.abs(every).max(axis=1, keepdims=True).clip(1e-300)
    roots, axes = np.linalg.eigh(every[:, data.cell] @ every[:, data.cell].T)
    every = axes[:, roots > 1e-10 * roots[-1]].T @ every  # the directions that the data tell apart
    design = np.vstack([every.take(data.cell, axis=1), np.zeros(counts.size)])[:, None]
    # A trace of each choice everywhere keeps the logit finite where a firm never leaves.
    gain = fit_logit(design, data.choices * counts + 0.5 / counts.size, tol=1e-4).estimates @ every
    if game.shocks == "normal":
        gain = scipy.special.ndtri_exp(scipy.special.log_expit(gain))
    return game.behaving(gain.reshape(game.shape))


def _rounds(
    data: Markets, play: Play, counts: Floats, options: GameOptions, method: str
) -> GameEstimate:
    """Rounds of one estimator, until the gains from being active stop moving."""
    free = [name not in options.fixed for name in data.names]
    response, change = None, 1.0
    for step in range(1, options.max_iter + 1):
        # A round need be no more exact than the estimates are so far.
        tol = 1e-8 if options.method == "two_step" else min(1e-3, 1e-3 * change)
        solve = partial(play.solve, rivals_react=method == "epl", tol=tol)
        response = solve(play.payoff_basis()[free], start=response)
        values, move = play.game.parameters[0].copy(), solve(play.residual[None])[0]
        # Normal shocks' log odds are made linear too, which leaves the fixed point as it is.
        odds, derivatives = log_odds(data.gains(play.values), options.shocks)
        design = data.gains(response)
        offset = odds + derivatives * (data.gains(move) - values[free] @ design)
        index = np.vstack([derivatives * design, offset])[:, None]
        fit = fit_logit(index, data.choices * counts, start=values[free], tol=max(tol, 1e-9))
        move += np.tensordot(fit.estimates - values[free], response, 1)
        values[free] = fit.estimates
        old, play = play, play.game.at(values).play(play.values + move)
        change = float(np.abs(play.gain - old.gain).max()) * (method != "two_step")
        progress.status(f"round {step}, log-likelihood {fit.loglik:,.2f}")
        if not (change > options.tol and fit.convergence.converged):
            break
    name = "two-step search" if method == "two_step" else f"{method.upper()} iteration"
    converged = change <= options.tol and fit.convergence.converged
    record = Convergence(converged=converged, steps=step, residual=change)
    loglik = float(counts @ data.likelihoods(play)[0])
    return GameEstimate(values, {name: record}, [play], loglik, design)


class MarketLikelihood(Likelihood):
    """The nested fixed point: a market's likelihood, on the equilibria that continue ``play``."""

    def __init__(self, data: Markets, play: Play) -> None:
        self._data, self._known = data, deque([play], maxlen=16)
        sds = [1] * len(data.firms) + [data.sizes.std() or 1, 1, 1, *data.traits.std(axis=0)]
        declared = zip(data.names, play.game.parameters[0], sds, strict=True)
        self.parameters = Parameters(Parameter(name, x, unit=2 / sd) for name, x, sd in declared)

    def play(self, values: Floats) -> Play:
        near = min(self._known, key=lambda each: np.abs(each.game.parameters[0] - values).max())
        self._known.append(follow(near, near.game.at(values)).arrived())
        return self._known[-1]

    def contributions(self, values: Floats) -> tuple[Floats, Floats]:
        data, play = self._data, self.play(values)
        logliks, scores, _ = data.likelihoods(play)
        design = data.gains(play.solve(play.payoff_basis()))
        return data.counts @ logliks, data.counts @ (scores * design).T


def _maximum_likelihood(
    data: Markets, play: Play, options: GameOptions, weights: Floats
) -> GameEstimate:
    """By EPL. With types, or where misfit makes it cycle or diverge, by a direct search as well."""
    start = None
    with suppress(EstimationError):
        epl = _rounds(data, play, data.counts.T @ weights, options, "epl")
        if not unconverged(epl.convergence):
            if options.types == 1:
                return epl
            start = epl.plays[0]
    varying: list[str] = []
    for name in options.varying or ["fixed_cost"]:
        varying += data.names[: len(data.firms)] if name == "fixed_cost" else [name]
    size, firms = data.sizes[data.level[data.first]], data.lagged[data.first].sum(axis=1)
    first = {"first size": size, "first firms": firms}
    likelihood = MarketLikelihood(data, start or played(play.game).play)
    typed = maximise_types(likelihood, options, varying=varying, covariates=first, weights=weights)
    found, plays = typed.maximum, [likelihood.play(each) for each in typed.by_type.values]
    convergence = MaximumEstimate(found).convergence
    return GameEstimate(found.values, convergence, plays, found.loglik, typed=typed)


def covariance(
    data: Markets, estimate: GameEstimate, options: GameOptions, weights: Weights
) -> Covariance:
    """A market moves the estimates through its firms' moves, and through its changes of size."""
    law, weight = data.law(weights.by_plant), weights.by_plant[:, None]
    fitted = options.transitions is None
    nudges = law.influence() if fitted else np.zeros((0, *law.counts.shape))
    by_law = [_response_of_gains(data, play, nudges) for play in estimate.plays]
    if estimate.typed:  # the scores' derivatives in the law come from the information equality
        own, posterior = estimate.typed.maximum.influence(), estimate.typed.probabilities[1]
        scores = sum(
            share[:, None] * (data.counts @ (data.likelihoods(play)[1] * gains).T)
            for play, share, gains in zip(estimate.plays, posterior.T, by_law, strict=True)
        )
        response = -(scores * weight).T @ own
    else:
        # NPL and EPL both make the moves' scores orthogonal to the last round's design. Those
        # scores respond to the parameters through the equilibrium, as only EPL's design does.
        (play,), free = estimate.plays, [name not in options.fixed for name in data.names]
        design = effects = np.asarray(estimate.design)
        if options.method == "npl":
            effects = data.gains(play.solve(play.payoff_basis()[free], tol=1e-6))
        _, errors, information = data.likelihoods(play)
        weighted = design * information * (data.counts.T @ weights.by_plant)
        inverse = np.full((sum(free), len(free)), np.nan)  # for a parameter that is held
        inverse[:, free] = np.linalg.inv(effects @ weighted.T)
        own = data.counts @ (errors * design).T @ inverse
        response = -by_law[0] @ weighted.T @ inverse
    if not fitted:
        return weights.covariance(own * weight)
    step = EarlierStep(np.hstack([response, nudges[:, law.counts > 0]]).T, data.changes * weight)
    both = two_step(np.pad(own * weight, [(0, 0), (0, len(nudges))]), [step], weights.covariance)
    return replace(both, description=both.description + ", with the fitted law of size")


def _response_of_gains(data: Markets, play: Play, nudges: Floats) -> Floats:
    """(nudges, moves): how each move's gain responds to changes in the chain, in equilibrium."""
    direct = np.zeros((len(nudges), *play.values.shape))
    for column, nudge in zip(direct, nudges, strict=True):
        column[:] = play.expect(play.game.discount * nudge @ play.value)
    return data.gains(play.solve(direct, tol=1e-5))
