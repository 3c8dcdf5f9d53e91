"""``SunkCostExport``: the dynamic model of export participation, on a panel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from firmext.data import Panel, select
from firmext.errors import DataError, SpecificationError, announce
from firmext.estimation.groups import Groups
from firmext.estimation.resampling import Checkpoint
from firmext.kernels.runtime import serial_blas
from firmext.models.sunk_cost import estimate
from firmext.models.sunk_cost.findings import build_result
from firmext.models.sunk_cost.laws import fit_law, long_series
from firmext.models.sunk_cost.observed import check_exports, check_identified, observe
from firmext.models.sunk_cost.options import Options, check_options, parameter_names
from firmext.models.sunk_cost.result import SunkCostResult
from firmext.models.sunk_cost.search import Problem
from firmext.models.sunk_cost.structure import PROBIT, TREND, Structure


class SunkCostExport:
    """Export participation with a sunk cost of entry (Das, Roberts and Tybout 1998).

    Log export profit is linear in the exchange rate, plus two autoregressions that are seen only
    through exporters. Plants look ahead when they choose to start or stop.

    Parameters
    ----------
    panel : Panel
        One industry, with its non-exporters.
    exports : str
        Real export revenue or profit, as a level. 0 means none, and an empty cell unknown.
    exchange_rate : str
        The log real exchange rate, where up is an appreciation.
    controls : list of str
        Columns that shift log profit. Plants expect their values to last. One with more than ten
        values is cut into four classes.
    revenue, variable_cost : str, optional
        Total revenue and total variable cost, from whose mean margin the demand elasticity follows.
    selection : list of str
        Traits for a probit of exporting, whose Mills ratio enters the two-step profit process.
    imputation : list of str
        Columns whose lags predict non-exporters' components in the two-step estimator.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        exports: str,
        exchange_rate: str,
        controls: str | Sequence[str] = (),
        revenue: str | None = None,
        variable_cost: str | None = None,
        selection: str | Sequence[str] = (),
        imputation: str | Sequence[str] = (),
    ) -> None:
        given = {"controls": controls, "selection": selection, "imputation": imputation}
        lists = {role: _listed(role, names) for role, names in given.items()}
        if (revenue is None) != (variable_cost is None):
            raise SpecificationError("A margin needs both revenue= and variable_cost=.")
        reserved = {*parameter_names([TREND], mills=True, probit=True), *Structure._fields}
        for name in reserved.intersection(lists["controls"]):
            raise SpecificationError(f"The control {name!r} has a parameter's name. Rename it.")
        margin = [] if revenue is None or variable_cost is None else [revenue, variable_cost]
        others = [name for names in lists.values() for name in names]
        self._sample = select(panel, [], [exports, exchange_rate, *others, *margin])
        if exports not in panel.frame and "log(" in exports:
            raise SpecificationError(
                f"exports={exports!r} would lose the non-exporters. Name the level, without log()."
            )
        check_exports(self._sample, exports)
        self._columns: dict[str, Any] = {
            "exports": exports,
            "exchange_rate": exchange_rate,
            **lists,
        }
        self._columns |= {"revenue": revenue, "variable_cost": variable_cost}

    def fit(
        self,
        *,
        method: str = "joint",
        integration: str = "quadrature",
        discount: float | Sequence[float] | str = 0.9,
        demand_elasticity: float | None = None,
        grid: str = "tensor",
        points: int | Sequence[int] | None = None,
        sequence: str = "gaussian_halton",
        simulations: int = 1024,
        first_year: str = "stationary",
        trend: bool = False,
        laws: Mapping[str, float] | None = None,
        law_years: str = "sample",
        law_trend: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        tol: float = 1e-6,
        max_iter: int = 200,
        cov_type: str = "outer_product",
        diagnostics: bool = True,
        regrids: int | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """Estimate the profit process, the sunk and fixed costs, and the shocks to them.

        Parameters
        ----------
        method : {"joint", "two_step"}
            "joint" integrates the unseen profits out of one likelihood. "two_step" is the paper's
            estimator, which takes smoothed profits as known and is not consistent.
        integration : {"quadrature", "simulation"}
            How the joint likelihood is integrated. Simulation is slower, and a little biased.
        discount : float, list of floats, or "profile"
            With a list, the best is kept. "profile" is 0.5 to 0.95 in steps of 0.05.
        demand_elasticity : float, optional
            Profit is exports over this. Without it, costs are in the units of exports.
        grid : {"tensor", "random"}
            Where the plants' problem is solved: on a lattice, or on Rust's (1997) random grid.
        points : three ints for a tensor grid, one for a random grid
            By default a tensor grid has at least (9, 48, 9), and a random grid 4,096.
        sequence : {"gaussian_halton", "halton", "pseudo_random"}
            A random grid's points. The last is the paper's.
        simulations : int
            Paths a plant, for the simulated likelihood.
        first_year : {"stationary", "probit"}
            A plant's first status follows the model's long run, or a probit in its components.
        trend : bool
            Whether log profit has a trend, which plants do not expect to go on.
        laws : dict
            Values of the exchange rate's law that are known, as in ``economy.laws``.
        law_years : {"sample", "all"}
            With "all", that law uses every year of the table that the rate was joined from.
        law_trend : bool
            Whether that law is fitted about a trend, whose last point is then the mean.
        fixed, start : dict
            Parameters to hold, and values to start from. An ``exit_cost`` can only be held.
        tol, max_iter
            A search stops when its score statistic is below ``tol``, or warns at ``max_iter``.
        cov_type : {"outer_product", "sandwich", "hessian"}
            For the joint likelihood. The sandwich does not take the model to be true.
        diagnostics : bool
            Whether to test the profit process and to simulate the model's fit.
        regrids : int
            Estimate again on this many redrawn random grids, and tabulate the spread.
        bootstrap : int
            Take errors and intervals from this many draws of whole plants.
        seed, n_jobs, checkpoint
            For the bootstrap; the seed also for simulations and pseudo-random grids.
        by : str or list of str
            Fit each group, such as an industry, on its own, and return a mapping of results.

        Returns
        -------
        SunkCostResult

        Raises
        ------
        DataError
            If no plant enters or none leaves, or the exchange rate differs within a year.
        """
        columns = self._columns
        options = check_options(locals(), columns["controls"], bool(columns["selection"]))
        running = {"n_jobs": n_jobs, "checkpoint": checkpoint}

        def fit_group(part: Panel) -> SunkCostResult:
            return SunkCostExport(part, **columns)._fit(options, running)

        with serial_blas:
            result = (
                self._fit(options, running)
                if by is None
                else Groups.from_panel(self._sample.panel, by, fit_group)
            )
        announce(result.warnings)
        return result

    def _fit(self, options: Options, running: dict[str, Any]) -> SunkCostResult:
        problem, fit, profile = estimate.over_discounts(self._problem(options))
        draws = regrids = None
        if options.bootstrap and fit.converged:
            draws = estimate.bootstrap(problem, fit, **running)
        if options.regrids and fit.converged:
            regrids = estimate.on_other_grids(problem, fit, running["n_jobs"])
        return build_result(
            problem, fit, draws=draws, regrids=regrids, profile=profile, columns=self._columns
        )

    def _problem(self, options: Options) -> Problem:
        columns, sample = self._columns, self._sample
        if options.demand_elasticity is None and columns["revenue"] is not None:
            options = replace(options, demand_elasticity=self._elasticity())
        observed = observe(
            sample,
            *(columns["exports"], columns["exchange_rate"], columns["controls"]),
            elasticity=options.demand_elasticity,
            trend=options.trend,
        )
        check_identified(observed, options.fixed)
        if options.first_year == "probit":
            observed = observed.with_first_year(PROBIT)
        series = observed.exchange_rate
        if options.law_years == "all":
            series = long_series(sample, columns["exchange_rate"])
        law = fit_law(series, options.laws, trend=options.law_trend)
        discount = float(np.max(options.discount))
        return Problem(
            observed, law, discount, options, columns["selection"], columns["imputation"]
        )

    def _elasticity(self) -> float:
        revenue, cost = (self._sample[self._columns[role]] for role in ("revenue", "variable_cost"))
        usable = (revenue > 0) & (cost >= 0)
        margin = float(np.mean(1 - cost[usable] / revenue[usable])) if usable.any() else np.nan
        if not 0 < margin < 1:
            raise DataError(
                f"The mean of 1 − variable_cost / revenue is {margin:.3g}, but a demand elasticity "
                "needs it between 0 and 1. Both must be levels, in the same units."
            )
        return 1 / margin


def _listed(role: str, names: str | Sequence[str] | None) -> list[str]:
    each = [names] if isinstance(names, str) else [] if names is None else names
    if not isinstance(each, list | tuple) or len({*map(str, each)}) < len(each):
        raise SpecificationError(f"{role} must be a list of different columns; got {names!r}.")
    return list(each)
