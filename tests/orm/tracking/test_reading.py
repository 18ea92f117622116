"""A session that only reads writes nothing."""

import gzip
import json
import os
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from uuid import UUID, uuid4

import numpy as np
import pandas as pd
import pytest
from pydantic import Field, PrivateAttr, create_model
from sqlalchemy.orm import Mapped, Session, mapped_column

from labox_orm import (
    ConfigurationError,
    LaboxWarning,
    SerializationError,
    Serializer,
    StorableMixin,
    StorableModel,
    StorableType,
    StorableValue,
    rewrite,
)
from labox_orm.extra.pandas import ParquetDataFrameSerializer
from tests.fixtures.app import add, count, in_both_modes, stored
from tests.orm.tracking.support import LARGE, Base, Doc, on_sqlite


class Stamped(Serializer):
    """Its bytes begin with the time, or with a nonce."""

    def __init__(self, name, stamp):
        super().__init__(name=name)
        self.stamp = stamp

    def serialize(self, value):
        data = value if isinstance(value, dict) else vars(value)
        return self.stamp() + gzip.compress(json.dumps(data).encode(), mtime=0)

    def deserialize(self, data):
        data = json.loads(gzip.decompress(data[8:]))
        return Thing(**data) if "size" in data else data


class Thing:
    def __init__(self, size):
        self.size = size


class Time:
    now = 0


NONCE = Stamped("tests.nonce@v1", lambda: os.urandom(8))
TIMED = Stamped("tests.timed@v1", lambda: Time.now.to_bytes(8))


@dataclass
class Cached:
    text: str
    _parser: Any = field(default=None, init=False, compare=False)

    def parser(self):
        self._parser = self._parser or Thing(len(self.text))
        return self._parser


@dataclass
class Log:
    lines: Iterable[int]


class Page(StorableModel, class_id="7e57a11000000102"):
    text: str
    _parser: Any = None
    _by_size: dict = PrivateAttr(default_factory=dict)

    def parser(self):
        self._parser = self._by_size[0] = Thing(len(self.text))
        return self._parser


class Odd(StorableMixin, Base):
    __tablename__ = "odd"
    id: Mapped[int] = mapped_column(primary_key=True)
    nonce_dict = mapped_column(StorableType(dict, serializer=NONCE))
    nonce_thing = mapped_column(StorableType(Thing, serializer=NONCE))
    timed_thing = mapped_column(StorableType(Thing, serializer=TIMED))
    log = mapped_column(StorableType(Log))
    page = mapped_column(StorableType(Page))
    cached = mapped_column(StorableType(Cached))


def define(base=StorableModel, **fields):
    return create_model(
        "Grown", __base__=base, __cls_kwargs__={"class_id": "7e57a11000000103"}, **fields
    )


def an_id():
    return UUID, Field(default_factory=uuid4)


@in_both_modes
@pytest.mark.parametrize("size", [2, LARGE, 10**6], ids=["small", "opaque", "read-only"])
def test_reader_of_a_grown_class_leaves_anothers_commit(app, size):
    add(app, Doc(id=1, any_model=define(pixels=np.ndarray)(pixels=np.zeros(size))))
    grown = define(pixels=np.ndarray, id=an_id())
    with Session(app) as reader:
        old = reader.get(Doc, 1).any_model
        with Session(app) as writer:
            writer.get(Doc, 1).any_model = grown(pixels=np.ones(1))
            writer.commit()
        reader.commit()
        reader.commit()
    assert (len(old.pixels), stored(app, Doc.any_model).pixels.tolist()) == (size, [1])


@on_sqlite
@pytest.mark.parametrize("route", ["cached_property", "same_value", "pickle", "merge"])
def test_other_ways_of_not_editing_a_grown_class(app, route):
    global Grown

    class Summing(StorableModel):
        @cached_property
        def total(self):
            return sum(self.items)

    add(app, Doc(id=1, any_model=define(items=list[int])(items=[1])))
    Grown = define(Summing, items=list[int], id=an_id(), __module__=__name__)
    with Session(app) as session:
        doc = session.get(Doc, 1)
        model = doc.any_model
        if route == "cached_property":
            assert model.total == 1
        elif route == "same_value":
            model.items = [1]
        else:
            session.expunge(doc)
            session.merge(pickle.loads(pickle.dumps(doc)) if route == "pickle" else doc)
        session.commit()
    assert count(app) == 2


@on_sqlite
def test_frame_that_another_version_wrote_is_no_edit(app, monkeypatch):
    with monkeypatch.context() as patch:
        serialize = ParquetDataFrameSerializer.serialize

        def as_other_version(self, frame):
            data = b"".join(serialize(self, frame))
            assert b" version " in data
            return data.replace(b" version ", b" VERSION ")

        patch.setattr(ParquetDataFrameSerializer, "serialize", as_other_version)
        add(app, Doc(id=1, frame=pd.DataFrame({"a": [1]})))
    with Session(app) as session:
        frame = session.get(Doc, 1).frame
        session.commit()
        assert count(app) == 2
        frame.loc[0, "a"] = 2
        session.commit()
    assert stored(app, Doc.frame).a.tolist() == [2]


@on_sqlite
def test_serializer_with_a_nonce_works_for_plain_data(app):
    with Session(app) as session:
        session.add(odd := Odd(id=1, nonce_dict={"a": []}))
        session.commit()
        odd.nonce_dict["a"].append(1)
        session.commit()
        assert odd.nonce_dict == {"a": [1]}
        session.commit()
    assert (stored(app, Odd.nonce_dict), count(app)) == ({"a": [1]}, 3)


@on_sqlite
def test_serializer_with_a_nonce_is_refused_for_an_opaque_object(app):
    add(app, Odd(id=1, nonce_thing=Thing(1)))
    with Session(app) as session:
        assert session.get(Odd, 1).nonce_thing.size == 1
        with pytest.raises(ConfigurationError, match=r"Odd\.nonce_thing.*track_changes=False"):
            session.commit()
    assert count(app) == 2


@on_sqlite
def test_serializer_with_the_time_works(app):
    add(app, Odd(id=1, timed_thing=Thing(1)))
    with Session(app) as session:
        thing = session.get(Odd, 1).timed_thing
        for size, manifests in [(1, 2), (2, 3), (2, 3)]:
            Time.now += 1
            thing.size = size
            session.commit()
            assert count(app) == manifests
    assert stored(app, Odd.timed_thing).size == 2


@in_both_modes
@pytest.mark.parametrize(("name", "cls"), [("page", Page), ("cached", Cached)])
def test_private_cache_that_cannot_be_stored_is_no_edit(app, name, cls):
    add(app, Odd(id=1, **{name: cls(text="abc")}))
    with Session(app) as session:
        value = getattr(session.get(Odd, 1), name)
        for _ in range(2):
            assert value.parser().size == 3
            session.commit()
        assert count(app) == 2
        value.text = "edited"
        with pytest.raises(SerializationError, match=r"\._(parser|by_size)"):
            session.commit()


@on_sqlite
def test_edit_of_a_private_attribute_is_saved(app):
    add(app, Odd(id=1, page=Page(text="abc")))
    with Session(app) as session:
        session.get(Odd, 1).page._by_size[3] = "abc"
        session.commit()
    assert stored(app, Odd.page)._by_size == {3: "abc"}


@on_sqlite
def test_client_that_all_values_are_given_is_not_copied(app):
    class Connected(StorableModel, class_id="7e57a11000000104"):
        items: list[int] = []
        _client: Any = None

        def model_post_init(self, context):
            self._client = client

    client = Thing(0)
    add(app, Doc(id=1, any_model=Connected()), Doc(id=2, any_model=Connected()))
    with Session(app) as session:
        one, two = (session.get(Doc, key).any_model for key in (1, 2))
        assert one._client is two._client is client
        one.items.append(1)
        session.commit()
    assert [stored(app, Doc.any_model, key).items for key in (1, 2)] == [[1], []]


@on_sqlite
@pytest.mark.parametrize("place", ["attribute", "cell"])
def test_lost_field_of_a_model_in_an_odd_place_is_noticed(app, place):
    model = define(old=(int, 0))(old=1)
    holder = StorableValue(pd.DataFrame({"a": [model]}) if place == "cell" else [])
    holder.note = model if place == "attribute" else None
    add(app, Doc(id=1, holder=holder))
    define(new=(int, 0))
    assert [it.key for it in rewrite(app, Doc.holder).problems] == [1]
    with Session(app) as session:
        session.get(Doc, 1).holder.edited = True
        with pytest.raises(LaboxWarning, match=r"\.old, which this code does not know"):
            session.commit()


@on_sqlite
def test_stream_that_saving_puts_in_place_of_a_generator_is_no_edit(app):
    with Session(app) as session:
        session.add(odd := Odd(id=1, log=(log := Log(n for n in (1, 2)))))
        for _ in range(2):
            session.commit()
        assert (odd.log is log, list(log.lines), count(app)) == (True, [1, 2], 2)
