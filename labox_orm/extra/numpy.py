"""NumPy arrays and scalars, as .npy files."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from labox_orm.codec import is_read_only
from labox_orm.core import Buffer, Serializer, StreamSerializer, needs_extra
from labox_orm.serializers import (
    STREAM,
    VALUE,
    ValuePath,
    check_no_attributes,
    decoding,
    decoding_stream,
    wrong_type,
)

with needs_extra("numpy"):
    import numpy as np
    from numpy.lib.format import MAGIC_PREFIX, descr_to_dtype, dtype_to_descr
    from numpy.typing import NDArray

__all__ = ["NpySerializer", "NpyStreamSerializer"]

_READ_ONLY_SIZE = 1 << 20
_MAX_HEADER_SIZE = 1 << 20
# A comment in the header marks these types. Other readers skip it, and see a plain array.
_SCALAR = " # scalar"
_RECARRAY = " # recarray"


class NpySerializer(Serializer[Any]):
    """An array or a NumPy scalar of any dtype that contains no Python objects.

    An array of 1 MiB or more loads read-only, as a view of the stored bytes. To change one, assign
    an edited `.copy()`.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If the dtype has objects or metadata, or the array is masked.

    Examples:
        >>> import numpy as np
        >>> load(session, save(session, np.arange(3, dtype=np.uint8)))
        array([0, 1, 2], dtype=uint8)
    """

    name = "labox.numpy.npy@v1"
    types = (np.ndarray, np.recarray, np.generic, np.str_, np.bytes_)
    content_type = "application/x-npy"

    def serialize(self, value: Any, /) -> list[Buffer]:
        return _encode(value, VALUE)

    def deserialize(self, data: bytes, /) -> Any:
        with decoding("NPY"):
            return _decode(data, _read_header(data))

    def is_immutable(self, value: Any, /) -> bool:
        if isinstance(value, np.generic):
            return not isinstance(value, np.void)  # The fields of a structured scalar can be set.
        if type(value) is not np.ndarray or value.dtype.names:
            return False  # The fields of a read-only array can still be renamed.
        return is_read_only(value)


class NpyStreamSerializer(StreamSerializer[Any]):
    """A stream of what `NpySerializer` takes, as one .npy file after another.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If `NpySerializer` would refuse a value.

    Examples:
        >>> import numpy as np
        >>> manifest = save(session, StorableStream(np.zeros(size) for size in (1, 2)))
        >>> list(load(session, manifest).value_stream)
        [array([0.]), array([0., 0.])]
    """

    name = "labox.numpy.npy.stream@v1"
    types = NpySerializer.types

    def serialize_stream(self, values: Iterator[Any], /) -> Iterator[bytes]:
        for index, value in enumerate(values):
            yield b"".join(_encode(value, STREAM.at(index)))

    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[Any]:
        return decoding_stream("NPY", _decode_stream, chunks)


class _Header(NamedTuple):
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    fortran: bool
    comment: str
    start: int
    end: int


def _encode(value: object, path: ValuePath) -> list[Buffer]:
    array, comment = _as_array(value, path)
    fortran = array.flags.f_contiguous and not array.flags.c_contiguous
    fields = {"descr": _descr(array.dtype, path), "fortran_order": fortran, "shape": array.shape}
    header = _framed_header(repr(fields) + comment, path)
    if not array.nbytes:
        return [header]
    # View the items as opaque: a dtype may have no buffer format, or gaps that a copy would skip.
    items = (array.T if fortran else array).view(f"V{array.itemsize}")
    return [header, np.ascontiguousarray(items).reshape(-1).view(np.uint8).data]


def _decode(data: bytes, header: _Header) -> Any:
    size = len(data) - header.start
    if len(data) != header.end:
        raise ValueError(f"{size} bytes do not fit the shape {header.shape}")
    buffer = data if size >= _READ_ONLY_SIZE else bytearray(data)
    order: Any = "F" if header.fortran else "C"
    array: Any = np.ndarray(header.shape, header.dtype, buffer, header.start, order=order)
    if header.comment == _RECARRAY:
        return array.view(np.recarray)
    return array[()] if header.comment == _SCALAR else array


def _decode_stream(chunks: Iterator[bytes]) -> Iterator[Any]:
    buffer = bytearray()

    def fill(size: int) -> bool:
        while len(buffer) < size and (chunk := next(chunks, None)) is not None:
            buffer.extend(chunk)
        return len(buffer) >= size

    while fill(1):
        fill(12)
        fill(_header_span(buffer)[1])
        header = _read_header(buffer)
        fill(header.end)
        data = bytes(memoryview(buffer)[: header.end])
        del buffer[: header.end]
        yield _decode(data, header)


def _as_array(value: object, path: ValuePath) -> tuple[NDArray[Any], str]:
    """Return a plain array, and the comment that says what to make of it."""
    if type(value) is np.ndarray:
        return value, ""
    if type(value) is np.recarray and value.dtype.type is np.record:
        check_no_attributes(value, path, "Store it beside the array, in a model or a dict.")
        return np.asarray(value).view(np.dtype((np.void, value.dtype))), _RECARRAY
    if isinstance(value, np.generic):
        array = np.asarray(value)
        if np.dtype(array.dtype.str).type is type(value):
            if isinstance(value, str | bytes) and len(array.item()) != len(value):
                raise path.refusal("ends in NUL, which NumPy drops. Use str or bytes.")
            return array, _SCALAR
    if isinstance(value, np.ma.MaskedArray):
        advice = "NPY has no mask: store array.filled(fill_value), or its .data and .mask apart."
    else:
        advice = "NPY keeps plain arrays: np.asarray(array) gives the items, and nothing else."
    raise wrong_type(value, path, advice)


def _descr(dtype: np.dtype[Any], path: ValuePath) -> object:
    if dtype.hasobject:
        raise path.refusal(
            f"has the dtype {dtype}, whose items NPY could only pickle. Convert it with "
            ".astype() to numbers or fixed-width text, or store its .tolist() or a DataFrame."
        )
    try:
        if _is_plain(dtype):
            descr: Any = dtype.str
            if dtype.names:
                # The parser limits the depth of brackets, so try it as deep as in the header.
                [descr] = ast.literal_eval(repr([dtype_to_descr(dtype)]))
            if descr_to_dtype(descr) == dtype:
                return descr
    except (ValueError, TypeError, SyntaxError):
        pass
    raise path.refusal(
        f"has the dtype {dtype!s:.200}, which NPY would change: it has metadata, a custom "
        "type, or fields that overlap, are out of order or nest too deep. Use .astype()."
    )


def _is_plain(dtype: np.dtype[Any]) -> bool:
    return (
        not dtype.metadata
        and dtype.type is not np.record
        and (dtype.subdtype is None or _is_plain(dtype.base))
        and all(_is_plain(dtype[name]) for name in dtype.names or ())
    )


def _framed_header(text: str, path: ValuePath) -> bytes:
    """Frame the header as NumPy does, whose own writer for non-ASCII field names is private."""
    encoded = text.encode()
    if len(encoded) > _MAX_HEADER_SIZE - 64:
        raise path.refusal("has a dtype of over 1 MiB. Give it fewer fields.")
    version, width = (1, 2) if text.isascii() and len(encoded) < 65_000 else (3, 4)
    prefix = MAGIC_PREFIX + bytes([version, 0])
    encoded += b" " * (-(len(prefix) + width + len(encoded) + 1) % 64) + b"\n"
    return prefix + len(encoded).to_bytes(width, "little") + encoded


def _header_span(data: bytes | bytearray) -> tuple[int, int]:
    """Return where the header's text starts and ends, which the first 12 bytes tell."""
    if data[:6] != MAGIC_PREFIX or data[6:8] not in (b"\1\0", b"\2\0", b"\3\0"):
        raise ValueError("the signature is wrong")
    start = 10 if data[6] == 1 else 12
    size = int.from_bytes(data[8:start], "little")
    if size > _MAX_HEADER_SIZE:
        raise ValueError("the header is too long")
    return start, start + size


def _read_header(data: bytes | bytearray) -> _Header:
    first, start = _header_span(data)
    if start > len(data):
        raise ValueError("the header is cut short")
    text = data[first:start].decode("utf-8" if data[6] == 3 else "latin-1")
    fields = ast.literal_eval(text)
    dtype, shape = descr_to_dtype(fields["descr"]), tuple(map(int, fields["shape"]))
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded")
    end = start + math.prod(map(abs, shape)) * dtype.itemsize
    comment = text.rpartition("}")[2].rstrip()
    return _Header(dtype, shape, fields["fortran_order"], comment, start, end)
