"""Codes are not quantities: which columns are factors, their levels, and a dummy for each."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from firmext.data.columns import Column, missing, require, spelt
from firmext.disclosure import MIN_PLANTS, count_plants
from firmext.errors import DataError
from firmext.records import Floats, Ints

RARE = "withheld"  #: stands for the name of a level that too few plants have
MOST_LEVELS = 500
MOST_CELLS = 250_000_000  #: in one factor's dummies, at 8 bytes each

#: A quantity in any dress, such as 1,5 or 12%. A column of these gets no dummies unasked.
_QUANTITY = re.compile(r"[-+−(]?\D?[.,]?\d[\d.,\s'’]*(e[-+]?\d+)?\W{0,2}", re.IGNORECASE)
_LEADING_ZERO = re.compile(r"0\d")


def in_order(column: pd.Series) -> tuple[Ints, Sequence[object]]:
    """Each row's position among the column's sorted values, or -1; and those values.

    Digits in text sort as the numbers would, and 7 and "7" are one value.
    """
    if column.dtype.kind in "biuf":
        return pd.factorize(column, sort=True)
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists or records
        codes, distinct = pd.factorize(column.map(str))
    cells = distinct.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(cells) != "string":
        cells = np.array(list(map(spelt, cells)), dtype=object)
    place, cells = pd.factorize(np.where(cells == "", None, cells), sort=True)
    try:
        order = np.argsort(cells.astype(np.float64), kind="stable")
    except ValueError:
        order = np.arange(cells.size)
    rank = np.append(np.argsort(order), -1)
    return np.append(rank[place], -1)[codes], cells[order].tolist()


def holds_codes(column: pd.Series) -> bool:
    """Whether a column is a factor unasked: it is categorical, or text that is not quantities."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind != "O":
        return False
    cells = [value.strip() for value in column.dropna().unique() if isinstance(value, str)]
    cells = list(filter(None, cells))
    numbers = [cell for cell in cells if _QUANTITY.fullmatch(cell) and not cell[0].isalpha()]
    if 2 * len(numbers) < len(cells) or any(map(_LEADING_ZERO.match, cells)):
        return True
    if all(map(str.isdecimal, cells)):
        return bool(cells) and pd.api.types.infer_dtype(column) == "string"
    values = pd.to_numeric(pd.Series(cells), errors="coerce")
    return bool(values.notna().all() and values.duplicated().any()) and _are_dotted(cells)


def _are_dotted(cells: Sequence[str]) -> bool:
    """Whether these are codes like the industries 10.1 and 10.10, and not 10 beside 10.0."""
    return not any(re.fullmatch(r"\d+\.0+", cell) for cell in cells)


def as_factor(frame: pd.DataFrame, name: str, plant: Ints) -> Column:
    """A column as positions among its levels. A categorical column keeps its own order.

    A level of too few plants would name them. Such levels come last, and are only numbered.
    """
    column = require(frame, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, levels = in_order(column)
    known = codes >= 0
    plants = count_plants(plant[known], codes[known], size=len(levels))
    shared = np.flatnonzero(plants >= MIN_PLANTS)
    rare = np.flatnonzero((plants > 0) & (plants < MIN_PLANTS))
    position = np.full(len(levels) + 1, np.nan)
    position[np.r_[shared, rare]] = np.arange(shared.size + rare.size)
    labels = [*(spelt(levels[n]) for n in shared), *(f"{RARE} {n + 1}" for n in range(rare.size))]
    return Column(
        position[codes], missing(frame, name, ~known), tuple(f"{name}[{n}]" for n in labels)
    )


def dummies(argument: str, codes: Floats, levels: Sequence[str], seen: Floats) -> dict[str, Floats]:
    """A dummy for each level among the codes ``seen``, but the first. NaN stays NaN."""
    present = np.unique(seen[~np.isnan(seen)]).astype(np.intp)
    if present.size > MOST_LEVELS or present.size * codes.size > MOST_CELLS:
        raise DataError(
            f"{argument!r} holds codes, and each gets a dummy, but it has {present.size:,} of them "
            f"in {codes.size:,} rows. The limits are {MOST_LEVELS:,} levels, and {MOST_CELLS:,} "
            "levels times rows. Use coarser codes, or fit each group with by=. If it is a "
            "quantity, store it as numbers."
        )
    blank = codes * 0
    return {levels[code]: (codes == code) + blank for code in present[1:]}


def group_codes(keys: pd.DataFrame) -> Ints:
    """Each row's group, numbered in the order of the keys, or -1 where one is missing."""
    return keys.groupby(list(keys), observed=True).ngroup().fillna(-1).to_numpy(np.intp)
