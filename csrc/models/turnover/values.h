/* The value of staying, again and again as beliefs about demand move a little.
 * Reference: the general solver, through firmext/models/turnover/primitives.py.
 *
 *     v = F (flow + discount log(1 + exp v))
 *
 * Value iteration with Anderson's (1965) acceleration. From a near start it needs a dozen products
 * with F and no set-up, which for the general solver would be most of the time. */
#ifndef FX_TURNOVER_VALUES_H
#define FX_TURNOVER_VALUES_H

#include "kernel.h"

#define FX_ANDERSON_DEPTH 8
#define FX_VALUE_ARRAYS (2 * FX_ANDERSON_DEPTH + 4) /* of scratch, each as long as the states */

/* States are (rate, demand, productivity), row-major. */
typedef struct {
    ptrdiff_t n_rate, n_demand, n_knots;
    double discount;
    const double *by_rate;         /* (today, tomorrow) */
    const double *by_demand;       /* (today's rate, today, tomorrow) */
    const double *by_productivity; /* (tomorrow, today) */
} fx_beliefs;

/* Iterate on value, in place, until a step moves no state by more than tol or by rounding error.
 * Returns the number of steps, or -1 if max_steps were too few or a value is not finite. */
FX_DECLARE(ptrdiff_t, fx_stay_value, (const fx_beliefs *beliefs, const double *flow, double tol,
                                      ptrdiff_t max_steps, double *value, double *scratch))
#define fx_stay_value FX_KERNEL(fx_stay_value)

#endif
