"""Compressed files and archives, known by their first bytes and unpacked in memory."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Collection
from pathlib import PurePosixPath
from typing import Any

from firmext.data import files
from firmext.errors import DataError, SpecificationError, suggest

MOST_LAYERS = 3
#: Past FREE_BYTES, a file may unpack to this many times its size. Real data stay far below it.
MOST_GROWTH = 500
FREE_BYTES = 256 * 2**20

_TABLES = re.compile(
    r"\.(csv|tsv|tab|xls[xmb]?|ods|dta|sas7bdat|xpt|z?sav|por|parquet|feather)(\.\w+)?$", re.I
)


def _open_zstandard(packed: io.BytesIO) -> Any:
    return files.library("pyarrow", "Zstandard files").CompressedInputStream(packed, "zstd")


_STREAMS: dict[bytes, tuple[str, Callable[[io.BytesIO], Any]]] = {
    rb"\x1f\x8b": ("a gzip file", gzip.open),
    rb"BZh\d(1AY|\x17rE)": ("a bzip2 file", bz2.open),
    rb"\xfd7zXZ": ("an xz file", lzma.open),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard file", _open_zstandard),
}


def unpack(data: bytes, member: str | None) -> bytes:
    """The table's own bytes. A workbook is a zip file too, and is only checked for its size."""
    room = min(files.MOST_BYTES, max(FREE_BYTES, MOST_GROWTH * len(data)))
    for _ in range(MOST_LAYERS + 1):
        if stream := next((each for start, each in _STREAMS.items() if re.match(start, data)), ()):
            with files.reading_as(stream[0]):
                data = _drain(stream[1](io.BytesIO(data)), room)
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with files.reading_as("a zip file or a workbook"):
                archive = zipfile.ZipFile(io.BytesIO(data))
                sizes = {each.filename: each.file_size for each in archive.infolist()}
                if "[Content_Types].xml" in sizes or {"mimetype", "content.xml"} <= sizes.keys():
                    _check_room(sum(sizes.values()), room)
                    break
                name = _choose([name for name in sizes if not name.endswith("/")], member)
                _check_room(sizes[name], room)
                data, member = _drain(archive.open(name), room), None
        elif data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
            with files.reading_as("a tar file"), tarfile.open(fileobj=io.BytesIO(data)) as tape:
                name = _choose([each.name for each in tape if each.isfile()], member)
                data, member = _drain(tape.extractfile(name), room), None
        else:
            break
    else:
        raise DataError(f"The file is packed more than {MOST_LAYERS} times over. Unpack it first.")
    if member is not None:
        raise SpecificationError("member= is for a zip or tar file, which this is not. Remove it.")
    return data


def _drain(stream: Any, room: int) -> bytes:
    whole = io.BytesIO()
    with stream:
        while piece := stream.read(2**22):
            whole.write(piece)
            _check_room(whole.tell(), room)
    return whole.getvalue()


def _check_room(size: int, room: int) -> None:
    if size > room:
        raise DataError(
            f"The file unpacks to more than {room:,} bytes, the limit for a file of its size. If "
            "it is what you expect, unpack it yourself, or save the data as plain CSV."
        )


def _choose(names: Collection[str], member: str | None) -> str:
    """The member that the user named, or the only one that looks like a table."""
    base = {name: PurePosixPath(name).name for name in names}
    shown = [name for name in names if not base[name].startswith((".", "~$"))]
    if not shown:
        raise DataError("The archive holds no file. Pack the data again.")
    if member is None:
        chosen = [name for name in shown if _TABLES.search(name)] or shown
    elif member in shown:
        chosen = [member]
    elif not (chosen := [name for name in shown if base[name] == member]):
        raise DataError(f"The archive has no member {member!r}. {suggest(member, shown)}")
    if len(chosen) > 1:
        raise DataError(
            f"The archive holds {len(chosen):,} files that may be the data, such as "
            f"{', '.join(map(repr, chosen[:5]))}. Choose one, as in member={chosen[0]!r}."
        )
    return chosen[0]
