"""``ExporterProductivity``: productivity net of the markups at home and abroad."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import scipy

from firmext.data import Panel, Sample
from firmext.data.columns import listed
from firmext.errors import SpecificationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.covariance import Covariance, only_free
from firmext.estimation.model import Inference, Model, Resampler
from firmext.estimation.weights import Weights
from firmext.models.exporters.influence import Influence
from firmext.models.exporters.report import report
from firmext.models.exporters.result import ExporterGroups, ExporterResult
from firmext.models.exporters.simulate import Industry, simulate
from firmext.models.exporters.specification import ExporterOptions, Roles
from firmext.models.exporters.statistics import Estimate, Starters, split
from firmext.models.exporters.steps import Estimator
from firmext.models.exporters.variables import check_cells, with_costs, with_states
from firmext.models.production.variables import check_logs

_DRAWS = 200  # for the paper's steps, which have no analytic errors


@dataclass(frozen=True)
class Plants:
    sample: Sample  #: the rows with sales and costs, on which the markup ratio rests
    usable: Sample  #: those of them that the two stages use
    estimator: Estimator
    starters: Starters
    warnings: list[str]


class ExporterProductivity(Model):
    """Productivity of plants that sell at home and abroad, at different markups.

    The model is that of Burger and Kostevc (2006). In logs, with the export share in quantities:

        home sales = input index + productivity + year effect + shock
                     + (returns to scale * capital + log(1 - export share)) / home markup

    Parameters
    ----------
    panel : Panel
    revenue : str
        Total revenue, with exports, as a level.
    exports : str or list of str
        The value of exports, as a level: one column, or one for each export market.
    inputs : dict
        From each variable input's log quantity to its cost, a level in the money of ``revenue``.
    state : str or list of str
        Log capital, and then the logs of up to three other fixed inputs, such as land.
    proxy : str
        Log investment, or the log of something else that rises with productivity given capital
        and does not respond to foreign demand.
    status : list of str
        Dummies besides exporting that shift investment and exit, such as foreign ownership.
        "factor(name)", or a column of text, gives a dummy for each value.
    products : str, optional
        Each plant-year's number of products.
    home_markup, foreign_markup : str, optional
        Columns of price over marginal cost, where markups are data and vary by row. Give both, with
        a foreign markup for each column of ``exports``.

    Examples
    --------
    >>> panel = fx.ExporterProductivity.simulate(plants=300, years=7)
    >>> inputs = {"log(workers)": "wages", "log(materials)": "materials_cost"}
    >>> sales = {"revenue": "revenue", "exports": "exports"}
    >>> states = {"state": "log(capital)", "proxy": "log(investment)"}
    >>> result = fx.ExporterProductivity(panel, inputs=inputs, **sales, **states).fit()

    References
    ----------
    Burger and Kostevc (2006); Olley and Pakes (1996).
    """

    Options = ExporterOptions
    Groups = ExporterGroups

    def __init__(
        self,
        panel: Panel,
        *,
        revenue: str,
        exports: str | Sequence[str],
        inputs: Mapping[str, str],
        state: str | Sequence[str],
        proxy: str,
        status: str | Sequence[str] = (),
        products: str | None = None,
        home_markup: str | None = None,
        foreign_markup: str | Sequence[str] = (),
    ) -> None:
        self._roles = Roles(
            revenue, exports, inputs, state, proxy, status, products, home_markup, foreign_markup
        )
        super().__init__(panel, asdict(self._roles))
        check_cells(panel, self._roles)

    def fit(
        self,
        *,
        markup_method: str = "cost",
        cost_shares: str = "tornqvist",
        largest_share: float | None = 1.0,
        first_stage: str = "additive",
        second_stage: str = "gmm",
        instrument: bool | None = None,
        selection: bool | None = None,
        degree: int = 3,
        law_degree: int = 3,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        tol: float = 1e-8,
        max_iter: int = 100,
        weights: str | None = None,
        cluster: str | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """Estimate the markups, the elasticities, each row's productivity and the exporter premium.

        The defaults are consistent in the model. "iterate", "interacted", "joint" and "one_step"
        are the paper's steps, which in general are not.

        Parameters
        ----------
        markup_method : {"cost", "iterate"}
            The foreign markup over the home markup comes from how costs vary with the export share;
            or from fitting the home and foreign equations in turn until it settles.
        cost_shares : {"tornqvist", "median_plant", "pooled"}
            The input index averages each row's cost shares with the year's medians; with those of
            the year's median plant; or uses one set of shares for all, as Cobb-Douglas does.
        largest_share : float or None
            The most weight that a row's own cost share gives an input. In the model no share
            reaches 1, and a few wild ones would move every estimate. None sets no limit.
        first_stage : {"additive", "interacted"}
            The export share and last year's statuses enter the first stage beside the polynomial,
            or inside it (equation 50). The latter needs ``second_stage="joint"``.
        second_stage : {"gmm", "capital", "joint", "one_step"}
            In the first two the home markup comes from the first stage, and capital's slope makes
            capital unrelated to productivity's innovation, or minimises the squared residuals. The
            markup may also come from the second stage (equations 51 and 55), or from one
            regression in place of both (equation 49).
        instrument : bool, optional
            Instrument the export share by export status, so that a plant's shocks to home demand
            do not bias the markups. That is the default, except in the paper's steps.
        selection : bool, optional
            Correct for exit with a probit of survival. By default it is done wherever there are
            exits, with a lower degree if they are few.
        degree, law_degree : int
            Of the polynomial that stands for productivity, and of productivity's law of motion.
        start, fixed : dict
            Values of "markup_ratio" or "returns_to_scale" to search from, or to hold. "home_markup"
            may be held too, and with it "foreign_markup". An earlier ``params`` will do as a start.
        tol, max_iter
            For the markup ratio. The second stage has a tolerance of ``tol / 100``.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. Errors are analytic by
            default, and carry every step; the paper's steps get 200 draws of the bootstrap, or no
            errors with 0. Each group of ``by`` has markups of its own.

        Returns
        -------
        ExporterResult
            With ``by``, a mapping from each group to one, which also has ``failed``.
        """
        options = self._checked_options(locals())
        options.check_against(self._roles)
        if by is not None and set(self._panel._entity) <= set(listed("by", by)):
            raise SpecificationError(
                "A single plant's markups are not identified from its revenues and costs. That "
                "needs prices and marginal costs: give their ratios as the columns home_markup= "
                "and foreign_markup=. Otherwise group by something wider, such as an industry."
            )
        if bootstrap is None and not options.analytic:
            bootstrap = _DRAWS
        return self._run(locals())

    def _prepare(self, panel: Panel, options: ExporterOptions) -> Plants:
        roles = self._roles
        wide = with_costs(panel, roles)
        usable = with_states(wide, roles)
        warnings = check_logs({x: usable[x] for x in (*roles.inputs, *roles.state, roles.proxy)})
        estimator = Estimator(wide, usable, roles, options)
        return Plants(wide, usable, estimator, Starters(usable, estimator.variables), warnings)

    @classmethod
    def _estimate(cls, data: Plants, options: Any, weights: Weights, start: Any = None) -> Estimate:
        return Estimate(data.estimator, data.starters, weights)

    def _resampler(self, data: Plants, estimate: Estimate, options: ExporterOptions) -> Resampler:
        return estimate.redrawn

    def _covariance(
        self, data: Plants, estimate: Estimate, options: ExporterOptions, weights: Weights
    ) -> Covariance:
        known = np.isfinite(estimate.values)
        if not options.analytic:
            matrix = np.full((known.size, known.size), np.nan)
            return Covariance(matrix, "none: these steps need a bootstrap")
        found = weights.covariance(Influence(estimate, weights.by_row).on_values())
        matrix = only_free(found.matrix, known)
        kinds = split(np.arange(known.size), estimate.by_kind)
        # One over a slope that may be zero has no bound, nor has any multiple of it.
        slope = kinds["slopes"][-1]
        n_technology = len(self._roles.inputs) + len(self._roles.state) + 1
        if estimate.values[slope] < scipy.special.ndtri(0.975) * np.sqrt(matrix[slope, slope]):
            size = n_technology + len(kinds["markups"])
            unbounded = np.r_[kinds["params"][:size], kinds["markups"], kinds["measured_markups"]]
            unbounded = unbounded[known[unbounded]]
            matrix[unbounded] = matrix[:, unbounded] = np.nan
            matrix[unbounded, unbounded] = np.inf
        return replace(found, matrix=matrix, description=f"{found.description}, through every step")

    def _report(
        self, data: Plants, estimate: Estimate, options: ExporterOptions, inference: Inference
    ) -> ExporterResult:
        return report(estimate, data.usable, inference, data.warnings)

    @staticmethod
    def simulate(
        *,
        plants: int = 1000,
        years: int = 10,
        seed: int = 0,
        home_markup: float = 1.5,
        foreign_markup: float | Sequence[float] = 1.2,
        elasticities: Sequence[float] = (0.3, 0.5, 0.3),
        foreign_demand_sd: float = 1.0,
        home_demand_sd: float = 0.0,
        input_price_sd: float = 0.1,
        shock_sd: float = 0.05,
        markup_sd: float = 0.0,
        most_products: int = 1,
        foreign_owned: float = 0.0,
        exit: bool = True,
    ) -> Panel:
        """Simulate plants that choose inputs and sales in each market to maximise profit.

        Parameters
        ----------
        home_markup, foreign_markup
            A list of foreign markups gives several export markets: exports_1, exports_2 and so on.
        elasticities
            Of output, to workers, materials and capital.
        foreign_demand_sd, home_demand_sd, input_price_sd, shock_sd
            Standard deviations of each plant-year's log demand in a market, log input prices, and
            unforeseen shock to log revenue.
        markup_sd : float
            That of log(markup - 1). Above zero, the markups become columns too.
        most_products : int
            Above 1, a plant has from 1 to this many, in the column products.
        foreign_owned : float
            The share of entrants that are foreign-owned. They invest more, and exit less readily.
        exit : bool
            Whether unproductive plants close. An entrant replaces each.

        Returns
        -------
        Panel
            With plant, year, revenue, exports, workers, wages, materials, materials_cost, capital
            and investment in levels, and true_productivity in logs.
        """
        return Panel(simulate(Industry(**locals())), entity="plant", time="year")
