import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import firmext as fx
from firmext.errors import code_of, silenced
from firmext.models.trade.likelihood import OnGrid
from firmext.models.trade.parameters import COSTS, SCALES
from tests.models.trade.plants import (
    OTHER,
    PUBLISHED,
    THREE,
    chile,
    fitted,
    model,
    simulated,
    with_plant_effects,
)

lenient = pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")


def test_the_published_parameters_are_recovered():
    result = fitted()
    assert result.converged
    assert not result.warnings
    assert ((result.params - PUBLISHED.params).abs() < 3 * result.std_errors).all()
    assert result.economy.params.equals(result.params)
    entry = result.tables()["derived"].loc["entry_cost"]
    assert abs(entry["estimate"] - 77.283) < 3 * entry["std_error"]


@pytest.mark.parametrize("finer", ["nodes", "knots"])
@pytest.mark.slow
def test_a_finer_grid_or_spline_moves_no_estimate(finer):
    result = fitted()
    other = model(simulated()).fit(**{finer: 2 * getattr(result, finer)})
    assert getattr(other, finer) == 2 * getattr(result, finer)
    assert ((other.params - result.params).abs() < 0.001 * result.std_errors).all()


@pytest.mark.slow
def test_standard_errors_follow_from_the_scores():
    result, plants = fitted(), model(simulated())
    scores = plants.likelihood(result.economy).to_numpy()[:, 1:]
    outer = np.diag(np.linalg.inv(scores.T @ scores)) ** 0.5
    assert_allclose(plants.fit(cov_type="outer_product").std_errors, outer, rtol=1e-4)
    hessian, entry = [], []
    for name, move in (1e-3 * result.std_errors).items():
        ends = [result.economy.replace(**{name: result.params[name] + s * move}) for s in (1, -1)]
        up, down = (plants.likelihood(end).to_numpy()[:, 1:].sum(axis=0) for end in ends)
        hessian.append((up - down) / (2 * move))
        entry.append((ends[0].solve().entry_cost - ends[1].solve().entry_cost) / (2 * move))
    sandwich = np.linalg.norm(scores @ np.linalg.inv(hessian), axis=0)
    tables = result.tables()
    assert_allclose(result.std_errors, sandwich, rtol=0.01)
    error = np.sqrt(entry @ result.covariance @ entry)
    assert tables["derived"].loc["entry_cost", "std_error"] == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-3, 1e9])
@pytest.mark.slow
def test_the_money_unit_does_not_matter(unit):
    frame = simulated().frame
    frame[["revenue", "exports"]] *= unit
    result, found = fitted(), model(frame).fit().params
    found[[*COSTS, *SCALES]] /= unit
    found[["home_demand", "foreign_demand"]] -= np.log(unit)
    assert ((found - result.params).abs() < 0.001 * result.std_errors).all()


@pytest.mark.slow
def test_restrictions_are_tested_by_likelihood_ratio():
    plants, result = model(simulated()), fitted()
    true = plants.fit(fixed={"trade_shock_scale": 9.093}, laws={"persistence": 0.99})
    assert true.std_errors.isna().sum() == 2
    test = result.likelihood_ratio(true)
    assert test["df"] == 2
    assert test["pvalue"] > 0.05
    false = plants.fit(fixed={"fixed_complementarity": 1}, cov_type="sandwich")
    assert result.likelihood_ratio(false)["pvalue"] < 1e-6


@lenient
def test_the_hermite_grid_follows_the_estimates():
    plants = model(simulated(1500))
    result = plants.fit(grid="hermite", nodes=120)
    assert result.converged
    assert plants.likelihood(result.economy)["loglik"].sum() == pytest.approx(result.loglik)


@lenient
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_formula_for_any_workers():
    plants = model(simulated(1000, OTHER))
    held = OTHER.params.drop(["persistence", "export_sunk_cost", "death_rate"])
    options = {"fixed": held, "discount": 0.85, "centred_export_shock": True}
    drawn = plants.fit(bootstrap=50, **options)
    assert_allclose(drawn.std_errors, plants.fit(**options).std_errors, rtol=0.35)
    assert np.array_equal(plants.fit(bootstrap=2, n_jobs=2, **options).draws, drawn.draws[:2])


def test_awkward_rows_are_counted_and_are_no_exits():
    frame = simulated().frame
    inner = frame.index[(frame["year"] == 1993) & frame["plant"].duplicated(keep=False)]
    inner = inner[frame.loc[inner + 1, "year"].to_numpy() == 1994]
    frame.loc[inner[:7], "exports"] = frame["revenue"]
    frame.loc[inner[7:12], "exports"] = 2 * frame["revenue"]
    frame.loc[inner[12:15], "revenue"] = 0
    frame.loc[inner[15:17], "imports"] = -1
    frame.loc[inner[17], "exports"] = np.nan
    result = model(frame.drop(inner[18:30])).fit(fixed=PUBLISHED.params)
    assert result.dropped == {
        "exports is missing": 1,
        "revenue is not positive": 3,
        "imports is negative": 2,
        "exports is above revenue": 5,
        "exports equals revenue: no sales at home": 7,
        "follows a gap or a dropped row, so is taken as given": 30,
    }
    assert result.nobs + sum(result.dropped.values()) == len(frame) - 12
    assert result.productivity.isna().sum() == 18
    assert np.isfinite(result.loglik)


def test_sales_at_home_that_are_only_rounding_are_none():
    frame = simulated().frame
    rows = frame.index[frame["exports"] > 0][::100]
    frame.loc[rows, "revenue"] = frame["exports"].astype("float32").astype(float)
    result = model(frame).fit()
    assert result.dropped["exports equals revenue: no sales at home"] == rows.size
    assert ((result.params - fitted().params).abs() < result.std_errors).all()


@pytest.mark.slow
def test_years_absent_from_the_file_are_warned_of_and_the_mend_works():
    frame = simulated().frame
    absent = frame.sample(frac=0.1, random_state=0).index
    with pytest.warns(fx.FirmextWarning, match="return after a gap"):
        biased = model(frame.drop(absent)).fit()
    frame.loc[absent, ["revenue", "exports", "imports"]] = np.nan
    errors = [
        abs(each.params["death_rate"] - PUBLISHED.death_rate) / each.std_errors["death_rate"]
        for each in (model(frame).fit(), biased)
    ]
    assert errors[0] < 3 < errors[1]


@lenient
@pytest.mark.slow
def test_draws_keep_the_joint_cost_where_its_ratio_has_a_pole():
    """Where the fixed costs nearly cancel, the ratio is loose, but not the cost of doing both."""
    economy = PUBLISHED.replace(import_fixed_cost=-2.3, fixed_complementarity=-60)
    result, generator = model(simulated(3000, economy)).fit(), np.random.default_rng(0)
    drawn = pd.DataFrame([result._drawn_estimates(generator) for _ in range(200)])
    joint = drawn.eval("fixed_complementarity * (export_fixed_cost + import_fixed_cost)")
    assert joint.mean() == pytest.approx(-60 * 0.042, abs=1)
    assert joint.std() < 0.5
    spread = drawn.std().drop("fixed_complementarity")
    assert_allclose(spread, result.std_errors[spread.index], rtol=0.2)


def test_many_dropped_rows_do_not_bias_exit():
    frame = simulated(40_000, PUBLISHED).frame
    frame.loc[frame.sample(frac=0.3, random_state=0).index, "imports"] = np.nan
    scores = model(frame).likelihood(PUBLISHED).iloc[:, 1:]
    assert (scores.sum().abs() < 3.5 * np.sqrt((scores**2).sum())).all()


def test_a_closure_column_without_closures_in_the_last_year_says_nothing_of_it():
    closed = THREE.assign(closed=[0, 0, 0, 1, 0, 1])
    panel = fx.Panel(closed, entity="plant", time="year", exit="closed")
    assert model(panel).likelihood(PUBLISHED).equals(model(THREE).likelihood(PUBLISHED))


@pytest.mark.slow
def test_a_permanent_plant_effect_ends_on_a_ridge_and_says_so():
    frame = with_plant_effects(simulated(3000, PUBLISHED.replace(persistence=0.7)).frame, 2)
    with pytest.warns(fx.FirmextWarning):
        result = model(frame).fit()
    assert result.converged
    assert result.at_bound == ("trade_shock_scale",)
    assert np.isnan(result.std_errors["trade_shock_scale"])
    text = " ".join(result.warnings)
    assert all(part in text for part in ("ran to a bound", "Only their ratios", "fixed="))
    with pytest.raises(fx.EstimationError, match=r"Try TradeCosts|ran to its upper bound"):
        result.economy.counterfactual()


@lenient
@pytest.mark.slow
def test_errors_far_below_the_sandwich_warn_if_they_are_the_ones_shown():
    frame = simulated(1500).frame
    noise = np.exp(0.1 * np.random.default_rng(0).standard_t(3, len(frame)))
    stray = frame.assign(revenue=frame["revenue"] * noise, exports=frame["exports"] * noise)
    cases = [(stray, "outer_product"), (stray, "sandwich"), (frame, "outer_product")]
    texts = [" ".join(model(data).fit(cov_type=kind).warnings) for data, kind in cases]
    assert ["times the one shown" in text for text in texts] == [True, False, False]


@lenient
@pytest.mark.slow
def test_large_plant_effects_push_persistence_towards_one():
    result = model(with_plant_effects(simulated(1500).frame, 3)).fit()
    assert result.converged
    assert "persistence" in result.at_bound
    assert "exit_shock_scale" not in result.barely_identified  # as it would be on exit's plateau
    assert any("plants outgrow the grid" in warning for warning in result.warnings)


@lenient
@pytest.mark.slow
def test_colombian_plants(real_data):
    """The file says who exports but not how much, so the shares are made up."""
    frame = pd.read_csv(real_data("colombia_food_1981_1991.csv"))
    shares = np.random.default_rng(0).beta(1, 6, len(frame)) * frame["exporter"]
    revenue = frame["gross_output"]
    frame = frame.assign(revenue=revenue, exports=shares * revenue, imports=frame["importer"])
    result = model(frame).fit()
    assert result.converged
    assert result.dropped == {"follows a gap or a dropped row, so is taken as given": 19}
    assert result.description.transitions.loc["all plants", "exporters"] == pytest.approx(
        868 / 11044
    )
    errors = result.tables()["standard_errors"]
    assert (errors["sandwich"] / errors["outer_product"]).max() > 1.5
    fit = result.tables()["fit_transitions"]
    assert_allclose(
        *(fit.xs(side, level="source").iloc[0] for side in ("data", "model")), atol=0.02
    )


@lenient
@pytest.mark.slow
def test_groups_are_fitted_on_their_own():
    frame = simulated(1500).frame
    frame["industry"] = np.where(frame["plant"] % 3 == 0, "closed", "open")
    frame.loc[frame["industry"] == "closed", "exports"] = 0
    groups = model(frame).fit(by="industry")
    assert "No plant exports" in groups.failed["closed"]
    alone = model(frame[frame["industry"] == "open"]).fit()
    assert groups["open"].loglik == pytest.approx(alone.loglik)


def test_the_fit_tables_show_a_true_model_fitting():
    tables = fitted().tables()
    fit = tables["fit_transitions"]
    assert_allclose(*(fit.xs(side, level="source") for side in ("data", "model")), atol=0.02)
    table = tables["fit_by_productivity"]
    for name in ("exporters", "importers", "exit"):
        assert_allclose(table[name], table[f"fitted_{name}"], atol=0.02)


@lenient
@pytest.mark.slow
def test_the_census_has_a_second_optimum_which_is_not_taken(real_data):
    result = model(chile(real_data)).fit(fixed={"persistence": 0.95})
    assert result.loglik == pytest.approx(-36812.63, abs=0.01)
    assert "is 112.6" in result.notes[-1]


@lenient
@pytest.mark.slow
def test_chilean_food_gets_no_welfare_unless_that_is_asked_for(real_data):
    plants = model(chile(real_data, 311))
    result = plants.fit()
    share = result.tables()["fit_check"].loc["share of revenue that is exported"]
    assert share["data"] < 0.25 < 0.7 < share["model"]
    for source in (result, result.economy):
        with pytest.raises(fx.EstimationError, match=r"revenue that is exported.*Try TradeCosts"):
            source.counterfactual(experiment="autarky")
    outcome = plants.fit(misfit="warn").counterfactual(experiment="autarky", draws=0)
    assert outcome.frame["welfare"].iloc[-1] == pytest.approx(-0.90, abs=0.01)
    assert "misfit" in map(code_of, outcome.warnings)


@lenient
@pytest.mark.slow
def test_a_weight_counts_as_copies_and_a_cluster_of_copies_as_one_plant():
    frame = simulated(1500).frame
    frame = frame.assign(weight=1 + frame["plant"] % 2, firm=frame["plant"])
    copies = pd.concat(
        [frame, frame[frame["weight"] == 2].eval("plant = -plant")], ignore_index=True
    )
    weighted, copied = model(frame).fit(weights="weight"), model(copies).fit(cluster="firm")
    assert ((weighted.params - copied.params).abs() < 0.01 * weighted.std_errors).all()
    assert_allclose(weighted.std_errors, copied.std_errors, rtol=0.01)
    ours, theirs = (each.tables()["fit_check"]["data"].head(20) for each in (weighted, copied))
    assert_allclose(ours, theirs)


@lenient
@pytest.mark.parametrize("giant", [False, True])
def test_tables_withhold_a_status_of_two_plants_or_of_one_giant(giant):
    frame = simulated(1500).frame
    both = (frame["exports"] > 0) & (frame["imports"] > 0)
    chosen = frame["plant"].isin(frame.loc[both, "plant"].value_counts().index[: 2 - giant])
    if giant:
        frame.loc[chosen, ["revenue", "exports", "imports"]] *= 1e9
    else:
        frame.loc[both & ~chosen, "imports"] = 0
    tables = model(frame).fit(fixed=PUBLISHED.params).tables()
    assert tables["participation"]["revenue_of_both"].isna().all()
    assert tables["fit_by_status"].xs("data", level="source")["share_of_revenue"].isna().sum() > 1
    assert np.isnan(tables["fit_check"].loc["revenue share of plants that do both", "data"])
    assert tables["transitions"].loc["both"].isna().all() != giant
    assert tables["premia"]["estimate"].xs("both", level="status").isna().all() != giant


def test_the_default_grid_is_checked_on_one_twice_as_fine(monkeypatch):
    sizes, table = [], OnGrid.table

    def recorded(self, values):
        sizes.append(self.grid.nodes.size)
        return table(self, values)

    monkeypatch.setattr(OnGrid, "table", recorded)
    with silenced():
        result = model(simulated(1500).frame).fit()
    assert sizes[-1] == 2 * result.nodes - 1
