"""``TradeCosts``: importing, exporting and exit, in a form that fits real plants."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from firmext.data import Panel, Sample, columns
from firmext.disclosure import DOMINANCE, MIN_PLANTS, count_plants
from firmext.errors import DataError, EstimationError
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.groups import Groups
from firmext.estimation.likelihood import MaximumEstimate, maximise
from firmext.estimation.mixture import maximise_types
from firmext.estimation.weights import Weights
from firmext.models.trade.common import TradeModel
from firmext.models.trade.costs.economy import TradeCostsEconomy
from firmext.models.trade.costs.likelihood import (
    CostsData,
    CostsFit,
    CostsLikelihood,
    TradeCostsOptions,
    of_one_type,
    with_noise,
)
from firmext.models.trade.costs.noise import clear_share, measured_share
from firmext.models.trade.costs.parameters import NAMES, VARYING
from firmext.models.trade.costs.result import TradeCostsResult, build_result
from firmext.models.trade.observed import TradeData
from firmext.records import Bools, Floats

#: Ways in which two types may differ: log gaps in ``VARYING``, and then the second type's share.
_SPLITS = [
    (3, 1, -1, 0, 0, 0.2),
    (2, 1, -2, -2, 0, 0.3),
    (0, 0, -3, 3, 0, 0.5),
    (3, 0, 0, 0, 0, 0.5),
    (-3, 1, -1, -1, 0, 0.2),
    (3, 0, -3, 0, 0, 0.1),
    (0, 0, 0, 0, -4, 0.5),
    (0, 0, 0, -3, 3, 0.3),
    (3, -1, 0, 2, 0, 0.3),
    (3, 0, 2, 0, 0, 0.5),
]
_FEWEST_STARTS, _MOST_STARTS = 3, 16
_FIRST_NODES = 64


class TradeCosts(TradeModel):
    """The costs of exporting and importing, and the gains from trade, from a plant panel.

    Each year a plant draws lognormal costs of staying, exporting and importing, and pays each that
    is below what it brings, now and later. Productivity is read off total sales and has fat tails.
    Plants are of hidden, permanent types. ``TradeCostsEconomy`` says what each parameter means.

    Parameters
    ----------
    panel : Panel
    revenue, exports : str
        Deflated levels, in one money unit. Revenue includes exports.
    imports, materials : str
        Imported materials, and all materials, in that unit. The likelihood uses only whether
        imports are above zero. The totals give the assumed gain from importing, so ``materials``
        may be left out if ``fit`` is given ``import_gain``.
    traits : list of str
        Columns whose value in a plant's first row shifts the odds of its type. The economy has the
        shares at their means.
    outcomes, employment, industry
        For the description only, as in ``ImportExport``.

    References
    ----------
    Kasahara and Lapham (2005); Heckman and Singer (1984).

    Examples
    --------
    >>> panel = fx.TradeCostsEconomy().simulate()
    >>> names = {name: name for name in ("revenue", "exports", "imports", "materials")}
    >>> result = fx.TradeCosts(panel, **names).fit()
    >>> print(result.economy.counterfactual(experiment="autarky", elasticity=4))
    """

    Options, Economy = TradeCostsOptions, TradeCostsEconomy
    _report: Any = staticmethod(build_result)
    _stray_jump = 200  # one such slip of units would set the tails, and with them welfare

    def __init__(
        self,
        panel: Panel,
        *,
        revenue: str,
        exports: str,
        imports: str,
        materials: str | None = None,
        traits: Sequence[str] = (),
        outcomes: Sequence[str] = (),
        employment: str | None = None,
        industry: str | None = None,
    ) -> None:
        names = {"revenue": revenue, "exports": exports, "imports": imports, "materials": materials}
        listed = list(columns.listed("traits", traits)) if traits else []
        super().__init__(panel, {**names, "traits": listed}, outcomes, employment, industry)

    def fit(
        self,
        *,
        discount: float = 0.96,
        import_gain: float | None = None,
        passing_share: float | None = None,
        types: int = 2,
        varying: Sequence[str] | None = None,
        starts: int | None = None,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        typical_sales: float | None = None,
        span: Sequence[float] | None = None,
        nodes: int | None = None,
        tol: float = 1e-6,
        max_iter: int = 300,
        cov_type: str = "sandwich",
        misfit: str = "refuse",
        weights: str | None = None,
        cluster: str | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        checkpoint: Checkpoint = None,
        by: str | Sequence[str] | None = None,
    ) -> TradeCostsResult | Groups[TradeCostsResult]:
        """Estimate the model by maximum likelihood.

        Parameters
        ----------
        discount : float
            Between two periods of the panel. It includes forced exit and the trend.
        import_gain : float
            What importing adds to log profit. The likelihood says almost nothing of it. By default
            it is -(materials / sales) log(1 - imports / materials), in totals over importers.
        passing_share : float
            The share of the variance of sales growth that is passing noise. By default it is -2
            times growth's autocorrelation where that is clearly negative, and otherwise 0.
        types : int
            Hidden types of plant. The table ``types`` compares fewer, by BIC.
        varying : list of str
            The parameters in which types differ, of which the first puts them in order. By default
            export_ratio, entrant_sales, export_fixed_cost, import_fixed_cost, import_start_factor.
        starts : int
            Of the search over types. By default 16, or three if those agree on a sharp optimum.
        fixed, start : dict
            Parameters to hold, and values to start from. None is needed. One type's is named as in
            "export_ratio[type=2]".
        typical_sales : float
            Where log productivity is zero. By default, the geometric mean of revenue.
        span, nodes
            As in ``TradeCostsEconomy``. By default the span reaches from 1 below the smallest 0.2%
            of detrended log sales to 1.25 above the largest, rounded outward.
        tol, max_iter
            Each search stops within about sqrt(tol) standard errors of its optimum.
        cov_type : {"sandwich", "outer_product", "hessian"}
            Over plants. Only the first holds if the model is wrong.
        misfit : {"refuse", "warn"}
            Whether a fit that is grossly at odds with the data refuses counterfactuals, and
            whether columns that seem to differ in their money unit are refused.
        weights, cluster, bootstrap, seed, n_jobs, checkpoint, by
            As under "Options that the models share" in the reference. The seed also serves the
            simulations that check the fit.

        Raises
        ------
        EstimationError
            If no plant exports, imports or exits, and the parameters of that are not fixed.
        """
        return self._run(locals())

    def _prepare(self, panel: Panel, options: TradeCostsOptions) -> CostsData:
        return CostsData(self._data_of(panel), options)

    @classmethod
    def _estimate(cls, data: Any, options: Any, weights: Weights, start: Any = None) -> Any:
        """A bootstrap draw starts from the whole sample's fit, and stops at 1% of an error."""
        if start:
            whole = start.maximum.likelihood
            share = of_one_type(whole).passing_share
            if start.noise is not None:
                share = measured_share(data.observed, weights)[0]
            drawn = maximise(
                with_noise(whole, share),
                fixed=options.fixed,
                start=start.maximum.by_name(),
                weights=weights.by_plant,
                tol=max(options.tol, 1e-4),
                max_iter=options.max_iter,
            )
            return MaximumEstimate(drawn)
        shares = _trade_shares(data.data, options)
        passing, noise = options.passing_share, None
        if passing is None:
            passing, noise = clear_share(data.observed, weights)
        likelihood = CostsLikelihood(
            data.observed,
            typical_sales=data.typical_sales,
            span=data.span,
            nodes=options.nodes or _FIRST_NODES,
            adapts=options.nodes is None,
            discount=options.discount,
            import_gain=shares["import_gain"],
            passing_share=passing,
        )
        found = maximise_types(
            likelihood,
            dataclasses.replace(options, starts=options.starts or _MOST_STARTS),
            varying=options.differing,
            covariates=data.traits,
            weights=None if weights.equal else weights.by_plant,
            splits=[dict(zip((*VARYING, "type_share"), each, strict=True)) for each in _SPLITS],
            enough=None if options.starts else _FEWEST_STARTS,
        )
        return CostsFit(found.maximum, found, shares, noise)

    @classmethod
    def _fit_simulated(cls, economy: Any, panel: Panel, simulated: Any, options: Any) -> Any:
        by_type = [name for name in VARYING + NAMES if isinstance(getattr(economy, name), tuple)]
        known = {
            "discount": economy.discount,
            "typical_sales": economy.typical_sales,
            "span": economy.span,  # its ceiling is an assumption, on which welfare rests
            "types": len(economy.type_shares),
            "varying": list(dict.fromkeys(by_type)) or None,
        }
        names = {name: name for name in ("revenue", "exports", "imports", "materials")}
        return cls(panel, **names).fit(**known | options)


def _trade_shares(data: TradeData, options: TradeCostsOptions) -> dict[str, Any]:
    """What the totals of all valid rows say of trade. A share of too few plants is NaN."""
    rows, (revenue, exports, imports) = data.valid, data.trade
    weights, materials = Weights.of(rows, options.weights).by_row, data.names["materials"]
    imported = input_share = own_imported = own_share = math.nan
    if materials:
        known = rows[materials] > 0
        importers = known & (rows[imports] > 0)
        importers = _undominated(rows, weights, importers, (imports, materials, revenue))
        imported = _ratio(rows, weights, imports, materials, known)
        input_share = _ratio(rows, weights, materials, revenue, known)
        own_imported = _ratio(rows, weights, imports, materials, importers)
        own_share = _ratio(rows, weights, materials, revenue, importers)
        if own_share > 2:
            raise DataError(
                f"{materials} is {own_share:,.0f} times {revenue}. Put both in one money unit."
            )
    data.check_units(options.misfit)
    if data.is_flag(imports):
        imported = own_imported = math.nan
    if options.import_gain is None and not own_imported < 1:
        raise EstimationError(
            "The gain from importing is assumed, from importers' share of imports in their "
            "materials. " + _why_not(data, own_imported) + ", or give import_gain=."
        )
    exported = _ratio(rows, weights, exports, revenue, weights > 0)
    return {
        "import_gain": options.import_gain or -own_share * math.log1p(-own_imported),
        "materials_share": own_share if own_share > 0 else None,
        "data_shares": (exported, imported if imported < 1 else math.nan, input_share),
    }


def _ratio(rows: Sample, weights: Floats, top: str, bottom: str, among: Bools) -> float:
    amounts = [(weights * rows[name])[among] for name in (top, bottom)]
    if min(count_plants(rows.plant[among], amounts=each)[0] for each in amounts) < MIN_PLANTS:
        return math.nan
    return float(amounts[0].sum() / amounts[1].sum())


def _undominated(rows: Sample, weights: Floats, among: Bools, names: Sequence[str]) -> Bools:
    """Without any plant that dominates a total. The gain is shown, so must not be its own."""
    while among.any():
        totals = np.array(
            [np.bincount(rows.plant[among], (weights * rows[n])[among]) for n in names]
        )
        giants = (totals > DOMINANCE * totals.sum(axis=1, keepdims=True)).any(axis=0)
        if not giants.any():
            break
        among = among & ~np.isin(rows.plant, np.flatnonzero(giants))
    return among


def _why_not(data: TradeData, share: float) -> str:
    materials, imports = data.names["materials"], data.names["imports"]
    if data.is_flag(imports):
        return f"Here {imports} holds only 0 and 1. Give the value of imports"
    if materials is None:
        return "Give the model materials="
    if math.isnan(share):
        return "Here it would rest on one or two plants. Widen the sample"
    return f"Here {imports} exceeds {materials}. Put both in one money unit, with imports included"
