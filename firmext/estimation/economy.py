"""``Economy`` and ``StructuralResult``: what every structural model shares."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import (
    Diagnostic,
    EstimationError,
    SpecificationError,
    announce,
    silenced,
    suggest,
)
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.covariance import normal_draw, t_factor
from firmext.estimation.options import Options, checked, optional
from firmext.estimation.parameters import SCALES
from firmext.estimation.resampling import replicate
from firmext.estimation.result import Result
from firmext.records import Floats, Record

if TYPE_CHECKING:
    from firmext.data import Panel

#: From a generator to the experiment at one draw of the estimates, or just its frame's numbers.
DrawnExperiment = Callable[[np.random.Generator], Counterfactual | Floats]

NO_ESTIMATES = "The fit did not converge, so there are no estimates to run a counterfactual on."


class Economy(Record):
    """A model's parameters, laws of motion, grid and initial state. It never changes.

    A model's economy adds ``solve()``, ``simulate(..., seed=)`` and ``counterfactual()``.
    """

    #: Why the fit that made this economy supports no counterfactual, if it does not.
    refusal: str | None = dataclasses.field(default=None, repr=False)

    #: The checked options of ``counterfactual``, which opens with ``self._experiment(locals())``.
    Experiment: ClassVar[type[Options]]
    _model: ClassVar[Any]  #: set by the model that names this class as its ``Economy``

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        known = [each.name for each in dataclasses.fields(self)]
        for name in changes:
            if name not in known:
                hint = suggest(name, known)
                raise SpecificationError(f"{type(self).__name__} has no {name!r}. {hint}")
        return dataclasses.replace(self, **changes)

    @classmethod
    def _checked_experiment(cls, given: Mapping[str, Any]) -> Any:
        """Check a counterfactual's options. That needs no estimates, so a study does it first."""
        return cls.Experiment.of_call(cls.counterfactual, given)

    def _experiment(self, given: Mapping[str, Any]) -> Any:
        experiment = self._checked_experiment(given)
        if self.refusal:
            raise EstimationError(self.refusal)
        return experiment

    # What a model's economy overrides:

    def counterfactual(self, changes: Mapping[str, Any] | None = None) -> Counterfactual:
        """Run an experiment, taking the parameters as exact."""
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The structural parameters, named as its model's ``fit`` names them."""
        raise NotImplementedError

    def _refit(self, panel: Panel, simulated: Mapping[str, Any], **options: Any) -> Result:
        """Fit the model to what ``simulate(**simulated)`` gave, for a Monte Carlo."""
        return self._model._fit_simulated(self, panel, simulated, options)


class Bands(Options):
    """The options that a result's ``counterfactual`` adds to its economy's."""

    draws: int = checked(checks.number_of_draws)
    level: float = checked(checks.share)
    n_jobs: int | None = optional(checks.workers)
    checkpoint: Checkpoint = optional(checks.path)


class StructuralResult(Result):
    """A result that holds an economy. A model's result declares the field ``economy``."""

    if TYPE_CHECKING:
        economy: Any

    def counterfactual(
        self,
        changes: Mapping[str, Any] | None = None,
        *,
        draws: int | None = 200,
        level: float = 0.95,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        **options: Any,
    ) -> Counterfactual:
        """Run ``economy.counterfactual(changes, **options)``, with bands for estimation error.

        Parameters
        ----------
        draws : int
            Run the experiment again on this many draws of the estimates, or 0 for no bands. The
            outcome's ``lower`` and ``upper`` hold percentiles, shaped like its ``frame``, and
            ``failed`` counts the draws that had no answer. A value named in ``changes`` is the
            same in every draw.
        level : float
            The share of the draws that the bands hold.
        n_jobs, checkpoint
            As for a bootstrap. The experiment's own ``seed`` also seeds the draws.
        """
        bands = Bands.of_call(StructuralResult.counterfactual, locals())
        if not self.converged:
            raise EstimationError(NO_ESTIMATES)
        if self.economy is None:
            raise EstimationError("This result was saved without an economy. Fit the model again.")
        with silenced():
            outcome = self.economy.counterfactual(changes, **options)
        if bands.draws and outcome.converged:
            outcome = self._with_bands(outcome, changes, options, bands)
        announce(outcome.warnings)
        return outcome

    def _with_bands(
        self,
        outcome: Counterfactual,
        changes: Mapping[str, Any] | None,
        options: dict[str, Any],
        bands: Bands,
    ) -> Counterfactual:
        if self.std_errors.isna().all():
            text = "There are no bands, since the result has no standard errors to draw from."
            return dataclasses.replace(
                outcome, warnings=(*outcome.warnings, Diagnostic("no_bands", text))
            )
        numbers = outcome.frame.select_dtypes("number")
        runs = replicate(
            partial(_one_draw, self._drawn_experiment(outcome, changes, options), numbers),
            size=numbers.size,
            draws=bands.draws,
            seed=options.get("seed", 0),
            n_jobs=bands.n_jobs,
            checkpoint=bands.checkpoint,
            identity=(self.covariance, self.draws, numbers.to_numpy(float), changes, options),
            label="Counterfactual",
        )
        return outcome._with_bands(numbers, runs, bands.level, self._held_in_draws())

    # What a model's result may override, for instance to draw its laws of motion too:

    def _drawn_experiment(
        self, outcome: Counterfactual, changes: Mapping[str, Any] | None, options: dict[str, Any]
    ) -> DrawnExperiment:
        """The experiment as a function of a draw. An override can start each from ``outcome``."""
        return partial(_on_drawn_economy, self, changes, options)

    def _drawn_economy(self, generator: np.random.Generator) -> Any:
        """The economy at one draw of the estimates. Values out of range make the draw fail."""
        fields = self.economy.__dataclass_fields__
        drawn = self._drawn_estimates(generator)
        return self.economy.replace(**{name: drawn[name] for name in drawn if name in fields})

    def _drawn_estimates(self, generator: np.random.Generator) -> dict[str, float]:
        """One draw of the estimates that have errors: the bootstrap's, if there was one."""
        variances = np.diag(self.covariance)
        known = np.flatnonzero(~np.isnan(variances))
        if self.draws is not None:
            chosen = generator.integers(len(self.draws) + self.failed_draws)
            if chosen >= len(self.draws):
                raise EstimationError("The bootstrap draw had no estimates.")
            return {self.names[at]: float(self.draws[chosen, at]) for at in known}
        if np.isinf(variances).any():
            raise EstimationError("An estimate is unbounded.")
        steps, scales = normal_draw(self.covariance, generator), self._draw_scales()
        if self.degrees_of_freedom is not None:
            steps *= t_factor(self.degrees_of_freedom, generator)
        return {
            self.names[at]: SCALES[scales.get(self.names[at], "linear")].moved(
                float(self.estimates[at]), float(steps[at])
            )
            for at in known
        }

    def _drawn_first_step(
        self,
        drawn: Mapping[str, float],
        cross: Floats,
        covariance: Floats,
        generator: np.random.Generator,
    ) -> Floats:
        """How far an earlier step's values move, given a draw from ``_drawn_estimates``.

        They have this ``covariance``, and ``cross`` with the estimates, which are its rows.
        """
        errors, scales = np.sqrt(np.diag(self.covariance)), self._draw_scales()
        if np.isinf(errors).any():
            raise EstimationError("An estimate is unbounded.")
        at = np.flatnonzero(errors > 0)
        steps = [
            SCALES[scales.get(name, "linear")].step(value, drawn[name])
            for name, value, error in zip(self.names, self.estimates, errors, strict=True)
            if error > 0
        ]
        correlation = self.covariance[np.ix_(at, at)] / np.outer(errors[at], errors[at])
        cross = cross[at] / errors[at, None]
        effects = np.linalg.lstsq(correlation, cross, rcond=1e-12)[0]
        return steps / errors[at] @ effects + normal_draw(covariance - cross.T @ effects, generator)

    def _draw_scales(self) -> Mapping[str, str]:
        """The scale on which to draw each estimate that has a range, so that it stays inside."""
        return self.scales

    def _held_in_draws(self) -> list[str]:
        """Estimates that have no standard error, though the user did not fix them."""
        fixed = self.specification.get("fit", {}).get("fixed") or {}
        return [name for name in self.std_errors[self.std_errors.isna()].index if name not in fixed]


def _on_drawn_economy(
    result: StructuralResult,
    changes: Mapping[str, Any] | None,
    options: dict[str, Any],
    generator: np.random.Generator,
) -> Counterfactual:
    return result._drawn_economy(generator).counterfactual(changes, **options)


def _one_draw(
    experiment: DrawnExperiment, like: pd.DataFrame, generator: np.random.Generator
) -> Floats:
    outcome = experiment(generator)
    if not isinstance(outcome, Counterfactual):
        return outcome.ravel()
    if not outcome.converged:
        raise EstimationError("The experiment did not converge.")
    return outcome.frame.reindex_like(like).to_numpy(float).ravel()
