"""Every point estimate of ``Comovement``. It holds no panel, so that it can go to a worker."""

from __future__ import annotations

from typing import Any

import numpy as np

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.models.comovement.distance import Distances, UseTable
from firmext.models.comovement.growth import Growth
from firmext.models.comovement.layout import ONLY_COUNTRY
from firmext.models.comovement.pairs import (
    KINDS,
    OTHER_INDUSTRY,
    SAME_COUNTRY,
    SAME_INDUSTRY,
    PairRegression,
    Pairs,
)
from firmext.models.comovement.spatial import Spatial
from firmext.models.comovement.variances import Components, VarianceFit
from firmext.records import Floats, Ints


class Analysis:
    def __init__(self, growth: Growth, use_table: UseTable | None, options: dict[str, Any]) -> None:
        layout = growth.layout
        self.series, self.options = growth.series, options
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.pairs = pairs = Pairs(layout.country, layout.industry)
        self.correlations = pairs.correlations(self.series)

        self.distances: Distances | None = None
        self.spatial: Spatial | None = None
        self.regressions: dict[str, PairRegression] = {}
        if use_table is not None:
            self.distances = distances = use_table.distances(layout, growth.years)
            self.warnings += distances.warnings
            self._regress(list(layout.countries), distances.fixed)
            try:
                self.spatial = Spatial(pairs, distances, self.series, options)
            except EstimationError as error:
                self.warnings.append(f"There is no covariance function. {error}")
        self.variances = self._decompose(growth)

        borders = self.spatial.function.borders if self.spatial else []
        self.names = [f"{KINDS[kind]}_correlation" for kind in pairs.kinds]
        self.names += [f"{KINDS[kind]}_border" for kind in borders]
        #: The parameters, and then every regression's coefficients.
        self.statistics = self.on_years(np.arange(len(self.series)))

    def on_years(self, years: Ints) -> Floats:
        """The statistics for these years, standardised anew. NaN if a series is then constant."""
        correlations = self.pairs.correlations(self.series[years])
        values = [self.pairs.means(correlations)]
        if self.spatial:
            values.append(self.spatial.effects_on(years))
        values += [each.coefficients(correlations) for each in self.regressions.values()]
        return np.concatenate(values)

    def _regress(self, countries: list[str], distance: Floats) -> None:
        pairs, kind = self.pairs, self.pairs.kind
        fits = {
            "all pairs" if name == ONLY_COUNTRY else f"within {name}": PairRegression.on(
                pairs.within(code), distance
            )
            for code, name in enumerate(countries)
        }
        if len(countries) > 1:
            pooled = (kind != SAME_INDUSTRY) | ("same_industry_pairs" in self.options["variants"])
            fits["across borders"] = PairRegression.on(kind == OTHER_INDUSTRY, distance)
            fits["pooled"] = PairRegression.on(pooled, distance, kind != SAME_COUNTRY)
        self.regressions = {name: fit for name, fit in fits.items() if fit is not None}
        if absent := [name for name in fits if name not in self.regressions]:
            self.notes.append(
                f"These regressions have too few distinct distances: {', '.join(absent)}."
            )

    def _decompose(self, growth: Growth) -> VarianceFit:
        options, layout = self.options, growth.layout
        usual = ["national", "input"] if growth.shares else ["common", "national", "industry"]
        asked = usual if options["parts"] is None else list(options["parts"])
        if "input" in asked and not growth.shares:
            raise SpecificationError(
                "The input part needs cost shares for every series and year. Give the model "
                "cost_shares=, or a result of IndustryProductivity with inputs=."
            )
        alike = len(layout.countries) == 1 and "national" in asked
        alike |= len(layout.industries) == 1 and "industry" in asked
        parts = [part for part in asked if not (part == "common" and alike)]
        components = Components(layout, len(growth.years), parts, growth.shares)
        absent = [part for part in asked if part not in (*components.parts, "own")]
        if absent and options["parts"] is not None:
            self.notes.append(
                "These parts are left out, since with so few countries or industries they are the "
                f"same as another: {', '.join(absent)}."
            )
        options["parts"] = components.parts
        if {"common", "input"} <= set(components.parts):
            self.warnings.append(
                "The common and input parts are hard to tell apart, since cost shares add up to "
                "one. Trust their sum, or drop one from parts=."
            )
        for option in ("start", "fixed"):
            options[option] = checks.named_numbers(option, options[option], components.names)
            for name, value in options[option].items():
                if value < 0:
                    raise SpecificationError(
                        f"{option}[{name!r}] is a variance, so cannot be negative; got {value}."
                    )
        search = {name: options[name] for name in ("start", "fixed", "tol", "max_iter")}
        return VarianceFit(components, self.series, **search)
