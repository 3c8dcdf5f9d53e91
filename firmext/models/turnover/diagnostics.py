"""The fit's tests against the data, and its warnings. Each answers a failure on real plants."""

from collections.abc import Mapping, Sequence

import numpy as np

from firmext.errors import Diagnostic, code_of
from firmext.estimation.least_squares import trend_correlation
from firmext.estimation.misfit import Comparison, FitCheck, compare_mean
from firmext.models.production import ProductionResult
from firmext.models.turnover.estimate import Estimate
from firmext.models.turnover.laws import aggregate_law
from firmext.models.turnover.primitives import MARKET_LAW
from firmext.models.turnover.tables import Columns
from firmext.models.turnover.uncertainty import Uncertainty
from firmext.records import Floats

_NARROW = 0.85  # of the right standard error: a 95% interval then covers 90%
_SURPRISING = 4  # standard errors between a year's actual and fitted exit
_FIRST_YEAR = "in plants' first year"
_DRIFTING = 0.8  # a correlation with the year
_LAG = 4  # years, over which the persistence of productivity is tested


def fit_check(fit: Estimate) -> FitCheck:
    """What the estimator did not aim at, beside the model's expectation for the same rows."""
    observed, decisions, fitted = fit.observed, fit.exit.decisions, fit.exit.exit_probability
    sample, productivity = observed.sample, observed.productivity
    age = sample.age[decisions.rows]
    groups = {
        _FIRST_YEAR: age == 1,
        "of plants over five years old": (age > 5) | np.isnan(age) & (decisions.year >= 5),
        "of the least productive fifth": decisions.productivity <= decisions.deciles[1],
        "of the most productive fifth": decisions.productivity >= decisions.deciles[7],
    }
    exit = decisions.exits, fitted, decisions.plant
    comparisons = [
        compare_mean(f"exit rate {name}", *exit, where=rows, weights=decisions.weights)
        for name, rows in groups.items()
    ]
    later = np.flatnonzero(
        (sample.plant[_LAG:] == sample.plant[:-_LAG])
        & (observed.period[_LAG:] == observed.period[:-_LAG] + _LAG)
        & ~np.isnan(productivity[_LAG:] + productivity[:-_LAG])
    )
    if later.size > 2 and np.ptp(productivity[later]) > 0:
        comparisons.append(_persistence(fit, later))
    advice = (
        f"For exit, types={fit.options.types + 1} lets young plants exit more often than their "
        "productivity implies; for persistence, a production result by 'lp' or 'acf' takes the "
        "noise out of productivity."
    )
    return FitCheck(comparisons, advice)


def _persistence(fit: Estimate, rows: np.ndarray) -> Comparison:
    """The slope of productivity on its value some years before, which noise or fixed gaps raise."""
    observed, plant = fit.observed, fit.observed.sample.plant[rows]
    before, after = observed.productivity[rows], observed.productivity[rows + _LAG]
    weights = observed.weights[rows] / observed.weights[rows].sum()
    before, after = before - weights @ before, after - weights @ after
    shares = weights * before / (weights @ before**2)
    slope = float(shares @ after)
    error = np.linalg.norm(np.bincount(plant, shares * (after - slope * before)))
    model = fit.laws.productivity.persistence**_LAG
    plants = np.count_nonzero(np.bincount(plant))
    name = f"persistence of productivity over {_LAG} years"
    return Comparison(name, slope, model, float(error), 0.3, int(plants))


def trend(exchange_rate: Floats, market: Floats) -> str | None:
    """A sentence if the rate is nearly a trend over the years in which demand is known too."""
    time = np.flatnonzero(~np.isnan(exchange_rate + market))
    correlation = trend_correlation(exchange_rate[time], time) if time.size > 2 else None
    if correlation is None:
        return None
    text = (
        f"The exchange rate is nearly a trend in these {time.size} years (correlation with the "
        f"year: {correlation:.2f}), so its effects cannot be told from anything else that drifted."
    )
    return Diagnostic("trend", text)


def market_trend(fit: Estimate) -> tuple[str | None, dict[str, float] | None]:
    """If aggregate demand has a trend too, its law credits that to the exchange rate.

    Returns the sentence on the rate's trend, and the law without the rate if that is stationary.
    The laws may use more years than the sample, in which the rate can be a trend all the same.
    """
    (_, rate, market, _), options = fit.observed.history, fit.options
    sentence, time = trend(rate, market), np.flatnonzero(~np.isnan(rate + market))
    if not sentence or fit.laws.market_fault or not fit.laws.market.estimated[2]:
        return None, None
    if not abs(np.corrcoef(time, market[time])[0, 1]) > _DRIFTING:
        return None, None
    known = {**options.laws, "market_on_exchange_rate": 0.0}
    law = aggregate_law(MARKET_LAW, market, rate, known, options.correct_bias)
    return sentence, law.by_name() if abs(law.persistence) < 1 else None


def production_warnings(production: ProductionResult, uncertainty: Uncertainty | None) -> list[str]:
    found: list[str] = [
        Diagnostic(code_of(text), f"Production function: {text}") for text in production.warnings
    ]
    if production.anticipated_productivity is None:
        text = (
            "This production function does not tell productivity from the ex-post shock, whose "
            "noise biases productivity_effect towards zero. Fit it with a proxy, as by method='lp'."
        )
        found.append(Diagnostic("noisy_productivity", text))
    if uncertainty and not uncertainty.production:
        text = (
            "The standard errors take productivity as known, since the production function cannot "
            "be fitted again on this panel. Fit both models on one panel."
        )
        found.append(Diagnostic("known_productivity", text))
    return found


def narrow_errors(errors: Columns, cov_type: str) -> list[str]:
    """A warning if the chosen errors leave out much of what the default ones carry."""
    if cov_type == "robust":
        return []
    shares = errors[cov_type] / np.where(errors["robust"] > 0, errors["robust"], np.nan)
    if not (narrow := shares < _NARROW).any():
        return []
    text = (
        f"With cov_type={cov_type!r} the intervals of {', '.join(errors['parameter'][narrow])} are "
        f"too narrow: their standard errors are as little as {np.nanmin(shares):.0%} of the "
        "default ones, which allow for yearly shocks and for the error in every earlier step."
    )
    return [Diagnostic("narrow_errors", text)]


def weak_effects(names: Sequence[str], intervals: Floats) -> dict[str, str]:
    """By parameter, a sentence if the effect of an aggregate has no clear sign."""
    return {
        name.partition("[")[0]: Diagnostic(
            "weak_effect",
            f"{name} is weakly identified: its 95% interval covers zero. It rests on yearly "
            "variation, so more years would help and more plants would not.",
        )
        for name, (lower, upper) in zip(names, intervals, strict=True)
        if name.startswith(("demand_effect", "exchange_rate_effect")) and lower < 0 < upper
    }


def data_warnings(fit: Estimate, tables: Mapping[str, Columns]) -> list[str]:
    yearly, found = tables["exit_by_year"], {}
    far = np.abs(yearly["gap_in_std_errors"]) > _SURPRISING
    if (odd := np.flatnonzero(far & (yearly["rows"] >= 20))).size:
        listed = "; ".join(
            f"{yearly['year'][i]}: {yearly['exit_rate'][i]:.1f}% against "
            f"{yearly['fitted_exit_rate'][i]:.1f}%"
            for i in odd
        )
        found["surprising_year"] = (
            f"Actual exit is more than {_SURPRISING} standard errors from fitted exit ({listed}). "
            "A change in the survey's coverage looks like exit, and can drive demand_effect. "
            f"Compare a fit with exclude_years={yearly['year'][odd].tolist()}."
        )
    name, data, model, error, _, gross = (column[0] for column in tables["fit_check"].values())
    young = name.endswith(_FIRST_YEAR) and not gross and error < 0.05
    if young and data - model > max(_SURPRISING * error, model / 2):
        found["young_exit"] = (
            f"Plants exit in their first year more often than the model allows: {data:.0%} against "
            f"{model:.0%}. Hidden types can explain that: compare a fit with more types=."
        )
    if tables["marginal_effects"]["effect_on_exit_rate"][0] > 0:
        found["productive_exit"] = (
            "productivity_effect is negative: more productive plants exit more often. Check how "
            "productivity was measured, and whether leaving the data really means closing."
        )
    for name in ("productivity_persistence", "demand_persistence"):
        if abs(persistence := fit.laws.by_name[name]) >= 1:
            found[name] = (
                f"{name} is {persistence:.3g}, so that law is explosive and the estimates lean "
                "on it heavily. Consider supplying a value with laws=."
            )
    groups = tables["plant_groups"]
    entrants, measured = groups["rows"][0], groups["rows_with_productivity"][0]
    if measured < entrants / 2:
        found["unmeasured_entrants"] = (
            f"Only {measured:,.0f} of {entrants:,.0f} entrants have a productivity, so "
            "entrant_mean and entrant_sd describe a selected few. "
            "Consider impute=True in the production step."
        )
    most = np.nanmax(np.append(fit.observed.years.entrants, 0))
    if (candidates := fit.entry_model.candidates) < 1.5 * most:
        found["few_candidates"] = (
            f"There are only {candidates:.0f} potential entrants, and {most:.0f} "
            "plants entered in one year, so entry has little room to respond. Compare a fit with a "
            "larger potential_entrants."
        )
    if fault := fit.laws.market_fault:
        text = f"The economy cannot run counterfactuals. {fault} Supply values with laws=."
        found["no_market_law"] = text
    return [*fit.grid.warnings(fit.laws.by_name), *(Diagnostic(*each) for each in found.items())]
