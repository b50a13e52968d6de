"""Every random choice derives from the seed and a few labels, so that none depends on another.

Training runs under such a seed too. That loads no framework which is not loaded already.
"""

import hashlib
import heapq
import importlib
import random
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .progress import raise_if_cancelled


def derive_bytes(*labels: object) -> bytes:
    """32 bytes that depend on the labels and nothing else."""
    return hashlib.sha256("\0".join(str(label) for label in labels).encode()).digest()


def derive_seed(*labels: object) -> int:
    """A seed that NumPy and PyTorch both accept."""
    return int.from_bytes(derive_bytes(*labels)[:8], "big") >> 1


def first_model_seed(seed: int) -> int:
    return derive_seed(seed, "first model")


def sample_cohort(seed: int, round_number: int, members: Iterable[str], size: int) -> list[str]:
    """The members with the lowest hashes, in name order. Removing one displaces nobody else."""
    return sorted(heapq.nsmallest(size, members, key=lambda name: derive_bytes(seed, round_number, name)))


global_state = threading.RLock()
"""Guards the random generators and the numbers of threads, which the whole process shares."""


@contextmanager
def repeatable(seed: int, threads: int = 1) -> Iterator[None]:
    """Lock and seed the global random generators, and set PyTorch's number of threads, for this block."""
    with global_state, ExitStack() as afterwards:
        raise_if_cancelled()
        afterwards.callback(np.random.set_state, np.random.get_state())
        afterwards.callback(random.setstate, random.getstate())
        if torch := _torch_if_loaded():
            afterwards.callback(torch.set_rng_state, torch.get_rng_state())
            afterwards.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
            if torch.cuda.is_initialized():
                afterwards.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
                torch.cuda.manual_seed_all(seed)
            if torch.backends.mps.is_available():
                afterwards.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
                torch.mps.manual_seed(seed)
        reseed(seed)
        yield
        # Work that never checked must not store its result: another run may have the folder by now.
        raise_if_cancelled()


def reseed(seed: int) -> None:
    """Inside `repeatable`, and far cheaper. It leaves a GPU's generator alone."""
    np.random.seed(divmod(seed % 2**64, 2**32))
    random.seed(seed)
    if torch := _torch_if_loaded():
        torch.default_generator.manual_seed(seed)


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """BLAS sums depend on their number. The limit is the whole process's, so it is set under a lock."""
    with global_state, _thread_pools().limit(limits=count, user_api="blas"):
        raise_if_cancelled()
        yield
        raise_if_cancelled()


def cancelling_between_layers() -> AbstractContextManager[object]:
    """Within this block every module checks for cancellation, which also ends loops that are not ours."""
    hook = (torch := _torch_if_loaded()) and torch.nn.modules.module.register_module_forward_pre_hook
    return hook(lambda *_: raise_if_cancelled()) if torch else nullcontext()


def _torch_if_loaded() -> Any:
    # Importing waits for another thread that is still loading it.
    return sys.modules.get("torch") and importlib.import_module("torch")


_thread_pools = cache(ThreadpoolController)
"""Finding the libraries takes longer than a small model's update."""
