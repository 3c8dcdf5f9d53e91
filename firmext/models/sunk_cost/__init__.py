"""Export participation with sunk costs of entry (Das, Roberts and Tybout 1998)."""

from firmext.models.sunk_cost.economy import SunkCostEconomy
from firmext.models.sunk_cost.model import SunkCostExport

__all__ = ["SunkCostEconomy", "SunkCostExport"]
