"""Study files, the command line, saved results, tables for papers and the report page."""

from firmext.study.comparison import compare
from firmext.study.page import report
from firmext.study.saving import load, save

__all__ = ["compare", "load", "report", "save"]
