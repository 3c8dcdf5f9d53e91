"""Errors, intervals and p-values from leaving out years, or from draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from firmext.estimation.covariance import Covariance
from firmext.estimation.resampling import percentiles
from firmext.records import Floats, Ints

#: Longer samples are left out in this many groups of years, not one year at a time.
_MOST_GROUPS = 100
#: Vigfusson's tests of correlations, and his bootstrap intervals, leave out this much.
SIGNIFICANCE = 0.1


@dataclass(frozen=True)
class SkewedStudent:
    """Student's t, made longer on the side to which an estimate is skewed.

    A correlation that is too low by chance also has too small an error. So on that side the
    quantile q grows by Johnson's (1978) term, skewness (2 q² + 1) / 6. The other side is not made
    shorter, since a few decades measure skewness poorly.
    """

    df: int
    skewness: Floats

    def bounds(self, centres: Floats, errors: Floats, level: float) -> dict[str, Floats]:
        quantile = scipy.special.stdtrit(self.df, (1 + level) / 2)
        more = self.skewness * (2 * quantile**2 + 1) / 6
        return {
            "lower": centres - errors * (quantile + np.maximum(-more, 0)),
            "upper": centres + errors * (quantile + np.maximum(more, 0)),
        }

    def pvalues(self, tstats: Floats) -> Floats:
        """One less the level of the interval that just reaches the value tested."""
        term = np.maximum(-np.sign(tstats) * self.skewness, 0) / 6
        rest = np.clip(np.abs(tstats) - term, 0, 1e100)
        quantile = 2 * rest / (1 + np.sqrt(1 + 8 * term * rest))
        return 2 * scipy.special.stdtr(self.df, -quantile)


class Jackknife:
    """Estimates again without each year. ``estimate`` takes the years that are kept."""

    def __init__(self, estimate: Callable[[Ints], Floats], n_years: int) -> None:
        years, count = np.arange(n_years), min(n_years, _MOST_GROUPS)
        self.values = np.array([estimate(years[years % count != each]) for each in range(count)])
        self.df = count - 1
        gaps = self.values - self.values.mean(axis=0)
        description = f"jackknife over years, with Student's t({self.df})"
        self.covariance = Covariance(gaps.T @ gaps * self.df / count, description)

    def bias(self, estimates: Floats) -> Floats:
        return self.df * (self.values.mean(axis=0) - estimates)


def skewness(without: Floats) -> Floats:
    """Of estimates, from their values without each year."""
    gaps = without.mean(axis=0) - without
    scale = np.sum(gaps**2, axis=0) ** 1.5
    return np.sum(gaps**3, axis=0) / np.where(scale > 0, scale, 1)


def uncertainty(estimates: Floats, without: Floats, draws: Floats | None) -> dict[str, Floats]:
    """Columns for a table: errors and 95% intervals from the values without each year, and the
    quantiles of any draws, reflected about the estimates.
    """
    df = len(without) - 1
    errors, law = without.std(axis=0) * np.sqrt(df), SkewedStudent(df, skewness(without))
    columns = {"std_error": errors, **law.bounds(estimates, errors, 0.95)}
    if draws is not None:
        low, high = percentiles(draws, 0, 1 - SIGNIFICANCE)
        columns |= {"bootstrap_5%": 2 * estimates - high, "bootstrap_95%": 2 * estimates - low}
    return columns


def share_beyond(draws: Floats, observed: Floats | float) -> Floats:
    """The share of draws as large as the data's value. The data count, as do draws that failed."""
    return (1 + np.sum(~(draws < observed), axis=0)) / (len(draws) + 1)
