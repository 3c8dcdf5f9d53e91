"""The estimates of ``Comovement``, and their draws. They hold no panel, so can go to a worker."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.options import FitOptions, checked, optional
from firmext.models.comovement.accounts import distinct
from firmext.models.comovement.covariance import CovarianceFunction, LikelihoodRatio
from firmext.models.comovement.distance import Distances
from firmext.models.comovement.growth import Growth
from firmext.models.comovement.jackknife import Jackknife
from firmext.models.comovement.layout import ONLY_COUNTRY
from firmext.models.comovement.pairs import (
    KINDS,
    OTHER_INDUSTRY,
    SAME_COUNTRY,
    SAME_INDUSTRY,
    PairRegression,
    Pairs,
)
from firmext.models.comovement.variances import PARTS, Variances
from firmext.records import Floats, Ints

VARIANTS = ("covariances", "constrained_borders", "same_industry_pairs", "whole_year_shocks")


class ComovementOptions(FitOptions):
    parts: tuple[str, ...] | None = optional(distinct, (*PARTS, "own"))
    splines: int = checked(checks.whole, least=3, most=20)
    max_frequency: float | None = optional(checks.positive)
    variants: tuple[str, ...] = checked(distinct, VARIANTS)
    bootstrap_parts: bool = checked(checks.flag)


class Analysis:
    def __init__(
        self, growth: Growth, distances: Distances | None, options: ComovementOptions
    ) -> None:
        self.series, self.distances, self.options = growth.series, distances, options
        self.warnings: list[str] = list(distances.warnings) if distances else []
        self.notes: list[str] = []
        self.pairs = Pairs(growth.layout.country, growth.layout.industry)
        self.correlations = self.pairs.correlations(self.series)
        self.regressions: dict[str, PairRegression] = {}
        self.function: CovarianceFunction | None = None
        self.likelihood_ratio: LikelihoodRatio | None = None
        if distances:
            self._regress(growth.layout.countries, distances.fixed)
            self._fit_function(distances)
        self.variances = variances = self._decompose(growth)
        self.convergence = {"variances": variances.full.convergence}
        for part, optimum in variances.without.items():
            self.convergence[f"variances without {part}"] = optimum.convergence

        borders: list[int] = self.function.borders if self.function else []
        self.names = [f"{KINDS[kind]}_correlation" for kind in self.pairs.kinds]
        self.names += [f"{KINDS[kind]}_border" for kind in borders]
        #: The parameters, and then every regression's coefficients.
        self.values = self.on_years(np.arange(len(self.series)))
        self.jackknife = Jackknife(self.on_years, len(self.series))

        #: Each kind of draw: how many numbers it gives, and the function that gives them.
        self.samplers: dict[str, tuple[int, Callable[[np.random.Generator], Floats]]] = {}
        self.samplers["years"] = len(self.values), self._drawn_years
        if self.function and self.function.can_draw:
            self.samplers["model"] = self.function.bordered.size, self.function.drawn_fits
        if self.likelihood_ratio:
            self.samplers["likelihood"] = 2, self.likelihood_ratio.drawn
        if options.bootstrap_parts and variances.without:
            self.samplers["parts"] = len(variances.without), variances.drawn_likelihood_ratios

    def draw(self, generator: np.random.Generator) -> Floats:
        """One sample of each kind, end to end. What a sample cannot give is NaN."""
        return np.concatenate([sample(generator) for _, sample in self.samplers.values()])

    def on_years(self, years: Ints) -> Floats:
        """The values for these years, standardised anew. NaN if a series is then constant."""
        correlations = self.pairs.correlations(self.series[years])
        values = [self.pairs.means(correlations)]
        if function := self.function:
            values.append(function.on_years(function.bordered, years)[: len(function.borders)])
        values += [each.coefficients(correlations) for each in self.regressions.values()]
        return np.concatenate(values)

    def _drawn_years(self, generator: np.random.Generator) -> Floats:
        """Whole years, each with its distances, for intervals. The other draws are for tests."""
        return self.on_years(generator.integers(len(self.series), size=len(self.series)))

    def _regress(self, countries: np.ndarray, distance: Floats) -> None:
        kind, terms = self.pairs.kind, {"distance": distance, "distance_squared": distance**2}
        wanted = {}
        for code, country in enumerate(countries):
            name = "all pairs" if country == ONLY_COUNTRY else f"within {country}"
            wanted[name] = terms, self.pairs.within(code)
        if len(countries) > 1:
            pooled = (kind != SAME_INDUSTRY) | ("same_industry_pairs" in self.options.variants)
            wanted["across borders"] = terms, kind == OTHER_INDUSTRY
            wanted["pooled"] = terms | {"border": (kind != SAME_COUNTRY).astype(float)}, pooled
        for name, (regressors, chosen) in wanted.items():
            with suppress(EstimationError):
                self.regressions[name] = PairRegression(self.correlations, regressors, chosen)
        if absent := ", ".join(name for name in wanted if name not in self.regressions):
            self.notes.append(f"These regressions have too few distinct distances: {absent}.")

    def _fit_function(self, distances: Distances) -> None:
        shape = self.options.variants, self.options.splines, self.options.max_frequency
        try:
            self.function = CovarianceFunction(self.pairs, distances, self.series, *shape)
        except EstimationError as error:
            self.warnings.append(f"There is no covariance function. {error}")
        if self.function and len(self.series) > self.pairs.n_series:
            with suppress(EstimationError):
                self.likelihood_ratio = LikelihoodRatio(self.function)

    def _decompose(self, growth: Growth) -> Variances:
        options, layout = self.options, growth.layout
        usual = ["national", "input"] if growth.shares else ["common", "national", "industry"]
        asked = usual if options.parts is None else list(options.parts)
        if "input" in asked and not growth.shares:
            raise SpecificationError(
                "The input part needs cost shares for every series and year. Give the model "
                "cost_shares=, or a result of IndustryProductivity with inputs=."
            )
        alike = len(layout.countries) == 1 and "national" in asked
        alike |= len(layout.industries) == 1 and "industry" in asked
        parts = [part for part in asked if not (part == "common" and alike)]
        variances = Variances(growth, parts, options)
        absent = [part for part in asked if part not in (*variances.parts, "own")]
        if absent and options.parts is not None:
            self.notes.append(
                "These parts are left out, since with so few countries or industries they are the "
                f"same as another: {', '.join(absent)}."
            )
        if {"common", "input"} <= set(variances.parts):
            self.warnings.append(
                "The common and input parts are hard to tell apart, since cost shares add up to "
                "one. Trust their sum, or drop one from parts=."
            )
        return variances
