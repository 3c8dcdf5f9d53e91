"""A whole ``Turnover.fit()``, to estimates with standard errors, beside NumPy.

firmext starts from a Panel, and NumPy from a frame that is already sorted.
"""

import numpy as np
import pytest

import firmext as fx
from benchmarks.peers.turnover import Fit


@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
@pytest.mark.parametrize("scale", [1, 10])
def test_fit(race, scale):
    panel = fx.TurnoverEconomy().simulate(scale=scale, seed=3)
    frame = panel.frame.sort_values(["plant", "year"])
    candidates = 75 * scale

    def ours():
        model = fx.Turnover(
            panel, productivity="productivity", demand="demand", exchange_rate="exchange_rate"
        )
        result = model.fit(potential_entrants=candidates)
        return result.params.to_numpy(), result.std_errors.to_numpy()

    def peer(errors, step):
        return lambda: Fit(frame, candidates).estimate(errors, step)

    rivals = {
        "firmext": ours,
        "NumPy": peer(Fit.by_estimating_again, 1e-3),
        "NumPy with our derivatives": peer(Fit.by_adjoint, 1e-5),
    }
    workload = f"`Turnover.fit`, {len(frame):,} rows, 1,000 states"
    targets = {"NumPy": 5} if scale == 1 else None
    (estimates, errors), *others = race(workload, rivals, targets=targets).values()
    for other in others:
        np.testing.assert_allclose(other[0], estimates, atol=1e-6)
        np.testing.assert_allclose(other[1], errors, rtol=1e-2)
