"""The copy of the model in a member's folder."""

import errno
import json

import pytest

import verifi
from support import OthersSwitchedOff, is_task, simulate, tiny, warnings_in
from verifi.client import outputs
from verifi.client.running import give_up
from verifi.client.state import ClientState
from verifi.client.status import client_status
from verifi.core.member.verifier import Verifier
from verifi.lab.intercepting import InterceptingGrid
from verifi.storage.files import cannot_write

pytestmark = pytest.mark.usefixtures("blank_reports")

CONFIG = tiny(federation__clients=3, federation__per_round=3, federation__rounds=3)
NAMES = [f"client-{number}" for number in range(3)]


def run(folder, **scenario):
    return simulate(CONFIG, folder, options={"writes_report": True}, **scenario)


def model_in(folder):
    return (folder / "model.safetensors").read_bytes()


def copies_in(folder):
    return [model_in(folder / "clients" / name) for name in NAMES]


def test_copies_follow_the_server_through_a_departure_and_a_deletion(tmp_path):
    run(tmp_path)
    assert copies_in(tmp_path) == 3 * [trained := model_in(tmp_path)]
    own, published = (
        json.loads((each / "model.json").read_text()) for each in (tmp_path / "clients/client-1", tmp_path)
    )
    assert own == published

    (tmp_path / "clients/client-1/model.safetensors").unlink()
    [verdict] = (summary := run(tmp_path, leave={"client-0": 3})).leavers
    assert copies_in(tmp_path)[1:] == 2 * [model_in(tmp_path)] != 2 * [trained]
    assert client_status(tmp_path / "clients/client-1").model_round == summary.rounds
    leaver = tmp_path / "clients/client-0"
    audited = verifi.audit(
        leaver / "receipt.json", leaver / "model.safetensors", leaver / "first.safetensors"
    )
    assert audited.status == verdict.proof.status == "verified"
    assert not verifi.load_model(leaver).training


def test_a_withdrawal_replaces_the_members_own_copy_before_the_server_sends_another(tmp_path):
    class Undelivered(InterceptingGrid):
        def send(self, message):
            if not is_task(message, "deliver"):
                super().send(message)

    run(tmp_path)
    trained, member = model_in(tmp_path), tmp_path / "clients/client-1"
    positions = verifi.partitions(CONFIG)["client-1"][:5]
    run(tmp_path, withdraw={"client-1": (3, positions)}, interceptor=Undelivered)
    assert trained != model_in(member) == model_in(member / "withdrawals/1")
    assert not verifi.load_model(member / "withdrawals/1").training
    assert client_status(member).model_round is None


def test_a_leaver_that_judged_no_model_keeps_none(tmp_path, caplog):
    run(tmp_path)
    with ClientState(leaver := tmp_path / "clients/client-0") as state:
        Verifier(state).give_notice()
    give_up(leaver)
    assert "model.safetensors is deleted" in warnings_in(caplog)[-1]
    with pytest.raises(verifi.UsageError, match="has left"):
        verifi.load_model(leaver)


def test_a_leaver_that_never_trained_keeps_its_copy(tmp_path):
    config = tiny(federation__clients=3, federation__per_round=1, federation__rounds=1)
    simulate(config, tmp_path, options={"writes_report": True})
    idle = next(name for name in NAMES if not client_status(tmp_path / "clients" / name).updates)
    simulate(config, tmp_path, options={"writes_report": True}, leave={idle: 2})
    assert client_status(tmp_path / "clients" / idle).phase == "left"
    assert model_in(tmp_path / "clients" / idle) == model_in(tmp_path)


def test_whoever_uses_an_unrepaired_model_is_warned_until_it_is_repaired(tmp_path, caplog):
    class OneIsOff(OthersSwitchedOff):
        on = (0, 2)

    def warnings_on_loading():
        caplog.clear()
        for folder in (tmp_path, member):
            verifi.load_model(folder)
        return ["is unrepaired" in each for each in warnings_in(caplog)]

    run(tmp_path)
    member = tmp_path / "clients/client-0"
    assert run(tmp_path, leave={"client-2": 99}, interceptor=OneIsOff).unrepaired
    assert any("client-0 now holds is unrepaired" in each for each in warnings_in(caplog))
    assert (client_status(member).model_unrepaired, warnings_on_loading()) == (True, [True, True])
    assert not run(tmp_path).unrepaired
    assert (client_status(member).model_unrepaired, warnings_on_loading()) == (False, [])


def test_a_full_disk_costs_a_member_its_copy_and_nothing_else(tmp_path, monkeypatch, caplog):
    def refuse(path, *_, **__):
        raise cannot_write(path, OSError(errno.ENOSPC, ""))

    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write_atomically", refuse)
        assert run(tmp_path).finished
    assert sum("could not keep the model" in each for each in warnings_in(caplog)) == 3
    run(tmp_path)
    assert copies_in(tmp_path) == 3 * [model_in(tmp_path)]
