"""``SunkCostEconomy``: the model's parameters, law of motion, grid and initial state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmext import checks
from firmext.data import Panel
from firmext.errors import EstimationError, SpecificationError, announce
from firmext.estimation.economy import Economy
from firmext.estimation.result import Result
from firmext.kernels.memory import require_room
from firmext.kernels.runtime import serial_blas
from firmext.models.sunk_cost.counterfactual import SunkCostCounterfactual, run_experiment
from firmext.models.sunk_cost.grids import GridPlan
from firmext.models.sunk_cost.options import check_elasticity, check_ranges
from firmext.models.sunk_cost.population import INITIAL_AXES
from firmext.models.sunk_cost.simulate import autoregression, simulate_plants
from firmext.models.sunk_cost.solution import SunkCostSolution, solve_programme
from firmext.models.sunk_cost.structure import LAWS, PARAMETERS, Structure
from firmext.records import Floats


class SunkCostEconomy(Economy):
    """Plants that pay a sunk cost to start exporting, and look ahead when they choose.

    Every field is a keyword, and docs/sunk_cost.md describes each. The default profit process is
    that of Das, Roberts and Tybout (1998) for Colombian chemicals; its level, the costs and the
    exchange rate's law are our own. ``SunkCostExport.fit`` sets every field from the data.
    """

    profit_level: float = 4.6
    exchange_rate_effect: float = -1.428
    persistence_1: float = -0.544
    persistence_2: float = 0.954
    variance_1: float = 0.280
    variance_2: float = 0.708
    sunk_cost: float = 1500.0
    fixed_cost: float = 200.0
    stay_shock_sd: float = 300.0
    entry_shock_sd: float = 400.0
    exit_cost: float = 0.0
    discount: float = 0.9
    demand_elasticity: float | None = 5.0

    exchange_rate_mean: float = -4.75
    exchange_rate_persistence: float = 0.8
    exchange_rate_sd: float = 0.06

    #: What each type of plant adds to ``profit_level``, and its share of the plants.
    type_shifts: tuple[float, ...] = (0.0,)
    type_shares: tuple[float, ...] = (1.0,)

    grid: str = "tensor"
    points: int | tuple[int, ...] | None = None
    sequence: str = "gaussian_halton"
    grid_seed: int = 0

    initial_year: int = 1982
    #: None stands for the mean.
    initial_exchange_rate: float | None = None
    #: Plants by type, status and the two components. None stands for the long run.
    initial_distribution: Floats | None = field(default=None, repr=False)
    #: Doubts from the fit, which a counterfactual repeats.
    cautions: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_ranges({name: checks.finite(name, getattr(self, name)) for name in Structure._fields})
        checks.discount_factor(self.discount)
        check_elasticity(self.demand_elasticity)
        checks.whole("initial_year", self.initial_year, least=-(2**53))
        if self.initial_exchange_rate is not None:
            checks.finite("initial_exchange_rate", self.initial_exchange_rate)
        self._plan()
        shifts = checks.finite_floats("type_shifts", self.type_shifts)
        shares = checks.finite_floats("type_shares", self.type_shares)
        if (
            shifts.ndim != 1
            or shares.shape != shifts.shape
            or not (shares > 0).all()
            or not shares.size
        ):
            raise SpecificationError(
                "type_shifts and type_shares must be lists of one length, with shares above zero."
            )
        shape = shifts.size, 2, *map(len, INITIAL_AXES)
        if self.initial_distribution is not None and np.shape(self.initial_distribution) != shape:
            raise SpecificationError(
                f"initial_distribution must have shape {shape}, or be None for the long run."
            )

    @property
    def params(self) -> pd.Series:
        """The ten structural parameters."""
        return pd.Series({name: getattr(self, name) for name in PARAMETERS}, dtype=float)

    @property
    def laws(self) -> dict[str, float]:
        """The exchange rate's law, as ``SunkCostExport.fit(laws=...)`` takes it."""
        return {name: getattr(self, name) for name in LAWS}

    def solve(self, *, tol: float = 1e-11, horizon: int | None = None) -> SunkCostSolution:
        """Solve the plants' problem, to ``tol`` of the costs' size.

        With a ``horizon``, plants look only that many years ahead, as in the paper.
        """
        horizon = None if horizon is None else checks.whole("horizon", horizon, least=0)
        plan, tol = self._plan(), checks.positive("tol", tol)
        with serial_blas:
            programmes = [solve_programme(each, plan, tol, horizon) for each in self._structures()]
        solution = SunkCostSolution(programmes, self.type_shares)
        if not solution.converged:
            announce([f"The plants' problem did not converge: {solution.residual:.2g} is left."])
        return solution

    def simulate(
        self,
        *,
        plants: int = 2000,
        years: int = 10,
        exchange_rate: ArrayLike | None = None,
        revenue: bool = False,
        components: bool = False,
        seed: int = 0,
    ) -> Panel:
        """Simulate a panel of plant, year, exports and exchange_rate, from the long run.

        With several types of plant it has their ``type_shift`` too.

        Parameters
        ----------
        plants, years : int
        exchange_rate : array, optional
            Its log in each year. By default it is drawn from its law.
        revenue : bool
            By default ``exports`` is in the units of the costs: it is export profit. If True it is
            revenue, ``demand_elasticity`` times as much, and a fit needs that elasticity.
        components : bool
            Whether to add the two components of log profit, ``x1`` and ``x2``.
        seed : int
        """
        plants, years = checks.whole("plants", plants), checks.whole("years", years)
        require_room(f"A panel of {plants:,} plants", 30 * plants * years)
        generator = np.random.default_rng(checks.whole("seed", seed, least=0))
        s = self._structures()[0]
        gaps = autoregression(generator.standard_normal(years), s.persistences[2], s.spreads[2])
        rates = s.exchange_rate_mean + gaps
        if exchange_rate is not None:
            rates = checks.finite_floats("exchange_rate", exchange_rate)
            if rates.shape != (years,):
                raise SpecificationError(
                    f"exchange_rate needs a value for each of {years} years, not {rates.shape}."
                )
        shares = np.cumsum(self.type_shares) / sum(self.type_shares)
        types = np.searchsorted(shares, (np.arange(plants) + 0.5) / plants)
        with serial_blas:
            plan = self._plan().covering(s.weakness(rates))
            programmes = [solve_programme(each, plan) for each in self._structures()]
            frame = simulate_plants(programmes, types, rates, generator)
        if not all(each.converged for each in programmes):
            raise EstimationError("The plants' problem cannot be solved at these values.")
        frame["year"] += self.initial_year
        if checks.flag("revenue", revenue):
            frame["exports"] *= self.demand_elasticity or 1
        if len(self.type_shifts) > 1:
            frame["type_shift"] = np.repeat(np.array(self.type_shifts)[types], years)
        hidden = [] if checks.flag("components", components) else ["x1", "x2"]
        return Panel(frame.drop(columns=hidden), entity="plant", time="year")

    def counterfactual(
        self,
        changes: Mapping[str, Any] | None = None,
        *,
        depreciation: float = 0.0,
        permanent: bool = True,
        credible: bool = True,
        heterogeneity: float = 1.0,
        keep: str = "median",
        years: int = 10,
        seed: int = 0,
    ) -> SunkCostCounterfactual:
        """Compare exporting under a new regime, or other parameters, against the benchmark.

        Parameters
        ----------
        changes : dict, optional
            Parameters that differ from year 1 on, such as ``{"sunk_cost": 750}``.
        depreciation : float
            The share of its value that the currency loses in year 1. Negative is an appreciation.
        permanent : bool
            Whether the exchange rate's mean moves too. If not, the shock fades by its usual law.
        credible : bool
            Whether plants believe in the exchange rate's new law. If not, they meet the same rates
            but keep expecting a return to the old mean.
        heterogeneity : float
            Multiplies both components of log profit, and their shocks. With a depreciation it does
            so in the benchmark too, so the outcome is the response of more similar plants.
        keep : {"median", "mean"}
            Which average of profit ``heterogeneity`` leaves as it is.
        years : int
        seed : int
            Only for a result's ``draws=``: the experiment is integrated, not simulated.
        """
        if checks.finite("depreciation", depreciation) >= 1:
            raise SpecificationError(
                f"depreciation is the share of its value that the currency loses, so it must be "
                f"below 1: 0.2 is 20%. Got {depreciation}."
            )
        checks.whole("seed", seed, least=0)
        with serial_blas:
            outcome = run_experiment(
                self,
                checks.named_numbers("changes", changes, _CHANGEABLE),
                shift=float(np.log(1 - depreciation)),
                permanent=checks.flag("permanent", permanent),
                credible=checks.flag("credible", credible),
                heterogeneity=checks.positive("heterogeneity", heterogeneity),
                keep=checks.one_of("keep", keep, ("median", "mean")),
                years=checks.whole("years", years),
            )
        announce(outcome.warnings)
        return outcome

    def _plan(self) -> GridPlan:
        return GridPlan.checked(self.grid, self.points, self.sequence, self.grid_seed)

    def _structures(self) -> list[Structure]:
        """One for each type of plant."""
        base = Structure.of(vars(self))
        return [base._replace(profit_level=base.profit_level + each) for each in self.type_shifts]

    def _refit(self, panel: Panel, simulated: Mapping[str, Any], **options: Any) -> Result:
        from firmext.models.sunk_cost.model import SunkCostExport

        controls = ["type_shift"] * (len(self.type_shifts) > 1)
        known: dict[str, Any] = {"discount": self.discount, "laws": self.laws, "diagnostics": False}
        if simulated.get("revenue"):
            known["demand_elasticity"] = self.demand_elasticity
        if self.exit_cost:
            options["fixed"] = {"exit_cost": self.exit_cost, **(options.get("fixed") or {})}
        model = SunkCostExport(
            panel, exports="exports", exchange_rate="exchange_rate", controls=controls
        )
        return model.fit(**(known | options))


# A new mean of the exchange rate is a depreciation, since profit_level is measured at the mean.
_CHANGEABLE = [name for name in Structure._fields if name != "exchange_rate_mean"]
