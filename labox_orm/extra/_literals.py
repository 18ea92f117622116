"""The loose values inside frames and figures: labels, `attrs` and cells of dtype object.

They take the form that an `Any` field has in a body, with nothing stored beside it.
"""

from __future__ import annotations

from typing import Any

from labox_orm.builtin._serializers import _json
from labox_orm.core._registry import Registry
from labox_orm.extra.pydantic._codec import Problem, Reader, Writer, codec_for, too_deep

# A serializer is given no registry, so these values can use only what ships with the library.
_REGISTRY = Registry()
_READER = Reader(_REGISTRY, {})


def encode(value: Any, path: str) -> Any:
    return _json.decode(dumps(value, path))


def dumps(value: Any, path: str) -> str:
    try:
        data = codec_for(Any).encode(value, Writer(_REGISTRY, alone=True))
    except Problem as problem:
        raise problem.as_error(path) from problem.__cause__
    except RecursionError:
        raise too_deep().as_error(path) from None
    return _json.encode(data, path).decode()


def decode(data: Any) -> Any:
    return codec_for(Any).decode(data, _READER)


def loads(text: str) -> Any:
    return decode(_json.decode(text))
