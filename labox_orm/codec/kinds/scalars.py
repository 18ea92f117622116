"""Codecs for values that have no items."""

from __future__ import annotations

import ipaddress
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from math import isfinite
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import NoneType
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from pydantic import SecretBytes, SecretStr

from labox_orm.codec.base import (
    MARKER,
    PRIMITIVES,
    Codec,
    Reader,
    Writer,
    codec_for,
    marker_of,
    typed,
)
from labox_orm.codec.contents import MAX_EMBEDDED, add_ref
from labox_orm.codec.errors import CodecError, Mismatch
from labox_orm.codec.introspection import instance_dict
from labox_orm.codec.kinds.composites import is_numpy_number
from labox_orm.core import SerializationError
from labox_orm.serializers import from_iso8601, to_iso8601


def refuse_attributes(value: Any, names: Iterable[str]) -> None:
    """Refuse a value that has attributes for which its stored form has no room."""
    if name := min(names, default=None):
        raise CodecError(
            f"this attribute of a {type(value).__name__} would not be stored. Delete it, or keep "
            "it beside the value."
        ).at(name)


class InstanceCodec(Codec):
    """Any instance of a class, stored as it would be in an `Any` field."""

    def __init__(self, cls: type, forms: Iterable[type] = (dict,)) -> None:
        super().__init__(cls.__name__, forms)
        self.cls = cls

    def encode(self, value: Any, writer: Writer) -> Any:
        if not self.accepts(value):
            raise self.wrong_type(value)
        return codec_for(Any).encode(value, writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        if marker_of(data) is not None:
            return self.decode_marker(data, reader)
        if not self.accepts(value := codec_for(Any).decode(data, reader)):
            raise self.misfit(value)
        return value


class PrimitiveCodec(InstanceCodec):
    """A type that JSON has. An int counts as a float, a bool as an int, and so do NumPy's."""

    verbatim = True

    def __init__(self, cls: type, *also: type) -> None:
        self._classes = (cls, *also)
        super().__init__(cls, self._classes)
        self.passthrough = self.forms

    def accepts(self, value: Any) -> bool:
        if isinstance(value, self._classes):
            return True
        return is_numpy_number(value) and type(value.item()) in self.passthrough


class TextCodec(InstanceCodec):
    """A type that is stored as a string."""

    def __init__(
        self,
        cls: type,
        write: Callable[[Any], str] = str,
        read: Callable[[str], Any] | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(cls, [str])
        self.label = name or cls.__name__
        self._write = write
        self._read = read or cls

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) is not self.cls:
            return super().encode(value, writer)
        try:
            text = self._write(value)
        except (SerializationError, ValueError, OverflowError) as error:
            raise CodecError.of(error, "writing it as text") from None
        if self.cls.__dictoffset__:
            refuse_attributes(value, instance_dict(value).keys() - vars(self._read(text)).keys())
        return text

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) is not str:
            return self.decode_marker(data, reader)
        try:
            value = self._read(data)
        except (ValueError, ArithmeticError, LookupError, OSError):
            raise self.misfit(data) from None
        if type(value) is not self.cls:
            raise self.misfit(value)
        return value


class BytesCodec(InstanceCodec):
    """Bytes are always in a marker, so that their base64 is never taken for a str."""

    cls: type[bytes | bytearray]

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) is not self.cls:
            return super().encode(value, writer)
        if writer.alone or len(value) <= MAX_EMBEDDED:
            return typed(self.label, b64encode(value).decode())
        ref = add_ref({"value": bytes(value)}, "labox.bytes.value@v1", None, writer)
        return ref if self.cls is bytes else typed(self.label, ref)

    def decode(self, data: Any, reader: Reader) -> Any:
        if marker_of(data) != "typed" or data["type"] != self.label:
            return self.decode_marker(data, reader)
        if type(inner := data["value"]) is str:
            return self.cls(b64decode(inner, validate=True))
        return self.cls(SCALAR_CODECS[bytes].decode(inner, reader))


class SecretCodec(InstanceCodec):
    """One of Pydantic's secrets, which is stored as the value that it hides."""

    def __init__(self, cls: type, inner: Codec) -> None:
        super().__init__(cls, inner.forms)
        self._inner = inner

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) is not self.cls:
            return super().encode(value, writer)
        refuse_attributes(value, instance_dict(value).keys() - {"_secret_value"})
        return self._inner.encode(value.get_secret_value(), writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        if marker_of(data) == "any" and self.cls in SCALAR_CODECS:
            return self.decode_marker(data, reader)  # The field had something else than a secret.
        seen = len(reader.notices)
        try:
            return self.cls(self._inner.decode(data, reader))
        except Mismatch as mismatch:
            if mismatch.final:
                raise
            del reader.notices[seen:]
            return self.decode_marker(data, reader)


class EnumCodec(InstanceCodec):
    """A member by its value, or by its name where JSON has no form for the value.

    Under Pydantic's `use_enum_values`, a bare value stands for itself and members go by name.
    """

    cls: type[Enum]

    def __init__(self, cls: type[Enum], *, bare_values: bool) -> None:
        self._values = [member.value for member in cls.__members__.values()]
        super().__init__(cls, (type(it) if _is_strict_json(it) else dict for it in self._values))
        self._bare_values = self.verbatim = bare_values

    def accepts(self, value: Any) -> bool:
        return type(value) is self.cls or (
            self._bare_values and type(value) in map(type, self._values)
        )

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) is not self.cls:
            if not self._bare_values and _is_strict_json(value) and value in self._values:
                # A dataclass within a model gets bare values from that model's `use_enum_values`.
                return {MARKER: "any", "value": value}
            return super().encode(value, writer)
        if not self._bare_values and _is_strict_json(value._value_):
            return value._value_
        if self.cls.__members__.get(value.name) is not value:
            raise Mismatch(f"this {self.label} has no name to be stored by. Use its value.")
        return {MARKER: "enum", "name": value.name}

    def decode(self, data: Any, reader: Reader) -> Any:
        try:
            if marker_of(data) == "enum":
                return self.cls[data["name"]]
            if type(data) in PRIMITIVES and not self._bare_values:
                return self.cls(data)
        except (KeyError, ValueError, TypeError):
            raise Mismatch(f"the stored value is not a member of {self.label}.") from None
        return super().decode(data, reader)


def _is_strict_json(value: object) -> bool:
    return isfinite(value) if type(value) is float else type(value) in PRIMITIVES


def _zone_key(zone: ZoneInfo) -> str:
    if zone.key is None:
        raise SerializationError("a ZoneInfo read from a file has no key. Make it from one.")
    return zone.key


def _fraction(text: str) -> Fraction:
    # `Fraction(text)` would accept an exponent, and a huge one in damaged data would hang it.
    return Fraction(*map(int, text.split("/", 1)))


_STR = PrimitiveCodec(str)
_BYTES = BytesCodec(bytes)
_ADDRESSES = [
    getattr(ipaddress, f"IPv{version}{kind}")
    for version in "46"
    for kind in ("Address", "Interface", "Network")
]

SCALAR_CODECS: dict[type, InstanceCodec] = {
    codec.cls: codec
    for codec in (
        _STR,
        PrimitiveCodec(int, bool),
        PrimitiveCodec(float, int, bool),
        PrimitiveCodec(bool),
        PrimitiveCodec(NoneType),
        _BYTES,
        BytesCodec(bytearray),
        *(TextCodec(cls, to_iso8601, from_iso8601) for cls in (datetime, date, time, timedelta)),
        *(TextCodec(cls) for cls in (Decimal, UUID, PurePosixPath, PureWindowsPath, *_ADDRESSES)),
        TextCodec(type(Path()), name="Path"),
        TextCodec(complex, repr),
        TextCodec(Fraction, read=_fraction),
        TextCodec(ZoneInfo, _zone_key),
        SecretCodec(SecretStr, _STR),
        SecretCodec(SecretBytes, _BYTES),
    )
}


SCALARS_BY_LABEL = {codec.label: codec for codec in SCALAR_CODECS.values()}
