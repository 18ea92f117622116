"""What the plugin does in `alembic revision --autogenerate` and `alembic check`.

Before Alembic compares, our tables are hidden from it, since only the steps may change them. While
it compares, a change of type to or from a storable column is refused. Afterwards its directives
are rewritten: a column that refers to manifests is joined with its key and indexes into one
directive, and a step is added if the application's revisions do not yet lead to our version.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops
from alembic.script import Script, ScriptDirectory
from alembic.util import DispatchPriority, PriorityDispatchResult
from sqlalchemy import CHAR, Column, ForeignKeyConstraint, Table, TypeDecorator, Uuid
from sqlalchemy.schema import conv

from labox_orm.db import VERSION, ManifestId, metadata
from labox_orm.migrations import sqlite
from labox_orm.migrations.directives import (
    AddColumn,
    CreateIndex,
    OnDowngrade,
    Step,
    refers_to_manifests,
    render_item,
)
from labox_orm.migrations.versions import MigrationError, installed_version, log

VERSION_TABLE = "labox_alembic_version"


def prepare(context: AutogenContext) -> None:
    """Hook into one comparison, ahead of Alembic's own work."""
    _hide_our_tables(context)
    users_render_item = context.opts.get("render_item") or (lambda *args: False)
    context.opts = {
        **context.opts,
        "render_item": lambda *args: render_item(*args) or users_render_item(*args),
    }
    register = context.comparators.dispatch_for
    register("column", priority=DispatchPriority.FIRST)(_refuse_conversion)
    register("autogenerate", priority=DispatchPriority.LAST)(_rewrite)


def _hide_our_tables(context: AutogenContext) -> None:
    declared = {table.name for table in context.sorted_tables if table.metadata is not metadata}
    hidden = {*metadata.tables, VERSION_TABLE} - declared

    def include_name(name: str | None, kind: str, parents: object) -> bool:
        return kind != "table" or name not in hidden

    def include_object(item: Any, name: object, kind: str, *_: object) -> bool:
        if kind == "foreign_key_constraint":
            return not _is_unchanged_on_sqlite(context, item)
        return kind != "table" or item.metadata is not metadata

    context._name_filters.insert(0, include_name)
    context._object_filters.insert(0, include_object)


def _is_unchanged_on_sqlite(context: AutogenContext, key: ForeignKeyConstraint) -> bool:
    if context.dialect.name != "sqlite" or not refers_to_manifests(key):
        return False
    assert context.connection is not None
    table = context.table_key_to_table.get(key.table.key)
    declared = None if table is None else _keys(table).get(key.columns[0].name)
    return declared is not None and sqlite.has_actions(context.connection, declared)


def _refuse_conversion(
    context: AutogenContext,
    alter: ops.AlterColumnOp,
    schema: str | None,
    table_name: str,
    name: str,
    existing: Column[Any],
    declared: Column[Any],
) -> PriorityDispatchResult:
    if isinstance(declared.type, ManifestId) and not _has_id_type(existing):
        raise MigrationError(
            f"{table_name}.{name} holds {type(existing.type).__name__} values, which changing it "
            "to StorableType would destroy. Keep it, add a storable column under another name, "
            "fill that with `labox_orm.backfill`, and then drop the old one."
        )
    loses_key = name in _keys(existing.table) and name not in _keys(declared.table)
    if loses_key and not _has_id_type(declared):
        raise MigrationError(
            f"{table_name}.{name} holds the ids of stored objects, not their values, so its type "
            "cannot be changed. Keep it, add a column under another name, copy the values through "
            "a session, and then drop the old one."
        )
    return PriorityDispatchResult.CONTINUE


def _has_id_type(column: Column[Any]) -> bool:
    kind = column.type.impl_instance if isinstance(column.type, TypeDecorator) else column.type
    return isinstance(kind, Uuid) or (isinstance(kind, CHAR) and kind.length == 32)


def _keys(table: Table) -> dict[str, ForeignKeyConstraint]:
    """Return the table's keys to the manifests, by the name of their column."""
    keys = filter(refers_to_manifests, table.foreign_key_constraints)
    return {key.columns[0].name: key for key in keys}


def _rewrite(context: AutogenContext, upgrade: ops.UpgradeOps) -> PriorityDispatchResult:
    whole_tables = {
        (directive.schema, directive.table_name): directive
        for directive in upgrade.ops
        if isinstance(directive, ops.CreateTableOp | ops.DropTableOp)
    }
    directives: list[ops.MigrateOperation] = []
    for directive in upgrade.ops:
        if not isinstance(directive, ops.ModifyTableOps):
            directives.append(directive)
        elif whole := whole_tables.get((directive.schema, directive.table_name)):
            directives += _rewrite_indexes(directive, whole.to_table())
        else:
            directives += _rewrite_columns(directive)

    if _needs_tables(context) and (version := _version_at_head(context)) < VERSION:
        log.info("Detected labox-orm schema version %d", VERSION)
        # Alembic reverses this list for the downgrade, in which our step has to come first too.
        step, back = Step("upgrade", VERSION, version), Step("downgrade", version, VERSION)
        directives = [step, *directives, back.reverse()]
    upgrade.ops[:] = directives
    return PriorityDispatchResult.CONTINUE


def _needs_tables(context: AutogenContext) -> bool:
    return any(
        table.metadata is metadata
        or (
            (_keys(table) or any(isinstance(column.type, ManifestId) for column in table.c))
            and context.run_object_filters(table, table.name, "table", False, None)
        )
        for table in context.sorted_tables
    )


def _version_at_head(context: AutogenContext) -> int:
    # The developer's database may have the tables from `create_all`, while production does not.
    if scripts := context.migration_context.script:
        version = _declared_version(scripts, context.opts.get("upgrade_token", "upgrades"))
        if version is not None:
            return version
    assert context.connection is not None
    return installed_version(context.connection)


def _rewrite_indexes(changes: ops.ModifyTableOps, table: Table) -> Iterator[ops.MigrateOperation]:
    """For a table that is created or dropped, leave dropping our indexes to DROP TABLE."""
    for directive in list(changes.ops):
        if isinstance(directive, ops.CreateIndexOp | ops.DropIndexOp):
            index = directive.to_index()
            if any(column.name in _keys(table) for column in index.columns):
                changes.ops.remove(directive)
                create = CreateIndex.from_index(index)
                yield create if isinstance(directive, ops.CreateIndexOp) else create.reverse()
    if changes.ops:
        yield changes


def _rewrite_columns(changes: ops.ModifyTableOps) -> list[ops.MigrateOperation]:
    """Lift our columns out of a table's changes, where batch mode would copy the table."""
    before: list[ops.MigrateOperation] = []
    after: list[ops.MigrateOperation] = []
    directives = [d for d in changes.ops if isinstance(d, ops.AddColumnOp | ops.DropColumnOp)]
    changing = {directive.to_column().name for directive in directives}
    for directive in directives:
        add = _take_column(changes, directive, changing)
        if add and isinstance(directive, ops.AddColumnOp):
            before += [add, *add.indexes]
        elif add:
            after += [*map(OnDowngrade, add.indexes), add.reverse()]
    return [*before, *([changes] if changes.ops else []), *after]


def _take_column(
    changes: ops.ModifyTableOps, directive: ops.AddColumnOp | ops.DropColumnOp, changing: set[str]
) -> AddColumn | None:
    """Remove the directives for a column, its key to the manifests and its indexes."""
    column = directive.to_column()
    taken: list[ops.MigrateOperation] = [directive]
    key, indexes = None, []
    for other in changes.ops:
        if isinstance(other, ops.CreateForeignKeyOp | ops.DropConstraintOp):
            constraint = other.to_constraint()
            if (
                isinstance(constraint, ForeignKeyConstraint)
                and refers_to_manifests(constraint)
                and constraint.columns[0].name == column.name
            ):
                key = constraint
                taken.append(other)
                if isinstance(other, ops.DropConstraintOp) and not key.name:
                    # SQLAlchemy does not reflect the name of a key that came with ADD COLUMN.
                    key.name = conv(f"fk_{changes.table_name}_{column.name}_labox")
        elif isinstance(other, ops.CreateIndexOp | ops.DropIndexOp):
            index = other.to_index()
            names = [indexed.name for indexed in index.columns]
            # An index that also spans another new or dropped column has to stay where it is.
            if names[:1] == [column.name] and changing.isdisjoint(names[1:]):
                indexes.append(CreateIndex.from_index(index))
                taken.append(other)
    if key is None:
        return None
    changes.ops[:] = [other for other in changes.ops if other not in taken]
    return AddColumn(column, key, indexes)


_PACKAGE = "labox_orm.migrations"


def _declared_version(scripts: ScriptDirectory, upgrade_token: str) -> int | None:
    """Follow the `upgrade` and `downgrade` calls from base to heads. None means no sources."""
    version = 0
    for script in reversed(list(scripts.walk_revisions())):
        if not script.path.endswith(".py"):
            return None
        for function, to in _calls(script, upgrade_token):
            version = max(version, to) if function == "upgrade" else min(version, to)
    return version


def _calls(script: Script, upgrade_token: str) -> Iterator[tuple[str, int]]:
    source = Path(script.path).read_bytes()
    if b"labox_orm" not in source:
        return
    module = ast.parse(source)
    aliases = dict(_aliases(module))
    for function in _upgrade_functions(module, upgrade_token):
        for call in ast.walk(function):
            if not isinstance(call, ast.Call):
                continue
            first, dot, rest = ast.unparse(call.func).partition(".")
            package, _, name = f"{aliases.get(first, first)}{dot}{rest}".rpartition(".")
            if package == _PACKAGE and name in ("upgrade", "downgrade"):
                to = next((k.value for k in call.keywords if k.arg == "to"), None)
                constant = getattr(script.module, to.id, None) if isinstance(to, ast.Name) else None
                if isinstance(value := getattr(to, "value", constant), int):
                    yield name, value


def _aliases(module: ast.Module) -> Iterator[tuple[str, str]]:
    for node in ast.walk(module):
        if isinstance(node, ast.Import):
            yield from ((alias.asname, alias.name) for alias in node.names if alias.asname)
        elif isinstance(node, ast.ImportFrom):
            yield from ((a.asname or a.name, f"{node.module}.{a.name}") for a in node.names)


def _upgrade_functions(module: ast.Module, upgrade_token: str) -> list[ast.FunctionDef]:
    functions = [node for node in module.body if isinstance(node, ast.FunctionDef)]
    # Alembic's multidb template has a function for each database.
    own = f"upgrade_{upgrade_token.removesuffix('_upgrades')}"
    return [f for f in functions if f.name == own] or [
        f for f in functions if "downgrade" not in f.name
    ]
