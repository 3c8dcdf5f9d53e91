"""The joint likelihood of profits and choices, with the components integrated out over nodes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from firmext.errors import EstimationError
from firmext.models.sunk_cost import structure as at
from firmext.models.sunk_cost._kernels import Choices
from firmext.models.sunk_cost.choices import Cells, Histories, Layout, Tabulator, collect_scores
from firmext.models.sunk_cost.grids import GridPlan
from firmext.models.sunk_cost.solver import even
from firmext.models.sunk_cost.structure import Structure
from firmext.records import Floats, Ints

REACH = 4.6  #: of the nodes at first, in stationary standard deviations
INEXACT, EXACT = 1e-7, 1e-11  #: tolerances for the plants' problem
_MOST_NODES = 200_000  # in a plane
_AT_ONCE = 2_000_000  # probabilities of nodes
_FEWEST_SHARING = 12  # histories: a run with its scores costs about as much as their years would
_MOST_RUNS = 32  # of each length
_TINY = 1e-100  # as FX_TINY in choice.h


@dataclass(frozen=True)
class Nodes:
    """Where the likelihood is integrated. Its scores are exact while these are held."""

    x1: Floats
    x2: Floats  #: in a year without exports
    table: Floats  #: the nodes of the tables in x2
    plan: GridPlan

    @property
    def work(self) -> float:
        """Of a likelihood and its scores, for any number of plants: 1 on the usual nodes."""
        return self.x1.size * self.x2.size * (self.x1.size + 100) / 75_000

    def serve(self, wanted: Nodes, slack: float) -> bool:
        """Whether these are nearly as close together, and reach nearly as far, as those wanted."""
        pairs = (self.x1, wanted.x1), (self.x2, wanted.x2)
        close = all(own[1] - own[0] <= slack * (other[1] - other[0]) for own, other in pairs)
        far = all(slack * own[0] <= other[0] + (other[1] - other[0]) / 2 for own, other in pairs)
        enough = np.all(slack * np.array(self.plan.points) >= wanted.plan.points)
        return bool(close and far and enough)


class Quadrature:
    """The likelihood of a panel's histories."""

    def __init__(self, observed: Cells, plan: GridPlan) -> None:
        self._observed, self.tabulator = observed, Tabulator(observed, plan)
        #: The work that is left, counted in nodes and not in seconds, so that a fit is repeatable.
        self.allowance = math.inf
        histories = observed.histories
        keys = np.where(observed.exports, -1, 4 * histories.cell + histories.past)
        slots, slot = np.unique(keys, return_inverse=True)
        self._slot, (self._cells, self._pasts) = np.maximum(slot - 1, 0), np.divmod(slots[1:], 4)
        self._probit = at.PROBIT in self._pasts
        distinct = histories.only(observed.distinct[0])
        self._runs = IdleRuns(observed, distinct, self._slot, self._cells)
        #: For each row, the same row of the history that stands for its own.
        self._same_rows = distinct.bounds[observed.distinct[1], 0][observed.history]
        self._same_rows += observed.age

    @property
    def exhausted(self) -> bool:
        return self.allowance <= 0

    def nodes(
        self, values: Mapping[str, float], fineness: float = 1.0, reach: float = REACH
    ) -> Nodes:
        """Nodes that suit these values. Any much coarser would make a false optimum."""
        s = Structure.of(values)
        sds = s.stationary_sds
        step1 = min(s.line_step, 1.25 * s.choice_step) / fineness
        step2 = min(0.8 * s.shock_sds[1], s.choice_step) / fineness
        if 4 * reach**2 * sds[0] * sds[1] / (step1 * step2) > _MOST_NODES:
            raise EstimationError(
                "The likelihood would need too many nodes at these values, since a component is "
                "almost constant or has a huge variance. Check start= and fixed=."
            )
        low, high = -(reach + 0.3) * sds[1], (reach + 0.3) * sds[1]
        if not self._probit:  # no plant stays out at far higher profits
            shocks = max(s.stay_shock_sd, s.entry_shock_sd)
            ample = abs(s.sunk_cost) + abs(s.fixed_cost) + abs(s.exit_cost) + 3 * reach * shocks
            least = s.mean_profit(self._observed.cell_rate).min() - (reach - 2.5) * sds[0]
            least += self._observed.shifts(values).min()
            high = min(high, max(math.log(ample) - least, 0))
        x2 = low + step2 * np.arange(8 * math.ceil(((high - low) / step2 + 1) / 8))
        layout = self.tabulator.layout(s, fineness)
        return Nodes(even(reach * sds[0], step1), x2, layout.x2, layout.plan)

    def logliks(self, values: Mapping[str, float], nodes: Nodes, tol: float = EXACT) -> Floats:
        """By plant."""
        (logliks,) = self._filter(values, nodes, None, tol)
        return self._observed.by_plant(logliks[self._observed.distinct[1]])

    def contributions(
        self, values: Mapping[str, float], nodes: Nodes, tol: float = EXACT
    ) -> tuple[Floats, Floats]:
        """Each plant's log-likelihood and scores."""
        if self.exhausted:
            raise EstimationError("The search has used up its allowance of work.")
        return self._by_plant(values, self._filter(values, nodes, "all", tol))

    def year_scores(self, values: Mapping[str, float], nodes: Nodes) -> tuple[Floats, Floats]:
        """Each plant's scores, and those in each year's mean log profit. No idle run is shared."""
        observed, law = self._observed, Structure.of(values).components
        choices, table = self._tables(values, nodes, "all", INEXACT, 0)
        histories = observed.histories.only(observed.distinct[0])
        answer = choices.filter(histories, law, nodes.x2, self._slot, table)
        by_year = observed.by_plant_and_year(answer[2][self._same_rows, 0])
        return self._by_plant(values, answer)[1], by_year

    def filtered(
        self, values: Mapping[str, float], nodes: Nodes, histories: Histories
    ) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        """In parts: some of the histories, and their last year's probabilities of some x1 and x2.

        Those lie on a line for an exporter, since their sum is seen, and else on the plane.
        """
        observed, law, x1, x2 = self._observed, Structure.of(values).components, nodes.x1, nodes.x2
        choices, table = self._tables(values, nodes, None, INEXACT, 0)
        ends, size = histories.bounds[:, 1] - 1, max(1, _AT_ONCE // table[0].size)
        sums = observed.log_profit[ends] - observed.means(values)[histories.cell[ends]]
        for exporting in (False, True):
            chosen = np.flatnonzero(observed.exports[ends] == exporting)
            for first in range(0, chosen.size, size):
                part = chosen[first : first + size]
                mass = np.zeros((part.size, table[0].size))
                choices.filter(histories.only(part), law, x2, self._slot, table, mass)
                if exporting:
                    yield part, mass[:, : x1.size], x1, sums[part, None] - x1
                else:
                    yield part, mass, np.repeat(x1, x2.size), np.tile(x2, x1.size)

    def _by_plant(self, values: Mapping[str, float], answer: list[Floats]) -> tuple[Floats, Floats]:
        """From a kernel's answer for the distinct histories."""
        observed, like = self._observed, self._observed.distinct[1]
        logliks, scores, by_row = answer
        scores = collect_scores(observed, values, scores[like], *by_row[self._same_rows, :2].T)
        return observed.by_plant(logliks[like]), observed.by_plant(scores)

    def _filter(
        self, values: Mapping[str, float], nodes: Nodes, scores: str | None, tol: float
    ) -> list[Floats]:
        s, runs = Structure.of(values), self._runs
        self.allowance -= nodes.work * (3 + len(self._observed.traits)) / (4 if scores else 16)
        choices, table = self._tables(values, nodes, scores, tol, runs.count)
        used = None if self._probit else 1 + at.PROBIT_SCORES.start
        runs.fill(table[:, :used], s, nodes.x1, nodes.x2)
        return choices.filter(runs.histories, s.components, nodes.x2, runs.slot, table)

    def _tables(
        self, values: Mapping[str, float], nodes: Nodes, scores: str | None, tol: float, spare: int
    ) -> tuple[Choices, Floats]:
        layout = Layout(nodes.plan, nodes.x1, nodes.table)
        choices = self.tabulator.choices(values, layout, scores=scores, on_nodes=True, tol=tol)
        return choices, choices.staying_out(nodes.x1, nodes.x2, self._cells, self._pasts, spare)


class IdleRuns:
    """The years without exports that open or close a history, worked out once for all who share.

    A closing run is one factor in its first year: the probability, at each node, of staying out
    from then on. An opening run is one factor in its last year, by the same recursion, since a
    stationary normal autoregression has the same law backwards in time. The filter then sees
    shorter ``histories``, and each row's ``slot``. Runs take ``count`` slots after those of single
    years, which are given. A run ends where the plant's type changes.
    """

    def __init__(self, observed: Cells, histories: Histories, slot: Ints, slot_cell: Ints) -> None:
        self.slot, self._rates = slot.copy(), observed.cell_rate[slot_cell]
        #: For each length, the slots of the runs' own years, and of the shorter runs that they add.
        self._lengths: list[tuple[Ints, Ints]] = []
        kind = np.where(observed.exports, -1, observed.cell_type[histories.cell])
        ends: Ints = histories.bounds - np.array([0, 1])  # the first and the last row that are left
        growing, inwards = kind[ends] >= 0, np.array([1, -1])
        growing[:, 1] &= ~observed.idle[observed.history[ends[:, 0]]]
        while True:
            history, side = np.nonzero(growing & (ends[:, :1] < ends[:, 1:]))
            edge = ends[history, side]
            row = edge + inwards[side]
            keys = np.where(kind[row] == kind[edge], slot[row] * self._rates.size, -1)
            keys = np.where(keys < 0, -1, keys + self.slot[edge])
            runs, run, counts = np.unique(keys, return_inverse=True, return_counts=True)
            shared = np.flatnonzero((runs >= 0) & (counts >= _FEWEST_SHARING))
            shared = np.sort(shared[np.argsort(-counts[shared], kind="stable")[:_MOST_RUNS]])
            if not shared.size:
                break
            joined = np.isin(run, shared)
            growing[history, side] = joined
            ends[history[joined], side[joined]] = row[joined]
            self.slot[row[joined]] = self._rates.size + np.searchsorted(shared, run[joined])
            own, rest = np.divmod(runs[shared], self._rates.size)
            self._lengths.append((own, rest))
            self._rates = np.append(self._rates, self._rates[own])
        self.count = self._rates.size - slot_cell.size
        self.histories = histories._replace(bounds=ends + np.array([0, 1]))

    def fill(self, table: Floats, s: Structure, x1: Floats, x2: Floats) -> None:
        """Put each run's probability and scores in the last slots of ``Choices.staying_out``."""
        (one, *one_derivatives), (two, *two_derivatives) = _step(s, 0, x1), _step(s, 1, x2)
        first = len(table) - self.count
        for own, rest in self._lengths:
            runs, beyond = table[first : first + own.size], table[rest]
            probability, scores, first = beyond[:, :1], beyond[:, 1:], first + own.size
            if scores.size:
                # Only the run's own year keeps a score in its mean profit.
                gaps = self._rates[rest, None, None] - s.exchange_rate_mean
                scores[:, at.LEVEL] += scores[:, at.MEAN_PROFIT]
                scores[:, at.EFFECT] += gaps * scores[:, at.MEAN_PROFIT]
                scores[:, at.MEAN_PROFIT] = 0
                scores *= probability
            along = (beyond.reshape(-1, x2.size) @ two.T).reshape(beyond.shape)
            moved = one @ along
            expected, derivatives = np.maximum(moved[:, :1], _TINY), moved[:, 1:]
            if scores.size:
                for k, place in enumerate((at.RHO, at.SD)):
                    derivatives[:, place] += one_derivatives[k] @ along[:, 0]
                    derivatives[:, place + 1] += one @ probability[:, 0] @ two_derivatives[k].T
            runs[:, :1] = np.maximum(table[own, :1] * expected, _TINY)
            np.add(table[own, 1:], derivatives / expected, out=runs[:, 1:])


def _step(s: Structure, k: int, nodes: Floats) -> tuple[Floats, Floats, Floats]:
    """A component's transition from row to column, with derivatives in its persistence and s.d."""
    rho, sd = s.persistences[k], s.shock_sds[k]
    shocks = (nodes - rho * nodes[:, None]) / sd
    weights = np.exp(-np.minimum(shocks**2 / 2, 100)) * (nodes[1] - nodes[0]) / sd
    weights /= math.sqrt(2 * math.pi)
    in_log_sd = weights * (shocks**2 - 1)
    in_rho = weights * shocks * nodes[:, None] / sd - in_log_sd * rho / (1 - rho * rho)
    return weights, in_rho, in_log_sd / s.stationary_sds[k]
