import asyncio
import copy
import gzip
import io
import os
import pickle
import random
import tempfile
import zipfile
from datetime import timedelta
from urllib.request import urlopen

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import create_engine, func, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column
from werkzeug.datastructures import FileStorage as Upload

import labox_orm
from labox_orm import (
    CorruptContentError,
    ManifestRecord,
    MissingContentError,
    SerializationError,
    StorableFile,
    StorableMixin,
    StorableModel,
    StorableType,
    StorageError,
)

MIB = 1024 * 1024
NAME = "résumé 報告.pdf"
DATA = random.Random(0).randbytes(300_000)


class Letter(StorableModel, class_id="9be4d07a61c35f28"):
    enclosure: StorableFile


class Base(DeclarativeBase): ...


class Document(StorableMixin, Base):
    __tablename__ = "documents"
    id: Mapped[int] = mapped_column(primary_key=True)
    file: Mapped[StorableFile | None] = mapped_column(StorableType(StorableFile))
    scans: Mapped[list[StorableFile] | None] = mapped_column(StorableType(list[StorableFile]))
    letter: Mapped[Letter | None] = mapped_column(StorableType(Letter))


class Pipe(io.BytesIO):
    """Cannot seek, and gives less than it is asked for."""

    def seekable(self):
        return False

    def read(self, size):
        return super().read(min(size, 70_000))


@pytest.fixture
def engine(sqlite_url, folder):
    engine = create_engine(sqlite_url)
    Base.metadata.create_all(engine)
    yield engine
    engine.dispose()


def round_trip(engine, value, attribute="file"):
    """Return the value as a new session loads it, once that session has closed."""
    with Session(engine) as session:
        session.add(document := Document(**{attribute: value}))
        session.commit()
        key = document.id
    with Session(engine) as session:
        return getattr(session.get(Document, key), attribute)


def objects(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def assert_refused(engine, folder, file, message):
    with pytest.raises(SerializationError, match=message):
        round_trip(engine, file)
    with Session(engine) as session:
        assert session.scalar(select(func.count()).select_from(ManifestRecord)) == 0
    assert objects(folder) == []


@pytest.mark.parametrize(
    ("data", "filename", "content_type"),
    [
        (b"", "empty.txt", "text/plain"),
        (b"x", "../../outside.PNG", "image/png"),
        ("é\r\n".encode("utf-16"), "wide.csv", "text/csv"),
        (b"\xef\xbb\xbf{}\r", "bom.json", "application/json"),
        (gzip.compress(b"x", mtime=0), "a.tar.gz", "application/gzip"),
        (b"\xff\x00", None, "application/octet-stream"),
        (b"x", "", "application/octet-stream"),
    ],
)
def test_a_file_is_kept_byte_for_byte_as_a_plain_object(
    engine, folder, data, filename, content_type
):
    loaded = round_trip(engine, StorableFile(data, filename))
    assert (loaded.filename, loaded.content_type, loaded.size) == (
        filename,
        content_type,
        len(data),
    )
    assert loaded.read() == loaded.open().read() == b"".join(loaded) == data
    assert data in [path.read_bytes() for path in objects(folder)]


def test_files_of_one_name_stay_apart_in_a_list_and_a_model(engine):
    files = [StorableFile(b"one", NAME), StorableFile(b"two", NAME, "text/plain; charset=utf-8")]
    scans = round_trip(engine, files, "scans")
    assert [scan.read() for scan in scans] == [b"one", b"two"]
    assert scans == files
    letter = Letter(enclosure=StorableFile(b"three", NAME))
    assert round_trip(engine, letter, "letter") == Letter(enclosure=StorableFile(b"three", NAME))


def test_every_kind_of_source_is_stored_and_left_open(engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / NAME).write_bytes(DATA)
    with path.open("rb") as opened, tempfile.SpooledTemporaryFile() as spooled:
        spooled.write(b"skipped" + DATA)
        spooled.seek(7)
        zipped = gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(DATA)))
        upload = Upload(io.BytesIO(DATA), filename=NAME, name="field")
        named = [StorableFile(source) for source in (path, NAME, opened, opened, upload)]
        others = (bytearray(DATA), spooled, zipped, Pipe(DATA), StorableFile(DATA))
        files = named + [StorableFile(source, NAME) for source in others]
        monkeypatch.chdir("/")
        opened.seek(99)
        assert round_trip(engine, files, "scans") == [StorableFile(DATA, NAME)] * 10
        assert (spooled.tell(), opened.closed) == (7, False)
    path.unlink()
    assert [file.read() for file in files] == [DATA] * 10


@pytest.mark.parametrize("kind", [lambda: open(__file__, "rb"), lambda: Pipe(DATA)])  # noqa: SIM115
def test_a_file_closed_before_the_flush_commits_nothing(engine, folder, kind):
    with kind() as source:
        file = StorableFile(source)
    assert_refused(engine, folder, file, r"Document\.file.*closed.*until the flush")


def test_a_path_deleted_before_the_flush_commits_nothing(engine, folder, tmp_path):
    (path := tmp_path / NAME).write_bytes(DATA)
    file = StorableFile(path)
    path.unlink()
    assert_refused(engine, folder, file, f"{NAME}.*until the flush")


def rewrite_within_a_tick(path):
    before = path.stat()
    path.write_bytes(b"!" + path.read_bytes()[1:])
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def rewrite_the_end(path):
    path.write_bytes(path.read_bytes()[:-1] + b"!")


def grow(path):
    before = path.stat()
    path.write_bytes(path.read_bytes() + b"!")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("change", [rewrite_within_a_tick, rewrite_the_end, grow])
@pytest.mark.parametrize("as_path", [True, False])
def test_a_file_changed_before_the_flush_commits_nothing(engine, folder, tmp_path, change, as_path):
    (path := tmp_path / "tmp.csv").write_bytes(bytes(MIB + 1))
    os.utime(path, (1, 1))
    with path.open("rb") as opened:
        file = StorableFile(path if as_path else opened)
        change(path)
        assert_refused(engine, folder, file, "changed .* flush before you reuse it")


def test_a_path_replaced_before_the_flush_commits_nothing(engine, folder, tmp_path):
    for name in "ab":
        (tmp_path / name).write_bytes(bytes(MIB) + name.encode())
        os.utime(tmp_path / name, (1, 1))
    file = StorableFile(tmp_path / "a")
    (tmp_path / "b").replace(tmp_path / "a")
    assert_refused(engine, folder, file, "changed")


def test_writes_that_were_still_buffered_are_no_change(engine):
    with tempfile.TemporaryFile() as source:
        source.write(b"buffered")
        source.seek(0)
        assert round_trip(engine, StorableFile(source)).read() == b"buffered"


@pytest.mark.parametrize("kind", [io.BytesIO, tempfile.SpooledTemporaryFile])
@pytest.mark.parametrize("wrap", [lambda buffer: buffer, Upload])
def test_a_buffer_in_memory_can_be_reused_and_closed_at_once(engine, kind, wrap):
    files, days = [], [b"day 0", b"day 1", b""]
    with kind() as buffer:
        for day in days:
            buffer.truncate(0)
            buffer.write(day)
            buffer.seek(0)
            files.append(StorableFile(wrap(buffer), "day.csv"))
    assert [file.read() for file in round_trip(engine, files, "scans")] == days


def test_files_are_listed_by_their_tags(engine):
    for filename in (NAME, None, ""):
        round_trip(engine, StorableFile(b"x", filename))
    query = select(ManifestRecord.tags).join_from(Document, Document.file_manifest)
    named = {"filename": NAME, "content_type": "application/pdf"}
    nameless = {"content_type": "application/octet-stream"}
    with Session(engine) as session:
        assert session.scalars(query.order_by(Document.id)).all() == [named, nameless, nameless]
        assert session.scalars(query.where(ManifestRecord.has_tags(filename=NAME))).all() == [named]


@pytest.mark.parametrize("size", [10, 3 * MIB])
def test_a_size_that_changes_while_reading_commits_nothing(engine, folder, size):
    class Changing(io.BytesIO):
        def read(self, count):
            data = super().read(count)
            self.seek(size - 1)
            self.write(b"x")
            self.truncate()
            return data

    assert_refused(engine, folder, StorableFile(Changing(bytes(2 * MIB))), "changed")


def test_after_a_rollback_the_source_is_read_again_or_refused(engine, folder):
    files = StorableFile(io.BytesIO(DATA)), StorableFile(Pipe(b"once"))
    with Session(engine) as session:
        session.add_all(Document(file=file) for file in files)
        session.flush()
    assert_refused(engine, folder, files[1], "read already")
    assert round_trip(engine, files[0]).read() == DATA


def test_reading_a_pipe_before_the_flush_does_not_use_it_up(engine):
    file = StorableFile(Pipe(DATA))
    assert (file.size, file.open().read(4), file.read()) == (len(DATA), DATA[:4], DATA)
    assert round_trip(engine, file).read() == DATA


def test_a_loaded_file_can_be_saved_again_also_under_a_new_name(engine):
    loaded = round_trip(engine, StorableFile(DATA, NAME))
    assert round_trip(engine, loaded) == loaded
    renamed = round_trip(engine, StorableFile(loaded, "new.png"))
    assert (renamed.content_type, renamed.read()) == ("image/png", DATA)


def test_unusable_arguments_are_refused_at_once(tmp_path):
    (path := tmp_path / "a.txt").write_text("text")
    (closed := io.BytesIO()).close()
    (at_its_end := io.BytesIO()).write(b"x")
    with path.open() as text, path.open("ab") as write_only:
        for arguments, message in [
            ([text], "text mode"),
            ([io.StringIO("x")], "text mode"),
            ([write_only], "not open for reading"),
            ([closed], "closed"),
            ([at_its_end], r"seek\(0\)"),
            ([tmp_path], "not a regular file"),
            (["some text"], "encode"),
            ([[b"chunk"]], "not list"),
            ([None], "not NoneType"),
            ([b"", "a\0"], "file name"),
            ([b"", "a" * 256], "file name .* at most 255"),
            ([b"", 7], "file name"),
            ([b"", "a", "pdf"], "not a content type"),
            ([b"", "a", "text/plain;\r\nX: y"], "not a content type"),
        ]:
            with pytest.raises(SerializationError, match=message):
                StorableFile(*arguments)


def test_open_behaves_like_any_file(engine):
    files = [round_trip(engine, StorableFile(DATA)), StorableFile(io.BytesIO(DATA))]
    seeks = st.tuples(st.just("seek"), st.integers(0, len(DATA) + 9))
    ends = st.tuples(st.just("seek"), st.integers(-5000, 0), st.just(os.SEEK_END))
    reads = st.tuples(st.sampled_from(["read", "readline"]), st.integers(-1, 200_000))

    @given(st.sampled_from(files), st.lists(seeks | ends | reads))
    def check(file, steps):
        with file.open() as ours, io.BytesIO(DATA) as model:
            for method, *arguments in steps:
                assert getattr(ours, method)(*arguments) == getattr(model, method)(*arguments)
                assert ours.tell() == model.tell()

    check()


def test_a_stored_archive_is_read_in_place(engine):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("inside", DATA)
    with zipfile.ZipFile(round_trip(engine, StorableFile(buffer.getvalue())).open()) as archive:
        assert archive.read("inside") == DATA


@pytest.mark.parametrize(
    "read",
    [
        StorableFile.read,
        list,
        lambda file: file.open().read(),
        lambda file: list(file.open()),
        lambda file: [(opened := file.open()).read(1), opened.read()],
        lambda file: [(f := file.open()).seek(-9, 2), f.read(), f.seek(0), f.read(file.size)],
        lambda file: asyncio.run(file.aread()),
    ],
)
def test_reading_it_whole_finds_damage_and_loss(engine, folder, read):
    file = round_trip(engine, StorableFile(DATA, NAME))
    [path] = folder.rglob("*.pdf")
    path.write_bytes(DATA[:5] + b"!" + DATA[6:])
    with pytest.raises(CorruptContentError):
        read(file)
    path.unlink()
    with pytest.raises(MissingContentError):
        read(file)


def test_on_s3_it_reads_ranges_and_signs_urls(engine, s3_url, s3_traffic):
    labox_orm.configure(storage=s3_url)
    data = DATA * 20
    file = StorableFile(data, NAME)
    with pytest.raises(StorageError, match="Flush"):
        file.url()
    file = round_trip(engine, file)

    s3_traffic.clear()
    assert repr(file) == f"<StorableFile {NAME!r}, application/pdf, 6000000 bytes>"
    with file.open() as opened:
        opened.seek(3 * MIB + 1)
        assert opened.read(1024) == data[3 * MIB + 1 :][:1024]
        assert s3_traffic.methods == ["GET"]
        assert s3_traffic.downloaded <= 2048
        s3_traffic.clear()
        opened.seek(0)
        assert b"".join(iter(lambda: opened.read(1000), b"")) == data
        assert len(s3_traffic) <= 8
        assert s3_traffic.downloaded == len(data)

    with urlopen(asyncio.run(file.aurl(expires=timedelta(minutes=5)))) as response:
        assert "X-Amz-Expires=300&" in response.url
        assert response.headers["Content-Type"] == "application/pdf"
        assert response.headers["Content-Disposition"].endswith(
            "filename*=UTF-8''r%C3%A9sum%C3%A9%20%E5%A0%B1%E5%91%8A.pdf"
        )
        assert response.read() == data


def test_async_forms(engine):
    async def check(file):
        assert await file.aread() == b"".join([chunk async for chunk in file]) == b"ab\ncd"
        async with file.aopen() as opened:
            assert await opened.readline() == b"ab\n"
            await opened.seek(-1, os.SEEK_END)
            assert (await opened.read(), await opened.tell()) == (b"d", 5)
        async with await file.aopen() as opened:
            assert await opened.read(1) == b"a"

    asyncio.run(check(StorableFile(b"ab\ncd")))
    asyncio.run(check(round_trip(engine, StorableFile(b"ab\ncd"))))


def test_equal_files_have_the_same_name_type_and_bytes():
    file = StorableFile(b"ab", "a.txt")
    assert {file} == {StorableFile(io.BytesIO(b"ab"), "a.txt", "text/plain")}
    for other in ((b"ac", "a.txt"), (b"ab", "b.txt"), (b"ab", "a.txt", "text/csv")):
        assert file != StorableFile(*other)
    with pytest.raises(AttributeError):
        file.filename = "b.txt"


def test_a_copy_is_the_file_and_a_pickle_holds_its_bytes(engine, folder):
    file = round_trip(engine, StorableFile(DATA, NAME))
    assert copy.copy(file) is copy.deepcopy(file) is file
    pickled = pickle.dumps(file)
    next(folder.rglob("*.pdf")).unlink()
    assert pickle.loads(pickled) == StorableFile(DATA, NAME)


def test_a_copy_keeps_the_name_and_the_content_type():
    file = StorableFile(b"x", "a.txt", "text/x-own")
    assert StorableFile(file) == file
    assert file != b"x"


def test_an_unsaved_path_is_read_by_ranges_until_it_changes(tmp_path):
    (path := tmp_path / "a.bin").write_bytes(DATA)
    with StorableFile(path).open() as reader:
        reader.seek(100_000)
        assert reader.read(5) == DATA[100_000:100_005]
        path.write_bytes(DATA[:-1])
        reader.seek(200_000)
        with pytest.raises(SerializationError, match="Someone has changed"):
            reader.read(5)


def test_a_real_file_at_its_end_is_refused():
    with tempfile.TemporaryFile() as source:
        source.write(b"x")
        with pytest.raises(SerializationError, match="is at its end"):
            StorableFile(source)


def test_a_reader_that_turns_out_to_give_text_is_refused():
    class Reader:
        def read(self, size):
            return "text"

    with pytest.raises(SerializationError, match="text mode"):
        StorableFile(Reader()).read()
