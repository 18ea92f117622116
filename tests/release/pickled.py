"""One of each kind of object that release 1 can pickle. Release 1 runs this file."""

import inspect
import pickle
import pkgutil
from pathlib import Path

import numpy as np
from sqlalchemy import JSON, Column, Integer, MetaData, Table, create_engine, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import labox_orm
from labox_orm import (
    LaboxError,
    ManifestRecord,
    Registry,
    StorableFile,
    StorableMixin,
    StorableSpec,
    StorableStream,
    StorableType,
    StorableValue,
    migrations,
)
from labox_orm.builtin import CsvSerializer, FileStorage, FsspecStorage, S3Storage
from tests.release import v1


class Base(DeclarativeBase):
    pass


class Box(StorableMixin, Base):
    __tablename__ = "boxes"
    id: Mapped[int] = mapped_column(primary_key=True)
    old: Mapped[list | None] = mapped_column(JSON)
    model = mapped_column(StorableType(v1.Survey))
    point = mapped_column(StorableType(v1.Point))
    cat = mapped_column(StorableType(v1.Cat))
    dogs = mapped_column(StorableType(list[v1.Dog]))
    array = mapped_column(StorableType(np.ndarray))
    raw = mapped_column(StorableType(bytes))
    value = mapped_column(StorableType(StorableValue))
    file = mapped_column(StorableType(StorableFile))
    stream = mapped_column(StorableType(StorableStream))


def attributes():
    return {
        "model": v1.survey(),
        "point": v1.Point(1.0, (2,)),
        "cat": v1.Cat(name="c"),
        "dogs": [v1.Dog(name="d")],
        "array": np.arange(3),
        "raw": b"raw",
        "value": StorableValue({"a": 1}),
        "file": StorableFile(b"a,b", "a.csv"),
        "stream": StorableStream([1, 2]),
    }


def public_names():
    """The classes and functions of release 1, but for those that only tests and revisions call."""
    for line in Path(__file__).with_name("api.txt").read_text().splitlines():
        path = line.split()[0]
        owner = pkgutil.resolve_name(path.rpartition(".")[0])
        if inspect.ismodule(owner) and path.split(".")[1] not in ("migrations", "testing"):
            yield path, pkgutil.resolve_name(path)


def components():
    kinds = (labox_orm.Serializer, labox_orm.StreamSerializer, labox_orm.Unpacker)
    return [
        found()
        for _, found in public_names()
        if inspect.isclass(found) and issubclass(found, kinds) and not inspect.isabstract(found)
    ]


def errors(cls=LaboxError):
    """Every error that can reach a program, public or not."""
    if cls.__module__.startswith("labox_orm") and cls.__name__ != "_ContentError":
        yield cls("message")
    for subclass in cls.__subclasses__():
        yield from errors(subclass)


def unsaved(folder):
    metadata = MetaData()
    Table(
        "plain",
        metadata,
        Column("id", Integer, primary_key=True),
        Column("dogs", StorableType(list[v1.Dog], keep_versions=2)),
    )
    storage = FileStorage(folder / "own", name="own", pack_threshold=5)
    return {
        "names": dict(public_names()),
        "components": components(),
        "values": {name: value for name, (value, _) in v1.values().items()},
        "storages": [storage, FsspecStorage(f"file://{folder}/fsspec"), S3Storage("s3://b/prefix")],
        "registry": Registry(
            storables=[v1.Point], serializers=[CsvSerializer()], storages=[storage]
        ),
        "spec": StorableSpec(serializer=CsvSerializer, storage="own"),
        "types": {name: StorableType(type(value)) for name, value in attributes().items()},
        "metadata": metadata,
        "our metadata": ManifestRecord.metadata,
        "transient": Box(id=9, **attributes()),
    }


def write(folder):
    """Leave a database in the folder, and beside it a pickle for each name."""
    folder = Path(folder)

    def dump(**objects):
        for name, found in objects.items():
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(found))

    labox_orm.configure(registry=v1.registry(folder))
    engine = create_engine(f"sqlite:///{folder}/app.db")
    Base.metadata.create_all(engine)
    dump(**unsaved(folder))
    with Session(engine) as session, session.begin():
        session.add_all([Box(id=1, **attributes()), Box(id=2, old=[7])])
    with Session(engine) as session:
        box = session.get(Box, 1)
        loaded = {name: getattr(box, name) for name in attributes()}
        assert box.raw_manifest.contents
        dump(entity=box, file=loaded["file"], record=box.raw_manifest)
        dump(ref=session.scalar(select(Box.dogs).where(Box.id == 1)))
    lost = next(path for path in (folder / "loose").rglob("*") if path.is_file())
    lost.rename(folder / "aside")
    reports = [labox_orm.verify(engine), labox_orm.collect(engine, dry_run=True)]
    (folder / "aside").rename(lost)
    reports.append(labox_orm.backfill(engine, source=Box.old, target=Box.dogs))
    reports.append(labox_orm.move(engine, "loose", "packed"))
    assert migrations.upgrade  # This imports the module of MigrationError.
    dump(reports=reports, errors=list(errors()))
    engine.dispose()
