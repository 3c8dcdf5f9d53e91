"""``Economy`` and ``StructuralResult``: what every structural model shares."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import EstimationError, SpecificationError, announce, silenced, suggest
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.resampling import replicate
from firmext.estimation.result import Result
from firmext.records import Floats, Record

if TYPE_CHECKING:
    from firmext.data import Panel
    from firmext.estimation.counterfactual import Counterfactual


class Economy(Record):
    """A model's parameters, laws of motion, grid and initial state. It never changes.

    A model's economy adds ``solve()``, ``simulate(..., seed=)`` and ``counterfactual()``.
    """

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        for name in changes:
            if name not in self.__dataclass_fields__:
                hint = suggest(name, self.__dataclass_fields__)
                raise SpecificationError(f"{type(self).__name__} has no {name!r}. {hint}")
        return dataclasses.replace(self, **changes)

    # What a model's economy overrides:

    @property
    def params(self) -> pd.Series:
        """The structural parameters, named as its model's ``fit`` names them."""
        raise NotImplementedError

    def _refit(self, panel: Panel, simulated: Mapping[str, Any], **options: Any) -> Result:
        """Fit the model to what ``simulate(**simulated)`` gave, for a Monte Carlo.

        What ``fit`` takes as known, such as the discount factor, comes from this economy unless
        ``options`` gives it.
        """
        raise NotImplementedError


class StructuralResult(Result):
    """A result that holds an economy. A model's result declares the field ``economy``."""

    if TYPE_CHECKING:
        economy: Any

    def counterfactual(
        self,
        changes: Mapping[str, Any] | None = None,
        *,
        draws: int | None = None,
        level: float = 0.95,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        **options: Any,
    ) -> Counterfactual:
        """Run ``economy.counterfactual(changes, **options)``, with bands for estimation error.

        Parameters
        ----------
        draws : int, optional
            Run the experiment again on this many draws of the estimates. The outcome's ``lower``
            and ``upper`` then hold percentiles, shaped like its ``frame``, and ``failed`` counts
            the draws that had no answer. A value named in ``changes`` is the same in every draw.
        level : float
            The share of the draws that the bands hold.
        n_jobs, checkpoint
            As for a bootstrap. The experiment's own ``seed`` also seeds the draws.
        """
        checks.share("level", level)
        if draws and not self.converged:
            raise EstimationError("The fit did not converge, so there are no estimates to draw.")
        if draws is not None and checks.whole("draws", draws, least=0):
            checks.whole("draws", draws, least=2)
            if not np.isfinite(np.diag(self.covariance)).any():
                raise EstimationError(
                    "This result has no standard errors to draw from. Fit it with bootstrap=."
                )
        with silenced():
            outcome = self.economy.counterfactual(changes, **options)
        if draws:
            numbers = outcome.frame.select_dtypes("number")
            runs = replicate(
                partial(_experiment, self, changes, options, numbers),
                size=numbers.size,
                draws=draws,
                seed=options.get("seed", 0),
                n_jobs=n_jobs,
                checkpoint=checkpoint,
                label="Counterfactual",
            )
            outcome = outcome._with_bands(numbers, runs, level, self._held_in_draws())
        announce(outcome.warnings)
        return outcome

    # What a model's result may override, for instance to draw its laws of motion too:

    def _drawn_economy(self, generator: np.random.Generator) -> Any:
        """The economy at one draw of the estimates. Values out of range make the draw fail."""
        fields = self.economy.__dataclass_fields__
        drawn = self._drawn_estimates(generator)
        return self.economy.replace(**{name: drawn[name] for name in drawn if name in fields})

    def _drawn_estimates(self, generator: np.random.Generator) -> dict[str, float]:
        """One bootstrap draw if there are any, or else a normal one, of those that have errors."""
        known = np.isfinite(np.diag(self.covariance))
        if self.draws is not None:
            values = self.draws[generator.integers(len(self.draws)), known]
        else:
            values = self.estimates[known] + normal_draw(self.covariance, generator)[known]
        return dict(zip(np.array(self.names)[known].tolist(), values.tolist(), strict=True))

    def _held_in_draws(self) -> list[str]:
        """Estimates that have no standard error, though the user did not fix them."""
        fixed = self.specification.get("fit", {}).get("fixed") or {}
        return [name for name in self.std_errors[self.std_errors.isna()].index if name not in fixed]


def normal_draw(covariance: Floats, generator: np.random.Generator) -> Floats:
    """A draw with mean zero and this covariance: zero wherever the variance is NaN or zero."""
    varies = np.diag(covariance) > 0
    spread = np.sqrt(np.diag(covariance)[varies])
    correlation = np.nan_to_num(covariance[np.ix_(varies, varies)] / np.outer(spread, spread))
    roots, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(roots, 0)) @ vectors.T
    draw = np.zeros(len(covariance))
    draw[varies] = spread * (root @ generator.standard_normal(spread.size))
    return draw


def _experiment(
    result: StructuralResult,
    changes: Mapping[str, Any] | None,
    options: dict[str, Any],
    like: pd.DataFrame,
    generator: np.random.Generator,
) -> Floats:
    outcome = result._drawn_economy(generator).counterfactual(changes, **options)
    if not outcome.converged:
        raise EstimationError("The experiment did not converge.")
    return outcome.frame.reindex_like(like).to_numpy(float).ravel()
