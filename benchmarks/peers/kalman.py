"""A Kalman smoother in numba, written out in scalars for two states and one observation."""

import numba
import numpy as np


@numba.njit(fastmath={"contract", "reassoc", "arcp", "nsz"}, error_model="numpy")
def smooth(y, transition, state_cov, design, obs_cov, initial_mean, initial_cov):
    """The same recursions as ours, with no inverse, no branch and one log a series."""
    series, periods, _ = y.shape
    mean, cov = np.empty((series, periods, 2)), np.empty((series, periods, 2, 2))
    loglik, kept = np.empty(series), np.empty((periods, 9))
    t00, t01, t10, t11 = transition[0, 0], transition[0, 1], transition[1, 0], transition[1, 1]
    q00, q01, q11 = state_cov[0, 0], state_cov[0, 1], state_cov[1, 1]
    z0, z1, noise = design[0, 0], design[0, 1], obs_cov[0, 0]
    for i in range(series):
        a0, a1 = initial_mean[0], initial_mean[1]
        p00, p01, p11 = initial_cov[0, 0], initial_cov[0, 1], initial_cov[1, 1]
        total, product = 0.0, 1.0
        for t in range(periods):
            seen = np.float64(y[i, t, 0] == y[i, t, 0])
            m0, m1 = p00 * z0 + p01 * z1, p01 * z0 + p11 * z1
            variance = m0 * z0 + m1 * z1 + noise
            precision = seen / variance
            error = np.fmax(y[i, t, 0], -1e100) * seen - z0 * a0 - z1 * a1
            k0, k1 = m0 * precision, m1 * precision
            a0, a1 = a0 + k0 * error, a1 + k1 * error
            p00, p01, p11 = p00 - k0 * m0, p01 - k0 * m1, p11 - k1 * m1
            total += error * error * precision + seen * np.log(2 * np.pi)
            product *= 1 + seen * (variance - 1)
            row = kept[t]
            row[0], row[1], row[2], row[3], row[4] = a0, a1, p00, p01, p11
            row[5], row[6], row[7], row[8] = k0, k1, precision, error * precision
            a0, a1 = t00 * a0 + t01 * a1, t10 * a0 + t11 * a1
            b00, b01 = t00 * p00 + t01 * p01, t00 * p01 + t01 * p11
            b10, b11 = t10 * p00 + t11 * p01, t10 * p01 + t11 * p11
            p00, p01 = b00 * t00 + b01 * t01 + q00, b00 * t10 + b01 * t11 + q01
            p11 = b10 * t10 + b11 * t11 + q11
        loglik[i] = -0.5 * (total + np.log(product))
        r0 = r1 = n00 = n01 = n11 = 0.0
        for t in range(periods - 1, -1, -1):
            row = kept[t]
            a0, a1, p00, p01, p11 = row[0], row[1], row[2], row[3], row[4]
            k0, k1, precision, surprise = row[5], row[6], row[7], row[8]
            mean[i, t, 0], mean[i, t, 1] = a0 + p00 * r0 + p01 * r1, a1 + p01 * r0 + p11 * r1
            b00, b01 = p00 * n00 + p01 * n01, p00 * n01 + p01 * n11
            b10, b11 = p01 * n00 + p11 * n01, p01 * n01 + p11 * n11
            cov[i, t, 0, 0] = p00 - b00 * p00 - b01 * p01
            cov[i, t, 0, 1] = cov[i, t, 1, 0] = p01 - b00 * p01 - b01 * p11
            cov[i, t, 1, 1] = p11 - b10 * p01 - b11 * p11
            weight = surprise - k0 * r0 - k1 * r1
            r0, r1 = r0 + z0 * weight, r1 + z1 * weight
            r0, r1 = t00 * r0 + t10 * r1, t01 * r0 + t11 * r1
            g0, g1 = n00 * k0 + n01 * k1, n01 * k0 + n11 * k1
            both = precision + g0 * k0 + g1 * k1
            n00, n11 = n00 + z0 * (both * z0 - 2 * g0), n11 + z1 * (both * z1 - 2 * g1)
            n01 += both * z0 * z1 - z0 * g1 - z1 * g0
            b00, b01 = t00 * n00 + t10 * n01, t00 * n01 + t10 * n11
            b10, b11 = t01 * n00 + t11 * n01, t01 * n01 + t11 * n11
            n00, n01, n11 = b00 * t00 + b01 * t10, b00 * t01 + b01 * t11, b10 * t01 + b11 * t11
    return mean, cov, loglik
