"""Regressors that vary only by year, such as an exchange rate (Donald and Lang 2007).

A year's plants share shocks that no number of plants averages away. So GMM fits an effect for each
year, those effects are regressed on the yearly terms, and the errors come from what that leaves.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from firmext.data.sample import shared_values
from firmext.errors import EstimationError
from firmext.estimation import gmm
from firmext.estimation.covariance import Covariance, from_years
from firmext.estimation.weights import Weights
from firmext.models.dynamic_panel.equations import Equations
from firmext.models.dynamic_panel.estimate import Estimate
from firmext.records import Floats, Ints


def by_year(values: Floats, year: Ints) -> dict[int, float] | None:
    """A column's value in each year, if it changes over the years but all plants share it."""
    first_rows = values[:1000][year[:1000] == year[0]]  # which settle it for most columns
    if (np.abs(np.diff(first_rows)) > 1e-3 * np.abs(first_rows[1:])).any():
        return None
    first = int(year.min())
    series, differs = shared_values(values, year - first)
    found = {at: x for at, x in enumerate(series.tolist(), first) if not np.isnan(x)}
    known = np.array(list(found.values()))
    changes = not np.allclose(known, known[:1], rtol=1e-9, atol=0)  # by more than rounding
    return found if changes and not differs.any() else None


def year_effects(equations: Equations) -> tuple[Floats, Ints]:
    """What takes the coefficients to each period's intercept, and the run that each period is in.

    Intercepts compare only within a run. Difference GMM starts one after a year without equations.
    """
    form, years, slopes = equations.form, equations.years, len(equations.slopes)
    effects = years[:, None] == equations.effect_years
    loading = np.hstack([np.zeros((len(years), slopes)), np.ones((len(years), form.system * 1))])
    afresh = ~effects.any(axis=1) & (form.time_effects and not form.system)
    return np.hstack([loading, effects]), np.cumsum(afresh)


class YearlySlopes:
    """The second step. ``series`` has each yearly term by year, and ``names`` orders the values."""

    def __init__(
        self,
        fit: Estimate,
        series: Mapping[str, Mapping[int, float]],
        names: Sequence[str],
        fixed: Mapping[str, float],
    ) -> None:
        equations, self._coefficients = fit.equations, fit.solution.coefficients
        terms = np.array([[x.get(t, np.nan) for x in series.values()] for t in equations.years])
        loading, run = year_effects(equations)
        seen = np.bincount(equations.period[equations.complete], minlength=len(run)) > 0
        seen &= np.isfinite(terms).all(axis=1)
        terms, loading, runs = terms[seen], loading[seen], run[seen, None] == np.unique(run[seen])
        design = np.hstack([terms, runs])
        held = np.array([fixed.get(name, np.nan) for name in series] + [np.nan] * len(runs.T))
        n_free = int(np.isnan(held).sum())
        if len(design) <= n_free:
            raise EstimationError(
                f"{', '.join(map(repr, series))} can be measured only against shocks that a "
                f"year's plants share, and {len(design)} usable years are too few for that. Leave "
                "yearly columns to the year effects, or hold them with fixed=."
            )
        effects = loading @ self._coefficients
        try:
            found = gmm.solve(np.column_stack([effects, design]), np.eye(len(design)), held)
        except EstimationError:
            raise EstimationError(
                f"Over the years used, {', '.join(map(repr, series))} are constant or move "
                "together. Leave one out."
            ) from None
        # The plants' slopes come first, then the yearly ones, then any constant.
        size, first = len(equations.slopes), [*equations.slopes, *series, "constant"]
        order = [first.index(name) for name in names]
        self.values = np.append(self._coefficients[:size], found.coefficients)[order]
        response = np.pad(found.influence, ((size, 0), (0, 0)))[order]
        self._shocks = from_years(response, found.moments, n_free)
        # The residuals show each effect's own error, but not what it owes to the plants' slopes.
        root = gmm.inverse_root(fit.covariance[:size, :size])
        owed = found.influence @ loading @ fit.covariance[:, :size] @ root @ root.T
        self._jacobian = np.vstack([np.eye(size), owed])[order] @ np.eye(size, loading.shape[1])
        self._redo = fit.resampler()

    def covariance(self, by_plant: Covariance) -> Covariance:
        return by_plant.through(self._jacobian).plus(self._shocks)

    def resampled(self, weights: Weights, generator: np.random.Generator) -> Floats:
        """The values in a draw of plants, with the years' shocks drawn from Student's t."""
        moved = self._redo(weights, generator) - self._coefficients
        return self.values + self._jacobian @ moved + self._shocks.draw(generator)
