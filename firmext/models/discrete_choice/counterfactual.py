"""An unforeseen and lasting change, followed through the distribution of plants."""

from __future__ import annotations

import numpy as np
import pandas as pd

from firmext.estimation.convergence import Convergence
from firmext.estimation.counterfactual import Counterfactual
from firmext.figures import Figure, literal, new_figure
from firmext.models.discrete_choice.solution import DynamicSolution
from firmext.records import Floats

_MOST_SHOWN = 4


class DynamicCounterfactual(Counterfactual):
    """The paths of a declared model after a change.

    Attributes
    ----------
    frame : DataFrame
        By year since the change, the mean of each choice, state and outcome over the plants that
        are present, under its own name; the same without the change, as ``name_benchmark``; and
        their difference, ``name_change``. If a choice ends the problem, ``plants`` is how many are
        present for each one in the first year.
    """

    shown: tuple[str, ...]  #: the names that the change can move, the choice that moves most first

    def _answer(self) -> str:
        last, name = self.frame.iloc[-1], self.shown[0]
        year, change = self.frame.index[-1], f"{name}_change"
        return (
            f"By year {year}, the mean of {name} changes by {self._stated(year, change, '{:+}')}, "
            f"from a benchmark of {last[f'{name}_benchmark']:,.3g}."
        )

    def _headline(self) -> pd.DataFrame:
        frame = self.frame
        years = frame.index.isin([1, 2, 3, 5, 10, 20, 50, frame.index[-1]])
        return frame.loc[years, [f"{name}_change" for name in self.shown[:_MOST_SHOWN]]]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "changes": self.frame[[f"{name}_change" for name in self.shown]],
            "levels": self.frame[[name + end for name in self.shown for end in ("_benchmark", "")]],
        }

    def _captions(self) -> dict[str, str]:
        return {
            "changes": "Means over plants, less those without the change, by year since it came.",
            "levels": "Means over plants, without the change and with it.",
        }

    def _definitions(self) -> dict[str, str]:
        meanings = {name: f"the mean of {name}, in its own units," for name in self.shown}
        meanings["plants"] = "plants present for each one in the first year,"
        return {f"{name}_change": f"{text} less its benchmark" for name, text in meanings.items()}

    def _figures(self) -> dict[str, Figure]:
        names, frame = self.shown[:_MOST_SHOWN], self.frame
        figure, panels = new_figure(*((2, 2) if len(names) == 4 else (1, len(names))))
        for axes, name in zip(panels, names, strict=True):
            axes.axhline(0, color="0.5", linewidth=0.8)
            axes.plot(frame.index, frame[f"{name}_change"])
            self._shade(axes, f"{name}_change")
            axes.set(xlabel="Year", ylabel=f"Change in the mean of {literal(name)}")
            axes.xaxis.get_major_locator().set_params(integer=True)
        return {"changes": figure}


def paths(
    before: DynamicSolution,
    after: DynamicSolution,
    years: int,
    settled: bool,
    sample: Floats | None,
) -> tuple[pd.DataFrame, dict[str, Convergence]]:
    """From the sample or the benchmark's long run, with a flow of entrants; or from one cohort."""
    grid, records, starts, flows = before._grid, {}, [], []
    stationary = settled and sample is None
    for k, (old, new) in enumerate(zip(before._policies, after._policies, strict=True)):
        label = f", type {k + 1}" if len(after._policies) > 1 else ""
        records[f"value function of the benchmark{label}"] = old.solved.convergence
        records[f"value function after the change{label}"] = new.solved.convergence
        mass = grid.entrants() if sample is None else sample[k]
        if stationary:
            mass, records[f"stationary distribution{label}"] = old.stationary
        starts.append(mass)
        flows.append((old.solved.ccp[grid.ends, 0] * mass).sum() if settled else 0.0)
    ours = _means(after, starts, flows, years)
    theirs = _means(before, starts, flows, 1 if stationary else years)
    names = [*new.expected, *(["plants"] if grid.ends.any() else [])]
    parts = [x[:, : len(names)] for x in np.broadcast_arrays(ours, theirs, ours - theirs)]
    columns = [name + end for end in ("", "_benchmark", "_change") for name in names]
    index = pd.RangeIndex(1, years + 1, name="year")
    return pd.DataFrame(np.hstack(parts), index, columns), records


def _means(
    solution: DynamicSolution, starts: list[Floats], flows: list[float], years: int
) -> Floats:
    """By year, each mean and then the mass of plants."""
    grid, totals = solution._grid, np.zeros((years, len(solution._policies[0].expected) + 1))
    for policy, mass, flow in zip(solution._policies, starts, flows, strict=True):
        expected, entrants = np.stack(list(policy.expected.values()), 1), flow * grid.entrants()
        for year in range(years):
            t = year if grid.horizon else 0
            totals[year] += policy.share * np.append(expected[t] @ mass.ravel(), mass.sum())
            if year + 1 < years:
                mass = grid.moves.advance(policy.solved.ccp[:, t] * mass) + entrants
    with np.errstate(invalid="ignore"):
        totals[:, :-1] /= totals[:, -1:]
    return totals
