"""Predict the progress of diabetes with NumPy alone, and have one member leave. PyTorch is never loaded."""

import sys
import tempfile

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.kernel_approximation import RBFSampler

import verifi

MEMBERS = 3


class Diabetes(verifi.Task):
    """A linear regression on random features. The server evaluates on a quarter of the patients."""

    def __init__(self, partition: int | None) -> None:
        inputs, targets = load_diabetes(return_X_y=True)
        self.kernel = RBFSampler(gamma=2, n_components=2000, random_state=0).fit(inputs)
        own = slice(MEMBERS if partition is None else partition, None, MEMBERS + 1)
        self.features, self.targets = self.kernel.transform(inputs[own]), (targets[own] - 150) / 75
        self.weights = np.random.normal(0, 0.1, 2000)

    def get_arrays(self) -> verifi.Arrays:
        return {"weights": self.weights}

    def set_arrays(self, arrays: verifi.Arrays) -> None:
        self.weights = arrays["weights"]

    def get_frozen(self) -> verifi.Arrays:
        return {"directions": self.kernel.random_weights_, "offsets": self.kernel.random_offset_}

    def train(self, round_number: int) -> int:
        for batch in np.array_split(np.random.permutation(len(self.targets)), 10):
            errors = self.features[batch] @ self.weights - self.targets[batch]
            self.weights -= 0.3 * self.features[batch].T @ errors / len(batch)
        return len(self.targets)

    def evaluate(self) -> tuple[int, dict[str, float]]:
        loss = np.mean((self.features @ self.weights - self.targets) ** 2)
        return len(self.targets), {"loss": loss, "r2": 1 - loss / self.targets.var()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        summary = verifi.simulate("custom", out, task=Diabetes, settings=sys.argv[1:], leave={"client-1": 20})
    print(f"{summary.scores_in_words()}; client-1: {summary.leavers[0].headline()}")
    print("Proof:", summary.leavers[0].proof.in_words())
