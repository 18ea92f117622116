"""Dicts become models, and uploads become files."""

import io
from dataclasses import dataclass
from typing import Annotated, Literal

import pytest
from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import insert
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column
from starlette.datastructures import Headers, UploadFile
from werkzeug.datastructures import FileStorage

from labox_orm import InvalidValueError, StorableFile, StorableMixin, StorableType, WrongTypeError
from tests.fixtures.app import Trial, add, stored
from tests.fixtures.databases import only_on

pytestmark = only_on("sqlite")


class Cat(BaseModel):
    kind: Literal["cat"]
    pet_name: str = Field(alias="petName")


class Open(BaseModel):
    model_config = ConfigDict(extra="allow")
    kind: Literal["open"]


@dataclass
class Point:
    x: float


class Base(StorableMixin, DeclarativeBase):
    pass


class Form(Base):
    __tablename__ = "forms"
    id: Mapped[int] = mapped_column(primary_key=True)
    trial = mapped_column(StorableType(Trial))
    trials = mapped_column(StorableType(Annotated[list[Trial], Field(max_length=2)]))
    points = mapped_column(StorableType(dict[str, Point | None]))
    pet = mapped_column(StorableType(Cat | Open))
    either = mapped_column(StorableType(Trial | dict[str, str]))
    file = mapped_column(StorableType(StorableFile))
    files = mapped_column(StorableType(list[StorableFile]))


@pytest.fixture
def app(engine, storage):
    Base.metadata.create_all(engine)
    return engine


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("trial", {"site": "a", "counts": ["1"]}, Trial(site="a", counts=[1])),
        ("trials", [{"site": "a"}, Trial(site="b")], [Trial(site="a"), Trial(site="b")]),
        ("points", {"a": {"x": 1}, "b": None}, {"a": Point(1.0), "b": None}),
        ("pet", {"kind": "cat", "petName": "Tom"}, Cat(kind="cat", petName="Tom")),
        ("pet", {"kind": "cat", "pet_name": "Tom"}, Cat(kind="cat", petName="Tom")),
        ("pet", {"kind": "open", "more": 1}, Open(kind="open", more=1)),
        ("either", {"site": "a"}, {"site": "a"}),
    ],
)
def test_dict_is_validated_where_only_a_model_can_stand(app, name, given, expected):
    form = Form(id=1, **{name: given})
    assert getattr(form, name) == expected
    add(app, form)
    with Session(app) as session, session.begin():
        session.execute(insert(Form), [{"id": 2, name: given}])
    assert [stored(app, getattr(Form, name), key) for key in (1, 2)] == [expected] * 2


@pytest.mark.parametrize(
    ("name", "given", "path", "text"),
    [
        ("trial", {"site": 5}, ("site",), "valid string"),
        ("trial", {"site": "a", "cuonts": []}, ("cuonts",), "would drop it"),
        ("trials", [{"site": "a"}, {}], (1, "site"), "required"),
        ("trials", [{"site": "a"}] * 3, (), "at most 2"),
    ],
)
def test_what_does_not_fit_is_refused_with_its_path(backend, name, given, path, text):
    form = Form()
    with pytest.raises(InvalidValueError, match=f"Form.{name}: .*{text}") as caught:
        setattr(form, name, given)
    assert (caught.value.path, getattr(form, name)) == (path, None)


def test_nothing_else_is_converted(backend):
    for name, given in [("trial", [{"site": "a"}]), ("trial", FileStorage()), ("file", {})]:
        with pytest.raises(WrongTypeError):
            Form(**{name: given})


def flask_upload():
    return FileStorage(io.BytesIO(b"a,b"), "é.txt", "field", "text/csv")


def fastapi_upload():
    headers = Headers({"content-type": "text/csv"})
    return UploadFile(io.BytesIO(b"a,b"), filename="é.txt", headers=headers)


@pytest.mark.parametrize("upload", [flask_upload, fastapi_upload])
def test_upload_becomes_a_file_with_its_name_and_type(app, upload):
    add(app, Form(id=1, file=upload(), files=[upload()]))
    for file in (stored(app, Form.file), *stored(app, Form.files)):
        assert (file.filename, file.content_type, file.read()) == ("é.txt", "text/csv", b"a,b")
