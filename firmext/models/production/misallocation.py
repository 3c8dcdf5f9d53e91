"""The dispersion of revenue productivity, and the gain from ending it (Hsieh and Klenow 2009).

With output Y, a Cobb-Douglas bundle of inputs X under constant returns, and a demand elasticity s:

    TFPR = Y / X,    TFPQ = Y^(s / (s - 1)) / X
"""

from __future__ import annotations

from dataclasses import field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel, select
from firmext.data.factors import group_codes
from firmext.data.periods import on_axis
from firmext.disclosure import MIN_PLANTS, count_plants
from firmext.errors import SpecificationError, announce
from firmext.estimation.groups import group_columns
from firmext.estimation.result import Result
from firmext.figures import Figure, new_figure
from firmext.models.production.averages import quantiles
from firmext.models.production.fit import Fit
from firmext.models.production.link import Fits, Pooled
from firmext.models.production.markups import require_level
from firmext.models.production.specification import Roles
from firmext.records import PLANT_DATA, Bools, Floats, Ints

_NAMES = ("gain", "tfpr_sd", "tfpq_sd")
_PERCENTILES = np.array([0.75, 0.9, 0.25, 0.1])
_PARTS = 20  # the jackknife leaves out one of this many parts of the plants at a time


class Misallocation(Result):
    """From ``ProductionResult.misallocation``. It has all that a ``Result`` has.

    ``params`` are means over the years of the ``gain`` in percent, and of the standard deviations
    of log TFPR and log TFPQ within industries.

    Attributes
    ----------
    frame : DataFrame
        By year: the ``plants``, those three with the gain's standard error, and the distances
        between percentiles of log TFPR.
    by_row : DataFrame
        Each plant-year's log ``tfpr`` and ``tfpq`` against its industry's, on the index of the
        panel's frame; NaN where a row was dropped or trimmed.

    Examples
    --------
    >>> from firmext.models.production.demo import simulate
    >>> panel = fx.Panel(simulate(300, 8), entity="plant", time="year")
    >>> inputs = dict(free="log(workers)", state="log(capital)", proxy="log(materials)")
    >>> result = fx.ProductionFunction(panel, output="log(value_added)", **inputs).fit()
    >>> result.misallocation(panel).frame

    References
    ----------
    Hsieh and Klenow (2009).
    """

    frame: pd.DataFrame
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    by_row: pd.DataFrame | None = field(default=None, metadata=PLANT_DATA)

    def figures(self) -> dict[str, Figure]:
        """The dispersions and the gain, by year."""
        figure, (left, right) = new_figure(1, 2)
        frame, years = self.frame, on_axis(self.frame.index)
        for name in ("tfpq", "tfpr"):
            left.plot(years, frame[f"{name}_sd"], "o-", markersize=3, label=f"log {name.upper()}")
        left.margins(y=0.2)
        left.set(title="Dispersion within industries", ylabel="standard deviation", ylim=(0, None))
        left.legend(frameon=False)
        right.errorbar(years, frame["gain"], 2 * frame["gain_error"], fmt="o-", markersize=3)
        right.set(title="Gain from equal TFPR, ± 2 errors", ylabel="% of output", ylim=(0, None))
        for axes in (left, right):
            axes.locator_params(axis="x", integer=True, nbins=6)
        return {"by_year": figure}

    def _answer(self) -> str:
        return (
            "With revenue productivity made equal within industries, the same inputs would yield "
            f"more output by {self._stated('gain', '{}%')}."
        )

    def _statistics(self) -> dict[str, object]:
        options = self.specification["columns"]
        return {
            "Output": options["value_added"] or "that of the production function",
            "Demand elasticity": f"{options['demand_elasticity']:g}",
            "Trimmed": f"{options['trim']:.1%} of each tail of TFPR and of TFPQ, in each period",
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"by_year": self.frame, **self.details}

    def _definitions(self) -> dict[str, str]:
        return {
            "gain": "rise in output if TFPR were equal within each industry, in percent",
            "gain_error": "its standard error",
            "tfpr_sd": "standard deviation of log revenue productivity within industries",
            "tfpq_sd": "the same for log physical productivity",
            "tfpr_75_25": "75th less 25th percentile of log TFPR",
            "tfpr_90_10": "90th less 10th percentile of log TFPR",
        }

    def _captions(self) -> dict[str, str]:
        return {
            "by_year": "Industries count by their shares of output.",
            "by_group": "Each group alone: means over the years.",
        }


class _Industries(Pooled):
    """The usable plant-years, in cells of one industry and year."""

    def __init__(self, fits: Fits, panel: Panel, names: list[str], options: dict[str, Any]) -> None:
        value_added, self.elasticity = options["value_added"], options["demand_elasticity"]
        sample = select(panel, [value_added] if value_added else [])
        super().__init__(fits, sample)
        logs = self.gathered(partial(_logs, names))
        faults, industry = {}, self.group
        if value_added:
            faults[f"{value_added} is not positive"] = sample[value_added] <= 0
            logs[0] = np.log(sample[value_added].clip(1e-300))
        if options["by"]:
            codes = group_codes(group_columns(panel, options["by"]))[sample.positions]
            faults["its industry is missing"] = codes < 0
            industry = codes * len(fits.each) + self.group
        usable = self._keep(faults, "Check value_added= and by=.")

        cells = industry[usable] * self.periods.size + self.period
        _, start, self.cell = np.unique(cells, return_index=True, return_inverse=True)
        #: Of each cell: the fit that gives its shares, and its year.
        self.fit, self.year = self.group[start], self.period[start]
        self._by_year = [np.flatnonzero(self.period == each) for each in range(self.periods.size)]
        logs, self.counts = logs[:, usable], self.weights.by_row
        logs -= logs.mean(axis=1, keepdims=True)
        self.output, self.inputs, self.levels = logs[0], logs[1:], np.exp(logs) * self.counts

    def elasticities(self, names: list[str], part: Ints, count: int) -> Floats:
        """As (parts + 1, fits, inputs): without each part's influence on them, and as they are."""
        found = np.zeros((count + 1, len(self.links), len(names)))
        for number, link in enumerate(self.links):
            fit, plants = link.fit, link.plants
            places = [len(fit.estimator.names) + fit.variables.roles.inputs.index(n) for n in names]
            influence = fit.influence.on_parameters @ fit.jacobian[places].T * count / (count - 1)
            own = np.where(plants < 0, np.arange(plants.size) % count, part[plants])
            found[:, number] = fit.values[places]
            np.subtract.at(found[:, number], own, influence)
        return found

    def gaps(self, shares: Floats, kept: Bools) -> tuple[Floats, Floats, Floats]:
        """Log TFPR and TFPQ against the industry's own, and each industry's output."""
        cell, power, shares = self.cell, 1 / (self.elasticity - 1), shares[self.fit].T
        totals = np.array([np.bincount(cell, each * kept, self.year.size) for each in self.levels])
        logs = np.log(np.where(totals > 0, totals, 1))
        tfpr = self.output - (logs[0] - (shares * logs[1:]).sum(axis=0))[cell]
        for share, values in zip(shares, self.inputs, strict=True):
            tfpr -= share[cell] * values
        plants = np.log(np.bincount(cell, self.counts * kept, self.year.size).clip(1e-300))
        return tfpr, tfpr + power * (self.output - (logs[0] - plants)[cell]), totals[0]

    def trimmed(self, shares: Floats, kept: Bools, trim: float) -> Bools:
        """Without the tails of either gap, over all the industries of a year."""
        gaps, inside = self.gaps(shares, kept)[:2], kept.copy()
        for rows in (each[kept[each]] for each in self._by_year):
            if tail := int(trim * rows.size):
                for values in (each[rows] for each in gaps):
                    low, high = np.partition(values, [tail, -tail - 1])[[tail, -tail - 1]]
                    inside[rows[(values < low) | (values > high)]] = False
        return inside

    def measures(self, shares: Floats, kept: Bools, into: Ints) -> Floats:
        """The gain and the two dispersions, for the cells that share each value of ``into``."""
        (tfpr, tfpq, output), counts, size = self.gaps(shares, kept), self.counts * kept, into.size
        plants, power = np.bincount(self.cell, counts, size), self.elasticity - 1
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = np.bincount(self.cell, counts * np.exp(power * tfpq * kept), size) / plants
            sums = [output * np.nan_to_num(np.log(mean)) / power]
            for gaps in (tfpr, tfpq):
                first, second = (np.bincount(self.cell, counts * x, size) for x in (gaps, gaps**2))
                sums.append(np.nan_to_num(second - first**2 / plants).clip(0))
            gain, *variances = (
                np.bincount(into, each) / np.bincount(into, total)
                for each, total in zip(sums, (output, plants, plants), strict=True)
            )
        return np.column_stack([100 * np.expm1(gain), *np.sqrt(variances)])


def misallocation(
    fits: Fits, panel: Panel, options: dict[str, Any], min_plants: int
) -> Misallocation:
    names, given = _checked(options, fits.each[0].variables.roles)
    rows = _Industries(fits, panel, names, options)
    sample, period, index = rows.sample, rows.period, rows.index

    # A jackknife: the measures without each part of the plants in turn, and last with them all.
    count = min(_PARTS, rows.weights.n_clusters)
    part, shape = rows.weights.clusters % count, (count + 1, len(fits.each), 1)
    shares = np.tile(given, shape) if given else rows.elasticities(names, part, count)
    shares, measures = shares / shares.sum(axis=2, keepdims=True), []
    for left_aside, own in enumerate(shares):
        kept = rows.trimmed(own, part[sample.plant] != left_aside, options["trim"])
        measures.append(rows.measures(own, kept, rows.year))
    yearly, errors = measures[-1], np.std(measures[:-1], axis=0) * np.sqrt(count - 1)

    # The means rest only on years that may be shown, or they would give the others away.
    output, plants = rows.levels[0] * kept, np.bincount(period[kept], minlength=len(yearly))
    behind = count_plants(None, period, output)
    shown = (behind >= MIN_PLANTS) & np.isfinite(errors).all(axis=1)
    means = shown / (shown.sum() or np.nan) @ np.nan_to_num(measures)

    gaps = np.where(kept, rows.gaps(shares[-1], kept)[:2], np.nan)
    ends = quantiles(gaps[0, kept], rows.counts[kept], period[kept], _PERCENTILES)
    labels = ["gain", "gain_error", *_NAMES[1:], "tfpr_75_25", "tfpr_90_10"]
    columns = [yearly[:, 0], errors[:, 0], yearly[:, 1:], ends[:, :2] - ends[:, 2:]]
    frame = pd.DataFrame(np.column_stack(columns), index, labels)
    frame.insert(0, "plants", plants)
    of_frame = [behind, behind, plants, plants, -(-plants // 2), -(-plants // 5)]
    details, plants_behind = {}, {"frame": pd.DataFrame(np.transpose(of_frame), index, labels)}
    if (keys := fits.groups) is not None:
        into = rows.fit * index.size + rows.year
        cells = pd.DataFrame(rows.measures(shares[-1], kept, into), columns=_NAMES)
        table = cells.groupby(cells.index // index.size).mean().reindex(range(keys.size))
        sizes = count_plants(sample.plant, rows.group, output, keys.size)
        details["by_group"] = table.set_axis(keys)
        plants_behind["details/by_group"] = pd.Series(sizes, keys)
    by_row = map(sample.on_frame, gaps, ("tfpr", "tfpq"))
    announce(fits.left_out)
    return Misallocation(
        title="Misallocation: Hsieh-Klenow",
        names=_NAMES,
        estimates=means[-1],
        covariance=np.cov(means[:-1].T, ddof=0) * (count - 1),
        degrees_of_freedom=np.full(len(_NAMES), count - 1.0),
        cov_type=f"jackknife of {count} parts of the sample, with the production function's error",
        nobs=int(kept.sum()),
        sample_plants=sample.n_plants,
        dropped=sample.dropped | ({} if kept.all() else {"trimmed": int(np.sum(~kept))}),
        warnings=tuple(fits.left_out),
        notes=(
            f"The bundle of inputs is a Cobb-Douglas in {', '.join(names)}, whose "
            f"{'given shares' if given else 'mean elasticities'} are scaled to sum to one.",
            "Errors of measurement, ex-post shocks and costs of adjustment all count as "
            "misallocation here. Compare years and industries more than levels.",
        ),
        specification={"columns": options},
        data_hash=sample.data_hash(),
        frame=frame,
        details=details,
        by_row=pd.concat(by_row, axis=1),
        plants_behind=plants_behind,
        min_plants=checks.whole("min_plants", min_plants),
    )


def _logs(names: list[str], fit: Fit) -> list[Floats]:
    return [fit.variables.output, *(fit.variables.inputs[name] for name in names)]


def _checked(options: dict[str, Any], roles: Roles) -> tuple[list[str], list[float]]:
    """The inputs of the bundle, and their shares if the user gave them."""
    if checks.finite("demand_elasticity", options["demand_elasticity"]) <= 1:
        raise SpecificationError("demand_elasticity must be above 1. Hsieh and Klenow take 3.")
    if not 0 <= checks.finite("trim", options["trim"]) <= 0.2:
        raise SpecificationError("trim is the share of each tail, from 0 to 0.2: 1% is 0.01.")
    names = roles.inputs
    if options["value_added"] is not None:
        require_level("value_added", options["value_added"], roles)
        names = [name for name in names if name != roles.proxy]
    shares = checks.named_numbers("shares", options["shares"], roles.inputs)
    return list(shares or names), [checks.positive(f"shares[{n!r}]", x) for n, x in shares.items()]
