"""From a fit and its errors to a result, with its tables."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from firmext.data import select
from firmext.disclosure import MIN_PLANTS
from firmext.errors import DataError
from firmext.estimation.covariance import Covariance, only_free
from firmext.estimation.model import Inference
from firmext.estimation.optimize import forward_jacobian
from firmext.estimation.resampling import Draws, percentiles
from firmext.models.production import diagnostics
from firmext.models.production.decomposition import decompose
from firmext.models.production.fit import Fit
from firmext.models.production.link import plant_years
from firmext.models.production.result import ProductionResult
from firmext.models.production.second_stage import NLS, PERSISTENCE
from firmext.models.production.specification import METHODS
from firmext.models.production.variables import standing_out
from firmext.records import Floats

_ROUNDING = 1e-12
_COLUMNS = pd.Index(["estimate", "std_error", "lower", "upper"])


def report(fit: Fit, inference: Inference, warnings: list[str]) -> ProductionResult:
    sample, variables, options = fit.sample, fit.variables, fit.options
    panel, names, weights = sample.panel, fit.estimator.names, fit.weights.by_row
    details = {"elasticities": _elasticities(fit, inference), **_solutions(fit)}
    if fit.converged and fit.estimator.second:
        details["law_of_motion"] = _law_of_motion(fit)
    behind: dict[str, Any] = {f"details/{name}": sample.n_plants for name in details}
    behind["markup"] = sample.n_plants

    def on_frame(values: Floats, name: str) -> pd.Series:
        column = np.full(len(panel._index), np.nan)
        column[fit.rows[: values.size]] = values
        return pd.Series(column, panel._index, name=name)

    values = fit.productivity(fit.parameters, weights, False)
    productivity, anticipated, r_squared = on_frame(values, "productivity"), None, None
    if variables.proxy:
        without_shock = fit.productivity(fit.parameters, weights, True)
        anticipated = on_frame(without_shock, "anticipated_productivity")
    if fit.imputation:
        details["imputation"], r_squared = fit.imputation.describe(values, weights)
        behind["details/imputation"] = fit.imputation.plants_behind
    imputed = np.zeros(len(panel._index), dtype=bool)
    imputed[fit.rows[len(sample) :]] = True
    by_row = None
    if options.translog or options.method == "gnr":
        scaled = fit.scale(fit.parameters) * fit.estimator.elasticities(fit.parameters)
        by_row = pd.concat(map(on_frame, scaled, variables.inputs), axis=1)

    everyone = select(panel, [], filter(None, [variables.roles.output, options.weights]))
    own, output = productivity.to_numpy()[everyone.rows], everyone[variables.roles.output]
    time_path, decomposition = _time_path(fit), None
    if time_path is not None:
        plants = pd.Series(np.unique(sample.year, return_counts=True)[1], time_path.index)
        behind["time_path"] = sample.n_plants if options.trend else plants
    if fit.converged:
        with suppress(DataError):  # no plant stays
            sizes = np.exp(output - np.nanmax(output))
            decomposition = decompose(
                everyone, own, sizes, "output", time_path=time_path, sampling=options.weights
            )

    # A coefficient that rests on a plant or two is withheld, and its error cannot be estimated.
    plants = np.array([variables.plants_behind.get(name, sample.n_plants) for name in names])
    free = np.array([name not in variables.fixed for name in names])
    plants[~free], size = 0, len(names)
    unbounded = free & ((plants < MIN_PLANTS) | np.isin(names, fit.common.unbounded))
    covariance = only_free(inference.covariance.matrix[:size, :size], free & ~unbounded)
    covariance[unbounded, unbounded] = np.inf
    draws = inference.draws.estimates[:, :size] if inference.draws else None
    notes = list(diagnostics.notes(fit, draws is not None))
    if count := int(np.sum(free & (plants < MIN_PLANTS))):
        notes.append(f"Blank coefficients ({count:,}) rest on one or two plants, and are withheld.")
    telling = [standing_out(each, sample.plant) for each in variables.pervasive.values()]
    test = (fit.instead_of or fit).timing
    chosen = {n: getattr(options, n) for n in ("method", "degree", "second_stage", "start")}
    result = inference.result(
        ProductionResult,
        title=f"Production function: {METHODS[options.method]}",
        names=names,
        plants=plants,
        sample_plants=min([sample.n_plants, *telling]),
        covariance=covariance,
        draws=None if draws is None else np.where(unbounded, np.nan, draws),
        warnings=[*warnings, *diagnostics.warnings(fit, draws, r_squared)],
        notes=tuple(notes),
        specification=inference.specification | {"fit": inference.specification["fit"] | chosen},
        n_plants=sample.n_plants,
        n_lagged=int(sample.has_lag.sum()),
        n_imputed=int(imputed.sum()),
        n_without_productivity=int(np.isnan(own).sum()),
        n_shares_above_one=int(np.sum(variables.share > 0)),
        n_failed_draws=inference.draws.n_failed if inference.draws else 0,
        imputation_r_squared=r_squared,
        markup=fit.markup,
        timing_test=test and pd.Series(test, name="test"),
        time_path=time_path,
        decomposition=decomposition,
        details=details,
        productivity=productivity,
        imputed=pd.Series(imputed, panel._index, name="imputed"),
        anticipated_productivity=anticipated,
        plant_elasticities=by_row,
        plant_years=plant_years(everyone),
        plants_behind=behind,
    )
    vars(result)["_fit"] = fit
    return result


def _table(
    names: list[str], values: Floats, covariance: Covariance, bounds: Floats | None = None
) -> pd.DataFrame:
    """With intervals from the errors, unless they are given."""
    errors = covariance.errors
    if bounds is None:
        bounds = values + np.outer([-1, 1], errors * covariance.quantiles())
    cells = np.where(errors < _ROUNDING, np.nan, np.vstack([errors, bounds]))  # all is fixed
    return pd.DataFrame(np.vstack([values, cells]).T, pd.Index(names, name="of"), _COLUMNS)


def _scale(fit: Fit, values: Floats) -> Floats:
    """The markup, or 1, for each row of values. A draw with no markup might have been anything."""
    if not fit.has_markup:
        return np.ones(1)
    rest = 1 - values[..., [fit.estimator.names.index(str(fit.variables.roles.demand))]]
    return 1 / np.where(rest > 0, rest, np.nan)


def _elasticities(fit: Fit, inference: Inference) -> pd.DataFrame:
    """Each input's mean output elasticity, their sum and any markup."""
    names = [*fit.variables.inputs, "returns to scale", *["markup"] * fit.has_markup]

    def measures(values: Floats) -> Floats:
        scale = _scale(fit, values)
        each = scale * values[..., -fit.elasticities.size :]
        return np.hstack([each, each.sum(axis=-1, keepdims=True), *[scale] * fit.has_markup])

    found = measures(fit.values)
    if not fit.converged or (fit.has_markup and fit.common.unbounded):
        unknown = np.inf if fit.converged else np.nan
        return _table(names, found, Covariance(np.diag([unknown] * len(names)), ""))
    if inference.draws is None:
        jacobian = forward_jacobian(measures, fit.values, found)
        return _table(names, found, inference.covariance.through(jacobian))
    draws = Draws(measures(inference.draws.estimates), inference.draws.failures)
    bounds = percentiles(draws.estimates, draws.n_failed, 0.95)
    return _table(names, found, Covariance(draws.covariance(), ""), bounds)


def _law_of_motion(fit: Fit) -> pd.DataFrame:
    """Persistence, the innovation's s.d., and each shifter's effect a year on and for good."""
    shifters = list(fit.variables.shifters)
    places = [fit.estimator.names.index(name) for name in shifters]

    def measures(point: Floats) -> Floats:
        (persistence, variance), values = point[:2], point[2:]
        long_run = values[places] / (1 - persistence if persistence < 1 else np.nan)
        scaled = _scale(fit, values) * np.concatenate([[variance**0.5], values[places], long_run])
        return np.append(persistence, scaled)

    point = np.append(fit.influence.statistics[:2], fit.values)
    found = measures(point)
    jacobian = forward_jacobian(measures, point, found)
    own = fit.influence.on_statistics[:, :2] @ jacobian[:, :2].T
    names = ["persistence", "innovation_sd", *shifters]
    names += [f"long-run effect of {name}" for name in shifters]
    return _table(names, found, fit.errors(jacobian[:, 2:] @ fit.jacobian, own))


def _solutions(fit: Fit) -> dict[str, pd.DataFrame]:
    """Every root, or every minimum if there are several."""
    second, solution, estimator = fit.estimator.second, fit.point.solution, fit.estimator
    if not (second and solution) or np.isnan(fit.values).any():
        return {}
    endings, roots = second.distinct(solution), second.goal == "root"
    if not roots and len(endings) < 2:
        return {}
    moving, values = fit.jacobian[:, estimator.slopes], fit.values_at(endings)
    columns = {name: values[:, at] for at, name in enumerate(estimator.names) if moving[at].any()}
    columns["persistence"] = endings[:, PERSISTENCE]
    if not second.by_persistence:
        columns["criterion"] = endings[:, NLS if roots else second.criterion]
    columns["chosen"] = np.arange(len(endings)) == 0
    index = pd.RangeIndex(1, len(endings) + 1, name="root" if roots else "minimum")
    return {"roots" if roots else "minima": pd.DataFrame(columns, index)}


def _time_path(fit: Fit) -> pd.Series | None:
    """The trend or year effect that each year's productivity is net of."""
    variables, sample = fit.variables, fit.sample
    if not variables.calendar:
        return None
    years, first = np.unique(sample.year, return_index=True)
    effects = fit.estimator.effects(fit.parameters)
    path = sum(effects[name] * column[first] for name, column in variables.calendar.items())
    index = pd.Index(sample.calendar.labels(years), name=sample.panel.time)
    return pd.Series(fit.scale(fit.parameters) * path, index, name="time_path")
