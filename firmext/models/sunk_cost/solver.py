"""What solves the plants' problem in both models: nodes, transitions, and a fixed point."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from firmext.errors import EstimationError, announce
from firmext.estimation.convergence import Convergence, unconverged
from firmext.records import Floats

_DEPTH = 6  # of past steps that an extrapolation combines
_MOST_STEPS = 600


def even(reach: float, step: float) -> Floats:
    """Nodes a step apart, centred on zero, that reach at least so far."""
    count = max(math.ceil(2 * reach / step - 1e-9), 4) + 1
    return step * (np.arange(count) - (count - 1) / 2)


def wide(sd: float, step: float, reach: float = 4.6) -> Floats:
    """Nodes for a normal state that also cover total exports, whose weight lies a variance up."""
    return even((reach + sd / 2) * sd, step) + sd**2 / 2


def transition(nodes: Floats, means: Floats, sd: float) -> Floats:
    """Normal weights on the nodes: a row for each mean, which sums to one."""
    exponent = -0.5 * ((nodes - means[:, None]) / sd) ** 2
    exponent -= exponent.max(axis=1, keepdims=True)
    weights = np.exp(np.maximum(exponent, -100))
    return weights / weights.sum(axis=1, keepdims=True)


@cache
class Collocation:
    """A standard normal on Gauss-Hermite nodes, with transitions that are exact for polynomials.

    The exchange rate moves profit little beside plants' own shocks, so a few nodes are enough.
    """

    def __init__(self, count: int) -> None:
        self.nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        self.weights, self._degrees = weights / weights.sum(), np.arange(count)
        powers = np.polynomial.hermite_e.hermevander(self.nodes, count - 1)
        self._coefficients = (powers / scipy.special.factorial(self._degrees)).T * self.weights

    def transition(self, today: Floats, correlation: float) -> Floats:
        """A row of weights on the nodes for each state, by Mehler's formula."""
        powers = np.polynomial.hermite_e.hermevander(today, self._degrees[-1])
        return powers * correlation**self._degrees @ self._coefficients


def rate_nodes(reach: float) -> int:
    """Enough nodes for a rate whose s.d. moves log profit by ``reach`` of plants' own shock."""
    return min(2 + math.ceil(5 * abs(reach)), 12) if reach else 1


def fixed_point(
    step: Callable[[Floats], Floats], start: Floats, tol: float
) -> tuple[Floats, Convergence]:
    """Iterate a contraction until nothing moves by tol, extrapolating as Anderson (1965) does."""
    images, moves = np.empty((2, _DEPTH, start.size))
    products, point, kept, least = np.empty((_DEPTH, _DEPTH)), start, 0, np.inf
    for steps in range(1, _MOST_STEPS + 1):  # noqa: B007
        image = step(point)
        slot, used = kept % _DEPTH, min(kept + 1, _DEPTH)
        move = np.subtract(image.ravel(), point.ravel(), out=moves[slot])
        residual = float(max(move.max(), -move.min()))
        if not residual > tol:
            break
        if residual > 2 * least and kept:  # the extrapolation misled: forget its past
            point, kept, least = image, 0, residual
            continue
        images[slot], kept, least = image.ravel(), kept + 1, min(least, residual)
        products[slot, :used] = products[:used, slot] = moves[:used] @ move
        products[slot, slot] *= 1 + 1e-10
        weights = np.linalg.solve(products[:used, :used], np.ones(used))
        point = (weights / weights.sum() @ images[:used]).reshape(start.shape)
    return image, Convergence(converged=residual <= tol, steps=steps, residual=residual)


def require_solved(solutions: Iterable[Any]) -> None:
    if any(unconverged(each.convergence) for each in solutions):
        raise EstimationError("The plants' problem cannot be solved at these values.")


class ExportSolution:
    """What the solutions of both models share. ``solved`` has a value function for each type."""

    def __init__(self, solved: Sequence[Any], shares: Any) -> None:
        self._solved, self._shares = solved, np.divide(shares, np.sum(shares))
        records = [record for each in solved for record in each.convergence.values()]
        self.converged = all(record.converged for record in records)
        self.steps = max((record.steps for record in records), default=0)
        self.residual = max((record.residual for record in records), default=0.0)
        self.warnings = [r.failure("The plants' problem") for r in records if not r.converged][:1]
        announce(self.warnings)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}, {'converged' if self.converged else 'NOT converged'}>"

    @property
    def long_run(self) -> pd.Series:
        exporting, entering, *others = self._flows
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = [exporting, entering / (1 - exporting), entering / exporting, *others]
        names = ["participation", "entry_rate", "exit_rate", "in_band"]
        return pd.Series(shares, names[: len(shares)], name="share")

    @cached_property
    def _flows(self) -> Floats:
        flows = np.sum([self._flows_of(kind) for kind in range(len(self._solved))], axis=0)
        records = [each.convergence["share"] for each in self._solved]
        announce([r.failure("The long-run share of exporters") for r in records if not r.converged])
        return flows

    def _flows_of(self, kind: int) -> Floats:
        """Shares of all plants: those of this type that export, that enter, and any in the band."""
        raise NotImplementedError
