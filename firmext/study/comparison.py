"""``compare``: several results side by side, as a paper's table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from firmext import checks
from firmext.disclosure import MIN_PLANTS
from firmext.errors import SpecificationError, suggest
from firmext.estimation import display
from firmext.estimation.groups import Groups, released
from firmext.estimation.result import Result
from firmext.study.typesetting import Cell, Comparison, Row

_LEVELS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 15


def compare(
    *results: Result | Sequence[Result] | Mapping[Any, Result],
    parameters: Sequence[str] | None = None,
    statistics: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = False,
    min_plants: int = MIN_PLANTS,
) -> Comparison:
    """Set results of any models side by side, with standard errors in parentheses.

    Parameters
    ----------
    results
        Results, a list of them, a dict of them by the heading to show, or what ``fit(by=...)``
        returned. Columns without a heading are numbered.
    parameters, statistics : list of str, optional
        The rows to show, in order. Statistics are named as in the head of a summary. By default
        every parameter is shown, and every statistic that is a number, such as a test's p-value.
    labels : dict, optional
        Words to show in place of the names of parameters or statistics.
    digits : int, optional
        Decimal places, with an exponent for a number that would round to zero. By default each
        estimate is rounded to the second digit of its standard error.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    min_plants : int
        Leave out what rests on fewer plants, such as a small group of ``by=``.

    Examples
    --------
    >>> frame = pd.DataFrame({"plant": np.arange(1200) // 6, "year": np.arange(1200) % 6})
    >>> frame["size"] = np.random.default_rng(0).normal(size=1200)
    >>> model = fx.DynamicPanel(fx.Panel(frame, entity="plant", time="year"), output="size")
    >>> table = fx.compare({"Difference": model.fit(), "System": model.fit(method="system")})
    >>> latex = table.to_latex()
    """
    named, missing = _by_heading(results, min_plants)
    if digits is not None:
        checks.whole("digits", digits, least=0, most=_MOST_DIGITS)
    stars = checks.flag("stars", stars)
    facts = [_statistic_cells(each, digits) for each in named.values()]
    all_parameters = list(dict.fromkeys(name for each in named.values() for name in each.names))
    all_statistics = list(dict.fromkeys(label for each in facts for label in each))
    if labels is not None and not isinstance(labels, Mapping):
        raise SpecificationError("labels must map names to the words to show for them.")
    words = {name: str(text) for name, text in (labels or {}).items()}
    _chosen("labels", list(words), all_parameters + all_statistics)
    if statistics is None:
        numbers = {label for each in facts for label in each if each[label].is_number}
        statistics = [label for label in all_statistics if label in numbers]

    columns = [_estimate_cells(each, digits, stars) for each in named.values()]
    estimates = [
        Row(words.get(name, name), kind, [each.get((name, kind), Cell()) for each in columns])
        for name in _chosen("parameters", parameters, all_parameters)
        for kind in ("estimate", "std_error")
    ]
    foot = [
        Row(words.get(name, name), "statistic", [each.get(name, Cell()) for each in facts])
        for name in _chosen("statistics", statistics, all_statistics)
    ]
    return Comparison(list(named), estimates, foot, _notes(named, stars) + missing)


def _by_heading(given: tuple[Any, ...], min_plants: int) -> tuple[dict[str, Result], list[str]]:
    """Each result under its heading, and a note for each group that has none."""
    pairs: list[tuple[str | None, Any]] = []
    missing = []
    for each in given:
        if isinstance(each, Groups):
            each = released(each, min_plants)
            pairs += [(each._name(key), result) for key, result in each.items()]
            missing += [f"The fit failed for {each._name(key)}." for key in each.failed]
        elif isinstance(each, Mapping):
            pairs += [(str(key), result) for key, result in each.items()]
        else:
            pairs += [(None, one) for one in (each if isinstance(each, list | tuple) else [each])]
    named: dict[str, Result] = {}
    for number, (heading, result) in enumerate(pairs, 1):
        heading = f"({number})" if heading is None else heading
        if not isinstance(result, Result):
            raise SpecificationError(
                f"compare takes what fit() returns, but column {heading} is a "
                f"{type(result).__name__}. To write a file, use compare(...).to_latex(path)."
            )
        if heading in named:
            raise SpecificationError(f"Two columns are headed {heading!r}. Name them in a dict.")
        named[heading] = released(result, min_plants)
    if not named:
        raise SpecificationError("compare needs at least one result, as in compare([ols, acf]).")
    return named, missing


def _chosen(option: str, wanted: Sequence[str] | None, known: list[str]) -> list[str]:
    if wanted is None:
        return known
    names = list(wanted) if isinstance(wanted, list | tuple | pd.Index) else [wanted]
    for name in names:
        if name not in known:
            raise SpecificationError(
                f"{option} names {name!r}, which no result has. {suggest(name, known)}"
            )
    return list(dict.fromkeys(map(str, names)))


def _estimate_cells(result: Result, digits: int | None, stars: bool) -> dict[tuple[str, str], Cell]:
    cells = {}
    numbers = zip(result.names, result.params, result.std_errors, result.pvalues, strict=True)
    for name, estimate, error, pvalue in numbers:
        marks = sum(pvalue < level for level in _LEVELS) if stars and error > 0 else 0
        cells[name, "estimate"] = Cell.of(estimate, digits, error, stars=marks)
        cells[name, "std_error"] = Cell.of(error, digits, error, bracketed=True)
    return cells


def _statistic_cells(result: Result, digits: int | None) -> dict[str, Cell]:
    """The head of a summary. A test's p-value gets a row of its own."""
    cells = {}
    for label, fact in result._raw_facts().items():
        value = fact.value if isinstance(fact, display.Statistic) else fact
        if isinstance(fact, display.PValue):
            cells[label] = Cell(str(fact))
            cells[f"{label} (p-value)"] = Cell(fact.value, 3 if digits is None else digits)
        elif isinstance(value, Real) and not isinstance(value, bool):
            cells[label] = Cell.of(value, digits)
        else:
            cells[label] = Cell(display.cell(value))
    return cells


def _notes(named: dict[str, Result], stars: bool) -> list[str]:
    """How the errors were computed, and which columns a reader should doubt."""
    kinds: dict[str, list[str]] = {}
    for heading, result in named.items():
        kinds.setdefault(result.cov_type, []).append(heading)
    errors = [
        f"{kind} for {', '.join(headings)}" if len(kinds) > 1 else kind
        for kind, headings in kinds.items()
    ]
    notes = [f"Standard errors in parentheses: {'; '.join(errors)}."]
    if stars:
        notes.append(", ".join(f"{'*' * n} p < {p}" for n, p in enumerate(_LEVELS, 1)) + ".")
    if stuck := [heading for heading, result in named.items() if not result.converged]:
        notes.append(f"Did not converge: {', '.join(stuck)}.")
    if warned := [heading for heading, result in named.items() if result.warnings]:
        notes.append(f"The summary has warnings for {', '.join(warned)}.")
    return notes
