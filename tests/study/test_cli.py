import csv
import errno
import itertools
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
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
    text = toy.STUDY.replace('"sales"', of).replace("\n[columns]", f"{data}\n[columns]")
    return f"min_plants = 1\n{text}{more}"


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
        ('assign = {growth = "sales / lag(sales)"}', "growth", 2),
        ('where = {industry = 1}\nassign = {industry = "industry > 11"}', "sales", 37 / 9),
        (
            'assign = {a = "min(sales, 4)"}\ntotal = {name = "b", of = "a", by = "plant"}\n'
            '[[data.then]]\nassign = {c = "a / b"}',
            "c",
            0.6,
        ),
    ],
)
def test_the_data_table_chooses_joins_and_adds_up(data, column, mean):
    assert run(study(data=data, of=f'"{column}"')) == 0
    assert float(estimates()[1][1]) == pytest.approx(mean)


def test_a_nested_study_is_fitted_first_and_each_warning_is_shown_once(capsys):
    more = 'fit = {warn = "Inner."}\n[fit]\nwarn = "Outer."\n[[counterfactual]]\nshift = 2'
    assert run(study(NESTED + more)) == 0
    assert fx.load("out/new/result.fxr").earlier.names == ("industry",)
    printed = capsys.readouterr()
    assert printed.err == ""
    for text in (printed.out, Path("out/new/report.html").read_text("utf-8")):
        text = re.sub("<dd>.*", "", text)  # the options that made the warnings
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
    assert "0.75" in page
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
    (study(data="time_step = 2.5"), "time_step must be a whole number"),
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
    (study(NESTED, of='"log(plant)"'), "'ACME' at row 2 of the file"),
    (study(NESTED.replace("industry", "x")), "[columns.after.columns] of: The data have no"),
    (study(NESTED + "fit = {draw = 1}"), "[columns.after.fit]: The key 'draw' is not known"),
    (study(NESTED + "data = {}"), "The key 'data' is not known"),
    (study(NESTED.replace("after", "of")).replace('of = ["sales"]', ""), "of takes columns, not"),
    (study(NESTED + "[fit]\nbootstrap = 2.5"), "bootstrap must be a whole number"),
    (study(NESTED + "[fit]\nstart = {sale = 1}"), "start names 'sale', which is not known"),
    (study(NESTED + '[fit]\nby = "yeer"'), "[fit]: The data have no column 'yeer'"),
    (study('[fit]\nby = "PLANT"'), "names the panel's ids"),
    (study(NESTED + 'fit = {by = "year"}'), "The next model needs one result"),
    (study("[fit]\nbootstrap = 100_001"), "bootstrap = 100001 is past the limit of 100,000"),
    (study(NESTED + '[fit]\nweights = "wieght"'), "[fit]: The data have no column 'wieght'"),
    (study(NESTED + '[fit]\ncluster = "region"'), "[fit]: The data have no column 'region'"),
    (study().replace("min_plants = 1", "min_plants = 0"), "min_plants must be a whole number, 1"),
    (study(data='assign = {a = "sale + 1"}'), "[data] assign: The new column 'a'"),
    (study(data="winsorise = {share = 0.1}"), "[data] winsorise: The key 'columns' is missing"),
    (study(data="then = [{asign = {}}]"), "Did you mean 'assign'"),
    (study("[job_flow]"), "Did you mean 'job_flows'"),
    (study("[means_of]"), "[means_of]: The key 'column' is missing"),
    (study('[means_of]\ncolumn = "sale"'), "[means_of]: The data have no column 'sale'"),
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
    (
        study("[[counterfactual]]\nchanges = {sale = 1}"),
        "names 'sale', which is not known. Did you mean 'sales'",
    ),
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
@pytest.mark.slow
def test_bad_input_gets_one_message_before_any_fit(capsys, monkeypatch, text, message):
    monkeypatch.setattr("firmext.study.plan.Step.fit", lambda *_: pytest.fail("It began to fit."))
    assert run(text) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (study().replace("of =", "off ="), "[columns]: The key 'off' is not known"),
        (study("[fit]\nweight = 'w'"), "[fit]: The key 'weight' is not known"),
        (study("[fit]\nweights = 3"), "[fit]: weights must be text"),
        (study(NESTED + "fit = {weight = 'w'}"), "[columns.after.fit]: The key 'weight'"),
        (study("[job_flows]\nemploy = 'sales'"), "[job_flows]: The key 'employ'"),
        (study("[[counterfactual]]\nshif = 1"), "Did you mean 'shift'"),
    ],
)
def test_a_slip_is_refused_before_the_data_are_read(capsys, text, message):
    assert run(text.replace("plants.csv", "absent.csv")) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("path", [r"..\in\new\tables.csv", "new/t\\u0061bles.csv"])
def test_a_path_may_be_written_as_windows_shows_it(path):
    Path("in/new").mkdir()
    Path("in/plants.csv").rename("in/new/tables.csv")
    assert run(study().replace("plants.csv", path)) == 0


@pytest.mark.parametrize("path", ['"wave_*.csv"', '["wave_2000.csv", "wave_2001.csv"]'])
def test_a_study_reads_several_files_of_quarters_and_weights_its_fit(path):
    for year, quarter in ((2000, 4), (2001, 1)):
        rows = {"plant": [1, 2], "year": year, "quarter": quarter, "weight": [1, 3]}
        pd.DataFrame(rows | {"sales": [year, 2 * year]}).to_csv(f"in/wave_{year}.csv", index=False)
    text = study('[fit]\nweights = "weight"', data='assign = {last = "lag(sales)"}', of='"last"')
    assert run(text.replace('"plants.csv"', path).replace('"year"', '["year", "quarter"]')) == 0
    assert float(estimates()[1][1]) == pytest.approx(3500)
    assert "2000Q4 to 2001Q1" in Path("out/new/report.html").read_text("utf-8")


def test_a_study_reads_a_wide_file():
    Path("in/plants.csv").write_text("plant,sales2000,sales2001\n1,1,2\n2,3,6\n")
    assert run(study(data='wide = ["sales"]')) == 0
    assert float(estimates()[1][1]) == 3


def many_plants():
    plants = pd.DataFrame({"plant": np.arange(48) // 3, "year": np.arange(48) % 3})
    plants["industry"] = np.repeat([311, 321, 987], [24, 15, 9])
    plants.assign(sales=plants["industry"] + np.arange(48) % 7, cost=1.25).to_csv("in/plants.csv")


@pytest.mark.parametrize("by", ["", '[fit]\nby = "industry"\nwarn = "Few years."\n'])
@pytest.mark.slow
def test_analyses_follow_the_fit_and_obey_the_threshold(capsys, by):
    many_plants()
    more = '[means_of]\ncolumn = "cost"\n[[job_flows]]\nname = "Jobs"\nemployment = "sales"\n'
    assert run("min_plants = 4\n" + toy.STUDY + by + more + 'by = "industry"') == 0
    page = re.sub('base64,[^"]*|SHA-256.*', "", Path("out/new/report.html").read_text("utf-8"))
    for text in (page, capsys.readouterr().out):
        for part in ("Means of cost", "1.250", "Job flows, by industry", "321"):
            assert part in text
        assert not re.search(r"(?<![\d.])987(?![\d.])", text)
    if by:
        assert [row[0] for row in estimates()[1:]] == ["311", "321"]
        assert list(fx.load("out/new/result.fxr")) == [311, 321]


def test_a_fit_to_too_few_plants_does_not_leave(capsys):
    assert run("min_plants = 4\n" + toy.STUDY) == 2
    assert capsys.readouterr().out == ""
    assert outputs() == {}
    for leave in (fx.report, fx.save, lambda result, _, **more: fx.compare(result, **more)):
        with pytest.raises(fx.SpecificationError, match="fewer than 4 plants"):
            leave(toy.fit(), "out/file", min_plants=4)


@pytest.mark.parametrize("more", ["[fit]\nstuck_above = 0", NESTED + "fit = {stuck_above = 0}"])
def test_a_fit_that_did_not_converge_has_its_own_status_and_no_numbers(capsys, more):
    assert run(study(more)) == 3
    assert estimates()[1:] == [["sales", "", ""]]
    assert "did not converge" in capsys.readouterr().out


def test_only_the_group_that_did_not_converge_loses_its_numbers():
    many_plants()
    assert run(study('[fit]\nby = "industry"\nstuck_above = 900')) == 3
    assert [bool(row[2]) for row in estimates()[1:]] == [True, True, False]


def outputs():
    files = Path("out/new").iterdir()
    return {each.name: each.read_bytes() for each in files if each.name != ".firmext.lock"}


@pytest.mark.parametrize(
    ("name", "survives"),
    [*(("fsync", n) for n in range(3)), *(("replace", n) for n in range(3, 9))],
)
@pytest.mark.slow
def test_a_failure_at_any_write_leaves_the_older_study_and_prints(
    capsys, monkeypatch, name, survives
):
    assert run(study()) == 0
    before, calls, real = outputs(), itertools.count(), getattr(os, name)

    def failing(*arguments):
        if next(calls) == survives:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(os, name, failing)
    assert run(study(of='"industry"')) == 2
    assert outputs() == before
    printed = capsys.readouterr()
    assert "Means of industry" in printed.out
    assert "Free some space" in printed.err


def test_an_interrupted_run_prints_its_estimates_and_leaves_the_older_study(capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    assert run(study()) == 0
    before = outputs()
    monkeypatch.setattr(toy.MeansResult, "counterfactual", interrupt)
    assert run(study("[[counterfactual]]", of='"industry"')) == 130
    assert outputs() == before
    assert "Means of industry" in capsys.readouterr().out


@pytest.mark.slow
def test_a_second_run_is_refused_until_the_first_is_killed(capsys):
    Path("out/new").mkdir(parents=True)
    Path("out/new/.firmext-run-0.tmp").touch()
    hold = "import filelock; lock = filelock.FileLock('out/new/.firmext.lock'); lock.acquire(); "
    command = [sys.executable, "-c", hold + "print(flush=True); input()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        status = run(study())
        first.kill()
    assert status == 2
    assert "Another run is writing" in capsys.readouterr().err
    assert run(study()) == 0
    assert sorted(outputs()) == ["estimates.csv", "report.html", "result.fxr"]


def test_a_file_that_cannot_be_written_is_found_before_the_fit(capsys, monkeypatch):
    monkeypatch.setattr("firmext.study.plan.Step.fit", lambda *_: pytest.fail("It began to fit."))
    Path("out/new/result.fxr").mkdir(parents=True)
    assert run(study()) == 2
    assert "Cannot write" in capsys.readouterr().err


@pytest.mark.parametrize("number", [errno.EPIPE, errno.EINVAL])
def test_a_closed_pipe_loses_no_file_and_gives_no_traceback(monkeypatch, number):
    def closed(_):
        raise OSError(number, "closed")

    with open(os.devnull, "w", encoding="utf-8") as file:
        monkeypatch.setattr(sys, "stdout", SimpleNamespace(write=closed, fileno=file.fileno))
        assert run(study()) == 130
    assert len(outputs()) == 3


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


@pytest.mark.slow
def test_python_runs_the_package_as_the_command():
    command = [sys.executable, "-m", "firmext", "--version"]
    assert subprocess.check_output(command, text=True) == f"firmext {fx.__version__}\n"
