import dataclasses

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from benchmarks.designs import turnover as designs
from firmext.disclosure import outward
from firmext.kernels import memory

TRUTH = fx.TurnoverEconomy()


def warned(result, words):
    return any(words in text for text in result.warnings)


@pytest.mark.parametrize(("rule", "precision"), [("logit", 0.06), ("threshold", 0.2)])
@pytest.mark.slow
def test_a_large_panel_recovers_all_seven_parameters(fit, rule, precision):
    economy = TRUTH.replace(entry_rule=rule, discount=0.9, entry_cost=1.8)
    options = {"potential_entrants": 3000, "entry_rule": rule, "discount": 0.9}
    result = fit(economy.simulate(scale=40, mode="var", seed=1), laws=economy.laws, **options)
    assert result.converged
    assert ((result.params - economy.params).abs() < 3 * result.std_errors).all()
    assert (result.std_errors < precision).all()


def test_the_estimate_maximises_the_likelihood_of_the_solved_model(result, panel):
    frame = panel.frame.assign(exit=panel.exit)
    frame["demand"] -= np.log(frame.groupby("year")["plant"].transform("size"))
    frame = frame.dropna()

    def loglik(**changes):
        probability = (
            result.economy.replace(**changes)
            .solve(tol=1e-13)
            .exit_probability(
                productivity=frame["productivity"],
                demand_per_plant=frame["demand"],
                exchange_rate=frame["exchange_rate"],
            )
        )
        return np.log(np.where(frame["exit"], probability, 1 - probability)).sum()

    assert loglik() == pytest.approx(result.loglik, abs=1e-6)
    for name, value in result.params.iloc[:4].items():
        assert abs(loglik(**{name: value + 1e-6}) - loglik(**{name: value - 1e-6})) < 1e-8


def test_row_order_ids_and_units_change_only_what_they_should(fit, result, panel):
    frame = panel.frame.sample(frac=1, random_state=0)
    frame = frame.assign(plant="p" + frame["plant"].astype(str), year=frame["year"] - 1900)
    frame[["productivity", "demand", "exchange_rate"]] += [-9, 12, 4]
    moved = fit(frame.set_axis([7] * len(frame)), potential_entrants=75)
    expected = result.params
    expected["fixed_cost"] += expected.iloc[:3] @ [-9, 12, 4]
    expected["entrant_mean"] -= 9
    np.testing.assert_allclose(moved.params, expected, atol=1e-6)
    np.testing.assert_allclose(moved.std_errors.iloc[:3], result.std_errors.iloc[:3], rtol=1e-3)


@pytest.mark.parametrize("types", [1, 2])
def test_errors_do_not_depend_on_the_currency(fit, types):
    """Log demand in pesos is far from zero, and so nearly collinear with the fixed cost."""
    frame = designs.TYPED.simulate(scale=3, seed=2).frame
    near, far = (
        fit(frame.assign(demand=frame["demand"] + level), types=types, starts=1)
        for level in (0, 25)
    )
    same = [name for name in near.names if not name.startswith("fixed_cost")]
    np.testing.assert_allclose(far.std_errors[same], near.std_errors[same], rtol=1e-3)
    errors = [each.tables()["marginal_effects"]["std_error"] for each in (far, near)]
    np.testing.assert_allclose(*errors, rtol=1e-3)


def test_a_survey_every_second_year(fit, result, panel):
    frame = panel.frame.assign(year=lambda rows: 2 * rows["year"])
    other = fit(fx.Panel(frame, entity="plant", time="year", time_step=2), potential_entrants=75)
    np.testing.assert_allclose(other.params, result.params)


def test_the_fitted_economy_keeps_nothing_of_the_calibration(fit, panel):
    economy = fit(panel, discount=0.9, grid=8).economy
    same = [
        f.name
        for f in dataclasses.fields(TRUTH)
        if getattr(economy, f.name) == getattr(TRUTH, f.name)
    ]
    assert set(same) <= {
        "entry_rule",
        "discretisation",
        "interpolation",
        "cautions",
        "refusal",
        "type_shifts",
        "type_shares",
        "other_market_law",
    }
    last = panel.frame.query("year == 1997")
    assert (economy.initial_year, economy.initial_plants) == (1997, len(last))
    assert economy.initial_productivity_mean == pytest.approx(last["productivity"].mean())


def test_the_default_pool_of_entrants_follows_the_paper(fit, panel):
    table = panel.describe()
    pool = table["plants"] + table["entrants"].shift(-1) - table["plants"].rolling(6).min()
    assert fit(panel).economy.potential_entrants == pool.max()


@pytest.mark.slow
def test_the_papers_own_options(fit, result, panel):
    paper = fit(
        panel,
        potential_entrants=75,
        grid="paper",
        simulations=10,
        laws={"demand_constant": 0},
        cov_type="known_laws",
    )
    economy = paper.economy
    assert (economy.discretisation, economy.interpolation) == ("tauchen", "linear")
    assert economy.bounds[0] == outward(*panel.frame["productivity"].agg(["min", "max"]))
    assert economy.demand_constant == 0
    assert paper.converged
    assert warned(paper, "the chain sticks")
    assert warned(paper, "are too narrow")
    assert not warned(result, "are too narrow")
    searches = paper.tables()["entry_searches"]
    assert len(searches) == 5
    assert paper.params["entry_cost"] == searches.loc[searches["objective"].idxmin(), "entry_cost"]
    assert paper.std_errors["demand_effect"] < result.std_errors["demand_effect"]


@pytest.mark.slow
def test_simulated_entry_moments_agree_with_exact_ones(fit, result, panel):
    simulated = fit(panel, potential_entrants=75, simulations=20)
    gaps = ((simulated.params - result.params) / result.std_errors).abs()
    assert 0 < gaps.max() < 0.7
    assert (simulated.std_errors.iloc[4:] / result.std_errors.iloc[4:]).between(0.95, 1.15).all()


@pytest.mark.slow
def test_the_simulated_search_finds_a_root_far_from_the_first_guess(fit):
    panel = TRUTH.simulate(seed=1)
    exact, simulated = (fit(panel, entry_rule="threshold", simulations=n) for n in (None, 5))
    assert ((simulated.params - exact.params).abs() <= exact.std_errors).all()


def test_short_panels_converge(fit):
    for seed in (28, 48, 57):
        assert fit(TRUTH.simulate(seed=seed, years=11)).convergence["exit (NPL)"].converged


def test_a_closure_column_says_nothing_of_the_last_year(fit, result, panel):
    frame = panel.frame.assign(closed=panel.exit.fillna(0))
    marked = fit(fx.Panel(frame, entity="plant", time="year", exit="closed"), potential_entrants=75)
    np.testing.assert_allclose(marked.params, result.params)


@pytest.mark.slow
def test_finer_grids_agree(fit, result, panel):
    for options, tolerance in [
        ({"grid": (16, 15, 14)}, 2e-3),
        ({"grid": 45, "discretisation": "tauchen"}, 0.1),
    ]:
        finer = fit(panel, potential_entrants=75, **options)
        np.testing.assert_allclose(finer.params, result.params, atol=tolerance)


@pytest.mark.parametrize("count", [1, 4, 5, 7])
def test_holding_parameters_at_their_estimates_changes_no_other(fit, result, panel, count):
    held = result.params.iloc[[1, 0, 2, 3, 6, 4, 5][:count]]
    again = fit(panel, potential_entrants=75, fixed=held.to_dict())
    np.testing.assert_allclose(again.params, result.params, atol=1e-6)
    assert set(again.std_errors.dropna().index) == set(result.params.index) - set(held.index)
    assert f"{held.index[0]} is held at" in again.summary()


@pytest.mark.parametrize("start", [{"fixed_cost": 1e300}, {"demand_effect": -5, "entry_cost": 1}])
def test_starts_do_not_matter(fit, result, panel, start):
    again = fit(panel, potential_entrants=75, start=start)
    np.testing.assert_allclose(again.params, result.params, atol=1e-6)


def test_stopping_early(fit, panel):
    assert fit(panel, rounds=1).converged
    with pytest.warns(fx.FirmextWarning) as caught:
        cut = fx.Turnover(
            panel, productivity="productivity", demand="demand", exchange_rate="exchange_rate"
        ).fit(max_iter=2)
    assert caught[0].category is fx.ConvergenceWarning
    assert caught[0].filename == __file__
    assert not cut.converged
    assert cut.std_errors.isna().all()


def test_every_row_is_used_or_counted(fit, panel):
    frame = panel.frame
    frame.loc[::9, "productivity"] = np.nan
    frame.loc[frame["year"] == 1980, "demand"] = np.nan
    frame.loc[1::2, "exchange_rate"] = np.nan  # the year's other rows still have it
    frame = frame[frame["year"] != 1990]
    whole = fx.Panel(frame, entity="plant", time="year")
    result = fit(whole.where(frame["year"] > 1973), exclude_years=[1985])
    size = frame.groupby("year").size()
    assert result.nobs + sum(result.dropped.values()) == len(frame)
    assert list(result.dropped.values())[:4] == [
        size[1973],
        size[1989] + size[1997],
        size[1980],
        size[1985],
    ]
    assert result.converged
    assert result.tables()["by_year"]["plants"].dropna().to_dict() == size.iloc[1:].to_dict()
    assert result.tables()["model_fit"].notna().all(axis=None)
    assert len(result.figures()) == 4


def test_one_fit_an_industry(fit, result, panel):
    frame = panel.frame
    tiny = frame.query("year < 1975").assign(plant=lambda rows: -rows["plant"], industry="tiny")
    both = pd.concat([frame.assign(industry="farm"), tiny])
    groups = fit(both, by="industry", potential_entrants=75)
    np.testing.assert_allclose(groups["farm"].params, result.params)
    assert list(groups.failed) == ["tiny"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 1}, "below 1"),
        ({"grid": 1000}, "1,000,000,000 states"),
        ({"grid": (5, 5)}, "or three"),
        ({"grid": "papers"}, "Did you mean 'paper'"),
        ({"fixed": {"entry_costs": 1}}, "Did you mean 'entry_cost'"),
        ({"laws": {"demand_sd": -1}}, "standard deviation"),
        ({"exclude_years": [1950]}, "runs from 1973 to 1997"),
        ({"exclude_years": [1980.5]}, "1980.5"),
        ({"potential_entrants": 0}, "above zero"),
        ({"law_years": "every"}, "Choose from 'all', 'sample'"),
        ({"simulations": 10**9}, "past the limit"),
        ({"simulations": 10**5, "potential_entrants": 10**7}, "GB of memory"),
        ({"bootstrap": 10**9}, "past the limit"),
        ({"cov_type": "all_laws", "cluster": "plant"}, "simple random sample"),
        ({"varying": "fixed_cost"}, "Add types=2"),
        ({"types": 2, "varying": "entry_cost"}, "Did you mean 'fixed_cost'|Choose from"),
        ({"types": 2, "fixed": {"fixed_cost": 2}}, r"fixed_cost\[type="),
        ({"laws": {"demand_persistence": 1.1}}, "faster than plants discount"),
    ],
)
def test_bad_options_are_refused(fit, panel, options, message):
    with pytest.raises(fx.FirmextError, match=message):
        fit(panel, **options)


def test_a_grid_that_would_exhaust_the_memory_is_refused(fit, panel, monkeypatch):
    monkeypatch.setattr(memory, "_memory_limit", lambda: (5e7, "this machine"))
    with pytest.raises(fx.SpecificationError, match="64,000 states would need"):
        fit(panel, grid=40)
