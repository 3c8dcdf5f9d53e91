"""``ImportExport``: the dynamic model of importing, exporting and exit, on a panel."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel, columns, select
from firmext.data.sample import Sample
from firmext.errors import SpecificationError, announce
from firmext.estimation.groups import Groups
from firmext.estimation.resampling import Checkpoint, plant_bootstrap
from firmext.kernels.runtime import serial_blas
from firmext.models.trade.describe import TradeDescription, describe
from firmext.models.trade.economy import ImportExportEconomy
from firmext.models.trade.estimate import Resample, estimate
from firmext.models.trade.findings import build_result
from firmext.models.trade.likelihood import INITIAL, Arranged, Likelihood
from firmext.models.trade.observed import LEVELS, Observed, sells_only_abroad, valid_rows
from firmext.models.trade.options import Options, check_options
from firmext.models.trade.parameters import NAMES
from firmext.models.trade.result import ImportExportResult

_BY_PLANT = pd.Index(["loglik", *NAMES])


class ImportExport:
    """Plants' choices to exit, export and import (Kasahara and Lapham 2005).

    Productivity is read off sales at home. Plants look ahead, since starting to export or to
    import has a sunk cost, and doing both may cost less than doing each.

    Parameters
    ----------
    panel : Panel
    revenue, exports : str
        Deflated levels, in one money unit. Revenue includes exports.
    imports : str
        Imported inputs. The model uses only whether they are above zero.
    outcomes : list of str
        For the description only: outcomes, such as "log(wage)", in which to measure traders'
        premia. The default is log revenue, and any employment.
    employment, industry : str
        Controls in those regressions: a log, such as "log(workers)", and a column of labels.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        revenue: str,
        exports: str,
        imports: str,
        outcomes: Sequence[str] = (),
        employment: str | None = None,
        industry: str | None = None,
    ) -> None:
        self._trade = revenue, exports, imports
        controls = [] if employment is None else [employment]
        listed = columns.listed("outcomes", outcomes) if outcomes else ()
        select(panel, [], self._trade)  # which refuses what is no panel, or no column of it
        for name, argument in zip(("revenue", "exports", "imports"), self._trade, strict=True):
            if columns.find(panel._frame, argument) is None:
                raise SpecificationError(
                    f"{name} is a level, since zero means something. Name the column without log()."
                )
        self._outcomes = list(listed or (f"log({revenue})", *controls))
        self._valid = valid_rows(
            select(panel, self._trade, [*self._outcomes, *controls]), *self._trade
        )
        self._industry = np.zeros(len(self._valid), dtype=np.intp)
        if industry is not None:
            codes = pd.factorize(columns.require(panel._frame, industry))[0]
            self._industry = codes[np.searchsorted(panel._rows, self._valid.rows)]
        self._arguments: dict[str, Any] = {
            "revenue": revenue,
            "exports": exports,
            "imports": imports,
            "outcomes": list(listed),
            "employment": employment,
            "industry": industry,
        }
        self._arranged: dict[str, Arranged] = {}

    def describe(self) -> TradeDescription:
        """Exporters' and importers' shares, their premia, and transitions between statuses."""
        employment = self._arguments["employment"]
        with serial_blas:
            return describe(self._valid, self._trade, self._outcomes, employment, self._industry)

    def likelihood(
        self, economy: ImportExportEconomy, *, initial: str = "stationary"
    ) -> pd.DataFrame:
        """Each plant's log-likelihood in an economy, and its derivative in each parameter.

        The columns are ``loglik`` and the parameters' names. ``initial`` is as in ``fit``; the
        discount factor and the grid are the economy's.
        """
        if not isinstance(economy, ImportExportEconomy):
            raise SpecificationError(
                "likelihood takes an economy, such as ImportExportEconomy(**parameters) or a "
                f"result's economy; got {type(economy).__name__}."
            )
        data, theta = self._data(checks.one_of("initial", initial, INITIAL)), economy._theta
        likelihood = Likelihood.suited_to(
            data, theta, economy._layout, economy.discount, economy.centred_export_shock
        )
        with serial_blas:
            table = likelihood.table(np.array(theta))
        return pd.DataFrame(table, self._plants.view(), _BY_PLANT.view(), copy=False)

    def fit(
        self,
        *,
        discount: float = 0.96,
        initial: str = "stationary",
        centred_export_shock: bool = False,
        grid: str = "uniform",
        nodes: int | None = None,
        knots: int | None = None,
        fixed: Mapping[str, float] | None = None,
        laws: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        tol: float = 1e-8,
        max_iter: int = 500,
        cov_type: str = "outer_product",
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> ImportExportResult | Groups[ImportExportResult]:
        """Estimate the twenty parameters by maximum likelihood.

        Parameters
        ----------
        discount : float
            Between two periods of the panel. It includes forced exit and growth.
        initial : {"stationary", "conditional", "printed"}
            The first year's plants are drawn from the stationary distribution; or are taken as
            given; or are drawn as the paper prints it, without that year's entrants.
        centred_export_shock, grid, nodes
            As in ``ImportExportEconomy``. The default grid follows the estimates.
        knots : int
            Of the splines, over the data's range of productivity. The default is ample.
        fixed, start : dict
            Parameters to hold, and values to start from. None is needed. With all of them fixed,
            the result's ``loglik`` is the log-likelihood there.
        laws : dict
            Known values of trend, persistence or productivity_sd: the same as fixing them.
        tol, max_iter
            The search stops within about sqrt(tol) standard errors of the top, or warns.
        cov_type : {"outer_product", "sandwich", "hessian"}
            Over plants. The first is the paper's; the second holds if the model is wrong.
        bootstrap : int
            Draws of whole plants, for standard errors and percentile intervals.
        seed, n_jobs, checkpoint
            For the bootstrap. Results do not depend on ``n_jobs``.
        by : str or list of str
            Fit each group, such as an industry, on its own, and return a mapping of results.

        Raises
        ------
        EstimationError
            If no plant exports, imports or exits, and the parameters of that are not fixed.
        """
        options = check_options(locals())
        with serial_blas:
            result = (
                self._fit(options, n_jobs, checkpoint)
                if by is None
                else Groups.from_panel(
                    self._valid.panel,
                    by,
                    lambda part: ImportExport(part, **self._arguments)._fit(
                        options, n_jobs, checkpoint
                    ),
                )
            )
        announce(result.warnings)
        return result

    def _fit(
        self, options: Options, n_jobs: int | None, checkpoint: Checkpoint
    ) -> ImportExportResult:
        data = self._data(options.initial)
        fit, draws = estimate(data, options), None
        if options.bootstrap and fit.convergence.converged:
            draws = plant_bootstrap(
                Resample(data, fit.theta, options),
                data.observed.n_plants,
                size=len(NAMES),
                draws=options.bootstrap,
                seed=options.seed,
                n_jobs=n_jobs,
                checkpoint=checkpoint,
            )
        return build_result(
            self._sample,
            fit,
            options,
            draws=draws,
            description=self.describe(),
            columns=self._arguments,
        )

    @cached_property
    def _sample(self) -> Sample:
        """The likelihood's rows. Without sales at home, a row does not reveal productivity."""
        revenue, exports, _ = self._trade
        abroad = sells_only_abroad(self._valid, revenue, exports)
        faults = {f"{exports} equals {revenue}: no sales at home": abroad}
        return self._valid.without(faults, advice=LEVELS)

    @cached_property
    def _plants(self) -> pd.Index:
        firsts = np.flatnonzero(np.diff(self._sample.plant, prepend=-1))
        return self._sample.keys()[firsts].droplevel(-1)

    def _data(self, initial: str) -> Arranged:
        if initial not in self._arranged:
            self._arranged[initial] = Arranged(Observed.read(self._sample, *self._trade), initial)
        return self._arranged[initial]
