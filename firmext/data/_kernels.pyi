from enum import IntEnum

import numpy as np

class Kind(IntEnum):
    WHOLE = 1
    CODE = 2
    REAL = 4
    MISSING = 8
    POINT = 16
    COMMA = 32
    DOUBTFUL_POINT = 64
    DOUBTFUL_COMMA = 128
    OTHER = 256

def read_row(data: bytes, offset: int, separator: int, most: int) -> tuple[list[str], int]: ...
def find_rows(data: bytes, offset: int, separator: int, rows: np.ndarray) -> tuple[int, int]: ...
def read_texts(
    data: bytes, offsets: np.ndarray, separator: int
) -> tuple[np.ndarray, list[str]]: ...
def read_numbers(
    data: bytes,
    rows: np.ndarray,
    separator: int,
    width: int,
    words: dict[bytes, tuple[int, float]],
    missing: frozenset[bytes],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
