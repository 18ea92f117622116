"""The storage contract and the main job, on each kind of server."""

import os
from datetime import timedelta
from urllib.request import urlopen

import pytest
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import labox_orm
from labox_orm import Registry, StorableFile, StorableMixin, StorableType, StorageError
from labox_orm.builtin import FileStorage
from labox_orm.store import collect, move, verify
from labox_orm.testing import check_storage
from tests.fixtures.app import add, stored
from tests.fixtures.databases import only_on
from tests.stacks.storages.places import every_call_fails
from tests.storages.common import KEY, MIB, PREFIX, put

THOROUGH = bool(os.environ.get("LABOX_TEST_THOROUGH"))
# `make test` runs the contract on SeaweedFS.
SERVERS = ["minio", "azurite", "gcs", "sftp", "webdav", *(["seaweedfs"] if THOROUGH else [])]


class Base(DeclarativeBase):
    pass


class Job(StorableMixin, Base):
    __tablename__ = "jobs"
    id: Mapped[int] = mapped_column(primary_key=True)
    notes: Mapped[dict | None] = mapped_column(StorableType(dict))
    report: Mapped[StorableFile | None] = mapped_column(StorableType(StorableFile))


@pytest.mark.parametrize("place", SERVERS, indirect=True)
def test_the_contract(place):
    check_storage(storage := place.open())
    assert list(storage.keys("")) == []


@only_on("sqlite", *(["postgresql"] if THOROUGH else []))
@pytest.mark.parametrize("place", SERVERS, indirect=True)
def test_the_main_job(place, engine, tmp_path):
    storage, folder = place.open(), FileStorage(tmp_path / "blobs", name="folder")
    labox_orm.configure(registry=Registry(storages=[storage, folder], default_storage=storage))
    Base.metadata.create_all(engine)
    data = os.urandom(20 * MIB if THOROUGH else 300_000)
    add(
        engine,
        Job(id=1, notes={"site": "north"}, report=StorableFile(data, "café.epub")),
        Job(id=2, notes={"site": "south" * 1000}, report=StorableFile(b"gone", "gone.txt")),
    )

    def check_what_is_left():
        assert stored(engine, Job.notes) == {"site": "north"}
        report = stored(engine, Job.report)
        assert (report.content_type, report.read()) == ("application/epub+zip", data)
        with stored(engine, Job.report).open() as file:
            file.seek(200_000)
            assert file.read(10) == data[200_000:200_010]
        assert not verify(engine).problems

    def collect_all():
        for _ in range(2):  # A pack is first replaced, and then removed.
            assert not collect(engine, grace=timedelta(0)).problems

    check_what_is_left()
    with Session(engine) as session:
        session.delete(session.get_one(Job, 2))
        session.commit()
    collect_all()
    kept = [storage.read(key, 0, 30 * MIB) for key in storage.keys("")]
    assert data in kept
    assert not [it for it in kept if it == b"gone" or b"southsouth" in it]

    for source, target in ((storage, folder), (folder, storage)):
        assert move(engine, source.name, target.name).objects_moved == len(kept)
        collect_all()
        assert list(source.keys("")) == []
        check_what_is_left()

    [key] = [it for it in storage.keys("") if it.endswith(".epub")]
    storage.delete(key)
    assert [(it.kind, it.key) for it in verify(engine).problems] == [("missing", key)]


@pytest.mark.parametrize(
    "place", [it for it in SERVERS if it in ("minio", "azurite", "seaweedfs")], indirect=True
)
def test_a_signed_url_gives_the_bytes_with_their_name_and_type(place):
    put(storage := place.open(), b"north")
    url = storage.url(KEY, expires=timedelta(hours=1), filename="a b.csv", content_type="text/csv")
    with urlopen(url) as response:
        assert response.read() == b"north"
        assert response.headers["Content-Disposition"] == 'attachment; filename="a b.csv"'
        assert response.headers["Content-Type"] == "text/csv"
    with pytest.raises(OSError, match="403"):
        urlopen(url.replace("d" * 32, "e" * 32))


@pytest.mark.parametrize("place", SERVERS, indirect=True)
def test_a_storage_sees_what_another_writes_and_deletes(place):
    one, other = place.open(), place.open()
    put(one, b"first", key=f"{KEY}2")
    assert (list(one.keys(PREFIX)), one.size(KEY)) == ([f"{KEY}2"], None)
    put(other, b"second")
    other.delete(f"{KEY}2")
    for _ in range(4):  # Each of its connections could have a cache.
        assert (list(one.keys(PREFIX)), one.size(KEY), one.size(f"{KEY}2")) == ([KEY], 6, None)


@pytest.mark.skipif(not THOROUGH, reason="It repeats the contract.")
@pytest.mark.parametrize("place", SERVERS, indirect=True)
def test_the_contract_without_a_prefix(place):
    place.url = place.url.rsplit("/", 2)[0] + "/"
    check_storage(place.open())


@pytest.mark.parametrize("place", ["sftp", "webdav"], indirect=True)
def test_a_server_without_urls_says_so(place):
    with pytest.raises(StorageError, match="has no URLs"):
        place.open().url(KEY, expires=timedelta(hours=1))


@pytest.mark.parametrize("place", ["minio", "azurite", "gcs"], indirect=True)
def test_a_missing_bucket_is_never_an_absent_object(place):
    place.url = place.url.replace("labox", "mistyped")
    every_call_fails(place.open(), "(?i)bucket|container|not found")


@pytest.mark.parametrize("place", ["minio", "azurite", "sftp", "webdav"], indirect=True)
def test_a_wrong_password_is_never_an_absent_object(place):
    def spoil(value):
        if isinstance(value, tuple):
            return tuple(map(spoil, value))
        return value.replace("dummy", "wrong").replace("Key=YSBk", "Key=YSBl") if value else value

    place.url, place.options = spoil(place.url), {k: spoil(v) for k, v in place.options.items()}
    every_call_fails(place.open(), "(?i)secret|auth|permission")
