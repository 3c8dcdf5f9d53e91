"""Production functions: output elasticities, productivity, markups and reallocation."""

from firmext.models.production.comparison import MethodComparison, ProductionGroups
from firmext.models.production.decomposition import Decomposition
from firmext.models.production.markups import Markups
from firmext.models.production.misallocation import Misallocation
from firmext.models.production.model import ProductionFunction
from firmext.models.production.result import (
    ProductionResult,
    carried_error,
    productivity_on,
    require_usable,
    resampler,
)

__all__ = [
    "Decomposition",
    "Markups",
    "MethodComparison",
    "Misallocation",
    "ProductionFunction",
    "ProductionGroups",
    "ProductionResult",
    "carried_error",
    "productivity_on",
    "require_usable",
    "resampler",
]
