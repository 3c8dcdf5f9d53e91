"""Experiments: an exchange-rate shock or a change of parameters, against the benchmark."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.errors import Diagnostic, EstimationError, SpecificationError
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.options import Options, checked
from firmext.figures import Figure, label_axes, new_figure
from firmext.models.turnover.equilibrium import HORIZON, Outcome, Plants, Scenario, Shocks
from firmext.models.turnover.grid import DEMAND_LAW
from firmext.models.turnover.primitives import ENTRY, MARKET_LAW, TurnoverPrimitives
from firmext.records import Floats

BELIEFS = ("consistent", "fixed")
_SHARED = ("grid", "bounds", "discretisation", "interpolation", "exchange_rate_path")
_STRONG_RESPONSE = 2
_MOST_PATH_YEARS = 5_000_000
_OTHER_LAW = "_without_market_response"
_PANELS = {
    "exchange_rate": ("Exchange rate", "% against benchmark"),
    "plants": ("Plants", "% against benchmark"),
    "productivity": ("Mean productivity", "Log points × 100"),
    "entry_rate": ("Entry and exit rates", "Percentage points"),
    "entrant_productivity": ("Entrants' productivity", "Log points × 100"),
    "exiter_productivity": ("Leavers' productivity", "Log points × 100"),
}


def _changes(name: str, given: Any) -> dict[str, Any]:
    if given is not None and not hasattr(given, "keys"):
        raise SpecificationError(
            f"{name} must map names to values; got {given!r}. For an exchange-rate shock, write "
            "depreciation=0.2."
        )
    return {} if given is None else dict(given)


class Experiment(Options):
    """As ``TurnoverEconomy.counterfactual`` describes them."""

    changes: dict[str, Any] = checked(_changes)
    depreciation: float = checked(checks.finite)
    permanent: bool = checked(checks.flag)
    years: int = checked(checks.whole)
    paths: int = checked(checks.whole, least=10)
    beliefs: str = checked(checks.one_of, BELIEFS)
    seed: int = checked(checks.whole, least=0)

    def _check(self) -> None:
        if self.depreciation >= 1:
            raise SpecificationError(
                f"depreciation is a share below 1, such as 0.2 for 20%; got {self.depreciation}."
            )
        if self.paths * self.years > _MOST_PATH_YEARS:
            raise SpecificationError(
                f"paths times years is {self.paths * self.years:,}, past the limit of "
                f"{_MOST_PATH_YEARS:,}. The default of 200 paths is usually enough."
            )
        for name in self.changes:
            field = str(name).partition("[type=")[0]
            checks.one_of("changes", field, list(TurnoverPrimitives.__dataclass_fields__))
            if name in _SHARED:
                raise SpecificationError(
                    f"The scenario and the benchmark share {name}, so changes cannot name it. "
                    f"Use economy.replace({name}=...).counterfactual(...)."
                )
            if self.beliefs == "consistent" and name in DEMAND_LAW:
                raise SpecificationError(
                    f"{name} is a belief, which the counterfactual solves for. Change the law of "
                    "aggregate demand (market_constant and the like), or pass beliefs='fixed'."
                )

    @property
    def title(self) -> str:
        parts = [f"{name} = {value}" for name, value in self.changes.items()]
        if self.depreciation:
            lasting = "Permanent" if self.permanent else "Transitory"
            move = "depreciation" if self.depreciation > 0 else "appreciation"
            parts.insert(0, f"{lasting} {move} of {100 * abs(self.depreciation):g}%")
        return "; ".join(parts) or "No change"


class TurnoverCounterfactual(Counterfactual):
    """A scenario against the benchmark, a row a year from 0.

    In ``frame``, ``plants``, ``exchange_rate`` and ``demand_per_plant`` are percent changes, the
    three productivities 100 times the change in mean log productivity, and the entry and exit rates
    changes in percentage points.
    """

    levels: pd.DataFrame
    beliefs: pd.DataFrame

    def _figures(self) -> dict[str, Figure]:
        frame, (figure, panels) = self.frame, new_figure(3, 2)
        for axes, (column, (title, unit)) in zip(panels, _PANELS.items(), strict=True):
            axes.axhline(0, color="0.6", linewidth=0.8)
            lines = {column: "As estimated", column + _OTHER_LAW: "If demand ignores the rate"}
            if column == "entry_rate":
                lines = {"entry_rate": "Entry", "exit_rate": "Exit"}
            for name, label in lines.items():
                if name in frame:
                    axes.plot(frame[name], "--" if name.endswith(_OTHER_LAW) else "-", label=label)
                    self._shade(axes, name)
            if len(axes.lines) > 2 and column != "productivity":  # which shares the plants' legend
                axes.legend(frameon=False)
            axes.set_title(title, loc="left")
            label_axes(axes, "Year", unit)
        return {"paths": figure}

    def _answer(self) -> str:
        peak, widest = (
            self.frame[name].abs()[::-1].idxmax() for name in ("plants", "productivity")
        )
        plants = self._stated(peak, "plants", "{:+}%")
        productivity = self._stated(widest, "productivity", "{:+}%")
        return (
            f"Against the benchmark, the number of plants moves most in year {peak}, by {plants}, "
            f"and their mean productivity in year {widest}, by {productivity}."
        )

    def _definitions(self) -> dict[str, str]:
        change, points = "% change from the benchmark", "100 times the change in the mean log"
        return {
            "exchange_rate": f"the real exchange rate, {change}; down is a depreciation",
            "plants": f"their number, {change}",
            "productivity": f"of all plants, {points}",
            "entrant_productivity": f"in their first year, {points}",
            "exiter_productivity": f"in their last year, {points}",
            "entry_rate": "change in percentage points, dated by the year of the decision",
            "exit_rate": "likewise",
            "demand_per_plant": change,
            "plants" + _OTHER_LAW: "as plants, if aggregate demand ignores the exchange rate",
        }

    def _headline(self) -> pd.DataFrame:
        frame = self.frame
        years = frame.index.intersection([1, 2, 4, 6, 10, 15, frame.index[-1]])
        shown = ["exchange_rate", "plants", "productivity", "entry_rate", "exit_rate"]
        other = [name for name in frame.columns if name == "plants" + _OTHER_LAW]
        return frame.loc[years, shown + other]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"paths": self.frame, "levels": self.levels, "beliefs": self.beliefs}

    def _captions(self) -> dict[str, str]:
        return {
            "paths": "The scenario against the benchmark, averaged over random paths.",
            "levels": "Plants, mean log productivity and percentage rates in each scenario.",
            "beliefs": "The law of demand per plant that plants believe in each scenario.",
        }


class Contrast:
    """An experiment's benchmark and scenario, solved."""

    def __init__(self, economy: TurnoverPrimitives, experiment: Experiment) -> None:
        self.experiment = experiment
        size, horizon = math.log1p(-experiment.depreciation), max(experiment.years, HORIZON)
        low, high = economy.bounds[2]
        bounds = (*economy.bounds[:2], (low + min(size, 0), high + max(size, 0)))
        self._benchmark = economy.replace(bounds=bounds)
        self._changed = self._benchmark.replace(**experiment.changes)
        self._warnings = [*_check_stable(self._benchmark), *_check_stable(self._changed)]
        since = np.arange(horizon + 1) - 1
        fading = 1 if experiment.permanent else np.maximum(1 - since / 4, 0)
        self._shift = size * (since >= 0) * fading
        self._shocks = Shocks.drawn(horizon, experiment.paths, experiment.seed)
        self.outcomes = self._compare({})

    def outcome(self) -> TurnoverCounterfactual:
        experiment, changed, outcomes = self.experiment, self._changed, self.outcomes
        warnings = [*self._warnings, *self._benchmark.cautions.values()]
        response = changed._market_elasticity
        if experiment.depreciation and abs(response) > _STRONG_RESPONSE:
            text = (
                f"Aggregate demand has a long-run elasticity of {response:.2g} to the exchange "
                "rate, which dominates these paths. If that is not credible, supply "
                "market_on_exchange_rate with laws=; 0 leaves the exchange rate out."
            )
            warnings.append(Diagnostic("strong_response", text))
        warnings += changed._grid().warnings(changed.laws)
        differences = compared(**outcomes)
        records = {name: outcome.convergence for name, outcome in outcomes.items()}
        if law := changed.other_market_law:
            try:
                others = self._compare(law)
            except EstimationError as error:
                warnings.append(f"The paths without the market's response are missing. {error}")
            else:
                other = compared(**others)
                differences |= {key + _OTHER_LAW: other[key] for key in ("plants", "productivity")}
                records |= {name + _OTHER_LAW: each.convergence for name, each in others.items()}

        index = pd.RangeIndex(self._shift.size, name="year")
        levels = {
            f"{column}_{name}": outcome.levels[column]
            for column in ("plants", "productivity", "entry_rate", "exit_rate")
            for name, outcome in outcomes.items()
        }
        beliefs = {name: outcome.beliefs for name, outcome in outcomes.items()}
        iteration = "beliefs" if experiment.beliefs == "consistent" else "values"
        return TurnoverCounterfactual(
            title=experiment.title,
            frame=pd.DataFrame(differences, index).loc[: experiment.years],
            levels=pd.DataFrame(levels, index).loc[: experiment.years],
            beliefs=pd.DataFrame(beliefs, pd.Index(DEMAND_LAW, name="coefficient")),
            convergence={f"{iteration}: {name}": record for name, record in records.items()},
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def scenarios(self, values: Mapping[str, Any]) -> tuple[Scenario, Scenario]:
        """The benchmark and the scenario, with other values for some of the economy's fields."""
        changes, years = self.experiment.changes, self._shift.size - 1
        benchmark = Plants(self._benchmark.replace(**values), years)
        changed = Plants(benchmark.economy.replace(**changes), years) if changes else benchmark
        shocks, shift = self._shocks, self._shift
        return Scenario(benchmark, shocks, 0 * shift), Scenario(changed, shocks, shift)

    def _compare(self, values: Mapping[str, Any]) -> dict[str, Outcome]:
        experiment, (before, after) = self.experiment, self.scenarios(values)
        fixed = experiment.beliefs == "fixed"
        solve = Scenario.with_own_beliefs if fixed else Scenario.with_consistent_beliefs
        first, differs = solve(before), experiment.changes or experiment.depreciation
        return {"benchmark": first, "scenario": solve(after) if differs else first}


def compared(benchmark: Outcome, scenario: Outcome) -> dict[str, Floats]:
    """The columns of a counterfactual's frame."""
    before, after = benchmark.levels, scenario.levels
    change = {name: after[name] - before[name] for name in before}
    productivities = ("productivity", "entrant_productivity", "exiter_productivity")
    return {
        "exchange_rate": 100 * np.expm1(change["exchange_rate"]),
        "plants": 100 * change["plants"] / before["plants"],
        **{name: 100 * change[name] for name in productivities},
        "entry_rate": change["entry_rate"],
        "exit_rate": change["exit_rate"],
        "demand_per_plant": 100 * np.expm1(change["demand_per_plant"]),
    }


def _check_stable(economy: TurnoverPrimitives) -> list[str]:
    """Refuse an industry that has no stable path, and warn of one that nothing holds in check."""
    economy._require((*ENTRY, *MARKET_LAW), "A counterfactual")
    effects = economy._profit_by_type()[:, 1]
    if effects.min() < 0:
        raise EstimationError(
            f"demand_effect is {effects.min():.3g}, below zero: losing rivals would make "
            "plants leave faster, so the industry would collapse. The data say little about it "
            "when years are few: hold it at a value from elsewhere with "
            "fixed={'demand_effect': ...}."
        )
    for name in ("market_persistence", "productivity_persistence"):
        if abs(getattr(economy, name)) >= 1:
            raise EstimationError(
                f"{name} is {getattr(economy, name):.3g}, so that law is explosive and the "
                "industry has no stable path. Supply a value between -1 and 1 with "
                f"laws={{'{name}': ...}}."
            )
    if effects.any():
        return []
    return [
        "demand_effect is 0, so plants do not feel their rivals, nothing limits entry, and the "
        "response of the number of plants is overstated."
    ]
