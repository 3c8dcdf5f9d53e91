"""``ExporterProductivity``: productivity net of the markups at home and abroad."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from firmext import checks, errors
from firmext.data import Panel
from firmext.data.columns import listed
from firmext.estimation.resampling import Checkpoint, bootstrap_draws
from firmext.models.exporters.estimate import estimate
from firmext.models.exporters.result import ExporterGroups
from firmext.models.exporters.rows import check_cells
from firmext.models.exporters.simulate import Industry, simulate
from firmext.models.exporters.specification import Options, Roles


class ExporterProductivity:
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
    products : str, optional
        Each plant-year's number of products.
    home_markup, foreign_markup : str, optional
        Columns of price over marginal cost, where markups are data and vary by row. Give both, with
        a foreign markup for each column of ``exports``.
    """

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
        self._panel = panel
        self._roles = Roles(
            revenue, exports, inputs, state, proxy, status, products, home_markup, foreign_markup
        )
        check_cells(panel, self._roles)

    def fit(
        self,
        *,
        markup_method: str = "cost",
        cost_shares: str = "tornqvist",
        first_stage: str = "additive",
        second_stage: str = "capital",
        selection: bool = True,
        degree: int = 3,
        law_degree: int = 3,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        tol: float = 1e-8,
        max_iter: int = 100,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """Estimate the markups, the elasticities, each row's productivity and the exporter premium.

        The defaults are consistent in the model. The other choices of ``markup_method``,
        ``first_stage`` and ``second_stage`` are the paper's steps, which in general are not.

        Parameters
        ----------
        markup_method : {"cost", "iterate"}
            The foreign markup over the home markup comes from how costs vary with the export share;
            or from fitting the home and foreign equations in turn until it settles.
        cost_shares : {"tornqvist", "median_plant", "pooled"}
            The input index averages each row's cost shares with the year's medians; with those of
            the year's median plant; or uses one set of shares for all, as Cobb-Douglas does.
        first_stage : {"additive", "interacted"}
            The export share and last year's statuses enter the first stage beside the polynomial,
            or inside it (equation 50). The latter needs ``second_stage="joint"``.
        second_stage : {"capital", "joint", "one_step"}
            The home markup comes from the first stage; from the second (equations 51 and 55); or
            from one regression in place of both (equation 49).
        selection : bool
            Correct for exit with a probit of survival.
        degree, law_degree : int
            Of the polynomial that stands for productivity, and of productivity's law of motion.
        start, fixed : dict
            Values of "markup_ratio" or "returns_to_scale" to search from, or to hold. "home_markup"
            may be held too, and with it "foreign_markup". An earlier ``params`` will do as a start.
        tol, max_iter
            For the markup ratio. The second stage stops when a step would remove less than
            ``tol / 100`` of its criterion.
        bootstrap : int, optional
            Draws of whole plants, in each of which every step is taken again.
        seed, n_jobs, checkpoint
            For the bootstrap: its seed, its workers, and a folder that keeps finished draws.
        by : str or list of str, optional
            Fit each group of rows, such as an industry, with markups of its own.

        Returns
        -------
        ExporterResult
            With ``by``, a mapping from each group to one, which also has ``failed``.
        """
        options = Options(
            markup_method, cost_shares, first_stage, second_stage, selection, degree, law_degree,
            start, fixed, tol, max_iter,
        )  # fmt: skip
        options.check_against(self._roles)
        if by is not None and set(self._panel._entity) <= set(listed("by", by)):
            raise errors.SpecificationError(
                "A single plant's markups are not identified from its revenues and costs. That "
                "needs prices and marginal costs: give their ratios as the columns home_markup= "
                "and foreign_markup=. Otherwise group by something wider, such as an industry."
            )
        run = partial(
            estimate,
            roles=self._roles,
            options=options,
            bootstrap=bootstrap_draws(bootstrap),
            seed=checks.whole("seed", seed, least=0),
            n_jobs=n_jobs,
            checkpoint=checkpoint,
        )
        result = run(self._panel) if by is None else ExporterGroups.from_panel(self._panel, by, run)
        errors.announce(result.warnings)
        return result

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
            unforeseen shock to log revenue. Shocks to home demand break the estimator.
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
        industry = Industry(
            home_markup, foreign_markup, elasticities, foreign_demand_sd, home_demand_sd,
            input_price_sd, shock_sd, markup_sd, most_products, foreign_owned, exit,
        )  # fmt: skip
        return Panel(simulate(industry, plants, years, seed), entity="plant", time="year")
