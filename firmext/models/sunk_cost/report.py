"""``SunkCostResult``, and how an estimate becomes one: its economy, its tables and its warnings."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from firmext.disclosure import MIN_PLANTS
from firmext.errors import Diagnostic
from firmext.estimation.display import Statistic
from firmext.estimation.least_squares import trend_correlation
from firmext.estimation.model import Inference
from firmext.models.sunk_cost import structure as at
from firmext.models.sunk_cost.diagnostics import diagnose
from firmext.models.sunk_cost.economy import SunkCostEconomy
from firmext.models.sunk_cost.population import normal_groups
from firmext.models.sunk_cost.problem import SunkCostEstimate
from firmext.models.sunk_cost.result import RUNS, ExportResult, Report
from firmext.models.sunk_cost.solution import Lattice
from firmext.models.sunk_cost.structure import Structure
from firmext.records import Floats, Ints

_TITLES = {"joint": "joint likelihood", "two_step": "two steps"}
_ON_RIDGE = {"sunk_cost", "fixed_cost", "entry_shock_sd"}
_PLANT_EFFECT = 0.99  # a persistence above which a short panel cannot tell x2 from a constant
_CHECKED_ROWS = 50_000  # simulated, for the test of the fit alone


class SunkCostResult(ExportResult):
    """The result of ``SunkCostExport.fit``.

    Attributes
    ----------
    economy : SunkCostEconomy
        The fitted model, starting from the sample's last year.
    loglik : float
        Of log profits and choices together; after a two-step fit, of the choices alone.
    choice_loglik, constant_rates_loglik : float
        That of the choices given the profits, and theirs under constant entry and exit rates.
    n_plants, entries, exits : int

    Examples
    --------
    >>> panel = fx.SunkCostEconomy().simulate(plants=400)
    >>> result = fx.SunkCostExport(panel, exports="exports", exchange_rate="exchange_rate").fit()
    >>> result.tables()["fit_check"]
    """

    economy: SunkCostEconomy
    choice_loglik: float
    constant_rates_loglik: float
    #: Each control's value for each of the economy's types.
    type_traits: dict[str, Floats]

    def _answer(self) -> str:
        low, high = self._solution.hysteresis_band()
        return (
            f"Starting to export costs {self._stated('sunk_cost')}, in the units of profit. At "
            f"yearly profits from {low:,.4g} to {high:,.4g}, a plant keeps whichever status it has."
        )

    def _statistics(self) -> dict[str, object]:
        return super()._statistics() | {
            "Of the choices": Statistic(self.choice_loglik, "{:,.3f}"),
            "At constant rates": Statistic(self.constant_rates_loglik, "{:,.3f}"),
        }

    def _captions(self) -> dict[str, str]:
        return super()._captions() | {
            "discount_profile": "The fit at each discount factor.",
            "grid_spread": "The estimates over redrawn grids of pseudo-random points.",
            "profit_process": "Log profit as an ARMA(2,1), and as two components where it is their "
            "sum. Estimators that use exporters' profits alone ignore selection, and so understate "
            "persistence.",
            "profit_tests": "On export spells. If the process is an ARMA(2,1), third_lag, "
            "ar2_levels, ar3_differences, the Hansen tests and same_roots (GMM against maximum "
            "likelihood) should not reject, but for selection. unit_root, an augmented "
            "Dickey-Fuller test, should.",
            "imputation": "How much of each smoothed component the covariates explain.",
        }

    def _definitions(self) -> dict[str, str]:
        return super()._definitions() | {
            **{f"persistence_{k}": f"autocorrelation of component {k} of log profit" for k in "12"},
            **{f"variance_{k}": f"variance of component {k}'s yearly shock" for k in "12"},
            "sunk_cost": "paid on entry, in the units of profit",
            "fixed_cost": "paid in each year of exporting",
            "stay_shock_sd": "s.d. of the shock to an exporter's costs",
            "entry_shock_sd": "s.d. of the shock to an entrant's costs",
        }

    def _draw_scales(self) -> Mapping[str, str]:
        return at.SCALES

    def _economy_at(self, values: dict[str, float]) -> SunkCostEconomy:
        shifts = np.zeros(len(self.economy.type_shifts))
        shifts += sum(values[name] * traits for name, traits in self.type_traits.items())
        changes = {name: values[name] for name in (*at.PARAMETERS, *at.LAWS)}
        return self.economy.replace(**changes, type_shifts=tuple(shifts))


def build_result(fit: SunkCostEstimate, inference: Inference) -> SunkCostResult:
    options, weights, report = fit.problem.options, inference.weights.by_row, Report(fit, inference)
    choices, benchmark = fit.choice_loglik, _constant_rates_loglik(fit, weights)
    report.warnings += _warnings(fit, choices, benchmark)
    if fit.problem.imputation and options.method == "joint":
        report.notes += ["The joint likelihood needs no imputation, so those columns are not used."]
    if options.diagnostics:
        tables, notes = diagnose(fit)
        report.tables |= tables
        report.notes += notes
    if fit.converged:
        runs = RUNS if options.diagnostics else min(max(_CHECKED_ROWS // weights.size, 2), RUNS)
        simulated = _simulated(fit, runs)
        if options.diagnostics:
            report.add_fit(simulated, from_first_year=True)
        advice = "Try ExportEntry, which allows for plants' size, skewed costs and noisy exports."
        report.add_check(simulated, advice)
    economy, traits = _economy(fit, weights)
    unknown = (_ON_RIDGE if fit.on_ridge else set()) - options.fixed.keys()
    return report.result(
        SunkCostResult,
        economy,
        title=f"Sunk costs of exporting: {_TITLES[options.method]}",
        estimates=np.where([name in unknown for name in fit.by_name], np.nan, fit.values),
        choice_loglik=choices,
        constant_rates_loglik=benchmark,
        type_traits=traits,
    )


def _economy(fit: SunkCostEstimate, weights: Floats) -> tuple[SunkCostEconomy, dict[str, Floats]]:
    """The economy in the sample's last year, and the traits of the types that it has then."""
    observed, options, s = fit.observed, fit.problem.options, Structure.of(fit.named)
    (rows, means, covariances, others), shifts = fit.last_states(), observed.shifts(fit.named)
    types = observed.cell_type[observed.histories.cell]
    out, exporting = (
        _smoothed(s, shifts, types[rows[own]], means[own], covariances[own], weights[rows[own]])
        for own in (~observed.exports[rows], observed.exports[rows])
    )
    mass = np.stack([out + others, exporting], axis=1)
    counts = np.bincount(types[observed.at_the_end])
    present = np.flatnonzero(counts >= min(MIN_PLANTS, counts.max()))  # rarer ones would be named
    mass = mass[present] / mass[present].sum()
    economy = SunkCostEconomy(
        **s._asdict(),
        demand_elasticity=observed.elasticity,
        type_shifts=tuple(shifts[present].tolist()),
        type_shares=tuple(mass.sum(axis=(1, 2, 3)).tolist()),
        grid=options.grid,
        points=options.plan.points,
        sequence=options.sequence,
        grid_seed=options.seed,
        initial_year=int(observed.years[observed.last_period]),
        initial_exchange_rate=float(observed.exchange_rate[observed.last_period]),
        initial_distribution=mass,
    )
    return economy, dict(zip(observed.controls, observed.traits[present].T.copy(), strict=True))


def _smoothed(
    s: Structure, shifts: Floats, types: Ints, means: Floats, covariances: Floats, weights: Floats
) -> Floats:
    """Plants of one status on ``INITIAL_AXES``, by type, from the moments of their components."""
    nodes, to_sum = Lattice.initial(s), np.array([[1.0, 0], [1, 1]])
    one, two = nodes.x1[:, None], nodes.x2
    means = means @ to_sum.T + np.outer(shifts[types], [0, 1])
    covariances = to_sum @ covariances @ to_sum.T
    prior = to_sum @ np.diag(np.square(s.stationary_sds[:2])) @ to_sum.T
    least = [(0.6 * (x[1] - x[0])) ** 2 for x in (nodes.x1, nodes.x2)]  # what the nodes can hold
    group, mean, covariance = normal_groups(means, covariances, weights, prior, least[1])
    (first, cross), (_, total) = covariance.transpose(1, 2, 0)[..., None, None]
    given = np.maximum(first - cross**2 / total, least[0])  # the variance of x1, given the sum
    mass = np.zeros((shifts.size, one.size, two.size))
    for kind in np.unique(types):
        centre = np.nan_to_num(mean - [0, shifts[kind]]).T[..., None, None]
        gaps = one + two - centre[1]
        exponent = gaps**2 / total + (one - centre[0] - cross / total * gaps) ** 2 / given
        density = np.exp(np.maximum(exponent.min((1, 2), keepdims=True) - exponent, -200) / 2)
        by_group = np.bincount(group, weights * (types == kind))
        mass[kind] = np.tensordot(by_group / density.sum(axis=(1, 2)), density, 1)
    return mass


def _simulated(fit: SunkCostEstimate, runs: int) -> Floats:
    """Log profits by run and row, from each history's first status and components."""
    observed, s, tabulator = fit.observed, Structure.of(fit.named), fit.tabulator
    generator, means = np.random.default_rng(fit.problem.options.seed), observed.means(fit.named)
    choices = tabulator.choices(fit.named, tabulator.layout(s), scores=None, first_year=False)
    x = fit.first_states(generator, runs)
    status = np.repeat(observed.exports[observed.starts, None], runs, axis=1)
    rho, shock = (np.array(each[:2])[:, None, None] for each in (s.persistences, s.shock_sds))
    simulated, cells = np.empty((runs, observed.age.size)), observed.histories.cell
    groups = 2 * (observed.period * means.size + cells) + (observed.age == 0)
    order = np.argsort(groups, kind="stable")  # by year, then by cell, and with first years last
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        own, cell = observed.history[rows], cells[rows[:1]]
        here, was_in = x[:, own], status[own]
        if observed.age[rows[0]]:
            x[:, own] = here = rho * here + shock * generator.standard_normal(here.shape)
            probability = np.empty(was_in.shape)
            for past, alike in ((at.WAS_OUT, ~was_in), (at.WAS_IN, was_in)):
                if count := np.count_nonzero(alike):
                    group = cell, np.array([past]), np.array([1]), np.array([0, count])
                    states = here[0][alike], here[1][alike]
                    probability[alike] = choices.at_points(*group, *states)[0]
            status[own] = generator.random(probability.shape) < probability
        simulated[:, rows] = np.where(status[own], means[cell] + here[0] + here[1], np.nan).T
    return simulated


def _constant_rates_loglik(fit: SunkCostEstimate, weights: Floats) -> float:
    """Of the choices under one entry rate and one exit rate, which the model nests as a limit."""
    counts = np.bincount(2 * fit.observed.past + fit.observed.exports, weights, 6).reshape(3, 2)
    counts = counts if fit.problem.options.method == "joint" else counts[:2]  # no first years
    rates = np.maximum(counts, 1e-300) / counts.sum(axis=1, keepdims=True)
    return float(np.sum(counts * np.log(rates)))


def _warnings(fit: SunkCostEstimate, choices: float, benchmark: float) -> list[str]:
    found, observed = list[str](), fit.observed
    seen = np.unique(observed.period)
    correlation = trend_correlation(observed.exchange_rate[seen], seen)
    if correlation is not None and "exchange_rate_effect" not in fit.problem.options.fixed:
        text = (
            f"The exchange rate's correlation with the year is {correlation:.2f}, so "
            "exchange_rate_effect cannot be told from a trend in profits. Hold it with fixed= to "
            "see what depends on it."
        )
        found.append(Diagnostic("trending_rate", text))
    if fit.converged and fit.by_name["persistence_2"] > _PLANT_EFFECT:
        text = (
            f"persistence_2 is {fit.by_name['persistence_2']:.4f}: the second component is in "
            "effect a plant effect, which hardly ever changes. Long-run figures rest on little."
        )
        found.append(Diagnostic("plant_effect", text))
    if fit.converged and choices < benchmark:
        text = (
            f"The choices' log-likelihood, {choices:,.1f}, is below the {benchmark:,.1f} of "
            "constant entry and exit rates. The model explains who exports no better than they do."
        )
        found.append(Diagnostic("below_constant_rates", text))
    return found
