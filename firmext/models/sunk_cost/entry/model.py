"""``ExportEntry``: the costs of exporting, on a panel of real plants."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from firmext.data import Panel, Sample
from firmext.errors import DataError, EstimationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.least_squares import trend_correlation
from firmext.estimation.model import Inference
from firmext.estimation.weights import Weights
from firmext.models.sunk_cost.base import ExportModel
from firmext.models.sunk_cost.entry.economy import ExportEntryEconomy
from firmext.models.sunk_cost.entry.likelihood import EntryEstimate
from firmext.models.sunk_cost.entry.problem import EFFECT, SCALES, EntryOptions, EntryProblem
from firmext.models.sunk_cost.entry.report import build_result
from firmext.models.sunk_cost.exchange_rate import Law
from firmext.models.sunk_cost.observed import Observed, check_identified, observe
from firmext.models.sunk_cost.structure import LAWS, TREND, stem
from firmext.records import Floats

_FEWEST_YEARS = 5  # for the exchange rate's effect, which leaves three degrees of freedom
_WIDEST_SIZES = 40  # in logs


class ExportEntry(ExportModel):
    """The sunk and fixed costs of exporting, for plants that differ in size.

    Log export profit is linear in size and the exchange rate, plus a persistent state of demand.
    Exports show it with noise. Each year plants draw their costs, and look ahead when they choose.

    Parameters
    ----------
    panel : Panel
        One industry, with its non-exporters.
    exports : str
        Real export revenue or profit, as a level. 0 means none, and an empty cell unknown.
    exchange_rate : str, optional
        The log real exchange rate, where up is an appreciation. Its effect is estimated only if
        there are five years or more, over which it does not follow a trend.
    size : str, optional
        A log, such as that of home sales or workers. A plant keeps its first known value, and so
        does each of its histories after a gap.
    controls : list of str
        Other columns that shift log profit. Plants expect their values to last. A factor gets
        dummies.
    revenue, variable_cost : str, optional
        Total revenue and total variable cost, from whose mean margin the demand elasticity follows.

    Examples
    --------
    >>> panel = fx.ExportEntryEconomy().simulate(plants=500, years=7)
    >>> result = fx.ExportEntry(panel, exports="exports", size="size").fit(starts=1)
    >>> result.params["sunk_cost"]

    References
    ----------
    Das, Roberts and Tybout (1998); Aw, Roberts and Xu (2011); Ruhl and Willis (2017).
    """

    Options = EntryOptions
    Economy = ExportEntryEconomy

    def __init__(
        self,
        panel: Panel,
        *,
        exports: str,
        exchange_rate: str | None = None,
        size: str | None = None,
        controls: str | Sequence[str] = (),
        revenue: str | None = None,
        variable_cost: str | None = None,
    ) -> None:
        columns = {
            "exports": exports,
            "exchange_rate": exchange_rate,
            "size": size,
            "revenue": revenue,
            "variable_cost": variable_cost,
        }
        reserved = [*SCALES, *LAWS, TREND, "discount", "level", "young"]
        super().__init__(panel, columns, {"controls": controls}, reserved)

    def fit(
        self,
        *,
        discount: float = 0.9,
        demand_elasticity: float | None = None,
        trend: bool = False,
        types: int = 1,
        varying: str | Sequence[str] | None = None,
        laws: Mapping[str, float] | None = None,
        law_years: str | None = None,
        law_trend: bool = False,
        correct_bias: bool = True,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        starts: int = 4,
        tol: float = 1e-6,
        max_iter: int = 200,
        cov_type: str = "sandwich",
        year_shocks: bool = True,
        misfit: str = "refuse",
        weights: str | None = None,
        cluster: str | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """Estimate the profit process and the costs by maximum likelihood.

        Parameters
        ----------
        discount : float
        demand_elasticity : float, optional
            Profit is exports over this. Without it, costs are in the units of exports.
        trend : bool
            Whether log profit has a trend, which plants do not expect to go on.
        types : int
            Hidden, permanent types of plant.
        varying : list of str
            The parameters in which they differ: by default, ``sunk_cost``.
        laws : dict
            Values of the exchange rate's law that are known, as in ``economy.laws``.
        law_years : {"sample", "all"}, optional
            By default that law uses every year of any table that the rate was joined from.
        law_trend : bool
            Whether that law is fitted about a trend, whose last point is then the mean.
        correct_bias : bool
            Whether to remove the bias of least squares from that law's persistence.
        fixed, start : dict
            Parameters to hold, and values to start from. Hold ``exchange_rate_effect`` to use a
            value from elsewhere when the years cannot give one.
        starts : int
            Searches, of which the highest is kept. Any ``start`` is the first.
        tol, max_iter
            A search stops when its score statistic is below ``tol``, or warns at ``max_iter``.
        cov_type : {"sandwich", "outer_product", "hessian"}
            Only the sandwich does not take the model to be true.
        year_shocks : bool
            Whether errors allow for shocks to exports that a year's plants share.
        misfit : {"refuse", "warn"}
            Whether a gross gap between the model and the data stops counterfactuals.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. The seed also serves the
            simulations that check the fit.

        Returns
        -------
        ExportEntryResult

        Raises
        ------
        DataError
            If no plant enters or none leaves, or the exchange rate differs within a year.
        """
        return self._run(locals())

    def _prepare(self, panel: Panel, options: EntryOptions) -> EntryProblem:
        sample, columns = self._select(panel), self._columns
        name, rate = columns["size"], columns["exchange_rate"]
        size = _first_known(sample, name) if name else np.zeros(len(sample))
        faults = {f"{name} is missing or unusable in all of a plant's years": np.isnan(size)}
        observed = observe(sample, columns, options, faults)
        size, slopes, notes = size[np.isin(sample.rows, observed.sample.rows)], {}, []
        if np.ptp(size) > _WIDEST_SIZES:
            raise DataError(
                f"size={name!r} must be a log, but its values are too far apart. Write "
                f"'log({name})'."
            )
        if name:
            centre = round(size[observed.starts].mean())
            size = slopes["size_effect"] = size - centre
            notes.append(f"Size is {name} in a plant's first year, less {centre}.")
        slopes |= observed.controls
        held = set(map(stem, options.fixed))
        if why := rate and EFFECT not in held and _why_no_effect(observed):
            notes.append(
                f"{why} So its effect is left out, and a depreciation needs your value: "
                f"fixed={{{EFFECT!r}: ...}}."
            )
        with_rate, law = bool(rate) and not why, None
        if with_rate:
            law = self._law(observed, options)
        elif rate:
            with suppress(EstimationError):
                law = self._law(observed, options)
        elif len(options.laws) == len(LAWS):
            law = Law.given(options.laws | {"exchange_rate_mean": 0.0})
        in_rate = {EFFECT: observed.exchange_rate[observed.period]} if with_rate else {}
        check_identified(observed, slopes | in_rate, held)
        observed = replace(observed, notes=notes + observed.notes)
        regressors = {"profit_level": np.ones(size.size)} | slopes
        return EntryProblem(observed, options, law, with_rate, size, regressors)

    @classmethod
    def _estimate(cls, data: Any, options: Any, weights: Weights, start: Any = None) -> Any:
        return EntryEstimate(data, weights.by_plant, start)

    def _report(self, data: Any, estimate: Any, options: Any, inference: Inference) -> Any:
        return build_result(estimate, inference)

    @classmethod
    def _fit_simulated(
        cls, economy: Any, panel: Panel, simulated: Mapping[str, Any], options: dict[str, Any]
    ) -> Any:
        varying = [name for name in SCALES if np.ptp(getattr(economy, name) or 0)] or None
        known = {"discount": economy.discount, "laws": economy.laws, "varying": varying}
        known["types"] = len(economy.type_shares)
        if simulated.get("revenue"):
            known["demand_elasticity"] = economy.demand_elasticity
        model = cls(
            panel,
            exports="exports",
            exchange_rate=None if economy.exchange_rate_effect is None else "exchange_rate",
            size="size" if np.ptp(economy.sizes) else None,
            controls=["class_shift"] * bool(np.ptp(economy.class_shifts or 0)),
        )
        return model.fit(**known | options)


def _first_known(sample: Sample, name: str) -> Floats:
    """By row: its history's first value that is known, or else its plant's."""
    values, found = sample[name], np.full(len(sample), np.nan)
    known = np.flatnonzero(~np.isnan(values))
    for unit in np.array([sample.plant, np.cumsum(~sample.has_lag)]):
        units, first = np.unique(unit[known], return_index=True)
        by_unit = np.full(unit[-1] + 1, np.nan)
        by_unit[units] = values[known[first]]
        found = np.where(np.isnan(by_unit[unit]), found, by_unit[unit])
    return found


def _why_no_effect(observed: Observed) -> str | None:
    """Why the years cannot identify the exchange rate's effect, if they cannot."""
    seen = np.unique(observed.period[observed.exports])
    rates = observed.exchange_rate[seen]
    if seen.size < _FEWEST_YEARS + (TREND in observed.controls):
        return f"The exchange rate is seen with exports in only {seen.size} years."
    if np.ptp(rates) < 1e-9:
        return "The exchange rate does not vary."
    if correlation := trend_correlation(rates, seen):
        return (
            f"The exchange rate's correlation with the year is {correlation:.2f}, like a trend's."
        )
    return None
