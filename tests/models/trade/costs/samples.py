"""Economies, panels and fits that the tests share."""

from functools import cache

import numpy as np
import pandas as pd

import firmext as fx
from firmext.estimation.mixture import Mixture
from firmext.models.trade.costs.likelihood import CostsLikelihood
from firmext.models.trade.costs.parameters import VARYING

USUAL = fx.TradeCostsEconomy()
#: With one type, in other money, and away from the usual one in every parameter.
SINGLE = fx.TradeCostsEconomy(
    trend=-0.02, drift=-0.1, productivity_sd=0.25, sd_size_elasticity=0.05, tail_scale=1.8,
    tail_weight=0.4, entrant_sales=700, entrant_sd=0.8, death_rate=0.06, fixed_cost=400,
    fixed_cost_sd=1.1, export_fixed_cost=150, export_start_factor=20, export_entrant_factor=0.5,
    export_cost_sd=1.7, import_fixed_cost=90, import_start_factor=30, import_entrant_factor=0.6,
    import_exporter_factor=0.7, import_cost_sd=2, export_ratio=0.3, export_ratio_sd=1.1,
    export_ratio_persistence=0.6, export_shock_scale=0.5, export_shock_df=6, type_shares=(1,),
    import_gain=0.15, discount=0.85, typical_sales=1000, span=(-6, 7), nodes=77,
)  # fmt: skip
COLUMNS = {name: name for name in ("revenue", "exports", "imports", "materials")}


def model(data, **more):
    if isinstance(data, pd.DataFrame):
        data = fx.Panel(data, entity="plant", time="year")
    return fx.TradeCosts(data, **COLUMNS | more)


@cache
def simulated(plants=2000, economy=USUAL):
    return economy.simulate(plants=plants, seed=0)


@cache
def fitted():
    return model(simulated()).fit(typical_sales=1)


def likelihood_of(panel, economy):
    """The likelihood on an economy's own grid, and the economy's values in its order."""
    likelihood = CostsLikelihood(
        model(panel)._data.observed,
        typical_sales=economy.typical_sales,
        span=economy.span,
        nodes=economy._grid(economy).size,
        adapts=False,
        discount=economy.discount,
        import_gain=economy.import_gain,
    )
    if len(economy.type_shares) > 1:
        likelihood = Mixture(likelihood, types=2, varying=VARYING)
    return likelihood, np.array(economy.params[list(likelihood.parameters.names)])
