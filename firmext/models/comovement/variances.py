"""The variance of productivity growth, split into parts by maximum likelihood.

    z[t] ~ N(0, F[t] diag(variances) F[t]'),   variances >= 0

F has a column of ones (common), a dummy for each country (national) and for each industry, each
input's cost share in year t, and the identity (own).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmext import checks
from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.least_squares import is_collinear
from firmext.estimation.options import FitOptions
from firmext.models.comovement._kernels import Likelihood
from firmext.models.comovement.growth import Growth
from firmext.models.comovement.layout import Layout, labelled
from firmext.records import Bools, Floats

PARTS = ("common", "national", "industry", "input")

#: The share of each series' variance that the searches first give to the shared parts.
_STARTS = (0.5, 0.05, 0.9)
#: A draw's likelihood ratio is only ranked, so it needs few digits.
_DRAW_TOL = 1e-5


@dataclass(frozen=True)
class Optimum:
    variances: Floats
    loglik: float
    convergence: Convergence


class Variances:
    """The fit with all parts, and one without each. The likelihood can have several maxima, so each
    is sought from several starts, and the full fit from the smaller ones too.
    """

    def __init__(self, growth: Growth, parts: Sequence[str], options: FitOptions) -> None:
        layout, n_years = growth.layout, len(growth.years)
        self._options, self._n_years = options, n_years
        columns = _columns(layout, parts, growth.shares)
        own = [labelled("own", industry, country=country) for country, industry in layout.series]
        self.names = [name for _, name in columns] + own
        self._part = np.array([part for part, _ in columns] + ["own"] * len(own))
        self.parts = list(dict.fromkeys(part for part, _ in columns))  #: the shared ones present
        #: (columns, series, years), with one year for all unless there is an input part
        self._loadings = np.empty((len(columns), len(own), n_years if "input" in parts else 1))
        for place, column in enumerate(columns.values()):
            self._loadings[place] = column
        self._squares = np.mean(self._loadings**2, axis=2)

        series = np.ascontiguousarray((growth.series - growth.series.mean(axis=0)).T)
        likelihood, starts = Likelihood(series, self._loadings), self._starts(series)
        self.held: Bools = np.isin(self.names, list(options.fixed))
        self.full = self._best(likelihood, starts, self.held)
        #: By part: the variances that its test sets to zero, and the fit without them.
        self.dropped: dict[str, Bools] = {}
        self.without: dict[str, Optimum] = {}
        for part in self.parts:
            dropped = (self._part == part) & ~self.held
            if dropped.any():
                fewer = [each * ~dropped for each in (*starts, self.full.variances)]
                self.dropped[part] = dropped
                self.without[part] = self._best(likelihood, fewer, self.held | dropped)
        if self.without:
            found = [each.variances for each in self.without.values()]
            other = self._best(likelihood, found, self.held)
            self.full = other if other.loglik > self.full.loglik + 1e-8 else self.full
        if not np.isfinite(self.full.loglik):
            raise EstimationError(
                "The variances that are held leave the covariance singular. Hold fewer at zero."
            )
        self._information = likelihood.evaluate(self.full.variances)[2]

    def shares(self) -> dict[str, Floats]:
        """By part, its share of each series' variance."""
        shared, own = np.split(self.full.variances, [len(self._loadings)])
        terms, part_of = shared[:, None] * self._squares, self._part[: len(shared)]
        by_part = {part: terms[part_of == part].sum(axis=0) for part in self.parts} | {"own": own}
        return {part: each / (terms.sum(axis=0) + own) for part, each in by_part.items()}

    def likelihood_ratios(self) -> Floats:
        """Each part's likelihood-ratio statistic."""
        gaps = np.array([2 * (self.full.loglik - each.loglik) for each in self.without.values()])
        return np.where(gaps < 1e-7, 0.0, gaps)

    def drawn_likelihood_ratios(self, generator: np.random.Generator) -> Floats:
        """The same on Gaussian series from each smaller model; NaN if a search fails."""
        ratios, max_iter = np.full(len(self.without), np.nan), self._options.max_iter
        for place, (part, optimum) in enumerate(self.without.items()):
            likelihood = Likelihood(self._draw(optimum.variances, generator), self._loadings)
            variances = optimum.variances.copy()
            found = [
                likelihood.maximise(variances, held.view(np.uint8), _DRAW_TOL, max_iter)
                for held in (self.held | self.dropped[part], self.held)
            ]
            if all(gain < _DRAW_TOL for _, gain, _ in found):
                ratios[place] = max(2 * (found[1][0] - found[0][0]), 0)
        return ratios

    def std_errors(self) -> Floats | None:
        """NaN for a variance that is held or zero; None if the rest are not identified."""
        free = ~self.held & (self.full.variances > 0)
        information = self._information[np.ix_(free, free)]
        if is_collinear(information):
            return None
        errors = np.full(len(free), np.nan)
        errors[free] = np.sqrt(np.diag(np.linalg.inv(information)))
        return errors

    def _draw(self, variances: Floats, generator: np.random.Generator) -> Floats:
        """Demeaned series, a row each."""
        count, n_years = len(self._loadings), self._n_years
        shocks = generator.standard_normal((len(variances), n_years)) * np.sqrt(variances)[:, None]
        growth = np.einsum("kit,kt->it", self._loadings, shocks[:count]) + shocks[count:]
        return growth - growth.sum(axis=1, keepdims=True) / n_years

    def _starts(self, series: Floats) -> list[Floats]:
        own = np.mean(series**2, axis=1)
        with np.errstate(divide="ignore"):
            reach = np.nan_to_num(1 / self._squares.max(axis=1), posinf=0)
        shared = reach * np.median(own) / max(len(self.parts), 1)
        starts = [np.r_[share * shared, (1 - share) * own] for share in _STARTS]
        if self._options.start:
            starts.insert(0, self._with(starts[0], "start"))
        return [self._with(each, "fixed") for each in starts]

    def _with(self, variances: Floats, option: str) -> Floats:
        """The variances, with any that the option gives in their place."""
        given = checks.named_numbers(option, getattr(self._options, option), self.names)
        for name, value in given.items():
            if value < 0:
                raise SpecificationError(
                    f"{option}[{name!r}] is a variance, so cannot be negative; got {value}."
                )
        return np.array([given.get(name, x) for name, x in zip(self.names, variances, strict=True)])

    def _best(self, likelihood: Likelihood, starts: list[Floats], held: Bools) -> Optimum:
        optima, tol, max_iter = [], self._options.tol, self._options.max_iter
        for start in starts:
            variances = start.copy()
            loglik, gain, steps = likelihood.maximise(variances, held.view(np.uint8), tol, max_iter)
            record = Convergence(converged=gain < tol, steps=steps, residual=gain)
            optima.append(Optimum(variances, loglik, record))
        return max(optima, key=lambda each: each.loglik + 1e-6 * each.convergence.converged)


def _columns(
    layout: Layout, parts: Sequence[str], shares: Mapping[str, Floats]
) -> dict[tuple[str, str], np.ndarray]:
    """Of F, by part and name. A dummy for a single series is left out: it is the own part."""
    dummies = {("common", "common"): np.ones(layout.shape[1], dtype=bool)}
    for code, country in enumerate(layout.countries):
        dummies["national", labelled("national", country=country)] = layout.country == code
    for code, industry in enumerate(layout.industries):
        dummies["industry", labelled("industry", industry)] = layout.industry == code
    columns = {key: each[:, None] for key, each in dummies.items() if each.sum() > 1}
    inputs = {("input", labelled("input", name)): each.T for name, each in shares.items()}
    return {key: each for key, each in (columns | inputs).items() if key[0] in parts}
