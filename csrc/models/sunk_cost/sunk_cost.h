/* The kernels of the sunk-cost model of exporting. docs/sunk_cost.md states the model.
 * Arrays are row-major and do not overlap.
 * Reference implementations: tests/models/sunk_cost/reference.py. */
#ifndef FX_SUNK_COST_H
#define FX_SUNK_COST_H

#include "kernel.h"

typedef struct {
    double sunk, fixed, exit, stay_sd, entry_sd, discount;
} fx_costs;

/* What is known of a plant's status in the year before. */
enum { FX_WAS_OUT, FX_WAS_IN, FX_STATIONARY, FX_PROBIT };

/* A score is a derivative of a log-likelihood. Those from FX_LEVEL to FX_ENTRY_SD are also a
 * table's columns. FX_MEAN is in a row's mean log profit, with the future held; FX_LEVEL is in
 * the mean that the plant expects to keep. The last four come from the law of the components. */
enum {
    FX_MEAN, FX_LEVEL, FX_EFFECT, FX_RHO_1, FX_RHO_2, FX_SD_1, FX_SD_2, FX_SUNK, FX_FIXED,
    FX_STAY_SD, FX_ENTRY_SD, FX_FIRST_CONSTANT, FX_FIRST_1, FX_FIRST_2, FX_CHOICE_SCORES,
    FX_LAW_RHO_1 = FX_CHOICE_SCORES, FX_LAW_RHO_2, FX_LAW_VARIANCE_1, FX_LAW_VARIANCE_2, FX_SCORES,
    FX_COLUMNS = 12, FX_LINE_NODES = 16
};

/* A function of the two components in each cell (a year and a type of plant), as coefficients of
 * cubic B-splines. It is constant beyond the second and the last but one node of an axis. */
typedef struct {
    const double *windows; /* cells x n1 x n2 x 4: the coefficients at nodes k - 1 to k + 2 */
    const double *columns; /* cells x n1 x n2 x FX_COLUMNS: those of its derivatives; or NULL */
} fx_table;

typedef struct {
    fx_costs costs;
    double probit[3];
    ptrdiff_t n1, n2;
    double first1, step1, first2, step2;
    const double *mean; /* by cell: mean log profit */
    fx_table future;    /* the discounted gain from being an exporter next year */
    fx_table before;    /* the long-run probability of having exported last year */
} fx_choices;

/* Histories of consecutive years. History h has the rows from bounds[2h] up to bounds[2h + 1]. */
typedef struct {
    ptrdiff_t count, longest;
    const ptrdiff_t *bounds;
    const ptrdiff_t *cell, *past; /* by row */
    const double *log_profit;     /* by row: NaN without exports */
} fx_histories;

/* Where a likelihood goes. Without scores, only loglik is written. Both start at zero. */
typedef struct {
    double *loglik;     /* by history */
    double *scores;     /* histories x FX_SCORES, or NULL */
    double *row_scores; /* rows x 4: in FX_MEAN, FX_LEVEL, and a path's two centres */
} fx_likelihood;

/* c = a b, with a of m x k and b of k x n. If spans is not NULL, columns 8j to 8j + 7 of b are
 * zero outside the rows from spans[2j] up to spans[2j + 1]. */
FX_DECLARE(void, fx_sunk_product, (ptrdiff_t m, ptrdiff_t k, ptrdiff_t n, const double *a,
                                   const double *b, const ptrdiff_t *spans, double *c))
#define fx_sunk_product FX_KERNEL(fx_sunk_product)

/* From the gain D at each state, the value of incumbency W. If details is not NULL it gets four
 * rows: the probabilities of staying and of entering, and the normal density at each index. */
FX_DECLARE(void, fx_sunk_incumbency, (const fx_costs *costs, ptrdiff_t count, const double *profit,
                                      const double *gain, double *value, double *details))
#define fx_sunk_incumbency FX_KERNEL(fx_sunk_incumbency)

/* Repeat y = slope * E[y] + shift on each of the rows of y, or just y = E[y] if slope is NULL.
 * E is the Kronecker product of three square factors, the last of which comes transposed, with the
 * spans of fx_sunk_product. shift is shaped like y, and scratch holds two of its rows. */
FX_DECLARE(void, fx_sunk_sweep, (const ptrdiff_t shape[3], const double *const factors[3],
                                 const ptrdiff_t *spans, const double *slope, const double *shift,
                                 ptrdiff_t rows, ptrdiff_t steps, double *y, double *scratch))
#define fx_sunk_sweep FX_KERNEL(fx_sunk_sweep)

/* Turn values (outer x n x inner) into natural B-spline coefficients along the middle axis.
 * scratch holds n numbers. */
FX_DECLARE(void, fx_sunk_spline, (ptrdiff_t outer, ptrdiff_t n, ptrdiff_t inner, double *values,
                                  double *scratch))
#define fx_sunk_spline FX_KERNEL(fx_sunk_spline)

/* One choice's probability at each of some points of one cell, at least 1e-100. If scores is not
 * NULL, its row j, which starts at j * stride, gets score j. With on_nodes the table is no spline
 * in x1, and each x1 must be one of its nodes. */
FX_DECLARE(void, fx_sunk_points, (const fx_choices *choices, ptrdiff_t cell, ptrdiff_t past,
                                  int exports, int on_nodes, ptrdiff_t count, const double *x1,
                                  const double *x2, double *probability, double *scores,
                                  ptrdiff_t stride))
#define fx_sunk_points FX_KERNEL(fx_sunk_points)

/* The quadrature's nodes are the tables' in x1, and x2 in a year without exports. */
typedef struct {
    double rho1, rho2, variance1, variance2;
    ptrdiff_t n2; /* a multiple of 8 */
    double first2, step2;
    const ptrdiff_t *slot; /* by row without exports: its place in staying_out */
    /* slots x (1 + FX_CHOICE_SCORES) x n1 x n2: fx_sunk_points' probability and scores; without
     * scores, slots x n1 x n2. A slot may stand for a run of years (see quadrature.py). */
    const double *staying_out;
} fx_quadrature;

/* Each history's likelihood, by a filter over the nodes, with its exact scores by a backward pass.
 * If last is not NULL (histories x n1 x n2, zero at first) it gets the filtered distribution in the
 * last year: in its first n1 numbers for an exporter. Returns 0, or 1 if memory ran out. */
FX_DECLARE(int, fx_sunk_filter, (const fx_choices *choices, const fx_quadrature *nodes,
                                 const fx_histories *histories, const fx_likelihood *out,
                                 double *last, fx_runner *runner))
#define fx_sunk_filter FX_KERNEL(fx_sunk_filter)

/* A history of T years has the paths centre +- root * normals, where entry 2t + k of a path is
 * component k in year t. */
typedef struct {
    ptrdiff_t pairs;
    const double *centre;   /* rows x 2 */
    const double *normals;  /* 2 rows x pairs */
    const double *roots;    /* 5 x 2T x 2T each: a root, and its derivatives in the law */
    const ptrdiff_t *place; /* by history: where its root starts */
    /* Chebyshev's nodes in (-1, 1), and the matrix from values there to a polynomial's powers. */
    const double *line_nodes, *to_powers;
} fx_paths;

/* The log of the mean over paths of each history's probability of its choices, with exact scores.
 * Returns 0, or 1 if memory ran out. */
FX_DECLARE(int, fx_sunk_paths, (const fx_choices *choices, const fx_paths *paths,
                                const fx_histories *histories, const fx_likelihood *out,
                                fx_runner *runner))
#define fx_sunk_paths FX_KERNEL(fx_sunk_paths)

#endif
