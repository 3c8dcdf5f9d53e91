# Wrappers for transitions: factored ones, in double and single precision, and those that Python works out.

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

cdef extern from "bellman/single_transition.h" nogil:
    enum:
        FX_CHUNK
        FX_MAX_AXES
        FX_SINGLE_BLOCK
        FX_SINGLE_CHUNK
    ctypedef struct fx_stage:
        ptrdiff_t axis
        const double *matrices
        ptrdiff_t given[FX_MAX_AXES]
    ctypedef struct fx_transition:
        ptrdiff_t n_states, n_axes, n_terms
        ptrdiff_t shape[FX_MAX_AXES]
        const fx_stage *stages
        void (*own_product)(void *, const double *, double *, fx_runner *) noexcept
        void *owner
    ctypedef struct fx_single_stage:
        const float *matrices
        const int32_t *bands
        const int32_t *which
        ptrdiff_t run
    ctypedef struct fx_single:
        ptrdiff_t n_axes, width, size, stride
        ptrdiff_t shape[FX_MAX_AXES]
        const int32_t *place
        fx_single_stage stages[FX_MAX_AXES]
    void fx_apply(const fx_transition *, const double *, double *, double *, fx_runner *)

MAX_AXES = FX_MAX_AXES
SINGLE_CHUNK = FX_SINGLE_CHUNK
SINGLE_LONGEST = FX_SINGLE_BLOCK


cdef object pack(matrices, bint along_last, ptrdiff_t lanes):
    """Lay matrices[*given, i, k] out as transition.h says.

    lanes is the grid's last axis's place among the given ones, or -1.
    """
    cdef ptrdiff_t width = 0, chunk
    shape = matrices.shape
    if lanes >= 0:
        width, n = shape[lanes], shape[len(shape) - 1]
        others = shape[:lanes] + shape[lanes + 1 : len(shape) - 2]
        shape = (*others, fx_blocks(width, FX_CHUNK), n, n, FX_CHUNK)
    packed = aligned(*shape)
    if lanes < 0:
        packed[...] = matrices.swapaxes(-1, -2) if along_last else matrices
        return packed
    matrices = matrices.transpose(*range(lanes), *range(lanes + 1, matrices.ndim), lanes)
    for chunk in range(fx_blocks(width, FX_CHUNK)):
        first = max(0, min(chunk * FX_CHUNK, width - FX_CHUNK))
        packed[..., chunk, :, :, :width] = matrices[..., first : first + FX_CHUNK]
    return packed


cdef class Operator:
    """The product with a transition, or with its transpose."""

    cdef fx_transition c

    def apply(self, const double[:, ::1] values not None):
        """Return the product with each row of values."""
        cdef ptrdiff_t rows = values.shape[0], n = self.c.n_states, row
        cdef Runner runner
        require(values.shape[1] == n, "a value a state")
        result = np.empty((rows, n))
        cdef double[:, ::1] out = result
        cdef double[::1] scratch = np.empty(2 * n)
        with Runner() as runner, nogil:
            for row in range(rows):
                fx_apply(&self.c, &values[row, 0], &out[row, 0], &scratch[0], &runner.c)
        return result


cdef class Product(Operator):
    """A sum of products of stages, ready for fx_apply.

    A stage is (axis, given, matrices), with matrices[*given indices, i, k]. Every len(shape)
    stages in a row make one term.
    """

    cdef fx_stage *stages
    cdef list arrays

    def __cinit__(self, tuple shape not None, list stages not None):
        cdef ptrdiff_t n_axes = len(shape), last = n_axes - 1, index, axis
        cdef fx_stage *stage
        require(0 < n_axes <= FX_MAX_AXES and min(shape) > 0, "1 to 16 axes, none empty")
        require(len(stages) > 0 and len(stages) % n_axes == 0, "a stage an axis in each term")
        self.stages = <fx_stage *>PyMem_Malloc(len(stages) * sizeof(fx_stage))
        if self.stages == NULL:
            raise MemoryError
        self.c.n_axes, self.c.n_terms, self.c.stages = n_axes, len(stages) // n_axes, self.stages
        n_states = 1
        for axis in range(n_axes):
            self.c.shape[axis] = shape[axis]
            n_states *= shape[axis]
        self.c.n_states = n_states
        self.arrays = []
        for index, (axis, given, matrices) in enumerate(stages):
            named = [*given, axis, axis]
            require(0 <= min(named) and max(named) <= last and len(set(named)) == len(given) + 1
                    and matrices.shape == tuple([shape[each] for each in named]),
                    "matrices shaped by the given axes and their own")
            packed = pack(matrices, axis == last, given.index(last) if last in given else -1)
            self.arrays.append(packed)
            stage = &self.stages[index]
            stage.axis, stage.matrices = axis, address(packed.reshape(-1), packed.size)
            for each in range(n_axes):
                stage.given[each] = each == last and each in given
            for place, each in enumerate([each for each in given if each != last]):
                stage.given[each] = packed[(0,) * (place + 1)].size

    def __dealloc__(self):
        PyMem_Free(self.stages)


cdef void _call_back(void *owner, const double *source, double *out,
                     fx_runner *runner) noexcept with gil:
    cdef Callback callback = <Callback>owner
    cdef ptrdiff_t n = callback.c.n_states
    cdef double[::1] values
    try:
        if not runner.stopped:
            values = copy = np.empty(n)
            memcpy(&values[0], source, n * sizeof(double))
            answer = callback.function(copy)
            memcpy(out, address(answer, n), n * sizeof(double))
            return
    except BaseException as error:
        (<Runner>runner.owner).error = error
        runner.stopped = 1
    memset(out, 0, n * sizeof(double))


cdef class Callback(Operator):
    """A product that a Python function works out, from one flat array to another."""

    cdef object function

    def __cinit__(self, function, ptrdiff_t n_states):
        require(n_states > 0, "a state")
        self.function, self.c.n_states = function, n_states
        self.c.own_product, self.c.owner = _call_back, <void *>self


cdef void round_off(const double[:, :, ::1] exact, float *rounded, ptrdiff_t row_step,
                    ptrdiff_t column_step, int32_t *bands) noexcept nogil:
    """Copy the weights that single precision can see beside 1, and mark out their bands."""
    cdef ptrdiff_t n = exact.shape[1], m, i, k, first, last
    for m in range(exact.shape[0]):
        last = 0
        for i in range(n):
            first = n
            for k in range(n):
                if not -1e-7 < exact[m, i, k] < 1e-7:
                    rounded[i * row_step + k * column_step] = <float>exact[m, i, k]
                    first, last = min(first, k), max(last, k + 1)
            bands[2 * i], bands[2 * i + 1] = <int32_t>first, <int32_t>last
        for i in range(n - 2, -1, -1):
            bands[2 * i] = min(bands[2 * i], bands[2 * i + 2])
        rounded += n * max(row_step, column_step)
        bands += 2 * n


cdef class SingleProduct:
    """A transition's single-precision copy, as single_transition.h lays it out.

    A stage is (matrices, which, run).
    """

    cdef fx_single c
    cdef list arrays

    def __cinit__(self, list stages not None, const int32_t[::1] place not None, ptrdiff_t stride):
        cdef const double[:, :, ::1] exact
        cdef const int32_t[::1] which
        cdef float[::1] rounded
        cdef int32_t[::1] bands
        cdef ptrdiff_t axis, n, run, width = 0, lines = 1, last = len(stages) - 1
        require(0 <= last < FX_MAX_AXES, "1 to 16 axes")
        self.arrays = [place]
        for axis in range(last + 1):
            exact, which, run = stages[axis]
            n = self.c.shape[axis] = exact.shape[1]
            require(0 < n == exact.shape[2] <= FX_SINGLE_BLOCK and run > 0
                    and which.shape[0] * run == lines and within(which, exact.shape[0]),
                    "square matrices, and one for each run of the axes before")
            width = n if axis < last else fx_blocks(n, FX_SINGLE_CHUNK) * FX_SINGLE_CHUNK
            lines *= n if axis < last else 1
            rounded = aligned(fx_blocks(exact.shape[0] * n * width, 2)).view(np.float32)
            bands = np.empty(2 * n * exact.shape[0], dtype=np.int32)
            round_off(exact, &rounded[0], n if axis < last else 1, 1 if axis < last else width,
                      &bands[0])
            self.c.stages[axis] = fx_single_stage(&rounded[0], &bands[0], &which[0], run)
            self.arrays += [rounded, bands, which]
        require(place.shape[0] == lines and within(place, lines) and stride > 0
                and lines % stride == 0, "a place a line")
        self.c.n_axes, self.c.width, self.c.size = last + 1, width, lines * width
        self.c.stride, self.c.place = stride, &place[0]


cdef bint within(const int32_t[::1] indices, ptrdiff_t size) noexcept:
    for i in range(indices.shape[0]):
        if not 0 <= indices[i] < size:
            return False
    return True
