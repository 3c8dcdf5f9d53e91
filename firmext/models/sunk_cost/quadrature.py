"""The joint likelihood of profits and choices, with the components integrated out over nodes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from firmext.errors import EstimationError
from firmext.models.sunk_cost._kernels import Choices
from firmext.models.sunk_cost.choices import Tabulator, collect_scores, even, table_axis
from firmext.models.sunk_cost.grids import GridPlan
from firmext.models.sunk_cost.idle_runs import IdleRuns
from firmext.models.sunk_cost.observed import Histories, Observed
from firmext.models.sunk_cost.structure import PROBIT, Structure
from firmext.records import Floats

_MOST_NODES = 200_000  # in a plane
_CHOICE_STEPS = 0.14, 0.42  # the least and the most, in log profit


@dataclass(frozen=True)
class Nodes:
    """Where the likelihood is integrated. Its scores are exact while these are held."""

    x1: Floats
    x2: Floats  #: in a year without exports
    table: Floats  #: the nodes of the tables in x2
    plan: GridPlan

    def serve(self, wanted: Nodes, slack: float) -> bool:
        """Whether these are nearly as close together, and reach nearly as far, as those wanted."""
        pairs = (self.x1, wanted.x1), (self.x2, wanted.x2)
        close = all(own[1] - own[0] <= slack * (other[1] - other[0]) for own, other in pairs)
        far = all(slack * own[0] <= other[0] + (other[1] - other[0]) / 2 for own, other in pairs)
        enough = np.all(slack * np.array(self.plan.points) >= wanted.plan.points)
        return bool(close and far and enough)


class Quadrature:
    """The likelihood of a panel's histories."""

    def __init__(self, observed: Observed, plan: GridPlan) -> None:
        self.observed, self.plan, self._tabulator = observed, plan, Tabulator(observed)
        histories = observed.histories
        keys = np.where(observed.exports, -1, 4 * histories.cell + histories.past)
        slots, slot = np.unique(keys, return_inverse=True)
        self._slot, (self._cells, self._pasts) = np.maximum(slot - 1, 0), np.divmod(slots[1:], 4)
        distinct = histories.only(observed.distinct[0])
        self._runs = IdleRuns(observed, distinct, self._slot, self._cells)
        #: For each row, the same row of the history that stands for its own.
        self._twin_rows = distinct.bounds[observed.distinct[1], 0][observed.history]
        self._twin_rows += observed.age

    def nodes(self, values: Mapping[str, float], fineness: float = 1.0) -> Nodes:
        """Nodes that suit these values. Any much coarser would make a false optimum."""
        s = Structure.of(values)
        (one, two, _), spreads = s.shock_sds, s.spreads
        bend = (1 + s.persistence_1**2) / s.variance_1 + (1 + s.persistence_2**2) / s.variance_2
        choice = _choice_step(s)
        step1 = min(one, two, 1.35 / math.sqrt(bend), 1.25 * choice) / fineness
        step2 = min(0.8 * two, choice) / fineness
        reach = 4.6 + 1.5 * math.log2(fineness)
        if 4 * reach**2 * spreads[0] * spreads[1] / (step1 * step2) > _MOST_NODES:
            raise EstimationError(
                "The likelihood would need too many nodes at these values, since a component is "
                "almost constant or has a huge variance. Check start= and fixed=."
            )
        low, high = -(reach + 0.3) * spreads[1], (reach + 0.3) * spreads[1]
        if not (self._pasts == PROBIT).any():  # no plant stays out at far higher profits
            shocks = max(s.stay_shock_sd, s.entry_shock_sd)
            ample = abs(s.sunk_cost) + abs(s.fixed_cost) + abs(s.exit_cost) + 3 * reach * shocks
            gaps = s.mean_profit(self.observed.cell_rate) - s.profit_level
            least = self.observed.levels(values).min() + gaps.min() - (reach - 2.5) * spreads[0]
            high = min(high, max(math.log(ample) - least, 0))
        x2 = low + step2 * np.arange(8 * math.ceil(((high - low) / step2 + 1) / 8))
        plan = self.plan.covering(s.weakness(self.observed.cell_rate)).sized(s.persistences)
        return Nodes(even(reach * spreads[0], step1), x2, table_axis(s, 1, fineness), plan)

    def logliks(self, values: Mapping[str, float], nodes: Nodes, tol: float = 1e-11) -> Floats:
        """By plant."""
        (logliks,) = self._filter(values, nodes, None, tol)
        return self.observed.by_plant(logliks[self.observed.distinct[1]])

    def contributions(
        self, values: Mapping[str, float], nodes: Nodes, tol: float = 1e-11
    ) -> tuple[Floats, Floats]:
        """Each plant's log-likelihood and scores."""
        observed, like = self.observed, self.observed.distinct[1]
        logliks, scores, by_row = self._filter(values, nodes, "all", tol)
        in_mean, in_level = (by_row[:, k][self._twin_rows] for k in range(2))
        scores = collect_scores(observed, values, scores[like], in_mean, in_level)
        return observed.by_plant(logliks[like]), observed.by_plant(scores)

    def last_states(
        self, values: Mapping[str, float], nodes: Nodes, histories: Histories
    ) -> Floats:
        """Given each history, the chance of each node in its last year: on a line or a plane."""
        mass = np.zeros((len(histories.bounds), nodes.x1.size * nodes.x2.size))
        choices, table = self._tables(values, nodes, None, 1e-7, 0)
        choices.filter(
            histories, Structure.of(values).components, nodes.x2, self._slot, table, mass
        )
        return mass

    def _filter(
        self, values: Mapping[str, float], nodes: Nodes, scores: str | None, tol: float
    ) -> list[Floats]:
        s, runs = Structure.of(values), self._runs
        choices, table = self._tables(values, nodes, scores, tol, runs.count)
        runs.fill(table, s, nodes.x1, nodes.x2)
        return choices.filter(runs.histories, s.components, nodes.x2, runs.slot, table)

    def _tables(
        self, values: Mapping[str, float], nodes: Nodes, scores: str | None, tol: float, spare: int
    ) -> tuple[Choices, Floats]:
        choices = self._tabulator.choices(
            values, nodes.plan, nodes.x1, nodes.table, scores=scores, on_nodes=True, tol=tol
        )
        return choices, choices.staying_out(nodes.x1, nodes.x2, self._cells, self._pasts, spare)


def _choice_step(s: Structure) -> float:
    """A step in log profit over which the chance of exporting changes a good deal.

    At a threshold the payoff rises with log profit by about half the costs that it must cover, so
    a shock that is small beside those costs makes a sharp edge.
    """
    fixed = abs(s.fixed_cost) + abs(s.exit_cost)
    sharpness = max((abs(s.sunk_cost) + fixed) / s.entry_shock_sd, fixed / s.stay_shock_sd)
    return float(np.clip(2 / (sharpness + 1e-9), *_CHOICE_STEPS))
