"""The covariance of estimates that take earlier ones as given (Murphy and Topel 1985; Newey 1984).

The same plants drive every step, so each one's influence is its own plus that through the earlier
estimates, and the sum is clustered. What an earlier step owes to other data is independent of that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from firmext.estimation.covariance import Covariance
from firmext.estimation.parameters import SCALES
from firmext.records import Floats

_NUDGE = 1e-3  # of a standard error


@dataclass(frozen=True)
class EarlierStep:
    """Estimates that a later step takes as given, such as a law of motion."""

    response: Floats  #: (later values, these): the derivatives of the later estimates
    influence: Floats | None = None  #: (plants, these): what the later step's plants add to them
    outside: Covariance | None = None  #: their error from other plants, or from the years


def two_step(
    own: Floats | Covariance,
    earlier: Iterable[EarlierStep],
    clustered: Callable[[Floats], Covariance] | None = None,
) -> Covariance:
    """``own`` is each plant's influence at given earlier estimates, which ``clustered`` sums up.

    If it is a covariance already, as from the information, the steps count as independent of it.
    """
    steps = list(earlier)
    carried = [each.influence @ each.response.T for each in steps if each.influence is not None]
    if not isinstance(own, Covariance):
        assert clustered is not None
        own = clustered(sum(carried, own))
    elif carried:
        through = sum(carried[1:], carried[0])
        own = replace(own, matrix=own.matrix + through.T @ through)
    for each in steps:
        own = own.plus(each.outside.through(each.response)) if each.outside else own
    return own


def response(
    function: Callable[[Floats], Floats], at: Floats, errors: Floats, centre: Floats | None = None
) -> Floats:
    """A function's derivatives, a column for each value, over a small part of that value's error.

    A column is zero where the error is zero, missing or unbounded. ``centre`` is ``function(at)``.
    """
    centre = function(at) if centre is None else centre
    derivatives = np.zeros((centre.size, at.size))
    for k in np.flatnonzero((errors > 1e-14 * np.abs(at)) & (errors < np.inf)):
        moved = at.copy()
        moved[k] += _NUDGE * errors[k]
        derivatives[:, k] = (function(moved) - centre) / (moved[k] - at[k])
    return derivatives


def derived_in_logs(
    function: Callable[[dict[str, float]], pd.Series],
    estimates: Mapping[str, float],
    covariance: Covariance,
    scales: Mapping[str, str],
    matters: Callable[[str], bool],
) -> pd.DataFrame:
    """Positive functions of the estimates, with errors by the delta method and 95% intervals that
    are symmetric in logs. ``function`` gets just the estimates that moved, of those that matter.
    """
    names, at, centre = list(estimates), np.array([*estimates.values()]), function({})
    room = [SCALES[scales.get(name, "linear")].derivative(x) for name, x in estimates.items()]
    sizes = np.minimum(covariance.errors, np.divide(room, 10)) * [*map(matters, names)]

    def logs(values: Floats) -> Floats:
        changes = {names[k]: float(values[k]) for k in np.flatnonzero(values != at)}
        return np.log(np.fmax((function(changes) if changes else centre).to_numpy(), 1e-300))

    bounded = replace(covariance, matrix=np.nan_to_num(covariance.matrix, posinf=0))
    of_logs = bounded.through(response(logs, at, sizes))
    errors = np.where(np.isinf(covariance.matrix).any(), np.inf, of_logs.errors)
    errors = np.where(of_logs.errors > 0, errors, np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        reach = np.exp(errors * of_logs.quantiles())
        cells = {"std_error": centre * errors, "lower": centre / reach, "upper": centre * reach}
    return pd.DataFrame({"estimate": centre, **cells})
