"""``EntryGame``: the estimator's public face."""

from collections.abc import Mapping, Sequence
from typing import Any

from firmext import checks
from firmext.data import Panel
from firmext.data.columns import listed
from firmext.errors import SpecificationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.groups import Groups
from firmext.estimation.model import Model
from firmext.estimation.weights import Weights
from firmext.models.entry_game.economy import EntryGameEconomy
from firmext.models.entry_game.estimate import GameEstimate, GameOptions, covariance, estimate
from firmext.models.entry_game.observed import Markets
from firmext.models.entry_game.result import EntryGameResult, report
from firmext.records import ArrayInput


class EntryGame(Model):
    """A dynamic game of entry and exit among a few firms, seen in many markets.

    Parameters
    ----------
    panel : Panel
        A row for each market and year.
    active : list of str
        For each firm, a column that is 1 where it is active and 0 where it is not.
    size : str
        The market's size, in a few classes. Its value enters profit.
    lagged : list of str, optional
        Last year's status of each firm. Without it, a market's first row gives only a lag.
    traits : list of str, optional
        Permanent traits of a market that shift every firm's profit. Codes get dummies.

    Examples
    --------
    >>> panel = fx.EntryGameEconomy(fixed_cost=[1.9, 1.6]).simulate(markets=500)
    >>> result = fx.EntryGame(panel, active=["firm1", "firm2"], size="size").fit()
    >>> result.counterfactual(remove="firm1", draws=20)

    References
    ----------
    Aguirregabiria and Mira (2007); Dearing and Blevins (2025).
    """

    Options = GameOptions
    Economy = EntryGameEconomy
    _unit = "market"
    _covariance = staticmethod(covariance)
    _report = staticmethod(report)

    def __init__(
        self,
        panel: Panel,
        *,
        active: Sequence[str],
        size: str,
        lagged: Sequence[str] | None = None,
        traits: Sequence[str] | None = None,
    ) -> None:
        firms = listed("active", active)
        lags = listed("lagged", lagged) if lagged else ()
        if not 1 < len(firms) == len(set(firms)):
            raise SpecificationError("active needs a column for each of two or more firms.")
        if lags and len(lags) != len(firms):
            raise SpecificationError(f"lagged needs a column for each of the {len(firms)} firms.")
        columns = {"active": firms, "size": checks.text("size", size), "lagged": lags}
        super().__init__(panel, columns | {"traits": listed("traits", traits) if traits else ()})

    def fit(
        self,
        *,
        method: str = "epl",
        discount: float = 0.95,
        transitions: ArrayInput | None = None,
        sizes: ArrayInput | None = None,
        shocks: str = "logit",
        scrap_value: float = 0.0,
        types: int = 1,
        varying: Sequence[str] | None = None,
        starts: int = 4,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        misfit: str = "refuse",
        weights: str | None = None,
        cluster: str | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
        tol: float = 1e-6,
        max_iter: int = 100,
    ) -> EntryGameResult | Groups[EntryGameResult]:
        """Estimate each firm's fixed cost, the effects of size and competition, and the entry cost.

        Parameters
        ----------
        method : {"epl", "npl", "two_step"}
            EPL ends at maximum likelihood. The others are biased under strong competition, and the
            two-step estimator takes its errors from 200 bootstrap draws.
        discount, scrap_value : float
            Taken as known. The data do not tell a scrap value from the other costs.
        transitions, sizes : arrays, optional
            The chain of sizes, as probabilities or counts by row, and its rising values. By
            default it is fitted, and its error is carried into the standard errors and the bands.
        shocks : {"logit", "normal"}
        types, varying, starts
            Hidden types of market, the parameters in which they differ (by default ``fixed_cost``,
            for every firm), and the starts of the search. A type's share depends on the market's
            first size and number of firms.
        fixed, start : dict, optional
            Values to hold, and to start from.
        misfit : {"refuse", "warn"}
            Whether a fit that is far from the data may run counterfactuals.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. Markets stand for plants.
        tol, max_iter
            The largest change in a firm's gain from being active in the last round, and the limit
            on rounds.
        """
        return self._run(locals())

    def _prepare(self, panel: Panel, options: GameOptions) -> Markets:
        data = Markets(panel, self._columns, options.sizes, options.transitions)
        if options.types == 1:
            for argument in ("fixed", "start"):
                checks.named_numbers(argument, getattr(options, argument), data.names)
        data.check_variation(options.fixed)
        return data

    @classmethod
    def _estimate(
        cls, data: Markets, options: GameOptions, weights: Weights, start: Any = None
    ) -> GameEstimate:
        return estimate(data, options, weights.by_plant, start)

    @classmethod
    def _fit_simulated(
        cls, economy: Any, panel: Panel, simulated: Mapping[str, Any], options: dict[str, Any]
    ) -> Any:
        known = {name: getattr(economy, name) for name in ("discount", "shocks", "scrap_value")}
        known["types"] = len(economy.type_shares)
        lagged, traits = [f"{firm}_lag" for firm in economy.firms], list(economy.traits)
        model = cls(panel, active=economy.firms, size="size", lagged=lagged, traits=traits)
        return model.fit(**known | options)
