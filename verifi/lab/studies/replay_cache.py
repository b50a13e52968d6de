"""Lets replays share their training: without the leaver, the rounds are the same whatever its marker was."""

import hashlib
import shutil
from dataclasses import dataclass
from pathlib import Path

import safetensors.numpy
import torch
from safetensors import SafetensorError
from torch import nn

from ...core.config import Config, TrainingConfig
from ...core.layout import Schema
from ...data.samples import Samples
from ...learning.learner import Learner
from ...learning.task_spec import TaskSpec
from ...storage.files import make_folder, write_atomically
from .planting import PlantedTaskSpec

# Beyond these, replays simply train again.
MOST_BYTES = 4 << 30
LEAST_FREE_BYTES = 2 << 30


class CachingLearner(Learner):
    """Caches local training on disk, by the weights, the generator, the samples and the settings."""

    def __init__(self, module: nn.Module, device: torch.device | str, folder: Path) -> None:
        super().__init__(module, device)
        self._folder = folder
        self._stored = sum(1 for _ in folder.iterdir())

    def train(self, samples: Samples, settings: TrainingConfig, share: float = 1) -> None:
        digest = hashlib.sha256(f"{settings!r} {share} {self.device.type}".encode())
        for part in (self.vector(), torch.get_rng_state().numpy(), samples.rows.numpy()):
            digest.update(part.tobytes())
        path = self._folder / digest.hexdigest()
        try:
            known = safetensors.numpy.load(path.read_bytes())
        except (FileNotFoundError, SafetensorError):
            super().train(samples, settings, share)
            self._save(path)
        else:
            self.load(known["weights"])
            torch.set_rng_state(torch.tensor(known["generator"]))

    def _save(self, path: Path) -> None:
        has_room = shutil.disk_usage(self._folder).free > LEAST_FREE_BYTES
        if has_room and self._stored * 4 * self.layout.size < MOST_BYTES:
            arrays = {"weights": self.vector(), "generator": torch.get_rng_state().numpy()}
            write_atomically(path, safetensors.numpy.save(arrays), durable=False)
            self._stored += 1


@dataclass(frozen=True, kw_only=True)
class CachingTaskSpec(TaskSpec):
    """Makes learners that share one cache of local training."""

    folder: Path
    """It must serve only one data set, since samples are known by their row numbers."""

    def new_learner(self, config: Config, schema: Schema, device: torch.device | str = "cpu") -> Learner:
        return CachingLearner(super().new_learner(config, schema).module, device, self.folder)


@dataclass(frozen=True, kw_only=True)
class _CachingPlantedTaskSpec(CachingTaskSpec, PlantedTaskSpec):
    """Caches the training on planted data."""


def with_cache(spec: TaskSpec, folder: Path) -> TaskSpec:
    make_folder(folder)
    kind = _CachingPlantedTaskSpec if isinstance(spec, PlantedTaskSpec) else CachingTaskSpec
    return kind(folder=folder, **vars(spec))
