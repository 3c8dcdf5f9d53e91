"""Warnings about what the data cannot support. Each answers a failure seen on real plants."""

from collections.abc import Mapping

import numpy as np

from firmext.estimation.least_squares import trend_correlation
from firmext.models.turnover.describe import Columns
from firmext.models.turnover.estimate import Estimate
from firmext.models.turnover.names import ENTRY, PARAMETERS
from firmext.models.turnover.observed import Observed
from firmext.models.turnover.options import Options
from firmext.records import Floats

_FEW_YEARS = 15
_NARROW = 0.85  # of the right standard error: a 95% interval then covers 90%
_SURPRISING = 4  # standard errors between a year's actual and fitted exit


def trend_warning(exchange_rate: Floats, market: Floats) -> str | None:
    """A warning if the rate is nearly a trend over the years in which demand is known too."""
    time = np.flatnonzero(~np.isnan(exchange_rate + market))
    correlation = trend_correlation(exchange_rate[time], time) if time.size > 2 else None
    if correlation is None:
        return None
    return (
        f"The exchange rate is nearly a trend in these {time.size} years (correlation with the "
        f"year: {correlation:.2f}), so its effects cannot be told from anything else that drifted."
    )


def narrow_errors(spreads: Columns, cov_type: str) -> list[str]:
    """A warning if the chosen errors leave out much of what the fitted laws add."""
    shares = spreads[cov_type] / np.where(spreads["all_laws"] > 0, spreads["all_laws"], np.nan)
    narrow = [name for name, share in zip(PARAMETERS, shares, strict=True) if share < _NARROW]
    if not narrow:
        return []
    return [
        f"With cov_type={cov_type!r} the intervals of {', '.join(narrow)} are too narrow: their "
        f"standard errors are as little as {np.nanmin(shares):.0%} of those that allow for the "
        "error in every fitted law of motion. The default, 'all_laws', does."
    ]


def weak_parameters(estimates: Floats, intervals: Floats) -> dict[str, str]:
    """By parameter, a warning if the effect of an aggregate has no clear sign."""
    doubts = {}
    for name in ("demand_effect", "exchange_rate_effect"):
        place = PARAMETERS.index(name)
        lower, upper = intervals[place]
        if lower < 0 < upper:
            doubts[name] = (
                f"{name} is weakly identified: it is {estimates[place]:.3g}, but its 95% interval, "
                f"{lower:.3g} to {upper:.3g}, covers zero. It rests on yearly variation, so more "
                "years would help and more plants would not."
            )
    return doubts


def data_warnings(
    observed: Observed, fit: Estimate, options: Options, tables: Mapping[str, Columns]
) -> list[str]:
    yearly = tables["exit_by_year"]
    warnings = fit.grid.warnings(fit.laws)
    free = [name for name in (*PARAMETERS[1:3], *ENTRY) if name not in options.fixed]
    if free and yearly["year"].size < _FEW_YEARS:
        warnings.append(
            f"Decisions are observed in only {yearly['year'].size} years. The standard errors of "
            f"{', '.join(free)} rest on the variation between them, and may well be too small."
        )
    odd = np.flatnonzero(np.abs(yearly["gap_in_std_errors"]) > _SURPRISING)
    if odd.size:
        listed = "; ".join(
            f"{yearly['year'][i]}: {yearly['exit_rate'][i]:.1f}% against "
            f"{yearly['fitted_exit_rate'][i]:.1f}%"
            for i in odd
        )
        warnings.append(
            f"Actual exit is more than {_SURPRISING} standard errors from fitted exit ({listed}). "
            "A change in the survey's coverage looks like exit, and can drive demand_effect. "
            f"Compare a fit with exclude_years={yearly['year'][odd].tolist()}."
        )
    if fit.parameters[0] < 0:
        warnings.append(
            "productivity_effect is negative: more productive plants exit more often. Check how "
            "productivity was measured, and whether leaving the data really means closing."
        )
    for name in ("productivity_persistence", "demand_persistence"):
        if abs(fit.laws[name]) >= 1:
            warnings.append(
                f"{name} is {fit.laws[name]:.3g}, so that law is explosive and the estimates lean "
                "on it heavily. Consider supplying a value with laws=."
            )
    entrants, measured = (
        tables["plant_groups"][name][0] for name in ("rows", "rows_with_productivity")
    )
    if measured < entrants / 2:
        warnings.append(
            f"Only {measured:,.0f} of {entrants:,.0f} entrants have a productivity, so "
            "entrant_mean and entrant_sd describe a selected few. "
            "Consider impute=True in the production step."
        )
    most = np.nanmax(np.append(observed.years.entrants, 0))
    if fit.moments.candidates < 1.5 * most:
        warnings.append(
            f"There are only {fit.moments.candidates:g} potential entrants, and {most:.0f} "
            "plants entered in one year, so entry has little room to respond. Compare a fit with a "
            "larger potential_entrants."
        )
    return warnings
