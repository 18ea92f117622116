import io
import os
import signal

import numpy as np
import pytest

from labox_orm import Storable, StorableFile, Unpacker
from labox_orm.builtin import FileStorage
from tests.cli.support import files_in, saved


class PartsUnpacker(Unpacker):
    name = "tests.cli.parts@v1"

    def unpack_object(self, obj, registry):
        return {key: {"value": value} for key, value in obj.parts.items()}

    def repack_object(self, cls, contents, registry):
        return cls({key: content["value"] for key, content in contents.items()})


class Parts(Storable, class_id="c11e000000000001", unpacker=PartsUnpacker()):
    def __init__(self, parts):
        self.parts = parts


def test_contents_become_plain_files(cli, app, tmp_path):
    manifest = saved(app, Parts({"array": np.arange(3), "meta.json": {"a": 1}, "empty": b""}))
    assert cli("export", manifest).code == 0
    files = files_in(tmp_path / manifest)
    assert np.load(io.BytesIO(files.pop("array.npy"))).tolist() == [0, 1, 2]
    assert files == {"meta.json": b'{"a":1}', "empty.bin": b""}


def test_names_stay_in_the_folder_and_apart(cli, app, tmp_path):
    names = {
        "../up": "_up",
        str(tmp_path / "absolute"): str(tmp_path / "absolute").replace("/", "_")[:200],
        "..": "content",
        "C:\\x": "C__x",
        "-rf": "rf",
        "NUL": "_NUL",
        "a\x1b\n": "a__",
        "é": "é",
        "E\u0301": "E\u0301-2",
        "報" * 200: "報" * 66,
    }
    manifest = saved(app, Parts({key: key.encode() for key in names}))
    assert cli("export", manifest, "out/deep").code == 0
    expected = {f"deep/{name}.bin": key.encode() for key, name in names.items()}
    assert files_in(tmp_path / "out") == expected


@pytest.mark.parametrize(
    ("filename", "expected"),
    [("../résumé 報告.pdf", "résumé 報告.pdf"), (".bashrc", "bashrc"), (None, "data.bin")],
)
def test_file_gets_its_own_name(cli, app, filename, expected):
    manifest = saved(app, StorableFile(b"\xff\x00", filename))
    file = cli("export", manifest, "out", "--json").json["files"][0]
    assert file["path"] == os.path.join("out", expected)
    with open(file["path"], "rb") as written:
        assert written.read() == b"\xff\x00"


def test_nothing_is_written_over_a_file_or_through_a_link(cli, app, tmp_path):
    manifest = saved(app, Parts({"a": b"1", "b": b"2"}))
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "b.bin").symlink_to(tmp_path / "elsewhere")
    assert "b.bin exists" in cli("export", manifest, "out").error()
    assert os.listdir("out") == ["b.bin"]
    assert not (tmp_path / "elsewhere").exists()


@pytest.mark.parametrize("has_links", [True, False])
def test_file_that_appears_meanwhile_is_kept(cli, app, tmp_path, monkeypatch, has_links):
    manifest, read = saved(app, Parts({"a": b"1", "b": b"2"})), FileStorage.read

    def read_beside_a_writer(*arguments):
        (tmp_path / "out" / "b.bin").write_bytes(b"theirs")
        return read(*arguments)

    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(FileStorage, "read", read_beside_a_writer)
    monkeypatch.setattr(os, "link", os.link if has_links else refuse)
    assert "File exists" in cli("export", manifest, "out").error(1)
    assert files_in(tmp_path / "out") == {"a.bin": b"1", "b.bin": b"theirs"}


def test_damaged_content_leaves_no_file_and_the_others_are_written(cli, app, storage, tmp_path):
    manifest = saved(app, Parts({"large": bytes(3_000_000), "small": b"1"}))
    large = max(storage.files(), key=os.path.getsize)
    large.write_bytes(bytes(2_999_999) + b"x")
    result = cli("export", manifest, "out")
    assert result.code == 1
    assert "do not match their sha256" in result.err
    assert files_in(tmp_path / "out") == {"small.bin": b"1"}


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_interruption_leaves_no_file(cli, app, tmp_path, monkeypatch, name):
    manifest = saved(app, b"value")
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(getattr(signal, name)))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        assert cli("export", manifest, "out").error(130).startswith("Interrupted")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert os.listdir("out") == []


def test_unknown_manifest_makes_no_folder(cli, app, tmp_path):
    assert "There is no manifest" in cli("export", "0" * 32, "out").error(1)
    assert not (tmp_path / "out").exists()


def test_content_named_data_is_not_taken_for_a_file(cli, app, tmp_path):
    manifest = saved(app, Parts({"data": b"1", "filename": b'"other.txt"'}))
    assert cli("export", manifest, "out").code == 0
    assert files_in(tmp_path / "out") == {"data.bin": b"1", "filename.bin": b'"other.txt"'}
