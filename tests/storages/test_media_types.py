import mimetypes

import pytest

from labox_orm import StorableFile
from labox_orm.core import extension_of


@pytest.mark.parametrize(
    ("extension", "media_type"),
    [
        (".m4a", "audio/mp4"),
        (".odt", "application/vnd.oasis.opendocument.text"),
        (".ods", "application/vnd.oasis.opendocument.spreadsheet"),
        (".epub", "application/epub+zip"),
        (".mkv", "video/matroska"),
        (".woff2", "font/woff2"),
        (".7z", "application/x-7z-compressed"),
        (".ics", "text/calendar"),
        # Versions of Python disagree on these.
        (".js", "text/javascript"),
        (".wav", "audio/x-wav"),
        (".avi", "video/x-msvideo"),
        (".rtf", "application/rtf"),
        (".xml", "text/xml"),
    ],
)
def test_an_extension_and_its_type_give_each_other(extension, media_type):
    assert StorableFile(b"x", f"Notes{extension.upper()}").content_type == media_type
    assert extension_of(f"{media_type.upper()}; charset=utf-8") == extension


def test_the_table_of_the_machine_is_not_used(monkeypatch):
    monkeypatch.setitem(mimetypes.types_map, ".ours", "text/ours")
    assert StorableFile(b"x", "a.ours").content_type == "application/octet-stream"
    assert extension_of("text/ours") == ".bin"
