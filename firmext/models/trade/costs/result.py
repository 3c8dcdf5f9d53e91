"""``TradeCostsResult``: the estimates, the fitted economy, and how well it fits."""

from __future__ import annotations

from dataclasses import field
from functools import cached_property

import numpy as np
import pandas as pd

from firmext.errors import Diagnostic, SpecificationError
from firmext.estimation.covariance import Covariance
from firmext.estimation.display import Statistic, stated
from firmext.estimation.likelihood import Maximum
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.estimation.mixture import by_plant_and_type
from firmext.estimation.model import Inference
from firmext.estimation.two_step import derived_in_logs
from firmext.kernels.runtime import serial_blas
from firmext.models.trade.common import TradeResult
from firmext.models.trade.costs.economy import TradeCostsEconomy
from firmext.models.trade.costs.industry import CostsIndustry
from firmext.models.trade.costs.likelihood import (
    CostsData,
    CostsFit,
    TradeCostsOptions,
    of_one_type,
)
from firmext.models.trade.costs.parameters import IDLE, untyped
from firmext.models.trade.observed import Observed
from firmext.models.trade.report import Fitted, Report, status_tables
from firmext.models.trade.solution import TradeSolution
from firmext.records import PLANT_DATA

_LOOSE = 5.0  # an error, on the log or logit scale, beyond which an estimate says nothing
_FEW = 50  # plants to which something happens
_ADVICE = (
    "Fit one industry at a time, with by=; look for stray revenues in result.productivity; or try "
    "more types, or other parameters in varying=."
)
_MONEY = "in the money of revenue, times the elasticity of demand"
_DEFINITIONS = {
    "trend": "yearly growth in log sales that entrants share",
    "drift": "yearly growth in log sales that comes with age",
    "productivity_sd": "of the narrowest of the yearly shock's three normals, at typical sales",
    "sd_size_elasticity": "elasticity of that s.d. in a plant's size",
    "tail_scale": "each normal's s.d. over that of the one before",
    "tail_weight": "each normal's probability over that of the one before",
    "entrant_sales": "median sales of candidates for entry, in money",
    "death_rate": "yearly probability of a forced exit",
    "fixed_cost": f"median yearly draw, {_MONEY}; an _sd is that of a log",
    "export_fixed_cost": "median draw for a plant that exported last year; likewise for imports",
    "export_start_factor": "multiplies it for a plant that did not",
    "export_entrant_factor": "multiplies it again in a plant's first year",
    "import_exporter_factor": "multiplies the cost of importing for an exporter",
    "export_ratio": "median of exports over sales at home, whose log is AR(1) with t shocks",
    "type_share": "among candidates for entry",
    "revenue_near_ceiling": "share of revenue from plants larger than any in the data, by default",
    "export_cost_paid_to_start": f"mean cost among plants that pay it, {_MONEY}",
    "bic": "Schwarz's criterion, on the number of plants: lower is better",
}
_CAPTIONS = {
    "derived": "The entry cost that free entry implies, and what plants pay on average in the "
    "stationary equilibrium. Starters pay far less than the median draw, since they wait for a low "
    "one. Errors: delta method, in logs.",
    "equilibrium": "The fitted economy's stationary equilibrium.",
    "types": "The maximum likelihood with each number of hidden types.",
    "fit_transitions": "Changes of status and exit, in the data and in panels simulated from its "
    "first plants.",
    "fit_by_status": "Each status in the data and in panels simulated from its first plants.",
}


class TradeCostsResult(TradeResult):
    """The result of ``TradeCosts.fit``.

    Attributes
    ----------
    economy : TradeCostsEconomy
    description : TradeDescription
    import_gain : float
        The assumed gain in log profit from importing.
    passing_share : float
        The share of the variance of sales growth that was taken as passing noise. The economy has
        only the rest.
    productivity : Series
        The log of sales over typical sales, net of the trend and of exporting, on the index of the
        user's frame. It includes any passing noise.
    type_probabilities : DataFrame
        By plant and type, given the plant's whole history.
    at_bound, barely_identified : tuple of str
        Parameters that ran to a bound, and those that the data say little about.
    n_plants, nodes : int

    Examples
    --------
    >>> panel = fx.TradeCostsEconomy().simulate()
    >>> names = {name: name for name in ("revenue", "exports", "imports", "materials")}
    >>> result = fx.TradeCosts(panel, **names).fit()
    >>> result.type_probabilities, result.tables()["fit_check"]
    """

    economy: TradeCostsEconomy
    passing_share: float = 0.0
    productivity: pd.Series | None = field(default=None, metadata=PLANT_DATA)
    type_probabilities: pd.DataFrame | None = field(default=None, metadata=PLANT_DATA)

    @property
    def import_gain(self) -> float:
        return self.economy.import_gain

    def likelihood_ratio(self, restricted: LikelihoodResult) -> pd.Series:
        """As for any likelihood. It takes the share of passing noise as known."""
        test = super().likelihood_ratio(restricted)
        ours, theirs = (each.specification["fit"] for each in (self, restricted))
        tested = map(untyped, theirs["fixed"].keys() - ours["fixed"].keys())
        if self.passing_share and ours["passing_share"] is None and "productivity_sd" in tested:
            raise SpecificationError(
                "Much of the error in productivity_sd is that of the share of passing noise, which "
                "a likelihood ratio leaves out. Use wald()."
            )
        return test

    def _answer(self) -> str:
        exports, imports = (
            stated(row["estimate"], [row["lower"], row["upper"]], "95% interval", "{}")
            for row in (self._derived.loc[f"{k}_cost_paid_to_start"] for k in ("export", "import"))
        )
        return (
            f"Plants that start to export pay {exports} on average, and those that start to import "
            f"{imports}, {_MONEY}."
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        return ({"derived": self._derived} if self.converged else {}) | super()._tables()

    @cached_property
    def _derived(self) -> pd.DataFrame:
        economy = self.economy
        grid = economy._grid(economy)

        def amounts(changes: dict[str, float]) -> pd.Series:
            industry = economy._with(changes)._industry(grid, near=base)
            return pd.Series({"entry_cost": industry.entry_value, **industry.costs_paid()})

        covariance = Covariance(self.covariance, self.cov_type, self._degrees().min())
        with serial_blas:
            base = economy._industry(grid)
            table = derived_in_logs(
                amounts, self.params.to_dict(), covariance, self.scales, _matters
            )
        return table.rename_axis("quantity")

    def _statistics(self) -> dict[str, object]:
        economy = self.economy
        return super()._statistics() | {
            "Gain from importing": Statistic(self.import_gain, "{:.3f} in log profit, assumed"),
            "Passing noise": Statistic(self.passing_share, "{:.0%} of the variance of growth"),
            "Typical sales": economy.typical_sales,
            "Discount factor": Statistic(economy.discount, "{:g}"),
            "Grid": f"{self.nodes:,} nodes, from {economy.span[0]:g} to {economy.span[1]:g}",
        }

    def _definitions(self) -> dict[str, str]:
        return dict(_DEFINITIONS)

    def _captions(self) -> dict[str, str]:
        return super()._captions() | _CAPTIONS

    def _drawn_economy(self, generator: np.random.Generator) -> TradeCostsEconomy:
        drawn = self._drawn_estimates(generator)
        return self.economy._with({name: x for name, x in drawn.items() if _matters(name)})


def _matters(name: str) -> bool:
    """Whether an estimate moves the fitted economy. A trait's effect on the types does not."""
    return "," not in name and untyped(name) not in IDLE


def build_result(
    data: CostsData, fit: CostsFit, options: TradeCostsOptions, inference: Inference
) -> TradeCostsResult:
    maximum, observed, by_type = fit.maximum, data.observed, fit.types.by_type
    one = of_one_type(maximum.likelihood)
    economy = TradeCostsEconomy(
        **by_type.fields | fit.shares,
        discount=options.discount,
        typical_sales=data.typical_sales,
        span=data.span,
        nodes=one.nodes,
        caveats=tuple(_search_warnings(maximum, inference, observed)),
    )
    prior, posterior = fit.types.probabilities
    levels = np.array([one.productivity(each) for each in by_type.values])
    fitted = Fitted(levels, prior.T[:, observed.plant], posterior.T[:, observed.plant])
    report = Report(data.data, fitted, options, inference)
    convergence = {"likelihood": maximum.convergence}
    source = "is as given" if options.import_gain else "comes from importers' share of imports"
    report.notes.append(
        f"The gain from importing is an assumption, and {source}. The likelihood hardly depends on "
        "it, but the gains from trade do: vary import_gain=."
    )
    if one.passing_share:
        report.notes.append(
            "Part of sales growth is passing noise. The estimates and the economy describe the "
            "lasting part, so in fit_check the model's growth does not reverse as the data's does. "
            "With noise, fixed_cost tends to be too low and fixed_cost_sd too high, while "
            "productivity_sd, sd_size_elasticity, tail_scale and tail_weight keep the shape of all "
            "growth: do not rely on their intervals or tests."
        )
    if options.types > 1:
        report.tables["types"] = fit.types.comparison
    if maximum.convergence.converged:
        industry = economy._industry(one.setting.nodes)
        solved, dynamics = TradeSolution(industry).tables(), industry.dynamics()
        solved["equilibrium"] = solved["equilibrium"].drop(["entry_cost", *industry.costs_paid()])
        report.tables = {n: solved[n] for n in ("equilibrium", "selection")} | report.tables
        copies, productivity = report.test(dynamics, _ADVICE)
        simulated = status_tables(copies, productivity, np.ones(productivity.size))
        report.beside_the_data({name: table for name, (table, _) in simulated.items()})
        report.by_productivity(dynamics)
        report.warnings += economy._warnings(industry)
        economy = economy.replace(refusal=_ceiling_refusal(industry, options))
        convergence["Bellman"] = industry.convergence
    return report.result(
        TradeCostsResult,
        maximum,
        economy,
        title="The costs of exporting and importing",
        convergence=convergence,
        scales=maximum.likelihood.parameters.scales,
        nodes=economy.nodes,
        passing_share=one.passing_share,
        type_probabilities=by_plant_and_type(data.sample, posterior),
    )


def _ceiling_refusal(industry: CostsIndustry, options: TradeCostsOptions) -> str | None:
    if options.misfit != "refuse" or (share := industry.revenue_near_ceiling()) < 0.5:
        return None
    return (
        f"In the fitted economy's long run, {share:.0%} of revenue comes from plants near the "
        "ceiling of productivity, so a counterfactual would describe the ceiling and not the data. "
        "That happens when drift is too high: hold trend with fixed=, or pool the sample with a "
        'similar industry. To see what this model implies all the same, fit it with misfit="warn".'
    )


def _search_warnings(maximum: Maximum, inference: Inference, observed: Observed) -> list[str]:
    """Costs span orders of magnitude, so one is called loose only if its error does too."""
    errors, converged = inference.covariance.errors, maximum.convergence.converged
    estimates = zip(maximum.likelihood.parameters, maximum.values, errors, strict=True)
    loose = {each.name for each, x, error in estimates if not error < _LOOSE * each.derivative(x)}
    maximum.barely_identified = [n for n in maximum.free_of_bounds if converged and n in loose]
    found = maximum.warnings(f"{_scarcity(observed)}Hold one with fixed=, or try fewer types.")
    optima = np.array(maximum.optima)
    if converged and optima.size > 3 and np.sum(optima > maximum.loglik - 0.05) == 1:
        text = (
            f"Only one of {optima.size} starts reached this maximum, so there may be a higher one. "
            "Raise starts=, or try fewer types."
        )
        found.append(Diagnostic("lone_optimum", text))
    return found


def _scarcity(observed: Observed) -> str:
    """Why a sample is too small, if it is."""
    changed = (observed.status ^ observed.status_before) * observed.continues
    events = {
        "enter": observed.enters,
        "exit": observed.exits == 1,
        "start to export": changed & observed.status & 1,
        "stop exporting": changed & observed.status_before & 1,
        "start to import": changed & observed.status & 2,
        "stop importing": changed & observed.status_before & 2,
    }
    rare = [name for name, rows in events.items() if np.count_nonzero(rows) < _FEW]
    if not rare:
        return ""
    listed = " or ".join(filter(None, [", ".join(rare[:-1]), rare[-1]]))
    return (
        f"The sample is too small for so many parameters: fewer than {_FEW} of its "
        f"{observed.n_plants:,} plants {listed}. Pool it with a similar industry if you can. "
    )
