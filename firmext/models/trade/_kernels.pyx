"""The kernels of csrc/models/trade. Each wrapper checks shapes and releases the GIL."""

import numpy as np

include "dispatch.pxi"
include "arrays.pxi"

cdef extern from "banded.h" nogil:
    ctypedef struct fx_band:
        ptrdiff_t n_rows, width
        const ptrdiff_t *first
        const double *weights
    ctypedef struct fx_step:
        fx_band band
        const double *future
        const double *revenue
        const double *cost
        double discount, trade_scale, exit_scale
        int allowed
        double *value
        double *odds
        double *stay
        double *leave
        double *prob
        double *log_prob
    ctypedef struct fx_factors:
        ptrdiff_t n_nodes, reach
        double *entries
    void fx_trade_multiply(const fx_band *, int, ptrdiff_t, const double *, double *)
    void fx_trade_step(const fx_step *, fx_runner *)
    void fx_trade_factor(const fx_band *, const double *, const fx_factors *, fx_runner *)
    void fx_trade_solve(const fx_factors *, int, ptrdiff_t, double *)
    void fx_trade_solve_one(const fx_factors *, double *)

cdef extern from "forecast.h" nogil:
    ctypedef struct fx_forecast:
        ptrdiff_t n_rows, width
        const ptrdiff_t *first
        const double *nodes
        const double *log_weights
        const double *means
        double sd
        double *weights
        double *by_mean
        double *by_sd
    void fx_trade_forecast(const fx_forecast *)

cdef extern from "rows.h" nogil:
    enum:
        FX_N_PARAMETERS, FX_NARROW, FX_WIDTH, FX_N_COLUMNS, FX_PADDING, FX_STATUS, FX_STATUS_BEFORE
    ctypedef struct fx_rows:
        ptrdiff_t length
        const double *columns
        const ptrdiff_t *plant
        const ptrdiff_t *start
    ctypedef struct fx_spline:
        const double *level
        const double *derivatives
    ctypedef struct fx_likelihood:
        ptrdiff_t n_plants, n_knots
        fx_rows known, initial, final
        const double *exporting
        const double *parameters
        const double *cost
        const double *cost_derivatives
        int centred
        double log_entry, first_knot, spacing
        const double *log_entry_derivatives
        fx_spline future, exit_odds, arrivals
        double *table
    void fx_trade_likelihood(const fx_likelihood *, fx_runner *)

cdef extern from "costs.h" nogil:
    enum:
        TC_N_PARAMETERS, TC_ORIGINS, TC_OPTIONS
    ctypedef struct fx_costs_year:
        ptrdiff_t n_nodes
        const double *payoff
        const double *floor
        const double *parameters
        const double *means
        int may_export, may_import
        double *value
        double *moves
        double *gradient
        double *index
        const double *payoff_jacobian
        const double *means_jacobian
        const double *arriving
        double *value_jacobian
        double *index_jacobian
        double *flow_jacobian
    ctypedef struct fx_costs_table:
        ptrdiff_t columns
        const double *level
        const double *jacobian
    ctypedef struct fx_costs_panel:
        ptrdiff_t n_plants, n_nodes
        fx_rows known, initial, final, exporting
        const double *parameters
        const double *log_entry
        const double *units
        double student[2]
        double first_node, spacing
        fx_costs_table index, exit_odds, density
        double *loglik
        double *scores
        double *log_initial
        double *initial_scores
    void fx_costs_choose(const fx_costs_year *)
    void fx_costs_likelihood(const fx_costs_panel *, fx_runner *)


cdef const double *doubles(array, tuple shape, list held) except NULL:
    """Point at an array's numbers, in C order. They live as long as `held` does."""
    array = np.ascontiguousarray(array, dtype=np.float64)
    held.append(array)
    return start(array, shape)


def normal_weights(nodes, log_weights, means, double sd, first, ptrdiff_t width):
    """Return the weights of forecast.h, and their derivatives in the mean and in sd."""
    cdef list held = []
    cdef fx_forecast c
    cdef ptrdiff_t n = len(first), size = len(nodes)
    c.n_rows, c.width, c.sd = n, width, sd
    c.nodes, c.log_weights = doubles(nodes, (size,), held), doubles(log_weights, (size,), held)
    c.means, c.first = doubles(means, (n,), held), indices(held, first, n, size - width + 1)
    out = np.empty((3, n, width))
    c.weights = start(out)
    c.by_mean, c.by_sd = c.weights + n * width, c.weights + 2 * n * width
    with nogil:
        fx_trade_forecast(&c)
    return out


cdef class Band:
    """A matrix whose row i is zero but for weights[i], from column first[i] on (see step.h)."""

    cdef fx_band c
    cdef ptrdiff_t n_columns
    cdef list held

    def __cinit__(self, first, weights, n_columns):
        self.held, self.n_columns = [], n_columns
        self.c.n_rows, self.c.width = weights.shape
        self.c.weights = doubles(weights, (len(first), self.c.width), self.held)
        self.c.first = indices(self.held, first, self.c.n_rows, n_columns - self.c.width + 1)

    def times(self, values, *, bint transposed=False):
        """The product with an array, over the array's first axis."""
        cdef list held = []
        inner, outer = self.n_columns, self.c.n_rows
        if transposed:
            inner, outer = outer, inner
        cdef const double *source = doubles(values, (inner, *values.shape[1:]), held)
        out = aligned(outer, *values.shape[1:])
        cdef double *target = start(out)
        cdef ptrdiff_t width = values.size // inner
        with nogil:
            fx_trade_multiply(&self.c, transposed, width, source, target)
        return out

    def step(self, future, revenue, cost, double discount, double trade_scale, double exit_scale,
             int allowed):
        """Return value, odds, stay, leave, prob and log_prob."""
        cdef list held = []
        cdef fx_step c
        cdef ptrdiff_t n = self.c.n_rows
        require(allowed & 1, "status 0 to be allowed")
        c.band, c.allowed = self.c, allowed
        c.future = doubles(future, (self.n_columns, 4), held)
        c.revenue, c.cost = doubles(revenue, (n, 4), held), doubles(cost, (4, 4), held)
        c.discount, c.trade_scale, c.exit_scale = discount, trade_scale, exit_scale
        by_state, by_choice = np.empty((4, n, 4)), np.empty((2, n, 4, 4))
        c.value, c.prob = start(by_state), start(by_choice)
        c.odds, c.stay, c.leave = c.value + 4 * n, c.value + 8 * n, c.value + 12 * n
        c.log_prob = c.prob + 16 * n
        cdef Runner runner = Runner()
        with runner, nogil:
            fx_trade_step(&c, &runner.c)
        return (*by_state, *by_choice)


cdef class Factors:
    """The LU factors of I - moves x band (see banded.h)."""

    cdef fx_factors c
    cdef object entries

    def __cinit__(self, Band band not None, moves, ptrdiff_t reach):
        cdef list held = []
        cdef ptrdiff_t n = band.c.n_rows
        require(n == band.n_columns and 0 <= reach < n, "a square band, and a reach inside it")
        cdef const double *probabilities = doubles(moves, (n, 4, 4), held)
        self.entries = np.empty(16 * n * (2 * reach + 1) + 8)  # the kernel writes every entry
        self.c.n_nodes, self.c.reach, self.c.entries = n, reach, start(self.entries)
        self.c.entries += (64 - <size_t>self.c.entries % 64) // sizeof(double)  # on a cache line
        cdef Runner runner = Runner()
        with runner, nogil:
            fx_trade_factor(&band.c, probabilities, &self.c, &runner.c)

    def solve(self, right, *, bint transposed=False):
        """Solve for an array of shape (nodes, 4), or for each column of (nodes, 4, columns)."""
        require(right.shape[:2] == (self.c.n_nodes, 4) and right.size > 0, "4 values for each node")
        cdef ptrdiff_t count = right.size // (4 * self.c.n_nodes), width = (count + 7) // 8 * 8
        cdef double *x
        if count == 1 and not transposed:
            column = np.array(right, dtype=np.float64, order="C")
            x = start(column)
            with nogil:
                fx_trade_solve_one(&self.c, x)
            return column
        padded = aligned(self.c.n_nodes, 4, width)
        padded[:, :, :count] = right.reshape(self.c.n_nodes, 4, count)
        x = start(padded)
        with nogil:
            fx_trade_solve(&self.c, transposed, count, x)
        return padded[:, :, :count].reshape(right.shape)


cdef fx_rows lay_out(kind, ptrdiff_t n_plants, list held) except *:
    """A kind of rows is a pair: their plants, in order, and an array with a row for each column."""
    cdef fx_rows rows
    plant, columns = kind
    require(columns.shape == (FX_N_COLUMNS, len(plant)), "every column for every row")
    statuses = columns[[FX_STATUS, FX_STATUS_BEFORE]]
    require(((statuses >= 0) & (statuses <= 3)).all(), "statuses from 0 to 3")
    require((np.diff(plant, prepend=0, append=n_plants - 1) >= 0).all(), "sorted plants")
    padding = (0, FX_PADDING)
    rows.length = len(plant) + FX_PADDING
    rows.columns = doubles(np.pad(columns, ((0, 0), padding)), (FX_N_COLUMNS, rows.length), held)
    rows.plant = indices(held, np.pad(plant, padding), rows.length, n_plants)
    firsts = np.searchsorted(plant, np.arange(n_plants + 1))
    rows.start = indices(held, firsts, n_plants + 1, rows.length)
    return rows


cdef class Rows:
    """A panel's rows, laid out for the likelihood (see rows.h)."""

    cdef fx_likelihood c
    cdef list held

    def __cinit__(self, known, initial, final, exporting):
        self.held, self.c.n_plants = [], len(exporting)
        self.c.exporting = doubles(exporting, (self.c.n_plants, 3), self.held)
        self.c.known = lay_out(known, self.c.n_plants, self.held)
        self.c.initial = lay_out(initial, self.c.n_plants, self.held)
        self.c.final = lay_out(final, self.c.n_plants, self.held)

    def evaluate(self, *, parameters, cost, log_entry, bint centred, double first_knot,
                 double spacing, future, exit_odds, arrivals):
        """Return a row for each plant: its log-likelihood, and then its scores.

        cost, log_entry and the three splines are pairs of a level and its derivatives.
        """
        cdef list held = []
        cdef fx_likelihood c = self.c
        c.parameters, c.centred = doubles(parameters, (FX_N_PARAMETERS,), held), centred
        c.cost = doubles(cost[0], (4, 4), held)
        c.cost_derivatives = doubles(cost[1], (4, 4, FX_NARROW), held)
        c.log_entry = log_entry[0]
        c.log_entry_derivatives = doubles(log_entry[1], (FX_WIDTH,), held)
        c.n_knots, c.first_knot, c.spacing = len(future[0]), first_knot, spacing
        require(7 <= c.n_knots < 1 << 24, "from 7 to 16 million knots")
        c.future = spline(future, c.n_knots, FX_NARROW, held)
        c.exit_odds = spline(exit_odds, c.n_knots, FX_WIDTH, held)
        c.arrivals = spline(arrivals, c.n_knots, FX_WIDTH, held)
        table = np.empty((c.n_plants, 1 + FX_N_PARAMETERS))
        c.table = start(table)
        cdef Runner runner = Runner()
        with runner, nogil:
            fx_trade_likelihood(&c, &runner.c)
        return table


cdef fx_spline spline(pair, ptrdiff_t n_knots, ptrdiff_t width, list held) except *:
    cdef fx_spline c
    c.level = doubles(pair[0], (n_knots, 4), held)
    c.derivatives = doubles(pair[1], (n_knots, 4, width), held)
    return c


cdef class Year:
    """A year's choices under lognormal costs, at some points of productivity (see costs.h).

    Each call of `choose` overwrites value, moves, gradient and index.
    """

    cdef fx_costs_year c
    cdef list held
    cdef readonly object value, moves, gradient, index

    def __cinit__(self, parameters, means, floor, bint may_export, bint may_import):
        cdef ptrdiff_t n = len(floor)
        require(n < 1 << 24, "fewer than 16 million points")
        self.held, self.c.n_nodes = [], n
        self.c.parameters = doubles(parameters, (TC_N_PARAMETERS,), self.held)
        self.c.means = doubles(means, (TC_ORIGINS, TC_OPTIONS), self.held)
        self.c.floor = doubles(floor, (n,), self.held)
        self.c.may_export, self.c.may_import = may_export, may_import
        self.value, self.index = np.empty((n, TC_ORIGINS)), np.empty((TC_ORIGINS, TC_OPTIONS, n))
        self.moves, self.gradient = np.empty((2, n, TC_ORIGINS, 4))
        self.c.value, self.c.index = start(self.value), start(self.index)
        self.c.moves, self.c.gradient = start(self.moves), start(self.gradient)

    def choose(self, const double[:, ::1] payoff not None):
        cdef fx_costs_year c = self.c
        require(payoff.shape[0] == c.n_nodes and payoff.shape[1] == 4, "4 payoffs for each point")
        c.payoff = &payoff[0, 0]
        with nogil:
            fx_costs_choose(&c)

    def differentiate(self, payoff, payoff_jacobian, means_jacobian, arriving):
        """Choose, and return the derivatives of the values, the indices and the flows."""
        cdef list held = []
        cdef fx_costs_year c = self.c
        cdef ptrdiff_t n = c.n_nodes
        c.payoff = doubles(payoff, (n, 4), held)
        c.payoff_jacobian = doubles(payoff_jacobian, (n, 4, FX_WIDTH), held)
        c.means_jacobian = doubles(means_jacobian, (TC_ORIGINS, TC_OPTIONS, FX_WIDTH), held)
        c.arriving = doubles(arriving, (n, TC_ORIGINS), held)
        value, flow = np.empty((n, TC_ORIGINS, FX_WIDTH)), np.zeros((n, 4, FX_WIDTH))
        index = aligned(n, TC_ORIGINS * TC_OPTIONS, FX_WIDTH)
        c.value_jacobian, c.flow_jacobian = start(value), start(flow)
        c.index_jacobian = start(index)
        with nogil:
            fx_costs_choose(&c)
        return value, index, flow


cdef class CostRows:
    """A panel's rows, laid out for the likelihood with lognormal costs (see costs.h)."""

    cdef fx_costs_panel c
    cdef list held

    def __cinit__(self, ptrdiff_t n_plants, known, initial, final, exporting):
        require(n_plants > 0, "a plant")
        self.held, self.c.n_plants = [], n_plants
        self.c.known = lay_out(known, n_plants, self.held)
        self.c.initial = lay_out(initial, n_plants, self.held)
        self.c.final = lay_out(final, n_plants, self.held)
        self.c.exporting = lay_out(exporting, n_plants, self.held)

    def evaluate(self, parameters, units, student, nodes, *, log_entry, index, exit_odds, density):
        """Return two pairs of logs and scores: of the plants' rows, and of their initial conditions.

        The three tables are pairs of a level and its derivatives.
        """
        cdef list held = []
        cdef fx_costs_panel c = self.c
        c.parameters = doubles(parameters, (TC_N_PARAMETERS,), held)
        c.units = doubles(units, (TC_N_PARAMETERS,), held)
        c.log_entry = doubles(log_entry, (1 + FX_WIDTH,), held)
        c.student[0], c.student[1] = student
        c.n_nodes = len(nodes)
        require(4 <= c.n_nodes < 1 << 16, "from 4 to 65 thousand nodes")
        c.first_node, c.spacing = nodes[0], nodes[1] - nodes[0]
        c.index = costs_table(index, TC_ORIGINS * TC_OPTIONS, c.n_nodes, held)
        c.exit_odds = costs_table(exit_odds, 4, c.n_nodes, held)
        c.density = costs_table(density, 4, c.n_nodes, held)
        logs, scores = np.empty((2, c.n_plants)), np.empty((2, c.n_plants, TC_N_PARAMETERS))
        c.loglik, c.scores = start(logs), start(scores)
        c.log_initial = c.loglik + c.n_plants
        c.initial_scores = c.scores + c.n_plants * TC_N_PARAMETERS
        cdef Runner runner = Runner()
        with runner, nogil:
            fx_costs_likelihood(&c, &runner.c)
        return (logs[0], scores[0]), (logs[1], scores[1])


cdef fx_costs_table costs_table(pair, ptrdiff_t columns, ptrdiff_t n_nodes, list held) except *:
    cdef fx_costs_table c
    c.columns, c.level = columns, doubles(pair[0], (columns, n_nodes), held)
    c.jacobian = doubles(pair[1], (n_nodes, columns, FX_WIDTH), held)
    return c
