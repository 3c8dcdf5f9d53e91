import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats

import firmext as fx
from benchmarks.designs import turnover as designs
from firmext.models.turnover.bands import Sampler

pytestmark = pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")


def test_the_laws_errors_equal_those_from_estimating_again(fit, panel):
    from statsmodels.api import OLS

    result = fit(panel, potential_entrants=75, correct_bias=False, cov_type="all_laws")
    years = result.tables()["by_year"][["demand_per_plant", "exchange_rate"]].to_numpy()
    law = OLS(years[1:, 0], np.c_[np.ones(24), years[:-1]]).fit()
    names = ["demand_constant", "demand_persistence", "demand_on_exchange_rate"]

    def estimates(coefficients):
        laws = result.economy.laws | dict(zip(names, coefficients, strict=True))
        return fit(panel, potential_entrants=75, laws=laws).params.to_numpy()

    steps = 1e-4 * np.eye(3)
    slopes = np.array([estimates(law.params + h) - estimates(law.params - h) for h in steps]) / 2e-4
    known, carried = (
        fit(panel, potential_entrants=75, cov_type=kind, correct_bias=False).cov
        for kind in ("known_laws", "demand_law")
    )
    expected = known + slopes.T @ law.cov_params() @ slopes
    scale = np.outer(result.std_errors, result.std_errors)
    np.testing.assert_allclose(carried / scale, expected / scale, atol=3e-3)  # the grid moves too
    assert (np.diag(result.cov) > np.diag(carried)).all()


@pytest.mark.slow
def test_default_intervals_cover_under_common_shocks_and_the_papers_do_not(fit):
    economy, covered, warned = fx.TurnoverEconomy(), {"known_laws": [], "robust": []}, 0
    for seed in range(120):
        result = fit(designs.with_common_shocks(seed), potential_entrants=300)
        bounds, errors = result.conf_int(), result.table_columns["standard_errors"]["known_laws"]
        covered["robust"].append(economy.params.between(bounds["lower"], bounds["upper"]))
        covered["known_laws"].append((result.params - economy.params).abs() < 1.96 * errors)
        warned += bool(result.warnings)
    known, robust = (np.mean(rows, axis=0) for rows in covered.values())
    assert (robust > 0.88).all()
    assert (known[1:3] < 0.85).all()
    assert warned < 12


def test_the_bias_correction_raises_persistence_and_lowers_the_demand_effect(fit, result, panel):
    from statsmodels.api import OLS

    years = result.tables()["by_year"][["demand_per_plant", "exchange_rate"]].to_numpy()
    least_squares = OLS(years[1:, 0], np.c_[np.ones(24), years[:-1]]).fit().params[1]
    raw = fit(panel, potential_entrants=75, correct_bias=False)
    assert raw.economy.demand_persistence == pytest.approx(least_squares)
    assert 0.01 < result.economy.demand_persistence - least_squares < 0.15
    assert result.params["demand_effect"] < raw.params["demand_effect"]


def test_fieller_intervals_invert_a_test_and_are_open_if_demand_may_not_last(fit, result, panel):
    sampler = Sampler(result)
    effect, persistence = sampler.errors[:, [1, sampler.names.index("demand_persistence")]].T
    relative = persistence / result.economy.demand_persistence
    for gap in result.conf_int().loc["demand_effect"] - result.params["demand_effect"]:
        statistic = abs(gap) / np.linalg.norm(effect - gap * relative)
        assert statistic == pytest.approx(stats.t.ppf(0.975, result.degrees_of_freedom[1]))
    noise = np.random.default_rng(1).normal(size=25)
    fleeting = fit(
        panel.frame.assign(demand=lambda rows: rows["demand"] + noise[rows["year"] - 1973])
    )
    assert np.isinf(fleeting.conf_int()["upper"]).tolist() == [False] + [True] * 3 + [False] * 3


def test_a_joined_table_lends_the_laws_its_other_years(fit, panel):
    generator, frame = np.random.default_rng(0), panel.frame
    table = frame.groupby("year")[["demand", "exchange_rate"]].first().reindex(range(1950, 2005))
    table = table.fillna(
        table.mean()
        + pd.DataFrame(generator.normal(0, 0.05, table.shape), table.index, table.columns)
    )
    joined = fx.Panel(frame[["plant", "year", "productivity"]], entity="plant", time="year")
    joined = joined.join(table.reset_index(), on="year")
    counts = [
        fit(joined, **options)
        .tables()["laws_of_motion"]["observations"]
        .filter(like="_sd")
        .tolist()[1:]
        for options in ({}, {"law_years": "sample"})
    ]
    assert counts == [[24, 54, 54], [24, 24, 24]]
    changes = table["exchange_rate"].diff()
    assert fit(joined).economy.exchange_rate_sd == pytest.approx(np.sqrt((changes**2).mean()))


def test_weights_count_as_copies_of_plants(fit, panel):
    frame = panel.frame.assign(weight=lambda rows: 1 + rows["plant"] % 2)
    copies = pd.concat(
        [frame, frame.query("weight == 2").assign(plant=lambda rows: -rows["plant"])]
    )
    weighted, copied = fit(frame, weights="weight"), fit(copies)
    same = [
        "productivity_effect",
        "demand_effect",
        "exchange_rate_effect",
        "entrant_mean",
        "entry_cost",
    ]
    np.testing.assert_allclose(weighted.params[same], copied.params[same], atol=0.03)  # c4 differs
    np.testing.assert_allclose(weighted.params.iloc[:3], copied.params.iloc[:3], atol=2e-4)


def test_the_summary_weighs_plants_as_the_likelihood_does(fit, panel):
    last = panel.frame.groupby("plant")["year"].transform("max")
    frame = panel.frame.assign(weight=1 + (last == 1997))  # plants that closed were oversampled
    copies = pd.concat([frame, frame[last == 1997].assign(plant=lambda rows: -rows["plant"])])
    weighted, copied = fit(frame, weights="weight"), fit(copies)
    assert weighted._answer().split("%")[0] == copied._answer().split("%")[0]
    indices = [each._statistics()["Likelihood ratio index"] for each in (weighted, copied)]
    assert indices[0] == pytest.approx(indices[1], abs=1e-4)


def test_clusters_of_copies_add_no_precision(fit, result, panel):
    frame = panel.frame.assign(owner=lambda rows: rows["plant"])
    doubled = pd.concat([frame, frame.assign(plant=-frame["plant"])])
    plain, clustered = (
        fit(doubled, potential_entrants=150, cluster=each) for each in (None, "owner")
    )
    ratios = [each.std_errors.iloc[0] / result.std_errors.iloc[0] for each in (plain, clustered)]
    np.testing.assert_allclose(ratios, [0.5**0.5, 1], atol=0.02)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_delta_method(fit, result, panel):
    drawn = fit(panel, potential_entrants=75, bootstrap=150)
    np.testing.assert_array_equal(drawn.params, result.params)
    widths = [each.conf_int().diff(axis=1)["upper"] for each in (drawn, result)]
    assert (widths[0] / widths[1]).between(0.75, 1.5).all()


def test_a_held_parameter_has_no_bootstrap_interval(fit, panel):
    drawn = fit(panel, fixed={"demand_effect": 0.47}, bootstrap=10)
    assert drawn.conf_int()["lower"].isna().tolist() == [False, True] + [False] * 5


@pytest.fixture(scope="module")
def chain():
    frame = designs.hidden_productivity(seed=3).frame
    frame["capital"] *= 1e6  # so that an error in its elasticity shifts productivity a long way
    plants = fx.Panel(frame, entity="plant", time="year")
    production = designs.production_function(plants)
    return fx.Turnover(
        plants, productivity=production, demand="demand", exchange_rate="exchange_rate"
    )


def test_the_state_is_anticipated_productivity(chain):
    result = chain.fit(potential_entrants=75)
    assert result.economy.productivity_persistence == pytest.approx(0.759, abs=0.025)
    frame = chain._panel.frame.assign(measured=result.production.productivity)
    noisy = designs.fitted(fx.Panel(frame, entity="plant", time="year"), "measured")
    assert noisy.economy.productivity_persistence < 0.6


@pytest.mark.slow
def test_default_errors_carry_the_production_stage_as_its_bootstrap_does(chain):
    plain, drawn = (chain.fit(potential_entrants=75, bootstrap=draws) for draws in (None, 100))
    assert "whole chain" in drawn.cov_type
    level = ["productivity_effect", "entrant_mean", "entrant_sd"]
    np.testing.assert_allclose(plain.std_errors[level], drawn.std_errors[level], rtol=0.3)
    # Productivity's level moves with the elasticities, and the entrants' mean moves with it.
    errors = plain.tables()["standard_errors"].loc["entrant_mean"]
    assert errors["robust"] > 3 * errors["all_laws"]
    # That changes no outcome, so the draws for bands leave it out.
    for result in (plain, drawn):
        sampler, generator = Sampler(result), np.random.default_rng(0)
        means = [sampler.fields(sampler.drawn(generator))["entrant_mean"] for _ in range(100)]
        assert np.std(means) < 2 * errors["all_laws"]


def test_the_years_behind_the_production_function_limit_the_degrees_of_freedom(chain):
    # Its demand term varies only by year, and shifts the level of productivity.
    result = chain.fit(potential_entrants=75)
    assert 23 < result.degrees_of_freedom[result.names.index("entrant_mean")] < 500


def test_production_functions_by_group(chain):
    frames = [designs.hidden_productivity(seed).frame for seed in (1, 2)]
    frame = pd.concat(
        [
            each.assign(plant=each["plant"] + 10**5 * k, sector=311 + k)
            for k, each in enumerate(frames)
        ]
    )
    panel = fx.Panel(frame, entity="plant", time="year")
    columns = chain._productivity.specification["columns"]
    roles = {name: columns[name] for name in ("output", "free", "state", "proxy", "demand")}
    production = fx.ProductionFunction(panel, **roles).fit(method="lp2", by="sector")
    groups = designs.fitted(panel, production, by="sector", potential_entrants=75)
    alone = designs.whole_chain(fx.Panel(frames[1], entity="plant", time="year"))
    np.testing.assert_allclose(groups[312].params, alone.params, atol=1e-6)
    np.testing.assert_allclose(groups[312].std_errors, alone.std_errors, rtol=1e-3)
    with pytest.raises(fx.SpecificationError, match=r"by=\['sector'\]"):
        designs.fitted(panel, production)


def test_draws_depend_on_the_seed_and_not_on_the_workers(chain):
    alone = chain.fit(bootstrap=6, seed=4)
    np.testing.assert_array_equal(chain.fit(bootstrap=6, seed=4, n_jobs=2).cov, alone.cov)
    with parallel_config("threading"):
        np.testing.assert_array_equal(chain.fit(bootstrap=6, seed=4, n_jobs=3).cov, alone.cov)
    assert not np.allclose(chain.fit(bootstrap=6, seed=5).cov, alone.cov)
