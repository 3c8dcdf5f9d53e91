import numpy as np
import pandas as pd
import pytest

import firmext as fx
from tests.models.comovement import designs


@pytest.fixture
def frame(generator):
    return designs.accounts(generator, 20, 4).assign(level=2.0, other=1.0)


def changed(frame, row, **values):
    frame = frame.copy()
    frame.loc[row, list(values)] = list(values.values())
    return frame


@pytest.mark.parametrize(
    ("roles", "options", "message"),
    [
        ({"inputs": ["x"]}, {}, "must map each input's log volume to its cost"),
        ({"inputs": {"x": "cost", "u": "cost"}}, {}, "one cost to two volumes"),
        ({"inputs": None}, {}, "needs inputs=, hours= or both"),
        ({"instruments": ["z0", "z0"]}, {}, "lists 'z0' twice"),
        ({"instruments": {"B": ["z0"]}}, {}, "no list for the country 'A'"),
        ({"instruments": {"A": []}}, {}, "system of A: It has no instruments"),
        ({"instruments": None}, {"method": "2sls"}, "needs instruments="),
        ({"instruments": ["z0", "cost"]}, {}, "An instrument is constant"),
        ({"instruments": [f"L{k}.z0" for k in range(1, 11)]}, {}, "10 instruments need 13 years"),
        ({"utilisation": "x"}, {}, "slopes are not identified"),
        ({"group": "year"}, {}, r"'year' must have one value .* row 1 "),
        ({"output": "z9"}, {}, "no column 'z9'"),
        ({}, {"method": "labour"}, "needs hours="),
        ({}, {"method": "gmm"}, "method='gmm' is not known"),
        ({}, {"cov_type": "robust"}, "cov_type='robust' is not known"),
        ({}, {"form": "value_added"}, "go together"),
        ({}, {"form": "value_added", "intermediates": ["y"]}, "intermediates names 'y'"),
        ({}, {"rescale": True}, "needs form='value_added'"),
        ({}, {"method": "multifactor", "form": "hours"}, "estimates no slopes"),
        ({}, {"fixed": {"returns_to_scale": 1}}, r"Did you mean 'returns_to_scale\[A"),
        (
            {"hours": "u"},
            {"form": "value_added", "intermediates": "x", "rescale": True},
            "share of value added, which is not positive for industry i00 of A in 2001",
        ),
    ],
)
def test_productivity_refuses_bad_arguments(frame, roles, options, message):
    with pytest.raises(fx.FirmextError, match=message):
        designs.productivity(frame, **roles).fit(**options)


def test_productivity_refuses_bad_rows(frame):
    cases = {
        r"level is not positive at row 3 \(.*year 2003": changed(frame, 3, level=0),
        "change in y has a gap: industry i01 of A lacks it in 2004": frame.drop(index=25),
        "cost cost has a gap": changed(frame, 5, cost=np.nan),
        "instrument z1 has a gap": changed(frame, 5, z1=np.nan),
        "positive total cost.*i00 of A in 2002": changed(frame, 2, cost=0),
        "missing in every year for industry i00": changed(frame, slice(0, 20), x=np.nan),
        "4 or more common years, but have 2: industry i00 of A starts in 2019": frame.iloc[18:],
        "residuals are collinear": pd.concat([frame, frame[:21].assign(industry="copy")]),
    }
    for message, bad in cases.items():
        with pytest.raises(fx.FirmextError, match=message):
            designs.productivity(bad, hours="log(level)").fit()
    panel = fx.Panel(frame, entity=["country", "industry", "group"], time="year")
    with pytest.raises(fx.SpecificationError, match=r"must be \[country, industry\]"):
        fx.IndustryProductivity(panel, output="y", hours="x")


def test_a_labelled_non_response_is_missing_like_an_empty_cell(frame, tmp_path):
    labels = {"y": {-99: "Refused"}}
    frame = frame.astype({"group": float})  # on Windows, old pandas cannot write its int32
    changed(frame, 0, y=-99).to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    panel = fx.read_panel(tmp_path / "a.dta", entity=["country", "industry"], time="year")
    labelled, empty = (
        fx.IndustryProductivity(each, output="y", inputs={"x": "cost"}).fit(method="ols")
        for each in (panel, designs.panel_of(changed(frame, 0, y=np.nan)))
    )
    np.testing.assert_allclose(labelled.params, empty.params)


def test_productivity_warns_of_odd_columns(frame):
    model = designs.productivity(changed(frame, 2, other=-0.1), inputs={"x": "cost", "u": "other"})
    with pytest.warns(fx.FirmextWarning, match="other is negative for industry i00 of A in 2002"):
        model.fit(method="multifactor")
    model = designs.productivity(frame.assign(y=50 * np.exp(frame["y"])))
    assert "write 'log(y)'" in model.fit().warnings[0]
    once = designs.productivity(frame.assign(z0=frame["year"] == 2005)).fit()
    assert any("rest on a single year" in text for text in once.warnings)
    assert once.cov_type.startswith("classical")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parts": ["nation"]}, "Did you mean 'national'"),
        ({"parts": ["input"]}, "needs cost shares"),
        ({"splines": 2}, "3 or more"),
        ({"splines": 50}, "past the limit of 20"),
        ({"fixed": {"common": -1}}, "cannot be negative"),
        ({"start": {"comon": 1}}, "Did you mean 'common'"),
        ({"parts": [], "fixed": {"own[A, i00]": 0}}, "leave the covariance singular"),
        ({"variants": "pairs"}, "not known"),
    ],
)
def test_comovement_refuses_bad_options(growth, spent, options, message):
    with pytest.raises(fx.FirmextError, match=message):
        designs.comovement(growth, spent).fit(**options)


def test_comovement_refuses_bad_series(growth, generator):
    frame = designs.frame_of(g=growth, h=growth)
    elsewhere = designs.productivity(designs.accounts(generator, 20, 2).assign(country="Z")).fit()
    wide = designs.frame_of(1, g=np.zeros((1, 2001)))
    cases = [
        ("has a gap: industry i00 of A lacks it in 2007", frame.drop(index=7), {}),
        ("g is infinite at row 7", changed(frame, 7, g=np.inf), {}),
        ("same in every year for industry i00", changed(frame, slice(0, 39), g=0.1), {}),
        ("two series or more", frame[:40], {}),
        ("2,001 series make .* GiB", wide, {}),
        ("got Series", frame, {"growth": frame["g"]}),
        ("No country, industry and year", frame, {"growth": elsewhere}),
        ("must map labels", frame, {"compare_with": ["h"]}),
        ("repeats the label", frame, {"compare_with": {"g": "h"}}),
        ("'x' is missing for .* 2000", changed(frame, 0, h=np.nan), {"compare_with": {"x": "h"}}),
    ]
    for message, bad, arguments in cases:
        with pytest.raises(fx.FirmextError, match=message):
            fx.Comovement(designs.panel_of(bad), **{"growth": "g", **arguments})
    with pytest.raises(fx.SpecificationError, match="max_frequency= needs a use_table"):
        designs.comovement(growth).fit(max_frequency=40)
    with pytest.raises(fx.SpecificationError, match="table_year= needs a use_table"):
        designs.comovement(growth, table_year=2000)


def with_table(growth, table, **options):
    panel = designs.panel_of(designs.frame_of(g=growth))
    return fx.Comovement(panel, growth="g", use_table=table).fit(**{"bootstrap": 0, **options})


def test_comovement_refuses_bad_tables(growth, spent):
    table = designs.use_table(spent)
    cases = {
        "must be a DataFrame or a file's path": spent,
        "use_table: The data have no column 'input'": table.drop(columns="input"),
        "'value' is empty or infinite at row 4": changed(table, 4, value=np.nan),
        "row 0 .* repeats an earlier one": pd.concat([table, table[:1]]),
        "by industry i03 of A, industry i03 of B. .* i02, 3, i04": table.replace({"i03": "3"}),
        "no purchases for 2000 by industry i00 of B": changed(table, slice(54, None), year=2010),
        "i00 of A spends nothing": changed(table, slice(0, 8), value=0),
    }
    for message, bad in cases.items():
        with pytest.raises(fx.FirmextError, match=message):
            with_table(growth, bad)
    with pytest.raises(fx.SpecificationError, match="no input of the use table"):
        designs.comovement(growth, spent, separate_inputs=["oil"]).fit()
    with pytest.raises(fx.SpecificationError, match="has tables for 2000"):
        designs.comovement(growth, spent, table_year=1990).fit()
    panel = fx.Panel(designs.frame_of(1, g=growth[:, :6]), entity="industry", time="year")
    with pytest.raises(fx.DataError, match="several countries"):
        fx.Comovement(panel, growth="g", use_table=table)


@pytest.mark.slow
def test_comovement_warns_of_what_it_cannot_trust(growth, spent):
    table = designs.use_table(spent)
    alike = growth.copy()
    alike[:] = growth[:, :1]
    cases = [
        ("never an input in use_table: i01", growth, table[table["input"] != "i01"], {}),
        ("B has no row for the inputs i08", growth, table.query("country<'B' | input<'i08'"), {}),
        ("1 negative values", growth, changed(table, 0, value=-0.001), {}),
        ("All industries buy the same inputs", growth, table.assign(value=1), {}),
        ("frequency is too high", growth, table, {"max_frequency": 1e5}),
        ("not positive definite", alike, table, {"bootstrap": 3}),
        ("growth= is a yearly change", growth.cumsum(axis=0), table, {}),
        ("With only 13 years", growth[:13], table, {}),
        ("draws left a series constant", growth[:4], table, {"bootstrap": 300}),
        ("stay near one half", growth, table, {"variants": "whole_year_shocks", "bootstrap": 3}),
    ]
    for message, series, each, options in cases:
        assert message in " ".join(with_table(series, each, **options).warnings)
