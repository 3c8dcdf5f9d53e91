import csv
import subprocess
import sys
from pathlib import Path

import pytest

import firmext as fx
from firmext.study.cli import main
from tests.study import toy

NESTED = '[columns.after]\nmodel = "Means"\ncolumns = {of = ["industry"]}\n'
YEARLY = "Rates\ncountry;YEAR;rate\nCOL;1;1,5\nCOL;2;2,5\nCHL;1;7\nCHL;2;7\nCHL;3;7\n"


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    toy.plants().to_csv("in/plants.csv", index=False)
    Path("in/yearly.csv").write_text(YEARLY)
    Path("in/industries.csv").write_text("industry,group\n01,x\n11,food\n12,food\n13,wood\n")


def study(more="", *, data="", of='"sales"'):
    return toy.STUDY.replace('"sales"', of).replace("\n[columns]", f"{data}\n[columns]") + more


def run(text):
    Path("in/study.toml").write_text(text, "utf-8-sig")
    return main(["run", "in/study.toml", "--out", "out/new"])


def estimates():
    with open("out/new/estimates.csv", newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_a_run_prints_the_summary_and_writes_three_files(capsys):
    assert run(study()) == 0
    expected = toy.fit()
    assert capsys.readouterr().out.startswith(expected.summary())
    assert fx.load("out/new/result.fxr").summary() == expected.summary()
    assert "Means of sales" in Path("out/new/report.html").read_text("utf-8")
    header, (name, *numbers) = estimates()
    assert (header, name) == (["parameter", "estimate", "std_error"], "sales")
    assert list(map(float, numbers)) == [expected.params.item(), expected.std_errors.item()]


def test_a_name_is_no_formula_and_can_be_recovered():
    toy.plants().assign(**{"=1+1": 1, "'a": 1}).to_csv("in/plants.csv", index=False)
    assert run(study(of='''"=1+1", "-log(sales)", "'a", "log(sales)"''')) == 0
    assert [row[0] for row in estimates()[1:]] == ["'=1+1", "'-log(sales)", "''a", "log(sales)"]


@pytest.mark.parametrize(
    ("data", "column", "mean"),
    [
        ("where = {industry = 12}", "sales", 6),
        ('where = {industry = ["11", 12], Year = 2}', "sales", 5),
        (
            'where = {industry = 11}\ntotal = [{name = "all", of = "sales", by = "year"}]',
            "all",
            1.5,
        ),
        (
            'where = {group = "food"}\njoin = [{path = "industries.csv", on = "industry"}]',
            "sales",
            3.75,
        ),
        (
            "where = {year = [1, 2]}\n"
            'join = [{path = "yearly.csv", on = "year", where = {country = "COL"}}]',
            "rate",
            2,
        ),
    ],
)
def test_the_data_table_chooses_joins_and_adds_up(data, column, mean):
    assert run(study(data=data, of=f'"{column}"')) == 0
    assert float(estimates()[1][1]) == mean


def test_a_nested_study_is_fitted_first_and_each_warning_is_shown_once(capsys):
    more = 'fit = {warn = "Inner."}\n[fit]\nwarn = "Outer."\n[[counterfactual]]\nshift = 2'
    assert run(study(NESTED + more)) == 0
    assert fx.load("out/new/result.fxr").earlier.names == ("industry",)
    printed = capsys.readouterr()
    assert printed.err == ""
    for text in (printed.out, Path("out/new/report.html").read_text("utf-8")):
        assert [text.count(each) for each in ("Inner.", "Outer.", "shift is large")] == [1, 1, 1]


def test_a_counterfactual_does_not_repeat_a_warning_of_the_estimates(capsys):
    assert run(study('[fit]\nwarn = "The shift is large."\n[[counterfactual]]\nshift = 2')) == 0
    assert capsys.readouterr().out.count("The shift is large.") == 1


@pytest.mark.parametrize(
    ("shift", "status", "why"), [("-1", 1, "No plant"), ("99", 2, "proportion")]
)
def test_a_refused_counterfactual_loses_no_other_work(capsys, shift, status, why):
    more = f'[[counterfactual]]\nname = "Bust"\nshift = {shift}\n[[counterfactual]]\nshift = 0.75'
    assert run(study(more)) == status
    error, page = capsys.readouterr().err, Path("out/new/report.html").read_text("utf-8")
    assert "'Bust' was not computed" in error
    assert why in error
    assert why in page
    assert "0.7500" in page
    assert len(estimates()) == 2


JOIN = 'join = [{path = "yearly.csv", on = "year"%s}]'
FAULTS = [
    ("model = Means", "not valid TOML"),
    (study().replace('model = "Means"', ""), "'model' is missing"),
    (study().replace("Means", "means"), "Did you mean 'Means'"),
    (study().replace("[columns]", "[colums]"), "Did you mean 'columns'"),
    ('model = "Means"\ncolumns = {of = []}', "[data]: The key 'path' is missing"),
    (study().replace("of =", "off ="), "[columns]: The key 'off' is not known. Did you mean 'of'"),
    (study().replace("plants.csv", "absent.csv"), "absent.csv: Cannot read"),
    (study(data="timestep = 2"), "Did you mean 'time_step'"),
    (study(data='time_step = "2"'), "time_step must be a whole number; got '2'"),
    (study(data='where = "industry == 11"'), "where must be a table"),
    (study(data="where = {industy = 11}"), "Did you mean 'industry'"),
    (study(data='where = {plant = ["Bolt", "Acme"]}'), "Did you mean 'ACME'"),
    (study(data="where = {year = {above = 1}}"), "a value or a list of values"),
    (study(data="where = {industry = 11, year = 3}"), "No row meets all"),
    (study(data='join = {path = "yearly.csv"}'), "join must be a list"),
    (study(data=JOIN % ", were = {}"), "Did you mean 'where'"),
    (study(data=JOIN % ""), "row 5 of the file (year 1) repeats"),
    (study(data=JOIN % ', where = {country = "COL"}'), "has no row for year 3"),
    (study(data='total = [{name = "all", of = "sales"}]'), "total: The key 'by' is missing"),
    (study(of="1"), "of must be a list (each value text in quotes)"),
    (study(NESTED, of='"log(sale)"'), "[columns] of: The data have no column 'sale'. Did you"),
    (study(NESTED, of='"plant"'), "'ACME' at row 2 of the file"),
    (study(NESTED.replace("industry", "x")), "[columns.after.columns] of: The data have no"),
    (study(NESTED + "fit = {draw = 1}"), "[columns.after.fit]: The key 'draw' is not known"),
    (study(NESTED + "data = {}"), "The key 'data' is not known"),
    (study(NESTED.replace("after", "of")).replace('of = ["sales"]', ""), "of takes columns, not"),
    (study(NESTED + "[fit]\ndraws = 2.5"), "draws must be a whole number"),
    (study(NESTED + "[fit]\nstart = {sale = 1}"), "start names 'sale', which is not known"),
    (study(NESTED + '[fit]\nby = "yeer"'), "[fit]: The data have no column 'yeer'"),
    (study('[fit]\nby = "PLANT"'), "names the panel's ids"),
    (study(NESTED + 'fit = {by = "year"}'), "The next model needs one result"),
    (study("[fit]\ndraws = 100_001"), "draws = 100001 is past the limit of 100,000"),
    (study("[fit]\ngrid = [1000, 1000, 11]"), "past the limit of 10,000,000"),
    (study("[fit]\ngrid = " + "[" * 21 + "]" * 21), "nested more than 20 deep"),
    (study("[fit]\ngrid = " + "[" * 5000 + "]" * 5000), "more than 20 deep"),
    (study("[fit]\ngrid = " + "9" * 5000), "not valid TOML: Exceeds"),
    (study("#" * 21 * 2**20), "the limit for a study file"),
    (study("[[counterfactual]]\nshift = nan"), "shift must be a finite number"),
    (study("[[counterfactual]]\ndraws = 1"), "draws must be a whole number, 2 or more"),
    (study("[[counterfactual]]\ndraws = 1e3"), "draws must be a whole number; got 1000.0"),
    (study("[[counterfactual]]\ndraw = 9"), "Did you mean 'draws'"),
    (study("[[counterfactual]]\nlevel = 95"), "level must lie between 0 and 1"),
    (study("[[counterfactual]]\nn_jobs = 0"), "n_jobs must be"),
    (study("[[counterfactual]]\ncheckpoint = 1"), "checkpoint must be text"),
    (study("[[counterfactual]]\nchanges = {sale = 1}"), "has no 'sale'. Did you mean 'sales'"),
    (study('[fit]\nby = "year"\n[[counterfactual]]'), "Remove by from [fit]"),
    (study(NESTED + "[fit]\ndiscount = 1"), "discount must be at least 0 and below 1"),
    (study('[fit]\nstart = {a = "1"}'), "start must be a table (each value a number)"),
    (study("[counterfactual]\nshift = 1"), "counterfactual must be a list"),
    (study("[[counterfactual]]\nshft = 1"), "[[counterfactual]] 1: The key 'shft' is not known"),
    (study("[[counterfactual]]\nshift = true"), "shift must be a number"),
    (study('[[counterfactual]]\nname = "a"\n' * 2), "named 'a' too"),
    (study("[[counterfactual]]").replace("Means", "Plain"), "Plain has no economy"),
]


@pytest.mark.parametrize(("text", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_bad_input_gets_one_message_before_any_fit(capsys, monkeypatch, text, message):
    monkeypatch.setattr("firmext.study.plan.Step.fit", lambda *_: pytest.fail("It began to fit."))
    assert run(text) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert not Path("out").exists()


def test_an_output_folder_that_cannot_be_made_is_refused(capsys):
    Path("out").touch()
    assert run(study()) == 2
    assert "Cannot make the folder" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["study.toml", "plants.csv"])
def test_a_demo_overwrites_an_earlier_demo_but_no_edited_file(capsys, monkeypatch, name):
    demo = ["demo", "Means", "--out", "demo"]
    assert main(demo) == main(demo) == 0
    monkeypatch.setattr(toy, "STUDY", study(of='"industry"'))
    assert main(demo) == 0
    assert fx.load("demo/result.fxr").names == ("industry",)

    edited = Path("demo", name).read_bytes().replace(b"industry", b"sales")
    Path("demo", name).write_bytes(edited)
    assert main(demo) == 2
    assert f"{name} has been edited" in capsys.readouterr().err
    assert Path("demo", name).read_bytes() == edited


def test_an_unknown_demo_gets_the_nearest_name(capsys):
    assert main(["demo", "Mean", "--out", "demo"]) == 2
    assert "Did you mean 'Means'" in capsys.readouterr().err


def test_python_runs_the_package_as_the_command():
    command = [sys.executable, "-m", "firmext", "--version"]
    assert subprocess.check_output(command, text=True) == f"firmext {fx.__version__}\n"
