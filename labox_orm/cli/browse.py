"""The commands that only read rows: `ls`, `show` and `stats`."""

from __future__ import annotations

import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any
from uuid import UUID

import typer
from sqlalchemy import BigInteger, ColumnElement, Connection, case, func, select

from labox_orm.cli.options import SECONDS, ManifestId, Options, duration_option
from labox_orm.cli.output import complain, is_terminal, print_fields, print_json, print_table, say
from labox_orm.cli.setup import set_up
from labox_orm.core import (
    MIN_ID_DIGITS,
    ConfigurationError,
    MissingContentError,
    SerializationError,
    class_id_digits,
    defined_classes,
)
from labox_orm.db import blobs, contents, database_id, has_tags, manifests

_SCREENFUL = 50


def ls(
    options: Options,
    classes: Annotated[
        list[str] | None,
        typer.Option("--class", metavar="CLASS", help="A class id, or with --app a class's name."),
    ] = None,
    tags: Annotated[
        list[str] | None, typer.Option("--tag", metavar="NAME=VALUE", help="Repeatable.")
    ] = None,
    column: Annotated[
        str | None, typer.Option(metavar="TABLE.COLUMN", help="The column saved for.")
    ] = None,
    older_than: Annotated[timedelta | None, duration_option("Such as 30d.")] = None,
    newer_than: Annotated[timedelta | None, duration_option("Such as 12h.")] = None,
    limit: Annotated[
        int | None,
        typer.Option(min=0, max=10**9, help=f"0 for all. By default {_SCREENFUL} on a terminal."),
    ] = None,
) -> None:
    """List manifests, newest first."""
    if limit is None:
        limit = _SCREENFUL if is_terminal() and not options.as_json else 0
    size = select(_sum(contents.c.content_size)).where(contents.c.manifest_id == manifests.c.id)
    query = (
        select(manifests, size.scalar_subquery().label("size"))
        .where(*map(_has_tag, tags or ()))
        .order_by(manifests.c.id.desc())
        .limit(limit + 1 if limit else None)
    )
    if column is not None:
        query = query.where(manifests.c.saved_for == column)
    if older_than is not None:
        query = query.where(manifests.c.created_at < datetime.now(UTC) - older_than)
    if newer_than is not None:
        query = query.where(manifests.c.created_at >= datetime.now(UTC) - newer_than)
    with set_up(options) as setup, setup.connect() as connection:
        if classes:
            query = query.where(manifests.c.class_id.in_([_class_id(name) for name in classes]))
        found = _rows(connection, query)
    rows = found[: limit or None]
    if options.as_json:
        print_json(rows)
    elif rows:
        for row in rows:
            row["age"] = _age(row["created_at"])
        # A terminal of 80 columns has no room for the whole time.
        when = "age" if is_terminal() else "created_at"
        print_table(rows, "id", when, "class", "saved_for", "size", "tags")
    else:
        complain("No manifests found.")
    if len(found) > len(rows):
        complain(f"These are the newest {limit}. `--limit 0` lists all.")


def show(options: Options, manifest_id: ManifestId) -> None:
    """Show a manifest, and where each of its contents is."""
    of_contents = (
        select(
            *(it for it in contents.c if not it.name.startswith("inline_")),
            *blobs.c["storage_key", "damaged"],
        )
        .outerjoin_from(contents, blobs)
        .where(contents.c.manifest_id == manifest_id)
        .order_by(contents.c.position)
    )
    with set_up(options) as setup, setup.connect() as connection:
        found = _rows(connection, select(manifests).where(manifests.c.id == manifest_id))
        content_rows = _rows(connection, of_contents)
    if not found:
        raise no_manifest(manifest_id)
    for row in content_rows:
        if row.pop("blob_id") is None:
            del row["blob_offset"], row["storage_key"], row["damaged"]
        del row["manifest_id"], row["position"]
    if options.as_json:
        print_json({**found[0], "contents": content_rows})
        return
    print_fields(found[0])
    for row in content_rows:
        say()
        print_fields(row)


def stats(options: Options) -> None:
    """Count manifests by column and class, and objects by storage."""
    groups = (manifests.c.saved_for, manifests.c.class_id)
    is_marked = manifests.c.unreferenced_at.is_not(None)
    by_column = (
        select(
            *groups,
            func.count(manifests.c.id.distinct()).label("manifests"),
            func.count(case((is_marked, manifests.c.id)).distinct()).label("unreferenced"),
            _sum(contents.c.content_size).label("size"),
        )
        .select_from(manifests.outerjoin(contents))
        .group_by(*groups)
        .order_by(*groups)
    )
    is_unused = ~select(contents.c.blob_id).where(contents.c.blob_id == blobs.c.id).exists()
    by_storage = (
        select(
            blobs.c.storage_name,
            func.count().label("objects"),
            _sum(blobs.c.size).label("size"),
            func.count(case((is_unused, 1))).label("unused"),
            func.count(case((blobs.c.damaged, 1))).label("damaged"),
        )
        .where(~blobs.c.tombstone)
        .group_by(blobs.c.storage_name)
        .order_by(blobs.c.storage_name)
    )
    inline = select(func.count(), _sum(contents.c.content_size))
    with set_up(options) as setup, setup.connect() as connection:
        own_id = database_id(connection).hex
        columns, storages = _rows(connection, by_column), _rows(connection, by_storage)
        count, size = connection.execute(inline.where(contents.c.blob_id.is_(None))).one()
    totals = {
        "database_id": own_id,
        "manifests": sum(row["manifests"] for row in columns),
        "objects": sum(row["objects"] for row in storages),
        "size": sum(row["size"] for row in storages),
    } | ({"inline_contents": count, "inline_size": size} if count else {})
    if options.as_json:
        print_json({**totals, "columns": columns, "storages": storages})
        return
    print_fields(totals)
    if columns:
        say()
        print_table(columns, "saved_for", "class", "manifests", "unreferenced", "size")
    if storages:
        say()
        print_table(storages)


def no_manifest(manifest_id: UUID) -> MissingContentError:
    return MissingContentError(
        f"There is no manifest {manifest_id} in this database. `labox-orm ls` lists them."
    )


def _rows(connection: Connection, query: Any) -> list[dict[str, Any]]:
    """Return the rows as dicts, with a "class" beside each class id."""
    rows = [dict(row) for row in connection.execute(query).mappings()]
    for row in rows:
        if "class_id" in row:
            row["class"] = row["class_id"] and _class_name(row["class_id"])
    return rows


def _age(created_at: datetime) -> str:
    seconds = max(0, int((datetime.now(UTC) - created_at).total_seconds()))
    unit = next((unit for unit in "dhm" if seconds >= SECONDS[unit]), "s")
    return f"{seconds // SECONDS[unit]}{unit}"


def _sum(column: ColumnElement[int]) -> ColumnElement[int]:
    return func.coalesce(func.sum(column), 0).cast(BigInteger)


def _class_name(class_id: UUID) -> str:
    """Name a class if its module is imported, and else spell its id as its definition does."""
    cls = defined_classes.get(class_id)
    return cls.__name__ if cls else class_id.hex.rstrip("0").ljust(MIN_ID_DIGITS, "0")


def _class_id(text: str) -> UUID:
    named = [
        class_id
        for class_id, cls in defined_classes.items()
        if text in (cls.__name__, f"{cls.__module__}.{cls.__qualname__}")
    ]
    if len(named) == 1:
        return named[0]
    if named:
        raise ConfigurationError(f"Several classes are named {text}. Give MODULE.{text} or its id.")
    if digits := class_id_digits(text):
        return UUID(digits.ljust(32, "0"))
    raise ConfigurationError(
        f"No class is named {text!r}. Import its module with --app, or give its class id."
    )


def _has_tag(text: str) -> ColumnElement[bool]:
    name, has_value, value = text.partition("=")
    if not has_value:
        raise ConfigurationError(f"--tag takes NAME=VALUE, not {text!r}.")
    try:
        condition = has_tags(manifests.c.tags, {name: value})
    except SerializationError as error:
        raise ConfigurationError(str(error)) from None
    # A shell does not tell 3 from "3", so either is found.
    with suppress(ValueError, SerializationError):
        condition |= has_tags(manifests.c.tags, {name: json.loads(value)})
    return condition
