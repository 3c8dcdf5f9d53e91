import csv
import io
import itertools
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import firmext as fx
from firmext.data.io.files import read_text
from firmext.data.io.reading import read_table
from firmext.study.sources import build_panel

CLEAN = "plant,year,sales\nMuñoz,2000,1234.5\nMuñoz,2001,\nÉvora,2000,-0.25\n"
EUROPEAN = "plant;year;sales\nMuñoz;2000;1.234,5\nMuñoz;2001;\nÉvora;2000;-0,25\n"


def table(*cells, separator=";", key=False):
    """A file whose column of sales, or of plant ids, has these cells."""
    rows = [(cell, "2000", "1") if key else (str(n), "2000", cell) for n, cell in enumerate(cells)]
    return "\n".join(map(separator.join, [("plant", "year", "sales"), *rows]))


SAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252")
    },
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "padding": CLEAN.encode("cp1252") + bytes(500),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces around cells": CLEAN.replace(",", " , "),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "separators at the ends": CLEAN.replace("\n", ",\n"),
    "separators after the data": CLEAN.replace("\n", ",\n").replace("sales,", "sales"),
    "a separator after the header": CLEAN.replace("sales", "sales,"),
    "title rows": f'sep=,\nThe "Census", by plant, and year\nYear,2001\n\n{CLEAN}',
    "notes": f"{CLEAN}\nProvisional,,\nSource: census, 2002\nNote:,in pesos,\n",
    "letter case": CLEAN.replace("plant,year", " Plant,YEAR "),
    "years with a point": CLEAN.replace("2000", "2000.0"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "exponents": CLEAN.replace("1234.5", "1.2345E+03"),
    "a typeset minus": CLEAN.replace("-", "−"),
    "a minus in brackets": CLEAN.replace("-0.25", "(0.25)"),
    "a trailing minus": CLEAN.replace("-0.25", "0.25-"),
    "a currency": CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "-$0.25"),
    "a row of units": CLEAN.replace("sales\n", "sales\n,,(1000 pesos)\n"),
    "a row of labels": CLEAN.replace("sales\n", "sales\nPlant's name,Survey year,Sales\n"),
    "a row of totals": CLEAN + "Total,,1234.25\nSource: census",
    "totals under the years": CLEAN + ",Total,1234.25",
    "a footnote": CLEAN + '(1) Pesos of 1995, deflated by us\n"Sales" are net',
    "years with thousands": CLEAN.replace("2000", '"2,000"').replace("2001", '"2,001"'),
    "R's row names": '"plant" "year" "sales"\n"1" "Muñoz" 2000 1234.5\n"2" "Muñoz" 2001 NA\n'
    '"3" "Évora" 2000 -0.25',
    "a note over two lines": f'{CLEAN}"Source: the census,\nand our sums",,\n',
    "decimal commas": EUROPEAN,
    "euros": EUROPEAN.replace(",5", ",5 €").replace(",25", ",25 €"),
    "thousands spaces": EUROPEAN.replace(".", "\u00a0"),
    "all at once": f"Fábricas\n\n{EUROPEAN};;\nFuente: estadística;;\n".encode("cp1252"),
    **{mark: CLEAN.replace(",\n", f",{mark}\n") for mark in (".", ".a", "NA", "#N/A", "NaN")},
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
@pytest.mark.slow
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    expected = {"plant": ["Muñoz", "Muñoz", "Évora"], "year": [2000, 2001, 2000]}
    expected = pd.DataFrame(expected | {"sales": [1234.5, np.nan, -0.25]})
    frame = read(content).frame
    pd.testing.assert_frame_equal(frame.astype({"year": "int64"}), expected, check_exact=True)


@pytest.mark.parametrize(
    "ids",
    [
        ["NA", "1E5", "100000"],
        ["01", "001", "1"],
        ["700100200300400501", "700100200300400502"],
        ["1.1", "1.10"],
        ["-0", "0"],
        ["1,000", "1000"],
        ["1,000", "1.000"],
    ],
)
def test_ids_that_numbers_would_merge_stay_text(read, ids):
    assert read(table(*ids, key=True) + "\n;;\n").frame["plant"].tolist() == ids


@pytest.mark.parametrize(
    "ids",
    [
        ["７", "1001.0"],
        ["7", "1,001"],
        ["7", "1.001"],
        ["7", "1\u00a0001"],
        ["7,00", "1001,00"],
        ["7.00", "1,001.00"],
        ["7E+00", "1.001E+03"],
    ],
)
def test_ids_that_are_whole_numbers_are_integers(read, ids):
    assert read(table(*ids, key=True)).frame["plant"].tolist() == [7, 1001]


@pytest.mark.parametrize("other", ["ACME", "Acme.", "Ac me", "Ａｃｍｅ"])
def test_ids_that_may_be_one_mistyped_raise_a_warning_that_names_neither(read, other):
    with pytest.warns(fx.FirmextWarning, match="at rows 3 and 4 differ only") as caught:
        assert read(table("b", "Acme", other, key=True)).frame["plant"].nunique() == 3
    assert "acme" not in str(caught[0].message).lower()


def test_a_condition_that_nearly_matches_raises_a_warning(tmp_path):
    (tmp_path / "plants.csv").write_text("plant,year,town\n1,2000,Cali\n2,2000,x\n3,2000,CALI")
    data = {"path": "plants.csv", "entity": "plant", "time": "year", "where": {"town": "Cali"}}
    with pytest.warns(fx.FirmextWarning, match="where leaves out row 4"):
        assert len(build_panel(data, tmp_path)) == 1


def test_a_yearly_table_loses_its_row_of_totals(tmp_path):
    (path := tmp_path / "yearly.csv").write_text("year,rer\n2000,1\nTotal,1")
    assert read_table(path, ["year"], time=["year"]).to_numpy().tolist() == [[2000, 1]]


def test_a_no_break_space_does_not_split_a_plant(read):
    assert read("plant,year\nA B,2000\nA\u00a0B,2001").frame["plant"].tolist() == ["A B"] * 2


def test_a_plant_named_total_is_kept_with_a_warning(read):
    with pytest.warns(fx.FirmextWarning, match="means a total"):
        assert len(read(CLEAN + "Total,2000,99")) == 4


def test_ids_with_too_few_digits_shown_raise_a_warning(read):
    with pytest.warns(fx.FirmextWarning, match="has rounded"):
        read(table("7.00E+00", "1.23E+03", key=True))


def test_a_typed_file_loses_what_pasting_leaves(tmp_path):
    (path := tmp_path / "study.toml").write_bytes('```toml\ra\u00a0= "b\u00a0c"\r```'.encode())
    assert read_text(path) == '\na = "b\u00a0c"\n'


@pytest.mark.parametrize(("odd", "why"), [("7.001E+17", "has rounded"), ("NA", "a missing id")])
def test_an_id_that_may_stand_for_several_plants_raises_a_warning(read, odd, why):
    with pytest.warns(fx.FirmextWarning, match=why) as caught:
        read(table(odd, *map(str, range(10)), key=True))
    assert caught[0].filename.endswith("conftest.py")


@given(st.lists(st.floats(), min_size=1), st.sampled_from(".,"))
def test_floats_come_back_exactly(read, values, mark):
    content = table(*(repr(value).replace(".", mark) for value in [*values, 0.5]))
    assert_array_equal(read(content).frame["sales"], [*values, 0.5])


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["01", "10"], {}, ["01", "10"]),
        (["NA", "CL", "CO"], {}, ["NA", "CL", "CO"]),
        (["TRUE", "false"], {}, [1, 0]),
        (["1.234", "5"], {"decimal": "."}, [1.234, 5]),
        (["1.234", "5"], {"decimal": ","}, [1234, 5]),
        (["1.234", "1.234.567"], {}, [1234, 1234567]),
        (["1.234", "0.567"], {}, [1.234, 0.567]),
        (["-999", " -999", "1.5"], {"missing": [-999]}, [np.nan, np.nan, 1.5]),
        (["1.234E+03", "1.234"], {}, [1234, 1.234]),
        (["12,34,567", "1,234"], {}, [1234567, 1234]),
        (["(1)", "2", "3"], {}, ["(1)", "2", "3"]),
        (["$1", "€2"], {}, ["$1", "€2"]),
        (['"Acme" Ltd', '"a;""b"""'], {}, ["Acme Ltd", 'a;"b"']),
        (['"a\nb;1\nc"', "d"], {}, ["a\nb;1\nc", "d"]),
        (["01.11", "10.20"], {}, ["01.11", "10.20"]),
        (["-999.0", "1"], {"missing": [-999]}, [np.nan, 1]),
        (["-99,9", "1,5"], {"missing": [-99.9]}, [np.nan, 1.5]),
        (["1.2.1990", "3-4"], {}, ["1.2.1990", "3-4"]),
        (["-999", "n.d.", "3"], {"missing": [-999, "n.d."]}, [np.nan, np.nan, 3]),
    ],
)
def test_cells_of_other_columns(read, cells, options, expected):
    assert_array_equal(read(table(*cells), **options).frame["sales"].tolist(), expected)


def test_a_doubtful_column_follows_the_other_columns(read):
    assert read("plant;year;a;b\n1;2000;1.234;0,5").frame["a"].item() == 1234
    assert read("plant;year;a;b\n1;2000;1.234;0.5").frame["a"].item() == 1.234
    assert read('plant,year,a,b\n1,2000,"1,234",0.5').frame["a"].item() == 1234
    assert read(table("1.250", "2.125", "3.333", "0", separator=",")).frame["sales"][0] == 1.25
    assert read("plant,year,a\n1,2000,1.234").frame["a"].item() == 1.234


def test_a_stray_cell_is_named_by_its_row_in_the_file_when_its_column_is_used(read):
    panel = read("Title\n\n" + table("1.234", "2,5", ".", "c. 12"))
    message = r"'c. 12' at row 7 of the file \(plant 3, year 2000\).*missing=\['c. 12'\]"
    with pytest.raises(fx.DataError, match=message):
        panel.lag("sales")
    totals = panel.where(panel.frame["plant"] < 3).total("all", of="sales", by="year")
    assert totals.frame["all"].to_dict() == dict.fromkeys([0, 1, 2], 1236.5)


def test_a_column_that_mixes_decimal_marks_is_not_used(read):
    with pytest.raises(fx.DataError, match="the text '1,5'"):
        read(table("1,5", "2,5", "3.5")).lag("sales")


def test_letter_case_is_free_unless_it_tells_columns_apart(read):
    panel = read("plant,year,Sales,K,k\n1,2000,1,2,3\n1,2001,1,1,1")
    assert [panel.lag(name)[1] for name in ("log(SALES/sales)", "K", "k")] == [0, 2, 3]


def test_a_space_in_a_name_matches_an_underscore(read):
    panel = read("Plant ID,Year,Value  Added\n1,2000,5\n1,2001,6", entity="plant_id")
    assert panel.lag("value_added")[1] == 5


def test_a_table_is_joined_by_year_in_any_letter_case(read):
    yearly = pd.DataFrame({"year": [1999, 2000], "rer": [1.0, 2.0]})
    panel = read("plant,year\n1,2000").join(yearly, on="YEAR")
    assert panel._history("rer").to_dict() == {1999: 1, 2000: 2}


def test_lags_follow_the_calendar_and_options_reach_the_panel(read):
    content = (
        "plant,year,sales\n2,2004,5\n1,2004,6\n1,2001,7\n1,2002,8\n2,2003,\n2,2002,9\n3,2002,1"
    )
    panel = read(content)
    assert panel.lag("sales").dropna().to_dict() == {3: 7, 4: 9}
    assert panel.exit[lambda exits: exits == 1].index.tolist() == [6]
    assert read(content, gaps="exit").exit.sum() == 2


@pytest.mark.parametrize(
    "words",
    [
        "año Bogotá Medellín Cúcuta Ñuble",
        "produção Goiânia Maceió Évora AÇÚCAR",
        "année Besançon Nîmes L’Haÿ Cœur",
        "Größe Köln Zürich Århus Jyväskylä",
        "città € m² 20°C “Acme”",
    ],
)
def test_a_few_western_words_are_read_right(read, words):
    for name, *towns in itertools.permutations(words.split(), 3):
        rows = "".join(f"{n},2000,{town}\n" for n, town in enumerate(towns))
        assert read(f"plant,year,{name}\n{rows}".encode("cp1252")).frame[name].tolist() == towns


@pytest.mark.parametrize(
    ("towns", "encoding"),
    [("Омск Новосибирск", "cp1251"), ("北京 有限公司", "gbk"), ("東京 さいたま 名古屋", "cp932")],
)
def test_another_script_is_found(read, towns, encoding):
    with pytest.warns(fx.FirmextWarning, match="not UTF-8"):
        panel = read(table("Cali", *towns.split()).encode(encoding))
    assert panel.frame["sales"].tolist()[1:] == towns.split()


def test_a_guessed_encoding_is_named_in_a_warning(read):
    names = ["Московский завод", "Первая фабрика", "Северный комбинат"]
    content = table(*names, key=True).encode("cp1251")
    with pytest.warns(fx.FirmextWarning, match="was read as cp1251.*encoding=") as caught:
        assert read(content).frame["plant"].tolist() == names
    assert caught[0].filename.endswith("conftest.py")
    assert read(content, encoding="cp1251").frame["plant"].tolist() == names


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            "\n" + table("1", "1", key=True),
            {},
            r"row 4 of the file \(plant 1, year 2000\) repeats row 3",
        ),
        (table("5", "1.234"), {}, r"1.234 at row 3.*decimal='\.' if that is 1.234.*if it is 1234"),
        (table('"1,234"', separator=","), {}, "decimal=',' if that is 1.234"),
        (table("1.250", "2.125", "3.333", "987", separator=","), {}, "1.250 at row 2.*decimal="),
        (
            table("1.250", "2.125", "3.333", "987").replace("\n", ";15.1\n") + ";15.1",
            {},
            "decimal=",
        ),
        ('plant,year,a,b\n1,2000,1.234,"1,2"', {}, "does not show which mark"),
        (
            table("1", "1,234", "2", separator=","),
            {},
            "Row 3, .* has 4 cells, but the table has 3",
        ),
        (table("1,5", "2,5", separator=","), {}, "Row 2, .* has 4 cells"),
        (CLEAN + "Évora,2001", {}, "Row 5, which starts with 'Évora', has 2 cells"),
        (CLEAN + "Totana,,99", {}, "has no value at row 5 of the file"),
        (table('"open', "2"), {}, "Row 2 has a quotation mark"),
        (table("1", ".", key=True), {}, "is empty at row 3 of the file"),
        (CLEAN, {"entity": "plants"}, "plants.csv: The file has no column 'plants'. Did you mean"),
        (CLEAN.replace(",", ":"), {}, "Separate the columns with commas"),
        (" \n", {}, "is empty"),
        ("plant,year\n", {}, "no data below its header"),
        (b"\x7fELF\x02\x01", {}, "is not text"),
        (table('"open', "2", '"shut"', "3"), {}, "Row 2 has a quotation mark"),
        (table(*["1.5"] * 400, "1;2;3;4", "1"), {}, "Row 402 has 6 cells"),
        (table(*["1.5"] * 400) + "\n400;2000\n401;2000;1", {}, "Row 402, .* has 2 cells"),
        (table(*["5", "87", "987"] * 150, "1.250"), {}, "1.250 at row 452.*decimal="),
        ('[{"plant": 1, "year": 2000}]', {}, "is JSON, which firmext does not read"),
        ("<html><table><tr><td>plant", {"name": "plants.xls"}, "is a web page or XML"),
        ("plant,año\n1,2000", {"time": "año", "encoding": "cp850"}, "look garbled.*encoding="),
        ("plant,year,a\n7,,x\n8,2000,y", {}, "has no value at row 2"),
        ("plant,year,a\nb,,NA\nc,2000,1", {}, "has no value at row 2"),
        (CLEAN, {"sheet": "Data"}, "sheet= is for a workbook"),
        (CLEAN, {"sheet": 0}, "sheet must be a name"),
        (CLEAN, {"member": "a.csv"}, "member= is for a zip or tar file"),
        (CLEAN, {"time": "plant"}, "which entity does not name"),
        (CLEAN.encode() + "Muñoz,2002,1".encode("cp1252"), {}, "Part of the file is UTF-8"),
        (CLEAN, {"encoding": "ascii"}, "is not ascii text"),
        (CLEAN, {"encoding": "western"}, "encoding='western' is not known"),
        (CLEAN, {"decimal": ";"}, "decimal=';' is not known"),
        (CLEAN, {"time": 1}, "named by text"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused(read, content, options, message):
    with pytest.raises(fx.FirmextError, match=message):
        read(content, **options)


@settings(max_examples=100)
@given(
    st.lists(
        st.lists(st.text('ab é,;"\n', max_size=6), min_size=2, max_size=2), min_size=1, max_size=5
    ),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(",;\t"),
)
@pytest.mark.slow
def test_cells_come_back_as_csv_wrote_them(read, rows, quoting, separator):
    lines = [["a", "plant", "year", "b"], *([a, n, 2000, b] for n, (a, b) in enumerate(rows))]
    csv.writer(text := io.StringIO(), quoting=quoting, delimiter=separator).writerows(lines)
    frame = read(text.getvalue()).frame[["a", "b"]].astype(object)
    assert frame.where(frame.notna(), "").to_numpy().tolist() == [
        [a.strip(), b.strip()] for a, b in rows
    ]


def test_what_the_first_rows_do_not_show_is_still_read_right(read):
    plain = [f"{n}.25" for n in range(400)]
    assert read(table(*plain, "1,234.5", "n.A.", "(12)")).frame["sales"].tail(3).fillna(
        0
    ).tolist() == [1234.5, 0, -12]
    assert read(table(*["11"] * 400, "01")).frame["sales"].iloc[-1] == "01"
    assert read(table(*["5", "87", "987"] * 150, "", "1.5")).frame["sales"].iloc[-1] == 1.5


def test_a_huge_last_cell_is_no_note_and_an_empty_row_may_be_wide(read):
    assert len(read(table("a", "b" * 200_000))) == 2
    assert len(read(table(*["1.5"] * 400) + "\n;;;;;;;;;\n400;2000;1")) == 401


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(fx.DataError, match=r"absent\.csv: Cannot read the file"):
        fx.read_panel(tmp_path / "absent.csv", entity="plant", time="year")


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(fx.DataError, match="it is a folder"):
        fx.read_panel(tmp_path, entity="plant", time="year")


def test_real_plants_read_as_in_pandas(real_data):
    path = real_data("colombia_food_1981_1991.csv")
    frame = fx.read_panel(path, entity="plant", time="year").frame
    pd.testing.assert_frame_equal(frame, pd.read_csv(path), rtol=1e-14)
