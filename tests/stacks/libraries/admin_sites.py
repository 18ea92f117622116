"""An entity with every kind of column, and a `StorableModelView` of it in each admin site."""

import io
import types
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

import flask
import flask_admin
import jinja2
import numpy as np
import pandas as pd
import sqladmin
from flask_sqlalchemy import SQLAlchemy
from PIL import Image
from pydantic import BaseModel, Field, SecretStr
from sqlalchemy import String
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, MappedAsDataclass, mapped_column
from sqlalchemy.pool import NullPool
from starlette.applications import Starlette

from labox_orm import (
    FileRules,
    StorableFile,
    StorableMixin,
    StorableModel,
    StorableStream,
    StorableType,
    derived_column,
)
from labox_orm.contrib.flask_admin import StorableModelView as FlaskView
from labox_orm.contrib.sqladmin import StorableModelView as StarletteView
from labox_orm.extra.pillow import thumbnail


@dataclass
class Spot:
    x: float


class Survey(BaseModel):
    site: str
    counts: list[int] = []
    spots: list[Spot] = []
    seen: datetime | None = Field(None, alias="seenAt")
    token: SecretStr | None = None
    _visits: int = 0


class NightSurvey(Survey):
    moon: str = "full"


class Scan(StorableModel, class_id="ad3150000001"):
    pixels: np.ndarray | None = None
    source: StorableFile | None = None

    def storable_tags(self):
        return {"kind": "<i>scan</i>"}


Photo = Annotated[StorableFile, FileRules(200_000, ["image/*"])]


class Base(DeclarativeBase):
    pass


class Bird(StorableMixin, Base):
    __tablename__ = "birds"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(50))
    photo: Mapped[StorableFile | None] = mapped_column(StorableType(Photo))
    thumb: Mapped[StorableFile | None] = derived_column(
        "photo", StorableType(StorableFile), using=thumbnail(64, 64)
    )
    song: Mapped[StorableFile | None] = mapped_column(StorableType(StorableFile, lazy="raise"))
    papers: Mapped[list | None] = mapped_column(StorableType(list[StorableFile]))
    survey: Mapped[Survey | None] = mapped_column(StorableType(Survey, lazy="preload"))
    site: Mapped[str | None] = derived_column("survey.site", String(50))
    notes: Mapped[dict | None] = mapped_column(StorableType(dict[str, object]), deferred=True)
    scan: Mapped[Scan | None] = mapped_column(StorableType(Scan))
    trace: Mapped[np.ndarray | None] = mapped_column(StorableType(np.ndarray))
    table: Mapped[pd.DataFrame | None] = mapped_column(StorableType(pd.DataFrame))
    raw: Mapped[bytes | None] = mapped_column(StorableType(bytes))
    log: Mapped[StorableStream | None] = mapped_column(StorableType(StorableStream))


class Permit(StorableMixin, Base):
    __tablename__ = "permits"
    id: Mapped[int] = mapped_column(primary_key=True)
    file: Mapped[StorableFile] = mapped_column(StorableType(StorableFile))
    data: Mapped[list[int]] = mapped_column(StorableType(list[int]))


class Ring(MappedAsDataclass, StorableMixin, Base):
    __tablename__ = "rings"
    id: Mapped[int] = mapped_column(primary_key=True, init=False)
    file: Mapped[StorableFile | None] = mapped_column(StorableType(StorableFile))
    codes: Mapped[list | None] = mapped_column(StorableType(list), default_factory=lambda: ["new"])


def png(width=320, height=200):
    Image.radial_gradient("L").resize((width, height)).save(data := io.BytesIO(), "PNG")
    return data.getvalue()


def full_bird(**values):
    defaults = {
        "name": "Heron",
        "photo": StorableFile(png(), "heron.png"),
        "papers": [StorableFile(b"first", "one.txt"), StorableFile(b"second", "two.txt")],
        "survey": Survey(site="north", counts=[1, 2]),
        "notes": {"weather": "fog"},
        "scan": Scan(pixels=np.zeros(3)),
        "trace": np.zeros((300, 400)),
        "table": pd.DataFrame({"n": range(7)}),
        "raw": b"abc",
        "log": StorableStream([{"step": 1}]),
    }
    return Bird(**defaults | values)


class Compiled(jinja2.BytecodeCache):
    """Compiling the templates for each site would take most of the tests' time."""

    code = {}

    def load_bytecode(self, bucket):
        bucket.code = self.code.get(bucket.key)

    def dump_bytecode(self, bucket):
        self.code[bucket.key] = bucket.code


def make_site(kind, engine, model=Bird, backend=None, **options):
    """Return the application, and the engine that it uses."""
    if kind == "flask":
        app = flask.Flask(__name__)
        app.config.update(SECRET_KEY="testing", SQLALCHEMY_DATABASE_URI=engine.url, TESTING=True)
        view = type("View", (FlaskView,), {"can_view_details": True, "can_export": True} | options)
        flask_admin.Admin(app).add_view(view(model, db := SQLAlchemy(app)))
        app.jinja_env.bytecode_cache = Compiled()
        with app.app_context():
            return app, db.engine
    if kind == "async":
        engine = create_async_engine(
            engine.url.set(drivername="sqlite+aiosqlite"), poolclass=NullPool
        )
    options = {"column_list": "__all__"} | options
    view = types.new_class(
        "View", (StarletteView,), {"model": model}, lambda it: it.update(options)
    )
    admin = sqladmin.Admin(app := Starlette(), engine, authentication_backend=backend)
    admin.add_view(view)
    admin.templates.env.bytecode_cache = Compiled()
    return app, getattr(engine, "sync_engine", engine)


def paths(kind, name="bird", key=1):
    if kind == "flask":
        ends = ("", "new/", f"edit/?id={key}", f"details/?id={key}", "export/csv/")
        ends += (f"file/?id={key}&column=",)
    else:
        ends = ("list", "create", f"edit/{key}", f"details/{key}", "export/csv")
        ends += (f"file/{key}?column=",)
    pages = ("list", "create", "edit", "details", "export", "file")
    return types.SimpleNamespace(
        **{page: f"/admin/{name}/{end}" for page, end in zip(pages, ends, strict=True)}
    )
