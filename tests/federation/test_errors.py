"""An error is no answer: the task is sent again, and a round of errors does not count."""

import shutil
import threading
from collections import Counter

import pytest
import torch
from flwr.app import Error, Message

import verifi
from numpy_tasks import Line
from support import is_task, peek, simulate, tiny, verdicts, warnings_in
from verifi.client.driver import ClientDriver
from verifi.client.state import ClientState
from verifi.client.trainer import TrainingRuntime
from verifi.core.messages import Close, Poll, TaskMessage
from verifi.lab.intercepting import InterceptingGrid
from verifi.transport.wire import pack, rejection_of

CONFIG = tiny(model__width=48)
LEAVE = {"client-2": 6}


def failing(kinds, times, nodes=range(8)):
    class Failing(InterceptingGrid):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.failures = Counter()

        def send(self, message):
            node_id, task = message.metadata.dst_node_id, message.content["verifi"]["json"]
            # Every greeting has a nonce of its own.
            key = node_id, "greet" if is_task(message, "greet") else task
            if (
                node_id in nodes
                and any(is_task(message, kind) for kind in kinds)
                and self.failures[key] < times
            ):
                self.failures[key] += 1
                self.receive(node_id, Message(Error(0, "out of memory"), reply_to=message))
            else:
                super().send(message)

    return Failing


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return simulate(CONFIG, tmp_path_factory.mktemp("undisturbed"), leave=LEAVE)


@pytest.mark.parametrize("kinds", [["show"], ["train", "mark"], ["greet", "close"]], ids=str)
def test_errors_that_pass_change_nothing(tmp_path, undisturbed, kinds):
    summary = simulate(CONFIG, tmp_path, leave=LEAVE, interceptor=failing(kinds, 2))
    assert verdicts(summary) == {"client-2": "erased"}
    assert (summary.model_sha256, summary.leavers) == (undisturbed.model_sha256, undisturbed.leavers)


def test_a_round_in_which_every_reply_is_an_error_does_not_count(tmp_path, caplog):
    with pytest.raises(verifi.VerifiError, match="Round 1 needs"):
        simulate(CONFIG, tmp_path, interceptor=failing(["train"], 10**6))
    assert peek(tmp_path, lambda state: state.position().latest) == 0
    assert "out of memory" in warnings_in(caplog)[0]


def test_a_member_that_rejects_its_tasks_holds_no_round_up(tmp_path):
    class Rejects(InterceptingGrid):
        def send(self, message):
            if message.metadata.dst_node_id == 1 and is_task(message, "train"):
                self.receive(1, rejection_of(message, "Its data has moved."))
            else:
                super().send(message)

    summary = simulate(tiny(federation__aggregation="krum"), tmp_path, interceptor=Rejects)
    assert [each.updates for each in summary.history] == [5] * 6


def test_the_tracers_reading_survives_a_marker_that_fails(tmp_path, caplog):
    class Exhausted(verifi.MARKERS["em"]):
        def measure(self, bench, marks):
            if marks and self.fails.is_set():
                raise torch.OutOfMemoryError("CUDA out of memory in /home/ada")
            return super().measure(bench, marks)

        def fine_tune(self, bench, marks):
            self.fails.set()
            raise torch.OutOfMemoryError("CUDA out of memory")

    Exhausted.fails = threading.Event()
    verifi.MARKERS.register("exhausted", Exhausted)
    [verdict] = simulate(CONFIG, tmp_path, leave=LEAVE, marker="exhausted").leavers
    assert verdict.verdict == "erased"
    assert verdict.warnings == ("The marker was not measured. It failed with OutOfMemoryError.",)
    assert any("declines a task of its case" in text for text in warnings_in(caplog))


def restored_from_before_it_joined(run, tmp_path):
    folder = run / "clients" / "client-2"
    with ClientState(folder) as state:
        settings, secret = state.settings(), bytes.fromhex(state.store.required("secret", str))
    shutil.move(folder, tmp_path / "original")
    ClientState.create(folder, settings, secret)
    return folder


def test_a_folder_from_before_its_first_round_is_welcomed_again_and_can_leave(tmp_path):
    simulate(CONFIG, tmp_path / "run")
    restored_from_before_it_joined(tmp_path / "run", tmp_path)
    [verdict] = simulate(CONFIG, tmp_path / "run", leave={"client-2": 99}).leavers
    assert (verdict.verdict, verdict.doubts) == ("unproven", ("unaccepted-signers", "unweighed"))


def test_a_restored_folder_that_cannot_go_on_stops_and_names_the_cause(tmp_path):
    simulate(tiny(federation__rounds=1), tmp_path / "run")
    unjoined = restored_from_before_it_joined(tmp_path / "run", tmp_path)
    for folder, task, cause in (
        (unjoined, Poll(round=2, finished=True), "has no first model"),
        (tmp_path / "original", Close(claim=None), "has no notice"),
    ):
        with pytest.raises(verifi.RefusedError, match=f"{cause}. It may have been restored from a backup"):
            ClientDriver(folder, TrainingRuntime()).answer(Message(pack(TaskMessage(task=task)), 2, "query"))


def test_a_stray_task_does_not_keep_a_leaver_from_measuring_its_marker(tmp_path):
    simulate(tiny(), tmp_path, leave={"client-2": 4})
    leaver = tmp_path / "clients" / "client-2"
    verdict = verifi.check(leaver, leaver / "model.safetensors", task=Line)
    assert verdict.marker.after is not None and not verdict.warnings
