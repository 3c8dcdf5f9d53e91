"""What a user should know about a fit: warnings, and notes that are no cause for alarm."""

from collections.abc import Iterator

import numpy as np

from firmext.data import Sample
from firmext.errors import NOT_CONVERGED, Diagnostic
from firmext.estimation.least_squares import trend_correlation
from firmext.models.production.fit import CLEARLY, NO_ROOT, Fit
from firmext.models.production.second_stage import NLS, PERSISTENCE, SEARCH
from firmext.models.production.specification import TWO_STAGE
from firmext.records import Floats

_FEW_PLANTS = 30
_POOR_IMPUTATION = 0.8
_FAR = 7  # median absolute deviations: nearly five standard deviations of a normal
_FEW_DRAWS = 20
_NEARLY_AS_LOW = 0.01  # as a share of the criterion
_NEARLY_AS_PERSISTENT = 0.1
_NO_ELASTICITY = 0.05  # a root that leaves an input less than this is no rival


def warnings(fit: Fit, draws: Floats | None, imputation_r_squared: float | None) -> Iterator[str]:
    roles, sample = fit.variables.roles, fit.sample
    yield from _search_warnings(fit)
    yield from few_plants(sample)
    if fit.options.selection and not fit.estimator.survival:
        yield Diagnostic(
            "no_exits",
            "The usable rows do not hold both exits and survivors, so the survival correction was "
            "skipped.",
        )
    for name, value in zip(roles.inputs, fit.elasticities, strict=True):
        if value < 0:
            yield Diagnostic(
                "negative_elasticity",
                f"The elasticity of {name!r} is negative ({value:.3g}), so plants that use more of "
                "it look more productive than they are. Try another method, proxy or degree.",
            )
    if fit.timing and fit.timing["p"] < CLEARLY:
        yield Diagnostic(
            "timing",
            "The data reject this method's timing: last year's free inputs predict this year's "
            f"surprise in output (p < {CLEARLY}), so their elasticities may be far off. Compare "
            "method='acf', which allows for that.",
        )
    if fit.options.hidden_price(roles) and fit.options.method == "lp":
        yield Diagnostic(
            "gross_output",
            f"The elasticity of {roles.proxy!r} rests on differences in its price that the model "
            "does not see, and may be far off. Give them as price=, or use method='acf', or give "
            "share= for the method of Gandhi, Navarro and Rivers (2020).",
        )
    if roles.demand:
        yield from _demand_warnings(fit, roles.demand)
    if imputation_r_squared is not None and imputation_r_squared < _POOR_IMPUTATION:
        yield Diagnostic(
            "poor_imputation",
            f"The imputation explains only {imputation_r_squared:.0%} of productivity's variance, "
            "so imputed values are much less dispersed than true ones. List better covariates in "
            "impute=.",
        )
    for name in fit.estimator.searched if fit.options.method in ("op", "lp") else ():
        if draws is not None and (far := far_draws(draws[:, fit.estimator.names.index(name)])).size:
            yield Diagnostic(
                "far_draws",
                f"In {far.size:,} of {len(draws):,} bootstrap draws the coefficient on {name!r} "
                f"lies far from the rest, about {np.median(far):.2g}: the second stage has a rival "
                "solution that fits almost as well. The standard error and the interval include "
                "those draws.",
            )


def few_plants(sample: Sample) -> list[str]:
    text = (
        f"Only {sample.n_plants} plants have usable rows: too few to trust the estimates or their "
        "standard errors."
    )
    return [Diagnostic("few_plants", text)] * (sample.n_plants < _FEW_PLANTS)


def far_draws(values: Floats) -> Floats:
    """The draws that lie far from the rest, if they are enough to move an end of the interval."""
    distance = np.abs(values - np.median(values))
    far = values[distance > _FAR * np.median(distance)]
    return far if values.size >= _FEW_DRAWS and far.size > max(1, 0.025 * values.size) else far[:0]


def notes(fit: Fit, bootstrapped: bool) -> Iterator[str]:
    variables, options = fit.variables, fit.options
    if replaced := fit.instead_of:
        why = "the data reject LP's timing" if replaced.converged else "LP's moments have no root"
        yield f"No method was named, and {why}, so the estimates are by ACF."
    if fit.year_gap:
        yield fit.year_gap.text
    for name, value in variables.fixed.items():
        yield f"The coefficient on {name!r} is held at {value:g}, so it has no standard error."
    if options.bootstrap and not bootstrapped:
        yield "The bootstrap was skipped, since the fit itself did not converge."
    may_correct = options.selection is None and options.method in TWO_STAGE
    if may_correct and not fit.estimator.survival and (variables.exit == 1).any():
        yield "Too few plants exit, or too few stay, for a survival correction."
    if (variables.share > 0).any():
        yield "Rows with a share above one are kept: a bad shock can leave revenue below cost."
    if options.hidden_price(variables.roles) and options.method == "acf":
        yield (
            "The proxy's elasticity rests on differences in its price that the data do not hold. "
            "That needs many plants, and a law of motion that is close to linear. "
            "Productivity without the shock is only the part that the inputs reveal."
        )
    if options.method == "wooldridge" and options.time_effects:
        yield "A year in which no row has a lag, such as the first, gets the base year's effect."
    if fit.has_markup:
        yield (
            "The coefficients are effects on revenue. Returns to scale, productivity and the "
            "tables 'elasticities' and 'law_of_motion' are multiplied by the markup."
        )


def _search_warnings(fit: Fit) -> Iterator[str]:
    second, solution = fit.estimator.second, fit.point.solution
    for name, record in fit.convergence.items():
        if name == SEARCH and np.isnan(fit.values).any():
            yield Diagnostic(
                NOT_CONVERGED,
                "The second stage did not converge: it broke down at every start, so its "
                "elasticities and productivity are NaN. Give start= values near plausible ones.",
            )
        elif not record.converged:
            mend = (
                f"{NO_ROOT} The estimates are the nearest point, not a root, and should not be "
                "used. Try start=, another degree= or another method."
            )
            if fit.options.method == "gnr" and second and second.by_persistence:
                mend += (
                    " A free input has only its lag as an instrument, which is often weak. List it "
                    "in state= if it is set a year ahead, as these authors take labour to be."
                )
            no_root = name == SEARCH and second and second.goal == "root"
            yield record.failure(f"The {name}", mend if no_root else "")
    if not (second and solution and len(endings := second.distinct(solution)) > 1):
        return
    criterion = NLS if second.goal == "root" else second.criterion
    close = endings[:, criterion] < (1 + _NEARLY_AS_LOW) * endings[0, criterion]
    if second.by_persistence:
        close = endings[:, PERSISTENCE] > endings[0, PERSISTENCE] - _NEARLY_AS_PERSISTENT
    if second.goal == "root":
        elasticities = fit.values_at(endings)[:, len(fit.estimator.names) :]
        close &= elasticities.min(axis=1) > _NO_ELASTICITY
    if close[1:].any():
        kind, table = ("root", "roots") if second.goal == "root" else ("minimum", "minima")
        yield Diagnostic(
            "rival_solution",
            f"The second stage has another {kind} that is nearly as good, so the data hardly "
            f"choose between them. See tables()['{table}'], and give the other as start=.",
        )


def _demand_warnings(fit: Fit, demand: str) -> Iterator[str]:
    if not fit.has_markup:
        effect = fit.estimator.effects(fit.parameters)[demand]
        yield Diagnostic(
            "no_markup",
            f"The coefficient on {demand!r} is {effect:.3g}, but it implies a markup only between "
            "0 and 1. The markup is NaN, and productivity is left in revenue terms. Short panels "
            "often fail in this way: consider leaving demand= out.",
        )
    if correlation := trend_correlation(fit.sample[demand], fit.sample.year):
        yield Diagnostic(
            "like_a_trend",
            f"{demand!r} is nearly a trend (its correlation with the year is {correlation:.2f}), "
            "so its coefficient and the markup cannot be told from technical progress.",
        )
