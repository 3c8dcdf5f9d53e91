"""Finding a fit's plant-years among the rows of another sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from firmext.data import Sample, columns, select
from firmext.errors import DataError
from firmext.estimation.covariance import Covariance
from firmext.estimation.weights import Weights
from firmext.models.production.fit import Fit
from firmext.records import Bools, Floats, Ints

_PLANTS = 10_000  # at a time, to save memory


@dataclass(frozen=True)
class Fits:
    """What markups and misallocation start from: one fit, or one for each group of ``by=``."""

    each: list[Fit]
    groups: pd.Index | None = None
    left_out: Sequence[str] = ()  #: why each other group has none


@dataclass(frozen=True)
class Link:
    """The rows of a sample that a fit has too."""

    fit: Fit
    rows: Ints
    at: Ints  #: for each, its place among ``fit.rows``
    plants: Ints  #: for each of the fit's plants, its number in the sample, or -1

    def carry(self, influence: Floats, response: Floats, onto: Floats) -> Covariance:
        """Add the fit's error to that of statistics with this ``response`` to its parameters.

        ``influence`` is that of the fit's plants on the parameters, and goes ``onto`` that of the
        sample's. What is returned comes from the plants that the sample lacks, and from the years.
        """
        plants, yearly = self.plants, self.fit.common.covariance
        for part in np.array_split(np.flatnonzero(plants >= 0), 1 + plants.size // _PLANTS):
            np.add.at(onto, plants[part], influence[part] @ response.T)
        others = influence[plants < 0] @ response.T
        outside = Covariance(others.T @ others, "")
        response = response[:, : self.fit.parameters.size]
        return outside.plus(yearly.through(response)) if yearly else outside


class Pooled:
    """The rows of a sample on which some fits were estimated. A subclass ``_keep``s the usable."""

    def __init__(self, fits: Fits, sample: Sample) -> None:
        self.sample, self.links = sample, links(fits.each, sample)
        self.group = np.full(len(sample), -1)  #: each row's fit
        for number, link in enumerate(self.links):
            self.group[link.rows[link.at < len(link.fit.sample)]] = number

    def gathered(self, read: Callable[[Fit], Sequence[Floats]]) -> Floats:
        """Some columns of the fits' rows, on the sample's. They are NaN in any other row."""
        parts = [np.take(read(link.fit), link.at, axis=1, mode="clip") for link in self.links]
        found = np.empty((len(parts[0]), len(self.sample)))
        found[:, np.concatenate([link.rows for link in self.links])] = np.hstack(parts)
        return np.where(self.group < 0, np.nan, found)

    def _keep(self, faults: dict[str, Bools], advice: str) -> Bools:
        """Leave out the rows that have a fault or no fit, and say which are left."""
        faults = {"the production function did not use it": self.group < 0} | faults
        kept, whole = ~np.any(list(faults.values()), axis=0), self.sample
        self.sample = sample = whole.without(faults, advice=advice)
        row, plant = np.cumsum(kept) - 1, np.full(whole.n_plants + 1, -1)  # their new numbers
        plant[whole.plant[kept]] = sample.plant
        for number, link in enumerate(self.links):
            own = kept[link.rows]
            self.links[number] = Link(
                link.fit, row[link.rows[own]], link.at[own], plant[link.plants]
            )
        self.group, options = self.group[kept], self.links[0].fit.options
        self.weights = Weights.of(sample, options.weights, options.cluster)
        self.periods, self.period = np.unique(sample.year, return_inverse=True)
        self.index = pd.Index(sample.calendar.labels(self.periods), name=sample.panel.time)
        return kept


def links(fits: Sequence[Fit], sample: Sample) -> list[Link]:
    """Match a sample's rows to fits that share no rows."""
    tables = [plant_years(select(fit.sample.panel, [])) for fit in fits]
    found = matches(pd.concat(tables), sample)
    order = np.argsort(found, kind="stable")
    ends = np.cumsum([0, *map(len, tables)])
    linked, cuts = [], np.searchsorted(found[order], ends)
    for number, (fit, table) in enumerate(zip(fits, tables, strict=True)):
        rows, code = order[cuts[number] : cuts[number + 1]], fit.sample.panel._timeline.plant
        position = table.index.to_numpy()[found[rows] - ends[number]]  # in the fit's frame
        at, plant = np.full(code.size, -1), np.full(code.max() + 1, -1)
        at[fit.rows], plant[code[position]] = np.arange(fit.rows.size), sample.plant[rows]
        at, plants = at[position], plant[code[fit.sample.rows[fit.sample.first_rows]]]
        linked.append(Link(fit, rows[at >= 0], at[at >= 0], plants))
    return linked


def plant_years(sample: Sample) -> pd.DataFrame:
    """Each row's ids and year, in columns 0, 1, ..., indexed by position in the user's frame."""
    return pd.DataFrame(dict(enumerate(_keys(sample))), index=sample.rows)


def matches(known: pd.DataFrame, sample: Sample) -> Ints:
    """For each row of the sample, the row of ``known`` that has its plant and year, or -1."""
    ours, theirs = [column.array for _, column in known.items()], _keys(sample)
    rows = known.index.to_numpy()
    if len(ours) == len(theirs):
        place = np.full(max(rows.max(), sample.rows.max()) + 1, -1)
        place[rows] = np.arange(rows.size)
        guess = place[sample.rows]  # right if both come from one frame, as they usually do
        pairs = zip(ours, theirs, strict=True)
        if guess.min() >= 0 and all(np.array_equal(a.take(guess), b) for a, b in pairs):
            return guess
        match = pd.MultiIndex.from_arrays(ours).get_indexer(pd.MultiIndex.from_arrays(theirs))
        if (match >= 0).any():
            return match
    raise DataError(
        "No plant and year of this panel is among those that the production function was fitted "
        "on. Fit it on the same plants, with ids of the same type: text does not match numbers."
    )


def _keys(sample: Sample) -> list[pd.api.extensions.ExtensionArray]:
    panel = sample.panel
    within = np.empty(len(panel._index), dtype=np.intp)
    within[panel._rows] = np.arange(len(panel))
    ids = [columns.require(panel._frame, name).array for name in panel._entity]
    return [*(each.take(within[sample.rows]) for each in ids), sample.year]
