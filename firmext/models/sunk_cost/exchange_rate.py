"""What rests on the years, and not on the plants: the exchange rate's law, and common shocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from firmext.errors import Diagnostic, EstimationError, SpecificationError
from firmext.estimation.covariance import Covariance, from_years
from firmext.estimation.processes import AR1Law
from firmext.estimation.two_step import EarlierStep, response, two_step
from firmext.models.sunk_cost.observed import Observed
from firmext.models.sunk_cost.structure import LAWS, MEAN, TREND, stem
from firmext.records import Bools, Floats

CENTRE, PERSISTENCE, SD = LAWS
HIGHEST = 0.97  #: a persistence beyond which a series says nothing of its mean
_GIVE = f"Join a longer series, or give laws= with {', '.join(LAWS)}."


@dataclass(frozen=True)
class Law:
    """Values in the order of ``LAWS``. One that was given, or held at a bound, has no variance."""

    values: dict[str, float]
    covariance: Covariance
    warnings: tuple[str, ...] = ()

    @classmethod
    def given(cls, values: Mapping[str, float]) -> Law:
        return cls({name: values[name] for name in LAWS}, Covariance(np.zeros((3, 3)), ""))

    def response(
        self, estimates: Mapping[str, float], free: Bools, step: Callable[[dict], Floats]
    ) -> Floats:
        """How the estimates move with each of the law's values, as columns.

        ``step`` is a Newton step from some values of both. It sets out from a ``profit_level`` that
        leaves profits as they were, since that is measured at the mean.
        """
        if not self.covariance.matrix.any():
            return np.zeros((len(estimates), len(LAWS)))
        law, with_mean = np.array([*self.values.values()]), np.zeros(len(estimates))
        for place, name in enumerate(estimates):
            if stem(name) == MEAN[0] and free[place]:
                with_mean[place] = estimates.get(name.replace(*MEAN), estimates.get(MEAN[1], 0.0))

        def moves(moved: Floats) -> Floats:
            shifts = with_mean * (moved[0] - law[0])
            values = [*moved, *np.add(shifts, list(estimates.values()))]
            return shifts + step(dict(zip([*LAWS, *estimates], values, strict=True)))

        _, rho, sd = law
        return response(moves, law, np.where(self.covariance.errors, [sd, 1 - abs(rho), sd], 0))


def series_of(observed: Observed, argument: str, years: str | None) -> Floats:
    """The exchange rate in every year of the table that it was joined from, or in the sample's."""
    sample = observed.sample
    history = None if years == "sample" else sample.history(argument)
    if history is None and years == "all":
        raise SpecificationError(
            f"law_years='all' needs {argument!r} to come from a yearly table, by panel.join."
        )
    if history is None:
        return observed.exchange_rate
    known = history.index.to_numpy()
    last = known.max() - (known.max() - sample.year[0]) % sample.step
    return history.reindex(np.arange(last, known.min() - 1, -sample.step)[::-1]).to_numpy(float)


def fit_law(
    series: Floats, given: Mapping[str, float], *, trend: bool = False, correct_bias: bool = True
) -> Law:
    """The autoregression of a yearly series, NaN where unknown. ``given`` holds values by name.

    With ``trend`` the law is that of the gap from a line, whose last point is the mean.
    """
    if len(given) == len(LAWS):
        return Law.given(given)
    centre, time = given.get(CENTRE, float(np.nanmean(series))), np.arange(1.0 - series.size, 1)
    gaps = series - centre

    def fitted(correct_bias: bool) -> AR1Law:
        try:
            return AR1Law.fit(
                gaps,
                names=[CENTRE, PERSISTENCE, *["drift"] * trend, SD],
                what="the exchange rate's law",
                shifters=[time + 1] * trend,
                known=dict(given) | ({CENTRE: 0.0} if CENTRE in given else {}),
                correct_bias=correct_bias,
            )
        except EstimationError as error:
            raise EstimationError(f"{error} {_GIVE}") from None

    law, warnings = fitted(False), list[str]()
    if SD not in given and law.sd < 1e-8:
        raise EstimationError(f"The exchange rate follows its lag exactly, with no shock. {_GIVE}")
    if PERSISTENCE not in given and abs(law.persistence) > HIGHEST:
        text = (
            f"The exchange rate's fitted persistence is {law.persistence:.3f}, but the model needs "
            f"it to return to a mean. It is held at {math.copysign(HIGHEST, law.persistence):g}."
        )
        warnings.append(Diagnostic("persistent_rate", f"{text} {_GIVE}"))
    law = fitted(True) if correct_bias else law
    rho = given.get(PERSISTENCE, float(np.clip(law.persistence, -HIGHEST, HIGHEST)))
    matrix = np.diag([0, *np.diag(law.covariance.matrix)[[1, -1]]])
    if CENTRE not in given:
        columns = np.column_stack([np.ones(time.size), *[time] * trend, gaps])
        whole = correct_bias or bool(warnings)
        centre += _mean(columns, rho, whole)[0]
        # The mean's variance rises steeply with the persistence, so it is averaged over draws.
        steps = scipy.special.ndtri(np.arange(1, 42, 2) / 42) * math.sqrt(matrix[1, 1]) * whole
        others = np.clip(rho + steps, -HIGHEST, HIGHEST) if steps.any() else [rho]
        matrix[0, 0] = law.sd**2 * np.mean([_mean(columns, each, whole)[1] for each in others])
    values = dict(zip(LAWS, map(float, (centre, rho, law.sd)), strict=True))
    return Law(values, replace(law.covariance, matrix=matrix), tuple(warnings))


def _mean(columns: Floats, rho: float, whole: bool) -> tuple[float, float]:
    """The last column's constant by generalised least squares, and its variance in shocks'.

    With ``whole`` the first year counts too (Prais and Winsten 1954), which keeps the mean near the
    data however persistent they are.
    """
    first = columns[np.isfinite(columns[:, -1])][0] * math.sqrt(1 - rho * rho) * whole
    rows = np.vstack([first, columns[1:] - rho * columns[:-1]])
    rows = rows[np.isfinite(rows[:, -1])]
    solver = np.linalg.pinv(rows[:, :-1])[0]
    return solver @ rows[:, -1], solver @ solver


@dataclass(frozen=True)
class YearlyErrors:
    """The errors that more plants would not lessen."""

    law: Covariance
    law_response: Floats
    shocks: Covariance | None = None  #: from shocks to log profit that a year's plants share
    #: The coefficients of yearly regressors, and the factor on their errors by plant.
    yearly: Bools | bool = False
    factor: float = 1.0

    def with_shocks(
        self,
        names: Sequence[str],
        scores: Floats,
        by_year: Floats,
        weights: Floats,
        observed: Observed,
    ) -> YearlyErrors:
        """Add the error from the years' residuals, with t on the years (Donald and Lang 2007).

        ``scores`` are plants' in the parameters, zero for one that is held, and ``by_year`` theirs
        in each year's mean log profit. One scoring step gives the year effects that are left after
        the yearly regressors. Their sampling errors are correlated, so the shocks' variance is
        Paule and Mandel's (1982), and the yearly coefficients' errors are Hartung and Knapp's
        (2001).
        """
        seen, free = np.unique(observed.period), scores.any(axis=0)
        stems = np.array([stem(name) for name in names])
        columns = np.ones(seen.size), observed.exchange_rate[seen], seen
        regressors = [x for n, x in zip((*MEAN, TREND), columns, strict=True) if n in stems[free]]
        yearly = free & np.isin(stems, [MEAN[1], TREND])
        if not yearly.any() and seen.size < len(regressors) + 3:
            return self
        from_years(np.zeros((1, 1)), np.zeros(seen.size), len(regressors))  # refuses too few years
        left = scipy.linalg.null_space(regressors) if regressors else np.eye(seen.size)
        root, sizes = np.sqrt(weights)[:, None], np.linalg.norm(scores[:, free], axis=0)
        own, by_year = root * scores[:, free] / sizes, root * by_year[:, seen]
        projection = np.linalg.lstsq(own, by_year, rcond=1e-10)[0]
        rest = (by_year - own @ projection) @ left
        influence = root * rest @ np.linalg.pinv(rest.T @ rest)
        noise, vectors = np.linalg.eigh(influence.T @ influence)
        squares = (influence.sum(axis=0) @ vectors) ** 2

        def excess(variance: float) -> float:
            return float(np.mean(squares / (np.maximum(noise, 1e-200) + variance))) - 1

        variance = scipy.optimize.brentq(excess, 0, 2 * squares.mean()) if excess(0) > 0 else 0.0
        in_shocks = np.zeros((len(names), seen.size))
        in_shocks[free] = projection / sizes[:, None]
        residuals = np.full(seen.size, math.sqrt(variance * squares.size / seen.size))
        shocks = from_years(in_shocks, residuals, len(regressors))
        return replace(self, shocks=shocks, yearly=yearly, factor=math.sqrt(1 + min(excess(0), 0)))

    def added_to(self, own: Covariance) -> Covariance:
        law = EarlierStep(self.law_response, outside=self.law)
        if not self.shocks:
            return two_step(own, [law])
        factors = np.where(self.yearly, self.factor, 1)
        own = replace(own, matrix=own.matrix * np.outer(factors, factors))
        total = two_step(own.plus(self.shocks), [law])
        degrees = np.where(self.yearly, self.shocks.degrees_of_freedom, total.degrees_of_freedom)
        return replace(total, degrees_of_freedom=degrees)

    def draw(self, generator: np.random.Generator) -> Floats:
        """What these errors add to one draw of a bootstrap of plants."""
        noise = self.law_response @ self.law.draw(generator)
        return noise + self.shocks.draw(generator) if self.shocks else noise
