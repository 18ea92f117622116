"""File extensions and media types, the same on every machine."""

import mimetypes
from functools import cache, lru_cache
from pathlib import PurePosixPath

UNKNOWN_MEDIA_TYPE = "application/octet-stream"

_OFFICE = "application/vnd.openxmlformats-officedocument"
_ADDED = {
    ".arrow": "application/vnd.apache.arrow.file",
    ".arrows": "application/vnd.apache.arrow.stream",
    ".bz2": "application/x-bzip2",
    ".docx": f"{_OFFICE}.wordprocessingml.document",
    ".flac": "audio/flac",
    ".gz": "application/gzip",
    ".jsonl": "application/jsonl",
    ".md": "text/markdown",
    ".msgpack": "application/vnd.msgpack",
    ".npy": "application/x-npy",
    ".ogg": "audio/ogg",
    ".parquet": "application/vnd.apache.parquet",
    ".pptx": f"{_OFFICE}.presentationml.presentation",
    ".webp": "image/webp",
    ".xlsx": f"{_OFFICE}.spreadsheetml.sheet",
    ".xz": "application/x-xz",
    ".yaml": "application/yaml",
    ".yml": "application/yaml",
    ".zst": "application/zstd",
}


@cache
def _table() -> mimetypes.MimeTypes:
    table = mimetypes.MimeTypes()  # A new one has none of the operating system's entries.
    for extension, media_type in _ADDED.items():
        table.add_type(media_type, extension)
    return table


def media_type_of(filename: str) -> str:
    return _table().types_map[True].get(PurePosixPath(filename).suffix.lower(), UNKNOWN_MEDIA_TYPE)


@lru_cache(maxsize=256)
def extension_of(media_type: str) -> str:
    """Return an extension from the fixed table, so that no user's text gets into a storage key."""
    bare = media_type.partition(";")[0].strip()
    return _table().guess_extension(bare) or (".json" if bare.endswith("+json") else ".bin")
