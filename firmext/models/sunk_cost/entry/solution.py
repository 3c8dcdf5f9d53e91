"""``ExportEntrySolution``: what exporting is worth, what plants pay, and when they switch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from firmext import checks
from firmext.figures import Figure
from firmext.models.sunk_cost import figures
from firmext.models.sunk_cost.entry import bellman
from firmext.models.sunk_cost.entry.bellman import LOG_GAINS, ValueFunction, after_sunk_cost
from firmext.models.sunk_cost.entry.problem import Plant
from firmext.models.sunk_cost.population import INITIAL_AXES
from firmext.models.sunk_cost.solver import ExportSolution, transition
from firmext.records import Floats

DEMAND = INITIAL_AXES[1]  #: the nodes of an economy's ``initial_distribution``


def long_run_mass(solved: ValueFunction, gap: float) -> Floats:
    """Each class of plants in the long run, by status and ``DEMAND``, at one exchange rate."""
    gaps = np.array([gap])
    gains, before = (solved.expected(each, DEMAND, gaps) for each in (solved.values, solved.shares))
    choices = solved.probabilities(solved.profit(DEMAND, gaps), gains)
    return bellman.statuses(before, choices)[:, 0] * scipy.special.softmax(-(DEMAND**2) / 2)


class ExportEntrySolution(ExportSolution):
    """The solution of the plants' problem. Money is in the units of profit.

    Attributes
    ----------
    converged : bool
    steps : int
    residual : float
    long_run : Series
        ``participation``, the ``entry_rate`` of non-exporters and the ``exit_rate`` of exporters,
        in a year with the exchange rate at its mean.
    costs : Series
        The mean ``sunk_cost`` that is drawn, and the mean ``sunk_cost_paid`` by those that enter in
        the year after the economy's initial one; the median ``fixed_cost`` that is drawn, and the
        mean ``fixed_cost_paid`` by older exporters that stay in that year.
    """

    def __init__(self, solved: Sequence, shares: Floats, initial: Sequence, gap: float) -> None:
        """``shares`` are by type and class. In year 0, types have these masses, at this rate."""
        super().__init__(solved, shares)
        self._initial, self._gap, self._commonest = initial, gap, int(shares.sum(axis=1).argmax())

    @cached_property
    def costs(self) -> pd.Series:
        drawn, totals = np.zeros(2), np.zeros((2, 2))
        for solved, initial, shares in zip(self._solved, self._initial, self._shares, strict=True):
            p, sd, share = solved.plant, solved.plant.fixed_cost_sd, shares.sum()
            x = np.linspace(-6, 6, max(DEMAND.size, math.ceil(15 * p.sd / p.shock_sd)))
            mass = share * initial @ transition(x, p.persistence * DEMAND, p.shock_sd / p.sd)
            gaps = np.array([p.exchange_rate_persistence * self._gap])
            profit, gains = solved.profit(x, gaps)[0], solved.expected(solved.values, x, gaps)[:, 0]
            entering, staying = np.log(np.maximum(profit + p.discount * gains, 1e-3 * profit))
            log_fixed = math.log(p.fixed_cost / p.sunk_cost)
            enters = after_sunk_cost(scipy.special.ndtr((LOG_GAINS[None] - log_fixed) / sd))
            # An exponential's density times its own value is that density convolved with itself.
            for k, table in enumerate([p.sunk_cost * after_sunk_cost(enters), enters]):
                totals[0, k] += np.sum(mass[0] * np.interp(entering, LOG_GAINS, table[0]))
            index = (staying - log_fixed) / sd
            paid = p.fixed_cost * math.exp(sd * sd / 2) * scipy.special.ndtr(index - sd)
            totals[1] += np.sum(mass[2] * paid), np.sum(mass[2] * scipy.special.ndtr(index))
            drawn += share * np.array([p.sunk_cost, p.fixed_cost])
        with np.errstate(invalid="ignore"):
            values = np.column_stack([drawn, totals[:, 0] / totals[:, 1]]).ravel()
        names = ["sunk_cost", "sunk_cost_paid", "fixed_cost", "fixed_cost_paid"]
        return pd.Series(values, names, name="estimate")

    def at(
        self,
        x: ArrayLike = 0.0,
        *,
        size: float = 0.0,
        exchange_rate: float | None = None,
        plant_type: int | None = None,
    ) -> pd.DataFrame:
        """A row for each log demand ``x``, at one size and one exchange rate, by default its mean.

        The columns are ``profit``; the ``option_value`` of being an old exporter next year; the
        ``export_value``, which adds profit less the median fixed cost; and the probabilities of
        ``entry``, and of staying in the ``second_year`` and later (``stay``). ``plant_type`` counts
        hidden types from 1, and is by default the commonest.
        """
        number = self._commonest + 1 if plant_type is None else plant_type
        plant = self._solved[checks.whole("plant_type", number, most=len(self._solved)) - 1].plant
        level = plant.profit_level + plant.size_effect * checks.finite("size", size)
        rate = plant.exchange_rate_mean if exchange_rate is None else exchange_rate
        gap = checks.finite("exchange_rate", rate) - plant.exchange_rate_mean
        states = checks.finite_floats("x", x).ravel() / plant.sd
        return _table(plant, level - math.log(plant.sunk_cost), states, gap)

    def hysteresis_band(self) -> pd.Series:
        """The profits at which staying, and entering, are as likely as not, at exporters' size."""
        curves, logs = self._curves, np.log(self._curves["profit"])
        ends = [np.interp(0.5, curves[name], logs, -np.inf, np.inf) for name in ("stay", "entry")]
        return pd.Series(np.exp(ends), ["exit", "entry"], name="profit")

    def tables(self) -> dict[str, pd.DataFrame]:
        """The long run, and the value of exporting by percentile of demand."""
        percentiles = pd.Index([25, 50, 75, 90, 95, 99], name="percentile")
        values = self._for_an_exporter(scipy.special.ndtri(percentiles.to_numpy() / 100))
        return {
            "long_run": self.long_run.rename_axis("statistic").to_frame(),
            "option_value": values.set_index(percentiles),
        }

    def figures(self) -> dict[str, Figure]:
        """The value and the probabilities of exporting, against profit."""
        curves = self._curves[(self._curves["stay"] > 0.02) & (self._curves["entry"] < 0.98)]
        ends = self.hysteresis_band().clip(curves["profit"].min(), curves["profit"].max())
        band = figures.band(curves, ends)
        band.axes[0].set_xscale("log")
        return {
            "option_value": figures.values(curves[curves["entry"] < 0.75]),
            "hysteresis_band": band,
        }

    def _flows_of(self, kind: int) -> Floats:
        _, new, old = long_run_mass(self._solved[kind], 0.0).sum(axis=2) @ self._shares[kind]
        return np.array([new + old, new])

    @cached_property
    def _curves(self) -> pd.DataFrame:
        return self._for_an_exporter(np.linspace(-4.5, 4.5, 361))

    def _for_an_exporter(self, states: Floats) -> pd.DataFrame:
        """For the commonest type, at the mean level of its initial exporters."""
        solved, initial = self._solved[self._commonest], self._initial[self._commonest]
        weights = initial[1:].sum(axis=(0, 2)) + 1e-12
        return _table(solved.plant, float(np.average(solved.levels, weights=weights)), states, 0.0)


def _table(plant: Plant, level: float, states: Floats, gap: float) -> pd.DataFrame:
    solved, gaps = ValueFunction(plant, np.array([level])), np.array([gap])
    profit, gains = solved.profit(states, gaps), solved.expected(solved.values, states, gaps)
    now = plant.sunk_cost * profit.ravel()
    later = plant.sunk_cost * plant.discount * gains[1].ravel()
    columns = {"profit": now, "option_value": later, "export_value": now + later - plant.fixed_cost}
    choices = solved.probabilities(profit, gains).reshape(3, -1)
    return pd.DataFrame(columns | dict(zip(("entry", "second_year", "stay"), choices, strict=True)))
