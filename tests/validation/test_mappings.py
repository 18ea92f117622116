"""The ways in which a class can be mapped."""

import pickle
from dataclasses import InitVar, dataclass
from datetime import date
from typing import Annotated, Optional
from uuid import UUID, uuid4

import pytest
import sqlalchemy as sa
from pydantic import Field, model_validator
from sqlalchemy import Column, ForeignKey, ForeignKeyConstraint, String, Table, event
from sqlalchemy.ext.hybrid import hybrid_property
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    MappedAsDataclass,
    Session,
    attribute_keyed_dict,
    column_property,
    composite,
    declarative_base,
    declared_attr,
    mapped_column,
    relationship,
)
from sqlalchemy.schema import CreateTable

from labox_orm.orm import ModelMixin
from tests.fixtures.app import add, count, stored
from tests.validation.garage import INLINED, Car, errors, ref, run_async

Key = Annotated[int, mapped_column(primary_key=True)]


def copied(engine, cls, key, **changes):
    """Merge a row's refs dump under another key. Return the dump, and that of the copy."""
    with Session(engine) as session:
        original = session.get_one(cls, key)
        data = original.model_dump_refs()
        copy = cls.model_validate_json(original.model_dump_json_refs())
    copy.model_update(**changes)
    with Session(engine) as session:
        merged = session.merge(copy)
        session.commit()
        return data, merged.model_dump_refs()


def links(base, left, right):
    return Table(
        "links",
        base.metadata,
        Column("left_id", ForeignKey(left), primary_key=True),
        Column("right_id", ForeignKey(right), primary_key=True),
    )


def test_mixin_changes_no_ddl():
    def ddl(*mixins):
        class Thing(*mixins, declarative_base()):
            __tablename__ = "things"
            id: Mapped[Key]
            size: Mapped[Annotated[int, Field(ge=0)]] = mapped_column(default=1)

        return str(CreateTable(Thing.__table__)), len(Thing.metadata.tables)

    assert ddl(ModelMixin) == ddl()


def test_legacy_columns_are_typed_by_the_column(engine):
    base = declarative_base(cls=ModelMixin)

    class Old(base):
        __tablename__ = "olds"
        id = Column(sa.Integer, primary_key=True)
        name = Column("old_name", String(3), nullable=False)
        day = Column(sa.Date)
        data = Column(sa.JSON)
        anything = Column(sa.PickleType)
        double = column_property(id * 2)
        triple = Column(sa.Integer, sa.Computed("id * 3"))

    base.metadata.create_all(engine)
    assert errors(Old, id="x", name="long") == [("id", "int_parsing"), ("name", "string_too_long")]
    add(engine, Old(id="1", name="a", day="2030-05-01", data=[1], anything=2))
    data, copy = copied(engine, Old, 1, id=2)
    expected = {"name": "a", "day": date(2030, 5, 1), "data": [1], "anything": 2}
    assert data == expected | {"id": 1, "double": 2, "triple": 3}
    assert copy == expected | {"id": 2, "double": 4, "triple": 6}


def test_annotation_of_a_declared_attr_counts(base):
    class Counted:
        @declared_attr
        def amount(cls) -> Mapped[Annotated[int, Field(ge=0)]]:
            return mapped_column()

    class Bill(Counted, base):
        __tablename__ = "bills"
        id: Mapped[Key]

    assert errors(Bill, amount=-1) == [("amount", "greater_than_equal")]


def test_dataclass_is_validated_with_its_defaults_and_post_init(engine):
    class Base(MappedAsDataclass, ModelMixin, DeclarativeBase):
        pass

    class Shelf(Base):
        __tablename__ = "shelves"
        id: Mapped[int] = mapped_column(primary_key=True, init=False)
        books: Mapped[list["Book"]] = relationship(default_factory=list, back_populates="shelf")

    class Book(Base):
        __tablename__ = "books"
        id: Mapped[int] = mapped_column(primary_key=True, init=False)
        pages: Mapped[Annotated[int, Field(ge=1)]]
        sheets: Mapped[int] = mapped_column(init=False)
        covers: InitVar[int] = 0
        read: Mapped[int] = mapped_column(default=0)
        notes: Mapped[list[str]] = mapped_column(sa.JSON, default_factory=list)
        shelf_id: Mapped[int] = mapped_column(ForeignKey("shelves.id"), init=False)
        shelf: Mapped[Shelf] = relationship(default=None, back_populates="books")

        def __post_init__(self, covers):
            self.sheets = self.pages / 2 + covers

        @model_validator(mode="after")
        def _within(self):
            assert self.read <= self.pages
            return self

    Base.metadata.create_all(engine)
    book = Book("10", 2)
    assert (book.pages, repr(book.sheets), book.read, book.notes) == (10, "7", 0, [])
    assert errors(Book, 0, read="x") == [("pages", "greater_than_equal"), ("read", "int_parsing")]
    assert errors(Book, 2, read=3, shelf=Shelf()) == [("", "assertion_error")]
    add(engine, Shelf(books=[book]))
    data, copy = copied(engine, Book, 1, id=2)
    assert copy == data | {"id": 2, "shelf": ref("Shelf", 1)}
    assert Book.model_validate({"pages": 2}).notes == []


def test_own_constructor_and_setters_are_validated_by_what_they_assign(base):
    class Span(base):
        __tablename__ = "spans"
        low: Mapped[Key]
        high: Mapped[int]

        def __init__(self, text, **rest):
            self.low, self.high = 1, 0
            super().__init__(**rest)
            self.low, self.high = text.split("-")
            self.note = "not a field"

        @hybrid_property
        def length(self):
            return self.high - self.low

        @length.setter
        def length(self, length):
            self.high = self.low + length

        @model_validator(mode="after")
        def _in_order(self):
            assert self.low < self.high
            return self

    span = Span("2-5")
    assert span.model_dump() == {"low": 2, "high": 5}
    assert errors(Span, "2-x") == [("high", "int_parsing")]
    assert errors(Span, "5-2") == errors(setattr, span, "length", -1) == [("", "assertion_error")]


def test_composite_is_not_judged_halfway(base, engine):
    @dataclass
    class Limits:
        low: int
        high: int

    class Gauge(base):
        __tablename__ = "gauges"
        id: Mapped[Key]
        limits = composite(
            Limits, mapped_column("low", sa.Integer), mapped_column("high", sa.Integer)
        )

        @model_validator(mode="after")
        def _in_order(self):
            assert self.low < self.high
            return self

    base.metadata.create_all(engine)
    gauge = Gauge(limits=Limits(1, 2))
    gauge.limits = Limits(5, 9)
    assert gauge.model_dump() == {"id": None, "low": 5, "high": 9}
    gauge.limits = Limits(9, 5)
    assert errors(add, engine, gauge) == [("", "assertion_error")]


def test_column_filled_by_the_applications_hook_is_not_missing(base, engine):
    class Post(base):
        __tablename__ = "posts"
        id: Mapped[Key]
        slug: Mapped[str]

    event.listen(Post, "before_insert", lambda mapper, connection, post: setattr(post, "slug", "a"))
    base.metadata.create_all(engine)
    add(engine, Post())
    assert stored(engine, Post.slug) == "a"


def test_subclasses_dump_their_own_fields_and_come_back_as_themselves(base, engine):
    class Pet(base):
        __tablename__ = "pets"
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "pet"}
        id: Mapped[Key]
        kind: Mapped[str]
        friend_id: Mapped[int | None] = mapped_column(ForeignKey("pets.id"))
        friend: Mapped[Optional["Pet"]] = relationship(remote_side="Pet.id")

    class Cat(Pet):
        __mapper_args__ = {"polymorphic_identity": "cat"}
        lives: Mapped[Annotated[int, Field(le=9)] | None]

    class Dog(Pet):
        __tablename__ = "dogs"
        id: Mapped[int] = mapped_column(ForeignKey("pets.id"), primary_key=True)
        tricks: Mapped[int] = mapped_column(default=2)
        __mapper_args__ = {"polymorphic_identity": "dog", "inherit_condition": id == Pet.id}

    base.metadata.create_all(engine)
    assert errors(Cat, lives=10) == [("lives", "less_than_equal")]
    assert errors(Dog.model_validate, {"kind": "cat"}) == [("kind", "is_subclass_of")]
    add(engine, Dog(id=1, friend=Cat(id=2, lives="9")))
    data, copy = copied(engine, Pet, 1, id=3)
    assert data == {"id": 1, "kind": "dog", "tricks": 2, "friend": ref("Pet", 2)}
    assert copy == data | {"id": 3}
    with Session(engine) as session:
        friend = session.get_one(Pet, 3).model_dump()["friend"]
    assert friend == {"id": 2, "kind": "cat", "lives": 9, "friend": None}


@pytest.mark.parametrize(
    ("type_", "key", "text"),
    [
        (UUID, UUID(int=5), "00000000-0000-0000-0000-000000000005"),
        (str, '["a", "b"]/é', '["a", "b"]/é'),
        (date, date(2030, 5, 1), "2030-05-01"),
        (bytes, b"\xff\x00", "_wA="),
    ],
)
def test_keys_of_any_type_survive_a_ref(base, engine, type_, key, text):
    class Target(base):
        __tablename__ = "targets"
        id: Mapped[type_] = mapped_column(primary_key=True)

    class Source(base):
        __tablename__ = "sources"
        id: Mapped[Key]
        target_id = mapped_column(ForeignKey("targets.id"))
        target: Mapped[Target] = relationship()

    base.metadata.create_all(engine)
    add(engine, Source(target=Target(id=key)))
    assert copied(engine, Source, 1, id=2)[0] == {"id": 1, "target": ref("Target", text)}
    assert (stored(engine, Source.target_id, 2), count(engine, Target)) == (key, 1)


def test_composite_key_survives_a_ref_and_a_shared_part_stays_a_column(base, engine):
    class Desk(base):
        __tablename__ = "desks"
        site: Mapped[str] = mapped_column(primary_key=True)
        number: Mapped[Key]

    class Clerk(base):
        __tablename__ = "clerks"
        __table_args__ = (ForeignKeyConstraint(["number", "site"], [Desk.number, Desk.site]),)
        id: Mapped[Key]
        site: Mapped[str]
        number: Mapped[int | None]
        desk: Mapped[Desk | None] = relationship()

    base.metadata.create_all(engine)
    add(engine, Clerk(id=1, desk=Desk(site='a,"b', number=4)), Clerk(id=2, site="c"))
    expected = {"id": 3, "site": 'a,"b', "desk": ref("Desk", r'["a,\"b","4"]')}
    assert copied(engine, Clerk, 1, id=3)[1] == expected
    assert copied(engine, Clerk, 2, id=4)[1] == {"id": 4, "site": "c", "desk": None}
    for text in '["a"]', "a", '{"a": 1}', '["a","b"]':
        assert errors(Clerk.model_validate, {"desk": ref("Desk", text)}) == [
            ("desk", "ref_invalid")
        ]


def test_one_to_one_on_a_shared_key_merges_into_its_own_row(base, engine):
    class Person(base):
        __tablename__ = "people"
        id: Mapped[UUID] = mapped_column(primary_key=True, default=uuid4)
        passport: Mapped["Passport"] = relationship(back_populates="person")

    class Passport(base):
        __tablename__ = "passports"
        person_id: Mapped[UUID] = mapped_column(ForeignKey("people.id"), primary_key=True)
        person: Mapped[Person] = relationship(back_populates="passport")
        number: Mapped[int]

    base.metadata.create_all(engine)
    passport = Passport(person=Person(), number=1)
    before = passport.model_dump_refs()
    key = passport.person.id
    add(engine, passport)
    assert copied(engine, Passport, key, number=2) == (before, before | {"number": 2})
    assert count(engine, Passport) == 1


def test_key_to_another_unique_column_stays_and_the_target_needs_no_mixin(engine):
    base = declarative_base()

    class Country(base):
        __tablename__ = "countries"
        id: Mapped[Key]
        code: Mapped[str] = mapped_column(unique=True)

    class City(ModelMixin, base):
        __tablename__ = "cities"
        id: Mapped[Key]
        code: Mapped[str] = mapped_column(ForeignKey("countries.code"))
        country: Mapped[Country] = relationship(backref="cities")

    base.metadata.create_all(engine)
    add(engine, City(country=Country(id=5, code="no")))
    assert copied(engine, City, 1, id=2)[1] == {"id": 2, "code": "no", "country": ref("Country", 5)}
    with Session(engine) as session:
        assert session.get_one(City, 2).model_dump()["country"] == {"id": 5, "code": "no"}


@pytest.mark.parametrize("lazy", ["select", "raise"])
@pytest.mark.parametrize(
    "kind", [list, set, attribute_keyed_dict("name")], ids=lambda it: it.__name__
)
def test_collections_of_every_kind_are_dumped_in_their_order(base, engine, kind, lazy):
    class Topic(base):
        __tablename__ = "topics"
        id: Mapped[Key]
        name: Mapped[str]

    class Note(base):
        __tablename__ = "notes"
        id: Mapped[Key]
        topics = relationship(
            Topic,
            links(base, "notes.id", "topics.id"),
            collection_class=kind,
            order_by=Topic.name,
            lazy=lazy,
        )

    base.metadata.create_all(engine)
    topics = [{"id": 2, "name": "a"}, {"id": 1, "name": "b"}]
    add(engine, Note.model_validate({"topics": topics}))
    data, _ = copied(engine, Note, 1)
    refs = [ref("Topic", 2), ref("Topic", 1)]
    assert data["topics"] == (refs if kind in (list, set) else ref("Note", 1, attribute="topics"))
    with Session(engine) as session:
        found = session.get_one(Note, 1).model_dump()["topics"]
    assert (sorted(found, key=lambda it: it["name"]) if kind is set else found) == topics


def test_way_back_through_a_many_to_many_is_refs(base):
    table = links(base, "films.id", "actors.id")

    class Film(base):
        __tablename__ = "films"
        id: Mapped[Key]
        actors: Mapped[list["Actor"]] = relationship(secondary=table, backref="films")

    class Actor(base):
        __tablename__ = "actors"
        id: Mapped[Key]

    actor = Actor(id=5)
    film, _ = Film(id=1, actors=[actor]), Film(id=2, actors=[actor])
    films = [ref("Film", 1), ref("Film", 2)]
    assert film.model_dump() == {"id": 1, "actors": [{"id": 5, "films": films}]}
    assert Film(actors=[Actor()]).model_dump()["actors"][0]["films"][0]["ref"]["object_id"] is None


def test_dense_graphs_and_long_chains_end_in_refs(base):
    table = links(base, "nodes.id", "nodes.id")

    class Node(base):
        __tablename__ = "nodes"
        id: Mapped[Key]
        peers: Mapped[list["Node"]] = relationship(
            secondary=table,
            primaryjoin=lambda: Node.id == table.c.left_id,
            secondaryjoin=lambda: Node.id == table.c.right_id,
        )

    ring = [Node(id=number) for number in range(2)]
    ring[0].peers, ring[1].peers = [ring[1]], [ring[0]]
    assert ring[0].model_dump() == {"id": 0, "peers": [{"id": 1, "peers": [ref("Node", 0)]}]}
    nodes = [Node(id=number) for number in range(12)]
    for node in nodes:
        node.peers = nodes
    assert nodes[0].model_dump_json().count("peers") < 12 * 12
    chain = Node(id=0)
    for number in range(1, 400):
        chain = Node(id=number, peers=[chain])
    assert chain.model_dump_json().count("peers") == 33
    assert Node.model_validate(chain.model_dump()).model_dump() == chain.model_dump()


def test_deferred_column_is_loaded_or_else_left_out(base, engine):
    class Page(base):
        __tablename__ = "pages"
        id: Mapped[Key]
        text: Mapped[str] = mapped_column(deferred=True)

    async def scenario(session):
        page = await session.get_one(Page, 1)
        return page.model_dump(), await page.amodel_dump()

    base.metadata.create_all(engine)
    add(engine, Page(text="long"))
    assert run_async(engine, scenario) == ({"id": 1}, {"id": 1, "text": "long"})


def test_entity_stays_hashable_and_picklable(garage):
    with Session(garage) as session:
        car = pickle.loads(pickle.dumps(session.get_one(Car, 1)))
        assert car in {car}
        assert errors(setattr, car, "seats", 0) == [("seats", "greater_than_equal")]
        assert session.merge(car).model_dump() == INLINED
