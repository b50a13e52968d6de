"""Tasks that need only NumPy. Commands name them with --task."""

import numpy as np

import verifi


class Network(verifi.Task):
    """Regression with one hidden layer, on inputs that a frozen random matrix has mixed."""

    def __init__(self, partition):
        self.inputs = np.random.default_rng(99 if partition is None else partition).normal(size=(60, 16))
        self.targets = np.sin(self.inputs[:, 0]) + self.inputs[:, 1]
        self.mixing = np.linalg.qr(np.random.normal(size=(16, 16)))[0]
        self.arrays = {"hidden": np.random.normal(0, 0.25, (16, 200)), "out": np.random.normal(0, 0.05, 200)}

    def get_arrays(self):
        return self.arrays

    def set_arrays(self, arrays):
        self.arrays = arrays

    def get_frozen(self):
        return {"mixing": self.mixing}

    def errors(self, rows):
        hidden = np.tanh(self.inputs[rows] @ self.mixing @ self.arrays["hidden"])
        return hidden, hidden @ self.arrays["out"] - self.targets[rows]

    def train(self, round_number):
        for rows in np.random.permutation(60).reshape(6, 10):
            hidden, errors = self.errors(rows)
            backward = np.outer(errors, self.arrays["out"]) * (1 - hidden**2)
            self.arrays["hidden"] -= 0.02 * (self.inputs[rows] @ self.mixing).T @ backward
            self.arrays["out"] -= 0.002 * hidden.T @ errors
        return 60

    def evaluate(self):
        errors = self.errors(slice(None))[1]
        return 60, {"loss": np.mean(errors**2), "mae": np.abs(errors).mean()}


class Line(verifi.Task):
    """The smallest task that a user writes: a few weights that start from zero."""

    def __init__(self, partition):
        generator = np.random.default_rng(99 if partition is None else partition)
        self.inputs = generator.normal(size=(50, 5))
        self.targets = self.inputs @ np.arange(5) + generator.normal(0, 0.3, 50)
        self.weights = np.zeros(5, np.float32)

    def get_arrays(self):
        return {"weights": self.weights}

    def set_arrays(self, arrays):
        self.weights = arrays["weights"]

    def train(self, round_number):
        self.weights -= 0.2 * self.inputs.T @ (self.inputs @ self.weights - self.targets) / 50
        return 50

    def evaluate(self):
        return 50, {"loss": np.mean((self.inputs @ self.weights - self.targets) ** 2)}


def another_base(partition):
    task = Network(partition)
    task.mixing = -task.mixing
    return task
