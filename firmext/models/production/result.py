"""``ProductionResult``: elasticities, each plant's productivity, and what later models take."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel, Sample, select
from firmext.disclosure import MIN_PLANTS
from firmext.errors import DataError, EstimationError, SpecificationError
from firmext.estimation import display
from firmext.estimation.convergence import unconverged
from firmext.estimation.result import Result
from firmext.estimation.two_step import EarlierStep
from firmext.estimation.weights import Weights
from firmext.figures import Figure
from firmext.kernels.runtime import serial_blas
from firmext.models.production.decomposition import DEFINITIONS, Decomposition, decompose
from firmext.models.production.fit import Fit, year_gap
from firmext.models.production.link import Fits, Link, links, matches
from firmext.models.production.markups import Markups, markups
from firmext.models.production.misallocation import Misallocation, misallocation
from firmext.models.production.specification import TWO_STAGE, WITH_LAW, read_back
from firmext.models.production.survival import PROBIT
from firmext.models.production.variables import read_data
from firmext.records import PLANT_DATA, Floats


class PlantMeasures:
    """What follows from one production function, or from one for each group."""

    def markups(
        self,
        panel: Panel,
        *,
        cost: str,
        revenue: str,
        input: str | None = None,
        exporter: str | None = None,
        min_plants: int = MIN_PLANTS,
    ) -> Markups:
        """Each plant's markup, by the method of De Loecker and Warzynski (2012).

        Parameters
        ----------
        panel : Panel
            Its rows are matched to the result's by plant and year.
        cost, revenue : str
            The input's cost and the value of output, both in levels and nominal. If output is value
            added, so is this revenue. A row in which either is not positive is dropped.
        input : str, optional
            A flexible input, as the production function names it. By default, its one free input.
        exporter : str, optional
            A column that is above zero for exporters, to estimate their premium.
        min_plants : int
            A number that rests on fewer plants is left blank.
        """
        columns = {"input": input, "cost": cost, "revenue": revenue, "exporter": exporter}
        return markups(self._fits(panel, for_markups=True), panel, columns, min_plants)

    def misallocation(
        self,
        panel: Panel,
        *,
        value_added: str | None = None,
        shares: Mapping[str, float] | None = None,
        demand_elasticity: float = 3,
        trim: float = 0.01,
        by: str | Sequence[str] | None = None,
        min_plants: int = MIN_PLANTS,
    ) -> Misallocation:
        """The dispersion of revenue productivity, and its cost (Hsieh and Klenow 2009).

        Parameters
        ----------
        panel : Panel
            Its rows are matched to the result's by plant and year.
        value_added : str, optional
            A column in levels, to take the place of the production function's output. The proxy is
            then no input.
        shares : dict, optional
            Each input's share in the bundle. The default is the mean elasticities. Either way they
            are scaled to sum to one.
        demand_elasticity : float
            Between the products of an industry.
        trim : float
            The share of plants to leave out of each tail of TFPR and of TFPQ, in each year.
        by : str or list of str, optional
            Industries within the production function's rows. The default is one industry.
        min_plants : int
            A number that rests on fewer plants is left blank.
        """
        options = {"value_added": value_added, "shares": shares, "trim": trim, "by": by}
        options["demand_elasticity"] = demand_elasticity
        return misallocation(self._fits(panel), panel, options, min_plants)

    def _fits(self, panel: Panel, for_markups: bool = False) -> Fits:
        raise NotImplementedError


class ProductionResult(PlantMeasures, Result):
    """An estimated production function. It has all that a ``Result`` has, and:

    Attributes
    ----------
    productivity : Series
        Log productivity with the ex-post shock, on the index of the user's frame; NaN where a row
        was dropped and not imputed. It is net of controls and any trend. With a markup, it is in
        quantity terms.
    anticipated_productivity : Series or None
        The same without the shock: what the plant knew as it chose its inputs. "ols" and "fe" do
        not give it.
    imputed : Series of bool
    markup : float or None
        Price over marginal cost. None without a demand term, and NaN if that implies none.
    plant_elasticities : DataFrame or None
        By row, for a translog or "gnr". ``tables()["elasticities"]`` has their means.
    law_of_motion : DataFrame or None
        Productivity's persistence, the standard deviation of its innovation, and each shifter's
        effect a year on and in the long run, with errors and 95% intervals.
    timing_test : Series or None
        The ``statistic``, ``df`` and ``p`` of the test of OP's and LP's timing.
    nobs, n_lagged : int
        The usable rows, and those among them that follow on from the plant's previous year.
    decomposition : Decomposition or None
        Of aggregate productivity, from year to year, with output as the weight.

    Examples
    --------
    >>> from firmext.models.production.demo import simulate
    >>> panel = fx.Panel(simulate(300, 8), entity="plant", time="year")
    >>> inputs = dict(free="log(workers)", state="log(capital)", proxy="log(materials)")
    >>> inputs["demand"] = "log(industry_sales)"
    >>> result = fx.ProductionFunction(panel, output="log(value_added)", **inputs).fit()
    >>> result.law_of_motion
    >>> result.markups(panel, cost="wages", revenue="value_added").frame
    >>> result.misallocation(panel).params
    """

    n_plants: int
    n_lagged: int
    n_imputed: int = 0
    n_without_productivity: int = 0
    n_shares_above_one: int = 0
    n_failed_draws: int = 0
    imputation_r_squared: float | None = None
    markup: float | None = None
    timing_test: pd.Series | None = None
    #: By year, the trend or year effect that productivity is net of.
    time_path: pd.Series | None = None
    decomposition: Decomposition | None = None
    #: The tables beyond those of every result.
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    productivity: pd.Series | None = field(default=None, metadata=PLANT_DATA)
    imputed: pd.Series | None = field(default=None, metadata=PLANT_DATA)
    anticipated_productivity: pd.Series | None = field(default=None, metadata=PLANT_DATA)
    plant_elasticities: pd.DataFrame | None = field(default=None, metadata=PLANT_DATA)
    #: The ids and year of the frame's rows, by which another panel's rows are matched to them.
    plant_years: pd.DataFrame | None = field(default=None, metadata=PLANT_DATA)
    #: The fit behind a result made in this process. It is no field, so no copy or file has it.
    _fit: ClassVar[Fit | None] = None

    @property
    def law_of_motion(self) -> pd.DataFrame | None:
        return self.details.get("law_of_motion")

    def decompose(
        self,
        panel: Panel,
        *,
        weight: str,
        base: int | str | None = None,
        min_plants: int = MIN_PLANTS,
    ) -> Decomposition:
        """Split aggregate productivity as Olley and Pakes (1996) and Melitz and Polanec (2015) do.

        Parameters
        ----------
        panel : Panel
            Its rows are matched to the result's by plant and year.
        weight : str
            A column in levels, such as sales or employment, that gives each plant's share.
        base : int or str, optional
            The period with which every later one is compared. The default is the one before.
        min_plants : int
            A number that rests on fewer plants is left blank.
        """
        roles, options = read_back(self.specification)
        sample = select(panel, [], filter(None, [weight, options.weights]))
        if roles.is_log(weight):
            raise SpecificationError(
                f"weight={weight!r} is a log, but shares need a level. Name a column of levels, or "
                "use result.decomposition, which is weighted by the level of output."
            )
        self._require_converged()
        return decompose(
            sample,
            productivity_on(self, sample),
            sample[weight],
            weight,
            time_path=self.time_path,
            base=base,
            sampling=options.weights,
            min_plants=checks.whole("min_plants", min_plants),
        )

    def figures(self) -> dict[str, Figure]:
        """The decompositions of aggregate productivity."""
        return self.decomposition.figures() if self.decomposition else {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fit"}

    def _require_converged(self) -> None:
        if stuck := unconverged(self.convergence):
            fault = "found no root" if "roots" in self.details else "did not converge"
            raise EstimationError(
                f"The production function's {stuck[0]} {fault}, so its productivity means nothing. "
                "Fit it with another method, such as 'lp2', or another degree= or start=."
            )

    def _fits(self, panel: Panel, for_markups: bool = False) -> Fits:
        require_usable(self)
        fit = self._fit or self._fitted(select(panel, []))
        if for_markups and (gap := year_gap(fit)):
            raise EstimationError(f"Markups would be as far off as the elasticity. {gap.text}")
        return Fits([fit])

    def _fitted(self, sample: Sample) -> Fit:
        """The fit itself. For a result from a file, it is made again from the sample's panel."""
        if self._fit:
            return self._fit
        need = "A production result from a file must be fitted again on this panel"
        mend = "Give the panel that it was fitted on, with all its rows."
        (roles, options), panel = read_back(self.specification), sample.panel
        try:
            if (known := self.plant_years) is not None:
                everyone = select(panel, [])
                fitted = everyone.rows[matches(known, everyone) >= 0]
                panel = panel.where(np.isin(panel._rows, fitted))
            with serial_blas:
                data = read_data(panel, roles, options)
                fit = Fit(data, options, Weights.of(data.sample, options.weights, options.cluster))
        except (DataError, EstimationError) as error:
            raise DataError(f"{need}, but cannot be. {error} {mend}") from None
        same = tuple(fit.estimator.names) == self.names
        if not same or (np.abs(fit.values[: len(self.names)] - self.estimates) > 1e-6).any():
            raise DataError(
                f"{need}, but gets other estimates: it was fitted on other rows. {mend}"
            )
        return fit

    def _answer(self) -> str:
        table = self.details["elasticities"]

        def stated(name: str) -> str:
            estimate, _, *ends = table.loc[name]
            return display.stated(estimate, ends, "95% interval", "{}")

        inputs = read_back(self.specification)[0].inputs
        listed = ", ".join(f"{display.rounded(*table.loc[n].iloc[:2])} for {n}" for n in inputs)
        answer = f"Output elasticities are {listed}."
        answer += f" Returns to scale are {stated('returns to scale')}."
        return answer + (f" The markup is {stated('markup')}." if "markup" in table.index else "")

    def _statistics(self) -> dict[str, object]:
        roles, options = read_back(self.specification)
        facts: dict[str, object] = {"Plants": self.n_plants}
        if options.method in WITH_LAW:
            facts["With a previous year"] = self.n_lagged
        facts["Output"] = roles.output + ", taken as gross output" * roles.gross
        if roles.capital_per_energy:
            facts["Capital"] = f"{roles.state[0]} + {roles.capital_per_energy}"
        if options.method == "gnr":
            facts["Share"] = f"{roles.share}, in a polynomial of degree {options.degree}"
            facts["Shares above one"] = self.n_shares_above_one
        elif options.uses_proxy:
            facts["Proxy"] = f"{roles.proxy}, in a polynomial of degree {options.degree}"
        if options.method in TWO_STAGE and options.searched(roles):
            criterion = options.second_stage if options.method in ("op", "lp") else "gmm"
            facts["Second stage"] = f"{criterion}, law of motion of degree {options.law_degree}"
            facts["Survival correction"] = "yes" if PROBIT in self.convergence else "no"
        if (test := self.timing_test) is not None:
            words = f"chi2({test['df']:.0f}) = {test['statistic']:.1f}, p = {{:.4f}}"
            facts["Test of LP's timing"] = display.PValue(test["p"], words)
        if options.method == "wooldridge":
            facts["Form"] = options.form
        facts["Returns to scale"] = self.details["elasticities"]["estimate"]["returns to scale"]
        if (law := self.law_of_motion) is not None:
            for name, row in law.drop(index="innovation_sd").iterrows():
                if name == "persistence" or name not in self.names:
                    error = display.rounded(row["std_error"], row["std_error"])
                    words = f"{{:.3f}} (standard error {error})"
                    facts[name[0].upper() + name[1:]] = display.Statistic(row["estimate"], words)
        if self.markup is not None:
            facts["Markup"] = "none implied" if np.isnan(self.markup) else self.markup
        net = roles.linear or self.time_path is not None
        facts["Productivity"] = "includes the ex-post shock" + "; net of the controls" * bool(net)
        if self.imputation_r_squared is not None:
            facts["Imputed"] = (
                f"{self.n_imputed:,} rows (R-squared {self.imputation_r_squared:.4f}); "
                f"{self.n_without_productivity:,} still lack productivity"
            )
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        return dict(self.details) | (self.decomposition.tables() if self.decomposition else {})

    def _definitions(self) -> dict[str, str]:
        shifters = self.specification["columns"].get("shifters", ())
        return DEFINITIONS | {
            "persistence": "how much of this year's log productivity carries into next year's",
            "innovation_sd": "standard deviation of the yearly surprise in log productivity",
            **dict.fromkeys(shifters, "effect of one unit this year on log productivity next year"),
        }

    def _captions(self) -> dict[str, str]:
        return {
            "elasticities": "Mean output elasticities, times the markup if there is one.",
            "law_of_motion": "Of productivity without the ex-post shock. A long-run effect is the "
            "effect over one less the mean persistence. These errors are always analytic.",
            "roots": "Every root of the moment conditions that the search found. Persistence is "
            "the correlation of productivity with its value a year earlier.",
            "minima": "Every minimum of the second stage's criterion that the search found.",
            "imputation": "The regression that predicts productivity where an input is missing.",
            **(self.decomposition._captions() if self.decomposition else {}),
        }


def require_usable(result: ProductionResult) -> None:
    """Refuse a result under which productive plants would look unproductive."""
    result._require_converged()
    for name, value in result.details["elasticities"]["estimate"].items():
        if value < 0:
            raise EstimationError(
                f"The production function's elasticity of {name!r} is negative ({value:.3g}), "
                "so productive plants would look unproductive. Fit it with another method, "
                "such as 'lp' or 'lp2', or another proxy."
            )


def productivity_on(result: ProductionResult, sample: Sample, anticipated: bool = False) -> Floats:
    """For each row of a sample, matched by plant and year, or NaN.

    With ``anticipated`` it is without the ex-post shock, if the method tells the two apart.
    """
    values, known = result.productivity, result.plant_years
    if values is None or known is None:
        raise DataError(
            "This production result was saved without its plants' productivity. Fit it again, "
            "and save it with firmext.save(result, path, plant_data=True)."
        )
    if anticipated and result.anticipated_productivity is not None:
        values = result.anticipated_productivity
    return np.append(values.to_numpy()[known.index], np.nan)[matches(known, sample)]


def carried_error(
    result: ProductionResult, sample: Sample, anticipated: bool = True
) -> EarlierStep:
    """The production function as an earlier step, whose ``response`` is each row's productivity.

    That is zero in a row that has none. A later step puts its own response in its place.
    """
    fit = result._fitted(sample)
    (link,), weights = links([fit], sample), fit.weights.by_row
    columns = list(fit.derivatives(lambda moved: fit.productivity(moved, weights, anticipated)))
    influence = fit.influence.on_parameters
    if imputation := fit.imputation:
        columns += list(np.pad(imputation.covariates, ((0, 0), (weights.size, 0))))
        values = fit.productivity(fit.parameters, weights, anticipated)
        influence = np.hstack([influence, imputation.influence(values, weights)])
    response = np.zeros((len(sample), len(columns)))
    response[link.rows] = np.transpose(columns)[link.at]
    onto = np.zeros((sample.n_plants, len(columns)))
    return EarlierStep(response, onto, link.carry(influence, np.eye(len(columns)), onto))


def resampler(
    result: ProductionResult, sample: Sample, anticipated: bool = False
) -> Callable[[Floats], Floats]:
    """Return a function from a count for each of the sample's plants to each row's productivity.

    It fits every step anew, and raises ``EstimationError`` if that fails. A plant of the panel
    that the sample lacks counts once in every draw.
    """
    (link,) = links([result._fitted(sample)], sample)
    return partial(_on_draw, link, len(sample), anticipated)


def _on_draw(link: Link, size: int, anticipated: bool, counts: Floats) -> Floats:
    fit, values = link.fit, np.full(size, np.nan)
    weights = fit.weights.by_row * np.append(counts, 1.0)[link.plants][fit.variables.plant]
    values[link.rows] = fit.productivity(fit.solve_again(weights), weights, anticipated)[link.at]
    return values
