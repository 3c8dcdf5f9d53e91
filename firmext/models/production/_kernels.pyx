"""The kernels of csrc/models/production. Each wrapper checks shapes and releases the GIL.

A layout comes from monomials.py, and columns are lists of C-ordered arrays of doubles.
"""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytearray cimport PyByteArray_AsString, PyByteArray_FromStringAndSize
from libc.math cimport NAN
from libc.stdint cimport int32_t

import numpy as np

include "dispatch.pxi"

cdef extern from "search.h" nogil:
    enum:
        FX_MAX_SLOPES, FX_MAX_BASIS, FX_MAX_POWERS
        FX_ROOT, FX_NLS, FX_JOINT, FX_DISTANCE
    const double FX_SPANNED
    ctypedef struct fx_design:
        ptrdiff_t n_rows, n_variables, n_terms, n_others, n_pairs
        const double **data
        const int32_t *parent
        const int32_t *factor
        const int32_t *left
        const int32_t *right
        double *scratch
    ctypedef struct fx_law:
        fx_design design
        const double *weights
        ptrdiff_t n_slopes, n_survival, n_monomials, n_basis, n_powers
        const double *multinomial
        const int32_t *first
        const int32_t *product
        const double **lagged
        double *x
        double *sums
        double *expansion
        ptrdiff_t n_groups
        const int32_t *bounds
        double *between
    ctypedef struct fx_trial:
        double criteria[3]
        double persistence
    ctypedef struct fx_ending:
        ptrdiff_t steps
        double residual
        fx_trial trial
    ptrdiff_t fx_scratch_size(const fx_design *)
    void fx_cross_products(const fx_design *, const double *, double *)
    void fx_totals(const fx_design *, const double *, ptrdiff_t, ptrdiff_t, double *)
    void fx_between(const fx_design *, const double *, const int32_t *, ptrdiff_t, double *)
    void fx_combine(const fx_design *, const double *, ptrdiff_t, double *)
    ptrdiff_t fx_factorise(double *, ptrdiff_t)
    void fx_solve(const double *, ptrdiff_t, double *)
    int fx_prepare_law(fx_law *)
    void fx_search(fx_law *, int, double, ptrdiff_t, double *, fx_ending *, fx_runner *)

MAX_SLOPES = FX_MAX_SLOPES
cdef double WILD = 1000  # no elasticity is this large, and far beyond it differences are rounding
_GOALS = {"root": FX_ROOT, "nls": FX_NLS, "joint": FX_JOINT, "distance": FX_DISTANCE}


cdef class _Memory:
    """Keeps alive whatever the pointers of a C structure lead to."""

    cdef list held

    def __cinit__(self):
        self.held = []

    cdef void *allocate(self, ptrdiff_t count) except NULL:
        """Room for `count` doubles, or as many pointers."""
        room = PyByteArray_FromStringAndSize(NULL, count * sizeof(double))
        self.held.append(room)
        return PyByteArray_AsString(room)

    cdef void *borrow(self, array, ptrdiff_t count, ptrdiff_t width, bint real) except NULL:
        """An array's data. A typed memoryview would take longer than a small kernel does."""
        cdef Py_buffer view
        PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
        cdef void *data = view.buf
        cdef bint fits = view.itemsize == width and (view.format[0] == b"d") == real
        fits = fits and view.len == count * width > 0
        PyBuffer_Release(&view)
        require(fits, "arrays of the right type and length, none empty")
        self.held.append(array)
        return data

    cdef double *doubles(self, array, ptrdiff_t count) except NULL:
        return <double *>self.borrow(array, count, sizeof(double), True)

    cdef const int32_t *indices(self, array, ptrdiff_t count) except NULL:
        return <const int32_t *>self.borrow(array, count, sizeof(int32_t), False)

    cdef const int32_t *bounds(self, array, ptrdiff_t n_rows) except NULL:
        """Where each group of rows begins, and where the last one ends."""
        cdef ptrdiff_t group, n_groups = len(array) - 1
        cdef const int32_t *data = self.indices(array, n_groups + 1)
        cdef bint rising = data[0] == 0 and data[n_groups] == n_rows
        for group in range(n_groups):
            rising = rising and data[group] <= data[group + 1]
        require(rising, "bounds that rise from 0 to the number of rows")
        return data

    cdef const double **columns(self, list arrays, ptrdiff_t n_rows) except NULL:
        cdef const double **data = <const double **>self.allocate(len(arrays))
        for column, array in enumerate(arrays):
            data[column] = self.doubles(array, n_rows)
        return data


cdef class Design(_Memory):
    """A layout bound to its columns: the polynomial's variables, then the plain ones."""

    cdef fx_design c
    cdef const int32_t *pair_of
    cdef readonly ptrdiff_t n_terms, n_columns
    cdef readonly tuple arguments

    def __cinit__(self, layout, list columns not None):
        self.arguments = layout, columns
        describe(self, &self.c, layout, columns)
        self.n_terms, self.n_columns = self.c.n_terms, self.c.n_terms + self.c.n_others
        self.pair_of = self.indices(layout.gram, self.n_columns * self.n_columns)

    def __reduce__(self):
        return Design, self.arguments

    def gram(self, weights, bounds=None):
        """Return the weighted cross-products of all columns.

        With the bounds of groups of rows, each column is net of an effect for each group.
        """
        cdef _Memory memory = _Memory()
        cdef fx_design design = self.ready(memory)
        cdef const double *weight = memory.doubles(weights, design.n_rows)
        cdef double *sums = <double *>memory.allocate(design.n_pairs)
        cdef ptrdiff_t cell, cells = self.n_columns * self.n_columns
        gram = np.empty((self.n_columns, self.n_columns))
        cdef double *out = memory.doubles(gram, cells)
        with nogil:
            fx_cross_products(&design, weight, sums)
            for cell in range(cells):
                out[cell] = sums[self.pair_of[cell]]
        if bounds is None:
            return gram
        cdef const int32_t *edges = memory.bounds(bounds, design.n_rows)
        cdef ptrdiff_t group, i, j, n_groups = len(bounds) - 1, width = self.n_columns
        cdef double *between = <double *>memory.allocate(n_groups * width)
        with nogil:
            fx_between(&design, weight, edges, n_groups, between)
            for group in range(n_groups):
                for i in range(width):
                    for j in range(width):
                        out[i * width + j] -= between[i] * between[j]
                between += width
            for i in range(width):  # of a column that varies only by group, rounding is left
                if out[i * width + i] < FX_SPANNED * sums[self.pair_of[i * width + i]]:
                    for j in range(width):
                        out[i * width + j] = out[j * width + i] = 0
        return gram

    def totals(self, weights):
        """Return each column's weighted sum."""
        cdef _Memory memory = _Memory()
        cdef fx_design design = self.ready(memory)
        cdef const double *weight = memory.doubles(weights, design.n_rows)
        totals = np.empty(self.n_columns)
        cdef double *out = memory.doubles(totals, self.n_columns)
        with nogil:
            fx_totals(&design, weight, 0, design.n_rows, out)
        return totals

    def combine(self, coefficients):
        """Return each row's sum of coefficient times column; several such, given a matrix."""
        cdef _Memory memory = _Memory()
        cdef fx_design design = self.ready(memory)
        cdef ptrdiff_t count = coefficients.size // self.n_columns
        cdef const double *loadings = memory.doubles(coefficients, count * self.n_columns)
        values = np.empty([count, design.n_rows] if coefficients.ndim == 2 else [design.n_rows])
        cdef double *out = memory.doubles(values, count * design.n_rows)
        with nogil:
            fx_combine(&design, loadings, count, out)
        return values

    cdef fx_design ready(self, _Memory memory) except *:
        """A copy with scratch space of its own, since threads may share the design."""
        cdef fx_design design = self.c
        design.scratch = <double *>memory.allocate(fx_scratch_size(&design))
        return design


cdef int describe(_Memory memory, fx_design *design, layout, list columns) except -1:
    """Fill in all of a design but its scratch space."""
    cdef ptrdiff_t n_monomials = layout.n_monomials
    design.n_variables, design.n_terms = layout.n_variables, layout.n_terms
    design.n_others, design.n_pairs = layout.n_others, len(layout.left)
    require(len(columns) == design.n_variables + design.n_others > 0, "the layout's columns")
    design.n_rows = len(columns[0])
    design.data = memory.columns(columns, design.n_rows)
    design.parent = memory.indices(layout.parent, n_monomials)
    design.factor = memory.indices(layout.factor, n_monomials)
    design.left = memory.indices(layout.left, design.n_pairs)
    design.right = memory.indices(layout.right, design.n_pairs)
    return 0


def solve(const double[:, :] gram not None, const double[:] target not None):
    """Solve normal equations. Also list the columns that earlier ones span: they get zero."""
    cdef ptrdiff_t i, j, size = target.shape[0]
    require(gram.shape[0] == gram.shape[1] == size > 0, "a square matrix of the target's size")
    cdef _Memory memory = _Memory()
    cdef double *factor = <double *>memory.allocate(size * size)
    solution = np.empty(size)
    cdef double *out = memory.doubles(solution, size)
    with nogil:
        for i in range(size):
            out[i] = target[i]
            for j in range(i + 1):
                factor[i * size + j] = gram[i, j]
        fx_factorise(factor, size)
        fx_solve(factor, size, out)
    return solution, [i for i in range(size) if factor[i * size + i] == 0]


cdef class Law(_Memory):
    """The second stage on one set of weighted rows (see law.h). Use it from one thread at a time.

    If the layout has one variable besides `survival`, each trial makes a pass over the rows.
    With the `bounds` of groups of rows, the law has an effect for each group.
    """

    cdef fx_law c
    cdef readonly bint identified

    def __cinit__(self, layout, basis, list survival not None, list lagged not None,
                  list current not None, weights, bounds=None):
        cdef fx_law *law = &self.c
        law.n_slopes, law.n_survival = len(lagged) - 1, len(survival)
        law.n_monomials, law.n_basis, law.n_powers = (
            layout.n_monomials, basis.n_terms, basis.n_monomials
        )
        require(0 < law.n_slopes <= FX_MAX_SLOPES and len(current) == 2 * law.n_slopes + 2,
                "two current columns a slope, and two more")
        require(basis.n_variables == law.n_survival + 1 <= 2 and basis.degree == layout.degree
                and law.n_basis <= FX_MAX_BASIS and law.n_powers <= FX_MAX_POWERS, "a small basis")
        variables = lagged
        if layout.n_variables == basis.n_variables:
            variables = [np.array(lagged[0])]
            law.x = self.doubles(variables[0], len(lagged[0]))
        describe(self, &law.design, layout, survival + variables + current)
        law.design.scratch = <double *>self.allocate(fx_scratch_size(&law.design))
        law.lagged = self.columns(lagged, law.design.n_rows)
        law.weights = self.doubles(weights, law.design.n_rows)
        multinomial, first = layout.powers[law.n_survival]
        law.multinomial = self.doubles(multinomial, law.n_monomials)
        law.first = self.indices(first, law.n_powers + 1)
        law.product = self.indices(basis.gram, law.n_basis * law.n_basis)
        law.sums = <double *>self.allocate(law.design.n_pairs)
        law.expansion = <double *>self.allocate(law.n_monomials)
        if bounds is not None:
            law.bounds, law.n_groups = self.bounds(bounds, law.design.n_rows), len(bounds) - 1
            law.between = <double *>self.allocate(
                law.n_groups * (law.design.n_terms + law.design.n_others)
            )
        with nogil:
            self.identified = fx_prepare_law(law)

    def search(self, str goal, starts, origin, double tol, ptrdiff_t max_steps):
        """Search from each row of starts, given that phi is already net of the slopes `origin`.

        Return a row a start: steps, residual, the three criteria, persistence, then the slopes.
        The residual and the criteria are NaN where a search ran wild.
        """
        cdef ptrdiff_t i, j, k = self.c.n_slopes, count = len(starts)
        cdef _Memory memory = _Memory()
        cdef const double *first = memory.doubles(starts, count * k)
        cdef const double *zero = memory.doubles(origin, k)
        cdef int code = _GOALS[goal]
        cdef fx_ending ending
        cdef Runner runner
        endings = np.empty((count, 6 + k))
        cdef double *row = memory.doubles(endings, count * (6 + k))
        with Runner() as runner, nogil:
            for i in range(count):
                for j in range(k):
                    row[6 + j] = first[i * k + j] - zero[j]
                fx_search(&self.c, code, tol, max_steps, row + 6, &ending, &runner.c)
                row[0], row[1], row[5] = ending.steps, ending.residual, ending.trial.persistence
                for j in range(3):
                    row[2 + j] = ending.trial.criteria[j]
                for j in range(k):
                    row[6 + j] += zero[j]
                    if not -WILD < row[6 + j] < WILD:
                        row[1] = row[2] = row[3] = row[4] = NAN
                row += 6 + k
        return endings
