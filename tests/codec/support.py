from collections import defaultdict, deque
from dataclasses import fields, is_dataclass
from datetime import datetime, time
from functools import cache
from types import FunctionType
from uuid import UUID

import numpy as np
from pydantic import BaseModel, Secret, SecretBytes, SecretStr
from sqlalchemy import StaticPool, create_engine
from sqlalchemy.orm import Session

from labox_orm import Registry, load, save
from labox_orm.builtin import MemoryStorage
from labox_orm.core import defined_classes
from labox_orm.db.tables import metadata
from labox_orm.store.columns import ValueType, repack

MAIN = MemoryStorage()
VAULT = MemoryStorage(name="tests.vault@v1")
REGISTRY = Registry(storages=[MAIN, VAULT], default_storage=MAIN)


@cache
def engine():
    made = create_engine(
        "sqlite://", poolclass=StaticPool, connect_args={"check_same_thread": False}
    )
    metadata.create_all(made)
    return made


def put(value, cls=None, registry=REGISTRY):
    with Session(engine(), info={"labox": registry}) as session, session.begin():
        return save(session, value, cls=cls).id


def get(manifest_id, cls=None, registry=REGISTRY):
    with Session(engine(), info={"labox": registry}) as session:
        return load(session, manifest_id, cls=cls)


def again(value, cls=None, registry=REGISTRY):
    """Save a value, and load it through a new session."""
    return get(put(value, cls, registry), cls or type(value), registry)


def unpack(obj, registry=REGISTRY):
    return obj.storable_config().unpacker.unpack_object(obj, registry)


def body(obj):
    return unpack(obj)["body"]["value"]


def assert_survives(value, cls=None):
    assert exactly(again(value, cls)) == exactly(value)


def exactly(value):
    """Describe a value by its types and all its state, which `==` partly ignores."""
    if isinstance(value, BaseModel):
        state = [vars(value), value.model_fields_set, value.model_extra, value.__pydantic_private__]
    elif is_dataclass(value):
        state = {it.name: getattr(value, it.name, "absent") for it in fields(value)}
    elif isinstance(value, Secret | SecretStr | SecretBytes):
        state = value.get_secret_value()
    elif isinstance(value, dict):
        factory = value.default_factory if isinstance(value, defaultdict) else None
        return type(value), factory, [(exactly(key), exactly(item)) for key, item in value.items()]
    elif isinstance(value, set | frozenset):
        return type(value), sorted(map(exactly, value), key=repr)
    elif isinstance(value, list | tuple | deque):
        return type(value), getattr(value, "maxlen", None), list(map(exactly, value))
    elif isinstance(value, np.ndarray):
        return type(value), value.dtype, value.shape, value.tobytes()
    elif isinstance(value, datetime | time):
        zone = getattr(value.tzinfo, "key", None)
        return type(value), value.isoformat(), value.fold, zone
    else:
        return type(value), repr(value)
    return type(value), exactly(state)


def forget(class_id):
    """Stand for a new process, in which the old class is no more."""
    defined_classes.pop(UUID(f"{class_id:0<32}"), None)


def reread(value, old, new, upgrade=None):
    """Return what a column of one type makes of a value from another, and what it drops."""
    class_id, unpacker, contents = ValueType(old).unpack(value, REGISTRY)
    new = new() if isinstance(new, FunctionType) else new
    cls = REGISTRY.get_storable(class_id) if class_id else new
    return repack(ValueType(new, upgrade=upgrade), cls, unpacker, contents, REGISTRY)
