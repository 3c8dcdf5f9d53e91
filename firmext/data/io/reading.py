"""``read_panel``: a panel from files, as people save them."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from firmext import checks
from firmext.data.columns import listed
from firmext.data.conditions import Conditions
from firmext.data.io import datasets, shapes
from firmext.data.io.cells import interpret
from firmext.data.io.delimited import read_delimited
from firmext.data.io.files import Request, Table, read_bytes
from firmext.data.io.packing import unpack
from firmext.data.io.workbooks import read_workbook
from firmext.data.panel import Panel
from firmext.data.timeline import Keys
from firmext.errors import DataError, SpecificationError, concerning

MOST_FILES = 10_000

# Formats are known by their first bytes, since a file's name often misleads.
_FORMATS: dict[bytes, Callable[[bytes, Request], list[Table]]] = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": read_workbook,
    rb"RD[AX][23]\n|X\n\0\0\0|A\n[23]\n": datasets.read_r,
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01": datasets.read_stata,
    rb".{12}\xc2\xea\x81\x60": partial(datasets.read_statistical, "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(datasets.read_statistical, "read_xport"),
    rb"\$FL[23]": partial(datasets.read_statistical, "read_sav"),
    rb".{400,520}SPSSPORT": partial(datasets.read_statistical, "read_por"),
    rb"PAR1\x15": datasets.read_parquet,
    rb"ARROW1\0": datasets.read_feather,
}
_UNREAD = {
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
    rb"\*\*COMPRESSED\*\*": "a SAS file made by PROC CPORT",
    rb"%PDF-": "a PDF document",
    rb"SQLite format 3\0": "a SQLite database",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON",
}


def read_panel(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    entity: str | Sequence[str],
    time: str | Sequence[str],
    time_step: int | str = 1,
    frequency: str | None = None,
    time_format: str | None = None,
    exit: str | None = None,
    gaps: str = "missing",
    where: Conditions | None = None,
    wide: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str | float] = (),
    nonresponse: bool = True,
    sheet: str | None = None,
    member: str | None = None,
) -> Panel:
    """Read a panel from CSV, Excel, Stata, SAS, SPSS, R or Parquet files, compressed or not.

    Title rows, empty rows and notes below the table are passed over. Ids stay text unless all are
    plain integers. Messages number rows as the file does; ``panel.frame`` counts from 0.

    Parameters
    ----------
    path : str, Path or list
        One file; or several to stack, as a list or a pattern such as ``"plants_*.csv"``. Those
        that lack the column ``time`` take their period from their name.
    entity, time, time_step, frequency, time_format, exit, gaps
        As in ``Panel``. Letter case does not matter in the names of a file's columns.
    where : dict, optional
        Keep the rows in which each column has this value, or one of this list. As with
        ``Panel.where``, that makes no exit; but a condition that tells repeated rows apart is
        applied before all else.
    wide : list of str, optional
        For a file with a row a plant, the stubs of its columns: ``["sales"]`` for ``sales2001``,
        ``sales2002`` and so on. ``time`` then names the new column of periods.
    decimal : {".", ","}, optional
        The decimal mark; the other one separates thousands. Needed only if no number shows it.
    encoding : str, optional
        Such as "cp1251". By default it is found from the file.
    missing : list, optional
        Further cells that mean a missing value, such as ``[-999, "n.d."]``.
    nonresponse : bool
        Whether a code that the file labels as no answer, such as -9 for "Don't know", is missing.
    sheet : str, optional
        The name of a workbook's sheet, or of a data frame in an R workspace. Needed only if
        several have ``entity`` and ``time``.
    member : str, optional
        The name of a file in a zip or tar archive, or a pattern for several. Needed only if it
        holds several tables that are not a file a year.

    Raises
    ------
    DataError
        If a file cannot be read, or can be read in two ways.

    Examples
    --------
    >>> pd.DataFrame({"plant": [1, 2], "sales2001": [3, 7], "sales2002": [4, 8]}).to_csv("w.csv")
    >>> panel = fx.read_panel("w.csv", entity="plant", time="year", wide=["sales"])
    """
    keys = Keys(entity, time, time_step, frequency, time_format, exit, gaps)
    stubs = () if wide is None else listed("wide", wide)
    if stubs and len(keys.time) > 1:
        raise SpecificationError("With wide=, time is one name, for the new column of periods.")
    if not isinstance(where, Mapping | None):
        raise SpecificationError("where maps columns to values, as in {'industry': [311, 312]}.")
    for key in keys.names:
        if not isinstance(key, str):
            raise SpecificationError(f"A file's column is named by text; got {key!r}.")
    request = Request(
        keys=keys.entity if stubs else keys.names,
        ids=keys.entity,
        time=keys.time,
        decimal=decimal,
        encoding=encoding,
        missing=missing,
        nonresponse=nonresponse,
        sheet=sheet,
        member=member,
    )
    paths = _paths(path)
    table = _read_all(paths, request)
    with concerning(paths[0]) if len(paths) == 1 else nullcontext():
        if stubs:
            table = shapes.lengthened(table, list(map(str, stubs)), keys.time[0])
        keys.frequency = keys.frequency or table.frequency
        return Panel._of_file(table.frame, keys, where or {})


def read_table(path: Path, keys: Sequence[str] = (), **request: Any) -> pd.DataFrame:
    """The table that has the columns ``keys``, indexed by the file's rows. See ``Request``."""
    return _read_all([path], Request(keys=keys, **request)).frame


def _paths(given: object) -> list[Path]:
    """The files that paths or patterns name. A file whose name only looks like one is itself."""
    paths: list[Path] = []
    for each in given if isinstance(given, list | tuple | Iterator) else [given]:
        path = checks.path("path", each)
        if not re.search(r"[*?[]", str(path)) or os.path.exists(path):
            paths.append(path)
            continue
        # The folders above the pattern may have brackets in their names.
        root = next((above for above in path.parents if os.path.isdir(above)), Path())
        names = glob.glob(str(path.relative_to(root)), root_dir=root)
        found = [root / name for name in sorted(names) if not Path(name).name.startswith("~$")]
        if not found:
            raise DataError(f"{path}: No file matches this pattern. Check its path.")
        paths += found
    if not 0 < len(paths) <= MOST_FILES:
        raise SpecificationError(f"path must name 1 to {MOST_FILES:,} files; got {len(paths):,}.")
    return paths


def _read_all(paths: Sequence[Path], request: Request) -> Table:
    """The table of one file; or those of several files, members or sheets, stacked."""
    tables: list[Table] = []
    distinct = len({path.name for path in paths}) == len(paths)
    for path in paths:
        with concerning(path):
            try:
                label = path.name if distinct else str(path)
                members = list(unpack(read_bytes(path), label, request.member))
                several = len(paths) > 1 or len(members) > 1
                while members:
                    name, data = members.pop(0)
                    with concerning(name) if name != label else nullcontext():
                        for table in _read(data, request, several):
                            whole = " ".join(dict.fromkeys(filter(None, [label, name, table.name])))
                            tables.append(replace(table, name=whole))
            except MemoryError:
                raise DataError(
                    "The file does not fit in memory. Save only the rows and columns that you need."
                ) from None
    if len(tables) == 1:
        return tables[0]
    return shapes.stacked(tables, [name for name in request.time if name in request.keys])


def _read(data: bytes, request: Request, several: bool) -> list[Table]:
    """The tables in one file. Where there are several, their names may give their periods."""
    read = next((f for start, f in _FORMATS.items() if re.match(start, data, re.DOTALL)), None)
    if request.sheet is not None and read not in (read_workbook, datasets.read_r):
        raise SpecificationError("sheet= is for a workbook, which this is not. Remove it.")
    for start, kind in _UNREAD.items():
        if not read and re.match(start, data):
            raise DataError(
                f"The file is {kind}, which firmext does not read. Save the table as CSV, or read "
                "it in Python and pass the frame to firmext.Panel."
            )
    if several:
        request = request.without_time()
    tables = read(data, request) if read else [read_delimited(data, request)]
    return [interpret(table, request) for table in tables]
