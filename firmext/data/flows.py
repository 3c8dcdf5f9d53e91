"""Job creation and destruction, as Davis, Haltiwanger and Schuh (1996) define them."""

from __future__ import annotations

import textwrap
from dataclasses import field
from typing import Any

import numpy as np
import pandas as pd

from firmext._version import __version__
from firmext.data.columns import Column, leave_out
from firmext.data.factors import group_codes
from firmext.data.periods import on_axis
from firmext.data.timeline import Timeline
from firmext.disclosure import DOMINANCE, Disclosed, count_plants
from firmext.errors import DataError
from firmext.figures import COLOURS, Figure, literal, new_figure
from firmext.records import Floats, Ints

_MOST_BARS = 24
_UNIT = "Rates are percent of the mean of employment in a period and in the one before."
_DEFINITIONS = {
    "creation": "jobs gained at plants that grew or entered",
    "destruction": "jobs lost at plants that shrank or closed",
    "entry": "the part of creation at entrants",
    "exit": "the part of destruction at closures",
    "net": "creation less destruction",
    "reallocation": "creation plus destruction",
}


class JobFlows(Disclosed):
    """Jobs created and destroyed, from ``Panel.job_flows``. It never changes.

    Attributes
    ----------
    frame : DataFrame
        By year, or by group and year: ``creation``, ``destruction``, their parts ``entry`` and
        ``exit``, ``net`` and ``reallocation``, in percent, and the number of ``plants``.
    average : DataFrame
        The same for all years together, which count by their employment.
    nobs : int
        The changes in a plant's employment, from one year to the next, that were added up.
    dropped : dict
        Rows that count in no change, by reason.
    """

    title: str
    frame: pd.DataFrame
    average: pd.DataFrame
    nobs: int
    dropped: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    specification: dict[str, Any] = field(default_factory=dict)
    firmext_version: str = __version__

    @property
    def notes(self) -> tuple[str, ...]:
        blanks = (
            f"A blank rests on fewer than {self.min_plants} plants, or one plant holds over "
            f"{DOMINANCE:.0%} of it."
        )
        return (blanks,) * bool(self.frame.isna().any(axis=None))

    def tables(self) -> dict[str, pd.DataFrame]:
        """The rates over all years, and in each."""
        return {"average_job_flows": self.average, "job_flows": self.frame}

    def figures(self) -> dict[str, Figure]:
        """The rates by year; or, with groups, those of the largest over all years."""
        figure, (axes,) = new_figure()
        by_group = self.frame.index.nlevels > 1
        table = self.frame
        if by_group:
            table = self.average
            table = table[table["plants"].rank(ascending=False, method="first") <= _MOST_BARS]
        places = np.arange(len(table)) if by_group else on_axis(table.index)
        for side, (whole, part) in enumerate([("creation", "entry"), ("destruction", "exit")]):
            labels, colour = (whole.capitalize(), f"of which {part}"), COLOURS[side]
            if by_group:
                at = places + 0.4 * side - 0.2
                axes.bar(at, table[whole], 0.38, color=colour, alpha=0.45, label=labels[0])
                axes.bar(at, table[part], 0.38, color=colour, label=labels[1])
            else:
                axes.plot(places, table[whole], "o-", color=colour, label=labels[0])
                axes.plot(places, table[part], ".--", color=colour, label=labels[1])
        if by_group:
            keys = table.index.to_frame().astype(str).agg(", ".join, axis=1).map(literal)
            axes.set_xticks(places, keys, rotation=90 * (keys.str.len().sum() > 50))
        else:
            axes.locator_params(axis="x", integer=True)
        axes.set_xlabel(literal(", ".join(map(str, table.index.names))))
        axes.set_ylabel("Percent of employment")
        axes.set_ylim(bottom=0)
        figure.legend(loc="outside upper center", ncols=4, frameon=False)
        return {"average_job_flows" if by_group else "job_flows": figure}

    def summary(self) -> str:
        """The rates as text: by year, or by group over all years."""
        table = self.frame if self.frame.index.nlevels == 1 else self.average
        shown = table.to_string(
            float_format="{:.2f}".format, na_rep="", formatters={"plants": "{:,.0f}".format}
        )
        left_out = "; ".join(f"{reason}: {count:,}" for reason, count in self.dropped.items())
        defined = "; ".join(f"{name}: {meaning}" for name, meaning in _DEFINITIONS.items())
        notes = [
            _UNIT,
            f"{defined}.",
            *self.notes,
            *[f"Rows left out: {left_out}."] * bool(left_out),
        ]
        parts = [
            textwrap.fill(self._answer(), 88),
            shown,
            *(textwrap.fill(note, 88) for note in notes),
        ]
        return f"{self.title}\n{'=' * len(self.title)}\n" + "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self.summary()

    def _answer(self) -> str:
        rates = self.average[["creation", "destruction"]].dropna()
        if rates.empty:
            return ""
        created, destroyed = (
            " to ".join(dict.fromkeys([f"{each.min():.1f}", f"{each.max():.1f}"]))
            for _, each in rates.items()
        )
        return (
            f"In an average period, plants create {created} jobs and destroy {destroyed} for every "
            f"100 that there are{', depending on the group' * (len(rates) > 1)}."
        )

    def _definitions(self) -> dict[str, str]:
        return _DEFINITIONS

    def _captions(self) -> dict[str, str]:
        return {
            "average_job_flows": f"Job flows over all periods. {_UNIT}",
            "job_flows": "Job flows into each period from the one before, in percent.",
        }


def job_flows(
    timeline: Timeline,
    previous: Ints,
    jobs: Column,
    groups: pd.DataFrame,
    *,
    employment: str,
    time: str,
    min_plants: int,
) -> JobFlows:
    """Add up the changes in ``jobs``. ``previous`` has each row's last year's row, or -1."""
    year, plant, size, by = timeline.year, timeline.plant, jobs.values, list(groups)
    group = group_codes(groups) if by else np.zeros(year.size, dtype=np.intp)
    few = np.append(count_plants(plant[group >= 0], group[group >= 0]) < min_plants, False)[group]
    few &= bool(by)  # a group's label would name its plants

    # A change ends in a row. That of a closure ends in the period after its row.
    surveyed = np.unique(year[size >= 0])
    follows, precedes = (np.isin(year + shift * timeline.step, surveyed) for shift in (-1, 1))
    usable = (size >= 0) & (group >= 0) & ~few
    continues = usable & (previous >= 0) & (size[previous] >= 0)
    enters = usable & (timeline.entry == 1) & follows
    exits = usable & (timeline.exit == 1) & precedes
    rows = np.concatenate([np.flatnonzero(each) for each in (continues, enters, exits)])
    if not rows.size:
        raise DataError(
            f"Job flows need {employment!r} in two consecutive periods"
            + (f", in a group of at least {min_plants} plants." if by else ".")
        )
    kind = np.repeat([0, 1, 2], [each.sum() for each in (continues, enters, exits)])
    before = np.choose(kind, [size[previous[rows]], 0, size[rows]])
    after = np.where(kind == 2, 0, size[rows])

    unused = np.ones(year.size, dtype=bool)
    unused[rows] = unused[previous[continues]] = False
    reasons = jobs.faults | {
        f"{employment} is negative": size < 0,
        f"{' or '.join(map(str, by))} is missing": group < 0,
        f"their group has fewer than {min_plants} plants": few,
        "the plant has no employment to compare in an adjacent period": unused,
    }
    dropped: dict[str, int] = {}
    leave_out(reasons.items(), unused, dropped)

    keys = groups.iloc[rows].reset_index(drop=True)
    ends = year[rows] + timeline.step * (kind == 2)
    changes = plant[rows], kind, before, after
    frame, behind = _rates(keys.assign(**{time: ends}), *changes)
    average, behind_average = _rates(keys if by else pd.DataFrame({time: kind * 0}), *changes)
    calendar = timeline.calendar
    frame = frame.rename(index=calendar.label, level=time)
    if not by:
        average.index = pd.Index([" to ".join(map(str, frame.index[[0, -1]]))], name=time)
    return JobFlows(
        title="Job flows" + (f", by {' and '.join(map(str, by))}" if by else ""),
        frame=frame,
        average=average,
        nobs=rows.size,
        dropped=dropped,
        specification={"columns": {"employment": employment, "by": by}},
        plants_behind={
            "frame": behind.set_axis(frame.index),
            "average": behind_average.set_axis(average.index),
        },
        min_plants=min_plants,
    )


def _rates(
    keys: pd.DataFrame, plant: Ints, kind: Ints, before: Floats, after: Floats
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rates for each value of ``keys``, and the plants behind each."""
    cells = keys.groupby(list(keys), observed=True)
    cell, index = cells.ngroup().to_numpy(), cells.size().index
    gain, loss, mean = (after - before).clip(0), (before - after).clip(0), (before + after) / 2
    employers = count_plants(plant, cell, mean)
    total = np.bincount(cell, mean)

    def behind(*parts: Floats) -> Ints:
        """The fewest plants behind any of these sums, or behind employment."""
        counts = np.array([count_plants(plant, cell, part) for part in parts])
        return np.where(counts > 0, counts, employers).min(axis=0).clip(max=employers)

    # Entry goes with the rest of creation, which would otherwise follow by subtraction.
    flows = {
        "creation": (gain, behind(gain)),
        "destruction": (loss, behind(loss)),
        "entry": (gain * (kind == 1), behind(gain * (kind == 1), gain * (kind == 0))),
        "exit": (loss * (kind == 2), behind(loss * (kind == 2), loss * (kind == 0))),
        "net": (gain - loss, behind(gain, loss)),
        "reallocation": (gain + loss, behind(gain, loss)),
    }
    sums = pd.DataFrame({name: np.bincount(cell, jobs) for name, (jobs, _) in flows.items()}, index)
    counts = pd.DataFrame({name: count for name, (_, count) in flows.items()}, index)
    plants = count_plants(plant, cell)
    return (100 * sums).div(total, axis=0).assign(plants=plants), counts.assign(plants=plants)
