"""The panel's choices and states, under the model's names, and their places on a grid."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from firmext.data import Panel, Sample, columns, select
from firmext.disclosure import count_plants
from firmext.dynamic.grid import PERIOD, Grid, Where
from firmext.dynamic.states import Lagged
from firmext.errors import RowError, concerning
from firmext.estimation.misfit import Comparison
from firmext.models import production
from firmext.models.production import ProductionResult
from firmext.records import Bools, Floats, Ints


@dataclass
class Observed:
    """Rows whose choices and states are all known, and the period before each.

    Their places on ``grid`` serve any grid with the same points, whatever its laws.
    """

    grid: Grid
    whole: Sample  #: with the rows whose state is not known, such as each plant's first
    values: dict[str, Floats]  #: by name, on ``whole``
    kept: Bools
    sample: Sample
    columns: dict[str, str]  #: by name, for those that were read from one
    stages: dict[str, ProductionResult]  #: by name, for the states that are a productivity
    #: How the given laws fit the moves, once that is checked.
    moves: list[Comparison] | None = field(default=None, init=False)
    _counted: dict[tuple[str, ...], Ints] = field(default_factory=dict, init=False)

    @classmethod
    def read(
        cls,
        panel: Panel,
        grid: Grid,
        sources: Mapping[str, str | ProductionResult],
        advice: str = "",
    ) -> Observed:
        stages = {name: x for name, x in sources.items() if isinstance(x, ProductionResult)}
        lags = {name: x.choice for name, x in grid.states.items() if isinstance(x, Lagged)}
        named = {x: str(sources.get(x, x)) for x in grid.points if x not in stages}
        everyone = select(panel, [])
        for name in lags.keys() - sources.keys():
            if columns.find(everyone.panel._frame, name) is None:
                del named[name]
        for name in named.keys() - sources.keys():
            with concerning(f"{name} reads the column of that name, unless columns= gives another"):
                panel._column(name)
        optional = [named[name] for name in lags if name in named]
        whole = select(panel, [x for name, x in named.items() if name not in lags], optional)
        values = {name: whole[column] for name, column in named.items()}
        for name, column in named.items():
            _check_values(whole, grid, name, column, advice)
        faults = {}
        for name, result in stages.items():
            values[name] = production.productivity_on(result, whole, anticipated=True)
            faults[f"the production result has no {name}"] = np.isnan(values[name])
        for name, choice in lags.items():
            lag = panel.lag(named[choice]).to_numpy()[whole.positions]
            lag = np.where(grid.match(choice, lag)[1], np.nan, lag)
            given = values.get(name, lag)
            values[name] = np.where(np.isnan(given), lag, given)
            faults[f"the last period's {choice} is not known"] = np.isnan(values[name])
        kept = ~np.any([np.zeros(len(whole), dtype=bool), *faults.values()], axis=0)
        sample = whole.without(faults, advice="A lagged choice needs consecutive periods.")
        return cls(grid, whole, values, kept, sample, named, stages)

    @cached_property
    def now(self) -> dict[str, Floats]:
        return {name: each[self.kept] for name, each in self.values.items()}

    @cached_property
    def before(self) -> dict[str, Floats]:
        """NaN where the plant has no row a period earlier."""
        follows, above = self.whole.has_lag[self.kept], self._above
        return {name: np.where(follows, each[above], np.nan) for name, each in self.values.items()}

    @cached_property
    def nearest(self) -> dict[str, Ints]:
        """For each choice and state, the index of the point that is nearest to each row."""
        return {name: each[self.kept] for name, each in self._indices.items()}

    @cached_property
    def _indices(self) -> dict[str, Ints]:
        return {name: self.grid.nearest(name, each) for name, each in self.values.items()}

    @cached_property
    def _above(self) -> Ints:
        """The row of ``whole`` before each of the sample's."""
        return np.flatnonzero(self.kept) - 1

    @cached_property
    def chosen(self) -> Ints:
        return self.flat(self.grid.choices)

    @cached_property
    def first_period(self) -> int:
        return int(self.now[PERIOD].min()) if self.grid.horizon else 1

    @cached_property
    def where(self) -> Where:
        return self.grid.at(self.now, self.first_period)

    def flat(self, names: Iterable[str], *, before: bool = False) -> Ints:
        """Each row's flat index on the axes of these choices or states.

        With ``before`` it is the last period's, which means nothing where that is not known.
        """
        index = np.zeros(len(self.sample), dtype=np.intp)
        for name in names:
            own = self._indices[name][self._above] if before else self.nearest[name]
            index = index * self.grid.points[name].size + own
        return index

    @property
    def plants(self) -> Ints:
        """The sample's plants, as ``whole`` numbers them."""
        return self.whole.plant[self.kept][self.sample.first_rows]

    @cached_property
    def digest(self) -> bytes:
        """A hash of the rows, with the states that were not read from a column."""
        derived = b"".join(v.tobytes() for x, v in self.now.items() if x not in self.columns)
        return hashlib.sha256(self.sample.data_hash().encode() + derived).digest()

    def locate(self, name: str, faulty: Bools) -> str:
        return self.sample.locate(self.columns.get(name, name), faulty)

    def plants_in(self, states: Sequence[str]) -> Ints:
        """The plants that are ever nearest to each point of these states' axes, as in ``flat``."""
        if (key := tuple(states)) not in self._counted:
            size = math.prod(self.grid.points[name].size for name in states)
            self._counted[key] = count_plants(self.sample.plant, self.flat(states), size=size)
        return self._counted[key]

    @cached_property
    def thirds(self) -> dict[str, Bools]:
        """The rows in the lowest and the highest third of each state that is no lagged choice."""
        groups: dict[str, Bools] = {}
        for name, state in self.grid.states.items():
            if not isinstance(state, Lagged):
                low, high = np.quantile(values := self.now[name], [1 / 3, 2 / 3])
                groups |= {f"at low {name}": values <= low, f"at high {name}": values > high}
        return groups

    def first_states(self) -> dict[str, Floats]:
        """A type's share depends on where the plant is first seen (Wooldridge 2005).

        Where plants can end, those that were there at first are survivors. So entrants have their
        own terms.
        """
        own = [name for name in self.grid.states if name not in self.grid.common]
        first = {f"first {name}": self.now[name][self.sample.first_rows] for name in own}
        new = np.isfinite(self.sample.lifetimes()[0])
        if not (self.grid.ends.any() and 0 < new.mean() < 1):
            return first
        varied = {x: v for x, v in first.items() if np.ptp(v[new])}
        centred = {f"{x} of an entrant": new * (v - v[new].mean()) for x, v in varied.items()}
        return first | {"entrant": new * 1.0} | centred


def _check_values(sample: Sample, grid: Grid, name: str, column: str, advice: str) -> None:
    values = sample[column]
    if not grid.is_continuous(name) and (off := grid.match(name, values)[1]).any():
        raise RowError(
            f"Column {column!r} has {values[off][0]:g} at {sample.locate(column, off)}, which is "
            f"{grid.not_one_of(name)} (rows at fault: {off.sum():,}). "
            + (advice or "Recode the column, or declare the values that it has.")
        )
