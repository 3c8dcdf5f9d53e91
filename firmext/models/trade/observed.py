"""The rows that the model can read, and the rule for each that it cannot."""

from dataclasses import dataclass

import numpy as np

from firmext.data.sample import Sample
from firmext.models.trade.parameters import Parameters
from firmext.records import Bools, Floats, Ints

AFTER_A_GAP = "follows a gap or a dropped row, so is taken as given"
LEVELS = (
    "Revenue, exports and imports are levels, with revenue and exports in one money unit, and "
    "revenue includes exports."
)
_ROUNDING = 1e-6  # relative: single precision, in which Stata stores numbers, has seven digits


def sells_only_abroad(sample: Sample, revenue: str, exports: str) -> Bools:
    """What rounding leaves of revenue less exports would read as a collapse of productivity."""
    return np.abs(sample[revenue] - sample[exports]) <= _ROUNDING * sample[revenue]


def valid_rows(sample: Sample, revenue: str, exports: str, imports: str) -> Sample:
    """The rows whose three values make sense together."""
    above = (sample[exports] > sample[revenue]) & ~sells_only_abroad(sample, revenue, exports)
    faults = {
        f"{revenue} is not positive": sample[revenue] <= 0,
        f"{exports} is negative": sample[exports] < 0,
        f"{imports} is negative": sample[imports] < 0,
        f"{exports} is above {revenue}": above,
    }
    return sample.without(faults, advice=LEVELS)


def statuses(sample: Sample, exports: str, imports: str) -> Ints:
    return (sample[exports] > 0) + 2 * (sample[imports] > 0)


def known_exits(sample: Sample) -> Floats:
    """1 or 0, and NaN where unknown: as it is in a last year in which no closure is recorded."""
    last = sample.year == sample.panel._timeline.year.max()
    return sample.exit if (sample.exit[last] == 1).any() else np.where(last, np.nan, sample.exit)


def count_gaps(sample: Sample) -> int:
    """Rows of a plant that comes back after being absent from the file, and not merely dropped."""
    absent = sample.panel._timeline.previous[sample.rows] < 0
    return int(np.count_nonzero(absent & (sample.entry == 0)))


@dataclass(frozen=True)
class Observed:
    """The likelihood's rows, sorted by plant and year."""

    plant: Ints
    time: Floats  #: periods since the first year
    status: Ints
    log_home: Floats  #: log sales at home
    log_ratio: Floats  #: the log of exports over sales at home; NaN without exports
    continues: Bools  #: whether the row above is the same plant's last year
    enters: Bools
    initial: Bools  #: whether the row is in the panel's first year
    exits: Floats

    @classmethod
    def read(cls, sample: Sample, revenue: str, exports: str, imports: str) -> "Observed":
        sold = sample[exports]
        log_home = np.log(sample[revenue] - sold)
        return cls(
            plant=sample.plant,
            time=(sample.year - sample.year.min()) / sample.step,
            status=statuses(sample, exports, imports),
            log_home=log_home,
            log_ratio=np.log(np.where(sold > 0, sold, np.nan)) - log_home,
            continues=sample.has_lag,
            enters=sample.entry == 1,
            initial=np.isnan(sample.entry),
            exits=known_exits(sample),
        )

    @property
    def n_plants(self) -> int:
        return int(self.plant[-1]) + 1

    @property
    def n_given(self) -> int:
        """Rows that are only conditioned on, since the year before is not seen."""
        return int(np.count_nonzero(~(self.continues | self.enters | self.initial)))

    @property
    def status_before(self) -> Ints:
        """Last year's status, and 0 for a row that does not continue another."""
        return np.roll(self.status, 1) * self.continues

    def productivity(self, theta: Parameters, rows: Ints | slice = slice(None)) -> Floats:
        demand = theta.home_demand + theta.trend * self.time[rows]
        return self.log_home[rows] - demand - theta.import_effect * (self.status[rows] >= 2)
