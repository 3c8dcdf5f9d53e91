#include "probit.h"

#include "vector_normal.h"

void fx_probit_terms(const double *index, ptrdiff_t count, double *log_chance, double *hazard)
{
    FX_EACH_VEC(i, left, 0, count, {
        vec slope;
        vec value = vec_normal_log_cdf_and_slope(vec_get(index + i, left), &slope);
        vec_put(log_chance + i, value, left);
        vec_put(hazard + i, slope, left);
    })
}
