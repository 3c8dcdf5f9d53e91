"""What both models report: a fit beside the data, and its test against them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from firmext.disclosure import count_plants, with_complement
from firmext.errors import Diagnostic
from firmext.estimation import misfit
from firmext.estimation.likelihood import Maximum
from firmext.estimation.model import Inference
from firmext.estimation.options import FitOptions
from firmext.models.trade.describe import Counted, describe, observed_transitions, status_table
from firmext.models.trade.histories import ENTRANT, Dynamics, Plants
from firmext.models.trade.observed import EXPORTS, IMPORTS, Observed, TradeData
from firmext.records import Bools, Floats, Ints

_DOING = ("do not trade", "only export", "only import", "do both")
_PLANTS = 1_500  # in a copy of the panel, at most
_TOO_NARROW = 1.5  # the sandwich's error over another kind's
_COPIES = (20, 100)
_SIMULATED = 40_000  # plants in all copies together, within those limits


class Fitted(NamedTuple):
    """What a fit says of each row under each type, as (types, rows)."""

    productivity: Floats
    prior: Floats  #: the type's probability, given how the plant began
    posterior: Floats  #: and given its whole history

    @property
    def mean_productivity(self) -> Floats:
        return (self.posterior * self.productivity).sum(axis=0)


class Report:
    """A result as it is gathered. A model adds its own tables, warnings and notes."""

    def __init__(
        self, data: TradeData, fitted: Fitted, options: FitOptions, inference: Inference
    ) -> None:
        self._data, self._observed, self._fitted = data, data.observed, fitted
        self._options, self._inference, self._weights = options, inference, inference.weights.by_row
        self._check, self._plants_behind = misfit.FitCheck([], ""), dict[str, Any]()
        self.tables: dict[str, pd.DataFrame] = {}
        self.warnings: list[str] = []
        self.notes: list[str] = []

    def test(self, dynamics: Dynamics, advice: str) -> tuple[Observed, Floats]:
        """Test the fit on copies of the panel, and return them as ``Dynamics.follow`` does.

        Each is simulated from the data's first plants, with the data's number of entrants a year.
        """
        data, weights, fitted = self._observed, self._weights, self._fitted
        generator, size = np.random.default_rng(self._options.seed), min(data.n_plants, _PLANTS)
        count = int(np.clip(_SIMULATED // size, *_COPIES))
        # Systematic sampling takes each plant once, unless plants are weighted or too many.
        shares = np.cumsum(weights[data.firsts]) / weights[data.firsts].sum()
        marks = (np.arange(size) + generator.random((count, 1))) / size
        rows = data.firsts[np.searchsorted(shares[:-1], marks.ravel())]
        kind = (generator.random(rows.size) > fitted.prior[:-1, rows].cumsum(axis=0)).sum(axis=0)
        status, time = np.where(data.enters[rows], ENTRANT, data.status[rows]), data.time[rows]
        first = Plants(time.astype(np.intp), kind, fitted.productivity[kind, rows], status)
        copies, productivity = dynamics.follow(first, int(data.time.max()) + 1, generator)
        self._check = misfit.FitCheck(_gaps(data, weights, copies, copies.firsts[::size]), advice)
        self._add("fit_check", self._check.table, self._check.plants_behind)
        return copies, productivity

    def beside_the_data(self, model: Mapping[str, pd.DataFrame]) -> None:
        """Interleave the model's tables "transitions" and "by_status" with the data's."""
        ours = status_tables(self._observed, self._fitted.mean_productivity, self._weights)
        for name, (table, plants) in ours.items():
            index = pd.MultiIndex.from_product(
                [table.index, ["data", "model"]], names=[table.index.name, "source"]
            )
            both, behind = (
                pd.DataFrame(np.hstack(pair).reshape(len(index), -1), index, table.columns)
                for pair in ([table, model[name]], [plants, np.zeros_like(plants)])
            )
            self._add(f"fit_{name}", both, behind)

    def by_productivity(self, dynamics: Dynamics) -> None:
        """Who trades and exits, by decile, beside the model's probabilities for the same rows."""
        data, weights, fitted = self._observed, self._weights, self._fitted

        def expected(table: Floats, status: Ints) -> Floats:
            place = (fitted.productivity - dynamics.points[0]) / np.diff(dynamics.points[:2])
            below = np.clip(place, 0, dynamics.points.size - 2).astype(np.intp)
            part, kind = np.clip(place - below, 0, 1), np.arange(len(table))[:, None]
            values = (1 - part) * table[kind, below, status] + part * table[kind, below + 1, status]
            return (fitted.posterior * values).sum(axis=0)

        level, old, at_risk = fitted.mean_productivity, data.continues, ~np.isnan(data.exits)
        columns: dict[str, tuple[Floats, Bools]] = {
            "mean_log_productivity": (level, np.isfinite(level))
        }
        choices = dynamics.moves / np.maximum(dynamics.moves.sum(axis=-1, keepdims=True), 1e-300)
        for name, flags in {"exporters": EXPORTS, "importers": IMPORTS}.items():
            columns[name] = flags[data.status], old
            columns[f"fitted_{name}"] = expected(choices @ flags, data.status_before), old
        columns["exit"] = data.exits, at_risk
        columns["fitted_exit"] = expected(dynamics.exits, data.status), at_risk
        groups = int(np.clip(level.size // 20, 1, 10))  # a tiny panel has fewer
        decile = np.searchsorted(np.quantile(level, np.arange(1, groups) / groups), level)
        index, means, plants = pd.Index(1 + np.arange(groups), name="decile"), {}, {}
        for name, (values, rows) in columns.items():
            cell, own = decile[rows], weights[rows]
            total, count = (np.bincount(cell, own * each, groups) for each in (values[rows], 1))
            means[name] = total / np.where(count > 0, count, np.nan)
            plants[name] = count_plants(data.plant[rows], cell, size=groups)
        self._add("fit_by_productivity", pd.DataFrame(means, index), pd.DataFrame(plants, index))

    def result(self, kind: Any, maximum: Maximum, economy: Any, **own: Any) -> Any:
        """The economy comes with any caveats and refusal of its model's own."""
        data, check, fixed = self._data, self._check, ", ".join(self._options.fixed)
        caveats = [*economy.caveats, *check.warnings]
        refusal = data.refusal() or check.refusal(self._options.misfit) or economy.refusal
        held = [f"Held fixed, so without a standard error: {fixed}."] if fixed else []
        warnings = caveats + self.warnings + self._narrow_errors(maximum) + data.warnings()
        return self._inference.result(
            kind,
            names=maximum.names,
            loglik=maximum.loglik,
            warnings=list(dict.fromkeys(warnings)),
            notes=(*self.notes, *held, *maximum.notes()),
            economy=economy.replace(caveats=caveats, refusal=refusal),
            description=describe(data),
            at_bound=tuple(maximum.at_bound),
            barely_identified=tuple(maximum.barely_identified),
            productivity=data.sample.on_frame(self._fitted.mean_productivity, "productivity"),
            fit_tables=self.tables,
            plants_behind=self._plants_behind,
            **data.counts() | own,
        )

    def _narrow_errors(self, maximum: Maximum) -> list[str]:
        """Errors other than the sandwich take the model to be true."""
        inference, kind = self._inference, self._options.cov_type or "sandwich"
        if kind == "sandwich" or inference.draws or not maximum.convergence.converged:
            return []
        sandwich, asked = (maximum.errors(x, inference.weights).errors for x in ("sandwich", kind))
        ratio = pd.Series(sandwich / asked, maximum.names).drop(maximum.barely_identified)
        if not ratio.max() > _TOO_NARROW:
            return []
        text = (
            f"The sandwich standard error of {ratio.idxmax()} is {ratio.max():.1f} times the one "
            "shown: the model does not fit, plants are few, or some revenues are stray. Use "
            'cov_type="sandwich", or bootstrap=.'
        )
        return [Diagnostic("narrow_errors", text)]

    def _add(self, name: str, table: pd.DataFrame, plants: pd.DataFrame) -> None:
        self.tables[name], self._plants_behind[f"fit_tables/{name}"] = table, plants


def _gaps(
    data: Observed, weights: Floats, copies: Observed, first_rows: Ints
) -> Iterator[misfit.Comparison]:
    """``first_rows`` are where each copy begins."""
    pairs = zip(_statistics(data, by_row=True), _statistics(copies, by_row=False), strict=True)
    for ours, theirs in pairs:
        if not (ours.rows.size and theirs.rows.size):
            continue
        if theirs.amounts is None:
            model, by_copy = theirs.values.mean(), None
        else:
            starts = np.unique(theirs.rows.searchsorted(first_rows[first_rows <= theirs.rows[-1]]))
            totals = np.add.reduceat(theirs.amounts, starts)
            parts = np.add.reduceat(theirs.amounts * theirs.values, starts)
            by_copy = parts[totals > 0] / totals[totals > 0]
            model = np.median(by_copy)
        found = misfit.compare_mean(
            ours.name,
            ours.values,
            model,
            data.plant[ours.rows],
            weights=weights[ours.rows],
            amounts=ours.amounts,
            tolerance=ours.tolerance,
        )
        if by_copy is not None:
            # A few plants make up such totals, so their error is skewed, and one sample hides it.
            gaps = (by_copy - model) * np.sign(found.data - model)
            error = float(np.sqrt(np.mean(gaps[gaps >= 0] ** 2)))
            found = found._replace(std_error=max(found.std_error, error))
        yield found


class _Mean(NamedTuple):
    name: str
    rows: Ints
    values: Any  #: of those rows
    amounts: Floats | None = None
    tolerance: float = misfit.TOLERANCE


def _statistics(panel: Observed, *, by_row: bool) -> Iterator[_Mean]:
    """Without ``by_row``, a statistic may come as its mean, where that is quicker."""
    status, now = panel.status, np.flatnonzero(panel.continues)
    later = np.flatnonzero(panel.time > 0)  # the first year's plants are the data's own
    log_revenue, doing = panel.log_revenue[later], status[later]
    revenue, abroad = np.exp(log_revenue), -np.expm1(panel.log_home[later] - log_revenue)
    yield _Mean("share of revenue that is exported", later, abroad, revenue)
    for origin, did in enumerate(_DOING):
        yield _Mean(f"revenue share of plants that {did}", later, doing == origin, revenue)
    entrants, before = np.flatnonzero(panel.enters), status[now - 1]
    for origin, did in enumerate(_DOING):
        yield _Mean(f"share of entrants that {did}", entrants, status[entrants] == origin)
    for origin, did in enumerate(_DOING):
        rows = now.compress(before == origin)
        after = status[rows]
        for end, does in enumerate(_DOING):
            yield _Mean(f"share that {did} and then {does}", rows, after == end)
    at_risk = ~np.isnan(panel.exits)
    for origin, did in enumerate(_DOING):
        rows = np.flatnonzero(at_risk & (status == origin))
        yield _Mean(f"exit rate of plants that {did}", rows, panel.exits[rows], tolerance=0.1)
    years = np.diff(panel.firsts, append=status.size)
    for verb, active in {"export": status & 1, "import": status >> 1}.items():
        count = np.add.reduceat(active, panel.firsts)
        yield _Mean(f"share of plants that never {verb}", panel.firsts, count == 0)
        yield _Mean(f"share of plants that always {verb}", panel.firsts, count == years)
    persistence = partial(_persistence, by_row=by_row)
    yield persistence("log revenue", panel.log_revenue, now)
    growth = np.diff(panel.log_revenue, prepend=0)
    # Passing noise alone would give -0.5, so this tolerance is noise in 80% of growth's variance.
    yield persistence("revenue growth", growth, now[panel.continues[now - 1]], tolerance=0.4)
    yield persistence("log export ratio", panel.log_ratio, now[status[now] & before & 1 > 0])


def _persistence(
    name: str, values: Floats, rows: Ints, *, by_row: bool, tolerance: float = 0.3
) -> _Mean:
    """The correlation with last year, as a mean whose terms vary as the delta method has it."""
    this, last = values[rows], values[rows - 1]
    if rows.size < 2 or not (np.ptp(this) and np.ptp(last)):
        return _Mean(name, rows[:0], None)
    for each in (this, last):
        each -= each.mean()
        each *= np.sqrt(rows.size / (each @ each))
    correlation = this @ last / rows.size
    terms = this * last + correlation * (1 - (this**2 + last**2) / 2) if by_row else correlation
    return _Mean(f"autocorrelation of {name}", rows, terms, tolerance=tolerance)


def status_tables(panel: Observed, productivity: Floats, weights: Floats) -> dict[str, Counted]:
    """A panel's counterparts of a solution's tables "transitions" and "by_status"."""
    plant, status, revenue = panel.plant, panel.status, np.exp(panel.log_revenue)
    totals = np.array([np.bincount(status, weights * x, 4) for x in (1, revenue, productivity)])
    table = status_table(*totals)
    plants, sellers = (count_plants(plant, status, amounts, size=4) for amounts in (None, revenue))
    counts = np.transpose([with_complement(plants), with_complement(sellers), plants])
    return {
        "transitions": observed_transitions(panel, weights),
        "by_status": (table, pd.DataFrame(counts, table.index, table.columns)),
    }
