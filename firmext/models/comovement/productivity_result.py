"""``IndustryProductivityResult``: productivity growth by country, industry and year."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from firmext.estimation import display
from firmext.models.comovement import figures
from firmext.models.comovement.jackknife_result import JackknifeResult
from firmext.models.comovement.layout import period
from firmext.records import Ints

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The methods that estimate nothing.
ACCOUNTING = ("labour", "multifactor")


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
    """

    measure: str
    years: Ints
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
            for country, statistic, freedom, pvalue in self.overidentification.itertuples():
                facts[f"J test, {country}"] = (
                    f"chi2({freedom}) = {display.cell(statistic)}, p = {pvalue:.4f}"
                    if freedom
                    else "none: the slopes are just identified"
                )
        return facts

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
