import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import firmext as fx

KEYS = {"entity": "plant", "time": "year"}
nan = np.nan


@pytest.fixture(scope="module")
def panel():
    """Out of order, and plant 1 has no row for 2002."""
    columns = {
        "plant": [2, 1, 1, 1, 1, 2],
        "year": [2001, 2000, 2001, 2003, 2004, 2000],
        "sales": [8, 1, 2, 4, 0, nan],
        "isic": [3211, nan, 3112, 3220, 3220, 3311],
        "code": ["0321", "15.11", "15.2", "C1011", None, "7"],
    }
    return fx.Panel(pd.DataFrame(columns, index=list("uvwxyz")), **KEYS)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2 * sales + 1", [17, 3, 5, 9, 1, nan]),
        ("log(sales) / log(2)", [3, 0, 1, 2, nan, nan]),
        ("sales > 1", [1, 0, 1, 1, 0, nan]),
        ("lag(sales)", [nan, nan, 1, nan, 4, nan]),
        ("lag(sales, 2)", [nan, nan, nan, 2, nan, nan]),
        ("lead(sales)", [nan, 2, nan, 0, nan, 8]),
        ("lag(sales, -3)", [nan, 4, 0, nan, nan, nan]),
        ("sales - lag(max(sales, 2))", [nan, nan, 0, nan, -4, nan]),
        ("lag(lead(sales) > 0)", [1, nan, 1, nan, 0, nan]),
        ("first(digits(isic, 2))", [33, 31, 31, 31, 31, 33]),
        ("digits(isic, 2) == 32", [1, nan, 0, 1, 1, 0]),
        ("year - first(year)", [1, 0, 1, 3, 4, 0]),
        ("3", [3] * 6),
    ],
)
def test_a_formula_follows_the_calendar(panel, formula, expected):
    assert_allclose(panel.assign(new=formula).frame["new"], expected)


def test_codes_keep_their_zeros_and_letters(panel):
    assert panel.digits("code", 2).fillna("").tolist() == ["03", "15", "15", "C10", "", ""]
    assert panel.first("code").to_dict() == dict(
        zip("uvwxyz", ["7", *["15.11"] * 4, "7"], strict=True)
    )
    assert panel.assign(was="lag(code)").frame["was"].dropna().tolist() == ["7", "15.11", "C1011"]


@pytest.mark.parametrize("code", [3.112e15, np.float32(3.112e7)])
def test_a_long_code_that_is_stored_as_a_float_is_still_its_digits(panel, code):
    panel = panel.assign(isic=np.full(6, code))
    assert panel.digits("isic", 2).tolist() == [31] * 6
    assert len(panel.where({"isic": code})) == len(panel.where({"isic": int(code)})) == 6


def test_a_time_of_day_is_no_part_of_a_code(panel):
    panel = panel.assign(seen=pd.date_range("2000-03-31 22:30", periods=6, freq="h"))
    assert len(panel.where({"seen": "2000-03-31"})) == 2


def test_numbers_of_unequal_length_may_have_lost_a_zero(panel):
    mixed = panel.assign(isic=[111, 1511, 1511, 1511, 1511, 112])
    with pytest.raises(fx.DataError, match=r"3 to 4 digits.*width=4"):
        mixed.digits("isic", 2)
    assert mixed.digits("isic", 2, width=4).tolist() == [1, 15, 15, 15, 15, 1]
    assert mixed.assign(two="digits(isic, 2, 3)").frame["two"].tolist() == [11, 15, 15, 15, 15, 11]


def test_values_come_by_index_by_position_or_from_a_function(panel):
    given = np.arange(6.0)
    wider = panel.assign(
        a=pd.Series({"z": 1, "u": 2}), b=given, c=0.5, sales=lambda frame: frame["b"] * 2, d="sales"
    )
    given[:] = -1
    expected = [[2, nan, nan, nan, nan, 1], range(6), [0.5] * 6, range(0, 12, 2)]
    assert_array_equal(wider.frame[list("abcd")].T, expected)
    assert list(panel.frame) == ["plant", "year", "sales", "isic", "code"]
    assert panel.frame["sales"].iloc[0] == 8


def test_a_replaced_column_forgets_the_table_that_it_came_from(panel):
    joined = panel.join(pd.DataFrame({"year": range(1990, 2005), "rer": 1.0}), on="year")
    assert len(joined._history("rer")) == 15
    assert joined.assign(rer="2 * rer")._history("rer") is None


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"a": "sails / 2"}, "'a'.*names 'sails'.*Did you mean 'sales'"),
        ({"a": "__import__('os')"}, "there is no function"),
        ({"a": "lag(sales"}, "does not close"),
        ({"a": "digits(isic)"}, r"digits\(x, 2\)"),
        ({"a": "lag(code) + 1"}, "holds text"),
        ({"a": "code + 1"}, "must hold numbers"),
        ({"a": "lag(" * 60 + "sales" + ")" * 60}, "Build it in steps"),
        ({"a": [1, 2]}, "each of the 6 rows"),
        ({"a": pd.Series([1, 2])}, "index is not the panel's"),
        ({"year": "year + 1"}, "cannot change"),
    ],
)
def test_a_faulty_column_is_refused(panel, values, message):
    with pytest.raises(fx.FirmextError, match=message):
        panel.assign(**values)


def test_winsorising_pulls_in_each_groups_tails():
    frame = pd.DataFrame(
        {"plant": range(23), "year": 2000, "x": [*range(11), *range(0, 110, 10), 5]}
    )
    panel = fx.Panel(frame.assign(sector=["a"] * 11 + ["b"] * 11 + [None]), **KEYS)
    clipped = panel.winsorise("x", share=0.1, by="sector").frame["x"]
    assert_allclose(clipped, [1, *range(1, 10), 9, 10, *range(10, 100, 10), 90, nan])
    ends = frame["x"].quantile([0.01, 0.99])
    assert_allclose(panel.winsorise(["x"]).frame["x"], frame["x"].clip(*ends))
    with pytest.raises(fx.SpecificationError, match=r"0\.01 for 1%"):
        panel.winsorise("x", share=1)


def test_capital_accumulates_and_starts_again_after_a_gap(panel):
    panel = panel.assign(book=[50, 10, 99, 20, 99, 40])
    options = {"investment": "sales", "depreciation": 0.1, "initial": "book"}
    assert_allclose(panel.capital_stock("k", **options).frame["k"], [50, 10, 10, 20, 22, 40])
    at_once = panel.capital_stock("k", **options, delay=0)
    assert_allclose(at_once.frame["k"], [44, 10, 11, 20, 18, 40])
    with pytest.raises(fx.SpecificationError, match=r"0\.1 for 10%"):
        panel.capital_stock("k", **options | {"depreciation": 10})


@given(st.integers(0, 99), st.sampled_from([0, 1]))
def test_investment_undoes_the_perpetual_inventory(seed, delay):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"plant": np.arange(40) // 8, "year": np.arange(40) % 8})
    frame = frame.assign(i=random.uniform(0, 9, 40), rate=random.uniform(0, 0.3, 40))
    panel = fx.Panel(frame.sample(32, random_state=seed), **KEYS)
    options = {"depreciation": "rate", "delay": delay}
    panel = panel.capital_stock("k", investment="i", initial=5, **options)
    implied = panel.investment("implied", capital="k", **options).frame
    known = panel.lag("k", -1 if delay else 1).notna()
    assert_array_equal(implied["implied"].notna(), known)
    assert_allclose(implied["implied"][known], implied["i"][known])
