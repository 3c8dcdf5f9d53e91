"""From revenues to quantities: the variable-input index, and the equations that the stages fit.

A plant equates marginal revenue across markets, so its foreign price is its home price times the
ratio of the two markups. Dividing exports by that ratio values all its output at the home price.
"""

from dataclasses import dataclass, field

import numpy as np

from firmext.models.exporters.specification import ExporterOptions
from firmext.models.exporters.variables import Variables
from firmext.records import Floats, Ints

SHARE = "the log share of output sold in the market"


@dataclass(frozen=True)
class Equation:
    outcome: Floats
    capital: Floats
    variable_share: float = 0.0  #: the part of capital's slope that belongs to the index's inputs
    share: Floats | None = None  #: None if it plays no part, or if its slope is known
    linear: dict[str, Floats] = field(default_factory=dict)

    @property
    def terms(self) -> dict[str, Floats]:
        return self.linear | ({} if self.share is None else {SHARE: self.share})


class InputIndex:
    """The variable inputs per unit of capital, each weighted by its cost share (equation 18).

    It is built for one set of weights, and then serves any cost shares.
    """

    def __init__(self, variables: Variables, options: ExporterOptions, weights: Floats) -> None:
        self._kind = options.cost_shares
        self._weights = weights
        self._largest = options.largest_share
        self._years, revenue = variables.years, variables.revenue
        self.intensity = variables.inputs - variables.capital
        if self._kind == "pooled":
            return
        # Counts, as in a bootstrap draw, become copies of rows: that is quicker than weighing.
        counts = np.rint(weights).astype(np.intp)
        self._equal = bool((counts == weights).all())
        copies = np.arange(weights.size).repeat(counts if self._equal else weights > 0)
        self._members: list[Ints] = np.split(copies, copies.searchsorted(self._years.bounds[1:-1]))
        if self._kind == "median_plant":  # the lower median by revenue stands for its year
            self._members = [self._middle(revenue, rows)[:1] for rows in self._members]
        self.intensity -= self._reference(self.intensity)

    def __call__(self, cost_shares: Floats) -> Floats:
        if self._kind == "pooled":
            return self.typical(cost_shares) @ self.intensity
        doubled = np.minimum(cost_shares, self._largest or np.inf) + self._reference(cost_shares)
        return np.einsum("ij,ij->j", doubled, self.intensity) / 2

    def typical(self, cost_shares: Floats) -> Floats:
        """Each input's geometric mean share, which an error in log revenue does not bias."""
        return np.exp(np.log(cost_shares) @ self._weights / self._weights.sum())

    def _middle(self, values: Floats, rows: Ints) -> Ints:
        """The rows of the lower and the upper weighted median, or none if there is no row."""
        rows = rows[values[rows].argsort(kind="stable")]
        totals = np.cumsum(np.ones(rows.size) if self._equal else self._weights[rows])
        return rows[totals.searchsorted(np.outer(totals[-1:], [0.5 - 1e-12, 0.5 + 1e-12]).ravel())]

    def _reference(self, values: Floats) -> Floats:
        """For each row, the median over its year's members."""
        medians = np.zeros((len(values), len(self._years)))
        for year, rows in enumerate(self._members):
            if rows.size and not self._equal:
                medians[:, year] = [each[self._middle(each, rows)].sum() for each in values]
            elif rows.size:
                ranked = values.take(rows, axis=1)
                ranked.sort()
                medians[:, year] = ranked[:, (rows.size - 1) // 2] + ranked[:, rows.size // 2]
        return self._years.by_row(medians / 2)


class Valuation:
    """The rows at given markup ratios, one a market; or at their own, if markups are data."""

    def __init__(self, variables: Variables, index: InputIndex, ratios: Floats) -> None:
        self._variables, self._index, markups = variables, index, variables.markups
        self._ratios = ratios[:, None] if markups is None else markups[1:] / markups[0]
        value, self.export_shares = variables.at_home_prices(self._ratios)
        self.log_home_share = np.log(variables.home / value)
        #: At home prices, and at the mean home markup if that varies.
        self.cost_shares = variables.costs * (variables.relative_markup / value)
        self.typical_shares = index.typical(self.cost_shares)
        self._inputs = index(self.cost_shares)

    def measured(self) -> Floats:
        """Measured productivity (equation 24)."""
        variables, inputs = self._variables, self._inputs
        if variables.markups is not None:
            inputs = self._index(self.cost_shares / variables.relative_markup)
        return variables.log_revenue - inputs - variables.capital

    def prices(self) -> Floats:
        """Each row's revenue over its output at the home price, times any relative home markup."""
        factor = 1 + ((self._ratios - 1) * self.export_shares).sum(axis=0)
        return self._variables.relative_markup * factor

    def home(self) -> Equation:
        """Equation 47, for each of the plant's products."""
        variables, share = self._variables, self.log_home_share
        revenue, markup = variables.log_home - variables.products, variables.known_markup
        outcome = variables.relative_markup * revenue - self._inputs
        return Equation(
            outcome=outcome - share / markup if markup else outcome,
            capital=variables.capital - variables.products,
            variable_share=self.typical_shares.sum(),
            share=None if markup else share,
            linear=variables.demand_terms,
        )

    def foreign(self) -> Equation:
        """Equation 48, at foreign prices. Rows that do not export must be given no weight."""
        variables, ratio = self._variables, self._ratios.item()

        def logs(values: Floats) -> Floats:  # with a harmless value where nothing is exported
            return np.log(np.where(values > 0, values, np.median(values[values > 0])))

        return Equation(
            outcome=logs(variables.exports[0]) - variables.products - self._inputs / ratio,
            capital=variables.capital - variables.products,
            variable_share=self.typical_shares.sum() / ratio,
            share=logs(self.export_shares[0]),
        )


def naive_equations(variables: Variables, index: InputIndex) -> dict[str, Equation]:
    """The equations of total revenue, as if every sale were made at home."""
    revenue, shares = variables.log_revenue, variables.revenue_shares
    inputs = dict(zip(variables.roles.inputs, variables.inputs, strict=True))
    net = revenue - index(shares)
    return {
        "naive_op": Equation(revenue, variables.capital, linear=inputs),
        "naive_index": Equation(net, variables.capital, index.typical(shares).sum()),
    }
