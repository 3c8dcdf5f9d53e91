"""The gains from trade: stationary equilibria after a ban, or after a change of parameters.

Free entry pins down prices. If a change makes entry less valuable, the price index rises until it
is worth its cost again, and that lifts every plant's revenue by a common log shift. Welfare is
minus that shift.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import Diagnostic, SpecificationError, announce
from firmext.estimation.convergence import Convergence, require_converged
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.economy import Economy
from firmext.estimation.options import Options, checked, optional
from firmext.figures import Figure
from firmext.kernels.runtime import serial_blas
from firmext.models.trade import figures
from firmext.models.trade.observed import ALL_STATUSES, EXPORTS, IMPORTS
from firmext.models.trade.solution import Industry, TradeSolution
from firmext.records import Floats

#: The statuses that each ban leaves open.
BANS: dict[str, tuple[int, ...]] = {"no_exports": (0, 2), "no_imports": (0, 1), "autarky": (0,)}
_LARGEST_SHIFT = 30.0
_EXACT, _IN_A_DRAW = 1e-11, 1e-5  # tolerances of free entry, relative to the entry cost
_COLUMNS = {
    "welfare": "change in log real income, times the elasticity of demand less one",
    "real_income": "change in log real income",
    "acr": "welfare by the formula of Arkolakis, Costinot and Rodríguez-Clare, from trade shares",
    "exit_at_entry": "share of candidates for entry that never produce",
    "plants": "change in the log of the number of plants",
    "productivity": "change in the log of plants' mean productivity",
    "revenue": "change in the log of plants' mean revenue",
    "exporters": "share of plants",
    "importers": "share of plants",
}


def experiment_names(name: str, value: Any, known: Collection[str]) -> list[str]:
    names = value if isinstance(value, list | tuple) and value else [value]
    return [checks.one_of(name, each, known) for each in names]


def _elasticity(name: str, value: object) -> float:
    if (number := checks.finite(name, value)) <= 1:
        raise SpecificationError(f"{name} must be above 1, such as 4; got {value}.")
    return number


class TradeExperiment(Options):
    changes: dict[str, float] = checked(checks.named_numbers)
    experiment: Sequence[str] | None = None
    elasticity: float | None = optional(_elasticity)
    years: int | None = optional(checks.whole, most=10_000)
    seed: int = checked(checks.whole, least=0)

    def described(self) -> list[str]:
        return [f"{name} = {value:g}" for name, value in self.changes.items()]

    def named(self) -> set[str]:
        """The parameters that it changes."""
        return set(self.changes)


class ImportExportCounterfactual(Counterfactual):
    """Stationary equilibria against the baseline.

    Attributes
    ----------
    frame : DataFrame
        By experiment, and by prices: "fixed" or "equilibrium". ``welfare`` is the change in log
        real income times the elasticity of demand less one, and so is zero with prices fixed.
        ``productivity`` and ``revenue`` are log changes in plants' means. The rest are shares.
    path : DataFrame or None
        By experiment and year, if ``years`` was given.
    """

    path: pd.DataFrame | None = None

    #: What the numbers rest on, for their caption.
    _basis: ClassVar[str] = (
        "A ban also removes the banned statuses' shocks, so part of the loss is the value of "
        "having the choice."
    )

    def _main_row(self) -> tuple[str, str]:
        names = list(self.frame.index.unique("experiment")[1:])
        return "autarky" if "autarky" in names else names[0], "equilibrium"

    def _answer(self) -> str:
        name = self._main_row()[0]
        subject = "The change" if name == "changed" else name.replace("_", " ").capitalize()
        column = "real_income" if "real_income" in self.frame else "welfare"
        what = "log real income" if column == "real_income" else "welfare"
        amount = self._stated(self._main_row(), column, "{:+}")
        return f"{subject} moves {what} by {amount} in the long run."

    def _definitions(self) -> dict[str, str]:
        return dict(_COLUMNS)

    def _figures(self) -> dict[str, Figure]:
        drawn = {"outcome": figures.experiments(self.frame, self.lower, self.upper)}
        return drawn if self.path is None else drawn | {"path": figures.paths(self.path)}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"outcome": self.frame} | ({} if self.path is None else {"path": self.path})

    def _captions(self) -> dict[str, str]:
        return {
            "outcome": "Stationary equilibria, with prices fixed, and with prices at which entry "
            f"is again just worth its cost. {self._basis}",
            "path": "The first years after the change, with prices and the candidates for entry "
            "held.",
        }


class TradeEconomy(Economy):
    """What both trade economies do with the industries that they solve."""

    if TYPE_CHECKING:
        caveats: tuple[str, ...] = ()

    _experiments: ClassVar[Collection[str]]  #: those that are run if nothing is asked for
    _idle: ClassVar[Sequence[str]]  #: the parameters on which no plant's choice depends
    _instead: ClassVar[str] = ""  #: what to change in their place

    def solve(self) -> TradeSolution:
        """Solve for plants' choices, the stationary distribution and the entry cost."""
        with serial_blas:
            industry = self._industry(self._grid(self))
            solution = TradeSolution(industry, tuple(self._warnings(industry)))
        announce(solution.warnings)
        return solution

    # What each economy supplies. ``near`` is a similar industry, to start from.

    def _grid(self, other: Any, near: Any = None) -> Any:
        """A grid that suits both this economy and the other."""
        raise NotImplementedError

    def _industry(
        self, grid: Any, statuses: tuple[int, ...] = ALL_STATUSES, near: Any = None
    ) -> Industry:
        raise NotImplementedError

    def _warnings(self, industry: Any) -> list[str]:
        raise NotImplementedError

    def _changed(self, experiment: Any, name: str) -> Self:
        """The economy in the named experiment, apart from any ban. Itself if nothing changes."""
        raise NotImplementedError

    def _beside_welfare(self, before: Any, after: Any) -> dict[str, float]:
        return {}

    def _outcome(self, **fields: Any) -> Any:
        return ImportExportCounterfactual(**fields)

    # What they share:

    def _counterfactual(self, experiment: TradeExperiment) -> Any:
        with serial_blas:
            industries = self._industries(experiment, {})
            rows, convergence = self._equilibria(industries, experiment, {}, _EXACT)
            base, years = industries.pop("baseline"), experiment.years
            paths = {name: _path(base, each, years) for name, each in industries.items() if years}
            warnings = [*self.caveats, *self._warnings(base)]
            for name, after in industries.items():
                if experiment.described():
                    warnings += self._changed(experiment, name)._warnings(after)
        if idle := " or ".join(name for name in self._idle if name in experiment.named()):
            text = f"No plant's choice depends on {idle}, so the change has no effect."
            warnings.append(Diagnostic("idle_change", f"{text} {self._instead}".rstrip()))
        for name, record in convergence.items():
            if not record.converged and name.endswith("free entry"):
                advice = "At no level of demand is entry just worth its cost."
                warnings.append(record.failure(f"The search for prices ({name})", advice))
            elif not record.converged:
                warnings.append(record.failure(f"The Bellman equation of {name}"))
        index = pd.MultiIndex.from_tuples(list(rows), names=["experiment", "prices"])
        described = ", ".join(experiment.described())
        outcome = self._outcome(
            title=f"Stationary equilibria{described and f' with {described}'}",
            frame=pd.DataFrame(list(rows.values()), index),
            path=pd.concat(paths, names=["experiment"]) if paths else None,
            convergence=convergence,
            warnings=tuple(dict.fromkeys(warnings)),
        )
        announce(outcome.warnings)
        return outcome

    def _industries(
        self, experiment: TradeExperiment, like: Mapping[str, Industry]
    ) -> dict[str, Industry]:
        """The baseline, and each experiment at its prices. A draw starts from the estimate's."""
        usual = ["changed"] if experiment.described() else self._experiments
        changed = {name: self._changed(experiment, name) for name in experiment.experiment or usual}
        grid = self._grid(next(iter(changed.values())), like.get("baseline"))
        base = self._industry(grid, near=like.get("baseline"))
        return {"baseline": base} | {
            name: economy._industry(grid, BANS.get(name, ALL_STATUSES), like.get(name, base))
            for name, economy in changed.items()
        }

    def _equilibria(
        self,
        industries: Mapping[str, Industry],
        experiment: TradeExperiment,
        shifts: Mapping[str, float],
        tolerance: float,
    ) -> tuple[dict[tuple[str, str], dict[str, float]], dict[str, Convergence]]:
        (_, base), *others = industries.items()

        def row(after: Industry, shift: float | None) -> dict[str, float]:
            cells = {"welfare": 0.0 - (shift or 0.0)}
            if experiment.elasticity:
                cells["real_income"] = cells["welfare"] / (experiment.elasticity - 1)
            cells |= self._beside_welfare(base, base if shift is None else after)
            cells["exit_at_entry"] = 1 - after.entering.sum()
            return cells | _compare(after, after.producing, base)

        rows = {("baseline", "equilibrium"): row(base, 0.0)}
        convergence = {"baseline": base.convergence}
        for name, after in others:
            priced, shift, record = _free_entry(
                after, base.entry_value, shifts.get(name, 0.0), tolerance
            )
            rows[name, "fixed"] = row(after, None)
            rows[name, "equilibrium"] = row(priced, shift) if record.converged else {}
            convergence |= {name: after.convergence, f"{name}, free entry": record}
        return rows, convergence


@dataclass
class DrawnExperiment:
    """An experiment's numbers at one draw of the estimates, solved from those at the estimates."""

    economy: TradeEconomy
    drawn: Callable[[np.random.Generator], TradeEconomy]
    experiment: TradeExperiment
    shifts: dict[str, float]
    _like: Mapping[str, Industry] | None = None  # found by each worker, as kernels do not travel

    def __call__(self, generator: np.random.Generator) -> Floats:
        experiment, economy = self.experiment, self.drawn(generator)
        with serial_blas:
            self._like = self._like or self.economy._industries(experiment, {})
            industries = economy._industries(experiment, self._like)
            rows, convergence = economy._equilibria(industries, experiment, self.shifts, _IN_A_DRAW)
        require_converged(convergence)
        return np.array([list(row.values()) for row in rows.values()])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_like": None}


def _free_entry(
    industry: Industry, entry_cost: float, shift: float, tolerance: float
) -> tuple[Industry, float, Convergence]:
    """The shift of log demand at which entry is worth its cost, by Newton's method from ``shift``.

    The value of entry is increasing and convex in the shift, so the root is unique if there is one.
    It is nearly exponential, so the steps are for its log.
    """
    industry = industry.shifted(shift) if shift else industry
    for steps in range(60):  # noqa: B007
        value = max(industry.entry_value, 1e-300)
        gap = math.log(value / entry_cost)
        if abs(gap) < tolerance or abs(shift) > _LARGEST_SHIFT:
            break
        step = -gap / max(industry.entry_derivative / value, abs(gap) / 2)
        industry, shift = industry.shifted(step), shift + step
    converged = abs(gap) < tolerance and industry.convergence.converged
    return industry, shift, Convergence(converged=converged, steps=steps, residual=abs(gap))


def _compare(industry: Industry, plants: Floats, base: Industry) -> dict[str, float]:
    shares, before = plants / plants.sum(), base.producing / base.producing.sum()
    level, by_status = np.exp(base.nodes)[:, None], shares.sum(axis=0)
    return {
        "productivity": math.log((shares * level).sum() / (before * level).sum()),
        "revenue": math.log((shares * industry.revenue).sum() / (before * base.revenue).sum()),
        "exporters": by_status @ EXPORTS,
        "importers": by_status @ IMPORTS,
    }


def _path(before: Industry, after: Industry, years: int) -> pd.DataFrame:
    """Move the baseline's plants forward under the new choices. Year 0 is the last of the old."""
    plants = before.producing
    rows = [{"plants": 0.0, **_compare(before, plants, before)}]
    for _ in range(years):
        plants = after.advance(plants)
        growth = math.log(plants.sum() / before.producing.sum())
        rows.append({"plants": growth, **_compare(after, plants, before)})
    return pd.DataFrame(rows).rename_axis("year")
