"""Splitting delimited text, and reading its plain numbers without making a string of each.

The text is UTF-8. Twins: ``csv.reader`` and ``float``, in tests/data/test_scanning.py.
"""

from cpython.exc cimport PyErr_CheckSignals
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.math cimport NAN
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memchr, memcmp

import numpy as np

ctypedef const char *Text

# What a column may hold. A mark is doubtful where it could separate thousands, as in 1.234.
cpdef enum Kind:
    WHOLE = 1  # up to 15 digits, with no leading zero
    CODE = 2  # any other run of digits
    REAL = 4
    MISSING = 8
    POINT = 16
    COMMA = 32
    DOUBTFUL_POINT = 64
    DOUBTFUL_COMMA = 128
    OTHER = 256

cdef struct Cell:
    Text first, last  # its content, without quotation marks or outer spaces
    bint quoted, unclosed


cdef inline bint ends_cell(char letter, char separator) noexcept:
    return letter == separator or letter == b"\n" or letter == b"\r"


cdef inline Text read_cell(Text at, Text end, char separator, Cell *cell) noexcept:
    """Read the cell that starts at `at`, and return where it ends."""
    cdef Text close, stop = NULL
    while at < end and at[0] == b" ":
        at += 1
    cell.quoted = cell.unclosed = False
    if at < end and at[0] == b'"':
        close = <Text>memchr(at + 1, b'"', end - at - 1)
        while close != NULL and close + 1 < end and close[1] == b'"':
            close = <Text>memchr(close + 2, b'"', end - close - 2)
        if close != NULL:
            stop = close + 1
            while stop < end and stop[0] == b" ":
                stop += 1
            cell.quoted = stop == end or ends_cell(stop[0], separator)
        if cell.quoted:
            cell.first, cell.last = at + 1, close
        else:  # quotation marks that close on the same line are part of a name: "Acme" Ltd
            cell.unclosed = (
                close == NULL
                or memchr(at, b"\n", close - at) != NULL
                or memchr(at, b"\r", close - at) != NULL
            )
    if not cell.quoted:
        stop = at
        while stop < end and not ends_cell(stop[0], separator):
            stop += 1
        cell.first, cell.last = at, stop
    while cell.first < cell.last and <unsigned char>cell.first[0] <= 32:
        cell.first += 1
    while cell.first < cell.last and <unsigned char>(cell.last - 1)[0] <= 32:
        cell.last -= 1
    if cell.last - cell.first == 2 and memcmp(cell.first, b"\xc2\xa0", 2) == 0:
        cell.last = cell.first  # a lone no-break space
    return stop


cdef inline Text next_row(Text stop, Text end) noexcept:
    if stop + 1 < end and stop[0] == b"\r" and stop[1] == b"\n":
        return stop + 2
    return stop + 1 if stop < end else end


cdef inline str as_string(Cell *cell):
    cdef str text = PyUnicode_DecodeUTF8(cell.first, cell.last - cell.first, "replace")
    if cell.quoted and memchr(cell.first, b'"', cell.last - cell.first) != NULL:
        return text.replace('""', '"')
    return text


cdef inline Text seek(Text start, Text end, int64_t offset) except NULL:
    if not 0 <= offset <= end - start:
        raise ValueError("The kernel needs offsets inside the text")
    return start + offset


def read_row(bytes data not None, int64_t offset, char separator, Py_ssize_t most):
    """Return a row's cells, cut off after `most`, and the offset of the next row."""
    cdef Text start = data, end = start + len(data), at = seek(start, end, offset)
    cdef Cell cell
    cells = []
    while True:
        at = read_cell(at, end, separator, &cell)
        cells.append(as_string(&cell))
        if at == end or at[0] != separator or len(cells) >= most:
            return cells, next_row(at, end) - start
        at += 1


cdef inline Py_ssize_t usual_width(Text at, Text end, char separator, Text *stop) noexcept:
    """The cells of a short row that has no quotation marks and a filled last cell; else 0."""
    cdef Text last = <Text>memchr(at, b"\n", min(end - at, 4096))
    cdef unsigned short separators = 0, others = 0
    cdef Py_ssize_t place
    if last == NULL or last - at < 2:
        return 0
    last -= (last - 1)[0] == b"\r"
    if not 32 < <unsigned char>(last - 1)[0] < 127 or (last - 1)[0] == separator:
        return 0
    for place in range(last - at):  # without branches, so that the compiler uses vectors
        separators += at[place] == separator
        others += (at[place] == b'"') | (at[place] == b"\r")
    stop[0] = last
    return 0 if others else separators + 1


def find_rows(bytes data not None, int64_t offset, char separator, int64_t[:, ::1] rows not None):
    """Fill `rows` with each row's offset, its cells, and its cells up to the last filled one.

    Return how many were filled and where the next starts: -1 if it has an unclosed quotation mark.
    """
    cdef Text start = data, end = start + len(data), at = seek(start, end, offset)
    cdef Text stop = NULL
    cdef Py_ssize_t row = 0, width, used
    cdef bint more
    cdef Cell cell
    if rows.shape[1] != 3:
        raise ValueError("The kernel needs three numbers a row")
    while at < end and row < rows.shape[0]:
        rows[row, 0] = at - start
        width = used = usual_width(at, end, separator, &stop)
        more = width == 0
        while more:
            stop = read_cell(at, end, separator, &cell)
            if cell.unclosed:
                return row, -1
            width += 1
            if cell.first < cell.last:
                used = width
            more = stop < end and stop[0] == separator
            at = stop + more
        rows[row, 1], rows[row, 2] = width, used
        at = next_row(stop, end)
        row += 1
    return row, at - start


cdef inline uint64_t hashed(Cell *cell) noexcept:
    """The FNV-1a hash of a cell's bytes, folded so that its low bits depend on all the others."""
    cdef uint64_t value = 0xCBF29CE484222325u
    cdef Py_ssize_t place
    for place in range(cell.last - cell.first):
        value = (value ^ <unsigned char>cell.first[place]) * 0x100000001B3u
    return value ^ value >> 32


def read_texts(bytes data not None, const int64_t[::1] offsets not None, char separator):
    """Return the cells at these offsets as codes, and the distinct cells in order of appearance."""
    cdef Text start = data, end = start + len(data), pooled
    cdef Cell cell
    cdef Py_ssize_t row, size, known = 0
    cdef uint64_t key, place, mask = 1023
    cdef int64_t found
    # An open hash table of codes. The distinct cells lie side by side, where caches can hold them.
    cdef int64_t[::1] slots = np.full(mask + 1, -1, np.int64)
    cdef int64_t[::1] bounds = np.zeros(offsets.shape[0] + 1, np.int64)
    cdef uint64_t[::1] keys = np.empty(offsets.shape[0], np.uint64)
    cdef bytearray pool = bytearray()
    codes, distinct = np.empty(offsets.shape[0], np.int64), []
    cdef int64_t[::1] code = codes
    for row in range(offsets.shape[0]):
        if row % 65536 == 0:
            PyErr_CheckSignals()
        read_cell(seek(start, end, offsets[row]), end, separator, &cell)
        size, key = cell.last - cell.first, hashed(&cell) ^ cell.quoted
        place, pooled = key & mask, pool
        while slots[place] >= 0:
            found = slots[place]
            if (
                keys[found] == key
                and bounds[found + 1] - bounds[found] == size
                and memcmp(pooled + bounds[found], cell.first, size) == 0
            ):
                break
            place = (place + 1) & mask
        else:
            found = slots[place] = known
            keys[known], bounds[known + 1] = key, bounds[known] + size
            known += 1
            pool += cell.first[:size]
            distinct.append(as_string(&cell))
            if <uint64_t>known > mask // 2:
                mask = 4 * mask + 3
                slots = rehashed(keys[:known], mask)
        code[row] = found
    return codes, distinct


cdef int64_t[::1] rehashed(uint64_t[::1] keys, uint64_t mask):
    cdef int64_t[::1] slots = np.full(mask + 1, -1, np.int64)
    cdef uint64_t place
    cdef Py_ssize_t code
    for code in range(keys.shape[0]):
        place = keys[code] & mask
        while slots[place] >= 0:
            place = (place + 1) & mask
        slots[place] = code
    return slots


include "numbers.pxi"
