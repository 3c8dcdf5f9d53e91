"""``ComovementResult``: correlations, variance shares and border effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from firmext.estimation import display
from firmext.estimation.result import Result
from firmext.models.comovement import figures
from firmext.models.comovement.jackknife_result import JackknifeResult
from firmext.models.comovement.layout import ONLY_COUNTRY, period, some
from firmext.models.comovement.productivity_result import IndustryProductivityResult
from firmext.models.comovement.tables import MEAN
from firmext.records import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ComovementResult(JackknifeResult):
    """How productivity growth moves together. It has all that a ``Result`` has, and:

    Attributes
    ----------
    correlations, distances : DataFrame
        Between all series, by country and industry. ``distances`` is None without a use table.
    loglik : float
        Of the variance decomposition.
    years : array
        The years that all series have, and that were used.
    max_frequency : float or None
        The covariance function's highest frequency.
    productivity_result : IndustryProductivityResult or None
        Where the growth came from.
    """

    loglik: float
    measure: str
    years: Ints
    correlations: pd.DataFrame
    #: For each cell above the diagonal, row by row: its kind, and each measure's correlation.
    pair_kinds: Ints
    pair_correlations: dict[str, Floats]
    details: dict[str, pd.DataFrame]
    distances: pd.DataFrame | None = None
    table_years: Ints | None = None
    max_frequency: float | None = None
    productivity_result: IndustryProductivityResult | None = None

    def figures(self) -> dict[str, Figure]:
        """Correlations, variance shares and, with a use table, how they vary with distance."""
        details, kinds, by_measure = self.details, self.pair_kinds, self.pair_correlations
        drawn = {
            "heat_map": figures.heat_map(self.correlations),
            "correlations": figures.by_kind(by_measure[self.measure], kinds, "Correlation"),
            "variance_shares": figures.variance_shares(details["variance_shares"]),
        }
        if (distances := self.distances) is not None:
            distance = distances.to_numpy()[np.triu_indices(len(distances), 1)]
            drawn["distances"] = figures.by_kind(distance, kinds, "Economic distance")
            drawn["correlation_by_distance"] = figures.scatter(
                by_measure, distance, kinds, distances.index
            )
            if "covariance_function" in details:
                scaled = "covariances" not in self.specification["fit"]["variants"]
                drawn["covariance_function"] = figures.covariance_function(
                    details["covariance_function"], distance, scaled
                )
        return drawn

    def _statistics(self) -> dict[str, object]:
        details, series = self.details, self.correlations.index
        countries, industries = (series.unique(level) for level in (0, 1))
        facts: dict[str, object] = {"Measure": self.measure}
        if list(countries) != [ONLY_COUNTRY]:
            facts["Countries"] = some(countries)
        facts |= {"Industries": len(industries), "Years": period(self.years)}
        if self.table_years is not None:
            facts["Use tables"] = some(self.table_years)
        shares = details["variance_shares"].drop(MEAN, level=1).mean()
        facts["Mean variance shares"] = ", ".join(f"{k} {x:.3f}" for k, x in shares.items())
        facts["Log-likelihood"] = f"{self.loglik:,.3f}"
        if "part_tests" in details:
            tests = details["part_tests"]
            column, label = ("p", "bootstrap") if "p" in tests else ("approximate_p", "approximate")
            facts[f"Parts, {label} p"] = _listed(tests[column])
        if "p" in details.get("borders", ()):
            facts["Borders, bootstrap p"] = f"{_listed(details['borders']['p'])} (one-sided)"
        if "likelihood_ratio" in details:
            test = details["likelihood_ratio"].iloc[0]
            verdict = "use bootstrap= for p"
            if "p" in test:
                verdict = f"bootstrap p = {test['p']:.4f}, robust p = {test['robust_p']:.4f}"
            facts["No-border model"] = f"LR = {display.cell(test['statistic'])}, {verdict}"
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        return dict(self.details)

    def _stages(self) -> tuple[Result, ...]:
        return () if self.productivity_result is None else (self.productivity_result,)

    def _captions(self) -> dict[str, str]:
        significant = "at 10%, two-sided"
        intervals = (
            "lower and upper bound a 95% interval, from the jackknife over years. The bootstrap's "
            "bounds are Vigfusson's 90% interval, which in short samples is too narrow."
        )
        return {
            "heat_map": "The correlation of every pair of series.",
            "correlations": "Pairs lie in one country, or cross a border in the same industry or "
            f"in another. Significance is {significant}.",
            "same_industry": f"An industry's correlation across a border; * is {significant}.",
            "measures": "Each measure of productivity on the same years. C is the covariance "
            "function without borders, at that distance.",
            "variance_shares": "Each part's share of a series' variance, by maximum likelihood.",
            "variances": "The variances behind the shares. One at zero has no standard error.",
            "part_tests": "Likelihood-ratio tests that a part is absent. A variance of zero is on "
            "the boundary, so the chi-square is approximate; p is from Gaussian draws without it.",
            "distances": "The Euclidean distance between two industries' shares of inputs.",
            "correlation_by_distance": "Each pair's correlation, with a fitted quadratic.",
            "regressions": "Correlations on distance. Pairs share series, so the nominal errors "
            f"are not valid. {intervals}",
            "regression_fit": "Tests of both distance terms. F and its nominal p take the pairs to "
            "be independent; p, from the jackknife over years, does not.",
            "covariance_function": "Chen and Conley's function without borders, with its pointwise "
            "95% band, and the fit with borders. Dotted lines mark the 5% and 95% distances. In "
            f"the table, {intervals}",
            "borders": "How a border changes the covariance at a given distance. p is one-sided, "
            f"from draws without borders. {intervals}",
            "leave_one_out": "The border effects without each industry.",
            "frequency_sensitivity": "The border effects at half and at twice max_frequency.",
            "splines": "The B-splines' coefficients. Without borders they may not fall.",
            "function_fit": "The fit to the products of all pairs in all years, which are noisy. "
            "The F tests take them to be independent, so are not valid.",
            "likelihood_ratio": "The covariance function without borders against the sample's "
            "matrix. The chi-square's nominal p rejects true models unless years far outnumber "
            "series. p is from Gaussian draws. robust_p keeps the size of each year's shocks, so "
            "stays valid if some years are turbulent for all series.",
        }


def _listed(pvalues: pd.Series) -> str:
    return ", ".join(f"{name} {value:.4f}" for name, value in pvalues.dropna().items())
