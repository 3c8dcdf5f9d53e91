"""``EntryGameSolution``: an equilibrium, and how markets move under it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from firmext.errors import EstimationError
from firmext.estimation.convergence import Convergence
from firmext.models.entry_game.game import Play, members
from firmext.records import Floats

FLOWS = ("active", "entries", "exits")


def flow_names(firms: Sequence[str]) -> list[str]:
    return [*FLOWS, *(f"active[{firm}]" for firm in firms)]


def flows(play: Play, markets: Floats) -> Floats:
    """The means for a market that ``flow_names`` names, given the markets' shares by state."""
    lagged, active = members(play.game.firms)[:, None], play.active * markets[:, None]
    stayed, before = np.sum(active * lagged), np.sum(markets * lagged.sum(axis=0))
    by_firm = active.sum(axis=(0, 2, 3))
    return np.array([by_firm.sum(), by_firm.sum() - stayed, before - stayed, *by_firm])


def stationary(play: Play, by_size: Floats) -> Floats:
    """Where markets settle that start with these shares by class and size."""
    shape, transitions = (*by_size.shape, 2**play.game.firms), play.game.transitions
    lazy = (transitions + np.eye(len(transitions))) / 2  # which settles where the chain cycles
    for _ in range(40):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)

    def balance(shares: Floats) -> Floats:
        """Outflow less inflow, plus a term that ties each size's share to its limit."""
        markets = shares.reshape(shape)
        change = markets - play.moved(markets)
        return (change + markets.mean(axis=2, keepdims=True)).ravel()

    even = np.broadcast_to((by_size @ lazy)[..., None] / shape[2], shape).ravel()
    operator = scipy.sparse.linalg.LinearOperator((even.size,) * 2, balance, dtype=float)
    shares, failed = scipy.sparse.linalg.gmres(operator, even, rtol=1e-11, restart=200, maxiter=10)
    if failed:
        raise EstimationError("Firms move so rarely that the long run cannot be computed.")
    return shares.clip(0).reshape(shape) / shares.clip(0).sum()


class EntryGameSolution:
    """A Markov perfect equilibrium.

    Attributes
    ----------
    probabilities : DataFrame
        Of each firm's being active, by size and by each firm's status last year. With traits or
        hidden types, the first level numbers the classes of market, type by type.
    long_run : Series
        In a market: the mean numbers of ``active`` firms, ``entries`` and ``exits`` a year, and how
        often each firm is active.
    spectral_radius : float
        Of best responses. Above one the equilibrium is unstable: iterating on them leads away.
    converged : bool
    convergence : Convergence
    """

    def __init__(
        self, play: Play, convergence: Convergence, firms: Sequence[str], by_size: Floats
    ) -> None:
        self._play, self._firms, self._by_size = play, firms, by_size
        self.convergence, self.converged = convergence, convergence.converged

    @property
    def probabilities(self) -> pd.DataFrame:
        active, lags = self._play.active, [f"{firm}_lag" for firm in self._firms]
        levels = [range(len(active)), self._play.game.sizes, *[(0, 1)] * len(lags)]
        index = pd.MultiIndex.from_product(levels, names=["class", "size", *lags])
        table = pd.DataFrame(np.moveaxis(active, 1, 3).reshape(len(index), -1), index, self._firms)
        return table.droplevel(0) if len(active) == 1 else table

    @property
    def long_run(self) -> pd.Series:
        return pd.Series(flows(self._play, self._stationary), flow_names(self._firms), name="mean")

    @cached_property
    def spectral_radius(self) -> float:
        return self._play.spectral_radius()

    @cached_property
    def _stationary(self) -> Floats:
        return stationary(self._play, self._by_size)

    def __repr__(self) -> str:
        return f"An equilibrium of {len(self._firms)} firms. In the long run:\n{self.long_run}"
