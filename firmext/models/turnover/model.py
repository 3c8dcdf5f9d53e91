"""``Turnover``: the dynamic model of entry and exit, on a panel."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from firmext.data import Panel, Sample, select
from firmext.errors import DataError, SpecificationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.covariance import Covariance
from firmext.estimation.groups import Groups, split
from firmext.estimation.model import Inference, Model, Resampler
from firmext.estimation.weights import Weights
from firmext.models import production
from firmext.models.production import ProductionResult
from firmext.models.turnover.economy import TurnoverEconomy
from firmext.models.turnover.estimate import ChainDraw, Estimate, estimate
from firmext.models.turnover.laws import Laws, fit_laws
from firmext.models.turnover.observed import Observed, check_identified, observe
from firmext.models.turnover.options import TurnoverOptions
from firmext.models.turnover.report import build_result
from firmext.models.turnover.result import TurnoverResult
from firmext.models.turnover.uncertainty import Uncertainty


@dataclass
class _Data:
    sample: Sample
    observed: Observed
    laws: Laws
    production: ProductionResult | None
    uncertainty: Uncertainty | None = None  #: once there is an estimate that converged


class Turnover(Model):
    """Plant entry and exit under exchange-rate risk (Tomlin 2010).

    Profit is linear in a plant's productivity, demand per plant and the exchange rate. Plants look
    ahead when they choose to stay or exit, and so do candidates when they choose to enter.

    Parameters
    ----------
    panel : Panel
        One industry, or several for ``fit(by=...)``. Every row counts as a plant, whatever values
        it lacks.
    productivity : str, or the result of a ProductionFunction
        Log productivity. Of a result, the part that plants anticipate is taken, and its error is
        carried into the standard errors. Results by group go with ``fit(by=...)``.
    demand : str
        Log aggregate demand, the same for all plants in a year. The model divides it among them.
    exchange_rate : str
        The log real exchange rate, where up is an appreciation.
    describe : list of str
        Other columns, such as sales, to total by year and summarise in the tables.

    Examples
    --------
    >>> panel = fx.TurnoverEconomy().simulate(seed=3)
    >>> model = fx.Turnover(
    ...     panel, productivity="productivity", demand="demand", exchange_rate="exchange_rate"
    ... )
    >>> model.fit(potential_entrants=75).params

    References
    ----------
    Tomlin (2010); Aguirregabiria and Mira (2002); Donald and Lang (2007); Kilian (1998).
    """

    Options = TurnoverOptions
    Economy = TurnoverEconomy

    def __init__(
        self,
        panel: Panel,
        *,
        productivity: str | ProductionResult | Groups[ProductionResult],
        demand: str,
        exchange_rate: str,
        describe: Sequence[str] = (),
    ) -> None:
        if isinstance(productivity, ProductionResult):
            production.require_usable(productivity)
        described = [describe] if isinstance(describe, str) else list(describe)
        self._productivity, self._read = productivity, [demand, exchange_rate, *described]
        if isinstance(productivity, ProductionResult | Groups):
            productivity = productivity.title
        else:
            self._read.insert(0, productivity)
        columns = {"productivity": productivity, "demand": demand, "exchange_rate": exchange_rate}
        super().__init__(panel, {**columns, "describe": described})
        self._sample = select(panel, [], self._read)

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
        law_years: str = "all",
        correct_bias: bool = True,
        exclude_years: Sequence[int | str] = (),
        types: int = 1,
        varying: str | Sequence[str] | None = None,
        starts: int = 4,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        rounds: int | None = None,
        tol: float = 1e-10,
        max_iter: int = 200,
        misfit: str = "refuse",
        cov_type: str = "robust",
        weights: str | None = None,
        cluster: str | None = None,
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
        law_years : {"all", "sample"}
            With "all", the laws of the exchange rate and of aggregate demand use every year of any
            table that they were joined from.
        correct_bias : bool
            Whether to remove least squares' bias from the two laws of demand (Kilian 1998).
        exclude_years : list of int
            Years whose exit and entry decisions are left out, as before a change in coverage.
        types : int
            Hidden, permanent types of plant.
        varying : list of str
            The profit parameters in which types differ. The default is ``fixed_cost``.
        starts : int
            Of the search over types.
        fixed, start : dict
            Parameters to hold, and values to start from. None is needed.
        rounds : int
            Stop NPL after this many rounds. One round is the estimator of Hotz and Miller (1993).
        tol, max_iter
            NPL stops when no choice probability moves by ``tol``, or warns at ``max_iter`` rounds.
        misfit : {"refuse", "warn"}
            Whether a model that is grossly at odds with the data gives no counterfactual.
        cov_type : {"robust", "all_laws", "demand_law", "known_laws"}
            The default errors are clustered by plant, allow for shocks that a year's plants share,
            and carry the error in productivity and in every law of motion. The others take the
            model as true and productivity as known, and carry only the laws that they name. The
            last is the paper's, and is much too small for demand_effect and exchange_rate_effect.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. Weights, scaled to a mean of
            one, also weigh the counts of plants and entrants, in whose units ``potential_entrants``
            then is. A draw of the bootstrap redoes the whole chain, the production function
            included. The seed also serves the simulations.

        Raises
        ------
        EstimationError
            If there are no exits, or the years cannot separate demand from the exchange rate.
        """
        return self._run(locals())

    def _prepare(self, panel: Panel, options: TurnoverOptions) -> _Data:
        sample = self._sample if panel is self._panel else select(panel, [], self._read)
        stage = self._production_of(panel)
        if stage is None:
            productivity = sample[self._columns["productivity"]]
        else:
            productivity = production.productivity_on(stage, sample, anticipated=True)
        aggregates = self._columns["demand"], self._columns["exchange_rate"]
        observed = observe(sample, productivity, *aggregates, options)
        check_identified(observed, options.fixed)
        return _Data(sample, observed, fit_laws(observed, options), stage)

    @classmethod
    def _estimate(
        cls, data: _Data, options: TurnoverOptions, weights: Weights, start: Any = None
    ) -> Estimate:
        return estimate(data.observed, data.laws, options, weights)

    def _covariance(
        self, data: _Data, estimate: Estimate, options: TurnoverOptions, weights: Weights
    ) -> Covariance:
        carried = None
        if data.production:
            with suppress(DataError):  # a loaded result may lack its rows; the report says so
                carried = production.carried_error(data.production, data.sample)
        data.uncertainty = Uncertainty(estimate, weights, carried)
        whole, size = data.uncertainty.covariances[options.cov_type], estimate.values.size
        return Covariance(whole.matrix[:size, :size], whole.description, whole.degrees[:size])

    def _resampler(self, data: _Data, estimate: Estimate, options: TurnoverOptions) -> Resampler:
        weights = Weights.of(data.sample, options.weights, options.cluster)
        self._covariance(data, estimate, options, weights)
        assert data.uncertainty is not None
        start = dict(zip(estimate.exit.names, estimate.exit.values.tolist(), strict=True))
        stage, shocks = data.production, data.uncertainty.common_shocks()
        refit = production.resampler(stage, data.sample, anticipated=True) if stage else None
        return ChainDraw(
            data.observed, data.laws, options, start, refit, weights.of_plants, *shocks
        )

    def _report(
        self, data: _Data, estimate: Estimate, options: TurnoverOptions, inference: Inference
    ) -> TurnoverResult:
        return build_result(estimate, inference, data.uncertainty, data.production)

    @classmethod
    def _fit_simulated(
        cls,
        economy: TurnoverEconomy,
        panel: Panel,
        simulated: Mapping[str, Any],
        options: dict[str, Any],
    ) -> Any:
        known: dict[str, Any] = {
            "discount": economy.discount,
            "entry_rule": economy.entry_rule,
            "potential_entrants": round(economy.potential_entrants * simulated.get("scale", 1)),
        }
        if economy.type_shifts:
            known |= {"types": len(economy.type_shares), "varying": list(economy.type_shifts)}
        model = cls(
            panel, productivity="productivity", demand="demand", exchange_rate="exchange_rate"
        )
        return model.fit(**known | options)

    def _production_of(self, panel: Panel) -> ProductionResult | None:
        """The production function of this panel's plants, if productivity comes from one."""
        given = self._productivity
        if not isinstance(given, Groups):
            return given if isinstance(given, ProductionResult) else None
        labels = [label for label, _, _ in split(panel, given.by)]
        if len(labels) != 1:
            raise SpecificationError(
                f"Productivity was estimated by {' and '.join(given.by)}, and is not comparable "
                f"across those groups. Fit each on its own, with by={list(given.by)}."
            )
        try:
            result = given[labels[0]]
        except KeyError as error:
            raise DataError(f"There is no production function for it. {error.args[0]}") from None
        if not isinstance(result, ProductionResult):
            raise SpecificationError(
                "productivity must be a column, or a production function's result."
            )
        production.require_usable(result)
        return result
