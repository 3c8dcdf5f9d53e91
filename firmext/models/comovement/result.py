"""The results of ``IndustryProductivity`` and of ``Comovement``."""

from __future__ import annotations

from dataclasses import field
from typing import ClassVar

import numpy as np
import pandas as pd
import scipy

from firmext.estimation.display import PValue, Statistic
from firmext.estimation.groups import Groups, R
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.estimation.result import Result
from firmext.figures import Figure
from firmext.models.comovement import figures
from firmext.models.comovement.anderson_rubin import AndersonRubin
from firmext.models.comovement.jackknife import SkewedStudent
from firmext.models.comovement.layout import MEAN, ONLY_COUNTRY, period, some
from firmext.records import Floats, Ints


class IndustryGroups(Groups[R]):
    """A result for each group of industries or years."""

    confidential: ClassVar[bool] = False


class JackknifeResult(Result):
    """Tests and intervals allow for few years, for skewness and for bias.

    The jackknife measures a bias roughly, and its errors leave that noise out. So an interval is
    stretched to cover the one around the estimate less its bias, and is not moved there.
    """

    #: One less than the jackknife's samples. All three are None if the errors are of another kind.
    freedom: int | None = None
    skewness: Floats | None = None
    bias: Floats | None = None
    #: By name, the tests that give the intervals and p-values of slopes with weak instruments.
    anderson_rubin: dict[str, AndersonRubin] = field(default_factory=dict)

    @property
    def pvalues(self) -> pd.Series:
        return self._test(0)["p"]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """``lower`` and ``upper`` bounds, which need not lie evenly about the estimates.

        After a bootstrap they are its basic intervals: percentiles would count a bias twice.
        """
        bounds = super().conf_int(level)
        if self.draws is not None:
            bounds[:] = 2 * self.estimates[:, None] - bounds.to_numpy()[:, ::-1]
        elif law := self._law():
            ends = law.bounds(self._centres(), self.std_errors.to_numpy(), level)
            bounds = bounds.assign(lower=ends["lower"].min(axis=0), upper=ends["upper"].max(axis=0))
        for name, test in self.anderson_rubin.items():
            bounds.loc[name] = test.bounds(level)
        return bounds

    def _test(self, value: float) -> pd.DataFrame:
        """The two-sided test that each parameter has this value."""
        nearest, law = np.clip(value, *np.sort(self._centres(), axis=0)), self._law()
        least = ((nearest - value) / self.std_errors).to_numpy()
        pvalues = law.pvalues(least) if law else 2 * scipy.special.ndtr(-np.abs(least))
        for name, test in self.anderson_rubin.items():
            pvalues[self.names.index(name)] = test.pvalue(value)
        return pd.DataFrame({"t": (self.params - value) / self.std_errors, "p": pvalues})

    def _centres(self) -> Floats:
        """The estimates, and below them the same less their bias."""
        return np.array([self.estimates, self.estimates - (0 if self.bias is None else self.bias)])

    def _degrees(self) -> Floats:
        return np.full(len(self.names), self.freedom) if self.freedom else super()._degrees()

    def _law(self) -> SkewedStudent | None:
        if self.freedom is None or self.skewness is None:
            return None
        return SkewedStudent(self.freedom, self.skewness)


class IndustryProductivityResult(JackknifeResult):
    """Productivity growth. It has all that a ``Result`` has, and:

    Attributes
    ----------
    growth : Series
        The yearly change in log productivity, on the index of the user's frame; NaN where it is
        unknown. The estimated measure has mean zero in each series.
    measure : {"labour", "multifactor", "estimated"}
        Which measure that is.
    measures : DataFrame
        Every measure that the columns allow, by country, industry and year, with codes as text.
    cost_shares : DataFrame
        Each input's share of total cost, averaged over the year and the one before, likewise.
    years : array
        The years common to all series, which the parameters and the tables describe.
    overidentification : DataFrame or None
        For 3SLS, each country's J ``statistic``, ``df`` and ``p``.

    Examples
    --------
    >>> from firmext.models.comovement.demo import demo
    >>> panel = fx.Panel(demo()[0]["accounts.csv"], entity=["country", "industry"], time="year")
    >>> fx.IndustryProductivity(panel, output="log(output)", hours="log(hours)").fit().growth
    """

    measure: str
    years: np.ndarray
    growth: pd.Series
    measures: pd.DataFrame
    cost_shares: pd.DataFrame
    details: dict[str, pd.DataFrame]
    overidentification: pd.DataFrame | None = None

    def figures(self) -> dict[str, Figure]:
        """Each country's growth by year."""
        return {"growth": figures.growth(self.measures[self.measure].dropna())}

    def _statistics(self) -> dict[str, object]:
        series = self.measures.index.droplevel("year").unique()
        facts: dict[str, object] = {"Series": len(series), "Common years": period(self.years)}
        if self.overidentification is not None:
            for country, statistic, df, pvalue in self.overidentification.itertuples():
                test = PValue(pvalue, f"chi2({df}) = {statistic:.1f}, p = {{:.4f}}")
                facts[f"J test, {country}"] = test if df else "none: the slopes are just identified"
        return facts

    def _answer(self) -> str:
        kind = self.names[0].partition("[")[0]
        stated = [
            self._stated(name) + f" for {name[len(kind) + 1 : -1]}" * (name != kind)
            for name in self.names
            if name.startswith(kind)
        ]
        more = f"; and {len(stated) - 4} more below" * (len(stated) > 4)
        return f"The {self._definitions()[kind]} is {'; '.join(stated[:4])}{more}."

    def _definitions(self) -> dict[str, str]:
        return {
            "mean_growth": "industries' mean change in log productivity per period",
            "returns_to_scale": "elasticity of output to all inputs together",
            "hours": "elasticity of output to hours",
            "utilisation": "elasticity of output to the proxy for utilisation",
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = dict(self.details)
        scale = [name for name in self.names if name.startswith("returns_to_scale")]
        if scale:
            tables["constant_returns"] = self._test(1).loc[scale]
        if self.overidentification is not None:
            tables["overidentification"] = self.overidentification
        return tables

    def _captions(self) -> dict[str, str]:
        return {
            "growth": "The mean over each country's industries, and the middle half of them.",
            "industries": "Mean growth, in percent a year, and mean shares of total cost.",
            "volatility": "The standard deviation of growth, in percent, and ratios of those "
            "between measures and between countries.",
            "first_stage": "F tests of the instruments; below 10 they are weak. The conditional F, "
            "which Vigfusson (2006) reports, holds the other regressor constant.",
            "beside_ols": "The slopes beside OLS, which is biased if inputs respond to "
            "productivity.",
            "leave_one_out": "The slopes of a country's system, fitted without each industry.",
            "jackknife": "Each slope's bias and standard error, from leaving out each year. The "
            "classical errors, which Vigfusson (2006) reports, are too small in short samples.",
            "constant_returns": "Tests that returns to scale are one.",
            "overidentification": "If the instruments are valid, J should not reject.",
        }


class ComovementResult(JackknifeResult, LikelihoodResult):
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

    Examples
    --------
    >>> from firmext.models.comovement.demo import demo
    >>> panel = fx.Panel(demo()[0]["accounts.csv"], entity=["country", "industry"], time="year")
    >>> growth = fx.IndustryProductivity(panel, output="log(output)", hours="log(hours)").fit()
    >>> fx.Comovement(panel, growth=growth).fit(bootstrap=0).correlations
    """

    measure: str
    years: np.ndarray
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
        facts["Log-likelihood"] = Statistic(self.loglik, "{:,.3f}")
        if "part_tests" in details and self.converged:
            tests = details["part_tests"]
            column, label = ("p", "bootstrap") if "p" in tests else ("approximate_p", "approximate")
            facts[f"Parts, {label} p"] = _listed(tests[column])
        if "p" in details.get("borders", ()):
            facts["Borders, bootstrap p"] = f"{_listed(details['borders']['p'])} (one-sided)"
        if "likelihood_ratio" in details:
            test = details["likelihood_ratio"].iloc[0]
            if "robust_p" in test:
                text = f"LR = {test['statistic']:,.1f}, robust bootstrap p = {{:.4f}}"
                facts["No-border model"] = PValue(test["robust_p"], text)
        return facts

    def _answer(self) -> str:
        if (name := "other_industry_border") in self.names:
            effect = self._stated(name, "{:+}")
            return f"At a given distance, a border moves two industries' correlation by {effect}."
        return f"The mean {self.names[0].replace('_', ' ')} is {self._stated(self.names[0])}."

    def _definitions(self) -> dict[str, str]:
        return {
            "same_country_correlation": "mean over pairs of industries in one country",
            "same_industry_correlation": "mean over pairs of one industry in two countries",
            "other_industry_correlation": "mean over pairs of two industries in two countries",
            "same_industry_border": "gap in correlation between one industry in two countries and "
            "a pair in one country at the same economic distance",
            "other_industry_border": "the same for two industries in two countries",
        }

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
