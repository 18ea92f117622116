import asyncio
import subprocess
import sys

import numpy as np
import pytest
from fastapi import FastAPI, UploadFile
from fastapi.encoders import jsonable_encoder
from fastapi.testclient import TestClient
from pydantic import BaseModel, ConfigDict
from sqlalchemy import Column, String, select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import Session, registry
from sqlmodel import Field, SQLModel

from labox_orm import (
    InvalidValueError,
    LaboxError,
    StorableFile,
    StorableMixin,
    StorableModel,
    StorableType,
    derived_column,
    preload,
)
from tests.fixtures.app import Run, Trial, add, async_engine_like, stored
from tests.stacks.libraries.pages import FIRST, Page


def test_encoder_gives_values_and_loads_none_that_it_leaves_out(pages, storage):
    with Session(pages) as session:
        page = session.get(Page, 1)
        storage.calls.clear()
        assert jsonable_encoder(page, include={"title"}) == {"title": "old"}
        assert storage.calls == []
        assert jsonable_encoder({"pages": [page]}) == {"pages": [FIRST]}
        assert jsonable_encoder(page.file) == FIRST["file"]
        assert set(jsonable_encoder(session.get(Page, 2), exclude_none=True)) == {
            "id",
            "title",
            "file",
        }
        assert jsonable_encoder(ref := session.scalar(select(Page.trial).filter_by(id=1))) == str(
            ref
        )


def test_encoder_embeds_an_array(app):
    add(app, Run(id=1, trace=np.eye(2)))
    with Session(app) as session:
        assert "content_base64" in jsonable_encoder(session.get(Run, 1))["trace"]


def test_encoder_gives_no_id_for_a_value_that_it_cannot_load(pages):
    async def main():
        engine = async_engine_like(pages)
        async with AsyncSession(engine) as session:
            with pytest.raises(LaboxError, match=r"preload\(Page\."):
                jsonable_encoder(await session.get(Page, 1))
            query = select(Page).options(preload(Page.trial, Page.notes, Page.file))
            assert jsonable_encoder(await session.scalar(query.filter_by(id=1))) == FIRST
        await engine.dispose()

    asyncio.run(main())


@pytest.mark.parametrize("modules", ["fastapi.encoders, labox_orm", "labox_orm, fastapi.encoders"])
def test_adapter_applies_in_either_order_of_import(modules):
    code = f"""
import sys, {modules}
assert "marshmallow" not in sys.modules
print(fastapi.encoders.jsonable_encoder(labox_orm.StorableFile(b"ab", "a.txt"))["filename"])
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "a.txt\n"


class Scan(StorableModel, class_id="5ca9000000000001"):
    pixels: np.ndarray
    original: StorableFile | None = None


class PageOut(BaseModel):
    model_config = ConfigDict(from_attributes=True)
    title: str
    trial: Trial | None
    file: StorableFile | None


def test_response_models_with_files_and_arrays(pages):
    api, session = FastAPI(), Session(pages)

    @api.put("/file", response_model=PageOut)
    def upload(file: UploadFile):
        page = session.get(Page, 1)
        page.file = file
        session.commit()
        return page

    @api.post("/scan")
    def double(scan: Scan) -> Scan:
        return Scan(pixels=scan.pixels * 2)

    client = TestClient(api)
    described = {"filename": "b.csv", "content_type": "text/csv", "size": 3}
    reply = client.put("/file", files={"file": ("b.csv", b"1,2", "text/csv")}).json()
    assert reply == {"title": "old", "trial": FIRST["trial"], "file": described}
    assert stored(pages, Page.file).read() == b"1,2"

    sent = Scan(pixels=np.arange(3)).model_dump(mode="json")
    assert Scan.model_validate(client.post("/scan", json=sent).json()).pixels.tolist() == [0, 2, 4]
    for original in (__file__, {"filename": __file__, "content_type": "text/plain", "size": 1}):
        assert client.post("/scan", json=sent | {"original": original}).status_code == 422

    schemas = client.get("/openapi.json").json()["components"]["schemas"]
    assert set(schemas["PageOut"]["properties"]["file"]["anyOf"][0]["properties"]) == set(described)
    assert all(
        "content_base64" in it["properties"]["pixels"]["properties"]
        for name, it in schemas.items()
        if name.startswith("Scan")
    )
    session.close()


class Address(BaseModel):
    city: str
    floor: int = 0


class Model(SQLModel, registry=registry()):
    pass


class User(StorableMixin, Model, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = ""
    address: Address = Field(sa_column=Column(StorableType(Address)))
    photo: StorableFile | None = Field(default=None, sa_type=StorableType(StorableFile))


class UserPatch(SQLModel):
    name: str | None = None
    address: Address | None = None


def test_sqlmodel_creates_patches_and_returns_a_row(engine, storage):
    Model.metadata.create_all(engine)
    add(engine, User(id=1, address={"city": "Oslo"}, photo=StorableFile(b"x", "me.png")))
    api, session = FastAPI(), Session(engine)

    @api.patch("/")
    def patch(body: UserPatch) -> User:
        user = session.get(User, 1)
        user.sqlmodel_update(body.model_dump(exclude_unset=True))
        session.commit()
        session.refresh(user)
        return user

    client = TestClient(api)
    photo = {"filename": "me.png", "content_type": "image/png", "size": 1}
    reply = client.patch("/", json={"address": {"city": "Bern"}}).json()
    assert reply == {"id": 1, "name": "", "address": {"city": "Bern", "floor": 0}, "photo": photo}
    assert stored(engine, User.address) == Address(city="Bern")
    assert "User" in client.get("/openapi.json").json()["components"]["schemas"]
    session.close()

    with Session(engine) as session:
        user = session.get(User, 1)
        assert dict(user)["address"] == Address(city="Bern")
        with pytest.raises(InvalidValueError, match=r"User\.address.*city"):
            user.sqlmodel_update({"address": {"floor": 1}})
        user.address.floor = 3
        session.add(User.model_validate(user, update={"id": 2}))
        session.commit()
    assert [stored(engine, User.address, key).floor for key in (1, 2)] == [3, 3]
    assert stored(engine, User.photo, 2).read() == b"x"


def test_sqlmodel_has_derived_columns(engine, storage):
    class Shop(StorableMixin, Model, table=True):
        id: int | None = Field(default=None, primary_key=True)
        address: Address = Field(sa_type=StorableType(Address))
        city: str | None = Field(None, sa_column=derived_column("address.city", String).column)

    Model.metadata.create_all(engine)
    add(engine, Shop(id=1, address={"city": "Oslo"}))
    assert stored(engine, Shop.city) == "Oslo"
