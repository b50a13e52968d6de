"""Makes a block of training a function of its seed. It loads no framework that is not loaded already."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ..core.cancellation import raise_if_cancelled

global_state = threading.RLock()
"""Guards the random generators and the numbers of threads, which the whole process shares."""


@contextmanager
def repeatable(seed: int, threads: int = 1) -> Iterator[None]:
    """Lock and seed the global random generators, and set PyTorch's number of threads, for this block."""
    with global_state:
        raise_if_cancelled()
        numpy_state, python_state = np.random.get_state(), random.getstate()
        _seed_numpy_and_python(seed)
        try:
            with _seeded_torch(seed, threads) if "torch" in sys.modules else nullcontext():
                yield
            # Work that never checked must not store its result: another run may have the folder by now.
            raise_if_cancelled()
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def reseed(seed: int) -> None:
    """Inside `repeatable`, and far cheaper. It leaves a GPU's generator alone."""
    _seed_numpy_and_python(seed)
    if torch := sys.modules.get("torch"):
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
    if "torch" not in sys.modules:
        return nullcontext()
    from torch.nn.modules.module import register_module_forward_pre_hook

    return register_module_forward_pre_hook(lambda *_: raise_if_cancelled())


def _seed_numpy_and_python(seed: int) -> None:
    np.random.seed(divmod(seed % 2**64, 2**32))
    random.seed(seed)


@contextmanager
def _seeded_torch(seed: int, threads: int) -> Iterator[None]:
    import torch

    generator_state, threads_before = torch.get_rng_state(), torch.get_num_threads()
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    if torch.backends.mps.is_available():
        torch.mps.manual_seed(seed)
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_rng_state(generator_state)
        torch.set_num_threads(threads_before)


_thread_pools = cache(ThreadpoolController)
"""Finding the libraries takes longer than a small model's update."""
