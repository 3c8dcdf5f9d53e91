"""Importing, exporting and exit, at the estimates of Kasahara and Lapham (2005)."""

import firmext as fx
from benchmarks.designs import Design

DESIGNS = {"trade": Design("7,234 plants, 7 years", fx.ImportExportEconomy(), replications=300)}
