import io
import struct
import wave
import zipfile
from typing import Annotated

import pytest
from PIL import Image
from pydantic import TypeAdapter, ValidationError

from labox_orm import FileRules, StorableFile

OFFICE = "application/vnd.openxmlformats-officedocument."
SCRIPT = "<script>alert(1)</script>"
SVG = f'<svg xmlns="http://www.w3.org/2000/svg">{SCRIPT}</svg>'
MP3_FRAMES = (b"\xff\xfb\x90\x64" + bytes(413)) * 3


def picture(format):
    Image.new("RGB", (40, 30), "teal").save(data := io.BytesIO(), format)
    return data.getvalue()


def archive(*names):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as made:
        for name in names:
            made.writestr(name, "<a/>" * 30_000)
    return data.getvalue()


def sound():
    with wave.open(data := io.BytesIO(), "wb") as made:
        made.setparams((1, 2, 8000, 0, "NONE", ""))
        made.writeframes(bytes(800))
    return data.getvalue()


def type_of(data, name=None, claim=None, allowed=()):
    adapter = TypeAdapter(Annotated[StorableFile, FileRules(content_types=allowed)])
    data = data.encode() if isinstance(data, str) else data
    return adapter.validate_python(StorableFile(data, name, claim)).content_type


SIGNED = {
    **{f"image/{it}": picture(it) for it in ("jpeg", "png", "gif", "webp", "tiff", "bmp", "avif")},
    "image/heic": struct.pack(">I", 24) + b"ftypheic\0\0\0\0mif1heic" + bytes(64),
    "application/pdf": picture("pdf"),
    "application/zip": archive("notes/document.xml"),
    "audio/wav": sound(),
    # Its tag is as long as one with a cover picture.
    "audio/mpeg": b"ID3\3\0\0\0\x10\0\0" + bytes(16 << 14) + MP3_FRAMES,
    OFFICE + "wordprocessingml.document": archive("[Content_Types].xml", "word/document.xml"),
    OFFICE + "spreadsheetml.sheet": archive("xl/worksheets/sheet1.xml", "[Content_Types].xml"),
    OFFICE + "presentationml.presentation": archive("a", "ppt/slides/1.xml", "[Content_Types].xml"),
}


@pytest.mark.parametrize("kind", SIGNED)
@pytest.mark.parametrize(
    ("name", "claim"),
    [(None, None), ("SCAN.JPG", "application/x-download"), ("a.csv", "text/html")],
)
def test_a_signature_counts_for_more_than_a_name_or_a_claim(kind, name, claim):
    assert type_of(SIGNED[kind], name, claim, [kind.upper()]) == kind


@pytest.mark.parametrize(
    "data",
    [
        "site,count\nnorth,3\n",
        "site;count\r\nsüd;3,5\r\n".encode("cp1252"),
        "site\tcount\n".encode("utf-16"),
        "site,count".encode("utf-8-sig"),
        "one column",
        "",
        "MZ,BM\n1,2\n",
        "GIF89a,P1\n",
        "<DATE>,<TIME>\n1,2\n",
        'id,text\n1,"<a href=x>see</a> <script>"\n2,"<html>"\n',
        "import os,def main()\n#include <stdio.h>\n",
    ],
)
@pytest.mark.parametrize(
    ("name", "claim"), [("A.CSV", "application/vnd.ms-excel"), ("", "Text/CSV")]
)
def test_tables_pass_as_people_save_them(data, name, claim):
    assert type_of(data, name, claim, ["text/csv"]) == "text/csv"


@pytest.mark.parametrize(
    "data",
    [
        SVG,
        f"\ufeff \n<?xml version='1.0'?><!-- {'x' * 70_000} -->{SVG}",
        SVG.encode("utf-16"),
        f"<!DOCTYPE html>{SCRIPT}",
        SCRIPT,
        f"GIF89a{SCRIPT}",
        f"P1\n1 1\n{SCRIPT}",
        f"\0{SVG}",
        '<s:svg xmlns:s="http://www.w3.org/2000/svg"><s:script>1</s:script></s:svg>',
    ],
    ids=lambda data: repr(data)[:30],
)
@pytest.mark.parametrize(("name", "claim"), [("a.png", "image/png"), ("a.svg", "image/svg+xml")])
def test_no_page_passes_as_a_picture(data, name, claim):
    with pytest.raises(ValidationError, match="must be an image"):
        type_of(data, name, claim, ["image/*"])


def test_a_type_with_scripts_passes_only_by_its_full_name():
    assert type_of(SVG, allowed=["image/*", "image/svg+xml"]) == "image/svg+xml"
    assert type_of(SCRIPT, "a.txt", allowed=["*/*"]) == "text/html"
    for allowed in ("text/*", "text/csv", "text/plain"):
        with pytest.raises(ValidationError, match="of the type text/html"):
            type_of(SCRIPT, "a.csv", "text/plain", [allowed])


def test_text_is_never_given_a_type_with_scripts_for_its_name():
    assert type_of("Hello <b onclick=alert(1)>", "a.html", "text/html") == "text/plain"
    assert type_of("Hello", "a.json", "text/x-made-up") == "text/plain"
    assert type_of('{"a": 1}', "a.geojson") == "application/geo+json"
    assert type_of("a,b\n1,2\n", "a.csv", allowed=["text/plain"]) == "text/plain"


def test_a_name_chooses_among_the_types_of_a_container():
    old_office = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(1024)
    assert type_of(old_office, "Budget.XLS") == "application/vnd.ms-excel"
    assert type_of(old_office, "letter", "application/msword") == "application/msword"
    assert type_of(old_office, "a.png") == "application/x-ole-storage"


def test_a_rule_may_use_any_name_of_a_type():
    assert type_of(picture("jpeg"), allowed=["image/jpg"]) == "image/jpeg"
    assert type_of(sound(), allowed=["audio/x-wav"]) == "audio/wav"


def test_a_refusal_says_what_is_wanted_in_plain_words():
    wanted = ["image/*", "audio/*", "application/pdf", OFFICE + "spreadsheetml.sheet", "a/b"]
    with pytest.raises(ValidationError, match="must be an image, audio, PDF, XLSX or a/b"):
        type_of("Hello", allowed=wanted)
    with pytest.raises(ValidationError, match="The file is empty"):
        type_of("", "a.jpg", allowed=wanted)
