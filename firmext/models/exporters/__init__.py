"""Exporters' productivity, corrected for the markups that they charge at home and abroad."""

from firmext.models.exporters.model import ExporterProductivity
from firmext.models.exporters.result import ExporterResult

__all__ = ["ExporterProductivity", "ExporterResult"]
