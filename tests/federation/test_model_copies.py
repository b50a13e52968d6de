"""The copy of the model in a member's folder."""

import errno
import json

import pytest

import verifi
from support import is_task, simulate, tiny, warnings_in
from verifi.client import model_copy
from verifi.client.running import give_up
from verifi.client.state import ClientState
from verifi.client.status import client_status
from verifi.core.verifier import Verifier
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


def test_a_leaver_that_judged_no_model_keeps_none(tmp_path):
    run(tmp_path)
    with ClientState(leaver := tmp_path / "clients/client-0") as state:
        Verifier(state).give_notice()
    give_up(leaver)
    assert not (leaver / "model.safetensors").exists()


def test_a_full_disk_costs_a_member_its_copy_and_nothing_else(tmp_path, monkeypatch, caplog):
    def refuse(path, *_, **__):
        raise cannot_write(path, OSError(errno.ENOSPC, ""))

    with monkeypatch.context() as patch:
        patch.setattr(model_copy, "write_atomically", refuse)
        assert run(tmp_path).finished
    assert sum("could not keep the model" in each for each in warnings_in(caplog)) == 3
    run(tmp_path)
    assert copies_in(tmp_path) == 3 * [model_in(tmp_path)]
