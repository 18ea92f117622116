"""The storable columns that this process has mapped, as far as the store must know them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from sqlalchemy import Column, Connection
from sqlalchemy.orm import Mapper, Session

from labox_orm.db import Manifest, uuid7
from labox_orm.store.value_type import ValueType


@dataclass(frozen=True, eq=False)
class StorableColumn:
    name: str
    """As manifests record it: "table.column" or "schema.table.column"."""
    label: str
    """As messages name it: "Class.attribute"."""
    mapper: Mapper[Any]
    key: str
    column: Column[Any]
    value_type: ValueType
    keep_versions: int
    track_changes: bool

    def new_manifest(self, previous_id: UUID | None = None) -> Manifest:
        return Manifest(
            uuid7(), self.label, None, "", {}, self.name, self.keep_versions, previous_id
        )

    @property
    def path(self) -> str:
        """Tells it from a column of the same name that another entity maps."""
        return f"{self.mapper.class_.__module__}:{self.label}"

    def connection(self, session: Session) -> Connection:
        return session.connection(bind_arguments={"mapper": self.mapper})

    def is_async(self, session: Session) -> bool:
        return session.get_bind(self.mapper).dialect.is_async


def columns_of(mapper: Mapper[Any]) -> dict[str, StorableColumn]:
    """Return a mapper's storable columns, by attribute name."""
    columns: dict[str, StorableColumn] = mapper.class_manager.info.setdefault("labox_orm", {})
    return columns


_mapped: dict[str | None, dict[str | None, StorableColumn]] = {}


def register_column(column: StorableColumn) -> StorableColumn:
    _mapped.setdefault(column.name, {})[column.path] = column
    return column


def find_column(name: str | None, path: str | None = None) -> StorableColumn | None:
    """Return the column of this name, unless entities disagree on what it holds."""
    found = _mapped.get(name, {})
    if path in found:
        return found[path]
    candidates = list(found.values())
    if candidates and all(
        other.value_type.cls == candidates[0].value_type.cls for other in candidates
    ):
        return candidates[-1]
    return None
