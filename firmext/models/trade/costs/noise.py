"""Passing noise in sales, told from lasting shocks by the reversal of growth.

Noise that is independent over the years adds twice its variance to that of growth, and gives growth
an autocovariance of minus its variance. So its share of growth's variance is -2 times growth's
autocorrelation.
"""

import numpy as np

from firmext.estimation.weights import Weights
from firmext.models.trade.observed import Observed
from firmext.records import Floats

MOST_PASSING = 0.9  # the fit's check refuses well before this
#: A share is clear if it is above the first, which selection alone does not reach, and so many
#: standard errors from zero, on so many plants.
_LEAST, _ERRORS, _FEWEST = 0.1, 2.5, 30


def measured_share(observed: Observed, weights: Weights) -> tuple[float, Floats]:
    """Noise's share of the variance of growth, and what each plant adds to that estimate.

    A year of starting or stopping to export is left out, since the model's own sales jump then.
    """
    steady = observed.continues & ((observed.status ^ observed.status_before) & 1 == 0)
    rows = np.flatnonzero(steady & np.roll(steady, 1))
    growth, weight = np.diff(observed.log_revenue, prepend=0), weights.by_row[rows]
    weight = weight / (weight.sum() or 1)
    this, last = (each - weight @ each for each in (growth[rows], growth[rows - 1]))
    passing, whole = -2 * weight * this * last, weight * (this**2 + last**2) / 2
    share = passing.sum() / (variance := whole.sum() or 1)
    parts = np.bincount(observed.plant[rows], passing - share * whole, observed.n_plants)
    return float(np.clip(share, 0, MOST_PASSING)), parts / variance


def clear_share(observed: Observed, weights: Weights) -> tuple[float, Floats | None]:
    """The same, or zero and None unless the data clearly have noise."""
    share, influence = measured_share(observed, weights)
    if share < _LEAST or np.count_nonzero(influence) < _FEWEST:
        return 0.0, None
    error = weights.covariance(influence[:, None]).errors[0]
    return (share, influence) if share > _ERRORS * error else (0.0, None)
