"""Exporters' productivity, alone and with its extensions."""

import firmext as fx
from benchmarks.designs import DRAWS, Design
from tests.models.exporters.plants import COLUMNS, TRUTH


def exporters(description, truth, industry, columns, replications):
    def simulate(seed):
        return fx.ExporterProductivity.simulate(plants=500, years=8, seed=seed, **industry)

    def fit(panel):
        return fx.ExporterProductivity(panel, **COLUMNS | columns).fit(bootstrap=DRAWS)

    return Design(description, truth, simulate, fit, replications)


MARKETS = {"foreign_markup[exports_1]": 1.2, "foreign_markup[exports_2]": 1.8}
AT_HOME = {name: TRUTH[name] for name in list(TRUTH)[:5]}

# Each premium is that of true productivity among 200,000 plants, with an error of about 0.001.
DESIGNS = {
    "exporters": exporters(
        "500 plants, 8 years, bootstrap", TRUTH | {"exporter_premium": 0.116}, {}, {}, 200
    ),
    "exporters_extended": exporters(
        "The same, with two export markets, several products and foreign owners",
        AT_HOME | MARKETS | {"exporter_premium": 0.128},
        {"foreign_markup": list(MARKETS.values()), "most_products": 3, "foreign_owned": 0.3},
        {"exports": ["exports_1", "exports_2"], "products": "products", "status": "foreign_owned"},
        100,
    ),
}
