"""``DynamicEconomy``: a dynamic model of one's own, declared by name."""

from __future__ import annotations

import copy
import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.dynamic.states import AR1, Constant, Lagged, Markov, distinct, with_laws
from firmext.errors import EstimationError, SpecificationError, announce
from firmext.estimation.economy import Economy
from firmext.estimation.mixture import MOST_TYPES, typed
from firmext.estimation.options import Options, checked, optional
from firmext.formula import Formula
from firmext.kernels.runtime import serial_blas
from firmext.models.discrete_choice.counterfactual import DynamicCounterfactual, paths
from firmext.models.discrete_choice.distribution import SampleDistribution
from firmext.models.discrete_choice.simulate import simulate
from firmext.models.discrete_choice.solution import DynamicSolution, Policy
from firmext.models.discrete_choice.structure import SHOCKS, PayoffBasis, PythonObject, Structure
from firmext.records import ArrayInput, Floats, freeze

SHARE = "type_share"
_STARTS = ("long_run", "sample", "initial")
_TYPED = re.compile(r"(.+)\[type=([1-9]\d*)\]")


def _checked_changes(name: str, changes: object) -> dict[str, float | str]:
    if not isinstance(changes := {} if changes is None else changes, Mapping):
        raise SpecificationError(f'Give {name} by name, such as {{"cost": "0.5 * cost"}}.')
    return {key: x if isinstance(x, str) else checks.finite(key, x) for key, x in changes.items()}


class _Experiment(Options):
    changes: dict[str, float | str] = checked(_checked_changes)
    years: int | None = optional(checks.whole)
    start: str | None = optional(checks.one_of, _STARTS)
    seed: int = checked(checks.whole, least=0, default=0)


class DynamicEconomy(Economy):
    """A plant's dynamic problem: its choices, its states with their laws, and its payoff.

    A formula has names, numbers, ``+ - * / **``, comparisons, ``and``, ``or``, ``not``, and
    ``exp``, ``log``, ``log1p``, ``sqrt``, ``abs``, ``floor``, ``min``, ``max`` and ``where``. It is
    parsed, never run as Python, and may be 2,000 characters long and 100 operations deep.

    Parameters
    ----------
    choices : dict
        Each choice's values. They are made together: an *alternative* is one value of each.
    states : dict
        Each a ``dynamic.AR1``, ``Markov``, ``Lagged`` or ``Constant``.
    payoff : str or function
        A formula in the parameters, choices, states and outcomes. Or a function of ``(parameters,
        states, choices)``, three dicts whose arrays broadcast, which a saved file leaves out.
    parameters : dict
        Values by name. For hidden types, give ``"cost[type=1]"``, ``"cost[type=2]"`` and
        ``"type_share[type=2]"``.
    discount : float or str
        The discount factor, or the name of the parameter that is.
    horizon : int, optional
        The number of periods. Formulas may then use ``period``, which counts from 1.
    shocks : {"logit", "normal", "none"}
        An independent Gumbel or standard normal shock to each alternative, with a mean of zero.
    scale : float or str
        What the shocks are multiplied by, or the name of that parameter.
    nests : str, optional
        A formula in the choices. Alternatives for which it is equal form a nest of a nested logit.
    nesting : float or str
        The scale of shocks within a nest, from near 0 up to the logit's 1, or its parameter's name.
    available : str, optional
        A condition on choices and states. Where it fails, the alternative is closed.
    ends : str, optional
        A condition on choices. Where it holds, the plant gets its payoff and has no future.
    outcomes : dict, optional
        Named formulas, such as sales. The payoff and later outcomes may use them, and simulations,
        the long run and counterfactuals report them.
    transitions : list, optional
        Each alternative's law of motion, as ``dynamic.solve`` takes them, in place of the states'.

    Examples
    --------
    >>> economy = fx.DynamicEconomy(
    ...     choices={"export": [0, 1]},
    ...     states={
    ...         "omega": fx.dynamic.AR1(persistence=0.8, sd=0.2),
    ...         "exported": fx.dynamic.Lagged("export"),
    ...     },
    ...     payoff="export * (profit * exp(omega) - fixed - sunk * (1 - exported))",
    ...     parameters={"profit": 1, "fixed": 1.2, "sunk": 3},
    ...     discount=0.95,
    ... )
    >>> entry = economy.solve().probability(export=1, omega=0.3, exported=0)
    >>> paths = economy.counterfactual({"sunk": "sunk / 2"}, years=10).frame

    References
    ----------
    Rust (1987); McFadden (1978).
    """

    Experiment: ClassVar[type[Options]] = _Experiment

    choices: Mapping[str, ArrayInput]
    states: Mapping[str, AR1 | Markov | Lagged | Constant]
    payoff: str | Callable[..., Any] | PayoffBasis | PythonObject
    parameters: Mapping[str, float]
    discount: float | str
    horizon: int | None = None
    shocks: str | None = "logit"
    scale: float | str = 1.0
    nests: str | None = None
    nesting: float | str = 1.0
    available: str | None = None
    ends: str | None = None
    outcomes: Mapping[str, str] = field(default_factory=dict)
    transitions: Any = field(default=None, repr=False)
    #: From the fit that made this economy: where its plants were, whether that is far from the
    #: long run, and the warnings that its counterfactuals repeat.
    sample: SampleDistribution | None = field(default=None, repr=False)
    unsettled: bool = field(default=False, repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        fields = vars(self)
        for name in ("choices", "states", "outcomes"):
            given = fields[name]
            if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
                raise SpecificationError(f"{name} must be a dict by name; got {given!r}.")
            fields[name] = dict(given)
        if not self.choices:
            raise SpecificationError('choices must name a choice, such as {"export": [0, 1]}.')
        fields["choices"] = {x: distinct(f"The choice {x}", v) for x, v in self.choices.items()}
        fields["parameters"] = checks.named_numbers("parameters", self.parameters)
        fields["shocks"] = checks.one_of("shocks", self.shocks or "none", SHOCKS)
        if self.horizon is not None:
            checks.whole("horizon", self.horizon, most=checks.LIMITS["years"])
        if callable(self.payoff):
            fields["payoff"] = PythonObject.of(self.payoff)
        if isinstance(self.transitions, list | tuple):
            fields["transitions"] = PythonObject.of(list(self.transitions))
        super().__post_init__()
        self._check_settings()

    @property
    def params(self) -> pd.Series:
        """The parameters, and then each AR(1) law's values, named as in ``omega.persistence``."""
        return pd.Series({**self.parameters, **self._laws()}, name="parameter", dtype=float)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields, parameters or values of laws changed."""
        own = {x: changes.pop(x) for x in list(changes) if x in self.__dataclass_fields__}
        economy = dataclasses.replace(self, **own) if own else self
        return economy._changed(_checked_changes("changes", changes)) if changes else economy

    def solve(self) -> DynamicSolution:
        """Solve the Bellman equation, for choice probabilities and the long run."""
        with serial_blas:
            solution = self._solved()
        records = [policy.solved.convergence for policy in solution._policies]
        failures = [each.failure("The Bellman equation") for each in records if not each.converged]
        announce([*self._structure.grid.warnings(), *failures])
        return solution

    def simulate(
        self,
        plants: int = 1000,
        years: int | None = None,
        *,
        start: str | None = None,
        burn_in: int | None = None,
        seed: int = 0,
    ) -> Panel:
        """A panel by ``plant`` and ``year``, with every choice, state and outcome, and any type.

        Parameters
        ----------
        plants : int
            How many there are in the first period.
        years : int
            Ten by default, or what is left of a finite horizon.
        start : {"long_run", "sample", "initial"}
            As for ``counterfactual``. Except in a cohort, a new plant replaces each that ends.
        burn_in : int
            Periods to run and drop first. By default none for a cohort; else one, or 20 if a
            state is common to all plants.
        seed : int
        """
        settled, sample = self._start(start)
        burn_in = self._burn_in(settled) if burn_in is None else burn_in
        burn_in = checks.whole("burn_in", burn_in, least=0, most=checks.LIMITS["years"])
        plants, years = checks.whole("plants", plants), self._years(years, 10, burn_in)
        checks.whole("seed", seed, least=0)
        if not (solution := self.solve()).converged:
            raise EstimationError("The model has no solution here, so it cannot be simulated.")
        frame = simulate(solution, plants, years, burn_in, seed, settled, sample)
        return Panel(frame, entity="plant", time="year")

    def counterfactual(
        self,
        changes: Mapping[str, float | str] | None = None,
        *,
        years: int | None = None,
        start: str | None = None,
        seed: int = 0,
    ) -> DynamicCounterfactual:
        """Change parameters for good, to the plants' surprise, and follow the means by year.

        Parameters
        ----------
        changes : dict
            New values of parameters, of ``discount``, or of a law, as in ``"omega.sd"``. A formula
            such as ``"0.5 * cost"`` reads the old values, those of each type and each draw.
        years : int
            Twenty by default, or the whole of a finite horizon.
        start : {"long_run", "sample", "initial"}
            From the benchmark's stationary distribution; from where a fitted panel's plants were,
            which is the default if that is far from it; or as one cohort from the states'
            ``initial``, as always under a finite horizon. In the first two, entrants keep coming
            at the rate at which the benchmark's plants first leave.
        seed : int
            For a result's bands. The paths themselves are exact, and not simulated.
        """
        asked = self._experiment(locals())
        years = self._years(asked.years, 20)
        before, after = self, self._changed(asked.changes)
        if after._laws() != self._laws():  # both need one grid
            before = self.replace(states=self._structure.grid.covering(after._structure.grid))
            after = before._changed(asked.changes)
        with serial_blas:
            frame, records = paths(
                before._solved(), after._solved(), years, *before._start(asked.start)
            )
        moving = [x for x, state in self.states.items() if isinstance(state, AR1 | Markov)]
        spans = {x: np.ptp(values) or 1 for x, values in self.choices.items()}
        first = sorted(spans, key=lambda x: -abs(frame[f"{x}_change"].iloc[-1]) / spans[x])
        shown = [*first, *(["plants"] if "plants" in frame else []), *self.outcomes, *moving]
        moved = [x for x in shown if np.abs(frame[f"{x}_change"].to_numpy()).max() > 1e-8]
        described = (
            f"{x} = {v if isinstance(v, str) else f'{v:g}'}" for x, v in asked.changes.items()
        )
        outcome = DynamicCounterfactual(
            title=f"Counterfactual: {', '.join(described) or 'no change'}",
            frame=frame,
            shown=tuple(moved or self.choices),
            convergence=records,
            warnings=(
                *self.warnings,
                *after._structure.grid.warnings(),
                *(each.failure(f"The {x}") for x, each in records.items() if not each.converged),
            ),
        )
        announce(outcome.warnings)
        return outcome

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self, list(self._types[0][1]))

    def _check_settings(self) -> None:
        for _, values in self._types:
            self._structure.check_settings(values)

    @cached_property
    def _types(self) -> list[tuple[float, dict[str, float]]]:
        """Each type's share, and its parameters under their plain names."""
        parameters = self.parameters
        found = {name: _TYPED.fullmatch(name) for name in parameters}
        count = max((int(each[2]) for each in found.values() if each), default=1)
        numbers = range(1, checks.whole("The number of types", count, most=MOST_TYPES) + 1)
        varying = {each[1] for each in found.values() if each} - {SHARE}
        needed = {typed(x, k) for x in varying for k in numbers}
        needed |= {typed(SHARE, k) for k in numbers[1:]}
        wrong = needed ^ {x for x in found if found[x]} | (varying & parameters.keys())
        if wrong:
            verb = "must not have" if min(wrong) in parameters else "need"
            raise SpecificationError(f"With {count} types, parameters {verb} {min(wrong)!r}.")
        shares = [parameters[typed(SHARE, k)] for k in numbers[1:]]
        if min(shares := [1 - sum(shares), *shares]) < 0:
            raise SpecificationError("The types' shares must be positive, and add up to under one.")
        plain = [each[1] if each else name for name, each in found.items()]
        values = [
            {x: parameters[typed(x, k) if x in varying else x] for x in plain if x != SHARE}
            for k in numbers
        ]
        return list(zip(shares, values, strict=True))

    def _solved(self, near: DynamicSolution | None = None) -> DynamicSolution:
        if self.transitions:
            self.transitions.get("transitions")
        structure, policies = self._structure, []
        for k, (share, values) in enumerate(self._types):
            start = None if near is None else near._policies[k].solved.values
            policies.append(Policy(structure, share, values, structure.solve(values, start=start)))
        return DynamicSolution(policies)

    def _laws(self) -> dict[str, float]:
        laws = {name: each.law for name, each in self.states.items() if isinstance(each, AR1)}
        return {f"{name}.{key}": x for name, law in laws.items() for key, x in law.items()}

    def _changed(self, changes: Mapping[str, float | str]) -> Self:
        """Under a user's changes, which may be formulas, and may name all types at once."""
        types, parameters = [values for _, values in self._types], dict(self.parameters)
        settings = {x: v for x, v in self._structure.settings.items() if not isinstance(v, str)}
        old, others = {**settings, **self._laws(), **parameters}, dict[str, float]()

        def new(name: str, values: Mapping[str, float]) -> float:
            if not isinstance(change := changes[name], str):
                return change
            known = {**old, **values}
            return checks.finite(name, float(Formula(change, known, f"The new {name}")(known)))

        for name in changes:
            if checks.one_of("The change", name, [*old, *types[0]]) not in types[0]:
                (parameters if name in parameters else others)[name] = new(name, {})
            elif len(set(own := [new(name, x) for x in types])) == 1 and name in parameters:
                parameters[name] = own[0]
            else:
                parameters.pop(name, None)
                parameters |= {typed(name, k): x for k, x in enumerate(own, 1)}
        settings = {name: others.get(name, x) for name, x in settings.items()}
        return self._with(parameters=parameters, states=with_laws(self.states, others), **settings)

    def _at(self, estimates: Mapping[str, float]) -> Self:
        """At these values of parameters and laws, named as a fit names them."""
        parameters = {name: estimates.get(name, x) for name, x in self.parameters.items()}
        others = {name: x for name, x in estimates.items() if name not in parameters}
        return self._with(parameters=parameters, states=with_laws(self.states, others))

    def _with(self, **fields: Any) -> Self:
        """As ``replace``, for new numbers. Unless a law is new, it keeps the compiled grid."""
        if "states" in fields and fields["states"] != self.states:
            return dataclasses.replace(self, **fields)
        economy, structure = object.__new__(type(self)), copy.copy(self._structure)
        structure.settings = {name: fields.get(name, x) for name, x in structure.settings.items()}
        vars(economy).update(vars(self) | freeze(fields), _structure=structure)
        if "parameters" in fields:
            vars(economy).pop("_types", None)
        economy._check_settings()
        return economy

    def _scales(self, names: Collection[str]) -> dict[str, str]:
        """Of those estimates that have a range, the scale on which their errors are symmetric."""
        settings = self._structure.settings
        found: dict[Any, str] = {f"{name}.sd": "log" for name in self.states}
        found |= {settings["discount"]: "share", settings["scale"]: "log", SHARE: "share"}
        found |= {settings["nesting"]: "share"}
        plain = {x: each[1] if (each := _TYPED.fullmatch(x)) else x for x in names}
        return {name: found[each] for name, each in plain.items() if each in found}

    def _start(self, start: str | None) -> tuple[bool, Floats | None]:
        """Whether plants are more than a cohort; and their distribution, if the sample's."""
        usual = "initial" if self.horizon else "sample" if self.unsettled else "long_run"
        if (start := checks.one_of("start", start or usual, _STARTS)) != "sample":
            return start == "long_run", None
        if self.sample is None or self.horizon:
            raise SpecificationError('start="sample" needs a fit by likelihood, and no horizon.')
        return True, self.sample.on(self._structure.grid, len(self._types))

    def _burn_in(self, settled: bool) -> int:
        return settled * (20 if self._structure.grid.common else 1)

    def _years(self, years: int | None, usual: int, skipped: int = 0) -> int:
        if not self.horizon:
            return checks.whole("years", usual if years is None else years)
        years = checks.whole("years", max(self.horizon - skipped, 1) if years is None else years)
        if years + skipped > self.horizon:
            raise SpecificationError(
                f"{years + skipped} periods are past the horizon, {self.horizon}."
            )
        return years
