"""Withdrawals where the server, or the member's folder, is the released commit's."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from own_images import SETTINGS, bytes_of, files_holding, write_images

import verifi
from support import PATIENCE, address_of, peek, until, warnings_in
from verifi.client.status import client_status

NAMES = ("ada", "bo")
TWO = SETTINGS | {"federation.clients": 2, "federation.per_round": 2}


@pytest.fixture
def run(tmp_path, monkeypatch, without_reports):
    """Runs `serve` or `join` until the test ends."""
    monkeypatch.setenv("VERIFI_CACHE", str(tmp_path / "cache"))
    write_images(tmp_path, NAMES)
    stop = threading.Event()
    with ThreadPoolExecutor(3) as threads:
        yield lambda function, *arguments, **options: threads.submit(
            function, *arguments, **options, stop=stop
        )
        stop.set()


def joining(folder, name):
    return {"server": address_of(folder / "server"), "name": name, "data": folder / f"{name}-data"}


def has_trained(folder):
    return peek(folder / "server", lambda state: state.position().latest) == TWO["federation.rounds"]


def test_its_server_cannot_withdraw_and_the_member_is_unharmed(released, run, tmp_path):
    flags = [part for key, value in TWO.items() for part in ("--set", f"{key}={value}")]
    released("server", "images", "--state", tmp_path / "server", "--listen=127.0.0.1:0", "--insecure", *flags)
    ada, _ = (run(verifi.join, tmp_path / name, **joining(tmp_path, name), insecure=True) for name in NAMES)
    until(lambda: has_trained(tmp_path))
    next((tmp_path / "ada-data").glob("3/*")).unlink()
    with pytest.raises(verifi.RefusedError, match=r"release cannot withdraw records.*still a member"):
        verifi.withdraw(tmp_path / "ada")
    status = client_status(tmp_path / "ada")
    assert (ada.done(), status.phase, status.withdrawing, status.updates) == (False, "member", False, 12)
    assert not peek(tmp_path / "server", lambda state: state.cases(settled_too=True))
    assert released("status", tmp_path / "ada").wait(PATIENCE) == 0
    assert verifi.leave(tmp_path / "ada").tracer.z < 4


def test_a_member_that_joined_under_it_withdraws(released, run, tmp_path, caplog):
    run(verifi.serve, "images", tmp_path / "server", settings=TWO, listen="127.0.0.1:0", insecure=True)
    run(verifi.join, tmp_path / "bo", **joining(tmp_path, "bo"), insecure=True)
    flags = [f"--{key}={value}" for key, value in joining(tmp_path, "ada").items()]
    old = released("client", "--state", tmp_path / "ada", "--insecure", *flags)
    until(lambda: has_trained(tmp_path))
    old.kill()
    old.wait()
    traces = bytes_of(gone := next((tmp_path / "ada-data").glob("3/*")))
    assert files_holding(traces, tmp_path / "cache")
    gone.unlink()

    verdict = verifi.withdraw(tmp_path / "ada", records=1)
    # With secrets from the operating system, an honest server is now and then doubted.
    assert verdict.verdict == "unproven" or "faint sign" in verdict.reason or "negative" in verdict.reason, (
        verdict
    )
    assert (verdict.withdrawal.records, verdict.withdrawal.counted) == (1, False)
    assert (verdict.proof.status, "no record of its update" in verdict.proof.reason) == ("unavailable", True)
    assert any("rests on you" in text for text in warnings_in(caplog))
    assert (client_status(tmp_path / "ada").updates, files_holding(traces, tmp_path)) == (12, [])
    # It would take the next segment's updates for the first one's.
    assert released("status", tmp_path / "ada").wait(PATIENCE) == 1

    next((tmp_path / "ada-data").glob("3/*")).unlink()
    verdict = verifi.withdraw(tmp_path / "ada")
    assert (verdict.proof.status, verdict.withdrawal.counted) == ("verified", True)
