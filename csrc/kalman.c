#include <stdlib.h>

#include "kalman_steps.h"

#define SMALL 4           /* up to this many states, the count is fixed at compile time */
#define BLOCK 32768       /* vec operations in a block, roughly */
#define PATIENCE 1048576  /* and between looks for an interrupt, where one group needs more */
#define WORKING(n) (3 * (n) * (n) + 4 * (n)) /* a mean, a covariance and spare room */

/* A row is a series, or one replicate of a series. A group is LANES rows. */
typedef struct {
    const fx_state_space *model;
    const fx_shocks *shocks;
    ptrdiff_t rows, rows_per_block, period_cost;
    int smooth, out_of_memory;
    double *mean, *cov, *loglik;
    fx_runner *runner;
} kalman_job;

/* One group's history, each part by period. */
typedef struct {
    vec *y, *mean, *cov, *kept, *mixing, *draws, *working;
    ptrdiff_t mixing_size, work_done;
    ptrdiff_t first_series, last_series; /* those whose gains are in kept */
} history;

static void *allocate(const kalman_job *job, history *h)
{
    const fx_state_space *model = job->model;
    const ptrdiff_t n = model->states, p = model->observed, periods = model->periods;
    *h = (history){.mixing_size = model->correlated ? p * p : 0, .first_series = -1};
    const ptrdiff_t width = job->shocks ? job->shocks->width : 0;
    const ptrdiff_t per_period = p + n + n * n + p * KEPT(n) + h->mixing_size + width;
    char *memory = malloc((size_t)(periods * per_period + WORKING(n)) * sizeof(vec) + 64);
    if (!memory)
        return NULL;
    h->y = (vec *)(memory + 64 - (uintptr_t)memory % 64);
    h->mean = h->y + periods * p;
    h->cov = h->mean + periods * n;
    h->kept = h->cov + periods * n * n;
    h->mixing = h->kept + periods * p * KEPT(n);
    h->draws = h->mixing + periods * h->mixing_size;
    h->working = h->draws + periods * width;
    return memory;
}

/* Count one period's work, and return whether the user has interrupted. */
FX_INLINE int interrupted(const kalman_job *job, history *h)
{
    if ((h->work_done += job->period_cost) < PATIENCE)
        return 0;
    h->work_done = 0;
    return fx_interrupted(job->runner);
}

/* Lane l gets row (first + l) / repeats of an array. Lanes past the job's end repeat its last. */
static void to_lanes(const kalman_job *job, const double *array, ptrdiff_t length, ptrdiff_t first,
                     ptrdiff_t repeats, vec *lanes)
{
    const double *rows[LANES];
    EACH(l, LANES) {
        const ptrdiff_t row = fx_min(first + l, job->rows - 1);
        rows[l] = array + length * (repeats > 1 ? row / repeats : row);
    }
    EACH(i, length) EACH(l, LANES) ((double *)(lanes + i))[l] = rows[l][i];
}

static void from_lanes(const kalman_job *job, const vec *lanes, ptrdiff_t length, ptrdiff_t first,
                       double *array)
{
    EACH(l, fx_min(LANES, job->rows - first))
        EACH(i, length) array[(first + l) * length + i] = ((const double *)(lanes + i))[l];
}

/* The filter. Without find_gains it leaves the covariances alone, and uses the gains in h. */
FX_INLINE evidence forward(const kalman_job *job, history *h, int find_gains, vec *working,
                           ptrdiff_t n)
{
    const fx_state_space model = *job->model;
    const ptrdiff_t p = model.observed;
    vec *mean = working, *cov = mean + n, *spare = cov + n * n;
    evidence sum = {vec_zero(), vec_zero(), vec_set(1.0), vec_zero()};
    EACH(i, n) mean[i] = vec_set(model.initial_mean[i]);
    EACH(i, n * n) cov[i] = vec_set(model.initial_cov[i]);
    for (ptrdiff_t t = 0; t < model.periods && !interrupted(job, h); t++) {
        vec *y = h->y + t * p, *kept = h->kept + t * p * KEPT(n);
        vec *mixing = h->mixing + t * h->mixing_size;
        if (find_gains) {
            update_cov(&model, t, y, kept, mixing, cov, &sum, spare, n);
            clip_variances(cov, n);
            EACH(i, n * n) h->cov[t * n * n + i] = cov[i];
            move_matrix(model.transition, n, 1, model.state_cov, cov, spare, n);
        }
        update_mean(&model, y, kept, mixing, mean, &sum, n);
        EACH(i, n) h->mean[t * n + i] = mean[i];
        move_vector(model.transition, n, 1, mean, spare, n);
    }
    return sum;
}

/* Turn the filtered means in h into smoothed ones, and the covariances too if asked. */
FX_INLINE void backward(const kalman_job *job, history *h, int with_cov, vec *working, ptrdiff_t n)
{
    const double *transition = job->model->transition;
    const ptrdiff_t p = job->model->observed;
    vec *score = working, *information = score + n, *spare = information + n * n;
    EACH(i, n + n * n) working[i] = vec_zero();
    for (ptrdiff_t t = job->model->periods - 2; t >= 0 && !interrupted(job, h); t--) {
        const vec *next = h->kept + (t + 1) * p * KEPT(n);
        vec *mean = h->mean + t * n, *cov = h->cov + t * n * n;
        add_to_score(next, p, score, n);
        move_vector(transition, 1, n, score, spare, n);
        EACH(i, n) mean[i] = vec_add(mean[i], dot(cov + i * n, score, n));
        if (with_cov) {
            add_to_information(next, p, information, spare, n);
            move_matrix(transition, 1, n, NULL, information, spare, n);
            smooth_cov(cov, information, spare, n);
            clip_variances(cov, n);
        }
    }
}

FX_INLINE void find_moments(const kalman_job *job, history *h, ptrdiff_t first, vec *working,
                            ptrdiff_t n)
{
    const ptrdiff_t periods = job->model->periods;
    to_lanes(job, job->model->y, periods * job->model->observed, first, 1, h->y);
    const evidence sum = forward(job, h, 1, working, n);
    vec_put(job->loglik + first, log_likelihood(&sum), job->rows - first);
    if (job->smooth)
        backward(job, h, 1, working, n);
    from_lanes(job, h->mean, periods * n, first, job->mean);
    from_lanes(job, h->cov, periods * n * n, first, job->cov);
}

/* Turn the draws into a path of the model with a zero mean, and take its observations from y. */
FX_INLINE void subtract_path(const kalman_job *job, history *h, vec *working, ptrdiff_t n)
{
    const fx_state_space *model = job->model;
    const fx_shocks *shocks = job->shocks;
    const ptrdiff_t p = model->observed;
    vec *state = working;
    EACH(i, n) state[i] = vec_zero();
    for (ptrdiff_t t = 0; t < model->periods && !interrupted(job, h); t++) {
        const double *root = t ? shocks->state_root : shocks->initial_root;
        vec *draws = h->draws + t * shocks->width, *y = h->y + t * p;
        move_vector(model->transition, n, 1, state, state + n, n);
        EACH(i, n) state[i] = vec_add(state[i], shared_dot(root + i * n, 1, draws, n));
        EACH(i, n) draws[i] = state[i];
        EACH(i, p) y[i] = vec_sub(y[i], shared_dot(model->design + i * n, 1, state, n));
        if (shocks->width > n)
            EACH(i, p) y[i] = vec_sub(y[i], shared_dot(shocks->obs_root + i * p, 1, draws + n, p));
    }
}

/* A draw given the data is a free path plus the smoothed mean given the data less that path's. */
FX_INLINE void find_paths(const kalman_job *job, history *h, ptrdiff_t first, vec *working,
                          ptrdiff_t n)
{
    const ptrdiff_t periods = job->model->periods, replicates = job->shocks->replicates;
    const ptrdiff_t width = job->shocks->width, series = first / replicates;
    const int same = h->first_series == series && h->last_series == series &&
                     (first + LANES - 1) / replicates == series;
    h->first_series = series, h->last_series = (first + LANES - 1) / replicates;
    to_lanes(job, job->model->y, periods * job->model->observed, first, replicates, h->y);
    to_lanes(job, job->shocks->draws, periods * width, first, 1, h->draws);
    subtract_path(job, h, working, n);
    const vec squares = forward(job, h, !same, working, n).squares;
    const vec_mask possible = vec_less(squares, vec_set(INFINITY));
    backward(job, h, 0, working, n);
    EACH(t, periods) EACH(i, n) {
        const vec state = vec_add(h->mean[t * n + i], h->draws[t * width + i]);
        h->mean[t * n + i] = vec_select(possible, state, vec_set(NAN));
    }
    from_lanes(job, h->mean, periods * n, first, job->mean);
}

typedef void (*group_task)(const kalman_job *job, history *h, ptrdiff_t first);

#define FIXED_SIZE(task, n)                                                                      \
    static void task##_##n(const kalman_job *job, history *h, ptrdiff_t first)                   \
    {                                                                                            \
        vec working[WORKING(n)];                                                                 \
        task(job, h, first, working, n);                                                         \
    }

/* Defines a table of the task for any number of states, and then for 1 to SMALL. */
#define BY_SIZE(task)                                                                            \
    static void task##_any(const kalman_job *job, history *h, ptrdiff_t first)                   \
    {                                                                                            \
        task(job, h, first, h->working, job->model->states);                                     \
    }                                                                                            \
    FIXED_SIZE(task, 1) FIXED_SIZE(task, 2) FIXED_SIZE(task, 3) FIXED_SIZE(task, 4)              \
    static const group_task task##_by_size[SMALL + 1] = {task##_any, task##_1, task##_2,         \
                                                         task##_3, task##_4};
BY_SIZE(find_moments)
BY_SIZE(find_paths)

static void kalman_block(void *data, ptrdiff_t block)
{
    kalman_job *job = data;
    const ptrdiff_t size = job->model->states <= SMALL ? job->model->states : 0;
    const group_task task = (job->shocks ? find_paths_by_size : find_moments_by_size)[size];
    const ptrdiff_t end = fx_min(job->rows, (block + 1) * job->rows_per_block);
    history h;
    void *memory = allocate(job, &h);
    if (!memory) {
        job->out_of_memory = 1;
        return;
    }
    for (ptrdiff_t first = block * job->rows_per_block; first < end; first += LANES)
        if (!job->runner || !job->runner->stopped)
            task(job, &h, first);
    free(memory);
}

static int run(kalman_job *job)
{
    const ptrdiff_t n = job->model->states, p = job->model->observed;
    job->period_cost = 20 + 2 * n * n * (n + 2 * p) + job->model->correlated * p * p * (p + n);
    job->rows_per_block = LANES * fx_blocks(BLOCK, 2 * job->model->periods * job->period_cost);
    fx_run(job->runner, kalman_block, job, fx_blocks(job->rows, job->rows_per_block));
    return job->out_of_memory;
}

int fx_kalman(const fx_state_space *model, int smooth, double *mean, double *cov, double *loglik,
              fx_runner *runner)
{
    kalman_job job = {.model = model, .rows = model->series, .smooth = smooth, .mean = mean,
                      .cov = cov, .loglik = loglik, .runner = runner};
    return run(&job);
}

int fx_kalman_simulate(const fx_state_space *model, const fx_shocks *shocks, double *paths,
                       fx_runner *runner)
{
    kalman_job job = {.model = model, .shocks = shocks, .mean = paths, .runner = runner,
                      .rows = model->series * shocks->replicates};
    return run(&job);
}
