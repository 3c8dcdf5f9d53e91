"""What the two models of exporting share: their options, their estimates, and their errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel, Sample, select
from firmext.data.columns import listed
from firmext.errors import SpecificationError
from firmext.estimation.convergence import Convergence, require_converged, unconverged
from firmext.estimation.covariance import Covariance
from firmext.estimation.likelihood import COV_TYPES, Likelihood, Maximum, maximise
from firmext.estimation.model import Model, Resampler
from firmext.estimation.options import FitOptions, checked, optional
from firmext.estimation.weights import Weights
from firmext.models.sunk_cost.exchange_rate import Law, YearlyErrors, fit_law, series_of
from firmext.models.sunk_cost.observed import Observed
from firmext.models.sunk_cost.structure import LAWS, check_elasticity, check_law
from firmext.records import Bools, Floats


class ExportOptions(FitOptions):
    cov_type: str = checked(checks.one_of, tuple(COV_TYPES))
    demand_elasticity: float | None = checked(check_elasticity)
    trend: bool = checked(checks.flag)
    laws: dict[str, float] = checked(check_law)
    law_years: str | None = optional(checks.one_of, ("sample", "all"))
    law_trend: bool = checked(checks.flag)
    correct_bias: bool = checked(checks.flag, default=True)
    year_shocks: bool = checked(checks.flag, default=True)


@dataclass(frozen=True)
class Problem:
    """The data, and all that is taken as known."""

    observed: Observed
    options: Any
    #: None if the exchange rate was not named, or is not used and has too few years for a law.
    law: Law | None
    with_rate: bool  #: whether the exchange rate moves profit

    @property
    def sample(self) -> Sample:
        return self.observed.sample

    @property
    def known(self) -> dict[str, float]:
        law = self.law.values if self.law else dict(zip(LAWS, (0.0, 0.0, 1.0), strict=True))
        return law | {"discount": self.options.discount}

    def maximise(self, likelihood: Likelihood, weights: Floats, **search: Any) -> Maximum:
        """Search as the options say, holding any fixed values that are this likelihood's."""
        options, names = self.options, likelihood.parameters.names
        fixed = {name: x for name, x in options.fixed.items() if name in names}
        search = {"tol": options.tol, "max_iter": options.max_iter} | search
        return maximise(likelihood, fixed=fixed, weights=weights, **search)


class Estimate:
    """Where an estimator ended. What a report needs besides is worked out only when asked for."""

    by_name: dict[str, float]
    loglik: float
    convergence: dict[str, Convergence]
    maximum: Maximum  #: of the likelihood that gives the errors, if one does
    root: dict[str, float]  #: of ``scores``: the estimates, or their limit if they are simulated

    def __init__(self, problem: Any, weights: Floats) -> None:
        self.problem, self.observed, self.weights = problem, problem.observed, weights
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.tables: dict[str, pd.DataFrame] = {}

    @property
    def values(self) -> Floats:
        return np.array([*self.by_name.values()])

    @property
    def converged(self) -> bool:
        return not unconverged(self.convergence)

    def errors(self, kind: str, weights: Weights) -> Covariance:
        """With the exchange rate's law known, and no common shocks."""
        return self.maximum.errors(kind, weights)

    @cached_property
    def yearly_errors(self) -> YearlyErrors:
        problem, free = self.problem, self.free
        law = problem.law if problem.with_rate else Law.given(problem.known)

        def newton_step(values: dict[str, float]) -> Floats:
            return self.bread @ (self.weights @ self.scores(problem.known | values))

        errors = YearlyErrors(law.covariance, law.response(self.root, free, newton_step))
        if not problem.options.year_shocks:
            return errors
        own, by_year = self.year_scores()
        return errors.with_shocks([*self.by_name], own * free, by_year, self.weights, self.observed)

    @property
    def free(self) -> Bools:
        return np.count_nonzero(self.bread, axis=1) > 0

    @cached_property
    def bread(self) -> Floats:
        """How the estimates move with the sum of ``scores``: not at all, for one that is held."""
        kind = "outer_product" if self.problem.options.cov_type == "outer_product" else "hessian"
        return np.nan_to_num(self.maximum.covariance(kind))

    def scores(self, values: Mapping[str, float]) -> Floats:
        """Each plant's estimating equations, at other values of the estimates and of the law."""
        raise NotImplementedError

    def year_scores(self) -> tuple[Floats, Floats]:
        """Each plant's scores in the estimates, and in each year's mean log profit."""
        raise NotImplementedError


class ExportModel(Model):
    def __init__(
        self,
        panel: Panel,
        columns: Mapping[str, Any],
        lists: Mapping[str, Any],
        reserved: Sequence[str],
    ) -> None:
        """``lists`` are the arguments that name several columns, any of which may be a factor."""
        lists = {role: list(listed(role, names)) if names else [] for role, names in lists.items()}
        for role, names in lists.items():
            if len(set(names)) < len(names):
                raise SpecificationError(f"{role} must name different columns; got {names!r}.")
        for name in set(reserved).intersection(lists["controls"]):
            raise SpecificationError(f"The control {name!r} has a parameter's name. Rename it.")
        if (columns["revenue"] is None) != (columns["variable_cost"] is None):
            raise SpecificationError("A margin needs both revenue= and variable_cost=.")
        super().__init__(panel, {**columns, **lists})
        self._factors = [name for names in lists.values() for name in names]
        self._named = [name for name in columns.values() if name is not None] + self._factors
        self._select(panel)
        if (exports := columns["exports"]) not in panel.frame and exports.startswith("log("):
            raise SpecificationError(
                f"exports={exports!r} would lose the non-exporters. Name the level, without log()."
            )

    def _select(self, panel: Panel) -> Sample:
        return select(panel, [], self._named, factors=self._factors)

    def _law(self, observed: Observed, options: Any) -> Law:
        series = series_of(observed, self._columns["exchange_rate"], options.law_years)
        return fit_law(
            series, options.laws, trend=options.law_trend, correct_bias=options.correct_bias
        )

    def _covariance(self, data: Any, estimate: Any, options: Any, weights: Weights) -> Covariance:
        return estimate.yearly_errors.added_to(estimate.errors(options.cov_type, weights))

    def _resampler(self, data: Any, estimate: Any, options: Any) -> Resampler:
        problem = estimate.problem  # with the best of any list of discount factors
        again = partial(self._estimate, problem, problem.options, start=estimate.by_name)
        return partial(_one_draw, again, estimate.yearly_errors)


def _one_draw(
    again: Any, yearly: YearlyErrors, weights: Weights, generator: np.random.Generator
) -> Floats:
    estimate = again(weights)
    require_converged(estimate.convergence)
    return estimate.values + yearly.draw(generator)
