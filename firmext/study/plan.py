"""A study file, read and checked: the data, the model to fit, and the counterfactuals to run."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from firmext import checks
from firmext.data import Panel, columns
from firmext.data.delimited import read_text
from firmext.errors import SpecificationError, concerning
from firmext.estimation.resampling import bootstrap_draws
from firmext.models.registry import MODELS
from firmext.study import inputs, sources
from firmext.study.keywords import annotations_of, check_call, check_keys, check_type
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
        """Read the files that the arguments name, and look for every column.

        A column is read too if the model must wait for an earlier step.
        """
        waits = any(isinstance(value, Step) for value in self.arguments.values())
        kinds = annotations_of(MODELS[self.model].model)
        ready: Table = {}
        for key, value in self.arguments.items():
            if isinstance(value, Step):
                ready[key] = value.prepared(panel, folder)
                continue
            with concerning(f"[{self.prefix}columns] {key}"):
                ready[key] = inputs.read(value, kinds[key], panel, folder)
                for argument in inputs.column_arguments(value, kinds[key]):
                    if waits or not columns.find(panel._frame, argument):
                        panel._column(argument)
        return replace(self, arguments=ready)

    def fit(self, panel: Panel) -> Any:
        arguments = {
            key: value.fit(panel) if isinstance(value, Step) else value
            for key, value in self.arguments.items()
        }
        with concerning(self.model):
            return MODELS[self.model].model(panel, **arguments).fit(**self.options)


@dataclass(frozen=True)
class Study:
    """All that a study file asks for, with its data read and its columns found."""

    panel: Panel
    step: Step
    counterfactuals: dict[str, Table]  #: keywords, by name


def read_study(path: Path) -> Study:
    """Read a study file and its data, and refuse every fault that shows without a fit."""
    with concerning(path):
        try:
            table = tomllib.loads(read_text(path, None))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise SpecificationError(
                f"The file is not valid TOML: {error}. Put text in straight quotes, write true and "
                "false in lower case, and use / in paths."
            ) from None
        step = _read_step(table, _STUDY_KEYS, "")
        sources.check_data(table.get("data", {}))
        counterfactuals = _read_counterfactuals(table.get("counterfactual", []), step)
    panel = sources.build_panel(table["data"], path.parent)
    with concerning(path):
        step = step.prepared(panel, path.parent)
    return Study(panel, step, counterfactuals)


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
        check_call(model.fit, options, skip=1)
        bootstrap_draws(options.get("bootstrap"))  # options that mean the same in every model
        checks.discount_factor(options.get("discount", 0))
    return Step(name, arguments | earlier, options, prefix)


def _read_counterfactuals(tables: list[Table], step: Step) -> dict[str, Table]:
    economy: Any = MODELS[step.model].economy
    named: dict[str, Table] = {}
    for number, table in enumerate(tables, 1):
        with concerning(f"[[counterfactual]] {number}"):
            if economy is None:
                raise SpecificationError(f"{step.model} has no economy to change. Remove this.")
            if "by" in step.options:
                raise SpecificationError("It needs one economy. Remove by from [fit].")
            check_call(economy.counterfactual, table, skip=1, also=("name",))
            keywords = dict(table)
            name = keywords.pop("name", f"Counterfactual {number}")
            check_type("name", name, str)
            if name in named:
                raise SpecificationError(f"An earlier one is named {name!r} too. Rename one.")
            named[name] = keywords
    return named
