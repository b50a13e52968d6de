import json
import re

import pytest
from typer.testing import CliRunner

from support import simulate
from verifi.cli.main import app
from verifi.configuration.loading import parse_overrides
from verifi.core.evidence.verdict import LIMITS_OF_ERASED
from verifi.lab.reporting import rebuild_reports
from verifi.lab.studies.analysis import ResultSet, TrialResult, column
from verifi.lab.studies.built_in import STUDIES
from verifi.lab.studies.built_in.matrix import method_scores, separation
from verifi.lab.studies.names import CONTROLS, MARKER_NAMES, METHOD, METHOD_NAMES
from verifi.lab.studies.plan import plan_of
from verifi.lab.studies.results import Result, Trial
from verifi.markers.registry import MARKERS
from verifi.strategies.registry import METHODS

# How each is narrowed, and a heading that its page must then have.
NARROWED = {
    "necessity": ([], "Influence"),
    "matrix": (["marker=[fm,none]", f"{METHOD}=[nf,rt,igs]"], "Marker fm"),
    "robustness": (
        ["marker=bn", f"{METHOD}=rt", "federation.aggregation=[fedavg,median]"],
        "At the end of training",
    ),
    "cost": (["marker=fm", f"{METHOD}=[nf,igs]"], "Time to mark"),
    "attacks": (["marker=me", f"{METHOD}=rt", "misbehave=replay"], "The marker me"),
    "parameters": ([f"{METHOD}=nf", "data.alpha=0.5", "federation.per_round=3"], "Effect on the marker"),
    "baselines": (["marker=bn", f"{METHOD}=rt", "model.name=lenet5", "training.batch_size=6"], "Seed 0"),
    "forgetting": ([f"{METHOD}=nf"], "Forgetting against cost"),
}


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_runs_and_its_page_fits_a_phone(study, cache, browser, tmp_path, name):
    overrides, heading = NARROWED[name]
    rows = study(name, tmp_path, *overrides, cache=cache)
    assert {row["status"] for row in rows} == {"finished"}
    browser.open(tmp_path / "report.html")
    assert browser.faults() == []
    assert heading in browser.run("return [...document.querySelectorAll('h3')].map(each => each.innerText)")
    assert LIMITS_OF_ERASED in browser.text()
    for short, long in (("nf", "natural forgetting"), ("rt", "retraining")):
        assert (f"{short} ({long})" in browser.text()) == bool(re.search(rf"\b{short}\b", browser.text()))
    assert ("had no case, and ended before" in browser.text()) == (name == "necessity")


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize(("preset", "notice"), [("demo", 36), ("mnist", 111), ("table", 16)])
def test_each_study_has_the_controls_and_follows_the_preset(name, preset, notice):
    plan, runs = plan_of(STUDIES[name], parse_overrides([f"preset={preset}"]))
    assert {run.method for run in runs} >= set(CONTROLS)
    assert {run.config.seed for run in runs} == {0, 1}
    assert (101 if name == "forgetting" else notice) in {run.leave_at for run in runs}
    assert {trial.key for trial in plan.trials} == {run.key for run in runs}


def test_the_figures_of_a_study_and_its_redrawn_report(study, cache, tmp_path):
    # A model that changes fast cannot be compared with an earlier one.
    narrowed = ["marker=fm", f"{METHOD}=[nf,rt,igs]", "training.learning_rate=0.015"]
    rows = {row[METHOD]: row for row in study("cost", tmp_path, *narrowed, cache=cache)}
    assert [row["verdict"] for row in rows.values()] == ["retained", "erased", "retained"]
    assert (
        float(rows["nf"]["distance"])
        == 0
        == float(rows["nf"]["marker_effect"])
        < float(rows["rt"]["distance"])
    )
    assert rows["nf"]["data_influence_before"] == rows["rt"]["data_influence_before"]
    assert (rows["nf"]["unlearning_rounds"], rows["rt"]["unlearning_rounds"]) == ("0", "3")
    # igs stores the three updates of three rounds, for a model of 19,690 weights.
    assert int(rows["igs"]["history_bytes"]) == pytest.approx(9 * 19_690 * 4, rel=0.01)
    assert rows["rt"]["history_bytes"] == "0"
    page = (tmp_path / "report.html").read_bytes()
    (tmp_path / "report.html").unlink()
    assert rebuild_reports(tmp_path) == [tmp_path / "report.html"]
    assert (tmp_path / "report.html").read_bytes() == page


@pytest.mark.usefixtures("no_charts")
def test_methods_are_compared_in_one_round_and_older_results_are_measured_anew(
    study, settings, cache, tmp_path
):
    narrowed = [
        "marker=fm",
        f"{METHOD}=[nf,igs]",
        "federation.evaluate_every=3",
        "unlearning.checking_rounds=1",
    ]
    nf, igs = study("matrix", tmp_path, *narrowed, cache=cache)
    assert int(igs["rounds"]) > int(nf["rounds"]) == int(nf["equal_round"]) == int(igs["equal_round"]) == 4
    # The run of nf ends in that round, so the leaver and the server have measured the same model.
    for own in ("accuracy", "loss", "z", "retained", "marker_last", "marker_effect_last", "data_loss_end"):
        assert nf[f"{own.removesuffix('_last').removesuffix('_end')}_equal"] == nf[own] != ""
    slow = plan_of(STUDIES["matrix"], parse_overrides([*settings, *narrowed]))[1][1]
    paused = simulate(
        slow.config, tmp_path / "paused", leave={"client-0": 3}, marker="fm", options={"pause_after": 4}
    )
    assert float(igs["loss_equal"]) == paused.history[-1].loss != float(igs["loss"])
    page = (tmp_path / "report.html").read_text()
    assert f"{float(igs['accuracy_equal']):.1%}" in page and f">{float(igs['accuracy']):.1%}" not in page
    assert (igs["unlearned_equal"], "some runs of igs were still unlearning" in page) == ("0", True)

    path = next((tmp_path / "runs").glob("*.json"))
    stored = json.loads(path.read_text())
    stored["figures"] = {name: value for name, value in stored["figures"].items() if "equal" not in name}
    path.write_text(json.dumps(stored))
    rebuild_reports(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "1 still to do" in page and "1 finished" in page
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 2
    assert study("matrix", tmp_path, *narrowed, cache=cache) == [nf, igs]


def test_every_study_is_in_the_help_and_every_short_name_is_spelled_out():
    listed = re.findall(r"^  (\w+)  +\w.*\?$", CliRunner().invoke(app, ["study", "--help"]).stdout, re.M)
    assert listed == list(STUDIES)
    assert METHOD_NAMES.keys() == {*METHODS.built_in, "nt"} and MARKER_NAMES.keys() == set(MARKERS.built_in)


def test_rankings_scale_each_seed_by_itself_and_leave_out_diverged_runs():
    def outcome(seed, method, effect, status="finished"):
        trial = Trial(part="", key="", labels={"seed": seed, METHOD: method, "marker": "em"})
        return TrialResult(trial, Result(status=status, figures={"marker_effect": effect}))

    first = [outcome("0", "nf", 0), outcome("0", "igs", 2), outcome("0", "rt", 8)]
    second = [outcome("1", "nf", 10), outcome("1", "igs", 15), outcome("1", "rt", 20)]
    results = ResultSet([*first, *second, outcome("1", "dp", 1e9, "diverged")])
    assert method_scores(results) == {"nf": [0, 0], "igs": [0.25, 0.5], "rt": [1, 1], "dp": []}
    assert separation(results) == [0.75, 0.5]
    assert column("marker_effect")(results.where(METHOD, "rt")) == "14 ±6"
    assert results.where(METHOD, "rt").against(results.where(METHOD, "nf"), "marker_effect") == [8, 10]
