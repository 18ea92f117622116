"""The drill's database, and what an operator can do to it with SQL.

A dump is the rows as Python values, so it is quick and can be restored to any kind of database.
"""

from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import sqlalchemy as sa
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy.orm import DeclarativeBase, mapped_column

from labox_orm import StorableMixin, StorableType, migrations
from labox_orm.db import tables

KEEP_VERSIONS = {"scans": 0, "drafts": 1}
"""The application's tables. They go by these names in a dump, whatever they are called by then."""


class Layout(NamedTuple):
    """How one of the application's tables stands in the database."""

    table: str
    column: str = "body"
    has_key: bool = True

    def __str__(self):
        return f"{self.table}.{self.column}"


class Dump(NamedTuple):
    rows: dict
    layouts: dict


@cache
def _entity(table, column, keep_versions):
    class Base(StorableMixin, DeclarativeBase):
        pass

    class Entity(Base):
        __tablename__ = table
        id = mapped_column(sa.Integer, primary_key=True, autoincrement=False)
        body = mapped_column(column, StorableType(bytes, keep_versions=keep_versions))

    return Entity


class Database:
    def __init__(self, url, version):
        self.url, self.version = url, version
        self.engine = sa.create_engine(url)
        self.backend = self.engine.dialect.name
        if self.backend == "sqlite":
            sa.event.listen(
                self.engine, "connect", lambda driver, _: driver.execute("PRAGMA synchronous=OFF")
            )
        self._build({name: Layout(name) for name in KEEP_VERSIONS})

    def entity(self, name):
        layout = self.layouts[name]
        return _entity(layout.table, layout.column, KEEP_VERSIONS[name])

    def dump(self):
        rows = {}
        with self.engine.connect() as connection:
            for name in self.names:
                table = self._table(name)
                keys = ("id", "body") if name in self.layouts else table.c.keys()
                found = connection.execute(table.select())
                rows[name] = [dict(zip(keys, row, strict=True)) for row in found]
        return Dump(rows, dict(self.layouts))

    def restore(self, dump):
        if self._was_dropped or dump.layouts != self.layouts:
            self._build(dump.layouts)
        self.fill({name: dump.rows.get(name, []) for name in self.names})

    def fill(self, rows):
        """Replace the rows of some tables."""
        with self._unchecked() as connection:
            for name, its_rows in rows.items():
                table = self._table(name)
                connection.execute(table.delete())
                if name in self.layouts:
                    column = self.layouts[name].column
                    its_rows = [{"id": row["id"], column: row["body"]} for row in its_rows]
                if its_rows:
                    connection.execute(table.insert(), its_rows)

    def recreate(self, name, *, has_key):
        """Make one of the application's tables anew. `pg_restore --clean -t` leaves out its key."""
        self.layouts[name] = self.layouts[name]._replace(has_key=has_key)
        with self._unchecked() as connection:
            self._drop(connection, self.layouts[name].table)
            self._create(connection, name)

    def drop(self, names):
        """Drop some tables, and start the application, which calls `create_all`."""
        with self._unchecked() as connection:
            for name in names:
                self._drop(connection, self._table(name).name)
            for name in self.layouts:
                self.entity(name).metadata.create_all(connection)
            for name, layout in self.layouts.items():
                keys = sa.inspect(connection).get_foreign_keys(layout.table)
                self.layouts[name] = layout._replace(has_key=bool(keys))
        self._was_dropped = True

    def rename(self, name, **change):
        old = self.layouts[name]
        new = self.layouts[name] = old._replace(**change)
        what = f"TO {new.table}" if "table" in change else f"COLUMN {old.column} TO {new.column}"
        with self.engine.begin() as connection:
            connection.exec_driver_sql(f"ALTER TABLE {old.table} RENAME {what}")

    def _build(self, layouts):
        self.layouts, self._was_dropped = dict(layouts), False
        with self._unchecked() as connection:
            for table in sa.inspect(connection).get_table_names():
                self._drop(connection, table)
            tables.metadata.create_all(connection)
            for name in layouts:
                self._create(connection, name)
        with self.engine.begin() as connection:
            with Operations.context(MigrationContext.configure(connection)):
                (migrations.downgrade if self.version == 1 else migrations.upgrade)(to=self.version)
            inspector = sa.inspect(connection)
            self._columns = {
                name: [column["name"] for column in inspector.get_columns(name)]
                for name in sorted(tables.metadata.tables.keys() & inspector.get_table_names())
            }
        self.names = [*self._columns, *layouts]

    def _create(self, connection, name):
        layout = self.layouts[name]
        if layout.has_key:
            self.entity(name).__table__.create(connection)
        else:
            key = sa.Column("id", sa.Integer, primary_key=True, autoincrement=False)
            column = sa.Column(layout.column, tables.ManifestId)
            sa.Table(layout.table, sa.MetaData(), key, column).create(connection)

    def _drop(self, connection, table):
        cascade = " CASCADE" if self.backend == "postgresql" else ""
        connection.exec_driver_sql(f"DROP TABLE {table}{cascade}")

    def _table(self, name):
        if layout := self.layouts.get(name):
            return _clause(layout.table, ("id", layout.column))
        return _clause(name, tuple(self._columns[name]))

    @contextmanager
    def _unchecked(self):
        """Begin a transaction in which no foreign key is enforced, as a restore does."""
        with self.engine.begin() as connection:
            if self.backend == "postgresql":
                connection.exec_driver_sql("SET LOCAL session_replication_role = replica")
            if is_mysql := self.backend in tables.MYSQL:
                connection.exec_driver_sql("SET foreign_key_checks = 0")
            yield connection
            if is_mysql:
                connection.exec_driver_sql("SET foreign_key_checks = 1")


@cache
def _clause(name, columns):
    if (ours := tables.metadata.tables.get(name)) is not None:
        types = [ours.c[column].type for column in columns]
    else:
        types = [sa.Integer, tables.ManifestId]
    return sa.table(name, *map(sa.column, columns, types))
