"""Each plant's log-likelihood, with its exact scores.

Productivity is read off sales at home. A row's factor is then

    seen last year    density(z | last z) stay(z,p) P(d | z,p)
    entrant           density(z) stay(z,0) P(d | z,0) / the share of candidates that produce
    in the first year the stationary density of (z, d)

times the density of the export shock, for an exporter; and times the probability of exit, or of
survival, where the next row is not seen but the plant's fate is. What rows need from the solved
model is splined over productivity, so a row's cost does not depend on the grid.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.covariance import Covariance, only_free
from firmext.estimation.likelihood import (
    COV_TYPES,
    Likelihood,
    LikelihoodOf,
    MaximumEstimate,
    maximise,
)
from firmext.estimation.options import FitOptions, checked, optional
from firmext.estimation.weights import Weights
from firmext.models.trade._kernels import Band, Rows
from firmext.models.trade.bellman import Problem, Sensitivity
from firmext.models.trade.grid import Grid, Layout
from firmext.models.trade.observed import Observed, Pair, TradeData
from firmext.models.trade.parameters import NAMES, SCALES, Ratios, Theta, check_ranges
from firmext.records import Floats, Ints

INITIAL = ("stationary", "printed", "conditional")
_KNOT_SPACING = 0.25  # by default, in standard deviations of a year's shock
_MOST_KNOTS = 20_000

#: Turns values at the knots into coefficients of quintic B-splines. It is the series
#: 1 - d²/4 + 13 d⁴/240 - 11 d⁶/960 + 139 d⁸/57600 in central differences. Being local, it makes the
#: spline the same wherever its knots begin and end, so they can follow the data.
_FILTER = np.array([139, -1772, 10972, -44564, 128050, -44564, 10972, -1772, 139]) / 57600
_MARGIN = 7  # knots beyond the data: four for the filter, and three for the B-splines


class ImportExportOptions(FitOptions):
    discount: float = checked(lambda _, value: checks.discount_factor(value))
    initial: str = checked(checks.one_of, INITIAL)
    centred_export_shock: bool = checked(checks.flag)
    grid: str = "uniform"
    nodes: int | None = None
    knots: int | None = optional(checks.whole, least=10, most=5_000)
    fixed: dict[str, float] = checked(checks.named_numbers, NAMES)
    start: dict[str, float] = checked(checks.named_numbers, NAMES)
    laws: dict[str, float] = checked(
        checks.named_numbers, ("trend", "persistence", "productivity_sd")
    )
    cov_type: str = checked(checks.one_of, COV_TYPES)

    def _check(self) -> None:
        Layout(self.grid, self.nodes)
        if clash := [name for name, x in self.laws.items() if self.fixed.get(name, x) != x]:
            raise SpecificationError(
                f"laws and fixed give {clash[0]} different values. Remove one."
            )
        vars(self)["fixed"] = self.laws | self.fixed
        check_ranges(self.fixed)
        check_ranges(self.start)


class Arranged:
    """A panel's rows, arranged once for the kernel."""

    def __init__(self, data: TradeData, initial: str) -> None:
        observed = data.observed
        self.data, self.sample, self.observed, self.initial = data, data.sample, observed, initial
        first = observed.initial & (initial != "conditional")
        self.has_first = bool(first.any())
        self.rows = Rows(*observed.arranged(observed.log_home, first), _export_statistics(observed))
        cells = pd.Series(observed.log_home).groupby(2 * observed.time + (observed.status >= 2))
        self._extremes = np.r_[cells.idxmin(), cells.idxmax()]

    def productivity(self, theta: Theta, rows: Ints | slice = slice(None)) -> Floats:
        observed = self.observed
        demand = theta.home_demand + theta.trend * observed.time[rows]
        return observed.log_home[rows] - demand - theta.import_effect * (observed.status[rows] >= 2)

    def range(self, theta: Theta) -> tuple[float, float]:
        """The lowest and the highest productivity in the data."""
        productivity = self.productivity(theta, self._extremes)
        return float(productivity.min()), float(productivity.max())

    def __reduce__(self) -> tuple[type, tuple[TradeData, str]]:
        return Arranged, (self.data, self.initial)


@dataclass
class OnGrid:
    """The likelihood on a fixed grid. Each solve starts from what the last one predicts."""

    data: Arranged
    grid: Grid
    spacing: float
    discount: float
    centred: bool
    last: Sensitivity | None = None

    @classmethod
    def suited_to(
        cls,
        data: Arranged,
        theta: Theta,
        layout: Layout,
        discount: float,
        centred: bool,
        knots: int | None = None,
    ) -> OnGrid:
        """With the grid and the knots that suit these parameters."""
        low, high = data.range(theta)
        spacing = _KNOT_SPACING * min(theta.productivity_sd, theta.entrant_sd)
        if knots is not None:
            spacing = max(high - low, spacing) / (knots - 1)
        return cls(data, layout.build(theta, (low, high)), spacing, discount, centred)

    def resembles(self, other: OnGrid) -> bool:
        """Whether the knots' spacing and the grid's ends are within a hundredth of the other's."""
        ours, theirs = ([each.spacing, *each.grid.nodes[[0, -1]]] for each in (self, other))
        return np.allclose(ours, theirs, rtol=0.01, atol=0)

    def table(self, values: Floats) -> Floats:
        """A row for each plant: its log-likelihood, and then its scores."""
        theta = Theta(*values.tolist())
        if not max(map(abs, (theta.home_demand, theta.foreign_demand, theta.import_effect))) < 200:
            raise EstimationError("Demand is too large or too small for revenue to be computed.")
        low, high = (end / self.spacing for end in self.data.range(theta))
        if not high - low < _MOST_KNOTS:
            raise EstimationError(
                f"Productivity in the data spans more than {_MOST_KNOTS:,} of the spline's knots. "
                "Look for a stray revenue, and check trend and productivity_sd if you gave them."
            )
        first, last = math.floor(low) - _MARGIN, math.ceil(high) + _MARGIN
        knots: Floats = self.spacing * np.arange(first, last + 1, dtype=np.float64)
        with np.errstate(all="ignore"):  # a search may try any values, and checks what it gets
            problem = self.solve(theta)
            self.last = sensitivity = Sensitivity(problem)
            future, exit_odds = map(_spline, sensitivity.next_year(knots))
            arrivals = exit_odds  # a stand-in, which only a first year's rows would read
            if self.data.has_first:
                entrants = self.data.initial == "stationary"
                arrivals = _spline(sensitivity.arrivals(knots, entrants=entrants))
            log_entry = sensitivity.log_entry()
        return self.data.rows.evaluate(
            parameters=values,
            cost=(problem.cost, problem.cost_jacobian),
            log_entry=log_entry,
            centred=self.centred,
            first_knot=knots[_FILTER.size // 2],
            spacing=self.spacing,
            future=future,
            exit_odds=exit_odds,
            arrivals=arrivals,
        )

    def solve(self, theta: Theta) -> Problem:
        last, self.last = self.last, None  # a failure leaves no bad start behind
        start = last.predict(theta, self.grid) if last else None
        problem = Problem(theta, self.grid, self.discount, start=start)
        if not problem.convergence.converged:
            raise EstimationError(problem.convergence.failure("The Bellman equation"))
        return problem

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"last": None}  # kernels do not travel


class Search(Likelihood):
    """The likelihood in the search's coordinates, on the grid that suits ``theta``."""

    def __init__(self, data: Arranged, options: ImportExportOptions, theta: Theta) -> None:
        self.data, self.options, self.ratios = data, options, Ratios(options.fixed)
        self.parameters = self.ratios.parameters(np.array(theta), _bounds(data.observed))
        self.start = {each.name: each.start for each in self.parameters}
        layout, centred = Layout(options.grid, options.nodes), options.centred_export_shock
        self.on_grid = OnGrid.suited_to(
            data, theta, layout, options.discount, centred, options.knots
        )

    def contributions(self, values: Floats) -> tuple[Floats, Floats]:
        theta, jacobian = self.ratios.to_model(values)
        table = self.on_grid.table(theta)
        with np.errstate(all="ignore"):
            return table[:, 0], (jacobian.T @ table.T[1:]).T  # the search reads whole columns

    def refined(self, values: Floats) -> Search | None:
        if np.allclose(values, list(self.start.values()), rtol=1e-9, atol=1e-12):
            return None
        better = Search(self.data, self.options, Theta(*self.ratios.to_model(values)[0].tolist()))
        better.on_grid.last = self.on_grid.last
        # A default grid is converged, so a slight shift of it changes nothing.
        default = self.options.grid == "uniform" and not (self.options.nodes or self.options.knots)
        return None if default and better.on_grid.resembles(self.on_grid) else better


@dataclass(frozen=True)
class Fit(MaximumEstimate):
    """Where the search ended, in the model's own parameters."""

    search: Search

    @property
    def values(self) -> Floats:
        return self.search.ratios.to_model(self.maximum.values)[0]

    @property
    def theta(self) -> Theta:
        return Theta(*self.values.tolist())

    def errors(self, kind: str, weights: Weights) -> Covariance:
        """By the delta method. NaN for a parameter that is fixed, at a bound or unidentified."""
        inner = self.maximum.errors(kind, weights)
        jacobian = self.search.ratios.to_model(self.maximum.values)[1]
        unknown = np.isnan(np.diag(inner.matrix))
        lost = unknown & np.isin(NAMES, self.maximum.free_of_bounds)
        unknown |= (np.abs(jacobian[:, lost]) > 1e-9).any(axis=1)
        return replace(inner, matrix=only_free(inner.through(jacobian).matrix, ~unknown))

    def grid_error(self, weights: Weights) -> float:
        """The most standard errors by which twice the nodes and knots would move an estimate."""
        options, finer = self.search.options, copy.copy(self.search)
        if options.grid == "hermite" or not self.maximum.free_of_bounds:
            return 0.0
        nodes, spacing = finer.on_grid.grid.nodes, finer.on_grid.spacing / 2
        grid = Grid.uniform(nodes[0], nodes[-1], 2 * nodes.size - 1)
        finer.on_grid = replace(finer.on_grid, grid=grid, spacing=spacing)
        start, by_plant = self.maximum.by_name(), weights.by_plant
        held = LikelihoodOf(finer.contributions, list(finer.parameters))  # so it is not laid again
        there = maximise(held, fixed=options.fixed, start=start, weights=by_plant, max_iter=0)
        return math.sqrt(there.convergence.residual) - math.sqrt(self.maximum.convergence.residual)


def _bounds(observed: Observed) -> dict[str, tuple[float, float]]:
    """Where the search stops. Beyond these, the likelihood is all but flat or the grid fails."""
    return dict.fromkeys(SCALES, (observed.home_sales[0] / 100, observed.home_sales[1] * 1000)) | {
        "persistence": (1e-3, 0.999),
        "death_rate": (1e-5, 0.9),
        "entrant_sd": (0.05, 10.0),
    }


def _spline(at_knots: Pair) -> Pair:
    band = _filter(len(at_knots[0]))
    return band.times(at_knots[0]), band.times(at_knots[1])


@lru_cache(maxsize=8)
def _filter(n_knots: int) -> Band:
    count = n_knots - _FILTER.size + 1
    return Band(np.arange(count), np.tile(_FILTER, (count, 1)), n_knots)


def _export_statistics(observed: Observed) -> Floats:
    """By plant: its years of exporting, and the mean and squared deviations of its log ratio."""
    exporting = ~np.isnan(observed.log_ratio)
    plant, ratio = observed.plant[exporting], observed.log_ratio[exporting]
    count = np.bincount(plant, minlength=observed.n_plants)
    mean = np.bincount(plant, ratio, observed.n_plants) / np.maximum(count, 1)
    squares = np.bincount(plant, (ratio - mean[plant]) ** 2, observed.n_plants)
    return np.column_stack([count, mean, squares])
