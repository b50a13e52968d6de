"""Reads image files as a viewer shows them."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from ..core.config import DataConfig
from .cache import DecodedFiles, Decoder
from .folders import IMAGE_SUFFIXES, ends_of
from .image_files import KINDS, Ranges, eight_bit, opened, ranges_of_set
from .samples import Samples


class Normalisation(NamedTuple):
    """Scales pixels by a fixed mean and deviation, given from 0 to 1 and never measured on members' data."""

    mean: float
    deviation: float

    @property
    def value_range(self) -> tuple[float, float]:
        return -self.mean / self.deviation, (1 - self.mean) / self.deviation

    def apply(self, pixels: NDArray[np.uint8]) -> Tensor:
        return torch.from_numpy(pixels).float().div_(255).sub_(self.mean).div_(self.deviation)


PHOTOGRAPHS = Normalisation(0.45, 0.25)
_DICM = slice(128, 132)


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

    def inputs(self, batch: NDArray[Any]) -> Tensor:
        return self.normalisation.apply(batch)

    def takes(self, path: Path) -> bool:
        """Scanners export DICOM with no suffix, or named by a number with dots in it."""
        is_unnamed = (not path.suffix or path.suffix[1:].isdigit()) and path.name.upper() != "DICOMDIR"
        return super().takes(path) or (is_unnamed and ends_of(path, _DICM.stop)[_DICM] == b"DICM")

    def scaled_for(self, paths: Sequence[str], root: Path | None) -> tuple[Self, list[str]]:
        ranges, warnings = (self.ranges, []) if self.ranges else ranges_of_set(paths, root)
        return replace(self, ranges=ranges), warnings

    def decode(self, file: io.BufferedReader) -> NDArray[Any]:
        start = file.read(_DICM.stop)
        file.seek(0)
        # Old DICOM files have no preamble, and start with the first group of fields.
        if start[_DICM] == b"DICM" or start[:2] in (b"\x02\x00", b"\x08\x00"):
            from .dicom import read_dicom

            return self.fitted(read_dicom(file))
        with opened(file) as image:
            return self.fitted(_opaque(eight_bit(image, file, self.ranges)))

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
        image = ImageCms.profileToProfile(image, io.BytesIO(profile), screen, outputMode="RGB") or image
    return image if image.mode in ("L", "RGB") else image.convert("RGB")
