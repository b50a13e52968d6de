"""Folders that a release left in the middle of a case, taken to its end by today's code."""

import json

import pytest

import verifi
from stored_folders import assert_holds, status_of

pytestmark = pytest.mark.usefixtures("blank_reports", "shared_cache")

RECEIPT = "clients/client-1/receipt.json"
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
STOPS = [
    *((f"format-{number}/{run}", *rest) for number in (1, 2) for run, *rest in IN_BOTH_FORMATS),
    ("format-2/unwind", "after attest", "left", 12, None),
    ("format-2/begun-in-format-1", "after train 9", "unlearning", 8, None),
    ("format-2/rtb", "after train 4 again", "unlearning", 6, 3),
    ("format-2/federaser", "after train 3 again", "unlearning", 6, 2),
]
INEXACT = [
    ("format-2/s2u", "after last-upload 7", "unlearning", 6, None),
    ("format-2/cgs", "after train 9", "unlearning", 8, None),
]
# With the verdict, and the state of the proof, first. Format 1 is older than any proof.
AS_RELEASED = [
    *(("unproven", "unavailable", *stop) for stop in STOPS if stop[2] == "left" and "format-1" in stop[0]),
    *(("erased", "verified", *stop) for stop in STOPS if stop[1] == "before close" and "format-2" in stop[0]),
    *(("unproven", "pending", *stop) for stop in STOPS if stop[1] == "after attest"),
    *(("retained", "unavailable", *stop) for stop in INEXACT),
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
        # A run that began afresh would end in the same model, but would have its own record of each round.
        stored = [each["seconds"] for each in before["history"]]
        assert [each["seconds"] for each in history[: len(stored)]] == stored
        return folder, summary, whole

    return resume


def rounds_in(history):
    return [(each["generation"], each["round"], each["updates"]) for each in map(dict, history)]


def ended(resumed, said, run, moment, *state):
    """The leaver's verdict, with what `resumed` gives."""
    before = said[f"{run}/{moment}"]
    [case] = before["cases"]
    assert (case["phase"], before["rounds"], before["replaying_round"]) == state
    assert not before["leavers"]

    folder, summary, whole = resumed(run, moment, leave={"client-1": 5})

    claim, judgement = verifi.read_receipt(folder / RECEIPT, server_key=whole["server_key"])
    [verdict] = summary.leavers
    assert (judgement.verdict, claim.model_after) == (verdict, summary.model_sha256)
    # Rounds before the baseline may be today's, whose weight decay comes after members' training.
    margin = 0.05 if case["phase"] == "notice" else 0.01
    assert verdict.tracer.baseline_z == pytest.approx(whole["leavers"][0]["tracer"]["baseline_z"], abs=margin)
    return verdict, folder, summary, whole


@pytest.mark.parametrize(
    "stop", [each for each in STOPS if each[2] != "left"], ids=lambda s: ", ".join(s[:2])
)
def test_an_open_case_retrains_and_ends_erased(resumed, said, stop):
    verdict, folder, summary, _ = ended(resumed, said, *stop)
    method = "federaser" if "federaser" in stop[0] else "rt"
    assert (verdict.verdict, verdict.method) == ("erased", method), verdict.reason
    audited = verifi.audit(folder / RECEIPT, folder / "model.safetensors")
    assert (audited.exit_status, audited.members) == (0, ("client-0", "client-2", "client-3"))
    # No part of a replay that the release began is kept, since none of it is proven.
    stored, last = said["/".join(stop[:2])]["history"], summary.history[-1]
    replay = [each.round for each in summary.history[len(stored) :] if each.generation == last.generation]
    assert replay == list(range(1, last.round + 1))


@pytest.mark.parametrize("stop", AS_RELEASED, ids=lambda stop: ", ".join(stop[2:4]))
def test_a_case_that_was_closed_or_could_have_no_proof_ends_as_it_would_have(resumed, said, stop):
    verdict, _, summary, whole = ended(resumed, said, *stop[2:])
    [uninterrupted] = whole["leavers"]
    assert (verdict.verdict, verdict.proof.status, verdict.method) == (*stop[:2], uninterrupted["method"])
    assert rounds_in(summary.history) == rounds_in(whole["history"])
    if "format-1" in stop[2]:
        assert (verdict.doubts, "older than the proof" in verdict.proof.reason) == (("no-proof",), True)
    assert summary.loss == pytest.approx(whole["loss"], rel=1e-4)
    assert verdict.tracer.groups == pytest.approx(uninterrupted["tracer"]["groups"], abs=0.01)
    for key, value in uninterrupted["marker"].items():
        is_number = isinstance(value, float)
        assert getattr(verdict.marker, key) == (pytest.approx(value, rel=1e-3) if is_number else value)


def test_a_repair_goes_on_until_the_model_is_back(resumed, said):
    assert said["format-2/repair/after train 20"]["unrepaired"]
    _, summary, whole = resumed("format-2/repair", "after train 20", leave={"client-1": 99})
    assert (summary.unrepaired, summary.finished) == (False, True)
    # It has no goal, so the model is retrained.
    assert [each.round for each in summary.history if each.generation][:1] == [1]
    assert summary.loss <= whole["loss"]


@pytest.mark.parametrize(("moment", "owed"), [("after train 9", []), ("after train 15", ["client-1"])])
def test_a_withdrawal_ends_and_its_member_catches_up(resumed, said, moment, owed):
    assert said[f"format-2/catch-up/{moment}"]["catching_up"] == owed
    _, summary, whole = resumed("format-2/catch-up", moment, withdraw={"client-1": (7, [1, 3, 7])})
    [withdrawal] = summary.withdrawals
    assert (withdrawal.verdict.verdict, withdrawal.verdict.withdrawal.records) == ("erased", 3)
    assert (summary.catching_up, summary.members) == ((), 4)
    if owed:
        assert rounds_in(summary.history) == rounds_in(whole["history"])
        # The rest of those rounds repeat the plan's, with their seeds.
        assert summary.loss == pytest.approx(whole["loss"], rel=1e-2)
    else:
        assert (withdrawal.verdict.method, withdrawal.verdict.proof.every_round) == ("rt", True)
