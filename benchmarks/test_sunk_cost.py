"""The joint fit of the sunk-cost model against plain NumPy, and the memory of a large grid."""

import tracemalloc

import numpy as np
import pytest

import firmext as fx
from benchmarks.peers import sunk_cost as peer

# What firmext finds for itself from the data's moments. The peer is given it for nothing.
START = [5.08, -1.61, -0.3, 0.96, 0.47, 0.47, 1738.0, 195.0, 489.0, 489.0]


def test_joint_fit(race):
    economy = fx.SunkCostEconomy()
    panel = economy.simulate(plants=2000, years=10, seed=1)
    profits = panel.frame["exports"].to_numpy().reshape(2000, 10)
    rates = panel.frame["exchange_rate"].to_numpy()[:10]

    def ours():
        model = fx.SunkCostExport(panel, exports="exports", exchange_rate="exchange_rate")
        return model.fit(laws=economy.laws, diagnostics=False)

    answers = race(
        "Sunk costs: joint fit, 2,000 plants over 10 years",
        {"firmext": ours, "NumPy": lambda: peer.fit(profits, rates, economy.laws, 0.9, START)},
        targets={"NumPy": 5},
    )
    result, (estimates, errors, loglik) = answers.values()
    assert result.converged
    assert np.abs((result.params - estimates) / errors).max() < 0.1
    assert result.std_errors.to_numpy() == pytest.approx(errors, rel=0.05)
    assert result.loglik == pytest.approx(loglik, abs=1.5)


def test_a_grid_of_50000_points_needs_under_a_gigabyte():
    tracemalloc.start()
    solution = fx.SunkCostEconomy(grid="random", points=50_000).solve(tol=1e-4)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.converged
    assert memory < 1e9
    assert solution.at()["gain"][0] == pytest.approx(427.69, rel=5e-3)
