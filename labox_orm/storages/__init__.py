"""The built-in storages, and the default one of a process."""

from labox_orm.storages.database import DATABASE as DATABASE
from labox_orm.storages.database import DatabaseStorage as DatabaseStorage
from labox_orm.storages.defaults import configure as configure
from labox_orm.storages.defaults import configured_registry as configured_registry
from labox_orm.storages.defaults import default_registry as default_registry
from labox_orm.storages.defaults import open_storage as open_storage
from labox_orm.storages.folder import FileStorage as FileStorage
from labox_orm.storages.fsspec import FsspecStorage as FsspecStorage
from labox_orm.storages.locations import content_disposition as content_disposition
from labox_orm.storages.locations import secrets_in as secrets_in
from labox_orm.storages.memory import MemoryStorage as MemoryStorage
from labox_orm.storages.s3 import S3Storage as S3Storage
