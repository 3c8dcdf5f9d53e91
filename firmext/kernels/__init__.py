"""Compiled kernels for our models and for yours: splines, expectations and the Kalman smoother."""

from firmext.kernels.kalman import kalman_filter, kalman_simulate, kalman_smooth
from firmext.kernels.random_grid import random_grid_expectation
from firmext.kernels.runtime import info
from firmext.kernels.spline import CubicSpline, hermite_expectation

__all__ = [
    "CubicSpline",
    "hermite_expectation",
    "info",
    "kalman_filter",
    "kalman_simulate",
    "kalman_smooth",
    "random_grid_expectation",
]
