"""Checking the options of a fit or of a counterfactual, before there is anything to run them on."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from firmext import checks
from firmext.errors import DataError, EstimationError, silenced
from firmext.estimation.economy import StructuralResult
from firmext.estimation.resampling import bootstrap_draws
from firmext.study import limits
from firmext.study.keywords import check_call
from firmext.study.sources import Table

#: The keys of a counterfactual that go to the result, and not to its economy.
_BAND_KEYS = ("draws", "level", "n_jobs", "checkpoint")

#: Options that mean the same in every model.
_SHARED: dict[str, Callable[[Any], object]] = {
    "bootstrap": bootstrap_draws,
    "discount": checks.discount_factor,
    "tol": partial(checks.positive, "tol"),
    "seed": partial(checks.whole, "seed", least=0),
    "years": partial(checks.whole, "years"),
    "n_jobs": lambda count: count == -1 or checks.whole("n_jobs", count),
    "draws": lambda count: count == 0 or checks.whole("draws", count, least=2),
}


def check_fit(model: Any, options: Table) -> None:
    check_call(model.fit, options, skip=1)
    _check_values(options)
    _rehearse(model.fit, options)


def check_counterfactual(economy: Any, keywords: Table) -> None:
    check_call(economy.counterfactual, keywords, skip=1, also=("name", *_BAND_KEYS))
    bands = {key: value for key, value in keywords.items() if key in _BAND_KEYS}
    own = {key: value for key, value in keywords.items() if key not in _BAND_KEYS}
    check_call(StructuralResult.counterfactual, bands, skip=1)
    _check_values(keywords)
    _rehearse(StructuralResult.counterfactual, bands)
    _rehearse(economy.counterfactual, own)
    if own.get("changes"):
        with silenced():
            economy().replace(**own["changes"])  # the calibration has the same names and ranges


def _check_values(options: Table) -> None:
    limits.check_counts(options)
    for key, value in options.items():
        if key in _SHARED:
            _SHARED[key](value)


def _rehearse(method: Callable[..., Any], options: Table) -> None:
    """Run the checks at the head of a method, by calling it on an object that holds nothing.

    The call stops when it first looks for its data or its parameters, so no work is done.
    """
    with silenced(), suppress(AttributeError, TypeError, DataError, EstimationError):
        method(object(), **options)
