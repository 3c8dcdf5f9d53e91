"""Errors, intervals and p-values from leaving out years, or from draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from firmext.records import Floats, Ints

#: Longer samples are left out in this many groups of years, not one year at a time.
_MOST_GROUPS = 100


@dataclass(frozen=True)
class Jackknife:
    """The estimates without each year, a row each."""

    values: Floats

    @classmethod
    def over_years(cls, estimate: Callable[[Ints], Floats], n_years: int) -> "Jackknife":
        years, count = np.arange(n_years), min(n_years, _MOST_GROUPS)
        return cls(np.array([estimate(years[years % count != each]) for each in range(count)]))

    @property
    def freedom(self) -> int:
        return len(self.values) - 1

    def covariance(self) -> Floats:
        gaps = self.values - self.values.mean(axis=0)
        return gaps.T @ gaps * self.freedom / len(gaps)

    def bias(self, estimates: Floats) -> Floats:
        return self.freedom * (self.values.mean(axis=0) - estimates)

    def reach(self) -> Floats:
        """Half the width of a 95% interval."""
        return scipy.special.stdtrit(self.freedom, 0.975) * np.sqrt(np.diag(self.covariance()))


def basic_interval(estimates: Floats, draws: Floats, level: float) -> tuple[Floats, Floats]:
    """The draws' quantiles, reflected about the estimates."""
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return 2 * estimates - high, 2 * estimates - low


def share_beyond(beyond: np.ndarray) -> Floats:
    """A p-value from whether each draw is as extreme as the data, which count as one more."""
    return (1 + beyond.sum(axis=0)) / (len(beyond) + 1)
