"""The routes."""

import logging
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated
from uuid import UUID

from fastapi import Depends, FastAPI, Form, HTTPException, Query, Request, Response, UploadFile
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Json
from sqlalchemy import select
from sqlalchemy.orm.exc import StaleDataError

from labox_orm import (
    ManifestRecord,
    SerializationError,
    StorableFile,
    StorageError,
    ahistory,
    aload,
)

from .database import Session, lifespan
from .downloads import file_response
from .models import Document, Name, Record, Year

app = FastAPI(title="Documents", lifespan=lifespan)
logger = logging.getLogger(__name__)


class Summary(BaseModel):
    id: UUID
    filename: str | None
    size: int
    tags: Mapping[str, str | int]


class Version(BaseModel):
    saved_at: datetime
    record: Record


async def find_document(id: UUID, session: Session) -> Document:
    document = await session.get(Document, id)
    if document is None:
        raise HTTPException(404, "There is no such document.")
    return document


Found = Annotated[Document, Depends(find_document)]


@app.exception_handler(RequestValidationError)
async def invalid(request: Request, error: RequestValidationError) -> Response:
    # FastAPI's own handler repeats the input, and fails if that is NaN or a lone surrogate.
    detail = [{"loc": each["loc"], "msg": each["msg"]} for each in error.errors()]
    return JSONResponse({"detail": detail}, 422)


@app.exception_handler(StaleDataError)
async def conflict(request: Request, error: StaleDataError) -> Response:
    return JSONResponse({"detail": "Another request has just changed this document."}, 409)


@app.exception_handler(StorageError)
async def unavailable(request: Request, error: StorageError) -> Response:
    logger.error("The storage failed", exc_info=error)  # its message is not for clients
    return JSONResponse({"detail": "The storage is not available."}, 503)


@app.post("/documents", status_code=201)
async def upload(
    file: UploadFile, record: Annotated[Json[Record], Form()], session: Session
) -> Summary:
    try:
        stored = StorableFile(file.file, file.filename, file.content_type)
    except SerializationError as error:  # an unusable name or content type
        raise HTTPException(422, str(error)) from error
    document = Document(record=record, file=stored, filename=stored.filename, size=stored.size)
    session.add(document)
    await session.commit()  # reads the upload, which FastAPI closes after the request
    return Summary(
        id=document.id, filename=stored.filename, size=stored.size, tags=record.storable_tags()
    )


@app.get("/documents")
async def list_documents(
    session: Session,
    project: Name | None = None,
    year: Year | None = None,
    after: UUID | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> list[Summary]:
    """List from the database alone. For the next page, give the last id as `after`."""
    query = (
        select(Document.id, Document.filename, Document.size, ManifestRecord.tags)
        .join(Document.record_manifest)
        .order_by(Document.id)
        .limit(limit)
    )
    if project is not None:
        query = query.where(ManifestRecord.has_tags(project=project))
    if year is not None:
        query = query.where(ManifestRecord.has_tags(year=year))
    if after is not None:
        query = query.where(Document.id > after)
    return [Summary(**row._asdict()) for row in await session.execute(query)]


@app.get("/documents/{id}/record")
async def read_record(document: Found) -> Record:
    record: Record = await document.awaitable_attrs.record
    return record


@app.put("/documents/{id}/record")
async def replace_record(document: Found, record: Record, session: Session) -> Record:
    document.record = record
    await session.commit()
    return record


@app.get("/documents/{id}/history")
async def read_history(document: Found, session: Session) -> list[Version]:
    """List the versions of the record, newest first."""
    return [
        Version(saved_at=manifest.created_at, record=await aload(session, manifest))
        for manifest in await ahistory(document, "record")
    ]


@app.get("/documents/{id}/file")
async def download(document: Found, request: Request) -> Response:
    etag = f'"{document.id}"'  # a document's file never changes
    return await file_response(await document.awaitable_attrs.file, etag, request.headers)


@app.delete("/documents/{id}", status_code=204)
async def delete(document: Found, session: Session) -> None:
    """Delete the row. Its bytes stay in the storage until `labox-orm collect` removes them."""
    await session.delete(document)
    await session.commit()
