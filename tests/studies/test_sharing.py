import os
import signal

import pytest
from safetensors.numpy import save

from support import AS_IT_IS, Running, simulate, until
from verifi.configuration.loading import parse_overrides
from verifi.lab.studies.built_in import STUDIES
from verifi.lab.studies.names import EVERY_METHOD, METHOD
from verifi.lab.studies.plan import Study, Sweep, like_the_paper, plan_of
from verifi.lab.studies.results import Result, load, result_path
from verifi.lab.studies.study import run_study
from verifi.learning.learner import Learner

pytestmark = pytest.mark.usefixtures("no_charts")

GRIDS = {
    "methods": {"marker": ["fm"], METHOD: EVERY_METHOD},
    "replays from memory": {"marker": ["bn"], METHOD: ["rt", "rtb"]},
    "later settings": {"marking.steps": [2], METHOD: ["dp"], "unlearning.noise": [0.01, 0.02]},
    "never leaving": {METHOD: ["nt"]},
    "misbehaviour": {"misbehave": ["wrong-client", "silent", "replay-early"]},
    "nothing to unlearn": {"leave_at": [1]},
}


@pytest.mark.parametrize("part", GRIDS)
def test_a_run_from_shared_rounds_equals_the_same_run_from_the_start(
    settings, cache, tmp_path, monkeypatch, part
):
    grid = Sweep(part, GRIDS[part])
    study = Study(name="test", sweeps=[grid], sections=lambda results: [], defaults=like_the_paper)
    monkeypatch.setitem(STUDIES, "test", study)
    own = [each for each in settings if each.partition("=")[0] not in GRIDS[part]]
    run_study("test", tmp_path / "study", own, cache=cache, workers=1, device="cpu")
    _, runs = plan_of(study, parse_overrides(own))
    for run in runs:
        shared = load(result_path(tmp_path / "study", run.key), Result)
        leave = {run.leaver: run.leave_at} if run.leaves else {}
        alone = simulate(
            run.config,
            tmp_path / run.key,
            leave=leave,
            marker=run.marker,
            misbehave=run.misbehave,
            options=AS_IT_IS,
        )
        assert shared.status == "finished", shared.why
        assert shared.model_sha256 == alone.model_sha256
        assert shared.verdict == (alone.leavers[0] if run.leaves else None)


def test_runs_train_their_common_rounds_once(study, tmp_path, monkeypatch):
    trainings, train = [], Learner.train

    def counted(learner, samples, *arguments):
        trainings.append(save({"from": learner.vector(), "on": samples.rows.numpy()}))
        train(learner, samples, *arguments)

    monkeypatch.setattr(Learner, "train", counted)
    rows = study("matrix", tmp_path, "marker=[em,me]", f"{METHOD}=[nf,rt]")
    assert len(rows) == 4
    # Three members a round: 2 rounds of trunk, 5 of one replay, and 2 after each nf. Two beside each marker.
    assert len(trainings) == 3 * (2 + 5 + 2 * 2) + 2 * 2
    assert rows[1]["model_sha256"] == rows[3]["model_sha256"] != rows[0]["model_sha256"]
    assert not (tmp_path / "shared").exists()


def test_a_killed_study_repeats_no_finished_run_and_gives_the_same_results(study, settings, cache, tmp_path):
    narrowed = ["marker=[em,fm]", f"{METHOD}=[rt,unwind]"]
    flags = [part for each in (*settings, *narrowed) for part in ("--set", each)]
    out = tmp_path / "killed"
    arguments = ["study", "matrix", "--out", out, "--workers=2", *flags]
    process = Running(tmp_path / "log", *arguments, may_fail=True).process
    try:
        until(lambda: list(out.glob("runs/*.json")) or process.poll() is not None)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    finished = {path: path.stat().st_ino for path in out.glob("runs/*.json")}
    assert 1 <= len(finished) < 4

    resumed = study("matrix", out, *narrowed)
    whole = study("matrix", tmp_path / "whole", *narrowed, cache=cache)
    assert {path: path.stat().st_ino for path in finished} == finished
    assert len(resumed) == 4
    for first, second in zip(resumed, whole, strict=True):
        assert {key for key in second if not key.endswith("_seconds") and first[key] != second[key]} == set()


def test_studies_share_runs_through_a_cache_but_cost_times_its_own_replay(study, tmp_path):
    narrowed, cache = ["marker=none", f"{METHOD}=[nf,rt]"], tmp_path / "cache"
    nf, rt = study("matrix", tmp_path / "matrix", *narrowed, cache=cache)
    assert STUDIES["cost"].timed and rt["unlearning_cpu_seconds"] == ""
    timed_nf, timed_rt, *_ = study("cost", tmp_path / "cost", *narrowed, cache=cache)
    assert timed_nf["leaver_later_cpu_seconds"] == nf["leaver_later_cpu_seconds"] != ""
    assert timed_rt["unlearning_cpu_seconds"] != ""
    assert timed_rt["model_sha256"] == rt["model_sha256"]
