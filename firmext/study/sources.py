"""The ``[data]`` table of a study file: read a panel, join tables, choose rows, add columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from firmext.data import Panel, columns, read_panel
from firmext.data.conditions import AgainstRepeats, Conditions
from firmext.disclosure import count_plants
from firmext.errors import concerning
from firmext.study.arguments import (
    Table,
    TableFile,
    check_call,
    check_keys,
    check_type,
    locate,
    tables_in,
)

#: The panel's methods that are keys of the table.
_PREPARATIONS = ("assign", "winsorise", "capital_stock", "investment", "total")
_AFTER_READING = ("where", "join", "then", *_PREPARATIONS)


@dataclass(frozen=True, kw_only=True)
class _Join(TableFile):
    """The keys of a ``join`` table."""

    on: str | Sequence[str]

    def to(self, panel: Panel, folder: Path) -> Panel:
        keys = columns.listed("on", self.on)
        spelling = {key: str(columns.find(panel._frame, key) or key) for key in keys}
        periods = panel._time_keys(list(spelling.values()))
        time = [key for key in keys if spelling[key] in periods]
        ours = {key: columns.require(panel._frame, key) for key in keys if key not in time}
        ids = [key for key, codes in ours.items() if codes.dtype.kind != "f"]
        table = self.read(folder, keys=keys, ids=ids, time=time)
        for key in ours:  # codes can be numbers in one file, and text in another that also has "01"
            spelt = {str(code): code for code in ours[key].unique()}
            table[key] = [spelt.get(str(code), code) for code in columns.require(table, key)]
        with concerning(self.path):
            return panel.join(self.chosen(table), on=keys)


def build_panel(data: Table, folder: Path) -> Panel:
    """Check a ``[data]`` table and follow it. Its paths are relative to ``folder``.

    A condition is applied as soon as its column is final, so that a joined table needs to cover
    only the chosen rows.
    """
    with concerning("[data]"):
        check_call(read_panel, data, also=_AFTER_READING)
        for key in ("join", "then"):
            check_type(key, data.get(key, []), list[dict])
        for table in data.get("then", ()):
            check_keys(table, _PREPARATIONS)
        steps = [*(("join", join) for join in data.get("join", ())), *_preparations(data)]
    for key, keywords in steps:
        with concerning(f"[data] {key}"):
            if key == "join":
                check_call(_Join, keywords)
            elif key != "assign":  # whose keys are the user's own names
                check_call(getattr(Panel, key), keywords, skip=1)

    options = {key: data[key] for key in data if key not in ("path", *_AFTER_READING)}
    paths = [locate(folder, path) for path in np.atleast_1d(data["path"])]
    pending = dict(data.get("where", {}))
    early = AgainstRepeats({name: pending[name] for name in _final(pending, steps)})
    panel = read_panel(paths, where=early, **options)
    for at, (key, keywords) in enumerate(steps):
        ready = [name for name in _final(pending, steps[at:]) if columns.find(panel._frame, name)]
        panel = _choose(panel, {name: pending.pop(name) for name in ready})
        with concerning(f"[data] {key}"):
            if key == "join":
                panel = _Join(**keywords).to(panel, folder)
            else:
                panel = getattr(panel, key)(**keywords)
    return _choose(panel, pending)


def _preparations(data: Table) -> list[tuple[str, Table]]:
    """The calls that prepare the panel, in the order written."""
    return [
        (key, keywords)
        for table in (data, *data.get("then", ()))
        for key in table
        if key in _PREPARATIONS
        for keywords in tables_in(key, table[key])
    ]


def _choose(panel: Panel, where: Conditions) -> Panel:
    with concerning("[data] where"):
        return panel.where(where) if where else panel


def _final(names: Iterable[str], steps: list[tuple[str, Table]]) -> list[str]:
    """The columns that none of these steps assigns."""
    assigned = {name.casefold() for key, table in steps if key == "assign" for name in table}
    return [name for name in names if name.casefold() not in assigned]


def describe(data: Table, panel: Panel, min_plants: int) -> Table:
    """Where a panel came from, for the report. What may pick a few plants is withheld."""
    timeline = panel._timeline.take(panel._rows)
    where = {}
    for name, wanted in data.get("where", {}).items():
        plants = count_plants(timeline.plant, pd.factorize(columns.require(panel._frame, name))[0])
        where[name] = wanted if plants.min() >= min_plants else "withheld"
    steps = {}
    for number, (key, keywords) in enumerate(_preparations(data), 1):
        formulas = keywords if key == "assign" else {}
        on_ids = [
            n
            for n in formulas
            if any(e.casefold() in str(formulas[n]).casefold() for e in panel._entity)
        ]
        steps[f"{number}. {key}"] = keywords | dict.fromkeys(on_ids, "withheld")
    first, last = timeline.calendar.labels([timeline.year.min(), timeline.year.max()])
    return {
        "File": [Path(each).name for each in np.atleast_1d(data["path"])],
        "Joined": [Path(join["path"]).name for join in data.get("join", ())],
        "Rows with": where,
        **steps,
        "Periods": f"{first} to {last}",
    }
