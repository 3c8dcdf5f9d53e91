"""A method fitted to the whole sample: its productivity, its errors, and the choice of method."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from firmext.errors import EstimationError, FirmextError
from firmext.estimation.convergence import unconverged
from firmext.estimation.covariance import Covariance
from firmext.estimation.gmm import criterion, inverse_root
from firmext.estimation.two_step import EarlierStep, two_step
from firmext.estimation.weights import Weights
from firmext.models.production.estimator import Estimator
from firmext.models.production.imputation import Imputation
from firmext.models.production.influence import CommonShocks, Influence, influence_of
from firmext.models.production.linear import PartlyLinear
from firmext.models.production.second_stage import PERSISTENCE, SEARCH, SLOPES
from firmext.models.production.specification import FOR_GROSS_OUTPUT, Options
from firmext.models.production.variables import Data, Variables
from firmext.records import Floats

CLEARLY = 0.001  #: the p-value below which a test has rejected clearly
NO_ROOT = "The moment conditions have no root that the search could find."

_NUDGE = 1e-6
_MOST_RETURNS = 2.0  # the returns to scale, and the least persistence, of a sound root
_LEAST_PERSISTENCE = 0.25
_NEGLIGIBLE = 0.05
_CLEAR_GAP = 3  # standard errors of the elasticity within years
_LARGE_GAP = 0.1  # as a share of that elasticity
_GROSS_GAP = 1 / 3


class YearGap(NamedTuple):
    """How far a free input's elasticity is from the one within years: as a share, and in words."""

    share: float
    text: str


class Fit:
    """``values`` are the estimates by name, and then each input's mean elasticity."""

    def __init__(self, data: Data, options: Options, weights: Weights) -> None:
        variables, roles = data.variables, data.variables.roles
        self.sample, self.variables = data.sample, variables
        self.options, self.weights = options, weights
        self.estimator = estimator = Estimator(variables, options, weights.by_row)
        if options.hidden_price(roles):
            _require_price_variation(variables, options, weights)
        self.point = estimator.solve(weights.by_row)
        self.parameters, self.convergence = self.point.parameters, self.point.convergence
        self.values = estimator.values(self.parameters, weights.by_row)
        self.elasticities = self.values[len(estimator.names) :]
        self.converged = not unconverged(self.convergence)
        self._require_productivity()
        self.common = CommonShocks(estimator, self.point, weights.by_row)

        self.markup = None
        if roles.demand:
            effect = estimator.effects(self.parameters)[roles.demand]
            self.markup = 1 / (1 - effect) if 0 < effect < 1 else np.nan
        self.has_markup = bool(self.markup and self.markup > 1)
        can_impute = roles.covariates and np.isfinite(self.values).all()
        self.imputation = Imputation(data.sample, roles) if can_impute else None
        #: Positions in the user's frame, in the order in which ``productivity`` gives its values.
        self.rows = data.sample.rows
        if self.imputation:
            self.rows = np.append(self.rows, self.imputation.rows)
        self.instead_of: Fit | None = None  #: the fit by LP that this one replaces
        self.year_gap: YearGap | None = None  #: looked for only if no method was named

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets what a draw needs, and not the user's whole frame."""
        return {
            n: x for n, x in vars(self).items() if n not in ("sample", "influence", "instead_of")
        }

    def scale(self, parameters: Floats) -> float:
        """What turns revenue into quantity terms: the markup, or 1."""
        if not self.has_markup:
            return 1.0
        effect = self.estimator.effects(parameters)[str(self.variables.roles.demand)]
        if effect >= 1:
            raise EstimationError(
                "The demand term's coefficient is above 1, so there is no markup."
            )
        return 1 / (1 - effect)

    def productivity(self, parameters: Floats, weights: Floats, anticipated: bool) -> Floats:
        """In the estimated rows, and then in the imputed ones."""
        values = self.estimator.residuals(parameters)
        if anticipated and self.variables.proxy:
            values -= self.estimator.shocks(parameters)
        values *= self.scale(parameters)
        if not self.imputation:
            return values
        coefficients = self.imputation.coefficients(values, weights)
        return np.append(values, coefficients @ self.imputation.covariates)

    @cached_property
    def influence(self) -> Influence:
        """Without the part of the error that ``common`` holds."""
        found = influence_of(self.estimator, self.point, self.weights.by_row)
        if self.common.covariance:
            self.common.take_from(found.on_parameters, self.weights.by_row, self.variables.plant)
        return found

    @cached_property
    def timing(self) -> dict[str, float] | None:
        """Whether last year's free inputs predict innovation plus shock, as LP says they do not."""
        tested = set(self.variables.roles.free) - set(self.estimator.searched)
        if not (self.converged and tested and self.options.method in ("op", "lp")):
            return None
        found = self.influence
        return _test(found.statistics[2:], found.on_statistics[:, 2:], self.weights)

    @cached_property
    def jacobian(self) -> Floats:
        """Of the values in the parameters."""
        return self.estimator.report(self.weights.by_row) @ self.estimator.arrange

    def errors(self, response: Floats, own: Floats) -> Covariance:
        """Of statistics with this response to the parameters, and each plant's own influence."""
        step = EarlierStep(response, self.influence.on_parameters, self.common.covariance)
        return two_step(own, [step], self.weights.covariance)

    def covariance(self) -> Covariance:
        """Of the values. Mean elasticities vary with the plants that they are means over, too."""
        own, count = np.zeros((self.sample.n_plants, self.values.size)), self.elasticities.size
        if self.variables.technology.degree > 1:
            shares, plant = self.weights.by_row / self.weights.by_row.sum(), self.sample.plant
            gaps = self.estimator.elasticities(self.parameters) - self.elasticities[:, None]
            own[:, -count:] = np.transpose([np.bincount(plant, shares * x) for x in gaps])
            if self.options.method == "gnr":
                own[:, :count] = own[:, -count:]
        return self.errors(self.jacobian, own)

    def values_at(self, endings: Floats) -> Floats:
        """The values, a row each, with the second stage's slopes at other endings of its search."""
        moved = endings[:, SLOPES] - self.parameters[self.estimator.slopes]
        return self.values + moved @ self.jacobian[:, self.estimator.slopes].T

    def solve_again(self, weights: Floats) -> Floats:
        """The parameters under other weights. Raises ``EstimationError`` if a step fails."""
        point, second = self.estimator.solve(weights, self.point), self.estimator.second
        if stuck := unconverged(point.convergence):
            no_root = stuck[0] == SEARCH and second and second.goal == "root"
            raise EstimationError(NO_ROOT if no_root else f"The {stuck[0]} did not converge.")
        return point.parameters

    def resampled(self, weights: Weights, generator: np.random.Generator) -> Floats:
        """The values in one draw: of whole plants, and of the years behind any yearly control."""
        parameters = self.solve_again(weights.by_row)
        if self.common.covariance:
            parameters += self.common.redrawn(weights.by_row - self.weights.by_row, generator)
        values = self.estimator.values(parameters, weights.by_row)
        if np.count_nonzero(values) < values.size:  # as for a dummy whose plants were all missed
            values[(values == 0) & (self.values != 0)] = np.nan
        return values

    def derivatives(self, function: Callable[[Floats], Floats]) -> Iterator[Floats]:
        """Of a function of the parameters, in each in turn."""
        here = function(self.parameters)
        for nudge in _NUDGE * np.eye(self.parameters.size):
            yield (function(self.parameters + nudge) - here) / _NUDGE

    def _require_productivity(self) -> None:
        """Refuse the solution at which one input is all of output, and productivity is nothing."""
        variables = self.variables
        *others, largest = np.sort(np.abs(self.elasticities))
        if not (variables.proxy and others) or variables.fixed or self.options.method == "gnr":
            return
        if not (max(others) < _NEGLIGIBLE and abs(largest - 1) < 2 * _NEGLIGIBLE):
            return
        shocks = self.estimator.shocks(self.parameters)
        anticipated = self.estimator.residuals(self.parameters) - shocks
        if variables.roles.gross or anticipated.var() < 2 * _NEGLIGIBLE * shocks.var():
            name = variables.roles.inputs[np.abs(self.elasticities).argmax()]
            raise EstimationError(
                f"The fit gives {name!r} an elasticity of about one and every other input none. "
                "That only restates that it is a fixed share of output: nothing here identifies "
                f"gross output {FOR_GROSS_OUTPUT}"
            )


def best_fit(data: Data, options: Options, weights: Weights) -> Fit:
    """By the named method. With none named, by one that the data do not reject."""
    fit = Fit(data, options.settled(data.variables.roles), weights)
    if options.method:
        return fit
    fit = _with_sound_timing(fit, data)
    fit.year_gap = gap = year_gap(fit)
    if gap and gap.share > _GROSS_GAP:
        method = fit.options.method
        raise EstimationError(f"{gap.text} To see this fit all the same, name method={method!r}.")
    return fit


def year_gap(fit: Fit) -> YearGap | None:
    """The widest clear gap between a free input's elasticity and the same fit's within years.

    The proxy must reveal productivity in the same way every year. If it does not, what it misses
    goes to the free inputs. Gross output is not checked: yearly prices may be what identifies it.
    """
    variables, options = fit.variables, fit.options
    free = [name for name in variables.roles.free if name not in variables.fixed]
    if variables.roles.gross or not (variables.proxy and free and fit.converged):
        return None
    if options.method == "acf":  # follow the same root: another would differ for its own reasons
        options = replace(options, start=dict(zip(variables.inputs, fit.elasticities, strict=True)))
    else:  # the first stage alone gives those elasticities
        options = replace(options, selection=False, start=None)
    data = Data(fit.sample, variables.within_years(fit.weights.by_row), [])
    try:
        within = Fit(data, options, fit.weights)
    except FirmextError:  # nothing to compare with
        return None
    if options.method == "acf" and _unsound(within):
        return None
    gaps = []
    for name in free:
        at = variables.roles.inputs.index(name)
        pooled, robust = fit.elasticities[at], within.elasticities[at]
        if (gap := abs(pooled - robust)) <= _LARGE_GAP * abs(robust):
            continue
        if gap > _CLEAR_GAP * within.covariance().errors[len(within.estimator.names) + at]:
            mend = "" if options.time_effects else ", or fit with time_effects=True"
            text = (
                f"The elasticity of {name!r} is {pooled:.2f}, but {robust:.2f} when plants are "
                "compared only within years. So something that the model lacks, such as demand or "
                "a wrong deflator, moves output against the proxy from year to year. Check that "
                f"both are in constant prices{mend}."
            )
            gaps.append(YearGap(gap / abs(robust), text))
    return max(gaps, default=None)


def _with_sound_timing(fit: Fit, data: Data) -> Fit:
    """ACF replaces an LP whose timing the data reject."""
    roles, options, weights = data.variables.roles, fit.options, fit.weights
    if options.method != "lp" or not set(roles.free) - {roles.proxy, *options.fixed}:
        return fit
    if fit.converged and not (fit.timing and fit.timing["p"] < CLEARLY):
        return fit
    names = set(roles.inputs) - set(options.fixed)
    start = [each for each in options.start or () if names <= set(each)] or None
    other = Fit(data, replace(options, method="acf", second_stage="gmm", start=start), weights)
    if not (fault := _unsound(other)):
        other.instead_of = fit
        return other
    if not fit.converged:
        return fit
    raise EstimationError(
        "The data reject the timing that Levinsohn and Petrin assume: last year's free inputs "
        f"predict this year's surprise in output (p < {CLEARLY}). The method of Ackerberg, Caves "
        f"and Frazer allows for that, but {fault}. If those inputs are set a year ahead, list "
        "them in state=. With gross output and share=, method='gnr' needs neither timing. To see "
        "either fit all the same, name method='lp' or method='acf'."
    )


def _test(values: Floats, influence: Floats, weights: Weights) -> dict[str, float]:
    """Wald's test that these values are zero, given each plant's influence on them."""
    root = inverse_root(weights.covariance(influence).matrix)
    statistic, df = criterion(values, root), max(root.shape[1], 1)
    p = float(scipy.special.fdtrc(df, weights.n_clusters - 1, statistic / df))
    return {"statistic": statistic, "df": df, "p": p}


def _unsound(fit: Fit) -> str | None:
    if not fit.converged or fit.point.solution is None:
        return "it has no root here"
    listed = ", ".join(f"{value:.2f}" for value in fit.elasticities)
    if fit.elasticities.min() <= 0 or fit.elasticities.sum() > _MOST_RETURNS:
        return f"its best root has elasticities that make no sense ({listed})"
    if fit.point.solution.ending[PERSISTENCE] < _LEAST_PERSISTENCE:
        return f"at its best root ({listed}) productivity hardly persists"
    return None


def _require_price_variation(variables: Variables, options: Options, weights: Weights) -> None:
    """If plants face one price, this year's inputs say all that last year's could about output."""
    now = np.flatnonzero(variables.has_lag)
    lags = {f"the lag of {name}": values[now - 1] for name, values in variables.inputs.items()}
    controls = [values[now] for values in variables.controls.values()]
    current = {name: each[now] for name, each in (variables.inputs | variables.shifters).items()}
    degree, paired = max(options.degree, 3), weights.by_row[now]
    regression = PartlyLinear(variables.output[now], lags, current, degree, shifts=controls)
    solution = regression.solve(paired, len(lags))
    plants, code = np.unique(variables.plant[now], return_inverse=True)
    influence = np.zeros((variables.plant[-1] + 1, len(lags)))
    influence[plants] = regression.influence(solution, paired, code)[:, -len(lags) :]
    if _test(regression.slopes(solution), influence, weights)["p"] >= CLEARLY:
        raise EstimationError(
            f"Nothing here identifies the elasticity of {variables.roles.proxy!r} in gross output. "
            "That needs its price to vary, and given this year's inputs, last year's show no sign "
            f"of it {FOR_GROSS_OUTPUT}"
        )
