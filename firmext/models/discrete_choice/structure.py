"""A declared model apart from its parameters' values: its payoff, its shocks, and its solution."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import field
from typing import Any, Self

import numpy as np

from firmext import checks
from firmext.dynamic.grid import PERIOD, Grid, Where
from firmext.dynamic.shocks import MOST_NORMAL, Logit, NestedLogit, Normal, NoShocks, Shocks
from firmext.dynamic.value_function import Direction, ValueFunction, backward_induction, fixed_point
from firmext.errors import SpecificationError
from firmext.formula import Formula
from firmext.records import Floats, Record

SHOCKS = {"logit": Logit, "normal": Normal, "none": NoShocks}
Values = Mapping[str, float]


class PythonObject(Record):
    """Something of the user's that is code. A saved file leaves it out."""

    held: Any = field(default=None, init=False)

    @classmethod
    def of(cls, held: object) -> Self:
        vars(wrapped := cls())["held"] = held
        return wrapped

    def get(self, what: str) -> Any:
        if self.held is None:
            raise SpecificationError(
                f"This economy's {what} was Python code, which a saved file does not hold. Put it "
                f"back with economy.replace({what}=...)."
            )
        return self.held


class PayoffBasis(Record):
    """What one unit of each parameter adds: (parameters, alternatives, *states)."""

    names: tuple[str, ...]
    basis: Floats = field(repr=False)


class Structure:
    """A ``DynamicEconomy``, parsed and checked. ``names`` are those of one type's parameters."""

    def __init__(self, economy: Any, names: Sequence[str]) -> None:
        self.names, self.shocks, self.payoff = tuple(names), economy.shocks, economy.payoff
        declared = [*economy.choices, *economy.states, *economy.outcomes]
        declared += [PERIOD] if economy.horizon else []
        declared += [] if isinstance(self.payoff, PayoffBasis) else names
        if taken := [name for name in declared if declared.count(name) > 1]:
            raise SpecificationError(
                f"The name {taken[0]!r} is taken. Choices, states, outcomes, parameters and a "
                f"finite horizon's {PERIOD!r} each need their own."
            )
        motions = economy.transitions and economy.transitions.held
        self.grid = Grid(economy.choices, economy.states, economy.horizon, economy.ends, motions)
        known = [*names, *self.grid.points]
        self.outcomes: dict[str, Formula] = {}
        for name, text in economy.outcomes.items():
            self.outcomes[name] = Formula(text, [*known, *self.outcomes], f"The outcome {name}")
        known += self.outcomes
        if not isinstance(self.payoff, PayoffBasis | PythonObject):
            self.payoff = Formula(self.payoff, known, "The payoff")
        available, nests = economy.available, economy.nests
        self.available = None if available is None else Formula(available, known, "available")
        self.nests = None if nests is None else Formula(nests, economy.choices, "nests")
        #: Each is a number, or a parameter's name.
        self.settings = {x: getattr(economy, x) for x in ("discount", "scale", "nesting")}
        #: What a hidden type is called, in a simulation or a question.
        self.type_name = "hidden_type" if "type" in known[len(names) :] else "type"
        if self.nests and self.shocks != "logit":
            raise SpecificationError('nests= needs shocks="logit".')
        if self.shocks == "normal" and not 2 <= self.grid.n_alternatives <= MOST_NORMAL:
            raise SpecificationError(f"Normal shocks take 2 to {MOST_NORMAL} alternatives.")

    def check_settings(self, values: Values) -> None:
        for name, given in self.settings.items():
            if isinstance(given, str):
                checks.one_of(name, given, self.names)
        discount = self.setting("discount", values)
        if not (self.grid.horizon and discount == 1):
            checks.discount_factor(discount)
        checks.positive("scale", self.setting("scale", values))
        if self.nests is None and self.settings["nesting"] != 1:
            raise SpecificationError("nesting= needs nests=, to say which alternatives are alike.")
        if checks.positive("nesting", self.setting("nesting", values)) > 1:
            raise SpecificationError("nesting must be at most 1, which is the plain logit.")

    def setting(self, name: str, values: Values) -> float:
        given = self.settings[name]
        return values[given] if isinstance(given, str) else given

    def is_linear(self, free: Collection[str]) -> bool:
        """Whether, under a fixed policy, the choices' values are linear in these parameters."""
        if any(each in free for each in self.settings.values()):
            return False
        if not isinstance(self.payoff, Formula):
            return isinstance(self.payoff, PayoffBasis)
        degrees = dict.fromkeys(free, 1)
        for name, formula in self.outcomes.items():
            degrees[name] = formula.degree(degrees)
        closes = self.available and self.available.degree(degrees)
        return self.payoff.degree(degrees) < 2 and not closes

    def variables(self, values: Values, given: Mapping[str, Floats]) -> dict[str, Any]:
        """The parameters, the choices and states that are given, and the outcomes there."""
        known: dict[str, Any] = {**values, **given}
        for name, formula in self.outcomes.items():
            known[name] = formula(known)
        return known

    def payoffs(
        self, values: Values, where: Where, free: Sequence[str] = ()
    ) -> tuple[Floats, list[Any]]:
        """Payoffs in units of the shocks, with -inf if closed, and their derivatives."""
        known, chained = {**values, **where.variables}, {name: {name: 1.0} for name in free}
        for name, formula in self.outcomes.items():
            known[name], chained[name] = formula.chain(known, chained)
        if isinstance(self.payoff, Formula):
            payoff, found = self.payoff.chain(known, chained)
        elif isinstance(self.payoff, PayoffBasis):
            basis = where.read(self.payoff.basis[:, :, None])
            found = dict(zip(self.payoff.names, basis, strict=True))
            payoff = sum(values[name] * each for name, each in found.items())
        else:
            payoff = self._called(values, where)
            found = {name: self._difference(values, where, name) for name in free}
        derivatives = [found.get(name, 0.0) for name in free]
        if self.available:
            payoff = np.where(self.available(known) == 0, -np.inf, payoff)
        if free and (closed := np.isneginf(payoff)).any():
            derivatives = [np.where(closed, 0, each) for each in derivatives]
        if (scale := self.setting("scale", values)) != 1:
            payoff, derivatives = payoff / scale, [each / scale for each in derivatives]
        if (name := self.settings["scale"]) in free:
            derivatives[free.index(str(name))] -= np.where(np.isinf(payoff), 0, payoff) / scale
        payoff = np.broadcast_to(payoff, where.shape)
        if not np.isfinite(payoff.max(axis=0)).all():
            raise self._undefined(payoff, where)
        return payoff, derivatives

    def rule(self, values: Values) -> Shocks:
        if self.nests is None:
            return SHOCKS[self.shocks]()
        labels = np.broadcast_to(self.nests(self.grid.alternatives), self.grid.n_alternatives)
        nests = np.unique(labels, return_inverse=True)[1]
        return NestedLogit(nests, self.setting("nesting", values))

    def solve(
        self, values: Values, free: Sequence[str] = (), first: int = 1, start: Floats | None = None
    ) -> ValueFunction:
        """Solve from period ``first`` on, with derivatives in the ``free`` parameters."""
        grid, rule, discount = self.grid, self.rule(values), self.setting("discount", values)
        payoff, derivatives = self.payoffs(values, grid.everywhere(first), free)
        directions = [
            Direction(each, name == self.settings["discount"], name == self.settings["nesting"])
            for name, each in zip(free, derivatives, strict=True)
        ]
        if grid.horizon:
            return backward_induction(grid.moves, rule, payoff, discount, directions)
        return fixed_point(grid.moves, rule, payoff, discount, directions, start=start)

    @np.errstate(invalid="ignore")  # a closed choice
    def _difference(self, values: Values, where: Where, name: str) -> Floats:
        step = 1e-5 * (abs(values[name]) or 1)
        up, down = (self._called({**values, name: values[name] + x}, where) for x in (step, -step))
        return (up - down) / (2 * step)

    def _called(self, values: Values, where: Where) -> Floats:
        """A payoff that is a Python function."""
        function, states = self.payoff.get("payoff"), self.variables(values, where.variables)
        choices = {name: states.pop(name) for name in self.grid.choices}
        with np.errstate(all="ignore"):
            answer = function(dict(values), {x: states[x] for x in states - values.keys()}, choices)
        payoff = checks.floats("What the payoff returns", answer)
        try:
            np.broadcast_to(payoff, where.shape)
        except ValueError:
            raise SpecificationError(
                f"The payoff returned shape {payoff.shape}, where its arguments broadcast to "
                f"{where.shape}. Build it from them, element by element."
            ) from None
        return payoff

    def _undefined(self, payoff: Floats, where: Where) -> SpecificationError:
        def place(faulty: Any, choices: Collection[str]) -> str:
            names = [*choices, *self.grid.states, *([PERIOD] if self.grid.horizon else [])]
            at, values = faulty.argmax(), where.variables
            found = {x: np.broadcast_to(values[x], where.shape).flat[at] for x in names}
            return ", ".join(f"{name} = {value:.4g}" for name, value in found.items())

        if not (wrong := np.isnan(payoff) | np.isposinf(payoff)).any():
            closed = place(np.isinf(payoff).all(axis=0), ())
            return SpecificationError(f"No choice is available at {closed}. Leave one open there.")
        kind = "NaN" if np.isnan(payoff[wrong][0]) else "infinite"
        return SpecificationError(
            f"The payoff is {kind} at {place(wrong, self.grid.choices)}, as after "
            "the log of a negative number or a division by zero. Mend it, narrow the state's "
            "bounds, or close the choice there with available=."
        )
