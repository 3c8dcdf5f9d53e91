"""The sample by year, and its years simulated anew from each plant's first status and states."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from firmext.models.sunk_cost.choices import Tabulator, table_axis
from firmext.models.sunk_cost.grids import GridPlan
from firmext.models.sunk_cost.observed import Observed
from firmext.models.sunk_cost.search import States
from firmext.models.sunk_cost.structure import WAS_IN, WAS_OUT, Structure
from firmext.records import Floats

RUNS = 30
COUNTS = {"exporters": "Exporters", "entries": "Entries", "exits": "Exits"}
AMOUNTS = {"exports": "Total exports", "new_exports": "Exports of first-year non-exporters"}


def by_year(observed: Observed, elasticity: float | None) -> pd.DataFrame:
    exports, past = observed.exports, observed.histories.past
    amounts = (elasticity or 1) * np.exp(
        observed.histories.log_profit, where=exports, out=np.zeros(exports.size)
    )
    rows = {
        "plants": np.ones(exports.size),
        "exporters": exports,
        "entries": exports & (past == WAS_OUT),
        "exits": ~exports & (past == WAS_IN),
        "exports": amounts,
        "new_exports": amounts * ~exports[observed.starts][observed.history],
    }
    sums: dict[str, np.ndarray] = {
        name: np.bincount(observed.period, x, observed.years.size) for name, x in rows.items()
    }
    with np.errstate(invalid="ignore"):
        sums["participation"] = 100 * sums["exporters"] / sums["plants"]
    table = pd.DataFrame(sums | {"exchange_rate": observed.exchange_rate}, observed.years)
    return table[sums["plants"] > 0].rename_axis("year")


def constant_rates_loglik(observed: Observed, first_year: bool) -> float:
    """Of the choices under one entry rate and one exit rate, which the model nests as a limit."""
    past = np.minimum(observed.histories.past, 2)
    counts = np.bincount(2 * past + observed.exports, minlength=6).reshape(3, 2)[: 2 + first_year]
    return float(np.sum(counts * np.log(np.maximum(counts, 1) / counts.sum(axis=1, keepdims=True))))


def simulate_fit(
    observed: Observed, values: Mapping[str, float], plan: GridPlan, states: States, seed: int
) -> Floats:
    """Each statistic of ``COUNTS`` and ``AMOUNTS``, in profit, by year and run."""
    s, generator = Structure.of(values), np.random.default_rng(seed)
    plan = plan.covering(s.weakness(observed.cell_rate)).sized(s.persistences)
    axes = table_axis(s, 0), table_axis(s, 1)
    choices = Tabulator(observed).choices(values, plan, *axes, scores=None, first_year=False)
    means = observed.levels(values)[observed.cell_type] - s.profit_level
    means += s.mean_profit(observed.cell_rate)
    x, began_in = states.first(generator, RUNS), observed.exports[observed.starts]
    status = np.repeat(began_in[:, None], RUNS, axis=1)
    rho, shock = (np.array(each[:2])[:, None, None] for each in (s.persistences, s.shock_sds))
    totals, cells = np.zeros((5, observed.years.size, RUNS)), observed.histories.cell
    order = np.lexsort((observed.age == 0, cells, observed.period))
    changes = np.diff(2 * cells[order] + (observed.age[order] == 0)) != 0
    for rows in np.split(order, np.flatnonzero(changes) + 1):  # alike in cell, and in being first
        own, cell = observed.history[rows], cells[rows[:1]]
        here, was_in = x[:, own], status[own]
        now = was_in
        if observed.age[rows[0]]:
            x[:, own] = here = rho * here + shock * generator.standard_normal(here.shape)
            chance = np.empty(was_in.shape)
            for past, alike in ((WAS_OUT, ~was_in), (WAS_IN, was_in)):
                if count := np.count_nonzero(alike):
                    group = cell, np.array([past]), np.array([1]), np.array([0, count])
                    chance[alike] = choices.at_points(*group, here[0][alike], here[1][alike])[0]
            status[own] = now = generator.random(chance.shape) < chance
        profit = now * np.exp(means[cell] + here[0] + here[1])
        parts = now, now & ~was_in, was_in & ~now, profit, profit[~began_in[own]]
        totals[:, observed.period[rows[0]]] += [part.sum(axis=0) for part in parts]
    return totals


def fit_tables(
    data: pd.DataFrame, observed: Observed, runs: Floats, elasticity: float | None
) -> dict[str, pd.DataFrame]:
    runs = runs[:, np.isin(observed.years, data.index)]
    runs[len(COUNTS) :] *= elasticity or 1
    low, median, high = np.quantile(runs, [0.1, 0.5, 0.9], axis=2)
    summaries = {"mean": runs.mean(axis=2), "sd": runs.std(axis=2, ddof=1), "median": median}
    summaries |= {"low": low, "high": high}
    tables = {}
    for title, names, first in (("model_fit", COUNTS, 0), ("export_fit", AMOUNTS, len(COUNTS))):
        columns = {}
        for k, name in enumerate(names, start=first):
            columns[name] = data[name].to_numpy()
            columns |= {f"{name}_{what}": values[k] for what, values in summaries.items()}
        tables[title] = pd.DataFrame(columns, data.index)
    return tables
