"""The figures of productivity growth and of its comovement."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from firmext.data.periods import on_axis
from firmext.figures import COLOURS, Figure, literal, new_figure
from firmext.models.comovement.layout import MEAN, ONLY_COUNTRY
from firmext.models.comovement.pairs import SAME_COUNTRY, SAME_INDUSTRY
from firmext.records import Floats, Ints

_KINDS = ("Same country", "Same industry, across a border", "Other industry, across a border")
_MOST_LABELS = 48  #: with more series, only the countries are named
_MOST_POINTS = 2000  #: more are drawn as an image, to keep a report small


def growth(values: pd.Series) -> Figure:
    figure, (axes,) = new_figure()
    lines, labels = [], []
    for country, own in (100 * values).groupby("country", sort=False):
        by_year = own.groupby(on_axis(own.index.get_level_values("year")))
        lines += axes.plot(by_year.mean())
        labels.append(literal(_country_label(country)))
        low, high = by_year.quantile(0.25), by_year.quantile(0.75)
        axes.fill_between(low.index, low, high, color=lines[-1].get_color(), alpha=0.15, lw=0)
    axes.set(xlabel="Year", ylabel="Productivity growth (%)")
    axes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(lines, labels, loc="outside upper right", ncols=6, frameon=False)
    return figure


def heat_map(correlations: pd.DataFrame) -> Figure:
    figure, (axes,) = new_figure()
    figure.set_size_inches(7.2, 6.0)
    values = correlations.to_numpy(copy=True)
    np.fill_diagonal(values, np.nan)
    image = axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none")
    places, labels, edges = _series_ticks(correlations.index)
    axes.set_xticks(places, labels, rotation=90, fontsize=7)
    axes.set_yticks(places, labels, fontsize=7)
    for edge in edges:
        axes.axhline(edge, color="0.2", linewidth=0.8)
        axes.axvline(edge, color="0.2", linewidth=0.8)
    axes.grid(False)
    axes.set(xlabel="Series", ylabel="Series")
    figure.colorbar(image, label="Correlation", shrink=0.8)
    return figure


def by_kind(values: Floats, kinds: Ints, label: str) -> Figure:
    """A histogram for each kind of pair, on one scale."""
    present = np.unique(kinds)
    figure, panels = new_figure(len(present), 1)
    figure.set_size_inches(6.4, 1.2 + 1.3 * len(present))
    edges = np.histogram_bin_edges(values, 20, (min(values.min(), 0), max(values.max(), 0.1)))
    for axes, kind in zip(panels, present, strict=True):
        chosen = values[kinds == kind]
        axes.hist(chosen, edges, color=COLOURS[kind], edgecolor="white")
        axes.axvline(chosen.mean(), color="0.2", linestyle="--", linewidth=1)
        axes.set_title(f"{_KINDS[kind]}: mean {chosen.mean():.2f}", loc="left", fontsize=10)
        axes.set_ylabel("Pairs")
        axes.yaxis.get_major_locator().set_params(integer=True)
    panels[-1].set_xlabel(label)
    return figure


def variance_shares(table: pd.DataFrame) -> Figure:
    shares = table.drop(MEAN, level=1)
    figure, (axes,) = new_figure()
    figure.set_size_inches(7.2, 4.0)
    base = np.zeros(len(shares))
    for colour, (part, values) in zip(COLOURS, shares.items(), strict=False):
        shade = "0.85" if part == "own" else colour
        axes.bar(np.arange(len(shares)), values, bottom=base, color=shade, label=part.capitalize())
        base = base + values.to_numpy()
    axes.set_xticks(*_series_ticks(shares.index)[:2], rotation=90, fontsize=7)
    axes.set(xlabel="Series", ylabel="Share of variance", ylim=(0, 1))
    axes.grid(False)
    figure.legend(loc="outside upper right", ncols=5, frameon=False)
    return figure


def scatter(
    correlations: Mapping[str, Floats], distance: Floats, kinds: Ints, series: pd.MultiIndex
) -> Figure:
    """A row a measure. Up to two countries get a column each, and pairs across borders another."""
    country = series.get_level_values(0).to_numpy()[np.triu_indices(len(series), 1)[0]]
    within, countries = kinds == SAME_COUNTRY, series.unique(0)
    groups = {"Within countries": within}
    if len(countries) <= 2:
        groups = {_country_label(name): within & (country == name) for name in countries}
    groups["Abroad (red: same industry)"] = ~within
    groups = {title: chosen for title, chosen in groups.items() if chosen.any()}
    figure, panels = new_figure(len(correlations), len(groups))
    figure.set_size_inches(0.8 + 3.2 * len(groups), 0.6 + 2.3 * len(correlations))
    cells = [(*measure, *group) for measure in correlations.items() for group in groups.items()]
    for axes, (name, values, title, chosen) in zip(panels, cells, strict=True):
        colours, many = np.array(COLOURS)[kinds[chosen]], chosen.sum() > _MOST_POINTS
        axes.scatter(distance[chosen], values[chosen], 9, colours, alpha=0.7, lw=0, rasterized=many)
        fitted = chosen & (kinds != SAME_INDUSTRY)
        if np.unique(distance[fitted].round(6)).size > 3:
            curve = np.polynomial.Polynomial.fit(distance[fitted], values[fitted], 2)
            axes.plot(*curve.linspace(), color="0.2")
        axes.set_title(literal(title), loc="left", fontsize=10)
        axes.set(xlabel="Economic distance", ylabel=literal(f"Correlation: {name}"))
        axes.set(
            xlim=(0, 1.04 * distance.max() or 1), ylim=(values.min() - 0.05, values.max() + 0.05)
        )
    return figure


def covariance_function(table: pd.DataFrame, distance: Floats, scaled: bool) -> Figure:
    figure, (axes,) = new_figure()
    axes.plot(table["no_border"], color="0.2", label="Without borders")
    if "lower" in table:
        axes.fill_between(
            table.index, table["lower"], table["upper"], color="0.2", alpha=0.12, lw=0
        )
    lines = {"same_country": (0, "Same country"), "other_industry": (2, "Across a border")}
    for column, (colour, label) in lines.items():
        if column in table:
            axes.plot(table[column], color=COLOURS[colour], linestyle="--", label=label)
    for edge in np.quantile(distance, [0.05, 0.95]):
        axes.axvline(edge, color="0.5", linestyle=":", linewidth=1)
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.set(xlabel="Economic distance", ylabel="Correlation" if scaled else "Covariance")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def _series_ticks(series: pd.MultiIndex) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Where to put which labels, and the edges between countries."""
    code, countries = pd.factorize(series.get_level_values(0))
    edges = np.flatnonzero(np.diff(code)) + 0.5
    if len(series) > _MOST_LABELS:
        middles = np.bincount(code, np.arange(len(code))) / np.bincount(code)
        return middles, [literal(_country_label(name)) for name in countries], edges
    labels = [literal(i if c == ONLY_COUNTRY else f"{c} {i}") for c, i in series]
    return np.arange(len(series), dtype=np.float64), labels, edges


def _country_label(country: str) -> str:
    return "All industries" if country == ONLY_COUNTRY else country
