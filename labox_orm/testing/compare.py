"""Equality as the library promises it: in value and in type, at every depth."""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, time
from decimal import Decimal
from enum import Enum
from importlib import import_module
from typing import Any, TypeAlias
from uuid import UUID

from pydantic import BaseModel

from labox_orm.core import Stream, type_key, type_name
from labox_orm.storables import StorableValue, attributes_of

Equal: TypeAlias = Callable[[Any, Any], bool]


@contextmanager
def failing_as(what: str) -> Iterator[None]:
    """Report any error as a failed check."""
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, AssertionError) else f"it raised {error!r:.300}"
        raise AssertionError(f"{what}: {cause}") from error


def require(condition: object, message: str) -> None:
    if not condition:  # `python -O` would remove an `assert`.
        raise AssertionError(message)


def require_equal(saved: Any, loaded: Any, path: str, equal: Equal | None = None) -> None:
    cls = type(saved)
    require(
        type(loaded) is cls or (isinstance(saved, Stream) and isinstance(loaded, Stream)),
        f"{path} was of type {type_name(cls)} and loaded as {type_name(type(loaded))}",
    )
    children = None if equal else _children(saved)
    if children is not None:
        others = _children(loaded) or {}
        require(
            children.keys() == others.keys(),
            f"{path} had {list(children)!s:.200} and loaded with {list(others)!s:.200}",
        )
        for step, child in children.items():
            require_equal(child, others[step], path + step)
    elif not (equal or _leaves_equal)(saved, loaded):
        raise AssertionError(f"{path} was {saved!r:.200} and loaded as {loaded!r:.200}")
    if equal is None and saved is not loaded:
        _require_attributes(saved, loaded, path, children or {})


def _require_attributes(saved: Any, loaded: Any, path: str, compared: Container[str]) -> None:
    """Compare the public attributes that `==` and the fields leave out."""
    for name, item in _state(saved).items():
        # A private attribute may be a cache.
        if name.startswith("_") or f".{name}" in compared or _is_ignored(saved, name):
            continue
        require(hasattr(loaded, name), f"{path} loaded without its attribute {name!r}")
        if _has_equality(item) and item is not saved:
            require_equal(item, getattr(loaded, name), f"{path}.{name}")


def _is_ignored(value: object, name: str) -> bool:
    if isinstance(value, StorableValue):
        return name in ("serializer", "storage")  # Loading fills these in.
    if type(value).__module__.startswith(("pandas", "polars")):
        return hasattr(type(value), name)  # It is a cached accessor, such as `.str`.
    return isinstance(value, UUID) and name == "is_safe"


def _has_equality(value: object) -> bool:
    cls: Any = type(value)
    return isinstance(value, Enum | None) or cls.__eq__ is not object.__eq__


def _children(value: Any) -> dict[str, Any] | None:
    """Return what a value consists of, by the steps that lead there, or None for a leaf."""
    if isinstance(value, Mapping):
        return {f"[{key!r}]": item for key, item in value.items()}
    if isinstance(value, list | tuple | deque | Stream):
        return _numbered(value)
    if isinstance(value, set | frozenset):
        return _numbered(sorted(value, key=repr))
    if isinstance(value, BaseModel):
        return {f".{name}": item for name, item in value}
    if dataclasses.is_dataclass(value):
        return {f".{field.name}": getattr(value, field.name) for field in dataclasses.fields(value)}
    if type_key(type(value)) == "numpy.ndarray" and value.dtype == object:
        return {".shape": value.shape} | _numbered(value.flat)
    if type_key(type(value)) == "plotly.Figure":
        children = (value.layout, *value.data, *value.frames)
        return _numbered(child.to_plotly_json() for child in children)
    cls: Any = type(value)
    if cls.__eq__ is object.__eq__ and not callable(value) and _state(value):
        return {f".{name}": item for name, item in _state(value).items()}
    return None


def _numbered(items: Iterable[Any]) -> dict[str, Any]:
    return {f"[{index}]": item for index, item in enumerate(items)}


def _state(value: object) -> dict[str, Any]:
    """Return the attributes of an object. Those of an enum's member do not count."""
    return {} if isinstance(value, Enum) else attributes_of(value)


def _leaves_equal(saved: Any, loaded: Any) -> bool:
    library, name = type_key(type(saved)).split(".")
    if saved is loaded:
        return True
    if library == "numpy" and hasattr(saved, "dtype"):
        same_form = saved.dtype == loaded.dtype and saved.shape == loaded.shape
        return bool(same_form and _same_items(saved, loaded))
    if library in ("pandas", "polars") and name in ("DataFrame", "Series"):
        return _same_frames(saved, loaded, library, name)
    if library == "pyarrow" and name in ("Table", "RecordBatch"):
        # To `equals`, NaN differs from itself.
        return bool(
            saved.schema.equals(loaded.schema, check_metadata=True)
            and saved.num_rows == loaded.num_rows
            and all(
                one.equals(other) or repr(one.to_pylist()) == repr(other.to_pylist())
                for one, other in zip(saved.columns, loaded.columns, strict=True)
            )
        )
    if isinstance(saved, float | complex | Decimal):
        return repr(saved) == repr(loaded)  # `==` is wrong for NaN, -0.0 and trailing zeros.
    if isinstance(saved, datetime | time):
        # `==` lets the zone change, and fails for a time that the clocks pass twice.
        return _clock(saved) == _clock(loaded)
    return bool(saved == loaded)


def _clock(value: datetime | time) -> tuple[object, ...]:
    return value.isoformat(), value.fold, getattr(value.tzinfo, "key", None)


def _same_items(saved: Any, loaded: Any) -> bool:
    if saved.dtype.names:
        return all(_same_items(saved[name], loaded[name]) for name in saved.dtype.names)
    same = (saved == loaded) | ((saved != saved) & (loaded != loaded))
    return bool(import_module("numpy").all(same))


def _same_frames(saved: Any, loaded: Any, library: str, name: str) -> bool:
    testing = import_module(f"{library}.testing")
    check = testing.assert_frame_equal if name == "DataFrame" else testing.assert_series_equal
    if library == "polars":
        check(saved, loaded, check_exact=True)
        return True
    pair: tuple[Any, ...] = saved, loaded
    if name == "DataFrame":
        # Compare the labels apart, as pandas 2.2 finds one that contains NaN unequal to itself.
        labels = (import_module("pandas").Series(0, of.columns) for of in pair)
        testing.assert_series_equal(*labels, obj="DataFrame.columns")
        pair = tuple(of.set_axis(range(of.shape[1]), axis=1) for of in pair)
    check(*pair, check_exact=True, check_index_type=True)
    require_equal(saved.attrs, loaded.attrs, "attrs")
    # In a column of dtype object, pandas finds None equal to NaN, and 1 to True.
    frames = [of if name == "DataFrame" else of.to_frame() for of in (saved, loaded)]
    for position, (label, dtype) in enumerate(frames[0].dtypes.items()):
        if dtype.name == "object":
            one, other = (list(frame.iloc[:, position]) for frame in frames)
            require_equal(one, other, f"value[{label!r}].values")
    return True
