"""The compiled reader against its slow twins: ``csv``, ``float`` and ``Cells``."""

import csv
import io
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmext.data import _kernels
from firmext.data.delimited import read_delimited
from firmext.data.files import Request

COMMA, SEMICOLON = b",;"


def find_rows(data, separator):
    rows = np.empty((len(data) + 1, 3), np.int64)
    count, end = _kernels.find_rows(data, 0, separator, rows)
    return rows[:count], end


def assert_read_as_by_float(cells):
    data = "\n".join(cells).encode()
    starts = find_rows(data, SEMICOLON)[0][:, 0].copy()
    values, _, kinds = _kernels.read_numbers(data, starts, SEMICOLON, 1, {}, frozenset())
    assert not kinds[0] & _kernels.Kind.OTHER
    expected = np.array([float(cell) for cell in cells])
    np.testing.assert_array_equal(values[0].view(np.int64), expected.view(np.int64))


@pytest.mark.parametrize("form", ["{!r}", "{:.15g}", "{:.18e}", "{:.25e}", "{:.6f}"])
def test_doubles_of_every_size_are_read_to_the_bit(form):
    random = np.random.default_rng(0)
    values = random.integers(-(2**63), 2**63, 10_000).view(float)
    values = np.r_[values[np.isfinite(values)], np.exp(random.normal(0, 9, 10_000))]
    assert_read_as_by_float([form.format(value) for value in values.tolist()])


def test_numbers_at_and_near_the_midpoint_of_two_doubles():
    cells = [
        "9007199254740993",
        "1e23",
        "-0",
        "0e999",
        "1e999",
        "5e-324",
        "1e-99999999999999999999",
    ]
    cells += ["0." + "0" * 30 + "1", "9" * 19, "18446744073709551616", "+.5", "5."]
    with localcontext(prec=200):
        for value in np.exp(np.random.default_rng(1).normal(20, 20, 5000)).tolist():
            middle = (Decimal(value) + Decimal(np.nextafter(value, np.inf))) / 2
            cells += [f"{middle:.17e}", f"{middle:.18e}", f"{middle:e}"]
    assert_read_as_by_float(cells)


@settings(max_examples=200)
@given(
    st.lists(st.lists(st.text('a1é ,"\n\r', max_size=5), min_size=1, max_size=4), max_size=5),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_rows_are_split_as_csv_wrote_them(rows, quoting):
    csv.writer(text := io.StringIO(), quoting=quoting).writerows(rows)
    data = text.getvalue().encode()
    found, end = find_rows(data, COMMA)
    assert end == len(data)
    for (offset, width, used), row in zip(found, rows, strict=True):
        cells = [cell.strip() for cell in row]
        assert _kernels.read_row(data, offset, COMMA, 99)[0] == cells
        assert width == len(cells)
        assert used == max((n for n, cell in enumerate(cells, 1) if cell), default=0)


def test_texts_are_coded_as_pandas_codes_them():
    cells = [f"é{number}" for number in np.random.default_rng(2).integers(0, 5000, 20_000)]
    data = "\n".join(cells).encode()
    codes, distinct = _kernels.read_texts(data, find_rows(data, COMMA)[0][:, 0].copy(), COMMA)
    expected = pd.factorize(np.array(cells))
    assert (codes.tolist(), distinct) == (expected[0].tolist(), expected[1].tolist())


CELLS = st.one_of(
    st.from_regex(r"[-+]?[019]{0,4}([.,][05]{0,4})?(e-?1)?", fullmatch=True),
    st.sampled_from(["", "NA", ".a", "-inf", "TRUE", " 7 ", "9" * 16, "-9", "x", "1e"]),
)


@settings(max_examples=300)
@given(st.lists(CELLS, min_size=1, max_size=4), st.sampled_from(".,"))
def test_the_short_cut_agrees_with_reading_each_cell_as_text(cells, decimal):
    data = "".join(["id;x;end\n", *(f"1;{cell};1\n" for cell in cells)]).encode()
    request = Request(["id"], (), None, 1, None, None, frozenset(["-9"]), None)
    column = read_delimited(data, request)[0][1]
    assert column.decimal == column.cells.decimal
    assert column.doubtful(decimal) == column.cells.doubtful(decimal)
    if column.decimal is None and column.doubtful(decimal):
        assert column.looks_grouped(decimal) == column.cells.looks_grouped(decimal)
    pd.testing.assert_series_equal(
        column.as_values(decimal), column.cells.as_values(decimal), check_exact=True
    )


def test_offsets_outside_the_text_are_refused():
    with pytest.raises(ValueError, match="offsets inside the text"):
        _kernels.read_texts(b"a,b", np.array([4]), COMMA)
