"""Reads image files as a viewer shows them. Those of more than 8 bits share one scale for their set."""

import heapq
import itertools
import math
import os
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from io import BufferedReader, BytesIO
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile, ImageOps, UnidentifiedImageError
from torch import Tensor

from ..core.config import DataConfig
from .cache import DecodedFiles, Decoder, UnreadableError, decoded, extremes_of, to_bytes
from .folders import IMAGE_SUFFIXES, IMAGE_TYPES, ends_of
from .samples import Samples

MAX_PIXELS = 120_000_000
MAX_SIDE = 65_535

# Pillow knows more, but hands some of them to other programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_DICM = slice(128, 132)
_BRANDS = {b"ftyphei": "HEIC", b"ftypmif": "HEIC", b"ftypavi": "AVIF"}
_MAY_BE_DEEP = (".png", ".tif", ".tiff", ".pgm", ".pnm")
_PROBED, _MEASURED = 200, 2000
_USUAL_WHITES = (1, 255, 4095, 65535)
_DARK = 16
_PHOTOMETRIC, _WHITE_IS_ZERO = 262, 0
_OTHER_BYTE = {"16B": "16L", "16L": "16B", "16N": "16B" if sys.byteorder == "little" else "16L"}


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


class Normalisation(NamedTuple):
    """Scales pixels by a fixed mean and deviation, given from 0 to 1 and never measured on members' data."""

    mean: float
    deviation: float

    @property
    def value_range(self) -> tuple[float, float]:
        return -self.mean / self.deviation, (1 - self.mean) / self.deviation

    def apply(self, pixels: Tensor) -> Tensor:
        return pixels.float().div_(255).sub_(self.mean).div_(self.deviation)


PHOTOGRAPHS = Normalisation(0.45, 0.25)


@dataclass(frozen=True)
class ImageDecoder(Decoder):
    """Decodes an image file into a square of bytes."""

    kind = "images"
    suffixes = IMAGE_SUFFIXES
    dtype = "uint8"
    value_range = PHOTOGRAPHS.value_range

    size: int
    grey: bool
    ranges: Ranges = field(default_factory=dict, repr=False, hash=False)
    normalisation: Normalisation = field(default=PHOTOGRAPHS, repr=False)

    @classmethod
    def of(cls, data: DataConfig) -> Self:
        ranges = dict.fromkeys(KINDS, data.pixel_range) if data.pixel_range else {}
        return cls(data.image_size, data.grey, ranges)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1 if self.grey else 3, self.size, self.size

    def inputs(self, batch: Tensor) -> Tensor:
        return self.normalisation.apply(batch)

    def takes(self, path: Path) -> bool:
        """Scanners export DICOM with no suffix, or named by a number with dots in it."""
        is_unnamed = (not path.suffix or path.suffix[1:].isdigit()) and path.name.upper() != "DICOMDIR"
        return super().takes(path) or (is_unnamed and ends_of(path, _DICM.stop)[_DICM] == b"DICM")

    def scaled_for(self, paths: Sequence[str], root: Path | None) -> tuple[Self, list[str]]:
        """A large set is sampled by name, so a few files more or less change little."""
        suited = (path for path in paths if path.lower().endswith(_MAY_BE_DEEP))
        chosen = heapq.nsmallest(_MEASURED, suited, key=lambda path: zlib.crc32(os.fsencode(Path(path).name)))
        if self.ranges or not any(image_is(Path(path), _kind_of) for path in chosen[:_PROBED]):
            return self, []
        kinds, lows, highs = decoded(chosen, _Extremes(), root, "measures None").read(range(len(chosen))).T
        ranges, dark = {}, 0
        for number, kind in enumerate(KINDS, 1):
            if (of_kind := kinds == number).any():
                black, white = ranges[kind] = _range(-_peak(-lows[of_kind]), _peak(highs[of_kind]), kind)
                is_dark = 255 * (highs - lows) < (_DARK + 1) * (white - black)
                dark += int((of_kind & (is_dark | (highs > 2 * white - black))).sum())
        cause = f"{dark:,} of {(kinds > 0).sum():,} images of more than 8 bits are nearly blank or too bright"
        warning = f"On the set's one scale, {cause}. Save them on one scale, or set data.pixel_range."
        return replace(self, ranges=ranges), [warning] if dark else []

    def decode(self, file: BufferedReader) -> NDArray[Any]:
        start = file.read(_DICM.stop)
        file.seek(0)
        # Old DICOM files have no preamble, and start with the first group of fields.
        if start[_DICM] == b"DICM" or start[:2] in (b"\x02\x00", b"\x08\x00"):
            from .dicom import read_dicom

            return self.fitted(read_dicom(file))
        with _opened(file) as image:
            return self.fitted(_opaque(_eight_bit(image, file, self.ranges)))

    def fitted(self, image: Image.Image) -> NDArray[np.uint8]:
        """The whole image, squeezed to a square, with channels first."""
        small = image.resize((self.size, self.size), Image.Resampling.BILINEAR)
        return np.atleast_3d(np.asarray(small.convert("L" if self.grey else "RGB"))).transpose(2, 0, 1)


def pixel_ranges_of(samples: Samples | None) -> dict[str, tuple[float, float]]:
    """Under which these samples' images of more than 8 bits were read, by the names of their kinds."""
    decoder = samples.fetch.decoder if samples and isinstance(samples.fetch, DecodedFiles) else None
    ranges = decoder.ranges if isinstance(decoder, ImageDecoder) else {}
    return {kind.name: (black, white) for kind, (black, white) in ranges.items() if black < white}


def _opaque(image: Image.Image) -> Image.Image:
    """Eight-bit grey or RGB, on white where it was transparent."""
    if image.has_transparency_data:
        layer = image if image.mode == "RGBA" else image.convert("RGBA")
        page = Image.new("RGB", image.size, "white")
        page.paste(layer, mask=layer)
        return page
    if image.mode == "CMYK" and (profile := image.info.get("icc_profile")):
        from PIL import ImageCms

        screen = ImageCms.createProfile("sRGB")
        image = ImageCms.profileToProfile(image, BytesIO(profile), screen, outputMode="RGB") or image
    return image if image.mode in ("L", "RGB") else image.convert("RGB")


@contextmanager
def _opened(file: IO[bytes]) -> Iterator[ImageFile.ImageFile]:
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
        with _opened(file) as image:
            if (kind := _kind_of(image)) is None:
                return np.zeros(3)
            return np.array([1 + KINDS.index(kind), *extremes_of(_values(image, file)[0])])


def _eight_bit(image: ImageFile.ImageFile, file: BufferedReader, ranges: Ranges) -> Image.Image:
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


def image_is(path: Path, test: Callable[[ImageFile.ImageFile], object]) -> bool:
    """False of a file that cannot be read."""
    with suppress(OSError, UnreadableError):
        if path.is_file():
            with path.open("rb") as file, _opened(file) as image:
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
    with _opened(file) as again:
        again.tile = [
            tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode)
            for tile in again.tile
        ]
        ImageOps.exif_transpose(again, in_place=True)
        values |= np.asarray(again)[..., :3]
    return values, image.getchannel("A") if image.mode == "RGBA" else None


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
