"""The rows that the trade models can read, and the rule for each that they cannot.

A status is 0 (neither), 1 (export only), 2 (import only) or 3 (both).
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from firmext.data import Panel, Sample, columns, select
from firmext.errors import DataError, Diagnostic, EstimationError, SpecificationError
from firmext.records import Bools, Floats, Ints

STATUSES = ("neither", "export only", "import only", "both")
ALL_STATUSES = (0, 1, 2, 3)
EXPORTS = np.array([0.0, 1.0, 0.0, 1.0])
IMPORTS = np.array([0.0, 0.0, 1.0, 1.0])
BOTH = EXPORTS * IMPORTS

#: A level, and its derivatives with the parameters on a last axis.
Pair = tuple[Floats, Floats]
#: Rows of one kind, for a kernel: their plants, and a row for each column that rows.h names.
Kind = tuple[Ints, Floats]

_TRADE = ("revenue", "exports", "imports")
_LEVELS = (
    "Revenue, exports and imports are levels, with revenue and exports in one money unit, and "
    "revenue includes exports."
)
_ROUNDING = 1e-6  # relative: single precision, in which Stata stores numbers, has seven digits
_FEW_GAPS = 10
#: Exports above revenue are stray rows up to this count, or this share of exporters' rows.
_STRAY_ROWS, _STRAY_SHARE = 10, 0.2
#: A part may be in another unit than its whole if a year has so many plants, all below this share.
_UNIT_PLANTS, _UNIT_SHARE = 8, 0.005
_UNIT_JUMP = 50  # between the median shares of years in different units


@dataclass(frozen=True)
class Observed:
    """Plants' histories, real or simulated, sorted by plant and year."""

    plant: Ints
    time: Floats  #: periods since the first year
    status: Ints
    log_home: Floats  #: log sales at home
    log_ratio: Floats  #: the log of exports over sales at home; NaN without exports
    continues: Bools  #: whether the row above is the same plant's last year
    enters: Bools
    initial: Bools  #: whether the row is in the panel's first year
    exits: Floats  #: 1 or 0, and NaN where unknown

    @classmethod
    def read(cls, sample: Sample, revenue: str, exports: str, imports: str) -> Observed:
        sold, last = sample[exports], sample.year == sample.last_year
        with np.errstate(divide="ignore"):  # a description keeps plants with no sales at home
            log_home = np.log(np.maximum(sample[revenue] - sold, 0))
        closures = (sample.exit[last] == 1).any()  # else the last year says nothing of exit
        return cls(
            plant=sample.plant,
            time=(sample.year - sample.year.min()) / sample.step,
            status=(sold > 0) + 2 * (sample[imports] > 0),
            log_home=log_home,
            log_ratio=np.log(np.where(sold > 0, sold, np.nan)) - log_home,
            continues=sample.has_lag,
            enters=sample.entry == 1,
            initial=np.isnan(sample.entry),
            exits=sample.exit if closures else np.where(last, np.nan, sample.exit),
        )

    @property
    def n_plants(self) -> int:
        return int(self.plant[-1]) + 1

    @cached_property
    def firsts(self) -> Ints:
        """Each plant's first row."""
        return np.flatnonzero(np.diff(self.plant, prepend=-1) > 0)

    @cached_property
    def status_before(self) -> Ints:
        """Last year's status, and 0 for a row that does not continue another."""
        return np.roll(self.status, 1) * self.continues

    @cached_property
    def log_revenue(self) -> Floats:
        logs, exporting = self.log_home.copy(), np.flatnonzero(self.status & 1 > 0)
        logs[exporting] += np.logaddexp(0, self.log_ratio[exporting])
        return logs

    @cached_property
    def home_sales(self) -> tuple[float, float]:
        """Their geometric mean and their mean. A median would be one plant's."""
        return math.exp(self.log_home.mean()), float(np.exp(self.log_home).mean())

    def arranged(self, log_sales: Floats, first: Bools) -> tuple[Kind, Kind, Kind]:
        """Rows whose last status is known; the rows ``first``; and last rows with a known fate."""
        now = log_sales, self.time, self.status, self.exits == 1
        table = np.array([*now, self.status_before, np.roll(log_sales, 1), self.enters])
        known = self.continues | self.enters
        final = ~np.roll(self.continues, -1) & ~np.isnan(self.exits)
        one, two, three = ((self.plant[rows], table[:, rows]) for rows in (known, first, final))
        return one, two, three

    def check_identified(self, needs: Mapping[str, Sequence[str]], fixed: Collection[str]) -> None:
        """Refuse to estimate a parameter of something that never happens in the data.

        ``needs`` lists the parameters that rest on each of the things named below.
        """
        exports, imports = self.status & 1, self.status >> 1
        ratios = self.log_ratio[exports == 1]
        lacks = {
            "lags": ("No plant is seen in two years running", not self.continues.any()),
            "exports": ("No plant exports, or all always do", np.ptp(exports) == 0),
            "imports": ("No plant imports, or all always do", np.ptp(imports) == 0),
            "entry": ("No plant enters", not self.enters.any()),
            "exit": ("No plant exits", not (self.exits == 1).any()),
            "shares": (
                "Exports are the same share of revenue in every row that has any",
                ratios.size > 0 and np.ptp(ratios) < 1e-6,
            ),
        }
        for need, (fault, holds) in lacks.items():
            if holds and (free := [name for name in needs[need] if name not in fixed]):
                raise EstimationError(
                    f"{fault}, so the data cannot identify {', '.join(free)}. Check the columns "
                    "and the sample, or hold those parameters with fixed=."
                )


class TradeData:
    """A panel's rows, read for a model whose column arguments are ``names``.

    A row is left out as stray if its revenue is ``jump`` times, up or down, that of each row of
    its plant next to it.
    """

    def __init__(self, panel: Panel, names: Mapping[str, Any], jump: float | None) -> None:
        self.names, self.trade = names, [names[each] for each in _TRADE]
        revenue, exports, imports = self.trade
        controls, industry = ([names[n]] if names[n] else [] for n in ("employment", "industry"))
        self.outcomes = list(dict.fromkeys(names["outcomes"] or (f"log({revenue})", *controls)))
        select(panel, [], self.trade)  # which refuses what is no panel, or no column of it
        for name in (*_TRADE, "materials"):
            if names.get(name) and columns.find(panel._frame, names[name]) is None:
                raise SpecificationError(
                    f"{name} is a level, since zero means something. Name the column without log()."
                )
        more = [*filter(None, [names.get("materials")]), *names.get("traits", ())]
        optional = [*self.outcomes, *controls, *industry, *more]
        read = select(panel, self.trade, optional, factors=[*industry, *names.get("traits", ())])
        faults = {
            f"{revenue} is not positive": read[revenue] <= 0,
            f"{exports} is negative": read[exports] < 0,
            f"{imports} is negative": read[imports] < 0,
            f"{exports} is above {revenue}": read[exports] > read[revenue] * (1 + _ROUNDING),
        }
        #: The rows whose three values make sense together.
        self.valid = read.without(faults, advice=_LEVELS)
        exporting = (read[exports] > 0) & (read[revenue] > 0)
        flags = (read[exports][exporting] == 1).all()  # those have a refusal of their own
        above = np.count_nonzero(exporting & faults[f"{exports} is above {revenue}"])
        if not flags and above > max(_STRAY_ROWS, _STRAY_SHARE * exporting.sum()):
            raise DataError(
                f"{exports} is above {revenue} in {above / exporting.sum():.0%} of the rows with "
                f"exports, and a fit without them would miss the largest exporters. {_LEVELS} If "
                f"{revenue} is sales at home, add exports to it."
            )
        if jump:
            same = np.diff(self.valid.plant) == 0
            near = same & (np.abs(np.diff(np.log(self.valid[revenue]))) < math.log(jump))
            stray = (np.r_[same, False] | np.r_[False, same]) & ~(
                np.r_[near, False] | np.r_[False, near]
            )
            reason = f"{revenue} is {jump:g} times above or below the plant's next and last"
            self.valid = self.valid.without({reason: stray}, advice=_LEVELS)

    @cached_property
    def sample(self) -> Sample:
        """The likelihood's rows. What rounding leaves of sales at home counts as none."""
        revenue, exports, _ = self.trade
        abroad = self.valid[exports] >= self.valid[revenue] * (1 - _ROUNDING)
        faults = {f"{exports} equals {revenue}: no sales at home": abroad}
        return self.valid.without(faults, advice=_LEVELS)

    @cached_property
    def observed(self) -> Observed:
        return Observed.read(self.sample, *self.trade)

    @cached_property
    def plants(self) -> pd.Index:
        return self.sample.keys()[self.observed.firsts].droplevel(-1)

    def counts(self) -> dict[str, Any]:
        """A result's fields that count rows and plants."""
        observed, dropped = self.observed, dict(self.sample.dropped)
        if given := int(np.sum(~(observed.continues | observed.enters | observed.initial))):
            dropped["follows a gap or a dropped row, so is taken as given"] = given
        return {"nobs": len(self.sample) - given, "dropped": dropped, "n_plants": observed.n_plants}

    def warnings(self) -> list[str]:
        observed, found = self.observed, list[str]()
        gaps, exits = int(self.sample.after_gap.sum()), np.count_nonzero(observed.exits == 1)
        rate = gaps / max(gaps + int(observed.continues.sum()), 1)
        false_exits = rate * np.count_nonzero(observed.time == observed.time.max())
        if gaps >= _FEW_GAPS and false_exits > math.sqrt(exits):  # beyond the error of the count
            text = (
                f"Plants return after a gap {gaps:,} times. A skipped year near either end of the "
                "panel looks like an entry or an exit, which distorts death_rate, fixed_cost and "
                "entrant_sd. If you know when plants were alive, add those years as rows with "
                "missing values."
            )
            found.append(Diagnostic("gaps", text))
        if flags := self.refusal():
            found.append(Diagnostic("exports_are_flags", flags))
        return found + self._unit_warnings

    def check_units(self, misfit: str) -> None:
        """An industry that is all but closed looks the same, so the user may overrule this."""
        if misfit == "refuse" and self._unit_warnings:
            raise DataError(
                f'{self._unit_warnings[0]} If it truly is so small, fit with misfit="warn".'
            )

    @cached_property
    def _unit_warnings(self) -> list[str]:
        revenue, exports, imports = self.trade
        pairs = [(exports, revenue)]
        if materials := self.names.get("materials"):
            pairs += [(imports, materials), (materials, revenue)]
        found: list[str] = []
        for part, whole in pairs:
            years = _years_in_another_unit(self.valid[part], self.valid[whole], self.valid.year)
            if years.size and not self.is_flag(part):
                text = (
                    f"In {self.valid.calendar.labels(years)[0]}, {part} is under {_UNIT_SHARE:.1%} "
                    f"of {whole} in every plant that has any, so it seems to be a share, or in "
                    "thousands or another currency. Put both in one money unit."
                )
                found.append(Diagnostic("units", text))
        return found

    def is_flag(self, name: str) -> bool:
        amounts = self.valid[name][self.valid[name] > 0]
        return bool(amounts.size >= 5 and (amounts == 1).all())

    def refusal(self) -> str | None:
        if not self.is_flag(exports := self.names["exports"]):
            return None
        return (
            f"Column {exports!r} holds only 0 and 1, but the model needs the value of exports. So "
            "its foreign demand means nothing, and there is no counterfactual."
        )


def _years_in_another_unit(part: Floats, whole: Floats, year: Ints) -> Ints:
    """The years in which a part is tiny in every plant that has any, as thousands are of units.

    Where shares are small, a year of few plants is so by chance. It counts only if nearly all of
    the panel is tiny too, or if it lies far below the other years.
    """
    some = (part > 0) & (whole > 0)
    share, year = part[some] / whole[some], year[some]
    years, counts = np.unique(year, return_counts=True)
    sizeable = share >= _UNIT_SHARE
    tiny = years[(counts >= _UNIT_PLANTS) & ~np.isin(years, year[sizeable])]
    if not tiny.size or sizeable.mean() < 0.01:
        return tiny
    medians = np.array([np.median(share[year == each]) for each in tiny])
    return tiny[_UNIT_JUMP * medians < np.median(share[~np.isin(year, tiny)])]
