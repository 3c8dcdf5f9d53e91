"""Hidden, permanent types of plant, over any likelihood by plant (Heckman and Singer 1984).

A plant is of type k with a probability proportional to

    share_k exp(effects_k · traits) g_k

where traits are centred, and g_k is the density of the plant's initial conditions under that type,
if the likelihood gives one. Otherwise the first observed state belongs among the traits
(Wooldridge 2005). A parameter that varies has a value for each type, as in ``fixed_cost[type=2]``.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Sample
from firmext.data.columns import listed
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.likelihood import Likelihood, Maximum, maximise
from firmext.estimation.options import FitOptions, checked, optional
from firmext.estimation.parameters import Parameter, Parameters
from firmext.records import Floats

MOST_TYPES = 8
_SMALLEST_SHARE = 1e-3
_STEEPEST = 20  # a trait's effect on the log odds, for one standard deviation of it


class TypeOptions(FitOptions):
    """The options of a ``fit`` that takes hidden types."""

    types: int = checked(checks.whole, most=MOST_TYPES, default=1)
    varying: Sequence[str] | None = optional(listed)
    starts: int = checked(checks.whole, most=1_000, default=4)


def typed(name: str, number: int) -> str:
    """A parameter's name for one type. Types are numbered from 1."""
    return f"{name[:-1]}, type={number}]" if name.endswith("]") else f"{name}[type={number}]"


def by_plant_and_type(sample: Sample, probabilities: Floats) -> pd.DataFrame:
    """A result's ``type_probabilities``."""
    types = pd.RangeIndex(1, probabilities.shape[1] + 1, name="type")
    return pd.DataFrame(probabilities, sample.keys()[sample.first_rows].droplevel(-1), types)


def checked_shares(name: str, given: Any) -> tuple[float, ...]:
    shares = checks.finite_floats(name, given)
    listing = shares.ndim == 1 and shares.size <= MOST_TYPES
    if not (listing and abs(shares.sum() - 1) < 1e-6 and shares.min() > 0):
        raise SpecificationError(
            f"{name} must be up to {MOST_TYPES} positive shares that add up to one, such as "
            f"(0.75, 0.25); got {given!r}."
        )
    return tuple(shares.tolist())


@dataclass(frozen=True)
class ByType:
    """An economy's parameters, for each of one or more types."""

    names: Sequence[str]
    values: Floats  #: (types, names)
    shares: Floats

    @classmethod
    def of(cls, economy: Any, names: Sequence[str]) -> ByType:
        """From ``type_shares``, and from fields that hold one number or one for each type."""
        values = np.empty((len(economy.type_shares), len(names)))
        for place, name in enumerate(names):
            values[:, place] = getattr(economy, name)
        return cls(names, values, np.array(economy.type_shares))

    @property
    def fields(self) -> dict[str, Any]:
        """The reverse of ``of``, with a list only where the types differ."""
        columns = zip(self.names, self.values.T.tolist(), strict=True)
        fields = {name: each if len(set(each)) > 1 else each[0] for name, each in columns}
        return fields | {"type_shares": self.shares.tolist()}

    @property
    def params(self) -> pd.Series:
        """As a fit names them: by type only where the types differ."""
        values: dict[str, float] = {}
        for name, column in zip(self.names, self.values.T, strict=True):
            by_type = {typed(name, k): value for k, value in enumerate(column, 1)}
            values |= by_type if np.ptp(column) else {name: column[0]}
        shares = {typed("type_share", k): x for k, x in enumerate(self.shares[1:], 2)}
        return pd.Series(values | shares, name="value").rename_axis("parameter")

    def changed(self, changes: Mapping[str, float], *, multiply: bool = False) -> ByType:
        """With new values or factors. A plain name is every type's; type 1 has the share left."""
        values, shares = self.values.copy(), self.shares.copy()
        cells = dict(zip(self.names, values.T, strict=True))
        for k in range(len(shares) if len(shares) > 1 else 0):
            cells |= {typed(x, k + 1): values[k, j : j + 1] for j, x in enumerate(self.names)}
            cells |= {typed("type_share", k + 1): shares[k : k + 1]} if k else {}
        for name, value in checks.named_numbers("changes", changes, cells).items():
            cells[name][:] = cells[name] * value if multiply else value
        shares[0] = 1 - shares[1:].sum()
        return ByType(self.names, values, np.array(checked_shares("type_shares", shares)))


def _effect(trait: str, number: int) -> str:
    return f"type_share[type={number}, {trait}]"


class Mixture(Likelihood):
    """``likelihood``, which must give scores, mixed over types that differ in ``varying``.

    ``covariates`` has each trait's value by plant. ``type_share[type=k]`` is the share at their
    means, before any initial conditions.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        *,
        types: int,
        varying: Sequence[str],
        covariates: Mapping[str, Floats] | None = None,
    ) -> None:
        base = likelihood.parameters
        for name in varying:
            checks.one_of("varying", name, base.names)
        if not varying or len(set(varying)) < len(varying):
            raise SpecificationError(
                f"types={types} needs varying= to name, once each, the parameters in which the "
                f"types differ, such as varying=[{base.names[-1]!r}]."
            )
        self.likelihood, self.types, self.varying = likelihood, types, tuple(varying)
        traits = {name: x - x.mean() for name, x in (covariates or {}).items() if np.ptp(x) > 0}
        self._traits = np.array(list(traits.values())).T if traits else np.zeros((1, 0))
        numbers = range(1, types + 1)
        own = [
            replace(each, name=typed(each.name, k) if each.name in varying else each.name)
            for each in base
            for k in (numbers if each.name in varying else [1])
        ]
        ends: dict[str, Any] = {"lower": _SMALLEST_SHARE, "upper": 1 - _SMALLEST_SHARE}
        shares = [
            Parameter(typed("type_share", k), 1 / types, "share", **ends) for k in numbers[1:]
        ]
        units = {name: 1 / x.std() for name, x in traits.items()}
        effects = [
            Parameter(_effect(name, k), 0.0, "linear", unit, -_STEEPEST * unit, _STEEPEST * unit)
            for k in numbers[1:]
            for name, unit in units.items()
        ]
        self.parameters = Parameters([*own, *shares, *effects])
        names = self.parameters.names
        #: For each type, where the likelihood's own parameters are among the mixture's.
        self.places = np.array(
            [[names.index(typed(n, k) if n in varying else n) for n in base.names] for k in numbers]
        )
        self._shares = slice(len(own), len(own) + len(shares))
        self._effects = slice(self._shares.stop, None)
        self._by_type: list[Likelihood] = []  # of a local likelihood, once it has been refined

    def shares(self, values: Floats) -> Floats:
        return np.append(1 - values[self._shares].sum(), values[self._shares])

    def contributions(self, values: Floats) -> tuple[Floats, Floats]:
        return self._evaluate(values)[:2]

    def type_probabilities(self, values: Floats) -> Floats:
        """(plants, types), given each plant's history."""
        return self._evaluate(values)[3].T

    def refined(self, values: Floats) -> Mixture | None:
        if self.likelihood.local:
            own = self._by_type or [self.likelihood] * self.types
            found = [each.refined(values[at]) for each, at in zip(own, self.places, strict=True)]
            mixture = copy.copy(self)
            mixture._by_type = [new or old for new, old in zip(found, own, strict=True)]
            return mixture if any(found) else None
        better = self.likelihood
        for places in self.places:
            better = better.refined(values[places]) or better
        if better is self.likelihood:
            return None
        mixture = copy.copy(self)
        mixture.likelihood = better
        return mixture

    def in_rising_order(self, values: Floats) -> Floats:
        """The same mixture, with its types numbered by the first parameter that varies."""
        first = self.likelihood.parameters.names.index(self.varying[0])
        order, relabelled = np.argsort(values[self.places[:, first]], kind="stable"), values.copy()
        relabelled[self.places] = values[self.places[order]]
        relabelled[self._shares] = self.shares(values)[order[1:]]
        effects = self._effects_by_type(values)[order]
        relabelled[self._effects] = (effects[1:] - effects[0]).ravel()
        return relabelled

    def starts(
        self, centre: Floats, count: int, splits: Sequence[Mapping[str, float]] = ()
    ) -> list[dict[str, float]]:
        """Starts around values without types: any ``splits``, one evenly spaced, then at random.

        A split has the gap from the first type to the last in each parameter's coordinate, and
        under "type_share" the last type's share if there are two.
        """
        generator, starts = np.random.default_rng(0), []
        base = self.likelihood.parameters
        splits = [each for each in splits if any(each.get(name) for name in self.varying)]
        for number in range(count):
            gaps = np.tile(np.linspace(-0.5, 0.5, self.types)[:, None], len(base))
            shares = np.ones(self.types)
            if number < len(splits):
                gaps = gaps * [splits[number].get(name, 0) for name in base.names]
                last = splits[number].get("type_share", 0.5)
                shares = np.linspace(1 - last, last, self.types)
            elif number > len(splits):
                gaps = gaps * generator.normal(scale=2, size=len(base))
                shares = generator.dirichlet(3 * shares)
            values = np.array([each.start for each in self.parameters])
            for places, moves in zip(self.places, gaps, strict=True):
                values[places] = [
                    each.value(each.coordinate(x) + move) if each.name in self.varying else x
                    for each, x, move in zip(base, centre, moves, strict=True)
                ]
            values[self._shares] = shares[1:] / shares.sum()
            starts.append(dict(zip(self.parameters.names, values.tolist(), strict=True)))
        return starts

    def _effects_by_type(self, values: Floats) -> Floats:
        effects = values[self._effects].reshape(self.types - 1, self._traits.shape[1])
        return np.pad(effects, [(1, 0), (0, 0)])

    def _evaluate(self, values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Log-likelihoods, scores, and the types' prior and posterior probabilities."""
        shares = self.shares(values)
        if shares[0] <= 0:
            raise EstimationError("The types' shares add up to more than one.")
        own, initial = [], []
        for k, places in enumerate(self.places):  # both calls in turn, so one solution can serve
            likelihood = self._by_type[k] if self._by_type else self.likelihood
            own.append(likelihood.contributions(values[places]))
            initial.append(likelihood.initial_conditions(values[places]))
        logliks = np.array([each[0] for each in own])
        odds = np.log(shares)[:, None] + self._effects_by_type(values) @ self._traits.T
        odds = odds + [np.zeros(logliks.shape[1]) if g is None else g[0] for g in initial]
        with np.errstate(invalid="ignore", divide="ignore"):
            log_prior = odds - np.logaddexp.reduce(odds)
            mixed = np.logaddexp.reduce(log_prior + logliks)
            prior, posterior = np.exp(log_prior), np.exp(log_prior + logliks - mixed)
        surprise = posterior - prior
        scores = np.zeros((values.size, mixed.size)).T  # so that a parameter's column is contiguous
        for k, places in enumerate(self.places):
            part = _weighted(posterior[k], own[k][1])
            if (given := initial[k]) is not None:
                part += _weighted(surprise[k], given[1])
            scores.T[places] += part.T
        relative = surprise / shares[:, None]
        scores[:, self._shares] = (relative[1:] - relative[0]).T
        by_trait = surprise[1:].T[:, :, None] * self._traits[:, None, :]
        scores[:, self._effects] = by_trait.reshape(mixed.size, -1)
        return mixed, scores, prior, posterior


def _weighted(weights: Floats, scores: Floats) -> Floats:
    """A type that a plant cannot be may have no scores for it."""
    with np.errstate(invalid="ignore"):
        weighted = scores * weights[:, None]
    weighted[weights == 0] = 0
    return weighted


@dataclass(frozen=True)
class TypedMaximum:
    """The maximum with the types that were asked for, and how fewer types compare."""

    maximum: Maximum
    #: By number of types: ``loglik``, ``parameters`` and ``bic``, on the number of plants.
    comparison: pd.DataFrame

    @property
    def by_type(self) -> ByType:
        found, mixture = self.maximum, self.maximum.likelihood
        if not isinstance(mixture, Mixture):
            return ByType(found.names, found.values[None], np.ones(1))
        names = mixture.likelihood.parameters.names
        return ByType(names, found.values[mixture.places], mixture.shares(found.values))

    @cached_property
    def probabilities(self) -> tuple[Floats, Floats]:
        """(plants, types), given each plant's beginning and then given its whole history."""
        found, mixture = self.maximum, self.maximum.likelihood
        if not isinstance(mixture, Mixture):
            return np.ones((found.logliks.size, 1)), np.ones((found.logliks.size, 1))
        _, _, prior, posterior = mixture._evaluate(found.values)
        return prior.T, posterior.T


def maximise_types(
    likelihood: Likelihood,
    options: TypeOptions,
    *,
    varying: Sequence[str],
    covariates: Mapping[str, Floats] | None = None,
    weights: Floats | None = None,
    splits: Sequence[Mapping[str, float]] = (),
    enough: int | None = None,
) -> TypedMaximum:
    """Fit one type, then two, and so on, each from several starts around the first.

    ``splits`` are as in ``Mixture.starts``, and ``enough`` as in ``maximise``. The maximum's
    ``likelihood`` is a ``Mixture``, unless there is one type.
    """
    search: dict[str, Any] = {"weights": weights, "tol": options.tol, "max_iter": options.max_iter}
    if options.types == 1:
        found = maximise(likelihood, fixed=options.fixed, start=options.start, **search)
        return TypedMaximum(found, _comparison([found]))
    names = Mixture(likelihood, types=options.types, varying=varying, covariates=covariates)
    known = [*names.parameters.names, *varying]
    checks.named_numbers("start", options.start, known)
    checks.named_numbers("fixed", options.fixed, names.parameters.names)

    def given(values: Mapping[str, float], to: Likelihood) -> dict[str, float]:
        return {name: value for name, value in values.items() if name in to.parameters.names}

    fixed, start = given(options.fixed, likelihood), given(options.start, likelihood)
    fits = [maximise(likelihood, fixed=fixed, start=start, weights=weights, tol=1e-3)]
    for types in range(2, options.types + 1):
        mixture = Mixture(fits[0].likelihood, types=types, varying=varying, covariates=covariates)
        fixed = given(options.fixed, mixture)
        starts = mixture.starts(fits[0].values, options.starts, splits)
        typed_start = {n: x for n, x in options.start.items() if n not in start}
        if typed_start and types == options.types:
            starts = [starts[0] | typed_start, *starts[:-1]]
        found = maximise(mixture, fixed=fixed, start=starts, enough=enough, **search)
        ordered = mixture.in_rising_order(found.values)
        if fixed.keys() <= set(likelihood.parameters.names) and (ordered != found.values).any():
            start_there = dict(zip(found.names, ordered.tolist(), strict=True))
            unordered = found
            found = maximise(found.likelihood, fixed=fixed, start=start_there, **search)
            steps = unordered.convergence.steps + found.convergence.steps
            found.optima, found.convergence = (
                unordered.optima,
                replace(found.convergence, steps=steps),
            )
        fits.append(found)
    return TypedMaximum(fits[-1], _comparison(fits))


def _comparison(fits: Sequence[Maximum]) -> pd.DataFrame:
    loglik = np.array([fit.loglik if fit.convergence.converged else np.nan for fit in fits])
    count = np.array([len(fit.at_bound) + len(fit.free_of_bounds) for fit in fits])
    bic = count * np.log(fits[0].logliks.size) - 2 * loglik
    index = pd.RangeIndex(1, len(fits) + 1, name="types")
    return pd.DataFrame({"loglik": loglik, "parameters": count, "bic": bic}, index)
