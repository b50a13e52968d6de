"""Reads the first frame of a DICOM file as a viewer shows it. No reason for a skip quotes its text."""

import itertools
import logging
import struct
import warnings
import zlib
from contextlib import suppress
from io import BufferedReader, BytesIO
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from PIL import Image
from pydicom import Dataset, pixels, uid
from pydicom.encaps import get_frame
from pydicom.filereader import read_dataset, read_preamble

from .cache import UnreadableError, check_within, extremes_of, to_bytes

MAX_PIXELS = 50_000_000
MAX_INFLATED_BYTES = 2**28

_STRIP_PIXELS = 2**21
_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


def read_dicom(file: BufferedReader) -> Image.Image:
    # pydicom warns of a malformed field by quoting it, and that may be a patient's name.
    level = pydicom.config.logger.level
    pydicom.config.logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            _refuse_vast_inflation(file)
            fields = pydicom.dcmread(file, force=True, defer_size=2**16)
            return _shown(fields, _first_frame(fields))
    except UnreadableError:
        raise
    # pydicom raises errors of many types, and their texts may quote the file.
    except Exception:
        raise UnreadableError("it is DICOM, but damaged or incomplete") from None
    finally:
        pydicom.config.logger.setLevel(level)


def _first_frame(fields: Dataset) -> NDArray[Any]:
    if not any(keyword in fields for keyword in _PIXEL_KEYWORDS):
        raise UnreadableError("it is DICOM, but holds no image")
    check_within(fields.Rows * fields.Columns, MAX_PIXELS, "pixels in a DICOM frame")
    if "TransferSyntaxUID" not in fields.file_meta:
        is_implicit, is_little = fields.original_encoding
        little = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
        fields.file_meta.TransferSyntaxUID = little if is_little else uid.ExplicitVRBigEndian
    syntax = fields.file_meta.TransferSyntaxUID
    try:
        has_plug_in = pixels.get_decoder(syntax).is_available
    except NotImplementedError:
        raise UnreadableError("it is DICOM in an encoding that is not read, such as video") from None
    if not syntax.is_compressed:
        return pixels.pixel_array(fields, index=0)
    if has_plug_in:
        size = fields.Rows * fields.Columns * fields.SamplesPerPixel * -(-fields.BitsAllocated // 8)
        check_within(size, MAX_INFLATED_BYTES, "bytes when unpacked")
        if _unpacked_size(fields) > max(2 * size, 2**20):
            raise UnreadableError("it unpacks past the limit that its own size sets")
        with suppress(RuntimeError):
            return pixels.pixel_array(fields, index=0)
    why = f"it is DICOM compressed as {syntax.name}, which no installed plug-in of pydicom could decode"
    raise UnreadableError(f"{why}: install python-gdcm or pylibjpeg[all]")


def _refuse_vast_inflation(file: BufferedReader) -> None:
    """pydicom inflates a deflated file whole, before it reads any field."""
    read_preamble(file, force=True)
    meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)
    if meta.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
        inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while not inflater.eof and (piece := file.read(2**14)):
            size += len(inflater.decompress(piece))
            check_within(size, MAX_INFLATED_BYTES, "bytes when unpacked")
    file.seek(0)


def _unpacked_size(fields: Dataset) -> int:
    """A compressed frame says its own size, whatever the fields around it do."""
    frame = get_frame(fields.PixelData, 0, number_of_frames=int(fields.get("NumberOfFrames") or 1))
    if fields.file_meta.TransferSyntaxUID == uid.RLELossless:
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


def _shown(fields: Dataset, frame: NDArray[Any]) -> Image.Image:
    # Files of many frames keep these fields in groups. An empty one counts as absent.
    for groups in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        for group in (fields.get(groups) or ())[:1]:
            for name in ("PixelValueTransformationSequence", "FrameVOILUTSequence"):
                for item in (group.get(name) or ())[:1]:
                    fields.update(item)
    for keyword in ("RescaleSlope", "RescaleIntercept", "WindowCenter", "WindowWidth", "VOILUTFunction"):
        if keyword in fields and fields[keyword].is_empty:
            del fields[keyword]
    photometric = fields.PhotometricInterpretation
    if photometric == "PALETTE COLOR":
        frame = pixels.apply_color_lut(frame, fields)[..., :3]
        return Image.fromarray(to_bytes(frame, 0, 255 if frame.max() < 256 else 65535))
    if frame.ndim == 3:
        return Image.fromarray(to_bytes(frame, 0, 2**fields.BitsStored - 1))
    # In strips, since pydicom computes in float64.
    strips = np.array_split(frame, frame.size // _STRIP_PIXELS + 1)
    black, white = _black_and_white(fields, strips)
    shown = np.vstack([to_bytes(_windowed(fields, each), black, white) for each in strips])
    return Image.fromarray(~shown if photometric == "MONOCHROME1" else shown)


def _has_window(fields: Dataset) -> bool:
    width = np.ravel(fields.get("WindowWidth", 0))[0]
    is_linear = fields.get("VOILUTFunction", "LINEAR") == "LINEAR"
    return "WindowCenter" in fields and (width >= 1 if is_linear else width > 0)


def _windowed(fields: Dataset, values: NDArray[Any]) -> NDArray[Any]:
    values = pixels.apply_modality_lut(values, fields)
    if fields.get("VOILUTSequence"):
        return pixels.apply_voi_lut(np.rint(values).astype(np.int64), fields)
    return pixels.apply_voi_lut(values, fields) if _has_window(fields) else values


def _black_and_white(fields: Dataset, strips: list[NDArray[Any]]) -> tuple[float, float]:
    """The ends of the window. Without one, viewers show an image from its lowest value to its highest."""
    if tables := fields.get("VOILUTSequence"):
        return 0, 2 ** tables[0].LUTDescriptor[2] - 1
    if _has_window(fields):
        ends = pixels.apply_windowing(np.array([-1e30, 1e30]), fields)
        return float(ends[0]), float(ends[1])
    is_plain = fields.get("RescaleSlope", 1) == 1 and not fields.get("RescaleIntercept")
    if strips[0].dtype == np.uint8 and is_plain and "ModalityLUTSequence" not in fields:
        return 0, 2**fields.BitsStored - 1
    # Scanners pad the corners of a round image with a value far below the rest.
    unpadded = [part for each in strips if (part := each[each != fields.get("PixelPaddingValue")]).size]
    shown = (_windowed(fields, each) for each in unpadded or strips)
    return extremes_of(np.array([extremes_of(values) for values in shown]))
