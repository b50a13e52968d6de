"""What only the simulated accelerator shows: transfers, waits, graphs and a lack of memory."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import TensorDataset

import fake_device
import verifi
from fake_device import Card, counting_waits
from support import tiny
from verifi import Learner, Samples
from verifi.core.config import TrainingConfig
from verifi.core.seeds import repeatable
from verifi.data import load_splits
from verifi.data.samples import DatasetSplits
from verifi.learning import devices
from verifi.learning.last_uploads import train_mask
from verifi.learning.task_spec import TaskSpec

BACKEND = fake_device.install()
SCHEMA = verifi.Schema(kind="images", shape=(3, 12, 12), classes=tuple("abc"), value_range=(-3, 3))
TRAINING = TrainingConfig(batch_size=8, augment="crop-flip", clip_norm=5)
TO_HOST = "to the host"


@pytest.fixture
def gpu():
    return devices.pick_device()


def images(count):
    seeded = torch.Generator().manual_seed(0)
    return Samples.of(torch.randn(count, *SCHEMA.shape, generator=seeded), torch.arange(count) % 3)


def learner_on(device, settings=(), **own):
    config = verifi.load_config("demo", {"model.name": "small-cnn", "model.width": 8} | dict(settings))
    with repeatable(0):
        return TaskSpec(**own).new_learner(config, SCHEMA, device)


def trained(learner, samples, settings=TRAINING):
    """The update, after which the learner has its weights again."""
    start = learner.vector()
    with repeatable(1):
        learner.train(samples, settings)
    update = learner.vector() - start
    learner.load_afresh(start)
    return update


def test_the_card_notes_every_kind_of_wait(gpu):
    there, here = torch.ones(3).to(gpu), torch.ones(3)
    transfers = (
        there.cpu,
        there.tolist,
        there[0].item,
        there.nonzero,
        lambda: bool(there[0]),
        lambda: there[there > 0],
    )
    uploads = lambda: here.to(gpu), lambda: here.to(gpu, non_blocking=True), lambda: there[here.long()]
    with counting_waits() as waits:
        for each in (*transfers, *uploads, lambda: devices.upload(here, gpu), lambda: there + there):
            each()
    assert waits == [TO_HOST] * len(transfers) + ["unpinned"] * len(uploads)


@pytest.mark.parametrize("count", [17, 170])
@pytest.mark.parametrize("data", ["kept", "too large", "a Dataset"])
@pytest.mark.parametrize("optimizer", ["sgd", "adamw"])
def test_an_epoch_never_waits_and_its_update_comes_back_in_two_transfers(
    gpu, monkeypatch, count, data, optimizer
):
    monkeypatch.setattr(Card, "free_bytes", 1 << 16 if data == "too large" else 1 << 30)
    learner, samples = learner_on(gpu), images(count)
    if data == "a Dataset":
        samples = Samples(samples.fetch.compact, samples.rows, samples.labels)
    settings = TRAINING.model_copy(update={"optimizer": optimizer, "learning_rate": 0.001})
    # The first update of a process also tries the faster ways.
    trained(learner, images(8), settings)
    start = learner.vector()
    with counting_waits() as waits, repeatable(1):
        learner.load_afresh(start)
        learner.train(samples, settings)
        assert waits == []
        update = learner.vector() - start
    assert waits == [TO_HOST] * 2
    np.testing.assert_allclose(update, trained(learner_on("cpu"), samples, settings), atol=2e-4)


@pytest.mark.parametrize(
    "loss", [None, nn.CrossEntropyLoss(label_smoothing=0.1), nn.L1Loss(), nn.BCEWithLogitsLoss()], ids=str
)
def test_an_evaluation_makes_one_transfer(gpu, monkeypatch, loss):
    monkeypatch.setattr(Card, "free_bytes", 1 << 20)
    samples, batches = images(200), []
    if isinstance(loss, nn.L1Loss | nn.BCEWithLogitsLoss):
        samples = Samples(samples.fetch, samples.rows, torch.eye(3)[samples.labels])
    learner = learner_on(gpu, loss=loss)
    learner.between_batches = lambda: batches.append(1)
    with counting_waits() as waits:
        figures = learner.evaluate(samples)
    assert waits == [TO_HOST] and len(batches) > 5
    assert len(figures) > 1 and figures == pytest.approx(
        learner_on("cpu", loss=loss).evaluate(samples), abs=1e-5
    )


@pytest.mark.parametrize("name", verifi.METRICS)
def test_a_metric_makes_one_transfer(gpu, name):
    learner, samples = learner_on(gpu), images(60)
    with counting_waits() as waits:
        figure = verifi.METRICS[name](learner, samples)
    assert waits == [TO_HOST]
    assert figure == pytest.approx(verifi.METRICS[name](learner_on("cpu"), samples), rel=1e-3)


@pytest.mark.parametrize("name", verifi.MARKERS.built_in)
@pytest.mark.parametrize(("count", "steps"), [(20, 2), (120, 30)])
def test_a_markers_epoch_makes_no_transfer(gpu, name, count, steps):
    config = verifi.load_config("demo", {"marking.steps": steps, "training.batch_size": 8})
    marker, samples, found = verifi.MARKERS[name](), images(count), []
    for device in ("cpu", gpu):
        bench = verifi.Bench(learner := learner_on(device), DatasetSplits(SCHEMA, samples, None), config)
        trained(learner, samples)
        with repeatable(2), counting_waits() as waits:
            marks = marker.choose(bench, {})
            assert set(waits) <= {TO_HOST} and len(waits) <= (3 if name == "bf" else 1)
            waits.clear()
            marker.fine_tune(bench, marks)
            assert waits == []
            found.append(marker.measure(bench, marks))
    assert waits == [TO_HOST]
    assert found[0] == pytest.approx(found[1], rel=1e-3)


def test_the_mask_of_ggs_sums_its_gradients_on_the_device(gpu, monkeypatch):
    monkeypatch.setattr(Card, "free_bytes", 1 << 20)
    counts = []
    for own in (images(20), images(100)):
        learner, here, unseen = learner_on(gpu), learner_on("cpu"), images(130).subset(torch.arange(100, 130))
        for each in (learner, here):
            with repeatable(0):
                each.train(own, TrainingConfig(epochs=4))
        with counting_waits() as waits:
            mask = train_mask(learner, own, unseen)
        counts.append(len(waits))
        assert mask.any()
        np.testing.assert_allclose(mask, train_mask(here, own, unseen), atol=1e-4)
    # One for each of its twelve trials, two for the targets, and the mask itself.
    assert counts == [15, 15]


def test_images_are_uploaded_once_as_bytes_and_go_with_their_samples(gpu, tmp_path):
    for index in range(16):
        (folder := tmp_path / "abc"[index % 3]).mkdir(exist_ok=True)
        Image.new("RGB", (64, 64), (index, 9 * index, 0)).save(folder / f"{index}.png")
    data = verifi.load_config("images", {"data.path": str(tmp_path), "data.image_size": 64}).data
    samples, learner, uploaded = load_splits(data, 0).train, learner_on(gpu), []
    trained(learner, samples.subset(torch.arange(8)))
    for _ in range(2):
        before = Card.uploaded_bytes
        learner.train(samples, TRAINING)
        uploaded.append((Card.uploaded_bytes - before) / (16 * 3 * 64 * 64))
    # What remains is the order, and each image's shift.
    assert uploaded == pytest.approx([1.08, 0.08], abs=0.02)
    del samples
    assert not learner.feed.give_up_memory()


def test_a_data_set_that_augments_by_itself_is_read_in_every_epoch(gpu):
    class Counted(list):
        reads = 0

        def __getitem__(self, index):
            self.reads += 1
            return super().__getitem__(index)

    data = Counted((torch.randn(SCHEMA.shape), index % 3) for index in range(16))
    samples, learner = TaskSpec(train=data).splits(tiny(), None).train, learner_on(gpu)
    trained(learner, samples)
    data.reads = 0
    learner.train(samples, TRAINING.model_copy(update={"epochs": 3}))
    assert data.reads == 48


def update_and_replays(learner, samples, settings=TRAINING):
    trained(learner, samples, settings)
    before = Card.replays
    return trained(learner, samples, settings), Card.replays - before


def with_dropout():
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Dropout(), nn.Flatten(), nn.Linear(400, 3))


@pytest.mark.parametrize(
    "own",
    [{}, {"model": with_dropout}, {"model": lambda: OnlyLayers()}],
    ids=["built in", "with dropout", "a subclass"],
)
def test_a_graph_gives_the_same_update_as_no_graph(gpu, own):
    plain, samples = learner_on(gpu, **own), images(43)
    plain.backprop.give_up_memory()
    first = trained(learner := learner_on(gpu, **own), samples)
    later, replays = update_and_replays(learner, samples)
    expected, no_replays = update_and_replays(plain, samples)
    assert (replays, no_replays) == (5, 0)
    assert np.array_equal(first, expected) and np.array_equal(later, expected)
    assert all(each.is_contiguous() for each in learner.parameters)


def test_a_graph_is_recorded_again_once_the_weights_lie_elsewhere(gpu):
    learner, samples = learner_on(gpu), images(16)
    expected = trained(learner, samples)
    stale = [each.data for each in learner.parameters]
    for each in learner.parameters:
        each.data = each.data.clone()
    update, replays = update_and_replays(learner, samples)
    assert np.array_equal(update, expected) and replays == 2 and stale


@pytest.mark.parametrize("fault", ["does nothing", "raises"])
def test_a_graph_that_fails_its_trial_is_not_used(gpu, monkeypatch, caplog, fault):
    def broken(work, device):
        work()
        if fault == "raises":
            raise RuntimeError("operation not permitted when stream is capturing")
        return lambda: None

    expected = trained(learner_on(gpu), images(16))
    monkeypatch.setattr(devices, "as_graph", broken)
    assert np.array_equal(trained(learner := learner_on(gpu), images(16)), expected)
    assert not learner.backprop.has_graph and "without a CUDA graph" in caplog.text


class Annealed(nn.Sequential):
    steps = 0

    def forward(self, inputs):
        self.steps += 1
        return super().forward(inputs) / self.steps


def hooked():
    module = with_dropout()
    module[0].register_forward_hook(lambda layer, inputs, outputs: outputs * np.random.rand())
    return module


def with_noisy_gradients():
    module = with_dropout()
    module[0].bias.register_hook(lambda gradient: gradient + np.random.rand())
    return module


class Jittery(nn.Conv2d):
    def _conv_forward(self, *arguments):
        return super()._conv_forward(*arguments) * np.random.rand()


class OnlyLayers(nn.Sequential):
    def __init__(self):
        super().__init__(*with_dropout())


OWN_CODE = {
    "forward": lambda: Annealed(*with_dropout()),
    "another method": lambda: nn.Sequential(Jittery(3, 3, 1), with_dropout()),
    "a layer's hook": hooked,
    "a tensor's hook": with_noisy_gradients,
}


@pytest.mark.parametrize("make", OWN_CODE.values(), ids=OWN_CODE)
def test_a_users_own_code_runs_in_every_step(gpu, make):
    update, replays = update_and_replays(learner_on(gpu, model=make), images(32))
    assert replays == 0
    np.testing.assert_allclose(update, trained(learner_on("cpu", model=make), images(32)), atol=1e-5)


def wide(width):
    return lambda: nn.Sequential(nn.Flatten(), nn.Linear(432, width), nn.ReLU(), nn.Linear(width, 3))


class Fussy(nn.Sequential):
    def forward(self, inputs):
        outputs = super().forward(inputs)
        assert outputs.dtype == torch.float32
        return outputs


@pytest.mark.parametrize(
    ("own", "has_it", "expected"),
    [
        ({"model": wide(2400)}, True, True),
        ({"model": wide(2400)}, False, False),
        ({"model": wide(20)}, True, False),
        ({"model": wide(2400), "loss": nn.CrossEntropyLoss()}, True, False),
        ({"model": lambda: Fussy(*wide(2400)())}, True, False),
    ],
    ids=["a large classifier", "an old card", "a small model", "another loss", "a model that fails in it"],
)
def test_auto_is_bfloat16_only_where_that_is_quick_and_safe(monkeypatch, own, has_it, expected):
    # Autocast has no kernels for the simulated card.
    monkeypatch.setattr(devices, "has_fast_bfloat16", lambda device: has_it)
    assert learner_on("cpu", **own).backprop.rounds(images(8), TRAINING) == expected


def test_an_evaluation_that_exhausts_the_card_goes_on_in_smaller_batches(gpu, monkeypatch):
    learner, samples = learner_on(gpu, model=wide(2000)), images(100)
    expected = learner.score(samples)
    monkeypatch.setattr(Card, "largest_tensor", 3 * 4 * 2000)
    assert learner.score(samples) == pytest.approx(expected)
    monkeypatch.setattr(Card, "largest_tensor", 100)
    with pytest.raises(torch.OutOfMemoryError):
        learner.score(samples)


def simulate(out, **settings):
    config = tiny(federation__clients=2, federation__per_round=2, federation__rounds=2, **settings)
    data = TensorDataset(images(100).fetch.values, images(100).labels)
    return verifi.simulate(config, out, model=wide(8), train=data, workers=1)


def test_training_that_lacks_memory_first_gives_up_what_it_keeps_for_speed(
    tmp_path, gpu, monkeypatch, blank_reports
):
    expected, follow, failures = simulate(tmp_path / "roomy"), verifi.Descent.follow_gradients, []

    def crowded(descent):
        follow(descent)
        if Card.replays > replays and not failures:
            failures.append(1)
            raise torch.OutOfMemoryError("fake:0 is out of memory.")

    replays = Card.replays
    monkeypatch.setattr(verifi.Descent, "follow_gradients", crowded)
    assert simulate(tmp_path / "crowded").model_sha256 == expected.model_sha256 and failures


def test_training_that_still_lacks_memory_says_what_to_change_and_loses_nothing(
    tmp_path, gpu, monkeypatch, blank_reports
):
    expected, train, calls = simulate(tmp_path / "roomy"), Learner.train, []

    def crowded_in_the_second_round(*arguments):
        calls.append(1)
        Card.largest_tensor = 100 if len(calls) > 3 else np.inf
        try:
            train(*arguments)
        finally:
            Card.largest_tensor = np.inf

    with monkeypatch.context() as crowded:
        crowded.setattr(Learner, "train", crowded_in_the_second_round)
        with pytest.raises(
            verifi.TaskError, match=r"out of memory on fake:0, with training.batch_size=\d+.*--device"
        ):
            simulate(tmp_path / "run")
    assert simulate(tmp_path / "run").model_sha256 == expected.model_sha256
