"""What a user should know about a fit: warnings, and notes that are no cause for alarm."""

import numpy as np
import pandas as pd

from firmext.data import Sample
from firmext.estimation.least_squares import trend_correlation
from firmext.estimation.resampling import Draws
from firmext.models.production.chain import Chain
from firmext.records import Floats

_FEW_PLANTS = 30
_POOR_IMPUTATION = 0.8
_FAR = 7  # median absolute deviations: nearly five standard deviations of a normal
_FEW_DRAWS = 20


def warnings(
    chain: Chain, sample: Sample, elasticities: pd.Series, imputation_r_squared: float | None
) -> list[str]:
    roles, found = chain.variables.roles, few_plants(sample)
    for name, value in zip(roles.inputs, elasticities, strict=False):
        if value < 0:
            found.append(
                f"The elasticity of {name!r} is negative ({value:.3g}), so plants that use more of "
                "it look more productive than they are. Try another method, proxy or degree."
            )
    if roles.demand:
        found += _demand_warnings(chain, sample, roles.demand)
    if imputation_r_squared is not None and imputation_r_squared < _POOR_IMPUTATION:
        found.append(
            f"The imputation explains only {imputation_r_squared:.0%} of productivity's variance, "
            "so imputed values are much less dispersed than true ones. List better covariates in "
            "impute=."
        )
    return found


def few_plants(sample: Sample) -> list[str]:
    if sample.n_plants >= _FEW_PLANTS:
        return []
    return [
        f"Only {sample.n_plants} plants have usable rows: too few to trust the estimates or their "
        "standard errors."
    ]


def far_draws(values: Floats) -> Floats:
    """The draws that lie far from the rest, if they are enough to move an end of the interval."""
    distance = np.abs(values - np.median(values))
    far = values[distance > _FAR * np.median(distance)]
    return far if values.size >= _FEW_DRAWS and far.size > max(1, 0.025 * values.size) else far[:0]


def draw_warnings(chain: Chain, draws: Floats) -> list[str]:
    """Why a bootstrap's errors and intervals may not be what they seem."""
    variables, options, found = chain.variables, chain.options, []
    searched = options.searched(variables.roles) if options.method in ("op", "lp") else []
    for name in searched:
        values = draws[:, variables.names.index(name)]
        if (far := far_draws(values)).size:
            found.append(
                f"In {far.size:,} of {values.size:,} bootstrap draws the coefficient on {name!r} "
                f"lies far from the rest, about {np.median(far):.2g}: the second stage has a rival "
                "solution that fits almost as well. The standard error and the interval include "
                "those draws. Compare the estimates under another second_stage=."
            )
    if count := int((chain.scale(draws) < 0).sum()):
        found.append(
            f"In {count:,} of {len(draws):,} bootstrap draws the demand term's coefficient is "
            "above 1, which implies no markup. The table 'elasticities' therefore has no errors or "
            "intervals, and the markup may be far off."
        )
    return found


def notes(chain: Chain, bootstrap: int, draws: Draws | None) -> list[str]:
    roles, options = chain.variables.roles, chain.options
    found = [
        f"The coefficient on {name!r} is held at {value:g}, so it has no standard error."
        for name, value in chain.variables.fixed.items()
    ]
    if bootstrap and not draws:
        found.append("The bootstrap was skipped, since the fit itself did not converge.")
    elif not draws and np.isnan(chain.fit.covariance).any():
        found.append(
            "Second-stage coefficients have no standard errors without a bootstrap, since they "
            "carry the first stage's error too. Fit with bootstrap=200."
        )
    if draws and options.method == "acf":
        found.append(
            "ACF's bootstrap draws often have heavy tails. Rely on the intervals, which are "
            "percentiles, more than on the standard errors."
        )
    if roles.gross and options.uses_proxy:
        found.append(
            f"The elasticity of {roles.proxy!r} is weakly identified unless its price varies "
            "across plants or years (Gandhi, Navarro and Rivers 2020)."
        )
    if options.method == "wooldridge" and options.time_effects:
        found.append(
            "A year in which no row has a lag, such as the first, gets the base year's effect."
        )
    if chain.has_markup:
        found.append(
            "The coefficients are effects on revenue. The table 'elasticities' and productivity "
            "are multiplied by the markup."
            + ("" if draws else " That table's standard errors need bootstrap=.")
        )
    if roles.demand:
        found.append(
            "Demand varies over markets and years, not plants, so errors that treat plants as "
            "independent overstate the precision of its coefficient."
        )
    return found


def _demand_warnings(chain: Chain, sample: Sample, demand: str) -> list[str]:
    found = []
    if not chain.has_markup:
        effect = chain.fit.coefficients[chain.variables.names.index(demand)]
        found.append(
            f"The coefficient on {demand!r} is {effect:.3g}, but it implies a markup only between "
            "0 and 1. The markup is NaN, and productivity is left in revenue terms. Short panels "
            "often fail in this way: consider leaving demand= out."
        )
    if correlation := trend_correlation(sample[demand], sample.year):
        found.append(
            f"{demand!r} is nearly a trend (its correlation with the year is {correlation:.2f}), "
            "so its coefficient and the markup cannot be told from technical progress."
        )
    return found
