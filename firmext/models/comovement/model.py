"""``Comovement``: how productivity growth moves together across industries and borders."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import pandas as pd

from firmext import checks
from firmext.data import Panel, Sample
from firmext.errors import SpecificationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.covariance import Covariance
from firmext.estimation.model import Inference, Model
from firmext.estimation.resampling import Draws, replicate
from firmext.estimation.weights import Weights
from firmext.models.comovement.accounts import distinct
from firmext.models.comovement.analysis import Analysis, ComovementOptions
from firmext.models.comovement.distance import Distances, read_use_table
from firmext.models.comovement.growth import Growth
from firmext.models.comovement.report import report
from firmext.models.comovement.result import (
    ComovementResult,
    IndustryGroups,
    IndustryProductivityResult,
)

#: Annotated so that a study file does not take their labels and codes for columns.
InputCodes = Annotated[Sequence[str] | None, "codes"]
Measures = Annotated[Mapping[str, Any] | None, "measures"]


@dataclass(frozen=True)
class Series:
    sample: Sample
    growth: Growth
    distances: Distances | None


class Comovement(Model):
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

    Examples
    --------
    >>> from firmext.models.comovement.demo import demo
    >>> files = demo()[0]
    >>> panel = fx.Panel(files["accounts.csv"], entity=["country", "industry"], time="year")
    >>> growth = fx.IndustryProductivity(panel, output="log(output)", hours="log(hours)").fit()
    >>> model = fx.Comovement(panel, growth=growth, use_table=files["use_table.csv"])
    >>> result = model.fit(bootstrap=0)

    References
    ----------
    Vigfusson (2006); Chen and Conley (2001); Conley and Dupor (2003).
    """

    Options = ComovementOptions
    Groups = IndustryGroups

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
        chosen: dict[str, Any] = {"separate_inputs": separate_inputs, "table_year": table_year}
        super().__init__(panel, self._growth.columns | chosen)
        layout = self._growth.layout
        self._use_table = None if use_table is None else read_use_table(use_table, layout)
        self._require_table(chosen)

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
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """Run the whole analysis, on the years that all series have.

        Parameters
        ----------
        parts : list of str, optional
            The shared parts of the variance, from "common", "national", "industry" and "input".
            By default national and input if there are cost shares, and else the first three.
        splines : int
            The number of B-splines in the covariance function: from 3 to 20.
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
        self._require_table({"max_frequency": max_frequency, "variants": variants or None})
        return self._run(locals())

    def _prepare(self, panel: Panel, options: ComovementOptions) -> Series:
        growth = self._growth if panel is self._panel else Growth(panel, *self._arguments)
        layout, distances = growth.layout, None
        if self._use_table is not None:
            chosen = self._columns["separate_inputs"], self._columns["table_year"]
            distances = Distances(self._use_table, layout, growth.years, *chosen)
        return Series(layout.sample, growth, distances)

    @classmethod
    def _estimate(cls, data: Series, options: Any, weights: Weights, start: Any = None) -> Analysis:
        return Analysis(data.growth, data.distances, options)

    def _covariance(self, data: Any, estimate: Analysis, options: Any, weights: Any) -> Covariance:
        return estimate.jackknife.covariance

    def _bootstrap(
        self, data: Any, estimate: Any, options: Any, weights: Any, specification: Any
    ) -> Draws:
        """The draws serve the tables' tests. The parameters keep the jackknife's errors."""
        return replicate(
            estimate.draw,
            size=sum(size for size, _ in estimate.samplers.values()),
            draws=options.bootstrap,
            seed=options.seed,
            n_jobs=options.n_jobs,
            checkpoint=options.checkpoint,
        )

    def _report(
        self, data: Series, estimate: Analysis, options: Any, inference: Inference
    ) -> ComovementResult:
        return report(data.growth, estimate, inference)

    def _require_table(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            if value is not None and self._use_table is None:
                raise SpecificationError(f"{name}= needs a use_table. Give one to the model.")
