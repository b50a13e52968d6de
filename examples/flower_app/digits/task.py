"""The model and its data. Nothing here knows of VeriFi."""

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_digits

Weights = list[NDArray[np.float32]]
Samples = tuple[NDArray[np.float32], NDArray[np.int64]]


def new_weights() -> Weights:
    generator = np.random.default_rng(0)
    return [generator.normal(0, 0.1, shape).astype(np.float32) for shape in ((64, 256), (256, 10))]


def load_samples(partition: int, partitions: int) -> tuple[Samples, Samples]:
    """One node's samples: those for training, and those that are held out."""
    images, labels = (each[partition::partitions] for each in load_digits(return_X_y=True))
    images, split = images.astype(np.float32) / 16, int(0.8 * len(labels))
    return (images[:split], labels[:split]), (images[split:], labels[split:])


def forward(weights: Weights, images: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The hidden layer, and each class's probability."""
    hidden = np.maximum(images @ weights[0], 0)
    scores = hidden @ weights[1]
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return hidden, odds / odds.sum(axis=1, keepdims=True)


def train(weights: Weights, samples: Samples, seed: int) -> None:
    images, labels = samples
    for rows in np.array_split(
        np.random.default_rng(seed).permutation(len(labels)), max(1, len(labels) // 16)
    ):
        hidden, errors = forward(weights, images[rows])
        errors[np.arange(len(rows)), labels[rows]] -= 1
        errors *= 0.1 / len(rows)
        weights[0] -= images[rows].T @ (errors @ weights[1].T * (hidden > 0))
        weights[1] -= hidden.T @ errors


def test(weights: Weights, samples: Samples) -> dict[str, float]:
    images, labels = samples
    _, probabilities = forward(weights, images)
    loss = -np.log(probabilities[np.arange(len(labels)), labels] + 1e-9).mean()
    return {"loss": float(loss), "accuracy": float((probabilities.argmax(axis=1) == labels).mean())}
