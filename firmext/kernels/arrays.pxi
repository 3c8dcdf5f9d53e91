# Pointers into NumPy's arrays, checked so that a kernel cannot leave them. It needs dispatch.pxi.

import math

import numpy as np


cdef inline const double *address(const double[::1] values, ptrdiff_t size) except NULL:
    """The start of a flat array that the caller keeps alive."""
    require(values is not None and 0 < size == values.shape[0], "arrays of one size, not empty")
    return &values[0]


cdef inline double *start(array, tuple shape=None) except NULL:
    """Likewise, for an array of any number of axes, which must have this shape if one is given."""
    require(array.flags.c_contiguous and shape in (None, array.shape), "contiguous arrays that fit")
    return <double *>address(array.reshape(-1), array.size)


cdef inline const ptrdiff_t *indices(
    list kept, array, ptrdiff_t count, ptrdiff_t limit
) except NULL:
    """Likewise, for `count` indices below `limit`. Narrower integers are copied into `kept`."""
    array = np.ascontiguousarray(array, dtype=np.intp)
    kept.append(array)
    require(array.size == count > 0, "an index for each entry")
    require(0 <= array.min() and array.max() < limit, "indices within range")
    cdef const Py_ssize_t[::1] flat = array.reshape(-1)
    return <const ptrdiff_t *>&flat[0]


def aligned(*shape):
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    cdef ptrdiff_t size = math.prod(shape)
    memory = np.zeros(size + 8)
    cdef ptrdiff_t skip = (64 - <size_t>address(memory, size + 8) % 64) // sizeof(double)
    return memory[skip : skip + size].reshape(shape)
