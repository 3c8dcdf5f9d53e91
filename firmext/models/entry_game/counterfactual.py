"""An experiment on an entry game: the equilibrium is followed to the new rules, and then played."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import NOT_CONVERGED, Diagnostic, SpecificationError
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.mixture import ByType
from firmext.estimation.options import Options, checked, optional
from firmext.estimation.processes import checked_chain
from firmext.figures import COLOURS, Figure, new_figure
from firmext.models.entry_game.equilibrium import Found, follow, others
from firmext.models.entry_game.game import COMMON, Play
from firmext.models.entry_game.solution import FLOWS, flow_names, flows, stationary
from firmext.records import Floats

_LABELS = ("Active firms in a market", "Entries a year", "Exits a year")
_COLUMNS = [f"{flow}{part}" for part in ("", "_benchmark", "_change") for flow in FLOWS]
_PROHIBITIVE = 100.0  # what a removed firm loses by being active, in the shocks' units
_LAWS: dict[str, Callable[[str, Any], Any]] = {
    "scrap_value": checks.finite,
    "sizes": checks.finite_floats,
    "transitions": checked_chain,
    "discount": lambda _, value: checks.discount_factor(value),
}


def _changes(argument: str, given: Any) -> dict[str, Any]:
    if not hasattr(given := {} if given is None else given, "items"):
        raise SpecificationError(f"{argument} must map names to new values; got {given!r}.")
    known = {"fixed_cost": checks.finite_floats, **_LAWS}
    for name, _ in given.items():
        checks.one_of(argument, str(name).partition("[")[0], [*known, *COMMON, "trait_effect"])
    return {name: known.get(name, checks.finite)(name, value) for name, value in given.items()}


class Experiment(Options):
    changes: dict[str, Any] = checked(_changes)
    entry_subsidy: float = checked(checks.finite)
    remove: str | None = optional(checks.text)
    years: int = checked(checks.whole)
    starts: int | None = optional(checks.whole, least=0, most=10_000)
    seed: int = checked(checks.whole, least=0)

    def _check(self) -> None:
        if self.entry_subsidy > 1:
            raise SpecificationError("entry_subsidy is a share, at most 1: 0.5 pays back half.")

    @property
    def title(self) -> str:
        parts = [f"new {k}" if np.ndim(x) else f"{k} = {x:g}" for k, x in self.changes.items()]
        parts += [f"Entry subsidy of {100 * self.entry_subsidy:g}%"] * bool(self.entry_subsidy)
        return ", ".join(parts + [f"Without {self.remove}"] * bool(self.remove)) or "No change"

    def after(self, before: Play, by_type: ByType, firms: Sequence[str]) -> Found:
        """Follow the equilibrium, whose parameters are ``by_type``, through the change."""
        changes, old, n = dict(self.changes), before.game, len(firms)
        shapes = {"fixed_cost": (n,)} | {name: np.shape(getattr(old, name)) for name in _LAWS}
        for name, shape in shapes.items():
            if name in changes and np.shape(changes[name]) != shape:
                raise SpecificationError(
                    f"The new {name} must have the shape {shape} in this game."
                )
        game = replace(old, **{name: changes.pop(name) for name in _LAWS if name in changes})
        costs = dict(zip(by_type.names, changes.pop("fixed_cost", ()), strict=False))
        values = by_type.changed(costs | changes).values
        values[:, n + COMMON.index("entry_cost")] *= 1 - self.entry_subsidy
        if self.remove is not None:
            firm = firms.index(checks.one_of("remove", self.remove, firms))
            values[:, firm] += _PROHIBITIVE + np.abs(game.at(values).own_payoff).max()
        return follow(before, game.at(values))


class EntryGameCounterfactual(Counterfactual):
    """The outcome of ``EntryGameEconomy.counterfactual``.

    Attributes
    ----------
    frame : DataFrame
        By year, the mean ``active`` firms, ``entries`` and ``exits`` in a market; the same without
        the change, as in ``active_benchmark``; and the difference, as in ``active_change``. If the
        equilibrium ends on the way to the new parameters, only the benchmark has numbers.
    long_run : DataFrame
        Those means, and how often each firm is active, in the ``benchmark``, the ``counterfactual``
        and any ``other`` equilibria that the search found.
    other_equilibria : int
    """

    long_run: pd.DataFrame
    other_equilibria: int

    def _answer(self) -> str:
        year = self.frame.index[-1]
        change = self._stated(year, "active_change", "{:+}")
        level = self.frame.loc[year, "active_benchmark"]
        return f"By year {year}, active firms per market change by {change}, from {level:.3f}."

    def _definitions(self) -> dict[str, str]:
        return {
            "active_benchmark": "mean number of active firms in a market, without the change",
            "active_change": "the change in that number",
            "entries_change": "the change in the mean number of entries in a market and year",
            "exits_change": "the same for exits",
        }

    def _headline(self) -> pd.DataFrame:
        shown = self.frame[["active_benchmark", *(f"{flow}_change" for flow in FLOWS)]]
        return shown.iloc[np.unique(np.linspace(0, len(shown) - 1, 5).round().astype(int))]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"outcome": self.frame, "long_run": self.long_run}

    def _captions(self) -> dict[str, str]:
        return {
            "outcome": "Numbers of firms in a market, on average: with the change, without it "
            "(benchmark), and the difference (change).",
            "long_run": "Once markets have settled, with the share of years in which each firm is "
            "active. These take the estimates as exact.",
        }

    def _figures(self) -> dict[str, Figure]:
        figure, panels = new_figure(1, 3)
        for axes, flow, label in zip(panels, FLOWS, _LABELS, strict=True):
            axes.plot(self.frame[f"{flow}_benchmark"], "--", color="0.4", label="Benchmark")
            axes.plot(self.frame[flow], color=COLOURS[0], label="Counterfactual")
            self._shade(axes, flow)
            axes.set(xlabel="Year", ylabel=label)
            axes.locator_params(axis="x", integer=True)
        panels[0].legend(frameon=False)
        return {"outcome": figure}


def paths(before: Play, after: Play, markets: Floats, years: int) -> Floats:
    """The numbers of a counterfactual's frame, starting from these markets."""
    new, old = np.empty((2, years, len(FLOWS)))
    for table, play in ((new, after), (old, before)):
        shares = markets
        for row in table:
            row[:] = flows(play, shares)[: len(FLOWS)]
            shares = play.moved(shares)
    return np.hstack([new, old, new - old])


def outcome(
    experiment: Experiment, before: Play, found: Found, markets: Floats, firms: Sequence[str]
) -> EntryGameCounterfactual:
    years = pd.RangeIndex(1, experiment.years + 1, name="year")
    frame = pd.DataFrame(paths(before, found.play, markets, len(years)), years, _COLUMNS)
    plays, rivals, warnings = {"benchmark": before}, [], []
    if found.convergence.converged:
        starts = experiment.starts
        if starts is None:  # as many as take a few seconds
            starts = int(np.clip(2e7 // (before.active.size * 2 ** len(firms)), 2, 60))
        rivals = others(found.play, starts=starts, seed=experiment.seed)
        plays["counterfactual"] = found.play
        plays |= {f"other_{number}": play for number, play in enumerate(rivals, 1)}
    else:
        frame[[name for name in frame if not name.endswith("_benchmark")]] = np.nan
        text = (
            f"The equilibrium ends {found.reached:.1%} of the way to the new parameters. Beyond "
            "that, firms must jump to another one, and the model cannot say which. Try a smaller "
            "change, or list the candidates with economy.replace(...).equilibria()."
        )
        warnings.append(Diagnostic(NOT_CONVERGED, text))
    if rivals:
        text = (
            f"After the change, at least {len(rivals) + 1} equilibria exist. The outcome is the "
            "one that continues the benchmark's; the table long_run has the others."
        )
        warnings.append(Diagnostic("several_equilibria", text))
    by_size = markets.sum(axis=2)
    settled = {name: flows(play, stationary(play, by_size)) for name, play in plays.items()}
    return EntryGameCounterfactual(
        title=experiment.title,
        frame=frame,
        long_run=pd.DataFrame(settled, pd.Index(flow_names(firms), name="mean")),
        other_equilibria=len(rivals),
        convergence={"path of the equilibrium": found.convergence},
        warnings=tuple(warnings),
    )
