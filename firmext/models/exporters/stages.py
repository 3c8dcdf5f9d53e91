"""The stages of Olley and Pakes (1996) for one revenue equation, with year effects in each:

    outcome = linear terms + slope * log share + capital_slope * capital + productivity + shock

The first stage stands a polynomial in capital and the proxy, shifted by last year's statuses, in
for productivity. The second finds capital's slope from productivity's law of motion.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from firmext.errors import DataError, EstimationError
from firmext.estimation.convergence import Convergence
from firmext.models.exporters.specification import Options
from firmext.models.exporters.variables import Variables
from firmext.models.production import _kernels, second_stage
from firmext.models.production.linear import PartlyLinear
from firmext.models.production.monomials import centred, layout, standardised
from firmext.records import Floats

SHARE = "the log share of output sold in the market"
SCAN = np.linspace(0, 1.5, 31)  #: capital's slopes at which the second stage is first tried
_SEARCH_STEPS = 60


@dataclass(frozen=True)
class Equation:
    outcome: Floats
    capital: Floats
    share: Floats | None = None  #: None if it plays no part, or if its slope is known
    linear: dict[str, Floats] = field(default_factory=dict)

    @property
    def terms(self) -> dict[str, Floats]:
        return self.linear | ({} if self.share is None else {SHARE: self.share})


@dataclass(frozen=True)
class Solution:
    """An equation's slopes, in the order of its terms, and what they leave."""

    slopes: Floats
    capital_slope: float
    productivity: Floats  #: with the shock and the year effect
    anticipated: Floats | None = None  #: with neither, and up to a constant
    search: Convergence | None = None
    profile: Floats | None = None  #: the criterion along SCAN
    minima: Floats | None = None  #: capital's slope and the criterion at each, the lowest first


class Stages:
    """Equations on one set of weighted rows. ``survival`` is each row's chance of staying."""

    def __init__(
        self, variables: Variables, options: Options, weights: Floats, survival: Floats | None
    ) -> None:
        self._variables, self._options, self._weights = variables, options, weights
        self._survival = survival
        both = np.minimum(weights.take(variables.now), weights.take(variables.before))
        pairs = np.flatnonzero(both > 0)  # a third of them have no weight in a bootstrap draw
        self._now, self._before = variables.now.take(pairs), variables.before.take(pairs)
        self._pair_weights = both.take(pairs)
        self._pair_bounds = self._now.searchsorted(variables.accounts.years.bounds).astype(np.int32)
        size = layout(1 + (survival is not None), options.law_degree, 0).n_terms
        size += 1 + int(np.count_nonzero(np.diff(self._pair_bounds)))
        if pairs.size <= size:
            raise DataError(
                "Too few usable rows follow on from a usable row of the same plant. There are "
                f"{pairs.size:,}, for a second stage with {size} terms. It needs more plants seen "
                "in three consecutive years, since the first gives only their status; with "
                "ratio='iterate', exporting in the last two. Widen the sample."
            )
        self._past_survival = [] if survival is None else [standardised(survival[self._before])]

    def among(self, chosen: Floats) -> "Stages":
        """The same on the rows where ``chosen`` is 1."""
        return Stages(self._variables, self._options, self._weights * chosen, self._survival)

    def first(self, equation: Equation) -> tuple[Floats, Floats]:
        """The slopes of the equation's terms, and the fitted polynomial."""
        variables = self._variables
        shifts = list(variables.past_status.values())
        return self._regress(equation.outcome, equation.terms, variables.states, shifts)

    def two_stage(
        self,
        equation: Equation,
        first: tuple[Floats, Floats],
        *,
        held: float | None = None,
        start: float | None = None,
    ) -> Solution:
        """Keep the first stage's slopes. Capital's may be ``held``, or given a ``start``."""
        slopes, polynomial = first
        net = equation.outcome - _combined(slopes, equation.terms.values())
        capital = equation.capital
        if held is not None:
            return Solution(slopes, held, net - held * capital, polynomial - held * capital)
        found = self._search(net, polynomial, [capital], [], start)
        return replace(found, slopes=slopes)

    def as_printed(
        self, equation: Equation, first: tuple[Floats, Floats], *, start: float | None = None
    ) -> Solution:
        """Search over the share's slope as well as capital's (equations 50, 51 and 55)."""
        variables, share = self._variables, equation.terms[SHARE]
        (slope,), polynomial = first
        polynomial = polynomial + slope * share
        if self._options.first == "paper":
            flexible = variables.states | variables.past_status | {SHARE: share}
            polynomial = self._regress(equation.outcome, {}, flexible, [])[1]
        return self._search(equation.outcome, polynomial, [equation.capital, share], [slope], start)

    def one_step(self, equation: Equation) -> Solution:
        """One regression, with last year's states standing in for productivity (equation 49)."""
        variables, now, before = self._variables, self._now, self._before
        terms = equation.terms | {variables.roles.capital: equation.capital}
        regression = PartlyLinear(
            equation.outcome[now],
            {name: values[now] for name, values in terms.items()},
            {name: values[before] for name, values in variables.states.items()},
            self._options.degree,
            shifts=[values[before] for values in variables.past_status.values()],
            bounds=self._pair_bounds,
        )
        slopes = regression.slopes(_solved(regression, self._pair_weights))
        fitted = _combined(slopes, terms.values())
        return Solution(slopes[:-1], slopes[-1], equation.outcome - fitted)

    def _regress(
        self,
        outcome: Floats,
        linear: dict[str, Floats],
        flexible: dict[str, Floats],
        shifts: list[Floats],
    ) -> tuple[Floats, Floats]:
        bounds, degree = self._variables.accounts.years.bounds, self._options.degree
        regression = PartlyLinear(outcome, linear, flexible, degree, shifts=shifts, bounds=bounds)
        solution = _solved(regression, self._weights)
        return regression.slopes(solution), regression.split(solution)[0]

    def _search(
        self,
        outcome: Floats,
        polynomial: Floats,
        inputs: list[Floats],
        other_starts: list[float],
        start: float | None,
    ) -> Solution:
        """Scan capital's slope, follow every dip to its minimum, and take the lowest."""
        law, origin = self._law(outcome, polynomial, inputs, other_starts)
        tol, criterion = self._options.tol / 100, second_stage.JOINT
        starts = np.column_stack([SCAN, *(np.full(SCAN.size, each) for each in other_starts)])
        profile = law.search("root", starts, origin, 0, 0)[:, criterion]  # one trial at each
        if start is not None:
            starts = np.array([[start, *other_starts]])
        else:
            walled = np.concatenate([[np.inf], profile, [np.inf]])
            starts = starts[~((profile > walled[:-2]) | (profile > walled[2:]))]
        endings = law.search("joint", starts, origin, tol, _SEARCH_STEPS)
        endings = endings[endings[:, criterion].argsort()]
        found = endings[endings[:, second_stage.RESIDUAL] < tol]
        chosen = second_stage.Solution((found if len(found) else endings)[0], found)
        fitted = _combined(chosen.slopes, inputs)
        return Solution(
            slopes=chosen.slopes[1:],
            capital_slope=chosen.slopes[0],
            productivity=outcome - fitted,
            anticipated=polynomial - fitted,
            search=chosen.convergence(),
            profile=profile,
            minima=found[:, [second_stage.SLOPES.start, criterion]],
        )

    def _law(
        self, outcome: Floats, polynomial: Floats, inputs: list[Floats], other_starts: list[float]
    ) -> tuple[_kernels.Law, Floats]:
        """The law of motion, and the rough slopes from which its kernel measures the trials."""
        degree, n_survival = self._options.law_degree, len(self._past_survival)
        now, before = self._now, self._before
        capital = centred(inputs[0])
        origin = np.array([polynomial @ capital / (capital @ capital), *other_starts])
        columns = [polynomial - _combined(origin, inputs), *inputs]
        current = [centred(values.take(now)) for values in (*columns, outcome - polynomial)]
        law = _kernels.Law(
            layout(n_survival + len(columns), degree, 2 * len(columns)),
            layout(n_survival + 1, degree, 0),
            self._past_survival,
            [centred(values.take(before)) for values in columns],
            [*current, *current[1:-1]],  # the inputs are their own instruments
            self._pair_weights,
            self._pair_bounds,
        )
        if not law.identified:
            raise EstimationError(
                "Capital or the export share does not vary over the rows that have a previous "
                "year. Widen the sample."
            )
        return law, origin


def _solved(regression: PartlyLinear, weights: Floats) -> Floats:
    try:
        return regression.solve(weights)
    except EstimationError as error:
        if not str(error).startswith(repr(SHARE)):
            raise
    raise EstimationError(
        "The export share does not vary among plants with the same capital, proxy and past status, "
        "so the markup is not identified. It needs shocks that move exports alone. Use the "
        "default ratio='cost', and if that fails too, hold home_markup with fixed=."
    )


def _combined(slopes: Floats, terms: Iterable[Floats]) -> Floats | float:
    return sum(slope * values for slope, values in zip(slopes, terms, strict=True))
