"""A user's own model trains as it would in a plain loop, or is refused on joining with the cause."""

import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import verifi
from support import SHORT_CASE, NoTestSetOnTheServer, simulate, warnings_in
from verifi.learning.backprop import Way
from verifi.learning.task_spec import TaskSpec

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

INPUTS = torch.randn(150, 8, generator=torch.Generator().manual_seed(0))
LABELS = (INPUTS[:, 0] > 0).long()
DATA = TensorDataset(INPUTS, LABELS)


def mlp(outputs=2):
    return nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, outputs))


def run(out, model, train=DATA, test=None, **choices):
    config = verifi.load_config("custom", {"federation.rounds": 6, "training.batch_size": 8} | SHORT_CASE)
    return simulate(config, out, options={"spec": TaskSpec(model=model, train=train, test=test)}, **choices)


class Wrapped(nn.Module):
    def __init__(self, forward):
        super().__init__()
        self.body, self.function = mlp(), forward
        self.register_buffer("kept", torch.zeros(2))

    def forward(self, batch):
        return self.function(self, self.body(batch))

    def add(self, name, layer):
        self.add_module(name, layer)
        return self


class Stream(IterableDataset):
    def __iter__(self):
        return iter(DATA)


def grows(module, logits):
    module.kept = torch.cat([module.kept, logits.detach()[0]])
    return logits


def keeps_a_graph(module, logits):
    module.kept = module.kept + logits.mean(0)
    return logits + module.kept


def exhausts_memory(module, logits):
    if module.training:
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.")
    return logits


def foreign_layer():
    hidden = mlp()
    module = nn.Linear(1, 1)
    module.forward = hidden.forward
    return module


SHOWS_A_TASK = r".*class Mine\(verifi.TorchTask\)"
MISTAKES = {
    "one logit for three classes": (lambda: mlp(1), TensorDataset(INPUTS, LABELS * 2), "an output for each"),
    "labels from 1": (mlp, TensorDataset(INPUTS, LABELS + 1), "Number the labels from 0"),
    "too few outputs": (mlp, TensorDataset(INPUTS, LABELS * 5), "an output for each class"),
    "a tuple": (lambda: Wrapped(lambda _, logits: (logits, logits)), DATA, f"returns a tuple{SHOWS_A_TASK}"),
    "a dict": (lambda: Wrapped(lambda _, logits: {"scores": logits}), DATA, f"returns a dict{SHOWS_A_TASK}"),
    "a DataLoader": (mlp, DataLoader(DATA), f"is a DataLoader{SHOWS_A_TASK}"),
    "a stream": (mlp, Stream(), f"is a Stream{SHOWS_A_TASK}"),
    "two inputs": (mlp, [{"ids": 0, "mask": 1, "label": 0}] * 9, f"'ids', 'mask', 'label'{SHOWS_A_TASK}"),
    "numbers to predict": (mlp, TensorDataset(INPUTS, INPUTS[:, 0]), f"pass loss={SHOWS_A_TASK}"),
    "a slip": (lambda: Wrapped(lambda _, logits: logits.sofmax()), DATA, r"test_own_models.py, line \d+: "),
    "a sequence": (lambda: Wrapped(lambda _, logits: logits[:, None]), DATA, r"shape \(2, 1, 2\)"),
    "an unused lazy layer": (lambda: Wrapped(lambda _, x: x).add("spare", nn.LazyLinear(2)), DATA, "is lazy"),
    "no module": (lambda: None, DATA, "returns a NoneType"),
    "too narrow": (nn.Linear(5, 2), DATA, r"shape \(2, 8\) .* fit the shape"),
    "bytes": (mlp, TensorDataset(INPUTS.abs().byte(), LABELS), r"uint8 inputs .*`inputs\.float"),
    "NaN": (mlp, TensorDataset(INPUTS * torch.nan, LABELS), "holds a NaN"),
    "a short sample": (
        mlp,
        [(row[:7] if at == 77 else row, 1) for at, row in enumerate(INPUTS)],
        r"sample 77 has the shape \(7,\)",
    ),
    "detached": (lambda: Wrapped(lambda _, logits: logits.detach()), DATA, "look for `detach`"),
    "no gradient": (foreign_layer, DATA, "No gradient reaches"),
    "a growing buffer": (lambda: Wrapped(grows), DATA, "'kept' changes its shape"),
    "a buffer with a graph": (lambda: Wrapped(keeps_a_graph), DATA, "Detach whatever"),
    "out of memory": (lambda: Wrapped(exhausts_memory), DATA, "lower training.batch_size"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_before_any_round_and_the_folder_stays_usable(tmp_path, mistake):
    model, train, cause = MISTAKES[mistake]
    with pytest.raises(verifi.UsageError, match=f"(?s){cause}"):
        run(tmp_path, model, train)
    assert run(tmp_path, mlp).accuracy > 0.8


class Versioned(nn.Linear):
    def get_extra_state(self):
        return {"version": 1}

    def set_extra_state(self, state):
        pass


def masked():
    module = Wrapped(lambda module, logits: logits + module.mask[1, :2])
    module.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(4))
    return module


def as_image(row):
    return Image.fromarray((128 + 40 * row).clamp(0, 255).byte().reshape(2, 4).numpy())


FORMS = {
    "dict items": (mlp, [{"image": row, "label": int(label)} for row, label in DATA]),
    "PIL items": (
        lambda: nn.Sequential(nn.Flatten(), nn.BatchNorm1d(8), mlp()),
        [(as_image(row), int(label)) for row, label in DATA],
    ),
    "labels of shape (1,)": (mlp, list(zip(INPUTS, LABELS[:, None].numpy(), strict=True))),
    "one logit": (lambda: mlp(1), DATA),
    "outputs with .logits": (lambda: Wrapped(lambda _, logits: SimpleNamespace(logits=logits)), DATA),
    "a dict of logits": (lambda: Wrapped(lambda _, logits: {"logits": logits}), DATA),
    "lazy layers": (nn.Sequential(nn.LazyLinear(64), nn.ReLU(), nn.LazyLinear(2)), DATA),
    "a mask that holds -inf": (masked, DATA),
    "extra state": (lambda: nn.Sequential(Versioned(8, 64), nn.ReLU(), nn.Linear(64, 2)), DATA),
    "bfloat16": (lambda: mlp().bfloat16(), DATA),
    "float64": (lambda: mlp().double(), DATA),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_form_of_model_or_data_trains_is_marked_and_is_unlearned(tmp_path, form):
    summary = run(tmp_path, *FORMS[form], leave={"client-1": 6})
    [verdict] = summary.leavers
    assert summary.accuracy > 0.8
    assert (verdict.proof.status, verdict.marker.after is not None) == ("verified", True)
    assert abs(verdict.tracer.z) < 3 < 5 < verdict.tracer.baseline_z


class Flattening(nn.Module):
    def __init__(self, flatten):
        super().__init__()
        self.conv, self.last, self.flatten = nn.Conv2d(1, 4, 2), nn.Linear(12, 2), flatten
        self.formats = []

    def forward(self, images):
        maps = self.conv(images).relu()
        self.formats.append("last" if maps.stride(1) == 1 else "first")
        return self.last(self.flatten(maps))


@pytest.mark.parametrize(
    ("flatten", "expected"),
    [
        (lambda maps: maps.view(-1, 12), "last"),
        (lambda maps: maps.as_strided((len(maps), 12), (12, 1)), "first"),
    ],
    ids=["a view", "raw memory"],
)
def test_a_convolutional_model_trains_channels_last_only_if_that_changes_nothing(flatten, expected):
    config, samples = verifi.Config(), verifi.Samples.of(INPUTS.reshape(-1, 1, 2, 4), LABELS)
    schema, module = verifi.Schema(kind="tensors", shape=(1, 2, 4), classes=("a", "b")), Flattening(flatten)
    ours, plain = TaskSpec(model=module).new_learner(config, schema), verifi.Learner(module)
    plain.backprop.way_for = lambda *_: Way()
    for learner in (ours, plain):
        torch.manual_seed(1)
        learner.train(samples, config.training)
    assert (ours.module.formats[-1], plain.module.formats[-1]) == (expected, "first")
    np.testing.assert_allclose(ours.vector(), plain.vector(), atol=1e-5)


def test_a_server_tries_the_model_on_its_test_set_before_anyone_joins(tmp_path):
    with pytest.raises(verifi.ConfigError, match="fit the shape"):
        verifi.serve(
            "custom", tmp_path, model=nn.Linear(5, 2), test=DATA, listen="127.0.0.1:0", insecure=True
        )


def test_the_old_weight_norm_trains_from_a_function_as_its_refusal_says(tmp_path):
    def make():
        return nn.Sequential(nn.utils.weight_norm(nn.Linear(8, 64)), nn.ReLU(), nn.Linear(64, 2))

    with pytest.raises(verifi.ConfigError, match="Pass a function"):
        run(tmp_path, make())
    assert run(tmp_path, make).accuracy > 0.8


def test_a_scripted_module_trains(tmp_path):
    module = torch.jit.script(nn.Sequential(nn.BatchNorm1d(8), mlp()))
    before = module.state_dict()["1.0.weight"].clone()
    assert run(tmp_path, module).accuracy > 0.8
    assert load_file(tmp_path / "model.safetensors")["0.running_mean"].any()
    assert torch.equal(module.state_dict()["1.0.weight"], before)


def test_a_sparse_embedding_trains(tmp_path):
    tokens = torch.stack([LABELS, torch.arange(150) % 5 + 2], 1)
    model = nn.Sequential(nn.Embedding(7, 16, sparse=True), nn.Flatten(), nn.Linear(32, 2))
    assert run(tmp_path, model, TensorDataset(tokens, LABELS)).accuracy == 1


def test_missing_values_that_the_model_handles_are_no_mistake(tmp_path):
    class Fills(nn.Sequential):
        def forward(self, batch):
            return super().forward(batch.nan_to_num())

    inputs = INPUTS.clone()
    inputs[:, 3] = torch.nan
    model = Fills(mlp())
    filled = run(tmp_path / "filled", model, TensorDataset(inputs.nan_to_num(), LABELS))
    assert run(tmp_path / "raw", model, TensorDataset(inputs, LABELS)).model_sha256 == filled.model_sha256


def test_features_that_carry_a_graph_train(tmp_path):
    features = INPUTS * torch.ones(8, requires_grad=True)
    assert run(tmp_path, mlp, TensorDataset(features, LABELS)).accuracy > 0.8


class Centred(nn.Module):
    def __init__(self, kept_as):
        super().__init__()
        self.body = mlp()
        if kept_as == "an attribute":
            self.centre = torch.zeros(8)
        else:
            self.register_buffer("centre", torch.zeros(8), persistent=kept_as == "a buffer")

    def forward(self, batch):
        if self.training:
            self.centre = 0.1 * self.centre + 0.9 * batch.mean(0)
        return self.body(batch - self.centre)


@pytest.mark.parametrize("kept_as", ["a buffer", "a buffer that is not persistent", "an attribute"])
def test_what_members_measure_is_what_is_saved(tmp_path, caplog, kept_as):
    shifted = TensorDataset(INPUTS + 5, LABELS)
    spec = NoTestSetOnTheServer(model=lambda: Centred(kept_as), train=shifted, test=shifted)
    config = verifi.load_config("custom", {"federation.rounds": 6, "training.batch_size": 8})
    reported = simulate(config, tmp_path, options={"spec": spec}).accuracy
    saved = Centred(kept_as).eval()
    saved.load_state_dict(load_file(tmp_path / "model.safetensors"))
    assert reported == pytest.approx((saved(INPUTS + 5).argmax(1) == LABELS).float().mean().item())
    is_warned = any("centre, which is not in the model's state dict" in text for text in warnings_in(caplog))
    assert (reported > 0.8, is_warned) == (kept_as == "a buffer", kept_as != "a buffer")


def test_an_integer_that_cannot_travel_exactly_is_pointed_out(tmp_path, caplog):
    model = mlp()
    model.register_buffer("salt", torch.tensor(2**40 + 1))
    run(tmp_path, model)
    assert "'salt' is rounded" in warnings_in(caplog)[0]


@pytest.mark.parametrize("draw", [np.random.normal, random.gauss])
def test_one_seed_gives_one_model_whatever_a_dataset_draws_from(tmp_path, draw):
    class Augmented:
        def __len__(self):
            return len(LABELS)

        def __getitem__(self, at):
            return INPUTS[at] + draw(0, 0.1), int(LABELS[at])

    outside = np.random.get_state()[1].tolist(), random.getstate()
    first = run(tmp_path / "first", mlp, Augmented())
    assert (np.random.get_state()[1].tolist(), random.getstate()) == outside
    draw(0, 1)
    assert run(tmp_path / "again", mlp, Augmented(), workers=2).model_sha256 == first.model_sha256
