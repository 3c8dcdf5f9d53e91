"""Markups from a flexible input's first-order condition (De Loecker and Warzynski 2012).

markup = the input's elasticity × revenue × exp(-ex-post shock) / the input's cost
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from firmext import checks
from firmext.data import Panel, select
from firmext.data.periods import on_axis
from firmext.disclosure import MIN_PLANTS, behind_estimates, count_plants, with_complement
from firmext.errors import DataError, Diagnostic, SpecificationError, announce
from firmext.estimation.covariance import Covariance
from firmext.estimation.result import Result
from firmext.figures import Figure, new_figure
from firmext.models.production import decomposition
from firmext.models.production.averages import Averages, deviations, means, medians, quantiles
from firmext.models.production.fit import Fit
from firmext.models.production.link import Fits, Link, Pooled
from firmext.models.production.specification import Roles
from firmext.models.production.variables import falls_with_input, is_net_of_proxy
from firmext.records import PLANT_DATA, Bools, Floats, Ints

_AVERAGES = ["median", "sales_weighted", "cost_weighted"]
_WITH_SHOCK = ("with_shock", "exporter_premium")  # the averages that no fitted shock moves
_PERCENTILES = [10, 25, 75, 90]
_MOST_DRIFT = 2.0  # of the typical cost share between years, before it looks like inflation
_ENOUGH_FOR_A_SHARE = 20  # plants in a year
_CLEAR_DRIFT = 3  # standard errors of the trend
_ABSURD = 30.0  # no typical markup is this large, or this small a fraction
_DRIFTING = (
    "The first stage takes a trend for shocks, which would make markups drift, so here each shock "
    "is measured from its period's mean. That trend may also bias the elasticity, and with it the "
    "level of markups. Give the fit time_effects=True."
)


class Markups(Result):
    """Price over marginal cost, from ``ProductionResult.markups``. It is a ``Result``.

    ``params`` are the ``median`` of all plant-years; the means over years of the ``sales_weighted``
    and ``cost_weighted`` aggregates; the ``trend`` in the mean log markup and the
    ``aggregate_trend`` in the log of the sales-weighted one, each per period; and any
    ``exporter_premium``, in logs. Every error carries that of the production function. The trends
    do not take a period's mean residual in the first stage for a shock. Nor does anything else, if
    those means drift.

    Attributes
    ----------
    by_row : Series
        Each plant-year's markup, on the index of the panel's frame; NaN where there is none.
    frame : DataFrame
        By year: the ``plants``, the three averages, and a standard error for each.
    decomposition : DataFrame
        The yearly ``change`` in the sales-weighted markup, as ``within``, ``reallocation``,
        ``net_entry`` and ``coverage``.

    Examples
    --------
    >>> from firmext.models.production.demo import simulate
    >>> panel = fx.Panel(simulate(300, 8), entity="plant", time="year")
    >>> inputs = dict(free="log(workers)", state="log(capital)", proxy="log(materials)")
    >>> inputs["demand"] = "log(industry_sales)"
    >>> result = fx.ProductionFunction(panel, output="log(value_added)", **inputs).fit()
    >>> result.markups(panel, cost="wages", revenue="value_added").frame

    References
    ----------
    De Loecker and Warzynski (2012); De Loecker, Eeckhout and Unger (2020).
    """

    frame: pd.DataFrame
    decomposition: pd.DataFrame
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    by_row: pd.Series | None = field(default=None, metadata=PLANT_DATA)

    def figures(self) -> dict[str, Figure]:
        """The averages and the quartiles by year, and the parts of the aggregate's change."""
        if len(self.frame) < 2:
            return {}
        figure, (left, right) = new_figure(1, 2)
        figure.set_figheight(3.8)
        frame, ends = self.frame, self.details["distribution"]
        years = on_axis(frame.index)
        for name in _AVERAGES:
            left.plot(years, frame[name], "o-", markersize=3, label=name.replace("_", "-"))
        left.fill_between(years, ends["p25"], ends["p75"], alpha=0.15, label="middle half")
        left.set(title="Markups", ylabel="price / marginal cost")
        decomposition.draw_changes(right, self.decomposition)
        right.set(title="Change in the sales-weighted markup", ylabel="points of markup")
        decomposition.label_below(left, right)
        return {"by_year": figure}

    def _answer(self) -> str:
        answer = f"The median markup is {self._stated('median')}."
        if "trend" in self.names:
            answer += f" The mean log markup changes by {self._stated('trend', '{:+}')} a period."
        if "exporter_premium" in self.names:
            answer += (
                f" Exporters' log markups differ by {self._stated('exporter_premium', '{:+}')}."
            )
        return answer

    def _statistics(self) -> dict[str, object]:
        columns = self.specification["columns"]
        return {
            "Input": f"{columns['input']}, which costs {columns['cost']} of {columns['revenue']}"
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"by_year": self.frame, "decomposition": self.decomposition, **self.details}

    def _definitions(self) -> dict[str, str]:
        return decomposition.DEFINITIONS | {
            "median": "of price over marginal cost",
            "sales_weighted": "mean markup, weighted by revenue within a period",
            "cost_weighted": "mean markup, weighted by the input's cost within a period",
            "trend": "change per period in the mean log markup; 0.01 is 1%",
            "aggregate_trend": "change per period in the log of the sales-weighted markup",
            "exporter_premium": "exporters' log markup less others', in one period and industry",
            "change": "in the sales-weighted markup: the sum of the other columns",
            "net_entry": "due to entrants and to plants that left, against the others",
        }

    def _captions(self) -> dict[str, str]:
        return {
            "by_year": "Price over marginal cost. A column that ends in error is a standard error.",
            "decomposition": f"The change since the period before. {decomposition.BLANKS}",
            "distribution": "Percentiles of plants' markups.",
            "by_group": "Over all years, with each group's own elasticity.",
        }


class _Rows(Pooled):
    """The plant-years that have a markup."""

    def __init__(self, fits: Fits, panel: Panel, columns: dict[str, Any]) -> None:
        self.input, money = columns["input"], [columns["revenue"], columns["cost"]]
        super().__init__(fits, select(panel, money, filter(None, [columns["exporter"]])))
        found = self.gathered(lambda fit: list(self._parts(fit, fit.parameters)))
        faults = {f"{name} is not positive": self.sample[name] <= 0 for name in money}
        faults[f"its elasticity of {self.input} is not positive"] = found[0] <= 0
        self._elasticity, shock = found[:, self._keep(faults, "Check cost= and revenue=.")]
        self.counts = self.weights.by_row
        self.revenue, self.cost = (self.sample[name] for name in money)
        self.cell = self.group * self.periods.size + self.period  #: of one group and year
        self.with_shock = self._elasticity * self.revenue / self.cost
        self.times = (self.periods - self.periods[0]) / self.sample.step
        #: By cell, where that must be taken out of the shocks.
        self.mean_shock = means(shock, self.counts, self.cell) if self._drifts(shock) else None
        if self.mean_shock:
            shock -= self.mean_shock.values[self.cell]
        self.markup = self.with_shock / np.exp(shock)

    def covariance(self, averages: dict[str, Averages], linked: list[Link]) -> Covariance:
        """Each plant's own influence, and its influence through the production function."""
        ends = np.cumsum([0, *(each.values.size for each in averages.values())])
        influence = np.zeros((self.sample.n_plants, ends[-1]))
        outside = Covariance(np.zeros((ends[-1],) * 2), "")
        for link in linked:
            rows, cell = link.rows, self.cell[link.rows]
            for (name, each), first in zip(averages.items(), ends, strict=False):
                own = each.influence[rows]
                if (mean := self.mean_shock) and name not in _WITH_SHOCK:
                    own += mean.influence[rows] * np.bincount(cell, each.derivative[rows])[cell]
                places = self.sample.plant[rows] * ends[-1] + first + each.cell[rows]
                np.add.at(influence.reshape(-1), places, own)
            response = np.transpose(list(self._responses(averages, link)))
            outside = outside.plus(
                link.carry(link.fit.influence.on_parameters, response, influence)
            )
        return self.weights.covariance(influence).plus(outside)

    def plants_behind(self, sizes: Floats) -> Ints:
        """Each year's weighted mean, which one plant may dominate by its size or by its markup."""
        amounts = (sizes * self.counts * each for each in (1, self.markup))
        return np.minimum(*(count_plants(None, self.period, each) for each in amounts))

    def _drifts(self, shock: Floats) -> bool:
        """Whether the shocks have a trend that is large against the error of the markups' own."""
        if (shown := np.bincount(self.period) >= MIN_PLANTS).sum() < 3:
            return False
        design = np.array([shown, shown * self.times]).T
        fitting = np.linalg.pinv(design)
        logs, slope = means(self.with_shock, self.counts, self.period, of_logs=True), fitting[1]
        by_plant = np.bincount(self.sample.plant, slope[self.period] * logs.influence)
        strays = shown * logs.values - design @ fitting @ logs.values
        variance = max(by_plant @ by_plant, slope @ slope * (strays @ strays) / (shown.sum() - 2))
        drift = slope @ means(shock, self.counts, self.period).values
        return bool(abs(drift) > _CLEAR_DRIFT * np.sqrt(variance) + 1e-9)

    def _responses(self, averages: dict[str, Averages], link: Link) -> Iterator[Floats]:
        """The averages' derivatives in each of the production function's parameters."""
        for derivatives in link.fit.derivatives(partial(self._parts, link.fit)):
            of_elasticity, of_shock = derivatives.take(link.at, axis=1)
            if self.mean_shock:
                of_shock = deviations(of_shock, self.counts[link.rows], self.cell[link.rows])
            relative, found = of_elasticity / self._elasticity[link.rows], []
            for name, each in averages.items():
                moved = relative if name in _WITH_SHOCK else relative - of_shock
                moved = moved * each.derivative[link.rows]
                found.append(np.bincount(each.cell[link.rows], moved, each.values.size))
            yield np.concatenate(found)

    def _parts(self, fit: Fit, parameters: Floats) -> Floats:
        """Two rows: the input's elasticity, in quantity terms, and the shock."""
        place = fit.variables.roles.inputs.index(self.input)
        elasticity = fit.scale(parameters) * fit.estimator.elasticities(parameters)[place]
        shocks = fit.estimator.shocks(parameters) if fit.variables.proxy else 0 * elasticity
        return np.array([elasticity, shocks])


def markups(fits: Fits, panel: Panel, columns: dict[str, Any], min_plants: int) -> Markups:
    columns, warnings = _checked(columns, fits.each[0])
    rows, exporter = _Rows(fits, panel, columns), columns["exporter"]
    sample, markup, counts = rows.sample, rows.markup, rows.counts
    period, index = rows.period, rows.index
    averages = {
        "median": medians(markup, counts, period),
        "sales_weighted": means(markup, counts * rows.revenue, period),
        "cost_weighted": means(markup, counts * rows.cost, period),
        "mean_log": means(markup, counts, period, of_logs=True),
        "with_shock": means(rows.with_shock, counts, period, of_logs=True),
        "overall": medians(markup, counts, 0 * period),
    }
    if exporter:
        averages["exporter_premium"] = _premium(rows, exporter)
    warnings += _check_money(rows, averages["overall"].values[0], columns)
    warnings += [Diagnostic("drifting_shocks", _DRIFTING)] * bool(rows.mean_shock)
    covariance = rows.covariance(averages, rows.links)
    plants = np.bincount(period)
    behind = [plants, *map(rows.plants_behind, (rows.revenue, rows.cost))]
    # The summary rests only on years that may be shown, or it would give the others away.
    shown = np.array(behind) >= MIN_PLANTS
    names, estimates, errors = _summary(averages, covariance, rows.times, shown)
    of_estimates = np.full(len(names), sample.n_plants)
    if exporter:
        sides = sample[exporter] > 0, sample[exporter] <= 0
        of_estimates[-1] = min(np.unique(sample.plant[side]).size for side in sides)

    labels = [*_AVERAGES, *(f"{name}_error" for name in _AVERAGES)]
    yearly = [averages[name].values for name in _AVERAGES]
    yearly += np.split(covariance.errors[: 3 * index.size], 3)
    levels, headings = np.divide(_PERCENTILES, 100), [f"p{each}" for each in _PERCENTILES]
    distribution = quantiles(markup, counts, period, levels)
    details = {"distribution": pd.DataFrame(distribution, index, headings)}
    tails = np.ceil(np.outer(plants, 2 * np.minimum(levels, 1 - levels))).astype(np.intp)
    change, of_change = _decomposed(rows, behind[1])
    plants_behind = {
        **behind_estimates(of_estimates),
        "frame": pd.DataFrame(np.transpose(behind * 2), index, labels),
        "decomposition": of_change,
        "details/distribution": pd.DataFrame(tails, index, headings),
    }
    if fits.groups is not None:
        details["by_group"], plants_behind["details/by_group"] = _by_group(rows, fits.groups)
    result = Markups(
        title="Markups: De Loecker-Warzynski",
        names=names,
        estimates=estimates,
        covariance=errors.matrix,
        degrees_of_freedom=errors.degrees,
        cov_type=f"{covariance.description}, with the production function's error",
        scales={name: "log" for name, x in zip(_AVERAGES, estimates, strict=False) if x > 0},
        nobs=len(sample),
        sample_plants=sample.n_plants,
        dropped=sample.dropped,
        warnings=(*fits.left_out, *warnings),
        notes=_notes(fits.each[0], int(np.sum(rows.cost > rows.revenue))),
        specification={"columns": columns},
        data_hash=sample.data_hash(),
        frame=pd.DataFrame({"plants": plants} | dict(zip(labels, yearly, strict=True)), index),
        decomposition=change,
        details=details,
        by_row=sample.on_frame(markup, "markup"),
        plants_behind=plants_behind,
        min_plants=checks.whole("min_plants", min_plants),
    )
    announce(result.warnings)
    return result


def _checked(columns: dict[str, Any], fit: Fit) -> tuple[dict[str, Any], list[str]]:
    """Settle the input, and refuse one that can give no markup."""
    roles, input = fit.variables.roles, columns["input"]
    for name in ("cost", "revenue"):
        require_level(name, columns[name], roles)
    if input is None and len(roles.free) != 1:
        raise SpecificationError(f"Say which input the cost is of: input= one of {roles.inputs}.")
    input = checks.one_of("input", roles.free[0] if input is None else input, roles.inputs)
    if fit.options.method == "gnr" and input == roles.proxy:
        raise SpecificationError(
            f"method='gnr' takes the elasticity of {input!r} from its share, assuming that price "
            "is marginal cost, so its markup is 1 by construction. Use another flexible input, "
            "such as labour with its wage bill."
        )
    text = (
        f"{input!r} is a state input, chosen a year ahead, but a markup needs one that adjusts "
        "freely. These figures also hold its costs of adjustment."
    )
    return columns | {"input": input}, [Diagnostic("fixed_input", text)] * (input in roles.state)


def require_level(role: str, column: str, roles: Roles) -> None:
    if roles.is_log(checks.text(role, column)):
        raise SpecificationError(f"{role}={column!r} is a log. Name a column of money, in levels.")


def _check_money(rows: _Rows, median: float, columns: dict[str, Any]) -> list[str]:
    both = f"{columns['cost']!r} and {columns['revenue']!r}"
    if not 1 / _ABSURD < median < _ABSURD:
        raise DataError(
            f"Most markups are above {_ABSURD:.0f} or below 1/{_ABSURD:.0f}, so {both} are not the "
            "input's cost and the revenue in one unit of money. Give both as nominal levels."
        )
    variables, revenue = rows.links[0].fit.variables, np.log(rows.revenue)
    if variables.proxy and not variables.roles.gross:
        name = str(variables.roles.proxy)
        output, proxy = rows.gathered(lambda fit: [fit.variables.output, fit.variables.proxy[name]])
        if is_net_of_proxy(output, proxy, revenue, rows.cell):
            raise DataError(
                f"revenue={columns['revenue']!r} looks like gross revenue: it follows output plus "
                f"{name!r}, and not output alone. An elasticity of value added needs nominal value "
                "added as the revenue, or markups come out too high."
            )
    for name in (each for each in variables.inputs if each not in variables.roles.state):
        output, input = rows.gathered(partial(_output_and, name))
        if falls_with_input(output, input, revenue, rows.sample, rows.cell, np.log(rows.cost)):
            raise DataError(
                f"revenue={columns['revenue']!r} looks like value added: it falls against output "
                f"when {name!r} rises. An elasticity of gross output needs nominal gross revenue, "
                "or markups come out too low."
            )
    shares = means(rows.cost / rows.revenue, rows.counts, rows.period, of_logs=True).values
    shares = shares[np.bincount(rows.period) >= _ENOUGH_FOR_A_SHARE]
    if not shares.size or np.ptp(shares) < np.log(_MOST_DRIFT):
        return []
    text = (
        f"The typical cost share is over {_MOST_DRIFT:.0f} times as high in one year as another. "
        f"If only one of {both} is deflated, the trend is that of prices: give both as nominal."
    )
    return [Diagnostic("mixed_money", text)]


def _output_and(input: str, fit: Fit) -> list[Floats]:
    return [fit.variables.output, fit.variables.inputs[input]]


def _premium(rows: _Rows, name: str) -> Averages:
    """Least squares within years and groups. The logs keep the shock, which is noise to this
    regression: a first stage that does not know the exporters takes their premium for a shock.
    """
    cell, column = rows.cell, rows.sample[name]
    counts: np.ndarray = rows.counts * np.isfinite(column)
    status = deviations(np.where(column > 0, 1.0, 0.0), counts, cell)
    logs = deviations(np.log(rows.with_shock), counts, cell)
    if not counts @ status**2 > 1e-9:
        raise DataError(f"exporter={name!r} must be above zero for some plants of a year, not all.")
    leverage = counts * status / (counts @ status**2)
    premium = leverage @ logs
    return Averages(np.array([premium]), 0 * cell, leverage * (logs - premium * status), leverage)


def _summary(
    averages: dict[str, Averages], covariance: Covariance, times: Floats, shown: Bools
) -> tuple[tuple[str, ...], Floats, Covariance]:
    """The parameters, from the averages and their covariance.

    The trends keep each year's mean shock. A first stage without year effects puts there whatever
    moves output against the proxy over time, a trend in markups included.
    """
    values = np.concatenate([each.values for each in averages.values()])
    ends = np.cumsum([each.values.size for each in averages.values()])
    pick = dict(zip(averages, np.split(np.eye(values.size), ends[:-1]), strict=True))
    gradients = {"median": pick["overall"][0]}
    for name, kept in zip(_AVERAGES[1:], shown[1:], strict=True):
        gradients[name] = kept / (kept.sum() or np.nan) @ pick[name]
    estimates = {name: each @ values for name, each in gradients.items()}

    aggregate, shock = averages["sales_weighted"].values, pick["with_shock"] - pick["mean_log"]
    of_aggregate = pick["sales_weighted"] / aggregate[:, None] + shock
    trends = {  # each series, its derivatives in the values, and the years to use
        "trend": (averages["with_shock"].values, pick["with_shock"], shown[0]),
        "aggregate_trend": (np.log(aggregate) + shock @ values, of_aggregate, shown[1]),
    }
    common = {}
    for name, (series, jacobian, kept) in trends.items():
        if (degrees := kept.sum() - 2) > 0:
            design = np.column_stack([np.ones(times.size), times])[kept]
            series, jacobian, fitting = series[kept], jacobian[kept], np.linalg.pinv(design)
            estimates[name], gradients[name] = fitting[1] @ series, fitting[1] @ jacobian
            # The years stray from the line by more than sampling explains: shocks common to all.
            straying = np.eye(series.size) - design @ fitting
            explained = np.trace(covariance.through(straying @ jacobian).matrix)
            excess = max(np.sum((straying @ series) ** 2) - explained, 0) / degrees
            common[name] = excess * fitting[1] @ fitting[1], degrees
    if (name := "exporter_premium") in averages:
        estimates[name], gradients[name] = averages[name].values[0], pick[name][0]
    variances, years = np.transpose([common.get(name, (0, np.inf)) for name in estimates])
    errors = covariance.through(np.array(list(gradients.values())))
    errors = errors.plus(Covariance(np.diag(variances), "", years))
    return tuple(estimates), np.array(list(estimates.values())), errors


def _decomposed(rows: _Rows, plants: Ints) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table, and the plants behind it."""
    sample, index = rows.sample, rows.index
    years = decomposition.by_year(sample, rows.markup, rows.revenue, rows.counts)
    earlier = dict(zip(list(years)[1:], years, strict=False))
    terms, behind = (
        np.column_stack([each[:, :2], each[:, 2:4].sum(axis=1), each[:, 4]])
        for each in decomposition.changes(sample, years, earlier, weighted=True)
    )
    labels = ["change", "within", "reallocation", "net_entry", "coverage"]
    counts = np.column_stack([np.minimum(plants[1:], plants[:-1]), with_complement(behind)])
    table = pd.DataFrame(np.column_stack([terms.sum(axis=1), terms]), index[1:], labels)
    return table, pd.DataFrame(counts, index[1:], labels)


def _by_group(rows: _Rows, index: pd.Index) -> tuple[pd.DataFrame, pd.Series]:
    """Each group's median and its error, and the plants behind them."""
    found, table = medians(rows.markup, rows.counts, rows.group), np.full((index.size, 2), np.nan)
    alone = replace(found, values=found.values[:1], cell=0 * rows.group)
    for number in np.unique(rows.group):
        variance = rows.covariance({"median": alone}, [rows.links[number]]).matrix.item()
        table[number] = found.values[number], np.sqrt(variance)
    plants = count_plants(rows.sample.plant, rows.group, size=index.size)
    return pd.DataFrame(table, index, ["median", "median_error"]), pd.Series(plants, index)


def _notes(fit: Fit, above_revenue: int) -> tuple[str, ...]:
    notes = [
        "Where output is deflated revenue and not a quantity, the level of markups is not "
        "identified (Bond, Hashemi, Kaplan and Zoch 2021). Rely on differences and trends."
    ]
    if not fit.variables.proxy:
        notes.append("This method gives no ex-post shock, so revenue is not corrected for one.")
    if above_revenue:
        notes.append(f"Cost is above revenue in {above_revenue:,} rows. They are kept.")
    return tuple(notes)
