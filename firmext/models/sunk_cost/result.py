"""What both models report: the sample beside its years simulated anew, and the test of the fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from firmext.disclosure import MIN_PLANTS, count_plants, with_complement
from firmext.errors import Diagnostic
from firmext.estimation import misfit
from firmext.estimation.convergence import require_converged
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.display import Statistic
from firmext.estimation.economy import DrawnExperiment, StructuralResult
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.estimation.model import Inference, R
from firmext.figures import Figure
from firmext.models.sunk_cost import figures
from firmext.models.sunk_cost.base import Estimate
from firmext.models.sunk_cost.exchange_rate import HIGHEST
from firmext.models.sunk_cost.observed import Observed
from firmext.models.sunk_cost.structure import LAWS
from firmext.records import Bools, Floats

RUNS = 30
_FEW_SWITCHES = 30
#: By table, the totals by year that are set beside the simulations'.
_TOTALS = {
    "model_fit": {"exporters": "Exporters", "entries": "Entries", "exits": "Exits"},
    "export_fit": {
        "exports": "Total exports",
        "new_exports": "Exports of first-year non-exporters",
    },
}
_SIMULATED = (
    f"The sample's plants and years simulated {RUNS} times, at the actual exchange rates. Bands "
    "run from the 10th percentile (low) to the 90th (high)."
)


class ExportResult(LikelihoodResult, StructuralResult):
    """What the results of both models hold."""

    n_plants: int
    entries: int | None = None
    exits: int | None = None
    findings: dict[str, pd.DataFrame] = field(repr=False)
    #: The covariance of the exchange rate's law, and how the estimates move with its values.
    law_covariance: Floats
    law_response: Floats

    def figures(self) -> dict[str, Figure]:
        tables, drawn = self.findings, self._solution.figures() if self.converged else {}
        for name, labels in _TOTALS.items():
            if name in tables:
                drawn[name] = figures.model_fit(tables[name], labels)
        if "discount_profile" in tables:
            drawn["discount_profile"] = figures.profile(tables["discount_profile"])
        return drawn | {"by_year": figures.by_year(tables["by_year"])}

    def _statistics(self) -> dict[str, object]:
        counts = {"Entries": self.entries, "Exits": self.exits}
        shown = {label: n for label, n in counts.items() if n and n >= self.min_plants}
        discount = {"Discount factor": Statistic(self.economy.discount, "{:g}")}
        return {"Plants": self.n_plants, **shown, **discount, **super()._statistics()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = self.findings | (self._solution.tables() if self.converged else {})
        if "model_fit" in tables:  # counts are near normal, so their mean and s.d. say it all
            tables["model_fit"] = tables["model_fit"].filter(regex="^[a-z]+(_mean|_sd)?$")
        return {name: tables[name] for name in self._captions() if name in tables}

    def _captions(self) -> dict[str, str]:
        return {
            "option_value": "What exporting is worth as a typical plant's lasting profit rises, at "
            "the mean exchange rate. The option value is that of not having to pay the sunk cost "
            "next year.",
            "hysteresis_band": "An exporter more likely stays than not until profit falls below "
            "exit, while others more likely enter only above entry. Between the two, history "
            "decides.",
            "long_run": "Shares in the long run. Entry is per non-exporter, and exit per exporter.",
            "fit_check": misfit.CAPTION,
            "model_fit": _SIMULATED,
            "export_fit": f"{_SIMULATED} A few plants make up most of a total: trust the median.",
            "exchange_rate_law": "A value without an error was supplied or held.",
            "by_year": "The rows that were used. new_exports is of plants that did not export at "
            "first, and participation is in percent.",
        }

    def _definitions(self) -> dict[str, str]:
        return {
            "profit_level": "mean log export profit, at the mean exchange rate",
            "exchange_rate_effect": "elasticity of export profit in the currency's value",
            "profit_trend": "yearly growth of log profit",
        }

    def _search_options(self) -> set[str]:
        return super()._search_options() | {"diagnostics", "regrids", "year_shocks"}

    def _drawn_experiment(
        self, outcome: Counterfactual, changes: Mapping[str, Any] | None, options: dict[str, Any]
    ) -> DrawnExperiment:
        """Every draw leaves out the cells that the outcome does, and no others."""
        experiment = self.economy._checked_experiment(options | {"changes": changes})
        return partial(self._drawn_paths, experiment, outcome.frame.isna().to_numpy())

    def _drawn_paths(self, experiment: Any, blank: Bools, generator: np.random.Generator) -> Floats:
        columns, _, record = self._drawn_economy(generator)._paths(experiment)
        require_converged({"plants' problem": record})
        return np.where(blank, np.nan, np.column_stack([*columns.values()]))

    def _drawn_economy(self, generator: np.random.Generator) -> Any:
        """Draw the estimates, and then the exchange rate's law given them."""
        values = dict(zip(self.names, self.estimates.tolist(), strict=True))
        drawn, law = self._drawn_estimates(generator), np.array([*self.economy.laws.values()])
        if (covariance := self.law_covariance).any():
            move = self._drawn_first_step(
                drawn, self.law_response @ covariance, covariance, generator
            )
            rho = np.clip(law[1] + move[1], -HIGHEST, HIGHEST) if move[1] else law[1]
            law = np.array([law[0] + move[0], rho, law[2] * np.exp(move[2] / law[2])])
        return self._economy_at(values | drawn | dict(zip(LAWS, law.tolist(), strict=True)))

    def _economy_at(self, values: dict[str, float]) -> Any:
        """At other values of the estimates, and of the law."""
        raise NotImplementedError

    @cached_property
    def _solution(self) -> Any:
        return self.economy.solve()


class Report:
    """Gathers a result: its warnings, its notes, and its tables with the plants behind them."""

    def __init__(self, fit: Estimate, inference: Inference) -> None:
        self._fit, self._inference, problem, observed = fit, inference, fit.problem, fit.observed
        self._check = misfit.FitCheck([], "")
        self.warnings = [*fit.warnings, *(problem.law.warnings if problem.with_rate else ())]
        held = [f"{name} is held at {x:g}." for name, x in problem.options.fixed.items()]
        self.notes = [*observed.notes, _money(observed.elasticity), *held, *fit.notes]

        self._seen, self._period = np.unique(observed.period, return_inverse=True)
        labels = observed.sample.calendar.labels(observed.years[self._seen])
        self._years, plants = pd.Index(labels, name="year"), np.bincount(self._period)
        totals, behind = dict[str, Any](plants=1.0 * plants), {"plants": plants}
        for name, values in _by_row(observed, observed.log_profit):
            totals[name] = np.bincount(self._period, values)
            behind[name] = with_complement(self._plants_behind(values))
        totals["participation"] = 100 * totals["exporters"] / plants
        behind["participation"] = behind["exporters"]
        if observed.exchange_rate.any():
            totals["exchange_rate"] = observed.exchange_rate[self._seen]
        self._switches = {name: int(totals[name].sum()) for name in ("entries", "exits")}
        self.tables = {"by_year": pd.DataFrame(totals, self._years), **fit.tables}
        self._behind = {"by_year": pd.DataFrame(behind, self._years)}

    def add_fit(self, simulated: Floats, *, from_first_year: bool) -> None:
        """``simulated`` has log profits, NaN without exports, by run and row.

        Runs that set out from each plant's first year repeat it, and so rest on the same plants.
        """
        observed = self._fit.observed
        runs = [
            {name: np.bincount(self._period, x) for name, x in _by_row(observed, run)}
            for run in simulated
        ]
        first = np.nan_to_num(np.exp(observed.log_profit[observed.starts][observed.history]))
        sources = {"exporters": first > 0, "exports": first} if from_first_year else {}
        for title, names in _TOTALS.items():
            columns, behind = dict[str, Any](), self._behind["by_year"][list(names)]
            for name in names:
                totals = np.array([run[name] for run in runs])
                low, median, high = np.quantile(totals, [0.1, 0.5, 0.9], axis=0)
                summaries = {"mean": totals.mean(axis=0), "sd": totals.std(axis=0, ddof=1)}
                summaries |= {"median": median, "low": low, "high": high}
                own = {f"{name}_{what}": x for what, x in summaries.items()}
                columns |= {name: self.tables["by_year"][name], **own}
                if name in sources:
                    counts = self._plants_behind(sources[name])
                    counts[0] = behind[name].iloc[0]
                    behind = behind.assign(**dict.fromkeys(own, counts))
            self.tables[title], self._behind[title] = pd.DataFrame(columns, self._years), behind

    def add_check(self, simulated: Floats, advice: str) -> None:
        """Compare means in the data with the same means over the runs."""
        observed, weights = self._fit.observed, self._inference.weights.by_row
        sums = [
            [(weights[at] @ x[at], weights[at].sum()) for *_, x, at in _means(observed, run)]
            for run in simulated
        ]
        pairs = zip(_means(observed, observed.log_profit), np.sum(sums, axis=0), strict=True)
        compare = partial(misfit.compare_mean, plant=observed.sample.plant, weights=weights)
        comparisons = [
            compare(name, values, total / count, where=rows, tolerance=tolerance)
            for (name, tolerance, values, rows), (total, count) in pairs
            if count
        ]
        self._check = check = misfit.FitCheck(comparisons, advice)
        self.tables["fit_check"], self._behind["fit_check"] = check.table, check.plants_behind

    def result(self, kind: type[R], economy: Any, **own: Any) -> R:
        fit, law = self._fit, self._fit.problem.law
        warnings = (*self.warnings, *self._few_switches(), *self._check.warnings)
        refusal = self._check.refusal(fit.problem.options.misfit)
        if law:
            errors = np.where(law.covariance.errors, law.covariance.errors, np.nan)
            cells = {"estimate": [*law.values.values()], "std_error": errors}
            self.tables["exchange_rate_law"] = pd.DataFrame(cells, pd.Index(LAWS, name="parameter"))
        own |= {name: count for name, count in self._switches.items() if count >= MIN_PLANTS}
        response = np.zeros((len(fit.by_name), len(LAWS)))
        return self._inference.result(
            kind,
            names=list(fit.by_name),
            warnings=warnings,
            notes=self.notes,
            loglik=fit.loglik,
            n_plants=fit.observed.sample.n_plants,
            economy=economy.replace(cautions=warnings, refusal=refusal),
            law_covariance=law.covariance.matrix if law else np.zeros((3, 3)),
            law_response=fit.yearly_errors.law_response if law and fit.converged else response,
            findings=self.tables,
            plants_behind={f"findings/{name}": counts for name, counts in self._behind.items()},
            **own,
        )

    def _plants_behind(self, amounts: np.ndarray) -> np.ndarray:
        return count_plants(None, self._period, amounts)

    def _few_switches(self) -> list[str]:
        count, what = min((count, what) for what, count in self._switches.items())
        text = (
            f"The sample is small: the costs rest on {count if count > 2 else 'a few'} {what}, and "
            f"need about {_FEW_SWITCHES}. Pool it with a similar industry, or add years."
        )
        return [Diagnostic("few_switches", text)] if count < _FEW_SWITCHES else []


def _money(elasticity: float | None) -> str:
    if elasticity:
        return (
            f"Profit is exports over a demand elasticity of {elasticity:.4g}, which is taken as "
            "known."
        )
    return (
        "Costs are in the units of exports. If those are revenue, divide the costs by the demand "
        "elasticity, or give demand_elasticity=."
    )


def _by_row(observed: Observed, log_profit: Floats) -> Iterator[tuple[str, np.ndarray]]:
    """What each row adds to each of the ``_TOTALS``."""
    exports = ~np.isnan(log_profit)
    switches = observed.sample.has_lag & (exports != np.roll(exports, 1))
    profits = np.exp(log_profit, where=exports, out=np.zeros(exports.size))
    yield "exporters", exports
    yield "entries", switches & exports
    yield "exits", switches & ~exports
    yield "exports", (amounts := (observed.elasticity or 1) * profits)
    yield "new_exports", amounts * ~exports[observed.starts][observed.history]


def _means(observed: Observed, log_profit: Floats) -> list[tuple[str, float, np.ndarray, Bools]]:
    """Each mean's name, its tolerance, its values by row, and the rows that it is taken over."""
    exports, age = ~np.isnan(log_profit), observed.age
    before, earlier, first = np.roll(exports, 1), np.roll(exports, 2), age == 0
    was_in, was_out = (age > 0) & before, (age > 0) & ~before
    years = observed.by_history(exports)[observed.history]
    gaps = log_profit - np.log(observed.typical_profit)
    changes = np.abs(gaps - np.roll(gaps, 1))
    return [
        ("share of plants that export", 0.1, exports, age >= 0),
        ("share that never export", 0.1, years == 0, first),
        ("share that always export", 0.1, years == observed.lengths[observed.history], first),
        ("entry rate", 0.05, exports, was_out),
        ("exit rate", 0.1, ~exports, was_in),
        ("share of entrants that export again", 0.15, exports, (age > 1) & before & ~earlier),
        ("share of quitters that return at once", 0.25, exports, (age > 1) & ~before & earlier),
        ("mean log of exports over their median", 1.0, gaps, exports),
        ("mean log of entrants' exports over that median", 1.0, gaps, exports & was_out),
        ("mean distance of log exports from that median", 0.75, np.abs(gaps), exports),
        ("mean size of a yearly change in log exports", 0.5, changes, exports & was_in),
    ]
