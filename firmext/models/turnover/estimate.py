"""Both stages of the estimator, and one draw of the bootstrap of the whole chain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from firmext.errors import NOT_CONVERGED, Diagnostic, EstimationError
from firmext.estimation.convergence import Convergence, unconverged
from firmext.estimation.covariance import t_factor
from firmext.estimation.matching import Match
from firmext.estimation.mixture import typed
from firmext.estimation.processes import AR1Law
from firmext.estimation.resampling import plant_weights
from firmext.estimation.weights import Weights
from firmext.models.turnover.entry import EntryModel
from firmext.models.turnover.exit import Decisions, ExitFit, fit_exit
from firmext.models.turnover.grid import Grid
from firmext.models.turnover.hidden_types import fit_types
from firmext.models.turnover.laws import Laws, choose_grid, productivity_law
from firmext.models.turnover.observed import Observed
from firmext.models.turnover.options import TurnoverOptions
from firmext.models.turnover.primitives import ENTRY, LAWS, PROFIT
from firmext.records import Floats

#: What follows the parameters among an estimate's values. Last come the types' shares among the
#: candidates, and then among the last year's plants.
REST = (*LAWS, "initial_productivity_mean", "initial_productivity_sd")


@dataclass(frozen=True)
class Estimate:
    """The estimates, with all that standard errors and tables are made from."""

    observed: Observed
    laws: Laws
    options: TurnoverOptions
    grid: Grid
    exit: ExitFit
    entry_model: EntryModel
    entry: Floats  #: NaN if that stage has no solution
    moments: Floats  #: the model's, by year
    candidate_shares: Floats
    match: Match | None  #: None if there was no search
    convergence: dict[str, Convergence]
    failures: list[str]

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.exit.names, *ENTRY)

    @cached_property
    def values(self) -> Floats:
        """The parameters, and then the ``REST`` of an economy."""
        laws = [law.values for law in self.laws.each]
        initial = self.observed.productivity_moments(self.observed.last_period)
        shares = self.candidate_shares, self.exit.outlook[:, 1]
        return np.concatenate([self.exit.values, self.entry, *laws, initial, *shares])


def economy_fields(parameters: Sequence[str], values: Floats) -> dict[str, Any]:
    """From an estimate's values. What types differ in is their mean, and their shifts from it."""
    by_name = dict(zip((*parameters, *REST), values.tolist(), strict=False))
    shares = np.nan_to_num(values[len(by_name) :], nan=1.0).clip(1e-9).reshape(2, -1)
    shares /= shares.sum(axis=1, keepdims=True)
    fields: dict[str, Any] = {name: by_name.get(name) for name in (*PROFIT, *ENTRY, *REST)}
    fields["type_shifts"] = {}
    fields["type_shares"], fields["initial_type_shares"] = map(tuple, shares.tolist())
    for name in PROFIT:
        if name not in by_name:
            by_type = np.array([by_name[typed(name, k + 1)] for k in range(shares.shape[1])])
            fields[name] = float(by_type @ shares[0])
            fields["type_shifts"][name] = tuple((by_type - fields[name]).tolist())
    return fields


def estimate(
    observed: Observed,
    laws: Laws,
    options: TurnoverOptions,
    weights: Weights,
    year_weights: Floats | None = None,
    start: dict[str, float] | None = None,
) -> Estimate:
    """Estimate under given laws. A bootstrap weighs stage one's plants and stage two's years."""
    grid = choose_grid(observed, laws.by_name, options)
    model = grid.model(laws.by_name, options.discount)
    exit: ExitFit = fit_exit(model, Decisions(observed, grid, weights.by_row), options)
    if options.types > 1:
        exit = fit_types(model, observed, exit, weights.by_plant, options, start)
    convergence, failures = dict(exit.convergence), []
    for name in unconverged(convergence):
        advice = (
            "The parameters are not estimates. If the step limit was reached, raise max_iter. Else "
            "the likelihood may have no maximum: hold demand_effect with fixed=, supply its law "
            f"with laws=, or lower {'types' if options.types > 1 else 'a discount near one'}."
        )
        failures.append(convergence[name].failure(f"The estimation of {name}", advice))

    law = laws.productivity.values
    entry_model = EntryModel(observed, grid, options, exit.outlook, law, year_weights)
    entry, match = np.array([options.fixed.get(name, np.nan) for name in ENTRY]), None
    if not failures and np.isnan(entry).any():
        try:
            match = entry_model.match()
        except EstimationError as error:
            ended = Convergence(converged=False, steps=0, residual=np.nan)
            text = f"The entry parameters have no solution. {error}"
            failures = [Diagnostic(NOT_CONVERGED, text)]
        else:
            if (ended := match.best.convergence).converged:
                entry[np.isnan(entry)] = match.best.point
            else:
                advice = "So none are given. Try start=, or another number of potential_entrants."
                failures = [ended.failure("The search for the entry parameters", advice)]
        convergence["entry (moments)"] = ended
    second_stage = entry_model, entry, *entry_model.exact(entry), match
    return Estimate(observed, laws, options, grid, exit, *second_stage, convergence, failures)


@dataclass(frozen=True)
class ChainDraw:
    """One draw of an estimate's values, from each source of sampling error.

    Plants are resampled, for productivity, its law and the exit choices. The aggregate laws rest on
    a few years that all plants share, so they are drawn from their sampling distribution, as are
    the years' common shocks to exit. The moments of entry are yearly, so years are resampled.
    """

    observed: Observed
    laws: Laws
    options: TurnoverOptions
    start: dict[str, float]
    #: Estimates productivity again for given counts of the plants; None if it is a plain column.
    productivity: Callable[[Floats], Floats] | None
    plant_weights: Floats  #: before resampling
    common_shocks: Floats  #: what they do to the values, as independent rows
    degrees_of_freedom: float

    def __call__(self, weights: Weights, generator: np.random.Generator) -> Floats:
        observed = self.observed
        if self.productivity is not None:
            counts = np.round(weights.of_plants / self.plant_weights)
            observed = replace(observed, productivity=self.productivity(counts))
        if np.ptp(observed.exit[observed.decides & (weights.by_row > 0)]) == 0:
            raise EstimationError("The draw has no exits, or no survivors.")
        own = productivity_law(observed, self.options.laws, weights.by_row)
        demand, rate, market = (_stationary_draw(law, generator) for law in self.laws.each[1:])
        laws = Laws(own, demand, rate, market)
        year_weights = plant_weights(generator, int(observed.years.entering.sum()))
        options = replace(self.options, seed=int(generator.integers(2**32)))
        fit = estimate(observed, laws, options, weights, year_weights, self.start)
        if fit.failures:
            raise EstimationError(fit.failures[0].split(":")[0])
        scale = t_factor(self.degrees_of_freedom, generator)
        shocks = scale * generator.standard_normal(len(self.common_shocks))
        return fit.values + shocks @ self.common_shocks


def _stationary_draw(law: AR1Law, generator: np.random.Generator) -> AR1Law:
    """A draw of a law. One past a unit root moves back to it, as the coefficients err together."""
    values = law.drawn(generator).values
    if values.size > 1 and law.estimated[1]:
        excess = values[1] - np.clip(values[1], -1, max(1, law.persistence))
        values = values - excess * law.covariance.matrix[1] / law.covariance.matrix[1, 1]
    return replace(law, values=values)
