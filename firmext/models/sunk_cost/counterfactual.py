"""Experiments: a new exchange-rate regime, believed or not; other costs; less heterogeneity.

The distribution of plants is carried forward on a lattice, over all paths of the exchange rate.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from firmext.estimation.convergence import Convergence
from firmext.estimation.counterfactual import Counterfactual
from firmext.models.sunk_cost import figures, population
from firmext.models.sunk_cost.grids import GridPlan
from firmext.models.sunk_cost.population import INITIAL_AXES, Lattice
from firmext.models.sunk_cost.programme import Programme
from firmext.models.sunk_cost.solution import solve_programme
from firmext.models.sunk_cost.structure import LAWS, Structure
from firmext.records import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from firmext.models.sunk_cost.economy import SunkCostEconomy

#: Means over all plants. The last three add up to the change in exports since year 0.
_TOTALS = ["exporters", "entries", "exits", "exports", "continuing", "entrants", "quitters"]
_CAPTIONS = {
    "outcome": "The scenario against the benchmark, averaged over all paths of the exchange rate. "
    "Participation and the rates of entry and exit are in percentage points, and the rest in "
    "percent. The change in exports is split among plants that export both in year 0 and now "
    "(continuing), only now (entrants), and only in year 0 (quitters).",
    "levels": "Participation, entry per non-exporter and exit per exporter in percent, and exports "
    "per plant, non-exporters included.",
}


class SunkCostCounterfactual(Counterfactual):
    """An experiment's path, a row a year.

    Attributes
    ----------
    frame : DataFrame
        The scenario against the benchmark. A column with a suffix, such as
        ``participation_if_not_credible``, is the same experiment under that other assumption.
    levels : DataFrame
        The benchmark and the scenario themselves.
    """

    levels: pd.DataFrame

    def figures(self) -> dict[str, Figure]:
        return {"outcome": figures.experiment(self.frame, self._shade)}

    def _headline(self) -> pd.DataFrame:
        shown = [name for name in self.frame if name.startswith("participation")]
        years = self.frame.index
        rows = years.isin([1, 2, 5, 10, 25, years[-1]])
        return self.frame.loc[rows, ["exchange_rate", *shown, "entry_rate", "exit_rate", "exports"]]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"outcome": self.frame, "levels": self.levels}

    def _captions(self) -> dict[str, str]:
        return dict(_CAPTIONS)


@dataclass(frozen=True)
class _World:
    """What happens from year 1 on."""

    economy: SunkCostEconomy
    shifts: Floats  #: of the exchange rate, by year
    believed_shift: float = 0.0  #: of its mean
    believed_law: Mapping[str, float] | None = None
    scale: float = 1.0  #: of the initial components


class _Runner:
    def __init__(self) -> None:
        self._solved: dict[tuple[Structure, GridPlan], Programme] = {}

    def convergence(self) -> dict[str, Convergence]:
        records = [each for solved in self._solved.values() for each in solved.convergence.values()]
        return {"plants' problem": max(records, key=lambda each: (not each.converged, each.steps))}

    def run(self, before: SunkCostEconomy, world: _World) -> pd.DataFrame:
        """The totals by year, from the initial state of the economy ``before``."""
        shares = np.array(before.type_shares) / sum(before.type_shares)
        totals = sum(share * self._one_type(before, world, k) for k, share in enumerate(shares))
        return pd.DataFrame(totals, columns=_TOTALS).rename_axis("year")

    def _solve(self, structure: Structure, plan: GridPlan) -> Programme:
        if (structure, plan) not in self._solved:
            self._solved[structure, plan] = solve_programme(structure, plan)
        return self._solved[structure, plan]

    def _initial(self, economy: SunkCostEconomy, kind: int) -> tuple[Lattice, Floats, Floats]:
        """Year 0's lattice, the plants out of the market and in it, and their profits."""
        s, rate = economy._structures()[kind], economy.initial_exchange_rate
        gap = np.array([0.0 if rate is None else rate - s.exchange_rate_mean])
        if economy.initial_distribution is not None:
            one, two = (axis * sd for axis, sd in zip(INITIAL_AXES, s.spreads, strict=False))
            lattice, mass = Lattice(gap, one, two), economy.initial_distribution[kind][:, None]
            return lattice, mass / mass.sum(), lattice.profit(s)
        lattice = replace(Lattice.for_economy(s), rate=gap)
        solved = self._solve(s, economy._plan().covering(-gap / s.spreads[2]))
        profit = lattice.profit(s)
        enters, stays = population.chances(s, profit, lattice.expected(solved, solved.value))
        share = enters + (stays - enters) * lattice.expected(solved, solved.share)
        return lattice, lattice.stationary(s) * np.array([1 - share, share]), profit

    def _one_type(self, before: SunkCostEconomy, world: _World, kind: int) -> Floats:
        start, (outside, inside), profit = self._initial(before, kind)
        start = replace(start, x1=world.scale * start.x1, x2=world.scale * start.x2)
        s = world.economy._structures()[kind]
        lattice = Lattice.for_economy(s, float(start.rate[0]))
        level = s.profit_level + s.exchange_rate_effect * world.believed_shift
        believed = s._replace(profit_level=level, **(world.believed_law or {}))
        surprises = world.shifts - world.believed_shift
        reach = 2 * s.spreads[2] + abs(start.rate[0])
        weak = -np.array([surprises.min() - reach, surprises.max() + reach]) / believed.spreads[2]
        solved = self._solve(believed, world.economy._plan().covering(weak))

        # Plants by status now, in three parts: out in year 0, in then, and their exports then.
        none, first = np.zeros_like(inside), np.sum(inside * profit)
        mass = np.array([[outside, none, none], [none, inside, inside * profit]])
        rows = [[inside.sum(), np.nan, np.nan, first, 0, 0, 0]]
        steps, later = lattice.steps_from(start, s), lattice.steps_from(lattice, s)
        for year, shift in enumerate(world.shifts):
            if year == 0 or shift != world.shifts[year - 1]:
                profit = lattice.profit(s, shift)
                gain = lattice.expected(solved, solved.value, surprises[year])
                enters, stays = population.chances(s, profit, gain)
            mass = population.advance(mass, later if year else steps)
            entering, leaving = mass[0] * enters, mass[1] * (1 - stays)
            flows = entering[:2].sum(), leaving[:2].sum()
            entering -= leaving
            mass[0] -= entering
            mass[1] += entering
            counts = [mass[1, :2].sum(), *flows]
            new, old = (np.vdot(each, profit) for each in mass[1, :2])
            rows.append([*counts, new + old, old - mass[1, 2].sum(), new, -mass[0, 2].sum()])
        return np.array(rows)


def run_experiment(
    economy: SunkCostEconomy,
    changes: Mapping[str, float],
    *,
    shift: float,
    permanent: bool,
    credible: bool,
    heterogeneity: float,
    keep: str,
    years: int,
) -> SunkCostCounterfactual:
    runner, new_law = _Runner(), not changes.keys().isdisjoint(LAWS)

    @cache
    def benchmark_at(scale: float) -> tuple[SunkCostEconomy, pd.DataFrame]:
        before = _scaled(economy, scale, keep)
        return before, runner.run(before, _World(before, np.zeros(years)))

    def compare(scale: float, believed: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        before, benchmark = benchmark_at(scale if shift else 1.0)
        after = _scaled(economy.replace(**changes), scale, keep)
        fading = 1.0 if permanent else after.exchange_rate_persistence
        world = _World(after, shift * fading ** np.arange(years), scale=1.0 if shift else scale)
        if not believed:
            world = replace(world, believed_law=economy.laws)
        elif permanent:
            world = replace(world, believed_shift=shift)
        frame, levels = _tables(benchmark, runner.run(before, world), economy.demand_elasticity)
        frame.insert(0, "exchange_rate", 100 * np.expm1(np.append(0, world.shifts)))
        return frame, levels

    frame, levels = compare(heterogeneity, credible)
    others = {}
    if new_law or (shift and permanent):
        others["if_not_credible" if credible else "if_credible"] = heterogeneity, not credible
    if shift and heterogeneity != 1:
        others["at_full_heterogeneity"] = 1.0, credible
    for suffix, assumptions in others.items():
        other = compare(*assumptions)[0]
        frame = frame.join(other[["participation", "exports"]].add_suffix(f"_{suffix}"))

    parts = [f"{name} = {value:g}" for name, value in changes.items()]
    if shift:
        kind = "depreciation" if shift < 0 else "appreciation"
        parts.append(
            f"{'lasting' if permanent else 'passing'} {kind} of {abs(math.expm1(shift)):.1%}"
        )
    parts += ["not credible"] * (not credible)
    parts += [f"heterogeneity times {heterogeneity:g}"] * (heterogeneity != 1)
    convergence = runner.convergence()
    failures = [
        each.failure(f"The {name}") for name, each in convergence.items() if not each.converged
    ]
    return SunkCostCounterfactual(
        title=f"Exporting with {', '.join(parts) or 'no change'}",
        frame=frame,
        levels=levels,
        convergence=convergence,
        warnings=(*economy.cautions, *failures),
    )


def _scaled(economy: SunkCostEconomy, scale: float, keep: str) -> SunkCostEconomy:
    """The economy with both components of log profit multiplied."""
    one, two, _ = economy._structures()[0].spreads
    lost = (1 - scale**2) * (one**2 + two**2) / 2 if keep == "mean" else 0.0
    return economy.replace(
        profit_level=economy.profit_level + lost,
        variance_1=scale**2 * economy.variance_1,
        variance_2=scale**2 * economy.variance_2,
    )


def _tables(
    benchmark: pd.DataFrame, scenario: pd.DataFrame, elasticity: float | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    def rates(totals: pd.DataFrame) -> pd.DataFrame:
        before = totals["exporters"].shift()
        shares = {
            "participation": totals["exporters"],
            "entry_rate": totals["entries"] / (1 - before),
            "exit_rate": totals["exits"] / before,
        }
        return (100 * pd.DataFrame(shares)).assign(exports=(elasticity or 1) * totals["exports"])

    old, new = rates(benchmark), rates(scenario)
    gaps = 100 * (scenario - benchmark)[_TOTALS[3:]].div(benchmark["exports"], axis=0)
    gaps.columns = ["exports", *(f"exports_{name}" for name in _TOTALS[4:])]
    frame = (new - old).drop(columns="exports").join(gaps)
    frame.loc[0] = 0.0
    return frame, old.add_prefix("benchmark_").join(new.add_prefix("scenario_"))
