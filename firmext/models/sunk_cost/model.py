"""``SunkCostExport``: the dynamic model of export participation, on a panel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.convergence import require_converged
from firmext.estimation.model import Inference
from firmext.estimation.resampling import replicate
from firmext.estimation.weights import Weights
from firmext.models.sunk_cost.base import Estimate, ExportModel
from firmext.models.sunk_cost.choices import Cells
from firmext.models.sunk_cost.economy import SunkCostEconomy
from firmext.models.sunk_cost.joint import Joint
from firmext.models.sunk_cost.observed import check_identified, observe
from firmext.models.sunk_cost.problem import SunkCostOptions, SunkCostProblem, parameter_names
from firmext.models.sunk_cost.report import build_result
from firmext.models.sunk_cost.structure import COSTS, MEAN, PROBIT, STATIONARY, TREND, Structure
from firmext.models.sunk_cost.two_step import TwoStep
from firmext.records import Floats


class SunkCostExport(ExportModel):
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
        values is cut into four classes, and a factor gets dummies.
    revenue, variable_cost : str, optional
        Total revenue and total variable cost, from whose mean margin the demand elasticity follows.
    selection : list of str
        Traits for a probit of exporting, whose Mills ratio enters the two-step profit process.
    imputation : list of str
        Columns whose lags predict non-exporters' components in the two-step estimator.

    Examples
    --------
    >>> panel = fx.SunkCostEconomy().simulate(plants=400)
    >>> result = fx.SunkCostExport(panel, exports="exports", exchange_rate="exchange_rate").fit()
    >>> result.params["sunk_cost"]

    References
    ----------
    Das, Roberts and Tybout (1998); Rust (1997) for the random grid.
    """

    Options = SunkCostOptions
    Economy = SunkCostEconomy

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
        columns = {
            "exports": exports,
            "exchange_rate": exchange_rate,
            "revenue": revenue,
            "variable_cost": variable_cost,
        }
        lists = {"controls": controls, "selection": selection, "imputation": imputation}
        reserved = [*parameter_names([TREND], mills=True, probit=True), *Structure._fields]
        super().__init__(panel, columns, lists, reserved)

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
        law_years: str | None = None,
        law_trend: bool = False,
        correct_bias: bool = True,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        tol: float = 1e-6,
        max_iter: int = 200,
        cov_type: str = "sandwich",
        year_shocks: bool = True,
        misfit: str = "refuse",
        diagnostics: bool = True,
        regrids: int | None = None,
        weights: str | None = None,
        cluster: str | None = None,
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
        law_years : {"sample", "all"}, optional
            By default that law uses every year of any table that the rate was joined from.
        law_trend : bool
            Whether that law is fitted about a trend, whose last point is then the mean.
        correct_bias : bool
            Whether to remove the bias of least squares from that law's persistence.
        fixed, start : dict
            Parameters to hold, and values to start from. An ``exit_cost`` can only be held.
        tol, max_iter
            A search stops when its score statistic is below ``tol``, or warns at ``max_iter``.
            That also limits its work, which grows as a persistence nears one.
        cov_type : {"sandwich", "outer_product", "hessian"}
            For the joint likelihood. Only the sandwich does not take the model to be true.
        year_shocks : bool
            Whether errors allow for shocks to profit that a year's plants share.
        misfit : {"refuse", "warn"}
            Whether a gross gap between the model and the data stops counterfactuals.
        diagnostics : bool
            Whether to test the profit process, and to tabulate the model's fit by year.
        regrids : int
            Estimate again on this many redrawn random grids, and tabulate the spread.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. The seed also serves
            simulations and pseudo-random grids.

        Returns
        -------
        SunkCostResult

        Raises
        ------
        DataError
            If no plant enters or none leaves, or the exchange rate differs within a year.
        """
        return self._run(locals())

    def _prepare(self, panel: Panel, options: SunkCostOptions) -> SunkCostProblem:
        columns, probit = self._columns, options.first_year == "probit"
        observed = observe(self._select(panel), columns, options, {})
        cells = Cells.of(observed, PROBIT if probit else STATIONARY)
        mills = bool(columns["selection"]) and options.method == "two_step"
        names = parameter_names(list(cells.controls), mills=mills, probit=probit)
        checks.named_numbers("fixed", options.fixed, [*names, "exit_cost"])
        checks.named_numbers("start", options.start, names)
        slopes = {MEAN[1]: cells.exchange_rate[cells.period]} | cells.controls
        check_identified(cells, slopes, options.fixed)
        patches = columns["selection"], columns["imputation"]
        return SunkCostProblem(cells, options, self._law(cells, options), True, *patches)

    @classmethod
    def _estimate(cls, data: Any, options: Any, weights: Weights, start: Any = None) -> Estimate:
        """With several discount factors: the best fit, which holds the table of them all."""
        estimator, start = Joint if options.method == "joint" else TwoStep, start or options.start
        if not isinstance(options.discount, tuple):
            return estimator(data, weights.by_plant, start)
        fits, rows = [], {}
        for discount in options.discount:
            problem = replace(data, options=replace(options, discount=discount))
            fits.append(fit := estimator(problem, weights.by_plant, start))
            costs = {name: fit.by_name[name] for name in COSTS}
            rows[discount] = {"loglik": fit.loglik, **costs, "converged": fit.converged}
            start = fit.by_name if fit.converged else options.start
        best = max(fits, key=lambda each: (each.converged, each.loglik))
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("discount")
        near = table.index[table["converged"] & (table["loglik"] > best.loglik - 1.92)].tolist()
        alike = f" Those from {near[0]:g} to {near[-1]:g} fit about as well." if near[1:] else ""
        best.tables["discount_profile"] = table
        best.notes.append(
            f"The discount factor is the best of {len(fits)}, and the errors take it as "
            f"known.{alike}"
        )
        return best

    def _report(self, data: Any, estimate: Any, options: Any, inference: Inference) -> Any:
        if options.regrids and estimate.converged:
            again = partial(_on_another_grid, estimate.problem, inference.weights, estimate.by_name)
            runs = replicate(
                again,
                size=estimate.values.size,
                draws=options.regrids,
                seed=options.seed,
                n_jobs=options.n_jobs,
                label="Grids",
            )
            names = pd.Index(estimate.by_name, name="parameter")
            table = pd.DataFrame(runs.estimates, columns=names)
            estimate.tables["grid_spread"] = table.agg(["mean", "std", "min", "max"]).T
            estimate.warnings += runs.warnings(
                "fits on redrawn grids", "their spread may be too small"
            )
        return build_result(estimate, inference)

    @classmethod
    def _fit_simulated(
        cls, economy: Any, panel: Panel, simulated: Mapping[str, Any], options: dict[str, Any]
    ) -> Any:
        known = {"discount": economy.discount, "laws": economy.laws, "diagnostics": False}
        if simulated.get("revenue"):
            known["demand_elasticity"] = economy.demand_elasticity
        known |= options
        if economy.exit_cost:
            known["fixed"] = {"exit_cost": economy.exit_cost, **(options.get("fixed") or {})}
        controls = ["type_shift"] * (len(economy.type_shifts) > 1)
        model = cls(panel, exports="exports", exchange_rate="exchange_rate", controls=controls)
        return model.fit(**known)


def _on_another_grid(
    problem: SunkCostProblem, weights: Weights, start: Any, generator: np.random.Generator
) -> Floats:
    seed = int(generator.integers(2**31))
    options = replace(problem.options, sequence="pseudo_random", seed=seed)
    fit = SunkCostExport._estimate(replace(problem, options=options), options, weights, start)
    require_converged(fit.convergence)
    return fit.values
