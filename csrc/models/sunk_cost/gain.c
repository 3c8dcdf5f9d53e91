/* The steps of the plant's dynamic problem, and the splines of its solution. */
#include "sunk_cost.h"
#include "simd/vector_normal.h"

/* E max(a + sd Z, 0) - max(a, 0), which is small where a is huge. */
FX_INLINE vec premium(vec a, double sd, vec *probability, vec *density)
{
    vec distance = vec_min(vec_set(30.0), vec_abs(vec_mul(a, vec_set(1 / sd))));
    *density = vec_normal_density(distance);
    vec tail = vec_mul(*density, vec_mills_ratio(distance));
    *probability = vec_select(vec_less(a, vec_zero()), tail, vec_sub(vec_set(1.0), tail));
    return vec_mul(vec_set(sd), vec_sub(*density, vec_mul(distance, tail)));
}

void fx_sunk_incumbency(const fx_costs *costs, ptrdiff_t count, const double *profit,
                        const double *gain, double *value, double *details)
{
    const fx_costs c = *costs;
    const double gap = c.sunk + c.exit;
    FX_EACH_VEC(s, left, 0, count, {
        vec net = vec_add(vec_get(profit + s, left), vec_set(c.exit - c.fixed)), parts[4];
        vec stay = vec_fma(vec_set(c.discount), vec_get(gain + s, left), net);
        vec enter = vec_sub(stay, vec_set(gap));
        vec shocks = vec_sub(premium(stay, c.stay_sd, parts, parts + 2),
                             premium(enter, c.entry_sd, parts + 1, parts + 3));
        /* max(stay, 0) - max(stay - gap, 0), without the cancellation */
        vec kept = vec_min(vec_set(gap > 0 ? gap : 0), vec_max(vec_set(gap > 0 ? 0 : gap), stay));
        vec certain = gap > 0 ? kept : vec_sub(vec_set(gap), kept);
        vec_put(value + s, vec_add(vec_sub(certain, vec_set(c.exit)), shocks), left);
        for (int k = 0; details && k < 4; k++)
            vec_put(details + k * count + s, parts[k], left);
    })
}

void fx_sunk_sweep(const ptrdiff_t shape[3], const double *const factors[3], const ptrdiff_t *spans,
                   const double *slope, const double *shift, ptrdiff_t rows, ptrdiff_t steps,
                   double *y, double *scratch)
{
    const ptrdiff_t n0 = shape[0], n1 = shape[1], n2 = shape[2], plane = n1 * n2, size = n0 * plane;
    for (ptrdiff_t row = 0; row < rows; row++, y += size)
        for (ptrdiff_t step = 0; step < steps; step++) {
            fx_sunk_product(n0 * n1, n2, n2, y, factors[2], spans, scratch);
            for (ptrdiff_t i = 0; i < size; i += plane)
                fx_sunk_product(n1, n1, n2, factors[1], scratch + i, NULL, scratch + size + i);
            fx_sunk_product(n0, n0, plane, factors[0], scratch + size, NULL, y);
            if (slope)
                FX_EACH_VEC(s, left, 0, size, {
                    vec more = vec_get(shift + row * size + s, left);
                    vec_put(y + s, vec_fma(vec_get(slope + s, left), vec_get(y + s, left), more),
                            left);
                })
        }
}

/* Solves c[k - 1] + 4 c[k] + c[k + 1] = 6 v[k] by elimination, with c = v at both ends. Lines are
 * taken a few at a time, since each step of one waits for the step before. */
void fx_sunk_spline(ptrdiff_t outer, ptrdiff_t n, ptrdiff_t inner, double *values, double *pivot)
{
    for (ptrdiff_t k = 0; k < n; k++)
        pivot[k] = k ? 1 / (4 - pivot[k - 1]) : 0;
    for (ptrdiff_t first = 0; first < outer; first += 4) {
        const ptrdiff_t last = fx_min(first + 4, outer);
        for (ptrdiff_t k = 1; k < n - 1; k++)
            for (ptrdiff_t line = first; line < last; line++) {
                double *at = values + (line * n + k) * inner;
                for (ptrdiff_t i = 0; i < inner; i++)
                    at[i] = (6 * at[i] - at[i - inner]) * pivot[k];
            }
        for (ptrdiff_t k = n - 2; k > 0; k--)
            for (ptrdiff_t line = first; line < last; line++) {
                double *at = values + (line * n + k) * inner;
                for (ptrdiff_t i = 0; i < inner; i++)
                    at[i] -= pivot[k] * at[i + inner];
            }
    }
}
