"""The facts that the model sets out to explain: who trades, their premia, and how statuses move."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from firmext.data.sample import Sample
from firmext.estimation import display
from firmext.estimation.least_squares import is_collinear
from firmext.models.trade import figures
from firmext.models.trade.observed import known_exits, statuses
from firmext.models.trade.parameters import STATUSES
from firmext.models.trade.solution import transition_table
from firmext.records import Floats, Ints, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CAPTIONS = {
    "participation": "The shares of plants that trade; the shares of all exports and imports that "
    "are due to plants that do both; and each kind's share of revenue.",
    "premia": "Each outcome regressed on the three kinds of trader, against plants that do not "
    "trade. Pooled regressions have year effects, and any industry effects; long differences run "
    "from the first year to the last. Both control for any employment. Clusters are plants.",
    "transitions": "This year's status, by last year's, among plants that stay; and the share of "
    "each origin that is gone a year later.",
}


class TradeDescription(Record):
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


def describe(
    sample: Sample,
    trade: Sequence[str],
    outcomes: Sequence[str],
    employment: str | None,
    industry: Ints,
) -> TradeDescription:
    """``trade`` names revenue, exports and imports. ``industry`` is a code, or -1 if missing."""
    status = statuses(sample, *trade[1:])
    premia = {}
    for outcome in outcomes:
        controls = [sample[employment]] if employment and employment != outcome else []
        table = np.column_stack([np.eye(4)[status, 1:], *controls, sample[outcome]])
        premia[outcome, "pooled"] = _pooled(sample, table, industry)
        premia[outcome, "long difference"] = _long_difference(sample, table)
    return TradeDescription(
        participation=_participation(sample, status, *(sample[name] for name in trade)),
        premia=pd.concat(premia, names=["outcome", "regression"]),
        transitions=observed_transitions(sample, status),
        dropped=sample.dropped,
    )


def observed_transitions(sample: Sample, status: Ints) -> pd.DataFrame:
    now, entrants, exits = np.flatnonzero(sample.has_lag), sample.entry == 1, known_exits(sample)
    moves = np.bincount(4 * status[now - 1] + status[now], minlength=16).reshape(4, 4)
    counts = [*moves, np.bincount(status[entrants], minlength=4), np.bincount(status, minlength=4)]
    groups = [*(status == each for each in range(4)), entrants, slice(None)]
    rates = [pd.Series(exits[group]).mean() for group in groups]
    return transition_table(np.array(counts), np.array(rates))


def _participation(
    sample: Sample, status: Ints, revenue: Floats, exports: Floats, imports: Floats
) -> pd.DataFrame:
    kinds = {"exporters": status % 2 == 1, "importers": status >= 2, "both": status == 3}
    years, year = np.unique(sample.year, return_inverse=True)

    def share(values: Floats, kind: str) -> pd.Series:
        return pd.Series(np.bincount(year, values * kinds[kind])) / np.bincount(year, values)

    table = pd.DataFrame(
        {kind: share(np.ones(year.size), kind) for kind in kinds}
        | {"exports_of_both": share(exports, "both"), "imports_of_both": share(imports, "both")}
        | {f"revenue_of_{kind}": share(revenue, kind) for kind in kinds}
        | {"plants": np.bincount(year)}
    )
    table = pd.concat([table, table.mean().to_frame().T])
    return table.set_axis(pd.Index([*map(str, years), "mean"], name="year"))


def _pooled(sample: Sample, table: Floats, industry: Ints) -> pd.DataFrame:
    rows = np.isfinite(table).all(axis=1) & (industry >= 0)
    year = sample.year[rows]
    effects = year[:, None] == np.unique(year)[1:]
    table = np.column_stack([table[rows, :-1], effects, table[rows, -1]])
    return _premia(table, industry[rows], sample.plant[rows])


def _long_difference(sample: Sample, table: Floats) -> pd.DataFrame:
    first, last = (np.flatnonzero(sample.year == end(sample.year)) for end in (np.min, np.max))
    _, early, late = np.intersect1d(sample.plant[first], sample.plant[last], return_indices=True)
    change = table[last[late]] - table[first[early]]
    change = change[np.isfinite(change).all(axis=1)]
    return _premia(change, np.zeros(len(change), dtype=np.intp), np.arange(len(change)))


def _premia(table: Floats, group: Ints, plant: Ints) -> pd.DataFrame:
    """Regress the last column on the rest and on group effects. The first three are statuses."""
    found = np.full((3, 3), np.nan)
    if len(table):
        grouped = pd.DataFrame(table).groupby(group)
        table = table - grouped.transform("mean").to_numpy()
        moments = table.T @ table
        kept = _independent(moments[:-1, :-1])
        freedom = len(table) - grouped.ngroups - len(kept)
        firsts = np.flatnonzero(np.diff(plant, prepend=-1))
        if freedom > 0 and firsts.size > 1:
            inverse = np.linalg.inv(moments[np.ix_(kept, kept)])
            slopes = inverse @ moments[kept, -1]
            residuals = table[:, -1] - table[:, kept] @ slopes
            by_plant = np.add.reduceat(table[:, kept] * residuals[:, None], firsts) @ inverse
            correction = firsts.size / (firsts.size - 1) * (len(table) - 1) / freedom
            classical = np.diag(inverse) * (residuals @ residuals) / freedom
            errors = np.sqrt([classical, correction * (by_plant**2).sum(axis=0)])
            for place, column in enumerate(kept):
                if column < 3:
                    found[column] = slopes[place], *errors[:, place]
    columns = ["estimate", "std_error", "clustered_std_error"]
    return pd.DataFrame(found, pd.Index(STATUSES[1:], name="status"), columns).assign(
        rows=len(table)
    )


def _independent(moments: Floats) -> list[int]:
    """The columns that vary on their own. Statuses are tried last, so they are the ones to go."""
    kept: list[int] = []
    for column in (*range(3, len(moments)), 0, 1, 2):
        trial = [*kept, column]
        if not is_collinear(moments[np.ix_(trial, trial)], np.ones(len(trial))):
            kept = trial
    return kept
