"""Brings samples to the device in batches that fit there, and never waits for the device."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..core.errors import ConfigError
from ..core.progress import raise_if_cancelled
from ..data.samples import Samples, Stored
from . import devices
from .module_code import is_compiled
from .user_code import is_out_of_memory

T = TypeVar("T")

# What a batch may make on a CPU, where it is quickest while that stays in the processor's cache.
_CPU_BATCH_BYTES = 12 << 20
# A GPU's memory is also for the model, its training, and other processes.
_SHARE_OF_MEMORY, _GPU_BATCH_BYTES = 4, 4 << 30
_LARGEST_BATCH = 4096
# Pinned memory is scarce, and is never given back.
_UPLOAD_BYTES = 64 << 20


class Feed:
    """Keeps samples on a GPU for as long as they exist and fit. Others stream through pinned memory."""

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        self._device, self._is_opaque = device, is_compiled(module)
        self._kept: WeakKeyDictionary[Samples, tuple[Tensor, Tensor]] = WeakKeyDictionary()
        self._may_keep = device.type != "cpu"
        self.smallest_batch = 16
        """So many samples are known to fit, since training takes at least as many."""

    def batches(self, samples: Samples, batches: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """The inputs and the labels at each of these lists of positions."""
        fetch = samples.fetch
        if not isinstance(fetch, Stored):
            for batch in batches:
                yield self._upload(samples.inputs(batch)), self._upload(samples.labels[batch])
        elif batches and (kept := self._on_device(samples, fetch)):
            for batch in self._upload(torch.cat(list(batches))).split([len(each) for each in batches]):
                yield fetch.expanded(kept[0].index_select(0, batch)), kept[1].index_select(0, batch)
        else:
            for batch in batches:
                compact = self._upload(fetch.compact(samples.rows[batch]))
                yield fetch.expanded(compact), self._upload(samples.labels[batch])

    def map(self, samples: Samples, work: Callable[[Tensor, Tensor, slice], T]) -> Iterator[T]:
        """Call it on the inputs, labels and positions of all samples in order, as many at once as fit.

        The first batch shows what a sample takes. A batch that exhausts a GPU is done again in halves.
        """
        start, size, footprint = 0, self.smallest_batch, Footprint()
        while start < len(samples):
            raise_if_cancelled()
            part = slice(start, min(len(samples), start + size))
            try:
                inputs, labels = next(self.batches(samples, [torch.arange(part.start, part.stop)]))
                if start or self._is_opaque or size < self.smallest_batch:
                    result = work(inputs, labels, part)
                else:
                    with footprint:
                        result = work(inputs, labels, part)
                    fitting = size * self._batch_bytes() // (footprint.bytes + inputs.nbytes)
                    size = max(size, min(fitting, size * _UPLOAD_BYTES // inputs.nbytes, _LARGEST_BATCH))
            except RuntimeError as error:
                size = (part.stop - start + 1) // 2
                if not (is_out_of_memory(error) and (part.stop - start > 1 or self.give_up_memory())):
                    raise
                continue
            start = part.stop
            yield result

    def give_up_memory(self) -> bool:
        """Stream from now on. False if that frees nothing."""
        had_kept, self._may_keep = bool(self._kept), False
        self._kept.clear()
        return had_kept

    def _on_device(self, samples: Samples, fetch: Stored) -> tuple[Tensor, Tensor] | None:
        if self._may_keep and samples not in self._kept:
            one = fetch.compact(samples.rows[:1])
            held = sum(tensor.nbytes for pair in self._kept.values() for tensor in pair)
            size = len(samples) * one.nbytes + samples.labels.nbytes
            if _SHARE_OF_MEMORY * (held + size) <= devices.free_bytes(self._device) + held:
                inputs = torch.empty(len(samples), *one.shape[1:], dtype=one.dtype, device=self._device)
                count = max(1, _UPLOAD_BYTES // one.nbytes)
                for part, rows in zip(inputs.split(count), samples.rows.split(count), strict=True):
                    part.copy_(self._upload(fetch.compact(rows)))
                self._kept[samples] = inputs, self._upload(samples.labels)
        return self._kept.get(samples)

    def _batch_bytes(self) -> int:
        if self._device.type == "cpu":
            return _CPU_BATCH_BYTES
        return min(_GPU_BATCH_BYTES, devices.free_bytes(self._device) // _SHARE_OF_MEMORY)

    def _upload(self, tensor: Tensor) -> Tensor:
        return devices.upload(tensor, self._device)


class Footprint(TorchFunctionMode):
    """Adds up the tensors that are made while it is in force. It cannot see into a compiled module."""

    bytes = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        # Recurrent and attention layers return a pair.
        made = result[0] if isinstance(result, tuple) and result else result
        if isinstance(made, Tensor) and not any(_is_within(made, each) for each in args[:1]):
            self.bytes += made.numel() * made.element_size()
        return result


def _is_within(made: Tensor, given: object) -> bool:
    return isinstance(given, Tensor) and _owner_of(made) is _owner_of(given)


def _owner_of(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base


def augmented(images: Tensor, how: str) -> Tensor:
    """Each image gets its own random shift and mirror image. A shift repeats the edge's pixels.

    The host draws them, so that they are the same on every device.
    """
    if how == "none":
        return images
    if images.ndim != 4:
        raise ConfigError(
            f"training.augment needs images, and these inputs have the shape {tuple(images.shape[1:])}.",
            "Set it to none, or give each image the shape (channels, height, width).",
        )
    count, _, height, width = images.shape
    rows, columns = (_positions(count, side, side // 8 if "crop" in how else 0) for side in (height, width))
    if "flip" in how:
        columns = torch.where(torch.rand(count, 1) < 0.5, columns.flip(1), columns)
    rows, columns = devices.upload(torch.cat([rows, columns], 1), images.device).split([height, width], 1)
    shifted = images.gather(2, rows[:, None, :, None].expand_as(images))
    return shifted.gather(3, columns[:, None, None, :].expand_as(images))


def _positions(count: int, side: int, reach: int) -> Tensor:
    return (torch.arange(side) + torch.randint(-reach, reach + 1, (count, 1))).clamp(0, side - 1)
