"""The product on an accelerator. test_devices.py runs this file in a process of its own for each kind."""

import os
import threading

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import fake_device
import verifi
from support import PATIENCE, address_of, tiny
from verifi.client.running import ClientOptions, run_clients
from verifi.core.layout import norm
from verifi.core.seeds import repeatable
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.learning import devices
from verifi.learning.learner import Learner
from verifi.learning.task_spec import TaskSpec

IS_REAL = os.environ["VERIFI_TEST_DEVICE"] == "real"
BACKEND = None if IS_REAL else fake_device.install()
DIGITS = TaskSpec()
FEW = {"federation__clients": 3, "federation__per_round": 3, "data__limit": 120, "federation__rounds": 8}


@pytest.fixture
def gpu():
    device = devices.pick_device("auto")
    assert device.type != "cpu"
    return device


@pytest.fixture
def used(monkeypatch):
    """The type of device on which each thread's models have trained and predicted."""
    found = set()

    def spying(name, method):
        def spy(learner, *arguments, **options):
            found.add((name, threading.current_thread().name, learner.parameters[0].device.type))
            return method(learner, *arguments, **options)

        return spy

    for name in ("train", "of_logits"):
        monkeypatch.setattr(Learner, name, spying(name, getattr(Learner, name)))
    return found


def simulate(config, out, spec=DIGITS, **cast):
    options = SimulationOptions(spec=spec, writes_report=False)
    return run_simulation(config, out, Scenario(**cast), options, workers=1)


def test_the_device_refuses_what_the_cpu_would_let_pass(gpu):
    there, here = torch.ones(3).to(gpu), torch.ones(3)
    for slip in (lambda: there + here, there.numpy, lambda: here[there.long()]):
        with pytest.raises((RuntimeError, TypeError)):
            slip()


@pytest.mark.parametrize(
    ("model", "like_mps"), [("lenet5", False), ("small-cnn", False), ("small-cnn", True)], ids=str
)
def test_training_and_the_servers_evaluation_agree_with_the_cpu(
    tmp_path, gpu, used, monkeypatch, model, like_mps
):
    monkeypatch.setattr(fake_device.OnDevice, "like_mps", like_mps)
    config = tiny(**FEW | {"federation__rounds": 2}, model__name=model, model__width=4)
    there = simulate(config, tmp_path / "gpu")
    assert {(name, device) for name, _, device in used} == {("train", gpu.type), ("of_logits", gpu.type)}
    here = simulate(config, tmp_path / "cpu", device="cpu")
    assert there.loss == pytest.approx(here.loss, rel=0.02)
    steps = [[each.step_length for each in run.history] for run in (there, here)]
    assert steps[0] == pytest.approx(steps[1], rel=0.02) and min(steps[0]) > 0


@pytest.mark.parametrize("marker", verifi.MARKERS.built_in)
def test_every_marker_and_metric(tmp_path, gpu, used, caplog, marker):
    config = tiny(**FEW, unlearning__method="ggs" if marker == "none" else "unwind")
    metrics = tuple(verifi.METRICS) if marker == "em" else ("loss",)
    [verdict] = simulate(config, tmp_path, leave={"client-2": 8}, marker=marker, metrics=metrics).leavers
    assert {device for *_, device in used} == {gpu.type}
    # A marker that fails is only a warning, since the tracer does without it.
    assert not [text for text in caplog.messages if "failed" in text or "could not measure" in text]
    assert None not in (verdict.marker.unmarked, verdict.marker.before, verdict.marker.after)
    assert all(verdict.metrics["data"][name].after is not None for name in metrics)
    assert verdict.verdict == ("retained" if marker == "none" else "erased")


@pytest.mark.parametrize("model", ["lenet5", "resnet18"])
def test_the_tuned_path_gives_the_update_of_the_plain_one(gpu, model):
    config = tiny(
        model__name=model, model__stem="large", training__augment="crop-flip", training__batch_size=16
    )
    training, splits = config.training.model_copy(update={"learning_rate": 1e-5}), DIGITS.splits(config, None)
    samples, updates = splits.train.subset(torch.arange(32)), []
    for is_tuned in (True, False):
        with repeatable(0):
            learner = DIGITS.new_learner(config, splits.schema, gpu)
            start = learner.vector()
            if not is_tuned:
                learner.give_up_memory()
            learner.train(samples, training)
        assert learner.backprop.has_graph == (is_tuned and gpu.type != "mps")
        updates.append(learner.vector() - start)
    for part in (slice(learner.layout.weights), slice(learner.layout.weights, None)):
        tuned, plain = (each[part] for each in updates)
        # cuDNN picks other kernels for a graph, and bfloat16 rounds their results apart.
        assert norm(tuned - plain) <= (0.2 if IS_REAL else 0) * norm(plain)


class Sharing(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(8, 256), nn.Linear(256, 2)
        self.first.register_buffer("scale", torch.full((1,), 0.5))
        self.last.register_buffer("scale", self.first.scale)

    def forward(self, batch):
        return self.last(self.first(batch * self.first.scale).relu() * self.last.scale)


def test_a_shared_buffer_stays_shared(gpu):
    assert Learner(Sharing(), gpu).layout.aliases == Learner(Sharing()).layout.aliases != {}


@pytest.mark.parametrize("there", ["inputs", "inputs and labels", "each item"])
def test_a_data_set_may_lie_on_the_gpu(tmp_path, gpu, there):
    inputs = torch.randn(120, 8)
    labels = (inputs[:, 0] > 0).long()
    data = TensorDataset(inputs.to(gpu), labels.to("cpu" if there == "inputs" else gpu))
    config, leave = tiny(**FEW), {"client-2": 8}
    spec = TaskSpec(model=Sharing, train=list(data) if there == "each item" else data)
    summary = simulate(config, tmp_path / "gpu", spec, leave=leave)
    spec = TaskSpec(model=Sharing, train=TensorDataset(inputs, labels))
    expected = simulate(config, tmp_path / "cpu", spec, leave=leave, device="cpu")
    assert summary.loss == pytest.approx(expected.loss, rel=0.02)
    assert summary.leavers[0].marker.after == pytest.approx(expected.leavers[0].marker.after, rel=0.02)


def test_members_on_the_cpu_and_on_the_gpu_prove_one_model(
    tmp_path, gpu, used, blank_reports, seeded_secrets, in_background
):
    state = tmp_path / "server"
    server = in_background(verifi.serve, tiny(**FEW), state, listen="127.0.0.1:0", exit_when_done=True)
    joining = {"server": address_of(state), "insecure": True}
    others = in_background(verifi.join, tmp_path / "others", **joining, partition=range(2), device="cpu")
    verdict = verifi.join(tmp_path / "leaver", **joining, partition=2, leave_at=8)
    assert verdict.is_proven and (others.result(PATIENCE), server.result(PATIENCE).unrepaired) == (
        None,
        False,
    )
    trained_on = {thread: device for name, thread, device in used if name == "train"}
    assert trained_on == {"client-0": "cpu", "client-1": "cpu", "client-2": gpu.type}


@pytest.mark.parametrize("on_the_server", ["auto", "cpu"])
def test_a_leaver_over_grpc(tmp_path, gpu, used, on_the_server, blank_reports, seeded_secrets, in_background):
    state, serving = tmp_path / "server", {"listen": "127.0.0.1:0", "exit_when_done": True}
    server = in_background(verifi.serve, tiny(**FEW), state, device=on_the_server, **serving)
    joining = {"server": address_of(state), "insecure": True, "partition": range(3)}
    options = ClientOptions(**joining, name="client-2", leave_at=8)
    [verdict] = run_clients(tmp_path / "clients", options, DIGITS).values()
    summary = server.result(PATIENCE)
    assert verdict.verdict == "erased"
    assert verdict.marker.after is not None and summary.loss < summary.history[0].loss
    assert {device for _, thread, device in used if thread.startswith("client")} == {gpu.type}
    expected = "cpu" if on_the_server == "cpu" else gpu.type
    assert {device for _, thread, device in used if thread.startswith("serve")} == {expected}
