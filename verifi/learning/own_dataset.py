"""Adapts a program's own `torch.utils.data.Dataset` of inputs and labels."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from ..core.errors import DataError
from ..core.layout import Schema
from ..core.progress import report_progress
from ..data.samples import DatasetSplits, InMemory, Samples
from ..data.schemas import MAX_CLASSES
from .user_code import WRITE_A_TASK

_FIX = (
    "Each item must be a pair: a tensor of one fixed shape, and a class index from 0. "
    f"For other targets, pass loss=. {WRITE_A_TASK}"
)
_LABEL_KEYS = ("label", "labels", "target", "targets", "y")


def splits_of(
    train: Any, test: Any, classes: Sequence[str] | None, agreed: Schema | None, *, any_targets: bool = False
) -> DatasetSplits:
    """With `any_targets`, labels stay as they are, for a loss of the user's own."""
    training = _samples_of(train, any_targets)
    testing = None if test is None else training if test is train else _samples_of(test, any_targets)
    parts = [part for part in (training, testing) if part is not None]
    has_classes = all(_are_classes(part.labels) for part in parts)
    count = 1 + max(int(part.labels.max()) for part in parts) if has_classes else 0
    shapes = {tuple(part.inputs(torch.tensor([0])).shape[1:]) for part in parts}
    if len(shapes | ({agreed.shape} if agreed else set())) > 1:
        raise DataError(f"Inputs differ in shape: {sorted(shapes)}, {agreed.shape if agreed else ''}.", _FIX)
    names = tuple(classes or (str(index) for index in range(count)))
    if agreed and classes and names != agreed.classes:
        raise DataError(f"The federation's classes are {list(agreed.classes)}.", "Number yours the same way.")
    schema = agreed or Schema(kind="tensors", shape=shapes.pop(), classes=names)
    if count > len(schema.classes) and not any_targets:
        raise DataError(
            f"The data has class {count - 1}, and the federation has only {len(schema.classes)} classes.",
            "Pass the full list as `classes`, on the server too.",
        )
    return DatasetSplits(schema, training, testing)


def _samples_of(dataset: Any, any_targets: bool) -> Samples:
    if isinstance(dataset, DataLoader) or (isinstance(dataset, IterableDataset) and not _is_indexed(dataset)):
        raise DataError(
            f"The data is a {type(dataset).__name__}, whose samples cannot be picked by their numbers.",
            f"Pass a Dataset with a length, such as `loader.dataset`. {WRITE_A_TASK}",
        )
    try:
        count = len(dataset)
        if not count:
            raise DataError("The data set has no samples.", "A client needs at least one.")
        if isinstance(dataset, TensorDataset):
            inputs, labels = dataset.tensors
            fetch: Callable[[Tensor], Tensor] = InMemory(_for_model(inputs))
        else:
            fetch, labels = partial(_fetch, dataset), _labels_of(dataset)
            fetch(torch.tensor([0, count - 1]))
        labels = _for_model(labels) if any_targets else _class_indices(labels)
    except (TypeError, ValueError, RuntimeError, KeyError) as error:
        raise DataError(f"The data set cannot be used: {error}.", _FIX) from error
    if not (any_targets or _are_classes(labels)):
        raise DataError(f"A class index is negative, or above {MAX_CLASSES}.", _FIX)
    return Samples(fetch, torch.arange(count), labels.long() if _are_classes(labels) else labels)


def _is_indexed(dataset: Any) -> bool:
    return hasattr(dataset, "__len__") and type(dataset).__getitem__ is not IterableDataset.__getitem__


def _class_indices(labels: Tensor) -> Tensor:
    if labels.is_floating_point() or labels.numel() != len(labels):
        raise TypeError(f"the labels are {labels.dtype} of shape {tuple(labels.shape)}")
    return labels.reshape(-1).long().cpu()


def _are_classes(labels: Tensor) -> bool:
    is_whole = labels.ndim == 1 and not labels.is_floating_point()
    return is_whole and 0 <= int(labels.long().min()) <= int(labels.long().max()) < MAX_CLASSES


def _labels_of(dataset: Any) -> Tensor:
    labels, first_shape = [], tuple(_pair(dataset[0])[0].shape)
    for index in range(len(dataset)):
        inputs, label = _pair(dataset[index])
        if (shape := tuple(inputs.shape)) != first_shape:
            raise ValueError(f"sample {index} has the shape {shape}, and sample 0 has {first_shape}")
        labels.append(torch.as_tensor(label).detach().cpu())
        if index % 1000 == 999:
            report_progress("Reading labels", index + 1, len(dataset))
    return torch.stack(labels)


def _pair(item: Any) -> tuple[Tensor, Any]:
    if isinstance(item, Mapping):
        labels = [key for key in item if key in _LABEL_KEYS]
        if len(item) != 2 or len(labels) != 1:
            raise TypeError(f"its items are dicts of {list(item)}, and not of one input and a 'label'")
        item = next(value for key, value in item.items() if key not in labels), item[labels[0]]
    inputs, label = item
    return _pixels_of(inputs) if isinstance(inputs, Image) else torch.as_tensor(inputs), label


def _pixels_of(image: Image) -> Tensor:
    """Channels first, from 0 to 1, as torchvision's `ToTensor` gives them."""
    if image.mode.startswith(("I", "F")):
        raise TypeError(f"an image has the mode {image.mode}, whose brightest value is not known")
    pixels = np.atleast_3d(np.array(image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")))
    return torch.from_numpy(pixels).permute(2, 0, 1) / 255


def _fetch(dataset: Any, rows: Tensor) -> Tensor:
    return _for_model(torch.stack([_pair(dataset[row])[0] for row in rows.tolist()]))


def _for_model(inputs: Tensor) -> Tensor:
    # Samples are fetched on the CPU, and features that another model computed still carry its graph.
    inputs = inputs.detach().cpu()
    # NumPy's default precision is not PyTorch's. Integers stay, since they may be token numbers.
    return inputs.float() if inputs.is_floating_point() else inputs
