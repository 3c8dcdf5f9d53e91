"""Stage one with hidden, permanent types of plant, which differ in some profit parameters.

Plants that were there in the first year have already outlived their weaker rivals, and entry too
selects on productivity. So a plant's type depends on those initial conditions (Wooldridge 2005).
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from firmext.dynamic.choice_model import LinearModel, total
from firmext.dynamic.likelihood import evaluate
from firmext.errors import EstimationError
from firmext.estimation.likelihood import Likelihood, Maximum, maximise
from firmext.estimation.mixture import Mixture, maximise_types
from firmext.estimation.parameters import Parameter, Parameters
from firmext.kernels.logit import logistic
from firmext.models.turnover.exit import Decisions, ExitFit, Linearised
from firmext.models.turnover.grid import STAY
from firmext.models.turnover.observed import Observed
from firmext.models.turnover.options import TRAITS, TurnoverOptions
from firmext.models.turnover.primitives import PROFIT
from firmext.records import Floats

_STEP = 1e-5
_KEPT = 16  # solutions, each to be used again or to start a solve nearby


@dataclass
class ExitLikelihood(Likelihood):
    """Each plant's choices, by the nested fixed point."""

    model: LinearModel
    decisions: Decisions
    parameters: Parameters
    shocks: Floats | float = 0.0  #: added to each row's value of staying
    solved: dict[tuple[float, ...], tuple[Floats, Floats]] = field(default_factory=dict)

    def basis(self, values: Floats) -> Floats:
        """The value of staying at each state, as linear in the parameters near these values."""
        if (key := tuple(values.tolist())) not in self.solved:
            nearest = min(self.solved, key=lambda each: np.abs(each - values).sum(), default=None)
            guess = None if nearest is None else self.solved[nearest][1]
            trial = evaluate(self.model, self.decisions, values, guess)
            if trial is None:
                raise EstimationError("The Bellman equation has no solution at these values.")
            kept = list(self.solved.items())[-_KEPT:]
            self.solved = dict([*kept, (key, (trial.choice_basis[:, STAY], trial.value_basis))])
        return self.solved[key][0]

    def at_rows(self, values: Floats) -> tuple[Floats, Floats]:
        """Each row's value of staying, and its derivatives."""
        design = self.decisions.at_rows(self.basis(values)).take(self.decisions.places, axis=1)
        return total(design, values) + self.shocks, design[:-1]

    def contributions(self, values: Floats) -> tuple[Floats, Floats]:
        stay_value, derivatives = self.at_rows(values)
        exits = self.decisions.exits
        loglik = -np.logaddexp(0, (2 * exits - 1) * stay_value)
        scores = derivatives * (logistic(-stay_value) - exits)
        sums = self.decisions.by_plant(np.vstack([loglik, scores]))
        return sums[:, 0], sums[:, 1:]


@dataclass(frozen=True)
class TypedFit(ExitFit):
    maximum: Maximum
    comparison: pd.DataFrame | None  #: with fewer types; a draw of the bootstrap has none
    posterior: Floats  #: (plants, types)
    plant_weights: Floats
    groups: Floats  #: (2, plants): the weights of the entrants, and of the last year's plants

    def linearised(self, nearby: Sequence[Mapping[str, float]], discount: float) -> Linearised:
        inverse, mixture = np.nan_to_num(self.maximum.covariance("hessian")), self._with()
        score, years = self._score(mixture), np.eye(self.decisions.periods.size)
        shocked = (self._with(shocks=_STEP * each[self.decisions.year]) for each in years)
        by_year = np.array([score - self._score(each) for each in shocked]) @ inverse / _STEP
        models = (self.decisions.grid.model(laws, discount) for laws in nearby)
        others = [self._with(model=each, solved={}) for each in models]
        by_law = (np.reshape([*map(self._score, others)], (-1, score.size)) - score) @ inverse
        by_parameter = np.empty((score.size, *self.outlook.shape))
        for k, step in enumerate(np.diag([_STEP * each.unit for each in mixture.parameters])):
            up, down = (_outlook(mixture, self.values + x, self.groups) for x in (step, -step))
            by_parameter[k] = (up - down) / (2 * step[k])
        direct = [_outlook(each, self.values, self.groups) - self.outlook for each in others]
        indirect = np.tensordot(by_law, by_parameter, 1)
        return Linearised(
            inverse_information=inverse,
            influence=np.nan_to_num(self.maximum.influence()) * self.plant_weights[:, None],
            by_year=by_year,
            by_law=by_law,
            outlook_by_parameter=by_parameter,
            outlook_by_law=np.reshape(direct, indirect.shape) + indirect,
            convergence=self.maximum.convergence,
        )

    def score(self, decisions: Decisions) -> Floats:
        return self._score(self._with(decisions=decisions))

    def _score(self, mixture: Mixture) -> Floats:
        return self.plant_weights @ mixture.contributions(self.values)[1]

    def _with(self, **changes: Any) -> Mixture:
        """The mixture, with other fields in its ``ExitLikelihood``."""
        mixture: Any = copy.copy(self.maximum.likelihood)
        mixture.likelihood = replace(mixture.likelihood, **changes)
        return mixture


def fit_types(
    model: LinearModel,
    observed: Observed,
    plain: ExitFit,
    weights: Floats,
    options: TurnoverOptions,
    start: dict[str, float] | None,
) -> TypedFit:
    """Search from several starts around the fit without types, or in a bootstrap from ``start``."""
    decisions, sample = plain.decisions, observed.sample
    # A unit of any parameter moves the value of staying by about two, at the usual state.
    derivatives = ExitLikelihood(model, decisions, Parameters()).at_rows(plain.values)[1]
    units = 2 / np.sqrt(np.mean(derivatives**2, axis=1) + 1e-12)
    parameters = Parameters(
        Parameter(name, value, unit=unit)
        for name, value, unit in zip(PROFIT, plain.values, units, strict=True)
    )
    likelihood = ExitLikelihood(model, decisions, parameters)

    entrant = np.bincount(sample.plant, sample.entry == 1) > 0
    measured = np.flatnonzero(~np.isnan(observed.productivity))[::-1]
    first = np.full(sample.n_plants, observed.productivity[measured].mean())
    first[sample.plant[measured]] = observed.productivity[measured]
    traits = dict(zip(TRAITS, (1.0 - entrant, first), strict=True))
    varying, tol, comparison = options.varying or (), max(options.tol, 1e-9), None
    mixture = Mixture(likelihood, types=options.types, varying=varying, covariates=traits)
    fixed, begin = (
        {name: value for name, value in given.items() if name in mixture.parameters.names}
        for given in (options.fixed, start or options.start)
    )
    if start:
        maximum = maximise(mixture, fixed=fixed, start=begin, weights=weights, tol=tol)
    else:
        own = replace(options, fixed=fixed, start=begin, tol=tol)
        found = maximise_types(likelihood, own, varying=varying, covariates=traits, weights=weights)
        maximum, comparison = found.maximum, found.comparison

    last = np.bincount(sample.plant, observed.period == observed.last_period)
    groups = np.array([entrant if entrant.any() else last, last], dtype=np.float64) * weights
    posterior = mixture.type_probabilities(maximum.values)
    by_row = posterior[decisions.plant].T
    by_type = np.array([likelihood.at_rows(maximum.values[at])[0] for at in mixture.places])
    return TypedFit(
        names=maximum.names,
        values=maximum.values,
        decisions=decisions,
        loglik=maximum.loglik,
        convergence={"exit (hidden types)": maximum.convergence},
        exit_probability=(by_row * logistic(-by_type)).sum(axis=0),
        shares=by_row @ decisions.weights / decisions.weights.sum(),
        outlook=_outlook(mixture, maximum.values, groups),
        maximum=maximum,
        comparison=comparison,
        posterior=posterior,
        plant_weights=weights,
        groups=groups,
    )


def _outlook(mixture: Mixture, values: Floats, groups: Floats) -> Floats:
    assert isinstance(mixture.likelihood, ExitLikelihood)
    shares = groups @ mixture.type_probabilities(values) / groups.sum(axis=1, keepdims=True)
    stay_value = [total(mixture.likelihood.basis(values[at]), values[at]) for at in mixture.places]
    return np.hstack([shares.T, stay_value])
