"""The likelihood of the choices, for any payoff, shocks and horizon, with exact scores."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmext.errors import EstimationError, RowError, SpecificationError
from firmext.estimation.least_squares import dependent_columns
from firmext.estimation.likelihood import Likelihood
from firmext.estimation.parameters import Parameter, Parameters
from firmext.kernels.memory import require_room
from firmext.models.discrete_choice.observed import Observed
from firmext.models.discrete_choice.structure import Structure
from firmext.records import Floats

_KEPT = 8  # solutions, so that one type's is not found again when only another's parameters move
_RANGES: dict[str, dict] = {
    "discount": {"scale": "share", "lower": 1e-4, "upper": 0.9999},
    "scale": {"scale": "log"},
    "nesting": {"scale": "log", "lower": 0.01, "upper": 1.0},
}


@dataclass(frozen=True)
class Expansion:
    """The alternatives' values at the rows, and their derivatives, at one point."""

    point: Floats
    values: Floats  #: (alternatives, rows)
    derivatives: Floats  #: (free parameters, alternatives, rows)
    on_grid: Floats | None  #: V and its derivatives, from which a solution nearby can start


class ChoiceLikelihood(Likelihood):
    """The nested fixed point of Rust (1987): the model is solved at every point.

    ``factors`` weigh the rows within a plant. ``near`` are solutions to start from.
    """

    def __init__(
        self,
        structure: Structure,
        observed: Observed,
        free: Sequence[str],
        factors: Floats | None = None,
        near: Sequence[Expansion] = (),
    ) -> None:
        self.structure, self.observed, self.free = structure, observed, list(free)
        self.factors, self._near, self.solved = factors, list(near), list[Expansion]()
        self._places = [structure.names.index(name) for name in free]
        self.parameters = Parameters(Parameter(name, 0.0) for name in structure.names)
        cells = (len(free) + 2) * structure.grid.n_alternatives * observed.chosen.size
        require_room(f"The likelihood of {observed.chosen.size:,} rows", (_KEPT + 2) * cells)

    def start_at(self, point: Floats, bounds: Mapping[str, Sequence[float]]) -> None:
        """Declare the parameters. A unit of each moves the choices' values by about one."""
        sizes = np.sqrt((self.contrasts(point) ** 2).mean(axis=(1, 2)))
        units = dict(zip(self.free, 2 / np.where(sizes > 1e-100, sizes, 1), strict=True))
        ranges = {x: _RANGES[kind] for kind, x in self.structure.settings.items()}
        declared = []
        for name, value in self.named(point).items():
            each = Parameter(name, value, unit=max(units.get(name, 1), abs(value)))
            each = replace(each, **ranges.get(name, {})) if name in units else each
            low, high = bounds.get(name, (-np.inf, np.inf))
            declared.append(replace(each, lower=max(low, each.lower), upper=min(high, each.upper)))
        self.parameters = Parameters(declared)

    def contributions(self, values: Floats) -> tuple[Floats, Floats]:
        return self.by_plant(self.expansion(values), values)

    def by_plant(self, at: Expansion, values: Floats) -> tuple[Floats, Floats]:
        logliks, scores = self.by_row(at, values)
        if self.factors is not None:
            logliks, scores = logliks * self.factors, scores * self.factors
        first = self.observed.sample.first_rows
        summed = np.zeros((first.size, values.size))
        summed[:, self._places] = np.add.reduceat(scores, first, axis=1).T
        return np.add.reduceat(logliks, first), summed

    def by_row(self, at: Expansion, values: Floats) -> tuple[Floats, Floats]:
        """Log-likelihoods and the free parameters' scores, taking ``at`` to hold at ``values``."""
        worth = at.values + np.tensordot((values - at.point)[self._places], at.derivatives, 1)
        rule = self.structure.rule(self.named(values))
        logliks, in_values, in_nesting = rule.likelihood(worth, self.observed.chosen)
        scores = np.einsum("jr,kjr->kr", in_values, at.derivatives)
        if (name := self.structure.settings["nesting"]) in self.free:
            scores[self.free.index(str(name))] += in_nesting
        return logliks, scores

    def row_scores(self, values: Floats) -> Floats:
        """(rows, parameters), without weights."""
        scores = np.zeros((self.observed.chosen.size, values.size))
        scores[:, self._places] = self.by_row(self.expansion(values), values)[1].T
        return scores

    def check_open(self, values: Floats) -> None:
        chosen, choice = self.observed.chosen, next(iter(self.structure.grid.choices))
        closed = np.isneginf(self.expansion(values).values[chosen, np.arange(chosen.size)])
        if closed.any():
            where = self.observed.locate(choice, closed)
            raise RowError(
                f"A plant makes a choice that the model closes to it, at {where} (such rows: "
                f"{closed.sum():,}). Open it with available=, or leave those rows out with where()."
            )

    def check_identified(self, values: Floats) -> None:
        contrasts = self.contrasts(values)
        sizes = 0.01 * np.abs(self.expansion(values).derivatives).max(axis=(1, 2))
        check_identified(contrasts / contrasts.shape[-1] ** 0.5, sizes, self.free)

    def ccp(self, values: Floats) -> Floats:
        return self.structure.rule(self.named(values)).choose(self.expansion(values).values)[1]

    def contrasts(self, values: Floats) -> Floats:
        """What each free parameter adds to each open alternative, less to the chosen one."""
        at, chosen = self.expansion(values), self.observed.chosen
        own = at.derivatives[:, chosen, np.arange(chosen.size)]
        return (at.derivatives - own[:, None]) * np.isfinite(at.values)

    def named(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.structure.names, values.tolist(), strict=True))

    def expansion(self, values: Floats) -> Expansion:
        found = next((each for each in self.solved if _same(each.point, values)), None)
        found = found or self._solve(values)
        self.solved = [found, *(each for each in self.solved if each is not found)][:_KEPT]
        return found

    def _solve(self, values: Floats) -> Expansion:
        structure, observed, named, start = self.structure, self.observed, self.named(values), None
        if known := self.solved or self._near:
            near = min(known, key=lambda each: np.abs(each.point - values).sum())
            if near.on_grid is not None:
                start = near.on_grid.copy()
                start[0] += np.tensordot((values - near.point)[self._places], start[1:], 1)
        try:
            payoff, derivatives = structure.payoffs(named, observed.where, self.free)
            solved = structure.solve(named, self.free, observed.first_period, start)
        except SpecificationError as error:  # at these values only: the search must step back
            raise EstimationError(str(error)) from None
        if not solved.convergence.converged:
            raise EstimationError("The Bellman equation could not be solved at the values tried.")
        future = observed.where.read(solved.continuation)
        for k, each in enumerate(derivatives, 1):
            future[k] += each
        on_grid = None if structure.grid.horizon else solved.values
        return Expansion(values.copy(), payoff + future[0], future[1:], on_grid)


class PseudoLikelihood(Likelihood):
    """The likelihood if plants will follow the policy that is best at ``anchor``.

    Values are then linear in the parameters of a linear payoff, so trials cost no solution. Moving
    the anchor to each optimum in turn is the NPL of Aguirregabiria and Mira (2002), whose fixed
    point is maximum likelihood, with hidden types too (Arcidiacono and Miller 2011).
    """

    local = True

    def __init__(self, exact: ChoiceLikelihood, anchor: Floats) -> None:
        self._exact = exact
        self._anchor = exact.expansion(anchor)
        self.parameters = exact.parameters

    def contributions(self, values: Floats) -> tuple[Floats, Floats]:
        return self._exact.by_plant(self._anchor, values)

    def refined(self, values: Floats) -> PseudoLikelihood | None:
        return None if _same(self._anchor.point, values) else PseudoLikelihood(self._exact, values)


def check_identified(design: Floats, sizes: Floats, free: Sequence[str]) -> None:
    """Refuse parameters that can move together without changing any difference between choices.

    ``design`` has those differences' derivatives, scaled so that each one's length is its root mean
    square. ``sizes`` are the derivatives of the payoffs themselves.
    """
    columns = design.reshape(len(free), math.prod(design.shape[1:]))
    products = columns @ columns.T
    lost = np.flatnonzero(~(np.sqrt(products.diagonal()) > 1e-7 * sizes)).tolist()
    lost = lost or [x for last, rest in dependent_columns(products).items() for x in (*rest, last)]
    if names := [name for k, name in enumerate(free) if k in lost]:
        raise EstimationError(
            f"The data do not identify {', '.join(names)}. Only differences between the choices' "
            "values matter, and at the observed states some change in these parameters leaves "
            f"them as they are. Hold one, as in fixed={{{names[-1]!r}: ...}}."
        )


def _same(point: Floats, other: Floats) -> bool:
    """Up to the rounding of a search's coordinates."""
    return bool((np.abs(point - other) <= 1e-13 * np.abs(point)).all())
