"""What the two trade models and their results share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

from firmext.data import Panel, columns
from firmext.estimation import misfit
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.economy import StructuralResult
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.estimation.model import Model
from firmext.figures import Figure
from firmext.kernels.runtime import serial_blas
from firmext.models.trade import figures
from firmext.models.trade.counterfactual import DrawnExperiment
from firmext.models.trade.describe import CAPTIONS, TradeDescription, describe
from firmext.models.trade.observed import TradeData


class TradeModel(Model):
    _stray_jump: ClassVar[float | None] = None

    def __init__(
        self,
        panel: Panel,
        names: Mapping[str, Any],
        outcomes: Sequence[str],
        employment: str | None,
        industry: str | None,
    ) -> None:
        listed = list(columns.listed("outcomes", outcomes)) if outcomes else []
        described = {"outcomes": listed, "employment": employment, "industry": industry}
        super().__init__(panel, {**names, **described})
        self._data = TradeData(panel, self._columns, self._stray_jump)

    def _data_of(self, panel: Panel) -> TradeData:
        if panel is self._panel:
            return self._data
        return TradeData(panel, self._columns, self._stray_jump)

    def describe(self) -> TradeDescription:
        """Exporters' and importers' shares, their premia, and transitions between statuses."""
        with serial_blas:
            return describe(self._data)


class TradeResult(LikelihoodResult, StructuralResult):
    description: TradeDescription
    at_bound: tuple[str, ...]
    barely_identified: tuple[str, ...]
    n_plants: int
    nodes: int
    fit_tables: dict[str, pd.DataFrame]

    def figures(self) -> dict[str, Figure]:
        tables = self.fit_tables
        drawn = {"fit_check": figures.fit_check, "fit_by_productivity": figures.by_productivity}
        fit = {name: draw(tables[name]) for name, draw in drawn.items() if name in tables}
        return fit | self.description.figures()

    def _conclusion(self) -> str:
        if self.converged and self.economy.refusal:
            return "This fit supports no counterfactual: see its warnings."
        return super()._conclusion()

    def _statistics(self) -> dict[str, object]:
        return {"Plants": self.n_plants, **super()._statistics()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return self.fit_tables | self.description.tables()

    def _captions(self) -> dict[str, str]:
        return CAPTIONS | {
            "fit_check": f"{misfit.CAPTION} The model's plants are simulated from the data's first "
            "ones, with the data's number of entrants.",
            "fit_by_productivity": "Shares that export and import, among plants seen a year "
            "before, and shares that exit, beside the model's probabilities for the same rows.",
            "selection": "Mean productivity in the fitted economy, relative to candidates for "
            "entry.",
        }

    def _drawn_experiment(
        self, outcome: Counterfactual, changes: Mapping[str, Any] | None, options: dict[str, Any]
    ) -> DrawnExperiment:
        experiment = self.economy._checked_experiment({"changes": changes, **options})
        shifts = -outcome.frame["welfare"].xs("equilibrium", level="prices")
        return DrawnExperiment(self.economy, self._drawn_economy, experiment, shifts.to_dict())
