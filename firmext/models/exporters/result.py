"""``ExporterResult``: markups, corrected productivity and the exporter premium."""

from __future__ import annotations

from dataclasses import field

import numpy as np
import pandas as pd

from firmext.estimation.result import Result
from firmext.figures import Figure
from firmext.models.exporters import figures
from firmext.models.production.comparison import GroupsWithProductivity
from firmext.models.production.second_stage import SEARCH
from firmext.models.production.survival import PROBIT
from firmext.records import PLANT_DATA, Floats

_RATIOS = {"cost": "from costs", "iterate": "by iterating the home and foreign equations"}
_SECOND = {
    "gmm": "from the first stage",
    "capital": "from the first stage",
    "joint": "from the second stage, as printed",
    "one_step": "from one regression, as printed",
}
_CAPTIONS = {
    "premium": "Exporters' log productivity less other plants', within a year. Corrected allows "
    "for both markups. Measured is revenue less the input index and capital (equation 24). The "
    "naive measures take the same steps on total revenue, with the variable inputs' effects "
    "estimated (op) or set to their shares of revenue (index). Bias is against the corrected one.",
    "first_export": "Mean log productivity of plants seen to start exporting, less that of the "
    "same year's plants that never export. The plants differ from one point to the next, and the "
    "path describes them: it is not an effect of exporting. Bands are 95% intervals.",
    "markups": "Price over marginal cost, and the elasticity of demand that it implies. Cost "
    "shares in total revenue would measure a blend of the markups instead (equations 42 and 43), "
    "here averaged over the rows that sell in the market.",
    "status_premium": "The same comparison for each other status.",
    "home_equation": "The slopes of log home sales, net of the input index: returns to scale over "
    "the home markup, any other fixed input's elasticity over it, and one over it.",
    "profile": "The second stage's mean squared residual at each slope on capital, with any "
    "other slopes held at their estimates. Its dips are where the search starts.",
    "minima": "Every solution of the second stage that the search found. Those that give capital "
    "a positive elasticity come first, and then those with the lowest criterion.",
    "iteration": "Each round of the measurement correction: the markup ratio that it used, and the "
    "markups that the home and foreign equations then gave.",
}


class ExporterResult(Result):
    """An estimated model of exporters' productivity. It has all that a ``Result`` has, and the
    following. Series are on the index of the user's frame, and NaN where a row was dropped.

    Attributes
    ----------
    productivity : Series
        Corrected log productivity, in units of home revenue, with the shock and the year effect.
    anticipated_productivity : Series or None
        The same with neither, and up to a constant. ``second_stage="one_step"`` gives none.
    measured_productivity : Series
        Log revenue less the input index and log capital (equation 24).
    naive_productivity : DataFrame
        From the same steps on total revenue, with no export term: "naive_op" and "naive_index".
    export_share : Series
        The share of the quantity produced that is exported (equation 41).
    export_term : Series
        What exporting adds to measured productivity.
    measured_markup : Series
        The blend of the markups that cost shares in total revenue give (equations 42 and 43).
    premium_is_valid : bool
        False if a markup is 1 or less, or not finite. The model then does not describe the data,
        and whatever rests on the markups is NaN.
    nobs, n_exporting, n_lagged, n_with_costs : int
        The usable rows; those that export; those that follow a usable row; and the wider set of
        rows with sales and costs, on which the markup ratio rests.

    Examples
    --------
    >>> panel = fx.ExporterProductivity.simulate(plants=300, years=7)
    >>> inputs = {"log(workers)": "wages", "log(materials)": "materials_cost"}
    >>> sales = {"revenue": "revenue", "exports": "exports"}
    >>> states = {"state": "log(capital)", "proxy": "log(investment)"}
    >>> result = fx.ExporterProductivity(panel, inputs=inputs, **sales, **states).fit()
    >>> result.productivity, result.tables()["premium"]
    """

    n_plants: int
    n_exporting: int
    n_lagged: int
    n_with_costs: int
    premium_is_valid: bool
    n_failed_draws: int = 0
    #: The tables beyond those of every result.
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    productivity: pd.Series | None = field(default=None, metadata=PLANT_DATA)
    anticipated_productivity: pd.Series | None = field(default=None, metadata=PLANT_DATA)
    measured_productivity: pd.Series | None = field(default=None, metadata=PLANT_DATA)
    naive_productivity: pd.DataFrame | None = field(default=None, metadata=PLANT_DATA)
    export_share: pd.Series | None = field(default=None, metadata=PLANT_DATA)
    export_term: pd.Series | None = field(default=None, metadata=PLANT_DATA)
    measured_markup: pd.Series | None = field(default=None, metadata=PLANT_DATA)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """``lower`` and ``upper`` bounds. A markup is one over a slope, so its own are uneven."""
        bounds = super().conf_int(level)
        if self.draws is None:
            chosen = bounds.index.str.startswith(("home_markup", "foreign_markup"))
            bounds[chosen] = inverted(self.estimates[chosen], *bounds[chosen].to_numpy().T).T
        return bounds

    def figures(self) -> dict[str, Figure]:
        """The premia, the markups, the paths around the first exports, and the search's profile."""
        return figures.draw(self.details)

    def _statistics(self) -> dict[str, object]:
        options, given = self.specification["fit"], self.specification["columns"]["home_markup"]
        facts: dict[str, object] = {
            "Plants": self.n_plants,
            "Exporting": self.n_exporting,
            "With a previous year": self.n_lagged,
        }
        if self.convergence.keys() - {PROBIT, SEARCH}:
            facts["Markup ratio"] = _RATIOS[options["markup_method"]]
        if not given and "home_markup" not in options["fixed"]:
            instrument = ", instrumented by export status" if options.get("instrument") else ""
            facts["Home markup"] = _SECOND[options["second_stage"]] + instrument
        corrected = PROBIT in self.convergence and options["second_stage"] != "one_step"
        facts["Survival correction"] = "yes" if corrected else "no"
        if not self.premium_is_valid:
            facts["Corrected premium"] = "INVALID: a markup is not a finite number above 1"
        return facts

    def _answer(self) -> str:
        if not self.premium_is_valid:
            return "The markups do not fit the model, so there is no corrected exporter premium."
        return (
            f"Net of markups, exporters' log productivity differs from other plants' by "
            f"{self._stated('exporter_premium', '{:+}')}. The markup at home is "
            f"{self._stated('home_markup')}."
        )

    def _definitions(self) -> dict[str, str]:
        return {
            "returns_to_scale": "sum of the output elasticities above",
            "home_markup": "price over marginal cost at home",
            "foreign_markup": "the same abroad",
            "markup_ratio": "foreign over home markup",
            "exporter_premium": "exporters' log productivity less other plants', in logs of home "
            "revenue; times the home markup, it is efficiency and quality",
            "measured_premium": "the same for revenue less the input index and capital",
            "naive_op_premium": "the same for Olley and Pakes' estimator on total revenue",
            "naive_index_premium": "the same with variable inputs weighted by shares of revenue",
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return dict(self.details)

    def _captions(self) -> dict[str, str]:
        return _CAPTIONS


class ExporterGroups(GroupsWithProductivity[ExporterResult]):
    """Markups and productivity for each group of rows."""


def inverted(markups: Floats, lower: Floats, upper: Floats) -> Floats:
    """A symmetric interval, made that of one over a slope: the slope's is the symmetric one."""
    with np.errstate(divide="ignore"):
        return markups**2 / np.array([upper, np.maximum(lower, 0)])
