"""Thumbnails, as derived columns. This needs the `pillow` extra."""

from __future__ import annotations

import io
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from labox_orm.core import (
    MAX_NAME_LENGTH,
    InvalidOptionError,
    WrongTypeError,
    extension_of,
    needs_extra,
    type_name,
)
from labox_orm.storables import StorableFile

with needs_extra("pillow"):
    from PIL import ExifTags, Image

__all__ = ["thumbnail"]

log = logging.getLogger("labox_orm")

_MAX_PIXELS, _MAX_SIDE = 64_000_000, 65_535
# Pillow's other decoders are seldom used, and that of EPS runs Ghostscript. HEIF needs a plugin.
_READ = ("JPEG", "PNG", "GIF", "WEBP", "AVIF", "TIFF", "BMP", "HEIF")
_WRITTEN = ("WEBP", "JPEG", "PNG", "AVIF")
# These decoders read all of a file at once, which may be far longer than its picture.
_MAX_FILE_SIZE = 4 * _MAX_PIXELS
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def thumbnail(
    width: int, height: int, format: str = "WEBP"
) -> Callable[[StorableFile], StorableFile | None]:
    """Return a function for `derived_column(using=...)` that makes a small picture of a file.

    The picture keeps its proportions and its transparency, is upright and never enlarged, and has
    no EXIF data. The function gives None for a file that is no image, is damaged, or has more than
    256 MB, 64 million pixels (in WebP, half as many) or 65,535 on a side.

    Args:
        width: The most pixels across.
        height: The most pixels down.
        format: "WEBP", "PNG", "AVIF" or "JPEG", in which what was transparent is white.

    Raises:
        InvalidOptionError: If a size or the format is unusable.

    Examples:
        >>> import io
        >>> from PIL import Image
        >>> from labox_orm.extra.pillow import thumbnail
        >>> Image.new("RGB", (800, 600)).save(photo := io.BytesIO(), "JPEG")
        >>> small = thumbnail(200, 200)(StorableFile(photo.getvalue(), "heron.jpg"))
        >>> small.filename, Image.open(small.open()).size
        ('heron.webp', (200, 150))
    """
    if not all(type(it) is int and 0 < it <= 16_000 for it in (width, height)):
        raise InvalidOptionError(
            f"A thumbnail has 1 to 16,000 pixels each way, not {width!r:.40} by {height!r:.40}."
        )
    Image.init()
    name = str(format).upper().replace("JPG", "JPEG")
    if name not in (usable := [it for it in _WRITTEN if it in Image.SAVE]):
        raise InvalidOptionError(f"format must be one of {', '.join(usable)}, not {format!r:.40}.")
    return partial(_thumbnail, box=(width, height), format=name)


def _thumbnail(file: StorableFile, box: tuple[int, int], format: str) -> StorableFile | None:
    if not isinstance(file, StorableFile):
        raise WrongTypeError(f"A thumbnail is made of a StorableFile, not {type_name(type(file))}.")
    if file.size > _MAX_FILE_SIZE or not (file.content_type[:6] == "image/" or _is_image(file)):
        return None
    # All of it is checked first, so that no fault of a storage passes for a bad picture.
    with SpooledTemporaryFile(16 * 1024 * 1024) as source:
        for chunk in file:
            source.write(chunk)
        try:
            image = _shrunk(source, box)
        except MemoryError:
            raise
        except Exception as error:  # A decoder may raise anything for bytes that it cannot read.
            log.info("No thumbnail was made of %r: %r", file, error)
            return None
    profile = image.info.get("icc_profile")
    image.info = {}
    if format == "JPEG" and image.mode == "RGBA":
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    image.save(data := io.BytesIO(), format, icc_profile=profile, quality=85)
    content_type = f"image/{format.lower()}"
    stem = (file.filename or "").rsplit(".", 1)[0][: MAX_NAME_LENGTH - 5] or "thumbnail"
    return StorableFile(data.getvalue(), stem + extension_of(content_type), content_type)


def _is_image(file: StorableFile) -> bool:
    """Go by the first bytes, so that a long video is not fetched for nothing."""
    with file.open() as source:
        start = source.read(16)
    tests = (Image.OPEN[it][1] for it in _formats())
    return any(test is None or test(start) for test in tests if len(start) == 16)


def _formats() -> list[str]:
    return [it for it in _READ if it in Image.OPEN]


def _shrunk(source: IO[bytes], box: tuple[int, int]) -> Image.Image:
    source.seek(0)
    image: Image.Image = Image.open(source, formats=_formats())
    # The decoder of WebP needs twice the memory, and each row has a cost of its own.
    limit = _MAX_PIXELS // 2 if image.format == "WEBP" else _MAX_PIXELS
    if image.width * image.height > limit or max(image.size) > _MAX_SIDE:
        raise ValueError(f"it has too many pixels, {image.width:,} by {image.height:,}")
    # A JPEG is decoded at a fraction of its size, which leaves twice the pixels that are needed.
    scale = 2 * max(box) / max(image.size)
    image.draft(None, (max(int(image.width * scale), 1), max(int(image.height * scale), 1)))
    image.load()
    orientation: Any = None
    with suppress(Exception):  # Many cameras write faulty EXIF data.
        orientation = image.getexif().get(ExifTags.Base.Orientation)
    image = _in_rgb(image)
    image.thumbnail(box[::-1] if orientation in (5, 6, 7, 8) else box, Image.Resampling.LANCZOS)
    return image.transpose(_UPRIGHT[orientation]) if orientation in _UPRIGHT else image


def _in_rgb(image: Image.Image) -> Image.Image:
    if image.mode not in ("RGB", "RGBA", "P"):
        image.info.pop("icc_profile", None)  # It describes greys or inks.
    if image.mode.startswith("I;16"):
        image = image.convert("I")
    if image.mode in ("I", "F"):
        # A plain conversion would clip all above 255. Scientific images seldom use their range.
        low, high = map(float, image.getextrema())  # type: ignore[arg-type]
        image = image.point(lambda it: (it - low) * (255 / ((high - low) or 1)))
    mode = "RGBA" if image.has_transparency_data else "RGB"
    return image if image.mode == mode else image.convert(mode)
