"""Picks the device to compute on, and holds all that differs from one kind of device to another."""

import functools
import gc
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor
from torch.backends import cudnn

from ..core.errors import UsageError
from .user_code import in_one_line

log = logging.getLogger(__name__)

_OTHER_BUILD = "docs/deployment.md says which driver is needed, and how to install another build of PyTorch."
_WARM_UP_CALLS = 3


def pick_device(choice: str = "auto", worker: int = 0) -> torch.device:
    """`auto` is the first GPU that works, or else the CPU. Several workers take the GPUs in turn."""
    choice = choice.lower()
    if choice == "auto":
        gpus = _gpus()
        # Its own is tried first, since trying a GPU takes memory there for as long as the process lives.
        own = gpus[worker % len(gpus)] if gpus else None
        return torch.device(own) if own and not _fault_of(own) else _first_usable(tuple(gpus))
    if not (match := re.fullmatch(r"cpu|mps|cuda(?::(\d{1,2}))?", choice)):
        raise UsageError(f"{choice!r} is not a device.", "Use auto, cpu, cuda:N or mps.")
    if choice == "cpu":
        return torch.device("cpu")
    name = "mps" if choice == "mps" else f"cuda:{int(match[1] or 0)}"
    if name not in _gpus():
        seen = ", ".join(_gpus()) or "no GPU"
        raise UsageError(f"There is no {choice}: PyTorch sees {seen}.", "Use --device auto.")
    if fault := _fault_of(name):
        raise UsageError(f"PyTorch cannot use {name} ({fault}).", f"Use --device cpu. {_OTHER_BUILD}")
    return torch.device(name)


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """From ordinary memory, CUDA would first wait for all that it has been given to do."""
    if device.type in ("cpu", "mps") or not tensor.is_cpu:
        return tensor.to(device)
    return tensor.contiguous().pin_memory().to(device, non_blocking=True)


def free_bytes(device: torch.device) -> int:
    """Of a GPU, with what PyTorch holds there for later."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def has_fast_bfloat16(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)


def fastest_kernels() -> AbstractContextManager[None]:
    """cuDNN times its kernels for each new shape, which pays only for one that comes often."""
    is_free = not (cudnn.deterministic or torch.are_deterministic_algorithms_enabled())
    return _cudnn_with("benchmark", cudnn.benchmark or is_free)


def exact_kernels() -> AbstractContextManager[None]:
    """By default cuDNN rounds a convolution's inputs to ten bits."""
    return _cudnn_with("allow_tf32", False) if torch.cuda.is_initialized() else nullcontext()


@contextmanager
def _cudnn_with(flag: str, value: bool) -> Iterator[None]:
    before = getattr(cudnn, flag)
    setattr(cudnn, flag, value)
    try:
        yield
    finally:
        setattr(cudnn, flag, before)


def as_graph(work: Callable[[], object], device: torch.device) -> Callable[[], None] | None:
    """A function that launches the same kernels on the same memory, all at once. Only CUDA has that."""
    if device.type != "cuda":
        return None
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    torch.cuda.synchronize(device)
    with torch.cuda.device(device), torch.cuda.stream(stream), ExitStack() as afterwards:
        afterwards.callback(stream.synchronize)
        # Libraries set themselves up for a stream in its first calls.
        for _ in range(_WARM_UP_CALLS):
            work()
        # Collecting an old graph would break the recording of this one.
        if gc.isenabled():
            gc.disable()
            afterwards.callback(gc.enable)
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            work()

    def replay() -> None:
        with torch.cuda.device(device):
            graph.replay()

    return replay


def _gpus() -> list[str]:
    cards = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return cards or (["mps"] if torch.backends.mps.is_available() else [])


@functools.cache
def _first_usable(gpus: tuple[str, ...]) -> torch.device:
    usable = next((name for name in gpus if not _fault_of(name)), "cpu")
    if gpus and usable != gpus[0]:
        log.warning(
            "PyTorch cannot use %s (%s), so this runs on %s. %s",
            *(gpus[0], _fault_of(gpus[0]), "the CPU" if usable == "cpu" else usable, _OTHER_BUILD),
        )
    return torch.device(usable)


@functools.cache
def _fault_of(name: str) -> str | None:
    """PyTorch also counts cards that it cannot use."""
    try:
        # PyTorch repeats the cause as a warning with a path and a line of its own source.
        with warnings.catch_warnings(action="ignore"):
            ones = torch.ones(1, 1, 2, 2, device=name)
            torch.conv2d(ones, ones @ ones).cpu()
    except Exception as error:
        return in_one_line(error)
    return None
