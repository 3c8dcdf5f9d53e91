"""The result's tables. None holds a plant's id or row."""

import numpy as np
import pandas as pd

from firmext.models.exporters.chain import Chain
from firmext.models.exporters.equation import Solution
from firmext.models.exporters.premium import Starters
from firmext.models.exporters.search import SCAN
from firmext.models.exporters.specification import FOREIGN, HOME, MEASURES, RATIO
from firmext.records import Floats

ByKind = dict[str, Floats]

_SAME_MINIMUM = 1e-3
_MOSTLY_KNOWN = 0.95  # with fewer of its draws finite, a number gets no error or interval
_ROUNDING = 1e-12

CAPTIONS = {
    "premium": "Exporters' log productivity less other plants', within a year. Corrected allows "
    "for both markups. Measured is revenue less the input index and capital (equation 24). The "
    "naive measures take the same steps on total revenue, with the variable inputs' effects "
    "estimated (op) or set to their shares of revenue (index). Bias is against the corrected one.",
    "first_export": "Mean log productivity of plants seen to start exporting, less that of the "
    "same year's plants that never export. The plants differ from one point to the next, and the "
    "path describes them: it is not an effect of exporting. Bands are 95% intervals.",
    "markups": "Price over marginal cost, and the elasticity of demand that it implies. Cost "
    "shares in total revenue would measure a blend of the markups instead (equations 42 and 43), "
    "here averaged over the rows that sell in the market.",
    "status_premium": "The same comparison for each other status.",
    "home_equation": "The slopes of log home sales, net of the input index: returns to scale over "
    "the home markup, any other fixed input's elasticity over it, and one over it.",
    "profile": "The second stage's mean squared residual at each slope on capital, with any "
    "other slopes held at their estimates.",
    "minima": "Every minimum of the second stage that the search found. The lowest is chosen, "
    "unless it makes capital's elasticity negative and another, nearly as low, does not.",
    "iteration": "Each round of the measurement correction: the markup ratio that it used, and the "
    "markups that the home and foreign equations then gave.",
}


def tables(
    chain: Chain, estimates: ByKind, draws: ByKind, starters: Starters, valid: bool
) -> dict[str, pd.DataFrame]:
    roles, findings = chain.variables.roles, chain.findings

    def table(kind: str, index: pd.Index) -> pd.DataFrame:
        return _with_errors(estimates[kind], draws.get(kind)).set_axis(index)

    def beside(frame: pd.DataFrame, kind: str, name: str, index: pd.Index) -> pd.DataFrame:
        pair = table(kind, index)[["estimate", "std_error"]]
        return frame.join(pair.set_axis([name, f"{name}_std_error"], axis=1))

    measures, size = pd.Index(list(MEASURES), name="productivity"), len(MEASURES)
    statuses = pd.Index(list(chain.variables.status), name="status")
    premia = table("premia", pd.MultiIndex.from_product([statuses, measures]))
    premium = beside(premia.iloc[:size].droplevel(0), "biases", "bias", measures[1:])
    if not valid:
        premium = premium.assign(remark=["invalid"] + [""] * (size - 1))
    markets = pd.Index(["at home", *roles.exports], name="market")
    markups = beside(table("markups", markets), "demand_elasticities", "demand_elasticity", markets)
    found = {
        "premium": premium,
        "markups": beside(markups, "measured_markups", "measured_markup", markets),
    }
    if roles.status:
        found["status_premium"] = premia.iloc[size:]
    window = pd.Index(starters.window, name="years since the first exports")
    paths = table("paths", pd.MultiIndex.from_product([measures, window]))
    paths = paths.assign(plants=np.tile(starters.counts, size)).dropna(subset="estimate")
    if len(paths):
        found["first_export"] = paths
    others = [f"{name} - {roles.capital}" for name in roles.state[1:]]
    terms = pd.Index([roles.capital, *others, "log(1 - export share)"], name="term")
    found["home_equation"] = table("slopes", terms)
    if findings.rounds:
        found["iteration"] = _iteration(np.array(findings.rounds))
    return found | _search_tables(findings.home, estimates["markups"][0])


def distinct_minima(solution: Solution) -> Floats:
    """Each minimum once, the chosen one first: capital's slope, and the criterion."""
    minima = np.empty((0, 2)) if solution.minima is None else solution.minima
    alike = np.abs(minima[:, :1] - minima[:, 0]) < _SAME_MINIMUM
    return minima[~np.tril(alike, -1).any(axis=1)]


def _with_errors(estimates: Floats, draws: Floats | None) -> pd.DataFrame:
    spread = np.full((3, estimates.size), np.nan)
    if draws is not None:
        known = (np.isfinite(draws).mean(axis=0) >= _MOSTLY_KNOWN) & np.isfinite(estimates)
        ranked, counts = np.sort(draws[:, known], axis=0), np.isfinite(draws[:, known]).sum(axis=0)
        for count in np.unique(counts):  # NaN sorts last
            values, places = ranked[:count, counts == count], np.flatnonzero(known)[counts == count]
            spread[0, places] = values.std(axis=0, ddof=1)
            spread[1:, places] = np.quantile(values, [0.025, 0.975], axis=0)
        spread[:, spread[0] < _ROUNDING] = np.nan  # it follows from fixed values alone
    columns = ["estimate", "std_error", "lower", "upper"]
    return pd.DataFrame(np.vstack([estimates, spread]).T, columns=columns)


def _iteration(rounds: Floats) -> pd.DataFrame:
    markups = 1 / np.where(rounds[:, 1:] > 0, rounds[:, 1:], np.nan)
    index = pd.RangeIndex(1, len(rounds) + 1, name="round")
    return pd.DataFrame(np.hstack([rounds[:, :1], markups]), index, [RATIO, HOME, FOREIGN])


def _search_tables(solution: Solution, markup: float) -> dict[str, pd.DataFrame]:
    found = {}
    if solution.profile is not None:
        index = pd.Index(SCAN.round(2), name="slope on capital")
        found["profile"] = pd.DataFrame({"criterion": solution.profile}, index)
    if len(minima := distinct_minima(solution)) > 1:
        index = pd.RangeIndex(1, len(minima) + 1, name="minimum")
        frame = pd.DataFrame(minima, index, ["slope on capital", "criterion"])
        found["minima"] = frame.assign(returns_to_scale=markup * minima[:, 0], chosen=index == 1)
    return found
