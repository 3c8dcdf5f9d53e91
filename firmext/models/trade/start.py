"""Starting values and bounds from the data, in whatever money unit they come."""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from firmext.errors import EstimationError
from firmext.estimation.least_squares import regress
from firmext.models.trade.observed import Observed
from firmext.models.trade.parameters import FACTORS, NAMES, SCALES, Parameters
from firmext.records import Bools

_EXPORTING = ("foreign_demand", "export_shock_sd", "export_fixed_cost", "export_sunk_cost")
_IMPORTING = ("import_effect", "import_fixed_cost", "import_sunk_cost")


def check_identified(observed: Observed, fixed: Collection[str]) -> None:
    """Refuse to estimate a parameter of something that never happens in the data."""
    exports, imports = observed.status % 2 == 1, observed.status >= 2
    ratios = observed.log_ratio[exports]
    lacks = {
        "No plant is seen in two years running": (not observed.continues.any(), NAMES),
        "No plant exports, or all always do": (np.ptp(exports * 1) == 0, _EXPORTING + FACTORS),
        "No plant imports, or all always do": (np.ptp(imports * 1) == 0, _IMPORTING + FACTORS),
        "No plant exits": (
            not (observed.exits == 1).any(),
            ("fixed_cost", "exit_shock_scale", "death_rate"),
        ),
        "Exports are the same share of revenue in every row that has any": (
            ratios.size > 0 and np.ptp(ratios) < 1e-6,
            ("export_shock_sd",),
        ),
    }
    for fault, (holds, needs) in lacks.items():
        if holds and (free := [name for name in needs if name not in fixed]):
            raise EstimationError(
                f"{fault}, so the data cannot identify {', '.join(free)}. Check the columns and "
                "the sample, or hold those parameters with fixed=."
            )


def bounds(observed: Observed) -> dict[str, tuple[float, float]]:
    """Where the search stops. Beyond these, the likelihood is all but flat or the grid fails."""
    home = np.exp(observed.log_home)
    scale = float(np.median(home)) / 100, float(home.mean()) * 1000
    return dict.fromkeys(SCALES, scale) | {
        "persistence": (1e-3, 0.999),
        "death_rate": (1e-5, 0.9),
        "entrant_sd": (0.05, 10.0),
    }


def candidates(
    observed: Observed, discount: float, given: Mapping[str, float]
) -> Iterator[Parameters]:
    """Starting values at several scales of the shocks, which no simple statistic reveals."""
    if len(given) == len(NAMES):
        yield Parameters(**given)
        return
    values = _sales(observed) | dict.fromkeys(FACTORS, 1.0)
    exits = observed.exits[~np.isnan(observed.exits)]
    half = (exits.sum() + 0.5) / (exits.size + 1) / 2  # forced exits, and as many chosen ones
    typical = float(np.exp(np.median(observed.log_home)))
    exporting = _costs(observed, observed.status % 2 == 1, discount)
    importing = _costs(observed, observed.status >= 2, discount)
    mean = float(np.exp(observed.log_home).mean())
    for scale in np.geomspace(3 * typical, 100 * max(mean, typical), 5).tolist():
        trade, leave = (given.get(name, scale) for name in SCALES)
        # The fixed cost at which a typical plant that does not trade exits as often as `half`.
        later = discount * -math.log(half) - math.log((1 - half) / half)
        guess = {
            "fixed_cost": typical + leave * later + trade * (exporting[2] + importing[2]),
            "export_fixed_cost": trade * exporting[0],
            "import_fixed_cost": trade * importing[0],
            "export_sunk_cost": trade * exporting[1],
            "import_sunk_cost": trade * importing[1],
            "trade_shock_scale": trade,
            "exit_shock_scale": leave,
            "death_rate": half,
        }
        yield Parameters(**(values | guess | dict(given)))


def _sales(observed: Observed) -> dict[str, float]:
    """The parameters of revenue and productivity, by regressions that ignore selection."""
    home, now = observed.log_home, np.flatnonzero(observed.continues)
    trend = regress(home, [observed.time], what="the trend of sales").coefficients[1]
    level = home - trend * observed.time
    law = regress(level[now], [level[now - 1]], what="the persistence of sales")
    if law.residual_sd < 1e-3:
        raise EstimationError(
            "Sales at home follow last year's almost exactly, so productivity has no shocks. "
            "Check that revenue is in levels, and is not filled in from other years."
        )
    entrants = level[observed.enters] if observed.enters.sum() >= 10 else level
    ratios = observed.log_ratio[~np.isnan(observed.log_ratio)]
    ratios = ratios if ratios.size else np.zeros(1)
    return {
        "trend": trend,
        "home_demand": entrants.mean(),
        "foreign_demand": entrants.mean() + ratios.mean(),
        "import_effect": 0.0,
        "export_shock_sd": max(ratios.std(), 0.01),
        "persistence": float(np.clip(law.coefficients[1], 0.05, 0.99)),
        "productivity_sd": law.residual_sd,
        "entrant_sd": max(entrants.std(), 0.1),
    }


def _costs(observed: Observed, active: Bools, discount: float) -> tuple[float, float, float]:
    """An activity's fixed cost, sunk cost and option value, in units of the shock's scale.

    They give the observed rates of starting and stopping, if the activity brings no revenue.
    """
    now = np.flatnonzero(observed.continues)
    counts = np.bincount(2 * active[now - 1] + active[now], minlength=4).reshape(2, 2) + 0.5
    (waits, starts), (stops, goes_on) = np.log(counts / counts.sum(axis=1, keepdims=True))
    return discount * (waits - stops) - (goes_on - stops), goes_on - stops - starts + waits, -waits
