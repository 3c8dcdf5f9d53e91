"""The results of dynamic models, by likelihood and by moments."""

from __future__ import annotations

from dataclasses import field

import numpy as np
import pandas as pd

from firmext.estimation import misfit
from firmext.estimation.economy import StructuralResult
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.estimation.moments import MomentsResult
from firmext.estimation.result import Result
from firmext.figures import COLOURS, Figure, literal, new_figure
from firmext.models.discrete_choice.economy import SHARE, DynamicEconomy
from firmext.records import PLANT_DATA, Floats

_MOST_LINES = 6  # a figure shows the commonest choices only
_FEWEST_DRAWN = 10  # rows, for a point of a figure


class DynamicResult(StructuralResult):
    """What the results of a likelihood and of moments share."""

    def _drawn_economy(self, generator: np.random.Generator) -> DynamicEconomy:
        return self.economy._at(self._drawn_estimates(generator))

    def _answer(self) -> str:
        names = self.std_errors.dropna().index[:2]
        stated = " and ".join(f"{name} is {self._stated(name)}" for name in names)
        return stated and f"The estimate of {stated}."

    def _definitions(self) -> dict[str, str]:
        meanings = {}
        for name in self.economy._laws() if self.economy else ():
            state, _, key = name.partition(".")
            usual = {
                "constant": f"the constant in the next period's mean of {state}",
                "persistence": f"the share of {state} that lasts to the next period",
                "sd": f"the standard deviation of the shock to {state}",
            }
            meanings[name] = usual.get(key, f"the effect of {key} on the next period's {state}")
        return meanings


class DiscreteChoiceResult(LikelihoodResult, DynamicResult):
    """The estimates of a ``DynamicModel`` or a ``DiscreteChoice``, by maximum likelihood.

    Attributes
    ----------
    economy : DynamicEconomy
        At the estimates, with the fitted laws. Files saved by version 0.1 have none.
    value, ccp : array
        Its solution on the grid, as ``economy.solve()`` has them.
    loglik : float
        Of the choices, given the states.
    n_plants : int
    fit_check : DataFrame
        Statistics of the data beside the model's.
    type_probabilities : DataFrame or None
        Each plant's probability of each hidden type, given its history.
    type_comparison : DataFrame or None
        The log-likelihood and BIC with each number of types.

    Examples
    --------
    >>> economy = fx.DynamicEconomy(
    ...     choices={"export": [0, 1]},
    ...     states={"exported": fx.dynamic.Lagged("export")},
    ...     payoff="export * (profit - sunk * (1 - exported))",
    ...     parameters={"profit": -0.1, "sunk": 3},
    ...     discount=0.95,
    ... )
    >>> result = fx.DynamicModel(economy.simulate(plants=500), economy).fit()
    >>> subsidy = result.counterfactual({"sunk": "sunk / 2"}, years=5, draws=20)
    """

    value: Floats
    ccp: Floats
    n_plants: int
    #: By state: its grid's points, and the choices that were observed and that the model expects
    #: nearest to each, as (2, labels, points).
    points: dict[str, Floats]
    margins: dict[str, Floats]
    #: Each value of each choice, by that choice's name; and their rows in all, as (2, labels).
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    totals: Floats | None = None
    economy: DynamicEconomy | None = None
    compared: dict[str, np.ndarray] | None = None  #: the columns of ``fit_check``
    type_comparison: pd.DataFrame | None = None
    type_probabilities: pd.DataFrame | None = field(default=None, metadata=PLANT_DATA)
    #: Where a chain was fitted: the estimates with its cells, for the bands to draw from.
    with_chains: StructuralResult | None = None
    production: tuple[Result, ...] = ()

    @property
    def fit_check(self) -> pd.DataFrame | None:
        return None if self.compared is None else pd.DataFrame(self.compared).set_index("statistic")

    def figures(self) -> dict[str, Figure]:
        shown = [state for state in self.points if len(self._shares(state)) > 2]
        return {f"choices_by_{state}": self._figure(state) for state in shown or self.points}

    def _drawn_estimates(self, generator: np.random.Generator) -> dict[str, float]:
        return StructuralResult._drawn_estimates(self.with_chains or self, generator)

    def _statistics(self) -> dict[str, object]:
        shape = " x ".join(str(each.size) for each in self.points.values())
        discount = self.economy.discount if self.economy else self.specification["fit"]["discount"]
        return {
            "Plants": self.n_plants,
            "Model": f"{len(self.ccp)} choices on a grid of {shape} states",
            "Discount": str(discount),
            **super()._statistics(),
        }

    def _definitions(self) -> dict[str, str]:
        return super()._definitions() | {
            SHARE: "the type's share of the rows; with a state's name, the effect of that state's "
            "first value on the type's log odds"
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        totals = (
            next(iter(self.margins.values())).sum(axis=2) if self.totals is None else self.totals
        )
        table = pd.DataFrame({"rows": totals[0].round(), "fitted_rows": totals[1]})
        table = table.set_axis(self._labels()) if len(self.labels) > 1 else table
        by_state = {f"choices_by_{state}": self._shares(state) for state in self.points}
        more = {"fit_check": self.fit_check, "types": self.type_comparison}
        more = {name: each for name, each in more.items() if each is not None and len(each)}
        return {"choices": table.rename_axis("choice"), **by_state, **more}

    def _captions(self) -> dict[str, str]:
        text = "The share of each choice at the rows nearest to each point, and the model's."
        return {f"choices_by_{state}": text for state in self.points} | {
            "choices": "The rows with each choice, and as many as the model expects there.",
            "fit_check": misfit.CAPTION,
            "types": "The fit with each number of hidden types. The lowest BIC is best.",
        }

    def _stages(self) -> tuple[Result, ...]:
        return self.production

    def _search_options(self) -> set[str]:
        return {*super()._search_options(), "method", "starts", "check_moves", "misfit"}

    def _labels(self) -> list[str]:
        count = next(iter(self.margins.values())).shape[1]
        named = len(self.labels) > 1
        labels = [f"{x}={v}" if named else v for x, values in self.labels.items() for v in values]
        return labels or list(map(str, range(count)))

    def _shares(self, state: str) -> pd.DataFrame:
        margins = self.margins[state]
        rows = margins[0].sum(axis=0) / max(len(self.labels), 1)
        seen = rows > 0
        columns = {"rows": rows[seen].round().astype(int)}
        for label, (observed, fitted) in zip(self._labels(), margins.swapaxes(0, 1), strict=True):
            columns[f"share_{label}"] = observed[seen] / rows[seen]
            columns[f"fitted_share_{label}"] = fitted[seen] / rows[seen]
        return pd.DataFrame(columns, pd.Index(self.points[state][seen], name=state))

    def _figure(self, state: str) -> Figure:
        figure, (axes,) = new_figure()
        table, labels = self._shares(state), self._labels()
        table = table[table["rows"] >= min(_FEWEST_DRAWN, table["rows"].median())]
        sizes = [len(each) for each in self.labels.values()] or [len(labels)]
        mirrors = [
            labels[end - 2] for end, n in zip(np.cumsum(sizes), sizes, strict=True) if n == 2
        ]
        shown = [label for label in labels if label not in mirrors]
        shown = sorted(shown, key=lambda x: -table[f"share_{x}"].sum())[:_MOST_LINES]
        for label, colour in zip(sorted(shown, key=labels.index), COLOURS, strict=False):
            axes.plot(table.index, 100 * table[f"share_{label}"], "o", markersize=3, color=colour)
            fitted = 100 * table[f"fitted_share_{label}"]
            axes.plot(table.index, fitted, color=colour, label=literal(label))
        axes.set(xlabel=literal(state), ylabel="Share of rows (%)")
        axes.set_title("Data as dots, model as lines", loc="left", fontsize="medium")
        title = literal(next(iter(self.labels))) if len(self.labels) == 1 else "Choice"
        figure.legend(loc="outside right upper", title=title, frameon=False)
        return figure


class DynamicMomentsResult(MomentsResult, DynamicResult):
    """The estimates of a ``DynamicModel`` by simulated moments.

    Attributes
    ----------
    economy : DynamicEconomy
        At the estimates.
    moments : DataFrame
        Each moment in the data and in the model.
    j_test : Series or None
    """

    economy: DynamicEconomy

    def figures(self) -> dict[str, Figure]:
        figure, (axes,) = new_figure()
        moments = self.moments[::-1]
        gaps = (moments["model"] - moments["data"]) / moments["gap_error"]
        axes.axvspan(-1.96, 1.96, color="0.93")
        axes.plot(gaps, [literal(each) for each in moments.index], "o")
        axes.set(xlabel="Model less data, in standard errors", ylabel="Moment")
        return {"moments": figure}
