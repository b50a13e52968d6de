"""Predict the progress of diabetes with scikit-learn, and have one member leave. PyTorch is never loaded."""

import sys
import tempfile

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.neural_network import MLPRegressor

import verifi

MEMBERS = 3


class Diabetes(verifi.Task):
    """Each member has a quarter of the patients, and the server evaluates on the last quarter."""

    def __init__(self, partition: int | None) -> None:
        inputs, targets = load_diabetes(return_X_y=True)
        own = slice(MEMBERS if partition is None else partition, None, MEMBERS + 1)
        self.inputs, self.targets = 20 * inputs[own], (targets[own] - 150) / 75
        self.model = MLPRegressor(hidden_layer_sizes=(128, 128), solver="sgd", momentum=0, batch_size=10)
        # The weights exist only after a fit, and the first model must hold nobody's data.
        self.model.set_params(learning_rate_init=0.01).partial_fit(np.zeros((10, 10)), np.zeros(10))

    def get_arrays(self) -> verifi.Arrays:
        weights = {f"weight{layer}": each for layer, each in enumerate(self.model.coefs_)}
        return weights | {f"bias{layer}": each for layer, each in enumerate(self.model.intercepts_)}

    def set_arrays(self, arrays: verifi.Arrays) -> None:
        self.model.coefs_ = [arrays[f"weight{layer}"] for layer in range(3)]
        self.model.intercepts_ = [arrays[f"bias{layer}"] for layer in range(3)]

    def train(self, round_number: int) -> int:
        self.model.partial_fit(self.inputs, self.targets)
        return len(self.targets)

    def evaluate(self) -> tuple[int, dict[str, float]]:
        loss = np.mean((self.model.predict(self.inputs) - self.targets) ** 2)
        return len(self.targets), {"loss": loss, "r2": 1 - loss / self.targets.var()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        summary = verifi.simulate("custom", out, task=Diabetes, settings=sys.argv[1:], leave={"client-1": 20})
    print(f"{summary.scores_in_words()}; client-1: {summary.leavers[0].headline()}")
    print("Proof:", summary.leavers[0].proof.in_words())
