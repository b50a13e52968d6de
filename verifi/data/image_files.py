"""Opens image files within limits, and brings those of more than 8 bits to 8, on one scale for their set."""

import heapq
import itertools
import math
import os
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile, ImageOps, UnidentifiedImageError

from .cache import Decoder, UnreadableError, decoded
from .folders import IMAGE_TYPES

MAX_PIXELS = 120_000_000
MAX_SIDE = 65_535

# Pillow knows more, but hands some of them to other programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_BRANDS = {b"ftyphei": "HEIC", b"ftypmif": "HEIC", b"ftypavi": "AVIF"}


class Kind(NamedTuple):
    """Says how an image's pixels are stored. Files that differ in this were not saved on one scale."""

    is_float: bool
    has_colour: bool
    is_inverted: bool

    @property
    def name(self) -> str:
        words = ["float" if self.is_float else "integer", "colour" if self.has_colour else "grey"]
        return " ".join(words + ["inverted"] * self.is_inverted)


KINDS = tuple(itertools.starmap(Kind, itertools.product((False, True), repeat=3)))

Ranges = dict[Kind, tuple[float, float]]
"""The lowest and the highest value that are told apart."""

_MAY_BE_DEEP = (".png", ".tif", ".tiff", ".pgm", ".pnm")
_PROBED, _MEASURED = 200, 2000
_USUAL_WHITES = (1, 255, 4095, 65535)
_DARK = 16
_PHOTOMETRIC, _WHITE_IS_ZERO = 262, 0
_OTHER_BYTE = {"16B": "16L", "16L": "16B", "16N": "16B" if sys.byteorder == "little" else "16L"}


@contextmanager
def opened(file: IO[bytes]) -> Iterator[ImageFile.ImageFile]:
    too_large = f"the limit is {MAX_PIXELS:,} pixels and {MAX_SIDE:,} a side"
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(file, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS or max(image.size) > MAX_SIDE:
                raise UnreadableError(f"it is {image.width:,} x {image.height:,}, and {too_large}")
            yield image
    except (UnreadableError, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise UnreadableError(f"it is too large: {too_large}") from error
    except UnidentifiedImageError as error:
        file.seek(4)
        if kind := _BRANDS.get(file.read(7)):
            raise UnreadableError(f"it is really {kind}, and only {IMAGE_TYPES} are read") from error
        raise UnreadableError("it is damaged, or not an image of a known format") from error
    except Exception as error:
        # Pillow's parsers raise errors of nearly any type on damaged files.
        raise UnreadableError(f"it is damaged: {error}") from error


@dataclass(frozen=True)
class _Extremes(Decoder):
    """Reads an image's kind, counted from 1, and its lowest and highest value. Zeros stand for 8 bits."""

    kind = "images"
    dtype = "float64"
    shape = (3,)

    def decode(self, file: BufferedReader) -> NDArray[Any]:
        with opened(file) as image:
            if (kind := _kind_of(image)) is None:
                return np.zeros(3)
            return np.array([1 + KINDS.index(kind), *extremes_of(_values(image, file)[0])])


def ranges_of_set(paths: Sequence[str], root: Path | None) -> tuple[Ranges, list[str]]:
    """With any warnings. A large set is sampled by name, so a few files more or less change little."""
    candidates = (path for path in paths if path.lower().endswith(_MAY_BE_DEEP))
    chosen = heapq.nsmallest(_MEASURED, candidates, key=lambda path: zlib.crc32(os.fsencode(Path(path).name)))
    if not any(image_is(Path(path), _kind_of) for path in chosen[:_PROBED]):
        return {}, []
    kinds, lows, highs = decoded(chosen, _Extremes(), root, "measures None").read(range(len(chosen))).T
    ranges, dark = {}, 0
    for number, kind in enumerate(KINDS, 1):
        if (of_kind := kinds == number).any():
            black, white = ranges[kind] = _range(-_peak(-lows[of_kind]), _peak(highs[of_kind]), kind)
            is_dark = 255 * (highs - lows) < (_DARK + 1) * (white - black)
            dark += int((of_kind & (is_dark | (highs > 2 * white - black))).sum())
    warning = (
        f"On the set's one scale, {dark:,} of {int((kinds > 0).sum()):,} images of more than 8 bits are "
        "nearly blank or too bright. Save them on one scale, or set data.pixel_range."
    )
    return ranges, [warning] if dark else []


def eight_bit(image: ImageFile.ImageFile, file: BufferedReader, ranges: Ranges) -> Image.Image:
    """Upright, and as Pillow reads it if that will do."""
    kind = _kind_of(image)
    if kind is None or (kind.has_colour and ranges.get(kind) == (0, 65535)):
        ImageOps.exif_transpose(image, in_place=True)
        return image
    values, alpha = _values(image, file)
    extremes = extremes_of(values)
    shown = to_bytes(values, *ranges.get(kind) or _range(*extremes, kind))
    result = Image.fromarray(~shown if kind.is_inverted else shown)
    if alpha:
        result.putalpha(alpha)
    return result


def to_bytes(values: NDArray[Any], black: float, white: float) -> NDArray[np.uint8]:
    scaled = values.astype(np.float32)
    scaled -= black
    scaled *= 255 / (white - black or 1)
    return np.rint(scaled.clip(0, 255, out=scaled), out=scaled).astype(np.uint8)


def image_is(path: Path, test: Callable[[ImageFile.ImageFile], object]) -> bool:
    """False of a file that cannot be read."""
    with suppress(OSError, UnreadableError):
        if path.is_file():
            with path.open("rb") as file, opened(file) as image:
                return bool(test(image))
    return False


def _kind_of(image: ImageFile.ImageFile) -> Kind | None:
    has_colour = _low_byte_mode(image) is not None
    is_inverted = getattr(image, "tag_v2", {}).get(_PHOTOMETRIC) == _WHITE_IS_ZERO
    is_deep = has_colour or image.mode.startswith(("I", "F"))
    return Kind(image.mode == "F", has_colour, is_inverted) if is_deep else None


def _low_byte_mode(image: ImageFile.ImageFile) -> str | None:
    """Of 16-bit colour Pillow keeps the high bytes. Told the other byte order, it keeps the low ones."""
    settings = image.tile[0].args if image.tile else None
    channels, _, order = str(settings[0] if isinstance(settings, tuple) else settings).partition(";")
    is_deep_colour = channels in ("RGB", "RGBA") and order in _OTHER_BYTE
    return f"{channels};{_OTHER_BYTE[order]}" if is_deep_colour else None


def _values(image: ImageFile.ImageFile, file: BufferedReader) -> tuple[NDArray[Any], Image.Image | None]:
    """The upright pixels, and any opacity."""
    mode = _low_byte_mode(image)
    ImageOps.exif_transpose(image, in_place=True)
    if mode is None:
        return np.asarray(image), None
    values = np.asarray(image)[..., :3].astype(np.uint16) << 8
    file.seek(0)
    with opened(file) as again:
        again.tile = [
            tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode)
            for tile in again.tile
        ]
        ImageOps.exif_transpose(again, in_place=True)
        values |= np.asarray(again)[..., :3]
    return values, image.getchannel("A") if image.mode == "RGBA" else None


def extremes_of(values: NDArray[Any]) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise UnreadableError("some of its pixels are not finite numbers")
    return low, high


def _peak(values: NDArray[np.float64]) -> float:
    """The highest, unless a few images stand far above the rest, as those with a stuck pixel do."""
    usual = np.sort(values)[len(values) - 1 - len(values) // 20]
    return float(values[values <= 4 * usual].max() if usual > 0 else values.max())


def _range(low: float, high: float, kind: Kind) -> tuple[float, float]:
    """A usual depth if the images fill a quarter of it, and else their peak, rounded up."""
    whites = _USUAL_WHITES[0 if kind.is_float else 1 :]
    usual = next((white for white in whites if white / 4 < high <= white), None)
    # One of four steps in each doubling, so that most changes to a set leave its scale as it is.
    below, above = (2 ** (math.ceil(4 * math.log2(end)) / 4) if end > 0 else 0 for end in (-low, high))
    return -below, usual or above or float(low >= 0)
