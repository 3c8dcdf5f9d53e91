"""The result of a dynamic discrete choice model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from firmext.estimation.display import COLOURS, literal, new_figure
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.records import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 6  # a figure shows the commonest choices only


class DiscreteChoiceResult(LikelihoodResult):
    """The estimates of a dynamic discrete choice model, and its solution at them.

    Attributes
    ----------
    value : array
        The log-sum-exp over choices at each state of the grid, without Euler's constant.
    ccp : array
        ``ccp[j]`` is the probability of choice j at each state.
    loglik : float
        Of the choices, given the states.
    n_plants : int
    """

    value: Floats
    ccp: Floats
    n_plants: int
    #: By state column: its grid's points, and the choices that were observed and that the model
    #: expects nearest to each, as (2, choices, points).
    points: dict[str, Floats]
    margins: dict[str, Floats]

    def figures(self) -> dict[str, Figure]:
        return {f"choices_by_{state}": self._figure(state) for state in self.points}

    def _statistics(self) -> dict[str, object]:
        grid = " x ".join(map(str, self.value.shape))
        return {
            "Plants": self.n_plants,
            "Model": f"{len(self.ccp)} choices on a grid of {grid} states",
            "Discount": str(self.specification["fit"]["discount"]),
            **super()._statistics(),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        observed, fitted = next(iter(self.margins.values())).sum(axis=2)
        table = pd.DataFrame({"rows": observed.round().astype(int), "fitted_rows": fitted})
        by_state = {f"choices_by_{state}": self._shares(state) for state in self.points}
        return {"choices": table.rename_axis("choice"), **by_state}

    def _captions(self) -> dict[str, str]:
        text = "The share of each choice at the rows nearest to each point, and the model's."
        totals = "The rows with each choice, and as many as the model expects at their states."
        return {"choices": totals} | {f"choices_by_{state}": text for state in self.points}

    def _search_options(self) -> set[str]:
        return {*super()._search_options(), "method"}

    def _shares(self, state: str) -> pd.DataFrame:
        rows = self.margins[state][0].sum(axis=0).round()
        seen = rows > 0
        columns = {"rows": rows[seen].astype(int)}
        for j, (observed, fitted) in enumerate(self.margins[state].swapaxes(0, 1)):
            columns[f"share_{j}"] = observed[seen] / rows[seen]
            columns[f"fitted_share_{j}"] = fitted[seen] / rows[seen]
        return pd.DataFrame(columns, pd.Index(self.points[state][seen], name=state))

    def _figure(self, state: str) -> Figure:
        figure, (axes,) = new_figure()
        table, totals = self._shares(state), self.margins[state][0].sum(axis=1)
        shown = sorted(np.argsort(-totals)[: min(_MOST_LINES, len(COLOURS))])
        for j, colour in zip([1] if totals.size == 2 else shown, COLOURS, strict=False):
            axes.plot(table.index, 100 * table[f"share_{j}"], "o", markersize=3, color=colour)
            axes.plot(table.index, 100 * table[f"fitted_share_{j}"], color=colour, label=str(j))
        axes.set(xlabel=literal(state), ylabel="Share of rows (%)")
        axes.set_title("Data as dots, model as lines", loc="left", fontsize="medium")
        figure.legend(loc="outside right upper", title="Choice", frameon=False)
        return figure
