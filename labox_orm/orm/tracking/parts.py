"""Taking an object apart into the items that it holds, and making another like it."""

from __future__ import annotations

import inspect
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import is_dataclass
from enum import Enum
from functools import lru_cache
from operator import attrgetter
from types import EllipsisType, FunctionType, MethodType, ModuleType, NoneType, NotImplementedType
from typing import Any, NamedTuple

from pydantic import BaseModel

from labox_orm.core import Component, Storable, Stream, type_key

ATOMS = frozenset({str, int, float, bool, bytes, NoneType})

# A larger array is opaque, so that a snapshot does not double its memory.
_SMALL_ARRAY = 64 * 1024
_MARKERS = (EllipsisType, NotImplementedType, FunctionType, MethodType)
_NO_HASH: tuple[object, ...] = (None, object.__hash__)
_COLLECTIONS = (OrderedDict, defaultdict, Counter, deque)
# In these libraries, only what cannot change defines a hash of its own.
_TRUSTED = sys.stdlib_module_names | {"dateutil", "numpy", "pandas", "pydantic", "pytz"}
_UNSET = NotImplemented  # It stands for an empty slot, and is a constant.


class Opaque(tuple[()]):
    """The items of an object that cannot be taken apart."""

    frozen: Any = None
    """A copy of the object, if one was made."""


OPAQUE = Opaque()


def with_copy(frozen: object) -> Opaque:
    record = Opaque()
    record.frozen = frozen
    return record


class ArrayImage(NamedTuple):
    """The items of a small or read-only array. Unlike others, they are compared by value."""

    data: bytes | None
    """None if the array is read-only, so that only its `shape` and `dtype` can be set."""
    dtype: str
    shape: tuple[int, ...]
    order: str


Reader = Callable[[Any], Sequence[Any] | None]
"""Returns an object's items, or None if the object is a constant."""


class _Readers(dict[type, Reader | None]):
    def __missing__(self, cls: type) -> Reader | None:
        if len(self) > 4096:
            self.clear()
        reader = self[cls] = _reader_for(cls)
        return reader


readers = _Readers()
"""By class. It gives None if all the instances are constants."""


def items_of(obj: object) -> Sequence[Any] | None:
    reader = readers[type(obj)]
    return reader and reader(obj)


def _reader_for(cls: type) -> Reader | None:
    if cls in ATOMS or cls in _MARKERS:
        return None
    if issubclass(cls, type | Enum | ModuleType | Component | Stream | Iterator):
        return None
    if cls is dict:
        return _entries
    if cls is list or cls is set:
        return tuple
    if cls is tuple or cls is frozenset:
        return _fixed_items
    if cls in _COLLECTIONS or _is_named_tuple(cls):
        contents, state = _entries if issubclass(cls, dict) else tuple, _state_reader(cls)
        return lambda obj: (*contents(obj), *state(obj))
    if _is_python_class(cls) and (issubclass(cls, BaseModel) or is_dataclass(cls)):
        return _state_reader(cls)
    if _is_python_class(cls) and issubclass(cls, Storable):
        unpacker, state = cls.storable_config().unpacker, _state_reader(cls)
        return lambda obj: None if unpacker and unpacker.is_immutable(obj) else state(obj)
    if type_key(cls) == "numpy.ndarray":
        return _array_image
    # These may lie over the program's NumPy buffer, unseen. Refilling that is no edit of theirs: a
    # table cannot be edited, and a clone, which costs nothing, is refilled along with its frame.
    if type_key(cls) in ("pyarrow.Table", "pyarrow.RecordBatch"):
        return None
    if type_key(cls) in ("polars.DataFrame", "polars.Series"):
        return lambda obj: with_copy(obj.clone()) if len(vars(obj)) == 1 else OPAQUE
    is_trusted = cls.__module__.partition(".")[0] in _TRUSTED
    if is_trusted and has_own_hash(cls) and type_key(cls) not in ("numpy.void", "pydantic.Secret"):
        return None
    return lambda obj: OPAQUE


def has_own_hash(cls: type) -> bool:
    return cls.__hash__ not in _NO_HASH


def _entries(mapping: Any) -> Sequence[Any]:
    return (*mapping, *mapping.values())


def _fixed_items(items: Any) -> Sequence[Any] | None:
    if ATOMS.issuperset(map(type, items)):
        return None
    # Nested ones are often literals, which the code that made them holds forever.
    flat = (type(item) in ATOMS or _is_flat_tuple(item) for item in items)
    return None if all(flat) else (*items,)


def _is_flat_tuple(item: Any) -> bool:
    return type(item) is tuple and ATOMS.issuperset(map(type, item))


def _array_image(array: Any) -> Sequence[Any]:
    is_fixed = is_read_only(array)
    is_plain = array.dtype.kind in "biufcmMSU" and not array.dtype.metadata
    if not is_plain or (array.nbytes > _SMALL_ARRAY and not is_fixed):
        return OPAQUE
    order = "F" if array.flags.fnc else "C"
    data = None if is_fixed else array.tobytes(order)
    return ArrayImage(data, array.dtype.str, array.shape, order)


def is_read_only(array: Any) -> bool:
    """Say whether nothing can write to an array's memory. Pickle makes writable ones over bytes."""
    while hasattr(array, "flags") and not array.flags.writeable:
        array = array.base
    return type(array) is bytes


def buffer_of(array: Any) -> object:
    """Return the object that owns an array's memory."""
    while (base := getattr(array, "base", None)) is not None:
        array = base
    return array.obj if isinstance(array, memoryview) else array


def _is_named_tuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def _is_python_class(cls: type) -> bool:
    """Say whether an instance is no more than its attributes."""
    return not any(inspect.isbuiltin(vars(base).get("__new__")) for base in cls.__mro__[:-1])


def _find_state(cls: type) -> dict[str, Any]:
    return {
        name: descriptor
        for base in reversed(cls.__mro__)
        for name, descriptor in vars(base).items()
        if inspect.ismemberdescriptor(descriptor) or name == "__dict__"
    }


state_of: Callable[[type], dict[str, Any]] = lru_cache(maxsize=4096)(_find_state)
"""Returns the descriptors of a class's `__dict__` and slots. They give an object's last items."""


def _state_reader(cls: type) -> Callable[[Any], Sequence[Any]]:
    descriptors = state_of(cls)
    read_all = attrgetter(*descriptors) if len(descriptors) > 1 else None

    def read(obj: object) -> Sequence[Any]:
        try:
            if read_all is not None:
                return read_all(obj)
        except AttributeError:
            pass
        return [_slot(descriptor, obj) for descriptor in descriptors.values()]

    return read


def _slot(descriptor: Any, obj: object) -> Any:
    try:
        return descriptor.__get__(obj)
    except AttributeError:
        return _UNSET


def remake(like: Any, items: Sequence[Any]) -> Any:
    """Return a new object of the class of `like` that holds these items."""
    cls = type(like)
    if isinstance(items, ArrayImage):
        if items.data is None:
            view = like if like.dtype.str == items.dtype else like.view(items.dtype)
            return view.reshape(items.shape, order=items.order)
        return cls(items.shape, items.dtype, bytearray(items.data), order=items.order)
    if cls in (list, set, tuple, frozenset):
        return cls(items)
    descriptors = {} if cls is dict else state_of(cls)
    count = len(items) - len(descriptors)
    if issubclass(cls, tuple):
        obj: Any = tuple.__new__(cls, items[:count])
    elif cls is deque:
        obj = deque(items, like.maxlen)
    elif issubclass(cls, dict):
        obj = {} if cls is dict else copy(like)
        obj.clear()
        for key, item in zip(items[: count // 2], items[count // 2 : count], strict=True):
            obj[key] = item
    else:
        obj = object.__new__(cls)
    for descriptor, item in zip(descriptors.values(), items[count:], strict=True):
        if item is not _UNSET:
            descriptor.__set__(obj, item)
    return obj
