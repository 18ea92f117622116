import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import time_machine
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import (
    ConfigurationError,
    FileRejectedError,
    InvalidOptionError,
    SchemaError,
    StorableFile,
    StorageError,
    WrongTypeError,
    begin_upload,
    finish_upload,
    migrations,
)
from labox_orm.db import tables
from tests.fixtures.app import Run, async_engine_like, stored, with_real_transactions
from tests.fixtures.databases import only_on
from tests.fixtures.files import LIMIT, PAGE, Base, Post, png

on_sqlite = only_on("sqlite")


@pytest.fixture
def app(engine, s3_url):
    labox_orm.configure(storage=s3_url)
    Base.metadata.create_all(engine)
    if tables.reflect_version(engine) == 1:
        pytest.skip("Direct uploads need version 2.")
    return engine


@pytest.fixture
def objects(s3_client, s3_bucket):
    """Return the extensions of the objects, but for the packs that have the names of files."""

    def objects():
        found = s3_client.list_objects_v2(Bucket=s3_bucket).get("Contents", ())
        return sorted(it["Key"].rpartition(".")[2] for it in found if it["Key"][-5:] != ".pack")

    return objects


def begin(engine, data=None, column=Post.photo, **options):
    options = {"filename": "Heron.JPG", "size": len(png() if data is None else data)} | options
    with Session(engine) as session, session.begin():
        upload = begin_upload(session, column, **options)
    if data is not None:
        put(upload, data)
    return upload


def put(upload, data):
    httpx.put(upload.url, headers=upload.headers, content=data, trust_env=False).raise_for_status()


def finish(engine, token, column=Post.photo):
    with Session(engine) as session, session.begin():
        session.merge(Post(id=1, **{column.key: finish_upload(session, column, token)}))


def refusal(engine, token, column=Post.photo):
    with pytest.raises(FileRejectedError) as raised:
        finish(engine, token, column)
    return raised.value.reason


def collect(engine, grace=timedelta(0)):
    assert labox_orm.collect(engine, grace=grace).ok


def test_an_upload_becomes_a_file_without_being_sent_again(app, objects, s3_traffic):
    upload = begin(app, data := png().ljust(LIMIT), content_type="image/jpeg")
    s3_traffic.clear()
    finish(app, upload.token)
    assert s3_traffic.uploaded < 100
    assert stored(app, Post.photo) == StorableFile(data, "Heron.JPG", "image/png")
    assert objects() == ["png"]
    collect(app)
    assert labox_orm.verify(app).ok
    assert stored(app, Post.photo).read() == data


@on_sqlite
@pytest.mark.parametrize("data", [b"", PAGE])
def test_without_rules_the_claim_stands(app, data):
    upload = begin(app, data, Post.anything, filename=None, content_type="text/x-claimed")
    finish(app, upload.token, Post.anything)
    assert stored(app, Post.anything) == StorableFile(data, None, "text/x-claimed")


@only_on("sqlite", "postgresql")
def test_it_works_under_an_async_session_and_for_a_list(app, objects):
    async def main():
        engine = async_engine_like(app)
        async with AsyncSession(engine) as session:
            options = {"filename": "a", "size": len(png())}
            upload = await labox_orm.abegin_upload(session, Post.photos, **options)
            await session.commit()
            put(upload, png())
            file = await labox_orm.afinish_upload(session, Post.photos, upload.token)
            session.add(Post(id=1, photos=[file]))
            await session.commit()
        await engine.dispose()

    asyncio.run(main())
    assert stored(app, Post.photos) == [StorableFile(png(), "a", "image/png")]
    assert objects() == ["png"]


@on_sqlite
def test_repeating_the_put_changes_no_file_and_is_collected(app, objects):
    upload = begin(app, png())
    finish(app, upload.token)
    put(upload, PAGE.ljust(len(png())))
    assert (stored(app, Post.photo).read(), refusal(app, upload.token)) == (png(), "used")
    collect(app)
    assert objects() == ["png"]


@on_sqlite
def test_bytes_that_are_exchanged_during_the_check_are_refused(app, objects, s3_traffic):
    upload = begin(app, png())

    def exchange(request):
        if "x-amz-copy-source" in request.headers:
            put(upload, PAGE.ljust(len(png())))

    s3_traffic.intercept = exchange
    assert (refusal(app, upload.token), objects()) == ("type", [])


@on_sqlite
@pytest.mark.parametrize(
    ("data", "size", "reason"),
    [(PAGE, len(PAGE), "type"), (png().ljust(LIMIT + 1), 10, "size"), (png(), LIMIT, "size")],
    ids=["page", "longer", "shorter"],
)
def test_what_has_arrived_is_checked_and_leaves_nothing(app, objects, data, size, reason):
    upload = begin(app, data, size=size, content_type="image/png")
    assert (refusal(app, upload.token), objects()) == (reason, [])


def test_each_bad_token_has_its_own_error(app):
    upload = begin(app)
    for token in ("", upload.token.swapcase(), "\0\ud800", "a" * 10**6, None, 7):
        assert refusal(app, token) == "unknown"
    with pytest.raises(FileRejectedError, match="another field"):
        finish(app, upload.token, Post.anything)
    assert refusal(app, upload.token) == "unfinished"
    put(upload, png())
    with time_machine.travel(datetime.now(UTC) + timedelta(minutes=61)):
        assert refusal(app, upload.token) == "expired"
    finish(app, upload.token)
    assert refusal(app, upload.token) == "used"


@on_sqlite
def test_the_token_is_in_no_table_and_no_repr(app):
    upload = begin(app)
    with app.connect() as connection:
        [row] = connection.execute(select(tables.uploads))
    assert upload.token not in f"{row} {upload} {upload.url}"


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_rollback_makes_the_token_good_again(app, objects, is_nested):
    upload = begin(app, png())
    with Session(with_real_transactions(app)) as session:
        transaction = session.begin_nested() if is_nested else session.begin()
        finish_upload(session, Post.photo, upload.token)
        with session.begin_nested():
            pass
        transaction.rollback()
        session.commit()
    assert objects() == ["staged"]
    finish(app, upload.token)
    assert (stored(app, Post.photo).read(), objects()) == (png(), ["png"])


def test_of_two_who_finish_at_once_one_is_refused(app, objects, s3_traffic):
    upload, both = begin(app, png()), threading.Barrier(2, timeout=30)
    s3_traffic.intercept = lambda it: "x-amz-copy-source" in it.headers and both.wait() and None

    def attempt(_):
        try:
            return finish(app, upload.token) or "finished"
        except FileRejectedError as error:
            return error.reason

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(attempt, range(2))) == ["finished", "used"]
    assert (stored(app, Post.photo).read(), objects()) == (png(), ["png"])


@on_sqlite
def test_a_failure_of_the_storage_leaves_the_upload_to_be_finished(app, objects, s3_traffic):
    upload = begin(app, png())
    s3_traffic.intercept = lambda it: it.key[-4:] == ".png" and it.method == "GET" and (403, "No")
    with pytest.raises(StorageError):
        finish(app, upload.token)
    s3_traffic.intercept = None
    assert objects() == ["staged"]
    finish(app, upload.token)


def test_collect_spares_an_upload_until_it_expires(app, objects):
    upload = begin(app, png())
    collect(app)
    assert objects() == ["staged"]
    with app.begin() as connection:
        connection.execute(tables.uploads.update().values(expires_at=datetime.now(UTC)))
    collect(app, timedelta(days=1))
    assert (objects(), refusal(app, upload.token)) == (["staged"], "expired")
    collect(app)
    assert (objects(), refusal(app, upload.token)) == ([], "unknown")


@on_sqlite
def test_a_file_that_is_never_assigned_is_collected(app, objects):
    upload = begin(app, png())
    with Session(app) as session, session.begin():
        assert finish_upload(session, Post.photo, upload.token).read() == png()
    collect(app)
    assert objects() == []


@on_sqlite
def test_erase_leaves_neither_the_bytes_nor_the_name(app, s3_client, s3_bucket):
    finish(app, begin(app, png()).token)
    with Session(app) as session, session.begin():
        ref = session.scalar(select(Post.photo))
        session.delete(session.get(Post, 1))
    assert labox_orm.erase(app, ref).ok
    for found in s3_client.list_objects_v2(Bucket=s3_bucket).get("Contents", ()):
        data = s3_client.get_object(Bucket=s3_bucket, Key=found["Key"])["Body"].read()
        assert not [it for it in (b"Heron", b"PNG") if it in data]
    with app.connect() as connection:
        rows = [connection.execute(select(it)).all() for it in tables.metadata.tables.values()]
    assert "Heron" not in str(rows)


@on_sqlite
def test_a_mirror_gets_its_copy(app, s3_url, tmp_path):
    labox_orm.configure(storage=s3_url, mirror=tmp_path / "mirror", inline_threshold=1000)
    finish(app, begin(app, png()).token)
    assert [it.read_bytes() for it in (tmp_path / "mirror").rglob("*.*")] == [png()]
    assert labox_orm.verify(app).ok


@on_sqlite
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"size": LIMIT + 1}, FileRejectedError, "limit is 100 kB"),
        ({"size": 5 * 10**9 + 1, "column": Post.anything}, FileRejectedError, "limit is 5 GB"),
        ({"size": -1}, FileRejectedError, "whole number"),
        ({"size": "10"}, FileRejectedError, "whole number"),
        ({"filename": "a\0"}, FileRejectedError, "name"),
        ({"filename": 7}, FileRejectedError, "name"),
        ({"expires": timedelta(days=8)}, InvalidOptionError, "7 days"),
        ({"expires": 60}, InvalidOptionError, "timedelta"),
        ({"column": Post.id}, WrongTypeError, "storable attribute"),
        ({"column": Run.trial}, WrongTypeError, "column of files"),
        ({"column": Post.card, "size": LIMIT + 1}, FileRejectedError, "limit is 100 kB"),
    ],
)
def test_an_upload_that_cannot_succeed_is_refused_at_its_start(app, options, error, message):
    with pytest.raises(error, match=message):
        begin(app, **options)


@on_sqlite
def test_a_storage_that_cannot_sign_says_so(app, s3_url, tmp_path):
    customers_key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    for options in (
        {"storage": tmp_path},
        {"storage": "database://"},
        {"storage": s3_url, "s3_additional_kwargs": customers_key},
    ):
        labox_orm.configure(**options)
        with pytest.raises(ConfigurationError, match="cannot sign URLs for direct uploads"):
            begin(app)


@on_sqlite
def test_tables_of_version_1_name_the_upgrade(app):
    with app.begin() as connection, Operations.context(MigrationContext.configure(connection)):
        migrations.downgrade(to=1)
    for call in (lambda: begin(app), lambda: finish(app, "token")):
        with pytest.raises(SchemaError, match="direct upload needs version 2"):
            call()
