"""Solved economies of either model: values, choices and the stationary distribution."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmext import checks
from firmext.errors import SpecificationError
from firmext.estimation import display
from firmext.estimation.convergence import Convergence
from firmext.models.trade.describe import status_table, transition_table
from firmext.models.trade.observed import EXPORTS, IMPORTS, STATUSES
from firmext.records import Floats


class Industry(Protocol):
    """A solved model. Arrays are by node of log productivity, type after type, and by status."""

    convergence: Convergence
    nodes: Floats
    import_gain: float  #: what importing adds to log productivity
    entry_value: float
    candidates: Floats  #: for entry, as shares

    @property
    def revenue(self) -> Floats: ...

    @property
    def entry_derivative(self) -> float:
        """Of the value of entry, in log demand."""

    @property
    def entering(self) -> Floats:
        """The candidates that go on to produce."""

    @property
    def producing(self) -> Floats:
        """The plants that one candidate a year keeps up in the long run."""

    @property
    def flows(self) -> Floats:
        """Those of them that produced last year, by that year's status and this one's."""

    @property
    def exits(self) -> Floats:
        """The probability of being gone next year."""

    def shifted(self, shift: float) -> Industry:
        """The same with log demand higher in both markets."""

    def advance(self, plants: Floats) -> Floats:
        """The plants a year later, with that year's entrants."""

    def choices_at(self, productivity: Floats) -> tuple[Floats, Floats, Floats]:
        """What ``TradeSolution`` calls value, survival and status probabilities."""

    def headline(self) -> dict[str, float]:
        """The model's own rows of the table "equilibrium"."""


class TradeSolution:
    """A solved economy. The tables of an ``ImportExportEconomy`` are the paper's Tables 5 to 7.

    Statuses are 0 neither, 1 export only, 2 import only and 3 both. A plant's origin is last year's
    status. In a ``TradeCostsEconomy`` it is 4 for an entrant, the methods' arrays have a first axis
    for the type, and log productivity is the log of sales over ``typical_sales``.

    Attributes
    ----------
    entry_cost : float
        What free entry implies: the value of a candidate who has not yet drawn its productivity.
    exit_at_entry : float
        The share of candidates that never produce.
    exit_rate : float
        In the stationary distribution, where it is also the entry rate.
    distribution : DataFrame
        The stationary shares of plants, by node of log productivity and status.
    converged : bool
    warnings : tuple of str
    """

    def __init__(self, industry: Industry, warnings: tuple[str, ...] = ()) -> None:
        self._industry, self.warnings = industry, warnings
        self.entry_cost = industry.entry_value
        self.exit_at_entry = 1 - float(industry.entering.sum())
        self.converged = industry.convergence.converged

    @property
    def exit_rate(self) -> float:
        return float(self._industry.entering.sum() / self._industry.producing.sum())

    @property
    def distribution(self) -> pd.DataFrame:
        nodes = pd.Index(self._industry.nodes, name="productivity")
        return pd.DataFrame(self._shares, nodes, list(STATUSES)).groupby(level=0).sum()

    def value(self, productivity: ArrayLike) -> Floats:
        """A plant's value in money, before the year's shocks, by origin on a last axis."""
        return self._at(productivity)[0]

    def survival(self, productivity: ArrayLike) -> Floats:
        """The probability of producing this year, by origin on a last axis."""
        return self._at(productivity)[1]

    def status_probabilities(self, productivity: ArrayLike) -> Floats:
        """For a plant that stays. The last two axes are its origin and this year's status."""
        return self._at(productivity)[2]

    def tables(self) -> dict[str, pd.DataFrame]:
        """The stationary equilibrium: its headline figures, selection, transitions and statuses."""
        industry, shares = self._industry, self._shares
        level, entrants = np.exp(industry.nodes), industry.entering
        boost = np.exp(industry.import_gain * IMPORTS)
        means = {
            "candidates": level @ industry.candidates,
            "entrants": level @ entrants.sum(axis=1) / entrants.sum(),
            "all plants": level @ shares.sum(axis=1),
            "all plants, with the effect of imports": level @ shares @ boost,
        }
        plants, leaving = shares.sum(axis=0), shares * industry.exits
        counts = np.vstack([industry.flows.sum(axis=0), entrants.sum(axis=0), plants])
        young = (entrants * industry.exits).sum() / entrants.sum()
        sales = (shares * industry.revenue).sum(axis=0)
        return {
            "equilibrium": self._headline(),
            "selection": (pd.Series(means) / means["candidates"]).to_frame("mean_productivity"),
            "transitions": transition_table(
                counts, np.array([*(leaving.sum(axis=0) / plants), young, leaving.sum()])
            ),
            "by_status": status_table(plants, sales, industry.nodes @ shares),
        }

    def __repr__(self) -> str:
        table = display.cells(self._headline()).to_string()
        return "\n".join([table, *display.bullets("Warnings", self.warnings)])

    @property
    def _shares(self) -> Floats:
        return self._industry.producing / self._industry.producing.sum()

    def _headline(self) -> pd.DataFrame:
        by_status = self._shares.sum(axis=0)
        rows = {
            "entry_cost": self.entry_cost,
            "exit_at_entry": self.exit_at_entry,
            "exit_rate": self.exit_rate,
            "mean_log_productivity": self._industry.nodes @ self._shares.sum(axis=1),
            "exporters": by_status @ EXPORTS,
            "importers": by_status @ IMPORTS,
        }
        return pd.Series(rows | self._industry.headline()).to_frame("value")

    def _at(self, productivity: ArrayLike) -> tuple[Floats, Floats, Floats]:
        points, nodes = checks.finite_floats("productivity", productivity), self._industry.nodes
        if ((points < nodes[0]) | (points > nodes[-1])).any():
            raise SpecificationError(
                f"productivity is a log, and must lie on the grid, from {nodes[0]:.4g} to "
                f"{nodes[-1]:.4g}. Widen the economy's span= to go further."
            )
        # One more point goes along, since the kernels take no empty array.
        value, survival, statuses = self._industry.choices_at(np.append(points, 0.0))
        places = np.arange(points.size).reshape(points.shape)
        return value.take(places, -2), survival.take(places, -2), statuses.take(places, -3)
