"""Folders that the released commit's code left in the middle of a case, taken to its end by today's."""

import json
from pathlib import Path

import pytest

import verifi
from support import PATIENCE, TINY, peek

SMALL = TINY | {
    "data.limit": 240,
    "data.test_limit": 100,
    "federation.clients": 4,
    "federation.per_round": 3,
    "unlearning.marking_rounds": 2,
    "unlearning.slices": 4,
}
BATCH_NORM = {"model.name": "small-cnn", "model.width": 8}
RUNS = {
    "unwind": SMALL | {"training.weight_decay": 0.001},
    "rt": SMALL | {"unlearning.method": "rt"},
    "batch-norm-unwind": SMALL | BATCH_NORM,
    "batch-norm-rt": SMALL | BATCH_NORM | {"unlearning.method": "rt"},
}

# The run and the moment, with the case's phase, the last round played and the highest round at that moment.
# After a task, the clients have stored their part of it, and the server has not.
STOPS = [
    ("unwind", "after notice 4", "notice", 4, 4),
    ("unwind", "before mark 6", "marking", 5, 5),
    ("unwind", "after mark 6", "marking", 5, 5),
    ("unwind", "before baseline 6", "marked", 6, 6),
    ("unwind", "after train 9", "unlearning", 8, 8),
    ("unwind", "before check 11", "checking", 11, 11),
    ("unwind", "after check 11", "checking", 11, 11),
    ("unwind", "before close", "left", 12, 12),
    ("rt", "after train 4 again", "unlearning", 3, 6),
    ("rt", "before close", "left", 8, 8),
    ("batch-norm-unwind", "after mark 6", "marking", 5, 5),
    ("batch-norm-unwind", "after train 9", "unlearning", 8, 8),
    ("batch-norm-unwind", "after check 11", "checking", 11, 11),
    ("batch-norm-rt", "after train 4 again", "unlearning", 3, 6),
    ("batch-norm-rt", "after check 7", "checking", 7, 7),
    ("batch-norm-rt", "before close", "left", 8, 8),
]


def arguments_of(run):
    return {"settings": RUNS[run], "leave": {"client-1": 5}, "device": "cpu", "workers": 1}


@pytest.fixture(scope="module")
def left_behind(released_python, tmp_path_factory):
    """For each run, a folder for each of its moments, and "whole" for its end."""
    out = tmp_path_factory.mktemp("left-behind")
    plan = {
        str(out / run): {"arguments": arguments_of(run), "moments": [s[1] for s in STOPS if s[0] == run]}
        for run in RUNS
    }
    line = "import runpy; runpy.run_path(sys.argv[1])['main'](sys.argv[2])"
    program = Path(__file__).with_name("interrupted_runs.py")
    assert released_python(line, program, json.dumps(plan), reports=False).wait(PATIENCE) == 0
    return out


def rounds_in(history):
    return [(each.generation, each.round, each.updates) for each in history]


@pytest.mark.parametrize(
    ("run", "moment", "phase", "played", "latest"),
    [pytest.param(*stop, id=f"{stop[0]}, {stop[1]}") for stop in STOPS],
)
def test_the_case_goes_on_to_its_verdict(left_behind, without_reports, run, moment, phase, played, latest):
    folder = left_behind / run / moment
    receipt = folder / "clients" / "client-1" / "receipt.json"
    [case], position, stored = peek(folder, lambda state: (state.cases(), state.position(), state.history()))
    assert (case.phase, position.round, position.latest, receipt.exists()) == (phase, played, latest, False)

    summary = verifi.simulate("demo", folder, **arguments_of(run))

    whole = verifi.Summary.model_validate_json((left_behind / run / "whole" / "summary.json").read_text())
    claim, judgement = verifi.read_receipt(receipt, server_key=whole.server_key)
    [verdict], [uninterrupted] = summary.leavers, whole.leavers
    assert verdict.doubts == uninterrupted.doubts == ("no-proof",), verdict.reason
    assert (judgement.verdict, claim.model_after) == (verdict, summary.model_sha256)
    assert (verdict.proof.status, "older than the proof" in verdict.proof.reason) == ("unavailable", True)
    assert rounds_in(summary.history) == rounds_in(whole.history)
    # A run that began afresh would end in the same model, but would have its own record of each round.
    assert [each.seconds for each in summary.history[: len(stored)]] == [each.seconds for each in stored]
    # Today's server recomputes BatchNorm's statistics, unless a replay has cleared them.
    if run != "batch-norm-unwind":
        assert summary.model_sha256 == whole.model_sha256
        assert verdict.tracer.groups == pytest.approx(uninterrupted.tracer.groups, abs=1e-3)
        assert verdict.tracer.baseline_z == pytest.approx(uninterrupted.tracer.baseline_z, abs=1e-3)
        assert verdict.marker == uninterrupted.marker
