"""One type's likelihood by plant, with exact scores. Productivity is read off total sales.

A row's factor is

    seen last year    density(z | last z) P(survives, stays and takes d | z, last status)
    entrant           density(z) P(the same | z, entrant) / the share of candidates that produce

times the density of the export ratio, for an exporter; and times the probability of exit, or of
survival, where the next row is not seen but the plant's fate is. Any other row is taken as given.
A first row says something of the plant's type all the same, through the initial conditions.

Where sales have passing noise, plants expect only the lasting shock, while next year's z, and exit,
follow that shock widened to the variance of growth. It is then a quasi-likelihood.
"""

from __future__ import annotations

import copy
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from firmext import checks
from firmext.errors import EstimationError, RowError, SpecificationError
from firmext.estimation.covariance import Covariance
from firmext.estimation.likelihood import COV_TYPES, Likelihood, MaximumEstimate
from firmext.estimation.mixture import Mixture, TypedMaximum, TypeOptions
from firmext.estimation.options import checked, optional
from firmext.estimation.two_step import EarlierStep, response, two_step
from firmext.estimation.weights import Weights
from firmext.models.trade._kernels import CostRows
from firmext.models.trade.costs.bellman import (
    MOST_NODES,
    NODES,
    WIDEST_SPACING,
    Problem,
    Setting,
    cell_midpoints,
    checked_span,
    narrowest_sd,
    nodes_for,
)
from firmext.models.trade.costs.industry import HEADROOM
from firmext.models.trade.costs.noise import MOST_PASSING
from firmext.models.trade.costs.parameters import (
    AT,
    IDLE,
    NAMES,
    PARAMETERS,
    VARYING,
    WIDTH,
    coordinates,
    in_money,
    untyped,
)
from firmext.models.trade.observed import Observed, Pair, TradeData
from firmext.records import Floats

_NEEDS = {
    "lags": NAMES,
    "exports": [name for name in NAMES if "export" in name],
    "imports": [name for name in NAMES if name.startswith("import")],
    "entry": ["trend", *(name for name in NAMES if "entrant" in name)],
    "exit": ("fixed_cost", "fixed_cost_sd", "death_rate"),
    "shares": ("export_ratio_sd", "export_shock_scale"),
}
_STEP = 0.25  # the span's ends are rounded outward to this, so that they show no plant's sales
_ACTIVE = ~np.isin(NAMES, IDLE)


class TradeCostsOptions(TypeOptions):
    discount: float = checked(lambda _, value: checks.discount_factor(value))
    import_gain: float | None = optional(checks.positive)
    passing_share: float | None = optional(checks.finite)
    starts: int = optional(checks.whole, most=1_000)
    typical_sales: float | None = optional(checks.positive)
    span: tuple[float, float] | None = optional(checked_span)
    nodes: int | None = optional(checks.whole, **NODES)
    cov_type: str = checked(checks.one_of, COV_TYPES)

    def _check(self) -> None:
        if not 0 <= (share := self.passing_share or 0) <= MOST_PASSING:
            raise SpecificationError(f"passing_share is from 0 to {MOST_PASSING}; got {share:g}.")
        for name in self.varying or ():
            checks.one_of("varying", name, NAMES)
        for argument, values in {"fixed": self.fixed, "start": self.start}.items():
            for given, value in values.items():
                if (name := untyped(given)) != "type_share":
                    PARAMETERS.check(argument, {name: value})
                if name == "tail_scale" and value < 1:
                    raise SpecificationError(f"tail_scale must be 1 or more; got {value:g}.")

    @property
    def differing(self) -> Sequence[str]:
        """By default, types differ in nothing that is held for all of them."""
        return self.varying or [name for name in VARYING if name not in self.fixed]


class CostsData:
    """A panel's rows, with the scale and the grid that suit them."""

    def __init__(self, data: TradeData, options: TradeCostsOptions) -> None:
        self.data, self.sample, self.observed = data, data.sample, data.observed
        observed = self.observed
        observed.check_identified(_NEEDS, {untyped(name) for name in options.fixed})
        sales, time = observed.log_revenue, observed.time - observed.time.mean()
        self.typical_sales = options.typical_sales or math.exp(sales.mean())
        trend = time @ sales / (time @ time or 1)
        level = sales - math.log(self.typical_sales) - trend * observed.time
        if np.abs(level).max() > 25:
            raise RowError(
                f"{data.trade[0]} is over e^25 times away from typical_sales at "
                f"{self.sample.locate(data.trade[0], np.abs(level) > 25)}. Check its money unit."
            )
        low, high = min(np.quantile(level, 0.002), 0) - 1, max(level.max(), 0) + HEADROOM
        rounded = _STEP * math.floor(low / _STEP), _STEP * math.ceil(high / _STEP)
        self.span = options.span or rounded
        traits = self.sample.regressors(data.names["traits"])
        self.traits = {name: values[observed.firsts] for name, values in traits.items()}
        for name in data.names["traits"]:
            missing = np.isnan(self.sample[name]) & (np.diff(observed.plant, prepend=-1) > 0)
            if missing.any():
                raise RowError(
                    f"The trait {name} is missing in a plant's first row, at "
                    f"{self.sample.locate(name, missing)}. Fill it in, or leave the plant out."
                )


@dataclass(eq=False)
class CostsLikelihood(Likelihood):
    """Each solve starts from the nearest of the last few, of which a copy has no memory."""

    observed: Observed
    typical_sales: float
    span: tuple[float, float]
    nodes: int
    adapts: bool  #: whether the grid may be refined
    discount: float
    import_gain: float
    passing_share: float = 0.0  #: of the variance of growth

    def __post_init__(self) -> None:
        self.parameters = in_money(self.typical_sales)
        nodes = cell_midpoints(self.span, self.nodes)
        self.setting = Setting(
            nodes, self.discount, self.import_gain, passing_share=self.passing_share
        )
        self._solved: deque[Problem] = deque(maxlen=4)
        self._last: tuple[bytes, tuple[Pair, Pair]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self))

    def contributions(self, values: Floats) -> Pair:
        return self._evaluate(values)[0]

    def initial_conditions(self, values: Floats) -> Pair:
        return self._evaluate(values)[1]

    def refined(self, values: Floats) -> CostsLikelihood | None:
        theta, nodes = coordinates(values, self.typical_sales)[0], self.setting.nodes
        coarse = nodes[1] - nodes[0] > WIDEST_SPACING * narrowest_sd(theta, self.span)
        if self.adapts and coarse and self.nodes < MOST_NODES:
            return replace(self, nodes=nodes_for(theta, self.span))
        return None

    def productivity(self, values: Floats) -> Floats:
        """Each row's, relative to typical sales."""
        observed, boost = self.observed, math.log1p(values[AT["export_ratio"]])
        sales = observed.log_revenue - math.log(self.typical_sales)
        return sales - values[AT["trend"]] * observed.time - boost * (observed.status & 1)

    def _evaluate(self, values: Floats) -> tuple[Pair, Pair]:
        if self._last is None or self._last[0] != values.tobytes():
            theta, units = coordinates(values, self.typical_sales)
            half = values[AT["export_shock_df"]] / 2
            tilt = half * (scipy.special.digamma(half + 0.5) - scipy.special.digamma(half)) - 0.5
            height = math.lgamma(half + 0.5) - math.lgamma(half) - math.log(2 * math.pi * half) / 2
            with np.errstate(all="ignore"):  # a search may try any values, and checks what it gets
                tables = self._solve(theta).derivatives[1]
            seen = self.setting.as_seen(theta)
            found = self._rows.evaluate(seen, units, (height, tilt), self.setting.nodes, **tables)
            self._last = values.tobytes(), found
        return self._last[1]

    def _solve(self, theta: Floats) -> Problem:
        near, start = None, None
        if self._solved:
            near = min(self._solved, key=lambda each: np.abs(each.theta - theta) @ _ACTIVE)
            if not (move := (theta - near.theta) * _ACTIVE).any():
                return near
            growth = near.derivatives[0] @ move[:WIDTH] / np.maximum(near.value, 1e-300)
            start = near.value * np.exp(np.clip(growth, -1, 1))
        problem = Problem(theta, self.setting, near, start)
        if not problem.convergence.converged:
            raise EstimationError(problem.convergence.failure("The Bellman equation"))
        if np.isfinite(problem.derivatives[0]).all():
            self._solved.append(problem)
        return problem

    @cached_property
    def _rows(self) -> CostRows:
        observed = self.observed
        given = (np.diff(observed.plant, prepend=-1) > 0) & ~observed.enters
        kinds = observed.arranged(observed.log_revenue - math.log(self.typical_sales), given)
        rows, ratio = np.flatnonzero(observed.status & 1), np.nan_to_num(observed.log_ratio)
        exporting = np.zeros((7, rows.size))  # as in csrc/models/trade/costs.h
        exporting[[0, 5, 6]] = ratio[rows], ratio[rows - 1], 1 - observed.status_before[rows] % 2
        return CostRows(observed.n_plants, *kinds, (observed.plant[rows], exporting))


def of_one_type(likelihood: Likelihood) -> CostsLikelihood:
    one = likelihood.likelihood if isinstance(likelihood, Mixture) else likelihood
    assert isinstance(one, CostsLikelihood)
    return one


def with_noise(likelihood: Likelihood, passing_share: float) -> Likelihood:
    """A copy, with no memory of its solves."""
    one = replace(of_one_type(likelihood), passing_share=passing_share)
    if not isinstance(likelihood, Mixture):
        return one
    mixture = copy.copy(likelihood)
    mixture.likelihood = one
    return mixture


@dataclass(frozen=True)
class CostsFit(MaximumEstimate):
    types: TypedMaximum
    shares: dict[str, Any]  #: the economy's fields that come from the data's totals
    noise: Floats | None  #: what each plant adds to the passing share, if that was estimated

    def errors(self, kind: str, weights: Weights) -> Covariance:
        """They carry the error of the passing share."""
        maximum = self.maximum
        if self.noise is None:
            return maximum.errors(kind, weights)

        def gradient(share: Floats) -> Floats:
            moved = with_noise(maximum.likelihood, share.item())
            return weights.by_plant @ moved.contributions(self.values)[1]

        share = np.array([of_one_type(maximum.likelihood).passing_share])
        influence = self.noise[:, None]
        tilt = response(gradient, share, np.linalg.norm(influence, axis=0))
        step = [EarlierStep(np.nan_to_num(maximum.covariance("hessian")) @ tilt, influence)]
        if kind != "sandwich":
            return two_step(maximum.errors(kind, weights), step)
        own = maximum.influence() * weights.by_plant[:, None]
        return weights.clustered(two_step(own, step, weights.covariance).matrix, kind)
