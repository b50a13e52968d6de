"""Cases in which something has gone missing or wrong on one side."""

import shutil

import numpy as np
import pytest
from flwr.app import Error, Message

from support import OthersSwitchedOff, few, is_task, peek, simulate, tiny, verdicts
from verifi import RULES, DataError, SignatureError, UsageError, check, invite, read_receipt
from verifi.client.driver import ClientDriver
from verifi.client.local_data import LocalData
from verifi.client.state import ClientState
from verifi.client.status import client_status
from verifi.client.trainer import TrainingRuntime
from verifi.core.evidence.chain import Link, name_of
from verifi.core.evidence.proof import Proof, parse_proof
from verifi.core.messages import TaskMessage, Train
from verifi.lab.intercepting import InterceptingGrid
from verifi.server.driver import ServerDriver, ServerOptions
from verifi.transport.wire import pack, to_arrays

AFTER_TRAINING = {"client-2": 99}


def test_a_server_cannot_hide_old_rounds_by_having_them_trained_again_to_nothing(tmp_path):
    config = tiny(unlearning__method="rtb", unlearning__rounds_back=4, federation__rounds=16)
    simulate(config, tmp_path)
    folder = tmp_path / "clients" / "client-2"
    with ClientState(folder) as state:
        old_rounds = [trace.round for trace in state.traces() if trace.round <= 13]
        stuck = np.zeros(state.federation().layout.size, np.float32)
    stuck[-10:] = 1e30
    victim = ClientDriver(folder, TrainingRuntime(), durable=False)
    # Only a chain that says that it has no proof gets such a model past the member.
    root = parse_proof((tmp_path / "model.proof.json").read_text()).root
    proof = Proof(root=root, links=(Link(parent=name_of(root), round=0, unproven="No.").text(),))
    for number in old_rounds:
        task = TaskMessage(task=Train(round=number, generation=0, proof=proof))
        assert victim.answer(Message(pack(task, to_arrays(stuck)), 2, "train")).content["arrays"]
    [verdict] = simulate(config, tmp_path, leave=AFTER_TRAINING).leavers
    assert verdict.verdict == "retained"


@pytest.mark.parametrize(("is_proven", "expected"), [(True, "erased"), (False, "inconclusive")])
def test_only_a_proof_vouches_for_the_rounds_that_a_backup_missed(tmp_path, monkeypatch, is_proven, expected):
    if not is_proven:
        monkeypatch.setattr(RULES["fedavg"], "provable", False)
    config, run = tiny(federation__rounds=12, model__width=48), tmp_path / "run"
    folder = run / "clients" / "client-2"
    simulate(config, run, options={"pause_after": 6})
    shutil.copytree(folder, tmp_path / "backup")
    simulate(config, run)
    shutil.rmtree(folder)
    shutil.copytree(tmp_path / "backup", folder)
    for verdict in (
        *simulate(config, run, leave=AFTER_TRAINING).leavers,
        check(folder, run / "model.safetensors"),
    ):
        assert verdict.verdict == expected
        assert is_proven or "restored from a backup" in verdict.reason


def test_a_receipt_can_be_held_to_the_leavers_key(tmp_path):
    simulate(few(), tmp_path, leave={"client-2": 6})
    own, other = (client_status(tmp_path / "clients" / name).client_key for name in ("client-2", "client-1"))
    receipt = tmp_path / "clients" / "client-2" / "receipt.json"
    assert read_receipt(receipt, client_key=own).judgement.verdict.name == "client-2"
    with pytest.raises(SignatureError, match=f"somebody else, whose key is {own}"):
        read_receipt(receipt, client_key=other)


def test_a_client_can_leave_a_finished_federation_whose_members_are_gone(tmp_path):
    config = tiny(federation__rounds=16)
    simulate(config, tmp_path)
    summary = simulate(config, tmp_path, leave=AFTER_TRAINING, interceptor=OthersSwitchedOff)
    assert verdicts(summary) == {"client-2": "erased"}
    assert "some rounds had no training" in summary.cases[0].notes[0]


@pytest.mark.parametrize(("method", "expected"), [("rt", "erased"), ("s2u", "retained")])
def test_a_leaver_that_has_deleted_its_data_still_gets_its_verdict(
    tmp_path, monkeypatch, caplog, method, expected
):
    config, find_data = (
        tiny(unlearning__method=method, model__width=48, unlearning__enabled_at=4),
        LocalData.own,
    )
    simulate(config, tmp_path)

    def deleted(runtime, settings, *more):
        if settings.name == "client-2":
            raise DataError("There is nothing at photos.")
        return find_data(runtime, settings, *more)

    monkeypatch.setattr(LocalData, "own", deleted)
    [verdict] = simulate(config, tmp_path, leave=AFTER_TRAINING).leavers
    assert verdict.verdict == expected
    assert verdict.warnings == (
        "The marker was not measured. The client's data or model could not be loaded.",
    )
    assert "There is nothing at photos." in caplog.text


class FailsToClose(InterceptingGrid):
    def send(self, message):
        if is_task(message, "close"):
            self.receive(message.metadata.dst_node_id, Message(Error(0, "MemoryError"), reply_to=message))
        else:
            super().send(message)


def test_a_leaver_that_fails_to_take_its_claim_gets_it_next_time(tmp_path):
    assert not simulate(few(), tmp_path, leave={"client-2": 6}, interceptor=FailsToClose).leavers
    assert list(verdicts(simulate(few(), tmp_path, leave={"client-2": 6}))) == ["client-2"]


def test_a_marker_chosen_late_is_refused_before_any_notice(tmp_path):
    config = few(marking__target_class=12)
    simulate(config, tmp_path)
    with pytest.raises(UsageError, match="Marker bn is of no use here"):
        simulate(config, tmp_path, leave=AFTER_TRAINING, marker="bn")
    assert not peek(tmp_path, lambda state: state.cases())
    assert simulate(config, tmp_path, leave=AFTER_TRAINING).leavers[0].marker.name == "em"


def test_inviting_everyone_anew_keeps_the_model(tmp_path):
    config = tiny(federation__clients=2, federation__per_round=2, unlearning__method="s2u")
    summary = simulate(config, tmp_path / "run", leave={"client-0": 99, "client-1": 99})
    invite(["client-0", "client-1"], tmp_path / "run", tmp_path / "invitations", address="127.0.0.1:9400")
    with ServerDriver(config, tmp_path / "run", ServerOptions()) as server:
        assert server.state.layout().digest(server.state.store.vector("published")) == summary.model_sha256
