"""Reads samples to predict on, as a federation's were read. They need no labels, and none is cached."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.config import DataConfig
from ..core.description import DESCRIPTION_FILE, ModelDescription
from ..core.errors import DataError, UsageError
from ..core.progress import report_progress
from . import SOURCES
from .account import log_warnings
from .audio import AudioDecoder
from .cache import decode_file
from .deep_images import KINDS
from .file_types import refusal_of_files
from .folders import is_folder, walk
from .images import ImageDecoder, Normalisation
from .layouts.choice import list_folder
from .samples import Skipped
from .schemas import name_key
from .source import Decoder, FileReader, UnreadableError
from .tables.files import may_be_a_table
from .tables.new_rows import new_rows

_BATCH_VALUES = 200_000
_OTHER_TYPE = "files of its type are not read here"
_ARRAYS = "Save the inputs, as the model takes them, with `numpy.save`. Or use `verifi.load_model`."


class Batch(NamedTuple):
    """Holds some inputs for the model, with where each came from, and its label if it has one."""

    sources: Sequence[str]
    inputs: Tensor
    labels: Sequence[str | float | None]


Found = Iterator[Batch | Skipped]


def new_samples(path: Path, description: ModelDescription, data: DataConfig) -> Found:
    if description.kind in ("tensors", "task") or data.source not in SOURCES.built_in:
        return _in_each_file(
            path, lambda file: file.suffix == ".npy", lambda file: _arrays(file, description)
        )
    if description.kind == "table":
        return _in_each_file(path, may_be_a_table, lambda file: _table(file, description, data))
    return _media(path, description, data)


def _in_each_file(path: Path, takes: Callable[[Path], bool], read: Callable[[Path], Found]) -> Found:
    """A file that was named is refused for what would have it skipped in a folder."""
    if not is_folder(path):
        yield from read(path)
        return
    for file in sorted(walk(path)):
        try:
            yield from read(file) if takes(file) else [Skipped(str(file), _OTHER_TYPE)]
        except DataError as error:
            yield Skipped(str(file), str(error))


def _batch_size(shape: Sequence[int]) -> int:
    return max(8, _BATCH_VALUES // max(1, math.prod(shape)))


def _table(path: Path, description: ModelDescription, data: DataConfig) -> Found:
    for rows in new_rows(path, description, data):
        yield from rows.sheet.skipped
        log_warnings(rows.sheet.warnings)
        for part in torch.tensor(rows.filled).split(_batch_size(description.shape)) if rows.filled else ():
            sources = [f"{rows.sheet.path}:{rows.sheet.lines[row]}" for row in part.tolist()]
            yield Batch(sources, rows.features(part), [rows.labels[row] for row in part.tolist()])


def _arrays(path: Path, description: ModelDescription) -> Found:
    # Of a task's inputs nothing is known, so their first axis is taken for the samples.
    is_task = description.kind == "task"
    try:
        inputs: NDArray[Any] = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, SyntaxError) as error:
        unknown = "VeriFi does not know how this model's samples were made from files"
        fix = _ARRAYS + (" Or give the task a method `predict_file`." if is_task else "")
        raise DataError(f"{unknown}, and {str(path)!r} is no NumPy array.", fix) from error
    inputs = inputs[None] if inputs.shape == description.shape and not is_task else inputs
    if (
        inputs.dtype.kind not in "biuf"
        or not inputs.ndim
        or not (is_task or inputs.shape[1:] == description.shape)
    ):
        wanted = "numbers" if is_task else f"numbers of shape {description.shape}"
        raise DataError(
            f"{str(path)!r} holds {inputs.dtype} of shape {inputs.shape}, and a sample is {wanted}.", _ARRAYS
        )
    size, kind = _batch_size(inputs.shape[1:]), np.float32 if inputs.dtype.kind == "f" else np.int64
    for start in range(0, len(inputs), size):
        part = torch.from_numpy(np.array(inputs[start : start + size], kind))
        yield Batch([f"{path}:{start + at + 1}" for at in range(len(part))], part, [None] * len(part))


def _media(path: Path, description: ModelDescription, data: DataConfig) -> Found:
    decoder: Decoder = (
        AudioDecoder.of(data) if description.kind == "audio" else _image_decoder(description, data)
    )
    if decoder.shape != description.shape:
        raise _damaged(
            f"files become inputs of shape {decoder.shape}, and the model takes {description.shape}"
        )
    files = sorted(walk(path))
    chosen = [file for file in files if file == path or decoder.takes(file)]
    if not chosen:
        raise refusal_of_files(str(path), decoder.kind, (file.name for file in files))
    yield from (Skipped(str(file), _OTHER_TYPE) for file in sorted(set(files) - set(chosen)))
    decoder, labels = _calibrated(decoder, chosen), _labels_of(path, decoder, description, data)
    size = _batch_size(decoder.shape)
    for start in range(0, len(chosen), size):
        decoded = {}
        for file in chosen[start : start + size]:
            try:
                decoded[str(file)] = decode_file(file, decoder)
            except UnreadableError as error:
                yield Skipped(str(file), str(error))
        if len(chosen) > size:
            report_progress("Predicting on file", min(start + size, len(chosen)), len(chosen))
        if decoded:
            inputs = decoder.inputs(np.stack(list(decoded.values())))
            yield Batch(list(decoded), inputs, [labels.get(source) for source in decoded])


def _image_decoder(description: ModelDescription, data: DataConfig) -> ImageDecoder:
    """By the model's inputs, since a benchmark has its own size and normalisation."""
    shape, ends = description.shape, description.value_range
    if len(shape) != 3 or ends is None or ends[0] >= ends[1]:
        raise _damaged("it lacks the images' shape or their range of values")
    trained = {
        kind: description.pixel_ranges[kind.name] for kind in KINDS if kind.name in description.pixel_ranges
    }
    ranges = ImageDecoder.of(data).ranges or trained
    return ImageDecoder(shape[-1], shape[0] == 1, ranges, Normalisation.onto(*ends))


def _calibrated(decoder: Decoder, files: Sequence[Path]) -> Decoder:
    """Only if the description gives no scale, and some images have more than 8 bits."""

    def measure(paths: Sequence[str], reader: FileReader) -> NDArray[Any]:
        records = np.zeros((len(paths), *reader.shape), reader.dtype)
        for row, path in enumerate(paths):
            with suppress(UnreadableError):
                records[row] = decode_file(Path(path), reader)
        return records

    calibrated, warnings = decoder.calibrated([str(file) for file in files], measure)
    if calibrated != decoder:
        warnings.append(
            f"{DESCRIPTION_FILE} gives no scale for images of more than 8 bits, so these are scaled by "
            "their own values. To use that of the training data: --set data.pixel_range=BLACK,WHITE"
        )
    log_warnings(warnings)
    return calibrated


def _labels_of(
    path: Path, decoder: Decoder, description: ModelDescription, data: DataConfig
) -> dict[str, str]:
    """By file, if the folder is laid out as training data is, with the model's classes."""
    with suppress(DataError):
        listing = list_folder(path, decoder, data, description.classes)
        labels = {each.path: each.label for each in (*listing.train, *listing.test)}
        if set(map(name_key, set(labels.values()))) <= set(map(name_key, description.classes)):
            return labels
    return {}


def _damaged(why: str) -> UsageError:
    return UsageError(
        f"{DESCRIPTION_FILE} is damaged: {why}.", "Copy it again from the server's or a member's folder."
    )
