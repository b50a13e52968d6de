"""FedAvg in Apple's pfl. Run it in an environment that has pfl and PyTorch."""

import time
from functools import partial
from typing import Any

import numpy as np
import torch
import work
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
from torch import Tensor
from torch.nn.functional import cross_entropy

round_ends: list[float] = []


class Model(work.Model):
    def loss(self, inputs: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(self(inputs), labels)

    @torch.no_grad()
    def metrics(self, inputs: Tensor, labels: Tensor) -> dict[str, Weighted]:
        return {"loss": Weighted.from_unweighted(float(self.loss(inputs, labels)))}


class Stopwatch(TrainingProcessCallback):
    def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Metrics]:
        round_ends.append(time.monotonic())
        return False, Metrics()


def shuffled(client: int) -> Dataset:
    inputs, labels = work.samples(client)
    order = torch.randperm(len(labels))
    return Dataset((inputs[order], labels[order]))


torch.manual_seed(0)
np.random.seed(0)
model, data = Model(), FederatedDataset(shuffled, get_user_sampler("random", list(range(work.CLIENTS))))
FederatedAveraging().run(
    # pfl evaluates in its first round only, which is not timed.
    NNAlgorithmParams(work.ROUNDS, work.ROUNDS, work.COHORT, None),
    SimulatedBackend(data, data),
    PyTorchModel(
        model, partial(torch.optim.SGD, momentum=work.MOMENTUM), torch.optim.SGD(model.parameters(), lr=1)
    ),
    NNTrainHyperParams(local_batch_size=work.BATCH, local_num_epochs=1, local_learning_rate=work.RATE),
    NNEvalHyperParams(local_batch_size=None),
    [Stopwatch()],
    send_metrics_to_platform=False,
)
work.report(model, round_ends)
