"""The codec of `Any`, where each value must say what it is: by its type, class id or name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from enum import Enum
from typing import Any
from uuid import UUID

from pydantic import BaseModel
from pydantic_core import MISSING

from labox_orm.codec.base import (
    ALL_FORMS,
    MARKER,
    PRIMITIVES,
    Codec,
    Reader,
    Writer,
    codec_for,
    marker_of,
    typed,
)
from labox_orm.codec.body import generic_origin, is_inlined, repack_with_notices
from labox_orm.codec.contents import add_content, content_at, embed, find_serializer, read_content
from labox_orm.codec.errors import CodecError, Mismatch, Notice
from labox_orm.codec.introspection import instance_dict
from labox_orm.codec.kinds.composites import COMPOSITES, composite_name
from labox_orm.codec.kinds.containers import MAPPINGS, SEQUENCES, CollectionCodec, MappingCodec
from labox_orm.codec.kinds.scalars import (
    SCALAR_CODECS,
    SCALARS_BY_LABEL,
    BytesCodec,
    refuse_attributes,
)
from labox_orm.codec.kinds.unions import is_other_class, lost_member
from labox_orm.codec.names import can_be_named, find_class, name_of, scalar_base
from labox_orm.codec.type_hints import declares_fields
from labox_orm.core import LaboxError, NotRegisteredError, SerializationError, Storable, type_name


class AnyCodec(Codec):
    """It also reads the markers that the other codecs have no reading of their own for."""

    passthrough = PRIMITIVES
    verbatim = True

    def __init__(self) -> None:
        super().__init__("Any", ALL_FORMS)
        self._items = CollectionCodec(Iterable, self)
        entries = MappingCodec(Mapping, self, self)
        self._containers: dict[type, Codec] = {
            **dict.fromkeys(SEQUENCES.values(), self._items),
            **dict.fromkeys(MAPPINGS.values(), entries),
        }

    def accepts(self, value: Any) -> bool:
        return True

    def accepts_all(self, values: Iterable[Any]) -> bool:
        return True

    def item_codec(self, value: Any, key: Any) -> Codec | None:
        return self if type(value) in self._containers else None

    def encode(self, value: Any, writer: Writer) -> Any:
        cls = type(value)
        if cls in PRIMITIVES:
            return value
        if container := self._containers.get(cls):
            return container.encode(value, writer)
        if scalar := SCALAR_CODECS.get(cls):
            data = scalar.encode(value, writer)
            return data if isinstance(scalar, BytesCodec) else typed(scalar.label, data)
        if isinstance(value, Storable):
            return encode_storable(value, writer)
        # Only frames and figures have a use for arrays of objects.
        if name := composite_name(value, object_arrays=writer.alone):
            if value is not MISSING:
                refuse_attributes(value, instance_dict(value))
            try:
                arguments = COMPOSITES[name].take(value)
            except SerializationError as error:
                raise CodecError.of(error) from None
            return typed(name, self._items.encode(arguments, writer))
        if serializer := find_serializer(cls, writer):
            return embed(value, serializer, writer)
        if writer.lenient and can_be_named(cls):
            return encode_named(value, writer, guarded=True)
        simpler = "its .value or .name" if isinstance(value, Enum) else "a str, a number or a dict"
        # A frame's cell has no annotation, and is out of the reach of the user's serializers.
        ways = "Store" if writer.alone else "Declare its type, give it a serializer, or store"
        raise Mismatch(
            f"no annotation names the class {type_name(cls)} here, so it would not load as itself. "
            f"{ways} {simpler} instead."
        )

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) in PRIMITIVES:
            return data
        if marker_of(data) in (None, "pairs"):
            if (container := self._containers.get(type(data))) is None:
                raise self.misfit(data)
            return container.decode(data, reader)
        return self.decode_as(self, data, reader)

    def decode_as(self, codec: Codec, data: dict[str, Any], reader: Reader) -> Any:
        """Read a marker on behalf of `codec`, and check that the value is of its type."""
        match marker_of(data):
            case "ref" | "content" | "storable" | "instance" if id(data) in reader.traces:
                # An upgrade has had this object, and may have edited it.
                trace = reader.traces[id(data)]
                value = trace.value
                reader.notices += trace.notices
            case "versioned" if isinstance(codec, AnyCodec | MappingCodec):
                reader.notices.append(Notice().at("class_version"))
                return codec.decode(data["value"], reader)
            case "any":
                return self.decode(data["value"], reader)
            case "ref" | "content":
                value, encoded = read_content(data, reader)
                if encoded:
                    return codec.decode(value, reader)
            case "member":
                name = data["type"].partition("[")[0]
                if name in SCALARS_BY_LABEL:
                    value = SCALARS_BY_LABEL[name].decode(data["value"], reader)
                elif codec is self and name in SEQUENCES and type(data["value"]) is list:
                    value = self.decode(typed(name, data["value"]), reader)
                elif is_other_class(data["type"], codec.label):
                    raise lost_member(data["type"], codec)
                else:
                    # Under another name it is the same class only if it has the same fields.
                    exact = reader.exact or codec.label != data["type"]
                    return codec.decode(data["value"], replace(reader, exact=exact))
            case "typed":
                value = self._decode_typed(data, reader)
            case "storable":
                value = _decode_storable(data, reader)
            case "instance":
                value = _decode_named(codec, data, reader)
            case kind:
                raise Mismatch(f"the stored {kind!r:.40} value does not fit {codec.label}.")
        if not codec.accepts(value):
            raise codec.misfit(value)
        return value

    def _decode_typed(self, data: dict[str, Any], reader: Reader) -> Any:
        name = data["type"]
        if scalar := SCALARS_BY_LABEL.get(name):
            return scalar.decode(data if isinstance(scalar, BytesCodec) else data["value"], reader)
        if cls := SEQUENCES.get(name) or MAPPINGS.get(name):
            return self._containers[cls].decode(data, reader)
        if composite := COMPOSITES.get(name):
            arguments = self._items.decode(data["value"], reader)
            try:
                return composite.make(*arguments)
            except Exception as error:
                raise CodecError.of(error, f"making the {name}") from error
        raise Mismatch(f"the stored type {name!r:.60} is unknown. Upgrade labox-orm.")


ANY = AnyCodec()


def encode_storable(value: Storable, writer: Writer) -> dict[str, Any]:
    """Return a marker with the class id, and either the value's data or its contents' names."""
    cls = type(value)
    config = cls.storable_config()
    if config.class_id is None or config.unpacker is None:
        raise Mismatch(
            f"{type_name(cls)} is not the declared type and has no "
            f"{'unpacker' if config.class_id else 'class id'}, so it would not load as itself. "
            "Give it one, or declare it."
        )
    data: dict[str, Any] = {MARKER: "storable", "class_id": config.class_id.hex}
    if is_inlined(cls):
        return data | {"value": codec_for(generic_origin(cls)).encode_own(value, writer)}
    names = {}
    try:
        contents: Any = config.unpacker.unpack_object(value, writer.registry)
        for name, content in contents.items():
            serializer, storage = content.get("serializer"), content.get("storage")
            names[name] = add_content(copy(content), serializer, storage, writer, f".{name}")
    except (CodecError, RecursionError):
        raise
    except Exception as error:
        raise CodecError.of(error, f"the unpacker {config.unpacker.name!r}") from error
    return data | {"unpacker": config.unpacker.name, "contents": names}


def encode_named(value: Any, writer: Writer, *, guarded: bool) -> dict[str, Any]:
    """Return a marker with the name of a class that the annotation does not name."""
    cls = generic_origin(type(value))
    if find_class(name := name_of(cls)) is not cls:
        raise Mismatch(
            f"more than one class has the name {name}, so this one would not load as itself. "
            "Define it once, at the top of a module, or declare it."
        )
    marker = {MARKER: "instance", "class": name}
    if base := scalar_base(cls):
        if object.__getstate__(value) is not None:
            raise Mismatch(
                f"the attributes of this {type_name(cls)} would be lost. Give it a serializer."
            )
        return marker | {"value": base.__getnewargs__(value)[0]}
    outer = writer.guarded
    writer.guarded = outer or guarded
    try:
        return marker | {"value": codec_for(cls).encode(value, writer)}
    finally:
        writer.guarded = outer


def _decode_named(codec: Codec, data: dict[str, Any], reader: Reader) -> Any:
    name = data["class"]
    if (cls := find_class(name)) is None:
        raise CodecError(
            f"it was saved as {name:.200}, which is not among the classes of this process, or is "
            "there twice. Import its module before loading. If the class has moved or has been "
            "renamed, keep the old name for it there.",
            NotRegisteredError,
        )
    declared = (generic_origin(it.cls or object) for it in codec.alternatives())
    if not (bases := [base for base in declared if issubclass(cls, base)]):
        mismatch = Mismatch(f"it was saved as {name:.200}, which {codec.label} does not include.")
        mismatch.final = mismatch.lost = True
        raise mismatch
    if base := scalar_base(cls):
        return base.__new__(cls, data["value"])
    if not (reader.guarded or any(it is not BaseModel and declares_fields(it) for it in bases)):
        reader = replace(reader, guarded=True)
    return codec_for(cls).decode(data["value"], reader)


def _decode_storable(data: dict[str, Any], reader: Reader) -> Any:
    try:
        cls = reader.registry.get_storable(UUID(data["class_id"]))
        if "value" in data:
            return codec_for(cls).decode(data["value"], reader)
        unpacker = cls.storable_config().unpacker
        if unpacker is None or unpacker.name != data["unpacker"]:
            unpacker = reader.registry.get_unpacker(data["unpacker"])
    except LaboxError as error:
        raise CodecError.of(error) from None
    contents = {name: content_at(ref, reader) for name, ref in data["contents"].items()}
    try:
        value, notices = repack_with_notices(unpacker, cls, contents, reader.registry)
    except Exception as error:
        raise CodecError.of(error, f"the unpacker {unpacker.name!r}") from error
    reader.notices += notices
    return value
