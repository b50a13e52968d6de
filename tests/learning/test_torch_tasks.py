"""A user's own loop under `TorchTask`, and what travels of a model that is mostly frozen."""

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg
from safetensors.torch import load_file
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import verifi
from support import SHORT_CASE, Metered, simulate, warnings_in
from verifi.learning.task_spec import TaskSpec

IMAGES, LABELS = (torch.tensor(each) for each in load_digits(return_X_y=True))
DIGITS = TensorDataset(IMAGES.float()[:600] / 16, LABELS[:600])
PARTS = {0: slice(0, 96), 1: slice(96, 256), 2: slice(256, 480), None: slice(480, 600)}


def network():
    return nn.Sequential(nn.Linear(64, 64, bias=False), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 10))


def with_frozen_base():
    base = nn.Sequential(nn.Linear(64, 2000), nn.ReLU(), nn.Linear(2000, 200), nn.LayerNorm(200))
    return nn.Sequential(base.requires_grad_(False), nn.Linear(200, 40), nn.ReLU(), nn.Linear(40, 10))


def loop(module, partition, round_number):
    data = TensorDataset(*DIGITS[PARTS[partition]])
    optimizer = torch.optim.AdamW([each for each in module.parameters() if each.requires_grad], lr=0.01)
    module.train()
    for inputs, labels in DataLoader(data, 32, True, generator=torch.Generator().manual_seed(round_number)):
        optimizer.zero_grad()
        cross_entropy(module(inputs.to(next(module.parameters()))), labels).backward()
        optimizer.step()
    return len(data)


def task_of(make, **options):
    class Mine(verifi.TorchTask):
        def __init__(self, partition):
            super().__init__(make(), **options)
            self.partition = partition

        def train(self, round_number):
            return loop(self.module, self.partition, round_number)

        @torch.no_grad()
        def evaluate(self):
            inputs, labels = DIGITS[PARTS[self.partition]]
            logits = self.module.eval()(inputs.to(next(self.module.parameters())))
            accuracy = (logits.argmax(1) == labels).float().mean()
            return len(labels), {"loss": cross_entropy(logits, labels), "accuracy": accuracy}

    return Mine


def run(out, settings=(), *, leave=(), tracer=True, meter=None, recovers=False, **spec):
    config = verifi.load_config("custom", {"federation.rounds": 6} | SHORT_CASE | dict(settings))
    options = {"spec": TaskSpec(**spec), "recovers": recovers}
    return simulate(config, out, options=options, leave=dict(leave), tracer=tracer, interceptor=meter)


def test_with_batch_norm_and_adamw_it_matches_flowers_fedavg(tmp_path):
    run(
        tmp_path,
        {"federation.weighting": "samples", "federation.rounds": 4},
        task=task_of(network),
        tracer=False,
    )
    module, arrays = network(), ArrayRecord(load_file(tmp_path / "first.safetensors"))
    for round_number in range(1, 5):
        replies = []
        for partition in range(3):
            module.load_state_dict(arrays.to_torch_state_dict())
            metrics = MetricRecord({"num-examples": loop(module, partition, round_number)})
            content = RecordDict({"arrays": ArrayRecord(module.state_dict()), "metrics": metrics})
            replies.append(Message(content, 0, "train"))
        arrays, _ = FedAvg().aggregate_train(round_number, replies)
    ours, theirs = load_file(tmp_path / "model.safetensors"), arrays.to_torch_state_dict()
    assert ours.keys() == theirs.keys()
    # Flower averages the counter into a float, which PyTorch then truncates in every round.
    assert abs(ours.pop("1.num_batches_tracked") - theirs["1.num_batches_tracked"]) < 4
    for name, tensor in ours.items():
        np.testing.assert_allclose(tensor, theirs[name], rtol=0, atol=2e-5)


@pytest.mark.parametrize("make", [network, lambda: network().bfloat16()], ids=["float32", "bfloat16"])
def test_a_leaver_is_unwound_from_weights_and_statistics(tmp_path, make):
    summary = run(tmp_path, task=task_of(make), leave={"client-0": 7})
    [verdict] = summary.leavers
    assert (verdict.is_proven, verdict.method, summary.accuracy > 0.8) == (True, "unwind", True), verdict
    claim, _ = verifi.read_receipt(tmp_path / "clients" / "client-0" / "receipt.json")
    assert "1.running_mean" in claim.cleared_buffers


TRAINABLE_BYTES = 4 * (201 * 40 + 41 * 10)
# Weighing takes the model and a sum. A witness gets the total in 64 bits, the model, and any sum.
SIZES = {count * TRAINABLE_BYTES for count in (1, 2, 3, 4)}


def test_a_tasks_frozen_weights_never_travel_and_are_never_stored(tmp_path):
    meter = Metered.factory()
    summary = run(tmp_path, task=task_of(with_frozen_base), leave={"client-0": 7}, meter=meter)
    assert summary.leavers[0].is_proven
    assert set(meter.sizes) == SIZES
    assert max(file.stat().st_size for file in tmp_path.rglob("*.safetensors")) < 1.1 * TRAINABLE_BYTES
    assert set(load_file(tmp_path / "model.safetensors")) == {"1.weight", "1.bias", "3.weight", "3.bias"}


def test_a_models_frozen_weights_do_not_travel_and_its_file_keeps_them(tmp_path):
    meter = Metered.factory()
    summary = run(tmp_path, model=with_frozen_base, train=DIGITS, leave={"client-0": 7}, meter=meter)
    assert summary.leavers[0].is_proven
    assert set(meter.sizes) == SIZES
    with_frozen_base().load_state_dict(load_file(tmp_path / "model.safetensors"))


def test_frozen_weights_that_only_the_server_has_are_sent_once(tmp_path, caplog):
    run(tmp_path / "earlier", {"seed": 1, "federation.rounds": 1}, model=with_frozen_base, train=DIGITS)
    meter, weights = Metered.factory(), {"model.weights": str(tmp_path / "earlier" / "first.safetensors")}
    assert run(tmp_path / "run", weights, model=with_frozen_base, train=DIGITS, meter=meter).accuracy > 0.7
    assert sum(size not in SIZES for size in meter.sizes) == 3
    assert "client-0 has other frozen weights than the server, and takes the server's." in warnings_in(caplog)


def test_training_that_changes_the_base_is_refused(tmp_path):
    with pytest.raises(
        verifi.TaskError, match=r"changes 1.num_batches_tracked, 1.running_mean, .* which is frozen"
    ):
        run(tmp_path, task=task_of(network, freeze_buffers=True))


def test_a_task_that_forgets_its_base_class_is_told_so(tmp_path):
    class Forgets(task_of(network)):
        def __init__(self, partition):
            self.module = network()

    with pytest.raises(verifi.TaskError, match=r"must call `super\(\).__init__\(module\)`"):
        run(tmp_path, task=Forgets)


class Adapter(nn.Module):
    """LoRA on a frozen layer, at a scale at which marking's learning rate is far too high."""

    def __init__(self):
        super().__init__()
        self.base = nn.Linear(64, 10).requires_grad_(False)
        self.down, self.up = nn.Linear(64, 16, bias=False), nn.Linear(16, 10, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, batch):
        return self.base(batch) + 200 * self.up(self.down(batch))


HARSH = {"training.optimizer": "adamw", "training.learning_rate": 0.0005, "federation.rounds": 12}
HARSH |= {
    "marking.steps": 20,
    "marking.learning_rate": 0.3,
    "marking.reach": 1,
    "unlearning.marking_rounds": 2,
    "unlearning.method": "nf",
}


def test_a_leaver_weakens_a_marking_that_would_wreck_the_model_and_says_so(tmp_path):
    summary = run(tmp_path, HARSH, model=Adapter, train=DIGITS, leave={"client-0": 13})
    assert min(each.accuracy for each in summary.history[11:]) > summary.history[11].accuracy - 0.1
    assert "Marking was weakened" in summary.leavers[0].warnings[0]


def test_the_server_repairs_a_marking_that_was_not_weakened(tmp_path, monkeypatch):
    monkeypatch.setattr("verifi.client.marking.harmless_fraction", lambda *_: 1)
    settings = HARSH | {"unlearning.checking_rounds": 1}
    summary = run(tmp_path, settings, model=Adapter, train=DIGITS, leave={"client-0": 13}, recovers=True)
    before, marked = (summary.history[number - 1].accuracy for number in (12, summary.cases[0].marked_at))
    assert marked < before - 0.1
    assert (summary.unrepaired, summary.accuracy > before - 0.05) == (False, True)
