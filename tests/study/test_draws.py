"""Bands, checkpoints and a cluster, from the command line."""

import html
import logging
from pathlib import Path

import pytest

import firmext as fx
from firmext.models.production import demo as production
from firmext.study.cli import main
from tests.study import toy
from tests.study.sameness import assert_same

BOOTSTRAP = production.STUDY.replace("bootstrap = 100", "bootstrap = 6")
BANDS = toy.STUDY + "[[counterfactual]]\nshift = 2.5\ndraws = 40\n"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def run(text, *options):
    plants = toy.plants() if "Means" in text else production.simulate(150, 6)
    plants.to_csv("in/plants.csv", index=False)
    Path("in/study.toml").write_text(text)
    return main(["run", "in/study.toml", "--out", "out", *options])


def page():
    return html.unescape(Path("out/report.html").read_text("utf-8"))


@pytest.mark.filterwarnings("ignore::firmext.FirmextWarning")
def test_bands_and_failed_draws_are_shown(capsys):
    assert run(BANDS) == 0
    outcome = toy.fit().counterfactual(shift=2.5, draws=40)
    assert 0 < outcome.failed < 40
    band = f"[{outcome.lower['sales'][1]:.4f}, {outcome.upper['sales'][1]:.4f}]"
    for text in (page(), " ".join(capsys.readouterr().out.split())):
        assert band in text
        assert f"{outcome.failed} of 40 draws of the estimates failed" in text
        assert "as exact" not in text


def test_a_counterfactual_without_draws_says_that_it_is_not_exact(capsys):
    assert run(BANDS.replace("draws = 40", "")) == 0
    assert "take the estimates as exact" in page()
    assert "draws = 200" in page()
    assert "as exact" in capsys.readouterr().out


@pytest.mark.parametrize("text", [BOOTSTRAP, BANDS], ids=["bootstrap", "bands"])
def test_a_checkpoint_spares_finished_draws(text, monkeypatch):
    assert run(text) == 0
    plain = page()
    assert run(text, "--checkpoint", "kept") == 0
    monkeypatch.setattr("numpy.random.SeedSequence", lambda *_, **__: pytest.fail("It drew."))
    assert run(text, "--checkpoint", "kept") == 0
    assert page() == plain


def test_a_checkpoint_from_other_options_is_refused(capsys):
    assert run(BOOTSTRAP, "--checkpoint", "kept") == 0
    assert run(BOOTSTRAP + "seed = 1", "--checkpoint", "kept") == 2
    assert "from other data" in capsys.readouterr().err


def test_a_checkpoint_in_the_file_is_beside_the_file():
    assert run(BOOTSTRAP + 'checkpoint = "kept"') == 0
    assert list(Path("in/kept").iterdir())


def test_a_checkpoint_that_cannot_be_kept_is_refused_before_the_fit(capsys):
    Path("kept").touch()
    assert run(BANDS, "--checkpoint", "kept") == 2
    assert "Name another with --checkpoint" in capsys.readouterr().err
    assert not Path("out/result.fxr").exists()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_cluster_does_the_draws_and_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    assert run(BOOTSTRAP) == 0
    alone = fx.load("out/result.fxr")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    ) as cluster:
        assert run(BOOTSTRAP, "--scheduler", cluster.scheduler_address) == 0
        assert cluster.scheduler.n_tasks > 0
    assert_same(fx.load("out/result.fxr"), alone)


def test_the_report_gives_an_experiments_options_and_names_it_if_the_study_does_not():
    assert run(BANDS + 'name = " "') == 0
    page = Path("out/report.html").read_text("utf-8").partition("<h2>Counterfactual 1</h2>")[2]
    assert "<dt>shift</dt> <dd>2.5</dd>" in page
