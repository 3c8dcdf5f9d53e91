# Wrappers for logit choices and their fixed points.

include "transitions.pxi"

cdef extern from "bellman/bellman.h" nogil:
    enum:
        FX_MAX_CHOICES
    ctypedef struct fx_choices:
        ptrdiff_t count
        double discount
        const double *payoff[FX_MAX_CHOICES]
        const double *future[FX_MAX_CHOICES]
    ctypedef struct fx_groups:
        ptrdiff_t count, run
        const double *weights
        const double *moves
    ctypedef struct fx_problem:
        fx_groups groups
        ptrdiff_t n_states, n_choices, n_transitions
        double discount
        int transposed
        const fx_transition *transitions[FX_MAX_CHOICES]
        const fx_single *single[FX_MAX_CHOICES]
        ptrdiff_t leads_to[FX_MAX_CHOICES]
    ctypedef struct fx_krylov:
        pass
    ctypedef struct fx_report:
        int converged
        ptrdiff_t steps, products
        double residual
    ctypedef struct fx_settings:
        double tol
        ptrdiff_t max_steps, patience, depth
        double *memory
        fx_runner *runner
    void fx_logit(const fx_choices *, ptrdiff_t, double *, double *, fx_runner *)
    ptrdiff_t fx_krylov_layout(fx_krylov *, const fx_problem *, ptrdiff_t, double *)
    fx_report fx_solve_bellman(const fx_problem *, const double **, const fx_settings *, double *,
                               double *)
    fx_report fx_value_policy(const fx_problem *, const double *, const double *,
                              const fx_settings *, int *, double *)

cdef extern from "logit/likelihood.h" nogil:
    enum:
        FX_LIKELIHOOD_BLOCK
    ctypedef struct fx_choice_data:
        ptrdiff_t n_rows, n_choices, n_params
        const double *design
        const double *counts
        const double *params
    void fx_choice_likelihood(const fx_choice_data *, double *, double *, fx_runner *)

MAX_CHOICES = FX_MAX_CHOICES


def logit(list values not None):
    """Return the log-sum-exp over a list of choices' values, and the choice probabilities."""
    cdef fx_choices choices
    cdef Runner runner
    require(0 < len(values) <= FX_MAX_CHOICES, "1 to 256 choices")
    cdef ptrdiff_t n = len(values[0]), j
    choices.count, choices.discount = len(values), 0
    result = np.empty(n), np.empty((len(values), n))
    if n == 0:
        return result
    cdef double[::1] emax = result[0]
    cdef double[:, ::1] prob = result[1]
    for j in range(choices.count):
        choices.payoff[j], choices.future[j] = address(values[j], n), NULL
    with Runner() as runner, nogil:
        fx_logit(&choices, n, &emax[0], &prob[0, 0], &runner.c)
    return result


def choice_likelihood(const double[:, :, ::1] design not None, const double[:, ::1] counts not None,
                      const double[::1] params not None):
    """Return the log-likelihood, its gradient, the information matrix and the probabilities."""
    cdef fx_choice_data data
    cdef Runner runner
    cdef ptrdiff_t k = params.shape[0], n = counts.shape[1], n_choices = counts.shape[0]
    require(2 <= n_choices <= FX_MAX_CHOICES and n > 0, "2 to 256 choices, and a row")
    require(design.shape[0] == k + 1 and design.shape[1] == n_choices - 1 and design.shape[2] == n,
            "a design of (params + 1, choices - 1, rows)")
    data.n_rows, data.n_choices, data.n_params = n, n_choices, k
    data.design, data.counts = &design[0, 0, 0], &counts[0, 0]
    data.params = &params[0] if k else NULL
    probabilities = np.empty((n_choices, n))
    totals = np.empty(fx_blocks(n, FX_LIKELIHOOD_BLOCK) * (1 + k + k * k))
    cdef double[:, ::1] prob = probabilities
    cdef double[::1] sums = totals
    with Runner() as runner, nogil:
        fx_choice_likelihood(&data, &prob[0, 0], &sums[0], &runner.c)
    return sums[0], totals[1 : 1 + k], totals[1 + k : 1 + k + k * k].reshape(k, k), probabilities


cdef tuple as_tuple(fx_report report):
    return report.converged != 0, report.steps, report.residual, report.products


cdef class Solver:
    """A model's transitions and discount, with the memory to solve it. For one thread at a time.

    products holds each choice's Operator, or None. groups is (run, weights, moves), as in
    fx_groups. single holds a SingleProduct for each distinct product. A report is (converged,
    steps, residual, products with the transitions).
    """

    cdef fx_problem problem
    cdef fx_settings settings
    cdef list products, single
    cdef tuple groups
    cdef double[::1] memory

    def __cinit__(self, list products not None, ptrdiff_t n_states, double discount,
                  ptrdiff_t depth, ptrdiff_t patience, bint transposed=False, tuple groups=None,
                  list single=None):
        cdef fx_krylov layout
        cdef Operator product
        cdef SingleProduct copy
        cdef ptrdiff_t j
        require(0 < len(products) <= FX_MAX_CHOICES and n_states > 0 and depth > 0,
                "1 to 256 choices, a state and a depth")
        self.products = []
        for j, product in enumerate(products):
            if product is not None and product not in self.products:
                require(product.c.n_states == n_states, "transitions on one grid")
                self.problem.transitions[len(self.products)] = &product.c
                self.products.append(product)
            self.problem.leads_to[j] = -1 if product is None else self.products.index(product)
        self.problem.n_states, self.problem.n_choices = n_states, len(products)
        self.problem.n_transitions = len(self.products)
        self.problem.discount, self.problem.transposed = discount, transposed
        if groups is not None:
            run, weights, moves = self.groups = groups
            count = moves.shape[1]
            require(run > 0 and moves.flags.c_contiguous and not transposed, "sound groups")
            self.problem.groups.count, self.problem.groups.run = count, run
            self.problem.groups.weights = address(weights, n_states)
            self.problem.groups.moves = address(moves.ravel(), len(self.products) * count * count)
        self.single = list(single or ())
        for j, copy in enumerate(self.single):
            require(copy is not None and len(self.single) == len(self.products) and not transposed
                    and copy.c.size <= 4 * n_states
                    and copy.c.size == (<SingleProduct>self.single[0]).c.size
                    and copy.c.size // copy.c.width * copy.c.shape[copy.c.n_axes - 1] == n_states,
                    "a single-precision copy of each transition, on one grid")
            self.problem.single[j] = &copy.c
        self.memory = np.empty(fx_krylov_layout(&layout, &self.problem, depth, NULL))
        self.settings.depth, self.settings.patience = depth, patience
        self.settings.memory = &self.memory[0]

    def bellman(self, list payoffs not None, double[::1] value not None, double tol,
                ptrdiff_t max_steps):
        """Solve for value in place. Return the choice probabilities and a report."""
        cdef const double *payoff[FX_MAX_CHOICES]
        cdef ptrdiff_t n = self.problem.n_states, j
        cdef fx_report report
        cdef Runner runner
        require(len(payoffs) == self.problem.n_choices and value.shape[0] == n
                and not self.problem.transposed, "a payoff a choice, and a value a state")
        for j in range(len(payoffs)):
            payoff[j] = address(payoffs[j], n)
        probabilities = aligned(len(payoffs), n)
        cdef double[:, ::1] prob = probabilities
        self.settings.tol, self.settings.max_steps = tol, max_steps
        with Runner() as runner, nogil:
            self.settings.runner = &runner.c
            report = fx_solve_bellman(&self.problem, payoff, &self.settings, &value[0], &prob[0, 0])
        return probabilities, as_tuple(report)

    def policy(self, const double[:, ::1] prob not None, const double[:, ::1] flows not None,
               double[:, ::1] values not None, const double[::1] tol not None, ptrdiff_t max_steps):
        """Value each row of flows in place, to its own tolerance. Return the worst report."""
        cdef ptrdiff_t n = self.problem.n_states, rows = flows.shape[0], row
        cdef fx_report report, worst = fx_report(1, 0, 0, 0)
        cdef int factored = 0
        cdef Runner runner
        require(prob.shape[0] == self.problem.n_choices and values.shape[0] == rows == tol.shape[0]
                and prob.shape[1] == flows.shape[1] == values.shape[1] == n,
                "probabilities, flows and values on one grid")
        self.settings.max_steps = max_steps
        with Runner() as runner, nogil:
            self.settings.runner = &runner.c
            for row in range(rows):
                self.settings.tol = tol[row]
                report = fx_value_policy(&self.problem, &prob[0, 0], &flows[row, 0], &self.settings,
                                         &factored, &values[row, 0])
                worst.converged &= report.converged
                worst.steps = max(worst.steps, report.steps)
                worst.products += report.products
                if report.residual > worst.residual or report.residual != report.residual:
                    worst.residual = report.residual
        return as_tuple(worst)
