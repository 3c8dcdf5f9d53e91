/* NEON, which every 64-bit Arm processor has: two lanes. See vector.h for each operation. */
#include <arm_neon.h>

#define LANES 2
#define FX_REGISTERS 32

typedef float64x2_t vec;
typedef uint64x2_t vec_mask;

#define vec_set vdupq_n_f64
#define vec_load vld1q_f64
#define vec_store vst1q_f64
#define vec_add vaddq_f64
#define vec_sub vsubq_f64
#define vec_mul vmulq_f64
#define vec_div vdivq_f64
#define vec_fma(a, b, c) vfmaq_f64(c, a, b)
#define vec_less vcltq_f64
#define vec_select vbslq_f64
#define vec_sum vaddvq_f64
#define vec_shift_up(a) vreinterpretq_f64_u64(vshlq_n_u64(vreinterpretq_u64_f64(a), 52))
#define vec_shift_down(a) vreinterpretq_f64_u64(vshrq_n_u64(vreinterpretq_u64_f64(a), 52))
#define vec_store_whole(p, a) vst1_s32(p, vmovn_s64(vcvtq_s64_f64(a)))

/* NEON's own maximum and minimum treat NaN differently. */
FX_INLINE vec vec_max(vec a, vec b) { return vec_select(vec_less(b, a), a, b); }
FX_INLINE vec vec_min(vec a, vec b) { return vec_select(vec_less(a, b), a, b); }

FX_INLINE vec vec_or(vec a, vec b)
{
    return vreinterpretq_f64_u64(vorrq_u64(vreinterpretq_u64_f64(a), vreinterpretq_u64_f64(b)));
}

FX_INLINE void vec_load_fours(const double *table, ptrdiff_t step, const int32_t *row, vec out[4])
{
    for (int k = 0; k < 4; k += 2) {
        vec first = vec_load(table + step * row[0] + k);
        vec second = vec_load(table + step * row[1] + k);
        out[k] = vzip1q_f64(first, second);
        out[k + 1] = vzip2q_f64(first, second);
    }
}

#include "split_quad.h"
