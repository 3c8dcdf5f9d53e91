import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import firmext as fx
from firmext.models.comovement.demo import demo
from firmext.study.cli import main
from tests.models.comovement import designs
from tests.study.sameness import assert_same


def fit(frame, table=None, entity=("country", "industry"), **options):
    panel = fx.Panel(frame, entity=list(entity), time="year")
    return fx.Comovement(panel, growth="g", use_table=table).fit(**{"bootstrap": 0, **options})


def test_order_units_and_currency_do_not_matter(growth, spent):
    frame, table = designs.frame_of(g=growth), designs.use_table(spent)
    expected = fit(frame, table)
    table["value"] *= np.where(table["country"] == "A", 1, 120)
    frame = frame.assign(g=1e-5 * frame["g"] + 1e-5).sample(frac=1, random_state=0)
    result = fit(frame, table.iloc[::-1])
    assert_allclose(result.params, expected.params)
    assert_allclose(
        result.details["variance_shares"], expected.details["variance_shares"], atol=1e-6
    )


@pytest.mark.slow
def test_workers_do_not_change_the_draws(growth, spent):
    model = designs.comovement(growth, spent)
    expected = model.fit(bootstrap=8, seed=3).tables()
    assert_same(model.fit(bootstrap=8, seed=3, n_jobs=2).tables(), expected)
    assert not model.fit(bootstrap=8).tables()["borders"].equals(expected["borders"])


def test_a_table_may_be_a_file_in_the_panels_own_names(growth, spent, tmp_path):
    frame, table = designs.frame_of(g=growth), designs.use_table(spent)
    expected = fit(frame, table)
    for each, name in ((frame, "industry"), (table, "industry"), (table, "input")):
        each[name] = each[name].str[1:].astype(int)
    names = {"country": "nation", "industry": "sector"}
    table.rename(columns=names).drop(columns="year").to_csv(tmp_path / "use.csv", index=False)
    result = fit(frame.rename(columns=names), str(tmp_path / "use.csv"), names.values())
    assert_allclose(result.params, expected.params)


def test_the_wald_test_allows_for_few_years(growth, generator):
    accounts = designs.productivity(designs.accounts(generator, 12, 4))
    for result in (fit(designs.frame_of(g=growth[:12])), accounts.fit(method="multifactor")):
        name = result.names[0]
        expected = 2 * stats.t.sf(abs(result.tstats[name]), 11)
        assert_allclose(result.wald(f"{name} = 0")["p"], expected)


def test_inputs_can_be_merged(growth, spent):
    result = designs.comovement(growth, spent, separate_inputs=["i07"]).fit(bootstrap=0)
    merged = np.column_stack([spent[:, :6], spent[:, 7], spent[:, 6] + spent[:, 8]])
    assert_allclose(result.distances, designs.distances(merged))
    assert_allclose(result.max_frequency, designs.frequency(merged))


@pytest.mark.parametrize("entity", [["industry"], ["country", "industry"]])
@pytest.mark.slow
def test_one_country_has_no_borders(growth, spent, entity):
    frame = designs.frame_of(1, g=growth[:, :6])
    result = fit(frame, designs.use_table(spent[:6], 1), entity, bootstrap=9)
    assert result.names == ("same_country_correlation",)
    assert list(result.details["variance_shares"]) == ["national", "own"]
    assert {"covariance_function", "likelihood_ratio"} < result.tables().keys()
    assert len(result.figures()) == 6


def test_one_industry_in_many_countries(generator):
    spent, growth = generator.uniform(1, 2, (8, 4)), generator.standard_normal((30, 8))
    result = designs.comovement(growth, spent, 8).fit(bootstrap=9)
    assert result.names == ("same_industry_correlation",)
    assert len(result.figures()) == 6


def test_series_of_unequal_length_use_their_common_years(growth, spent):
    frame, table = designs.frame_of(g=growth), designs.use_table(spent)
    short = frame.drop(index=range(5)).assign(g=frame["g"].where(frame.index < len(frame) - 2))
    result = fit(short, table)
    assert_allclose(result.params, fit(frame[frame["year"].between(2005, 2037)], table).params)
    assert "only the 33 years that all have are used: 2005 to 2037" in result.warnings[0]
    assert result.nobs + sum(result.dropped.values()) == len(short)


def test_a_year_can_be_left_out_on_purpose(growth):
    panel = designs.panel_of(designs.frame_of(g=growth))
    result = fx.Comovement(panel.where(panel.frame["year"] != 2009), growth="g").fit(bootstrap=0)
    assert_allclose(result.correlations, np.corrcoef(np.delete(growth, 9, axis=0).T))


def test_an_industry_that_one_country_lacks_is_named(growth, spent):
    frame = designs.frame_of(g=growth).query("country == 'A' or industry != 'i02'")
    result = fit(frame, designs.use_table(spent), bootstrap=9)
    assert result.warnings[0].startswith("B lacks the industries i02")
    assert result.tables()["correlations"].loc["same_industry", "pairs"] == 5
    assert "industry[i02]" not in result.tables()["variances"].index


def test_too_few_distances_leave_the_rest_of_the_analysis(growth, spent):
    result = designs.comovement(growth[:, :4], spent[:4]).fit(bootstrap=9)
    assert any("There is no covariance function" in text for text in result.warnings)
    assert len(result.names) == 3
    assert len(result.figures()) == 5


def test_periods_can_be_analysed_apart(growth, spent):
    frame, table = designs.frame_of(g=growth), designs.use_table(spent)
    groups = fit(frame.assign(late=frame["year"] >= 2020), table, by="late")
    assert_allclose(groups[True].params, fit(frame[frame["year"] >= 2020], table).params)


def test_a_result_is_matched_by_keys_even_after_saving(generator, tmp_path):
    frame = designs.accounts(generator, 30, 4, 2)
    fx.save(designs.productivity(frame).fit(), tmp_path / "growth.fxr")
    growth = fx.load(tmp_path / "growth.fxr")
    part = frame.assign(g=growth.growth).query("industry != 'i00'").iloc[::-1]
    result = fx.Comovement(designs.panel_of(part), growth=growth).fit(bootstrap=0)
    assert_allclose(result.params, fit(part).params)
    assert list(result.tables()["measures"].index) == ["estimated", "multifactor"]


@pytest.mark.slow
def test_labels_stay_text_in_figures(growth, spent, tmp_path):
    odd = {"A": "_$\\bad{$", "B": "<b>B</b>"}
    frame, table = designs.frame_of(g=growth), designs.use_table(spent)
    result = fit(frame.replace(odd), table.replace(odd), bootstrap=9)
    for figure in result.figures().values():
        assert any(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
    fx.report(result, tmp_path / "report.html")
    assert "<b>B" not in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_demo_finds_what_it_planted_with_instruments_by_country(tmp_path):
    files, study = demo()
    for name, table in files.items():
        table.to_csv(tmp_path / name, index=False)
    listed = '["oil_shock", "L1.oil_shock", "defence_shock", "money_shock"]'
    study = study.replace(listed, f"{{North = {listed}, South = {listed}}}").replace("1000", "20")
    more = 'compare_with = {"A label" = "hours"}\nseparate_inputs = ["labour"]\ntable_year = 1990'
    study = study.replace("[columns]\n", f"[columns]\n{more}\n")
    (tmp_path / "study.toml").write_text(study)
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 0
    result = fx.load(tmp_path / "result.fxr")
    assert (abs(result.params + 0.15) < 3 * result.std_errors).filter(like="border").sum() == 2
    slopes = result.productivity_result
    assert (abs(slopes.params - [0.9, 0.3, 1.1, 0.5] * 2) < 3 * slopes.std_errors).all()


def test_a_checkpoint_resumes_to_the_same_result(growth, spent, tmp_path):
    model = designs.comovement(growth, spent)
    expected = model.fit(bootstrap=6).tables()
    for _ in range(2):
        assert_same(model.fit(bootstrap=6, checkpoint=tmp_path).tables(), expected)
        assert any(tmp_path.iterdir())
