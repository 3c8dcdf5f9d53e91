"""``ImportExportResult``: the estimates, the fitted economy, and how well it fits."""

from __future__ import annotations

from dataclasses import field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from firmext.estimation.economy import StructuralResult
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.models.trade import describe, figures
from firmext.models.trade.describe import TradeDescription
from firmext.models.trade.economy import ImportExportEconomy
from firmext.records import PLANT_DATA

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAPTIONS = {
    "derived": "The entry cost that free entry implies, and each cost over the scale of the shocks "
    "that it is weighed against. The ratios stay meaningful where a scale is barely identified. "
    "Errors: delta method.",
    "standard_errors": "The two agree if the model is true. Only the sandwich holds if it is not.",
    "equilibrium": "The fitted economy's stationary equilibrium. Starters pay less than the sunk "
    "cost on average, since they start when their shock is good.",
    "selection": "Mean productivity in the fitted economy, relative to candidates for entry.",
    "fit_transitions": "Changes of status and exit, in the data and in the stationary equilibrium.",
    "fit_by_status": "Each status in the data and in the stationary equilibrium. The model's "
    "revenue leaves out the export shock.",
    "fit_by_productivity": "Shares that export and import, among plants seen a year before, and "
    "shares that exit, beside the model's chances for the same rows.",
}


class ImportExportResult(LikelihoodResult, StructuralResult):
    """The result of ``ImportExport.fit``.

    Attributes
    ----------
    economy : ImportExportEconomy
    description : TradeDescription
    productivity : Series
        Log productivity, on the index of the user's frame.
    at_bound, barely_identified : tuple of str
        Parameters that ran to a bound, and those that the data say little about.
    n_plants : int
    nodes, knots : int
        The grid's nodes, and the spline's knots over the data's range of productivity.
    """

    economy: ImportExportEconomy
    description: TradeDescription
    at_bound: tuple[str, ...]
    barely_identified: tuple[str, ...]
    n_plants: int
    nodes: int
    knots: int
    fit_tables: dict[str, pd.DataFrame]
    productivity: pd.Series | None = field(default=None, metadata=PLANT_DATA)

    def figures(self) -> dict[str, Figure]:
        fit = figures.by_productivity(self.fit_tables["fit_by_productivity"])
        return {"fit_by_productivity": fit, **self.description.figures()}

    def _statistics(self) -> dict[str, object]:
        economy = self.economy
        return {
            "Plants": self.n_plants,
            **super()._statistics(),
            "Entry cost": self.fit_tables["derived"].loc["entry_cost", "estimate"],
            "Discount factor": f"{economy.discount:g}",
            "Grid": f"{economy.grid}, {self.nodes:,} nodes; {self.knots:,} knots",
        }

    def _drawn_estimates(self, generator: np.random.Generator) -> dict[str, float]:
        """The fixed cost of doing both is near normal. Its ratio to the separate costs is not."""
        drawn, name = super()._drawn_estimates(generator), "fixed_complementarity"
        if self.draws is None and name in drawn:
            estimates = self.params.to_dict()
            before, after = (
                each["export_fixed_cost"] + each["import_fixed_cost"]
                for each in (estimates, estimates | drawn)
            )
            if after != before:
                drawn[name] = estimates[name] + (drawn[name] - estimates[name]) * before / after
        return drawn

    def _search_options(self) -> set[str]:
        return super()._search_options() | {"laws", "knots"}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return self.fit_tables | self.description.tables()

    def _captions(self) -> dict[str, str]:
        return _CAPTIONS | describe.CAPTIONS
