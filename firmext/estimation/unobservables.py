"""Maximum simulated likelihood (Lerman and Manski 1981; Gourieroux and Monfort 1991)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmext import checks
from firmext.errors import SpecificationError, announce
from firmext.estimation.distance import checked_bounds
from firmext.estimation.likelihood import COV_TYPES, LikelihoodOf, maximise
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.estimation.model import without_errors_unless_converged
from firmext.estimation.parameters import Parameter
from firmext.kernels.runtime import serial_blas
from firmext.records import Floats

_FEW_DRAWS = 0.01  # the mean downward bias in a unit's log-likelihood at which we warn


def simulated_likelihood(
    model: Callable[[dict[str, float], Any], ArrayLike],
    *,
    start: Mapping[str, float],
    draws: Any = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    cov_type: str = "sandwich",
    tol: float = 1e-8,
    max_iter: int = 200,
) -> LikelihoodResult:
    """Maximise a likelihood in which what is not observed is averaged out over fixed draws.

    Parameters
    ----------
    model : function
        ``model(parameters, draws)`` gets a dict, and returns the log-likelihood of each
        independent unit, such as a plant, under each draw: an array (units, draws). The draws are
        averaged in levels. An array (units,) is taken as exact. NaN means out of bounds.
    start : dict
        Starting values by name. A size above one sets the scale of the search in that parameter.
    draws : anything
        The random numbers, drawn once. They are passed to every call unchanged.
    fixed : dict
        Parameters to hold, by name.
    bounds : dict
        ``(lower, upper)`` by name, both allowed. Either may be infinite.
    cov_type : {"sandwich", "outer_product", "hessian"}
    tol, max_iter
        The search stops when the score statistic is below ``tol``, or warns at ``max_iter`` steps.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> patents = random.poisson(random.lognormal(1, 0.5, size=(300, 1)))
    >>> def logliks(parameters, draws):
    ...     log_rate = parameters["mean"] + parameters["sd"] * draws
    ...     return patents * log_rate - np.exp(log_rate)
    >>> start, draws = {"mean": 0.5, "sd": 0.3}, random.standard_normal((300, 100))
    >>> fx.estimation.simulated_likelihood(logliks, start=start, draws=draws).params

    References
    ----------
    Lerman and Manski (1981); Gourieroux and Monfort (1991).
    """
    names = list(dict.fromkeys([*dict(start), *dict(fixed or {})]))
    held = checks.named_numbers("fixed", fixed, names)
    values = checks.named_numbers("start", start, names) | held
    checks.one_of("cov_type", cov_type, COV_TYPES)
    limits = checked_bounds("bounds", bounds, names)
    parameters = [_parameter(name, values[name], *limits.get(name, ())) for name in names]

    def simulate(point: Floats) -> Floats:
        given = dict(zip(names, point.tolist(), strict=True))
        logs = checks.floats("The model's log-likelihoods", model(given, draws))
        if logs.ndim not in (1, 2) or len(logs) < 2 or not logs.size:
            raise SpecificationError(
                f"model returned shape {logs.shape}. It must return a row for each independent "
                "unit and a column for each draw, not their sum."
            )
        return logs

    def contributions(point: Floats) -> Floats:
        logs = simulate(point)
        return logs if logs.ndim == 1 else _average(logs)[0]

    options: dict[str, Any] = {
        "fixed": held,
        "tol": checks.positive("tol", tol),
        "max_iter": checks.whole("max_iter", max_iter),
    }
    with serial_blas:
        maximum = maximise(LikelihoodOf(contributions, parameters), **options)
        covariance = maximum.covariance(cov_type)
        warnings = maximum.warnings() + draw_warnings(simulate(maximum.values))
    result = LikelihoodResult(
        title="Maximum simulated likelihood",
        names=maximum.names,
        estimates=maximum.values,
        covariance=covariance,
        cov_type=COV_TYPES[cov_type],
        nobs=maximum.logliks.size,
        loglik=maximum.loglik,
        convergence={"search": maximum.convergence},
        warnings=tuple(warnings),
        notes=tuple(f"{name} is held at {value:g}." for name, value in held.items()),
        specification={"fit": options | {"cov_type": cov_type}},
    )
    announce(result.warnings)
    return without_errors_unless_converged(result)


def draw_warnings(logs: Floats) -> list[str]:
    """Warn if few draws carry the average: its log is then too low by half its squared error."""
    if logs.ndim == 1:
        return []
    bias = float(((_average(logs)[1] ** 2).sum(axis=1) - 1 / logs.shape[1]).mean() / 2)
    if not bias > _FEW_DRAWS:
        return []
    return [
        f"With {logs.shape[1]:,} draws, a unit's simulated log-likelihood is about {bias:.2g} too "
        "low, which biases the estimates. Add draws until they stop moving."
    ]


def _average(logs: Floats) -> tuple[Floats, Floats]:
    """The log of each row's mean in levels, and each draw's share of that mean."""
    with np.errstate(invalid="ignore"):
        peak = logs.max(axis=1)
        levels = np.exp(logs - peak[:, None])
    total = levels.sum(axis=1)
    return peak + np.log(total / logs.shape[1]), levels / total[:, None]


def _parameter(name: str, start: float, lower: float = -np.inf, upper: float = np.inf) -> Parameter:
    if not lower <= start <= upper:
        raise SpecificationError(f"bounds[{name!r}] must lie around its start of {start:g}.")
    return Parameter(name, start, unit=max(abs(start), 1), lower=lower, upper=upper)
