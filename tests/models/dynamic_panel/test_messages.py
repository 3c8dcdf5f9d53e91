"""Each refusal and warning names its cause."""

import re

import numpy as np
import pytest

import firmext as fx
from firmext.models.dynamic_panel.demo import simulate
from tests.models.dynamic_panel.plants import ROLES, model


@pytest.fixture(scope="module")
def frame():
    return simulate(200, 6)


def refused(kind, text):
    return pytest.raises(kind, match=re.escape(text))


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"output": ["log(workers)"]}, "output must be one column"),
        ({"exogenous": None}, "exogenous must be a list of columns"),
        (
            {"exogenous": ["log(wage)"]},
            "'log(wage)' is given twice, as exogenous and as endogenous",
        ),
        ({"lags": 2}, "lags must map columns to their deepest lag, such as {'log(workers)': 2}"),
        ({"lags": {"workers": 2}}, "not a column of the model. Did you mean 'log(workers)'?"),
        ({"lags": {"log(wage)": -1}}, "lags['log(wage)'] must be a whole number, 0 or more"),
        (
            {"exogenous": [], "predetermined": [], "endogenous": [], "lags": {"log(workers)": 0}},
            "The model has no regressor",
        ),
    ],
)
def test_bad_arguments(frame, arguments, text):
    with refused(fx.SpecificationError, text):
        model(frame, **arguments)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"method": "sys"}, "Did you mean 'system'?"),
        ({"steps": 3}, "steps = 3 is past the limit of 2"),
        ({"collapse": "no"}, "collapse must be True or False"),
        ({"exogenous_in_levels": True}, "needs method='system'"),
        ({"instrument_lags": 1}, "deepest lag of 'log(workers)' must be a whole number, 2 or more"),
        ({"instrument_lags": (1, 3)}, "nearest lag of 'log(workers)' must be a whole number, 2 or"),
        ({"instrument_lags": [2, 3, 4]}, "or a pair (nearest, deepest)"),
        ({"instrument_lags": {"log(orders)": 3}}, "not a column whose lags are instruments"),
    ],
)
def test_bad_options(frame, options, text):
    with refused(fx.SpecificationError, text):
        model(frame).fit(**options)


def test_a_frame_in_place_of_a_panel(frame):
    with refused(fx.SpecificationError, "takes a Panel"):
        fx.DynamicPanel(frame, **ROLES)


def test_text_in_a_numeric_column(frame):
    spoilt = frame.astype({"wage": object})
    spoilt.loc[7, "wage"] = "n.a."
    with refused(fx.DataError, "'wage' must hold numbers, but has the text 'n.a.' at row 7"):
        model(spoilt)


@pytest.mark.parametrize("method", ["difference", "system"])
@pytest.mark.parametrize(
    ("values", "text"),
    [
        (lambda f: 1.0, "'x' is constant over time within each plant"),
        (lambda f: f["plant"] % 3, "'x' is constant over time within each plant"),
        (lambda f: np.log(3 * f["wage"]) - np.log(f["wage"]), "'x' is constant over time"),
        (lambda f: f["year"] - f["plant"] % 9, "'x' is collinear with the year effects"),
        (
            lambda f: np.log(f["orders"] * f["capital"]).astype("float32"),
            "'log(capital)' is collinear with 'log(orders)', 'x', given the plant and year effects",
        ),
        (lambda f: 2 * np.log(f["workers"]), "'log(workers)' is collinear with 'x'"),
    ],
)
def test_a_column_that_adds_nothing(frame, method, values, text):
    with refused(fx.EstimationError, text):
        model(frame.assign(x=values), exogenous=["log(orders)", "x"]).fit(method=method)


def test_a_constant_output(frame):
    with refused(fx.EstimationError, "Choose an output that varies"):
        model(frame.assign(workers=5)).fit()


def test_a_second_constant_in_levels(frame):
    plants = model(frame.assign(x=2.0), exogenous=["x"])
    with refused(fx.EstimationError, "'x' is constant, and the model has a constant already"):
        plants.fit(method="system", exogenous_in_levels=True, time_effects=False)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda f: f.query("year < 2003"), "needs 3 in a row, but the longest run is 2"),
        (lambda f: f.query("year % 2 == 0"), "time_step=2"),
        (lambda f: f.assign(wage=f["wage"].where(f["year"] % 2 == 0)), "has a missing value"),
        (lambda f: f.assign(wage=-f["wage"]), "already in logs"),
    ],
)
@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
def test_too_few_consecutive_years(frame, change, text):
    with refused(fx.DataError, text):
        model(change(frame)).fit()


def test_levels_where_logs_were_meant(frame):
    with pytest.warns(fx.FirmextWarning, match=r"'workers' looks like levels.*'log\(workers\)'"):
        model(frame, output="workers").fit()
    assert not model(frame.assign(y=100 + np.log(frame["workers"])), output="y").fit().warnings


def test_too_few_instruments(frame):
    with refused(fx.EstimationError, "The instruments identify only 5 of 8 coefficients"):
        model(frame).fit(instrument_lags=(7, 9))


def test_no_instruments(frame):
    with refused(fx.EstimationError, "The model has no instrument"):
        model(frame, exogenous=[]).fit(instrument_lags=(7, 9), time_effects=False)


def test_too_many_instruments(frame):
    with pytest.warns(fx.FirmextWarning, match="too many instruments: 39 for 30 plants"):
        result = model(frame.query("plant <= 30")).fit(collapse=False)
    assert "too many instruments" in result.summary()


def test_a_year_with_too_few_plants_for_its_instruments(frame):
    with pytest.warns(fx.FirmextWarning, match="some years have so few plants"):
        model(frame.query("plant <= 60 and (year > 2001 or plant <= 4)")).fit(
            method="system", collapse=False
        )


def test_few_plants(frame):
    with pytest.warns(fx.FirmextWarning, match="Only 15 plants have an observation"):
        model(frame.query("plant <= 15")).fit(collapse=True, instrument_lags=2)


def test_far_too_many_instruments():
    plants = model(simulate(100, 60))
    with refused(fx.SpecificationError, "With 60 periods this model has far too many instruments"):
        plants.fit(collapse=False)


def test_too_few_plants_for_two_steps(frame):
    plants = model(frame.query("plant <= 6"))
    with refused(fx.EstimationError, "too few plants to estimate the two-step weight"):
        plants.fit()
    with pytest.warns(fx.FirmextWarning, match="too many instruments"):
        notes = plants.fit(steps=1).notes
    assert "Hansen is unavailable: there are too few plants to estimate its weight." in notes


@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
@pytest.mark.parametrize("by", [None, "half"])
def test_a_report_shows_each_test_once(frame, by, tmp_path):
    result = model(frame.eval("half = plant % 2")).fit(method="system", by=by)
    fx.report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search("difference.in.hansen", page, re.IGNORECASE)
    assert "chi2(" not in page
    assert "chi2(" in (result[0] if by else result).summary()
