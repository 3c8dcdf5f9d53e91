"""The production function's variables as arrays, and the faults that show before any fit."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from firmext.data import Panel, Sample, select
from firmext.errors import DataError, SpecificationError
from firmext.models.production.monomials import standardised
from firmext.models.production.specification import Options, Roles
from firmext.records import Bools, Floats, Ints

_BEYOND_ANY_LOG = 200
_LARGE_FOR_A_LOG = 40
_SKEWED = 3


@dataclass(frozen=True)
class Variables:
    """One value a usable row, sorted by plant and year."""

    roles: Roles
    output: Floats
    inputs: dict[str, Floats]
    proxy: dict[str, Floats]  #: empty if the method has none
    products: dict[str, tuple[str, str]]  #: a translog's terms, each with its two inputs
    controls: dict[str, Floats]  #: the demand term, the user's controls, and the calendar
    calendar: list[str]  #: the names of the trend or the year effects
    plant: Ints
    has_lag: Bools
    exit: Floats
    fixed: dict[str, float]  #: the coefficients that are not estimated

    @property
    def names(self) -> list[str]:
        """The coefficients, in order."""
        return [*self.inputs, *self.products, *self.controls]

    @property
    def estimated(self) -> list[str]:
        return [name for name in self.names if name not in self.fixed]

    @property
    def regressors(self) -> dict[str, Floats]:
        """The inputs and controls whose coefficients are estimated."""
        columns = self.inputs | self.controls
        return {name: values for name, values in columns.items() if name not in self.fixed}

    @property
    def outcome(self) -> Floats:
        """Output less the fixed terms."""
        terms = (-value * self.column(name) for name, value in self.fixed.items())
        return sum(terms, self.output)

    @property
    def states_and_proxy(self) -> dict[str, Floats]:
        return {name: self.inputs[name] for name in self.roles.state} | self.proxy

    def column(self, name: str) -> Floats:
        """What the named coefficient multiplies."""
        if name in self.products:
            one, other = self.products[name]
            return self.inputs[one] * self.inputs[other]
        return self.inputs[name] if name in self.inputs else self.controls[name]

    def gradient(self, name: str, at: dict[str, Floats]) -> dict[str, Floats | float]:
        """An input's elasticity at the given inputs, as a weight on each coefficient."""
        weights: dict[str, Floats | float] = {name: 1.0}
        for term, (one, other) in self.products.items():
            if name in (one, other):
                weights[term] = (one == name) * at[other] + (other == name) * at[one]
        return weights

    def mean_elasticities(self) -> Floats:
        """The matrix that turns the coefficients into each input's mean elasticity."""
        means = {name: values.mean() for name, values in self.inputs.items()}
        gradients = [self.gradient(name, means) for name in self.inputs]
        return np.array([[each.get(name, 0.0) for name in self.names] for each in gradients])


def read_variables(panel: Panel, roles: Roles, options: Options) -> tuple[Sample, Variables]:
    """Choose the rows that have every column the method needs, and refuse those it cannot use."""
    proxy = [roles.proxy] if roles.proxy and options.uses_proxy else []
    ratio = [roles.capital_per_energy] if roles.capital_per_energy else []
    sample = select(panel, [roles.output, *roles.inputs, *proxy, *roles.shifters, *ratio])
    if options.uses_lags:
        _require_lags(sample, options.method)
    inputs = {name: sample[name] for name in roles.inputs}
    for name in ratio:
        inputs[roles.state[0]] = inputs[roles.state[0]] + sample[name]
    pairs = combinations_with_replacement(inputs, 2) if options.translog else ()
    products = {f"{a}^2" if a == b else f"{a}*{b}": (a, b) for a, b in pairs}
    calendar = _calendar(sample, options)
    if taken := [name for name in (*products, *calendar) if name in sample.values]:
        raise SpecificationError(
            f"The column {taken[0]!r} has the name of a term that these options add. Leave the "
            "column out, or rename it."
        )
    if roles.demand and options.time_effects:
        _require_several_markets(sample, roles.demand)
    controls = {name: sample[name] for name in roles.shifters} | calendar
    _require_variation({roles.output: sample[roles.output]} | inputs | controls)
    _require_variation({name: sample[name] for name in proxy})
    return sample, Variables(
        roles=roles,
        output=sample[roles.output],
        inputs=inputs,
        proxy={name: sample[name] for name in proxy},
        products=products,
        controls=controls,
        calendar=list(calendar),
        plant=sample.plant,
        has_lag=sample.has_lag,
        exit=sample.exit,
        fixed=options.held(roles),
    )


def levels_warnings(sample: Sample, roles: Roles) -> list[str]:
    logs = {name: values for name, values in sample.values.items() if name not in roles.controls}
    return check_logs(logs, otherwise=", or list it in controls= if it is meant as it is")


def check_logs(columns: dict[str, Floats], otherwise: str = "") -> list[str]:
    """Warn of columns that look like levels, and refuse those that cannot be logs."""
    found = []
    for name, values in columns.items():
        if name.lstrip(" -").startswith("log("):
            continue
        size, mend = np.abs(values).max(), f"If it is a level, write 'log({name})'."
        if size > _BEYOND_ANY_LOG:
            raise DataError(
                f"{name!r} reaches {size:,.6g}, so it is in levels, but the production function is "
                f"in logs. Write 'log({name})'{otherwise}."
            )
        if size > _LARGE_FOR_A_LOG:
            found.append(f"{name!r} reaches {size:,.6g}, which is very large for a log. {mend}")
        elif values.min() > 0 and _skewness(values) > _SKEWED:
            found.append(f"{name!r} is positive and skewed like levels, not like logs. {mend}")
    return found


def _skewness(values: Floats) -> float:
    scores = standardised(values)
    return float((scores * scores) @ scores / scores.size)


def _calendar(sample: Sample, options: Options) -> dict[str, Floats]:
    if options.trend:
        return {"trend": (sample.year - sample.year.min()) / sample.step}
    if not options.time_effects:
        return {}
    fitted = sample.year[sample.has_lag] if options.method == "wooldridge" else sample.year
    years = np.unique(fitted)[1:]
    return {f"{sample.panel.time}={year}": (sample.year == year) * 1.0 for year in years}


def _require_variation(columns: dict[str, Floats]) -> None:
    for name, values in columns.items():
        if np.ptp(values) <= 1e-10 * abs(values[0]):
            raise DataError(
                f"{name!r} is constant over the {values.size:,} usable rows, so its effect cannot "
                "be told from the level of productivity. Leave it out, or widen the sample."
            )


def _require_lags(sample: Sample, method: str) -> None:
    if not sample.has_lag.any():
        years = np.unique(sample.year)
        found = ", ".join(map(str, years[:8])) + (" and more" if years.size > 8 else "")
        raise DataError(
            f"method={method!r} needs plants with usable rows in consecutive years, but none of "
            f"the {sample.n_plants:,} plants has any ({sample.panel.time} takes {found}). If the "
            "survey is not yearly, build the panel with time_step=. Otherwise use method='lp2' or "
            "'ols', which need no lags."
        )


def _require_several_markets(sample: Sample, demand: str) -> None:
    _, first, year = np.unique(sample.year, return_index=True, return_inverse=True)
    if np.allclose(sample[demand], sample[demand][first][year], rtol=1e-10, atol=0):
        raise DataError(
            f"The demand term {demand!r} has one value a year, so it is collinear with year "
            "effects. Use trend=True instead, or pool industries whose demand differs."
        )
