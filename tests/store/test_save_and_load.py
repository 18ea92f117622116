import asyncio
import dataclasses
import hashlib
import re
import uuid
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import event, select, update
from sqlalchemy.ext.asyncio import async_scoped_session, async_sessionmaker
from sqlalchemy.orm import Session

from labox_orm import (
    ConfigurationError,
    ContentRecord,
    ManifestRecord,
    ManifestRef,
    MissingContentError,
    NotRegisteredError,
    Registry,
    SchemaError,
    SerializationError,
    Serializer,
    Storable,
    StorableValue,
    Unpacker,
    asave,
    load,
    save,
)
from labox_orm.builtin import CsvSerializer
from tests.fixtures.app import Run, Trial, add, async_engine_like, count, statements
from tests.fixtures.databases import only_on

on_sqlite = only_on("sqlite")
NORTH = Trial(site="north", counts=[1])


class AsGiven(Unpacker):
    name = "tests.as-given@v1"

    def unpack_object(self, obj, registry):
        return obj.contents

    def repack_object(self, cls, contents, registry):
        return cls(contents)


@dataclasses.dataclass
class Bundle(Storable, class_id="7e57a11000000004", unpacker=AsGiven()):
    contents: dict


@dataclasses.dataclass
class Plain:
    x: int


class Reversed(Serializer):
    name = "tests.reversed@v1"

    def serialize(self, value):
        return value[::-1].encode()

    def deserialize(self, data):
        return data.decode()[::-1]


@pytest.fixture
def session(app):
    with Session(app) as session:
        yield session


def test_manifest_describes_what_was_saved(app, session, storage):
    manifest_id = save(session, NORTH, tags={"run": 7}).id
    assert count(app) == 0
    session.commit()

    manifest = session.get(ManifestRecord, manifest_id)
    assert abs(datetime.now(UTC) - manifest.created_at) < timedelta(minutes=5)
    assert (manifest.id.version, manifest.class_id) == (7, Trial.storable_config().class_id)
    assert (manifest.tags, manifest.saved_for) == ({"site": "north", "run": 7}, None)
    [content], [data] = manifest.contents, [path.read_bytes() for path in storage.files()]
    assert (content.manifest, content.content_key) == (manifest, "body")
    assert (content.content_type, content.content_size) == ("application/json", len(data))
    assert content.content_hash == hashlib.new(content.content_hash_algorithm, data).hexdigest()
    assert (content.serializer_name, content.storage_name) == ("labox.json.value@v1", storage.name)
    for handle in (manifest, manifest.id, str(manifest.id)):
        assert load(session, handle) == NORTH


def test_unpacker_gets_the_same_shape_back(session, storage):
    contents = {
        "z": {"value": [[1]], "serializer": CsvSerializer},
        "Z": {"value": b""},
        'it\'s a "stream" 報/../%s': {"value_stream": iter([{"n": 1}])},
    }
    loaded = load(session, save(session, Bundle(contents))).contents
    assert list(loaded) == list(contents)
    assert (loaded["z"]["value"], loaded["z"]["storage"], loaded["Z"]["value"]) == (
        [[1]],
        storage,
        b"",
    )
    assert isinstance(loaded["z"]["serializer"], CsvSerializer)
    assert list(loaded[list(contents)[2]]["value_stream"]) == [{"n": 1}]
    assert load(session, save(session, Bundle({}))) == Bundle({})


@on_sqlite
def test_type_without_class_id_is_given_on_load(session):
    manifest = save(session, Plain(1))
    assert load(session, manifest, cls=Plain) == Plain(1)
    with pytest.raises(NotRegisteredError, match="cls="):
        load(session, manifest)
    several = save(session, [Plain(1)], cls=list[Plain])
    assert load(session, several, cls=list[Plain]) == [Plain(1)]
    with pytest.raises(SerializationError, match="does not hold a Plain"):
        load(session, save(session, NORTH), cls=Plain)


@on_sqlite
def test_serializer_that_could_not_be_found_again_is_refused(session, storage):
    value = StorableValue("abc", serializer=Reversed())
    with pytest.raises(NotRegisteredError, match=r"tests\.reversed@v1"):
        save(session, value)
    assert storage.calls == []
    session.info["labox"] = Registry(serializers=[Reversed()], storages=[storage])
    assert load(session, save(session, value)) == value


@on_sqlite
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (update(ManifestRecord).values(class_id=uuid.UUID(int=2**127)), "class id 80000000"),
        (update(ManifestRecord).values(unpacker_name="os.system"), "unpacker 'os.system'"),
        (update(ContentRecord).values(serializer_name="pickle"), "serializer 'pickle'"),
    ],
)
def test_unknown_name_is_reported(session, change, message):
    manifest = save(session, NORTH)
    session.execute(change)
    with pytest.raises(NotRegisteredError, match=f"manifest {manifest.id}.*{message}"):
        load(session, manifest)


@on_sqlite
def test_unknown_storage_or_manifest_is_reported(session):
    manifest = save(session, NORTH)
    with pytest.raises(MissingContentError, match="no such manifest"):
        load(session, uuid.uuid4())
    with pytest.raises(SerializationError, match="takes a ManifestRecord"):
        load(session, "seven")
    session.info["labox"] = Registry()
    with pytest.raises(NotRegisteredError, match=r"storage 'labox\.file@v1'"):
        load(session, manifest)


@on_sqlite
@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"x" * 256: {"value": 1}}, "1 to 255 characters"),
        ({"a\0": {"value": 1}}, "cannot store"),
        ({1: {"value": 1}}, "must be a str"),
        ({"a": {"value": 1, "serializer": "labox.json.stream@v1"}}, "a single value"),
        ({"a": {"value_stream": [], "serializer": "labox.csv@v1"}}, "a stream"),
        ({"a": {"value_stream": b"bytes"}}, "needs an iterable"),
        ({"a": 1}, "content 'a'"),
        (dict.fromkeys(map(str, range(100_001))), "limit is 100000"),
        (None, "unpacking"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_bad_contents_are_refused_before_any_write(session, storage, contents, message):
    with pytest.raises(SerializationError, match=message):
        save(session, Bundle(contents))
    assert storage.calls == []


def test_missing_tables_name_the_command(engine, storage):
    for action in (lambda s: save(s, NORTH), lambda s: load(s, uuid.uuid4())):
        with Session(engine) as session, pytest.raises(SchemaError, match="alembic"):
            action(session)
    assert storage.calls == []


def test_deleted_manifest_takes_its_contents_but_leaves_the_bytes(app, session, storage):
    manifest = save(session, NORTH)
    session.commit()
    session.delete(manifest)
    session.rollback()
    assert load(session, manifest) == NORTH
    session.delete(manifest)
    session.commit()
    assert (count(app), count(app, ContentRecord), len(storage.files())) == (0, 0, 1)


def test_referenced_manifest_cannot_be_deleted(app, session):
    add(app, Run(id=1, trial=NORTH))
    session.delete(session.get(Run, 1).trial_manifest)
    with pytest.raises(Exception, match=r"runs.*trial"):
        session.commit()
    session.rollback()
    assert session.get(Run, 1).trial == NORTH


@on_sqlite
@pytest.mark.parametrize(
    "tamper",
    [
        lambda session, manifest: setattr(manifest, "tags", {}),
        lambda session, manifest: session.delete(manifest.contents[0]),
        lambda session, manifest: session.add(ManifestRecord()),
    ],
)
def test_records_are_read_only(session, tamper):
    tamper(session, save(session, NORTH))
    with pytest.raises(ConfigurationError, match="read-only"):
        session.flush()


@on_sqlite
def test_reprs_do_no_io_and_escape_text(app, session):
    manifest = save(session, Bundle({"<i>": {"value": 1}}), tags={"<b>": "<script>"})
    html = manifest._repr_html_()
    assert "&lt;script&gt;" in html
    assert "&lt;i&gt;" in html
    assert "<b>" not in html
    content = session.scalars(select(ContentRecord)).one()
    manifest_id = str(manifest.id)
    session.commit()
    with statements(app) as sent:
        assert all(
            manifest_id in text for text in (repr(manifest), repr(content), manifest._repr_html_())
        )
    assert sent == []


@on_sqlite
def test_records_serve_a_coroutine(app):
    async def main():
        engine = async_engine_like(app)
        session = async_scoped_session(async_sessionmaker(engine), asyncio.current_task)
        try:
            manifest_id = (await asave(session, bytes(100_000))).id
            session.expunge_all()
            manifest = await session.get(ManifestRecord, manifest_id)
            [content] = await manifest.awaitable_attrs.contents
            return await content.aurl()
        finally:
            await session.remove()
            await engine.dispose()

    assert re.fullmatch(r"file://.*\.bin", asyncio.run(main()))


@on_sqlite
def test_content_without_a_session_or_a_manifest_has_no_url(session):
    manifest = save(session, bytes(100_000))
    [content] = manifest.contents
    session.delete(manifest)
    session.flush()
    with pytest.raises(MissingContentError, match="no such manifest"):
        content.url()
    session.expunge(content)
    with pytest.raises(ConfigurationError, match="in no session"):
        content.url()


@on_sqlite
def test_ref_made_from_an_id_loads_and_shows_the_id(session):
    ref = ManifestRef(str(save(session, NORTH).id))
    assert (ref.load(session), repr(ref)) == (NORTH, f"ManifestRef('{ref}')")


@on_sqlite
def test_session_s_registry_must_be_one(app):
    with (
        Session(app, info={"labox": "./blobs"}) as session,
        pytest.raises(ConfigurationError, match="must be a Registry, not str"),
    ):
        save(session, NORTH)


@on_sqlite
def test_classes_of_one_name_are_told_apart_by_module(session):
    namesake = dataclasses.make_dataclass("Plain", ["x"])
    namesake.__module__ = "elsewhere"
    with pytest.raises(SerializationError, match=r"expected .*\.Plain, not elsewhere\.Plain"):
        save(session, namesake(1), cls=Plain)


@on_sqlite
def test_value_of_another_type_is_refused_with_advice(session):
    with pytest.raises(SerializationError, match=r"expected list, not dict.*upgrade="):
        load(session, save(session, {"a": 1}), cls=list)


@on_sqlite
def test_object_that_a_rollback_cannot_remove_is_left_with_a_warning(session, storage, caplog):
    save(session, NORTH)

    def refuse(operation, key):
        raise PermissionError

    storage.before = refuse
    session.rollback()
    assert len(storage.files()) == 1
    assert "for `labox-orm collect`: PermissionError" in caplog.text


@on_sqlite
def test_objects_stay_if_the_database_cannot_be_asked_after_a_rollback(
    app, session, storage, caplog
):
    save(session, NORTH)

    @event.listens_for(app, "before_cursor_execute")
    def refuse(*_):
        raise ConnectionError

    session.rollback()
    event.remove(app, "before_cursor_execute", refuse)
    assert len(storage.files()) == 1
    assert "Left 1 objects" in caplog.text
