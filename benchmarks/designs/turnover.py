"""Entry and exit, with every law of motion fitted."""

import firmext as fx
from benchmarks.designs import DRAWS, Design, panel_of
from firmext.models.turnover.demo import plant_file


def hidden_productivity(seed):
    states = fx.TurnoverEconomy().simulate(seed=seed).frame
    frame = plant_file(states, seed + 1).join(states[["demand", "exchange_rate"]])
    return panel_of(frame).total("all_sales", of="sales", by="year")


def whole_chain(panel):
    productivity = fx.ProductionFunction(
        panel,
        output="log(value_added)",
        free=["log(workers)"],
        state=["log(capital)"],
        proxy="log(materials)",
        demand="log(all_sales)",
    ).fit(method="lp2")
    model = fx.Turnover(
        panel, productivity=productivity, demand="demand", exchange_rate="exchange_rate"
    )
    return model.fit(potential_entrants=75, bootstrap=DRAWS)


DESIGNS = {
    "turnover": Design("About 5,000 rows, 25 years", fx.TurnoverEconomy(), replications=1000),
    "turnover_known_laws": Design(
        "The same, with the paper's errors", fx.TurnoverEconomy(), fit={"cov_type": "known_laws"}
    ),
    "turnover_large": Design("Ten times the plants", fx.TurnoverEconomy(), {"scale": 10}),
    "turnover_chain": Design(
        "5,000 rows, with productivity by LP2 and a bootstrap of the whole chain",
        fx.TurnoverEconomy(),
        hidden_productivity,
        whole_chain,
    ),
}
