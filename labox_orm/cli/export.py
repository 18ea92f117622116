"""`export`: a manifest's contents as plain files, read without its class or its serializers."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated, Any
from uuid import uuid4

import typer

from labox_orm.cli.browse import no_manifest
from labox_orm.cli.options import ManifestId, Options
from labox_orm.cli.output import complain, print_json, say
from labox_orm.cli.setup import set_up
from labox_orm.core import (
    ConfigurationError,
    CorruptContentError,
    MissingContentError,
    extension_of,
)
from labox_orm.db import select_manifests
from labox_orm.storables import StorableFile
from labox_orm.store import ContentReader, Origin

# Windows takes a file with one of these names for a device.
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d|conin\$|conout\$) *(\.|$)", re.IGNORECASE)
_MAX_STEM = 200


def export(
    options: Options,
    manifest_id: ManifestId,
    folder: Annotated[
        Path | None, typer.Argument(help="Made if need be. By default named after the manifest.")
    ] = None,
) -> int:
    """Write a manifest's contents into a folder, as plain files. Nothing is overwritten."""
    folder = folder or Path(str(manifest_id))
    files: list[dict[str, Any]] = []
    problems: list[dict[str, str]] = []
    with set_up(options) as setup:
        with setup.connect() as connection:
            manifest = select_manifests(connection, [manifest_id], files=True).get(manifest_id)
            origin = Origin(connection, setup.registry)
        if manifest is None:
            raise no_manifest(manifest_id)
        readers = {it.key: ContentReader(manifest, it, origin) for it in manifest.contents}
        paths = [folder / name for name in _unique(_names(readers))]
        # An unknown storage or an existing file stops the export before anything is written.
        for reader, path in zip(readers.values(), paths, strict=True):
            setup.registry.get_storage(reader.content.blob.storage_name)
            if os.path.lexists(path):
                raise ConfigurationError(f"{path} exists. Remove it, or name another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for (key, reader), path in zip(readers.items(), paths, strict=True):
            try:
                _write(reader, path)
            except (CorruptContentError, MissingContentError) as error:
                problems.append({"content_key": key, "message": str(error)})
            else:
                files.append({"content_key": key, "path": str(path), "size": reader.size})
    if options.as_json:
        print_json({"ok": not problems, "files": files, "problems": problems})
    else:
        for file in files:
            say(file["path"])
        for problem in problems:
            complain(problem["message"])
    return 1 if problems else 0


def _write(reader: ContentReader, path: Path) -> None:
    """Give the file its name only once it is whole and has passed its hash check."""
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        with partial.open("xb") as file, closing(reader.chunks()) as chunks:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        try:
            os.link(partial, path)  # Unlike a rename, this never replaces a file.
        except FileExistsError:
            raise
        except OSError:  # The file system has no links, as on a memory stick.
            path.touch(exist_ok=False)
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _names(readers: dict[str, ContentReader]) -> Iterator[tuple[str, str]]:
    """Yield a stem and an extension for each content."""
    for key, reader in readers.items():
        extension = extension_of(reader.content_type)
        if key == "data" and (filename := _filename(readers)):
            yield os.path.splitext(filename)
        else:
            yield _safe(key.removesuffix(extension)) or "content", extension


def _filename(readers: dict[str, ContentReader]) -> str | None:
    """Return a `StorableFile`'s own name, without any folders."""
    unpacker, reader = StorableFile.storable_config().unpacker, readers.get("filename")
    if reader and unpacker and reader.manifest.unpacker_name == unpacker.name:
        # Damage is reported later, when this content is exported.
        with suppress(CorruptContentError, MissingContentError):
            return _safe(re.split(r"[/\\]", json.loads(reader.read()) or "")[-1])
    return None


def _safe(name: str) -> str:
    """Return a name that is one visible file on any system, and no option to a command."""
    name = "".join(c if c.isprintable() and c not in '<>:"/\\|?*' else "_" for c in name)
    name = name.lstrip(". -").rstrip(". ")
    return f"_{name}" if _DEVICE.match(name) else name


def _unique(names: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Shorten names, and number those that some file system would take for the same."""
    taken = set()
    for stem, extension in names:
        stem, extension = _cut(stem, _MAX_STEM), _cut(extension, 40)
        name, number = stem + extension, 1
        while (folded := unicodedata.normalize("NFKD", name).casefold()) in taken:
            number += 1
            name = f"{stem}-{number}{extension}"
        taken.add(folded)
        yield name


def _cut(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore")
