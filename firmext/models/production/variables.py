"""The production function's variables as arrays, and the faults that show before any fit."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from firmext.data import Panel, Sample, select
from firmext.disclosure import MIN_PLANTS, count_plants
from firmext.errors import DataError, Diagnostic, SpecificationError
from firmext.models.production import _kernels
from firmext.models.production.averages import deviations
from firmext.models.production.monomials import centred, layout, monomials, standardised
from firmext.models.production.specification import WITH_LAW, Options, Roles
from firmext.records import Floats, Ints

_BEYOND_ANY_LOG = 200
_LARGE_FOR_A_LOG = 40
_SKEWED = 3
_ROUNDING = 1e-9
#: Revenue is net of an input if its ratio to output falls with the input's: by this correlation,
#: this elasticity and this many standard errors.
_NET_CORRELATION, _NET_ELASTICITY, _NET_ERRORS = 1 / 3, 0.2, 5


class Technology:
    """Log output as a polynomial in the centred inputs, of degree 1 for a Cobb-Douglas."""

    def __init__(self, inputs: dict[str, Floats], degree: int) -> None:
        self.inputs = {name: centred(values) for name, values in inputs.items()}
        self.degree, names, plan = degree, list(inputs), layout(len(inputs), degree, 0)
        self.terms = [tuple(names[at] for at in each) for each in monomials(len(names), degree)]
        self.design = _kernels.Design(plan, list(self.inputs.values()))
        self.derivatives = plan.derivatives
        #: The terms where every log input is zero.
        self.at_zero = plan.terms([-each.mean(keepdims=True) for each in inputs.values()])[:, 0]

    def elasticities(self, coefficients: Floats) -> Floats:
        """As (inputs, rows)."""
        return self.design.combine(self.derivatives @ coefficients)

    def mean_elasticities(self, weights: Floats) -> Floats:
        """The matrix that turns the coefficients into each input's mean elasticity."""
        if self.degree == 1:
            return self.derivatives[:, 0]
        return self.design.totals(weights) @ self.derivatives / weights.sum()


class Variables:
    """One value a usable row, sorted by plant and year. It keeps arrays, and not the panel."""

    def __init__(self, sample: Sample, roles: Roles, options: Options) -> None:
        self.roles, self.fixed = roles, options.fixed
        self.plant, self.year = sample.plant, sample.year
        self.has_lag, self.exit = sample.has_lag, sample.exit
        self.output = sample[roles.output]
        self.inputs = {name: sample[name] for name in roles.inputs}
        if roles.capital_per_energy:
            self.inputs[roles.state[0]] = sample[roles.state[0]] + sample[roles.capital_per_energy]
        gnr = options.method == "gnr"
        self.technology = Technology(self.inputs, 1 + (options.degree if gnr else options.translog))
        #: The proxy and its price; empty if the method has none.
        self.proxy = {n: sample[n] for n in (roles.proxy, roles.price) if n and options.uses_proxy}
        self.share = sample[roles.share] if roles.share and gnr else np.empty(0)
        self.shifters = sample.regressors(roles.shifters)
        self.calendar = _calendar(sample, options)  #: the trend or the year effects
        #: The demand term, the user's controls and the calendar; and the plants behind each.
        self.controls, self.plants_behind = dict[str, Floats](), dict[str, int]()
        for family in (*(sample.regressors([name]) for name in roles.linear), self.calendar):
            self.controls |= family
            self.plants_behind |= plants_behind(family, sample.plant)

    @property
    def regressors(self) -> dict[str, Floats]:
        """The inputs and controls whose coefficients are estimated."""
        columns = self.inputs | self.controls
        return {name: values for name, values in columns.items() if name not in self.fixed}

    @property
    def outcome(self) -> Floats:
        """Output less the fixed terms."""
        columns = self.inputs | self.controls
        return sum((-value * columns[name] for name, value in self.fixed.items()), self.output)

    @property
    def states_and_proxy(self) -> dict[str, Floats]:
        """All that the proxy's demand depends on, but productivity; and the proxy."""
        return {name: self.inputs[name] for name in self.roles.state} | self.proxy | self.shifters

    @property
    def pervasive(self) -> dict[str, Floats]:
        """The demand term and the shifters, whose effects other tables and the warnings reveal."""
        return {n: x for n, x in self.controls.items() if n == self.roles.demand} | self.shifters

    def within_years(self, weights: Floats) -> Self:
        """Each column less its year's mean, which no deflator moves. Yearly controls drop out."""
        within, year = copy.copy(self), pd.factorize(self.year)[0]

        def net(columns: dict[str, Floats]) -> dict[str, Floats]:
            return {name: deviations(x, weights, year) for name, x in columns.items()}

        within.roles = replace(self.roles, demand=None, impute=False, impute_from=None)
        within.output = deviations(self.output, weights, year)
        within.inputs, within.proxy = net(self.inputs), net(self.proxy)
        within.technology = Technology(within.inputs, self.technology.degree)
        within.controls = {
            name: values
            for name, values in net(self.controls).items()
            if name in self.fixed or np.ptp(values) > _ROUNDING * np.ptp(self.controls[name])
        }
        return within

    def require_pairs(self, count: int, purpose: str) -> None:
        plants = self.plant[self.has_lag]
        if plants.size <= count or plants[0] == plants[-1]:
            raise DataError(
                f"Too few rows follow on from the same plant's previous year: {plants.size:,}, for "
                f"{purpose}. It needs more plants seen in consecutive years. Widen the sample, or "
                "use method='lp2' or 'ols'."
            )


@dataclass(frozen=True)
class Data:
    sample: Sample
    variables: Variables
    warnings: list[str]


def read_data(panel: Panel, roles: Roles, options: Options) -> Data:
    """Choose the rows that have every column the method needs, and refuse those it cannot use."""
    proxy = [name for name in (roles.proxy, roles.price) if name and options.uses_proxy]
    share = [roles.share] if roles.share and options.method == "gnr" else []
    ratio = [roles.capital_per_energy] if roles.capital_per_energy else []
    named = [roles.output, *roles.inputs, *proxy, *roles.linear, *ratio, *share, *roles.shifters]
    coded = [*roles.controls, *roles.shifters]
    sample = select(panel, named, factors=coded)
    if sample.n_plants < MIN_PLANTS:
        raise DataError(f"Fewer than {MIN_PLANTS} plants have usable rows. Widen the sample.")
    if options.method in WITH_LAW:
        _require_lags(sample, options.method)
    if roles.demand and options.time_effects:
        _require_several_markets(sample, roles.demand)
    for name in share:
        _require_log_share(name, sample[name])
        _require_gross_output(sample, roles, name)
    if codes := [name for name in options.fixed if name in sample.levels]:
        raise SpecificationError(
            f"fixed= cannot hold {codes[0]!r}, which has a dummy for each code."
        )

    logs = {name: sample[name] for name in named if name not in coded}
    warnings = check_logs(logs, otherwise=", or list it in controls= if it is meant as it is")

    variables = Variables(sample, roles, options)
    products = variables.technology.terms[1 + len(roles.inputs) :]
    added = [*map(term_name, products), *variables.calendar]
    if taken := [name for name in added if name in sample.values]:
        raise SpecificationError(
            f"The column {taken[0]!r} has the name of a term that these options add. Leave the "
            "column out, or rename it."
        )
    essential = variables.inputs | variables.proxy | variables.shifters
    _require_variation({roles.output: variables.output} | essential | variables.controls)
    _require_many_plants(essential | variables.pervasive, sample.plant)
    return Data(sample, variables, warnings)


def term_name(term: tuple[str, ...]) -> str:
    return f"{term[0]}^2" if len(term) == 2 * len(set(term)) == 2 else "*".join(term)


def plants_behind(family: dict[str, Floats], plant: Ints) -> dict[str, int]:
    """The plants on which a column's coefficient rests: those that stand out from the rest.

    Several columns are the dummies of one factor, and each rests on the base level too.
    """
    if len(family) < 2:
        return {name: standing_out(values, plant) for name, values in family.items()}
    level = sum(number * values for number, values in enumerate(family.values(), 1))
    counts = count_plants(plant, level)
    return dict(zip(family, np.minimum(counts[1:], counts[0]).tolist(), strict=True))


def standing_out(values: Floats, plant: Ints) -> int:
    middle = np.partition(values, values.size // 2)[values.size // 2]
    sums = np.bincount(plant, np.abs(values - middle))
    return int(count_plants(None, np.zeros(sums.size), sums)[0])


def check_logs(columns: dict[str, Floats], otherwise: str = "") -> list[str]:
    """Warn of columns that look like levels, and refuse those that cannot be logs."""
    found = []
    for name, values in columns.items():
        if name.lstrip(" -").startswith("log("):
            continue
        size, mend = np.abs(values).max(), f"If it is a level, write 'log({name})'."
        if size > _BEYOND_ANY_LOG:
            raise DataError(
                f"{name!r} passes {_BEYOND_ANY_LOG}, so it is in levels, but the production "
                f"function is in logs. Write 'log({name})'{otherwise}."
            )
        if size > _LARGE_FOR_A_LOG:
            found.append(
                f"{name!r} passes {_LARGE_FOR_A_LOG}, which is very large for a log. {mend}"
            )
        elif values.min() > 0 and _skewness(values) > _SKEWED:
            found.append(f"{name!r} is positive and skewed like levels, not like logs. {mend}")
    return [Diagnostic("levels", text) for text in found]


def _skewness(values: Floats) -> float:
    scores = standardised(values)
    return float((scores * scores) @ scores / scores.size)


def _calendar(sample: Sample, options: Options) -> dict[str, Floats]:
    if options.trend:
        return {"trend": (sample.year - sample.year.min()) / sample.step}
    if not options.time_effects:
        return {}
    fitted = sample.year[sample.has_lag] if options.method == "wooldridge" else sample.year
    years, plants = np.unique(fitted, return_counts=True)
    return {
        f"{sample.panel.time}={sample.calendar.label(year)}": (sample.year == year) * 1.0
        for year in np.delete(years, np.argmax(plants >= MIN_PLANTS)).tolist()
    }


def _require_variation(columns: dict[str, Floats]) -> None:
    for name, values in columns.items():
        if np.ptp(values) <= 1e-10 * abs(values[0]):
            raise DataError(
                f"{name!r} is constant over the {values.size:,} usable rows, so its effect cannot "
                "be told from the level of productivity. Leave it out, or widen the sample."
            )


def _require_many_plants(columns: dict[str, Floats], plant: Ints) -> None:
    for name, values in columns.items():
        if standing_out(values, plant) < MIN_PLANTS:
            raise DataError(
                f"Nearly all the variation in {name!r} comes from one or two plants, so its effect "
                "would only describe them. Leave it out, or widen the sample."
            )


def _require_log_share(name: str, values: Floats) -> None:
    typical = math.exp(min(np.median(values), 9))
    if not 0.01 < typical < 1:
        mend = f"If it is the share itself, write 'log({name})'. " * bool(values.min() >= 0)
        raise DataError(
            f"share={name!r} must be the log of the proxy's cost over revenue, but in most rows it "
            f"implies a share {'above one' if typical >= 1 else 'under 1%'}. {mend}The two "
            "must be in the same money: both nominal, and in the same unit. The revenue is gross, "
            "and not value added."
        )


def _require_gross_output(sample: Sample, roles: Roles, share: str) -> None:
    proxy = sample[str(roles.proxy)]
    if is_net_of_proxy(sample[roles.output], proxy, proxy - sample[share], sample.year):
        raise DataError(
            f"{roles.output!r} looks like value added: the revenue in share={share!r} follows it "
            f"plus {roles.proxy!r}, and not it alone. Give gross output, or remove share=."
        )
    if falls_with_input(sample[roles.output], proxy, proxy - sample[share], sample, sample.year):
        raise DataError(
            f"share={share!r} looks like a share of value added: the revenue in it falls against "
            f"{roles.output!r} when {roles.proxy!r} rises. Divide the cost by gross revenue."
        )


def falls_with_input(
    output: Floats, input: Floats, revenue: Floats, sample: Sample, year: Ints, *costs: Floats
) -> bool:
    """Whether a plant's revenue over output falls as its input over output rises: value added does.

    All are logs. Gross revenue over output is a price, which falls so only if it follows the
    input's own, and then revenue does not fall against ``costs``. The input must be a tenth of
    output or more, but less than all: if not, the two are hardly in one money.
    """
    if not 0.1 < math.exp(min(np.median(input - output), 0)) < 1:
        return False
    period, equal = pd.factorize(year)[0], np.ones(year.size)
    ratios = [input - output, *(revenue - each for each in (output, *costs))]
    for cell in (period, sample.plant, period):
        ratios = [deviations(each, equal, cell) for each in ratios]
    use, price = ratios[:2]
    free = max(year.size - sample.n_plants - period.max(), 1)
    least = max(_NET_CORRELATION, _NET_ERRORS / free**0.5) * np.sqrt((price @ price) * (use @ use))
    steep = all(-each @ use > _NET_ELASTICITY * use @ use + _ROUNDING for each in ratios[1:])
    return bool(steep and -price @ use > least)


def is_net_of_proxy(output: Floats, proxy: Floats, revenue: Floats, year: Ints) -> bool:
    """Whether, within years, revenue is far closer to output plus the proxy than to either alone.

    All three are logs. Prices may differ by year, so revenue may be nominal and the others real.
    Where output is a quantity, revenue may well follow the proxy better, but the sum adds little.
    """
    period, equal = pd.factorize(year)[0], np.ones(year.size)
    from_sum, *from_each = (
        np.abs(deviations(revenue - logs, equal, period)).mean()
        for logs in (np.logaddexp(output, proxy), output, proxy)
    )
    return bool(2 * from_sum + _ROUNDING < min(from_each))


def _require_lags(sample: Sample, method: str) -> None:
    if not sample.has_lag.any():
        years = sample.calendar.labels(np.unique(sample.year))
        found = ", ".join(map(str, years[:8])) + (" and more" if len(years) > 8 else "")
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
