import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import firmext as fx
from firmext.errors import code_of
from firmext.models.trade.costs.parameters import MONEY
from tests.models.trade.costs.samples import COLUMNS, SINGLE, USUAL, fitted, model, simulated
from tests.models.trade.plants import chile

pytestmark = pytest.mark.slow
lenient = pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
AUTARKY = ("autarky", "equilibrium")
ONE = {"types": 1, "discount": 0.85, "typical_sales": 1000}


def welfare(economy):
    return economy.counterfactual(experiment="autarky").frame.loc[AUTARKY, "welfare"]


def noisy(frame, sd):
    noise = np.random.default_rng(0).lognormal(0, sd, len(frame))
    return frame.assign(**{name: frame[name] * noise for name in COLUMNS})


def test_the_parameters_and_welfare_are_recovered():
    result = fitted()
    assert result.converged
    assert not result.warnings
    assert result.economy.params.equals(result.params)
    ends = result.conf_int(0.999)
    assert USUAL.params.between(ends["lower"], ends["upper"]).all()
    assert result.import_gain == pytest.approx(USUAL.import_gain)
    assert result.tables()["types"]["bic"].idxmin() == 2
    outcome = result.counterfactual(experiment="autarky", draws=40, n_jobs=1)
    truth = USUAL.counterfactual(experiment="autarky").frame.loc[AUTARKY, "welfare"]
    assert outcome.lower.loc[AUTARKY, "welfare"] < truth < outcome.upper.loc[AUTARKY, "welfare"]
    assert "assumes that importing adds 0.3" in " ".join(outcome.summary().split())


def test_what_plants_pay_has_the_error_that_draws_give_it():
    result, generator = fitted(), np.random.default_rng(0)
    economies = [result._drawn_economy(generator) for _ in range(150)]
    drawn = [each._industry(each._grid(each)).costs_paid() for each in economies]
    table = result.tables()["derived"].drop("entry_cost")
    assert_allclose(table["std_error"] / table["estimate"], np.log(pd.DataFrame(drawn)).std(), 0.2)


def test_plants_of_the_exporting_type_are_recognised():
    frame, probabilities = simulated().frame, fitted().type_probabilities
    assert_allclose(probabilities.sum(axis=1), 1)
    always = frame.groupby("plant")["exports"].agg(lambda x: (x > 0).sum() == 7)
    never = frame.groupby("plant")["exports"].agg(lambda x: (x == 0).sum() == 7)
    assert probabilities.loc[never, 2].mean() < 0.2 < 0.7 < probabilities.loc[always, 2].mean()


def test_a_trait_that_tells_types_apart_gets_an_effect_and_noise_gets_none():
    parts = []
    for kind, plants in enumerate([1100, 400]):
        own = {
            n: getattr(USUAL, n)[kind]
            for n in {name.split("[")[0] for name in USUAL.params.index if "[" in name}
            - {"type_share"}
        }
        frame = USUAL.replace(**own, type_shares=(1,)).simulate(plants=plants, seed=kind).frame
        noise = np.random.default_rng(kind).normal(size=(2, plants + 1))[:, frame["plant"]]
        parts.append(
            frame.assign(plant=frame["plant"] + 5000 * kind, port=kind + noise[0], noise=noise[1])
        )
    result = model(pd.concat(parts, ignore_index=True), traits=["port", "noise"]).fit(starts=1)
    for trait, truth in {"port": 1, "noise": 0}.items():
        name = f"type_share[type=2, {trait}]"
        assert abs(result.params[name] - truth) < 3 * result.std_errors[name] < 0.5
    assert result.counterfactual(experiment="autarky", draws=2).failed == 0


def test_the_money_unit_does_not_matter():
    frame = simulated(1500, SINGLE).frame
    result = model(frame).fit(types=1)
    frame[["revenue", "exports", "imports", "materials"]] *= 1e7
    found = model(frame).fit(types=1).params
    found[list(MONEY)] /= 1e7
    assert ((found - result.params).abs() < 0.01 * result.std_errors).all()


def test_a_finer_grid_moves_no_estimate_by_a_tenth_of_its_error():
    result = fitted()
    finer = model(simulated()).fit(
        typical_sales=1, nodes=2 * result.nodes, starts=1, start=result.params
    )
    assert ((finer.params - result.params).abs() < 0.1 * result.std_errors).all()


@lenient
def test_restrictions_are_tested_by_likelihood_ratio():
    plants = model(simulated(1500, SINGLE))
    free = plants.fit(**ONE)
    assert free.likelihood_ratio(plants.fit(**ONE, fixed={"drift": -0.1}))["p"] > 0.01
    assert free.likelihood_ratio(plants.fit(**ONE, fixed={"export_start_factor": 1}))["p"] < 1e-9
    held = model(simulated()).fit(fixed=fitted().params, typical_sales=1)
    assert held.loglik == pytest.approx(fitted().loglik)


@lenient
def test_types_may_differ_in_any_parameter():
    economy = SINGLE.replace(fixed_cost=(100, 3000), type_shares=(0.5, 0.5))
    result = economy._refit(simulated(2000, economy), {}, starts=2)
    assert result.economy.params.index.equals(economy.params.index)
    assert result.params["fixed_cost[type=1]"] < result.params["fixed_cost[type=2]"]


def test_the_bootstrap_agrees_with_the_sandwich_for_any_workers():
    plants = model(simulated(800))
    free = ["drift", "export_start_factor", "type_share[type=2]"]
    options = {"fixed": USUAL.params.drop(free), "typical_sales": 1, "starts": 1}
    drawn = plants.fit(bootstrap=40, n_jobs=1, **options)
    assert_allclose(drawn.std_errors, plants.fit(**options).std_errors, rtol=0.35)
    assert np.array_equal(plants.fit(bootstrap=2, n_jobs=2, **options).draws, drawn.draws[:2])


def test_a_weight_counts_as_copies():
    frame = simulated(1000, SINGLE).frame
    frame = frame.assign(weight=1 + frame["plant"] % 2, firm=frame["plant"])
    frame["imports"] *= frame["weight"]
    copies = pd.concat(
        [frame, frame[frame["weight"] == 2].eval("plant = -plant")], ignore_index=True
    )
    options = ONE | {"span": (-6, 7)}
    weighted = model(frame).fit(weights="weight", **options)
    copied = model(copies).fit(cluster="firm", **options)
    assert weighted.import_gain == pytest.approx(copied.import_gain)
    assert ((weighted.params - copied.params).abs() < 0.01 * weighted.std_errors).all()
    assert_allclose(weighted.std_errors, copied.std_errors, rtol=0.01)


@lenient
def test_plants_that_no_such_model_makes_get_no_counterfactual():
    """Here plants export every other year, which would take a negative cost of starting."""
    frame = simulated(1500, SINGLE).frame
    share = np.random.default_rng(0).beta(2, 8, len(frame))
    frame["exports"] = (frame["plant"] + frame["year"]) % 2 * share * frame["revenue"]
    result = model(frame).fit(**ONE)
    assert "misfit" in map(code_of, result.warnings)
    with pytest.raises(fx.EstimationError, match="far from the data"):
        result.counterfactual()


@lenient
def test_a_monte_carlo_keeps_the_ceiling_that_its_welfare_rests_on():
    economy = SINGLE.replace(drift=-0.03, discount=0.96, span=(-6, 3), nodes=None)
    result = economy._refit(economy.simulate(plants=20_000), {}, misfit="warn")
    assert welfare(result.economy) == pytest.approx(welfare(economy), rel=0.06)


def test_the_grid_shows_no_plants_sales():
    frame = simulated(1500, SINGLE).frame
    spans = set()
    for factor in (1.0, 1.001):
        frame.loc[frame["revenue"].idxmax(), "revenue"] *= factor
        spans.add(model(frame).fit(**ONE).economy.span)
    assert len(spans) == 1


@pytest.mark.parametrize(
    ("sector", "loglik", "autarky", "acr"),
    [
        (311, -8422.17, -0.383, -0.283),
        (321, -2876.52, -0.177, -0.299),
        (331, -3406.46, -0.192, -0.349),
        (356, -2323.58, -0.257, -0.318),
    ],
)
def test_chilean_sectors(real_data, sector, loglik, autarky, acr):
    """The figures are those of a separate implementation, by automatic differentiation."""
    result = model(chile(real_data, sector)).fit()
    assert result.converged
    assert not result.at_bound
    assert loglik <= result.loglik < loglik + 4
    row = result.economy.counterfactual(experiment="autarky").frame.loc[AUTARKY]
    assert_allclose(row[["welfare", "acr"]], [autarky, acr], atol=0.004)
    gaps = result.tables()["fit_check"].eval("abs(data - model)")
    assert gaps.drop("autocorrelation of revenue growth").max() < 0.075  # which no parameter fits
    assert result.passing_share == pytest.approx(0.32 * (sector == 311), abs=0.01)
    if result.passing_share:
        plain = model(chile(real_data, sector)).fit(passing_share=0)
        assert loglik <= plain.loglik < loglik + 0.5
        assert welfare(plain.economy) == pytest.approx(autarky, abs=0.001)


@lenient
def test_a_small_sector_says_so_and_an_economy_at_its_ceiling_gives_no_welfare(real_data):
    result = model(chile(real_data, 341)).fit(starts=2)
    assert "The sample is too small" in result.warnings[0]
    with pytest.raises(fx.EstimationError, match="near the ceiling"):
        result.counterfactual()


@pytest.mark.parametrize(
    ("change", "columns", "options", "error", "message"),
    [
        (
            "materials = materials",
            {"materials": None},
            {},
            fx.EstimationError,
            "Give the model materials=",
        ),
        ("imports = 1000 * imports", {}, {}, fx.EstimationError, "imports exceeds materials"),
        ("materials = materials * (plant < 3)", {}, {}, fx.EstimationError, "one or two plants"),
        ("imports = 1 * (imports > 0)", {}, {}, fx.EstimationError, "holds only 0 and 1"),
        ("materials = 1000 * materials", {}, {}, fx.DataError, "500 times revenue"),
        ("exports = exports / 1000", {}, {}, fx.DataError, "In 1990, exports is under 0.5% of"),
        ("exports = exports / 1000 ** (year > 1993)", {}, {}, fx.DataError, "In 1994, exports"),
        ("imports = imports / 1000", {}, {}, fx.DataError, "imports is under 0.5% of materials"),
        ("materials = materials / 1000", {}, {}, fx.DataError, "materials is under 0.5% of"),
        ("exports = 0", {}, {}, fx.EstimationError, "No plant exports"),
        (
            "age = 1 / (plant - 5)",
            {"traits": ["log(age)"]},
            {},
            fx.DataError,
            "trait log.age. is missing",
        ),
        ("age = 1", {"materials": "log(materials)"}, {}, fx.SpecificationError, "is a level"),
        ("age = 1", {}, {"typical_sales": 1e30}, fx.DataError, "Check its money unit"),
        ("age = 1", {}, {"passing_share": 1}, fx.SpecificationError, "from 0 to 0.9"),
        ("age = 1", {}, {"varying": ["ratio"]}, fx.SpecificationError, "not known"),
        ("age = 1", {}, {"fixed": {"tail_scale": 0.5}}, fx.SpecificationError, "1 or more"),
        (
            "age = 1",
            {},
            {"fixed": {"fixed_cost[type=1]": -1}},
            fx.SpecificationError,
            "strictly between",
        ),
    ],
)
def test_what_cannot_be_fitted(change, columns, options, error, message):
    with pytest.raises(error, match=message):
        model(simulated(300).frame.eval(change), **columns).fit(**options)


def test_a_given_gain_needs_no_materials_and_gives_no_acr_figure():
    result = model(simulated(1500, SINGLE), materials=None).fit(import_gain=0.15, **ONE)
    outcome = result.counterfactual(experiment="autarky", draws=4)
    assert outcome.identified
    assert outcome.frame["acr"].isna().all()


@lenient
def test_a_giant_importer_is_left_out_of_the_gain_from_importing():
    frame = simulated(1500, SINGLE).frame
    frame.loc[frame["imports"].idxmax(), ["imports", "materials"]] = 9e12, 1e13
    economy = model(frame).fit(**ONE).economy
    assert economy.import_gain == pytest.approx(SINGLE.import_gain)
    assert np.isnan(economy.data_shares[1:]).all()


def test_a_cohort_without_entrants_is_refused():
    frame = simulated(300).frame
    with pytest.raises(fx.EstimationError, match=r"No plant enters.*trend, entrant_sales"):
        model(frame[frame.groupby("plant")["year"].transform("min") == 1990]).fit()


@lenient
def test_exports_that_are_only_flags_give_no_counterfactual():
    result = model(simulated(1500, SINGLE).frame.eval("exports = 1 * (exports > 0)")).fit(**ONE)
    with pytest.raises(fx.EstimationError, match="needs the value of exports"):
        result.counterfactual()


def test_a_slip_of_units_in_one_row_is_dropped_and_moves_nothing():
    frame = simulated(1500, SINGLE).frame
    clean = model(frame).fit(**ONE)
    frame.loc[
        frame.index[frame["year"].diff(-2).eq(-2) & frame["year"].eq(1992)][0], "revenue"
    ] *= 1e3
    result = model(frame).fit(**ONE)
    assert result.dropped["revenue is 200 times above or below the plant's next and last"] == 1
    assert ((result.params - clean.params).abs() < 0.2 * clean.std_errors).all()


@pytest.mark.parametrize("sd", [0.1, 0.2])
def test_passing_noise_in_sales_does_not_raise_the_gains_from_trade(sd):
    clean, frame = model(simulated(10_000)).fit(starts=1), noisy(simulated(10_000).frame, sd)
    growth = np.log(frame["revenue"]).groupby(frame["plant"]).diff()
    result, plain = (model(frame).fit(starts=1, passing_share=x) for x in (None, 0))
    assert clean.passing_share == 0
    assert result.passing_share == pytest.approx(2 * sd**2 / growth.var(), abs=0.05)
    assert welfare(result.economy) == pytest.approx(welfare(clean.economy), rel=0.05)
    assert welfare(plain.economy) < 1.05 * welfare(clean.economy)
    row = result.tables()["fit_check"].loc["autocorrelation of revenue growth"]
    assert row["data"] == pytest.approx(growth.corr(growth.groupby(frame["plant"]).shift()))


def test_errors_carry_that_of_the_passing_share_as_the_bootstrap_does():
    plants = model(noisy(simulated(1500, SINGLE).frame, 0.3))
    options = ONE | {"fixed": SINGLE.params.drop(["productivity_sd", "drift"])}
    result = plants.fit(**options)
    drawn = plants.fit(bootstrap=60, n_jobs=1, **options)
    given = plants.fit(passing_share=result.passing_share, **options)
    assert_allclose(result.std_errors, drawn.std_errors, rtol=0.25)
    assert result.std_errors["productivity_sd"] > 2 * given.std_errors["productivity_sd"]


def test_a_likelihood_ratio_is_refused_where_it_lacks_the_passing_shares_error():
    plants = model(noisy(simulated(1500, SINGLE).frame, 0.3))

    def ratio(name, **options):
        free = plants.fit(**ONE, **options)
        held = plants.fit(fixed={name: free.params[name]}, **ONE, **options)
        return free.likelihood_ratio(held)["statistic"]

    assert ratio("drift") < 0.1
    assert ratio("productivity_sd", passing_share=0.5) < 0.1
    with pytest.raises(fx.SpecificationError, match="share of passing noise"):
        ratio("productivity_sd")


def test_jumps_in_sales_from_exporting_are_not_noise():
    economy = SINGLE.replace(export_ratio=2, export_start_factor=1, export_fixed_cost=5000)
    result = model(simulated(1500, economy)).fit(**ONE, fixed={"export_start_factor": 1})
    assert result.tables()["fit_check"].loc["autocorrelation of revenue growth", "data"] < -0.15
    assert result.passing_share == 0


@pytest.mark.parametrize("change", ["exports = 1000 * exports", "revenue = revenue - exports"])
def test_exports_that_are_often_above_revenue_are_refused(change):
    frame = simulated(300, SINGLE.replace(export_ratio=1)).frame.eval(change)
    with pytest.raises(fx.DataError, match=r"above revenue in \d+% of the rows with exports"):
        model(frame)
