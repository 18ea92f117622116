"""Operations for Alembic revisions. `alembic revision --autogenerate` writes the calls."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["add_column", "downgrade", "drop_column", "upgrade"]

if TYPE_CHECKING:
    from labox_orm.migrations._columns import add_column, drop_column
    from labox_orm.migrations._versions import downgrade, upgrade
else:
    # Alembic imports this package for its plugin while it is only half imported itself.
    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = "_columns" if name.endswith("_column") else "_versions"
        return getattr(import_module(f"{__name__}.{module}"), name)
