"""The facts that the model sets out to explain: who trades, their premia, and how statuses move."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from firmext.data import Sample
from firmext.disclosure import Disclosed, count_plants
from firmext.estimation import display
from firmext.estimation.covariance import cluster_covariance
from firmext.estimation.least_squares import dependent_columns
from firmext.figures import Figure
from firmext.models.trade import figures
from firmext.models.trade.observed import BOTH, EXPORTS, IMPORTS, STATUSES, Observed, TradeData
from firmext.records import Bools, Floats, Ints

#: A table, and the plants behind its cells.
Counted = tuple[pd.DataFrame, pd.DataFrame]

CAPTIONS = {
    "participation": "The shares of plants that trade; the shares of all exports and imports that "
    "are due to plants that do both; and each kind's share of revenue.",
    "premia": "Each outcome regressed on the three kinds of trader, against plants that do not "
    "trade. Pooled regressions have year effects, and any industry effects; long differences run "
    "from the first year to the last. Both control for any employment. Clusters are plants.",
    "transitions": "This year's status, by last year's, among plants that stay; and the share of "
    "each origin that is gone a year later.",
}


class TradeDescription(Disclosed):
    """A panel's exporters and importers, without any model: the paper's Tables 1 to 3.

    Attributes
    ----------
    participation, premia, transitions : DataFrame
    dropped : dict
        Rows left out, by reason. Plants that sell only abroad are kept.
    """

    participation: pd.DataFrame
    premia: pd.DataFrame
    transitions: pd.DataFrame
    dropped: dict[str, int]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by name."""
        return {name: getattr(self, name) for name in CAPTIONS}

    def figures(self) -> dict[str, Figure]:
        """A figure for each table, by name."""
        return {name: getattr(figures, name)(table) for name, table in self.tables().items()}

    def summary(self) -> str:
        """The tables as text."""
        tables = self.tables().items()
        lines = ["\n\n".join(f"{name}\n{display.cells(each).to_string()}" for name, each in tables)]
        dropped = [f"{reason}: {count:,}" for reason, count in self.dropped.items()]
        return "\n".join(lines + display.bullets("Rows left out", dropped))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return "".join(display.notebook_view(*each, ()) for each in self.tables().items())


def describe(data: TradeData) -> TradeDescription:
    sample = data.valid
    observed = Observed.read(sample, *data.trade)
    counted = {
        "participation": _participation(sample, observed.status, *(sample[n] for n in data.trade)),
        "premia": _premia(data, observed.status),
        "transitions": observed_transitions(observed, np.ones(len(sample))),
    }
    return TradeDescription(
        **{name: table for name, (table, _) in counted.items()},
        plants_behind={name: plants for name, (_, plants) in counted.items()},
        dropped=sample.dropped,
    )


def transition_table(counts: Floats, exit_rates: Floats) -> pd.DataFrame:
    """``counts``: this year's statuses, by last year's, then among entrants, then among all."""
    with np.errstate(invalid="ignore"):
        shares = counts / counts.sum(axis=1, keepdims=True)
    return pd.DataFrame(
        np.column_stack([shares, shares @ EXPORTS, shares @ IMPORTS, exit_rates]),
        pd.Index([*STATUSES, "entrants", "all plants"], name="origin"),
        [*STATUSES, "exporters", "importers", "exit"],
    )


def status_table(plants: Floats, revenue: Floats, productivity: Floats) -> pd.DataFrame:
    """From totals by status: of plants, of their revenue and of their log productivity."""
    columns = {
        "share_of_plants": plants / plants.sum(),
        "share_of_revenue": revenue / revenue.sum(),
        "mean_log_productivity": productivity / np.where(plants > 0, plants, np.nan),
    }
    return pd.DataFrame(columns, pd.Index(STATUSES, name="status"))


def observed_transitions(panel: Observed, weights: Floats) -> Counted:
    status, known = panel.status, ~np.isnan(panel.exits)
    counts, exits, plants = np.zeros((6, 4)), np.full(6, np.nan), np.zeros((6, 7), dtype=np.intp)
    origins = [(panel.continues & (panel.status_before == d), status == d) for d in range(4)]
    for at, (arrived, present) in enumerate([*origins, (panel.enters,) * 2, (status >= 0,) * 2]):
        moving, at_risk = np.flatnonzero(arrived), np.flatnonzero(present & known)
        counts[at] = np.bincount(status[moving], weights[moving], 4)
        if at_risk.size:
            exits[at] = np.average(panel.exits[at_risk], weights=weights[at_risk])
        plants[at, :6], plants[at, 6] = (_distinct(panel.plant[each]) for each in (moving, at_risk))
    table = transition_table(counts, exits)
    return table, pd.DataFrame(plants, table.index, table.columns)


def _distinct(plant: Ints) -> int:
    return int(np.count_nonzero(plant[1:] != plant[:-1])) + min(plant.size, 1)


def _least(*counts: Any) -> Ints:
    """The fewest plants in any of the cells, other than empty ones, that a number gives away."""
    least = np.where(np.equal(counts, 0), np.inf, counts).min(axis=0)
    return np.where(np.isinf(least), 0, least).astype(np.intp)


def _participation(
    sample: Sample, status: Ints, revenue: Floats, exports: Floats, imports: Floats
) -> Counted:
    year, years = pd.factorize(sample.year, sort=True)
    cell, size = 4 * year + status, 4 * years.size
    kinds = {"exporters": (EXPORTS, 1), "importers": (IMPORTS, 2), "both": (BOTH, 0)}
    wanted = {
        "": (np.ones(cell.size), list(kinds)),
        "exports_of_": (exports, ["both"]),
        "imports_of_": (imports, ["both"]),
        "revenue_of_": (revenue, list(kinds)),
    }
    shares, behind = {}, {}
    for prefix, (amounts, names) in wanted.items():
        totals = np.bincount(cell, amounts, size).reshape(-1, 4)
        plants = count_plants(None, cell, amounts, size).reshape(-1, 4)
        for name in names:
            flags, by_subtraction = kinds[name]
            sides = count_plants(None, 2 * year + flags[status], amounts, size // 2)
            with np.errstate(invalid="ignore"):
                shares[prefix + name] = totals @ flags / totals.sum(axis=1)
            behind[prefix + name] = _least(*sides.reshape(-1, 2).T, plants[:, by_subtraction])
    shares["plants"] = behind["plants"] = np.bincount(year)
    table, counts = pd.DataFrame(shares), np.transpose(list(behind.values()))
    index = pd.Index([*map(str, sample.calendar.labels(years)), "mean"], name="year")
    return (
        pd.DataFrame(np.vstack([table, table.mean()]), index, table.columns),
        pd.DataFrame(np.vstack([counts, _least(*counts)]), index, table.columns),
    )


def _premia(data: TradeData, status: Ints) -> Counted:
    sample, employment, sector = data.valid, data.names["employment"], data.names["industry"]
    industry = pd.factorize(sample[sector])[0] if sector else np.zeros_like(sample.plant)
    years = np.sort(pd.unique(sample.year))
    first, last = (np.flatnonzero(sample.year == each) for each in years[[0, -1]])
    _, early, late = np.intersect1d(sample.plant[first], sample.plant[last], return_indices=True)
    early, late, traders, found = first[early], last[late], status == np.c_[1:4], []
    for outcome in data.outcomes:
        controls = [sample[employment]] if employment and employment != outcome else []
        levels = np.vstack([*controls, traders, sample[outcome]])
        pooled = np.vstack([sample.year == years[1:, None], levels])
        change = levels[:, late] - levels[:, early]
        found.append(_regression(pooled, industry, sample.plant))
        found.append(_regression(change, np.zeros_like(late), sample.plant[late]))
    index = pd.MultiIndex.from_product(
        [data.outcomes, ("pooled", "long difference"), STATUSES[1:]],
        names=["outcome", "regression", "status"],
    )
    table = pd.DataFrame([row for rows in found for row in rows], index)
    plants = table.pop("plants")
    return table, plants


def _regression(columns: Floats, group: Ints, plant: Ints) -> list[dict[str, Any]]:
    """Regress the last column on the rest and on group effects, over the complete rows.

    The three statuses come just before it, so they are the ones to go if regressors are collinear.
    """
    if not (complete := np.isfinite(columns).all(axis=0) & (group >= 0)).all():
        columns, group, plant = columns[:, complete], group[complete], plant[complete]
    traders: Bools = columns[-4:-1] != 0
    others, sizes = _distinct(plant[~traders.any(axis=0)]), np.bincount(group)
    for column in columns:
        column -= (np.bincount(group, column) / np.maximum(sizes, 1))[group]
    moments = columns @ columns.T
    moments *= np.diag(moments) > 1e-20  # less is what rounding leaves of a constant
    dependent = dependent_columns(moments[:-1, :-1])
    kept = [at for at in range(len(columns) - 1) if at not in dependent]
    degrees = plant.size - np.count_nonzero(sizes) - len(kept)
    found = np.full((len(columns), 3), np.nan)
    if kept and degrees > 0 and _distinct(plant) > 1:
        design, inverse = columns[kept], np.linalg.inv(moments[np.ix_(kept, kept)])
        coefficients = inverse @ moments[kept, -1]
        residuals = columns[-1] - coefficients @ design
        classical = inverse * (residuals @ residuals)
        clustered = inverse @ cluster_covariance((design * residuals).T, plant) @ inverse
        variances = np.array([np.diag(classical), np.diag(clustered) * (plant.size - 1)]) / degrees
        found[kept] = np.transpose([coefficients, *np.sqrt(np.abs(variances))])
    return [
        dict(zip(("estimate", "std_error", "clustered_std_error"), cells, strict=True))
        | {"rows": plant.size, "plants": int(_least(_distinct(plant[own]), others))}
        for cells, own in zip(found[-4:-1], traders, strict=True)
    ]
