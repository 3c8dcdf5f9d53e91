"""Random-grid expectations in NumPy and numba. Neither guards against a mean far from the nodes."""

import numba
import numpy as np
from numba.extending import intrinsic

#: 2^r for |r| <= 1/2, highest power first. It is as accurate as ours.
SERIES = tuple(
    np.polynomial.Chebyshev.interpolate(np.exp2, 9, [-0.5, 0.5])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)


def chunked(nodes, values, means, sd):
    """One product gives the log weights, and another both sums. A chunk stays in the cache."""
    scaled = nodes / sd
    right = np.vstack([scaled.T, -0.5 * (scaled**2).sum(axis=1)])
    left = np.column_stack([means / sd, np.ones(len(means))])
    columns, sums = np.column_stack([values, np.ones(len(nodes))]), np.empty((len(means), 2))
    room = np.empty((32, len(nodes)))
    for first in range(0, len(means), len(room)):
        rows = slice(first, first + len(room))
        weights = np.matmul(left[rows], right, out=room[: len(left[rows])])
        np.matmul(np.exp(weights, out=weights), columns, out=sums[rows])
    return sums[:, 0] / sums[:, 1]


@intrinsic
def power_of_two(context, k):
    """2^k for a whole k, by writing it into a double's exponent."""

    def emit(context, builder, signature, arguments):
        whole = context.get_value_type(numba.int64)
        biased = builder.fadd(arguments[0], arguments[0].type(1.5 * 2**52 + 1023))
        bits = builder.shl(builder.bitcast(biased, whole), whole(52))
        return builder.bitcast(bits, arguments[0].type)

    return numba.float64(numba.float64), emit


@numba.njit(fastmath=True, error_model="numpy")
def fused(nodes, values, means, sd):
    """For three axes. numba calls exp a number at a time, so a polynomial takes its place."""
    scale = np.sqrt(np.log2(np.e)) / sd
    x, y, z = nodes[:, 0] * scale[0], nodes[:, 1] * scale[1], nodes[:, 2] * scale[2]
    offsets, out = -0.5 * (x * x + y * y + z * z), np.empty(len(means))
    for i in range(len(means)):
        a, b, c = means[i, 0] * scale[0], means[i, 1] * scale[1], means[i, 2] * scale[2]
        total = weighted = 0.0
        for j in range(len(values)):
            power = offsets[j] + a * x[j] + b * y[j] + c * z[j]
            k = np.rint(power)
            r, weight = power - k, SERIES[0]
            for term in range(1, len(SERIES)):
                weight = weight * r + SERIES[term]
            weight *= power_of_two(k)
            total += weight
            weighted += weight * values[j]
        out[i] = weighted / total
    return out
