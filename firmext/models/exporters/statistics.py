"""Every number that gets a standard error, from one run of the steps."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from firmext.data import Sample, select
from firmext.disclosure import MIN_PLANTS, count_plants
from firmext.estimation.convergence import require_converged
from firmext.estimation.weights import Weights
from firmext.models.exporters.specification import MEASURES
from firmext.models.exporters.steps import Estimator, Steps
from firmext.models.exporters.variables import Variables, places, total_exports
from firmext.records import Bools, Floats, Ints

ByKind = dict[str, Floats]

WINDOW = np.arange(-4, 5)  #: periods since the first exports
FEWEST_STARTERS = 5  #: a mean over fewer says too little


class Starters:
    """Plants seen to start exporting, each set against its year's plants that never export."""

    def __init__(self, sample: Sample, variables: Variables) -> None:
        everyone = select(sample.panel, variables.roles.exports)  # usable or not
        selling = np.flatnonzero(total_exports(everyone, variables.roles) > 0)
        exporters, first = np.unique(everyone.plant[selling], return_index=True)
        began = np.full(everyone.n_plants, np.nan)
        began[exporters] = np.where(everyone.has_lag, everyone.year, np.nan)[selling[first]]
        at = places(sample, everyone)[variables.order]
        since_first = (everyone.year[at] - began[everyone.plant[at]]) / everyone.step

        self.window = WINDOW * sample.step
        self._years = years = variables.years
        self.never = np.isin(everyone.plant[at], exporters, invert=True).astype(np.float64)
        comparable = years.by_row(years.sums(self.never)) > 0
        self._rows = np.flatnonzero((np.abs(since_first) <= WINDOW[-1]) & comparable)
        self._year = np.searchsorted(years.bounds, self._rows, side="right") - 1
        self._place = (since_first[self._rows] - WINDOW[0]).astype(np.intp)
        self.counts = np.bincount(self._place, minlength=WINDOW.size)
        self._shown = np.where(self.counts >= FEWEST_STARTERS, 1.0, np.nan)

    def paths(self, measures: Floats, weights: Floats) -> Floats:
        """The mean gap: a row a measure, and a column for each period of the window."""
        benchmarks = self._years.means(measures, weights * self.never).take(self._year, axis=1)
        gaps = (measures.take(self._rows, axis=1) - benchmarks) * self._shares(weights)
        return self._shown * [np.bincount(self._place, each, WINDOW.size) for each in gaps]

    def linearised(self, measure: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's weight in each point of the path, and its residual."""
        years, others = self._years, weights * self.never
        shares = np.where(self._place == np.arange(WINDOW.size)[:, None], self._shares(weights), 0)
        by_year = shares @ (self._year[:, None] == np.arange(len(years)))
        contrasts = -years.by_row(by_year / years.sums(others).clip(1e-300)) * others
        contrasts[:, self._rows] = shares
        residuals = years.net(measure, others)
        residuals[self._rows] -= np.nan_to_num(shares @ residuals[self._rows])[self._place]
        return contrasts, residuals

    def plants_behind(self, weights: Floats) -> pd.Series:
        """The starters in each point of the path, as the disclosure rule counts them."""
        counts = count_plants(None, self._place, self._shares(weights), WINDOW.size)
        return pd.Series(counts, self.window)

    def _shares(self, weights: Floats) -> Floats:
        """Each starter's row's weight in its point of the path."""
        compared = (self._years.sums(weights * self.never) > 0).take(self._year)
        counted = weights.take(self._rows) * compared
        totals = np.bincount(self._place, counted, WINDOW.size)
        return counted / np.where(totals > 0, totals, np.nan).take(self._place)


class Estimate(Steps):
    """The steps, and the statistics that follow from them. The parameters come first."""

    def __init__(
        self,
        estimator: Estimator,
        starters: Starters,
        weights: Weights,
        whole: Estimate | None = None,
    ) -> None:
        super().__init__(estimator, weights.by_row, whole)
        self.estimator, self.starters = estimator, starters
        #: Each row's productivity, in the order of MEASURES. NaN for a comparison that failed.
        self.measures = np.full((len(MEASURES), len(self.weights)), np.nan)
        self.measures[:2] = self.home.productivity, self.valuation.measured()
        for name, solution in self.naive.items():
            self.measures[list(MEASURES).index(name)] = solution.productivity
        self.parts = self._parts()
        #: Whether some elasticity of demand gives each markup. A draw follows the whole sample.
        self.valid: bool = (
            whole.valid
            if whole
            else bool(self._markups(self.parts)[0] > 1 and not self.low_abroad.any())
        )
        self.by_kind = self.derived(self.parts)
        self.values = joined(self.by_kind)

    @cached_property
    def sellers(self) -> Ints:
        """The plants behind each export market's markup."""
        plant, selling = self.variables.plant, self.variables.selling[1:]
        return np.concatenate([count_plants(plant, amounts=self.weights * x) for x in selling])

    @property
    def low_abroad(self) -> Bools:
        """The markets whose markup is not above 1, but for a withheld one: this would tell."""
        return ~(self._markups(self.parts)[1:] > 1) & (self.sellers >= MIN_PLANTS)

    def redrawn(self, weights: Weights, generator: np.random.Generator) -> Floats:
        """The values in one draw of the bootstrap."""
        draw = Estimate(self.estimator, self.starters, weights, self)
        require_converged(draw.convergence)
        return draw.values

    def contrasts(self) -> Floats:
        """For each status, the rows' weights in its coefficient, given year effects."""
        statuses = np.array(list(self.variables.status.values()))
        contrasts = self.weights * self.variables.years.net(statuses, self.weights)
        variation = np.einsum("si,si->s", contrasts, statuses)
        return contrasts / np.where(variation > 1e-9, variation, np.nan)[:, None]

    def derived(self, parts: ByKind) -> ByKind:
        """The statistics. Unless the markups are valid, what rests on them is NaN."""
        markups, sound = self._markups(parts), 1.0 if self.valid else np.nan
        home = markups[0]
        if not (self.valid or home > 1):
            markups[1:] = np.nan
        elasticities = sound * home * parts["typical_shares"]
        scale, *others = sound * home * parts["fixed_slopes"]
        technology = [*elasticities, scale - elasticities.sum() - sum(others), *others, scale]
        corrected = np.array([sound, 1, 1, 1])
        premia = parts["premia"].reshape(-1, len(MEASURES)) * corrected
        return {
            "params": np.array([*technology, *markups, *parts["ratios"], *premia[0]]),
            "markups": markups,
            "demand_elasticities": markups / np.where(markups > 1, markups - 1, np.nan),
            "measured_markups": sound * home * parts["prices"],
            "slopes": np.append(parts["fixed_slopes"], parts["slope"]),
            "premia": premia.ravel(),
            "biases": premia[0, 1:] - premia[0, 0],
            "paths": (parts["paths"].reshape(len(MEASURES), -1) * corrected[:, None]).ravel(),
        }

    def _parts(self) -> ByKind:
        """The numbers that all the statistics are made of."""
        selling = self.variables.selling * self.weights
        totals = selling.sum(axis=1)
        return {
            "ratios": self.ratios,
            "typical_shares": self.valuation.typical_shares,
            "slope": np.array([self.stages.inverse_markup(self.home.slopes)]),
            "fixed_slopes": self.home.fixed_slopes,
            "prices": selling @ self.valuation.prices() / np.where(totals > 0, totals, np.nan),
            "premia": (self.contrasts() @ self.measures.T).ravel(),
            "paths": self.starters.paths(self.measures, self.weights).ravel(),
        }

    def _markups(self, parts: ByKind) -> Floats:
        """At home, and then in each export market."""
        (slope,) = parts["slope"]
        home = self.variables.known_markup or (1 / slope if slope > 0 else np.nan)
        return home * np.append(1, parts["ratios"])


def joined(by_kind: ByKind) -> Floats:
    return np.concatenate(list(by_kind.values()))


def split(values: np.ndarray, like: ByKind) -> dict[str, np.ndarray]:
    """By kind, anything that is laid out as ``joined(like)`` along its last axis."""
    ends = np.cumsum([each.size for each in like.values()])
    return dict(zip(like, np.split(values, ends[:-1], axis=-1), strict=True))
