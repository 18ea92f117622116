"""SQLite and ./blobs, unless LABOX_DATABASE_URL and LABOX_STORAGE_URL name others."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI
from sqlalchemy import make_url
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine

import labox_orm

from .models import Base

ASYNC_DRIVERS = {"sqlite": "sqlite+aiosqlite", "postgresql": "postgresql+psycopg"}

sessions = async_sessionmaker(expire_on_commit=False)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, bool]]:
    storage = os.environ.get("LABOX_STORAGE_URL") or "./blobs"
    on_s3 = storage.startswith("s3://")
    options = {"public_url": os.environ.get("GALLERY_PUBLIC_URL") or None}
    if on_s3:
        options["signing_endpoint_url"] = os.environ.get("GALLERY_SIGNING_ENDPOINT_URL") or None
    # Records are smaller than the threshold, so they stay in the database.
    labox_orm.configure(storage=storage, inline_threshold=8192, **options)

    url = make_url(os.environ.get("LABOX_DATABASE_URL") or "sqlite:///app.db")
    url = url.set(drivername=ASYNC_DRIVERS.get(url.drivername, url.drivername))
    engine = create_async_engine(url)
    sessions.configure(bind=engine)
    try:
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)  # or migrate with Alembic
        yield {"on_s3": on_s3, "is_public": bool(options["public_url"])}  # as `request.state`
    finally:
        await engine.dispose()


async def open_session() -> AsyncIterator[AsyncSession]:
    async with sessions() as session:
        yield session


# This scope closes the session before the response is sent, so a slow download holds no connection.
Session = Annotated[AsyncSession, Depends(open_session, scope="function")]
