"""Values that this release writes, for release 1 to read. Both can import this module."""

from typing import Any, Generic, TypeVar

from pydantic import BaseModel

from labox_orm import Registry
from labox_orm.builtin import MemoryStorage

T = TypeVar("T")
U = TypeVar("U")


class Cat(BaseModel):
    name: str


class Kitten(Cat): ...


class Box(BaseModel, Generic[T]):
    item: T


# The first member of each union could take the value, but only in a new form.
WITH_OLD_FORMS = [
    ([Kitten(name="a")], list[Cat] | list[Kitten]),
    ({"a": Cat(name="a")}, dict[str, Any] | dict[str, Cat]),
    (Box[U](item=1), Box),
    (Cat(name="a").model_copy(update={"age": 1}), Cat),
]
WITH_NEW_FORMS = [
    (Kitten(name="a"), Cat),
    ([Kitten(name="a")], list[Cat | Box]),
    ([Cat(name="a")], list[Any]),
    (Cat.model_construct(), Cat),
]


def loads_equal(cases, index, data):
    value, cls = globals()[cases][index]
    registry = Registry(storages=[MemoryStorage()])
    unpacker = registry.get_unpacker("labox.typed@v1")
    return repr(unpacker.repack_object(cls, {"body": {"value": data}}, registry)) == repr(value)
