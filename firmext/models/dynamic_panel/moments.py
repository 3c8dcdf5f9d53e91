"""Sums over plants: all that the estimator reads from the data.

The kernel sums each equation's own terms and instruments. Here they take their places in the model.
"""

from collections.abc import Sequence

import numpy as np

from firmext.models.dynamic_panel._kernels import Sums
from firmext.models.dynamic_panel.equations import Equations
from firmext.records import Floats, Ints

#: The covariance of two equations' errors, if shocks are independent with unit variance, by the
#: periods between them and whether each is differenced. Plant effects are left out.
_SHOCK_COVARIANCE = {
    (0, True, True): 2,
    (1, True, True): -1,
    (0, False, False): 1,
    (0, True, False): 1,
    (1, True, False): -1,
}


class Moments:
    """The moments of a model. ``counts`` says how often to take each plant: once by default."""

    def __init__(self, equations: Equations, counts: Ints | None = None) -> None:
        self.equations, each, rows = equations, equations.each, equations.plant_rows
        self._loadings = np.array([equation.loading for equation in each])
        self._first = np.cumsum([0, *(len(equation.entries) for equation in each)])
        n_terms = self._loadings.shape[1]
        lifetimes = equations.period[rows] @ np.array([equations.n_periods, 1], dtype=np.int64)
        #: The plants in the kernel's order.
        self.plants = lifetimes.argsort(kind="stable")
        if counts is not None:
            self.plants = self.plants.repeat(counts[self.plants])
        self._sums = Sums(
            values=[variable.values for variable in equations.variables],
            period=equations.period,
            n_periods=equations.n_periods,
            rows=rows.take(self.plants, axis=0),
            root_weight=np.sqrt(equations.weights)[self.plants],
            first=self._first,
            cells=np.array([entry for equation in each for entry in equation.entries]),
            centre=np.concatenate([equation.centres for equation in each]),
            column=np.array([c for equation in each for c in [0] * n_terms + equation.columns]),
            n_terms=n_terms,
            n_columns=equations.n_columns,
        )
        links = {
            (at, earlier): covariance / 2 if at == earlier else covariance
            for key, covariance in _SHOCK_COVARIANCE.items()
            for at, earlier in enumerate(equations.earlier(*key))
            if earlier >= 0
        }
        self._with_terms, half = self._sums.products(
            np.array(list(links)), np.array(list(links.values()), dtype=float)
        )
        #: Z'HZ: the moments' covariance if the shocks were independent with unit variance.
        self.plain_covariance = half + half.T

    def regressor_products(self, *, differenced: bool) -> Floats:
        """[y X]'[y X], over the differenced equations or over those in levels."""
        _, n_terms, width = self._loadings.shape
        total = np.zeros((width, width))
        for equation, first in zip(self.equations.each, self._first, strict=False):
            if equation.differenced == differenced:
                own = self._with_terms[first : first + n_terms]
                total += equation.loading.T @ own @ equation.loading
        return total

    def instrument_products(self) -> Floats:
        """Z'[y X]."""
        return self._by_instrument(self._with_terms)

    def covariance(self, coefficients: Floats) -> Floats:
        """The moments' covariance, clustered by plant."""
        return self._sums.covariance(self._weights(coefficients))

    def by_plant(self, coefficients: Floats, influence: Floats) -> Floats:
        """``influence`` times each plant's moments, a row for each of ``plants``."""
        return self._sums.influence(self._weights(coefficients), influence)

    def covariance_jacobian(self, coefficients: Floats, direction: Floats) -> Floats:
        """The derivative of ``covariance(coefficients) @ direction``, a column a coefficient.

        With u a plant's residuals and q = Z @ direction, it is minus the sum of Z'(u q'X + X q'u).
        """
        weights = self._weights(coefficients)
        with_moments, with_terms = self._sums.jacobian(weights, direction, self._loadings)
        return -(with_moments + self._by_instrument(with_terms))[:, 1:]

    def serial_sums(self, coefficients: Floats, orders: Sequence[int]) -> tuple[Floats, ...]:
        """With p the sum of a plant's differenced residuals times their lags, and a row an order:
        the sums of p, of p², of p times the moments, and of the lags times the regressors.
        """
        earlier = np.array([self.equations.earlier(order, True, True) for order in orders])
        sums, with_moments, with_terms = self._sums.serial(self._weights(coefficients), earlier)
        return *sums.T, with_moments, np.tensordot(with_terms, self._loadings)[:, 1:]

    def _weights(self, coefficients: Floats) -> Floats:
        """What turns each equation's terms into its residual."""
        return self._loadings @ np.concatenate([[1], -coefficients])

    def _by_instrument(self, with_terms: Floats) -> Floats:
        """Gather the products of each equation's instruments and terms, in the form of Z'[y X]."""
        total = np.zeros((self.equations.n_columns, self._loadings.shape[2]))
        for equation, end in zip(self.equations.each, self._first[1:], strict=True):
            own = with_terms[end - len(equation.columns) : end]
            total[equation.columns] += own @ equation.loading
        return total
