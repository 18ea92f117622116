"""The routes."""

from pathlib import Path
from typing import Annotated
from uuid import UUID

from fastapi import Body, Depends, FastAPI, Form, HTTPException, Query, Request, UploadFile
from fastapi.responses import RedirectResponse, Response
from fastapi.staticfiles import StaticFiles
from fastapi.templating import Jinja2Templates
from pydantic import ValidationError
from sqladmin import Admin
from sqlalchemy import select
from starlette.middleware.body_limit import RequestBodyLimitMiddleware

from labox_orm import DirectUpload, FileRejectedError, abegin_upload, afinish_upload, preload
from labox_orm.contrib.sqladmin import StorableModelView
from labox_orm.contrib.starlette import file_response

from .database import Session, lifespan, sessions
from .models import MAX_SIZE, TYPES, Album, Item, Record

HERE = Path(__file__).parent
PAGE_SIZE = 48

# FastAPI's own documentation pages would load scripts from another host.
app = FastAPI(title="Gallery", lifespan=lifespan, docs_url=None, redoc_url=None)
# A form is received in full before FileRules see its file, so an endless one is cut off here.
app.add_middleware(RequestBodyLimitMiddleware, max_body_size=MAX_SIZE + 1_000_000)
app.mount("/static", StaticFiles(directory=HERE / "static"))
templates = Jinja2Templates(HERE / "templates")  # It escapes every value.
templates.env.globals.update(max_size=MAX_SIZE, types=TYPES)


class ItemAdmin(StorableModelView, model=Item):
    column_list = ("preview", "file", "album", "record")
    column_searchable_list = ("album",)


Admin(app, session_maker=sessions).add_view(ItemAdmin)


async def find_item(id: UUID, session: Session) -> Item:
    item = await session.get(Item, id)
    if item is None:
        raise HTTPException(404, "There is no such item.")
    return item


Found = Annotated[Item, Depends(find_item)]


async def listing(session: Session, album: str = "", page: int = 1) -> dict[str, object]:
    """Gather what the page shows. All of it, even a file's name and size, is in the database."""
    query = select(Item).options(preload(Item.record, Item.file, Item.preview))
    if album:
        query = query.where(Item.album == album)
    query = query.order_by(Item.added_at.desc()).offset((page - 1) * PAGE_SIZE)
    items = (await session.scalars(query.limit(PAGE_SIZE + 1))).all()
    albums = select(Item.album).where(Item.album != "").distinct().order_by(Item.album)
    return {
        "items": items[:PAGE_SIZE],
        "has_more": len(items) > PAGE_SIZE,
        "albums": (await session.scalars(albums)).all(),
        "album": album,
        "page": page,
    }


@app.get("/")
async def index(
    request: Request,
    session: Session,
    album: Album = "",
    page: Annotated[int, Query(ge=1, le=1_000_000)] = 1,
) -> Response:
    return templates.TemplateResponse(request, "index.html", await listing(session, album, page))


@app.post("/uploads")
async def begin_direct_upload(
    request: Request,
    session: Session,
    filename: Annotated[str, Body()],
    size: Annotated[int, Body()],
    content_type: Annotated[str, Body()] = "",
) -> DirectUpload:
    """Tell static/upload.js where in the bucket to put a file."""
    if not request.state.on_s3:
        raise HTTPException(404, "This storage takes no direct uploads.")
    try:
        upload = await abegin_upload(
            session, Item.file, filename=filename, size=size, content_type=content_type
        )
    except FileRejectedError as error:
        raise HTTPException(422, str(error)) from error
    await session.commit()
    return upload


@app.post("/items")
async def add(
    request: Request,
    session: Session,
    title: Annotated[str, Form()] = "",
    album: Annotated[str, Form()] = "",
    notes: Annotated[str, Form()] = "",
    token: Annotated[str, Form()] = "",
    file: UploadFile | None = None,
) -> Response:
    """Take the form, which has either a file or the token of a direct upload."""
    form = {"title": title, "album": album, "notes": notes}
    try:
        record = Record(**form)
        if not (file or token):
            raise FileRejectedError("No file was chosen.")
        sent = file or await afinish_upload(session, Item.file, token)
        session.add(Item(record=record, file=sent))
        await session.commit()  # reads the upload, which FastAPI closes after the request
        return RedirectResponse("/", 303)
    except ValidationError as error:
        errors = {each["loc"][0]: f"{each['msg']}." for each in error.errors()}
    except FileRejectedError as error:
        errors = {"file": str(error)}  # The message is meant for whoever sent the file.
    await session.rollback()
    context = await listing(session) | {"form": form, "errors": errors}
    return templates.TemplateResponse(request, "index.html", context, status_code=422)


@app.get("/items/{id}/file")
async def send_file(item: Found, download: bool = False) -> Response:
    """Send the file or a range of it. On S3, redirect to a signed URL."""
    return file_response(await item.awaitable_attrs.file, inline=not download)


@app.get("/items/{id}/preview")
async def send_preview(item: Found) -> Response:
    preview = await item.awaitable_attrs.preview
    if preview is None:
        raise HTTPException(404, "This item has no thumbnail.")
    # The page puts the etag in this address, so a browser may keep it. A signed URL would expire.
    response = file_response(preview, inline=True, redirect=False)
    response.headers["Cache-Control"] = "private, max-age=31536000, immutable"
    return response


@app.post("/items/{id}/delete")
async def delete(item: Found, session: Session) -> Response:
    """Delete the row. Its bytes stay in the storage until `labox-orm collect` removes them."""
    await session.delete(item)
    await session.commit()
    return RedirectResponse("/", 303)
