/* Factored transitions and the fixed points on them, against the full matrix. */
#include "bellman/bellman.h"
#include "check.h"

enum { AXES = 3, LAST = AXES - 1, NONE = -1 };

/* A grid, the axis that each factor is conditional on, and an order that puts that axis first. */
typedef struct {
    ptrdiff_t shape[AXES];
    int parent[AXES], order[AXES];
} layout;

typedef struct {
    fx_transition factored;
    fx_stage stages[AXES];
    const double *factors[AXES];
    double *full; /* [today][tomorrow] */
} chain;

static ptrdiff_t n_matrices(const layout *grid, int axis)
{
    return grid->parent[axis] == NONE ? 1 : grid->shape[grid->parent[axis]];
}

/* factor[parent's index][today][tomorrow], with rows that sum to one. */
static double *random_factor(const layout *grid, int axis)
{
    const ptrdiff_t n = grid->shape[axis], size = n_matrices(grid, axis) * n * n;
    double *factor = random_array(size, 0.01, 1);
    for (double *row = factor; row < factor + size; row += n) {
        double sum = 0;
        for (ptrdiff_t k = 0; k < n; k++)
            sum += row[k] = pow(row[k], 4);
        for (ptrdiff_t k = 0; k < n; k++)
            row[k] /= sum;
    }
    return factor;
}

/* Store a factor as transition.h asks. */
static fx_stage pack(const layout *grid, int axis, const double *factor)
{
    const ptrdiff_t n = grid->shape[axis], count = n_matrices(grid, axis);
    const int parent = grid->parent[axis];
    const ptrdiff_t size = n * n * (parent == LAST ? fx_blocks(count, FX_CHUNK) * FX_CHUNK : count);
    double *packed = random_array(size, 0, 0);
    for (ptrdiff_t at = 0; at < size; at++) {
        if (parent == LAST) {
            ptrdiff_t chunk = at / (n * n * FX_CHUNK), entry = at / FX_CHUNK % (n * n);
            ptrdiff_t index = fx_max(0, fx_min(chunk * FX_CHUNK, count - FX_CHUNK)) + at % FX_CHUNK;
            packed[at] = index < count ? factor[index * n * n + entry] : 0;
        } else {
            packed[at] = factor[axis == LAST ? at - at % (n * n) + at % n * n + at / n % n : at];
        }
    }
    fx_stage stage = {.axis = axis, .matrices = packed};
    if (parent != NONE)
        stage.given[parent] = parent == LAST ? 1 : n * n;
    return stage;
}

static void random_chain(const layout *grid, chain *c)
{
    const ptrdiff_t *shape = grid->shape, pitch[AXES] = {shape[1] * shape[2], shape[2], 1};
    const ptrdiff_t n = shape[0] * pitch[0];
    c->factored = (fx_transition){n, AXES, 1, {shape[0], shape[1], shape[2]}, c->stages};
    c->full = random_array(n * n, 1, 1);
    for (int step = 0; step < AXES; step++) {
        const int axis = grid->order[step], parent = grid->parent[axis];
        const double *factor = c->factors[axis] = random_factor(grid, axis);
        c->stages[step] = pack(grid, axis, factor);
        for (ptrdiff_t x = 0, size = shape[axis]; x < n; x++) {
            ptrdiff_t matrix = parent == NONE ? 0 : x / pitch[parent] % shape[parent];
            const double *row = factor + (matrix * size + x / pitch[axis] % size) * size;
            for (ptrdiff_t next = 0; next < n; next++)
                c->full[x * n + next] *= row[next / pitch[axis] % size];
        }
    }
}

static double expectation(const chain *c, ptrdiff_t x, const double *values)
{
    double sum = 0;
    for (ptrdiff_t next = 0, n = c->factored.n_states; next < n; next++)
        sum += c->full[x * n + next] * values[next];
    return sum;
}

void check_transitions(void)
{
    /* Sizes on both sides of every vector width, tile and chunk. */
    const ptrdiff_t shapes[][AXES] = {{1, 1, 1},  {2, 3, 1},  {7, 2, 3},  {3, 6, 5}, {5, 2, 8},
                                      {2, 11, 9}, {3, 2, 19}, {2, 2, 33}, {2, 13, 11}};
    const layout patterns[] = {
        {.parent = {NONE, NONE, NONE}, .order = {0, 1, 2}},
        {.parent = {NONE, 2, NONE}, .order = {0, 2, 1}}, /* the turnover model's */
        {.parent = {NONE, 0, 1}, .order = {0, 1, 2}},
        {.parent = {1, 2, NONE}, .order = {2, 1, 0}},
        {.parent = {2, NONE, NONE}, .order = {2, 0, 1}},
        {.parent = {NONE, NONE, 0}, .order = {1, 0, 2}},
    };
    for (int s = 0; s < COUNT(shapes); s++)
        for (int p = 0; p < COUNT(patterns); p++) {
            layout grid = patterns[p];
            for (int axis = 0; axis < AXES; axis++)
                grid.shape[axis] = shapes[s][axis];
            chain c;
            random_chain(&grid, &c);
            const ptrdiff_t n = c.factored.n_states;
            double *in = random_array(n, -1, 1), *out = random_array(n, 5, 6);
            fx_apply(&c.factored, in, out, random_array(2 * n, 5, 6), NULL);
            for (ptrdiff_t x = 0; x < n; x++)
                expect_near("transition", out[x], expectation(&c, x, in), 1e-14);
        }
}

/* A chain in single precision. Its only conditional factor is the middle one, given the last: its
 * axes are (0, 2, 1). */
static fx_single single_copy(const layout *grid, const chain *c)
{
    const ptrdiff_t *shape = grid->shape, lines = shape[0] * shape[2];
    const ptrdiff_t width = fx_blocks(shape[1], FX_SINGLE_CHUNK) * FX_SINGLE_CHUNK;
    int32_t *place = (int32_t *)random_array(lines, 0, 0);
    for (ptrdiff_t line = 0; line < lines; line++)
        place[line] = (int32_t)line;
    fx_single copy = {AXES, {shape[0], shape[2], shape[1]}, width, lines * width, shape[2], place};
    for (int step = 0; step < AXES; step++) {
        const int axis = grid->order[step];
        const ptrdiff_t n = shape[axis], count = n_matrices(grid, axis);
        const ptrdiff_t outer = step == LAST ? lines : 1, pitch = step == LAST ? width : n;
        float *matrices = (float *)random_array(fx_blocks(count * n * pitch, 2), 0, 0);
        int32_t *bands = (int32_t *)random_array(count * n, 0, 0);
        int32_t *which = (int32_t *)random_array(outer, 0, 0);
        for (ptrdiff_t at = 0; at < count * n * n; at++) {
            const ptrdiff_t m = at / (n * n), i = at / n % n, k = at % n;
            matrices[m * n * pitch + (step == LAST ? k * pitch + i : i * n + k)] =
                (float)c->factors[axis][at];
            bands[2 * (m * n + i) + 1] = (int32_t)n;
        }
        for (ptrdiff_t o = 0; o < outer; o++)
            which[o] = (int32_t)(o % count);
        copy.stages[step] = (fx_single_stage){matrices, bands, which, step == 1 ? shape[0] : 1};
    }
    return copy;
}

/* Solve a model of two choices, and value its policy. The full matrices must bear both out. */
static void fixed_point_case(double discount, int can_end, ptrdiff_t depth, ptrdiff_t run)
{
    const layout grid = {{3, 5, 9}, {NONE, 2, NONE}, {0, 2, 1}};
    chain chains[2];
    random_chain(&grid, &chains[0]);
    random_chain(&grid, &chains[1]);
    const ptrdiff_t n = chains[0].factored.n_states;
    fx_problem problem = {.n_states = n, .n_choices = 2, .n_transitions = 2 - can_end,
                          .discount = discount, .leads_to = {0, can_end ? NONE : 1},
                          .transitions = {&chains[0].factored, &chains[1].factored}};
    if (run) { /* groups by one axis; crude moves must not change the answer */
        const ptrdiff_t count = run == 1 ? 9 : run == 9 ? 5 : 3;
        const double weight = (double)count / n, move = 1.0 / count;
        problem.groups = (fx_groups){count, run, random_array(n, weight, weight),
                                     random_array(2 * count * count, move, move)};
    }
    const fx_single single[2] = {single_copy(&grid, &chains[0]), single_copy(&grid, &chains[1])};
    for (int t = 0; depth == 1 && t < problem.n_transitions; t++)
        problem.single[t] = &single[t]; /* GMRES of that depth could not stand in for them */
    fx_krylov krylov;
    fx_settings settings = {.tol = 1e-11, .max_steps = 1000, .patience = 1000, .depth = depth};
    settings.memory = random_array(fx_krylov_layout(&krylov, &problem, depth, NULL), NAN, NAN);
    const double *payoff[2] = {random_array(n, -2, 1), random_array(n, -1, 1)};
    const double *flow = random_array(n, -1, 1);
    double *value = random_array(n, 0, 0), *present = random_array(n, 0, 0);
    double *prob = random_array(2 * n, NAN, NAN);

    fx_report solved = fx_solve_bellman(&problem, payoff, &settings, value, prob);
    int factored = 0;
    fx_report valued = fx_value_policy(&problem, prob, flow, &settings, &factored, present);
    expect_near("Bellman equation converged", solved.converged, 1, 0);
    expect_near("policy's value converged", valued.converged, 1, 0);
    if (depth == 1)
        expect_near("single-precision copies need few steps", valued.steps <= 4, 1, 0);
    for (ptrdiff_t x = 0; x < n; x++) {
        double sum = 0, future = 0;
        for (int j = 0; j < 2; j++) {
            double weight = problem.leads_to[j] == NONE ? 0 : discount;
            double worth = payoff[j][x] + weight * expectation(&chains[j], x, value);
            double probability = exp(worth - value[x]);
            expect_near("choice probability", prob[j * n + x], probability, 1e-10);
            sum += probability;
            future += weight * prob[j * n + x] * expectation(&chains[j], x, present);
        }
        expect_near("Bellman residual", log(sum), 0, 1e-10);
        expect_near("policy's value", present[x], flow[x] + future, 1e-10);
    }
}

void check_fixed_points(void)
{
    const double discounts[] = {0, 0.95, 0.9999};
    const ptrdiff_t runs[] = {0, 1, 9, 45};
    for (int d = 0; d < COUNT(discounts); d++)
        for (int can_end = 0; can_end < 2; can_end++) {
            fixed_point_case(discounts[d], can_end, 7, 1);
            fixed_point_case(discounts[d], can_end, 7, 45);
            fixed_point_case(discounts[d], can_end, 40, 0);
            for (int r = 0; discounts[d] < 0.99 && r < COUNT(runs); r++)
                fixed_point_case(discounts[d], can_end, 1, runs[r]);
        }
}
