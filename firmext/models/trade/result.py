"""``ImportExportResult``: the estimates, the fitted economy, and how well it fits."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import field, replace

import numpy as np
import pandas as pd

from firmext.errors import Diagnostic, EstimationError
from firmext.estimation.covariance import Covariance
from firmext.estimation.model import Inference
from firmext.estimation.weights import Weights
from firmext.models.trade.bellman import Problem, Sensitivity
from firmext.models.trade.common import TradeResult
from firmext.models.trade.economy import SETTINGS, ImportExportEconomy
from firmext.models.trade.likelihood import Arranged, Fit, ImportExportOptions
from firmext.models.trade.parameters import AT, COSTS, FACTORS, NAMES, SCALES, SHARES, scale_of
from firmext.models.trade.report import Fitted, Report
from firmext.models.trade.simulate import tabulated
from firmext.models.trade.solution import TradeSolution
from firmext.records import PLANT_DATA, Floats

#: A shock scale's relative error, beyond which normal intervals mislead. Exit's is the more skewed.
_LOOSE_SCALE = {"trade_shock_scale": 0.3, "exit_shock_scale": 0.15}
_ADVICE = (
    "This model has no lasting differences between plants and no fat tails. Try TradeCosts, which "
    "takes the same columns and has both."
)
_UNITS = "Costs and shock scales are the true amounts times the elasticity of demand."
_HERMITE = "The Hermite grid cuts off the largest plants. It is for replication only."
_DEFINITIONS = {
    "home_demand": "log sales at home in the first year, at a log productivity of zero; likewise "
    "foreign_demand",
    "import_effect": "what importing adds to log sales",
    "persistence": "of log productivity, whose yearly shock has the s.d. productivity_sd",
    "fixed_cost": "a year, in the money of revenue, as are the other costs and the shocks' scales",
    "fixed_complementarity": "multiplies both fixed costs of trade, in a year of doing both",
    "export_sunk_cost": "paid on starting, and again after any year without",
    "sunk_complementarity": "multiplies both sunk costs, in a year of doing both",
    "export_sunk_factor": "multiplies that sunk cost for a plant that imported last year; "
    "import_sunk_factor is the reverse",
    "trade_shock_scale": "of the logit shocks to the choice of status; exit_shock_scale, to exit",
    "death_rate": "yearly probability of a forced exit",
    "entrant_sd": "of log productivity among candidates for entry",
    "export_shock_sd": "of a passing shock to log exports",
    "trend": "yearly growth in log sales",
}
_CAPTIONS = {
    "derived": "The entry cost that free entry implies, and each cost over the scale of the shocks "
    "that it is weighed against. The ratios stay meaningful where a scale is barely identified. "
    "Errors: delta method.",
    "standard_errors": "The two agree if the model is true. Only the sandwich holds if it is not.",
    "equilibrium": "The fitted economy's stationary equilibrium. Starters pay less than the sunk "
    "cost on average, since they start when their shock is good.",
    "fit_transitions": "Changes of status and exit, in the data and in the stationary equilibrium.",
    "fit_by_status": "Each status in the data and in the stationary equilibrium. The model's "
    "revenue leaves out the export shock.",
}


class ImportExportResult(TradeResult):
    """The result of ``ImportExport.fit``.

    Attributes
    ----------
    economy : ImportExportEconomy
    description : TradeDescription
    productivity : Series
        Log productivity, on the index of the user's frame.
    at_bound, barely_identified : tuple of str
        Parameters that ran to a bound, and those that the data say little about.
    n_plants : int
    nodes, knots : int
        The grid's nodes, and the spline's knots over the data's range of productivity.

    Examples
    --------
    >>> panel = fx.ImportExportEconomy().simulate()
    >>> model = fx.ImportExport(panel, revenue="revenue", exports="exports", imports="imports")
    >>> model.fit().tables()["fit_check"]
    """

    economy: ImportExportEconomy
    knots: int
    productivity: pd.Series | None = field(default=None, metadata=PLANT_DATA)

    def _statistics(self) -> dict[str, object]:
        return super()._statistics() | {
            "Entry cost": self.fit_tables["derived"].loc["entry_cost", "estimate"],
            "Discount factor": f"{self.economy.discount:g}",
            "Grid": f"{self.economy.grid}, {self.nodes:,} nodes; {self.knots:,} knots",
        }

    def _answer(self) -> str:
        return (
            f"The sunk cost of exporting is {self._stated('export_sunk_cost')}, and that of "
            f"importing {self._stated('import_sunk_cost')}, in units of revenue."
        )

    def _draw_scales(self) -> Mapping[str, str]:
        return dict.fromkeys(SHARES, "share")

    def _drawn_estimates(self, generator: np.random.Generator) -> dict[str, float]:
        """The fixed cost of doing both is near normal. Its ratio to the separate costs is not."""
        drawn, name = super()._drawn_estimates(generator), "fixed_complementarity"
        if self.draws is None and name in drawn:
            estimates = self.params.to_dict()
            before, after = (
                each["export_fixed_cost"] + each["import_fixed_cost"]
                for each in (estimates, estimates | drawn)
            )
            if after != before:
                drawn[name] = estimates[name] + (drawn[name] - estimates[name]) * before / after
        return drawn

    def _search_options(self) -> set[str]:
        return super()._search_options() | {"laws", "knots"}

    def _definitions(self) -> dict[str, str]:
        return dict(_DEFINITIONS)

    def _captions(self) -> dict[str, str]:
        return super()._captions() | _CAPTIONS


def build_result(
    arranged: Arranged, fit: Fit, options: ImportExportOptions, inference: Inference
) -> ImportExportResult:
    theta, maximum, on_grid = fit.theta, fit.maximum, fit.search.on_grid
    settings = {name: getattr(options, name) for name in SETTINGS}
    caveats, refusal = tuple(_search_warnings(fit, inference)), _ridge_refusal(fit, options)
    economy = ImportExportEconomy(**theta._asdict(), **settings, caveats=caveats, refusal=refusal)
    problem, productivity = economy._industry(economy._grid(economy)), arranged.productivity(theta)
    fitted = Fitted(productivity[None], *np.ones((2, 1, productivity.size)))
    report = Report(arranged.data, fitted, options, inference)
    report.tables["derived"] = _derived(problem, inference.covariance, fit)
    report.warnings += economy._warnings(problem)
    report.notes.append(_UNITS)
    if options.grid == "hermite":
        report.notes.append(_HERMITE)
    if maximum.convergence.converged:
        kinds = dict.fromkeys(["outer_product", "sandwich", options.cov_type])
        errors = {kind: fit.errors(kind, inference.weights).errors for kind in kinds}
        report.tables["standard_errors"] = pd.DataFrame(errors, pd.Index(NAMES, name="parameter"))
        covering, (low, high) = replace(on_grid).solve(theta), arranged.range(theta)
        nodes, centred, solved = covering.nodes, options.centred_export_shock, {}
        with contextlib.suppress(EstimationError):  # a conditional fit needs no stationary state
            solved = TradeSolution(problem).tables()
            report.tables |= {name: solved[name] for name in ("equilibrium", "selection")}
        whole = tabulated(covering, np.linspace(nodes[0], nodes[-1], 3 * nodes.size), centred)
        report.test(whole, _ADVICE)
        if solved:
            report.beside_the_data(solved)
        report.by_productivity(tabulated(covering, np.linspace(low, high + 1e-9, 1_000), centred))
        report.warnings += _grid_warnings(fit, productivity, inference.weights)
        report.warnings += _error_warnings(fit, inference)
    return report.result(
        ImportExportResult,
        maximum,
        economy,
        title="Importing, exporting and exit",
        convergence={"likelihood": maximum.convergence, "Bellman": problem.convergence},
        nodes=on_grid.grid.nodes.size,
        knots=options.knots or math.ceil(np.ptp(productivity) / on_grid.spacing) + 1,
    )


def _derived(problem: Problem, covariance: Covariance, fit: Fit) -> pd.DataFrame:
    values, unit = np.array(problem.theta), np.eye(len(NAMES))
    estimates = {"entry_cost": problem.entry_value}
    gradients = [Sensitivity(problem).entry_value()[: values.size]]
    for cost in COSTS:
        top, bottom = AT[cost], AT[scale_of(cost)]
        ratio = estimates[f"{cost} / {scale_of(cost)}"] = values[top] / values[bottom]
        gradients.append((unit[top] - ratio * unit[bottom]) / values[bottom])
    jacobian = np.array(gradients)
    unknown = np.isnan(covariance.errors) & np.isin(NAMES, fit.maximum.free_of_bounds)
    errors = covariance.through(jacobian).errors
    errors[jacobian[:, unknown].any(axis=1) | (errors == 0)] = np.nan
    index = pd.Index(estimates, name="quantity")
    return pd.DataFrame({"estimate": estimates.values(), "std_error": errors}, index)


def _search_warnings(fit: Fit, inference: Inference) -> list[str]:
    """The search's verdict, which is told of any factor whose error exceeds both one and itself."""
    maximum, theta, options = fit.maximum, fit.theta._asdict(), fit.search.options
    errors = fit.errors("outer_product", inference.weights).errors
    loose = [name for name in FACTORS if not errors[AT[name]] < max(1, abs(theta[name]))]
    weak = [name for name in maximum.free_of_bounds if name in maximum.barely_identified + loose]
    maximum.barely_identified = weak
    other = ', or try initial="conditional"' if options.initial != "conditional" else ""
    found = maximum.warnings(f"Hold a parameter with fixed={other}.")
    for scale in SCALES:
        costs = [cost for cost in COSTS if scale_of(cost) == scale and cost not in options.fixed]
        if costs and scale in weak + maximum.at_bound:
            ratios = ", ".join(f"{cost} {theta[cost] / theta[scale]:.4g}" for cost in costs)
            text = (
                f"The likelihood has a ridge along which {scale} and its costs move together. "
                f"Only their ratios to it are estimated ({ratios})."
            )
            found.append(Diagnostic("ridge", text))
    return found


def _ridge_refusal(fit: Fit, options: ImportExportOptions) -> str | None:
    """Welfare moves with a scale that has run off to its upper bound, so it is that bound's."""
    for scale in SCALES:
        runaway = getattr(fit.theta, scale) > fit.search.data.observed.home_sales[1]
        if options.misfit == "refuse" and scale in fit.maximum.at_bound and runaway:
            return (
                f"{scale} ran to its upper bound, so the data do not identify the entry cost or "
                "welfare. Hold it with fixed=, or try TradeCosts."
            )
    return None


def _grid_warnings(fit: Fit, productivity: Floats, weights: Weights) -> list[str]:
    nodes, texts = fit.search.on_grid.grid.nodes, []
    if outside := np.count_nonzero((productivity < nodes[0]) | (productivity > nodes[-1])):
        texts.append(
            f"In {outside:,} rows, log productivity lies outside the grid ({nodes[0]:.3g} to "
            f"{nodes[-1]:.3g}), where the future is valued wrongly. Look for stray revenues; on "
            "a Hermite grid, raise nodes."
        )
    try:
        if not (error := fit.grid_error(weights)) < 0.1:
            texts.append(
                f"Twice the nodes and knots would move an estimate by up to {error:.2g} standard "
                "errors. Raise nodes and knots."
            )
    except EstimationError as failure:
        texts.append(f"The grid could not be checked against a finer one. {failure}")
    return [Diagnostic("grid", text) for text in texts]


def _error_warnings(fit: Fit, inference: Inference) -> list[str]:
    relative = inference.covariance.errors / np.abs(fit.values).clip(1e-300)
    return [
        Diagnostic(
            "loose_scale",
            f"The standard error of {scale} is {relative[AT[scale]]:.0%} of its estimate, so "
            "normal intervals for it and its costs cover too seldom. Use bootstrap=, or the ratios "
            'in the table "derived".',
        )
        for scale, most in _LOOSE_SCALE.items()
        if relative[AT[scale]] > most
        and not (inference.draws or scale in fit.maximum.barely_identified)
    ]
