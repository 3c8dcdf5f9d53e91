"""``DynamicPanel``: the estimator, on a panel and its column names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from firmext import checks
from firmext.data import Panel, Sample, select
from firmext.errors import SpecificationError, announce
from firmext.estimation import resampling
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.groups import Groups
from firmext.kernels import runtime
from firmext.models.dynamic_panel import variables
from firmext.models.dynamic_panel.describe import describe
from firmext.models.dynamic_panel.equations import Equations, Form, Variable, term_names
from firmext.models.dynamic_panel.estimate import estimate, resample
from firmext.models.dynamic_panel.result import DynamicPanelResult
from firmext.models.dynamic_panel.variables import LagLimit


class DynamicPanel:
    """A regression with plant effects and lags of its own output, for many plants and few years.

        y[i,t] = a₁ y[i,t−1] + … + b'x[i,t] + year effect[t] + plant effect[i] + shock[i,t]

    The shocks must be uncorrelated over time and across plants. Any regressor may be correlated
    with the plant effect.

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
    """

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
        self._columns = {
            "output": output,
            **{role: [c for c in self._roles if self._roles[c] == role] for role in given},
            "lags": self._lags,
        }
        self._slopes = term_names(self._lags)[1:]
        self._sample = self._select(panel)

    def fit(
        self,
        *,
        method: str = "difference",
        steps: int = 2,
        time_effects: bool = True,
        windmeijer: bool = True,
        instrument_lags: LagLimit | Mapping[str, LagLimit] = None,
        collapse: bool = False,
        exogenous_in_levels: bool = False,
        fixed: Mapping[str, float] | None = None,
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
            column. By default all lags from 2 are used, and from 1 for predetermined columns.
        collapse : bool
            Use one instrument for each lag, in place of one for each lag and year.
        exogenous_in_levels : bool
            Let the exogenous columns instrument the equation in levels too. They must then be
            uncorrelated with the plant effects, and may be constant within plants.
        fixed : dict, optional
            Slopes to hold at given values, such as {"L1.log(sales)": 0.9}. The instruments stay.
        bootstrap : int, optional
            Take errors and intervals from this many draws of whole plants.
        seed, n_jobs : int
            The bootstrap's seed, and its number of workers.
        checkpoint : path, optional
            A folder that keeps the finished draws, so that a run that is killed can resume.
        by : str or list of str, optional
            Estimate each group, such as an industry, on its own rows.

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
        options: dict[str, Any] = {
            "method": checks.one_of("method", method, ("difference", "system")),
            "steps": checks.whole("steps", steps),
            "time_effects": checks.flag("time_effects", time_effects),
            "windmeijer": checks.flag("windmeijer", windmeijer),
            "instrument_lags": instrument_lags,
            "collapse": checks.flag("collapse", collapse),
            "exogenous_in_levels": checks.flag("exogenous_in_levels", exogenous_in_levels),
            "fixed": checks.named_numbers("fixed", fixed, self._slopes),
            "bootstrap": resampling.bootstrap_draws(bootstrap),
            "seed": checks.whole("seed", seed, least=0),
        }
        if steps > 2:
            raise SpecificationError(f"steps must be 1 or 2; got {steps}.")
        if exogenous_in_levels and method != "system":
            raise SpecificationError("exogenous_in_levels=True needs method='system'.")
        ranges = variables.instrument_ranges(instrument_lags, self._roles, self._lags)
        run = partial(
            self._fit, ranges=ranges, options=options, n_jobs=n_jobs, checkpoint=checkpoint
        )
        result = (
            run(self._sample)
            if by is None
            else Groups.from_panel(self._sample.panel, by, lambda group: run(self._select(group)))
        )
        announce(result.warnings)
        return result

    def _select(self, panel: Panel) -> Sample:
        """All rows: one that lacks a column still lends the others, as lags and as instruments."""
        return select(panel, [], self._roles)

    def _fit(
        self,
        sample: Sample,
        ranges: dict[str, range],
        options: dict[str, Any],
        n_jobs: int | None,
        checkpoint: Checkpoint,
    ) -> DynamicPanelResult:
        dropped = sample.dropped
        if any(np.isnan(values).any() for values in sample.values.values()):
            dropped = select(sample.panel, self._roles).dropped
        form = Form(
            system=options["method"] == "system",
            time_effects=options["time_effects"],
            collapse=options["collapse"],
            exogenous_in_levels=options["exogenous_in_levels"],
        )
        columns = [Variable(c, sample[c], self._lags[c], ranges.get(c)) for c in self._roles]
        equations = Equations(columns, sample.plant, sample.year, form, step=sample.step)
        with runtime.serial_blas:
            fit = estimate(
                equations,
                steps=options["steps"],
                windmeijer=options["windmeijer"],
                fixed=options["fixed"],
            )
            draws = None
            if options["bootstrap"]:
                draws = resample(
                    fit,
                    draws=options["bootstrap"],
                    seed=options["seed"],
                    n_jobs=n_jobs,
                    checkpoint=checkpoint,
                )
            return describe(fit, draws, sample, dropped, {"columns": self._columns, "fit": options})
