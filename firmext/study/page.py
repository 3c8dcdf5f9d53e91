"""``report``: a result as one web page that needs no other file and no network."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import resources
from typing import Any

import pandas as pd

from firmext import checks
from firmext._version import __version__
from firmext.disclosure import MIN_PLANTS
from firmext.errors import SpecificationError
from firmext.estimation import display
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.groups import Groups, released
from firmext.estimation.result import Result
from firmext.records import Record
from firmext.study.writing import write

_PAGE = 112  # characters in a table's line
_MOST_ROWS, _MOST_ESTIMATES = 24, 60  # in a table that does not scroll
_LONGEST_LIST = 30
_MOST_GROUPS_DRAWN = 12

_CAPTIONS = {
    "estimates": "Lower and upper are the bounds of the 95% confidence interval; t and p test "
    "whether the parameter is zero.",
    "lower_band": "The lower end of each band.",
    "upper_band": "The upper end of each band.",
    "dropped": "The rows left out, by reason.",
    "convergence": "Each iteration behind these numbers, with its steps and its last residual.",
}


@dataclass(frozen=True)
class Outcome:
    """A counterfactual or a further analysis: what it gave, or else why it gave nothing."""

    kind: str
    name: str
    record: Any = None
    refusal: str = ""
    keywords: Mapping[str, Any] = field(default_factory=dict)

    @property
    def conclusion(self) -> str:
        return f"Not computed. {self.refusal}" if self.refusal else conclusion_of(self.record)


@dataclass(frozen=True)
class Block:
    """A figure, a table, or a figure with its table."""

    title: str
    caption: str | None
    image: str | None  #: a data URI
    table: str | None  #: HTML, already escaped
    scrolls: bool
    notes: Sequence[str]


@dataclass(frozen=True)
class Section:
    """The part of the page that shows one record."""

    kind: str
    title: str
    paragraphs: Sequence[str] = ()
    warnings: Sequence[str] = ()
    facts: dict[str, dict[str, str]] = field(default_factory=dict)  #: by heading, then by label
    options: dict[str, str] = field(default_factory=dict)
    blocks: list[Block] = field(default_factory=list)
    provenance: str = ""


def report(
    result: Record,
    path: str | os.PathLike[str],
    *,
    counterfactuals: Mapping[str, Counterfactual] | None = None,
    analyses: Mapping[str, Record] | None = None,
    min_plants: int = MIN_PLANTS,
) -> None:
    """Write a result as a web page: the answers, warnings, sample, estimates, figures and tables.

    The page is one file, needs no network, and holds no plant's id or row.

    Parameters
    ----------
    result : Result
        Or the results of ``fit(by=...)``, or anything else with tables and figures.
    counterfactuals : dict, optional
        What ``result.counterfactual`` returned, by the name to show.
    analyses : dict, optional
        Further results, such as markups or job flows, by the name to show.
    min_plants : int
        Leave out whatever rests on fewer plants.

    Examples
    --------
    >>> frame = pd.DataFrame({"plant": np.arange(200) // 4, "year": np.arange(200) % 4 + 2000})
    >>> frame["workers"] = np.random.default_rng(0).poisson(30, 200)
    >>> flows = fx.Panel(frame, entity="plant", time="year").job_flows("workers")
    >>> fx.report(flows, "flows.html", min_plants=5)
    """
    file = checks.path("path", path)
    if not _can_be_shown(result):
        raise SpecificationError(f"report takes what fit() returns, not a {type(result).__name__}.")
    outcomes = []
    for kind, option, given, fits in (
        ("Analysis", "analyses", analyses, _can_be_shown),
        ("Counterfactual", "counterfactuals", counterfactuals, Counterfactual.__instancecheck__),
    ):
        named = {} if given is None else given
        if not isinstance(named, Mapping) or not all(map(fits, named.values())):
            raise SpecificationError(
                f"{option} must map names to results, as in counterfactuals={{'Depreciation': "
                "result.counterfactual(...)} or analyses={'Jobs': panel.job_flows(...)}."
            )
        outcomes += [Outcome(kind, str(name), released(named[name], min_plants)) for name in named]
    write(file, render(released(result, min_plants), outcomes, min_plants))


def _can_be_shown(record: object) -> bool:
    return isinstance(record, Record) and hasattr(record, "tables") and hasattr(record, "figures")


def render(
    result: Any,
    outcomes: Sequence[Outcome],
    min_plants: int,
    other_warnings: Sequence[str] = (),
    origin: Mapping[str, Any] | None = None,
) -> bytes:
    """The page of records that are already ``released``. ``origin`` describes the data."""
    main = _section("Results", result)
    main = replace(main, facts={"Data": _settings(origin or {}), **main.facts})
    further = list(map(_outcome, outcomes))
    stages = [_section("Earlier stage", stage) for stage in earlier_stages(result)]
    sections = [*_around(main, further), *stages]
    answers = [("", conclusion_of(result)), *((each.name, each.conclusion) for each in outcomes)]
    page = _template().render(
        answers=[(name, text) for name, text in answers if text],
        sections=sections,
        warnings=_warnings(sections, other_warnings),
        min_plants=min_plants,
        version=__version__,
    )
    return page.encode(errors="replace")  # a file's name may hold bytes that are no text


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["for_readers"] = _for_readers
    text = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    return environment.from_string(text)


def conclusion_of(record: Any) -> str:
    """A record's answer in a sentence, or why there is none; nothing if it has no words for it."""
    return getattr(record, "_conclusion", getattr(record, "_answer", str))()


def earlier_stages(result: object) -> Iterator[Result]:
    for stage in result._stages() if isinstance(result, Result) else ():
        yield stage
        yield from earlier_stages(stage)


def unsaid(texts: Iterable[str], said: Sequence[str]) -> list[str]:
    """The distinct texts that are not part of any that was said."""
    return [text for text in dict.fromkeys(texts) if not any(text in each for each in said)]


def _for_readers(text: str) -> str:
    """A text that points to a table by its Python name, with the table's heading instead."""
    return re.sub(
        r"""tables\(\)\[['"](\w+)['"]\]""", lambda m: f"the table “{_heading(m[1])}”", text
    )


def _around(main: Section, further: list[Section]) -> list[Section]:
    """Put the further sections after the estimates and figures, and the other tables after them."""
    first = [each for place, each in enumerate(main.blocks) if place == 0 or each.image]
    rest = [each for each in main.blocks[1:] if not each.image]
    if not further or not rest:
        return [main, *further]
    return [
        replace(main, blocks=first),
        *further,
        Section("Results", "Further tables", blocks=rest),
    ]


def _warnings(sections: list[Section], others: Sequence[str]) -> list[tuple[str, str]]:
    """Each warning, with its section's title. A result may repeat those of its parts."""
    listed = [("", text) for text in sections[0].warnings]
    for section in sections[1:]:
        listed += [(section.title, text) for text in unsaid(section.warnings, sections[0].warnings)]
    return listed + [("", text) for text in unsaid(others, [text for _, text in listed])]


def _outcome(outcome: Outcome) -> Section:
    options = _settings({k: v for k, v in outcome.keywords.items() if k != "checkpoint"})
    if outcome.refusal:
        return Section(outcome.kind, outcome.name, [outcome.conclusion], options=options)
    section = _section(outcome.kind, outcome.record)
    options = {k: text for k, text in options.items() if k not in section.facts.get("Columns", ())}
    title = [section.title.removesuffix(".") + "."] * (section.title != outcome.name)
    paragraphs = [*title, outcome.conclusion, *section.paragraphs]
    return replace(
        section, title=outcome.name, paragraphs=paragraphs, options=options | section.options
    )


def _section(kind: str, record: Any) -> Section:
    if isinstance(record, Counterfactual):
        return _experiment(kind, record)
    if isinstance(record, Groups):
        return _groups(kind, record)
    tables, specification = record.tables(), getattr(record, "specification", {})
    tables.pop("dropped", None)
    dropped = {why: f"{count:,}" for why, count in getattr(record, "dropped", {}).items()}
    section = Section(
        kind,
        getattr(record, "title", type(record).__name__),
        warnings=getattr(record, "warnings", ()),
        facts={"Rows left out": dropped, "Columns": _settings(specification.get("columns", {}))},
        options=_settings(specification.get("fit", {})),
        blocks=_blocks(record, tables, getattr(record, "notes", ())),
    )
    if not isinstance(record, Result):
        return section
    data = f" SHA-256 of the data as read: {record.data_hash}." if record.data_hash else ""
    facts = {k: text for k, text in record._facts().items() if k not in record._tabulated()}
    return replace(
        section,
        paragraphs=[conclusion_of(record)] if kind == "Earlier stage" else [],
        facts={"Sample and fit": facts, **section.facts},
        provenance=f"Estimated by firmext {record.firmext_version}.{data}",
    )


def _experiment(kind: str, outcome: Counterfactual) -> Section:
    """Bands stand under their numbers, and get tables of their own only where none has those."""
    plain = outcome.tables()
    apart: dict[str, Any] = {
        name: plain.pop(name) for name in ("lower_band", "upper_band") if name in plain
    }
    tables = {name: outcome._banded(table) for name, table in plain.items()}
    if all(tables[name] is plain[name] for name in plain):
        tables |= apart
    paragraphs = [outcome._precision()] if outcome._has_outcome else []
    return Section(
        kind, outcome.title, paragraphs, outcome.warnings, blocks=_blocks(outcome, tables)
    )


def _groups(kind: str, groups: Groups[Any]) -> Section:
    """Each kind of table once, for all the groups; and each group's figures, if they are few."""
    tables, first = groups.tables(), groups._typical()
    facts = tables.pop("groups").drop(columns=list(first._tabulated()), errors="ignore")
    alike = facts.columns[facts.nunique(dropna=False) == 1]
    tables["groups"] = facts.drop(columns=alike)
    by_name: dict[str, dict[Any, pd.DataFrame]] = {}
    for label, result in groups.items():
        for name, table in result._further_tables().items():
            by_name.setdefault(name, {})[label] = table
    for name, parts in by_name.items():
        tables.setdefault(name, pd.concat(parts, names=groups.by))
    paragraphs, figures = [], []
    if len(groups) <= _MOST_GROUPS_DRAWN:
        for label, result in groups.items():
            name, answer = groups._name(label), conclusion_of(result)
            paragraphs += [f"{name}: {answer}"] * bool(answer)
            figures += [replace(b, title=f"{b.title}: {name}") for b in _blocks(result, {})]
    else:
        paragraphs.append(
            f"With over {_MOST_GROUPS_DRAWN} groups, this page has every group's tables but not "
            "its figures. For those, report one group: fx.report(result[label], path)."
        )
    return Section(
        kind,
        groups.title,
        paragraphs,
        groups.warnings,
        facts={
            "In every group": facts[alike].iloc[0].to_dict(),
            "Columns": _settings(first.specification.get("columns", {})),
        },
        options=_settings(first.specification.get("fit", {})),
        blocks=[*_blocks(groups, tables, groups.notes), *figures],
        provenance=f"Estimated by firmext {first.firmext_version}.",
    )


def _blocks(record: Any, tables: dict[str, pd.DataFrame], notes: Sequence[str] = ()) -> list[Block]:
    """The estimates, then whatever has a figure, then the other tables. Notes go with the first."""
    from firmext.study import drawing  # Matplotlib is slow to import

    with drawing.ONE_AT_A_TIME:
        images = {name: drawing.data_uri(figure) for name, figure in record.figures().items()}
    captions = _CAPTIONS | getattr(record, "_captions", dict)()
    definitions: dict[str, str] = getattr(record, "_definitions", dict)()
    blocks: list[Block] = []
    for name in sorted({**images, **tables}, key=lambda name: name != "estimates"):
        html, scrolls, foot = None, False, []
        if (table := tables.get(name)) is not None:
            html = display.html_table(table, _PAGE)
            scrolls = len(table) > (_MOST_ESTIMATES if name == "estimates" else _MOST_ROWS)
            said = [note for block in blocks for note in block.notes]
            foot = [each for each in display.defined(table, definitions) if each not in said]
        title = _heading(name, captions.get(name, ""))
        blocks.append(
            Block(title, captions.get(name), images.get(name), html, scrolls, [*foot, *notes])
        )
        notes = ()
    return blocks


def _heading(name: str, caption: str = "") -> str:
    """Turn a key into words, spelt as its caption spells them: olley_pakes is Olley-Pakes."""
    spelt = re.search("[- ]".join(map(re.escape, name.split("_"))), caption, re.IGNORECASE)
    words = spelt[0] if spelt else name.replace("_", " ")
    return words[:1].upper() + words[1:]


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
