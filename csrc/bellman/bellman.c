/* Both fixed points are value = T(value), and Newton's method finds them. T is always applied in
 * full precision, so the answer has that precision however inexact the corrections are. */
#include "bellman.h"

#include <float.h>
#include <math.h>

#include "bicgstab.h"
#include "simd/vector.h"

#define BLOCK FX_KRYLOV_BLOCK

typedef struct {
    fx_krylov krylov;
    const fx_settings *settings;
    const fx_choices *choices; /* for the Bellman operator; NULL for a fixed policy's */
    const double *flow;
    double *value, *prob;
    fx_report report;
    double tol;
} fixed_point;

/* Store the residual, T(value) - value. Leave the block's largest residual and value. */
static void evaluate_block(void *data, ptrdiff_t block)
{
    const fixed_point *f = data;
    const fx_krylov *k = &f->krylov;
    const ptrdiff_t n = k->problem->n_states, first = block * BLOCK;
    const ptrdiff_t last = fx_min(n, first + BLOCK);
    const double *value = f->value;
    double *residual = k->basis;
    if (f->choices)
        fx_logit_range(f->choices, first, last, residual, f->prob, n);
    else
        fx_krylov_combine(k, first, last, f->flow, residual);

    vec largest = vec_zero(), level = vec_zero(), not_finite = vec_zero();
    FX_EACH_VEC(s, left, first, last, {
        vec now = vec_get(value + s, left), change = vec_sub(vec_get(residual + s, left), now);
        vec_put(residual + s, change, left);
        largest = vec_max(largest, vec_abs(change));
        level = vec_max(level, vec_abs(now));
        not_finite = vec_add(not_finite, vec_sub(change, change)); /* zero, or NaN */
    })
    k->partial[2 * block] = vec_largest(largest) + vec_sum(not_finite);
    k->partial[2 * block + 1] = vec_largest(level);
}

/* Apply T, update the report, and return whether there is reason to go on. */
static int evaluate(fixed_point *f)
{
    fx_krylov *k = &f->krylov;
    fx_krylov_expect(k, f->value);
    fx_run(k->runner, evaluate_block, f, k->blocks);
    if (f->choices)
        k->factored_for_prob = 0;
    double largest = 0, level = f->choices ? 1.0 : DBL_MIN; /* a log's error is absolute */
    for (const double *sums = k->partial; sums < k->partial + 2 * k->blocks; sums += 2) {
        largest = sums[0] > largest || isnan(sums[0]) ? sums[0] : largest;
        level = fmax(level, sums[1]);
    }
    f->tol = fmax(f->settings->tol, 16 * DBL_EPSILON * level);
    f->report.residual = largest;
    f->report.converged = largest <= f->tol;
    return largest > f->tol && f->report.steps < f->settings->max_steps &&
           !(k->runner && k->runner->stopped);
}

static void contract_block(void *data, ptrdiff_t block)
{
    const fixed_point *f = data;
    const ptrdiff_t first = block * BLOCK, left = f->krylov.problem->n_states - first;
    fx_add_scaled(f->value + first, 1.0, f->krylov.basis + first, fx_min(BLOCK, left));
}

/* Plain contraction: value = T(value). */
static void contract(fixed_point *f)
{
    fx_run(f->krylov.runner, contract_block, f, f->krylov.blocks);
}

/* Each Newton step is solved only as well as the next can use (Eisenstat and Walker 1996): by
 * BiCGStab for as long as that makes progress, and otherwise by a cycle of GMRES. Where that
 * stalls too, plain contraction takes over for a while. */
static fx_report iterate(fixed_point *f)
{
    fx_krylov *k = &f->krylov;
    ptrdiff_t sweeps = k->depth, best_step = 0;
    int single = k->problem->single[0] != NULL;
    double previous = 0, best = INFINITY, loosest = single ? 0.3 : 0.1;
    k->runner = f->settings->runner;
    for (; evaluate(f) && !fx_interrupted(k->runner); f->report.steps++) {
        double size = f->report.residual, goal = 1e-8; /* as far as one cycle can see */
        if (size < best || f->report.steps == 1) {     /* step one often raises it */
            best = size;
            best_step = f->report.steps;
        } else if (f->report.steps > best_step + f->settings->patience) {
            break;
        } else {
            loosest = fmax(0.3 * loosest, goal);
            single = single && f->report.steps < best_step + 8; /* near one, it can rise a while */
        }
        if (f->choices) /* BiCGStab does best in short runs */
            goal = fmin(loosest, fmax(goal, previous ? pow(size / previous, single ? 1.5 : 2) : 1));
        previous = size;
        goal = fmax(goal, 0.25 * f->tol / size);
        single = single && fx_bicgstab(k, size, goal, f->value) < 1;
        if (!single && fx_krylov_cycle(k, size, goal, f->value) > 0.9) {
            for (ptrdiff_t i = 0; i < sweeps && evaluate(f); i++)
                contract(f);
            sweeps = fx_min(2 * sweeps, 1024);
        }
    }
    if (f->report.converged)
        contract(f); /* makes the value the log-sum-exp behind prob */
    f->report.products = k->products;
    return f->report;
}

fx_report fx_solve_bellman(const fx_problem *problem, const double *const *payoff,
                           const fx_settings *settings, double *value, double *prob)
{
    fx_choices choices;
    fixed_point f = {.krylov.prob = prob, .settings = settings, .choices = &choices,
                     .value = value, .prob = prob};
    fx_krylov_layout(&f.krylov, problem, settings->depth, settings->memory);
    choices.count = problem->n_choices;
    choices.discount = problem->discount;
    for (ptrdiff_t j = 0; j < problem->n_choices; j++) {
        ptrdiff_t t = problem->leads_to[j];
        choices.payoff[j] = payoff[j];
        choices.future[j] = t < 0 ? NULL : f.krylov.expected + t * f.krylov.pitch;
    }
    return iterate(&f);
}

fx_report fx_value_policy(const fx_problem *problem, const double *prob, const double *flow,
                          const fx_settings *settings, int *factored, double *value)
{
    fixed_point f = {.krylov.prob = prob, .settings = settings, .flow = flow, .value = value};
    fx_krylov_layout(&f.krylov, problem, settings->depth, settings->memory);
    f.krylov.factored_for_prob = *factored;
    fx_report report = iterate(&f);
    *factored = f.krylov.factored_for_prob;
    return report;
}
