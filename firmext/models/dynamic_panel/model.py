"""``DynamicPanel``: the estimator, on a panel and its column names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel, Sample, select
from firmext.disclosure import count_plants
from firmext.errors import SpecificationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.convergence import Convergence
from firmext.estimation.covariance import Covariance
from firmext.estimation.model import Inference, Model, Resampler
from firmext.estimation.options import FitOptions, checked, optional
from firmext.estimation.weights import Weights
from firmext.models.dynamic_panel import diagnostics, variables
from firmext.models.dynamic_panel.equations import Equations, Form, Variable
from firmext.models.dynamic_panel.estimate import Estimate, estimate
from firmext.models.dynamic_panel.result import TEST_LABELS, DynamicPanelResult, PanelRows
from firmext.models.dynamic_panel.variables import LagLimit
from firmext.models.dynamic_panel.yearly import YearlySlopes, by_year, year_effects
from firmext.records import Floats, Ints


class PanelOptions(FitOptions):
    method: str = checked(checks.one_of, ("difference", "system"))
    steps: int = checked(checks.whole, most=2)
    time_effects: bool = checked(checks.flag)
    windmeijer: bool = checked(checks.flag)
    instrument_lags: LagLimit | Mapping[str, LagLimit] = None
    centre: bool = checked(checks.flag)
    collapse: bool = optional(checks.flag)
    exogenous_in_levels: bool = checked(checks.flag)
    common_shocks: bool = checked(checks.flag)

    def _check(self) -> None:
        if self.exogenous_in_levels and self.method != "system":
            raise SpecificationError("exogenous_in_levels=True needs method='system'.")
        if self.collapse is None:
            vars(self)["collapse"] = self.centre


@dataclass(frozen=True)
class Columns:
    """All rows: one that lacks a column still lends the others, as lags and as instruments."""

    sample: Sample
    of_plants: list[Variable]  #: the output first
    of_years: dict[str, dict[int, float]]  #: each term that varies only by year, by year
    slopes: list[str]  #: in the user's order
    faults: dict[str, int]  #: the rows that were not chosen, or lack a column


@dataclass(frozen=True)
class PanelEstimate:
    gmm: Estimate
    yearly: YearlySlopes | None
    values: Floats
    names: list[str]
    convergence: Mapping[str, Convergence] = field(default_factory=dict)


class DynamicPanel(Model):
    """A regression with plant effects and lags of its own output, for many plants and few years.

        y[i,t] = a₁ y[i,t−1] + … + b'x[i,t] + year effect[t] + plant effect[i] + shock[i,t]

    The shocks must be uncorrelated over time and across plants. Any regressor may be correlated
    with the plant effect. "factor(name)", or a column of text, gives a dummy for each value.

    Parameters
    ----------
    panel : Panel
    output : str
        The dependent variable, such as "log(employment)".
    exogenous : list of str
        Regressors that are uncorrelated with the shocks of all years.
    predetermined : list of str
        Regressors that may respond to past shocks, but not to this year's.
    endogenous : list of str
        Regressors that may respond to this year's shock too.
    lags : dict, optional
        The deepest lag of each column among the regressors: by default 1 for the output and 0 for
        the others. The coefficients are named "L1.column", "L2.column" and so on.

    Examples
    --------
    >>> from firmext.models.dynamic_panel.demo import simulate
    >>> panel = fx.Panel(simulate(500, 6), entity="plant", time="year")
    >>> model = fx.DynamicPanel(panel, output="log(workers)", endogenous=["log(wage)"])
    >>> result = model.fit(method="system")

    References
    ----------
    Arellano and Bond (1991); Blundell and Bond (1998); Windmeijer (2005); Roodman (2009).
    """

    Options = PanelOptions

    def __init__(
        self,
        panel: Panel,
        *,
        output: str,
        exogenous: str | Sequence[str] = (),
        predetermined: str | Sequence[str] = (),
        endogenous: str | Sequence[str] = (),
        lags: Mapping[str, int] | None = None,
    ) -> None:
        given = {"exogenous": exogenous, "predetermined": predetermined, "endogenous": endogenous}
        self._roles = variables.roles_of(output, given)
        self._lags = variables.deepest_lags(lags, self._roles)
        listed = {role: [c for c in self._roles if self._roles[c] == role] for role in given}
        super().__init__(panel, {"output": output, **listed, "lags": self._lags})
        self._sample = self._select(panel)

    def fit(
        self,
        *,
        method: str = "difference",
        steps: int = 2,
        time_effects: bool = True,
        windmeijer: bool = True,
        instrument_lags: LagLimit | Mapping[str, LagLimit] = None,
        centre: bool = True,
        collapse: bool | None = None,
        exogenous_in_levels: bool = False,
        common_shocks: bool = True,
        fixed: Mapping[str, float] | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """Estimate by the GMM of Arellano and Bond (1991), or of Blundell and Bond (1998).

        Parameters
        ----------
        method : {"difference", "system"}
            "system" adds the equation in levels. It is more precise for persistent series, but
            needs their changes to be uncorrelated with the plant effects.
        steps : {1, 2}
            The second step weights the moments by their covariance at the first. Standard errors
            are clustered by plant in both cases.
        time_effects : bool
            Whether each year has an effect, named as in "year=1990".
        windmeijer : bool
            Whether two-step errors carry Windmeijer's (2005) correction. Without it they are
            usually much too small.
        instrument_lags : int, pair or dict, optional
            The deepest lag to use as an instrument, or (nearest, deepest), or a dict of either by
            column. They start at 2, or at 1 for predetermined columns, and end four past the
            column's deepest lag among the regressors; with ``centre=False`` or ``collapse=False``
            they do not end. In levels, the instrument is the change at the nearest lag less one.
        centre : bool
            Measure instruments from their year's mean, so that the data's units do not matter.
            False gives the instruments of Arellano and Bond and of xtabond2.
        collapse : bool, optional
            Use one instrument for each lag, in place of one for each lag and year. That is the
            default unless ``centre=False``.
        exogenous_in_levels : bool
            Let the exogenous columns instrument the equation in levels too. They must then be
            uncorrelated with the plant effects, and may be constant within plants.
        common_shocks : bool
            Measure a regressor that varies only by year against the shocks that a year's plants
            share, with Student's t on the years. False takes it that there are none, as other
            programs do, and needs ``time_effects=False``.
        fixed : dict, optional
            Slopes to hold at given values, such as {"L1.log(sales)": 0.9}. The instruments stay.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. Weights and clusters have one
            value a plant. Clusters change the errors, and no estimate.

        Returns
        -------
        DynamicPanelResult
            ``nobs`` counts the differenced observations, or for system GMM those in levels.
            With ``by``, a mapping from each group to its result, with ``failed``.

        Raises
        ------
        DataError
            If no plant has enough consecutive years.
        EstimationError
            If a regressor is constant or collinear, or the instruments are too few.
        """
        return self._run(locals())

    def _select(self, panel: Panel) -> Sample:
        return select(panel, [], self._roles, factors=list(self._roles)[1:])

    def _prepare(self, panel: Panel, options: PanelOptions) -> Columns:
        sample = self._sample if panel is self._panel else self._select(panel)
        limits, few = options.instrument_lags, options.centre and options.collapse
        ranges = variables.instrument_ranges(limits, self._roles, self._lags, few=few)
        read = {
            argument: [
                Variable(name, values, self._lags[argument], ranges.get(argument))
                for name, values in sample.regressors([argument]).items()
            ]
            for argument in self._roles
        }
        every = [each for group in read.values() for each in group]
        slopes = [name for each in every for name in each.term_names][1:]
        if set(checks.named_numbers("fixed", options.fixed, slopes)) == set(slopes):
            raise SpecificationError("fixed= holds every slope. Leave at least one to estimate.")
        series = {each.name: by_year(each.values, sample.year) for each in every[1:]}
        yearly = {name: found for name, found in series.items() if found and options.common_shocks}
        if all(np.count_nonzero(list(found.values())) == 1 for found in yearly.values()):
            yearly = {}  # they are year effects of the user's own
        for name in set(yearly).intersection(self._columns["endogenous"]):
            raise SpecificationError(
                f"{name!r} varies only by year, and a few years' lags cannot instrument it. If no "
                "plant's shock moves it, list it as exogenous."
            )
        needed = [c for c, group in read.items() if any(x.name not in yearly for x in group)]
        faults = sample.dropped
        if any(np.isnan(sample[c]).any() for c in needed):
            faults = select(panel, needed, factors=needed[1:]).dropped
        of_plants = [each for each in every if each.name not in yearly]
        of_years = {
            name: {year + lag * sample.step: x for year, x in yearly[each.name].items()}
            for each in every
            if each.name in yearly
            for lag, name in enumerate(each.term_names)
        }
        return Columns(sample, of_plants, of_years, slopes, faults)

    @classmethod
    def _estimate(
        cls, data: Columns, options: PanelOptions, weights: Weights, start: Any = None
    ) -> PanelEstimate:
        sample, by_plant = data.sample, None if weights.equal else weights.by_plant
        form = Form(
            system=options.method == "system",
            time_effects=options.time_effects or bool(data.of_years),
            collapse=options.collapse,
            exogenous_in_levels=options.exogenous_in_levels,
            centre=options.centre,
        )
        equations = Equations(
            data.of_plants, sample.plant, sample.year, form, step=sample.step, weights=by_plant
        )
        fit = estimate(
            equations, steps=options.steps, windmeijer=options.windmeijer, fixed=options.fixed
        )
        names = data.slopes + ["constant"] * form.system
        if data.of_years:
            yearly = YearlySlopes(fit, data.of_years, names, options.fixed)
            return PanelEstimate(fit, yearly, yearly.values, names)
        labels = sample.calendar.labels(equations.effect_years)
        names += [f"{sample.panel.time}={label}" for label in labels]
        return PanelEstimate(fit, None, fit.solution.coefficients, names)

    def _covariance(
        self, data: Columns, estimate: PanelEstimate, options: PanelOptions, weights: Weights
    ) -> Covariance:
        found = estimate.gmm.errors(weights)
        return estimate.yearly.covariance(found) if estimate.yearly else found

    def _resampler(self, data: Columns, estimate: PanelEstimate, options: Any) -> Resampler:
        return estimate.yearly.resampled if estimate.yearly else estimate.gmm.resampler()

    def _report(
        self, data: Columns, estimate: PanelEstimate, options: PanelOptions, inference: Inference
    ) -> DynamicPanelResult:
        sample, fit, names = data.sample, estimate.gmm, estimate.names
        equations, output = fit.equations, data.of_plants[0]
        tests = diagnostics.specification_tests(fit, options.steps)
        groups = {
            "wald": [name for name in equations.slopes if name not in options.fixed],
            "wald_time_effects": names[len(data.slopes) + equations.form.system :],
        }
        nobs = int(np.count_nonzero(equations.used))
        n_plants = int(np.logical_or.reduceat(equations.used, equations.plant_rows[:, 0]).sum())
        plants, behind_tests = _plants_behind(data, estimate, n_plants), {}
        for label, group in groups.items():
            if places := [names.index(name) for name in group]:
                covariance = inference.covariance.matrix[np.ix_(places, places)]
                tests[label] = diagnostics.wald(estimate.values[places], covariance)
                behind_tests[label] = plants[places].min()  # it would give a blank one away

        early = len(sample) + sum(sample.dropped.values()) - sum(data.faults.values()) - nobs
        method = _METHODS[options.method]
        return inference.result(
            DynamicPanelResult,
            title=f"{method}, {'one step' if options.steps == 1 else 'two steps'}: {output.name}",
            names=names,
            nobs=nobs,
            dropped=data.faults
            | ({"lacks the earlier years that it needs": early} if early else {}),
            warnings=[
                *diagnostics.levels_warnings({each.name: each.values for each in data.of_plants}),
                *diagnostics.size_warnings(fit, n_plants),
            ],
            notes=_notes(data, fit, tests, options),
            tests=pd.DataFrame(
                np.array([(test.value, test.df, test.pvalue) for test in tests.values()]),
                pd.Index(list(tests), name="test"),
                ["statistic", "df", "p"],
            ),
            n_plants=n_plants,
            n_instruments=fit.n_instruments,
            rows=_rows(sample, fit, inference.weights),
            plants=plants,
            plants_behind={"tests": pd.Series(behind_tests, dtype=np.int64)},
        )


_METHODS = {"difference": "Difference GMM (Arellano-Bond)", "system": "System GMM (Blundell-Bond)"}


def _rows(sample: Sample, fit: Estimate, weights: Weights) -> PanelRows:
    equations, coefficients = fit.equations, fit.solution.coefficients
    loading, run = year_effects(equations)
    return PanelRows(
        index=sample.panel._index,
        positions=sample.rows,
        terms=tuple((equations.variables[index].values, lag) for index, lag in equations.terms),
        slopes=coefficients[: len(equations.slopes)],
        complete=equations.complete,
        period=equations.period,
        intercepts=loading @ coefficients,
        run=None if equations.form.system else run,
        weights=None if weights.equal else weights.by_row,
    )


def _plants_behind(data: Columns, estimate: PanelEstimate, n_plants: int) -> Ints:
    """A year's effect rests on that year's plants, and a dummy on those that ever have it."""
    equations, plants = estimate.gmm.equations, dict.fromkeys(estimate.names, n_plants)
    effects = estimate.names[len(data.slopes) + equations.form.system :]
    by_period = equations.observations[np.isin(equations.years, equations.effect_years)]
    plants |= zip(effects, by_period, strict=False)
    for each in data.of_plants[1:]:
        if (each.values == 0).any():
            count = count_plants(data.sample.plant[np.abs(each.values) > 0])[0]
            plants |= dict.fromkeys(each.term_names, min(count, n_plants))
    return np.array(list(plants.values()), dtype=np.int64)


def _notes(
    data: Columns, fit: Estimate, tests: Mapping[str, diagnostics.Statistic], options: PanelOptions
) -> list[str]:
    notes = [
        f"{TEST_LABELS[name]} is unavailable: {test.unavailable}."
        for name, test in tests.items()
        if test.unavailable
    ]
    notes += [
        f"The coefficient on {name!r} is held at {value:g}, so it has no standard error."
        for name, value in options.fixed.items()
    ]
    if data.of_years:
        notes.append(
            f"These vary only by year: {', '.join(data.of_years)}. Their slopes and errors "
            "come from a regression of the year effects on them, so no year effect is shown."
        )
    if unused := fit.equations.n_columns - fit.n_instruments:
        notes.append(f"Instruments that are empty or repeat others, and are not counted: {unused}.")
    if options.cluster:
        notes.append("The tests of the instruments and of AR take plants to be independent.")
    return notes
