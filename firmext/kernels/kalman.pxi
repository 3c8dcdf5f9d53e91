# Wrappers for the Kalman filter and smoothers.

cdef extern from "kalman/kalman.h" nogil:
    ctypedef struct fx_state_space:
        ptrdiff_t series, periods, states, observed
        const double *y
        const double *transition
        const double *state_cov
        const double *design
        const double *obs_cov
        const double *initial_mean
        const double *initial_cov
        int correlated
        const double *negligible
    ctypedef struct fx_shocks:
        ptrdiff_t replicates, width
        const double *draws
        const double *initial_root
        const double *state_root
        const double *obs_root
    int fx_kalman(const fx_state_space *, int, double *, double *, double *, fx_runner *)
    int fx_kalman_simulate(const fx_state_space *, const fx_shocks *, double *, fx_runner *)


cdef fx_state_space read_state_space(model, const double[:, :, ::1] y) except *:
    """Point an fx_state_space into a StateSpace and its data."""
    cdef fx_state_space c
    cdef ptrdiff_t n = len(model.transition), p = y.shape[2]
    require(y.shape[0] > 0 and y.shape[1] > 0, "a series and a period")
    c.series, c.periods, c.states, c.observed = y.shape[0], y.shape[1], n, p
    c.transition = start(model.transition, (n, n))
    c.state_cov = start(model.state_cov, (n, n))
    c.design = start(model.design, (p, n))
    c.obs_cov = start(model.obs_cov, (p, p))
    c.initial_mean = address(model.initial_mean, n)
    c.initial_cov = start(model.initial_cov, (n, n))
    c.negligible = start(model.negligible, (2, p))
    c.y, c.correlated = &y[0, 0, 0], model.correlated
    return c


def kalman(model, const double[:, :, ::1] y not None, bint smooth):
    """Return the states' filtered or smoothed means and covariances, and the log-likelihoods."""
    cdef fx_state_space c = read_state_space(model, y)
    cdef Runner runner
    cdef int failed = 0
    shape = (c.series, c.periods, c.states)
    results = np.empty(shape), np.empty((*shape, c.states)), np.empty(c.series)
    cdef double[:, :, ::1] mean = results[0]
    cdef double[:, :, :, ::1] cov = results[1]
    cdef double[::1] loglik = results[2]
    with Runner() as runner, nogil:
        failed = fx_kalman(&c, smooth, &mean[0, 0, 0], &cov[0, 0, 0, 0], &loglik[0], &runner.c)
    if failed:
        raise MemoryError("The Kalman filter has no room for one series' history.")
    return results


def kalman_simulate(
    model, const double[:, :, ::1] y not None, const double[:, :, :, ::1] draws not None, roots
):
    """Return paths of the states. roots are those of initial_cov, state_cov and obs_cov."""
    cdef fx_state_space c = read_state_space(model, y)
    cdef fx_shocks shocks
    cdef Runner runner
    cdef int failed = 0
    shocks.replicates, shocks.width = draws.shape[1], draws.shape[3]
    require(draws.shape[0] == c.series and draws.shape[2] == c.periods and shocks.replicates > 0
            and shocks.width in (c.states, c.states + c.observed), "draws that fit the data")
    shocks.draws = &draws[0, 0, 0, 0]
    shocks.initial_root = start(roots[0], (c.states, c.states))
    shocks.state_root = start(roots[1], (c.states, c.states))
    shocks.obs_root = start(roots[2], (c.observed, c.observed))
    result = np.empty((c.series, shocks.replicates, c.periods, c.states))
    cdef double[:, :, :, ::1] paths = result
    with Runner() as runner, nogil:
        failed = fx_kalman_simulate(&c, &shocks, &paths[0, 0, 0, 0], &runner.c)
    if failed:
        raise MemoryError("The Kalman filter has no room for one series' history.")
    return result
