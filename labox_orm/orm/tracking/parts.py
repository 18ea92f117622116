"""Taking one object apart into its items, and making another like it.

A *reader*, chosen by class, returns an object's items: a list's members, a dict's keys and values,
or a model's `__dict__` and slots. An object that cannot change is a *constant*, and is no part. An
array gives an `ArrayImage` instead of items, and an object that cannot be taken apart an `Opaque`.
"""

from __future__ import annotations

import inspect
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import is_dataclass
from enum import Enum
from operator import attrgetter
from types import EllipsisType, FunctionType, MethodType, ModuleType, NoneType, NotImplementedType
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel

from labox_orm.codec import is_read_only
from labox_orm.core import Component, Storable, Stream, type_key

T = TypeVar("T")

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
    items = Opaque()
    items.frozen = frozen
    return items


class ArrayImage(NamedTuple):
    """The items of a small or read-only array. Unlike others, they are compared by value."""

    data: bytes | None
    """None if the array is read-only, so that only its `shape` and `dtype` can be set."""
    dtype: str
    shape: tuple[int, ...]
    order: str


Reader = Callable[[Any], Sequence[Any] | None]
"""Returns an object's items, or None if the object is a constant."""


class _ByClass(dict[type, T]):
    """Caches a function of a class, for look-ups that run no Python code."""

    def __init__(self, function: Callable[[type], T]) -> None:
        self._function = function

    def __missing__(self, cls: type) -> T:
        if len(self) > 4096:  # A program that makes classes as it runs must not leak them here.
            self.clear()
        found = self[cls] = self._function(cls)
        return found


def cached_by_class(function: Callable[[type], T]) -> Callable[[type], T]:
    return _ByClass(function).__getitem__


def items_of(obj: object) -> Sequence[Any] | None:
    reader = reader_of(type(obj))
    return reader and reader(obj)


@cached_by_class
def reader_of(cls: type) -> Reader | None:
    """Return the reader of a class, or None if all its instances are constants."""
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
        members, attributes = _entries if issubclass(cls, dict) else tuple, _attribute_reader(cls)
        return lambda obj: (*members(obj), *attributes(obj))
    if _is_python_class(cls) and (issubclass(cls, BaseModel) or is_dataclass(cls)):
        return _attribute_reader(cls)
    if _is_python_class(cls) and issubclass(cls, Storable):
        unpacker, attributes = cls.storable_config().unpacker, _attribute_reader(cls)
        return lambda obj: None if unpacker and unpacker.is_immutable(obj) else attributes(obj)
    if type_key(cls) == "numpy.ndarray":
        return _array_image
    # These may share memory with the program's NumPy array, and refilling that must not count as
    # an edit. An Arrow table is immutable. A Polars clone is free, and is refilled with its frame.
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
    # A tuple of tuples is often a literal, which the code that made it holds for ever.
    return None if all(type(it) in ATOMS or is_flat_tuple(it) for it in items) else (*items,)


def is_flat_tuple(obj: Any) -> bool:
    return type(obj) in (tuple, frozenset) and ATOMS.issuperset(map(type, obj))


def _array_image(array: Any) -> Sequence[Any]:
    is_fixed = is_read_only(array)
    is_plain = array.dtype.kind in "biufcmMSU" and not array.dtype.metadata
    if not is_plain or (array.nbytes > _SMALL_ARRAY and not is_fixed):
        return OPAQUE
    order = "F" if array.flags.fnc else "C"
    data = None if is_fixed else array.tobytes(order)
    return ArrayImage(data, array.dtype.str, array.shape, order)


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


@cached_by_class
def descriptors_of(cls: type) -> dict[str, Any]:
    """Return the descriptors of a class's `__dict__` and slots, which give its last items."""
    return {
        name: descriptor
        for base in reversed(cls.__mro__)
        for name, descriptor in vars(base).items()
        if inspect.ismemberdescriptor(descriptor) or name == "__dict__"
    }


def _attribute_reader(cls: type) -> Callable[[Any], Sequence[Any]]:
    descriptors = descriptors_of(cls)
    read_all = attrgetter(*descriptors) if len(descriptors) > 1 else None

    def read(obj: object) -> Sequence[Any]:
        try:
            if read_all is not None:
                return read_all(obj)
        except AttributeError:
            pass  # A slot is empty.
        return [_read_descriptor(descriptor, obj) for descriptor in descriptors.values()]

    return read


def _read_descriptor(descriptor: Any, obj: object) -> Any:
    try:
        return descriptor.__get__(obj)
    except AttributeError:
        return _UNSET


def remake(like: Any, items: Sequence[Any]) -> Any:
    """Return a new object of the class of `like` that has these items."""
    cls = type(like)
    if isinstance(items, ArrayImage):
        if items.data is None:
            view = like if like.dtype.str == items.dtype else like.view(items.dtype)
            return view.reshape(items.shape, order=items.order)
        return cls(items.shape, items.dtype, bytearray(items.data), order=items.order)
    if cls in (list, set, tuple, frozenset):
        return cls(items)
    descriptors = {} if cls is dict else descriptors_of(cls)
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
