"""The commands that change the version of the tables, for those who have no Alembic."""

from __future__ import annotations

from typing import Annotated

import typer
from sqlalchemy import Engine

from labox_orm import db, migrations
from labox_orm.cli.options import Options
from labox_orm.cli.setup import set_up


def upgrade(options: Options) -> None:
    """Make or upgrade the labox tables. First replace every process that runs release 1."""
    with set_up(options) as setup:
        options.print(_migrate(setup.engine, "upgrade", db.VERSION))


def downgrade(
    options: Options,
    to: Annotated[int, typer.Option(min=1, help="The version. Release 1 needs 1.")],
) -> None:
    """Take the labox tables back to an earlier version, unless anything needs the present one."""
    with set_up(options) as setup:
        options.print(_migrate(setup.engine, "downgrade", to))


def _migrate(engine: Engine, direction: str, to: int) -> dict[str, int]:
    # Alembic is imported here, so that the other commands start sooner.
    from alembic.migration import MigrationContext
    from alembic.operations import Operations

    with db.connect(engine, direction) as database:
        # This has a transaction of its own, or its lock would hold up another run of the command.
        with database.reading() as connection:
            previous = migrations.installed_version(connection)
        with database.reading() as connection:
            with Operations.context(MigrationContext.configure(connection)):
                getattr(migrations, direction)(to=to)
            db.database_id(connection)  # This raises unless this code can use the tables now.
            return {
                "previous_version": previous,
                "version": migrations.installed_version(connection),
            }
