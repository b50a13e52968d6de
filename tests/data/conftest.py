import numpy as np
import pytest
import torch

from verifi.core.config import DataConfig
from verifi.data import load_splits
from verifi.data.small_images import DIGITS


@pytest.fixture(autouse=True)
def always_a_private_cache(private_cache):
    pass


@pytest.fixture(scope="session")
def digits():
    """Real pictures to save in other forms: `digits[3][0]` is the first 3, as 28 x 28 bytes."""
    train = load_splits(DataConfig(), 0).train
    pixels = (train.inputs(torch.arange(len(train)))[:, 0] * DIGITS.deviation + DIGITS.mean) * 255
    return [pixels[train.labels == digit].round().numpy().astype(np.uint8) for digit in range(10)]
