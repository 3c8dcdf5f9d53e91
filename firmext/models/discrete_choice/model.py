"""``DynamicModel``: fit a declared economy to a panel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

from firmext import checks
from firmext.data import Panel
from firmext.errors import SpecificationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.covariance import Covariance
from firmext.estimation.groups import Groups
from firmext.estimation.model import Inference, Model, Resampler
from firmext.estimation.result import Result
from firmext.estimation.weights import Weights
from firmext.models import production
from firmext.models.discrete_choice.covariance import covariance, with_common_shocks
from firmext.models.discrete_choice.economy import DynamicEconomy
from firmext.models.discrete_choice.estimate import ChoiceOptions, Choices, estimate, resampler
from firmext.models.discrete_choice.moments import Moments
from firmext.models.discrete_choice.report import report
from firmext.models.discrete_choice.result import DiscreteChoiceResult, DynamicMomentsResult
from firmext.models.production import ProductionResult


class ChoiceModel(Model):
    """What ``DynamicModel`` and ``DiscreteChoice`` share: all but reading their arguments."""

    Options = ChoiceOptions
    _title = "Dynamic model"

    @classmethod
    def _estimate(cls, data: Any, options: Any, weights: Weights, start: Any = None) -> Any:
        if isinstance(data, Moments):
            return data.estimate(weights)
        if options.check_moves:
            data.compared_moves()
        return estimate(data, options, weights, data.fit_laws(weights.by_row))

    def _covariance(self, data: Any, estimate: Any, options: Any, weights: Weights) -> Covariance:
        if isinstance(data, Moments):
            return data.covariance(estimate, weights)
        return covariance(estimate, options.cov_type)

    def _resampler(self, data: Any, estimate: Any, options: Any) -> Resampler:
        return with_common_shocks(resampler(estimate), estimate)

    def _report(self, data: Any, estimate: Any, options: Any, inference: Inference) -> Result:
        if isinstance(data, Moments):
            return data.report(estimate, inference)
        return report(estimate, inference, self._title)


class DynamicModel(ChoiceModel):
    """A model of one's own, to be fitted to a panel.

    Parameters
    ----------
    panel : Panel
    economy : DynamicEconomy
        The model. Its parameters are where the search starts.
    columns : dict, optional
        By choice or state, the column to read, if not the one of its own name; or a production
        function's result, for its anticipated productivity. A ``Lagged`` state needs no column,
        though one saves each plant's first row. A finite horizon reads ``period``, from 1.

    Examples
    --------
    >>> economy = fx.DynamicEconomy(
    ...     choices={"export": [0, 1]},
    ...     states={
    ...         "omega": fx.dynamic.AR1(persistence=0.8, sd=0.2),
    ...         "exported": fx.dynamic.Lagged("export"),
    ...     },
    ...     payoff="export * (profit * exp(omega) - fixed - sunk * (1 - exported))",
    ...     parameters={"profit": 1, "fixed": 1.2, "sunk": 3},
    ...     discount=0.95,
    ... )
    >>> result = fx.DynamicModel(economy.simulate(plants=500), economy).fit()

    References
    ----------
    Rust (1987); Aguirregabiria and Mira (2002); Arcidiacono and Miller (2011); Wooldridge (2005);
    Murphy and Topel (1985); McFadden (1989).
    """

    Economy = DynamicEconomy

    def __init__(
        self,
        panel: Panel,
        economy: DynamicEconomy,
        *,
        columns: Annotated[Mapping[str, str | ProductionResult], "no columns"] | None = None,
    ) -> None:
        if not isinstance(economy, DynamicEconomy):
            raise SpecificationError(
                f"economy must be a DynamicEconomy; got {type(economy).__name__}."
            )
        if not isinstance(columns := {} if columns is None else columns, Mapping):
            raise SpecificationError('columns must be a dict, such as {"omega": "tfp"}.')
        grid, shown = economy._structure.grid, {}
        for name, source in columns.items():
            checks.one_of("columns", name, [*grid.points, *economy.outcomes])
            if isinstance(source, ProductionResult) and grid.is_continuous(name):
                production.require_usable(source)
            elif not isinstance(source, str):
                raise SpecificationError(
                    f"columns[{name!r}] must be a column's name or, for a continuous state, one "
                    "production function's result."
                )
            shown[name] = source if isinstance(source, str) else source.title
        super().__init__(panel, {"columns": shown})
        self._economy, self._sources = economy, dict(columns)

    def fit(
        self,
        *,
        method: str | None = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        bounds: Annotated[Mapping[str, Sequence[float]], "no columns"] | None = None,
        laws: Annotated[str | Sequence[str] | Mapping[str, Any], "no columns"] | None = None,
        types: int | None = None,
        varying: str | Sequence[str] | None = None,
        starts: int = 4,
        moments: Callable[[Panel], Any] | None = None,
        simulations: int = 5,
        check_moves: bool = True,
        misfit: str = "refuse",
        tol: float = 1e-8,
        max_iter: int = 300,
        cov_type: str = "sandwich",
        weights: str | None = None,
        cluster: str | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> DiscreteChoiceResult | DynamicMomentsResult | Groups[DiscreteChoiceResult]:
        """Fit the laws of motion and then the likelihood of the choices; or else match moments.

        Parameters
        ----------
        method : {"npl", "nfxp", "moments"}, optional
            Nested pseudo-likelihood and the nested fixed point reach the same maximum. The default
            is the first for a payoff that is linear in the parameters, and else the second.
        fixed, start, bounds : dict, optional
            Values to hold, to start from, and ``(lower, upper)`` to stay within. ``fixed`` may name
            a law's value too, as in ``"omega.sd"``.
        laws : optional
            The laws that are not to be fitted. A list of states, or "declared" for all, keeps the
            economy's. A dict gives, by state, another state, a chain's matrix, or some of an
            AR(1)'s values.
        types, varying, starts
            Hidden types, the parameters in which they differ, and the starts of the search. By
            default they are the economy's. A type's share depends on the plant's first states.
        moments : function, optional
            From a panel to its moments, as a dict or a Series. It gets the data, and simulations of
            the same shape and column names. AR(1) laws are then among what is searched for, but for
            their constants, and chains stay as declared.
        simulations : int
            Simulated panels for the moments.
        check_moves : bool
            Whether to refuse a panel whose moves the given laws rule out, or in which a few stray
            values of an AR(1) state hold over a third of its variance.
        misfit : {"refuse", "warn"}
            Whether a fit that is far from the data may run counterfactuals.
        tol, max_iter
            The search stops within about sqrt(tol) standard errors of the maximum, or at this step.
        cov_type : {"sandwich", "hessian", "outer_product"}
            Each carries the error of the fitted laws. The sandwich is clustered by plant, or is
            over the rows if there are under 30 plants.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. A draw of the bootstrap fits
            the laws again, and where a state is common it gets a draw of the periods' shocks.

        Raises
        ------
        DataError
            If a value or a move in the panel cannot occur in the model.
        EstimationError
            If the choices cannot tell some parameters apart.
        """
        return self._run(locals())

    def _prepare(self, panel: Panel, options: ChoiceOptions) -> Choices | Moments:
        if options.moments is not None:
            return Moments(self._economy, panel, self._sources, options)
        return Choices.read(self._economy, panel, self._sources, options)

    @classmethod
    def _fit_simulated(
        cls, economy: Any, panel: Panel, simulated: Mapping[str, Any], options: dict[str, Any]
    ) -> Any:
        return cls(panel, economy).fit(**options)
