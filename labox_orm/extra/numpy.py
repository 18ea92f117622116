"""NumPy arrays and scalars, as .npy files."""

from __future__ import annotations

import ast
import math
from typing import Any

from labox_orm.builtin._serializers._refusals import decoding, wrong_type
from labox_orm.core._catalog import needs_extra
from labox_orm.core._component import Buffer
from labox_orm.core._errors import SerializationError
from labox_orm.core._serializer import Serializer

with needs_extra("numpy"):
    import numpy as np
    from numpy.lib.format import MAGIC_PREFIX, descr_to_dtype, dtype_to_descr
    from numpy.typing import NDArray

__all__ = ["NpySerializer"]

_READ_ONLY_SIZE = 1 << 20
_MAX_HEADER_SIZE = 1 << 20
# The header is a Python literal, so other readers skip a comment and see a 0-d array.
_SCALAR = " # scalar"


class NpySerializer(Serializer[Any]):
    """An array or a NumPy scalar of any dtype that holds no Python objects.

    An array of 1 MiB or more loads read-only, as a view of the stored bytes. To change one, assign
    an edited `.copy()`.
    """

    name = "labox.numpy.npy@v1"
    types = (np.ndarray, np.generic, np.str_, np.bytes_)
    content_type = "application/x-npy"

    def serialize(self, value: Any, /) -> list[Buffer]:
        array = _as_array(value)
        fortran = array.flags.f_contiguous and not array.flags.c_contiguous
        fields = {"descr": _descr(array.dtype), "fortran_order": fortran, "shape": array.shape}
        header = _header(repr(fields) + ("" if array is value else _SCALAR))
        if not array.nbytes:
            return [header]
        # As opaque items, since a dtype may have no buffer format, or gaps that a copy would skip.
        items = (array.T if fortran else array).view(f"V{array.itemsize}")
        return [header, np.ascontiguousarray(items).reshape(-1).view(np.uint8).data]

    def deserialize(self, data: bytes, /) -> Any:
        with decoding("NPY"):
            text, start = _read_header(data)
            fields = ast.literal_eval(text)
            dtype, shape = descr_to_dtype(fields["descr"]), tuple(map(int, fields["shape"]))
            if dtype.hasobject:
                raise ValueError("it holds pickled objects, which are never loaded")
            size = len(data) - start
            if size != math.prod(shape) * dtype.itemsize:
                raise ValueError(f"{size} bytes do not fit the shape {shape}")
            buffer = data if size >= _READ_ONLY_SIZE else bytearray(data)
            array = np.ndarray(
                shape, dtype, buffer, start, order="F" if fields["fortran_order"] else "C"
            )
            return array[()] if text.rstrip().endswith(_SCALAR) else array

    def is_immutable(self, value: Any, /) -> bool:
        if isinstance(value, np.generic):
            return not isinstance(value, np.void)  # a record's fields can be set
        while isinstance(value, np.ndarray) and not value.flags.writeable:
            value = value.base
        return type(value) is bytes


def _as_array(value: object) -> NDArray[Any]:
    if type(value) is np.ndarray:
        return value
    if isinstance(value, np.generic):
        array = np.asarray(value)
        if np.dtype(array.dtype.str).type is type(value):
            if isinstance(value, str | bytes) and len(array.item()) != len(value):
                raise SerializationError("value ends in NUL, which NumPy drops. Use str or bytes.")
            return array
    raise wrong_type(
        value, "value", "NPY keeps NumPy's scalars and plain arrays, which np.asarray() makes."
    )


def _descr(dtype: np.dtype[Any]) -> object:
    if dtype.hasobject:
        raise SerializationError(
            f"value has the dtype {dtype}, whose items NPY could only pickle. Convert it with "
            ".astype() to numbers or fixed-width text, or store its .tolist()."
        )
    try:
        if _is_plain(dtype):
            descr: Any = ast.literal_eval(repr(dtype_to_descr(dtype))) if dtype.names else dtype.str
            if descr_to_dtype(descr) == dtype:
                return descr
    except (ValueError, TypeError, SyntaxError):
        pass
    raise SerializationError(
        f"value has the dtype {dtype!s:.200}, which NPY would change: it has metadata, a custom "
        "type, or fields that overlap or are out of order. Convert it with .astype()."
    )


def _is_plain(dtype: np.dtype[Any]) -> bool:
    return (
        not dtype.metadata
        and dtype.type is not np.record
        and (dtype.subdtype is None or _is_plain(dtype.base))
        and all(_is_plain(dtype[name]) for name in dtype.names or ())
    )


def _header(text: str) -> bytes:
    """Frame the header as NumPy does, whose own writer for non-ASCII field names is private."""
    encoded = text.encode()
    if len(encoded) > _MAX_HEADER_SIZE - 64:
        raise SerializationError("value has a dtype of over 1 MiB. Give it fewer fields.")
    version, width = (1, 2) if text.isascii() and len(encoded) < 65_000 else (3, 4)
    prefix = MAGIC_PREFIX + bytes([version, 0])
    encoded += b" " * (-(len(prefix) + width + len(encoded) + 1) % 64) + b"\n"
    return prefix + len(encoded).to_bytes(width, "little") + encoded


def _read_header(data: bytes) -> tuple[str, int]:
    """Return the header's text and where the items start."""
    if data[:6] != MAGIC_PREFIX or data[6:8] not in (b"\1\0", b"\2\0", b"\3\0"):
        raise ValueError("the signature is wrong")
    start = 10 if data[6] == 1 else 12
    size = int.from_bytes(data[8:start], "little")
    if size > min(_MAX_HEADER_SIZE, len(data) - start):
        raise ValueError("the header is cut short or too long")
    return data[start : start + size].decode("utf-8" if data[6] == 3 else "latin-1"), start + size
