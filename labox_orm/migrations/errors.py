from alembic.util import CommandError

from labox_orm.core import SchemaError


class MigrationError(SchemaError, CommandError):
    """A `SchemaError` that the `alembic` command prints without a traceback."""
