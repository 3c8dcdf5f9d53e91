"""A study file, read and checked: the data, the model to fit, and what to do with the result.

Its keys are read from the signatures of the functions that will receive them.
"""

from __future__ import annotations

import inspect
import re
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from firmext import checks
from firmext.data import Panel
from firmext.data.io.files import read_text
from firmext.disclosure import MIN_PLANTS, disclose
from firmext.errors import SpecificationError, concerning
from firmext.estimation.economy import Bands, StructuralResult
from firmext.estimation.groups import Groups, group_columns, split
from firmext.estimation.result import Result
from firmext.models.registry import MODELS
from firmext.records import Record
from firmext.study import sources
from firmext.study.arguments import (
    Inputs,
    Pending,
    Table,
    annotations_of,
    check_call,
    check_keys,
    check_type,
    returned_by,
    tables_in,
)

_MOST_BYTES = 20 * 2**20
_MOST_DEPTH = 20
_TOO_DEEP = (
    f"Tables and lists are nested more than {_MOST_DEPTH} deep, which is the limit. Flatten them."
)

_STEP_KEYS = {"model": str, "columns": dict, "fit": dict}
_STUDY_KEYS = {**_STEP_KEYS, "data": dict, "counterfactual": list[dict], "min_plants": int}

#: TOML's comments and strings. The group is a string in double quotes, where \ starts an escape.
_QUOTED = re.compile(r'''#.*|"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|'[^'\n]*'|"((?:[^"\\\n]|\\.)*)"''')
_LIKE_A_PATH = re.compile(r"[A-Za-z]:\\.*|.*\.\w+")
_MEANT_ESCAPE = re.compile(r'\\(?:[\\"]|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8})')


@dataclass(frozen=True)
class Analysis:
    """A table that calls a method of the result with the panel, or a method of the panel."""

    name: str
    method: Callable[..., Any]
    keywords: Table

    def tasks(
        self, result: Any, panel: Panel, min_plants: int
    ) -> Iterator[tuple[str, Callable[[], Any]]]:
        """The work to do, by name: one piece, or one for each group where they cannot be joined."""
        name, keywords = self.method.__name__, self.keywords
        if "min_plants" in inspect.signature(self.method).parameters:
            keywords = {"min_plants": min_plants} | keywords
        if self.method is getattr(Panel, name, None):
            yield self.name, partial(self.method, panel, **keywords)
        elif hasattr(result, name):
            yield self.name, partial(getattr(result, name), panel, **keywords)
        else:
            groups = disclose(result, min_plants)
            tasks = {
                label: partial(self.method, result[label], part, **keywords)
                for label, _, part in split(panel, groups.by)
                if label in groups.results
            }
            if returned_by(self.method, Result):
                yield self.name, partial(Groups.of_tasks, groups.by, tasks)
            else:
                yield from ((f"{self.name}, {groups._name(key)}", tasks[key]) for key in tasks)


@dataclass(frozen=True)
class Step(Pending):
    """A model with its arguments, any of which may be an earlier step, and the options of fit."""

    model: str
    arguments: Table
    options: Table
    prefix: str  #: of its tables' names in the file, such as "columns.productivity."
    analyses: tuple[Analysis, ...] = ()

    def fit(
        self,
        panel: Panel,
        checkpoint: Path | None = None,
        fits: list[tuple[Step, Any]] | None = None,
    ) -> Any:
        """Fit the earlier steps and then this one, and add each to ``fits`` with its result."""
        arguments = _each_step(self.arguments, lambda step: step.fit(panel, checkpoint, fits))
        model: Any = MODELS[self.model].model
        options = dict(self.options)
        usual = inspect.signature(model.fit).parameters.get("bootstrap")
        if checkpoint and usual and options.get("bootstrap", usual.default):
            options["checkpoint"] = checkpoint / re.sub(r"[^\w.]", "_", f"{self.prefix}fit")
        with concerning(self.model):
            result = model(panel, **arguments).fit(**options)
        if fits is not None:
            fits.append((self, result))
        return result


@dataclass(frozen=True)
class Study:
    """All that a study file asks for, with its data read and its columns found."""

    panel: Panel
    step: Step
    counterfactuals: dict[str, Table]  #: keywords, by name
    min_plants: int
    origin: Table  #: the files and the chosen rows, by label


def read_study(path: Path) -> Study:
    """Read a study file and its data, and refuse every fault that shows without a fit."""
    with concerning(path):
        table = _read_toml(path)
        _read_plan(table, Inputs(None, path.parent))  # large data would keep a refusal waiting
        min_plants = checks.whole("min_plants", table.get("min_plants", MIN_PLANTS))
    panel = sources.build_panel(table.get("data", {}), path.parent)
    with concerning(path):
        step, experiments = _read_plan(table, Inputs(panel, path.parent))
    origin = sources.describe(table["data"], panel, min_plants)
    return Study(panel, step, experiments, min_plants, origin)


def _read_plan(table: Table, inputs: Inputs) -> tuple[Step, dict[str, Table]]:
    step = _read_step(table, _STUDY_KEYS, inputs, "")
    return step, _read_experiments(table.get("counterfactual", []), step, inputs)


def _read_toml(path: Path) -> Table:
    if path.is_file() and (size := path.stat().st_size) > _MOST_BYTES:
        raise SpecificationError(
            f"The file has {size:,} bytes, and the limit for a study file is {_MOST_BYTES:,}. Name "
            "the study file, not the data, and keep large arrays in CSV files."
        )
    text = read_text(path)
    try:
        table = tomllib.loads(_QUOTED.sub(_with_slashes, text) if "\\" in text else text)
    except RecursionError:
        raise SpecificationError(_TOO_DEEP) from None
    except ValueError as error:
        raise SpecificationError(
            f"The file is not valid TOML: {error}. Put text in straight quotes, write true and "
            "false in lower case, and use / in paths."
        ) from None
    _check_depth(table)
    return table


def _with_slashes(quoted: re.Match[str]) -> str:
    r"""Read a path as Windows writes it: "data\new.csv" holds no line break."""
    text = quoted[1] or ""
    is_path = _LIKE_A_PATH.fullmatch(text) and "\\" in _MEANT_ESCAPE.sub("", text)
    return quoted[0].replace("\\", "/") if is_path else quoted[0]


def _check_depth(value: object, depth: int = 0) -> None:
    if isinstance(value, dict | list):
        if depth > _MOST_DEPTH:
            raise SpecificationError(_TOO_DEEP)
        for each in value.values() if isinstance(value, dict) else value:
            _check_depth(each, depth + 1)


def _each_step(value: Any, action: Callable[[Step], Any]) -> Any:
    """A value with ``action`` of each earlier step in that step's place."""
    if isinstance(value, dict):
        return {key: _each_step(each, action) for key, each in value.items()}
    return action(value) if isinstance(value, Step) else value


def _with_steps(value: Any, inputs: Inputs, prefix: str) -> Any:
    """An argument, with a step for each table in it that names a model."""
    if not isinstance(value, dict):
        return value
    if "model" in value and (value["model"] in list(MODELS) or "columns" in value):
        return _read_step(value, _STEP_KEYS, inputs, prefix)
    return {key: _with_steps(each, inputs, f"{prefix}{key}.") for key, each in value.items()}


def _checked_model(table: Table, keys: dict[str, Any], prefix: str) -> Any:
    """The model that a table names, once the keys beside its name are checked."""
    if "model" not in table:
        raise SpecificationError(
            f"The key 'model' is missing. Put it above the first table: one of {', '.join(MODELS)}."
        )
    model = MODELS[checks.one_of(f"{prefix}model", table["model"], MODELS)].model
    check_keys(table, [*keys, *_analyses_of(model)])
    for key in table.keys() & keys:
        check_type(prefix + key, table[key], keys[key])
    return model


def _read_step(table: Table, keys: dict[str, Any], inputs: Inputs, prefix: str) -> Step:
    """Check a step's tables, read the files that they name, and look for every column."""
    model = _checked_model(table, keys, prefix)
    arguments = {
        key: _with_steps(value, inputs, f"{prefix}columns.{key}.")
        for key, value in table.get("columns", {}).items()
    }
    with concerning(f"[{prefix}columns]"):
        check_call(model, arguments, skip=1)
    earlier: list[Step] = []
    _each_step(arguments, earlier.append)
    kinds = annotations_of(model)
    for key, value in arguments.items():
        with concerning(f"[{prefix}columns] {key}"):
            arguments[key] = inputs.read(value, kinds[key])
            # A model that waits for an earlier step would find a stray cell only after that fit.
            inputs.find_columns(value, kinds[key], read=bool(earlier))
    with concerning(f"[{prefix}fit]"):
        options = inputs.keywords(model.fit, table.get("fit", {}), skip=1)
        model._checked_options(options)
        if "by" in options and prefix:
            raise SpecificationError("The next model needs one result. Remove by.")
        if "by" in options and inputs.panel:
            group_columns(inputs.panel, options["by"])
        for key in ("weights", "cluster"):
            inputs.find_columns(options.get(key), str)
    analyses = tuple(_read_analyses(table, _analyses_of(model), inputs, prefix))
    return Step(table["model"], arguments, options, prefix, analyses)


def _analyses_of(model: Any) -> dict[str, Callable[..., Any]]:
    """The methods that give a record: the panel's own, and those of a result that take a panel."""
    found: dict[str, Callable[..., Any]] = {"job_flows": Panel.job_flows}
    for kind in returned_by(model.fit, Record):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            takes_panel = list(inspect.signature(method).parameters)[1:2] == ["panel"]
            if name[0] != "_" and takes_panel and returned_by(method, Record):
                found.setdefault(name, method)
    return found


def _read_analyses(
    table: Table, methods: dict[str, Callable[..., Any]], inputs: Inputs, prefix: str
) -> Iterator[Analysis]:
    for key in (key for key in table if key in methods):
        method, usual = methods[key], key.replace("_", " ").capitalize()
        kinds, parameters = annotations_of(method), inspect.signature(method).parameters
        for title, given in _by_name(tables_in(prefix + key, table[key]), usual).items():
            with concerning(f"[{prefix}{key}]"):
                skip = 1 if hasattr(Panel, key) else 2
                keywords = inputs.keywords(method, given, skip=skip, also=["name"])
                for name, value in given.items():
                    if parameters[name].default is inspect.Parameter.empty:  # its text is a column
                        inputs.find_columns(value, kinds[name])
            yield Analysis(title, method, keywords)


def _by_name(tables: list[Table], usual: str, *, numbered: bool = False) -> dict[str, Table]:
    """Each table's keywords, under its ``name``."""
    named: dict[str, Table] = {}
    for number, table in enumerate(tables, 1):
        keywords = dict(table)
        check_type("name", name := keywords.pop("name", ""), str)
        name = name.strip() or (f"{usual} {number}" if numbered or tables[1:] else usual)
        if name in named:
            raise SpecificationError(
                f"{usual} {number}: An earlier one is named {name!r} too. Rename one."
            )
        named[name] = keywords
    return named


def _read_experiments(tables: list[Table], step: Step, inputs: Inputs) -> dict[str, Table]:
    economy: Any = MODELS[step.model].economy
    named = _by_name(tables, "Counterfactual", numbered=True)
    for number, (name, keywords) in enumerate(named.items(), 1):
        with concerning(f"[[counterfactual]] {number}"):
            if economy is None:
                raise SpecificationError(f"{step.model} has no economy to change. Remove this.")
            if "by" in step.options:
                raise SpecificationError("It needs one economy. Remove by from [fit].")
            shared = Bands.__dataclass_fields__
            bands = {key: keywords.pop(key) for key in shared if key in keywords}
            own = inputs.keywords(economy.counterfactual, keywords, skip=1, also=["name", *shared])
            bands = inputs.keywords(StructuralResult.counterfactual, bands, skip=1)
            Bands.of_call(StructuralResult.counterfactual, bands)
            economy._checked_experiment(own)
            named[name] = own | bands
    return named
