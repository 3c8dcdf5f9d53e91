"""One-step and two-step GMM on the equations of a dynamic panel."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from firmext.errors import EstimationError
from firmext.estimation import gmm
from firmext.estimation.covariance import Covariance
from firmext.estimation.least_squares import dependent_columns
from firmext.estimation.model import Resampler
from firmext.estimation.weights import Weights
from firmext.models.dynamic_panel.equations import Equations
from firmext.models.dynamic_panel.moments import Moments
from firmext.records import Floats

#: A term with less than this share of its sum of squares left, given the others, is collinear.
#: It is wide enough to catch a sum of columns that was stored in single precision.
_COLLINEAR = 1e-9
#: Changes below this share of a column's size are rounding error.
_ROUNDING = 1e-12


class Estimate:
    """The two steps of GMM, with what the covariance and the tests need.

    The first weight would be efficient if the shocks had one variance. The second is the inverse
    of the moments' covariance at the first step. ``fixed`` is NaN for each coefficient to estimate,
    and ``centre`` is taken off the moments.
    """

    def __init__(
        self,
        moments: Moments,
        fixed: Floats,
        steps: int,
        windmeijer: bool = False,
        centre: Floats | float = 0.0,
    ) -> None:
        self.equations, self.moments, self.fixed = moments.equations, moments, fixed
        self.products = moments.instrument_products()
        self.products[:, 0] -= centre
        root = gmm.inverse_root(moments.plain_covariance)
        self.n_instruments = root.shape[1]  #: those that are not redundant
        try:
            self.first = gmm.solve(self.products, root, fixed)
        except EstimationError as error:
            raise EstimationError(
                f"{error} Allow deeper instrument_lags, set collapse=False, or use fewer "
                "regressors. A column that all plants share is no instrument once centred."
            ) from None
        self.n_free = int(np.isnan(fixed).sum())
        self.n_restrictions = self.n_instruments - self.n_free  #: those that overidentify
        self.steps = steps if self.n_restrictions else 1  # with none, the weight is irrelevant
        self.solution = self.second if self.steps == 2 else self.first
        self.corrected = windmeijer and self.steps == 2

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

    def instrument_bias(self) -> Floats:
        """Roughly the bias from many instruments, which share their noise with the residuals.

        It is minus a Newton step towards the continuously updated estimator, which lacks that
        bias (Newey and Smith 2004).
        """
        direction, jacobian = self.weight_jacobian
        return -self.second.covariance @ (direction @ jacobian) / 2

    @cached_property
    def weight_jacobian(self) -> tuple[Floats, Floats]:
        """The weighted moments, and the derivative of the moments' covariance times those."""
        direction = self.efficient_root @ (self.second.moments @ self.efficient_root)
        return direction, self.moments.covariance_jacobian(self.first.coefficients, direction)

    @cached_property
    def influence(self) -> Floats:
        """How the coefficients move with the moments: through the weight too (Windmeijer 2005)."""
        direct = self.solution.influence
        if not self.corrected:
            return direct
        return direct - direct @ self.weight_jacobian[1] @ self.first.influence

    @cached_property
    def covariance(self) -> Floats:
        """Clustered by plant."""
        return self.influence @ self.moment_covariance @ self.influence.T

    def errors(self, weights: Weights) -> Covariance:
        """The weight of step two is by plant whatever the clusters, since they may be few."""
        found = weights.clustered(self.covariance)
        if weights.cluster_name:
            by_plant = self.moments.by_plant(self.first.coefficients, self.influence)
            found = weights.covariance(by_plant, self.moments.plants)
        if self.steps == 1:
            return found
        kind = "with Windmeijer's correction" if self.corrected else "uncorrected (often too small)"
        return replace(found, description=f"{found.description}, {kind}")

    def resampler(self) -> Resampler:
        """An overidentified model does not hold exactly in the sample, so each draw's moments are
        centred on the sample's (Hall and Horowitz 1996).
        """
        return partial(_on_draw, self.equations, self.fixed, self.steps, self.solution.moments)


def estimate(
    equations: Equations,
    *,
    steps: int = 2,
    windmeijer: bool = True,
    fixed: Mapping[str, float] | None = None,
) -> Estimate:
    """Estimate the coefficients. ``fixed`` holds slopes, by name."""
    values = np.full(equations.n_coefficients, np.nan)
    values[: len(equations.slopes)] = [(fixed or {}).get(name, np.nan) for name in equations.slopes]
    moments = Moments(equations)
    _check_regressors(equations, moments)
    return Estimate(moments, values, steps, windmeijer)


def _on_draw(
    equations: Equations, fixed: Floats, steps: int, centre: Floats, drawn: Weights, _: object
) -> Floats:
    counts = np.rint(drawn.by_plant / equations.weights).astype(np.intp)
    return Estimate(Moments(equations, counts), fixed, steps, centre=centre).solution.coefficients


def _check_regressors(equations: Equations, moments: Moments) -> None:
    """Check [y X]'[y X]: every term must vary in a way that the others do not explain.

    Variation in levels counts only if the exogenous columns may instrument it.
    """
    names, size = [equations.variables[0].name, *equations.slopes], len(equations.terms)
    products = moments.regressor_products(differenced=True)
    if equations.form.exogenous_in_levels:
        products += moments.regressor_products(differenced=False)
    squares = np.diag(products)[:size]
    rounding = [
        (_ROUNDING * np.nanmax(np.abs(variable.values))) ** 2 * variable.values.size
        for variable in equations.variables
    ]
    for (index, _), name, square in zip(equations.terms, names, squares, strict=True):
        if square <= rounding[index]:
            raise EstimationError(
                f"{name!r} is constant over time within each plant, so differencing removes it "
                "along with the plant effects. "
                + ("Leave it out." if index else "Choose an output that varies.")
            )

    # The calendar comes first, and the output last, to be checked against all the regressors.
    order, by_year = [*range(size, len(products)), *range(1, size), 0], equations.form.time_effects
    for place, spanning in dependent_columns(products[np.ix_(order, order)], _COLLINEAR).items():
        if order[place] >= size:
            continue
        name = names[order[place]]
        if others := [repr(names[order[at]]) for at in spanning if order[at] < size]:
            raise EstimationError(
                f"{name!r} is collinear with {', '.join(others)}, given the plant"
                f"{' and year' * by_year} effects. Leave one of them out. If they are different "
                "things, there are too few observations to tell."
            )
        raise EstimationError(
            f"{name!r} is collinear with the year effects: it changes by the same amount for every "
            "plant in a year, as age does. Leave it out, or use time_effects=False."
            if by_year
            else f"{name!r} is constant, and the model has a constant already. Leave it out."
        )
