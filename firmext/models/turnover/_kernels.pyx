"""The kernels of csrc/models/turnover. Each wrapper checks shapes and releases the GIL."""

include "dispatch.pxi"
include "arrays.pxi"

cdef extern from "industry.h" nogil:
    enum:
        FX_PATH_MULTIPLE, FX_BLOCK_PATHS, FX_ROW_MULTIPLE, FX_N_SUMS
    ctypedef struct fx_even_axis:
        double first, step
        ptrdiff_t count
    ctypedef struct fx_industry:
        ptrdiff_t n_years, n_paths, n_types, n_knots, n_nodes
        int linear, threshold
        double entry_cost
        fx_even_axis demand_axis, rate_axis
        const double *market
        const double *rate
        const double *weight
        const double *nodes
        const double *to_nodes
        const double *move
        const double *first
        const double *candidates
    ptrdiff_t fx_industry_scratch(const fx_industry *)
    void fx_run_industry(const fx_industry *, const double *, double *, double *, fx_runner *)

cdef extern from "values.h" nogil:
    enum:
        FX_VALUE_ARRAYS
    ctypedef struct fx_beliefs:
        ptrdiff_t n_rate, n_demand, n_knots
        double discount
        const double *by_rate
        const double *by_demand
        const double *by_productivity
    ptrdiff_t fx_stay_value(const fx_beliefs *, const double *, double, ptrdiff_t, double *, double *)

PATH_MULTIPLE, ROW_MULTIPLE = FX_PATH_MULTIPLE, FX_ROW_MULTIPLE


cdef class Values:
    """Each type's value of staying (see values.h), in ``value``: (types, rate, demand, knots)."""

    cdef fx_beliefs c
    cdef const double[:, :, :, ::1] flows
    cdef const double[:, ::1] by_rate, by_productivity
    cdef double[:, :, :, ::1] view
    cdef double[::1] scratch
    cdef readonly object value

    def __cinit__(self, flows not None, by_rate not None, by_productivity not None, double discount):
        cdef fx_beliefs *c = &self.c
        _, c.n_rate, c.n_demand, c.n_knots = flows.shape
        require(flows.size > 0, "a state")
        self.flows, self.by_rate, self.by_productivity = flows, by_rate, by_productivity
        self.view = self.value = aligned(*flows.shape)
        self.scratch = aligned(FX_VALUE_ARRAYS * flows[0].size)
        c.by_rate, c.discount = start(by_rate, (c.n_rate, c.n_rate)), discount
        c.by_productivity = start(by_productivity, (c.n_knots, c.n_knots))

    def solve(self, by_demand, double tol, ptrdiff_t max_steps):
        """Move ``value`` to the solution under these beliefs. Return whether that succeeded."""
        cdef fx_beliefs *c = &self.c
        cdef ptrdiff_t kind, steps = 0
        c.by_demand = start(by_demand, (c.n_rate, c.n_demand, c.n_demand))
        with nogil:
            for kind in range(self.view.shape[0]):
                if steps >= 0:
                    steps = fx_stay_value(c, &self.flows[kind, 0, 0, 0], tol, max_steps,
                                          &self.view[kind, 0, 0, 0], &self.scratch[0])
        return steps >= 0


cdef class Masses:
    """An industry on its random paths (see industry.h). Use it from one thread at a time."""

    cdef fx_industry c
    cdef tuple held  # whatever the pointers lead to
    cdef double[::1] scratch
    cdef ptrdiff_t blocks

    def __cinit__(self, *, market, rate, weight, nodes, to_nodes, move, first, candidates,
                  demand_axis, rate_axis, bint linear, bint threshold, double entry_cost):
        cdef fx_industry *c = &self.c
        self.held = market, rate, weight, nodes, to_nodes, move, first, candidates
        (c.n_years, c.n_paths), (c.n_knots, c.n_nodes) = market.shape, to_nodes.shape
        c.n_types, c.linear, c.threshold, c.entry_cost = len(first), linear, threshold, entry_cost
        c.demand_axis.first, c.demand_axis.step, c.demand_axis.count = demand_axis
        c.rate_axis.first, c.rate_axis.step, c.rate_axis.count = rate_axis
        require(c.n_paths % FX_PATH_MULTIPLE == 0, "whole tiles of paths")
        require(c.n_knots % FX_ROW_MULTIPLE == c.n_nodes % FX_ROW_MULTIPLE == 0, "padded rows")
        require(c.demand_axis.count > 1 and c.rate_axis.count > 1, "two knots on each axis")
        c.market, c.rate, c.to_nodes = start(market), start(rate, market.shape), start(to_nodes)
        c.weight, c.nodes = start(weight, (c.n_paths,)), start(nodes, (c.n_nodes,))
        c.move, c.first = start(move, (c.n_nodes, c.n_nodes)), start(first, (c.n_types, c.n_nodes))
        c.candidates = start(candidates, first.shape)
        self.blocks = fx_blocks(c.n_paths, FX_BLOCK_PATHS)
        self.scratch = aligned(self.blocks * fx_industry_scratch(c))

    def run(self, const double[:, :, :, ::1] value not None):
        """Return the sums over all paths, as (years, sums)."""
        cdef fx_industry *c = &self.c
        cdef Runner runner
        require(value.shape[0] == c.n_types and value.shape[1] == c.rate_axis.count + 2
                and value.shape[2] == c.demand_axis.count + 2 and value.shape[3] == c.n_knots,
                "a value for each type and coefficient")
        cdef double[:, :, ::1] sums = np.zeros((self.blocks, c.n_years, FX_N_SUMS))
        with Runner() as runner, nogil:
            fx_run_industry(c, &value[0, 0, 0, 0], &self.scratch[0], &sums[0, 0, 0], &runner.c)
        return sums.base.sum(axis=0)
