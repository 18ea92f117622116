"""SQLite and ./blobs, unless LABOX_DATABASE_URL and LABOX_STORAGE_URL name others."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Request
from sqlalchemy import make_url
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine

import labox_orm

from .models import Base

ASYNC_DRIVERS = {"sqlite": "sqlite+aiosqlite", "postgresql": "postgresql+psycopg"}


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, object]]:
    registry = labox_orm.configure(storage=os.environ.get("LABOX_STORAGE_URL") or "./blobs")
    url = make_url(os.environ.get("LABOX_DATABASE_URL") or "sqlite:///app.db")
    url = url.set(drivername=ASYNC_DRIVERS.get(url.drivername, url.drivername))
    engine = create_async_engine(url)
    try:
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)  # or migrate with Alembic
        sessions = async_sessionmaker(engine, expire_on_commit=False, info={"labox": registry})
        yield {"sessions": sessions}
    finally:
        await engine.dispose()


async def open_session(request: Request) -> AsyncIterator[AsyncSession]:
    async with request.state.sessions() as session:
        yield session


# This scope closes the session before the response is sent, so a slow download holds no connection.
Session = Annotated[AsyncSession, Depends(open_session, scope="function")]
