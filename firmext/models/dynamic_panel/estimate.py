"""One-step and two-step GMM on the equations of a dynamic panel."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from firmext.errors import EstimationError, SpecificationError
from firmext.estimation import gmm
from firmext.estimation.checkpoint import Checkpoint
from firmext.estimation.resampling import Draws, plant_bootstrap
from firmext.models.dynamic_panel.equations import Equations
from firmext.models.dynamic_panel.identification import check_regressors
from firmext.models.dynamic_panel.moments import Moments
from firmext.records import Floats


class Steps:
    """The two steps of GMM. The second is taken only when it is asked for.

    The first weight would be efficient if the shocks had one variance. The second is the inverse
    of the moments' covariance at the first step. ``centre`` is taken off the moments. ``fixed`` is
    NaN for each coefficient to estimate.
    """

    def __init__(self, moments: Moments, fixed: Floats, centre: Floats | float = 0.0) -> None:
        self.moments, self.fixed = moments, fixed
        self.n_free = int(np.isnan(fixed).sum())
        self.products = moments.instrument_products()
        self.products[:, 0] -= centre
        root = gmm.inverse_root(moments.plain_covariance)
        self.n_instruments = root.shape[1]  #: those that are not redundant
        try:
            self.first = gmm.solve(self.products, root, fixed)
        except EstimationError as error:
            raise EstimationError(
                f"{error} Allow deeper instrument_lags, leave collapse off, or use fewer "
                "regressors. A column that is the same for all plants makes a poor instrument."
            ) from None

    @property
    def n_restrictions(self) -> int:
        """The number of overidentifying restrictions."""
        return self.n_instruments - self.n_free

    @cached_property
    def moment_covariance(self) -> Floats:
        return self.moments.covariance(self.first.coefficients)

    @cached_property
    def efficient_root(self) -> Floats:
        return gmm.inverse_root(self.moment_covariance)

    @cached_property
    def second(self) -> gmm.Solution:
        try:
            return gmm.solve(self.products, self.efficient_root, self.fixed)
        except EstimationError:
            raise EstimationError(
                "There are too few plants to estimate the two-step weight. Use steps=1, or "
                "time_effects=False."
            ) from None

    def solution(self, steps: int) -> gmm.Solution:
        """With no overidentifying restriction the weight is irrelevant, and one step is enough."""
        return self.second if steps == 2 and self.n_restrictions else self.first

    def corrected_covariance(self) -> Floats:
        """The two-step covariance, allowing for the error in its weight (Windmeijer 2005)."""
        second, slope = self.second, self._weight_slope[1]
        response = -second.influence @ slope  # of the second step's estimates to the first's
        cross = response @ second.covariance
        carried = response @ self.first.sandwich(self.moment_covariance) @ response.T
        return second.covariance + cross + cross.T + carried

    def instrument_bias(self) -> Floats:
        """Roughly the bias from many instruments, which share their noise with the residuals.

        It is minus a Newton step towards the continuously updated estimator, which lacks that
        bias (Newey and Smith 2004).
        """
        direction, slope = self._weight_slope
        return -self.second.covariance @ (direction @ slope) / 2

    @cached_property
    def _weight_slope(self) -> tuple[Floats, Floats]:
        """The weighted moments, and the derivative of the moments' covariance times those."""
        direction = self.efficient_root @ (self.second.moments @ self.efficient_root)
        return direction, self.moments.covariance_slope(self.first.coefficients, direction)


@dataclass(frozen=True)
class Estimate:
    """A solution with its covariance, and what its tests need."""

    equations: Equations
    steps: Steps
    solution: gmm.Solution
    covariance: Floats
    cov_type: str


def estimate(
    equations: Equations,
    *,
    steps: int = 2,
    windmeijer: bool = True,
    fixed: Mapping[str, float] | None = None,
) -> Estimate:
    """Estimate the coefficients and their covariance. ``fixed`` holds slopes, by name."""
    slopes = equations.term_names()[1:]
    values = np.full(equations.n_coefficients, np.nan)
    for name, value in (fixed or {}).items():
        values[slopes.index(name)] = value
    if not np.isnan(values[: len(slopes)]).any():
        raise SpecificationError("fixed= holds every slope. Leave at least one to estimate.")
    moments = Moments(equations)
    check_regressors(equations, moments)
    both = Steps(moments, values)
    solution, kind = both.solution(steps), "clustered by plant"
    if solution is both.first:
        covariance = solution.sandwich(both.moment_covariance)
    elif windmeijer:
        covariance, kind = both.corrected_covariance(), f"{kind}, with Windmeijer's correction"
    else:
        covariance, kind = solution.covariance, f"{kind}, uncorrected (usually too small)"
    return Estimate(equations, both, solution, covariance, kind)


def resample(
    fit: Estimate, *, draws: int, seed: int, n_jobs: int | None, checkpoint: Checkpoint
) -> Draws:
    """Estimate again on draws of whole plants.

    An overidentified model does not hold exactly in the sample, so each draw's moments are centred
    on the sample's (Hall and Horowitz 1996).
    """
    equations, steps = fit.equations, 1 if fit.solution is fit.steps.first else 2
    redo = partial(_on_draw, equations, steps, fit.steps.fixed, fit.solution.moments)
    size = equations.n_coefficients
    return plant_bootstrap(
        redo,
        len(equations.plant_rows),
        size=size,
        draws=draws,
        seed=seed,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
    )


def _on_draw(
    equations: Equations, steps: int, fixed: Floats, centre: Floats, counts: Floats
) -> Floats:
    return Steps(Moments(equations, counts), fixed, centre).solution(steps).coefficients
