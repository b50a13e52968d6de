"""FedAvg in Apple's pfl. Run it in an environment that has pfl and PyTorch."""

from functools import partial

import numpy as np
import torch
import work
from pfl_rounds import round_ends

torch.manual_seed(0)
np.random.seed(0)
model, optimizer = work.Model(), partial(torch.optim.SGD, momentum=work.MOMENTUM)
work.report(model, round_ends(model, work.samples, optimizer, work.SETTINGS))
