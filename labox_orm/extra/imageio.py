"""Images, in the formats that browsers and viewers open."""

from __future__ import annotations

import re
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from labox_orm.core import SerializationError, Serializer, WrongTypeError, needs_extra, type_name
from labox_orm.serializers import VALUE, decoding, wrong_type

with needs_extra("imageio"):
    import imageio.v3 as iio
    import numpy as np
    from numpy.typing import NDArray

__all__ = ["Media", "MediaSerializer"]


class _ImageFormat(NamedTuple):
    signature: bytes
    extension: str
    lossless: bool
    options: dict[str, Any]


_FORMATS = {
    "image/png": _ImageFormat(rb"\x89PNG\r\n\x1a\n", ".png", True, {}),
    "image/tiff": _ImageFormat(rb"II[*+]\0|MM\0[*+]", ".tiff", True, {}),
    "image/bmp": _ImageFormat(rb"BM", ".bmp", True, {}),
    "image/webp": _ImageFormat(
        rb"(?s)RIFF....WEBP", ".webp", True, {"lossless": True, "exact": True}
    ),
    "image/jpeg": _ImageFormat(rb"\xff\xd8\xff", ".jpg", False, {"quality": 95}),
    "image/gif": _ImageFormat(rb"GIF8[79]a", ".gif", False, {}),
}


class Media:
    """An image that cannot be changed: the bytes of its file, and the pixels that they decode to.

    Pixels are encoded here, once, so saving and loading never change them. JPEG and GIF are lossy:
    `data` shows at once what is left. The other formats refuse pixels that they would alter.

    Args:
        source: An array of pixels, or the bytes of an image file, which are kept as they are.
        content_type: The format: "image/png" (the default for pixels), "image/tiff", "image/bmp",
            "image/webp", "image/jpeg" or "image/gif".

    Raises:
        SerializationError: If the pixels do not fit the format, or the bytes are not an image.
        WrongTypeError: If the source is neither an array nor bytes.

    Examples:
        >>> import numpy as np
        >>> from labox_orm.extra.imageio import Media
        >>> image = Media(np.zeros((2, 4, 3), np.uint8))
        >>> loaded = load(session, save(session, image))
        >>> loaded.content_type, loaded.data.shape
        ('image/png', (2, 4, 3))
    """

    def __init__(self, source: NDArray[Any] | bytes, content_type: str | None = None) -> None:
        if type(source) is bytes:
            self._encoded = source
        elif type(source) is np.ndarray:
            self._encoded = _encode(source, content_type or "image/png")
        else:
            raise WrongTypeError(
                f"Media takes a NumPy array or an image's bytes, not {type_name(type(source))}. "
                'Of a PIL image pass np.asarray(image.convert("RGBA")); of a file, '
                "Path(path).read_bytes(), which also keeps its metadata."
            )
        self._content_type = _content_type_of(self._encoded)
        if content_type not in (None, self._content_type):
            raise SerializationError(
                f"The bytes are {self._content_type}, not {content_type!r:.60}. To convert them, "
                "pass Media(source).data."
            )
        if isinstance(source, np.ndarray) and _FORMATS[self._content_type].lossless:
            loaded = self.data
            if source.dtype != loaded.dtype or not np.array_equal(source, loaded, equal_nan=True):
                raise _unfit(source, self._content_type, "they would load as other pixels")

    def __repr__(self) -> str:
        return f"<Media {self._content_type}, {len(self._encoded)} bytes>"

    def __eq__(self, other: object) -> bool:
        return self._encoded == other._encoded if isinstance(other, Media) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._encoded)

    if not TYPE_CHECKING:  # Type checkers would otherwise allow any attribute.

        def __setattr__(self, name, value):
            if type(self) is Media and name not in ("_encoded", "_content_type"):
                raise AttributeError(
                    f"A Media is immutable, so {name!r} cannot be set. Make a new one, or keep "
                    "other data in a model that holds it."
                )
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        # A copy of the pixels would be writable, and an edit to it would not be saved.
        return {name: value for name, value in vars(self).items() if name != "_pixels"}

    @property
    def content_type(self) -> str:
        """The media type of `encoded`."""
        return self._content_type

    @property
    def encoded(self) -> bytes:
        """The bytes of the image file."""
        return self._encoded

    @property
    def data(self) -> NDArray[Any]:
        """The pixels, read-only, decoded on first use. A GIF or an animation has frames first."""
        return self._pixels

    @cached_property
    def _pixels(self) -> NDArray[Any]:
        with decoding(self._content_type):
            pixels = iio.imread(self._encoded, plugin="pillow")
        # An array over bytes is read-only. An edit to the pixels would not be saved.
        return np.frombuffer(pixels.tobytes(), pixels.dtype).reshape(pixels.shape)


class MediaSerializer(Serializer[Media]):
    """A `Media`, as its image file.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If the value is not exactly a `Media`.

    Examples:
        >>> import numpy as np
        >>> from labox_orm.extra.imageio import Media, MediaSerializer
        >>> image = Media(np.zeros((2, 4), np.uint8), "image/bmp")
        >>> MediaSerializer().serialize(image)[:2], MediaSerializer().content_type_of(image)
        (b'BM', 'image/bmp')
    """

    name = "labox.imageio.media@v1"
    types = (Media,)

    def serialize(self, value: Media, /) -> bytes:
        if type(value) is not Media:
            raise wrong_type(value, VALUE, "MediaSerializer takes a Media.")
        return value.encoded

    def deserialize(self, data: bytes, /) -> Media:
        return Media(data)

    def content_type_of(self, value: Media, /) -> str:
        return value.content_type if isinstance(value, Media) else self.content_type

    def is_immutable(self, value: Media, /) -> bool:
        return type(value) is Media


def _content_type_of(data: bytes) -> str:
    for content_type, image_format in _FORMATS.items():
        if re.match(image_format.signature, data):
            return content_type
    raise SerializationError(
        f"The bytes are not an image of a known type ({', '.join(_FORMATS)}). StorableFile keeps "
        "any file."
    )


def _encode(pixels: NDArray[Any], content_type: str) -> bytes:
    if not (image_format := _FORMATS.get(content_type)):
        raise SerializationError(
            f"Media cannot write {content_type!r:.60}. Use one of {', '.join(_FORMATS)}."
        )
    try:
        data: bytes = iio.imwrite(
            "<bytes>",
            pixels,
            plugin="pillow",
            extension=image_format.extension,
            **image_format.options,
        )
    except Exception as error:
        raise _unfit(pixels, content_type, error) from error
    return data


def _unfit(pixels: NDArray[Any], content_type: str, cause: object) -> SerializationError:
    return SerializationError(
        f"Pixels of dtype {pixels.dtype} and shape {pixels.shape} do not fit {content_type} "
        f"({cause!s:.100}). Convert them to uint8, or store the array itself."
    )
