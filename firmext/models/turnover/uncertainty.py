"""Standard errors by the delta method, through production, the laws of motion and both stages.

Sampling error enters through some *inputs*: stage one's estimates at given laws, the moments of
entry, the laws, and the last year's productivity. Each stands where the value that it chiefly moves
does among an estimate's, and one Jacobian carries them to all.

The inputs err for two reasons. Plants are a sample: each adds its influence, and those are
clustered. Years are a sample too: each has a residual in exit, in the three moments of entry, and
in the two laws of demand. Those six are correlated, since a year of many exits raises demand per
plant. Their covariance is estimated from the years, with Student's t (Donald and Lang 2007), and
the years' means are taken out of the plants' influence so that nothing counts twice.
"""

from dataclasses import replace

import numpy as np

from firmext.estimation.covariance import Covariance, correlation_root, from_years
from firmext.estimation.matching import covariance_of_means
from firmext.estimation.matching import response as response_to_gaps
from firmext.estimation.two_step import EarlierStep, response, two_step
from firmext.estimation.weights import Weights
from firmext.kernels.logit import logistic
from firmext.models.turnover.entry import EntryModel, yearly_moments
from firmext.models.turnover.estimate import Estimate
from firmext.models.turnover.exit import Decisions
from firmext.models.turnover.grid import DEMAND_LAW
from firmext.models.turnover.laws import productivity_law
from firmext.models.turnover.options import COV_TYPES
from firmext.models.turnover.primitives import ENTRY, LAWS, PROFIT
from firmext.records import Bools, Floats, Ints

_STEP = 1e-5  # of a standard error
#: The laws whose error each of the simpler kinds of standard error carries.
_CARRIED_LAWS = {"known_laws": (), "demand_law": DEMAND_LAW[:3], "all_laws": LAWS}


class Uncertainty:
    """The errors of an estimate's ``values``, followed by three marginal effects on exit."""

    def __init__(self, fit: Estimate, weights: Weights, production: EarlierStep | None) -> None:
        self._fit, self.production = fit, production
        ends = np.cumsum([0, fit.exit.values.size, len(ENTRY), len(LAWS), 2])
        self._exit, self._entry, self._laws, self._initial = map(slice, ends[:-1], ends[1:])
        self._size = int(ends[-1])
        self._law_covariance = np.zeros((self._size, self._size))
        for law in fit.laws.each:
            own = slice(self._place(law.names[0]), self._place(law.names[-1]) + 1)
            self._law_covariance[own, own] = law.covariance.matrix

        steps, believed = np.zeros((self._size, self._size)), slice(self._place("market_constant"))
        steps[believed, believed] = _nudges(self._law_covariance[believed, believed])
        moving = np.flatnonzero(np.diag(steps))
        nearby = (fit.values[: self._size] + steps)[moving, self._laws]
        laws = [dict(zip(LAWS, each, strict=True)) for each in nearby]
        self._linear = fit.exit.linearised(laws, fit.options.discount)
        self.convergence = self._linear.convergence
        # Each parameter that was estimated gets a step of its own.
        free = np.array([name not in fit.options.fixed for name in ENTRY])
        steps[self._exit, self._exit] = _nudges(self._linear.inverse_information)
        steps[self._entry, self._entry] = np.diag(1e-7 * np.maximum(np.abs(fit.entry), 1) * free)
        self._jacobian = self._derivatives(steps, moving, free)

        self._variances = fit.exit.decisions.by_year(fit.exit.variances) + 1e-300
        self._gaps = fit.entry_model.data - fit.moments
        self._simulation_noise = 1 + 1 / (fit.options.simulations or np.inf)
        self._effects, self._residuals, self._fitted = self._yearly_shocks()
        self._degrees = (~np.isnan(self._residuals)).sum(axis=1) - self._fitted
        self._sources = self._from_plants(weights), self._from_years()
        #: By ``cov_type``. They are NaN for a parameter that is held, at a bound or unidentified.
        self.covariances = self._from_information() | {"robust": self._robust()}
        lacking = np.flatnonzero(np.diag(steps)[: len(fit.names)] == 0)
        for each in self.covariances.values():
            each.matrix[lacking] = each.matrix[:, lacking] = np.nan

    def joint_errors(self) -> tuple[Floats, Floats]:
        """What independent sources of error do to the values, a row each, and each one's degrees
        of freedom. The draws for bands take them one by one.
        """
        cov_type, size = self._fit.options.cov_type, self._fit.values.size
        rows, degrees = [], []
        for part in self._sources if cov_type == "robust" else [self.covariances[cov_type]]:
            varies, sd, root = correlation_root(np.nan_to_num(part.matrix[:size, :size]))
            rows.append(root * sd @ np.eye(size)[varies])
            degrees += [np.median(part.degrees[varies])] * varies.size if varies.size else []
        return np.vstack(rows), np.array(degrees)

    def ratio_moments(self) -> Floats | None:
        """For Fieller's intervals: each parameter's covariance with the relative error in
        demand_persistence, and that error's variance. Both are zero where it divides nothing.

        Exit shows what this year's demand is worth, and that is demand_effect times how long demand
        lasts. So the effect is a ratio, and exchange_rate_effect and fixed_cost move with it.
        """
        names, law, fixed = self._fit.names, self._fit.laws.demand, self._fit.options.fixed
        through_rate = "exchange_rate_effect" in fixed and law.values[2] != 0
        if self._fit.options.cov_type != "robust" or "demand_effect" in fixed or through_rate:
            return None
        place, persistence = self._place("demand_persistence"), law.persistence or 1e-9
        row = np.add(*(each.matrix[place] for each in self._sources)) / persistence
        divided = [name.partition("[")[0] in PROFIT[1:] and name not in fixed for name in names]
        return np.array([row[: len(names)], [row[place] / persistence] * len(names)]) * divided

    def common_shocks(self) -> tuple[Floats, float]:
        """What the years' shocks to exit add to the plants' own sampling error, as independent
        rows, with the degrees of freedom.
        """
        weights, degrees = self._fit.exit.decisions.weights, max(self._degrees[0], 1)
        variance = np.nansum(self._residuals[0] ** 2) / degrees
        excess = max(variance - weights @ weights / weights.sum(), 0)
        effects = self._jacobian[: self._fit.values.size] @ self._effects[:, 0]
        return np.sqrt(excess) * effects.T, degrees

    def _place(self, coefficient: str) -> int:
        return self._laws.start + LAWS.index(coefficient)

    def _derivatives(self, steps: Floats, laws: Ints, free: Bools) -> Floats:
        """Of the values and marginal effects, a row each, in the inputs.

        ``steps`` has a case for each input. It moves these ``laws`` and the ``free`` parameters of
        entry. The last case, which moves nothing, is the one to compare with.
        """
        fit, linear, own = self._fit, self._linear, steps[self._exit, self._exit]
        moves, outlooks = steps.copy(), np.repeat(fit.exit.outlook[None], self._size, axis=0)
        moves[laws, self._exit] = linear.by_law
        outlooks[laws] += linear.outlook_by_law
        outlooks[self._exit] += np.tensordot(own, linear.outlook_by_parameter, 1)
        values = fit.values[: self._size] + moves

        # Simulated moments are step functions, so the derivatives always come from the exact ones.
        law = values[:, self._laws][:, :3]
        cases = EntryModel(fit.observed, fit.grid, fit.options, outlooks, law)
        moments, shares = cases.exact(values[:, self._entry])
        effects, matched = marginal_effects(fit, outlooks), fit.entry_model.average(moments)
        outcomes = np.hstack([shares, outlooks[..., 1], effects, matched[:, free]])
        changes = np.hstack([moves, outcomes - outcomes[-1]])
        jacobian, moved = np.eye(*changes.shape), np.flatnonzero(np.diag(steps))
        jacobian[: self._laws.start] = 0  # which is left only for a parameter with no step
        jacobian[moved] = np.linalg.solve(steps[np.ix_(moved, moved)], changes[moved])

        # So far the entry parameters were inputs. In fact they move to keep the moments matched.
        jacobian, on_moments = np.hsplit(jacobian, [changes.shape[1] - free.sum()])
        if (entry := self._entry.start + np.flatnonzero(free)).size:
            matching = -response_to_gaps(on_moments[entry].T).T @ jacobian[entry]
            jacobian -= on_moments @ matching
            jacobian[entry] = matching
        if self.production:  # the mean state moves with the level of productivity
            shifted = marginal_effects(fit, fit.exit.outlook[None], shift=1e-4)[0]
            jacobian[self._initial.start, -3:] = (shifted - effects[-1]) / 1e-4
        return jacobian.T

    def _from_information(self) -> dict[str, Covariance]:
        """As if the model were true, productivity known, and every step's error independent."""
        own, found = np.zeros((self._size, self._size)), {}
        own[self._exit, self._exit] = self._linear.inverse_information
        gaps = np.nan_to_num(covariance_of_means(self._gaps))
        own[self._entry, self._entry] = gaps * self._simulation_noise
        for cov_type, names in _CARRIED_LAWS.items():
            carried = np.zeros(self._size)
            carried[list(map(self._place, names))] = 1
            inputs = own + self._law_covariance * np.outer(carried, carried)
            matrix = self._jacobian @ inputs @ self._jacobian.T
            found[cov_type] = Covariance(matrix, COV_TYPES[cov_type])
        return found

    def _robust(self) -> Covariance:
        """A parameter is unbounded if it rests on a yearly residual with no degree of freedom."""
        total = Covariance.plus(*self._sources)
        resting = (*PROFIT[1:], "entry_cost"), *((name,) for name in ENTRY)
        few = [name for k, names in enumerate(resting) if self._degrees[k] < 1 for name in names]
        for place, name in enumerate(self._fit.names):
            if name.partition("[")[0] in few:
                total.matrix[place] = total.matrix[:, place] = np.nan
                total.matrix[place, place] = np.inf
        stages = " and in productivity" if self.production else ""
        return replace(total, description=total.description + stages)

    def _from_plants(self, weights: Weights) -> Covariance:
        observed, decisions = self._fit.observed, self._fit.exit.decisions
        influence = np.zeros((decisions.n_plants, self._size))
        by_year = (self._linear.by_year.T / self._variances).take(decisions.year, axis=1)
        through_means = decisions.by_plant(by_year * self._fit.exit.surprises)
        influence[:, self._exit] = self._linear.influence - through_means
        law, later = self._fit.laws.productivity, np.flatnonzero(observed.sample.has_lag)
        if law.estimated.any():
            now, before = observed.productivity[later], observed.productivity[later - 1]
            by_pair = law.influence(now, before, weights=observed.weights[later])
            plant = observed.sample.plant[later]
            for place, column in enumerate(by_pair.T, self._laws.start):
                influence[:, place] = np.bincount(plant, column, decisions.n_plants)
        earlier = [self._on_inputs(self.production)] if self.production else []
        return two_step(influence, earlier, weights.covariance).through(self._jacobian)

    def _on_inputs(self, production: EarlierStep) -> EarlierStep:
        """The production function, with the inputs' response in the place of productivity's."""
        fit, directions = self._fit, production.response

        def inputs(move: Floats) -> Floats:
            productivity = fit.observed.productivity + directions @ move
            observed = replace(fit.observed, productivity=productivity)
            score = fit.exit.score(Decisions(observed, fit.grid, observed.weights))
            moments = np.nan_to_num(fit.entry_model.average(yearly_moments(observed)))
            law = productivity_law(observed, fit.options.laws, observed.weights).values
            initial = observed.productivity_moments(observed.last_period)
            own = self._linear.inverse_information @ score
            return np.concatenate([own, moments, law, np.zeros(len(LAWS) - law.size), initial])

        sizes = 1e-3 / np.maximum(np.abs(directions).max(axis=0), 1e-100)
        outside = production.outside and replace(production.outside, description="")
        return EarlierStep(response(inputs, 0 * sizes, sizes), production.influence, outside)

    def _from_years(self) -> Covariance:
        usable = self._degrees >= 1
        shocks = from_years(self._effects[:, usable], self._residuals[usable], self._fitted[usable])
        matrix, degrees = shocks.matrix, shocks.degrees
        for law in self._fit.laws.each[1:]:  # the s.d. of its shock errs apart from the rest
            place = self._place(law.names[-1])
            matrix[place, place] = law.covariance.matrix[-1, -1]
            degrees[place] = law.covariance.degrees_of_freedom
        return Covariance(matrix, COV_TYPES["robust"], degrees).through(self._jacobian)

    def _yearly_shocks(self) -> tuple[Floats, Floats, Ints]:
        """The six series, on the calendar of the laws, as ``from_years`` takes them."""
        fit, history, decisions = self._fit, self._fit.observed.history, self._fit.exit.decisions
        residuals = np.full((6, history.market.size), np.nan)
        effects, fitted = np.zeros((self._size, *residuals.shape)), np.ones(6, dtype=np.intp)

        years, sd = decisions.periods + history.lead, np.sqrt(self._variances)
        residuals[0, years] = decisions.by_year(fit.exit.surprises) / sd
        effects[self._exit, 0, years] = self._linear.by_year.T / sd
        fitted[0] = sum(name not in fit.options.fixed for name in PROFIT[1:])

        entering = np.flatnonzero(fit.observed.years.entering) + history.lead
        for k, gaps in enumerate(self._gaps.T):
            if (known := ~np.isnan(gaps)).any():
                residuals[1 + k, entering] = gaps - gaps[known].mean()
                effect = np.sqrt(self._simulation_noise) / known.sum()
                effects[self._entry.start + k, 1 + k, entering[known]] = effect

        laws = (fit.laws.demand, history.demand), (fit.laws.market, history.market)
        for k, (law, series) in enumerate(laws, 4):
            columns = np.column_stack([np.ones(series.size), series, history.exchange_rate])[:-1]
            residuals[k, :-1] = series[1:] - columns @ law.values[:-1]
            years, estimated = np.flatnonzero(~np.isnan(residuals[k])), law.estimated[:-1]
            places = self._place(law.names[0]) + np.flatnonzero(estimated)
            effects[places[:, None], k, years] = np.linalg.pinv(columns[years][:, estimated])
            fitted[k] = places.size
        return effects, residuals, fitted


def _nudges(covariance: Floats) -> Floats:
    """A small step for each value that has an error, as a row, in the directions in which they err.

    A state far from zero makes its coefficient nearly collinear with the constant. Steps in one
    value at a time would then nearly cancel, and leave mostly their own curvature.
    """
    varies = np.flatnonzero(np.diag(covariance) > 0)
    steps, block = np.zeros_like(covariance), np.ix_(varies, varies)
    steps[block] = _STEP * np.linalg.cholesky(covariance[block]).T
    return steps


def marginal_effects(fit: Estimate, outlooks: Floats, shift: float = 0.0) -> Floats:
    """For each outlook, the exit rate's derivative in each state, at the sample's mean state."""
    step, centre = 1e-3, fit.exit.decisions.mean_state + np.array([shift, 0, 0])
    points = centre + step * np.vstack([np.eye(3), -np.eye(3)])
    by_type = logistic(-fit.grid.interpolate(outlooks[..., 2:], *points.T))
    rates = 100 * by_type @ fit.exit.shares
    return (rates[:3] - rates[3:]).T / (2 * step)


def fieller(variances: Floats, ratio_moments: Floats, quantiles: Floats) -> Floats:
    """The ends of Fieller's (1954) intervals, less the estimates, as (parameters, 2).

    They are unbounded if the denominator's own interval covers zero.
    """
    shift, noise = quantiles**2 * ratio_moments
    with np.errstate(invalid="ignore", divide="ignore"):
        reach = np.sqrt(shift**2 + (1 - noise) * quantiles**2 * variances)
        ends = np.array([-shift - reach, reach - shift]) / (1 - noise)
    return np.where(noise < 1, ends, [[-np.inf], [np.inf]]).T
