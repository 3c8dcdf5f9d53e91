"""``ImportExportEconomy``: the dynamic model at given parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.estimation.options import checked, optional
from firmext.models.trade import static
from firmext.models.trade.bellman import Problem
from firmext.models.trade.counterfactual import (
    BANS,
    ImportExportCounterfactual,
    TradeEconomy,
    TradeExperiment,
    experiment_names,
)
from firmext.models.trade.grid import LIMITS, Grid, Layout, needed_range
from firmext.models.trade.histories import as_panel, check_size
from firmext.models.trade.observed import ALL_STATUSES
from firmext.models.trade.parameters import FACTORS, NAMES, Theta, check_ranges
from firmext.models.trade.simulate import simulate_plants

_WIDER = 10.0  # how far a grid that was cut short is stretched, to see whether that matters
#: The fields that are also options of a fit.
SETTINGS = ("discount", "centred_export_shock", "grid", "nodes")
_EXPERIMENTS = (*BANS, "no_complementarity")


class _Experiment(TradeExperiment):
    changes: dict[str, float] = checked(checks.named_numbers, (*NAMES, "discount"))
    experiment: Sequence[str] | None = optional(experiment_names, _EXPERIMENTS)

    def _check(self) -> None:
        check_ranges(self.changes)


class ImportExportEconomy(TradeEconomy):
    """An industry whose plants exit, export and import (Kasahara and Lapham 2005).

    The defaults are the paper's estimates for Chile, in millions of 1990 US dollars. Costs and
    shock scales are in units of revenue: each is the true amount times the elasticity of demand.

    Attributes
    ----------
    home_demand, foreign_demand, trend, import_effect : float
        Log sales in a market are its demand, plus the trend times the years since the first, plus
        log productivity, plus the import effect for a plant that imports.
    export_shock_sd : float
        Of a passing shock to log exports, which plants do not foresee.
    persistence, productivity_sd, entrant_sd : float
        Log productivity is AR(1) about zero. Candidates for entry draw it about zero too.
    fixed_cost, export_fixed_cost, import_fixed_cost : float
        Paid every year.
    export_sunk_cost, import_sunk_cost : float
        Paid on starting, and again after any year without.
    fixed_complementarity, sunk_complementarity : float
        These multiply the fixed and the sunk costs of trade, in a year of doing both.
    export_sunk_factor, import_sunk_factor : float
        These multiply one sunk cost, for a plant that did the other last year.
    trade_shock_scale, exit_shock_scale : float
        Of the logit shocks to the choice of status, and to the choice to stay.
    death_rate : float
        The probability of a forced exit.
    discount : float
        It already allows for forced exit and for growth.
    centred_export_shock : bool
        Whether the export shock has mean one. By default it has median one.
    grid : {"uniform", "hermite"}
        The first is converged. The second is the paper's, which cuts off the largest plants.
    nodes : int, optional
    span : two floats, optional
        The uniform grid's range of log productivity. Both follow the parameters by default.
    caveats : tuple of str
        The warnings of a fit that ended badly, which every counterfactual repeats.

    References
    ----------
    Kasahara and Lapham (2005).

    Examples
    --------
    >>> economy = fx.ImportExportEconomy(export_sunk_cost=30)
    >>> print(economy.counterfactual(experiment="autarky", elasticity=4))
    """

    home_demand: float = -1.046
    foreign_demand: float = -3.317
    import_effect: float = 0.040
    persistence: float = 0.990
    productivity_sd: float = 0.417
    fixed_cost: float = 2.032
    export_fixed_cost: float = 2.342
    import_fixed_cost: float = 1.811
    fixed_complementarity: float = 0.217
    export_sunk_cost: float = 42.622
    import_sunk_cost: float = 38.330
    sunk_complementarity: float = 0.873
    export_sunk_factor: float = 0.961
    import_sunk_factor: float = 0.938
    trade_shock_scale: float = 9.093
    exit_shock_scale: float = 8.944
    death_rate: float = 0.037
    entrant_sd: float = 1.223
    export_shock_sd: float = 2.565
    trend: float = 0.052
    discount: float = 0.96
    centred_export_shock: bool = False
    grid: str = "uniform"
    nodes: int | None = None
    span: Sequence[float] | None = None
    caveats: tuple[str, ...] = ()

    #: The paper's static model, which has parameters of its own.
    static = staticmethod(static.solve_static)
    Experiment, _experiments, _idle = _Experiment, _EXPERIMENTS, ("trend", "export_shock_sd")
    _instead = "Growth enters through discount, and expected exports through foreign_demand."

    def __post_init__(self) -> None:
        fields = vars(self)
        fields |= {name: checks.finite(name, fields[name]) for name in NAMES}
        check_ranges(self._theta._asdict())
        checks.discount_factor(self.discount)
        checks.flag("centred_export_shock", self.centred_export_shock)
        if (span := self._layout.span) is not None:
            fields["span"] = tuple(map(float, span))
        super().__post_init__()

    @property
    def params(self) -> pd.Series:
        """The twenty parameters that ``ImportExport.fit`` estimates."""
        return pd.Series(self._theta, pd.Index(NAMES, name="parameter"), name="value")

    def simulate(self, *, plants: int = 7234, years: int = 7, seed: int = 0) -> Panel:
        """Draw a panel from the stationary equilibrium, with years from 1990.

        ``plants`` is the expected number that ever appear, entrants included. The columns are
        plant, year, revenue, exports and imports. The model says only whether a plant imports,
        so imports are a token tenth of revenue.
        """
        check_size(plants, years, seed)
        problem, centred = cast(Problem, self.solve()._industry), self.centred_export_shock
        return as_panel(
            simulate_plants(problem, plants=plants, years=years, centred=centred, seed=seed)
        )

    def counterfactual(
        self,
        changes: Mapping[str, float] | None = None,
        *,
        experiment: str | Sequence[str] | None = None,
        elasticity: float | None = None,
        years: int | None = None,
        seed: int = 0,
    ) -> ImportExportCounterfactual:
        """Compare stationary equilibria, with prices fixed and with prices in equilibrium.

        With neither ``changes`` nor ``experiment``, run the paper's four experiments.

        Parameters
        ----------
        changes : dict
            New values of parameters, or of the discount factor. They apply to every experiment.
        experiment : str or list of str
            From "no_exports", "no_imports", "autarky" and "no_complementarity".
        elasticity : float
            Of demand. The data do not identify it. It turns welfare into a change of real income.
        years : int
            Also trace the first years after the change, with prices and candidates for entry held.
        seed : int
            Nothing is simulated, so it matters only to a result's ``draws``.
        """
        return self._counterfactual(self._experiment(locals()))

    @property
    def _theta(self) -> Theta:
        return Theta(*map(vars(self).__getitem__, NAMES))

    @property
    def _layout(self) -> Layout:
        return Layout(self.grid, self.nodes, self.span)

    def _grid(self, other: ImportExportEconomy, near: Any = None) -> Grid:
        grid = self._layout.build(self._theta)
        ours, theirs = grid.nodes, other._layout.build(other._theta).nodes
        if self.grid != "uniform" or np.array_equal(ours, theirs):
            return grid
        low, high = min(ours[0], theirs[0]), max(ours[-1], theirs[-1])
        count = math.ceil((high - low) / min(ours[1] - ours[0], theirs[1] - theirs[0])) + 1
        layout = Layout(nodes=count, span=(low, high))
        layout.build(other._theta)  # which refuses a grid too large for the other's transitions
        return layout.build(self._theta)

    def _industry(
        self, grid: Grid, statuses: tuple[int, ...] = ALL_STATUSES, near: Any = None
    ) -> Problem:
        start = None
        if near:
            logs = np.log(np.maximum(near.value, 1e-300)).T
            start = np.exp([np.interp(grid.nodes, near.nodes, each) for each in logs]).T
        return Problem(self._theta, grid, self.discount, statuses=statuses, start=start)

    def _warnings(self, problem: Problem) -> list[str]:
        theta, uniform, warnings = self._theta, self.grid == "uniform", []
        step, sd = problem.nodes[1] - problem.nodes[0], min(self.productivity_sd, self.entrant_sd)
        if uniform and step > 1.25 * sd:
            warnings.append(
                f"The grid's nodes are {step:.3g} apart, too far for shocks with a standard "
                f"deviation of {sd:.3g}, so expectations are inaccurate. Raise nodes, or leave it "
                "out."
            )
        if not problem.convergence.converged:
            warnings.append(problem.convergence.failure("The Bellman equation"))
        if uniform and self.span is None and needed_range(theta)[1] > LIMITS[1]:
            wider = Layout(span=(problem.nodes[0], LIMITS[1] + _WIDER)).build(theta)
            change = self._industry(wider, problem.statuses).entry_value / problem.entry_value - 1
            if abs(change) > 1e-4:
                warnings.append(
                    f"With persistence {self.persistence:.4g}, plants outgrow the grid: a wider "
                    f"one changes the entry cost by {100 * change:.3g}%. The entry cost, means of "
                    "revenue and welfare are not reliable. Hold persistence further from one."
                )
        return warnings

    def _changed(self, experiment: _Experiment, name: str) -> ImportExportEconomy:
        own = dict.fromkeys(FACTORS, 1.0) if name == "no_complementarity" else {}
        return self.replace(**own | experiment.changes) if own or experiment.changes else self
