"""From a panel and a request to a result: the fit, its bootstrap, and what to tell the user."""

from dataclasses import asdict

import numpy as np
import pandas as pd
import scipy

from firmext.data import Panel, Sample, select
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.resampling import Draws, plant_bootstrap
from firmext.kernels import runtime
from firmext.models.production import remarks
from firmext.models.production.chain import Chain
from firmext.models.production.decomposition import automatic_decomposition
from firmext.models.production.matching import plant_years
from firmext.models.production.result import ProductionResult
from firmext.models.production.specification import METHODS, Options, Roles
from firmext.models.production.variables import levels_warnings, read_variables
from firmext.records import Floats

_ROUNDING = 1e-12


def estimate(
    panel: Panel,
    roles: Roles,
    options: Options,
    *,
    bootstrap: int,
    seed: int,
    n_jobs: int | None,
    checkpoint: Checkpoint,
) -> ProductionResult:
    with runtime.serial_blas:
        sample, variables = read_variables(panel, roles, options)
        warnings = levels_warnings(sample, roles)
        chain = Chain(sample, variables, options)
        fit, draws = chain.fit, None
        if bootstrap and all(record.converged for record in fit.convergence.values()):
            size = fit.coefficients.size
            draws = plant_bootstrap(
                chain.refit,
                sample.n_plants,
                size=size,
                draws=bootstrap,
                seed=seed,
                n_jobs=n_jobs,
                checkpoint=checkpoint,
            )
        kept = draws.estimates if draws and len(draws.estimates) > 1 else None
        covariance = draws.covariance() if draws else fit.covariance
        elasticities = _elasticities(chain, covariance, kept)
        tables = {"elasticities": elasticities, **fit.tables}

        productivity, r_squared = chain.productivity(), None
        imputed = np.zeros(productivity.size, dtype=bool)
        if chain.imputation:
            imputed[chain.imputation.rows] = True
            tables["imputation"], r_squared = chain.imputation.describe(productivity)
        everyone = select(panel, [], [roles.output])
        time_path = _time_path(chain, sample)
        decomposition = automatic_decomposition(
            everyone, productivity[everyone.rows], roles.output, time_path
        )

    warnings += [*chain.warnings, *fit.warnings, *(draws.warnings() if draws else [])]
    warnings += remarks.warnings(chain, sample, elasticities["estimate"], r_squared)
    warnings += [] if kept is None else remarks.draw_warnings(chain, kept)
    held = np.array([np.nan if name in variables.fixed else 0 for name in variables.names])
    reported = covariance + held + held[:, None]
    anticipated = None
    if fit.shocks is not None:
        values = productivity[sample.rows] - chain.scale(fit.coefficients) * fit.shocks
        anticipated = sample.on_frame(values, "anticipated_productivity")
    return ProductionResult(
        title=f"Production function: {METHODS[options.method]}",
        names=tuple(variables.names),
        estimates=fit.coefficients,
        covariance=reported,
        cov_type=describe_errors(reported, draws),
        nobs=len(sample),
        draws=kept,
        convergence=fit.convergence,
        dropped=sample.dropped,
        warnings=tuple(warnings),
        notes=tuple(remarks.notes(chain, bootstrap, draws)),
        specification={
            "columns": asdict(roles),
            "fit": asdict(options)
            | {"fixed": variables.fixed, "bootstrap": bootstrap, "seed": seed},
        },
        data_hash=sample.data_hash(),
        n_plants=sample.n_plants,
        n_lagged=int(sample.has_lag.sum()),
        n_imputed=int(imputed.sum()),
        n_without_productivity=int(np.isnan(productivity[everyone.rows]).sum()),
        n_failed_draws=draws.n_failed if draws else 0,
        imputation_r_squared=r_squared,
        markup=chain.markup,
        time_path=time_path,
        decomposition=decomposition,
        details=tables,
        productivity=pd.Series(productivity, panel._index, name="productivity"),
        imputed=pd.Series(imputed, panel._index, name="imputed"),
        anticipated_productivity=anticipated,
        plant_elasticities=_plant_elasticities(chain, sample) if options.translog else None,
        plant_years=plant_years(everyone),
    )


def describe_errors(covariance: Floats, draws: Draws | None) -> str:
    if draws:
        failed = f", of which {draws.n_failed:,} failed" if draws.n_failed else ""
        return f"bootstrap of plants ({len(draws.estimates) + draws.n_failed:,} draws{failed})"
    return "none" if np.isnan(covariance).all() else "clustered by plant"


def _elasticities(chain: Chain, covariance: Floats, draws: Floats | None) -> pd.DataFrame:
    """Each input's mean output elasticity, their sum and any markup, with errors and intervals."""
    loadings = chain.variables.mean_elasticities()
    loadings = np.vstack([loadings, loadings.sum(axis=0)])
    names = [*chain.variables.inputs, "returns to scale", *["markup"] * chain.has_markup]

    def derived(coefficients: Floats) -> Floats:
        scale = chain.scale(coefficients)[:, None]
        return np.hstack([coefficients @ loadings.T * scale, scale])[:, : len(names)]

    values = derived(chain.fit.coefficients[None])[0]
    if draws is not None:
        each = derived(draws) * (1 if chain.scale(draws).min() > 0 else np.nan)
        errors, bounds = each.std(axis=0, ddof=1), np.quantile(each, [0.025, 0.975], axis=0)
    else:
        errors = np.full(len(names), np.nan)
        for row, weights in enumerate([] if chain.has_markup else loadings):
            used = np.flatnonzero(weights)
            errors[row] = np.sqrt(weights[used] @ covariance[np.ix_(used, used)] @ weights[used])
        bounds = values + np.outer(scipy.special.ndtri([0.025, 0.975]), errors)
    spread = np.vstack([errors, bounds])
    spread[:, errors < _ROUNDING] = np.nan  # it follows from fixed coefficients alone
    columns = ["estimate", "std_error", "lower", "upper"]
    return pd.DataFrame(np.vstack([values, spread]).T, pd.Index(names, name="of"), columns)


def _plant_elasticities(chain: Chain, sample: Sample) -> pd.DataFrame:
    variables, coefficients = chain.variables, chain.fit.coefficients
    scaled = dict(zip(variables.names, chain.scale(coefficients) * coefficients, strict=True))
    columns = []
    for name in variables.inputs:
        weights = variables.gradient(name, variables.inputs)
        values = np.asarray(sum(scaled[term] * weight for term, weight in weights.items()))
        columns.append(sample.on_frame(values, name))
    return pd.concat(columns, axis=1)


def _time_path(chain: Chain, sample: Sample) -> pd.Series | None:
    """The trend or year effect that each year's productivity is net of."""
    variables, coefficients = chain.variables, chain.fit.coefficients
    if not variables.calendar:
        return None
    years, first = np.unique(sample.year, return_index=True)
    terms = np.array([variables.controls[name][first] for name in variables.calendar])
    path = chain.scale(coefficients) * coefficients[-len(terms) :] @ terms
    return pd.Series(path, pd.Index(years, name=sample.panel.time), name="time_path")
