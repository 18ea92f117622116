"""The attributes that a program adds to a file, a `StorableValue` or a `StorableStream`.

They go into one more content, in the form that an `Any` field has. An object without any has no
such content.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import MemberDescriptorType
from typing import Any

from labox_orm.codec import JSON, CodecError, Reader, Writer, codec_for, report_notices, too_deep
from labox_orm.core import Registry, StorageSpec, type_name

_CONTENT = "labox.attributes"
_LOADED = "__labox_loaded__"
_ADVICE = " If the attribute need not be saved, make it a functools.cached_property."


def attributes_of(obj: object) -> dict[str, Any]:
    """Return what is in an object's `__dict__` and slots, other than cached properties."""
    if not (hasattr(obj, "__dict__") or hasattr(obj, "__slots__")) or isinstance(obj, type):
        return {}
    state: Any = object.__getstate__(obj) or {}
    if isinstance(state, tuple):
        state = {**(state[0] or {}), **state[1]}
    return {
        name: value
        for name, value in state.items()
        if not name.startswith("__")
        # Compare the name, since Django and Werkzeug have such a class of their own.
        and type(getattr(type(obj), name, None)).__name__ != "cached_property"
    }


def unpack_attributes(
    obj: object, attributes: Mapping[str, Any], registry: Registry, storage: StorageSpec | None
) -> dict[str, Any]:
    """Return the contents that store these attributes of an object."""
    writer, data = Writer(registry), {}
    for name, value in attributes.items():
        mark = writer.mark()
        try:
            data[name] = codec_for(Any).encode(value, writer)
        except RecursionError:
            raise too_deep().at(name).as_error(type_name(type(obj))) from None
        except CodecError as fault:
            if not _is_cache(obj, name):
                error = fault.at(name).as_error(type_name(type(obj)), _ADVICE)
                raise error from fault.__cause__
            writer.rewind(mark)
    content = {"value": data, "serializer": JSON, "storage": storage}
    return {_CONTENT: content, **writer.contents} if data else {}


def restore_attributes(obj: object, contents: Mapping[str, Any], registry: Registry) -> None:
    """Give an object that has just been loaded the attributes that were saved with it."""
    vars(obj)[_LOADED] = True
    stored = contents[_CONTENT]["value"] if _CONTENT in contents else {}
    for name, data in stored.items():
        reader = Reader(registry, contents)
        try:
            set_attribute(obj, name, codec_for(Any).decode(data, reader))
        except CodecError as fault:
            raise fault.at(name).as_error(type_name(type(obj))) from fault.__cause__
        report_notices([notice.at(name) for notice in reader.notices], type(obj))


def set_attribute(obj: object, name: str, value: object) -> None:
    """Put back what `attributes_of` found, without running a setter on it a second time."""
    if isinstance(getattr(type(obj), name, None), MemberDescriptorType):
        object.__setattr__(obj, name, value)
    else:
        vars(obj)[name] = value


def _is_cache(obj: object, name: str) -> bool:
    """Return whether an attribute is private, and a loaded object is known to do without it."""
    default = getattr(type(obj), name, ...)
    return name.startswith("_") and (default is None or _LOADED in vars(obj))
