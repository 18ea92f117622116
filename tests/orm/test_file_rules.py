import gzip
import io
import pickle
from typing import Annotated

import pytest
from pydantic import BaseModel, ValidationError, create_model
from sqlalchemy import func, insert, null, select, update
from sqlalchemy.dialects.sqlite import insert as sqlite_insert
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column
from starlette.datastructures import Headers, UploadFile
from typing_extensions import TypeAliasType
from werkzeug.datastructures import FileStorage
from werkzeug.exceptions import ClientDisconnected
from werkzeug.wsgi import LimitedStream

import labox_orm
from labox_orm import (
    ConfigurationError,
    FileRejectedError,
    FileRules,
    InvalidOptionError,
    InvalidValueError,
    ManifestRecord,
    ModelMixin,
    Registry,
    StorableFile,
    StorableMixin,
    StorableSpec,
    StorableType,
)
from tests.fixtures.app import SpyStorage, add, count, in_both_modes, stored
from tests.fixtures.databases import only_on
from tests.fixtures.files import LIMIT, PAGE, Base, Card, Picture, Post, Profile, png

on_sqlite = only_on("sqlite")
Alias = TypeAliasType("Alias", Picture)


@pytest.fixture
def app(engine, storage):
    Base.metadata.create_all(engine)
    add(engine, Post(id=1, photos=[], profile=Profile()))
    return engine


def assign(session, file):
    session.get(Post, 1).photo = file


def append(session, file):
    session.get(Post, 1).photos.append(file)


def set_field(session, file):
    session.get(Post, 1).profile.avatar = file


def append_in_model(session, file):
    session.get(Post, 1).profile.others.append(file)


def set_columns(**values):
    return lambda session, file: session.execute(
        update(Post).filter_by(id=1).values({name: make(file) for name, make in values.items()})
    )


def insert_many(session, file):
    session.execute(insert(Post), [{"id": 2, "photo": file}])


def update_many(session, file):
    session.execute(update(Post), [{"id": 1, "photo": file}])


def merge(session, file):
    session.merge(Post(id=1, photo=file))


def in_dataclass(session, file):
    session.get(Post, 1).card = Card(file)


def unvalidated(session, file):
    session.get(Post, 1).profile = Profile.model_construct(avatar=file)


WAYS = [
    (assign, ()),
    (append, (0,)),
    (set_field, ("avatar",)),
    (append_in_model, ("others", 0)),
    (set_columns(photo=lambda file: file), ()),
    (set_columns(photos=lambda file: [file]), (0,)),
    (insert_many, ()),
    (update_many, ()),
    (merge, ()),
    (in_dataclass, ("front",)),
    (unvalidated, ("avatar",)),
]


def files_in(post):
    found = [post.photo, *(post.photos or ()), post.card and post.card.front]
    found += [post.profile.avatar, *post.profile.others] if post.profile else []
    return [file for file in found if file]


def made(engine, data, is_stored):
    file = StorableFile(data, "holiday.gif", "image/gif")
    if not is_stored:
        return file
    add(engine, Post(id=9, anything=file))
    return stored(engine, Post.anything, 9)


@on_sqlite
@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize(("write", "path"), WAYS)
@pytest.mark.parametrize(
    ("data", "reason", "message"),
    [
        (PAGE, "type", "The file is of the type text/html, and must be an image."),
        (png().ljust(LIMIT + 1), "size", "The file is too large. The limit is 100 kB."),
    ],
    ids=["type", "size"],
)
def test_no_way_of_writing_goes_round_the_rules(
    app, storage, write, path, data, reason, message, is_stored
):
    file = made(app, data, is_stored)
    before = storage.files(), count(app)
    with pytest.raises(FileRejectedError) as raised, Session(app) as session, session.begin():
        write(session, file)
    error = raised.value
    assert (str(error), error.reason, error.path) == (message, reason, path)
    assert "Post." in error.__notes__[0]
    assert (storage.files(), count(app)) == before


@on_sqlite
@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize(("write", "path"), WAYS)
def test_the_detected_type_replaces_the_claimed_one(app, write, path, is_stored):
    data = png().ljust(LIMIT)
    file = made(app, data, is_stored)
    with Session(app) as session:
        kept = session.get(Post, 1)
        write(session, file)
        session.commit()
        [seen] = files_in(kept) or files_in(session.get(Post, 2))
    with Session(app) as session:
        [loaded] = [it for post in session.scalars(select(Post)) for it in files_in(post)]
    assert seen == loaded == StorableFile(data, "holiday.gif", "image/png")
    assert file.content_type == ("image/gif" if is_stored else "image/png")


@in_both_modes
def test_a_stored_file_is_read_at_the_flush_and_not_on_assignment(app, storage):
    add(app, Post(id=2, anything=StorableFile(png(), "a.bin")))
    with Session(app) as session:
        post = session.get(Post, 2)
        file = post.anything
        storage.calls.clear()
        post.photo = file
        assert not storage.calls
        session.commit()
        assert (post.photo.content_type, post.photo.read()) == ("image/png", png())
        assert post.photo_manifest.tags == {"filename": "a.bin", "content_type": "image/png"}
        assert post.anything.content_type == "application/octet-stream"


@on_sqlite
@pytest.mark.parametrize(
    ("source", "target", "wrap"),
    [("anything", "photo", lambda it: it), ("several", "photos", lambda it: [it])],
)
def test_a_ref_is_checked_too(app, source, target, wrap):
    def copy_ref(file):
        with Session(app) as session, session.begin():
            post = session.merge(Post(id=2, **{source: wrap(file)}))
            session.flush()
            setattr(post, target, getattr(post, f"{source}_manifest"))

    with pytest.raises(FileRejectedError, match="text/html"):
        copy_ref(StorableFile(PAGE, "a.png"))
    with pytest.raises(InvalidValueError, match="not its ref"):
        copy_ref(StorableFile(png(), "a.html"))
    copy_ref(StorableFile(png(), "a.png"))
    assert stored(app, getattr(Post, target), 2) == wrap(StorableFile(png(), "a.png"))


@on_sqlite
def test_backfill_reports_a_file_that_breaks_the_rules(app):
    add(app, Post(id=2, legacy=PAGE), Post(id=3, legacy=png()))
    report = labox_orm.backfill(app, Post.legacy, Post.photo, convert=StorableFile)
    assert [(it.key, "text/html" in it.message) for it in report.problems] == [(2, True)]
    assert stored(app, Post.photo, 3).content_type == "image/png"
    assert labox_orm.rewrite(app, Post.photo).ok


@on_sqlite
@pytest.mark.parametrize("dry_run", [True, False])
def test_old_files_load_under_new_rules_and_rewrite_finds_them(app, dry_run):
    add(app, *(Post(id=n, anything=StorableFile(it, "a.gif")) for n, it in ((2, PAGE), (3, png()))))
    with app.begin() as connection:
        connection.exec_driver_sql("UPDATE posts SET photo = anything, anything = NULL")
    report = labox_orm.rewrite(app, Post.photo, dry_run=dry_run)
    assert [(it.key, "text/html" in it.message) for it in report.problems] == [(2, True)]
    assert stored(app, Post.photo, 2).read() == PAGE
    assert stored(app, Post.photo, 3).content_type == ("image/gif" if dry_run else "image/png")


class Endless(io.RawIOBase):
    given = 0

    def readable(self):
        return True

    def readinto(self, buffer):
        self.given += len(buffer)
        return len(buffer)


@pytest.mark.parametrize("wrap", [StorableFile, lambda it: FileStorage(it, "a.png")])
def test_an_endless_upload_is_cut_off_as_it_passes_the_limit(wrap):
    source = Endless()
    upload = wrap(source)
    with pytest.raises(FileRejectedError, match="too large"):
        Post(photo=upload)
    assert LIMIT < source.given <= 2**20


def test_a_compressed_file_is_not_unpacked_to_be_measured():
    packed = io.BytesIO(gzip.compress(bytes(2**24)) * 100)
    with pytest.raises(FileRejectedError, match="too large"):
        Post(photo=StorableFile(gzip.GzipFile(fileobj=packed), "a.png"))
    assert packed.tell() < len(packed.getvalue()) / 4


@on_sqlite
def test_a_pipe_within_the_limit_is_stored_whole(app):
    class Pipe(io.BytesIO):
        def seekable(self):
            return False

    data = png().ljust(LIMIT)
    add(app, Post(id=2, photo=StorableFile(Pipe(data))))
    assert stored(app, Post.photo, 2).read() == data


@on_sqlite
def test_a_source_that_changes_after_its_assignment_is_checked_again(app):
    class Unwatched(io.BytesIO):
        pass

    post = Post(id=2, photo=StorableFile(source := Unwatched(png())))
    source.write(PAGE.ljust(len(png())))
    with pytest.raises(FileRejectedError, match="text/html"):
        add(app, post)


@pytest.mark.parametrize("claim", ["nonsense", "", "text/html", "a/" + "b" * 300, "image/p\0ng"])
def test_an_upload_passes_whatever_the_browser_claims(claim):
    headers = Headers({"content-type": claim})
    for upload in (
        UploadFile(io.BytesIO(png()), filename="A.PNG", headers=headers),
        FileStorage(io.BytesIO(png()), "A.PNG", content_type=claim),
    ):
        assert Post(photo=upload).photo == StorableFile(png(), "A.PNG", "image/png")


@pytest.mark.parametrize(
    ("name", "data", "reason"),
    [("<b>" * 99, png(), "name"), ("<b>\0", b"", "name"), ("", b"", "empty")],
)
def test_an_unusable_form_field_gets_an_error_that_can_be_shown(name, data, reason):
    for path, values in [
        ((), {"anything": FileStorage(io.BytesIO(data), name)}),
        ((0,), {"photos": [UploadFile(io.BytesIO(data), filename=name)]}),
        (("avatar",), {"profile": {"avatar": FileStorage(io.BytesIO(data), name)}}),
    ]:
        with pytest.raises(FileRejectedError) as raised:
            Post(**values)
        error = pickle.loads(pickle.dumps(raised.value))
        assert (error.reason, error.path) == (reason, path)
        assert not [it for it in ("Post", "<b>", "assign") if it in str(error)]


def test_an_upload_is_taken_wherever_a_file_is():
    class Validated(ModelMixin, StorableMixin, new_base()):
        __tablename__ = "validated"
        id: Mapped[int] = mapped_column(primary_key=True)
        photo: Mapped[Picture] = mapped_column(StorableType(Picture))

    for make in (
        lambda it: Profile(avatar=it).avatar,
        lambda it: Post(profile={"others": [it]}).profile.others[0],
        lambda it: Validated(photo=it).photo,
        StorableFile,
    ):
        for kind in (UploadFile, FileStorage):
            assert make(kind(io.BytesIO(png()), filename="a.png")) == StorableFile(png(), "a.png")


@pytest.mark.parametrize("wrap", [lambda it: {"photo": it}, lambda it: {"photos": [it]}])
def test_an_error_of_the_framework_is_passed_on(wrap):
    with pytest.raises(ClientDisconnected):
        Post(**wrap(StorableFile(LimitedStream(io.BytesIO(png()), 1000))))


def new_base():
    return type("Base", (DeclarativeBase,), {})


def test_rules_in_the_annotation_alone_are_refused():
    base = new_base()

    class Slip(StorableMixin, base):
        __tablename__ = "slips"
        id: Mapped[int] = mapped_column(primary_key=True)
        photo: Mapped[Picture | None] = mapped_column(StorableType(StorableFile))

    try:
        with pytest.raises(ConfigurationError, match=r"Slip\.photo has FileRules"):
            base.registry.configure()
    finally:
        base.registry.dispose()


@on_sqlite
def test_sql_can_copy_only_what_the_rules_have_seen(app):
    add(app, Post(id=2, photo=StorableFile(png()), anything=StorableFile(PAGE, "a.png")))
    columns = ["id", "photo"]

    def copying(column):
        return insert(Post).from_select(columns, select(Post.id + 10, column))

    with Session(app) as session:
        for write in (
            lambda: setattr(session.get(Post, 2), "photo", Post.anything),
            lambda: session.execute(update(Post).values(photo=Post.anything)),
            lambda: session.execute(
                update(Post).values(photo=func.coalesce(Post.photo, Post.anything))
            ),
            lambda: session.execute(copying(Post.anything)),
        ):
            with pytest.raises(InvalidValueError, match="SQL expression or a SELECT"):
                write()
        session.execute(copying(Post.photo))
        upsert = sqlite_insert(Post).values(id=1, photo=StorableFile(png()))
        session.execute(upsert.on_conflict_do_update(["id"], set_={"photo": upsert.excluded.photo}))
        session.execute(update(Post).filter_by(id=2).values(photo=null()))
        session.commit()
    assert [bool(stored(app, Post.photo, key)) for key in (1, 2, 12)] == [True, False, True]


@on_sqlite
@pytest.mark.parametrize("is_optional", [False, True])
def test_rules_and_a_spec_go_together(app, storage, tmp_path, is_optional):
    other = SpyStorage(tmp_path / "other", name="other")
    labox_orm.configure(registry=Registry(storages=[storage, other], default_storage=storage))
    hint = Annotated[Picture | None if is_optional else Picture, StorableSpec(storage="other")]
    holder = create_model("Holder", photo=hint)
    with pytest.raises(ValidationError, match="must be an image"):
        holder(photo=StorableFile(PAGE))
    with Session(app) as session:
        with pytest.raises(FileRejectedError):
            labox_orm.save(session, holder.model_construct(photo=StorableFile(PAGE)))
        manifest = labox_orm.save(session, holder(photo=StorableFile(png())))
        assert labox_orm.load(session, manifest, cls=holder).photo.read() == png()
        assert png() in [it.read_bytes() for it in other.files()]


def test_a_model_refuses_the_file_when_it_is_validated():
    with pytest.raises(ValidationError) as raised:
        Profile(others=[StorableFile(PAGE)])
    [error] = raised.value.errors()
    assert (error["loc"], error["ctx"]["error"].reason) == (("others", 0), "type")


def test_a_file_with_rules_has_a_schema_and_never_comes_from_input_data(tmp_path):
    schema = Profile.model_json_schema(mode="serialization")["properties"]["avatar"]["anyOf"][0]
    assert schema["required"] == ["filename", "content_type", "size"]
    (path := tmp_path / "a.png").write_bytes(png())
    for data in (str(path), {"filename": str(path)}, path):
        with pytest.raises(ValidationError, match="instance of StorableFile"):
            Profile(avatar=data)


@on_sqlite
def test_rules_do_not_change_how_a_file_is_stored(app):
    add(app, Post(id=2, photo=StorableFile(png(), "a.png"), anything=StorableFile(png(), "a.png")))
    with Session(app) as session:
        post = session.get(Post, 2)
        forms = [
            (it.class_id, it.tags, [(c.content_key, c.content_hash) for c in it.contents])
            for it in (post.photo_manifest, post.anything_manifest)
        ]
        assert forms[0] == forms[1]
        before = count(app, ManifestRecord)
        post.photo = post.photo
        session.commit()
        assert count(app, ManifestRecord) == before


@pytest.mark.parametrize(
    "options",
    [
        {"max_size": "20MB"},
        {"max_size": -1},
        {"max_size": 2e7},
        {"content_types": "image/*"},
        {"content_types": [".png"]},
        {"content_types": ["image/png, image/gif"]},
    ],
)
def test_unusable_rules_are_refused(options):
    with pytest.raises(InvalidOptionError, match=next(iter(options))):
        FileRules(**options)


@pytest.mark.parametrize("inner", [list[StorableFile], bytes, StorableFile | list[StorableFile]])
def test_rules_on_what_is_no_file_are_refused(inner):
    with pytest.raises(InvalidOptionError, match="go on a StorableFile"):
        StorableType(Annotated[inner, FileRules(1)])
    with pytest.raises(InvalidOptionError, match="go on a StorableFile"):

        class Wrong(BaseModel):
            files: Annotated[inner, FileRules(1)]


@on_sqlite
@pytest.mark.parametrize(
    "cls",
    [
        Picture | None,
        Picture | str,
        Alias,
        Alias | None,
        Annotated[Alias, FileRules(max_size=10 * LIMIT)],
        Annotated[StorableFile | None, FileRules(content_types=["image/*"])],
        Annotated[Picture, FileRules(max_size=10 * LIMIT)],
        Annotated[Picture, "A picture"],
    ],
)
def test_rules_hold_however_the_annotation_is_written(app, cls):
    with Session(app) as session:
        manifest = labox_orm.save(session, StorableFile(png()), cls=cls)
        assert labox_orm.load(session, manifest, cls=cls).content_type == "image/png"
        labox_orm.save(session, page := StorableFile(PAGE, "a.png"))
        for file in (page, StorableFile(PAGE)):
            with pytest.raises(FileRejectedError):
                labox_orm.save(session, file, cls=cls)
