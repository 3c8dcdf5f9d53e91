"""Tables of the series, of their correlations and of their variances."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from firmext.models.comovement.layout import ONLY_COUNTRY
from firmext.models.comovement.pairs import KINDS, SAME_INDUSTRY, Pairs, is_significant
from firmext.models.comovement.variances import VarianceFit
from firmext.records import Floats

MEAN = "(mean)"


def with_country_means(table: pd.DataFrame) -> pd.DataFrame:
    """A table by country and industry, with a row of means after each country's."""
    country, countries = pd.factorize(table.index.get_level_values(0))
    means = table.groupby(country).mean()
    means.index = pd.MultiIndex.from_product([countries, [MEAN]], names=table.index.names)
    order = np.argsort(np.r_[country, np.arange(len(countries))], kind="stable")
    return pd.concat([table, means]).iloc[order]


def volatility(series: pd.MultiIndex, measures: Mapping[str, Floats]) -> pd.DataFrame:
    spreads = {name: 100 * each.std(axis=0, ddof=1) for name, each in measures.items()}
    columns = {f"{name}_sd": each for name, each in spreads.items()}
    base = series[0][0]
    abroad = series.get_level_values(0) != base
    partner = series.get_indexer([(base, industry) for _, industry in series])
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, each in spreads.items():
            if name != "multifactor" and "multifactor" in spreads:
                columns[f"{name}_to_multifactor"] = each / spreads["multifactor"]
        for name, each in spreads.items():
            if abroad.any():
                ratios = each / each[partner]
                columns[f"{name}_to_{base}"] = np.where(abroad & (partner >= 0), ratios, np.nan)
    return with_country_means(pd.DataFrame(columns, series))


def correlations(pairs: Pairs, values: Floats, countries: np.ndarray, n_years: int) -> pd.DataFrame:
    """By kind of pair, and for each country's own pairs."""
    chosen = {KINDS[kind]: pairs.kind == kind for kind in pairs.kinds}
    if len(countries) > 1:
        chosen |= {f"within {name}": pairs.within(code) for code, name in enumerate(countries)}
    significant = is_significant(values, n_years)
    rows = {
        name: (mask.sum(), values[mask].mean(), np.median(values[mask]), significant[mask].sum())
        for name, mask in chosen.items()
        if mask.any()
    }
    return frame(rows, "kind", ["pairs", "mean", "median", "significant"])


def same_industry(
    pairs: Pairs, series: pd.MultiIndex, values: Mapping[str, Floats], n_years: int
) -> pd.DataFrame:
    chosen = np.flatnonzero(pairs.kind == SAME_INDUSTRY)
    ends = zip(series[pairs.row[chosen]], series[pairs.column[chosen]], strict=True)
    keys = [(industry, f"{one}, {other}") for (one, industry), (other, _) in ends]
    columns: dict[str, np.ndarray] = {}
    for name, each in values.items():
        significant = is_significant(each[chosen], n_years)
        columns |= {name: each[chosen], f"{name}_significant": np.where(significant, "*", "")}
    table = pd.DataFrame(columns, pd.MultiIndex.from_tuples(keys, names=["industry", "countries"]))
    return table.iloc[np.argsort(pairs.industry[pairs.row[chosen]], kind="stable")]


def variances(fit: VarianceFit, errors: Floats | None) -> pd.DataFrame:
    values = fit.full.variances
    columns = {
        "estimate": values,
        "std_error": np.full(len(values), np.nan) if errors is None else errors,
        "status": np.where(fit.held, "fixed", np.where(values == 0, "at zero", "")),
    }
    return pd.DataFrame(columns, pd.Index(fit.components.names, name="variance"))


def part_tests(fit: VarianceFit, pvalues: Floats | None) -> pd.DataFrame:
    """A variance of zero is on the boundary, so the chi-square is only a guide."""
    statistics = fit.likelihood_ratios()
    freedom = np.array([dropped.sum() for dropped in fit.dropped.values()])
    halved = (freedom == 1) & (statistics > 0)
    columns = {
        "loglik_without": [each.loglik for each in fit.without.values()],
        "statistic": statistics,
        "df": freedom,
        "approximate_p": scipy.special.chdtrc(freedom, statistics) / np.where(halved, 2, 1),
    }
    if pvalues is not None:
        columns["p"] = pvalues
    return pd.DataFrame(columns, pd.Index(list(fit.without), name="part"))


def frame(rows: Mapping[str, tuple[object, ...]], index: str, columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=index), columns)


def country_label(country: str) -> str:
    return "All industries" if country == ONLY_COUNTRY else country
