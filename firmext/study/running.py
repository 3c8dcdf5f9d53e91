"""Running a study: fit, run the counterfactuals, print, and write the three output files."""

import csv
import dataclasses
import io
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from firmext.errors import FirmextError, FirmextWarning
from firmext.estimation import display
from firmext.estimation.cluster import on_cluster
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.groups import Groups
from firmext.estimation.result import Result
from firmext.study import page
from firmext.study.plan import read_study
from firmext.study.saving import save
from firmext.study.sources import Table
from firmext.study.writing import make_folder, write

#: A spreadsheet takes a cell that starts with one of these for a formula, or drops the character.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def run(
    path: Path, out: Path, *, scheduler: str | None = None, checkpoint: Path | None = None
) -> dict[str, FirmextError]:
    """Run a study file into a folder. Return the counterfactuals that were refused, by name."""
    with _collected() as on_reading:
        study = read_study(path)
    for text in dict.fromkeys(on_reading):  # at once, since the fit may be long, or fail
        print(f"firmext: Warning: {text}", file=sys.stderr)

    with nullcontext() if scheduler is None else on_cluster(scheduler):
        make_folder(out)
        if checkpoint:
            make_folder(checkpoint, "--checkpoint")
        with _collected() as raised:
            result = study.step.fit(study.panel, checkpoint)
        write(out / "estimates.csv", _estimates_csv(result).encode())
        save(result, out / "result.fxr")
        with suppress(OSError):  # or a run that is stopped would leave it beside newer estimates
            (out / "report.html").unlink()
        outcomes, refused = _run_counterfactuals(result, study.counterfactuals, checkpoint)
    raised = on_reading + raised
    write(out / "report.html", page.render(result, outcomes, raised, study).encode())

    _print_summaries(result, outcomes, raised)
    print(f"\nWrote {out / 'report.html'}, with estimates.csv and result.fxr beside it.")
    return refused


def _run_counterfactuals(
    result: Any, wanted: dict[str, Table], checkpoint: Path | None
) -> tuple[dict[str, Counterfactual | str], dict[str, FirmextError]]:
    """Each outcome, or the reason why there is none; and the errors behind those reasons."""
    outcomes: dict[str, Counterfactual | str] = {}
    refused = {}
    for number, (name, keywords) in enumerate(wanted.items(), 1):
        if checkpoint and keywords.get("draws"):
            keywords = keywords | {"checkpoint": checkpoint / f"counterfactual-{number}"}
        try:
            with _collected():
                outcomes[name] = result.counterfactual(**keywords)
        except FirmextError as error:
            outcomes[name], refused[name] = str(error), error
    return outcomes, refused


def _print_summaries(
    result: Result | Groups, outcomes: dict[str, Counterfactual | str], raised: list[str]
) -> None:
    """Print each warning once, though a counterfactual repeats those of its estimates."""
    others = page.unsaid(raised, result.warnings)
    print(result.summary(), *display.bullets("Warnings from earlier steps", others), sep="\n")
    for name, outcome in outcomes.items():
        if isinstance(outcome, Counterfactual):
            fresh = tuple(page.unsaid(outcome.warnings, result.warnings))
            shown = dataclasses.replace(outcome, title=f"{name}: {outcome.title}", warnings=fresh)
            print(f"\n{shown.summary()}")
            if (bands := page.with_bands(outcome)) is not None:
                print(f"\nWith bands\n{bands.to_string()}")


def _estimates_csv(result: Result | Groups) -> str:
    """The estimates, with every digit. Results by group have the group in a first column."""
    rows: list[tuple[Any, ...]] = [("parameter", "estimate", "std_error")]
    if isinstance(result, Groups):
        rows = [("group", *rows[0])]
        rows += [(_as_text(group), *row) for group, each in result.items() for row in _rows(each)]
    else:
        rows += _rows(result)
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()


def _rows(result: Result) -> Iterator[tuple[str, ...]]:
    for name, *numbers in zip(result.names, result.params, result.std_errors, strict=True):
        yield _as_text(name), *("" if math.isnan(each) else repr(each) for each in numbers)


def _as_text(label: object) -> str:
    """Put an apostrophe before a would-be formula. Removing one leading apostrophe undoes it."""
    text = str(label)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


@contextmanager
def _collected() -> Iterator[list[str]]:
    """Collect firmext's warnings in place of showing them: summaries print them."""
    texts: list[str] = []
    show = warnings.showwarning

    def collect(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, FirmextWarning):
            texts.append(str(message))
        else:
            show(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=FirmextWarning):
        warnings.showwarning = collect
        yield texts
