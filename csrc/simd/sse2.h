/* SSE2, which every x86-64 processor has: two lanes. See vector.h for each operation. */
#include <emmintrin.h>

#define LANES 2
#define FX_REGISTERS 16

typedef __m128d vec;
typedef __m128d vec_mask;

#define vec_set _mm_set1_pd
#define vec_load _mm_loadu_pd
#define vec_store _mm_storeu_pd
#define vec_add _mm_add_pd
#define vec_sub _mm_sub_pd
#define vec_mul _mm_mul_pd
#define vec_div _mm_div_pd
#define vec_fma(a, b, c) _mm_add_pd(_mm_mul_pd(a, b), c)
#define vec_max _mm_max_pd
#define vec_min _mm_min_pd
#define vec_less _mm_cmplt_pd
#define vec_or _mm_or_pd
#define vec_shift_up(a) _mm_castsi128_pd(_mm_slli_epi64(_mm_castpd_si128(a), 52))
#define vec_shift_down(a) _mm_castsi128_pd(_mm_srli_epi64(_mm_castpd_si128(a), 52))
#define vec_store_whole(p, a) _mm_storel_epi64((__m128i *)(p), _mm_cvttpd_epi32(a))

FX_INLINE vec vec_select(vec_mask mask, vec a, vec b)
{
    return _mm_or_pd(_mm_and_pd(mask, a), _mm_andnot_pd(mask, b));
}

FX_INLINE double vec_sum(vec a) { return _mm_cvtsd_f64(_mm_add_sd(a, _mm_unpackhi_pd(a, a))); }

FX_INLINE void vec_load_fours(const double *table, ptrdiff_t step, const int32_t *row, vec out[4])
{
    for (int k = 0; k < 4; k++)
        out[k] = _mm_set_pd(table[step * row[1] + k], table[step * row[0] + k]);
}

#include "split_quad.h"
