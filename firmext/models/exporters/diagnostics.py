"""What a user should know about a fit: warnings, and notes that are no cause for alarm.

They rest on the exporters. A result with too few of those may not leave: see ``sample_plants``.
"""

from collections.abc import Iterator

import numpy as np

from firmext.data import Sample
from firmext.errors import Diagnostic
from firmext.estimation.model import Inference
from firmext.models.exporters.specification import FOREIGN, HOME, RATIO
from firmext.models.exporters.stages import NEARLY_AS_LOW, SCAN
from firmext.models.exporters.statistics import Estimate, split
from firmext.models.exporters.steps import COSTS, ITERATION, WIDEST_RATIO
from firmext.models.production.diagnostics import far_draws, few_plants
from firmext.models.production.survival import PROBIT
from firmext.records import Floats

_FEW_EXPORTERS = 30
_RATIOS_DIFFER = 0.05
_LEAST_COST_SHARE = 0.001

_RATIO_MEND = (
    f"It stops after max_iter= steps, or if a ratio leaves the range from "
    f"{1 / WIDEST_RATIO:g} to {WIDEST_RATIO:g}. The estimates rest on the last ratio "
    "and should not be used."
)
_MENDS = {
    COSTS: f"{_RATIO_MEND} Check that costs and exports are in the money of revenue, or hold the "
    f"ratio with fixed={{{RATIO!r}: ...}}.",
    ITERATION: f"{_RATIO_MEND} See tables()['iteration'], and try markup_method='cost'.",
    PROBIT: "Try a lower degree=, or selection=False.",
}


def warnings(estimate: Estimate, sample: Sample, inference: Inference) -> Iterator[str]:
    for name, record in estimate.convergence.items():
        if not record.converged:
            yield record.failure(f"The {name}", _MENDS.get(name, "Try another start= or degree=."))
    yield from few_plants(sample)
    yield from _sample_warnings(estimate, sample)
    if not estimate.valid:
        yield _invalid_markups(estimate)
    yield from _method_warnings(estimate, inference.weights.by_row)
    if estimate.valid:
        yield from _technology_warnings(estimate)
    for name, why in estimate.naive_failures.items():
        yield f"The comparison {name} is NaN. {why}"
    if inference.draws and len(inference.draws.estimates) and estimate.home.search:
        slopes = split(inference.draws.estimates, estimate.by_kind)["slopes"][:, 0]
        if (far := far_draws(slopes)).size:
            yield (
                f"In {far.size:,} of {slopes.size:,} bootstrap draws the slope on capital lies far "
                "from the rest: the second stage has a rival solution. The errors of returns to "
                "scale and the premium include those draws."
            )


def notes(estimate: Estimate) -> Iterator[str]:
    options, roles = estimate.options, estimate.variables.roles
    if names := options.held(roles):
        yield f"These are given, so they have no standard error: {', '.join(names)}."
    if roles.markups:
        yield "Each markup is the mean of its column, over the rows that sell there."
    if options.selection is None and estimate.probit is None:
        yield "The usable rows hold too few exits or survivors for a survival correction."
    if options.largest_share and options.cost_shares != "pooled":
        capped = (estimate.valuation.cost_shares > options.largest_share).any(axis=0)
        if count := np.count_nonzero(capped):
            yield (
                f"In {count:,} rows an input's cost share is over {options.largest_share:g}, and "
                "the input index takes it at that."
            )
    if len(estimate.home.distinct_minima()) > 1:
        yield "The second stage has more than one solution. See tables()['minima']."
    yield "A premium describes exporters, and is not an effect of exporting."


def _sample_warnings(estimate: Estimate, sample: Sample) -> Iterator[str]:
    variables, roles = estimate.variables, estimate.variables.roles
    for name, sales in zip(roles.exports, variables.exports, strict=True):
        if np.unique(variables.plant[sales > 0]).size < _FEW_EXPORTERS:
            yield (
                f"Under {_FEW_EXPORTERS} plants have any {name!r} in a usable row: too few to "
                "trust the markups, the premium or their errors."
            )
    if not variables.years.vary_within(variables.exporting):
        yield (
            "No year has both exporters and other plants, so the premia are NaN. If an empty cell "
            "means no exports, fill it with 0."
        )
    if estimate.options.selection and estimate.probit is None:
        yield (
            "The usable rows do not hold both exits and survivors, so the survival correction was "
            "skipped. That happens if investment is built from next year's capital."
        )
    proxy = sample[roles.proxy]
    for quantity, cost in roles.inputs.items():
        if np.median(sample[cost] / sample[roles.revenue]) < _LEAST_COST_SHARE:
            yield (
                f"In most rows, {cost!r} is under {_LEAST_COST_SHARE:g} times {roles.revenue!r}. "
                "Every estimate is wrong unless it is the whole cost, in the units of revenue."
            )
        if any(np.ptp(proxy - each) < 1e-6 for each in (sample[quantity], np.log(sample[cost]))):
            yield (
                f"The proxy {roles.proxy!r} is also a variable input. It then responds to foreign "
                "demand as well as to productivity, which biases the markups. Use investment."
            )


def _invalid_markups(estimate: Estimate) -> str:
    names = [HOME, *estimate.variables.roles.by_market(FOREIGN)]
    markups = estimate.by_kind["markups"]
    low = " and ".join(np.compress((markups <= 1) & [True, *estimate.low_abroad], names))
    fault = f"No elasticity of demand gives a markup of 1 or less, such as {low} here."
    if not low:
        fault = "The slope on the log home share is not positive, so no finite markup fits."
    text = (
        f"{fault} So the elasticities, the corrected productivity and exporter_premium are NaN. "
        "Likely causes are exporting that responds to home demand, or a proxy that responds to "
        f"foreign demand. If you know a markup, hold it with fixed={{{HOME!r}: ...}}."
    )
    return Diagnostic("invalid_markup", text)


def _method_warnings(estimate: Estimate, weights: Floats) -> Iterator[str]:
    options = estimate.options
    if options.printed_stages:
        yield (
            f"second_stage={options.second_stage!r} follows the paper, but is inconsistent: it "
            "treats this year's export share as unrelated to this year's productivity. Use it only "
            "to compare."
        )
    if options.second_stage == "one_step":
        yield (
            "Last year's capital and investment nearly settle this year's capital, so one "
            "regression hardly identifies its slope. Returns to scale and the premium may be wild."
        )
    if options.markup_method == "iterate":
        by_cost, record = estimate.estimator.ratios_from_costs(weights, np.ones(1))
        gap = (by_cost / estimate.ratios).item() - 1
        if record.converged and abs(np.log1p(gap)) > _RATIOS_DIFFER:
            yield (
                f"The iteration gives one {RATIO}, but costs give another, which differs by "
                f"{gap:+.0%}. The iteration is right only if plants have no shocks of their own to "
                "foreign demand. Prefer markup_method='cost'."
            )


def _technology_warnings(estimate: Estimate) -> Iterator[str]:
    roles, home = estimate.variables.roles, estimate.home
    for name, value in zip(roles.parameters, estimate.by_kind["params"], strict=True):
        if name in roles.state and value < 0:
            yield (
                f"The elasticity of {name!r} is negative, so plants with more of it look more "
                "productive than they are. See tables()['profile'], or hold returns_to_scale with "
                "fixed=."
            )
    if home.fixed_slopes[0] > SCAN[-1]:
        yield (
            f"The slope on capital is over {SCAN[-1]:g}: home sales would rise far more than in "
            "proportion to all the inputs. Returns to scale and the premium are not credible. "
            f"Check that the proxy {roles.proxy!r} moves with productivity."
        )
    minima = home.distinct_minima()
    for slope, criterion in minima[1:]:
        gap = criterion / minima[0, 1] - 1
        sensible = slope >= estimate.valuation.typical_shares.sum()
        if (gap < 0 and not home.by_moments) or (sensible and gap <= NEARLY_AS_LOW):
            verdict = "higher" if gap >= 0 else "lower, but capital's elasticity is negative"
            yield (
                f"The second stage has {len(minima)} solutions. At one that was not chosen, the "
                f"criterion is {abs(gap):.2%} {verdict}. Returns to scale and the premium depend "
                "on the choice. See tables()['minima']; to take another, give its returns_to_scale "
                "as start=."
            )
            break
