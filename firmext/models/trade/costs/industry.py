"""All types' solved problems as one industry, and the plants that it gives rise to."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy

from firmext.errors import EstimationError
from firmext.models.trade.costs.bellman import Problem, shock_law
from firmext.models.trade.costs.parameters import AT, COST_DESIGN, ENTRANT, EXPORT, WIDTH
from firmext.models.trade.histories import Dynamics, Plants
from firmext.models.trade.observed import EXPORTS, IMPORTS
from firmext.records import Floats

HEADROOM = 1.25  #: how far the default grid reaches above the largest plant, in log productivity
_LOG_RATIOS = (-30, 13)  # beyond these, exports or sales at home would be lost to rounding
_REDRAWS = 20


class CostsIndustry:
    """It is a ``solution.Industry``: the types' nodes follow one another."""

    def __init__(self, problems: Sequence[Problem], shares: Sequence[float], unit: float) -> None:
        self.problems, self.shares, self.unit = problems, shares, unit
        self.setting, self.import_gain = problems[0].setting, problems[0].setting.import_gain
        self.convergence = max((each.convergence for each in problems), key=lambda c: c.residual)
        self.nodes = np.tile(self.setting.nodes, len(problems))
        self.candidates = self._masses(lambda each: each.candidates[0])
        self.entering = self._masses(lambda each: each.entering)
        self.entry_value = self._at_entry(lambda each: each.year.value)

    @property
    def entry_derivative(self) -> float:
        return self._at_entry(lambda each: each.lifetime_profit)

    @cached_property
    def producing(self) -> Floats:
        if not self.entering.sum() > 1e-100:
            raise EstimationError("No candidate enters this economy. Lower fixed_cost.")
        return self._masses(lambda each: each.producing)

    @cached_property
    def revenue(self) -> Floats:
        return self.unit * self._stacked(lambda each: each.sales(self.setting.nodes))

    @property
    def exits(self) -> Floats:
        return self._stacked(lambda each: each.exits)

    @property
    def flows(self) -> Floats:
        return self._masses(lambda each: (each.arriving[..., None] * each.moves)[:, :ENTRANT])

    def shifted(self, shift: float) -> CostsIndustry:
        return CostsIndustry(
            [each.shifted(shift) for each in self.problems], self.shares, self.unit
        )

    def advance(self, plants: Floats) -> Floats:
        old = [
            np.einsum("ip,ipd->id", each.forecast.matrix.T @ own, each.moves[:, :ENTRANT])
            for each, own in zip(self.problems, np.split(plants, len(self.problems)), strict=True)
        ]
        return np.concatenate(old) + self.entering

    def choices_at(self, productivity: Floats) -> tuple[Floats, Floats, Floats]:
        years = [each.at(productivity) for each in self.problems]
        value, moves = np.array([x.value for x in years]), np.array([x.moves for x in years])
        alive, stay = np.array([each.alive for each in self.problems]), moves.sum(axis=-1)
        return self.unit * value, alive[:, None, None] * stay, moves / stay[..., None]

    def headline(self) -> dict[str, float]:
        return {
            "share_of_revenue_exported": self.trade_shares()[0],
            "revenue_near_ceiling": self.revenue_near_ceiling(),
            **self.costs_paid(),
        }

    def trade_shares(self) -> tuple[float, float]:
        """Of all revenue, the share that is exported and the share that importers earn."""
        sales = self.producing * self.revenue
        by_type = sales.reshape(len(self.problems), -1, 4).sum(axis=1) / sales.sum()
        abroad = np.array([each.export_share for each in self.problems])
        return float(abroad @ by_type @ EXPORTS), float(by_type.sum(axis=0) @ IMPORTS)

    def revenue_near_ceiling(self) -> float:
        nodes, sales = self.setting.nodes, (self.producing * self.revenue).sum(axis=1)
        spacing = nodes[1] - nodes[0]
        inside = np.clip((self.nodes - nodes[-1] + HEADROOM) / spacing, 0, 1)
        return float(inside @ sales / sales.sum())

    def costs_paid(self) -> dict[str, float]:
        """The mean cost among plants that pay it, which are those that drew a low one."""
        paid, payers = np.zeros((2, 2, 2))  # exporting or importing; starting or going on
        for each, share in zip(self.problems, self.shares, strict=True):
            flows, means = each.arriving[..., None] * each.moves, COST_DESIGN @ each.theta[:WIDTH]
            for kind, (name, did) in enumerate({"export": EXPORTS, "import": IMPORTS}.items()):
                sd = math.exp(each.theta[AT[f"{name}_cost_sd"]])
                for status in np.flatnonzero(did):
                    option = EXPORT + kind * (status - 1)
                    index = each.year.index[:, option].T
                    logs = scipy.special.log_ndtr(index - sd) - scipy.special.log_ndtr(index)
                    cost = np.exp(means[:, option] + sd**2 / 2 + logs)
                    groups = np.transpose([1 - np.append(did, 0), np.append(did, 0)])
                    paid[kind] += share * (flows[..., status] * cost).sum(axis=0) @ groups
                    payers[kind] += share * flows[..., status].sum(axis=0) @ groups
        names = [f"{k}_cost_paid_to_{v}" for k in ("export", "import") for v in ("start", "go_on")]
        return dict(zip(names, self.unit * (paid / np.fmax(payers, 1e-300)).ravel(), strict=True))

    def dynamics(self) -> Dynamics:
        size = len(self.problems), self.setting.nodes.size
        return Dynamics(
            points=self.setting.nodes,
            moves=np.array([each.moves[:, :ENTRANT] for each in self.problems]),
            exits=self.exits.reshape(*size, 4),
            entering=self.entering.reshape(*size, 4),
            forecast=self._forecast,
            sales=self._sales,
        )

    def _forecast(self, plants: Plants, generator: np.random.Generator) -> Floats:
        """A shock past the ceiling is drawn again. The floor, as in the likelihood, stops none."""
        nodes, later = self.setting.nodes, np.empty(plants.type.size)
        ceiling = nodes[-1] + (nodes[1] - nodes[0]) / 2
        for kind, each in enumerate(self.problems):
            rows = np.flatnonzero(plants.type == kind)
            for _ in range(_REDRAWS):
                if not rows.size:
                    break
                now = plants.productivity[rows]
                weights, sd = shock_law(each.theta, np.zeros(1))
                draw, law = generator.random(rows.size), each.theta
                sd = sd[(draw > weights[0]) * 1 + (draw > 1 - weights[2]), 0]
                sd *= np.exp(law[AT["sd_size_elasticity"]] * np.maximum(now, nodes[0] - 3))
                later[rows] = now + law[AT["drift"]] + sd * generator.standard_normal(rows.size)
                rows = rows[later[rows] > ceiling]
        return np.minimum(later, ceiling)

    def _sales(
        self, plants: Plants, before: Floats, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        theta, rows = np.array([each.theta for each in self.problems]), plants.status & 1 > 0
        mean, log_sd, persistence, log_scale, log_df = theta[
            plants.type[rows], AT["export_ratio"] :
        ].T
        shock = np.exp(log_scale) * generator.standard_t(np.exp(log_df))
        fresh = np.exp(log_sd) * generator.standard_normal(mean.size)
        gap = np.where(np.isnan(before[rows]), fresh, persistence * (before[rows] - mean) + shock)
        ratio = np.full(rows.size, np.nan)
        ratio[rows] = np.clip(mean + gap, *_LOG_RATIOS)
        home = plants.productivity + theta[plants.type, AT["trend"]] * plants.time
        home[rows] += np.log1p(np.exp(mean)) - np.log1p(np.exp(ratio[rows]))
        return home + math.log(self.unit), ratio

    def _stacked(self, part: Callable[[Problem], Floats]) -> Floats:
        return np.concatenate([part(each) for each in self.problems])

    def _masses(self, part: Callable[[Problem], Floats]) -> Floats:
        pairs = zip(self.shares, self.problems, strict=True)
        return np.concatenate([share * part(each) for share, each in pairs])

    def _at_entry(self, part: Callable[[Problem], Floats]) -> float:
        return self.unit * float(self.candidates @ self._stacked(part)[:, ENTRANT])
