"""FedAvg as a loop in one process, with PyTorch's own threads."""

import random
import time

import torch
import work
from torch.nn.utils import parameters_to_vector, vector_to_parameters

torch.manual_seed(0)
random.seed(0)
model, round_ends = work.Model(), []
weights = parameters_to_vector(model.parameters()).detach()
for _ in range(work.ROUNDS):
    total = torch.zeros_like(weights)
    for client in random.sample(range(work.CLIENTS), work.COHORT):
        vector_to_parameters(weights.clone(), model.parameters())
        work.train(model, client)
        total += parameters_to_vector(model.parameters()).detach()
    weights = total / work.COHORT
    round_ends.append(time.monotonic())
vector_to_parameters(weights, model.parameters())
work.report(model, round_ends)
