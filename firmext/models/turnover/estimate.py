"""Both stages of the estimator, and one draw of the bootstrap of the whole chain."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firmext.errors import NOT_CONVERGED, Diagnostic, EstimationError
from firmext.estimation.convergence import Convergence, unconverged
from firmext.estimation.covariance import t_factor
from firmext.estimation.matching import Match
from firmext.estimation.mixture import typed
from firmext.estimation.processes import AR1Law
from firmext.estimation.resampling import plant_weights
from firmext.estimation.weights import Weights
from firmext.models.turnover.entry import EntryMoments, Prospects, count_candidates, match_entry
from firmext.models.turnover.exit import Decisions, ExitFit, fit_exit
from firmext.models.turnover.grid import Grid
from firmext.models.turnover.hidden_types import fit_types
from firmext.models.turnover.laws import choose_grid, productivity_law
from firmext.models.turnover.observed import Observed
from firmext.models.turnover.options import TurnoverOptions
from firmext.models.turnover.primitives import ENTRY, LAWS
from firmext.records import Floats

#: The level of productivity, which an error in the production function shifts, and its spread.
INITIAL = ("initial_productivity_mean", "initial_productivity_sd")


@dataclass(frozen=True)
class Estimate:
    """The estimates, with all that standard errors and tables are made from."""

    observed: Observed
    laws: Mapping[str, float]
    grid: Grid
    exit: ExitFit
    moments: EntryMoments
    prospects: Prospects
    entry: Floats  #: NaN if that stage has no solution
    match: Match | None  #: None if there was no search
    convergence: dict[str, Convergence]
    failures: list[str]

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.exit.names, *ENTRY)

    @cached_property
    def values(self) -> Floats:
        """The parameters, and then the rest of an economy, as ``other_names`` lists it."""
        return np.concatenate(
            [
                self.exit.values,
                self.entry,
                [self.laws[name] for name in LAWS],
                self.observed.productivity_moments(self.observed.last_period),
                self.moments.candidate_shares(self.entry, self.prospects),
                self.exit.outlook[:, 1],
            ]
        )


def other_names(types: int) -> tuple[str, ...]:
    shares = ("type_shares", "initial_type_shares")
    return (*LAWS, *INITIAL, *(typed(name, k + 1) for name in shares for k in range(types)))


def estimate(
    observed: Observed,
    laws: Mapping[str, float],
    options: TurnoverOptions,
    weights: Weights,
    year_weights: Floats | None = None,
    start: dict[str, float] | None = None,
) -> Estimate:
    """Estimate under given laws. A bootstrap weighs stage one's plants and stage two's years."""
    grid = choose_grid(observed, laws, options)
    model = grid.model(laws, options.discount)
    exit_fit: ExitFit
    exit_fit = plain = fit_exit(model, Decisions(observed, grid, weights.by_row), options)
    if options.types > 1:
        exit_fit = fit_types(model, observed, plain, weights.by_plant, options, start)
    convergence, failures = dict(exit_fit.convergence), []
    for name in unconverged(convergence):
        advice = (
            "The parameters are not estimates. If the step limit was reached, raise max_iter. Else "
            "the likelihood may have no maximum: hold demand_effect with fixed=, supply its law "
            f"with laws=, or lower {'types' if options.types > 1 else 'a discount near one'}."
        )
        failures.append(convergence[name].failure(f"The estimation of {name}", advice))

    candidates = options.potential_entrants or count_candidates(observed.years)
    moments = EntryMoments(observed, grid, candidates, options.entry_rule, year_weights)
    prospects = moments.prospects(exit_fit.outlook[:, 2:], exit_fit.outlook[:, 0], laws)
    entry, match = np.array([options.fixed.get(name, np.nan) for name in ENTRY]), None
    if not failures and np.isnan(entry).any():
        try:
            match = match_entry(moments, prospects, options)
        except EstimationError as error:
            ended = Convergence(converged=False, steps=0, residual=np.nan)
            failures = [
                Diagnostic(NOT_CONVERGED, f"The entry parameters have no solution. {error}")
            ]
        else:
            if (ended := match.best.convergence).converged:
                entry[np.isnan(entry)] = match.best.point
            else:
                advice = "So none are given. Try start=, or another number of potential_entrants."
                failures = [ended.failure("The search for the entry parameters", advice)]
        convergence["entry (moments)"] = ended
    return Estimate(
        observed, laws, grid, exit_fit, moments, prospects, entry, match, convergence, failures
    )


@dataclass(frozen=True)
class ChainDraw:
    """One draw of an estimate's values, from each source of sampling error.

    Plants are resampled, for productivity, its law and the exit choices. The aggregate laws rest on
    a few years that all plants share, so they are drawn from their sampling distribution, as are
    the years' common shocks to exit. The moments of entry are yearly, so years are resampled.
    """

    observed: Observed
    aggregate_laws: Sequence[AR1Law]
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
        laws = productivity_law(observed, self.options.laws, weights.by_row).by_name()
        for law in self.aggregate_laws:
            laws |= stationary(law, law.drawn(generator).values)
        year_weights = plant_weights(generator, int(observed.years.entering.sum()))
        options = replace(self.options, seed=int(generator.integers(2**32)))
        fit = estimate(observed, laws, options, weights, year_weights, self.start)
        if fit.failures:
            raise EstimationError(fit.failures[0].split(":")[0])
        scale = t_factor(self.degrees_of_freedom, generator)
        return (
            fit.values
            + scale * generator.standard_normal(len(self.common_shocks)) @ self.common_shocks
        )


def stationary(law: AR1Law, values: Floats) -> dict[str, float]:
    """A draw of a law. One past a unit root moves back to it, as the coefficients err together."""
    if values.size > 1 and law.estimated[1]:
        excess = values[1] - np.clip(values[1], -1, max(1, law.persistence))
        values = values - excess * law.covariance.matrix[1] / law.covariance.matrix[1, 1]
    return dict(zip(law.names, values.tolist(), strict=True))
