"""The exporter model's bootstrap against tuned NumPy.

``python -m benchmarks.test_exporters SAMPLES`` measures the coverage of its intervals instead.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import firmext as fx
from benchmarks.peers import exporters as peer
from tests.models.exporters.plants import COLUMNS, TRUTH, true_premium


@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
def test_bootstrap(race):
    panel = fx.ExporterProductivity.simulate(plants=1000, years=10)
    frame = panel.frame

    def ours():
        result = fx.ExporterProductivity(panel, **COLUMNS).fit(bootstrap=200)
        return result.estimates, result.draws

    rivals = {"firmext": ours, "tuned NumPy": lambda: peer.bootstrap(frame, 200)}
    answers = race("Exporter productivity, 10,000 plant-years, 200 draws", rivals, seconds=6)
    (estimates, draws), (their_estimates, their_draws) = answers.values()
    assert_allclose(estimates, their_estimates, atol=1e-5)
    agree = np.abs(draws - their_draws) < 1e-5
    # The naive Olley-Pakes criterion can have two minima closer together than the scan's points.
    assert agree[:, -2].mean() > 0.97
    assert np.delete(agree, -2, axis=1).all()


def coverage(samples, **design):
    """How often the 95% intervals hold the truth, and the errors against the estimates' spread."""
    results, premia = [], []
    for seed in range(samples):
        panel = fx.ExporterProductivity.simulate(seed=seed, **design)
        results.append(fx.ExporterProductivity(panel, **COLUMNS).fit(bootstrap=200, seed=seed))
        premia.append(true_premium(panel, results[-1]))
    truth = pd.Series(TRUTH | {"exporter_premium": np.mean(premia)})
    bounds = np.array([result.conf_int().loc[truth.index] for result in results]).T
    estimates = pd.DataFrame([result.params[truth.index] for result in results])
    errors = pd.DataFrame([result.std_errors[truth.index] for result in results])
    covered = (truth.to_numpy() >= bounds[0].T) & (truth.to_numpy() <= bounds[1].T)
    columns = {"truth": truth, "mean": estimates.mean(), "sd": estimates.std()}
    return pd.DataFrame(columns).assign(median_error=errors.median(), coverage=covered.mean(axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fx.FirmextWarning)
    for exits in (True, False):
        print(f"exit={exits}\n{coverage(int(sys.argv[1]), exit=exits).round(4)}", flush=True)
