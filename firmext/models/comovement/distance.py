"""Economic distance: how unlike two industries' purchases of inputs are (Conley and Dupor 2003)."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import scipy

from firmext import checks
from firmext.data import columns
from firmext.data.io.reading import read_table
from firmext.data.periods import on_axis
from firmext.errors import DataError, RowError, SpecificationError, concerning, suggest
from firmext.models.comovement.layout import Layout, as_codes, some
from firmext.records import Floats, Ints


class Distances:
    """Between pairs of series, by each of the use tables that is nearest to a year of growth."""

    def __init__(
        self,
        cells: pd.DataFrame,
        layout: Layout,
        years: np.ndarray,
        separate_inputs: Sequence[str] | None,
        table_year: int | None,
    ) -> None:
        series = layout.series.get_indexer(pd.MultiIndex.from_frame(cells[["country", "industry"]]))
        known = (some(cells[name].unique()) for name in ("country", "industry"))
        hint = "Its countries are {}, and its industries {}.".format(*known)
        _require_purchases(layout, series, "", hint)
        cells, series = cells[series >= 0], series[series >= 0]
        self.warnings = _warnings(cells, layout)
        bought, inputs = pd.factorize(cells["input"], sort=True)
        if separate_inputs is not None:
            for name in set(separate_inputs).difference(inputs):
                raise SpecificationError(
                    f"separate_inputs names {name!r}, which is no input of the use table. "
                    f"{suggest(name, inputs)}"
                )
            apart = inputs.isin([*separate_inputs, *layout.industries])
            bought = np.where(apart, np.cumsum(apart) - 1, apart.sum())[bought]
        self.n_inputs = int(bought.max()) + 1

        dated, times = "year" in cells, on_axis(years.tolist())
        table, dates = pd.factorize(cells["year"] if dated else 0 * series, sort=True)
        dates = np.asarray(dates, dtype=np.intp)
        if table_year is not None and not (dated and table_year in dates):
            found = f"tables for {some(dates)}" if dated else "no column 'year'"
            raise SpecificationError(f"table_year is {table_year}, but use_table has {found}.")
        nearest = np.abs(times[:, None] - dates).argmin(axis=1)  # the earlier on a tie
        chosen = np.abs(dates - (times.mean() if table_year is None else table_year)).argmin()
        used = np.union1d(nearest, [chosen])
        self.table_years = dates[used] if dated else None
        self.table_of_year = np.searchsorted(used, nearest)

        by_table = []
        hint = "Every country needs a table of that year: give matching tables one year."
        for place in used:
            rows, when = table == place, f" for {dates[place]}" if dated else ""
            _require_purchases(layout, series[rows], when, hint)
            spent = np.zeros((len(layout.series), self.n_inputs))
            np.add.at(spent, (series[rows], bought[rows]), cells["value"].to_numpy()[rows])
            totals = spent.sum(axis=1, keepdims=True)
            if (totals <= 0).any():
                raise DataError(
                    f"In use_table{when}, {layout.name(int(totals.argmin()))} spends nothing in "
                    "all. Mend its values, or leave it out of the panel with where()."
                )
            by_table.append(scipy.spatial.distance.pdist(spent / totals))
        self.by_table: Floats = np.array(by_table)  #: (tables, pairs)
        #: For all that needs a single distance a pair.
        self.fixed: Floats = self.by_table[np.searchsorted(used, chosen)]


def read_use_table(source: pd.DataFrame | str | os.PathLike[str], layout: Layout) -> pd.DataFrame:
    """What each series spent on each input, in one year or in several."""
    if isinstance(source, str | os.PathLike):
        path = checks.path("use_table", source)
        ids = ["country", "industry", "input", *layout.panel._entity]
        source = read_table(path, ["input", "value"], ids=ids)
    if not isinstance(source, pd.DataFrame):
        raise SpecificationError(
            "use_table must be a DataFrame or a file's path, with the columns country, year, "
            f"input, industry and value; got {type(source).__name__}."
        )
    with concerning("use_table"):
        return _read_cells(source, layout)


def _require_purchases(layout: Layout, series: Ints, when: str, hint: str) -> None:
    """Refuse unless every series of the panel is among these."""
    if (absent := np.setdiff1d(np.arange(len(layout.series)), series)).size:
        raise DataError(
            f"use_table has no purchases{when} by {some([layout.name(s) for s in absent])}. "
            f"{hint} Recode or add them, or leave them out of the panel with where()."
        )


def _read_cells(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """The table with our own column names, and codes as text. It may use the panel's names."""
    if any(name in frame.index.names for name in ("input", "industry")):
        frame = frame.reset_index()
    panel = layout.panel
    theirs = dict(zip(("industry", "country"), panel._entity[::-1], strict=False))
    names = {"country": "country", "year": "year", "input": "input", "industry": "industry"}
    for ours, name in (theirs | {"year": panel.time}).items():
        if not columns.find(frame, ours) and columns.find(frame, name):
            names[ours] = name
    if not columns.find(frame, names["year"]):
        del names["year"]
    if len(layout.countries) == 1 and not columns.find(frame, names["country"]):
        del names["country"]
    locate = partial(columns.describe_row, frame, list(names.values()))
    cells = {}
    for ours, name in (names | {"value": "value"}).items():
        column = columns.require(frame, name)
        if ours in ("year", "value"):
            cells[ours] = columns.numbers(frame, name, locate)
            faulty = ~np.isfinite(cells[ours])
        else:
            cells[ours], faulty = as_codes(column), column.isna().to_numpy()
        if faulty.any():
            raise RowError(
                f"Column {name!r} is empty or infinite at {locate(int(faulty.argmax()))}. Fill it "
                "in, or remove the row: an input without a row counts as zero."
            )
    table = pd.DataFrame(cells)
    if "country" not in theirs and "country" in table and table["country"].nunique() > 1:
        raise DataError(
            "It has several countries, but the panel's entity names none. Keep one country's "
            "rows, or build the panel with entity=[country, industry]."
        )
    if "country" not in table or "country" not in theirs:
        table["country"] = layout.countries[0]
    repeats = table.drop(columns="value").duplicated().to_numpy()
    if repeats.any():
        raise RowError(
            f"Each purchase may have one row, but {locate(int(repeats.argmax()))} repeats an "
            "earlier one. Add up the repeats, such as domestic and imported purchases."
        )
    return table


def _warnings(cells: pd.DataFrame, layout: Layout) -> list[str]:
    warnings = []
    inputs = {country: set(each) for country, each in cells.groupby("country")["input"]}
    everywhere = set().union(*inputs.values())
    if unsold := [name for name in layout.industries if name not in everywhere]:
        warnings.append(
            f"These industries are never an input in use_table: {some(unsold)}. If they are there "
            "under other codes, recode them."
        )
    for country, own in inputs.items():
        if lacking := sorted(everywhere - own):
            warnings.append(
                f"In use_table, {country} has no row for the inputs {some(lacking)}, which count "
                "as zero. If countries code their inputs differently, distances across the border "
                "are too long: recode them."
            )
    if (negative := cells[cells["value"] < 0]).size:
        first = negative.iloc[0]
        warnings.append(
            f"use_table has {len(negative):,} negative values, used as they stand. The first is "
            f"what industry {first['industry']} of {first['country']} spent on {first['input']}."
        )
    return warnings
