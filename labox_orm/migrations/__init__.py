"""Operations for Alembic revisions. `alembic revision --autogenerate` writes the calls."""

from typing import TYPE_CHECKING

from labox_orm.core import lazy_names

__all__ = ["add_column", "downgrade", "drop_column", "upgrade"]

if TYPE_CHECKING:
    from labox_orm.migrations.columns import add_column, drop_column
    from labox_orm.migrations.versions import MigrationError as MigrationError
    from labox_orm.migrations.versions import downgrade, upgrade
    from labox_orm.migrations.versions import installed_version as installed_version
else:
    # Alembic imports this package for its plugin while it is only half imported itself.
    __getattr__ = lazy_names(
        __name__,
        MigrationError=".versions",
        add_column=".columns",
        drop_column=".columns",
        installed_version=".versions",
        upgrade=".versions",
        downgrade=".versions",
    )
