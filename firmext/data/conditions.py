"""Choosing rows by their values, as in ``where={"industry": [311, 312]}``."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from firmext.data import factors
from firmext.data.columns import SLIPS, describe_row, loosely, require, spelt, warn
from firmext.errors import DataError, SpecificationError, suggest
from firmext.records import Bools

Conditions = Mapping[str, Any]


class AgainstRepeats(dict[str, Any]):
    """Conditions that a reader applies only to remove repeated rows, and only if it can yet."""


def matching(frame: pd.DataFrame, where: Conditions) -> Bools:
    """The rows in which each named column has its value, or one of its list of values."""
    keep = np.ones(len(frame), dtype=bool)
    for name, wanted in where.items():
        column = require(frame, name)
        codes, known = factors.in_order(column)
        cells = list(map(spelt, known))
        chosen = np.zeros(len(cells) + 1, dtype=bool)
        for value in wanted if isinstance(wanted, list | tuple | set | range) else [wanted]:
            if not isinstance(value, str | Real | pd.Period):
                raise SpecificationError(f"{name} takes a value or a list of values; got {value}.")
            spellings = [spelt(value), *([str(int(value))] if isinstance(value, bool) else [])]
            if not (equal := np.isin(cells, spellings)).any():
                raise DataError(f"No row has {name} = {value!r}. {suggest(value, cells)}")
            chosen[:-1] |= equal
        if column.dtype.kind == "O":
            loose = np.array([*loosely(cells), ""], dtype=object)
            if (near := (np.isin(loose, loose[chosen]) & ~chosen)[codes]).any():
                warn(
                    f"where leaves out {describe_row(frame, [], int(near.argmax()))}, whose {name} "
                    f"differs from a chosen value only in {SLIPS}. To keep it, list both spellings."
                )
        keep &= chosen[codes]
    if not keep.any():
        raise DataError(f"No row meets all of {dict(where)}. Loosen one of the conditions.")
    return keep
