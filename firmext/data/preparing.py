"""New columns from old: formulas that know the calendar, codes' first digits, capital stocks."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data.columns import find, require, shown, spelt
from firmext.errors import DataError, SpecificationError
from firmext.formula import LONGEST, Formula
from firmext.records import Floats, Ints

_CALL = re.compile(r"(?<![\w.])(lag|lead|first|digits)\s*\(")
_WHOLE_ARGUMENTS = re.compile(r"(.*?)((?:,\s*-?\d+\s*)*)$", re.DOTALL)
_MOST_CALLS = 50


def computed(
    text: str,
    frame: pd.DataFrame,
    numbers: Callable[[str], Floats],
    functions: Mapping[str, Callable[..., pd.Series]],
) -> pd.Series:
    """The values of a formula that may also call ``functions``, each on a column and integers.

    ``numbers`` gives a named column of the frame as a quantity.
    """
    if len(text) > LONGEST or len(_CALL.findall(text)) > _MOST_CALLS:
        raise SpecificationError(
            f"A formula may have {LONGEST:,} characters, and {_MOST_CALLS} calls of "
            f"{', '.join(functions)}. Build it in steps."
        )
    if find(frame, text := text.strip()):
        return require(frame, text)
    calls: dict[str, pd.Series] = {}
    end = 0
    while call := _CALL.search(text, end):
        end = _closing(text, call.end())
        inner, counts = _WHOLE_ARGUMENTS.findall(text[call.end() : end - 1])[0]
        values = computed(inner, frame, numbers, functions)
        try:
            result = functions[call[1]](values, *map(int, counts.split(",")[1:]))
        except TypeError:
            raise SpecificationError(
                f"{text[call.start() : end]!r} cannot be read. Write lag(x), lag(x, 2), lead(x), "
                "first(x) or digits(x, 2)."
            ) from None
        calls[text[call.start() : end]] = result
    if text in calls:
        return calls[text]
    names = (name for name in frame.columns[shown(frame)] if isinstance(name, str))
    words = (word for word in re.findall(r"\w+", text) if find(frame, word))
    formula = Formula(text, {*names, *words, *calls})
    if codes := [name for name, each in calls.items() if each.dtype.kind not in "biuf"]:
        raise DataError(f"{codes[0]!r} holds text, so {text!r} cannot compute with it.")
    result = formula({n: calls[n] if n in calls else numbers(n) for n in formula.names})
    return pd.Series(np.where(np.isfinite(result), result, np.full(len(frame), np.nan)), name=text)


def _closing(text: str, start: int) -> int:
    """The position after the bracket that closes the one before ``start``."""
    depth = 1
    for place in range(start, len(text)):
        if not (depth := depth + (text[place] == "(") - (text[place] == ")")):
            return place + 1
    raise SpecificationError(f"The formula {text!r} has a bracket that does not close.")


def first_digits(column: pd.Series, count: int, width: int | None = None) -> pd.Series:
    """Codes cut after ``count`` digits. Whole numbers stay numbers, and shorter codes are lost."""
    count = checks.whole("count", count, most=30)
    codes, distinct = pd.factorize(column)
    cells = [spelt(value) for value in distinct]
    are_numbers = column.dtype.kind in "iuf" and all(map(str.isdecimal, cells))
    lengths = {len(cell.partition(".")[0]) for cell in cells}
    if width is not None:
        cells = [cell.zfill(checks.whole("width", width, most=30)) for cell in cells]
    elif are_numbers and len(lengths) > 1:
        raise DataError(
            f"The codes in {column.name!r} are numbers of {min(lengths)} to {max(lengths)} digits. "
            f"If the shorter ones have lost a leading zero, give width={max(lengths)}; if not, "
            f"width={min(lengths)}. In a formula, the width follows the count."
        )
    starts = (re.match(rf"(\D*\d){{{count}}}", cell) for cell in cells)
    cut = pd.Series([start and start[0] for start in starts], dtype=object).infer_objects()
    cut = pd.to_numeric(cut) if are_numbers else cut
    return pd.Series(cut.array.take(codes, allow_fill=True), column.index, name=column.name)


def perpetual_inventory(
    year: Ints, previous: Ints, initial: Floats, surviving: Floats, added: Floats
) -> Floats:
    """Each row's stock: ``surviving`` times that of the row ``previous``, plus ``added``.

    Where that is unknown or not positive, the stock starts again from ``initial``.
    """
    stock = np.full(year.size + 1, np.nan)  # the last stands for a row that is absent
    order = np.argsort(year, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(year[order])) + 1):
        carried = surviving[rows] * stock[previous[rows]] + added[rows]
        fresh = np.where(initial[rows] >= 0, initial[rows], np.nan)
        stock[rows] = np.where(carried > 0, carried, fresh)
    return stock[:-1]
