"""``Turnover``: the dynamic model of entry and exit, on a panel."""

from collections.abc import Mapping, Sequence
from typing import Any

from firmext.data import Panel, select
from firmext.errors import announce
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.groups import Groups
from firmext.estimation.resampling import replicate
from firmext.kernels.runtime import serial_blas
from firmext.models import production
from firmext.models.turnover.bootstrap import ChainDraw
from firmext.models.turnover.estimate import estimate
from firmext.models.turnover.exit import check_identified
from firmext.models.turnover.findings import build_result
from firmext.models.turnover.laws import fit_laws, long_series
from firmext.models.turnover.names import LAWS
from firmext.models.turnover.observed import observe
from firmext.models.turnover.options import Options, check_options
from firmext.models.turnover.result import TurnoverResult


class Turnover:
    """Plant entry and exit under exchange-rate risk (Tomlin 2010).

    Profit is linear in a plant's productivity, demand per plant and the exchange rate. Plants look
    ahead when they choose to stay or exit, and so do candidates when they choose to enter.

    Parameters
    ----------
    panel : Panel
        One industry. Every row counts as a plant, whatever values it lacks.
    productivity : str, or the result of a ProductionFunction
        Log productivity.
    demand : str
        Log aggregate demand, the same for all plants in a year. The model divides it among them.
    exchange_rate : str
        The log real exchange rate, where up is an appreciation.
    describe : list of str
        Other columns, such as sales, to total by year and summarise in the tables.
    """

    def __init__(
        self,
        panel: Panel,
        *,
        productivity: str | production.ProductionResult,
        demand: str,
        exchange_rate: str,
        describe: Sequence[str] = (),
    ) -> None:
        described = [describe] if isinstance(describe, str) else list(describe)
        others = [demand, exchange_rate, *described]
        self._production = None
        if isinstance(productivity, production.ProductionResult):
            production.require_usable(productivity)
            self._production = productivity
            self._sample = select(panel, [], others)
            self._productivity = production.productivity_on(productivity, self._sample)
        else:
            self._sample = select(panel, [], [productivity, *others])
            self._productivity = self._sample[productivity]
        self._arguments: dict[str, Any] = {
            "productivity": productivity,
            "demand": demand,
            "exchange_rate": exchange_rate,
            "describe": described,
        }

    def fit(
        self,
        *,
        discount: float = 0.95,
        grid: int | Sequence[int] | str = 10,
        discretisation: str | None = None,
        interpolation: str | None = None,
        potential_entrants: float | None = None,
        entry_rule: str = "logit",
        simulations: int | None = None,
        laws: Mapping[str, float] | None = None,
        law_years: str = "sample",
        exclude_years: Sequence[int] = (),
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        rounds: int | None = None,
        tol: float = 1e-10,
        max_iter: int = 100,
        cov_type: str = "all_laws",
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> TurnoverResult | Groups[TurnoverResult]:
        """Estimate profits by nested pseudo-likelihood, and then entry by matching moments.

        Parameters
        ----------
        discount : float
            The discount factor between two periods of the panel.
        grid : int, three ints, or "paper"
            Points for productivity, demand and the exchange rate. "paper" is ten each, over the
            data's range alone, with Tauchen's method and linear interpolation: far less accurate.
        discretisation : {"quadrature", "tauchen"}
        interpolation : {"cubic", "linear"}
            The first of each is the default, except on the paper's grid.
        potential_entrants : float
            Candidates a year. The default is the paper's rule, from the swings in plant numbers.
        entry_rule : {"logit", "threshold"}
            Whether candidates have a shock of their own, or enter just if it pays.
        simulations : int
            Simulate the moments of entry this many times and use compass search, as the paper
            does. By default they are integrated exactly.
        laws : dict
            Coefficients of the laws of motion that are known, as in ``economy.laws``. The rest are
            fitted. The paper's demand law has ``{"demand_constant": 0}``.
        law_years : {"sample", "all"}
            With "all", the laws of the exchange rate and of aggregate demand use every year of
            the tables that they were joined from.
        exclude_years : list of int
            Years whose exit and entry decisions are left out, as before a change in coverage.
        fixed, start : dict
            Parameters to hold, and values to start from. None is needed.
        rounds : int
            Stop NPL after this many rounds. One round is the estimator of Hotz and Miller (1993).
        tol, max_iter
            NPL stops when no choice probability moves by ``tol``, or warns at ``max_iter`` rounds.
        cov_type : {"all_laws", "demand_law", "known_laws"}
            Whose estimation error the standard errors carry. The last is the paper's, and is much
            too small for demand_effect and exchange_rate_effect.
        bootstrap : int
            Draws that each redo the whole chain, the production function included.
        seed, n_jobs
            For the bootstrap and the simulations. Results do not depend on ``n_jobs``.
        checkpoint : path, optional
            A folder that keeps the finished draws, so that a run that is killed can resume.
        by : str or list of str
            Fit each group, such as an industry, on its own, and return a mapping of results.

        Raises
        ------
        EstimationError
            If there are no exits, or the years cannot separate demand from the exchange rate.
        """
        options = check_options(locals())
        with serial_blas:
            result = (
                self._fit(options, n_jobs, checkpoint)
                if by is None
                else Groups.from_panel(
                    self._sample.panel,
                    by,
                    lambda part: Turnover(part, **self._arguments)._fit(
                        options, n_jobs, checkpoint
                    ),
                )
            )
        announce(result.warnings)
        return result

    def _fit(self, options: Options, n_jobs: int | None, checkpoint: Checkpoint) -> TurnoverResult:
        columns = dict(self._arguments)
        aggregates = columns["demand"], columns["exchange_rate"]
        observed = observe(self._sample, self._productivity, *aggregates, options.exclude_years)
        check_identified(observed, options.fixed)
        series = observed.years.market, observed.years.exchange_rate
        if options.law_years == "all":
            series = long_series(observed, *aggregates)
        laws = fit_laws(observed, *series, options.laws)
        fit = estimate(observed, laws.by_name(), options)

        draws = None
        if options.bootstrap and not fit.failures:
            redo = (
                production.resampler(self._production, self._sample) if self._production else None
            )
            draws = replicate(
                ChainDraw(observed, laws.believed[1:], laws.market, options, redo),
                size=fit.parameters.size + len(LAWS),
                draws=options.bootstrap,
                seed=options.seed,
                n_jobs=n_jobs,
                checkpoint=checkpoint,
            )
        if self._production:
            columns["productivity"] = self._production.title
        specification = {"columns": columns, "fit": vars(options)}
        return build_result(
            observed,
            laws,
            fit,
            options,
            draws=draws,
            production=self._production,
            specification=specification,
        )
