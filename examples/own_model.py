"""Train your own model on your own data set, have one client leave, and read its verdict."""

import tempfile

import torch
from sklearn.datasets import load_digits
from torch import nn

import verifi

images, labels = load_digits(return_X_y=True)
data = torch.utils.data.TensorDataset(torch.tensor(images / 16), torch.tensor(labels))

if __name__ == "__main__":
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))
    with tempfile.TemporaryDirectory() as out:
        summary = verifi.simulate("custom", out, model=model, train=data, leave={"client-1": 15})
    print(f"{summary.accuracy:.0%} accuracy; client-1: {summary.leavers[0].headline()}")
