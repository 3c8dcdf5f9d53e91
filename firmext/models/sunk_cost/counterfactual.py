"""Both models' experiments: a new exchange-rate regime, believed or not; costs; heterogeneity.

The distribution of plants is carried forward on a lattice, over all paths of the exchange rate. So
its moments have no simulation noise, where a simulated total would rest on its largest plants.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmext import checks
from firmext.data import Panel
from firmext.errors import Diagnostic, SpecificationError, announce
from firmext.estimation.convergence import Convergence
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.economy import Economy
from firmext.estimation.options import Options, checked
from firmext.figures import Figure
from firmext.kernels.memory import require_room
from firmext.kernels.runtime import serial_blas
from firmext.models.sunk_cost import figures
from firmext.models.sunk_cost.solver import Collocation, rate_nodes, require_solved
from firmext.models.sunk_cost.structure import LAWS, check_elasticity, check_ranges, stem
from firmext.records import Floats

_LEVELS = {
    "participation": "plants that export",
    "entry_rate": "non-exporters that start",
    "exit_rate": "exporters that stop",
}
_PARTS = {
    "exports_continuing": "plants that export both in year 0 and now",
    "exports_entrants": "plants that export now, but did not in year 0",
    "exports_quitters": "plants that exported in year 0, but do not now",
}
_OTHERWISE = {
    "if_not_credible": "if plants keep expecting the old exchange rate",
    "if_credible": "if plants believe in the new exchange rate",
    "at_full_heterogeneity": "if plants are as unlike as estimated",
}
_LARGEST = 0.1  # the largest plants are those that sell this share of year 0's exports
_AGREEMENT = 1 / 3  # two changes in exports agree within this share of the larger


class SunkCostCounterfactual(Counterfactual):
    """An experiment's path, a row a year.

    Attributes
    ----------
    frame : DataFrame
        The scenario against the benchmark. ``participation``, ``entry_rate`` and ``exit_rate`` are
        in percentage points, and the rest in percent. A column with a suffix, such as
        ``participation_if_not_credible``, is the same experiment under that other assumption.
        After a fit, exports are NaN in years when their change rests on plants that
        outgrow the sample's largest.
    levels : DataFrame
        The benchmark and the scenario themselves.
    """

    levels: pd.DataFrame

    def _answer(self) -> str:
        year = self.frame.index[-1]
        exports = f", and exports by {self._stated(year, 'exports', '{:+}%')}."
        if np.isnan(self.frame.loc[year, "exports"]):
            exports = ". The data do not settle the change in exports."
        return (
            f"By year {year}, the percentage of plants that export changes by "
            f"{self._stated(year, 'participation', '{:+}')} points{exports}"
        )

    def _figures(self) -> dict[str, Figure]:
        return {"outcome": figures.experiment(self.frame, self._shade)}

    def _headline(self) -> pd.DataFrame:
        shown = [name for name in self.frame if name.startswith("participation")]
        years = self.frame.index
        rows = years.isin([1, 2, 5, 10, 25, years[-1]])
        shown = ["exchange_rate"] * bool(self.frame["exchange_rate"].any()) + shown
        return self.frame.loc[rows, [*shown, "entry_rate", "exit_rate", "exports"]]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"outcome": self.frame, "levels": self.levels}

    def _captions(self) -> dict[str, str]:
        return {
            "outcome": "The scenario against the benchmark, over all paths of the exchange rate.",
            "levels": "Rates in percent, and exports per plant, non-exporters included.",
        }

    def _definitions(self) -> dict[str, str]:
        return {
            "exchange_rate": "the currency's value, % change from the benchmark",
            **{name: f"share of {who}, change in points" for name, who in _LEVELS.items()},
            "exports": "total exports, % change from the benchmark",
            **{name: f"the part of that from {who}" for name, who in _PARTS.items()},
            **{
                f"{a}_{b}": f"{a}, {when}"
                for a in ("participation", "exports")
                for b, when in _OTHERWISE.items()
            },
        }


class Experiment(Options):
    changes: dict[str, float] = checked(checks.named_numbers)
    factors: dict[str, float] = checked(checks.named_numbers)
    depreciation: float = checked(checks.finite)
    permanent: bool = checked(checks.flag)
    credible: bool = checked(checks.flag)
    heterogeneity: float = checked(checks.positive)
    keep: str = checked(checks.one_of, ("median", "mean"))
    years: int = checked(checks.whole)
    seed: int = checked(checks.whole, least=0)

    def _check(self) -> None:
        for name in self.factors.keys() & map(stem, self.changes):
            raise SpecificationError(f"{name} is in both changes and factors. Give it once.")
        if self.depreciation >= 1:
            raise SpecificationError(
                "depreciation is the share of its value that the currency loses, so it must be "
                f"below 1: 0.2 is 20%. Got {self.depreciation}."
            )

    @property
    def title(self) -> str:
        parts = [f"{name} = {value:g}" for name, value in self.changes.items()]
        parts += [f"{name} times {value:g}" for name, value in self.factors.items()]
        if size := self.depreciation:
            kind = "depreciation" if size > 0 else "appreciation"
            parts.append(f"{'lasting' if self.permanent else 'passing'} {kind} of {abs(size):.1%}")
        parts += ["not credible"] * (not self.credible)
        parts += [f"heterogeneity times {self.heterogeneity:g}"] * (self.heterogeneity != 1)
        return f"Exporting with {', '.join(parts) or 'no change'}"


@dataclass(frozen=True)
class World:
    """What happens from year 1 on."""

    economy: Any
    shifts: Floats  #: of the exchange rate, by year
    believed_law: Mapping[str, float]
    #: The ends of the shifts that plants do not expect, over all the worlds of an experiment.
    surprises: tuple[float, float]
    believed_shift: float = 0.0  #: of the rate's mean
    scale: float = 1.0  #: of plants' initial states
    capped: bool = False  #: whether no plant's exports outgrow those of year 0's largest

    def as_believed(self, plant: Any) -> Any:
        """A type's parameters, as its plants take them to be."""
        level = plant.profit_level + plant.exchange_rate_effect * self.believed_shift
        return plant._replace(profit_level=level, **self.believed_law)

    def rates(self, first_gap: float, reach: float) -> tuple[Floats, list[Floats]]:
        """The rate's gap from its mean at each year's nodes, and the transitions into each year.

        ``reach`` is how far a unit of it moves log profit, in units of plants' own shock.
        """
        rho, years = self.economy.exchange_rate_persistence, np.arange(self.shifts.size + 1)
        sds = self.economy.rate_sd * np.sqrt(1 - rho ** (2 * years))
        rule = Collocation(rate_nodes(reach * sds[-1]))
        steps = [rule.transition(rule.nodes, each) for each in rho * sds[1:-1] / sds[2:]]
        means = self.shifts + first_gap * rho ** years[1:]
        return means[:, None] + sds[1:, None] * rule.nodes, [rule.weights[None], *steps]


def carry(
    start: Floats,
    first_exports: Floats,
    steps: Sequence[tuple[Floats, Floats | None, Floats]],
    probabilities: Floats,
    exports: Floats,
    entrants_factor: float = 1.0,
) -> Floats:
    """Totals by year: exporters, entries, exits, exports, and the three parts of its change.

    ``start`` has year 0's plants by status (out, then one or two kinds of exporter) and two axes
    of states. Each year has a transition for the rate and for each axis, None if it stands still;
    the probabilities of exporting, by status, rate and states; and exports, by rate and states.
    """
    # Plants by status now, in three layers: out in year 0, in then, and their exports then.
    mass = np.zeros((len(start), 3, 1, *start.shape[1:]))
    mass[0, 0, 0], mass[1:, 1, 0], mass[1:, 2, 0] = start[0], start[1:], start[1:] * first_exports
    rows = [[start[1:].sum(), np.nan, np.nan, mass[:, 2].sum(), 0, 0, 0]]
    for (rate, one, two), probability, amounts in zip(steps, probabilities, exports, strict=True):
        mass = (mass.reshape(-1, len(two)) @ two).reshape(*mass.shape[:-1], -1)
        mass = mass if one is None else one.T @ mass
        mass = rate.T @ mass.reshape(len(mass), 3, len(rate), -1)
        mass = mass.reshape(len(mass), 3, *amounts.shape)
        exporting = mass * probability[:, None]
        mass -= exporting
        counts, idle = (each.reshape(len(mass), 3, -1).sum(axis=2) for each in (exporting, mass))
        by_node = exporting.reshape(len(mass), 3, -1)[:, :2] @ amounts.ravel()
        new, old = entrants_factor * by_node[0] + by_node[1:].sum(axis=0)
        flows = counts[:, :2].sum(), counts[0, :2].sum(), idle[1:, :2].sum()
        rows.append([*flows, new + old, old - counts[:, 2].sum(), new, -idle[:, 2].sum()])
        for status in range(1, len(mass)):
            mass[0] += mass[status]
        mass[1] = exporting[0]
        mass[-1] = exporting[1] + (exporting[0] if len(mass) == 2 else exporting[2])
    return np.array(rows)


def largest(logs: Floats, exports: Floats) -> float:
    """Where the largest plants begin, given log exports at each node and the total sold there."""
    order = np.argsort(logs, axis=None)
    below = exports.ravel()[order].cumsum()
    return float(logs.ravel()[order][np.searchsorted(below, (1 - _LARGEST) * below[-1])])


class ExportEconomy(Economy):
    """What the two economies of exporting share: the exchange rate, simulations, experiments."""

    Experiment = Experiment
    #: The names that ``changes`` takes. A new mean of the exchange rate is a depreciation.
    _CHANGEABLE: ClassVar[tuple[str, ...]]
    #: Two changes in exports also agree if they are within this many points.
    _NEGLIGIBLE: ClassVar[float] = 0.01

    discount: float = 0.9
    demand_elasticity: float | None = 5.0
    exchange_rate_mean: float = -4.75
    exchange_rate_persistence: float = 0.8
    exchange_rate_sd: float = 0.06
    type_shares: tuple[float, ...] = (1.0,)
    initial_year: int = 1982
    initial_exchange_rate: float | None = None
    initial_distribution: Floats | None = field(default=None, repr=False)
    cautions: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges(self.laws)
        checks.discount_factor(self.discount)
        check_elasticity("demand_elasticity", self.demand_elasticity)
        checks.whole("initial_year", self.initial_year, least=-(2**53))
        if self.initial_exchange_rate is not None:
            checks.finite("initial_exchange_rate", self.initial_exchange_rate)

    @property
    def laws(self) -> dict[str, float]:
        """The exchange rate's law, as ``fit(laws=...)`` takes it."""
        return {name: getattr(self, name) for name in LAWS}

    @property
    def rate_sd(self) -> float:
        """The exchange rate's stationary standard deviation."""
        return self.exchange_rate_sd / math.sqrt(1 - self.exchange_rate_persistence**2)

    def simulate(
        self,
        *,
        plants: int = 2000,
        years: int = 10,
        exchange_rate: ArrayLike | None = None,
        revenue: bool = False,
        components: bool = False,
        seed: int = 0,
    ) -> Panel:
        """Simulate a panel of plant, year, exports and exchange_rate.

        A ``SunkCostEconomy`` starts from its long run, and with several types of plant adds their
        ``type_shift``. An ``ExportEntryEconomy`` adds the log ``size``, and any ``class_shift``.

        Parameters
        ----------
        plants, years : int
        exchange_rate : array, optional
            Its log in each year. By default it is drawn from its law.
        revenue : bool
            By default ``exports`` is in the units of the costs: it is export profit. If True it is
            revenue, ``demand_elasticity`` times as much, and a fit needs that elasticity.
        components : bool
            Whether to add the unseen parts of log profit: ``x1`` and ``x2``, or the demand ``x``.
        seed : int
        """
        shape = checks.whole("years", years), checks.whole("plants", plants)
        require_room(f"A panel of {plants:,} plants", 30 * plants * years)
        generator = np.random.default_rng(checks.whole("seed", seed, least=0))
        rates, solved = self._rates(exchange_rate, years, generator), dict[Any, Any]()
        with serial_blas:
            exports, unseen, traits = self._simulated(rates, plants, generator, solved)
        require_solved(solved.values())
        exports *= (self.demand_elasticity or 1) if checks.flag("revenue", revenue) else 1
        when, plant = np.indices(shape)
        columns = {"plant": plant + 1, "year": self.initial_year + when, "exports": exports}
        columns["exchange_rate"] = rates[when]
        columns |= (unseen if checks.flag("components", components) else {}) | traits
        rows = {name: np.broadcast_to(x, shape).T.flatten() for name, x in columns.items()}
        return Panel(pd.DataFrame(rows), entity="plant", time="year")

    def counterfactual(
        self,
        changes: Mapping[str, Any] | None = None,
        *,
        factors: Mapping[str, float] | None = None,
        depreciation: float = 0.0,
        permanent: bool = True,
        credible: bool = True,
        heterogeneity: float = 1.0,
        keep: str = "median",
        years: int = 10,
        seed: int = 0,
    ) -> SunkCostCounterfactual:
        """Compare exporting under a new regime, or other parameters, against the benchmark.

        Prices and wages do not respond.

        Parameters
        ----------
        changes : dict, optional
            Parameters that differ from year 1 on, such as ``{"sunk_cost": 750}``. If the economy
            has no ``exchange_rate_effect``, a value given here holds in the benchmark too.
        factors : dict, optional
            Parameters that are multiplied from year 1 on: ``{"sunk_cost": 0.5}`` halves that cost,
            in each draw of the estimates too.
        depreciation : float
            The share of its value that the currency loses in year 1. Negative is an appreciation.
        permanent : bool
            Whether the exchange rate's mean moves too. If not, the shock fades by its usual law.
        credible : bool
            Whether plants believe in the exchange rate's new law. If not, they meet the same rates
            but keep expecting a return to the old mean.
        heterogeneity : float
            Multiplies the unseen parts of log profit, and their shocks. With a depreciation it
            does so in the benchmark too, so the outcome is the response of more similar plants.
        keep : {"median", "mean"}
            Which average of profit ``heterogeneity`` leaves as it is.
        years : int
        seed : int
            Only for a result's ``draws=``: the experiment is integrated, not simulated.
        """
        experiment = self._experiment(locals())
        columns, levels, record = self._paths(experiment)
        years_on = pd.RangeIndex(experiment.years + 1, name="year")
        frame, left_out = self._supported(pd.DataFrame(columns, years_on), experiment)
        names = [f"{a}_{b}" for a in ("benchmark", "scenario") for b in (*_LEVELS, "exports")]
        failures = [] if record.converged else [record.failure("The plants' problem")]
        outcome = SunkCostCounterfactual(
            title=experiment.title,
            frame=frame,
            levels=pd.DataFrame(levels, years_on, names),
            convergence={"plants' problem": record},
            warnings=(*self.cautions, *self._sign_warnings(experiment), *left_out, *failures),
        )
        announce(outcome.warnings)
        return outcome

    def _supported(self, frame: pd.DataFrame, experiment: Any) -> tuple[pd.DataFrame, list[str]]:
        """Lognormal demand carries some plants far above any in the sample, which says nothing of
        them. So exports are given only in years when it hardly matters whether plants get there.
        """
        if self.initial_distribution is None:
            return frame, []
        free, capped = frame["exports"], self._paths(experiment, capped=True)[0]["exports"]
        allowed = np.maximum(_AGREEMENT * np.maximum(abs(free), abs(capped)), self._NEGLIGIBLE)
        years = frame.index[abs(free - capped) > allowed]
        if years.empty:
            return frame, []
        text = (
            f"The change in exports is left out in {len(years)} of {len(frame) - 1} years, where "
            f"it rests on plants larger than the sample's. In year {years[-1]} it is "
            f"{free[years[-1]]:+.2g}% if plants grow as the model has it, and "
            f"{capped[years[-1]]:+.2g}% if none outgrows the sample's largest. Participation, "
            "entry and exit do not depend on that."
        )
        frame = frame.copy()
        frame.loc[years, frame.columns.str.startswith("exports")] = np.nan
        return frame, [Diagnostic("beyond_the_sample", text)]

    def _sign_warnings(self, experiment: Any) -> list[str]:
        """Most sources quote a rate as the price of foreign money, which turns the answer over."""
        name = "exchange_rate_effect"
        effect = experiment.changes.get(name, getattr(self, name)) or 0.0
        if not (experiment.depreciation and np.min(effect) > 0):
            return []
        text = (
            f"{name} is positive, so here a depreciation lowers export profit. The model reads the "
            "exchange rate as the log of the currency's value, which falls in a depreciation. If "
            "yours is a price of foreign money, such as pesos per dollar, fit with minus its log, "
            "and give any value of the effect the opposite sign."
        )
        return [Diagnostic("exchange_rate_sign", text)]

    @classmethod
    def _checked_experiment(cls, given: Mapping[str, Any]) -> Any:
        experiment = super()._checked_experiment(given)
        stems = dict.fromkeys(map(stem, experiment.changes), 0)
        checks.named_numbers("changes", stems, cls._CHANGEABLE)
        checks.named_numbers("factors", experiment.factors, cls._CHANGEABLE)
        return experiment

    def _paths(
        self, experiment: Any, capped: bool = False
    ) -> tuple[dict[str, Floats], Floats, Convergence]:
        """The frame's columns, the levels, and the worst of the solutions' records."""
        economy, changes = self._before(experiment)
        for name, factor in experiment.factors.items():
            changes[name] = np.multiply(getattr(economy, name), factor).tolist()
        changed, solved = economy._changed(changes), dict[Any, Any]()
        shift, years = math.log(1 - experiment.depreciation), np.arange(experiment.years)
        fading = 1.0 if experiment.permanent else changed.exchange_rate_persistence
        shifts, surprises = shift * fading**years, (min(shift, 0), max(shift, 0))

        def scaled(each: Any, scale: float) -> Any:
            return each._scaled(scale, experiment.keep) if scale != 1 else each

        @cache
        def benchmark(scale: float) -> tuple[Any, Floats]:
            before = scaled(economy, scale)
            world = World(before, 0.0 * years, before.laws, surprises, capped=capped)
            return before, before._totals(world, solved)

        def compare(scale: float, believed: bool) -> tuple[dict[str, Floats], Floats]:
            before, old = benchmark(scale if shift else 1.0)
            law = (changed if believed else economy).laws
            believed_shift = shift if believed and experiment.permanent else 0.0
            narrowed = 1.0 if shift else scale
            after = scaled(changed, scale)
            world = World(after, shifts, law, surprises, believed_shift, narrowed, capped)
            return _compared(old, before._totals(world, solved), shifts, self.demand_elasticity)

        scale, credible, others = experiment.heterogeneity, experiment.credible, {}
        if changes.keys() & set(LAWS) or (shift and experiment.permanent):
            others["if_not_credible" if credible else "if_credible"] = scale, not credible
        if shift and scale != 1:
            others["at_full_heterogeneity"] = 1.0, credible
        with serial_blas:
            columns, levels = compare(scale, credible)
            for suffix, assumptions in others.items():
                other = compare(*assumptions)[0]
                for name in ("participation", "exports"):
                    columns[f"{name}_{suffix}"] = other[name]
        records = [record for each in solved.values() for record in each.convergence.values()]
        return columns, levels, max(records, key=lambda each: (not each.converged, each.steps))

    def _totals(self, world: World, solved: dict[Any, Any]) -> Floats:
        """As ``carry``, from this economy's initial state. ``solved`` keeps solutions for reuse."""
        pairs = enumerate(zip(self._types(), world.economy._types(), strict=True))
        totals = [self._carried(kind, old, new, world, solved) for kind, (old, new) in pairs]
        return np.average(totals, axis=0, weights=self.type_shares)

    def _check_initial(self, *shape: int) -> None:
        if self.initial_distribution is not None and np.shape(self.initial_distribution) != shape:
            raise SpecificationError(
                f"initial_distribution must have shape {shape}, or be None for the long run."
            )

    def _first_gap(self) -> float:
        rate = self.initial_exchange_rate
        return 0.0 if rate is None else rate - self.exchange_rate_mean

    def _rates(self, given: ArrayLike | None, years: int, generator: np.random.Generator) -> Floats:
        """A simulation's exchange rates."""
        normals = generator.standard_normal(years)
        if given is None:
            gaps = self.rate_sd * autoregression(normals, self.exchange_rate_persistence)
            return self.exchange_rate_mean + gaps
        rates = checks.finite_floats("exchange_rate", given)
        if rates.shape != (years,):
            raise SpecificationError(
                f"exchange_rate needs a value for each of {years} years, not {rates.shape}."
            )
        return rates

    # What each economy supplies, or overrides:

    def _types(self) -> list[Any]:
        """Each type of plant's parameters."""
        raise NotImplementedError

    def _simulated(
        self, rates: Floats, plants: int, generator: np.random.Generator, solved: dict[Any, Any]
    ) -> tuple[Floats, dict[str, Any], dict[str, Any]]:
        """Export profits by year and plant, the unseen parts of their logs, and plants' traits."""
        raise NotImplementedError

    def _before(self, experiment: Any) -> tuple[Self, dict[str, float]]:
        """The benchmark's economy, and the changes to it."""
        return self, dict(experiment.changes)

    def _changed(self, changes: Mapping[str, Any]) -> Self:
        return self.replace(**changes)

    def _scaled(self, scale: float, keep: str) -> Self:
        """The economy with the unseen parts of log profit multiplied."""
        raise NotImplementedError

    def _carried(self, kind: int, old: Any, new: Any, world: World, solved: dict) -> Floats:
        """One type's totals, as its parameters change from old to new."""
        raise NotImplementedError


def autoregression(normals: Floats, rho: float) -> Floats:
    """Stationary paths with unit variance, along the first axis."""
    paths = normals.copy()
    for year in range(1, len(paths)):
        paths[year] = rho * paths[year - 1] + math.sqrt(1 - rho * rho) * paths[year]
    return paths


def _compared(
    benchmark: Floats, scenario: Floats, shifts: Floats, elasticity: float | None
) -> tuple[dict[str, Floats], Floats]:
    def levels(totals: Floats) -> Floats:
        before = np.roll(totals[:, 0], 1)
        shares = 100 * totals[:, :3] / np.column_stack([np.ones(before.size), 1 - before, before])
        return np.column_stack([shares, (elasticity or 1) * totals[:, 3]])

    with np.errstate(divide="ignore", invalid="ignore"):
        old, new = levels(benchmark), levels(scenario)
        percents = 100 * (scenario - benchmark)[:, 3:] / benchmark[:, 3:4]
        gaps = np.hstack([(new - old)[:, :3], percents])
    gaps[0] = 0
    columns = dict(zip([*_LEVELS, "exports", *_PARTS], gaps.T, strict=True))
    return {"exchange_rate": 100 * np.expm1(np.append(0, shifts))} | columns, np.hstack([old, new])
