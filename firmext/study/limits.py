"""The most that a study file may ask for. Each limit is far above real use, to catch slips."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from firmext.errors import SpecificationError

_BYTES = 20 * 2**20
_DEPTH = 20
_COUNTS = {
    "bootstrap": 100_000,
    "draws": 100_000,
    "simulations": 100_000,
    "paths": 100_000,
    "years": 1_000,
    "grid": 10_000_000,
}

TOO_DEEP = f"Tables and lists are nested more than {_DEPTH} deep, which is the limit. Flatten them."


def check_size(path: Path) -> None:
    if path.is_file() and (size := path.stat().st_size) > _BYTES:
        raise SpecificationError(
            f"The file has {size:,} bytes, and the limit for a study file is {_BYTES:,}. Name the "
            "study file, not the data, and keep large arrays in CSV files."
        )


def check_nesting(value: object, depth: int = 0) -> None:
    if isinstance(value, dict | list):
        if depth > _DEPTH:
            raise SpecificationError(TOO_DEEP)
        for each in value.values() if isinstance(value, dict) else value:
            check_nesting(each, depth + 1)


def check_counts(options: Mapping[str, Any]) -> None:
    """Refuse too many draws, years or states. A list of a grid's points counts as their product."""
    for key, most in _COUNTS.items():
        value = options.get(key)
        counts: list[Any] = value if isinstance(value, list) and key == "grid" else [value]
        if all(isinstance(each, int) for each in counts) and math.prod(counts) > most:
            raise SpecificationError(f"{key} = {value} is past the limit of {most:,}. Lower it.")
