"""Withdrawals between processes, over TLS, by members that have folders of images."""

import json
import socket

import numpy as np
import pytest
from own_images import SETTINGS, bytes_of, files_holding, write_images

import independent_audit
import verifi as api
from support import address_of, peek, until, verifi
from verifi.client.state import ClientState
from verifi.client.status import client_status
from verifi.core.lifecycle import Phase
from verifi.server.status import server_status

pytestmark = pytest.mark.usefixtures("seeded_secrets")

NAMES = ("ada", "bo", "cy")
FLAGS = [part for key, value in SETTINGS.items() for part in ("--set", f"{key}={value}")]


@pytest.fixture
def others(tmp_path, monkeypatch, on_thread):
    """Starts all members but ada in this process, once the server has an address."""
    monkeypatch.setenv("VERIFI_CACHE", str(tmp_path / "cache"))
    write_images(tmp_path, NAMES)

    def join():
        api.invite(NAMES, tmp_path / "server", tmp_path / "invited", address=address_of(tmp_path / "server"))
        for name in NAMES[1:]:
            joining = {"invite": tmp_path / "invited" / f"{name}.json", "data": tmp_path / f"{name}-data"}
            on_thread(api.join, tmp_path / name, **joining, marker="none")
        return ("client", "--state", tmp_path / "ada", "--invite", tmp_path / "invited" / "ada.json")

    return join


def assert_erased(folder):
    verdict = api.read_receipt(folder / "receipt.json").judgement.verdict
    assert verdict.verdict == "erased", verdict
    receipt, model = (folder / "receipt.json").read_text(), (folder / "model.safetensors").read_bytes()
    assert independent_audit.unexplained_upper(receipt, model) < 0.01
    return verdict


def test_a_member_deletes_files_runs_one_command_and_stays(tmp_path, start, others):
    state, ada, data = tmp_path / "server", tmp_path / "ada", tmp_path / "ada-data"
    start("server", "server", "images", "--state", state, "--listen=127.0.0.1:0", *FLAGS)
    member = start("ada", *others(), "--data", data, "--marker=fm")
    until(lambda: server_status(state).finished)
    withdraw = ("client", "--state", ada, "--withdraw")
    unchanged = verifi(*withdraw)
    assert (unchanged.returncode, "has not changed" in unchanged.stderr) == (2, True)
    assert not (client_status(ada).withdrawing or server_status(state).withdrawals)

    gone = sorted(data.glob("3/*"))[:4]
    traces = [*(each for file in gone for each in bytes_of(file)), b"ticket 4711"]
    assert files_holding(traces, tmp_path / "cache")
    with ClientState(ada) as stored:
        hashes, history = stored.store.arrays("inventory/1/hashes")["hashes"], stored.store.arrays("history")
    for file in gone:
        file.unlink()
    result = verifi(*withdraw, "--reference", "ticket 4711")

    verdict = assert_erased(ada / "withdrawals" / "1")
    assert (result.returncode, verdict.proof.status) == (0, "verified")
    assert (verdict.withdrawal.records, verdict.withdrawal.counted, verdict.marker) == (4, True, None)
    assert "4 records withdrawn" in result.stdout and "ada is still a member" in result.stdout
    assert "4 records withdrawn" in (ada / "withdrawals" / "1" / "report.html").read_text()
    status = until(lambda: (now := server_status(state)).finished and not now.catching_up and now)
    assert (status.members, status.leavers, status.withdrawals[0].verdict) == (3, (), verdict)
    assert (member.process.poll(), client_status(ada).updates) == (None, SETTINGS["federation.rounds"])
    assert not (ada / "verdict.json").exists()

    with ClientState(ada) as stored:
        lost = np.setdiff1d(hashes, stored.store.arrays("inventory/2/hashes")["hashes"])
    traces += [
        *(each.tobytes() for each in lost),
        max((each.tobytes() for each in history.values()), key=len),
    ]
    assert (len(lost), files_holding(traces, ada, state, tmp_path / "cache")) == (4, [])

    receipt = ("receipt", ada / "withdrawals" / "1", "--json", "--reference")
    salt = json.loads(verifi(*receipt, "ticket 4711").stdout)["reference_salt"]
    assert not files_holding([salt.encode()], state)
    assert verifi(*receipt, "ticket 4712").returncode == 1
    servers_copy = (
        "receipt",
        state / "receipts" / "1-ada.json",
        "--reference",
        "ticket 4711",
        "--salt",
        salt,
    )
    assert verifi(*servers_copy).returncode == 0


@pytest.mark.parametrize("victim", ["server", "member"])
def test_a_kill_in_each_phase_loses_nothing(tmp_path, start, others, victim, blank_reports):
    state, ada, data = tmp_path / "server", tmp_path / "ada", tmp_path / "ada-data"
    with socket.socket() as finder:
        finder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{finder.getsockname()[1]}"
    server = start("server", "server", "images", "--state", state, "--listen", address, *FLAGS)
    member = start("ada", *others(), "--data", data, "--marker=none")
    until(lambda: server_status(state).finished)
    member.kill()
    next(data.glob("3/*")).unlink()
    member = start("ada", "client", "--state", ada, "--withdraw")
    killed = server if victim == "server" else member

    def has_reached(phase):
        cases = peek(state, lambda stored: stored.cases(settled_too=True))
        return cases and list(Phase).index(cases[0].phase) >= list(Phase).index(phase)

    for phase in (Phase.NOTICE, Phase.UNLEARNING, Phase.CHECKING, Phase.LEFT):
        until(lambda phase=phase: has_reached(phase))
        killed.kill()
        if client_status(ada).withdrawals and killed is member:
            member.arguments = member.arguments[:-1]
        killed.start()

    status = until(lambda: (now := server_status(state)).finished and not now.catching_up and now)
    verdict = assert_erased(ada / "withdrawals" / "1")
    assert (verdict.withdrawal.records, [each.verdict for each in status.withdrawals]) == (1, [verdict])
    with ClientState(ada) as stored:
        sent = [trace.round for trace in stored.traces()]
    assert sent == peek(state, lambda stored: stored.contributed_rounds("ada"))
    assert len(sent) >= SETTINGS["federation.rounds"]
    if victim == "server":
        assert member.wait() == 0
    assert "Traceback" not in server.output() + member.output()
