"""An application with the environment that `alembic init` writes, driven in this process."""

import io
from contextlib import redirect_stdout
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.operations import Operations
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Column, Integer, MetaData, String, inspect, text
from sqlalchemy.orm import DeclarativeBase, mapped_column

from labox_orm import ManifestRecord, StorableMixin, StorableType

VERSION_1_TABLES = {"labox_blobs", "labox_contents", "labox_manifests", "labox_schema"}
OUR_TABLES = set(ManifestRecord.metadata.tables)


def new_base(**metadata_options):
    class Base(StorableMixin, DeclarativeBase):
        metadata = MetaData(**metadata_options)

    return Base


def entity(base=None, table="runs", **attributes):
    """A mapped class with an id, a name and the given attributes."""
    standard = {"id": Column(Integer, primary_key=True), "name": Column(String(20))}
    return type(
        table.title(), (base or new_base(),), {"__tablename__": table, **standard, **attributes}
    )


def storable(*args, nullable=True, **options):
    return mapped_column(StorableType(bytes), *args, nullable=nullable, **options)


class Project:
    def __init__(self, folder, engine, template="generic"):
        self.engine = engine
        self.folder = folder / "migrations"
        with redirect_stdout(io.StringIO()):
            command.init(Config(folder / "alembic.ini"), str(self.folder), template=template)
        # No ini file, so that env.py leaves this process's logging alone.
        self.config = Config()
        self.config.set_main_option("script_location", str(self.folder))
        self.connect_to(engine.url)
        self.options = self.config.attributes["options"] = {}
        env = self.folder / "env.py"
        env.write_text(
            env.read_text()
            .replace("target_metadata = None", "target_metadata = config.attributes.get('models')")
            .replace("context.configure(", "context.configure(**config.attributes['options'],")
        )

    def connect_to(self, url):
        url = url.render_as_string(hide_password=False)
        self.config.set_main_option("sqlalchemy.url", url.replace("%", "%%"))

    def revise(self, models):
        """Autogenerate a revision for a mapped class or a MetaData, and return its source."""
        self.config.attributes["models"] = getattr(models, "metadata", models)
        self.revision = Path(command.revision(self.config, "change", autogenerate=True).path)
        return self.revision.read_text()

    def migrate(self, models):
        """Autogenerate, upgrade, and see that nothing is left to do."""
        source = self.revise(models)
        self.upgrade()
        self.check()
        return source

    def write(self, upgrade, downgrade="pass", imports="import labox_orm.migrations"):
        script = command.revision(self.config, "by hand")
        self.revision = Path(script.path)
        self.revision.write_text(
            f"{imports}\nrevision = {script.revision!r}\n"
            f"down_revision = {script.down_revision!r}\n"
            f"def upgrade(): {upgrade}\ndef downgrade(): {downgrade}\n"
        )

    def edit(self, old, new):
        source = self.revision.read_text()
        assert old in source
        self.revision.write_text(source.replace(old, new))

    def upgrade(self):
        command.upgrade(self.config, "head")

    def downgrade(self, revision="-1"):
        command.downgrade(self.config, revision)

    def check(self):
        command.check(self.config)

    def offline(self, direction, revisions):
        self.config.output_buffer = io.StringIO()
        getattr(command, direction)(self.config, revisions, sql=True)
        script, self.config.output_buffer = self.config.output_buffer.getvalue(), None
        return script

    def heads(self):
        return ScriptDirectory.from_config(self.config).get_heads()

    def sql(self, statement):
        with self.engine.begin() as connection:
            result = connection.execute(text(statement))
            return result.all() if result.returns_rows else None

    def tables(self, schema=None):
        return set(inspect(self.engine).get_table_names(schema)) - {"alembic_version"}

    def columns(self, table="runs"):
        return [column["name"] for column in inspect(self.engine).get_columns(table)]

    def references(self, table="runs", schema=None):
        """The columns that have a key to the manifests and an index."""
        inspector = inspect(self.engine)
        indexed = [index["column_names"] for index in inspector.get_indexes(table, schema)]
        return sorted(
            key["constrained_columns"][0]
            for key in inspector.get_foreign_keys(table, schema)
            if key["referred_table"] == "labox_manifests" and key["constrained_columns"] in indexed
        )


def run_script(engine, script):
    """Run offline SQL as a command-line client would, stopping at the first error."""
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        try:
            for statement in filter(str.strip, script.split(";\n")):
                connection.exec_driver_sql(statement)
        finally:
            connection.invalidate()  # ends a transaction that the script left open


def operate(engine, function, *args, **options):
    with engine.begin() as connection, Operations.context(MigrationContext.configure(connection)):
        function(*args, **options)


def describe(engine):
    """All that reflection tells about our tables."""
    inspector = inspect(engine)
    return {
        table: (
            [{**column, "type": repr(column["type"])} for column in inspector.get_columns(table)],
            inspector.get_pk_constraint(table),
            sorted(inspector.get_foreign_keys(table), key=lambda key: key["name"]),
            [
                {**index, "dialect_options": [*map(str, index.get("dialect_options", {}).values())]}
                for index in inspector.get_indexes(table)
            ],
            inspector.get_unique_constraints(table),
            inspector.get_check_constraints(table),
        )
        for table in inspector.get_table_names()
        if table.startswith("labox_") and table != "labox_alembic_version"
    }


def fresh(engine):
    ManifestRecord.metadata.create_all(engine)
    description = describe(engine)
    ManifestRecord.metadata.drop_all(engine)
    return description
