"""``Model``: the one ``fit``. A model supplies the economics, and all the rest is done here."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from firmext.data import Panel, Sample
from firmext.disclosure import behind_estimates, count_plants
from firmext.errors import NOT_CONVERGED, Diagnostic, announce, code_of
from firmext.estimation import progress
from firmext.estimation.convergence import Convergence, require_converged, unconverged
from firmext.estimation.covariance import Covariance, only_free
from firmext.estimation.economy import NO_ESTIMATES, StructuralResult
from firmext.estimation.groups import Groups
from firmext.estimation.options import FitOptions, defaults_of
from firmext.estimation.resampling import Draws, replicate
from firmext.estimation.result import Result
from firmext.estimation.weights import Weights
from firmext.kernels.runtime import serial_blas
from firmext.records import Floats, Ints

R = TypeVar("R", bound=Result)

#: One draw of the bootstrap, from its weights. The generator is for anything else that is redrawn.
Resampler = Callable[[Weights, np.random.Generator], Floats]

_FEW_CLUSTERS = 30
_NOT_SAVED = ("n_jobs", "checkpoint", "by")  # they change no number of a result


class Data(Protocol):
    """A model's rows, read and arranged once for the fit and all its draws."""

    @property
    def sample(self) -> Sample: ...


class Estimate(Protocol):
    """Where an estimator ended."""

    @property
    def values(self) -> Floats:
        """The parameters in order, and then any other numbers whose errors are wanted."""

    @property
    def convergence(self) -> Mapping[str, Convergence]: ...


@dataclass(frozen=True)
class Inference:
    """The uncertainty of an estimate's ``values``, and what else every result has."""

    estimate: Estimate
    covariance: Covariance
    draws: Draws | None
    weights: Weights
    sample: Sample
    specification: dict[str, Any]
    confidential: bool = True

    def result(
        self,
        kind: type[R],
        *,
        names: Sequence[str],
        warnings: Sequence[str] = (),
        plants: Ints | None = None,
        **own: Any,
    ) -> R:
        """Build a result. ``own`` has the model's fields, and any shared one that it sets.

        ``plants`` are those behind each estimate, where more than dummies may rest on few.
        """
        size, fixed = len(names), self.specification["fit"].get("fixed") or {}
        free = np.array([name not in fixed for name in names], dtype=bool)
        degrees = self.covariance.degrees
        shared: dict[str, Any] = {
            "estimates": self.estimate.values[:size],
            "covariance": only_free(self.covariance.matrix[:size, :size], free),
            "cov_type": self.covariance.description,
            "degrees_of_freedom": degrees[:size].copy() if np.isfinite(degrees).any() else None,
            "draws": self.draws and self.draws.estimates[:, :size],
            "failed_draws": self.draws.n_failed if self.draws else 0,
            "nobs": len(self.sample),
            "convergence": dict(self.estimate.convergence),
            "dropped": self.sample.dropped,
            "specification": self.specification,
        }
        if self.confidential:
            shared["sample_plants"] = self.sample.n_plants
            behind = behind_estimates(self._behind_dummies(names) if plants is None else plants)
            own["plants_behind"] = behind | own.get("plants_behind", {})
        if "data_hash" not in own:
            shared["data_hash"] = self.sample.data_hash()
        return kind(names=tuple(names), warnings=(*warnings, *self._warnings()), **shared | own)

    def _behind_dummies(self, names: Sequence[str]) -> Ints:
        """The coefficient of a period, or of a factor's level, describes the plants in it."""
        plants, prefix = dict[str, int](), f"{self.sample.panel.time}="
        if any(name.startswith(prefix) for name in names):
            periods, counts = np.unique(self.sample.year, return_counts=True)
            labels = (f"{prefix}{each}" for each in self.sample.calendar.labels(periods))
            plants.update(zip(labels, counts, strict=True))
        for argument, levels in self.sample.levels.items():
            known = ~np.isnan(codes := self.sample[argument])
            counts = count_plants(self.sample.plant[known], codes[known], size=len(levels))
            plants.update(zip(levels, counts, strict=True))
        return np.array([plants.get(name, 0) for name in names], dtype=np.intp)

    def _warnings(self) -> list[str]:
        found = self.draws.warnings() if self.draws else []
        if self.weights.cluster_name and (count := self.weights.n_clusters) < _FEW_CLUSTERS:
            text = f"With only {count} clusters, the standard errors may be too small."
            found.append(Diagnostic("few_clusters", text))
        return found


class Model:
    """A model on a panel. Its public ``fit`` has the signature and the docstring, and one line:
    ``return self._run(locals())``.
    """

    Options: ClassVar[type[FitOptions]] = FitOptions
    Groups: ClassVar[type[Groups[Any]]] = Groups  #: what ``by=`` returns
    Economy: ClassVar[Any]  #: of a structural model, which then has ``_fit_simulated`` too
    _unit: ClassVar[str] = "plant"  #: what the panel follows

    def __init_subclass__(cls) -> None:
        if "Economy" in vars(cls):
            cls.Economy._model = cls

    def __init__(self, panel: Panel, columns: Mapping[str, Any]) -> None:
        """``columns`` are the model's other arguments, as its results are to record them."""
        self._panel, self._columns = panel, dict(columns)

    # What a model supplies:

    fit: Callable[..., Any]

    def _prepare(self, panel: Panel, options: Any) -> Any:
        """The ``Data`` of the model's panel, or of one group's."""
        raise NotImplementedError

    @classmethod
    def _estimate(cls, data: Any, options: Any, weights: Weights, start: Any = None) -> Any:
        """An ``Estimate``. In a draw of the bootstrap, ``start`` is that of the whole sample."""
        raise NotImplementedError

    def _covariance(self, data: Any, estimate: Any, options: Any, weights: Weights) -> Covariance:
        """Of the values of an estimate that converged, when there is no bootstrap."""
        return estimate.errors(options.cov_type, weights)

    def _report(self, data: Any, estimate: Any, options: Any, inference: Inference) -> Result:
        """The result, from ``inference.result``."""
        raise NotImplementedError

    def _resampler(self, data: Any, estimate: Any, options: Any) -> Resampler:
        """Override this to redraw more than plants, or to send workers less than all the data."""
        return partial(_estimate_again, type(self), data, estimate, options)

    @classmethod
    def _fit_simulated(
        cls, economy: Any, panel: Panel, simulated: Mapping[str, Any], options: dict[str, Any]
    ) -> Any:
        """Fit what ``economy.simulate(**simulated)`` gave, for a Monte Carlo.

        What ``fit`` takes as known, such as the discount factor, comes from the economy unless
        ``options`` gives it.
        """
        raise NotImplementedError

    # What every model shares:

    @classmethod
    def _checked_options(cls, given: Mapping[str, Any]) -> Any:
        """Check the options of ``fit``. That needs no data, so a study does it first."""
        return cls.Options.of_call(cls.fit, given)

    def _run(self, given: Mapping[str, Any]) -> Any:
        options = self._checked_options(given)
        fit = partial(self._fit, options=options)
        if options.by is None:
            result: Any = fit(self._panel)
        else:
            result = self.Groups.from_panel(self._panel, options.by, fit)
        announce(result.warnings)
        return result

    def _fit(self, panel: Panel, options: FitOptions) -> Any:
        saved = [name for name in defaults_of(type(self).fit) if name not in _NOT_SAVED]
        specification = {
            "columns": self._columns,
            "fit": {name: getattr(options, name) for name in saved},
        }
        with serial_blas:
            with progress.shown(f"Fitting {type(self).__name__}"):
                data = self._prepare(panel, options)
                weights = Weights.of(data.sample, options.weights, options.cluster, self._unit)
                estimate = self._estimate(data, options, weights)
                size, draws = estimate.values.size, None
                covariance = Covariance(np.full((size, size), np.nan), _NO_ERRORS)
                converged = not unconverged(estimate.convergence)
                if converged and not options.bootstrap:
                    covariance = self._covariance(data, estimate, options, weights)
            if converged and options.bootstrap:
                draws = self._bootstrap(data, estimate, options, weights, specification)
                covariance = Covariance(draws.covariance(), _describe(draws, weights))
            inference = Inference(
                estimate,
                covariance,
                draws,
                weights,
                data.sample,
                specification,
                self.Groups.confidential,
            )
            with progress.shown("Tabulating"):
                result = self._report(data, estimate, options, inference)
        return without_errors_unless_converged(result)

    def _bootstrap(
        self,
        data: Data,
        estimate: Estimate,
        options: FitOptions,
        weights: Weights,
        specification: dict[str, Any],
    ) -> Draws:
        identity = None
        if options.checkpoint is not None:
            sample = data.sample.data_hash(), weights.by_row, weights.clusters
            identity = specification["fit"], sample, estimate.values.astype(np.float32)
        return replicate(
            partial(_on_resample, self._resampler(data, estimate, options), weights),
            size=estimate.values.size,
            draws=options.bootstrap,
            seed=options.seed,
            n_jobs=options.n_jobs,
            checkpoint=options.checkpoint,
            identity=identity,
        )


_NO_ERRORS = "none, since the fit did not converge"


def without_errors_unless_converged(result: R) -> R:
    """A fit that stopped short says so, and has no standard errors and no counterfactual."""
    if not (stuck := unconverged(result.convergence)):
        return result
    changes: dict[str, Any] = {
        "covariance": np.full_like(result.covariance, np.nan),
        "cov_type": _NO_ERRORS,
        "draws": None,
    }
    if NOT_CONVERGED not in map(code_of, result.warnings):
        failure = result.convergence[stuck[0]].failure(
            f"The {stuck[0]}", "These are not estimates."
        )
        changes["warnings"] = (failure, *result.warnings)
    if isinstance(result, StructuralResult) and result.economy is not None:
        changes["economy"] = result.economy.replace(refusal=NO_ESTIMATES)
    return dataclasses.replace(result, **changes)


def _describe(draws: Draws, weights: Weights) -> str:
    failed = f", of which {draws.n_failed:,} failed" if draws.n_failed else ""
    units = f"{weights.cluster_name} clusters" if weights.cluster_name else f"{weights.unit}s"
    return f"bootstrap of {units} ({draws.count:,} draws{failed})"


def _on_resample(resampler: Resampler, weights: Weights, generator: np.random.Generator) -> Floats:
    return resampler(weights.resampled(generator), generator)


def _estimate_again(
    model: type[Model],
    data: Data,
    whole: Estimate,
    options: FitOptions,
    weights: Weights,
    generator: np.random.Generator,
) -> Floats:
    estimate = model._estimate(data, options, weights, whole)
    require_converged(estimate.convergence)
    return estimate.values
