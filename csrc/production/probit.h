/* What a probit needs of each row, given the index of the outcome that it had:
 *     log_chance = log Phi(index)      hazard = phi(index) / Phi(index)
 * Twin: scipy.special.log_ndtr, in tests/models/production/test_kernels.py. */
#ifndef FX_PROBIT_H
#define FX_PROBIT_H

#include "kernel.h"

FX_DECLARE(void, fx_probit_terms, (const double *index, ptrdiff_t count, double *log_chance,
                                   double *hazard))
#define fx_probit_terms FX_KERNEL(fx_probit_terms)

#endif
