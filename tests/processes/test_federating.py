"""The server and its clients over real gRPC, on threads of this process."""

import errno
import hashlib
import os
import signal
import threading
import time
from pathlib import Path

import pytest
import torch

import verifi
from support import PATIENCE, address_of, few, peek, tiny, until, warnings_in
from verifi.client.driver import ClientDriver
from verifi.client.running import ClientOptions, run_clients
from verifi.client.setup import hosted_clients, settle
from verifi.client.state import ClientState
from verifi.core.member.verifier import Verifier
from verifi.core.seeds import repeatable
from verifi.learning.devices import pick_device
from verifi.learning.task_spec import TaskSpec
from verifi.markers.registry import MARKERS
from verifi.server.status import server_status
from verifi.strategies.registry import METHODS

pytestmark = pytest.mark.usefixtures("blank_reports")


class Stage:
    def __init__(self, folder, on_thread):
        self.folder, self.state, self.on_thread = folder, folder / "server", on_thread

    def serve(self, config, insecure=True, **options):
        server = self.on_thread(
            verifi.serve, config, self.state, listen="127.0.0.1:0", insecure=insecure, **options
        )
        address_of(self.state)
        return server

    def host(self, shares, **options):
        given = ClientOptions(server=address_of(self.state), insecure=True, partition=shares, **options)
        return self.on_thread(run_clients, self.folder / "clients", given)

    def latest(self):
        return peek(self.state, lambda state: state.position().latest)


@pytest.fixture
def stage(tmp_path, caplog, on_thread):
    caplog.set_level("INFO", "verifi")
    return Stage(tmp_path, on_thread)


MARKER_NAMES = list(MARKERS.built_in)
# These two send no message that others do not.
METHOD_NAMES = [name for name in METHODS.built_in if name not in ("puf", "negation")]


@pytest.mark.parametrize(("method", "marker"), list(zip(METHOD_NAMES, MARKER_NAMES * 2, strict=False)))
def test_each_method_and_marker_runs_over_grpc(stage, method, marker):
    server = stage.serve(few(unlearning__method=method, unlearning__extra_rounds=4), exit_when_done=True)
    host = stage.host(range(3), marker=marker, name="client-2", leave_at=6)
    [verdict] = host.result().values()
    assert (verdict.method, verdict.marker.name) == (method, marker)
    assert verdict.marker.after is not None
    assert server.result().leavers == (verdict,)


def test_a_host_remembers_who_was_to_leave_and_returns_its_verdict(stage):
    stage.serve(tiny(unlearning__method="nf"), exit_when_done=True)
    joining = {"server": address_of(stage.state), "insecure": True, "partition": range(8)}
    for seat in hosted_clients(
        stage.folder / "clients", ClientOptions(**joining, name="client-2", leave_at=6)
    ):
        settle(seat)
    [verdict] = run_clients(stage.folder / "clients", ClientOptions()).values()
    assert (verdict.name, verdict.verdict) == ("client-2", "retained")


def test_a_running_host_is_handed_the_request_of_one_in_its_range_and_awaits_no_poll(stage, monkeypatch):
    monkeypatch.setattr("verifi.server.admission.POLLS_A_SECOND", 1e-6)
    stage.serve(tiny(unlearning__method="nf"))
    stage.host(range(8))
    until(lambda: stage.latest() == 6)
    [verdict] = stage.host(range(8), name="client-2", leave=True).result().values()
    assert (verdict.name, verdict.verdict) == ("client-2", "retained")


def test_when_all_clients_die_the_server_waits_visibly_and_they_rejoin(stage, caplog):
    stage.serve(tiny(federation__rounds=100_000, federation__round_timeout=0.5))
    host = stage.host(range(8))
    until(stage.latest)
    host.stop()
    until(
        lambda: any("needs 1 members under fedavg. Waiting for client-0" in text for text in caplog.messages)
    )
    stalled = stage.latest()
    assert any("No answer from" in text for text in warnings_in(caplog))
    stage.host(range(8))
    until(lambda: stage.latest() > stalled + 2)
    assert server_status(stage.state).members == 8


def test_a_hung_client_costs_one_deadline_and_holds_up_nobody(stage, monkeypatch, caplog):
    answer, released = ClientDriver.answer, threading.Event()

    def hanging(self, message):
        if self.folder.name == "client-3" and message.metadata.message_type == "train":
            released.wait(PATIENCE)
        return answer(self, message)

    monkeypatch.setattr(ClientDriver, "answer", hanging)
    stage.serve(tiny(federation__rounds=12, federation__round_timeout=2))
    stage.host(range(8))
    until(lambda: stage.latest() == 12)
    released.set()
    assert len([text for text in warnings_in(caplog) if "No answer" in text and "client-3" in text]) == 1
    assert peek(stage.state, lambda state: state.contributed_rounds("client-3")) == []


def test_a_rule_that_has_lost_its_quorum_waits_and_says_why(stage, caplog):
    stage.serve(
        tiny(
            federation__clients=5,
            federation__aggregation="krum",
            federation__rounds=100,
            unlearning__method="nf",
        )
    )
    stage.host(range(5), name="client-1", leave_at=3)
    until(lambda: any("needs 5 members under krum, and has 4" in text for text in caplog.messages))
    assert [case.phase for case in server_status(stage.state).cases] == ["left"]


def test_a_name_belongs_to_its_key_and_a_client_to_its_federation(stage, tmp_path):
    server = stage.serve(tiny())
    host = stage.host(range(8))
    until(stage.latest)
    with pytest.raises(verifi.RefusedError, match="belongs to another key"):
        verifi.join(tmp_path / "impostor", server=address_of(stage.state), insecure=True, partition=1)
    for each in (host, server):
        each.stop()
    stage.state = tmp_path / "another"
    stage.serve(tiny())
    with pytest.raises(verifi.RefusedError, match="not the federation that client-1 joined"):
        verifi.join(tmp_path / "clients" / "client-1", server=address_of(stage.state))


def test_over_tls_nobody_speaks_in_anothers_name_or_comes_back_uninvited(stage, tmp_path, monkeypatch):
    stage.serve(tiny(federation__clients=2, federation__per_round=2), insecure=False)
    first, second = verifi.invite(["client-0", "client-1"], stage.state, tmp_path / "invitations")
    stage.on_thread(verifi.join, tmp_path / "0", invite=first, partition=0)
    running = stage.on_thread(verifi.join, tmp_path / "1", invite=second, partition=1)
    until(lambda: stage.latest() == 6)
    running.stop()

    with ClientState(tmp_path / "1") as state:
        honest = state.settings()
        state.store.put_record("settings", honest.model_copy(update={"name": "client-0"}))
        state.store.put_record("phase", "notice")
        with pytest.raises(verifi.RefusedError, match="certificate is client-1's"):
            verifi.join(tmp_path / "1")
        assert not server_status(stage.state).cases
        state.store.put_record("settings", honest)
        state.store.drop("phase")

    verifi.forget("client-1", stage.state)
    until(lambda: (stage.state / "receipts").exists())
    with pytest.raises(verifi.RefusedError, match="invitation"):
        verifi.join(tmp_path / "1")


def test_a_resnet_crosses_the_wire(stage):
    settings = {"model__name": "resnet18", "model__stem": "large", "data__limit": 4, "data__test_limit": 4}
    config = tiny(**settings, federation__clients=2, federation__per_round=2, federation__rounds=1)
    server = stage.serve(config, exit_when_done=True)
    stage.host(range(2))
    assert [each.updates for each in server.result().history] == [2]
    assert (stage.state / "model.safetensors").stat().st_size > 44e6


@pytest.mark.parametrize(
    "device",
    ["cpu", pytest.param("cuda:0", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))],
)
def test_the_model_trains_on_the_chosen_device_and_its_vector_comes_back(device):
    config, spec = tiny(), TaskSpec()
    corpus = spec.splits(config, None)
    with repeatable(0):
        learner = spec.new_learner(config, corpus.schema, pick_device(device))
        before = learner.score(corpus.test).accuracy
        learner.train(corpus.train, config.training)
    assert {str(parameter.device) for parameter in learner.parameters} == {device}
    assert learner.vector().shape == (learner.layout.size,)
    assert learner.score(corpus.test).accuracy > before + 0.3
    assert (pick_device().type == "cuda") == torch.cuda.is_available()


def test_clients_that_keep_failing_stop_with_advice_and_spend_no_round(stage, monkeypatch):
    def exhausted(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")

    monkeypatch.setattr("verifi.server.dispatcher._LONGEST_PAUSE", 0, raising=False)
    stage.serve(tiny(federation__clients=2, federation__per_round=2), exit_when_done=True)
    with monkeypatch.context() as broken:
        broken.setattr(verifi.Learner, "train", exhausted)
        with pytest.raises(
            verifi.VerifiError, match=r"in a row\. Training ran out of memory.* lower training\.batch_size"
        ):
            stage.host(range(2)).result()
    assert stage.latest() == 0
    stage.host(range(2)).result()
    assert [each.updates for each in server_status(stage.state).history] == [2] * 6


def test_stopping_ends_a_foreign_training_loop_at_its_next_layer(stage, monkeypatch):
    began, ended = threading.Event(), threading.Event()

    def endless(*_):
        began.set()
        layer = torch.nn.Identity()
        try:
            while True:
                layer(0)
        finally:
            ended.set()

    stage.serve(tiny(federation__clients=2, federation__per_round=2))
    monkeypatch.setattr(verifi.Learner, "train", endless)
    host = stage.host(range(2))
    assert began.wait(PATIENCE)
    host.stop()
    assert ended.is_set()


def test_training_that_ignores_a_stop_is_left_behind_and_never_overlaps_the_next(stage, monkeypatch):
    monkeypatch.setattr("verifi.transport.grpc_client._CANCELLING_SECONDS", 0.1)
    began, released = threading.Event(), threading.Event()
    train, protect = verifi.Learner.train, Verifier.protect
    trainers, tracers = [], []

    def stuck_at_first(*arguments):
        trainers.append(threading.current_thread())
        if began.is_set():
            return train(*arguments)
        began.set()
        return released.wait(PATIENCE)

    def noted_trace(*arguments, **options):
        tracers.append(threading.current_thread())
        return protect(*arguments, **options)

    server = stage.serve(tiny(federation__clients=2, federation__per_round=2), exit_when_done=True)
    monkeypatch.setattr(verifi.Learner, "train", stuck_at_first)
    monkeypatch.setattr(Verifier, "protect", noted_trace)
    first = stage.host(range(2))
    assert began.wait(PATIENCE)
    first.stop()
    assert trainers[0].is_alive()

    second = stage.host(range(2))
    time.sleep(1)
    assert len(trainers) == 1
    released.set()
    second.result()
    assert server.result().rounds == 6
    assert tracers and trainers[0] not in tracers


STUCK_IN_PYTORCH = """
import torch, verifi
from verifi.cli.main import main
from verifi.transport import grpc_client

def endless(*_):
    print("Training is stuck.", flush=True)
    while True:
        torch.ones(200, 200) @ torch.ones(200, 200)

verifi.Learner.train = endless
grpc_client._CANCELLING_SECONDS = 0.1
main()
"""


def test_the_command_exits_cleanly_while_a_loop_that_never_checks_is_inside_pytorch(stage, tmp_path, start):
    stage.serve(tiny(federation__clients=2, federation__per_round=2))
    joining = ["--state", tmp_path / "clients", "--server", address_of(stage.state), "--insecure"]
    host = start("host", "client", *joining, "--partition=0-1", program=STUCK_IN_PYTORCH)
    until(lambda: "is stuck" in host.output())
    host.interrupt(signal.SIGTERM)
    assert host.wait() == 130


def test_a_model_file_that_a_reader_held_open_is_replaced_before_the_server_exits(stage, monkeypatch):
    replace, refusals = os.replace, [PermissionError(errno.EACCES, "Access is denied")] * 50
    refusals[0].winerror = 5

    def as_on_windows(source, target):
        if refusals and Path(target).name == "model.safetensors" and Path(target).exists():
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr("verifi.storage.files._PAUSE_SECONDS", 0, raising=False)
    server = stage.serve(tiny(), exit_when_done=True)
    stage.host(range(8))
    digest = server.result().model_sha256
    assert (hashlib.sha256((stage.state / "model.safetensors").read_bytes()).hexdigest(), refusals) == (
        digest,
        [],
    )
