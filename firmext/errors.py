"""Every error and warning that firmext raises, under one root each."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_silent = ContextVar("silent", default=False)


class FirmextError(Exception):
    """The root of every firmext error."""


class DataError(FirmextError, ValueError):
    """The data cannot be read, or cannot be used as asked."""


class SpecificationError(FirmextError, ValueError):
    """An argument or option is not valid."""


class Mistake(SpecificationError):
    """A fault in the whole call, which is not to be counted as one group's or draw's failure."""


class EstimationError(FirmextError, ValueError):
    """The data do not identify the model, or the model has no solution at these values."""


class FirmextWarning(UserWarning):
    """The root of every firmext warning."""


class ConvergenceWarning(FirmextWarning):
    """An iteration stopped before it met its tolerance."""


def announce(messages: Iterable[str]) -> None:
    """Raise a result's warnings at the user's line: call it from the public method itself."""
    for text in () if _silent.get() else messages:
        kind = ConvergenceWarning if "did not converge" in text else FirmextWarning
        warnings.warn(text, kind, stacklevel=3)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep the results made inside from raising their warnings, on this thread alone."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


@contextmanager
def concerning(subject: object) -> Iterator[None]:
    """Put a file's name, or another subject, at the head of any firmext error raised inside."""
    try:
        yield
    except FirmextError as error:
        raise type(error)(f"{subject}: {error}") from None


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the known name nearest to a mistaken one, or lists them."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.62)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return f"Choose from {', '.join(map(repr, names[:20]))}{more}."
