"""The kernels of csrc/models/sunk_cost. Each wrapper checks shapes and releases the GIL."""

import numpy as np

include "dispatch.pxi"
include "arrays.pxi"

cdef extern from "sunk_cost.h" nogil:
    enum:
        FX_STATIONARY, FX_PROBIT, FX_CHOICE_SCORES, FX_SCORES, FX_COLUMNS, FX_LINE_NODES
    ctypedef struct fx_costs:
        double sunk, fixed, exit, stay_sd, entry_sd, discount
    ctypedef struct fx_table:
        const double *windows
        const double *columns
    ctypedef struct fx_choices:
        fx_costs costs
        double probit[3]
        ptrdiff_t n1, n2
        double first1, step1, first2, step2
        const double *mean
        fx_table future, before
    ctypedef struct fx_histories:
        ptrdiff_t count, longest
        const ptrdiff_t *bounds
        const ptrdiff_t *cell
        const ptrdiff_t *past
        const double *log_profit
    ctypedef struct fx_likelihood:
        double *loglik
        double *scores
        double *row_scores
    ctypedef struct fx_quadrature:
        double rho1, rho2, variance1, variance2
        ptrdiff_t n2
        double first2, step2
        const ptrdiff_t *slot
        const double *staying_out
    ctypedef struct fx_paths:
        ptrdiff_t pairs
        const double *centre
        const double *normals
        const double *roots
        const ptrdiff_t *place
        const double *line_nodes
        const double *to_powers
    void fx_sunk_incumbency(const fx_costs *, ptrdiff_t, const double *, const double *, double *,
                            double *)
    void fx_sunk_sweep(const ptrdiff_t *, const double **, const ptrdiff_t *, const double *,
                       const double *, ptrdiff_t, ptrdiff_t, double *, double *)
    void fx_sunk_spline(ptrdiff_t, ptrdiff_t, ptrdiff_t, double *, double *)
    void fx_sunk_points(const fx_choices *, ptrdiff_t, ptrdiff_t, int, int, ptrdiff_t,
                        const double *, const double *, double *, double *, ptrdiff_t)
    int fx_sunk_filter(const fx_choices *, const fx_quadrature *, const fx_histories *,
                       const fx_likelihood *, double *, fx_runner *)
    int fx_sunk_paths(const fx_choices *, const fx_paths *, const fx_histories *,
                      const fx_likelihood *, fx_runner *)

cdef extern from "entry.h" nogil:
    enum:
        FX_ENTRY_VALUE_ROWS, FX_ENTRY_INDEX_ROWS, FX_ENTRY_SCORES, FX_ENTRY_ROW_SCORES
    ctypedef struct fx_entry_costs:
        double log_fixed, log_factor, sd, discount, first, step
        const double *table
        ptrdiff_t knots
    ctypedef struct fx_entry_chain:
        ptrdiff_t nodes, columns, histories
        double sd, noise_sd, first_slope
        const double *x
        const double *prior
        const double *forward
        const double *back
        const double *moved
        const double *tables
        const double *fraction
        const double *offset
        const double *gap
        const ptrdiff_t *forward_spans
        const ptrdiff_t *back_spans
        const ptrdiff_t *knot
        const ptrdiff_t *bounds
    void fx_entry_values(const fx_entry_costs *, ptrdiff_t, const double *, const double *, int,
                         double *)
    void fx_entry_indices(const fx_entry_costs *, ptrdiff_t, const double *, const double *, int,
                          double *)
    int fx_entry_filter(const fx_entry_chain *, double *, double *, double *, double *, fx_runner *)


cdef fx_costs as_costs(costs) except *:
    cdef fx_costs c
    c.sunk, c.fixed, c.exit, c.stay_sd, c.entry_sd, c.discount = costs
    return c


def incumbency(costs, const double[::1] profit not None, const double[::1] gain not None,
               bint details=False):
    """A row with the value of incumbency, and with `details` four more (see sunk_cost.h)."""
    cdef fx_costs c = as_costs(costs)
    cdef ptrdiff_t count = profit.shape[0]
    require(gain.shape[0] == count, "a gain for each profit")
    answer = np.empty((5 if details else 1, count))
    cdef double[:, ::1] out = answer
    if count:
        with nogil:
            fx_sunk_incumbency(&c, count, &profit[0], &gain[0], &out[0, 0],
                               &out[1, 0] if details else NULL)
    return answer


def spans_of(matrix):
    """For each eight columns, the rows outside which they are zero."""
    used = np.logical_or.reduceat(matrix != 0, np.arange(0, matrix.shape[1], 8), axis=1)
    return np.column_stack([used.argmax(axis=0), len(used) - used[::-1].argmax(axis=0)])


cdef class Kronecker:
    """Expectations under three independent chains. Use it from one thread at a time."""

    cdef ptrdiff_t shape[3]
    cdef const double *factors[3]
    cdef const ptrdiff_t *spans
    cdef double *scratch
    cdef ptrdiff_t size
    cdef list held

    def __cinit__(self, first, second, third):
        self.held = []
        for k, factor in enumerate((first, second, third.T)):
            require(factor.shape == (len(factor),) * 2, "square factors")
            self.held.append(aligned(*factor.shape))
            self.held[k][...] = factor
            self.shape[k], self.factors[k] = len(factor), start(self.held[k])
        self.size = self.shape[0] * self.shape[1] * self.shape[2]
        self.held.append(aligned(2 * self.size))
        self.scratch = start(self.held[3])
        # The last chain is long and persistent, so most of its probabilities are below rounding.
        self.held[2][np.abs(self.held[2]) < 1e-16] = 0
        spans = spans_of(self.held[2])
        self.spans = indices(self.held, spans, spans.size, self.shape[2] + 1)

    def sweep(self, values, slope=None, shift=None, ptrdiff_t steps=1):
        """Repeat `slope * E[values] + shift` on each row, or without a slope just `E[values]`."""
        require(values.shape[values.ndim - 1] == self.size, "a value for each node")
        answer = values.copy()
        cdef ptrdiff_t rows = values.size // self.size
        cdef double *y = start(answer)
        cdef const double *times = NULL
        cdef const double *plus = NULL
        if slope is not None:
            times, plus = start(slope, (self.size,)), start(shift, values.shape)
        with nogil:
            fx_sunk_sweep(self.shape, self.factors, self.spans, times, plus, rows, steps, y,
                          self.scratch)
        return answer


def to_spline(double[:, :, ::1] values not None):
    """Replace values by their B-spline coefficients along the middle axis."""
    require(values.shape[0] * values.shape[2] > 0 and values.shape[1] > 3, "four nodes or more")
    cdef double[::1] scratch = np.empty(values.shape[1])
    with nogil:
        fx_sunk_spline(values.shape[0], values.shape[1], values.shape[2], &values[0, 0, 0],
                       &scratch[0])


cdef class Choices:
    """The choice probabilities in each cell. A table is (windows, columns), as in sunk_cost.h."""

    cdef fx_choices c
    cdef bint scored, on_nodes
    cdef ptrdiff_t cells, layers
    cdef object held

    def __cinit__(self, *, costs, probit, x1, x2, mean, future, before, bint on_nodes):
        cdef fx_choices *c = &self.c
        self.held, self.cells, self.on_nodes = (mean, future, before), len(mean), on_nodes
        self.scored = future[1] is not None
        self.layers = 1 + FX_CHOICE_SCORES if self.scored else 1
        c.costs, c.mean = as_costs(costs), start(mean)
        c.probit[0], c.probit[1], c.probit[2] = probit
        c.n1, c.first1, c.step1 = len(x1), x1[0], x1[1] - x1[0]
        c.n2, c.first2, c.step2 = len(x2), x2[0], x2[1] - x2[0]
        require(c.n1 > 3 and c.n2 > 3 and c.n1 * c.n2 < 2**27, "between 4 and many nodes an axis")
        self.read(&c.future, future)
        if before is not None:
            self.read(&c.before, before)

    cdef int read(self, fx_table *table, parts) except -1:
        shape = (self.cells, self.c.n1, self.c.n2)
        table.windows = start(parts[0], (*shape, 4))
        if self.scored:
            table.columns = start(parts[1], (*shape, FX_COLUMNS))
        return 0

    cdef const ptrdiff_t *pasts(self, list kept, past, ptrdiff_t count) except NULL:
        require(self.c.before.windows != NULL or FX_STATIONARY not in past, "the table of before")
        return indices(kept, past, count, FX_PROBIT + 1)

    cdef int describe(self, list kept, fx_histories *h, fx_likelihood *out, histories,
                      answer) except -1:
        bounds, rows = histories.bounds, histories.log_profit.size
        h.count, h.log_profit = len(bounds), start(histories.log_profit)
        h.bounds = indices(kept, bounds, 2 * h.count, rows + 1)
        h.cell = indices(kept, histories.cell, rows, self.cells)
        h.past = self.pasts(kept, histories.past, rows)
        years = bounds[:, 1] - bounds[:, 0]
        require(years.min() > 0, "a row in each history")
        h.longest = years.max()
        answer.append(np.zeros(h.count))
        out.loglik, out.scores, out.row_scores = start(answer[0]), NULL, NULL
        if self.scored:
            answer += [np.zeros((h.count, FX_SCORES)), np.zeros((rows, 4))]
            out.scores, out.row_scores = start(answer[1]), start(answer[2])
        return 0

    def at_points(self, cell, past, exports, edges, const double[::1] x1 not None,
                  const double[::1] x2 not None):
        """Rows of probabilities and any scores. Group g has points edges[g] to edges[g + 1]."""
        cdef ptrdiff_t g, at, groups = len(cell), count = x1.shape[0]
        require(x2.shape[0] == count and np.diff(edges).min() > 0, "points in every group")
        kept = []
        cdef const ptrdiff_t *cells = indices(kept, cell, groups, self.cells)
        cdef const ptrdiff_t *pasts = self.pasts(kept, past, groups)
        cdef const ptrdiff_t *choices = indices(kept, exports, groups, 2)
        cdef const ptrdiff_t *ends = indices(kept, edges, groups + 1, count + 1)
        answer = np.empty((self.layers, count))
        cdef double[:, ::1] out = answer
        with nogil:
            for g in range(groups):
                at = ends[g]
                fx_sunk_points(&self.c, cells[g], pasts[g], choices[g], self.on_nodes,
                               ends[g + 1] - at, &x1[at], &x2[at], &out[0, at],
                               &out[1, at] if self.scored else NULL, count)
        return answer

    def staying_out(self, x1, x2, cell, past, ptrdiff_t spare):
        """On the plane of x1 and x2, the probability of not exporting and any scores, in each slot.

        A slot is a pair of a cell and a past. `spare` more come after them, for the caller to fill.
        """
        cdef ptrdiff_t s, slots = len(cell), plane = len(x1) * len(x2)
        require(self.on_nodes and len(x1) == self.c.n1 and spare >= 0, "the table's nodes")
        kept = []
        cdef const ptrdiff_t *cells = indices(kept, cell, slots, self.cells)
        cdef const ptrdiff_t *pasts = self.pasts(kept, past, slots)
        cdef const double[::1] a = np.repeat(x1, len(x2)), b = np.tile(x2, len(x1))
        answer = aligned(slots + spare, self.layers, len(x1), len(x2))
        cdef double[:, ::1] table = answer.reshape(slots + spare, -1)
        with nogil:
            for s in range(slots):
                fx_sunk_points(&self.c, cells[s], pasts[s], 0, 1, plane, &a[0], &b[0],
                               &table[s, 0], &table[s, plane] if self.scored else NULL, plane)
        return answer

    def filter(self, histories, law, x2, slot, staying_out, last=None):
        """[loglik], or [loglik, scores, row scores], by quadrature over the table's x1, and x2."""
        cdef fx_histories h
        cdef fx_likelihood out
        cdef fx_quadrature q
        cdef Runner runner
        cdef int failed = 0
        require(self.on_nodes and len(x2) % 8 == 0, "a table on nodes, and x2 in eights")
        require(staying_out.shape[1:] == (self.layers, self.c.n1, len(x2)), "planes in each slot")
        answer = []
        kept = []
        self.describe(kept, &h, &out, histories, answer)
        q.rho1, q.rho2, q.variance1, q.variance2 = law
        q.n2, q.first2, q.step2 = len(x2), x2[0], x2[1] - x2[0]
        q.slot = indices(kept, slot, histories.log_profit.size, len(staying_out))
        q.staying_out = start(staying_out)
        require(last is None or last.size == h.count * self.c.n1 * q.n2, "a plane for each history")
        cdef double *filtered = NULL if last is None else start(last)
        with Runner() as runner, nogil:
            failed = fx_sunk_filter(&self.c, &q, &h, &out, filtered, &runner.c)
        if failed:
            raise MemoryError
        return answer

    def paths(self, histories, centre, normals, roots, place):
        """As `filter`, for the choices alone, averaged over simulated paths."""
        cdef fx_histories h
        cdef fx_likelihood out
        cdef fx_paths p
        cdef Runner runner
        cdef int failed = 0
        answer, rows = [], histories.log_profit.size
        kept = []
        self.describe(kept, &h, &out, histories, answer)
        require(not self.on_nodes, "a spline in both components")
        require(centre.shape == (rows, 2) and len(normals) == 2 * rows, "two components a row")
        p.pairs, p.place = normals.shape[1], indices(kept, place, h.count, roots.size)
        require((place + 20 * np.diff(histories.bounds)[:, 0] ** 2).max() <= roots.size, "roots")
        p.centre, p.normals, p.roots = start(centre), start(normals), start(roots)
        nodes = np.polynomial.chebyshev.chebpts1(<int>FX_LINE_NODES)
        to_powers = np.linalg.inv(np.vander(nodes, increasing=True).T)
        p.line_nodes, p.to_powers = start(nodes), start(to_powers)
        with Runner() as runner, nogil:
            failed = fx_sunk_paths(&self.c, &p, &h, &out, &runner.c)
        if failed:
            raise MemoryError
        return answer


cdef class EntryCosts:
    """ExportEntry's costs, as in entry.h. Answers have rows shaped like `profit`."""

    cdef fx_entry_costs c
    cdef object table

    def __cinit__(self, costs, knots, table):
        require(table.shape == (3, len(knots)) and len(knots) > 3, "three rows of coefficients")
        self.c.log_fixed, self.c.log_factor, self.c.sd, self.c.discount = costs
        self.c.knots, self.c.first, self.c.step = len(knots), knots[0], knots[1] - knots[0]
        self.table, self.c.table = table, start(table)

    def values(self, profit, gains, bint details=False):
        return self.rows(profit, gains, details, FX_ENTRY_VALUE_ROWS, False)

    def indices(self, profit, gains, bint details=False):
        return self.rows(profit, gains, details, FX_ENTRY_INDEX_ROWS, True)

    cdef rows(self, profit, gains, bint details, ptrdiff_t most, bint of_indices):
        answer = np.empty((most if details else 2, *profit.shape))
        cdef ptrdiff_t count = profit.size
        cdef const double *now = start(profit)
        cdef const double *later = start(gains, (2, *profit.shape))
        cdef double *out = start(answer)
        with nogil:
            if of_indices:
                fx_entry_indices(&self.c, count, now, later, details, out)
            else:
                fx_entry_values(&self.c, count, now, later, details, out)
        return answer


def entry_filter(*, x, prior, transition, moved, sds, first_slope, tables, knot, fraction, offset,
                 gap, bounds, bint last=False):
    """Log-likelihoods, scores and row scores (see entry.h), and any last distributions.

    Tables of one column give no scores. `moved` is the transition's derivative.
    """
    cdef fx_entry_chain c
    cdef Runner runner
    cdef int failed = 0
    cdef ptrdiff_t n = len(x), rows = len(gap), count = len(bounds)
    require(n % 8 == 0 and prior.size == n and tables.shape[2] == n, "nodes in eights")
    require(transition.shape == moved.shape == (n, n), "square transitions")
    years = bounds[:, 1] - bounds[:, 0]
    require(years.min() > 0 and (np.diff(years) <= 0).all(), "longer histories first")
    matrices = aligned(3, n, n)
    matrices[:] = transition, transition.T, moved.T
    spans = np.ascontiguousarray([spans_of(matrices[0]), spans_of(matrices[1])], dtype=np.intp)
    c.nodes, c.columns, c.histories = n, tables.shape[1], count
    c.x, c.prior, c.tables = start(x), start(prior), start(tables)
    c.forward = start(matrices)
    c.back, c.moved = c.forward + n * n, c.forward + 2 * n * n
    kept = []
    c.forward_spans = indices(kept, spans, n // 2, n + 1)
    c.back_spans = c.forward_spans + n // 4
    c.sd, c.noise_sd = sds
    c.first_slope = first_slope
    c.knot = indices(kept, knot, rows, len(tables) - 3)
    c.bounds = indices(kept, bounds, 2 * count, rows + 1)
    c.fraction, c.offset, c.gap = start(fraction, (rows,)), start(offset, (rows,)), start(gap)
    shapes = [count, (count, FX_ENTRY_SCORES + c.columns - 1), (rows, FX_ENTRY_ROW_SCORES)]
    answer = [np.zeros(shape) for shape in (*shapes, (count if last else 1, n))]
    cdef double *loglik = start(answer[0])
    cdef double *scores = start(answer[1]) if c.columns > 1 else NULL
    cdef double *row_scores = start(answer[2])
    cdef double *filtered = start(answer[3]) if last else NULL
    with Runner() as runner, nogil:
        failed = fx_entry_filter(&c, loglik, scores, row_scores, filtered, &runner.c)
    if failed:
        raise MemoryError
    return answer
