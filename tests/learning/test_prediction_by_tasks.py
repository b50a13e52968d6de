"""Using the model of a task, of a program's own data, or of a Flower app."""

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.utils.data import TensorDataset

import verifi
from numpy_tasks import Line, Network, another_base
from support import simulate
from verifi.configuration.loading import load_config
from verifi.learning.task_spec import TaskSpec

CONFIG = load_config("custom", {"federation.rounds": 2, "seed": 5})
INPUTS = torch.randn(60, 4, generator=torch.Generator().manual_seed(0))


def trained(folder, **spec):
    return simulate(CONFIG, folder, options={"spec": TaskSpec(**spec)}).metrics


class ReadingLine(Line):
    def predict_file(self, path):
        return np.loadtxt(path, ndmin=2) @ self.weights


def layers():
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 1))


class Head(verifi.TorchTask):
    """Its first layer is a random base."""

    def __init__(self, partition):
        super().__init__(layers())
        self.module[0].requires_grad_(False)

    def train(self, round_number):
        optimizer = torch.optim.SGD(self.module[1:].parameters(), 0.1)
        self.module.train()(INPUTS).square().mean().backward()
        optimizer.step()
        return 60

    def evaluate(self):
        return 60, {"loss": self.module.eval()(INPUTS).square().mean()}


def test_a_task_without_pytorch_is_returned_with_its_weights_and_its_random_base(tmp_path):
    reported = trained(tmp_path, task=Network)
    assert verifi.load_model(tmp_path, task="numpy_tasks:Network").evaluate()[1] == pytest.approx(reported)
    with pytest.raises(verifi.UsageError, match="--task MODULE:FUNCTION"):
        verifi.load_model(tmp_path)
    with pytest.raises(verifi.ConfigError, match="its base"):
        verifi.load_model(tmp_path, task=another_base)
    with pytest.raises(verifi.UsageError, match="Network has no method `predict_file`"):
        verifi.predict(tmp_path, tmp_path / "summary.json", task=Network)


def test_a_task_reads_its_own_files(tmp_path):
    reported, test = trained(tmp_path / "run", task=ReadingLine), Line(None)
    (tmp_path / "new").mkdir()
    np.savetxt(tmp_path / "new/rows.txt", test.inputs)
    (tmp_path / "new/prose.txt").write_text("hello")
    found = verifi.predict(tmp_path / "run", tmp_path / "new", task=ReadingLine)
    errors = [each.prediction for each in found.predictions] - test.targets
    assert np.mean(errors**2) == pytest.approx(reported["loss"])
    assert found.predictions[1].source.endswith("rows.txt:2")
    assert ["ValueError" in each.why for each in found.skipped] == [True]


def test_a_torch_task_gives_its_module_which_predicts_on_arrays(tmp_path):
    reported = trained(tmp_path, task=Head)
    module = verifi.load_model(tmp_path, task=Head)
    assert (module.training, module(INPUTS).square().mean().item()) == (
        False,
        pytest.approx(reported["loss"]),
    )
    np.save(tmp_path / "new.npy", INPUTS.double().numpy())
    found = verifi.predict(tmp_path, tmp_path / "new.npy", task=Head)
    assert [each.prediction for each in found.predictions] == pytest.approx(module(INPUTS)[:, 0].tolist())
    np.save(tmp_path / "unbatched.npy", INPUTS[0].numpy())
    with pytest.raises(verifi.TaskError, match=r"a batch of shape \(4,\)"):
        verifi.predict(tmp_path, tmp_path / "unbatched.npy", task=Head)
    with pytest.raises(verifi.ConfigError, match="its base"):
        verifi.load_model(tmp_path, model=layers)


def test_a_programs_own_data_is_given_as_arrays_and_one_logit_is_two_classes(tmp_path):
    labels = (INPUTS[:, 0] > 0).long()
    data = TensorDataset(INPUTS, labels)
    reported = trained(tmp_path, model=layers, train=data, test=data, classes=["no", "yes"])
    inputs = np.vstack([INPUTS, np.full(4, np.nan)])
    for name, values in {"all": inputs, "one": inputs[0], "wide": np.zeros((2, 5)), "code": [object]}.items():
        np.save(tmp_path / name, values)
    found = verifi.predict(tmp_path, tmp_path / "all.npy", model=layers)
    said = [each.prediction == "yes" for each in found.predictions]
    assert np.mean(said == labels.numpy()) == reported["accuracy"]
    assert [each.path for each in found.skipped] == [f"{tmp_path}/all.npy:61"]
    assert len(verifi.predict(tmp_path, tmp_path / "one.npy", model=layers).predictions) == 1
    for name, message in {
        "wide.npy": r"shape \(4,\)",
        "code.npy": "no NumPy",
        "summary.json": "no NumPy",
    }.items():
        with pytest.raises(verifi.DataError, match=message):
            verifi.predict(tmp_path, tmp_path / name, model=layers)


def test_the_numbered_arrays_of_flowers_legacy_api_go_into_the_module_in_order(tmp_path):
    trained(tmp_path, task=Line)
    original = nn.Sequential(*layers(), layers()[1], nn.Linear(3, 3)).state_dict()
    numbered = {str(place): tensor for place, tensor in enumerate(original.values())}
    save_file(numbered | {"norm-4.running_mean": numbered["4"].clone()}, tmp_path / "model.safetensors")
    loaded = verifi.load_model(tmp_path, model=lambda: nn.Sequential(*layers(), layers()[1], nn.Linear(3, 3)))
    assert all(torch.equal(tensor, original[name]) for name, tensor in loaded.state_dict().items())
