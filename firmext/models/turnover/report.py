"""Turning an estimate into a result: its tables, warnings, notes and fitted economy."""

import dataclasses
from typing import Any

import numpy as np
import scipy

from firmext.errors import Diagnostic
from firmext.estimation.mixture import by_plant_and_type
from firmext.estimation.model import Inference
from firmext.estimation.resampling import percentiles
from firmext.models.production import ProductionResult
from firmext.models.turnover import diagnostics
from firmext.models.turnover.economy import TurnoverEconomy
from firmext.models.turnover.estimate import Estimate, economy_fields
from firmext.models.turnover.hidden_types import TypedFit
from firmext.models.turnover.observed import Observed, dropped_rows
from firmext.models.turnover.result import TurnoverResult
from firmext.models.turnover.tables import tabulate
from firmext.models.turnover.uncertainty import Uncertainty, fieller
from firmext.records import Floats


def build_result(
    fit: Estimate,
    inference: Inference,
    uncertainty: Uncertainty | None,
    production: ProductionResult | None,
) -> TurnoverResult:
    """``uncertainty`` is None if the fit did not converge."""
    observed, options, names, decisions = fit.observed, fit.options, fit.names, fit.exit.decisions
    tables, behind = tabulate(fit, uncertainty, inference.specification["columns"]["describe"])
    check = diagnostics.fit_check(fit)
    tables["fit_check"], behind["fit_check"] = check.columns, check.counts

    ratio_moments = uncertainty.ratio_moments() if uncertainty and not inference.draws else None
    cautions = diagnostics.weak_effects(names, _intervals(inference, len(names), ratio_moments))
    notes = list(cautions.values())
    warnings = [*fit.failures, *(check.warnings if uncertainty else [])]
    warnings += diagnostics.production_warnings(production, uncertainty) if production else []
    trend, other_law = diagnostics.market_trend(fit)
    if trend:
        both = " Counterfactuals are shown with and without its effect on aggregate demand."
        cautions["market_on_exchange_rate"] = Diagnostic("trend", trend + both * bool(other_law))
        warnings.append(cautions["market_on_exchange_rate"])
    in_sample = diagnostics.trend(observed.years.exchange_rate, observed.years.market)
    if in_sample and in_sample != trend:
        notes.append(in_sample)
    if check.warnings:
        cautions["refusal"] = check.warnings[0]
    warnings += diagnostics.data_warnings(fit, tables)

    own: dict[str, Any] = {"convergence": dict(fit.convergence)}
    if inference.draws:
        stages = "the whole chain" if production else "both stages"
        own["cov_type"] = f"{inference.covariance.description}, for {stages} and the laws of motion"
        own["law_draws"] = inference.draws.estimates[:, len(names) :]
    elif uncertainty:
        warnings += diagnostics.narrow_errors(tables["standard_errors"], options.cov_type)
        own["joint_errors"], own["source_degrees"] = uncertainty.joint_errors()
        if not uncertainty.convergence.converged:
            own["convergence"]["solve for the standard errors"] = uncertainty.convergence
    if isinstance(fit.exit, TypedFit):
        if not fit.failures:
            warnings += fit.exit.maximum.warnings("Try fewer types, or hold one with fixed=.")
        notes += fit.exit.maximum.notes()
        own["type_probabilities"] = by_plant_and_type(observed.sample, fit.exit.posterior)
        own["scales"] = fit.exit.maximum.likelihood.parameters.scales

    years, last = observed.years, observed.last_period
    economy = TurnoverEconomy(
        **economy_fields(names, fit.values),
        potential_entrants=fit.entry_model.candidates,
        entry_rule=options.entry_rule,
        discount=options.discount,
        grid=options.shape,
        bounds=fit.grid.bounds,
        discretisation=options.discretisation,
        interpolation=options.interpolation,
        initial_year=int(years.year[last]),
        initial_plants=years.plants[last],
        initial_market=years.market[last],
        initial_exchange_rate=years.exchange_rate[last],
        exchange_rate_path=(),
        cautions=cautions,
        other_market_law=other_law,
        refusal=check.refusal(options.misfit),
    )
    # Productivity counts as data, whether it is a column or was estimated.
    read = observed.sample.values | {"": observed.productivity}
    return inference.result(
        TurnoverResult,
        title="Plant entry and exit",
        names=names,
        nobs=decisions.rows.size,
        n_exits=int(decisions.exits.sum()),
        weighted_counts=(decisions.weights @ decisions.exits, decisions.weights.sum()),
        period=observed.sample.calendar.unit,
        loglik=fit.exit.loglik,
        dropped=dropped_rows(observed),
        warnings=tuple(dict.fromkeys(warnings)),
        notes=(*notes, *_notes(fit, inference, production)),
        economy=economy,
        data_hash=dataclasses.replace(observed.sample, values=read).data_hash(),
        production=production,
        ratio_moments=ratio_moments,
        table_columns=tables,
        plants_behind={f"table_columns/{name}": plants for name, plants in behind.items()},
        first_productivities=_first_productivities(observed),
        **own,
    )


def _intervals(inference: Inference, size: int, ratio_moments: Floats | None) -> Floats:
    if inference.draws:
        return percentiles(inference.draws.estimates[:, :size], inference.draws.n_failed, 0.95).T
    covariance = inference.covariance
    moments = np.zeros((2, size)) if ratio_moments is None else ratio_moments
    ends = fieller(np.diag(covariance.matrix)[:size], moments, covariance.quantiles()[:size])
    return inference.estimate.values[:size, None] + ends


def _first_productivities(observed: Observed) -> Floats:
    """Quantiles of a normal fit to the earliest plants, which show none of them."""
    measured = observed.measured
    mean, sd = observed.productivity_moments(int(np.argmax(measured >= min(10, measured.max()))))
    return mean + sd * scipy.special.ndtri((np.arange(50) + 0.5) / 50)


def _notes(fit: Estimate, inference: Inference, production: ProductionResult | None) -> list[str]:
    options, calendar, notes = fit.options, fit.observed.sample.calendar, []
    if calendar.months and (period := calendar.unit) != "year":
        notes.append(
            f"A period is a {period}, and so is a year in the tables and in counterfactuals. The "
            f"discount factor of {options.discount:g} is per {period}: set discount= to suit."
        )
    for name, value in options.fixed.items():
        notes.append(f"{name} is held at {value:g}, so it has no standard error.")
    if np.isinf(np.diag(inference.covariance.matrix)).any() and not options.bootstrap:
        notes.append(
            "An error is unbounded where the years are no more than the yearly coefficients."
        )
    if options.rounds:
        notes.append(f"NPL was stopped at round {options.rounds}, as asked.")
    if production and options.cov_type != "robust" and not options.bootstrap:
        notes.append("These standard errors take productivity as known. The default ones do not.")
    return notes
