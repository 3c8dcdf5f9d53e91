"""``EntryGameEconomy``: a game's parameters, and the markets in which it is played."""

from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.data.columns import listed
from firmext.errors import SpecificationError, announce
from firmext.estimation.economy import Economy
from firmext.estimation.mixture import ByType, checked_shares
from firmext.estimation.processes import checked_chain
from firmext.kernels.memory import require_room
from firmext.kernels.runtime import serial_blas
from firmext.models.entry_game import equilibrium
from firmext.models.entry_game.counterfactual import EntryGameCounterfactual, Experiment, outcome
from firmext.models.entry_game.game import (
    COMMON,
    SHOCKS,
    Game,
    Play,
    check_size,
    members,
    parameter_names,
)
from firmext.models.entry_game.solution import EntryGameSolution, stationary
from firmext.records import Floats

_WALK = 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1)) + np.diag([0.8, 0.6, 0.6, 0.6, 0.8])


class EntryGameEconomy(Economy):
    """A dynamic entry game. The defaults are Aguirregabiria and Mira's (2007) second experiment.

    Parameters
    ----------
    fixed_cost : list of float
        One for each firm. Like every payoff, it is in units of the shocks' scale.
    size_effect, competition_effect, entry_cost : float
        An active firm gains the first times the size, loses the second times ln(1 + active
        rivals), and pays the third if it was out last year.
    scrap_value : float
        What a firm gets as it leaves.
    sizes, transitions : arrays
        The Markov chain of a market's size: its values, and probabilities or counts by row. The
        sizes are 1, 2, ... by default.
    discount : float
    shocks : {"logit", "normal"}
        The difference of a firm's two private shocks is standard logistic, or standard normal.
    firms : list of str
        Names; by default ``firm1``, ``firm2``, ...
    traits, trait_effect : dict, list of float
        Each trait's value in every class of market, by name, and what a unit of each adds to
        profit.
    type_shares : list of float
        Of hidden types of market. A parameter that differs by type then has a leading axis.
    markets : array, optional
        Shares of markets by (type and class, size, last year's set of firms), from which
        simulations and experiments start. By default the long run, of equal classes.
    choice_values : array, optional
        Near those of the equilibrium that is played. A fit gives them.

    Examples
    --------
    >>> economy = fx.EntryGameEconomy(fixed_cost=[1.9, 1.8], competition_effect=2)
    >>> economy.solve().long_run["active"]
    >>> economy.counterfactual(entry_subsidy=0.5).frame
    """

    fixed_cost: Any = (1.9, 1.8, 1.7, 1.6, 1.5)
    size_effect: Any = 1.0
    competition_effect: Any = 1.0
    entry_cost: Any = 1.0
    scrap_value: float = 0.0
    sizes: Any = None
    transitions: Any = field(default_factory=lambda: _WALK, repr=False)
    discount: float = 0.95
    shocks: str = "logit"
    firms: Sequence[str] = ()
    traits: Mapping[str, Any] = field(default_factory=dict, repr=False)
    trait_effect: Any = ()
    type_shares: Sequence[float] = (1.0,)
    markets: Floats | None = field(default=None, repr=False)
    choice_values: Floats | None = field(default=None, repr=False)

    Experiment = Experiment

    def __post_init__(self) -> None:
        costs = np.atleast_1d(checks.finite_floats("fixed_cost", self.fixed_cost))
        count, chain = costs.shape[-1], checked_chain("transitions", self.transitions)
        sizes = np.arange(len(chain)) + 1 if self.sizes is None else self.sizes
        numbered = [f"firm{k + 1}" for k in range(count)]
        firms = tuple(map(str, listed("firms", self.firms or numbered)))
        if not count == len(firms) == len(set(firms)):
            raise SpecificationError("Give each firm one fixed_cost, and one name of its own.")
        if np.shape(sizes) != (len(chain),):
            raise SpecificationError(f"transitions has {len(chain)} rows: give as many sizes.")
        if not isinstance(self.traits, Mapping):
            raise SpecificationError("traits must map each name to its value in every class.")
        vars(self).update(
            fixed_cost=costs.tolist(),
            firms=firms,
            sizes=checks.finite_floats("sizes", sizes),
            transitions=chain,
            type_shares=checked_shares("type_shares", self.type_shares),
        )
        super().__post_init__()
        classes, _, *states = self._game.shape
        check_size(count, len(chain), classes)
        shapes = {"markets": (classes, *states), "choice_values": (classes, count, 2, *states)}
        for name, shape in shapes.items():
            if (given := getattr(self, name)) is not None and np.shape(given) != shape:
                raise SpecificationError(f"{name} must have the shape {shape} here, or be None.")
        if self.markets is not None and not np.min(self.markets) >= 0 < np.sum(self.markets):
            raise SpecificationError("markets must be shares: none negative, and not all zero.")

    @property
    def params(self) -> pd.Series:
        return self._by_type.params

    def solve(self) -> EntryGameSolution:
        """The equilibrium that is played.

        That is the estimated one. With none, it is the one that grows out of the only equilibrium
        without competition, as ``competition_effect`` rises from zero.
        """
        return self._solution(self._played.play)

    def equilibria(self, *, starts: int = 200, seed: int = 0) -> list[EntryGameSolution]:
        """That of ``solve``, then every other equilibrium found from this many random starts.

        Unstable ones are found too, but no search can promise all.
        """
        self._checked_experiment({"starts": checks.whole("starts", starts), "seed": seed})
        with serial_blas:
            others = equilibrium.others(self._played.play, starts=starts, seed=seed)
        return [self._solution(play) for play in (self._played.play, *others)]

    def simulate(self, *, markets: int = 800, years: int = 8, seed: int = 0) -> Panel:
        """A panel by ``market`` and ``year``: ``size``, any traits, each firm and its ``_lag``."""
        rows = checks.whole("markets", markets) * checks.whole("years", years)
        require_room(f"A panel of {rows:,} rows", rows * (4 * len(self.firms) + 8))
        names = ["market", "year", "size", *self.traits, *self.firms]
        names += [f"{firm}_lag" for firm in self.firms]
        if len(set(names)) < len(names):
            raise SpecificationError(f"A panel's columns would be {names}. Give no name twice.")
        generator = np.random.default_rng(checks.whole("seed", seed, least=0))
        game, active, start = self._game, self._played.play.active, self._start
        drawn = generator.choice(start.size, markets, p=start.ravel())
        kind, size, lagged = np.unravel_index(drawn, start.shape)
        bits, frames = members(game.firms).astype(np.int64), []
        for year in range(1, years + 1):
            status = generator.random((game.firms, markets)) < active[kind, :, size, lagged].T
            codes = np.arange(markets) + 1, year, game.sizes[size], *game.traits[kind].T
            columns = (*codes, *status.astype(np.int64), *bits[:, lagged])
            frames.append(pd.DataFrame(dict(zip(names, columns, strict=True))))
            lagged = 2 ** np.arange(game.firms)[::-1] @ status
            size = generator.multinomial(1, game.transitions[size]).argmax(axis=1)
        frame = pd.concat(frames).sort_values(["market", "year"], ignore_index=True)
        return Panel(frame, entity="market", time="year")

    def counterfactual(
        self,
        changes: Mapping[str, Any] | None = None,
        *,
        entry_subsidy: float = 0.0,
        remove: str | None = None,
        years: int = 12,
        starts: int | None = None,
        seed: int = 0,
    ) -> EntryGameCounterfactual:
        """Change the game for good, by surprise, and follow the markets.

        The new equilibrium is the one that the old becomes as the change is made by degrees. If it
        ceases to exist on the way, the outcome says where, and gives no number.

        Parameters
        ----------
        changes : dict
            New values of parameters, named as in ``params``, or of ``fixed_cost``, ``scrap_value``,
            ``sizes``, ``transitions`` or ``discount``. A name with no type sets every type.
        entry_subsidy : float
            The share of the entry cost that entrants get back, up to 1.
        remove : str
            A firm that leaves every market.
        years : int
        starts, seed : int
            Of the search for other equilibria after the change. By default 60 starts, or fewer in
            a large game.
        """
        experiment = self._experiment(locals())
        with serial_blas:
            before = self._played.play
            found = experiment.after(before, self._by_type, self.firms)
            answer = outcome(experiment, before, found, self._start, self.firms)
        announce(answer.warnings)
        return answer

    @cached_property
    def _by_type(self) -> ByType:
        types, columns = len(self.type_shares), []
        shapes = {"fixed_cost": (types, len(self.firms))} | dict.fromkeys(COMMON, (types,))
        for name, shape in (shapes | {"trait_effect": (types, len(self.traits))}).items():
            values = checks.finite_floats(name, getattr(self, name))
            if values.shape not in (shape, shape[1:]):
                raise SpecificationError(
                    f"{name} has the shape {values.shape}. With these firms, traits and "
                    f"type_shares it needs {shape[1:]}, or {shape} to differ by type."
                )
            columns.append(np.broadcast_to(values, shape))
        names = parameter_names(self.firms, list(self.traits))
        return ByType(names, np.column_stack(columns), np.array(self.type_shares))

    @cached_property
    def _game(self) -> Game:
        traits = np.zeros((1, 0))
        if self.traits:
            traits = checks.finite_floats("traits", list(self.traits.values()))
            traits = traits.reshape(len(traits), -1).T
        return Game(
            np.repeat(self._by_type.values, len(traits), axis=0),
            np.tile(traits, (len(self.type_shares), 1)),
            self.sizes,
            self.transitions,
            checks.discount_factor(self.discount),
            checks.finite("scrap_value", self.scrap_value),
            checks.one_of("shocks", self.shocks, SHOCKS),
        )

    @cached_property
    def _played(self) -> equilibrium.Found:
        return equilibrium.played(self._game, self.choice_values)

    @cached_property
    def _start(self) -> Floats:
        if self.markets is None:
            return stationary(self._played.play, self._by_size)
        return np.divide(self.markets, np.sum(self.markets))

    @property
    def _by_size(self) -> Floats:
        if self.markets is not None:
            return self._start.sum(axis=2)
        classes = np.repeat(self.type_shares, len(self._game.traits) // len(self.type_shares))
        return np.outer(classes, np.ones(len(self.sizes))) / (classes.sum() * len(self.sizes))

    def _solution(self, play: Play) -> EntryGameSolution:
        record = replace(self._played.convergence, residual=play.error)
        return EntryGameSolution(play, record, self.firms, self._by_size)
