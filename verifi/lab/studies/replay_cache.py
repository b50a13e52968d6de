"""Lets replays share their training: without the leaver, the rounds are the same whatever its marker was."""

import hashlib
import shutil
from pathlib import Path

import safetensors.numpy
import torch
from safetensors import SafetensorError

from ...core.config import TrainingConfig
from ...data.samples import Samples
from ...learning.learner import Learner
from ...storage.files import make_folder, write_atomically

# Beyond these, replays simply train again.
MOST_BYTES = 4 << 30
LEAST_FREE_BYTES = 2 << 30


class TrainingCache:
    """Caches local training on disk, by the weights, the generator, the samples and the settings."""

    def __init__(self, folder: Path) -> None:
        """The folder must serve only one data set, since samples are known by their row numbers."""
        make_folder(folder)
        self._folder, self._bytes = folder, sum(path.stat().st_size for path in folder.iterdir())

    def __call__(self, learner: Learner, samples: Samples, settings: TrainingConfig, share: float) -> None:
        digest = hashlib.sha256(f"{settings!r} {share} {learner.device.type}".encode())
        for part in (learner.vector(), torch.get_rng_state().numpy(), samples.rows.numpy()):
            digest.update(part.tobytes())
        path = self._folder / digest.hexdigest()
        try:
            known = safetensors.numpy.load(path.read_bytes())
        except (FileNotFoundError, SafetensorError):
            learner.train(samples, settings, share)
            if self._bytes < MOST_BYTES and shutil.disk_usage(self._folder).free > LEAST_FREE_BYTES:
                arrays = {"weights": learner.vector(), "generator": torch.get_rng_state().numpy()}
                write_atomically(path, safetensors.numpy.save(arrays), durable=False)
                self._bytes += path.stat().st_size
        else:
            learner.load(known["weights"])
            torch.set_rng_state(torch.tensor(known["generator"]))
