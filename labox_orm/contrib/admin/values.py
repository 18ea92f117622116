"""What a page shows of stored values. It comes from their rows, and only small ones are loaded."""

from __future__ import annotations

import json
import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Annotated, Any, get_args, get_origin

from sqlalchemy import inspect, select
from sqlalchemy.orm import joinedload, undefer

from labox_orm.codec import UNIONS
from labox_orm.contrib.admin.json_text import adapter_of, exact_text
from labox_orm.core import LaboxError
from labox_orm.db import batches
from labox_orm.orm import compat, load_attributes
from labox_orm.storables import FILE_UNPACKER, StorableFile, StoredFile, describe_file
from labox_orm.store import (
    ContentRecord,
    ManifestRecord,
    ManifestRef,
    Route,
    StorableColumn,
    columns_of,
    load_values,
    registry_of,
    run_blocking,
)
from labox_orm.validation import json_form

log = logging.getLogger("labox_orm")

UNLOADABLE = "It cannot be loaded. The server's log says why."
_MAX_LOADED = 100_000
# Flask takes form fields of up to 500 kB, and an edit needs room.
_MAX_TEXT = 300_000


@dataclass
class Shown:
    ref: ManifestRef[Any] | None = None
    summary: str = ""
    files: list[StoredFile] = field(default_factory=list)
    text: str = ""
    """The value as JSON, if it is small."""
    value: Any = None
    """The value, if `text` gives it back exactly."""
    note: str = ""
    """Why the value cannot be edited."""
    is_small: bool = False


def bare(hint: Any) -> Any:
    return bare(get_args(hint)[0]) if get_origin(hint) is Annotated else hint


def rows_only(model: type) -> list[Any]:
    """Return the options that select refs without values, which may be large or damaged."""
    mapper: Any = inspect(model)
    return [
        undefer(getattr(model, key))
        for key, column in columns_of(mapper).items()
        if column.lazy == "preload" or mapper.attrs[key].deferred
    ]


def shown_of(entity: object, key: str) -> Shown:
    """Return what `describe` last found."""
    found: Shown = inspect(entity, raiseerr=True).info[Shown, key]
    return found


def describe(entities: Iterable[object], keys: Collection[str], *, in_full: bool) -> None:
    """Look at columns of entities in a session. Unless `in_full`, this takes a single query."""
    wanted = defaultdict(list)
    for entity in entities:
        state: Any = inspect(entity)
        for key in columns_of(state.mapper).keys() & keys:
            state.info[Shown, key] = shown = Shown(compat.column_value(state, key))
            if shown.ref is not None:
                wanted[Route.of(state.session, state)].append(
                    (columns_of(state.mapper)[key], shown)
                )
    query = select(ManifestRecord).options(joinedload(ManifestRecord.contents))
    for route, cells in wanted.items():
        for batch in batches(cells):
            found = route.records(query.where(ManifestRecord.id.in_([it.ref for _, it in batch])))
            records: dict[object, ManifestRecord] = {it.id: it for it in found}
            for column, shown in batch:
                try:
                    _describe(route, column, shown, records[shown.ref], in_full)
                except Exception:  # Loading runs the application's code, too.
                    log.exception("%s cannot be loaded from manifest %s.", column.label, shown.ref)
                    shown.summary = shown.summary or _name(column.value_type.cls)
                    shown.note = UNLOADABLE


def preload_small(entity: object, keys: Collection[str]) -> None:
    """Give an entity the values that `rows_only` has held back, unless they are large."""
    describe([entity], keys, in_full=False)
    state: Any = inspect(entity)
    for key in keys:
        with suppress(LaboxError):
            load_attributes(state.session, [state], [key] * shown_of(entity, key).is_small)


def load_file(entity: object, key: str, index: str) -> StorableFile | None:
    """Return the file at a position of `Shown.files`, if there is one."""
    describe([entity], [key], in_full=False)
    state: Any = inspect(entity)
    column, shown = columns_of(state.mapper)[key], shown_of(entity, key)
    if shown.ref and shown.is_small:
        loads = [(shown.ref, column.value_type, column.label)]
        with suppress(LaboxError, IndexError, ValueError):
            [loaded] = load_values(Route.of(state.session, state), loads)
            return _files_in(loaded.value)[int(index)]
    return None


def size_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000 or unit == "GB":
            break
        size /= 1000
    return f"{round(size, 1):g} {unit}"


def _describe(
    route: Route, column: StorableColumn, shown: Shown, record: ManifestRecord, in_full: bool
) -> None:
    contents, kind = record.contents, column.value_type
    # Files and streams are not read when their value is loaded.
    streams = [it.content_size for it in contents if ".stream@" in it.serializer_name]
    size = sum(it.content_size for it in contents)
    shown.is_small = size - sum(streams) <= _MAX_LOADED
    if record.unpacker_name == FILE_UNPACKER:
        [data] = (it for it in contents if it.content_key == "data")
        name = record.tags.get("filename")
        shown.files = [
            StoredFile(filename=name, content_type=data.content_type, size=data.content_size)
        ]
        return
    tags = (f"{name}: {value!s:.40}" for name, value in list(record.tags.items())[:3])
    shown.summary = ", ".join([_name(kind.cls), size_text(size), *tags])
    if shown.summary.startswith("list[StorableFile]"):
        shown.summary = f"{len(streams)} file{'s' * (len(streams) != 1)}, {size_text(sum(streams))}"
    if not in_full:
        return
    if shape := len(contents) == 1 and _shape(contents[0]):
        shown.summary += f", {shape}"
    elif not shown.is_small:
        shown.note = "It is too large to show."
    elif kind.may_be_file or adapter_of(column):
        _load(route, column, shown, record)


def _load(route: Route, column: StorableColumn, shown: Shown, record: ManifestRecord) -> None:
    [loaded] = load_values(route, [(record.id, column.value_type, column.label)])
    if files := _files_in(loaded.value):
        shown.files = list(map(describe_file, files))
        return
    text = run_blocking(exact_text, column, loaded, registry_of(route.session))
    if text is None:
        shown.note = "It is read-only, as JSON cannot hold it exactly." * bool(adapter_of(column))
        with suppress(ValueError, LaboxError):
            data = json_form(loaded.value, column.label, route.session)
            data = json.loads(json.dumps(data), object_hook=_without_bytes)
            # Encoding fails for half of a surrogate pair, as it would for the whole page.
            shown.text = json.dumps(data, indent=2, ensure_ascii=False).encode().decode()
    else:
        shown.text, shown.value = text, loaded.value
    if len(shown.text.encode()) > _MAX_TEXT:
        shown.text, shown.value, shown.note = "", None, "It is too large to show."


def _without_bytes(data: dict[str, Any]) -> object:
    return f"<{data.get('content_type')}>" if data.get("__labox__") == "content" else data


def _name(hint: Any) -> str:
    """Name a type without its modules and constraints."""
    origin, parts = get_origin(hint := bare(hint)), list(map(_name, get_args(hint)))
    if origin in UNIONS:
        return " | ".join(parts)
    name = getattr(origin or hint, "__name__", None) or str(hint)
    return f"{name}[{', '.join(parts)}]" if parts else name


def _files_in(value: object) -> list[StorableFile]:
    items: list[Any] = list(value) if isinstance(value, list | tuple) else [value]
    return items if all(isinstance(it, StorableFile) for it in items) else []


def _shape(content: ContentRecord) -> str | None:
    """Read an array's header or a frame's footer, and none of the data."""
    if content.serializer_name == "labox.numpy.npy@v1":
        with content.open() as file:
            found = re.search(rb"'shape': (\(.*?\))", run_blocking(file.read, 1024))
        return f"shape {found[1].decode()}" if found else None
    if content.serializer_name.endswith(".parquet.value@v1"):
        with content.open() as file:
            footer = run_blocking(import_module("pyarrow.parquet").read_metadata, file)
        return f"{footer.num_rows:,} rows"
    return None
