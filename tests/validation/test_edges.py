"""Mappings and input that are rare, but possible."""

from typing import Annotated, Literal

import pytest
import sqlalchemy as sa
from pydantic import (
    AliasGenerator,
    BaseModel,
    ConfigDict,
    Field,
    computed_field,
    field_serializer,
    field_validator,
    model_validator,
)
from sqlalchemy import ForeignKey
from sqlalchemy.orm import (
    Mapped,
    Session,
    attribute_keyed_dict,
    mapped_column,
    relationship,
    synonym,
)
from sqlalchemy.orm.exc import DetachedInstanceError

from labox_orm import SerializationError, StorableFile, StorableType
from tests.fixtures.app import add, count
from tests.validation.garage import OWN, Car, Manual, errors, ref

Key = Annotated[int, mapped_column(primary_key=True)]


@pytest.fixture
def thing(base):
    """An abstract entity with a primary key."""

    class Thing(base):
        __abstract__ = True
        id: Mapped[Key]

    return Thing


def test_before_validator_must_give_the_constructor_a_mapping(thing):
    class Box(thing):
        __tablename__ = "boxes"

        @model_validator(mode="before")
        @classmethod
        def _listed(cls, data):
            return data if "id" in data else [data]

    assert errors(Box) == [("", "model_type")]
    box = Box(id=1)
    box.id = "2"
    assert box.id == 2


def test_synonym_is_validated_as_its_column(thing):
    class Box(thing):
        __tablename__ = "boxes"
        size: Mapped[int]
        volume = synonym("size")

    assert Box(volume="3").size == 3
    assert errors(Box, volume="big") == [("size", "int_parsing")]


def test_alias_generator_may_differ_by_direction_and_a_computed_field_may_name_its_type(thing):
    class Box(thing):
        __tablename__ = "boxes"
        model_config = ConfigDict(alias_generator=AliasGenerator(serialization_alias=str.upper))

        @computed_field(return_type=int)
        @property
        def double(self):
            return self.id * 2

    assert Box(id=2).model_dump() == {"ID": 2, "DOUBLE": 4}
    assert Box.model_json_schema(mode="serialization")["properties"]["DOUBLE"]["type"] == "integer"


def test_column_without_an_annotation_takes_the_type_that_it_stores(thing):
    class Opaque(sa.types.UserDefinedType):
        @property
        def python_type(self):
            raise NotImplementedError

    class Box(thing):
        __tablename__ = "boxes"
        manual = mapped_column(StorableType(Manual))
        anything = mapped_column(Opaque())

    box = Box(manual={"title": "Care"}, anything=...)
    assert (box.manual, box.anything) == (Manual(title="Care"), ...)


def test_discriminator_of_a_union_is_kept(thing):
    class Cat(BaseModel):
        kind: Literal["cat"]

    class Dog(BaseModel):
        kind: Literal["dog"]

    class Box(thing):
        __tablename__ = "boxes"
        pet: Mapped[Annotated[Cat | Dog, Field(discriminator="kind")]] = mapped_column(sa.JSON)

    assert Box(pet={"kind": "dog"}).pet == Dog(kind="dog")
    assert errors(Box, pet={"kind": "owl"}) == [("pet", "union_tag_invalid")]


def test_what_a_field_validator_returns_must_fit_the_storable_column(thing):
    class Box(thing):
        __tablename__ = "boxes"
        manual: Mapped[Manual] = mapped_column(StorableType(Manual))

        @field_validator("manual")
        @classmethod
        def _title(cls, manual):
            return manual.title

    assert errors(Box, manual=Manual(title="Care")) == [("manual", "value_error")]


def test_validator_that_cannot_load_even_at_the_flush_fails_it(thing, garage):
    with Session(garage) as session:
        car = session.get_one(Car, 1)

    class Box(thing):
        __tablename__ = "boxes"

        @model_validator(mode="after")
        def _owned(self):
            assert car.owner is not None
            return self

    Box.metadata.create_all(garage)
    box = Box(id=1)
    with pytest.raises(DetachedInstanceError):
        add(garage, box)
    assert count(garage, Box) == 0


def test_input_without_a_discriminator_is_of_the_class_asked_for(thing):
    class Pet(thing):
        __tablename__ = "pets"
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "pet"}
        kind: Mapped[str]

    class Cat(Pet):
        __mapper_args__ = {"polymorphic_identity": "cat"}

    assert (type(Pet.model_validate({})), Cat.model_validate({}).kind) == (Pet, "cat")


@pytest.fixture
def shelves(thing):
    class Book(thing):
        __tablename__ = "books"
        title: Mapped[str]
        shelf_id: Mapped[int | None] = mapped_column(ForeignKey("shelves.id"))

    class Shelf(thing):
        __tablename__ = "shelves"
        books = relationship(Book, collection_class=attribute_keyed_dict("title"))

        @field_serializer("books")
        def _titles(self, books):
            return list(books)

    return Shelf


def test_keyed_collection_takes_a_dict_and_no_list_of_refs(shelves):
    assert shelves(books={"a": {"title": "a"}}).books["a"].title == "a"
    assert errors(shelves.model_validate, {"books": [ref("Book", 1)]}) == [("books", "value_error")]


def test_ref_inside_a_keyed_collection_can_be_refused(shelves):
    found = errors(shelves.model_validate, {"books": {"a": ref("Book", 1)}}, allow_refs=False)
    assert found == [("books.a", "ref_forbidden")]


def test_serializer_of_a_relationship_is_left_out_where_nothing_can_be_loaded(shelves, engine):
    shelves.metadata.create_all(engine)
    add(engine, shelves(books=[{"title": "a"}]))
    with Session(engine) as session:
        assert session.get_one(shelves, 1).model_dump(include={"books"}) == {"books": ["a"]}
    with Session(engine) as session:
        shelf = session.get_one(shelves, 1)
    assert shelf.model_dump(include={"id", "books"}) == {"id": 1}


def test_ref_to_a_relationship_cannot_stand_for_one_member():
    data = OWN | {"tags": [ref("Tag", 1, attribute="cars")]}
    assert errors(Car.model_validate, data) == [("tags.0", "ref_invalid")]


def test_expired_entity_without_a_session_says_so(garage):
    with Session(garage) as session:
        car = session.get_one(Car, 1)
        session.commit()
    with pytest.raises(SerializationError, match="in no session. Dump it before its session"):
        car.model_dump()


def test_entity_in_a_session_without_a_database_can_be_dumped():
    with Session() as session:
        session.add(car := Car(**OWN))
        assert car.model_dump() == OWN | {"manual": None, "owner": None, "tags": []}


def test_selection_of_one_member_wins_over_that_of_all(garage):
    with Session(garage) as session:
        data = session.get_one(Car, 1).model_dump(include={"tags": {0: True, "__all__": {"id"}}})
    assert data == {"tags": [{"id": 1, "label": "old"}, {"id": 2}]}


def test_configuration_that_is_tried_again_listens_only_once(thing):
    failures, checked = [KeyError("not yet")], []

    class Box(thing):
        __tablename__ = "boxes"

        @model_validator(mode="after")
        def _count(self):
            checked.append(self.id)
            return self

    @sa.event.listens_for(Box, "before_mapper_configured")
    def fail_once(mapper, cls):
        if failures:
            raise failures.pop()

    with pytest.raises(KeyError):
        Box.registry.configure()
    Box.registry.configure()
    Box(id=1)
    assert checked == [1]


def test_file_that_a_serializer_returns_is_described(thing):
    class Box(thing):
        __tablename__ = "boxes"

        @field_serializer("id")
        def _label(self, key):
            return StorableFile(b"x", f"{key}.txt")

    assert Box(id=1).model_dump(mode="json")["id"]["filename"] == "1.txt"
