"""A hash of a task's data and options that is the same in every process."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd


def fingerprint(task: object) -> str:
    """SHA-256 of all that a function, with its bound arguments and closure, holds.

    A pickle's bytes would not do: they vary with the order of sets, and with what is cached.
    """
    digest = hashlib.sha256()
    for piece in _pieces(task, ()):
        digest.update(b"%d:" % len(piece) + piece)
    return digest.hexdigest()


def _pieces(value: Any, inside: tuple[int, ...]) -> Iterator[bytes]:
    if value is None or isinstance(value, str | bytes | int | float | np.generic | range | slice):
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif id(value) not in inside:
        yield b"("
        for part in _parts(value):
            yield from _pieces(part, (*inside, id(value)))
        yield b")"


def _parts(value: Any) -> list[Any]:
    match value:
        case tuple() | list() | np.ndarray():
            return list(value)
        case set() | frozenset():
            return sorted(map(fingerprint, value))
        case Mapping() if not dataclasses.is_dataclass(value):
            return list(value.items())
        case pd.DataFrame():
            return [value.index, *value.items()]
        case pd.Series() | pd.Index():
            return [pd.util.hash_pandas_object(value).to_numpy()]
        case FunctionType():
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            ours = (value.__module__ or "").startswith("firmext.")
            return [value.__qualname__, None if ours else value.__code__, value.__defaults__, cells]
        case CodeType():
            return [value.co_code, value.co_names, value.co_consts]
        case type() | ModuleType() | BuiltinFunctionType():
            return [value.__name__]
    reduced: Any = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    parts: list[Any] = [*reduced, None]
    _, arguments, state, *items = parts
    if isinstance(state, dict):
        state = [
            (name, state[name])
            for name in sorted(state)
            if not isinstance(getattr(type(value), name, None), cached_property)
        ]
    return [type(value), arguments, state, *(list(each) for each in items[:2] if each)]
