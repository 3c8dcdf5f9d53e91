"""Every number that gets a standard error, from one run of the steps."""

import numpy as np

from firmext.errors import EstimationError
from firmext.models.exporters.chain import Chain, Findings
from firmext.models.exporters.premium import Starters, premium
from firmext.records import Floats


class Statistics:
    """``estimates`` has the whole sample's, by kind. A draw gives them again, end to end."""

    def __init__(self, chain: Chain, starters: Starters) -> None:
        self._chain, self._starters = chain, starters
        self.estimates = self._by_kind(chain.findings)
        self.size = sum(values.size for values in self.estimates.values())

    def draw(self, plant_weights: Floats) -> Floats:
        findings = self._chain.run(plant_weights)
        for name, record in findings.convergence.items():
            if not record.converged:
                raise EstimationError(f"The {name} did not converge.")
        for name in findings.naive_failures:
            raise EstimationError(f"The comparison {name} could not be estimated.")
        return np.concatenate(list(self._by_kind(findings).values()))

    def split(self, draws: Floats) -> dict[str, Floats]:
        ends = np.cumsum([values.size for values in self.estimates.values()])
        return dict(zip(self.estimates, np.split(draws, ends[:-1], axis=1), strict=True))

    def _by_kind(self, findings: Findings) -> dict[str, Floats]:
        variables, weights = self._chain.variables, findings.weights
        years = variables.accounts.years
        measures = np.array(list(productivities(findings).values()))
        premia = [premium(measures, each, weights, years) for each in variables.status.values()]
        markups = mean_markups(self._chain, findings)
        elasticities = markups[0] * findings.valuation.typical_shares
        scale = markups[0] * findings.home.capital_slope
        ratios = findings.valuation.ratios[:, 0]
        if variables.markups is not None:
            ratios = markups[1:] / markups[0]
        others = markups[0] * findings.home.state_slopes
        technology = [*elasticities, scale - elasticities.sum() - others.sum(), *others, scale]
        measured = measured_markup(self._chain, findings)
        selling = [weights, *(weights * (sales > 0) for sales in variables.accounts.exports)]
        return {
            "params": np.array([*technology, *markups, *ratios, *premia[0]]),
            "markups": markups,
            "demand_elasticities": markups / np.where(markups > 1, markups - 1, np.nan),
            "measured_markups": np.array([_mean(measured, each) for each in selling]),
            "slopes": np.array(
                [findings.home.capital_slope, *findings.home.state_slopes, findings.slope]
            ),
            "premia": np.concatenate(premia),
            "biases": premia[0][1:] - premia[0][0],
            "paths": self._starters.paths(measures, weights).ravel(),
        }


def productivities(findings: Findings) -> dict[str, Floats]:
    """In the order of MEASURES."""
    corrected = {"corrected": findings.home.productivity, "measured": findings.measured}
    return corrected | findings.naive


def mean_markups(chain: Chain, findings: Findings) -> Floats:
    """At home, and then in each export market. NaN if the slope implies no finite markup."""
    given = chain.variables.markups
    home = chain.known_markup or (1 / findings.slope if findings.slope > 0 else np.nan)
    if given is None:
        return home * np.array([1, *findings.valuation.ratios[:, 0]])
    abroad = np.where(chain.variables.accounts.exports > 0, given[1:], np.nan)
    return np.array([home, *np.nanmean(abroad, axis=1)])


def home_markups(chain: Chain, findings: Findings) -> Floats | float:
    given = chain.variables.markups
    return mean_markups(chain, findings)[0] if given is None else given[0]


def price_factor(findings: Findings) -> Floats:
    """Each row's revenue over its output at the home price."""
    valuation = findings.valuation
    return 1 + ((valuation.ratios - 1) * valuation.export_shares).sum(axis=0)


def measured_markup(chain: Chain, findings: Findings) -> Floats:
    """What cost shares in total revenue give, for either market (equations 42 and 43)."""
    return home_markups(chain, findings) * price_factor(findings)


def export_term(chain: Chain, findings: Findings) -> Floats:
    """What exporting adds to measured productivity (equations 24, 28 and 29)."""
    slope = findings.slope if chain.variables.markups is None else 1 / chain.variables.markups[0]
    return (slope - 1) * findings.valuation.log_home_share + np.log(price_factor(findings))


def _mean(values: Floats, weights: Floats) -> float:
    total = weights.sum()
    return values @ weights / total if total else np.nan
