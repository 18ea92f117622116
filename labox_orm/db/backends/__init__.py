"""The SQL that differs by database: `Backend` says what, and each database's module says how."""

from __future__ import annotations

from sqlalchemy import Connection, Engine

from labox_orm.core import ConfigurationError
from labox_orm.db.backends.base import Backend
from labox_orm.db.backends.mysql import MySQL
from labox_orm.db.backends.postgresql import PostgreSQL
from labox_orm.db.backends.sqlite import SQLite

BACKENDS: dict[str, Backend] = {
    "mariadb": MySQL(),
    "mysql": MySQL(),
    "postgresql": PostgreSQL(),
    "sqlite": SQLite(),
}


def backend_of(bind: Connection | Engine) -> Backend:
    return backend_named(bind.dialect.name)


def backend_named(name: str) -> Backend:
    if name not in BACKENDS:
        raise ConfigurationError(
            f"labox-orm does not support {name}. Use SQLite, PostgreSQL, MariaDB or MySQL."
        )
    return BACKENDS[name]
