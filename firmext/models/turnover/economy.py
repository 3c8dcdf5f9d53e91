"""``TurnoverEconomy``: the model at given values, to solve, simulate and experiment on."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmext import checks
from firmext.data import Panel
from firmext.dynamic.bellman import Solution, unsolved
from firmext.errors import SpecificationError, announce
from firmext.kernels.logit import logistic
from firmext.kernels.runtime import serial_blas
from firmext.models.turnover import counterfactual as experiments
from firmext.models.turnover.grid import DEMAND_LAW, Bounds, Grid
from firmext.models.turnover.primitives import ENTRY, MARKET_LAW, TurnoverPrimitives
from firmext.models.turnover.simulate import consistent_beliefs, simulate_panel
from firmext.records import Floats

_POINTS_AT_ONCE = 4096


class TurnoverSolution(Solution):
    """A plant's values and choices on the grid of (productivity, demand per plant, exchange rate).

    Attributes
    ----------
    axes : tuple of arrays
    stay_value : array
        The value of staying, net of its shock. Exit is worth zero.
    value : array
        The value before the shocks are seen, Euler's constant included.
    ccp : array
        ``ccp[0]`` is the probability of exit, and ``ccp[1]`` that of staying.
    converged, steps, residual
    """

    stay_value: Floats
    bounds: Bounds
    interpolation: str

    @property
    def axes(self) -> tuple[Floats, ...]:
        return self._grid().axes

    def exit_probability(
        self, *, productivity: ArrayLike, demand_per_plant: ArrayLike, exchange_rate: ArrayLike
    ) -> Floats:
        """The probability of exit at any states, on the grid or off it. The three broadcast."""
        states = np.broadcast_arrays(
            checks.floats("productivity", productivity),
            checks.floats("demand_per_plant", demand_per_plant),
            checks.floats("exchange_rate", exchange_rate),
        )
        grid, points = self._grid(), np.reshape(states, (3, -1))
        values = np.empty(points.shape[1])
        for first in range(0, values.size, _POINTS_AT_ONCE):
            part = slice(first, first + _POINTS_AT_ONCE)
            values[part] = grid.interpolate(self.stay_value.ravel(), *points[:, part])
        return logistic(-values).reshape(states[0].shape)[()]

    def _grid(self) -> Grid:
        return Grid(self.stay_value.shape, self.bounds, "quadrature", self.interpolation)


class TurnoverEconomy(TurnoverPrimitives):
    """An industry whose plants enter and exit as productivity, demand and the exchange rate move.

    Every field is a keyword, and ``replace`` returns a changed copy. The defaults are Tomlin's
    (2010) estimates for Canadian makers of farm implements, with our own values where he gives
    none. ``Turnover.fit`` sets every one from the data, and starts from the sample's last year.

    Parameters
    ----------
    productivity_effect, demand_effect, exchange_rate_effect, fixed_cost : float
        A year's profit, in units of the choice shock.
    entrant_mean, entrant_sd, entry_cost, potential_entrants : float
        The candidates' log productivity, what entry costs, and their number each year.
    entry_rule : {"logit", "threshold"}
    discount : float
    type_shifts : dict
        What each hidden type adds to a profit parameter, such as ``{"fixed_cost": [-0.2, 0.2]}``.
    type_shares, initial_type_shares : list of float
        The types' shares among candidates and, if they differ, among the first plants.
    productivity_constant, productivity_persistence, productivity_sd, exchange_rate_sd : float
        The laws of a plant's productivity and of the exchange rate.
    demand_constant, demand_persistence, demand_on_exchange_rate, demand_sd : float
        The law of log demand per plant that plants believe.
    market_constant, market_persistence, market_on_exchange_rate, market_sd : float
        The law of log aggregate demand, in the same form.
    grid, bounds, discretisation, interpolation
        The points, a (low, high) pair for each state, and the rules of ``Turnover.fit``.
    initial_year, initial_plants, initial_productivity_mean, initial_productivity_sd : float
        Where simulations start.
    initial_market, initial_exchange_rate : float
        The same, in logs.
    exchange_rate_path : list of float
        Changes from the initial rate that ``simulate`` follows before it turns to a random walk.
        The default has Canada's swings of 1973 to 1997, and a fitted economy none.
    cautions, other_market_law
        Warnings from a fit, which counterfactuals repeat until the value in doubt is replaced.

    Examples
    --------
    >>> economy = fx.TurnoverEconomy(entry_cost=3.2)
    >>> economy.solve().exit_probability(productivity=9, demand_per_plant=-0.7, exchange_rate=-0.3)
    >>> economy.counterfactual(depreciation=0.2).frame.loc[25, "plants"]

    References
    ----------
    Tomlin (2010); Krusell and Smith (1998).
    """

    Experiment = experiments.Experiment

    def solve(self, *, tol: float = 1e-10, type: int | None = None) -> TurnoverSolution:
        """Solve a plant's choice between staying and exit, under the laws of motion.

        With hidden types, ``type`` says whose, from 1.
        """
        count = len(self.type_shares)
        if type is None and count > 1:
            raise SpecificationError(f"This economy has {count} types. Name one, as in type=1.")
        kind = 0 if type is None else checks.whole("type", type, most=count) - 1
        grid, beliefs = self._grid(), self._values(DEMAND_LAW)
        with serial_blas:
            by_type, ended = self._stay_values(beliefs, checks.positive("tol", tol))
        stay_value = by_type[kind].reshape(grid.shape)
        solution = TurnoverSolution(
            stay_value=stay_value,
            value=np.logaddexp(0, stay_value) + np.euler_gamma,
            ccp=logistic(np.array([-stay_value, stay_value])),
            bounds=self.bounds,
            interpolation=self.interpolation,
            **vars(ended),
        )
        announce([*grid.warnings(self.laws), *([] if ended.converged else [unsolved(ended)])])
        return solution

    def simulate(
        self,
        *,
        years: int = 25,
        scale: float = 1.0,
        mode: str = "market",
        beliefs: str = "consistent",
        seed: int = 0,
    ) -> Panel:
        """Simulate a panel of plant, year, productivity, demand and exchange_rate, all in logs.

        With hidden types it also has each plant's ``type``.

        Parameters
        ----------
        years : int
        scale : float
            Multiplies the initial plants, the potential entrants and aggregate demand.
        mode : {"market", "var"}
            With "market", aggregate demand follows its own law and is shared among the plants. With
            "var", demand per plant follows this economy's law exactly, and aggregate demand is
            whatever that implies, so a fit recovers the parameters but not the counterfactuals.
        beliefs : {"consistent", "fixed"}
            In a market, whether plants believe the law of demand per plant that the industry bears
            out, as in a counterfactual's benchmark, or this economy's own.
        seed : int
        """
        shared = checks.one_of("mode", mode, ("market", "var")) == "market"
        consistent = checks.one_of("beliefs", beliefs, experiments.BELIEFS) == "consistent"
        self._require(ENTRY, "A simulation")
        self._require(MARKET_LAW * shared, "A simulation with mode='market'")
        with serial_blas:
            return simulate_panel(
                self,
                self._consistent_beliefs if shared and consistent else self._values(DEMAND_LAW),
                years=checks.whole("years", years),
                scale=checks.positive("scale", scale),
                shared=shared,
                seed=checks.whole("seed", seed, least=0),
            )

    def counterfactual(
        self,
        changes: Mapping[str, Any] | None = None,
        *,
        depreciation: float = 0.0,
        permanent: bool = True,
        years: int = 25,
        paths: int = 200,
        beliefs: str = "consistent",
        seed: int = 0,
    ) -> experiments.TurnoverCounterfactual:
        """Compare the industry after a shock, or with other parameters, against its benchmark.

        Parameters
        ----------
        changes : dict, optional
            Fields that differ in the scenario from year 0 on, such as ``{"entry_cost": 2.5}``.
        depreciation : float
            The share of its value that the currency loses in year 1. Negative is an appreciation.
        permanent : bool
            If False, the shock is undone in four equal steps, each a surprise to the plants.
        years : int
            The years to show. Beliefs are fitted over these, or over 25 if that is more.
        paths : int
            Random paths of the exchange rate and aggregate demand, which all scenarios share.
        beliefs : {"consistent", "fixed"}
            With "consistent", the law of demand per plant is solved anew in each scenario, so that
            it agrees with the industry that it produces. "fixed" keeps this economy's law.
        seed : int

        Raises
        ------
        EstimationError
            If the industry has no stable path, or no consistent beliefs are found.
        """
        experiment = self._experiment(locals())
        with serial_blas:
            outcome = experiments.Contrast(self, experiment).outcome()
        announce(outcome.warnings)
        return outcome

    @cached_property
    def _consistent_beliefs(self) -> Floats:
        return consistent_beliefs(self)
