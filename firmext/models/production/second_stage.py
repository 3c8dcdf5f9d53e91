"""The second stage: elasticities from productivity's law of motion. law.h has the equations.

The search uses no random numbers. It runs Newton's method from a fixed list of starts, and then
takes the lowest minimum, or the root that `SecondStage._order` puts first.
"""

import math
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from firmext.errors import EstimationError, SpecificationError
from firmext.estimation.convergence import Convergence
from firmext.models.production import _kernels
from firmext.models.production.monomials import centred, layout, standardised
from firmext.models.production.specification import Options, Roles
from firmext.models.production.variables import Variables
from firmext.records import Floats, Ints

#: The columns of a search's endings, as the kernel returns them.
STEPS, RESIDUAL, NLS, JOINT, DISTANCE, PERSISTENCE = range(6)
SLOPES = slice(6, None)

SEARCH = "second stage"

#: ACF starts from each total of the free inputs, of the states and of the proxy, shared equally.
_VALUE_ADDED_STARTS = (0.2, 0.5, 0.8, 1.1, 1.4), (0.1, 0.3, 0.5), (0,)
_GROSS_STARTS = (0.1, 0.2, 0.3, 0.45), (0.05, 0.15, 0.3, 0.45), (0.3, 0.45, 0.6, 0.7, 0.8)
_SAME_POINT = 1e-5  # or the square root of a tolerance above the default
_ALL_OF_OUTPUT = 0.9  # at a root with the proxy's elasticity above this, productivity is its price
_MOST_MONOMIALS = 2000  # beyond this, a pass over the rows for each trial is the cheaper way


class Solution(NamedTuple):
    """The chosen ending of a search, and all the endings that converged."""

    ending: Floats
    found: Floats

    @property
    def converged(self) -> bool:
        return len(self.found) > 0

    @property
    def slopes(self) -> Floats:
        return self.ending[SLOPES]

    def convergence(self) -> Convergence:
        steps, residual = int(self.ending[STEPS]), float(self.ending[RESIDUAL])
        return Convergence(converged=self.converged, steps=steps, residual=residual)


class SecondStage:
    """Its slopes are those of ``terms``, products of centred inputs, and then of the shifters.

    The kernel measures them from ``origin``, a rough estimate. That takes most of the inputs'
    variance out of phi, and keeps its sums of high powers from cancelling. A shifter enters as an
    input would that took last year's value of it this year, and was zero last year.
    """

    def __init__(
        self, variables: Variables, options: Options, terms: list[tuple[str, ...]], survival: bool
    ) -> None:
        roles, inputs, self._options = variables.roles, variables.technology.inputs, options
        self.size = len(terms) + len(variables.shifters)
        if self.size > _kernels.MAX_SLOPES:
            raise SpecificationError(
                f"The second stage can search for {_kernels.MAX_SLOPES} coefficients, but this "
                f"model has {self.size}. Use fewer inputs, or a lower degree=."
            )
        by_moments = options.method not in ("op", "lp") or options.second_stage == "gmm"
        self.goal = "root" if by_moments else options.second_stage
        self.criterion = {"nls": NLS, "joint": JOINT, "root": DISTANCE}[self.goal]
        self.origin = np.zeros(self.size)
        self._n_inputs = sum(len(term) == 1 for term in terms)
        #: With a hidden price, phi's error is no shock, so output itself must follow the law.
        self.with_shock = options.method == "acf" and options.hidden_price(roles)
        is_proxy = [term == (roles.proxy,) for term in terms[: self._n_inputs]]
        self._ceiling = np.where(is_proxy, _ALL_OF_OUTPUT, np.inf)
        self.by_persistence = options.method == "acf" or (
            options.method == "gnr" and not set(roles.free) <= {roles.proxy}
        )

        # Rows are sorted, so the row above holds last year's value wherever a row has a lag.
        self._has_lag = variables.has_lag[1:].astype(np.float64)
        known = {n: each if n in roles.state else np.roll(each, 1) for n, each in inputs.items()}
        if roles.price and roles.proxy:
            known[roles.proxy] = centred(variables.proxy[roles.price])
        self.terms = [_product(inputs, term) for term in terms]
        self.shifters = [np.roll(centred(each), 1) for each in variables.shifters.values()]
        self.instruments = [*(_product(known, term) for term in terms), *self.shifters]

        degree, n_variables = options.law_degree, survival + 1 + self.size
        if math.comb(n_variables + 2 * degree, n_variables) > _MOST_MONOMIALS:
            n_variables = survival + 1
        self._layout = layout(n_variables, degree, 2 * self.size + 2)
        self.basis = layout(survival + 1, degree, 0)
        count = self.basis.n_terms + self.size
        variables.require_pairs(count, f"a second stage with {count} parameters")

    def law(
        self,
        phi: Floats,
        terms: list[Floats],
        shocks: Floats,
        survival: Floats | None,
        weights: Floats,
    ) -> _kernels.Law:
        """Make the one pass over the rows that a search needs."""
        baseline = self._baseline if terms is self.terms else self._at_origin(terms)
        phi = phi - baseline
        lagged = [phi, *terms, *map(np.zeros_like, self.shifters)]
        outcome = phi + shocks if self.with_shock else phi
        current = [outcome, *terms, *self.shifters, shocks, *self.instruments]
        law = _kernels.Law(
            self._layout,
            self.basis,
            [] if survival is None else [standardised(survival)[:-1]],
            [each[:-1] for each in lagged],
            [each[1:] for each in current],
            weights[1:] * self._has_lag,
        )
        if not law.identified:
            raise EstimationError(
                "The inputs and any shifters are collinear over the rows that have a previous "
                "year. Leave one out, or widen the sample."
            )
        return law

    def solve(self, law: _kernels.Law, attempts: list[Floats], floor: Floats | float) -> Solution:
        """Search from each array of starts in turn, until one leads to a minimum or a root.

        An input's mean elasticity is positive if its slope is above its ``floor``.
        """
        for starts in attempts:
            endings = self._search(law, self.goal, starts)
            found = endings.compress(endings[:, RESIDUAL] < self._options.tol, axis=0)
            if len(found):
                found = found.take(self._order(found, floor), 0) if len(found) > 1 else found
                return Solution(found[0], found)
        return Solution(self._lowest(endings), found)

    def closest(self, law: _kernels.Law, starts: Floats, floor: Floats | float) -> Solution:
        """Where no start led to a root: the point whose moments are nearest to zero."""
        nearest = self._lowest(self._search(law, "distance", starts))
        return self.solve(law, [nearest[None, SLOPES]], floor)

    def distinct(self, solution: Solution) -> Floats:
        """Each root or minimum once, the chosen one first."""
        found = solution.found
        apart = np.abs(found[:, None, SLOPES] - found[:, SLOPES]).max(axis=2)
        alike = apart < max(_SAME_POINT, math.sqrt(self._options.tol))
        return found[~np.tril(alike, -1).any(axis=1)]

    @cached_property
    def _baseline(self) -> Floats:
        return self._at_origin(self.terms)

    def _at_origin(self, terms: list[Floats]) -> Floats:
        return sum(map(np.multiply, self.origin, terms), np.zeros(1))

    def _order(self, found: Floats, floor: Floats | float) -> Ints:
        """From best to worst. Minima go by their criterion. Roots with all elasticities positive
        come first; then persistent productivity if free inputs are searched, else a low criterion.
        """
        if self.goal != "root":
            return found[:, self.criterion].argsort()
        slopes = found[:, SLOPES][:, : self._n_inputs]
        negative = ((slopes <= floor) | (slopes > self._ceiling)).any(axis=1)
        rank = -found[:, PERSISTENCE] if self.by_persistence else found[:, NLS]
        return np.lexsort((rank, negative))

    def _search(self, law: _kernels.Law, goal: str, starts: Floats) -> Floats:
        tol, max_steps = self._options.tol, self._options.max_iter
        return law.search(goal, np.ascontiguousarray(starts), self.origin, tol, max_steps)

    def _lowest(self, endings: Floats) -> Floats:
        """The best of searches that all failed. Its slopes are NaN if all broke down."""
        sound = endings[np.isfinite(endings[:, self.criterion])]
        if len(sound):
            return sound[sound[:, self.criterion].argmin()]
        return np.where(np.arange(endings.shape[1]) == STEPS, 0, np.nan)


def _product(columns: dict[str, Floats], term: tuple[str, ...]) -> Floats:
    first, *rest = (columns[name] for name in term)
    return centred(math.prod(rest, start=first)) if rest else first


def usual_starts(roles: Roles, options: Options) -> Floats:
    """A row a start, and a column for each input that is searched."""
    names = options.searched(roles)
    if options.method != "acf":
        return np.array(list(product((0.1, 0.4, 0.7), repeat=len(names))))
    kinds = [2 if name == roles.proxy else int(name in roles.state) for name in roles.inputs]
    totals = _GROSS_STARTS if roles.gross else _VALUE_ADDED_STARTS
    shares = np.array(list(product(*totals))) / np.bincount(kinds, minlength=3).clip(1)
    return np.unique(shares[:, kinds][:, np.isin(roles.inputs, names)], axis=0)
