"""Standard errors by the delta method, through production, the laws of motion and both stages.

Sampling error enters through some *inputs*: stage one's estimates at given laws, the laws, the
moments of entry, and the last year's productivity. One Jacobian carries them to every estimate.

The inputs err for two reasons. Plants are a sample: each adds its influence, and those are
clustered. Years are a sample too: each has a residual in exit, in the three moments of entry, and
in the two laws of demand. Those six are correlated, since a year of many exits raises demand per
plant. Their covariance is estimated from the years, with Student's t (Donald and Lang 2007), and
the years' means are taken out of the plants' influence so that nothing counts twice.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from firmext.estimation.covariance import Covariance
from firmext.estimation.matching import covariance_of_means, response
from firmext.estimation.optimize import forward_jacobian
from firmext.estimation.two_step import EarlierStep
from firmext.estimation.weights import Weights
from firmext.kernels.logit import logistic
from firmext.models.turnover.entry import IDENTIFIED_BY, yearly_moments
from firmext.models.turnover.estimate import Estimate
from firmext.models.turnover.exit import Decisions
from firmext.models.turnover.laws import FittedLaws, productivity_law
from firmext.models.turnover.options import COV_TYPES, TurnoverOptions
from firmext.models.turnover.primitives import BELIEVED_LAWS, ENTRY, LAWS, PROFIT
from firmext.records import Floats

_STEP = 1e-5  # of a standard error


class YearlyResidual(NamedTuple):
    values: Floats  #: on the laws' calendar, NaN where there is none
    loading: Floats  #: (years, inputs): what a unit of each year's residual does
    degrees: float


class Uncertainty:
    """Covariances of an estimate's ``values``, followed by three marginal effects on exit."""

    def __init__(
        self,
        fit: Estimate,
        laws: FittedLaws,
        options: TurnoverOptions,
        weights: Weights,
        carried: EarlierStep | None,
    ) -> None:
        """``carried`` is the production function's error, if productivity came from one."""
        self._fit, self._laws, self._options = fit, laws, options
        self._weights, self.carried = weights, carried
        ends = np.cumsum([0, fit.exit.values.size, len(LAWS), 3, 2])
        self._own, self._of_laws, self._gaps, self._initial = map(slice, ends[:-1], ends[1:])
        self._size = int(ends[-1])
        self._law_covariance = scipy.linalg.block_diag(
            *(law.covariance.matrix for law in laws.each)
        )
        self._model_moments = fit.moments.exact(fit.entry, fit.prospects)

        # The laws are nudged along their own errors, in which no two steps nearly cancel.
        moving = np.flatnonzero(np.diag(self._law_covariance)[: len(BELIEVED_LAWS)] > 0)
        nudges = np.zeros((moving.size, len(LAWS)))
        nudges[:, moving] = (
            _STEP * np.linalg.cholesky(self._law_covariance[np.ix_(moving, moving)]).T
        )
        at = np.array([fit.laws[name] for name in LAWS])
        nearby = [dict(zip(LAWS, each, strict=True)) for each in at + nudges]
        self._linear = fit.exit.linearised(
            [fit.grid.model(each, options.discount) for each in nearby]
        )
        self.convergence = self._linear.convergence
        self._jacobian = self._derivatives(at, nudges, moving)

    def covariance(self, cov_type: str) -> Covariance:
        if cov_type != "robust":
            return Covariance(self._from_information(cov_type), COV_TYPES[cov_type])
        plants, years = self.sources("robust")
        stages = " and in productivity" * (self.carried is not None)
        total = plants.plus(years)
        matrix = total.matrix.copy()
        for place in self._unbounded:
            matrix[place], matrix[:, place], matrix[place, place] = np.nan, np.nan, np.inf
        return replace(total, matrix=matrix, description=total.description + stages)

    def sources(self, cov_type: str) -> tuple[Covariance, ...]:
        """Independent parts of the covariance, which the draws for bands take one by one."""
        return self._robust if cov_type == "robust" else (self.covariance(cov_type),)

    def ratio_moments(self) -> Floats | None:
        """For Fieller's intervals: each parameter's covariance with the relative error in
        demand_persistence, and that error's variance. Both are zero where it divides nothing.

        Exit shows what this year's demand is worth, and that is demand_effect times how long demand
        lasts. So the effect is a ratio, and exchange_rate_effect and fixed_cost move with it.
        """
        fit, law, fixed = self._fit, self._laws.each[1], self._options.fixed
        through_rate = "exchange_rate_effect" in fixed and law.values[2] != 0
        if self._options.cov_type != "robust" or "demand_effect" in fixed or through_rate:
            return None
        size = len(fit.names)
        place = size + LAWS.index("demand_persistence")
        row = np.add(*(each.matrix[place] for each in self._robust)) / (law.persistence or 1e-9)
        divided = [name.partition("[")[0] in PROFIT[1:] and name not in fixed for name in fit.names]
        return (
            np.array([row[:size], np.full(size, row[place] / (law.persistence or 1e-9))]) * divided
        )

    def common_shocks(self) -> tuple[Floats, float]:
        """What the years' shocks to exit add to the plants' own sampling error, as independent
        rows, with the degrees of freedom.
        """
        residual, weights = self._exit_residual, self._fit.exit.decisions.weights
        variance = np.nansum(residual.values**2) / max(residual.degrees, 1)
        excess = max(variance - weights @ weights / weights.sum(), 0)
        rows = np.sqrt(excess) * residual.loading @ self._jacobian[: self._fit.values.size].T
        return rows, max(residual.degrees, 1)

    def _derivatives(self, laws: Floats, nudges: Floats, moving: np.ndarray) -> Floats:
        """Of the values and marginal effects, a row each, in the inputs."""
        fit, linear, size = self._fit, self._linear, self._fit.exit.values.size
        # A case for each of stage one's parameters, and for each nudge of the laws.
        steps = _STEP * np.sqrt(np.diag(linear.inverse_information))
        own = np.vstack([np.diag(steps), linear.by_law])
        outlook = np.tensordot(own, linear.outlook[:size], 1)
        outlook[size:] += linear.outlook[size:]
        outlook += fit.exit.outlook
        moved_laws = np.vstack([np.zeros((size, len(LAWS))), nudges])
        by_case = dict(zip(LAWS, (laws + moved_laws).T[:, :, None], strict=True))
        prospects = fit.moments.prospects(outlook[..., 2:], outlook[..., 0], by_case)

        def averages(entry: Floats) -> Floats:
            return fit.moments.average(fit.moments.exact(entry, fit.prospects))

        def shares(entry: Floats) -> Floats:
            return fit.moments.candidate_shares(entry, fit.prospects)

        # Simulated moments are step functions, so the derivatives always come from the exact ones.
        free = np.flatnonzero([name not in self._options.fixed for name in ENTRY])
        matched, on_entry = fit.moments.average(self._model_moments), np.zeros((3, 3))
        used = np.ix_(IDENTIFIED_BY[free], free)
        if free.size:
            on_entry[used] = -response(forward_jacobian(averages, fit.entry, matched)[used]).T
        gaps = matched - fit.moments.average(fit.moments.exact(fit.entry, prospects))
        entry, candidates = np.nan_to_num(gaps) @ on_entry, shares(fit.entry)
        on_shares = forward_jacobian(shares, fit.entry, candidates).T
        effects = marginal_effects(fit, np.vstack([fit.exit.outlook[None], outlook]))
        changes = np.hstack(
            [
                own,
                entry,
                moved_laws,
                np.zeros((len(own), 2)),
                fit.moments.candidate_shares(fit.entry, prospects) - candidates + entry @ on_shares,
                outlook[..., 1] - fit.exit.outlook[:, 1],
                effects[1:] - effects[0],
            ]
        )
        jacobian = np.zeros((self._size, changes.shape[1]))
        jacobian[self._own] = changes[:size] / np.where(steps > 0, steps, np.inf)[:, None]
        first = size + 3 + len(LAWS)  # where the initial productivity stands among the values
        jacobian[self._of_laws, size + 3 : first] = np.eye(len(LAWS))
        jacobian[size + moving] = np.linalg.solve(nudges[:, moving], changes[size:])
        jacobian[self._gaps, size : size + 3] = on_entry
        jacobian[self._gaps, first + 2 : first + 2 + candidates.size] = on_entry @ on_shares
        jacobian[self._initial, first : first + 2] = np.eye(2)
        if self.carried is not None:  # the mean state moves with the level of productivity
            shifted = marginal_effects(fit, fit.exit.outlook[None], shift=1e-4)[0]
            jacobian[self._initial.start, -3:] = (shifted - effects[0]) / 1e-4
        return jacobian.T

    def _from_information(self, cov_type: str) -> Floats:
        """As if the model were true, productivity known, and every step's error independent."""
        inputs, laws = np.zeros((self._size, self._size)), self._law_covariance
        inputs[self._own, self._own] = self._linear.inverse_information
        in_demand = np.isin(LAWS, BELIEVED_LAWS[3:6]) & (cov_type == "demand_law")
        inputs[self._of_laws, self._of_laws] = laws * (
            1 if cov_type == "all_laws" else np.outer(in_demand, in_demand)
        )
        gaps = covariance_of_means(self._fit.moments.data - self._model_moments)
        inputs[self._gaps, self._gaps] = np.nan_to_num(gaps) * self._simulation_noise
        return self._jacobian @ inputs @ self._jacobian.T

    @cached_property
    def _robust(self) -> tuple[Covariance, Covariance]:
        influence = self._plants_influence()
        outside = np.zeros((self._size, self._size))
        if self.carried is not None:
            assert self.carried.influence is not None
            assert self.carried.outside is not None
            on_inputs = self._through_productivity(self.carried.response.T)
            influence += self.carried.influence @ on_inputs
            outside = on_inputs.T @ self.carried.outside.matrix @ on_inputs
        plants = self._weights.covariance(influence)
        plants = replace(
            plants, matrix=self._jacobian @ (plants.matrix + outside) @ self._jacobian.T
        )

        residuals = [each for each in self._yearly_residuals if each.degrees >= 1]
        scaled = [np.nan_to_num(each.values) / np.sqrt(each.degrees) for each in residuals]
        scaled_matrix = np.reshape(scaled, (len(residuals), self._laws.series.shape[1]))
        loadings = np.reshape(
            [each.loading for each in residuals], (*scaled_matrix.shape, self._size)
        )
        mixed = np.tensordot(scaled_matrix @ scaled_matrix.T, loadings, 1)
        matrix = np.tensordot(loadings, mixed, ((0, 1), (0, 1)))
        degrees = np.full(self._size, np.inf)
        for each in residuals:
            degrees[each.loading.any(axis=0)] = each.degrees
        for name, law in zip(
            ("demand_sd", "exchange_rate_sd", "market_sd"), self._laws.each[1:], strict=True
        ):
            place = self._of_laws.start + LAWS.index(name)
            matrix[place, place] = law.covariance.matrix[-1, -1]
            degrees[place] = law.covariance.degrees_of_freedom
        return plants, Covariance(matrix, COV_TYPES["robust"], degrees).through(self._jacobian)

    def _plants_influence(self) -> Floats:
        observed, decisions = self._fit.observed, self._fit.exit.decisions
        influence = np.zeros((decisions.n_plants, self._size))
        residuals, variances = self._surprises
        through_means = (self._linear.by_year / variances[:, None]).T.take(decisions.year, axis=1)
        influence[:, self._own] = self._linear.influence - decisions.by_plant(
            through_means * residuals
        )
        law, later = self._laws.each[0], np.flatnonzero(observed.sample.has_lag)
        if law.estimated.any():
            now, before = observed.productivity[later], observed.productivity[later - 1]
            by_pair = law.influence(now, before, weights=observed.weights[later])
            plant = observed.sample.plant[later]
            for place, column in enumerate(by_pair.T, self._of_laws.start):
                influence[:, place] = np.bincount(plant, column, decisions.n_plants)
        return influence

    def _through_productivity(self, directions: Floats) -> Floats:
        """The inputs' derivatives in the production function's parameters, a row each."""
        fit, known = self._fit, self._options.laws

        def inputs(productivity: Floats) -> Floats:
            observed = replace(fit.observed, productivity=productivity)
            score = fit.exit.score(Decisions(observed, fit.grid, observed.weights))
            return np.concatenate(
                [
                    self._linear.inverse_information @ score,
                    np.pad(
                        productivity_law(observed, known, observed.weights).values,
                        (0, len(LAWS) - 3),
                    ),
                    np.nan_to_num(fit.moments.average(yearly_moments(observed))),
                    observed.productivity_moments(observed.last_period),
                ]
            )

        at = fit.observed.productivity
        steps, centre = 1e-6 / (np.abs(directions).max(axis=1) + 1e-300), inputs(at)
        pairs = zip(directions, np.minimum(steps, 1e100), strict=True)
        return np.array([(inputs(at + step * each) - centre) / step for each, step in pairs])

    @cached_property
    def _surprises(self) -> tuple[Floats, Floats]:
        """Each row's weighted residual in staying, and each year's binomial variance."""
        decisions, probability = self._fit.exit.decisions, self._fit.exit.exit_probability
        variances: np.ndarray = np.bincount(
            decisions.year, decisions.weights * probability * (1 - probability)
        )
        return decisions.weights * (probability - decisions.exits), variances + 1e-300

    @cached_property
    def _exit_residual(self) -> YearlyResidual:
        decisions, (residuals, variances) = self._fit.exit.decisions, self._surprises
        fitted = sum(name not in self._options.fixed for name in PROFIT[1:])
        sd = np.sqrt(variances)
        values = np.bincount(decisions.year, residuals) / sd
        loading = self._linear.by_year / sd[:, None]
        return self._on_calendar(
            decisions.periods + self._laws.lead, values, loading, self._own, fitted
        )

    @cached_property
    def _yearly_residuals(self) -> list[YearlyResidual]:
        found, laws = [self._exit_residual], self._laws
        years = np.flatnonzero(self._fit.observed.years.entering) + laws.lead
        for place, gaps in enumerate(
            (self._fit.moments.data - self._model_moments).T, self._gaps.start
        ):
            known = ~np.isnan(gaps)
            count = max(known.sum(), 1)
            loading = np.full((known.sum(), 1), np.sqrt(self._simulation_noise) / count)
            centred = gaps[known] - gaps[known].sum() / count
            found.append(self._on_calendar(years[known], centred, loading, [place], 1))
        for law, series in ((laws.each[1], laws.series[0]), (laws.each[3], laws.series[2])):
            if (estimated := np.flatnonzero(law.estimated[:-1])).size:
                columns = np.column_stack([np.ones(series.size), series, laws.series[1]])[:-1]
                residuals = series[1:] - columns @ law.values[:-1]
                years = np.flatnonzero(~np.isnan(residuals))
                loading = np.linalg.pinv(columns[years][:, estimated]).T
                places = self._of_laws.start + LAWS.index(law.names[0]) + estimated
                found.append(
                    self._on_calendar(years, residuals[years], loading, places, estimated.size)
                )
        return found

    def _on_calendar(
        self, years: np.ndarray, values: Floats, loading: Floats, places: Any, fitted: int
    ) -> YearlyResidual:
        count = self._laws.series.shape[1]
        whole = YearlyResidual(
            np.full(count, np.nan), np.zeros((count, self._size)), years.size - fitted
        )
        whole.values[years] = values
        whole.loading[years[:, None], np.arange(self._size)[places]] = loading
        return whole

    @property
    def _unbounded(self) -> list[int]:
        """The parameters that rest on a yearly residual with no degree of freedom."""
        resting = [(*PROFIT[1:], "entry_cost"), *([name] for name in np.roll(ENTRY, 1))]
        pairs = zip(resting, self._yearly_residuals, strict=False)
        names = {name for each, residual in pairs if residual.degrees < 1 for name in each}
        return [at for at, name in enumerate(self._fit.names) if name.partition("[")[0] in names]

    @property
    def _simulation_noise(self) -> float:
        return 1 + 1 / self._options.simulations if self._options.simulations else 1


def marginal_effects(fit: Estimate, outlooks: Floats, shift: float = 0.0) -> Floats:
    """For each outlook, the exit rate's derivative in each state, at the sample's mean state."""
    observed, decisions, step = fit.observed, fit.exit.decisions, 1e-3
    years, by_year = observed.years, np.bincount(decisions.year, decisions.weights)
    sums = [
        observed.productivity[decisions.rows] @ decisions.weights,
        *(each[decisions.periods] @ by_year for each in (years.demand, years.exchange_rate)),
    ]
    points = sums / by_year.sum() + [shift, 0, 0] + step * np.vstack([np.eye(3), -np.eye(3)])
    by_type = logistic(-fit.grid.interpolate(outlooks[..., 2:], *points.T))
    rates = 100 * by_type @ fit.exit.shares
    return (rates[:3] - rates[3:]).T / (2 * step)


def fieller(variances: Floats, ratio_moments: Floats, quantiles: Floats) -> Floats:
    """The ends of Fieller's (1954) intervals, less the estimates, as (parameters, 2).

    They are unbounded if the denominator's own interval covers zero.
    """
    shift, spread = quantiles**2 * ratio_moments
    with np.errstate(invalid="ignore", divide="ignore"):
        reach = np.sqrt(shift**2 + (1 - spread) * quantiles**2 * variances)
        ends = np.array([-shift - reach, reach - shift]) / (1 - spread)
    return np.where(spread < 1, ends, [[-np.inf], [np.inf]]).T
