"""Keeping a relationship out of a mapper's listings, while it can still be found by its name.

Admin sites, schema generators and factories take every relationship that a mapper lists for a field
of the entity. SQLAlchemy has no unlisted properties, so such a mapper is given another class.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

from sqlalchemy.orm import Mapper, MapperProperty
from sqlalchemy.util import HasMemoized, ReadOnlyProperties

_UNLISTED = "labox_orm.unlisted"


def unlist(prop: MapperProperty[Any]) -> None:
    prop.info[_UNLISTED] = True
    prop.parent._expire_memoizations()


def hide_unlisted(mapper: Mapper[Any]) -> None:
    """Do so for the bases too, as a polymorphic query on one lists its subclasses' properties."""
    for one in mapper.iterate_to_root():
        if not isinstance(one, _Hiding):
            one.__class__ = _hiding(type(one))  # type: ignore[arg-type]
            one._reset_memoizations()


@cache
def _hiding(cls: type) -> Any:
    return _Hiding if cls is Mapper else type(cls.__name__, (_Hiding, cls), {})


class _Listing(ReadOnlyProperties[Any]):
    __slots__ = ("_all",)
    _all: ReadOnlyProperties[Any]

    def __init__(self, mapper: _Hiding, everything: ReadOnlyProperties[Any]) -> None:
        unlisted = {prop.key for prop in mapper._unlisted()}
        super().__init__({key: it for key, it in everything.items() if key not in unlisted})
        object.__setattr__(self, "_all", everything)

    def __getattr__(self, key: str) -> Any:
        return getattr(object.__getattribute__(self, "_all"), key)

    def __getitem__(self, key: str) -> Any:
        return self._all[key]

    def __contains__(self, key: str) -> bool:
        return key in self._all

    def get(self, key: str, default: Any = None) -> Any:
        return self._all.get(key, default)


def _listing(name: str) -> Any:
    def listing(mapper: _Hiding) -> _Listing:
        return _Listing(mapper, getattr(Mapper, name).fget(mapper))

    listing.__name__ = name
    return HasMemoized.memoized_attribute(listing)


class _Hiding(Mapper[Any]):
    attrs = _listing("attrs")
    relationships = _listing("relationships")
    all_orm_descriptors = _listing("all_orm_descriptors")

    @property
    def iterate_properties(self) -> Iterator[MapperProperty[Any]]:
        return (prop for prop in self._props.values() if _UNLISTED not in prop.info)

    def _unlisted(self) -> list[MapperProperty[Any]]:
        return [prop for prop in self._props.values() if _UNLISTED in prop.info]

    def _iterate_polymorphic_properties(self, mappers: Any = None) -> Iterator[Any]:
        """Give a query all properties, or it could not load the unlisted ones eagerly."""
        yield from super()._iterate_polymorphic_properties(mappers)  # type: ignore[no-untyped-call]
        related = [self, *(self._with_polymorphic_mappers if mappers is None else mappers)]
        yield from {
            it: None for one in related if isinstance(one, _Hiding) for it in one._unlisted()
        }
