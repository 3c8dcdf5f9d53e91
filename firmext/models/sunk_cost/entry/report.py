"""``ExportEntryResult``, and how an estimate becomes one: its economy, tables and warnings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field, replace

import numpy as np
import pandas as pd
import scipy

from firmext.estimation.mixture import by_plant_and_type
from firmext.estimation.model import Inference
from firmext.estimation.two_step import derived_in_logs
from firmext.models.sunk_cost.entry.economy import ExportEntryEconomy
from firmext.models.sunk_cost.entry.likelihood import EntryEstimate
from firmext.models.sunk_cost.entry.problem import Plant
from firmext.models.sunk_cost.entry.solution import DEMAND
from firmext.models.sunk_cost.population import nearest_nodes, normal_groups, ranked_groups
from firmext.models.sunk_cost.result import RUNS, ExportResult, Report
from firmext.records import PLANT_DATA, Floats, Ints

_CLASSES = 16
_DEFINITIONS = {
    "profit_level": "mean log export profit, at the central size and the mean exchange rate",
    "size_effect": "elasticity of export profit in a plant's size",
    "entry_year_effect": "log shortfall (if negative) of exports in the year of entry",
    "persistence": "autocorrelation of a plant's export demand",
    "shock_sd": "s.d. of the yearly shock to log demand",
    "noise_sd": "s.d. of the noise in log exports, on which plants do not act",
    "sunk_cost": "mean of a non-exporter's yearly draw of the entry cost, in the units of profit",
    "fixed_cost": "median of the yearly draw of the fixed cost, in the units of profit",
    "fixed_cost_sd": "s.d. of the log of that draw",
    "second_year_factor": "multiplies the fixed cost in the year after entry",
    "first_year_constant": "of the probit for exporting in a plant's first year",
    "first_year_size": "that probit's slope in size",
    "first_year_slope": "its slope in demand, in stationary standard deviations",
    "sunk_cost_paid": "mean sunk cost among the plants that enter",
    "fixed_cost_paid": "mean fixed cost among older exporters that stay",
    "type_share": "share of plants of that hidden type",
}


class ExportEntryResult(ExportResult):
    """The result of ``ExportEntry.fit``.

    Attributes
    ----------
    economy : ExportEntryEconomy
        The fitted model, starting from the sample's last year.
    loglik : float
        Of log exports and choices together.
    costs : DataFrame or None
        What plants pay beside what they draw, with 95% intervals: see ``ExportEntrySolution``.
    type_probabilities : DataFrame or None
        With hidden types, each plant's probability of each, given its whole history.
    n_plants, entries, exits : int

    Examples
    --------
    >>> panel = fx.ExportEntryEconomy().simulate(plants=500, years=7)
    >>> result = fx.ExportEntry(panel, exports="exports", size="size").fit(starts=1)
    >>> result.costs
    """

    economy: ExportEntryEconomy
    #: Each control's mean in each of the economy's classes.
    class_traits: dict[str, Floats]
    type_probabilities: pd.DataFrame | None = field(default=None, metadata=PLANT_DATA)

    @property
    def costs(self) -> pd.DataFrame | None:
        return self.findings.get("costs")

    def _answer(self) -> str:
        if self.costs is None:
            return ""
        if np.isinf(self.costs["upper"].iloc[0]):
            return "These data do not bound the sunk cost. Pool industries, or hold parameters."
        rows = self.costs[["estimate", "lower", "upper"]].to_numpy()[:2]
        drawn, paid = ("{} (95% interval {} to {})".format(*map(_rounded, row)) for row in rows)
        return (
            f"The mean sunk cost that a non-exporter draws is {drawn}, in the units of profit. "
            f"Those that enter have drawn less, and pay {paid} on average."
        )

    def _captions(self) -> dict[str, str]:
        return {
            "costs": "What plants draw, and what is paid by those that export in the year after "
            "the sample.",
            "types": "The fit by number of hidden types. The lowest BIC is preferred.",
        } | super()._captions()

    def _definitions(self) -> dict[str, str]:
        return super()._definitions() | _DEFINITIONS

    def _economy_at(self, values: dict[str, float]) -> ExportEntryEconomy:
        return _at(self.economy, values, self.class_traits)


def _rounded(value: float) -> str:
    """To three digits, with no exponent."""
    return format(float(f"{value:.3g}"), ",g" if value < 1e5 else ",.0f")


def _at(economy: ExportEntryEconomy, values: Mapping, traits: Mapping) -> ExportEntryEconomy:
    """The economy at values that are named as a fit's. ``traits`` are its classes' controls."""
    changes = {name: x for name, x in values.items() if name not in traits}
    if traits:
        changes["class_shifts"] = tuple(np.dot([values[n] for n in traits], [*traits.values()]))
    return economy._changed(changes)


def build_result(fit: EntryEstimate, inference: Inference) -> ExportEntryResult:
    report, scales = Report(fit, inference), fit.maximum.likelihood.parameters.scales
    economy, traits = _economy(fit, inference.weights.by_row)
    if fit.converged:
        simulated = _simulated(fit)
        report.add_fit(simulated, from_first_year=False)
        advice = "Try another column for size=, controls=, trend=True, or types=2."
        report.add_check(simulated, advice)
        report.tables["costs"] = derived_in_logs(
            lambda changes: _at(economy, fit.by_name | changes, traits).solve().costs,
            fit.by_name,
            inference.covariance,
            scales,
            lambda name: not name.startswith(("first_year", "noise", "entry_year")),
        ).rename_axis("cost")
    by_plant = None
    if fit.problem.options.types > 1:
        by_plant = by_plant_and_type(fit.observed.sample, fit.types.probabilities[1])
    return report.result(
        ExportEntryResult,
        economy,
        title="The costs of entering export markets",
        scales=scales,
        class_traits=traits,
        type_probabilities=by_plant,
    )


def _simulated(fit: EntryEstimate) -> Floats:
    generator, types = np.random.default_rng(fit.problem.options.seed), fit.types.by_type
    runs = [fit.likelihood.simulated(values, RUNS, generator) for values in types.values]
    kinds = generator.choice(len(runs), (RUNS, fit.weights.size), p=types.shares)
    return np.choose(kinds[:, fit.observed.sample.plant], runs)


def _economy(fit: EntryEstimate, weights: Floats) -> tuple[ExportEntryEconomy, dict[str, Floats]]:
    """The economy in the sample's last year, and the controls' means in its classes of plants."""
    problem, observed, types = fit.problem, fit.observed, fit.types.by_type
    last, weights = observed.at_the_end, weights[observed.at_the_end]
    levels = problem.levels(fit.likelihood.named(types.values[0]))[last]
    classes = ranked_groups(levels, _CLASSES if np.ptp(levels) else 1)
    shares = np.bincount(classes, weights)
    means = {
        name: np.bincount(classes, weights * x[last]) / shares
        for name, x in problem.regressors.items()
    }
    sizes = means.get("size_effect", np.zeros(shares.size))
    mass = _last_year(fit, weights, classes, sizes, means)
    economy = ExportEntryEconomy(
        exchange_rate_effect=0.0 if problem.with_rate else None,
        size_effect=0.0,
        first_year_size=0.0,
        **problem.known,
        type_shares=tuple(types.shares),
        sizes=tuple(sizes),
        class_shares=tuple(shares / shares.sum()),
        has_rate_law=problem.law is not None,
        demand_elasticity=observed.elasticity,
        initial_year=observed.years[observed.last_period],
        initial_exchange_rate=observed.exchange_rate[observed.last_period] if problem.law else None,
        initial_distribution=mass / mass.sum(),
    )
    traits = {name: means[name] for name in observed.controls}
    return _at(economy, fit.by_name, traits), traits


def _last_year(
    fit: EntryEstimate, weights: Floats, classes: Ints, sizes: Floats, means: dict[str, Floats]
) -> Floats:
    """Its plants by type, status, class and demand. ``means`` are each class's regressors."""
    problem, observed, last = fit.problem, fit.observed, fit.observed.at_the_end
    # Plants that never exported are filtered as if of their class's size, which hides their own.
    by_history = np.zeros(observed.starts.size, dtype=np.intp)
    by_history[observed.history[last]] = classes
    of_row = by_history[observed.history]
    regressors = {name: x[of_row] for name, x in means.items()}
    masked = fit.likelihood.but(problem=replace(problem, size=sizes[of_row], regressors=regressors))
    idle = observed.idle[observed.history[last]]
    status = observed.exports[last] * (2 - problem.entered[last])
    posterior = fit.types.probabilities[1][observed.sample.plant[last]]
    mass = np.zeros((posterior.shape[1], 3, sizes.size, DEMAND.size))
    for kind, values in enumerate(fit.types.by_type.values):
        own, named = weights * posterior[:, kind], fit.likelihood.named(values)
        x, filtered = masked.last_states(values)
        on_nodes = own[idle, None] * filtered[idle] @ nearest_nodes(x, DEMAND)
        np.add.at(mass[kind, 0], classes[idle], on_nodes)

        (x, filtered), sd = fit.likelihood.last_states(values), Plant.of(named).sd
        demand = sd * filtered @ x
        centres = np.sum([named[name] * each for name, each in means.items()], axis=0)
        profits = problem.levels(named)[last] + demand
        variances = sd * sd * filtered @ x**2 - demand**2
        least = (0.6 * sd * (DEMAND[1] - DEMAND[0])) ** 2  # what the nodes can hold
        for chosen in map(np.flatnonzero, (~idle & (status == 0), status > 0)):
            moments = profits[chosen, None], variances[chosen, None, None], weights[chosen]
            group, mean, variance = normal_groups(*moments, np.array([[sd * sd]]), least)
            gaps = sd * DEMAND - np.nan_to_num(mean[group] - centres[classes[chosen], None])
            exponent = np.maximum(-(gaps**2) / variance[group, 0] / 2, -1e4)
            density = own[chosen, None] * scipy.special.softmax(exponent, axis=1)
            np.add.at(mass[kind], (status[chosen], classes[chosen]), density)
    return mass
