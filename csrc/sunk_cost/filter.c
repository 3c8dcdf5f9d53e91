/* The joint likelihood of profits and choices, by a filter over equally spaced nodes.
 *
 * In a year without exports the state is on a plane of n1 x n2 nodes (a, b). With exports, profit
 * reveals u = x1 + x2, and the state is on the line of n1 nodes (a, u - a). The forward pass gives
 * the likelihood. The backward pass gives the distribution of the states given the whole history,
 * under which the mean of the complete data's scores is the score (Fisher's identity).
 *
 * A step is one in x2 and one in x1. The first array that the forward pass makes, "halfway", is
 * kept for the backward pass. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "choice.h"

#define BLOCK 4 /* histories */

/* One component's transition density times its node spacing, from row to column. */
typedef struct {
    double *forward, *back; /* the matrix, and its transpose */
    double *cross;          /* the matrix times the product of its two nodes */
    ptrdiff_t *forward_spans, *back_spans;
} step_matrices;

typedef struct {
    fx_batch batch;
    const fx_choices *choices;
    const fx_quadrature *nodes;
    const fx_histories *histories;
    const fx_likelihood *out;
    double *last;
    ptrdiff_t n1, n2, plane, room; /* room holds a plane, or a step between lines */
    double *a, *b;                 /* the nodes */
    double *start1, *start2;       /* the stationary density at them, times their spacing */
    step_matrices one, two;
} filter;

typedef struct {
    int exports;
    double u, total;           /* total is the likelihood of this year, given those before */
    double *filtered, *halfway;
    double *line_chance;
    const double *chance;
    double square1, mean2, square2, cross1, cross2; /* smoothed; cross is with the year before */
} year;

/* scale * the normal density of a residual, floored. */
FX_INLINE vec density(vec residual, double variance, double scale)
{
    vec exponent = vec_mul(vec_mul(residual, residual), vec_set(-0.5 / variance));
    return vec_mul(vec_exp(vec_max(vec_set(-200.0), exponent)), vec_set(scale));
}

FX_INLINE double peak(double variance) { return 0.3989422804014327 / sqrt(variance); }

/* out = scale * the density of shift + slope * x */
static void densities(ptrdiff_t n, const double *x, double shift, double slope, double variance,
                      double scale, double *out)
{
    scale *= peak(variance);
    FX_EACH_VEC(i, left, 0, n, {
        vec residual = vec_fma(vec_set(slope), vec_get(x + i, left), vec_set(shift));
        vec_put(out + i, density(residual, variance, scale), left);
    })
}

static void find_spans(ptrdiff_t n, const double *matrix, ptrdiff_t *spans)
{
    for (ptrdiff_t group = 0; group < fx_blocks(n, 8); group++)
        spans[2 * group] = n, spans[2 * group + 1] = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = 0; j < n; j++)
            if (matrix[i * n + j] > 0) {
                spans[j / 8 * 2] = fx_min(spans[j / 8 * 2], i);
                spans[j / 8 * 2 + 1] = i + 1;
            }
}

static void fill_steps(step_matrices *m, ptrdiff_t n, const double *x, double rho, double variance,
                       double step, double least)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        densities(n, x, -rho * x[i], 1, variance, step, m->forward + i * n);
        for (ptrdiff_t j = 0; j < n; j++) {
            double *at = m->forward + i * n + j;
            m->back[j * n + i] = *at = *at > least ? *at : 0;
            m->cross[i * n + j] = *at * x[i] * x[j];
        }
    }
    find_spans(n, m->forward, m->forward_spans);
    find_spans(n, m->back, m->back_spans);
}

/* out = max(scale * x * y, FX_TINY), where y may be NULL for ones. Returns the unfloored sum. */
FX_INLINE double times(ptrdiff_t n, const double *x, const double *y, double scale, double *out)
{
    vec sum = vec_zero();
    FX_EACH_VEC(i, left, 0, n, {
        vec product = vec_mul(vec_get(x + i, left), vec_set(scale));
        product = y ? vec_mul(product, vec_get(y + i, left)) : product;
        sum = vec_add(sum, product);
        vec_put(out + i, vec_max(vec_set(FX_TINY), product), left);
    })
    return vec_sum(sum);
}

/* The density of the step in x2 from or to node i of a line, over the other year's nodes. */
static void line_step(const filter *f, const year *from, const year *to, ptrdiff_t i, double *out)
{
    const double rho = f->nodes->rho2, variance = f->nodes->variance2;
    if (!from->exports)
        densities(f->n2, f->b, to->u - f->a[i], -rho, variance, 1, out);
    else if (!to->exports)
        densities(f->n2, f->b, -rho * (from->u - f->a[i]), 1, variance, f->nodes->step2, out);
    else
        densities(f->n1, f->a, to->u - rho * (from->u - f->a[i]), -1, variance, 1, out);
}

/* Fill to->filtered with the density of this year's nodes, given the years before. */
static void predict(const filter *f, const year *from, year *to, double *spare)
{
    const ptrdiff_t n1 = f->n1, n2 = f->n2;
    if (from->exports && to->exports) {
        memset(to->filtered, 0, n1 * sizeof(double));
        for (ptrdiff_t i = 0; i < n1; i++) {
            double *row = to->halfway + i * n1;
            line_step(f, from, to, i, row);
            times(n1, row, f->one.forward + i * n1, 1, row);
            fx_add_scaled(to->filtered, from->filtered[i], row, n1);
        }
    } else if (to->exports) {
        fx_sunk_product(n1, n1, n2, f->one.back, from->filtered, NULL, spare);
        for (ptrdiff_t i = 0; i < n1; i++) {
            line_step(f, from, to, i, to->halfway + i * n2);
            to->filtered[i] = fx_dot(spare + i * n2, to->halfway + i * n2, n2);
        }
    } else {
        if (from->exports)
            for (ptrdiff_t i = 0; i < n1; i++) {
                line_step(f, from, to, i, to->halfway + i * n2);
                times(n2, to->halfway + i * n2, NULL, from->filtered[i], to->halfway + i * n2);
            }
        else
            fx_sunk_product(n1, n2, n2, from->filtered, f->two.forward, f->two.forward_spans,
                            to->halfway);
        fx_sunk_product(n1, n1, n2, f->one.back, to->halfway, NULL, to->filtered);
    }
}

static void predict_first(const filter *f, year *to)
{
    const fx_quadrature *q = f->nodes;
    if (to->exports) {
        densities(f->n1, f->a, to->u, -1, q->variance2 / (1 - q->rho2 * q->rho2), 1, to->filtered);
        times(f->n1, to->filtered, f->start1, 1, to->filtered);
    } else
        for (ptrdiff_t i = 0; i < f->n1; i++)
            times(f->n2, f->start2, NULL, f->start1[i], to->filtered + i * f->n2);
}

FX_INLINE void on_line(const filter *f, ptrdiff_t row, double u, ptrdiff_t i, fx_point *p)
{
    vec a = vec_get(f->a + i, f->n1 - i);
    evaluate(f->choices, event_of(f->histories, row), a, vec_sub(vec_set(u), a), 1, p);
}

/* Weigh the prediction by the chance of the year's choice. */
static void update(const filter *f, ptrdiff_t row, year *y)
{
    const ptrdiff_t size = y->exports ? f->n1 : f->plane;
    if (y->exports) {
        for (ptrdiff_t i = 0; i < f->n1; i += LANES) {
            fx_point p;
            on_line(f, row, y->u, i, &p);
            vec_put(y->line_chance + i, p.chance, f->n1 - i);
        }
        y->chance = y->line_chance;
    } else {
        const ptrdiff_t layers = f->out->scores ? 1 + FX_CHOICE_SCORES : 1;
        y->chance = f->nodes->staying_out + f->nodes->slot[row] * layers * f->plane;
    }
    y->total = fx_dot(y->filtered, y->chance, size);
    times(size, y->filtered, y->chance, 1 / y->total, y->filtered);
}

/* From the smoothed distribution of a year: its moments, and the scores of its choice. */
static void score_line(const filter *f, ptrdiff_t row, year *y, const double *mass, double *scores)
{
    vec first = vec_zero(), second = vec_zero(), pull = vec_zero();
    fx_tally tally;
    clear_tally(&tally);
    for (ptrdiff_t i = 0; i < f->n1; i += LANES) {
        const vec weight = vec_get(mass + i, f->n1 - i);
        fx_point p;
        on_line(f, row, y->u, i, &p);
        add_to_tally(&tally, f->choices, event_of(f->histories, row), &p, weight, 1);
        first = vec_fma(weight, p.x1, first), second = vec_fma(vec_mul(weight, p.x1), p.x1, second);
        pull = vec_fma(weight, p.slope2, pull);
    }
    tally.direct[FX_MEAN] = vec_sub(vec_zero(), pull); /* profit is known: a higher mean lowers x2 */
    post_tally(&tally, f->out->row_scores + 4 * row, scores);
    const double mean1 = vec_sum(first);
    y->square1 = vec_sum(second), y->mean2 = y->u - mean1;
    y->square2 = y->u * (y->u - 2 * mean1) + y->square1;
}

static void score_plane(const filter *f, ptrdiff_t row, year *y, const double *mass, double *scores)
{
    vec square1 = vec_zero(), mean2 = vec_zero(), square2 = vec_zero();
    for (ptrdiff_t j = 0; j < f->n2; j += LANES) {
        vec margin = vec_zero(), spread = vec_zero(), b = vec_load(f->b + j);
        for (ptrdiff_t i = 0; i < f->n1; i++) {
            vec here = vec_load(mass + i * f->n2 + j);
            margin = vec_add(margin, here);
            spread = vec_fma(here, vec_set(f->a[i] * f->a[i]), spread);
        }
        square1 = vec_add(square1, spread), mean2 = vec_fma(margin, b, mean2);
        square2 = vec_fma(vec_mul(margin, b), b, square2);
    }
    y->square1 = vec_sum(square1), y->mean2 = vec_sum(mean2), y->square2 = vec_sum(square2);
    const int probit = f->histories->past[row] == FX_PROBIT;
    const int low = probit ? FX_FIRST_CONSTANT : 0, high = probit ? FX_FIRST_2 : FX_ENTRY_SD;
    for (int j = low; j <= high; j++) {
        double *into = j <= FX_LEVEL ? f->out->row_scores + 4 * row : scores;
        into[j] += fx_dot(mass, y->chance + (1 + j) * f->plane, f->plane);
    }
}

/* The sum over a plane of x * y * b * (u - a): a cross moment in x2 between a line and a plane. */
static double line_cross(const filter *f, double u, const double *x, const double *y)
{
    vec total = vec_zero();
    for (ptrdiff_t i = 0; i < f->n1; i++, x += f->n2, y += f->n2) {
        vec sum = vec_zero();
        for (ptrdiff_t j = 0; j < f->n2; j += LANES)
            sum = vec_fma(vec_mul(vec_load(x + j), vec_load(y + j)), vec_load(f->b + j), sum);
        total = vec_fma(sum, vec_set(u - f->a[i]), total);
    }
    return vec_sum(total);
}

/* ahead holds the likelihood from this year on at its nodes, over that given the years before.
 * Replace it by last year's smoothed distribution over its filtered one, and find the cross
 * moments. work holds two rooms. */
static void step_back(const filter *f, const year *from, year *to, double *ahead, double *work)
{
    const ptrdiff_t n1 = f->n1, n2 = f->n2, plane = f->plane;
    double *middle = work, *spare = work + f->room;
    if (from->exports && to->exports) {
        double mean_from = 0, mean_to = 0;
        to->cross1 = 0;
        for (ptrdiff_t i = 0; i < n1; i++)
            spare[i] = ahead[i] * f->a[i];
        for (ptrdiff_t i = 0; i < n1; i++) {
            const double pulled = from->filtered[i] * fx_dot(to->halfway + i * n1, spare, n1);
            middle[i] = fx_dot(to->halfway + i * n1, ahead, n1);
            mean_from += from->filtered[i] * middle[i] * f->a[i], mean_to += pulled;
            to->cross1 += pulled * f->a[i];
        }
        to->cross2 = from->u * (to->u - mean_to) - to->u * mean_from + to->cross1;
        memcpy(ahead, middle, n1 * sizeof(double));
    } else if (to->exports) {
        for (ptrdiff_t i = 0; i < n1; i++)
            times(n2, to->halfway + i * n2, NULL, ahead[i], middle + i * n2);
        fx_sunk_product(n1, n1, n2, f->one.cross, middle, NULL, spare);
        to->cross1 = fx_dot(spare, from->filtered, plane);
        fx_sunk_product(n1, n1, n2, f->one.back, from->filtered, NULL, spare);
        to->cross2 = line_cross(f, to->u, spare, middle);
        fx_sunk_product(n1, n1, n2, f->one.forward, middle, NULL, ahead);
    } else {
        fx_sunk_product(n1, n1, n2, f->one.cross, ahead, NULL, spare);
        to->cross1 = fx_dot(spare, to->halfway, plane);
        fx_sunk_product(n1, n1, n2, f->one.forward, ahead, NULL, middle);
        if (from->exports) {
            to->cross2 = line_cross(f, from->u, to->halfway, middle);
            for (ptrdiff_t i = 0; i < n1; i++)
                ahead[i] = fx_dot(to->halfway + i * n2, middle + i * n2, n2) / from->filtered[i];
        } else {
            fx_sunk_product(n1, n2, n2, from->filtered, f->two.cross, f->two.forward_spans, spare);
            to->cross2 = fx_dot(spare, middle, plane);
            fx_sunk_product(n1, n2, n2, middle, f->two.back, f->two.back_spans, ahead);
        }
    }
}

/* Add the scores, in rho and the variance, of one component's normal density in one year. */
static void score_law(int is_first, double rho, double variance, double square, double cross,
                      double square_before, double *in_rho, double *in_variance)
{
    if (is_first) {
        const double left = 1 - rho * rho, excess = square * left / variance - 1;
        *in_rho += excess * rho / left, *in_variance += excess / (2 * variance);
    } else {
        const double residual = square - rho * (2 * cross - rho * square_before);
        *in_rho += (cross - rho * square_before) / variance;
        *in_variance += (residual / variance - 1) / (2 * variance);
    }
}

static void smooth(const filter *f, ptrdiff_t history, ptrdiff_t first, ptrdiff_t count,
                   year *years, double *work)
{
    const fx_quadrature *q = f->nodes;
    double *scores = f->out->scores + history * FX_SCORES, *ahead = work + 2 * f->room;
    for (ptrdiff_t i = 0; i < (years[count - 1].exports ? f->n1 : f->plane); i++)
        ahead[i] = 1;
    for (ptrdiff_t t = count - 1; t >= 0; t--) {
        year *y = years + t;
        const ptrdiff_t size = y->exports ? f->n1 : f->plane;
        times(size, y->filtered, ahead, 1, work);
        (y->exports ? score_line : score_plane)(f, first + t, y, work, scores);
        if (t > 0) {
            times(size, y->chance, ahead, 1 / y->total, ahead);
            step_back(f, y - 1, y, ahead, work);
        }
    }
    for (ptrdiff_t t = 0; t < count; t++) {
        const year *y = years + t, *before = t ? y - 1 : y;
        const double rho = q->rho2;
        score_law(!t, q->rho1, q->variance1, y->square1, y->cross1, before->square1,
                  scores + FX_LAW_RHO_1, scores + FX_LAW_VARIANCE_1);
        score_law(!t, rho, q->variance2, y->square2, y->cross2, before->square2,
                  scores + FX_LAW_RHO_2, scores + FX_LAW_VARIANCE_2);
        if (y->exports) {
            double pull = t ? y->mean2 - rho * before->mean2 : y->mean2 * (1 - rho * rho);
            pull -= t + 1 < count ? rho * (y[1].mean2 - rho * y->mean2) : 0;
            f->out->row_scores[4 * (first + t) + FX_MEAN] += pull / q->variance2;
        }
    }
}

static void filter_history(const filter *f, ptrdiff_t history, year *years, double *work)
{
    const fx_histories *h = f->histories;
    const ptrdiff_t first = h->bounds[2 * history], count = h->bounds[2 * history + 1] - first;
    double loglik = 0;
    for (ptrdiff_t t = 0; t < count; t++) {
        year *y = years + t;
        y->u = h->log_profit[first + t] - f->choices->mean[h->cell[first + t]];
        y->exports = !isnan(h->log_profit[first + t]);
        if (t)
            predict(f, y - 1, y, work);
        else
            predict_first(f, y);
        update(f, first + t, y);
        loglik += log(y->total);
    }
    f->out->loglik[history] = loglik;
    if (f->last)
        memcpy(f->last + history * f->plane, years[count - 1].filtered,
               (years[count - 1].exports ? f->n1 : f->plane) * sizeof(double));
    if (f->out->scores)
        smooth(f, history, first, count, years, work);
}

FX_INLINE double *on_cache_line(double *memory)
{
    return memory + (64 - (uintptr_t)memory % 64) / sizeof(double);
}

static void filter_block(void *shared, ptrdiff_t block)
{
    filter *f = shared;
    const ptrdiff_t longest = f->histories->longest, first = (f->batch.offset + block) * BLOCK;
    const ptrdiff_t each = 2 * f->room + 8 * fx_blocks(f->n1, 8);
    year *years = calloc(longest, sizeof(year));
    double *memory = malloc((longest * each + 3 * f->room + 8) * sizeof(double));
    if (years && memory) {
        double *next = on_cache_line(memory);
        for (year *y = years; y < years + longest; y++, next += each)
            y->filtered = next, y->halfway = next + f->room, y->line_chance = next + 2 * f->room;
        for (ptrdiff_t h = first; h < fx_min(first + BLOCK, f->histories->count); h++)
            filter_history(f, h, years, next);
    } else
        f->batch.failed = 1;
    free(years), free(memory);
}

/* Lay out one axis's matrices, nodes and stationary density, and return the memory after them. */
static double *prepare(step_matrices *m, double **x, double **start, ptrdiff_t n, double first,
                       double step, double rho, double variance, double least, double *memory)
{
    m->forward = memory, m->back = memory + n * n, m->cross = memory + 2 * n * n;
    *x = memory + 3 * n * n, *start = *x + n;
    for (ptrdiff_t i = 0; i < n; i++)
        (*x)[i] = first + i * step;
    densities(n, *x, 0, 1, variance / (1 - rho * rho), step, *start);
    fill_steps(m, n, *x, rho, variance, step, least);
    return *start + n;
}

int fx_sunk_filter(const fx_choices *c, const fx_quadrature *q, const fx_histories *histories,
                   const fx_likelihood *out, double *last, fx_runner *runner)
{
    const ptrdiff_t n1 = c->n1, n2 = q->n2, room = n1 * fx_max(n2, 8 * fx_blocks(n1, 8));
    const ptrdiff_t groups = 2 * fx_blocks(fx_max(n1, n2), 8);
    filter f = {{0, 0}, c, q, histories, out, last, n1, n2, n1 * n2, room};
    double *memory = malloc((n1 * (3 * n1 + 2) + n2 * (3 * n2 + 2) + 8) * sizeof(double));
    ptrdiff_t *spans = malloc(4 * groups * sizeof(ptrdiff_t));
    int failed = !memory || !spans;
    if (!failed) {
        f.one.forward_spans = spans, f.one.back_spans = spans + groups;
        f.two.forward_spans = spans + 2 * groups, f.two.back_spans = spans + 3 * groups;
        double *next = prepare(&f.two, &f.b, &f.start2, n2, q->first2, q->step2, q->rho2,
                               q->variance2, 1e-20, on_cache_line(memory));
        prepare(&f.one, &f.a, &f.start1, n1, c->first1, c->step1, q->rho1, q->variance1, 0, next);
        const double work = 3.0 * BLOCK * histories->longest * room * (n1 + n2 + 50);
        failed = run_in_batches(runner, filter_block, &f.batch, fx_blocks(histories->count, BLOCK),
                                work);
    }
    free(memory), free(spans);
    return failed;
}
