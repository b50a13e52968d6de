"""Reads the first frame of a DICOM file as a viewer shows it. No reason for a skip quotes its text."""

import itertools
import logging
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader, BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from .image_files import to_bytes
from .source import UnreadableError

if TYPE_CHECKING:
    from pydicom import Dataset
    from pydicom.uid import UID

MAX_PIXELS = 50_000_000
MAX_INFLATED_BYTES = 2**28

_PREAMBLE = 128
_STRIP_PIXELS = 2**21
_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


def is_dicom(file: BufferedReader) -> bool:
    start = file.read(_PREAMBLE + 4)
    file.seek(0)
    # Old files have no preamble, and start with the first group of fields.
    return start[_PREAMBLE:] == b"DICM" or start[:2] in (b"\x02\x00", b"\x08\x00")


def is_unnamed_dicom(path: Path) -> bool:
    """Scanners export files with no suffix, or named by a number with dots in it."""
    if (path.suffix and not path.suffix[1:].isdigit()) or path.name.upper() == "DICOMDIR":
        return False
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(_PREAMBLE + 4)[_PREAMBLE:] == b"DICM"
    except OSError:
        return False


def read_dicom(file: BufferedReader) -> Image.Image:
    try:
        with _silenced():
            return _shown(*_first_frame(file))
    except UnreadableError:
        raise
    # pydicom raises errors of many types, and their texts may quote the file.
    except Exception:
        raise UnreadableError("it is DICOM, but damaged or incomplete") from None


@contextmanager
def _silenced() -> Iterator[None]:
    """pydicom warns of a malformed field by quoting it, and that may be a patient's name."""
    import pydicom

    logger = pydicom.config.logger
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _first_frame(file: BufferedReader) -> tuple["Dataset", NDArray[Any]]:
    import pydicom
    from pydicom.pixels import pixel_array

    _refuse_vast_inflation(file)
    fields = pydicom.dcmread(file, force=True, defer_size=2**16)
    if not any(keyword in fields for keyword in _PIXEL_KEYWORDS):
        raise UnreadableError("it is DICOM, but holds no image")
    if fields.Rows * fields.Columns > MAX_PIXELS:
        raise UnreadableError(
            f"it is {fields.Columns:,} x {fields.Rows:,}, and the limit for DICOM is {MAX_PIXELS:,} pixels"
        )
    if "TransferSyntaxUID" not in fields.file_meta:
        syntaxes = {(True, True): "1.2.840.10008.1.2", (False, True): "1.2.840.10008.1.2.1"}
        is_implicit, is_little = fields.original_encoding
        syntax = syntaxes.get((bool(is_implicit), bool(is_little)), "1.2.840.10008.1.2.2")
        fields.file_meta.TransferSyntaxUID = pydicom.uid.UID(syntax)
    _require_decoder(fields.file_meta.TransferSyntaxUID)
    if fields.file_meta.TransferSyntaxUID.is_compressed:
        _refuse_vast_frame(fields)
    try:
        return fields, pixel_array(fields, index=0)
    except RuntimeError:
        if not fields.file_meta.TransferSyntaxUID.is_compressed:
            raise
        raise _undecodable(fields.file_meta.TransferSyntaxUID) from None


def _refuse_vast_inflation(file: BufferedReader) -> None:
    """pydicom inflates a deflated file whole, before it reads any field."""
    from pydicom.filereader import read_dataset, read_preamble
    from pydicom.uid import DeflatedExplicitVRLittleEndian

    read_preamble(file, force=True)
    meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)
    if meta.get("TransferSyntaxUID") == DeflatedExplicitVRLittleEndian:
        inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while not inflater.eof and (piece := file.read(2**14)):
            if (size := size + len(inflater.decompress(piece))) > MAX_INFLATED_BYTES:
                raise UnreadableError(f"it unpacks past the limit of {MAX_INFLATED_BYTES:,} bytes")
    file.seek(0)


def _refuse_vast_frame(fields: "Dataset") -> None:
    """A compressed frame says its own size, whatever the fields around it do."""
    from pydicom.encaps import get_frame

    frame = get_frame(fields.PixelData, 0, number_of_frames=int(fields.get("NumberOfFrames") or 1))
    size = fields.Rows * fields.Columns * fields.SamplesPerPixel * -(-fields.BitsAllocated // 8)
    if size > MAX_INFLATED_BYTES or _unpacked_size(frame, fields) > max(2 * size, 2**20):
        raise UnreadableError(f"it unpacks past its own size, or the limit of {MAX_INFLATED_BYTES:,} bytes")


def _unpacked_size(frame: bytes, fields: "Dataset") -> int:
    from pydicom.uid import RLELossless

    if fields.file_meta.TransferSyntaxUID == RLELossless:
        count, *starts = struct.unpack_from("<16I", frame)
        return sum(_run_lengths(frame[a:b]) for a, b in itertools.pairwise([*starts[:count], len(frame)]))
    try:
        with Image.open(BytesIO(frame), formats=("JPEG", "JPEG2000")) as image:
            return image.width * image.height
    except Image.DecompressionBombError:
        return 2 * MAX_INFLATED_BYTES + 1
    except OSError:
        return 0


def _run_lengths(segment: bytes) -> int:
    at = size = 0
    while at < len(segment) and size <= 2 * MAX_INFLATED_BYTES:
        code = segment[at]
        at, size = (at + code + 2, size + code + 1) if code < 128 else (at + 2, size + 257 - code)
    return size


def _require_decoder(syntax: "UID") -> None:
    from pydicom.pixels import get_decoder

    try:
        is_available = get_decoder(syntax).is_available
    except NotImplementedError:
        raise UnreadableError(
            "it is DICOM in an encoding that pydicom does not read, such as video"
        ) from None
    if not is_available:
        raise _undecodable(syntax)


def _undecodable(syntax: "UID") -> UnreadableError:
    return UnreadableError(
        f"it is DICOM compressed as {syntax.name}, which no installed plug-in of pydicom could decode: "
        "install python-gdcm or pylibjpeg[all]"
    )


def _shown(fields: "Dataset", frame: NDArray[Any]) -> Image.Image:
    from pydicom.pixels import apply_color_lut

    _gather_display_fields(fields)
    photometric = fields.PhotometricInterpretation
    if photometric == "PALETTE COLOR":
        frame = apply_color_lut(frame, fields)[..., :3]
        return Image.fromarray(to_bytes(frame, 0, 255 if frame.max() < 256 else 65535, is_inverted=False))
    if frame.ndim == 3:
        return Image.fromarray(to_bytes(frame, 0, 2**fields.BitsStored - 1, is_inverted=False))
    # In strips, since pydicom computes in float64.
    strips = np.array_split(frame, frame.size // _STRIP_PIXELS + 1)
    black, white = _black_and_white(fields, strips)
    is_inverted = photometric == "MONOCHROME1"
    return Image.fromarray(
        np.vstack(
            [to_bytes(_windowed(fields, each), black, white, is_inverted=is_inverted) for each in strips]
        )
    )


def _gather_display_fields(fields: "Dataset") -> None:
    """Files of many frames keep these in groups. An empty one counts as absent."""
    for groups in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        for group in (fields.get(groups) or ())[:1]:
            for name in ("PixelValueTransformationSequence", "FrameVOILUTSequence"):
                for item in (group.get(name) or ())[:1]:
                    fields.update(item)
    for keyword in ("RescaleSlope", "RescaleIntercept", "WindowCenter", "WindowWidth", "VOILUTFunction"):
        if keyword in fields and fields[keyword].is_empty:
            del fields[keyword]


def _has_window(fields: "Dataset") -> bool:
    width = np.ravel(fields.get("WindowWidth", 0))[0]
    return "WindowCenter" in fields and (
        width >= 1 or (width > 0 and fields.get("VOILUTFunction", "LINEAR") != "LINEAR")
    )


def _windowed(fields: "Dataset", values: NDArray[Any]) -> NDArray[Any]:
    from pydicom.pixels import apply_modality_lut, apply_voi_lut

    values = apply_modality_lut(values, fields)
    if fields.get("VOILUTSequence"):
        return apply_voi_lut(np.rint(values).astype(np.int64), fields)
    return apply_voi_lut(values, fields) if _has_window(fields) else values


def _black_and_white(fields: "Dataset", strips: list[NDArray[Any]]) -> tuple[float, float]:
    """The ends of the window. Without one, viewers show an image from its lowest value to its highest."""
    from pydicom.pixels import apply_windowing

    if tables := fields.get("VOILUTSequence"):
        return 0, 2 ** tables[0].LUTDescriptor[2] - 1
    if _has_window(fields):
        ends = apply_windowing(np.array([-1e30, 1e30]), fields)
        return float(ends[0]), float(ends[1])
    is_plain = fields.get("RescaleSlope", 1) == 1 and not fields.get("RescaleIntercept")
    if strips[0].dtype == np.uint8 and is_plain and "ModalityLUTSequence" not in fields:
        return 0, 2**fields.BitsStored - 1
    # Scanners pad the corners of a round image with a value far below the rest.
    unpadded = [part for each in strips if (part := each[each != fields.get("PixelPaddingValue")]).size]
    shown = (_windowed(fields, each) for each in unpadded or strips)
    ends = np.array([(values.min(), values.max()) for values in shown])
    if not np.isfinite(ends).all():
        raise UnreadableError("some of its pixels are not finite numbers")
    return float(ends.min()), float(ends.max())
