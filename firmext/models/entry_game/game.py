"""The game of Aguirregabiria and Mira (2007), as a map from choice values to choice values.

Arrays of probabilities are (classes of market, firms, sizes, sets), where a set lists last year's
active firms in its bits, the first firm highest. Choice values have an axis of two after the firms:
staying out, and being active. At an equilibrium, ``Play.residual`` is zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy

from firmext.errors import EstimationError, SpecificationError
from firmext.kernels.memory import require_room
from firmext.models.entry_game import _kernels
from firmext.records import Floats

SHOCKS = ("logit", "normal")
COMMON = ("size_effect", "competition_effect", "entry_cost")  # they follow the fixed costs
_DEPTH, _CYCLES = 80, 12  # of GMRES


def parameter_names(firms: Sequence[str], traits: Sequence[str]) -> list[str]:
    costs = (f"fixed_cost[{firm}]" for firm in firms)
    return [*costs, *COMMON, *(f"trait_effect[{trait}]" for trait in traits)]


def check_size(firms: int, sizes: int, classes: int = 1, derivatives: int = 0) -> None:
    """Refuse at once a game that cannot be solved here."""
    what = f"A game of {firms} firms, with {sizes * classes * 2**firms:,} states,"
    if firms > _kernels.MOST_FIRMS:
        raise SpecificationError(
            f"{what} is past the limit of {_kernels.MOST_FIRMS} firms: each one more takes four "
            "times as long, and twice the memory. Keep the main firms, or use Turnover for many."
        )
    arrays = _DEPTH + classes * (2 * firms + 4 * derivatives)
    require_room(what, 2 * firms * sizes * 2**firms * arrays)


@cache
def members(firms: int) -> Floats:
    """(firms, sets): one where the firm is in the set."""
    return (np.arange(2**firms) >> np.arange(firms)[::-1, None] & 1).astype(float)


def log_odds(gain: Floats, shocks: str) -> tuple[Floats, Floats]:
    """Of the choice that gains this over the other, and their derivative in the gain."""
    if shocks == "logit":
        return gain, np.ones_like(gain)
    log, other = scipy.special.log_ndtr(gain), scipy.special.log_ndtr(-gain)
    return log - other, np.exp(-(gain**2) / 2 - log - other) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Game:
    """Payoffs and laws, for some classes of market."""

    #: (classes, parameters): the fixed costs, those in ``COMMON``, and the traits' effects.
    parameters: Floats
    traits: Floats  #: (classes, traits)
    sizes: Floats
    transitions: Floats
    discount: float
    scrap_value: float
    shocks: str

    @property
    def firms(self) -> int:
        return self.parameters.shape[1] - len(COMMON) - self.traits.shape[1]

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return len(self.traits), self.firms, self.sizes.size, 2**self.firms

    def at(self, values: Floats) -> Game:
        """The game with these parameters, or with a row of them for each type of market."""
        values = np.atleast_2d(values)
        return replace(self, parameters=values.repeat(len(self.traits) // len(values), axis=0))

    def of_class(self, number: int) -> Game:
        return replace(self, parameters=self.parameters[[number]], traits=self.traits[[number]])

    def towards(self, other: Game, share: float) -> Game:
        """The game this far along the straight line to another."""
        names = ("parameters", "traits", "sizes", "transitions", "discount", "scrap_value")
        ends = {name: (getattr(self, name), getattr(other, name)) for name in names}
        return replace(other, **{name: a + share * (b - a) for name, (a, b) in ends.items()})

    @cached_property
    def own_payoff(self) -> Floats:
        """This year's payoff to each choice, apart from competition."""
        n, lagged = self.firms, members(self.firms)[:, None]
        size_effect, _, entry_cost = self.parameters[:, n : n + 3].T[..., None, None, None]
        by_traits = (self.parameters[:, n + 3 :] * self.traits).sum(axis=1, keepdims=True)
        level = (by_traits - self.parameters[:, :n])[..., None, None]
        active = level + size_effect * self.sizes[:, None] - entry_cost * (1 - lagged)
        return np.stack(np.broadcast_arrays(self.scrap_value * lagged, active), axis=2)

    @cached_property
    def crowding(self) -> Floats:
        """ln(1 + rivals) for each firm in this year's set, and zero for the others."""
        active = members(self.firms)
        return np.broadcast_to((active * np.log(active.sum(axis=0).clip(1)))[:, None], self.shape)

    @cached_property
    def chain(self) -> Floats:
        """The discounted transitions, and the sum of all their powers from the first."""
        once = self.discount * self.transitions
        return np.array([once, np.linalg.solve(np.eye(len(once)) - once, once)])

    @property
    def competition(self) -> Floats:
        return self.parameters[:, self.firms + 1, None, None, None]

    def play(self, values: Floats) -> Play:
        return Play(self, values)

    def behaving(self, gain: Floats) -> Play:
        """Behaviour by these gains from being active, at choice values of no particular level."""
        return self.play(np.stack([np.zeros_like(gain), gain], axis=2))

    def values_of(self, gain: Floats) -> Floats:
        """The choice values if all go on choosing as these gains from being active imply."""
        play = self.behaving(gain)
        return play.values + play.solve(play.residual[None], rivals_react=False)[0]


class Play:
    """How firms behave at some choice values, and what that makes each choice worth."""

    def __init__(self, game: Game, values: Floats) -> None:
        self.game, self.values = game, values
        self.gain = gain = values[:, :, 1] - values[:, :, 0]
        if game.shocks == "logit":
            self.active = scipy.special.expit(gain)
            self.density = self.active * (1 - self.active)
            surplus = np.logaddexp(0, gain)
        else:
            self.active = scipy.special.ndtr(gain)
            self.density = np.exp(-(gain**2) / 2) / np.sqrt(2 * np.pi)
            surplus = gain * self.active + self.density
        self.value = values[:, :, 0] + surplus  #: the value function, before the shocks are seen
        self._outcomes = game.chain[0] @ self.value - game.competition * game.crowding

    @cached_property
    def residual(self) -> Floats:
        """The choice values that this behaviour gives, less those that it came from."""
        return self.game.own_payoff + self.expect(self._outcomes) - self.values

    @property
    def error(self) -> float:
        """The largest residual, relative to the choice values."""
        return float(np.abs(self.residual).max() / (1 + np.abs(self.values).max()))

    def expect(self, by_set: Floats) -> Floats:
        """The mean over rivals' moves of something by this year's set, given each own choice."""
        return _kernels.expect(self.active, by_set)

    def solve(
        self,
        columns: Floats,
        *,
        rivals_react: bool = True,
        tol: float = 1e-9,
        start: Floats | None = None,
    ) -> Floats:
        """How the choice values answer each of some direct changes in them, in the end."""
        answer = np.zeros(columns.shape) if start is None else start.copy()
        shape = *columns.shape[:2], self.values[0].size
        flat = np.ascontiguousarray(columns).reshape(shape), answer.reshape(shape)
        system = self.active, self.density, self._effects if rivals_react else None
        if not _kernels.solve(*system, self.game.chain, *flat, tol, _DEPTH, _CYCLES):
            raise EstimationError("The equilibrium conditions are singular at these parameters.")
        return answer

    def payoff_basis(self) -> Floats:
        """What one unit of each parameter adds directly to the choice values."""
        game, n = self.game, self.game.firms
        basis = np.zeros((game.parameters.shape[1], *self.values.shape))
        active = basis[:, :, :, 1]
        active[:n] = -np.eye(n)[:, None, :, None, None]
        active[n] = game.sizes[:, None]
        active[n + 1] = -self.expect(game.crowding)[:, :, 1]
        active[n + 2] = members(n)[:, None] - 1
        active[n + 3 :] = game.traits.T[..., None, None, None]
        return basis

    def spectral_radius(self) -> float:
        """Of the derivative of best responses. Above one, iterating on them leads away."""

        def respond(change: Floats) -> Floats:
            direct = np.einsum("gjiasx,gjsx->giasx", self._effects, change.reshape(self.gain.shape))
            values = self.solve(direct[None], rivals_react=False)[0]
            return (self.density * (values[:, :, 1] - values[:, :, 0])).ravel()

        if self.game.firms == 1 or not self.game.competition.any():
            return 0.0
        start = np.random.default_rng(0).normal(size=self.gain.size)
        operator = scipy.sparse.linalg.LinearOperator((start.size,) * 2, respond, dtype=float)
        roots = scipy.sparse.linalg.eigs(operator, 2, v0=start, tol=1e-6, return_eigenvectors=False)
        return float(np.abs(roots).max())

    def moved(self, markets: Floats) -> Floats:
        """Next year's shares of markets by (class, size, last year's set), from this year's."""
        first, second = self._halves
        by_set = (first * markets[..., None, :]) @ second.swapaxes(2, 3)
        return self.game.transitions.T @ by_set.reshape(markets.shape)

    @cached_property
    def _effects(self) -> Floats:
        return _kernels.expect(self.active, self._outcomes, effects=True)

    @cached_property
    def _halves(self) -> list[Floats]:
        """For each half of the firms, the probability of each of its sets in each state."""
        classes, _, sizes, sets = self.game.shape
        halves = []
        for half in np.array_split(self.active.swapaxes(0, 1), 2):
            weights = np.ones((classes, sizes, 1, sets))
            for active in half[::-1, :, :, None]:
                weights = np.concatenate([weights * (1 - active), weights * active], axis=2)
            halves.append(weights)
        return halves
