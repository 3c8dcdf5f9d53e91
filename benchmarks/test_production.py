"""LP and ACF with 200 bootstrap draws on the Chilean plants, from the data frame on."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from benchmarks.peers.production import FromMoments, OverRows, bootstrap

DRAWS = 200


@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
@pytest.mark.parametrize("method", ["lp", "acf"])
def test_bootstrap(race, real_data, method):
    frame = pd.read_csv(real_data("chile_prodest.csv"))

    def ours():
        panel = fx.Panel(frame, entity="idvar", time="timevar")
        model = fx.ProductionFunction(
            panel, output="Y", free=["fX1", "fX2"], state="sX", proxy="pX"
        )
        result = model.fit(method=method, degree=2, bootstrap=DRAWS)
        return result.estimates, result.draws

    rivals = {
        "firmext": ours,
        "NumPy": partial(bootstrap, frame, method, OverRows, DRAWS),
        "NumPy with our algebra": partial(bootstrap, frame, method, FromMoments, DRAWS),
    }
    workload = f"{method.upper()}, Chilean plants, {DRAWS} bootstrap draws"
    (estimates, draws), *peers = race(workload, rivals, targets={"NumPy": 10}).values()
    for their_estimates, their_draws in peers:
        np.testing.assert_allclose(estimates, their_estimates, atol=1e-5)
        np.testing.assert_allclose(draws, their_draws, atol=1e-4)  # Gauss-Newton stops short
