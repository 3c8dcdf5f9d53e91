"""``Comovement``: how productivity growth moves together across industries and borders."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.errors import SpecificationError, announce
from firmext.estimation import resampling
from firmext.estimation.groups import Groups
from firmext.kernels import runtime
from firmext.models.comovement.accounts import distinct
from firmext.models.comovement.analysis import Analysis
from firmext.models.comovement.describe import describe
from firmext.models.comovement.distance import UseTable
from firmext.models.comovement.growth import Growth
from firmext.models.comovement.inference import Bootstrap
from firmext.models.comovement.productivity_result import IndustryProductivityResult
from firmext.models.comovement.result import ComovementResult
from firmext.models.comovement.variances import PARTS

#: Annotated so that a study file does not take its labels for columns.
Measures = Annotated[Mapping[str, Any] | None, "measures"]


class Comovement:
    """Is productivity growth shared within countries, within industries, or through inputs?

    It follows Vigfusson (2006): correlations by kind of pair, a decomposition of variance, and
    covariance as a function of economic distance, with an effect of the border.

    Parameters
    ----------
    panel : Panel
        Its entity is ``[country, industry]``, or the industry alone.
    growth : str or IndustryProductivityResult
        A column of growth rates, or what ``IndustryProductivity.fit`` returned.
    use_table : DataFrame or path, optional
        With the columns country, year, input, industry and value: what each industry spent on each
        input. Without it there are no distances, and so no border effects.
    shares : list of str, optional
        Columns of the inputs' cost shares, for the input part of the variance, if growth is a
        column.
    compare_with : dict, optional
        Other measures, as columns or results by label, to set beside ``growth`` in the tables. By
        default, the other measures that a result holds.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        growth: str | IndustryProductivityResult,
        use_table: pd.DataFrame | os.PathLike[str] | str | None = None,
        shares: Sequence[str] | None = None,
        compare_with: Measures = None,
    ) -> None:
        self._arguments = (growth, distinct("shares", shares), compare_with)
        self._growth = Growth(panel, *self._arguments)
        self._use_table = None if use_table is None else UseTable(use_table, self._growth.layout)

    def fit(
        self,
        *,
        parts: str | Sequence[str] | None = None,
        separate_inputs: Sequence[str] | None = None,
        table_year: int | None = None,
        splines: int = 4,
        frequency: float | None = None,
        standardise: bool = True,
        constrain_border_fit: bool = False,
        same_industry_pairs: bool = False,
        level: float = 0.9,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        tol: float = 1e-12,
        max_iter: int = 200,
        bootstrap: int | None = 500,
        model_bootstrap: str = "elements",
        bootstrap_parts: bool = True,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: resampling.Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """Run the whole analysis, on the years that all series have.

        Parameters
        ----------
        parts : list of str, optional
            The shared parts of the variance, from "common", "national", "industry" and "input".
            By default national and input if there are cost shares, and else the first three.
        separate_inputs : list of str, optional
            Merge the use table's inputs into one, except these and the industries studied.
        table_year : int, optional
            Of several use tables, the one for the regressions and the likelihood ratio. By
            default, the nearest to the middle year.
        splines : int
            The number of B-splines in the covariance function: 3 or more.
        frequency : float, optional
            Their highest frequency. By default 4 √inputs over the median distance.
        standardise : bool
            Whether the covariance function describes correlations, and not covariances.
        constrain_border_fit : bool
            Keep the shape constraints in the fit with borders too.
        same_industry_pairs : bool
            Let pairs of one industry in two countries into the pooled regression.
        level : float
            Of the bootstrap intervals and the band. A correlation is significant at 1 − level.
        start, fixed : dict, optional
            Variances to start from, or to hold, by their names in ``tables()["variances"]``.
        tol, max_iter
            A search stops once the log-likelihood can rise by less than about ``tol``.
        bootstrap : int or None
            The number of draws of each bootstrap; 0 or None for none.
        model_bootstrap : {"elements", "years"}
            How shocks are drawn for the tests of the borders. "years" is the paper's scheme, which
            has no power if distances are fixed.
        bootstrap_parts : bool
            Whether to draw the tests of the parts too. With many series they take most of the time.
        seed, n_jobs, checkpoint
            The bootstraps' seed, their number of workers, and a folder that keeps finished draws.
        by : str or list of str, optional
            Analyse each group of rows, such as a period, on its own.

        Returns
        -------
        ComovementResult
            Its parameters are the mean correlation of each kind of pair, and the border effects.

        Raises
        ------
        DataError
            If a series has a gap or is constant, or the use table lacks one.
        """
        options: dict[str, Any] = {
            "parts": None if parts is None else distinct("parts", parts, (*PARTS, "own")),
            "separate_inputs": (
                None if separate_inputs is None else distinct("separate_inputs", separate_inputs)
            ),
            "table_year": None if table_year is None else checks.whole("table_year", table_year),
            "splines": checks.whole("splines", splines, least=3),
            "frequency": None if frequency is None else checks.positive("frequency", frequency),
            "standardise": checks.flag("standardise", standardise),
            "constrain_border_fit": checks.flag("constrain_border_fit", constrain_border_fit),
            "same_industry_pairs": checks.flag("same_industry_pairs", same_industry_pairs),
            "level": checks.positive("level", level),
            "start": start,
            "fixed": fixed,
            "tol": checks.positive("tol", tol),
            "max_iter": checks.whole("max_iter", max_iter),
            "bootstrap": resampling.bootstrap_draws(bootstrap),
            "model_bootstrap": checks.one_of(
                "model_bootstrap", model_bootstrap, ("elements", "years")
            ),
            "bootstrap_parts": checks.flag("bootstrap_parts", bootstrap_parts),
            "seed": checks.whole("seed", seed, least=0),
        }
        if level >= 1:
            raise SpecificationError(f"level must lie between 0 and 1, such as 0.9; got {level}.")
        if splines > 20:
            raise SpecificationError(f"splines must be 20 at most; got {splines}. Use fewer.")
        for name in ("separate_inputs", "table_year", "frequency"):
            if options[name] is not None and self._use_table is None:
                raise SpecificationError(f"{name}= needs a use_table. Give one to the model.")

        def run(growth: Growth) -> ComovementResult:
            with runtime.serial_blas:
                analysis = Analysis(growth, self._use_table, dict(options))
                return describe(growth, analysis, Bootstrap(analysis).run(n_jobs, checkpoint))

        panel = self._growth.layout.panel
        result = (
            run(self._growth)
            if by is None
            else Groups.from_panel(panel, by, lambda group: run(Growth(group, *self._arguments)))
        )
        announce(result.warnings)
        return result
