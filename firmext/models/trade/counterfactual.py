"""The gains from trade: stationary equilibria after a ban, or after a change of parameters.

Free entry pins down prices. If a change makes entry less valuable, the price index rises until it
is worth its cost again, and that lifts every plant's revenue by a common log shift. Welfare is
minus that shift.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.counterfactual import Counterfactual
from firmext.models.trade import figures
from firmext.models.trade.bellman import ALL_STATUSES, Problem
from firmext.models.trade.grid import Layout
from firmext.models.trade.parameters import EXPORTS, FACTORS, IMPORTS, NAMES
from firmext.records import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from firmext.models.trade.economy import ImportExportEconomy

#: The statuses that each experiment allows, and the parameters that it sets.
_EXPERIMENTS: dict[str, tuple[tuple[int, ...], dict[str, float]]] = {
    "no_exports": ((0, 2), {}),
    "no_imports": ((0, 1), {}),
    "autarky": ((0,), {}),
    "no_complementarity": (ALL_STATUSES, dict.fromkeys(FACTORS, 1.0)),
}
_IDLE = ("trend", "export_shock_sd")  # they shape the data, but not the equilibrium
_LARGEST_SHIFT = 30.0
_CAPTIONS = {
    "outcome": "Stationary equilibria. With prices in equilibrium, entry is again just worth its "
    "cost. Welfare is the change in log real income times the elasticity of demand less one. "
    "Productivity and revenue are log changes in their means; the rest are shares. A ban also "
    "removes the banned statuses' shocks, so part of the loss is the value of having the choice.",
    "path": "The first years after the change, with prices and the candidates for entry held. "
    "Plants, productivity and revenue are log changes.",
}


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

    def figures(self) -> dict[str, Figure]:
        drawn = {"outcome": figures.experiments(self.frame, self.lower, self.upper)}
        return drawn if self.path is None else drawn | {"path": figures.paths(self.path)}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"outcome": self.frame} | ({} if self.path is None else {"path": self.path})

    def _captions(self) -> dict[str, str]:
        return dict(_CAPTIONS)


def run_experiments(
    economy: ImportExportEconomy,
    changes: Mapping[str, float] | None,
    experiment: str | Sequence[str] | None,
    elasticity: float | None,
    years: int | None,
) -> ImportExportCounterfactual:
    changed = checks.named_numbers("changes", changes, (*NAMES, "discount"))
    if elasticity is not None and checks.finite("elasticity", elasticity) <= 1:
        raise SpecificationError(f"elasticity must be above 1, such as 4; got {elasticity}.")
    if years is not None and checks.whole("years", years) > 10_000:
        raise SpecificationError(f"years must be 10,000 or fewer; got {years:,}.")
    chosen = _chosen(experiment, bool(changed))
    others = {name: economy.replace(**own | changed) for name, (_, own) in chosen.items()}
    solution = economy._solve()
    base, warnings = solution._problem, [*economy.caveats, *solution.warnings]
    rows = {("baseline", "equilibrium"): _outcome(base, base, 0.0)}
    paths, convergence = {}, {"baseline": base.convergence}

    if idle := [name for name in _IDLE if name in changed]:
        warnings.append(
            f"No plant's choice depends on {' or '.join(idle)}, so changing it has no effect here. "
            "Growth enters through discount, and expected exports through foreign_demand."
        )

    for name, (statuses, _) in chosen.items():
        other = others[name]
        if changed:
            warnings += other._solve().warnings
        before, after = _on_one_grid(base, other, statuses)
        priced, shift, record = _clear_entry(after, before.entry_value, statuses)
        rows[name, "fixed"] = _outcome(after, before, 0.0)
        rows[name, "equilibrium"] = _outcome(priced, before, shift) if record.converged else {}
        convergence |= {name: after.convergence, f"{name}, free entry": record}
        if not after.convergence.converged:
            warnings.append(after.convergence.failure(f"The Bellman equation of {name}"))
        if not record.converged:
            warnings.append(
                f"The search for prices in {name} did not converge: at no level of demand is entry "
                "just worth its cost. That happens where plants' value is mostly their shocks."
            )
        if years is not None:
            paths[name] = _path(before, after, years)

    index = pd.MultiIndex.from_tuples(list(rows), names=["experiment", "prices"])
    frame = pd.DataFrame(list(rows.values()), index)
    if elasticity is not None:
        frame.insert(1, "real_income", frame["welfare"] / (elasticity - 1))
    described = ", ".join(f"{name} = {value:g}" for name, value in changed.items())
    return ImportExportCounterfactual(
        title=f"Stationary equilibria{f' with {described}' if changed else ''}",
        frame=frame,
        path=pd.concat(paths, names=["experiment"]) if paths else None,
        convergence=convergence,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _chosen(
    experiment: str | Sequence[str] | None, has_changes: bool
) -> dict[str, tuple[tuple[int, ...], dict[str, float]]]:
    if experiment is None:
        return {"changed": (ALL_STATUSES, {})} if has_changes else _EXPERIMENTS
    names: Any = experiment if isinstance(experiment, list | tuple) and experiment else [experiment]
    known = [checks.one_of("experiment", name, _EXPERIMENTS) for name in names]
    return {name: _EXPERIMENTS[name] for name in known}


def _on_one_grid(
    base: Problem, other: ImportExportEconomy, statuses: tuple[int, ...]
) -> tuple[Problem, Problem]:
    """The baseline and the experiment, on a grid that suits both."""
    ours, theirs = base.grid.nodes, other._layout.build(other._theta).nodes
    if other.grid == "uniform" and not np.array_equal(ours, theirs):
        low, high = min(ours[0], theirs[0]), max(ours[-1], theirs[-1])
        count = math.ceil((high - low) / min(ours[1] - ours[0], theirs[1] - theirs[0])) + 1
        layout = Layout(nodes=count, span=(low, high))
        layout.build(other._theta)  # which refuses a grid too large for the other's transitions
        base = Problem(base.theta, layout.build(base.theta), base.discount)
    return base, Problem(other._theta, base.grid, other.discount, statuses=statuses)


def _clear_entry(
    problem: Problem, entry_cost: float, statuses: tuple[int, ...]
) -> tuple[Problem, float, Convergence]:
    """Find the shift of log demand at which entry is worth its cost, by Newton's method.

    The value of entry is increasing and convex in the shift, so the root is unique if there is one.
    """
    theta, shift = problem.theta, 0.0
    for steps in range(60):  # noqa: B007
        gap = problem.entry_value - entry_cost
        residual = abs(gap) / entry_cost
        if residual < 1e-11 or abs(shift) > _LARGEST_SHIFT:
            break
        choices = problem.choices
        sales = choices.stay * np.einsum("ipd,id->ip", choices.prob, problem.revenue)
        slope = float(problem.candidates @ problem.factors(problem.discount).solve(sales)[:, 0])
        shift -= math.copysign(abs(gap) / max(slope, abs(gap) / 2), gap)
        demands = {name: getattr(theta, name) + shift for name in ("home_demand", "foreign_demand")}
        problem = Problem(
            theta._replace(**demands),
            problem.grid,
            problem.discount,
            statuses=statuses,
            start=problem.value,
        )
    converged = residual < 1e-11 and problem.convergence.converged
    return problem, shift, Convergence(converged=converged, steps=steps, residual=residual)


def _outcome(problem: Problem, base: Problem, shift: float) -> dict[str, float]:
    entering = problem.candidates @ problem.moves[:, 0].sum(axis=1)
    compared = _compare(problem, problem.population.producing, base)
    return {"welfare": 0.0 - shift, "exit_at_entry": 1 - entering, **compared}


def _compare(problem: Problem, plants: Floats, base: Problem) -> dict[str, float]:
    shares, before = plants / plants.sum(), base.population.producing / base.population.total
    level = np.exp(base.grid.nodes)[:, None]
    return {
        "productivity": math.log((shares * level).sum() / (before * level).sum()),
        "revenue": math.log((shares * problem.revenue).sum() / (before * base.revenue).sum()),
        "exporters": shares.sum(axis=0) @ EXPORTS,
        "importers": shares.sum(axis=0) @ IMPORTS,
    }


def _path(before: Problem, after: Problem, years: int) -> pd.DataFrame:
    """Move the baseline's plants forward under the new choices. Year 0 is the last of the old."""
    plants = before.population.producing
    rows = [{"plants": 0.0, **_compare(before, plants, before)}]
    for _ in range(years):
        arriving = after.forecast.band.times(plants, transposed=True)
        arriving[:, 0] += after.candidates
        plants = np.einsum("ip,ipd->id", arriving, after.moves)
        growth = math.log(plants.sum() / before.population.total)
        rows.append({"plants": growth, **_compare(after, plants, before)})
    return pd.DataFrame(rows).rename_axis("year")
