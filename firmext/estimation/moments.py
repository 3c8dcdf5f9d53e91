"""The method of simulated moments (McFadden 1989; Pakes and Pollard 1989)."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from firmext import checks
from firmext.errors import Diagnostic, SpecificationError, announce
from firmext.estimation import progress
from firmext.estimation.covariance import among_all
from firmext.estimation.display import PValue
from firmext.estimation.distance import Box, Distance, checked_bounds, minimise_distance
from firmext.estimation.matching import covariance_of_means
from firmext.estimation.misfit import MISFIT
from firmext.estimation.model import without_errors_unless_converged
from firmext.estimation.result import Result
from firmext.kernels.runtime import serial_blas
from firmext.records import Floats

STARTS = 4  #: searches, if one start is given
_REJECTED = 0.01
#: A misfit is gross if the J test rejects at this level, and the gaps are this many standard
#: deviations of one observation. The second passes a useful model on a census.
_GROSS = 1e-4, 0.15


class MomentsResult(Result):
    """The result of matching simulated moments. Its tables add "moments" and "searches".

    Attributes
    ----------
    j_test : Series or None
        Hansen's (1982) test that all the moments hold: ``statistic``, ``df`` and ``p``. It needs
        more moments than parameters, and their covariance.
    """

    moments: pd.DataFrame
    searches: pd.DataFrame
    j_test: pd.Series | None = None

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"moments": self.moments, "searches": self.searches}

    def _statistics(self) -> dict[str, object]:
        if (test := self.j_test) is None:
            return {}
        text = f"chi2({test['df']:.0f}) = {test['statistic']:,.1f}, p = {{:.4f}}"
        return {"J test": PValue(test["p"], text)}

    def _captions(self) -> dict[str, str]:
        return {
            "moments": "Each moment in the data and in the model, with the error of their gap.",
            "searches": "Where the search from each start ended. The lowest was finished.",
        }


def moment_tables(
    found: Distance, names: Sequence[str], means: Floats, labels: Iterable[Any]
) -> dict[str, Any]:
    """The fields that a ``MomentsResult`` adds. The gaps are the data less the model."""
    columns = {"data": means, "model": means - found.gaps, "gap_error": np.diag(found.noise) ** 0.5}
    test = {"statistic": found.statistic, "df": found.degrees_of_freedom, "p": found.p}
    return {
        "moments": pd.DataFrame(columns, pd.Index(labels, name="moment")),
        "searches": pd.DataFrame(found.match.table(names)).set_index("start"),
        "j_test": pd.Series(test, name="test") if found.degrees_of_freedom else None,
    }


def is_gross(found: Distance, observations: int) -> bool:
    return found.p < _GROSS[0] and found.statistic > observations * _GROSS[1] ** 2


def moment_warnings(found: Distance, names: Sequence[str], withheld: bool) -> list[str]:
    """What went wrong. ``withheld`` says that a gross misfit has cost the standard errors."""
    texts: list[str] = []
    if not (ended := found.match.best.convergence).converged:
        advice = "These are not estimates. Try other starts, or check that the model can get there."
        texts.append(ended.failure("The search", advice))
    if not found.identified:
        text = "The moments do not identify every parameter here, so there are no standard errors."
        texts.append(Diagnostic("not_identified", f"{text} Add moments, or hold one with fixed=."))
    weak = np.sqrt(np.diag(found.covariance)) > found.sizes
    if weak.any():
        text = f"The moments barely identify {', '.join(np.array(names)[weak])}."
        texts.append(
            Diagnostic("barely_identified", f"{text} Add moments, or hold one with fixed=.")
        )
    if stopped := ", ".join(np.array(names)[found.at_bound]):
        text = f"The search ran to a bound in {stopped}. The other errors take that as known."
        texts.append(Diagnostic("at_bound", text))
    if ended.converged and found.p < _REJECTED:
        text = (
            f"The J test rejects the model: chi2({found.degrees_of_freedom}) = "
            f"{found.statistic:,.1f}. The table of moments shows where it fails."
        )
        more = ' It is so far off that no standard errors are given, unless misfit="warn".'
        texts.append(Diagnostic(MISFIT, text + more * withheld))
    return texts


def simulated_moments(
    model: Callable[[dict[str, float], Any], ArrayLike],
    data: ArrayLike,
    *,
    start: Mapping[str, float] | Sequence[Mapping[str, float]],
    draws: Any = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    starts: int | None = None,
    simulations: float | None = None,
    weights: ArrayLike | str | None = "optimal",
    misfit: str = "refuse",
    method: str = "gauss_newton",
    step: float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> MomentsResult:
    """Choose parameters so that a model's simulated moments come close to the data's.

    The moments may jump, as counts of simulated choices do, and the parameters may have any units.

    Parameters
    ----------
    model : function
        ``model(parameters, draws)`` gets a dict and returns the moments, or NaN where the
        parameters are out of bounds. If they depend on each observation's covariates, it returns
        a row an observation.
    data : array or DataFrame
        (observations, moments): the rows are independent, and the moments are their means, with
        NaN skipped. Given the moments alone, there are no standard errors.
    start : dict, or list of dicts
        Starting values by name. From several starts, the lowest end point is kept.
    draws : anything
        The random numbers, drawn once. They are passed to every call unchanged.
    fixed : dict
        Parameters to hold, by name.
    bounds : dict
        ``(lower, upper)`` by name, with None for an open end.
    starts : int
        How many searches to run: four, unless ``start`` is a list. Those that ``start`` does not
        give set out from the best of many points, drawn within the bounds or around it.
    simulations : float
        Simulated observations for each real one, S, which multiplies the variance by 1 + 1/S.
        Leave it out if ``model`` is exact, or returns rows, whose gaps show the noise already.
    weights : {"optimal", "diagonal"} or array
        The inverse of the moments' covariance, or of their variances alone; or any positive
        definite matrix, or its diagonal. Given the moments alone, their squares stand in.
    misfit : {"refuse", "warn"}
        Whether a model that is grossly far from the data loses its standard errors.
    method : {"gauss_newton", "compass"}
        With "compass", a compass search comes before Gauss-Newton's steps.
    step : float
        The step of the differences behind the standard errors, as a share of each parameter. By
        default it is tiny for smooth moments, and a few standard errors for those that jump.
    tol, max_iter
        The tolerance on the weighted gaps of smooth moments, and the limit on a search's steps.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> spells = generator.exponential(3, size=(1000, 1)) > [1, 4]
    >>> result = fx.estimation.simulated_moments(
    ...     lambda p, draws: (p["mean"] * draws > [1, 4]).mean(axis=0),
    ...     spells,
    ...     start={"mean": 1},
    ...     draws=generator.exponential(size=(10_000, 1)),
    ...     simulations=10,
    ... )

    References
    ----------
    McFadden (1989); Pakes and Pollard (1989); Hansen (1982); Kelley (2011).
    """
    given: list[Any] = [start] if hasattr(start, "items") else list(start)
    count = (STARTS if hasattr(start, "items") else 1) if starts is None else starts
    known = list(dict.fromkeys([*dict(given[0] if given else {}), *dict(fixed or {})]))
    held = checks.named_numbers("fixed", fixed, known)
    names = [name for name in known if name not in held]
    rows = np.atleast_2d(checks.floats("data", data))
    if not 0 < len(names) <= rows.shape[-1] or rows.ndim > 2 or np.isnan(rows).all(axis=0).any():
        raise SpecificationError(
            f"There are {len(names)} parameters to estimate, and data has shape {rows.shape}. "
            "Give at least one parameter in start, and at least as many moments: the columns of "
            "data, none of them empty."
        )
    points = [_point(each, known, names) for each in given]
    limits = checked_bounds("bounds", bounds, known)
    refuses = checks.one_of("misfit", misfit, ("refuse", "warn")) == "refuse"
    noise = 1 + 1 / checks.positive("simulations", simulations) if simulations else 1
    labels = data.axes[-1] if isinstance(data, pd.DataFrame | pd.Series) else None

    def row_gaps(point: Floats) -> Floats:
        parameters = dict(zip(names, map(float, point), strict=True)) | held
        moments = checks.floats("The model's moments", _in_order(model(parameters, draws), labels))
        if moments.shape not in (rows.shape, rows.shape[1:], ()):
            raise SpecificationError(
                f"model returned shape {moments.shape}, but data needs {rows.shape[1:]}, or "
                f"{rows.shape} for a row an observation."
            )
        return rows - np.where(np.isinf(moments), np.nan, moments)

    observed = ~np.isnan(rows)
    means = rows.mean(axis=0, where=observed)

    def gaps(point: Floats) -> Floats:
        return row_gaps(point).mean(axis=0, where=observed)

    with serial_blas, progress.shown("Matching moments"):
        found = minimise_distance(
            gaps,
            lambda point: noise * covariance_of_means(row_gaps(point)),
            points,
            Box.around(points, names, limits),
            root=root_of_weights(weights, means, covariance_of_means(rows)),
            optimal=weights is None or (isinstance(weights, str) and weights == "optimal"),
            added_starts=max(checks.whole("starts", count, most=1_000) - len(points), 0),
            compass=checks.one_of("method", method, ("gauss_newton", "compass")) == "compass",
            step=step and checks.positive("step", step),
            tol=checks.positive("tol", tol or 1e-9),
            max_iter=checks.whole("max_iter", max_iter or 100),
        )
    withheld = refuses and is_gross(found, len(rows))
    notes = [f"{name} is held at {value:g}." for name, value in held.items()]
    if len(rows) < 2:
        notes.append("Standard errors need data with a row an observation.")
    values = dict(zip(names, found.match.best.point, strict=True)) | held
    covariance = among_all(found.covariance, [known.index(name) for name in names], len(known))
    result = MomentsResult(
        title="Method of simulated moments",
        names=tuple(known),
        estimates=np.array([values[name] for name in known]),
        covariance=covariance * (np.nan if withheld else 1),
        cov_type="none, since the model is far from the data" if withheld else "sandwich",
        nobs=len(rows),
        convergence={"search": found.match.best.convergence},
        warnings=tuple(moment_warnings(found, names, withheld)),
        notes=tuple(notes),
        specification={"fit": {"fixed": held}},
        **moment_tables(found, names, means, range(means.size) if labels is None else labels),
    )
    announce(result.warnings)
    return without_errors_unless_converged(result)


def _in_order(moments: Any, labels: pd.Index | None) -> Any:
    """Where both sides name their moments, match them by name."""
    if labels is None or not isinstance(moments, pd.DataFrame | pd.Series):
        return moments
    if set(moments.axes[-1]) != set(labels):
        raise SpecificationError(
            f"model returned the moments {list(moments.axes[-1])}, but data has {list(labels)}."
        )
    return moments[labels]


def _point(start: Mapping[str, float], known: list[str], names: list[str]) -> Floats:
    values = checks.named_numbers("start", start, known)
    if missing := [name for name in names if name not in values]:
        raise SpecificationError(f"Every start needs every parameter, but one lacks {missing}.")
    return np.array([values[name] for name in names])


def root_of_weights(weights: ArrayLike | str | None, means: Floats, covariance: Floats) -> Floats:
    """R with R'R equal to the weight matrix of the first search."""
    if weights is None or isinstance(weights, str):
        checks.one_of("weights", weights or "optimal", ("optimal", "diagonal"))
        variance, level = np.diag(covariance), np.abs(means)
        return np.diag(1 / np.select([variance > 0, level > 0], [np.sqrt(variance), level], 1))
    matrix = checks.finite_floats("weights", weights)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    size = means.size
    symmetric = matrix.shape == (size, size) and np.allclose(matrix, matrix.T, atol=0)
    if not symmetric or np.linalg.eigvalsh(matrix).min() <= 0:
        raise SpecificationError(
            f"weights must be a positive definite {size} x {size} matrix, or its diagonal."
        )
    return scipy.linalg.cholesky(matrix)
