"""Opens an image file with Pillow, within limits, and says why if it cannot be read."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from PIL import Image, ImageFile, UnidentifiedImageError

from .file_types import IMAGE_TYPES
from .source import UnreadableError

MAX_PIXELS = 120_000_000
MAX_SIDE = 65_535

# Pillow knows more, but hands some of them to other programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_BRANDS = {b"ftyphei": "HEIC", b"ftypmif": "HEIC", b"ftypavi": "AVIF"}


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
            raise UnreadableError(
                f"it is {kind} under another name, and only {IMAGE_TYPES} are read"
            ) from error
        raise UnreadableError("it is damaged, or not an image of a known format") from error
    except Exception as error:
        # Pillow's parsers raise errors of nearly any type on damaged files.
        raise UnreadableError(f"it is damaged: {error}") from error
