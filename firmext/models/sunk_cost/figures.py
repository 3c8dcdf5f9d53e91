"""The model's figures, each drawn from a table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from firmext.figures import COLOURS, Figure, label_axes, new_figure, over_years

_LINES = {
    "_if_not_credible": "If not credible",
    "_if_credible": "If credible",
    "_at_full_heterogeneity": "At full heterogeneity",
    "_continuing": "Continuing",
    "_entrants": "Entrants",
    "_quitters": "Quitters",
}


def values(curves: pd.DataFrame) -> Figure:
    figure, (axes,) = new_figure()
    axes.plot(curves["profit"], curves["export_value"], label="Value of exporting")
    axes.plot(curves["profit"], curves["option_value"], label="Of which, the option value")
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.set(xlabel="This year's export profit", ylabel="Value, in the same units")
    axes.legend(frameon=False)
    return figure


def band(curves: pd.DataFrame, thresholds: pd.Series) -> Figure:
    figure, (axes,) = new_figure()
    axes.plot(curves["profit"], curves["stay"], label="Exported last year")
    axes.plot(curves["profit"], curves["entry"], label="Did not")
    axes.axvspan(*thresholds, color="0.5", alpha=0.15, linewidth=0, label="Hysteresis band")
    axes.set(xlabel="This year's export profit", ylabel="Probability of exporting")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def by_year(table: pd.DataFrame) -> Figure:
    labels = {"participation": "Exporters (%)"}
    if "exchange_rate" in table:
        labels = {"exchange_rate": "Log exchange rate (up: appreciation)"} | labels
    return over_years(table, labels)


def model_fit(table: pd.DataFrame, labels: dict[str, str]) -> Figure:
    """The data, beside the simulations' median and their 10th to 90th percentiles."""
    figure, panels = new_figure(1, len(labels))
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        rows = table if name in ("exporters", "exports") else table[1:]  # none switches at first
        axes.plot(rows[name], marker="o", markersize=3, label="Data")
        axes.plot(rows[f"{name}_median"], label="Model")
        band = rows.index, rows[f"{name}_low"], rows[f"{name}_high"]
        axes.fill_between(*band, color=COLOURS[1], alpha=0.15, linewidth=0)
        if name == "exports" and rows["exports_high"].max() > 10 * rows["exports"].min() > 0:
            axes.set_yscale("log")
        label_axes(axes, "Year", label)
    panels[0].legend(frameon=False)
    return figure


def profile(table: pd.DataFrame) -> Figure:
    figure, panels = new_figure(1, 2)
    labels = {"loglik": "Log-likelihood", "sunk_cost": "Sunk cost"}
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        axes.plot(table[column], marker="o", markersize=3)
        axes.ticklabel_format(useOffset=False)
        axes.set(xlabel="Discount factor", ylabel=label)
    return figure


def experiment(frame: pd.DataFrame, shade: Callable[[Any, str], None]) -> Figure:
    figure, panels = new_figure(2, 2)
    suffixes = list(_LINES)
    plans = {
        "Participation": ("participation", ["", *suffixes[:3]], "Percentage points"),
        "Entry and exit rates": ("", ["entry_rate", "exit_rate"], "Percentage points"),
        "Exports": ("exports", ["", *suffixes[:3]], "% against benchmark"),
        "Where exports change": ("exports", suffixes[3:], "% of benchmark exports"),
    }
    labels = _LINES | {"": "Scenario", "entry_rate": "Entry", "exit_rate": "Exit"}
    for axes, (title, (stem, endings, unit)) in zip(panels, plans.items(), strict=True):
        axes.axhline(0, color="0.6", linewidth=0.8)
        drawn = [ending for ending in endings if stem + ending in frame]
        for ending in drawn:
            style = "--" if ending in suffixes[:3] else "-"
            axes.plot(frame[stem + ending], style, label=labels[ending])
            shade(axes, stem + ending)
        if len(drawn) > 1:
            axes.legend(frameon=False)
        axes.set_title(title, loc="left")
        label_axes(axes, "Year", unit)
    return figure
