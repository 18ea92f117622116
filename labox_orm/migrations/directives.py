"""What autogenerate puts into a revision for us, and how that is written as Python."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from alembic.autogenerate import renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops
from sqlalchemy import Column, ForeignKeyConstraint
from sqlalchemy.schema import conv

from labox_orm.db import ManifestId, manifests

_PACKAGE = "labox_orm.migrations"
_KEY_OPTIONS = ("onupdate", "ondelete", "deferrable", "initially", "match")
_REPLACE_RELEASE_1 = "# First replace every process that runs release 1, which refuses version 2."


def refers_to_manifests(key: ForeignKeyConstraint) -> bool:
    return [element.target_fullname for element in key.elements] == [str(manifests.c.id)]


class OnDowngrade(ops.OpContainer):
    """Stands in for a directive that only the opposite direction has, and renders as nothing."""

    def __init__(self, directive: ops.MigrateOperation) -> None:
        super().__init__()
        self.directive = directive

    def reverse(self) -> ops.MigrateOperation:
        return self.directive


@dataclass
class Step(ops.MigrateOperation):
    """A call of `upgrade` or `downgrade`."""

    function: Literal["upgrade", "downgrade"]
    to: int
    from_version: int

    def reverse(self) -> OnDowngrade:
        return OnDowngrade(self)

    def to_diff_tuple(self) -> tuple[str, int]:
        return (f"labox_orm_{self.function}", self.to)


class CreateIndex(ops.CreateIndexOp):
    """An index that goes with its column or table: MySQL will not drop it before the key."""

    def reverse(self) -> OnDowngrade:  # type: ignore[override]
        return OnDowngrade(self)


class AddColumn(ops.AddColumnOp):
    def __init__(
        self, column: Column[Any], key: ForeignKeyConstraint, indexes: list[ops.CreateIndexOp]
    ) -> None:
        super().__init__(column.table.name, column, schema=column.table.schema)
        self.key = key
        self.indexes = indexes

    def reverse(self) -> DropColumn:
        return DropColumn(self)


class DropColumn(ops.DropColumnOp):
    def __init__(self, added: AddColumn) -> None:
        super().__init__(added.table_name, added.column.name, schema=added.schema, _reverse=added)
        self.added = added

    def reverse(self) -> AddColumn:
        return self.added


@renderers.dispatch_for(OnDowngrade)
def _render_nothing(context: AutogenContext, directive: OnDowngrade) -> list[str]:
    return []


@renderers.dispatch_for(Step)
def _render_step(context: AutogenContext, step: Step) -> list[str]:
    # Offline SQL needs no starting version to make all the tables, or to drop them.
    start = repr(step.from_version) if step.from_version and step.to else None
    call = _ours(context, step.function, to=repr(step.to), from_version=start)
    return [_REPLACE_RELEASE_1, call] if step.to > 1 >= step.from_version else [call]


@renderers.dispatch_for(AddColumn)
def _render_add_column(context: AutogenContext, add: AddColumn) -> list[str]:
    sa, column = _sa(context), add.column
    key = _call(f"{sa}ForeignKey", repr(str(manifests.c.id)), **_key_options(context, add.key))
    definition = _call(
        f"{sa}Column",
        _text(column.name),
        _id_type(context),
        key,
        nullable=repr(column.nullable),
        comment=column.comment and repr(column.comment),
    )
    schema = add.schema and _text(add.schema)
    call = _ours(context, "add_column", _text(add.table_name), definition, schema=schema)
    return [call] if column.nullable else ["# NOT NULL, so the table must be empty.", call]


@renderers.dispatch_for(DropColumn)
def _render_drop_column(context: AutogenContext, drop: DropColumn) -> str:
    indexes = ", ".join(str(_name(context, index.index_name)) for index in drop.added.indexes)
    return _ours(
        context,
        "drop_column",
        _text(drop.table_name),
        _text(drop.column_name),
        foreign_key=_name(context, drop.added.key.name),
        indexes=indexes and f"[{indexes}]",
        schema=drop.schema and _text(drop.schema),
    )


def render_item(kind: str, item: Any, context: AutogenContext) -> str | None:
    """Write our types and keys in a `create_table`. Return None for what is not ours."""
    if kind == "type" and isinstance(item, ManifestId):
        return _id_type(context)
    if kind == "column" and not isinstance(item.type, ManifestId):
        # A reflected column, in the downgrade of a dropped table, has this database's own type.
        if any(key.target_fullname == str(manifests.c.id) for key in item.foreign_keys):
            item.type = ManifestId()
    elif kind == "foreign_key" and refers_to_manifests(item):
        # Alembic would put our table into the default schema of the application's MetaData.
        return _call(
            f"{_sa(context)}ForeignKeyConstraint",
            repr([str(column.name) for column in item.columns]),
            repr([str(manifests.c.id)]),
            **_key_options(context, item),
        )
    return None


def _id_type(context: AutogenContext) -> str:
    uuid = f"{_sa(context)}Uuid"
    return f"{uuid}().with_variant({uuid}(native_uuid=False), 'mysql', 'mariadb')"


def _key_options(context: AutogenContext, key: ForeignKeyConstraint) -> dict[str, str | None]:
    options = {name: repr(value) for name in _KEY_OPTIONS if (value := getattr(key, name))}
    return {"name": _name(context, key.name), **options}


def _name(context: AutogenContext, name: object) -> str | None:
    if isinstance(name, conv):
        return f"{context.opts['alembic_module_prefix'] or ''}f({_text(name)})"
    return _text(name) if isinstance(name, str) else None


def _text(name: str) -> str:
    return repr(str(name))


def _sa(context: AutogenContext) -> str:
    return context.opts["sqlalchemy_module_prefix"] or ""


def _ours(context: AutogenContext, function: str, *args: str, **options: str | None) -> str:
    context.imports.add(f"import {_PACKAGE}")
    return _call(f"{_PACKAGE}.{function}", *args, **options)


def _call(function: str, /, *args: str, **options: str | None) -> str:
    keywords = (f"{name}={value}" for name, value in options.items() if value)
    return f"{function}({', '.join([*args, *keywords])})"
