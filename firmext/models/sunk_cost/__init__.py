"""Export participation with sunk costs of entry, after Das, Roberts and Tybout (1998).

``SunkCostExport`` is the paper's model, and ``ExportEntry``, in ``entry``, that for real plants.
Both build on observed, exchange_rate, solver, population, counterfactual, base, result and figures.
"""

from firmext.models.sunk_cost.economy import SunkCostEconomy
from firmext.models.sunk_cost.entry.economy import ExportEntryEconomy
from firmext.models.sunk_cost.entry.model import ExportEntry
from firmext.models.sunk_cost.model import SunkCostExport

__all__ = ["ExportEntry", "ExportEntryEconomy", "SunkCostEconomy", "SunkCostExport"]
