/* AVX-512 (F and DQ): eight lanes. See vector.h for what each operation means. */
#include "avx_quad.h"

#define LANES 8
#define FX_REGISTERS 32
#define FX_HAS_SCALE
#define FX_HAS_PARTS

typedef __m512d vec;
typedef __mmask8 vec_mask;

#define vec_set _mm512_set1_pd
#define vec_load _mm512_loadu_pd
#define vec_store _mm512_storeu_pd
#define vec_add _mm512_add_pd
#define vec_sub _mm512_sub_pd
#define vec_mul _mm512_mul_pd
#define vec_div _mm512_div_pd
#define vec_fma _mm512_fmadd_pd
#define vec_max _mm512_max_pd
#define vec_min _mm512_min_pd
#define vec_less(a, b) _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ)
#define vec_select(mask, a, b) _mm512_mask_blend_pd(mask, b, a)
#define vec_sum _mm512_reduce_add_pd
#define vec_scale _mm512_scalef_pd
#define vec_exponent _mm512_getexp_pd
#define vec_store_whole(p, a) _mm256_storeu_si256((__m256i *)(p), _mm512_cvttpd_epi32(a))
#define vec_load_part(p, count) _mm512_maskz_loadu_pd((__mmask8)((1u << (count)) - 1), p)
#define vec_store_part(p, a, count) _mm512_mask_storeu_pd(p, (__mmask8)((1u << (count)) - 1), a)

FX_INLINE void vec_load_fours(const double *table, ptrdiff_t step, const int32_t *row, vec out[4])
{
    vec two[4]; /* rows (0, 2), (1, 3), (4, 6), (5, 7) */
    for (int k = 0; k < 4; k++) {
        const int32_t *first = row + k / 2 * 4 + k % 2;
        two[k] = _mm512_insertf64x4(_mm512_castpd256_pd512(quad_load(table + step * first[0])),
                                    quad_load(table + step * first[2]), 1);
    }
    vec even_low = _mm512_unpacklo_pd(two[0], two[1]), odd_low = _mm512_unpackhi_pd(two[0], two[1]);
    vec even_top = _mm512_unpacklo_pd(two[2], two[3]), odd_top = _mm512_unpackhi_pd(two[2], two[3]);
    out[0] = _mm512_shuffle_f64x2(even_low, even_top, 0x88);
    out[1] = _mm512_shuffle_f64x2(odd_low, odd_top, 0x88);
    out[2] = _mm512_shuffle_f64x2(even_low, even_top, 0xdd);
    out[3] = _mm512_shuffle_f64x2(odd_low, odd_top, 0xdd);
}
