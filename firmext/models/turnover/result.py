"""``TurnoverResult``: the estimates, the fitted economy, and the tables of the data and the fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from firmext.errors import SpecificationError
from firmext.estimation import misfit
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.display import Statistic
from firmext.estimation.economy import DrawnExperiment, StructuralResult
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.estimation.result import Result
from firmext.figures import COLOURS, Figure, label_axes, new_figure, over_years
from firmext.kernels.runtime import serial_blas
from firmext.models.turnover.bands import DrawnContrast, Sampler
from firmext.models.turnover.counterfactual import Contrast
from firmext.models.turnover.economy import TurnoverEconomy
from firmext.models.turnover.primitives import ENTRY
from firmext.models.turnover.simulate import FIT_RUNS, FIT_STATISTICS, simulate_fit
from firmext.models.turnover.uncertainty import fieller
from firmext.records import PLANT_DATA, Floats

_CAPTIONS = {
    "marginal_effects": "Each state's effect on a year's profit, and on the exit rate, in "
    "percentage points per unit of its log at the mean state. The second includes what the state "
    "says about future demand, so the signs need not be opposite. Errors: delta method.",
    "standard_errors": "Delta-method standard errors as more sources of error are carried. Tomlin "
    "(2010) takes the laws of motion as known; the last column is the default.",
    "fit_check": misfit.CAPTION,
    "types": "The fit with each number of hidden types. A lower BIC is better.",
    "model_fit": f"The sample's years simulated {FIT_RUNS} times from its first plants, with its "
    "aggregate demand and exchange rates fed in. Bands run from the 10th to the 90th percentile.",
    "exit_by_productivity": "Exit in percent by decile of productivity, with two standard errors.",
    "exit_by_year": "Exit in percent among the rows in the likelihood. A year far from the model "
    "suggests a change in the survey's coverage.",
    "exit_by_age": "Age is unknown for plants that were there in the first year.",
    "plant_groups": "Entrants are in their first year and leavers in their last.",
    "missing_productivity": "Rows without a productivity count as plants, but are not in the "
    "likelihood. If they exit more often, the estimates describe the sturdier plants.",
    "entry_moments": "Each moment is computed by year and then averaged. The rate is in percent.",
    "entry_searches": "Where the search for the entry parameters ended from each start.",
    "laws_of_motion": "Next year's productivity, demand per plant and aggregate demand "
    "(the market) on this year's values. A coefficient without an error was supplied.",
    "unit_root": "The model takes the exchange rate to be a random walk.",
    "by_year": "The industry by year, over all rows. Rates are in percent of that year's plants.",
    "totals": "Sums over the rows that have a value.",
    "plant_statistics": "Over all plant-years.",
}
_DEFINITIONS = {
    "productivity_effect": "a year's profit per unit of log productivity; profits and costs are in "
    "units of the choice shock",
    "demand_effect": "the same for log demand per plant",
    "exchange_rate_effect": "the same for the log exchange rate, where up is an appreciation",
    "fixed_cost": "a year's cost of operating, which absorbs any scrap value and the states' units",
    "type_share": "a hidden type's share of plants at mean initial conditions; with one of those "
    "named, its effect on the log odds",
    "entrant_mean": "mean log productivity of the candidates for entry",
    "entrant_sd": "its standard deviation",
    "entry_cost": "the cost of entry; it depends on the number of potential entrants, a convention",
}
_AGGREGATES = {
    "exchange_rate": "Log exchange rate (up: appreciation)",
    "demand_per_plant": "Log demand per plant",
}


class TurnoverResult(StructuralResult, LikelihoodResult):
    """The result of ``Turnover.fit``.

    Attributes
    ----------
    economy : TurnoverEconomy
        The fitted model, starting from the sample's last year.
    loglik : float
        The log-likelihood of the choices between exit and staying.
    production : Result or None
        The production function behind the productivities, if one was given.
    type_probabilities : DataFrame or None
        With hidden types, each plant's probability of each, given its whole history.

    Notes
    -----
    ``tables()`` has these besides the estimates. Those with a star are in ``figures()`` too.

    - ``marginal_effects``, ``standard_errors``: exit's derivatives; errors by ``cov_type``.
    - ``fit_check``, ``model_fit`` (*): the fit's own tests; 50 simulations of the sample's years.
    - ``exit_by_productivity`` (*), ``exit_by_year`` (*): actual and fitted exit.
    - ``exit_by_age``, ``plant_groups``, ``missing_productivity``: exit and productivity by group.
    - ``entry_moments``, ``entry_searches``, ``types``: the moments; each search's end; BIC.
    - ``laws_of_motion``, ``unit_root``: the laws, and a Dickey-Fuller test for the exchange rate.
    - ``by_year`` (*), ``totals``, ``plant_statistics``: the industry, and the ``describe`` columns.

    Examples
    --------
    >>> panel = fx.TurnoverEconomy(market_sd=0.1).simulate(years=40, seed=1)
    >>> names = {name: name for name in ["productivity", "demand", "exchange_rate"]}
    >>> result = fx.Turnover(panel, **names).fit()
    >>> result.tables()["marginal_effects"]
    >>> result.counterfactual(depreciation=0.2, draws=40).lower
    """

    economy: TurnoverEconomy
    n_exits: int
    weighted_counts: tuple[float, float] | None = None  #: ``n_exits`` and ``nobs``, with weights
    period: str = "year"  #: the word for one period of the panel
    production: Result | None = None
    type_probabilities: pd.DataFrame | None = field(default=None, metadata=PLANT_DATA)
    #: Tables as columns, the first of them the index.
    table_columns: dict[str, dict[str, np.ndarray]]
    #: Values that stand for the first year's plants in the fit simulation.
    first_productivities: Floats
    #: The estimates err together with the rest of the economy, the laws first. These are what
    #: independent sources of error do to all of them, a row each, or the rest's bootstrap draws.
    joint_errors: Floats | None = None
    law_draws: Floats | None = None
    source_degrees: Floats | None = None  #: of each source's Student's t
    ratio_moments: Floats | None = None  #: as ``Uncertainty.ratio_moments`` describes them

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """``lower`` and ``upper`` bounds, which are infinite where the data set no limit.

        By default those of ``demand_effect``, ``exchange_rate_effect`` and ``fixed_cost`` are
        Fieller's (1954), since each is a ratio with the persistence of demand below the line. They
        are not symmetric, and are unbounded if that persistence may be zero.
        """
        bounds = super().conf_int(level)
        if self.ratio_moments is not None and self.converged:
            quantiles = scipy.special.stdtrit(self._degrees(), (1 + level) / 2)
            ends = fieller(np.diag(self.covariance), self.ratio_moments, quantiles)
            ratios = (self.ratio_moments[1] > 0) & np.isfinite(np.diag(self.covariance))
            bounds[ratios] = (self.estimates[:, None] + ends)[ratios]
        return bounds

    def figures(self) -> dict[str, Figure]:
        by_year, runs = self._table("by_year"), self._fit_runs
        drawn = {} if runs is None else {"model_fit": _model_fit(by_year, runs)}
        across = {"exit_by_productivity": "Decile of productivity", "exit_by_year": "Year"}
        drawn |= {name: _exit_rates(self._table(name), across[name]) for name in across}
        return drawn | {"by_year": over_years(by_year, _AGGREGATES)}

    def likelihood_ratio(self, restricted: LikelihoodResult) -> pd.Series:
        """Test values of the profit parameters, as ``LikelihoodResult.likelihood_ratio`` describes.

        It takes the laws of motion as known and the years as free of common shocks, so for
        ``demand_effect`` and ``exchange_rate_effect`` it rejects too often: use ``wald``.
        """
        test = super().likelihood_ratio(restricted)
        held, more = (each.specification["fit"]["fixed"].keys() for each in (self, restricted))
        if (more - held) & set(ENTRY):
            raise SpecificationError("The entry parameters are not in the likelihood. Use wald().")
        return test

    def _answer(self) -> str:
        table = self.table_columns["marginal_effects"]
        step = math.log(1.1)
        productivity, _, rate = step * table["effect_on_exit_rate"]
        errors = step * table["std_error"]
        exits, rows = self.weighted_counts or (self.n_exits, self.nobs)
        return (
            f"{100 * exits / rows:.1f}% of plants exit in a {self.period}. "
            f"Productivity that is 10% higher moves that rate by {productivity:+.2f} percentage "
            f"points (standard error {errors[0]:.2f}), and a 10% appreciation by {rate:+.2f} "
            f"({errors[2]:.2f})."
        )

    def _statistics(self) -> dict[str, object]:
        economy, (exits, rows) = self.economy, self.weighted_counts or (self.n_exits, self.nobs)
        constant = exits * math.log(exits / rows) + (rows - exits) * math.log1p(-exits / rows)
        decisions = self.table_columns["exit_by_year"]["year"].size
        facts: dict[str, object] = {
            "Exits": self.n_exits,
            f"{self.period.capitalize()}s of decisions": decisions,
            **super()._statistics(),
            "Likelihood ratio index": 1 - self.loglik / constant,
            "Potential entrants": Statistic(economy.potential_entrants, "{:,.0f}"),
            "Discount factor": Statistic(economy.discount, "{:g}"),
        }
        if abs(economy.market_persistence) < 1:
            words = "{:.3g} to the exchange rate, in the long run"
            facts["Demand's elasticity"] = Statistic(economy._market_elasticity, words)
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: self._table(name) for name in self.table_columns}
        if self._fit_runs is not None:
            runs = self._fit_runs.groupby("run").mean()
            columns = {
                "data": tables["by_year"][FIT_STATISTICS].mean(),
                "model": runs.mean(),
                "10th_percentile": runs.quantile(0.1),
                "90th_percentile": runs.quantile(0.9),
            }
            tables["model_fit"] = pd.DataFrame(columns).rename_axis("statistic")
        return {name: tables[name] for name in _CAPTIONS if name in tables}

    def _captions(self) -> dict[str, str]:
        return dict(_CAPTIONS)

    def _definitions(self) -> dict[str, str]:
        return dict(_DEFINITIONS)

    def _stages(self) -> tuple[Result, ...]:
        return () if self.production is None else (self.production,)

    def _drawn_experiment(
        self, outcome: Counterfactual, changes: Mapping[str, Any] | None, options: dict[str, Any]
    ) -> DrawnExperiment:
        experiment = self.economy._checked_experiment({"changes": changes, **options})
        with serial_blas:
            contrast = Contrast(self.economy, experiment)
            return DrawnContrast(contrast, Sampler(self), outcome.frame.shape[1])

    def _table(self, name: str) -> pd.DataFrame:
        columns = self.table_columns[name]
        return pd.DataFrame(dict(columns)).set_index(next(iter(columns)))

    @cached_property
    def _fit_runs(self) -> pd.DataFrame | None:
        by_year = self._table("by_year")
        if not self.converged or self.economy.potential_entrants > 100 * by_year["plants"].max():
            return None
        with serial_blas:
            seed = self.specification["fit"]["seed"]
            return simulate_fit(self.economy, by_year, self.first_productivities, seed)


def _exit_rates(table: pd.DataFrame, across: str) -> Figure:
    """Actual exit, with two standard errors each way, beside fitted exit."""
    figure, (axes,) = new_figure()
    rate = table["exit_rate"]
    reach = 2 * np.sqrt(rate * (100 - rate) / table["rows"])
    axes.errorbar(table.index, rate, reach, fmt="o", markersize=4, linewidth=1, label="Data")
    axes.plot(table.index, table["fitted_exit_rate"], label="Model")
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    label_axes(axes, across, "Exit rate (%)")
    return figure


def _model_fit(by_year: pd.DataFrame, runs: pd.DataFrame) -> Figure:
    figure, panels = new_figure(2, 2)
    labels = "Plants", "Entry rate (%)", "Exit rate (%)", "Mean log productivity"
    for axes, name, label in zip(panels, FIT_STATISTICS, labels, strict=False):
        simulated = runs[name].groupby("year", sort=False)
        band = simulated.quantile(0.1), simulated.quantile(0.9)
        axes.plot(by_year.index, by_year[name], marker="o", markersize=3, label="Data")
        axes.plot(by_year.index, simulated.mean(), label="Model")
        axes.fill_between(by_year.index, *band, color=COLOURS[1], alpha=0.15, linewidth=0)
        label_axes(axes, "Year", label)
    panels[0].legend(frameon=False)
    return figure
