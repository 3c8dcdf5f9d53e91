"""``EntryGameResult``: the estimates, the fitted economy, and how well it fits."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from firmext.disclosure import joined, smoothed
from firmext.errors import Diagnostic, SpecificationError
from firmext.estimation import misfit
from firmext.estimation.display import Statistic
from firmext.estimation.economy import DrawnExperiment, StructuralResult
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.estimation.mixture import by_plant_and_type
from firmext.estimation.model import Inference
from firmext.estimation.processes import MarkovLaw
from firmext.figures import COLOURS, Figure, new_figure
from firmext.models.entry_game.counterfactual import paths
from firmext.models.entry_game.economy import EntryGameEconomy
from firmext.models.entry_game.equilibrium import follow, played
from firmext.models.entry_game.estimate import GameEstimate, GameOptions
from firmext.models.entry_game.game import COMMON, Play, members
from firmext.models.entry_game.observed import Markets
from firmext.records import PLANT_DATA, Floats

_METHODS = {"epl": "maximum likelihood", "npl": "NPL", "two_step": "the two-step estimator"}
_EFFECT = re.compile(r"type_share\[type=\d, ")  # of a market's first state on its type
_RATES = {"active": "Share active (%)", "entry": "Entry rate (%)", "exit": "Exit rate (%)"}
_MOST_CLASSES = 20


class EntryGameResult(LikelihoodResult, StructuralResult):
    """The result of ``EntryGame.fit``.

    Attributes
    ----------
    economy : EntryGameEconomy
        On the estimated equilibrium. Its markets are the panel's, as each was first seen.
    n_markets : int
    type_probabilities : DataFrame or None
        With hidden types: by market, given its history.

    Examples
    --------
    >>> panel = fx.EntryGameEconomy(fixed_cost=[1.9, 1.6]).simulate(markets=500)
    >>> result = fx.EntryGame(panel, active=["firm1", "firm2"], size="size").fit()
    >>> result.economy.solve().long_run
    """

    economy: EntryGameEconomy
    n_markets: int
    fit_tables: dict[str, pd.DataFrame]
    #: Of the estimates, and then of the fitted chain's cells that are not zero.
    joint_covariance: Floats
    type_probabilities: pd.DataFrame | None = field(default=None, metadata=PLANT_DATA)

    def figures(self) -> dict[str, Figure]:
        figure, panels = new_figure(1, 3)
        table = 100 * self.fit_tables["fit_by_size"]
        for axes, (rate, label) in zip(panels, _RATES.items(), strict=True):
            axes.plot(table[rate], "o", color="0.2", label="Data")
            axes.plot(table[f"fitted_{rate}"], color=COLOURS[0], label="Model")
            axes.set(xlabel="Market size", ylabel=label)
        panels[0].legend(frameon=False)
        return {"fit_by_size": figure}

    def likelihood_ratio(self, restricted: LikelihoodResult) -> pd.Series:
        """As for any likelihood, but only after the default method. It takes the chain as known."""
        if self.specification["fit"]["method"] != "epl":
            raise SpecificationError("A pseudo-likelihood's ratio is not chi-square. Use wald().")
        return super().likelihood_ratio(restricted)

    def _answer(self) -> str:
        rivals, entry = (
            " or ".join(self._stated(name) for name in self.names if name.startswith(start))
            for start in ("competition_effect", "entry_cost")
        )
        return (
            f"Rivals take {rivals} times ln(1 + their number) from a firm's yearly profit, and "
            f"entry costs {entry}, in units of the shocks' scale."
        )

    def _statistics(self) -> dict[str, object]:
        facts = {"Markets": self.n_markets, "Firms": len(self.economy.firms)}
        discount = Statistic(self.economy.discount, "{:g}")
        return facts | super()._statistics() | {"Discount factor": discount}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return dict(self.fit_tables)

    def _captions(self) -> dict[str, str]:
        text = "Shares of firm-years, beside the model's probabilities in the same states, by {}."
        by = {"size": "the market's size", "rivals": "the rivals that were active last year"}
        captions = {f"fit_by_{name}": text.format(words) for name, words in by.items()}
        return captions | {"fit_check": misfit.CAPTION, "types": "The lowest BIC is the best."}

    def _definitions(self) -> dict[str, str]:
        return {
            "fixed_cost": "of being active for a year; payoffs are in units of the shocks' scale",
            "size_effect": "profit from one more unit of market size",
            "competition_effect": "profit lost, times ln(1 + active rivals)",
            "entry_cost": "paid by a firm that was out last year",
            "active": "share of firm-years that are active",
            "entry": "share of those out last year that are active",
            "exit": "share of those active last year that are out",
        }

    def _drawn_experiment(
        self, outcome: Any, changes: Mapping[str, Any] | None, options: dict[str, Any]
    ) -> DrawnExperiment:
        return partial(self._draw, self.economy._checked_experiment(options | {"changes": changes}))

    def _draw(self, experiment: Any, generator: np.random.Generator) -> Floats:
        """Follow the estimated equilibrium to a draw of the estimates, and through the change."""
        economy, count = self.economy, len(self.names)
        drawn, game = self._drawn_estimates(generator), economy._game
        if (of_law := self.joint_covariance[:, count:]).size:
            steps = self._drawn_first_step(drawn, of_law[:count], of_law[count:], generator)
            game = replace(game, transitions=MarkovLaw(game.transitions).moved(steps).matrix)
        by_type = economy._by_type.changed({k: x for k, x in drawn.items() if not _EFFECT.match(k)})
        before = follow(economy._played.play, game.at(by_type.values)).arrived()
        after = experiment.after(before, by_type, economy.firms).arrived()
        # The odds of the types change alike in every state, which keeps its markets.
        markets = economy._start.reshape(len(by_type.shares), -1)
        tilted = markets * (by_type.shares / economy.type_shares)[:, None]
        tilted *= markets.sum(axis=0) / tilted.sum(axis=0).clip(1e-300)
        return paths(before, after, tilted.reshape(economy._start.shape), experiment.years)


def report(
    data: Markets, estimate: GameEstimate, options: GameOptions, inference: Inference
) -> EntryGameResult:
    weights, typed, plays = inference.weights.by_plant, estimate.typed, estimate.plays
    prior = posterior = np.ones((weights.size, 1))
    own: dict[str, Any] = {"names": data.names}
    warnings, notes, shares = [], [], np.ones(1)
    if typed:
        (prior, posterior), shares, found = typed.probabilities, typed.by_type.shares, typed.maximum
        own = {"names": found.names, "scales": found.likelihood.parameters.scales}
        warnings, notes = found.warnings(), found.notes()
    if options.method == "two_step":  # which stops short of an equilibrium
        plays = [played(plays[0].game, plays[0].values).play]
    if options.method != "epl":
        radius = plays[0].spectral_radius()
        notes.append(f"At these estimates, best responses have a spectral radius of {radius:.2f}.")
        if radius > 0.8:
            text = (
                "Competition is strong enough for this estimator to be badly biased. Remove "
                "method=, to get maximum likelihood."
            )
            warnings.append(Diagnostic("strong_competition", text))
    tables, behind = _fit_tables(data, plays, posterior * weights[:, None])
    check = _fit_check(data, plays, posterior, weights)
    tables["fit_check"], behind["fit_check"] = check.table, check.plants_behind
    if typed and options.types > 1:
        own["type_probabilities"] = by_plant_and_type(data.sample, posterior)
        tables["types"] = typed.comparison
    refusal = check.refusal(options.misfit)
    return inference.result(
        EntryGameResult,
        title=f"Entry game, by {_METHODS[options.method]}",
        warnings=[*warnings, *check.warnings],
        notes=tuple(notes),
        loglik=estimate.loglik,
        economy=_economy(data, plays, prior * weights[:, None], shares, refusal),
        n_markets=weights.size,
        fit_tables=tables,
        plants_behind={f"fit_tables/{name}": counts for name, counts in behind.items()},
        joint_covariance=inference.covariance.matrix,
        **own,
    )


def _fit_tables(
    data: Markets, plays: Sequence[Play], weights: Floats
) -> tuple[dict[str, pd.DataFrame], dict[str, pd.DataFrame]]:
    """Actual and fitted rates, and the markets behind them. ``weights`` is (markets, types)."""
    _, firm, level, sets = np.unravel_index(data.cell, data.shape)
    lagged, by_type = members(len(data.firms)), (data.counts.T @ weights).T
    was, times = lagged[firm, sets], by_type.sum(axis=0)
    expected = ([play.active.ravel()[data.cell] for play in plays] * by_type).sum(axis=0)
    groups = {
        "size": (level, data.sizes),
        "rivals": (lagged.sum(axis=0)[sets] - was, range(len(lagged))),
    }
    tables, behind = {}, {}
    for name, (codes, labels) in groups.items():
        rates, markets = {}, {}
        for rate, among in {"active": 1.0, "entry": 1 - was, "exit": was}.items():
            cells = (np.arange(len(labels))[:, None] == codes) * among
            count = np.count_nonzero(data.counts @ cells.T, axis=0)
            for column, active in {rate: times * data.chosen, f"fitted_{rate}": expected}.items():
                share = cells @ active / np.where(count, cells @ times, np.nan)
                rates[column], markets[column] = 1 - share if rate == "exit" else share, count
        index, key = pd.Index(labels, name=name), f"fit_by_{name}"
        tables[key], behind[key] = pd.DataFrame(rates, index), pd.DataFrame(markets, index)
    return tables, behind


def _fit_check(
    data: Markets, plays: Sequence[Play], types: Floats, weights: Floats
) -> misfit.FitCheck:
    market = data.sample.plant
    by_type = np.array([play.active.take(data.cells.T) for play in plays])  # (types, firms, rows)
    shares, by_row = types[market].T, (data.first, weights[market])
    empty = data.active.sum(axis=1) == 0, (shares * (1 - by_type).prod(axis=1)).sum(axis=0)
    everywhere = {"share of markets with no firm": np.full(market.size, True)}
    comparisons = misfit.compare_shares(everywhere, *empty, *by_row)
    fitted = (shares[:, None] * by_type).sum(axis=0)
    for firm, was, now, model in zip(data.firms, data.lagged.T, data.active.T, fitted, strict=True):
        groups = {f"entry rate of {firm}": was == 0, f"exit rate of {firm}": was == 1}
        comparisons += misfit.compare_shares(groups, abs(now - was), abs(model - was), *by_row)
    advice = "Try traits= or types=2, or fit groups of firms whose entry costs are more alike."
    return misfit.FitCheck(comparisons, advice)


def _economy(
    data: Markets, plays: Sequence[Play], weights: Floats, shares: Floats, refusal: str | None
) -> EntryGameEconomy:
    """``weights`` is (markets, types). No class or state in it describes a single market."""
    game, n, first = plays[0].game, len(data.firms), data.first
    table = np.array([play.game.parameters[0] for play in plays])
    parts = [table[:, :n], *table[:, n : n + 3].T, table[:, n + 3 :]]
    parameters = {
        name: (each if (each != each[0]).any() else each[0]).tolist()  # by type where they differ
        for name, each in zip(("fixed_cost", *COMMON, "trait_effect"), parts, strict=True)
    }
    # Small classes join those nearest in profit. A new class is the mean of its markets.
    merged = joined(np.bincount(data.kind), data.traits @ table[0, n + 3 :], _MOST_CLASSES)
    mix = (merged == np.arange(merged.max() + 1)[:, None]) * np.bincount(data.kind)
    mix = mix / mix.sum(axis=1, keepdims=True)
    # A rare first state is spread over the others, with each firm as an axis of its own.
    shape = len(mix), data.sizes.size, 2**n
    state = np.ravel_multi_index((merged[data.kind], data.level[first], data.sets[first]), shape)
    counts, *masses = (
        np.bincount(state, each, np.prod(shape)).reshape(*shape[:2], *[2] * n)
        for each in (None, *weights.T)
    )
    markets = np.concatenate([smoothed(x.astype(float), counts).reshape(shape) for x in masses])
    return EntryGameEconomy(
        **parameters,
        scrap_value=game.scrap_value,
        sizes=game.sizes,
        transitions=game.transitions,
        discount=game.discount,
        shocks=game.shocks,
        firms=data.firms,
        traits=dict(zip(data.trait_names, (mix @ data.traits).T, strict=True)),
        type_shares=tuple(shares),
        markets=markets / weights.sum(),
        choice_values=np.concatenate([np.tensordot(mix, play.values, 1) for play in plays]),
        refusal=refusal,
    )
