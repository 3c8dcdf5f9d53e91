"""``SunkCostSolution``: what exporting is worth, and when plants start and stop."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from firmext import checks
from firmext.errors import SpecificationError
from firmext.figures import Figure
from firmext.kernels.memory import require_room
from firmext.models.sunk_cost import _kernels, figures
from firmext.models.sunk_cost.bellman import ValueFunction
from firmext.models.sunk_cost.population import INITIAL_AXES
from firmext.models.sunk_cost.solver import ExportSolution, even, transition, wide
from firmext.models.sunk_cost.structure import Structure
from firmext.records import Floats


def at_states(
    solved: ValueFunction, values: Floats, x1: Floats, x2: Floats, rate: Floats
) -> tuple[Floats, Floats]:
    """Profit at these states, and the expectation of some values on the grid."""
    s = solved.structure
    one, two, _ = s.stationary_sds
    states = np.array([x1 / one, x2 / two, s.weakness(rate)])
    return np.exp(s.mean_profit(rate) + x1 + x2), solved.grid.at(values, states)


@dataclass(frozen=True)
class Lattice:
    """Nodes of the components. Arrays have a first axis for the rate's gaps from its mean."""

    x1: Floats
    x2: Floats

    @classmethod
    def initial(cls, s: Structure) -> Lattice:
        """That of an economy's ``initial_distribution``."""
        one, two, _ = s.stationary_sds
        return cls(one * INITIAL_AXES[0], two * INITIAL_AXES[1])

    @classmethod
    def for_paths(cls, s: Structure) -> Lattice:
        one, two, _ = s.stationary_sds
        return cls(wide(one, s.line_step), wide(two, min(0.8 * s.shock_sds[1], s.choice_step)))

    def stationary(self, s: Structure) -> Floats:
        one, two, _ = s.stationary_sds
        return transition(self.x1, np.zeros(1), one).T * transition(self.x2, np.zeros(1), two)

    def steps_from(self, other: Lattice, s: Structure) -> tuple[Floats, Floats]:
        """The transition on each axis, from another lattice's nodes to these."""
        one = transition(self.x1, s.persistence_1 * other.x1, s.shock_sds[0])
        return one, transition(self.x2, s.persistence_2 * other.x2, s.shock_sds[1])

    def profit(self, s: Structure, gaps: Floats) -> Floats:
        require_room("The distribution of plants", 12 * gaps.size * self.x1.size * self.x2.size)
        means = np.exp(s.mean_profit(s.exchange_rate_mean + gaps))
        return np.multiply.outer(means, np.exp(self.x1[:, None] + self.x2))

    def expected(self, solved: ValueFunction, values: Floats, gaps: Floats) -> Floats:
        one, two, rate = solved.structure.stationary_sds
        axes = self.x1 / one, self.x2 / two, -gaps.ravel() / rate
        table = solved.grid.on_lattice(values[None], *axes)
        return table.reshape(*gaps.shape, self.x1.size, self.x2.size)

    def long_run(self, solved: ValueFunction, gaps: Floats) -> tuple[Floats, Floats, Floats]:
        """Profit, the gain from exporting, and the probability of having exported last year."""
        gain, before = (self.expected(solved, each, gaps) for each in (solved.value, solved.share))
        return self.profit(solved.structure, gaps), gain, before


def payoffs(s: Structure, profit: Floats, gain: Floats) -> tuple[Floats, Floats]:
    """What exporting adds, before the shocks, for a plant that was out and for one that was in."""
    net = profit - s.fixed_cost + s.discount * gain
    return net - s.sunk_cost, net + s.exit_cost


def probabilities(s: Structure, profit: Floats, gain: Floats) -> Floats:
    """Of entering, and of staying."""
    rows = _kernels.incumbency(s.costs, profit.ravel(), gain.ravel(), True)
    return rows[2:0:-1].reshape(2, *profit.shape)


class SunkCostSolution(ExportSolution):
    """The solution of each type of plant's problem.

    ``plant_type`` counts from 0 in the economy's ``type_shifts``, and is by default the commonest.

    Attributes
    ----------
    converged : bool
    steps : int
    residual : float
    long_run : Series
        ``participation``, the ``entry_rate`` of non-exporters, the ``exit_rate`` of exporters, and
        the share of plants ``in_band``, which but for the shocks keep whichever status they have.
    """

    def at(
        self,
        x1: ArrayLike = 0.0,
        x2: ArrayLike = 0.0,
        exchange_rate: ArrayLike | None = None,
        *,
        plant_type: int | None = None,
        levels: bool = False,
    ) -> pd.DataFrame:
        """A row for each state: the two components, and the exchange rate, by default its mean.

        The columns are ``profit``; the ``gain`` from being an exporter next year; that gain
        discounted, the ``option_value``; the ``export_value``, which adds profit less the fixed
        cost; the probabilities ``stay`` and ``entry``; and their gap, the ``incumbency_effect``.
        ``levels`` adds the ``outside_value``, which a plant that stays out now expects next year.
        Unlike the rest it depends on the far tail of profits, and so on how far the grid reaches.
        """
        solved = self._of_type(plant_type)
        s = solved.structure
        rate = s.exchange_rate_mean if exchange_rate is None else exchange_rate
        given = {"x1": x1, "x2": x2, "exchange_rate": rate}
        arrays = [checks.finite_floats(name, values) for name, values in given.items()]
        try:
            states = [each.ravel() for each in np.broadcast_arrays(*arrays)]
        except ValueError:
            shapes = ", ".join(str(each.shape) for each in arrays)
            raise SpecificationError(f"The states must have one shape; got {shapes}.") from None
        profit, gain = at_states(solved, solved.value, *states)
        enters, stays = probabilities(s, profit, gain)
        columns = {
            "profit": profit,
            "gain": gain,
            "option_value": s.discount * gain,
            "export_value": profit - s.fixed_cost + s.discount * gain,
            "stay": stays,
            "entry": enters,
            "incumbency_effect": stays - enters,
        }
        if checks.flag("levels", levels):
            columns["outside_value"] = at_states(solved, solved.outside_value, *states)[1]
        return pd.DataFrame(columns)

    def hysteresis_band(
        self, x1: float = 0.0, exchange_rate: float | None = None, *, plant_type: int | None = None
    ) -> pd.Series:
        """The profits below which ``exit`` pays, and above which ``entry`` does.

        Both are before the shocks, and found by moving the persistent component. One is 0 if
        exporting pays at any profit.
        """
        solved = self._of_type(plant_type)
        s = solved.structure
        rate = s.exchange_rate_mean if exchange_rate is None else exchange_rate
        one, rate = checks.finite("x1", x1), checks.finite("exchange_rate", rate)
        mean = float(s.mean_profit(np.array(rate)))

        def payoff(log_profit: float, status: int) -> float:
            states = np.array([[one], [log_profit - mean - one], [rate]])
            return float(payoffs(s, *at_states(solved, solved.value, *states))[status][0])

        low = mean + one - 20 * s.stationary_sds[1] - 20
        high = max(np.log(4 * np.abs([*s.costs[:5], *solved.value]).sum()), low + 1)
        band = {
            name: np.exp(scipy.optimize.brentq(payoff, low, high, args=(status,), xtol=1e-12))
            if payoff(low, status) < 0
            else 0.0
            for name, status in (("exit", 1), ("entry", 0))
        }
        return pd.Series(band, name="profit")

    def tables(self) -> dict[str, pd.DataFrame]:
        """The long run, the option value by percentile of x2, and the band by exchange rate."""
        s = self._of_type(None).structure
        percentiles = pd.Index([5, 25, 50, 75, 90, 95], name="percentile")
        values = self.at(x2=s.stationary_sds[1] * scipy.special.ndtri(percentiles.to_numpy() / 100))
        rates = s.exchange_rate_mean + s.stationary_sds[2] * np.arange(-2, 3)
        bands = [self.hysteresis_band(exchange_rate=rate) for rate in rates]
        return {
            "long_run": self.long_run.rename_axis("statistic").to_frame(),
            "option_value": values.drop(columns="gain").set_index(percentiles),
            "hysteresis_band": pd.DataFrame(bands, pd.Index(rates.round(4), name="exchange_rate")),
        }

    def figures(self) -> dict[str, Figure]:
        """The value and the probabilities of exporting, against profit."""
        s, band = self._of_type(None).structure, self.hysteresis_band()
        top = 2.5 * max(band["entry"], s.entry_shock_sd)
        curves = self.at(x2=np.log(top * np.linspace(0.04, 1, 120) ** 2) - s.profit_level)
        return {
            "option_value": figures.values(curves),
            "hysteresis_band": figures.band(curves, band),
        }

    def _flows_of(self, kind: int) -> Floats:
        solved = self._solved[kind]
        s, rate_sd = solved.structure, solved.structure.stationary_sds[2]
        pairs = zip(s.stationary_sds[:2], s.shock_sds, strict=False)
        lattice = Lattice(*(wide(sd, min(0.8 * shock, 0.25), 5.5) for sd, shock in pairs))
        gaps = even(5.5 * rate_sd, s.exchange_rate_sd)
        mass = transition(gaps, np.zeros(1), rate_sd).T[..., None] * lattice.stationary(s)
        profit, gain, before = lattice.long_run(solved, gaps)
        enters, stays = probabilities(s, profit, gain)
        # The band's edges fall between nodes, where the payoffs are taken to be straight lines.
        above_entry, above_exit = (
            np.clip(0.5 + each / (np.abs(np.gradient(each, axis=2)) + 1e-300), 0, 1)
            for each in payoffs(s, profit, gain)
        )
        entering = (1 - before) * enters
        flows = before * stays + entering, entering, np.maximum(above_exit - above_entry, 0)
        return self._shares[kind] * np.array([np.sum(mass * flow) for flow in flows])

    def _of_type(self, plant_type: int | None) -> ValueFunction:
        if plant_type is None:
            return self._solved[int(np.argmax(self._shares))]
        if checks.whole("plant_type", plant_type, least=0) >= (types := len(self._solved)):
            raise SpecificationError(f"plant_type must be below {types}, the number of types.")
        return self._solved[plant_type]
