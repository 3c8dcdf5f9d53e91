"""The shared ``fit``, on the smallest model: a Poisson regression, which statsmodels has too."""

import io
import sys
import time

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import firmext as fx
from firmext import checks
from firmext.data import select
from firmext.estimation import progress
from firmext.estimation.likelihood import COV_TYPES, Likelihood, MaximumEstimate, maximise
from firmext.estimation.likelihood_result import LikelihoodResult
from firmext.estimation.model import Model
from firmext.estimation.options import FitOptions, checked
from firmext.estimation.parameters import Parameter, Parameters


class PoissonOptions(FitOptions):
    cov_type: str = checked(checks.one_of, COV_TYPES)


class PoissonLikelihood(Likelihood):
    parameters = Parameters([Parameter("constant", 0.0), Parameter("log(size)[a=1, b]", 0.0)])

    def __init__(self, sample):
        self.sample = sample

    def contributions(self, values):
        counts, x, plant = self.sample["count"], self.sample["x"], self.sample.plant
        index = values[0] + values[1] * x
        gaps = counts - np.exp(index)
        scores = np.column_stack([np.bincount(plant, gaps), np.bincount(plant, gaps * x)])
        return np.bincount(plant, counts * index - np.exp(index)), scores


class Poisson(Model):
    Options = PoissonOptions

    def __init__(self, panel):
        super().__init__(panel, {})

    def fit(
        self,
        *,
        fixed=None,
        max_iter=50,
        cov_type="sandwich",
        weights=None,
        cluster=None,
        bootstrap=None,
        seed=0,
        n_jobs=None,
        checkpoint=None,
        by=None,
    ):
        return self._run(locals())

    def _prepare(self, panel, options):
        return PoissonLikelihood(select(panel, ["count", "x"]))

    @classmethod
    def _estimate(cls, data, options, weights, start=None):
        found = maximise(
            data,
            fixed=options.fixed,
            start=start and start.maximum.by_name(),
            weights=weights.by_plant,
            max_iter=options.max_iter,
        )
        return MaximumEstimate(found)

    def _covariance(self, data, estimate, options, weights):
        return estimate.maximum.errors(options.cov_type, weights)

    def _report(self, data, estimate, options, inference):
        found = estimate.maximum
        return inference.result(
            LikelihoodResult, title="Poisson", names=found.names, loglik=found.loglik
        )


SLOPE = PoissonLikelihood.parameters.names[1]
GENERATOR = np.random.default_rng(0)
FRAME = pd.DataFrame({"plant": np.arange(600) // 3, "year": np.arange(600) % 3})
FRAME["x"] = GENERATOR.normal(size=600)
FRAME["count"] = GENERATOR.poisson(np.exp(0.5 * FRAME["x"] + np.sin(FRAME["plant"] // 5)))
FRAME = FRAME.assign(region=FRAME["plant"] // 5, copies=1 + FRAME["plant"] % 3)


def fit(frame=FRAME, **options):
    return Poisson(fx.Panel(frame, entity="plant", time="year")).fit(**options)


@pytest.mark.parametrize("cluster", [None, "region"])
@pytest.mark.slow
def test_clustered_errors_match_statsmodels(cluster):
    groups = FRAME[cluster or "plant"]
    other = sm.Poisson(FRAME["count"], sm.add_constant(FRAME["x"])).fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": groups}
    )
    result = fit(cluster=cluster)
    assert_allclose(result.std_errors, other.bse, rtol=2e-3)
    quantile = stats.t.ppf(0.975, 39) if cluster else stats.norm.ppf(0.975)
    assert_allclose(result.conf_int()["upper"] - result.params, quantile * result.std_errors)
    assert result.wald(f"{SLOPE} = 0")["p"] == pytest.approx(result.pvalues[SLOPE])
    assert result.wald(f"max(-99, ({SLOPE})) = 0")["p"] == pytest.approx(result.pvalues[SLOPE])
    assert_allclose(fit(cluster=cluster, bootstrap=200).std_errors, other.bse, rtol=0.2)


def test_a_weight_counts_as_copies_of_a_plant_in_one_cluster():
    copies = FRAME.loc[FRAME.index.repeat(FRAME["copies"])]
    copies = copies.assign(first=copies["plant"])
    copies["plant"] = 10 * copies["first"] + copies.groupby(["first", "year"]).cumcount()
    weighted, copied = fit(weights="copies"), fit(copies, cluster="first")
    assert_allclose(weighted.params, copied.params, atol=1e-4)
    assert_allclose(weighted.std_errors, copied.std_errors, rtol=1e-3)
    with pytest.raises(fx.SpecificationError, match="Use wald"):
        weighted.likelihood_ratio(fit(weights="copies", fixed={SLOPE: 0}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "year"}, r"zero or negative at row 0 \(plant 0, year 0\)"),
        ({"weights": "later"}, r"changes within a plant at row 1 \(plant 0, year 1\)"),
        ({"cluster": "year"}, "must hold whole plants"),
        ({"cluster": "gappy"}, "missing at row 3"),
        ({"cluster": "one"}, "at least two clusters"),
        ({"cluster": "region", "cov_type": "hessian"}, "simple random sample"),
        ({"bootstrap": 10**9}, "past the limit of 100,000"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    gappy = FRAME["region"].where(FRAME["plant"] != 1)
    with pytest.raises(fx.FirmextError, match=message):
        fit(FRAME.assign(later=FRAME["year"] + 1, gappy=gappy, one=1), **options)


def test_a_fit_that_stops_short_has_no_errors_and_warns_at_the_user_s_line():
    with pytest.warns(fx.ConvergenceWarning) as raised:
        result = fit(max_iter=1, bootstrap=10)
    assert raised[0].filename == __file__
    assert result.std_errors.isna().all()
    assert result.conf_int().isna().all(axis=None)
    with pytest.raises(fx.EstimationError, match="did not converge"):
        result.wald("constant = 0")
    with pytest.warns(fx.ConvergenceWarning):
        fit(max_iter=1, by="copies")


def test_wald_tests_are_joint_and_need_not_be_linear():
    result = fit()
    gaps = result.params.to_numpy() - [0.2, 0.5]
    expected = gaps @ np.linalg.solve(result.cov, gaps)
    for restrictions in (f"constant = .2, {SLOPE} = 1/2", ["5 * constant == 1", f"{SLOPE} - .5"]):
        assert_allclose(result.wald(restrictions), [expected, 2, stats.chi2.sf(expected, 2)])
    level, error = np.exp(result.params["constant"]), result.std_errors["constant"]
    statistic = result.wald("exp(constant) = 1")["statistic"]
    assert statistic == pytest.approx(((level - 1) / (level * error)) ** 2)
    held = fit(fixed={"constant": 0.2})
    assert held.wald(f"constant + {SLOPE} = 0.2").statistic == pytest.approx(
        held.tstats[SLOPE] ** 2
    )
    for text, message in {
        "constnt = 0": "Did you mean",
        "constant = 0 = constant": "repeats",
    }.items():
        with pytest.raises(fx.SpecificationError, match=message):
            result.wald(text)


def test_a_checkpoint_resumes_its_own_run_only(tmp_path):
    first = fit(bootstrap=4, checkpoint=tmp_path)
    assert_array_equal(fit(bootstrap=4, checkpoint=tmp_path).draws, first.draws)
    with pytest.raises(fx.SpecificationError, match="other data"):
        fit(FRAME.assign(x=FRAME["x"] + 1e-9), bootstrap=4, checkpoint=tmp_path)


def test_progress_shows_in_a_terminal_once_work_is_long(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    fit()
    assert terminal.getvalue() == ""
    monkeypatch.setattr(progress, "_DELAY", 0.01)
    monkeypatch.setattr(progress, "_REFRESH", 0.01)
    with progress.shown("Fitting"):
        progress.status("step 3")
        for _ in range(500):
            time.sleep(0.01 * ("step 3" not in terminal.getvalue()))
    assert "Fitting: 00:0" in terminal.getvalue()
    assert "step 3" in terminal.getvalue()


@pytest.mark.parametrize("rare", ["town[withheld 1]", "year=2"])
def test_a_dummy_of_two_plants_is_withheld_with_all_its_covariances(rare):
    class Dummies(Poisson):
        def _prepare(self, panel, options):
            return PoissonLikelihood(select(panel, ["count", "x", "town"], factors=["town"]))

        def _report(self, data, estimate, options, inference):
            return inference.result(fx.Result, title="Dummies", names=["constant", rare])

    plant, year = np.append(np.arange(80) // 2, [0, 1]), np.append(np.arange(80) % 2, [2, 2])
    x, counts = np.random.default_rng(0).poisson(2, size=(2, 82))
    town = np.where(plant < 2, "Mitu", "Cali")
    frame = pd.DataFrame({"plant": plant, "year": year, "town": town, "x": x, "count": counts})
    result = Dummies(fx.Panel(frame, entity="plant", time="year")).fit(bootstrap=5)
    assert result.params.isna().tolist() == np.isnan(result.draws).all(axis=0).tolist() == [0, 1]
    assert_array_equal(np.isnan(result.covariance), [[0, 1], [1, 1]])
