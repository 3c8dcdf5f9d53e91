import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import firmext as fx
from firmext.data import select

KEYS = {"entity": "plant", "time": "year"}
YEARLY = pd.DataFrame({"year": [2002, 2001, 2000, 1999], "rer": [4.0, 3.0, 2.0, 1.0]})


@pytest.fixture
def frame():
    columns = {"plant": [2, 1, 1, 2], "year": [2001, 2001, 2000, 2000], "sales": [8, 4, 2, None]}
    return pd.DataFrame(columns | {"price": [2, 0, 1, 1]}, index=list("wxyz"))


@pytest.fixture
def panel(frame):
    return fx.Panel(frame, **KEYS)


def test_the_panel_and_the_users_frame_do_not_touch_each_other(frame, panel):
    before = frame.copy()
    panel.join(YEARLY, on="year").total("all", of="sales", by="year")
    pd.testing.assert_frame_equal(frame, before)
    for outside in (frame, panel.frame):
        outside.iloc[0, 2] = -1
    pd.testing.assert_frame_equal(panel.frame, before)


def test_keys_may_be_levels_of_the_index(frame):
    indexed = frame.set_index(["plant", "year"])
    panel = fx.Panel(indexed, **KEYS).join(YEARLY.set_index("year"), on="year")
    assert panel.lag("rer").dropna().to_dict() == {(2, 2001): 2, (1, 2001): 2}


def test_join_keeps_the_order_of_rows_and_the_years_outside_the_sample(panel):
    joined = panel.join(YEARLY, on="year")
    assert joined.frame["rer"].to_dict() == {"w": 3, "x": 3, "y": 2, "z": 2}
    sample = select(joined, ["log(rer)"])
    assert sample.history("rer").to_dict() == {1999: 1, 2000: 2, 2001: 3, 2002: 4}
    assert sample.history("sales") is None


def test_a_history_is_that_of_the_chosen_industry(frame):
    table = pd.concat([YEARLY.assign(industry=1), (YEARLY * [1, 10]).assign(industry=2)])
    panel = fx.Panel(frame.assign(industry=frame["plant"]), **KEYS)
    joined = panel.join(table, on=["industry", "year"]).where(frame["plant"] == 2)
    assert select(joined, []).history("rer").tolist() == [10, 20, 30, 40]


def test_totals_are_over_the_chosen_rows_and_skip_missing_values(panel):
    assert panel.total("all", of="sales", by="year").frame["all"].tolist() == [12, 12, 2, 2]
    second = panel.where([True, False, False, True]).total("all", of="sales", by="year")
    assert_array_equal(second.frame["all"], [8, np.nan])


def test_a_mask_is_matched_by_its_index(frame, panel):
    mask = frame["plant"] == 1
    assert list(panel.where(mask[::-1]).frame.index) == ["x", "y"]
    assert list(panel.where(mask).where(frame["year"] == 2000).exit.index) == ["y"]
    assert len(panel.where(frame["sales"].astype("Float64") > 3)) == 2


def test_describe_gives_missing_shares(panel):
    assert panel.describe()["missing_sales"].to_dict() == {2000: 0.5, 2001: 0}


@pytest.mark.parametrize(
    ("argument", "values", "dropped"),
    [
        ("price", [1, 0, 1, 2], {}),
        (" -log( sales )", -np.log([2, 4, 8]), {"sales is missing": 1}),
        ("log(sales / price)", np.log([2, 4]), {"sales is missing": 1, "price is not positive": 1}),
        ("log(kg/day)", np.log([3, 2, 4]), {"kg/day is infinite": 1}),
        ("log(kg/day/kg/day)", [0, 0, 0], {"kg/day is infinite": 1}),
        ("log(price)", [7, 7, 7, 7], {}),
    ],
)
def test_column_arguments(frame, argument, values, dropped):
    frame = frame.assign(**{"kg/day": [np.inf, 2, 3, 4], "log(price)": 7})
    sample = select(fx.Panel(frame, **KEYS), [argument])
    assert_allclose(sample[argument], values)
    assert sample.dropped == dropped


def test_numbers_held_as_text_keep_every_digit(frame):
    text = frame.assign(sales=["0.30000000000000004", " ", None, "123456789.12345679"])
    sample = select(fx.Panel(text, **KEYS), [], ["sales"])
    assert_array_equal(sample["sales"], [np.nan, np.nan, 123456789.12345679, 0.1 + 0.2])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda p: fx.Panel("plants.csv", **KEYS), "use firmext.read_panel"),
        (lambda p: fx.Panel(p.frame[:0], **KEYS), "no rows"),
        (lambda p: fx.Panel(p.frame, entity=[], time="year"), "entity must be a column's name"),
        (
            lambda p: fx.Panel(p.frame, entity="plant", time=["year", "a", "b"]),
            "time must name one column",
        ),
        (lambda p: fx.Panel(p.frame, entity="year", time="year"), "which entity does not name"),
        (lambda p: fx.Panel(p.frame, **KEYS, gaps="exits"), "Did you mean 'exit'"),
        (lambda p: p.join("yearly.csv", on="year"), "join takes a pandas DataFrame"),
        (lambda p: p.join(YEARLY[2:], on="year"), r"no row for year 2001 \(2 rows"),
        (
            lambda p: p.join(pd.DataFrame({"plant": ["1", "2"]}), on="plant"),
            "Text does not match numbers",
        ),
        (lambda p: p.join(p.frame[["sales"]], on="sales"), "no row for sales nan"),
        (lambda p: p.join(YEARLY.iloc[[0, 1, 1]], on="year"), r"row 1 \(year 2001\) repeats"),
        (lambda p: p.join(YEARLY.assign(price=1), on="year"), "already has a column 'price'"),
        (lambda p: p.where([1, 0, 0, 1]), "True or False for each of the panel's 4 rows"),
        (lambda p: p.join(YEARLY.assign(x="?"), on="year").lag("x"), "year 2001 of the joined"),
        (lambda p: p.where([True]), "True or False"),
        (lambda p: p.where(pd.Series([True] * 4)), "index is not the panel's"),
        (lambda p: p.where([False] * 4), "holds for no row"),
        (lambda p: p.lag("log(Sales)"), "Did you mean 'sales'"),
        (lambda p: p.lag("sales * 2"), "no column 'sales \\* 2'"),
        (lambda p: p.lag(p.frame["sales"]), "one is of type Series"),
        (lambda p: fx.Panel(p.frame.assign(x="n.d."), **KEYS).lag("x"), "'n.d.' at row w"),
        (lambda p: fx.Panel(p.frame.iloc[:, [0, 1, 2, 2]], **KEYS).lag("sales"), "2 columns are"),
        (lambda p: select(p.frame, []), "A model takes a Panel"),
        (lambda p: select(p.where(p.frame["price"] == 0), ["log(price)"]), "already in logs"),
    ],
)
def test_a_mistake_is_refused_with_its_mend(panel, action, message):
    with pytest.raises(fx.FirmextError, match=message):
        action(panel)


def test_a_yearly_series_allows_for_rounding_and_gaps_but_no_other_difference():
    def by_year(rates):
        rows = {"plant": [1, 1, 1, 2, 2, 2], "year": [2000, 2001, 2003] * 2, "rate": rates}
        return select(fx.Panel(pd.DataFrame(rows), **KEYS), [], ["rate"]).by_year("rate")

    rounded = float(np.float32(0.3))
    assert_allclose(by_year([0.1, 0.2, 0.3, 0.1, None, rounded]), [0.1, 0.2, np.nan, 0.3])
    with pytest.raises(fx.DataError, match="same for all plants in a year, but in 2001"):
        by_year([0.1, 0.2, 0.3, 0.1, 0.2001, 0.4])
