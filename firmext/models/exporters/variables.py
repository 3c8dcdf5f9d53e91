"""The model's rows as arrays. They are sorted by year, since every step has year effects."""

from dataclasses import replace

import numpy as np

from firmext.data import Panel, Sample, select
from firmext.disclosure import MIN_PLANTS, count_plants
from firmext.errors import DataError, RowError
from firmext.models.exporters.specification import Roles
from firmext.models.production.monomials import Indices
from firmext.records import Bools, Floats, Ints

#: Home sales within this share of revenue are zero, as single precision rounds by 6e-8.
_ROUNDING = 1e-6
_NEEDS = (
    "The model needs plants that sell at home in three consecutive years. If the survey is not "
    "yearly, build the panel with time_step=."
)


class Years:
    """The years of rows that are sorted by year. Year t is rows bounds[t] to bounds[t + 1] - 1."""

    def __init__(self, year: Ints) -> None:
        self.periods, self.sizes = np.unique(year, return_counts=True)
        self.bounds: Indices = np.cumsum([0, *self.sizes], dtype=np.int32)

    def __len__(self) -> int:
        return len(self.sizes)

    def sums(self, values: Floats) -> Floats:
        """By year, along the last axis."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def means(self, values: Floats, weights: Floats) -> Floats:
        """By year, and zero in a year that has no weight."""
        totals = self.sums(weights)
        return self.sums(values * weights) / np.where(totals > 0, totals, 1)

    def by_row(self, by_year: Floats) -> Floats:
        """Give each row its year's value."""
        return by_year.repeat(self.sizes, axis=-1)

    def net(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Values less their year's mean."""
        means = self.sums(values) / self.sizes if weights is None else self.means(values, weights)
        return values - self.by_row(means)

    def vary_within(self, values: Floats) -> bool:
        return bool(np.abs(self.net(values)).max() > 1e-10 * np.abs(values).max())


class Accounts:
    """Sales and costs, in levels. Arrays with two axes have a row a market, or a row an input.

    ``wide`` has all rows with costs, to which the weights and the plants' numbers refer.
    """

    def __init__(self, sample: Sample, wide: Sample, roles: Roles) -> None:
        self.order = order = np.argsort(sample.year, kind="stable")  #: of the sample's rows
        self.row = places(sample, wide)[order]
        self.plant = wide.plant[self.row]
        self.years = Years(sample.year[order])
        self.revenue = sample[roles.revenue][order]
        self.exports = np.array([sample[name][order] for name in roles.exports])
        self.costs = np.array([sample[name][order] for name in roles.costs])
        self.total_cost = self.costs.sum(axis=0)
        self.home = self.revenue - self.exports.sum(axis=0)
        #: Whether each row sells at home, and then in each export market.
        self.selling = np.vstack([self.home, self.exports]) > 0

    def at_home_prices(self, ratios: Floats) -> tuple[Floats, Floats]:
        """Output at the home price, and each export market's share of its quantity (equation 41).

        The markup ratios have a row a market, and either one column or one for each plant-year.
        """
        exports = self.exports / ratios
        value = self.home + exports.sum(axis=0)
        return value, exports / value


class Variables(Accounts):
    """The rows of the two stages. Inputs, capital, the proxy and products are logs."""

    def __init__(
        self, sample: Sample, wide: Sample, roles: Roles, markup: float | None, weights: Floats
    ) -> None:
        super().__init__(sample, wide, roles)
        self.roles, order = roles, self.order
        column = {name: values[order] for name, values in sample.values.items()}
        self.log_revenue, self.log_home = np.log(self.revenue), np.log(self.home)
        self.revenue_shares = self.costs / self.revenue
        self.inputs = np.array([column[name] for name in roles.inputs])
        self.capital = column[roles.capital]
        #: The fixed inputs after the first, per unit of capital.
        self.other_states = {name: column[name] - self.capital for name in roles.state[1:]}
        #: The polynomial's variables.
        self.states = {name: column[name] for name in (*roles.state, roles.proxy)}
        self.products = np.zeros(len(sample))
        if roles.products:
            self.products = self.states[f"log({roles.products})"] = np.log(column[roles.products])
        self.status = self._statuses(sample)
        self.past_status = self._statuses(_last_year(sample, roles))
        self.exporting = self.status[roles.exports[0]]
        self.exit = sample.exit[order]
        #: The rows whose plant has a usable row a year earlier, and those earlier rows.
        self.now = np.flatnonzero(sample.has_lag[order])
        self.before = np.argsort(order)[order[self.now] - 1]
        _require_identification(self)

        self.known_markup = markup  #: at home, if it is held or is data
        self.markups: Floats | None = None  #: if they are data: at home, and then in each market
        self.mean_ratios: Floats | None = None  #: of each market's mean markup to that at home
        self.relative_markup: Floats | float = 1.0  #: each row's at home, over the mean
        self.demand_terms: dict[str, Floats] = {}
        if roles.markups:
            markups = np.array([column[name] for name in roles.markups])
            self._take_markups_as_data(markups, weights.take(self.row))

    def _statuses(self, sample: Sample) -> dict[str, Floats]:
        """Exporting, and then the user's dummies."""
        roles = self.roles
        exporting = (total_exports(sample, roles) > 0).astype(np.float64)
        found = {roles.exports[0]: exporting} | sample.regressors(roles.status)
        return {name: values[self.order] for name, values in found.items()}

    def _take_markups_as_data(self, markups: Floats, weights: Floats) -> None:
        """Log home revenue is log quantity over the markup, plus the year's demand times one less
        that. So scale each row by its markup, and give the markup a slope of its own each year.
        """
        self.markups = np.where(self.selling, markups, markups[0])  # no part where nothing is sold
        means = np.average(self.markups, axis=1, weights=self.selling * weights)
        self.known_markup, self.mean_ratios = float(means[0]), means[1:] / means[0]
        self.relative_markup = relative = markups[0] / self.known_markup
        deviations = self.years.net(relative, weights)
        for label, member in zip(self.years.periods, np.eye(len(self.years)), strict=True):
            if np.abs(term := deviations * self.years.by_row(member)).max() > 1e-10:
                self.demand_terms[f"the home markup in {label}"] = term


def check_cells(panel: Panel, roles: Roles) -> None:
    """Refuse values that no plant can have, naming the first row with one."""
    logs = [*roles.inputs, *roles.state, roles.proxy]
    sample = select(panel, [], [*roles.levels, *logs, *roles.status], factors=roles.status)

    def refuse(faulty: Bools, what: str, mend: str) -> None:
        if faulty.any():
            row = sample.locate(roles.revenue, faulty)
            raise RowError(f"{what} at {row} (such rows in all: {faulty.sum():,}). {mend}")

    blank = "Mend those rows, or leave the cell empty to have the row dropped."
    for name in (roles.revenue, *roles.exports, *roles.costs):
        refuse(sample[name] < 0, f"{name!r} is negative", blank)
    revenue, exports = sample[roles.revenue], total_exports(sample, roles)
    for name in roles.exports:
        if set(np.unique(sample[name][sample[name] > 0])) == {1}:
            raise DataError(
                f"{name!r} is only ever 0 or 1, but markups are identified by the share of sales "
                "that goes abroad. It must be the value of exports, in the currency of revenue. "
                "With export status alone, use ProductionFunction with that column in controls=."
            )
    refuse(
        exports > revenue * (1 + _ROUNDING),
        f"Exports ({' + '.join(roles.exports)}) exceed {roles.revenue!r}",
        f"Revenue must include exports, in the same currency and with the same deflator. {blank}",
    )
    producing = (revenue > 0) & np.isfinite(sample.matrix(roles.inputs)).all(axis=1)
    for quantity, cost in roles.inputs.items():
        refuse(producing & (sample[cost] == 0), f"{quantity!r} is used but {cost!r} is zero", blank)
    for name in (each for each in roles.status if each not in sample.levels):
        values = sample[name]
        refuse(
            np.isfinite(values) & (values != 0) & (values != 1),
            f"The status {name!r} is neither 0 nor 1",
            f"Recode it as a dummy, or write 'factor({name})' for a dummy for each value.",
        )
    if roles.products:
        refuse(sample[roles.products] < 1, f"The count {roles.products!r} is below 1", blank)
    for name, sales in zip(roles.markups, [roles.revenue, *roles.exports], strict=False):
        refuse(
            (sample[name] < 1) & (sample[sales] > 0),
            f"The markup {name!r} is below 1",
            f"It must be price over marginal cost, such as 1.25. {blank}",
        )


def total_exports(sample: Sample, roles: Roles) -> Floats:
    return sample.matrix(roles.exports).sum(axis=1)


def with_costs(panel: Panel, roles: Roles) -> Sample:
    """The rows with home sales, exports and every variable input, for the markup ratio."""
    needed = [roles.revenue, *roles.exports, *roles.inputs, *roles.costs, *roles.markups[:1]]
    optional = [*roles.state, roles.proxy, *roles.status, *roles.levels]
    sample = select(panel, needed, optional, factors=roles.status)

    at_home = total_exports(sample, roles) < sample[roles.revenue] * (1 - _ROUNDING)
    faults = {
        f"{roles.revenue} is zero": sample[roles.revenue] <= 0,
        "pure exporter: nothing is sold at home": ~at_home,
    }
    for markup, sales in zip(roles.foreign_markup, roles.exports, strict=False):
        unknown = ~np.isfinite(sample[markup]) & (sample[sales] != 0)
        faults[f"{markup} is missing for an exporter"] = unknown
    return sample.without(faults, advice=_NEEDS)


def with_states(sample: Sample, roles: Roles) -> Sample:
    """Those of ``with_costs`` with every state variable, the proxy and last year's statuses."""
    faults, positions = dict[str, Bools](), sample.positions
    for name in filter(None, [*roles.state, roles.proxy, *roles.status, roles.products]):
        read = sample.panel._control if name in roles.status else sample.panel._column
        faults |= {reason: faulty[positions] for reason, faulty in read(name).faults.items()}
    unknown = np.isnan(np.sum(list(_last_year(sample, roles).values.values()), axis=0))
    faults["last year's status is unknown, as in a plant's first year"] = unknown
    return sample.without(faults, advice=_NEEDS)


def _last_year(sample: Sample, roles: Roles) -> Sample:
    """The rows with last year's exports and statuses, from any row of the panel."""
    everyone = select(sample.panel, [], [*roles.exports, *roles.status], factors=roles.status)
    at = places(sample, everyone)
    lags = {
        k: np.where(everyone.has_lag[at], x[at - 1], np.nan) for k, x in everyone.values.items()
    }
    return replace(sample, values=lags)


def places(sample: Sample, wider: Sample) -> Ints:
    """Where each of a sample's rows stands in one that holds them all."""
    found = np.empty(len(sample.panel._index), dtype=np.intp)
    found[wider.rows] = np.arange(len(wider))
    return found[sample.rows]


def _require_identification(variables: Variables) -> None:
    roles, years = variables.roles, variables.years
    usable = f"the {variables.revenue.size:,} usable rows"
    if not variables.exporting.any():
        raise DataError(
            f"None of {usable} has exports, and it is the export share that identifies the "
            "markups. Check the column, or widen the sample. For plants that sell only at home, "
            "ProductionFunction with demand= estimates a markup (Klette and Griliches 1996)."
        )
    if count_plants(variables.plant[variables.exporting > 0]).item() < MIN_PLANTS:
        raise DataError(
            f"Fewer than {MIN_PLANTS} plants export in {usable}, so every estimate would only "
            "describe them. Widen the sample."
        )
    for name, sales in zip(roles.exports, variables.exports, strict=True):
        if not years.vary_within(sales / variables.revenue):
            raise DataError(
                f"{name!r} is the same share of revenue for every plant in a year, over {usable}, "
                "so that market's markup is not identified. It needs plants that sell more and "
                "less there. Add it to another market's exports, or widen the sample."
            )
    for name in variables.past_status.keys() & set(roles.status):
        if not years.vary_within(variables.past_status[name]):
            raise DataError(
                f"The status {name!r} is the same for every plant in a year, over {usable}, so its "
                "effect is not identified. It needs plants of both kinds. Leave it out."
            )
    for quantity, shares in zip(roles.inputs, variables.revenue_shares, strict=True):
        if np.median(shares) > 2:
            raise DataError(
                f"In most of {usable}, {roles.inputs[quantity]!r} is over twice {roles.revenue!r}. "
                "Give it in the units of revenue."
            )
    for name, values in variables.other_states.items():
        if np.abs(years.net(values)).max() < 1e-6:
            raise DataError(
                f"{name!r} moves in step with {roles.capital!r}, over {usable}, so their effects "
                "cannot be told apart. Leave one out."
            )
    for name, values in variables.states.items():
        if not years.vary_within(values):
            raise DataError(
                f"{name!r} is the same for every plant in a year, over {usable}, so its effect is "
                "not identified. It needs to be measured plant by plant."
            )
    *fixed, proxy = (years.net(variables.states[x]) for x in (*roles.state, roles.proxy))
    left = proxy - np.linalg.lstsq(np.transpose(fixed), proxy, rcond=None)[0] @ fixed
    if left.std() < 1e-3 * proxy.std():
        raise DataError(
            f"The proxy {roles.proxy!r} moves in step with {roles.capital!r}, over {usable}, so it "
            "tells nothing of productivity. It needs each plant's own investment."
        )
