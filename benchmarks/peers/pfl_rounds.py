"""FedAvg in Apple's pfl, for any classifier."""

import time
from collections.abc import Callable
from typing import Any

import torch
from pfl.aggregate.simulate import SimulatedBackend
from pfl.algorithm.base import NNAlgorithmParams
from pfl.algorithm.federated_averaging import FederatedAveraging
from pfl.callback.base import TrainingProcessCallback
from pfl.data.dataset import Dataset
from pfl.data.federated_dataset import FederatedDataset
from pfl.data.sampling import get_user_sampler
from pfl.hyperparam.base import NNEvalHyperParams, NNTrainHyperParams
from pfl.metrics import Metrics, Weighted
from pfl.model.pytorch import PyTorchModel
from torch import Tensor, nn
from torch.nn.functional import cross_entropy


class _Model(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def loss(self, inputs: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(self.module(inputs), labels)

    @torch.no_grad()
    def metrics(self, inputs: Tensor, labels: Tensor) -> dict[str, Weighted]:
        return {"loss": Weighted.from_unweighted(float(self.loss(inputs, labels)))}


def round_ends(
    module: nn.Module,
    samples: Callable[[int], tuple[Tensor, Tensor]],
    optimizer: Callable[..., torch.optim.Optimizer],
    settings: dict[str, Any],
) -> list[float]:
    """Train the module for one local epoch a round, under VeriFi's flat settings."""
    ends: list[float] = []

    class Stopwatch(TrainingProcessCallback):  # type: ignore[misc]
        def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Metrics]:
            # Reading a weight waits for the device.
            next(module.parameters()).sum().item()
            ends.append(time.monotonic())
            return False, Metrics()

    def shuffled(client: int) -> Dataset:
        inputs, labels = samples(client)
        order = torch.randperm(len(labels), device=labels.device)
        return Dataset((inputs[order], labels[order]))

    clients, cohort, rounds = (settings[f"federation.{key}"] for key in ("clients", "per_round", "rounds"))
    batch, rate = settings["training.batch_size"], settings["training.learning_rate"]
    data = FederatedDataset(shuffled, get_user_sampler("random", list(range(clients))))
    FederatedAveraging().run(
        # pfl evaluates in its first round only, which is not timed.
        NNAlgorithmParams(rounds, rounds, cohort, None),
        SimulatedBackend(data, data),
        PyTorchModel(_Model(module), optimizer, torch.optim.SGD(module.parameters(), lr=1)),
        NNTrainHyperParams(local_batch_size=batch, local_num_epochs=1, local_learning_rate=rate),
        NNEvalHyperParams(local_batch_size=batch),
        [Stopwatch()],
        send_metrics_to_platform=False,
    )
    return ends
