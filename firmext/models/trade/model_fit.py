"""The fitted model beside the data."""

import numpy as np
import pandas as pd

from firmext.data.sample import Sample
from firmext.errors import EstimationError
from firmext.models.trade.bellman import Problem
from firmext.models.trade.describe import observed_transitions
from firmext.models.trade.observed import Observed
from firmext.models.trade.parameters import EXPORTS, IMPORTS
from firmext.models.trade.solution import ImportExportSolution, status_table
from firmext.records import Floats

_POINTS = 2_000  # at which the chances are computed, with straight lines between


def fit_tables(
    sample: Sample,
    observed: Observed,
    revenue: Floats,
    problem: Problem,
    solution: ImportExportSolution,
) -> dict[str, pd.DataFrame]:
    """``problem`` is on the likelihood's grid, which covers the data."""
    productivity = observed.productivity(problem.theta)
    tables = {"fit_by_productivity": _by_productivity(observed, productivity, problem)}
    try:
        model = solution.tables()
    except EstimationError:  # no stationary distribution, which a conditional fit does not need
        return tables
    totals = np.array([np.ones(revenue.size), revenue, productivity]) @ np.eye(4)[observed.status]
    data = {
        "transitions": observed_transitions(sample, observed.status),
        "by_status": status_table(*totals),
    }
    for name, table in data.items():
        both = pd.concat({"data": table, "model": model.pop(name)}, names=["source"]).swaplevel()
        model[f"fit_{name}"] = both.reindex(table.index, level=0)
    return model | tables


def _by_productivity(observed: Observed, productivity: Floats, problem: Problem) -> pd.DataFrame:
    points = np.linspace(productivity.min(), productivity.max(), _POINTS)
    prob, exit_chance = problem.at(points).prob, problem.exit_chance_at(points)

    def fitted(chances: Floats, status: np.ndarray) -> Floats:
        return np.choose(status, [np.interp(productivity, points, each) for each in chances.T])

    columns = {"mean_log_productivity": productivity}
    seen = np.where(observed.continues, 1, np.nan)
    for name, flags in {"exporters": EXPORTS, "importers": IMPORTS}.items():
        columns[name] = seen * flags[observed.status]
        columns[f"fitted_{name}"] = seen * fitted(prob @ flags, observed.status_before)
    at_risk = np.where(np.isnan(observed.exits), np.nan, 1)
    columns |= {
        "exit": observed.exits,
        "fitted_exit": at_risk * fitted(exit_chance, observed.status),
    }
    # In a tiny panel a decile would be one plant's row, so there are fewer groups.
    groups = int(np.clip(productivity.size // 20, 1, 10))
    edges = np.quantile(productivity, np.arange(1, groups) / groups)
    decile = 1 + np.searchsorted(edges, productivity)
    return pd.DataFrame(columns).groupby(decile).mean().rename_axis("decile")
