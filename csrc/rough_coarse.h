/* The coarse correction of coarse.h, for arrays on a rough grid of several axes. */
#ifndef FX_ROUGH_COARSE_H
#define FX_ROUGH_COARSE_H

#include "coarse.h"

/* out = x + lift(x), after fx_coarse_factor. weights are the groups', on the rough grid. */
FX_DECLARE(void, fx_rough_lift, (fx_krylov *k, const float *weights, const float *x, float *out))
#define fx_rough_lift FX_KERNEL(fx_rough_lift)

#endif
