"""Rust's (1987) nested fixed point for keeping or replacing, as fast as we can make it.

It takes what firmext does: the rows, and any matrix for keeping. Rows are collapsed to counts, the
inner loop is Newton's from a first-order guess, and the outer one is Newton's on the information
matrix. The same source runs as NumPy and, compiled, as numba.
"""

import numba
import numpy as np


def nfxp(state, replaced, keep, cost, discount):
    """Return the estimates of the replacement cost and the wear cost, and their errors."""
    n = len(keep)
    rows = np.bincount(state, minlength=n).astype(np.float64)
    replacements = np.bincount(state[replaced], minlength=n).astype(np.float64)
    moves = discount * (keep - keep[0])  # to the gain from keeping, from values
    terms = np.column_stack((np.ones(n), -cost))
    point = np.array([np.log(rows.sum() / replacements.sum()), 0.0])
    relative, identity = np.zeros(n), np.eye(n)  # values less that of replacing
    for _ in range(100):
        for _ in range(100):
            gain = terms @ point + moves @ relative
            surplus = np.logaddexp(0.0, gain)
            keeping, residual = np.exp(gain - surplus), surplus - relative
            system = identity - keeping.reshape(n, 1) * moves
            solved = np.linalg.solve(
                system, np.column_stack((keeping.reshape(n, 1) * terms, residual))
            )
            relative = relative + solved[:, 2]
            if np.abs(residual).max() < 1e-10:
                break
        tangent = np.ascontiguousarray(solved[:, :2])
        slopes = terms + moves @ tangent
        gradient = (rows * (1 - keeping) - replacements) @ slopes
        move = np.linalg.solve((slopes.T * (rows * keeping * (1 - keeping))) @ slopes, gradient)
        if gradient @ move < 1e-10:
            break
        point, relative = point + move, relative + tangent @ move
    squares = replacements * keeping**2 + (rows - replacements) * (1 - keeping) ** 2
    return point, np.sqrt(np.diag(np.linalg.inv((slopes.T * squares) @ slopes)))


compiled_nfxp = numba.njit(nfxp)
