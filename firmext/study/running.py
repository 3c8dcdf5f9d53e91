"""Running a study: fit, run what follows from the fit, write the three files, and print."""

import dataclasses
import enum
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from firmext.errors import EstimationError, FirmextError, FirmextWarning, silenced, without_rows
from firmext.estimation import display
from firmext.estimation.cluster import on_cluster
from firmext.estimation.counterfactual import Counterfactual
from firmext.estimation.groups import Groups, released
from firmext.estimation.result import Result
from firmext.study import page
from firmext.study.page import Outcome
from firmext.study.plan import Study, read_study
from firmext.study.saving import packed
from firmext.study.writing import locked, make_folder, write_together

FILES = ("report.html", "estimates.csv", "result.fxr")
OUT_OF_MEMORY = "Out of memory. Use a smaller grid, or fewer draws or paths."

#: A spreadsheet takes a cell that starts with one of these for a formula, or drops the character.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


class Status(enum.IntEnum):
    """The command's exit status. Of several, it gives the highest."""

    DONE = 0
    INCOMPLETE = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def run(
    path: Path, out: Path, *, scheduler: str | None = None, checkpoint: Path | None = None
) -> Status:
    """Run a study file into a folder. Once there is a fit, its summary is printed come what may."""
    with _collected() as raised:
        study = read_study(path)
    for text in dict.fromkeys(raised):  # at once, since the fit may be long, or fail
        print(f"firmext: Warning: {text}", file=sys.stderr)

    with ExitStack() as stack:
        if scheduler is not None:
            stack.enter_context(on_cluster(scheduler))
        stack.enter_context(locked(out, FILES))
        if checkpoint:
            make_folder(checkpoint, "--checkpoint")
        fits: list[tuple[Any, Any]] = []
        with _collected() as on_fitting:
            fitted = study.step.fit(study.panel, checkpoint, fits)
        result = released(fitted, study.min_plants)
        # The warnings of the whole fit may name groups that the result no longer has.
        raised += page.unsaid(on_fitting, fitted.warnings)
        outcomes: list[Outcome] = []
        converged = all(each.converged for _, each in fits)
        statuses = [Status.DONE if converged else Status.NOT_CONVERGED]
        try:
            for outcome, task in _tasks(study, fits, checkpoint):
                outcome, status = _attempted(outcome, task, study.min_plants)
                outcomes.append(outcome)
                statuses.append(status)
            contents = (
                page.render(result, outcomes, study.min_plants, raised, study.origin),
                _estimates_csv(result, all(each.converged for _, each in fits[:-1])),
                packed(result),
            )
            write_together({out / name: each for name, each in zip(FILES, contents, strict=True)})
        except BaseException:
            with suppress(OSError):
                print(_summaries(result, outcomes, raised))
            raise
    print(_summaries(result, outcomes, raised))
    print(f"\nWrote {out / 'report.html'}, with estimates.csv and result.fxr beside it.")
    for each in outcomes:
        if each.refusal:
            print(f"firmext: {each.name!r} was not computed. {each.refusal}", file=sys.stderr)
    if not converged:
        print(
            "firmext: A fit did not converge, so estimates.csv has no numbers for it.",
            file=sys.stderr,
        )
    return max(statuses)


def _tasks(
    study: Study, fits: list[tuple[Any, Any]], checkpoint: Path | None
) -> Iterator[tuple[Outcome, Callable[[], Any]]]:
    """Each analysis and each counterfactual, still to be run."""
    for step, result in fits:
        for each in step.analyses:
            for name, task in each.tasks(result, study.panel, study.min_plants):
                yield Outcome("Analysis", name, keywords=each.keywords), task
    result = fits[-1][1]
    for number, (name, keywords) in enumerate(study.counterfactuals.items(), 1):
        kept = {"checkpoint": checkpoint / f"counterfactual-{number}"} if checkpoint else {}
        task = partial(result.counterfactual, **keywords | kept)
        yield Outcome("Counterfactual", name, keywords=keywords), task


def _attempted(
    outcome: Outcome, task: Callable[[], Any], min_plants: int
) -> tuple[Outcome, Status]:
    """A refusal is an outcome too, so that it loses no other work."""
    try:
        with silenced():
            record = released(task(), min_plants)
    except FirmextError as error:
        status = Status.INCOMPLETE if isinstance(error, EstimationError) else Status.BAD_INPUT
        if (reason := without_rows(error)) != str(error):
            print(f"firmext: {outcome.name}: {error}", file=sys.stderr)
        return dataclasses.replace(outcome, refusal=reason), status
    except MemoryError:
        return dataclasses.replace(outcome, refusal=OUT_OF_MEMORY), Status.BAD_INPUT
    status = Status.DONE if getattr(record, "converged", True) else Status.INCOMPLETE
    return dataclasses.replace(outcome, record=record), status


def _summaries(result: Result | Groups[Any], outcomes: list[Outcome], raised: list[str]) -> str:
    """The answers, and then each summary. A warning or a list that recurs is given once."""
    answers = [f"{each.name}: {each.conclusion}" for each in outcomes if each.conclusion]
    others = display.bullets("Warnings from earlier steps", page.unsaid(raised, result.warnings))
    parts = [
        "\n".join(display.bullets("In short", answers)[1:]),
        "\n".join([result.summary(), *others]),
    ]
    for each in outcomes:
        if (record := each.record) is None:
            continue
        if isinstance(record, Result | Counterfactual):
            fresh = tuple(page.unsaid(record.warnings, result.warnings))
            record = dataclasses.replace(record, warnings=fresh)
        summary = record.summary()
        parts.append(summary if summary.startswith(each.name) else f"[{each.name}]\n{summary}")
    blocks = "\n\n".join(filter(None, parts)).split("\n\n")
    return "\n\n".join(
        block for at, block in enumerate(blocks) if "\n- " not in block or block not in blocks[:at]
    )


def _estimates_csv(result: Result | Groups[Any], sound_basis: bool) -> bytes:
    """The estimates, with every digit. Results by group have the group in a first column."""

    def table(each: Result) -> pd.DataFrame:
        numbers = pd.DataFrame({"estimate": each.params, "std_error": each.std_errors})
        shown = numbers if sound_basis and each.converged else numbers * math.nan
        return shown.rename(index=_as_text).rename_axis("parameter")

    if isinstance(result, Groups):
        whole = pd.concat({_as_text(key): table(result[key]) for key in result}, names=["group"])
    else:
        whole = table(result)
    return whole.to_csv(lineterminator="\r\n").encode(errors="replace")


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
