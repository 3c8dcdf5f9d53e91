/* The fixed points of a dynamic logit model, solved whole. Reference: tests/reference.py. */
#ifndef FX_BELLMAN_H
#define FX_BELLMAN_H

#include "krylov.h"

typedef struct {
    int converged;
    ptrdiff_t steps, products; /* a Newton step takes many products with the transitions */
    double residual;           /* the largest, in absolute value; NaN if any is not finite */
} fx_report;

typedef struct {
    double tol; /* on the residual; raised to a few ulp of the largest value if it is below that */
    ptrdiff_t max_steps;
    ptrdiff_t patience; /* Newton steps without progress before it gives up */
    ptrdiff_t depth; /* of a GMRES cycle: at least 1 */
    double *memory;  /* as many doubles as fx_krylov_layout asks for */
    fx_runner *runner;
} fx_settings;

/* Solve value = log sum_j exp(payoff[j] + discount F_j value), from the value passed in. Fills
 * prob, (n_choices, n_states), with the choice probabilities. */
FX_DECLARE(fx_report, fx_solve_bellman, (const fx_problem *problem, const double *const *payoff,
                                         const fx_settings *settings, double *value, double *prob))
#define fx_solve_bellman FX_KERNEL(fx_solve_bellman)

/* Solve value = flow + K value, with K as in krylov.h, from the value passed in: the present value
 * of a flow under the choice probabilities prob. Start *factored at zero, and pass it on with the
 * same prob and memory: then the preconditioner is factored once for many flows. */
FX_DECLARE(fx_report, fx_value_policy, (const fx_problem *problem, const double *prob,
                                        const double *flow, const fx_settings *settings,
                                        int *factored, double *value))
#define fx_value_policy FX_KERNEL(fx_value_policy)

#endif
