"""What every file format shares: the request, the limits, text, libraries and their failures."""

import importlib
import re
import stat
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from firmext import checks
from firmext.data.columns import warn
from firmext.errors import DataError, FirmextError, SpecificationError

MOST_ROWS = 100_000_000
MOST_COLUMNS = 50_000
MOST_CELLS = 1_000_000_000
MOST_BYTES = 16 * 2**30

_WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_USUAL = ("ascii", "utf-8", "utf-8-sig", *_WIDE, "cp1252")
_OTHER_SCRIPTS = (
    *("cp1251", "koi8-r", "cp1253", "cp1255", "cp1256"),  # Cyrillic twice, Greek, Hebrew, Arabic
    *("cp874", "cp932", "euc-jp", "cp949", "gbk", "big5"),  # Thai, Japanese twice, Korean, Chinese
)
#: A few accents fit any script about as well, and Western text is by far the most usual.
_PRIOR: dict[str | None, int] = {"cp1252": 6}
_QUOTED_OR_ODD_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u202f\u3000]""")
#: The words of a library's error that show another cause than damage, and the mend.
_CAUSES = {
    "codec|encoding|unicode": "Name the encoding of its text, as in encoding='cp1252'.",
    "password|encrypt": "It is locked by a password: save a copy without one.",
    "limit exceeded": "It is too large: delete what lies far outside the table, or save it as CSV.",
    "not (yet )?(supported|implemented)|unsupported|not support|version of given": (
        "It uses a feature that the reader lacks: save it in another format, such as CSV."
    ),
}


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The user's options for reading a table, as ``read_panel`` describes them."""

    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[str | float] = ()
    nonresponse: bool = True
    sheet: str | None = None
    member: str | None = None

    def __post_init__(self) -> None:
        checks.flag("nonresponse", self.nonresponse)
        if self.decimal is not None:
            checks.one_of("decimal", self.decimal, (".", ","))
        for option in ("encoding", "sheet", "member"):
            if (name := getattr(self, option)) is not None:
                checks.text(option, name)
        try:
            b"    ".decode(self.encoding or "ascii", errors="ignore")
        except (LookupError, ValueError):
            raise SpecificationError(
                f"encoding={self.encoding!r} is not known. Usual ones are 'utf-8', 'cp1252' and "
                "'utf-16'."
            ) from None

    @property
    def marks(self) -> set[str]:
        """The cells that ``missing`` lists."""
        several = isinstance(self.missing, list | tuple | set | frozenset)
        return {str(mark).strip() for mark in (self.missing if several else [self.missing])}


@dataclass(frozen=True, kw_only=True)
class Request(FileOptions):
    """The same, with what the caller knows of the table."""

    keys: Sequence[str] = ()  #: columns that it must have
    ids: Collection[str] = ()  #: columns whose cells are codes, never quantities
    time: Sequence[str] = ()  #: columns that are left for the calendar to read

    def without_time(self) -> "Request":
        """The same for one of several tables, whose name may give its period."""
        return replace(self, keys=[key for key in self.keys if key not in self.time] or self.keys)


@dataclass(frozen=True)
class Table:
    """Columns under their names, indexed by the file's row numbers."""

    frame: pd.DataFrame
    name: str = ""  #: of its file or sheet
    separator: str | None = None  #: of a text file
    decimal: str | None = None  #: the mark of the columns that were text and are numbers now
    frequency: str | None = None  #: of a time column that counts periods as Stata does


def read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise DataError(
                "Cannot read the file: it is a folder. Name one of the files in it, or several by "
                "a pattern such as 'folder/plants_*.csv'."
            )
        if stat.S_ISCHR(status.st_mode):
            raise DataError("Cannot read the file: it is a device. Check its path.")
        check_size(status.st_size)
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read the file: {error.strerror}. Check its path.") from None


def decode(data: bytes, encoding: str | None) -> str:
    """Bytes as text, in the encoding that the user named or else in the likeliest."""
    encoding = encoding or _likeliest_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        raise DataError(f"The file is not {encoding} text: {error}. Change encoding=.") from None
    return text.lstrip("\ufeff").replace("\0", "").removesuffix("\x1a")  # marks, and padding


def _likeliest_encoding(data: bytes) -> str:
    import chardet

    guesses = chardet.detect_all(
        data.rstrip(b"\0") if data.endswith(bytes(8)) else data,  # without any padding
        ignore_threshold=True,
        max_bytes=len(data) + 1,
        include_encodings=_USUAL + _OTHER_SCRIPTS,
        compat_names=False,
    )
    best = max(guesses, key=lambda each: each["confidence"] * _PRIOR.get(each["encoding"], 1))
    if (encoding := best["encoding"]) is None:
        raise DataError(
            "The file is not text, nor in a format that firmext knows. Save it as CSV, Excel, "
            "Stata, SAS, SPSS, R or Parquet; or, if it is text, name its encoding=."
        )
    if encoding == "cp1252" and re.search(rb"\xc3[\xa1-\xba]", data):  # á to ú in UTF-8
        raise DataError(
            "Part of the file is UTF-8 and part is not, so one plant could be read as two. Save "
            "all of it in one encoding, or give encoding='cp1252' if no name matters."
        )
    if encoding not in _USUAL:
        warn(
            f"A file that is not UTF-8 was read as {encoding}. If its names look wrong, name its "
            "own encoding, as in encoding='cp1252' for Western Windows text."
        )
    return encoding


def read_text(path: Path) -> str:
    """The text of a small file that was typed or pasted, without what pasting leaves in it."""
    text = unicodedata.normalize("NFC", decode(read_bytes(path), None))
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", re.sub(r"\r\n?", "\n", text))
    return _QUOTED_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)


def check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"The file holds {size:,} bytes, and the limit is {MOST_BYTES:,}. Save only the rows "
            "and columns that you need."
        )


def check_shape(rows: int, columns: int) -> None:
    for count, most, things in (
        (columns, MOST_COLUMNS, "columns"),
        (rows, MOST_ROWS, "rows"),
        (rows * columns, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise DataError(
                f"The file has more than {most:,} {things}, which is the limit. Save only the "
                "rows and columns that you need."
            )


def library(name: str, files: str) -> Any:
    """Import an optional library, or say how to get it."""
    module = name.partition(".")[0]
    package = module.replace("_", "-")
    try:
        return importlib.import_module(name)
    except (ImportError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name in (name, module):
            raise DataError(
                f"Reading {files} needs the library {package}. Install it with: pip install "
                f'{package} (or, for every format: pip install "firmext[files]").'
            ) from None
        raise DataError(
            f"Reading {files} needs the library {package}, which is installed but does not load "
            f"({error}). A system library may be missing or blocked, such as the Visual C++ "
            "runtime on Windows. Until that is mended, save the table as CSV."
        ) from None


@contextmanager
def reading_as(kind: str, passing: type[Exception] = FirmextError) -> Iterator[None]:
    """Run a library's reader. On a file that it cannot read, each fails in ways of its own."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and the like, which go unused
            yield
    except (FirmextError, MemoryError, passing):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        causes = (mend for words, mend in _CAUSES.items() if re.search(words, reason, re.I))
        mend = next(
            causes, "It may be damaged, cut short or not fully copied: copy or export it again."
        )
        raise DataError(
            f"The file starts like {kind}, but cannot be read as one ({reason}). {mend}"
        ) from None
