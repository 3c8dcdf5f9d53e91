/* AVX2 with FMA: four lanes. See vector.h for what each operation means. */
#include "avx_quad.h"

#define LANES 4
#define FX_REGISTERS 16

typedef __m256d vec;
typedef __m256d vec_mask;

#define vec_set _mm256_set1_pd
#define vec_load _mm256_loadu_pd
#define vec_store _mm256_storeu_pd
#define vec_add _mm256_add_pd
#define vec_sub _mm256_sub_pd
#define vec_mul _mm256_mul_pd
#define vec_div _mm256_div_pd
#define vec_fma _mm256_fmadd_pd
#define vec_max _mm256_max_pd
#define vec_min _mm256_min_pd
#define vec_less(a, b) _mm256_cmp_pd(a, b, _CMP_LT_OQ)
#define vec_select(mask, a, b) _mm256_blendv_pd(b, a, mask)
#define vec_sum quad_sum
#define vec_or _mm256_or_pd
#define vec_shift_up(a) _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(a), 52))
#define vec_shift_down(a) _mm256_castsi256_pd(_mm256_srli_epi64(_mm256_castpd_si256(a), 52))
#define vec_store_whole(p, a) _mm_storeu_si128((__m128i *)(p), _mm256_cvttpd_epi32(a))

FX_INLINE void vec_load_fours(const double *table, ptrdiff_t step, const int32_t *row, vec out[4])
{
    for (int k = 0; k < 4; k += 2) {
        vec two[2]; /* columns k and k + 1 of rows (0, 2) and (1, 3) */
        for (int i = 0; i < 2; i++)
            two[i] = _mm256_insertf128_pd(
                _mm256_castpd128_pd256(_mm_loadu_pd(table + step * row[i] + k)),
                _mm_loadu_pd(table + step * row[i + 2] + k), 1);
        out[k] = _mm256_unpacklo_pd(two[0], two[1]);
        out[k + 1] = _mm256_unpackhi_pd(two[0], two[1]);
    }
}
