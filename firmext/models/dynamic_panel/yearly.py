"""Regressors that vary only by year, such as an exchange rate (Donald and Lang 2007).

A year's plants share shocks that no number of plants averages away. So GMM fits an effect for each
year, those effects are regressed on the yearly terms, and the errors come from what that leaves.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from firmext.errors import EstimationError
from firmext.estimation import gmm
from firmext.estimation.covariance import Covariance, from_years
from firmext.models.dynamic_panel.equations import Equations, Variable, term_names
from firmext.models.dynamic_panel.estimate import Estimate
from firmext.records import Floats, Ints


def by_year(values: Floats, year: Ints) -> dict[int, float] | None:
    """A column's value in each year, if it changes over the years but all plants share it."""
    first_rows = values[:1000][year[:1000] == year[0]]  # which settle it for most columns
    if (np.abs(np.diff(first_rows)) > 1e-3 * np.abs(first_rows[1:])).any():
        return None
    known = ~np.isnan(values)
    years, first, period = np.unique(year[known], return_index=True, return_inverse=True)
    series = values[known][first]
    width = np.ptp(series) if series.size else 0
    if width and np.abs(values[known] - series[period]).max() <= 1e-6 * width:
        return dict(zip(years.tolist(), series.tolist(), strict=True))
    return None


def year_effects(equations: Equations) -> tuple[Floats, Ints]:
    """What takes the coefficients to each period's intercept, and the run that each period is in.

    Intercepts compare only within a run. Difference GMM starts one after a year without equations.
    """
    form, years, slopes = equations.form, equations.years, len(equations.terms) - 1
    effects = years[:, None] == equations.effect_years
    loading = np.hstack([np.zeros((len(years), slopes)), np.ones((len(years), form.system * 1))])
    afresh = ~effects.any(axis=1) & (form.time_effects and not form.system)
    return np.hstack([loading, effects]), np.cumsum(afresh)


class YearlySlopes:
    """The second step. Its values are the plants' slopes, the yearly ones, and any constant."""

    def __init__(
        self,
        fit: Estimate,
        variables: Sequence[Variable],
        year: Ints,
        step: int,
        fixed: Mapping[str, float],
    ) -> None:
        equations, coefficients = fit.equations, fit.solution.coefficients
        self.names = term_names({each.name: each.deepest_lag for each in variables})
        columns = []
        for each in variables:
            series = by_year(each.values, year) or {}
            for lag in range(each.deepest_lag + 1):
                columns.append([series.get(t - lag * step, np.nan) for t in equations.years])
        terms = np.transpose(columns)
        loading, run = year_effects(equations)
        seen = np.bincount(equations.period[equations.complete], minlength=len(run)) > 0
        seen &= np.isfinite(terms).all(axis=1)
        terms, loading, runs = terms[seen], loading[seen], run[seen, None] == np.unique(run[seen])
        design = np.hstack([terms, runs])
        held = np.array([fixed.get(name, np.nan) for name in self.names] + [np.nan] * len(runs.T))
        n_free = int(np.isnan(held).sum())
        if len(design) <= n_free:
            raise EstimationError(
                f"{', '.join(map(repr, self.names))} can be measured only against shocks that a "
                f"year's plants share, and {len(design)} usable years are too few for that. Leave "
                "yearly columns to the year effects, or hold them with fixed=."
            )
        effects = loading @ coefficients
        try:
            found = gmm.solve(np.column_stack([effects, design]), np.eye(len(design)), held)
        except EstimationError:
            raise EstimationError(
                f"Over the years used, {', '.join(map(repr, self.names))} are constant or move "
                "together. Leave one out."
            ) from None
        size, count = len(equations.terms) - 1, len(self.names) + equations.form.system
        self.values = np.concatenate([coefficients[:size], found.coefficients[:count]])
        response = found.influence[:count]
        self._shocks = from_years(np.pad(response, ((size, 0), (0, 0))), found.moments, n_free)
        # The residuals show each effect's own error, but not what it owes to the plants' slopes.
        root = gmm.inverse_root(fit.covariance[:size, :size])
        owed = response @ loading @ fit.covariance[:, :size] @ root @ root.T
        self._jacobian = np.pad(
            np.vstack([np.eye(size), owed]), ((0, 0), (0, len(loading.T) - size))
        )
        self._coefficients = coefficients

    def covariance(self, by_plant: Covariance) -> Covariance:
        return by_plant.through(self._jacobian).plus(self._shocks)

    def drawn(self, coefficients: Floats, generator: np.random.Generator) -> Floats:
        """The values in a draw of plants, with the years' shocks drawn from Student's t."""
        shocks = self._shocks.draw(generator)
        return self.values + self._jacobian @ (coefficients - self._coefficients) + shocks
