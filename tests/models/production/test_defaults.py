"""What ``fit()`` does unasked: the method, survival, gross output, codes and disclosure."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import firmext as fx
from firmext.disclosure import disclose
from firmext.models.production.demo import simulate
from firmext.models.production.fit import year_gap
from tests.models.production.designs import (
    acf_design,
    acf_model,
    gross_model,
    gross_producers,
    hidden_prices,
    model,
    panel_of,
    producers,
    quietly,
    shaken,
)

GROSS = [0.66, 0.22, 0.12]
LABOUR_FREE = {"share": None, "free": ["materials", "labour"], "state": "capital"}


def test_acf_replaces_lp_where_the_data_reject_its_timing():
    plants = acf_model(acf_design(1000, 0))
    result = plants.fit()
    assert_array_equal(result.params, plants.fit(method="acf").params)
    assert_allclose(result.params, [0.6, 0.4], atol=0.04)
    assert result.specification["fit"]["method"] == "acf"
    assert "the estimates are by ACF" in result.summary()
    with pytest.warns(fx.FirmextWarning, match="reject this method's timing"):
        assert abs(plants.fit(method="lp").params["labour"]) < 0.05


@pytest.mark.slow
def test_the_timing_test_has_its_size_even_with_shocks_common_to_a_year():
    frames = (shaken(simulate(200, 6, seed=seed), seed, years=0.05) for seed in range(60))
    fits = [quietly(model(f, demand="log(industry_sales)").fit, method="lp") for f in frames]
    p = np.array([each.timing_test["p"] for each in fits if each.converged])
    assert np.mean(p < 0.05) < 0.15
    assert 0.35 < p.mean() < 0.65


def test_the_survival_step_needs_enough_exits():
    frame = producers(0, plants=300)
    for count, corrected in ((0, False), (4, False), (15, True)):
        result = acf_model(frame[(frame["plant"] >= count) | (frame["year"] < 3)]).fit()
        assert ("survival probit" in result.convergence) == corrected
        assert ("Too few plants exit" in result.summary()) == (count == 4)
        assert result.converged


@pytest.mark.parametrize("degree", [0, 1, None])
def test_a_share_gives_gross_output_where_lp_has_nothing_to_go_on(degree):
    result = gross_model(gross_producers(0)).fit(degree=degree)
    assert "Gandhi" in result.title
    assert_allclose(result.params, GROSS, atol=0.025)
    assert result.law_of_motion["estimate"].tolist() == pytest.approx([0.8, 0.1], abs=0.02)
    assert_allclose(result.plant_elasticities.mean(), result.params)
    assert "Returns to scale" in result.summary()


def test_gnr_recovers_each_plant_s_elasticities_of_a_translog():
    frame = gross_producers(0, plants=4000)
    labour, capital, materials = (frame[name] for name in ("labour", "capital", "materials"))
    shock = np.log(0.66) + 0.02 - frame["share"]
    frame["output"] += 0.05 * materials * capital - 0.03 * labour**2
    frame["share"] = np.log(0.66 + 0.05 * capital) + 0.02 - shock
    found = gross_model(frame).fit().plant_elasticities
    expected = [0.66 + 0.05 * capital, 0.22 - 0.06 * labour, 0.12 + 0.05 * materials]
    assert (np.sqrt(((found - np.transpose(expected)) ** 2).mean()) < 0.015).all()


def test_gnr_s_year_effects_absorb_any_yearly_shift():
    frame = gross_producers(0, plants=300)
    before = gross_model(frame).fit(time_effects=True)
    frame["output"] += 0.3 * (frame["year"] == 4)
    change = gross_model(frame).fit(time_effects=True).params - before.params
    assert_allclose(change, 0.3 * (change.index == "year=4"), atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lp"},
        {"method": "lp", "second_stage": "nls"},
        {"method": "acf"},
        {"translog": True},
    ],
)
def test_gross_output_at_one_price_is_refused(options):
    with pytest.raises(fx.EstimationError, match=r"Nothing .*identifies.*share="):
        gross_model(gross_producers(0), **LABOUR_FREE).fit(**options)


def test_a_held_elasticity_of_materials_identifies_the_rest():
    result = gross_model(gross_producers(0), share=None).fit(fixed={"materials": 0.66})
    assert_allclose(result.params, GROSS, atol=0.025)


def test_a_comparison_takes_the_methods_that_suit_the_columns():
    compared = quietly(gross_model(gross_producers(0, plants=300)).compare_methods)
    assert (list(compared), list(compared.failed)) == (["ols", "gnr"], ["lp", "acf"])


def test_gross_output_at_one_price_is_refused_with_another_proxy_too():
    frame = gross_producers(0)
    frame["energy"] = frame["materials"] ** 3 + np.sin(frame["plant"])
    with pytest.raises(fx.EstimationError, match="'materials' an elasticity of about one"):
        gross_model(frame, proxy="energy", **LABOUR_FREE).fit(method="lp")


@pytest.mark.parametrize("translog", [False, True])
def test_a_price_that_varies_identifies_gross_output(translog):
    plants = gross_model(gross_producers(0, price_sd=0.2), share=None, price="price")
    table = plants.fit(method="acf", translog=translog).tables()["elasticities"]
    assert_allclose(table["estimate"], [*GROSS, 1], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("common", [False, True])
def test_so_does_one_that_the_data_do_not_hold(common):
    plants = gross_model(hidden_prices(0, common=common), **LABOUR_FREE)
    result = quietly(plants.fit, method="acf")
    assert_allclose(result.params, GROSS, atol=0.04)
    assert "that the data do not hold" in result.notes[0]


@pytest.mark.parametrize("method", ["op", "lp", "acf", "wooldridge"])
def test_every_law_of_motion_takes_shifters(method):
    frame = producers(0, plants=3000, learning=0.1)
    columns = {"free": (), "state": ["labour", "capital"]} if method == "acf" else {}
    if columns:  # ACF needs labour that last year's predicts
        frame = gross_producers(0, plants=3000, learning=0.1)
        frame["output"] = (frame["output"] - 0.66 * frame["materials"]) * 1.0
    result = acf_model(frame, shifters="exporter", **columns).fit(method=method)
    law, persistence = result.law_of_motion, 0.8 if columns else 0.7
    truth = {"persistence": persistence, "exporter": 0.1}
    truth["long-run effect of exporter"] = 0.1 / (1 - persistence)
    for name, value in truth.items():
        assert abs(law["estimate"][name] - value) < 3.5 * law["std_error"][name] < value / 2
    assert result.std_errors["exporter"] == pytest.approx(law["std_error"]["exporter"])
    assert "Long-run effect of exporter" in result.summary()


@pytest.mark.parametrize("method", ["ols", "lp", "acf", "wooldridge"])
def test_codes_get_dummies(plants, method):
    plants["code"] = plants["plant"] % 3 * 5 + 311
    plants["text"] = "c" + plants["code"].astype(str)
    dummies = pd.get_dummies(plants["text"], dtype=float)
    expected = quietly(model(plants.join(dummies), controls=["c316", "c321"]).fit, method=method)
    for control, name in (("factor(code)", "code[321]"), ("text", "text[c321]")):
        result = quietly(model(plants, controls=control).fit, method=method)
        assert result.names[-1] == name
        assert_allclose(result.params, expected.params)


@pytest.mark.parametrize("bootstrap", [None, 40])
@pytest.mark.parametrize("control", ["lone", "subsidy", "all_but_one", "town"])
def test_a_control_that_one_plant_has_is_withheld(plants, control, bootstrap, tmp_path):
    lone = plants["plant"] == plants["plant"][0]
    plants["lone"], plants["subsidy"], plants["all_but_one"] = lone, lone * plants["workers"], ~lone
    plants["town"] = np.where(
        lone, "Aaron's island", np.where(plants["plant"] % 2, "north", "south")
    )
    result = model(
        plants, controls=control, impute=["c1", "log(value_added)", "log(workers)", "lone"]
    )
    result = quietly(result.fit, method="lp2", bootstrap=bootstrap)
    assert result.tables()["estimates"].iloc[-1].isna().all()
    assert np.isnan(result.tables()["imputation"].loc["lone", "coefficient"])
    assert np.isfinite(result.std_errors[:-1]).all()
    assert result.failed_draws == 0
    assert "Aaron" not in result.summary()
    assert np.isinf(disclose(result, 1).std_errors.iloc[-1])

    secret = disclose(result, 1).params.iloc[-1]
    fx.save(result, tmp_path / "result.fxr")
    loaded = disclose(fx.load(tmp_path / "result.fxr"), 1)
    assert f"{secret:.6f}"[:-1] not in json.dumps([t.to_csv() for t in loaded.tables().values()])


def test_a_year_of_one_plant_is_neither_shown_nor_the_base(plants):
    first = plants.iloc[:1].assign(year=2000)
    result = model(pd.concat([first, plants], ignore_index=True)).fit(
        method="ols", time_effects=True
    )
    assert list(result.params.index[result.params.isna()]) == ["year=2000"]
    assert result.decomposition.olley_pakes.loc[2000].isna().all()
    assert list(result.time_path.isna()) == [True] + [False] * 8


def test_no_message_quotes_a_plant_s_value(plants):
    plants["large"] = 50 + plants["c1"]
    plants.loc[0, "large"] = 77.123
    assert "77" not in " ".join(quietly(model(plants, free="large").fit, method="ols").warnings)


def test_a_proxy_in_the_wrong_prices_gives_no_estimate_unasked():
    frame = producers(0, plants=2000)
    frame["materials"] -= 0.1 * frame["year"]
    with pytest.raises(fx.EstimationError, match=r"but 0.[56]\d when plants are compared only"):
        acf_model(frame).fit()
    assert quietly(acf_model(frame).fit, method="lp").params["labour"] > 0.85


def test_a_smaller_gap_within_years_is_noted_until_the_model_has_its_cause():
    frame = simulate(300, 8)
    assert "but 0.55 when plants are compared only within years" in model(frame).fit().notes[0]
    assert not model(frame, demand="log(industry_sales)").fit()._fit.year_gap


@pytest.mark.parametrize("industry", [313, 342])
def test_another_root_of_acf_is_no_gap_within_years(real_data, industry):
    frame = pd.read_csv(real_data("colombia_nine_industries.csv")).query(f"industry == {industry}")
    panel = panel_of(frame).assign(added="exp(log_output) - exp(log_intermediates)")
    inputs = {"free": "log_labour", "state": "log_capital", "proxy": "log_intermediates"}
    result = quietly(fx.ProductionFunction(panel, output="log(added)", **inputs).fit, method="acf")
    assert year_gap(result._fit) is None


def test_a_demand_term_of_few_plants_does_not_leave_as_a_markup_or_a_warning(plants, tmp_path):
    def fitted(count):
        own = plants["plant"].isin(plants["plant"].value_counts().index[:count])
        frame = plants.assign(orders=own * np.log(plants["industry_sales"]))
        return quietly(model(frame, demand="orders").fit, method="lp")

    with pytest.raises(fx.DataError, match="variation in 'orders' comes from one or two plants"):
        fitted(2)
    fx.save(result := fitted(5), tmp_path / "result.fxr", min_plants=5)
    with pytest.raises(fx.SpecificationError, match="rest on fewer than 6 plants"):
        fx.save(result, tmp_path / "result.fxr", min_plants=6)
