"""Splines in numba, each written for its workload alone: no checks, and tables built beforehand."""

import numba
import numpy as np

compiled = numba.njit(fastmath=True, error_model="numpy")
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")
BUCKETS_PER_KNOT = 8


@inlined
def cell(position, last):
    return np.uint32(min(max(position, 0.0), last))


@inlined
def cubic(table, piece, t):
    return table[piece, 0] + t * (table[piece, 1] + t * (table[piece, 2] + t * table[piece, 3]))


@compiled
def even(knots, table, x):
    """table holds each interval's four coefficients side by side."""
    start, step, last = knots[0], knots[1] - knots[0], len(table) - 1.0
    out = np.empty(x.size)
    for i in range(x.size):
        piece = cell((x[i] - start) * (1 / step), last)
        out[i] = cubic(table, piece, x[i] - start - piece * step)
    return out


@compiled
def buckets(knots):
    """The interval in which each of many equal buckets starts."""
    count = BUCKETS_PER_KNOT * knots.size
    step, first, piece = (knots[-1] - knots[0]) / count, np.empty(count, np.uint32), 0
    for b in range(count):
        while knots[piece + 1] <= knots[0] + b * step:
            piece += 1
        first[b] = piece
    return first


@inlined
def find(knots, first, scale, x):
    piece = first[cell((x - knots[0]) * scale, first.size - 1.0)]
    piece = np.uint32(piece + (x > knots[piece + np.uint32(1)]))  # no branch in the usual case
    while x > knots[piece + np.uint32(1)]:
        piece = np.uint32(piece + 1)
    return piece


@compiled
def uneven(knots, first, table, x):
    """The points must lie within the knots."""
    out, scale = np.empty(x.size), first.size / (knots[-1] - knots[0])
    for i in range(x.size):
        piece = find(knots, first, scale, x[i])
        out[i] = cubic(table, piece, x[i] - knots[piece])
    return out


@compiled
def hermite(knots, table, means, shifts, weights):
    """The rule's sum, node by node over runs of means, on even knots."""
    start, step, last = knots[0], knots[1] - knots[0], len(table) - 1.0
    out = np.empty(means.size)
    for run in range(0, means.size, 512):
        x = means[run : run + 512]
        total = np.zeros(x.size)
        for g in range(shifts.size):
            shift, weight = shifts[g] - start, weights[g]
            for i in range(x.size):
                piece = cell((x[i] + shift) * (1 / step), last)
                total[i] += weight * cubic(table, piece, x[i] + shift - piece * step)
        out[run : run + 512] = total
    return out


@compiled
def merged(knots, table, breaks, shifts, weights):
    sums = np.zeros((breaks.size - 1, 4))
    for g in range(shifts.size):
        piece = 0
        for b in range(breaks.size - 1):
            x = breaks[b] + shifts[g]
            while piece < len(table) - 1 and knots[piece + 1] < x + 1e-12:
                piece += 1
            t, c, weight = x - knots[piece], table[piece], weights[g]
            sums[b, 0] += weight * cubic(table, piece, t)
            sums[b, 1] += weight * (c[1] + t * (2 * c[2] + 3 * t * c[3]))
            sums[b, 2] += weight * (c[2] + 3 * t * c[3])
            sums[b, 3] += weight * c[3]
    return sums


def hermite_merged(knots, table, means, shifts, weights):
    """Our own algorithm: with one s.d., the rule's sum is a piecewise cubic in the mean."""
    breaks = np.sort((knots[:, None] - shifts).ravel())
    return uneven(breaks, buckets(breaks), merged(knots, table, breaks, shifts, weights), means)


@inlined
def b_spline_weights(t):
    rest, square = 1 - t, t * t
    first, last = rest * rest * rest * (1 / 6), square * t * (1 / 6)
    second = 2 / 3 + square * (0.5 * t - 1)
    return first, second, 1 - first - second - last, last


@compiled
def three_axes(coefficients, points):
    """Unit knots, and points away from the edges."""
    out, flat = np.empty(len(points)), coefficients.ravel()
    row, slab = np.uint64(coefficients.shape[2]), np.uint64(coefficients[0].size)
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        a, b, c = int(x), int(y), int(z)
        u, v, w = b_spline_weights(x - a), b_spline_weights(y - b), b_spline_weights(z - c)
        corner = np.uint64(a - 1) * slab + np.uint64(b - 1) * row + np.uint64(c - 1)
        s0 = s1 = s2 = s3 = 0.0
        for j in range(4):
            for k in range(4):
                at, weight = corner + np.uint64(j) * slab + np.uint64(k) * row, u[j] * v[k]
                s0 += weight * flat[at]
                s1 += weight * flat[at + np.uint64(1)]
                s2 += weight * flat[at + np.uint64(2)]
                s3 += weight * flat[at + np.uint64(3)]
        out[i] = s0 * w[0] + s1 * w[1] + s2 * w[2] + s3 * w[3]
    return out
