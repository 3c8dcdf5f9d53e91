"""Cells of plants, and their choice probabilities as the kernels' tables in the components."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmext.errors import SpecificationError
from firmext.kernels.memory import require_room
from firmext.models.sunk_cost import _kernels
from firmext.models.sunk_cost import structure as at
from firmext.models.sunk_cost.bellman import ValueFunction, weight_derivatives
from firmext.models.sunk_cost.grids import Grid, GridPlan
from firmext.models.sunk_cost.observed import Observed
from firmext.models.sunk_cost.solver import even, require_solved
from firmext.models.sunk_cost.structure import Structure
from firmext.records import Floats, Ints

_REACH = 5.0  # of a table, in stationary standard deviations
_MOST_TYPES = 200
_FEW_VALUES = 10  # a control with no more than these is taken as it is


class Histories(NamedTuple):
    """As ``fx_histories`` in sunk_cost.h."""

    bounds: Ints
    cell: Ints
    past: Ints
    log_profit: Floats

    def only(self, chosen: Ints) -> Histories:
        return self._replace(bounds=self.bounds[chosen])


@dataclass(frozen=True)
class Cells(Observed):
    """Rows sorted into cells: a year and a type of plant, which is a mix of the controls' values.

    Plants of one type have the same mean log profit at any exchange rate, and so one problem.
    """

    histories: Histories
    cell_type: Ints
    cell_rate: Floats
    traits: Floats  #: by type: the controls' values

    @classmethod
    def of(cls, observed: Observed, first_year: int) -> Cells:
        """``first_year`` stands for the past of a history's first row."""
        controls, notes = dict(observed.controls), list(observed.notes)
        for name, values in observed.controls.items():
            if name != at.TREND and np.unique(values).size > _FEW_VALUES:
                cuts = np.quantile(values, [0.25, 0.5, 0.75])
                place = np.unique(np.searchsorted(cuts, values), return_inverse=True)[1]
                controls[name] = (np.bincount(place, values) / np.bincount(place))[place]
                classes = f"{place.max() + 1} classes"
                notes.append(f"{name} is cut at its quartiles into {classes}, each at its mean.")
        traits, row_type = np.empty((1, 0)), np.zeros_like(observed.period)
        if controls:
            by_row = np.transpose([*controls.values()])
            traits, row_type = np.unique(by_row, axis=0, return_inverse=True)
        if len(traits) > _MOST_TYPES:
            raise SpecificationError(
                f"The controls make {len(traits):,} types of plant, each with a dynamic problem of "
                f"its own. The most is {_MOST_TYPES}: use fewer or coarser ones, or ExportEntry."
            )
        years = observed.years.size
        cells, cell = np.unique(row_type.ravel() * years + observed.period, return_inverse=True)
        past = np.where(observed.age == 0, first_year, observed.past).astype(np.intp)
        fields = {name: getattr(observed, name) for name in Observed.__dataclass_fields__}
        fields.update(controls=controls, notes=notes)
        return cls(
            **fields,
            histories=Histories(observed.bounds, cell, past, observed.log_profit),
            cell_type=cells // years,
            cell_rate=observed.exchange_rate[cells % years],
            traits=traits,
        )

    @cached_property
    def distinct(self) -> tuple[Ints, Ints]:
        """Histories that differ, and which of them each history equals. Only the idle ones tie."""
        idle = np.flatnonzero(self.idle)
        cells = self.padded(self.histories.cell, -1)[idle]
        keys = cells.view(np.dtype((np.void, cells.itemsize * cells.shape[1]))).ravel()
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        like = np.arange(self.starts.size)
        like[idle] = idle[first][same]
        distinct, like = np.unique(like, return_inverse=True)
        # Those that export in the same years read the same tables, which then stay in the cache.
        order = np.lexsort(self.padded(self.exports, False)[distinct].T)
        return distinct[order], np.argsort(order)[like]

    def shifts(self, values: Mapping[str, float]) -> Floats:
        """What each type adds to ``profit_level``."""
        return self.traits @ np.array([values[name] for name in self.controls])

    def means(self, values: Mapping[str, float]) -> Floats:
        """Each cell's mean log profit."""
        shifts = self.shifts(values)[self.cell_type]
        return Structure.of(values).mean_profit(self.cell_rate) + shifts


class Layout(NamedTuple):
    """Where the plants' problem is solved, and the nodes of its tables in each component."""

    plan: GridPlan
    x1: Floats
    x2: Floats


class Tabulator:
    """Solves each type's problem and tabulates it. Each solution starts from the last."""

    def __init__(self, observed: Cells, plan: GridPlan) -> None:
        self._observed, self._plan = observed, plan
        self._grid: tuple[object, Grid] | None = None
        self._last: dict[int, ValueFunction] = {}
        self._cells = [np.flatnonzero(observed.cell_type == k) for k in range(len(observed.traits))]
        histories = observed.histories
        self._first = np.unique(histories.cell[histories.past == at.STATIONARY])

    def layout(self, s: Structure, fineness: float = 1.0) -> Layout:
        """One that suits these parameters, and the sample's exchange rates."""
        plan = self._plan.covering(s.weakness(self._observed.cell_rate)).sized(s.persistences)
        steps = np.divide(s.shock_sds[:2], 2 * fineness)  # an expectation is as smooth as the shock
        pairs = zip(s.stationary_sds, steps, strict=False)
        return Layout(plan, *(even(_REACH * sd + step, step) for sd, step in pairs))

    def choices(
        self,
        values: Mapping[str, float],
        layout: Layout,
        *,
        scores: str | None,
        on_nodes: bool = False,
        first_year: bool = True,
        tol: float = 1e-11,
    ) -> _kernels.Choices:
        """``scores`` is "all", "costs" or None. With ``on_nodes``, x1 is read only at its nodes."""
        observed, structure, (plan, x1, x2) = self._observed, Structure.of(values), layout
        cells, width = observed.cell_rate.size, at.COLUMNS if scores else 1
        require_room("The tables of choices", 6 * cells * x1.size * x2.size * (width + 4))
        if self._grid is None or self._grid[0] != (plan, structure.persistences):
            self._grid = (plan, structure.persistences), plan.build(structure.persistences)
        shifts, weak = observed.shifts(values), structure.weakness(observed.cell_rate)
        first = self._first if first_year else self._first[:0]
        future = np.empty((cells, x1.size, x2.size, width))
        before = np.empty((first.size, *future.shape[1:]))
        for k, own in enumerate(self._cells):
            typed = structure._replace(profit_level=structure.profit_level + float(shifts[k]))
            solved = ValueFunction(typed, self._grid[1], tol=tol, near=self._last.get(k))
            rows = [solved.value, *(solved.value_derivatives if scores == "all" else ())]
            rows.extend(solved.cost_derivatives if scores == "costs" else ())
            future[own] = _expected(solved, structure.discount * np.array(rows), layout, weak[own])
            if (opening := observed.cell_type[first] == k).any():
                rows = [solved.share, *(solved.share_derivatives if scores else ())]
                before[opening] = _expected(solved, np.array(rows), layout, weak[first[opening]])
            require_solved([solved])
            self._last[k] = solved
        return _kernels.Choices(
            costs=structure.costs,
            probit=[values.get(name, 0.0) for name in at.FIRST_YEAR],
            x1=x1,
            x2=x2,
            mean=observed.means(values),
            future=_as_table(future, on_nodes),
            before=_as_table(before, on_nodes, first, cells) if first.size else None,
            on_nodes=on_nodes,
        )


def _expected(solved: ValueFunction, function: Floats, layout: Layout, weak: Floats) -> Floats:
    """On a lattice: a function's first row, and any derivatives, placed as the kernels' scores."""
    structure, values, derivatives = solved.structure, function[0], function[1:]
    sds = structure.stationary_sds
    one, two = layout.x1 / sds[0], layout.x2 / sds[1]
    if not derivatives.size:
        return solved.grid.on_lattice(function, one, two, weak)
    rows = np.zeros((at.COLUMNS, values.size))
    rows[0], rows[at.ENTRY_SD + 1 - len(derivatives) : at.ENTRY_SD + 1] = values, derivatives
    table = solved.grid.on_lattice(rows, one, two, weak)
    if len(derivatives) > len(at.COSTS):  # the weights move too, with each persistence and sd
        powers = np.vstack([values * solved.node_powers, solved.node_powers])
        moments = np.moveaxis(solved.grid.on_lattice(powers, one, two, weak), -1, 0).copy()
        moves = moments[:4] - table[..., 0] * moments[4:]
        for k, today in enumerate((one[:, None], two)):
            in_rho, in_state = weight_derivatives(today, structure.persistences[k], *moves[k::2])
            table[..., at.RHO + k] += in_rho
            table[..., at.SD + k] -= in_state * (today / sds[k])
    return table


def _as_table(
    values: Floats, on_nodes: bool, places: Ints | None = None, cells: int = 0
) -> tuple[Floats, Floats | None]:
    """Turn values into an ``fx_table``. With ``places``, they fill only those of its cells."""
    count, n1, n2, width = values.shape
    _kernels.to_spline(values.reshape(count * n1, n2, width))
    if not on_nodes:
        _kernels.to_spline(values.reshape(count, n1, n2 * width))
    windows, own = np.zeros((cells or count, n1, n2, 4)), slice(None) if places is None else places
    for k in range(4):
        windows[own, :, 1:-2, k] = values[:, :, k : n2 - 3 + k, 0]
    if places is not None:
        values, some = np.zeros((cells, n1, n2, width)), values
        values[places] = some
    return windows, values if width > 1 else None


def collect_scores(
    observed: Cells, values: Mapping[str, float], scores: Floats, in_mean: Floats, in_level: Floats
) -> Floats:
    """A kernel's scores by history, and by row in the mean and the level, as the parameters'.

    The columns are the coefficients of mean profit, the components, the costs and the probit.
    """
    structure = Structure.of(values)
    design = observed.design(structure.exchange_rate_mean)
    parts = [x * (in_mean + in_level) for x in design.T]
    parts[1] = design[:, 1] * in_mean  # plants do not expect this year's exchange rate to last
    in_means = np.column_stack([observed.by_history(each) for each in parts])
    in_means[:, 1] += scores[:, at.EFFECT]
    in_law = scores[:, at.RHO : at.SUNK] @ structure.sd_jacobian() + scores[:, at.LAW_SCORES]
    last = at.PROBIT_SCORES.stop if at.FIRST_YEAR[0] in values else at.PROBIT_SCORES.start
    return np.hstack([in_means, in_law, scores[:, at.SUNK : last]])
