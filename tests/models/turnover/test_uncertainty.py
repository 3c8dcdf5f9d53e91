import numpy as np
import pytest
from joblib import parallel_config

import firmext as fx
from firmext.models.turnover.demo import plant_file

pytestmark = pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")


def test_the_laws_errors_equal_those_from_estimating_again(fit, result, panel):
    from statsmodels.api import OLS

    years = result.tables()["by_year"][["demand_per_plant", "exchange_rate"]].to_numpy()
    law = OLS(years[1:, 0], np.c_[np.ones(24), years[:-1]]).fit()
    names = ["demand_constant", "demand_persistence", "demand_on_exchange_rate"]

    def estimates(coefficients):
        laws = result.economy.laws | dict(zip(names, coefficients, strict=True))
        return fit(panel, potential_entrants=75, laws=laws).params.to_numpy()

    steps = 1e-4 * np.eye(3)
    slopes = np.array([estimates(law.params + h) - estimates(law.params - h) for h in steps]) / 2e-4
    known, carried = (
        fit(panel, potential_entrants=75, cov_type=kind).cov
        for kind in ("known_laws", "demand_law")
    )
    expected = known + slopes.T @ law.cov_params() @ slopes
    scale = np.outer(result.std_errors, result.std_errors)
    np.testing.assert_allclose(carried / scale, expected / scale, atol=3e-3)  # the grid moves too
    assert (np.diag(result.cov) > np.diag(carried)).all()


def test_intervals_cover_only_if_they_carry_the_laws(fit):
    economy, gaps = fx.TurnoverEconomy(), {"known_laws": [], "all_laws": []}
    for seed in range(150):
        result = fit(economy.simulate(seed=seed), potential_entrants=75)
        for kind, rows in gaps.items():
            rows.append(
                (result.params - economy.params) / result.table_columns["standard_errors"][kind]
            )
    known, carried = ((np.abs(rows) < 1.96).mean(axis=0) for rows in gaps.values())
    assert (carried > 0.9).all()
    assert (np.std(gaps["all_laws"], axis=0) > 0.75).all()
    assert (known[1:3] < 0.85).all()


def test_the_bootstrap_agrees_with_the_delta_method(fit, result, panel):
    drawn = fit(panel, potential_entrants=75, bootstrap=150)
    np.testing.assert_array_equal(drawn.params, result.params)
    widths = [each.conf_int().diff(axis=1)["upper"] for each in (drawn, result)]
    assert (widths[0] / widths[1]).between(0.75, 1.5).all()


def test_a_held_parameter_has_no_bootstrap_interval(fit, panel):
    drawn = fit(panel, fixed={"demand_effect": 0.47}, bootstrap=10)
    assert drawn.conf_int()["lower"].isna().tolist() == [False, True] + [False] * 5


@pytest.fixture(scope="module")
def chain(panel):
    states = panel.frame
    frame = plant_file(states, seed=1).join(states[["demand", "exchange_rate"]])
    frame["capital"] *= 1e60  # so that an error in its elasticity shifts productivity a long way
    plants = fx.Panel(frame, entity="plant", time="year").total("all", of="sales", by="year")
    production = fx.ProductionFunction(
        plants,
        output="log(value_added)",
        free=["log(workers)"],
        state=["log(capital)"],
        proxy="log(materials)",
        demand="log(all)",
    ).fit(method="lp2")
    return fx.Turnover(
        plants, productivity=production, demand="demand", exchange_rate="exchange_rate"
    )


def test_the_chain_recovers_the_truth_and_its_bootstrap_carries_the_first_stage(chain):
    plain, drawn = (chain.fit(potential_entrants=75, bootstrap=draws) for draws in (None, 60))
    gaps = (drawn.params - fx.TurnoverEconomy().params).abs() / drawn.std_errors
    assert (gaps.drop(["fixed_cost", "entrant_mean"]) < 3).all()  # those two depend on the units
    assert "take productivity as known" in " ".join(plain.notes)
    assert "whole chain" in drawn.cov_type
    # Productivity's level moves with the elasticities, and the entrants' mean moves with it.
    assert drawn.std_errors["entrant_mean"] > 1.5 * plain.std_errors["entrant_mean"]


def test_draws_depend_on_the_seed_and_not_on_the_workers(chain):
    alone = chain.fit(bootstrap=6, seed=4)
    np.testing.assert_array_equal(chain.fit(bootstrap=6, seed=4, n_jobs=2).cov, alone.cov)
    with parallel_config("threading"):
        np.testing.assert_array_equal(chain.fit(bootstrap=6, seed=4, n_jobs=3).cov, alone.cov)
    assert not np.allclose(chain.fit(bootstrap=6, seed=5).cov, alone.cov)


@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
@pytest.mark.parametrize("bootstrap", [None, 60])
def test_counterfactual_draws_move_the_laws_with_the_estimates(bootstrap):
    panel = fx.TurnoverEconomy().simulate(mode="market", scale=4, seed=1)
    columns = {name: name for name in ("productivity", "demand", "exchange_rate")}
    result = fx.Turnover(panel, **columns).fit(bootstrap=bootstrap)
    generator = np.random.default_rng(0)
    drawn = [result._drawn_economy(generator) for _ in range(400)]
    spread = np.std([each.params for each in drawn], axis=0)
    np.testing.assert_allclose(spread, result.std_errors, rtol=0.25)
    errors = result.tables()["laws_of_motion"]["std_error"]
    for name in ("productivity_persistence", "market_persistence"):
        assert np.std([each.laws[name] for each in drawn]) == pytest.approx(errors[name], rel=0.3)
    outcome = result.counterfactual(depreciation=0.2, years=5, paths=20, draws=6)
    assert (outcome.upper["plants"] > outcome.lower["plants"]).iloc[2:].all()
    assert outcome.figures()["paths"].axes[1].collections
