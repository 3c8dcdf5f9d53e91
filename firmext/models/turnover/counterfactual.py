"""Experiments: an exchange-rate shock or a change of parameters, against the benchmark."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.counterfactual import Counterfactual
from firmext.models.turnover import figures, names
from firmext.models.turnover.equilibrium import Outcome, Scenario
from firmext.models.turnover.solution import require_known
from firmext.records import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from firmext.models.turnover.economy import TurnoverEconomy

_SHARED = ("grid", "bounds", "discretisation", "interpolation", "exchange_rate_path")
_HORIZON = 25  # beliefs are fitted over at least this many years, however few are shown
_STRONG_RESPONSE = 2
_OTHER_LAW = "_without_market_response"


class TurnoverCounterfactual(Counterfactual):
    """A scenario against the benchmark, a row a year from 0.

    In ``frame``, ``plants``, ``exchange_rate`` and ``demand_per_plant`` are percent changes, the
    three productivities 100 times the change in mean log productivity, and the entry and exit rates
    changes in percentage points.
    """

    levels: pd.DataFrame
    beliefs: pd.DataFrame

    def figures(self) -> dict[str, Figure]:
        return {"paths": figures.scenario_paths(self.frame, _OTHER_LAW, self._shade)}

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
            "paths": "The scenario against the benchmark, averaged over random paths: percent for "
            "the exchange rate, demand and plants; 100 times the change in mean log productivity; "
            "percentage points for entry and exit, which are dated by the year of the decision.",
            "levels": "Plants, mean log productivity and percentage rates in each scenario.",
            "beliefs": "The law of demand per plant that plants believe in each scenario.",
        }


def run_experiment(
    economy: TurnoverEconomy,
    changes: dict[str, Any],
    *,
    depreciation: float,
    permanent: bool,
    years: int,
    paths: int,
    consistent: bool,
    seed: int,
) -> TurnoverCounterfactual:
    _check_changes(changes, consistent)
    size = math.log1p(-depreciation)
    low, high = economy.bounds[2]
    benchmark = economy.replace(
        bounds=(*economy.bounds[:2], (low + min(size, 0), high + max(size, 0)))
    )
    changed = benchmark.replace(**changes)
    warnings = [*_check_stable(benchmark), *_check_stable(changed), *economy.cautions.values()]
    if depreciation and abs(elasticity := market_elasticity(changed)) > _STRONG_RESPONSE:
        warnings.append(
            f"Aggregate demand has a long-run elasticity of {elasticity:.2g} to the exchange rate, "
            "which dominates these paths. If that is not credible, supply market_on_exchange_rate "
            "with laws=; 0 leaves the exchange rate out."
        )
    warnings += changed._grid().warnings(changed.laws)

    horizon = max(years, _HORIZON)
    since = np.arange(horizon + 1) - 1
    shift = size * (since >= 0) * (1 if permanent else np.maximum(1 - since / 4, 0))
    shocks = _balanced_shocks(horizon, paths, seed)

    def compare(law: dict[str, float]) -> dict[str, Outcome]:
        scenarios = {
            "benchmark": Scenario(benchmark.replace(**law), shocks, 0 * shift),
            "scenario": Scenario(changed.replace(**law), shocks, shift),
        }
        return {name: each.outcome(consistent, name) for name, each in scenarios.items()}

    outcomes = compare({})
    differences = _differences(outcomes)
    records = {name: outcome.convergence for name, outcome in outcomes.items()}
    if changed.other_market_law:
        try:
            others = compare(changed.other_market_law)
        except EstimationError as error:
            warnings.append(f"The paths without the market's response are missing. {error}")
        else:
            other = _differences(others)
            differences |= {name + _OTHER_LAW: other[name] for name in ("plants", "productivity")}
            records |= {name + _OTHER_LAW: each.convergence for name, each in others.items()}

    index = pd.RangeIndex(horizon + 1, name="year")
    levels = {
        f"{column}_{name}": outcome.levels[column]
        for column in ("plants", "productivity", "entry_rate", "exit_rate")
        for name, outcome in outcomes.items()
    }
    beliefs = {name: outcome.beliefs for name, outcome in outcomes.items()}
    iteration = "beliefs" if consistent else "values"
    return TurnoverCounterfactual(
        title=_title(changes, depreciation, permanent),
        frame=pd.DataFrame(differences, index).loc[:years],
        levels=pd.DataFrame(levels, index).loc[:years],
        beliefs=pd.DataFrame(beliefs, pd.Index(names.DEMAND_LAW, name="coefficient")),
        convergence={f"{iteration}: {name}": record for name, record in records.items()},
        warnings=tuple(dict.fromkeys(warnings)),
    )


def market_elasticity(economy: TurnoverEconomy) -> float:
    """The long-run elasticity of aggregate demand to the exchange rate."""
    return economy.market_on_exchange_rate / (1 - economy.market_persistence)


def _balanced_shocks(years: int, paths: int, seed: int) -> Floats:
    """Standard normal shocks, (2, years, paths), with as little luck in them as possible.

    Mirrored pairs have a mean of exactly zero. If there are paths enough, the shocks are also made
    exactly uncorrelated and of unit variance, which is most of what the fitted beliefs depend on.
    """
    pairs = (paths + 1) // 2
    half = np.random.default_rng(seed).standard_normal((2 * years, pairs))
    if pairs >= len(half):
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / pairs), half)
    return np.hstack([half, -half]).reshape(2, years, -1)


def _differences(outcomes: dict[str, Outcome]) -> dict[str, Floats]:
    before, after = outcomes["benchmark"].levels, outcomes["scenario"].levels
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


def _check_changes(changes: dict[str, Any], consistent: bool) -> None:
    for name in changes:
        if name in _SHARED:
            raise SpecificationError(
                f"The scenario and the benchmark share {name}, so changes cannot name it. "
                f"Use economy.replace({name}=...).counterfactual(...)."
            )
        if consistent and name in names.DEMAND_LAW:
            raise SpecificationError(
                f"{name} is a belief, which the counterfactual solves for. Change the law of "
                "aggregate demand (market_constant and the like), or pass beliefs='fixed'."
            )


def _check_stable(economy: TurnoverEconomy) -> list[str]:
    """Refuse an industry that has no stable path, and warn of one that nothing holds in check."""
    require_known(economy, (*names.ENTRY, *names.MARKET_LAW), "A counterfactual")
    if economy.demand_effect < 0:
        raise EstimationError(
            f"demand_effect is {economy.demand_effect:.3g}, below zero: losing rivals would make "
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
    if economy.demand_effect > 0:
        return []
    return [
        "demand_effect is 0, so plants do not feel their rivals, nothing limits entry, and the "
        "response of the number of plants is overstated."
    ]


def _title(changes: dict[str, Any], depreciation: float, permanent: bool) -> str:
    parts = [f"{name} = {value}" for name, value in changes.items()]
    if depreciation:
        lasting = "Permanent" if permanent else "Transitory"
        move = "depreciation" if depreciation > 0 else "appreciation"
        parts.insert(0, f"{lasting} {move} of {100 * abs(depreciation):g}%")
    return "; ".join(parts) or "No change"
