"""``TradeCostsEconomy``: the model with lognormal costs, at given parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel
from firmext.errors import Diagnostic, SpecificationError
from firmext.estimation.mixture import ByType, checked_shares
from firmext.estimation.options import checked, optional
from firmext.models.trade.costs.bellman import (
    NODES,
    WIDEST_SPACING,
    Problem,
    Setting,
    cell_midpoints,
    checked_span,
    narrowest_sd,
    nodes_for,
)
from firmext.models.trade.costs.industry import CostsIndustry
from firmext.models.trade.costs.parameters import IDLE, NAMES, PARAMETERS, coordinates, untyped
from firmext.models.trade.counterfactual import (
    BANS,
    ImportExportCounterfactual,
    TradeEconomy,
    TradeExperiment,
    experiment_names,
)
from firmext.models.trade.histories import ENTRANT, FIRST_YEAR, Plants, as_panel, check_size
from firmext.models.trade.observed import ALL_STATUSES, IMPORTS
from firmext.records import Floats

#: One value for all types, or one for each.
PerType = float | Sequence[float]

_OF_ALL_TYPES = ("import_gain", "discount")
_HEAVY_TOP = 0.25  # a share of revenue near the ceiling, beyond which welfare rests on the ceiling


def _changes(argument: str, values: Any) -> dict[str, float]:
    given = checks.named_numbers(argument, values)
    for name in given:
        checks.one_of(argument, untyped(name), (*NAMES, "type_share", *_OF_ALL_TYPES))
    return given


def _rate(name: str, value: object) -> float:
    if not -1 < (number := checks.finite(name, value)) <= 1e6:
        raise SpecificationError(f"{name} is a rate above -1, such as 0.1 for 10%; got {value!r}.")
    return number


class _Experiment(TradeExperiment):
    changes: dict[str, float] = checked(_changes)
    factors: dict[str, float] = checked(_changes)
    experiment: Sequence[str] | None = optional(experiment_names, BANS)
    export_cost: float = checked(_rate)
    import_cost: float = checked(_rate)

    def _check(self) -> None:
        if (self.export_cost or self.import_cost) and self.elasticity is None:
            raise SpecificationError(
                "What a tariff or an iceberg cost does to sales depends on the elasticity of "
                "demand, which the data do not identify. Give one, such as elasticity=4."
            )

    def described(self) -> list[str]:
        rates = {"export_cost": self.export_cost, "import_cost": self.import_cost}
        return [
            *super().described(),
            *(f"{name} times {factor:g}" for name, factor in self.factors.items()),
            *(f"{name} of {100 * rate:g}%" for name, rate in rates.items() if rate),
        ]

    def named(self) -> set[str]:
        return set(map(untyped, self.changes | self.factors))


class TradeCostsCounterfactual(ImportExportCounterfactual):
    """Stationary equilibria against the baseline, laid out as ``ImportExport``'s are.

    Attributes
    ----------
    frame : DataFrame
        It also has ``acr``: welfare by the formula of Arkolakis, Costinot and Rodríguez-Clare
        (2012), from the data's trade shares and the model's change in them.
    import_gain : float
        The assumed gain from importing, which the bands take as exact.
    """

    import_gain: float

    _basis = "The gain from importing is assumed, and the bands take it as exact."

    def _answer(self) -> str:
        answer, row = super()._answer(), self.frame.loc[self._main_row()]
        # The formula, in the units of the sentence before it.
        acr = row["acr"] * row.get("real_income", row["welfare"]) / (row["welfare"] or math.nan)
        shares = f" Trade shares alone (ACR) give {acr:+.2g}." if math.isfinite(acr) else ""
        gain = f"It assumes that importing adds {self.import_gain:.2g} to log profit."
        return f"{answer}{shares} {gain}"


class TradeCostsEconomy(TradeEconomy):
    """An industry whose plants exit, export and import, at costs that they draw each year.

    The defaults are near the estimates for Chilean plastics in 1990-96, in units of typical sales.
    Any of the first 25 parameters may be a tuple, with a value for each type. Costs are in units of
    revenue: each is the true amount times the elasticity of demand.

    Attributes
    ----------
    trend, drift : float
        Yearly growth in log sales: that which entrants share, and that which comes with age.
    productivity_sd, sd_size_elasticity, tail_scale, tail_weight : float
        The yearly shock to log productivity is one of three normals. The narrowest has this s.d. at
        typical sales, and this elasticity in size. Each of the others is ``tail_scale`` times as
        wide as the one before, and ``tail_weight`` times as likely.
    entrant_sales, entrant_sd : float
        The median sales of candidates for entry, and the s.d. of their log.
    death_rate : float
        The probability of a forced exit.
    fixed_cost, export_fixed_cost, import_fixed_cost : float
        The median draw of the yearly cost of producing, and of going on exporting or importing.
    fixed_cost_sd, export_cost_sd, import_cost_sd : float
        The s.d. of those costs' logs.
    export_start_factor, import_start_factor : float
        These multiply the cost for a plant that did not do it last year.
    export_entrant_factor, import_entrant_factor : float
        These multiply it again in a plant's first year.
    import_exporter_factor : float
        It multiplies the cost of importing for a plant that exports this year.
    export_ratio : float
        An exporter's median ratio of exports to sales at home. Exporting adds that share to profit.
    export_ratio_sd, export_ratio_persistence, export_shock_scale, export_shock_df : float
        The log ratio starts as a normal with this s.d., and then is AR(1) with Student's shocks. It
        only splits total sales.
    type_shares : tuple of float
        Among candidates for entry.
    import_gain : float
        What importing adds to log profit. It is an assumption.
    materials_share : float or None
        Importers' materials over their sales. A cost on imports needs it.
    data_shares : tuple of three floats, optional
        Exports over sales, imports over materials and materials over sales, for the ACR figure. By
        default they are the model's own.
    discount : float
        It already allows for forced exit and for the trend.
    typical_sales : float
        The sales, in the first year's money, at which log productivity is zero.
    span : two floats
        The floor and the ceiling of log productivity.
    nodes : int, optional
        By default, enough for the narrowest normal.
    caveats : tuple of str
        The warnings of a fit that ended badly, which every counterfactual repeats.

    References
    ----------
    Kasahara and Lapham (2005); Arkolakis, Costinot and Rodríguez-Clare (2012).

    Examples
    --------
    >>> economy = fx.TradeCostsEconomy()
    >>> print(economy.counterfactual(export_cost=0.1, import_cost=0.1, elasticity=4))
    """

    trend: PerType = 0.1
    drift: PerType = -0.06
    productivity_sd: PerType = 0.17
    sd_size_elasticity: PerType = -0.1
    tail_scale: PerType = 2.6
    tail_weight: PerType = 0.2
    entrant_sales: PerType = (0.3, 0.9)
    entrant_sd: PerType = 1.0
    death_rate: PerType = 0.03
    fixed_cost: PerType = 0.15
    fixed_cost_sd: PerType = 1.4
    export_fixed_cost: PerType = (0.2, 0.04)
    export_start_factor: PerType = 60.0
    export_entrant_factor: PerType = 0.7
    export_cost_sd: PerType = 2.6
    import_fixed_cost: PerType = (0.08, 0.1)
    import_start_factor: PerType = (300.0, 40.0)
    import_entrant_factor: PerType = 0.15
    import_exporter_factor: PerType = 0.4
    import_cost_sd: PerType = 3.0
    export_ratio: PerType = (0.01, 0.15)
    export_ratio_sd: PerType = 1.6
    export_ratio_persistence: PerType = 0.8
    export_shock_scale: PerType = 0.8
    export_shock_df: PerType = 3.8
    type_shares: Sequence[float] = (0.75, 0.25)
    import_gain: float = 0.3
    materials_share: float | None = 0.5
    data_shares: Sequence[float] | None = None
    discount: float = 0.96
    typical_sales: float = 1.0
    span: Sequence[float] = (-4.5, 5.5)
    nodes: int | None = None
    caveats: tuple[str, ...] = ()

    Experiment, _experiments, _idle = _Experiment, BANS, IDLE

    def __post_init__(self) -> None:
        fields = vars(self)
        shares = fields["type_shares"] = checked_shares("type_shares", self.type_shares)
        for each in PARAMETERS:
            given = fields[each.name]
            if not isinstance(given, list | tuple | np.ndarray):
                fields[each.name] = each.check(checks.finite(each.name, given))
            elif len(given) == len(shares):
                fields[each.name] = tuple(each.check(checks.finite(each.name, x)) for x in given)
            else:
                raise SpecificationError(
                    f"{each.name} has {len(given)} values, but type_shares has {len(shares)}. Give "
                    "one number, or one for each type."
                )
        if not 0 <= checks.finite("import_gain", self.import_gain) <= 10:
            raise SpecificationError(f"import_gain is a log, from 0 to 10; got {self.import_gain}.")
        if self.materials_share is not None:
            checks.positive("materials_share", self.materials_share)
        traded = self.data_shares
        if traded is not None and checks.floats("data_shares", traded).shape != (3,):
            raise SpecificationError(f"data_shares must be three shares; got {traded!r}.")
        if self.nodes is not None:
            checks.whole("nodes", self.nodes, **NODES)
        checks.discount_factor(self.discount)
        checks.positive("typical_sales", self.typical_sales)
        fields["span"] = checked_span("span", self.span)
        super().__post_init__()

    @property
    def params(self) -> pd.Series:
        """The parameters that ``TradeCosts.fit`` estimates, named as it names them."""
        return ByType.of(self, NAMES).params

    def simulate(self, *, plants: int = 2000, years: int = 7, seed: int = 0) -> Panel:
        """Draw a panel from the stationary equilibrium, with years from 1990.

        ``plants`` is the number that ever appear, entrants included. The columns are plant, year,
        revenue, exports, imports and materials. The last two are the fixed shares of revenue that
        imply ``import_gain``.
        """
        check_size(plants, years, seed)
        solution, generator = self.solve(), np.random.default_rng(seed)
        dynamics = cast(CostsIndustry, solution._industry).dynamics()
        stationary = solution._industry.producing.reshape(dynamics.entering.shape)
        first = dynamics.draw(stationary, plants, generator)
        cohorts = np.append(1, np.full(years - 1, solution.exit_rate))
        time = np.sort(generator.choice(years, plants, p=cohorts / cohorts.sum()))
        first = Plants(time, first.type, first.productivity, np.where(time, ENTRANT, first.status))
        seen = dynamics.follow(first, years, generator)[0]
        revenue, share = np.exp(seen.log_revenue), self.materials_share or 1.0
        imported = max(-math.expm1(-self.import_gain / share), 1e-12)
        columns = {
            "plant": seen.plant + 1,
            "year": FIRST_YEAR + seen.time.astype(np.int64),
            "revenue": revenue,
            "exports": np.nan_to_num(np.exp(seen.log_home + seen.log_ratio)),
            "imports": IMPORTS[seen.status] * imported * share * revenue,
            "materials": share * revenue,
        }
        return as_panel(pd.DataFrame(columns))

    def counterfactual(
        self,
        changes: Mapping[str, float] | None = None,
        *,
        experiment: str | Sequence[str] | None = None,
        export_cost: float = 0.0,
        import_cost: float = 0.0,
        factors: Mapping[str, float] | None = None,
        elasticity: float | None = None,
        years: int | None = None,
        seed: int = 0,
    ) -> TradeCostsCounterfactual:
        """Compare stationary equilibria, with prices fixed and with prices in equilibrium.

        With no change and no ``experiment``, run the three bans. Changes apply to every experiment.

        Parameters
        ----------
        changes : dict
            New values of parameters, ``import_gain`` or ``discount``. A plain name sets every
            type's value, and one such as "export_fixed_cost[type=2]" sets one type's.
        experiment : str or list of str
            From "no_exports", "no_imports" and "autarky".
        export_cost, import_cost : float
            A tariff or an iceberg cost on exports, and on imported materials: 0.1 is 10%. A
            tariff's revenue is not counted. These need ``elasticity``.
        factors : dict
            Factors on parameters, such as ``{"export_start_factor": 0.5}`` to halve the cost of
            starting to export. In bands they apply to each draw's own value.
        elasticity : float
            Of demand. The data do not identify it. It turns welfare into a change of real income.
        years : int
            Also trace the first years after the change, with prices and candidates for entry held.
        seed : int
            Nothing is simulated, so it matters only to a result's ``draws``.
        """
        return self._counterfactual(self._experiment(locals()))

    def _with(self, values: Mapping[str, float], *, multiply: bool = False) -> TradeCostsEconomy:
        """A copy with values, or factors, for parameters that are named as in ``params``."""
        if not values:
            return self
        by_type = {name: x for name, x in values.items() if name not in _OF_ALL_TYPES}
        fields = ByType.of(self, NAMES).changed(by_type, multiply=multiply).fields
        for name in values.keys() - by_type.keys():
            fields[name] = getattr(self, name) * values[name] if multiply else values[name]
        return self.replace(**fields)

    def _thetas(self) -> list[Floats]:
        return [coordinates(x, self.typical_sales)[0] for x in ByType.of(self, NAMES).values]

    def _grid(self, other: TradeCostsEconomy, near: Any = None) -> Floats:
        if near:
            return near.setting.nodes
        needed = max(nodes_for(each, self.span) for each in self._thetas() + other._thetas())
        return cell_midpoints(self.span, self.nodes or needed)

    def _industry(
        self, grid: Floats, statuses: tuple[int, ...] = ALL_STATUSES, near: Any = None
    ) -> CostsIndustry:
        setting, thetas = Setting(grid, self.discount, self.import_gain, statuses), self._thetas()
        starts = near.problems if near else [None] * len(thetas)
        with np.errstate(all="ignore"):
            problems = [Problem(x, setting, start) for x, start in zip(thetas, starts, strict=True)]
        return CostsIndustry(problems, self.type_shares, self.typical_sales)

    def _warnings(self, industry: CostsIndustry) -> list[str]:
        found, spacing = [], np.diff(industry.nodes[:2])[0]
        if not industry.convergence.converged:
            found.append(industry.convergence.failure("The Bellman equation"))
        sd = min(narrowest_sd(each, self.span) for each in self._thetas())
        if spacing > WIDEST_SPACING * sd:
            text = (
                f"The grid's nodes are {spacing:.2g} apart, too far for shocks with an s.d. of "
                f"{sd:.2g}, so expectations are inaccurate. Raise nodes, and look for stray "
                "revenues, or revenues that were filled in from other years."
            )
            found.append(Diagnostic("grid", text))
        if (share := industry.revenue_near_ceiling()) > _HEAVY_TOP:
            text = (
                f"In the long run {share:.0%} of revenue comes from plants near the ceiling of "
                "productivity, which by default are larger than any in the data. Welfare rests on "
                "that ceiling and on drift: vary span=, and hold trend with fixed=."
            )
            found.append(Diagnostic("heavy_top", text))
        return found

    def _changed(self, experiment: _Experiment, name: str) -> TradeCostsEconomy:
        other = self._with(experiment.changes)._with(experiment.factors, multiply=True)
        power = 1 - (experiment.elasticity or 1)
        if experiment.export_cost:
            factor = max(math.exp(min(power * math.log1p(experiment.export_cost), 50)), 1e-100)
            other = other._with({"export_ratio": factor}, multiply=True)
        if experiment.import_cost:
            if (share := self.materials_share) is None:
                raise SpecificationError(
                    "import_cost needs the share of materials in sales. Give the model materials=, "
                    "or use economy.replace(materials_share=)."
                )
            odds = math.expm1(other.import_gain / share)  # of imported to domestic materials
            odds *= math.exp(min(power * math.log1p(experiment.import_cost), 50))
            other = other.replace(import_gain=share * math.log1p(odds))
        return other

    def _beside_welfare(self, before: CostsIndustry, after: CostsIndustry) -> dict[str, float]:
        """Minus the log change in domestic shares. The data's odds of trade move as the model's."""
        share = self.materials_share or math.nan

        def odds(industry: CostsIndustry) -> Floats:
            exported, importers = industry.trade_shares()
            imported = -importers * math.expm1(-industry.import_gain / share)
            return np.array([exported / (1 - exported), imported / (1 - imported)])

        old, new = odds(before), odds(after)
        if self.data_shares is not None:
            *traded, share = self.data_shares
            seen = np.divide(traded, np.subtract(1, traded))
            old, new = seen, seen * (new / np.maximum(old, 1e-300))
        return {"acr": float((np.log1p(new) - np.log1p(old)) @ [1, share])}

    def _outcome(self, **fields: Any) -> TradeCostsCounterfactual:
        return TradeCostsCounterfactual(**fields, import_gain=self.import_gain)
