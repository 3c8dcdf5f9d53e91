"""The stages of Olley and Pakes (1996) for a revenue equation, with year effects in each.

    outcome = linear terms + slope * log share + fixed slopes * fixed inputs + productivity + shock

Any other fixed input enters per unit of capital, so capital's slope is that of all inputs together.
The first stage stands a polynomial in the fixed inputs and the proxy, shifted by last year's
statuses, in for productivity. The second finds their slopes from productivity's law of motion.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from firmext.errors import DataError, EstimationError
from firmext.estimation.convergence import Convergence
from firmext.models.exporters.equations import SHARE, Equation
from firmext.models.exporters.specification import ExporterOptions
from firmext.models.exporters.variables import Variables
from firmext.models.production import _kernels, second_stage
from firmext.models.production.linear import Collinear, PartlyLinear
from firmext.models.production.monomials import centred, design, layout, standardised
from firmext.models.production.second_stage import JOINT, RESIDUAL, SLOPES
from firmext.records import Floats

SCAN = np.linspace(0, 1.5, 31)  #: capital's slopes at which the second stage is first tried
NEARLY_AS_LOW = 0.01  #: the criterion hardly tells apart minima that differ by a smaller share
_SEARCH_STEPS = 60
_USUAL_SLOPE = 0.2  # of the fixed inputs alone
_SAME_MINIMUM = 1e-3


@dataclass(frozen=True)
class Solution:
    """An equation's slopes, in the order of its terms, and what they leave."""

    slopes: Floats
    fixed_slopes: Floats  #: capital's, and then the other fixed inputs'
    productivity: Floats  #: with the shock and the year effect
    anticipated: Floats | None = None  #: with neither, and up to a constant
    search: Convergence | None = None
    profile: Floats | None = None  #: the criterion along SCAN
    minima: Floats | None = None  #: capital's slope and the criterion at each, the chosen one first
    by_moments: bool = False

    def distinct_minima(self) -> Floats:
        minima = np.empty((0, 2)) if self.minima is None else self.minima
        alike = np.abs(minima[:, :1] - minima[:, 0]) < _SAME_MINIMUM
        return minima[~np.tril(alike, -1).any(axis=1)]


class Stages:
    """Equations on one set of weighted rows. ``survival`` is each row's probability of staying."""

    def __init__(
        self,
        variables: Variables,
        options: ExporterOptions,
        weights: Floats,
        survival: Floats | None,
    ) -> None:
        self._variables, self._options, self._weights = variables, options, weights
        both = weights.take(variables.now) * (weights.take(variables.before) > 0)
        pairs = np.flatnonzero(both > 0)  # a third of them have no weight in a bootstrap draw
        #: The second stage's rows, and the rows of their plants a year earlier.
        self.now, self.before = variables.now.take(pairs), variables.before.take(pairs)
        self.pair_weights = both.take(pairs)
        self.bounds = self.now.searchsorted(variables.years.bounds).astype(np.int32)
        size = layout(1 + (survival is not None), options.law_degree, 0).n_terms
        size += 1 + int(np.count_nonzero(np.diff(self.bounds)))
        if pairs.size <= size:
            raise DataError(
                "Too few usable rows follow on from a usable row of the same plant. There are "
                f"{pairs.size:,}, for a second stage with {size} terms. It needs more plants seen "
                "in three consecutive years, since the first gives only their status; with "
                "markup_method='iterate', exporting in the last two. Widen the sample."
            )
        self.past_survival = [] if survival is None else [standardised(survival[self.before])]

    def first(self, equation: Equation) -> tuple[Floats, Floats]:
        """The slopes of the equation's terms, and the fitted polynomial."""
        variables = self._variables
        shifts = list(variables.past_status.values())
        if self._options.instrument and equation.share is not None:
            return self._instrumented(equation.outcome, equation.share, shifts)
        return self._regress(equation.outcome, equation.terms, variables.states, shifts)

    def solve(
        self, equation: Equation, method: str, held: float | None = None, start: float | None = None
    ) -> Solution:
        """Both stages, by a method that ``second_stage=`` names.

        Returns to scale may be ``held``, or given a ``start``.
        """
        if method == "one_step":
            return self._one_step(equation)
        variables, outcome, least = self._variables, equation.outcome, equation.variable_share
        slopes, polynomial = self.first(equation)
        inputs = [equation.capital, *variables.other_states.values()]
        if start is not None:
            start *= self.inverse_markup(slopes)
        if method == "joint":  # search over the share's slope too (equations 50, 51 and 55)
            share = equation.terms[SHARE]
            polynomial = polynomial + slopes[-1] * share
            if self._options.first_stage == "interacted":
                flexible = variables.states | variables.past_status | {SHARE: share}
                polynomial = self._regress(outcome, {}, flexible, [])[1]
            return self._search(outcome, polynomial, [*inputs, share], least, start, slopes)

        net, by_moments = outcome - _combined(slopes, equation.terms.values()), method == "gmm"
        if held is None:
            found = self._search(net, polynomial, inputs, least, start, by_moments=by_moments)
            return replace(found, slopes=slopes)
        held *= self.inverse_markup(slopes)
        net, polynomial = net - held * equation.capital, polynomial - held * equation.capital
        if not variables.other_states:
            return Solution(slopes, np.array([held]), net, polynomial)
        found = self._search(net, polynomial, inputs[1:], 0.0, by_moments=by_moments)
        fixed_slopes = np.append(held, found.fixed_slopes)
        return replace(found, slopes=slopes, fixed_slopes=fixed_slopes, profile=None, minima=None)

    def inverse_markup(self, slopes: Floats) -> float:
        """The slope on the market's share, unless the markup is known."""
        markup = self._variables.known_markup
        return 1 / markup if markup else slopes[-1]

    def _one_step(self, equation: Equation) -> Solution:
        """One regression, with last year's states standing in for productivity (equation 49)."""
        variables, now, before = self._variables, self.now, self.before
        fixed = {variables.roles.capital: equation.capital} | variables.other_states
        terms, n_terms = equation.terms | fixed, len(equation.terms)
        regression = PartlyLinear(
            equation.outcome[now],
            {name: values[now] for name, values in terms.items()},
            {name: values[before] for name, values in variables.states.items()},
            self._options.degree,
            shifts=[values[before] for values in variables.past_status.values()],
            bounds=self.bounds,
        )
        slopes = regression.slopes(_solved(regression, self.pair_weights))
        productivity = equation.outcome - _combined(slopes, terms.values())
        return Solution(slopes[:n_terms], slopes[n_terms:], productivity)

    def _instrumented(
        self, outcome: Floats, share: Floats, shifts: list[Floats]
    ) -> tuple[Floats, Floats]:
        """A shock to a plant's home demand moves its export share, but not whether it exports. So
        the slope is the status's effect on the outcome over its effect on the share.
        """
        variables = self._variables
        columns = [*shifts, variables.exporting, share, centred(outcome)]
        terms = design(list(variables.states.values()), self._options.degree, columns)
        gram = terms.gram(self._weights, variables.years.bounds)
        on_share, spanned = _kernels.solve(gram[:-2, :-2], gram[-2, :-2])
        if on_share.size - 1 in spanned:
            raise EstimationError(
                "Export status instruments the export share, but no plant starts or stops "
                "exporting apart from the rest. Add plants that do, or hold home_markup with "
                "fixed=. If plants have no shocks to home demand, instrument=False will do."
            )
        on_outcome = _kernels.solve(gram[:-2, :-2], gram[-1, :-2])[0]
        slope = on_outcome[-1:] / on_share[-1]
        return slope, terms.combine(np.append((on_outcome - slope * on_share)[:-1], [0.0] * 3))

    def _regress(
        self,
        outcome: Floats,
        linear: dict[str, Floats],
        flexible: dict[str, Floats],
        shifts: list[Floats],
    ) -> tuple[Floats, Floats]:
        bounds, degree = self._variables.years.bounds, self._options.degree
        regression = PartlyLinear(outcome, linear, flexible, degree, shifts=shifts, bounds=bounds)
        solution = _solved(regression, self._weights)
        return regression.slopes(solution), regression.split(solution)[0]

    def _search(
        self,
        outcome: Floats,
        polynomial: Floats,
        inputs: list[Floats],
        least: float,
        start: float | None = None,
        share_slope: Floats | tuple[()] = (),
        *,
        by_moments: bool = False,
    ) -> Solution:
        """Scan the first input's slope, follow every dip to its minimum, and take the best.

        The inputs are the fixed ones, and then the share if ``share_slope`` has its first guess.
        ``by_moments`` goes on from the dips to slopes at which the inputs are unrelated to
        productivity's innovation. That leaves the shock out, so is more precise.
        """
        n_fixed = len(inputs) - len(share_slope)
        deviations = [centred(values) for values in inputs]
        fixed = np.array(deviations[:n_fixed])
        origin = np.append(_kernels.solve(fixed @ fixed.T, fixed @ polynomial)[0], share_slope)
        law, tol = self._law(outcome, polynomial, deviations, origin), self._options.tol / 100

        def scan(slopes: Floats) -> tuple[Floats, Floats]:
            points = np.column_stack([SCAN, np.tile(slopes[1:], (SCAN.size, 1))])
            return points, law.search("root", points, origin, 0, 0)[:, JOINT]  # one trial at each

        starts, profile = scan(origin)
        if start is not None:
            starts = np.array([[start, *origin[1:]]])
        elif n_fixed > 1:  # the other slopes are only guesses, so the dips may mislead
            starts = starts[::3].copy()
        else:
            walled = np.concatenate([[np.inf], profile, [np.inf]])
            starts = starts[~((profile > walled[:-2]) | (profile > walled[2:]))]
        if by_moments and start is None:
            starts = np.vstack([starts, [least + _USUAL_SLOPE, *origin[1:]]])
        endings = law.search("root" if by_moments else "joint", starts, origin, tol, _SEARCH_STEPS)
        endings = endings[endings[:, JOINT].argsort()]
        margin = np.inf if by_moments else NEARLY_AS_LOW
        found = _best_first(endings[endings[:, RESIDUAL] < tol], least, margin)
        chosen = second_stage.Solution((found if len(found) else endings)[0], found)
        fitted = _combined(chosen.slopes, inputs)
        return Solution(
            slopes=chosen.slopes[n_fixed:],
            fixed_slopes=chosen.slopes[:n_fixed],
            productivity=outcome - fitted,
            anticipated=polynomial - fitted,
            search=chosen.convergence(),
            profile=scan(chosen.slopes)[1] if len(inputs) > 1 else profile,
            minima=found[:, [SLOPES.start, JOINT]],
            by_moments=by_moments,
        )

    def _law(
        self, outcome: Floats, polynomial: Floats, inputs: list[Floats], origin: Floats
    ) -> _kernels.Law:
        """The law of motion, for centred inputs. Its kernel measures trials from ``origin``."""
        degree, n_survival = self._options.law_degree, len(self.past_survival)
        columns = [centred(polynomial) - _combined(origin, inputs), *inputs]
        current = [values.take(self.now) for values in (*columns, centred(outcome - polynomial))]
        law = _kernels.Law(
            layout(n_survival + len(columns), degree, 2 * len(columns)),
            layout(n_survival + 1, degree, 0),
            self.past_survival,
            [values.take(self.before) for values in columns],
            [*current, *current[1:-1]],  # the inputs are their own instruments
            self.pair_weights,
            self.bounds,
        )
        if not law.identified:
            raise EstimationError(
                "The state columns and the export share do not vary apart over the rows that have "
                "a previous year. Leave a state out, or widen the sample."
            )
        return law


def _combined(slopes: Floats, terms: Iterable[Floats]) -> Floats | float:
    return sum(slope * values for slope, values in zip(slopes, terms, strict=True))


def _solved(regression: PartlyLinear, weights: Floats) -> Floats:
    try:
        return regression.solve(weights)
    except Collinear as error:
        if error.column != repr(SHARE):
            raise
    raise EstimationError(
        "The export share does not vary among plants with the same capital, proxy and past status, "
        "so the markup is not identified. It needs shocks that move exports alone. Use the "
        "default markup_method='cost', and if that fails too, hold home_markup with fixed=."
    )


def _best_first(minima: Floats, least: float, margin: float) -> Floats:
    """Of the solutions within a margin of the first, prefer a slope of ``least`` or more.

    Survival's probability and productivity nearly settle next year's capital. That flattens the
    criterion, and often adds a dip at which the fixed inputs' elasticity would be negative.
    """
    close = minima[:, JOINT] <= (1 + margin) * minima[:1, JOINT]
    return minima[np.argsort(~(close & (minima[:, SLOPES.start] >= least)), kind="stable")]
