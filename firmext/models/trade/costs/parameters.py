"""The parameters of one type of plant, and the coordinates in which the kernels read them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firmext.estimation.parameters import Parameter, Parameters
from firmext.models.trade.observed import EXPORTS, IMPORTS
from firmext.records import Floats


def _positive(name: str, start: float, lower: float = 1e-9, upper: float = 1e9) -> Parameter:
    return Parameter(name, start, "log", lower=lower, upper=upper)


#: In the order of csrc/models/trade/costs.h, with money in units of typical sales.
PARAMETERS = Parameters(
    [
        Parameter("trend", 0.04, unit=0.2),
        Parameter("drift", 0.0, unit=0.2),
        _positive("productivity_sd", 0.17, 0.02, 3),
        Parameter("sd_size_elasticity", 0.0, unit=0.2, lower=-0.5, upper=0.5),
        _positive("tail_scale", 2.5, 1.05, 10),
        _positive("tail_weight", 0.27, 1e-3, 3),
        _positive("entrant_sales", 0.5, 1e-3, 1e3),
        _positive("entrant_sd", 1.2, 0.2, 5),
        Parameter("death_rate", 0.04, "share", lower=1e-4, upper=0.9),
        _positive("fixed_cost", 0.2),
        _positive("fixed_cost_sd", 1.8, 0.1, 12),
        _positive("export_fixed_cost", 0.05),
        _positive("export_start_factor", 150, 1, 1e15),
        _positive("export_entrant_factor", 0.4),
        _positive("export_cost_sd", 2.7, 0.1, 12),
        _positive("import_fixed_cost", 0.13),
        _positive("import_start_factor", 150, 1, 1e15),
        _positive("import_entrant_factor", 0.2),
        _positive("import_exporter_factor", 0.6),
        _positive("import_cost_sd", 2.7, 0.1, 12),
        _positive("export_ratio", 0.03, 1e-5, 1e3),
        _positive("export_ratio_sd", 1.6, 1e-2, 20),
        Parameter("export_ratio_persistence", 0.8, lower=-1, upper=1.2),
        _positive("export_shock_scale", 0.7, 1e-2, 20),
        _positive("export_shock_df", 3.3, 0.5, 200),
    ]
)
NAMES = PARAMETERS.names
AT = {name: place for place, name in enumerate(NAMES)}
MONEY = ("entrant_sales", "fixed_cost", "export_fixed_cost", "import_fixed_cost")
#: Those that shape the data but not plants' choices.
IDLE = ("trend", *NAMES[AT["export_ratio_sd"] :])
#: Those in which types differ by default. The first puts the types in order.
VARYING = (
    "export_ratio",
    "entrant_sales",
    "export_fixed_cost",
    "import_fixed_cost",
    "import_start_factor",
)
WIDTH = 24  #: of an axis of derivatives: the parameters of plants' choices, padded for the kernels
ENTRANT = 4  #: the origin of a plant that has no status from last year
STAY, EXPORT, IMPORT_ALONE, IMPORT_TOO = range(4)  # the options that a plant weighs

_LOGGED = np.array([each.scale == "log" for each in PARAMETERS])
_IN_MONEY = np.isin(NAMES, MONEY)


def untyped(name: object) -> str:
    """A parameter's own name, without its type."""
    return str(name).partition("[")[0]


def in_money(typical_sales: float) -> Parameters:
    """The parameters, with their starts and bounds in the data's money."""

    def scaled(each: Parameter) -> Parameter:
        ends = {name: typical_sales * getattr(each, name) for name in ("start", "lower", "upper")}
        return replace(each, **ends)

    return Parameters(scaled(each) if each.name in MONEY else each for each in PARAMETERS)


def coordinates(values: Floats, typical_sales: float) -> tuple[Floats, Floats]:
    """Logs of the positive parameters, with money in typical sales; and their derivatives."""
    positive = np.where(_LOGGED, values, 1)
    logs = np.log(positive / np.where(_IN_MONEY, typical_sales, 1))
    return np.where(_LOGGED, logs, values), 1 / positive


def _cost_design() -> Floats:
    design, entrant = np.zeros((5, 4, WIDTH)), np.arange(5) == ENTRANT
    design[:, STAY, AT["fixed_cost"]] = design[:, IMPORT_TOO, AT["import_exporter_factor"]] = 1
    for option, kind, did in [
        (EXPORT, "export", EXPORTS),
        (IMPORT_ALONE, "import", IMPORTS),
        (IMPORT_TOO, "import", IMPORTS),
    ]:
        design[:, option, AT[f"{kind}_fixed_cost"]] = 1
        design[:, option, AT[f"{kind}_start_factor"]] = 1 - np.append(did, 0)
        design[:, option, AT[f"{kind}_entrant_factor"]] = entrant
    return design


#: The mean log cost of each option, by origin, is this times the coordinates.
COST_DESIGN = _cost_design()
