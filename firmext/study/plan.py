"""A study file, read and checked: the data, the model to fit, and the counterfactuals to run."""

from __future__ import annotations

import inspect
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from firmext import checks
from firmext.data import Panel, columns
from firmext.data.delimited import read_text
from firmext.errors import SpecificationError, concerning
from firmext.estimation.groups import group_columns
from firmext.models.registry import MODELS
from firmext.study import inputs, limits, sources
from firmext.study.keywords import annotations_of, check_call, check_keys, check_type
from firmext.study.options import check_counterfactual, check_fit
from firmext.study.sources import Table

_STEP_KEYS = {"model": str, "columns": dict, "fit": dict}
_STUDY_KEYS = {**_STEP_KEYS, "data": dict, "counterfactual": list[dict]}


@dataclass(frozen=True)
class Step:
    """A model with its arguments, any of which may be an earlier step, and the options of fit."""

    model: str
    arguments: Table
    options: Table
    prefix: str  #: of its tables' names in the file, such as "columns.productivity."

    def prepared(self, panel: Panel, folder: Path) -> Step:
        """Read the files that the step names, and look for every column.

        A column is read too if the model must wait for an earlier step.
        """
        model: Any = MODELS[self.model].model
        waits = any(isinstance(value, Step) for value in self.arguments.values())
        arguments: Table = {}
        kinds = annotations_of(model)
        for key, value in self.arguments.items():
            if isinstance(value, Step):
                arguments[key] = value.prepared(panel, folder)
                continue
            with concerning(f"[{self.prefix}columns] {key}"):
                arguments[key] = inputs.read(value, kinds[key], panel, folder)
                for argument in inputs.column_arguments(value, kinds[key]):
                    if waits or not columns.find(panel._frame, argument):
                        panel._column(argument)
        kinds = annotations_of(model.fit)
        with concerning(f"[{self.prefix}fit]"):
            if "by" in self.options:
                group_columns(panel, self.options["by"])
            given = {k: inputs.read(v, kinds[k], panel, folder) for k, v in self.options.items()}
        return replace(self, arguments=arguments, options=_located(given, folder))

    def fit(self, panel: Panel, checkpoint: Path | None = None) -> Any:
        """Fit the earlier steps and then this one. Each bootstrap gets a folder of its own."""
        arguments = {
            key: value.fit(panel, checkpoint) if isinstance(value, Step) else value
            for key, value in self.arguments.items()
        }
        model: Any = MODELS[self.model].model
        options = dict(self.options)
        usual = inspect.signature(model.fit).parameters.get("bootstrap")
        if checkpoint and usual and options.get("bootstrap", usual.default):
            options["checkpoint"] = checkpoint / f"{self.prefix}fit"
        with concerning(self.model):
            return model(panel, **arguments).fit(**options)


@dataclass(frozen=True)
class Study:
    """All that a study file asks for, with its data read and its columns found."""

    panel: Panel
    step: Step
    counterfactuals: dict[str, Table]  #: keywords, by name
    origin: Table  #: the files and the chosen rows, by label


def read_study(path: Path) -> Study:
    """Read a study file and its data, and refuse every fault that shows without a fit."""
    with concerning(path):
        table = _read_toml(path)
        step = _read_step(table, _STUDY_KEYS, "")
        sources.check_data(table.get("data", {}))
        counterfactuals = _read_counterfactuals(table.get("counterfactual", []), step, path.parent)
    panel = sources.build_panel(table["data"], path.parent)
    with concerning(path):
        step = step.prepared(panel, path.parent)
    return Study(panel, step, counterfactuals, sources.describe(table["data"], panel))


def _read_toml(path: Path) -> Table:
    limits.check_size(path)
    text = read_text(path, None)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise SpecificationError(limits.TOO_DEEP) from None
    except ValueError as error:
        raise SpecificationError(
            f"The file is not valid TOML: {error}. Put text in straight quotes, write true and "
            "false in lower case, and use / in paths."
        ) from None
    limits.check_nesting(table)
    return table


def _located(options: Table, folder: Path) -> Table:
    """A checkpoint's path, like every other, is relative to the study file."""
    if options.get("checkpoint") is None:
        return options
    return options | {"checkpoint": folder / checks.path("checkpoint", options["checkpoint"])}


def _read_step(table: Table, keys: dict[str, Any], prefix: str) -> Step:
    check_keys(table, keys)
    for key, value in table.items():
        check_type(prefix + key, value, keys[key])
    if "model" not in table:
        raise SpecificationError(
            f"The key 'model' is missing. Put it above the first table: one of {', '.join(MODELS)}."
        )
    name = checks.one_of(f"{prefix}model", table["model"], MODELS)
    model: Any = MODELS[name].model
    arguments, options = table.get("columns", {}), table.get("fit", {})
    earlier = {
        key: _read_step(value, _STEP_KEYS, f"{prefix}columns.{key}.")
        for key, value in arguments.items()
        if isinstance(value, dict) and "model" in value
    }
    with concerning(f"[{prefix}columns]"):
        check_call(model, arguments, skip=1, results=earlier)
    with concerning(f"[{prefix}fit]"):
        check_fit(model, options)
        if prefix and "by" in options:
            raise SpecificationError("The next model needs one result. Remove by.")
    return Step(name, arguments | earlier, options, prefix)


def _read_counterfactuals(tables: list[Table], step: Step, folder: Path) -> dict[str, Table]:
    economy: Any = MODELS[step.model].economy
    named: dict[str, Table] = {}
    for number, table in enumerate(tables, 1):
        with concerning(f"[[counterfactual]] {number}"):
            if economy is None:
                raise SpecificationError(f"{step.model} has no economy to change. Remove this.")
            if "by" in step.options:
                raise SpecificationError("It needs one economy. Remove by from [fit].")
            keywords = dict(table)
            name = keywords.pop("name", "")
            check_type("name", name, str)
            name = name.strip() or f"Counterfactual {number}"
            check_counterfactual(economy, keywords)
            if name in named:
                raise SpecificationError(f"An earlier one is named {name!r} too. Rename one.")
            named[name] = _located(keywords, folder)
    return named
