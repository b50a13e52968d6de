import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from verifi.configuration.loading import build_config, parse_overrides
from verifi.configuration.presets import PRESETS
from verifi.core.config import ModelConfig, TrainingConfig
from verifi.core.errors import ConfigError, DataError
from verifi.core.layout import Schema
from verifi.core.seeds import repeatable
from verifi.data.samples import Samples
from verifi.learning.learner import Learner
from verifi.learning.models import build_model
from verifi.learning.weights_file import read_weights


def schema(*shape, classes=10):
    return Schema(kind="images", shape=shape, classes=tuple(map(str, range(classes))))


@pytest.mark.parametrize(
    ("name", "data", "weights"),
    [
        ("lenet5", schema(1, 28, 28), 61_706),
        ("resnet18", schema(3, 32, 32), 11_173_962),
        ("resnet18", schema(3, 224, 224, classes=1000), 11_689_512),
        ("densenet121", schema(3, 224, 224, classes=1000), 7_978_856),
    ],
)
def test_models_have_their_published_sizes(name, data, weights):
    with torch.device("meta"):
        model = build_model(data, ModelConfig(name=name))
    assert sum(each.numel() for each in model.parameters()) == weights


@pytest.mark.parametrize("name", ["lenet5", "small-cnn", "mlp", "cnn-lstm", "resnet18", "densenet121"])
def test_every_weight_trains_with_group_norm_in_place_of_batch_norm(name):
    with repeatable(0):
        learner = Learner(build_model(schema(1, 32, 32), ModelConfig(name=name, norm="group", stem="large")))
        before = learner.vector()
        learner.train(Samples.of(torch.randn(2, 1, 32, 32), torch.tensor([0, 1])), TrainingConfig())
    assert not any(isinstance(layer, nn.BatchNorm2d) for layer in learner.module.modules())
    assert all(
        np.isfinite(step).all() and step.any() for _, step in learner.layout.views(learner.vector() - before)
    )


def test_a_model_that_does_not_suit_the_data_is_refused():
    with pytest.raises(ConfigError, match="needs images"):
        build_model(schema(30), ModelConfig())
    with pytest.raises(ConfigError, match="two classes"):
        build_model(schema(30, classes=1), ModelConfig(name="mlp"))


def test_weights_are_read_at_any_precision_and_bad_files_refused(tmp_path):
    with repeatable(0):
        learner = Learner(build_model(schema(1, 28, 28), ModelConfig(name="small-cnn")))
    state, path = learner.module.state_dict(), tmp_path / "model.safetensors"
    with pytest.raises(DataError, match="no model file"):
        read_weights(path, learner.layout)
    for dtype, error in ((torch.float64, 0), (torch.bfloat16, 1e-3)):
        safetensors.torch.save_file({name: tensor.to(dtype) for name, tensor in state.items()}, path)
        assert np.abs(read_weights(path, learner.layout) - learner.vector()).max() <= error
    safetensors.torch.save_file(state | {"fc2.bias": torch.zeros(3)}, path)
    with pytest.raises(DataError, match=r"'fc2\.bias' has the shape"):
        read_weights(path, learner.layout)
    torch.save(state, path)
    with pytest.raises(DataError, match="not a safetensors file"):
        read_weights(path, learner.layout)


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_is_a_valid_configuration(preset):
    flat = build_config(parse_overrides({"preset": preset})).flat()
    assert PRESETS[preset].items() <= flat.items()
