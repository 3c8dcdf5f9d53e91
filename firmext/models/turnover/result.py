"""``TurnoverResult``: the estimates, the fitted economy, and the tables of the data and the fit."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from firmext.estimation.economy import StructuralResult
from firmext.estimation.result import Result
from firmext.models.turnover import figures, names
from firmext.models.turnover.counterfactual import market_elasticity
from firmext.models.turnover.economy import TurnoverEconomy
from firmext.models.turnover.model_fit import RUNS, STATISTICS, fit_table, simulate_fit
from firmext.records import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAPTIONS = {
    "marginal_effects": "Each state's effect on a year's profit, and on the exit rate, in "
    "percentage points per unit of its log at the mean state. The second includes what the state "
    "says about future demand, so the signs need not be opposite. Errors: delta method.",
    "standard_errors": "Delta-method standard errors as more of the error in the laws of motion is "
    "carried. Tomlin (2010) takes the laws as known.",
    "model_fit": f"The sample's years simulated {RUNS} times from its first plants, with its "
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


class TurnoverResult(StructuralResult):
    """The result of ``Turnover.fit``.

    Attributes
    ----------
    economy : TurnoverEconomy
        The fitted model, starting from the sample's last year.
    loglik : float
        The log-likelihood of the choices between exit and staying.
    production : Result or None
        The production function behind the productivities, if one was given.
    """

    economy: TurnoverEconomy
    loglik: float
    n_exits: int
    production: Result | None = None
    #: Tables as columns, the first of them the index.
    table_columns: dict[str, dict[str, np.ndarray]]
    #: Group means that stand for the first year's plants in the fit simulation.
    first_productivities: Floats
    #: The estimates and the laws err together: by source for the delta method, or by draw.
    joint_errors: Floats | None = None
    law_draws: Floats | None = None

    def figures(self) -> dict[str, Figure]:
        drawn = {}
        if self._fit_runs is not None:
            drawn["model_fit"] = figures.model_fit(
                self._table("by_year"), self._fit_runs, STATISTICS
            )
        across = {"exit_by_productivity": "Decile of productivity", "exit_by_year": "Year"}
        drawn |= {name: figures.exit_rates(self._table(name), across[name]) for name in across}
        return drawn | {"by_year": figures.aggregates(self._table("by_year"))}

    def _statistics(self) -> dict[str, object]:
        economy, share = self.economy, self.n_exits / self.nobs
        constant = self.nobs * (share * math.log(share) + (1 - share) * math.log1p(-share))
        effects = self.table_columns["marginal_effects"]["effect_on_exit_rate"]
        facts: dict[str, object] = {
            "Exits": self.n_exits,
            "Years of decisions": self.table_columns["exit_by_year"]["year"].size,
            "Log-likelihood": self.loglik,
            "Likelihood ratio index": 1 - self.loglik / constant,
            "Potential entrants": f"{economy.potential_entrants:g}",
            "Discount factor": f"{economy.discount:g}",
            "Slopes of the exit rate": "{:+.2f} in productivity, {:+.2f} in demand, {:+.2f} in the "
            "exchange rate (percentage points per unit of each log)".format(*effects),
        }
        if abs(economy.market_persistence) < 1:
            elasticity = market_elasticity(economy)
            facts["Aggregate demand"] = f"long-run elasticity {elasticity:.3g} to the exchange rate"
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: self._table(name) for name in self.table_columns}
        if self._fit_runs is not None:
            tables["model_fit"] = fit_table(tables["by_year"], self._fit_runs)
        return {name: tables[name] for name in _CAPTIONS if name in tables}

    def _captions(self) -> dict[str, str]:
        return dict(_CAPTIONS)

    def _stages(self) -> tuple[Result, ...]:
        return () if self.production is None else (self.production,)

    def _drawn_economy(self, generator: np.random.Generator) -> TurnoverEconomy:
        economy = self.economy
        if self.draws is not None and self.law_draws is not None:
            chosen = generator.integers(len(self.draws))
            values = np.append(self.draws[chosen], self.law_draws[chosen])
        elif self.joint_errors is not None:
            values = np.append(self.estimates, list(economy.laws.values()))
            values += generator.standard_normal(len(self.joint_errors)) @ self.joint_errors
        else:
            return super()._drawn_economy(generator)
        drawn = dict(zip((*names.PARAMETERS, *names.LAWS), values.tolist(), strict=True))
        return economy.replace(other_market_law=economy.other_market_law, **drawn)

    def _table(self, name: str) -> pd.DataFrame:
        columns = self.table_columns[name]
        return pd.DataFrame(dict(columns)).set_index(next(iter(columns)))

    @cached_property
    def _fit_runs(self) -> Floats | None:
        if not self.converged:
            return None
        seed = self.specification["fit"]["seed"]
        return simulate_fit(self.economy, self._table("by_year"), self.first_productivities, seed)
