"""The static model: who trades, and who survives, when productivity is drawn once and for all.

Write size = fixed_cost (productivity / cutoff)^(elasticity - 1): the variable profit of a plant
that does not trade. Given its import cost, which is drawn each year, a plant's profit in each
status is a line in size, and it takes the highest. Free entry then fixes the cutoff.
"""

from __future__ import annotations

import math
from dataclasses import asdict
from itertools import combinations

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.options import Options, checked, optional
from firmext.figures import Figure
from firmext.models.trade import figures
from firmext.models.trade.observed import BOTH, EXPORTS, IMPORTS, STATUSES
from firmext.records import Floats, Ints

REGIMES = {"autarky": (0,), "export only": (0, 1), "import only": (0, 2), "open": (0, 1, 2, 3)}
_PAIRS = tuple(combinations(range(4), 2))
_RULE = np.polynomial.legendre.leggauss(48)  # for each stretch of import costs without a kink


class _Market(Options):
    elasticity: float = checked(checks.finite)
    labour: float = checked(checks.positive)
    fixed_cost: float = checked(checks.positive)
    export_fixed_cost: float = checked(checks.finite)
    import_fixed_cost: float = checked(checks.finite)
    import_cost_spread: float = checked(checks.finite)
    complementarity: float = checked(checks.finite)
    export_gain: float = checked(checks.finite)
    import_gain: float = checked(checks.finite)
    entry_cost: float = checked(checks.positive)
    death_rate: float = checked(checks.positive)
    productivity_sd: float = checked(checks.positive)
    pareto_shape: float | None = optional(checks.finite)

    def _check(self) -> None:
        shape = math.inf if self.pareto_shape is None else self.pareto_shape
        for holds, need in (
            (self.elasticity > 1, "elasticity must be above 1"),
            (min(self.export_gain, self.import_gain) >= 1, "Both gains must be 1 or more"),
            (min(self.export_fixed_cost, self.import_fixed_cost) >= 0, "No cost may be negative"),
            (0 < self.complementarity <= 1, "complementarity must be above 0, and at most 1"),
            (0 <= self.import_cost_spread <= 1, "import_cost_spread must lie from 0 to 1"),
            (self.death_rate <= 1, "death_rate must be at most 1"),
            (shape > self.elasticity - 1, "pareto_shape must exceed elasticity - 1"),
        ):
            if not holds:
                raise SpecificationError(f"{need}.")

    @property
    def gains(self) -> Floats:
        return self.export_gain**EXPORTS * self.import_gain**IMPORTS

    @property
    def import_costs(self) -> Floats:
        """The lowest and the highest."""
        return self.import_fixed_cost * (1 + self.import_cost_spread * np.array([-1.0, 1.0]))

    def costs(self, import_cost: Floats) -> Floats:
        trade = self.export_fixed_cost * EXPORTS + import_cost[..., None] * IMPORTS
        return self.fixed_cost + self.complementarity**BOTH * trade

    def crossings(self, import_cost: Floats) -> Floats:
        """The size at which each pair of statuses pays the same; zero if there is none."""
        low, high = np.transpose(_PAIRS)
        costs, rise = self.costs(import_cost), self.gains[high] - self.gains[low]
        return (costs[..., high] - costs[..., low]) / np.where(rise == 0, np.inf, rise)

    def best(self, size: Floats, import_cost: Floats, statuses: tuple[int, ...]) -> Ints:
        profit = size[..., None] * self.gains - self.costs(import_cost)
        return np.array(statuses)[profit[..., statuses].argmax(axis=-1)]

    def totals(self, log_cutoff: float, statuses: tuple[int, ...]) -> tuple[Floats, float, float]:
        """For each candidate: the plants in each status, their revenue and their profit."""
        import_cost, weights = self._import_cost_rule()
        # Between two neighbouring crossings, one status is best throughout.
        edges = np.column_stack([np.zeros(weights.size), self.crossings(import_cost)])
        edges = np.sort(np.maximum(edges, self.fixed_cost))
        inside = np.column_stack([(edges[:, 1:] + edges[:, :-1]) / 2, 2 * edges[:, -1]])
        status = self.best(inside, import_cost[:, None], statuses)
        power = self.elasticity - 1
        logs = log_cutoff + np.log(edges / self.fixed_cost) / power
        plants, moment = (
            -np.diff(self._above(logs, each, log_cutoff), append=0) * weights[:, None]
            for each in (0, power)
        )
        variable = (self.fixed_cost * moment * self.gains[status]).sum()
        fixed = (plants * np.take_along_axis(self.costs(import_cost), status, axis=1)).sum()
        shares = np.bincount(status.ravel(), plants.ravel(), 4).astype(float)
        return shares, self.elasticity * variable, variable - fixed

    def _above(self, logs: Floats, power: float, log_cutoff: float) -> Floats:
        """The integral of (productivity / cutoff)^power, above each log productivity."""
        if self.pareto_shape is not None:
            rest = self.pareto_shape - power
            return (
                self.pareto_shape / rest * np.exp(-rest * np.maximum(logs, 0) - power * log_cutoff)
            )
        sd = self.productivity_sd
        tail = scipy.special.log_ndtr(power * sd - logs / sd)
        return np.exp(tail + (power * sd) ** 2 / 2 - power * log_cutoff)

    def _import_cost_rule(self) -> tuple[Floats, Floats]:
        """Nodes and weights, split wherever two crossings meet or one meets the marginal plant."""
        low, high = self.import_costs
        ends = np.column_stack([self.crossings(self.import_costs), np.full(2, self.fixed_cost)])
        first, last = ends[:, :, None] - ends[:, None, :]
        meet = first * last < 0
        kinks = np.unique(np.r_[0, first[meet] / (first - last)[meet], 1])
        nodes, weights = _RULE
        widths = np.diff(kinks)[:, None] / 2
        places = (kinks[:-1, None] + widths * (nodes + 1)).ravel()
        return low + (high - low) * places, (widths * weights).ravel()


class StaticTradeEquilibria(Counterfactual):
    """The static model under autarky, export only, import only and open trade.

    Attributes
    ----------
    frame : DataFrame
        By regime: the cutoff productivity, welfare as a log change from autarky, the mass of
        plants, their mean revenue and profit, and the share in each status.
    parameters : dict
    """

    parameters: dict[str, float | None]

    def cutoffs(self, import_cost: ArrayLike) -> pd.DataFrame:
        """With open trade, the sizes at which each pair of statuses pays the same.

        Size is fixed_cost (productivity / cutoff)^(elasticity - 1).
        """
        costs = checks.finite_floats("import_cost", import_cost).ravel()
        market, names = self._market, [f"{STATUSES[a]} v {STATUSES[b]}" for a, b in _PAIRS]
        parallel = [market.gains[a] == market.gains[b] for a, b in _PAIRS]
        sizes = np.where(parallel, np.nan, market.crossings(costs))
        return pd.DataFrame(sizes, pd.Index(costs, name="import_cost"), names)

    def _figures(self) -> dict[str, Figure]:
        market, cutoffs = self._market, self.frame["cutoff"]
        top = max(market.import_costs[1], market.fixed_cost)
        import_cost = np.linspace(0, top, 500)
        largest = 1.5 * max(market.crossings(np.array(top / 2))[[0, 1, 2]].max(), market.fixed_cost)
        size = np.linspace(market.fixed_cost, largest, 500)
        regions = market.best(size[:, None], import_cost[None, :], REGIMES["open"])

        reach = (largest / market.fixed_cost) ** (1 / (market.elasticity - 1))
        productivity = np.linspace(0.9 * cutoffs["autarky"], reach * cutoffs["open"], 600)
        curves = {name: self._curves(name, productivity) for name in ("autarky", "open")}
        return {
            "regions": figures.regions(import_cost, size, regions),
            "revenue_and_profit": figures.revenue_and_profit(curves),
        }

    def _precision(self) -> str:
        return "Welfare is the log change in real income from autarky."

    @property
    def _market(self) -> _Market:
        return _Market(**self.parameters)  # type: ignore[arg-type]

    def _curves(self, regime: str, productivity: Floats) -> pd.DataFrame:
        """Revenue and profit at the mean import cost."""
        market, ratio = self._market, productivity / self.frame.loc[regime, "cutoff"]
        size = market.fixed_cost * ratio ** (market.elasticity - 1)
        cost = market.import_costs.mean()
        status = market.best(size, np.array(cost), REGIMES[regime])
        variable = size * market.gains[status]
        profit = variable - market.costs(np.array(cost))[status]
        curves = {"Revenue": market.elasticity * variable, "Profit": profit}
        return pd.DataFrame(curves, productivity).mul(ratio >= 1, axis="index")


def solve_static(
    *,
    elasticity: float = 4.0,
    labour: float = 1000.0,
    fixed_cost: float = 1.0,
    export_fixed_cost: float = 2.0,
    import_fixed_cost: float = 2.0,
    import_cost_spread: float = 1.0,
    complementarity: float = 0.8,
    export_gain: float = 1.4,
    import_gain: float = 1.2,
    entry_cost: float = 5.0,
    death_rate: float = 0.1,
    productivity_sd: float = 0.4,
    pareto_shape: float | None = None,
) -> StaticTradeEquilibria:
    """Solve the paper's static model in its four regimes. Costs are in units of labour.

    Parameters
    ----------
    import_fixed_cost, import_cost_spread : float
        The import cost is uniform, with this mean, and within this fraction of it on each side.
    complementarity : float
        It multiplies the fixed costs of trade, for a plant that does both.
    export_gain, import_gain : float
        The factors by which exporting and importing multiply revenue.
    productivity_sd, pareto_shape : float
        Log productivity is normal about zero; or, given a shape, productivity is Pareto from one.
    """
    market = _Market(**locals())
    rows, convergence = {}, {}
    for regime, statuses in REGIMES.items():
        rows[regime], convergence[regime] = _equilibrium(market, statuses)
    frame = pd.DataFrame(rows).T.rename_axis("regime")
    frame.insert(1, "welfare", np.log(frame["cutoff"] / frame["cutoff"].iloc[0]))
    return StaticTradeEquilibria(
        title="The static model of importing and exporting",
        frame=frame,
        convergence=convergence,
        parameters=asdict(market),
    )


def _equilibrium(
    market: _Market, statuses: tuple[int, ...]
) -> tuple[dict[str, float], Convergence]:
    """A candidate's expected profit falls as the cutoff rises. Free entry equates it to a cost."""

    def surplus(log_cutoff: float) -> float:
        profit = max(market.totals(log_cutoff, statuses)[2], 1e-300)
        return math.log(profit) - math.log(market.death_rate * market.entry_cost)

    reach = 200 / max(market.elasticity - 1, 1)
    with np.errstate(all="ignore"):
        if not surplus(reach) < 0 < surplus(-reach) < math.inf:
            raise EstimationError(
                "No cutoff within reach makes entry just worth its cost. Check entry_cost, and the "
                "spread of productivity."
            )
        root, search = scipy.optimize.brentq(
            surplus, -reach, reach, xtol=1e-14, maxiter=500, full_output=True, disp=False
        )
    plants, revenue, profit = market.totals(root, statuses)
    active = plants.sum()
    row = {
        "cutoff": math.exp(root),
        "plants": market.labour * active / revenue,
        "mean_revenue": revenue / active,
        "mean_profit": profit / active,
        **dict(zip(STATUSES, plants / active, strict=True)),
    }
    residual = abs(surplus(root))
    return row, Convergence(converged=search.converged, steps=search.iterations, residual=residual)
