"""The two-stage estimators: Olley and Pakes (1996), Levinsohn and Petrin (2003), and Ackerberg,
Caves and Frazer (2015).

The first stage regresses output on a polynomial, phi, in the proxy and the inputs that it cannot
identify, and linearly on the rest. The second finds the elasticities of the former.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from firmext.errors import DataError, EstimationError
from firmext.estimation.convergence import Convergence
from firmext.estimation.covariance import among_all
from firmext.models.production import second_stage
from firmext.models.production._kernels import Law
from firmext.models.production.linear import Fit, PartlyLinear
from firmext.models.production.second_stage import SecondStage, Solution
from firmext.models.production.specification import Options
from firmext.models.production.survival import Survival
from firmext.models.production.variables import Variables
from firmext.records import Floats

SEARCH = "second stage"
PROBIT = "survival probit"
NO_ROOT = "The moment conditions have no root that the search could find."
_BROKE_DOWN = (
    "The second stage did not converge: it broke down at every start, so its elasticities and "
    "productivity are NaN. Give start= values near plausible elasticities."
)
_NEARLY_AS_LOW = 0.01


class TwoStage:
    """``rough`` has a rough elasticity for each input, such as OLS gives."""

    def __init__(self, variables: Variables, options: Options, rough: dict[str, float]) -> None:
        self._method, searched = options.method, options.searched(variables.roles)
        names = options.flexible(variables.roles)
        flexible = {name: variables.inputs[name] for name in names} | variables.proxy
        linear = {name: each for name, each in variables.regressors.items() if name not in searched}
        self._first = PartlyLinear(variables.outcome, linear, flexible, options.degree)
        self._second = SecondStage(variables, options, np.array([rough[name] for name in searched]))
        self._survival = None
        if options.selection:
            states = variables.states_and_proxy.values()
            self._survival = Survival(variables.exit, states, options.degree)
        self._probit: Floats | None = None
        if (pairs := int(variables.has_lag.sum())) <= self._second.n_parameters:
            raise DataError(
                f"Too few rows follow on from the same plant's previous year: {pairs:,}, for a "
                f"second stage with {self._second.n_parameters} parameters. It needs more plants "
                "seen in consecutive years. Widen the sample, or use method='lp2' or 'ols'."
            )

        # Arranging the first stage's slopes and then the second's gives the reported coefficients.
        self._names, self._n_linear = variables.estimated, len(linear)
        places = [self._names.index(name) for name in (*linear, *self._second.names)]
        self._arrange: np.ndarray = np.eye(len(places))[:, places]
        self._attempts = [second_stage.starts(variables, options)]
        if options.translog:
            self._prepare_translog(variables, options, rough)
        self.fit, solution = self._fit(variables)
        if options.method == "acf":  # a bootstrap draw looks first for the same root
            self._attempts.insert(0, solution.slopes[None])

    def refit(self, weights: Floats) -> Floats:
        first, _, probit, law = self._first_steps(weights)
        if probit and not probit.converged:
            raise EstimationError("The survival probit did not converge.")
        solution = self._second.solve(law, self._attempts)
        if not solution.converged:
            is_root = self._second.goal == "root"
            raise EstimationError(NO_ROOT if is_root else "The second stage did not converge.")
        return self._coefficients(first, solution)

    def _prepare_translog(
        self, variables: Variables, options: Options, rough: dict[str, float]
    ) -> None:
        """Start from the Cobb-Douglas root, with no curvature, before trying the usual starts."""
        n_inputs = len(variables.inputs)
        # The search finds mean elasticities, which are a linear map of the coefficients: undo it.
        mapping = np.eye(len(variables.names))
        mapping[:n_inputs] = variables.mean_elasticities()
        self._arrange = np.linalg.solve(mapping, self._arrange)
        if options.start is None:
            plain = TwoStage(
                replace(variables, products={}), replace(options, translog=False), rough
            )
            root = np.pad(plain.fit.coefficients[:n_inputs], (0, len(variables.products)))
            self._attempts.insert(0, root[None])

    def _first_steps(self, weights: Floats) -> tuple[Floats, Floats, Convergence | None, Law]:
        """The first stage's solution and residuals, the probit's record, and the law to search."""
        first = self._first.solve(weights)
        survival = probit = None
        if self._survival:
            coefficients, probit = self._survival.fit(weights, self._probit)
            survival = self._survival.chance(coefficients)
            if self._probit is None:  # the whole sample's, from which every draw starts
                self._probit = coefficients
        parts = self._first.split(first)
        return first, parts[1], probit, self._second.law(parts[0], parts[1], survival, weights)

    def _coefficients(self, first: Floats, solution: Solution) -> Floats:
        return self._arrange.dot(np.concatenate([self._first.slopes(first), solution.slopes]))

    def _fit(self, variables: Variables) -> tuple[Fit, Solution]:
        first, shocks, probit, law = self._first_steps(np.ones(variables.output.size))
        solution = self._second.solve(law, self._attempts)
        seeks_root = self._second.goal == "root"
        if seeks_root and not solution.converged:
            solution = self._second.closest(law, np.vstack(self._attempts))

        coefficients = self._coefficients(first, solution)
        linear = self._arrange[:, : self._n_linear].argmax(axis=0)
        coefficients[linear] = self._first.slopes(first)  # even if the search broke down
        first_stage = self._first.covariance(shocks, variables.plant)
        covariance = among_all(first_stage, linear, coefficients.size)
        convergence = {PROBIT: probit} if probit else {}
        convergence[SEARCH] = solution.convergence()
        warnings = [
            record.failure(f"The {name}")
            for name, record in convergence.items()
            if not record.converged
        ]
        points = self._second.distinct(solution)
        tables = {}
        if np.isnan(coefficients).any():
            warnings[-1] = _BROKE_DOWN
        elif seeks_root:
            tables["roots"] = self._table(points, "root", second_stage.NLS)
            warnings = _explain_roots(warnings, len(points), self._method)
        elif len(points) > 1:
            tables["minima"] = self._table(points, "minimum", self._second.criterion)
            warnings += _explain_minima(points[:, self._second.criterion])
        return Fit(coefficients, covariance, shocks, convergence, tables, warnings), solution

    def _table(self, points: Floats, kind: str, criterion: int) -> pd.DataFrame:
        slopes = self._arrange[:, self._n_linear :] @ points[:, second_stage.SLOPES].T
        columns = {name: slopes[self._names.index(name)] for name in self._second.names}
        columns["persistence"] = points[:, second_stage.PERSISTENCE]
        if self._method != "acf":
            columns["criterion"] = points[:, criterion]
        columns["chosen"] = np.arange(len(points)) == 0
        return pd.DataFrame(columns, pd.RangeIndex(1, len(points) + 1, name=kind))


def _explain_minima(criteria: Floats) -> list[str]:
    if criteria[1] > (1 + _NEARLY_AS_LOW) * criteria[0]:
        return []
    return [
        f"The second stage has another minimum within {_NEARLY_AS_LOW:.0%} of the lowest, so the "
        "data hardly choose between them. See tables()['minima'], and try second_stage='gmm' or "
        "start=."
    ]


def _explain_roots(warnings: list[str], n_roots: int, method: str) -> list[str]:
    if n_roots == 0:
        mend = (
            f"{NO_ROOT} The estimates are the nearest point, not a root, and should not be used. "
            "Try start=, another degree= or another method."
        )
        return [*warnings[:-1], f"{warnings[-1]} {mend}"]
    if n_roots > 1:
        rule = "the most persistent productivity" if method == "acf" else "the lowest NLS criterion"
        several = (
            f"The moment conditions have {n_roots} roots, all listed in tables()['roots']. The "
            f"estimates are the root with {rule}, preferring those whose elasticities are all "
            "positive. To take another, give it as start=."
        )
        return [*warnings, several]
    return warnings
