"""A study file's table as the arguments of a function, whose annotations say how to read each.

Text is taken for a column, unless its annotation is wrapped in ``Annotated``: the model then checks
it. A path stands for a table or an array, and a table of keywords for a record.
"""

import inspect
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import msgspec
import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel, columns
from firmext.data.conditions import Conditions, matching
from firmext.data.io.delimited import read_matrix
from firmext.data.io.files import FileOptions, read_text
from firmext.data.io.reading import read_table
from firmext.errors import SpecificationError, concerning, suggest
from firmext.estimation.result import Result
from firmext.records import ArrayInput, Floats, Record

Table = dict[str, Any]

_ARRAYS = (ArrayInput, Floats)
_WORDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}


class Pending:
    """Stands for a result that an earlier fit will give."""


@dataclass(frozen=True, kw_only=True)
class TableFile(FileOptions):
    """The keys that name a table beside the panel's own."""

    path: str
    where: Conditions | None = None

    def read(self, folder: Path, **known: Any) -> pd.DataFrame:
        """All its rows. ``known`` is what a ``Request`` says of the columns."""
        options = {key: getattr(self, key) for key in FileOptions.__dataclass_fields__}
        return read_table(locate(folder, self.path), **options, **known)

    def chosen(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[matching(table, self.where or {})]


@dataclass(frozen=True)
class Inputs:
    """What a study file's values may refer to: the panel, and the folder with the other files."""

    panel: Panel | None  #: None while a study is checked before its data are read
    folder: Path

    def keywords(self, function: Callable[..., Any], table: Table, **options: Any) -> Table:
        """Check a table as ``check_call`` does, and read its values."""
        check_call(function, table, **options)
        kinds = annotations_of(function)
        return {key: self.read(value, kinds.get(key, Any)) for key, value in table.items()}

    def read(self, value: Any, annotation: Any) -> Any:
        """A checked value as Python would give it: files read, records built, None for false."""
        kinds = _alternatives(annotation)
        kind = next((each for each in kinds if _fits(value, each)), NoneType)
        if kind is NoneType:
            return None
        if kind is pd.DataFrame:
            return self._table(value if isinstance(value, dict) else {"path": value})
        if kind is str and os.PathLike[str] in kinds:
            return locate(self.folder, value)
        if kind in _ARRAYS:
            return self._array(value)
        if _is_declared(kind):
            return self._record(value, kinds)
        if (parts := parts_of(kind)) is None:
            return value
        if isinstance(value, list):
            return [self.read(each, parts[1]) for each in value]
        entries = {}
        for key, each in value.items():
            with concerning(key):
                entries[key] = self.read(each, parts[1])
        return entries

    def find_columns(self, value: Any, annotation: Any, *, read: bool = False) -> None:
        """Refuse a column that the panel lacks; and with ``read``, one that holds stray text."""
        if self.panel is None:
            return
        for argument in _column_arguments(value, annotation):
            if read or not columns.find(self.panel._frame, argument):
                self.panel._control(argument)

    def _record(self, table: Table, kinds: list[Any]) -> Any:
        """A record from a table of its keywords. Among several classes, ``kind`` names one."""
        keywords = dict(table)
        classes = {each.__name__: each for each in filter(_is_declared, kinds)}
        if len(classes) > 1 and "kind" not in keywords:
            raise SpecificationError(f"The key 'kind' is missing. Add one of {', '.join(classes)}.")
        chosen = classes[checks.one_of("kind", keywords.pop("kind", next(iter(classes))), classes)]
        return chosen(**self.keywords(chosen, keywords))

    def _table(self, keywords: Table) -> pd.DataFrame | None:
        """Read a table. A column that holds the panel's own codes, such as "01", stays text."""
        file = TableFile(**self.keywords(TableFile, keywords))
        if self.panel is None:
            return None
        table = file.read(self.folder)
        ids = (columns.require(self.panel._frame, name) for name in self.panel._entity)
        codes = {str(code) for each in ids if each.dtype.kind not in "if" for code in each.unique()}
        if codes:
            text = file.read(self.folder, ids=list(table)).astype(str)
            for name in table:
                cells = text[name].where(table[name].notna())
                if cells.isin(codes).sum() * 2 > cells.count():
                    table[name] = cells
        with concerning(file.path):
            return file.chosen(table)

    def _array(self, value: Any) -> Floats | list[Any]:
        """An array. Matrices of unlike shapes, such as a transition's factors, stay a list."""
        if isinstance(value, str):
            with concerning(file := locate(self.folder, value)):
                matrix = read_matrix(read_text(file))
            return matrix.ravel() if 1 in matrix.shape else matrix
        if type(value) in (int, float):
            return np.array(value, dtype=np.float64)
        if not isinstance(value, list):
            raise SpecificationError(f"An array holds numbers, lists or paths; got {value!r}.")
        parts: list[Any] = list(map(self._array, value))
        shapes = [getattr(each, "shape", None) for each in parts]
        if len(set(shapes)) <= 1 and None not in shapes:
            return np.array(parts)
        if any(shape is not None and len(shape) < 2 for shape in shapes):
            sizes = ", ".join(dict.fromkeys(str(shape[0] if shape else 1) for shape in shapes))
            raise SpecificationError(f"An array's rows differ in length ({sizes}). Even them out.")
        return parts


def locate(folder: Path, path: str) -> Path:
    """Every path is relative to the study file."""
    return folder / checks.path("path", path)


def check_keys(table: Table, known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            raise SpecificationError(f"The key {key!r} is not known. {suggest(key, known)}")


def check_call(
    function: Callable[..., Any], table: Table, *, skip: int = 0, also: Collection[str] = ()
) -> None:
    """Refuse a key that the function lacks, a key that it needs, or a value of the wrong type.

    The first ``skip`` parameters are not the user's to give. The keys ``also`` may be there too,
    with any value.
    """
    listed = list(inspect.signature(function).parameters.values())[skip:]
    parameters = {each.name: each for each in listed if each.kind is not each.VAR_KEYWORD}
    annotations = annotations_of(function)
    check_keys(table, dict.fromkeys([*parameters, *also]))
    for key, parameter in parameters.items():
        if key in table:
            check_type(key, table[key], annotations[key])
        elif parameter.default is parameter.empty:
            raise SpecificationError(f"The key {key!r} is missing. Add it.")


def check_type(key: str, value: object, annotation: Any) -> None:
    if any(_fits(value, kind) for kind in _alternatives(annotation)):
        return
    if isinstance(value, Pending):
        raise SpecificationError(f"{key} takes columns, not the result of another model.")
    if wanted := _in_words(annotation):
        raise SpecificationError(f"{key} must be {wanted}; got {value!r}.")
    raise SpecificationError(f"{key} can be given from Python only. Remove it.")


def tables_in(key: str, value: Any) -> list[Table]:
    """A key that takes one table, or a list of them."""
    check_type(key, value, dict | list[dict])
    return [value] if isinstance(value, dict) else value


def annotations_of(function: Any) -> dict[str, Any]:
    """The annotation of each parameter of a function, or of a class's constructor."""
    has_init = inspect.isclass(function) and not is_dataclass(function)
    hints = get_type_hints(function.__init__ if has_init else function, include_extras=True)
    return {key: hints.get(key, Any) for key in inspect.signature(function).parameters}


def returned_by(function: Callable[..., Any], base: type) -> list[type]:
    """The kinds of ``base`` that a function's annotation says it may return."""
    kinds = (get_origin(each) or each for each in kinds_of(get_type_hints(function).get("return")))
    return [kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, base)]


def kinds_of(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def parts_of(kind: Any) -> tuple[type, Any] | None:
    """For a list or a table: ``list`` or ``dict``, and the annotation of each of its values."""
    origin, inner = get_origin(kind) or kind, get_args(kind) or (Any,)
    if origin in (dict, Mapping):
        return dict, inner[-1]
    return (list, inner[0]) if origin in (list, tuple, Sequence) else None


def _alternatives(annotation: Any) -> list[Any]:
    """The kinds in a union, with those inside ``Annotated``."""
    kinds: list[Any] = []
    for kind in kinds_of(annotation):
        is_wrapped = get_origin(kind) is Annotated and kind not in _ARRAYS
        kinds += kinds_of(get_args(kind)[0]) if is_wrapped else [kind]
    return kinds


def _is_declared(kind: Any) -> bool:
    return inspect.isclass(kind) and issubclass(kind, Record) and not issubclass(kind, Result)


def _in_toml(kind: Any) -> tuple[Any, str]:
    """The type that stands for a kind in a study file, and words for it. NoneType if none does."""
    if kind is pd.DataFrame:
        return str | dict, "a file's path, or a table with the key 'path'"
    if kind in _ARRAYS:
        return str | list | float, "nested lists of numbers or a CSV file's path"
    if _is_declared(kind):
        return dict, "a table of keywords"
    if parts := parts_of(kind):
        whole, each = "a table" if parts[0] is dict else "a list", _in_words(parts[1])
        return parts[0], f"{whole} (each value {each})" if each else whole
    return (kind, _WORDS[kind]) if kind in _WORDS else (NoneType, "")


def _in_words(annotation: Any) -> str:
    words = (_in_toml(kind)[1] for kind in _alternatives(annotation))
    return " or ".join(dict.fromkeys(filter(None, words)))


def _fits(value: Any, kind: Any) -> bool:
    if kind is Any:
        return True
    if isinstance(value, Pending):
        return inspect.isclass(kind) and issubclass(kind, Result)
    try:
        msgspec.convert(value, _in_toml(kind)[0])
    except msgspec.ValidationError:
        return False
    if (parts := parts_of(kind)) is None:
        return True
    inner = _alternatives(parts[1])
    return all(
        (each is False and NoneType in inner) or any(_fits(each, one) for one in inner)
        for each in (value.values() if isinstance(value, dict) else value)
    )


def _column_arguments(value: Any, annotation: Any) -> Iterator[str]:
    """The text in a value that names columns. The keys of a table of text do too."""
    kind = next((each for each in kinds_of(annotation) if _fits(value, each)), Any)
    if kind is str:
        yield value
    elif parts := parts_of(kind):
        if isinstance(value, dict) and parts[1] is str:
            yield from value
        for each in value.values() if isinstance(value, dict) else value:
            yield from _column_arguments(each, parts[1])
