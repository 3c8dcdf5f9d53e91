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

#: Annotated so that a study file does not take their labels and codes for columns.
InputCodes = Annotated[Sequence[str] | None, "codes"]
Measures = Annotated[Mapping[str, Any] | None, "measures"]

VARIANTS = ("covariances", "constrained_borders", "same_industry_pairs", "whole_year_shocks")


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
    separate_inputs : list of str, optional
        Merge the use table's inputs into one, except these and the industries studied.
    table_year : int, optional
        Of several use tables, the one for the regressions and the likelihood ratio. By default, the
        nearest to the middle year.
    cost_shares : list of str, optional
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
        separate_inputs: InputCodes = None,
        table_year: int | None = None,
        cost_shares: Sequence[str] | None = None,
        compare_with: Measures = None,
    ) -> None:
        self._arguments = (growth, distinct("cost_shares", cost_shares), compare_with)
        self._growth = Growth(panel, *self._arguments)
        if separate_inputs is not None:
            separate_inputs = distinct("separate_inputs", separate_inputs)
        if table_year is not None:
            table_year = checks.whole("table_year", table_year)
        self._table_options: dict[str, Any] = {
            "separate_inputs": separate_inputs,
            "table_year": table_year,
        }
        self._use_table = None
        if use_table is not None:
            self._use_table = UseTable(use_table, self._growth.layout, **self._table_options)
        self._require_table(self._table_options)

    def fit(
        self,
        *,
        parts: str | Sequence[str] | None = None,
        splines: int = 4,
        max_frequency: float | None = None,
        variants: str | Sequence[str] = (),
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        tol: float = 1e-12,
        max_iter: int = 200,
        bootstrap: int | None = 500,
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
        splines : int
            The number of B-splines in the covariance function: 3 or more.
        max_frequency : float, optional
            Their highest frequency. By default 4 √inputs over the median distance.
        variants : list of str
            Other readings of the paper. "covariances" fits the function to series that are not
            standardised. "constrained_borders" keeps its shape constraints in the fit with borders.
            "same_industry_pairs" lets those pairs into the pooled regression. "whole_year_shocks"
            draws the borders' tests as printed, which has no power if distances are fixed.
        start, fixed : dict, optional
            Variances to start from, or to hold, by their names in ``tables()["variances"]``.
        tol, max_iter
            A search stops once the log-likelihood can rise by less than about ``tol``.
        bootstrap : int or None
            The number of draws of each bootstrap; 0 or None for none.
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
            "splines": checks.whole("splines", splines, least=3),
            "max_frequency": (
                None if max_frequency is None else checks.positive("max_frequency", max_frequency)
            ),
            "variants": distinct("variants", variants, VARIANTS),
            "start": start,
            "fixed": fixed,
            "tol": checks.positive("tol", tol),
            "max_iter": checks.whole("max_iter", max_iter),
            "bootstrap": resampling.bootstrap_draws(bootstrap),
            "bootstrap_parts": checks.flag("bootstrap_parts", bootstrap_parts),
            "seed": checks.whole("seed", seed, least=0),
        }
        if splines > 20:
            raise SpecificationError(f"splines must be 20 at most; got {splines}. Use fewer.")
        self._require_table({name: options[name] or None for name in ("max_frequency", "variants")})

        def run(growth: Growth) -> ComovementResult:
            with runtime.serial_blas:
                analysis = Analysis(growth, self._use_table, options | self._table_options)
                return describe(growth, analysis, Bootstrap(analysis).run(n_jobs, checkpoint))

        panel = self._growth.layout.panel
        result = (
            run(self._growth)
            if by is None
            else Groups.from_panel(panel, by, lambda group: run(Growth(group, *self._arguments)))
        )
        announce(result.warnings)
        return result

    def _require_table(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            if value is not None and self._use_table is None:
                raise SpecificationError(f"{name}= needs a use_table. Give one to the model.")
