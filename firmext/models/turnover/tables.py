"""Tables that describe the plants and the fit, with the plants behind each cell.

A table is kept as columns, the first of them its index, and becomes a DataFrame only when asked
for: building a dozen frames would take longer than the fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from firmext.disclosure import count_plants, with_complement
from firmext.errors import EstimationError
from firmext.estimation.least_squares import regress
from firmext.models.turnover.entry import MOMENTS
from firmext.models.turnover.estimate import Estimate, economy_fields
from firmext.models.turnover.hidden_types import TypedFit
from firmext.models.turnover.laws import Laws
from firmext.models.turnover.observed import Observed
from firmext.models.turnover.options import COV_TYPES
from firmext.models.turnover.primitives import ENTRY, PROFIT
from firmext.models.turnover.uncertainty import Uncertainty, marginal_effects
from firmext.records import Floats, Ints

_AGES = np.array(["1-4", "5-8", "9-12", "13-16", "17+", "unknown"])


class Counted(NamedTuple):
    """A column that the disclosure rule applies to."""

    values: Floats
    plants: Ints


Columns = dict[str, np.ndarray]
Table = dict[str, Any]  #: whose columns are arrays, or are ``Counted``


class Cells:
    """Rows, each in one of ``size`` cells. ``plant`` is None if none has two rows in a cell."""

    def __init__(self, cell: Ints, size: int, weights: Floats, plant: Ints | None = None) -> None:
        self._cell, self._size, self._weights, self._plant = cell, size, weights, plant
        self.rows = np.bincount(cell, minlength=size)
        self.weight = np.where(self.rows > 0, np.bincount(cell, weights, size), np.nan)

    @cached_property
    def plants(self) -> Ints:
        """Behind each cell, given that the same number for all cells together is shown too."""
        return with_complement(count_plants(self._plant, self._cell, size=self._size))

    def _known(self, values: Floats) -> tuple[Cells, Floats]:
        """The rows in which these values are not missing, and their values."""
        if (rows := ~np.isnan(values)).all():
            return self, values
        plant = None if self._plant is None else self._plant[rows]
        return Cells(self._cell[rows], self._size, self._weights[rows], plant), values[rows]

    def mean(self, values: Floats) -> Counted:
        cells, values = self._known(values)
        sums = np.bincount(cells._cell, cells._weights * values, self._size)
        return Counted(sums / cells.weight, cells.plants)

    def total(self, values: Floats) -> Counted:
        cells, values = self._known(values)
        plants = count_plants(cells._plant, cells._cell, cells._weights * values, self._size)
        return Counted(cells.mean(values).values * cells.weight, with_complement(plants))


def tabulate(
    fit: Estimate, uncertainty: Uncertainty | None, described: Sequence[str]
) -> tuple[dict[str, Columns], dict[str, Columns]]:
    """Each table's columns, and the plants behind those that are ``Counted``."""
    tables = {
        **_by_year(fit.observed, described),
        "plant_statistics": _plant_statistics(fit.observed, described),
        **_fitted_exit(fit),
        **_by_age_and_coverage(fit.observed),
        **_entrants(fit),
        "laws_of_motion": _laws_of_motion(fit.laws),
        **_unit_root(fit.observed.history.exchange_rate),
        **_estimates(fit, uncertainty),
    }
    behind: dict[str, Columns] = {}
    for name, table in tables.items():
        for label, column in table.items():
            if isinstance(column, Counted):
                table[label], behind.setdefault(name, {})[label] = column
    return tables, behind


def _by_year(observed: Observed, described: Sequence[str]) -> dict[str, Table]:
    years = observed.years
    cells = Cells(observed.period, years.year.size, observed.weights)
    mean, count = cells.mean(observed.productivity), observed.measured
    squares = cells.mean((observed.productivity - mean.values[observed.period]) ** 2).values
    sd = np.sqrt(squares * count / np.where(count > 1, count - 1, np.nan))
    by_year = {
        "year": years.label,
        "plants": years.plants,
        "entrants_next_year": years.entrants,
        "exits": Counted(years.exits, cells.rows),
        "entry_rate": 100 * years.entrants / years.plants,
        "exit_rate": Counted(100 * years.exits / years.plants, cells.rows),
        "productivity_mean": mean,
        "productivity_sd": Counted(sd, mean.plants),
        "demand_per_plant": Counted(years.demand, cells.rows),
        "exchange_rate": years.exchange_rate,
    }
    totals = {f"total {name}": cells.total(observed.sample[name]) for name in described}
    return {"by_year": by_year} | ({"totals": {"year": years.label, **totals}} if totals else {})


def _plant_statistics(observed: Observed, described: Sequence[str]) -> Table:
    variables = observed.productivity, *(observed.sample[name] for name in described)
    rows, statistics = np.zeros(len(variables)), np.full((3, len(variables)), np.nan)
    plants = np.zeros(statistics.shape, dtype=np.intp)
    for k, values in enumerate(variables):
        known = ~np.isnan(values)
        x, weights, plant = values[known], observed.weights[known], observed.sample.plant[known]
        rows[k] = x.size
        if x.size > 1:
            mean = weights @ x / weights.sum()
            squares = weights * (x - mean) ** 2
            sd = np.sqrt(squares.sum() / weights.sum() * x.size / (x.size - 1))
            statistics[:, k] = mean, sd, _median(x, weights)
            plants[:, k] = np.count_nonzero(np.bincount(plant))
            if k:  # amounts: one plant can dominate a sum of squares that does not dominate the sum
                plants[:2, k] = [count_plants(plant, amounts=a)[0] for a in (weights * x, squares)]
    counted = dict(zip(("mean", "sd", "median"), map(Counted, statistics, plants), strict=True))
    return {"variable": np.array(["productivity", *described]), "rows": rows, **counted}


def _fitted_exit(fit: Estimate) -> dict[str, Table]:
    """Actual and fitted exit, by productivity decile and by year, in the likelihood's rows."""
    decisions, fitted = fit.exit.decisions, fit.exit.exit_probability
    productivity, weights = decisions.productivity, decisions.weights

    def rates(cells: Cells) -> Table:
        actual, model = cells.mean(100 * decisions.exits), cells.mean(100 * fitted)
        return {"rows": cells.rows, "exit_rate": actual, "fitted_exit_rate": model}

    decile = (productivity >= decisions.deciles[:, None]).sum(axis=0, dtype=np.int8).astype(np.intp)
    deciles = Cells(decile, 10, weights, decisions.plant)
    by_decile = {"decile": np.arange(1, 11), "productivity_mean": deciles.mean(productivity)}

    years = Cells(decisions.year, decisions.periods.size, weights)
    by_year = {"year": fit.observed.years.label[decisions.periods], **rates(years)}
    variance = decisions.by_year(weights * fit.exit.variances)
    gap = -decisions.by_year(fit.exit.surprises) / np.sqrt(np.maximum(variance, 1e-300))
    by_year["gap_in_std_errors"] = Counted(gap, years.plants)
    return {"exit_by_productivity": by_decile | rates(deciles), "exit_by_year": by_year}


def _by_age_and_coverage(observed: Observed) -> dict[str, Table]:
    sample, exit = observed.sample, 100 * observed.exit
    age = (sample.age - 1) * sample.step
    band = np.where(np.isnan(age), 5, np.minimum(age / 4, 4)).astype(np.intp)
    seen = np.bincount(band, minlength=_AGES.size) > 0
    ages = Cells(np.cumsum(seen)[band] - 1, seen.sum(), observed.weights, sample.plant)
    means = {"exit_rate": ages.mean(exit), "productivity_mean": ages.mean(observed.productivity)}
    tables = {"exit_by_age": {"age": _AGES[seen], "rows": ages.rows, **means}}
    if (missing := np.isnan(observed.productivity)).any():
        cells = Cells(missing.astype(np.intp), 2, observed.weights, sample.plant)
        rates = {"rows": cells.rows, "exit_rate": cells.mean(exit)}
        tables["missing_productivity"] = {"productivity": np.array(["known", "missing"]), **rates}
    return tables


def _entrants(fit: Estimate) -> dict[str, Table]:
    """Beside stayers and leavers, and beside the model's. A plant seen once enters and leaves."""
    observed, model = fit.observed, fit.entry_model
    new, known = observed.sample.entry == 1, ~np.isnan(observed.productivity)
    groups = np.array([new, ~new & (observed.exit == 0), observed.exit == 1])
    weights = groups * (known * observed.weights)
    total = weights.sum(axis=1)
    means = weights @ np.where(known, observed.productivity, 0) / np.where(total, total, np.nan)
    plants = np.array([count_plants(observed.sample.plant[each])[0] for each in groups & known])
    by_group = {
        "group": np.array(["entrants", "stayers", "leavers"]),
        "rows": groups.sum(axis=1),
        "rows_with_productivity": (groups & known).sum(axis=1),
        "productivity_mean": Counted(means, plants),
    }
    rate_first, behind = [2, 0, 1], plants[0] * np.array([0, 1, 1])
    moments = {
        "moment": np.array(MOMENTS)[rate_first],
        "data": Counted(model.average(model.data)[rate_first], behind),
        "model": Counted(model.average(fit.moments)[rate_first], behind),
        "years": model.counted.sum(axis=0)[rate_first],
    }
    return {"plant_groups": by_group, "entry_moments": moments}


def _estimates(fit: Estimate, uncertainty: Uncertainty | None) -> dict[str, Table]:
    """Marginal effects, each kind of standard error, and how the searches ended."""
    options, fields = fit.options, economy_fields(fit.names, fit.values)
    errors = dict.fromkeys(reversed(COV_TYPES), np.full(fit.values.size + 3, np.nan))
    if uncertainty:
        errors = {name: uncertainty.covariances[name].errors for name in errors}
    effects = {
        "state": np.array(["productivity", "demand_per_plant", "exchange_rate"]),
        "effect_on_profit": np.array([fields[name] for name in PROFIT[:3]]),
        "effect_on_exit_rate": marginal_effects(fit, fit.exit.outlook[None])[0],
        "std_error": errors[options.cov_type][-3:],
    }
    kinds = ["robust"] if options.weights else errors  # the others need a simple random sample
    by_kind = {name: errors[name][: len(fit.names)] for name in kinds}
    by_parameter = {"parameter": np.array(fit.names), **by_kind}
    tables: dict[str, Table] = {"marginal_effects": effects, "standard_errors": by_parameter}
    if fit.match and len(fit.match.ends) > 1:
        tables["entry_searches"] = fit.match.table([x for x in ENTRY if x not in options.fixed])
    if isinstance(fit.exit, TypedFit) and fit.exit.comparison is not None:
        tables["types"] = {k: x.to_numpy() for k, x in fit.exit.comparison.reset_index().items()}
    return tables


def _median(values: Floats, weights: Floats) -> float:
    if np.ptp(weights) == 0:
        return float(np.median(values))
    order = np.argsort(values)
    below = weights[order].cumsum() - weights[order] / 2
    return float(np.interp(weights.sum() / 2, below, values[order]))


def _laws_of_motion(laws: Laws) -> Table:
    errors = np.concatenate([law.covariance.errors for law in laws.each])
    return {
        "coefficient": np.array([name for law in laws.each for name in law.names]),
        "estimate": np.concatenate([law.values for law in laws.each]),
        "std_error": np.where(errors > 0, errors, np.nan),
        "observations": np.array([law.nobs for law in laws.each for _ in law.names]),
    }


def _unit_root(exchange_rate: Floats) -> dict[str, Table]:
    """Dickey and Fuller's (1979) test, with a constant and MacKinnon's (2010) critical value.

    There is no table if the series is too short, or too regular, to test.
    """
    change = np.diff(exchange_rate)
    known = ~np.isnan(change)
    try:
        fit = regress(change[known], [exchange_rate[:-1][known]], what="the unit-root test")
    except EstimationError:
        return {}
    if fit.residual_sd < 1e-12:
        return {}
    statistic = fit.coefficients[1] / np.sqrt(fit.covariance[1, 1])
    critical = np.polyval([-40.04, -4.234, -2.8903, -2.86154], 1 / known.sum())
    row = {
        "series": "exchange_rate",
        "persistence": 1 + fit.coefficients[1],
        "dickey_fuller": statistic,
        "critical_value_5_percent": critical,
        "random_walk_rejected": statistic < critical,
        "observations": known.sum(),
    }
    return {"unit_root": {name: np.array([value]) for name, value in row.items()}}
