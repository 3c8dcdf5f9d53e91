"""Importing, exporting and exit (Kasahara and Lapham 2005). docs/trade.md has the model."""

from firmext.models.trade.economy import ImportExportEconomy
from firmext.models.trade.model import ImportExport

__all__ = ["ImportExport", "ImportExportEconomy"]
