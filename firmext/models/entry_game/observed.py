"""A panel of markets as the game sees it: each row's state, and counts of the moves made in it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from firmext.data import Panel, select
from firmext.disclosure import MIN_PLANTS, count_plants
from firmext.errors import DataError, RowError
from firmext.estimation.least_squares import are_collinear
from firmext.estimation.processes import MarkovLaw
from firmext.models.entry_game.game import Play, check_size, log_odds, parameter_names
from firmext.records import Bools, Floats, Ints

_MOST_SIZES = 100


class Markets:
    """The rows of a fit. A move is one firm's choice in one state; only those seen are listed."""

    def __init__(
        self, panel: Panel, columns: Mapping[str, Any], sizes: Floats | None, chain: Floats | None
    ) -> None:
        self.firms, size, traits = list(columns["active"]), columns["size"], columns["traits"]
        lagged = columns["lagged"]
        check_size(len(self.firms), 1)
        self.sample = every = select(panel, [*self.firms, size, *traits, *lagged], factors=traits)
        for name in (*self.firms, *lagged):
            neither = (every[name] != 0) & (every[name] != 1)
            self._refuse(name, neither, "A status must be 0 or 1. Recode it.")
        before = np.roll(every.matrix(self.firms), 1, axis=0)
        for name, firm, status in zip(lagged, self.firms, before.T, strict=False):
            mend = f"That is not last year's {firm!r}. List lagged= in the order of active=."
            self._refuse(name, every.has_lag & (every[name] != status), mend)
        for name in traits:
            moved = (np.diff(every[name], prepend=0) != 0) & (np.diff(every.plant, prepend=-1) == 0)
            self._refuse(name, moved, "A trait must not change in a market. Use its first value.")
        self.sizes = self._sizes(size, sizes, chain)
        level = np.abs(every[size][:, None] - self.sizes).argmin(axis=1)
        later = np.flatnonzero(every.has_lag)
        if chain is not None:
            mend = "transitions gives the move to it no probability. Is the matrix transposed?"
            self._refuse(size, every.has_lag & (chain[np.roll(level, 1), level] == 0), mend)
            later = later[:0]  # no change of size is needed
        else:
            markets = count_plants(every.plant[later], level[later - 1], size=self.sizes.size)
            if markets.min() < MIN_PLANTS:
                raise DataError(
                    f"The law of size cannot be fitted: fewer than {MIN_PLANTS} markets are seen "
                    f"in the year after {size!r} is in class {markets.argmin() + 1} of "
                    f"{markets.size}, from the smallest. Use fewer classes, or give transitions=."
                )

        kept = np.ones(len(every), dtype=bool) if lagged else every.has_lag
        self.sample = sample = every.without(
            {"last year's firms are not known": ~kept}, advice="Name their columns with lagged=."
        )
        self.level, self.active = level[kept], sample.matrix(self.firms)
        self.lagged = sample.matrix(lagged) if lagged else before[kept]
        self.first = sample.first_rows
        market = np.cumsum(np.bincount(every.plant, kept) > 0)[every.plant[later]] - 1
        self._seen, changed = np.unique(
            level[later - 1] * self.sizes.size + level[later], return_inverse=True
        )
        #: (markets, the fitted law's values): how often each market made each change of size.
        self.changes = _counts(market, changed, (sample.n_plants, self._seen.size))
        by_trait = sample.regressors(traits)
        self.trait_names, self.names = list(by_trait), parameter_names(self.firms, list(by_trait))
        self.traits, self.kind = np.zeros((1, 0)), np.zeros(sample.n_plants, dtype=np.intp)
        if by_trait:  # markets with the same traits form a class, and play the same equilibrium
            of_markets = np.transpose([*by_trait.values()])[self.first]
            self.traits, kind = np.unique(of_markets, axis=0, return_inverse=True)
            self.kind = kind.ravel()
        self.shape = len(self.traits), len(self.firms), self.sizes.size, 2 ** len(self.firms)
        derivatives = len(self.names) + self._seen.size
        check_size(len(self.firms), self.sizes.size, len(self.traits), derivatives)

        moves = (2 * self.cells + self.active.astype(np.intp)).ravel()
        seen = np.bincount(moves) > 0
        #: Of each move: its place among the probabilities, and whether it is to be active.
        self.cell, self.chosen = np.divmod(np.flatnonzero(seen), 2)
        self.choices = np.array([1 - self.chosen, self.chosen])  #: the same, as a logit's counts
        market, move = np.repeat(sample.plant, len(self.firms)), np.cumsum(seen)[moves] - 1
        #: (markets, moves): how often each market shows each move.
        self.counts = _counts(market, move, (sample.n_plants, self.cell.size))

    @cached_property
    def sets(self) -> Ints:
        """Last year's set of firms, by row."""
        return (self.lagged @ 2.0 ** np.arange(len(self.firms))[::-1]).astype(np.intp)

    @cached_property
    def cells(self) -> Ints:
        """(rows, firms): places in a flattened array of probabilities."""
        kind = self.kind[self.sample.plant]
        first = np.ravel_multi_index((kind, 0, self.level, self.sets), self.shape)
        return first[:, None] + np.arange(len(self.firms)) * math.prod(self.shape[2:])

    def check_variation(self, fixed: Mapping[str, float]) -> None:
        """Refuse data that leave a parameter infinite, or that say nothing of it."""
        if self.first.size < MIN_PLANTS:
            raise DataError(f"Fewer than {MIN_PLANTS} markets have usable rows. A game needs many.")
        for firm, name, share in zip(self.firms, self.names, self.active.mean(0), strict=False):
            if share in (0, 1) and name not in fixed:
                raise DataError(
                    f"{firm!r} is {'always' if share else 'never'} active, so its fixed cost has "
                    "no finite estimate. Leave it out of active=."
                )
        for verb, change in (("enters", 1), ("leaves", -1)):
            if not (self.active - self.lagged == change).any() and "entry_cost" not in fixed:
                raise DataError(
                    f"No firm ever {verb}, so the entry cost has no finite estimate. Check that "
                    "any lagged= names last year's columns, add years, or hold it with fixed=."
                )
        for name, values in zip(self.trait_names, self.traits[self.kind].T, strict=True):
            if np.count_nonzero(values != np.median(values)) < MIN_PLANTS:
                raise DataError(
                    f"The trait {name!r} sets fewer than {MIN_PLANTS} markets apart from the rest, "
                    "which is too few for an estimate. Leave it out of traits=."
                )
        if np.ptp(self.level) == 0 and "size_effect" not in fixed:
            raise DataError(
                "Every market has the same size, so its effect is not told from the fixed costs. "
                'Fit with fixed={"size_effect": 0}.'
            )
        if self.trait_names and not fixed:
            shifters = [self.sizes[self.level], *self.traits[self.kind[self.sample.plant]].T]
            if are_collinear(shifters):
                raise DataError("A trait repeats the others, or the size. Leave it out of traits=.")

    def law(self, weights: Floats) -> MarkovLaw:
        """Of size. Every market counts a trace, so that a draw of the bootstrap loses no size."""
        counts = np.bincount(self._seen, self.changes.T @ weights.clip(1e-9), self.sizes.size**2)
        return MarkovLaw(counts.reshape(self.sizes.size, -1).astype(float))

    def gains(self, values: Floats) -> Floats:
        """From being active, in each move's state, at choice values with any leading axes."""
        gain = values[..., 1, :, :] - values[..., 0, :, :]
        return gain.reshape(*values.shape[:-5], math.prod(self.shape)).take(self.cell, axis=-1)

    def likelihoods(self, play: Play) -> tuple[Floats, Floats, Floats]:
        """Each move's log probability, and its score and information in the gain."""
        odds, derivatives = log_odds(self.gains(play.values), play.game.shocks)
        logliks = scipy.special.log_expit(np.where(self.chosen, odds, -odds))
        active = scipy.special.expit(odds)
        return logliks, derivatives * (self.chosen - active), derivatives**2 * active * (1 - active)

    def _sizes(self, name: str, sizes: Floats | None, chain: Floats | None) -> Floats:
        values = self.sample[name]
        if sizes is None:
            sizes = values[np.unique(values.astype(np.float32), return_index=True)[1]]
            if chain is not None and sizes.size != len(chain):
                sizes = np.arange(1, len(chain) + 1, dtype=np.float64)
        if sizes.size > _MOST_SIZES:
            raise DataError(
                f"{name!r} has {sizes.size:,} values, but the chain of sizes may have at most "
                f"{_MOST_SIZES}. Cut it into a few classes first, such as quintiles."
            )
        mend = (
            f"That is outside the chain, whose {sizes.size} sizes run from {sizes.min():g} to "
            f"{sizes.max():g}. Mend it, or give sizes= with a value for each row of transitions=."
        )
        gaps = np.abs(values[:, None] - sizes).min(axis=1)
        self._refuse(name, gaps > 1e-6 * np.abs(sizes).max(), mend)
        return sizes

    def _refuse(self, name: str, faulty: Bools, mend: str) -> None:
        if faulty.any():
            where = self.sample.locate(name, faulty)
            raise RowError(f"{name!r} has a value that cannot be used at {where}. {mend}")


def _counts(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    """How often each pair occurs. ``rows`` is in order."""
    starts = np.searchsorted(rows, np.arange(shape[0] + 1))
    return scipy.sparse.csr_array((np.ones(columns.size), columns, starts), shape)
