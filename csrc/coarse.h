/* A coarse correction for GMRES. Near a discount of one, its slowest errors are functions of the
 * most persistent state alone. So lump the states into groups by that state, and solve the small
 * system between the groups exactly:
 *     lift(r) = ((I - K_c)^-1 - I) R r,     K_c = discount * sum_j diag(R prob[j]) moves_j,
 * where R averages within groups. GMRES then solves for y, with x = y + lift(y). */
#ifndef FX_COARSE_H
#define FX_COARSE_H

#include "krylov.h"

/* Factor I - K_c for the current probabilities. Returns 0 if it is singular. */
FX_DECLARE(int, fx_coarse_factor, (fx_krylov *k))
#define fx_coarse_factor FX_KERNEL(fx_coarse_factor)

/* Whether there is a correction to use, which is factored now if it has to be. */
#define fx_coarse_ready(k)                                                                       \
    ((k)->problem->groups.count &&                                                               \
     ((k)->factored_for_prob || ((k)->factored_for_prob = fx_coarse_factor(k))))

/* Write lift(r), a number a group. */
FX_DECLARE(void, fx_coarse_lift, (fx_krylov *k, const double *r, double *lift))
#define fx_coarse_lift FX_KERNEL(fx_coarse_lift)

/* The same, from the groups' means, R r. */
FX_DECLARE(void, fx_coarse_solve, (const fx_krylov *k, const double *means, double *lift))
#define fx_coarse_solve FX_KERNEL(fx_coarse_solve)

/* out[s] += scale * lift[the group of s], for states first <= s < last. */
FX_DECLARE(void, fx_coarse_spread, (const fx_groups *groups, double scale, const double *lift,
                                    ptrdiff_t first, ptrdiff_t last, double *out))
#define fx_coarse_spread FX_KERNEL(fx_coarse_spread)

#endif
