"""Entities in JSON schemas, in Pydantic's models and in FastAPI."""

from typing import Annotated

import pytest
from fastapi import Body, Depends, FastAPI
from fastapi.testclient import TestClient
from pydantic import BaseModel, TypeAdapter
from sqlalchemy import ForeignKey, select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import Mapped, Session, mapped_column, relationship

from tests.fixtures.app import async_engine_like
from tests.validation.garage import ANN, INLINED, OWN, Car, Tag, User, errors, manual_ref, ref


@pytest.fixture
def client(garage):
    def plain():
        with Session(garage) as session:
            yield session

    async def awaited():
        engine = async_engine_like(garage)
        async with AsyncSession(engine) as session:
            yield session
        await engine.dispose()

    app = FastAPI()

    @app.get("/cars")
    def cars(session: Annotated[Session, Depends(plain)]) -> list[Car]:
        return session.scalars(select(Car)).all()

    @app.get("/short", response_model=Car, response_model_exclude={"tags", "manual"})
    def short(session: Annotated[Session, Depends(plain)]):
        return session.get(Car, 1)

    @app.get("/async")
    async def car(session: Annotated[AsyncSession, Depends(awaited)]) -> Car:
        car = await session.get(Car, 1)
        await car.awaitable_attrs.owner
        return car

    @app.post("/cars")
    def create(car: Annotated[Car, Body()], session: Annotated[Session, Depends(plain)]) -> Car:
        session.add(car)
        session.commit()
        return car

    return TestClient(app)


def test_sync_endpoint_inlines(client):
    assert client.get("/cars").json() == [INLINED]
    assert client.get("/short").json() == OWN | {"owner": ANN}


def test_async_endpoint_keeps_refs_to_what_it_did_not_load(client, garage):
    refs = {"manual": manual_ref(garage), "tags": ref("Car", 1, attribute="tags")}
    assert client.get("/async").json() == INLINED | refs


def test_request_body_is_validated_and_refuses_refs(client, garage):
    def refused(body):
        response = client.post("/cars", json=body)
        assert response.status_code == 422
        return [(*error["loc"][1:], error["type"]) for error in response.json()["detail"]]

    assert refused({"name": "Van", "seats": 0}) == [("seats", "greater_than_equal")]
    assert refused({"seats": 2}) == [("name", "missing")]
    assert refused({"name": "Van", "manual": manual_ref(garage)}) == [("manual", "ref_forbidden")]
    assert refused({"name": "Van", "owner": ref("User", 7)}) == [("owner", "ref_forbidden")]
    made = client.post("/cars", json={"name": "Van", "owner_id": 7, "manual": {"title": "Care"}})
    assert made.json() == INLINED | {"id": 2, "name": "Van", "seats": 4, "tags": []}


def test_request_body_needs_a_required_foreign_key_unless_it_is_nested_in_its_parent(base):
    class Book(base):
        __tablename__ = "books"
        id: Mapped[int] = mapped_column(primary_key=True)
        pages: Mapped[list["Page"]] = relationship(back_populates="book")

    class Page(base):
        __tablename__ = "pages"
        id: Mapped[int] = mapped_column(primary_key=True)
        book_id: Mapped[int] = mapped_column(ForeignKey("books.id"))
        book: Mapped[Book] = relationship(back_populates="pages")

    read = TypeAdapter(Page).validate_python
    assert errors(read, {}) == errors(read, {"book_id": None}) == [("book_id", "missing")]
    assert (read({"book_id": 1}).book_id, type(read({"book": {}}).book)) == (1, Book)
    assert len(TypeAdapter(Book).validate_python({"pages": [{}]}).pages) == 1


def test_openapi_describes_responses_with_refs_and_bodies_without(client):
    document = client.get("/openapi.json").json()
    schemas = document["components"]["schemas"]

    def resolved(part):
        return schemas[part["content"]["application/json"]["schema"]["$ref"].split("/")[-1]]

    operation = document["paths"]["/cars"]["post"]
    response, body = resolved(operation["responses"]["200"]), resolved(operation["requestBody"])
    assert response["required"] == list(response["properties"]) == list(INLINED)
    assert {"$ref": "#/components/schemas/Ref"} in response["properties"]["owner"]["anyOf"]
    assert (body["required"], "owner_id" in body["properties"]) == (["name"], True)
    assert "/Ref" not in str(body)


def test_json_schema_has_the_constraints_and_references():
    schema = Car.model_json_schema()
    properties = schema["properties"]
    assert (schema["title"], schema["description"]) == ("Car", "A car in the garage.")
    assert (list(properties), schema["required"]) == (list(INLINED), ["name"])
    assert properties["name"] == {"type": "string", "maxLength": 20, "title": "Name"}
    assert properties["seats"] == {"type": "integer", "minimum": 1, "default": 4, "title": "Seats"}
    user, a_ref = {"$ref": "#/$defs/User"}, {"$ref": "#/$defs/Ref"}
    assert properties["owner"]["anyOf"] == [user, a_ref, {"type": "null"}]
    assert list(schema["$defs"]["User"]["properties"]) == list(ANN)


def test_entity_can_be_used_before_the_classes_that_it_names_exist(base):
    class Egg(base):
        __tablename__ = "eggs"
        id: Mapped[int] = mapped_column(primary_key=True)
        hen_id: Mapped[int | None] = mapped_column(ForeignKey("hens.id"))
        hen: Mapped["Hen | None"] = relationship(foreign_keys=hen_id)

    adapter = TypeAdapter(list[Egg])

    class Hen(base):
        __tablename__ = "hens"
        id: Mapped[int] = mapped_column(primary_key=True)
        egg_id: Mapped[int | None] = mapped_column(ForeignKey("eggs.id"))
        egg: Mapped[Egg | None] = relationship(foreign_keys=egg_id)

    data = [{"id": 1, "hen": {"id": 2, "egg": None}}]
    assert adapter.dump_python(adapter.validate_python(data)) == data
    for mode in "validation", "serialization":
        assert {"Egg", "Hen"} <= adapter.json_schema(mode=mode)["$defs"].keys()
        assert {"Egg", "Hen"} <= Egg.model_json_schema(mode=mode)["$defs"].keys()


def test_entity_is_a_field_of_a_pydantic_model():
    class Event(BaseModel):
        subject: Tag | User

    assert Event(subject=User(**ANN)).model_dump() == {"subject": ANN}
    assert type(Event.model_validate_json('{"subject": {"name": "Ann"}}').subject) is User
    assert len(errors(Event, subject={})) == 2
