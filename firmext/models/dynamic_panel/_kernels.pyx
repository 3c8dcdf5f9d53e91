"""The kernels of csrc/models/dynamic_panel. Each wrapper checks shapes and releases the GIL."""

import numpy as np

include "dispatch.pxi"
include "arrays.pxi"

cdef extern from "moments.h" nogil:
    enum:
        FX_TILE
    ctypedef struct fx_panel:
        ptrdiff_t n_variables, n_periods, n_plants, n_equations, n_terms, n_columns
        const double **values
        const ptrdiff_t *period
        const ptrdiff_t *rows
        const double *root_weight
        const ptrdiff_t *first
        const ptrdiff_t *cells
        const double *centre
        const ptrdiff_t *column
        double *grid
        double *entries
        double *residuals
        double *moments
        double *scale
        ptrdiff_t *n_live
        ptrdiff_t *live_entry
        ptrdiff_t *live_column
        ptrdiff_t *moment_row
        ptrdiff_t *moment_column
        fx_runner *runner
    void fx_panel_products(fx_panel *, ptrdiff_t, const ptrdiff_t *, const double *,
                           double *, double *)
    void fx_panel_covariance(fx_panel *, const double *, double *)
    void fx_panel_influence(fx_panel *, const double *, ptrdiff_t, const double *, double *,
                            double *)
    void fx_panel_jacobian(fx_panel *, const double *, const double *, const double *,
                           ptrdiff_t, double *, double *, double *)
    void fx_panel_serial(fx_panel *, const double *, ptrdiff_t, const ptrdiff_t *, double *,
                         double *, double *, double *)


cdef class Sums:
    """Sums over the plants of a panel (see moments.h). Use it from one thread at a time."""

    cdef fx_panel c
    cdef ptrdiff_t n_entries
    cdef Runner runner
    cdef list held  # whatever the pointers lead to

    def __cinit__(self, *, list values not None, period, n_periods, rows, root_weight, first,
                  cells, centre, column, n_terms, n_columns):
        cdef fx_panel *c = &self.c
        self.held, self.runner, self.n_entries = [], Runner(), len(cells)
        c.runner = &self.runner.c
        c.n_variables, c.n_periods, c.n_plants = len(values), n_periods, len(rows)
        c.n_equations, c.n_terms, c.n_columns = len(first) - 1, n_terms, n_columns
        require(n_terms > 0 and np.diff(first).min() >= n_terms, "every equation to have its terms")
        n_cells = 2 + c.n_variables * n_periods
        c.values = <const double **>self.room(c.n_variables)
        for index, each in enumerate(values):
            c.values[index] = self.doubles(each, (len(period),))
        c.period = indices(self.held, period, len(period), n_periods)
        c.rows = indices(self.held, rows, 2 * c.n_plants, len(period))
        c.first = indices(self.held, first, c.n_equations + 1, self.n_entries + 1)
        c.cells = indices(self.held, cells, 2 * self.n_entries, n_cells)
        c.column = indices(self.held, column, self.n_entries, n_columns)
        c.root_weight = self.doubles(root_weight, (c.n_plants,))
        c.centre, c.scale = self.doubles(centre, (self.n_entries,)), self.scratch(1)
        c.grid, c.entries = self.scratch(n_cells), self.scratch(self.n_entries)
        c.residuals, c.moments = self.scratch(c.n_equations), self.scratch(n_columns)
        c.n_live = self.room(c.n_equations)
        c.live_entry, c.live_column = self.room(self.n_entries), self.room(self.n_entries)
        c.moment_row, c.moment_column = self.room(n_columns), self.room(n_columns)

    cdef double *doubles(self, array, tuple shape=None) except NULL:
        array = np.ascontiguousarray(array)
        self.held.append(array)
        return start(array, shape)

    cdef double *scratch(self, ptrdiff_t n_rows) except NULL:
        """Room for rows of a tile."""
        return self.doubles(aligned(n_rows, FX_TILE))

    cdef ptrdiff_t *room(self, ptrdiff_t count) except NULL:
        """For indices or pointers, which are no wider than doubles."""
        return <ptrdiff_t *>self.doubles(np.empty(count))

    def products(self, links, factors):
        """Return with_terms and linked."""
        cdef ptrdiff_t count = len(links)
        cdef const ptrdiff_t *pairs = indices(self.held, links, 2 * count, self.c.n_equations)
        cdef const double *factor = self.doubles(factors, (count,))
        cdef double[:, ::1] with_terms = np.zeros((self.n_entries, self.c.n_terms))
        cdef double[:, ::1] linked = np.zeros((self.c.n_columns, self.c.n_columns))
        with self.runner, nogil:
            fx_panel_products(&self.c, count, pairs, factor, &with_terms[0, 0], &linked[0, 0])
        return with_terms.base, linked.base

    def covariance(self, weights):
        """Return the moments' covariance."""
        cdef const double *weight = self.doubles(weights, (self.c.n_equations, self.c.n_terms))
        cdef double[:, ::1] half = np.zeros((self.c.n_columns, self.c.n_columns))
        with self.runner, nogil:
            fx_panel_covariance(&self.c, weight, &half[0, 0])
        return half.base + half.base.T

    def influence(self, weights, influence):
        """Return influence times each plant's moments, a row a plant."""
        cdef ptrdiff_t count = len(influence)
        cdef const double *weight = self.doubles(weights, (self.c.n_equations, self.c.n_terms))
        cdef const double *matrix = self.doubles(influence, (count, self.c.n_columns))
        cdef double *spare = self.scratch(1)
        cdef double[:, ::1] out = np.zeros((self.c.n_plants, count))
        with self.runner, nogil:
            fx_panel_influence(&self.c, weight, count, matrix, spare, &out[0, 0])
        return out.base

    def jacobian(self, weights, direction, loadings):
        """Return with_moments and with_terms."""
        cdef ptrdiff_t width = loadings.shape[2]
        cdef const double *weight = self.doubles(weights, (self.c.n_equations, self.c.n_terms))
        cdef const double *along = self.doubles(direction, (self.c.n_columns,))
        cdef const double *loading = self.doubles(loadings, (*weights.shape, width))
        cdef double *spare = self.scratch(width + self.c.n_terms + 1)
        cdef double[:, ::1] with_moments = np.zeros((self.c.n_columns, width))
        cdef double[:, ::1] with_terms = np.zeros((self.n_entries, self.c.n_terms))
        with self.runner, nogil:
            fx_panel_jacobian(&self.c, weight, along, loading, width, spare, &with_moments[0, 0],
                              &with_terms[0, 0])
        return with_moments.base, with_terms.base

    def serial(self, weights, earlier):
        """Return sums, with_moments and with_terms."""
        cdef ptrdiff_t count = len(earlier), n_equations = self.c.n_equations
        cdef const double *weight = self.doubles(weights, (n_equations, self.c.n_terms))
        indices(self.held, earlier + 1, count * n_equations, n_equations + 1)  # -1 is for none
        cdef const Py_ssize_t[::1] lags = np.asarray(earlier, dtype=np.intp).ravel()
        cdef double *spare = self.scratch(1)
        cdef double[:, ::1] sums = np.zeros((count, 2))
        cdef double[:, ::1] with_moments = np.zeros((count, self.c.n_columns))
        cdef double[:, :, ::1] with_terms = np.zeros((count, n_equations, self.c.n_terms))
        with self.runner, nogil:
            fx_panel_serial(&self.c, weight, count, <const ptrdiff_t *>&lags[0], spare, &sums[0, 0],
                            &with_moments[0, 0], &with_terms[0, 0, 0])
        return sums.base, with_moments.base, with_terms.base
