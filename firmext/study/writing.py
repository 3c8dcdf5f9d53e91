"""Writing a file whole or not at all."""

import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path

from firmext.errors import SpecificationError


def write(path: Path, content: bytes) -> None:
    """Write beside the path and then rename, so that a failure leaves an older file as it was."""
    target = Path(os.path.realpath(path))  # a link keeps pointing at the file
    draft = target.parent / f".firmext-{os.urandom(8).hex()}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise OSError(errno.EINVAL, "It is a folder or a device")
        with draft.open("xb") as file:
            if target.exists():  # a file that was private stays so
                with suppress(OSError):
                    shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise SpecificationError(
            f"Cannot write {path}: {error.strerror}. Name a file in a folder that exists and that "
            "you may write to, and close any program that has the file open."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def make_folder(path: Path, option: str = "--out") -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SpecificationError(
            f"Cannot make the folder {path}: {error.strerror}. Name another with {option}."
        ) from None
