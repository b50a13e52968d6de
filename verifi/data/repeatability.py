"""Makes a block of training a function of its seed. It loads no framework that is not loaded already."""

import importlib
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..core.progress import raise_if_cancelled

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
                torch.cuda.manual_seed_all(seed)
            if torch.backends.mps.is_available():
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
