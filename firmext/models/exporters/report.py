"""From an estimate to its result. No table holds a plant's id or row."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from firmext.data import Sample
from firmext.disclosure import behind_estimates, count_plants
from firmext.estimation.covariance import only_free
from firmext.estimation.model import Inference
from firmext.estimation.resampling import percentiles
from firmext.models.exporters import diagnostics
from firmext.models.exporters.result import ExporterResult, inverted
from firmext.models.exporters.specification import FOREIGN, HOME, MEASURES, RATIO
from firmext.models.exporters.stages import SCAN
from firmext.models.exporters.statistics import Estimate, split
from firmext.records import Floats

Tables = dict[str, pd.DataFrame]

_ROUNDING = 1e-9  # a smaller standard error follows from fixed values alone


def report(
    estimate: Estimate, sample: Sample, inference: Inference, warnings: list[str]
) -> ExporterResult:
    """``sample`` has the rows of the two stages, and ``warnings`` are those of reading them."""
    variables, names = estimate.variables, estimate.variables.roles.parameters
    tables = _tables(estimate, inference, sample.calendar.unit) | _search_tables(estimate)
    size, held = len(names), estimate.options.held(variables.roles)
    free = ~np.isin(names, held) & np.isfinite(estimate.values[:size])
    # The warnings tell of the estimates, which rest on the exporters, and of any low markup abroad.
    exporters = count_plants(variables.plant, amounts=estimate.weights * variables.exporting).item()
    return inference.result(
        ExporterResult,
        title="Exporter productivity",
        names=names,
        covariance=only_free(inference.covariance.matrix[:size, :size], free),
        nobs=len(sample),
        dropped=sample.dropped,
        warnings=[*diagnostics.warnings(estimate, sample, inference), *warnings],
        notes=list(diagnostics.notes(estimate)),
        sample_plants=int(estimate.sellers[estimate.low_abroad].min(initial=exporters)),
        n_plants=sample.n_plants,
        n_exporting=int(variables.exporting.sum()),
        n_lagged=variables.now.size,
        n_with_costs=len(inference.sample),
        n_failed_draws=inference.draws.n_failed if inference.draws else 0,
        premium_is_valid=estimate.valid,
        details=tables,
        plants_behind=_plants_behind(estimate, tables, exporters),
        **_by_row(estimate, sample),
    )


def _by_row(estimate: Estimate, sample: Sample) -> dict[str, Any]:
    """The result's fields that are on the index of the user's frame."""
    variables, valuation = estimate.variables, estimate.valuation
    home = estimate.by_kind["markups"][0]
    markup = home if variables.markups is None else variables.markups[0]
    prices = home * valuation.prices()
    corrected = {
        "productivity": estimate.home.productivity,
        "anticipated_productivity": estimate.home.anticipated,
        "export_term": (1 / markup - 1) * valuation.log_home_share + np.log(prices / markup),
        "measured_markup": prices,
    }
    sound, measures = 1.0 if estimate.valid else np.nan, estimate.measures
    columns = {name: sound * each for name, each in corrected.items() if each is not None}
    columns["measured_productivity"] = measures[1]
    columns["export_share"] = valuation.export_shares.sum(axis=0)
    on_frame = replace(sample, rows=sample.rows[variables.order]).on_frame
    naive = pd.concat(map(on_frame, measures[2:], list(MEASURES)[2:]), axis=1)
    return {"naive_productivity": naive} | {name: on_frame(x, name) for name, x in columns.items()}


def _tables(estimate: Estimate, inference: Inference, unit: str) -> Tables:
    variables, starters, size = estimate.variables, estimate.starters, len(MEASURES)
    roles, columns = variables.roles, split(_with_errors(estimate, inference), estimate.by_kind)
    if not inference.draws:
        columns["markups"][2:] = inverted(*columns["markups"][[0, 2, 3]])

    def table(kind: str, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(columns[kind].T, index, ["estimate", "std_error", "lower", "upper"])

    def beside(kind: str, index: pd.Index, name: str) -> pd.DataFrame:
        return pd.DataFrame(columns[kind][:2].T, index, [name, f"{name}_std_error"])

    measures = pd.Index(list(MEASURES), name="productivity")
    statuses = pd.Index(list(variables.status), name="status")
    premia = table("premia", pd.MultiIndex.from_product([statuses, measures]))
    premium = premia.iloc[:size].droplevel(0).join(beside("biases", measures[1:], "bias"))
    if not estimate.valid:
        premium = premium.assign(remark=["invalid"] + [""] * (size - 1))
    markets = pd.Index(["at home", *roles.exports], name="market")
    markups = [
        table("markups", markets),
        beside("demand_elasticities", markets, "demand_elasticity"),
        beside("measured_markups", markets, "measured_markup"),
    ]
    found = {"premium": premium, "markups": pd.concat(markups, axis=1)}
    if len(statuses) > 1:
        found["status_premium"] = premia.iloc[size:]
    window = pd.Index(starters.window, name=f"{unit}s since the first exports")
    paths = table("paths", pd.MultiIndex.from_product([measures, window]))
    paths = paths.assign(plants=np.tile(starters.counts, size)).dropna(subset="estimate")
    if len(paths):
        found["first_export"] = paths
    others = [f"{name} - {roles.capital}" for name in roles.state[1:]]
    terms = pd.Index([roles.capital, *others, "log(1 - export share)"], name="term")
    found["home_equation"] = table("slopes", terms)
    return found


def _search_tables(estimate: Estimate) -> Tables:
    found, solution = {}, estimate.home
    if estimate.rounds:
        rounds = np.array(estimate.rounds)
        rounds[:, 1:] = 1 / np.where(rounds[:, 1:] > 0, rounds[:, 1:], np.nan)  # the markups
        index = pd.RangeIndex(1, len(rounds) + 1, name="round")
        found["iteration"] = pd.DataFrame(rounds, index, [RATIO, HOME, FOREIGN])
    if solution.profile is not None:
        slopes = pd.Index(SCAN.round(2), name="slope on capital")
        found["profile"] = pd.DataFrame({"criterion": solution.profile}, slopes)
    if len(minima := solution.distinct_minima()) > 1:
        markup = estimate.by_kind["markups"][0] if estimate.valid else np.nan
        index = pd.RangeIndex(1, len(minima) + 1, name="minimum")
        frame = pd.DataFrame(minima, index, ["slope on capital", "criterion"])
        found["minima"] = frame.assign(returns_to_scale=markup * minima[:, 0], chosen=index == 1)
    return found


def _plants_behind(estimate: Estimate, tables: Tables, exporters: int) -> dict[str, Any]:
    """A comparison rests on its smaller side, and everything else on the exporters."""
    variables, roles, size = estimate.variables, estimate.variables.roles, len(MEASURES)

    def count(chosen: Floats) -> int:
        return count_plants(variables.plant, amounts=estimate.weights * chosen).item()

    sides = [min(count(each), count(1 - each)) for each in variables.status.values()]
    sellers = estimate.sellers.tolist()
    behind: dict[str, Any] = dict.fromkeys(tables, exporters)
    behind["premium"] = sides[0]

    by_market = pd.Series([exporters, *sellers], tables["markups"].index)
    behind["markups"] = markups = pd.DataFrame(dict.fromkeys(tables["markups"], by_market))
    # The measured markup at home is a mean over all rows, so would give any part by subtraction.
    smallest_part = min(filter(None, [sides[0], *sellers]))
    markups.loc["at home", markups.columns.str.startswith("measured")] = smallest_part

    if (table := tables.get("status_premium")) is not None:
        behind["status_premium"] = pd.Series(np.repeat(sides[1:], size), table.index)
    if (table := tables.get("first_export")) is not None:
        starters = estimate.starters.plants_behind(estimate.weights).reindex(table.index, level=1)
        behind["first_export"] = starters.clip(upper=count(estimate.starters.never))
    behind = {f"details/{name}": plants for name, plants in behind.items()}
    n_technology = len(roles.inputs) + len(roles.state) + 2
    by_parameter = np.array([exporters] * n_technology + sellers * 2 + sides[:1] * size)
    return behind | behind_estimates(by_parameter)


def _with_errors(estimate: Estimate, inference: Inference) -> Floats:
    """Four rows: the values, their standard errors, and the ends of their 95% intervals."""
    values, errors = estimate.values, inference.covariance.errors
    ends = values + np.outer([-1, 1], inference.covariance.quantiles() * errors)
    if draws := inference.draws:
        ends = percentiles(draws.estimates, draws.n_failed, 0.95)
    known = np.isfinite(values) & (errors > _ROUNDING)
    return np.vstack([values, np.where(known, [errors, *ends], np.nan)])
