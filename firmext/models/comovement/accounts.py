"""Industry accounts in growth rates, and the measures of productivity that need no estimation."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmext import checks
from firmext.data import Panel, columns
from firmext.errors import DataError, SpecificationError, suggest
from firmext.estimation.options import FitOptions, checked, optional
from firmext.models.comovement.layout import Layout
from firmext.models.production.variables import check_logs
from firmext.records import Bools, Floats

_LAG = re.compile(r"L([1-9]\d{0,3})\.(.+)", re.DOTALL)
#: The methods that estimate nothing, with their titles.
ACCOUNTING = {
    "labour": "Labour productivity growth",
    "multifactor": "Multifactor productivity growth",
}


def distinct(
    argument: str, names: str | Sequence[str] | None, known: Sequence[str] | None = None
) -> tuple[str, ...]:
    """Check an argument that lists names, none twice, and all ``known`` if that is given."""
    if names is None or (isinstance(names, list | tuple) and not names):
        return ()
    listed = tuple(map(str, columns.listed(argument, names)))
    for place, name in enumerate(listed):
        if name in listed[:place]:
            raise SpecificationError(f"{argument} lists {name!r} twice. Remove one.")
        if known is not None and name not in known:
            raise SpecificationError(
                f"{argument} names {name!r}, which is not known. {suggest(name, known)}"
            )
    return listed


class GrowthOptions(FitOptions):
    method: str = optional(checks.one_of, (*ACCOUNTING, "3sls", "2sls", "ols"))
    form: str = checked(checks.one_of, ("all_inputs", "hours", "value_added"))
    intermediates: tuple[str, ...] = checked(distinct)
    rescale: bool = checked(checks.flag)
    cov_type: str | None = optional(checks.one_of, ("jackknife", "classical"))

    def _check(self) -> None:
        if (self.form == "value_added") != bool(self.intermediates):
            raise SpecificationError(
                "form='value_added' and intermediates= go together. Give both, with the volumes to "
                "take out of output, or neither."
            )
        if self.rescale and self.form != "value_added":
            raise SpecificationError("rescale=True needs form='value_added'.")
        if self.method in ACCOUNTING and (self.form == "hours" or self.fixed):
            raise SpecificationError(
                f"method={self.method!r} estimates no slopes, so takes neither form='hours' nor "
                "fixed=."
            )

    @property
    def per_hour(self) -> bool:
        """Whether output is set against hours, and not against all inputs."""
        if self.method in ACCOUNTING:
            return self.method == "labour"
        return self.form != "all_inputs"


@dataclass(frozen=True)
class Roles:
    """The column arguments of ``IndustryProductivity``, which it checks."""

    output: str
    inputs: Mapping[str, str]
    hours: str | None
    utilisation: str | None
    instruments: Sequence[str] | Mapping[str, Sequence[str]]  #: for all countries, or for each
    group: str | None

    def __post_init__(self) -> None:
        inputs, given = self.inputs, self.instruments
        if not isinstance(inputs, Mapping) or not all(isinstance(x, str) for x in inputs.values()):
            raise SpecificationError(
                "inputs must map each input's log volume to its cost, as in "
                "{'log(labour_index)': 'wages', 'log(capital_index)': 'rents'}."
            )
        if len(set(inputs.values())) < len(inputs):
            raise SpecificationError("inputs gives one cost to two volumes. Give each its own.")
        if not inputs and self.hours is None:
            raise SpecificationError("Productivity needs inputs=, hours= or both. Name them.")
        if isinstance(given, Mapping):
            given = {str(key): distinct("instruments", each) for key, each in given.items()}
        else:
            given = distinct("instruments", given)
        vars(self).update(inputs=dict(inputs), instruments=given)

    def logs(self) -> list[str]:
        """The columns that enter as changes."""
        optional = [each for each in (self.hours, self.utilisation) if each is not None]
        return [self.output, *self.inputs, *optional]

    def all_instruments(self) -> list[str]:
        given = self.instruments
        lists = given.values() if isinstance(given, Mapping) else [given]
        return list(dict.fromkeys(name for each in lists for name in each))


class Accounts:
    """Each matrix has a row a year and a column a series, and NaN where a year is missing."""

    def __init__(self, panel: Panel, roles: Roles) -> None:
        self.roles = roles
        lagged = {name: _split_lag(panel, name) for name in roles.all_instruments()}
        levels = [*roles.inputs.values(), *(column for column, _ in lagged.values())]
        self.layout = layout = Layout(panel, [*roles.logs(), *levels])
        self.warnings: list[str] = []
        self.changes = {name: self._change(name) for name in roles.logs()}
        costs = {name: layout.matrix(name) for name in roles.inputs.values()}
        #: By cost column: its share of total cost, averaged over this year and the last.
        self.shares = self._shares(costs) if costs else {}
        self._has_cost = {name: np.isfinite(x + _earlier(x, 1)) for name, x in costs.items()}
        self.instruments = {name: self._lag(*parts) for name, parts in lagged.items()}
        self.groups = layout.labels(roles.group) if roles.group else None

    def weighted(self, volumes: Sequence[str]) -> Floats:
        """The growth of these inputs, each times its share."""
        terms = [self.shares[self.roles.inputs[name]] * self.changes[name] for name in volumes]
        return np.sum(terms, axis=0)

    def output_growth(self, intermediates: Sequence[str] = (), rescale: bool = False) -> Floats:
        """The growth of gross output, less that of any intermediates."""
        growth = self.changes[self.roles.output]
        if intermediates:
            growth = growth - self.weighted(intermediates)
        return growth / self.value_added_share(intermediates) if rescale else growth

    def value_added_share(self, intermediates: Sequence[str]) -> Floats:
        left = 1 - np.sum([self.shares[self.roles.inputs[name]] for name in intermediates], axis=0)
        if (left < 1e-9).any():
            raise DataError(
                f"rescale=True divides by the share of value added, which is not positive for "
                f"{self._first(left < 1e-9)}. Mend its costs, or use rescale=False."
            )
        return left

    def measures(self, intermediates: Sequence[str], rescale: bool) -> dict[str, Floats]:
        """Labour and multifactor productivity growth, as far as their columns were given."""
        roles, found = self.roles, {}
        if roles.hours is not None:
            output = self.output_growth(intermediates, rescale)
            found["labour"] = output - self.changes[roles.hours]
        if roles.inputs:
            gross = self.output_growth() - self.weighted(list(roles.inputs))
            scale = self.value_added_share(intermediates) if rescale else 1.0
            found["multifactor"] = gross / scale
        return found

    def known(self, options: GrowthOptions) -> dict[str, Bools]:
        """Where each thing that the method reads is known."""
        roles, layout = self.roles, self.layout
        with_inputs = options.form == "value_added" or not options.per_hour
        names = [roles.output, *(roles.inputs if with_inputs else ())]
        if roles.hours and options.per_hour:
            names.append(roles.hours)
        if roles.utilisation and options.method not in ACCOUNTING:
            names.append(roles.utilisation)
        known = {f"The change in {name}": np.isfinite(self.changes[name]) for name in names}
        if with_inputs:
            known |= {f"The cost {name}": mask for name, mask in self._has_cost.items()}
        if options.method in ("3sls", "2sls"):
            for name, values in self.instruments.items():
                unused = np.array([name not in self.instruments_of(c) for c in layout.countries])
                known[f"The instrument {name}"] = np.isfinite(values) | unused[layout.country]
        return known

    def instruments_of(self, country: str) -> Sequence[str]:
        given = self.roles.instruments
        if not isinstance(given, Mapping):
            return given
        if country not in given:
            raise SpecificationError(
                f"instruments has no list for the country {country!r}. Add one, or give one list "
                f"for all countries. It has: {', '.join(given)}."
            )
        return given[country]

    def _change(self, name: str) -> Floats:
        logs = self.layout.matrix(name)
        if np.isfinite(logs).any():
            self.warnings += check_logs({name: logs[np.isfinite(logs)]})
        return np.diff(logs, axis=0, prepend=np.nan)

    def _shares(self, costs: dict[str, Floats]) -> dict[str, Floats]:
        for name, cost in costs.items():
            if (cost < 0).any():
                self.warnings.append(
                    f"The cost {name} is negative for {self._first(cost < 0)} (such rows in all: "
                    f"{(cost < 0).sum():,}), which gives that input a negative weight."
                )
        total = np.sum(list(costs.values()), axis=0)
        if (total <= 0).any():
            raise DataError(
                f"Shares need a positive total cost, but {' + '.join(costs)} is not positive for "
                f"{self._first(total <= 0)}. Mend that row. Costs are levels, not logs."
            )
        return {name: (x / total + _earlier(x / total, 1)) / 2 for name, x in costs.items()}

    def _lag(self, column: str, lag: int) -> Floats:
        """A table that was joined by year also gives the years before the panel's."""
        values = _earlier(self.layout.matrix(column), lag)
        history = self.layout.sample.history(column) if lag else None
        if history is not None and history.index.is_unique:
            years = self.layout.periods - lag * self.layout.sample.step
            if self.layout.panel._joined.get(column, ()) == (self.layout.panel.time,):
                values = np.where(np.isnan(values), history.reindex(years).array[:, None], values)
        return values

    def _first(self, mask: Bools) -> str:
        year, series = np.argwhere(mask)[0]
        return f"{self.layout.name(series)} in {self.layout.years[year]}"


def _split_lag(panel: Panel, name: str) -> tuple[str, int]:
    """Read "L1.column" as that column and its lag. A column with exactly that name comes first."""
    match = _LAG.fullmatch(name)
    if match is None or (isinstance(panel, Panel) and columns.find(panel._frame, name)):
        return name, 0
    return match[2], int(match[1])


def _earlier(matrix: Floats, lag: int) -> Floats:
    return np.vstack([np.full((lag, matrix.shape[1]), np.nan), matrix])[: len(matrix)]
