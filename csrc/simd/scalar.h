/* Plain C, for any other processor: one lane. See vector.h for what each operation means. */
#include <math.h>

#define LANES 1
#define FX_REGISTERS 16
#define FX_HAS_SCALE

typedef double vec;
typedef int vec_mask;

FX_INLINE vec vec_set(double x) { return x; }
FX_INLINE vec vec_load(const double *p) { return *p; }
FX_INLINE void vec_store(double *p, vec a) { *p = a; }
FX_INLINE vec vec_add(vec a, vec b) { return a + b; }
FX_INLINE vec vec_sub(vec a, vec b) { return a - b; }
FX_INLINE vec vec_mul(vec a, vec b) { return a * b; }
FX_INLINE vec vec_div(vec a, vec b) { return a / b; }
FX_INLINE vec vec_fma(vec a, vec b, vec c) { return a * b + c; }
FX_INLINE vec vec_max(vec a, vec b) { return a > b ? a : b; }
FX_INLINE vec vec_min(vec a, vec b) { return a < b ? a : b; }
FX_INLINE vec_mask vec_less(vec a, vec b) { return a < b; }
FX_INLINE vec vec_select(vec_mask mask, vec a, vec b) { return mask ? a : b; }
FX_INLINE double vec_sum(vec a) { return a; }
FX_INLINE vec vec_scale(vec a, vec k) { return isnan(k) ? k : ldexp(a, (int)k); }
FX_INLINE vec vec_exponent(vec a) { return logb(a); }
FX_INLINE void vec_store_whole(int32_t *p, vec a) { *p = (int32_t)a; }

FX_INLINE void vec_load_fours(const double *table, ptrdiff_t step, const int32_t *row, vec out[4])
{
    for (int k = 0; k < 4; k++)
        out[k] = table[step * row[0] + k];
}

#include "split_quad.h"
