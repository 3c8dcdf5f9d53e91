"""Stage one: the profit parameters, from plants' choices between exit and staying."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmext.dynamic.choice_model import ChoiceFit, LinearModel, total
from firmext.dynamic.npl import npl
from firmext.dynamic.sensitivity import sensitivity
from firmext.estimation.convergence import Convergence
from firmext.kernels.logit import logistic
from firmext.models.turnover.grid import EXIT, STAY, Grid
from firmext.models.turnover.observed import Observed
from firmext.models.turnover.options import TurnoverOptions
from firmext.models.turnover.primitives import PROFIT
from firmext.records import Floats


class Decisions:
    """The observed choices, as NPL's ``Observations``, each at the plant's own productivity.

    Plants in a year share demand and the exchange rate, so those are interpolated once a year,
    which leaves a spline in productivity. Each year gets a block of equal length, padded with rows
    that count for nothing, so that one batched product serves them all.
    """

    def __init__(self, observed: Observed, grid: Grid, weights: Floats) -> None:
        rows, years = np.flatnonzero(observed.decides), observed.years
        period = observed.period[rows]
        small = period.astype(np.min_scalar_type(period.max()))  # which NumPy sorts in one pass
        self.rows = rows = rows[np.argsort(small, kind="stable")]  #: of the sample, year by year
        self.productivity, self.exits = observed.productivity[rows], observed.exit[rows]
        self.plant, self.weights = observed.sample.plant[rows], weights[rows]
        self.n_plants = observed.sample.n_plants

        per_year = np.bincount(period)
        self.periods = np.flatnonzero(per_year)
        per_year = per_year[self.periods]
        self.year = np.repeat(np.arange(per_year.size), per_year)  #: among ``periods``, by row
        self._first_rows = per_year.cumsum() - per_year
        self._blocks = (per_year.size, int(per_year.max()))
        #: The place of each row among the padded ones.
        self.places = np.flatnonzero(np.arange(per_year.max()) < per_year[:, None])

        aggregates = years.demand[self.periods], years.exchange_rate[self.periods]
        self.grid, self._aggregates = grid, grid.aggregate_weights(*aggregates)
        productivity = np.zeros(self._blocks)
        productivity.ravel()[self.places] = self.productivity
        self._productivity = grid.productivity.weights(productivity)
        sums = self.productivity @ self.weights, *np.dot(aggregates, self.by_year(self.weights))
        self.mean_state = np.array(sums) / self.weights.sum()
        self.counts = np.zeros((2, productivity.size))
        self.counts[EXIT][self.places] = self.exits * self.weights
        self.counts[STAY][self.places] = (1 - self.exits) * self.weights

    @cached_property
    def deciles(self) -> Floats:
        """The nine cuts between the tenths of productivity."""
        return np.sort(self.productivity)[np.arange(1, 10) * self.rows.size // 10]

    def at_rows(self, values: Floats) -> Floats:
        curves = self.grid.curves(values.reshape(-1, values.shape[-1]), self._aggregates)
        rows = np.empty((curves.shape[1], *self._blocks))
        np.matmul(curves, self._productivity.swapaxes(1, 2), out=rows.swapaxes(0, 1))
        return rows.reshape(*values.shape[:-1], self.counts.shape[1])

    def on_grid(self, masses: Floats) -> Floats:
        curves = masses.reshape(-1, *self._blocks).swapaxes(0, 1) @ self._productivity
        grid = curves.reshape(len(curves), -1).T @ self._aggregates
        return grid.reshape(*masses.shape[:-1], self.grid.size)

    def by_year(self, values: Floats) -> Floats:
        """Add up (..., rows) to (..., years)."""
        return np.add.reduceat(values, self._first_rows, axis=-1)

    def by_plant(self, values: Floats) -> Floats:
        """Add up (columns, rows) to (plants, columns)."""
        sums: list[np.ndarray] = [np.bincount(self.plant, each, self.n_plants) for each in values]
        return np.reshape(sums, (len(values), self.n_plants)).T


@dataclass(frozen=True)
class ExitFit:
    """Stage one's estimates, with or without hidden types."""

    names: tuple[str, ...]
    values: Floats
    decisions: Decisions
    loglik: float
    convergence: dict[str, Convergence]
    exit_probability: Floats  #: for each of the decisions' rows
    shares: Floats  #: of the types, in those rows
    #: A row a type: its share of the entrants and of the last year's plants, and then its value of
    #: staying at each state. This is all that the later steps need.
    outlook: Floats

    @cached_property
    def surprises(self) -> Floats:
        """Each row's weighted residual in staying."""
        return self.decisions.weights * (self.exit_probability - self.decisions.exits)

    @cached_property
    def variances(self) -> Floats:
        """Each row's weighted binomial variance."""
        return self.decisions.weights * self.exit_probability * (1 - self.exit_probability)

    def linearised(self, nearby: Sequence[Mapping[str, float]], discount: float) -> Linearised:
        """The fit's derivatives, those in the laws of motion from some ``nearby`` ones."""
        raise NotImplementedError

    def score(self, decisions: Decisions) -> Floats:
        """The likelihood's gradient at the estimates, if plants had other productivities."""
        raise NotImplementedError


@dataclass(frozen=True)
class Linearised:
    """What moves stage one's estimates. One that is held, at a bound or unidentified has zeros."""

    inverse_information: Floats
    influence: Floats  #: (plants, parameters), with the weights in it
    by_year: Floats  #: (years, parameters): of a unit shock to every plant's value of staying
    by_law: Floats  #: (nearby laws, parameters)
    outlook_by_parameter: Floats
    outlook_by_law: Floats  #: with the change in the estimates included
    convergence: Convergence


@dataclass(frozen=True)
class NplFit(ExitFit):
    model: LinearModel  #: in the parameters that are free
    choices: ChoiceFit
    fixed: Mapping[str, float]

    def linearised(self, nearby: Sequence[Mapping[str, float]], discount: float) -> Linearised:
        decisions, choices, grid = self.decisions, self.choices, self.decisions.grid
        next_year = _holding(grid.flow_basis(discount), self.fixed) + discount * choices.value_basis
        bases = (grid.by_choice(grid.factors(laws), next_year) for laws in nearby)
        moved = sensitivity(self.model, decisions, choices, bases)
        placed, basis = self._placed(), choices.choice_basis[:-1, STAY]
        inverse = np.linalg.inv(choices.logit.information) @ placed
        design = choices.design[:-1, 0].take(decisions.places, axis=1)
        return Linearised(
            inverse_information=placed.T @ inverse,
            influence=decisions.by_plant(design * self.surprises) @ inverse,
            by_year=decisions.by_year(design * self.variances).T @ inverse,
            by_law=moved.estimates @ placed,
            outlook_by_parameter=_one_type(placed.T @ basis, share=0),
            outlook_by_law=_one_type(moved.choice_values[:, STAY], share=0),
            convergence=moved.convergence,
        )

    def score(self, decisions: Decisions) -> Floats:
        design = decisions.at_rows(self.choices.choice_basis[:, STAY])
        staying = logistic(total(design, self.choices.logit.estimates))
        residuals = decisions.counts[STAY] - decisions.counts.sum(axis=0) * staying
        return design[:-1] @ residuals @ self._placed()

    def _placed(self) -> Floats:
        """The matrix that puts the free parameters among all."""
        return np.eye(len(PROFIT))[[name not in self.fixed for name in PROFIT]]


def fit_exit(model: LinearModel, decisions: Decisions, options: TurnoverOptions) -> NplFit:
    fixed = {name: value for name, value in options.fixed.items() if name in PROFIT}
    model = LinearModel(_holding(model.payoffs, fixed), model.problem)
    free = [name for name in PROFIT if name not in fixed]
    started = any(name in options.start for name in free)
    choices = npl(
        model,
        decisions,
        tol=options.tol,
        max_iter=options.max_iter,
        rounds=options.rounds,
        start=np.array([options.start.get(name, 0.0) for name in free]) if started else None,
    )
    values = fixed | dict(zip(free, choices.logit.estimates, strict=True))
    return NplFit(
        names=PROFIT,
        values=np.array([values[name] for name in PROFIT]),
        decisions=decisions,
        loglik=choices.logit.loglik,
        convergence={"exit (NPL)": choices.convergence},
        exit_probability=choices.logit.probabilities[EXIT][decisions.places],
        shares=np.ones(1),
        outlook=_one_type(total(choices.choice_basis, choices.logit.estimates)[STAY], share=1),
        model=model,
        choices=choices,
        fixed=fixed,
    )


def _one_type(stay_value: Floats, share: float) -> Floats:
    """An outlook without hidden types, or with a share of zero a change in one."""
    shares = np.full((*stay_value.shape[:-1], 2), share)
    return np.concatenate([shares, stay_value], axis=-1)[..., None, :]


def _holding(basis: Floats, fixed: Mapping[str, float]) -> Floats:
    """Move the profit parameters that are held fixed into the known part of a basis, its last."""
    free = [row for name, row in zip(PROFIT, basis, strict=False) if name not in fixed]
    known = total(basis, np.array([fixed.get(name, 0.0) for name in PROFIT]))
    return np.array([*free, known])
