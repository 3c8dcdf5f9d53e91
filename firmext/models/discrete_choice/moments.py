"""Simulated moments, for a model that has no likelihood or whose states are not seen."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel, columns, select
from firmext.dynamic.grid import PERIOD
from firmext.dynamic.states import AR1
from firmext.errors import EstimationError, SpecificationError, silenced
from firmext.estimation.convergence import Convergence
from firmext.estimation.covariance import Covariance, among_all
from firmext.estimation.distance import Box, Distance, minimise_distance
from firmext.estimation.model import Inference
from firmext.estimation.moments import is_gross, moment_tables, moment_warnings, root_of_weights
from firmext.estimation.weights import Weights
from firmext.models.discrete_choice import laws
from firmext.models.discrete_choice.economy import DynamicEconomy
from firmext.models.discrete_choice.estimate import ChoiceOptions
from firmext.models.discrete_choice.result import DynamicMomentsResult
from firmext.models.discrete_choice.simulate import simulate
from firmext.models.discrete_choice.solution import DynamicSolution
from firmext.records import Floats

_RESAMPLES = 200  # of the panel's plants, for the covariance of its moments
_HISTORIES = 60  # of the model, in their place, where plants share a state


@dataclass(frozen=True)
class MomentsEstimate:
    found: Distance
    values: Floats

    @property
    def convergence(self) -> dict[str, Convergence]:
        return {"search": self.found.match.best.convergence}


class Moments:
    """The data's moments, and the model's on panels of the same shape and column names."""

    def __init__(
        self,
        economy: DynamicEconomy,
        panel: Panel,
        names: Mapping[str, Any],
        options: ChoiceOptions,
    ) -> None:
        if not callable(options.moments):
            raise SpecificationError("moments must be a function from a panel to its moments.")
        for name in ("weights", "bootstrap", "types", "varying"):
            if getattr(options, name):
                raise SpecificationError(
                    f"Simulated moments take no {name}=. Their errors come from resampling the "
                    "panel's plants, and any types are declared among the economy's parameters."
                )
        self.sample, self._panel, self._options = select(panel, []), panel, options
        self._renamed = {name: x for name, x in names.items() if isinstance(x, str)}
        states, held = laws.given_laws(economy.states, options.laws, options.fixed)
        grid = economy.replace(states=states)._structure.grid
        self._common = grid.common
        for name, state in states.items():
            if isinstance(state, AR1):  # a grid whose size moved would make the moments jump
                states[name] = dataclasses.replace(state, points=grid.points[name].size)
        economy = economy.replace(
            states=states, refusal=None, sample=None, unsettled=False, warnings=()
        )
        known = economy.params.index
        for argument in ("fixed", "start", "bounds"):
            for name in getattr(options, argument):
                checks.one_of(argument, name, known)
        asked = options.start | options.fixed
        self.economy = economy._changed(asked) if asked else economy
        searched = [
            f"{name}.{key}"
            for name, state in states.items()
            if name in held and isinstance(state, AR1)
            for key in state.law.keys() - held[name]
            if key != "constant" or f"{name}.{key}" in options.start
        ]
        self.names = [x for x in known if x in (*economy.parameters, *searched, *options.fixed)]
        self.free = [name for name in self.names if name not in options.fixed]
        self.target = self._measured(panel)
        if not 0 < len(self.free) <= self.target.size or not np.isfinite(self.target).all():
            raise SpecificationError(
                f"There are {len(self.free)} values to estimate ({', '.join(self.free)}), and the "
                f"panel gives {self.target.size} moments, {np.isfinite(self.target).sum()} finite. "
                "All must be finite, and no fewer than the values. Hold some with fixed= or laws=."
            )
        self._last: DynamicSolution | None = None

    def estimate(self, weights: Weights) -> MomentsEstimate:
        options, target, start = self._options, self.target.to_numpy(), self.economy.params
        resampled, factor = self._resampled(weights), 1 + 1 / options.simulations

        def noise(point: Floats) -> Floats:
            if not self._common:
                return factor * resampled
            return factor * _covariance(self._simulated(point, _HISTORIES))

        points = [start[self.free].to_numpy()]
        self._simulated(points[0], 1)  # a fault at the start is the user's to see
        found = minimise_distance(
            lambda point: target - self._simulated(point, options.simulations).mean(axis=0),
            noise,
            points,
            Box.around(points, self.free, options.bounds),
            root=root_of_weights(None, target, resampled),
            optimal=True,
            added_starts=options.starts - 1,
            max_iter=options.max_iter,
        )
        start[self.free] = found.match.best.point
        return MomentsEstimate(found, start[self.names].to_numpy())

    def covariance(self, estimate: MomentsEstimate, weights: Weights) -> Covariance:
        places, size = list(map(self.names.index, self.free)), len(self.names)
        if self._withheld(estimate):
            return Covariance(np.full((size, size), np.nan), "none, since the model is far off")
        matrix = among_all(estimate.found.covariance, places, size)
        words = f"sandwich, with {self._options.simulations:,} simulated panels"
        if self._common:
            return Covariance(matrix, f"{words}, over simulated histories", _HISTORIES - 1.0)
        return weights.clustered(matrix, words)

    def report(self, estimate: MomentsEstimate, inference: Inference) -> DynamicMomentsResult:
        found, withheld = estimate.found, self._withheld(estimate)
        warnings = moment_warnings(found, self.free, withheld)
        economy = self._at(found.match.best.point)
        refusal = f"{warnings[-1]} No counterfactual is given either." if withheld else None
        options = inference.specification["fit"] | {"moments": list(map(str, self.target.index))}
        return inference.result(
            DynamicMomentsResult,
            title="Dynamic model, by simulated moments",
            names=self.names,
            warnings=warnings,
            economy=economy.replace(refusal=refusal, warnings=tuple(warnings)),
            specification=inference.specification | {"fit": options},
            scales=economy._scales(self.names),
            **moment_tables(found, self.free, self.target.to_numpy(), self.target.index),
        )

    def _withheld(self, estimate: MomentsEstimate) -> bool:
        return self._options.misfit == "refuse" and is_gross(estimate.found, self.sample.n_plants)

    def _at(self, point: Floats) -> DynamicEconomy:
        return self.economy._at(dict(zip(self.free, point.tolist(), strict=True)))

    def _measured(self, panel: Panel) -> pd.Series:
        with silenced():
            return pd.Series(self._options.moments(panel), dtype=float)

    def _resampled(self, weights: Weights) -> Floats:
        """The covariance of the panel's moments, from resampling its plants or clusters."""
        sample, generator = self.sample, np.random.default_rng([self._options.seed, 1])
        frame, draws = self._panel.frame.iloc[np.searchsorted(self._panel._rows, sample.rows)], []
        for _ in range(_RESAMPLES):
            counts = weights.resampled(generator).of_plants.astype(np.intp)[sample.plant]
            rows = np.repeat(np.arange(counts.size), counts)
            copy = np.arange(rows.size) - np.repeat(np.cumsum(counts) - counts, counts)
            panel = self._as_panel(frame.iloc[rows], sample.plant[rows] + copy * sample.n_plants)
            draws.append(self._measured(panel).reindex(self.target.index))
        return _covariance(np.array(draws))

    def _simulated(self, point: Floats, count: int) -> Floats:
        """The moments of each of ``count`` panels, or NaN if the model has no solution here."""
        economy, sample, burn_in = self.economy, self.sample, self._burn_in
        moments = np.full((count, self.target.size), np.nan)
        period, ends = (sample.year - sample.year.min()) // sample.step, economy.ends is not None
        plants, span = int(np.sum(period == 0)) if ends else sample.n_plants, int(period.max()) + 1
        seeds = np.random.default_rng([self._options.seed, 2]).integers(2**62, size=count)
        try:
            if not (solution := self._at(point)._solved(self._last)).converged:
                return moments
            frames = [
                simulate(solution, plants, span, burn_in, x, not economy.horizon) for x in seeds
            ]
        except (SpecificationError, EstimationError):
            if not self._last:
                raise
            return moments
        self._last = solution
        for number, frame in enumerate(frames):
            frame = frame if ends else frame.iloc[sample.plant * span + period]
            years = sample.year.min() + (frame["year"].to_numpy() - 1) * sample.step
            named = frame.drop(columns=["plant", "year"]).rename(columns=self._renamed)
            named[self._panel.time] = sample.calendar.column(years)
            panel = self._as_panel(named, frame["plant"].to_numpy())
            moments[number] = self._measured(panel).reindex(self.target.index)
        return moments

    @cached_property
    def _burn_in(self) -> int:
        economy, column = self.economy, self._renamed.get(PERIOD, PERIOD)
        if not economy.horizon:
            return economy._burn_in(True)
        seen = columns.find(self._panel._frame, column) is not None
        skipped = int(np.nanmin(self._panel._column(column).values)) - 1 if seen else 0
        economy._years(int(np.ptp(self.sample.year)) // self.sample.step + 1, 0, skipped)
        return skipped

    def _as_panel(self, frame: pd.DataFrame, ids: np.ndarray) -> Panel:
        panel = self._panel
        frame = frame.assign(**dict.fromkeys(panel._entity, ids)).reset_index(drop=True)
        return Panel(frame, entity=panel.entity, time=panel.time, time_step=self.sample.step)


def _covariance(draws: Floats) -> Floats:
    return np.atleast_2d(pd.DataFrame(draws).cov().to_numpy())
