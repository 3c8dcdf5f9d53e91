"""Frozen data: the base of results, economies and all else that ``firmext.save`` can write."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NoReturn, TypeVar, dataclass_transform

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

#: Annotates an argument that is an array and names no column. A study file gives it as nested
#: lists, in which the path of a CSV file of numbers may stand for any list.
ArrayInput = Annotated[ArrayLike, "array"]

K = TypeVar("K")
V = TypeVar("V")

_PANDAS = (pd.DataFrame, pd.Series)

#: Metadata for a field that holds values of single plants. Such a field defaults to None, and is
#: left out of a saved file unless the user asks for it.
PLANT_DATA = {"plant_data": True}


class FrozenDict(dict[K, V]):
    """A dict that refuses changes. Unlike a mapping proxy, it can be sent to a worker."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("This mapping is read-only. Change a copy: dict(mapping).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


_PLAIN = {type(None), bool, int, float, str}
_MAY_CHANGE = (*_PANDAS, FrozenDict, tuple)  # or hold something that may


def freeze(value: Any) -> Any:
    """Return value in a form that cannot be changed in place. Arrays are viewed, not copied."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, np.generic):
        value = value.item()
    elif isinstance(value, _PANDAS):
        value = value.copy()
    elif isinstance(value, dict):
        value = FrozenDict(zip(value, freeze(tuple(value.values())), strict=True))
    elif isinstance(value, list | tuple):
        value = tuple(value if _all_plain(value) else map(freeze, value))
    return value


def _shielded(value: Any) -> Any:
    """Return a frozen value with its pandas parts copied, since they cannot be made read-only."""
    if isinstance(value, _PANDAS):
        return value.copy()
    if isinstance(value, FrozenDict) and not _all_plain(value.values()):
        return FrozenDict({key: _shielded(each) for key, each in value.items()})
    if type(value) is tuple and not _all_plain(value):
        return tuple(map(_shielded, value))
    return value


def _all_plain(values: Iterable[Any]) -> bool:
    return _PLAIN.issuperset(map(type, values))


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False,
                     field_specifiers=(dataclasses.field,))  # fmt: skip
class Record:
    """A frozen, keyword-only dataclass: subclass it and annotate the fields, with no decorator.

    A field holds None, a number, text, an array, a Series, a DataFrame, another record, or a
    tuple or dict of those. Arrays become read-only, and pandas objects are handed out as copies.

    Class and field names are written to saved files. So keep them, give a new field a default,
    and let no two records share a name.
    """

    kinds: ClassVar[dict[str, type[Record]]] = {}
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        if cls.__module__.startswith("firmext."):
            first = Record.kinds.setdefault(cls.__name__, cls)
            if first.__module__ != cls.__module__:
                raise TypeError(f"{cls.__name__} is already a record, in {first.__module__}")

    def __post_init__(self) -> None:
        fields = vars(self)
        for name, value in fields.items():
            if type(value) not in _PLAIN:
                fields[name] = freeze(value)

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone. What was worked out from them and kept may not be fit to send."""
        return {name: x for name, x in vars(self).items() if name in self.__dataclass_fields__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Freeze the fields again, since arrays come back from a worker writeable."""
        vars(self).update(
            {each.name: freeze(state[each.name]) for each in dataclasses.fields(self)}
        )

    def _under_threshold(self, fields: dict[str, Any], min_plants: int) -> dict[str, Any]:
        """Any of ``fields`` that the disclosure rule changes other than by blanking cells."""
        return {}

    def __repr__(self) -> str:
        shown = (field.name for field in dataclasses.fields(self) if field.repr)
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in shown)})"

    if not TYPE_CHECKING:  # a type checker would take this to mean that every attribute exists

        def __getattribute__(self, name):
            value = object.__getattribute__(self, name)
            return _shielded(value) if isinstance(value, _MAY_CHANGE) else value
