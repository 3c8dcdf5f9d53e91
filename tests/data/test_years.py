import pandas as pd
import pytest

import firmext as fx


def dated(*cells):
    return "plant;year\n" + "".join(f"1;{cell}\n" for cell in cells)


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT00:00:00+01:00", "%Y%m%d"),
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%Y 12:00:00 AM", "%d. %m. %Y"),
        *("%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%d%b%Y:00:00:00", "%B %d, %Y", "%d de marzo de %Y"),
        *("%b %Y", "%Y-%m", "%m/%Y", "FY%Y", "%Yq4", "%Y年", "%Y.0"),
    ],
)
def test_a_date_is_read_as_its_year(read, form):
    dates = pd.to_datetime(["1999-12-31", "2000-01-02", "2001-03-04"])
    years = read(dated(*(date.strftime(form) for date in dates))).frame["year"]
    assert years.dtype.kind == "i"
    assert years.tolist() == [1999, 2000, 2001]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1999/00", "2000-2001"], {}, [1999, 2000]),
        ([36525, 36526 + 365], {}, [1999, 2000]),
        ([36525, 36526], {}, [36525, 36526]),
        ([14609, 14974], {"time_step": 365}, [14609, 14974]),
        ([1, 2, 40], {}, [1, 2, 40]),
    ],
)
def test_fiscal_years_spreadsheet_days_and_plain_periods(read, cells, options, expected):
    assert read(dated(*cells), **options).frame["year"].tolist() == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/03"], "date 01/02/03 at row 2.*four-digit years"),
        (["31-Dec-99"], "four-digit years"),
        (
            ["2000-03-31", "2000-06-30"],
            r"read as their years.*row 3.*\(plant 1, year 2000\).*time=",
        ),
        ([14609, 14975], "no two of its periods are consecutive.*time_step="),
        ([1990, 1991, "1992-1995"], "the text '1992-1995'"),
        ([1990, 1991, "c. 1992"], "the text 'c. 1992'"),
    ],
)
def test_a_time_that_is_not_clearly_a_year_is_refused(read, cells, message):
    with pytest.raises(fx.DataError, match=message):
        read(dated(*cells))
