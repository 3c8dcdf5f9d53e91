"""From an estimate to its result: names, tests, notes and warnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from firmext.data import Sample
from firmext.estimation.covariance import only_free
from firmext.estimation.resampling import Draws
from firmext.models.dynamic_panel import diagnostics
from firmext.models.dynamic_panel.diagnostics import Statistic
from firmext.models.dynamic_panel.estimate import Estimate
from firmext.models.dynamic_panel.result import TEST_LABELS, DynamicPanelResult
from firmext.records import Floats

_FEW_PLANTS = 20
_FEWER = "Try collapse=True, or a limit such as instrument_lags=3."
_HARMFUL_BIAS = 0.5  #: in standard errors; beyond it, 95% intervals cover under 92%
_LARGE_FOR_A_LOG = 40
_SKEWED = 1.05  #: the mean over the median


def describe(
    fit: Estimate,
    draws: Draws | None,
    sample: Sample,
    faults: dict[str, int],
    specification: dict[str, Any],
) -> DynamicPanelResult:
    """Build the result. ``faults`` counts the rows that were not chosen or lack a column."""
    equations, options = fit.equations, specification["fit"]
    covariance = draws.covariance() if draws else fit.covariance
    tests = _tests(fit, covariance, options["steps"])
    free = np.isnan(fit.steps.fixed)
    nobs = int(np.count_nonzero(equations.used))
    n_plants = int(np.logical_or.reduceat(equations.used, equations.plant_rows[:, 0]).sum())
    early = len(sample) + sum(sample.dropped.values()) - sum(faults.values()) - nobs
    method = (
        "System GMM (Blundell-Bond)" if equations.form.system else "Difference GMM (Arellano-Bond)"
    )
    return DynamicPanelResult(
        title=f"{method}, {'one step' if options['steps'] == 1 else 'two steps'}: "
        + equations.variables[0].name,
        names=(
            *equations.term_names()[1:],
            *["constant"] * equations.form.system,
            *(f"{sample.panel.time}={year}" for year in equations.effect_years),
        ),
        estimates=fit.solution.coefficients,
        covariance=only_free(covariance, free),
        cov_type=f"plant bootstrap, {len(draws.estimates):,} draws" if draws else fit.cov_type,
        draws=draws.estimates if draws else None,
        nobs=nobs,
        dropped={**faults, **({"lacks the earlier years that it needs": early} if early else {})},
        warnings=(
            *_levels_warnings(sample),
            *_size_warnings(fit, n_plants),
            *(draws.warnings() if draws else ()),
        ),
        notes=_notes(fit, tests),
        specification=specification,
        data_hash=sample.data_hash(),
        tests=pd.DataFrame(
            np.array([(test.value, test.freedom, test.pvalue) for test in tests.values()]),
            pd.Index(list(tests), name="test"),
            ["statistic", "df", "p"],
        ),
        n_plants=n_plants,
        n_instruments=fit.steps.n_instruments,
    )


def _tests(fit: Estimate, covariance: Floats, steps: int) -> dict[str, Statistic]:
    equations, coefficients = fit.equations, fit.solution.coefficients
    tests = {} if equations.form.system else {"sargan": diagnostics.sargan(fit)}
    tests["hansen"] = diagnostics.hansen(fit)
    if steps == 1:
        tests["hansen_one_step"] = diagnostics.hansen(fit, step=1)
    if equations.form.system:
        tests["difference_in_hansen"] = diagnostics.difference_in_hansen(fit)
    tests["ar1"], tests["ar2"] = diagnostics.serial_correlation(fit, (1, 2))
    free = np.flatnonzero(np.isnan(fit.steps.fixed))
    groups = {"wald": free[free < len(equations.terms) - 1]}
    if equations.effect_years.size:
        groups["wald_time_effects"] = free[-equations.effect_years.size :]
    for name, group in groups.items():
        tests[name] = diagnostics.wald(coefficients[group], covariance[np.ix_(group, group)])
    return tests


def _notes(fit: Estimate, tests: dict[str, Statistic]) -> tuple[str, ...]:
    notes = [
        f"{TEST_LABELS[name]} is unavailable: {test.unavailable}."
        for name, test in tests.items()
        if test.unavailable
    ]
    notes += [
        f"The coefficient on {name!r} is held at {value:g}, so it has no standard error."
        for name, value in zip(fit.equations.term_names()[1:], fit.steps.fixed, strict=False)
        if not np.isnan(value)
    ]
    if unused := fit.equations.n_columns - fit.steps.n_instruments:
        notes.append(f"Instruments that are empty or repeat others, and are not counted: {unused}.")
    if fit.steps.n_restrictions and "sargan" in tests:
        notes.append("Sargan's test needs shocks of one variance, and Hansen's does not.")
    return tuple(notes)


def _levels_warnings(sample: Sample) -> Iterator[str]:
    """A model may be linear in levels, so columns that look like levels only get a warning."""
    for name, values in sample.values.items():
        if name.lstrip(" -").startswith("log(") or np.nanmin(values) < 0:
            continue
        largest = np.nanmax(values)
        if largest > _LARGE_FOR_A_LOG and np.nanmean(values) > _SKEWED * np.nanmedian(values):
            yield (
                f"{name!r} looks like levels, not logs: it is skewed and reaches {largest:,.6g}, "
                f"so the largest plants dominate. For an elasticity, write 'log({name})'."
            )


def _size_warnings(fit: Estimate, n_plants: int) -> list[str]:
    count, rank = fit.steps.n_instruments, fit.steps.efficient_root.shape[1]
    if count >= n_plants:
        found = f"{count:,} for {n_plants:,} plants"
    elif rank < count and fit.steps.n_restrictions:
        found = f"some years have so few plants that the two-step weight has rank {rank} of {count}"
    elif n_plants < _FEW_PLANTS:
        return [f"Only {n_plants} plants have an observation: too few for errors to be reliable."]
    elif bias := _largest_bias(fit):
        return [
            f"The instruments are many ({count:,}), and bias {bias[0]!r} by roughly {bias[1]:+.1f} "
            f"standard errors, so its interval covers too seldom. {_FEWER}"
        ]
    else:
        return []
    return [
        f"There are too many instruments: {found}. This pulls the estimates towards least squares "
        f"and weakens the Hansen test. {_FEWER}"
    ]


def _largest_bias(fit: Estimate) -> tuple[str, float] | None:
    """The slope with the most bias from many instruments, in standard errors, if that matters."""
    if not fit.steps.n_restrictions:
        return None
    slopes = fit.equations.term_names()[1:]
    errors = np.sqrt(np.diag(fit.covariance)[: len(slopes)])
    biases = fit.steps.instrument_bias()[: len(slopes)] / np.where(errors > 0, errors, np.inf)
    worst = int(np.abs(biases).argmax())
    return (slopes[worst], float(biases[worst])) if abs(biases[worst]) > _HARMFUL_BIAS else None
