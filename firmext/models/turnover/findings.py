"""Turning an estimate into a result: its standard errors, tables, warnings and fitted economy."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from firmext.estimation.covariance import only_free
from firmext.estimation.resampling import Draws
from firmext.estimation.result import Result
from firmext.models.turnover import describe, diagnostics, names
from firmext.models.turnover.economy import TurnoverEconomy
from firmext.models.turnover.estimate import Estimate
from firmext.models.turnover.laws import FittedLaws
from firmext.models.turnover.observed import Observed, dropped_rows
from firmext.models.turnover.options import Options
from firmext.models.turnover.result import TurnoverResult
from firmext.models.turnover.uncertainty import Uncertainty, delta_method
from firmext.records import Floats


def build_result(
    observed: Observed,
    laws: FittedLaws,
    fit: Estimate,
    options: Options,
    *,
    draws: Draws | None,
    production: Result | None,
    specification: dict[str, Any],
) -> TurnoverResult:
    law_draws = None
    if draws:
        estimates, law_draws = np.hsplit(draws.estimates, [len(names.PARAMETERS)])
        draws = Draws(estimates, draws.failures)
    errors = delta_method(fit, laws, options)
    covariance, intervals, how = _precision(fit, errors, draws, options, production is not None)
    tables = _tables(observed, laws, fit, options, errors, specification["columns"]["describe"])
    cautions = diagnostics.weak_parameters(fit.parameters, intervals)
    trend, other_law = diagnostics.trend_warning(laws.exchange_rate, laws.market_series), None
    if trend:
        other_law = laws.market_without_exchange_rate(options.laws)
        both = " Counterfactuals are shown with and without its effect on aggregate demand."
        cautions["market_on_exchange_rate"] = trend + both if other_law else trend
    # The laws may use more years than the sample, in which the rate can be a trend all the same.
    sample_trend = diagnostics.trend_warning(observed.years.exchange_rate, observed.years.market)
    warnings = [
        *fit.failures,
        *(f"Production function: {text}" for text in (production.warnings if production else ())),
        *cautions.values(),
        *([sample_trend] if sample_trend and sample_trend != trend else []),
        *diagnostics.data_warnings(observed, fit, options, tables),
        *laws.failures,
    ]
    if draws:
        warnings += draws.warnings()
    else:
        warnings += diagnostics.narrow_errors(tables["standard_errors"], options.cov_type)
    if options.bootstrap and draws is None:
        warnings.append("The bootstrap was skipped, since the fit itself failed.")
    convergence = dict(fit.convergence)
    if errors.convergence and not errors.convergence.converged:
        convergence["standard errors"] = errors.convergence
        warnings.append(errors.convergence.failure("A solve behind the standard errors"))
    return TurnoverResult(
        title="Plant entry and exit",
        names=names.PARAMETERS,
        estimates=fit.parameters,
        covariance=covariance,
        cov_type=how,
        draws=draws.estimates if draws else None,
        nobs=fit.decisions.rows.size,
        n_exits=int(observed.exit[fit.decisions.rows].sum()),
        loglik=fit.exit_fit.logit.loglik,
        convergence=convergence,
        dropped=dropped_rows(observed),
        warnings=tuple(dict.fromkeys(warnings)),
        notes=_notes(options, covariance, production is not None and draws is None),
        specification=specification,
        economy=_economy(
            observed,
            fit,
            options,
            cautions=cautions,
            other_market_law=other_law,
            **laws.market.by_name(),
        ),
        data_hash=_data_hash(observed),
        joint_errors=errors.joint_errors,
        law_draws=law_draws,
        production=production,
        table_columns=tables,
        first_productivities=describe.first_productivities(observed),
    )


def _data_hash(observed: Observed) -> str:
    """Productivity counts as data, whether it is a column or was estimated."""
    values = observed.sample.values | {"": observed.productivity}
    return dataclasses.replace(observed.sample, values=values).data_hash()


def _precision(
    fit: Estimate, errors: Uncertainty, draws: Draws | None, options: Options, chained: bool
) -> tuple[Floats, Floats, str]:
    """The covariance to report, the 95% intervals that go with it, and its description."""
    if draws is None:
        covariance = errors.covariances[options.cov_type]
        reach = np.outer(np.sqrt(np.diag(covariance)), [-1.96, 1.96])
        return covariance, fit.parameters[:, None] + reach, names.COV_TYPES[options.cov_type]
    covariance, count = only_free(draws.covariance(), options.free), len(draws.estimates)
    intervals = np.full((len(covariance), 2), np.nan)
    if (known := ~np.isnan(np.diag(covariance))).any():
        intervals[known] = np.quantile(draws.estimates[:, known], [0.025, 0.975], axis=0).T
    stages = "the whole chain" if chained else "both stages"
    return covariance, intervals, f"bootstrap of {stages} and the laws of motion, {count:,} draws"


def _tables(
    observed: Observed,
    laws: FittedLaws,
    fit: Estimate,
    options: Options,
    errors: Uncertainty,
    described: Sequence[str],
) -> dict[str, describe.Columns]:
    spreads = {
        name: np.sqrt(np.diag(errors.covariances[name])) for name in reversed(names.COV_TYPES)
    }
    tables = {
        "marginal_effects": describe.marginal_effects(
            observed, fit, errors.stay_value_errors[options.cov_type]
        ),
        "standard_errors": {"parameter": np.array(names.PARAMETERS), **spreads},
        **describe.exit_tables(observed, fit),
        "exit_by_age": describe.exit_by_age(observed),
        "plant_groups": describe.plant_groups(observed),
        "entry_moments": describe.entry_moments(fit),
        "laws_of_motion": describe.laws_of_motion([*laws.believed, laws.market]),
        "by_year": describe.by_year(observed),
        "plant_statistics": describe.plant_statistics(observed, described),
    }
    if described:
        tables["totals"] = describe.totals(observed, described)
    if np.isnan(observed.productivity).any():
        tables["missing_productivity"] = describe.missing_productivity(observed)
    if fit.entry_match and len(fit.entry_match.ends) > 1:
        free = [name for name in names.ENTRY if name not in options.fixed]
        tables["entry_searches"] = fit.entry_match.table(free)
    if test := describe.unit_root(laws.exchange_rate):
        tables["unit_root"] = test
    return tables


def _notes(options: Options, covariance: Floats, productivity_estimated: bool) -> tuple[str, ...]:
    notes = [
        f"{name} is held at {value:g}, so it has no standard error."
        for name, value in options.fixed.items()
    ]
    unknown = np.array(names.PARAMETERS)[np.isnan(np.diag(covariance))]
    if lacking := [name for name in unknown if name not in options.fixed]:
        notes.append(
            f"There is no standard error for {', '.join(lacking)}: the estimate failed, or too few "
            "years inform it."
        )
    if "entry_cost" not in options.fixed:
        notes.append(
            "entry_cost depends on the number of potential entrants, which is a convention. "
            "fixed_cost includes any scrap value, and the units of the states."
        )
    if options.rounds:
        notes.append(f"NPL was stopped at round {options.rounds}, as asked.")
    if productivity_estimated:
        notes.append(
            "The standard errors take productivity as known. With bootstrap= they also carry the "
            "error in the production function."
        )
    return tuple(notes)


def _economy(observed: Observed, fit: Estimate, options: Options, **rest: Any) -> TurnoverEconomy:
    """The economy at the estimates, starting from the last year that has every series."""
    years, known = observed.years, ~np.isnan(observed.productivity)
    measured = np.bincount(observed.period, known) > 0
    last = np.flatnonzero(measured & ~np.isnan(years.demand + years.exchange_rate))[-1]
    productivity = observed.productivity[known & (observed.period == last)]
    rest |= dict(zip(names.PARAMETERS, fit.parameters.tolist(), strict=True)) | dict(fit.laws)
    return TurnoverEconomy(
        potential_entrants=fit.moments.candidates,
        entry_rule=options.entry_rule,
        discount=options.discount,
        grid=options.shape,
        bounds=fit.grid.bounds,
        discretisation=options.discretisation,
        interpolation=options.interpolation,
        initial_year=int(years.year[last]),
        initial_plants=years.plants[last],
        initial_productivity_mean=productivity.mean(),
        initial_productivity_sd=productivity.std(ddof=int(productivity.size > 1)),
        initial_market=years.market[last],
        initial_exchange_rate=years.exchange_rate[last],
        exchange_rate_path=(),
        **rest,
    )
