"""Files that store their columns' names and types: Stata, SAS, SPSS, R, Parquet and Feather.

A labelled column holds its codes, except those whose labels say that there was no answer.
"""

import io
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from firmext.data.columns import FILE_ROW, UNANSWERED, folded, warn
from firmext.data.io import files, layout, shapes
from firmext.data.io.cells import whole
from firmext.data.io.files import Request, Table
from firmext.errors import DataError

Labels = Mapping[Any, str]

_DAY = 86_400  # seconds
#: By family of files, the formats of dates: their day zero, and the seconds in their unit.
_DATES: dict[str, dict[str, tuple[str, float]]] = {
    "stata": {r"%-?t?d": ("1960", _DAY), r"%-?tc": ("1960", 0.001)},
    "sas": {
        r"DATETIME|DATEAMPM|DT|MDYAMPM|NLDATM|EURDFDT|[EB]8601D[NTXZ]|IS8601D[NTZ]": ("1960", 1),
        r"DATE|DAY|DDMM|MMDD|MMYY|MON|YY|YEAR|QTR|WORDDAT|WEEK|JUL|DOWNAME|NLDATE|EURDF|"
        r"([EB]|IS)8601DA|MINGUO|NENGO|PDJUL|HDATE|HEBDATE": ("1960", _DAY),
    },
    "spss": {r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS": ("1582-10-14", 1)},
    "r": {"Date": ("1970", _DAY), "POSIXct": ("1970", 1)},
}
_STATA_COUNTS = {"q": "quarter", "m": "month", "h": "half"}
#: How the labels of non-response start, in the languages of most firm surveys.
_NO_ANSWER = re.compile(
    r"[-\W\d]*(do(es)? ?n[o'’`´]?t (know|apply|remember)|refus(al|ed|es?\W*$|e to|\W*$|é)|missing"
    r"|no(t|n)?[- ](answer|appli|avail|ascert|asked|known|report|respon|stated|data|info|reply)"
    r"|(dk|n/?a|dna|ns/n[cr]|nsp|k\.a\.)(\W|$)|unknown|declined to|inapplic|suppressed|skipped"
    r"|n[oã]o? (sabe|contesta|aplica|se aplica|informa|dispon)|sin (dato|info|resp)|rechaz|recus"
    r"|ne sait pas|sans (réponse|objet)|wei(ß|ss) nicht|keine angabe|verweigert|trifft nicht"
    r"|non (sa|so|risponde)\b|不知道|拒绝|не знаю|отказ|нет ответа)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Dressed:
    """A column of R's, with its class or its value labels."""

    values: Any
    form: str
    labels: Labels


def read_stata(data: bytes, request: Request) -> list[Table]:
    plainly = {"convert_dates": False, "convert_categoricals": False}
    with (
        files.reading_as("a Stata file"),
        pd.read_stata(io.BytesIO(data), iterator=True, **plainly) as reader,
    ):
        names = list(reader.variable_labels())
        files.check_shape(reader._nobs, len(names))  # pandas has no public name for these three
        formats = dict(zip(names, reader._fmtlist, strict=True))
        frame, sets = reader.read(), reader.value_labels()
        labels = {name: sets.get(key, {}) for name, key in zip(names, reader._lbllist, strict=True)}
    if not re.match(rb"<stata_dta><header><release>(11[89]|12)", data):
        frame, labels = _recoded(frame, labels, request.encoding)  # it does not name its encoding
    times = {n: form for n, form in formats.items() if folded(n) in map(folded, request.time)}
    units = [form.lstrip("%-")[1:2] for form in times.values() if re.match("%-?t", form)]
    table = _table(_dated(frame, times, "stata"), request, labels)
    return [replace(table, frequency=_STATA_COUNTS.get("".join(units)))]


def read_statistical(reader: str, data: bytes, request: Request) -> list[Table]:
    """Read a SAS or SPSS file with the named function of pyreadstat."""
    pyreadstat = files.library("pyreadstat", "SAS and SPSS files")
    family = "spss" if reader in ("read_sav", "read_por") else "sas"

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        function = getattr(pyreadstat, reader)
        _, about = function(io.BytesIO(data), metadataonly=True, **options)
        files.check_shape(about.number_rows or 0, about.number_columns)
        return function(io.BytesIO(data), disable_datetime_conversion=True, **options)

    as_bytes = {"encoding": "ISO-8859-1"} if reader != "read_por" else {}
    options = as_bytes if request.encoding or reader == "read_xport" else {}
    with files.reading_as("an SPSS file" if family == "spss" else "a SAS file"):
        if reader == "read_xport" and len(data) % 80:  # it states no count of rows
            raise ValueError("it ends inside a record")
        try:
            frame, about = read(**options)
        except (pyreadstat.ReadstatError, UnicodeError) as error:
            if not re.search("encoding|codec|character set", str(error)):
                raise
            frame, about = read(**(options := as_bytes))  # it names an encoding that is not its own
    files.check_shape(*frame.shape)
    frame = _dated(frame, about.original_variable_types, family)
    labels = about.variable_value_labels
    if options:
        frame, labels = _recoded(frame, labels, request.encoding)
    return [_table(frame, request, labels, integers=True)]


def read_r(data: bytes, request: Request) -> list[Table]:
    """Read an .rds file, or the data frame that has the keys in an .rda file."""
    rdata = files.library("rdata", "R's files")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    frame_of = classes["data.frame"]

    def labelled(values: Any, attributes: Any) -> _Dressed:
        codes = attributes.get("labels")
        names = codes.coords[codes.dims[0]].values if hasattr(codes, "coords") else ()
        return _Dressed(values, "", dict(zip(np.ravel(codes), map(str, names), strict=False)))

    unread: set[str] = set()

    def frame(columns: Mapping[str, Any], _: Any) -> tuple[pd.DataFrame, dict[str, _Dressed]]:
        dressed = {str(n): x for n, x in columns.items() if isinstance(x, _Dressed)}
        plain = {str(n): dressed[n].values if n in dressed else x for n, x in columns.items()}
        vectors = {name: x for name, x in plain.items() if getattr(x, "ndim", 0) == 1}
        unread.update(plain.keys() - vectors.keys())
        return frame_of(vectors, {"row.names": range(max(map(len, vectors.values())))}), dressed

    classes |= {"data.frame": frame, "haven_labelled": labelled, "labelled": labelled}
    classes |= {form: lambda x, _, form=form: _Dressed(x, form, {}) for form in _DATES["r"]}
    classes["integer64"] = lambda x, _: pd.Series(x.view(np.int64), dtype="Int64").replace(
        -(2**63), None
    )
    with files.reading_as("an R data file"):
        parsed = rdata.parser.parse_data(data, extension=".rda" if data[:1] == b"R" else ".rds")
        content = rdata.conversion.convert(parsed, classes, default_encoding=request.encoding)
    _warn_of_unread(unread)
    named = content if isinstance(content, dict) else {"": content}
    frames = {str(name): each for name, each in named.items() if isinstance(each, tuple)}
    if not frames:
        raise DataError("The file holds no data frame. Save one, as with saveRDS(frame, path).")
    merits = {name: layout.merit(list(each[0]), request.keys) for name, each in frames.items()}
    tables, chosen = [], shapes.choose(merits, request)
    request = request.without_time() if len(chosen) > 1 else request
    for name in chosen:
        values, dressed = frames[name]
        files.check_shape(*values.shape)
        values = _dated(values, {n: each.form for n, each in dressed.items()}, "r")
        table = _table(values, request, {n: x.labels for n, x in dressed.items()}, integers=True)
        tables.append(replace(table, name=name))
    return tables


def read_parquet(data: bytes, request: Request) -> list[Table]:
    parquet = files.library("pyarrow.parquet", "Parquet files")
    with files.reading_as("a Parquet file"):
        file = parquet.ParquetFile(files.library("pyarrow", "Parquet files").BufferReader(data))
        about = file.metadata
        files.check_shape(about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        files.check_size(sum(group.total_byte_size for group in groups))
        table = file.read()
    return [_from_arrow(table, request)]


def read_feather(data: bytes, request: Request) -> list[Table]:
    arrow = files.library("pyarrow", "Feather files")
    with files.reading_as("a Feather file"):
        file = arrow.ipc.open_file(arrow.BufferReader(data))
        batches, rows, size = [], 0, 0
        for number in range(file.num_record_batches):
            batches.append(batch := file.get_batch(number))
            files.check_shape(rows := rows + batch.num_rows, batch.num_columns)
            files.check_size(size := size + batch.nbytes)
    return [_from_arrow(arrow.Table.from_batches(batches, file.schema), request)]


def _from_arrow(table: Any, request: Request) -> Table:
    """Convert a column at a time, so that one that pandas cannot hold stops no other."""
    pd.Series(dtype="period[M]").array.__arrow_array__()  # this teaches pyarrow pandas' periods
    columns, unread = [], []
    for place, name in enumerate(table.column_names):
        try:
            table.column(place).validate(full=True)
            column = table.column(place).to_pandas(integer_object_nulls=True)
        except (ValueError, TypeError, OverflowError, NotImplementedError):
            unread.append(name)
        else:
            columns += [column.rename(name)] * (not name.startswith("__index_level_"))
    # A saved index of evenly spaced numbers is only described.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] and index["name"] not in table.column_names:
            numbers = range(index["start"], index["stop"], index["step"])[: table.num_rows]
            columns.append(pd.Series(numbers, name=index["name"]))
    _warn_of_unread(unread)
    return _table(pd.concat(columns, axis=1) if columns else pd.DataFrame(), request, {})


def _warn_of_unread(names: Collection[str]) -> None:
    if names:
        warn(f"Columns that cannot be read are left out: {', '.join(map(repr, sorted(names)))}.")


def _table(
    frame: pd.DataFrame, request: Request, labels: Mapping[str, Labels], *, integers: bool = False
) -> Table:
    """Number the rows from 1, without the empty. ``integers`` is for formats that lack them."""
    names = layout.names_in(list(map(str, frame.columns)), request)
    by_name = {name: labels.get(own) for name, own in zip(names, frame.columns, strict=True)}
    frame = frame.set_axis(names, axis="columns")
    frame.index = pd.RangeIndex(1, len(frame) + 1, name=FILE_ROW)
    empty = np.ones(len(frame), dtype=bool)
    for _, values in frame.items():
        if empty.any():
            is_text = pd.api.types.infer_dtype(values) == "string"
            empty &= (values.isna() | (values.isin([""]) if is_text else False)).to_numpy()
    if empty.all():
        raise DataError("The file has no rows of data. Export the data again.")
    frame = frame[~empty].copy() if empty.any() else frame
    for name, labelled in by_name.items():
        if request.nonresponse and labelled and name not in (*request.ids, *request.time):
            reasons = frame[name].map(_nonresponse(frame[name], labelled))
            if reasons.notna().any():
                frame[name], frame[UNANSWERED + name] = frame[name].mask(reasons.notna()), reasons
    return Table(frame.apply(whole) if integers else frame)


def _nonresponse(column: pd.Series, labels: Labels) -> dict[Any, str]:
    """The codes that stand for no answer: by their labels' words, or by being negative marks.

    A negative code is a mark among unlabelled quantities, or if it lies far below its scale.
    """
    known = column.dropna()
    is_quantity = not known.isin(list(labels)).all()

    def is_mark(code: Any) -> bool:
        if isinstance(code, str) or code >= 0 or (-code in labels and code + 1 in labels):
            return False
        return is_quantity or code < -5

    return {
        code: label.strip()
        for code, label in labels.items()
        if _NO_ANSWER.match(label) or is_mark(code)
    }


def _dated(frame: pd.DataFrame, formats: Mapping[str, str | None], family: str) -> pd.DataFrame:
    """Turn the columns that are shown as dates into dates. One beyond any calendar is missing."""
    for name, form in formats.items():
        scales = (
            each for start, each in _DATES[family].items() if re.match(start, form or "", re.I)
        )
        if (scale := next(scales, None)) and frame[name].dtype.kind in "iuf":
            counts = frame[name].to_numpy(np.float64, na_value=np.nan)
            if ((counts < 1900) | (counts > 2100)).any():  # or they are years, in a date's format
                seconds = np.where(np.abs(counts * scale[1]) < 1e11, counts * scale[1], np.nan)
                frame[name] = np.datetime64(scale[0], "s") + np.floor(seconds).astype("m8[s]")
    return frame


def _recoded(
    frame: pd.DataFrame, labels: Mapping[str, Labels], encoding: str | None
) -> tuple[pd.DataFrame, dict[str, Labels]]:
    """Read again the text that a library has read as Latin-1, which keeps each byte."""
    texts = [name for name in frame.columns if frame[name].dtype.kind == "O"]
    cells = [*frame.columns, *(label for each in labels.values() for label in each.values())]
    cells += [cell for name in texts for cell in frame[name].dropna().unique()]
    odd = [c for c in dict.fromkeys(cells) if not c.isascii() and max(c) <= "\xff"]
    stored = "\n".join(cell.replace("\n", " ") for cell in odd).encode("latin-1")
    text = files.decode(stored, encoding).split("\n") if odd else ()
    right = dict(zip(odd, text, strict=True))
    for name in texts if odd else ():
        frame[name] = frame[name].map(right).fillna(frame[name])
    return frame.rename(columns=right), {
        right.get(name, name): {code: right.get(label, label) for code, label in each.items()}
        for name, each in labels.items()
    }
