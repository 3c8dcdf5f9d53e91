"""Which instruction set the kernels use, and on how many threads."""

import ctypes
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from firmext.errors import SpecificationError

INSTRUCTION_SETS = ("baseline", "neon", "avx2", "avx512")  # from worst to best, as in kernel.h

_SINGLE_THREADED = 1  # Accelerate's BLAS_THREADING_SINGLE_THREADED
_alone = ContextVar("alone", default=False)

# Once it has freed a block this large, glibc keeps the memory of one step or draw for the next.
# Otherwise it may return it to the system each time, which can add a fifth to a fit's time.
np.empty(30 * 2**20, dtype=np.uint8)


class _Dispatcher:
    """Holds the chosen instruction set, and keeps every compiled module on it."""

    def __init__(self) -> None:
        self.supported: list[str] = []
        self.current = ""
        self._setters: list[Callable[[int], None]] = []

    def register(self, supports: Callable[[int], bool], setter: Callable[[int], None]) -> None:
        """Called by each compiled module as it is imported."""
        self.supported = [name for code, name in enumerate(INSTRUCTION_SETS) if supports(code)]
        self._setters.append(setter)
        self.choose(self.current or os.environ.get("FIRMEXT_ISA") or self.supported[-1])

    def choose(self, name: str) -> None:
        if name not in self.supported:
            raise SpecificationError(
                f"FIRMEXT_ISA is {name!r}, but this machine runs only {', '.join(self.supported)}. "
                "Unset it to get the fastest."
            )
        self.current = name
        for setter in self._setters:
            setter(INSTRUCTION_SETS.index(name))


dispatcher = _Dispatcher()


def info() -> dict[str, Any]:
    """Return the kernels' instruction set and threads, as in ``{"isa": "avx2", "threads": 2}``.

    The environment variables ``FIRMEXT_ISA`` (read at import) and ``FIRMEXT_THREADS`` set them.
    Results are the same to the bit for any number of threads, and equal up to rounding across
    instruction sets.

    Examples
    --------
    >>> fx.kernels.info()["threads"]
    """
    return {"isa": dispatcher.current, "threads": threads()}


def threads() -> int:
    if _alone.get():
        return 1
    if setting := os.environ.get("FIRMEXT_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise SpecificationError(f"FIRMEXT_THREADS must be 1 or more, but is {setting!r}.")
        return int(setting)
    if multiprocessing.parent_process() is not None:  # a worker: its siblings have the other cores
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def call_helpers(work: Callable[[], None]) -> None:
    """Start work on every thread but the caller's, and return at once."""
    helpers = threads() - 1
    for _ in range(helpers):
        _pool(helpers, os.getpid()).submit(work)


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """One pool a process, since a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(size, thread_name_prefix="firmext")


class _SerialBlas:
    """Keeps NumPy's and SciPy's linear algebra on one thread while any caller is inside.

    Its sums depend on the number of threads, and our matrices are too small to gain from more.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._libraries: Any = None
        self._limit: Any = None
        self._thread = threading.local()

    def __enter__(self) -> None:
        if accelerate := _accelerate():  # its setting belongs to the calling thread
            vars(self._thread).setdefault("before", []).append(accelerate.BLASGetThreading())
            accelerate.BLASSetThreading(_SINGLE_THREADED)
        with self._lock:
            if self._libraries is None:
                import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)
                from threadpoolctl import ThreadpoolController

                self._libraries = ThreadpoolController().select(user_api="blas")
            if self._inside == 0:
                self._limit = self._libraries.limit(limits=1)
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._limit.restore_original_limits()
        if accelerate := _accelerate():
            accelerate.BLASSetThreading(self._thread.before.pop())


@cache
def _accelerate() -> ctypes.CDLL | None:
    """Apple's BLAS, which threadpoolctl does not know. It has had a switch since macOS 15."""
    if sys.platform != "darwin":
        return None
    library = ctypes.CDLL("/System/Library/Frameworks/Accelerate.framework/Accelerate")
    return library if hasattr(library, "BLASSetThreading") else None


serial_blas = _SerialBlas()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run kernels and linear algebra on the calling thread alone, as a worker should."""
    token = _alone.set(True)
    try:
        with serial_blas:
            yield
    finally:
        _alone.reset(token)
