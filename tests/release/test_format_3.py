"""format-3.tar.xz is never made again: every release must open it.

It holds two simulations with a proof of every round. Each stopped while a link was being attested. Its keys
guard nothing.

unwind/          client-1 has left and client-2 has withdrawn three records, both erased. One of the three
                 slices of client-3 has been taken back.
median/          rt has replayed two rounds without client-3.
RUN.members.txt  The members' keys.
expected.json    Who was to leave and when, and what status, receipt and audit said.
"""

import json
import shutil
from pathlib import Path

import pytest

import verifi
from stored_folders import answer, assert_holds, status_of


@pytest.fixture
def expected(unpacked, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(unpacked("format-3"), tmp_path / "stored"))
    return json.loads(Path("expected.json").read_text())


def test_every_folder_has_the_status_that_it_had(expected):
    assert {each.parent.as_posix() for each in Path().rglob("*.db")} == expected["status"].keys()
    for folder, said in expected["status"].items():
        assert_holds(status_of(folder), said, folder)


def test_every_receipt_and_every_audit_says_what_it_said(expected):
    commands = [(("receipt", path), said) for path, said in expected["receipts"].items()]
    commands += [(("audit", *said["arguments"]), said) for said in expected["audits"]]
    assert {said["exit_status"] for _, said in commands} == {0, 3}
    for arguments, said in commands:
        code, found = answer(*arguments)
        assert code == said["exit_status"], arguments
        assert_holds(found, {key: each for key, each in said["output"].items() if key != "reason"}, arguments)


@pytest.mark.parametrize(
    ("run", "method", "holders"), [("unwind", "unwind", (2, 4, 5)), ("median", "rt", (1, 2))]
)
def test_the_open_case_ends_and_the_chain_goes_on(expected, blank_reports, run, method, holders):
    """client-0 leaves too, so under unwind a stored sum must be the one that a stored link names."""
    before, plans = expected["status"][run], expected["plans"][run]
    assert [case["phase"] for case in before["cases"] if case["name"] == "client-3"] == ["unlearning"]
    links = json.loads(Path(run, "model.proof.json").read_text())["links"]
    plans["leave"]["client-0"] = before["rounds"] + 5

    summary = verifi.simulate("demo", run, settings=before["settings"], device="cpu", workers=1, **plans)

    ended = {each.name: (each.verdict, each.method) for each in summary.leavers}
    assert ended == dict.fromkeys(plans["leave"], ("erased", method))
    assert status_of(run)["history"][: len(before["history"])] == before["history"]
    if method == "unwind":
        assert json.loads(Path(run, "model.proof.json").read_text())["links"][: len(links)] == links
    receipts = list(Path(run, "clients").rglob("receipt.json"))
    assert len(receipts) == len(plans["leave"]) + len(plans.get("withdraw", ()))
    for receipt in receipts:
        audited = verifi.audit(receipt, f"{run}/model.safetensors", members=f"{run}.members.txt")
        assert (audited.exit_status, audited.members) == (0, tuple(f"client-{n}" for n in holders)), receipt
    for leaver in plans["leave"]:
        assert verifi.check(f"{run}/clients/{leaver}", f"{run}/model.safetensors").verdict == "erased"
