"""``report``: a result as one web page that needs no other file and no network."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext._version import __version__
from firmext.errors import SpecificationError
from firmext.estimation import display
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.groups import Groups
from firmext.estimation.result import Result
from firmext.study.exhibits import Exhibit, exhibits_of, heading_of
from firmext.study.plan import Study
from firmext.study.writing import write

_EXACT = (
    "These numbers take the estimates as exact, and say nothing of their error. For bands, add "
    "draws = 200 to the study file's [[counterfactual]], or call result.counterfactual(..., "
    "draws=200)."
)
_LONGEST_LIST = 30


@dataclass(frozen=True)
class Section:
    """The part of the page that shows one result or one counterfactual."""

    kind: str
    title: str
    paragraphs: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    facts: dict[str, dict[str, str]] = field(default_factory=dict)  #: by heading, then by label
    options: dict[str, str] = field(default_factory=dict)
    exhibits: list[Exhibit] = field(default_factory=list)
    provenance: str = ""


def report(
    result: Result | Groups,
    path: str | os.PathLike[str],
    *,
    counterfactuals: Mapping[str, Counterfactual] | None = None,
) -> None:
    """Write a result as a web page: warnings, sample, estimates, figures and tables.

    The page is one file, needs no network, and holds no plant's id or row.

    Parameters
    ----------
    result : Result
        Or the results of ``fit(by=...)``.
    counterfactuals : dict, optional
        What ``result.counterfactual`` returned, by the name to show.
    """
    file = checks.path("path", path)
    if not isinstance(result, Result | Groups):
        raise SpecificationError(f"report takes what fit() returns, not a {type(result).__name__}.")
    counterfactuals = {} if counterfactuals is None else counterfactuals
    if not isinstance(counterfactuals, Mapping) or not all(
        isinstance(each, Counterfactual) for each in counterfactuals.values()
    ):
        raise SpecificationError(
            "counterfactuals must map names to what result.counterfactual returns, as in "
            "{'Depreciation': result.counterfactual(...)}."
        )
    write(file, render(result, counterfactuals).encode())


def render(
    result: Result | Groups,
    counterfactuals: Mapping[str, Counterfactual | str],
    other_warnings: Sequence[str] = (),
    study: Study | None = None,
) -> str:
    """Return the page. A counterfactual that was refused is given as the reason."""
    import jinja2

    experiments = [
        _experiment(name, each, study.counterfactuals[name] if study else {})
        for name, each in counterfactuals.items()
    ]
    if isinstance(result, Groups):
        groups = [_estimation("Group", each, result._name(key)) for key, each in result.items()]
        sections = [_overview(result), *experiments, *groups]
    else:
        stages = [_estimation("Earlier stage", stage) for stage in _earlier(result)]
        sections = [*_around(_estimation("Results", result), experiments), *stages]
    if study:
        facts = {"Data": _settings(study.origin), **sections[0].facts}
        sections[0] = replace(sections[0], facts=facts)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["for_readers"] = _for_readers
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    return environment.from_string(template).render(
        sections=sections, warnings=_warnings(sections, other_warnings), version=__version__
    )


def _for_readers(remark: str) -> str:
    """A remark that points to a table by its Python name, with the table's heading instead."""
    return re.sub(
        r"tables\(\)\['(\w+)'\]",
        lambda match: f"the table “{heading_of(match[1])}”",
        remark,
    )


def _around(main: Section, experiments: list[Section]) -> list[Section]:
    """Put the experiments after the estimates and figures, and the remaining tables after them."""
    first = [each for place, each in enumerate(main.exhibits) if place == 0 or each.image]
    rest = main.exhibits[len(first) :]
    if not experiments or not rest:
        return [main, *experiments]
    appendix = Section("Results", "Further tables", exhibits=rest)
    return [replace(main, exhibits=first), *experiments, appendix]


def _earlier(result: Result) -> Iterator[Result]:
    for stage in result._stages():
        yield stage
        yield from _earlier(stage)


def _warnings(sections: list[Section], others: Sequence[str]) -> list[tuple[str, str]]:
    """Each warning, with its section's title. A result may repeat those of its parts."""
    listed = [("", text) for text in sections[0].warnings]
    for section in sections[1:]:
        listed += [(section.title, text) for text in unsaid(section.warnings, sections[0].warnings)]
    return listed + [("", text) for text in unsaid(others, [text for _, text in listed])]


def unsaid(texts: Iterable[str], said: Sequence[str]) -> list[str]:
    """The distinct texts that are not part of any that was said."""
    return [text for text in dict.fromkeys(texts) if not any(text in each for each in said)]


def _estimation(kind: str, result: Result, title: str | None = None) -> Section:
    tables = result.tables()
    tables.pop("dropped", None)
    facts = {
        "Sample and fit": result._facts(),
        "Rows left out": {reason: f"{count:,}" for reason, count in result.dropped.items()},
        "Columns": _settings(result.specification.get("columns", {})),
    }
    options = _settings(result.specification.get("fit", {}))
    exhibits = exhibits_of(tables, result.figures(), result._captions(), result.notes)
    provenance = f"Estimated by firmext {result.firmext_version}." + (
        f" SHA-256 of the data as read: {result.data_hash}." if result.data_hash else ""
    )
    heading, lead = title or result.title, (_lead(result),)
    return Section(kind, heading, lead, result.warnings, facts, options, exhibits, provenance)


def _lead(result: Result) -> str:
    """The opening paragraph: on which rows the model was estimated, and whether that worked."""
    text = f"The estimates rest on {_counted(result.nobs, 'observation')}"
    left_out = sum(result.dropped.values())
    text += f", with {_counted(left_out, 'row')} of the data left out." if left_out else "."
    if stuck := [name for name, record in result.convergence.items() if not record.converged]:
        text += f" They are not final, since not every step converged: {', '.join(stuck)}."
    elif result.convergence:
        text += " Every step of the estimation converged."
    if result._stages():
        text += " They build on an earlier stage, which is reported at the end."
    return text


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _overview(groups: Groups) -> Section:
    exhibits = exhibits_of(groups.tables(), groups.figures(), groups._captions(), groups.notes)
    return Section("Results", groups.title, warnings=groups.warnings, exhibits=exhibits)


def _experiment(name: str, outcome: Counterfactual | str, keywords: Mapping[str, Any]) -> Section:
    options = _settings({key: value for key, value in keywords.items() if key != "checkpoint"})
    if isinstance(outcome, str):
        refusal = f"This counterfactual was not computed. {outcome}"
        return Section("Counterfactual", name, (refusal,), (refusal,), options=options)
    tables, captions = outcome.tables(), dict(outcome._captions())
    if (bands := with_bands(outcome)) is None:
        precision = _EXACT
    else:
        units = captions.get(next(iter(tables)), "")  # the first table holds the outcomes
        tables["bands"] = bands
        captions["bands"] = (
            f"The main outcomes, each above its band where the draws give one. {units}".strip()
        )
        precision = f"{outcome._precision()} A number without a band is that at the estimates."
    exhibits = exhibits_of(tables, outcome.figures(), captions)
    paragraphs = (outcome.title.removesuffix(".") + ".", precision)
    return Section("Counterfactual", name, paragraphs, outcome.warnings, {}, options, exhibits)


def with_bands(outcome: Counterfactual) -> pd.DataFrame | None:
    """The outcome's headline as text, with its bands on every second line; None without bands."""
    if outcome.lower is None or outcome.upper is None:
        return None
    shown, banded = outcome._headline(), outcome.lower
    if not (shown.index.isin(banded.index).all() and shown.columns.isin(banded.columns).all()):
        shown = outcome.frame.reindex_like(banded)
    parts = (shown, banded.reindex_like(shown), outcome.upper.reindex_like(shown))
    point, lower, upper = (each.map(display.cell) for each in parts)
    brackets = ("[" + lower + ", " + upper + "]").where(lower != upper, "")
    rows = np.stack([point, brackets], axis=1).reshape(-1, shown.shape[1])
    labels = [", ".join(map(str, each)) for each in shown.index.to_frame().to_numpy(object)]
    index = pd.Index([text for label in labels for text in (label, "")], name=shown.index.name)
    return pd.DataFrame(rows, index, shown.columns)


def _settings(settings: Mapping[str, Any]) -> dict[str, str]:
    written = {str(key): _setting(value) for key, value in settings.items()}
    return {key: text for key, text in written.items() if text}


def _setting(value: object) -> str:
    """Write an argument for a reader. Arrays and tables, which may hold plants, are only noted."""
    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case str() | int() | float():
            return str(value)
        case tuple() | list() if len(value) <= _LONGEST_LIST:
            return ", ".join(map(_setting, value))
        case Mapping():
            return "; ".join(f"{key}: {text}" for key, text in _settings(value).items())
        case Result():
            return value.title
    return "given"
