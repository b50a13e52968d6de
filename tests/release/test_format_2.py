"""format-2.tar.xz is never made again: every release must open it.

Commit c39e029 wrote all of it. Its keys guard nothing, and its tables are random numbers.

tls/           A finished federation of invited members, with its federation.yaml and the tables in data/.
               alice left and bob withdrew six records, both erased and proven. The operator then removed
               carol. bob, dave and erin are members.
unlearning/    A simulation that stopped after two of the three rounds that unwind client-1.
pending/       client-1 is "erased, not proven", since client-2 has not attested.
no-proof/      client-1 is "erased, not proven", since the median has no proof.
retained/      Under nf, client-1 is retained. client-2 left before it had trained, and is inconclusive.
flower/        The app of flower_apps.py after 12 rounds. Node 1 is erased and proven, and 0, 2 and 3 stay.
expected.json  What that commit's status, receipt, audit, check and predict said of these, and the verdict
               of unlearning/ had it not stopped.
"""

import hashlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from ended_cases import text_of
from safetensors.numpy import load_file

import verifi
from flower_apps import Nodes, final_arrays
from stored_folders import answer, assert_holds, command, is_unproven, new_address, status_of
from support import until
from verifi.storage.folder import StateFolder

PROVEN = ("tls/alice", "tls/bob/withdrawals/1", "flower/1")
UNPROVEN = ("pending/clients/client-1", "no-proof/clients/client-1")
RETAINED, NEVER_TRAINED = "retained/clients/client-1", "retained/clients/client-2"
REMOVAL = "tls/server/receipts/3-carol.json"


@pytest.fixture
def expected(unpacked, tmp_path, monkeypatch):
    """Also moves into a copy of the archive, since the paths in expected.json are relative."""
    monkeypatch.chdir(shutil.copytree(unpacked("format-2"), tmp_path / "stored"))
    return json.loads(Path("expected.json").read_text())


def audit_of(receipt, expected):
    files = expected["audits"][receipt]
    return answer("audit", receipt, "--model", files["model"], "--first", files["first"])


def digest_of(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def drawn_again(folder):
    """The text of each page that `verifi report` writes, by its path."""
    for page in Path(folder).rglob("*.html"):
        page.unlink()
    assert command("report", folder).exit_code == 0
    return {page.as_posix(): text_of(page.read_bytes()) for page in Path(folder).rglob("*.html")}


def resumed(folder, leave=(), **changes):
    settings, leave = status_of(folder)["settings"] | changes, {"client-1": 10} | dict(leave)
    return verifi.simulate("demo", folder, settings=settings, leave=leave, device="cpu", workers=1)


def assert_erased_and_proven(folder, server_key):
    code, receipt = answer("receipt", folder, "--server-key", server_key)
    assert (code, receipt["verdict"]["verdict"]) == (0, "erased"), receipt["verdict"]["reason"]
    models = "--model", f"{folder}/model.safetensors", "--first", f"{folder}/first.safetensors"
    code, proof = answer("audit", folder, *models)
    assert (code, proof["status"], proof["every_round"]) == (0, "verified", True)
    return receipt["verdict"], proof


def test_every_folder_has_the_status_that_it_had(expected):
    assert {each.parent.as_posix() for each in Path().rglob("*.db")} == expected["status"].keys()
    for folder, said in expected["status"].items():
        assert_holds(status_of(folder), said, folder)
        assert command("status", folder).exit_code == 0


def test_every_array_reads(expected):
    read = set()
    for database in Path().rglob("*.db"):
        with StateFolder(database.parent, database.stem) as folder:
            for key, name in folder.execute("SELECT key, file FROM arrays"):
                read.add(file := database.parent / "arrays" / name)
                np.testing.assert_equal(dict(folder.read_arrays(key)), load_file(file))
    assert read == set(Path().rglob("arrays/*"))
    for description in Path().rglob("model.json"):
        assert load_file(description.with_name("model.safetensors"))


def test_every_receipt_verifies_and_keeps_its_digest(expected):
    for path, said in expected["receipts"].items():
        output = said["output"]
        # It served only members of that release, while they attested.
        del output["claim"]["chain_length"]
        code, found = answer("receipt", path, "--server-key", output["server_key"])
        assert_holds(
            found, output | {"server_key_checked": True, "keys_checked": not output["verdict"]}, path
        )
        assert found["receipt_sha256"] == digest_of(path)
        assert code == said["exit_status"] or is_unproven(output["verdict"]), path


def test_the_withdrawals_reference_is_still_bound(expected):
    code, found = answer("receipt", "tls/bob/withdrawals/1", "--reference", "ticket 4711")
    assert (code, found["verdict"]["withdrawal"]["records"]) == (0, 6)


def test_every_audit_finds_what_it_found(expected):
    codes = {}
    for receipt, said in expected["audits"].items():
        codes[receipt], found = audit_of(receipt, expected)
        for key in ("status", "members", "missing"):
            assert found[key] == said["output"][key], receipt
        # The bound is made of rounding errors, which differ between machines.
        assert found["unexplained_upper"] == pytest.approx(said["output"]["unexplained_upper"], abs=1e-4)
    assert [codes[f"{folder}/receipt.json"] for folder in PROVEN] == [0, 0, 0]
    assert (codes[REMOVAL], codes[f"{NEVER_TRAINED}/receipt.json"]) == (0, 4)


def test_every_key_still_gives_the_same_tracer(expected):
    for state, models in expected["checks"].items():
        for model, said in models.items():
            code, found = answer("check", "--state", state, "--model", model)
            output = said["output"]
            assert found["model_sha256"] == output["model_sha256"]
            for key in ("groups", "baseline_z", "retained_upper"):
                assert found["tracer"][key] == pytest.approx(output["tracer"][key], abs=1e-3), (state, model)
            # Without a proof, the release called such a model erased or, in a Flower app, inconclusive.
            has_passed = output["verdict"] == "erased" or state == "flower/1"
            is_unproven = has_passed and Path(model).parent.as_posix() not in PROVEN
            now = (5, "unproven") if is_unproven else (said["exit_status"], output["verdict"])
            assert (code, found["verdict"]) == now, (state, model)


@pytest.mark.parametrize("folder", ["tls/server", "tls/alice", "tls/bob", "flower/1", "retained"])
def test_the_pages_are_drawn_again(expected, folder):
    stored = {page.as_posix() for page in Path(folder).rglob("*.html")}
    pages = drawn_again(folder)
    assert pages.keys() == stored
    for page, text in pages.items():
        case = Path(page).parent.as_posix()
        if said := expected["receipts"].get(f"{case}/receipt.json"):
            digest = said["output"]["receipt_sha256"]
            assert digest_of(f"{case}/receipt.json") == digest
            assert digest in text or page.endswith("report.html")
            assert ("Erased and proven" in text) == (case in PROVEN), page
        else:
            assert all(row["name"] in text for row in expected["status"][case]["register"])


def test_every_receipt_gives_a_certificate_with_its_digest(expected):
    for number, (path, said) in enumerate(expected["receipts"].items()):
        command("receipt", path, "--certificate", page := Path(f"{number}.html"))
        assert said["output"]["receipt_sha256"] in text_of(page.read_bytes()), path


def test_the_models_predict_what_they_did(expected):
    for folder, said in expected["predictions"].items():
        code, found = answer("predict", folder, "tls/data/new.csv", "--device", "cpu")
        assert code == 0
        for row, saved in zip(found["predictions"], said, strict=True):
            assert {key: row[key] for key in saved} == pytest.approx(saved, abs=1e-5), folder


def test_the_case_that_stopped_in_mid_unlearning_ends_erased(expected, blank_reports):
    before = status_of("unlearning")
    assert (before["rounds"], before["cases"][0]["phase"]) == (12, "unlearning")
    resumed("unlearning")
    verdict, _ = assert_erased_and_proven("unlearning/clients/client-1", before["server_key"])
    # A run that began afresh would have its own times for these rounds.
    assert status_of("unlearning")["history"][:12] == before["history"]
    uninterrupted = expected["uninterrupted"]["tracer"]
    assert verdict["method"] == "rt"
    assert verdict["tracer"]["baseline_z"] == pytest.approx(uninterrupted["baseline_z"], abs=0.01)


def test_a_pending_proof_stays_so_and_a_model_that_is_retrained_later_settles_it(expected, blank_reports):
    leaver, model = "pending/clients/client-1", "pending/model.safetensors"
    receipt = digest_of(f"{leaver}/receipt.json")
    resumed("pending", {"client-2": 10})
    assert (digest_of(f"{leaver}/receipt.json"), audit_of(f"{leaver}/receipt.json", expected)[0]) == (
        receipt,
        5,
    )
    assert_erased_and_proven("pending/clients/client-2", expected["status"]["pending"]["server_key"])
    code, found = answer("check", "--state", leaver, "--model", model)
    assert (code, found["proof"]["members"]) == (0, ["client-0"]), found["reason"]


@pytest.mark.parametrize("run", ["pending", "no-proof", "retained"])
def test_training_goes_on_and_its_model_says_why_it_has_no_proof(expected, blank_reports, run):
    before = expected["status"][run]
    summary = resumed(run, **{"federation.rounds": before["rounds"] + 2})
    assert [each.updates > 0 for each in summary.history[len(before["history"]) :]] == [True, True]
    code, found = answer("audit", "--model", f"{run}/model.safetensors")
    assert (code, found["status"], "Retraining changes that" in found["reason"]) == (4, "unavailable", True)


@pytest.mark.parametrize("leaver", ["dave", "bob"])
def test_a_member_leaves_over_tls_and_ends_erased(expected, on_thread, blank_reports, leaver):
    """bob has withdrawn before, so this case is that of a second segment."""
    members, before, folder = ["bob", "dave", "erin"], expected["status"]["tls/server"], Path("tls").resolve()
    state = folder / "server"
    server = on_thread(verifi.serve, folder / "federation.yaml", state, listen="127.0.0.1:0", device="cpu")
    joining = {"server": new_address(state, before["address"]), "device": "cpu"}
    for name in members:
        on_thread(verifi.join, folder / name, data=folder / "data" / f"{name}.csv", **joining)
    # Otherwise the cohorts would depend on who connects first.
    until(lambda: sorted(status_of(state)["connected"]) == members)
    verifi.leave(folder / leaver)
    server.stop()
    verdict, proof = assert_erased_and_proven(f"tls/{leaver}", before["server_key"])
    assert (verdict["method"], verdict["tracer"]["baseline_z"] > 10) == ("rt", True)
    assert proof["members"] == [name for name in members if name != leaver]
    for path in ("tls/server/receipts/1-alice.json", "tls/bob/withdrawals/1/receipt.json", REMOVAL):
        assert digest_of(path) == expected["receipts"][path]["output"]["receipt_sha256"]
        # The new chain also answers for those who went before it began.
        assert verifi.audit(path, state / "model.safetensors").exit_status == 0
    assert verifi.audit(f"tls/{leaver}/receipt.json", state / "model.safetensors").exit_status == 0


def test_the_flower_app_runs_on_and_a_node_leaves(expected, blank_reports, monkeypatch):
    # Or the app would take over the logger for all later tests.
    for module in ("node", "setup"):
        monkeypatch.setattr(f"verifi.flower.{module}.log_to_flower", lambda **_: None)
    before = status_of("flower/server")
    nodes = Nodes(Path("flower").resolve(), count=4).leave_at(14, index=2)
    result = nodes.play(nodes.wrap(nodes.fedavg(4)), 16)
    verdict, proof = assert_erased_and_proven("flower/2", before["server_key"])
    assert (verdict["method"], verdict["tracer"]["baseline_z"] > 10) == ("rt", True)
    assert proof["members"] == ["client-0", "client-3"]
    after = status_of("flower/server")
    assert after["history"][:12] == before["history"]
    assert [each["name"] for each in after["leavers"]] == ["client-1", "client-2"]
    saved = load_file("flower/server/model.safetensors")
    np.testing.assert_equal(final_arrays(result), [saved["hidden"], saved["out"]])


@pytest.mark.parametrize("leaver", UNPROVEN)
class TestErasedWithoutAProofIsUnproven:
    def test_in_the_receipt(self, expected, leaver):
        for path in (f"{leaver}/receipt.json", f"{Path(leaver).parts[0]}/receipts/1-client-1.json"):
            assert expected["receipts"][path]["output"]["verdict"]["verdict"] == "erased"
            code, found = answer("receipt", path)
            assert (code, found["verdict"]["verdict"]) == (5, "unproven")

    def test_in_the_audit(self, expected, leaver):
        assert audit_of(f"{leaver}/receipt.json", expected)[0] == 5

    def test_in_the_status(self, expected, leaver):
        server = status_of(Path(leaver).parts[0])
        shown = status_of(leaver)["verdict"], *server["leavers"], *server["register"]
        assert [each["verdict"] for each in shown] == ["unproven"] * 3

    def test_in_a_check(self, expected, leaver):
        code, found = answer("check", "--state", leaver, "--model", f"{leaver}/model.safetensors")
        assert (code, found["verdict"]) == (5, "unproven")

    def test_on_the_pages(self, expected, leaver):
        run, receipt = Path(leaver).parts[0], f"{leaver}/receipt.json"
        pages = drawn_again(run)
        assert expected["receipts"][receipt]["output"]["receipt_sha256"] == digest_of(receipt)
        assert digest_of(receipt) in pages[f"{leaver}/certificate.html"]
        for page in (f"{run}/report.html", f"{leaver}/report.html", f"{leaver}/certificate.html"):
            assert not re.search(r"erased( but|,)? not proven|erased and proven", pages[page], re.I), page
            assert "unproven" in pages[page].lower(), page


def test_the_audit_of_a_retained_case_exits_as_its_verdict_does(expected):
    assert audit_of(f"{RETAINED}/receipt.json", expected)[0] == 3


def test_a_later_model_than_the_proven_one_is_unproven(expected):
    model = "tls/server/model.safetensors"
    assert expected["checks"]["tls/bob"][model]["output"]["verdict"] == "erased"
    code, found = answer("check", "--state", "tls/bob", "--model", model)
    assert (code, found["verdict"]) == (5, "unproven")
