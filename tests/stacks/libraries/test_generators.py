"""Libraries that make schemas and test data from a mapper."""

from datetime import date

import pytest
from marshmallow import ValidationError
from marshmallow_sqlalchemy import SQLAlchemyAutoSchema, SQLAlchemySchema, auto_field
from polyfactory.factories.sqlalchemy_factory import SQLAlchemyFactory
from pydantic import BaseModel, SecretStr
from sqlalchemy import Integer
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

from labox_orm import StorableFile, StorableMixin, StorableType
from tests.fixtures.app import Trial, stored
from tests.stacks.libraries.pages import FIRST, Page


@pytest.mark.parametrize("everything", [False, True])
def test_auto_schema_dumps_and_loads_values(pages, everything):
    class PageSchema(SQLAlchemyAutoSchema):
        class Meta:
            model, load_instance = Page, True
            include_fk = include_relationships = everything

    with Session(pages) as session:
        schema = PageSchema(session=session)
        assert schema.dump(session.get(Page, 1)) == FIRST
        assert "site" not in schema.load_fields
        with pytest.raises(ValidationError) as refused:
            schema.load({"id": 1, "trial": {"counts": []}, "file": __file__}, partial=True)
        assert set(refused.value.messages) == {"trial", "file"}
        schema.load({"id": 1, "trial": {"site": "south"}, "notes": None}, partial=True)
        session.commit()
    assert (stored(pages, Page.trial), stored(pages, Page.notes)) == (Trial(site="south"), None)


def test_schema_has_only_the_values_that_it_asks_for(pages):
    class Named(SQLAlchemySchema):
        class Meta:
            model = Page

        trial = auto_field()

    class Excluding(SQLAlchemyAutoSchema):
        class Meta:
            model, exclude = Page, ("file", "notes", "site")

    class Inheriting(Excluding):
        class Meta(Excluding.Meta):
            pass

    with Session(pages) as session:
        page = session.get(Page, 1)
        assert Named().dump(page) == {"trial": FIRST["trial"]}
        assert (
            set(Excluding().dump(page)) == set(Inheriting().dump(page)) == {"id", "title", "trial"}
        )


class Login(BaseModel):
    token: SecretStr


@pytest.mark.parametrize(
    ("cls", "value"),
    [
        (dict[int, set[date]], {1: {date(2026, 1, 2)}}),
        (bytes, b"text"),
        (Login, Login(token="real")),
    ],
)
def test_schema_loads_its_own_dump_but_for_a_secrets_mask(engine, storage, cls, value):
    class Row(StorableMixin, type("Base", (DeclarativeBase,), {})):
        __tablename__ = "rows"
        id = mapped_column(Integer, primary_key=True)
        data = mapped_column(StorableType(cls))

    schema = type("Schema", (SQLAlchemyAutoSchema,), {"Meta": type("Meta", (), {"model": Row})})()
    dump = schema.dump(Row(id=1, data=value))
    if cls is Login:
        with pytest.raises(ValidationError, match="mask of a secret"):
            schema.load(dump)
    else:
        assert schema.load(dump) == {"id": 1, "data": value}


def test_factory_makes_values_of_the_columns_types(engine, storage):
    class Sample(StorableMixin, type("Base", (DeclarativeBase,), {})):
        __tablename__ = "samples"
        id = mapped_column(Integer, primary_key=True)
        trials = mapped_column(StorableType(list[Trial]), nullable=False)
        file = mapped_column(StorableType(StorableFile), nullable=False)

    Sample.metadata.create_all(engine)
    with Session(engine) as session:

        class Samples(SQLAlchemyFactory[Sample]):
            __session__, __set_relationships__ = session, True
            file = StorableFile(b"made", "made.txt")

        Samples.seed_random(1)
        made = Samples.create_sync(id=1).trials
    assert {type(item) for item in made} == {Trial}
    assert (stored(engine, Sample.trials), stored(engine, Sample.file).read()) == (made, b"made")
