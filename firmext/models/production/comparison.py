"""Several production results together: one for each industry, or one for each method."""

from __future__ import annotations

from dataclasses import field

import numpy as np
import pandas as pd

from firmext.data import Panel
from firmext.data.periods import on_axis
from firmext.errors import EstimationError, FirmextError, without_rows
from firmext.estimation import display
from firmext.estimation.groups import Groups, R
from firmext.figures import Figure, literal, new_figure
from firmext.models.production.decomposition import label_below
from firmext.models.production.link import Fits
from firmext.models.production.result import PlantMeasures, ProductionResult
from firmext.models.production.survival import PROBIT

_BY_GROUP = ("elasticities", "law_of_motion", "olley_pakes", "melitz_polanec")
_MOST_LINES = 12


class GroupsWithProductivity(Groups[R]):
    """Results that each have a ``productivity`` on the index of the user's frame."""

    @property
    def productivity(self) -> pd.Series | None:
        """Each row's productivity, from its own group's fit. Levels differ between groups."""
        return self._by_row("productivity")


class ProductionGroups(PlantMeasures, GroupsWithProductivity[ProductionResult]):
    """A production function for each group of rows: a mapping from each label to its result.

    Its tables have every group's elasticities, law of motion and decompositions. Markups and
    misallocation pool the groups, each with its own elasticities and as an industry of its own.
    """

    @property
    def anticipated_productivity(self) -> pd.Series | None:
        """The same without the ex-post shock."""
        return self._by_row("anticipated_productivity")

    def figures(self) -> dict[str, Figure]:
        """The estimates by group, and the aggregate productivity of the largest groups."""
        found = {key: each.decomposition for key, each in self.items() if each.decomposition}
        if not found:
            return super().figures()
        figure, (axes,) = new_figure()
        for place, key in enumerate(sorted(found, key=lambda k: -self[k].nobs)[:_MOST_LINES]):
            level = found[key].olley_pakes["aggregate"]
            change, style = level - level.bfill().iloc[0], "-" if place < _MOST_LINES / 2 else "--"
            axes.plot(on_axis(level.index), change, style, label=literal(self._name(key)))
        axes.set_ylabel("log points since the first year")
        label_below(axes)
        return super().figures() | {"olley_pakes": figure}

    def _fits(self, panel: Panel, for_markups: bool = False) -> Fits:
        fits, left_out = {}, []
        for key, result in self.items():
            try:
                (fits[key],) = result._fits(panel, for_markups).each
            except FirmextError as error:
                left_out.append(f"{self._name(key)} is left out. {without_rows(error)}")
        if not fits:
            raise EstimationError(f"No group can be used. {left_out[0]}")
        return Fits(list(fits.values()), pd.Index(list(fits)).set_names(self.by), left_out)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {key: result._tables() for key, result in self.items() if result.converged}
        parts = {n: {k: own[n] for k, own in tables.items() if n in own} for n in _BY_GROUP}
        return {name: pd.concat(each, names=self.by) for name, each in parts.items() if each}

    def _overview(self) -> pd.DataFrame:
        table = super()._overview()
        methods = [r.specification["fit"]["method"] for r in self.values()]
        scale = [r.details["elasticities"].loc["returns to scale"] for r in self.values()]
        written = [display.rounded(*each.iloc[:2]) for each in scale]
        converged = [result.converged for result in self.values()]
        table.insert(table.shape[1], "returns to scale", np.where(converged, written, ""), True)
        if len(set(methods)) > 1:
            table.insert(0, "method", methods, True)
        return table


class MethodComparison(Groups[ProductionResult]):
    """One production function by several methods: a mapping from each method to its result.

    ``correlations`` has a row a method, and a column for each method and each measure of size.
    """

    correlations: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> str:
        """The methods side by side, and the correlations."""
        heading = "Correlations of productivity"
        return f"{super().summary()}\n\n{heading}\n{display.cells(self.correlations).to_string()}"

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"correlations": self.correlations}

    def _captions(self) -> dict[str, str]:
        return {
            "estimates": "One model by each method, with 95% intervals where there are any.",
            "correlations": "Of each method's log productivity with the others' and with plant "
            "size, over the rows that have all of them without imputation.",
        }

    def _overview(self) -> pd.DataFrame:
        table = super()._overview()
        markups = [display.cell(result.markup) for result in self.values()]
        if any(markups):
            table.insert(table.shape[1], "markup", markups, allow_duplicates=True)
        corrected = ["yes" if PROBIT in result.convergence else "no" for result in self.values()]
        if "yes" in corrected:
            table.insert(table.shape[1], "survival correction", corrected, allow_duplicates=True)
        return table.T


def correlations(results: dict[str, ProductionResult], sizes: dict[str, pd.Series]) -> pd.DataFrame:
    """Correlate each method's productivity, where not imputed, with the rest and with size."""
    series = [
        np.where(np.asarray(result.imputed), np.nan, np.asarray(result.productivity))
        for result in results.values()
    ]
    values = np.column_stack([*series, *sizes.values()])
    table = pd.DataFrame(values, columns=[*results, *sizes]).dropna().corr()
    return table.iloc[: len(results)].rename_axis("method")
