"""Plants moved forward under a solved model of either kind, from given beginnings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.errors import EstimationError, SpecificationError
from firmext.models.trade.observed import Observed
from firmext.records import Floats, Ints

FIRST_YEAR = 1990
ENTRANT = -1  #: in place of a first status, for a plant that draws its beginning as entrants do
ABSENT = 4
_MOST_ROWS = 50_000_000


class Plants(NamedTuple):
    """Some plants, each in one year."""

    time: Ints
    type: Ints
    productivity: Floats
    status: Ints


@dataclass(frozen=True)
class Dynamics:
    """A solved model, tabulated by type and by evenly spaced points of log productivity."""

    points: Floats
    moves: Floats  #: the probability of surviving into each status, by last year's
    exits: Floats  #: the probability of being gone next year, by this year's status
    entering: Floats  #: entrants by status, in any unit
    #: Next year's productivity.
    forecast: Callable[[Plants, np.random.Generator], Floats]
    #: Log sales at home and the log export ratio, given last year's ratio or NaN.
    sales: Callable[[Plants, Floats, np.random.Generator], tuple[Floats, Floats]]

    def draw(self, masses: Floats, count: int, generator: np.random.Generator) -> Plants:
        """Plants from a distribution over types, points and statuses."""
        cells = generator.choice(masses.size, count, p=masses.ravel() / masses.sum())
        kind, point, status = np.unravel_index(cells, masses.shape)
        within = (generator.random(count) - 0.5) * self._spacing
        return Plants(np.zeros(count, np.intp), kind, self.points[point] + within, status)

    def follow(
        self, first: Plants, years: int, generator: np.random.Generator
    ) -> tuple[Observed, Floats]:
        """Each plant's rows, until it exits or the years end; and their productivity."""
        kind, level, enters = first.type.copy(), first.productivity.copy(), first.status == ENTRANT
        beginning, born = first.status.copy(), self.draw(self.entering, enters.sum(), generator)
        _, kind[enters], level[enters], beginning[enters] = born
        status: np.ndarray = np.full((years, kind.size), ABSENT, dtype=np.int8)  # quick to scan
        home, ratio, levels = np.full((3, *status.shape), np.nan)
        thresholds = np.ascontiguousarray(self.moves.cumsum(axis=-1).reshape(-1, 4).T)
        for time in range(years):
            if time:
                old = np.flatnonzero(status[time - 1] < ABSENT)
                plants = Plants(np.array(time), kind[old], level[old], status[time - 1, old])
                level[old] = self.forecast(plants, generator)
                # Rounding at random to a neighbouring point interpolates the probabilities.
                place = (level[old] - self.points[0]) / self._spacing + generator.random(old.size)
                point = np.clip(place, 0, self.points.size - 1).astype(np.intp)
                cell = 4 * (plants.type * self.points.size + point) + plants.status
                passed = generator.random(old.size) >= thresholds.take(cell, axis=1)
                status[time, old] = passed.sum(axis=0, dtype=np.int8)
            status[time, first.time == time] = beginning[first.time == time]
            now = np.flatnonzero(status[time] < ABSENT)
            plants = Plants(np.array(time), kind[now], level[now], status[time, now])
            home[time, now], ratio[time, now] = self.sales(plants, ratio[time - 1, now], generator)
            levels[time] = level
        plant, when = np.nonzero(status.T < ABSENT)
        cells, continues = when * kind.size + plant, when > first.time[plant]
        seen = Observed(
            plant=plant,
            time=when.astype(float),
            status=status.take(cells),
            log_home=home.take(cells),
            log_ratio=ratio.take(cells),
            continues=continues,
            enters=~continues & enters[plant],
            initial=~continues & ~enters[plant],
            exits=np.where(when == years - 1, np.nan, ~np.roll(continues, -1)),
        )
        return seen, levels.take(cells)

    @property
    def _spacing(self) -> float:
        return float(self.points[1] - self.points[0])


def check_size(plants: int, years: int, seed: int) -> None:
    """Check the options of an economy's ``simulate``."""
    checks.whole("seed", seed, least=0)
    if checks.whole("plants", plants) * checks.whole("years", years) > _MOST_ROWS:
        raise SpecificationError(
            f"{plants:,} plants over {years:,} years could need {plants * years / 8e6:,.0f} GB. "
            "Ask for fewer."
        )


def as_panel(frame: pd.DataFrame) -> Panel:
    if frame.empty:
        raise EstimationError("No simulated plant survived to be seen. Raise plants.")
    return Panel(frame, entity="plant", time="year")
