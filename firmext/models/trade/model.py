"""``ImportExport``: the dynamic model of importing, exporting and exit, on a panel."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.groups import Groups
from firmext.estimation.least_squares import regress
from firmext.estimation.likelihood import maximise
from firmext.estimation.weights import Weights
from firmext.kernels.runtime import serial_blas
from firmext.models.trade.common import TradeModel
from firmext.models.trade.economy import SETTINGS, ImportExportEconomy
from firmext.models.trade.likelihood import (
    INITIAL,
    Arranged,
    Fit,
    ImportExportOptions,
    OnGrid,
    Search,
)
from firmext.models.trade.observed import Observed
from firmext.models.trade.parameters import FACTORS, NAMES, Theta
from firmext.models.trade.result import ImportExportResult, build_result
from firmext.records import Bools

_BY_PLANT = pd.Index(["loglik", *NAMES])
_NEEDS: dict[str, Sequence[str]] = {
    "lags": NAMES,
    "exports": (
        "foreign_demand",
        "export_shock_sd",
        "export_fixed_cost",
        "export_sunk_cost",
        *FACTORS,
    ),
    "imports": ("import_effect", "import_fixed_cost", "import_sunk_cost", *FACTORS),
    "exit": ("fixed_cost", "exit_shock_scale", "death_rate"),
    "shares": ("export_shock_sd",),
}
#: For each start, the scale of exit's shocks over that of trade's.
_EXIT_SCALES = (1.0, 0.1, 0.02)


class ImportExport(TradeModel):
    """Plants' choices to exit, export and import (Kasahara and Lapham 2005).

    Productivity is read off sales at home. Plants look ahead, since starting to export or to
    import has a sunk cost, and doing both may cost less than doing each. This is the paper's
    model. It seldom fits real plants, for which there is ``TradeCosts``.

    Parameters
    ----------
    panel : Panel
    revenue, exports : str
        Deflated levels, in one money unit. Revenue includes exports.
    imports : str
        Imported inputs. The model uses only whether they are above zero.
    outcomes : list of str
        For the description only: outcomes, such as "log(wage)", in which to measure traders'
        premia. The default is log revenue, and any employment.
    employment, industry : str
        Controls in those regressions: a log, such as "log(workers)", and a column of labels.

    References
    ----------
    Kasahara and Lapham (2005).

    Examples
    --------
    >>> panel = fx.ImportExportEconomy().simulate()
    >>> model = fx.ImportExport(panel, revenue="revenue", exports="exports", imports="imports")
    >>> print(model.fit())
    """

    Options, Economy = ImportExportOptions, ImportExportEconomy
    _report: Any = staticmethod(build_result)

    def __init__(
        self,
        panel: Panel,
        *,
        revenue: str,
        exports: str,
        imports: str,
        outcomes: Sequence[str] = (),
        employment: str | None = None,
        industry: str | None = None,
    ) -> None:
        names = {"revenue": revenue, "exports": exports, "imports": imports}
        super().__init__(panel, names, outcomes, employment, industry)
        self._arranged: dict[str, Arranged] = {}

    def likelihood(
        self, economy: ImportExportEconomy, *, initial: str = "stationary"
    ) -> pd.DataFrame:
        """Each plant's log-likelihood in an economy, and its derivative in each parameter.

        The columns are ``loglik`` and the parameters' names. ``initial`` is as in ``fit``; the
        discount factor and the grid are the economy's.
        """
        if not isinstance(economy, ImportExportEconomy):
            raise SpecificationError(
                "likelihood takes an economy, such as ImportExportEconomy(**parameters) or a "
                f"result's economy; got {type(economy).__name__}."
            )
        if checks.one_of("initial", initial, INITIAL) not in self._arranged:
            self._arranged[initial] = Arranged(self._data, initial)
        theta, centred = economy._theta, economy.centred_export_shock
        likelihood = OnGrid.suited_to(
            self._arranged[initial], theta, economy._layout, economy.discount, centred
        )
        with serial_blas:
            table = likelihood.table(np.array(theta))
        return pd.DataFrame(table, self._data.plants.view(), _BY_PLANT.view(), copy=False)

    def fit(
        self,
        *,
        discount: float = 0.96,
        initial: str = "stationary",
        centred_export_shock: bool = False,
        grid: str = "uniform",
        nodes: int | None = None,
        knots: int | None = None,
        fixed: Mapping[str, float] | None = None,
        laws: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        tol: float = 1e-8,
        max_iter: int = 500,
        cov_type: str = "sandwich",
        misfit: str = "refuse",
        weights: str | None = None,
        cluster: str | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> ImportExportResult | Groups[ImportExportResult]:
        """Estimate the twenty parameters by maximum likelihood, from several starts.

        Parameters
        ----------
        discount : float
            Between two periods of the panel. It includes forced exit and growth.
        initial : {"stationary", "conditional", "printed"}
            The first year's plants are drawn from the stationary distribution; or are taken as
            given; or are drawn as the paper prints it, without that year's entrants.
        centred_export_shock, grid, nodes
            As in ``ImportExportEconomy``. The default grid follows the estimates.
        knots : int
            Of the splines, over the data's range of productivity. The default is ample.
        fixed, start : dict
            Parameters to hold, and values to start from. None is needed. With all of them fixed,
            the result's ``loglik`` is the log-likelihood there.
        laws : dict
            Known values of trend, persistence or productivity_sd: the same as fixing them.
        tol, max_iter
            The search stops within about sqrt(tol) standard errors of the optimum, or warns.
        cov_type : {"sandwich", "outer_product", "hessian"}
            Over plants. The first holds if the model is wrong; the second is the paper's (BHHH).
        misfit : {"refuse", "warn"}
            Whether a fit that is grossly at odds with the data refuses counterfactuals, and
            whether columns that seem to differ in their money unit are refused.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. The seed also serves the
            simulations that check the fit.

        Raises
        ------
        EstimationError
            If no plant exports, imports or exits, and the parameters of that are not fixed.
        """
        return self._run(locals())

    def _prepare(self, panel: Panel, options: ImportExportOptions) -> Arranged:
        data = self._data_of(panel)
        data.check_units(options.misfit)
        return Arranged(data, options.initial)

    @classmethod
    def _estimate(cls, data: Arranged, options: Any, weights: Weights, start: Any = None) -> Fit:
        """A bootstrap draw starts from the whole sample's fit, and stops at 1% of an error."""
        entry = ["entrant_sd"] if options.initial == "conditional" else []
        data.observed.check_identified(_NEEDS | {"entry": entry}, options.fixed)

        def best(starts: list[Theta]) -> Fit:
            searches = [Search(data, options, theta) for theta in starts]
            found = maximise(
                searches[0],
                fixed=options.fixed,
                start=[each.start for each in searches],
                weights=None if weights.equal else weights.by_plant,
                tol=max(options.tol, 1e-4) if start else options.tol,
                max_iter=options.max_iter,
                enough=2,
            )
            assert isinstance(found.likelihood, Search)
            return Fit(found, found.likelihood)

        if start:
            return best([start.theta])
        fit = best(_starts(data, options, options.start))
        if set(_NEEDS["exit"]) & set(fit.maximum.barely_identified):
            # Where no plant ever chooses to exit is a plateau, so try new exit parameters.
            kept = {name: getattr(fit.theta, name) for name in NAMES if name not in _NEEDS["exit"]}
            with contextlib.suppress(EstimationError):
                other = best(_starts(data, options, kept))
                return other if other.maximum.loglik > fit.maximum.loglik + 0.01 else fit
        return fit

    @classmethod
    def _fit_simulated(cls, economy: Any, panel: Panel, simulated: Any, options: Any) -> Any:
        model = cls(panel, revenue="revenue", exports="exports", imports="imports")
        return model.fit(**{name: getattr(economy, name) for name in SETTINGS} | options)


def _starts(data: Arranged, options: ImportExportOptions, start: dict[str, float]) -> list[Theta]:
    """There is often one optimum where exit is mostly random, and one where weak plants exit."""
    given = start | options.fixed
    if len(given) == len(NAMES):
        return [Theta(**given)]
    observed, known = data.observed, _sales(data.observed) | dict.fromkeys(FACTORS, 1.0) | given
    trials = list(_guesses(observed, options.discount, known))
    likelihood = Search(data, options, trials[0][0]).on_grid
    best, highest = trials[0], -math.inf
    for trial in trials:  # raise the scale for as long as that pays
        with contextlib.suppress(EstimationError):  # if all fail, the search reports why
            loglik = likelihood.table(np.array(trial[0]))[:, 0].sum()
            if loglik < highest:
                break
            if loglik > highest:
                best, highest = trial, loglik
    return list(dict.fromkeys(best))


def _guesses(
    observed: Observed, discount: float, known: Mapping[str, float]
) -> Iterator[list[Theta]]:
    """Starting values at each of some scales of the shocks, which no simple statistic reveals."""
    exits = observed.exits[~np.isnan(observed.exits)]
    half = (exits.sum() + 0.5) / (exits.size + 1) / 2  # forced exits, and as many chosen ones
    later = discount * -math.log(half) - math.log((1 - half) / half)
    export_fixed, export_sunk, export_option = _costs(observed, observed.status % 2 == 1, discount)
    import_fixed, import_sunk, import_option = _costs(observed, observed.status >= 2, discount)
    typical, mean = observed.home_sales

    def guess(trade_scale: float, exit_scale: float) -> Theta:
        trade = known.get("trade_shock_scale", trade_scale)
        leave = known.get("exit_shock_scale", exit_scale)
        values = {
            # At this cost, a typical plant that does not trade exits as often as `half`.
            "fixed_cost": typical + leave * later + trade * (export_option + import_option),
            "export_fixed_cost": trade * export_fixed,
            "import_fixed_cost": trade * import_fixed,
            "export_sunk_cost": trade * export_sunk,
            "import_sunk_cost": trade * import_sunk,
            "trade_shock_scale": trade,
            "exit_shock_scale": leave,
            "death_rate": half,
        }
        return Theta(**(values | dict(known)))

    for scale in np.geomspace(3 * typical, 100 * max(mean, typical), 5).tolist():
        yield [guess(scale, relative * scale) for relative in _EXIT_SCALES]


def _sales(observed: Observed) -> dict[str, float]:
    """The parameters of revenue and productivity, by regressions that ignore selection."""
    home, now = observed.log_home, np.flatnonzero(observed.continues)
    trend = regress(home, [observed.time], what="the trend of sales").coefficients[1]
    level = home - trend * observed.time
    law = regress(level[now], [level[now - 1]], what="the persistence of sales")
    if law.residual_sd < 1e-3:
        raise EstimationError(
            "Sales at home follow last year's almost exactly, so productivity has no shocks. "
            "Check that revenue is in levels, and is not filled in from other years."
        )
    entrants = level[observed.enters] if observed.enters.sum() >= 10 else level
    ratios = observed.log_ratio[~np.isnan(observed.log_ratio)]
    ratios = ratios if ratios.size else np.zeros(1)
    return {
        "trend": trend,
        "home_demand": entrants.mean(),
        "foreign_demand": entrants.mean() + ratios.mean(),
        "import_effect": 0.0,
        "export_shock_sd": max(ratios.std(), 0.01),
        "persistence": float(np.clip(law.coefficients[1], 0.05, 0.99)),
        "productivity_sd": law.residual_sd,
        "entrant_sd": max(entrants.std(), 0.1),
    }


def _costs(observed: Observed, active: Bools, discount: float) -> tuple[float, float, float]:
    """An activity's fixed cost, sunk cost and option value, in units of the shock's scale.

    They give the observed rates of starting and stopping, if the activity brings no revenue.
    """
    now = np.flatnonzero(observed.continues)
    counts = np.bincount(2 * active[now - 1] + active[now], minlength=4).reshape(2, 2) + 0.5
    (waits, starts), (stops, goes_on) = np.log(counts / counts.sum(axis=1, keepdims=True))
    return discount * (waits - stops) - (goes_on - stops), goes_on - stops - starts + waits, -waits
