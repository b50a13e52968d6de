import csv
import io
import random
from importlib import import_module

import pytest
from typer.testing import CliRunner

from support import ROOT
from verifi.cli.main import app
from verifi.configuration.loading import parse_overrides
from verifi.core.errors import UsageError
from verifi.lab.studies.names import METHOD
from verifi.lab.studies.plan import plan_of
from verifi.lab.studies.study import run_study
from verifi.lab.studies.study_file import read_study
from verifi.reports.spreadsheet import to_csv
from verifi.strategies.method import GiveWay, Method
from verifi.strategies.registry import METHODS

STUDY = """\
preset: mnist
seeds: [3, 4]
leaver: client-7
federation:
  rounds: 150
grid:
  marker: [em, bn]
  Unlearning:
    method: [NF, s2u]
"""


def planned(tmp_path, text, *overrides, encoding="utf-8"):
    (tmp_path / "mine.yaml").write_text(text, encoding)
    study, settings = read_study(tmp_path / "mine.yaml")
    return plan_of(study, [*settings, *parse_overrides(overrides)])[1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_gives_every_combination_for_every_seed(tmp_path, encoding):
    runs = planned(tmp_path, STUDY, encoding=encoding)
    expected = [
        (seed, marker, method) for seed in (3, 4) for marker in ("em", "bn") for method in ("nf", "s2u")
    ]
    assert [(run.config.seed, run.marker, run.method) for run in runs] == expected
    assert {(run.leaver, run.config.federation.rounds, run.config.data.source) for run in runs} == {
        ("client-7", 150, "mnist")
    }


def test_overrides_replace_an_axis_or_add_one(tmp_path):
    runs = planned(tmp_path, STUDY, "seed=9", "marker=me", f"{METHOD}=dp", "unlearning.noise=[0.1,0.2]")
    assert [(run.config.seed, run.marker, run.method, run.config.unlearning.noise) for run in runs] == [
        (9, "me", "dp", 0.1),
        (9, "me", "dp", 0.2),
    ]
    assert {run.config.seed for run in planned(tmp_path, STUDY, "seeds=5,6")} == {5, 6}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seeds: [1]", "has no grid"),
        ("grid: [a, b]", "has no grid"),
        ("grid:\n  marker: []", "line 2: marker has no values"),
        ("grid:\n  marker: [em]\n  marker: [bn]", "line 3: marker is also set in line 2"),
        ("marker: em\ngrid:\n  marker: [bn]", "line 3: marker is also set in line 1"),
        ("grid:\n  method: [rt]", "line 2: there is no setting 'method'. Did you mean unlearning.method"),
        ("grid:\n  unlearning.method: [rt, unwnd]", "line 2: .* Did you mean unwind"),
        ("grid:\n  marker: em, bn", "line 2: No marker is named 'em, bn'"),
        ("grid:\n  misbehave: [halve]", "Did you mean half"),
        ("grid:\n  data.alpha: [0.5, -1]", "line 2: data.alpha cannot be '-1'"),
        ("grid:\n  leave_at: [61]", "whole number from 1 to 60"),
        ("grid:\n  leaver: [client-20]", "client-0 to client-19"),
        ("seeds: [1, x]\ngrid:\n  marker: [em]", "line 1: seeds cannot be 'x'"),
        ("seeds:\ngrid:\n  marker: [em]", "line 1: seeds cannot be empty"),
        ("grid: &a\n  marker: *a", "too deeply nested"),
        (f"grid:\n  leave_at: {list(range(200))}\n  marking.steps: {list(range(200))}", "more than 10,000"),
        ("data.source: table\ndata.path: gone.csv\ngrid:\n  marker: [em]", "gone.csv"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, text, cause):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(UsageError, match=cause):
        run_study(str(tmp_path / "mine.yaml"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("no_charts")
def test_a_folder_with_other_things_in_it_is_left_alone(study, cache, tmp_path):
    (tmp_path / "shared").mkdir()
    with pytest.raises(UsageError, match="already has shared"):
        study("necessity", tmp_path)
    study("necessity", tmp_path / "first", f"{METHOD}=nf", cache=cache)
    with pytest.raises(UsageError, match="holds the study 'necessity'"):
        study("cost", tmp_path / "first")


def test_runs_that_fail_or_diverge_are_shown_and_the_rest_goes_on(study, browser, tmp_path, monkeypatch):
    class Broken(Method):
        def begin(self, job):
            raise ZeroDivisionError("<b>oops</b>")

    monkeypatch.setitem(METHODS._loaded, "broken", Broken)
    grid = "grid:\n  training.weight_decay: [1e30, 0]\n  unlearning.method: [broken, nf]"
    (tmp_path / "mine.yaml").write_text(grid)
    rows = study(tmp_path / "mine.yaml", tmp_path / "out")
    assert [(row["status"], row["verdict"]) for row in rows[2:]] == [("failed", ""), ("finished", "retained")]
    assert rows[1]["status"] == "diverged"
    browser.open(tmp_path / "out/report.html")
    assert browser.faults() == []
    assert "ZeroDivisionError: <b>oops</b>" in browser.text() and rows[1]["remarks"] in browser.text()

    monkeypatch.delattr(Broken, "begin")
    assert study(tmp_path / "mine.yaml", tmp_path / "out")[2]["status"] == "finished"


@pytest.mark.usefixtures("no_charts")
def test_a_faulty_method_fails_alone_and_one_that_gives_way_gets_no_credit(study, tmp_path, monkeypatch):
    class Faulty(Method):
        keeps_history = True

        def remember(self, played):
            return played.updatess

    class Yielding(Method):
        def review(self, job):
            raise GiveWay("rt", "it cannot")

    monkeypatch.setitem(METHODS._loaded, "faulty", Faulty)
    monkeypatch.setitem(METHODS._loaded, "yielding", Yielding)
    (tmp_path / "mine.yaml").write_text("grid:\n  unlearning.method: [nf, faulty, yielding]")
    rows = study(tmp_path / "mine.yaml", tmp_path / "out")
    assert [row["status"] for row in rows] == ["finished", "failed", "gave way"]
    assert "in remember" in rows[1]["remarks"]


@pytest.mark.usefixtures("no_charts")
def test_an_edited_method_is_run_again_with_its_own_history(study, tmp_path, monkeypatch):
    (tmp_path / "mine.yaml").write_text("grid:\n  unlearning.method: [mine]")
    honest = (ROOT / "examples" / "new_method.py").read_text().partition("# A package would")[0]
    verdicts = []
    for version, code in enumerate((honest, honest.replace("earlier + share", "earlier + 0 * share"))):
        (tmp_path / f"mine_{version}.py").write_text(code)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setitem(METHODS._loaded, "mine", import_module(f"mine_{version}").SubtractAtOnce)
        # A model that changes fast cannot be compared with an earlier one.
        slower = ["federation.rounds=6", "leave_at=5", "training.learning_rate=0.01"]
        [row] = study(tmp_path / "mine.yaml", tmp_path / "out", *slower, cache=tmp_path / "cache")
        verdicts.append(row["verdict"])
    assert verdicts == ["unproven", "retained"]


def test_column_and_class_names_stay_text_in_page_terminal_and_csv(settings, browser, tmp_path, caplog):
    names, draw = ["=SUM(A1)", "<b>[red]\x1b[2J$x^$"], random.Random(0)
    with (tmp_path / "rows.csv").open("w", newline="") as file:
        rows = [[n % 2 + draw.random(), "=" + "AB"[n % 2], "<" + "bi"[n % 2] + ">"] for n in range(500)]
        csv.writer(file).writerows([["x", *names], *rows])
    (tmp_path / "mine.yaml").write_text(
        "preset: table\ndata.path: rows.csv\ngrid:\n  marker: [none, bn]\n"
        '  data.label: ["=SUM(A1)", "<b>[red]\\e[2J$x^$"]'
    )
    flags = [part for each in settings for part in ("--set", each)]
    out = tmp_path / "out"
    result = CliRunner().invoke(
        app, ["study", str(tmp_path / "mine.yaml"), f"--out={out}", "--workers=1", *flags]
    )
    assert result.exit_code == 0 and "4 runs: 2 finished, 2 unsuitable." in result.stdout
    spelled = "<b>[red]\\x1b[2J$x^$"
    assert spelled in result.stderr and "\x1b" not in result.output
    assert "min left" in caplog.text
    with (out / "results.csv").open(newline="") as file:
        assert {row["data.label"] for row in csv.DictReader(file)} == {"'=SUM(A1)", spelled}
    browser.open(out / "report.html")
    assert browser.faults() == []
    assert spelled in browser.text() and "=SUM(A1)" in browser.text()
    assert browser.run("return document.querySelectorAll('b').length") == 0


def test_text_is_never_a_formula_and_numbers_stay_numbers():
    content = to_csv([{"=a": " +1", "b": -1.5, "c": "@x"}, {"b": 3.0, "c": "\t-2", "d": None}]).decode()
    assert list(csv.reader(io.StringIO(content))) == [
        ["'=a", "b", "c", "d"],
        ["' +1", "-1.5", "'@x", ""],
        ["", "3", "\\t-2", ""],
    ]


@pytest.mark.usefixtures("no_charts")
def test_a_curve_has_its_markers_name_and_its_value(study, cache, tmp_path):
    (tmp_path / "mine.yaml").write_text("grid:\n  marker: [em, none]")
    study(tmp_path / "mine.yaml", tmp_path / "out", cache=cache)
    with (tmp_path / "out" / "curves.csv").open(newline="") as file:
        checks = [row for row in csv.DictReader(file) if row["stage"] == "check"]
    assert {row["marker"] for row in checks} == {"em", "none"}
    assert all(float(row["marker_value"]) > 0 for row in checks)
