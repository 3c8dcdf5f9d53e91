"""Exporters' productivity against other plants': overall, and around the first exports."""

import numpy as np

from firmext.models.exporters.variables import Years
from firmext.records import Bools, Floats

WINDOW = np.arange(-4, 5)  #: periods since the first exports
FEWEST_PLANTS = 5  #: a mean over fewer says too little, and too much about each of them


def premium(measures: Floats, status: Floats, weights: Floats, years: Years) -> Floats:
    """For each measure, the coefficient on the status in a regression with year effects."""
    contrast = weights * (status - years.spread(years.means(status, weights)))
    variation = contrast @ status
    return measures @ contrast / variation if variation > 0 else np.full(len(measures), np.nan)


class Starters:
    """Plants seen to start exporting, each set against its year's plants that never export."""

    def __init__(self, never: Bools, since_first: Floats, years: Years, step: int) -> None:
        self.window = WINDOW * step  #: in years
        self._never, self._years = never.astype(np.float64), years
        comparable = years.spread(years.sums(self._never)) > 0
        self._rows = np.flatnonzero((np.abs(since_first) <= WINDOW[-1]) & comparable)
        self._year = np.searchsorted(years.bounds, self._rows, side="right") - 1
        self._place = (since_first[self._rows] - WINDOW[0]).astype(np.intp)
        self.counts = np.bincount(self._place, minlength=WINDOW.size)

    def paths(self, measures: Floats, weights: Floats) -> Floats:
        """The mean gap: a row a measure, and a column for each year of the window."""
        others = weights * self._never
        counted = weights.take(self._rows) * (self._years.sums(others) > 0).take(self._year)
        benchmarks = self._years.means(measures, others).take(self._year, axis=1)
        gaps = (measures.take(self._rows, axis=1) - benchmarks) * counted
        totals, *sums = (np.bincount(self._place, each, WINDOW.size) for each in (counted, *gaps))
        enough = (self.counts >= FEWEST_PLANTS) & (totals > 0)
        return np.array(sums) / np.where(enough, totals, np.nan)
