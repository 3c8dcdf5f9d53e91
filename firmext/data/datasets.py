"""Files that store their columns' names and types: Stata, SAS, SPSS, Parquet and Feather.

Value labels are left aside, so a labelled column holds its codes.
"""

import contextlib
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from firmext.data import files, layout
from firmext.data.columns import FILE_ROW, folded
from firmext.data.encodings import decode
from firmext.data.files import Request
from firmext.data.meaning import Column, column_of
from firmext.data.years import whole
from firmext.errors import DataError

_STATA_EPOCH = np.datetime64("1960-01-01")


def as_columns(frame: pd.DataFrame, request: Request) -> list[Column]:
    """The frame's columns, with the rows numbered from 1 and without those that are empty."""
    header = layout.tidy(list(map(str, frame.columns)))
    layout.check_keys(header, request.keys)
    frame = frame.set_axis(layout.spell(header, request), axis="columns")
    frame.index = pd.RangeIndex(1, len(frame) + 1, name=FILE_ROW)
    empty = np.ones(len(frame), dtype=bool)
    for _, values in frame.items():
        if empty.any():
            is_text = pd.api.types.infer_dtype(values) == "string"
            empty &= (values.isna() | (values.isin([""]) if is_text else False)).to_numpy()
    if empty.all():
        raise DataError("The file has no rows of data. Export the data again.")
    return [
        column_of(values, request)
        for _, values in (frame[~empty] if empty.any() else frame).items()
    ]


def read_stata(data: bytes, request: Request) -> pd.DataFrame:
    with files.reading_as("a Stata file"):
        files.check_shape(*_stata_shape(data))
        frame = pd.read_stata(io.BytesIO(data), convert_dates=False, convert_categoricals=False)
        for name in frame.columns:
            if request.time and folded(name) == folded(request.time) and len(frame):
                frame[name] = _stata_time(data, frame[name])
    if not data.startswith(b"<stata_dta><header><release>11") or data[30:31] == b"7":
        for name in frame.columns:  # before Stata 14, a file did not name its encoding
            if pd.api.types.is_string_dtype(frame[name]):
                cells = {cell: _recoded(cell, request.encoding) for cell in frame[name].unique()}
                frame[name] = frame[name].map(cells)
        frame.columns = [_recoded(name, request.encoding) for name in frame.columns]
    return frame


def _stata_shape(data: bytes) -> tuple[int, int]:
    """The rows and columns that the header declares."""
    tagged = re.match(rb".{40,60}([LM])SF</byteorder><K>(.{2,4})</K><N>(.{4,8})</N>", data, re.S)
    if tagged:
        little, columns, rows = tagged[1] == b"L", tagged[2], tagged[3]
    elif data.startswith(b"<"):
        raise ValueError("its header is incomplete")
    else:
        little, columns, rows = data[1] != 1, data[4:6], data[6 : 8 if data[0] == 102 else 10]
    n, k = (int.from_bytes(each, "little" if little else "big") for each in (rows, columns))
    return n, k


def _stata_time(data: bytes, counts: pd.Series) -> pd.Series:
    """Dates where Stata counts days or milliseconds. Its years and quarters count periods."""
    dates = pd.read_stata(io.BytesIO(data), columns=[counts.name], convert_categoricals=False)
    column = dates[counts.name]
    if column.dtype.kind != "M":
        return counts
    known = counts.notna().to_numpy()
    elapsed = column.to_numpy()[known].astype("datetime64[ms]") - _STATA_EPOCH
    for unit in ("D", "ms"):
        if (np.abs(elapsed / np.timedelta64(1, unit) - counts.to_numpy()[known]) <= 1).all():
            return column
    return counts


def _recoded(cell: str, encoding: str | None) -> str:
    """Read again what pandas has read as Latin-1."""
    if cell.isascii() or max(cell) > "\xff":
        return cell
    stored = cell.encode("latin-1")
    if encoding:
        return decode(stored, encoding)
    for usual in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeError):
            return stored.decode(usual)
    return cell


def read_statistical(reader: str, kind: str, data: bytes, request: Request) -> pd.DataFrame:
    """Read a SAS or SPSS file with the named function of pyreadstat."""
    pyreadstat = files.library("pyreadstat", "SAS and SPSS files")
    read = getattr(pyreadstat, reader)
    options: dict[str, Any] = {"extra_date_formats": ["YEAR", "YEAR4"]}
    if request.encoding and reader != "read_por":
        options["encoding"] = request.encoding
    with files.reading_as(kind):
        if reader == "read_xport" and len(data) % 80:  # it states no count of rows
            raise ValueError("it ends inside a record")
        _, about = read(io.BytesIO(data), metadataonly=True, **options)
        files.check_shape(about.number_rows or 0, about.number_columns)
        frame, _ = read(io.BytesIO(data), **options)
    files.check_shape(*frame.shape)
    return frame.apply(whole) if len(frame) else frame  # these formats have no integers


def read_parquet(data: bytes, request: Request) -> pd.DataFrame:
    parquet = files.library("pyarrow.parquet", "Parquet files")
    with files.reading_as("a Parquet file"):
        file = parquet.ParquetFile(files.library("pyarrow", "Parquet files").BufferReader(data))
        about = file.metadata
        files.check_shape(about.num_rows, about.num_columns)
        files.check_size(
            sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        )
        return _from_arrow(file.read())


def read_feather(data: bytes, request: Request) -> pd.DataFrame:
    arrow = files.library("pyarrow", "Feather files")
    with files.reading_as("a Feather file"):
        file = arrow.ipc.open_file(arrow.BufferReader(data))
        batches, rows, size = [], 0, 0
        for number in range(file.num_record_batches):
            batches.append(batch := file.get_batch(number))
            files.check_shape(rows := rows + batch.num_rows, batch.num_columns)
            files.check_size(size := size + batch.nbytes)
        return _from_arrow(arrow.Table.from_batches(batches, file.schema))


def _from_arrow(table: Any) -> pd.DataFrame:
    """A frame in which the named levels of a saved index are columns."""
    frame = table.to_pandas(integer_object_nulls=True)
    levels = [name for name in frame.index.names if name and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame
