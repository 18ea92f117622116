"""Telling a file's media type from its bytes.

The signatures are those of libmagic. Bytes do not settle everything: any text may be a CSV of one
column, and all old Office files have the same container. Only among the types that the bytes leave
open does the file's name, or the type that was claimed for it, get to choose.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable
from functools import cache
from typing import Any

from labox_orm.core import UNKNOWN_MEDIA_TYPE, extension_of, is_active, needs_extra

_HEAD_SIZE = 64 * 1024
_ZIP_INDEX_SIZE = 256 * 1024

_ALIASES = {
    "application/x-gzip": "application/gzip",
    "application/x-ndjson": "application/jsonl",
    "application/x-rar": "application/vnd.rar",
    "application/x-zip-compressed": "application/zip",
    "audio/mp3": "audio/mpeg",
    "audio/vnd.wave": "audio/wav",
    "audio/wave": "audio/wav",
    "audio/x-flac": "audio/flac",
    "audio/x-hx-aac-adts": "audio/aac",
    "audio/x-m4a": "audio/mp4",
    "audio/x-wav": "audio/wav",
    "image/jpg": "image/jpeg",
    "image/x-icon": "image/vnd.microsoft.icon",
    "image/x-ms-bmp": "image/bmp",
    "text/rtf": "application/rtf",
    "text/xml": "application/xml",
    "video/x-matroska": "video/matroska",
}
_OLD_OFFICE = (
    "application/msword",
    *(f"application/vnd.ms-{it}" for it in ("excel", "powerpoint", "outlook")),
)
# What else a file with each signature may be.
_OPEN_QUESTIONS = {
    "application/x-ole-storage": _OLD_OFFICE,
    "image/apng": ("image/png",),
    "image/heic": ("image/heif",),
    "image/heif": ("image/heic",),
    "video/matroska": ("audio/matroska",),
    "video/mp4": ("audio/mp4",),
    "video/webm": ("audio/webm",),
}
_OFFICE_PARTS = {
    b"word/document": "wordprocessingml.document",
    b"xl/worksheets/": "spreadsheetml.sheet",
    b"ppt/slide": "presentationml.presentation",
}
_DOCUMENTS = ("application/pdf", "application/postscript", "application/rtf")
_PLAIN_TEXT = re.compile(r"text/.*|application/(yaml|toml|sql)")
_JSON = re.compile(r".*[/+]jsonl?")

_BINARY = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_TAG = rb"<(!doctype|!--|\?xml|html|head|body|script|iframe|svg|style|meta|div|table|img|a|p|h1)\b"
_MARKUP = re.compile(_TAG, re.IGNORECASE)


def canonical(media_type: str) -> str:
    """Return one spelling for all the names that a type goes by, without its parameters."""
    bare = media_type.partition(";")[0].strip().lower()
    return _ALIASES.get(bare, bare)


def possible_types(read: Callable[[int, int], bytes], size: int, *hints: str) -> list[str]:
    """Return the types that a file may be given, the likeliest first.

    Args:
        read: Returns the bytes from a start to an end, which lie within the file.
        size: The file's length.
        *hints: The types of its extension and of its sender's claim.
    """

    def piece(start: int, length: int) -> bytes:
        return read(start, min(start + length, size)) if start < size else b""

    head, hints = piece(0, _HEAD_SIZE), tuple(map(canonical, hints))
    if (text := _as_text(head)) is not None:
        return _types_of_text(text, hints)
    found = _signature_of(head)
    if head.startswith(b"ID3") and found == UNKNOWN_MEDIA_TYPE:
        # The tag, with its cover picture, is longer than what was read. Its size has 7 bits a byte.
        length = sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))
        found = _signature_of(piece(10 + length, _HEAD_SIZE).lstrip(b"\0"))
    elif head.startswith(b"PK\3\4") and found in ("application/zip", UNKNOWN_MEDIA_TYPE):
        found = _type_of_zip(head, piece(max(size - _ZIP_INDEX_SIZE, 0), _ZIP_INDEX_SIZE))
    elif head.startswith(b"\xd0\xcf\x11\xe0") and found == UNKNOWN_MEDIA_TYPE:
        found = "application/x-ole-storage"
    others = _OPEN_QUESTIONS.get(found, ())
    return [*(it for it in hints if it in others), found]


def _as_text(head: bytes) -> bytes | None:
    """Return text in an encoding that extends ASCII, or None if it is no text."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        head = head.decode("utf-16", "replace").encode()
    return None if _BINARY.search(head) else head.removeprefix(codecs.BOM_UTF8)


def _types_of_text(text: bytes, hints: tuple[str, ...]) -> list[str]:
    found, start = _signature_of(text), text.lstrip()
    if _MARKUP.match(start):
        return [found if is_active(found) else "text/html"]
    if found in _DOCUMENTS:
        return [found]

    def fits(kind: str) -> bool:
        if _JSON.fullmatch(kind):
            return start[:1] in (b"{", b"[", b'"')
        return bool(_PLAIN_TEXT.fullmatch(kind)) and not is_active(kind)

    # Otherwise "GIF89a<script>" would be a picture, and a table that begins "MZ" a program.
    is_believed = found != UNKNOWN_MEDIA_TYPE and (is_active(found) or not _MARKUP.search(text))
    named = [it for it in hints if fits(it) and extension_of(it) != ".bin"]
    return [*named, *[found] * is_believed, "text/plain"]


def _type_of_zip(head: bytes, index: bytes) -> str:
    """Recognize the Office files whose writer puts their parts in an unusual order."""
    if b"[Content_Types].xml" in head + index:
        for part, kind in _OFFICE_PARTS.items():
            if part in index:
                return f"application/vnd.openxmlformats-officedocument.{kind}"
    return "application/zip"


def _signature_of(head: bytes) -> str:
    return canonical(signatures().best_magic_buffer(head).mime_type)


@cache
def signatures() -> Any:
    with needs_extra("files"):
        from pure_magic_rs import MagicDb

    return MagicDb()
