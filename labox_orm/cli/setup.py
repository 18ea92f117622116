"""From `--database`, `--storage` and `--app` to an engine, a registry and the entities."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from sqlalchemy import URL, Connection, Engine, create_engine, inspect, make_url, orm
from sqlalchemy.exc import ArgumentError, NoSuchModuleError

from labox_orm.cli.options import Options
from labox_orm.cli.output import hide
from labox_orm.core import ConfigurationError, Registry, Storage, type_key
from labox_orm.db import backend_named, database_id
from labox_orm.orm import StorableMixin, with_subclasses
from labox_orm.storages import configured_registry, default_registry, open_storage
from labox_orm.store import columns_of

_MYSQL_DRIVERS = {"mysqldb": "MySQLdb", "pymysql": "pymysql"}
# These are the blocking drivers of each backend, with their modules, in order of preference.
_DRIVERS = {
    "mariadb": _MYSQL_DRIVERS,
    "mysql": _MYSQL_DRIVERS,
    "postgresql": {"psycopg": "psycopg", "psycopg2": "psycopg2", "pg8000": "pg8000"},
    "sqlite": {"pysqlite": "sqlite3"},
}
_ASYNC_OPTIONS = ("async_fallback", "prepared_statement_cache_size", "statement_cache_size")


@dataclass(frozen=True)
class Setup:
    """What a command works on."""

    engine: Engine
    registry: Registry
    modules: list[ModuleType]
    applications: list[Any]

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        with self.engine.connect() as connection:
            database_id(connection)  # This raises unless the tables are there, at a known version.
            yield connection

    def find_attribute(self, name: str) -> Any:
        """Find `Entity.attribute` in the application's modules, or else in those they import."""
        entity, _, key = name.rpartition(".")
        found = {vars(module)[entity] for module in self.modules if entity in vars(module)} or {
            cls
            for cls in with_subclasses(StorableMixin)
            if entity in (cls.__name__, f"{cls.__module__}.{cls.__name__}")
        }
        if len(found) != 1:
            which = "several entities" if found else "no known entity"
            raise ConfigurationError(
                f"{name!r} names an attribute of {which}. "
                "Write it as Entity.attribute, and give the entity's module with --app."
            )
        if not hasattr(cls := found.pop(), key):
            raise ConfigurationError(f"{entity} has no attribute {key!r}.")
        return getattr(cls, key)

    def all_entities(self) -> list[type[Any]]:
        """Return the entities with storable columns, under the bases that the modules use."""
        mappers: set[orm.Mapper[Any]] = set()
        for cls in (*_members(self.modules), *self.applications):
            if _is_flask(cls) and "sqlalchemy" in cls.extensions:
                mappers.update(cls.extensions["sqlalchemy"].Model.registry.mappers)
            elif _has_type(cls, type):
                mapper = inspect(cls, raiseerr=False)
                found = mapper.registry if mapper else vars(cls).get("registry")
                mappers.update(found.mappers if isinstance(found, orm.registry) else ())
        if not (entities := [mapper.class_ for mapper in mappers if columns_of(mapper)]):
            raise ConfigurationError(
                "Found no storable column. Give the module that has the entities with --app, or "
                "name the columns as Entity.attribute."
            )
        return sorted(entities, key=lambda cls: (cls.__module__, cls.__qualname__))


@contextmanager
def set_up(options: Options) -> Iterator[Setup]:
    imported = [import_object(name) for name in options.app or ()]
    for name, found in zip(options.app or (), imported, strict=True):
        if not isinstance(found, ModuleType | Registry) and _as_engine(found) is None:
            raise ConfigurationError(
                f"--app {name} is no module, Registry, Engine or application of Flask-SQLAlchemy. "
                "To call a factory, write --app 'MODULE:create_app()'."
            )
    registry = _with_mirrors(_registry(options.storage or (), imported), _mirrors(options))
    modules = [it for it in imported if isinstance(it, ModuleType)]
    engine = _engine(options.database, imported, modules)
    try:
        yield Setup(engine, registry, modules, list(filter(_is_flask, imported)))
    finally:
        engine.dispose()


def import_object(name: str) -> Any:
    """Import `package.module` or `package/module.py`, or `name` or `name()` in it after a colon."""
    # A colon before a slash belongs to a Windows drive.
    module, attribute, *_ = [*re.split(r":(?![/\\])", name), ""]
    folder = Path.cwd()
    if module.endswith(".py"):
        path = Path(module).absolute()
        if not path.is_file():
            raise ConfigurationError(f"There is no file {module}.")
        # Import it by the name that its neighbours use, so that its classes are defined once.
        folder = next(parent for parent in path.parents if not (parent / "__init__.py").exists())
        module = ".".join(path.relative_to(folder).with_suffix("").parts)
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        with redirect_stdout(sys.stderr):  # What the application prints must not mix with ours.
            target = f"{module.removesuffix('.__init__')}:{attribute.removesuffix('()')}"
            return resolve_name(target)() if attribute.endswith("()") else resolve_name(target)
    except (Exception, SystemExit) as error:
        raise ConfigurationError(
            f"Could not import {name}: {type(error).__name__}: {error}"
        ) from error


def _registry(locations: Sequence[str], imported: Sequence[object]) -> Registry:
    registries = [it for it in (configured_registry(), *imported) if isinstance(it, Registry)]
    # The environment's storage is never added to others: it may be that of another database.
    if not registries and not locations:
        return default_registry()
    storages: dict[str, Storage] = {}
    for storage in map(_storage, locations):
        if storages.setdefault(storage.name, storage) is not storage:
            raise ConfigurationError(
                f"Two storages are named {storage.name!r}. Give each the name that the application "
                "has for it: --storage NAME=LOCATION."
            )
    return Registry(
        registries=registries,
        storages=storages.values(),
        default_storage=next(iter(storages), None),
    )


def _storage(text: str) -> Storage:
    name, location = _named(text)
    return open_storage(location, name=name)


def _named(text: str) -> tuple[str | None, str]:
    named = re.fullmatch(r"([^=/\\]+)=(.*)", text)
    return (named[1], named[2]) if named else (None, text)


def _mirrors(options: Options) -> Sequence[str]:
    # The environment's mirror is that of its storage, which may be that of another database.
    mirror, storage = os.environ.get("LABOX_MIRROR_URL"), os.environ.get("LABOX_STORAGE_URL")
    is_its = len(options.storage or ()) == 1 and (not storage or options.storage == [storage])
    return options.mirror or ([mirror] if mirror and is_its else ())


def _with_mirrors(registry: Registry, mirrors: Sequence[str]) -> Registry:
    storages = [registry.get_storage(name)._mirrored_to(it) for name, it in map(_named, mirrors)]
    if len({storage.name for storage in storages}) < len(storages):
        raise ConfigurationError(
            "A storage has one mirror. Say whose each is: --mirror NAME=LOCATION."
        )
    return Registry(registries=[registry], storages=storages) if storages else registry


def _engine(database: str | None, imported: Sequence[object], modules: list[ModuleType]) -> Engine:
    """Prefer `--database`, then `--app MODULE:ENGINE`, the environment, and a module's engine."""
    named = [engine for it in imported if (engine := _as_engine(it))]
    if database is None and not named:
        database = os.environ.get("LABOX_DATABASE_URL") or None
    if database is not None:
        return _open_engine(_parse_url(database))
    engines = set(named or filter(None, map(_as_engine, _members(modules))))
    if len(engines) != 1:
        raise ConfigurationError(
            f"{'The application has several engines' if engines else 'No database is given'}. "
            "Pass --database URL or --app MODULE:ENGINE, or set LABOX_DATABASE_URL."
        )
    [engine] = engines
    hide(engine.url.render_as_string(hide_password=False))
    if engine.dialect.is_async:
        return _open_engine(engine.url).execution_options(**engine.get_execution_options())
    _check_file(engine.url)
    return engine


def _members(modules: list[ModuleType]) -> list[Any]:
    return [member for module in modules for member in vars(module).values()]


def _has_type(found: object, cls: type) -> bool:
    # `isinstance` would read `__class__`, and a proxy such as Flask's `request` fails at any read.
    return issubclass(type(found), cls)


def _is_flask(found: object) -> bool:
    return any(type_key(cls) == "flask.Flask" for cls in type(found).__mro__)


def _as_engine(found: Any) -> Engine | None:
    if _is_flask(found) and "sqlalchemy" in found.extensions:
        with found.app_context():
            found = found.extensions["sqlalchemy"].engines.get(None)
    # The class is known by name, since importing it needs greenlet.
    if type(found).__name__ == "AsyncEngine":
        found = getattr(found, "sync_engine", None)
    return found if _has_type(found, Engine) else None


def _parse_url(text: str) -> URL:
    try:
        url = make_url(text.strip())
    except (ArgumentError, ValueError):
        url = None
    # What follows an @ in a password is taken for the host, and would show in the driver's errors.
    if url is None or (url.host and "@" in f"{url.host}{url.database}"):
        raise ConfigurationError(
            "The database is not given as a URL such as sqlite:///app.db or "
            "postgresql://user:password@host/name. In a password, write @ as %40."
        )
    return url.set(drivername=re.sub(r"^postgres\b", "postgresql", url.drivername))


def _open_engine(url: URL) -> Engine:
    backend = url.get_backend_name()
    backend_named(backend)  # This refuses a database that is not supported.
    _check_file(url)
    try:
        if url.drivername == backend or url.get_dialect().is_async:
            url = _with_blocking_driver(url)
        # Prepared statements fail behind some poolers, such as PgBouncer before 1.21.
        options = {"prepare_threshold": None} if url.get_driver_name() == "psycopg" else {}
        return create_engine(url, connect_args=options)
    except (ImportError, NoSuchModuleError) as error:
        package = "labox-orm[postgres]" if backend == "postgresql" else "pymysql"
        raise ConfigurationError(
            f"There is no driver for {url.drivername} ({error}). "
            + ("" if backend == "sqlite" else f"Install it, or install {package} and ")
            + f"begin the URL with {backend}://."
        ) from error


def _with_blocking_driver(url: URL) -> URL:
    backend = url.get_backend_name()
    driver = next((name for name, module in _DRIVERS[backend].items() if find_spec(module)), None)
    if driver is None:
        raise ImportError("the command needs one that is not async")
    query = {name: value for name, value in url.query.items() if name not in _ASYNC_OPTIONS}
    if backend == "postgresql" and "ssl" in query:
        query["sslmode"] = query.pop("ssl")  # Only asyncpg calls it ssl.
    return url.set(drivername=f"{backend}+{driver}", query=query)


def _check_file(url: URL) -> None:
    """Refuse a SQLite file that is not there, which connecting would create."""
    if url.get_backend_name() != "sqlite":
        return
    path = url.database or ":memory:"
    if "uri" in url.query and path.startswith("file:"):
        path = url2pathname(urlsplit(path).path)
    if not os.path.isfile(path):
        raise ConfigurationError(
            f"There is no SQLite database at {os.path.abspath(path)}. A relative path follows "
            "sqlite:/// and an absolute one sqlite:////."
        )
