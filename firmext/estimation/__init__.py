"""Results, regressions, likelihoods, moments and resampling, for our models and for yours."""

from firmext.estimation.moments import simulated_moments
from firmext.estimation.result import Result
from firmext.estimation.unobservables import simulated_likelihood

__all__ = ["Result", "simulated_likelihood", "simulated_moments"]
