"""Folders that a release left in the middle of a case, taken to its end by today's code."""

import json

import pytest

import verifi
from stored_folders import assert_holds, status_of

pytestmark = pytest.mark.usefixtures("blank_reports", "shared_cache")

# The run and the moment, with the case's phase, the highest round, and the last one of a replay.
IN_BOTH_FORMATS = [
    ("unwind", "after notice 4", "notice", 4, None),
    ("unwind", "before mark 6", "marking", 5, None),
    ("unwind", "after mark 6", "marking", 5, None),
    ("unwind", "before baseline 6", "marked", 6, None),
    ("unwind", "after train 9", "unlearning", 8, None),
    ("unwind", "before check 11", "checking", 11, None),
    ("unwind", "after check 11", "checking", 11, None),
    ("unwind", "before close", "left", 12, None),
    ("rt", "after train 4 again", "unlearning", 6, 3),
    ("rt", "before close", "left", 8, None),
    ("batch-norm-unwind", "after mark 6", "marking", 5, None),
    ("batch-norm-unwind", "after train 9", "unlearning", 8, None),
    ("batch-norm-unwind", "after check 11", "checking", 11, None),
    ("batch-norm-rt", "after train 4 again", "unlearning", 6, 3),
    ("batch-norm-rt", "after check 7", "checking", 7, None),
    ("batch-norm-rt", "before close", "left", 8, None),
]
# With the verdict first. Format 1 is older than the proof.
STOPS = [
    *(("unproven", f"format-1/{run}", *rest) for run, *rest in IN_BOTH_FORMATS),
    *(("erased", f"format-2/{run}", *rest) for run, *rest in IN_BOTH_FORMATS),
    ("erased", "format-2/unwind", "after attest", "left", 12, None),
    ("unproven", "format-2/begun-in-format-1", "after train 9", "unlearning", 8, None),
    ("erased", "format-2/rtb", "after train 4 again", "unlearning", 6, 3),
    ("erased", "format-2/federaser", "after train 3 again", "unlearning", 6, 2),
    ("retained", "format-2/s2u", "after last-upload 7", "unlearning", 6, None),
    ("retained", "format-2/cgs", "after train 9", "unlearning", 8, None),
]


@pytest.fixture(scope="module")
def shared_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VERIFI_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def resumed(archive, copy_of, said):
    """Checks what the folder says, and plays it to its end. Gives it, and both runs' summaries."""

    def resume(run, moment, **scenario):
        folder, before = copy_of(f"{run}/{moment}"), said[f"{run}/{moment}"]
        assert_holds(status_of(folder), before, "server")
        assert_holds(
            status_of(folder / "clients/client-1"), said[f"{run}/{moment}/clients/client-1"], "leaver"
        )
        settings = before["settings"] | {"data.path": str(archive / "scans")}
        summary = verifi.simulate("images", folder, settings=settings, device="cpu", workers=1, **scenario)
        whole = json.loads((archive / run / "uninterrupted.json").read_text())
        history = summary.model_dump()["history"]
        assert rounds_in(history) == rounds_in(whole["history"])
        # A run that began afresh would end in the same model, but would have its own record of each round.
        stored = [each["seconds"] for each in before["history"]]
        assert [each["seconds"] for each in history[: len(stored)]] == stored
        return folder, summary, whole

    return resume


def rounds_in(history):
    return [(each["generation"], each["round"], each["updates"]) for each in history]


@pytest.mark.parametrize(
    ("ending", "run", "moment", "phase", "latest", "replayed"),
    [pytest.param(*stop, id=f"{stop[1]}, {stop[2]}") for stop in STOPS],
)
def test_the_case_goes_on_to_its_verdict(resumed, said, ending, run, moment, phase, latest, replayed):
    before = said[f"{run}/{moment}"]
    [case] = before["cases"]
    assert (case["phase"], before["rounds"], before["replaying_round"]) == (phase, latest, replayed)
    assert not before["leavers"]

    folder, summary, whole = resumed(run, moment, leave={"client-1": 5})

    receipt = folder / "clients/client-1/receipt.json"
    claim, judgement = verifi.read_receipt(receipt, server_key=whole["server_key"])
    [verdict], [uninterrupted] = summary.leavers, whole["leavers"]
    assert (verdict.verdict, verdict.method) == (ending, uninterrupted["method"]), verdict.reason
    assert (judgement.verdict, claim.model_after) == (verdict, summary.model_sha256)
    if "format-1" in run:
        assert verdict.doubts == ("no-proof",)
        assert (verdict.proof.status, "older than the proof" in verdict.proof.reason) == ("unavailable", True)
    # Today's server recomputes BatchNorm's statistics, unless a replay has cleared them.
    if run != "format-1/batch-norm-unwind":
        assert summary.loss == pytest.approx(whole["loss"], rel=1e-4)
        for key in ("groups", "baseline_z"):
            assert getattr(verdict.tracer, key) == pytest.approx(uninterrupted["tracer"][key], abs=0.01)
        for key, value in uninterrupted["marker"].items():
            is_number = isinstance(value, float)
            assert getattr(verdict.marker, key) == (pytest.approx(value, rel=1e-3) if is_number else value)


def test_a_repair_goes_on_until_the_model_is_back(resumed, said):
    assert said["format-2/repair/after train 20"]["unrepaired"]
    _, summary, whole = resumed("format-2/repair", "after train 20", leave={"client-1": 99})
    assert (summary.unrepaired, summary.finished) == (False, True)
    assert summary.loss == pytest.approx(whole["loss"], rel=1e-3)


@pytest.mark.parametrize(("moment", "owed"), [("after train 9", []), ("after train 15", ["client-1"])])
def test_a_withdrawal_ends_and_its_member_catches_up(resumed, said, moment, owed):
    assert said[f"format-2/catch-up/{moment}"]["catching_up"] == owed
    _, summary, whole = resumed("format-2/catch-up", moment, withdraw={"client-1": (7, [1, 3, 7])})
    [withdrawal] = summary.withdrawals
    assert (withdrawal.verdict.verdict, withdrawal.verdict.withdrawal.records) == ("erased", 3)
    assert (summary.catching_up, summary.members) == ((), 4)
    assert summary.loss == pytest.approx(whole["loss"], rel=1e-4)
