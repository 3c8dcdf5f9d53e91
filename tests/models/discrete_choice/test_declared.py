"""Fitting a declared model: its scores, its errors, and what it checks."""

import numpy as np
import pandas as pd
import pytest

import firmext as fx
from firmext import dynamic
from firmext.models.discrete_choice import demo
from firmext.models.discrete_choice.likelihood import ChoiceLikelihood
from firmext.models.discrete_choice.observed import Observed
from tests.models.discrete_choice import economies


def exporters(**changes):
    declared = {
        "choices": {"export": [0, 1], "rd": [0, 1]},
        "states": {
            "omega": dynamic.AR1(persistence=0.8, sd=0.2, shifters={"rd": 0.05}),
            "exported": dynamic.Lagged("export"),
        },
        "payoff": "exp(omega) * (2 + export * foreign) - export * (fixed + sunk * (1 - exported))"
        " - rd * rd_cost",
        "parameters": {"foreign": 0.8, "fixed": 1, "sunk": 2, "rd_cost": 1},
        "discount": 0.95,
    }
    return fx.DynamicEconomy(**declared | changes)


def panel_of(frame):
    return fx.Panel(frame, entity="plant", time="year")


def near_the_truth(result, economy):
    misses = ((result.params - economy.params) / result.std_errors).dropna()
    return len(misses) >= len(economy.parameters) and misses.abs().max() < 3.5


@pytest.fixture(scope="module")
def panel():
    return exporters().simulate(800, 6)


@pytest.mark.parametrize("horizon", [None, 5])
@pytest.mark.parametrize(
    "changes", [{}, {"shocks": "normal"}, {"nests": "export", "nesting": "alike"}]
)
def test_scores_are_exact(changes, horizon):
    economy = exporters(
        outcomes={"size": "exp(power * omega)"},
        payoff="size * (2 + export) - export * sunk ** 2 * (1 - exported) - rd * alike",
        parameters={"power": 0.9, "sunk": 1.2, "alike": 0.6, "beta": 0.9, "sigma": 1.3},
        available="export <= exported + rd",
        discount="beta",
        scale="sigma",
        horizon=horizon,
        **changes,
    )
    structure, point = economy._structure, np.array(list(economy.parameters.values()))
    observed = Observed.read(economy.simulate(40, 4), structure.grid, {})
    likelihood = ChoiceLikelihood(structure, observed, structure.names)
    scores = likelihood.contributions(point)[1]
    for k, move in enumerate(1e-5 * np.eye(5)):
        up, down = (likelihood.contributions(point + h)[0] for h in (move, -move))
        np.testing.assert_allclose(scores[:, k], (up - down) / 2e-5, atol=2e-5)


def test_every_way_to_the_maximum_agrees(panel):
    def payoff(p, states, choices):
        export, cost = choices["export"], p["fixed"] + p["sunk"] * (1 - states["exported"])
        sales = np.exp(states["omega"]) * (2 + export * p["foreign"])
        return sales - export * cost - choices["rd"] * p["rd_cost"]

    quick = fx.DynamicModel(panel, exporters()).fit()
    assert near_the_truth(quick, exporters())
    far = dict.fromkeys(exporters().parameters, 0.1)
    for changes, method in [
        ({}, "nfxp"),
        ({"available": "1"}, "npl"),
        ({"available": "1"}, "nfxp"),
        ({"payoff": payoff}, None),
    ]:
        other = fx.DynamicModel(panel, exporters(parameters=far, **changes)).fit(method=method)
        np.testing.assert_allclose(other.params, quick.params, atol=1e-4)
        np.testing.assert_allclose(other.std_errors, quick.std_errors, rtol=2e-3)
        assert other.loglik == pytest.approx(quick.loglik, abs=1e-6)


def test_arrays_and_a_declaration_give_the_same_fit_and_counterfactual():
    panel = panel_of(demo.simulate(400, 8))
    shared = {"payoffs": demo.PAYOFFS, "transitions": demo.transitions()}
    arrays = fx.DiscreteChoice(panel, choice="action", state="wear", **shared).fit()
    economy = fx.DynamicEconomy(
        choices={"action": [0, 1, 2]},
        states={"wear": dynamic.Markov(range(8), demo.transitions(), given="action")},
        payoff="-wear_cost * max(wear - 2 * action, 0) * (action < 2)"
        " - repair_cost * (action == 1) - replacement_cost * (action == 2)",
        parameters=demo.TRUTH,
        discount=0.95,
    )
    declared = fx.DynamicModel(panel, economy).fit(laws="declared", tol=1e-10)
    np.testing.assert_allclose(declared.cov, arrays.cov, rtol=1e-6)
    ours, theirs = (x.counterfactual({"repair_cost": 1}, draws=5) for x in (declared, arrays))
    np.testing.assert_allclose(ours.lower, theirs.lower, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["autoregression", "chain"])
def test_the_laws_error_is_carried_as_a_bootstrap_that_refits_them_finds(panel, kind):
    economy, name = exporters(), "rd_cost"
    if kind == "chain":
        moves = [[[0.9, 0.1], [0.3, 0.7]], [[0.7, 0.3], [0.1, 0.9]]]
        economy = exporters(
            states={**economy.states, "omega": dynamic.Markov([0, 1], moves, given="rd")}
        )
        economy = economy.replace(rd_cost=2)
        panel = economy.simulate(800, 6)
    model = fx.DynamicModel(panel, economy)
    carried, drawn = model.fit(), model.fit(bootstrap=120)
    known = fx.DynamicModel(panel, carried.economy).fit(laws="declared")
    np.testing.assert_allclose(carried.std_errors, drawn.std_errors, rtol=0.22)
    assert carried.std_errors[name] > 2 * known.std_errors[name]
    bands = [x.counterfactual({name: 0.5}, years=3, draws=100) for x in (carried, drawn, known)]
    widths = [(each.upper - each.lower).loc[3, "rd_change"] for each in bands]
    assert widths[0] == pytest.approx(widths[1], rel=0.35)
    assert widths[0] > 1.5 * widths[2]


def test_laws_are_given_in_whole_or_in_part(panel):
    model, other = fx.DynamicModel(panel, exporters()), dynamic.AR1(persistence=0.75, sd=0.2)
    given = model.fit(laws={"omega": other})
    assert list(given.params.index) == list(exporters().parameters)
    assert given.economy.states["omega"].law == other.law
    part, held = model.fit(laws={"omega": {"sd": 0.3}}), model.fit(fixed={"omega.sd": 0.3})
    assert part.economy.params["omega.sd"] == 0.3
    pd.testing.assert_series_equal(part.params, held.params)
    rows = panel.frame.assign(lag=panel.lag("omega"), did=panel.lag("rd"), one=1).dropna()
    ols = np.linalg.lstsq(rows[["one", "lag", "did"]], rows["omega"], rcond=None)[0]
    np.testing.assert_allclose(part.params.iloc[4:], ols)


def test_the_data_are_checked_against_a_state_that_laws_gives():
    economy, chain = economies.entry_and_exit(), dynamic.Markov([1, 5], np.full((2, 2), 0.5))
    with pytest.raises(fx.DataError, match=r"not one of its values \(1, 5\)"):
        fx.DynamicModel(economy.simulate(50), economy).fit(laws={"x": chain})


def test_a_chain_with_no_matrix_needs_the_panel_to_show_each_of_its_rows():
    economy = economies.entry_and_exit()
    frame = economy.simulate(300, 6).frame

    def fit(frame, values):
        states = economy.states | {"x": dynamic.Markov(values)}
        return fx.DynamicModel(panel_of(frame), economy.replace(states=states)).fit()

    declared = fx.DynamicModel(panel_of(frame), economy).fit()
    np.testing.assert_allclose(fit(frame, range(1, 6)).params, declared.params)
    frame.loc[[0, 7], "x"] = 6
    with pytest.raises(fx.DataError, match="Under 3 plants show where x goes after x = 6"):
        fit(frame, range(1, 7))


def test_a_chain_with_no_matrix_needs_no_rows_for_a_choice_that_ends():
    moves = [[[0.8, 0.2], [0.3, 0.7]]] * 2
    economy = fx.DynamicEconomy(
        choices={"exit": [0, 1]},
        states={"x": dynamic.Markov([0, 1], moves, given="exit")},
        payoff="(1 - exit) * (a + b * x)",
        parameters={"a": -0.2, "b": 0.5},
        discount=0.9,
        ends="exit == 1",
    )
    blank = economy.replace(states={"x": dynamic.Markov([0, 1], given="exit")})
    assert near_the_truth(fx.DynamicModel(economy.simulate(300, 6), blank).fit(), economy)


def test_columns_may_have_other_names_and_a_lagged_state_needs_none(panel):
    frame = panel.frame.drop(columns="exported").rename(columns={"omega": "tfp"})
    gappy = frame.drop(index=2).sample(frac=1, random_state=0)
    result = fx.DynamicModel(panel_of(gappy), exporters(), columns={"omega": "tfp"}).fit()
    assert result.dropped == {"the last period's export is not known": 801}
    assert near_the_truth(result, exporters())
    with pytest.raises(fx.FirmextError, match=r"omega reads the column .* unless columns="):
        fx.DynamicModel(panel_of(frame), exporters()).fit()


def test_weights_count_as_copies_and_groups_stand_alone(panel):
    frame = panel.frame.assign(
        weight=lambda x: 1 + x["plant"] % 2, region=lambda x: x["plant"] % 40
    )
    twice = frame[frame["weight"] == 2]
    copies = panel_of(pd.concat([frame, twice.assign(plant=-twice["plant"])]))
    model = fx.DynamicModel(panel_of(frame), exporters())
    expected = fx.DynamicModel(copies, exporters()).fit().params
    np.testing.assert_allclose(model.fit(weights="weight").params, expected, atol=2e-4)
    assert "clustered by region (40)" in model.fit(cluster="region").cov_type
    alone = fx.DynamicModel(panel_of(twice), exporters()).fit()
    pd.testing.assert_series_equal(model.fit(by="weight")[2].params, alone.params)


def test_weights_set_the_shares_of_a_trait_in_the_long_run():
    economy = exporters(states={**exporters().states, "coast": dynamic.Constant([0, 1])})
    frame = economy.simulate(400, 4).frame.assign(weight=lambda x: 1 + 2 * x["coast"])
    result = fx.DynamicModel(panel_of(frame), economy).fit(weights="weight")
    share = np.average(frame["coast"], weights=frame["weight"])
    assert result.economy.solve().long_run["coast"] == pytest.approx(share)


def test_the_discount_factor_and_a_nonlinear_payoff_are_recovered():
    economy = exporters(
        payoff="exp(power * omega) * (3 + export) - export * (1.2 + sunk * (1 - exported)) - rd",
        parameters={"power": 1, "sunk": 2, "beta": 0.85},
        discount="beta",
    )
    result = fx.DynamicModel(economy.simulate(2000, 5), economy).fit(
        start={"beta": 0.5, "power": 2}
    )
    assert "nested fixed point" in result.title
    assert near_the_truth(result, economy)
    assert result.economy.solve().converged


@pytest.mark.slow
def test_types_with_initial_conditions_remove_the_bias_in_the_sunk_cost():
    economy = economies.exporting_and_rd(types=True)
    panel = economy.simulate(1500, 6)
    plain = fx.DynamicModel(panel, economies.exporting_and_rd())
    with fx.errors.silenced():
        assert plain.fit().params["sunk"] > 3.5
    result = plain.fit(types=2, varying=["fixed"])
    assert near_the_truth(result, economy)
    assert result.type_comparison["bic"].idxmin() == 2
    truth = panel.frame.groupby("plant")["type"].first()
    assert (result.type_probabilities.idxmax(axis=1) == truth).mean() > 0.85
    outcome = result.counterfactual({"sunk": 1}, years=5, draws=40)
    exact = economy.counterfactual({"sunk": 1}, years=5).frame.loc[5, "export_change"]
    assert abs(outcome.frame.loc[5, "export_change"] - exact) < 0.03
    assert outcome.failed == 0


@pytest.mark.slow
def test_arrays_take_types_and_their_bootstrap_agrees():
    costs = {
        "replacement_cost[type=1]": 2.5,
        "replacement_cost[type=2]": 5,
        "type_share[type=2]": 0.4,
    }
    shared = {"choice": "action", "state": "wear", "payoffs": demo.PAYOFFS}
    shared["transitions"] = demo.transitions()
    economy = fx.DiscreteChoice(panel_of(demo.simulate(50, 5)), **shared).fit().economy
    economy = economy.replace(parameters={"wear_cost": 0.4, "repair_cost": 2, **costs})
    model = fx.DiscreteChoice(economy.simulate(500, 15), **shared)
    result = model.fit(types=2, varying="replacement_cost")
    assert near_the_truth(result, economy)
    drawn = model.fit(types=2, varying="replacement_cost", bootstrap=60)
    np.testing.assert_allclose(result.std_errors, drawn.std_errors, rtol=0.35)
    assert result.counterfactual({"wear_cost": 1}, draws=0).frame["wear_change"].iloc[-1] < 0


def test_a_state_that_all_plants_share_gets_the_error_of_one_series():
    rate = dynamic.AR1(persistence=0.6, sd=0.3, common=True)
    economy = exporters(states={"omega": rate, "exported": dynamic.Lagged("export")})
    unsaid = exporters(states={**economy.states, "omega": dynamic.AR1(persistence=0.6, sd=0.3)})
    panel = economy.simulate(200, 30)
    rounding = 1 + 1e-15 * (np.arange(len(panel)) % 7)  # as in a ratio of each plant's own values
    result = fx.DynamicModel(panel.assign(omega=panel.frame["omega"] * rounding), unsaid).fit()
    assert result.economy.states["omega"].common
    assert result.std_errors["omega.persistence"] > 0.1
    assert near_the_truth(result, economy)


TYPES = {"a[type=1]": -1, "a[type=2]": 0.5, "type_share[type=2]": 0.5}


def with_unseen_yearly_shocks(parameters, sd=0.4, seed=0, years=15):
    common = {"persistence": 0.5, "sd": 0.4, "common": True}
    seen = {"rate": dynamic.AR1(**common), "exported": dynamic.Lagged("export")}
    economy = fx.DynamicEconomy(
        choices={"export": [0, 1]},
        states=seen,
        payoff="export * (a + b * rate - sunk * (1 - exported))",
        parameters=parameters | {"b": 1, "sunk": 1.5},
        discount=0.9,
    )
    states = seen | {"unseen": dynamic.AR1(**common | {"persistence": 0, "sd": sd})}
    truth = economy.replace(states=states, payoff=f"{economy.payoff} + export * unseen")
    return fx.DynamicModel(truth.simulate(400, years, seed=seed), economy)


def test_with_types_too_the_errors_allow_for_shocks_common_to_a_year():
    model = with_unseen_yearly_shocks(TYPES)
    usual, blind = (model.fit(laws="declared", cov_type=x) for x in ("sandwich", "hessian"))
    assert usual.std_errors["b"] > 1.8 * blind.std_errors["b"]


@pytest.mark.slow
def test_under_yearly_shocks_the_errors_of_types_are_the_spread_of_their_estimates():
    spread = [0.097, 0.075, 0.191]  # the standard deviations of the estimates in 200 such panels
    models = (with_unseen_yearly_shocks(TYPES, 0.3, seed) for seed in range(10))
    errors = np.mean([x.fit(laws="declared", starts=1).std_errors for x in models], axis=0)
    np.testing.assert_allclose(errors[:3], spread, rtol=0.18)


def test_the_bootstrap_allows_for_shocks_common_to_a_year():
    model = with_unseen_yearly_shocks({"a": -0.3})
    usual, drawn = (model.fit(laws="declared", bootstrap=x) for x in (None, 150))
    np.testing.assert_allclose(drawn.std_errors, usual.std_errors, rtol=0.25)


def test_a_model_of_arrays_finds_the_state_that_plants_share():
    chain, rates = np.array([[0.5, 0.35, 0.15], [0.25, 0.5, 0.25], [0.15, 0.35, 0.5]]), np.arange(3)
    states = {"rate": dynamic.Markov(rates, chain, common=True)}
    economy = fx.DynamicEconomy(
        choices={"export": [0, 1]},
        states=states | {"exported": dynamic.Lagged("export")},
        payoff="export * (a + b * rate - sunk * (1 - exported))",
        parameters={"a": -0.8, "b": 0.5, "sunk": 1.5},
        discount=0.9,
    )
    truth = economy.replace(
        states={**economy.states, "unseen": dynamic.AR1(persistence=0, sd=0.2, common=True)},
        payoff=f"{economy.payoff} + export * unseen",
    )
    arrays = {
        "choice": "export",
        "state": ["rate", "exported"],
        "payoffs": {"a": [0, 1], "b": [0, rates[:, None]], "sunk": [0, [[-1, 0]]]},
        "transitions": [[chain, np.eye(2)[[j, j]]] for j in (0, 1)],
    }
    covered = []
    for seed in range(100):
        result = fx.DiscreteChoice(truth.simulate(400, 15, seed=seed), **arrays).fit(discount=0.9)
        assert result.economy.refusal is None  # its one path is no evidence against its law
        lower, upper = result.conf_int().loc["b"]
        covered.append(lower < 0.5 < upper)
    assert np.mean(covered) > 0.85  # it is 0.7 with no allowance for the years


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted model is far")
def test_intervals_allow_for_yearly_shocks_on_a_very_short_panel():
    models = (with_unseen_yearly_shocks({"a": -0.3}, 0.4, seed, years=3) for seed in range(300))
    intervals = [model.fit(laws="declared", misfit="warn").conf_int().loc["b"] for model in models]
    assert np.mean([lower < 1 < upper for lower, upper in intervals]) > 0.93


def static_logit(seed, plants, *, region_sd=0.0, year_sd=0.0, effects=False, **options):
    """``plants`` has each year's number. The shared state is a rate, or with effects the year."""
    generator, year = np.random.default_rng(seed), np.repeat(range(len(plants)), plants)
    plant, size = np.concatenate([np.arange(n) for n in plants]), len(plants) if effects else 3
    frame = pd.DataFrame({"plant": plant, "year": year, "x": year % size, "region": plant % 30})
    shocks = generator.normal(0, region_sd, 30)[plant % 30] + generator.normal(0, year_sd, 10)[year]
    frame["d"] = (generator.logistic(size=year.size) < shocks) * 1
    terms = np.eye(size)[1:] if effects else [np.arange(size)]
    payoffs = {"a": [0, 1]} | {f"b{k}": [0, each] for k, each in enumerate(terms)}
    chain = np.eye(size)[[*range(1, size), -1]] if effects else np.full((3, 3), 1 / 3)
    arrays = {"choice": "d", "state": "x", "payoffs": payoffs, "transitions": [chain, chain]}
    model = fx.DiscreteChoice(panel_of(frame), **arrays)
    return model.fit(discount=0.9, misfit="warn", **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted model is far")
@pytest.mark.parametrize(
    ("plants", "design"),
    [
        ([600] * 10, {"region_sd": 0.5, "cluster": "region"}),
        ([1000] * 2 + [20] * 8, {"year_sd": 0.3}),
        ([300] * 6, {"effects": True}),
        ([300] * 2, {"effects": True}),
    ],
    ids=["lasting shocks", "unequal periods", "year effects", "two periods' effects"],
)
def test_with_a_shared_state_errors_are_the_spread_of_the_estimates(plants, design):
    fits = [static_logit(seed, plants, **design) for seed in range(100)]
    errors = np.mean([each.std_errors**2 for each in fits], axis=0) ** 0.5
    np.testing.assert_allclose(errors, np.std([each.params for each in fits], axis=0), rtol=0.3)


def test_too_few_periods_to_show_their_common_shocks_give_no_errors():
    model = with_unseen_yearly_shocks({"a": -0.3}, years=2)
    for bootstrap in (None, 2):
        with pytest.raises(fx.EstimationError, match="errors need choices in 3 periods"):
            model.fit(laws="declared", bootstrap=bootstrap)
    assert model.fit(laws="declared", cov_type="hessian").std_errors.notna().all()


def test_plants_that_exit_are_fitted_and_entrants_start_where_the_datas_do():
    omega = dynamic.AR1(persistence=0.8, sd=0.3, initial=(-0.4, 0.2))
    declared = {"choices": {"exit": [0, 1]}, "payoff": "(1 - exit) * (a + b * omega)"}
    declared |= {"parameters": {"a": 0.1, "b": 1}, "discount": 0.9, "ends": "exit"}
    economy = fx.DynamicEconomy(states={"omega": omega}, **declared)
    guess = fx.DynamicEconomy(states={"omega": dynamic.AR1(persistence=0.1, sd=1)}, **declared)
    result = fx.DynamicModel(economy.simulate(1000, 8), guess).fit()
    assert near_the_truth(result, economy)
    np.testing.assert_allclose(result.economy.states["omega"].initial, (-0.4, 0.2), atol=0.02)
    assert result.counterfactual({"a": 0.3}, draws=0).frame["plants_change"].iloc[-1] > 0.1


@pytest.mark.slow
def test_a_state_may_be_a_production_result_whose_error_is_carried(panel):
    generator, frame = np.random.default_rng(0), panel.frame
    capital, wage = generator.normal(size=(2, len(frame))) / 2
    labour = capital / 2 + frame["omega"] + wage
    output = (
        1 + 0.6 * labour + 0.3 * capital + frame["omega"] + generator.normal(0, 0.3, len(frame))
    )
    plants = panel.assign(y=output, l=labour, k=capital, m=frame["omega"] + capital)
    with fx.errors.silenced():
        stage = fx.ProductionFunction(plants, output="y", free="l", state="k", proxy="m").fit(
            method="lp"
        )
    economy = exporters(payoff=exporters().payoff.replace("exp(omega)", "exp(omega - 1)"))
    model = fx.DynamicModel(plants, economy, columns={"omega": stage})
    with fx.errors.silenced():
        result, drawn = model.fit(), model.fit(bootstrap=80)
    assert result.params["omega.persistence"] == pytest.approx(0.8, abs=0.05)
    np.testing.assert_allclose(result.std_errors, drawn.std_errors, rtol=0.3)
    assert "production function" in result.cov_type


def test_a_model_without_the_datas_persistence_gives_no_counterfactual(panel):
    myopic = exporters(
        states={"omega": exporters().states["omega"]},
        payoff="exp(omega) * export * foreign - export * fixed - rd * rd_cost",
        parameters={"foreign": 1, "fixed": 1, "rd_cost": 1},
    )
    with pytest.warns(fx.FirmextWarning, match="export = 1 after"):
        result = fx.DynamicModel(panel, myopic).fit()
    with pytest.raises(fx.EstimationError, match="far from the data"):
        result.counterfactual({"fixed": 0})


def test_a_saved_result_keeps_its_declaration_and_no_code(panel, tmp_path):
    result = fx.DynamicModel(panel, exporters()).fit()
    fx.save(result, tmp_path / "a.fxr")
    ours, theirs = (
        x.counterfactual({"sunk": 1}, draws=3) for x in (result, fx.load(tmp_path / "a.fxr"))
    )
    pd.testing.assert_frame_equal(ours.upper, theirs.upper)

    def payoff(parameters, states, choices):
        return parameters["level"] * choices["active"]

    coded = economies.entry_and_exit(payoff=payoff, parameters={"level": 0.3})
    result = fx.DynamicModel(coded.simulate(300), coded).fit()
    fx.save(result, tmp_path / "b.fxr", plant_data=True)
    loaded = fx.load(tmp_path / "b.fxr")
    assert loaded.summary() == result.summary()
    with pytest.raises(fx.SpecificationError, match="was Python code"):
        loaded.counterfactual({"level": 0})
    assert loaded.economy.replace(payoff=payoff).solve().converged


def test_an_extreme_plant_shows_in_no_table_and_no_bound(panel):
    frame = panel.frame
    frame.loc[frame["plant"] == 1, "omega"] = 2.71828
    result = fx.DynamicModel(panel_of(frame), exporters()).fit()
    assert result.tables()["choices_by_omega"].index.max() < 2
    assert 2.72 < result.economy.states["omega"].bounds[1] == round(result.points["omega"][-1], 9)


@pytest.mark.parametrize(
    ("changes", "column", "error", "message"),
    [
        ({}, ("export", 2), fx.DataError, r"'export' has 2 at row 9 .*\(0, 1\)"),
        ({}, ("exported", "flip"), fx.DataError, "must equal the last period's export"),
        ({"available": "rd <= export"}, None, fx.DataError, "closes to it"),
        ({"shocks": None}, None, fx.SpecificationError, "no likelihood"),
        ({"horizon": 9}, None, fx.FirmextError, "period reads the column"),
        (
            {"payoff": "(fixed + sunk) * export + rd * (rd_cost + foreign * omega)"},
            None,
            fx.EstimationError,
            "do not identify fixed, sunk",
        ),
    ],
)
def test_what_the_model_cannot_fit_is_named(panel, changes, column, error, message):
    frame = panel.frame
    if column:
        frame.loc[9, column[0]] = 1 - frame.loc[9, column[0]] if column[1] == "flip" else column[1]
    with pytest.raises(error, match=message):
        fx.DynamicModel(panel_of(frame), exporters(**changes)).fit()


@pytest.mark.slow
def test_monte_carlo_takes_a_declared_economy():
    study = fx.monte_carlo(economies.entry_and_exit(), replications=8, simulate={"plants": 300})
    assert study.failed == 0
    assert (study.frame["bias"].abs() < 1.5 * study.frame["sd"]).all()


def test_counterfactuals_start_from_the_panel_if_that_is_far_from_the_long_run(panel):
    young = dynamic.AR1(persistence=0.8, sd=0.2, shifters={"rd": 0.05}, initial=(-1, 0.1))
    cohort = exporters(states={**exporters().states, "omega": young})
    early = cohort.simulate(2000, 3, start="initial")
    result = fx.DynamicModel(early, exporters()).fit()
    assert "start from the panel's plants" in result.summary()
    frame = result.counterfactual({"omega.rd": 0.1}, years=60, draws=0).frame
    for name in ("omega", "exported", "export"):
        assert frame.loc[1, f"{name}_benchmark"] == pytest.approx(
            early.frame[name].mean(), abs=0.01
        )
    long_run = result.economy.solve().long_run
    assert frame.loc[60, "omega_benchmark"] == pytest.approx(long_run["omega"], abs=1e-3)
    assert not fx.DynamicModel(panel, exporters()).fit().economy.unsettled


@pytest.mark.slow
def test_types_allow_for_the_selection_of_survivors():
    economy = fx.DynamicEconomy(
        choices={"exit": [0, 1]},
        states={"omega": dynamic.AR1(persistence=0.7, sd=0.5)},
        payoff="(1 - exit) * (a + b * omega)",
        parameters={"b": 1, "a[type=1]": -1, "a[type=2]": 0.4, "type_share[type=2]": 0.6},
        discount=0.9,
        ends="exit",
    )
    assert near_the_truth(fx.DynamicModel(economy.simulate(2000, 8), economy).fit(), economy)


@pytest.mark.parametrize("row", [0, 8])
def test_a_code_for_a_missing_state_is_refused(row):
    frame = exporters().simulate(plants=300, years=6).frame.drop(columns="exported")
    frame.loc[row, "omega"] = -99
    with pytest.raises(fx.DataError, match=rf"omega is -99 at row {row} "):
        fx.DynamicModel(panel_of(frame), exporters()).fit()
