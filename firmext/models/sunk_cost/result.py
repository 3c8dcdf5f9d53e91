"""``SunkCostResult``: the estimates, the fitted economy, and the tables of the data and the fit."""

from __future__ import annotations

from dataclasses import field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from firmext.estimation.economy import StructuralResult, normal_draw
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.models.sunk_cost import figures
from firmext.models.sunk_cost.economy import SunkCostEconomy
from firmext.models.sunk_cost.model_fit import AMOUNTS, COUNTS, RUNS
from firmext.models.sunk_cost.solution import SunkCostSolution
from firmext.models.sunk_cost.structure import LAWS, PARAMETERS
from firmext.records import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIMULATED = (
    f"The sample's years simulated {RUNS} times, from each plant's first status and at the actual "
    "exchange rates. Bands run from the 10th percentile (low) to the 90th (high)."
)
_CAPTIONS = {
    "option_value": "What exporting is worth as the persistent component of profit rises, for the "
    "commonest type of plant at the mean exchange rate. The option value is that of not having to "
    "pay the sunk cost next year.",
    "hysteresis_band": "An exporter stays until profit falls below exit, while others enter only "
    "above entry, shocks aside. Between the two, history decides.",
    "long_run": "Shares in the long run. Entry is per non-exporter, and exit per exporter.",
    "model_fit": _SIMULATED,
    "export_fit": f"{_SIMULATED} A few plants make up most of a total, so trust the median.",
    "discount_profile": "The fit at each discount factor.",
    "grid_spread": "The estimates over redrawn grids of pseudo-random points.",
    "profit_process": "Log profit as an ARMA(2,1), and as two components where it is their sum. "
    "Estimators that use exporters' profits alone ignore selection, and so understate "
    "persistence.",
    "profit_tests": "On export spells. If the process is an ARMA(2,1), third_lag, ar2_levels, "
    "ar3_differences, the Hansen tests and same_roots (GMM against maximum likelihood) should not "
    "reject, but for selection. unit_root, an augmented Dickey-Fuller test, should.",
    "imputation": "How much of each smoothed component the covariates explain, among exporters.",
    "exchange_rate_law": "A value without an error was supplied or held.",
    "by_year": "The rows that were used. new_exports is of plants that did not export at first.",
}


class SunkCostResult(LikelihoodResult, StructuralResult):
    """The result of ``SunkCostExport.fit``.

    Attributes
    ----------
    economy : SunkCostEconomy
        The fitted model, starting from the sample's last year.
    loglik : float
        Of log profits and choices together; after a two-step fit, of the choices alone.
    choice_loglik, constant_rates_loglik : float
        That of the choices given the profits, and theirs under constant entry and exit rates.
    n_plants : int
    """

    economy: SunkCostEconomy
    choice_loglik: float
    constant_rates_loglik: float
    n_plants: int
    findings: dict[str, pd.DataFrame] = field(repr=False)
    #: The covariance of the exchange rate's law, and how the estimates move with its values.
    law_covariance: Floats
    law_response: Floats
    #: Each control's value for each of the economy's types.
    type_traits: dict[str, Floats]

    def figures(self) -> dict[str, Figure]:
        tables, drawn = self.findings, self._solution.figures() if self.converged else {}
        for name, labels in (("model_fit", COUNTS), ("export_fit", AMOUNTS)):
            if name in tables:
                drawn[name] = figures.model_fit(tables[name], labels)
        if "discount_profile" in tables:
            drawn["discount_profile"] = figures.profile(tables["discount_profile"])
        return drawn | {"by_year": figures.by_year(tables["by_year"])}

    def _statistics(self) -> dict[str, object]:
        counts = self.findings["by_year"].sum()
        facts = {
            "Plants": self.n_plants,
            "Entries, exits": f"{counts['entries']:,.0f}, {counts['exits']:,.0f}",
            "Discount factor": f"{self.economy.discount:g}",
            **super()._statistics(),
            "Of the choices": f"{self.choice_loglik:,.3f}, against "
            f"{self.constant_rates_loglik:,.3f} for constant entry and exit rates",
        }
        if self.converged:
            band = self._solution.hysteresis_band()
            facts["Hysteresis band"] = "profits from {:,.5g} to {:,.5g}".format(*band)
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = self.findings | (self._solution.tables() if self.converged else {})
        if "model_fit" in tables:  # counts are near normal, so their mean and spread say it all
            tables["model_fit"] = tables["model_fit"].filter(regex="^[a-z]+(_mean|_sd)?$")
        return {name: tables[name] for name in _CAPTIONS if name in tables}

    def _captions(self) -> dict[str, str]:
        return dict(_CAPTIONS)

    def _search_options(self) -> set[str]:
        return super()._search_options() | {"diagnostics", "regrids"}

    def _drawn_economy(self, generator: np.random.Generator) -> SunkCostEconomy:
        """Draw the estimates, and then the exchange rate's law given them."""
        economy, values = self.economy, self.params.to_dict() | self._drawn_estimates(generator)
        known = np.isfinite(np.diag(self.covariance))
        gaps = (np.array(list(values.values())) - self.estimates)[known]
        errors = self.std_errors.to_numpy()[known]
        with_law = self.law_response[known] @ self.law_covariance / errors[:, None]
        correlation = self.covariance[np.ix_(known, known)] / np.outer(errors, errors)
        slopes = np.linalg.lstsq(correlation, with_law, rcond=1e-12)[0]
        left = normal_draw(self.law_covariance - with_law.T @ slopes, generator)
        law = np.array([economy.laws[name] for name in LAWS]) + gaps / errors @ slopes + left
        if self.law_covariance[1, 1]:
            law[1] = np.clip(law[1], -0.97, 0.97)
        if self.law_covariance[2, 2]:  # drawn in logs, so that it stays positive
            law[2] = economy.exchange_rate_sd * np.exp(law[2] / economy.exchange_rate_sd - 1)
        shifts = np.zeros(len(economy.type_shifts))
        shifts += sum(values[name] * traits for name, traits in self.type_traits.items())
        changes = {name: values[name] for name in PARAMETERS} | dict(zip(LAWS, law, strict=True))
        return economy.replace(**changes, type_shifts=tuple(shifts))

    @cached_property
    def _solution(self) -> SunkCostSolution:
        return self.economy.solve()
