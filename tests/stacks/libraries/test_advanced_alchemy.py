import asyncio
from typing import Annotated

import pytest
from advanced_alchemy.base import BigIntBase
from advanced_alchemy.extensions.litestar import (
    SQLAlchemyAsyncConfig,
    SQLAlchemyDTO,
    SQLAlchemyPlugin,
)
from advanced_alchemy.repository import SQLAlchemyAsyncRepository, SQLAlchemySyncRepository
from advanced_alchemy.service import SQLAlchemyAsyncRepositoryService
from litestar import Litestar, get, post
from litestar.datastructures import UploadFile
from litestar.params import Body
from litestar.testing import TestClient
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import Mapped, Session, mapped_column

from labox_orm import StorableMixin, StorableType
from tests.fixtures.app import Trial, async_engine_like, stored
from tests.stacks.libraries.pages import Page

SOUTH = Trial(site="south")


class Pages(SQLAlchemyAsyncRepository[Page]):
    model_type = Page


def run(engine, work):
    async def main():
        async_engine = async_engine_like(engine)
        try:
            async with AsyncSession(async_engine, expire_on_commit=False) as session:
                await work(session)
                await session.commit()
        finally:
            await async_engine.dispose()

    asyncio.run(main())


WRITES = {
    "update": lambda it: it.update(Page(id=1, trial=SOUTH, title="new")),
    "upsert": lambda it: it.upsert(Page(id=1, trial=SOUTH, title="new")),
    "upsert_many": lambda it: it.upsert_many([Page(id=1, trial=SOUTH, title="new")]),
    "update_many": lambda it: it.update_many([Page(id=1, trial=SOUTH, title="new")]),
    "get_or_upsert": lambda it: it.get_or_upsert(match_fields="id", id=1, trial=SOUTH, title="new"),
    "get_and_update": lambda it: it.get_and_update(
        match_fields="id", id=1, trial=SOUTH, title="new"
    ),
}


@pytest.mark.parametrize("write", WRITES)
def test_async_repository_saves_over_a_value_that_is_not_loaded(pages, storage, write):
    run(pages, lambda session: WRITES[write](Pages(session=session)))
    assert storage.count("read") == 0
    assert (stored(pages, Page.trial), stored(pages, Page.title)) == (SOUTH, "new")
    assert stored(pages, Page.notes) == {"a": 1}


def test_async_repository_updates_an_entity_that_it_has_given(pages):
    async def work(session):
        page = await Pages(session=session).get(1)
        page.title = "new"
        (await page.awaitable_attrs.notes)["a"] = 2
        await Pages(session=session).update(page)

    run(pages, work)
    assert (stored(pages, Page.notes), stored(pages, Page.title)) == ({"a": 2}, "new")
    assert stored(pages, Page.trial).site == "north"


def test_sync_repository(pages):
    class Repository(SQLAlchemySyncRepository[Page]):
        model_type = Page

    with Session(pages) as session:
        Repository(session=session).update(Page(id=1, trial=SOUTH), auto_commit=True)
    assert stored(pages, Page.trial) == SOUTH


class Visit(StorableMixin, BigIntBase):
    trial: Mapped[Trial] = mapped_column(StorableType(Trial, lazy="preload"))
    counts: Mapped[list[int]] = mapped_column(StorableType(list[int], lazy="preload"))


class Visits(SQLAlchemyAsyncRepositoryService[Visit]):
    class Repository(SQLAlchemyAsyncRepository[Visit]):
        model_type = Visit

    repository_type = Repository


def test_service_needs_no_await_with_preload(engine, storage):
    Visit.metadata.create_all(engine)

    async def work(session):
        visits = Visits(session=session)
        await visits.create({"id": 1, "trial": {"site": "north"}, "counts": [1]}, auto_commit=True)
        session.expunge_all()
        visit = await visits.update({"trial": {"site": "south"}}, item_id=1)
        assert visit.to_dict() == {"id": 1, "trial": SOUTH, "counts": [1]}

    run(engine, work)
    assert stored(engine, Visit.trial) == SOUTH


def test_litestar_takes_and_returns_an_entity(engine, storage):
    Visit.metadata.create_all(engine)

    @post("/")
    async def create(data: Visit, db_session: AsyncSession) -> Visit:
        return await Visits(session=db_session).create(data, auto_commit=True)

    @get("/")
    async def show(db_session: AsyncSession) -> list[Visit]:
        return list(await Visits(session=db_session).get_many())

    config = SQLAlchemyAsyncConfig(engine_instance=async_engine_like(engine))
    visit = {"id": 1, "trial": {"site": "north", "counts": [3]}, "counts": [1, 2]}
    with TestClient(Litestar([create, show], plugins=[SQLAlchemyPlugin(config)])) as client:
        assert client.post("/", json=visit).json() == visit
        assert client.get("/").json() == [visit]
        assert "manifest" not in client.get("/schema/openapi.json").raise_for_status().text
    assert stored(engine, Visit.trial) == Trial(site="north", counts=[3])


def test_litestar_takes_an_upload_and_describes_a_file(pages):
    @post("/", return_dto=SQLAlchemyDTO[Page])
    async def upload(data: Annotated[UploadFile, Body(media_type="multipart/form-data")]) -> Page:
        assert await data.read(4) == b"%PDF"
        with Session(pages, expire_on_commit=False) as session, session.begin():
            page = session.get(Page, 2)
            page.file = data
        return page

    with TestClient(Litestar([upload])) as client:
        reply = client.post("/", files={"data": ("a.pdf", b"%PDF-1.7", "application/pdf")})
    assert reply.json()["file"] == {
        "filename": "a.pdf",
        "content_type": "application/pdf",
        "size": 8,
    }
    assert stored(pages, Page.file, 2).read() == b"%PDF-1.7"
