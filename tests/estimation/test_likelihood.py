import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import firmext as fx
from firmext.estimation import simulated_likelihood
from firmext.estimation.likelihood import LikelihoodOf, maximise
from firmext.estimation.parameters import Parameter

GENERATOR = np.random.default_rng(0)
X = np.column_stack([np.ones(800), GENERATOR.normal(size=800), GENERATOR.normal(size=800)])
COUNTS = GENERATOR.negative_binomial(1, 1 / (1 + np.exp(X @ [2, 0.5, -0.3])))
SLOPES = [Parameter(name, 0.0) for name in "abc"]


def fit_function(function, parameters, **options):
    return maximise(LikelihoodOf(function, parameters), **options)


def poisson(values):
    index = X @ values
    return COUNTS * index - np.exp(index), X * (COUNTS - np.exp(index))[:, None]


@pytest.mark.parametrize("function", [poisson, lambda values: poisson(values)[0]])
def test_a_wrong_model_matches_statsmodels_with_both_kinds_of_error(function):
    found = fit_function(function, SLOPES)
    assert found.convergence.converged
    assert found.warnings() == []
    for kind, theirs in {"hessian": "nonrobust", "sandwich": "HC0"}.items():
        other = sm.Poisson(COUNTS, X).fit(disp=False, cov_type=theirs)
        np.testing.assert_allclose(found.values, other.params, atol=1e-5)
        np.testing.assert_allclose(np.diag(found.covariance(kind)) ** 0.5, other.bse, rtol=1e-3)


@pytest.mark.parametrize("money", [1e-6, 1.0, 1e9])
def test_scales_and_weights_give_the_normal_s_closed_form(money):
    sample, weights = money * (3 + X[:, 1]), 1.0 + (X[:, 2] > 0)

    def normal(values):
        return -np.log(values[1]) - ((sample - values[0]) / values[1]) ** 2 / 2

    parameters = [Parameter("mean", 0, unit=money), Parameter("sd", 30 * money, "log")]
    found = fit_function(normal, parameters, weights=weights)
    repeated = np.repeat(sample, weights.astype(int))
    np.testing.assert_allclose(found.values, [repeated.mean(), repeated.std()], rtol=1e-5)
    error = found.covariance("hessian")[0, 0] ** 0.5
    assert error == pytest.approx(repeated.std() / repeated.size**0.5, rel=1e-3)


def test_a_bound_is_reported_and_equals_fixing_the_parameter():
    bounded = fit_function(poisson, [SLOPES[0], Parameter("b", 0.0, upper=0.2), SLOPES[2]])
    held = fit_function(poisson, SLOPES, fixed={"b": 0.2})
    assert bounded.convergence.converged
    assert (bounded.at_bound, held.at_bound) == (["b"], [])
    assert "ran to a bound in b (0.2)" in bounded.warnings()[0]
    np.testing.assert_allclose(bounded.values, held.values, atol=1e-5)
    np.testing.assert_allclose(
        bounded.covariance("outer_product"), held.covariance("outer_product"), rtol=1e-3
    )


def test_parameters_on_a_ridge_are_named_and_have_no_errors():
    def redundant(values):
        logliks, scores = poisson(values[:3] + np.array([0, values[3], 0]))
        return logliks, scores[:, [0, 1, 2, 1]]

    found = fit_function(redundant, [*SLOPES, Parameter("d", 0.0)])
    assert found.barely_identified == ["b", "d"]
    errors = np.diag(found.covariance("outer_product"))
    assert np.isnan(errors).tolist() == [False, True, False, True]
    alone = np.diag(fit_function(poisson, SLOPES).covariance("outer_product"))
    np.testing.assert_allclose(errors[[0, 2]], alone[[0, 2]], rtol=1e-3)


def test_a_likelihood_with_no_maximum_ends_with_a_warning():
    found = fit_function(lambda v: special.log_expit(v[0] * (1 + X[:, 1] ** 2)), SLOPES[:1])
    assert found.convergence.steps < 200
    assert found.warnings()


def test_the_step_limit_and_a_hopeless_start_are_reported():
    assert "did not converge" in fit_function(poisson, SLOPES, max_iter=1).warnings()[0]
    with pytest.raises(fx.EstimationError, match="starting values"):
        fit_function(lambda values: np.full(5, np.nan), SLOPES)
    with pytest.raises(fx.SpecificationError, match="sd must lie strictly between 0 and inf"):
        fit_function(poisson, [Parameter("sd", -1.0, "log")])


def test_with_everything_fixed_the_likelihood_is_evaluated():
    found = fit_function(poisson, SLOPES, fixed={"a": 1, "b": 0, "c": 0})
    assert found.loglik == pytest.approx(COUNTS.sum() - 800 * np.e)
    assert found.convergence.converged
    assert np.isnan(found.covariance("sandwich")).all()


def test_several_starts_find_the_higher_of_two_optima():
    def cauchy(values):
        return -np.log1p((np.repeat([-5.0, 5.0], [40, 60]) + X[:100, 1] / 4 - values[0]) ** 2)

    assert fit_function(cauchy, SLOPES[:1], start={"a": -4}).values[0] < -4
    found = fit_function(cauchy, SLOPES[:1], start=[{"a": -4}, {"a": 4}, {"a": 6}])
    assert found.values[0] > 4
    assert found.notes()[0].startswith("2 of 3 starts reached this maximum. The next best")


def test_no_point_is_evaluated_twice_and_a_later_start_ends_on_reaching_a_known_optimum():
    choices, tried = np.random.default_rng(1).random(800) < special.expit(X @ [0.5, 1, -1]), []

    def logit(values):
        tried.append(tuple(values.round(12)))
        index = X @ values
        scores = X * (choices - special.expit(index))[:, None]
        return choices * index - np.logaddexp(0, index), scores

    def evaluations(start):
        tried.clear()
        return fit_function(logit, SLOPES, start=start), len(tried)

    alone, count = evaluations({})
    nearby = alone.by_name() | {"a": alone.values[0] + 0.05}  # half a standard error away
    both, more = evaluations([{}, nearby])
    assert len(set(tried)) == more <= count + 2
    assert both.notes() == ["2 of 2 starts reached this maximum."]
    np.testing.assert_allclose(both.values, alone.values, atol=1e-4)


def test_a_search_ends_only_on_a_grid_that_suits_its_answer():
    class OnGrid(LikelihoodOf):
        def __init__(self, error, enough):
            super().__init__(lambda values: -((X[:, 1] + error - values[0]) ** 2), SLOPES[:1])
            self.refined = lambda values: OnGrid(error / 10, enough) if error > enough else None

    assert maximise(OnGrid(1, 5e-3)).values[0] == pytest.approx(X[:, 1].mean() + 1e-3, abs=1e-5)
    assert not maximise(OnGrid(1, 0)).convergence.converged


SCORES = 1 + 0.8 * GENERATOR.normal(size=(300, 1)) + GENERATOR.normal(size=(300, 4))
QUANTILES = special.ndtri((np.arange(400) + 0.5) / 400)


def random_effects(p, draws):
    gaps = SCORES[:, None] - p["mean"] - p["effect_sd"] * draws[:, None]
    return -(gaps**2).sum(axis=2) / (2 * p["sd"] ** 2) - 4 * np.log(p["sd"])


def fit(draws=QUANTILES, **options):
    start = {"mean": 0, "effect_sd": 0.5, "sd": 2}
    bounds = {"sd": (0.01, np.inf)}
    return simulated_likelihood(random_effects, start=start, draws=draws, bounds=bounds, **options)


def test_simulated_random_effects_match_the_closed_form():
    within = SCORES.var(axis=1, ddof=1).mean()
    between = SCORES.mean(axis=1).var() - within / 4
    exact = [SCORES.mean(), between**0.5, within**0.5]
    result = fit()
    np.testing.assert_allclose(result.params, exact, atol=4e-3)
    error = SCORES.mean(axis=1).std() / 300**0.5
    assert result.std_errors["mean"] == pytest.approx(error, rel=0.02)


def test_a_search_that_stopped_short_has_no_errors():
    with pytest.warns(fx.ConvergenceWarning):
        result = fit(max_iter=1)
    assert not result.converged
    assert result.std_errors.isna().all()


def test_too_few_draws_warn():
    with pytest.warns(fx.FirmextWarning, match="With 8 draws"):
        fit(QUANTILES[25::50])


def test_the_likelihood_ratio_is_near_the_wald_statistic():
    free, held = fit(), fit(fixed={"mean": 0.9})
    test = free.likelihood_ratio(held)
    wald = ((free.params["mean"] - 0.9) / free.std_errors["mean"]) ** 2
    assert test["statistic"] == pytest.approx(wald, rel=0.05)
    assert test["pvalue"] == pytest.approx(2 * special.ndtr(-(test["statistic"] ** 0.5)))
    with pytest.raises(fx.SpecificationError, match="at least one more"):
        held.likelihood_ratio(free)


def test_a_summed_likelihood_is_refused():
    with pytest.raises(fx.SpecificationError, match="not their sum"):
        simulated_likelihood(lambda p, _: -(p["a"] ** 2), start={"a": 1})


def test_a_search_restarted_at_a_bound_takes_no_step():
    def contributions(values):
        return np.full(3, np.log(values[0])), np.full((3, 1), 1 / values[0])

    found = fit_function(contributions, [Parameter("share", 0.999 - 1e-15, "share", upper=0.999)])
    assert (found.at_bound, found.free_of_bounds, found.convergence.steps) == (["share"], [], 0)


def test_errors_do_not_depend_on_a_regressors_origin():
    """Far from zero, as a year is, it is nearly collinear with the constant."""
    origins = np.array([0, 2000, -500])

    def shifted(values):
        index = (X + origins) @ values
        return COUNTS * index - np.exp(index), (X + origins) * (COUNTS - np.exp(index))[:, None]

    near = fit_function(poisson, SLOPES)
    start = near.by_name() | {"a": near.values[0] - origins @ near.values}
    far = fit_function(shifted, SLOPES, start=start)
    for kind in ("hessian", "sandwich"):
        np.testing.assert_allclose(
            np.diag(far.covariance(kind))[1:], np.diag(near.covariance(kind))[1:], rtol=1e-3
        )


@pytest.mark.parametrize(("unit", "origin"), [(1e5, 0), (1e6, 0), (4, 2000), (1, 2000)])
def test_differenced_scores_do_not_depend_on_a_regressors_unit(unit, origin):
    regressors = X * [1, unit, 1] + [0, origin, 0]

    def logliks(parameters, _):
        index = regressors @ list(parameters.values())
        with np.errstate(over="ignore"):
            return COUNTS * index - np.exp(index)

    start = {"a": 2 - 0.5 * origin / unit, "b": 0.5 / unit, "c": 0}
    result = simulated_likelihood(logliks, start=start)
    other = sm.Poisson(COUNTS, X).fit(disp=False, cov_type="HC0")
    assert result.params["b"] * unit == pytest.approx(other.params[1], abs=0.01 * other.bse[1])
    assert result.std_errors["b"] * unit == pytest.approx(other.bse[1], rel=0.01)
